import numpy as np
import pandas as pd
import pytest
import spreg
from numpy.testing import assert_allclose
from scipy.linalg import null_space
from scipy.optimize import least_squares

import spdyn
from spdyn import simulate
from tests import dense
from tests.samples import assert_covers, points, quietly, shuffled, weights

ERROR, RANDOM = {"lag": False, "error": True}, {"effects": "random"}
pytestmark = pytest.mark.filterwarnings("ignore::spdyn.ConnectivityWarning")


def model(data, w, formula="y ~ x1 + x2", **options):
    return spdyn.SpatialPanel(formula, data, w, unit="unit", time="time", **options)


def drawn(w, periods, **process):
    """The panel, and y and X stacked by period."""
    data = simulate.static_panel(w, periods, beta=(1, -0.5), **process)
    return shuffled(data), data["y"].to_numpy(), data[["x1", "x2"]].to_numpy()


@pytest.mark.parametrize(
    ("options", "method", "expected"),
    [
        ({}, "qml", {"rho": 0.274689, "log(emp)": 0.6250902}),
        (ERROR, "qml", {"lam": 0.557401, "log(emp)": 0.7822540}),
        ({"error": True}, "qml", {"rho": 0.088576, "lam": 0.455312}),
        (RANDOM, "qml", {"rho": 0.161615, "ratio": 21.3175, "log(emp)": 0.6708107}),
        (RANDOM | ERROR, "qml", {"lam": 0.53888, "ratio": 7.49518, "log(emp)": 0.7423454}),
        (
            RANDOM | ERROR | {"random_effects": "kkp"},
            "qml",
            {"lam": 0.526465, "ratio": 6.624775, "log(emp)": 0.7426319},
        ),
        (RANDOM | ERROR, "gm", {"log(emp)": 0.7268627}),
    ],
)
def test_produc(reference, options, method, expected):
    data, w = (
        shuffled(spdyn.read(reference / "produc" / "produc.csv")),
        spdyn.weights.read(reference / "produc" / "usaww.gal"),
    )
    formula = "log(gsp) ~ log(pcap) + log(pc) + log(emp) + unemp"
    fit = spdyn.SpatialPanel(formula, data, w, unit="abbr", time="year", **options).fit(method, approach="direct")
    found = {**fit.params, "ratio": fit.sigma2_unit / fit.sigma2}
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=5e-6, abs=5e-6)


def test_rice(reference):
    data, edges = (spdyn.read(reference / "rice" / name) for name in ("ricefarms.csv", "riceww_edges.csv"))
    w = spdyn.weights.from_long(edges.assign(period=0, weight=1), origin="focal", destination="neighbor")[0]
    formula = "log(goutput) ~ log(seed) + log(urea) + phosphate + log(totlabor) + log(size) + I(pesticide > 0)"
    formula, data = formula + " + varieties + I(time % 2)", shuffled(data).rename(columns={"id": "unit"})
    tests = model(data, w, formula, lag=False, **RANDOM).fit().diagnostics().filter(like="bsk", axis=0)
    assert_allclose(tests["statistic"], [1034.1, 4.11991, 31.89241, 7.99082, 35.10134], rtol=2e-6)
    assert_allclose(model(data, w, formula, error=True).fit().params[["rho", "lam"]], [0.2134885, 0.6901826], atol=1e-6)


@pytest.mark.parametrize(
    ("peer", "options", "fit_options"),
    [
        ("Panel_FE_Lag", {}, {"approach": "direct"}),
        ("Panel_FE_Error", ERROR, {"approach": "direct"}),
        ("Panel_RE_Lag", RANDOM, {}),
        ("GM_KKP", RANDOM | ERROR, {"method": "gm", "moments": "weighted"}),
    ],
)
def test_spreg(peer, options, fit_options):
    # Panel_RE_Error is left out: in spreg 1.9 it stays at lam = 0 on these data, then fails on a singular matrix.
    w = weights("queen", 40)
    data, y, x = drawn(w, 5, **{"lam" if options.get("error") else "rho": 0.4}, effects=options.get("effects", "unit"))
    with quietly(Warning):
        theirs = getattr(spreg, peer)(y[:, None], x, w.to_W())
    fit = model(data, w, **options).fit(**fit_options)
    assert_allclose(fit.params, theirs.betas.ravel()[: len(fit.params)], atol=2e-4)  # spreg's searches stop there.
    if "FE" in peer:
        assert_allclose(fit.std_errors, theirs.std_err, rtol=1e-4)


def test_fully_weighted_moments_equal_their_dense_form():
    # Not spreg's, whose weighting matrix lacks the factor 2 on tr (W'W)².
    data, y, x = drawn(w := weights("knn", 40), 4, lam=0.4, effects="random")
    x, m, eye = np.column_stack([np.ones(160), x]), w.sparse.toarray(), np.eye(40)
    u, forms = (y - x @ np.linalg.lstsq(x, y)[0]).reshape(4, 40), [eye, m.T @ m, (m + m.T) / 2]
    specified = model(data, w, **RANDOM, **ERROR)
    first = specified.fit("gm")
    start = [first.params["lam"], first.sigma2, first.sigma2 + 4 * first.sigma2_unit]
    variance = np.kron(np.diag([start[1] ** 2 / 3, start[2] ** 2]), [[np.sum(a * b) for b in forms] for a in forms])

    def mismatch(theta):
        e = u - theta[0] * u @ m.T
        parts = [((e - e.mean(axis=0)) / np.sqrt(3), theta[1]), (2 * e.mean(axis=0, keepdims=True), theta[2])]
        return np.linalg.solve(
            np.linalg.cholesky(variance), [np.sum(v @ p * v) - s * np.trace(p) for v, s in parts for p in forms]
        )

    fit = specified.fit("gm", moments="full")
    assert_allclose(
        [fit.params["lam"], fit.sigma2], least_squares(mismatch, start, ftol=1e-14, xtol=1e-14).x[:2], atol=1e-6
    )


def test_lm_tests_equal_spreg():
    data, y, x = drawn(w := weights("queen", 40), 5, rho=0.2, effects="random")
    # spreg's plain LM lag has tr² where the formula has T·tr, so it is left out; the others pin its parts.
    expected = [test(y[:, None], x, w.to_W())[0] for test in (spreg.panel_LMerror, spreg.panel_rLMlag)]
    table = model(data, w, **RANDOM).fit().diagnostics()
    # It also divides by N − k where the score tests have N.
    assert_allclose(table.loc[["lm_error", "robust_lm_lag"], "statistic"] * (197 / 200) ** np.array([2, 1]), expected)


@pytest.mark.parametrize("effects", ["unit", "time", "twoway"])
@pytest.mark.parametrize("terms", ["lag", "error", "both", "other weights"])
def test_the_transformation_equals_orthonormal_contrasts(effects, terms):
    w, m = weights("knn", 25), weights("queen" if terms == "other weights" else "knn", 25)
    data, y, x = drawn(w, 3, rho=0.3, lam=0.3, effects=effects)
    f, g = (
        null_space(np.ones((1, size))) if effects != other else np.eye(size)
        for size, other in ((25, "unit"), (3, "time"))
    )
    big = [np.kron(np.eye(g.shape[1]), f.T @ each.sparse.toarray() @ f) for each in (w, m)]
    lag, error, contrasts = terms != "error", terms != "lag", np.kron(g, f).T
    params, sigma2, loglik, cov, _ = dense.sarar(
        contrasts @ y, contrasts @ x, big[0] if lag else None, big[1] if error else None, (0.3, 0.3)
    )
    fit = model(data, w, lag=lag, error=error, error_weights=m if m is not w else None, effects=effects).fit()
    assert_allclose([*fit.params, fit.sigma2, fit.loglik], [*params, sigma2, loglik], atol=1e-6)
    assert_allclose([*fit.std_errors, fit.sigma2_se], np.sqrt(cov.diagonal()), rtol=1e-5)
    assert_allclose(fit.predict(data), fit.fitted)


@pytest.mark.parametrize(("kind", "n"), [("knn", 24), ("islands", 110)])
@pytest.mark.parametrize("form", ["unit", "twoway", "anselin", "kkp", "general"])
def test_error_components_equal_the_dense_gaussian_likelihood(kind, n, form):
    w, periods, random = weights(kind, n), 4, form not in ("unit", "twoway")
    data, y, x = drawn(w, periods, rho=0.3, lam=0.4, phi=0.3, lam_unit=0.3, effects="random" if random else form)
    options = RANDOM | {"random_effects": form} if random else {"effects": "unit" if kind == "islands" else form}
    fit = model(data, w, error=True, serial=True, **options).fit()
    matrix, eye, lags = w.sparse.toarray(), np.eye(n), np.abs(np.subtract.outer(range(periods), range(periods)))
    f = null_space(np.ones((1, n))) if options["effects"] == "twoway" else eye
    g, x = (
        (np.eye(periods), np.column_stack([np.ones(len(y)), x])) if random else (null_space(np.ones((1, periods))), x)
    )
    start = pd.concat([fit.params, pd.Series({"sigma2": fit.sigma2, "unit": fit.sigma2_unit}).dropna()])

    def parts(values):
        p = dict(zip(start.index, values, strict=True))
        s, b, a = (
            f.T @ (eye - c * matrix) @ f for c in (p["rho"], p["lam"], p.get("lam_unit", p["lam"] * (form == "kkp")))
        )
        effects = p.get("unit", 0) * np.kron(g.T @ np.ones((periods, periods)) @ g, np.linalg.inv(a.T @ a))
        omega = effects + p["sigma2"] * np.kron(
            g.T @ (p["phi"] ** lags / (1 - p["phi"] ** 2)) @ g, np.linalg.inv(b.T @ b)
        )
        return np.kron(g.T, s @ f.T) @ y - np.kron(g, f).T @ x @ values[: x.shape[1]], omega, effects, s

    def loglik(values):
        u, omega, _, s = parts(values)
        return (
            g.shape[1] * np.linalg.slogdet(s)[1]
            - (np.linalg.slogdet(2 * np.pi * omega)[1] + u @ np.linalg.solve(omega, u)) / 2
        )

    point, errors = start.to_numpy(), np.array([*fit.std_errors, fit.sigma2_se, fit.sigma2_unit_se][: len(start)])
    assert loglik(point) == pytest.approx(fit.loglik)
    steps = 1e-3 * np.diag(errors)
    assert_allclose([(loglik(point + h) - loglik(point - h)) / 2e-3 for h in steps], 0, atol=1e-3)
    if n < 100:
        bends = [
            [
                loglik(point + a + b) - loglik(point + a - b) - loglik(point - a + b) + loglik(point - a - b)
                for a in steps
            ]
            for b in steps
        ]
        assert_allclose(np.linalg.inv(np.array(bends) / -4e-6).diagonal(), 1, rtol=1e-3)
    if random:
        u, omega, effects, _ = parts(point)
        assert_allclose(fit.unit_effects[w.ids], (effects @ np.linalg.solve(omega, u))[:n], atol=1e-8)


def test_period_effects_with_islands_equal_dummies():
    data, y, x = drawn(w := weights("islands", 30), 3, rho=0.3, lam=0.3, effects="time")
    big, dummies = np.kron(np.eye(3), w.sparse.toarray()), np.kron(np.eye(3), np.ones((30, 1)))
    for error in (False, True):
        fit = model(data, w, error=error, effects="time").fit()
        expected = dense.sarar(y, np.column_stack([x, dummies]), big, big if error else None, (0.3, 0.3))[0]
        assert_allclose([*fit.params[:2], *fit.period_effects, *fit.params[-1 - error :]], expected, atol=1e-6)


def test_random_effects_pool_within_and_between_and_nest():
    data = drawn(w := weights("queen", 60), 4, lam=0.5, lam_unit=0.2, effects="random")[0]
    data["area"] = data["unit"].str[1:].astype(float) % 7
    fits = {
        form: model(data, w, "y ~ x1 + area", random_effects=form, geometry=points(60), **RANDOM, **ERROR).fit()
        for form in ("anselin", "kkp", "general")
    }
    table = fits["general"].within_between()
    assert list(table["within"].isna()) == [True, False, True]
    precision = table.loc["x1", ["within_se", "between_se"]].to_numpy() ** -2
    assert table.loc["x1", "pooled"] == pytest.approx(
        precision @ table.loc["x1", ["within", "between"]] / precision.sum()
    )
    assert [spdyn.lr_test(fits[form], fits["general"]).null for form in ("anselin", "kkp")] == [
        "lam_unit = 0",
        "lam_unit = lam",
    ]
    with pytest.raises(spdyn.EstimationError, match="special case"):
        spdyn.lr_test(fits["anselin"], fits["kkp"])
    assert_allclose(fits["kkp"].predict(data), fits["kkp"].fitted)
    assert fits["kkp"].to_geodataframe(2)["unit_effect"].notna().sum() == 60
    moved = model(
        data.assign(y=1e6 * data["y"] + 1e12, x1=data["x1"] * 1e-9), w, "y ~ x1 + area", **RANDOM, **ERROR
    ).fit()
    assert_allclose(moved.zvalues[1:], fits["anselin"].zvalues[1:], atol=1e-3)


def test_periods_need_no_order_without_serial_correlation():
    data = drawn(w := weights("queen", 30), 3, rho=0.3)[0]
    named = data.assign(time=data["time"].map({1: "spring", 2: "summer", 3: "autumn"}))
    fit = model(named, w, effects="twoway").fit()
    assert_allclose(fit.params, model(data, w, effects="twoway").fit().params)
    with pytest.raises(spdyn.PanelError, match="No period effect.*'winter'"):
        fit.predict(named.replace({"time": {"autumn": "winter"}}))


def test_bad_input_and_bounds():
    data = drawn(w := weights("queen", 30), 3, sigma_unit=0, effects="random")[0]
    for options, fit_options in (
        ({"random_effects": "general"} | RANDOM, {}),
        ({"period_effects": True}, {}),
        ({}, {"method": "gm"}),
    ):
        with pytest.raises(spdyn.OptionError):
            model(data, w, **options).fit(**fit_options)
    with pytest.raises(spdyn.PanelError, match="at least 2 periods"):
        model(data[data["time"] == 1], w)
    with pytest.raises(spdyn.PanelError, match="gap"):
        model(data.assign(time=data["time"] ** 2), w, serial=True)
    flat = data.assign(y=data["y"] - data.groupby("unit")["y"].transform("mean"))
    with pytest.warns(spdyn.ConvergenceWarning, match="bound of zero"):
        assert model(flat, w, "y ~ 1", **RANDOM).fit().sigma2_unit == 0
    with pytest.raises(spdyn.OptionError, match="one with fixed"):
        spdyn.hausman(model(data, w).fit(), model(data, w).fit())


SPECIFICATIONS = {
    "lag, two periods": ({}, {"rho": 0.4}, 2),
    "both, two-way": ({"error": True, "effects": "twoway"}, {"rho": 0.3, "lam": 0.4}, 3),
    "error, time": (ERROR | {"effects": "time"}, {"lam": 0.4}, 3),
    "fixed filter": (ERROR | {"serial": True}, {"lam": 0.4, "phi": 0.4}, 5),
    "random lag": (RANDOM, {"rho": 0.4}, 3),
    "random filter": (RANDOM | ERROR | {"serial": True, "random_effects": "kkp"}, {"lam": 0.4, "phi": 0.3}, 5),
    "anselin": (RANDOM | ERROR, {"lam": 0.4}, 3),
    "general": (RANDOM | ERROR | {"random_effects": "general"}, {"lam": 0.4, "lam_unit": 0.2}, 4),
    "gm": (RANDOM | ERROR | {"random_effects": "kkp"}, {"lam": 0.4}, 3),
}


@pytest.mark.simulation
@pytest.mark.slow
@pytest.mark.parametrize("name", SPECIFICATIONS)
def test_coverage(name):
    (options, process, periods), w, draws = SPECIFICATIONS[name], simulate.lattice(20, 20), []
    shared = {"lam_unit": process["lam"]} if options.get("random_effects") == "kkp" else {}
    robust = name in ("lag, two periods", "fixed filter", "random lag")
    for seed in range(300):
        data = simulate.static_panel(
            w,
            periods,
            **process,
            **shared,
            effects=options.get("effects", "unit"),
            errors="heavy" if robust else "normal",
            seed=seed,
        )
        fit = model(data, w, "y ~ x1", **options).fit(
            "gm" if name == "gm" else "qml", cov_type="qml" if robust else "normal"
        )
        draws.append(
            (
                {**fit.params, "sigma2": fit.sigma2, "unit": fit.sigma2_unit},
                {**fit.std_errors, "sigma2": fit.sigma2_se, "unit": fit.sigma2_unit_se},
            )
        )
    assert_covers(draws, {"x1": 1, "sigma2": 1} | process | ({"unit": 1} if options.get("effects") == "random" else {}))


@pytest.mark.slow
@pytest.mark.simulation
@pytest.mark.filterwarnings("ignore::spdyn.InferenceWarning")
def test_size_and_power_of_the_hausman_and_lm_tests():
    w = simulate.lattice(10, 10)

    def pvalues(seed, effects):
        data = simulate.static_panel(w, 3, effects=effects, seed=seed)
        fixed = model(data, w, "y ~ x1").fit()
        return [
            spdyn.hausman(fixed, model(data, w, "y ~ x1", **RANDOM).fit()).pvalue,
            *fixed.diagnostics()["pvalue"][:4],
        ]

    assert_allclose((np.array([pvalues(seed, "random") for seed in range(250)]) < 0.05).mean(axis=0), 0.05, atol=0.035)
    assert np.mean([pvalues(seed, "unit")[0] < 0.05 for seed in range(20)]) > 0.9
