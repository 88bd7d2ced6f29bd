"""The estimating equations of the spatial coefficients, with β concentrated out, and their variance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cho_solve

from ...linalg.sparse.qr import tall_r
from ...linalg.sparse.types import Array
from ...linalg.traces.methods import spectrum
from ...linalg.traces.spectrum import Spectrum, feedback
from ..core.leverage import jackknifed
from ..core.problem import Problem, Settings
from ..tuning import EXACT_VARIANCE_ENTRIES, VARIANCE_PROBE_ENTRIES
from .cells import Cells, Residuals, lagged, period_engines
from .centring import Centring, Effort, constant_centring, diagonal_centring
from .forms import Form, blocks, probe_block


@dataclass(frozen=True)
class Reweighting:
    """A coefficient on which W itself depends. ``durbin`` maps regressors to their lags."""

    name: str
    problem: Callable[[float], Problem]
    slope: Callable[[float], sp.csr_array]
    durbin: dict[str, str]
    lowest_rho: float
    range: tuple[float, float] = (0.0, np.inf)


@dataclass
class Score:
    """g = Z'e, where Z is −∂e/∂θ less what makes the mean of g zero."""

    problem: Problem
    settings: Settings
    robust: bool
    reweighting: Reweighting | None = None
    rules: dict[str, Spectrum] = field(default_factory=dict)
    _last: tuple[float | None, Cells] | None = None

    def _cells(self, point: dict[str, float]) -> Cells:
        key = None if self.reweighting is None else point[self.reweighting.name]
        if self._last is None or self._last[0] != key:
            problem = self.problem if self.reweighting is None or key is None else self.reweighting.problem(key)
            self._last = key, Cells(problem)
            for name, engine in problem.engines.items():
                if name not in self.rules or self.rules[name].engine is not engine or self.rules[name].dropped:
                    self.rules[name] = spectrum(engine, self.settings.logdet, self.settings.seed)
        return self._last[1]

    def sharpen(self, point: dict[str, float], unit_errors: dict[str, float]) -> None:
        """``unit_errors`` are the errors in each tr F that are worth one standard error."""
        self._cells(point)
        for name, rule in self.rules.items():
            self.rules[name] = rule.admitting(point[name]).resolved(feedback(point[name]), unit_errors[name])

    def at(self, point: dict[str, float], effort: Effort, centrings: list[Centring] | None = None) -> ScorePoint:
        """With ``centrings`` from a point nearby, nothing is traced."""
        cells = self._cells(point)
        residuals, problem, lam = Residuals(cells, point), cells.problem, point.get("lam", 0.0)
        forms = [
            Form(cells, self.rules[name], engine, point[name], lam, two_sided=name == "lam")
            for name, engine in problem.engines.items()
        ]
        if self.reweighting is not None and problem.lag is not None:
            slope = self.reweighting.slope(point[self.reweighting.name])
            forms.append(Form(cells, self.rules["rho"], problem.lag, point["rho"], numerator=point["rho"] * slope))
        centre = diagonal_centring if self.robust else constant_centring
        centrings = centrings or [centre(residuals, form, effort, self.settings.seed) for form in forms]
        return ScorePoint(self, residuals, forms, centrings)


@dataclass(frozen=True)
class ScorePoint:
    score: Score
    residuals: Residuals
    forms: list[Form]
    centrings: list[Centring]

    def _slope_of_residuals(self, form: Form) -> Array:
        at, problem = self.residuals, self.residuals.cells.problem
        if form.two_sided:
            return at.cells.weighted(lagged(form.engine, at.disturbances))
        if form.numerator is None:
            known = at.outcome is problem.outcome
            return at.nuisance.filtered[-2] if known else at.whitened(lagged(form.engine, at.outcome))
        assert self.score.reweighting is not None
        beta = dict(zip(problem.regressors, at.beta, strict=True))
        durbin = sum(beta[lag] * problem.regressors[name] for name, lag in self.score.reweighting.durbin.items())
        return at.whitened(form.numerator @ (at.outcome + durbin / form.coefficient))

    def _without_level(self, values: Array) -> Array:
        """The overall level says nothing, and would tie the estimates to the origin of y."""
        cells = self.residuals.cells
        if not cells.has_nuisance:
            return values
        ones = cells.weighted(np.ones(cells.shape) if cells.effects.skipped is None else 1.0 * ~cells.effects.skipped)
        return values - ones * (np.vdot(ones, values) / np.vdot(ones, ones))

    @cached_property
    def instruments(self) -> list[Array]:
        """The columns of Z, before projection."""
        at = self.residuals
        centred = self._without_level(at.filtered) if self.score.robust else at.innovations
        return [
            self._slope_of_residuals(form) - centring.shift * centred
            for form, centring in zip(self.forms, self.centrings, strict=True)
        ]

    @cached_property
    def values(self) -> Array:
        return np.array([np.vdot(each, self.residuals.innovations) for each in self.instruments])

    @cached_property
    def _projected(self) -> list[Array]:
        nuisance = self.residuals.nuisance
        return [*nuisance.projected[: len(self.residuals.beta)], *map(nuisance, self.instruments)]

    def on_beta(self) -> Array:
        """(∂g/∂β)(∂X'e/∂β)⁻¹: how much of X'e each equation loses when β is estimated."""
        at, k = self.residuals, len(self.residuals.beta)
        regressors, rows = at.cells.problem.regressors.values(), []
        for form, centring, instrument in zip(self.forms, self.centrings, self._projected[k:], strict=True):
            pull = -centring.shift * at.innovations
            pull = at.whitened(self._without_level(pull) if self.score.robust else 0 * pull, True)
            if form.two_sided:
                pull = pull + lagged(form.engine, at.cells.weighted(at.innovations), True)
            rows.append(
                [
                    np.vdot(x, instrument) + np.vdot(raw, pull)
                    for x, raw in zip(self._projected, regressors, strict=False)
                ]
            )
        return (
            cho_solve((at.regression, False), np.reshape(rows, (len(rows), k)).T).T if k else np.empty((len(rows), 0))
        )

    @cached_property
    def _rescaled_innovations(self) -> Array:
        """e, with the variance that period and absorbed effects took from each cell put back."""
        at, effects = self.residuals, self.residuals.cells.effects
        if not self.centrings or not (effects.groups or effects.space):
            return at.innovations
        shares = at.cells.weighted(np.ones(at.cells.shape) if effects.skipped is None else 1.0 * ~effects.skipped, 2)
        # What a unit's own effect takes is no loss, since its periods are summed.
        own = (
            shares / np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)
            if effects.unit and not at.cells.balanced
            else 0.0
        )
        return at.innovations * np.sqrt(np.clip((1 - own) / np.maximum(1 - self.centrings[0].leverage, 0.1), 1, 4))

    @cached_property
    def _held_out(self) -> Array:
        """A few large errors pull the estimates their way, which would hide them from both parts of the variance."""
        return jackknifed(self._projected, self._rescaled_innovations)

    def linear_root(self) -> Array:
        """R, with R'R the variance of (X'e, g) as if Z did not depend on e."""
        if not self.score.robust:
            return np.sqrt(self.residuals.sigma2) * tall_r(self._projected)
        return tall_r([np.einsum("it,it->i", each, self._held_out) for each in self._projected])

    def _centred_form(self, at: int, values: Array, transpose: bool) -> Array:
        """F − Λ or its transpose, on values that J leaves alone, and J of the result."""
        shift = np.asarray(self.centrings[at].shift)[..., None]
        return self.forms[at](values, transpose) - shift * values

    def quadratic_variance(self) -> Array:
        """What Z's dependence on e adds to the variance of g.

        That is σ⁴ tr KₐKᵦ for K = J(F − c)J, or tr QₐQᵦ with Qᵢⱼ = Σₜₛ eᵢₜK[it, js]eⱼₛ between different units.
        """
        at, cells, robust, seed = self.residuals, self.residuals.cells, self.score.robust, self.score.settings.seed
        (n, periods), space = cells.shape, cells.effects.space
        one_period = cells.balanced and not robust and (cells.scale is None or cells.scale.shape[1] == 1)
        shape = (n, 1) if one_period or robust else (n, periods)
        length, entries = shape[0] * shape[1], n * (1 if one_period else periods)
        count = (
            length
            if length * entries <= EXACT_VARIANCE_ENTRIES
            else int(np.clip(VARIANCE_PROBE_ENTRIES // entries, 1, 512))
        )
        weights = self._held_out[..., None] if robust else 1.0

        def project(values: Array) -> Array:
            if one_period:
                return values if space is None else space(values[:, 0])[:, None]
            return at.nuisance(values)

        total, own = np.zeros((len(self.forms),) * 2), np.zeros((len(self.forms), length))
        for columns in blocks(count, entries):
            probes = probe_block(length, columns, count, [seed, 3]).reshape(*shape, -1)
            start, images = project(weights * probes), []
            for transpose in (True, False):
                moved = [
                    weights * project(self._centred_form(each, start, transpose)) for each in range(len(self.forms))
                ]
                images.append(np.array([each.sum(axis=1) if robust else each.reshape(length, -1) for each in moved]))
            total += np.einsum("aik,bik->ab", *images)
            own += np.einsum("aik,ik->ai", images[1], probes.reshape(length, -1))
        total = (total + total.T) / 2
        if robust:
            return total - (own @ own.T if count >= length else 0)
        return at.sigma2**2 * total * (periods - cells.effects.unit if one_period else 1)

    def trace_scale(self) -> float:
        """The change in an equation for a change of one in tr F."""
        cells = self.residuals.cells
        return self.residuals.sigma2 * cells.shape[1] / len(period_engines(self.forms[0].engine))
