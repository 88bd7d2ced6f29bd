import geopandas as gpd
import libpysal
import numpy as np
import pytest
import shapely
from libpysal.graph import Graph
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import spdyn
from spdyn import weights
from tests.samples import DATA, grid, points, shuffled


def links(w):
    if isinstance(w, Graph):
        return set(w.adjacency.index[w.adjacency != 0])
    entries = w.sparse.tocoo()
    return set(zip(w.ids[entries.row], w.ids[entries.col], strict=True))


def layer(shapes, crs=3857):
    return gpd.GeoDataFrame(geometry=gpd.GeoSeries(shapes), crs=crs)


SMALL_MAPS = ["boston.shp", "states.gpkg", "columbus.shp", "sids2.shp", "virginia.shp"]


@pytest.fixture(params=[*SMALL_MAPS, pytest.param("NAT.shp", marks=pytest.mark.heavy)])
def real(request):
    name = request.param
    if name == "NAT.shp":
        path = request.getfixturevalue("reference") / "nat" / name
    else:
        path = DATA / name if (DATA / name).exists() else libpysal.examples.get_path(name)
    frame = spdyn.read(path).set_crs(3857, allow_override=True)
    return shuffled(frame.set_axis([f"id{each}" for each in frame.index]))


@pytest.mark.parametrize("kind", ["queen", "rook"])
def test_contiguity_equals_libpysal(real, kind):
    graph = Graph.build_contiguity(real, rook=kind == "rook")
    build = getattr(weights, kind)
    assert links(build(real)) == links(graph)
    assert links(build(real, order=2)) == links(graph.higher_order(2))
    assert links(build(real, order=3, include_lower=True)) == links(graph.higher_order(3, lower_order=True))


def test_distance_weights_equal_libpysal(real):
    centres = real.centroid
    reach = np.ptp(real.total_bounds[::2]) / 20
    assert links(weights.knn(real, 4)) == links(Graph.build_knn(centres, 4))
    assert links(weights.distance_band(real, reach)) == links(Graph.build_distance_band(centres, reach))


def test_multipart_holed_invalid_and_z_polygons():
    ring = shapely.Polygon([(0, 0), (3, 0), (3, 3), (0, 3)], [[(1, 1), (2, 1), (2, 2), (1, 2)]])
    shapes = {
        "ring": ring,
        "core": shapely.force_3d(shapely.box(1, 1, 2, 2), 5),
        "parts": shapely.MultiPolygon([shapely.box(3, 0, 4, 3), shapely.box(9, 9, 10, 10)]),
        "bowtie": shapely.Polygon([(10, 10), (11, 11), (11, 10), (10, 11)]),
    }
    edges = {("ring", "core"), ("ring", "parts")}
    for build, expected in ((weights.rook, edges), (weights.queen, edges | {("parts", "bowtie")})):
        for tolerance in (None, 0.01):
            assert links(build(layer(shapes), tolerance=tolerance)) == expected | {pair[::-1] for pair in expected}


def test_tolerance_finds_slivers_and_borders_without_a_shared_vertex():
    cells = grid(3, 3)
    apart = cells.set_geometry(cells.buffer(-0.001, join_style="mitre"))
    assert len(weights.queen(apart).islands) == 9
    assert links(weights.queen(apart, tolerance=0.005)) == links(weights.queen(cells))
    assert links(weights.rook(apart, tolerance=0.005)) == links(weights.rook(cells))
    bricks = layer({"a": shapely.box(0, 0, 2, 1), "b": shapely.box(1, 1, 3, 2)})
    assert links(weights.rook(bricks, tolerance=0)) == {("a", "b"), ("b", "a")}


def test_geographic_distances_are_great_circle_kilometres_across_the_date_line():
    split = shapely.MultiPolygon([shapely.box(179, -1, 180, 1), shapely.box(-180, -1, -179, 1)])
    places = layer({"split": split, "east": shapely.Point(-178, 0), "west": shapely.Point(175, 0)}, 4326)
    two_degrees = 2 * np.pi / 180 * 6371
    assert links(weights.distance_band(places, two_degrees)) == {("split", "east"), ("east", "split")}
    assert not links(weights.distance_band(places, two_degrees - 0.01))
    assert weights.decay(places, "power", standardize=None).at(1).sparse[0, 1] == pytest.approx(1 / two_degrees)
    north = layer({"a": shapely.Point(0, 80), "along": shapely.Point(5, 80), "down": shapely.Point(0, 78)}, 4326)
    assert ("a", "along") in links(weights.knn(north, 1))


def test_degrees_without_a_crs_warn(boston):
    with pytest.warns(spdyn.DataWarning, match=r"no CRS.*set_crs\(4326\)"):
        weights.knn(boston.set_crs(None, allow_override=True), 3)


def test_ties_and_coincident_points_do_not_depend_on_row_order():
    cells = grid(6, 6)
    cells.loc[["r0c0", "r0c1", "r0c2", "r0c3", "r0c4"], "geometry"] = shapely.box(0, 0, 1, 1)
    w = weights.knn(cells, 3)
    assert links(w) == links(weights.knn(shuffled(cells, 1), 3))
    assert not w.sparse.diagonal().any()
    assert (np.diff(w.sparse.indptr) == 3).all()
    with pytest.raises(spdyn.GeometryError, match=r"coincident.*'r0c"):
        weights.decay(cells, "power", k=3)


@pytest.mark.parametrize(("kernel", "gamma"), [("exp", 0.01), ("power", 2)])
@pytest.mark.parametrize("support", [{}, {"cutoff": 400}, {"k": 5}, {"k": 5, "symmetric": False}])
def test_decay_equals_its_formula(kernel, gamma, support):
    sites = points(60)
    xy = shapely.get_coordinates(sites.geometry)
    distance = cdist(xy, xy) + np.diag(np.full(60, np.inf))
    kept = distance <= support.get("cutoff", np.inf)
    if "k" in support:
        kept = distance.argsort(axis=1).argsort(axis=1) < 5
        kept = kept | kept.T if support.get("symmetric", True) else kept
    raw = kept * (np.exp(-gamma * distance) if kernel == "exp" else distance ** -float(gamma))
    w = weights.decay(sites, kernel, **support).at(gamma)
    assert_allclose(w.sparse.toarray(), raw / raw.sum(axis=1, keepdims=True))
    assert_allclose(w.standardize(None).sparse.toarray(), raw)


def test_steep_decay_does_not_underflow_into_islands():
    assert_allclose(weights.decay(points(50), "exp").at(100).sparse.sum(axis=1), 1)


def test_decay_states_its_default_support_on_a_large_map():
    with pytest.warns(spdyn.DataWarning, match="30 nearest"):
        assert weights.decay(points(2_001)).at(0.01).sparse.nnz < 2_001 * 60


def test_attach_islands():
    cells = grid(2, 3)
    cells.loc["far"] = [shapely.box(10, 0, 11, 1)]
    cells = cells.set_crs(3857, allow_override=True)
    w = weights.rook(cells)
    assert (w.islands, w.n_components) == (["far"], 2)
    attached = w.attach_islands(shuffled(cells, 2))
    assert links(attached) - links(w) == {("far", "r0c2"), ("r0c2", "far")}
    assert_allclose(attached.sparse.sum(axis=1), 1)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: weights.queen(points(5)), spdyn.GeometryError, "are points. Use knn"),
        (lambda: weights.queen(points(5).drop(columns="geometry")), spdyn.GeometryError, "Expected a GeoDataFrame"),
        (lambda: weights.rook(layer({"a": shapely.box(0, 0, 1, 1), "b": None})), spdyn.GeometryError, "Empty.*'b'"),
        (lambda: weights.knn(points(5), 5), spdyn.OptionError, "smaller k"),
        (lambda: weights.knn(points(5), 2.5), spdyn.OptionError, "whole number"),
        (lambda: weights.knn(points(5).assign(code=1), 2, ids="code"), spdyn.IdError, "repeat"),
        (lambda: weights.knn(points(5).assign(code=1), 2, ids="Code"), spdyn.IdError, "Did you mean 'code'"),
        (lambda: weights.knn(points(5), 2, ids=["a"]), spdyn.IdError, "each of the 5"),
        (lambda: weights.knn(points(5), 2, standardize="r"), spdyn.OptionError, "'row'"),
        (lambda: weights.knn(points(5).set_crs(4326, allow_override=True), 2), spdyn.GeometryError, "beyond 90"),
        (lambda: weights.distance_band(points(5), -1), spdyn.OptionError, "above 0"),
        (lambda: weights.distance_band(points(20_000), 1e6), spdyn.SizeError, "400,000,000 links.*GB"),
        (lambda: weights.decay(points(5), "gauss"), spdyn.OptionError, "'exp', 'power'"),
    ],
)
def test_bad_input(build, error, message):
    with pytest.raises(error, match=message):
        build()


@pytest.mark.parametrize("builder", ["queen", "rook"])
def test_vertices_whose_hashes_collide_stay_apart(boston, builder, monkeypatch):
    expected = getattr(spdyn.weights, builder)(boston).sparse
    monkeypatch.setattr("spdyn.weights._contiguity.borders._MIXER", np.uint64(2**61))
    assert (getattr(spdyn.weights, builder)(boston).sparse != expected).nnz == 0
