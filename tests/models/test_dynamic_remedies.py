"""Dynamic panels under unequal variances, serial correlation and persistence."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.optimize import least_squares

import spdyn
from spdyn.estimators.dynamic import adjusted_moments as unequal
from tests.dynamic_samples import KEYS, coverage, drawn, jackknifed, lagged_instruments, map_of, pooled_variance
from tests.samples import points, shuffled, strength, wide

pytestmark = pytest.mark.filterwarnings("ignore::spdyn.ConnectivityWarning")
unheeded = pytest.mark.filterwarnings("ignore::spdyn.InferenceWarning", "ignore::spdyn.ConvergenceWarning")
PERSISTENT = {"eta": -0.17, "rho": 0.2, "beta": (0.3,), "persistence": 0.9}
REMEDIES = [{"method": "adjusted", "cov_type": "robust"}, {"serial": True}]


def model(data, w, formula="y ~ x1", effects="twoway", **options):
    return spdyn.SDPD(formula, data, w, **KEYS, effects=effects, **options)


def stacked(data, w, effects):
    """W, J over all cells, and [x, y₋₁, Wy₋₁, Wy, y] projected, with a unit's periods together."""
    matrix, y, x = w.sparse.toarray(), wide(data, "y", w), wide(data, "x1", w)[:, 1:]
    n, periods = x.shape
    j = np.kron(np.eye(n) - (effects == "twoway") / n, np.eye(periods) - 1 / periods)
    raw = [x, y[:, :-1], matrix @ y[:, :-1], matrix @ y[:, 1:], y[:, 1:]]
    return matrix, j, j @ np.column_stack([each.ravel() for each in raw])


@unheeded
@pytest.mark.parametrize(("kind", "effects"), [("uneven", "unit"), ("knn", "twoway"), ("binary", "twoway")])
def test_the_robust_adjusted_score_and_its_sandwich_are_the_dense_ones(kind, effects):
    n, periods, w = 60, 5, map_of(kind, 60)
    data = drawn(w, periods, unequal=True, rho=0.3 * strength(kind), eta=0)
    fit, (matrix, j, columns) = (
        model(data, w, effects=effects).fit("adjusted", cov_type="robust"),
        stacked(data, w, effects),
    )
    z, back = columns[:, :-1], np.eye(periods, k=-1)
    lags = [np.kron(np.eye(n), back), np.kron(matrix, back), np.kron(matrix, np.eye(periods))]
    # The mean square of a unit's residuals, as a function of all units' variances.
    mixing = (periods - 1) * (np.eye(n) - (effects == "twoway") / n) ** 2

    def parts(theta):
        response = np.linalg.inv(np.eye(n * periods) - np.tensordot(theta[1:], lags, 1))
        forms = np.array([0 * j, *(j @ lag @ response for lag in lags)]).reshape(4, n, periods, n, periods)
        e = columns @ np.append(-theta, 1)
        variances = np.linalg.solve(mixing, (e.reshape(n, -1) ** 2).sum(axis=1))
        return forms, e, variances, np.einsum("aitit->ai", forms) * variances

    def score(theta):
        _, e, _, means = parts(theta)
        return z.T @ e - means.sum(axis=1)

    theta = fit.params.to_numpy()
    assert_allclose(score(theta) / np.linalg.norm(z, axis=0), 0, atol=1e-5)
    forms, e, variances, means = parts(theta)
    by_unit = (z * jackknifed(z, e, n)[:, None]).reshape(n, periods, 4).sum(axis=1).T - means
    pairs = np.outer(*[np.maximum(variances, 0)] * 2) * (1 - np.eye(n))
    meat = by_unit @ by_unit.T + np.einsum("aitls,blsit,il->ab", forms, forms, pairs, optimize=True)
    bread = np.linalg.inv([(score(theta + h) - score(theta - h)) / 2e-6 for h in 1e-6 * np.eye(4)]).T
    # The slope of the diagonals is that of their nearest polynomial, and their slope in β has mean zero.
    if kind != "binary":  # The direct approach's covariance leaves out terms of order 1/n.
        assert_allclose(fit.std_errors, np.sqrt(np.diag(bread @ meat @ bread.T)), rtol=0.02)


@unheeded
@pytest.mark.parametrize("kind", ["uneven", "knn"])
def test_probed_diagonals_are_close_to_the_exact_ones(kind, monkeypatch):
    w = map_of(kind, 450)
    specified = model(drawn(w, 5, unequal=True, rho=0.5, tau=0.3), w)
    exact = specified.fit("adjusted", cov_type="robust")
    monkeypatch.setattr(unequal, "EXACT_PATH_ENTRIES", 40_000)
    probed = specified.fit("adjusted", cov_type="robust")
    assert 0 < ((probed.params - exact.params) / exact.std_errors).abs().max() < 0.02
    assert_allclose(probed.std_errors, exact.std_errors, rtol=0.02)


@unheeded
@pytest.mark.parametrize("effects", ["unit", "twoway"])
def test_gmm_under_serial_correlation_equals_a_dense_version(effects):
    n, periods, w = 50, 7, map_of("knn", 50)
    data = drawn(w, periods, phi=0.4, persistence=0.5)
    matrix, j, columns = stacked(data, w, effects)
    q, across = j @ lagged_instruments(columns[:, 0].reshape(n, -1), matrix), np.eye(n) - (effects == "twoway") / n
    spatial = [(each + each.T) / 2 - np.diag(np.diag(each)) for each in (matrix, matrix @ matrix)]
    spatial = [each - np.trace(across @ each) / np.trace(across) * np.eye(n) for each in spatial]
    temporal = [np.eye(periods), (np.eye(periods, k=1) + np.eye(periods, k=-1)) / 2]
    forms = [np.kron(p, a) for a in temporal for p in spatial]

    def moments(theta):
        e = columns @ np.append(-theta, 1)
        return np.append(q.T @ e, [e @ each @ e for each in forms])

    def quadratic_variance(e):
        e, others = e.reshape(n, -1), 1 - np.eye(n)
        s = (e**2).sum(axis=1)
        in_time = [
            [np.sum((e @ a @ e.T) * (e @ b @ e.T) * others) / (s @ others @ s) for b in temporal] for a in temporal
        ]

        def in_space(a, b):
            lost = np.trace(a @ b) - np.trace(across @ a @ across @ b)
            return 2 * (s @ (a * b) @ s - s.mean() ** 2 * lost)

        return np.kron(in_time, [[in_space(a, b) for b in spatial] for a in spatial])

    theta = np.linalg.lstsq(columns[:, :-1], columns[:, -1])[0]
    for _ in range(2):
        e = columns @ np.append(-theta, 1)
        whiten = np.linalg.inv(np.linalg.cholesky(block_diag(pooled_variance(q, e, n), quadratic_variance(e))))
        found = least_squares(lambda at, whiten=whiten: whiten @ moments(at), theta, "3-point", xtol=1e-14, ftol=1e-14)
        theta = found.x
    fit, e = model(data, w, effects=effects).fit("gmm", serial=True), columns @ np.append(-theta, 1)
    assert_allclose(fit.params, theta, atol=1e-6)
    bread, quadratic = np.linalg.pinv(found.jac) @ whiten, quadratic_variance(e)
    influence = q @ bread[:, :-4].T
    by_unit = (influence * jackknifed(influence, e, n)[:, None]).reshape(n, periods, -1).sum(axis=1)
    assert_allclose(fit.cov, by_unit.T @ by_unit + bread[:, -4:] @ quadratic @ bread[:, -4:].T, rtol=1e-4, atol=1e-9)
    sums = (q * e[:, None]).reshape(n, periods, -1).sum(axis=1)
    efficient = np.linalg.inv(np.linalg.cholesky(block_diag(sums.T @ sums, quadratic)))
    left = np.linalg.lstsq(efficient @ np.linalg.solve(whiten, found.jac), efficient @ moments(theta))[1]
    assert_allclose([fit.hansen_test().statistic, fit.hansen_test().df], [left[0], 9], rtol=1e-4)


@unheeded
@pytest.mark.parametrize("options", REMEDIES)
@pytest.mark.parametrize("restriction", [{"durbin": True}, {"time_lag": False}, {"space_time_lag": False}])
def test_order_scale_origin_and_saving_change_nothing(options, restriction, tmp_path):
    w = map_of("queen", 150)
    data = drawn(w, 6, tau=0.4 * restriction.get("time_lag", 1), eta=0)
    fit = model(data, w, **restriction).fit(**options)
    other = model(
        shuffled(data.assign(y=1e3 * data["y"] + 1e7, x1=1e-9 * data["x1"]), 1), w.subset(w.ids[::-1]), **restriction
    )
    assert_allclose(other.fit(**options).zvalues, fit.zvalues, rtol=1e-4, atol=1e-5)
    assert abs(fit.params["rho"] - 0.3) < 4 * fit.std_errors["rho"]
    fit.save(tmp_path / "fit.spdyn")
    assert spdyn.load(tmp_path / "fit.spdyn").summary() == fit.summary()


def test_weak_instruments_are_reported_and_what_cannot_work_is_refused():
    w = map_of("queen", 100)
    strong = model(drawn(w, 12, phi=0.3), w)
    assert strong.fit("gmm", serial=True, checks=False).warnings == []
    with pytest.warns(spdyn.InferenceWarning, match="instruments are weak"):
        model(drawn(w, 12, phi=0.3, beta=(0.05,)), w).fit("gmm", serial=True, checks=False)
    for options in ({"method": "qml"}, {"moments": "many"}, {"cov_type": "normal"}):
        with pytest.raises(spdyn.OptionError, match="serial=True"):
            strong.fit(serial=True, **options)
    with pytest.raises(spdyn.OptionError, match="formula has none"):
        model(drawn(w, 5), w, "y ~ 1").fit(serial=True)
    islands = spdyn.simulate.lattice(3, 3, blocks=4)
    with pytest.raises(spdyn.OptionError, match="unified approach mixes"):
        model(drawn(islands, 5), islands).fit("adjusted", approach="unified", cov_type="robust")


@unheeded
def test_gmm_with_clusters_of_units_is_the_dense_sandwich_of_its_linear_moments():
    n, periods, w = 120, 6, map_of("queen", 120)
    data = drawn(w, periods)
    zone = {name: f"z{at // 3}" for at, name in enumerate(w.ids)}
    specified = model(data.assign(zone=data["id"].map(zone)), w, effects="unit", geometry=points(n))
    matrix, _, columns = stacked(data, w, "unit")
    forward = np.array(
        [[0] * t + [periods - 1 - t] + [-1] * (periods - 1 - t) for t in range(periods - 1)], dtype=float
    )
    columns = np.kron(np.eye(n), forward / np.linalg.norm(forward, axis=1, keepdims=True)) @ columns
    y, lag = wide(data, "y", w)[:, : periods - 1], np.kron(matrix, np.eye(periods - 1))
    past = (y - y.mean(axis=0)).ravel()
    q = np.column_stack([past, lag @ past, lag @ lag @ past, columns[:, 0], lag @ columns[:, 0]])
    first = np.linalg.lstsq(q @ np.linalg.lstsq(q, columns[:, :-1])[0], columns[:, -1])[0]
    weighted = q @ np.linalg.solve(pooled_variance(q, columns @ np.append(-first, 1), n), q.T @ columns[:, :-1])
    influence = weighted @ np.linalg.inv(columns[:, :-1].T @ weighted)
    theta = influence.T @ columns[:, -1]
    sums = (
        (influence * jackknifed(influence, columns @ np.append(-theta, 1), n)[:, None]).reshape(40, -1, 4).sum(axis=1)
    )
    fit = specified.fit("gmm", cluster="zone")
    assert_allclose(fit.params, theta, atol=1e-7)
    assert_allclose(fit.cov, sums.T @ sums, rtol=1e-5)
    assert_allclose(specified.fit("gmm", cov_type="cluster").cov, specified.fit("gmm", cov_type="robust").cov)
    for options in (
        {"kernel": "knn:10", "moments": "best"},
        {"cov_type": "driscoll-kraay"},
        {"cluster": "zone", "serial": True},
    ):
        other = specified.fit("gmm", **options)
        assert ((other.params - [1, 0.4, 0.1, 0.3]).abs() < 0.4).all()


def test_qml_warns_of_persistence_and_not_on_a_tidy_panel():
    w = map_of("queen", 120)
    with pytest.warns(spdyn.InferenceWarning, match="too persistent.*'adjusted'"):
        model(drawn(w, 20, tau=0.9, **PERSISTENT), w).fit(checks=False)
    assert model(drawn(w, 20, tau=0.6), w).fit(checks=False).warnings == []


@unheeded
def test_a_score_without_a_root_still_gives_intervals_and_impacts():
    w = map_of("queen", 46)
    fits = [model(drawn(w, 10, seed, tau=0.85, **PERSISTENT), w).fit("adjusted", checks=False) for seed in range(12)]
    missed = [fit for fit in fits if not fit.converged]
    assert len(missed) > 1
    for fit in missed:
        assert "no root" in fit.warnings[0]
        assert 0.04 < fit.std_errors["tau"] < 0.1
        assert np.isfinite(fit.impacts(5).to_numpy()).all()


@pytest.mark.simulation
@unheeded
@pytest.mark.parametrize(
    ("options", "design"),
    [
        ({"serial": True}, {"periods": 20, "phi": 0.3, "persistence": 0.5, "unequal": True}),
        pytest.param(REMEDIES[0], {"periods": 20, "unequal": True, "persistence": 0.9}, marks=pytest.mark.slow),
        pytest.param(REMEDIES[0], {"periods": 5, "unequal": True, "errors": "skewed"}, marks=pytest.mark.slow),
    ],
)
def test_coverage_on_an_uneven_map(options, design):
    w = map_of("uneven", 120)
    fits = (model(drawn(w, seed=seed, burn=20, **design), w).fit(checks=False, **options) for seed in range(400))
    assert_allclose(coverage(fits, [1, 0.4, 0.1, 0.3]), 0.95, atol=0.03)


@pytest.mark.simulation
@pytest.mark.slow
@unheeded
@pytest.mark.parametrize(("n", "periods", "tau"), [(46, 10, 0.85), (120, 20, 0.9), (46, 29, 0.87)])
def test_on_persistent_panels_qml_covers_or_warns_and_the_adjusted_score_covers(n, periods, tau):
    w = map_of("queen", n)
    models = [model(drawn(w, periods, seed, tau=tau, **PERSISTENT), w) for seed in range(400)]
    fits = (each.fit(checks=False) for each in models)
    assert (
        np.mean([bool(fit.warnings) or abs(fit.params["tau"] - tau) < 1.96 * fit.std_errors["tau"] for fit in fits])
        > 0.9
    )
    assert 0.92 <= coverage((each.fit("adjusted", checks=False) for each in models), [0.3, tau, -0.17, 0.2])[1] <= 0.97
