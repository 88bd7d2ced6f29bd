"""Predictions with many or unconnected fixed effects."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spdyn
from spdyn.estimators.core import prediction as conditional_solvers
from tests.samples import cross_section, panel, shuffled, weights

pytestmark = pytest.mark.filterwarnings("ignore::spdyn.DataWarning")
KEYS = {"unit": "id", "time": "year"}
W = weights("queen", 200)
RNG = np.random.default_rng(0)
PART = np.arange(200) % 2
DATA = shuffled(
    cross_section(W, 0.4).assign(
        zone=[f"z{level}" for level in 3 * PART + RNG.integers(3, size=200)],
        trade=[f"t{level}" for level in 3 * PART + RNG.integers(3, size=200)],
    )
)


def test_a_sum_across_unconnected_levels_is_refused():
    fit = spdyn.OLS("y ~ x1", DATA, absorb=["zone", "trade"]).fit(checks=False)
    new = pd.DataFrame({"x1": 0.0, "zone": ["z0", "z5", "z0"], "trade": ["t5", "t0", "t2"]}, ["p", "q", "r"])
    with pytest.raises(spdyn.EstimationError, match="'p', 'q'.*'zone', 'trade'.*arbitrary"):
        fit.predict(new[:2])
    with pytest.warns(spdyn.InferenceWarning, match="No prediction for 'p', 'q'"):
        predicted = fit.predict(new)
    assert_allclose(predicted, [np.nan, np.nan, fit.predict_missing(new[2:])["prediction"].item()])


def test_a_spatial_lag_would_spread_it_so_all_is_refused():
    fit = spdyn.SAR("y ~ x1", DATA, W, absorb=["zone", "trade"]).fit(checks=False)
    assert_allclose(fit.predict(DATA), fit.fitted, atol=1e-8)
    moved = DATA.assign(trade=DATA["trade"].mask(DATA.index == DATA.index[DATA["zone"] == "z0"][0], "t5"))
    with pytest.raises(spdyn.EstimationError, match="arbitrary"):
        fit.predict(moved)


def test_three_sets_of_effects_agree_with_the_rank_of_their_dummies():
    """Every two sets are connected, but age is the year less the cohort."""
    rng = np.random.default_rng(1)
    year, cohort = rng.integers(4, size=(2, 200))
    data = DATA.assign(year=year, cohort=cohort, age=year - cohort)
    names = ["year", "cohort", "age"]
    new = pd.DataFrame(itertools.product(range(4), range(4), range(-3, 4)), columns=names).assign(x1=0.0)
    dummies = pd.get_dummies(pd.concat([data[names], new[names]]).astype(str)).to_numpy(float)
    rank = np.linalg.matrix_rank(dummies[:200])
    determined = [np.linalg.matrix_rank(np.vstack([dummies[:200], row])) == rank for row in dummies[200:]]
    fit = spdyn.OLS("y ~ x1", data.assign(w=rng.uniform(1, 9, 200)), absorb=names, case_weights="w").fit(checks=False)
    with pytest.warns(spdyn.InferenceWarning, match="arbitrary"):
        assert fit.predict(new).notna().tolist() == determined
    assert sum(determined) == 16


@pytest.mark.parametrize("model", [spdyn.SpatialPanel, spdyn.SDPD])
def test_a_panel_whose_units_all_change_at_once(model):
    w = weights("knn", 120)
    whole = panel(w, 10)
    early = whole["id"].isin(w.ids[::2])
    data = whole[(early == (whole["year"] < 2005)) & (whole["year"] < 2010)]
    fit = model("y ~ x1", data, w, effects="twoway", missing="absent", **KEYS).fit(checks=False)
    known = whole["id"].isin(fit.unit_effects.dropna().index)
    assert fit.predict(whole[known & ~early & whole["year"].between(2006, 2009)]).notna().any()
    with pytest.raises(spdyn.EstimationError, match="'unit effects', 'period effects'.*arbitrary"):
        fit.predict(whole[known & whole["year"].between(2006, 2009)])
    if model is spdyn.SDPD:
        with pytest.raises(spdyn.EstimationError, match="No chain of units"):
            fit.forecast(whole[known & ~early & (whole["year"] == 2010)])


@pytest.fixture
def iterating(monkeypatch):
    def switch():
        monkeypatch.setattr(conditional_solvers, "MOST_FACTORISED_LEVELS", 0)
        monkeypatch.setattr(conditional_solvers, "_fills_in", lambda gram: True)
        monkeypatch.delattr(conditional_solvers, "FactorisedEquations")

    return switch


@pytest.mark.filterwarnings("ignore::spdyn.InferenceWarning")
@pytest.mark.parametrize("absorb", [["firm"], ["firm", "zone", "trade"]])
@pytest.mark.parametrize("model", [spdyn.OLS, spdyn.SAR, spdyn.SEM])
def test_iterating_gives_what_factorising_does(model, absorb, iterating):
    rng = np.random.default_rng(2)
    data = DATA.assign(firm=rng.integers(40, size=200).astype(str))
    fit = model("y ~ x1", data, W, absorb=absorb).fit(checks=False)
    gaps = data.assign(y=data["y"].mask((rng.random(200) < 0.2) | (data["firm"] == "7")))
    gaps.loc[gaps.index[gaps["y"].isna() & (gaps["zone"] == "z0")][0], "trade"] = "t5"
    expected = fit.predict_missing(gaps)
    iterating()
    assert_allclose(fit.predict_missing(gaps), expected, rtol=1e-5, atol=1e-7)
    assert 0 < expected["prediction"].isna().sum() < len(expected) / 2


def test_iterating_for_too_long_is_refused(iterating, monkeypatch):
    fit = spdyn.SAR("y ~ x1", DATA, W, absorb="zone").fit(checks=False)
    iterating()
    monkeypatch.setattr(conditional_solvers, "MOST_ITERATED_WORK", 1e4)
    with pytest.raises(spdyn.SizeError, match="6 absorbed levels.*coarser"):
        fit.predict_missing(DATA.assign(y=DATA["y"].mask(np.arange(200) < 40)))


@pytest.mark.heavy
def test_scattered_levels_make_no_dense_factor(monkeypatch):
    w, rng = spdyn.simulate.lattice(200, 200), np.random.default_rng(0)
    data = spdyn.simulate.cross_section(w, rho=0.4).assign(firm=rng.integers(4_000, size=w.n))
    fit = spdyn.SAR("y ~ x1", data, w, absorb="firm").fit(checks=False)
    monkeypatch.delattr(conditional_solvers, "FactorisedEquations")
    predicted = fit.predict_missing(data.assign(y=data["y"].mask(rng.random(w.n) < 0.1)))
    covered = data["y"][predicted.index].between(predicted["lower"], predicted["upper"])
    assert covered.mean() == pytest.approx(0.95, abs=0.015)
