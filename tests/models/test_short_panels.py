import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, null_space
from scipy.optimize import minimize

import spdyn
from spdyn import simulate
from tests.models.test_dynamic import model
from tests.samples import assert_covers, panel, shuffled, strength, weights, wide

TRUTH = {"x1": 1, "tau": 0.4, "eta": 0.1, "rho": 0.3}
pytestmark = pytest.mark.filterwarnings("ignore::spdyn.ConnectivityWarning")


def stacked(data, w):
    """[X, y₋₁, Wy₋₁, Wy, y] by period, and y in levels."""
    y, x1, x2 = (wide(data, name, w) for name in ("y", "x1", "x2"))
    matrix = w.sparse.toarray()
    columns = [x1[:, 1:], x2[:, 1:], y[:, :-1], matrix @ y[:, :-1], matrix @ y[:, 1:], y[:, 1:]]
    return np.column_stack([each.T.ravel() for each in columns]), y, matrix


@pytest.mark.parametrize(("kind", "effects"), [("queen", "unit"), ("knn", "twoway"), ("binary", "twoway")])
def test_adjusted_solves_the_dense_recentred_score(kind, effects):
    w, periods, n = weights(kind, 60), 4, 60
    data = panel(w, periods, rho=0.3 * strength(kind), eta=-0.1 * strength(kind), errors="skewed", twoway=True)
    specified = model(data, w, effects=effects)
    fit, (columns, _, matrix) = specified.fit("adjusted"), stacked(data, w)
    j = np.kron(np.eye(periods) - 1 / periods, np.eye(n) - (effects == "twoway") / n)
    z, y, size = j @ columns[:, :-1], j @ columns[:, -1], np.trace(j)
    lags = [
        np.kron(np.eye(periods, k=-1), np.eye(n)),
        np.kron(np.eye(periods, k=-1), matrix),
        np.kron(np.eye(periods), matrix),
    ]

    def parts(theta):
        response = np.linalg.inv(
            np.eye(n * periods) - sum(value * lag for value, lag in zip(theta[2:], lags, strict=True))
        )
        forms = [0 * j, 0 * j, *(j @ lag @ response for lag in lags)]
        shares, e = np.array([np.trace(each) for each in forms]) / size, y - z @ theta
        return z.T @ e - shares * (e @ e), [each - b * j for each, b in zip(forms, shares, strict=True)], shares, e

    theta = fit.params.to_numpy()
    score, forms, shares, e = parts(theta)
    assert_allclose(score / np.linalg.norm(z, axis=0), 0, atol=1e-6)
    if kind != "binary":  # The direct approach's covariance leaves out terms of order 1/n.
        bread = np.linalg.inv([(parts(theta + h)[0] - parts(theta - h)[0]) / 2e-6 for h in 1e-6 * np.eye(5)]).T
        sigma2, recentred = e @ e / size, z - np.outer(e, shares)
        meat = sigma2 * recentred.T @ recentred + sigma2**2 * np.array(
            [[np.sum(a * b.T) for b in forms] for a in forms]
        )
        assert_allclose(fit.cov, bread @ meat @ bread.T, rtol=1e-4, atol=1e-9)
        third = np.mean(e**3) / np.mean((j**3).sum(axis=1))
        fourth = (np.mean(e**4) - 3 * np.mean(e**2) ** 2) / np.mean((j**4).sum(axis=1))
        diagonals = np.array([each.diagonal() for each in forms])
        meat += fourth * diagonals @ diagonals.T + third * (diagonals @ z + (diagonals @ z).T)
        assert_allclose(specified.fit("adjusted", cov_type="qml").cov, bread @ meat @ bread.T, rtol=1e-4, atol=1e-9)


@pytest.mark.parametrize("effects", ["unit", "twoway"])
def test_gmm_equals_a_dense_two_step_estimator(effects):
    w, periods, n = weights("knn", 70), 5, 70
    data = panel(w, periods, twoway=effects == "twoway")
    columns, y, matrix = stacked(data, w)
    forward = np.triu(-1 / (periods - 1 - np.arange(periods - 1))[:, None] * np.ones(periods), 1) + np.eye(
        periods - 1, periods
    )
    forward /= np.linalg.norm(forward, axis=1, keepdims=True)
    f = null_space(np.ones((1, n))) if effects == "twoway" else np.eye(n)
    star, columns = f.T @ matrix @ f, np.kron(forward, f.T) @ columns
    levels, lag = (f.T @ (y - y.mean(axis=0))[:, : periods - 1]).T.ravel(), np.kron(np.eye(periods - 1), star)
    q = np.column_stack([levels, lag @ levels, lag @ lag @ levels, columns[:, :2], lag @ columns[:, :2]])
    forms = [each - np.trace(each) / len(lag) * np.eye(len(lag)) for each in (lag, lag @ lag)]

    def step(start, previous):
        sigma2 = np.mean((columns @ np.append(-previous, 1)) ** 2)
        weight = np.linalg.inv(
            block_diag(sigma2 * q.T @ q, [[sigma2**2 * np.sum(a * (b + b.T)) for b in forms] for a in forms])
        )

        def objective(theta):
            e = columns @ np.append(-theta, 1)
            moments = np.append(q.T @ e, [e @ each @ e for each in forms])
            return moments @ weight @ moments

        return minimize(objective, start, method="BFGS", jac="3-point", tol=1e-10)

    ols = np.linalg.lstsq(columns[:, :-1], columns[:, -1])[0]
    first = step(ols, ols).x
    second, fit = step(first, first), model(data, w, effects=effects).fit("gmm")
    assert_allclose(fit.params, second.x, rtol=0, atol=1e-6)
    assert_allclose([fit.hansen_test().statistic, fit.hansen_test().df], [second.fun, 4], rtol=1e-6)


@pytest.mark.parametrize(
    "options", [{"method": "adjusted"}, *({"method": "gmm", "moments": each} for each in ("optimal", "best", "many"))]
)
@pytest.mark.parametrize("restriction", [{"durbin": True}, {"time_lag": False}, {"space_time_lag": False}])
@pytest.mark.filterwarnings("ignore:.*surplus moments")
def test_order_scale_and_origin_change_nothing(options, restriction):
    w = weights("queen", 450)
    data = panel(w, 4, tau=0.4 * restriction.get("time_lag", 1), eta=-0.1 * restriction.get("space_time_lag", 1))
    fit = model(data, w, **restriction).fit(**options)
    other = model(
        shuffled(data.assign(y=1e3 * data["y"] + 1e7, x1=1e-9 * data["x1"]), 1), w.subset(w.ids[::-1]), **restriction
    )
    assert_allclose(other.fit(**options).zvalues, fit.zvalues, rtol=1e-4, atol=1e-5)
    assert abs(fit.params["rho"] - 0.3) < 4 * fit.std_errors["rho"]
    assert np.isfinite(fit.impacts("long").to_numpy()).all()


def test_qml_warns_on_a_short_panel_and_other_requests_are_refused():
    w = weights("queen", 400)
    specified = model(panel(w, 4), w)
    with pytest.warns(spdyn.InferenceWarning, match="400 units and only 4 periods.*'adjusted'.*'gmm'"):
        qml = specified.fit()
    with pytest.raises(spdyn.EstimationError, match="method='gmm'"):
        qml.hansen_test()
    with pytest.raises(spdyn.EstimationError, match="no likelihood"):
        spdyn.lr_test(qml, specified.fit("gmm"))
    for options in (
        {"moments": "best"},
        {"method": "adjusted", "cov_type": "cluster"},
        {"method": "gmm", "bias_correction": False},
    ):
        with pytest.raises(spdyn.OptionError):
            specified.fit(**options)
    with pytest.raises(spdyn.OptionError, match="instruments on 30 units"):
        model(panel(weights("queen", 30), 20), weights("queen", 30)).fit("gmm", moments="many")


@pytest.mark.filterwarnings("ignore::spdyn.InferenceWarning")
def test_a_missing_root_is_reported():
    w = simulate.lattice(5, 5)
    panels = (simulate.sdpd(w, 3, tau=0.95, eta=0, rho=0, beta=(), seed=seed) for seed in range(10))
    with pytest.warns(spdyn.ConvergenceWarning, match="no root"):
        fits = [spdyn.SDPD("y ~ 1", data, w, unit="unit", time="time").fit("adjusted") for data in panels]
    assert 0 < sum(fit.converged for fit in fits) < 10


def draws(w, periods, count, fits, effects="unit", **options):
    process = {name: value for name, value in TRUTH.items() if name != "x1"}
    found = [[] for _ in fits]
    for seed in range(count):
        data = simulate.sdpd(w, periods, **process, effects=effects, seed=seed, burn_in=8, **options)
        specified = spdyn.SDPD("y ~ x1", data, w, unit="unit", time="time", effects=effects)
        for results, choice in zip(found, fits, strict=True):
            fit = specified.fit(**choice)
            j = fit.hansen_test().pvalue if choice["method"] == "gmm" else np.nan
            results.append(({**fit.params, "sigma2": fit.sigma2}, {**fit.std_errors, "sigma2": fit.sigma2_se}, j))
    return found


@pytest.mark.simulation
@pytest.mark.slow
@pytest.mark.parametrize("errors", ["normal", "skewed"])
def test_coverage_on_a_large_map_with_five_periods(errors):
    fits = [{"method": "adjusted", "logdet": "lanczos"}, {"method": "gmm"}]
    for results in draws(simulate.delaunay(10_000), 5, 300, fits, errors=errors):
        assert_covers(results, TRUTH)


@pytest.mark.slow
@pytest.mark.simulation
@pytest.mark.parametrize("form", ["best", "many", "robust"])
def test_coverage_and_size_of_the_other_forms_of_gmm(form):
    w = simulate.delaunay(900 if form == "many" else 400)
    spread = np.diff(w.sparse.indptr) ** 2.0 / 36
    errors = (lambda rng, n: spread * rng.standard_normal(n)) if form == "robust" else "skewed"
    choice = {"cov_type": "robust"} if form == "robust" else {"moments": form, "cov_type": "qml"}
    (results,) = draws(w, 5, 400, [{"method": "gmm", **choice}], "twoway", errors=errors)
    assert_covers(results, TRUTH | ({} if form == "robust" else {"sigma2": 1}))
    assert 0.02 < np.mean([each[2] < 0.05 for each in results]) < 0.08
