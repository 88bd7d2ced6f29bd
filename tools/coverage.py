"""Simulates the coverage of 95% intervals, and rewrites its table in docs/validation.md."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import pandas as pd

import spdyn
from spdyn._errors import recording_warnings

from .coverage_designs import Design, Route, designs
from .pages import table, with_block

PAGE = Path(__file__).parents[1] / "docs" / "validation.md"
COVERED_OR_WARNED, REMEDY_COVERS, FALSE_ALARMS = 0.90, (0.92, 0.97), 0.03
_DRAWS, _COSTLY_DRAWS = 300, 200
_COSTLY = ("band-sar", "band-sem", "nat", "dynamic-variances")
_WARNED = "warned"
_SYMBOLS = {"rho": "ρ", "lam": "λ", "tau": "τ", "x1": "β₁", "x2": "β₂"}


@dataclass(frozen=True)
class Outcome:
    """Shares of the draws, by term. A fit that fails or gives no interval counts as one that does not cover."""

    draws: int
    default: pd.Series
    warned: float
    covered_or_warned: pd.Series
    remedy: pd.Series | None

    def misses(self) -> list[str]:
        """The targets that are not met."""
        if self.remedy is None:
            return [f"warns in {self.warned:.1%}"] if self.warned > FALSE_ALARMS else []
        silent, remedy = self.covered_or_warned, self.remedy
        return [
            *(f"{term} covers or warns in {share:.3f}" for term, share in silent[silent < COVERED_OR_WARNED].items()),
            *(
                f"the remedy covers {term} in {share:.3f}"
                for term, share in remedy[~remedy.between(*REMEDY_COVERS)].items()
            ),
        ]


def _judged(design: Design, route: Route, data: pd.DataFrame, checks: bool) -> dict[str, float]:
    with recording_warnings() as caught:
        fit = design.fitted(route, data, checks=checks)
        try:
            intervals = route.intervals(fit)
        except spdyn.EstimationError:
            # Where no number is given, no one is misled.
            return dict.fromkeys(design.truth, 0.0) | {_WARNED: 1.0}
    covered = {term: float(intervals[term][0] <= value <= intervals[term][1]) for term, value in design.truth.items()}
    warned = any(isinstance(each, spdyn.InferenceWarning | spdyn.ConvergenceWarning) for each in caught)
    return covered | {_WARNED: float(warned)}


def simulate(design: Design, draws: int, checkpoint: Path | None = None, n_jobs: int | None = None) -> Outcome:
    fits: dict[str, Callable[..., dict[str, float]]] = {
        "default": partial(_judged, design, design.default, checks=True)
    }
    if design.remedy is not None:
        fits["remedy"] = partial(_judged, design, design.remedy, checks=False)
    study = spdyn.simulate.monte_carlo(design.sample, fits, draws, checkpoint=checkpoint, n_jobs=n_jobs)
    terms = list(design.truth)

    def flags(name: str) -> pd.DataFrame:
        own = study.draws[study.draws["estimator"] == name].pivot(
            index="replication", columns="term", values="estimate"
        )
        return own.reindex(index=range(draws), columns=[*terms, _WARNED]).fillna({_WARNED: 1}).fillna(0).astype(float)

    default = flags("default")
    either = default[terms].clip(lower=default[_WARNED], axis=0)
    remedy = None if design.remedy is None else flags("remedy")[terms].mean()
    return Outcome(draws, default[terms].mean(), float(default[_WARNED].mean()), either.mean(), remedy)


def _shares(shares: pd.Series) -> str:
    return ", ".join(f"{_SYMBOLS.get(str(term), term)} {share:.3f}" for term, share in shares.items())


def section(outcomes: list[tuple[Design, Outcome]]) -> str:
    failing, sound = [], []
    for design, found in outcomes:
        row = [design.title, f"{design.model} {design.default.label}", str(found.draws)]
        row += [_shares(found.default), f"{found.warned:.1%}"]
        if design.remedy is None or found.remedy is None:
            sound.append(row)
        else:
            failing.append([*row, f"{found.covered_or_warned.min():.1%}", design.remedy.label, _shares(found.remedy)])
    header = ["Design", "Fit", "Draws", "Covers", "Warns"]
    misses = [f"- {design.title}, {design.model}: {each}." for design, found in outcomes for each in found.misses()]
    return "\n\n".join(
        [
            "Where an assumption fails:",
            table([*header, "Covers or warns", "Remedy", "Remedy covers"], failing),
            "Where the assumptions hold:",
            table(header, sound),
            "\n".join(["These miss their target:\n", *misses]) if misses else "Every figure meets its target.",
        ]
    )


def main() -> None:
    known = designs()
    parser = argparse.ArgumentParser(prog="python -m tools.coverage", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"only print these designs, of {', '.join(known)}")
    parser.add_argument(
        "--draws", type=int, help=f"of each design; by default {_DRAWS}, or {_COSTLY_DRAWS} of the slowest"
    )
    parser.add_argument("--checkpoints", type=Path, help="a folder to resume from")
    parser.add_argument("--n-jobs", type=int, help="processes to share the work, or -1 for one on each core")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.names if name not in known]:
        parser.error(f"no design is called {unknown[0]}; choose from {', '.join(known)}")
    if folder := arguments.checkpoints:
        folder.mkdir(parents=True, exist_ok=True)
    outcomes = []
    for name in arguments.names or known:
        draws = arguments.draws or (_COSTLY_DRAWS if name in _COSTLY else _DRAWS)
        found = simulate(known[name], draws, folder and folder / f"{name}.jsonl", arguments.n_jobs)
        outcomes.append((known[name], found))
        print(f"{name}: {'; '.join(found.misses()) or 'meets its targets'}", flush=True)
    text = section(outcomes)
    print(text)
    if not arguments.names:
        PAGE.write_text(with_block(PAGE.read_text(encoding="utf-8"), "coverage", text), encoding="utf-8")


if __name__ == "__main__":
    main()
