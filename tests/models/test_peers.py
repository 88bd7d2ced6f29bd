"""Agreement with R spatialreg (frozen by tests/reference/spatialreg.R) and with spreg (run here)."""

import json
from pathlib import Path

import numpy as np
import pytest
import spreg
from numpy.testing import assert_allclose

import spdyn
from tests import samples
from tests.samples import BOSTON, quietly

FROZEN = json.loads((Path(__file__).parents[1] / "reference" / "spatialreg.json").read_text())
CASES = [(kind, model) for kind, fits in FROZEN.items() if kind != "version" for model in fits]
pytestmark = pytest.mark.filterwarnings("ignore::spdyn.ConnectivityWarning")


def boston_weights(boston, kind):
    planar = boston.set_crs(3857, allow_override=True)  # R was given the degrees as plane coordinates.
    if kind == "knn":
        return spdyn.weights.knn(planar, 5)
    if kind == "islands":
        return spdyn.weights.distance_band(planar, 0.03)
    return spdyn.weights.queen(boston, standardize=None if kind == "binary" else "row")


@pytest.mark.parametrize(("kind", "model"), CASES)
def test_spatialreg(boston, kind, model):
    w, expected = boston_weights(boston, kind), FROZEN[kind][model]
    assert bool(w.islands) == (kind == "islands")
    fit = getattr(spdyn, model.split()[0])(BOSTON, samples.shuffled(boston, 3), w, durbin="durbin" in model).fit()
    # sacsarlm stops its two-dimensional search sooner than the line searches stop.
    tolerance = 1e-4 if model == "SARAR" else 2e-6
    assert_allclose(fit.params, expected["params"], rtol=0, atol=tolerance)
    assert_allclose(fit.std_errors, expected["std_errors"], rtol=10 * tolerance)
    assert_allclose([fit.sigma2, fit.loglik], [expected["sigma2"], expected["loglik"]], rtol=tolerance)
    if expected["impacts"]:
        # spatialreg's total is β/(1 − ρ) for any weights, which holds only where every row sums to one.
        kinds = 1 if kind in ("binary", "islands") else 3
        impacts = np.array(expected["impacts"])[:, :kinds]
        assert_allclose(fit.impacts().iloc[:, :kinds], impacts, rtol=0, atol=tolerance)


def arrays(kind, **process):
    w = samples.weights(kind, 150)
    data = samples.cross_section(w, **{name: value * samples.strength(kind) for name, value in process.items()})
    ordered = data.loc[w.ids]
    return w, data, ordered[["y"]].to_numpy(), ordered[["x1", "x2"]].to_numpy()


# spreg searches (−1, 1) whatever the weights' range, so it is no reference for unscaled weights; R is.
@pytest.mark.parametrize("kind", ["queen", "knn", "islands", "decay"])
@pytest.mark.parametrize("durbin", [False, True])
def test_spreg_lag(kind, durbin):
    w, data, y, x = arrays(kind, rho=0.5)
    peer = spreg.ML_Lag(y, x, w.to_W(), method="full", slx_lags=int(durbin), spat_impacts=None, spat_diag=False)
    fit = spdyn.SAR("y ~ x1 + x2", data, w, durbin=durbin).fit()
    assert_allclose(fit.params, peer.betas.ravel(), atol=2e-5)  # spreg's search stops at 1e-5
    assert_allclose(fit.std_errors, peer.std_err, rtol=1e-4)
    assert_allclose([fit.loglik, fit.aic, fit.bic], [peer.logll, peer.aic, peer.schwarz], atol=1e-6)
    assert_allclose(fit.residuals[w.ids], peer.u.ravel(), atol=1e-4)
    assert_allclose(fit.fitted[w.ids], peer.predy_e.ravel(), atol=1e-4)


@pytest.mark.parametrize("kind", ["queen", "knn", "islands"])
def test_spreg_error(kind):
    w, data, y, x = arrays(kind, lam=0.5)
    peer = spreg.ML_Error(y, x, w.to_W(), method="full")
    fit = spdyn.SEM("y ~ x1 + x2", data, w).fit()
    assert_allclose(fit.params, peer.betas.ravel(), atol=2e-5)
    assert_allclose(fit.std_errors, peer.std_err, rtol=1e-4)
    assert_allclose(fit.residuals[w.ids], peer.e_filtered.ravel(), atol=1e-4)
    assert_allclose(fit.fitted[w.ids], peer.predy.ravel(), atol=1e-4)


@pytest.mark.parametrize(("cov_type", "robust"), [("normal", None), ("robust", "white")])
@pytest.mark.parametrize("durbin", [False, True])
def test_spreg_ols(cov_type, robust, durbin):
    w, data, y, x = arrays("queen", rho=0.3)
    peer = spreg.OLS(y, x, w.to_W(), robust=robust, slx_lags=int(durbin))
    fit = spdyn.OLS("y ~ x1 + x2", data, w, durbin=durbin).fit(cov_type=cov_type)
    assert_allclose(fit.params, peer.betas.ravel())
    assert_allclose(fit.cov, peer.vm, atol=1e-14)
    assert_allclose(fit.pvalues, np.array(peer.t_stat)[:, 1], atol=1e-12)
    assert_allclose([fit.sigma2, fit.loglik, fit.aic], [peer.sig2, peer.logll, peer.aic])


@pytest.mark.parametrize("convert", ["to_W", "to_graph"])
def test_libpysal_weights_and_arrays_give_the_same_fit(convert):
    w, data, y, x = arrays("knn", rho=0.5)
    expected, foreign = spdyn.SAR("y ~ x1 + x2", data, w).fit().params, getattr(w, convert)()
    assert_allclose(spdyn.SAR("y ~ x1 + x2", data, foreign).fit().params, expected)
    assert_allclose(spdyn.SAR.from_arrays(y, x, foreign).fit().params[expected.index], expected)
    assert_allclose(spdyn.SAR("y ~ x1 + x2", data.loc[w.ids], w.sparse).fit().params, expected)


def test_foreign_weights_are_used_as_given():
    w, data, _, _ = arrays("binary", rho=0.5)
    with quietly():
        fit = spdyn.SAR("y ~ x1 + x2", data, w.to_graph()).fit()
    assert fit.params["rho"] == pytest.approx(spdyn.SAR("y ~ x1 + x2", data, w).fit().params["rho"])
    assert "binary, not standardised" in fit.summary()
