"""From the name of a ``logdet`` method to the spectrum that it starts with."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ..._errors import OptionError, SizeError, check_choice
from ..._messages import Keyword, Setting
from ..derived_engines import SimilarEngine, UniformEngine, VaryingEngine
from ..engine import Engine
from ..tuning import DENSE_LIMIT, EXACT_LIMIT
from .composite import SumSpectrum, UpdatedSpectrum, by_period
from .quadrature import ProbePlan
from .refinement import Policy, ProbedSpectrum
from .spectrum import CONTRACT, EigenSpectrum, Spectrum

FEW_PROBES_SUFFICE = 400_000
"""The error of a probe, in standard errors, falls with n; above this, two are enough to start from."""

LOGDETS = ("auto", "eigen", "cholesky", "lu", "lanczos")


def spectrum(engine: Engine, method: str, seed: int, dropped: int = 0, glance: bool = False) -> Spectrum:
    """The starting spectrum for a ``logdet`` method, without ``dropped`` unit eigenvalues.

    A ``glance`` has the two probes that ``auto`` starts with on the largest maps.
    """
    check_choice("logdet", method, LOGDETS)
    engine = engine.original if isinstance(engine, SimilarEngine) else engine
    if isinstance(engine, VaryingEngine):
        steps = [
            (own, partial(spectrum, own, method, seed + 2**32 * period, dropped))
            for period, own in enumerate(engine.periods)
        ]
        return SumSpectrum(engine, by_period(steps, threads=engine.n > EXACT_LIMIT))
    if isinstance(engine, UniformEngine):
        return UpdatedSpectrum(engine, spectrum(engine.core, method, seed), dropped)
    if method == "cholesky" and not engine.symmetric:
        raise OptionError(
            Keyword("logdet", "cholesky"),
            " needs symmetric weights, or weights row-standardised from symmetric ones; these are directed, as k "
            "nearest neighbours are. Use ",
            Setting("logdet", "lu"),
            " or ",
            Setting("logdet", "auto", spelt="'auto'"),
            ".",
        )
    if method == "eigen" or (method == "auto" and _eigenvalues_are_cheap(engine)):
        return EigenSpectrum(engine, dropped)
    structure = engine.structure
    if method in ("cholesky", "lu") and engine.n > EXACT_LIMIT and structure.has_dense_factor:
        raise SizeError(
            Keyword("logdet", method),
            f" would fill a nearly dense factor (about {engine.n**2 / 1e9:,.0f} GB): these weights link "
            "units at random, not as neighbours on a map. Use ",
            Setting("logdet", "auto"),
            ".",
        )
    policy = _policy(engine, method, glance)
    return ProbedSpectrum(engine, _first_plan(engine, method, policy, seed, glance), policy, dropped)


def _policy(engine: Engine, method: str, glance: bool) -> Policy:
    if method == "lanczos" or (method == "auto" and (glance or not engine.exact_is_cheap)):
        may_factorise = method == "auto" and not engine.structure.fills_in
        return Policy(may_probe=True, may_factorise=may_factorise, accuracy=CONTRACT, curvature=2e-3)
    if engine.n <= EXACT_LIMIT:
        return Policy(may_probe=False, may_factorise=True, accuracy=1e-6, curvature=1e-7)
    return Policy(may_probe=False, may_factorise=True, accuracy=5e-4, curvature=2e-3)


def _first_plan(engine: Engine, method: str, policy: Policy, seed: int, glance: bool) -> ProbePlan:
    bound = engine.structure.radius_bound
    plan = ProbePlan(
        seed=seed,
        block=8 if engine.symmetric and policy.may_probe else 4,
        runs=1,
        steps=24 if engine.n <= EXACT_LIMIT else 16,
        degree=4 if engine.fourth_power_is_cheap else 2,
        edges=(-bound, bound),
        factorisation=method if method in ("cholesky", "lu") else engine.factorisation,
    )
    if (glance or engine.n > EXACT_LIMIT) and method != "lanczos":
        # One long probe already shows the spectrum's shape, from which refinement buys just what the fit needs.
        runs = 2 if glance or engine.n > FEW_PROBES_SUFFICE else 4
        plan = replace(plan, block=1, runs=runs, degree=2, steps=12 if engine.symmetric else 16)
    return plan


def _eigenvalues_are_cheap(engine: Engine) -> bool:
    sizes = np.bincount(engine.structure.strong_labels).astype(float)
    return engine.dense or (sizes.max() <= DENSE_LIMIT and (engine.n <= EXACT_LIMIT or (sizes**3).sum() < 1e9))
