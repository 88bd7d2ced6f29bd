"""All that spdyn's other packages may use of a result besides its public members. Internal.

They may also call the functions of this package, which take a result or its ``Fit``. Nothing here is a copy, so
what it returns must not be changed.
"""

from __future__ import annotations

from typing import Any

import pandas as pd

from .._errors import InferenceWarning, Remarks
from .._messages import phrased
from ..linalg.engine import Engine
from ..linalg.sparse.types import Array
from ..weights import DecayFamily
from .classes.changing import VaryingResult
from .classes.decay import DecayResult
from .classes.result import Result
from .fit import Fit
from .inference.checks import checks_table, warnings_of
from .prediction.missing import missing_outcomes


def fit_of(result: Result) -> Fit:
    """The design, problem, settings and estimate behind the result."""
    return result._fit


def decay_family_of(result: Result) -> DecayFamily | None:
    return result._family if isinstance(result, DecayResult) else None


def period_engines_of(result: Result) -> list[Engine] | None:
    """One for each period, where the weights change."""
    if "changing weights" not in result._fit.features:
        return None
    return result._engines if isinstance(result, VaryingResult) else list(result._fit.period_engines)


def remarks_of(result: Result) -> Remarks:
    return result._remarks


def restore_remarks(result: Result, remarks: Remarks) -> None:
    """Those of the original fit, in place of what rebuilding it gave."""
    result._remarks = remarks


def release_of(result: Result) -> str:
    """The release of spdyn that estimated it."""
    return result._estimated_by


def restore_release(result: Result, release: str) -> None:
    result._estimated_by = release


def warn_if_outdated(result: Result) -> None:
    """Say to fit it again if the release that estimated it got such a model wrong."""
    result._warn_if_outdated()


def warn_of_failed_checks(result: Result) -> None:
    for message in warnings_of(result._assumptions):
        result._remarks.warn(message, InferenceWarning)


def phrased_checks(result: Result) -> pd.DataFrame:
    """``checks()``, with the remedies in the words of the current front end."""
    # A frame keeps only the text of a remedy, so it is worded on the way in.
    return checks_table(result._assumptions, phrased)


def remedies_of_checks(result: Result) -> dict[str, str]:
    """By assumption, as messages."""
    return {assumption.name: assumption.remedy for assumption in result._assumptions}


def missing_with_positions(
    result: Result, data: pd.DataFrame | None, weights: Any, error_weights: Any, level: float
) -> tuple[pd.DataFrame, Array]:
    """``predict_missing``, and the positions of its rows in ``data``."""
    return missing_outcomes(result._fit, data, weights, error_weights, level)
