"""The columns that a formula reads: numbers as numbers, and categories as the fit knew them."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..._errors import FormulaError, listing
from ..._ids import locate
from ...linalg.sparse.types import Array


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
            f"{name!r} holds numbers as text, {cause}. Convert it with pandas.to_numeric or read the file "
            f"with na_values=; or write C({name}) if these are categories."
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
