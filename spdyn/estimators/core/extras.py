"""What only some estimators return. Each family defines its own kinds; those here serve several."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from ...linalg.sparse.types import Array
from ...methods.catalogue import METHODS

_BY_TAG: dict[str, type[Extra]] = {}


class Extra:
    """Base of frozen dataclasses whose fields are numbers, strings, None or arrays.

    A subclass names its ``tag``, as in ``class Steps(Extra, tag="steps")``. Saved results hold it, so it never changes.
    """

    tag: ClassVar[str]

    def __init_subclass__(cls, tag: str) -> None:
        if _BY_TAG.get(tag, cls).__qualname__ != cls.__qualname__:
            raise TypeError(f"The tag {tag!r} already belongs to {_BY_TAG[tag].__qualname__}.")
        cls.tag, _BY_TAG[tag] = tag, cls


def extra_kinds() -> dict[str, type[Extra]]:
    """Every kind that some method's estimator can return, by tag."""
    for record in METHODS:
        record.load()
    return dict(_BY_TAG)


@dataclass(frozen=True)
class Fallback(Extra, tag="fallback"):
    """The estimator turned to QML for all parameters."""

    reason: str


@dataclass(frozen=True)
class Overidentification(Extra, tag="overidentification"):
    """Hansen's J."""

    statistic: float
    df: int


@dataclass(frozen=True)
class RegimeWeights(Extra, tag="regime_weights"):
    """σ²/σᵣ² for each regime."""

    weights: Array
