"""GMM for the spatial dynamic panel (Lee and Yu 2014, J. Econometrics 180).

Forward orthogonal deviations remove the unit effects and leave the past uncorrelated with the errors, so lagged
levels are valid instruments for any T. With endogenous regressors, only the linear moments are used.

Under serial correlation no lag of y is a valid instrument. Lags and spatial lags of strictly exogenous regressors are,
and so is any quadratic moment that pairs only different units: here neighbours of the first and second order, in the
same period and one period apart.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag

from ..._errors import CollinearityError, OptionError
from ..._messages import Keyword, Message, Setting
from ..._progress import announce
from ..._threads import mapped
from ...linalg.sparse.csr import multiplied, spans
from ...linalg.sparse.types import Array
from ...linalg.traces.methods import spectrum
from ...linalg.traces.spectrum import Spectrum
from ..core.problem import Estimate, Problem, Settings, out_of_range
from ..core.process import DYNAMICS, Process, Units
from ..core.qml import innovation_cumulants, quadratic_terms
from ..core.rank import triangular_factor
from ..core.sandwich import EQUAL_VARIANCES, with_sigma2
from ..instruments.linear import linear_estimate
from ..instruments.moments import (
    GMM,
    InstrumentSpace,
    Moments,
    grams,
    inner_products,
    regression_on,
    residual_weights,
    trace_probes,
)
from ..instruments.panel_gmm import (
    ClusteredMoments,
    QuadraticMoments,
    exogenous_instruments,
    independent_units,
    least_squares_slopes,
)
from ..instruments.two_stage import Lags, TwoStage, instruments_in, net_of_effects

THREADED_PANEL_UNITS = 50_000
"""With fewer units, transforming a column is over before threads have started."""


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
            "heteroskedasticity. Use ",
            Setting("approach", "transform"),
            ", or ",
            Setting("cov_type", "qml"),
            ".",
        )


def sparse_quadratics(problem: Problem, settings: Settings) -> Quadratics:
    """W and W², each less a multiple of the identity, and where variances may differ less its diagonal too."""
    assert problem.lag is not None
    weights = problem.lag.weights
    n = problem.lag.n
    space = problem.effects.space
    rank, _ = problem.effects.ranks((n, 1))
    # I − J is YY' for these columns Y.
    basis = np.zeros((n, 1)) if space is None else space.complement(np.random.default_rng(settings.seed))
    own = np.array([weights.diagonal(), weights.multiply(weights.T).sum(axis=1)])
    removed = np.zeros_like(own) if settings.cov_type in EQUAL_VARIANCES else own.copy()
    for index, diagonal in enumerate(removed):
        lost = np.sum(basis * (_power(weights, index + 1, basis) - diagonal[:, None] * basis))
        diagonal += (own[index].sum() - diagonal.sum() - lost) / rank

    def symmetric(values: Any) -> list[Any]:
        """The symmetric part of each P, times a dense or sparse array."""
        return [
            (_power(weights, degree, values) + _power(weights.T, degree, values)) / 2 - sp.diags_array(row) @ values
            for degree, row in enumerate(removed, 1)
        ]

    # What J takes from the traces and diagonals follows from PY and (I + J)PY.
    project = replace(problem.effects, unit=False)
    images = symmetric(basis)
    doubled = [image + project(image) for image in images]
    lost_traces = np.array([[np.sum(left * right) for right in doubled] for left in images])
    lost_diagonals = [(basis * image).sum(axis=1) for image in doubled]
    probes = trace_probes(weights, settings.seed)

    def variance(by_unit: Array | None) -> Array:
        variances = np.ones(n) if by_unit is None else by_unit
        root = sp.diags_array(np.sqrt(variances))
        traces = inner_products([root @ image for image in symmetric(root @ probes)])
        return 2 * (traces - variances.mean() ** 2 * lost_traces)

    def operators(values: Array) -> list[Array]:
        once = multiplied(weights, values)
        lags = [once, multiplied(weights, once)]

        def recentre(span: slice) -> None:
            for lagged, row in zip(lags, removed, strict=True):
                lagged[span] -= row[span, None] * values[span]

        mapped(recentre, spans(n, 4 * values.shape[1]))
        return lags

    return Quadratics(operators, variance, own - removed - lost_diagonals)


def _power(matrix: Any, degree: int, values: Any) -> Any:
    for _ in range(degree):
        values = matrix @ values
    return values


def left_to_instruments(problem: Problem, quadratic: QuadraticMoments | None) -> list[int]:
    """The positions of the coefficients that need strong instruments. Quadratic moments tell η and ρ, but hardly τ."""
    names = DYNAMICS if quadratic is None else ("tau",)
    return [at for at, name in enumerate(problem.names) if name in names]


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
        pooled = residuals.T @ sides
        own = np.einsum("it,ait->ai", residuals, sides)
        in_time = np.einsum("ast,bts->ab", pooled, pooled) - own @ own.T
        variances = own[0]
        over_pairs = variances.sum() ** 2 - variances @ variances
        return np.kron(in_time / over_pairs, in_space.variance(variances))

    # Two periods leave one contrast, in which both kinds of moment are the same.
    if problem.outcome.shape[1] < 3:
        return QuadraticMoments(grams(problem.projected, in_space.operators), lambda e: variance(e)[:2, :2])
    return QuadraticMoments(grams(problem.projected, operators), variance)


def fit_under_serial_correlation(problem: Problem, settings: Settings) -> Estimate:
    k = sum(name not in DYNAMICS for name in problem.names)
    if not k:
        raise OptionError(
            Keyword("serial", True), " takes its instruments from the regressors, and the formula has none. Add one."
        )
    slopes = least_squares_slopes(triangular_factor(problem), k)
    instruments = exogenous_instruments(problem, problem.projected[:k], slopes)
    quadratic = _quadratic_moments(problem, settings) if independent_units(problem, settings) else None
    moments = ClusteredMoments(problem, settings, problem.projected, instruments, quadratic)
    size = problem.effects.residual_df(problem.outcome.shape)
    remedy = "Under serial correlation only the regressors' past tells tau: add regressors that move the outcome."
    return moments.estimate(moments.solve(), size, left_to_instruments(problem, quadratic), remedy)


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


Blocks = list[tuple[slice, list[Array]]]
"""Spans of periods, each with its own instruments."""


class _Panel:
    """[Z, y] in forward deviations, with the instruments and the weighting of Lee and Yu (2014)."""

    def __init__(self, problem: Problem, levels: Array, settings: Settings) -> None:
        assert problem.lag is not None
        self.problem = problem
        self.settings = settings
        self.engine = problem.lag
        self.project = replace(problem.effects, unit=False)
        self.factor = triangular_factor(problem)
        # The mean level says nothing of the dynamics, and would tie the estimates to the origin of y.
        self.levels = levels - levels.mean(axis=0)
        self.columns = mapped(forward_deviations, problem.projected, len(levels) > THREADED_PANEL_UNITS)
        self.k = sum(name not in DYNAMICS for name in problem.names)
        self.n = len(levels)
        self.rank, self.periods = problem.effects.ranks(problem.outcome.shape)
        self.size = problem.effects.residual_df(problem.outcome.shape)

    def sigma2(self, coefficients: Array) -> float:
        return float(np.sum((self.factor @ residual_weights(coefficients)) ** 2)) / self.size

    def with_lags(self, values: Array, powers: int) -> list[Array]:
        lagged = [values]
        for _ in range(powers):
            lagged.append(multiplied(self.engine.weights, lagged[-1]))
        return [self.project(column) for column in lagged]

    def instruments(self) -> list[Array]:
        """y₋₁, Wy₋₁, W²y₋₁, X and WX."""
        past = self.with_lags(self.levels[:, : self.periods], 2)
        lags = (forward_deviations(multiplied(self.engine.weights, net)) for net in self.problem.projected[: self.k])
        return [*past, *self.columns[: self.k], *map(self.project, lags)]

    def instruments_by_period(self) -> Blocks:
        """Each period has its own X and WX, and y, Wy and W²y of all the periods before it."""
        instruments = self.instruments()
        past, exogenous = instruments[:3], instruments[3:]
        widest = 3 * self.periods + len(exogenous)
        if 2 * widest > self.rank:
            raise OptionError(
                Keyword("moments", "many"),
                f" would use {widest} instruments on {self.rank} units in the last period, which fits the errors too. "
                "Use ",
                Setting("moments", "optimal"),
                ", or QML for so long a panel.",
            )
        blocks = []
        for period in range(self.periods):
            earlier = [column[:, [before]] for column in past for before in range(period + 1)]
            current = [column[:, [period]] for column in exogenous]
            blocks.append((slice(period, period + 1), earlier + current))
        return blocks

    def best_instruments(self, coefficients: Array) -> list[Array]:
        """The expectation of each transformed regressor, given only what was known before its period."""
        problem = self.problem
        periods = self.periods
        space = Units(self.engine)
        process = Process.of(dict(zip(problem.names, coefficients, strict=True)))
        mean = np.zeros_like(problem.outcome)
        for slope, regressor in zip(coefficients, problem.columns[: self.k], strict=False):
            mean += slope * regressor
        mean -= mean.mean(axis=0)
        effects = self._effects_so_far(coefficients, process, mean)

        # From every period at once, the sum of the forecasts of y for the periods that remain.
        forecast = self.levels[:, :periods]
        total = np.zeros((self.n, periods))
        for open_origins in range(periods, 0, -1):
            shock = effects[:, :open_origins] + mean[:, periods - open_origins : periods]
            forecast = process.step(space, forecast[:, :open_origins], shock)
            total[:, :open_origins] += forecast
        later = periods - np.arange(periods)
        previous = (self.levels[:, :periods] - total / later) * np.sqrt(later / (later + 1))
        current = process.step(space, previous, forward_deviations(mean))
        return [*self.columns[: self.k], *self.with_lags(previous, 1), self.project(space.lag(current))]

    def _effects_so_far(self, coefficients: Array, process: Process, mean: Array) -> Array:
        """Unit effects from earlier periods alone, starting from the level that y₀ would have in equilibrium."""
        first = self.levels[:, :1]
        settled = (1 - process.tau) * first - (process.rho + process.eta) * (self.engine.weights @ first)
        implied = settled - mean.mean(axis=1)[:, None]
        seen = self.problem.disturbances(coefficients, projected=False)[:, : self.periods - 1]
        sums = np.cumsum(np.hstack([implied, seen - seen.mean(axis=0)]), axis=1)
        return sums / np.arange(1, self.periods + 1)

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

    def two_step(self, blocks: Blocks, quadratics: Quadratics, start: Array | None = None) -> GMM:
        """Weighted by the variance that the ``cov_type`` allows, at ``start`` or else at a first step."""
        announce("forming the moments")
        spaces = [InstrumentSpace(own, [column[:, span] for column in self.columns]) for span, own in blocks]
        linear = np.vstack([space.inside for space in spaces])
        moments = Moments(linear, grams(self.columns, quadratics.operators))
        count = len(linear)
        traces = self.periods * quadratics.variance(None)
        if count < len(self.problem.names) - 1:
            raise CollinearityError(
                "There are fewer independent instruments than coefficients. Use ", Setting("method", "adjusted"), "."
            )

        def normal(coefficients: Array) -> Array:
            sigma2 = self.sigma2(coefficients)
            return block_diag(sigma2 * np.eye(count), sigma2**2 * traces)

        if start is None:
            # A quadratic moment has a second root, so the search starts from least squares as well as from 2SLS.
            two_stage = regression_on(linear, self.factor)
            ordinary = regression_on(self.factor, self.factor)
            tried = [GMM(moments, normal(ordinary), guess, self.factor) for guess in (two_stage, ordinary)]
            start = min(tried, key=lambda solution: solution.objective).coefficients
        variance = normal(start)
        if self.settings.cov_type == "qml":
            variance[count:, count:] += self._excess_variance(quadratics, start)
        elif self.settings.cov_type != "normal":
            variance = self._clustered_variance(blocks, spaces, quadratics, start)
        return GMM(moments, variance, start, self.factor)

    def _excess_variance(self, quadratics: Quadratics, coefficients: Array) -> Array:
        """What the errors' fourth cumulant adds to the variance of the quadratic moments."""
        _, fourth = innovation_cumulants(self.problem.disturbances(coefficients), self.problem)
        return fourth * self.periods**2 / (self.periods + 1) * quadratics.diagonals @ quadratics.diagonals.T

    def _clustered_variance(
        self, blocks: Blocks, spaces: list[InstrumentSpace], quadratics: Quadratics, coefficients: Array
    ) -> Array:
        """The variance of all the moments where each unit's errors have a variance of their own."""
        residuals = forward_deviations(self.problem.disturbances(coefficients))
        scores = []
        for (span, _), space in zip(blocks, spaces, strict=True):
            products = [(instrument * residuals[:, span]).sum(axis=1) for instrument in space.instruments]
            scores.append(np.column_stack(products) @ space.combination)
        by_unit = np.hstack(scores)
        variances = (residuals**2).mean(axis=1)
        return block_diag(by_unit.T @ by_unit, self.periods * quadratics.variance(variances))

    def estimate(self, solution: GMM, rule: Spectrum) -> Estimate:
        coefficients = solution.coefficients
        sigma2 = self.sigma2(coefficients)
        if self.settings.cov_type == "normal":
            own = 2 * sigma2**2 / self.size
        else:
            # Where variances differ by unit, their spread makes this one an upper bound.
            by_unit = (self.problem.disturbances(coefficients) ** 2).sum(axis=1)
            own = self.n * by_unit.var() / self.size**2
        # The mean square of the errors is uncorrelated with every moment, which leaves the delta method.
        products = self.factor[:, :-1].T @ (self.factor @ residual_weights(coefficients))
        cov = with_sigma2(solution.cov, products, self.size, own)
        spectra = {"rho": rule.admitting(float(coefficients[-1]))}
        failure = out_of_range(self.problem, coefficients)
        return Estimate(coefficients, sigma2, cov, np.nan, spectra, failure=failure, extras=solution.hansen())


def _fit_linear(panel: _Panel, form: str) -> Estimate:
    """Errors that are correlated between units leave only the linear moments valid."""
    problem = panel.problem
    settings = panel.settings
    if form == "many":
        raise OptionError(
            Keyword("moments", "many"),
            " has too many for ",
            Keyword("cov_type", settings.cov_type),
            ". Use ",
            Setting("moments", "optimal"),
            ".",
        )
    moments = ClusteredMoments(problem, settings, panel.columns, panel.instruments())
    solution = moments.solve()
    if form == "best" and out_of_range(problem, solution.coefficients) is None:
        moments = ClusteredMoments(problem, settings, panel.columns, panel.best_instruments(solution.coefficients))
        solution = moments.solve()
    remedy = Message("Use ", Setting("method", "adjusted"), " if the errors of different units are independent.")
    return moments.estimate(solution, panel.size, range(panel.k, len(problem.names)), remedy)


def fit_dynamic_gmm(problem: Problem, settings: Settings) -> Estimate:
    """Two-step GMM on the linear moments Q'e and the quadratic moments e'Pe of Lee and Yu (2014)."""
    refuse_mixed_errors(problem, settings)
    if settings.options.get("serial"):
        return fit_under_serial_correlation(problem, settings)
    form = settings.options["moments"]
    panel = _Panel(problem, problem.require(Levels).values, settings)
    if not independent_units(problem, settings):
        return _fit_linear(panel, form)
    quadratics = sparse_quadratics(problem, settings)
    if form == "many":
        solution = panel.two_step(panel.instruments_by_period(), quadratics)
    else:
        solution = panel.two_step([(slice(None), panel.instruments())], quadratics)

    first = solution.coefficients
    rho = first[-1]
    rule = spectrum(panel.engine, settings.logdet, settings.seed, problem.dropped).admitting(rho)
    if form == "best" and rule.interval[0] < rho < rule.interval[1]:
        if settings.cov_type in EQUAL_VARIANCES:
            rule = rule.resolved_for_information(rho)
            quadratics = panel.best_quadratic(first, rule)
        solution = panel.two_step([(slice(None), panel.best_instruments(first))], quadratics, first)
    return panel.estimate(solution, rule)


def fit_dynamic_instruments(problem: Problem, settings: Settings) -> Estimate:
    """2SLS or GMM in forward deviations, on y₋₁, Wy₋₁, W²y₋₁, and on X, the outside instruments and their lags."""
    assert problem.lag is not None
    refuse_mixed_errors(problem, settings)
    triangular_factor(problem)
    given = instruments_in(problem)
    lags = Lags(problem)
    columns = list(map(forward_deviations, problem.projected))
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
    size = problem.effects.residual_df(problem.outcome.shape)
    estimate = linear_estimate(problem, settings, TwoStage(InstrumentSpace(instruments, columns)), size)
    rule = spectrum(problem.lag, settings.logdet, settings.seed, problem.dropped)
    return replace(estimate, spectra={"rho": rule.admitting(estimate.coefficients[-1])})
