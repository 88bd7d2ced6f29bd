"""Tables as R, Stata, GeoDa, ArcGIS, MATLAB and spreadsheets write them."""

import pickle
import struct
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spdyn
from tests.samples import cross_section, shuffled, weights

FROM_R = Path(__file__).parents[1] / "reference" / "tables"
R_TABLE = {
    "iso": ["NA", "ZA", "BW", "ZM", "AO"],
    "name": ["New Town", "O'Neil", 'Say "hi"', None, "a, b"],
    "region": ["east", None, "west", "east", "west"],
    "urban": [True, False, None, True, False],
    "rate": [1.5, None, -0.25, 1e-20, 1234.125],
    "count": [3, 100000, 5, None, 7],
}


def cells(table):
    return {name: [None if pd.isna(cell) else cell for cell in column] for name, column in table.items()}


@pytest.fixture
def read(tmp_path):
    def reading(text, name="t.txt", **options):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return spdyn.read(tmp_path / name, **options)

    return reading


@pytest.fixture
def workbook(tmp_path):
    def saved(**sheets):
        book = openpyxl.Workbook()
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "t.xlsx")
        return tmp_path / "t.xlsx"

    return saved


@pytest.mark.parametrize(
    "name", sorted(each.name for each in FROM_R.iterdir() if each.name not in ("make.R", "one_column.txt"))
)
def test_files_that_r_wrote(name):
    table = spdyn.read(FROM_R / name).drop(columns="column_1", errors="ignore")
    without_names = name.startswith(("unquoted", "printed"))
    assert cells(table) == {key: each for key, each in R_TABLE.items() if key != "name" or not without_names}
    assert table.index.equals(pd.RangeIndex(5))


def test_row_names_that_are_ids_become_the_index(read):
    table = spdyn.read(FROM_R / "one_column.txt")
    assert (table.index.name, table["rate"].to_dict()) == ("row_name", {"01001": 1.5, "01003": 2.5})
    assert read('"a" "b"\n"3" 1 2\n"1" 3 4\n')["a"].to_dict() == {3: 1, 1: 3}


@pytest.mark.parametrize("missing", ["region", "urban"])
@pytest.mark.parametrize("quote", ['"', ""])
def test_a_bare_na_is_not_a_category(read, missing, quote):
    w, rng = weights("queen", 100), np.random.default_rng(0)
    data = cross_section(w, 0.5).assign(region=rng.choice(["east", "north", "south"], 100), urban=rng.random(100) < 0.5)
    lines = [["id", "y", "region", "urban"]] + [
        [f"{quote}{row.Index}{quote}", repr(row.y), f"{quote}{row.region}{quote}", str(row.urban).upper()]
        for row in data.itertuples()
    ]
    lines[4][lines[0].index(missing)] = "NA"
    table = read("\n".join(map(",".join, lines)), "t.csv").set_index("id")
    found, right = (
        spdyn.SAR("y ~ region + urban", each, w, missing="drop").fit() for each in (table, data.drop(data.index[3]))
    )
    assert found.nobs == 99
    assert_allclose(found.params, right.params)


def test_namibia(read):
    panel = "iso,year,y\n" + "".join(f"{iso},{year},NA\n" for iso in ("ZA", "NA", "BW") for year in (1, 2))
    assert list(read(panel)["iso"].unique()) == ["ZA", "NA", "BW"]
    uneven = "state,y\nCA,1\nCA,2\nNY,3\nNY,4\nNA,5\n"
    with pytest.warns(spdyn.DataWarning, match="'state'.*na_values='NA'"):
        assert read(uneven)["state"][4] == "NA"
    assert read(uneven, na_values="NA")["state"].isna().sum() == 1
    assert cells(read('"zone","y"\n"NA",1\n"NA",2\n"Asia",3\nNA,4\n'))["zone"] == ["NA", "NA", "Asia", None]


SAME = {
    "spaces": "id x y\na 1.5 10\nb 2.125 20\nc -3 30\n",
    "aligned": "  id      x    y  \n   a    1.5   10\n\n   b  2.125   20 \n   c     -3   30\n",
    "spaces under a title": "Some results of the survey\n\nid x y\na 1.5 10\nb 2.125 20\nc -3 30\n",
    "spaces with decimal commas": "id x y\na 1,5 10\nb 2,125 20\nc -3,0 30\n",
    "row numbers": "id\tx\ty\n0\ta\t1.5\t10\n1\tb\t2.125\t20\n2\tc\t-3\t30\n",
    "geoda": '3,3\n"id","x","y"\na,1.5,10\nb,2.125,20\nc,-3,30\n',
    "units": "id,x,y\n,km,persons\na,1.5,10\nb,2.125,20\nc,-3,30\n",
    "bracketed units": "id;x;y\n(code);(%);(1000)\na;1,5;10\nb;2,125;20\nc;-3;30\n",
    "dashes for units": "id,x,y\n-,-,-\na,1.5,10\nb,2.125,20\nc,-3,30\n",
    "dashes under a blank": "id,x,y\n,-,–\na,1.5,10\nb,2.125,20\nc,-3,30\n",
    "a rule under the header": "id;x;y\n--;-----;--\na;1,5;10\nb;2,125;20\nc;-3;30\n",
    "one unit": "id,x,y\n,USD,\na,1.5,10\nb,2.125,20\nc,-3,30\n",
    "signs": "id,x,y\na,$1.50,10%\nb,$ 2.125,20 %\nc,-$3,30%\n",
    "accounts": "id,x,y\na,$1.50,£10\nb,$2.125,20\nc,($3.00),£30\n",
    "full-width digits": "id,x,y\na,１．５,１０\nb,2.125,20\nc,-3,30\n",
    "euros": "id;x;y\na;1,5 €;10\nb;2,125\u00a0€;20\nc;-3 €;30\n",
}


@pytest.mark.parametrize("variant", SAME)
def test_ordinary_text_tables(read, variant):
    assert cells(read(SAME[variant])) == {"id": ["a", "b", "c"], "x": [1.5, 2.125, -3], "y": [10, 20, 30]}


def test_what_only_looks_like_those_is_left_alone(read):
    assert cells(read("name\nNew York\nLos Angeles\n")) == {"name": ["New York", "Los Angeles"]}
    assert cells(read("median income\n1\n2\n")) == {"median income": [1, 2]}
    assert cells(read("a,b\n$1,5%\n€2,0.07\n")) == {"a": ["$1", "€2"], "b": ["5%", "0.07"]}
    assert len(read("id,x,y\na,-,-\nb,1,2\nc,3,4\n")) == len(read("x,y\n-,-\n1.5,2.5\n3.5,4\n")) == 3
    assert len(read("id,x,y\na,secret,secret\nb,1,2\nc,3,4\n")) == 3
    assert cells(read('path,n\n"C:\\maps\\","1"\n')) == {"path": ["C:\\maps\\"], "n": [1]}
    assert list(read("1990,2000\n1.5,2\n").columns) == ["1990", "2000"]


def test_a_second_row_of_names_is_left_out_aloud(read):
    with pytest.warns(spdyn.DataWarning, match="taken for units.*'Geography'"):
        table = read("id,B01,B02\nGeography,Total,Median age\na,1,2.5\nb,3,4\n")
    assert cells(table) == {"id": ["a", "b"], "B01": [1, 3], "B02": [2.5, 4]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a b c\n1 2 3\n4 6\n7 8 9\n", "rows 2 have too few"),
        ("a b c\n1 2 3\nNew York 5 6\n7 8 9\n", "more cells"),
        ("id,x\n1,1,5\n2,2,25\n", "more cells"),
    ],
)
def test_rows_that_do_not_line_up_are_refused(read, text, message):
    with pytest.raises(spdyn.FileError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("number", "text"), [("<Null>", "<Null>"), (".a", "."), ("NaN", "<undefined>"), ("#N/A", "#N/A"), ("NULL", "NULL")]
)
def test_each_programs_missing_values(read, workbook, number, text):
    rows = [["x", "kind", "n"], [number, "a", 1], [1.5, text, 2], [2.5, "a", 3]]
    for table in (read("\n".join(",".join(map(str, row)) for row in rows)), spdyn.read(workbook(data=rows))):
        assert cells(table) == {"x": [None, 1.5, 2.5], "kind": ["a", None, "a"], "n": [1, 2, 3]}


@pytest.mark.parametrize(
    "text", ["0,0.5\n1,0\n", "   0.0000000e+00   5.0000000e-01\n   1.0000000e+00   0.0000000e+00\n"]
)
def test_matlab_writes_no_header(read, text):
    assert cells(read(text)) == {"column_1": [0, 1], "column_2": [0.5, 0]}


def test_a_geoda_file_from_libpysal():
    from libpysal.examples import get_path

    table = spdyn.read(get_path("stl_hom.txt"))
    assert (table.shape, table.loc[0, "FIPSNO"], table.loc[0, "HR8488"]) == ((78, 4), 17107, 1.290722)


def test_text_in_the_first_row_of_a_sheet(workbook):
    path = workbook(data=[["y", "a", "b"], [1.5, "n/a", "see note"], [2.5, 1.5, 1.5], [3.5, 2.5, 2]])
    assert cells(spdyn.read(path)) == {"y": [1.5, 2.5, 3.5], "a": [None, 1.5, 2.5], "b": ["see note", "1.5", "2"]}


def test_one_data_sheet_among_notes(workbook):
    data = [["id", "x"], [None, "km²"], ["a", 1.234], ["b", 2], ["c", 3]]
    about = [["Source", "Census"], ["Year", 2020], ["Licence", "open"], ["Contact", "office"]]
    codebook = [["No.", "Variable"], [1, "id"], [2, "x"]]
    path = workbook(Title=[["Counties"], ["Made in 2020"]], Origin=about, Counties=data, Codebook=codebook)
    assert cells(spdyn.read(path)) == {"id": ["a", "b", "c"], "x": [1.234, 2, 3]}
    with pytest.raises(spdyn.FileError, match="several sheets.*layer="):
        spdyn.read(workbook(east=data, west=data))


@pytest.fixture
def stata(tmp_path):
    def saved(table, **labels):
        table.to_stata(tmp_path / "t.dta", write_index=False, value_labels=labels)
        return spdyn.read(tmp_path / "t.dta")

    return saved


def test_stata_keeps_numbers_unless_all_are_labelled(stata):
    table = pd.DataFrame({"rooms": [1, 5, 2], "kind": [2, 1, 3], "age": np.int8([90, 5, 7]), "note": ["a", "", "b"]})
    found = stata(table, rooms={5: "5 or more"}, kind={1: "unknown", 2: "flat", 3: "unknown", 4: "unused"})
    assert cells(found.assign(age=found["age"] ** 2)) == {
        "rooms": [1, 5, 2],
        "kind": ["flat", "unknown (1)", "unknown (3)"],
        "age": [8100, 25, 49],
        "note": ["a", None, "b"],
    }


def test_stata_codes_for_no_data(stata, tmp_path):
    marker, dot_a = 1234567, 2147483622
    stata(pd.DataFrame({"kind": np.int32([1, marker, 2, 9])}), kind={1: "a", 2: "b", 9: "unsure", marker: "refused"})
    path = tmp_path / "t.dta"
    path.write_bytes(path.read_bytes().replace(struct.pack("<i", marker), struct.pack("<i", dot_a)))
    assert cells(spdyn.read(path)) == {"kind": ["a", None, "b", "unsure"]}
    assert cells(spdyn.read(path, na_values=9)) == {"kind": ["a", None, "b", None]}


@pytest.mark.parametrize("by", ["code", "label"])
@pytest.mark.parametrize("panel", [False, True])
def test_labelled_ids_meet_weights_and_layers(stata, states, tmp_path, by, panel):
    layer = states.assign(code=np.random.default_rng(0).permutation(len(states)) + 1, label=states["abbr"])
    layer["id"] = layer[by]
    w = spdyn.weights.queen(layer, ids="id")
    if panel:
        data, model, keys = spdyn.simulate.sdpd(w, 30).rename(columns={"unit": "id"}), spdyn.SDPD, {"time": "time"}
    else:
        data, model, keys = spdyn.simulate.cross_section(w, rho=0.5).rename_axis("id").reset_index(), spdyn.SAR, {}
    coded = data.assign(id=data["id"].map(dict(zip(layer["id"], layer["code"], strict=True))))
    table = stata(shuffled(coded), id=dict(zip(layer["code"], layer["label"], strict=True)))
    table = table.sort_values("y").merge(pd.DataFrame({"extra": [1]}), how="cross")
    fit = pickle.loads(pickle.dumps(model("y ~ x1", table, w, unit="id", geometry=layer, **keys).fit()))
    assert_allclose(fit.params, model("y ~ x1", data, w, unit="id", **keys).fit().params)
    fit.to_file(tmp_path / "fit.gpkg")
    mapped = spdyn.read(tmp_path / "fit.gpkg")
    assert_allclose(mapped.bounds, layer.set_index("label").loc[mapped["id"]].bounds)


def test_labels_and_codes_that_both_match_are_not_guessed_between(stata):
    w = spdyn.weights.from_sparse(spdyn.simulate.lattice(3, 4).sparse, ids=range(1, 13))
    data = spdyn.simulate.cross_section(w).rename_axis("id").reset_index()
    table = stata(data, id=dict(enumerate(sorted(map(str, range(1, 13))), 1)))
    with pytest.raises(spdyn.IdError, match="by their Stata label and another by their code"):
        spdyn.SAR("y ~ x1", table, w, unit="id")


def test_dashes_over_numbered_ids(read, workbook):
    rows = [["id", "x"], ["-", "-"], [7, 1.5], [9, 2.5]]
    for table in (read("id,x\n-,-\n7,1.5\n9,2.5\n"), spdyn.read(workbook(data=rows))):
        assert cells(table) == {"id": [7, 9], "x": [1.5, 2.5]}


def test_a_cell_in_a_far_corner_is_named(workbook):
    rows = [["id", "x"], *([row, 1.5] for row in range(400)), {"XFD": "stray"}]
    with pytest.raises(spdyn.SizeError, match="far more cells than it fills"):
        spdyn.read(workbook(data=rows))


def test_a_last_unit_without_data_is_no_note(read):
    table = read("id,x,y\nu07,1,2\nu03,3,4\nu11,,\nSource: census,,\nProvisional,,\n")
    assert cells(table) == {"id": ["u07", "u03", "u11"], "x": [1, 3, None], "y": [2, 4, None]}
