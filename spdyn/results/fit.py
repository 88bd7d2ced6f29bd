"""Everything that one call of ``fit`` produced, as results and their helpers see it."""

from __future__ import annotations

import hashlib
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._errors import GeometryError, InferenceWarning, counted, warn
from .._messages import Keyword, Message
from ..design.design import Design
from ..design.formulas.margins import Margins
from ..design.formulas.sides import raw_holes
from ..design.gaps import with_stand_ins
from ..design.layout import Layout
from ..design.named_columns import codes_in
from ..design.new_data import WHY_ALL_UNITS, check_same_places
from ..design.regimes import RegimeMargins
from ..estimators.core.effects import PERIODS, UNITS, Effects
from ..estimators.core.likelihood import exact_loglik
from ..estimators.core.problem import Estimate, Fallback, Problem, RegimeWeights, Settings
from ..estimators.core.process import Process
from ..estimators.core.sandwich import Reliability
from ..estimators.instruments.factors import CommonFactors
from ..estimators.recentred.fit import Recovered
from ..estimators.static.components import UnitEffects, UnitVariance, prais_winsten
from ..linalg.engine import Engine
from ..linalg.families import Family
from ..linalg.solvers.factor import symmetric_backend
from ..linalg.sparse.types import Array
from ..linalg.traces.methods import spectrum
from ..linalg.traces.spectrum import Spectrum, log_filter
from ..methods.choice import choose
from ..methods.record import Method
from ..weights.interface import engine_of
from .geography import Geography

_NULL_DIRECTIONS = 4
"""Several random ones, since one alone might happen to leave an arbitrary sum unmoved."""
_NULL_TOLERANCE = 1e-5
"""A random direction moves an arbitrary sum by about one over the root of the levels, and any other by rounding."""


@dataclass(frozen=True)
class Fit:
    model: str
    method: str
    design: Design
    geography: Geography
    problem: Problem
    settings: Settings
    estimate: Estimate
    features: tuple[str, ...] = ()
    """Those of the model, as the methods' records name them."""
    model_options: dict[str, Any] = field(default_factory=dict)
    """The model's keywords as plain data, without the data, the weights and the geometry."""
    fit_options: dict[str, Any] = field(default_factory=dict)
    """The keywords of ``fit`` that give this estimate again, as plain data."""
    family: Family | None = None
    """Where the weights come from a decay."""
    period_engines: tuple[Engine, ...] = ()
    """Where a static panel's weights change, those of each period."""
    is_restored: bool = False
    """From a file or a pickle, which holds its warnings too. Finding them again may need eigenvalues."""

    @property
    def options(self) -> dict[str, Any]:
        """What the options came down to, once the defaults that depend on the data were filled in."""
        return self.settings.options

    @property
    def is_dynamic(self) -> bool:
        return self.model == "SDPD"

    @property
    def is_checked(self) -> bool:
        """Whether the assumptions were checked as part of the fit."""
        return bool(self.fit_options.get("checks"))

    @property
    def record(self) -> Method:
        """That of the method whose estimates these are."""
        name = "qml" if self.estimate.find(Fallback) else self.method
        return choose(self.model, self.features, name, self.settings.cov_type)

    @cached_property
    def coefficients(self) -> dict[str, float]:
        return dict(zip(self.problem.names, self.estimate.coefficients.tolist(), strict=True))

    @property
    def nobs(self) -> int:
        """The cells used for estimation."""
        unknown = self.design.unknown
        return int(self.problem.outcome.size - (0 if unknown is None else unknown.sum()))

    @property
    def parameter_count(self) -> int:
        """The coefficients, and any variances beyond the first."""
        own = self.estimate.find(RegimeWeights)
        return len(self.problem.names) + (0 if own is None else len(own.weights) - 1)

    @property
    def covariance_df(self) -> float:
        """A sum over few clusters or periods gives nearly t statistics. Infinite for any other covariance."""
        return (self.estimate.find(Reliability) or Reliability()).df or np.inf

    @property
    def residual_df(self) -> float:
        """That, or the degrees of freedom of least squares' exact t statistics."""
        exact = np.isinf(self.covariance_df) and self.record.distribution == "t"
        return self.problem.size - len(self.problem.names) if exact else self.covariance_df

    @property
    def process(self) -> Process:
        parameters = {name: value for name, value in self.coefficients.items() if name not in self.design.regressors}
        if "regime lags" in self.features:
            parameters["rho"] = 1.0  # The weights of the problem already hold each regime's rho.
        return Process.of(parameters)

    def slopes(self, regressor: str) -> tuple[float, float]:
        """β, and θ of its spatial lag."""
        lagged = self.design.durbin.get(regressor)
        return self.coefficients[regressor], 0.0 if lagged is None else self.coefficients[lagged]

    def margins(self) -> Margins:
        design = self.design
        if design.regimes is not None:
            return RegimeMargins(design.learned[1], design.data, design.regressor_rows, design.regimes)
        return Margins(design.learned[1], design.data, design.regressor_rows)

    def layout_of(self, data: pd.DataFrame) -> Layout:
        """New data, which must be for the fitted units in the same places."""
        layout = self.design.layout_of(data)
        with suppress(GeometryError):
            check_same_places(self.geography.shapes(), self.design.layout, data, layout)
        used = layout.rows[layout.rows >= 0]
        if used.size < len(data):
            unused = np.delete(np.arange(len(data)), used)
            for holes in raw_holes(self.design.learned[1], data, np.arange(len(data))):
                unused = unused[~holes.marked[unused]]
            if len(unused):
                warn(
                    Message(
                        f"No prediction for {counted(len(unused), 'row')} of units that ",
                        Keyword("missing", "drop"),
                        " left out of the fit and its weights. ",
                        WHY_ALL_UNITS,
                    ),
                    InferenceWarning,
                )
        return layout

    @cached_property
    def effects(self) -> dict[str, Array]:
        """Those of each set of dummies, for cells that are not balanced."""
        skipped = self.problem.effects.skipped
        unknown = self.design.unknown if skipped is None else skipped
        return recovered_effects(self.problem, self.estimate, None if unknown is None else ~unknown)

    def absorbed_index(self, data: pd.DataFrame, rows: Array) -> Array:
        """The sum of the absorbed effects in those ``rows`` of new data."""
        total = np.zeros(rows.shape)
        for name, levels in self.design.levels.items():
            total += self.effects[name][codes_in(data, levels, with_stand_ins(rows, rows < 0))]
        return total

    def whole_map(self, name: str = "rho") -> Engine:
        """The one W behind that coefficient: with every unit present, and of the last period if it changes."""
        if name == "lam" and self.design.error_weights is not None:
            return engine_of(self.design.error_weights)
        if "regime lags" in self.features:
            return self.problem.engines["rho"]
        assert self.design.weights is not None
        return self.period_engines[-1] if self.period_engines else engine_of(self.design.weights)

    def release_engines(self) -> None:
        """Free the factors that they hold."""
        for engine in self.problem.engines.values():
            engine.release()

    def linear_index(self, regressors: dict[str, Array], shape: tuple[int, ...]) -> Array:
        """Xβ."""
        return sum((self.coefficients[name] * column for name, column in regressors.items()), start=np.zeros(shape))

    @property
    def standardised(self) -> Fit:
        """This fit on cells multiplied by the roots of their case weights, where the errors have equal variances."""
        return self if self.problem.case_weights is None else replace(self, problem=self.problem.whitened())

    def disturbances(self) -> Array:
        """u, net of all effects."""
        problem = self.problem
        predicted = self.estimate.find(UnitEffects)
        if (recovered := self.estimate.find(Recovered)) is not None:
            return recovered.disturbances * (1.0 if problem.effects.scale is None else problem.effects.scale)
        if problem.case_weights is not None:
            return self.standardised.disturbances() / np.sqrt(problem.case_weights)
        values = problem.disturbances(self.estimate.coefficients)
        if (found := self.estimate.find(CommonFactors)) is not None:
            return values - found.common()
        return values if predicted is None else values - predicted.values[:, None]

    def innovations(self) -> Array:
        problem = self.problem
        coefficients = self.estimate.coefficients
        if problem.case_weights is not None:
            return self.standardised.innovations() / np.sqrt(problem.case_weights)
        errors = problem.filters(coefficients).get("lam")
        values = self.disturbances()
        if errors is not None:
            values = errors.whiten(values)
            values = values if self.estimate.find(Recovered) else problem.effects.across(values)
        return values @ prais_winsten(self.coefficients["phi"], values.shape[1]) if "phi" in problem.extra else values

    @cached_property
    def reduced_form(self) -> Array:
        """y less S⁻¹u."""
        lag = self.problem.lag
        recovered = self.estimate.find(Recovered)
        outcome = self.problem.outcome if recovered is None else recovered.outcome
        disturbances = self.disturbances()
        return outcome - (disturbances if lag is None else lag.solve(self.process.rho, disturbances))

    def sample(self) -> tuple[Any, ...]:
        """Equal for two fits whose likelihoods are of the same observations, in whatever order."""
        problem = self.problem
        effects = self.problem.effects
        outcome = hashlib.sha256((np.sort(problem.outcome, axis=None) + 0.0).tobytes()).hexdigest()
        removed = effects.space is None, effects.unit, self.estimate.find(UnitVariance) is None
        return outcome, problem.size, problem.jacobians, *removed, self.options.get("endogenous")

    def exact_loglik(self) -> float:
        estimate = self.estimate
        return exact_loglik(estimate.loglik, estimate.spectra, estimate.maximiser, self.problem.jacobians)

    def spectrum(self, engine: Engine | None = None) -> Spectrum:
        """That of the lag weights, which a moment estimator has not needed yet, or of other weights."""
        if engine is None and "rho" in self.estimate.spectra:
            return self.estimate.spectra["rho"]
        engine = engine or self.problem.lag
        assert engine is not None
        return spectrum(engine, self.settings.logdet, self.settings.seed).admitting(self.process.rho)


@dataclass(frozen=True)
class Numerics:
    """How the determinants and traces of a fit were computed. It is the ``numerics`` of a :class:`Result`.

    Attributes
    ----------
    method : str
        ``"eigen"``, ``"cholesky"``, ``"lu"`` or ``"lanczos"``: what ``logdet`` came down to. ``"none"`` where no
        determinant is needed.
    backend : str or None
        ``"cholmod"`` or ``"superlu"`` if a determinant was factorised.
    factorisations, probes : int
        How many of each were used.
    error : float
        A bound on how far the estimates are from the exact ones, in standard errors.
    loglik_error : float
        A bound on the error of ``loglik``.

    Examples
    --------
    >>> tracts = spdyn.read("sample:boston")
    >>> fit = spdyn.SAR("log(value) ~ rooms + crime", tracts, spdyn.weights.queen(tracts)).fit()
    >>> print(fit.numerics.error < 0.02)
    True
    """

    method: str
    backend: str | None
    factorisations: int
    probes: int
    error: float
    loglik_error: float

    def __str__(self) -> str:
        if not self.probes:
            return self.method
        work = f"{self.factorisations} factorisations" if self.factorisations else f"{self.probes} probes"
        return f"{self.method}, {work}, error < {max(self.error, 1e-6):.1g} s.e."


def numerics_of(fit: Fit) -> Numerics:
    estimate = fit.estimate
    rules = estimate.spectra.values()
    methods = list(dict.fromkeys(rule.method for rule in rules))
    backend = None
    if "cholesky" in methods:
        backend = symmetric_backend()
    elif "lu" in methods:
        backend = "superlu"
    errors = (float(estimate.spectra[name].error(log_filter(value))) for name, value in estimate.maximiser.items())
    return Numerics(
        method=" and ".join(methods) or "none",
        backend=backend,
        factorisations=sum(rule.factorisations for rule in rules),
        probes=sum(rule.probes for rule in rules),
        error=estimate.error,
        loglik_error=fit.problem.jacobians * sum(errors),
    )


# Fixed effects, recovered where demeaning cannot give them.


def recovered_effects(problem: Problem, estimate: Estimate, used: Array | None) -> dict[str, Array]:
    """For each set of dummies, the effect of each level; NaN for one with no ``used`` cell.

    The first set holds the overall level. Period effects then sum to zero, and the other sets average zero over cells.
    """
    if (recovered := estimate.find(Recovered)) is not None:
        solution = recovered.effects
    else:
        whitened = problem.whitened()
        solution = whitened.effects.span.fit(whitened.disturbances(estimate.coefficients, projected=False))[0][:, 0]
    effects: dict[str, Array] = {}
    for name, codes in problem.effects.levels(problem.outcome.shape).items():
        width = int(codes.max()) + 1
        counts = np.bincount(codes.ravel() if used is None else codes[used], minlength=width)
        own = np.where(counts > 0, solution[:width], np.nan)
        solution = solution[width:]
        if effects:
            level = np.nanmean(own) if name == PERIODS else np.nansum(own * counts) / counts.sum()
            first = next(iter(effects))
            effects[first] = effects[first] + level
            own = own - level
        effects[name] = own
    return effects


def undetermined_sums(
    effects: Effects, shape: tuple[int, ...], unknown: Array | None, codes: dict[str, Array]
) -> Array:
    """Where the sum of the effects at these ``codes`` differs between solutions that fit the known cells alike.

    For two sets of dummies that is where their levels lie in different components. For more, no graph tells.
    """
    fitted_codes = effects.levels(shape)
    if effects.balanced or len(fitted_codes) < 2:
        return np.zeros((), dtype=bool)
    known = replace(effects, skipped=unknown, scale=None)
    dummies = known.dummies(shape)
    directions = np.random.default_rng(0).standard_normal((dummies.shape[1], _NULL_DIRECTIONS))
    for _ in range(2):
        directions -= known.span.fit(dummies @ directions)[0]
    moved = np.zeros(_NULL_DIRECTIONS)
    for name, fitted in fitted_codes.items():
        width = int(fitted.max()) + 1
        moved = moved + directions[:width][codes[name]]
        directions = directions[width:]
    return np.abs(moved).max(axis=-1) > _NULL_TOLERANCE


def panel_effects(effects: dict[str, Array], shape: tuple[int, ...]) -> tuple[Array, Array]:
    """By unit, and by period as an n × T array; zero where the model has none."""
    return effects.get(UNITS, np.zeros(shape[0])), np.zeros(shape) + effects.get(PERIODS, 0.0)
