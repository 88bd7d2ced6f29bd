"""Users' kernels, and estimated decay in error models and panels."""

import json
import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import null_space

import spdyn
from spdyn.cli import main
from tests.samples import assert_covers, cross_section, points, shuffled, solver

pytestmark = pytest.mark.filterwarnings("ignore::spdyn.InferenceWarning")
SITES, FORMULA, KEYS = points(120), "y ~ x1 + x2", {"unit": "id", "time": "year"}
FAMILY = spdyn.weights.decay(SITES, "exp", k=10)
DATA = cross_section(FAMILY.at(0.02), rho=0.6, signal=3)


def rational(gamma, d):
    return 1 / (1 + gamma * d**2) ** 2


def branching(gamma, d):
    return math.exp(-gamma * d) if d > 0 else 1.0


def drawn(w, periods, rho=0.0, lam=0.0, seed=0):
    rng = np.random.default_rng(seed)
    x1, x2, noise = rng.standard_normal((3, w.n, periods))
    effects = rng.standard_normal((w.n, 1)) if periods > 1 else 1
    y = solver(w, rho)(2 * x1 - x2 + effects + solver(w, lam)(noise))
    keys = {"id": w.ids.repeat(periods), "year": np.tile(np.arange(periods), w.n)}
    return pd.DataFrame({"y": y.ravel(), "x1": x1.ravel(), "x2": x2.ravel(), **keys})


def assert_dense(fit, data, weights_at, periods=1, twoway=False):
    """The peak and the inverse information of the Gaussian likelihood, in orthonormal deviations from the effects."""
    n = len(data) // periods
    over_time = null_space(np.ones((1, periods))) if periods > 1 else np.ones((1, 1))
    across = null_space(np.ones((1, n))) if twoway else np.eye(n)
    wide = {name: data[name].to_numpy().reshape(n, periods) @ over_time for name in ("y", "x1", "x2")}

    def moments(theta):
        named = dict(zip(fit.params.index, theta, strict=False))
        w = weights_at(named["decay"])
        mean = sum(named[each] * wide[each] + named.get(f"W_{each}", 0) * w @ wide[each] for each in ("x1", "x2"))
        lag, error = (np.linalg.inv(np.eye(n) - named.get(each, 0) * w) for each in ("rho", "lam"))
        root = across.T @ lag @ error
        return across.T @ lag @ (mean + named.get("Intercept", 0)), theta[-1] * root @ root.T

    def loglik(theta):
        mean, cov = moments(theta)
        left = across.T @ wide["y"] - mean
        return -(left.shape[1] * np.linalg.slogdet(2 * np.pi * cov)[1] + np.vdot(left, np.linalg.solve(cov, left))) / 2

    theta, errors = np.append(fit.params, fit.sigma2), np.append(fit.std_errors, fit.sigma2_se)
    steps = np.diag(1e-4 * errors)
    assert_allclose(fit.loglik, loglik(theta), atol=1e-6)
    assert_allclose([(loglik(theta + each) - loglik(theta - each)) / 2e-4 for each in steps], 0, atol=2e-3)
    precision = np.linalg.inv(moments(theta)[1])
    ends = [(moments(theta + each), moments(theta - each)) for each in steps]
    means = np.array([(up[0] - down[0]) / 2e-4 for up, down in ends])
    covs = np.array([precision @ (up[1] - down[1]) / 2e-4 for up, down in ends])
    information = (
        np.einsum("ait,bit->ab", means, precision @ means) + means.shape[2] * np.einsum("aij,bji->ab", covs, covs) / 2
    )
    assert_allclose(np.linalg.inv(information).diagonal(), 1, rtol=2e-5)


def dense_weights(kernel):
    xy, linked = SITES.loc[FAMILY.ids].get_coordinates().to_numpy(), FAMILY.at(0).sparse.toarray() > 0
    distances = np.linalg.norm(xy[:, None] - xy, axis=2)
    return lambda gamma: (raw := linked * kernel(gamma, distances)) / raw.sum(axis=1, keepdims=True)


@pytest.mark.parametrize(
    ("periods", "spatial", "options"),
    [
        (1, "lam", {}),
        (1, "lam", {"durbin": True}),
        (4, "rho", {"durbin": True}),
        (4, "rho", {"effects": "twoway"}),
        (4, "lam", {"lag": False, "error": True, "effects": "twoway"}),
    ],
)
def test_errors_and_panels_equal_the_dense_likelihood(periods, spatial, options, tmp_path):
    data = drawn(FAMILY.at(0.02), periods, **{spatial: 0.7})
    rows, layer = shuffled(data), SITES.rename_axis("id")
    if periods == 1:
        model = spdyn.SEM(FORMULA, rows, FAMILY, unit="id", geometry=layer, **options)
    else:
        model = spdyn.SpatialPanel(FORMULA, rows, FAMILY, geometry=layer, **KEYS, **options)
    fit = model.fit()
    assert_dense(fit, data, dense_weights(lambda gamma, d: np.exp(-gamma * d)), periods, "effects" in options)
    fit.save(tmp_path / "fit.spdyn")
    again = spdyn.load(tmp_path / "fit.spdyn")
    assert str(again.summary(impacts=True, diagnostics=True)) == str(fit.summary(impacts=True, diagnostics=True))
    assert_allclose(again.predict(rows), fit.fitted)
    assert spdyn.lr_test(model.fit(decay=fit.decay_interval()[0]), fit).pvalue == pytest.approx(0.05, abs=1e-4)
    assert fit.sup_lr_test(draws=4).pvalue == 0.2
    assert fit.plot_likelihood().collections
    assert "residual" in fit.to_geodataframe()


def test_an_own_kernel_equals_the_dense_likelihood():
    family = spdyn.weights.decay(SITES, rational, k=10)
    data = drawn(family.at(1e-3), 1, rho=0.6)
    assert_dense(spdyn.MRSAR(FORMULA, shuffled(data), family, unit="id").fit(), data, dense_weights(rational))


@pytest.mark.parametrize("kernel", ["exp(-gamma * d)", lambda gamma, d: np.exp(-gamma * d), branching])
def test_a_restated_kernel_gives_the_same_fit_and_survives_saving(kernel, tmp_path):
    usual = spdyn.MRSAR(FORMULA, DATA, FAMILY).fit()
    fit = spdyn.MRSAR(FORMULA, DATA, spdyn.weights.decay(SITES, kernel, k=10), geometry=SITES).fit()
    assert_allclose(fit.tidy().iloc[:, :2], usual.tidy().iloc[:, :2], atol=1e-5)
    fit.save(path := tmp_path / "fit.spdyn")
    again = spdyn.load(path)
    assert_allclose(again.impacts(), fit.impacts(), rtol=1e-6, atol=1e-12)
    assert_allclose(again.predict(DATA), fit.fitted)
    if kernel is branching:
        again.report(tmp_path / "fit.html")
        again.save(path, overwrite=True)
        with pytest.raises(spdyn.EstimationError, match="kernel=f"):
            again.decay_interval()
        with pytest.raises(spdyn.OptionError, match="other weights"):
            spdyn.load(path, kernel=rational)
        again = spdyn.load(path, kernel=branching)
    assert_allclose(again.decay_interval(), usual.decay_interval(), rtol=1e-4)


def test_an_own_kernel_stays_when_units_are_dropped():
    data, own = (
        DATA.assign(x1=DATA["x1"].mask(np.arange(len(DATA)) < 2)),
        spdyn.weights.decay(SITES, "d ** -gamma", k=10),
    )
    fits = [
        spdyn.MRSAR(FORMULA, data, each, missing="drop").fit()
        for each in (own, spdyn.weights.decay(SITES, "power", k=10))
    ]
    assert_allclose(fits[0].params, fits[1].params, atol=1e-4)


def test_gamma_may_be_a_bandwidth():
    fit = spdyn.MRSAR(FORMULA, DATA, spdyn.weights.decay(SITES, "exp(-d / gamma)", k=10)).fit()
    assert fit.decay == pytest.approx(1 / spdyn.MRSAR(FORMULA, DATA, FAMILY).fit().decay, rel=1e-4)


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        ("gaussian", "arithmetic in gamma and d"),
        ("open(d) * gamma", "arithmetic in gamma and d"),
        ("gamma / d", "changes nothing"),
        ("-gamma * d", "no valid values"),
    ],
)
def test_bad_kernels_are_explained(kernel, message):
    with pytest.raises(spdyn.SpdynError, match=message):
        spdyn.MRSAR(FORMULA, DATA, spdyn.weights.decay(SITES, kernel, k=10)).fit()


@pytest.mark.parametrize("options", [{"error": True}, {"effects": "random"}, {"lag": False}])
def test_other_panels_refuse_a_family(options):
    with pytest.raises(spdyn.OptionError, match="estimated decay|spatial|random"):
        spdyn.SpatialPanel(FORMULA, drawn(FAMILY.at(0.02), 3), FAMILY, **KEYS, **options).fit()


def test_command_line(tmp_path, capsys):
    data = SITES.join(cross_section(FAMILY.at(0.02), lam=0.7))
    data.to_file(path := tmp_path / "sites.gpkg")
    flags = "--weights own --decay-kernel exp(-gamma*d) --decay-bounds 0.001 1 --neighbors 10 --json"
    with pytest.raises(SystemExit):
        main(["fit", "sem", str(path), FORMULA, *flags.split()])
    expected = spdyn.SEM(FORMULA, data, FAMILY).fit().decay
    assert json.loads(capsys.readouterr().out)["params"]["decay"] == pytest.approx(expected, rel=1e-4)


@pytest.mark.simulation
@pytest.mark.slow
@pytest.mark.parametrize("spatial", ["rho", "lam"])
def test_intervals_cover_in_panels(spatial):
    family = spdyn.weights.decay(points(60), "exp", k=8)
    w, draws, terms = family.at(0.015), [], {"lag": spatial == "rho", "error": spatial == "lam"}
    for seed in range(300):
        data = drawn(w, 10, seed=seed, **{spatial: 0.6})
        fit = spdyn.SpatialPanel(FORMULA, data, family, effects="twoway", **KEYS, **terms).fit(checks=False)
        draws.append((fit.params, fit.std_errors))
    assert_covers(draws, {"x1": 2, spatial: 0.6, "decay": 0.015}, highest=0.97)


@pytest.mark.simulation
@pytest.mark.slow
def test_intervals_cover_in_an_error_model():
    family = spdyn.weights.decay(points(400), "exp", k=8)
    w = family.at(0.04)
    fits = (spdyn.SEM(FORMULA, drawn(w, 1, lam=0.7, seed=seed), family, unit="id").fit() for seed in range(600))
    assert_covers([(fit.params, fit.std_errors) for fit in fits], {"x1": 2, "lam": 0.7, "decay": 0.04}, highest=0.97)
