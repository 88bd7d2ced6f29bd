import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import shapely
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar
from scipy.spatial.distance import cdist

import spdyn
from spdyn import simulate
from spdyn.weights import decay
from tests import dense
from tests.samples import assert_covers, cross_section, grid, points, shuffled

FORMULA = "y ~ x1 + x2"
unheeded = pytest.mark.filterwarnings("ignore::spdyn.InferenceWarning", "ignore::spdyn.ConvergenceWarning")


@unheeded
@pytest.mark.parametrize(
    ("kernel", "fixed", "expected"),
    [("exp", 2, (2, 0.29453, 271.0608)), ("exp", None, (0.80779, 0.46842, 273.3264)),
     ("power", 2, (2, 0.27408, 269.3413)), ("power", None, (2.42154, 0.25033, 269.4826))],
)  # fmt: skip
def test_ertur_koch(reference, kernel, fixed, expected):
    table = shuffled(spdyn.read(reference / "ertur_koch" / "ertur_koch.csv"))
    capitals = gpd.GeoDataFrame(table, geometry=gpd.points_from_xy(table["lon_ne"], table["lat_ne"]), crs=4326)
    per = 1000 if kernel == "exp" else 1
    model = spdyn.MRSAR("gy ~ lny60 + lns + lnngd", capitals, decay(capitals, kernel, ids="code"), unit="code")
    fit = model.fit(decay=fixed and fixed / per)
    assert_allclose([fit.decay * per, fit.params["rho"], fit.loglik], expected, rtol=0, atol=1e-4)


def example(n, kernel="exp", durbin=False, **support):
    sites, gamma = points(n), np.sqrt(n) / 500 if kernel == "exp" else 2.0
    family = decay(sites, kernel, **support)
    return sites, family, cross_section(family.at(gamma), 0.6, theta=0.7 * durbin, errors="skewed")


@unheeded
@pytest.mark.parametrize(
    ("n", "kernel", "durbin", "support"),
    [
        (120, "exp", False, {}),
        (120, "power", True, {}),
        (450, "exp", True, {"k": 12}),
        (450, "power", False, {"k": 8, "symmetric": False}),
    ],
)
def test_equals_the_dense_formulas(n, kernel, durbin, support):
    _, family, data = example(n, kernel, durbin, **support)
    model = spdyn.MRSAR(FORMULA, data, family, durbin=["x1"] * durbin)
    fit, ordered, eye = model.fit(), data.loc[family.ids], np.eye(n)
    y = ordered["y"].to_numpy()

    def parts(gamma):
        w = family.at(gamma).sparse.toarray()
        return w, np.column_stack([np.ones(n), ordered[["x1", "x2"]], *[w @ ordered["x1"]] * durbin])

    def profile(gamma):
        w, x = parts(gamma)
        e, lagged = (each - x @ np.linalg.lstsq(x, each)[0] for each in (y, w @ y))
        omega = np.linalg.eigvals(w)

        def loss(rho):
            fit = -n / 2 * (np.log(2 * np.pi * np.mean((e - rho * lagged) ** 2)) + 1)
            return -fit - np.log(1 - rho * omega).sum().real

        return -minimize_scalar(loss, bounds=(-0.9, 0.99), options={"xatol": 1e-10}).fun

    assert fit.loglik == pytest.approx(profile(fit.decay), abs=1e-7)
    assert max(profile(fit.decay * factor) for factor in (0.1, 0.999, 1.001, 10)) < fit.loglik
    assert_allclose([profile(end) for end in fit.decay_interval()], fit.loglik - 1.920729, atol=1e-3)

    p, (w, x), e, sigma2 = fit.params, parts(fit.decay), fit.residuals[family.ids].to_numpy(), fit.sigma2
    slope = (parts(fit.decay * 1.00001)[0] - parts(fit.decay * 0.99999)[0]) / (2e-5 * fit.decay)
    inverse = np.linalg.inv(eye - p["rho"] * w)
    mean = inverse @ x @ p.iloc[:-2]
    linear = np.column_stack([x, w @ mean, slope @ (p["rho"] * mean + p.get("W_x1", 0) * ordered["x1"]), np.zeros(n)])
    forms = [0 * eye] * x.shape[1] + [w @ inverse, p["rho"] * slope @ inverse, eye / (2 * sigma2)]
    for cov_type, cov in zip(("normal", "qml"), dense.covariances(linear, forms, e), strict=True):
        assert_allclose(model.fit(cov_type=cov_type).std_errors, np.sqrt(cov.diagonal())[:-1], rtol=1e-4)

    def impacts(p):
        return dense.impacts(parts(p["decay"])[0], p["x1"], p.get("W_x1", 0), p["rho"])

    assert_allclose(
        fit.impacts().loc["x1"].iloc[:6], [*impacts(p), *dense.delta_method(impacts, p, fit.cov)], rtol=1e-4
    )


@unheeded
def test_the_unit_and_source_of_distances_change_nothing():
    sites, family, data = example(150, k=20)
    fit = spdyn.MRSAR(FORMULA, data, family).fit()
    xy = shapely.get_coordinates(sites.geometry)
    table = pd.DataFrame(cdist(xy, xy), sites.index, sites.index)
    for scale, other in (
        (1e6, decay(sites.set_geometry(sites.scale(1e6, 1e6, origin=(0, 0))), k=20)),
        (1e-5, decay(distances=shuffled(table) * 1e-5, k=20)),
        (1, decay(sites, distances=sp.csr_array(table.to_numpy()), k=20)),
    ):
        again = spdyn.MRSAR(FORMULA, data, other).fit()
        assert_allclose([*again.zvalues, again.half_distance / scale], [*fit.zvalues, np.log(2) / fit.decay], rtol=1e-5)


@unheeded
def test_a_fixed_decay_is_the_lag_model():
    _, family, data = example(150, k=20)
    data.iloc[3, 1] = np.nan
    model = spdyn.MRSAR(FORMULA, data, family, durbin=True, missing="drop")
    fixed, free = model.fit(decay=0.02), model.fit()
    assert_allclose(fixed.tidy(), spdyn.SAR(FORMULA, data, family.at(0.02), durbin=True, missing="drop").fit().tidy())
    assert spdyn.lr_test(fixed, free).statistic == pytest.approx(2 * (free.loglik - fixed.loglik))
    assert_allclose(free.predict(data), free.fitted)
    assert "Half weight at" in free.summary()
    assert free.plot_likelihood().get_xscale() == "log"
    assert free.plot_decay().lines[0].get_ydata()[0] == 1


@pytest.mark.parametrize(
    ("gamma", "rho", "seed", "message"),
    [
        (0.002, 0.7, 1, "cuts the decay off"),
        (0.03, 0.15, 0, "flat in the decay"),
        (100, 0.7, 0, "on the bound.*nearest neighbour alone"),
    ],
)
def test_a_poorly_identified_decay_is_reported(gamma, rho, seed, message):
    family = decay(points(200), k=6)
    with pytest.warns(spdyn.SpdynWarning) as caught:
        spdyn.MRSAR(FORMULA, cross_section(family.at(gamma), rho, seed=seed), family).fit()
    assert any(pd.Series([str(each.message) for each in caught]).str.contains(message))


@unheeded
def test_equal_weights_on_all_pairs_do_not_capture_the_search():
    family = decay(points(150))
    models = [spdyn.MRSAR(FORMULA, cross_section(family.at(0.007), 0.9, seed=seed), family) for seed in range(8)]
    fits = [model.fit() for model in models]
    assert any(model.fit(decay=1e-5).loglik > fit.loglik for model, fit in zip(models, fits, strict=True))
    assert all(fit.params["rho"] > 0 if fit.converged else "bound of -1" in fit.summary() for fit in fits)
    assert sum(fit.converged for fit in fits) >= 6


def test_invalid_requests():
    _, family, data = example(150, k=20)
    fit = spdyn.MRSAR(FORMULA, data, family).fit()
    with pytest.warns(spdyn.InferenceWarning, match="sup_lr_test"):
        fit.wald_test("rho = 0")
    with pytest.raises(spdyn.EstimationError, match="sup_lr_test"):
        spdyn.lr_test(fit, spdyn.OLS(FORMULA, data).fit())
    assert fit.sup_lr_test(99).pvalue == 0.01
    with pytest.raises(spdyn.WeightsError, match="family"):
        spdyn.MRSAR(FORMULA, data, family.at(1))
    cells = grid(5, 5).assign(y=np.arange(25.0) ** 2 % 7)
    with pytest.raises(spdyn.WeightsError, match="equally far"):
        spdyn.MRSAR("y ~ 1", cells, decay(cells, cutoff=1)).fit()
    with pytest.raises(spdyn.WeightsError, match="negative or missing"):
        decay(distances=-np.ones((3, 3)))


@pytest.mark.slow
@unheeded
@pytest.mark.simulation
def test_the_sup_lr_test_holds_its_size():
    family = decay(points(60))
    fits = (spdyn.MRSAR("y ~ x1", simulate.cross_section(family.at(0), seed=seed), family).fit() for seed in range(200))
    assert 0.02 <= np.mean([fit.sup_lr_test(99).pvalue <= 0.05 for fit in fits]) <= 0.08


@unheeded
@pytest.mark.simulation
@pytest.mark.slow
def test_coverage_on_a_local_kernel():
    family = decay(points(5_000), k=10)
    w = family.at(0.15)
    fits = (spdyn.MRSAR("y ~ x1", simulate.cross_section(w, rho=0.5, seed=seed), family).fit() for seed in range(200))
    assert_covers([(fit.params, fit.std_errors) for fit in fits], {"x1": 1, "rho": 0.5, "decay": 0.15})
