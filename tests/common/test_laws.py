"""What must hold exactly for every method, covariance and pair of features."""

import pickle
import sys
from dataclasses import replace
from functools import lru_cache

import numpy as np
import pandas as pd
import pytest

import spdyn
from spdyn.methods.catalogue import METHODS
from tests.common.cases import ANY_MODEL, all_cases, plainest_cases
from tests.common.processes import draw
from tests.samples import shuffled

pytestmark = pytest.mark.filterwarnings("ignore::spdyn.SpdynWarning")

SEARCH = 2e-3
"""In standard errors. Searches stop within this of their answer, and by different paths on different numbers."""
ON_LEVELS = ("white", "breusch_pagan", "koenker_bassett")
"""These ask whether the variance goes with the regressors as they were given."""


def where(applies):
    """The plainest case of each record runs with the quick tests."""
    plainest = set(plainest_cases())
    cases = [
        pytest.param(case, id=str(case), marks=[] if case in plainest else [pytest.mark.heavy])
        for case in all_cases()
        if applies(case)
    ]
    return pytest.mark.parametrize("case", cases)


every_case = where(lambda case: True)


def answers(fit):
    """By name, each estimate with its standard error, and each test's statistic."""
    rows = {name: (fit.params[name], fit.std_errors[name]) for name in fit.params.index}
    if fit.converged:
        for term, impacts in fit.impacts().iterrows():
            rows |= {f"{kind} {term}": (impacts[kind], impacts[f"{kind}_se"]) for kind in ("direct", "indirect")}
    return pd.DataFrame(rows, ["estimate", "std_error"]).T, fit.diagnostics()["statistic"]


@lru_cache(maxsize=2048)
def plain(case):
    sample = draw(case, large=False)
    return sample, answers(sample.fit())


def assert_same(found, expected, but=(), shift=SEARCH, spread=SEARCH, tests=0.01):
    """Names that hold any of ``but`` may differ."""

    def kept(table):
        return table[[not any(part in name for part in but) for name in table.index]]

    estimates, statistics = map(kept, expected)
    others = found[0].loc[estimates.index]
    scale = estimates["std_error"].where(estimates["std_error"] > 1e-12, 1.0)
    gaps = (others - estimates).div(scale, axis=0).abs()
    assert others.isna().equals(estimates.isna())
    assert gaps["estimate"].max() <= shift, gaps["estimate"].nlargest(3).to_dict()
    assert not gaps["std_error"].max() > spread, gaps["std_error"].nlargest(3).to_dict()
    assert list(kept(found[1]).index) == list(statistics.index)
    # The root of a chi-square is in standard errors.
    apart = (np.sqrt(kept(found[1]).abs()) - np.sqrt(statistics.abs())).abs() / np.sqrt(statistics.abs().clip(lower=1))
    assert not apart.max() > tests, apart.nlargest(3).to_dict()


def test_every_record_has_cases():
    assert {case.record for case in all_cases()} == set(METHODS)
    for record in METHODS:
        own = [case for case in all_cases() if case.record is record]
        assert {case.cov_type for case in own} >= set(record.cov_types) - {"normal", "qml"}, record
        assert set().union(*(case.features for case in own)) >= set(record.requires), record


@every_case
def test_the_case_is_fitted_by_its_record(case):
    fit = plain(case)[0].fit()._fit
    assert set(fit.features) == case.features - set(ANY_MODEL)
    assert (fit.method, fit.settings.cov_type) == (case.record.name, case.cov_type)


@every_case
def test_the_order_of_rows_does_not_matter(case):
    sample, expected = plain(case)
    reordered = replace(sample, data=shuffled(sample.data, 5).reset_index(drop=True))
    assert_same(answers(reordered.fit()), expected)


@where(lambda case: not case.decays)
def test_the_order_of_units_in_the_weights_does_not_matter(case):
    sample, expected = plain(case)

    def backwards(weights):
        return weights.subset(weights.ids[::-1])

    if isinstance(sample.weights, dict):
        weights = {year: backwards(own) for year, own in sample.weights.items()}
    else:
        weights = backwards(sample.weights)
    # Probes go to other units, and some standard errors are probed even on a small map.
    assert_same(answers(replace(sample, weights=weights).fit()), expected, spread=0.02, tests=0.03)


@every_case
def test_units_of_measure_and_origins_do_not_matter(case):
    sample, expected = plain(case)
    data = sample.data
    # The lag of an offset in one regime is a regressor that the model lacks, and no change of origin.
    offset = 0 if case.has("regimes") and case.has("durbin") else 1e4
    measured = data.assign(
        y=1e-5 * (data["y"] + 1e3),
        x1=1e7 * (data["x1"] + offset),
        x2=1e7 * (data["x2"] - 1e3),
        q1=1e-6 * (data["q1"] + 1e5),
        size=1e4 * data["size"],
    )
    estimates, statistics = answers(replace(sample, data=measured).fit())
    estimates[estimates.index.str.contains("x[12]")] *= 1e12
    # With an offset, a regime's slope is nearly its intercept.
    differ = ("Intercept", "control_", "condition_number", *(["vif["] if case.has("regimes") else []))
    if case.has("regimes") and case.has("error"):
        differ += ("first_stage", "durbin_wu")  # The error filter lags that offset too.
    if case.has("regimes") and not expected[0].index.str.startswith("Intercept").any():
        differ += ON_LEVELS
    if case.has("regimes") and case.has("instruments") and case.has("absorb", "period effects"):
        differ += ON_LEVELS  # They see a first stage net of the effects, which holds the offset in another form.
    assert_same((estimates, statistics), expected, but=differ)


def what_the_effects_absorb(case, data, seed):
    rng = np.random.default_rng(seed)
    columns = {"unit effects": "id", "period effects": "year", "absorb": "zone"}
    if case.has("regimes"):
        columns = {"unit effects": "id"}  # The others cross the regimes, and so do not absorb a regime's part.
    total = pd.Series(0.0, data.index)
    for column in (column for feature, column in columns.items() if case.has(feature)):
        codes, levels = pd.factorize(data[column])
        total += 20 * rng.standard_normal(len(levels))[codes]
    return total


@where(lambda case: case.has("unit effects", "period effects", "absorb"))
def test_what_the_effects_absorb_does_not_matter(case):
    sample, expected = plain(case)
    # The lag of an absorbed part is not always absorbed, so variables that the model lags stay as they are.
    moved = ["x2", "q1", *([] if case.has("lag") or case.model == "SDPD" else ["y"])]
    columns = {
        name: sample.data[name] + what_the_effects_absorb(case, sample.data, at) for at, name in enumerate(moved)
    }
    differ = (*ON_LEVELS, *(["lm_"] if "y" in moved else []))
    assert_same(answers(replace(sample, data=sample.data.assign(**columns)).fit()), expected, but=differ)
    if "y" in moved:
        del columns["y"]
        assert_same(answers(replace(sample, data=sample.data.assign(**columns)).fit()), expected, but=ON_LEVELS)


def is_least_squares(case):
    two_stage = case.record.name == "gmm" and case.cov_type in ("normal", "qml")
    return (case.record.name in ("ols", "qml", "2sls") or two_stage) and not case.has("lag", "error")


@where(lambda case: case.has("absorb") and is_least_squares(case))
def test_absorbed_effects_equal_dummies(case):
    """With a spatial coefficient, dummies are another estimator: it takes them as known, or lags them."""
    sample, expected = plain(case)
    written = replace(sample, formula=f"{sample.formula} + C(zone)").changed(absorb=None)
    if case.has("regimes"):
        sample = sample.changed(regime_terms=["x1", "x2"])
        written, expected = written.changed(regime_terms=["x1", "x2"]), answers(sample.fit())
    fit = written.fit()
    found = answers(fit)
    # A kernel can make the covariance of so many dummies negative, and the fit then says that it is rough.
    rough = any("negative in some directions" in warning for warning in fit.warnings)
    # As in spreg, 2SLS does not count a panel's period effects against its variance, but it does beside absorbed ones.
    assert_same((found[0], expected[1]), expected, spread=np.inf if rough else 0.02 if case.panel else SEARCH)
    tests = ("overid", "durbin_wu", *([] if case.cov_type == "hac" else ["first_stage"]))
    shared = [name for name in expected[1].index if name.startswith(tests)]
    assert_same((found[0], found[1][shared]), (expected[0], expected[1][shared]), spread=np.inf, tests=0.02)


def can_absorb_its_units(case):
    two_way = case.has("unit effects") and case.has("period effects")
    return (
        two_way and "absorb" in case.record.supports and not (case.has("regime variances") or case.option("approach"))
    )


@where(can_absorb_its_units)
def test_absorbing_the_units_equals_unit_effects(case):
    sample, expected = plain(case)
    absorbed = sample.changed(effects="time", absorb=["unit", *(["zone"] if case.has("absorb") else [])])
    absorbed = replace(absorbed, data=sample.data.assign(unit=sample.data["id"]))
    found = answers(absorbed.fit())
    assert_same((found[0], expected[1]), expected, spread=0.02)


@where(lambda case: case.has("regimes") and not case.has("regime variances", "regime lags", "durbin"))
def test_regimes_equal_interactions(case):
    sample, expected = plain(case)
    data, terms = sample.data.copy(), []
    for side in ("east", "west"):
        for name in ("x1", "x2", "q1", "q2"):
            data[f"{name}_{side}"] = data[name] * (data["side"] == side)
        terms += [f"x1_{side}", f"x2_{side}"]
    if not case.has("unit effects") and expected[0].index.str.startswith("Intercept").any():
        terms.append("side")
    by_hand = replace(sample, data=data, formula=f"y ~ {' + '.join(terms)}").changed(regimes=None)
    if case.has("instruments"):
        by_hand = by_hand.changed(instruments="x2_east + x2_west ~ q1_east + q1_west + q2_east + q2_west")
    estimates = answers(by_hand.fit())[0]
    estimates.index = estimates.index.str.replace(r"_(east|west)", r"[\1]", regex=True)
    assert_same((estimates, expected[1]), expected, but=("Intercept",))


@where(lambda case: not case.has("absent", "unobserved"))
def test_without_gaps_the_meaning_of_a_gap_does_not_matter(case):
    sample, expected = plain(case)
    fitted = 0
    for missing in ("drop", "unobserved", "absent"):
        try:
            sample.changed(missing=missing).model()
        except spdyn.OptionError:
            continue  # Not a meaning that this model has.
        assert_same(answers(sample.changed(missing=missing).fit()), expected, shift=1e-9, spread=1e-9)
        fitted += 1
    assert fitted


LARGE_MAP = dict.fromkeys(
    [
        *("DENSE_LIMIT", "EXACT_LIMIT", "FEWEST_NUDGED_UNITS", "MOST_EXACT_NUMERATOR_UNITS", "EXACT_MOMENT_UNITS"),
        *("MOST_IDENTITY_PROBES", "ALWAYS_EXACT_ENTRIES", "FINALLY_EXACT_ENTRIES", "EXACT_VARIANCE_ENTRIES"),
        *("EXACT_BIAS_UNITS", "SMALL_REGIME_FIT", "THREADED_PANEL_UNITS"),
        *("ROUGH_PROFILE_UNITS", "DEAR_PROFILE_UNITS", "SELECTED_INVERSE_UNITS", "_WHOLE_PROJECTION_CELLS"),
    ],
    0,
) | {"EXACT_PATH_ENTRIES": 6_000}
"""The sizes at which a fit changes its path."""


@every_case
def test_the_path_of_large_maps_stays_within_its_stated_error(case, monkeypatch):
    sample, expected = plain(case)
    modules = [module for name, module in sys.modules.items() if name.startswith("spdyn.")]
    for name, value in LARGE_MAP.items():
        for module in (module for module in modules if name in vars(module)):
            monkeypatch.setattr(module, name, value)
    # A copy, since weights remember the path that they took.
    copied = replace(sample, weights=_fresh(sample.weights))
    fit = copied.fit()
    error = max(fit.numerics.error, 0.02)
    assert_same(answers(fit), expected, shift=error + SEARCH, spread=0.03, tests=0.05 + error)


def _fresh(weights):
    if isinstance(weights, dict):
        return {year: _fresh(own) for year, own in weights.items()}
    if isinstance(weights, spdyn.weights.Weights):
        return spdyn.weights.from_sparse(weights.sparse, ids=weights.ids)
    return pickle.loads(pickle.dumps(weights))


@every_case
def test_a_loaded_fit_equals_the_original(case, tmp_path):
    sample, expected = plain(case)
    fit = sample.fit(checks=True)
    fit.save(tmp_path / "fit.spdyn")
    for loaded in (spdyn.load(tmp_path / "fit.spdyn"), pickle.loads(pickle.dumps(fit))):
        assert_same(answers(loaded), expected, shift=1e-7, spread=1e-7, tests=1e-6)
        assert loaded.warnings == fit.warnings
        assert list(loaded.checks()["verdict"]) == list(fit.checks()["verdict"])
        pd.testing.assert_series_equal(loaded.residuals, fit.residuals)
        pd.testing.assert_series_equal(loaded.fitted, fit.fitted)
