import numpy as np
import pytest
from numpy.testing import assert_allclose

import spdyn
from tests import dense
from tests.samples import assert_covers, panel, strength, weights, wide

FORMULA = "y ~ x1 + x2"
pytestmark = pytest.mark.filterwarnings("ignore::spdyn.ConnectivityWarning", "ignore::spdyn.InferenceWarning")


def model(data, w, **options):
    return spdyn.SDPD(FORMULA, data, w, unit="id", time="year", **options)


def literal(data, w, approach, **options):
    columns = [wide(data, name, w) for name in ("y", "x1", "x2")]
    return dense.sdpd(columns[0], columns[1:], w.sparse.toarray(), approach, **options)


@pytest.mark.parametrize("n", [50, 450])
@pytest.mark.parametrize(
    ("kind", "effects"),
    [("queen", "unit"), ("queen", "twoway"), ("knn", "twoway"), ("islands", "unit"), ("binary", "unit")],
)
def test_equals_the_dense_formulas(n, kind, effects):
    w = weights(kind, n)
    data = panel(w, 8, rho=0.3 * strength(kind), eta=-0.1 * strength(kind), twoway=effects == "twoway")
    plain, corrected, cov, loglik = literal(data, w, "transform" if effects == "twoway" else None)
    specified = model(data, w, effects=effects)
    fit, uncorrected = specified.fit(), specified.fit(bias_correction=False)
    assert_allclose([*uncorrected.params, uncorrected.sigma2], plain, rtol=0, atol=1e-6)
    assert_allclose([*fit.params, fit.sigma2], corrected, rtol=0, atol=1e-6)
    assert_allclose([*fit.std_errors, fit.sigma2_se], np.sqrt(cov.diagonal()), rtol=1e-6)
    assert fit.loglik == uncorrected.loglik == pytest.approx(loglik, abs=1e-6)
    assert fit.nobs == 8 * n


@pytest.mark.parametrize(("lag", "options"), [("tau", {"space_time_lag": False}), ("eta", {"time_lag": False})])
def test_restricted_models(lag, options):
    w = weights("queen", 60)
    data = panel(w, 10)
    fit = model(data, w, **options).fit()
    assert list(fit.params.index) == ["x1", "x2", lag, "rho"]
    assert_allclose([*fit.params, fit.sigma2], literal(data, w, None, lags=(lag,))[1], rtol=0, atol=1e-6)


def test_period_effects_with_islands_fall_back_on_the_direct_approach():
    w = weights("islands", 80)
    specified = model(panel(w, 8, twoway=True), w, effects="twoway")
    assert_allclose(specified.fit().params, specified.fit(approach="direct").params)
    assert "direct" in specified.fit().summary()
    with pytest.raises(spdyn.WeightsError, match=f"{w.islands[0]}.*approach='direct'"):
        specified.fit(approach="transform")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": None}, "needs time="),
        ({"effects": "random"}, "effects='random'"),
        ({"time_lag": False, "space_time_lag": False}, "not dynamic"),
    ],
)
def test_bad_options(options, message):
    w = weights("queen", 30)
    with pytest.raises(spdyn.OptionError, match=message):
        spdyn.SDPD(FORMULA, panel(w, 4), w, **({"unit": "id", "time": "year"} | options))


@pytest.mark.simulation
@pytest.mark.parametrize(
    ("kind", "effects", "errors", "cov_type"),
    [
        ("queen", "unit", "normal", "normal"),
        ("knn", "twoway", "skewed", "qml"),
        ("islands", "twoway", "normal", "normal"),
    ],
)
def test_coverage(kind, effects, errors, cov_type):
    w, draws = weights(kind, 50), []
    for seed in range(600):
        data = panel(w, 30, seed=seed, errors=errors, twoway=effects == "twoway")
        fit = model(data, w, effects=effects).fit(cov_type=cov_type)
        draws.append(({**fit.params, "sigma2": fit.sigma2}, {**fit.std_errors, "sigma2": fit.sigma2_se}))
    assert_covers(draws, {"x1": 1, "x2": -0.5, "tau": 0.4, "eta": -0.1, "rho": 0.3, "sigma2": 1})
