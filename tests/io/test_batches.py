"""Large layers take another way through GDAL, and must come out the same."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import pytest
import shapely
from geopandas.testing import assert_geodataframe_equal

import spdyn
from spdyn.io import arrow as batches
from spdyn.io.writing.layers import write_layer


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(batches, "FEWEST_ROWS", 1)
    monkeypatch.setattr(batches, "_BATCH_ROWS", 4)


@pytest.fixture
def layer():
    shapes = [shapely.box(at, 0, at + 1, 1) for at in range(11)]
    shapes[3], shapes[9] = None, shapely.MultiPolygon([shapely.box(9, 0, 10, 1), shapely.box(9, 2, 10, 3)])
    columns = {
        "name": [None, "007", *(f"Zoë {at}" for at in range(9))],
        "share": [*np.linspace(0, 1, 10), np.nan],
        "big": 2**53 + np.arange(11),
        "small": np.arange(11, dtype="int32"),
    }
    return gpd.GeoDataFrame(columns, geometry=shapes, crs=32617)


@pytest.mark.parametrize(("suffix", "encoding"), [(".shp", None), (".shp", "cp1252"), (".gpkg", None)])
def test_reading_gives_what_the_ordinary_reader_does(layer, suffix, encoding, tmp_path):
    layer["gappy"] = pd.array([*range(10), None], dtype="Int32")
    layer.to_file(path := tmp_path / f"a{suffix}", encoding=encoding)
    assert batches.read_in_batches(str(path), "a", None) is not None
    expected = pyogrio.read_dataframe(path)
    assert_geodataframe_equal(spdyn.read(path), expected)
    path.with_suffix(".cpg").unlink(missing_ok=True)
    assert_geodataframe_equal(spdyn.read(path), expected)


@pytest.mark.parametrize("more", [pd.date_range("2020-01-01", periods=11), [True] * 11])
def test_other_kinds_of_column_take_the_ordinary_way(layer, more, tmp_path):
    write_layer(layer.assign(more=more), path := tmp_path / "a.gpkg", layer=None, overwrite=False)
    assert batches.read_in_batches(str(path), "a", None) is None
    assert spdyn.read(path)["more"].tolist() == list(more)


@pytest.mark.parametrize("part", [".shp", ".dbf"])
def test_a_damaged_file_fares_as_it_does_the_ordinary_way(layer, part, tmp_path, monkeypatch):
    def outcome():
        try:
            return spdyn.read(path).to_json()
        except (spdyn.SpdynError, Warning) as error:
            return str(error)

    layer.to_file(path := tmp_path / "a.shp")
    path.with_suffix(part).write_bytes(path.with_suffix(part).read_bytes()[:-200])
    in_batches = outcome()
    monkeypatch.setattr(batches, "FEWEST_ROWS", 100)
    assert in_batches == outcome()


@pytest.mark.parametrize("rows", [slice(None), slice(0, 8)])
def test_writing_gives_what_the_ordinary_writer_does(layer, rows, tmp_path):
    layer = layer.assign(fid=5).iloc[rows]
    layer.to_file(plain := tmp_path / "plain.gpkg", layer_options={"FID": "fid_"})
    layer.to_file(path := tmp_path / "a.gpkg", layer="earlier", layer_options={"FID": "fid_"})
    assert batches.write_in_batches(layer, path, layer="a", layer_options={"FID": "fid_"})
    assert_geodataframe_equal(pyogrio.read_dataframe(path, layer="a"), pyogrio.read_dataframe(plain))
    assert dict(pyogrio.list_layers(path)) == dict.fromkeys(["earlier", "a"], pyogrio.read_info(plain)["geometry_type"])
