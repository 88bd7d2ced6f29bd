"""Coefficients, spatial lags and variances by regime."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
import spreg
from numpy.testing import assert_allclose
from scipy.sparse.linalg import splu

import spdyn
from spdyn.cli import main
from tests.samples import BOSTON, assert_covers, panel, points, quietly, shuffled, weights

N, FORMULA = 150, "y ~ x1 + x2"
TRUTH = {"Intercept[east]": 1, "Intercept[west]": 2, "x1[east]": 1, "x1[west]": 0.5, "x2[east]": -1, "x2[west]": -1}
pytestmark = pytest.mark.filterwarnings("ignore:The checks found:spdyn.InferenceWarning")


def drawn(w, rhos=(0.4, 0.4), sigmas=(1, 1), seed=0):
    """In the order of the weights."""
    rng, layer = np.random.default_rng(seed), points(w.n).loc[w.ids]
    west = (layer.geometry.x < 400).to_numpy().astype(int)
    x = rng.standard_normal((w.n, 2))
    push = 1 + west + x[:, 0] * (1 - west / 2) - x[:, 1] + np.take(sigmas, west) * rng.standard_normal(w.n)
    y = splu(sp.csc_array(sp.eye_array(w.n) - sp.diags_array(np.take(rhos, west)) @ w.sparse)).solve(push)
    return layer.assign(y=y, x1=x[:, 0], x2=x[:, 1], side=np.take(["east", "west"], west), west=west)


W = weights("queen", N)
DATA = drawn(W)


def in_spreg(kind, data=DATA, w=W, **options):
    arrays = data[["y"]].to_numpy(), data[["x1", "x2"]].to_numpy(), data["side"].tolist()
    with quietly(Warning):
        return kind(*arrays, w=w.to_W(), **options)


def within_regimes():
    same = DATA["west"].to_numpy()[:, None] == DATA["west"].to_numpy()
    with quietly():
        return spdyn.weights.from_sparse(
            sp.csr_array((W.sparse.toarray() > 0) * same * 1.0), ids=W.ids, standardize="row"
        )


def by_regime(values):
    return values.iloc[[0, 2, 4, 1, 3, 5, *range(6, len(values))]]


@pytest.mark.parametrize(
    ("model", "peer", "options"),
    [
        (spdyn.OLS, spreg.OLS_Regimes, {"regime_err_sep": False}),
        (spdyn.SAR, spreg.ML_Lag_Regimes, {"regime_lag_sep": False, "epsilon": 1e-10}),
    ],
)
def test_estimates_and_chow_tests_equal_spregs(model, peer, options):
    fit, theirs = model(FORMULA, shuffled(DATA), W, regimes="side").fit(), in_spreg(peer, **options)
    assert_allclose(by_regime(fit.params), theirs.betas.ravel(), atol=1e-5)
    assert_allclose(by_regime(fit.std_errors), theirs.std_err, atol=1e-5)
    table = fit.chow_table()
    assert_allclose(table[["statistic", "pvalue"]], [*theirs.chow.regi, theirs.chow.joint], rtol=1e-4, atol=1e-9)
    assert fit.chow_test().statistic == table["statistic"].iloc[-1]
    assert fit.chow_test("x1").statistic == pytest.approx(fit.wald_test("x1[east] = x1[west]").statistic)


@pytest.mark.parametrize("name", ["SEM", "SAR", "variances", "stsls"])
def test_estimates_and_chow_tests_equal_rs(name, boston):
    expected = json.loads((Path(__file__).parents[1] / "reference" / "regimes.json").read_text())[name]
    data = boston.assign(part=np.where(boston["town"].str.startswith("Boston"), "city", "suburb"))
    made = (spdyn.SAR if name in ("SAR", "stsls") else spdyn.SEM)(
        BOSTON, data, spdyn.weights.queen(boston), regimes="part", regime_variance=name == "variances"
    )
    fit = made.fit("2sls" if name == "stsls" else "qml", checks=False)
    if name == "stsls":
        assert_allclose([fit.params["rho"], fit.std_errors["rho"]], [expected["rho"], expected["error"]], rtol=1e-8)
        return
    assert_allclose(fit.params, expected["estimates"], rtol=0, atol=1e-6)
    assert_allclose([fit.loglik, fit.chow_test().statistic], [expected["loglik"], expected["chow"]], rtol=1e-5)
    # R takes the ratio of the variances as known, which bears on lam's standard error alone.
    shown = slice(-1 if name == "variances" else None)
    assert_allclose(fit.std_errors.iloc[shown], expected["errors"][shown], rtol=1e-5)
    if name == "variances":
        assert np.divide(*fit.regime_table()["sigma2"]) == pytest.approx(expected["ratio"], rel=1e-5)


@pytest.mark.parametrize("endogenous", [False, True])
@pytest.mark.parametrize(("cov_type", "kind"), [("normal", "Hom"), ("robust", "Het")])
def test_generalised_2sls_equals_spregs_where_no_link_crosses_a_border(cov_type, kind, endogenous):
    """spreg filters X before it splits it, which comes to the same only there."""
    data, w = DATA.assign(q=DATA["x2"] + np.random.default_rng(1).standard_normal(N) / 2), within_regimes()
    with quietly():
        made = spdyn.SEM(FORMULA, shuffled(data), w, regimes="side", instruments="x2 ~ q" if endogenous else None)
        fit = made.fit("gmm", cov_type=cov_type, checks=False)
    columns = (["y"], ["x1"], ["x2"], ["q"]) if endogenous else (["y"], ["x1", "x2"])
    peer = getattr(spreg, f"GM_{'Endog_' * endogenous}Error_{kind}_Regimes")
    with quietly(Warning):
        arrays = (data[each].to_numpy() for each in columns)
        theirs = peer(
            *arrays,
            data["side"].tolist(),
            w=w.to_W(),
            regime_err_sep=False,
            **{"A1": "hom_sc"} if kind == "Hom" else {},
        )
    order = [0, 2, 1, 3, 4, 5, 6] if endogenous else [0, 2, 4, 1, 3, 5, 6]
    assert_allclose(fit.params.iloc[order], theirs.betas.ravel(), rtol=0, atol=1e-5)
    assert_allclose(fit.std_errors.iloc[order], np.sqrt(theirs.vm.diagonal()), rtol=0, atol=1e-5)


def test_instruments_are_split_too_as_in_spreg():
    data = DATA.assign(q=DATA["x2"] + np.random.default_rng(1).standard_normal(N) / 2)
    fit = spdyn.OLS(FORMULA, shuffled(data), regimes="side", instruments="x2 ~ q").fit()
    with quietly(Warning):
        arrays = (data[[each]].to_numpy() for each in ("y", "x1", "x2", "q"))
        theirs = spreg.TSLS_Regimes(*arrays, data["side"].tolist(), regime_err_sep=False, sig2n_k=False)
    assert_allclose(np.sort(fit.params), np.sort(theirs.betas.ravel()), atol=1e-8)
    assert_allclose(fit.chow_test().statistic, theirs.chow.joint[0], rtol=1e-6)


def test_least_squares_with_a_variance_for_each_equals_spregs():
    fit = spdyn.OLS(FORMULA, shuffled(DATA), regimes="side", regime_variance=True).fit()
    theirs = in_spreg(spreg.OLS_Regimes, regime_err_sep=True)
    assert_allclose(by_regime(fit.std_errors), np.sqrt(theirs.vm.diagonal()), rtol=1e-6)
    assert_allclose(fit.regime_table()["sigma2"], [theirs.multi[each].sig2 for each in ("east", "west")], rtol=1e-6)
    assert_allclose(fit.chow_test().statistic, theirs.chow.joint[0], rtol=1e-6)


def test_separate_lags_equal_spregs_where_no_link_crosses_a_border():
    w = within_regimes()
    with quietly():
        data = drawn(w, (0.2, 0.6), (1, 2))
        fit = spdyn.SAR(FORMULA, shuffled(data), w, regimes="side", regime_lag=True, regime_variance=True).fit()
    theirs = in_spreg(spreg.ML_Lag_Regimes, data, w, regime_lag_sep=True, epsilon=1e-10)
    order = [0, 2, 4, 6, 1, 3, 5, 7]
    assert_allclose(fit.params.iloc[order], theirs.betas.ravel(), atol=1e-5)
    assert_allclose(fit.std_errors.iloc[order], np.sqrt(theirs.vm.diagonal()), atol=1e-5)


@pytest.mark.parametrize(
    ("model", "method"),
    [("SEM", "qml"), ("SEM", "bb"), ("SARAR", "qml"), ("SAR", "2sls"), ("SAR", "robust"), ("SAR", "best2sls")],
)
def test_every_method_fits_the_interacted_formula(model, method):
    fit = getattr(spdyn, model)(FORMULA, shuffled(DATA), W, regimes="side").fit(method)
    same = getattr(spdyn, model)("y ~ 0 + side + side:x1 + side:x2", DATA, W).fit(method)
    assert_allclose(fit.tidy(), same.tidy(), atol=1e-7)


@pytest.mark.parametrize("model", [spdyn.SpatialPanel, spdyn.SDPD])
def test_panels_drop_the_intercepts_that_their_effects_absorb(model):
    data = panel(W, 6, tau=0.2).assign(
        side=lambda rows: rows["id"].map(DATA["side"]), late=lambda rows: rows.year > 2003
    )
    with quietly(spdyn.InferenceWarning):
        fit = model(FORMULA, data, W, unit="id", time="year", regimes="side").fit()
        same = model("y ~ side:x1 + side:x2", data, W, unit="id", time="year").fit()
        broken = model(FORMULA, data, W, unit="id", time="year", regimes="late").fit()
        assert list(fit.impacts(by="regime").index) == ["x1[east]", "x1[west]", "x2[east]", "x2[west]"]
    assert_allclose(fit.tidy(), same.tidy(), atol=1e-7)
    assert (fit.chow_test().df, broken.chow_test().df, broken.params.index[0]) == (2, 3, "Intercept[True]")


def dense_moments(theta, data, w, lag, variance):
    """The mean and covariance of y for (β, ρ or ρs, σ² or σ²s)."""
    west, matrix = data["west"].to_numpy(), w.sparse.toarray()
    x = np.column_stack([each * (west == at) for each in (1, data["x1"], data["x2"]) for at in (0, 1)])
    rhos, variances = theta[6 + west * lag], theta[7 + lag + west * variance]
    inverse = np.linalg.inv(np.eye(w.n) - rhos[:, None] * matrix)
    return inverse @ x @ theta[:6], inverse * variances @ inverse.T


@pytest.mark.parametrize(
    ("kind", "rhos", "lag", "variance"),
    [("queen", (0.2, 0.6), 1, 0), ("knn", (0.2, 0.6), 1, 1), ("queen", (-0.5, 0.5), 1, 1), ("queen", (0.4, 0.4), 0, 1)],
)
def test_lags_and_variances_equal_the_dense_likelihood(kind, rhos, lag, variance):
    w = weights(kind, N)
    data = drawn(w, rhos, (1, 2))
    fit = spdyn.SAR(
        FORMULA, shuffled(data), w, regimes="side", regime_lag=bool(lag), regime_variance=bool(variance)
    ).fit()
    theta = np.append(fit.params, fit.regime_table()["sigma2"].iloc[: 1 + variance])

    def loglik(at):
        mean, cov = dense_moments(at, data, w, lag, variance)
        left = data["y"].to_numpy() - mean
        return -(np.linalg.slogdet(2 * np.pi * cov)[1] + left @ np.linalg.solve(cov, left)) / 2

    steps = 1e-5 * np.eye(len(theta))
    assert_allclose(fit.loglik, loglik(theta), atol=1e-6)
    assert_allclose([(loglik(theta + each) - loglik(theta - each)) / 2e-5 for each in steps], 0, atol=1e-4)
    assert fit.aic == pytest.approx(-2 * fit.loglik + 2 * (len(theta) - 1))
    precision = np.linalg.inv(dense_moments(theta, data, w, lag, variance)[1])
    ends = [[dense_moments(theta + sign * each, data, w, lag, variance) for sign in (1, -1)] for each in steps]
    means = np.array([(up[0] - down[0]) / 2e-5 for up, down in ends])
    covs = np.array([precision @ (up[1] - down[1]) / 2e-5 for up, down in ends])
    information = means @ precision @ means.T + np.einsum("aij,bji->ab", covs, covs) / 2
    errors = np.sqrt(np.linalg.inv(information).diagonal())[: len(fit.params)]
    assert_allclose(fit.std_errors, errors, atol=1e-5)


@pytest.mark.parametrize("options", [{"durbin": True}, {"regime_lag": True, "regime_variance": True}])
def test_impacts_predictions_and_maps_follow_the_dense_response(options, tmp_path):
    data, west = drawn(W, (0.2, 0.6)), DATA["west"].to_numpy()
    fit = spdyn.SAR(FORMULA, shuffled(data), W, regimes="side", **options).fit()

    def response(params):
        def by_unit(name):
            return np.take([params.get(f"{name}[{each}]", params.get(name, 0)) for each in ("east", "west")], west)

        matrix = W.sparse.toarray()
        return np.linalg.solve(
            np.eye(N) - by_unit("rho")[:, None] * matrix, np.diag(by_unit("x1")) + matrix * by_unit("W_x1")
        )

    def averages(params):
        return np.array(
            [each[west == 1].mean() for each in (response(params).diagonal(), response(params).sum(axis=0))]
        )

    whole, row = response(fit.params), fit.impacts(by="regime").loc["x1[west]"]
    slopes = (
        np.array([averages(fit.params + each) - averages(fit.params - each) for each in 1e-6 * np.eye(len(fit.params))])
        / 2e-6
    )
    assert_allclose(row[["direct", "total"]], averages(fit.params), rtol=1e-6)
    assert_allclose(row[["direct_se", "total_se"]], np.sqrt(np.diag(slopes.T @ fit.cov.to_numpy() @ slopes)), rtol=1e-4)
    assert_allclose(fit.impacts(by="variable").loc["x1", "total"], whole.sum() / N)
    assert list(fit.impacts().index) == ["x1[east]", "x1[west]", "x2[east]", "x2[west]"]
    assert_allclose(fit.to_geodataframe().loc[W.ids, "direct_x1"], whole.diagonal())
    assert_allclose(fit.local_impacts("x1").loc[W.ids, "spill_in"], whole.sum(axis=1) - whole.diagonal())
    assert_allclose(fit.shock("x1", [W.ids[3]]).loc[W.ids], whole[:, 3], atol=1e-10)
    raised = fit.predict(data.assign(x1=data["x1"] + 1))
    assert_allclose((raised - fit.fitted).loc[W.ids], whole.sum(axis=1))
    fit.save(tmp_path / "fit.spdyn")
    again = spdyn.load(tmp_path / "fit.spdyn")
    assert str(again.summary(impacts=True, diagnostics=True)) == str(fit.summary(impacts=True, diagnostics=True))
    assert_allclose(again.predict(data), fit.fitted.loc[data.index])
    assert "Chow test" in str(fit.summary())
    fit.report(tmp_path / "fit.html")


def test_missing_outcomes_are_predicted_with_each_regimes_lag_and_variance():
    data, hidden = drawn(W, (0.2, 0.6), (1, 2)), np.arange(N) < 12
    fit = spdyn.SAR(FORMULA, data, W, regimes="side", regime_lag=True, regime_variance=True).fit()
    theta = np.append(fit.params, fit.regime_table()["sigma2"])

    def conditional(at):
        mean, cov = dense_moments(at, data, W, 1, 1)
        gain = np.linalg.solve(cov[~hidden][:, ~hidden], cov[~hidden][:, hidden]).T
        spread = cov[hidden][:, hidden] - gain @ cov[~hidden][:, hidden]
        return mean[hidden] + gain @ (data["y"].to_numpy() - mean)[~hidden], spread.diagonal()

    table = fit.predict_missing(shuffled(data.assign(y=data["y"].mask(hidden))), W).loc[W.ids[hidden]]
    slopes = (
        np.array([conditional(theta + each)[0] - conditional(theta - each)[0] for each in 1e-5 * np.eye(8, 10)]) / 2e-5
    )
    assert_allclose(table["prediction"], conditional(theta)[0], atol=1e-7)
    assert_allclose(
        table["std_error"] ** 2, conditional(theta)[1] + np.diag(slopes.T @ fit.cov.to_numpy() @ slopes), rtol=1e-4
    )


def test_likelihood_ratios_count_what_differs():
    choices = {}, {"regime_variance": True}, {"regime_variance": True, "regime_lag": True}
    pooled, *fits = (
        spdyn.SAR(FORMULA, DATA, W).fit(),
        *(spdyn.SAR(FORMULA, DATA, W, regimes="side", **each).fit() for each in choices),
    )
    assert [spdyn.lr_test(pooled, each).df for each in fits] == [3, 4, 5]
    assert spdyn.lr_test(fits[1], fits[0]).statistic == pytest.approx(2 * (fits[1].loglik - fits[0].loglik))
    with pytest.raises(spdyn.EstimationError, match="Neither"):
        spdyn.lr_test(spdyn.SAR("y ~ I(x1**2)", DATA, W).fit(), fits[0])


def test_common_terms_gaps_and_new_rows():
    data = DATA.assign(zone=DATA["west"].where(np.arange(N) > 0))
    with pytest.raises(spdyn.MissingValueError, match="zone"):
        spdyn.OLS(FORMULA, data, regimes="zone")
    fit = spdyn.OLS(FORMULA, data, regimes="zone", regime_terms=["x1"], missing="drop").fit()
    assert list(fit.params.index) == ["Intercept", "x1[0]", "x1[1]", "x2"]
    assert_allclose(fit.predict(data.iloc[5:6]), fit.fitted.iloc[5:6])
    with pytest.raises(spdyn.FormulaError, match="no coefficients for 7"):
        fit.predict(data.assign(zone=7))
    holed = DATA.assign(y=DATA["y"].where(np.arange(N) > 9))
    assert (
        spdyn.SAR(FORMULA, holed, W, regimes="side", missing="unobserved").fit().regime_table()["nobs"].sum() == N - 10
    )


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("SAR", {"regimes": "sid"}, "side"),
        ("SAR", {"regimes": "x1"}, "has 1 row"),
        ("SAR", {"regimes": "one"}, "has 1 value"),
        ("SAR", {"regime_lag": True}, "need regimes="),
        ("SEM", {"regimes": "side", "regime_lag": True}, "a rho for each regime"),
        ("SAR", {"regimes": "side", "regime_lag": True, "durbin": True}, "Durbin terms beside"),
        ("SAR", {"regimes": "side", "regime_variance": True, "absorb": "west"}, "beside gaps, absorbed"),
        ("SAR", {"regimes": "side", "regime_terms": ["x3"]}, "not a term"),
    ],
)
def test_refusals_name_the_cause(model, options, message):
    with pytest.raises(spdyn.SpdynError, match=message):
        getattr(spdyn, model)(FORMULA, DATA.assign(one=1), W, **options).fit()


def test_command_line(tmp_path, capsys):
    DATA.to_file(path := tmp_path / "sites.gpkg")
    flags = "--weights knn:5 --regimes side --regime-lag --regime-variance --test chow --by regime --json"
    with pytest.raises(SystemExit) as stopped:
        main(["fit", "sar", str(path), FORMULA, *flags.split()])
    printed = json.loads(capsys.readouterr().out)
    assert (stopped.value.code, printed["tests"][0]["df"]) == (0, 4)
    assert "rho[west]" in printed["params"]
    assert "(joint)" in str(printed["chow_tests"])


@pytest.mark.simulation
@pytest.mark.slow
def test_intervals_cover_with_a_lag_and_a_variance_for_each():
    w, draws = weights("knn", 300), []
    for seed in range(400):
        data = drawn(w, (0.2, 0.6), (1, 2), seed)
        fit = spdyn.SAR(FORMULA, data, w, regimes="side", regime_lag=True, regime_variance=True).fit(checks=False)
        draws.append((fit.params, fit.std_errors))
    assert_covers(draws, TRUTH | {"rho[east]": 0.2, "rho[west]": 0.6}, highest=0.97)
