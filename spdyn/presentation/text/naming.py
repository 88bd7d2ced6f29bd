"""What models and their coefficients are usually called."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ...results.fit import Fit

# By whether the model has a spatial lag, a spatial error and lags of the regressors.
_MODELS = {
    (False, False, False): ("linear regression", "OLS"),
    (False, False, True): ("spatial lag of X model", "SLX"),
    (True, False, False): ("spatial lag model", "SAR"),
    (True, False, True): ("spatial Durbin model", "SDM"),
    (False, True, False): ("spatial error model", "SEM"),
    (False, True, True): ("spatial Durbin error model", "SDEM"),
    (True, True, False): ("spatial lag and error model", "SARAR"),
    (True, True, True): ("general nesting spatial model", "GNS"),
}
_COEFFICIENTS = {
    "rho": ("spatial lag", "how the outcome moves with the neighbours' outcomes"),
    "lam": ("spatial error", "how the error moves with the neighbours' errors"),
    "tau": ("time lag", "how much of a unit's outcome carries over to the next period"),
    "eta": ("space-time lag", "how the outcome moves with the neighbours' outcomes of the period before"),
    "phi": ("serial correlation", "how much of an error carries over to the next period"),
    "lam_unit": ("spatial error of the unit effects", "how a unit's effect moves with its neighbours' effects"),
    "decay": ("distance decay", "how fast the weights fall with distance"),
}
_MOVING_AVERAGE = ("spatial moving average", "how much of the neighbours' own shocks enters the error")


def _names(fit: Fit) -> tuple[str, str]:
    name, short = _MODELS[fit.problem.lag is not None, fit.problem.error is not None, bool(fit.design.durbin)]
    if fit.model == "SDPD":
        durbin = bool(fit.design.durbin)
        return ("dynamic spatial Durbin panel", "Dynamic SDM") if durbin else ("spatial dynamic panel", "SDPD")
    if fit.model == "MRSAR":
        return f"{name} with distance decay", "MRSAR"
    name += " with distance decay" * (fit.family is not None)
    if fit.design.layout.periods is not None:
        return ("panel regression", "Panel") if short == "OLS" else (f"panel {name}", f"Panel {short}")
    return name, short


def short_name(fit: Fit) -> str:
    """Such as "SDM", to head a column."""
    return _names(fit)[1] + " (MA)" * fit.problem.moving_average


def model_title(fit: Fit) -> str:
    """Such as "Spatial Durbin model (SDM)"."""
    name, short = _names(fit)
    initials = short.split()[-1]
    if fit.problem.error is not None and (fit.problem.moving_average or fit.model == "SDPD"):
        return name[0].upper() + name[1:] + f" ({initials}, {'MA' if fit.problem.moving_average else 'spatial'} errors)"
    return name[0].upper() + name[1:] + f" ({initials})" * initials.isupper()


def own_coefficients(fit: Fit) -> list[str]:
    """Those of the model, as against regressors that happen to have such a name."""
    return [name for name in fit.problem.names if name in _COEFFICIENTS and name not in fit.design.regressors]


def role_of(name: str) -> str:
    return _COEFFICIENTS[name][0]


def legend(fit: Fit) -> list[str]:
    """A line for each coefficient that is not the slope of a regressor."""
    meanings = _COEFFICIENTS | ({"lam": _MOVING_AVERAGE} if fit.problem.moving_average else {})
    lines = [f"{name}: the {', '.join(meanings[name])}." for name in own_coefficients(fit)]
    if fit.design.durbin:
        own, lagged = next(iter(fit.design.durbin.items()))
        lines.append(
            f"{lagged}: the neighbours' {own}" + ", and likewise the rest" * (len(fit.design.durbin) > 1) + "."
        )
    return lines
