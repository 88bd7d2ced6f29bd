import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import spdyn
from tests.dynamic_samples import KEYS, coverage, drawn, jackknifed, lagged_instruments, map_of, pooled_variance
from tests.samples import points, shuffled, wide

pytestmark = pytest.mark.filterwarnings("ignore::spdyn.ConnectivityWarning", "ignore::spdyn.InferenceWarning")
STATIC = {"tau": 0, "eta": 0}


def fitted(data, w, factors="auto", dynamic=True, formula="y ~ x1", effects="twoway", **options):
    kind = spdyn.SDPD if dynamic else spdyn.SpatialPanel
    return kind(formula, data, w, **KEYS, effects=effects, factors=factors, **options).fit(checks=False)


@pytest.mark.parametrize(("dynamic", "effects"), [(True, "twoway"), (True, "unit"), (False, "twoway"), (False, "time")])
def test_it_equals_a_dense_version(dynamic, effects):
    n, w = 50, map_of("knn", 50)
    data = drawn(w, 10, factors=2, **({} if dynamic else STATIC))
    matrix, y, x = w.sparse.toarray(), wide(data, "y", w), wide(data, "x1", w)[:, dynamic:]
    periods, now = x.shape[1], y[:, dynamic:]
    j = np.kron(np.eye(n) - (effects != "unit") / n, np.eye(periods) - (effects != "time") / periods)
    lags = [y[:, :-1], matrix @ y[:, :-1]] if dynamic else []
    columns = j @ np.column_stack([each.ravel() for each in (x, *lags, matrix @ now, now)])

    def annihilator(values):
        left, _, right = np.linalg.svd(values.reshape(n, periods))
        return np.kron(np.eye(n) - left[:, :2] @ left[:, :2].T, np.eye(periods) - right[:2].T @ right[:2])

    def solved(q, columns):
        first = np.linalg.lstsq(q @ np.linalg.lstsq(q, columns[:, :-1])[0], columns[:, -1])[0]
        weighted = q @ np.linalg.solve(pooled_variance(q, columns @ np.append(-first, 1), n), q.T @ columns[:, :-1])
        influence = weighted @ np.linalg.inv(columns[:, :-1].T @ weighted)
        return influence.T @ columns[:, -1], influence

    q = j @ lagged_instruments((annihilator(columns[:, 0]) @ columns[:, 0]).reshape(n, periods), matrix, dynamic)
    theta = solved(q, columns)[0]
    for _ in range(3):
        m = annihilator(columns @ np.append(-theta, 1))
        theta, influence = solved(m @ q, m @ columns)
    fit, u = fitted(data, w, 2, dynamic, effects=effects), columns @ np.append(-theta, 1)
    assert_allclose(fit.params, theta, atol=1e-6)
    sums = (influence * jackknifed(influence, m @ u, n)[:, None]).reshape(n, periods, -1).sum(axis=1)
    assert_allclose(fit.cov, sums.T @ sums, rtol=1e-4, atol=1e-10)
    residuals = wide(data.assign(e=fit.residuals), "e", w)[:, dynamic:].ravel()
    assert_allclose(residuals, annihilator(u) @ u, atol=1e-5)
    assert_allclose((fit.loadings.loc[w.ids] @ fit.factors.T).to_numpy().ravel(), u - residuals, atol=1e-5)
    assert fit.hansen_test().df == q.shape[1] - len(theta)


@pytest.mark.parametrize("dynamic", [True, False])
@pytest.mark.parametrize("count", [0, 1, 3])
def test_the_ratio_finds_the_number_of_factors(count, dynamic):
    w = map_of("queen", 200)
    data = drawn(w, 25, factors=count, factors_in_x=True, beta=(1, -0.5), **({} if dynamic else STATIC))
    fit = fitted(data, w, "auto", dynamic, "y ~ x1 + x2")
    assert fit.factors.shape == (26 - dynamic, count)
    assert f"{count}, by the eigenvalue ratio" in fit.summary()
    assert abs(fit.params["x1"] - 1) < 3.5 * fit.std_errors["x1"]


@pytest.mark.parametrize("dynamic", [True, False])
def test_results_hold_the_common_part_and_survive_saving(dynamic, tmp_path):
    w = map_of("queen", 80)
    data = drawn(w, 15, factors=1, **({} if dynamic else STATIC))
    fit = fitted(data, w, 1, dynamic, effects="unit", geometry=points(80), durbin=True)
    assert_allclose(fit.predict(data), fit.fitted, atol=1e-8)
    assert_allclose(
        fit.to_geodataframe(2010).set_index("id")["loading_1"].loc[w.ids], fit.loadings["factor_1"].loc[w.ids]
    )
    p = fit.params
    assert fit.impacts().loc["x1", "total"] == pytest.approx((p["x1"] + p["W_x1"]) / (1 - p["rho"]))
    moved = shuffled(data.assign(y=1e3 * data["y"] + 1e7, x1=1e-9 * data["x1"]), 1)
    assert_allclose(fitted(moved, w, 1, dynamic, effects="unit", durbin=True).zvalues, fit.zvalues, rtol=1e-4)
    fit.save(tmp_path / "fit.spdyn")
    loaded = spdyn.load(tmp_path / "fit.spdyn")
    assert loaded.summary() == fit.summary()
    assert loaded.loadings.equals(fit.loadings)


def test_forecast_intervals_allow_for_the_factors():
    w, hits = map_of("queen", 50), []
    for seed in range(25):
        data = drawn(w, 27, seed, factors=1)
        future = data[data["year"] > 2025]
        table = fitted(data[data["year"] <= 2025], w, 1, effects="unit").forecast(future)
        hits.append(future["y"].between(table["lower"], table["upper"]).mean())
    assert 0.88 < np.mean(hits) < 0.99


def test_the_serial_correlation_left_by_the_factors_is_tested():
    w = map_of("queen", 200)
    white, correlated = (fitted(drawn(w, 20, factors=1, phi=phi), w, 1).serial_correlation_test() for phi in (0, 0.3))
    assert abs(white.statistic) < 3 < correlated.statistic
    assert correlated.correlation == pytest.approx(0.3, abs=0.08)


def test_a_policy_dummy_is_not_taken_for_a_factor():
    w = map_of("queen", 150)
    data = drawn(w, 20, factors=1, rho=0, **STATIC)
    data["policy"] = 1.0 * (data["id"].isin(w.ids[:50]) & (data["year"] > 2010))
    fit = fitted(data.assign(y=data["y"] + 2 * data["policy"]), w, 1, False, "y ~ x1 + policy", lag=False)
    assert_allclose(fit.params, [1, 2], atol=0.25)


def test_what_cannot_work_is_refused():
    w = map_of("queen", 40)
    data = drawn(w, 8, factors=1)
    for factors in (-1, 1.5, True, "two"):
        with pytest.raises(spdyn.OptionError, match="number of common factors or 'auto'"):
            fitted(data, w, factors)
    with pytest.raises(spdyn.OptionError, match="at most 3"):
        fitted(data, w, 4)
    with pytest.raises(spdyn.OptionError, match="formula has none"):
        fitted(data, w, formula="y ~ 1")
    for options in ({"effects": "random"}, {"error": True}):
        with pytest.raises(spdyn.OptionError, match="common factors|does not take"):
            fitted(data, w, 1, False, **options)
    with pytest.raises(spdyn.OptionError, match="method='iv'"):
        spdyn.SDPD("y ~ x1", data, w, **KEYS, factors=1).fit("qml")
    assert fitted(data, w, 0).factors.shape == (8, 0)


def test_the_command_line(run, tmp_path):
    w = map_of("queen", 60)
    data = drawn(w, 12, factors=1)
    data.to_csv(tmp_path / "panel.csv", index=False)
    w.to_file(tmp_path / "w.gal")
    common = [tmp_path / "panel.csv", "y ~ x1", "--unit", "id", "--time", "year", "--weights", tmp_path / "w.gal"]
    common += ["--effects", "twoway", "--json"]
    found = json.loads(run("fit", "sdpd", *common, "--factors", "auto", "--test", "serial", "--horizon", "long").out)
    fit = fitted(data, w)
    assert found["params"] == pytest.approx(fit.params.to_dict())
    assert found["tests"][0]["correlation"] == pytest.approx(fit.serial_correlation_test().correlation)
    assert found["impacts"]["x1"]["total_lower"] == pytest.approx(fit.impacts("long").loc["x1", "total_lower"])
    found = json.loads(run("fit", "panel", *common, "--factors", "1", "--test", "hansen").out)
    assert found["params"] == pytest.approx(fitted(data, w, 1, False).params.to_dict())
    serial = spdyn.SDPD("y ~ x1", data, w, **KEYS, effects="twoway").fit("gmm", serial=True)
    assert json.loads(run("fit", "sdpd", *common, "--serial").out)["params"] == pytest.approx(serial.params.to_dict())


@pytest.mark.simulation
@pytest.mark.parametrize(
    ("kind", "dynamic", "design", "draws"),
    [
        ("queen", True, {}, 400),
        # Here rho covers 0.93, which fewer draws cannot tell from the edge of the band.
        pytest.param(
            "uneven",
            False,
            {"factors_in_x": True, "unequal": True, "phi": 0.3, **STATIC},
            1_200,
            marks=pytest.mark.slow,
        ),
        pytest.param("uneven", True, {"factors_in_x": True, "persistence": 0.9}, 400, marks=pytest.mark.slow),
    ],
)
def test_coverage(kind, dynamic, design, draws):
    w = map_of(kind, 120)
    fits = (fitted(drawn(w, 20, seed, factors=1, burn=15, **design), w, "auto", dynamic) for seed in range(draws))
    assert_allclose(coverage(fits, [1, 0.4, 0.1, 0.3] if dynamic else [1, 0.3]), 0.95, atol=0.03)
