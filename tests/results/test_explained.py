"""R² and its kin, against spreg and against regressions on dummy columns."""

import numpy as np
import pandas as pd
import pytest
import spreg

import spdyn
from tests.samples import cross_section, panel, quietly, weights, wide

FORMULA = "y ~ x1 + x2"
W = weights("queen", 90)
DATA = cross_section(W, 0.4, 0.2)
PANEL = panel(W, 4, tau=0, eta=0, twoway=True)
KEYS = {"unit": "id", "time": "year"}


def squared_correlation(first, second, weights=None):
    cov = np.cov(np.ravel(first), np.ravel(second), aweights=weights)
    return cov[0, 1] ** 2 / cov[0, 0] / cov[1, 1]


def left_by(columns, values, weights):
    """The residuals of weighted least squares."""
    root = np.sqrt(weights)[:, None]
    return values - columns @ np.linalg.lstsq(root * columns, root[:, 0] * values, rcond=None)[0]


@pytest.mark.parametrize(
    ("model", "method", "peer"),
    [("OLS", "ols", "OLS"), ("SAR", "qml", "ML_Lag"), ("SEM", "qml", "ML_Error"), ("SEM", "kp", "GM_Error")],
)
def test_cross_sections_agree_with_spreg(model, method, peer):
    ordered = DATA.loc[W.ids]
    unfitted = getattr(spdyn, model)(FORMULA, DATA, W)
    ours = unfitted.fit() if model == "OLS" else unfitted.fit(method)
    theirs = getattr(spreg, peer)(ordered[["y"]].to_numpy(), ordered[["x1", "x2"]].to_numpy(), w=W.to_W())
    expected = theirs.r2 if model == "OLS" else theirs.pr2
    assert (ours.r2, ours.r2_reduced) == pytest.approx((expected, getattr(theirs, "pr2_e", expected)), abs=1e-5)
    assert np.isnan(ours.r2_within)
    assert f"R²: {expected:.3f}" in " ".join(ours.summary().split())


def test_within_is_spregs_pr2_of_a_fixed_effects_panel():
    ours = spdyn.SpatialPanel(FORMULA, PANEL, W, **KEYS).fit(checks=False)
    y, *x = (wide(PANEL, column, W).T.reshape(-1, 1) for column in ("y", "x1", "x2"))
    assert ours.r2_within == pytest.approx(spreg.Panel_FE_Lag(y, np.hstack(x), W.to_W()).pr2, abs=1e-5)
    assert ours.r2 == pytest.approx(squared_correlation(PANEL["y"], PANEL["y"] - ours.residuals))
    assert ours.r2_reduced == pytest.approx(squared_correlation(PANEL["y"], ours.fitted))


@pytest.mark.parametrize("right", ["x1 + x2", "0 + x1 + x2", "0 + C(x2 > 0) + x1"])
def test_weighted_least_squares_with_and_without_a_constant(right):
    data = DATA.assign(w=np.random.default_rng(0).uniform(0.2, 5, len(DATA)))
    fit = spdyn.OLS(f"y ~ {right}", data, case_weights="w").fit(checks=False)
    centre = 0 if right == "0 + x1 + x2" else np.average(data["y"], weights=data["w"])
    assert fit.r2 == pytest.approx(1 - data["w"] @ fit.residuals**2 / (data["w"] @ (data["y"] - centre) ** 2))


def test_case_weights_weight_the_correlations():
    data = DATA.assign(w=np.random.default_rng(0).uniform(0.2, 5, len(DATA)))
    fit = spdyn.SAR(FORMULA, data, W, case_weights="w").fit(checks=False)
    expected = [
        squared_correlation(data["y"], predicted, data["w"]) for predicted in (data["y"] - fit.residuals, fit.fitted)
    ]
    assert [fit.r2, fit.r2_reduced] == pytest.approx(expected)


@pytest.mark.parametrize("changing", [False, True])
def test_a_weighted_two_way_panel_equals_least_squares_on_dummies(changing):
    rng = np.random.default_rng(1)
    by_unit = PANEL["id"].map(dict(zip(W.ids, rng.uniform(0.2, 5, W.n), strict=True)))
    data = PANEL.assign(w=rng.uniform(0.2, 5, len(PANEL)) if changing else by_unit)
    fit = spdyn.SpatialPanel(FORMULA, data, W, lag=False, effects="twoway", case_weights="w", **KEYS).fit(checks=False)
    y, w = data["y"].to_numpy(), data["w"].to_numpy()
    dummies = pd.get_dummies(data[["id", "year"]].astype(str)).to_numpy(float)
    full, within, total = (
        w @ left_by(columns, y, w) ** 2
        for columns in (np.hstack([dummies, data[["x1", "x2"]]]), dummies, np.ones((len(y), 1)))
    )
    assert (fit.r2, fit.r2_within) == pytest.approx((1 - full / total, 1 - full / within))


def test_a_constant_explains_nothing():
    assert spdyn.OLS("y ~ 1", DATA).fit().r2 == spdyn.SAR("y ~ 1", DATA, W).fit().r2_reduced == 0


@pytest.mark.parametrize("missing", ["unobserved", "absent"])
def test_a_panel_with_gaps_equals_least_squares_on_the_rows_present(missing):
    data = PANEL.sample(frac=0.85, random_state=0)
    with quietly(spdyn.DataWarning):
        fit = spdyn.SpatialPanel(FORMULA, data, W, lag=False, missing=missing, **KEYS).fit(checks=False)
    y, dummies = data["y"].to_numpy(), pd.get_dummies(data["id"]).to_numpy(float)
    full, within = (
        np.sum(left_by(columns, y, y**0) ** 2) for columns in (np.hstack([dummies, data[["x1", "x2"]]]), dummies)
    )
    assert (fit.r2, fit.r2_within) == pytest.approx((1 - full / (len(y) * y.var()), 1 - full / within))


@pytest.mark.parametrize("missing", ["unobserved", "absent"])
def test_a_lag_model_with_gaps_is_measured_on_its_own_rows(missing):
    data = PANEL.assign(y=PANEL["y"].mask(np.random.default_rng(3).random(len(PANEL)) < 0.1))
    with quietly(spdyn.SpdynWarning):
        fit = spdyn.SpatialPanel(FORMULA, data, W, missing=missing, **KEYS).fit(checks=False)
    known = data["y"].notna()
    expected = [
        squared_correlation(data["y"][known], predicted[known]) for predicted in (data["y"] - fit.residuals, fit.fitted)
    ]
    assert [fit.r2, fit.r2_reduced] == pytest.approx(expected)


def test_absorbed_effects_count_as_their_dummies_do():
    data = DATA.assign(zone=np.arange(len(DATA)) % 7)
    absorbed = spdyn.OLS(FORMULA, data, absorb="zone").fit(checks=False)
    full, zones = (spdyn.OLS(f"y ~ {terms}", data).fit(checks=False).r2 for terms in ("x1 + x2 + C(zone)", "C(zone)"))
    assert (absorbed.r2, absorbed.r2_within) == pytest.approx((full, 1 - (1 - full) / (1 - zones)))
