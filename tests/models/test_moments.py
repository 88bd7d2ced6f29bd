"""The instrumental and moment estimators of the cross-sectional models."""

import libpysal
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import spreg
from numpy.testing import assert_allclose
from scipy.optimize import fsolve, least_squares

import spdyn
from spdyn import simulate
from spdyn.estimators.cross_section import error_moments
from spdyn.estimators.instruments import moments
from tests.models.test_peers import arrays
from tests.samples import assert_covers, cross_section, quietly, weights

ERROR_MOMENTS = ("kp", "kpw", "bb", "aw", "aww", "ll")
FORMULA = "y ~ x1 + x2"
pytestmark = pytest.mark.filterwarnings("ignore::spdyn.ConnectivityWarning")
unheeded = pytest.mark.filterwarnings("ignore::spdyn.ConvergenceWarning")
spare_instruments = pytest.mark.filterwarnings("ignore:With . instruments to spare:spdyn.InferenceWarning")


@pytest.mark.parametrize("kind", ["queen", "knn", "islands", "binary"])
@pytest.mark.parametrize(("cov_type", "robust"), [("normal", None), ("robust", "white")])
def test_2sls_equals_spreg(kind, cov_type, robust):
    w, data, y, x = arrays(kind, rho=0.5)
    peer = spreg.GM_Lag(y, x, w=w.to_W(), w_lags=2, robust=robust, spat_diag=False, spat_impacts=None)
    fit = spdyn.SAR(FORMULA, data, w).fit("2sls", cov_type=cov_type)
    assert_allclose([fit.params, fit.std_errors], [peer.betas.ravel(), peer.std_err])


@pytest.mark.parametrize("kind", ["queen", "knn", "islands"])
def test_kp_equals_spreg(kind):
    w, data, y, x = arrays(kind, lam=0.5)
    peer, fit = spreg.GM_Error(y, x, w.to_W()), spdyn.SEM(FORMULA, data, w).fit("kp")
    assert_allclose([*fit.params, *fit.std_errors[:-1]], [*peer.betas.ravel(), *peer.std_err], atol=2e-5)


def test_best_2sls_and_the_newton_step_equal_their_dense_forms():
    w, data, y, x = arrays("knn", rho=0.5)
    model, matrix, y, n = spdyn.SAR(FORMULA, data, w), w.sparse.toarray(), y.ravel(), w.n
    first, z = model.fit("2sls"), np.column_stack([np.ones(n), x, matrix @ y])
    g = matrix @ np.linalg.inv(np.eye(n) - first.params["rho"] * matrix)
    best = np.column_stack([z[:, :-1], g @ z[:, :-1] @ first.params[:-1]])
    assert_allclose(model.fit("best2sls").params, np.linalg.solve(best.T @ z, best.T @ y))
    e, sigma2, last = y - z @ first.params, first.sigma2, np.eye(4)[-1]
    score = np.append(z.T @ e / sigma2 - np.trace(g) * last, 0)
    cross = z.T @ e / sigma2**2
    curvature = np.block(
        [[z.T @ z / sigma2 + np.trace(g @ g) * np.outer(last, last), cross[:, None]], [cross, n / 2 / sigma2**2]]
    )
    fit = model.fit("linearized")
    assert_allclose([*fit.params, fit.sigma2], np.append(first.params, sigma2) + np.linalg.solve(curvature, score))
    assert_allclose(fit.impacts(), model.fit().impacts(), atol=0.02)


@pytest.mark.parametrize("kind", ["queen", "knn", "binary"])
@pytest.mark.parametrize("method", ERROR_MOMENTS)
def test_error_moments_equal_their_dense_forms(kind, method):
    w, data, y, x = arrays(kind, lam=0.5)
    m, y, n, eye = w.sparse.toarray(), y.ravel(), w.n, np.eye(w.n)
    x, model = np.column_stack([np.ones(n), x]), spdyn.SEM(FORMULA, data, w)
    fit, maker, forms = model.fit(method), eye - x @ np.linalg.pinv(x), [eye, m.T @ m, (m + m.T) / 2]
    if method == "ll":
        held = eye - model.fit("kpw").params["lam"] * m
        form = m @ np.linalg.inv(held)

        def equations(theta):
            e = (eye - theta[-1] * m) @ (y - x @ theta[:-1])
            return [*(held @ x).T @ e, e @ form @ e - e @ e * np.trace(form) / n]

        assert_allclose(fit.params, fsolve(equations, model.fit("kpw").params, xtol=1e-12), atol=1e-6)
        return
    weighting = np.eye(3) if method in ("kp", "aw") else np.linalg.inv([[np.sum(a * b) for b in forms] for a in forms])

    def mismatch(theta):
        b = eye - theta[0] * m
        e = (maker if "aw" in method else eye) @ b @ maker @ y
        d = b @ maker @ np.linalg.inv(b) if method == "bb" else maker if "aw" in method else eye
        return np.linalg.cholesky(weighting).T @ [e @ p @ e - theta[1] * np.trace(d.T @ p @ d) for p in forms]

    lam = least_squares(mismatch, [0.05, 1], xtol=1e-14, ftol=1e-14, jac="3-point").x[0]
    assert_allclose(fit.params, [*np.linalg.lstsq(x - lam * m @ x, y - lam * m @ y)[0], lam], atol=1e-6)


def test_the_large_sample_shortcuts_change_little(monkeypatch):
    w = weights("queen", 1_500)
    model = spdyn.SEM(FORMULA, cross_section(w, lam=0.6), w)
    exact = model.fit("bb")
    monkeypatch.setattr(error_moments, "SMALL_SAMPLE", 0)
    monkeypatch.setattr(moments, "EXACT_MOMENT_UNITS", 0)
    assert_allclose(model.fit("bb").zvalues, exact.zvalues, rtol=2e-3)


@pytest.mark.parametrize(
    ("model", "method"),
    [*(("SEM", each) for each in ERROR_MOMENTS), *(("SAR", each) for each in ("2sls", "best2sls", "linearized"))],
)
def test_units_of_measure_change_no_z_value(model, method):
    w = weights("queen", 150)
    data = cross_section(w, 0.3, 0.3)
    fits = [
        getattr(spdyn, model)(FORMULA, each, w, durbin=["x1"]).fit(method)
        for each in (data, data * [1e-9, 1e9, 1] + [0, 1e15, 1e6])
    ]
    assert_allclose(fits[0].zvalues[1:], fits[1].zvalues[1:], atol=1e-4)


def test_bb_does_not_fall_into_the_false_minimum_at_the_pole():
    """On Columbus that one is the lowest in one sample of fifteen. The thesis's Table A.1 has an SD of 0.237."""
    w = spdyn.weights.read(libpysal.examples.get_path("columbus.gal"))
    samples = (spdyn.simulate.cross_section(w, beta=(0, -1), seed=seed) for seed in range(80))
    with quietly(spdyn.ConvergenceWarning):
        estimates = [spdyn.SEM("y ~ x1 + x2", data, w).fit("bb", checks=False).params["lam"] for data in samples]
    assert np.std(estimates) == pytest.approx(0.237, abs=0.045)


@spare_instruments
def test_estimates_near_or_past_the_bound_are_reported():
    w = weights("queen", 30)
    samples = [cross_section(w, 0.995, seed=seed, signal=0.3) for seed in range(12)]
    with pytest.warns(spdyn.ConvergenceWarning, match="admissible range"):
        fits = [spdyn.SAR(FORMULA, data, w).fit("2sls") for data in samples]
    assert [fit.converged for fit in fits] == [fit.params["rho"] < 1 for fit in fits]
    models = [spdyn.SEM(FORMULA, data, w) for data in samples]
    fallen = [(model, fit) for model in models if (fit := model.fit("bb", hybrid=True)).fell_back]
    assert fallen
    for model, fit in fallen:
        assert fit.tidy().equals(model.fit().tidy())
        assert "fell back to QML" in fit.summary()
    with pytest.raises(spdyn.CollinearityError, match="instrument Wy"):
        spdyn.SAR("y ~ 1", samples[0], w).fit("2sls")


# Benjanuvatra (2012), Tables 2.1 to 2.6: mean and SD of lam for kp, kpw, bb, aw, aww, ll.
THESIS = {
    (20, 0.5, False): [(0.205, 0.332, 0.471, 0.421, 0.477, 0.175), (0.417, 0.409, 0.415, 0.429, 0.421, 0.473)],
    (20, 0.5, True): [(0.203, 0.303, 0.414, 0.397, 0.418, 0.169), (0.409, 0.380, 0.381, 0.404, 0.379, 0.437)],
    (100, 0.5, False): [(0.446, 0.459, 0.494, 0.484, 0.496, 0.447), (0.139, 0.140, 0.143, 0.140, 0.142, 0.137)],
    (100, 0.9, True): [(0.855, 0.858, 0.884, 0.891, 0.894, 0.844), (0.072, 0.071, 0.066, 0.066, 0.065, 0.080)],
    (245, 0.0, False): [(-0.022, -0.012, 0.000, -0.008, 0.000, -0.019), (0.114, 0.112, 0.113, 0.114, 0.113, 0.113)],
    (245, 0.9, True): [(0.883, 0.884, 0.895, 0.900, 0.901, 0.881), (0.042, 0.040, 0.040, 0.041, 0.040, 0.037)],
}


@unheeded
@pytest.mark.simulation
@pytest.mark.slow
@pytest.mark.parametrize(("n", "lam", "hybrid"), THESIS)
def test_thesis_tables(n, lam, hybrid):
    maps, draws = [simulate.delaunay(n, seed=seed) for seed in range(3)], 240
    models = (
        spdyn.SEM(FORMULA, simulate.cross_section(maps[seed % 3], lam=lam, beta=(0, -1), seed=seed), maps[seed % 3])
        for seed in range(draws)
    )
    # The thesis searches within ±0.99.
    found = np.clip(
        [[model.fit(each, hybrid=hybrid).params["lam"] for each in ERROR_MOMENTS] for model in models], -0.99, 0.99
    )
    mean, spread = map(np.array, THESIS[n, lam, hybrid])
    assert (np.abs(found.mean(axis=0) - mean) < 3.5 * spread / np.sqrt(draws)).all(), found.mean(axis=0)
    assert_allclose(found.std(axis=0), spread, rtol=0.2)


# The few draws in which one step falls short count like the rest.
short_steps = pytest.mark.filterwarnings("ignore:One step from 2SLS")


@short_steps
@pytest.mark.simulation
@pytest.mark.parametrize(
    ("model", "method", "cov_type"),
    [("SEM", "kp", "qml"), ("SEM", "aww", "normal"), ("SAR", "2sls", "robust"),
     ("SAR", "best2sls", "robust"), ("SAR", "linearized", "qml"),
     *(pytest.param("SEM", each, "qml", marks=pytest.mark.slow) for each in ("kpw", "bb", "aw", "ll"))],
)  # fmt: skip
def test_coverage(model, method, cov_type):
    w, process = simulate.delaunay(2_100 if method == "bb" else 400), {"lam" if model == "SEM" else "rho": 0.5}
    errors = {
        "normal": "normal",
        "qml": "skewed",
        "robust": lambda rng, n: rng.normal(size=n) * np.linspace(0.1, 2, n),
    }[cov_type]
    samples = (simulate.cross_section(w, **process, errors=errors, seed=seed) for seed in range(400))
    fits = [getattr(spdyn, model)("y ~ x1", data, w).fit(method, cov_type=cov_type) for data in samples]
    assert_covers([(fit.params, fit.std_errors) for fit in fits], {"Intercept": 1, "x1": 1} | process)


def columbus(blocks):
    w = spdyn.weights.read(libpysal.examples.get_path("columbus.gal"))
    return spdyn.weights.from_sparse(sp.block_diag([w.sparse] * blocks))


# Lee and Yu (2008), Tables 1, 2 and 5: mean and SD of rho. Best 2SLS has no moments, so it is left to test_coverage.
NEAR_UNIT_ROOT = {
    (1, 0.9, "normal"): {"2sls": (0.9258, 0.0739), "qml": (0.8775, 0.0549), "linearized": (0.8890, 0.0569)},
    (5, 0.6, "normal"): {"2sls": (0.6120, 0.0623), "qml": (0.5924, 0.0473), "linearized": (0.5979, 0.0465)},
    (5, 0.9, "normal"): {"2sls": (0.9053, 0.0283), "qml": (0.8958, 0.0198), "linearized": (0.8981, 0.0200)},
    (5, 0.9, "skewed"): {"2sls": (0.9041, 0.0301), "qml": (0.8954, 0.0202), "linearized": (0.8976, 0.0209)},
    (5, 0.99, "skewed"): {"2sls": (0.9910, 0.0064), "linearized": (0.9898, 0.0034)},
}


@unheeded
@short_steps
@pytest.mark.simulation
@spare_instruments
@pytest.mark.parametrize(("blocks", "rho", "errors"), NEAR_UNIT_ROOT)
def test_near_unit_root_tables(blocks, rho, errors):
    w, draws = columbus(blocks), 250
    samples = (
        simulate.cross_section(w, rho=rho, beta=(-1, 0, 1), intercept=0, errors=errors, seed=seed)
        for seed in range(draws)
    )
    models = [spdyn.SAR("y ~ 0 + x1 + x2 + x3", data, w) for data in samples]
    for method, (mean, spread) in NEAR_UNIT_ROOT[blocks, rho, errors].items():
        found = pd.Series(
            [fit.params["rho"] for model in models if (fit := model.fit(method)).converged or method == "2sls"]
        )
        assert abs(found.mean() - mean) < 3.5 * spread * np.sqrt(1 / draws + 1 / 1000), (method, found.mean())
        assert 0.7 < found.std() / spread < 1.3, (method, found.std())


@pytest.mark.simulation
def test_qml_and_its_intervals_at_rho_0_9999():
    w, truth = columbus(20), {"x1": -1, "x2": 1, "rho": 0.9999}
    samples = (simulate.cross_section(w, rho=0.9999, beta=(-1, 1), intercept=0, seed=seed) for seed in range(300))
    fits = [spdyn.SAR("y ~ 0 + x1 + x2", data, w).fit() for data in samples]
    assert_covers([(fit.params, fit.std_errors) for fit in fits], truth)
    assert 0.92 <= np.mean([fit.conf_set().contains(truth) for fit in fits]) <= 0.98


def test_a_step_that_ends_far_from_the_maximum_says_so():
    w = weights("queen", 300)
    data = cross_section(w, 0.2)
    # A smooth omitted variable, which the likelihood takes for dependence and the instruments do not.
    omitted = np.linalg.solve(np.eye(w.n) - 0.995 * w.sparse.toarray(), np.random.default_rng(1).standard_normal(w.n))
    model = spdyn.SAR("y ~ x1 + x2", data.assign(y=data["y"] + 0.5 * pd.Series(omitted, w.ids)), w)
    with pytest.warns(spdyn.InferenceWarning, match="from the likelihood's maximum"):
        step = model.fit("linearized", checks=False)
    assert abs(step.params["rho"] - model.fit(checks=False).params["rho"]) > step.std_errors["rho"]
