"""Errors that are a moving average, u = e + λMe."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import null_space
from scipy.optimize import brentq, minimize

import spdyn
from tests import dense
from tests.dynamic_samples import KEYS, map_of
from tests.samples import BOSTON, DATA, assert_covers, noise, quietly, shuffled, solver, strength, weights, wide

FORMULA = "y ~ x1 + x2"
pytestmark = pytest.mark.filterwarnings("ignore::spdyn.ConnectivityWarning")


def drawn(w, rho=0.0, lam=0.5, periods=1, seed=0, m=None, errors="normal", twoway=False, signal=1.0):
    rng = np.random.default_rng(seed)
    x, e = rng.standard_normal((2, w.n, periods)), noise(rng, (w.n, periods), errors)
    level = 1 if periods == 1 else rng.standard_normal((w.n, 1)) + 5 * twoway * rng.standard_normal(periods)
    y = solver(w, rho)(level + signal * (x[0] - x[1] / 2) + e + lam * ((m or w).sparse @ e))
    keys = {"id": np.repeat(w.ids, periods), "year": np.tile(np.arange(periods), w.n)}
    return shuffled(pd.DataFrame(keys | {"y": y.ravel(), "x1": x[0].ravel(), "x2": x[1].ravel()}), seed)


def section(data, w, lag, **options):
    return (spdyn.SARAR if lag else spdyn.SEM)(FORMULA, data, w, unit="id", error_process="ma", **options)


def panel(data, w, **options):
    return spdyn.SpatialPanel(FORMULA, data, w, **KEYS, error=True, error_process="ma", **options)


def arrays(data, w):
    rows = data.set_index("id").loc[w.ids]
    return rows["y"].to_numpy(), np.column_stack([np.ones(w.n), rows["x1"], rows["x2"]])


class Literal:
    """The likelihood with dense inverses. y is n × T, and x is n × T × k."""

    def __init__(self, y, x, w, m):
        self.y, self.x, self.m, self.lag = y, x, m, w is not None
        self.w, self.eye = 0 * m if w is None else w, np.eye(len(m))

    def at(self, rho, lam):
        s, b = self.eye - rho * self.w, np.linalg.inv(self.eye + lam * self.m)
        x, y = np.tensordot(b, self.x, 1).reshape(self.y.size, -1), (b @ s @ self.y).ravel()
        beta = np.linalg.lstsq(x, y, rcond=None)[0]
        e = y - x @ beta
        loglik = -len(e) / 2 * (np.log(2 * np.pi * np.mean(e**2)) + 1)
        return loglik + self.y.shape[1] * np.linalg.slogdet(b @ s)[1], beta, e, x, s, b

    def fit(self, start):
        def loss(values):
            return -self.at(values[0] * self.lag, values[-1])[0]

        best = minimize(loss, start, method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-12}).x
        loglik, beta, e, x, s, b = self.at(best[0] * self.lag, best[-1])
        g, repeat = b @ self.w @ np.linalg.solve(s, np.linalg.inv(b)), np.eye(self.y.shape[1])
        forms = [0 * g] * len(beta) + [g] * self.lag + [self.m @ b, self.eye / (2 * np.mean(e**2))]
        mean = [(g @ (x @ beta).reshape(self.y.shape)).ravel()] * self.lag
        linear = np.column_stack([x, *mean, np.zeros((len(e), 2))])
        return np.append(beta, best), loglik, e, *dense.covariances(linear, [np.kron(f, repeat) for f in forms], e)


def literal_section(data, w, lag, m=None):
    y, x = arrays(data, w)
    return Literal(y[:, None], x[:, None], w.sparse.toarray() if lag else None, (m or w).sparse.toarray())


@pytest.mark.parametrize(("name", "case_weights"), [("plain", None), ("weighted", "size")])
def test_equals_spatialreg(name, case_weights):
    theirs = json.loads((Path(__file__).parents[1] / "reference" / "moving_average.json").read_text())[name]
    tracts = shuffled(spdyn.read(DATA / "boston.shp")).eval("size = 1 / (1 + crime)")
    w = spdyn.weights.queen(tracts, ids="tract")
    fit = spdyn.SEM(BOSTON, tracts, w, unit="tract", error_process="ma", case_weights=case_weights).fit(checks=False)
    assert_allclose(fit.params, theirs["estimates"], rtol=1e-5)
    assert_allclose(fit.std_errors.iloc[:-1], theirs["errors"], rtol=1e-5)
    assert_allclose([fit.sigma2, fit.loglik], [theirs["sigma2"], theirs["loglik"]], rtol=1e-5)


@pytest.mark.parametrize(
    ("kind", "lag", "other", "lam"),
    [
        ("queen", False, None, 1.2),
        ("islands", False, None, -0.4),
        ("binary", True, None, 0.5),
        ("knn", True, None, 0.5),
        ("queen", True, "knn", 0.5),
    ],
)
def test_cross_sections_equal_the_dense_likelihood(kind, lag, other, lam):
    w, m = weights(kind, 120), other and weights(other, 120)
    data = drawn(w, 0.4 * lag * strength(kind), lam * strength(kind), m=m, errors="skewed")
    model = section(data, w, lag, **({"error_weights": m} if m else {}))
    fit = model.fit(checks=False)
    params, loglik, e, normal, sandwich = literal_section(data, w, lag, m).fit(fit.params.iloc[3:] * 0.9)
    assert_allclose(fit.params, params, atol=2e-6)
    assert_allclose(fit.loglik, loglik, atol=1e-6)
    assert_allclose(fit.residuals.set_axis(data["id"]).loc[w.ids], e, atol=1e-5)
    assert_allclose(fit.std_errors, np.sqrt(normal.diagonal()[:-1]), rtol=1e-5)
    assert_allclose(model.fit(cov_type="qml", checks=False).std_errors, np.sqrt(sandwich.diagonal()[:-1]), rtol=1e-5)


@pytest.mark.parametrize("effects", ["unit", "twoway"])
def test_panels_equal_the_dense_transformed_likelihood(effects):
    w = weights("queen", 60)
    data = drawn(w, 0.3, periods=4, twoway=effects == "twoway")
    fit = panel(data, w, effects=effects).fit(checks=False)
    across, matrix = dense.contrasts(w.sparse.toarray(), "transform" if effects == "twoway" else None)
    y, *xs = (across @ wide(data, name, w) @ null_space(np.ones((1, 4))) for name in ("y", "x1", "x2"))
    params, loglik, _, normal, _ = Literal(y, np.stack(xs, -1), matrix, matrix).fit([0.3, 0.5])
    assert_allclose([*fit.params, fit.loglik], [*params, loglik], atol=2e-6)
    assert_allclose(fit.std_errors, np.sqrt(normal.diagonal()[:-1]), rtol=1e-5)


@pytest.mark.parametrize("other", [None, "knn"])
def test_sparse_paths_equal_the_dense_one(other, monkeypatch):
    def fitted(**options):
        w, m = (spdyn.weights.from_sparse(each.sparse, ids=each.ids) for each in (base, weights(other or "queen", 450)))
        return section(data, w, True, error_weights=m if other else None).fit(cov_type="qml", checks=False, **options)

    base = weights("queen", 450)
    data = drawn(base, 0.4, 1.1, m=other and weights(other, 450)).eval("x2 = x2 + 1e5")
    sparse, probed = fitted(), fitted(logdet="lanczos")
    monkeypatch.setattr("spdyn.linalg.engine.DENSE_LIMIT", 500)
    exact = fitted()
    assert_allclose((sparse.params - exact.params) / exact.std_errors, 0, atol=1e-4)
    assert_allclose((probed.params - exact.params) / exact.std_errors, 0, atol=0.02)
    assert_allclose(sparse.std_errors, exact.std_errors, rtol=3e-3 if other else 1e-5)


def test_case_weights_scale_the_innovations():
    w = weights("queen", 80)
    data = drawn(w).assign(size=np.random.default_rng(1).uniform(1, 4, w.n))
    fit = section(data, w, False, case_weights="size").fit(checks=False)
    (y, x), root = arrays(data, w), np.sqrt(data.set_index("id").loc[w.ids, ["size"]].to_numpy())
    literal = Literal(y[:, None] * root, (x * root)[:, None], None, w.sparse.toarray() * root / root.T)
    assert_allclose(fit.params, literal.fit([0.5])[0], atol=2e-6)


def test_weak_regressors_get_the_highest_peak():
    w, grid = weights("queen", 60), np.linspace(-0.8, 0.8, 17)
    for seed in range(6):
        data = drawn(w, 0.3, -0.2, seed=seed, signal=0.1)
        with quietly(spdyn.ConvergenceWarning):
            fit = section(data, w, True).fit(checks=False)
        literal = literal_section(data, w, True)
        heights = np.array([[literal.at(rho, lam)[0] for rho in grid] for lam in grid]).max(axis=1)
        peaks = heights[1:-1][(heights[1:-1] > heights[2:]) & (heights[1:-1] > heights[:-2])]
        assert fit.loglik >= peaks.max(initial=-np.inf) - 1e-6


def test_profile_interval_ends_where_the_dense_likelihood_has_fallen():
    w = weights("queen", 150)
    fit, literal = section(data := drawn(w), w, False).fit(), literal_section(data, w, False)
    ends = [
        brentq(lambda v: literal.at(0, v)[0] - fit.loglik + 1.920729, fit.params["lam"], far) for far in (-0.5, 1.5)
    ]
    assert_allclose(fit.conf_int(method="profile").loc["lam"], ends, atol=1e-4)


def test_results_follow_the_moving_average(tmp_path):
    w = weights("queen", 520)
    data = drawn(w, 0.4)
    section(data, w, True).fit().save(tmp_path / "fit.spdyn")
    fit, matrix, eye = spdyn.load(tmp_path / "fit.spdyn"), w.sparse.toarray(), np.eye(w.n)
    rho, lam = fit.params[["rho", "lam"]]
    assert_allclose(
        fit.shock(None, w.ids[3]).loc[w.ids], np.linalg.solve(eye - rho * matrix, eye + lam * matrix)[:, 3], atol=1e-9
    )
    impacts = fit.impacts().loc["x1", ["direct", "indirect", "total"]].astype(float)
    assert_allclose(impacts, dense.impacts(matrix, fit.params["x1"], rho=rho), rtol=1e-5)
    assert "moving average" in str(fit.summary())
    assert "fails" not in set(fit.checks()["verdict"])
    error = section(data, w, False).fit(checks=False)
    assert "common_factor" not in (tests := error.diagnostics()).index
    # The score test of rho is close to the likelihood ratio.
    assert tests.loc["lm_lag", "statistic"] == pytest.approx(2 * (fit.loglik - error.loglik), rel=0.3)
    assert_allclose(spdyn.lr_test(error, fit).statistic, 2 * (fit.loglik - error.loglik), rtol=1e-5)
    for larger in (spdyn.SARAR(FORMULA, data, w, unit="id"), spdyn.SAR(FORMULA, data, w, unit="id", durbin=True)):
        with pytest.raises(spdyn.EstimationError, match="only one has error_process='ma'"):
            spdyn.lr_test(error, larger.fit(checks=False))


@pytest.mark.parametrize("periods", [1, 3])
def test_missing_outcomes_equal_the_dense_conditional(periods):
    w = weights("queen", 80)
    data = drawn(w, 0.3, periods=periods).eval("y = y + 100")
    data = data.set_index(["year", "id"]).loc[[(t, each) for t in range(periods) for each in w.ids]].reset_index()
    fit = (section(data, w, True) if periods == 1 else panel(data, w)).fit(checks=False)
    held, matrix = np.arange(len(data)) % 7 == 0, np.kron(np.eye(periods), w.sparse.toarray())
    eye, dummies = np.eye(len(data)), np.tile(np.eye(w.n), (periods, 1))[:, : w.n * (periods > 1)]
    x, known = data.assign(Intercept=1)[fit.params.index[:-2]].to_numpy(), np.where(held, 0, data["y"])

    def conditional(params):
        s, b = eye - params[-2] * matrix, np.linalg.inv(eye + params[-1] * matrix)
        inverse = np.linalg.pinv(b @ np.hstack([s[:, held], dummies]))[: held.sum()]
        return inverse @ b @ (x @ params[:-2] - s @ known), (inverse**2).sum(axis=1)

    mean, variance = conditional(params := fit.params.to_numpy())
    estimation = dense.delta_method(lambda values: conditional(values)[0], params, fit.cov)
    found = fit.predict_missing(shuffled(data.assign(y=data["y"].mask(held))), w).sort_index()
    assert_allclose(found["prediction"], mean, atol=1e-4)
    assert_allclose(found["std_error"], np.sqrt(fit.sigma2 * variance + estimation**2), rtol=1e-3)


def test_errors_beyond_a_moving_average_are_reported():
    w = weights("queen", 100)
    with pytest.warns(spdyn.ConvergenceWarning, match="error_process='ar'"):
        assert not section(drawn(w, lam=-1.0, seed=1), w, False).fit().converged


def test_other_methods_refuse_by_name():
    w = weights("queen", 60)
    one, several = drawn(w), drawn(w, periods=4)
    for attempt in (
        lambda: section(one, w, False).fit("kp"),
        lambda: section(one, w, True).fit("robust"),
        lambda: section(one.assign(zone=np.arange(60) % 3), w, False, absorb="zone").fit("adjusted"),
        lambda: panel(several, w, effects="random").fit(),
        lambda: panel(several, w, serial=True).fit(),
        lambda: panel(several, w, lag=False).fit("gm"),
    ):
        with pytest.raises(spdyn.OptionError, match="moving-average errors"):
            attempt()
    with pytest.raises(spdyn.OptionError, match="error=True"):
        spdyn.SpatialPanel(FORMULA, several, w, **KEYS, error_process="ma")
    with pytest.raises(spdyn.OptionError, match="error_process"):
        spdyn.SEM(FORMULA, one, w, unit="id", error_process="sma")


def test_simulated_errors_are_a_moving_average():
    w = weights("queen", 60)
    for draw in (spdyn.simulate.cross_section, lambda *a, **k: spdyn.simulate.static_panel(*a, 2, effects="time", **k)):
        mean, white, mixed = (
            draw(w, error_process="ma", **each)["y"].to_numpy().reshape(-1, 60).T
            for each in ({"sigma": 0}, {}, {"lam": 0.7})
        )
        assert_allclose(mixed - white, 0.7 * w.sparse @ (white - mean), atol=1e-12)


@pytest.mark.simulation
@pytest.mark.parametrize(
    ("kind", "n", "periods", "rho"),
    [
        ("queen", 200, 1, 0),
        pytest.param("uneven", 400, 1, 0, marks=pytest.mark.slow),
        pytest.param("queen", 500, 1, 0.3, marks=pytest.mark.slow),
        pytest.param("uneven", 120, 16, 0.3, marks=pytest.mark.slow),
    ],
)
def test_intervals_cover(kind, n, periods, rho):
    w, draws = map_of(kind, n), []
    for seed in range(800):
        data = drawn(w, rho, 0.4, periods, seed, errors="skewed", twoway=True)
        with quietly(spdyn.ConvergenceWarning):
            model = section(data, w, bool(rho)) if periods == 1 else panel(data, w, effects="twoway")
            fit = model.fit(cov_type="qml", checks=False)
        draws.append((fit.params, fit.std_errors))
    assert_covers(draws, {"x1": 1, "lam": 0.4} | ({"rho": rho} if rho else {}), highest=0.97)
