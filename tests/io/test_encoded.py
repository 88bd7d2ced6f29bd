"""On the command line, polygons stay encoded. Everything must come out as it does from shapely's objects."""

import pickle
import subprocess
import sys
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyogrio
import pyproj
import pytest
import shapely.affinity
from geopandas.testing import assert_geodataframe_equal
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import spdyn
from spdyn.io import arrow as batches
from spdyn.io import encoded, geoparquet
from spdyn.io.encoded import as_geopandas, is_encoded, kept_encoded, postponing_shapes
from spdyn.io.shapes import with_shapes
from tests.samples import fails_checks

HOLED = shapely.box(0, 0, 9, 9).difference(shapely.box(1, 1, 2, 2) | shapely.box(4, 4, 6, 5))
SHAPES = np.array(
    [
        HOLED,
        shapely.box(1, 1, 2, 2),
        shapely.MultiPolygon([shapely.box(-3, 0, -2, 1), HOLED]),
        shapely.Point(0, 3).buffer(1),
    ]
)


def kept(values):
    return kept_encoded(pa.chunked_array([list(values[:1]), list(values[1:])], pa.binary()), 4326)


@pytest.fixture(autouse=True)
def every_layer_is_large(monkeypatch):
    for module in (batches, geoparquet):
        monkeypatch.setattr(module, "FEWEST_ROWS", 1)
    monkeypatch.setattr(batches, "_BATCH_ROWS", 100)
    monkeypatch.setattr("spdyn.linalg.sparse.csr.CACHE_BLOCK_ENTRIES", 2_000)


@pytest.fixture
def tracts(boston):
    tracts = boston.reset_index()[["tract", "value", "rooms", "geometry"]]
    islet = shapely.affinity.translate(tracts.geometry[5], 0.5)
    tracts.loc[5, "geometry"] = shapely.MultiPolygon([tracts.geometry[5], islet])
    return tracts


@given(st.lists(st.integers(-4, 3), min_size=1, max_size=9))
def test_any_rows_have_the_vertices_and_bounds_of_their_objects(rows):
    shapes, expected = kept(shapely.to_wkb(SHAPES)).take(rows)[::-1].copy(), SHAPES[rows][::-1]
    points, counts, owners, holes = shapes.rings()
    assert_array_equal(
        np.c_[points, owners.repeat(counts)], np.c_[*shapely.get_coordinates(expected, return_index=True)]
    )
    assert holes.sum() == shapely.get_num_interior_rings(shapely.get_parts(expected)).sum()
    assert_array_equal(shapes.bounds, shapely.bounds(expected))
    assert shapes[-1] == expected[-1]
    assert is_encoded(shapes)
    assert list(np.asarray(shapes)) == list(expected)


def test_a_decoded_copy_can_be_changed_and_leaves_the_bytes_as_they_were():
    shapes = kept(shapely.to_wkb(SHAPES))
    copy = as_geopandas(shapes)
    copy[0] = None
    assert (copy.isna()[0], copy.crs) == (True, shapes.crs)
    assert list(shapes) == list(SHAPES)


@pytest.mark.parametrize(
    "step",
    [
        lambda frame: frame.iloc[::-1].reset_index(drop=True),
        lambda frame: frame[frame["v"] > 9],
        lambda frame: frame.reindex([3, 7, 0]),
        lambda frame: frame.drop_duplicates("g").rename(columns=str.lower).assign(w=1),
        lambda frame: pd.concat([frame, frame[:2]]),
        lambda frame: pd.concat([frame, pickle.loads(pickle.dumps(frame.reindex([7, 1])))]),
        lambda frame: pickle.loads(pickle.dumps(frame.reindex([7, 8]))),
    ],
)
def test_a_frame_of_encoded_polygons_goes_through_pandas_as_a_geodataframe_does(step):
    table = pd.DataFrame({"v": range(4), "g": list("aabb")})
    found = step(with_shapes(table, kept(shapely.to_wkb(SHAPES))))
    expected = step(gpd.GeoDataFrame(table, geometry=list(SHAPES), crs=4326))
    assert isinstance(found, encoded.WkbFrame)
    assert_geodataframe_equal(as_geopandas(found), expected)
    assert_array_equal(found.geometry.array.bounds, expected.geometry.array.bounds)
    assert found.geom_type.dropna().to_dict() == expected.geom_type.dropna().to_dict()
    assert_geodataframe_equal(found.to_crs(3857), expected.to_crs(3857))
    assert type(found.drop(columns="geometry")) is pd.DataFrame
    assert type(found["v"]) is pd.Series


def test_encoded_polygons_that_are_joined_to_others_keep_their_crs():
    frame = with_shapes(pd.DataFrame({"v": range(4)}), kept(shapely.to_wkb(SHAPES)))
    joined = pd.concat([as_geopandas(frame), frame])
    assert (joined.crs, list(joined.geometry)) == (frame.crs, [*SHAPES, *SHAPES])


def test_a_pickle_that_names_the_former_class_loads_as_an_ordinary_array():
    state = pickle.dumps((shapely.to_wkb(SHAPES), pyproj.CRS(4326)), protocol=2)[2:-1]
    # The class, an instance of it made without arguments, and then its state.
    loaded = pickle.loads(b"\x80\x02cspdyn.io.encoded\nEncodedShapes\n)\x81" + state + b"b.")
    assert type(loaded) is gpd.array.GeometryArray
    assert (list(loaded), loaded.crs) == (list(SHAPES), 4326)


@pytest.mark.parametrize(
    "odd",
    [None, shapely.Polygon().wkb, shapely.MultiPolygon().wkb, shapely.Point(1, 2).wkb, shapely.force_3d(HOLED).wkb,
     shapely.to_wkb(HOLED, byte_order=0), shapely.GeometryCollection([HOLED]).wkb, shapely.box(0, 0, np.inf, 1).wkb],
)  # fmt: skip
def test_anything_but_sound_polygons_is_decoded(odd):
    shapes = kept([HOLED.wkb, odd])
    assert not is_encoded(shapes)
    assert list(shapes) == [HOLED, shapely.from_wkb(odd)]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_damaged_bytes_are_left_to_shapely():
    whole = SHAPES[2].wkb
    changed = (whole[:at] + bytes([value]) + whole[at + 1 :] for at in range(130) for value in (0, 7, 255))
    for damaged in [*changed, *(whole[:length] for length in range(0, len(whole), 7))]:
        try:
            shapes = kept([HOLED.wkb, damaged])
        except shapely.errors.ShapelyError:
            assert shapely.from_wkb(damaged, on_invalid="ignore") is None
        else:
            if is_encoded(shapes):
                assert_array_equal(shapes[1:].rings()[0], shapely.get_coordinates(shapely.from_wkb(damaged)))


@pytest.mark.parametrize("build", [spdyn.weights.queen, spdyn.weights.rook])
@pytest.mark.parametrize("tolerance", [None, 0])
def test_contiguity_is_the_same(tracts, build, tolerance, tmp_path):
    tracts.to_file(path := tmp_path / "a.shp")
    with postponing_shapes(lambda: None):
        layer = spdyn.read(path)
    assert is_encoded(layer.geometry.array)
    assert not is_encoded(spdyn.read(path).geometry.array)
    assert (build(layer, tolerance=tolerance).sparse != build(tracts, tolerance=tolerance).sparse).nnz == 0


@fails_checks
@pytest.mark.parametrize(("source", "target"), [(".shp", ".gpkg"), (".gpkg", ".parquet"), (".parquet", ".parquet")])
def test_the_whole_job_is_the_same_and_writes_the_bytes_that_it_read(tracts, source, target, run, monkeypatch):
    tracts.to_parquet("a.parquet") if source == ".parquet" else tracts.to_file(f"a{source}")
    layer = spdyn.read(f"a{source}")
    spdyn.SAR("value ~ rooms", layer, spdyn.weights.queen(layer, ids="tract"), unit="tract").fit().to_file(f"b{target}")
    monkeypatch.setattr("spdyn.presentation.maps.canvas.MOST_SHAPES", 10)
    written = []
    for module, name in ((batches, "_encoder"), (geoparquet, "is_encoded")):
        real = getattr(module, name)
        monkeypatch.setattr(module, name, lambda shapes, real=real: written.append(is_encoded(shapes)) or real(shapes))
    done = run("fit", "sar", f"a{source}", "value ~ rooms", "--unit", "tract", "--out", f"o{target}", "--map", "o.png")
    assert done.code == 0, done.err
    assert written == [True]
    read = gpd.read_parquet if target == ".parquet" else lambda path: pyogrio.read_dataframe(path, layer=0)
    assert_geodataframe_equal(read(f"o{target}"), read(f"b{target}"), check_geom_type=True)
    assert pyogrio.get_gdal_config_option("OGR_SQLITE_CACHE") is None


@fails_checks
def test_a_panel_joined_to_a_layer_gets_its_own_shapes(tracts, run):
    tracts[["tract", "geometry"]].to_file("a.gpkg")
    rng = np.random.default_rng(0)
    panel = pd.DataFrame({"tract": np.tile(tracts["tract"], 3), "year": np.repeat([1, 2, 3], len(tracts))})
    panel.assign(y=rng.random(len(panel)), x=rng.random(len(panel))).sample(frac=1, random_state=1).to_parquet(
        "t.parquet"
    )
    keys = "--geometry a.gpkg --unit tract --time year --out o.gpkg --save o.spdyn --report o.html"
    assert run("fit", "panel", "t.parquet", "y ~ x", *keys.split()).code == 0
    for layer in (spdyn.read("o.gpkg"), spdyn.load("o.spdyn").to_geodataframe()):
        assert_allclose(layer.bounds, tracts.set_index("tract").loc[layer["tract"]].bounds)


@pytest.mark.parametrize("crs", [None, 32617])
def test_geoparquet_keeps_its_crs_index_and_column_order(crs, tmp_path):
    layer = gpd.GeoDataFrame(
        {"shape": SHAPES, "v": range(4)}, pd.Index(list("dcab"), name="id"), geometry="shape", crs=crs
    )
    layer.to_parquet(path := tmp_path / "a.parquet")
    with postponing_shapes(lambda: None):
        found = spdyn.read(path)
    assert encoded.is_encoded(found.geometry.array)
    assert_geodataframe_equal(as_geopandas(found), layer)


COMMANDS = [
    "fit sar a.gpkg y~x --unit id --shock u3 --residual-clusters --out o.shp --report o.html --save o.spdyn",
    "fit sar a.gpkg y~x --weights knn:4 --crs EPSG:4269 --cross-validate --blocks spatial --folds 2 --out o.geojson",
    "fit sar a.gpkg y~x --unit id --weights rook --tolerance 0 --attach-islands --predict new.gpkg --out o.shp",
    "fit sem gaps.gpkg y~x --unit id --missing drop --predict-missing --out o.parquet --map o.png",
    "fit ols a.gpkg y~x --diagnostics --kernel knn:6 --out o.csv",
    "fit sdpd wide.gpkg y~x --wide --unit id --forecast wide.gpkg --out o.fgb",
    "fit panel long.gpkg y~x --unit id --time year --out o.parquet",
    "search a.gpkg y~x --model sar --weights queen --weights knn:4",
    "weights a.gpkg --unit id --out o.gal --map o.png",
]


@fails_checks
@pytest.mark.filterwarnings("ignore::spdyn.SpdynWarning")
@pytest.mark.parametrize("command", COMMANDS)
def test_a_command_prints_and_writes_what_it_does_from_objects(command, run, monkeypatch):
    rng = np.random.default_rng(0)
    east, north = np.divmod(np.arange(49), 7)
    squares = shapely.box(east + 30, north + 40, east + 31, north + 41)
    grid = gpd.GeoDataFrame({"id": [f"u{row}" for row in range(49)]}, geometry=squares, crs=4326)
    layer = grid.assign(y=rng.normal(size=49), x=rng.normal(size=49))
    layer[:46].to_file("a.gpkg")
    layer[46:].drop(columns="y").to_file("new.gpkg")
    layer.assign(y=layer["y"].mask(layer.index == 9)).to_file("gaps.gpkg")
    wide = grid.assign(**{f"{name}{year}": rng.normal(size=49) for name in "yx" for year in range(2001, 2006)})
    wide.assign(x2006=0.0).to_file("wide.gpkg")
    spdyn.wide_to_long(wide, ["y", "x"], unit="id", time="year").to_file("long.gpkg")
    target = next((word for word in command.split() if word.startswith("o.")), None)

    def outcome(fewest_rows):
        monkeypatch.setattr(batches, "FEWEST_ROWS", fewest_rows)
        done = run(*command.split(), *(["--overwrite"] if target else []))
        assert done.code == 0, done.err
        if target is None:
            return done.out, None
        return done.out, Path(target).read_text() if target.endswith((".gal", ".csv")) else spdyn.read(target)

    printed, written = outcome(1)
    expected_text, expected = outcome(encoded.FEWEST_ROWS)
    assert printed == expected_text
    if isinstance(expected, gpd.GeoDataFrame):
        assert_geodataframe_equal(written, expected)
    else:
        assert written == expected


def test_what_is_imported_while_gdal_reads_has_matplotlib_and_not_scipy_stats():
    code = "import sys; from spdyn.cli.source import _import_the_rest; _import_the_rest(); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert {"matplotlib.axes", "scipy.stats"} & set(loaded) == {"matplotlib.axes"}
