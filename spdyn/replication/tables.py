"""Our figure for each printed one, with its simulation error, set beside it."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from .._errors import DataWarning, FileError, SpdynWarning, check_count, check_seed, ignoring_warnings, warn
from .._messages import Keyword, Message, PythonOnly, Setting
from .._parallel import jobs
from .._progress import Listener, announce, reporting, silenced
from ..io.reading.samples import FOLDER as SAMPLES_FOLDER
from ..studies.monte_carlo import monte_carlo
from ..studies.study import Study
from .empirical import APPLICATIONS
from .published import EMPIRICAL, KEYS, causes, printed_figures
from .recovered import RECOVERED, WITHOUT_RECOVERED
from .simulated import EXPERIMENTS, Experiment

# Our figure for each printed one of a simulated design, with its simulation error.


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


# Setting our figures beside the published ones.


_RECOVERED = {
    "ours": "recovered",
    "simulation_error": "recovered_error",
    "gap": "recovered_gap",
    "agrees": "recovered_agrees",
    "draws": "recovered_draws",
}
_COLUMNS = [*KEYS, "statistic", "published", "ours", "simulation_error", "gap", "agrees", "draws", "failed"]
_COLUMNS += _RECOVERED.values()
_MOST_REPLICATIONS = 100_000
_SIMULATION_ERRORS = 3
_STANDARD_ERRORS = 0.1


def replicate(
    tables: str | Sequence[str] = (),
    *,
    replications: int = 200,
    data: str | PathLike[str] | Sequence[str | PathLike[str]] = "data",
    seed: int = 0,
    n_jobs: int | None = None,
    checkpoints: str | PathLike[str] | None = None,
    progress: bool | Listener = False,
) -> pd.DataFrame:
    """Run the tables of the source papers again, and set our figures beside the published ones.

    Parameters
    ----------
    tables : str or sequence of str, optional
        Names such as ``"handbook-14.1"``, or their beginnings, such as ``"thesis-2"``. All by default, which takes
        long.
    replications : int, default 200
        The number of samples for each simulated design; at most 100,000.
    data : str, path-like or a sequence of them, default "data"
        Folders to search for the files of the empirical tables, before the sample data. A table whose files are absent
        is left out, with a warning.
    seed : int, default 0
        The same seed gives the same samples.
    n_jobs : int, optional
        The number of workers, or -1 for one on each core. It does not change the outcome.
    checkpoints : str or path-like, optional
        A folder for the replications, from which an interrupted run resumes.
    progress : bool or callable, default False
        True shows how far the work has come. A function is called with each message instead.

    Returns
    -------
    pandas.DataFrame
        A row for each published figure, with ``published``, ``ours``, ``gap`` and ``agrees`` under the design that
        the paper states. The columns that begin with ``recovered`` give the same under a design inferred from the
        printed numbers, where one is known. ``cause`` says why a figure does not agree.

    Notes
    -----
    ``gap`` is our figure less the published one, beyond rounding. For a simulation it is in units of
    ``simulation_error``, ours and the paper's together, and ``agrees`` within 3. Where our draws are wider than the
    printed SD, that error is scaled down to it. For an empirical estimate or standard error, ``gap`` is in standard
    errors and ``agrees`` within 0.1; for a log-likelihood, in its own units.

    A covariance agrees within a tenth of the product of its two standard errors, and a Wald statistic within about 0.1
    in its square root. ``efficiency`` is the least RMSE among the thesis's seven estimators over that of BB; its row
    names the printed winner, but only the ratio is judged. ``size_5`` and ``size_10`` are the shares of true nulls
    rejected at 5% and 10%, by t with n − 3 degrees of freedom. As in the thesis, its second chapter holds λ within
    ±0.99, fits β there, and reports the σ² that meets the moments.

    ``thesis-4`` needs ``ertur_koch.csv``, which is not shipped: Ertur and Koch's (2007) ``gy``, ``lny60``, ``lns`` and
    ``lnngd``, with each capital in ``lon_ne`` and ``lat_ne``.

    Examples
    --------
    Two replications show the layout; a real comparison needs hundreds.

    >>> compared = spdyn.replicate("handbook-14.1", replications=2)
    >>> compared[["term", "statistic", "published"]].head(2)
      term statistic  published
    0  tau      bias     -0.001
    1  tau        sd      0.032
    """
    check_count("replications", replications, _MOST_REPLICATIONS)
    check_seed(seed)
    cells = printed_figures([tables] if isinstance(tables, str) else list(tables))
    folders = [Path(each).expanduser() for each in ([data] if isinstance(data, str | PathLike) else data)]
    empirical = cells["statistic"].isin(EMPIRICAL)
    with jobs(n_jobs), reporting(progress):
        found = [_estimated(family, rows, folders) for family, rows in _by_family(cells[empirical], APPLICATIONS)]
        designs = [
            (family, design, rows)
            for family, part in _by_family(cells[~empirical], EXPERIMENTS)
            for design, rows in part.groupby("design", sort=False)
        ]
        for at, (family, design, rows) in enumerate(designs, 1):
            announce(f"design {at} of {len(designs)}: {family}, {design}")
            run = partial(_simulated, family, replications=replications, seed=seed, checkpoints=checkpoints)
            stated, known = run(rows), rows[rows["estimator"] != WITHOUT_RECOVERED]
            if family in RECOVERED and len(known):
                stated = stated.join(run(known, recovered=True)[list(_RECOVERED)].rename(columns=_RECOVERED))
            found.append(stated)
    if (compared := pd.concat(found).sort_index()).empty:
        raise FileError(
            "None of the files that these tables need was found. Name their folder with ",
            Setting("data"),
            PythonOnly(" (--data)"),
            ".",
        )
    compared = compared.reindex(columns=_COLUMNS).astype({"agrees": bool, "recovered_agrees": "boolean"})
    return compared.assign(cause=causes(compared)).reset_index(drop=True)


def _by_family(cells: pd.DataFrame, families: dict[str, Any]) -> list[tuple[str, pd.DataFrame]]:
    def family(table: str) -> str:
        return max((name for name in families if table.startswith(name)), key=len)

    return [(str(name), part) for name, part in cells.groupby(cells["table"].map(family), sort=False)]


@contextmanager
def _quietly() -> Iterator[None]:
    with silenced(), ignoring_warnings(SpdynWarning):
        yield


def _settings(design: str) -> dict[str, Any]:
    pairs = (each.split("=") for each in design.split())
    return {name: text if text.isalpha() else float(text) if "." in text else int(text) for name, text in pairs}


def _judged(rows: pd.DataFrame, ours: Any, unit: Any, limit: float) -> pd.DataFrame:
    difference = ours - rows["published"]
    excess = np.sign(difference) * (difference.abs() - rows["rounding"]).clip(lower=0)
    gap = (excess / unit).mask(excess == 0, 0.0)
    return rows.assign(ours=ours, gap=gap, agrees=gap.abs() <= limit)


def _estimated(family: str, cells: pd.DataFrame, folders: list[Path]) -> pd.DataFrame:
    model, needed = APPLICATIONS[family]
    beside = (path.parent for each in [*folders, SAMPLES_FOLDER] for path in sorted(each.rglob(needed[0])))
    if (folder := next((each for each in beside if all((each / name).exists() for name in needed)), None)) is None:
        tables = ", ".join(cells["table"].unique())
        warn(
            Message(
                f"Left out {tables}: no folder in ",
                Keyword("data"),
                PythonOnly(" (--data)"),
                f" holds {' and '.join(needed)}.",
            ),
            DataWarning,
        )
        return cells[:0]
    parts = []
    for (design, estimator), rows in cells.groupby(["design", "estimator"], sort=False):
        announce(f"{family}, {design}, {estimator}")
        with _quietly():
            fitted = model(folder, estimator, _settings(design)).loc[rows["term"]].set_axis(rows.index)
        ours = pd.Series([fitted.loc[at, name] for at, name in rows["statistic"].items()], rows.index, float)
        # A Wald statistic is z², so it moves by 2z when its estimate moves by a standard error.
        unit = fitted["std_error"].fillna(1).mask(rows["statistic"] == "wald", 2 * np.sqrt(ours.abs()))
        parts.append(_judged(rows, ours, unit, _STANDARD_ERRORS))
    return pd.concat(parts)


def _checkpoint(folder: str | PathLike[str], name: str, contents: Sequence[str]) -> Path:
    folder = Path(folder).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FileError(f"Cannot use {str(folder)!r} as a folder for checkpoints: {error.strerror}.") from error
    return folder / f"{name.replace(' ', '_')}_{zlib.crc32(' '.join(contents).encode()):08x}.jsonl"


def _simulated(
    family: str,
    rows: pd.DataFrame,
    *,
    replications: int,
    seed: int,
    checkpoints: str | PathLike[str] | None,
    recovered: bool = False,
) -> pd.DataFrame:
    """One study serves all the tables of a design, so that they share their samples as the papers' do."""
    design = rows["design"].iloc[0]
    estimators = list(dict.fromkeys(each for name in rows["estimator"] for each in estimators_behind(name)))
    build: Callable[..., Experiment] = (RECOVERED if recovered else EXPERIMENTS)[family]
    experiment, name = build(**_settings(design)), f"{family} {design} seed={seed}"
    contents = [*estimators, *([f"edition {experiment.edition}"] if experiment.edition else [])]
    saved_as = f"{name} recovered" if recovered else name
    with _quietly():  # Failures have a column of their own.
        study = monte_carlo(
            experiment.generate, {each: partial(experiment.fit, each) for each in estimators}, replications,
            truth={term: experiment.truth[term] for term in rows["term"]}, seed=zlib.crc32(name.encode()),
            checkpoint=None if checkpoints is None else _checkpoint(checkpoints, saved_as, contents),
        )  # fmt: skip
    found = figures(study, rows, experiment)
    judged = _judged(rows, found["ours"], found["simulation_error"], _SIMULATION_ERRORS)
    return judged.assign(**found[["simulation_error", "draws"]], failed=replications - found["draws"])
