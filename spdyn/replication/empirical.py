"""The papers' empirical models. Each gives its estimates and their standard errors by term."""

from __future__ import annotations

from collections.abc import Callable
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .. import weights
from ..io.reading.any_file import read
from ..models.decay import MRSAR
from ..models.dynamic import SDPD
from ..results.interface import fit_of
from .simulated import held_decay

_KILOMETRES = 1_000
"""The thesis gives the exponential decay for distances in thousands of kilometres."""
_USUAL_DECAY = 2
"""The null of its Wald test of the decay."""


def _with_loglik(tables: list[pd.DataFrame], loglik: float) -> pd.DataFrame:
    return pd.concat([*tables, pd.DataFrame({"estimate": [loglik]}, ["loglik"])])[["estimate", "std_error"]]


def cigarettes(folder: Path, estimator: str, design: dict[str, Any]) -> pd.DataFrame:
    """Qu, Lee and Yu (2017), section 5.2. A state with no dearer neighbour is linked equally to all others."""
    data = read(folder / "cigar.csv")
    borders = weights.queen(read(folder / "states.gpkg"), ids="abbr")
    keys = {"unit": "abbr", "time": "year"}
    offset = 1.0 if design["weights"] == "excess" else 0.0

    def if_dearer(own: np.ndarray, other: np.ndarray) -> np.ndarray:
        return np.where(other > own, other / own - offset, 0.0)

    by_year = weights.time_varying(data, borders, if_dearer, on="price", empty_rows="uniform", **keys)
    data = data.assign(
        price=np.log(data["price"] / data["cpi"]),
        income=np.log(data["ndi"] / data["cpi"]),
        adults=data["pop16"] / data["pop"],
    )
    joint = estimator.startswith("joint")
    approach = estimator.split()[1]
    options: dict[str, Any] = {"endogenous": "price ~ income + adults" if joint else None, **keys}
    model = SDPD(
        "log(sales) ~ income + price",
        data,
        by_year,
        effects="twoway",
        space_time_lag=design["eta"] == "free",
        **options,
    )
    fit: Any = model.fit(approach=approach, checks=False)
    if not joint:
        return _with_loglik([fit.tidy()], fit.loglik)
    # The print counts the 2π constant of only one of the two equations.
    loglik = fit.loglik + fit_of(fit).problem.size / 2 * np.log(2 * np.pi)
    second_equation = fit.weights_equation().droplevel(0).add_prefix("z: ", axis=0)
    return _with_loglik([fit.tidy(), second_equation], loglik)


def growth(folder: Path, estimator: str, design: dict[str, Any]) -> pd.DataFrame:
    """Benjanuvatra (2012), chapter 4, with great-circle distances between the capitals."""
    capitals = read(folder / "ertur_koch.csv", x="lon_ne", y="lat_ne", crs="EPSG:4326")
    per = _KILOMETRES if design["kernel"] == "exp" else 1
    held = held_decay(estimator)
    model = MRSAR("gy ~ lny60 + lns + lnngd", capitals, weights.decay(capitals, design["kernel"]))
    fit = model.fit(decay=held and held / per, checks=False)
    units = pd.Series(np.where(fit.params.index == "decay", per, 1), fit.params.index)
    table = _with_loglik([fit.tidy().mul(units, axis=0)], fit.loglik)
    cov = fit.cov * np.outer(units, units)
    null = np.where(table.index == "decay", _USUAL_DECAY, 0)
    table["wald"] = ((table["estimate"] - null) / table["std_error"]) ** 2
    # A covariance is judged against the product of its two standard errors.
    pairs = {
        f"{one} & {other}": (cov.loc[one, other], np.sqrt(cov.loc[one, one] * cov.loc[other, other]))
        for one, other in product(cov.index, repeat=2)
    }
    return pd.concat([table, pd.DataFrame.from_dict(pairs, orient="index", columns=["covariance", "std_error"])])


APPLICATIONS: dict[str, tuple[Callable[[Path, str, dict[str, Any]], pd.DataFrame], tuple[str, ...]]] = {
    "qu-lee-yu": (cigarettes, ("cigar.csv", "states.gpkg")),
    "thesis-4": (growth, ("ertur_koch.csv",)),
}
"""By the start of the names of their tables, with the files that each needs in one folder."""
