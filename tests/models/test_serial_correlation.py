import numpy as np
import pytest
from numpy.testing import assert_allclose

import spdyn
from spdyn import simulate
from spdyn.results.inference.dynamics import serial_check
from tests.dynamic_samples import KEYS, drawn, map_of
from tests.samples import shuffled, wide

pytestmark = pytest.mark.filterwarnings("ignore::spdyn.InferenceWarning", "ignore::spdyn.ConnectivityWarning")


def model(data, w, formula="y ~ x1", **options):
    return spdyn.SDPD(formula, data, w, **KEYS, **options)


def test_the_statistic_is_the_dense_score_for_phi():
    n, periods, w = 50, 6, map_of("knn", 50)
    data = drawn(w, periods, phi=0.2)
    fit, matrix, y, x = model(data, w).fit(), w.sparse.toarray(), wide(data, "y", w), wide(data, "x1", w)[:, 1:]
    raw = np.array([x, y[:, :-1], matrix @ y[:, :-1], matrix @ y[:, 1:], y[:, 1:]])
    columns, theta, later = raw - raw.mean(axis=2, keepdims=True), fit.params.to_numpy(), periods - 1
    backward = np.eye(periods) - np.tri(periods).T / np.arange(1, periods + 1)
    forward = np.array([[0] * t + [later - 1 - t] + [-1] * (later - 1 - t) for t in range(later - 1)], dtype=float)
    forward /= np.linalg.norm(forward, axis=1, keepdims=True)

    def residuals(at):
        return np.tensordot(np.append(-at, 1), columns, 1)

    past = (residuals(theta) @ backward)[:, :-2]
    past[:, 0] = (y[:, 1] - y[:, 0] - theta[0] * columns[0][:, 0]) / 2
    own = [each - np.vdot(each, columns[0]) / np.vdot(columns[0], columns[0]) * columns[0] for each in columns[1:3]]
    q = [each @ (np.eye(later) - 1 / later) for each in (x[:, 1:], matrix @ x[:, 1:], x[:, :-1])]
    q = np.array([*q, *((each @ backward)[:, 1:-1] @ forward for each in own), past @ forward])

    def quadratic_variance(e):
        variances = (e**2).sum(axis=1) / later
        return 2 * later * variances @ matrix**2 @ variances

    def moments(at):
        e = residuals(at[:-1])
        return np.append(np.tensordot(q, e[:, 1:] - at[-1] * e[:, :-1]), np.vdot(e, matrix @ e))

    def slopes(at):
        return np.array([moments(at + h) - moments(at - h) for h in 1e-5 * np.eye(5)]).T / 2e-5

    weight, at = np.zeros((7, 7)), np.append(theta, 0)
    weight[:6, :6] = np.linalg.inv(np.tensordot(q, q, ([1, 2], [1, 2])) * np.sum(residuals(theta) ** 2) / (n * later))
    weight[6, 6] = 1 / quadratic_variance(residuals(theta))
    for _ in range(50):
        d = slopes(at)[:, :4]
        at[:4] -= np.linalg.solve(d.T @ weight @ d, d.T @ weight @ moments(at))
    d, e = slopes(at), residuals(at[:4])
    row = -np.linalg.solve(d.T @ weight @ d, d.T @ weight)[4]
    by_unit = (np.tensordot(row[:6], q, 1) * e[:, 1:]).sum(axis=1)
    error = np.sqrt(by_unit @ by_unit + row[6] ** 2 * quadratic_variance(e))
    test = fit.serial_correlation_test()
    assert_allclose([test.statistic, test.std_error], [row @ moments(at) / error, error], rtol=1e-4)


@pytest.mark.parametrize("options", [{"effects": "twoway", "durbin": True}, {"space_time_lag": False}])
@pytest.mark.parametrize("method", ["qml", "adjusted", "gmm"])
def test_it_finds_the_correlation_whatever_the_method_order_and_scale(method, options):
    w = map_of("queen", 300)
    data = drawn(w, 12, phi=0.3, eta=0)
    test = model(data, w, **options).fit(method).serial_correlation_test()
    assert test.pvalue < 1e-6
    assert test.correlation == pytest.approx(0.3, abs=0.08)
    assert f"correlation {test.correlation:.3f}" in str(test)
    other = model(shuffled(data.assign(y=1e3 * data["y"] + 1e6, x1=1e-7 * data["x1"]), 1), w, **options).fit(method)
    assert other.serial_correlation_test().statistic == pytest.approx(test.statistic, rel=1e-3)


def test_a_sample_of_the_units_tells_the_same():
    w = map_of("queen", 3_000)
    fit = model(drawn(w, 8, phi=0.3, burn=10), w, effects="twoway").fit("gmm")
    quick, whole = serial_check(fit._fit, 8_000), fit.serial_correlation_test()
    assert quick.std_error / whole.std_error == pytest.approx(3**0.5, rel=0.15)
    assert quick.correlation == pytest.approx(0.3, abs=0.06)


def test_it_runs_on_changing_weights_and_refuses_what_is_too_short():
    panel, weights = simulate.endogenous_sdpd(simulate.lattice(7, 7), 10)
    fit = spdyn.SDPD("y ~ x1", panel, weights, endogenous="z1 ~ x2", unit="unit", time="time", effects="twoway").fit()
    assert abs(fit.serial_correlation_test().statistic) < 3
    w = map_of("queen", 60)
    for periods, formula in ((2, "y ~ x1"), (3, "y ~ 1")):
        with pytest.raises(spdyn.EstimationError, match="3 periods"):
            model(drawn(w, periods), w, formula).fit().serial_correlation_test()


@pytest.mark.simulation
@pytest.mark.parametrize(
    ("kind", "n", "periods", "options"),
    [("uneven", 120, 20, {"unequal": True, "errors": "skewed", "persistence": 0.9}), ("queen", 300, 4, {})],
)
def test_size_where_qml_is_biased_or_the_variances_differ(kind, n, periods, options):
    w = map_of(kind, n)
    fits = (model(drawn(w, periods, seed, burn=15, **options), w, effects="twoway").fit() for seed in range(300))
    assert 0.025 < np.mean([fit.serial_correlation_test().pvalue < 0.05 for fit in fits]) < 0.08
