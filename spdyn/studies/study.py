"""The outcome of a Monte Carlo study."""

from __future__ import annotations

from collections import Counter

import numpy as np
import pandas as pd

from .._errors import OptionError, counted, suggestion
from ..presentation.text.summary import Summary, formatted
from ..results.inference.hypothesis import critical_value
from .checkpoint import Record

_NUMBERS = ["estimate", "std_error", "pvalue"]


class Study:
    """The outcome of a Monte Carlo study. Get one from :func:`~spdyn.simulate.monte_carlo`.

    Attributes
    ----------
    replications : int
        How many were asked for, failed ones included.
    draws : pandas.DataFrame
        A row for each replication, estimator and term, with ``estimate``, ``std_error``, ``pvalue`` (of a test) and
        ``converged``.
    failures : pandas.DataFrame
        A row for each replication and estimator that gave no estimate, with its ``error``.

    Examples
    --------
    >>> w = spdyn.simulate.lattice(10, 10)
    >>> study = spdyn.simulate.monte_carlo(
    ...     lambda rng: spdyn.simulate.cross_section(w, rho=0.5, seed=rng),
    ...     lambda data: spdyn.SAR("y ~ x1", data, w).fit(),
    ...     replications=20,
    ...     truth={"rho": 0.5},
    ... )
    >>> study.replications, len(study.failures)
    (20, 0)
    """

    def __init__(self, records: list[Record], truth: dict[str, float]) -> None:
        """Internal."""
        self.replications = len(records)
        self._truth = truth
        self._warned: Counter[tuple[str, str]] = Counter()
        draws = []
        failures = []
        for replication, record in enumerate(records):
            for estimator, fit in record.items():
                for term, numbers in fit["terms"].items():
                    draws.append((replication, estimator, term, *numbers, fit["converged"]))
                if fit["error"] is not None:
                    failures.append((replication, estimator, fit["error"]))
                for category in fit["warnings"]:
                    self._warned[estimator, category] += 1
        table = pd.DataFrame(draws, columns=["replication", "estimator", "term", *_NUMBERS, "converged"])
        self.draws = table.astype(dict.fromkeys(_NUMBERS, float) | {"converged": bool})
        self.failures = pd.DataFrame(failures, columns=["replication", "estimator", "error"])

    def __repr__(self) -> str:
        return f"<Study: {counted(self.replications, 'replication')}, {len(self.failures):,} failed; see .summary()>"

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """The bias, spread and coverage of each estimator and term.

        Parameters
        ----------
        level : float, default 0.95
            ``coverage`` is that of intervals at this level, and ``rejection`` the rate of tests at 1 − ``level``.

        Returns
        -------
        pandas.DataFrame
            Indexed by estimator and term, with ``truth``, ``mean``, ``bias``, ``sd``, ``rmse``, the mean ``std_error``,
            ``coverage``, ``rejection`` and counts. Columns ending in ``_se`` are simulation errors.

        Notes
        -----
        Fits that did not converge are included and counted. One without a standard error does not cover.

        Examples
        --------
        >>> w = spdyn.simulate.lattice(10, 10)
        >>> study = spdyn.simulate.monte_carlo(
        ...     lambda rng: spdyn.simulate.cross_section(w, rho=0.5, seed=rng),
        ...     lambda data: spdyn.SAR("y ~ x1", data, w).fit(),
        ...     replications=20,
        ...     truth={"rho": 0.5},
        ... )
        >>> study.tidy().loc[[("fit", "rho")], ["bias", "coverage"]].round(2)
                        bias  coverage
        estimator term
        fit       rho  -0.01      0.95
        """
        terms = set(self.draws["term"])
        for name in self._truth:
            if terms and name not in terms:
                raise OptionError(f"truth names {name!r}, which no fit gave. {suggestion(name, sorted(terms))}")
        groups = self.draws.groupby(["estimator", "term"], sort=False)
        rows = {key: self._statistics(draws, self._truth.get(key[1], np.nan), level) for key, draws in groups}
        table = pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(rows, names=["estimator", "term"]))
        failed = self.failures["estimator"].value_counts()
        return table.assign(failed=[int(failed.get(name, 0)) for name, _ in rows])

    @staticmethod
    def _statistics(draws: pd.DataFrame, truth: float, level: float) -> dict[str, float]:
        estimates = draws["estimate"]
        errors = draws["std_error"]
        pvalues = draws["pvalue"]
        count = len(draws)
        spread = estimates.std()
        squares = (estimates - truth) ** 2
        rmse = np.sqrt(squares.mean())
        covered = (estimates - truth).abs() <= critical_value(level) * errors
        coverage = covered.mean() if errors.notna().any() and np.isfinite(truth) else np.nan
        rejection = (pvalues < 1 - level).mean() if pvalues.notna().any() else np.nan
        return {
            "truth": truth,
            "mean": estimates.mean(),
            "bias": estimates.mean() - truth,
            "mean_se": spread / np.sqrt(count),
            "sd": spread,
            "sd_se": ((estimates - estimates.mean()) ** 2).sem() / (2 * spread) if spread > 0 else np.nan,
            "rmse": rmse,
            "rmse_se": squares.sem() / (2 * rmse) if rmse > 0 else np.nan,
            "std_error": errors.mean(),
            "coverage": coverage,
            "coverage_se": np.sqrt(coverage * (1 - coverage) / count),
            "rejection": rejection,
            "rejection_se": np.sqrt(rejection * (1 - rejection) / count),
            "draws": count,
            "unconverged": int((~draws["converged"]).sum()),
        }

    def summary(self, level: float = 0.95) -> Summary:
        """The main columns of :meth:`tidy`, with counts of the fits that failed, did not converge or warned.

        Parameters
        ----------
        level : float, default 0.95
            ``coverage`` is that of intervals at this level, and ``rejection`` the rate of tests at 1 − ``level``.

        Returns
        -------
        Summary
            Text to print, which also renders as HTML and LaTeX.

        Examples
        --------
        >>> w = spdyn.simulate.lattice(10, 10)
        >>> study = spdyn.simulate.monte_carlo(
        ...     lambda rng: spdyn.simulate.cross_section(w, rho=0.5, seed=rng),
        ...     lambda data: spdyn.SAR("y ~ x1", data, w).fit(),
        ...     replications=20,
        ...     truth={"rho": 0.5},
        ... )
        >>> print(study.summary().splitlines()[0])
        Monte Carlo study
        """
        table = self.tidy(level)
        shown = table.filter(["truth", "mean", "mean_se", "sd", "std_error", "rmse", "coverage", "rejection"])
        facts = {"Replications": f"{self.replications:,}", "Failed fits": f"{len(self.failures):,}"}
        remarks = [
            f"Warning, {name}: {len(errors):,} failed, the first with {errors.iloc[0]}"
            for name, errors in self.failures.groupby("estimator", sort=False)["error"]
        ]
        stuck = self.draws[~self.draws["converged"]].groupby("estimator", sort=False)["replication"].nunique()
        remarks += [f"Warning, {name}: {count:,} did not converge, and are included." for name, count in stuck.items()]
        remarks += [f"Note, {name}: {count:,} gave a {category}." for (name, category), count in self._warned.items()]
        body = formatted(shown.dropna(axis=1, how="all"))
        return Summary("Monte Carlo study", facts, body, remarks, table.reset_index())
