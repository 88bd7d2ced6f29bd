"""Stochastic Lanczos (or Arnoldi) quadrature, corrected by traces that are known exactly.

The known traces, or controls, are tr Wᵏ for small k and ln|I − aW| at *anchors* a where S was factorised.
A function is split into its least-squares fit on the controls, whose trace is exact, and a remainder, which
alone is probed. With anchors close to ρ the remainder of ln(1 − ρω) and of its derivatives all but vanishes,
so the exact methods are this same quadrature with enough anchors.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..engine import Engine
from ..kernels.krylov import GaussRule, christoffel
from ..sparse.types import Array, SpectralFunction
from ..tuning import SIGMAS
from .spectrum import log_filter

CONTROL_RANK_TOLERANCE = 1e-11
"""A control that adds less than this to the others would only amplify rounding."""

_GUARD_SHARES = 4.0 ** -np.arange(1, 11)
"""Guard nodes lie at these shares of the way from an edge to the outermost node, since poles crowd at the edge."""


@dataclass(frozen=True)
class ProbePlan:
    """What a quadrature is made from."""

    seed: int
    block: int
    runs: int
    steps: int
    degree: int
    edges: tuple[float, float]
    factorisation: str
    anchors: tuple[float, ...] = ()

    @property
    def probes(self) -> int:
        return self.block * self.runs


class Quadrature:
    """Nodes and weights for the eigenvalues left after deflating ``deflated`` unit ones, with their error."""

    def __init__(self, engine: Engine, plan: ProbePlan, deflated: int) -> None:
        self.plan = plan
        self._bound = engine.structure.radius_bound
        self._count = engine.n - deflated
        hessenbergs = engine.krylov(plan.seed, plan.runs, plan.block, plan.steps, deflated)
        first, *others = (GaussRule.within(matrix, engine.symmetric, *plan.edges) for matrix in hessenbergs)
        self.exhausted = len(hessenbergs[0]) < plan.steps

        # The first run alone describes the shape of the spectrum; guard nodes extend it to the edges.
        guards, masses = self._guards(hessenbergs[0], first.nodes)
        size = len(first.nodes)
        self._fit_nodes = np.concatenate([first.nodes, guards])
        self._embedding = np.zeros((len(self._fit_nodes),) * 2, dtype=first.embedding.dtype)
        self._embedding[:size, :size] = first.embedding
        self._embedding[size:, size:] = np.diag(np.sqrt(masses))
        self._basis, self._coefficients = self.control_space(plan.degree, plan.anchors)

        # The mean of all runs, with the weights then moved so that every control comes out exact.
        self.nodes = np.concatenate([self._fit_nodes, *(rule.nodes for rule in others)])
        weights = np.concatenate([first.weights, np.zeros(len(guards)), *(rule.weights for rule in others)])
        self.weights = weights * (self._count / plan.runs)
        shortfall = self._known_traces(engine, deflated) - (self._controls(self.nodes) @ self.weights).real
        self.weights[: len(self._fit_nodes)] += shortfall @ self._coefficients @ self._basis.T @ self._embedding

        # The first run less a shorter one, which measures the error of truncation.
        order = size if self.exhausted else size * 3 // 4
        shorter = GaussRule.within(hessenbergs[0][:order, :order], engine.symmetric, *plan.edges)
        self._gap_nodes = np.concatenate([first.nodes, shorter.nodes])
        self._gap_weights = np.concatenate([first.weights, -shorter.weights]) * self._count

    def _known_traces(self, engine: Engine, deflated: int) -> Array:
        """Those of the controls, without the ``deflated`` unit eigenvalues."""
        plan = self.plan
        powers = (engine.power_traces(plan.degree) - deflated) / self._bound ** np.arange(plan.degree + 1)
        logdets = [engine.logdet(anchor, plan.factorisation) for anchor in plan.anchors]
        if deflated:
            logdets = [logdet - deflated * np.log1p(-a) for logdet, a in zip(logdets, plan.anchors, strict=True)]
        return np.concatenate([powers, logdets])

    @property
    def count(self) -> int:
        """How many eigenvalues it stands for: all but the deflated ones."""
        return self._count

    def _guards(self, projected: Array, nodes: Array) -> tuple[Array, Array]:
        """Points between the outermost nodes and the edges, so that no fit strays where no node can see it."""
        if self.exhausted:
            return np.empty(0), np.empty(0)
        lowest, highest = self.plan.edges
        below = lowest + (nodes.real.min() - lowest) * _GUARD_SHARES
        above = highest + (nodes.real.max() - highest) * _GUARD_SHARES
        points = np.concatenate([below, above])
        return points, christoffel(projected, points) * np.tile(_GUARD_SHARES, 2)

    def _controls(self, omega: Array, degree: int | None = None, anchors: tuple[float, ...] | None = None) -> Array:
        degree = self.plan.degree if degree is None else degree
        anchors = self.plan.anchors if anchors is None else anchors
        powers = (omega / self._bound) ** np.arange(degree + 1)[:, None]
        return np.vstack([powers, log_filter(np.array(anchors))(omega)])

    def _coordinates(self, values: Array) -> Array:
        return (values @ self._embedding.T).real

    def control_space(self, degree: int, anchors: tuple[float, ...]) -> tuple[Array, Array]:
        """An orthonormal basis of the controls, and the combinations of controls that give it."""
        controls = self._coordinates(self._controls(self._fit_nodes, degree, anchors)).T
        left, singular, right = np.linalg.svd(controls, full_matrices=False)
        kept = singular > CONTROL_RANK_TOLERANCE * singular[0]
        return left[:, kept], right[kept].T / singular[kept]

    def sampling_error(self, function: SpectralFunction, basis: Array | None = None) -> Array:
        """From Var z'Rz ≤ 2‖R‖² for the remainder R. Another ``basis`` foretells what other controls would give."""
        basis = self._basis if basis is None else basis
        coordinates = self._coordinates(function(self._fit_nodes))
        remainder = coordinates - coordinates @ basis @ basis.T
        return SIGMAS * np.sqrt(2 * self._count / self.plan.probes) * np.linalg.norm(remainder, axis=-1)

    def truncation_error(self, function: SpectralFunction) -> Array:
        """How far the remainder's trace moves when a quarter of the Krylov steps are left out."""
        fit = self._coordinates(function(self._fit_nodes)) @ self._basis @ self._coefficients.T
        remainder = function(self._gap_nodes) - fit @ self._controls(self._gap_nodes)
        return np.abs((remainder @ self._gap_weights).real)
