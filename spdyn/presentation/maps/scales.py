"""Which colour a value gets, and what the legend says of it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from numbers import Integral
from typing import Any, Literal

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.colors import Colormap, LinearSegmentedColormap, ListedColormap, Normalize, SymLogNorm, to_hex

from ..._errors import OptionError, ignoring_warnings, suggestion
from ..._messages import Name
from ...linalg.sparse.types import Array

Kind = Literal["outcome", "level", "signed", "impact", "response"]
"""The variable that is modelled; any other; a departure from zero; an effect; an effect that fades with distance."""

NO_DATA = "#a6a6a6"
CLUSTER_COLOURS = {
    "high-high": "#b2182b",
    "low-low": "#2166ac",
    "high-low": "#f4a582",
    "low-high": "#92c5de",
    "not significant": "#e8e8e8",
}
SCALE_OPTIONS = ("classes", "scheme", "k", "cmap", "vmin", "vmax", "norm")
# The middle is not white, so that a point with a small residual still shows on the page.
_DIVERGING = ["#053061", "#2166ac", "#67a9cf", "#e9e7e4", "#ef8a62", "#b2182b", "#67001f"]
# A range under the first share of its values is drawn on a scale as long as the second.
_NARROW = 0.05
_WIDENED = 0.4
_MOST_CLASSES = 20
# Some schemes take time in the square of the values, so they are given this many quantiles.
_MOST_CLASSIFIED = 2_000


@dataclass(frozen=True)
class Scale:
    """With ``labels`` it has classes, and ``encode`` gives their numbers. Otherwise it is a ramp."""

    cmap: Colormap
    norm: Normalize
    encode: Callable[[pd.Series], Array]
    labels: list[str] = field(default_factory=list)
    breaks: Array | None = None
    extend: str = "neither"
    note: str = ""

    @property
    def colours(self) -> list[str]:
        return [to_hex(self.cmap(code)) for code in range(len(self.labels))]

    def counted(self, values: pd.Series) -> dict[str, str]:
        """The colour of each line of the legend."""
        codes = self.encode(values)
        lines = {}
        if self.labels:
            counts = np.bincount(codes[~np.isnan(codes)].astype(int), minlength=len(self.labels))
            for label, count, colour in zip(self.labels, counts, self.colours, strict=True):
                lines[f"{label} ({count:,})"] = colour
        absent = np.isnan(codes).sum()
        if absent:
            lines[f"no value ({absent:,})"] = NO_DATA
        return lines


def numbers(values: pd.Series) -> Array:
    array = values.to_numpy(dtype=float, na_value=np.nan)
    return np.where(np.isfinite(array), array, np.nan)


def written(values: Any) -> list[str]:
    """With three digits, or as many more as tell them apart."""
    for digits in range(3, 16):
        rounded = [float(f"{value:.{digits}g}") + 0.0 for value in values]
        if len(set(rounded)) == len(set(values)):
            break
    return [f"{value:,.15g}".replace("-", "−") for value in rounded]


def _ramp(wanted: Any, kind: Kind, low: float, high: float) -> Colormap:
    if wanted is None and kind in ("outcome", "level"):
        wanted = "viridis"
    if wanted is None:
        colours = _DIVERGING
        if kind != "signed" and low >= 0:
            colours = _DIVERGING[3:]
        elif kind != "signed" and high <= 0:
            colours = _DIVERGING[:4]
        return LinearSegmentedColormap.from_list("spdyn", colours)
    if isinstance(wanted, str) and wanted not in mpl.colormaps:
        raise OptionError(f"There is no colour map {wanted!r}. {suggestion(wanted, list(mpl.colormaps))}")
    return ListedColormap(wanted) if isinstance(wanted, list | tuple) else mpl.colormaps.get_cmap(wanted)


def _in_classes(colours: Any, encode: Callable[[pd.Series], Array], labels: list[str], **more: Any) -> Scale:
    cmap = ListedColormap(colours).with_extremes(bad=NO_DATA)
    return Scale(cmap, Normalize(-0.5, len(labels) - 0.5), encode, labels, **more)


def _categories(values: pd.Series, cmap: Any) -> Scale:
    names = [str(level) for level in values.astype("category").cat.remove_unused_categories().cat.categories]
    if set(names) <= set(CLUSTER_COLOURS) and cmap is None:
        names = list(CLUSTER_COLOURS)
        colours = list[Any](CLUSTER_COLOURS.values())
    else:
        ramp = _ramp(cmap or ("tab10" if len(names) <= 10 else "tab20"), "level", 0, 1)
        places = np.arange(len(names)) % ramp.N if ramp.N <= _MOST_CLASSES else np.linspace(0, 1, len(names))
        colours = list(ramp(places))

    def encode(column: pd.Series) -> Array:
        codes, found = pd.factorize(column)
        return np.r_[pd.Index(names).get_indexer([str(level) for level in found]), np.nan][codes]

    return _in_classes(colours, encode, names)


def _breaks(finite: Array, kind: Kind, classes: Any, scheme: str | None) -> tuple[Array, str]:
    """The limits between classes, and how they were chosen."""
    if not isinstance(classes, Integral):
        given = pd.to_numeric(pd.Series(np.ravel(classes)), errors="coerce").to_numpy(float)
        if scheme or not np.ndim(classes) or not np.isfinite(given).all() or (np.diff(given) <= 0).any():
            raise OptionError(f"classes is a number of classes, or rising breaks with no scheme, not {classes!r}.")
        return given, ""
    count = int(classes)
    if not 2 <= count <= _MOST_CLASSES:
        raise OptionError(Name("classes"), f" must be from 2 to {_MOST_CLASSES}, not {classes}.")
    name = (scheme or ("sd" if kind == "signed" else "quantiles")).lower().replace("_", "").replace("-", "")
    if name == "sd":
        middle = 0.0 if kind == "signed" else finite.mean()
        return middle + finite.std() * (np.arange(1, count) - count / 2), "Classes of one standard deviation"
    if name == "quantiles":
        inner = np.quantile(finite, np.arange(1, count) / count)
        note = "Quantile classes"
    elif name == "equalinterval":
        inner = np.linspace(finite.min(), finite.max(), count + 1)[1:-1]
        note = "Equal intervals"
    else:
        import mapclassify

        known = {title.lower(): title for title in mapclassify.CLASSIFIERS if title != "UserDefined"}
        if name not in known:
            raise OptionError(f"There is no scheme {scheme!r}. {suggestion(str(scheme), ['sd', *known])}")
        sample = np.quantile(finite, np.linspace(0, 1, min(len(finite), _MOST_CLASSIFIED)), method="nearest")
        with ignoring_warnings(UserWarning):
            inner = mapclassify.classify(sample, name, k=count).bins[:-1]
            note = f"{known[name]} classes"
    return np.unique(inner[(inner >= finite.min()) & (inner < finite.max())]), note


def _classed(finite: Array, kind: Kind, style: Mapping[str, Any]) -> Scale:
    classes = style.get("classes", style.get("k", 5))
    breaks, note = _breaks(finite, kind, classes, style.get("scheme"))
    breaks = np.unique(breaks) if len(breaks) else finite.max(keepdims=True)
    texts = written(breaks)
    labels = [f"up to {texts[0]}", *(f"{low} to {high}" for low, high in pairwise(texts)), f"over {texts[-1]}"]
    ramp = _ramp(style.get("cmap"), kind, finite.min(), finite.max())
    places = np.linspace(0.05, 0.95, len(labels))
    if kind == "signed" or (kind in ("impact", "response") and finite.min() < 0 < finite.max()):
        # Blue stays below zero and red above, however many classes lie on each side.
        below = np.r_[breaks, np.inf] <= 0
        above = np.r_[-np.inf, breaks] >= 0
        steps = np.cumsum(above) - np.cumsum(below[::-1])[::-1]
        places = 0.5 + 0.38 * steps / np.abs(steps).max()
    elif _is_narrow(finite.min(), finite.max(), kind):
        places = 0.5 + (places - 0.5) / 4
        note = f"{note}. The values hardly differ".lstrip(". ")

    def encode(column: pd.Series) -> Array:
        values = numbers(column)
        return np.where(np.isnan(values), np.nan, np.searchsorted(breaks, values))

    return _in_classes(ramp(places), encode, labels, breaks=breaks, note=note)


def _is_narrow(low: float, high: float, kind: Kind) -> bool:
    return bool(high == low or (kind != "outcome" and high - low < _NARROW * max(abs(low), abs(high))))


def _limits(finite: Array, kind: Kind) -> tuple[float, float]:
    """A few outliers do not stretch them, and trifling differences do not fill them."""
    trimmed = 0.01 if len(finite) > 100 and kind != "response" else 0
    low, high = np.quantile(finite, [trimmed, 1 - trimmed])
    if high - low < 0.02 * np.ptp(finite) and kind != "impact":
        low, high = finite.min(), finite.max()
    size = max(abs(low), abs(high)) or np.abs(finite).max() or 1.0
    if kind == "signed" or (kind in ("impact", "response") and low < -size / 1e3 and high > size / 1e3):
        return -size, size
    if kind in ("impact", "response"):
        size *= 1.25 if _is_narrow(low, high, kind) else 1
        return (0.0, size) if high >= -low else (-size, 0.0)
    if _is_narrow(low, high, kind):
        return (low + high - _WIDENED * size) / 2, (low + high + _WIDENED * size) / 2
    return low, high


def _ends_passed(finite: Array, norm: Normalize, slack: float) -> str:
    """Which ends of the scale have values beyond them, in matplotlib's words."""
    below = finite.min() < (norm.vmin or 0) - slack
    above = finite.max() > (norm.vmax or 0) + slack
    if below:
        return "both" if above else "min"
    return "max" if above else "neither"


def scale_for(values: pd.Series, kind: Kind, style: Mapping[str, Any]) -> Scale:
    """``values`` are those of every map that shares the scale."""
    if values.dtype.kind not in "iuf":
        return _categories(values, style.get("cmap"))
    array = numbers(values)
    finite = array[~np.isnan(array)]
    if {"classes", "scheme"} & set(style):
        return _classed(finite, kind, style)
    low, high = _limits(finite, kind)
    low = style.get("vmin", low)
    high = style.get("vmax", high)
    note = ""
    if not low < high:
        raise OptionError(f"The scale would run from {low:g} to {high:g}. Give a vmin below vmax.")
    norm = Normalize(low, high)
    peak = max(-low, high)
    if "norm" in style:
        norm = style["norm"]
        norm.autoscale_None(finite)
    elif kind == "response" and np.median(np.abs(finite)) < peak / 100:
        # A shock fades by orders of magnitude, which a linear scale would show as one dot.
        norm = SymLogNorm(10 ** np.ceil(np.log10(peak) - 3), linscale=0.5, vmin=low, vmax=high)
        note = "Logarithmic colours"
    elif _is_narrow(finite.min(), finite.max(), kind):
        ends = written([float(f"{end:.9g}") for end in (finite.min(), finite.max())])
        note = f"All values are {ends[0]}" if ends[0] == ends[1] else f"The values run only from {' to '.join(ends)}"
    extend = _ends_passed(finite, norm, slack=1e-3 * (high - low))
    cmap = _ramp(style.get("cmap"), kind, low, high).with_extremes(bad=NO_DATA)
    return Scale(cmap, norm, numbers, extend=extend, note=note)
