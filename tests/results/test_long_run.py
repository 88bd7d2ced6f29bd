import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import spdyn
from spdyn import simulate
from spdyn.results.impacts.long_run import BOUNDS, fieller
from tests import dense
from tests.dynamic_samples import KEYS, drawn, map_of
from tests.samples import strength

pytestmark = pytest.mark.filterwarnings("ignore::spdyn.InferenceWarning", "ignore::spdyn.ConnectivityWarning")
NEAR_ONE = {"tau": 0.87, "eta": -0.11, "rho": 0.2, "beta": (0.3,), "persistence": 0.9}
Z = 1.959964


def fitted(data, w, formula="y ~ x1", method="adjusted", **options):
    return spdyn.SDPD(formula, data, w, **KEYS, effects="twoway", **options).fit(method, checks=False)


@pytest.mark.parametrize("means", [(3, 4), (-3, 4), (0.5, 4), (3, 1), (-3, 1), (3, -1), (0.5, 0.5)])
def test_fieller_is_the_range_of_the_ratio_over_the_ellipse(means):
    cov, angles = np.array([[1, 0.4], [0.4, 1]]), np.linspace(0, 2 * np.pi, 2_000_001)
    top, bottom = np.array(means)[:, None] + 2 * np.linalg.cholesky(cov) @ [np.cos(angles), np.sin(angles)]
    ratios = (top / bottom)[bottom > 0]
    expected = [end if abs(end) < 1e3 else np.sign(end) * np.inf for end in (ratios.min(), ratios.max())]
    assert_allclose(fieller(np.array(means, dtype=float), cov, 4.0), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("kind", "options"),
    [("queen", {}), ("knn", {"durbin": True}), ("queen", {"space_time_lag": False}), ("binary", {}), ("islands", {})],
)
def test_bounds_are_the_extremes_of_the_dense_impacts_over_the_ellipsoid(kind, options):
    w = map_of(kind, 40)
    fit = fitted(drawn(w, 15, tau=0.5, eta=0, rho=0.25 * strength(kind), beta=(3.0,)), w, **options)
    root, matrix = np.linalg.cholesky(fit.cov), w.sparse.toarray()

    def impacts(direction):
        p = fit.params + Z * root @ direction / np.linalg.norm(direction)
        return dense.impacts(matrix, *(p.get(name, 0) for name in ("x1", "W_x1", "rho", "tau", "eta")), "long")

    def extreme(kind, sign):
        start = [sign * (impacts(direction) - impacts(-direction))[kind] for direction in np.eye(len(root))]
        return -sign * minimize(lambda at: -sign * impacts(at)[kind], start).fun

    table = fit.impacts("long")
    assert list(table.columns) == [*fit.impacts().columns, *BOUNDS]
    expected = [extreme(kind, sign) for kind in range(3) for sign in (-1, 1)]
    # Where rows do not sum to one, the total is a ratio only to first order.
    assert_allclose(table.loc["x1", BOUNDS], expected, rtol=1e-3, atol=0 if kind in ("queen", "knn") else 0.02)


def test_intervals_open_where_a_unit_root_cannot_be_ruled_out():
    w = map_of("queen", 46)
    fits = [fitted(drawn(w, 29, seed, **NEAR_ONE), w, method="qml") for seed in range(25)]
    unsure = next(fit for fit in fits if 0 < 1 - fit.stability().largest_root < fit.stability().std_error)
    past = next(fit for fit in fits if fit.stability().largest_root > 1)
    for fit in (unsure, past):
        with pytest.warns(spdyn.InferenceWarning, match="unit root cannot be ruled out.*horizon=10"):
            row = fit.impacts("long").loc["x1"]
        assert (row[["direct_upper", "indirect_upper", "total_upper"]] == np.inf).all()
        assert np.isnan(row["total"]) == (fit is past)
        # At the finite end, the test of β = total × (1 − τ − η − ρ) is just significant.
        contrast = np.array([1, *[row["total_lower"]] * 3])
        z = (contrast @ fit.params - row["total_lower"]) / np.sqrt(contrast @ fit.cov @ contrast)
        assert z == pytest.approx(Z, rel=1e-4) if fit is unsure else Z < z < 2 * Z
        assert "inf" in fit.summary().partition("Long-run impacts")[2]
    with pytest.raises(spdyn.EstimationError, match="stable process"):
        past.local_impacts("x1", "long")


def test_by_variable_and_by_period():
    w = map_of("queen", 60)
    data = drawn(w, 20)
    doubled = fitted(data, w, "y ~ I(2 * x1)").impacts("long", by="variable")
    assert_allclose(doubled, fitted(data, w).impacts("long"), rtol=1e-5, atol=1e-12)
    row = fitted(data, w, "y ~ x1 + I(x1**2)").impacts("long", by="variable").loc["x1"]
    assert row["direct_lower"] < row["direct"] < row["direct_upper"]
    assert row["direct_upper"] - row["direct_lower"] == pytest.approx(2 * Z * row["direct_se"], rel=0.1)
    panel, weights = simulate.endogenous_sdpd(simulate.lattice(7, 7), 10, delta=0)
    fit = spdyn.SDPD("y ~ x1", panel, weights, unit="unit", time="time", effects="twoway").fit()
    table = fit.impacts("long", by_period=True)
    assert_allclose(table[BOUNDS].mean(), fit.impacts("long").loc["x1", BOUNDS], rtol=0.01)
    assert table["indirect"].between(table["indirect_lower"], table["indirect_upper"]).all()


def test_a_probed_spectrum_gives_the_same_bounds():
    w = map_of("queen", 1_500)
    model = spdyn.SDPD("y ~ x1", drawn(w, 5, burn=10), w, **KEYS)
    exact, probed = (model.fit("adjusted", logdet=logdet).impacts("long") for logdet in ("eigen", "lanczos"))
    assert_allclose(probed[BOUNDS], exact[BOUNDS], rtol=2e-3)


@pytest.mark.simulation
@pytest.mark.filterwarnings("ignore::spdyn.ConvergenceWarning")
def test_coverage_at_a_largest_root_of_095():
    w, hits = map_of("queen", 46), []
    truth = dense.impacts(w.sparse.toarray(), 0.3, rho=0.2, tau=0.87, eta=-0.11, horizon="long")
    for seed in range(300):
        bounds = fitted(drawn(w, 29, seed, **NEAR_ONE), w).impacts("long").loc["x1", BOUNDS].to_numpy()
        hits.append((bounds[::2] < truth) & (truth < bounds[1::2]))
    assert_allclose(np.mean(hits, axis=0), 0.945, atol=0.025)
