"""Endogenous regressors and generalised spatial 2SLS, against spreg and literal dense formulas."""

import libpysal
import numpy as np
import pytest
import spreg
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import spdyn
from spdyn.cli import main
from tests.instrument_samples import FORMULA, INSTRUMENTS, KEYS, long_panel, section
from tests.samples import points, weights, wide

N = 400
W = weights("knn", N)
DENSE = W.sparse.toarray()
DATA = section(W, 0.4, 0.3, errors="skewed")
PANEL = long_panel(W, 4, 0.3, 0.4)
PYSAL = libpysal.weights.W.from_sparse(W.sparse)


def arrays(*names):
    return DATA.loc[W.ids, list(names)].to_numpy()


Y, X, Z, Q = arrays("y"), arrays("x1"), arrays("z"), arrays("q1", "q2")


def fitted(model, *arguments, data=DATA, formula=FORMULA, instruments=INSTRUMENTS, options=None, **fit):
    made = getattr(spdyn, model)(formula, data, W, instruments=instruments, **options or {})
    return made.fit(*arguments, checks=False, **fit)


def assert_equals_spreg(fit, peer, atol=1e-9):
    assert_allclose(fit.params, peer.betas.ravel(), atol=atol, rtol=0)
    assert_allclose(fit.std_errors, np.sqrt(peer.vm.diagonal()), atol=atol, rtol=0)


def two_stage(y, z, h):
    explained = h @ np.linalg.lstsq(h, z)[0]
    return np.linalg.lstsq(explained, y)[0], explained


@pytest.mark.parametrize(("cov_type", "robust"), [("normal", None), ("robust", "white")])
def test_2sls_equals_spreg(cov_type, robust):
    plain = spreg.TSLS(Y, X, Z, Q, w=PYSAL, robust=robust, spat_diag=True)
    lag = spreg.GM_Lag(Y, X, Z, Q, w=PYSAL, w_lags=2, robust=robust, spat_diag=True, spat_impacts=None)
    for model, peer in (("OLS", plain), ("SAR", lag)):
        fit = fitted(model, cov_type=cov_type)
        assert_equals_spreg(fit, peer)
        assert_allclose(fit.diagnostics().loc["anselin_kelejian", ["statistic", "pvalue"]], peer.ak_test, rtol=1e-7)


@pytest.mark.parametrize(("cov_type", "kind"), [("normal", "Hom"), ("robust", "Het")])
def test_generalised_2sls_equals_spreg(cov_type, kind):
    both = np.hstack([X, Z])
    for model, instruments, name, arguments, options in [
        ("SEM", None, "Error", (Y, both), {}),
        ("SEM", INSTRUMENTS, "Endog_Error", (Y, X, Z, Q), {}),
        ("SARAR", None, "Combo", (Y, both), {"w_lags": 2}),
        ("SARAR", INSTRUMENTS, "Combo", (Y, X, Z, Q), {"w_lags": 2}),
    ]:
        fit = fitted(model, "gmm", instruments=instruments, cov_type=cov_type)
        peer = getattr(spreg, f"GM_{name}_{kind}")(*arguments, w=PYSAL, **options)
        assert_equals_spreg(fit, peer, atol=1e-5)
        if name != "Error":
            assert_allclose(fit.cov, peer.vm, atol=1e-6)


def test_the_tests_equal_their_regressions():
    table, ones = fitted("OLS").diagnostics(), np.ones((N, 1))
    assert_allclose(table.loc["durbin_wu_hausman", ["statistic", "pvalue"]], spreg.dwh(spreg.TSLS(Y, X, Z, Q)), 1e-6)
    h, z = np.hstack([ones, X, Q]), np.hstack([ones, X, Z])
    small, large = (np.linalg.lstsq(each, Z)[1][0] for each in (h[:, :2], h))
    first = table.loc[["first_stage[z]", "conditional_f[z]"], "statistic"]
    assert_allclose(first, (small - large) / 2 / (large / (N - 4)))
    e = Y - z @ two_stage(Y, z, h)[0]
    assert_allclose(table.loc["overidentification", "statistic"], N * (1 - np.linalg.lstsq(h, e)[1][0] / (e**2).sum()))


def test_robust_first_stage_equals_its_regression():
    h = np.hstack([np.ones((N, 1)), X, Q])
    slopes = (influence := np.linalg.pinv(h)) @ Z
    scores = influence[2:] * (Z - h @ slopes).T
    wald = slopes[2:].T @ np.linalg.solve(scores @ scores.T * N / (N - 4), slopes[2:])
    for options in ({"cov_type": "robust"}, {"cluster": "own"}):
        table = fitted("OLS", data=DATA.assign(own=DATA.index), **options).diagnostics()
        assert_allclose(table.loc["first_stage[z]", "statistic"], wald.item() / 2)


def test_two_step_gmm_equals_its_formula():
    h, z = np.hstack([np.ones((N, 1)), X, Q]), np.hstack([np.ones((N, 1)), X, Z])
    scores = h * (Y - z @ two_stage(Y, z, h)[0])
    weighting = np.linalg.inv(scores.T @ scores)
    bread = np.linalg.solve(z.T @ h @ weighting @ h.T @ z, z.T @ h @ weighting)
    e = Y - z @ (coefficients := bread @ h.T @ Y)
    fit = fitted("OLS", "gmm")
    assert_allclose(fit.params, coefficients.ravel())
    assert_allclose(fit.cov, bread @ (h * e).T @ (h * e) @ bread.T)
    assert_allclose(fit.diagnostics().loc["overidentification", "statistic"], (e.T @ h @ weighting @ h.T @ e).item())
    assert_allclose(fitted("OLS", "gmm", cov_type="normal").params, fitted("OLS").params)


def test_durbin_terms_of_endogenous_regressors_are_instrumented_and_cases_weighted():
    data = DATA.assign(size=1 + DATA["q2"] ** 2)
    root = np.sqrt(data.loc[W.ids, ["size"]].to_numpy())
    z = np.hstack([np.ones((N, 1)), X, Z, DENSE @ X, DENSE @ Z])
    h = np.hstack([np.ones((N, 1)), X, DENSE @ X, Q, DENSE @ Q])
    fit = fitted("OLS", data=data, options={"durbin": True, "case_weights": "size"})
    assert_allclose(fit.params, two_stage(Y * root, z * root, h * root)[0].ravel())


def test_absorbed_effects_equal_dummies():
    absorbed, dummies = fitted("OLS", options={"absorb": "zone"}), fitted("OLS", formula=FORMULA + " + zone")
    assert_allclose(absorbed.params, dummies.params[["x1", "z"]], rtol=1e-6)
    assert "durbin_wu_hausman" in absorbed.diagnostics().index


@pytest.mark.parametrize("model", ["OLS", "SAR", "SARAR"])
def test_offsets_and_units_change_nothing(model):
    moved = DATA.assign(q1=DATA["q1"] * 1e-6, q2=DATA["q2"] + 1e6, x1=DATA["x1"] + 1e5, z=DATA["z"] * 1e6)
    first, second = fitted(model, cov_type="robust"), fitted(model, data=moved, cov_type="robust")
    assert_allclose(second.zvalues.iloc[1:], first.zvalues.iloc[1:], rtol=1e-5)
    rows = ["conditional_f[z]", "overidentification", "durbin_wu_hausman"]
    assert_allclose(*(each.diagnostics().loc[rows, "statistic"] for each in (first, second)), rtol=1e-4)


def dense_kkp(effects, error):
    """Mutl and Pfaffermayr's steps on stacked periods, with the initial moments."""
    y, x, z, q1, q2 = (wide(PANEL, name, W).T.reshape(-1, 1) for name in ("y", "x1", "z", "q1", "q2"))
    periods, random = 4, effects == "random"
    big, between = np.kron(np.eye(periods), DENSE), np.kron(np.full((periods, periods), 1 / periods), np.eye(N))
    within, constant = np.eye(N * periods) - between, [np.ones_like(y)] * random
    sources = np.hstack([x, q1, q2])
    h, z = np.hstack([*constant, sources, big @ sources, big @ (big @ sources)]), np.hstack([*constant, x, z, big @ y])

    def moments(u):
        def gaps(theta):
            e = u - theta[0] * big @ u
            e, lagged = within @ e, within @ (big @ e)
            observed = np.array([e @ e, lagged @ lagged, e @ lagged]) / (N * (periods - 1))
            return observed - theta[1] * np.array([1, np.sum(DENSE**2) / N, 0])

        lam = least_squares(gaps, [0, 1], xtol=1e-14, ftol=1e-14, gtol=1e-14).x[0] if error else 0.0
        e = u - lam * big @ u
        return lam, np.sqrt((e @ within @ e / (periods - 1)) / (e @ between @ e))

    def solve(lam, share):
        return two_stage(*((within + random * share * between) @ (a - lam * big @ a) for a in (y, z, h)))[0].ravel()

    return solve, moments, lambda coefficients: y.ravel() - z @ coefficients


@pytest.mark.parametrize(("effects", "error"), [("unit", False), ("random", False)])
def test_panels_equal_dense_2sls(effects, error):
    solve, moments, residuals = dense_kkp(effects, error)
    expected = solve(*moments(residuals(solve(0, 1))))
    assert_allclose(fitted("SpatialPanel", data=PANEL, options=KEYS | {"effects": effects}).params, expected)


def test_panel_moments_with_a_lag_equal_the_dense_steps():
    solve, moments, residuals = dense_kkp("unit", True)
    slopes = solve(*moments(residuals(solve(0, 1))))
    fit = fitted("SpatialPanel", data=PANEL, options=KEYS | {"error": True})
    assert_allclose(fit.params, [*slopes, moments(residuals(slopes))[0]], atol=1e-6)


def test_dynamic_panel_equals_dense_2sls():
    data = long_panel(W, 7, 0.3, tau=0.4, eta=-0.1)
    y, x, z, q1, q2 = (wide(data, name, W) for name in ("y", "x1", "z", "q1", "q2"))

    def forward(values):
        return np.column_stack(
            [(values[:, t] - values[:, t + 1 :].mean(axis=1)) * np.sqrt((5 - t) / (6 - t)) for t in range(5)]
        )

    def stacked(columns):
        return np.column_stack([each.ravel() for each in columns])

    past, known = (y - y.mean(axis=0))[:, :5], [forward(each[:, 1:]) for each in (x, q1, q2)]
    h = stacked([past, DENSE @ past, DENSE @ DENSE @ past, *known, *(DENSE @ each for each in known)])
    z = stacked(map(forward, [x[:, 1:], z[:, 1:], y[:, :-1], DENSE @ y[:, :-1], DENSE @ y[:, 1:]]))
    coefficients, explained = two_stage(outcome := forward(y[:, 1:]).ravel(), z, h)
    fit = fitted("SDPD", data=data, options=KEYS)
    assert_allclose(fit.params, coefficients)
    assert_allclose(fit.cov, np.mean((outcome - z @ coefficients) ** 2) * np.linalg.inv(explained.T @ explained))
    assert set(fit.checks()["verdict"]) <= {"ok", "minor"}
    assert np.isfinite(fit.forecast(data[data["year"] == 2006].assign(year=2007)).select_dtypes(float).to_numpy()).all()


def test_weak_instruments_warn():
    with pytest.warns(spdyn.InferenceWarning, match="instruments of 'z' are weak"):
        fitted("OLS", data=section(W, strength=0.05))
    # Each is well explained, but by the same instrument.
    twin = DATA.assign(z2=DATA["z"] + np.random.default_rng(0).standard_normal(N))
    with pytest.warns(spdyn.InferenceWarning, match="weak"):
        fit = fitted("OLS", data=twin, formula=FORMULA + " + z2", instruments="z + z2 ~ q1 + q2")
    assert fit.diagnostics().loc["first_stage[z2]", "statistic"] > 50


def test_gmm_on_few_clusters_warns_or_refuses():
    with pytest.warns(spdyn.InferenceWarning, match="Use method='2sls'"):
        fitted("SAR", "gmm", cluster="zone")
    with pytest.raises(spdyn.OptionError, match="too few clusters"):
        fitted("SAR", "gmm", data=DATA.assign(zone=DATA["zone"].str[-1]).replace({"zone": {"0": "1"}}), cluster="zone")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"instruments": "q1 + q2"}, "must name the endogenous"),
        ({"instruments": ["z", "q1"]}, "must name the endogenous"),
        ({"instruments": "q2 ~ q1"}, "not a term of the formula"),
        ({"instruments": "z ~ nothing"}, "not a column"),
        ({"instruments": "z ~ x1"}, "as many instruments"),
        ({"instruments": "z + x1 ~ q1"}, "as many instruments"),
        ({"instruments": "z ~ I(2 * x1)"}, "fewer independent instruments"),
        ({"instruments": "z ~ I(z**2)"}, "no instrument"),
        ({"instruments": "z ~ q1 + y"}, "no instrument"),
        ({"formula": "y ~ x1 * z"}, "endogenous too"),
        ({"method": "ols"}, "does not take instruments. Use method='2sls' or 'gmm'"),
        ({"options": {"missing": "unobserved"}}, "does not go with instruments"),
        ({"data": DATA.assign(q1=DATA["q1"].mask(DATA["q1"] > 2))}, "q1"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(spdyn.SpdynError, match=message):
        fitted("OLS", **changes)


def test_a_refusal_keeps_the_instruments():
    with pytest.raises(spdyn.OptionError, match="nearest is method='2sls' without serial correlation"):
        fitted("SpatialPanel", data=PANEL, options=KEYS | {"serial": True})


def test_a_regressor_that_instruments_itself_has_no_endogeneity_test():
    assert np.isnan(fitted("OLS", data=DATA.assign(q1=2 * DATA["z"])).diagnostics().loc["durbin_wu_hausman", "pvalue"])


def test_interactions_and_categories_can_be_endogenous():
    fit = fitted("OLS", formula="y ~ x1 * z", instruments="z + z:x1 ~ q1 + q1:x1")
    assert "first_stage[x1:z]" in fit.diagnostics().index
    data = DATA.assign(level=np.where(DATA["z"] > 0, "high", "low"))
    fit = fitted("OLS", data=data, formula="y ~ x1 + level", instruments="level ~ q1")
    assert "first_stage[level[T.low]]" in fit.diagnostics().index


@pytest.mark.filterwarnings("ignore::spdyn.InferenceWarning")
@pytest.mark.parametrize(
    ("model", "options", "fit"),
    [
        ("OLS", {}, {}),
        ("SAR", {"durbin": True}, {"method": "gmm"}),
        ("SEM", {}, {}),
        ("SARAR", {}, {"cluster": "zone"}),
        ("SARAR", {"error_weights": weights("queen", N)}, {"kernel": "knn:30"}),
        ("SpatialPanel", {"effects": "twoway"}, {}),
        ("SpatialPanel", {"lag": False}, {"method": "gmm"}),
        ("SpatialPanel", {"effects": "twoway", "error": True}, {}),
        ("SpatialPanel", {"effects": "random", "error": True}, {"moments": "full"}),
        ("SpatialPanel", {"effects": "random"}, {}),
        ("SDPD", {}, {}),
        ("SDPD", {"effects": "twoway", "durbin": True}, {"method": "gmm"}),
    ],
)
def test_results_work_and_survive_saving(model, options, fit, tmp_path):
    data, keys = (PANEL, KEYS) if model in ("SpatialPanel", "SDPD") else (DATA, {})
    made = getattr(spdyn, model)(FORMULA, data, W, instruments=INSTRUMENTS, geometry=points(N), **options, **keys)
    result = made.fit(**fit)
    result.save(tmp_path / "fit.spdyn")
    loaded = spdyn.load(tmp_path / "fit.spdyn")
    assert all(each in result.summary() for each in (INSTRUMENTS, "First-stage F", "Durbin-Wu-Hausman", "Hansen's J"))
    assert loaded.summary() == result.summary()
    for table in ("diagnostics", "checks", "impacts"):
        assert getattr(loaded, table)().equals(getattr(result, table)())
    assert result.diagnostics().loc["durbin_wu_hausman", "pvalue"] < 1e-3
    assert result.to_geodataframe()["residual"].notna().any()
    assert_allclose(loaded.predict(data), result.predict(data))
    with pytest.raises(spdyn.SpdynError):
        spdyn.lr_test(result, loaded)


def test_command_line(tmp_path, capsys):
    points(N).join(DATA).rename_axis("id").reset_index().to_file(tmp_path / "data.gpkg")
    arguments = ["fit", "sarar", str(tmp_path / "data.gpkg"), FORMULA, "--instruments", INSTRUMENTS]
    with pytest.raises(SystemExit) as stopped:
        main([*arguments, "--weights", "knn:5", "--unit", "id", "--cov-type", "robust"])
    assert stopped.value.code == 0
    assert f"{fitted('SARAR', cov_type='robust').params['z']:.4f}"[:-1] in capsys.readouterr().out
