"""The spatial dynamic panel."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._errors import OptionError, check_choice
from .._messages import Keyword, Name, Omission, Setting
from .._parallel import jobs
from .._progress import Listener
from ..design.design import Request
from ..design.layout import RowKeys
from ..design.period_weights import PeriodWeights
from ..design.regimes import EFFECT_AXES, regime_request
from ..design.regressors import Durbin
from ..estimators.core.effects import Effects
from ..estimators.core.problem import Estimate, Problem, Settings
from ..estimators.core.rank import INTERCEPT
from ..estimators.dynamic.changing_weights import AllLinks, WeightsEquation
from ..estimators.dynamic.extras import WeightsEstimate
from ..estimators.dynamic.gmm import Levels
from ..estimators.dynamic.gmm_absent import Past
from ..linalg.derived_engines import VaryingEngine, without_absent
from ..linalg.engine import Engine
from ..linalg.sparse.csr import multiplied
from ..linalg.sparse.projection import Demeaning, Projection
from ..methods.record import Method
from ..results.classes.changing import VaryingResult
from ..results.classes.dynamic import DynamicResult
from ..results.fit import Fit
from .base import Model, Plan, checked_flags
from .docstrings import with_shared_entries
from .features import checked_factors, in_use, stranded_cells, with_lags_by_period


@with_shared_entries
class SDPD(Model[DynamicResult]):
    """The dynamic panel yₜ = ρWyₜ + τyₜ₋₁ + ηWyₜ₋₁ + Xₜβ + c + αₜ + eₜ, with effects c by unit and αₜ by period.

    Parameters
    ----------
    {formula}
    data : DataFrame or GeoDataFrame
        A panel in long form, in any order. The first period only supplies the lags of y.
    {weights}
        Or a mapping from period to such weights, as :func:`spdyn.weights.time_varying` gives.
    {keys}
    effects : {"unit", "twoway"}, default "unit"
        Without or with αₜ. The effects absorb the intercept.
    lag : bool, default True
        Whether to include ρ.
    error : bool, default False
        Whether the errors are uₜ = λWuₜ + eₜ. With it or without ρ, the methods are QML and the adjusted score.
    time_lag, space_time_lag : bool, default True
        Whether to include τ and η.
    endogenous : str, optional
        The equation of the variables that changing weights are built from, as in ``"z1 + z2 ~ x1 + x2"``. Their own
        lags and the effects are added.
    {instruments}
    {factors}
    {design}
    {regimes}

    Examples
    --------
    >>> import spdyn
    >>> w = spdyn.simulate.lattice(20, 20)
    >>> data = spdyn.simulate.sdpd(w, 20, rho=0.2, tau=0.4, eta=0.1)
    >>> fit = spdyn.SDPD("y ~ x1", data, w, unit="unit", time="time").fit()
    >>> print(fit.params.round(1).to_dict())
    {'x1': 1.0, 'tau': 0.4, 'eta': 0.1, 'rho': 0.2}
    """

    _name = "SDPD"
    _panel = True
    _takes_case_weights = False
    _takes_absorb = False
    # Older pickles lack these two.
    _lag = True
    _error = False

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        weights: Any,
        *,
        unit: Hashable | None = None,
        time: Hashable | None = None,
        effects: str = "unit",
        lag: bool = True,
        error: bool = False,
        time_lag: bool = True,
        space_time_lag: bool = True,
        endogenous: str | None = None,
        instruments: str | None = None,
        factors: int | str | None = None,
        geometry: Any = None,
        durbin: Durbin = False,
        missing: str = "raise",
        regimes: Hashable | None = None,
        regime_terms: list[str] | None = None,
        regime_lag: bool = False,
        regime_variance: bool = False,
    ) -> None:
        flags = checked_flags(lag=lag, error=error, time_lag=time_lag, space_time_lag=space_time_lag)
        check_choice("effects", effects, ("unit", "twoway"))
        _check_endogenous(endogenous, instruments)
        if time is None:
            raise OptionError("A panel needs ", Setting("time"), ", the column or index level that holds the periods.")
        if not (time_lag or space_time_lag):
            raise OptionError(
                "Without ",
                Name("time_lag"),
                " and ",
                Name("space_time_lag"),
                " the model is not dynamic. Keep at least one.",
            )
        self._effects = effects
        self._factors = checked_factors(factors)
        self._lag = flags["lag"]
        self._error = flags["error"]
        self._lags = tuple(name for name, wanted in (("tau", time_lag), ("eta", space_time_lag)) if wanted)

        request = Request(
            formula,
            RowKeys(unit, time, consecutive=True),
            durbin,
            missing,
            initial_periods=1,
            fewest_periods=3,
            absorbs_intercept=True,
            reserved=("rho", "tau", "eta", "lam") if self._error else ("rho", "tau", "eta"),
            second_formula=endogenous,
            regimes=regime_request(regimes, regime_terms, regime_lag, regime_variance, EFFECT_AXES[effects]),
            instruments=instruments,
            gaps=("absent",),
        )
        varying = PeriodWeights(weights) if isinstance(weights, Mapping) else None
        if varying is not None and missing == "absent":
            raise OptionError(
                Keyword("missing", "absent"),
                " cuts one map down period by period, so it does not go with weights by period. Use ",
                Setting("missing", "drop"),
                ".",
            )
        super().__init__(
            request,
            data,
            weights,
            geometry,
            links=None if varying is None else varying.union(),
            effects=effects,
            endogenous=endogenous,
            factors=self._factors,
            **flags,
        )
        self._changing = varying is not None
        self._engines = self._period_engines(varying, endogenous is not None)
        if self._engines:
            self._design = with_lags_by_period(self._design, VaryingEngine(self._engines[1:]))

    def _period_engines(self, varying: PeriodWeights | None, endogenous: bool) -> list[Engine]:
        """One for each period, the initial one too; or none, where one W serves all."""
        design = self._design
        periods = design.layout.periods
        assert periods is not None
        if varying is not None:
            kept = design.kept if len(design.dropped) else None
            if "eta" in self._lags:
                return varying.engines(periods, kept)
            # Without η the initial period needs no weights, so those of the next stand in.
            engines = varying.engines(periods[1:], kept)
            return [engines[0], *engines]
        if endogenous:
            return [self._engine] * len(periods)
        if design.no_outcome is not None:
            return list(without_absent(self._engine, design.no_outcome).periods)
        return []

    def _weights_equation(self) -> WeightsEquation:
        if not self._design.request.second_formula:
            return WeightsEquation({}, {})
        variables, regressors = self._design.second
        lags = {f"{name}(t-1)": values[:, :-1] for name, values in variables.items()}
        regressors = {name: values for name, values in regressors.items() if name != INTERCEPT}
        return WeightsEquation({name: values[:, 1:] for name, values in variables.items()}, lags | regressors)

    def _features(self) -> set[str]:
        features = {
            "lag": self._lag,
            "error": self._error,
            "period effects": self._effects == "twoway",
            "changing weights": self._changing,
            "endogenous weights": self._design.request.second_formula is not None,
            "common factors": self._factors is not None,
            "absent": self._design.no_outcome is not None,
        }
        return {"unit effects"} | in_use(features)

    def _resolved(self, record: Method, options: dict[str, Any]) -> dict[str, Any]:
        approach = options.get("approach")
        if record.option("approach") is None and self._design.no_outcome is not None:
            approach = None
        elif self._effects == "unit" and approach != "unified":
            approach = approach or "transform"
        else:
            approach = self._period_approach(approach, self._engines or [self._engine])
        return options | {
            "effects": self._effects,
            "approach": approach,
            "endogenous": self._design.request.second_formula or None,
            "factors": self._factors,
            "serial": options.get("serial") or None,
        }

    def _fitted_problem(self, plan: Plan, estimate: Estimate) -> Problem:
        second = estimate.find(WeightsEstimate)
        if second is None:
            return plan.problem
        return plan.problem.require(WeightsEquation).controlled(plan.problem, second.coefficients)

    def _result(self, fit: Fit, plan: Plan) -> DynamicResult:
        second = fit.estimate.find(WeightsEstimate)
        if second is None:
            return DynamicResult(fit)
        return VaryingResult(fit, self._engines, plan.problem.require(WeightsEquation), second)

    def _problem(self, settings: Settings) -> Problem:
        approach = settings.options["approach"]
        design = self._design
        previous = np.ascontiguousarray(design.outcome[:, :-1])
        outcome = np.ascontiguousarray(design.outcome[:, 1:])
        n, periods = outcome.shape
        earlier = VaryingEngine(self._engines[:-1]) if self._engines else self._engine
        current = VaryingEngine(self._engines[1:]) if self._engines else self._engine
        regressors = dict(design.regressors)
        if "tau" in self._lags:
            regressors["tau"] = previous
        if "eta" in self._lags:
            regressors["eta"] = multiplied(earlier.weights, previous)
        space: Projection | None = Demeaning(np.zeros(n, dtype=int)) if self._effects == "twoway" else None
        if approach == "unified":
            space = self._engine.unit_projection
        if design.no_outcome is not None:
            stranded = stranded_cells(design, VaryingEngine(self._engines))
            skipped = design.unknown | stranded[:, 1:]
            if "eta" in self._lags:
                skipped |= stranded[:, :-1]
            effects = Effects(True, space, skipped=skipped)
            past = Past(previous, ~design.no_outcome[:, :-1], earlier)
            size = effects.residual_df(outcome.shape)
            return Problem(outcome, regressors, size, current, effects=effects, inputs=(past,))
        dropped = space.removed if space is not None and approach != "direct" else 0
        inputs: list[object] = [Levels(design.outcome)]
        if self._engines:
            inputs += [self._weights_equation(), AllLinks(self._engine.weights)]
        return Problem(
            outcome,
            regressors,
            size=(n - dropped) * periods,
            lag=current if self._lag else None,
            error=current if self._error else None,
            dynamic_weights=None if self._engines else current,
            effects=Effects(unit=True, space=space),
            jacobians=1 if self._engines else periods,
            dropped=dropped,
            inputs=tuple(inputs),
        )

    @with_shared_entries
    def fit(
        self,
        method: str | None = None,
        *,
        approach: str | None = None,
        bias_correction: bool = True,
        moments: str | None = None,
        serial: bool = False,
        logdet: str = "auto",
        cov_type: str | None = None,
        cluster: Hashable | list[Hashable] | None = None,
        kernel: Any = None,
        lags: int | None = None,
        checks: bool = True,
        seed: int = 0,
        n_jobs: int | None = None,
        progress: bool | Listener = False,
    ) -> DynamicResult:
        """Estimate by quasi-maximum likelihood, the adjusted score or GMM.

        Parameters
        ----------
        method : str, optional
            ``"qml"`` for long panels; ``"adjusted"`` or ``"gmm"`` for any T. By default the first that has the
            ``cov_type``. With ``factors`` the one method is ``"iv"``.
        approach : {"transform", "direct", "unified"}, optional
            ``"transform"`` removes period effects exactly, and is the default where the rows of W sum to one;
            ``"direct"`` is the default where they do not. ``"unified"`` applies I − W, which also removes
            cointegrated and explosive components.
        bias_correction : bool, default True
            For QML, remove the bias of order 1/T that the unit effects cause.
        moments : {"optimal", "best", "many"}, optional
            For GMM: ``"optimal"`` (the default), ``"best"`` instruments, or ``"many"`` moments.
        serial : bool, default False
            Fit by GMM on moments that hold under any serial correlation of the errors: lags and spatial lags of the
            regressors, which must be strictly exogenous, and products of neighbours' errors. The covariance is
            clustered by unit unless ``cov_type`` asks for more.
        {cov_type}
            The adjusted score and GMM also take ``"robust"``, for variances that differ by unit. GMM also takes
            ``"cluster"``, ``"hac"`` and ``"driscoll-kraay"``, for errors that are correlated between units.
        {dependence}
        {lags}
        {checks}
        n_jobs : int, optional
            Workers that share the determinants of weights that change by period. It does not change the result.
        {numerics}

        Returns
        -------
        DynamicResult
            The estimates, with stability, impacts and forecasts; a ``VaryingResult`` where the weights change.

        Raises
        ------
        {refusal}

        Notes
        -----
        QML follows Yu, de Jong and Lee (2008) and Lee and Yu (2010, eqs. 14.10, 14.18 and 14.20), and with changing
        weights Qu, Lee and Yu (2017). The adjusted score is in the spirit of Yang (2018). GMM is Lee and Yu's (2014).

        Examples
        --------
        >>> import spdyn
        >>> w = spdyn.simulate.lattice(20, 20)
        >>> data = spdyn.simulate.sdpd(w, 6, rho=0.2, tau=0.4, eta=0.1)
        >>> fit = spdyn.SDPD("y ~ x1", data, w, unit="unit", time="time").fit("adjusted")
        >>> print(fit.params.round(1).to_dict())
        {'x1': 1.0, 'tau': 0.4, 'eta': 0.2, 'rho': 0.2}
        """
        flags = checked_flags(bias_correction=bias_correction, serial=serial)
        if serial and self._design.endogenous:
            raise OptionError(
                Keyword("serial", True),
                " takes every regressor as exogenous, so it does not go with ",
                Keyword("instruments"),
                ".",
            )
        if serial and self._factors is not None:
            raise OptionError(
                "The fit with ",
                Keyword("factors"),
                " allows for serial correlation as it is. Leave ",
                Omission("serial", True),
                " out.",
            )
        if serial and method in (None, "gmm"):
            if moments not in (None, "optimal") or cov_type in ("normal", "qml"):
                raise OptionError(
                    Keyword("serial", True),
                    " has its own instruments and a clustered covariance. Leave out ",
                    Omission("moments"),
                    ", and ",
                    Omission("cov_type", "normal"),
                    " or ",
                    Omission("cov_type", "qml", spelt="'qml'"),
                    ".",
                )
            method = "gmm"
            if all(keyword is None for keyword in (cov_type, cluster, kernel, lags)):
                cov_type = "cluster"
        with jobs(n_jobs):
            return self._run(
                method,
                progress,
                approach=approach,
                moments=moments,
                logdet=logdet,
                cov_type=cov_type,
                cluster=cluster,
                kernel=kernel,
                lags=lags,
                checks=checks,
                seed=seed,
                **flags,
            )


def _check_endogenous(endogenous: object, instruments: str | None) -> None:
    if not isinstance(endogenous, str | None):
        raise OptionError(Name("endogenous"), f" must be a formula such as 'z ~ x', not {endogenous!r}.")
    if endogenous is not None and instruments is not None:
        raise OptionError(Keyword("instruments"), " does not go with endogenous weights. Leave out one of the two.")
