"""Which model and which covariance the command line asks for."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

import spdyn

from .._errors import OptionError
from .options import PANELS, call, given, option
from .weights_options import weights_from_file

if TYPE_CHECKING:
    import pandas as pd


MODELS = {
    "ols": "OLS",
    "sar": "SAR",
    "sem": "SEM",
    "sarar": "SARAR",
    "mrsar": "MRSAR",
    "panel": "SpatialPanel",
    "sdpd": "SDPD",
}
_SYNONYMS = {"lag": "sar", "error": "sem"}
_WITH_DURBIN = {"slx": "ols", "sdm": "sar", "sdem": "sem"}
DESCRIPTIONS = {
    "ols": "Linear regression, y = Xb + e. Start here, with --diagnostics.",
    "slx": "Spatial lag of X: ols with the neighbours' regressors, WX.",
    "sar": "Spatial lag, y = rho Wy + Xb + e: outcomes spill over.",
    "lag": "Another name for sar, the spatial lag model.",
    "sdm": "Spatial Durbin: sar with the neighbours' regressors, WX.",
    "sem": "Spatial error, u = lam Wu + e: what is left out is clustered.",
    "error": "Another name for sem, the spatial error model.",
    "sdem": "Spatial Durbin error: sem with the neighbours' regressors, WX.",
    "sarar": "A spatial lag and a spatial error together.",
    "mrsar": "A spatial lag whose decay with distance is estimated.",
    "panel": "A static panel with fixed or random effects.",
    "sdpd": "A dynamic panel: last period's outcomes carry over (tau, eta).",
}
NAMES = {name: name for name in MODELS} | _SYNONYMS | _WITH_DURBIN


def spelling_of(text: str) -> str:
    return text.lower().removeprefix("spatial").lstrip("-_")


def model_name(text: str) -> str:
    """One of ``NAMES``."""
    name = spelling_of(text)
    if name not in NAMES:
        raise OptionError(f"{text!r} is not a model. Choose from {', '.join(DESCRIPTIONS)}.")
    return name


def base_model(name: str) -> str:
    """One of ``MODELS``."""
    return NAMES[name]


def has_durbin_terms(name: str) -> bool:
    return name in _WITH_DURBIN


def specified(name: str, *arguments: Any, **options: Any) -> Any:
    defaults = {"durbin": True} if has_durbin_terms(name) else {}
    return call(getattr(spdyn, MODELS[base_model(name)]), name, *arguments, **defaults | options)


@dataclass(frozen=True)
class Specification:
    """Keywords of the model classes."""

    heading: ClassVar[str] = "The model"

    case_weights: Annotated[str | None, option(help="A column w, where a row's variance is sigma2 / w.")] = None
    absorb: Annotated[list[str] | None, option(help="A column with an effect for each level. Repeatable.")] = None
    instruments: Annotated[
        str | None, option(help='Endogenous regressors and their outside instruments, "z1 + z2 ~ q1 + q2".')
    ] = None
    regimes: Annotated[str | None, option(help="A column of groups, each with coefficients of its own.")] = None
    regime_terms: Annotated[
        list[str] | None, option("--regime-term", help="A term that differs by regime. Repeatable. Default: all.")
    ] = None
    regime_lag: Annotated[bool | None, option("--regime-lag", only={"sar": "A rho for each regime."})] = None
    regime_variance: Annotated[bool | None, option("--regime-variance", help="A variance for each regime.")] = None
    missing: Annotated[str | None, option(help="What a gap means: raise (default), unobserved, absent or drop.")] = None
    effects: Annotated[
        str | None,
        option(only={"panel": "unit (default), time, twoway or random.", "sdpd": "unit (default) or twoway."}),
    ] = None
    lag: Annotated[bool | None, option("--lag/--no-lag", only={PANELS: "Include rho (default)."})] = None
    error: Annotated[bool | None, option("--error", only={PANELS: "Include lam."})] = None
    error_process: Annotated[
        str | None,
        option(only={("sem", "sarar", "panel"): "ar (default), or ma for errors that are a moving average."}),
    ] = None
    serial: Annotated[
        bool | None,
        option(
            "--serial",
            only={
                "panel": "Include phi, an AR(1) of the errors.",
                "sdpd": "Use GMM that allows for serial correlation.",
            },
        ),
    ] = None
    random_effects: Annotated[str | None, option(only={"panel": "anselin (default), kkp or general."})] = None
    period_effects: Annotated[
        bool | None, option("--period-effects", only={"panel": "Dummies with random effects."})
    ] = None
    factors: Annotated[str | None, option(only={PANELS: "The number of common factors, or auto."})] = None
    endogenous: Annotated[str | None, option(only={"sdpd": 'The equation of the weights variables, "z ~ x".'})] = None
    time_lag: Annotated[bool | None, option("--time-lag/--no-time-lag", only={"sdpd": "Include tau."})] = None
    space_time_lag: Annotated[
        bool | None, option("--space-time-lag/--no-space-time-lag", only={"sdpd": "Include eta."})
    ] = None

    def checked(self, formulas: list[str]) -> list[str]:
        """With those of the weights variables and the instruments, if any; none of them can run code."""
        from ..design.formulas.sides import check_plain

        formulas = [*formulas, *given(endogenous=self.endogenous, instruments=self.instruments).values()]
        for formula in formulas:
            check_plain(formula)
        return formulas


_KERNELS = "knn:K or band:DISTANCE, optionally with a shape as in knn:40:quadratic, or a file of kernel weights."


@dataclass(frozen=True)
class Correlation:
    """Which errors may be correlated."""

    heading: ClassVar[str] = "Estimation"

    cluster: Annotated[
        list[str] | None,
        option(help="Cluster the errors by this column; twice for two-way.", only={PANELS: "By default, the unit."}),
    ] = None
    kernel: Annotated[str | None, option(help=f"For --cov-type hac: {_KERNELS}")] = None
    lags: Annotated[int | None, option(help="For --cov-type driscoll-kraay. Default: T^(1/4).")] = None

    def keywords(self, shapes: pd.DataFrame, unit: str | None) -> dict[str, Any]:
        """Those of ``fit``."""
        kernel: Any = self.kernel
        if kernel is not None and not kernel.lower().startswith(("knn:", "band:")) and Path(kernel).suffix:
            kernel = weights_from_file(Path(kernel), shapes, unit, {"values": "weights", "standardize": None})
        return given(cluster=self.cluster or None, kernel=kernel, lags=self.lags)
