"""With tolerance=0 the search starts from unmatched edges, and must find what a search of all pairs does."""

import geopandas as gpd
import numpy as np
import pytest
import shapely
from hypothesis import example, given
from hypothesis import strategies as st

import spdyn
from spdyn.weights._contiguity.borders import Boundaries, has_unmatched_edge

SIDE = 12


def mesh(rng, moved=None):
    corners = np.stack(np.meshgrid(*[np.arange(SIDE + 1.0)] * 2), axis=-1) + rng.uniform(
        -0.2, 0.2, (SIDE + 1, SIDE + 1, 2)
    )
    if moved is not None:
        corners[6, 6] += moved
    rings = np.stack([corners[:-1, :-1], corners[1:, :-1], corners[1:, 1:], corners[:-1, 1:]], axis=2).reshape(-1, 4, 2)
    # Either direction, as files have them.
    return np.array([shapely.Polygon(each[:: rng.choice([1, -1])]) for each in rings])


def with_hole(rng):
    shapes = mesh(rng)
    inner = shapes[40].centroid.buffer(0.1)
    shapes[40] = shapes[40].difference(inner)
    return [*shapes, inner]


FAULTS = {
    "none": mesh,
    "a filled hole": with_hole,
    "a shape on top": lambda rng: [*mesh(rng), shapely.Point(rng.uniform(2, 10, 2)).buffer(rng.uniform(0.05, 3))],
    "a second sheet": lambda rng: [*mesh(rng), *shapely.transform(mesh(rng), lambda xy: xy * 0.8 + 1)],
    "a spike": lambda rng: mesh(rng, rng.uniform(-5, 5, 2)),
    "merged cells": lambda rng: [
        shapely.convex_hull(shapely.union_all((all_ := mesh(rng))[62:66])),
        *np.delete(all_, range(62, 66)),
    ],
    "a repeat": lambda rng: [*(all_ := mesh(rng)), all_[50]],
    "lines both ways": lambda rng: [
        shapely.LineString(ends[::way]) for ends in rng.random((20, 2, 2)) for way in (1, -1)
    ],
}


@pytest.mark.parametrize("fault", FAULTS)
@example(seed=543)  # A spike whose overlaps are all among the neighbours of the twisted rings.
@given(seed=st.integers(0, 10**6))
def test_every_contact_is_found(fault, seed):
    rng = np.random.default_rng(seed)
    shapes = rng.permutation(np.array(FAULTS[fault](rng)))
    layer = gpd.GeoDataFrame(geometry=shapes, index=[f"u{at}" for at in rng.permutation(len(shapes))])
    expected = np.zeros((len(shapes),) * 2, dtype=bool)
    expected[*shapely.STRtree(shapes).query(shapes, "dwithin", 1e-8)] = True
    np.fill_diagonal(expected, False)
    assert np.array_equal(spdyn.weights.queen(layer, tolerance=0).sparse.toarray() > 0, expected)


def test_the_unmatched_edges_of_a_clean_layer_are_on_its_outside():
    shapes = np.array(with_hole(np.random.default_rng(0)))
    boundaries = Boundaries.of(shapes, np.arange(len(shapes)), by_ring=True)
    assert has_unmatched_edge(shapes, boundaries).sum() == 4 * (SIDE - 1)
