"""Contiguity where shapes do not share their very vertices."""

import itertools

import geopandas as gpd
import numpy as np
import pytest
import shapely

import spdyn
from spdyn.weights import queen, rook
from tests.samples import cross_section, grid, quietly, shuffled


def same(first, second):
    return (first.sparse != second.sparse).nnz == 0


def parcels(rows):
    rng = np.random.default_rng(1)
    cuts = [np.r_[0, np.sort(rng.uniform(0, rows, rows - 1)), rows] for _ in range(rows)]
    shapes = [shapely.box(a, i, b, i + 1) for i, row in enumerate(cuts) for a, b in itertools.pairwise(row)]
    return shuffled(gpd.GeoDataFrame(geometry=shapes, index=[f"p{each}" for each in range(len(shapes))], crs=3857))


@pytest.mark.parametrize("build", [queen, rook])
@pytest.mark.parametrize("tolerance", [None, 0])
def test_corners_that_differ_by_rounding_are_joined(build, tolerance):
    centres = [(10 + 0.1 * i, 45 + 0.1 * j) for i in range(20) for j in range(20)]
    noisy = gpd.GeoSeries([shapely.box(x - 0.05, y - 0.05, x + 0.05, y + 0.05) for x, y in centres], crs=4326)
    clean = gpd.GeoSeries([shapely.box(i, j, i + 1, j + 1) for i in range(20) for j in range(20)])
    assert same(build(noisy, tolerance=tolerance), build(clean))
    assert queen(noisy).sparse.nnz == 2964


@pytest.mark.parametrize(("scale", "offset", "noise"), [(1, 0, 1e-9), (100, 5e6, 1e-8), (1e-9, 0, 1e-20)])
@pytest.mark.parametrize("build", [queen, rook])
def test_noise_at_any_scale(build, scale, offset, noise):
    clean, rng = grid(8, 8), np.random.default_rng(0)

    def moved(xy):
        return xy * scale + offset + noise * np.sin(xy * 7 + rng.random() * 6)

    assert same(build(clean.set_geometry([shapely.transform(each, moved) for each in clean.geometry])), build(clean))


@pytest.mark.parametrize("build", [queen, rook])
@pytest.mark.parametrize("rows", [15, 80])
def test_borders_without_shared_vertices_are_pointed_out(build, rows):
    with pytest.warns(spdyn.DataWarning, match="borders.*no link.*tolerance=0 "):
        missed = build(parcels(rows))
    assert build(parcels(rows), tolerance=0).sparse.nnz > 2 * missed.sparse.nnz


def test_the_fit_repeats_that_warning():
    layer = parcels(15)
    with quietly(spdyn.SpdynWarning):
        fit = spdyn.SAR("y ~ x1", cross_section(queen(layer, tolerance=0), 0.6), queen(layer)).fit()
    assert "tolerance=0" in fit.warnings[-1]


def test_slanted_borders_and_hairline_gaps():
    turned = parcels(15).rotate(30, origin=(0, 0))
    assert same(queen(turned, tolerance=0), queen(parcels(15), tolerance=0))
    assert same(rook(turned, tolerance=0), rook(parcels(15), tolerance=0))
    cells = grid(5, 5)
    apart = cells.buffer(-2e-6, join_style="mitre")
    with pytest.warns(spdyn.DataWarning, match="tolerance=0.0001 "):
        queen(apart)
    assert same(queen(apart, tolerance=1e-4), queen(cells))


def test_an_order_beyond_reason_is_refused():
    with pytest.raises(spdyn.SizeError, match="order"):
        queen(grid(3, 3), order=1000)
    assert queen(grid(3, 3), order=40, include_lower=True).sparse.nnz == 72
