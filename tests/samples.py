"""Seeded, shuffled, string-keyed test data."""

import warnings
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import shapely
from scipy.sparse.linalg import splu
from scipy.spatial import Delaunay

import spdyn

DATA = Path(__file__).parents[1] / "data"
BOSTON = "log(value) ~ rooms + log(lowstatus) + crime"
CIGAR = "log(sales) ~ log(price/cpi) + log(ndi/cpi)"
KINDS = ["queen", "knn", "islands", "binary", "decay"]
fails_checks = pytest.mark.filterwarnings("ignore:The checks found:spdyn.InferenceWarning")
"""For a test whose data really do fail the checks of assumptions. Every other warning stays an error."""


def shuffled(frame, seed=0):
    return frame.sample(frac=1, random_state=seed)


def names(n):
    return pd.Index([f"u{each:06d}" for each in np.random.default_rng(n).permutation(n)])


@contextmanager
def quietly(*categories):
    with warnings.catch_warnings():
        for category in categories or [spdyn.ConnectivityWarning]:
            warnings.simplefilter("ignore", category)
        yield


def points(n, seed=0):
    xy = np.random.default_rng(seed).random((n, 2)) * 1000
    return gpd.GeoDataFrame(geometry=gpd.points_from_xy(*xy.T), index=names(n), crs=3857)


def grid(rows, columns):
    cells = {f"r{r}c{c}": shapely.box(c, r, c + 1, r + 1) for r in range(rows) for c in range(columns)}
    return shuffled(gpd.GeoDataFrame(geometry=gpd.GeoSeries(cells), crs=3857))


@cache
def weights(kind, n):
    """Planar, directed, disconnected, unscaled and unevenly weighted examples on the same ids."""
    layer = points(n)
    if kind == "knn":
        return spdyn.weights.knn(layer, 5)
    if kind == "islands":
        return spdyn.weights.distance_band(layer, 1000 * np.sqrt(1.2 / n))
    if kind == "decay":
        return spdyn.weights.decay(layer, "exp", k=7).at(np.sqrt(n) / 400)
    pointers, neighbours = Delaunay(shapely.get_coordinates(layer.geometry)).vertex_neighbor_vertices
    links = sp.csr_array((np.ones(len(neighbours)), neighbours, pointers), shape=(n, n))
    return spdyn.weights.from_sparse(links, ids=layer.index, standardize=None if kind == "binary" else "row")


def strength(kind):
    """What turns a coefficient for row-standardised weights into a like one for these."""
    return 1 / 7 if kind == "binary" else 1


def noise(rng, shape, errors="normal"):
    return rng.standard_normal(shape) if errors == "normal" else rng.exponential(size=shape) - 1


@cache
def solver(w, coefficient):
    return splu(sp.csc_array(sp.eye_array(w.n) - coefficient * w.sparse)).solve


def cross_section(w, rho=0.0, lam=0.0, seed=0, errors="normal", error_weights=None, theta=0.0, signal=1.0):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((w.n, 2))
    u = solver(error_weights or w, lam)(noise(rng, w.n, errors))
    y = solver(w, rho)(1 + signal * (x @ [1, -0.5]) + theta * w.lag(x[:, 0]) + u)
    return shuffled(pd.DataFrame({"y": y, "x1": x[:, 0], "x2": x[:, 1]}, w.ids), seed)


def panel(w, periods, rho=0.3, tau=0.4, eta=-0.1, seed=0, errors="normal", twoway=False, burn=20, effect=1.0):
    """``periods`` after the initial one."""
    rng = np.random.default_rng(seed)
    effects, y, frames, matrix = effect * rng.standard_normal(w.n), rng.standard_normal(w.n), [], w.sparse
    for t in range(-burn, periods + 1):
        x = rng.standard_normal((w.n, 2))
        shock = x @ [1, -0.5] + effects + twoway * rng.standard_normal() + noise(rng, w.n, errors)
        y = solver(w, rho)(tau * y + eta * (matrix @ y) + shock)
        if t >= 0:
            frames.append(np.column_stack([y, x]))
    data = pd.DataFrame(np.vstack(frames), columns=["y", "x1", "x2"])
    keys = {"id": np.tile(w.ids, periods + 1), "year": np.arange(2000, 2001 + periods).repeat(w.n)}
    return shuffled(data.assign(**keys), seed)


def wide(data, column, w):
    """An n × T array in the order of the weights."""
    return data.pivot(index="id", columns="year", values=column).loc[w.ids].to_numpy()


def assert_covers(draws, truth, lowest=0.92, highest=0.98):
    """``draws`` is a list of (estimates, standard errors); 95% intervals must cover ``truth`` about as often."""
    estimates, errors = (pd.DataFrame([dict(draw[part]) for draw in draws]) for part in (0, 1))
    truth = pd.Series(truth)
    coverage = ((estimates[truth.index] - truth).abs() <= 1.959964 * errors[truth.index]).mean()
    assert coverage.between(lowest, highest).all(), coverage.round(3).to_dict()
