"""The probed spectrum, and what to spend next when it is not accurate enough."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit

from ..engine import Engine
from ..kernels.krylov import GaussRule
from ..sparse.types import Array, SpectralFunction
from ..tuning import EXACT_LIMIT
from .quadrature import ProbePlan, Quadrature
from .spectrum import Spectrum, feedback

PRODUCT_COST = 12
"""The work of one product within a sparse power of W. Work is counted in visits of one probe to one link."""

TWO_FACTORISATIONS = 1_600
"""The work, for each link, of the first two anchors. Probing stops where it would cost more."""

PATIENT_BUDGET = 8_000
"""The work, for each link, that probes may take where factorising is no way out."""

SMALL_CHANGE = 3e9
"""Work that is short in any case, and so is allowed on any map."""

PROBE_BLOCK_ENTRIES = 2**24
"""Wider blocks of probes cost less each, but one block must stay within 128 MB."""

ARNOLDI_BASIS_ENTRIES = 2**27
"""Arnoldi keeps every step's vectors, which must stay within 1 GB."""

MOST_SPECTRUM_PROBES = 4_096
"""The error falls only as the root of their number, so beyond this a warning is the better answer."""

SPARE_STEPS = 6
"""A quadrature needs more nodes than controls, or the remainder would look like zero."""

STEPS_AT_A_POLE = 48
"""Close to a pole, the remainder looks too small unless there are nodes between ρ and the edge."""

MOST_KRYLOV_STEPS = 512
"""Bounds the length of a run, and the dense eigenproblem that ends it."""

ANCHOR_SPACING = 0.02
"""In logits of the position in ρ's interval, so that anchors crowd where the poles are."""

MOST_NEAR_ANCHORS = 6
"""More anchors at one place differ by little but rounding."""

MOST_ANCHORS = 40
"""Each is a factorisation, so this bounds the time of a fit."""

CLOSE_TO_EDGE = 0.9
"""Once ρ is this far towards the cheap bound on its range, the true edge is worth finding."""

LANCZOS_OUTERMOST_STEPS = ((EXACT_LIMIT, 300), (float("inf"), 48))
"""Up to so many units, so many steps find the outermost eigenvalues, which decide stability."""

ARNOLDI_OUTERMOST_STEPS = ((3_000, 300), (EXACT_LIMIT, 100), (float("inf"), 24))
"""Directed weights get fewer steps for their outermost eigenvalues, since the work grows with the square."""

_ANCHOR_GRID = np.arange(-12, 12.1, 0.5)
"""The places that are tried for one more anchor, as logits of the position in ρ's interval."""


@dataclass(frozen=True)
class Policy:
    """Which refinements a method may use, and the accuracy it stops at."""

    may_probe: bool
    may_factorise: bool
    accuracy: float
    """In standard errors."""
    curvature: float
    """Relative error of tr G², which enters the standard errors."""


class _Purchase(NamedTuple):
    """Exact powers and probes. The best is the least: one that suffices, and then the cheapest."""

    shortage: float
    """The probes that are needed over those that are affordable, or one."""
    cost: float
    degree: int
    probes: float


def _g_and_its_square(rho: float, omega: Array) -> Array:
    return feedback(rho)(omega) ** np.array([[1], [2]])


class ProbedSpectrum(Spectrum):
    """A :class:`Quadrature` with the deflated unit eigenvalues put back, which its policy can refine."""

    def __init__(
        self, engine: Engine, plan: ProbePlan, policy: Policy, dropped: int, stored: Quadrature | None = None
    ) -> None:
        self.engine = engine
        self.dropped = dropped
        self._plan = plan
        self._policy = policy
        self._deflated = engine.deflation(dropped)[0] if stored is None else engine.n - stored.count
        self._quadrature = stored or Quadrature(engine, plan, self._deflated)
        self.nodes = self._with_unit_roots(self._quadrature.nodes)
        self.weights = self._quadrature.weights
        if self._deflated > dropped:
            self.weights = np.append(self.weights, self._deflated - dropped)
        self.interval = 1 / plan.edges[0], 1 / plan.edges[1]
        self.factorisations = len(plan.anchors)
        self.probes = plan.probes
        self.method = plan.factorisation if plan.anchors else "lanczos"

    def _with_unit_roots(self, nodes: Array) -> Array:
        return np.append(nodes, 1.0) if self._deflated > self.dropped else nodes

    def _remade(self, plan: ProbePlan) -> ProbedSpectrum:
        return ProbedSpectrum(self.engine, plan, self._policy, self.dropped)

    def error(self, function: SpectralFunction) -> Array:
        return self._quadrature.sampling_error(function) + self._quadrature.truncation_error(function)

    def exact_logdet(self, rho: float) -> float:
        if not self._policy.may_probe or self.engine.structure.fills_in:
            return super().exact_logdet(rho)
        whole = self.engine.logdet(rho, self._plan.factorisation)
        return whole - self.dropped * float(np.log1p(-rho)) if self.dropped else whole

    def outermost(self) -> Array:
        return self._outermost

    def stored_parts(self) -> dict[str, Any]:
        """What a saved fit keeps. Its "outline" holds the outermost eigenvalues, or None if they were not found."""
        return {"policy": self._policy, "quadrature": self._quadrature, "outline": vars(self).get("_outermost")}

    def restore_outermost(self, eigenvalues: Array) -> None:
        self._outermost = eigenvalues

    @cached_property
    def _outermost(self) -> Array:
        """The nodes of one long run."""
        engine = self.engine
        limits = LANCZOS_OUTERMOST_STEPS if engine.symmetric else ARNOLDI_OUTERMOST_STEPS
        wanted = next(steps for most_units, steps in limits if engine.n <= most_units)
        [projected] = engine.krylov(self._plan.seed, 1, 1, min(wanted, self._most_steps(1)), self._deflated)
        return self._with_unit_roots(GaussRule.within(projected, engine.symmetric, *self._plan.edges).nodes)

    def admitting(self, rho: float) -> ProbedSpectrum:
        lowest, highest = self._plan.edges
        bound = highest if rho > 0 else lowest
        if rho * bound < CLOSE_TO_EDGE:
            return self
        edge = self.engine.edge(1 if rho > 0 else -1)
        if edge == bound:
            return self
        return self._remade(replace(self._plan, edges=(lowest, edge) if rho > 0 else (edge, highest)))

    def improved_at(self, rho: float, unit_error: float) -> Spectrum | None:
        wider = self.admitting(rho)
        if wider is not self:
            return wider
        policy = self._policy
        allowed = np.array([[policy.accuracy * unit_error], [policy.curvature * self._curvature(rho)]])

        def scaled(omega: Array) -> Array:
            return _g_and_its_square(rho, omega) / allowed

        accurate = self.error(scaled).max() <= 1
        plan = None
        if policy.may_probe and not self._plan.anchors:
            if accurate:
                return None
            plan = self._more_probing(scaled)
            if plan is None and not policy.may_factorise:
                return None
        plan = plan or self._anchors_near(rho, accurate)
        return None if plan is None else self._remade(plan)

    def resolved(self, function: SpectralFunction, unit_error: float | Array) -> Spectrum:
        policy = self._policy
        allowed = policy.accuracy * np.asarray(unit_error)[..., None]

        def scaled(omega: Array) -> Array:
            return function(omega) / allowed

        current = self
        if not policy.may_probe and self.error(scaled).max() > 1:
            # Anchors must be able to come as close to the spectrum as the function's own poles.
            current = self.admitting(self.interval[1])
            if self._plan.degree < 4 and self.engine.fourth_power_is_cheap:
                current = current._remade(replace(current._plan, degree=4, steps=current._plan.steps + 4))
        while current.error(scaled).max() > 1:
            plan = current._more_probing(scaled) if policy.may_probe else None
            if plan is None and policy.may_factorise:
                plan = current._best_anchor(scaled) or current._more_steps_if_truncated(scaled)
            if plan is None:
                break
            current = current._remade(plan)
        return current

    def resolved_for_information(self, rho: float) -> Spectrum:
        curvature = self._curvature(rho)
        # What an error in tr G and in tr G² counts against.
        sizes = np.array([np.sqrt(curvature * self.engine.n), curvature])
        unit_error = sizes * self._policy.curvature / self._policy.accuracy
        return self.resolved(partial(_g_and_its_square, rho), unit_error)

    def _curvature(self, rho: float) -> float:
        """What an error in tr G² counts against: half of tr G² + tr G'G, as far as that is known."""
        engine = self.engine
        curvature = float(self.trace(lambda omega: feedback(rho)(omega) ** 2))
        if self._policy.may_probe and rho >= 0 and not engine.symmetric and engine.structure.nonnegative:
            # Links that seldom return leave tr G² small, but no entry of G is below that of W.
            trace_wtw = engine.weights.data @ engine.weights.data
            curvature = max(curvature, (curvature + trace_wtw) / 2)
        return max(abs(curvature), 1e-300)

    # More anchors

    def _anchors_near(self, rho: float, accurate: bool) -> ProbePlan | None:
        """With two first anchors around ``rho``, or one more; None if it has enough."""
        position = self._position(rho)
        taken = self._position(np.array(self._plan.anchors))
        distances = np.abs(taken - position) / ANCHOR_SPACING
        bracketed = (distances < 2).sum() >= 2
        crowded = (distances < 5).sum() >= MOST_NEAR_ANCHORS
        if (accurate and bracketed) or crowded:
            return None
        free = (
            candidate
            for offset in itertools.count(0.5)
            for candidate in (position - offset * ANCHOR_SPACING, position + offset * ANCHOR_SPACING)
            if (np.abs(taken - candidate) > ANCHOR_SPACING / 2).all()
        )
        positions = list(itertools.islice(free, 1 if len(taken) else 2))
        room = 1 - max(rho * edge for edge in self._plan.edges)
        return self._with_anchors(positions, fewest_steps=min(STEPS_AT_A_POLE, 4 / np.sqrt(room)))

    def _position(self, rho: float | Array) -> Array:
        lower, upper = self.interval
        return logit((rho - lower) / (upper - lower))

    def _anchor(self, position: float | Array) -> float:
        lower, upper = self.interval
        return float(lower + (upper - lower) * expit(position))

    def _with_anchors(self, positions: list, fewest_steps: float = 0) -> ProbePlan | None:
        plan = self._plan
        anchors = (*plan.anchors, *map(self._anchor, positions))
        if len(anchors) > MOST_ANCHORS:
            return None
        # The remainder can only be measured with clearly more nodes than controls.
        crowded = plan.degree + len(anchors) + SPARE_STEPS + 2 > plan.steps
        if crowded or plan.steps < fewest_steps:
            plan = self._more_steps() or plan
        return replace(plan, anchors=anchors)

    def _best_anchor(self, scaled: SpectralFunction) -> ProbePlan | None:
        """The one more anchor that would shrink the remainder most, if any helps."""
        plan = self._plan
        errors = [
            np.linalg.norm(self._foretold_error(scaled, plan.degree, (*plan.anchors, self._anchor(position))))
            for position in _ANCHOR_GRID
        ]
        if min(errors) > 0.995 * np.linalg.norm(self._quadrature.sampling_error(scaled)):
            return None
        return self._with_anchors([_ANCHOR_GRID[np.argmin(errors)]])

    def _foretold_error(self, scaled: SpectralFunction, degree: int, anchors: tuple[float, ...]) -> Array:
        """The sampling error that the same probes would have with other controls."""
        basis, _ = self._quadrature.control_space(degree, anchors)
        return self._quadrature.sampling_error(scaled, basis)

    # More steps, probes and powers

    def _most_steps(self, block: int) -> int:
        if self.engine.symmetric:
            return MOST_KRYLOV_STEPS
        return min(MOST_KRYLOV_STEPS // 2, max(16, ARNOLDI_BASIS_ENTRIES // (self.engine.n * block)))

    def _more_steps(self) -> ProbePlan | None:
        plan = self._plan
        steps = 2 * plan.steps
        if self._quadrature.exhausted or steps > self._most_steps(1):
            return None
        # Arnoldi keeps its whole basis, so longer runs take fewer probes at a time.
        block = plan.block
        while steps > self._most_steps(block):
            block //= 2
        return replace(plan, steps=steps, block=block, runs=math.ceil(plan.probes / block))

    def _more_steps_if_truncated(self, scaled: SpectralFunction) -> ProbePlan | None:
        return self._more_steps() if self._quadrature.truncation_error(scaled).max() > 0.3 else None

    def _more_probing(self, scaled: SpectralFunction) -> ProbePlan | None:
        """The cheapest mix of steps, probes and exact powers that brings the error of ``scaled`` under one.

        None if that would cost more than factorising; with no such way out, the best within the budget.
        """
        longer = self._more_steps_if_truncated(scaled)
        plan = longer or self._plan
        best = min(self._purchases(scaled, plan), default=None)
        if best is None or (best.shortage > 1 and self._policy.may_factorise):
            return None
        if longer is not None:
            return longer
        if best.degree == plan.degree and best.probes <= plan.probes:
            return None
        block = self._block_for(best.probes)
        steps = max(plan.steps, best.degree + SPARE_STEPS)
        return replace(plan, degree=best.degree, steps=steps, block=block, runs=math.ceil(best.probes / block))

    def _purchases(self, scaled: SpectralFunction, plan: ProbePlan) -> list[_Purchase]:
        """For each degree of exact powers within the budget, the probes that go with it."""
        engine = self.engine
        links = engine.weights.nnz + 2 * engine.n
        budget = links * TWO_FACTORISATIONS if self._policy.may_factorise else max(links * PATIENT_BUDGET, SMALL_CHANGE)
        # Arnoldi also orthogonalises against every earlier step, and its powers need those of W' too.
        probe_cost = links * plan.steps * (1 if engine.symmetric else 1 + plan.steps / 32)
        sides = 1 if engine.symmetric else 2
        purchases = []
        for degree, products in engine.power_costs.items():
            power_cost = PRODUCT_COST * products * sides if degree > plan.degree else 0.0
            affordable = min((budget - power_cost) / probe_cost, MOST_SPECTRUM_PROBES)
            if degree < plan.degree or affordable < plan.probes:
                continue
            error = self._foretold_error(scaled, degree, plan.anchors).max()
            needed = max(self.probes * (error / 0.7) ** 2, plan.probes)
            probes = min(needed, affordable)
            purchases.append(_Purchase(needed / probes, power_cost + probes * probe_cost, degree, probes))
        return purchases

    def _block_for(self, probes: float) -> int:
        """Wider blocks cost less per probe, but do not build on the runs made so far."""
        plan = self._plan
        entries = PROBE_BLOCK_ENTRIES if self.engine.symmetric else ARNOLDI_BASIS_ENTRIES // plan.steps
        widest = entries // self.engine.n
        block = plan.block
        while 4 * block < probes and 2 * block <= widest and probes > 3 * plan.probes:
            block *= 2
        return block
