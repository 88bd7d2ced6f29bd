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
    from .design.wide import wide_to_long
    from .io.reading import read
    from .models.cross_section import OLS, SAR, SARAR, SEM
    from .models.decay import MRSAR
    from .models.dynamic import SDPD
    from .models.static import SpatialPanel
    from .presentation.export import export
    from .presentation.summary import Summary
    from .replication.tables import replicate
    from .results.changing import VaryingResult
    from .results.compare import compare
    from .results.confidence import ConfidenceSet
    from .results.decay import DecayResult
    from .results.dynamic import DynamicResult
    from .results.hypothesis import HypothesisTest
    from .results.likelihood_ratio import lr_test
    from .results.numerics import Numerics
    from .results.panel import PanelResult
    from .results.result import Result
    from .results.rival import j_test
    from .results.serial import SerialCorrelationTest
    from .results.stability import Stability
    from .results.static import StaticResult, hausman
    from .storage.files import load
    from .studies.cross_validation import CrossValidation, cross_validate
    from .studies.search import Search, search
    from .weights import Weights

__version__ = "0.3.0"

_legacy.install()

# Imported on first use, so that `spdyn --help` does not wait for pandas.
_LAZY = {
    ".io.reading": ["read"],
    ".models.cross_section": ["OLS", "SAR", "SARAR", "SEM"],
    ".models.decay": ["MRSAR"],
    ".results.compare": ["compare"],
    ".results.confidence": ["ConfidenceSet"],
    ".results.decay": ["DecayResult"],
    ".results.changing": ["VaryingResult"],
    ".models.static": ["SpatialPanel"],
    ".results.panel": ["PanelResult"],
    ".results.static": ["StaticResult", "hausman"],
    ".design.wide": ["wide_to_long"],
    ".presentation.export": ["export"],
    ".models.dynamic": ["SDPD"],
    ".results.dynamic": ["DynamicResult"],
    ".results.hypothesis": ["HypothesisTest"],
    ".results.likelihood_ratio": ["lr_test"],
    ".results.rival": ["j_test"],
    ".results.numerics": ["Numerics"],
    ".results.result": ["Result"],
    ".results.serial": ["SerialCorrelationTest"],
    ".results.stability": ["Stability"],
    ".presentation.summary": ["Summary"],
    ".storage.files": ["load"],
    ".studies.cross_validation": ["CrossValidation", "cross_validate"],
    ".studies.search": ["Search", "search"],
    ".replication.tables": ["replicate"],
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


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return importlib.import_module(f".{name}", __name__)
    for module, names in _LAZY.items():
        if name in names:
            return getattr(importlib.import_module(module, __name__), name)
    raise AttributeError(f"module 'spdyn' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
