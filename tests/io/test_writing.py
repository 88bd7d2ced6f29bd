import signal
import sqlite3
import subprocess
import sys
from contextlib import closing

import geopandas as gpd
import openpyxl
import pandas as pd
import pyarrow as pa
import pyogrio
import pytest
from numpy.testing import assert_allclose

import spdyn
from spdyn.io.writing.layers import write_layer
from tests.samples import BOSTON, shuffled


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


@pytest.mark.parametrize(
    ("times", "kind", "stored"),
    [
        (pd.to_datetime(["2000-01-01", None]), "DATE", "2000-01-01"),
        (pd.to_datetime(["2000-01-01 09:30", None]), "DATETIME", "2000-01-01T09:30:00.000Z"),
        (pd.to_datetime(["2000-01-01 09:30+02:00", None]), "DATETIME", "2000-01-01T07:30:00.000Z"),
    ],
)
@pytest.mark.parametrize("photo", ["text", b"\0\xff"])
def test_a_geopackage_has_dates_as_its_standard_spells_them(states, times, kind, stored, photo, tmp_path):
    write_layer(states[:2].assign(t=times, photo=photo), path := tmp_path / "a.gpkg", layer=None, overwrite=False)
    with closing(sqlite3.connect(path)) as database:
        assert database.execute("SELECT t, photo FROM a").fetchall() == [(stored, photo), (None, photo)]
        assert database.execute("SELECT type FROM pragma_table_info('a') WHERE name = 't'").fetchone() == (kind,)


TEXT_TYPES = [object, "string", "string[pyarrow]", "category", *map(pd.ArrowDtype, (pa.string(), pa.large_string()))]


@pytest.mark.parametrize("dtype", [*TEXT_TYPES, pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string()))], ids=str)
def test_text_of_every_type_stays_text(dtype, states, tmp_path):
    text = pd.Series(["=SUM(A1)", None], dtype=object).astype(dtype)
    table = pd.DataFrame({"@name": text, "number": [-1e-20, 1]}).set_axis(pd.Index(text, name="+id"))
    spdyn.export(table, tmp_path / "t.csv")
    write_layer(
        gpd.GeoDataFrame(table, geometry=states.geometry.array[:2]), tmp_path / "l.csv", layer=None, overwrite=False
    )
    for name in ("t.csv", "l.csv"):
        lines = (tmp_path / name).read_text(encoding="utf-8-sig").splitlines()
        assert lines == ["'+id,'@name,number", "'=SUM(A1),'=SUM(A1),-1e-20", ",,1.0"]
    spdyn.export(table, tmp_path / "t.xlsx")
    assert [cell.data_type for cell in openpyxl.load_workbook(tmp_path / "t.xlsx").active[2]] == ["s", "s", "n"]


def test_a_workbook_takes_as_text_what_it_has_no_type_for(tmp_path):
    columns = {"kind": pd.Categorical(["b\x02"]), "code": [10**17 + 1], "quarter": [pd.Period("2020Q1")], "n": [3]}
    spdyn.export(pd.DataFrame(columns, pd.to_datetime(["2020-01-01"], utc=True)), path := tmp_path / "t.xlsx")
    row = [cell.value for cell in openpyxl.load_workbook(path).active[2]]
    assert row == ["2020-01-01T00:00:00+00:00", "b ", "100000000000000001", "2020Q1", 3]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (pd.Series(0, range(1_100_000)), "at most 1,048,575 rows"),
        (pd.DataFrame([range(17_000)]), "16,384 columns"),
        (pd.Series(["a" * 40_000]), "at most 32,767 characters"),
    ],
)
def test_a_table_beyond_a_workbook_is_refused(table, message, tmp_path):
    with pytest.raises(spdyn.FileError, match=message):
        spdyn.export(table, tmp_path / "t.xlsx")
    assert not list(tmp_path.iterdir())


def test_an_interrupted_workbook_is_an_interruption(tmp_path, monkeypatch):
    def interrupt(*arguments, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr(pd.DataFrame, "to_excel", interrupt)
    with pytest.raises(KeyboardInterrupt):
        spdyn.export(pd.Series([1.0]), tmp_path / "t.xlsx")


@pytest.mark.parametrize("rows", [slice(None), slice(3, 9)])
def test_values_meet_their_own_shapes_in_a_fit_without_weights(boston, rows):
    data = shuffled(boston.reset_index())
    fit = spdyn.OLS(BOSTON, data).fit()
    assert_allclose(fit.on_geometry(fit.residuals.iloc[rows]).bounds, data.bounds.iloc[rows])
