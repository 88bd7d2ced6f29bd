"""Dynamic panels whose units enter and leave."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import spdyn
from spdyn.estimators.dynamic.gmm_absent import _Deviations
from tests.models.test_robust import draws_of, shuffled, weights
from tests.samples import assert_covers

KEYS = {"unit": "id", "time": "year"}
TRUTH = {"x1": 1.0, "tau": 0.4, "eta": 0.1, "rho": 0.3}


def coming_and_going(w, seed, periods=8, noise=1.0, phi=0.0, trend=0.0):
    """A quarter of the cells are absent. x is persistent, and variances follow the number of neighbours."""
    rng, links = np.random.default_rng(seed), w.sparse.toarray() > 0
    late, early = rng.random((2, w.n)) < [[0.4], [0.5]]
    first, last = late * rng.integers(1, 4, w.n), periods - early * rng.integers(1, 5, w.n)
    effects, x, y, lagged, errors = *rng.standard_normal((3, w.n)), np.zeros(w.n), np.zeros(w.n)
    spread, frames = noise * np.sqrt(links.sum(axis=1) / links.sum(axis=1).mean()), []
    for year in range(-10, periods):
        present = (first <= max(year, 0)) & (year < last)
        cut = links * np.outer(present, present)
        cut = cut / np.maximum(cut.sum(axis=1, keepdims=True), 1)
        x, errors = 0.7 * x + rng.standard_normal(w.n), phi * errors + spread * rng.standard_normal(w.n)
        shock = TRUTH["tau"] * y + TRUTH["eta"] * lagged + x + effects + trend * year + errors
        y = np.linalg.solve(np.eye(w.n) - TRUTH["rho"] * cut, shock)
        lagged = cut @ y
        frames.append(pd.DataFrame({"id": w.ids, "year": year, "y": y, "x1": x})[present & (year >= 0)])
    return shuffled(pd.concat(frames, ignore_index=True), seed)


def fitted(data, w, formula="y ~ x1", **options):
    return spdyn.SDPD(formula, data, w, missing="absent", **KEYS, **options).fit(checks=False)


def test_deviations_are_orthonormal_and_remove_each_units_mean():
    used = np.random.default_rng(0).random((6, 5)) < 0.7
    deviations, basis = _Deviations(used), np.eye(30).reshape(30, 6, 5)
    matrix = np.array([deviations(each).ravel() for each in basis]).T
    assert_allclose(matrix @ matrix.T, np.diag(deviations.active.ravel()), atol=1e-12)
    within = [np.diag(row) - np.outer(row, row) / max(row.sum(), 1) for row in used * 1.0]
    assert_allclose(matrix.T @ matrix, block_diag(*within), atol=1e-12)
    assert_allclose(np.array([deviations.transposed(each).ravel() for each in basis]), matrix, atol=1e-12)


@pytest.mark.parametrize(("effects", "trend"), [("unit", 0.0), ("twoway", 0.5)])
def test_data_without_noise_give_the_truth_and_its_future(effects, trend):
    w = weights("queen", 120)
    whole = coming_and_going(w, 1, periods=9, noise=1e-6, trend=trend)
    past, future = whole[whole["year"] < 8], whole[whole["year"] == 8]
    fit = fitted(past, w, effects=effects, durbin=True)
    assert_allclose(fit.params[list(TRUTH)], list(TRUTH.values()), atol=1e-5)
    assert fit.params["W_x1"] == pytest.approx(0, abs=1e-5)
    assert fit.nobs == len(past) - past["id"].nunique() == fit.residuals.count() == fit.fitted.count()
    next_effect = trend + fit.period_effects.iloc[-1]
    assert_allclose(fit.forecast(future, period_effects=next_effect)["forecast"], future["y"], atol=1e-4)
    late = past[past["year"] >= 3]
    predicted = fit.predict(late).dropna()
    assert_allclose(predicted, late["y"][late["year"] > 3], atol=1e-4)


def test_the_origin_of_y_and_the_order_of_rows_do_not_matter():
    w = weights("queen", 120)
    data = coming_and_going(w, 2)
    fit, moved = fitted(data, w), fitted(shuffled(data, 5).assign(y=lambda rows: rows["y"] + 1e3), w)
    assert_allclose(moved.params, fit.params, rtol=1e-6)
    assert_allclose(moved.std_errors, fit.std_errors, rtol=1e-6)


def test_impacts_are_those_on_the_whole_map_and_the_fit_is_saved(tmp_path):
    w = weights("queen", 120)
    fit = fitted(coming_and_going(w, 3), w)
    beta, tau, eta, rho = fit.params[list(TRUTH)]
    long_run = beta * np.linalg.inv((1 - tau) * np.eye(w.n) - (rho + eta) * w.sparse.toarray())
    assert_allclose(
        fit.impacts("long").loc["x1", ["direct", "total"]], [long_run.trace() / w.n, long_run.sum() / w.n], rtol=1e-6
    )
    assert fit.checks().loc["serial_correlation", "verdict"] == "ok"
    fit.save(tmp_path / "fit.spdyn")
    assert spdyn.load(tmp_path / "fit.spdyn").summary() == fit.summary()


def test_what_cannot_be_done_is_named():
    w = weights("queen", 120)
    data = coming_and_going(w, 4)
    with pytest.raises(spdyn.PanelError, match="missing='absent'"):
        spdyn.SDPD("y ~ x1", data, w, **KEYS)
    with pytest.raises(spdyn.OptionError, match=r"absent cells.*method='gmm'"):
        spdyn.SDPD("y ~ x1", data, w, missing="absent", **KEYS).fit("qml")
    with pytest.raises(spdyn.PanelError, match="cannot be predicted"):
        fitted(data, w).forecast(pd.DataFrame({"id": w.ids, "year": 8, "x1": 0.0}))
    with pytest.raises(spdyn.EstimationError, match="every unit"):
        fitted(data, w).components()


def test_serial_correlation_is_found():
    w = weights("queen", 600)
    with pytest.warns(spdyn.InferenceWarning, match="serial correlation"):
        spdyn.SDPD("y ~ x1", coming_and_going(w, 5, 10, phi=0.5), w, missing="absent", **KEYS).fit()


@pytest.mark.simulation
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The process looks explosive")  # By chance, in one draw.
@pytest.mark.parametrize(("effects", "trend"), [("unit", 0.0), ("twoway", 0.5)])
def test_intervals_cover(effects, trend):
    w = weights("queen", 150)
    draws = draws_of(lambda seed: fitted(coming_and_going(w, seed, trend=trend), w, effects=effects), 400)
    assert_covers(draws, TRUTH, highest=0.97)
