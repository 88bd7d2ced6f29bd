"""One side of a formula, evaluated on the cells of a layout, with errors that name the column at fault.

formulaic expands the terms and codes the dummies. All that a side learns follows from its text and the fitted rows, so
it can always be learned again.
"""

from __future__ import annotations

import functools
import hashlib
import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import formulaic
import numpy as np
import pandas as pd

from ..._errors import DataWarning, FormulaError, Remarks, SpdynError, counted, listing, suggestion
from ..._messages import Call, Message, PythonOnly, Setting
from ...estimators.core.rank import INTERCEPT
from ...linalg.sparse.types import Array
from ..layout import Layout
from .evaluation import Evaluation, Memory
from .factors import (
    FEWER_TERMS,
    as_factor,
    as_fitted,
    as_table,
    check_columns,
    check_measured,
    check_widths,
    distinct,
    factors_of,
    is_categorical,
    plain_column,
    unwrapped,
    width_of,
)
from .parsing import Terms, check_plain_expression, expression, is_plain, read_terms

Columns = Mapping[str, pd.Series]

_IN_ROW_ORDER = re.compile(r"\.(shift|diff|pct_change|cumsum|cumprod|rolling|roll)\(")


@contextmanager
def _explained(action: str) -> Iterator[None]:
    # Evaluation runs the user's expressions, which can raise anything.
    try:
        with np.errstate(all="ignore"):
            yield
    except SpdynError:
        raise
    except Exception as error:
        if isinstance(error, MemoryError | Warning) and str(error):
            raise
        cause = (str(error).strip() or type(error).__name__).splitlines()[0]
        raise FormulaError(f"Cannot {action}: {cause}") from error


def spelling_free(name: object) -> str:
    """What is the same in all ways to write a term."""
    return re.sub(r"[\s`]", "", str(name)).replace("^", "**").replace("as.factor(", "factor(")


@dataclass
class Learned:
    """What a side took from the fitted rows."""

    levels: dict[str, pd.Series] = field(default_factory=dict)
    """The values of each column that is not a quantity."""
    memories: dict[str, Memory] = field(default_factory=dict)
    whole_column: dict[str, str] = field(default_factory=dict)
    """Factors such as ``x.rank()``, whose value in one row depends on the others, and a digest of their input."""
    warnings: list[str] = field(default_factory=list)
    spec: Any = None


class Side:
    """The outcome or the regressors of a formula. It keeps levels and statistics once they are ``learned``."""

    learned: Learned | None = None

    def __init__(self, terms: Terms, learned: Learned | None = None) -> None:
        self.terms = terms
        self.learned = learned

    @property
    def factors(self) -> list[str]:
        return factors_of(self.terms.formula)

    @property
    def computed_factors(self) -> list[str]:
        """Those that are expressions, and not bare columns."""
        return [factor for factor in self.factors if factor in self.terms.computed]

    def columns_of(self, factor: str, known: Any) -> list[str]:
        if factor not in self.terms.computed:
            return [factor]
        if any(getattr(call.func, "id", None) == "lag" for call in expression(factor).calls):
            raise FormulaError(
                f"{factor} would shift the rows in their stored order, across units. Add the lag as a column",
                PythonOnly(", for instance with data.sort_values(time).groupby(unit)[x].shift()"),
                ".",
            )
        return expression(factor).columns(known)

    def category_of(self, factor: str) -> str | None:
        """The column that ``factor`` is, bare or inside C()."""
        return expression(factor).category if factor in self.terms.computed else factor

    def columns(self, frame: pd.DataFrame) -> list[str]:
        """The columns of ``frame`` that are used."""
        used = dict.fromkeys(name for factor in self.factors for name in self.columns_of(factor, frame.columns))
        for name in used:
            if name not in frame.columns:
                known = [column for column in frame.columns if column != getattr(frame, "active_geometry_name", None)]
                raise FormulaError(
                    f"The formula uses {name!r}, which is not a column of the data. {suggestion(name, known)} "
                    "A name with spaces or symbols goes between backticks: `my column`."
                )
            if not frame.columns.is_unique and frame[name].ndim > 1:
                raise FormulaError(f"The data have several columns named {name!r}. Rename all but one.")
        return list(used)

    def inputs(self, frame: pd.DataFrame, rows: Array) -> dict[str, pd.Series]:
        """Those ``rows`` of the columns that are used, in the types that the fit saw."""
        measured = {
            name
            for factor in self.factors
            if factor not in self.terms.computed or not expression(factor).makes_dummies
            for name in self.columns_of(factor, frame.columns)
        }
        if self.learned is not None:
            measured -= self.learned.levels.keys()
        columns = {name: plain_column(frame[name], rows, name not in measured) for name in self.columns(frame)}
        if self.learned is not None:
            return {name: as_fitted(name, column, self.learned.levels.get(name)) for name, column in columns.items()}
        for name, column in columns.items():
            if name in measured:
                check_measured(name, column)
        return columns

    def evaluate(self, frame: pd.DataFrame, rows: Array, most: float = math.inf) -> tuple[dict[str, Array], Side]:
        """Columns of the model matrix by name for those ``rows`` of ``frame``, and this side as learned from them.

        ``most`` lowers the limit on the columns.
        """
        columns = self.inputs(frame, rows)
        if self.learned is None:
            return self._learn(columns, len(rows), most)
        for factor, digest in self.learned.whole_column.items():
            if digest != self._digest(factor, columns):
                raise FormulaError(
                    f"{factor} depends on all rows together, so it would mean something else on new data. Compute "
                    "it as a column of the data, and fit again."
                )
        return self.matrix(self.values(self.factors, columns, len(rows)), len(rows)), self

    def values(self, factors: Iterable[str], columns: Columns, rows: int, **mode: bool) -> dict[str, Any]:
        """Each of the ``factors`` before it is coded. ``mode`` is as for :class:`Evaluation`."""
        assert self.learned is not None
        values = {}
        for factor in factors:
            with _explained(f"evaluate {factor}"):
                if factor in self.terms.computed:
                    memory = self.learned.memories.setdefault(factor, Memory())
                    value = Evaluation(expression(factor), columns, rows, memory, **mode).result()
                else:
                    value = columns[factor]
                values[factor] = as_factor(factor, value, rows)
        return values

    def coding(self, factor: str) -> dict[str, Any]:
        """The ``categories`` and ``contrasts`` of a factor that makes dummies; empty for any other."""
        assert self.learned is not None
        state = self.learned.spec.encoder_state.get(factor, (None, {}))[1]
        return state if "categories" in state else {}

    def matrix(self, values: Mapping[str, Any], rows: int, terms: list[Any] | None = None) -> dict[str, Array]:
        """The columns of all or some ``terms``, from the ``values`` of their factors."""
        assert self.learned is not None
        for factor, value in values.items():
            known = self.coding(factor).get("categories")
            if known:
                found = pd.Series(unwrapped(value)).drop_duplicates()
                new = found[~found.isin(known)]
                if len(new):
                    raise FormulaError(
                        f"Cannot evaluate {factor} for the categories {listing(new)}, which the fit did not see, so "
                        f"they have no coefficient. It knows {listing(known)}."
                    )
        spec = self.learned.spec if terms is None else self.learned.spec.subset(terms)
        return _coded(spec, values, rows)[0]

    def _learn(self, columns: Columns, rows: int, most: float) -> tuple[dict[str, Array], Side]:
        learned = Learned()
        side = Side(self.terms, learned)
        values = side._values_within_limits(columns, rows, most)
        labels = {self.category_of(factor) for factor, value in values.items() if is_categorical(value)}
        for name, column in columns.items():
            if name in labels or column.dtype.kind not in "if":
                learned.levels[name] = distinct(column)
        side._learn_whole_columns(values, columns, rows)
        for doubt in self.terms.doubts:
            if not any(is_categorical(values.get(factor)) for factor in doubt.numbers):
                learned.warnings.append(doubt.message)
        spec = formulaic.ModelSpec(formula=self.terms.formula, na_action="ignore")
        matrix, learned.spec = _coded(spec, values, rows)
        _check_distinct_names(side.term_columns, matrix)
        return matrix, side

    def _values_within_limits(self, columns: Columns, rows: int, most: float) -> dict[str, Any]:
        """Every factor, as it learns its statistics; refused before the terms would make too many columns."""
        values: dict[str, Any] = {}
        curve_columns = 0
        for factor in self.factors:
            values |= self.values([factor], columns, rows, learning=True)
            # Splines and polynomials have their columns already, so many of them are stopped here.
            if not is_categorical(values[factor]):
                curve_columns += width_of(values[factor]) - 1
                check_columns(curve_columns, rows, factor, FEWER_TERMS, most)
        check_widths(self.terms.formula, values, rows, most)
        return values

    def _learn_whole_columns(self, values: Mapping[str, Any], columns: Columns, rows: int) -> None:
        learned = self.learned
        assert learned is not None
        for factor in self.computed_factors:
            if not is_plain(expression(factor).tree) and not self._is_by_row(factor, values[factor], columns, rows):
                learned.whole_column[factor] = self._digest(factor, columns)
                if _IN_ROW_ORDER.search(factor) and ".groupby(" not in factor:
                    learned.warnings.append(
                        f"{factor} runs along the rows in the order of the weights, across units. Compute it as a "
                        "column of the data instead."
                    )

    def _is_by_row(self, factor: str, value: Any, columns: Columns, rows: int) -> bool:
        """Whether half of the rows, in another order, get the values that they had among all."""
        some = np.random.default_rng(0).permutation(rows)[: (rows + 1) // 2]
        part = {name: columns[name].iloc[some].reset_index(drop=True) for name in self.columns_of(factor, columns)}
        try:
            again = as_table(self.values([factor], part, len(some), probing=True)[factor])
        except FormulaError:
            return False
        before = as_table(value).iloc[some]
        if is_categorical(value) or before.shape != again.shape:
            return np.array_equal(before.to_numpy(), again.to_numpy())
        return np.allclose(before.to_numpy(float), again.to_numpy(float), rtol=1e-10, atol=0, equal_nan=True)

    def _digest(self, factor: str, columns: Columns) -> str:
        used = pd.DataFrame({name: columns[name] for name in self.columns_of(factor, columns)})
        hashes = pd.util.hash_pandas_object(used, index=False).to_numpy() if used.size else np.empty(0)
        return hashlib.sha256(hashes.tobytes()).hexdigest()

    @property
    def term_columns(self) -> dict[Any, list[str]]:
        """The matrix columns of each term."""
        assert self.learned is not None
        return {entry.term: list(entry.columns) for entry in self.learned.spec.structure}

    def named(self, wanted: str) -> list[str]:
        """The matrix columns that a term or column name stands for, however it is spaced."""
        names = [name for members in self.term_columns.values() for name in members]
        groups = {name: [name] for name in names}
        groups |= {str(term): members for term, members in self.term_columns.items()}
        if wanted in groups:
            return groups[wanted]
        for name, members in groups.items():
            if spelling_free(name) == spelling_free(wanted):
                return members
        raise FormulaError(f"{wanted!r} is not a term of the formula. {suggestion(wanted, names)}")


RENAME_COLUMN = Call("rename", spelt="Rename the column")
"""The remedy where two terms would share a name, by which ``results.outdated`` knows that fault."""


def _check_distinct_names(term_columns: dict[Any, list[str]], matrix: dict[str, Array]) -> None:
    """Of two columns with one name, formulaic keeps the later and says nothing."""
    uses = Counter(name for names in term_columns.values() for name in names)
    for name, count in uses.items():
        if count > 1 and (name != INTERCEPT or (matrix[name] != 1).any()):
            raise FormulaError(f"Two terms of the formula would both be named {name!r}. ", RENAME_COLUMN, ".")


def _coded(spec: Any, values: Mapping[str, Any], rows: int) -> tuple[dict[str, Array], Any]:
    with _explained(f"evaluate {spec.formula}"):
        matrix = spec.get_model_matrix(pd.DataFrame(index=pd.RangeIndex(rows)), context=values)
        columns = {str(name): column.to_numpy(dtype=float, na_value=np.nan) for name, column in matrix.items()}
    return columns, matrix.model_spec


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
        left, right = read_terms(formula, several)
    return Side(left), Side(right)


def variable_names(formula: str, known: pd.Index) -> list[str]:
    sides = parse(formula, several=True)
    return [name for side in sides for factor in side.factors for name in side.columns_of(factor, known)]


def check_plain(formula: str) -> None:
    """Refuse anything but column names, arithmetic and the listed functions, without running any of it."""
    for side in parse(formula, several=True):
        for factor in side.computed_factors:
            with _explained(f"parse {factor!r}"):
                check_plain_expression(factor)


# A side on the cells of a layout, and the holes in it.


_NO_DATA_CODES = (-999, -9999, -99999, -999999, -9999999, -999.9, -9999.9, -32768, -666666666, -999999999)
_FLOAT32_LIMIT = 3.4e38
"""Rasters mark no data by the lowest number of their type."""


@dataclass(frozen=True)
class Holes:
    """Cells of the last periods of a layout where ``name`` has no usable value."""

    name: str
    marked: Array
    computed: bool

    def describe(self, layout: Layout) -> str:
        cause = " (a log of zero or less, or a division by zero?)" if self.computed else ""
        where = "for" if layout.periods is None else "at (unit, period)"
        count = counted(int(self.marked.sum()), "row")
        return f"{self.name!r} is missing or infinite{cause} in {count}, {where} {layout.cells(self.marked)}."


def _unusable(column: pd.Series) -> Array:
    if column.dtype.kind == "f":
        return ~np.isfinite(column.to_numpy(dtype=float, na_value=np.nan))
    return column.isna().to_numpy()


def raw_holes(side: Side, data: pd.DataFrame, rows: Array) -> list[Holes]:
    """Checked before evaluation, since center(x) would spread one NaN and a dummy would hide it."""
    unusable = {name: _unusable(data[name]) for name in side.columns(data)}
    found = [Holes(name, marked[rows], False) for name, marked in unusable.items() if marked.any()]
    return [hole for hole in found if hole.marked.any()]


def evaluate_side(
    side: Side, data: pd.DataFrame, rows: Array, most: float = math.inf
) -> tuple[dict[str, Array], Side, list[Holes]]:
    """Each column of the model matrix as an array shaped like ``rows``."""
    values, learned = side.evaluate(data, rows.ravel(), most)
    shaped = {name: np.ascontiguousarray(column).reshape(rows.shape) for name, column in values.items()}
    holes = [
        Holes(name, ~np.isfinite(column), True) for name, column in shaped.items() if not np.isfinite(column).all()
    ]
    return shaped, learned, holes


def _is_no_data_code(lowest: float, values: Array) -> bool:
    is_usual_code = any(math.isclose(lowest, code, rel_tol=1e-7) for code in _NO_DATA_CODES)
    if not (is_usual_code or -np.inf < lowest <= -_FLOAT32_LIMIT):
        return False
    rest = values[values > lowest]
    # In a variable that really spans such values, the code would have company.
    return len(rest) > 0 and rest.min() - lowest > 0.05 * min(np.ptp(rest), -lowest)


def warn_of_no_data_codes(columns: list[str], data: pd.DataFrame, remarks: Remarks) -> None:
    for name in columns:
        column = data[name]
        if column.dtype.kind not in "if":
            continue
        values = column.to_numpy(dtype=float, na_value=np.nan)
        lowest = np.nanmin(values, initial=0)
        if _is_no_data_code(lowest, values):
            remarks.warn(
                Message(
                    f"{name!r} is {lowest:.10g} in {counted(int((values == lowest).sum()), 'row')}, which "
                    "looks like a code for no data but is used as a number. If it is one, read the file with ",
                    Setting(
                        "na_values", [int(lowest) if lowest % 1 == 0 else lowest], spelt=f"na_values=[{lowest:.10g}]"
                    ),
                    ".",
                ),
                DataWarning,
            )
