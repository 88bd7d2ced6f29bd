"""Simulated from its own model, every case has honest standard errors and tests."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.common.cases import all_cases, plainest_cases
from tests.common.processes import TRUTH, draw

pytestmark = [pytest.mark.simulation, pytest.mark.filterwarnings("ignore::spdyn.SpdynWarning")]

ROUNDS = (30, 100, 300)
"""A case gets more draws only while those so far leave a doubt."""
NEAR = 1.25
"""In its own standard errors, how far a figure may lie outside its bounds before more draws are taken."""
SPREAD = (0.85, 1.15)
"""Of the errors in standard errors. At the upper end a 95% interval covers 91%."""
LARGEST_BIAS = 0.5
"""In standard errors, at which it covers 92%."""
LARGEST_SIZE = 0.09
"""Of a test at the 5% level."""
OWN_DOUBTS = ("GMM weighs", "The neighbourhoods overlap")
"""A fit that says that its standard errors are too small is not held to them."""


def is_consistent(case):
    """False for options that are there to reproduce a biased estimator of a paper or a peer."""
    if case.model == "SpatialPanel" and case.option("approach") == "direct":
        return False
    return case.option("bias_correction") is not False and case.option("moments") != "many"


def true_nulls(case):
    """The rows of the diagnostics whose null hypothesis holds in the data of the case."""
    independent = case.cov_type in ("normal", "qml", "robust")
    alike = case.cov_type in ("normal", "qml") and not case.has("random effects", "serial")
    nulls = {"overidentification"} if case.has("instruments") else set()
    if alike and not case.has("absorb", "absent", "unobserved"):
        nulls |= {"koenker_bassett"}
    if alike and case.cov_type == "normal" and not case.has("absorb", "absent", "unobserved"):
        # White's many terms need a larger sample than this where the errors are skewed.
        nulls |= {"white", "breusch_pagan", "jarque_bera"}
    if case.model == "SDPD" or not independent or case.has("common factors", "random effects", "serial"):
        return nulls
    if not case.has("lag", "error"):
        nulls |= {"lm_lag", "lm_error", "robust_lm_lag", "robust_lm_error", "lm_sarma"}
    elif not case.panel:
        nulls |= {"lm_lag", "lm_error"}
    if case.has("instruments") and not case.has("error"):
        nulls |= {"anselin_kelejian"}
    if case.model == "SEM" and not case.has("durbin") and alike:
        nulls.add("common_factor")
    return nulls


def truth_of(name):
    """Regimes share their true coefficients."""
    return TRUTH.get(name.partition("[")[0])


def one_draw(case, seed):
    """Estimates and their standard errors, and whether each true null was rejected. None without convergence."""
    fit = draw(case, seed).fit()
    if not fit.converged:
        return None
    if any(warning.startswith(OWN_DOUBTS) for warning in fit.warnings):
        return {}, {}, {}
    known = [name for name in fit.params.index if truth_of(name) is not None]
    estimates, errors = fit.params[known].to_dict(), fit.std_errors[known].to_dict()
    impacts = fit.impacts()
    for term in impacts.index[impacts.index.str.startswith("x")]:
        for kind in ("direct", "indirect"):
            if impacts.loc[term, f"{kind}_se"] > 0:
                estimates[f"{kind} {term}"], errors[f"{kind} {term}"] = impacts.loc[term, [kind, f"{kind}_se"]]
    rejected = {}
    if nulls := true_nulls(case):
        pvalues = fit.diagnostics()["pvalue"]
        rejected |= (pvalues[pvalues.index.isin(nulls)].dropna() < 0.05).to_dict()
    rejected["a check fails"] = (fit.checks()["verdict"].drop("observations", errors="ignore") == "fails").any()
    if case.has("regimes"):
        rejected["chow"] = fit.chow_test("x2").pvalue < 0.05
    if case.model == "SDPD" and not case.option("serial") and case.cov_type in ("normal", "qml", "robust"):
        rejected["serial"] = fit.serial_correlation_test().pvalue < 0.05
    if case.model == "SDPD" and case.record.name == "gmm" and case.cov_type in ("normal", "qml", "robust"):
        rejected["hansen"] = fit.hansen_test().pvalue < 0.05
    return estimates, errors, rejected


def excess(draws):
    """By name: each figure, and by how many of its own standard errors it lies outside its bounds."""
    estimates, errors, rejected = (pd.DataFrame(list(part), dtype=float) for part in zip(*draws, strict=True))
    truth = pd.Series({name: truth_of(name) or estimates[name].mean() for name in estimates})
    z, root = (estimates - truth) / errors, np.sqrt(len(rejected.dropna(how="all")))
    # The far tails of a ratio say little of its intervals. Clipping them leaves a normal spread of 0.955.
    spread = z.clip(z.quantile(0.025), z.quantile(0.975), axis=1).std() / 0.955
    found = {}
    for name in z:
        # A decay's largest errors end on a bound and are left out, so the spread of the rest may be small.
        lowest = 0 if name == "decay" else SPREAD[0]
        outside = max(lowest / spread[name] - 1, spread[name] / SPREAD[1] - 1)
        found[f"spread of {name}"] = spread[name], outside * root * np.sqrt(2)
        found[f"bias of {name}"] = z[name].mean(), (abs(z[name].mean()) - LARGEST_BIAS) * root
    for name, rate in rejected.mean().items():
        found[f"size of {name}"] = rate, (rate - LARGEST_SIZE) * root / np.sqrt(LARGEST_SIZE * (1 - LARGEST_SIZE))
    return pd.DataFrame(found, ["value", "excess"]).T


def assert_calibrated(simulate, converges=0.95):
    """Early rounds accept what is inside its bounds or near them. The last refuses what is clearly outside."""
    draws = []
    for count in ROUNDS:
        draws += map(simulate, range(len(draws), count))
        converged = [found for found in draws if found is not None]
        table = excess(converged)
        if not table["excess"].max() > NEAR and len(converged) >= converges * count:
            return
    assert len(converged) >= converges * count
    faults = table[~(table["excess"] < stats.norm.ppf(0.975))]
    assert faults.empty, faults["value"].round(2).to_dict()


def cases(applies):
    plainest = set(plainest_cases())
    return [
        pytest.param(case, id=str(case), marks=[] if case in plainest else [pytest.mark.slow])
        for case in all_cases()
        if applies(case)
    ]


@pytest.mark.parametrize("case", cases(is_consistent))
def test_standard_errors_and_tests_are_honest(case):
    # The errors alone say so little of a decay that one fit in twenty ends on a bound, and says so.
    converges = 0.85 if case.decays and case.has("error") else 0.95
    assert_calibrated(lambda seed: one_draw(case, seed), converges)


def has_robust_lm_tests(case):
    plain = not case.has(
        "lag", "error", "instruments", "common factors", "random effects", "serial", "regime variances"
    )
    return plain and case.model != "SDPD" and case.cov_type in ("normal", "robust")


@pytest.mark.parametrize(("rival", "test"), [("error", "robust_lm_lag"), ("lag", "robust_lm_error")])
@pytest.mark.parametrize("case", cases(has_robust_lm_tests))
def test_robust_lm_tests_keep_their_size_under_the_rival(case, rival, test, monkeypatch):
    # They allow for a rival that is near, as strong as the plain tests just detect.
    monkeypatch.setitem(TRUTH, "lam", 0.2)
    monkeypatch.setitem(TRUTH, "rho", 0.06)

    def simulate(seed):
        own, other = draw(case, seed), draw(replace(case, features=case.features | {rival}), seed)
        pvalue = replace(own, data=other.data).fit().diagnostics().loc[test, "pvalue"]
        return {}, {}, {test: pvalue < 0.05}

    assert_calibrated(simulate)
