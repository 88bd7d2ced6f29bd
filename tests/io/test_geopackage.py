"""A GeoPackage's styles and tables, and what of others' it must keep."""

import sqlite3
from contextlib import closing
from xml.etree import ElementTree

import pandas as pd
import pyogrio
import pytest
from numpy.testing import assert_allclose

import spdyn
from tests.samples import cross_section, panel, points, weights

pytestmark = pytest.mark.filterwarnings("ignore::spdyn.InferenceWarning")
W = weights("queen", 60)


@pytest.fixture(scope="module")
def fit():
    return spdyn.SAR("y ~ x1 + x2", cross_section(W, 0.5), W, geometry=points(60)).fit()


def sql(path, statement):
    with closing(sqlite3.connect(path)) as database, database:
        return database.execute(statement).fetchall()


def renderer(path, where):
    ((qml,),) = sql(path, f"SELECT styleQML FROM layer_styles WHERE {where}")
    return ElementTree.fromstring(qml).find("renderer-v2")


def test_it_carries_the_fit_and_reads_as_one_layer(fit, tmp_path):
    fit.to_file(path := tmp_path / "fit.gpkg")
    assert list(spdyn.read(path)["residual_cluster"]) == list(fit.residual_clusters()["cluster"])
    assert_allclose(spdyn.read(path, layer="fit_estimates").set_index("term"), fit.tidy())
    impacts = spdyn.read(path, layer="fit_impacts").pivot(index="name", columns="impact", values="estimate")
    assert_allclose(impacts, fit.impacts()[["direct", "indirect", "total"]])
    assert spdyn.read(path, layer="fit_about").set_index("item").loc["Formula", "value"] == "y ~ x1 + x2"
    assert pyogrio.read_info(path, layer="fit")["layer_metadata"]["SOFTWARE"] == f"spdyn {spdyn.__version__}"


def test_the_default_style_covers_every_residual(fit, tmp_path):
    fit.to_file(path := tmp_path / "fit.gpkg")
    default = renderer(path, "useAsDefault")
    ends = [(float(each.get("lower")), float(each.get("upper"))) for each in default.iter("range")]
    assert (default.get("attr"), len(default.find("symbols"))) == ("residual", len(ends))
    assert all(any(low <= value <= high for low, high in ends) for value in fit.residuals)
    observed, fitted = (renderer(path, f"styleName = '{name}'").find("ranges") for name in ("observed", "fitted"))
    assert [each.get("label") for each in observed] == [each.get("label") for each in fitted]


def test_a_panel_is_styled_by_its_last_period(tmp_path):
    data = panel(W, 4)
    spdyn.SDPD("y ~ x1", data, W, unit="id", time="year", geometry=points(60)).fit().to_file(tmp_path / "p.gpkg")
    expected = f'CASE WHEN "year" = {data["year"].max()} THEN "residual" END'
    assert renderer(tmp_path / "p.gpkg", "useAsDefault").get("attr") == expected


def test_writing_again_replaces_ours_and_keeps_theirs(fit, tmp_path):
    pyogrio.write_dataframe(pd.DataFrame({"mine": [1]}), path := tmp_path / "w.gpkg", layer="b_estimates")
    for layer in "ab":
        fit.to_file(path, layer=layer, overwrite=True)
    sql(path, "UPDATE layer_styles SET owner = '', styleQML = 'mine' WHERE f_table_name = 'b' AND useAsDefault")
    before = sql(path, "SELECT * FROM layer_styles WHERE f_table_name = 'a'")
    fit.to_file(path, layer="b", values=fit.shock("x1", W.ids[0]), overwrite=True)
    assert sql(path, "SELECT * FROM layer_styles WHERE f_table_name = 'a'") == before
    styles = sql(path, "SELECT styleName, styleQML = 'mine', useAsDefault FROM layer_styles WHERE f_table_name = 'b'")
    assert styles == [("residual", 1, 1), ("response", 0, 0)]
    assert sorted(name for name, _ in pyogrio.list_layers(path) if name[0] == "b") == ["b", "b_estimates"]
    assert list(spdyn.read(path, layer="b_estimates")) == ["mine"]
    assert len(spdyn.read(path, layer="a_estimates")) == 4


def test_a_missing_crs_is_pointed_out(tmp_path):
    fit = spdyn.SAR("y ~ x1", cross_section(W, 0.5), W, geometry=points(60).set_crs(None, allow_override=True)).fit()
    with pytest.warns(spdyn.DataWarning, match="no CRS, so a GIS cannot place fit.gpkg"):
        fit.to_file(tmp_path / "fit.gpkg")
