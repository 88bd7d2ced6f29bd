"""The files of the whole job: shuffled polygons with a text id, three regressors and a spatial lag's outcome."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

from . import workloads

_JITTER = 0.3
_WIGGLE = 0.04


def _sides(start: np.ndarray, end: np.ndarray, rng: np.random.Generator, fewest: int, most: int) -> np.ndarray:
    """From ``fewest`` to ``most`` points along each side, ends included, and NaN in place of the rest."""
    share = np.linspace(0, 1, most)[:, None]
    noise = _WIGGLE * np.sin(np.pi * share) * rng.uniform(-1, 1, (*start.shape[:2], most, 1))
    along = (end - start)[:, :, None]
    points = start[:, :, None] + share * along + noise * along[..., ::-1] * [-1, 1]
    points[:, :, 0], points[:, :, -1] = start, end
    kept = rng.integers(fewest, most + 1, (*start.shape[:2], 1)) - 2
    points[:, :, 1:-1][rng.random(points[:, :, 1:-1, 0].shape).argsort(axis=2) >= kept] = np.nan
    return points


def polygons(n: int, outlined: bool) -> np.ndarray:
    """About ``n`` jittered quadrilaterals. ``outlined`` ones have ragged sides, with 50 to 200 vertices in all."""
    import shapely

    side, rng = round(n**0.5), np.random.default_rng(n)
    grid = np.stack(np.meshgrid(*[np.arange(side + 1.0)] * 2, indexing="ij"), axis=-1)
    corners = 100 * (grid + rng.uniform(-_JITTER, _JITTER, grid.shape))
    counts = (14, 50) if outlined else (2, 2)
    east = _sides(corners[:-1], corners[1:], rng, *counts)
    north = _sides(corners[:, :-1], corners[:, 1:], rng, *counts)
    ring = [east[:, :-1, :-1], north[1:, :, :-1], east[:, 1:, :0:-1], north[:-1, :, ::-1]]
    points = np.concatenate(ring, axis=2).reshape(side**2, -1, 2)[rng.permutation(side**2)]
    present = np.isfinite(points[..., 0])
    return shapely.polygons(shapely.linearrings(points[present], indices=np.nonzero(present)[0]))


def layer_file(folder: Path, n: int, suffix: str = ".shp", outlined: bool = False) -> Path:
    import geopandas as gpd

    import spdyn

    path = folder / f"{'outlines' if outlined else 'quadrilaterals'}-{n}{suffix}"
    if path.exists():
        return path
    if suffix == ".parquet":
        spdyn.read(layer_file(folder, n, outlined=outlined)).to_parquet(path)
        return path
    shapes = gpd.GeoSeries(polygons(n, outlined), crs=3857)
    values = workloads.drawn("lag", spdyn.weights.queen(shapes, standardize=None).sparse, 1)
    table = pd.DataFrame(values, columns=workloads.COLUMNS)
    table.insert(0, "id", [f"u{each:07d}" for each in np.random.default_rng(0).permutation(len(table))])
    gpd.GeoDataFrame(table, geometry=shapes).to_file(path, use_arrow=True)
    return path
