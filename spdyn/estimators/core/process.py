"""The space–time process (I − ρW)yₜ = (τI + ηW)yₜ₋₁ + shock, and how it answers a shock."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np

from ...linalg.engine import Engine
from ...linalg.sparse.types import Array

Horizon = int | Literal["long"]
DYNAMICS = ("tau", "eta", "rho")


class Space(Protocol):
    """Somewhere W acts: a formula written against this serves both traces and maps."""

    def lag(self, values: Array) -> Array: ...

    def solve(self, rho: float, values: Array) -> Array: ...


@dataclass(frozen=True)
class Eigenvalues:
    omega: Array

    def lag(self, values: Array) -> Array:
        return self.omega * values

    def solve(self, rho: float, values: Array) -> Array:
        return values / (1 - rho * self.omega)


@dataclass(frozen=True)
class Units:
    engine: Engine
    tolerance: float = 1e-11
    transpose: bool = False

    def lag(self, values: Array) -> Array:
        return (self.engine.weights.T if self.transpose else self.engine.weights) @ values

    def solve(self, rho: float, values: Array) -> Array:
        return self.engine.solve(rho, values, transpose=self.transpose, tolerance=self.tolerance)


@dataclass(frozen=True)
class Process:
    """A static model is the case τ = η = 0."""

    rho: float = 0.0
    tau: float = 0.0
    eta: float = 0.0

    @classmethod
    def of(cls, coefficients: Mapping[str, float]) -> Process:
        return cls(*(float(coefficients.get(name, 0.0)) for name in ("rho", "tau", "eta")))

    def root(self, omega: Array) -> Array:
        """d(ω), the eigenvalues of A = S⁻¹(τI + ηW)."""
        return (self.tau + self.eta * omega) / (1 - self.rho * omega)

    def step(self, space: Space, previous: Array, shock: Array | float = 0.0, earlier: Space | None = None) -> Array:
        """``earlier`` is the space of the previous period, where the weights change."""
        return space.solve(self.rho, self.tau * previous + self.eta * (earlier or space).lag(previous) + shock)

    def impulse_responses(self, space: Space, shock: Array, periods: int) -> Iterator[Array]:
        """AˢS⁻¹ times ``shock`` for s = 0, …, ``periods`` − 1."""
        response = space.solve(self.rho, shock)
        for period in range(periods):
            if period:
                response = self.step(space, response)
            yield response

    def response(self, space: Space, shock: Array, horizon: Horizon) -> Array:
        """The change in y, ``horizon`` periods after ``shock`` began and stayed."""
        if horizon == "long":
            return space.solve((self.rho + self.eta) / (1 - self.tau), shock) / (1 - self.tau)
        return sum(self.impulse_responses(space, shock, horizon + 1), start=np.zeros(shock.shape))


def mean_space(engine: Engine) -> tuple[Space, Array]:
    """A space and weights with 1'f(W)1/n = weights · f(space)1.

    Where each component is an island or has rows that sum to one, the ones split into two eigenvectors and no
    solve is needed.
    """
    islands = engine.island_share
    if islands is not None:
        return Eigenvalues(np.array([0.0, 1.0])), np.array([islands, 1 - islands])
    return Units(engine), np.full(engine.n, 1 / engine.n)


def whitening(covariance: Array) -> Array:
    """A matrix that turns an error in the score into the error of the estimates, in standard errors."""
    values, vectors = np.linalg.eigh((covariance + covariance.T) / 2)
    return (vectors * np.sqrt(np.abs(values))).T
