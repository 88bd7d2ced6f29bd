"""Why a figure does not agree with the print. docs/validation.md gives the evidence."""

from __future__ import annotations

import numpy as np
import pandas as pd


def causes(cells: pd.DataFrame) -> np.ndarray:
    """The first cause that fits each row, and nothing for a row that agrees."""
    estimator, term, statistic = (cells[name] for name in ("estimator", "term", "statistic"))
    recovered = cells["recovered_agrees"].fillna(False).astype(bool)

    def of(*tables: str, design: str = "") -> pd.Series:
        return cells["table"].str.startswith(tables) & cells["design"].str.contains(design)

    near_unit_root = of("near-unit-root")
    known = {
        "": cells["agrees"],
        "too few draws": cells["draws"] < 2,
        "the print's blocks are bands of nine (inferred)": of("handbook") & recovered,
        "the print's estimates break down on explosive data, and ours do not": (
            of("handbook-14.3", design="T=50") & (estimator == "transform")
        ),
        "we correct the bias with a finite series near a unit root": (
            of("handbook-14.2", "handbook-14.3", design="T=10") & (estimator == "transform")
        ),
        "the print's log-determinant is a series cut at 50 terms (inferred)": (
            of("near-unit-root", design=r"n=245 rho=0\.99") & (estimator == "qml") & (term == "rho")
        ),
        "the print's 2SLS variance has the expected Wy for Wy (inferred)": (
            near_unit_root & (estimator == "2sls") & (term == "rho") & (statistic == "coverage")
        ),
        "a few wild draws set the mean and SD of best 2SLS": (
            near_unit_root & (estimator == "best2sls") & (statistic != "coverage")
        ),
        "the print's map is a triangulation of Columbus (inferred)": (
            of("near-unit-root", design="errors") & recovered
        ),
        "the printed SD exceeds the printed RMSE": (
            of("qu-lee-yu-1", "qu-lee-yu-3", design="T=50") & (term == "rho") & (statistic == "sd")
        ),
        "the print takes the price as uncorrelated with its control (inferred)": (
            of("qu-lee-yu-5") & term.isin(["tau", "price", "control_price"])
        ),
        "the print has no log-determinant, and n coordinates for each point (inferred)": of("thesis-3.1") & recovered,
        "the decay is barely identified, and the printed SDs are too small for that": (
            of("thesis-3") & (estimator == "estimated")
        ),
        "our capitals stand in for the author's coordinates": of("thesis-4") & (term == "loglik"),
    }
    return np.select(list(known.values()), list(known), "not known")
