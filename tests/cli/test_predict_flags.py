"""--predict and --cross-validate."""

import json
from functools import partial

import geopandas as gpd
import numpy as np
import pytest

import spdyn
from spdyn.cli import main
from tests import samples

pytestmark = pytest.mark.filterwarnings("always::spdyn.SpdynWarning")
FORMULA = "y ~ x1 + x2"


def run(*arguments):
    with pytest.raises(SystemExit) as stopped:
        main([str(each) for each in arguments])
    return stopped.value.code


@pytest.fixture
def split(tmp_path, monkeypatch):
    """The fitted rows on disk, the new ones, all of them, and the predictions that Python makes."""
    monkeypatch.chdir(tmp_path)
    cells = samples.grid(10, 10)
    layer = cells.join(samples.cross_section(spdyn.weights.queen(cells), 0.6)).rename_axis("name")
    old, new = layer[12:], layer[:12]
    old.reset_index().to_file("old.gpkg")
    fit = spdyn.SAR(FORMULA, old, spdyn.weights.queen(old)).fit(checks=False)
    whole = layer.assign(y=old["y"])
    return new.reset_index(), whole.reset_index(), fit.predict_missing(whole, spdyn.weights.queen(layer))


@pytest.mark.parametrize("unit", [[], ["--unit", "name"]])
@pytest.mark.parametrize("kind", ["other crs", "no ids", "clashing ids", "all rows", "with outcomes"])
def test_the_new_layer_is_joined(kind, unit, split):
    new, whole, expected = split
    rows = {
        "other crs": new.drop(columns="y").to_crs(4326),
        "no ids": new.drop(columns=["y", "name"]),
        "clashing ids": new.assign(y=np.nan, name=whole["name"].to_numpy()[-12:]),
        "all rows": whole,
        "with outcomes": new,
    }[kind]
    rows.to_file("new.gpkg")
    assert run("fit", "sar", "old.gpkg", FORMULA, *unit, "--predict", "new.gpkg", "--out", "out.gpkg") == 0
    found = gpd.read_file("out.gpkg", layer="out")
    np.testing.assert_allclose(found[list(expected)], expected, atol=1e-6)
    assert len(gpd.read_file("out.gpkg", layer="out_fitted")) == 88
    styles = gpd.read_file("out.gpkg", layer="layer_styles").query("f_table_name == 'out' and useAsDefault")
    assert list(styles["styleName"]) == ["prediction"]


def test_a_saved_fit_predicts_and_maps(split, tmp_path, capsys):
    new, _, expected = split
    new.drop(columns="y").to_file("new.gpkg")
    assert run("fit", "sar", "old.gpkg", FORMULA, "--unit", "name", "--save", "fit.spdyn") == 0
    capsys.readouterr()
    assert run("show", "fit.spdyn", "--predict", "new.gpkg", "--map", "map.png", "--json") == 0
    found = {each["name"]: each["upper"] for each in json.loads(capsys.readouterr().out)["predictions"]}
    assert found == pytest.approx(expected["upper"].to_dict())
    assert (tmp_path / "map.png").stat().st_size > 10_000


def test_a_weights_file_has_no_rule(split, tmp_path, capsys):
    new, whole, expected = split
    new.drop(columns="y").to_file("new.gpkg")
    spdyn.weights.queen(whole.dropna(), ids="name").to_file("old.gal")
    spdyn.weights.queen(whole, ids="name").to_file("all.gal")
    fit = ["fit", "sar", "old.gpkg", FORMULA, "--unit", "name", "--weights", "old.gal", "--predict", "new.gpkg"]
    assert run(*fit, "--save", "fit.spdyn") == 2
    assert "--predict-weights" in capsys.readouterr().err
    assert (tmp_path / "fit.spdyn").exists()
    assert run(*fit, "--predict-weights", "all.gal", "--out", "out.csv") == 0
    np.testing.assert_allclose(spdyn.read("out.csv")["prediction"], expected["prediction"], atol=1e-6)


def test_gaps_in_a_panel(split, capsys):
    panel = spdyn.read(samples.DATA / "cigar.csv")
    panel.assign(sales=panel["sales"].mask(panel.index % 97 == 0)).to_csv("gaps.csv", index=False)
    keys = ["--unit", "abbr", "--time", "year", "--geometry", samples.DATA / "states.gpkg", "--missing", "unobserved"]
    outputs = ["--predict-missing", "--out", "out.gpkg", "--map", "map.png"]
    assert run("fit", "panel", "gaps.csv", samples.CIGAR, *keys, *outputs) == 0
    found = gpd.read_file("out.gpkg", layer="out")
    assert found.geometry.notna().all()
    assert np.abs(found["prediction"] - np.log(panel["sales"][::97].to_numpy())).mean() < 0.1


def test_cross_validation(split, capsys):
    assert run("fit", "sar", "old.gpkg", FORMULA, "--folds", 3, "--folds-seed", 2, "--json", "--out", "out.gpkg") == 0
    old = spdyn.read("old.gpkg")
    expected = spdyn.cross_validate(spdyn.SAR(FORMULA, old, spdyn.weights.queen(old)), folds=3, seed=2)
    assert json.loads(capsys.readouterr().out)["cross_validation"]["all"]["rmse"] == pytest.approx(expected.rmse)
    np.testing.assert_allclose(gpd.read_file("out.gpkg", layer="out_held_out")["error"], expected.predictions["error"])


@pytest.mark.parametrize("kind", ["whole map in degrees", "new rows in another projection", "rounded", "points"])
def test_a_layer_in_another_crs_gives_the_same_predictions(kind, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cells = samples.grid(8, 8).affine_transform([1e3, 0, 0, 1e3, 5e5, 55e5]).set_crs(32633, allow_override=True)
    shapes = cells.centroid if kind == "points" else cells
    build = partial(spdyn.weights.distance_band, threshold=1500) if kind == "points" else spdyn.weights.queen
    layer = gpd.GeoDataFrame(samples.cross_section(spdyn.weights.queen(cells), 0.7), geometry=shapes)
    old = layer[9:]
    whole = layer.assign(y=old["y"])
    expected = spdyn.SAR(FORMULA, old, build(old)).fit(checks=False).predict_missing(whole, build(whole))
    old.to_file("old.gpkg", index=False)
    rows = whole[:9].to_crs(3035) if "new rows" in kind else whole.to_crs(4326)
    rows.to_file("new.geojson", index=False, COORDINATE_PRECISION=6 if kind == "rounded" else 15)
    weights = "band:1500" if kind == "points" else "queen"
    assert (
        run("fit", "sar", "old.gpkg", FORMULA, "--weights", weights, "--predict", "new.geojson", "--out", "o.csv") == 0
    )
    np.testing.assert_allclose(spdyn.read("o.csv")[list(expected)], expected, atol=1e-6)


def test_fitted_polygons_are_known_despite_heights_and_further_vertices(split):
    _, whole, expected = split
    whole.drop(columns="name").set_geometry(whole.segmentize(0.4).force_3d(7)).to_file("new.gpkg")
    assert run("fit", "sar", "old.gpkg", FORMULA, "--predict", "new.gpkg", "--out", "o.csv") == 0
    np.testing.assert_allclose(spdyn.read("o.csv")[list(expected)], expected, atol=1e-6)
