"""The benchmark data: Delaunay neighbours of uniform points in random order, three regressors, ρ = 0.6."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.spatial import Delaunay

FORMULA = "y ~ x1 + x2 + x3"
RHO, TAU, ETA = 0.6, 0.3, -0.1
BETA = np.array([1.0, -0.5, 0.25])


def points(n: int) -> np.ndarray:
    return np.random.default_rng(n).random((n, 2)) * 1e5


def links(n: int, folder: Path) -> sp.csr_array:
    path = folder / f"delaunay-{n}.npz"
    if not path.exists():
        pointers, neighbours = Delaunay(points(n)).vertex_neighbor_vertices
        matrix = sp.csr_array((np.ones(len(neighbours)), neighbours, pointers), shape=(n, n))
        matrix.sort_indices()
        sp.save_npz(path, matrix, compressed=False)
    return sp.load_npz(path)


def _propagated(weights: sp.csr_array, shock: np.ndarray) -> np.ndarray:
    values = shock
    for _ in range(40):
        values = shock + RHO * (weights @ values)
    return values


def frame(kind: str, n: int, periods: int, folder: Path) -> pd.DataFrame:
    """Data from a ``"lag"``, ``"error"`` or ``"dynamic"`` process."""
    path = folder / f"{kind}-{n}-{periods}.npy"
    if not path.exists():
        binary = links(n, folder)
        weights = sp.diags_array(1 / binary.sum(axis=1)) @ binary
        rng = np.random.default_rng([n, periods])
        level = rng.standard_normal(n) if periods > 1 else 1.0
        y, blocks = np.zeros(n), []
        for _ in range(periods + 4 * (kind == "dynamic")):
            x, noise = rng.standard_normal((n, 3)), rng.standard_normal(n)
            mean = level + x @ BETA + (TAU * y + ETA * (weights @ y) if kind == "dynamic" else 0)
            y = mean + _propagated(weights, noise) if kind == "error" else _propagated(weights, mean + noise)
            blocks = [*blocks, np.column_stack([y, x])][-periods:]
        np.save(path, np.asfortranarray(np.vstack(blocks)))
    data = pd.DataFrame(np.load(path), columns=["y", "x1", "x2", "x3"], copy=False)
    if periods == 1:
        return data
    return data.assign(
        unit=np.tile(np.arange(n, dtype=np.int32), periods), time=np.arange(periods, dtype=np.int8).repeat(n)
    )


def polygons(n: int, folder: Path) -> pd.DataFrame:
    import geopandas as gpd
    import shapely

    path = folder / f"voronoi-{n}.parquet"
    if not path.exists():
        cells = shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(points(n)), ordered=True))
        gpd.GeoDataFrame(geometry=cells, crs=3857).to_parquet(path)
    return gpd.read_parquet(path)
