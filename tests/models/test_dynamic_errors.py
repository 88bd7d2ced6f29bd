"""Dynamic panels with spatial errors, and without Wy."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import spdyn
from tests import dense
from tests.dynamic_samples import KEYS, map_of
from tests.samples import assert_covers, noise, quietly, shuffled, solver, strength, weights, wide

FORMULA = "y ~ x1"
TRUTH = {"x1": 1.0, "tau": 0.4, "eta": 0.15, "rho": 0.2, "lam": 0.4}
SHAPES = {
    "both": {"error": True},
    "error": {"lag": False, "error": True},
    "neither": {"lag": False},
    "own lag": {"lag": False, "error": True, "space_time_lag": False},
}
pytestmark = pytest.mark.filterwarnings("ignore::spdyn.ConnectivityWarning", "ignore:.*QML:spdyn.InferenceWarning")


def truth_of(shape, scale=1.0):
    options = {"lag": True, "error": False, "space_time_lag": True} | SHAPES[shape]
    used = {"rho": options["lag"], "lam": options["error"], "eta": options["space_time_lag"]}
    return {name: value * (scale if name in used else 1) for name, value in TRUTH.items() if used.get(name, True)}


def drawn(w, periods, truth, seed=0, twoway=False, errors="normal", unequal=False, phi=0.0):
    rng, matrix, frames = np.random.default_rng(seed), w.sparse, []
    tau, eta, rho, lam = (truth.get(name, 0.0) for name in ("tau", "eta", "rho", "lam"))
    scale = 2 / np.sqrt(np.diff(matrix.indptr)) if unequal else 1
    effects, (y, x, e) = rng.standard_normal(w.n), np.zeros((3, w.n))
    for t in range(-15, periods + 1):
        x, e = 0.7 * x + rng.standard_normal(w.n), phi * e + scale * noise(rng, w.n, errors)
        shock = x + effects + 3 * twoway * rng.standard_normal() + solver(w, lam)(e)
        y = solver(w, rho)(tau * y + eta * (matrix @ y) + shock)
        frames += [np.column_stack([y, x])] * (t >= 0)
    data = pd.DataFrame(np.vstack(frames), columns=["y", "x1"])
    return shuffled(data.assign(id=np.tile(w.ids, periods + 1), year=np.arange(periods + 1).repeat(w.n)), seed)


def model(data, w, shape, **options):
    return spdyn.SDPD(FORMULA, data, w, **KEYS, **SHAPES[shape], **options)


class Literal:
    """Everything as nT × nT matrices, on cells stacked unit by unit."""

    def __init__(self, data, w, names, twoway):
        across, self.w = dense.contrasts(w.sparse.toarray(), "transform" if twoway else None)
        y, x = (across @ wide(data, name, w) for name in ("y", "x1"))
        self.n, self.periods, self.names = len(y), y.shape[1] - 1, names
        self.within = np.kron(np.eye(self.n), np.eye(self.periods) - 1 / self.periods)
        self.lag, self.eye = np.kron(self.w, np.eye(self.periods)), np.eye(self.n * self.periods)
        self.back = np.kron(np.eye(self.n), np.eye(self.periods, k=-1))
        x, before, self.y = (self.within @ each.ravel() for each in (x[:, 1:], y[:, :-1], y[:, 1:]))
        self.z = {"x1": x, "tau": before, "eta": self.lag @ before, "rho": self.lag @ self.y}

    def residual(self, values):
        """e, and minus its slopes."""
        at = dict(zip(self.names, values, strict=True))
        u = self.y - sum(at[name] * column for name, column in self.z.items() if name in at)
        b = self.eye - at.get("lam", 0) * self.lag
        return b @ u, np.column_stack([self.lag @ u if name == "lam" else b @ self.z[name] for name in self.names])

    def forms(self, values):
        """What each slope holds of the innovations."""
        at = dict.fromkeys(TRUTH, 0) | dict(zip(self.names, values, strict=True))
        b = self.eye - at["lam"] * self.lag
        process = self.eye - at["rho"] * self.lag - (at["tau"] * self.eye + at["eta"] * self.lag) @ self.back
        y = b @ np.linalg.inv(b @ process)
        forms = {"x1": 0 * y, "tau": self.back @ y, "eta": self.lag @ self.back @ y, "rho": self.lag @ y}
        return [self.within @ forms.get(name, self.lag @ np.linalg.inv(b)) for name in self.names]

    def adjusted_score(self, values):
        e, slopes = self.residual(values)
        return self.n * (self.periods - 1) * e @ slopes / (e @ e) - [np.trace(each) for each in self.forms(values)]

    def adjusted_covariance(self, values):
        (e, slopes), forms, size = self.residual(values), self.forms(values), self.n * (self.periods - 1)
        shares = np.array([np.trace(each) for each in forms]) / size
        centred = [each - share * self.within for each, share in zip(forms, shares, strict=True)]
        slopes = slopes - np.outer(e, shares)
        variance = slopes.T @ slopes * size / (e @ e) + [[np.sum(a * b.T) for b in centred] for a in centred]
        steps = 1e-5 * np.eye(len(values))
        bread = np.linalg.inv(
            [(self.adjusted_score(values + h) - self.adjusted_score(values - h)) / 2e-5 for h in steps]
        )
        return bread.T @ variance @ bread

    def loglik(self, values):
        e, at = self.residual(values)[0], dict(zip(self.names, values, strict=True))
        logdets = sum(np.linalg.slogdet(np.eye(self.n) - at.get(name, 0) * self.w)[1] for name in ("rho", "lam"))
        return -len(e) / 2 * (np.log(2 * np.pi * np.mean(e**2)) + 1) + self.periods * logdets

    def corrected(self, values):
        """θ + Σ⁻¹a/T and its covariance."""
        eye, w = np.eye(self.n), self.w

        def information(theta):
            at = dict.fromkeys(TRUTH, 0) | dict(zip(self.names, theta, strict=False))
            e, slopes = self.residual(theta[:-1])
            forms = [w @ np.linalg.inv(eye - at[name] * w) * (name in ("rho", "lam")) for name in self.names]
            linear = [
                column - np.kron(form, np.eye(self.periods)) @ e for column, form in zip(slopes.T, forms, strict=True)
            ]
            linear, forms = np.array([*linear, 0 * e]), [*forms, eye / (2 * theta[-1])]
            traces = np.array([[np.sum(a * (b + b.T)) for b in forms] for a in forms])
            return linear @ linear.T / theta[-1] + self.periods * traces

        at = dict.fromkeys(TRUTH, 0) | dict(zip(self.names, values, strict=True))
        theta = np.append(values, np.mean(self.residual(values)[0] ** 2))
        memory = np.linalg.inv((1 - at["tau"]) * eye - (at["rho"] + at["eta"]) * w)
        forms = {"x1": 0 * w, "tau": memory, "lam": w @ np.linalg.inv(eye - at["lam"] * w)}
        shortfall = [*(np.trace(forms.get(name, w @ memory)) for name in self.names), self.n / (2 * theta[-1])]
        theta = theta + np.linalg.solve(information(theta), shortfall)
        return theta[:-1], np.linalg.inv(information(theta))[:-1, :-1]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("twoway", [False, True])
def test_estimators_equal_their_dense_versions(shape, twoway):
    w, truth = weights("knn" if twoway else "queen", 24), truth_of(shape)
    data = drawn(w, 8, truth, twoway=twoway)
    unfitted = model(data, w, shape, effects="twoway" if twoway else "unit")
    literal = Literal(data, w, list(truth), twoway)
    plain, corrected = (unfitted.fit(bias_correction=each, checks=False) for each in (False, True))
    best = minimize(lambda values: -literal.loglik(values), list(truth.values()), jac="3-point", tol=1e-8)
    assert list(plain.params.index) == list(truth)
    assert_allclose([*plain.params, plain.loglik], [*best.x, -best.fun], atol=1e-6)
    params, cov = literal.corrected(plain.params.to_numpy())
    assert_allclose(corrected.params, params, atol=1e-7)
    assert_allclose(corrected.std_errors, np.sqrt(cov.diagonal()), rtol=1e-5)
    adjusted = unfitted.fit("adjusted", checks=False)
    values = adjusted.params.to_numpy()
    assert_allclose(literal.adjusted_score(values) * adjusted.std_errors, 0, atol=1e-6)
    # The dense slope keeps a term between β and λ that has mean zero.
    close = 0.05 if "lam" in truth else 1e-5
    assert_allclose(adjusted.std_errors, np.sqrt(literal.adjusted_covariance(values).diagonal()), rtol=close)


@pytest.mark.parametrize("shape", SHAPES)
def test_results_follow_the_process(shape, tmp_path):
    w, truth = weights("queen", 450), truth_of(shape)
    whole = drawn(w, 11, truth)
    model(whole[whole["year"] < 11], w, shape, durbin=True).fit("adjusted").save(tmp_path / "fit.spdyn")
    fit, matrix, eye = spdyn.load(tmp_path / "fit.spdyn"), w.sparse.toarray(), np.eye(w.n)
    at = dict.fromkeys(TRUTH, 0) | dict(fit.params)
    for horizon in (2, "long"):
        row = fit.impacts(horizon).loc["x1"]
        expected = dense.impacts(matrix, at["x1"], at["W_x1"], at["rho"], at["tau"], at["eta"], horizon)
        assert_allclose(row[["direct", "indirect", "total"]].astype(float), expected, atol=1e-5)
    for kind in ("direct", "indirect", "total"):
        assert (
            row[f"{kind}_lower"] < row[kind] - row[f"{kind}_se"] < row[kind] + row[f"{kind}_se"] < row[f"{kind}_upper"]
        )
    for end in row[["total_lower", "total_upper"]]:
        # Fieller's ends are the totals that a Wald test just rejects.
        contrast = np.where(fit.params.index.isin(["x1", "W_x1"]), 1, end) * (fit.params.index != "lam")
        assert_allclose(abs(contrast @ fit.params - end) / np.sqrt(contrast @ fit.cov @ contrast), 1.959964, rtol=1e-4)
    assert_allclose(fit.local_impacts("x1", "long")["direct"].mean(), row["direct"], rtol=1e-5)
    impulse = np.linalg.inv((eye - at["lam"] * matrix) @ (eye - at["rho"] * matrix))
    assert_allclose(fit.shock(None, w.ids[5]).loc[w.ids, 0], impulse[:, 5], atol=1e-9)
    forecast = fit.forecast(whole[whole["year"] == 11]).set_index("id").loc[w.ids]
    assert_allclose(forecast["std_error"] ** 2, fit.sigma2 * (impulse**2).sum(axis=1) * 1.1, rtol=0.03)
    assert pd.Series(wide(whole, "y", w)[:, -1], w.ids).between(forecast["lower"], forecast["upper"]).mean() > 0.91
    assert fit.stability().regime == "stable"
    assert fit.unit_root_test().df == 1 + ("eta" in truth)
    assert "fails" not in set(fit.checks()["verdict"])
    assert_allclose(fit.predict(whole[whole["year"] < 11]), fit.fitted, atol=1e-8)
    assert_allclose(fit.components().sum(axis=1), whole.loc[fit.fitted.index, "y"], atol=1e-8)
    assert "tau" in str(fit.summary())
    assert len(fit.diagnostics())


def test_a_process_without_spatial_terms_has_no_spillover():
    w = weights("queen", 60)
    fit = model(drawn(w, 10, truth_of("own lag")), w, "own lag").fit("adjusted", checks=False)
    row = fit.impacts("long").loc["x1"]
    assert_allclose(row["direct"], fit.params["x1"] / (1 - fit.params["tau"]))
    assert not row[["indirect", "indirect_se", "indirect_lower", "indirect_upper"]].any()


def test_without_rho_nothing_spills_over_at_once():
    w = weights("queen", 60)
    data = drawn(w, 10, truth_of("neither"))
    fit = spdyn.SDPD("y ~ x1 + I(x1**2)", data, w, **KEYS, lag=False).fit("adjusted", checks=False)
    row, (linear, square) = fit.impacts(by="variable").loc["x1"], fit.params.iloc[:2]
    assert_allclose(row["direct"], linear + 2 * square * data.loc[data["year"] > 0, "x1"].mean(), rtol=1e-6)
    assert not row[["indirect", "indirect_se"]].any()


@pytest.mark.parametrize("shape", ["both", "neither"])
def test_serial_correlation_is_found_and_its_remedy_names_the_model(shape):
    w = weights("queen", 300)
    with pytest.warns(spdyn.InferenceWarning, match="serial=True.* (without error=True|with lag=True)"):
        fit = model(drawn(w, 10, truth_of(shape), phi=0.4), w, shape).fit("adjusted")
    assert fit.serial_correlation_test().correlation == pytest.approx(0.4, abs=0.08)


@pytest.mark.parametrize(("shape", "words"), [("both", "a spatial error"), ("neither", "a spatial lag")])
def test_other_methods_refuse_by_name(shape, words):
    w = weights("queen", 60)
    data = drawn(w, 6, truth_of(shape))
    for attempt in (
        lambda: model(data, w, shape).fit("gmm"),
        lambda: model(data, w, shape, factors=1).fit("iv"),
        lambda: model(data, dict.fromkeys(range(7), w), shape).fit(),
    ):
        with pytest.raises(spdyn.OptionError, match=f"{words}|weights that change"):
            attempt()


def test_simulated_errors_are_autoregressive():
    w = weights("queen", 60)
    mean, white, spread = (
        spdyn.simulate.sdpd(w, 2, rho=0, tau=0, eta=0, **each)["y"].to_numpy()[-60:]
        for each in ({"sigma": 0}, {}, {"lam": 0.7})
    )
    assert_allclose(spread - mean, solver(w, 0.7)(white - mean), atol=1e-10)


@pytest.mark.simulation
@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "kind", "n", "periods", "method", "cov_type"),
    [
        ("both", "uneven", 60, 30, "qml", "qml"),
        ("error", "islands", 100, 25, "qml", "normal"),
        ("error", "binary", 120, 5, "adjusted", "qml"),
        ("error", "uneven", 80, 6, "adjusted", "robust"),
    ],
)
def test_intervals_cover(shape, kind, n, periods, method, cov_type):
    w, truth, draws = map_of(kind, n), truth_of(shape, strength(kind)), []
    errors = "skewed" if cov_type == "qml" else "normal"
    for seed in range(200 if method == "qml" else 150):
        data = drawn(w, periods, truth, seed, True, errors, unequal=cov_type == "robust")
        with quietly(spdyn.ConvergenceWarning, spdyn.InferenceWarning):
            fit = model(data, w, shape, effects="twoway").fit(method, cov_type=cov_type, checks=False)
        draws.append((fit.params, fit.std_errors))
    # 95%, give or take 2.6 standard errors of a share of this many draws.
    margin = 2.6 * np.sqrt(0.95 * 0.05 / len(draws))
    assert_covers(draws, truth, 0.95 - margin, 0.95 + margin)
