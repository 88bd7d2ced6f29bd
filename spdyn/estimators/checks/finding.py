"""What one check found."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import ndtr

LOWEST_COVERAGE = 0.91
"""A failure matters where a 95% interval would cover less: a standard error 16% off, or a bias of 0.6 of one."""

WIDEST_INTERVAL = 1.5
"""A failure also matters where an interval is this many times wider than it need be."""

Verdict = Literal["ok", "minor", "fails", "not assumed", "not tested"]
_CRITICAL = 1.959964


@dataclass(frozen=True)
class Finding:
    """
    Attributes
    ----------
    effect, measure
        The size of the failure, and in words what that number is.
    harm
        What it does to the fit, as the end of a sentence.
    """

    verdict: Verdict
    statistic: float = np.nan
    pvalue: float = np.nan
    effect: float = np.nan
    measure: str = ""
    harm: str = ""


def verdict_of(significant: bool, matters: bool) -> Verdict:
    if not significant:
        return "ok"
    return "fails" if matters else "minor"


def two_sided(z: float) -> float:
    return float(2 * ndtr(-abs(z)))


def spoils_interval(ratio: float = 1.0, bias: float = 0.0) -> bool:
    """For a true standard error ``ratio`` times the printed one, and a ``bias`` in printed ones."""
    if ratio < 1 / WIDEST_INTERVAL:
        return True
    coverage = ndtr((_CRITICAL - bias) / ratio) - ndtr((-_CRITICAL - bias) / ratio)
    return bool(coverage < LOWEST_COVERAGE)


def wrong_error(term: str, ratio: float) -> str:
    factor, way = (ratio, "small") if ratio >= 1 else (1 / max(ratio, 1e-3), "large")
    return f"the standard error of {term} is about {factor:.1f} times too {way}"


def biased(term: str, bias: float) -> str:
    return f"{term} is biased by about {abs(bias):.1f} standard errors"
