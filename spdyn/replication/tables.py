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

_MOST_REPLICATIONS = 100_000
_SIMULATION_ERRORS = 3
"""A simulated figure agrees within so many. Chance takes about one in 370 further."""
_STANDARD_ERRORS = 0.1
"""An empirical figure agrees within so many, which would change no conclusion."""

_BEST = "best: "
_THESIS_ESTIMATORS = ("bb", "qml", "kp", "kpw", "ll", "aw", "aww")
_SIZES = {"size_5": 0.05, "size_10": 0.1}
_RECOVERED = {
    "ours": "recovered",
    "simulation_error": "recovered_error",
    "gap": "recovered_gap",
    "agrees": "recovered_agrees",
    "draws": "recovered_draws",
}
_COLUMNS = [*KEYS, "statistic", "published", "ours", "simulation_error", "gap", "agrees", "draws", "failed"]
_COLUMNS += _RECOVERED.values()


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
    printed = printed_figures([tables] if isinstance(tables, str) else list(tables))
    given = [data] if isinstance(data, str | PathLike) else data
    folders = [Path(folder).expanduser() for folder in given]
    empirical = printed["statistic"].isin(EMPIRICAL)
    with jobs(n_jobs), reporting(progress):
        found = [_estimated(family, rows, folders) for family, rows in _by_family(printed[empirical], APPLICATIONS)]
        designs = [
            (family, design, rows)
            for family, part in _by_family(printed[~empirical], EXPERIMENTS)
            for design, rows in part.groupby("design", sort=False)
        ]
        for number, (family, design, rows) in enumerate(designs, 1):
            announce(f"design {number} of {len(designs)}: {family}, {design}")
            run = partial(_simulated, family, replications=replications, seed=seed, checkpoints=checkpoints)
            stated = run(rows)
            known = rows[rows["estimator"] != WITHOUT_RECOVERED]
            if family in RECOVERED and len(known):
                recovered = run(known, recovered=True)[list(_RECOVERED)]
                stated = stated.join(recovered.rename(columns=_RECOVERED))
            found.append(stated)
    compared = pd.concat(found).sort_index()
    if compared.empty:
        raise FileError(
            "None of the files that these tables need was found. Name their folder with ",
            Setting("data"),
            PythonOnly(" (--data)"),
            ".",
        )
    compared = compared.reindex(columns=_COLUMNS).astype({"agrees": bool, "recovered_agrees": "boolean"})
    return compared.assign(cause=causes(compared)).reset_index(drop=True)


def _by_family(printed: pd.DataFrame, families: dict[str, Any]) -> list[tuple[str, pd.DataFrame]]:
    def family(table: str) -> str:
        return max((name for name in families if table.startswith(name)), key=len)

    return [(str(name), part) for name, part in printed.groupby(printed["table"].map(family), sort=False)]


@contextmanager
def _quietly() -> Iterator[None]:
    with silenced(), ignoring_warnings(SpdynWarning):
        yield


def _settings(design: str) -> dict[str, Any]:
    """From text such as ``n=49 rho=0.9 errors=normal``."""
    pairs = (pair.split("=") for pair in design.split())
    return {name: _setting(text) for name, text in pairs}


def _setting(text: str) -> str | float:
    if text.isalpha():
        return text
    return float(text) if "." in text else int(text)


def _judged(rows: pd.DataFrame, ours: Any, unit: Any, limit: float) -> pd.DataFrame:
    difference = ours - rows["published"]
    excess = np.sign(difference) * (difference.abs() - rows["rounding"]).clip(lower=0)
    gap = (excess / unit).mask(excess == 0, 0.0)
    return rows.assign(ours=ours, gap=gap, agrees=gap.abs() <= limit)


def _folder_with(names: Sequence[str], roots: list[Path]) -> Path | None:
    """The first folder under any of the ``roots`` that holds all those files."""
    for root in roots:
        for path in sorted(root.rglob(names[0])):
            if all((path.parent / name).exists() for name in names):
                return path.parent
    return None


def _estimated(family: str, printed: pd.DataFrame, folders: list[Path]) -> pd.DataFrame:
    model, needed = APPLICATIONS[family]
    folder = _folder_with(needed, [*folders, SAMPLES_FOLDER])
    if folder is None:
        tables = ", ".join(printed["table"].unique())
        warn(
            Message(
                f"Left out {tables}: no folder in ",
                Keyword("data"),
                PythonOnly(" (--data)"),
                f" holds {' and '.join(needed)}.",
            ),
            DataWarning,
        )
        return printed[:0]
    parts = []
    for (design, estimator), rows in printed.groupby(["design", "estimator"], sort=False):
        announce(f"{family}, {design}, {estimator}")
        with _quietly():
            fitted = model(folder, estimator, _settings(design)).loc[rows["term"]].set_axis(rows.index)
        ours = pd.Series([fitted.loc[row, name] for row, name in rows["statistic"].items()], rows.index, float)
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
    digest = zlib.crc32(" ".join(contents).encode())
    return folder / f"{name.replace(' ', '_')}_{digest:08x}.jsonl"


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
    estimators = list(dict.fromkeys(estimator for name in rows["estimator"] for estimator in estimators_behind(name)))
    build: Callable[..., Experiment] = (RECOVERED if recovered else EXPERIMENTS)[family]
    experiment = build(**_settings(design))
    name = f"{family} {design} seed={seed}"
    checkpoint = None
    if checkpoints is not None:
        edition = [f"edition {experiment.edition}"] if experiment.edition else []
        checkpoint = _checkpoint(checkpoints, f"{name} recovered" if recovered else name, [*estimators, *edition])
    with _quietly():  # Failures have a column of their own.
        study = monte_carlo(
            experiment.generate,
            {estimator: partial(experiment.fit, estimator) for estimator in estimators},
            replications,
            truth={term: experiment.truth[term] for term in rows["term"]},
            seed=zlib.crc32(name.encode()),
            checkpoint=checkpoint,
        )
    found = figures(study, rows, experiment)
    judged = _judged(rows, found["ours"], found["simulation_error"], _SIMULATION_ERRORS)
    return judged.assign(**found[["simulation_error", "draws"]], failed=replications - found["draws"])


# Our figure for each printed one of a simulated design, with its simulation error.


def estimators_behind(name: str) -> list[str]:
    """A row that names the thesis's best estimator needs all seven, with BB, their yardstick, first."""
    if not name.startswith(_BEST):
        return [name]
    if not name.endswith("hybrid"):
        return list(_THESIS_ESTIMATORS)
    return [method if method == "qml" else f"{method} hybrid" for method in _THESIS_ESTIMATORS]


def figures(study: Study, rows: pd.DataFrame, experiment: Experiment) -> pd.DataFrame:
    """``ours``, ``draws`` and ``simulation_error``, which is ours and the paper's together."""
    summary = study.tidy()
    draws = {key: part.set_index("replication") for key, part in study.draws.groupby(["estimator", "term"])}
    values = [_figure(row, summary, draws, experiment) for row in rows.itertuples()]
    found = pd.DataFrame(values, rows.index, ["ours", "simulation_error", "draws"])
    with_theirs = np.sqrt(1 + found["draws"] / experiment.printed_replications)
    return found.assign(simulation_error=found["simulation_error"] * with_theirs)


def _figure(
    row: Any, summary: pd.DataFrame, draws: dict[Any, pd.DataFrame], experiment: Experiment
) -> tuple[float, float, int]:
    """Ours for one printed ``row``, its simulation error, and the number of draws behind it."""
    keys = [(estimator, row.term) for estimator in estimators_behind(row.estimator)]
    if any(key not in draws for key in keys):
        return np.nan, np.nan, 0
    truth = experiment.truth[row.term]
    if row.statistic == "efficiency":
        misses = pd.concat([draws[key]["estimate"] - truth for key in keys], axis=1).dropna()
        winner = row.estimator.removeprefix(_BEST).split()[0]
        return efficiency(misses, _THESIS_ESTIMATORS.index(winner))

    own = draws[keys[0]]
    found = summary.loc[keys[0]]
    count = len(own)
    if row.statistic in ("mean", "bias", "sd"):
        error = found["sd_se" if row.statistic == "sd" else "mean_se"]
        return found[row.statistic], _capped(error, found["sd"], row.printed_sd), count
    if row.statistic == "coverage":
        share = found["coverage"]
    else:
        critical = stats.t.isf(_SIZES[row.statistic] / 2, experiment.degrees_of_freedom)
        accepted = (own["estimate"] - truth).abs() <= critical * own["std_error"]
        share = 1 - accepted.mean()
    # A share of zero or one has no spread of its own, so the two samples are pooled.
    theirs = experiment.printed_replications
    pooled = (count * share + theirs * row.published + 1) / (count + theirs + 2)
    return share, np.sqrt(pooled * (1 - pooled) / count), count


def _capped(error: Any, our_sd: Any, printed_sd: Any) -> Any:
    """The error had our draws been no wider than the paper's, so that wild draws do not excuse themselves."""
    return error * printed_sd / our_sd if our_sd > printed_sd else error


def efficiency(misses: pd.DataFrame, printed_winner: int = 0) -> tuple[float, float, int]:
    """The least RMSE among the columns over that of the first.

    Its error is that of the ratio for the best of our other columns or for the printed winner, whichever is larger,
    since a near twin of the first column may win by chance and has almost none.
    """
    count = len(misses)
    if count < 2:
        return np.nan, np.nan, count
    squares = misses.to_numpy() ** 2
    means = squares.mean(axis=0)
    ratios = np.sqrt(means / means[0])
    our_winner = 1 + means[1:].argmin()
    # The delta method, on pairs: both estimators see the same samples.
    influences = ratios / 2 * (squares / means - squares[:, :1] / means[0])
    spread = influences[:, [our_winner, printed_winner]].std(axis=0, ddof=1).max()
    return ratios.min(), spread / np.sqrt(count), count
