"""Static spatial panels."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._errors import OptionError, WeightsError, check_choice
from .._messages import Keyword, Name, Setting
from .._progress import Listener
from ..design.design import Request
from ..design.formulas.factors import check_columns
from ..design.layout import RowKeys
from ..design.named_columns import absorbed_names
from ..design.period_weights import PeriodWeights
from ..design.regimes import EFFECT_AXES, regime_request
from ..design.regressors import Durbin
from ..estimators.core.effects import Effects
from ..estimators.core.problem import Problem, Settings
from ..estimators.static.components import RANDOM_EFFECTS
from ..linalg.derived_engines import UniformEngine, VaryingEngine, without_absent
from ..linalg.engine import Engine
from ..linalg.sparse.projection import Demeaning
from ..linalg.sparse.types import Array
from ..methods.record import Method
from ..results.classes.static import StaticResult
from ..results.fit import Fit
from ..weights.interface import engine_of
from .base import Plan, checked_flags
from .decay import Decaying
from .docstrings import with_shared_entries
from .features import checked_factors, effect_and_gap_features, in_use, with_effects_and_gaps, with_lags_by_period


@with_shared_entries
class SpatialPanel(Decaying[StaticResult]):
    """The static panel yₜ = ρWyₜ + Xₜβ + effects + uₜ, with uₜ = λMuₜ + vₜ and vₜ = φvₜ₋₁ + eₜ.

    Parameters
    ----------
    {formula}
    data : DataFrame or GeoDataFrame
        A balanced panel in long form, in any order.
    {weights}
    {keys}
    lag : bool, default True
        Whether to include ρ.
    error : bool, default False
        Whether to include λ.
    {error_weights}
    {error_process}
    serial : bool, default False
        Whether to include φ.
    effects : {"unit", "time", "twoway", "random"}, default "unit"
        Fixed effects, which absorb the intercept, or random unit effects.
    random_effects : {"anselin", "kkp", "general"}, optional
        With a spatial error, whether random effects are independent (``"anselin"``, the default for QML), share λ
        (``"kkp"``) or have their own ``lam_unit`` (``"general"``).
    period_effects : bool, default False
        Add period dummies to random effects.
    {factors}
    {design}
    {regimes}
    {case_weights}
    {absorb}
    {instruments}

    Examples
    --------
    >>> import spdyn
    >>> w = spdyn.simulate.lattice(20, 20)
    >>> data = spdyn.simulate.static_panel(w, 8, rho=0.4)
    >>> fit = spdyn.SpatialPanel("y ~ x1", data, w, unit="unit", time="time").fit()
    >>> print(fit.params.round(1).to_dict())
    {'x1': 1.0, 'rho': 0.4}
    """

    _estimates_decay = True
    _name = "SpatialPanel"
    _panel = True
    _engines: Sequence[Engine] = ()

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        weights: Any,
        *,
        unit: Hashable | None = None,
        time: Hashable | None = None,
        lag: bool = True,
        error: bool = False,
        error_weights: Any = None,
        error_process: str = "ar",
        serial: bool = False,
        effects: str = "unit",
        random_effects: str | None = None,
        period_effects: bool = False,
        factors: int | str | None = None,
        geometry: Any = None,
        durbin: Durbin = False,
        missing: str = "raise",
        case_weights: Hashable | None = None,
        absorb: Hashable | list[Hashable] | None = None,
        instruments: str | None = None,
        regimes: Hashable | None = None,
        regime_terms: list[str] | None = None,
        regime_lag: bool = False,
        regime_variance: bool = False,
    ) -> None:
        flags = checked_flags(lag=lag, error=error, serial=serial, period_effects=period_effects)
        check_choice("effects", effects, ("unit", "time", "twoway", "random"))
        check_choice("random_effects", random_effects, (None, *RANDOM_EFFECTS))
        if time is None:
            raise OptionError("A panel needs ", Setting("time"), ", the column or index level that holds the periods.")
        if not error:
            _check_no_error_options(error_weights, error_process, random_effects)
        if effects != "random":
            _check_no_random_options(random_effects, period_effects)
        self._lag = lag
        self._error = error
        self._serial = serial
        self._effects = effects
        self._form = random_effects
        self._period_effects = period_effects
        self._factors = checked_factors(factors)

        # Unit effects take up one period, and so does serial correlation.
        fewest_periods = 1 if effects == "time" else 2
        if serial:
            fewest_periods += 1
        request = Request(
            formula,
            RowKeys(unit, time, consecutive=serial),
            durbin,
            missing,
            fewest_periods=fewest_periods,
            absorbs_intercept=effects != "random",
            reserved=("rho", "lam", "phi", "lam_unit"),
            case_weights=case_weights,
            regimes=regime_request(regimes, regime_terms, regime_lag, regime_variance, EFFECT_AXES[effects]),
            absorb=absorbed_names(absorb),
            instruments=instruments,
            gaps=("unobserved", "absent"),
        )
        varying = PeriodWeights(weights) if isinstance(weights, Mapping) else None
        if varying is not None and missing == "absent":
            raise OptionError(
                Keyword("missing", "absent"),
                " cuts one map down period by period, so it does not go with weights by period. Give absent units no "
                "links in those periods' weights, and use ",
                Setting("missing", "unobserved"),
                ".",
            )
        super().__init__(
            request,
            data,
            weights,
            geometry,
            error_weights=None if error_weights is weights else error_weights,
            links=None if varying is None else varying.union(),
            effects=effects,
            random_effects=random_effects,
            error_process=error_process,
            factors=self._factors,
            **flags,
        )
        self._settle_weights_by_period(varying)

    def _settle_weights_by_period(self, varying: PeriodWeights | None) -> None:
        """Where the weights change or units are absent, the Durbin terms take each period's own weights."""
        design = self._design
        if varying is not None:
            assert design.layout.periods is not None
            self._engines = varying.engines(design.layout.periods, design.kept if len(design.dropped) else None)
            if any(isinstance(engine, UniformEngine) for engine in self._engines):
                raise WeightsError(
                    "Static panels need weights whose links are all stored. Use ", Setting("empty_rows", "zero"), "."
                )
        if design.durbin:
            weights = self._by_period(self._engine)
            if isinstance(weights, VaryingEngine):
                self._design = with_lags_by_period(design, weights)

    def _by_period(self, engine: Engine) -> Engine:
        """The weights as they act in each period."""
        if self._engines and engine is self._engine:
            return VaryingEngine(self._engines)
        absent = self._design.unknown if self._design.request.missing == "absent" else None
        return engine if absent is None else without_absent(engine, absent)

    def _features(self) -> set[str]:
        features = {
            "lag": self._lag,
            "error": self._error,
            "serial": self._serial,
            "unit effects": self._effects in ("unit", "twoway"),
            "period effects": self._effects in ("time", "twoway"),
            "random effects": self._effects == "random",
            "changing weights": bool(self._engines),
            "common factors": self._factors is not None,
            "non-KKP effects": self._effects == "random" and self._form not in (None, "kkp"),
        }
        return in_use(features) | effect_and_gap_features(self._design, self._lag or self._error)

    def _spatial_engines(self) -> tuple[Engine | None, Engine | None]:
        """Those of the lag and of the error, where the model has them."""
        lag = self._engine if self._lag else None
        if not self._error:
            return lag, None
        error_weights = self._design.error_weights
        return lag, self._engine if error_weights is None else engine_of(error_weights)

    def _resolved(self, record: Method, options: dict[str, Any]) -> dict[str, Any]:
        takes_approach = record.option("approach") is not None
        form = None
        if takes_approach and self._effects == "random" and self._error:
            usual = "anselin" if "non-KKP effects" in record.supports else "kkp"
            form = self._form or usual
        return options | {
            "effects": self._effects,
            "approach": self._approach(options.get("approach")) if takes_approach else None,
            "random_effects": form,
            "factors": self._factors,
        }

    def _approach(self, asked: str | None) -> str | None:
        """It is ``"mixed"`` where only the unit effects can be transformed away."""
        if self._effects == "random":
            return None
        if self._effects == "unit":
            return asked or "transform"
        engines = [engine for engine in self._spatial_engines() if engine is not None]
        for_periods = self._period_approach(asked, engines)
        if self._effects == "twoway" and asked is None and for_periods == "direct":
            return "mixed"
        return for_periods

    def _problem(self, settings: Settings) -> Problem:
        design = self._design
        n, periods = design.outcome.shape
        approach = settings.options["approach"]
        weights = self._by_period(self._engine)
        lag, error = self._spatial_engines()
        if lag is not None:
            lag = weights
        if error is not None:
            error = weights if error is self._engine else self._by_period(error)

        by_unit = self._effects in ("unit", "twoway")
        by_period = self._effects in ("time", "twoway")
        # The error filter bends a constant, so that demeaning would not remove the period effects.
        bent = by_period and error is not None and approach is not None and not error.stochastic
        regressors = dict(design.regressors)
        if bent or self._period_effects:
            regressors |= self._period_dummies(by_unit)
        demeaning = Demeaning(np.zeros(n, dtype=int)) if by_period and not bent else None

        # Each transformation takes one unit or one period out of the likelihood.
        dropped = 1 if by_period and approach == "transform" else 0
        jacobians = periods - 1 if by_unit and approach != "direct" else periods
        extra = {"phi": self._serial, "lam_unit": self._form == "general"}
        problem = Problem(
            design.outcome,
            regressors,
            size=(n - dropped) * jacobians,
            lag=lag,
            error=error,
            effects=Effects(by_unit, demeaning),
            jacobians=jacobians,
            dropped=dropped,
            extra=tuple(name for name, is_estimated in extra.items() if is_estimated),
            error_process=self._error_process,
        )
        return with_effects_and_gaps(problem, design, weights)

    def _period_dummies(self, by_unit: bool) -> dict[str, Array]:
        """Without that of the first period, where unit effects or an intercept stand for it."""
        design = self._design
        n, periods = design.outcome.shape
        count = len(design.regressors) + periods - 1
        check_columns(count, n * periods, "a dummy for each period", "Use fixed effects, on row-standardised weights.")
        has_constant = by_unit or design.regressors.keys() & design.intercepts
        assert design.layout.periods is not None
        return {
            f"period[{period}]": np.tile(np.eye(1, periods, at), (n, 1))
            for at, period in enumerate(design.layout.periods)
            if at > 0 or not has_constant
        }

    def _result(self, fit: Fit, plan: Plan) -> StaticResult:
        return StaticResult(replace(fit, period_engines=tuple(self._engines)))

    @with_shared_entries
    def fit(
        self,
        method: str | None = None,
        *,
        approach: str | None = None,
        moments: str | None = None,
        decay: float | None = None,
        logdet: str = "auto",
        cov_type: str | None = None,
        cluster: Hashable | list[Hashable] | None = None,
        kernel: Any = None,
        lags: int | None = None,
        seed: int = 0,
        checks: bool = True,
        progress: bool | Listener = False,
    ) -> StaticResult:
        """Estimate by quasi-maximum likelihood, by instruments, or by moments.

        Parameters
        ----------
        method : str, optional
            ``"qml"`` by default, or ``"gm"``, which needs ``error=True``, and unit or KKP random effects.
            ``"2sls"`` and ``"best2sls"`` fit a spatial lag alone, with fixed effects. With ``instruments``, ``"2sls"``
            or the two-step ``"gmm"``, and ``"gm"`` where there is a spatial error.
        approach : {"transform", "direct"}, optional
            ``"transform"`` counts only the observations that fixed effects leave, so σ² is consistent for any T; it is
            the default. ``"direct"`` counts all, as spreg and splm do.
        moments : {"initial", "weighted", "full"}, optional
            The weighting for ``"gm"``; ``"initial"`` by default.
        {cov_type}
            ``"gm"`` has only the first. ``"cluster"``, ``"hac"`` and ``"driscoll-kraay"`` allow for correlated errors;
            they go with the IV methods, and with fixed effects and no spatial term.
        {dependence}
        {lags}
        {decay}
        {numerics}
        {checks}

        Returns
        -------
        StaticResult
            The estimates, with the unit and period effects.

        Raises
        ------
        {refusal}

        Notes
        -----
        QML follows Lee and Yu (2010) for fixed effects, and Lee and Yu (2011) for random effects and serial
        correlation. The moments are those of Kapoor, Kelejian and Prucha (2007).

        Examples
        --------
        >>> import spdyn
        >>> w = spdyn.simulate.lattice(20, 20)
        >>> data = spdyn.simulate.static_panel(w, 8, lam=0.4)
        >>> model = spdyn.SpatialPanel("y ~ x1", data, w, unit="unit", time="time", lag=False, error=True)
        >>> print(model.fit("gm").params.round(1).to_dict())
        {'x1': 1.0, 'lam': 0.4}
        """
        return self._run(
            method,
            progress,
            approach=approach,
            moments=moments,
            decay=decay,
            logdet=logdet,
            cov_type=cov_type,
            cluster=cluster,
            kernel=kernel,
            lags=lags,
            seed=seed,
            checks=checks,
        )


def _check_no_error_options(error_weights: Any, error_process: str, random_effects: str | None) -> None:
    if error_weights is not None or random_effects == "general":
        raise OptionError(
            Name("error_weights"),
            " and ",
            Keyword("random_effects", "general"),
            " describe a spatial error. Pass ",
            Setting("error", True),
            ".",
        )
    if error_process == "ma":
        raise OptionError(
            Keyword("error_process", "ma"), " describes a spatial error. Pass ", Setting("error", True), "."
        )


def _check_no_random_options(random_effects: str | None, period_effects: bool) -> None:
    if period_effects or random_effects not in (None, "anselin"):
        raise OptionError(
            Name("period_effects"),
            " and ",
            Name("random_effects"),
            " go with ",
            Keyword("effects", "random"),
            "; for fixed ones use 'twoway'.",
        )
