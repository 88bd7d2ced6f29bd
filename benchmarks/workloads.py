"""The benchmark data. A map is a number of uniform points in random order, or the name of a real layer."""

from __future__ import annotations

import os
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.spatial import Delaunay

Map = int | str

FORMULA = "y ~ x1 + x2 + x3"
INSTRUMENTS = "x3 ~ q1 + q2"
RHO, TAU, ETA = 0.6, 0.3, -0.1
BETA = np.array([1.0, -0.5, 0.25])
NEAREST, DECAY_SUPPORT, HUBS = 6, 10, 20
COLUMNS = ["y", "x1", "x2", "x3"]
_HOUSES = """suppressMessages(library(sp)); data(house, package = "spData")
write.csv(as.data.frame(house), commandArgs(TRUE)[1], row.names = FALSE)"""


def real_layers() -> list[str]:
    return ["Boston tracts", *["US counties"] * bool(os.environ.get("SPDYN_REFERENCE_DATA")), "Lucas County houses"]


def layer(where: Map, folder: Path) -> pd.DataFrame:
    """The geometry, and for a real layer its own y, x1, x2 and x3."""
    import geopandas as gpd

    if isinstance(where, int):
        return gpd.GeoDataFrame(geometry=gpd.points_from_xy(*points(where).T), crs=3857)
    if where == "Boston tracts":
        shapes = gpd.read_file(Path(__file__).parents[1] / "data" / "boston.shp")
        terms = "log(value)", "rooms", "log(lowstatus)", "crime"
    elif where == "US counties":
        shapes = gpd.read_file(Path(os.environ["SPDYN_REFERENCE_DATA"], "nat", "NAT.shp")).set_crs(4326)
        terms = "HR90", "RD90", "PS90", "UE90"
    else:
        if not (path := folder / "houses.csv").exists():
            subprocess.run(["Rscript", "-e", _HOUSES, str(path)], check=True)
        table = pd.read_csv(path)
        shapes = gpd.GeoDataFrame(table, geometry=gpd.points_from_xy(table["long"], table["lat"]), crs=2834)
        terms = "log(price)", "age", "log(TLA)", "log(lotsize)"
    values = {name: pd.DataFrame(shapes).eval(term) for name, term in zip(COLUMNS, terms, strict=True)}
    return gpd.GeoDataFrame(values, geometry=shapes.geometry.to_crs(shapes.estimate_utm_crs()))


def points(n: int) -> np.ndarray:
    return np.random.default_rng(n).random((n, 2)) * 1e5


def typical_decay(sites: pd.DataFrame) -> float:
    """A rate at which weights fall by e over 0.6 of the spacing of the sites."""
    width, height = np.ptp(sites.total_bounds.reshape(2, 2), axis=0)
    return (len(sites) / (width * height)) ** 0.5 / 0.6


def _built(where: Map, kind: str, folder: Path) -> sp.csr_array:
    import spdyn

    if kind == "queen" and isinstance(where, int):
        return _triangulated(points(where))
    if kind in ("hubs", "flows"):
        return _network(links(where, folder), kind)
    shapes = layer(where, folder)
    if kind == "knn":
        return spdyn.weights.knn(shapes, NEAREST, standardize=None).sparse
    if kind == "decay":
        return spdyn.weights.decay(shapes, k=DECAY_SUPPORT, standardize=None).at(typical_decay(shapes)).sparse
    if (shapes.geom_type == "Point").all():
        return _triangulated(shapes.get_coordinates().to_numpy())
    return spdyn.weights.queen(shapes, standardize=None).sparse


def _network(local: sp.csr_array, kind: str) -> sp.csr_array:
    """A map with hubs that are each linked to a twentieth of it, or with lognormal flows to five units anywhere."""
    n, rng = local.shape[0], np.random.default_rng(2)
    if kind == "hubs":
        ends = np.arange(HUBS).repeat(n // 20), rng.integers(HUBS, n, HUBS * (n // 20))
        far = sp.csr_array((np.ones(len(ends[0])), ends), shape=local.shape)
        return sp.csr_array((local + far + far.T) > 0, dtype=float)
    origins = np.arange(n).repeat(5)
    destinations = (origins + rng.integers(1, n, len(origins))) % n
    flows = local + sp.csr_array((np.ones(len(origins)), (origins, destinations)), shape=local.shape)
    flows.data = rng.lognormal(0, 2, flows.nnz)
    return flows


def _triangulated(sites: np.ndarray) -> sp.csr_array:
    """Queen contiguity of the points' Voronoi cells."""
    pointers, neighbours = Delaunay(sites - sites.min(axis=0).round(-3)).vertex_neighbor_vertices
    return sp.csr_array((np.ones(len(neighbours)), neighbours, pointers), shape=(len(sites),) * 2).sorted_indices()


def links(where: Map, folder: Path, kind: str = "queen") -> sp.csr_array:
    """Unstandardised ``"queen"``, ``"knn"``, ``"decay"``, ``"hubs"`` or ``"flows"`` weights."""
    if not (path := folder / f"{kind}-{where}.npz").exists():
        sp.save_npz(path, _built(where, kind, folder), compressed=False)
    return sp.load_npz(path)


def _propagated(weights: sp.csr_array, shock: np.ndarray) -> np.ndarray:
    values = shock
    for _ in range(40):
        values = shock + RHO * (weights @ values)
    return values


def drawn(process: str, unscaled: sp.csr_array, periods: int) -> np.ndarray:
    n = unscaled.shape[0]
    weights, rng = sp.diags_array(1 / unscaled.sum(axis=1)) @ unscaled, np.random.default_rng([n, periods])
    level = rng.standard_normal(n) if periods > 1 else 1.0
    y, blocks = np.zeros(n), []
    for _ in range(periods + 4 * (process == "dynamic")):
        x, noise = rng.standard_normal((n, 3)), rng.standard_normal(n)
        if process.endswith("moving average"):
            noise = noise + RHO * (weights @ noise)
        mean = level + x @ BETA + (TAU * y + ETA * (weights @ y) if process == "dynamic" else 0)
        if process == "error":
            y = mean + _propagated(weights, noise)
        else:
            y = mean + noise if process == "moving average" else _propagated(weights, mean + noise)
        blocks = [*blocks, np.column_stack([y, x])][-periods:]
    return np.vstack(blocks)


def frame(process: str, where: Map, periods: int, folder: Path, kind: str = "queen") -> pd.DataFrame:
    """A real layer's own data, or those of a process.

    That is ``"lag"``, ``"error"``, ``"dynamic"``, ``"moving average"`` or ``"lag and moving average"``.
    """
    if not (path := folder / f"{process}-{kind}-{where}-{periods}.npy").exists():
        real = isinstance(where, str)
        values = layer(where, folder)[COLUMNS] if real else drawn(process, links(where, folder, kind), periods)
        np.save(path, np.asfortranarray(values, dtype=float))
    data = pd.DataFrame(np.load(path), columns=COLUMNS, copy=False)
    if periods == 1:
        return data
    n = len(data) // periods
    return data.assign(
        unit=np.tile(np.arange(n, dtype=np.int32), periods), time=np.arange(periods, dtype=np.int8).repeat(n)
    )


def with_instruments(data: pd.DataFrame) -> pd.DataFrame:
    """With two outside instruments of x3, as ``INSTRUMENTS`` names them."""
    noise = np.random.default_rng(1).standard_normal((2, len(data)))
    return data.assign(q1=data["x3"] + noise[0], q2=data["x3"] + noise[1])
