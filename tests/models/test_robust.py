"""The recentred score and case weights, against dense formulas, R and simulation."""

import json
from functools import cache
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import fsolve, minimize

import spdyn
from tests.samples import (
    BOSTON,
    assert_covers,
    cross_section,
    names,
    noise,
    panel,
    points,
    shuffled,
    solver,
    weights,
    wide,
)

pytestmark = pytest.mark.filterwarnings("ignore::spdyn.ConnectivityWarning", "ignore::spdyn.InferenceWarning")
KEYS = {"unit": "id", "time": "year"}


def dense_fit(start, y, x, w, m=None, dummies=None, robust=True, case=None, periods=1):
    """The root near ``start``, and the sandwich with jackknifed scores. Cells are stacked by unit."""
    size = len(y)
    identity, root = np.eye(size), np.diag(np.sqrt(np.ones(size) if case is None else case))
    dummies = np.empty((size, 0)) if dummies is None else dummies

    def parts(theta):
        beta, spatial = theta[: x.shape[1]], list(theta[x.shape[1] :])
        rho, lam = (0 if each is None else spatial.pop(0) for each in (w, m))
        lag, error = (0 * identity if each is None else each for each in (w, m))
        a = root @ (identity - lam * error)
        j = identity - a @ dummies @ np.linalg.pinv(a @ dummies)
        u = a @ (y - rho * lag @ y - x @ beta)
        e = j @ u
        pairs = []
        if w is not None:
            pairs.append((a @ lag @ y, a @ lag @ np.linalg.inv(identity - rho * lag) @ np.linalg.inv(a)))
        if m is not None:
            form = root @ error @ np.linalg.inv(a) @ j
            pairs.append((form @ e, form))
        shifts = [
            np.linalg.lstsq(j * j, np.diag(j @ f), 1e-9)[0] if robust else np.trace(j @ f) / np.trace(j)
            for _, f in pairs
        ]
        z = [slope - shift * e for (slope, _), shift in zip(pairs, shifts, strict=True)]
        return j @ np.column_stack([a @ x, *z]), e, j @ (pairs[0][1] - shifts[0] * identity) @ j

    def score(theta):
        z, e, _ = parts(theta)
        return z.T @ e

    theta = fsolve(score, np.asarray(start) + 0.01, xtol=1e-12)
    z, e, form = parts(theta)
    slope = np.column_stack([(score(theta + h) - score(theta - h)) / 2e-6 for h in 1e-6 * np.eye(len(theta))])
    if robust:
        by_unit, hat = np.kron(np.eye(size // periods), np.ones(periods)), z @ np.linalg.pinv(z)
        left_out = np.linalg.solve(identity - hat * (by_unit.T @ by_unit), e)
        scores, q = by_unit @ (z * left_out[:, None]), by_unit @ (left_out[:, None] * form * left_out) @ by_unit.T
        np.fill_diagonal(q, 0)
        variance, extra = scores.T @ scores, np.trace(q @ q)
    else:
        sigma2 = e @ e / (size - np.linalg.matrix_rank(dummies))
        variance, extra = sigma2 * z.T @ z, sigma2**2 * np.trace(form @ form)
    variance[-1, -1] += extra
    return theta, np.sqrt(np.diag(np.linalg.solve(slope, np.linalg.solve(slope, variance).T)))


def with_case_weights(data, seed=0):
    return data.assign(size=np.random.default_rng(seed).lognormal(size=len(data)))


def arrays(data, w):
    ordered = data.loc[w.ids]
    return ordered["y"].to_numpy(), np.column_stack([np.ones(w.n), ordered[["x1", "x2"]]]), ordered["size"].to_numpy()


@pytest.mark.parametrize("kind", ["queen", "knn", "islands"])
@pytest.mark.parametrize("model", ["SAR", "SEM", "SARAR", "two weights"])
@pytest.mark.parametrize("case", [None, "size"])
def test_robust_cross_sections_equal_the_dense_score(kind, model, case):
    w = weights(kind, 90)
    m = weights("decay", 90) if model == "two weights" else w
    data = with_case_weights(cross_section(w, 0.4, 0.2, errors="skewed"))
    options = {"error_weights": m} if m is not w else {}
    fit = getattr(spdyn, model, spdyn.SARAR)("y ~ x1 + x2", data, w, case_weights=case, **options).fit("robust")
    y, x, size = arrays(data, w)
    lag, error = w.sparse.toarray() if model != "SEM" else None, m.sparse.toarray() if model != "SAR" else None
    estimates, errors = dense_fit(fit.params, y, x, lag, error, case=size if case else None)
    assert_allclose(fit.params, estimates, atol=1e-6)
    if model in ("SAR", "SEM"):
        assert_allclose(fit.std_errors, errors, rtol=1e-4)


@pytest.mark.parametrize("method", ["robust", "adjusted"])
@pytest.mark.parametrize("effects", ["unit", "time", "twoway"])
@pytest.mark.parametrize(
    ("error", "case"), [(False, None), (True, None), (True, "steady"), (False, "size"), (True, "size")]
)
def test_panels_equal_the_dense_score(method, effects, error, case):
    w = weights("knn", 30)
    data = with_case_weights(panel(w, 3, 0.4, 0, 0, twoway=effects != "unit", effect=effects != "time"))
    data["steady"] = data.groupby("id")["size"].transform("mean")
    fit = spdyn.SpatialPanel("y ~ x1 + x2", data, w, effects=effects, error=error, case_weights=case, **KEYS).fit(
        method
    )
    y, x1, x2 = (wide(data, name, w).ravel() for name in ("y", "x1", "x2"))
    sets = [np.kron(np.eye(30), np.ones((4, 1)))] * (effects != "time") + [np.tile(np.eye(4), (30, 1))] * (
        effects != "unit"
    )
    stacked, size = np.kron(w.sparse.toarray(), np.eye(4)), case and wide(data, case, w).ravel()
    estimates, errors = dense_fit(
        fit.params,
        y,
        np.column_stack([x1, x2]),
        stacked,
        stacked if error else None,
        np.hstack(sets),
        method == "robust",
        size,
        4,
    )
    assert_allclose(fit.params, estimates, atol=1e-6)
    if not error:
        # The variance that period effects take from each cell is put back, which the dense version leaves out.
        assert_allclose(fit.std_errors, errors, rtol=1e-4 if effects == "unit" or method == "adjusted" else 0.06)
    disturbances = y - stacked @ y * fit.params["rho"] - x1 * fit.params["x1"] - x2 * fit.params["x2"]
    net = disturbances.reshape(30, 4) - fit.unit_effects[w.ids].to_numpy()[:, None] - fit.period_effects.to_numpy()
    innovations = net - fit.params.get("lam", 0) * w.lag(net)
    gap = wide(data.assign(e=fit.residuals), "e", w) - innovations
    # Period effects are means of u, whose filtered values need not have a mean of zero.
    assert_allclose(gap - gap[0] * (error and effects != "unit"), 0, atol=1e-7)


def test_adjusted_is_qml_where_nothing_is_missing():
    w = weights("queen", 600)
    models = [
        spdyn.SARAR("y ~ x1 + x2", cross_section(w, 0.4, 0.3), w),
        spdyn.SpatialPanel("y ~ x1", panel(w, 3, 0.4, 0, 0, twoway=True), w, effects="twoway", **KEYS),
    ]
    for model in models:
        adjusted, qml = model.fit("adjusted"), model.fit()
        assert_allclose(adjusted.params, qml.params, atol=1e-6)
        assert adjusted.sigma2 == pytest.approx(qml.sigma2)
    # One uses the observed slope and the other the expected, which differ more where rho and lam compete.
    assert_allclose(adjusted.std_errors, qml.std_errors, rtol=0.05)


@pytest.mark.parametrize("model", ["SAR", "SEM", "SARAR"])
@pytest.mark.parametrize("n", [80, 500])
def test_case_weights_maximise_the_weighted_likelihood(model, n):
    w = weights("queen", n)
    data = with_case_weights(cross_section(w, 0.4, 0.2))
    fit = getattr(spdyn, model)("y ~ x1 + x2", data, w, case_weights="size").fit()
    (y, x, size), matrix = arrays(data, w), w.sparse.toarray()
    roots = np.linalg.eigvals(matrix).real

    def loglik(theta):
        named = dict(zip(fit.params.index, theta, strict=True))
        rho, lam = named.get("rho", 0), named.get("lam", 0)
        u = y - rho * matrix @ y - x @ theta[:3]
        ssr = size @ (u - lam * matrix @ u) ** 2
        jacobian = np.log(1 - rho * roots).sum() + np.log(1 - lam * roots).sum() + np.log(size).sum() / 2
        return jacobian - n / 2 * (np.log(2 * np.pi * ssr / n) + 1)

    best = minimize(lambda theta: -loglik(theta), fit.params + 0.01, method="BFGS", jac="3-point", tol=1e-8)
    assert_allclose(fit.params, best.x, atol=1e-5)
    assert fit.loglik == pytest.approx(-best.fun)
    rescaled = getattr(spdyn, model)("y ~ x1 + x2", data.assign(size=1e6 * data["size"]), w, case_weights="size").fit()
    assert_allclose(rescaled.tidy(), fit.tidy(), rtol=1e-5, atol=1e-9)
    assert rescaled.loglik == pytest.approx(fit.loglik)
    if model == "SAR":
        assert fit.impacts().loc["x1", "total"] == pytest.approx(fit.params["x1"] / (1 - fit.params["rho"]))
        assert_allclose(fit.residuals[w.ids], y - fit.params["rho"] * matrix @ y - x @ fit.params[:3])


def test_case_weights_equal_rs(boston):
    expected = json.loads((Path(__file__).parents[1] / "reference" / "case_weights.json").read_text())
    w, data = spdyn.weights.queen(boston), boston.assign(size=1 / (1 + boston["crime"]))
    for name, model in (("lm", spdyn.OLS), ("errorsarlm", spdyn.SEM)):
        fit = model(BOSTON, data, w, case_weights="size").fit()
        assert_allclose(fit.params, expected[name]["estimates"], rtol=1e-5)
        assert_allclose(fit.std_errors[:4], expected[name]["errors"], rtol=1e-5)
        assert fit.loglik == pytest.approx(expected[name]["loglik"])


@pytest.mark.parametrize(("model", "method"), [("SAR", "2sls"), ("SAR", "linearized"), ("SEM", "kpw"), ("MRSAR", None)])
def test_other_estimators_take_case_weights(model, method):
    family = spdyn.weights.decay(points(400), k=8)
    w, rng = family.at(0.03), np.random.default_rng(0)
    size, x = rng.lognormal(0, 1.5, 400), rng.standard_normal(400)
    shock = rng.standard_normal(400) / np.sqrt(size)
    y = 1 + x + solver(w, 0.5)(shock) if model == "SEM" else solver(w, 0.5)(1 + x + shock)
    data = shuffled(pd.DataFrame({"y": y, "x": x, "size": size, "same": 3.0}, w.ids))
    weighted, equal, plain = (
        getattr(spdyn, model)("y ~ x", data, family if model == "MRSAR" else w, case_weights=each).fit(method)
        for each in ("size", "same", None)
    )
    assert_allclose(equal.tidy(), plain.tidy(), rtol=1e-4, atol=1e-9)
    assert (np.abs(weighted.params - [1, 1, 0.5, 0.03][: len(plain.params)]) < 3 * weighted.std_errors).all()
    assert weighted.std_errors["x"] < 0.5 * plain.std_errors["x"]
    assert weighted.diagnostics().loc["koenker_bassett", "pvalue"] > 0.01


def test_weights_that_are_steady_over_time_keep_the_likelihood():
    w = weights("queen", 50)
    data = with_case_weights(panel(w, 4, 0.4, 0, 0, twoway=True))
    data["steady"] = data.groupby("id")["size"].transform("mean")
    steady, changing = (
        spdyn.SpatialPanel("y ~ x1", data, w, effects="twoway", error=True, case_weights=each, **KEYS)
        for each in ("steady", "size")
    )
    assert np.isfinite(steady.fit().loglik)
    assert_allclose(steady.fit().params, steady.fit("adjusted").params, atol=1e-6)
    assert_allclose(steady.fit().residuals, steady.fit("adjusted").residuals, atol=1e-5)
    assert_allclose(changing.fit().params, changing.fit("adjusted").params)
    with pytest.raises(spdyn.OptionError, match="change over time.*'adjusted'"):
        changing.fit("qml")


@pytest.mark.parametrize(
    ("value", "message"), [(0.0, "above zero"), (-1.0, "above zero"), (np.nan, "'size' is missing"), ("a", "numbers")]
)
def test_bad_case_weights(value, message):
    w = weights("queen", 40)
    data = with_case_weights(cross_section(w))
    data["size"] = [value, *data["size"][1:]]
    with pytest.raises(spdyn.SpdynError, match=message):
        spdyn.SAR("y ~ x1", data, w, case_weights="size")
    with pytest.raises(spdyn.OptionError, match="Did you mean 'size'"):
        spdyn.SAR("y ~ x1", data, w, case_weights="sise")


def test_the_covariance_type_selects_the_method_and_the_command_line_has_both(run, boston):
    w = spdyn.weights.queen(boston)
    fit = spdyn.SAR(BOSTON, boston, w, case_weights="rooms").fit(cov_type="robust")
    assert_allclose(fit.params, spdyn.SAR(BOSTON, boston, w, case_weights="rooms").fit("robust").params)
    boston.to_file("tracts.gpkg")
    printed = json.loads(
        run("fit", "sar", "tracts.gpkg", BOSTON, "--method", "robust", "--case-weights", "rooms", "--json").out
    )
    assert_allclose(list(printed["std_errors"].values()), fit.std_errors, rtol=1e-5)
    assert fit.wald_test("rho = 0").statistic == pytest.approx(fit.zvalues["rho"] ** 2)


def test_units_of_measure_and_the_level_of_y_change_no_z_value():
    w = weights("queen", 60)
    data = panel(w, 4, 0.4, 0, 0, twoway=True)
    first, second = (
        spdyn.SpatialPanel("y ~ x1", each, w, effects="twoway", error=True, **KEYS).fit("robust")
        for each in (data, data.assign(y=1e-6 * (data["y"] + 1e4), x1=1e8 * (data["x1"] + 1e5)))
    )
    assert_allclose(first.zvalues, second.zvalues, rtol=1e-3)


@cache
def clustered(n):
    """A distance band on towns and countryside, so that some units have fifty times as many neighbours as others."""
    rng = np.random.default_rng(0)
    towns = rng.random((n // 50, 2))[rng.integers(n // 50, size=2 * n // 3)] + rng.normal(
        0, 0.7 / np.sqrt(n), (2 * n // 3, 2)
    )
    xy = 1000 * np.vstack([towns, rng.random((n - len(towns), 2))])
    layer = gpd.GeoDataFrame(geometry=gpd.points_from_xy(*xy.T), index=names(n), crs=3857)
    return spdyn.weights.distance_band(layer, 1100 / np.sqrt(n)).attach_islands(layer)


def uneven(w, seed, rho=0.0, lam=0.0, periods=1, persistence=0.0, errors="skewed", noise_size=1.0):
    """Variances of one over the number of neighbours, and AR(1) errors and regressors."""
    rng, size = np.random.default_rng(seed), np.diff(w.sparse.indptr) * 1.0
    x, e = rng.standard_normal((w.n, periods)), noise(rng, (w.n, periods), errors)
    for period in range(1, periods):
        for each in (x, e):
            each[:, period] = persistence * each[:, period - 1] + np.sqrt(1 - persistence**2) * each[:, period]
    e *= noise_size * np.sqrt(1 / size / np.mean(1 / size))[:, None]
    y = solver(w, rho)(1 + x + (periods > 1) * rng.standard_normal((w.n, 1)) + solver(w, lam)(e))
    keys = {"id": w.ids.repeat(periods), "year": np.tile(range(periods), w.n), "size": size.repeat(periods)}
    return shuffled(pd.DataFrame(keys | {"y": y.ravel(), "x": x.ravel()}), seed)


@pytest.mark.parametrize(("model", "name"), [("SAR", "rho"), ("SEM", "lam")])
def test_probes_stay_within_their_bound(model, name):
    w = weights("knn" if model == "SEM" else "queen", 6_000)
    unfitted = getattr(spdyn, model)("y ~ x", uneven(w, 0, **{name: 0.7}), w, unit="id")
    probed, exact = unfitted.fit("robust", logdet="lanczos"), unfitted.fit("robust")
    assert (np.abs(probed.params - exact.params) <= (probed.numerics.error + 1e-3) * exact.std_errors).all()
    assert probed.numerics.error < 0.02
    assert_allclose(probed.std_errors, exact.std_errors, rtol=0.02)


def test_robust_decay_solves_its_dense_score():
    layer = points(150)
    family, xy = spdyn.weights.decay(layer, k=10), np.column_stack([layer.geometry.x, layer.geometry.y])
    data = cross_section(family.at(0.02), 0.6, theta=0.5, errors="skewed", seed=3)
    fit = spdyn.MRSAR("y ~ x1 + x2", data, family, durbin=["x1"]).fit("robust")
    w, (rho, decay), ordered = family.at(fit.decay).sparse.toarray(), fit.params[-2:], data.loc[layer.index]
    distances = np.linalg.norm(xy[:, None] - xy, axis=2)
    slope, inverse = w * ((w * distances).sum(axis=1)[:, None] - distances), np.linalg.inv(np.eye(150) - rho * w)
    e, y, x1 = fit.residuals[layer.index].to_numpy(), ordered["y"].to_numpy(), ordered["x1"].to_numpy()
    for instrument, form in (
        (w @ y, w @ inverse),
        (slope @ (rho * y + fit.params["W_x1"] * x1), rho * slope @ inverse),
    ):
        assert abs((instrument - form.diagonal() * e) @ e) < 1e-6 * np.linalg.norm(instrument) * np.linalg.norm(e)
    assert decay == fit.decay
    assert np.isfinite(fit.impacts()).all(axis=None)
    low, high = fit.decay_interval()
    assert 0 <= low < decay < high
    held = spdyn.MRSAR("y ~ x1", data, family).fit("robust", decay=0.02)
    assert_allclose(held.tidy(), spdyn.SAR("y ~ x1", data, family.at(0.02)).fit("robust").tidy(), rtol=1e-4, atol=1e-9)


def test_robust_lm_error_is_the_score_over_its_outer_product():
    w = weights("queen", 2_000)
    fit = spdyn.OLS("y ~ x", uneven(w, 0, lam=0.1).set_index("id"), w).fit(cov_type="robust")
    e, both = fit.residuals[w.ids].to_numpy(), (w.sparse + w.sparse.T).toarray()
    expected = (e @ both @ e / 2) ** 2 / (e**2 @ both**2 @ e**2 / 2)
    assert fit.diagnostics().loc["lm_error", "statistic"] == pytest.approx(expected, rel=0.05)


def test_a_weak_sarar_says_so():
    w = weights("queen", 120)
    with pytest.warns(spdyn.InferenceWarning, match="too weak to tell rho from lam"):
        spdyn.SARAR("y ~ x1", cross_section(w, 0.4, 0.3, signal=0.3), w).fit("robust")
    assert (
        spdyn.SARAR("y ~ x1", cross_section(w, 0.4, 0.3, signal=5).assign(x1=lambda d: d.x1 - d.x2 / 2), w)
        .fit("robust")
        .warnings
        == []
    )


def draws_of(fit, count):
    return [(each.params, each.std_errors) for each in map(fit, range(count))]


@pytest.mark.simulation
@pytest.mark.slow
@pytest.mark.parametrize(("model", "name"), [("SAR", "rho"), ("SEM", "lam")])
def test_robust_covers_on_an_uneven_map(model, name):
    w = clustered(600)

    def fit(seed, method="robust", **options):
        return getattr(spdyn, model)("y ~ x", uneven(w, seed, **{name: 0.5}), w, unit="id", **options).fit(method)

    assert_covers(draws_of(fit, 300), {"x": 1, name: 0.5}, highest=0.97)
    assert_covers(draws_of(lambda seed: fit(seed, "qml", case_weights="size"), 300), {"x": 1, name: 0.5}, highest=0.97)


@pytest.mark.simulation
@pytest.mark.parametrize("effects", ["unit", "twoway"])
def test_robust_covers_with_persistent_errors_and_regressors(effects):
    w = weights("queen", 46)

    def fit(seed):
        data = uneven(w, seed, 0.4, periods=30, persistence=0.8, errors="normal")
        return spdyn.SpatialPanel("y ~ x", data, w, effects=effects, **KEYS).fit("robust", checks=False)

    assert_covers(draws_of(fit, 500), {"x": 1, "rho": 0.4}, highest=0.97)


@pytest.mark.simulation
def test_robust_lm_tests_keep_their_size():
    w = clustered(300)
    tables = [
        spdyn.OLS("y ~ x", uneven(w, seed), w, unit="id").fit(cov_type="robust").diagnostics() for seed in range(300)
    ]
    rejected = pd.concat([each["pvalue"] < 0.05 for each in tables], axis=1).mean(axis=1)
    assert rejected[["lm_lag", "lm_error", "robust_lm_lag", "robust_lm_error", "lm_sarma"]].between(0.02, 0.08).all(), (
        rejected
    )


@pytest.mark.simulation
@pytest.mark.slow
@pytest.mark.parametrize("model", ["SARAR", "MRSAR", "Durbin", "changing case weights"])
def test_the_other_models_cover(model):
    family = spdyn.weights.decay(points(200), k=8)
    w = family.at(0.03) if model == "MRSAR" else weights("queen", 60) if "case" in model else clustered(300)

    def fit(seed):
        if model == "changing case weights":
            data, rng = uneven(w, seed, 0.5, periods=5), np.random.default_rng([seed, 1])
            size = pd.DataFrame(rng.lognormal(size=(w.n, 5)), w.ids)
            x = wide(data, "x", w)
            y = solver(w, 0.5)(
                x + rng.standard_normal((w.n, 1)) + rng.standard_normal(x.shape) / np.sqrt(size.to_numpy())
            )
            data = data.sort_index().assign(y=y.ravel(), size=size.to_numpy().ravel())
            return spdyn.SpatialPanel("y ~ x", shuffled(data), w, case_weights="size", **KEYS).fit()
        data = uneven(w, seed, 0.5, 0.3 * (model == "SARAR"), noise_size=0.3)
        if model == "Durbin":
            return spdyn.SAR("y ~ x", data, w, unit="id", durbin=True).fit("robust")
        return getattr(spdyn, model)("y ~ x", data, family if model == "MRSAR" else w, unit="id").fit("robust")

    truth = {"SARAR": {"lam": 0.3}, "MRSAR": {"decay": 0.03}, "Durbin": {"W_x": 0}}.get(model, {})
    assert_covers(draws_of(fit, 300), {"x": 1, "rho": 0.5} | truth, highest=0.97)
