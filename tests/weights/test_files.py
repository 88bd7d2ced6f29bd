"""The weights files of other programs."""

import struct
from pathlib import Path

import geopandas as gpd
import libpysal
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
import shapely
from numpy.testing import assert_allclose

import spdyn
from spdyn.weights import read
from tests.samples import cross_section, points, quietly, shuffled

SPDEP = Path(__file__).parents[1] / "reference" / "spdep"
TABLE = pd.read_csv(SPDEP / "layer.csv")
LAYER = gpd.GeoDataFrame(
    TABLE, geometry=shapely.box(TABLE.west, TABLE.south, TABLE.west + 1, TABLE.south + 1), crs=3857
)
QUEEN = spdyn.weights.queen(LAYER, ids="code")
DATA = LAYER.join(cross_section(QUEEN, 0.5), on="code")
NUMBERED = ["records.gal", "records.gwt", "records.csv"]
POSITIONAL = ["records.dat", "geobugs.txt", "matrix.mtx", "bare.txt", "matrix.dta"]
BY_CODE = ["ids.gal", "ids.gwt", "rows_named.csv", "x_prefixed.csv"]


def assert_links(w, expected=QUEEN):
    assert_allclose(w.subset(expected.ids).sparse.toarray(), expected.sparse.toarray(), atol=1e-12)


def right_rho():
    with quietly():
        return spdyn.SAR("y ~ x1", DATA, QUEEN, unit="code").fit().params["rho"]


@pytest.mark.parametrize("name", [*NUMBERED, "mislabelled.gwt", *POSITIONAL, *BY_CODE])
def test_what_r_writes_is_settled_by_the_user_or_the_geometry(name):
    assert_links(read(SPDEP / name, records=name not in BY_CODE, ids=LAYER["code"]))
    assert_links(read(SPDEP / name, ids="code", geometry=LAYER))


@pytest.mark.parametrize("name", [*POSITIONAL, "ids.gal", "ids.gwt"])
def test_the_format_or_the_header_settles_it(name):
    assert_links(read(SPDEP / name, ids=LAYER["code"]))


@pytest.mark.parametrize("name", ["names.txt", "names_decimal_comma.csv"])
def test_matrices_labelled_with_text(name):
    assert_links(read(SPDEP / name), spdyn.weights.queen(LAYER, ids="name"))


@pytest.mark.parametrize(("name", "ids"), [*((each, LAYER["code"]) for each in NUMBERED), ("records.gwt", LAYER.index)])
def test_two_readings_are_not_guessed(name, ids):
    with pytest.raises(spdyn.IdError, match="records=True.*records=False"):
        read(SPDEP / name, ids=ids)
    assert read(SPDEP / name, records=True, ids=ids).islands == [ids[20]]


def test_a_header_that_misleads_is_caught_by_the_model():
    with pytest.raises(spdyn.IdError, match="by position.*records=True"), quietly():
        spdyn.SAR("y ~ x1", DATA, read(SPDEP / "mislabelled.gwt", ids=LAYER["code"]), unit="code")


@pytest.mark.parametrize("unit", [None, "code", "name"])
def test_a_model_settles_record_numbers_by_its_geometry(unit):
    with quietly():
        fit = spdyn.SAR("y ~ x1", DATA, read(SPDEP / "records.gal"), unit=unit).fit()
    assert fit.params["rho"] == pytest.approx(right_rho())
    assert "read as record numbers" in " ".join(fit.summary().split())
    with pytest.raises(spdyn.IdError, match="records=True.*records=False"):
        spdyn.SAR("y ~ x1", pd.DataFrame(DATA.drop(columns="geometry")), read(SPDEP / "records.gal"), unit=unit)


def test_records_are_those_of_a_separate_layer():
    table = shuffled(pd.DataFrame(DATA.drop(columns="geometry")))
    with quietly():
        fit = spdyn.SAR("y ~ x1", table, read(SPDEP / "records.gal"), unit="code", geometry=LAYER).fit()
    assert fit.params["rho"] == pytest.approx(right_rho())


@pytest.mark.filterwarnings("always::spdyn.ConnectivityWarning")
@pytest.mark.parametrize("flags", [[], ["--unit", "code"]])
@pytest.mark.parametrize("name", [*NUMBERED, "mislabelled.gwt", *POSITIONAL, "ids.gal", "ids.gwt"])
def test_the_command_line_reads_them_all(run, name, flags):
    DATA.to_file("layer.gpkg")
    outcome = run("fit", "sar", "layer.gpkg", "y ~ x1", "--weights", SPDEP / name, "--json", *flags)
    assert f'"rho": {right_rho():.8f}'[:-1] in outcome.out, outcome.err


@pytest.mark.filterwarnings("always::spdyn.ConnectivityWarning")
@pytest.mark.parametrize("flags", [[], ["--unit", "code"]])
def test_the_command_line_asks_when_it_has_no_geometry(run, flags):
    DATA.drop(columns="geometry").to_csv("table.csv", index=False)
    command = ["fit", "sar", "table.csv", "y ~ x1", "--weights", SPDEP / "records.gal", "--json", *flags]
    assert "--records" in run(*command).err
    assert f'"rho": {right_rho():.8f}'[:-1] in run(*command, "--records").out


BUNDLED = {
    **dict.fromkeys(["columbus.gal", "sids2.gal", "baltim_k4.gwt", "juvenile.gwt", "baltim.tri.k12.kwt", "ohio.swm"]),
    **dict.fromkeys(["us48_CONTIGUITY_EDGES_ONLY.swm", "us48_INVERSE_DISTANCE.swm", "spat-sym-us.mat", "wmat.mtx"]),
    **dict.fromkeys(["spat-sym-us.wk1", "wmat.dat", "virginia_queen.dat"]),
    **dict.fromkeys(["stata_sparse.txt", "stata_full.txt"], "stata_text"),
    **dict.fromkeys(["geobugs_scot", "spdep_listw2WB_columbus"], "geobugs_text"),
    "arcgis_txt.txt": "arcgis_text",
    "arcgis_ohio.dbf": "arcgis_dbf",
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", BUNDLED)
def test_libpysals_files_read_as_libpysal_reads_them(name):
    path = libpysal.examples.get_path(name)
    theirs, ours = libpysal.io.open(path, "r", BUNDLED[name]).read(), read(path, standardize=None)
    order = np.argsort([float(each) for each in theirs.id_order])
    assert_allclose(ours.subset(ours.ids.sort_values()).sparse.toarray(), theirs.sparse.toarray()[order][:, order])


def matrix_frame():
    return pd.DataFrame(QUEEN.standardize(None).sparse.toarray(), QUEEN.ids, QUEEN.ids)


def link_frame():
    links = QUEEN.sparse.tocoo()
    return shuffled(pd.DataFrame({"from": QUEEN.ids[links.row], "to": QUEEN.ids[links.col], "weight": links.data}))


WRITERS = {
    "columns_shuffled.csv": lambda path: shuffled(matrix_frame().T).T.to_csv(path),
    "matrix.xlsx": lambda path: matrix_frame().replace(0, np.nan).to_excel(path),
    "matrix.dta": lambda path: matrix_frame().add_prefix("v").to_stata(path),
    "matrix.tsv": lambda path: matrix_frame().to_csv(path, sep="\t", encoding="utf-16"),
    "links.csv": lambda path: link_frame()[["weight", "to", "from"]].to_csv(path, index=False),
    "pairs.csv": lambda path: link_frame()[["from", "to"]].to_csv(path, index=False, header=False),
    "links.xlsx": lambda path: link_frame().to_excel(path, index=False),
    "links.dta": lambda path: link_frame().set_axis(["a", "b", "c"], axis=1).to_stata(path, write_index=False),
    "graph.parquet": lambda path: QUEEN.to_graph().to_parquet(path),
    "stata.txt": lambda path: path.write_text("21\n" + matrix_frame().to_csv(sep=" ", header=False)),
    "flag.gwt": lambda path: path.write_text(
        "1 21 my layer code\n" + link_frame().to_csv(sep=" ", index=False, header=False)
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_tables_and_text(tmp_path, name):
    WRITERS[name](tmp_path / name)
    assert_links(read(tmp_path / name, records=False, ids=QUEEN.ids))


def test_matlab_files(tmp_path):
    for matrix in (QUEEN.sparse.toarray(), sp.csc_matrix(QUEEN.sparse)):
        scipy.io.savemat(tmp_path / "w.mat", {"W": matrix, "n": 21, "y": np.ones(21)})
        assert_links(read(tmp_path / "w.mat", ids=QUEEN.ids))
    scipy.io.savemat(tmp_path / "w.mat", {"W1": matrix, "W2": matrix})
    with pytest.raises(spdyn.FileError, match="several square matrices: 'W1', 'W2'"):
        read(tmp_path / "w.mat")


def test_a_labelled_table_is_matched_by_its_labels():
    table = shuffled(matrix_frame().T, 1).T
    assert_links(spdyn.weights.from_sparse(shuffled(table)))
    with quietly():
        fit = spdyn.SAR("y ~ x1", DATA, table.div(table.sum(axis=1).clip(lower=1), axis=0), unit="code").fit()
    assert fit.params["rho"] == pytest.approx(right_rho())
    with pytest.raises(spdyn.SpdynError, match="do not name the same units"):
        spdyn.weights.from_sparse(table.rename(columns={1: 99}))


@pytest.fixture
def distances(tmp_path):
    """Six nearest neighbours as GeoDa writes them, and data."""
    layer = points(200).reset_index(drop=True).assign(POLY_ID=np.arange(1, 201))
    w, xy = spdyn.weights.knn(layer, 6, ids="POLY_ID"), shapely.get_coordinates(layer.geometry)
    lines = [f"{i + 1} {j + 1} {np.hypot(*(xy[i] - xy[j])):.4f}\n" for i, j in zip(*w.sparse.nonzero(), strict=True)]
    (tmp_path / "k6.gwt").write_text("0 200 layer POLY_ID\n" + "".join(lines))
    return tmp_path / "k6.gwt", shuffled(layer.join(cross_section(w, 0.6), on="POLY_ID")), w


def test_distances_are_not_silently_taken_for_weights(distances):
    path, layer, w = distances
    foreign = spdyn.weights.from_graph(read(path).to_W())
    for data, given in ((layer, read(path)), (pd.DataFrame(layer), read(path)), (layer, foreign)):
        with pytest.warns(spdyn.DataWarning, match="rise with distance.*values='binary'"):
            spdyn.SAR("y ~ x1", data, given, unit="POLY_ID")
    assert_links(read(path, values="binary"), w)
    inverse = spdyn.weights.decay(layer, "power", k=6, symmetric=False, ids="POLY_ID").at(1)
    assert_allclose(read(path, values="inverse").subset(inverse.ids).sparse.toarray(), inverse.sparse.toarray(), 1e-4)
    for values in ("weights", "binary", "inverse"):
        assert spdyn.SAR("y ~ x1", layer, read(path, values=values), unit="POLY_ID").fit().warnings == []


def test_weights_that_fall_with_distance_are_not_taken_for_distances(distances, tmp_path):
    _, layer, _ = distances
    for kernel, gamma in (("power", 1), ("power", 0.5), ("exp", 0.01), ("exp", 0.001)):
        w = spdyn.weights.decay(layer, kernel, k=6, ids="POLY_ID", standardize=None).at(gamma)
        w.to_file(tmp_path / "w.gwt", overwrite=True)
        for data in (layer, pd.DataFrame(layer)):
            assert spdyn.SAR("y ~ x1", data, read(tmp_path / "w.gwt"), unit="POLY_ID").fit().warnings == []


def test_coincident_points_are_neighbours_but_have_no_inverse_distance(tmp_path):
    (path := tmp_path / "w.gwt").write_text("0 3 layer id\na b 0\nb a 0\nb c 2\nc b 2\n")
    assert read(path, values="binary").sparse.nnz == 4
    with pytest.raises(spdyn.FileError, match="distances of zero.*'a', 'b'"):
        read(path, values="inverse")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("w.swm", b"ID;Unknown\n" + struct.pack("<4i", 5, 0, 1, 10**9), "cut short"),
        ("w.swm", b"ID;Unknown\n" + struct.pack("<4i", 2**31 - 1, 0, 1, -1), "cut short"),
        ("w.swm", b"ID;Unknown\n" + struct.pack("<6i", 1, 0, 1, 0, 2, 0), "goes on after"),
        ("w.mtx", b"%%MatrixMarket matrix coordinate real general\n90000000 90000000 1\n1 2 1\n", "only 1 links"),
        ("w.txt", b"list(num = c(1, 1), adj = c(2, 1), weights = c(1))", "one of weights"),
        ("w.txt", b"list(num = c(1.5, 0.5), adj = c(2, 1))", "whole numbers"),
        ("w.mat", b"not a matrix" * 20, "damaged"),
        ("w.mtx", b"%%MatrixMarket matrix coordinate real general\n9 9 2000000000\n1 2 1\n", "cut short"),
        ("w.txt", b"3\n1 0 1 0\n2 1 0", "not whole"),
        ("w.csv", b"0,1,0,0,0,0\n1,0,0,0,0,0\n", "neither a square matrix"),
        ("w.csv", b"from,to,weight\na,b,1\nb,a,many\nb,c,1\nc,b,1\n", "must be numbers.*'many'"),
        ("w.mtx", b"%%MatrixMarket matrix coordinate real general\n0 0 0\n", "no links"),
        ("w.tsv", b"from\tto\tweight\na\tb\t1,234\nb\ta\t567\n", "decimals or for thousands"),
        ("w.csv", b",V1,V2,V3\na,0,1,0\n,1,0,1\nc,0,1,0\n", "Row 2.*no id"),
        ("w.png", b"", r"\.gal \.gwt"),
    ],
)
def test_damaged_files(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(spdyn.FileError, match=message):
        read(tmp_path / name)


def test_record_numbers_cannot_ask_for_countless_islands(tmp_path):
    (path := tmp_path / "w.csv").write_text("from,to\n1,2\n2,1\n2,36061000100\n")
    with pytest.raises(spdyn.FileError, match="ids and not records"):
        read(path, records=True)


@pytest.mark.parametrize("fixed", [True, False])
@pytest.mark.parametrize(("code", "first"), [("i", 101), ("q", 101), ("q", 36061000100)])
def test_swm_ids_of_either_width(code, first, fixed, tmp_path):
    rows = {first + 2: [first], first: [first + 1, first + 2], first + 3: [], first + 1: [first]}
    body = struct.pack(f"<2{code}", len(rows), 0)
    for unit, neighbours in rows.items():
        body += struct.pack(f"<{2 + len(neighbours)}{code}", unit, len(neighbours), *neighbours)
        values = [3.0] if fixed else [3.0] * len(neighbours)
        body += struct.pack(f"<{len(values) + 1}d", *values, 3.0 * len(neighbours)) if neighbours else b""
    header = f"VERSION@10.1;UNIQUEID@GEOID;FIXEDWEIGHTS@{fixed};HASID64@{code == 'q'}\n"
    (path := tmp_path / "w.swm").write_bytes(header.encode() + body)
    w = read(path, standardize=None)
    assert (list(w.ids), w.ids.name) == (list(rows), "GEOID")
    assert_allclose(w.sparse.toarray(), [[0, 3, 0, 0], [3, 0, 0, 3], [0, 0, 0, 0], [0, 3, 0, 0]])


@pytest.mark.parametrize(
    ("ids", "gal", "gwt"),
    [
        (pd.RangeIndex(4), "4", "0 4 my_w ogc_fid"),
        (pd.Index([2, 1, 4, 3]), "4", "0 4 none ogc_fid"),
        (pd.Index(list("dbca")), "4", "0 4 my_w ogc_fid"),
        (pd.Index(list("dbca"), name="code"), "0 4 my_w code", "0 4 my_w code"),
        (pd.Index([2, 1, 4, 3], name="ogc_fid"), "0 4 my_w ogc_fid", "0 4 my_w ogc_fid"),
    ],
)
@pytest.mark.filterwarnings("ignore:DBF relating")
def test_a_header_names_no_column_that_the_layer_lacks(ids, gal, gwt, tmp_path):
    w = spdyn.weights.from_sparse(spdyn.simulate.lattice(4, 1).sparse, ids=ids)
    for path, header in ((tmp_path / "my w.gal", gal), (tmp_path / "my w.gwt", gwt)):
        w.to_file(path)
        assert path.read_text().splitlines()[0] == header
        assert read(path).ids.name == ids.name
        assert_links(read(path), w)
        theirs = libpysal.io.open(str(path)).read()
        assert theirs.neighbors[str(ids[1])] == [str(ids[0]), str(ids[2])]


@pytest.mark.parametrize("options", [{"format": "4"}, {}, {"do_compression": True}], ids=str)
@pytest.mark.parametrize("dense", [True, False])
def test_every_version_of_a_matlab_file(options, dense, tmp_path):
    others = {"title": "queen", "n": 3.0} | ({} if options.get("format") else {"notes": {"by": ["a", 1]}})
    scipy.io.savemat(tmp_path / "w.mat", {**others, "W": QUEEN.sparse.toarray() if dense else QUEEN.sparse}, **options)
    assert_links(read(tmp_path / "w.mat", ids=QUEEN.ids))


@pytest.mark.parametrize("tag", [(0, 72), (14, 72), (99, 72), (9, 2**31)])
def test_a_matlab_file_with_a_bad_tag_does_not_reach_scipy(tag, tmp_path):
    scipy.io.savemat(path := tmp_path / "w.mat", {"W": 1 - np.eye(3)})
    path.write_bytes(path.read_bytes().replace(struct.pack("=2I", 9, 72), struct.pack("=2I", *tag)))
    with pytest.raises(spdyn.FileError, match="damaged"):
        read(path)


@pytest.mark.parametrize(("encoding", "newline"), [("utf-8-sig", "\r\n"), ("utf-16", "\n"), ("cp1251", "\r")])
def test_a_matrix_market_file_from_an_editor(encoding, newline, tmp_path):
    text = (SPDEP / "matrix.mtx").read_text().replace("\n", "\n% Соседи районов\n", 1)
    (tmp_path / "w.mtx").write_text(text, encoding, newline=newline)
    assert_links(read(tmp_path / "w.mtx", ids=LAYER["code"]))


def test_one_long_row_cannot_make_millions_of_cells(tmp_path):
    (tmp_path / "w.csv").write_text("a,b\n" * 5000 + "a," * 5000)
    with pytest.raises(spdyn.SizeError, match="far more cells"):
        read(tmp_path / "w.csv")


def test_a_spreadsheets_errors_are_no_link_only_where_that_is_plain(tmp_path):
    cells = matrix_frame().astype(object).mask(np.eye(QUEEN.n, dtype=bool), "#DIV/0!")
    shuffled(cells.T).T.to_excel(tmp_path / "w.xlsx")
    assert_links(read(tmp_path / "w.xlsx"))
    for error, message in (("#DIV/0!", "Row 2 .* between two units"), ("#REF!", "must be numbers")):
        cells.iloc[1, 0] = error
        cells.to_excel(tmp_path / "w.xlsx")
        with pytest.raises(spdyn.FileError, match=message):
            read(tmp_path / "w.xlsx")
