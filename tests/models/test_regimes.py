"""The dynamic panel when it is cointegrated, explosive or has a unit root."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import spdyn
from spdyn import simulate
from tests.models.test_dynamic import literal, model
from tests.samples import assert_covers, fails_checks, names, panel, points, weights

BLOCKS = simulate.lattice(3, 3, blocks=6)
REGIMES = {
    "stable": (0.2, 0.2, 0.2),
    "cointegrated": (0.4, 0.2, 0.4),
    "explosive": (0.4, 0.4, 0.4),
    "unit root": (1, -0.3, 0.3),
}
pytestmark = pytest.mark.filterwarnings("ignore::spdyn.ConnectivityWarning")
unheeded = pytest.mark.filterwarnings("ignore::spdyn.InferenceWarning", "ignore::spdyn.ConvergenceWarning")


def drawn(regime, periods, seed=0, w=BLOCKS, effects="unit"):
    process = dict(zip(("tau", "eta", "rho"), REGIMES.get(regime, regime), strict=True))
    data = simulate.sdpd(w, periods, **process, effects=effects, seed=seed)
    return spdyn.SDPD("y ~ x1", data, w, unit="unit", time="time", effects=effects), process | {"x1": 1}


@unheeded
@pytest.mark.parametrize("regime", ["stable", "explosive", "unit root"])
@pytest.mark.parametrize("kind", ["connected", "components", "large components", "directed", "large directed"])
def test_unified_equals_equation_14_5(kind, regime):
    if "directed" in kind:
        w = spdyn.weights.knn(points(460 if "large" in kind else 90, seed=1), 4 if "large" in kind else 3)
        assert w._engine.unit_projection.removed > w.n_components
    else:
        sizes = {"connected": [50], "components": [30, 17, 5], "large components": [420, 30, 6]}[kind]
        w = spdyn.weights.from_sparse(sp.block_diag([weights("queen", n).sparse for n in sizes]), ids=names(sum(sizes)))
    tau, eta, rho = REGIMES[regime]
    data = panel(w, 8, rho, tau, eta, twoway=True, burn=5)
    _, corrected, cov, loglik = literal(data, w, "unified")
    fit = model(data, w, effects="twoway").fit(approach="unified")
    assert_allclose([*fit.params, fit.sigma2, fit.loglik], [*corrected, loglik], rtol=0, atol=1e-6)
    assert_allclose([*fit.std_errors, fit.sigma2_se], np.sqrt(cov.diagonal()), rtol=1e-5)


def test_unified_needs_rows_that_sum_to_one():
    w = weights("binary", 30)
    with pytest.raises(spdyn.WeightsError, match="sum to one"):
        model(panel(w, 5, rho=0.05, eta=0), w).fit(approach="unified")


@pytest.mark.parametrize("regime", REGIMES)
def test_the_regime_is_named_in_the_summary(regime):
    fit = drawn(regime, 60, seed=2)[0].fit(approach="unified")
    state, (tau, eta, rho) = fit.stability(), fit.params[["tau", "eta", "rho"]]
    matrix = BLOCKS.sparse.toarray()
    roots = np.linalg.eigvals(np.linalg.solve(np.eye(54) - rho * matrix, tau * np.eye(54) + eta * matrix))
    assert state.regime == regime
    assert_allclose([state.largest_root, state.smallest_root], [np.abs(roots).max(), roots.real.min()])
    assert f"Stability:       {regime}" in fit.summary()
    if regime in ("cointegrated", "unit root"):
        with pytest.warns(spdyn.InferenceWarning, match=f"{regime}.*horizon=10"):
            assert (fit.impacts("long")["total_upper"] == np.inf).any()
    if regime == "explosive":
        with pytest.raises(spdyn.EstimationError, match=f"stable process.*{regime}.*horizon=10"):
            fit.impacts("long")


@pytest.mark.filterwarnings("ignore::spdyn.ConvergenceWarning")
@pytest.mark.parametrize(("periods", "method"), [(10, "qml"), (50, "qml"), (10, "adjusted"), (10, "gmm")])
@fails_checks
def test_explosive_data_under_another_approach_name_the_remedy(periods, method):
    with pytest.warns(spdyn.InferenceWarning, match="explosive.*approach='unified'"):
        drawn("explosive", periods)[0].fit(method)


def test_the_tests_are_those_of_the_handbook():
    fit = drawn("stable", 20)[0].fit()
    two_sided, less, greater = (fit.cointegration_test(each) for each in ("two-sided", "less", "greater"))
    assert two_sided.statistic == pytest.approx(-np.sqrt(fit.wald_test("tau + eta + rho = 1").statistic))
    assert_allclose([two_sided.pvalue, greater.pvalue], [2 * less.pvalue, 1 - less.pvalue])
    assert fit.unit_root_test().statistic == pytest.approx(fit.wald_test("tau = 1, rho + eta = 0").statistic)


# Lee and Yu (2010), Tables 14.1 to 14.3, n = 54 without time dummies: bias, SD and coverage of tau, eta, beta, rho.
TABLES = {
    ("stable", 10, None): [
        (-0.0010, -0.0015, 0.0016, -0.0086),
        (0.0320, 0.0659, 0.0451, 0.0517),
        (0.940, 0.904, 0.929, 0.941),
    ],
    ("stable", 10, "unified"): [
        (-0.0010, -0.0002, 0.0001, -0.0108),
        (0.0375, 0.1409, 0.0494, 0.1139),
        (0.925, 0.936, 0.930, 0.978),
    ],
    ("stable", 50, None): [
        (-0.0002, -0.0009, 0.0000, -0.0007),
        (0.0136, 0.0275, 0.0195, 0.0227),
        (0.957, 0.950, 0.962, 0.932),
    ],
    ("cointegrated", 10, "unified"): [
        (-0.0023, 0.0023, -0.0005, -0.0173),
        (0.0354, 0.1353, 0.0490, 0.1113),
        (0.918, 0.930, 0.924, 0.923),
    ],
    ("cointegrated", 50, None): [
        (0.0003, 0.0033, 0.0003, -0.0035),
        (0.0129, 0.0210, 0.0195, 0.0181),
        (0.951, 0.938, 0.962, 0.936),
    ],
    ("explosive", 10, "unified"): [
        (-0.0018, 0.0031, -0.0007, -0.0196),
        (0.0379, 0.1382, 0.0504, 0.1201),
        (0.917, 0.931, 0.927, 0.910),
    ],
    ("explosive", 50, "unified"): [
        (-0.0004, -0.0006, 0.0002, -0.0005),
        (0.0139, 0.0557, 0.0203, 0.0510),
        (0.945, 0.938, 0.960, 0.925),
    ],
}


@unheeded
@pytest.mark.simulation
@pytest.mark.parametrize(("regime", "periods", "approach"), TABLES)
def test_handbook_tables(regime, periods, approach):
    order, draws = ["tau", "eta", "x1", "rho"], 300
    fits = [drawn(regime, periods, seed)[0].fit(approach=approach) for seed in range(draws)]
    errors = pd.DataFrame([fit.params for fit in fits])[order] - pd.Series(drawn(regime, 3)[1])[order]
    covered = (errors.abs().to_numpy() < 1.96 * np.array([fit.std_errors[order] for fit in fits])).mean(axis=0)
    bias, spread, coverage = map(np.array, TABLES[regime, periods, approach])
    noise = np.sqrt(1 / draws + 1 / 1000)
    assert (errors.mean().abs() <= np.abs(bias).max() + 3 * noise * spread).all()
    assert (covered >= np.minimum(coverage, 0.95) - 3 * noise * np.sqrt(0.93 * 0.07)).all()
    # A literal dense eq. 14.5 also has the unified SD of eta and rho a quarter to a third below the print,
    # and the untransformed one a tenth.
    lowest = np.array([0.85, 0.6, 0.85, 0.6] if approach else [0.85, 0.75, 0.85, 0.75])
    assert (errors.std() / spread).between(lowest, 1.15).all()


@pytest.mark.slow
@unheeded
@pytest.mark.simulation
def test_size_and_power_of_the_cointegration_test():
    def rejections(total, alternatives):
        fits = [drawn((0.4, total - 0.8, 0.4), 50, seed)[0].fit(approach="unified") for seed in range(300)]
        return [np.mean([fit.cointegration_test(each).pvalue < 0.05 for fit in fits]) for each in alternatives]

    assert_allclose(rejections(1, ["two-sided", "less", "greater"]), 0.05, atol=0.035)
    assert min(rejections(0.8, ["two-sided", "less"]) + rejections(1.2, ["two-sided", "greater"])) > 0.9


@pytest.mark.slow
@unheeded
@pytest.mark.simulation
@pytest.mark.parametrize(
    ("regime", "w", "effects"),
    [
        ("cointegrated", BLOCKS, "twoway"),
        ("unit root", BLOCKS, "unit"),
        ((0.4, 0.1, 0.4), simulate.lattice(6, 6, standardize="spectral"), "twoway"),
    ],
    ids=["cointegrated", "unit root", "direct"],
)
def test_the_correction_holds(regime, w, effects):
    fits = [drawn(regime, 50, seed, w, effects)[0].fit() for seed in range(500)]
    assert_covers([(fit.params, fit.std_errors) for fit in fits], drawn(regime, 3)[1])
    if regime == "unit root":
        assert 0.02 < np.mean([fit.unit_root_test().pvalue < 0.05 for fit in fits]) < 0.08
