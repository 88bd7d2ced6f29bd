"""What there is to know of an estimation method without running it."""

from __future__ import annotations

import importlib
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, Literal

FEATURES = {
    "lag": "a spatial lag",
    "error": "a spatial error",
    "moving average": "moving-average errors",
    "serial": "serial correlation",
    "unit effects": "fixed unit effects",
    "period effects": "fixed period effects",
    "random effects": "random effects",
    "non-KKP effects": "random effects other than 'kkp'",
    "changing weights": "weights that change by period",
    "endogenous weights": "endogenous weights",
    "instruments": "instruments",
    "common factors": "common factors",
    "absorb": "absorbed effects",
    "unobserved": "unobserved cells",
    "absent": "absent cells",
    "decay": "an estimated decay",
    "regimes": "regimes",
    "regime variances": "a variance for each regime",
    "uneven regime variances": "a variance for each regime beside gaps, absorbed effects or units that change regime",
    "regime lags": "a rho for each regime",
    "Durbin regime lags": "Durbin terms beside a rho for each regime",
    "case weights": "case weights",
    "changing case weights": "case weights that change over time",
}
"""What a model can have that not every method can fit, and its words in errors and in the manual."""

DEPENDENT_ERRORS = ("cluster", "hac", "driscoll-kraay")
"""The covariances of linear moments that allow for correlated errors. The last needs a panel."""


@dataclass(frozen=True)
class Option:
    """A keyword of ``fit`` that only some methods take.

    Attributes
    ----------
    default
        What the estimator gets where the keyword is None. A method without the option lets this value pass.
    choices
        The valid values. Without any, an option with a boolean default is a flag, and the model checks any other.
    harmless
        Whether a method without the option lets every value pass.
    """

    name: str
    default: Any = None
    choices: tuple[str, ...] = ()
    harmless: bool = False


@dataclass(frozen=True)
class Method:
    """One estimator, and what it combines with. Several records may share a ``name``.

    Attributes
    ----------
    name
        As in ``fit(name)``.
    models
        The names of the model classes that offer it.
    label
        Ends the title of a summary: "SAR of y, by …".
    estimator
        ``"module:function"``, where a leading dot stands for ``spdyn.estimators``. The function takes a ``Problem``
        and ``Settings``, and returns an ``Estimate``.
    cov_types
        The default comes first.
    supports, requires
        The keys of ``FEATURES`` that a model may have, and those that it must have.
    diagnostics
        Whose moments the spatial tests on a cross-section's residuals use; None leaves those tests out.
    distribution
        Of an estimate over its standard error.
    weighs_cases
        Whether the estimator applies case weights itself. Otherwise it is given ``Problem.whitened()``.
    """

    name: str
    models: tuple[str, ...]
    label: str
    citation: str
    estimator: str
    cov_types: tuple[str, ...] = ("normal", "qml")
    options: tuple[Option, ...] = ()
    supports: tuple[str, ...] = ()
    requires: tuple[str, ...] = ()
    diagnostics: Literal["least squares", "likelihood", "instrumental", "robust"] | None = None
    distribution: Literal["normal", "t"] = "normal"
    weighs_cases: bool = False

    def load(self) -> Callable[..., Any]:
        """The estimator, which is imported only now."""
        module, _, function = self.estimator.partition(":")
        return getattr(importlib.import_module(module, "spdyn.estimators"), function)

    def option(self, name: str) -> Option | None:
        return next((option for option in self.options if option.name == name), None)

    def unsupported(self, features: Collection[str]) -> list[str]:
        return sorted({*features} - {*self.supports, *self.requires})

    def lacking(self, features: Collection[str]) -> list[str]:
        return [feature for feature in self.requires if feature not in features]

    def suits(self, features: Collection[str]) -> bool:
        return not self.unsupported(features) and not self.lacking(features)
