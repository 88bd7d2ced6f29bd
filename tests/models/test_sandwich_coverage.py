"""Intervals under correlated errors cover, where the usual ones do not."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import spdyn
from tests.samples import points, shuffled, solver, weights

pytestmark = [pytest.mark.simulation, pytest.mark.filterwarnings("ignore::spdyn.InferenceWarning")]
KEYS = {"unit": "id", "time": "year", "effects": "unit"}


def zoned(rng, rho):
    """Zones of uneven size share a part of x and of the error, whose variance is one over the number of neighbours."""
    w = weights("queen", 1500)
    zones = np.random.default_rng(0).choice(120, w.n, p=np.arange(40, 160) / np.arange(40, 160).sum())
    x, errors = rng.standard_normal((2, w.n)) + rng.standard_normal((2, 120))[:, zones]
    y = solver(w, rho)(x + errors * np.sqrt(3 / np.diff(w.sparse.indptr)))
    return (spdyn.SAR if rho else spdyn.OLS)("y ~ x", shuffled(pd.DataFrame({"y": y, "x": x, "zone": zones}, w.ids)), w)


def smooth(rng, rho):
    """x and the error both follow a spatial process."""
    w = weights("queen", 1500)
    x, errors = solver(w, 0.6)(rng.standard_normal((w.n, 2))).T
    data = points(w.n).assign(x=x, y=solver(w, rho)(x + errors / 2))
    return (spdyn.SAR if rho else spdyn.OLS)("y ~ x", data, w)


def in_panel(w, x, errors, rho):
    keys = {"id": np.repeat(w.ids, x.shape[1]), "year": np.tile(np.arange(x.shape[1]), w.n)}
    data = pd.DataFrame({"x": x.ravel(), "y": solver(w, rho)(x + errors).ravel(), **keys})
    return spdyn.SpatialPanel("y ~ x", shuffled(data), w, lag=bool(rho), **KEYS)


def persistent(rng, rho):
    """46 units in 30 periods, with x and the errors AR(0.8)."""
    x, errors = lfilter([1], [1, -0.8], rng.standard_normal((2, 46, 50)))[:, :, 20:]
    return in_panel(weights("queen", 46), x, errors, rho)


def shared(rng, rho):
    """30 units in 150 periods, with an AR(0.3) shock common to the units in x, and another in the errors."""
    common = lfilter([1], [1, -0.3], rng.standard_normal((2, 1, 150))) * np.linspace(0.5, 1.5, 30)[:, None]
    return in_panel(weights("queen", 30), *(common + rng.standard_normal((2, 30, 150))), rho)


CASES = {
    "zones": (zoned, {"cluster": "zone"}),
    "space": (smooth, {"cov_type": "hac"}),
    "persistence": (persistent, {"cov_type": "cluster"}),
    "common shocks": (shared, {"cov_type": "driscoll-kraay"}),
    "two ways": (shared, {"cluster": ["id", "year"]}),
}


def coverage(case, rho, draws):
    """By term, of the usual intervals and of those that allow for the dependence."""
    (design, options), truth = CASES[case], pd.Series({"x": 1.0} | ({"rho": rho} if rho else {}))
    covered = []
    for seed in range(draws):
        model = design(np.random.default_rng(seed), rho)
        fits = [model.fit("2sls" if rho else None, checks=False, **each) for each in ({}, options)]
        ends = [fit.conf_int().loc[truth.index] for fit in fits]
        covered.append([(each["lower"] <= truth) & (truth <= each["upper"]) for each in ends])
    return np.mean(covered, axis=0)


@pytest.mark.parametrize(
    ("case", "rho"), [("zones", 0.4), ("space", 0.4), ("persistence", 0), ("persistence", 0.4), ("common shocks", 0)]
)
def test_coverage(case, rho):
    usual, allowed = coverage(case, rho, 300)
    assert usual.min() < 0.85
    assert allowed.min() >= 0.91
    assert allowed.max() <= 0.98
