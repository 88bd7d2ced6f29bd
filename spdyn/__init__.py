"""Spatial econometrics at large n, on sparse matrices.

The public interface is what ``__all__`` lists here and in :mod:`spdyn.weights`, :mod:`spdyn.simulate` and
:mod:`spdyn.datasets`. Every other module is internal.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from . import _legacy
from ._errors import (
    CollinearityError,
    ConnectivityWarning,
    ConvergenceWarning,
    DataWarning,
    EstimationError,
    FileError,
    FormulaError,
    GeometryError,
    IdError,
    InferenceWarning,
    MissingValueError,
    OptionError,
    PanelError,
    SizeError,
    SpdynError,
    SpdynWarning,
    WeightsError,
    WorkerError,
)

if TYPE_CHECKING:
    from . import datasets, simulate, weights
    from .design.reshaping import wide_to_long
    from .io.reading.any_file import read
    from .models.cross_section import OLS, SAR, SARAR, SEM
    from .models.decay import MRSAR
    from .models.dynamic import SDPD
    from .models.static import SpatialPanel
    from .presentation.tables.export import export
    from .presentation.text.summary import Summary
    from .replication.tables import replicate
    from .results.classes.changing import VaryingResult
    from .results.classes.decay import DecayResult
    from .results.classes.dynamic import DynamicResult
    from .results.classes.panel import PanelResult
    from .results.classes.result import Result
    from .results.classes.static import StaticResult
    from .results.comparison.hausman import hausman
    from .results.comparison.j_test import j_test
    from .results.comparison.likelihood_ratio import lr_test
    from .results.comparison.side_by_side import compare
    from .results.fit import Numerics
    from .results.inference.dynamics import SerialCorrelationTest, Stability
    from .results.inference.hypothesis import ConfidenceSet, HypothesisTest
    from .storage.files import load
    from .studies.cross_validation import CrossValidation, cross_validate
    from .studies.search import Search, search
    from .weights import Weights

__version__ = "0.3.0"

_legacy.install()

# Imported on first use, so that `spdyn --help` does not wait for pandas.
_LAZY = {
    ".design.reshaping": ["wide_to_long"],
    ".io.reading.any_file": ["read"],
    ".models.cross_section": ["OLS", "SAR", "SARAR", "SEM"],
    ".models.decay": ["MRSAR"],
    ".models.dynamic": ["SDPD"],
    ".models.static": ["SpatialPanel"],
    ".presentation.tables.export": ["export"],
    ".presentation.text.summary": ["Summary"],
    ".replication.tables": ["replicate"],
    ".results.classes.changing": ["VaryingResult"],
    ".results.classes.decay": ["DecayResult"],
    ".results.classes.dynamic": ["DynamicResult"],
    ".results.classes.panel": ["PanelResult"],
    ".results.classes.result": ["Result"],
    ".results.classes.static": ["StaticResult"],
    ".results.comparison.hausman": ["hausman"],
    ".results.comparison.j_test": ["j_test"],
    ".results.comparison.likelihood_ratio": ["lr_test"],
    ".results.comparison.side_by_side": ["compare"],
    ".results.fit": ["Numerics"],
    ".results.inference.dynamics": ["SerialCorrelationTest", "Stability"],
    ".results.inference.hypothesis": ["ConfidenceSet", "HypothesisTest"],
    ".storage.files": ["load"],
    ".studies.cross_validation": ["CrossValidation", "cross_validate"],
    ".studies.search": ["Search", "search"],
    ".weights": ["Weights"],
}
_SUBPACKAGES = ["datasets", "simulate", "weights"]

__all__ = [
    "MRSAR",
    "OLS",
    "SAR",
    "SARAR",
    "SDPD",
    "SEM",
    "CollinearityError",
    "ConfidenceSet",
    "ConnectivityWarning",
    "ConvergenceWarning",
    "CrossValidation",
    "DataWarning",
    "DecayResult",
    "DynamicResult",
    "EstimationError",
    "FileError",
    "FormulaError",
    "GeometryError",
    "HypothesisTest",
    "IdError",
    "InferenceWarning",
    "MissingValueError",
    "Numerics",
    "OptionError",
    "PanelError",
    "PanelResult",
    "Result",
    "Search",
    "SerialCorrelationTest",
    "SizeError",
    "SpatialPanel",
    "SpdynError",
    "SpdynWarning",
    "Stability",
    "StaticResult",
    "Summary",
    "VaryingResult",
    "Weights",
    "WeightsError",
    "WorkerError",
    "compare",
    "cross_validate",
    "datasets",
    "export",
    "hausman",
    "j_test",
    "load",
    "lr_test",
    "read",
    "replicate",
    "search",
    "simulate",
    "weights",
    "wide_to_long",
]


def _unpickle(content: bytes, beside: dict[str, Any]) -> Result:
    """Every pickled result names this function, so it must keep its name, its place and its arguments."""
    from .storage.pickles import unpickled

    return unpickled(content, beside)


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return importlib.import_module(f".{name}", __name__)
    for module, names in _LAZY.items():
        if name in names:
            return getattr(importlib.import_module(module, __name__), name)
    raise AttributeError(f"module 'spdyn' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
