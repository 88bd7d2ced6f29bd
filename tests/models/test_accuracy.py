"""The log-determinant methods agree, and ``auto`` keeps its contract above the size where it is exact."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

import spdyn
from spdyn.linalg.forms import moments as forms
from spdyn.linalg.traces import refinement
from tests.samples import KINDS, cross_section, panel, strength, weights

FORMULA = "y ~ x1 + x2"
LARGE = 51_000
pytestmark = pytest.mark.filterwarnings("ignore::spdyn.ConnectivityWarning", "ignore::spdyn.InferenceWarning")


def assert_within_contract(fit, exact):
    moved = ((fit.params - exact.params) / exact.std_errors).abs().max()
    assert moved <= fit.numerics.error + exact.numerics.error + 1e-6
    assert fit.numerics.error <= 0.02
    assert_allclose(fit.std_errors, exact.std_errors, rtol=1e-3)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("model", "rho"), [("SAR", -0.5), ("SAR", 0.7), ("SEM", 0.7), ("SARAR", 0.5)])
def test_all_methods_agree(kind, model, rho):
    w = weights(kind, 600)
    process = {"SAR": (rho, 0), "SEM": (0, rho), "SARAR": (rho, rho / 2)}[model]
    specified = getattr(spdyn, model)(FORMULA, cross_section(w, *np.multiply(process, strength(kind))), w)
    exact = specified.fit(logdet="eigen")
    for logdet in ["auto", "lu"] + ["cholesky"] * (kind != "knn"):
        fit = specified.fit(logdet=logdet)
        assert_allclose(fit.params, exact.params, rtol=0, atol=1e-7)
        assert_allclose(fit.std_errors, exact.std_errors, rtol=1e-6)
        assert fit.loglik == pytest.approx(exact.loglik, abs=1e-7)
        assert_allclose(fit.impacts().iloc[:, :6], exact.impacts().iloc[:, :6], rtol=1e-5, atol=1e-12)
    assert_within_contract(specified.fit(logdet="lanczos"), exact)


@pytest.mark.parametrize("kind", ["queen", "knn", "islands"])
def test_exact_methods_hold_next_to_the_unit_root(kind):
    w = weights(kind, 600)
    specified = spdyn.SAR(FORMULA, cross_section(w, 0.9999, signal=3), w)
    exact, fit = specified.fit(logdet="eigen"), specified.fit(logdet="lu")
    assert ((fit.params - exact.params) / exact.std_errors).abs().max() < 1e-5
    assert_allclose(fit.std_errors, exact.std_errors, rtol=1e-5)


HARDER = [("queen", "SAR", 0.99), ("queen", "SEM", 0.99), ("knn", "SAR", 0.6), ("knn", "SEM", 0.99),
          ("binary", "SAR", 0.9), ("islands", "SEM", 0.6)]  # fmt: skip


@pytest.mark.parametrize(
    ("kind", "model", "rho"),
    [("queen", "SAR", 0.6), *(pytest.param(*each, marks=pytest.mark.heavy) for each in HARDER)],
)
def test_auto_at_large_n(kind, model, rho):
    w = weights(kind, LARGE)
    data = cross_section(w, **{"rho" if model == "SAR" else "lam": rho * strength(kind)})
    specified = getattr(spdyn, model)(FORMULA, data, w)
    fit, exact = specified.fit(), specified.fit(logdet="lu" if kind == "knn" else "cholesky")
    assert_within_contract(fit, exact)
    assert abs(fit.loglik - exact.loglik) <= fit.numerics.loglik_error + 1e-4
    assert fit.numerics.factorisations == 0 or rho > 0.6


@pytest.mark.heavy
def test_auto_on_a_long_panel():
    w = weights("queen", LARGE)
    specified = spdyn.SDPD(FORMULA, panel(w, 40, rho=0.6, tau=0.3, burn=3), w, unit="id", time="year", effects="twoway")
    assert_within_contract(specified.fit(), specified.fit(logdet="cholesky"))


@pytest.mark.heavy
@pytest.mark.parametrize("cov_type", ["normal", "qml"])
@pytest.mark.parametrize(("model", "other"), [("SAR", None), ("SARAR", None), ("SARAR", "queen")])
def test_probed_standard_errors_equal_the_exact_ones(model, other, cov_type, monkeypatch):
    w, options = weights("knn", 10_000), {"error_weights": weights(other, 10_000)} if other else {}
    data = cross_section(w, 0.6, 0.3, errors="skewed", **options)
    specified = getattr(spdyn, model)(FORMULA, data, w, **options)
    exact = specified.fit(cov_type=cov_type)
    monkeypatch.setattr(forms, "MOST_PATTERN_ENTRIES", 0)
    probed = specified.fit(cov_type=cov_type).std_errors
    assert not probed.equals(exact.std_errors)
    assert_allclose(probed, exact.std_errors, rtol=1e-3)


@pytest.mark.heavy
def test_a_likelihood_ratio_asks_for_exact_determinants():
    w = weights("queen", LARGE)
    data = cross_section(w, 0.7)

    def statistic(logdet):
        fits = [spdyn.SAR(FORMULA, data, w, durbin=durbin).fit(logdet=logdet) for durbin in (False, True)]
        return [spdyn.lr_test(other, fits[1]).statistic for other in (fits[0], spdyn.OLS(FORMULA, data).fit())]

    assert_allclose(statistic("auto"), statistic("cholesky"), rtol=0, atol=1e-3)


def test_a_fit_does_not_depend_on_earlier_fits():
    w = weights("queen", 2_000)
    data, fresh = cross_section(w, 0.5), w.subset(w.ids)
    first = spdyn.SAR(FORMULA, data, fresh).fit(logdet="lanczos")
    spdyn.SAR(FORMULA, cross_section(w, 0.9), fresh).fit(logdet="lanczos").impacts()
    assert spdyn.SAR(FORMULA, data, fresh).fit(logdet="lanczos").tidy().equals(first.tidy())
    assert not spdyn.SAR(FORMULA, data, fresh).fit(logdet="lanczos", seed=1).tidy().equals(first.tidy())


def test_lanczos_warns_where_probes_cannot_keep_the_contract(monkeypatch):
    monkeypatch.setattr(refinement, "MOST_SPECTRUM_PROBES", 8)
    w = weights("queen", 600)
    with pytest.warns(spdyn.ConvergenceWarning, match="standard errors"):
        fit = spdyn.SEM(FORMULA, cross_section(w, lam=0.99), w).fit(logdet="lanczos")
    assert fit.numerics.error > 0.02


@pytest.mark.heavy
@pytest.mark.parametrize("kind", ["queen", "knn"])
def test_nothing_dense_is_formed(kind):
    w = weights(kind, 12_000)
    data = cross_section(w, 0.4, 0.2)
    tracemalloc.start()
    for model in (spdyn.SAR, spdyn.SARAR):
        fit = model(FORMULA, data, w, durbin=True).fit(cov_type="qml")
        fit.impacts(), fit.predict(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * w.n**2 / 5


def test_eigenvalues_of_a_large_map_are_refused():
    w = weights("queen", 12_000)
    with pytest.raises(spdyn.SizeError, match=r"1\.2 GB.*logdet='auto'"):
        spdyn.SAR(FORMULA, cross_section(w), w).fit(logdet="eigen")
