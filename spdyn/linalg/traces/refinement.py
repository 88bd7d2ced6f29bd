"""The probed spectrum, and what to spend next when it is not accurate enough."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit, logit

from ..engine import Engine
from ..kernels.krylov import GaussRule
from ..sparse.types import Array, SpectralFunction
from ..tuning import ARNOLDI_OUTLINE_STEPS, LANCZOS_OUTLINE_STEPS
from .quadrature import ProbePlan, Quadrature
from .spectrum import Spectrum, feedback

PRODUCT_COST = 12
"""The work of one product within a sparse power of W."""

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
"""A rule needs more nodes than controls, or the remainder would look like zero."""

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

# Anchors are placed by the logit of their position in the interval, so they crowd where the poles are.
_ANCHOR_GRID = np.arange(-12, 12.1, 0.5)


@dataclass(frozen=True)
class Policy:
    """Which refinements a method may use, and the accuracy it stops at."""

    may_probe: bool
    may_factorise: bool
    accuracy: float
    """In standard errors."""
    curvature: float
    """Relative error of tr G², which enters the standard errors."""


class ProbedSpectrum(Spectrum):
    def __init__(
        self, engine: Engine, plan: ProbePlan, policy: Policy, dropped: int, stored: Quadrature | None = None
    ) -> None:
        self.engine, self.dropped = engine, dropped
        self._plan, self._policy = plan, policy
        self._deflated = engine.deflation(dropped)[0] if stored is None else engine.n - stored.count
        self._quadrature = stored or Quadrature(engine, plan, self._deflated)
        self.nodes, self.weights = self._with_unit_roots(self._quadrature.nodes), self._quadrature.weights
        if self._deflated > dropped:
            self.weights = np.append(self.weights, self._deflated - dropped)
        self.interval = 1 / plan.edges[0], 1 / plan.edges[1]
        self.factorisations, self.probes = len(plan.anchors), plan.probes
        self.method = plan.factorisation if plan.anchors else "lanczos"

    def _with_unit_roots(self, nodes: Array) -> Array:
        return np.append(nodes, 1.0) if self._deflated > self.dropped else nodes

    def _remade(self, plan: ProbePlan | None) -> ProbedSpectrum | None:
        return None if plan is None else ProbedSpectrum(self.engine, plan, self._policy, self.dropped)

    def error(self, function: SpectralFunction) -> Array:
        return self._quadrature.sampling_error(function) + self._quadrature.truncation_error(function)

    def exact_logdet(self, rho: float) -> float:
        if not self._policy.may_probe or self.engine.structure.fills_in:
            return super().exact_logdet(rho)
        whole = self.engine.logdet(rho, self._plan.factorisation)
        return whole - (self.dropped and self.dropped * float(np.log1p(-rho)))

    def outline(self) -> Array:
        return self._outline

    def stored_parts(self) -> dict[str, Any]:
        """What a saved fit keeps. The outline is None unless it has been found."""
        return {"policy": self._policy, "quadrature": self._quadrature, "outline": vars(self).get("_outline")}

    def restore_outline(self, outline: Array) -> None:
        self._outline = outline

    @cached_property
    def _outline(self) -> Array:
        engine, plan = self.engine, self._plan
        limits = LANCZOS_OUTLINE_STEPS if engine.symmetric else ARNOLDI_OUTLINE_STEPS
        steps = min(self._most_steps(1), next(each for most, each in limits if engine.n <= most))
        [projected] = engine.krylov(plan.seed, 1, 1, steps, self._deflated)
        return self._with_unit_roots(GaussRule.within(projected, engine.symmetric, *plan.edges).nodes)

    def admitting(self, rho: float) -> ProbedSpectrum:
        side = int(rho > 0)
        edges = self._plan.edges
        if rho * edges[side] < CLOSE_TO_EDGE or (edge := self.engine.edge(2 * side - 1)) == edges[side]:
            return self
        edges = (edges[0], edge) if side else (edge, edges[1])
        return ProbedSpectrum(self.engine, replace(self._plan, edges=edges), self._policy, self.dropped)

    def improved_at(self, rho: float, unit_error: float) -> Spectrum | None:
        if (wider := self.admitting(rho)) is not self:
            return wider
        policy, slope = self._policy, feedback(rho)
        curvature = self._curvature(rho)
        allowed = np.array([[policy.accuracy * unit_error], [policy.curvature * curvature]])

        def scaled(omega: Array) -> Array:
            return slope(omega) ** np.array([[1], [2]]) / allowed

        anchors = self._plan.anchors
        good = self.error(scaled).max() <= 1
        if policy.may_probe and not anchors:
            if good:
                return None
            if (plan := self._more_probing(scaled)) is not None or not policy.may_factorise:
                return self._remade(plan)
        position = self._position(rho)
        distances = np.abs(self._position(np.array(anchors)) - position) / ANCHOR_SPACING
        if (good and (distances < 2).sum() >= 2) or (distances < 5).sum() >= MOST_NEAR_ANCHORS:
            return None
        taken = self._position(np.array(anchors))
        free = (
            candidate
            for offset in itertools.count(0.5)
            for candidate in (position - offset * ANCHOR_SPACING, position + offset * ANCHOR_SPACING)
            if (np.abs(taken - candidate) > ANCHOR_SPACING / 2).all()
        )
        steps = min(STEPS_AT_A_POLE, 4 / np.sqrt(1 - max(rho * edge for edge in self._plan.edges)))
        return self._remade(self._with_anchors(list(itertools.islice(free, 1 if anchors else 2)), steps))

    def resolved(self, function: SpectralFunction, unit_error: float | Array) -> Spectrum:
        allowed = self._policy.accuracy * np.asarray(unit_error)[..., None]

        def scaled(omega: Array) -> Array:
            return function(omega) / allowed

        current = self
        plan: ProbePlan | None
        if not self._policy.may_probe and self.error(scaled).max() > 1:
            # Anchors must be able to come as close to the spectrum as the function's own poles.
            current = self.admitting(self.interval[1])
            if self._plan.degree < 4 and self.engine.fourth_power_is_cheap:
                plan = replace(current._plan, degree=4, steps=current._plan.steps + 4)
                current = ProbedSpectrum(self.engine, plan, self._policy, self.dropped)
        while current.error(scaled).max() > 1:
            plan = current._more_probing(scaled) if self._policy.may_probe else None
            if plan is None and self._policy.may_factorise:
                plan = current._best_anchor(scaled) or current._more_steps_if_truncated(scaled)
            if (better := current._remade(plan)) is None:
                break
            current = better
        return current

    def resolved_for_information(self, rho: float) -> Spectrum:
        slope = feedback(rho)
        curvature = self._curvature(rho)
        sizes = np.array([np.sqrt(curvature * self.engine.n), curvature])
        unit_error = sizes * self._policy.curvature / self._policy.accuracy
        return self.resolved(lambda omega: slope(omega) ** np.array([[1], [2]]), unit_error)

    def _curvature(self, rho: float) -> float:
        """What an error in tr G² counts against: half of tr G² + tr G'G, as far as that is known."""
        engine, own = self.engine, float(self.trace(lambda omega: feedback(rho)(omega) ** 2))
        if self._policy.may_probe and rho >= 0 and not engine.symmetric and engine.structure.nonnegative:
            # Links that seldom return leave tr G² small, but no entry of G is below that of W.
            own = max(own, (own + engine.weights.data @ engine.weights.data) / 2)
        return max(abs(own), 1e-300)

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
        blunt = plan.steps < fewest_steps
        return replace(((crowded or blunt) and self._more_steps()) or plan, anchors=anchors)

    def _best_anchor(self, scaled: SpectralFunction) -> ProbePlan | None:
        """The one more anchor that would shrink the remainder most, if any helps."""
        quadrature, plan = self._quadrature, self._plan
        foretold = [
            np.linalg.norm(quadrature.sampling_error(scaled, quadrature.control_space(plan.degree, anchors)[0]))
            for anchors in ((*plan.anchors, self._anchor(position)) for position in _ANCHOR_GRID)
        ]
        if min(foretold) > 0.995 * np.linalg.norm(quadrature.sampling_error(scaled)):
            return None
        return self._with_anchors([_ANCHOR_GRID[np.argmin(foretold)]])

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
        return replace(plan, steps=steps, block=block, runs=-(-plan.probes // block))

    def _more_steps_if_truncated(self, scaled: SpectralFunction) -> ProbePlan | None:
        return self._more_steps() if self._quadrature.truncation_error(scaled).max() > 0.3 else None

    def _more_probing(self, scaled: SpectralFunction) -> ProbePlan | None:
        """The cheapest mix of steps, probes and exact powers that brings the error of ``scaled`` under one.

        None if that would cost more than factorising; with no such way out, the best within the budget.
        """
        engine, quadrature, policy = self.engine, self._quadrature, self._policy
        links = engine.weights.nnz + 2 * engine.n
        budget = links * TWO_FACTORISATIONS if policy.may_factorise else max(links * PATIENT_BUDGET, SMALL_CHANGE)
        longer = self._more_steps_if_truncated(scaled)
        plan = longer or self._plan
        probe_cost = links * plan.steps * (1 if engine.symmetric else 1 + plan.steps / 32)
        plans = []
        for degree, products in engine.power_costs.items():
            power_cost = PRODUCT_COST * products * (degree > plan.degree) * (1 if engine.symmetric else 2)
            affordable = min((budget - power_cost) / probe_cost, MOST_SPECTRUM_PROBES)
            if degree >= plan.degree and affordable >= plan.probes:
                error = quadrature.sampling_error(scaled, quadrature.control_space(degree, plan.anchors)[0]).max()
                needed = max(self.probes * (error / 0.7) ** 2, plan.probes)
                probes = min(needed, affordable)
                plans.append((needed / probes, power_cost + probes * probe_cost, degree, probes))
        if not plans or (min(plans)[0] > 1 and policy.may_factorise):
            return None
        *_, degree, probes = min(plans)
        if longer is not None:
            return longer
        widest = (PROBE_BLOCK_ENTRIES if engine.symmetric else ARNOLDI_BASIS_ENTRIES // plan.steps) // engine.n
        block = plan.block
        # Wider blocks cost less per probe, but do not build on the runs made so far.
        while 4 * block < probes and 2 * block <= widest and probes > 3 * plan.probes:
            block *= 2
        if degree == plan.degree and probes <= plan.probes:
            return None
        steps = max(plan.steps, degree + SPARE_STEPS)
        return replace(plan, degree=degree, steps=steps, block=block, runs=int(np.ceil(probes / block)))
