"""The functions that a formula can call, and the limits on their sizes."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from ..._errors import FormulaError, SizeError, listing

MOST_ENTRIES = 200_000_000
"""Rows times columns of one term: 1.6 GB."""

CATEGORIES = ("C", "factor")
SPLINES = ("bs", "cr", "cs", "cc")
# Far above what a model needs. With the limit on entries, they keep a slip or a hostile file from exhausting memory.
_MOST_DEGREE = 30
_MOST_SPLINE_COLUMNS = 200
_MOST_HASHED_LEVELS = 10_000
_POSITIONS = {"poly": ("degree",), "bs": ("df", "knots", "degree"), "hashed": ("levels",)}


def _log(values: Any, base: float | None = None) -> Any:
    logs = np.log(values * 1.0)
    return logs if base is None else logs / np.log(base)


def _dummies(values: Any, contrasts: Any = None, *, levels: Any = None, **options: Any) -> Any:
    if np.ndim(values) != 1:
        raise FormulaError("C() takes one column, or an expression with one value for each row.")
    if np.ndim(options.get("spans_intercept", True)):
        raise FormulaError("spans_intercept= of C() is TRUE or FALSE.")
    if levels is not None:
        if len(levels) * len(values) > MOST_ENTRIES:
            raise SizeError(f"{len(levels):,} levels in {len(values):,} rows are over {MOST_ENTRIES:,} entries.")
        others = [value for value in pd.unique(pd.Series(values)) if value not in levels]
        if others:
            raise FormulaError(f"The data have the categories {listing(others)}, which levels= leaves out. Add them.")
    factor = TRANSFORMS["C"](values, contrasts, levels=levels, **options)
    # Unused levels get columns too. A proxy keeps an attribute with this prefix to itself.
    factor._self_levels = None if levels is None else len(levels)
    return factor


_NUMPY = ("log2", "log10", "log1p", "exp", "sqrt", "abs", "arcsinh", "sin", "cos", "floor", "ceil")
_NUMPY += ("minimum", "maximum", "where", "mean", "median")  # type: ignore[assignment]
_OWN = {"log": _log, "sd": lambda values: np.std(values, ddof=1), "C": _dummies, "factor": _dummies}
FUNCTIONS: dict[str, Any] = {**TRANSFORMS, **{name: getattr(np, name) for name in _NUMPY}, **_OWN}
# formulaic's exp10 is the tenth power.
FUNCTIONS |= {"exp10": lambda values: 10.0**values, "TRUE": True, "FALSE": False, "int": int, "float": float}
LISTED_FUNCTIONS = ("log", *_NUMPY, "sd", "center", "scale", "poly", *SPLINES, *CATEGORIES, "Treatment", "Sum", "I")
_PLAIN_CALLS = frozenset(
    {*LISTED_FUNCTIONS, *(f"np.{name}" for name in ("log", "std", *_NUMPY))}
    | {"Q", "standardize", "contr.treatment", "contr.sum"}
)
# Left out are NumPy's out=, overwrite_input=, where= and dtype=, which change a column or read unset memory.
_PLAIN_KEYWORDS = frozenset(
    {"x", "values", "data", "base", "axis", "ddof", "center", "scale", "rescale", "degree", "raw"}
    | {"df", "knots", "include_intercept", "lower_bound", "upper_bound", "extrapolation", "constraints", "cyclic"}
    | {"contrasts", "levels", "reference", "spans_intercept"}
)
_STATISTICS = ("mean", "median", "std")


def is_plain_call(name: str, positional: int, keywords: list[str | None]) -> bool:
    """Whether it is a listed function, with no argument that makes it do more than compute a value."""
    # After the values and the axis come the same dtype and out, by position.
    if name.removeprefix("np.") in _STATISTICS and positional > 2:
        return False
    return name in _PLAIN_CALLS and _PLAIN_KEYWORDS.issuperset(keywords)


def check_size(name: str, arguments: list[Any], options: dict[str, Any]) -> None:
    """Refuse a polynomial, spline or hash with too many columns before any is made."""
    if name not in ("poly", "hashed", *SPLINES):
        return
    if not arguments or np.ndim(arguments[0]) != 1:
        raise FormulaError(f"{name}() takes one column as its first argument.")
    given = dict(zip(_POSITIONS.get(name, ("df", "knots")), arguments[1:], strict=False)) | options
    limits = {"degree": _MOST_DEGREE, "df": _MOST_SPLINE_COLUMNS, "knots": _MOST_SPLINE_COLUMNS}
    for option, most in (limits | {"levels": _MOST_HASHED_LEVELS}).items():
        value = given.get(option)
        if value is None:
            continue
        size = np.size(value) if option == "knots" else value
        if size > most:
            raise SizeError(f"The {option} of {name}() can be at most {most:,}, not {size:,}.")
        if size * len(arguments[0]) > MOST_ENTRIES:
            raise SizeError(
                f"{name}() with {size:,} columns in {len(arguments[0]):,} rows is over the limit of "
                f"{MOST_ENTRIES:,} entries for one term. Lower its {option}."
            )
