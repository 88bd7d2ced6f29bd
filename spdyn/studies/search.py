"""A search over formulas, models and weights."""

from __future__ import annotations

import hashlib
import itertools
import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from .._errors import EstimationError, InferenceWarning, OptionError, SizeError, check_choice, counted, warn
from .._messages import Keyword, Message, Setting
from .._parallel import jobs
from .._progress import Listener, reporting
from .._threads import one_blas_thread
from ..models.cross_section import SAR
from ..models.interface import design_of, geography_of
from ..presentation.text.summary import Summary, Table
from ..results.classes.result import Result
from ..results.comparison.comparable import DYNAMICS, LikelihoodBasis, comparable_groups, remedy
from ..results.interface import fit_of
from .attempts import Attempt, attempt, attempt_all
from .cross_validation import validated
from .folds import check_folds, fold_of_rows

Builder = Callable[..., Any]
Candidate = tuple[Builder, str, Any]

_KEYS = ["model", "formula", "weights"]
_NUMBERS = ["parameters", "loglik", "aic", "bic"]
_HELD_OUT = ["parameters", "cv", "mae", "coverage"]
_MOST_CANDIDATES = 100_000
"""Each is a fit, so more is surely a slip."""
_ROUGH_LOGLIK = 0.01
"""A log-likelihood with a larger error could change the ranking, so it is computed exactly."""


class Search:
    """The ranking that :func:`~spdyn.search` found.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each candidate, best first, with its ``loglik``, ``aic``, ``bic``, ``warnings`` and any ``error``.
        By cross-validation, ``cv`` (the held-out RMSE), ``mae`` and ``coverage`` take the place of the first three.
        Those that did not converge come after the rest, and those that failed last.

    Examples
    --------
    >>> tracts = spdyn.read("sample:boston")
    >>> w = spdyn.weights.queen(tracts)
    >>> found = spdyn.search(["log(value) ~ rooms", "log(value) ~ rooms + crime"], tracts, w)
    >>> list(found.best.params.index)
    ['Intercept', 'rooms', 'crime', 'rho']
    """

    def __init__(self, table: pd.DataFrame, criterion: str, refit: Callable[[], Result]) -> None:
        """Internal."""
        self.table = table
        self._criterion = criterion
        self._refit = refit

    def __repr__(self) -> str:
        return f"<Search: {counted(len(self.table), 'candidate')}, {len(self.failures):,} failed; see .summary()>"

    @property
    def failures(self) -> pd.DataFrame:
        """The candidates that could not be ranked, and why."""
        return self.table.loc[self.table["error"] != "", [*_KEYS, "error"]]

    @cached_property
    def best(self) -> Result:
        """The first candidate's result. Its standard errors do not allow for its having been chosen."""
        with one_blas_thread():
            return self._refit()

    def summary(self) -> Summary:
        """The ranking laid out for reading, with every failure and warning under it.

        Returns
        -------
        Summary
            Text to print, which also renders as HTML and LaTeX.

        Examples
        --------
        >>> tracts = spdyn.read("sample:boston")
        >>> w = spdyn.weights.queen(tracts)
        >>> found = spdyn.search(["log(value) ~ rooms", "log(value) ~ rooms + crime"], tracts, w)
        >>> print(found.summary().splitlines()[0])
        Search by AIC
        """
        names = _columns_of(self._criterion)
        digits = ".4g" if self._criterion == "cv" else ".3f"
        formats = dict.fromkeys(names, digits) | {"parameters": ".0f"}
        rows = []
        remarks = []
        for rank, row in self.table.iterrows():
            numbers = ["" if row["error"] else format(row[name], formats[name]) for name in names]
            rows.append([str(rank), *row[_KEYS], *numbers])
            if row["error"]:
                remarks.append(f"Failed, {rank}: {row['error']}")
        for text, ranks in self.table.groupby("warnings", sort=False).groups.items():
            if text:
                remarks.append(f"Warning, {', '.join(map(str, ranks))}: {text}")
        title = f"Search by {self._criterion.upper()}"
        return Summary(title, {}, Table(["rank", *_KEYS, *names], rows), remarks, self.table.reset_index())


def search(
    formulas: str | Sequence[str],
    data: pd.DataFrame,
    weights: Any,
    *,
    models: Builder | Sequence[Builder] | Mapping[str, Builder] = SAR,
    options: Mapping[str, Any] | None = None,
    fit_options: Mapping[str, Any] | None = None,
    criterion: str = "aic",
    folds: int | str | None = None,
    blocks: str | None = None,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | Listener = False,
) -> Search:
    """Fit every combination of formula, model and weights, and rank them.

    There may be up to 100,000 combinations. One that fails is listed with its error, and does not stop the rest.
    So is one whose likelihood cannot be compared with the others', because it has another outcome, sample, effects,
    approach or case weights than most, or fewer lags of the outcome.
    Cross-validation needs only the same outcome and rows.

    Parameters
    ----------
    formulas : str or sequence of str
        The formulas to try. They must have the same outcome and use the same rows.
    data : pandas.DataFrame or geopandas.GeoDataFrame
        The data of every fit.
    weights : Weights, or a list or mapping of them
        The weights to try; a mapping names them. Weights by period go inside a list or mapping.
    models : model class, or a sequence or mapping of them, default SAR
        The models to try. A mapping may hold anything called like one: ``partial(spdyn.SAR, durbin=True)``.
    options : mapping, optional
        Keywords for every model, such as ``unit``.
    fit_options : mapping, optional
        Keywords for every ``fit``. For AIC and BIC the method must have a likelihood.
    criterion : {"aic", "bic", "cv"}, default "aic"
        What to rank by. BIC charges more for each coefficient. ``"cv"`` is the held-out root mean squared error of
        :func:`cross_validate`, on the same folds for all.
    folds : int or str, optional
        For ``"cv"``: the number of folds, 5 by default, or a column that names them.
    blocks : {"random", "spatial"}, optional
        For ``"cv"``: whether scattered rows, the default, or compact blocks are held out.
    seed : int, default 0
        Seeds the folds.
    n_jobs : int, optional
        The number of workers, or -1 for one on each core. It does not change the outcome.
    progress : bool or callable, default False
        True shows how far the work has come. A function is called with each message instead.

    Returns
    -------
    Search
        The ranking, and the best fit.

    Examples
    --------
    >>> tracts = spdyn.read("sample:boston")
    >>> w = spdyn.weights.queen(tracts)
    >>> choices = {"queen": w, "nearest 6": spdyn.weights.knn(tracts, 6)}
    >>> found = spdyn.search("log(value) ~ rooms", tracts, choices, models=[spdyn.SAR, spdyn.SEM])
    >>> found.table[["model", "weights", "aic"]].round(1)
         model    weights    aic
    rank
    1      SEM  nearest 6 -262.5
    2      SEM      queen -256.7
    3      SAR  nearest 6 -241.6
    4      SAR      queen -238.8
    """
    check_choice("criterion", criterion, ("aic", "bic", "cv"))
    if criterion != "cv" and (folds is not None or blocks is not None):
        raise OptionError("folds and blocks are those of cross-validation. Pass ", Setting("criterion", "cv"), " too.")
    folds = 5 if folds is None else folds
    blocks = "random" if blocks is None else blocks
    check_folds(folds, blocks, seed)
    names, candidates = _candidates(models, formulas, weights)
    options = dict(options or {})
    fit_options = dict(fit_options or {})
    fit = partial(_fitted, data, options, fit_options)
    with jobs(n_jobs), reporting(progress):
        if criterion == "cv":
            build = partial(_built, data, options)
            assigned = _shared_folds(build, candidates, folds, blocks, seed)
            judge = partial(_tried_held_out, build, fit_options, assigned, seed)
        else:
            judge = partial(_tried, fit)
        outcomes = attempt_all(judge, candidates, "candidates")

    table, errors = _tabulated(names, outcomes, criterion)
    table = table.sort_values(["converged", criterion], ascending=[False, True], kind="stable")
    best = candidates[table.index[0]]
    ranked = table.set_axis(pd.RangeIndex(1, len(table) + 1, name="rank"))
    _warn_of_failures([errors[position] for position in table.index])
    return Search(ranked, criterion, partial(fit, best))


def _columns_of(criterion: str) -> list[str]:
    return _HELD_OUT if criterion == "cv" else _NUMBERS


def _candidates(models: Any, formulas: Any, weights: Any) -> tuple[list[tuple[str, ...]], list[Any]]:
    """The names of every combination, and the combinations."""
    axes = [_named(models, "model"), _named(formulas, "formula"), _named(weights, "weights")]
    if not all(axes) or not all(map(callable, axes[0].values())):
        raise OptionError("A search needs at least one formula, one set of weights and one model, such as spdyn.SAR.")
    count = math.prod(map(len, axes))
    if count > _MOST_CANDIDATES:
        raise SizeError(
            f"This search has {count:,} candidates, and the limit is {_MOST_CANDIDATES:,}. "
            "Use fewer formulas, models or weights."
        )
    return list(itertools.product(*axes)), list(itertools.product(*(axis.values() for axis in axes)))


def _named(choices: Any, kind: str) -> dict[str, Any]:
    """A choice without a name of its own, or that shares one, is numbered."""
    if isinstance(choices, Mapping):
        return {str(name): choice for name, choice in choices.items()}
    choices = list(choices) if isinstance(choices, list | tuple) else [choices]
    names = [choice if isinstance(choice, str) else getattr(choice, "__name__", None) for choice in choices]
    uses = Counter(names)
    named = {}
    for number, (name, choice) in enumerate(zip(names, choices, strict=True), 1):
        label = name if name and uses[name] == 1 else f"{name or kind} {number}"
        named[label] = choice
    return named


def _warn_of_failures(errors: list[str]) -> None:
    """``errors`` has one for each candidate, by rank; it is empty for one that was ranked."""
    failures = [error for error in errors if error]
    if failures:
        share = f"{counted(len(failures), 'candidate')} of {len(errors):,}"
        warn(Message(f"{share} could not be ranked. The first: ", failures[0]), InferenceWarning)


# A pickled search names this function, for its best fit.
def _fitted(data: pd.DataFrame, options: dict[str, Any], fit_options: dict[str, Any], candidate: Candidate) -> Result:
    return _built(data, options, candidate).fit(**fit_options)


def _built(data: pd.DataFrame, options: dict[str, Any], candidate: Candidate) -> Any:
    model, formula, weights = candidate
    return model(formula, data, weights, **options)


def _shared_folds(
    build: Builder, candidates: list[Candidate], folds: int | str, blocks: str, seed: int
) -> pd.Categorical:
    """Those of the first candidate that can be built, since blocks may come from its weights."""
    errors = []
    for candidate in candidates:
        built = attempt(partial(build, candidate))
        if built.error is None:
            return fold_of_rows(design_of(built.value), geography_of(built.value), folds, blocks, seed)
        errors.append(built.error)
    raise EstimationError("No candidate could be fitted. The first gave ", errors[0])


def _tried_held_out(
    build: Builder, fit_options: dict[str, Any], assigned: pd.Categorical, seed: int, candidate: Candidate
) -> Attempt:
    def errors() -> dict[str, Any]:
        model = build(candidate)
        if len(design_of(model).data) != len(assigned):
            raise EstimationError("It has other rows than the first candidate, so it cannot share its folds.")
        result = model.fit(**fit_options)
        found = validated(model, fit_options, assigned, 0.95, seed)
        for text in found.warnings:
            if text not in result.warnings:
                warn(text, InferenceWarning)
        scored = found.predictions["observed"].to_numpy(copy=True)
        scored[found.predictions["prediction"].isna().to_numpy()] = np.inf
        return {
            "parameters": len(result.params),
            "cv": found.rmse,
            "mae": found.mae,
            "coverage": found.coverage,
            "converged": result.converged,
            "basis": hashlib.sha256(scored.tobytes()).hexdigest(),
        }

    return attempt(errors)


def _tried(fit: Callable[[Candidate], Result], candidate: Candidate) -> Attempt:
    return attempt(lambda: _criteria(fit(candidate)))


def _criteria(result: Result) -> dict[str, Any]:
    fit = fit_of(result)
    if np.isnan(result.loglik):
        raise EstimationError(
            Keyword("method", fit.method),
            " has no likelihood to rank by. Fit by QML, or use ",
            Setting("criterion", "cv"),
            ".",
        )
    # Probes find the estimates, but not the level of the likelihood.
    gain = fit.exact_loglik() - result.loglik if result.numerics.loglik_error > _ROUGH_LOGLIK else 0.0
    for engine in fit.problem.engines.values():
        engine.release()
    return {
        "parameters": len(result.params),
        "loglik": result.loglik + gain,
        "aic": result.aic - 2 * gain,
        "bic": result.bic - 2 * gain,
        "converged": result.converged,
        "basis": LikelihoodBasis.of(fit),
    }


def _usual(bases: list[LikelihoodBasis]) -> LikelihoodBasis:
    """That of most candidates, with the most lags of the outcome: that model holds whether or not they matter."""
    # A group of comparable candidates goes by the position of its first.
    sizes = Counter(comparable_groups(bases))
    alike_but_for_lags = {
        group: [other for other in sizes if bases[group].difference(bases[other]) in (None, DYNAMICS)]
        for group in sizes
    }
    largest = max(alike_but_for_lags.values(), key=lambda groups: sum(sizes[group] for group in groups))
    chosen = max(largest, key=lambda group: (len(bases[group].dynamics), sizes[group]))
    return bases[chosen]


def _objection(basis: LikelihoodBasis | str, usual: LikelihoodBasis | str) -> str:
    """Why a candidate cannot be ranked, or nothing. Held-out errors rest on a digest of the outcomes predicted."""
    if isinstance(basis, str) or isinstance(usual, str):
        if basis == usual:
            return ""
        return "Not comparable: it predicts another outcome, or other rows, than those that were ranked."
    difference = basis.difference(usual)
    if not difference:
        return ""
    return Message(f"Not comparable: beside those that were ranked, it has {difference}. ", remedy(difference))


def _tabulated(names: list[tuple[str, ...]], outcomes: list[Attempt], criterion: str) -> tuple[pd.DataFrame, list[Any]]:
    """The table, and each candidate's error as a message, since a table keeps only the text."""
    bases = [outcome.value["basis"] for outcome in outcomes if outcome.error is None]
    if not bases:
        raise EstimationError("No candidate could be fitted. The first gave ", outcomes[0].error)
    usual = Counter(bases).most_common(1)[0][0] if criterion == "cv" else _usual(bases)
    rows = []
    for name, outcome in zip(names, outcomes, strict=True):
        error = outcome.error or _objection(outcome.value["basis"], usual)
        keys = dict(zip(_KEYS, name, strict=True))
        numbers = {"converged": False} if error else outcome.value
        warnings = " ".join(text for _, text in outcome.warnings)
        rows.append(keys | numbers | {"warnings": warnings, "error": error})
    table = pd.DataFrame(rows, columns=[*_KEYS, *_columns_of(criterion), "converged", "warnings", "error"])
    return table, [row["error"] for row in rows]
