"""Which diagnostics suit a fit."""

from __future__ import annotations

from dataclasses import asdict, replace

import numpy as np
import pandas as pd

from ..._threads import serial_blas
from ...estimators.core.problem import Estimate, Problem
from ...estimators.core.qml import covariance
from ...estimators.core.rank import INTERCEPT
from ...estimators.diagnostics.instruments import instrument_tests
from ...estimators.diagnostics.panel_lm import baltagi_song_koh_tests, panel_lagrange_tests
from ...estimators.diagnostics.robust_lm import robust_lagrange_tests
from ...estimators.diagnostics.specification import Row, common_factor_test, general_tests, spatial_tests
from ...estimators.instruments.two_stage import first_stage_fits
from ...estimators.static.components import UnitVariance
from ...linalg.derived_engines import VaryingEngine, similar_engine, without_absent
from ...linalg.engine import Engine
from ...weights.interface import engine_of
from ..fit import Fit
from ..prediction.expected import weights_by_period


def diagnostics_table(fit: Fit) -> pd.DataFrame:
    with serial_blas():
        rows = instrument_tests(fit.problem, fit.estimate, None if fit.design.weights is None else fit.whole_map())
        if fit.design.layout.periods is None:
            rows |= _cross_section(fit)
        elif not fit.is_dynamic:
            rows |= _static_panel(fit)
        rows |= _residual_tests(fit)
    return pd.DataFrame([asdict(row) for row in rows.values()], pd.Index(list(rows), name="test"), dtype=float)


def _has_robust_tests(fit: Fit) -> bool:
    kind = fit.record.diagnostics
    unbalanced = not fit.problem.weighted_effects.balanced or "changing weights" in fit.features
    return unbalanced or kind == "robust" or (kind == "least squares" and fit.settings.cov_type == "robust")


def _robust_tests(fit: Fit, problem: Problem, point: dict[str, float], engine: Engine) -> dict[str, Row]:
    """A fit without spatial terms just leaves gaps out. The tests must not take their stand-ins for neighbours."""
    unknown = fit.design.unknown
    skipped = problem.effects.skipped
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
    if not _has_robust_tests(fit):
        return _classical_tests(fit.standardised)
    if "instruments" in fit.features:
        return {}  # The robust score tests take every regressor as exogenous.
    rows = {}
    if fit.record.diagnostics == "least squares" and fit.problem.effects.empty:
        # Moran's I after least squares stays, as a description of the residuals.
        rows = _classical_tests(fit.standardised)
    point = {name: fit.coefficients[name] for name in fit.problem.engines}
    return rows | _robust_tests(fit, fit.problem, point, fit.problem.lag or engine_of(fit.design.weights))


def _static_panel(fit: Fit) -> dict[str, Row]:
    """The tests of the panel without its spatial terms."""
    if "instruments" in fit.features:
        return {}  # The LM tests take every regressor as exogenous.
    if _has_robust_tests(fit):
        without = replace(fit.problem, lag=None, error=None)
        return _robust_tests(fit, without, {}, _weights_as_fitted(fit))
    problem = fit.standardised.problem
    engine = fit.whole_map()
    scale = problem.effects.scale
    rows = panel_lagrange_tests(problem, engine if scale is None else similar_engine(engine, scale))
    if fit.estimate.find(UnitVariance) is not None:
        rows |= baltagi_song_koh_tests(problem, problem.error or engine, fit.settings)
    return rows


def _weights_as_fitted(fit: Fit) -> Engine:
    """W in each period. Cells that were unobserved, and not absent, are still neighbours."""
    design = fit.design
    rows = np.zeros_like(design.layout.rows)
    if design.request.missing == "absent" and design.unknown is not None:
        rows[design.unknown] = -1
    return weights_by_period(fit, replace(design.layout, rows=rows))


def _classical_tests(fit: Fit) -> dict[str, Row]:
    problem = fit.problem
    assert fit.design.weights is not None
    as_given = engine_of(fit.design.weights)
    scale = problem.effects.scale
    # Case weights have scaled the cells, and a lag of y or of the errors acts on them through the scaled weights.
    engine = problem.lag or (as_given if scale is None else similar_engine(as_given, scale))
    rows = {}
    kind = fit.record.diagnostics
    if kind is not None:
        estimate = _with_information_covariance(fit) if kind == "likelihood" else fit.estimate
        innovations = fit.innovations()
        rows = spatial_tests(problem, estimate, engine, innovations, kind, fit.settings.seed)
        if problem.lag is None and scale is not None:
            # Moran's I describes the scaled residuals on the map as it is, as R's lm.morantest does.
            rows["moran"] = spatial_tests(problem, estimate, as_given, innovations, kind, fit.settings.seed)["moran"]
    return rows | _common_factor(fit, engine)


def _with_information_covariance(fit: Fit) -> Estimate:
    """The score tests subtract the inverse information, not the sandwich."""
    estimate = fit.estimate
    if fit.settings.cov_type == "normal" or fit.problem.extra:
        return estimate
    normal = replace(fit.settings, cov_type="normal")
    cov = covariance(fit.problem, estimate.coefficients, estimate.sigma2, estimate.spectra, normal)
    return replace(estimate, cov=cov)


def _common_factor(fit: Fit, engine: Engine) -> dict[str, Row]:
    """For an error model, or the full Durbin model that nests it. That does not nest a moving average."""
    problem = fit.problem
    durbin = fit.design.durbin
    if "instruments" in fit.features or problem.moving_average:
        return {}
    own = {name: column for name, column in problem.regressors.items() if name not in durbin.values()}
    spatial = problem.names[len(problem.regressors) :]
    is_error_model = spatial == ["lam"] and not durbin
    is_full_durbin = spatial == ["rho"] and bool(durbin) and set(own) - {INTERCEPT} == set(durbin)
    return common_factor_test(problem, own, engine, fit.settings) if is_error_model or is_full_durbin else {}


def _residual_tests(fit: Fit) -> dict[str, Row]:
    """Those of variance, normality and collinearity, which every fit gets."""
    residuals = fit.standardised.innovations()
    regressors = fit.problem.regressors
    effects = fit.problem.effects
    unknown = fit.design.unknown
    if unknown is not None and not effects.empty:
        unknown = unknown if effects.skipped is None else unknown | effects.skipped
        effects = replace(effects, skipped=unknown)
    net = {name: effects(column) for name, column in regressors.items()}
    # An endogenous regressor holds the error itself, so its square goes with the error's (Pagan and Hall 1983).
    whitened = fit.standardised.problem
    scale = 1.0 if whitened.effects.scale is None else whitened.effects.scale
    regressors = regressors | {name: explained / scale for name, explained in first_stage_fits(whitened).items()}
    if unknown is not None:
        residuals = residuals[~unknown][:, None]
        regressors = {name: column[~unknown][:, None] for name, column in regressors.items()}
        net = {name: column[~unknown][:, None] for name, column in net.items()}
    mean = fit.linear_index(regressors, residuals.shape)
    return general_tests(residuals, regressors, net, mean, fit.design.intercepts)
