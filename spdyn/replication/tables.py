"""Setting our figures beside the published ones."""

from __future__ import annotations

import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from importlib.resources import files
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._errors import (
    DataWarning,
    FileError,
    OptionError,
    SpdynWarning,
    check_count,
    check_seed,
    ignoring_warnings,
    suggestion,
    warn,
)
from .._parallel import jobs
from .._progress import Listener, announce, reporting, silenced
from ..io.samples import FOLDER as SAMPLES_FOLDER
from ..studies.monte_carlo import monte_carlo
from .empirical import APPLICATIONS
from .simulated import EXPERIMENTS

_KEYS = ["table", "design", "estimator", "term"]
_COLUMNS = [*_KEYS, "statistic", "published", "ours", "simulation_error", "gap", "agrees", "draws", "failed"]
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
        A row for each published figure, with ``published``, ``ours``, ``gap`` and ``agrees``.

    Notes
    -----
    ``gap`` is our figure less the published one, beyond rounding. For a simulation it is in units of
    ``simulation_error``, ours and the paper's together, and ``agrees`` within 3. For an empirical estimate it is in
    standard errors and ``agrees`` within 0.1; for a log-likelihood, in its own units.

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
    cells = _chosen([tables] if isinstance(tables, str) else list(tables))
    folders = [Path(each).expanduser() for each in ([data] if isinstance(data, str | PathLike) else data)]
    empirical = cells["statistic"] == "estimate"
    with jobs(n_jobs), reporting(progress):
        found = [_estimated(family, rows, folders) for family, rows in _by_family(cells[empirical], APPLICATIONS)]
        designs = [
            (family, design, rows)
            for family, part in _by_family(cells[~empirical], EXPERIMENTS)
            for design, rows in part.groupby("design", sort=False)
        ]
        for at, (family, design, rows) in enumerate(designs, 1):
            announce(f"design {at} of {len(designs)}: {family}, {design}")
            found.append(_simulated(family, rows, replications, seed, checkpoints))
    if (compared := pd.concat(found).sort_index()).empty:
        raise FileError("None of the files that these tables need was found. Name their folder with data= (--data).")
    return compared.reindex(columns=_COLUMNS).astype({"agrees": bool}).reset_index(drop=True)


def _chosen(wanted: list[str]) -> pd.DataFrame:
    with files(__package__).joinpath("published.csv").open(encoding="utf-8") as file:
        printed = pd.read_csv(file, dtype=str, index_col=_KEYS).rename_axis(columns="statistic").stack().dropna()
    cells = printed.rename("printed").reset_index()
    names = cells["table"].unique()
    for unknown in (each for each in wanted if not any(name.startswith(each) for name in names)):
        raise OptionError(f"{unknown!r} is not a table. {suggestion(unknown, names)}")
    cells = cells[cells["table"].str.startswith(tuple(wanted) or "")]
    decimals = cells["printed"].str.partition(".")[2].str.len()
    return cells.assign(published=cells["printed"].astype(float), rounding=0.5 * 10.0**-decimals)


def _by_family(cells: pd.DataFrame, families: dict[str, Any]) -> list[tuple[str, pd.DataFrame]]:
    parts = {name: cells[cells["table"].str.startswith(name)] for name in families}
    return [(name, part) for name, part in parts.items() if len(part)]


@contextmanager
def _quietly() -> Iterator[None]:
    with silenced(), ignoring_warnings(SpdynWarning):
        yield


def _settings(design: str) -> dict[str, Any]:
    pairs = (each.split("=") for each in design.split())
    return {name: text if text.isalpha() else float(text) if "." in text else int(text) for name, text in pairs}


def _judged(rows: pd.DataFrame, ours: Any, unit: Any, limit: float) -> pd.DataFrame:
    difference = ours - rows["published"]
    gap = np.sign(difference) * (difference.abs() - rows["rounding"]).clip(lower=0) / unit
    return rows.assign(ours=ours, gap=gap, agrees=gap.abs() <= limit)


def _estimated(family: str, cells: pd.DataFrame, folders: list[Path]) -> pd.DataFrame:
    model, needed = APPLICATIONS[family]
    beside = (path.parent for each in [*folders, SAMPLES_FOLDER] for path in sorted(each.rglob(needed[0])))
    if (folder := next((each for each in beside if all((each / name).exists() for name in needed)), None)) is None:
        tables = ", ".join(cells["table"].unique())
        warn(f"Left out {tables}: no folder in data= (--data) holds {' and '.join(needed)}.", DataWarning)
        return cells[:0]
    parts = []
    for (design, estimator), rows in cells.groupby(["design", "estimator"], sort=False):
        announce(f"{family}, {design}, {estimator}")
        with _quietly():
            fitted = model(folder, estimator, _settings(design)).loc[rows["term"]].set_axis(rows.index)
        parts.append(_judged(rows, fitted["estimate"], fitted["std_error"].fillna(1), _STANDARD_ERRORS))
    return pd.concat(parts)


def _checkpoint(folder: str | PathLike[str], name: str, estimators: Sequence[str]) -> Path:
    folder = Path(folder).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FileError(f"Cannot use {str(folder)!r} as a folder for checkpoints: {error.strerror}.") from error
    return folder / f"{name.replace(' ', '_')}_{zlib.crc32(' '.join(estimators).encode()):08x}.jsonl"


def _simulated(
    family: str, rows: pd.DataFrame, replications: int, seed: int, checkpoints: str | PathLike[str] | None
) -> pd.DataFrame:
    """One study serves all the tables of a design, so that they share their samples as the papers' do."""
    design, estimators = rows["design"].iloc[0], list(rows["estimator"].unique())
    experiment, name = EXPERIMENTS[family](**_settings(design)), f"{family} {design} seed={seed}"
    with _quietly():  # Failures have a column of their own.
        study = monte_carlo(
            experiment.generate, {each: partial(experiment.fit, each) for each in estimators}, replications,
            truth={term: experiment.truth[term] for term in rows["term"]}, seed=zlib.crc32(name.encode()),
            checkpoint=None if checkpoints is None else _checkpoint(checkpoints, name, estimators),
        )  # fmt: skip
    found = study.tidy().reindex(pd.MultiIndex.from_frame(rows[["estimator", "term"]])).set_axis(rows.index)
    ours, errors = (
        pd.Series([found.loc[at].get(column, np.nan) for at, column in columns.items()], rows.index, float)
        for columns in (rows["statistic"], rows["statistic"].replace("bias", "mean") + "_se")
    )
    draws, theirs = found["draws"].fillna(0), experiment.printed_replications
    # A share of zero or one has no spread of its own, so the two samples are pooled.
    share = ((draws * ours + theirs * rows["published"] + 1) / (draws + theirs + 2)).clip(0, 1)
    errors = errors.mask(rows["statistic"] == "coverage", np.sqrt(share * (1 - share) / draws))
    errors *= np.sqrt(1 + draws / theirs)
    counts = {"draws": draws, "failed": replications - draws}
    return _judged(rows, ours, errors, _SIMULATION_ERRORS).assign(simulation_error=errors, **counts)
