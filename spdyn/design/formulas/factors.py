"""The value of one factor of a term: numbers, several columns of them, or categories."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues

from ..._errors import FormulaError, SizeError
from .functions import FUNCTIONS, MOST_ENTRIES

_MOST_COLUMNS = 15_000
_FEW_COLUMNS = 1_000
_MOST_ENTRIES_IN_ALL = 10 * MOST_ENTRIES
_MOST_CROSSED = 8

FEWER_TERMS = "Remove the term, or group its values."


def factors_of(terms: Iterable[Any]) -> list[str]:
    names = (each.expr for term in terms for each in term.factors if each.eval_method.value != "literal")
    return list(dict.fromkeys(names))


def unwrapped(value: Any) -> Any:
    return value.__wrapped__ if isinstance(value, FactorValues) else value


def is_categorical(value: Any) -> bool:
    return isinstance(value, FactorValues) and value.__formulaic_metadata__.kind.value == "categorical"


def with_values(factor: Any, values: Any) -> Any:
    """Other values, to be coded as those of ``factor`` are."""
    return FactorValues(values, metadata=factor.__formulaic_metadata__) if isinstance(factor, FactorValues) else values


def as_factor(name: str, value: Any, rows: int) -> Any:
    """``value`` with text marked as categories, once it is known to have an entry for each row."""
    if isinstance(unwrapped(value), Mapping):
        return value
    if np.shape(unwrapped(value))[:1] != (rows,):
        raise FormulaError(f"{name} does not give one value for each row. A constant is part of the intercept.")
    if isinstance(value, FactorValues) or np.ndim(value) > 1:
        return value
    column = pd.Series(value, copy=False).infer_objects()
    if column.dtype.kind == "c":
        raise FormulaError(f"{name} gives complex numbers. Check its powers and roots.")
    return column if column.dtype.kind in "biuf" else FUNCTIONS["C"](column)


def as_table(value: Any) -> pd.DataFrame:
    return pd.DataFrame(unwrapped(value)).reset_index(drop=True)


def width_of(value: Any) -> int:
    """The categories of a factor, or else its columns."""
    raw = unwrapped(value)
    if is_categorical(value):
        return getattr(value, "_self_levels", None) or pd.Series(raw).nunique()
    return len(raw) if isinstance(raw, Mapping) else math.prod(np.shape(raw)[1:])


def check_columns(count: int, rows: int, cause: str, fix: str, most: float = math.inf) -> None:
    """The one limit on the columns of a model, whatever makes them. ``most`` can lower it."""
    if count > min(max(rows, _FEW_COLUMNS), _MOST_COLUMNS, _MOST_ENTRIES_IN_ALL // rows, most):
        raise SizeError(
            f"With {cause} the model has at least {count:,} columns for {rows:,} rows. The limits are "
            f"{_MOST_COLUMNS:,} columns, no more columns than rows, and {_MOST_ENTRIES_IN_ALL:,} entries. {fix}"
        )


def check_widths(terms: Iterable[Any], values: Mapping[str, Any], rows: int, most: float = math.inf) -> None:
    """Refuse terms with too many columns, before any is made."""
    widths = {name: width_of(value) for name, value in values.items()}
    for name in (name for name, value in values.items() if is_categorical(value)):
        if widths[name] * rows > MOST_ENTRIES or pd.Series(unwrapped(values[name])).nunique() == rows > 2:
            raise SizeError(
                f"{name!r} has {widths[name]:,} different values in {rows:,} rows, too many for dummies "
                f"({8 * widths[name] * rows / 1e9:,.1f} GB; the limit is {MOST_ENTRIES:,} entries, and fewer values "
                "than rows). Name its column with absorb= (--absorb) in place of the term, or group its values."
            )
    # Dummies sum to one, and so do some splines. Crossed, they also span each lower product that no earlier term did.
    summing = {name for name, value in values.items() if _sums_to_one(value)}
    reduced = {name: max(width - (name in summing), 1) for name, width in widths.items()}
    spanned: set[frozenset[str]] = set()
    total = 0
    for term in terms:
        names = factors_of([term])
        label = ":".join(names)
        crossed = summing.intersection(names)
        if len(crossed) > _MOST_CROSSED:
            raise SizeError(f"{label} crosses more than {_MOST_CROSSED} categories, which is the limit.")
        subsets = (itertools.combinations(crossed, size) for size in range(len(crossed) + 1))
        products = {frozenset(names).difference(subset) for subset in itertools.chain(*subsets)} - spanned
        spanned |= products
        width = sum(math.prod(reduced[name] for name in product) for product in products)
        total += width
        check_columns(total, rows, label, FEWER_TERMS, most)
        if width > 1 and width * rows > MOST_ENTRIES:
            raise SizeError(
                f"{label} makes {width:,} columns for {rows:,} rows, and the limit is {MOST_ENTRIES:,} entries in one "
                f"term. {FEWER_TERMS}"
            )


def _sums_to_one(value: Any) -> bool:
    return isinstance(value, FactorValues) and value.__formulaic_metadata__.spans_intercept
