"""Running a Monte Carlo study."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping
from functools import partial
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InferenceWarning, OptionError, check_count, check_seed, counted, warn
from .._parallel import Lost, as_completed, jobs
from .._progress import Listener, announce, reporting
from ..results.classes.result import Result
from ..results.inference.hypothesis import HypothesisTest
from .attempts import Attempt, attempt
from .checkpoint import Checkpoint, Record, opened, storable
from .study import Study

Estimator = Callable[[Any], Any]

_ANNOUNCEMENTS = 100
"""Progress is reported about so many times, however long the study."""
_MOST_REPLICATIONS = 1_000_000
"""All their records are kept in memory."""
_SAME_ESTIMATE = 1e-4
"""A replication that is run again may differ by this share, since another processor rounds otherwise."""


def monte_carlo(
    generate: Callable[[np.random.Generator], Any],
    fit: Estimator | Mapping[str, Estimator],
    replications: int,
    *,
    truth: Mapping[str, float] | None = None,
    seed: int = 0,
    n_jobs: int | None = None,
    checkpoint: str | PathLike[str] | None = None,
    progress: bool | Listener = False,
) -> Study:
    """Draw data and fit them many times, to see how an estimator or a test behaves on a design like yours.

    A replication that fails is recorded with its error, and does not stop the rest.

    Parameters
    ----------
    generate : callable
        Makes one sample from a ``numpy.random.Generator``, which must be its only source of chance.
    fit : callable, or mapping from str to callable
        A function of the sample, or several by name. Each returns a result, a test, a number, or a mapping from names
        to numbers, tests or (estimate, standard error) pairs.
    replications : int
        How many samples to draw; at most a million.
    truth : mapping from str to float, optional
        The true value of each term, for bias and coverage.
    seed : int, default 0
        The same seed gives the same samples.
    n_jobs : int, optional
        The number of workers, or -1 for one on each core. It does not change the outcome.
    checkpoint : str or path-like, optional
        A file that keeps each replication as it ends. Run again, the study does only those that are missing.
    progress : bool or callable, default False
        True shows how far the work has come. A function is called with each message instead.

    Returns
    -------
    Study
        Every draw, and their bias, spread and coverage.

    Notes
    -----
    Replication i draws from ``numpy.random.SeedSequence(seed, spawn_key=[i])``, and all estimators get the same sample.
    Fits that raise an error or give NaN are left out of the statistics, with a warning. With fitted values as the
    truth, a study is a parametric bootstrap.

    A study that resumes first repeats one saved replication, and refuses a checkpoint that came from another design or
    that another study is using. The file is JSON Lines, format version 1: a header with ``format``, ``version``,
    ``seed`` and ``estimators``, then a line for each replication whose ``terms`` are ``[estimate, standard error,
    p-value]``.

    Examples
    --------
    >>> w = spdyn.simulate.lattice(10, 10)
    >>> study = spdyn.simulate.monte_carlo(
    ...     lambda rng: spdyn.simulate.cross_section(w, rho=0.5, seed=rng),
    ...     lambda data: spdyn.SAR("y ~ x1", data, w).fit(),
    ...     replications=20,
    ...     truth={"rho": 0.5},
    ... )
    >>> study.tidy().loc[[("fit", "rho")], ["truth", "mean", "sd"]].round(2)
                    truth  mean   sd
    estimator term
    fit       rho     0.5  0.49  0.1
    """
    check_count("replications", replications, _MOST_REPLICATIONS)
    check_seed(seed)
    named = fit if isinstance(fit, Mapping) else {"fit": fit}
    estimators = {str(name): estimator for name, estimator in named.items()}
    if not (estimators and all(map(callable, (generate, *estimators.values())))):
        raise OptionError("generate and fit are functions: generate(rng) makes a sample, and fit(sample) a result.")
    run = partial(_replicate, generate, estimators, int(seed))
    with jobs(n_jobs), reporting(progress), opened(checkpoint, int(seed), list(estimators)) as store:
        records = {} if store is None else _resumed(store, run, replications)
        missing = [replication for replication in range(replications) if replication not in records]
        for index, record in as_completed(run, missing):
            if isinstance(record, Lost):
                # Not saved, since it may well succeed on another day or machine.
                record = dict.fromkeys(estimators, _entry(Attempt(error=record.reason)))
            elif store is not None:
                store.add(missing[index], record)
            records[missing[index]] = record
            if len(records) % max(1, replications // _ANNOUNCEMENTS) == 0:
                announce(f"{len(records):,} of {replications:,} replications")
    in_order = [records[replication] for replication in range(replications)]
    study = Study(in_order, {} if truth is None else dict(truth))
    failures = study.failures
    if len(failures):
        warn(
            f"{counted(failures['replication'].nunique(), 'replication')} of {replications:,} failed, the first with "
            f"{failures['error'].iloc[0]} See the study's failures; its summary describes the rest.",
            InferenceWarning,
        )
    return study


def _resumed(store: Checkpoint, run: Callable[[int], Record], replications: int) -> dict[int, Record]:
    """The saved replications. Functions cannot be compared, so one is run again to see that they are this study's."""
    if store.saved:
        succeeded = [number for number, record in store.saved.items() if not _has_error(record)]
        probe = min(succeeded or store.saved)
        [(_, again)] = as_completed(run, [probe])
        if isinstance(again, Lost) or not _alike(store.saved[probe], again):
            raise store.refusal(f"is from another design: replication {probe} now gives other estimates")
    return {number: record for number, record in store.saved.items() if number < replications}


def _has_error(record: Record) -> bool:
    return any(fit["error"] for fit in record.values())


def _terms(record: Record) -> dict[tuple[str, str], Any]:
    return {(name, term): values for name, fit in record.items() for term, values in fit["terms"].items()}


def _alike(saved: Record, again: Record) -> bool:
    old = _terms(saved)
    new = _terms(again)
    if list(old) != list(new):
        return False
    old_values = np.array(list(old.values()), dtype=float)
    new_values = np.array(list(new.values()), dtype=float)
    return np.allclose(old_values, new_values, rtol=_SAME_ESTIMATE, atol=0, equal_nan=True)


def _replicate(
    generate: Callable[[np.random.Generator], Any], estimators: dict[str, Estimator], seed: int, replication: int
) -> Record:
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[replication]))
    sample = attempt(partial(generate, rng))
    if sample.error is not None:
        return dict.fromkeys(estimators, _entry(sample))
    outcomes = {name: attempt(partial(_measured, estimator, sample.value)) for name, estimator in estimators.items()}
    return {name: _entry(outcome) for name, outcome in outcomes.items()}


def _entry(outcome: Attempt) -> dict[str, Any]:
    terms, converged = ({}, False) if outcome.error is not None else outcome.value
    warned = sorted({category for category, _ in outcome.warnings})
    return {"terms": terms, "converged": converged, "warnings": warned, "error": outcome.error}


def _measured(estimator: Estimator, sample: Any) -> tuple[dict[str, list[float | None]], bool]:
    """Each term's estimate, standard error and p-value, and whether the fit converged."""
    value = estimator(sample)
    converged = True
    if isinstance(value, Result):
        pairs = dict(zip(value.params.index, zip(value.params, value.std_errors, strict=True), strict=True))
        converged = value.converged
        value = pairs | {"sigma2": (value.sigma2, value.sigma2_se)}
    elif not isinstance(value, Mapping | pd.Series):
        value = {"value": value}
    terms = {str(name): [storable(number) for number in _numbers(term)] for name, term in value.items()}
    for name, (estimate, *_) in terms.items():
        if estimate is None:
            raise ArithmeticError(f"{name!r} is NaN or infinite.")
    return terms, converged


def _numbers(term: Any) -> tuple[Any, Any, Any]:
    if isinstance(term, HypothesisTest):
        return term.statistic, np.nan, term.pvalue
    if isinstance(term, numbers.Real | np.bool_):
        return term, np.nan, np.nan
    if isinstance(term, tuple) and len(term) == 2:
        return term[0], term[1], np.nan
    raise OptionError(
        f"fit gave a {type(term).__name__}. Return a result (call .fit()), a test, a number, or a mapping from names "
        "to numbers, tests or (estimate, standard error) pairs."
    )
