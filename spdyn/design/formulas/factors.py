"""The columns that a formula reads, the factors that it makes of them, and the limits on their widths."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues

from ..._errors import FormulaError, SizeError, listing
from ..._ids import locate
from ..._messages import PythonOnly, Setting
from ...linalg.sparse.types import Array
from .functions import FUNCTIONS, MOST_ENTRIES

# The columns that a formula reads: numbers as numbers, and categories as the fit knew them.


def plain_column(column: pd.Series, rows: Array, labels: bool) -> pd.Series:
    """Those ``rows`` in a form that behaves as it looks: numbers as floats or integers, the rest as levels."""
    if column.dtype == np.float64:
        return pd.Series(column.to_numpy().take(rows), copy=False)
    column = pd.Series(column.array.take(rows), dtype=column.dtype, copy=False)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    if column.dtype == object:
        column = column.infer_objects()
        if pd.api.types.infer_dtype(column) in ("decimal", "mixed-integer-float"):
            return column.astype(float)
    if column.dtype.kind not in "iuf":
        return column.astype(bool) if column.dtype.kind == "b" else column
    values = column.to_numpy(dtype=float, na_value=np.nan)
    # Integers overflow unnoticed in x**3 or x*z, so only those that name dummies stay as they are.
    whole = labels and column.dtype.kind != "f" and np.isfinite(values).all()
    return pd.Series(column.to_numpy(dtype=np.int64) if whole else values, copy=False)


def distinct(column: pd.Series) -> pd.Series:
    """Each value once, in the order of its dummies."""
    values = column.drop_duplicates()
    return values.iloc[np.argsort(pd.Categorical(values).codes)].reset_index(drop=True)


def check_measured(name: str, column: pd.Series) -> None:
    """Refuse a column outside C() that would become dummies although it looks like a quantity."""
    if column.dtype.kind in "mM":
        raise FormulaError(f"{name!r} holds dates. Turn it into a number, or write C({name}) for dummies.")
    if column.dtype.kind in "biuf" or isinstance(column.dtype, pd.CategoricalDtype):
        return
    levels = pd.Series(column.dropna().unique(), dtype=object)
    if levels.astype(str).str.fullmatch(r"\W*\d[\d\s.,'’]*(?:[eE][-+]?\d+)?\W*").mean() > 0.5:
        odd = levels[pd.to_numeric(levels, errors="coerce").isna()]
        cause = (
            f"such as {listing(odd, 3)}, which is not a plain number" if len(odd) else f"such as {listing(levels, 3)}"
        )
        raise FormulaError(
            f"{name!r} holds numbers as text, {cause}. ",
            PythonOnly("Convert it with pandas.to_numeric", instead="Correct it"),
            " or read the file with ",
            Setting("na_values"),
            f"; or write C({name}) if these are categories.",
        )


def as_fitted(name: str, column: pd.Series, levels: pd.Series | None) -> pd.Series:
    """New values in the type that the fit saw: its ``levels`` however they are spelt now, or else numbers."""
    if levels is None:
        return column if column.dtype.kind in "if" else _numbers(name, column)
    if levels.dtype == bool and column.dtype.kind in "biuf":
        return column.astype(bool) if column.isin([0, 1]).all() else column
    codes, found = pd.factorize(column)
    values: Any = np.array(found, dtype=object)
    positions = locate(pd.Index(list(values), tupleize_cols=False), pd.Index(list(levels), tupleize_cols=False))
    if (positions >= 0).all():
        return levels.iloc[positions[codes]].reset_index(drop=True)
    # A new value is an error only if it reaches a dummy.
    values[positions >= 0] = levels.to_numpy(dtype=object)[positions[positions >= 0]]
    return pd.Series(values[codes]).infer_objects()


def _numbers(name: str, column: pd.Series) -> pd.Series:
    numbers = pd.to_numeric(column.astype(object), errors="coerce")
    if numbers.isna().any() or column.dtype.kind in "mM":
        odd = column[numbers.isna()].unique() if numbers.isna().any() else column.unique()
        raise FormulaError(f"{name!r} held numbers in the fit, but now holds {listing(odd, 3)}. Convert it.")
    return numbers.astype(float)


# The value of one factor of a term: numbers, several columns of them, or categories.


_MOST_COLUMNS = 15_000
"""The covariance of as many coefficients takes 1.8 GB."""
_FEW_COLUMNS = 1_000
"""Up to here, more columns than rows are cheap, and are left to the check of the rank, which names them."""
_MOST_ENTRIES_IN_ALL = 10 * MOST_ENTRIES
_MOST_CROSSED = 8
"""The lower products of crossed categories double with each one."""

FEWER_TERMS = "Remove the term, or group its values."


def factors_of(terms: Iterable[Any]) -> list[str]:
    names = (factor.expr for term in terms for factor in term.factors if factor.eval_method.value != "literal")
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
            f"{_MOST_COLUMNS:,} columns, no more columns than rows, and {_MOST_ENTRIES_IN_ALL:,} entries. ",
            fix,
        )


def check_widths(terms: Iterable[Any], values: Mapping[str, Any], rows: int, most: float = math.inf) -> None:
    """Refuse terms with too many columns, before any is made."""
    widths = {name: width_of(value) for name, value in values.items()}
    categories = [name for name, value in values.items() if is_categorical(value)]
    for name in categories:
        if widths[name] * rows > MOST_ENTRIES or pd.Series(unwrapped(values[name])).nunique() == rows > 2:
            raise SizeError(
                f"{name!r} has {widths[name]:,} different values in {rows:,} rows, too many for dummies "
                f"({8 * widths[name] * rows / 1000000000.0:,.1f} GB; the limit is {MOST_ENTRIES:,} entries, and fewer "
                "values than rows). Name its column with ",
                Setting("absorb"),
                PythonOnly(" (--absorb)"),
                " in place of the term, or group its values.",
            )
    # Dummies sum to one, and so do some splines. Crossed, they also span each lower product that no earlier term did.
    summing = {name for name, value in values.items() if _sums_to_one(value)}
    reduced = {name: max(width - 1 if name in summing else width, 1) for name, width in widths.items()}
    covered: set[frozenset[str]] = set()
    total = 0
    for term in terms:
        names = factors_of([term])
        label = ":".join(names)
        crossed = summing.intersection(names)
        if len(crossed) > _MOST_CROSSED:
            raise SizeError(f"{label} crosses more than {_MOST_CROSSED} categories, which is the limit.")
        subsets = (itertools.combinations(crossed, size) for size in range(len(crossed) + 1))
        products = {frozenset(names).difference(subset) for subset in itertools.chain(*subsets)} - covered
        covered |= products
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
