"""Dynamic and static panels whose errors break the usual assumptions."""

from functools import cache

import numpy as np
import pandas as pd
import scipy.sparse as sp

import spdyn
from tests.samples import noise, points, quietly, shuffled, solver, weights

KEYS = {"unit": "id", "time": "year"}


@cache
def uneven(n):
    """A distance band on clustered points, with each unit's nearest added: from one neighbour to dozens."""
    rng = np.random.default_rng(n)
    xy = rng.random((6, 2))[rng.integers(6, size=n)] + rng.standard_normal((n, 2)) * rng.choice([0.03, 0.15], (n, 1))
    distances = np.linalg.norm(xy[:, None] - xy, axis=2) + 9 * np.eye(n)
    links = (distances < np.quantile(distances, 8 / n)) | (distances == distances.min(axis=1, keepdims=True))
    with quietly():
        return spdyn.weights.from_sparse(sp.csr_array((links | links.T) * 1.0), ids=points(n).index, standardize="row")


def map_of(kind, n):
    return uneven(n) if kind == "uneven" else weights(kind, n)


def drawn(
    w, periods, seed=0, *, tau=0.4, eta=0.1, rho=0.3, beta=(1.0,), phi=0.0, persistence=0.0, unequal=False,
    factors=0, factors_in_x=False, errors="normal", burn=40,
):  # fmt: skip
    """``phi`` and ``persistence`` are the autocorrelations of the errors and of the regressors."""
    rng, n, matrix = np.random.default_rng(seed), w.n, w.sparse
    variances = 1 / np.maximum(np.diff(matrix.indptr), 1) ** (1 if np.diff(matrix.indptr).max() > 15 else 3)
    scale = np.sqrt(variances / variances.mean()) if unequal else 1
    effects, loadings = rng.standard_normal(n), 1 + rng.standard_normal((n, factors))
    in_x = (loadings + rng.standard_normal((n, factors))) * 0.7 * factors_in_x
    y, u, own, common, frames = np.zeros(n), np.zeros(n), np.zeros((n, len(beta))), np.zeros(factors), []
    for t in range(-burn, periods + 1):
        own = persistence * own + np.sqrt(1 - persistence**2) * rng.standard_normal(own.shape)
        common = 0.5 * common + np.sqrt(0.75) * rng.standard_normal(factors)
        x, u = own + (in_x @ common + effects / 2)[:, None], phi * u + scale * noise(rng, n, errors)
        y = solver(w, rho)(tau * y + eta * (matrix @ y) + x @ np.array(beta) + effects + loadings @ common + u)
        if t >= 0:
            frames.append(np.column_stack([y, x]))
    data = pd.DataFrame(np.vstack(frames), columns=["y", *(f"x{at + 1}" for at in range(len(beta)))])
    return shuffled(data.assign(id=np.tile(w.ids, periods + 1), year=np.arange(2000, 2001 + periods).repeat(n)), seed)


def coverage(fits, truth):
    intervals = np.array([fit.conf_int() for fit in fits])
    return np.mean((intervals[..., 0] < truth) & (truth < intervals[..., 1]), axis=0)


# Dense formulas on cells stacked unit by unit.


def jackknifed(columns, e, n):
    """(I − Hᵢᵢ)⁻¹eᵢ."""
    hat, periods = columns @ np.linalg.pinv(columns), len(e) // n
    return np.linalg.solve(np.eye(len(e)) - hat * np.kron(np.eye(n), np.ones((periods, periods))), e)


def pooled_variance(q, e, n):
    e = e.reshape(n, -1)
    squares = (e**2).sum(axis=1)
    return q.T @ np.kron(np.diag(squares + squares.mean()) / 2, e.T @ e / squares.sum()) @ q


def lagged_instruments(x, matrix, dynamic=True):
    ago = np.subtract.outer(*[np.arange(x.shape[1])] * 2).T
    past = [x @ np.where(ago > 0, decay ** np.maximum(ago - 1, 0), 0) for decay in (0, 0.5, 0.9) if dynamic]
    instruments = [x, matrix @ x, matrix @ matrix @ x, *past, *(matrix @ each for each in past)]
    return np.column_stack([each.ravel() for each in instruments])
