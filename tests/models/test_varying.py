import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.optimize import minimize

import spdyn
from spdyn import simulate
from spdyn.estimators.dynamic import changing_weights as varying_score
from spdyn.weights import from_long, time_varying
from spdyn.weights._families import varying as _varying
from tests import dense
from tests.samples import assert_covers, panel, points, shuffled, weights

KEYS = {"unit": "unit", "time": "time"}
pytestmark = pytest.mark.filterwarnings("ignore::spdyn.ConnectivityWarning", "ignore::spdyn.InferenceWarning")


def drawn(n, periods=6, **options):
    data, by_period = simulate.endogenous_sdpd(weights("queen", n), periods, burn_in=4, **options)
    return shuffled(data), by_period


def grid(data, name, ids):
    return data.pivot(index="unit", columns="time", values=name).loc[ids].to_numpy()


@pytest.mark.parametrize(("kind", "effects"), [("queen", "unit"), ("knn", "twoway"), ("islands", "twoway")])
@pytest.mark.parametrize("n", [40, 450])
def test_the_same_weights_in_every_period_give_the_fixed_model(kind, effects, n):
    w = weights(kind, n)
    data, same = panel(w, 6), {year: w.subset(w.ids[:: 1 - 2 * (year % 2)]) for year in range(2000, 2007)}
    fixed, changing = (
        spdyn.SDPD("y ~ x1 + x2", data, each, unit="id", time="year", effects=effects, durbin=["x1"]).fit(
            bias_correction=False
        )
        for each in (w, same)
    )
    assert_allclose(
        [*changing.params, changing.sigma2, changing.loglik], [*fixed.params, fixed.sigma2, fixed.loglik], atol=1e-7
    )
    assert_allclose(changing.impacts(2).iloc[:, :3], fixed.impacts(2).iloc[:, :3], atol=1e-6)
    future = data[data["year"] > 2003].assign(year=lambda frame: frame["year"] + 3)
    ahead = changing.forecast(future, {year: w.subset(w.ids) for year in range(2007, 2010)}), fixed.forecast(future)
    assert_allclose(ahead[0]["forecast"], ahead[1]["forecast"], atol=1e-6)
    assert_allclose(ahead[0]["std_error"], ahead[1]["std_error"], rtol=0.02)


@pytest.mark.parametrize(
    ("endogenous", "expected", "lagged", "loglik"),
    [
        (None, (0.0790, -0.2680, 0.8496, 0.0366), None, 2621.5),
        ("log(price/cpi) ~ log(ndi/cpi) + log(pop16/pop)", (0.0868, -0.0097, 0.9079, -0.4117, 0.0285), 0.7177, 6478.6),
    ],
)
def test_cigarettes(cigar, states, endogenous, expected, lagged, loglik):
    keys = {"unit": "abbr", "time": "year"}
    by_year = time_varying(
        cigar, spdyn.weights.queen(states, ids="abbr"), "price_ratio", on="price", empty_rows="uniform", **keys
    )
    options = {"effects": "twoway", "space_time_lag": False, "endogenous": endogenous}
    fit = spdyn.SDPD("log(sales) ~ log(ndi/cpi) + log(price/cpi)", cigar, by_year, **options, **keys).fit(
        approach="direct"
    )
    # The joint values are from another dense implementation, whose correction differs by 0.02 standard errors.
    # The next test pins ours to the literal formulas.
    assert (np.abs(fit.params - list(expected)) < (0.025 * fit.std_errors if endogenous else 1e-4)).all()
    assert fit.loglik + bool(endogenous) * 1334 / 2 * np.log(2 * np.pi) == pytest.approx(loglik, abs=0.05)
    if endogenous:
        assert fit.weights_equation()["estimate"].iloc[0] == pytest.approx(
            lagged, abs=0.025 * fit.weights_equation()["std_error"].iloc[0]
        )
        assert "log(price / cpi) ~ log(pop16 / pop)" in fit.summary()


@pytest.mark.parametrize("approach", ["transform", "direct"])
def test_two_weights_variables_equal_the_dense_likelihood_and_correction(approach):
    (data, by_period), n, periods, m = drawn(30, delta=(0.5, -0.3)), 30, 6, approach == "transform"
    ids, size = by_period[0].ids, (30 - m) * 6
    y, x1, x2, x3, z1, z2 = (grid(data, name, ids).T for name in ("y", "x1", "x2", "x3", "z1", "z2"))
    ws, j = [by_period[t].sparse.toarray() for t in range(7)], np.kron(np.eye(6) - 1 / 6, np.eye(n) - 1 / n)
    wy = np.array([w @ each for w, each in zip(ws, y, strict=True)])
    stack = lambda *columns: j @ np.column_stack([each.ravel() for each in columns])  # noqa: E731
    first, z, k = (
        stack(x1[1:], z1[1:], y[:-1], wy[:-1], wy[1:], y[1:]),
        stack(z1[1:], z2[1:]),
        stack(z1[:-1], z2[:-1], x2[1:], x3[1:]),
    )

    def loglik(theta):
        eps = z - k @ theta[7:15].reshape(4, 2)
        xi, sigma = first @ np.append(-theta[:5], 1) - eps @ theta[5:7], theta[[16, 17, 17, 18]].reshape(2, 2)
        jacobian = sum(np.linalg.slogdet(np.eye(n) - theta[4] * w)[1] - m * np.log(1 - theta[4]) for w in ws[1:])
        quadratic = xi @ xi / theta[15] + np.sum(eps @ np.linalg.inv(sigma) * eps)
        return jacobian - (size * np.log((2 * np.pi) ** 3 * abs(theta[15] * np.linalg.det(sigma))) + quadratic) / 2

    specified = spdyn.SDPD("y ~ x1 + z1", data, by_period, effects="twoway", endogenous="z1 + z2 ~ x2 + x3", **KEYS)
    plain, fit = (specified.fit(approach=approach, bias_correction=each) for each in (False, True))
    order = ["x1", "z1", "tau", "eta", "rho", "control_z1", "control_z2"]

    def flat(result):
        return np.append(result.params[order], result.weights_equation()["estimate"].to_numpy().reshape(2, 4).T)

    theta = np.array([*flat(plain), plain.sigma2, *plain.weights_cov.to_numpy()[[0, 0, 1], [0, 1, 1]]])
    assert loglik(theta) == pytest.approx(plain.loglik)
    assert_allclose(minimize(lambda v: -loglik(v), theta + 1e-3, method="BFGS", jac="3-point").x, theta, atol=1e-5)

    steps = 1e-4 * np.eye(19)
    hessian = (
        np.array(
            [
                [
                    loglik(theta + a + b) - loglik(theta + a - b) - loglik(theta - a + b) + loglik(theta - a - b)
                    for a in steps
                ]
                for b in steps
            ]
        )
        / 4e-8
    )
    back = np.kron(np.eye(periods, k=-1), np.eye(n))
    lags = [back, back @ block_diag(*ws[1:]), block_diag(*ws[1:])]
    response = np.linalg.inv(np.eye(n * periods) - np.tensordot(theta[2:5], lags, 1))
    expected = np.zeros(19)
    expected[2:5] = [np.trace(j @ lag @ response) for lag in lags]
    expected[4] -= np.trace(lags[2] @ response) - m * periods / (1 - theta[4])
    expected[7:11] = (
        -(n - 1) / 6 * sum((5 - h) * np.linalg.matrix_power(theta[7:11].reshape(2, 2).T, h) for h in range(5)).ravel()
    )
    lost = size - np.trace(j)
    expected[15:] = (
        -lost / 2 * np.append(1 / theta[15], np.linalg.inv(plain.weights_cov)[[0, 0, 1], [0, 1, 1]] * [1, 2, 1])
    )
    assert_allclose(flat(fit), (theta + np.linalg.solve(hessian, expected))[:15], atol=1e-6)
    assert_allclose(fit.predict(data), fit.fitted, atol=1e-9)


@pytest.mark.heavy
def test_uniform_rows_and_probed_traces_on_a_larger_map(monkeypatch):
    data = drawn(420, 3)[0].assign(price=lambda frame: np.exp(frame["z1"] / 5))

    def fit(h):
        by_period = time_varying(data, weights("queen", 420), h, on="price", empty_rows="uniform", **KEYS)
        return spdyn.SDPD("y ~ x1", data, by_period, effects="twoway", durbin=True, endogenous="z1 ~ x2", **KEYS).fit(
            cov_type="qml"
        ), by_period

    for h in ("price_ratio", lambda own, other: 1.0 * (other > 0.8 * own)):
        implicit, by_period = fit(h)
        assert "_matrix" not in vars(by_period[2])
        with monkeypatch.context() as patch:
            patch.setattr(varying_score, "EXACT_BIAS_UNITS", 0)
            probed = fit(h)[0]
            assert ((probed.params - implicit.params) / implicit.std_errors).abs().max() < probed.numerics.error < 0.02
            assert_allclose(probed.std_errors, implicit.std_errors, rtol=1e-3)
        with monkeypatch.context() as patch:
            patch.setattr(_varying, "DENSE_LIMIT", 1_000)
            written = fit(h)[0]
        assert_allclose(implicit.tidy(), written.tidy(), atol=1e-6)
        assert_allclose(implicit.impacts("long"), written.impacts("long"), atol=1e-6)


def test_impacts_by_period_and_forecasts():
    data, by_period = drawn(40, 8)
    past, future = data[data["time"] <= 6], data[data["time"] > 6]
    fit = spdyn.SDPD("y ~ x1", past, by_period, geometry=points(40), **KEYS).fit()
    p, table, ws = fit.params, fit.impacts(by_period=True), [by_period[t].sparse.toarray() for t in range(9)]
    assert_allclose(table.iloc[:, :3], [dense.impacts(w, p["x1"], rho=p["rho"]) for w in ws[1:7]])
    assert_allclose(fit.impacts().iloc[0, :3], table.iloc[:, :3].mean())
    ids = by_period[0].ids
    y, x, forecast = grid(data, "y", ids)[:, 6], grid(data, "x1", ids), fit.forecast(future, by_period)
    for t in (7, 8):
        y = np.linalg.solve(
            np.eye(40) - p["rho"] * ws[t],
            p["tau"] * y + p["eta"] * ws[t - 1] @ y + p["x1"] * x[:, t] + fit.unit_effects,
        )
        assert_allclose(grid(forecast, "forecast", ids)[:, t - 7], y)
    assert len(fit.on_geometry(forecast)) == 80
    joint = spdyn.SDPD("y ~ x1", past, by_period, endogenous="z1 ~ x2", **KEYS).fit()
    assert joint.forecast(future, by_period)["std_error"].mean() < forecast["std_error"].mean()
    with pytest.raises(spdyn.OptionError, match="future period"):
        fit.forecast(future)


def test_a_long_table_gives_the_same_weights():
    data, by_period = drawn(30)
    entries = {t: w.sparse.tocoo() for t, w in by_period.items()}
    ids = by_period[0].ids
    table = pd.concat(
        pd.DataFrame({"period": t, "from": ids[e.row], "to": ids[e.col], "weight": 3 * e.data})
        for t, e in entries.items()
    )
    rebuilt = time_varying(data, weights("queen", 30), "inverse_distance", on="z1", **KEYS)
    fits = [
        spdyn.SDPD("y ~ x1", data, each, **KEYS).fit().params
        for each in (by_period, from_long(shuffled(table)), rebuilt)
    ]
    assert_allclose(fits[1:], [fits[0]] * 2)
    with pytest.raises(spdyn.WeightsError, match="twice"):
        from_long(pd.concat([table, table[:1]]))


def test_bad_input():
    data, by_period = drawn(30)
    ids = by_period[0].ids
    for absent in (0, 3):
        with pytest.raises(spdyn.WeightsError, match=f"no weights for the periods {absent};"):
            spdyn.SDPD("y ~ x1", data, {t: w for t, w in by_period.items() if t != absent}, **KEYS)
    with pytest.raises(spdyn.IdError, match=f"units change between periods.*those of 4: '{ids[0]}'"):
        spdyn.SDPD("y ~ x1", data, by_period | {4: by_period[4].subset(ids[1:])}, **KEYS)
    with pytest.raises(spdyn.WeightsError, match="infinite or NaN.*tied"):
        time_varying(data.round(), weights("queen", 30), "inverse_distance", on="z1", **KEYS)
    lagged = data.assign(before=data.sort_values("time").groupby("unit")["z1"].shift())
    with pytest.raises(spdyn.CollinearityError, match="endogeneity of 'z1' is not identified"):
        spdyn.SDPD("y ~ z1 + before + x2", lagged, by_period, endogenous="z1 ~ x2", **KEYS).fit()
    with pytest.raises(spdyn.OptionError, match="method='qml'"):
        spdyn.SDPD("y ~ x1", data, by_period, **KEYS).fit("gmm")
    holed = data.assign(x2=data["x2"].mask(data["unit"] == ids[5]))
    assert spdyn.SDPD("y ~ x1", holed, by_period, endogenous="z1 ~ x2", missing="drop", **KEYS).fit().nobs == 29 * 6


@pytest.mark.simulation
@pytest.mark.parametrize("approach", ["direct", pytest.param("transform", marks=pytest.mark.slow)])
def test_tables_1_to_4(approach):
    """n = 100, T = 10 and δ = 0.8: the corrected bias of rho, tau, eta and beta, and its SD."""
    printed = {
        "z1 ~ x2": [(-0.002, -0.006, -0.001, -0.001), (0.019, 0.015, 0.020, 0.021)],
        None: [(0.061 if approach == "direct" else 0.063, -0.013, -0.006, -0.002), (0.031, 0.024, 0.033, 0.034)],
    }
    samples = [
        simulate.endogenous_sdpd(simulate.lattice(10, 10), 10, delta=0.8, burn_in=8, seed=seed) for seed in range(120)
    ]
    for endogenous, (bias, spread) in printed.items():
        fits = [
            spdyn.SDPD("y ~ x1", *each, effects="twoway", endogenous=endogenous, **KEYS).fit(approach=approach)
            for each in samples
        ]
        errors = pd.DataFrame([fit.params[["rho", "tau", "eta", "x1"]] for fit in fits]) - [0.2, 0.2, 0.2, 1]
        assert (np.abs(errors.mean() - bias) < 3.5 * np.array(spread) * np.sqrt(1 / 120 + 1 / 500)).all(), errors.mean()
        assert_allclose(errors.std(), spread, rtol=0.25)


@pytest.mark.simulation
@pytest.mark.slow
@pytest.mark.parametrize(("errors", "cov_type"), [("normal", "normal"), ("skewed", "qml")])
def test_coverage_with_two_weights_variables(errors, cov_type):
    draws, truth = (
        [],
        {"x1": 1, "rho": 0.2, "tau": 0.2, "eta": 0.2, "control_z1": 0.5, "control_z2": 0.0, "sigma2": 0.75},
    )
    for seed in range(300):
        sample = simulate.endogenous_sdpd(
            simulate.lattice(7, 7), 25, delta=(0.5, 0), errors=errors, burn_in=5, seed=seed
        )
        fit = spdyn.SDPD("y ~ x1", *sample, effects="twoway", endogenous="z1 + z2 ~ x2 + x3", **KEYS).fit(
            cov_type=cov_type
        )
        second = fit.weights_equation().iloc[0]
        draws.append(
            (
                {**fit.params, "sigma2": fit.sigma2, "own": second["estimate"]},
                {**fit.std_errors, "sigma2": fit.sigma2_se, "own": second["std_error"]},
            )
        )
    assert_covers(draws, truth | {"own": 0.2})


@pytest.mark.simulation
@pytest.mark.slow
def test_coverage_where_the_weights_variable_is_also_a_regressor():
    base, truth = simulate.lattice(7, 7), {"z1": 0, "control_z1": 0.5, "rho": 0.2, "tau": 0.2, "eta": 0.2}
    study = simulate.monte_carlo(
        lambda rng: simulate.endogenous_sdpd(base, 25, burn_in=5, seed=rng),
        lambda sample: spdyn.SDPD("y ~ x1 + z1", *sample, effects="twoway", endogenous="z1 ~ x2", **KEYS).fit(),
        1_200,
        truth=truth,
    )
    assert study.failures.empty
    assert study.tidy().loc["fit", "coverage"][list(truth)].between(0.92, 0.98).all()
