"""Charts that are not maps: of coefficients, impacts, residuals and distance decay."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from scipy.special import chdtri, ndtri

from .._errors import EstimationError
from ..linalg.sparse.types import Array
from .maps.page import GREY, ORANGE, literal, new_figure, wrapped
from .tables.impacts import KINDS, ImpactEstimates
from .tables.table import decimals_for, number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BLUE = "#0072b2"
_MARKS = {"direct": (_BLUE, "o"), "indirect": (ORANGE, "s"), "total": ("#222222", "D")}
_WIDTH = 5.6
"""In inches, so that two charts stand side by side in a report."""
# More rows, or longer labels, leave no room for the intervals.
_MOST_COEFFICIENTS = 24
_MOST_IMPACTS = 12
_LONGEST_LABEL = 26
_MOST_DOTS = 5_000
"""More would be one blot, so their density is drawn."""
_DENSITY_BINS = 110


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


# Estimates with their intervals.


def _foremost(names: list[str], most: int) -> list[str]:
    """The levels of categories are the first to go."""
    kept = set(sorted(names, key=lambda name: name.endswith("]"))[:most])
    return [name for name in names if name in kept]


def _share_shown(shown: int, total: int) -> str:
    return f", {shown} of {total}" if shown < total else ""


def _labelled_rows(ax: Axes | None, names: list[str], row_height: float, right: float, shown: bool) -> Axes:
    labels = [name if len(name) <= _LONGEST_LABEL else f"{name[:12]}…{name[-13:]}" for name in names]
    left = 0.3 + 0.072 * max(map(len, labels))
    height = max(1.5 + row_height * len(labels), 2.6)
    ax = ax or new_axes(height, left=left, right=right, shown=shown)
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


def _print_estimates(ax: Axes, table: pd.DataFrame) -> None:
    beside: dict[str, Any] = {"transform": ax.get_yaxis_transform(), "size": 8.5, "color": GREY, "va": "center"}
    ax.text(1.03, -0.6, "estimate", style="italic", **beside)
    for row, (estimate, error) in enumerate(table[["estimate", "std_error"]].to_numpy()):
        ax.text(1.03, row, number(estimate, decimals_for(estimate, error)).replace("-", "−"), **beside)


@dataclass(frozen=True, eq=False)
class CoefficientEstimates:
    """``table`` is from ``tidy(level)``. Its ``slopes`` are drawn for a typical change, and ``others`` as they are."""

    table: pd.DataFrame
    level: float
    slopes: list[str]
    others: list[str]
    typical_change: Callable[[str], float]


def coefficients(estimates: CoefficientEstimates, ax: Axes | None = None, *, shown: bool = True) -> Axes:
    slopes = _foremost(estimates.slopes, _MOST_COEFFICIENTS)
    others = estimates.others
    names = slopes + others
    if not names:
        raise EstimationError("This fit has no coefficient to draw but its constant.")
    table = estimates.table.loc[names]
    changes = [estimates.typical_change(name) for name in slopes]
    ax = _labelled_rows(ax, names, 0.32, 0.95, shown)
    _intervals(ax, np.arange(len(slopes)), table.loc[slopes].mul(changes, axis=0), _BLUE, "o")
    _intervals(ax, np.arange(len(slopes), len(names)), table.loc[others], ORANGE, "s")
    if slopes and others:
        ax.axhline(len(slopes) - 0.5, color="#cccccc", lw=0.8)
    _print_estimates(ax, table)
    meaning = []
    if slopes:
        meaning.append("blue: per standard deviation, or 0 to 1 for a dummy")
    if others:
        meaning.append("orange: as estimated")
    some = _share_shown(len(slopes), len(estimates.slopes))
    return _finish(ax, f"Coefficients{some}, with {100 * estimates.level:g}% intervals", "\n".join(meaning))


def impacts(estimates: ImpactEstimates, outcome: str, ax: Axes | None = None, *, shown: bool = True) -> Axes:
    if estimates.table.empty:
        raise EstimationError("This fit has no regressors, so it has no impacts to draw.")
    names = _foremost(list(estimates.table.index), _MOST_IMPACTS)
    rows = estimates.rows[estimates.rows.index.get_level_values(0).isin(names)]
    changes = [estimates.typical_change(name) for name in names]
    ax = _labelled_rows(ax, names, 0.5, 1.05, shown)
    for offset, kind in enumerate(KINDS):
        part = rows.iloc[offset :: len(KINDS)].mul(changes, axis=0)
        _intervals(ax, np.arange(len(names)) + 0.22 * (offset - 1), part, *_MARKS[kind], kind)
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=9, handletextpad=0, borderaxespad=0)
    meaning = f"change in {outcome}\nper standard deviation, or 0 to 1 for a dummy"
    if np.isinf(rows[["lower", "upper"]]).any(axis=None):
        meaning += "; dotted: unbounded"
    some = _share_shown(len(names), len(estimates.table))
    return _finish(ax, f"{estimates.title}{some}, with 95% intervals", meaning)


# Residuals.


def _bins(values: Array) -> Array:
    return ((values - values.min()) * ((_DENSITY_BINS - 0.001) / np.ptp(values))).astype(int)


def _cloud(ax: Axes, x: Array, y: Array) -> None:
    """Dots, or their density."""
    if len(x) <= _MOST_DOTS or not (np.ptp(x) and np.ptp(y)):
        size = np.clip(120 / np.sqrt(min(len(x), _MOST_DOTS)), 2.4, 5)
        ax.plot(x[:_MOST_DOTS], y[:_MOST_DOTS], "o", color=_BLUE, mew=0, ms=size, alpha=0.5)
        return
    counts = np.bincount(_bins(y) * _DENSITY_BINS + _bins(x), minlength=_DENSITY_BINS**2)
    counts = counts.reshape(_DENSITY_BINS, _DENSITY_BINS)
    box = (x.min(), x.max(), y.min(), y.max())
    norm = LogNorm(counts.max() ** -0.5 / 2, counts.max())
    ax.use_sticky_edges = False
    ax.imshow(counts, "Blues", norm, origin="lower", extent=box, aspect="auto", interpolation="nearest")
    ax.autoscale()


@dataclass(frozen=True, eq=False)
class MoranScatter:
    """Standardised values ``z``, their spatial lags and Moran's I. They are residuals if ``outcome`` is None."""

    z: Array
    lagged: Array
    statistic: float
    outcome: str | None
    by_period: bool


def moran(scatter: MoranScatter, ax: Axes | None = None, *, shown: bool = True) -> Axes:
    z = scatter.z
    ax = ax or new_axes(shown=shown)
    _cloud(ax, z, scatter.lagged)
    ax.axhline(0, color=GREY, lw=0.6)
    ax.axvline(0, color=GREY, lw=0.6)
    ax.axline((0, scatter.lagged.mean()), slope=z @ scatter.lagged / (z @ z), color=ORANGE, lw=1.6)
    subject = "the residuals" if scatter.outcome is None else scatter.outcome
    title = f"Moran's I of {subject}: {scatter.statistic:z.3f}".replace(": -", ": −")
    name = "residual" if scatter.outcome is None else scatter.outcome
    within = " within each period" if scatter.by_period else ""
    return _finish(ax, title, f"{name}, in standard deviations from the mean{within}", "its spatial lag")


@dataclass(frozen=True, eq=False)
class ResidualValues:
    """Arrays by unit and period, NaN where there is no value. A cross-section has no ``periods``."""

    residuals: Array
    fitted: Array
    periods: pd.Index | None
    outcome: str
    is_weighted: bool


def _local_spread(ax: Axes, x: Array, y: Array, count: int) -> None:
    """The mean and standard deviation of y in ``count`` groups of about one size along x."""
    sample = x[:: len(x) // 50_000 + 1]
    groups = np.searchsorted(np.quantile(sample, np.arange(1, count) / count), x)
    sizes = np.bincount(groups)

    def group_means(values: Array) -> Array:
        return np.bincount(groups, values)[sizes > 0] / sizes[sizes > 0]

    middle = group_means(x)
    mean = group_means(y)
    spread = np.sqrt(np.maximum(group_means(y**2) - mean**2, 0))
    ax.plot(middle, mean, color=ORANGE, lw=1.6)
    ax.plot(middle, np.c_[mean - spread, mean + spread], color=ORANGE, lw=1, ls="--")


def _residuals_by_fitted(values: ResidualValues, ax: Axes) -> Axes:
    present = np.isfinite(values.residuals) & np.isfinite(values.fitted)
    x = values.fitted[present]
    y = values.residuals[present]
    _cloud(ax, x, y)
    ax.axhline(0, color=GREY, lw=0.6)
    x_label = f"fitted {values.outcome}"
    count = min(len(x) // 20, 20)
    if count > 1:
        _local_spread(ax, x, y, count)
        x_label += "\nlines: the local mean, ± one standard deviation"
    y_label = "residual, times the root of its case weight" if values.is_weighted else "residual"
    return _finish(ax, "Residuals against fitted values", x_label, y_label)


def _normal_quantiles(values: ResidualValues, ax: Axes) -> Axes:
    ordered = np.sort(values.residuals[np.isfinite(values.residuals)])
    n = len(ordered)
    # The tails in full, and a sample of the middle, where the dots merge.
    tail = np.arange(min(n, 200))
    ranks = np.unique(np.r_[tail, np.linspace(0, n - 1, 2_000).astype(int), n - 1 - tail])
    standardised = (ordered[ranks] - ordered.mean()) / (ordered.std() or 1)
    ax.plot(ndtri((ranks + 0.5) / n), standardised, "o", c=_BLUE, ms=3, mew=0)
    ax.axline((0, 0), slope=1, color=ORANGE, lw=1.2)
    title = "Residuals against the normal distribution"
    return _finish(ax, title, "normal quantile", "residual, in standard deviations")


def _residuals_by_period(values: ResidualValues, ax: Axes) -> Axes:
    assert values.periods is not None
    labels = [str(period).removesuffix(" 00:00:00") for period in values.periods]
    at = np.flatnonzero(np.isfinite(values.residuals).any(axis=0))
    low, lower, median, upper, high = np.nanquantile(values.residuals[:, at], [0.05, 0.25, 0.5, 0.75, 0.95], axis=0)
    ax.vlines(at, low, high, color=_BLUE, lw=1)
    ax.vlines(at, lower, upper, color=_BLUE, lw=np.clip(150 / len(labels), 1.5, 14))
    ax.plot(at, median, "o", color=ORANGE, ms=3.5)
    ax.axhline(0, color=GREY, lw=0.6)
    characters = len(labels) * (max(map(len, labels)) + 3)
    step = math.ceil(characters / 56)
    ax.set_xticks(range(0, len(labels), step), list(map(literal, labels[::step])))
    return _finish(ax, "Residuals by period", "the median, the middle half and the middle 90% of the units", "residual")


def residual_charts(values: ResidualValues) -> list[Callable[[ResidualValues, Axes], Axes]]:
    charts: list[Callable[[ResidualValues, Axes], Axes]] = [_residuals_by_fitted, _normal_quantiles]
    if values.residuals.shape[1] > 1:
        charts.append(_residuals_by_period)
    return charts


def residuals(values: ResidualValues) -> Figure:
    charts = residual_charts(values)
    figure = new_figure(4.8 * len(charts), 4, layout="constrained")
    for draw, ax in zip(charts, figure.subplots(1, len(charts)), strict=True):
        draw(values, ax)
    return figure


# Distance decay.


def _plain_axes() -> Axes:
    return plt.subplots(figsize=(6.4, 4.4), layout="constrained")[1]


def likelihood_surface(
    decays: Array, rhos: Array, heights: Array, estimate: tuple[float, float], name: str, ax: Axes | None
) -> Axes:
    """``name`` is that of the spatial coefficient."""
    ax = ax or _plain_axes()
    drop = (heights.max() - heights).T
    filled = ax.contourf(decays, rhos, drop, np.arange(11), cmap="viridis_r", extend="max")
    regions = {float(chdtri(2, 1 - level) / 2): f"{level:.0%}" for level in (0.5, 0.95, 0.99)}
    ax.clabel(ax.contour(decays, rhos, drop, list(regions), colors="black", linewidths=0.8), fmt=regions)
    ax.plot(*estimate, "k+", markersize=12)
    ax.figure.colorbar(filled, ax=ax, label="fall in log-likelihood")
    ax.set(xscale="log", xlabel="decay", ylabel=name, title="Concentrated log-likelihood")
    return ax


@dataclass(frozen=True, eq=False)
class DecayCurve:
    """Relative weights at ``distances``: the ``fitted`` ones, and those at the ends of its interval if it has one."""

    distances: Array
    fitted: Array
    band: Sequence[Array]
    unit: str


def decay_curve(curve: DecayCurve, ax: Axes | None) -> Axes:
    ax = ax or _plain_axes()
    ax.plot(curve.distances, curve.fitted, color=_BLUE, label="fitted")
    if curve.band:
        upper, lower = curve.band
        ax.fill_between(curve.distances, upper, lower, color=_BLUE, alpha=0.2, linewidth=0, label="95% interval")
    ax.set(xlabel=f"distance ({curve.unit})", ylabel="weight, relative to a typical nearest neighbour", ylim=(0, 1.02))
    ax.set_title("Distance decay")
    ax.legend(frameon=False)
    return ax
