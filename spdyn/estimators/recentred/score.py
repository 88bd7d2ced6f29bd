"""The estimating equations of the spatial coefficients, with β concentrated out, and their variance."""

from __future__ import annotations

from collections.abc import Callable, Iterator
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
from .residuals import Residuals, StackedModel, lagged, period_engines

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
    spectra: dict[str, Spectrum] = field(default_factory=dict)
    _last: tuple[float | None, StackedModel] | None = None

    def _stacked(self, spatial: dict[str, float]) -> StackedModel:
        """The model on the weights of these coefficients. It is kept until they change, as are their spectra."""
        decay = None if self.reweighting is None else spatial[self.reweighting.name]
        if self._last is None or self._last[0] != decay:
            problem = self.problem if self.reweighting is None or decay is None else self.reweighting.problem(decay)
            self._last = decay, StackedModel(problem)
            for name, engine in problem.engines.items():
                known = self.spectra.get(name)
                if known is None or known.engine is not engine or known.dropped:
                    self.spectra[name] = spectrum(engine, self.settings.logdet, self.settings.seed)
        return self._last[1]

    def sharpen(self, spatial: dict[str, float], unit_errors: dict[str, float]) -> None:
        """``unit_errors`` are the errors in each tr F that are worth one standard error."""
        self._stacked(spatial)
        for name in self.spectra:
            widened = self.spectra[name].admitting(spatial[name])
            self.spectra[name] = widened.resolved(feedback(spatial[name]), unit_errors[name])

    def at(self, spatial: dict[str, float], effort: Effort, centrings: list[Centring] | None = None) -> ScorePoint:
        """The score at these spatial coefficients. With ``centrings`` from a point nearby, nothing is traced."""
        stacked = self._stacked(spatial)
        residuals = Residuals(stacked, spatial)
        forms = self._forms(stacked, spatial)
        if not centrings:
            centre = diagonal_centring if self.robust else constant_centring
            centrings = [centre(residuals, form, effort, self.settings.seed) for form in forms]
        return ScorePoint(self, residuals, forms, centrings)

    def _forms(self, stacked: StackedModel, spatial: dict[str, float]) -> list[Form]:
        """One for each spatial coefficient."""
        problem = stacked.problem
        lam = spatial.get("lam", 0.0)
        forms = [
            Form(stacked, self.spectra[name], engine, spatial[name], lam, two_sided=name == "lam")
            for name, engine in problem.engines.items()
        ]
        if self.reweighting is not None and problem.lag is not None:
            rho = spatial["rho"]
            weights_slope = self.reweighting.slope(spatial[self.reweighting.name])
            forms.append(Form(stacked, self.spectra["rho"], problem.lag, rho, numerator=rho * weights_slope))
        return forms


@dataclass(frozen=True)
class ScorePoint:
    """The score at given spatial coefficients θ, with a form F and its centring for each."""

    score: Score
    residuals: Residuals
    forms: list[Form]
    centrings: list[Centring]

    @cached_property
    def values(self) -> Array:
        """g = Z'e."""
        return np.array([np.vdot(instrument, self.residuals.innovations) for instrument in self.instruments])

    @cached_property
    def instruments(self) -> list[Array]:
        """The columns of Z, before projection."""
        return [
            self.slope_of_residuals(form) - centring.shift * self.residuals.innovations
            for form, centring in zip(self.forms, self.centrings, strict=True)
        ]

    def slope_of_residuals(self, form: Form) -> Array:
        """−∂e/∂θ for the coefficient of this form, before projection."""
        residuals = self.residuals
        problem = residuals.stacked.problem
        if form.two_sided:
            # For λ it is Mu.
            return residuals.stacked.weighted(lagged(form.engine, residuals.disturbances))
        if form.numerator is None:
            # For ρ it is AWy, which is at hand unless some outcomes are predicted.
            if residuals.outcome is problem.outcome:
                return residuals.nuisance.filtered[-2]
            return residuals.whitened(lagged(form.engine, residuals.outcome))
        # For a decay it is A(∂W/∂γ)(ρy + the Durbin terms before their lag).
        assert self.score.reweighting is not None
        beta = dict(zip(problem.regressors, residuals.beta, strict=True))
        durbin = sum(beta[lag] * problem.regressors[name] for name, lag in self.score.reweighting.durbin.items())
        return residuals.whitened(form.numerator @ (residuals.outcome + durbin / form.coefficient))

    def centred_form(self, which: int, values: Array, transpose: bool) -> Array:
        """F − Λ or its transpose, times an n × T × k array."""
        form = self.forms[which]
        shift = np.asarray(self.centrings[which].shift)[..., None]
        if self._is_symmetrised(form):
            return (form(values) + form(values, transpose=True)) / 2 - shift * values
        return form(values, transpose) - shift * values

    def _is_symmetrised(self, form: Form) -> bool:
        """Only the symmetric part of λ's form bears on its score. The rest cancels from the variance on average, but
        not in residuals that small groups tie together, where it can even make the variance negative."""
        return form.two_sided and self.score.robust and self.residuals.nuisance.span is not None

    def trace_scale(self) -> float:
        """The change in an equation for a change of one in tr F."""
        periods = self.residuals.stacked.shape[1]
        return self.residuals.sigma2 * periods / len(period_engines(self.forms[0].engine))

    # The variance of the equations

    @cached_property
    def _projected(self) -> list[Array]:
        """JAX and JZ."""
        residuals = self.residuals
        instruments = list(self.instruments)
        for which, form in enumerate(self.forms):
            if self._is_symmetrised(form):
                instruments[which] = self.centred_form(which, residuals.innovations[..., None], False)[..., 0]
        regressors = residuals.nuisance.projected[: len(residuals.beta)]
        return [*regressors, *map(residuals.nuisance, instruments)]

    def on_beta(self) -> Array:
        """(∂g/∂β)(∂X'e/∂β)⁻¹: how much of X'e each equation loses when β is estimated."""
        e = self.residuals.innovations
        k = len(self.residuals.beta)
        if not k:
            return np.empty((len(self.forms), 0))
        rows = []
        for form, centring, instrument in zip(self.forms, self.centrings, self.instruments, strict=True):
            # β moves e by −JAX, wherever e stands in the equation.
            gradient = instrument - centring.shift * e
            if form.two_sided:
                gradient += form(e[..., None], transpose=True)[..., 0]
            rows.append([np.vdot(regressor, gradient) for regressor in self._projected[:k]])
        slopes = np.reshape(rows, (len(rows), k))
        return cho_solve((self.residuals.regression, False), slopes.T).T

    @cached_property
    def restored_innovations(self) -> Array:
        """e, with the variance that the effects took from the sum over each unit put back."""
        e = self.residuals.innovations
        effects = self.residuals.stacked.effects
        if not (effects.groups or effects.space):
            return e
        groups = Groups(list(effects.levels(e.shape).values()), effects.scale)
        units = np.arange(len(e))[:, None]
        left = groups.variance_left(informative(e), units)
        return e / np.sqrt(np.maximum(left, _LEAST_LEFT))

    @cached_property
    def _held_out(self) -> Array:
        """A few large errors pull the estimates their way, which would hide them from both parts of the variance."""
        return jackknifed(self._projected, self.restored_innovations)

    def linear_factor(self) -> Array:
        """R, with R'R the variance of (X'e, g) as if Z did not depend on e."""
        if not self.score.robust:
            return np.sqrt(self.residuals.sigma2) * tall_r(self._projected)
        unit_scores = [np.einsum("it,it->i", column, self._held_out) for column in self._projected]
        return tall_r(unit_scores)

    def quadratic_variance(self) -> Array:
        """What Z's dependence on e adds to the variance of g, where K = J(F − Λ)J for each form."""
        return self._robust_quadratic_variance() if self.score.robust else self._plain_quadratic_variance()

    def _plain_quadratic_variance(self) -> Array:
        """σ⁴ tr KₐKᵦ."""
        stacked = self.residuals.stacked
        n, periods = stacked.shape
        space = stacked.effects.space
        periods_alike = stacked.balanced and (stacked.scale is None or stacked.scale.shape[1] == 1)
        shape = (n, 1) if periods_alike else (n, periods)
        cells = shape[0] * shape[1]

        def project(values: Array) -> Array:
            if not periods_alike:
                return self.residuals.nuisance(values)
            return values if space is None else space(values[:, 0])[:, None]

        def times_k(start: Array, transpose: bool) -> Array:
            images = [project(self.centred_form(which, start, transpose)) for which in range(len(self.forms))]
            return np.array([image.reshape(cells, -1) for image in images])

        traces = np.zeros((len(self.forms),) * 2)
        for probes in self._variance_probes(cells, _variance_probe_count(cells, cells), cells):
            start = project(probes.reshape(*shape, -1))
            traces += np.einsum("aik,bik->ab", times_k(start, True), times_k(start, False))
        traces = (traces + traces.T) / 2
        repeats = periods - stacked.effects.unit if periods_alike else 1
        return self.residuals.sigma2**2 * traces * repeats

    def _robust_quadratic_variance(self) -> Array:
        """tr QₐQᵦ, with Qᵢⱼ = Σₜₛ eᵢₜK[it, js]eⱼₛ between different units."""
        n, periods = self.residuals.stacked.shape
        project = self.residuals.nuisance
        e = self._held_out[..., None]

        def times_q(start: Array, transpose: bool) -> Array:
            images = (project(self.centred_form(which, start, transpose)) for which in range(len(self.forms)))
            return np.array([(e * image).sum(axis=1) for image in images])

        count = _variance_probe_count(n, n * periods)
        traces = np.zeros((len(self.forms),) * 2)
        diagonals = np.zeros((len(self.forms), n))
        for probes in self._variance_probes(n, count, n * periods):
            start = project(e * probes[:, None])
            backward = times_q(start, True)
            forward = times_q(start, False)
            traces += np.einsum("aik,bik->ab", backward, forward)
            diagonals += np.einsum("aik,ik->ai", forward, probes)
        traces = (traces + traces.T) / 2
        # Each unit's own term is small, and only the identity finds it without noise.
        return traces - diagonals @ diagonals.T if count >= n else traces

    def _variance_probes(self, length: int, count: int, cells: int) -> Iterator[Array]:
        for columns in blocks(count, cells):
            yield probes_or_identity(length, count, [self.score.settings.seed, 3, columns.start], columns)


def _variance_probe_count(length: int, cells: int) -> int:
    """For probes of that ``length``, each of which takes work on so many ``cells``."""
    if length * cells <= EXACT_VARIANCE_ENTRIES:
        return length
    return int(np.clip(VARIANCE_PROBE_ENTRIES // cells, 1, 512))
