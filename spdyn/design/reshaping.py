"""Data in other shapes than a long frame: a column for each period, or plain arrays as spreg takes them."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataWarning, FormulaError, IdError, OptionError, PanelError, listing, plain, suggestion, warn
from .._ids import frame_ids
from ..linalg.sparse.types import Array
from ..weights import DecayFamily
from ..weights.interface import as_weights, ids_of
from .period_labels import is_dated, with_centuries
from .periods import time_order


def period_columns(columns: pd.Index, stub: str) -> dict[str, Hashable]:
    """Suffix → column, for the columns that are ``stub`` followed by a period."""
    matches = _matches(columns, stub, r"\d+(?:[ _-]?[QqMmHh]\d\d?)?")
    if not matches:
        # Any other ending counts only if it is a date, such as Jul18 or 2018_07, so that HRX90 is not one of HR.
        matches = _matches(columns, stub, r".*\d.*")
        matches = [(suffix, column) for suffix, column in matches if is_dated(suffix)]
    found: dict[str, Hashable] = {}
    for suffix, column in matches:
        if suffix in found:
            raise PanelError(f"{found[suffix]!r} and {column!r} are both {stub!r} in period {suffix}. Remove one.")
        found[suffix] = column
    return found


def _matches(columns: pd.Index, stub: str, suffix: str) -> list[tuple[str, Hashable]]:
    pattern = re.compile(f"{re.escape(stub)}[ _.-]?({suffix})")
    matches = ((pattern.fullmatch(str(column)), column) for column in columns)
    return [(match[1], column) for match, column in matches if match]


def _periods(suffixes: list[str]) -> list[int] | list[str]:
    if not all(map(str.isdecimal, suffixes)):
        return suffixes
    numbers = np.array([int(suffix) for suffix in suffixes])
    if {*map(len, suffixes)} != {2}:
        return numbers.tolist()
    steps = set(np.diff(np.sort(numbers), append=100))
    if "00" in suffixes and len(suffixes) > 2 and len(steps) == 1 and steps != {1}:
        warn(
            f"The periods {listing(sorted(suffixes), 3)} fill a century, and 00 is taken as the first. If they cross "
            "2000, give the columns years of four digits.",
            DataWarning,
        )
    return with_centuries(numbers).tolist()


def wide_to_long(
    data: pd.DataFrame, stubs: str | Sequence[str], *, unit: Hashable | None = None, time: str = "time"
) -> pd.DataFrame:
    """Turn a table with a column for each period into a panel with a row for each unit and period.

    Columns such as ``HR60``, ``HR70``, … become one column ``HR``. Other columns and the geometry are repeated.

    Parameters
    ----------
    data : pandas.DataFrame or geopandas.GeoDataFrame
        One row for each unit.
    stubs : str or sequence of str
        The variables' names without their periods, such as ``["HR", "RD"]``. Two-digit years that cross 2000 get their
        century; other numbers stay as they are, and endings such as ``2019Q1`` or ``Jul18`` stay text.
    unit : hashable, optional
        The id column. By default the index becomes one, named ``unit`` if it has no name.
    time : str, default "time"
        The name of the new period column.

    Returns
    -------
    pandas.DataFrame or geopandas.GeoDataFrame
        The long panel, one period after another, indexed from 0.

    Raises
    ------
    PanelError
        If some variables lack periods that others have.

    Examples
    --------
    >>> decades = spdyn.read("sample:decades")
    >>> panel = spdyn.wide_to_long(decades, ["SALES", "PRICE"], unit="abbr")
    >>> panel.loc[panel["abbr"] == "KY", ["time", "SALES"]]
         time  SALES
    14     70  155.8
    60     80  215.3
    106    90  182.5
    """
    stubs = [stubs] if isinstance(stubs, str) else list(stubs)
    ids = frame_ids(data, unit)
    found = {stub: period_columns(data.columns, stub) for stub in stubs}
    unmatched = [stub for stub in stubs if not found[stub]]
    if unmatched:
        stub = unmatched[0]
        numbered = (str(column) for column in data.columns if str(column)[-1:].isdigit())
        known = dict.fromkeys(re.sub(r"[ _.-]?\d+$", "", column) for column in numbered)
        raise FormulaError(f"No column is {stub!r} followed by a period. {suggestion(stub, known or data.columns)}")
    suffixes = list(dict.fromkeys(suffix for by_suffix in found.values() for suffix in by_suffix))
    absent = [stub + suffix for stub in stubs for suffix in suffixes if suffix not in found[stub]]
    if absent:
        raise PanelError(f"Some variables lack periods that others have: {listing(absent)}. Add or remove columns.")
    rest = data.drop(columns=[column for by_suffix in found.values() for column in by_suffix.values()])
    key = ids.name if ids.name is not None else "unit"
    added = [*stubs, time]
    if unit is None and ids.name is None:
        added.append(key)
    clash = [name for name in added if name in rest.columns]
    if clash or not suffixes:
        raise PanelError(
            f"The data already have a column {listing(clash)}. Rename it." if suffixes else "Name at least one stub."
        )
    rest = rest.reset_index(drop=True).assign(**{str(key): ids})
    parts = (
        rest.assign(**{time: period}, **{stub: data[found[stub][suffix]].array for stub in stubs})
        for suffix, period in zip(suffixes, _periods(suffixes), strict=True)
    )
    return pd.concat(parts, ignore_index=True)


def _period_of_column(columns: pd.Index, stubs: Iterable[str]) -> dict[Hashable, Any]:
    suffix_of = {column: suffix for stub in stubs for suffix, column in period_columns(columns, stub).items()}
    suffixes = list(dict.fromkeys(suffix_of.values()))
    periods = dict(zip(suffixes, _periods(suffixes), strict=True)) if suffixes else {}
    return {column: periods[suffix] for column, suffix in suffix_of.items()}


def columns_ahead(columns: pd.Index, outcome: str, stubs: Sequence[str]) -> list[Hashable]:
    """Those of periods after the outcome's last, which are there for a forecast."""
    periods = _period_of_column(columns, stubs)
    observed = [periods[column] for column in period_columns(columns, outcome).values() if column in periods]
    if not observed:
        return []
    distinct = pd.Index(list(dict.fromkeys(periods.values())))
    ordered = distinct[time_order(distinct, "the columns", even=False)]
    ahead = ordered[ordered.get_indexer(observed).max() + 1 :]
    return [column for column, period in periods.items() if period in ahead]


def centuries_behind(sample: pd.Index, future: Iterable[Any]) -> int:
    """What to add to the years of the ``sample`` to count as the ``future`` does: 1900 from 80, 90 to 2000."""
    years = {*future}
    if sample.dtype.kind not in "iu" or len(sample) < 2 or not all(isinstance(year, Integral) for year in years):
        return 0
    following = int(2 * sample[-1] - sample[-2])
    if following in years or not (sample[-1] < 100 or max(years, default=0) < 100):
        return 0
    for year in sorted(years):
        has_three_digits = 100 <= year < 1000
        if (year - following) % 100 == 0 and not has_three_digits:
            return int(year) - following
    return 0


def future_to_long(future: pd.DataFrame, fitted: pd.DataFrame, sample: pd.Index, unit: Any, time: Any) -> pd.DataFrame:
    """The periods after the ``sample``, from a table with columns such as RD00 for the ``fitted`` data's RD."""
    free = future.columns.difference(fitted.columns, sort=False)
    stubs = [name for name in fitted.columns if isinstance(name, str) and period_columns(free, name)]
    periods = _period_of_column(free, stubs)
    behind = centuries_behind(sample, periods.values())
    if behind:
        past = [column for column, period in periods.items() if period - behind <= sample[-1]]
    else:
        past = [column for column, period in periods.items() if period in sample]
    stubs = [name for name in stubs if period_columns(free.drop(past), name)]
    if not stubs:
        raise PanelError(
            f"The table to forecast from has no column {time!r}, and none for a period after {plain(sample[-1])!r}. "
            "Name its columns as the fitted ones are, with the coming periods, as RD00 or RD2000 follows RD90."
        )
    if unit not in future.columns and unit != "unit":
        raise PanelError(f"The table to forecast from lacks the id column {unit!r}. Add it.")
    if unit not in future.columns and not hasattr(type(future), "geom_type"):
        warn("The table to forecast from has no ids or shapes, so its rows are taken in the fitted order.", DataWarning)
    long = wide_to_long(future.drop(columns=past), stubs, unit=unit if unit in future.columns else None, time=time)
    behind = centuries_behind(sample, long[time].unique())
    if behind < 0:
        # Two digits have started again from 00, or the sample has four.
        long[time] += (1900 if sample[-1] < 100 else 0) - behind
    return long


def frame_from_arrays(
    y: Any, x: Any, weights: Any, name_y: str, name_x: Sequence[str] | None, panel: bool
) -> tuple[str, pd.DataFrame, Any]:
    """A formula with an intercept, and a frame indexed by the weights' ids."""
    outcome, regressors = _stacked_arrays(y, x, panel)
    names = _regressor_names(x, regressors.shape[1], name_y, name_x)
    index = None
    if weights is not None:
        weights = weights if isinstance(weights, DecayFamily) else as_weights(weights)
        index = _index_of_rows(weights, len(outcome), panel)
    # As in spreg, a column of ones in x is replaced by the intercept.
    columns = {name: column for name, column in zip(names, regressors.T, strict=True) if not (column == 1).all()}
    terms = " + ".join(f"`{name}`" for name in columns) or "1"
    frame = pd.DataFrame({name_y: outcome.ravel()} | columns, index)
    return f"`{name_y}` ~ {terms}", frame, weights


def _stacked_arrays(y: Any, x: Any, panel: bool) -> tuple[Array, Array]:
    """With one row for each observation. A wide panel is stacked period by period."""
    try:
        outcome = np.asarray(y, dtype=float)
        regressors = np.asarray(x, dtype=float)
    except (TypeError, ValueError) as error:
        raise OptionError(f"y and x must be numeric arrays: {error}") from error
    if regressors.ndim == 1:
        regressors = regressors[:, None]
    side_by_side = outcome.ndim == regressors.ndim == 2 and len(outcome) == len(regressors)
    if panel and side_by_side and regressors.shape[1] % outcome.shape[1] == 0:
        regressors = regressors.reshape(outcome.size, -1, order="F")
        outcome = outcome.ravel("F")
    if outcome.ndim == 0 or regressors.ndim != 2 or not outcome.size == len(outcome) == len(regressors):
        raise OptionError(
            f"y must be n or n × 1 and x n × k, but their shapes are {outcome.shape} and {regressors.shape}."
        )
    return outcome, regressors


def _regressor_names(x: Any, count: int, name_y: str, name_x: Sequence[str] | None) -> list[str]:
    if name_x is None:
        name_x = list(getattr(x, "columns", []))
        if len(name_x) != count:
            name_x = [f"x{number}" for number in range(1, count + 1)]
    names = [str(name) for name in name_x]
    # Either would end the quoting in the formula, and the next name would be read as Python.
    unquotable = any("`" in name or name.endswith("\\") for name in (name_y, *names))
    if len({name_y, *names}) != count + 1 or unquotable:
        raise OptionError(
            f"name_x must give {count} distinct names without backticks or a final backslash, not {listing(names)}."
        )
    return names


def _index_of_rows(weights: Any, rows: int, panel: bool) -> pd.Index:
    """``weights`` may be a family."""
    periods, rest = divmod(rows, weights.n)
    if rest or not (panel or periods == 1):
        raise IdError(f"The weights have {weights.n:,} units, but y has {rows:,} rows.")
    if panel:
        return pd.MultiIndex.from_product([range(periods), ids_of(weights)], names=["time", "unit"])
    return ids_of(weights)
