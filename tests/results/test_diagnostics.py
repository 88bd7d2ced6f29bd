import numpy as np
import pytest
import spreg
from numpy.testing import assert_allclose

import spdyn
from spdyn import simulate
from spdyn.linalg.forms import probed as probed_forms
from tests.models.test_peers import FROZEN, arrays, boston_weights
from tests.samples import BOSTON, cross_section, weights

FORMULA = "y ~ x1 + x2"
pytestmark = pytest.mark.filterwarnings("ignore::spdyn.ConnectivityWarning")


@pytest.mark.parametrize("kind", ["queen", "knn", "binary"])
def test_ols_diagnostics_equal_spreg(kind):
    w, data, y, x = arrays(kind, rho=0.3)
    peer, table = spreg.OLS(y, x, w.to_W(), spat_diag=True, moran=True), spdyn.OLS(FORMULA, data, w).fit().diagnostics()
    assert_allclose(table.loc["moran", ["statistic", "z", "pvalue"]], peer.moran_res)
    expected = [peer.lm_lag, peer.lm_error, peer.rlm_lag, peer.rlm_error, peer.lm_sarma]
    assert_allclose(table.loc["lm_lag":"lm_sarma", ["statistic", "pvalue"]], expected)
    auxiliary = spreg.OLS(peer.u**2 / peer.sig2n, x)
    others = [np.sum((auxiliary.predy - 1) ** 2) / 2, w.n * auxiliary.r2]
    assert_allclose(table.loc["breusch_pagan":, "statistic"], [*others, peer.jarque_bera["jb"], peer.mulColli])


@pytest.mark.parametrize("kind", ["queen", "knn", "islands"])
def test_the_error_test_of_a_lag_model_equals_spatialreg(boston, kind, monkeypatch):
    fit = spdyn.SAR(BOSTON, boston, boston_weights(boston, kind)).fit(cov_type="qml")
    expected = FROZEN[kind]["SAR"]["lm_error"]
    assert fit.diagnostics().loc["lm_error", "statistic"] == pytest.approx(expected, rel=1e-5)
    monkeypatch.setattr(probed_forms, "MOST_IDENTITY_PROBES", 0)
    assert fit.diagnostics().loc["lm_error", "statistic"] == pytest.approx(expected, rel=1e-3)


def test_the_common_factor_test_is_the_likelihood_ratio():
    w, data, _, _ = arrays("queen", rho=0.5)
    error, durbin = spdyn.SEM(FORMULA, data, w).fit(), spdyn.SAR(FORMULA, data, w, durbin=True).fit()
    for fit in (error, durbin):
        assert_allclose(
            fit.diagnostics().loc["common_factor", ["statistic", "df"]], [spdyn.lr_test(error, durbin).statistic, 2]
        )


def test_components_follow_equation_5():
    w, data, y, _ = arrays("knn", rho=0.99)
    fit, matrix = spdyn.SAR(FORMULA, data, w).fit(), w.sparse.toarray()
    rho, limit = fit.params["rho"], np.linalg.matrix_power((np.eye(w.n) + matrix) / 2, 2**22)
    shock = (y - rho * matrix @ y).ravel()
    expected = [np.linalg.solve(np.eye(w.n) - rho * (matrix - limit), shock), rho * limit @ shock / (1 - rho)]
    assert_allclose(fit.components().loc[w.ids].T, expected, atol=1e-5)


def test_compare_and_confidence_sets():
    w = weights("queen", 100)
    data = cross_section(w, 0.4)
    lag, error = spdyn.SAR(FORMULA, data, w).fit(), spdyn.SEM("y ~ x1", data, w).fit("kp")
    text = spdyn.compare({"<lag>": lag, "error": error})
    assert f"{lag.params['rho']:.4f}" in text
    assert f"({error.std_errors['lam']:.4f})" in text
    assert "<lag>" not in text.as_html()
    region = lag.conf_set(["x1", "rho"], 0.9)
    x1, rho = region.boundary().iloc[17]
    assert lag.wald_test(f"x1 = {x1}, rho = {rho}").pvalue == pytest.approx(0.1)
    assert region.contains(lag.params)
    assert not region.contains([0, 0])


@pytest.mark.simulation
@pytest.mark.parametrize(
    ("model", "method", "process", "tests"),
    [("SAR", "2sls", {"rho": 0.5}, ["moran"]), ("SEM", "qml", {"lam": 0.6}, ["moran", "lm_lag", "common_factor"])],
)
def test_size(model, method, process, tests):
    w = weights("knn", 200)
    samples = (simulate.cross_section(w, **process, seed=seed) for seed in range(400))
    pvalues = np.array(
        [getattr(spdyn, model)("y ~ x1", data, w).fit(method).diagnostics().loc[tests, "pvalue"] for data in samples]
    )
    assert_allclose((pvalues < 0.05).mean(axis=0), 0.05, atol=0.03)
