"""GMM for the spatial dynamic panel (Lee and Yu 2014, J. Econometrics 180).

Forward orthogonal deviations remove the unit effects and leave the past uncorrelated with the errors, so lagged
levels are valid instruments for any T.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from ..._errors import CollinearityError, OptionError
from ..._progress import announce
from ..._threads import mapped
from ...linalg.sparse.blocks import multiplied
from ...linalg.sparse.types import Array
from ...linalg.traces.methods import spectrum
from ...linalg.traces.spectrum import Spectrum
from ..core.extras import Overidentification
from ..core.information import innovation_cumulants, quadratic_terms
from ..core.moments import Moments, grams, instrumented
from ..core.problem import Estimate, Problem, Settings, out_of_range
from ..core.process import DYNAMICS, Process, Units
from ..core.rank import triangular_factor
from ..instruments.clustered import ClusteredMoments, independent_units
from ..tuning import THREADED_PANEL_UNITS
from .quadratics import EQUAL_VARIANCES, Quadratics, refuse_mixed_errors, sparse_quadratics
from .serial_gmm import fit_under_serial_correlation


@dataclass(frozen=True)
class Levels:
    """y in every period, the initial one included."""

    values: Array


def forward_deviations(values: Array) -> Array:
    """Each period less the mean of the later ones, scaled to keep errors white (Arellano and Bover 1995)."""
    periods = values.shape[1]
    later = periods - 1 - np.arange(periods - 1)
    operator = np.eye(periods, periods - 1) - np.tri(periods, periods - 1, -1) / later
    return values @ (operator * np.sqrt(later / (later + 1)))


class _Panel:
    def __init__(self, problem: Problem, levels: Array, settings: Settings) -> None:
        assert problem.lag is not None
        self.problem, self.settings, self.engine = problem, settings, problem.lag
        self.project = replace(problem.effects, unit=False)
        self.factor = triangular_factor(problem)
        # The mean level says nothing of the dynamics, and would tie the estimates to the origin of y.
        self.levels = levels - levels.mean(axis=0)
        self.columns = mapped(forward_deviations, problem.projected, len(levels) > THREADED_PANEL_UNITS)
        self.k = sum(name not in DYNAMICS for name in problem.names)
        self.n, self.periods = self.columns[0].shape
        self.rank = self.n - (problem.effects.space.removed if problem.effects.space else 0)

    def residuals(self, coefficients: Array) -> Array:
        return forward_deviations(self.problem.disturbances(coefficients))

    def sigma2(self, coefficients: Array) -> float:
        return float(np.sum((self.factor @ np.append(-coefficients, 1)) ** 2)) / (self.rank * self.periods)

    def with_lags(self, values: Array, powers: int) -> list[Array]:
        lagged = [values]
        for _ in range(powers):
            lagged.append(multiplied(self.engine.weights, lagged[-1]))
        return [self.project(each) for each in lagged]

    def instruments(self, many: bool) -> list[tuple[slice, list[Array]]]:
        """Blocks of periods and their instruments: y₋₁, Wy₋₁, W²y₋₁, X and WX; with ``many``, all lags by period."""
        past = self.with_lags(self.levels[:, : self.periods], 2)
        lags = (forward_deviations(multiplied(self.engine.weights, net)) for net in self.problem.projected[: self.k])
        exogenous = [*self.columns[: self.k], *map(self.project, lags)]
        if not many:
            return [(slice(None), past + exogenous)]
        if 2 * (widest := 3 * self.periods + len(exogenous)) > self.rank:
            raise OptionError(
                f"moments='many' would use {widest} instruments on {self.rank} units in the last period, which fits "
                "the errors too. Use moments='optimal', or QML for so long a panel."
            )
        return [
            (
                slice(t, t + 1),
                [each[:, [s]] for each in past for s in range(t + 1)] + [each[:, [t]] for each in exogenous],
            )
            for t in range(self.periods)
        ]

    def best_instruments(self, coefficients: Array) -> list[tuple[slice, list[Array]]]:
        """The expectation of each transformed regressor, given only what was known before its period."""
        problem, space, periods = self.problem, Units(self.engine), self.periods
        process = Process.of(dict(zip(problem.names, coefficients, strict=True)))
        mean = sum(
            (b * x for b, x in zip(coefficients, problem.columns[: self.k], strict=False)),
            np.zeros_like(problem.outcome),
        )
        mean = mean - mean.mean(axis=0)
        first = self.levels[:, :1]
        # Unit effects from earlier periods alone, starting from the level that y₀ would have in equilibrium.
        implied = (
            (1 - process.tau) * first - (process.rho + process.eta) * space.lag(first) - mean.mean(axis=1)[:, None]
        )
        seen = problem.disturbances(coefficients, projected=False)[:, : periods - 1]
        effects = np.cumsum(np.hstack([implied, seen - seen.mean(axis=0)]), axis=1) / np.arange(1, periods + 1)
        forecast, total = self.levels[:, :periods], np.zeros((self.n, periods))
        for open_origins in range(periods, 0, -1):
            shock = effects[:, :open_origins] + mean[:, periods - open_origins : periods]
            forecast = process.step(space, forecast[:, :open_origins], shock)
            total[:, :open_origins] += forecast
        later = periods - np.arange(periods)
        previous = (self.levels[:, :periods] - total / later) * np.sqrt(later / (later + 1))
        current = process.step(space, previous, forward_deviations(mean))
        return [
            (slice(None), [*self.columns[: self.k], *self.with_lags(previous, 1), self.project(space.lag(current))])
        ]

    def best_quadratic(self, coefficients: Array, rule: Spectrum) -> Quadratics:
        """G − (tr JG/n*)J, the form in the score of ρ."""
        filters = self.problem.filters(coefficients)
        terms = quadratic_terms(self.problem, filters, {"rho": rule}, self.settings)
        centre = terms.traces[0] / self.rank
        return Quadratics(
            lambda values: [filters["rho"].feedback(values) - centre * values],
            lambda _: terms.symmetric - 2 * self.rank * centre**2,
            terms.diagonals[:1] - centre * terms.diagonals[1:],
        )

    def two_step(
        self, blocks: list[tuple[slice, list[Array]]], quadratics: Quadratics, start: Array | None
    ) -> tuple[Array, Array, float, int]:
        announce("forming the moments")
        linear = [instrumented(instruments, [each[:, span] for each in self.columns]) for span, instruments in blocks]
        quadratic = grams(self.columns, quadratics.operators)
        moments = Moments(np.vstack([each[0] for each in linear]), quadratic)
        count, homoskedastic = len(moments.linear), self.periods * quadratics.variance(None)
        if count < len(self.problem.names) - 1:
            raise CollinearityError("There are fewer independent instruments than coefficients. Use method='adjusted'.")

        def normal(coefficients: Array) -> Array:
            sigma2 = self.sigma2(coefficients)
            return block_diag(sigma2 * np.eye(count), sigma2**2 * homoskedastic)

        if start is None:
            # A quadratic moment has a second root, so the search starts from least squares as well as from 2SLS.
            norms = np.linalg.norm(self.factor[:, :-1], axis=0)
            starts = [np.linalg.lstsq(m[:, :-1] / norms, m[:, -1])[0] / norms for m in (moments.linear, self.factor)]
            tried = [moments.minimise(normal(starts[1]), each, self.factor) for each in starts]
            start = min(tried, key=lambda found: found[2])[0]
        variance, residuals = normal(start), self.residuals(start)
        if self.settings.cov_type == "qml":
            fourth = innovation_cumulants(self.problem.disturbances(start), self.problem)[1]
            variance[count:, count:] += (
                fourth * self.periods**2 / (self.periods + 1) * quadratics.diagonals @ quadratics.diagonals.T
            )
        elif self.settings.cov_type != "normal":
            by_unit = np.hstack(
                [
                    np.column_stack([(each * residuals[:, span]).sum(axis=1) for each in instruments]) @ combination
                    for (span, instruments), (_, combination) in zip(blocks, linear, strict=True)
                ]
            )
            variance = block_diag(by_unit.T @ by_unit, self.periods * quadratics.variance((residuals**2).mean(axis=1)))
        return moments.minimise(variance, start, self.factor)


def _fit_linear(panel: _Panel, form: str) -> Estimate:
    """Errors that are correlated between units leave only the linear moments valid."""
    problem, settings = panel.problem, panel.settings
    if form == "many":
        raise OptionError(f"moments='many' has too many for cov_type={settings.cov_type!r}. Use moments='optimal'.")
    moments = ClusteredMoments(problem, settings, panel.columns, panel.instruments(False)[0][1])
    coefficients = moments.solve()
    if form == "best" and out_of_range(problem, coefficients) is None:
        moments = ClusteredMoments(problem, settings, panel.columns, panel.best_instruments(coefficients)[0][1])
        coefficients = moments.solve()
    remedy = "Use method='adjusted' if the errors of different units are independent."
    return moments.estimate(coefficients, panel.rank * panel.periods, range(panel.k, len(coefficients)), remedy)


def fit_dynamic_gmm(problem: Problem, settings: Settings) -> Estimate:
    """Two-step GMM on the linear moments Q'e and the quadratic moments e'Pe of Lee and Yu (2014)."""
    refuse_mixed_errors(problem, settings)
    if settings.options.get("serial"):
        return fit_under_serial_correlation(problem, settings)
    levels, form = problem.require(Levels).values, settings.options["moments"]
    panel = _Panel(problem, levels, settings)
    if not independent_units(problem, settings):
        return _fit_linear(panel, form)
    quadratics = sparse_quadratics(problem, settings)
    coefficients, cov, statistic, df = panel.two_step(panel.instruments(form == "many"), quadratics, None)
    rule = spectrum(panel.engine, settings.logdet, settings.seed, problem.dropped).admitting(coefficients[-1])
    if form == "best" and rule.interval[0] < coefficients[-1] < rule.interval[1]:
        if settings.cov_type in EQUAL_VARIANCES:
            rule = rule.resolved_for_information(coefficients[-1])
            quadratics = panel.best_quadratic(coefficients, rule)
        coefficients, cov, statistic, df = panel.two_step(
            panel.best_instruments(coefficients), quadratics, coefficients
        )
    rho, sigma2, size = float(coefficients[-1]), panel.sigma2(coefficients), panel.rank * panel.periods
    # The mean square of the errors is uncorrelated with every moment, which leaves the delta method.
    pull = -2 * panel.factor[:, :-1].T @ (panel.factor @ np.append(-coefficients, 1)) / size
    by_unit = (problem.disturbances(coefficients) ** 2).sum(axis=1)
    # Where variances differ by unit, their spread makes this one an upper bound.
    own = 2 * sigma2**2 / size if settings.cov_type == "normal" else panel.n * by_unit.var() / size**2
    joint = np.vstack([np.eye(len(pull)), pull])
    cov = joint @ cov @ joint.T + block_diag(np.zeros_like(cov), own)
    rule = rule.admitting(rho)
    failure = out_of_range(problem, coefficients)
    return Estimate(
        coefficients,
        sigma2,
        cov,
        np.nan,
        {"rho": rule},
        failure=failure,
        extras=(Overidentification(float(statistic), int(df)),),
    )
