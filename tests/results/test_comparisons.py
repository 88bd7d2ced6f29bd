"""Comparisons refuse or flag what is not comparable, and the tests that stand in hold their size."""

import json
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import spdyn
from tests.samples import cross_section, noise, panel, points, quietly, shuffled, solver, weights

FORMULA, KEYS = "y ~ x1 + x2", {"unit": "id", "time": "year"}
W, OTHER = weights("queen", 300), weights("knn", 300)
DATA = cross_section(W, 0.4).assign(people=np.random.default_rng(1).uniform(0.9, 1.1, 300))
PANEL = panel(W, 12, tau=0, eta=0.2)


def dynamic(data=PANEL, formula=FORMULA, w=W, method=None, **options):
    with quietly(spdyn.InferenceWarning):
        return spdyn.SDPD(formula, data, w, **KEYS, **options).fit(method)


def assert_is_the_ratio(small, large):
    test = spdyn.lr_test(small, large)
    assert (test.name, test.statistic) == ("Likelihood-ratio test", pytest.approx(2 * (large.loglik - small.loglik)))


def test_lags_of_the_outcome_get_a_wald_test_on_the_adjusted_score():
    small, large = dynamic(time_lag=False), dynamic()
    assert 2 * (large.loglik - small.loglik) > 3.84
    with pytest.warns(spdyn.InferenceWarning, match="Wald test on the adjusted score instead"):
        test = spdyn.lr_test(large, small)
    assert test.statistic == pytest.approx(dynamic(method="adjusted").wald_test("tau = 0").statistic)
    assert (test.null, test.pvalue > 0.05) == ("tau = 0", True)
    static = spdyn.SpatialPanel(FORMULA, PANEL, W, **KEYS).fit()
    with pytest.raises(spdyn.EstimationError, match=r"'adjusted'.*wald_test\('tau = 0, eta = 0'\)"):
        spdyn.lr_test(static, large)


def test_changing_weights_use_the_bias_corrected_estimates():
    by_period = dict.fromkeys(range(2000, 2013), W)
    small, large = dynamic(w=by_period, time_lag=False), dynamic(w=by_period)
    with pytest.warns(spdyn.InferenceWarning, match="bias-corrected"):
        assert spdyn.lr_test(small, large).statistic == pytest.approx(large.wald_test("tau = 0").statistic)


def test_a_regressor_of_a_dynamic_panel_keeps_its_ratio_and_is_flagged_where_the_bias_reaches_it():
    data = PANEL.assign(idle=np.random.default_rng(0).standard_normal(len(PANEL)))
    assert_is_the_ratio(dynamic(data), dynamic(data, FORMULA + " + idle"))
    short = data[data["year"] < 2005]
    with pytest.warns(spdyn.InferenceWarning, match=r"this short.*wald_test\('idle = 0'\)"):
        assert_is_the_ratio(dynamic(short), dynamic(short, FORMULA + " + idle"))


def test_terms_of_one_name_must_hold_the_same_values():
    durbin = spdyn.SAR(FORMULA, DATA, W, durbin=True).fit()
    assert_is_the_ratio(spdyn.OLS(FORMULA, shuffled(DATA, 1), W.subset(W.ids[::-1]), durbin=True).fit(), durbin)
    assert_is_the_ratio(spdyn.OLS(FORMULA, DATA.assign(x1=3 * DATA["x1"] + 7)).fit(), durbin)
    assert_is_the_ratio(spdyn.OLS(FORMULA, shuffled(DATA, 2).reset_index(drop=True)).fit(), durbin)
    for other, message in (
        (spdyn.OLS(FORMULA, DATA, OTHER, durbin=True), "'W_x1' holds lags by other weights"),
        (spdyn.OLS(FORMULA, DATA.assign(x2=DATA["x2"] ** 3)), "'x2' holds other values"),
        (spdyn.SEM(FORMULA, DATA, OTHER), "share their weights"),
        (spdyn.OLS(FORMULA, DATA, case_weights="people"), "other case weights"),
    ):
        with pytest.raises(spdyn.EstimationError, match=message):
            spdyn.lr_test(other.fit(), durbin)
    scaled = DATA.assign(people=100 * DATA["people"])
    assert_is_the_ratio(
        spdyn.OLS(FORMULA, DATA, case_weights="people").fit(),
        spdyn.SAR(FORMULA, scaled, W, case_weights="people").fit(),
    )


def test_a_decay_nests_by_its_family():
    layer = points(300)
    data, family = cross_section(weights("decay", 300), 0.6), partial(spdyn.weights.decay, layer, "exp")
    with quietly(spdyn.InferenceWarning):
        free = spdyn.MRSAR(FORMULA, data, family(k=7), durbin=True).fit()
        fewer = spdyn.MRSAR("y ~ x1", data, family(k=7), durbin=True).fit()
        held, other = (spdyn.MRSAR(FORMULA, data, family(k=k), durbin=True).fit(decay=0.02) for k in (7, 9))
    assert_is_the_ratio(held, free)
    assert_is_the_ratio(fewer, free)
    with pytest.raises(spdyn.EstimationError, match="share their weights"):
        spdyn.lr_test(other, free)


def test_robust_fits_have_no_ratio():
    small, large = (spdyn.OLS(formula, DATA).fit(cov_type="robust") for formula in ("y ~ x1", FORMULA))
    with pytest.warns(spdyn.InferenceWarning, match="Wald test instead"):
        assert spdyn.lr_test(small, large) == large.wald_test("x2 = 0")
    with pytest.warns(spdyn.InferenceWarning, match=r"cov_type='robust'.*wald_test\('rho = 0'\)"):
        spdyn.lr_test(large, spdyn.SAR(FORMULA, DATA, W).fit())
    with pytest.raises(spdyn.EstimationError, match=r"no likelihood.*wald_test\('rho = 0'\)"):
        spdyn.lr_test(large, spdyn.SAR(FORMULA, DATA, W).fit("robust"))


def test_failed_checks_flag_the_ratio():
    data = DATA.assign(y=DATA["x1"] + noise(np.random.default_rng(0), 300) * DATA["x2"] ** 2)
    with quietly(spdyn.InferenceWarning):
        small, large = (spdyn.OLS(formula, data).fit() for formula in ("y ~ x1", FORMULA))
    with pytest.warns(spdyn.InferenceWarning, match=r"equal variances.*robust.*wald_test\('x2 = 0'\)"):
        assert_is_the_ratio(small, large)


def test_the_direct_approach_is_flagged_in_short_panels_and_refused_beside_the_other():
    data = panel(W, 2, tau=0, eta=0)
    small, large = (spdyn.SpatialPanel(formula, data, W, **KEYS) for formula in ("y ~ x1", FORMULA))
    assert_is_the_ratio(small.fit(), large.fit())
    with pytest.warns(spdyn.InferenceWarning, match="approach='transform'"):
        spdyn.lr_test(small.fit(approach="direct"), large.fit(approach="direct"))
    with pytest.raises(spdyn.EstimationError, match="another approach"):
        spdyn.lr_test(small.fit(approach="direct"), large.fit())


def test_compare_groups_the_likelihoods():
    fits = {"full": dynamic(), "knn": dynamic(w=OTHER), "no tau": dynamic(time_lag=False), "gmm": dynamic(method="gmm")}
    with pytest.warns(spdyn.InferenceWarning, match="of no tau cannot be compared with those of full.*lr_test"):
        table = spdyn.compare(fits)
    assert list(table.to_frame().iloc[-1]) == ["Comparable", "group 1", "group 1", "group 2", ""]
    assert "Comparable" not in spdyn.compare([fits["full"], fits["knn"]])
    assert "another outcome" in spdyn.compare([spdyn.OLS(formula, DATA).fit() for formula in (FORMULA, "x1 ~ x2")])
    for other in (spdyn.OLS(FORMULA, DATA.iloc[1:]), spdyn.OLS(FORMULA, DATA, case_weights="people")):
        with pytest.warns(spdyn.InferenceWarning, match="cannot be compared"):
            spdyn.compare([spdyn.OLS(FORMULA, DATA).fit(), other.fit()])


def test_a_search_ranks_only_the_fullest_dynamics():
    models = {"no tau": partial(spdyn.SDPD, time_lag=False), "full": spdyn.SDPD}
    with pytest.warns(spdyn.InferenceWarning, match="2 candidates of 4.*other lags of the outcome.*lr_test"):
        found = spdyn.search(FORMULA, PANEL, {"knn": OTHER, "queen": W}, models=models, options=KEYS, criterion="bic")
    assert found.table.loc[1, ["model", "weights"]].tolist() == ["full", "queen"]
    assert set(found.failures["model"]) == {"no tau"}


def test_the_j_test_equals_its_literal_formula():
    data, w, v = DATA.loc[W.ids], W.sparse.toarray(), OTHER.sparse.toarray()
    y, x = data["y"].to_numpy(), data[["x1", "x2"]].to_numpy()
    h = np.column_stack([np.ones(300), x, w @ x, w @ w @ x, v @ x, v @ v @ x])
    z, project = np.column_stack([h[:, :3], w @ y]), h @ np.linalg.pinv(h)
    residuals = y - z @ np.linalg.pinv(project @ z) @ y
    added = project @ v @ y - project @ z @ np.linalg.pinv(project @ z) @ v @ y
    fit, alternative = spdyn.SAR(FORMULA, DATA, W).fit(), spdyn.SAR(FORMULA, DATA, OTHER.subset(W.ids[::-1])).fit()
    test = spdyn.j_test(fit, alternative)
    assert_allclose([test.statistic, test.df], [(added @ residuals) ** 2 / np.sum((added * residuals) ** 2), 1])
    for first, second, message in (
        (fit, fit, "adds no term"),
        (spdyn.SEM(FORMULA, DATA, W).fit(), spdyn.SEM(FORMULA, DATA, OTHER).fit(), "adds no term"),
        (fit, spdyn.OLS("x1 ~ x2", DATA).fit(), "same outcome"),
        (dynamic(), dynamic(w=OTHER), "lags of the outcome"),
    ):
        with pytest.raises(spdyn.EstimationError, match=message):
            spdyn.j_test(first, second)


def test_the_j_test_on_the_command_line(run):
    points(300).join(DATA).rename_axis("id").to_file("layer.gpkg")
    outcome = run("fit", "sar", "layer.gpkg", FORMULA, "--weights", "knn:5", "--rival-weights", "knn:12", "--json")
    fits = [spdyn.SAR(FORMULA, DATA, spdyn.weights.knn(points(300), k)).fit() for k in (5, 12)]
    expected = [spdyn.j_test(*fits).statistic, spdyn.j_test(*fits[::-1]).statistic]
    assert_allclose([test["statistic"] for test in json.loads(outcome.out)["tests"]], expected)


@pytest.mark.simulation
def test_the_test_of_tau_holds_its_size():
    pvalues = []
    for seed in range(200):
        data = panel(W, 12, tau=0, eta=0.2, seed=seed, burn=5)
        with quietly(spdyn.InferenceWarning):
            pvalues.append(spdyn.lr_test(dynamic(data, time_lag=False), dynamic(data)).pvalue)
    assert 0.02 <= np.mean(np.array(pvalues) < 0.05) <= 0.085


@pytest.mark.simulation
@pytest.mark.parametrize("case", ["durbin", "slx", "sarar", "panel"])
def test_the_j_test_holds_its_size_under_unequal_variances_and_has_power(case):
    def fits(seed):
        if case == "panel":
            data = panel(W, 3, tau=0, eta=0, twoway=True, seed=seed, burn=0)
            return [spdyn.SpatialPanel(FORMULA, data, w, effects="twoway", **KEYS).fit("2sls") for w in (W, OTHER)]
        data, rng = cross_section(W, seed=seed).loc[W.ids], np.random.default_rng([seed, 1])
        errors = solver(W, 0.4 * (case == "sarar"))(noise(rng, 300) * np.exp(0.4 * data["x1"].to_numpy())) / 2
        mean = data["x1"] - data["x2"] + (case != "sarar") * W.lag(data["x1"].to_numpy())
        data["y"] = solver(W, 0.5 * (case != "slx"))(mean.to_numpy() + errors)
        model = {
            "durbin": partial(spdyn.SAR, durbin=True),
            "slx": partial(spdyn.OLS, durbin=True),
            "sarar": spdyn.SARAR,
        }
        return [model[case](FORMULA, data, w).fit(checks=False) for w in (W, OTHER)]

    pairs = list(map(fits, range(200)))
    assert 0.015 <= np.mean([spdyn.j_test(*pair).pvalue < 0.05 for pair in pairs]) <= 0.085
    assert np.mean([spdyn.j_test(*pair[::-1]).pvalue < 0.05 for pair in pairs]) > 0.8
