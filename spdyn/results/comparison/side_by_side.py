"""Fits side by side."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from os import PathLike

import numpy as np

from ..._errors import InferenceWarning, OptionError, check_flags, warn
from ..._messages import Message, phrased
from ...presentation.tables.comparison import ComparedFit, SideBySide, TableStyle, star_levels, texts
from ...presentation.tables.export import export
from ...presentation.tables.impacts import impacts_title
from ...presentation.text.summary import Summary
from ...weights.interface import origin_of
from ..classes.result import Result
from ..fit import Fit
from ..impacts.horizons import checked_impacts
from ..reporting.description import covariance_in_words, describe, horizon_of, impact_rows
from .comparable import LikelihoodBasis, comparable_groups, remedy


def compare(
    fits: Sequence[Result] | Mapping[str, Result],
    *,
    stars: bool | Sequence[float] = False,
    statistic: str | None = "std_error",
    level: float = 0.95,
    digits: int | None = None,
    labels: Mapping[str, str] | None = None,
    terms: Sequence[str] | None = None,
    drop: Sequence[str] = (),
    impacts: bool | str | int = False,
    measures: Sequence[str] | None = None,
    title: str = "Comparison of fits",
    notes: str | Sequence[str] = (),
    warnings: bool = True,
    path: str | PathLike[str] | None = None,
    overwrite: bool = False,
) -> Summary:
    """Put several fits side by side in one table, for the screen or for a paper.

    Parameters
    ----------
    fits : sequence of Result, or mapping from str to Result
        One column for each. A mapping names the columns.
    stars : bool or sequence of float, default False
        Mark p-values below 0.1, 0.05 and 0.01, or below the levels given, with one star for each.
    statistic : {"std_error", "interval", "z", "p", None}, default "std_error"
        What goes under each estimate.
    level : float, default 0.95
        The coverage of the intervals.
    digits : int, optional
        The decimals of every estimate. By default each has four significant digits.
    labels : mapping from str to str, optional
        What to call terms, outcomes and measures. Names that are not in the table are ignored.
    terms : sequence of str, optional
        Show only these coefficients, in this order. The name of a categorical stands for all its levels.
    drop : sequence of str, optional
        Leave these out, such as ``["Intercept", "C(state)"]``.
    impacts : bool, {"short", "long"} or int, default False
        Add the direct, indirect and total impacts. For dynamic panels it can be their horizon.
    measures : sequence of str, optional
        The rows under the estimates, from ``Outcome``, ``Model``, ``Method``, ``Weights``, ``Effects``, ``Covariance``,
        ``Observations``, ``R2``, ``Within R2``, ``sigma2``, ``Log-likelihood``, ``AIC`` and ``BIC``.
    title : str, default "Comparison of fits"
        The caption.
    notes : str or sequence of str, optional
        Lines to add under the table.
    warnings : bool, default True
        Repeat the warnings of each fit under the table.
    path : str or path-like, optional
        Also write the table, as :func:`export` does: ``.tex``, ``.docx``, ``.html``, ``.md``, ``.xlsx`` or ``.csv``.
    overwrite : bool, default False
        Replace that file if it exists.

    Returns
    -------
    Summary
        The estimates, measures of fit and notes. Where not all likelihoods can be compared, the row ``Comparable``
        groups the fits, and a remark says why.

    Warns
    -----
    InferenceWarning
        If fits of one outcome differ in their observations, effects, approach, case weights or lags of the outcome.

    Examples
    --------
    >>> tracts = spdyn.read("sample:boston")
    >>> w = spdyn.weights.queen(tracts)
    >>> ols = spdyn.OLS("log(value) ~ rooms", tracts, w).fit()
    >>> sar = spdyn.SAR("log(value) ~ rooms", tracts, w).fit()
    >>> table = spdyn.compare({"Plain": ols, "Lag": sar}, stars=True, digits=2, impacts=True, path="table.docx")
    >>> list(table.to_frame().columns[1:])
    ['Plain', 'Lag']
    """
    if isinstance(fits, Result):
        fits = [fits]
    results = list(fits.values() if isinstance(fits, Mapping) else fits)
    if not results or not all(isinstance(result, Result) for result in results):
        raise OptionError("compare takes a list of results, or a mapping from names to results: call .fit() first.")
    check_flags(warnings=warnings, overwrite=overwrite)
    style = TableStyle(
        star_levels(stars),
        statistic,
        level,
        digits,
        {} if labels is None else labels,
        None if terms is None else texts("terms", terms),
        texts("drop", drop),
        None if measures is None else texts("measures", measures),
    )
    compared = [_compared(result, level) for result in results]
    names = [f"({at}) {fit.model.short_name}" for at, fit in enumerate(compared, 1)]
    # Programs find a fit in the frame by the name of its class.
    columns = [f"({at}) {fit.model.model}" for at, fit in enumerate(compared, 1)]
    if isinstance(fits, Mapping):
        names = columns = list(map(str, fits))
    groups, cautions = _comparability(results, names)
    table = SideBySide(compared, names, style)
    table.add_coefficients()
    if impacts is not False:
        _add_impacts(table, [result._fit for result in results], horizon_of(impacts), level)
    unnamed = any(fit.model.short_name not in name.split(" ", 1) for fit, name in zip(compared, columns, strict=True))
    table.add_measures(groups if cautions else None, with_model=unnamed)
    remarks: list[str] = [Message("Warning: ", caution) for caution in cautions]
    if warnings:
        remarks += _warnings(results, names)
    summary = table.summary(str(title), columns, [*texts("notes", notes), *map(phrased, remarks)])
    if path is not None:
        export(summary, path, overwrite=overwrite)
    return summary


def _compared(result: Result, level: float) -> ComparedFit:
    fit = result._fit
    effects = filter(None, [fit.options.get("effects"), *fit.design.levels])
    return ComparedFit(
        model=describe(fit),
        estimates=result.tidy(level),
        regressors=list(fit.design.regressors),
        weights=_weights_used(fit),
        effects=", ".join(map(str, effects)),
        covariance=covariance_in_words(fit),
        nobs=result.nobs,
        sigma2=result.sigma2,
        loglik=result.loglik,
        aic=result.aic,
        bic=result.bic,
        r2=lambda: result.r2,
        r2_within=lambda: result.r2_within,
    )


def _weights_used(fit: Fit) -> str:
    if fit.design.weights is None or not (fit.problem.engines or fit.design.durbin):
        return ""
    return "distance decay" if fit.family is not None else origin_of(fit.design.weights).source


def _add_impacts(table: SideBySide, fits: list[Fit], horizon: str | int, level: float) -> None:
    by = "variable" if any(fit.margins().entangled() for fit in fits) else "term"
    rows = [impact_rows(fit, checked_impacts(fit, by, horizon), level) for fit in fits]
    table.add_impacts(rows, impacts_title(any(fit.is_dynamic for fit in fits), horizon), by)


def _warnings(results: list[Result], names: list[str]) -> list[str]:
    """Each once, with the fits that gave it."""
    givers: dict[str, list[str]] = {}
    for name, result in zip(names, results, strict=True):
        for text in dict.fromkeys(result.warnings):
            givers.setdefault(text, []).append(name)
    return [Message(f"Warning, {', '.join(who)}: ", text) for text, who in givers.items()]


def _comparability(results: list[Result], names: list[str]) -> tuple[dict[int, int], list[str]]:
    """A number for each group of comparable likelihoods, by the position of the fit, and what sets the groups apart."""
    ranked = [at for at, result in enumerate(results) if np.isfinite(result.loglik)]
    bases = [LikelihoodBasis.of(results[at]._fit) for at in ranked]
    groups = comparable_groups(bases)
    firsts = sorted({*groups})
    remarks = []
    outcomes = [results[at]._fit.design.outcome_name for at in ranked]
    for first in firsts[1:]:
        # Set against an earlier fit of the same outcome, if there is one: those are the likelihoods that look alike.
        earlier = next((other for other in firsts if other < first and outcomes[other] == outcomes[first]), 0)
        difference = bases[first].difference(bases[earlier])
        assert difference is not None
        message = (
            f"The log-likelihood, AIC and BIC of {names[ranked[first]]} cannot be compared with those of "
            f"{names[ranked[earlier]]}, since it has {difference}."
        )
        if outcomes[earlier] == outcomes[first]:
            message = Message(message, " ", remedy(difference))
            warn(message, InferenceWarning)
        remarks.append(message)
    return {at: firsts.index(group) + 1 for at, group in zip(ranked, groups, strict=True)}, remarks
