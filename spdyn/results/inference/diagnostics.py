"""Which diagnostics suit a fit."""

from __future__ import annotations

from dataclasses import asdict, replace

import numpy as np
import pandas as pd

from ...estimators.core.problem import Problem
from ...estimators.core.qml import covariance
from ...estimators.core.rank import INTERCEPT
from ...estimators.diagnostics.instruments import instrument_tests
from ...estimators.diagnostics.robust_lm import robust_lagrange_tests
from ...estimators.diagnostics.specification import Row, common_factor_test, general_tests, spatial_tests
from ...estimators.instruments.two_stage import first_stage_fits
from ...linalg.derived_engines import VaryingEngine, similar_engine, without_absent
from ...linalg.engine import Engine
from ...weights.interface import engine_of
from ..fit import Fit


def has_robust_tests(fit: Fit) -> bool:
    kind = fit.record.diagnostics
    unbalanced = not fit.problem.weighted_effects.balanced or "changing weights" in fit.features
    return unbalanced or kind == "robust" or (kind == "least squares" and fit.settings.cov_type == "robust")


def robust_tests(fit: Fit) -> dict[str, Row]:
    assert fit.design.weights is not None
    point = {name: fit.coefficients[name] for name in fit.problem.engines}
    return tests_among_known_cells(fit, fit.problem, point, fit.problem.lag or engine_of(fit.design.weights))


def tests_among_known_cells(fit: Fit, problem: Problem, point: dict[str, float], engine: Engine) -> dict[str, Row]:
    """A fit without spatial terms just leaves gaps out. The tests must not take their stand-ins for neighbours."""
    unknown, skipped = fit.design.unknown, problem.effects.skipped
    if unknown is not None and skipped is not None:
        if not isinstance(engine, VaryingEngine):
            engine = without_absent(engine, unknown)
        elif fit.period_engines:
            by_period = zip(engine.periods, unknown.T, strict=True)
            engine = VaryingEngine([without_absent(own, gone[:, None]).periods[0] for own, gone in by_period])
        # Without neighbours, Wy falls from the level of y to zero.
        stranded = np.column_stack([np.diff(own.weights.indptr) == 0 for own in engine.periods])
        stranded &= np.diff(fit.whole_map().weights.indptr)[:, None] > 0
        problem = replace(problem, effects=replace(problem.effects, skipped=skipped | stranded))
    return robust_lagrange_tests(problem, point, engine, fit.settings)


def _cross_section(fit: Fit) -> dict[str, Row]:
    if fit.design.weights is None or fit.estimate.failure is not None:
        return {}
    if "instruments" in fit.features and has_robust_tests(fit):
        return {}  # The robust score tests take every regressor as exogenous.
    if not has_robust_tests(fit):
        return _classical_tests(fit.standardised)
    # Moran's I after least squares stays, as a description of the residuals.
    return (
        _classical_tests(fit.standardised)
        if fit.record.diagnostics == "least squares" and fit.problem.effects.empty
        else {}
    ) | robust_tests(fit)


def _classical_tests(fit: Fit) -> dict[str, Row]:
    problem, design, estimate = fit.problem, fit.design, fit.estimate
    assert design.weights is not None
    as_given, scale = engine_of(design.weights), problem.effects.scale
    # Case weights have scaled the cells, and a lag of y or of the errors acts on them through the scaled weights.
    engine = problem.lag or (as_given if scale is None else similar_engine(as_given, scale))
    rows = {}
    kind = fit.record.diagnostics
    if kind is not None:
        if kind == "likelihood" and fit.settings.cov_type != "normal" and not problem.extra:
            # The score tests subtract the inverse information, not the sandwich.
            normal = replace(fit.settings, cov_type="normal")
            estimate = replace(
                estimate, cov=covariance(problem, estimate.coefficients, estimate.sigma2, estimate.spectra, normal)
            )
        rows = spatial_tests(problem, estimate, engine, fit.innovations(), kind, fit.settings.seed)
        if problem.lag is None and scale is not None:
            # Moran's I describes the scaled residuals on the map as it is, as R's lm.morantest does.
            rows["moran"] = spatial_tests(problem, estimate, as_given, fit.innovations(), kind, fit.settings.seed)[
                "moran"
            ]
    if "instruments" in fit.features:
        return rows
    own = {name: column for name, column in problem.regressors.items() if name not in design.durbin.values()}
    if problem.moving_average:
        return rows  # The Durbin model does not nest it.
    if problem.names[len(problem.regressors) :] == (["rho"] if design.durbin else ["lam"]) and (
        not design.durbin or set(own) - {INTERCEPT} == set(design.durbin)
    ):
        rows |= common_factor_test(problem, own, engine, fit.settings)
    return rows


def diagnostics_table(fit: Fit, spatial: dict[str, Row] | None = None) -> pd.DataFrame:
    rows = instrument_tests(fit.problem, fit.estimate, None if fit.design.weights is None else fit.whole_map())
    rows |= _cross_section(fit) if spatial is None else spatial
    residuals, regressors, effects = fit.standardised.innovations(), fit.problem.regressors, fit.problem.effects
    if (unknown := fit.design.unknown) is not None and not effects.empty:
        unknown = unknown if effects.skipped is None else unknown | effects.skipped
        effects = replace(effects, skipped=unknown)
    net = {name: effects(column) for name, column in regressors.items()}
    # An endogenous regressor holds the error itself, so its square goes with the error's (Pagan and Hall 1983).
    regressors = regressors | first_stage_fits(fit.standardised.problem)
    if unknown is not None:
        residuals = residuals[~unknown][:, None]
        regressors = {name: column[~unknown][:, None] for name, column in regressors.items()}
        net = {name: column[~unknown][:, None] for name, column in net.items()}
    mean = fit.linear_index(regressors, residuals.shape)
    rows |= general_tests(residuals, regressors, net, mean, fit.design.intercepts)
    return pd.DataFrame([asdict(row) for row in rows.values()], pd.Index(list(rows), name="test"), dtype=float)
