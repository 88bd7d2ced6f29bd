"""A fit warns of the failures that matter, of no others, and names a call that works."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar

import spdyn
from spdyn.estimators.checks import sample as sampling
from spdyn.estimators.checks.factors import check_factors
from spdyn.estimators.checks.serial import check_serial
from spdyn.estimators.checks.variances import check_variances
from tests import samples
from tests.samples import BOSTON, CIGAR, DATA, quietly, shuffled
from tools.coverage_designs import designs, panel, section, states, towns, triangulation

pytestmark = pytest.mark.filterwarnings("ignore::spdyn.ConnectivityWarning")
KEYS = {"unit": "unit", "time": "time"}
DESIGNS = designs()


def rng(seed=0):
    return np.random.default_rng(seed)


def drawn(name, seed=0):
    return shuffled(DESIGNS[name].sample(rng(seed)))


def verdicts(fit):
    return fit.checks()["verdict"].to_dict()


def fanning(n, strength, seed=0, **process):
    """The errors' standard deviation grows with the size of x1."""
    w, generator = triangulation(n), rng(seed)
    x = generator.standard_normal(n)
    variances = 1 + strength * x**2
    errors = samples.solver(w, process.get("lam", 0.0))(np.sqrt(variances) * generator.standard_normal(n))
    y = samples.solver(w, process.get("rho", 0.0))(1 + 2 * x + errors)
    return shuffled(pd.DataFrame({"y": y, "x1": x, "precision": 1 / variances}, w.ids)), w


@pytest.mark.parametrize(
    ("model", "method", "process", "remedy"),
    [
        ("OLS", None, {}, 'fit(cov_type="robust")'),
        ("SAR", None, {"rho": 0.5}, 'fit("robust")'),
        ("SAR", "2sls", {"rho": 0.5}, 'fit("2sls", cov_type="robust")'),
        ("SAR", "linearized", {"rho": 0.5}, 'fit("robust")'),
        ("SAR", "adjusted", {"rho": 0.5}, 'fit("robust")'),
        ("SEM", None, {"lam": 0.5}, 'fit("robust")'),
        ("SEM", "kp", {"lam": 0.5}, 'fit("robust")'),
        ("SARAR", None, {"rho": 0.3, "lam": 0.3}, 'fit("robust")'),
    ],
)
def test_unequal_variances_warn_once_and_the_remedy_is_silent(model, method, process, remedy):
    unfitted = getattr(spdyn, model)("y ~ x1", *fanning(600, 4, **process))
    with pytest.warns(spdyn.InferenceWarning, match="unequal variances, so the standard error of x1") as caught:
        fit = unfitted.fit(method)
    assert [str(warning.message) for warning in caught] == fit.warnings
    assert (len(caught), caught[0].filename) == (1, __file__)
    assert fit.warnings[0].endswith(f"use {remedy}.")
    mended = eval(f"unfitted.{remedy}")
    assert verdicts(mended)["variances"] == "not assumed"
    ratio = mended.std_errors["x1"] / fit.std_errors["x1"]
    assert fit.checks().loc["variance_and_std_errors", "effect"] == pytest.approx(ratio, rel=0.1)


def test_the_effect_on_least_squares_is_that_of_hc2():
    data, _ = fanning(300, 4)
    fit = spdyn.OLS("y ~ x1", data).fit(checks=False)
    x = np.column_stack([np.ones(300), data["x1"]])
    influence = np.linalg.pinv(x)
    squares = fit.residuals.to_numpy() ** 2 / (1 - np.diag(x @ influence))
    expected = np.sqrt(influence[1] ** 2 @ squares / (influence[1] @ influence[1] * squares.mean()))
    assert fit.checks().loc["variance_and_std_errors", "effect"] == pytest.approx(expected)


def test_a_clear_but_small_failure_is_minor_and_silent():
    fit = spdyn.SAR("y ~ x1", *fanning(20_000, 0.1, rho=0.5)).fit("2sls")
    row = fit.checks().loc["variance_and_std_errors"]
    assert (row["verdict"], row["pvalue"] < 1e-6, fit.warnings) == ("minor", True, [])


@pytest.mark.parametrize(("name", "term"), [("band-sar", "rho"), ("band-sem", "lam")])
def test_the_bias_is_near_the_distance_to_the_robust_estimate(name, term):
    model = getattr(spdyn, DESIGNS[name].model)("y ~ x1", drawn(name), towns())
    with pytest.warns(spdyn.InferenceWarning, match=f"{term} is biased"):
        fit = model.fit()
    distance = (fit.params[term] - model.fit("robust").params[term]) / fit.std_errors[term]
    assert fit.checks().loc["variance_and_bias", "effect"] == pytest.approx(distance, rel=0.4)
    assert verdicts(fit)["variance_by_neighbours"] == "fails"


def test_a_decay_model_is_checked():
    layer = samples.points(200)
    family = spdyn.weights.decay(layer, "power", k=6)
    x = rng().standard_normal(200)
    y = samples.solver(family.at(3), 0.5)(2 * x + np.sqrt(1 + 9 * x**2) * rng(1).standard_normal(200))
    with quietly(spdyn.InferenceWarning):
        fit = spdyn.MRSAR("y ~ x1", shuffled(layer.assign(y=y, x1=x)), family).fit(decay=3)
    assert [warning for warning in fit.warnings if warning.endswith('use fit("robust").')]


@pytest.mark.parametrize("model", ["OLS", "SAR", "SEM"])
def test_case_weights_are_judged_by_the_standardised_residuals(model):
    data, w = fanning(600, 4)
    assert set(verdicts(getattr(spdyn, model)("y ~ x1", data, w, case_weights="precision").fit()).values()) == {"ok"}
    with pytest.warns(spdyn.InferenceWarning, match="unequal variances"):
        getattr(spdyn, model)("y ~ x1", data.assign(wrong=1 / data["precision"]), w, case_weights="wrong").fit()


def test_the_checks_do_not_depend_on_units_or_order():
    data, w = fanning(300, 4, rho=0.4)
    other = shuffled(data.assign(y=1e6 * data["y"] + 1e9, x1=1e-5 * data["x1"] + 10), 5)
    first, second = (spdyn.SAR("y ~ x1", frame, w).fit(checks=False).checks() for frame in (data, other))
    # The intercept is another quantity once x1 is shifted.
    same = first.index != "variance_and_std_errors"
    np.testing.assert_allclose(first.loc[same, "statistic"], second.loc[same, "statistic"], rtol=1e-4)
    assert first["verdict"].equals(second["verdict"])


def test_a_sample_of_a_large_map_finds_what_all_of_it_does(monkeypatch):
    n = 100_000
    generator = rng()
    x, rare = generator.standard_normal(n), np.arange(n) % 2_000 == 0
    data = pd.DataFrame({"y": x + generator.standard_normal(n) * (1 + 3 * rare), "x": x, "rare": rare})
    with pytest.warns(spdyn.InferenceWarning, match="standard error of rare"):
        sampled = spdyn.OLS("y ~ x + rare", data).fit().checks()
    monkeypatch.setattr(sampling, "CHECKED_CELLS", n)
    whole = spdyn.OLS("y ~ x + rare", data).fit(checks=False).checks()
    assert sampled["statistic"].iloc[0] != whole["statistic"].iloc[0]
    assert sampled["effect"].iloc[-1] == pytest.approx(whole["effect"].iloc[-1], rel=0.03)


@pytest.mark.parametrize(("model", "method"), [("SAR", "qml"), ("SEM", "qml"), ("SEM", "kp")])
def test_a_sample_finds_the_bias_too(monkeypatch, model, method):
    w = towns(2_000)
    data = section(w, rng(), by_neighbours=True, **{"rho" if model == "SAR" else "lam": 0.5})
    whole = getattr(spdyn, model)("y ~ x1", data, w).fit(method, checks=False).checks()
    monkeypatch.setattr(sampling, "CHECKED_CELLS", 900)
    sampled = getattr(spdyn, model)("y ~ x1", data, w).fit(method, checks=False).checks()
    assert sampled["verdict"].equals(whole["verdict"])
    assert sampled["effect"].iloc[-1] == pytest.approx(whole["effect"].iloc[-1], rel=0.3)


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ({}, 'fit("robust")'),
        ({"effects": "twoway", "error": True}, 'fit("robust")'),
        ({"effects": "time"}, 'fit("robust") with effects="twoway"'),
        ({"effects": "random"}, 'fit("robust") with effects="unit", or serial=True'),
    ],
)
def test_serial_correlation_names_its_remedy(options, remedy):
    with quietly(spdyn.InferenceWarning):
        fit = spdyn.SpatialPanel("y ~ x1", drawn("serial"), states(), **KEYS, **options).fit()
    assert fit.checks().loc["serial_correlation", ["verdict", "remedy"]].tolist() == ["fails", remedy]
    assert [
        warning for warning in fit.warnings if "serial correlation" in warning and warning.endswith(f"use {remedy}.")
    ]
    assert verdicts(fit)["common_factors"] == "ok"


@pytest.mark.parametrize(
    ("options", "method"), [({}, "robust"), ({"serial": True}, None), ({"serial": True, "effects": "random"}, None)]
)
def test_what_a_fit_allows_for_is_not_warned_of(options, method):
    fit = spdyn.SpatialPanel("y ~ x1", drawn("serial"), states(), **KEYS, **options).fit(method)
    assert (verdicts(fit)["serial_correlation"], fit.warnings) == ("not assumed", [])


def test_serial_correlation_is_harmless_beside_a_regressor_without_any():
    data = panel(states(), rng(), 30, rho=0.0, phi=0.5)
    fit = spdyn.SpatialPanel("y ~ x1", data, states(), lag=False, **KEYS).fit()
    assert verdicts(fit)["serial_correlation"] == "minor"


@pytest.mark.parametrize(
    ("name", "check"),
    [
        ("dynamic-serial", "serial_correlation"),
        ("dynamic-factor", "common_factors"),
        ("dynamic-variances", "variance_and_std_errors"),
    ],
)
def test_dynamic_panels_name_their_remedies(name, check):
    design = DESIGNS[name]
    with pytest.warns(spdyn.InferenceWarning) as caught:
        fit = design.fitted(design.default, drawn(name))
    remedy = design.remedy.label.strip("`")
    assert fit.checks().loc[check, ["verdict", "remedy"]].tolist() == ["fails", remedy]
    assert [warning for warning in caught if str(warning.message).endswith(f"use {remedy}.")]


@pytest.mark.parametrize("effects", ["unit", "twoway"])
def test_a_factor_is_found_and_other_dependence_is_no_factor(effects):
    def verdict(data):
        model = spdyn.SpatialPanel("y ~ x1", data, states(), lag=False, effects=effects, **KEYS)
        return verdicts(model.fit(checks=False))["common_factors"]

    assert verdict(panel(states(), rng(), 40, rho=0.0, factor=True)) == "fails"
    assert verdict(panel(states(), rng(), 40, rho=0.7, beta=0.0)) == "ok"
    assert verdict(panel(states(), rng(), 40, rho=0.0, phi=0.95, spread=1.5)) == "ok"
    volatile = panel(states(), rng(), 8, rho=0.0, beta=0.0)
    volatile.loc[volatile["time"] == 3, "y"] += 5 * rng(1).standard_normal(46)
    assert verdict(volatile) == "ok"


def test_the_remedy_for_factors_names_what_the_model_must_give_up():
    data, keys = panel(states(), rng(), 20, factor=True), KEYS | {"effects": "twoway"}
    fit = spdyn.SpatialPanel("y ~ x1", data, states(), error=True, **keys).fit(checks=False)
    assert fit.checks().loc["common_factors", "remedy"] == 'factors="auto" without error=True'
    mended = spdyn.SpatialPanel("y ~ x1", data, states(), factors="auto", **keys).fit()
    assert set(verdicts(mended).values()) == {"not assumed"}


def test_cells_out_of_use_play_no_part():
    w = triangulation(120)
    fit = spdyn.SpatialPanel("y ~ x1", panel(w, rng(), 8, x_phi=0.8), w, **KEYS).fit()._fit
    skipped = rng(1).random((120, 8)) < np.linspace(0, 0.7, 120)[:, None]
    problem = replace(fit.problem, effects=replace(fit.problem.effects, skipped=skipped))
    left = sampling.variance_left(problem)
    assert (left[skipped] == 0).all()
    sample = sampling.ResidualSample(
        problem,
        fit.estimate.coefficients,
        [problem.regressors["x1"]],
        links=problem.lag,
        variance_left=left,
        demeaned=True,
    )
    found = [
        *check_variances(sample, fit.estimate, True).values(),
        check_serial(sample, True),
        check_factors(sample, False),
    ]
    assert {finding.verdict for finding in found} == {"ok"}


def test_what_cannot_be_tested_says_so():
    w = triangulation(50)
    short = spdyn.SpatialPanel("y ~ x1", panel(w, rng(), 2), w, **KEYS).fit()
    assert [verdicts(short)[name] for name in ("serial_correlation", "common_factors")] == ["not tested"] * 2
    tiny = spdyn.OLS("y ~ x1", section(w, rng()).head(8)).fit().checks()
    assert tiny[["verdict", "measure"]].to_numpy().tolist() == [["not tested", "too few observations"]]


def test_checks_can_be_put_off(monkeypatch):
    model = spdyn.SAR("y ~ x1", *fanning(300, 4))
    with monkeypatch.context() as patch:
        patch.setattr(sampling.ResidualSample, "__init__", None)
        fit = model.fit(checks=False)
        assert "Checks" not in fit.summary()
    assert ("fails" in verdicts(fit).values(), fit.warnings) == (True, [])
    with pytest.raises(spdyn.OptionError, match="checks"):
        model.fit(checks="no")


def test_a_saved_fit_keeps_its_verdicts_and_does_not_warn_again(tmp_path):
    with pytest.warns(spdyn.InferenceWarning):
        fit = spdyn.SAR("y ~ x1", *fanning(300, 4)).fit()
    fit.save(tmp_path / "fit.spdyn")
    for copy in (spdyn.load(tmp_path / "fit.spdyn"), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(copy.checks(), fit.checks())
        assert (copy.summary(), copy.warnings) == (fit.summary(), fit.warnings)
    assert "equal variances: fails" in fit.summary()
    fit.report(tmp_path / "fit.html")
    assert "<h2>Checks</h2>" in (tmp_path / "fit.html").read_text(encoding="utf-8")


@pytest.mark.filterwarnings("always::spdyn.InferenceWarning")
def test_the_command_line_gives_the_verdicts(run):
    command = ["fit", "sar", DATA / "boston.shp", BOSTON]
    assert "equal variances: fails" in run(*command).out
    assert json.loads(run(*command, "--json").out)["checks"]["variance_by_area"]["remedy"] == "--method robust"
    unchecked = json.loads(run(*command, "--json", "--no-checks", "--conf-int", "profile").out)
    assert ("checks" in unchecked, unchecked["warnings"]) == (False, [])
    assert unchecked["conf_int"]["rho"]["lower"] < unchecked["params"]["rho"] < unchecked["conf_int"]["rho"]["upper"]
    assert "variance_and_bias" in run(*command, "--no-checks", "--checks-table").out


def test_the_cigarette_price_has_a_standard_error_far_too_small(cigar):
    model = spdyn.SpatialPanel(CIGAR, cigar, states(), unit="abbr", time="year", effects="twoway")
    with pytest.warns(
        spdyn.InferenceWarning, match=r'serial correlation, so .* 3\.\d times too small: use fit\("robust"'
    ):
        model.fit()


def test_koenker_bassett_of_a_panel_uses_the_levels_of_the_regressors():
    w = triangulation(120)
    data = panel(w, rng(), 5, rho=0.0, beta=0.0)
    level = rng(1).standard_normal(120).repeat(5)
    data = shuffled(data.assign(x1=data["x1"] + 3 * level, y=data["y"] * np.exp(level / 2)))
    fit = spdyn.SpatialPanel("y ~ x1", data, w, **KEYS).fit(checks=False)
    expected = len(data) * np.corrcoef(fit.residuals**2, data["x1"])[0, 1] ** 2
    assert fit.diagnostics().loc["koenker_bassett", "statistic"] == pytest.approx(expected)
    assert expected > 30


def dense_profile(data, w, name, value):
    matrix, identity = w.sparse.toarray(), np.eye(w.n)
    y, x = data.loc[w.ids, "y"].to_numpy(), np.column_stack([np.ones(w.n), data.loc[w.ids, "x1"]])
    omega = np.linalg.eigvals(matrix).real

    def height(other):
        rho, lam = (value, other) if name == "rho" else (other, value)
        filter_ = identity - lam * matrix
        ssr = np.linalg.lstsq(filter_ @ x, filter_ @ (y - rho * matrix @ y))[1][0]
        return -w.n / 2 * (np.log(2 * np.pi * ssr / w.n) + 1) + np.log((1 - rho * omega) * (1 - lam * omega)).sum()

    start = max(np.linspace(-1.4, 0.95, 48), key=height)
    return -minimize_scalar(lambda other: -height(other), bounds=(start - 0.05, start + 0.049)).fun


def test_profile_intervals_end_where_a_dense_likelihood_ratio_rejects():
    data, w = drawn("weak"), triangulation(120)
    fit = spdyn.SARAR("y ~ x1", data, w).fit(checks=False)
    table = fit.conf_int(0.9, method="profile")
    for name in ("rho", "lam"):
        ratios = [2 * (fit.loglik - dense_profile(data, w, name, end)) for end in table.loc[name]]
        assert ratios == pytest.approx([2.705543] * 2, abs=1e-3)
    assert table.loc[["Intercept", "x1"]].equals(fit.conf_int(0.9).loc[["Intercept", "x1"]])


def test_a_second_peak_warns_though_the_standard_errors_are_small():
    w = triangulation(900)
    model = spdyn.SARAR("y ~ x1", section(w, rng(), rho=0.7, lam=-0.2, beta=0.0), w)
    with pytest.warns(spdyn.InferenceWarning, match=r'too weak .* use conf_int\(method="profile"\)'):
        fit = model.fit()
    lower, upper = fit.conf_int(method="profile").loc["rho"]
    assert lower < -0.2 < 0.7 < upper
    exact = model.fit(logdet="eigen", checks=False).conf_int(method="profile")
    np.testing.assert_allclose(fit.conf_int(method="profile"), exact, atol=2e-3)


@pytest.mark.parametrize("model", ["SAR", "SEM", "SpatialPanel"])
def test_profile_intervals_are_near_the_usual_ones_where_those_hold(model):
    w = triangulation(400)
    data, keys = (panel(w, rng(), 4), KEYS) if model == "SpatialPanel" else (section(w, rng(), lam=0.3), {})
    fit = getattr(spdyn, model)("y ~ x1", data, w, **keys).fit()
    gaps = (fit.conf_int(method="profile") - fit.conf_int()).abs().iloc[-1] / fit.std_errors.iloc[-1]
    assert gaps.between(1e-6, 0.3).all()


def test_profile_intervals_are_refused_without_a_likelihood():
    fit = spdyn.SAR("y ~ x1", section(triangulation(50), rng()), triangulation(50)).fit("2sls")
    with pytest.raises(spdyn.EstimationError, match="fitted by 'qml'"):
        fit.conf_int(method="profile")
    with pytest.raises(spdyn.OptionError, match="'wald', 'profile'"):
        fit.conf_int(method="lr")


@pytest.mark.filterwarnings("ignore:The .* dummies of one category")
@pytest.mark.parametrize("rows", [2, 3, 5])
def test_rare_categories_do_not_pass_for_unequal_variances(rows):
    w = samples.weights("queen", 600)
    for seed in range(4):
        data = samples.cross_section(w, 0.5, seed=seed).assign(kind=np.arange(w.n) // rows)
        assert "fails" not in set(spdyn.SAR("y ~ x1 + C(kind)", data, w).fit().checks()["verdict"])
