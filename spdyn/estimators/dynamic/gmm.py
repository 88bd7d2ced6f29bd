"""GMM for the spatial dynamic panel (Lee and Yu 2014, J. Econometrics 180), also with serial correlation or
endogenous regressors.

No lag of y is a valid instrument then. Lags and spatial lags of strictly exogenous regressors are, and so is any
quadratic moment that pairs only different units: here neighbours of the first and second order, in the same period and
one period apart.

Forward orthogonal deviations remove the unit effects and leave the past uncorrelated with the errors, so lagged
levels are valid instruments for any T.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag

from ..._errors import CollinearityError, OptionError
from ..._progress import announce
from ..._threads import mapped
from ...linalg.sparse.csr import multiplied, spans
from ...linalg.sparse.types import Array
from ...linalg.traces.methods import spectrum
from ...linalg.traces.spectrum import Spectrum
from ..core.problem import Estimate, Overidentification, Problem, Settings, out_of_range
from ..core.process import DYNAMICS, Process, Units
from ..core.qml import innovation_cumulants, quadratic_terms
from ..core.rank import triangular_factor
from ..instruments.linear import linear_estimate
from ..instruments.moments import Moments, grams, inner_products, instrumented, trace_probes
from ..instruments.panel_gmm import (
    ClusteredMoments,
    QuadraticMoments,
    exogenous_instruments,
    independent_units,
    least_squares_slopes,
)
from ..instruments.two_stage import InstrumentSpace, Lags, TwoStage, instruments_in, net_of_effects

THREADED_PANEL_UNITS = 50_000
"""With fewer units, transforming a column is over before threads have started."""

# The quadratic moments e'Pe of a dynamic panel's GMM.


EQUAL_VARIANCES = ("normal", "qml")


@dataclass(frozen=True)
class Quadratics:
    """Matrices P with tr(JP) = 0, and the pieces of the variance of e'Pe in one period."""

    operators: Callable[[Array], Iterable[Array]]
    variance: Callable[[Array | None], Array]
    """tr(ΣPᵢΣ(Pⱼ + Pⱼ')), for Σ = J or the given variances by unit."""
    diagonals: Array


def refuse_mixed_errors(problem: Problem, settings: Settings) -> None:
    space = problem.effects.space
    if settings.cov_type not in EQUAL_VARIANCES and space is not None and space.removed > 1:
        raise OptionError(
            "The unified approach mixes the errors within each component, so it cannot be made robust to "
            "heteroskedasticity. Use approach='transform', or cov_type='qml'."
        )


def sparse_quadratics(problem: Problem, settings: Settings) -> Quadratics:
    """W and W², each less a multiple of the identity, and where variances may differ less its diagonal too."""
    assert problem.lag is not None
    weights, space, n = problem.lag.weights, problem.effects.space, problem.lag.n
    project, rank = replace(problem.effects, unit=False), n - (0 if space is None else space.removed)
    basis = np.zeros((n, 1)) if space is None else space.complement(np.random.default_rng(settings.seed))
    own = np.array([weights.diagonal(), weights.multiply(weights.T).sum(axis=1)])
    removed = own * (settings.cov_type not in EQUAL_VARIANCES)

    def power(degree: int, values: Any, transpose: bool = False) -> Any:
        for _ in range(degree):
            values = (weights.T if transpose else weights) @ values
        return values

    for index, row in enumerate(removed):
        lost = np.sum(basis * (power(index + 1, basis) - row[:, None] * basis))
        row += (own[index].sum() - row.sum() - lost) / rank

    def symmetric(values: Any) -> list[Any]:
        return [
            (power(at + 1, values) + power(at + 1, values, True)) / 2 - sp.diags_array(row) @ values
            for at, row in enumerate(removed)
        ]

    moved = symmetric(basis)
    inside = [each - project(each) for each in moved]
    probes = trace_probes(weights, settings.seed)

    def variance(by_unit: Array | None) -> Array:
        root = sp.diags_array(np.ones(n) if by_unit is None else np.sqrt(by_unit))
        whole = inner_products([root @ each for each in symmetric(root @ probes)])
        lost = [[np.sum(a * (2 * b - c)) for b, c in zip(moved, inside, strict=True)] for a in moved]
        return 2 * (whole - (1 if by_unit is None else by_unit.mean() ** 2) * np.array(lost))

    def operators(values: Array) -> list[Array]:
        lags = [first := multiplied(weights, values), multiplied(weights, first)]

        def recentre(span: slice) -> None:
            for lagged, row in zip(lags, removed, strict=True):
                lagged[span] -= row[span, None] * values[span]

        mapped(recentre, spans(n, 4 * values.shape[1]))
        return lags

    shared = [(basis * (2 * a - c)).sum(axis=1) for a, c in zip(moved, inside, strict=True)]
    return Quadratics(operators, variance, own - removed - shared)


# GMM for a dynamic panel whose errors may be serially correlated in any way.


def _adjacent(values: Array) -> Array:
    """The mean of the periods before and after: the symmetric part of the lag matrix."""
    total = np.zeros_like(values)
    total[:, 1:] += values[:, :-1]
    total[:, :-1] += values[:, 1:]
    return total / 2


def _quadratic_moments(problem: Problem, settings: Settings) -> QuadraticMoments:
    in_space = sparse_quadratics(problem, settings)

    def operators(values: Array) -> list[Array]:
        lagged = list(in_space.operators(values))
        return [*lagged, *map(_adjacent, lagged)]

    def variance(residuals: Array) -> Array:
        """tr(AΩᵢBΩⱼ) is the product of the two units' variances and a factor, which all pairs of units estimate."""
        sides = np.array([residuals, _adjacent(residuals)])
        pooled, own = residuals.T @ sides, np.einsum("it,ait->ai", residuals, sides)
        in_time = np.einsum("ast,bts->ab", pooled, pooled) - own @ own.T
        return np.kron(in_time / (own[0].sum() ** 2 - own[0] @ own[0]), in_space.variance(own[0]))

    # Two periods leave one contrast, in which both kinds of moment are the same.
    if problem.outcome.shape[1] < 3:
        return QuadraticMoments(grams(problem.projected, in_space.operators), lambda e: variance(e)[:2, :2])
    return QuadraticMoments(grams(problem.projected, operators), variance)


def fit_under_serial_correlation(problem: Problem, settings: Settings) -> Estimate:
    k = sum(name not in DYNAMICS for name in problem.names)
    if not k:
        raise OptionError("serial=True takes its instruments from the regressors, and the formula has none. Add one.")
    instruments = exogenous_instruments(
        problem, problem.projected[:k], least_squares_slopes(triangular_factor(problem), k)
    )
    quadratic = _quadratic_moments(problem, settings) if independent_units(problem, settings) else None
    moments = ClusteredMoments(problem, settings, problem.projected, instruments, quadratic)
    n, periods = problem.outcome.shape
    size = (n - (problem.effects.space.removed if problem.effects.space else 0)) * (periods - 1)
    # The quadratic moments identify η and ρ, but hardly τ.
    needy = [at for at, name in enumerate(problem.names) if name in (DYNAMICS if quadratic is None else ["tau"])]
    remedy = "Under serial correlation only the regressors' past tells tau: add regressors that move the outcome."
    return moments.estimate(moments.solve(), size, needy, remedy)


# GMM for the spatial dynamic panel (Lee and Yu 2014, J. Econometrics 180).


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


# The dynamic panel with endogenous regressors, on the linear moments of Lee and Yu (2014).


def fit_dynamic_instruments(problem: Problem, settings: Settings) -> Estimate:
    """2SLS or GMM in forward deviations, on y₋₁, Wy₋₁, W²y₋₁, and on X, the outside instruments and their lags."""
    assert problem.lag is not None
    refuse_mixed_errors(problem, settings)
    triangular_factor(problem)
    given, lags, columns = instruments_in(problem), Lags(problem), list(map(forward_deviations, problem.projected))
    exogenous = [at for at, name in enumerate(problem.regressors) if name not in (*DYNAMICS, *given.endogenous)]
    levels = problem.require(Levels).values[:, :-2]
    # The mean level says nothing of the dynamics, and would tie the estimates to the origin of y.
    past = [levels - levels.mean(axis=0)]
    for _ in range(2):
        past += lags(problem.lag, past[-1:])
    outside = net_of_effects(problem, given.outside)
    lagged = lags(problem.lag, [*(problem.projected[at] for at in exogenous), *outside])
    instruments = [
        *(columns[at] for at in exogenous),
        *map(forward_deviations, [*outside, *net_of_effects(problem, lagged)]),
        *map(problem.effects.across, past),
    ]
    n, periods = columns[0].shape
    size = (n - (problem.effects.space.removed if problem.effects.space else 0)) * periods
    estimate = linear_estimate(problem, settings, TwoStage(InstrumentSpace(instruments, columns)), size)
    rule = spectrum(problem.lag, settings.logdet, settings.seed, problem.dropped)
    return replace(estimate, spectra={"rho": rule.admitting(estimate.coefficients[-1])})
