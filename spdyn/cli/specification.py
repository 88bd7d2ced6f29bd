"""Which model the command line asks for."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated, Any

import spdyn

from .._errors import check_choice
from .options import call, option

MODELS = {
    "ols": "OLS",
    "sar": "SAR",
    "sem": "SEM",
    "sarar": "SARAR",
    "mrsar": "MRSAR",
    "panel": "SpatialPanel",
    "sdpd": "SDPD",
}


def model_name(spelling: str) -> str:
    name = spelling.lower().removeprefix("spatial")
    check_choice("MODEL", name, MODELS)
    return name


def specified(name: str, *arguments: Any, **options: Any) -> Any:
    return call(getattr(spdyn, MODELS[name]), name, *arguments, **options)


@dataclass(frozen=True)
class Specification:
    """Keywords of the model classes."""

    case_weights: Annotated[str | None, option(help="A column w, where a row's variance is sigma2 / w.")] = None
    absorb: Annotated[list[str] | None, option(help="A column with an effect for each level. Repeatable.")] = None
    missing: Annotated[str | None, option(help="What a gap means: raise (default), unobserved, absent or drop.")] = None
    effects: Annotated[str | None, option(help="Panel effects: unit (default), twoway; panel: also time, random.")] = (
        None
    )
    lag: Annotated[bool | None, option("--lag/--no-lag", help="panel: include rho (default).")] = None
    error: Annotated[bool | None, option("--error", help="panel: include lam.")] = None
    serial: Annotated[
        bool | None,
        option("--serial", help="panel: include phi, an AR(1) of the errors. sdpd: GMM that allows for it."),
    ] = None
    random_effects: Annotated[str | None, option(help="panel: anselin (default), kkp or general.")] = None
    period_effects: Annotated[bool | None, option("--period-effects", help="panel: dummies with random effects.")] = (
        None
    )
    factors: Annotated[str | None, option(help="Panels: the number of common factors, or auto.")] = None
    endogenous: Annotated[str | None, option(help='sdpd: the equation of the weights variables, "z ~ x".')] = None
    time_lag: Annotated[bool | None, option("--time-lag/--no-time-lag", help="sdpd: include tau.")] = None
    space_time_lag: Annotated[
        bool | None, option("--space-time-lag/--no-space-time-lag", help="sdpd: include eta.")
    ] = None

    def checked(self, formulas: list[str]) -> list[str]:
        """With that of the weights variables, if any; none of them can run code."""
        from ..design.formulas.sides import check_plain

        formulas = formulas if self.endogenous is None else [*formulas, self.endogenous]
        for each in formulas:
            check_plain(each)
        return formulas
