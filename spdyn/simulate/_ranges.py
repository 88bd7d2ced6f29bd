"""Spatial coefficients that a process can be drawn with."""

from __future__ import annotations

from .._errors import OptionError, check_choice
from ..linalg.filter import Filter
from ..weights import Weights
from ..weights.interface import engine_of


def check_range(weights: Weights, **coefficients: float) -> None:
    engine = engine_of(weights)
    for name, value in coefficients.items():
        if not engine.admits(value):
            lower, upper = 1 / engine.edge(-1), 1 / engine.edge(1)
            raise OptionError(f"{name}={value:g} is outside ({lower:.4g}, {upper:.4g}), its range for these weights.")


def error_filter(weights: Weights, lam: float, error_process: str) -> Filter:
    """A moving average can be drawn with any λ."""
    check_choice("error_process", error_process, ("ar", "ma"))
    if error_process == "ma":
        return Filter(engine_of(weights), -lam, inverted=True)
    check_range(weights, lam=lam)
    return Filter(engine_of(weights), lam)
