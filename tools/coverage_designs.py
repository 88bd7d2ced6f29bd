"""Designs on which the usual intervals fail, and designs on which their assumptions hold."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.linalg import splu
from scipy.spatial import Delaunay

import spdyn
from spdyn._errors import ignoring_warnings
from spdyn.weights import Weights

Intervals = dict[str, tuple[float, float]]
DATA = Path(__file__).parents[1] / "data"
KEYS = {"unit": "unit", "time": "time"}
_BURN_IN = 50


def usual_intervals(fit: Any) -> Intervals:
    return {term: (lower, upper) for term, lower, upper in fit.conf_int().itertuples()}


@dataclass(frozen=True)
class Route:
    """A way from data to intervals: the keywords of the model and of ``fit``, and what is asked of the result."""

    label: str = "`fit()`"
    fit: dict[str, Any] = field(default_factory=dict)
    model: dict[str, Any] = field(default_factory=dict)
    intervals: Callable[[Any], Intervals] = usual_intervals


@dataclass(frozen=True)
class Design:
    """Without a ``remedy``, the assumptions hold."""

    title: str
    model: str
    weights: Callable[[], Weights]
    draw: Callable[..., pd.DataFrame]
    truth: dict[str, float]
    remedy: Route | None = None
    default: Route = Route()
    options: dict[str, Any] = field(default_factory=dict)

    def sample(self, rng: np.random.Generator) -> pd.DataFrame:
        return self.draw(self.weights(), rng)

    def fitted(self, route: Route, data: pd.DataFrame, **more: Any) -> Any:
        formula = "y ~ " + " + ".join(name for name in data.columns if name.startswith("x"))
        options = self.options | route.model | (KEYS if "time" in data.columns else {})
        with ignoring_warnings(spdyn.ConnectivityWarning):
            return getattr(spdyn, self.model)(formula, data, self.weights(), **options).fit(**route.fit, **more)


def _named(links: sp.csr_array) -> Weights:
    return spdyn.weights.from_sparse(links, ids=[f"u{each}" for each in range(links.shape[0])])


@cache
def triangulation(n: int) -> Weights:
    pointers, neighbours = Delaunay(np.random.default_rng(n).random((n, 2))).vertex_neighbor_vertices
    return _named(sp.csr_array((np.ones(len(neighbours)), neighbours, pointers), shape=(n, n)))


@cache
def towns(n: int = 600) -> Weights:
    """A distance band on points of which half lie in five towns. Units have from 1 to about 60 neighbours."""
    rng = np.random.default_rng(n)
    centres = rng.random((5, 2))[rng.integers(5, size=n // 2)]
    xy = np.vstack([centres + 0.025 * rng.standard_normal(centres.shape), rng.random((n - n // 2, 2))])
    distances = np.linalg.norm(xy[:, None] - xy, axis=2) + np.diag(np.full(n, np.inf))
    links = (distances <= np.sqrt(1.5 / n)) | (distances == distances.min(axis=1, keepdims=True))
    return _named(sp.csr_array((links | links.T).astype(float)))


@cache
def states() -> Weights:
    layer = spdyn.read(DATA / "states.gpkg")
    return spdyn.weights.queen(layer[layer["abbr"].isin(spdyn.read(DATA / "cigar.csv")["abbr"])], ids="abbr")


@cache
def _counties() -> gpd.GeoDataFrame:
    with ignoring_warnings(spdyn.SpdynWarning):
        return spdyn.read(Path(os.environ["SPDYN_REFERENCE_DATA"]) / "nat" / "NAT.shp").set_index("FIPS")


@cache
def counties() -> Weights:
    return spdyn.weights.queen(_counties())


@cache
def _solver(weights: Weights, coefficient: float) -> Callable[[np.ndarray], np.ndarray]:
    return splu(sp.csc_array(sp.eye_array(weights.n) - coefficient * weights.sparse)).solve


def _noise(rng: np.random.Generator, shape: Any, kind: str) -> np.ndarray:
    if kind == "skewed":
        return rng.exponential(size=shape) - 1
    return rng.standard_t(3, shape) / np.sqrt(3) if kind == "heavy" else rng.standard_normal(shape)


def _persistent(shocks: np.ndarray, phi: float) -> np.ndarray:
    """A stationary AR(1) in each row, with these innovations."""
    values = shocks.copy()
    values[:, 0] /= np.sqrt(1 - phi**2)
    for period in range(1, values.shape[1]):
        values[:, period] += phi * values[:, period - 1]
    return values


def section(
    weights: Weights,
    rng: np.random.Generator,
    rho: float = 0.0,
    lam: float = 0.0,
    beta: float = 1.0,
    errors: str = "normal",
    by_neighbours: bool = False,
) -> pd.DataFrame:
    x, noise = rng.standard_normal(weights.n), _noise(rng, weights.n, errors)
    if by_neighbours:
        variances = 1 / np.diff(weights.sparse.indptr)
        noise *= np.sqrt(variances / variances.mean())
    y = _solver(weights, rho)(1 + beta * x + _solver(weights, lam)(noise))
    return pd.DataFrame({"y": y, "x1": x}, weights.ids)


def homicides(weights: Weights, rng: np.random.Generator) -> pd.DataFrame:
    """The counties' own deprivation and population structure, and errors of variance 1/population."""
    layer = _counties().loc[weights.ids]
    variances = 1 / layer["PO90"].to_numpy()
    noise = 5 * np.sqrt(variances / variances.mean()) * rng.standard_normal(weights.n)
    x1, x2 = layer["RD90"].to_numpy(), layer["PS90"].to_numpy()
    return pd.DataFrame({"y": _solver(weights, 0.5)(1 + x1 + x2 + noise), "x1": x1, "x2": x2}, weights.ids)


def panel(
    weights: Weights,
    rng: np.random.Generator,
    periods: int,
    rho: float = 0.3,
    tau: float = 0.0,
    eta: float = 0.0,
    beta: float = 1.0,
    x_phi: float = 0.0,
    phi: float = 0.0,
    errors: str = "normal",
    spread: float = 0.0,
    factor: bool = False,
) -> pd.DataFrame:
    """With unit effects. A dynamic one has an initial period too. ``spread`` is the SD of the units' log variances."""
    n, kept = weights.n, periods + bool(tau)
    shape = (n, kept + _BURN_IN * bool(tau))
    x, noise = _persistent(rng.standard_normal(shape), x_phi), _persistent(_noise(rng, shape, errors), phi)
    noise *= np.exp(spread * rng.standard_normal((n, 1)) / 2 - spread**2 / 4)
    if factor:
        noise += np.outer(1 + rng.standard_normal(n), rng.standard_normal(shape[1]))
    y, matrix, solve = beta * x + rng.standard_normal((n, 1)) + noise, weights.sparse, _solver(weights, rho)
    # The effects start at their long-run level.
    previous = _solver(weights, (rho + eta) / (1 - tau))((y - beta * x - noise)[:, 0]) / (1 - tau)
    for period in range(shape[1]):
        y[:, period] = previous = solve(y[:, period] + tau * previous + eta * (matrix @ previous))
    keys = {"unit": np.repeat(weights.ids, kept), "time": np.tile(np.arange(kept), n)}
    return pd.DataFrame(keys | {"y": y[:, -kept:].ravel(), "x1": x[:, -kept:].ravel()})


def _profile_intervals(fit: Any) -> Intervals:
    return {term: (lower, upper) for term, lower, upper in fit.conf_int(method="profile").itertuples()}


def _long_run(fit: Any) -> Intervals:
    row = fit.impacts(horizon="long").loc["x1"]
    return {"long-run total": (row["total_lower"], row["total_upper"])}


_ROBUST = Route('`fit("robust")`', {"method": "robust"})
_SANDWICH = Route('`fit(cov_type="qml")`', {"cov_type": "qml"})
_ADJUSTED = Route('`fit("adjusted")`', {"method": "adjusted"})
_N120, _N400, _N50 = (partial(triangulation, n) for n in (120, 400, 50))


def _persistent_panel(weights: Callable[[], Weights], n: int, periods: int, tau: float) -> Design:
    draw = partial(panel, periods=periods, tau=tau, rho=0.2, eta=-0.2 * tau, beta=0.3, x_phi=0.9)
    return Design(f"τ = {tau}, {n} × {periods}", "SDPD", weights, draw, {"tau": tau}, _ADJUSTED)


def _dynamic(title: str, remedy: Route | None, options: dict[str, Any] | None = None, **process: Any) -> Design:
    draw, truth = partial(panel, periods=20, tau=0.5, **process), {"tau": 0.5, "rho": 0.3, "x1": 1.0}
    return Design(f"{title}, 120 × 20", "SDPD", _N120, draw, truth, remedy, options=options or {})


def _failing() -> dict[str, Design]:
    band = "Distance band on clustered points, variance 1/neighbours, n = 600"
    return {
        "band-sar": Design(
            band, "SAR", towns, partial(section, rho=0.5, by_neighbours=True), {"rho": 0.5}, _ROBUST, _SANDWICH
        ),
        "band-sem": Design(band, "SEM", towns, partial(section, lam=0.5, by_neighbours=True), {"lam": 0.5}, _ROBUST),
        "nat": Design(
            "3,085 US counties, variance 1/population",
            "SAR",
            counties,
            homicides,
            {"rho": 0.5, "x1": 1.0, "x2": 1.0},
            _ROBUST,
            _SANDWICH,
        ),
        "serial": Design(
            "AR(0.8) errors and x, 46 × 30",
            "SpatialPanel",
            states,
            partial(panel, periods=30, phi=0.8, x_phi=0.8),
            {"rho": 0.3, "x1": 1.0},
            _ROBUST,
        ),
        "persistent-short": _persistent_panel(states, 46, 10, 0.85),
        "persistent-wide": _persistent_panel(_N120, 120, 20, 0.9),
        "persistent-long": _persistent_panel(states, 46, 29, 0.87),
        "long-run": Design(
            "Largest root 0.95, 46 × 29",
            "SDPD",
            states,
            partial(panel, periods=29, rho=0.2, tau=0.86, eta=-0.1, beta=0.3, x_phi=0.9),
            {"long-run total": 7.5},
            Route('`fit("adjusted")`', {"method": "adjusted"}, intervals=_long_run),
            Route(intervals=_long_run),
        ),
        "dynamic-serial": _dynamic(
            "AR(0.3) errors", Route('`fit("gmm", serial=True)`', {"method": "gmm", "serial": True}), phi=0.3, x_phi=0.5
        ),
        "dynamic-factor": _dynamic(
            "One common factor, two-way",
            Route('`factors="auto"`', model={"factors": "auto"}),
            {"effects": "twoway"},
            factor=True,
            x_phi=0.5,
        ),
        "dynamic-variances": _dynamic(
            "Unequal variances",
            Route('`fit("adjusted", cov_type="robust")`', {"method": "adjusted", "cov_type": "robust"}),
            spread=1.3,
        ),
        "weak": Design(
            "Weak regressor, n = 120",
            "SARAR",
            _N120,
            partial(section, rho=0.4, lam=0.3, beta=0.2),
            {"rho": 0.4, "lam": 0.3},
            Route('`conf_int(method="profile")`', intervals=_profile_intervals),
        ),
    }


def _sound() -> dict[str, Design]:
    def lag(title: str, weights: Callable[[], Weights], errors: str = "normal") -> Design:
        return Design(title, "SAR", weights, partial(section, rho=0.5, errors=errors), {"rho": 0.5, "x1": 1.0})

    def static(title: str, weights: Callable[[], Weights], options: dict[str, Any], **process: Any) -> Design:
        truth = {"rho": 0.3, "x1": 1.0}
        return Design(title, "SpatialPanel", weights, partial(panel, x_phi=0.8, **process), truth, options=options)

    return {
        "ols": Design("Errors t(3), n = 50", "OLS", _N50, partial(section, errors="heavy"), {"x1": 1.0}),
        "small": lag("n = 50", _N50),
        "large": lag("Skewed errors, n = 5,000", partial(triangulation, 5000), "skewed"),
        "uneven": lag("Distance band on clustered points, skewed errors, n = 300", partial(towns, 300), "skewed"),
        "uneven-sem": Design(
            "Distance band on clustered points, errors t(3), n = 300",
            "SEM",
            partial(towns, 300),
            partial(section, lam=0.5, errors="heavy"),
            {"lam": 0.5, "x1": 1.0},
        ),
        "sarar": Design(
            "Strong regressor, n = 120",
            "SARAR",
            _N120,
            partial(section, rho=0.4, lam=0.3, beta=2.0),
            {"rho": 0.4, "lam": 0.3},
        ),
        "short": static("Skewed errors, 400 × 3", _N400, {}, periods=3, errors="skewed"),
        "long": static("Two-way, errors t(3), 46 × 30", states, {"effects": "twoway"}, periods=30, errors="heavy"),
        "random": static("Random effects, 120 × 6", _N120, {"effects": "random"}, periods=6),
        "dynamic": _dynamic("Two-way, skewed errors", None, {"effects": "twoway"}, errors="skewed"),
    }


def designs() -> dict[str, Design]:
    """By name. The counties are there only if ``SPDYN_REFERENCE_DATA`` names a folder with nat/NAT.shp."""
    found = _failing() | _sound()
    if not os.environ.get("SPDYN_REFERENCE_DATA"):
        del found["nat"]
    return found
