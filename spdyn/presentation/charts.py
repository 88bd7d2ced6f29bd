"""Charts that are not maps."""

from __future__ import annotations

from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from scipy.special import chdtri

from ..linalg.sparse.types import Array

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
