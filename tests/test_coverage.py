"""On each design of the manual's table, the default fit covers or warns, and the remedy covers."""

import pandas as pd
import pytest
from scipy.stats import binom

from tools import coverage
from tools.coverage_designs import designs

DESIGNS = designs()
DRAWS = 30


def fewest(share):
    """The lowest share of the draws that chance gives more than once in 500 runs."""
    return binom.ppf(0.002, DRAWS, share) / DRAWS


@pytest.mark.simulation
@pytest.mark.parametrize("name", DESIGNS)
def test_the_targets_are_met_as_far_as_a_few_draws_can_tell(name):
    found = coverage.simulate(DESIGNS[name], DRAWS)
    if found.remedy is None:
        assert 1 - found.warned >= fewest(1 - coverage.FALSE_ALARMS)
    else:
        assert found.covered_or_warned.min() >= fewest(coverage.COVERED_OR_WARNED)
        assert found.remedy.min() >= fewest(0.95)


def test_a_run_resumes_from_its_checkpoint(tmp_path):
    coverage.simulate(DESIGNS["small"], 2, tmp_path / "small.jsonl")
    resumed = coverage.simulate(DESIGNS["small"], 4, tmp_path / "small.jsonl")
    assert resumed.default.equals(coverage.simulate(DESIGNS["small"], 4).default)
    assert len((tmp_path / "small.jsonl").read_text().splitlines()) >= 4


def test_every_miss_is_listed_under_the_table():
    def rho(share):
        return pd.Series({"rho": share})

    failing, sound = (
        coverage.Outcome(9, rho(0.5), 0.1, rho(0.6), rho(0.99)),
        coverage.Outcome(9, rho(0.9), 0.04, rho(1), None),
    )
    listed = coverage.section([(DESIGNS["weak"], failing), (DESIGNS["small"], sound)]).partition("miss their target")[2]
    assert [each.partition(": ")[2] for each in listed.splitlines() if each.startswith("- ")] == [
        "rho covers or warns in 0.600.",
        "the remedy covers rho in 0.990.",
        "warns in 4.0%.",
    ]
