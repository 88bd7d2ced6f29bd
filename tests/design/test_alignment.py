"""Weights cannot meet the wrong rows unnoticed, and the right rows raise no alarm."""

import tempfile
import warnings
from functools import cache
from pathlib import Path

import geopandas as gpd
import libpysal
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from libpysal.graph import Graph

import spdyn
from tests.samples import cross_section, grid, panel, points, quietly, shuffled

pytestmark = pytest.mark.filterwarnings("ignore::spdyn.ConnectivityWarning", "ignore::UserWarning:libpysal")


@cache
def layer(kind):
    """On a default index, with a text id and a code that permutes the row numbers."""
    if kind == "grid":
        shapes = [shapely.box(c, r, c + 1, r + 1) for r in range(9) for c in range(11)]
    else:
        sites = np.random.default_rng(3).random((120, 2)) ** 2 * 1000
        cells = shapely.voronoi_polygons(shapely.multipoints(sites)).geoms
        shapes = shapely.intersection(list(cells), shapely.box(0, 0, 1000, 1000))
    frame = gpd.GeoDataFrame(geometry=list(shapes), crs=3857)
    code = np.random.default_rng(1).permutation(len(frame))
    frame = frame.assign(code=code, name=[f"n{each}" for each in code], zone=code % 3)
    return frame.join(cross_section(spdyn.weights.queen(frame), 0.6))


def outcome(data, w, **options):
    """rho, or None if the fit was refused or came with a warning about its data."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", spdyn.DataWarning)
        warnings.filterwarnings("ignore", ".*[Dd]ropp")
        warnings.simplefilter("ignore", spdyn.InferenceWarning)
        try:
            return spdyn.SAR("y ~ x1", data, w, **options).fit().params["rho"]
        except (spdyn.IdError, spdyn.DataWarning):
            return None


def saved(w, suffix):
    with tempfile.TemporaryDirectory() as folder:
        w.to_file(path := Path(folder, f"w{suffix}"))
        return spdyn.weights.read(path)


def by_libpysal(frame, use_index):
    w = libpysal.weights.Queen.from_dataframe(frame, use_index=use_index, silence_warnings=True)
    return spdyn.weights.from_graph(w)


CHANGES = {
    "sort": lambda frame: frame.sort_values("code"),
    "group": lambda frame: frame.sort_values("zone", kind="stable"),
    "reverse": lambda frame: frame.iloc[::-1],
    "filter": lambda frame: frame[frame["code"] % 17 != 3],
    "merge": lambda frame: frame.merge(frame.loc[frame["code"] % 19 != 5, ["name"]], on="name"),
    "reset": lambda frame: frame.reset_index(drop=True),
    "reproject": lambda frame: frame.to_crs(4326),
}
# Each gives the weights, and the frame's rows in their order. Those rows' ids are what the weights should be met by.
BUILDERS = {
    "index": lambda frame: (spdyn.weights.queen(frame), frame.index),
    "name": lambda frame: (spdyn.weights.queen(frame, ids="name"), frame["name"]),
    "code": lambda frame: (spdyn.weights.queen(frame, ids="code"), frame["code"]),
    "gal": lambda frame: (saved(spdyn.weights.queen(frame), ".gal"), frame.index),
    "gwt": lambda frame: (saved(spdyn.weights.queen(frame, ids="code"), ".gwt"), frame["code"]),
    "positions": lambda frame: (by_libpysal(frame, False), range(len(frame))),
    "libpysal": lambda frame: (by_libpysal(frame, True), frame.index),
    "graph": lambda frame: (Graph.build_contiguity(frame, rook=False).transform("r"), frame.index),
    "matrix": lambda frame: (spdyn.weights.queen(frame).sparse, None),
}
STEPS = st.lists(st.sampled_from(list(CHANGES)), max_size=3)


def changed(frame, steps):
    for step in steps:
        frame = CHANGES[step](frame)
    return frame


@pytest.mark.heavy
@settings(max_examples=250)
@given(
    st.sampled_from(["grid", "cells"]),
    STEPS,
    st.sampled_from(list(BUILDERS)),
    STEPS,
    st.sampled_from([None, None, "code", "name"]),
)
def test_a_fit_is_right_or_flagged_and_the_right_rows_are_never_flagged(kind, before, builder, after, unit):
    built_on = changed(layer(kind), before)
    (w, ids), data = BUILDERS[builder](built_on), changed(built_on, after)
    found = outcome(data, w, unit=unit, missing="drop")
    right = outcome(data, spdyn.weights.queen(data, ids="name"), unit="name")
    if ids is None:
        aligned = list(data["name"]) == list(built_on["name"])
    else:
        name_of = dict(zip(ids, built_on["name"], strict=True))
        aligned = [name_of.get(each) for each in (data.index if unit is None else data[unit])] == list(data["name"])
    assert right is not None
    assert found == pytest.approx(right, abs=1e-9) if aligned else found is None or found == pytest.approx(right)


def test_row_numbers_are_not_taken_as_ids():
    frame = layer("grid")
    ordered = frame.sort_values("code")
    with pytest.raises(spdyn.IdError, match="by position.*use_index=True"):
        spdyn.SAR("y ~ x1", ordered, by_libpysal(ordered, False))
    with pytest.raises(spdyn.IdError, match="another column"):
        spdyn.SAR("y ~ x1", frame, spdyn.weights.queen(frame), unit="code")


@pytest.mark.parametrize("missing", ["raise", "drop"])
def test_a_merge_that_renumbers_the_rows_is_not_blamed_on_the_last_units(missing):
    frame = layer("grid")
    merged = frame.merge(frame[["name"]].drop(range(20, 26)), on="name")
    with pytest.raises(spdyn.IdError, match="renumbered") as error:
        spdyn.SAR("y ~ x1", merged, spdyn.weights.queen(frame), missing=missing)
    assert "missing='drop'" not in str(error.value)


def test_without_geometry_row_numbers_in_another_order_warn():
    frame = layer("grid")
    table, own, foreign = pd.DataFrame(frame), spdyn.weights.queen(frame), by_libpysal(frame, False)
    for data, w, options in ((shuffled(table), foreign, {}), (table, own, {"unit": "code"})):
        with pytest.warns(spdyn.DataWarning, match="row numbers.*another order"):
            spdyn.SAR("y ~ x1", data, w, **options)
    with pytest.warns(spdyn.DataWarning, match="just the last ones"):
        spdyn.SAR("y ~ x1", table.drop(range(20, 26)).reset_index(drop=True), own, missing="drop")
    assert outcome(shuffled(table), own) == pytest.approx(outcome(table, foreign))
    assert outcome(shuffled(table), foreign, geometry=frame) == pytest.approx(outcome(table, own))


def test_two_swapped_rows_are_seen():
    frame = layer("cells")
    swapped = frame.rename({0: 100, 100: 0}).sort_index()
    assert outcome(swapped, spdyn.weights.queen(frame)) is None
    assert outcome(swapped, by_libpysal(frame, False)) is None


def test_network_weights_warn_once_and_can_be_declared():
    frame = points(150)
    links = sp.random_array((150, 150), density=0.05, rng=np.random.default_rng(0)).tolil()
    links.setdiag(0)
    w = spdyn.weights.from_sparse(links, ids=frame.index)
    data = frame.join(cross_section(w, 0.5))
    with pytest.warns(spdyn.DataWarning, match="far apart.*non_geographic"):
        fit = spdyn.SAR("y ~ x1", data, w).fit()
    assert len(fit.warnings) == 1
    assert outcome(data, w.non_geographic()) == outcome(pd.DataFrame(data), w) == fit.params["rho"]


def foreign_weights(frame):
    centres = frame.set_geometry(frame.centroid)
    reach = libpysal.weights.min_threshold_distance(shapely.get_coordinates(centres.geometry))
    own = [
        *(build(frame, order=order) for build in (spdyn.weights.queen, spdyn.weights.rook) for order in (1, 2, 3)),
        spdyn.weights.queen(frame, order=2, include_lower=True),
        *(spdyn.weights.knn(frame, k, symmetric=mutual) for k in (1, 2, 8) for mutual in (False, True)),
        spdyn.weights.distance_band(frame, 1.01 * reach),
        spdyn.weights.decay(frame, "power").at(1),
    ]
    return [each.sparse for each in own] + [Graph.build_triangulation(centres, kernel="identity").transform("b").sparse]


@pytest.mark.parametrize("kind", ["small", "grid", "cells", "boston", "states"])
def test_geographic_weights_from_elsewhere_are_never_flagged(kind, boston, states):
    frame = {"boston": boston, "states": states, "small": grid(5, 5)}.get(kind)
    frame = layer(kind) if frame is None else frame
    frame = frame.to_crs(3857).reset_index(drop=True).assign(y=np.arange(len(frame)) % 7, x1=np.arange(len(frame)) % 5)
    for matrix in foreign_weights(frame):
        assert spdyn.OLS("y ~ x1", frame, matrix).weights.n == len(frame)


def test_other_shapes_for_the_same_units_are_not_flagged(boston):
    w = spdyn.weights.queen(boston)
    projected = boston.to_crs(26986)
    expected = spdyn.SAR("value ~ rooms", boston, w).fit().params
    for shapes in (projected.geometry, projected.centroid, projected.representative_point(), projected.simplify(300)):
        assert spdyn.SAR("value ~ rooms", projected.set_geometry(shapes), w).fit().params.equals(expected)


def test_a_large_map_is_checked_on_a_sample():
    frame = points(30_000).reset_index(drop=True).assign(y=np.arange(30_000) % 7, x1=np.arange(30_000) % 5)
    matrix = spdyn.weights.knn(frame, 4).sparse
    assert spdyn.OLS("y ~ x1", frame, matrix).weights.n == 30_000
    partly = pd.concat([frame.iloc[:28_000], shuffled(frame.iloc[28_000:])])
    with pytest.warns(spdyn.DataWarning, match="far apart"):
        spdyn.OLS("y ~ x1", partly, matrix)


def test_panels_error_weights_and_decay_are_checked_too():
    frame = layer("cells")
    w = spdyn.weights.queen(frame)
    data, scrambled = panel(w, 4), frame.sort_values("code").reset_index(drop=True)
    with pytest.raises(spdyn.IdError, match="do not belong"):
        spdyn.SDPD("y ~ x1", data, w, unit="id", time="year", geometry=scrambled)
    with pytest.raises(spdyn.IdError, match="do not belong"):
        spdyn.SDPD("y ~ x1", data, dict.fromkeys(range(2000, 2005), w), unit="id", time="year", geometry=scrambled)
    with pytest.raises(spdyn.IdError, match="error weights do not belong"):
        spdyn.SARAR("y ~ x1", frame, w, error_weights=spdyn.weights.rook(scrambled))
    with pytest.raises(spdyn.IdError, match="do not belong"):
        spdyn.MRSAR("y ~ x1", frame, spdyn.weights.decay(scrambled, k=8))


@pytest.mark.parametrize("stored", [lambda m: m.astype("float32"), lambda m: m.round(6), lambda m: m.round(3)])
def test_rounded_row_sums_are_standardised_again(stored):
    w = spdyn.weights.queen(grid(7, 7))
    data = panel(w, 10, tau=0, eta=0, twoway=True)

    def fit(matrix):
        given = spdyn.weights.from_sparse(matrix, ids=w.ids, standardize=None)
        with quietly(spdyn.InferenceWarning):
            return spdyn.SpatialPanel("y ~ x1", data, given, unit="id", time="year", effects="twoway").fit()

    rounded, exact = fit(stored(w.sparse.toarray())), fit(w.sparse)
    assert rounded.params["rho"] == pytest.approx(exact.params["rho"], abs=1e-9)
    assert "standardised again" in " ".join(rounded.summary().split())
    assert "standardised again" not in " ".join(fit(0.99 * w.sparse).summary().split())
