"""What models and their coefficients are usually called."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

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


def role_of(name: str) -> str:
    return _COEFFICIENTS[name][0]


@dataclass(frozen=True, eq=False)
class ModelDescription:
    """What was fitted, as far as titles, legends and verdicts depend on it.

    Attributes
    ----------
    model, method
        The names of the class and of the estimator, such as "SARAR" and "qml".
    durbin
        The name of each regressor's spatial lag, by that of the regressor.
    parameters
        The coefficients that belong to no regressor of the formula.
    absorbed
        The variables whose effects were absorbed.
    """

    model: str
    method: str
    cov_type: str
    outcome: str
    is_panel: bool
    has_weights: bool
    has_lag: bool
    has_error: bool
    has_moving_average: bool
    has_decay: bool
    durbin: Mapping[str, str]
    parameters: Sequence[str]
    absorbed: Collection[str]
    data_columns: pd.Index

    @property
    def is_dynamic(self) -> bool:
        return self.model == "SDPD"

    @property
    def own_coefficients(self) -> list[str]:
        """Those of the model, as against regressors that happen to have such a name."""
        return [name for name in self.parameters if name in _COEFFICIENTS]

    def _names(self) -> tuple[str, str]:
        """In full, and short."""
        if self.is_dynamic:
            return ("dynamic spatial Durbin panel", "Dynamic SDM") if self.durbin else ("spatial dynamic panel", "SDPD")
        name, short = _MODELS[self.has_lag, self.has_error, bool(self.durbin)]
        if self.model == "MRSAR":
            return f"{name} with distance decay", "MRSAR"
        if self.has_decay:
            name += " with distance decay"
        if not self.is_panel:
            return name, short
        return ("panel regression", "Panel") if short == "OLS" else (f"panel {name}", f"Panel {short}")

    @property
    def short_name(self) -> str:
        """Such as "SDM", to head a column."""
        _, short = self._names()
        return f"{short} (MA)" if self.has_moving_average else short

    @property
    def title(self) -> str:
        """Such as "Spatial Durbin model (SDM)"."""
        name, short = self._names()
        name = name[0].upper() + name[1:]
        initials = short.split()[-1]
        if self.has_error and self.has_moving_average:
            return f"{name} ({initials}, MA errors)"
        if self.has_error and self.is_dynamic:
            return f"{name} ({initials}, spatial errors)"
        return f"{name} ({initials})" if initials.isupper() else name

    def legend(self) -> list[str]:
        """A line for each coefficient that is not the slope of a regressor."""
        meanings = _COEFFICIENTS | ({"lam": _MOVING_AVERAGE} if self.has_moving_average else {})
        lines = [f"{name}: the {', '.join(meanings[name])}." for name in self.own_coefficients]
        if self.durbin:
            own, lagged = next(iter(self.durbin.items()))
            others = ", and likewise the rest" if len(self.durbin) > 1 else ""
            lines.append(f"{lagged}: the neighbours' {own}{others}.")
        return lines
