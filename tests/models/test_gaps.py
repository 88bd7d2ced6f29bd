"""Unobserved and absent cells, absorbed effects, and static panels whose weights change."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.optimize import fsolve

import spdyn
from spdyn.linalg.solvers import least_squares
from tests.models.test_robust import dense_fit, draws_of
from tests.samples import CIGAR, assert_covers, cross_section, panel, points, quietly, shuffled, solver, weights, wide

pytestmark = pytest.mark.filterwarnings(
    "ignore::spdyn.ConnectivityWarning", "ignore::spdyn.InferenceWarning", "ignore:.*leave the map and return"
)
KEYS = {"unit": "id", "time": "year"}


def with_holes(data, seed=0, outcome=0.0, regressor=0.0, row=0.0):
    draws = np.random.default_rng([seed, 7]).random((3, len(data)))
    data = data.assign(y=data["y"].mask(draws[0] < outcome), x1=data["x1"].mask(draws[1] < regressor))
    return data[draws[2] >= row]


def zones(w, size):
    """Compact groups of about that many units, with text names."""
    xy = points(w.n).get_coordinates().loc[w.ids]
    strips = max(1, round(np.sqrt(w.n / size)))
    strip = xy["x"].rank().sub(1) * strips // w.n
    rank = pd.Series(np.argsort(np.lexsort([xy["y"], strip])), w.ids)
    return "zone " + (rank // size).astype(str)


def dense_unobserved(start, y, x, w, lag, error, durbin, effects):
    """The adjusted score, with the columns that the unknown cells need. ``x`` holds no spatial lags."""
    no_y, no_x, identity = np.isnan(y), np.isnan(x).any(axis=1), np.eye(len(y))
    y, x = np.nan_to_num(y), np.nan_to_num(x)
    x = np.column_stack([x, w @ x[:, -1]]) if durbin else x

    def score(theta):
        beta, spatial = theta[: x.shape[1]], list(theta[x.shape[1] :])
        rho, lam = (spatial.pop(0) if each else 0 for each in (lag, error))
        s, b = identity - rho * w, identity - lam * w
        d = b @ np.hstack([effects, identity[:, no_x], w[:, no_x & durbin], s[:, no_y]])
        found = np.linalg.lstsq(d, b @ (s @ y - x @ beta))[0]
        j = identity - d @ np.linalg.pinv(d)
        e, filled = j @ b @ (s @ y - x @ beta), y.copy()
        filled[no_y] -= found[len(found) - no_y.sum() :]
        pairs = [(b @ w @ filled, rho)] * lag + [(w @ np.linalg.solve(b, e), lam)] * error
        traces = [np.trace(j @ w @ np.linalg.inv(identity - value * w)) / np.trace(j) for _, value in pairs]
        return np.append((b @ x).T @ e, [(z - c * e) @ e for (z, _), c in zip(pairs, traces, strict=True)])

    return fsolve(score, np.asarray(start) + 0.01, xtol=1e-11)


@pytest.mark.parametrize("model", ["SAR", "SEM", "SARAR", "OLS"])
@pytest.mark.parametrize("durbin", [False, True])
@pytest.mark.parametrize("holes", [{"outcome": 0.2}, {"row": 0.15}, {"outcome": 0.1, "regressor": 0.1, "row": 0.05}])
def test_unobserved_cross_sections_equal_the_dense_score(model, durbin, holes):
    w = weights("knn", 110)
    data = with_holes(cross_section(w, 0.4, 0.2, signal=3, theta=1), **holes)
    fit = getattr(spdyn, model)("y ~ x2 + x1", data, w, durbin=["x1"] if durbin else False, missing="unobserved").fit()
    full = data.reindex(w.ids)
    x = np.column_stack([np.ones(w.n), full[["x2", "x1"]]])
    expected = dense_unobserved(
        fit.params, full["y"].to_numpy(), x, w.sparse.toarray(), "SAR" in model, model in ("SEM", "SARAR"), durbin,
        np.empty((w.n, 0)),
    )  # fmt: skip
    assert_allclose(fit.params, expected, atol=1e-5)
    complete = data[["y", "x1"]].notna().all(axis=1)
    assert fit.nobs == complete.sum()
    assert fit.residuals.notna().equals(complete)
    assert f"{fit.nobs} of 110 cells used" in fit.summary()


@pytest.mark.parametrize("effects", ["unit", "twoway"])
@pytest.mark.parametrize("error", [False, True])
def test_unobserved_panels_equal_the_dense_score(effects, error):
    w = weights("queen", 30)
    data = with_holes(panel(w, 4, 0.4, 0, 0, twoway=effects == "twoway"), outcome=0.1, row=0.05)
    fit = spdyn.SpatialPanel("y ~ x2 + x1", data, w, effects=effects, error=error, missing="unobserved", **KEYS).fit()
    y, x2, x1 = (wide(data, name, w).ravel() for name in ("y", "x2", "x1"))
    sets = [np.kron(np.eye(30), np.ones((5, 1))), *[np.tile(np.eye(5), (30, 1))] * (effects == "twoway")]
    stacked = np.kron(w.sparse.toarray(), np.eye(5))
    expected = dense_unobserved(fit.params, y, np.column_stack([x2, x1]), stacked, True, error, False, np.hstack(sets))
    assert_allclose(fit.params, expected, atol=1e-5)


def stacked_rows(data, by_period, effects):
    """The rows that are present, stacked by period, with their W and dummies."""
    rows = data.sort_values(["year", "id"])
    w = block_diag(*(by_period[year].subset(each["id"]).sparse.toarray() for year, each in rows.groupby("year")))
    keys = {"unit": ["id"], "time": ["year"], "twoway": ["id", "year"]}[effects]
    return rows, w, np.hstack([pd.get_dummies(rows[each]).to_numpy(float) for each in keys])


@pytest.mark.parametrize("method", ["adjusted", "robust"])
@pytest.mark.parametrize(
    ("effects", "error", "durbin"), [("unit", False, False), ("twoway", True, False), ("time", False, True)]
)
def test_absent_cells_equal_the_dense_score_on_the_rows_present(method, effects, error, durbin):
    w = weights("queen", 40)
    data = with_holes(panel(w, 5, 0.4, 0, 0, twoway=effects != "unit", effect=effects != "time"), 1, 0.03, row=0.1)
    options = {"effects": effects, "error": error, "durbin": ["x1"] if durbin else False}
    fit = spdyn.SpatialPanel("y ~ x2 + x1", data, w, missing="absent", **options, **KEYS).fit(method)
    rows, matrix, dummies = stacked_rows(data.dropna(), dict.fromkeys(range(2000, 2006), w), effects)
    x = np.column_stack([rows[["x2", "x1"]], *[matrix @ rows["x1"]] * durbin])
    expected = dense_fit(
        fit.params, rows["y"].to_numpy(), x, matrix, matrix if error else None, dummies, method == "robust"
    )
    assert_allclose(fit.params, expected[0], atol=1e-5)
    assert fit.impacts().loc["x2", "total"] == pytest.approx(fit.params["x2"] / (1 - fit.params["rho"]))
    assert_allclose(fit.predict(data.dropna()), fit.fitted.dropna(), atol=1e-6)
    assert fit.shock("x2", w.ids).mean() == pytest.approx(fit.impacts().loc["x2", "total"])


def test_a_cell_that_loses_all_its_neighbours_does_not_pull_rho_down(cigar, states):
    w = spdyn.weights.queen(states, ids="abbr").subset(cigar["abbr"].unique())
    lonely = w.ids[np.argmin(np.diff(w.sparse.indptr))]
    gone = cigar["abbr"].isin(w.ids[w.sparse[[w.ids.get_loc(lonely)]].indices]) & (
        cigar["year"] < cigar["year"].min() + 3
    )
    whole, cut = (
        spdyn.SpatialPanel(CIGAR, each, w, unit="abbr", time="year", missing="absent").fit()
        for each in (cigar, cigar[~gone])
    )
    assert cut.params["rho"] == pytest.approx(whole.params["rho"], abs=0.02)


def test_units_that_return_are_pointed_out():
    w = weights("queen", 30)
    data = panel(w, 4, 0.4, 0, 0)
    first = data["id"] == w.ids[0]
    with pytest.warns(spdyn.DataWarning, match=f"leave the map and return.*{w.ids[0]}.*'unobserved'"):
        spdyn.SpatialPanel("y ~ x1", data[~(first & (data["year"] == 2002))], w, missing="absent", **KEYS)
    late = spdyn.SpatialPanel("y ~ x1", data[~(first & (data["year"] < 2002))], w, missing="absent", **KEYS).fit(
        checks=False
    )
    assert late.warnings == []


@pytest.mark.parametrize("method", ["adjusted", "robust"])
@pytest.mark.parametrize(("error", "durbin"), [(False, True), (True, False)])
def test_weights_that_change_by_period(method, error, durbin, tmp_path):
    by_period = {year: spdyn.weights.knn(points(40, year), 4) for year in range(2000, 2005)}
    data = panel(by_period[2000], 4, 0.4, 0, 0, twoway=True)
    options = {"effects": "twoway", "error": error, "durbin": ["x1"] if durbin else False}
    fit = spdyn.SpatialPanel("y ~ x2 + x1", data, by_period, **options, **KEYS).fit(method)
    rows, matrix, dummies = stacked_rows(data, by_period, "twoway")
    x = np.column_stack([rows[["x2", "x1"]], *[matrix @ rows["x1"]] * durbin])
    expected = dense_fit(
        fit.params, rows["y"].to_numpy(), x, matrix, matrix if error else None, dummies, method == "robust"
    )
    assert_allclose(fit.params, expected[0], atol=1e-5)
    direct = np.linalg.inv(np.eye(200) - fit.params["rho"] * matrix).trace() / 200 * fit.params["x2"]
    assert fit.impacts().loc["x2", "direct"] == pytest.approx(direct)
    assert_allclose(fit.predict(data), fit.fitted, atol=1e-6)
    fit.save(tmp_path / "fit.spdyn")
    assert_allclose(spdyn.load(tmp_path / "fit.spdyn").predict(data), fit.fitted, atol=1e-6)


def zoned(w, size=10, seed=0, rho=0.5, lam=0.0):
    rng, zone = np.random.default_rng(seed), zones(w, size)
    kind, x = rng.choice(list("abcde"), w.n), rng.standard_normal(w.n)
    effects = 2 * rng.standard_normal(w.n)[pd.factorize(zone)[0]] + (kind == "a")
    y = solver(w, rho)(x + effects + solver(w, lam)(rng.standard_normal(w.n)))
    return shuffled(
        pd.DataFrame({"y": y, "x1": x, "zone": zone, "kind": kind, "size": rng.lognormal(size=w.n)}, w.ids), seed
    )


@pytest.mark.parametrize("model", ["SAR", "SEM"])
@pytest.mark.parametrize("method", ["adjusted", "robust"])
@pytest.mark.parametrize(("absorb", "case"), [(["zone"], None), (["zone", "kind"], "size")])
def test_absorbed_effects_equal_the_dense_score(model, method, absorb, case):
    w = weights("queen", 120)
    data = zoned(w, **({"rho": 0, "lam": 0.5} if model == "SEM" else {}))
    fit = getattr(spdyn, model)("y ~ x1", data, w, absorb=absorb, case_weights=case).fit(method)
    rows, matrix = data.loc[w.ids], w.sparse.toarray()
    dummies, pair = pd.get_dummies(rows[absorb]).to_numpy(float), (matrix, None) if model == "SAR" else (None, matrix)
    expected, errors = dense_fit(
        fit.params,
        rows["y"].to_numpy(),
        rows[["x1"]].to_numpy(),
        *pair,
        dummies,
        method == "robust",
        case and rows[case].to_numpy(),
    )
    assert_allclose(fit.params, expected, atol=1e-5)
    if (model, method) == ("SAR", "adjusted"):
        assert_allclose(fit.std_errors, errors, rtol=1e-3)
    effects = sum(rows[name].map(fit.absorbed_effects(name)) for name in absorb)
    u = rows["y"] - fit.params.get("rho", 0) * w.lag(rows["y"]) - fit.params["x1"] * rows["x1"] - effects
    assert_allclose(fit.residuals[w.ids], u - fit.params.get("lam", 0) * w.lag(u), atol=1e-6)
    assert_allclose(fit.predict(data), fit.fitted, atol=1e-6)


@pytest.mark.parametrize(
    ("model", "options"),
    [("OLS", {}), ("OLS", {"cov_type": "cluster", "cluster": "kind"}), ("OLS", {"cov_type": "robust"})],
)
@pytest.mark.parametrize("case", [None, "size"])
def test_least_squares_with_absorbed_effects_equals_dummies(model, options, case):
    w = weights("queen", 120)
    data = zoned(w)
    absorbed = spdyn.OLS("y ~ x1", data, w, absorb=["zone", "kind"], case_weights=case).fit(**options)
    dummies = spdyn.OLS("y ~ x1 + zone + kind", data, w, case_weights=case).fit(**options)
    assert_allclose(absorbed.tidy(), dummies.tidy().loc[["x1"]], rtol=1e-6)
    assert_allclose(absorbed.residuals, dummies.residuals, atol=1e-8)
    assert_allclose(absorbed.predict(data.iloc[:5]), dummies.predict(data.iloc[:5]))


def test_absorbing_in_a_panel_equals_two_way_effects():
    w = weights("queen", 40)
    data = panel(w, 4, 0.4, 0, 0, twoway=True)
    absorbed = spdyn.SpatialPanel("y ~ x1", data.assign(era=data["year"]), w, absorb="era", **KEYS).fit()
    twoway = spdyn.SpatialPanel("y ~ x1", data, w, effects="twoway", **KEYS).fit()
    assert_allclose(absorbed.params, twoway.params, atol=1e-6)
    assert_allclose(absorbed.absorbed_effects(), twoway.period_effects, atol=1e-5)
    assert_allclose(absorbed.unit_effects, twoway.unit_effects, atol=1e-5)


def test_singletons_and_absorbed_regressors_are_named():
    w = weights("queen", 120)
    data = zoned(w)
    data.iloc[0, data.columns.get_loc("zone")] = "alone"
    for method in ("adjusted", "robust"):
        fit = spdyn.SAR("y ~ x1", data, w, absorb="zone").fit(method)
        assert "1 singleton, levels with one row: 'alone'" in " ".join(fit.summary().split())
        assert fit.converged
    constant = data.assign(rate=data.groupby("zone")["x1"].transform("mean") + 1e3 * (data["kind"] == "a"))
    with pytest.raises(spdyn.CollinearityError, match="'zone', 'kind' absorb 'rate'"):
        spdyn.SAR("y ~ x1 + rate", constant, w, absorb=["zone", "kind"]).fit()
    with pytest.raises(spdyn.SizeError, match="absorb="):
        spdyn.SAR("y ~ x1 + name", data.assign(name=data.index), w)
    with pytest.raises(spdyn.IdError, match="'elsewhere' in 'zone'"):
        fit.predict(data.assign(zone="elsewhere"))
    with pytest.raises(spdyn.OptionError, match="does not take absorbed effects.*'adjusted'"):
        spdyn.SAR("y ~ x1", data, w, absorb="zone").fit("qml")


def test_crossed_dummies_by_iteration_equal_the_factor(monkeypatch):
    rng = np.random.default_rng(0)
    columns = sp.hstack([sp.csr_array((np.ones(900), (range(900), rng.integers(k, size=900)))) for k in (60, 90, 7)])
    values, direct = rng.standard_normal((900, 2)), least_squares.SparseSpan(columns, 3)
    expected = values - columns @ np.linalg.lstsq(columns.toarray(), values)[0]
    iterative = least_squares.SparseSpan(columns, 3)
    iterative._iterative = True
    for span in (direct, iterative):
        assert_allclose(span(values), expected, atol=1e-9)
        assert span.rank == np.linalg.matrix_rank(columns.toarray())


@pytest.mark.parametrize("missing", ["unobserved", "absent"])
def test_with_nothing_missing_the_fit_is_the_usual_one(missing):
    w = weights("queen", 40)
    data = panel(w, 3, 0.4, 0, 0)
    usual, asked = (spdyn.SpatialPanel("y ~ x1", data, w, missing=each, **KEYS).fit() for each in ("raise", missing))
    assert asked.summary() == usual.summary()


def test_the_error_explains_the_choice_and_dropping_warns():
    w = weights("queen", 1_500)
    data = with_holes(cross_section(w, 0.6), outcome=0.1)
    with pytest.raises(spdyn.MissingValueError, match="missing='unobserved' if the unit exists.* missing='drop'"):
        spdyn.SAR("y ~ x1 + x2", data, w)
    with pytest.raises(spdyn.PanelError, match="'unobserved'.*'absent'"):
        spdyn.SpatialPanel("y ~ x1", panel(w, 2).iloc[1:], w, **KEYS)
    with pytest.warns(spdyn.InferenceWarning, match="pulls rho towards zero.*missing='unobserved'"):
        spdyn.SAR("y ~ x1 + x2", data, w, missing="drop").fit()
    assert spdyn.SAR("y ~ x1 + x2", cross_section(w, 0.6).iloc[3:], w, missing="drop").fit().warnings == []


@pytest.mark.heavy
@pytest.mark.parametrize(
    "options", [{"missing": "unobserved"}, {"missing": "absent", "absorb": "kind"}, {"missing": "absent", "lag": False}]
)
def test_a_fit_with_gaps_does_all_that_others_do(options, tmp_path):
    layer = points(50)
    w = spdyn.weights.knn(layer, 4, symmetric=True)
    data = with_holes(panel(w, 4, 0.4, 0, 0), outcome=0.05, regressor=0.05, row=0.05)
    data = data[data["id"] != w.ids[0]].assign(kind=lambda rows: rows["x2"] > 0, size=lambda rows: 2 + rows["x2"].abs())
    with quietly(spdyn.SpdynWarning):
        fit = spdyn.SpatialPanel(
            "y ~ center(x1) + I(x1**2)", data, w, geometry=layer, case_weights="size", **options, **KEYS
        ).fit()
        fit.save(tmp_path / "fit.spdyn")
        for each in (fit, spdyn.load(tmp_path / "fit.spdyn"), pickle.loads(pickle.dumps(fit))):
            assert each.summary() == fit.summary()
            assert_allclose(each.impacts(by="variable"), fit.impacts(by="variable"))
            assert each.to_geodataframe()["residual"].notna().sum() == fit.nobs
        fit.report(tmp_path / "report.html")
    assert_allclose(fit.to_geodataframe()["observed"].dropna(), data["y"][fit.to_geodataframe()["observed"].notna()])
    assert np.isfinite(fit.diagnostics().loc["lm_error", "pvalue"])
    assert fit.residual_clusters()["cluster"].notna().sum() <= fit.nobs
    assert "fails" not in set(fit.checks()["verdict"].drop("variances", errors="ignore")[-1:])


def test_the_command_line(run):
    w = weights("queen", 120)
    layer = points(120).join(with_holes(zoned(w), outcome=0.1))
    layer.to_file("sales.gpkg")
    flags = ["--weights", "knn:5", "--absorb", "zone", "--missing", "unobserved", "--out", "fit.gpkg", "--json"]
    with quietly(spdyn.SpdynWarning):
        printed = json.loads(run("fit", "sar", "sales.gpkg", "y ~ x1", *flags).out)
        fit = spdyn.SAR("y ~ x1", layer, spdyn.weights.knn(layer, 5), absorb="zone", missing="unobserved").fit()
    assert printed["params"]["rho"] == pytest.approx(fit.params["rho"])
    assert_allclose(spdyn.read("fit.gpkg")["effect_zone"], layer["zone"].map(fit.absorbed_effects()), atol=1e-6)


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("method", "options"), [("adjusted", {"missing": "unobserved"}), ("robust", {"absorb": "zone"})]
)
def test_probed_projections_stay_within_their_bound(method, options, monkeypatch):
    from spdyn.estimators.recentred import newton as estimator

    w = weights("queen", 5_000)
    data = with_holes(zoned(w), outcome=0.1 * ("missing" in options))
    exact = spdyn.SAR("y ~ x1", data, w, **options).fit(method)
    monkeypatch.setattr(estimator, "FINALLY_EXACT_ENTRIES", 0)
    probed = spdyn.SAR("y ~ x1", data, w, **options).fit(method)
    assert 0 < probed.numerics.error < 0.1
    assert (np.abs(probed.params - exact.params) < 0.1 * exact.std_errors).all()
    assert_allclose(probed.std_errors, exact.std_errors, rtol=0.03)


def absent_panel(w, seed, share=0.25, periods=5):
    rng, frames = np.random.default_rng(seed), []
    effects = pd.Series(rng.standard_normal(w.n), w.ids)
    for year in range(periods):
        present = w.subset(w.ids[rng.random(w.n) >= share])
        x = rng.standard_normal(present.n)
        shock = x + effects[present.ids].to_numpy() + rng.standard_normal(present.n)
        y = np.linalg.solve(np.eye(present.n) - 0.5 * present.sparse.toarray(), shock)
        frames.append(pd.DataFrame({"id": present.ids, "year": year, "y": y, "x1": x}))
    return shuffled(pd.concat(frames, ignore_index=True), seed)


DESIGNS = {
    "a tenth of y": lambda w, seed: spdyn.SAR(
        "y ~ x1 + x2", with_holes(cross_section(w, 0.5, seed=seed), seed, 0.1), w, missing="unobserved"
    ),
    "30% of y": lambda w, seed: spdyn.SAR(
        "y ~ x1 + x2", with_holes(cross_section(w, 0.5, seed=seed), seed, 0.3), w, missing="unobserved"
    ),
    "30% of rows": lambda w, seed: spdyn.SAR(
        "y ~ x1 + x2", with_holes(cross_section(w, 0.5, seed=seed), seed, row=0.3), w, missing="unobserved"
    ),
    "30% of an error model": lambda w, seed: spdyn.SEM(
        "y ~ x1 + x2", with_holes(cross_section(w, 0, 0.5, seed), seed, 0.3), w, missing="unobserved"
    ),
    "zones of ten": lambda w, seed: spdyn.SAR("y ~ x1", zoned(w, seed=seed), w, absorb="zone"),
    "a quarter absent": lambda w, seed: spdyn.SpatialPanel(
        "y ~ x1", absent_panel(w, seed), w, missing="absent", **KEYS
    ),
}


@pytest.mark.simulation
@pytest.mark.parametrize(
    "design", [each if each == "a tenth of y" else pytest.param(each, marks=pytest.mark.slow) for each in DESIGNS]
)
def test_intervals_cover(design):
    w = weights("queen", 100 if "absent" in design else 300)
    draws = draws_of(lambda seed: DESIGNS[design](w, seed).fit(checks=False), 400)
    assert_covers(draws, {"x1": 1, "lam" if "error" in design else "rho": 0.5}, highest=0.97)


@pytest.mark.parametrize(("model", "missing"), [("SAR", "unobserved"), ("SEM", "raise")])
def test_one_scattered_variable_needs_no_dense_factor(model, missing, monkeypatch):
    w = weights("queen", 600)
    data = zoned(w).assign(firm=np.random.default_rng(0).integers(150, size=w.n))
    if missing == "unobserved":
        data.loc[(data["firm"] < 3) | (np.arange(w.n) % 20 == 0), "y"] = np.nan
    unfitted = getattr(spdyn, model)("y ~ x1", data, w, absorb="firm", missing=missing)
    factorised = unfitted.fit(checks=False)
    monkeypatch.setattr(least_squares, "SURELY_SPARSE", 0)
    monkeypatch.setattr(least_squares.Structure, "fills_in", property(lambda structure: structure.n < w.n))
    monkeypatch.delattr(least_squares.SparseSpan, "_factor")
    iterated = getattr(spdyn, model)("y ~ x1", data, w, absorb="firm", missing=missing).fit(checks=False)
    assert_allclose(iterated.params, factorised.params, atol=0.1 * factorised.std_errors.min())
    assert_allclose(iterated.std_errors, factorised.std_errors, rtol=0.02)
