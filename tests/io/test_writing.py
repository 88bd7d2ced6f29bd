import signal
import subprocess
import sys

import geopandas as gpd
import pandas as pd
import pyogrio
import pytest
from numpy.testing import assert_allclose

import spdyn
from tests.samples import BOSTON


@pytest.fixture(scope="module")
def fit(boston):
    data = boston.assign(
        fid=1, geom="x", note="=cmd()", quarter=pd.Period("2020Q1"), kind=pd.Categorical(["a", "b"] * 253)
    )
    return spdyn.SEM(BOSTON, data, spdyn.weights.queen(boston)).fit()


@pytest.mark.parametrize("suffix", ["gpkg", "shp", "geojson", "parquet", "csv"])
def test_a_layer_reads_back(fit, boston, tmp_path, suffix):
    fit.to_file(path := tmp_path / f"fit.{suffix}")
    layer = spdyn.read(path)
    assert list(layer["tract"]) == list(boston.index)
    assert_allclose(layer["residual"], fit.residuals, atol=1e-12)
    assert layer.loc[0, "note"] == ("'=cmd()" if suffix == "csv" else "=cmd()")
    assert suffix == "csv" or layer.crs == boston.crs
    assert not list(tmp_path.glob(".*"))


def test_an_existing_file_needs_overwrite_and_keeps_its_other_layers(fit, states, tmp_path):
    states.to_file(path := tmp_path / "work.gpkg", layer="states")
    with pytest.raises(spdyn.FileError, match="overwrite=True"):
        fit.to_file(path)
    for _ in range(2):
        fit.to_file(path, layer="fit", overwrite=True)
    assert {name: len(gpd.read_file(path, layer=name)) for name, kind in pyogrio.list_layers(path) if kind} == {
        "states": 46,
        "fit": 506,
    }


def test_a_failed_write_leaves_the_earlier_file(fit, tmp_path, monkeypatch):
    fit.to_file(path := tmp_path / "fit.gpkg")
    before = path.read_bytes()

    def fail_halfway(table, draft, **options):
        draft.write_bytes(b"half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(pyogrio, "write_dataframe", fail_halfway)
    with pytest.raises(spdyn.FileError, match="No space left"):
        fit.to_file(path, overwrite=True)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


def test_shapefile_fields_are_unique_within_ten_characters(boston, tmp_path):
    data = boston.assign(population_1990=1, population_2000=2, population=3, ROOMS=4)
    with pytest.warns(
        spdyn.DataWarning, match="population_1990 -> populati_1, population_2000 -> populati_2, ROOMS -> ROOMS_1"
    ):
        spdyn.OLS(BOSTON, data).fit().to_file(tmp_path / "fit.shp")
    assert list(spdyn.read(tmp_path / "fit.shp").loc[0, ["populati_1", "populati_2", "population", "ROOMS_1"]]) == [
        1,
        2,
        3,
        4,
    ]


@pytest.mark.parametrize(
    ("name", "message"), [("fit.docx", "ending in one of"), ("nowhere/fit.gpkg", "does not exist")]
)
def test_bad_destinations(fit, tmp_path, name, message):
    with pytest.raises(spdyn.FileError, match=message):
        fit.to_file(tmp_path / name)


@pytest.mark.heavy
@pytest.mark.parametrize("name", ["fit.gpkg", "fit.shp"])
def test_a_write_killed_halfway_leaves_the_earlier_output_whole(fit, tmp_path, name):
    fit.to_file(tmp_path / name)
    before = {each: each.read_bytes() for each in tmp_path.iterdir()}
    script = f"""
import os, signal, pyogrio, spdyn
write = pyogrio.write_dataframe
def half_then_die(table, *arguments, **options):
    write(table.iloc[:100], *arguments, **options)
    os.kill(os.getpid(), signal.SIGKILL)
pyogrio.write_dataframe = half_then_die
spdyn.OLS("value ~ age", spdyn.read({name!r})).fit().to_file({name!r}, overwrite=True)
"""
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path).returncode == -signal.SIGKILL
    assert {each: each.read_bytes() for each in before} == before
