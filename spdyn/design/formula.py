"""Formulas, by way of formulaic, with errors that name the column at fault."""

from __future__ import annotations

import ast
import functools
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.code import sanitize_variable_names

from .._errors import FormulaError, SizeError, SpdynError, listing, suggestion
from ..linalg.types import Array

_EXTRA_FUNCTIONS = {"abs": np.abs, "sqrt": np.sqrt, "log1p": np.log1p, "arcsinh": np.arcsinh}
LISTED_FUNCTIONS = ("log", "log2", "log10", "exp", *_EXTRA_FUNCTIONS, "center", "scale", "poly", "C", "I")
_PLAIN_SYNTAX = (
    *(ast.Expression, ast.Name, ast.Constant, ast.Load, ast.keyword),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
)
_MOST_DUMMY_ENTRIES = 200_000_000


def _first_line(error: BaseException) -> str:
    return (str(error).strip() or type(error).__name__).splitlines()[0]


@contextmanager
def _explained(action: str) -> Iterator[None]:
    # Evaluation runs the user's expressions, which can raise anything.
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", formulaic.errors.DataMismatchWarning)
            yield
    except (SpdynError, MemoryError):
        raise
    except Exception as error:
        raise FormulaError(f"Cannot {action}: {_first_line(error)}") from error


@functools.lru_cache(256)
def _syntax(expression: str) -> tuple[ast.Expression, dict[str, str]]:
    """The parse tree of one factor, and the real names behind its backticked ones."""
    aliases: dict[str, str] = {}
    return ast.parse(sanitize_variable_names(expression, {}, aliases), mode="eval"), aliases


def _factors(side: Any) -> list[Any]:
    return [factor for term in side for factor in term.factors if factor.eval_method.value != "literal"]


def _columns_of(factor: Any, known: pd.Index) -> list[str]:
    if factor.eval_method.value == "lookup":
        return [factor.expr]
    tree, aliases = _syntax(factor.expr)
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    called = {getattr(call.func, "id", None) for call in calls}
    if "lag" in called:
        raise FormulaError(
            f"{factor.expr} would shift the rows in their stored order, across units. Add the lag as a column, "
            "for instance with data.sort_values(time).groupby(unit)[x].shift()."
        )
    quoted = [call.args[0] for call in calls if getattr(call.func, "id", None) == "Q" and call.args]
    names = [aliases.get(node.id, node.id) for node in ast.walk(tree) if isinstance(node, ast.Name)]
    names = [name for name in names if name not in called and (name in known or name not in TRANSFORMS)]
    return names + [str(node.value) for node in quoted if isinstance(node, ast.Constant)]


class Side:
    """The outcome or the regressors of a formula. It remembers levels and centres once it is ``learned``."""

    def __init__(self, terms: Any, spec: Any = None) -> None:
        self._terms, self._spec = terms, spec

    def columns(self, frame: pd.DataFrame) -> list[str]:
        """The columns of ``frame`` that are used."""
        used = list(
            dict.fromkeys(name for factor in _factors(self._terms) for name in _columns_of(factor, frame.columns))
        )
        for name in used:
            if name not in frame.columns:
                known = [each for each in frame.columns if each != getattr(frame, "active_geometry_name", None)]
                raise FormulaError(
                    f"The formula uses {name!r}, which is not a column of the data. {suggestion(name, known)} "
                    "A name with spaces or symbols goes between backticks: `my column`."
                )
            if not frame.columns.is_unique and frame[name].ndim > 1:
                raise FormulaError(f"The data have several columns named {name!r}. Rename all but one.")
        return used

    def evaluate(self, frame: pd.DataFrame, rows: Array) -> tuple[dict[str, Array], Side]:
        """Columns of the model matrix by name for those ``rows`` of ``frame``, and this side as learned from them."""
        measured = {
            name
            for factor in _factors(self._terms)
            if not factor.expr.startswith("C(")
            for name in _columns_of(factor, frame.columns)
        }
        used = {name: _plain(frame[name], rows, name not in measured) for name in self.columns(frame)}
        frame = pd.DataFrame(used, pd.RangeIndex(len(rows)), copy=False)
        if self._spec is None:
            for factor in _factors(self._terms):
                _check_kinds(factor, frame)
        with _explained(f"evaluate {self._terms}"):
            if self._spec is None:
                matrix = formulaic.model_matrix(self._terms, frame, na_action="ignore", context=_EXTRA_FUNCTIONS)
            else:
                matrix = self._spec.get_model_matrix(frame, context=_EXTRA_FUNCTIONS)
            values = {str(name): column.to_numpy(dtype=float, na_value=np.nan) for name, column in matrix.items()}
        return values, Side(self._terms, matrix.model_spec)

    def named(self, wanted: str) -> list[str]:
        """The matrix columns that a term or column name stands for, however it is spaced."""
        names = list(self._spec.column_names)
        groups = {name: [name] for name in names}
        groups |= {str(term): [names[each] for each in at] for term, at in self._spec.term_indices.items()}
        for name, members in groups.items():
            if "".join(name.split()) == "".join(str(wanted).strip("`").split()):
                return members
        raise FormulaError(f"{wanted!r} is not a term of the formula. {suggestion(wanted, names)}")


def _plain(column: pd.Series, rows: Array, labels: bool) -> Any:
    """The column in a form that formulaic treats as it looks: numbers as floats or integers, the rest as levels."""
    if column.dtype == np.float64:
        return column.to_numpy().take(rows)
    column = pd.Series(column.array.take(rows), dtype=column.dtype, copy=False)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array.remove_unused_categories()
    if column.dtype == object:
        column = column.infer_objects()
        if pd.api.types.infer_dtype(column) in ("decimal", "mixed-integer-float"):
            return column.to_numpy(dtype=float)
    if column.dtype.kind not in "iuf":
        return column.array
    values = column.to_numpy(dtype=float, na_value=np.nan)
    # Integers overflow unnoticed in x**3 or x*z, so only those that name dummies stay as they are.
    return values.astype(np.int64) if labels and column.dtype.kind != "f" and np.isfinite(values).all() else values


def _check_kinds(factor: Any, frame: pd.DataFrame) -> None:
    explicit = factor.expr.startswith("C(")
    for name in _columns_of(factor, frame.columns):
        column = frame[name]
        if column.dtype.kind in "mM" and not explicit:
            raise FormulaError(f"{name!r} holds dates. Turn it into a number, or write C({name}) for dummies.")
        if column.dtype.kind in "biuf" and not explicit:
            continue
        levels = pd.Series(column.dropna().unique(), dtype=object)
        if not explicit and not isinstance(column.dtype, pd.CategoricalDtype):
            numeric = levels.astype(str).str.fullmatch(r"\W*\d[\d\s.,'’]*(?:[eE][-+]?\d+)?\W*")
            if numeric.mean() > 0.5:
                odd = levels[pd.to_numeric(levels, errors="coerce").isna()]
                cause = (
                    f"such as {listing(odd, 3)}, which is not a plain number"
                    if len(odd)
                    else f"such as {listing(levels, 3)}"
                )
                raise FormulaError(
                    f"{name!r} holds numbers as text, {cause}. Convert it with pandas.to_numeric or read the file "
                    f"with na_values=; or write C({name}) if these are categories."
                )
        if len(levels) * len(frame) > _MOST_DUMMY_ENTRIES or len(levels) == len(frame) > 2:
            raise SizeError(
                f"{name!r} has {len(levels):,} different values in {len(frame):,} rows, too many for dummies "
                f"({8 * len(levels) * len(frame) / 1e9:,.1f} GB). Remove it from the formula, or group its values."
            )


def parse(formula: str, several: bool = False) -> tuple[Side, Side]:
    """The outcome, or with ``several`` the outcomes, and the regressors."""
    if not isinstance(formula, str):
        raise FormulaError(
            f"The first argument must be a formula such as 'y ~ x1 + x2', not a {type(formula).__name__}."
        )
    return _parsed(formula, several)


@functools.lru_cache(64)
def _parsed(formula: str, several: bool) -> tuple[Side, Side]:
    with _explained(f"parse the formula {formula!r} (a name with spaces or symbols goes between backticks)"):
        parsed = formulaic.Formula(formula)
        left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
        simple = all(isinstance(side, formulaic.formula.SimpleFormula) for side in (left, right))
        if not simple or not (len(left) == 1 or (several and len(left))):  # type: ignore[arg-type]
            raise FormulaError(f"{formula!r} must have one outcome, a ~ and the regressors, as in 'y ~ x1 + x2'.")
    return Side(left), Side(right)


def variable_names(formula: str, known: pd.Index) -> list[str]:
    return [
        name
        for side in parse(formula, several=True)
        for factor in _factors(side._terms)
        for name in _columns_of(factor, known)
    ]


def check_plain(formula: str) -> None:
    """Refuse anything but column names, arithmetic and the listed functions, without running any of it."""
    for side in parse(formula, several=True):
        for factor in _factors(side._terms):
            if factor.eval_method.value == "python":
                with _explained(f"parse {factor.expr!r}"):
                    plain = _is_plain(_syntax(factor.expr)[0])
                if not plain:
                    raise FormulaError(
                        f"{factor.expr!r} is not allowed here. On the command line a formula holds column names, "
                        f"arithmetic and the functions {', '.join(LISTED_FUNCTIONS)}."
                    )


def _is_plain(node: ast.AST) -> bool:
    if isinstance(node, ast.Call):
        listed = ast.unparse(node.func).removeprefix("np.") in LISTED_FUNCTIONS
        return listed and all(map(_is_plain, (*node.args, *node.keywords)))
    return isinstance(node, _PLAIN_SYNTAX) and all(map(_is_plain, ast.iter_child_nodes(node)))
