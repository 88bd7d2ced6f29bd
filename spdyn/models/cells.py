"""What absorbed effects and gaps add to a static problem."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..design.aligned import Design
from ..design.build import without_repeated_lags
from ..estimators.core.problem import Problem, Unobserved
from ..linalg.engine import Engine
from ..linalg.period_engines import VaryingEngine
from ..linalg.sparse.types import Array
from ..weights.interface import matrix_of


def cell_features(design: Design, spatial: bool) -> set[str]:
    """``spatial`` says whether the model has a spatial lag or error. Without neighbours, a gap is just a row less."""
    features = {"absorb"} if design.groups else set()
    if design.unknown is not None:
        features.add(
            "unobserved" if design.request.missing == "unobserved" and (spatial or design.durbin) else "absent"
        )
    return features


def stranded_cells(design: Design, lag: VaryingEngine) -> Array:
    """Cells whose neighbours are all absent, so that their lags fall from the level of the data to zero."""
    assert design.weights is not None
    linked = np.diff(matrix_of(design.weights).indptr) > 0
    return linked[:, None] & np.column_stack([np.diff(each.weights.indptr) == 0 for each in lag.periods])


def with_lags_by_period(design: Design, lag: VaryingEngine) -> Design:
    """With each period's own weights in the spatial lags of the regressors."""
    lags = {lagged: lag.weights @ design.regressors[name] for name, lagged in design.durbin.items()}
    design = replace(design, regressors=design.regressors | lags)
    # The design has already allowed for absent units.
    return without_repeated_lags(design, lag.weights) if lags and design.request.missing != "absent" else design


def with_cells(problem: Problem, design: Design, weights: Engine | None) -> Problem:
    """``weights`` is W by period, which Durbin terms use too."""
    features = cell_features(design, bool(problem.engines))
    if not features:
        return problem
    skipped, unobserved = design.unknown if "absent" in features else None, None
    if skipped is not None and isinstance(weights, VaryingEngine) and (problem.lag is not None or design.durbin):
        skipped = skipped | stranded_cells(design, weights)
    if "unobserved" in features:
        assert design.no_outcome is not None
        assert design.no_regressors is not None
        unobserved = Unobserved(design.no_outcome, design.no_regressors, weights if design.durbin else None)
    effects = replace(problem.effects, groups=design.groups, skipped=skipped)
    size = problem.outcome.size - effects.removed(problem.outcome.shape)
    size -= 0 if unobserved is None else int((unobserved.outcome | unobserved.regressors).sum())
    return replace(problem, effects=effects, size=size, dropped=0, unobserved=unobserved)
