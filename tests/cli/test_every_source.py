"""The same data give the same fit and come back whole, whatever file they are in."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyogrio
import pytest
import shapely
from numpy.testing import assert_allclose

import spdyn
from spdyn.io import arrow as batches
from spdyn.io import geoparquet
from spdyn.io.encoded import FEWEST_ROWS
from tests import samples

pytestmark = [pytest.mark.filterwarnings("always::spdyn.SpdynWarning"), samples.fails_checks]
FORMULA = "y ~ x1 + use + C(floors) + C(zone)"
TABLES = ["csv", "xlsx", "dta", "parquet"]
LAYERS = ["shp", "gpkg", "geojson", "fgb", "gdb", "geoparquet"]


@cache
def example(side):
    """The clean layer, its estimates, and the layer with blanks and codes as people leave them."""
    grid = samples.grid(side, side)
    weights = spdyn.weights.queen(grid)
    layer = grid.join(samples.cross_section(weights, 0.5).round(6)).rename_axis("name").reset_index()
    rng = np.random.default_rng(0)
    rows = np.arange(len(layer))
    layer = layer.assign(
        tract=[f"{row:07d}" for row in rng.permutation(len(layer))],
        use=pd.Series(rng.choice(["farm", "Doña Ana", "town"], len(layer))).mask(rows < 3),
        floors=pd.Series(rng.integers(1, 4, len(layer)), dtype="Int32").mask(rows == 4),
        zone=pd.Series(10**17 + rows % 3, dtype="Int64").mask(rows == 5),
        x1=layer["x1"].mask(rows == 6),
    )
    plain = layer.assign(floors=layer["floors"].astype(float)).set_index("name")
    fit = spdyn.SAR(FORMULA, plain, weights, missing="drop").fit("2sls", checks=False)
    use = layer["use"].mask(rows % 5 == 3, " " + layer["use"] + " ").fillna(pd.Series(["", "  ", "<Null>"]))
    return layer, fit, layer.assign(use=use, x1=layer["x1"].fillna(-9999))


def save(layer, path, kind):
    table = pd.DataFrame(layer.drop(columns="geometry"))
    if kind in ("xlsx", "dta"):
        # Neither holds a number of 18 digits.
        table = table.assign(zone=table["zone"].astype("string").fillna("").astype(object))
    if kind == "csv":
        table.to_csv(path, index=False)
    elif kind == "xlsx":
        table.to_excel(path, index=False)
    elif kind == "dta":
        table.to_stata(path, write_index=False, version=118)
    elif kind == "parquet":
        pq.write_table(pa.Table.from_pandas(table).replace_schema_metadata(), path)
    elif kind == "geoparquet":
        layer.to_parquet(path)
    elif kind == "gdb":
        layer.to_file(path, driver="OpenFileGDB", TARGET_ARCGIS_VERSION="ARCGIS_PRO_3_2_OR_LATER")
    else:
        layer.to_file(path)


def as_text(column):
    return [None if pd.isna(cell) else str(cell) for cell in column]


@pytest.mark.parametrize("kind", [*TABLES, *LAYERS])
@pytest.mark.parametrize(
    ("side", "threshold"),
    [(7, FEWEST_ROWS), (7, 1), pytest.param(int(FEWEST_ROWS**0.5) + 1, FEWEST_ROWS, marks=pytest.mark.heavy)],
)
def test_every_source_gives_the_same_fit_and_comes_back_whole(kind, side, threshold, run, monkeypatch):
    for module in (batches, geoparquet):
        monkeypatch.setattr(module, "FEWEST_ROWS", threshold)
    clean, expected, messy = example(side)
    save(messy, f"data.{kind}", kind)
    flags = [
        "--unit",
        "name",
        "--missing",
        "drop",
        "--na-values",
        "-9999",
        "--method",
        "2sls",
        "--no-checks",
        "--json",
        "--out",
        "out.gpkg",
    ]
    if kind in TABLES:
        clean[["name", "geometry"]].to_file("shapes.gpkg")
        flags += ["--geometry", "shapes.gpkg"]
    outcome = run("fit", "sar", f"data.{kind}", FORMULA, *flags)
    assert outcome.code == 0, outcome.err
    found = json.loads(outcome.out)
    assert found["nobs"] == len(clean) - 6
    assert found["params"] == pytest.approx(expected.params.to_dict(), rel=1e-7)
    assert found["std_errors"] == pytest.approx(expected.std_errors.to_dict(), rel=1e-7)
    written = pyogrio.read_dataframe("out.gpkg", layer="out")
    # FlatGeobuf's index had already put the input in another order.
    written = written.set_index("name").loc[clean["name"]].reset_index() if kind == "fgb" else written
    for name in ("name", "tract", "use", "zone"):
        assert as_text(written[name]) == as_text(clean[name])
    numbers = ["y", "x1", "x2", "floors"]
    assert_allclose(written[numbers], clean[numbers].astype(float), rtol=1e-14)
    assert_allclose(written["residual"], expected.residuals, atol=1e-7)
    assert shapely.equals(written.geometry.array, clean.geometry.array).all()
    info = pyogrio.read_info("out.gpkg", layer="out")
    assert dict(zip(info["fields"], info["dtypes"], strict=True))["floors"] == "int64"


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("suffix", ["gpkg", "shp", "geojson", "fgb", "parquet", "csv"])
def test_every_output_holds_every_kind_of_value(suffix, run):
    layer = example(7)[0].assign(
        day=pd.Series(pd.date_range("2020-02-01", periods=49)).dt.date.mask(lambda days: days.index == 1),
        urban=pd.array([True, None, *[False] * 47]),
        photo=[b"\0\xff", *[None] * 48],
    )
    layer.to_parquet("in.parquet")
    outcome = run("fit", "ols", "in.parquet", "y ~ x2", "--no-checks", "--out", f"out.{suffix}")
    assert outcome.code == 0, outcome.err
    found = spdyn.read(f"out.{suffix}")
    for name in ("name", "tract", "use", "zone", "urban"):
        assert as_text(found[name]) == as_text(layer[name])
    assert as_text(pd.to_datetime(found["day"])) == as_text(pd.to_datetime(layer["day"]))
    assert found["photo"].dropna().tolist() == [b"\0\xff" if suffix in ("gpkg", "fgb", "parquet") else "00FF"]


def test_numbers_that_a_layer_has_as_text_are_numbers_in_a_formula(run):
    layer = example(7)[0].dropna().assign(code=lambda rows: rows["floors"].astype(str))
    layer.assign(x1=layer["x1"].map(repr)).to_file("in.geojson")
    formula = "y ~ x1 + C(code)"
    found = json.loads(run("fit", "ols", "in.geojson", formula, "--json").out)
    assert found["params"] == pytest.approx(spdyn.OLS(formula, layer).fit(checks=False).params.to_dict())
    assert "numbers as text" in run("fit", "ols", "in.geojson", "y ~ I(x2 + (code == '2'))").err


@pytest.mark.parametrize("threshold", [1, FEWEST_ROWS])
@pytest.mark.parametrize(("key", "step"), [("tract_no", 7), ("fid", 7), ("fid", 1)])
def test_a_primary_key_is_the_id_and_is_kept(key, step, threshold, run, monkeypatch):
    monkeypatch.setattr(batches, "FEWEST_ROWS", threshold)
    layer = example(7)[0][["y", "x2", "geometry"]].assign(**{key: 1 + step * np.arange(49)})
    pyogrio.write_dataframe(layer, "in.gpkg", layer_options={"FID": key})
    assert (key in spdyn.read("in.gpkg")) == (step > 1)
    outcome = run("fit", "sar", "in.gpkg", "y ~ x2", "--unit", key, "--out", "out.gpkg")
    assert outcome.code == 0, outcome.err
    assert list(pyogrio.read_dataframe("out.gpkg", layer="out", fid_as_index=True).index) == list(layer[key])
    assert [name for name in spdyn.read("out.gpkg") if name in (key, "fid")] == [key] * (step > 1)


@pytest.mark.filterwarnings("ignore:Measured:UserWarning")
@pytest.mark.parametrize("threshold", [1, FEWEST_ROWS])
@pytest.mark.parametrize(("kind", "extra"), [("ZM", " 5 9"), ("M", " 9")])
@pytest.mark.parametrize(("source", "suffix"), [("gpkg", "shp"), ("gpkg", "gpkg"), ("parquet", "geojson")])
def test_shapes_with_measures_are_written_with_their_heights(source, suffix, kind, extra, threshold, run, monkeypatch):
    for module in (batches, geoparquet):
        monkeypatch.setattr(module, "FEWEST_ROWS", threshold)
    layer = example(7)[0]
    rings = [", ".join(f"{x} {y}{extra}" for x, y in shape.exterior.coords) for shape in layer.geometry]
    shapes = shapely.to_wkb(shapely.from_wkt([f"POLYGON {kind} (({ring}))" for ring in rings]), flavor="iso")
    table = pa.table({"y": layer["y"], "x2": layer["x2"], "geometry": list(shapes)})
    if source == "gpkg":
        pyogrio.write_arrow(table, "in.gpkg", geometry_name="geometry", geometry_type="Unknown", crs="EPSG:3857")
    else:
        geo = {"version": "1.0.0", "primary_column": "geometry", "columns": {"geometry": {"encoding": "WKB"}}}
        pq.write_table(table.replace_schema_metadata({"geo": json.dumps(geo)}), "in.parquet")
    outcome = run("fit", "sar", f"in.{source}", "y ~ x2", "--out", f"out.{suffix}")
    assert outcome.code == 0, outcome.err
    written = spdyn.read(f"out.{suffix}").geometry.array
    assert shapely.equals(written, layer.geometry.array).all()
    heights = shapely.get_coordinates(written, include_z=True)[:, 2]
    assert (heights == 5).all() if kind == "ZM" else np.isnan(heights).all()


@pytest.fixture
def blocks():
    layer = example(7)[0][["name", "y", "x2", "geometry"]]
    return layer.assign(block=np.arange(49) // 2 * 1.0)


@pytest.mark.parametrize(
    "flags", ["", "--unit name", "--unit name --geometry in.gpkg", "--weights knn:4 --cross-validate"]
)
@pytest.mark.parametrize("empty", [None, shapely.Polygon()])
def test_a_row_without_a_shape_is_dropped_and_comes_back(flags, empty, blocks, run):
    blocks.assign(geometry=blocks.geometry.mask(blocks.index == 7, empty)).to_file("in.gpkg")
    rest = blocks.drop(7)
    weights = spdyn.weights.knn(rest, 4) if "knn" in flags else spdyn.weights.queen(rest)
    expected = spdyn.SAR("y ~ x2", rest, weights).fit(checks=False)
    command = ["fit", "sar", "in.gpkg", "y ~ x2", *flags.split(), "--json"]
    assert "--missing drop" in run(*command).err
    outcome = run(*command, "--missing", "drop", "--out", "out.gpkg", "--save", "fit.spdyn")
    assert outcome.code == 0, outcome.err
    assert json.loads(outcome.out)["params"] == pytest.approx(expected.params.to_dict())
    assert_allclose(
        spdyn.read("out.gpkg", layer="out")["residual"], expected.residuals.reindex(blocks.index), atol=1e-6
    )
    assert "1 unit without a shape" in str(spdyn.load("fit.spdyn").summary())


def test_a_dropped_row_without_a_shape_does_not_stop_maps_or_predictions(blocks, run):
    blocks[:5].drop(columns="y").to_file("new.gpkg")
    blocks.assign(geometry=blocks.geometry.mask(blocks.index == 7))[5:].to_file("with.gpkg")
    blocks.drop(7)[5:].to_file("without.gpkg")
    flags = [
        "--missing",
        "drop",
        "--predict",
        "new.gpkg",
        "--json",
        "--map",
        "map.png",
        "--report",
        "report.html",
        "--overwrite",
    ]
    outcomes = [run("fit", "sar", name, "y ~ x2", "--unit", "name", *flags) for name in ("with.gpkg", "without.gpkg")]
    assert outcomes[0].code == 0, outcomes[0].err
    found, expected = (pd.DataFrame(json.loads(outcome.out)["predictions"]) for outcome in outcomes)
    assert_allclose(found["prediction"], expected["prediction"], atol=1e-6)


@pytest.mark.parametrize("model", ["OLS", "SAR", "SpatialPanel", "SDPD"])
def test_a_row_without_a_cluster_is_dropped_like_one_without_a_value(model, tmp_path):
    weights = samples.weights("queen", 120)
    is_panel = model in ("SpatialPanel", "SDPD")
    data = (
        samples.panel(weights, 4) if is_panel else samples.cross_section(weights, 0.4).rename_axis("id").reset_index()
    )
    keys = {"unit": "id", "time": "year"} if is_panel else {"unit": "id"}
    lacking = (data["id"] == weights.ids[7]) & (data.get("year", 2002) == 2002)
    data["block"] = (data["id"].str[1:].astype(int) // 2).mask(lacking)
    build = getattr(spdyn, model)
    with pytest.raises(spdyn.MissingValueError, match="missing='drop'"):
        build("y ~ x1", data, weights, **keys).fit(cluster="block", checks=False)
    unfitted = build("y ~ x1", data, weights, missing="drop", **keys)
    fit = unfitted.fit(cluster="block", checks=False)
    masked = data.assign(y=data["y"].mask(lacking))
    expected = build("y ~ x1", masked, weights, missing="drop", **keys).fit(cluster="block", checks=False)
    fit.save(tmp_path / "fit.spdyn")
    assert_allclose(spdyn.load(tmp_path / "fit.spdyn").tidy(), expected.tidy())
    assert unfitted.fit(checks=False).nobs > fit.nobs == expected.nobs
