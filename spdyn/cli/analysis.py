"""What ``spdyn fit`` does with a result besides summarising it: impacts, tests, clusters and forecasts."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

import spdyn

from .._errors import DataWarning, OptionError, check_choice, ignoring_warnings, listing
from .._messages import Call
from .options import PANELS, call, given, option, whole_or_word
from .source import Reading
from .wording import TEST_OF_FUNCTION, spelling

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Clusters:
    heading: ClassVar[str] = "Clusters of residuals"

    residual_clusters: Annotated[
        bool, option("--residual-clusters", help="Find where high or low residuals lie together; seeded by --seed.")
    ] = False
    clusters_level: Annotated[
        float | None, option(help="The false discovery rate of residual clusters. Default: 0.05.")
    ] = None
    permutations: Annotated[
        int | None, option(help="For residual clusters, the fewest draws for each unit. Default: 999, or 99.")
    ] = None
    fdr: Annotated[
        bool | None, option("--fdr/--no-fdr", help="Adjust residual clusters for the number of tests (default).")
    ] = None

    def tables(self, result: Any) -> dict[str, Any]:
        """Any of the flags asks for the table."""
        from ..results.interface import fit_of

        options = given(level=self.clusters_level, permutations=self.permutations, fdr=self.fdr)
        if not (self.residual_clusters or options):
            return {}
        with spelling("level", "--clusters-level "):
            return {"residual_clusters": result.residual_clusters(**options, seed=fit_of(result).settings.seed)}


def forecast_from(result: Any, future: pd.DataFrame, by_period: Callable[[Any], Any] | None) -> pd.DataFrame:
    """Columns HR60 to HR90 are fitted as the periods 60 to 90, and go on as 2000 in the table and in the forecast."""
    from ..design.reshaping import centuries_behind, future_to_long
    from ..results.interface import fit_of

    design = fit_of(result).design
    keys = design.request.keys
    sample = design.layout.periods
    if keys.time not in future.columns:
        future = future_to_long(future, design.data, sample, keys.unit, keys.time)
    if behind := centuries_behind(sample, future[keys.time].unique()):
        future = future.assign(**{str(keys.time): future[keys.time] - behind})
    forecast = result.forecast(future) if by_period is None else result.forecast(future, by_period(future))
    if behind:
        forecast[keys.time] += behind
    return forecast


_FUNCTION_OF_TEST = {test: function for function, test in TEST_OF_FUNCTION.items()}
_TESTS = (*_FUNCTION_OF_TEST, "hausman")
_TESTS_HELP = {
    "mrsar": "sup-lr.",
    "panel": "hausman or hansen. Repeatable.",
    "sdpd": "cointegration, unit-root, hansen, serial or endogeneity. Repeatable.",
}


def _member(result: Any, name: str, flag: str) -> Callable[..., Any]:
    if not hasattr(result, name):
        raise OptionError(f"{flag} does not apply to this model. Leave it out.")
    return getattr(result, name)


def _hausman(result: Any, refit: Callable[..., Any]) -> Any:
    if not isinstance(result, spdyn.StaticResult) or not result.sigma2_unit >= 0:
        raise OptionError("--test hausman goes with panel --effects random.")
    effects = "twoway" if result.period_effects.any() else "unit"
    return spdyn.hausman(refit(effects=effects, random_effects=None, period_effects=False), result)


def _intervals(result: Any, method: str) -> Any:
    with spelling("method", "--conf-int "):
        return result.conf_int(method=method)


def j_tests(result: Any, other: Any, weights: str) -> list[Any]:
    """Both ways round."""
    return [
        replace(spdyn.j_test(result, other), null=f"the fitted weights, against {weights}"),
        replace(spdyn.j_test(other, result), null=f"{weights}, against the fitted weights"),
    ]


@dataclass(frozen=True)
class Analysis:
    heading: ClassVar[str] = "Impacts, tests and shocks"

    impacts: Annotated[bool, option("--impacts", help="Add direct, indirect and total impacts.")] = False
    horizon: Annotated[
        str | None, option(only={"sdpd": "short, long or a number of periods, for impacts and shocks."})
    ] = None
    by: Annotated[
        str | None, option("--by", "--impacts-by", help="Impacts by term, variable or regime. Default: the first two.")
    ] = None
    by_period: Annotated[bool, option("--by-period", only={PANELS: "Impacts for each period's weights."})] = False
    wald: Annotated[list[str] | None, option(help='Test restrictions such as "x1 = x2". Repeatable.')] = None
    test: Annotated[list[str] | None, option(only=_TESTS_HELP)] = None
    alternative: Annotated[
        str | None, option(only={"sdpd": "For the cointegration test, two-sided (default), less or greater."})
    ] = None
    diagnostics: Annotated[
        bool, option("--diagnostics", help="Add specification tests, and the model that they point to.")
    ] = False
    checks_table: Annotated[bool, option("--checks-table", help="Add each check of the assumptions in full.")] = False
    conf_int: Annotated[
        str | None, option(help="Add 95% intervals: wald, or profile for those of rho and lam from the likelihood.")
    ] = None
    decay_interval: Annotated[bool, option("--decay-interval", help="Add a decay's profile interval.")] = False
    shock: Annotated[list[str] | None, option(help="Trace a shock to the unit with this id. Repeatable.")] = None
    shock_term: Annotated[str | None, option(help="The variable or term to raise. Default: the innovation.")] = None
    shock_size: Annotated[float | None, option(help="By how much. Default: 1.")] = None
    lasting: Annotated[bool, option("--lasting", only={"sdpd": "The shock stays in place."})] = False
    components: Annotated[
        bool,
        option("--components", only={("sar", "sarar", "mrsar", PANELS): "Split y into stable and unstable parts."}),
    ] = False
    forecast: Annotated[
        Path | None, option(only={"sdpd": "A table of the regressors in the coming periods, long or wide."})
    ] = None

    def _horizon(self) -> dict[str, Any]:
        return {} if self.horizon is None else {"horizon": whole_or_word(self.horizon)}

    def _impacts(self, result: Any) -> dict[str, Any]:
        from ..results.interface import fit_of

        def table(by: str) -> Any:
            return call(
                result.impacts, "this model", by=by, **self._horizon(), **given(by_period=self.by_period or None)
            )

        if self.by is not None:
            check_choice("--by", self.by, ("term", "variable", "regime"))
            return {"impacts": table(self.by)}
        if not fit_of(result).margins().entangled():
            return {"impacts": table("term")}
        # The warning asks for the second table.
        with ignoring_warnings(DataWarning, remedy=Call("impacts", by="variable")):
            return {"impacts": table("term"), "impacts_by_variable": table("variable")}

    def _tests(self, result: Any, refit: Callable[..., Any]) -> list[Any]:
        tests = []
        for name in self.test or ():
            check_choice("--test", name, _TESTS)
            if name == "hausman":
                tests.append(_hausman(result, refit))
                continue
            options = given(alternative=self.alternative) if name == "cointegration" else {}
            tests.append(_member(result, _FUNCTION_OF_TEST[name], f"--test {name}")(**options))
        return tests

    def statistics(self, result: Any, refit: Callable[..., Any]) -> dict[str, Any]:
        """What is printed under the summary. ``refit`` fits the model again with other keywords."""
        from ..results.interface import fit_of, phrased_checks

        tests = self._tests(result, refit)
        wanted = self.impacts or self.by or self.by_period or (self.horizon is not None and not self.shock)
        return given(
            **(self._impacts(result) if wanted else {}),
            horizon=self._horizon().get("horizon", "short") if wanted and hasattr(result, "stability") else None,
            wald_tests=[result.wald_test(restrictions) for restrictions in self.wald] if self.wald else None,
            tests=tests or None,
            chow_tests=result.chow_table() if "chow" in (self.test or ()) else None,
            regimes=None if fit_of(result).design.regimes is None else result.regime_table(),
            diagnostics=result.diagnostics() if self.diagnostics else None,
            checks=phrased_checks(result) if self.checks_table else None,
            conf_int=None if self.conf_int is None else _intervals(result, self.conf_int),
            decay_interval=_member(result, "decay_interval", "--decay-interval")() if self.decay_interval else None,
        )

    def _about_shock(self, ids: Any) -> dict[str, Any]:
        from .._ids import as_ids, locate

        units = self.shock or []
        size = 1 if self.shock_size is None else self.shock_size
        staying = ", and stays there" if self.lasting else ""
        change = f"{self.shock_term or 'the innovation'} {'falls' if size < 0 else 'rises'} by {abs(size):g}"
        return {
            "description": f"Shock: {change} in {listing(units)}{staying}.",
            "shocked": locate(as_ids(units, "The shocked units"), ids).tolist(),
        }

    def tables(self, result: Any, reading: Reading, by_period: Callable[[Any], Any] | None) -> dict[str, Any]:
        """Tables by unit, which ``--out`` puts on the geometry."""
        tables = {}
        if self.shock:
            options = self._horizon() | given(size=self.shock_size, lasting=self.lasting or None)
            response = call(result.shock, "this model", self.shock_term, self.shock, **options)
            tables["shock"] = response.to_frame() if response.ndim == 1 else response.add_prefix("after_")
            tables["shock"].attrs |= self._about_shock(response.index)
        if self.components:
            tables["components"] = _member(result, "components", "--components")()
        if self.forecast is not None:
            _member(result, "forecast", "--forecast")
            tables["forecast"] = forecast_from(result, reading.read(self.forecast, main=False), by_period)
        return tables
