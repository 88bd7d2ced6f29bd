"""Models that estimate the distance decay of their weights, and MRSAR, which always does."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, ClassVar, cast

import pandas as pd

from .._errors import OptionError, WeightsError, check_positive
from .._messages import Keyword, Name
from .._progress import Listener
from ..design.design import Request
from ..design.layout import RowKeys
from ..design.regimes import regime_request
from ..design.regressors import Durbin
from ..estimators.core.problem import Estimate, Problem, Settings
from ..estimators.decay.profile import DecayWeights, Profile, ProfileHeights
from ..results.classes.decay import DecayPanelResult, DecayResult
from ..weights import DecayFamily
from ..weights.interface import even_weights, is_row_family, matrices_of, restricted_family
from .base import Model, Outcome, Plan
from .docstrings import with_shared_entries


class Decaying(Model[Outcome]):
    """Given a family of weights, the design is built on its links with equal weights, and the fit puts in W(γ)."""

    _estimates_decay: ClassVar[bool] = False
    _family: DecayFamily | None = None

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
        has_family = self._estimates_decay and isinstance(weights, DecayFamily)
        if has_family:
            _check_family(weights, error_weights)
            links = even_weights(weights)
        super().__init__(request, data, weights, geometry, error_weights, links, **options)
        if has_family:
            self._family = restricted_family(weights, self._design.kept)

    def _all_features(self) -> set[str]:
        features = super()._all_features()
        # MRSAR always has one, so its records do not name it.
        if self._family and self._name != "MRSAR":
            features.add("decay")
        return features

    def _with_family(self, plan: Plan) -> Plan:
        if self._family is None or plan.problem.find(DecayWeights) is not None:
            return plan
        weights = DecayWeights(matrices_of(self._family), self._design.durbin)
        return replace(plan, problem=replace(plan.problem, inputs=(*plan.problem.inputs, weights)))

    def _plan(self, method: str | None = None, **options: Any) -> Plan:
        if options.get("decay") is not None:
            if self._family is None:
                raise OptionError(
                    Keyword("decay"), " holds the decay of a family of weights fixed: pass spdyn.weights.decay(gdf)."
                )
            check_positive("decay", options["decay"], or_zero=True)
        return self._with_family(super()._plan(method, **options))

    def _fitted_problem(self, plan: Plan, estimate: Estimate) -> Problem:
        if self._family is None:
            return plan.problem
        # The estimator's own engine already holds what it found out about these weights.
        known = [spectrum.engine for spectrum in estimate.spectra.values()]
        engine = known[0] if known else matrices_of(self._family).engine(_decay(plan, estimate))
        unweighted = replace(self._with_family(plan).problem, case_weights=None)
        problem = Profile.of(unweighted, plan.settings).problem_on(engine)
        extra = ("decay",) if plan.settings.options.get("decay") is None else ()
        return replace(problem, extra=extra, case_weights=plan.problem.case_weights)

    def _wrap(self, plan: Plan, estimate: Estimate) -> Outcome:
        family = self._family
        if family is None:
            return super()._wrap(plan, estimate)
        plan = self._with_family(plan)
        decay = _decay(plan, estimate)
        fit = self._gathered(plan, estimate)
        profile = Profile.of(plan.problem, plan.settings, estimate.find(ProfileHeights))
        # The design had equal weights; the result's has W(γ), in its Durbin terms too.
        regressors = {name: fit.problem.regressors[name] for name in fit.design.regressors}
        design = replace(fit.design, weights=family.at(decay), regressors=regressors)
        fit = replace(fit, design=design, family=matrices_of(family))
        result_class = DecayPanelResult if self._panel else DecayResult
        return cast(Outcome, result_class(fit, family, profile, decay))


def _check_family(family: DecayFamily, error_weights: Any) -> None:
    if not is_row_family(family):
        raise WeightsError("An estimated decay needs a row-standardised family. Or take one member with .at().")
    if error_weights is not None:
        raise OptionError(
            "An estimated decay does not go with ", Name("error_weights"), ". Take one member with .at()."
        )


def _decay(plan: Plan, estimate: Estimate) -> float:
    held = plan.settings.options.get("decay")
    return float(estimate.coefficients[-1] if held is None else held)


@with_shared_entries
class MRSAR(Decaying[DecayResult]):
    """The spatial lag model y = ρW(γ)y + Xβ + e, whose weights fall with distance at an estimated rate γ.

    Parameters
    ----------
    {formula}
    {rows}
    weights : DecayFamily
        A row-standardised family from :func:`spdyn.weights.decay`.
    {unit}
    {design}
    {regimes}
    {case_weights}

    Notes
    -----
    Durbin terms use W(γ) too. At ρ = 0 the decay is not identified, so test for dependence with ``sup_lr_test()``.

    Examples
    --------
    >>> import spdyn
    >>> import geopandas as gpd
    >>> import numpy as np
    >>> places = gpd.points_from_xy(*np.random.default_rng(0).uniform(0, 15, (2, 300)), crs=3857)
    >>> family = spdyn.weights.decay(gpd.GeoDataFrame(geometry=places), "exp", k=20)
    >>> data = spdyn.simulate.cross_section(family.at(2), rho=0.6, sigma=0.1)
    >>> fit = spdyn.MRSAR("y ~ x1", data, family).fit()
    >>> print(fit.params.round(1).to_dict())
    {'Intercept': 1.0, 'x1': 1.0, 'rho': 0.6, 'decay': 2.0}
    """

    _name = "MRSAR"
    _estimates_decay = True
    _takes_absorb = False
    _takes_instruments = False

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        weights: DecayFamily,
        *,
        unit: Hashable | None = None,
        geometry: Any = None,
        durbin: Durbin = False,
        missing: str = "raise",
        case_weights: Hashable | None = None,
        regimes: Hashable | None = None,
        regime_terms: list[str] | None = None,
        regime_lag: bool = False,
        regime_variance: bool = False,
    ) -> None:
        if not is_row_family(weights):
            raise WeightsError(
                "MRSAR needs a row-standardised family of weights: spdyn.weights.decay(gdf), without .at()."
            )
        request = Request(
            formula,
            RowKeys(unit),
            durbin,
            missing,
            reserved=("rho", "decay"),
            case_weights=case_weights,
            regimes=regime_request(regimes, regime_terms, regime_lag, regime_variance),
        )
        super().__init__(request, data, weights, geometry)

    def _features(self) -> set[str]:
        return {"lag"}

    def _problem(self, settings: Settings) -> Problem:
        design = self._design
        return Problem(design.outcome, design.regressors, len(design.outcome), self._engine)

    @with_shared_entries
    def fit(
        self,
        method: str | None = None,
        *,
        decay: float | None = None,
        logdet: str = "auto",
        cov_type: str | None = None,
        seed: int = 0,
        checks: bool = True,
        progress: bool | Listener = False,
    ) -> DecayResult:
        """Estimate ρ, β and the decay together, by quasi-maximum likelihood.

        Parameters
        ----------
        method : str, optional
            ``"qml"`` by default.
        decay : float, optional
            Hold γ at this value. By default all γ are searched, from equal weights to the nearest neighbour alone.
        {cov_type}
        {numerics}
        {checks}

        Returns
        -------
        DecayResult
            The estimates, with the decay's interval and the test of no dependence.

        Raises
        ------
        {refusal}

        Notes
        -----
        It maximises −(n/2) ln e'e + ln|I − ρW(γ)|. The covariance is that of Benjanuvatra (2012, eqs. 3.5.6 and 3.5.7).

        Examples
        --------
        >>> import spdyn
        >>> import geopandas as gpd
        >>> import numpy as np
        >>> places = gpd.points_from_xy(*np.random.default_rng(0).uniform(0, 15, (2, 300)), crs=3857)
        >>> family = spdyn.weights.decay(gpd.GeoDataFrame(geometry=places), "exp", k=20)
        >>> data = spdyn.simulate.cross_section(family.at(2), rho=0.6, sigma=0.1)
        >>> spdyn.MRSAR("y ~ x1", data, family).fit(decay=2).decay
        2.0
        """
        return self._run(method, progress, decay=decay, logdet=logdet, cov_type=cov_type, seed=seed, checks=checks)
