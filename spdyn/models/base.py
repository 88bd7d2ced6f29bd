"""What every model shares: its design, and the one path from ``fit`` to a result.

The path has three steps. ``_plan`` picks the method's record and builds the problem, the record's estimator solves
it, and ``_wrap`` makes the result. The first and the last estimate nothing, so they also rebuild a stored result.
"""

from __future__ import annotations

import copy
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np
import pandas as pd

from .._errors import WeightsError, check_choice, check_flags, check_progress, check_seed, listing, plain
from .._messages import Keyword, Setting
from .._progress import Listener, reporting
from .._threads import serial_blas
from ..design.covariance import covariance_options, dependence_of, incomplete_clusters, with_cluster_label
from ..design.design import Request
from ..design.intake import take_in
from ..design.regimes import regime_options
from ..design.reshaping import frame_from_arrays
from ..estimators.core.leverage import informative
from ..estimators.core.problem import Estimate, Problem, Settings
from ..estimators.core.sandwich import Dependence
from ..linalg.engine import Engine
from ..linalg.traces.methods import LOGDETS
from ..linalg.tuning import ROW_SUM_TOLERANCE
from ..methods.choice import choose, own_options
from ..methods.record import Method
from ..results.classes.result import Result
from ..results.fit import Fit
from ..results.geography import Geography
from ..results.interface import fit_of, warn_of_failed_checks
from ..weights import Weights
from ..weights.interface import engine_of
from .docstrings import with_shared_entries
from .features import at_estimate, in_use, regime_features, with_instruments, with_regime_variances

Outcome = TypeVar("Outcome", bound=Result)


@dataclass(frozen=True)
class Plan:
    """A fit that is ready to be estimated. ``fit_options`` are the keywords that give the same plan again."""

    record: Method
    problem: Problem
    settings: Settings
    fit_options: dict[str, Any]

    def allowing(self, dependence: Dependence | None) -> Plan:
        """With the errors that the covariance allows to be correlated among the inputs of the problem."""
        if dependence is None or self.problem.find(Dependence) is not None:
            return self
        return replace(self, problem=replace(self.problem, inputs=(*self.problem.inputs, dependence)))


class Model(Generic[Outcome]):
    # A model checks its keywords, makes a Request of them, and defines _features, _problem and _result.

    _name: ClassVar[str]
    _panel: ClassVar[bool] = False
    _needs_weights: ClassVar[bool] = True
    _takes_case_weights: ClassVar[bool] = True
    _takes_absorb: ClassVar[bool] = True
    _takes_instruments: ClassVar[bool] = True
    _arguments: dict[str, Any] | None = None
    """Those of the constructor, kept under ``missing="drop"`` for :meth:`_without_unclustered_units`."""
    _needed_clusters: tuple[Hashable, ...] = ()
    """Columns that a unit must have to stay in the model, though the formula does not use them."""

    def __init__(
        self,
        request: Request,
        data: pd.DataFrame,
        weights: Any,
        geometry: Any,
        error_weights: Any = None,
        links: Any = None,
        **options: Any,
    ) -> None:
        """``options`` are the model's keywords that ``request`` does not hold.

        Where ``weights`` are a family or change by period, ``links`` is the one matrix that the design is built on.
        """
        if weights is None and self._needs_weights:
            raise WeightsError(f"{self._name} needs weights, for instance spdyn.weights.queen(gdf).")
        check_choice("error_process", options.get("error_process", "ar"), ("ar", "ma"))
        if error_weights is weights:
            error_weights = None
        links = weights if links is None else links
        self._design, place = take_in(request, data, links, error_weights, geometry, self._needed_clusters)
        self._geography = Geography(self._design, place)
        self._options = self._keywords(request, options)
        if request.missing == "drop":
            given = {"formula": request.formula, "data": self._design.data, "weights": weights, "geometry": geometry}
            if error_weights is not None:
                given["error_weights"] = error_weights
            self._arguments = given | self._options

    def _keywords(self, request: Request, options: dict[str, Any]) -> dict[str, Any]:
        """All keywords of the constructor but the error weights and the geometry, as plain data."""
        keywords: dict[str, Any] = {"unit": request.keys.unit}
        if self._panel:
            keywords["time"] = request.keys.time
        keywords |= {"durbin": request.durbin, "missing": request.missing} | options
        if self._takes_case_weights:
            keywords["case_weights"] = request.case_weights
        if self._takes_absorb:
            keywords["absorb"] = list(request.absorb) or None
        if self._takes_instruments:
            keywords["instruments"] = request.instruments
        return _plain_data(keywords | regime_options(request.regimes))

    def __repr__(self) -> str:
        return f"<{self._name} model: {self.formula}>"

    @classmethod
    @with_shared_entries
    def from_arrays(
        cls,
        y: Any,
        x: Any,
        weights: Any = None,
        *,
        name_y: str = "y",
        name_x: Sequence[str] | None = None,
        **options: Any,
    ) -> Self:
        """The model from spreg's ``(y, x, w)``: rows in the order of the weights, and a constant added.

        Parameters
        ----------
        y, x : array_like
            A panel is stacked period by period, or wide: y is n × T, and x has T columns for each regressor in turn.
        {weights}
        name_y : str, default "y"
            The name of the outcome.
        name_x : list of str, optional
            The names of the regressors.
        **options
            The model's own keywords.

        Returns
        -------
        Model
            Of this class, ready to fit.

        Examples
        --------
        >>> import spdyn
        >>> w = spdyn.simulate.lattice(40, 40)
        >>> data = spdyn.simulate.cross_section(w, rho=0.5)
        >>> spdyn.SAR.from_arrays(data["y"].to_numpy(), data[["x1"]].to_numpy(), w, name_x=["income"])
        <SAR model: `y` ~ `income`>
        """
        formula, data, weights = frame_from_arrays(y, x, weights, name_y, name_x, cls._panel)
        keys: dict[str, Any] = {"unit": "unit", "time": "time"} if cls._panel else {}
        return cls(formula, data, weights, **options, **keys)  # type: ignore[arg-type]

    @property
    def formula(self) -> str:
        """As it was given."""
        return self._design.request.formula

    @property
    def weights(self) -> Weights | None:
        """The weights in use, after any units were dropped."""
        return self._design.weights

    @property
    def _engine(self) -> Engine:
        assert self._design.weights is not None
        return engine_of(self._design.weights)

    @property
    def _error_process(self) -> str:
        return self._options.get("error_process", "ar")

    def _period_approach(self, approach: str | None, engines: Sequence[Engine]) -> str:
        """Removing period effects exactly needs rows that sum to one; the default is direct where they do not."""
        uneven = next((engine for engine in engines if not engine.stochastic), None)
        if uneven is None:
            return approach or "transform"
        if approach in (None, "direct"):
            return "direct"
        off = np.abs(uneven.weights @ np.ones(uneven.n) - 1) > ROW_SUM_TOLERANCE
        raise WeightsError(
            Keyword("approach", approach),
            f" needs every row of the weights to sum to one, but those of {listing(self._design.layout.ids[off])} do "
            "not. Use ",
            Setting("approach", "direct"),
            ", or row-standardise the weights and attach any islands.",
        )

    def _features(self) -> set[str]:
        """The keys of ``methods.record.FEATURES`` that this model has."""
        raise NotImplementedError

    def _all_features(self) -> set[str]:
        """With those that the design has, whatever the model."""
        case_weights = self._design.case_weights
        shared = {
            "moving average": self._error_process == "ma",
            "instruments": self._design.endogenous,
            "case weights": case_weights is not None,
            "changing case weights": case_weights is not None and case_weights.shape[1] > 1,
        }
        return self._features() | regime_features(self._design) | in_use(shared)

    def _resolved(self, record: Method, options: dict[str, Any]) -> dict[str, Any]:
        """The method's own ``options``, with the defaults that depend on the data and what the model adds."""
        return options

    def _problem(self, settings: Settings) -> Problem:
        raise NotImplementedError

    def _fitted_problem(self, plan: Plan, estimate: Estimate) -> Problem:
        """The problem whose ``names`` label the estimate, and whose engines its spectra belong to."""
        return plan.problem

    def _result(self, fit: Fit, plan: Plan) -> Outcome:
        raise NotImplementedError

    def _plan(
        self,
        method: str | None = None,
        *,
        logdet: str = "auto",
        cov_type: str | None = None,
        seed: int = 0,
        checks: bool | None = None,
        **given: Any,
    ) -> Plan:
        """Check the keywords of ``fit``, pick the record and build the problem."""
        features = self._all_features()
        cov_type, dependent = covariance_options(cov_type, given)
        given = {name: value for name, value in given.items() if name not in dependent}
        record = choose(self._name, features, method, cov_type)
        check_choice("logdet", logdet, LOGDETS)
        check_seed(seed)
        own = _plain_data(own_options(record, self._name, features, given))
        cov_type = cov_type or record.cov_types[0]
        settings = Settings(logdet, cov_type, int(seed), method=record.name, options=self._resolved(record, own))
        shared = {"method": record.name, "logdet": logdet, "cov_type": cov_type, "seed": settings.seed}
        if checks is not None:
            shared |= checked_flags(checks=checks)
        problem = replace(self._problem(settings), case_weights=self._design.case_weights)
        problem = with_instruments(problem, self._design)
        return Plan(record, problem, settings, fit_options=shared | own | dependent)

    def _wrap(self, plan: Plan, estimate: Estimate) -> Outcome:
        plan = plan.allowing(estimate.find(Dependence))
        return self._result(self._gathered(plan, estimate), plan)

    def _gathered(self, plan: Plan, estimate: Estimate) -> Fit:
        return Fit(
            model=self._name,
            method=plan.record.name,
            design=self._design,
            geography=self._geography,
            problem=at_estimate(self._fitted_problem(plan, estimate), self._design, estimate),
            settings=plan.settings,
            estimate=estimate,
            features=tuple(sorted(self._all_features())),
            model_options=dict(self._options),
            fit_options=plan.fit_options,
        )

    def _estimate(self, plan: Plan) -> Estimate:
        def solved(problem: Problem) -> Estimate:
            estimator = plan.record.load()
            return estimator(problem if plan.record.weighs_cases else problem.whitened(), plan.settings)

        def fitted(problem: Problem) -> Fit:
            return self._gathered(replace(plan, problem=problem), solved(problem))

        if "regime variances" in self._all_features():
            return with_regime_variances(plan.problem, self._design, plan.record, fitted)
        return solved(plan.problem)

    def _run(self, method: str | None, progress: bool | Listener, **options: Any) -> Outcome:
        """What every ``fit`` does with its keywords."""
        check_progress(progress)
        model = self._without_unclustered_units(options.get("cluster"))
        with reporting(progress), serial_blas():
            plan = model._plan(method, **options)
            dependence = dependence_of(model._design, model._geography.place, plan.settings.cov_type, options)
            plan = plan.allowing(dependence)
            estimate = model._estimate(plan)
            if dependence is not None:
                estimate = model._with_dependence(plan, estimate, dependence, options.get("cluster"))
            result = model._wrap(plan, estimate)
            if fit_of(result).is_checked:
                warn_of_failed_checks(result)
            return result

    def _without_unclustered_units(self, cluster: Any) -> Self:
        """This model; or under ``missing="drop"``, if some units have no cluster, a new one that drops those too.

        Only ``fit`` names the clusters, and dropping a unit changes the weights and what the formula learns. So the
        constructor runs again, on a copy.
        """
        if self._arguments is None:
            return self
        incomplete = incomplete_clusters(self._design, cluster)
        if not incomplete:
            return self
        narrowed = copy.copy(self)
        narrowed._needed_clusters = incomplete
        # The arguments are those of spdyn's own class, whatever a subclass takes.
        own_class: Any = next(base for base in type(self).__mro__ if base.__module__.startswith(f"{__package__}."))
        own_class.__init__(narrowed, **self._arguments)
        return narrowed

    def _with_dependence(self, plan: Plan, estimate: Estimate, dependence: Dependence, cluster: Any) -> Estimate:
        """The estimate keeps which errors were allowed to be correlated, for its summary and for a stored fit."""
        if dependence.kind == "cluster":
            disturbances = plan.problem.whitened().disturbances(estimate.coefficients)
            dependence = with_cluster_label(dependence, self._design, cluster, informative(disturbances))
        return replace(estimate, extras=(*estimate.extras, dependence))


def checked_flags(**flags: object) -> dict[str, Any]:
    check_flags(**flags)
    return {name: bool(value) for name, value in flags.items()}


def _plain_data(options: dict[str, Any]) -> dict[str, Any]:
    """Without numpy's types, and with lists of their own. A tuple stays one, since it may name a column."""
    return {
        name: list(map(plain, value)) if isinstance(value, list | set | np.ndarray | pd.Index) else plain(value)
        for name, value in options.items()
    }
