"""Our figure for each printed one of a simulated design, with its simulation error."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ..studies.study import Study
from .simulated import Experiment

_BEST = "best: "
_RIVALS = ("bb", "qml", "kp", "kpw", "ll", "aw", "aww")
_SIZES = {"size_5": 0.05, "size_10": 0.1}


def estimators_behind(name: str) -> list[str]:
    """A row that names the thesis's best estimator needs all seven, with BB, their yardstick, first."""
    if not name.startswith(_BEST):
        return [name]
    return [f"{each} hybrid" if name.endswith("hybrid") and each != "qml" else each for each in _RIVALS]


def figures(study: Study, rows: pd.DataFrame, experiment: Experiment) -> pd.DataFrame:
    """``ours``, ``draws`` and ``simulation_error``, which is ours and the paper's together."""
    summary, theirs = study.tidy(), experiment.printed_replications
    draws = {key: part.set_index("replication") for key, part in study.draws.groupby(["estimator", "term"])}

    def figure(row: Any) -> tuple[float, float, int]:
        keys = [(each, row.term) for each in estimators_behind(row.estimator)]
        if any(key not in draws for key in keys):
            return np.nan, np.nan, 0
        truth = experiment.truth[row.term]
        if row.statistic == "efficiency":
            misses = pd.concat([draws[key]["estimate"] - truth for key in keys], axis=1).dropna()
            return efficiency(misses, _RIVALS.index(row.estimator.removeprefix(_BEST).split()[0]))
        own, found = draws[keys[0]], summary.loc[keys[0]]
        if row.statistic in ("mean", "bias", "sd"):
            error = found["sd_se" if row.statistic == "sd" else "mean_se"]
            return found[row.statistic], capped(error, found["sd"], row.printed_sd), len(own)
        if row.statistic == "coverage":
            share = found["coverage"]
        else:
            critical = stats.t.isf(_SIZES[row.statistic] / 2, experiment.degrees_of_freedom)
            share = 1 - ((own["estimate"] - truth).abs() <= critical * own["std_error"]).mean()
        # A share of zero or one has no spread of its own, so the two samples are pooled.
        pooled = (len(own) * share + theirs * row.published + 1) / (len(own) + theirs + 2)
        return share, np.sqrt(pooled * (1 - pooled) / len(own)), len(own)

    found = pd.DataFrame(map(figure, rows.itertuples()), rows.index, ["ours", "simulation_error", "draws"])
    return found.assign(simulation_error=found["simulation_error"] * np.sqrt(1 + found["draws"] / theirs))


def capped(error: Any, our_sd: Any, printed_sd: Any) -> Any:
    """The error had our draws been no wider than the paper's, so that wild draws do not excuse themselves."""
    return error * printed_sd / our_sd if our_sd > printed_sd else error


def efficiency(misses: pd.DataFrame, printed_winner: int = 0) -> tuple[float, float, int]:
    """The least RMSE among the columns over that of the first.

    Its error is that of the ratio for our best rival or for the printed one, whichever is larger, since a near twin
    of the first column may win by chance and has almost none.
    """
    squares, count = misses.to_numpy() ** 2, len(misses)
    if count < 2:
        return np.nan, np.nan, count
    means = squares.mean(axis=0)
    ratios, rivals = np.sqrt(means / means[0]), [1 + means[1:].argmin(), printed_winner]
    # The delta method, on pairs: both estimators see the same samples.
    influences = ratios / 2 * (squares / means - squares[:, :1] / means[0])
    return ratios.min(), influences[:, rivals].std(axis=0, ddof=1).max() / np.sqrt(count), count
