"""What an estimator is given and what it returns."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, ClassVar, TypeVar

import numpy as np

from ..._messages import Message, Setting
from ..._threads import mapped
from ...linalg.derived_engines import VaryingEngine, similar_engine
from ...linalg.engine import Engine
from ...linalg.filter import Filter
from ...linalg.sparse.csr import multiplied, spans
from ...linalg.sparse.projection import Demeaning
from ...linalg.sparse.types import Array
from ...linalg.traces.spectrum import Spectrum
from ...methods.catalogue import METHODS
from .effects import Effects

Kind = TypeVar("Kind")

_BY_TAG: dict[str, type[Extra]] = {}


class Extra:
    """What only some estimators return: a frozen dataclass whose fields are numbers, strings, None or arrays.

    A subclass names its ``tag``, as in ``class Steps(Extra, tag="steps")``. Saved results hold it, so it never changes.
    """

    tag: ClassVar[str]

    def __init_subclass__(cls, tag: str) -> None:
        if _BY_TAG.get(tag, cls).__qualname__ != cls.__qualname__:
            raise TypeError(f"The tag {tag!r} already belongs to {_BY_TAG[tag].__qualname__}.")
        cls.tag = tag
        _BY_TAG[tag] = cls


def extra_kinds() -> dict[str, type[Extra]]:
    """Every kind that some method's estimator can return, by tag."""
    for record in METHODS:
        record.load()
    return dict(_BY_TAG)


@dataclass(frozen=True)
class Fallback(Extra, tag="fallback"):
    """The estimator turned to QML for all parameters."""

    reason: str


@dataclass(frozen=True)
class Overidentification(Extra, tag="overidentification"):
    """Hansen's J."""

    statistic: float
    df: int


@dataclass(frozen=True)
class RegimeWeights(Extra, tag="regime_weights"):
    """σ²/σᵣ² for each regime."""

    weights: Array


def _first(kind: type[Kind], among: Iterable[object]) -> Kind | None:
    return next((item for item in among if isinstance(item, kind)), None)


@dataclass(frozen=True, eq=False)
class Unobserved:
    """The cells whose ``outcome`` or ``regressors`` are unknown, and hold any number in their place.

    ``durbin`` is the weights of the regressors' spatial lags, if there are any.
    """

    outcome: Array
    regressors: Array
    durbin: Engine | None = None


@dataclass(frozen=True)
class Problem:
    """y = ρWy + Zδ + effects + u and u = λMu + e, with every variable an n × T array.

    A cross-section has T = 1 and no effects. The likelihood counts ``size`` observations (N) and
    ``jacobians`` determinants (K), each without ``dropped`` unit eigenvalues (m).
    """

    outcome: Array
    regressors: dict[str, Array]
    size: int
    lag: Engine | None = None
    error: Engine | None = None
    effects: Effects = field(default_factory=Effects)
    jacobians: int = 1
    dropped: int = 0
    extra: tuple[str, ...] = ()
    """Further coefficients, which the estimator puts last."""
    inputs: tuple[object, ...] = ()
    """What only some estimators need, each of a type of its own."""
    case_weights: Array | None = None
    """w in Var(e) = σ²/w: n × 1 if it is the same in every period."""
    unobserved: Unobserved | None = None
    error_process: str = "ar"
    """``"ma"`` for u = e + λMe."""
    dynamic_weights: Engine | None = None
    """The one W of a dynamic panel, which it has even without a spatial lag. None where the weights change."""

    def find(self, kind: type[Kind]) -> Kind | None:
        """The input of this type, if there is one."""
        return _first(kind, self.inputs)

    def require(self, kind: type[Kind]) -> Kind:
        found = self.find(kind)
        assert found is not None, f"The model gave no {kind.__name__}."
        return found

    @property
    def moving_average(self) -> bool:
        return self.error is not None and self.error_process == "ma"

    @property
    def process_weights(self) -> Engine | None:
        """The W through which y acts on y, at once or a period later."""
        return self.lag or self.dynamic_weights

    @cached_property
    def weighted_effects(self) -> Effects:
        """J for cells that have been multiplied by √w."""
        if self.case_weights is None:
            return self.effects
        scale = np.sqrt(self.case_weights)
        space = self.effects.space
        if space is not None and scale.shape[1] == 1:
            space = Demeaning(np.zeros(len(scale), dtype=int), scale[:, 0])
        return replace(self.effects, space=space, scale=scale)

    def whitened(self) -> Problem:
        """The same model for cells multiplied by √w, whose errors have equal variances."""
        scale = self.weighted_effects.scale
        if scale is None or self.case_weights is None:
            return self
        engines = {engine: similar_engine(engine, scale) for engine in self.engines.values()}
        return replace(
            self,
            outcome=self.outcome * scale,
            regressors={name: column * scale for name, column in self.regressors.items()},
            lag=self.lag and engines[self.lag],
            error=self.error and engines[self.error],
            effects=self.weighted_effects,
            case_weights=None,
        )

    @property
    def whitening_jacobian(self) -> float:
        """What the likelihood of whitened cells lacks of that of the data."""
        return 0.0 if self.effects.scale is None else self.size * float(np.log(self.effects.scale).mean())

    @property
    def engines(self) -> dict[str, Engine]:
        """The weights behind each spatial coefficient."""
        return {name: engine for name, engine in (("rho", self.lag), ("lam", self.error)) if engine is not None}

    @property
    def names(self) -> list[str]:
        return [*self.regressors, *self.engines, *self.extra]

    @property
    def changing(self) -> bool:
        """Whether the weights differ by period."""
        return isinstance(self.lag, VaryingEngine)

    def __getstate__(self) -> dict[str, object]:
        return {entry.name: getattr(self, entry.name) for entry in fields(self)}

    @cached_property
    def columns(self) -> list[Array]:
        """[Z, Wy, y] before projection; Wy only with a spatial lag."""
        lagged = [] if self.lag is None else [multiplied(self.lag.weights, self.outcome)]
        return [*self.regressors.values(), *lagged, self.outcome]

    @cached_property
    def projected(self) -> list[Array]:
        """J times each of ``columns``."""
        worth_threads = self.effects.unit and len(spans(self.outcome.size)) > 1
        return mapped(self.effects, self.columns, worth_threads)

    @property
    def outcome_lags(self) -> list[str]:
        """Which of ``tau`` and ``eta`` are last period's y and Wy; in a static model they are ordinary names."""
        sources = {"tau": self.outcome}
        if self.lag is not None:
            sources["eta"] = self.columns[-2]
        elif self.dynamic_weights is not None:
            sources["eta"] = self.dynamic_weights.weights @ self.outcome[:, :2]
        return [
            name
            for name, source in sources.items()
            if name in self.regressors
            and source.shape[1] > 1
            and np.allclose(self.regressors[name][:, 1], source[:, 0], rtol=0, atol=1e-9 * np.abs(source[:, 0]).max())
        ]

    def filters(self, coefficients: Array) -> dict[str, Filter]:
        spatial = coefficients[len(self.regressors) :]
        filters = {
            name: Filter(engine, float(value))
            for (name, engine), value in zip(self.engines.items(), spatial, strict=False)
        }
        if self.moving_average:
            filters["lam"] = Filter(filters["lam"].engine, -filters["lam"].coefficient, inverted=True)
        return filters

    def disturbances(self, coefficients: Array, *, projected: bool = True) -> Array:
        """u = y − ρWy − Zδ; without projection it still holds the fixed effects."""
        *explanatory, outcome = self.projected if projected else self.columns
        remainder = np.empty_like(outcome)

        def fill(span: slice) -> None:
            remainder[span] = outcome[span]
            for column, coefficient in zip(explanatory, coefficients, strict=False):
                remainder[span] -= coefficient * column[span]

        mapped(fill, spans(len(outcome), 4 * outcome.shape[1]))
        return remainder


@dataclass(frozen=True)
class Settings:
    logdet: str = "auto"
    cov_type: str = "normal"
    seed: int = 0
    floor: float = -np.inf
    """Spatial coefficients are sought above this, even where W admits less."""
    method: str = "qml"
    options: dict[str, Any] = field(default_factory=dict)
    """The method's own options and the model's that bear on it, as plain values with every default filled in."""


@dataclass(frozen=True)
class Estimate:
    """Coefficients in the order of ``Problem.names``; ``cov`` has one more row and column, for σ²."""

    coefficients: Array
    sigma2: float
    cov: Array
    loglik: float
    spectra: dict[str, Spectrum] = field(default_factory=dict)
    maximiser: dict[str, float] = field(default_factory=dict)
    """The spatial coefficients at which ``loglik`` was taken."""
    error: float = 0.0
    """Bound on how far approximate traces may have moved an estimate, in standard errors."""
    failure: str | None = None
    """Why the estimate should not be trusted, if it should not."""
    extras: tuple[Extra, ...] = ()

    def find(self, kind: type[Kind]) -> Kind | None:
        """The extra of this type, if the estimator returned one."""
        return _first(kind, self.extras)


def gaussian_loglik(ssr: float | Array, size: int) -> Array:
    return -size / 2 * (np.log(2 * np.pi * ssr / size) + 1)


def on_bound(name: str, value: float, engine: Engine, moving_average: bool = False) -> str:
    sign = -1 if moving_average else 1
    end = sign / engine.edge(sign if value > 0 else -sign)
    advice = "Check the weights and look for an omitted trend."
    if moving_average:
        advice = Message(
            "A moving average cannot give errors that are so strongly correlated. Use ",
            Setting("error_process", "ar"),
            ".",
        )
    return Message(
        f"{name} = {value:.6g} is not inside its admissible range, which ends at {end:.6g}, so the estimates and "
        "their standard errors are not valid. ",
        advice,
    )


def out_of_range(problem: Problem, coefficients: Array) -> str | None:
    """The failure to report if a spatial coefficient is not admissible."""
    for name, spatial in problem.filters(coefficients).items():
        if not spatial.engine.admits(spatial.coefficient):
            value = -spatial.coefficient if spatial.inverted else spatial.coefficient
            return on_bound(name, value, spatial.engine, spatial.inverted)
    return None
