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
from ..design.absorbed import codes_in
from ..design.aligned import Design
from ..design.formulas.margins import Margins
from ..design.formulas.variables import raw_holes
from ..design.gaps import with_stand_ins
from ..design.layout import Layout
from ..design.new_data import WHY_ALL_UNITS, check_same_places
from ..design.regimes import RegimeMargins
from ..estimators.core.extras import Fallback, RegimeWeights
from ..estimators.core.likelihood import exact_loglik
from ..estimators.core.problem import Estimate, Problem, Settings
from ..estimators.core.process import Process
from ..estimators.core.sandwich import Reliability
from ..estimators.instruments.components import CommonFactors
from ..estimators.recentred.extras import Recovered
from ..estimators.static.components import prais_winsten
from ..estimators.static.extras import UnitEffects, UnitVariance
from ..linalg.engine import Engine
from ..linalg.family import Family
from ..linalg.sparse.types import Array
from ..linalg.traces.methods import spectrum
from ..linalg.traces.spectrum import Spectrum
from ..methods.choice import choose
from ..methods.record import Method
from ..weights.interface import engine_of
from .absorbed import recovered_effects
from .geography import Geography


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

    @property
    def options(self) -> dict[str, Any]:
        """What the options came down to, once the defaults that depend on the data were filled in."""
        return self.settings.options

    @property
    def record(self) -> Method:
        """That of the method whose estimates these are."""
        name = "qml" if self.estimate.find(Fallback) else self.method
        return choose(self.model, self.features, name, self.settings.cov_type)

    period_engines: tuple[Engine, ...] = ()
    """Where a static panel's weights change, those of each period."""

    @cached_property
    def coefficients(self) -> dict[str, float]:
        return dict(zip(self.problem.names, self.estimate.coefficients.tolist(), strict=True))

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
        return Process.of(
            {name: value for name, value in self.coefficients.items() if name not in self.design.regressors}
            # The weights of the problem already hold each regime's rho.
            | ({"rho": 1.0} if "regime lags" in self.features else {})
        )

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
        if (used := layout.rows[layout.rows >= 0]).size < len(data):
            unused = np.delete(np.arange(len(data)), used)
            for holes in raw_holes(self.design.learned[1], data, np.arange(len(data))):
                unused = unused[~holes.marked[unused]]
            if len(unused):
                warn(
                    f"No prediction for {counted(len(unused), 'row')} of units that missing='drop' left out of the "
                    f"fit and its weights. {WHY_ALL_UNITS}",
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

    def linear_index(self, regressors: dict[str, Array], shape: tuple[int, ...]) -> Array:
        """Xβ."""
        return sum((self.coefficients[name] * column for name, column in regressors.items()), start=np.zeros(shape))

    @property
    def standardised(self) -> Fit:
        """This fit on cells multiplied by the roots of their case weights, where the errors have equal variances."""
        return self if self.problem.case_weights is None else replace(self, problem=self.problem.whitened())

    def disturbances(self) -> Array:
        """u, net of all effects."""
        problem, predicted = self.problem, self.estimate.find(UnitEffects)
        if (recovered := self.estimate.find(Recovered)) is not None:
            return recovered.disturbances * (1.0 if problem.effects.scale is None else problem.effects.scale)
        if problem.case_weights is not None:
            return self.standardised.disturbances() / np.sqrt(problem.case_weights)
        values = problem.disturbances(self.estimate.coefficients)
        if (found := self.estimate.find(CommonFactors)) is not None:
            return values - found.common()
        return values if predicted is None else values - predicted.values[:, None]

    def innovations(self) -> Array:
        problem, coefficients = self.problem, self.estimate.coefficients
        if problem.case_weights is not None:
            return self.standardised.innovations() / np.sqrt(problem.case_weights)
        errors, values = problem.filters(coefficients).get("lam"), self.disturbances()
        if errors is not None:
            values = errors.whiten(values)
            values = values if self.estimate.find(Recovered) else problem.effects.across(values)
        return values @ prais_winsten(self.coefficients["phi"], values.shape[1]) if "phi" in problem.extra else values

    @cached_property
    def reduced_form(self) -> Array:
        """y less S⁻¹u."""
        problem = self.problem
        disturbances = self.disturbances()
        recovered = self.estimate.find(Recovered)
        return (problem.outcome if recovered is None else recovered.outcome) - (
            disturbances if problem.lag is None else problem.lag.solve(self.process.rho, disturbances)
        )

    def sample(self) -> tuple[Any, ...]:
        """Equal for two fits whose likelihoods are of the same observations, in whatever order."""
        problem, effects = self.problem, self.problem.effects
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
