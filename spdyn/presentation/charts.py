"""Charts that are not maps: a fit's coefficients, impacts and residuals."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from scipy.special import chdtri, ndtri

from .._errors import EstimationError, check_choice
from ..estimators.core.rank import INTERCEPT
from ..linalg.sparse.types import Array
from ..weights.interface import matrix_of
from .maps.page import GREY, ORANGE, literal, new_figure, wrapped
from .tables.impacts import KINDS, horizon_of, impact_rows, impacts_at, impacts_title, is_dynamic
from .tables.table import decimals_for, number
from .text.naming import own_coefficients

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ..results.classes.result import Result


# Charts that are not maps.


_BLUE = "#0072b2"


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(figsize=(6.4, 4.4), layout="constrained")[1] if ax is None else ax


def likelihood_surface(
    decays: Array, rhos: Array, heights: Array, estimate: tuple[float, float], ax: Axes | None
) -> Axes:
    ax, drop = _axes(ax), (heights.max() - heights).T
    filled = ax.contourf(decays, rhos, drop, np.arange(11), cmap="viridis_r", extend="max")
    regions = {float(chdtri(2, 1 - level) / 2): f"{level:.0%}" for level in (0.5, 0.95, 0.99)}
    ax.clabel(ax.contour(decays, rhos, drop, list(regions), colors="black", linewidths=0.8), fmt=regions)
    ax.plot(*estimate, "k+", markersize=12)
    ax.figure.colorbar(filled, ax=ax, label="fall in log-likelihood")
    ax.set(xscale="log", xlabel="decay", ylabel="rho", title="Concentrated log-likelihood")
    return ax


def decay_curve(distances: Array, curves: Sequence[Array], unit: str, ax: Axes | None) -> Axes:
    """``curves`` is the fitted one, then those at the ends of its interval if there is one."""
    ax = _axes(ax)
    ax.plot(distances, curves[0], color=_BLUE, label="fitted")
    if len(curves) > 1:
        ax.fill_between(distances, curves[1], curves[2], color=_BLUE, alpha=0.2, linewidth=0, label="95% interval")
    ax.set(xlabel=f"distance ({unit})", ylabel="weight, relative to a typical nearest neighbour", ylim=(0, 1.02))
    ax.set_title("Distance decay")
    ax.legend(frameon=False)
    return ax


# Charts of a fit: its coefficients, its impacts and its residuals.


_MARKS = {"direct": (_BLUE, "o"), "indirect": (ORANGE, "s"), "total": ("#222222", "D")}
_MOST_COEFFICIENTS, _MOST_IMPACTS = 24, 12
_MOST_DOTS = 5_000
_LONGEST_LABEL = 26
_WIDTH = 5.6


def new_axes(height: float = 4.0, *, left: float = 0.8, right: float = 0.2, shown: bool = True) -> Axes:
    """With margins in inches. A layout engine would double the time that a report takes."""
    figure = new_figure(_WIDTH, height, shown=shown, layout="none")
    return figure.add_axes((left / _WIDTH, 0.7 / height, 1 - (left + right) / _WIDTH, 1 - 1.25 / height))


def _finish(ax: Axes, title: str, x: str, y: str = "") -> Axes:
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=9)
    ax.set_title(wrapped(title, 48), size=11)
    ax.set_xlabel(wrapped(x, 56), size=9)
    ax.set_ylabel(wrapped(y, 48), size=9)
    return ax


def typical_change(result: Result, name: str, by: str = "term") -> float:
    """One standard deviation, or 1 for a dummy. It puts regressors in different units on one axis."""
    fit = result._fit
    if by == "variable" and name in fit.design.data.columns and fit.design.data[name].dtype.kind in "iuf":
        values = fit.design.data[name].to_numpy(dtype=float, na_value=np.nan)
    elif name in fit.design.regressors:
        values = fit.design.regressors[name]
    else:
        return 1.0
    return 1.0 if np.isin(values, (0, 1)).all() else float(np.nanstd(values)) or 1.0


def _foremost(names: list[str], most: int) -> list[str]:
    """The levels of categories are the first to go."""
    kept = set(sorted(names, key=lambda name: name.endswith("]"))[:most])
    return [name for name in names if name in kept]


def _rows(ax: Axes | None, labels: list[str], row: float, right: float, shown: bool) -> Axes:
    labels = [each if len(each) <= _LONGEST_LABEL else f"{each[:12]}…{each[-13:]}" for each in labels]
    left = 0.3 + 0.072 * max(map(len, labels))
    ax = ax or new_axes(max(1.5 + row * len(labels), 2.6), left=left, right=right, shown=shown)
    ax.set_yticks(range(len(labels)), list(map(literal, labels)))
    ax.set_ylim(len(labels) - 0.5, -0.5)
    ax.axvline(0, color=GREY, lw=0.8)
    ax.locator_params(axis="x", nbins=5)
    return ax


def _intervals(ax: Axes, at: Array, table: pd.DataFrame, colour: str, marker: str, label: str | None = None) -> None:
    ends = table[["lower", "upper"]].to_numpy()
    bounded = np.isfinite(ends).all(axis=1)
    ax.hlines(at[bounded], *ends[bounded].T, color=colour, lw=1.6)
    for row in at[np.isinf(ends).any(axis=1)]:
        ax.axhline(row, color=colour, lw=1, ls=":")
    ax.plot(table["estimate"].to_numpy(), at, marker, color=colour, ms=4.5, label=label)


def coefficients(result: Result, level: float = 0.95, ax: Axes | None = None, *, shown: bool = True) -> Axes:
    fit, table = result._fit, result.tidy(level)
    slopes = [name for name in fit.design.regressors if name != INTERCEPT and name in table.index]
    # A decay is per unit of distance, which is no share of anything.
    kept, own = _foremost(slopes, _MOST_COEFFICIENTS), [each for each in own_coefficients(fit) if each != "decay"]
    if not kept + own:
        raise EstimationError("This fit has no coefficient to draw but its constant.")
    table = table.loc[kept + own]
    drawn = table.mul([*(typical_change(result, name) for name in kept), *[1.0] * len(own)], axis=0)
    ax, at = _rows(ax, [*kept, *own], 0.32, 0.95, shown), np.arange(len(table))
    _intervals(ax, at[: len(kept)], drawn.iloc[: len(kept)], _BLUE, "o")
    _intervals(ax, at[len(kept) :], drawn.iloc[len(kept) :], ORANGE, "s")
    if kept and own:
        ax.axhline(len(kept) - 0.5, color="#cccccc", lw=0.8)
    beside: dict[str, Any] = {"transform": ax.get_yaxis_transform(), "size": 8.5, "color": GREY, "va": "center"}
    ax.text(1.03, -0.6, "estimate", style="italic", **beside)
    for row, (estimate, error) in enumerate(table[["estimate", "std_error"]].to_numpy()):
        ax.text(1.03, row, number(estimate, decimals_for(estimate, error)).replace("-", "−"), **beside)
    some = f", {len(kept)} of {len(slopes)}" * (len(kept) < len(slopes))
    meaning = ["blue: per standard deviation, or 0 to 1 for a dummy"] * bool(kept) + ["orange: as estimated"] * bool(
        own
    )
    return _finish(ax, f"Coefficients{some}, with {100 * level:g}% intervals", "\n".join(meaning))


def impacts(
    result: Result, table: pd.DataFrame, title: str, by: str, ax: Axes | None = None, *, shown: bool = True
) -> Axes:
    """``table`` is from ``impacts``."""
    if table.empty:
        raise EstimationError("This fit has no regressors, so it has no impacts to draw.")
    kept = _foremost(list(table.index), _MOST_IMPACTS)
    rows, changes = impact_rows(result, table.loc[kept]), [typical_change(result, name, by) for name in kept]
    ax = _rows(ax, kept, 0.5, 1.05, shown)
    for offset, kind in enumerate(KINDS):
        part = rows.iloc[offset :: len(KINDS)].mul(changes, axis=0)
        _intervals(ax, np.arange(len(kept)) + 0.22 * (offset - 1), part, *_MARKS[kind], kind)
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=9, handletextpad=0, borderaxespad=0)
    some = f", {len(kept)} of {len(table)}" * (len(kept) < len(table))
    meaning = f"change in {result._fit.design.outcome_name}\nper standard deviation, or 0 to 1 for a dummy"
    meaning += "; dotted: unbounded" * bool(np.isinf(rows[["lower", "upper"]]).any(axis=None))
    return _finish(ax, f"{title}{some}, with 95% intervals", meaning)


def chosen_impacts(result: Result, horizon: str | int, by: str | None, ax: Axes | None) -> Axes:
    by = by or ("variable" if result._fit.margins().entangled() else "term")
    table = impacts_at(result, horizon_of(horizon), by)
    return impacts(result, table, impacts_title(is_dynamic(result), horizon), by, ax)


def residual_cells(result: Result) -> Array:
    """By unit and period, on one scale, and NaN where a cell has none."""
    fit = result._fit
    values = fit.standardised.innovations()
    for absent in (fit.problem.effects.skipped, fit.design.unknown):
        values = values if absent is None else np.where(absent, np.nan, values)
    return values


def moran_points(result: Result, values: Array) -> tuple[Array, Array, float]:
    """Standardised ``values`` about each period's mean, their spatial lags, and Moran's I."""
    fit, present = result._fit, np.isfinite(values)
    if fit.design.weights is None:
        raise EstimationError("This needs weights, and the model has none. Pass them to OLS too.")
    z = np.where(present, values, 0.0)
    z -= present * z.sum(axis=0) / np.maximum(present.sum(axis=0), 1)
    if not (spread := np.sqrt((z**2).sum() / present.sum())) > 0:
        raise EstimationError("The values do not vary, so they have no spatial pattern.")
    z /= spread
    engine = fit.problem.lag or fit.problem.error
    weights = engine.weights if engine is not None and fit.problem.changing else matrix_of(fit.design.weights)
    lagged, total = weights @ z, (weights @ present.astype(float))[present].sum()
    return z[present], lagged[present], float((z * lagged).sum() / total) if total else np.nan


def _cloud(ax: Axes, x: Array, y: Array) -> None:
    """Dots, or their density where dots would be one blot."""
    if len(x) <= _MOST_DOTS or not (np.ptp(x) and np.ptp(y)):
        x, y = x[:_MOST_DOTS], y[:_MOST_DOTS]
        ax.plot(x, y, "o", color=_BLUE, mew=0, ms=np.clip(120 / np.sqrt(len(x)), 2.4, 5), alpha=0.5)
        return
    column, row = (((each - each.min()) * (109.999 / np.ptp(each))).astype(int) for each in (x, y))
    counts = np.bincount(row * 110 + column, minlength=110**2).reshape(110, 110)
    box, norm = (x.min(), x.max(), y.min(), y.max()), LogNorm(counts.max() ** -0.5 / 2, counts.max())
    ax.use_sticky_edges = False
    ax.imshow(counts, "Blues", norm, origin="lower", extent=box, aspect="auto", interpolation="nearest")
    ax.autoscale()


def moran(result: Result, column: str = "residual", ax: Axes | None = None, *, shown: bool = True) -> Axes:
    check_choice("column", column, ("residual", "observed"))
    values, name = residual_cells(result), "residual"
    if column == "observed":
        name = result._fit.design.outcome_name
        values = np.where(np.isnan(values), np.nan, result._fit.design.outcome[:, -values.shape[1] :])
    z, lagged, statistic = moran_points(result, values)
    ax = ax or new_axes(shown=shown)
    _cloud(ax, z, lagged)
    ax.axhline(0, color=GREY, lw=0.6)
    ax.axvline(0, color=GREY, lw=0.6)
    ax.axline((0, lagged.mean()), slope=z @ lagged / (z @ z), color=ORANGE, lw=1.6)
    title = f"Moran's I of {'the residuals' if column == 'residual' else name}: {statistic:z.3f}".replace(": -", ": −")
    within = " within each period" * (values.shape[1] > 1)
    return _finish(ax, title, f"{name}, in standard deviations from the mean{within}", "its spatial lag")


def residuals_by_fitted(result: Result, ax: Axes) -> Axes:
    residuals, fit = residual_cells(result), result._fit
    present = np.isfinite(residuals) & np.isfinite(fit.reduced_form)
    x, y = fit.reduced_form[present], residuals[present]
    _cloud(ax, x, y)
    ax.axhline(0, color=GREY, lw=0.6)
    if (count := min(len(x) // 20, 20)) > 1:
        groups = np.searchsorted(np.quantile(x[:: len(x) // 50_000 + 1], np.arange(1, count) / count), x)
        sizes = np.bincount(groups)
        middle, mean, square = (np.bincount(groups, each)[sizes > 0] / sizes[sizes > 0] for each in (x, y, y**2))
        spread = np.sqrt(np.maximum(square - mean**2, 0))
        ax.plot(middle, mean, color=ORANGE, lw=1.6)
        ax.plot(middle, np.c_[mean - spread, mean + spread], color=ORANGE, lw=1, ls="--")
    lines = "\nlines: the local mean, ± one standard deviation" * (count > 1)
    weighted = ", times the root of its case weight" * (fit.problem.case_weights is not None)
    return _finish(
        ax, "Residuals against fitted values", f"fitted {fit.design.outcome_name}{lines}", f"residual{weighted}"
    )


def normal_quantiles(result: Result, ax: Axes) -> Axes:
    values = np.sort((cells := residual_cells(result))[np.isfinite(cells)])
    n, ends = len(values), np.arange(min(len(values), 200))
    # The tails in full, and a sample of the middle, where the dots merge.
    ranks = np.unique(np.r_[ends, np.linspace(0, n - 1, 2_000).astype(int), n - 1 - ends])
    ax.plot(ndtri((ranks + 0.5) / n), (values[ranks] - values.mean()) / (values.std() or 1), "o", c=_BLUE, ms=3, mew=0)
    ax.axline((0, 0), slope=1, color=ORANGE, lw=1.2)
    return _finish(
        ax, "Residuals against the normal distribution", "normal quantile", "residual, in standard deviations"
    )


def residuals_by_period(result: Result, ax: Axes) -> Axes:
    cells, periods = residual_cells(result), result._fit.design.layout.periods
    assert periods is not None
    labels = [str(each).removesuffix(" 00:00:00") for each in periods[-cells.shape[1] :]]
    at = np.flatnonzero(np.isfinite(cells).any(axis=0))
    low, lower, median, upper, high = np.nanquantile(cells[:, at], [0.05, 0.25, 0.5, 0.75, 0.95], axis=0)
    ax.vlines(at, low, high, color=_BLUE, lw=1)
    ax.vlines(at, lower, upper, color=_BLUE, lw=np.clip(150 / len(labels), 1.5, 14))
    ax.plot(at, median, "o", color=ORANGE, ms=3.5)
    ax.axhline(0, color=GREY, lw=0.6)
    step = -(-len(labels) * (max(map(len, labels)) + 3) // 56)
    ax.set_xticks(range(0, len(labels), step), list(map(literal, labels[::step])))
    return _finish(ax, "Residuals by period", "the median, the middle half and the middle 90% of the units", "residual")


def residual_charts(result: Result) -> list[Any]:
    return [residuals_by_fitted, normal_quantiles, *[residuals_by_period] * (result._fit.problem.outcome.shape[1] > 1)]


def residuals(result: Result) -> Figure:
    charts = residual_charts(result)
    figure = new_figure(4.8 * len(charts), 4, layout="constrained")
    for draw, ax in zip(charts, figure.subplots(1, len(charts)), strict=True):
        draw(result, ax)
    return figure
