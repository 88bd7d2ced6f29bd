"""The estimating equations of the spatial coefficients, with β concentrated out, and their variance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cho_solve

from ...linalg.kernels.krylov import probes_or_identity
from ...linalg.sparse.qr import tall_r
from ...linalg.sparse.types import Array
from ...linalg.traces.methods import spectrum
from ...linalg.traces.spectrum import Spectrum, feedback
from ..core.leverage import Groups, informative, jackknifed
from ..core.problem import Problem, Settings
from ..tuning import EXACT_VARIANCE_ENTRIES, VARIANCE_PROBE_ENTRIES
from .centring import Centring, Effort, constant_centring, diagonal_centring
from .forms import Form, blocks
from .residuals import Cells, Residuals, lagged, period_engines

_LEAST_LEFT = 0.25
"""A residual that keeps less of its error's variance than this is too noisy to be scaled up in full."""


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

    def slope_of_residuals(self, form: Form) -> Array:
        """−∂e/∂θ for the coefficient of this form, before projection."""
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

    @cached_property
    def instruments(self) -> list[Array]:
        """The columns of Z, before projection."""
        return [
            self.slope_of_residuals(form) - centring.shift * self.residuals.innovations
            for form, centring in zip(self.forms, self.centrings, strict=True)
        ]

    @cached_property
    def values(self) -> Array:
        return np.array([np.vdot(each, self.residuals.innovations) for each in self.instruments])

    def _is_symmetrised(self, form: Form) -> bool:
        """Only the symmetric part of λ's form bears on its score. The rest cancels from the variance on average, but
        not in residuals that small groups tie together, where it can even make the variance negative."""
        return form.two_sided and self.score.robust and self.residuals.nuisance.span is not None

    @cached_property
    def _projected(self) -> list[Array]:
        """JAX and JZ."""
        at, instruments = self.residuals, list(self.instruments)
        for which, form in enumerate(self.forms):
            if self._is_symmetrised(form):
                instruments[which] = self.centred_form(which, at.innovations[..., None], False)[..., 0]
        return [*at.nuisance.projected[: len(at.beta)], *map(at.nuisance, instruments)]

    def on_beta(self) -> Array:
        """(∂g/∂β)(∂X'e/∂β)⁻¹: how much of X'e each equation loses when β is estimated."""
        at, k = self.residuals, len(self.residuals.beta)
        rows = []
        for form, centring, instrument in zip(self.forms, self.centrings, self.instruments, strict=True):
            # β moves e by −JAX, wherever e stands in the equation.
            pull = instrument - centring.shift * at.innovations
            if form.two_sided:
                pull += form(at.innovations[..., None], transpose=True)[..., 0]
            rows.append([np.vdot(regressor, pull) for regressor in self._projected[:k]])
        if not k:
            return np.empty((len(rows), 0))
        return cho_solve((at.regression, False), np.reshape(rows, (len(rows), k)).T).T

    @cached_property
    def restored_innovations(self) -> Array:
        """e, with the variance that the effects took from the sum over each unit put back."""
        innovations, effects = self.residuals.innovations, self.residuals.cells.effects
        if not (effects.groups or effects.space):
            return innovations
        groups = Groups(list(effects.levels(innovations.shape).values()), effects.scale)
        left = groups.variance_left(informative(innovations), np.arange(len(innovations))[:, None])
        return innovations / np.sqrt(np.maximum(left, _LEAST_LEFT))

    @cached_property
    def _held_out(self) -> Array:
        """A few large errors pull the estimates their way, which would hide them from both parts of the variance."""
        return jackknifed(self._projected, self.restored_innovations)

    def linear_root(self) -> Array:
        """R, with R'R the variance of (X'e, g) as if Z did not depend on e."""
        if not self.score.robust:
            return np.sqrt(self.residuals.sigma2) * tall_r(self._projected)
        return tall_r([np.einsum("it,it->i", each, self._held_out) for each in self._projected])

    def centred_form(self, at: int, values: Array, transpose: bool) -> Array:
        """F − Λ or its transpose, times an n × T × k array."""
        form, shift = self.forms[at], np.asarray(self.centrings[at].shift)[..., None]
        moved = (form(values) + form(values, True)) / 2 if self._is_symmetrised(form) else form(values, transpose)
        return moved - shift * values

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
            probes = probes_or_identity(length, count, [seed, 3, columns.start], columns).reshape(*shape, -1)
            start, images = project(weights * probes), []
            for transpose in (True, False):
                moved = [
                    weights * project(self.centred_form(each, start, transpose)) for each in range(len(self.forms))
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
