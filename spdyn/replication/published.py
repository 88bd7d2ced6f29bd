"""The figures as the papers print them, and why some do not agree. docs/validation.md gives the evidence."""

from __future__ import annotations

from collections.abc import Sequence
from importlib.resources import files

import numpy as np
import pandas as pd

from .._errors import OptionError, suggestion

KEYS = ["table", "design", "estimator", "term"]
EMPIRICAL = ("estimate", "std_error", "covariance", "wald")

_CHANCE = 4
"""Among 4,000 figures that are all right, about ten are 3 to 4 simulation errors off, and hardly any is further."""


def printed_figures(wanted: Sequence[str] = ()) -> pd.DataFrame:
    """A row for each figure of the tables wanted, with its ``rounding`` and the largest SD that its row can mean."""
    with files(__package__).joinpath("published.csv").open(encoding="utf-8") as file:
        printed = pd.read_csv(file, dtype=str, index_col=KEYS).rename_axis(columns="statistic").stack().dropna()
    figures = printed.rename("printed").reset_index()
    if wanted:
        names = list(figures["table"].unique())
        figures = figures[figures["table"].isin([name for start in wanted for name in _named(start, names)])]
    decimals = figures["printed"].str.partition(".")[2].str.len()
    figures = figures.assign(published=figures["printed"].astype(float), rounding=0.5 * 10.0**-decimals)
    spreads = figures[figures["statistic"] == "sd"].set_index(KEYS)
    return figures.join((spreads["published"] + spreads["rounding"]).rename("printed_sd"), on=KEYS)


def _named(wanted: str, names: list[str]) -> list[str]:
    # A whole name comes first, or thesis-2.1 would bring 2.10 to 2.19 with it.
    found = [wanted] if wanted in names else [name for name in names if name.startswith(wanted)]
    if not found:
        raise OptionError(f"{wanted!r} is not a table. {suggestion(wanted, names)}")
    return found


def causes(figures: pd.DataFrame) -> np.ndarray:
    """The first cause that fits each row, and nothing for a row that agrees."""
    estimator = figures["estimator"]
    term = figures["term"]
    statistic = figures["statistic"]
    recovered = figures["recovered_agrees"].fillna(False).astype(bool)
    recovered |= figures["recovered_gap"].abs() <= (figures["gap"].abs() - 1).clip(upper=_CHANCE)
    joint = estimator.str.startswith("joint")
    corrected = ~estimator.str.endswith("uncorrected")

    def of(*tables: str, design: str = "") -> pd.Series:
        return figures["table"].str.startswith(tables) & figures["design"].str.contains(design)

    near_unit_root = of("near-unit-root")
    very_near = of("near-unit-root", design=r"rho=0\.99")
    simulated_weights = of("qu-lee-yu-1", "qu-lee-yu-2", "qu-lee-yu-3", "qu-lee-yu-4")
    known = {
        "": figures["agrees"],
        "too few draws": figures["draws"] < 2,
        "the print's queen runs on over the edges of its lattice (inferred)": (
            (of("handbook") | (simulated_weights & (term == "rho"))) & recovered
        ),
        "the print's estimates break down on explosive data, and ours do not": (
            of("handbook-14.3", design="T=50") & (estimator == "transform")
        ),
        "we correct the bias with a finite series near a unit root": (
            of("handbook-14.2", "handbook-14.3") & (estimator == "transform")
        ),
        "the printed SD is the mean standard error (inferred)": (
            of("handbook", design="T=10") & (term == "sigma2") & (statistic == "sd")
        ),
        "a misprint: the bias does not fit the RMSE below it": (
            of("handbook-14.1", design="n=18 T=50 effects=twoway")
            & (estimator == "unified")
            & (term == "sigma2")
            & (statistic == "bias")
        ),
        "the printed QML intervals do not follow from the paper's own formula": (
            very_near & (estimator == "qml") & (statistic == "coverage")
        ),
        "the print's log-determinant is a series cut at 50 terms, and its map a triangulation (inferred)": (
            (of("near-unit-root-6") | (very_near & of("near", design="n=245"))) & (estimator == "qml") & recovered
        ),
        "the print's 2SLS variance has the expected Wy for Wy (inferred)": (
            near_unit_root & estimator.str.endswith("2sls") & (term == "rho") & (statistic == "coverage")
        ),
        "a few wild draws set the mean and SD of best 2SLS": (
            near_unit_root & (estimator == "best2sls") & (statistic != "coverage")
        ),
        "the print's Newton step has a sign reversed, and its map is a triangulation (inferred)": (
            near_unit_root & (estimator == "linearized") & recovered
        ),
        "the print's map is a triangulation of Columbus (inferred)": near_unit_root & recovered,
        "a few of the print's joint fits end far from the maximum (inferred)": (
            of("qu-lee-yu-1", "qu-lee-yu-3", design="T=50")
            & ((term == "rho") | (term.isin(["z1(t-1)", "x2"]) & (statistic == "sd")))
        ),
        "a misprint: the SD repeats the bias above it": (
            of("qu-lee-yu-2", design="T=50 delta=0.5") & corrected & (term == "rho") & (statistic == "sd")
        ),
        "the print's bias correction is smaller than its eq. 9 gives (inferred)": (
            (simulated_weights & corrected & (term == "z1(t-1)") & (statistic == "bias"))
            | (of("qu-lee-yu-5") & (term == "z: price(t-1)") & (statistic == "estimate"))
            | (of("qu-lee-yu-6") & estimator.str.endswith("direct") & (term == "rho") & (statistic == "estimate"))
        ),
        "the paper's eq. 24 takes the price as uncorrelated with its control": (
            of("qu-lee-yu-5") & joint & term.isin(["tau", "price", "control_price"])
        ),
        "BB has a second minimum at the bound, which the print sometimes takes (inferred)": (
            of("thesis-2.9", "thesis-2.10", design="lam=0.9") & (statistic == "efficiency")
        ),
        "the print has no log-determinant, and n coordinates for each point (inferred)": (of("thesis-3.1") & recovered),
        "the decay is barely identified, and the printed SDs are too small for that": (
            of("thesis-3") & (estimator == "estimated")
        ),
        "our capitals stand in for the author's coordinates": of("thesis-4") & (term == "loglik"),
        "the print departs from the thesis's own formula where that involves the decay": (
            of("thesis-4.6", "thesis-4.8", design="kernel=exp") & (estimator == "estimated")
        ),
        "no more than chance gives among so many figures": (
            figures["simulation_error"].notna() & (figures["gap"].abs() <= _CHANCE)
        ),
    }
    return np.select(list(known.values()), list(known), "not known")
