"""The numpydoc entries that several models share, so that each docstring is whole and none is a copy."""

from __future__ import annotations

import inspect
import re
from typing import TypeVar

Documented = TypeVar("Documented")

_ENTRIES = {
    "formula": """formula : str
    Such as ``"y ~ x1 + log(x2)"``, in formulaic's language.""",
    "rows": """data : DataFrame or GeoDataFrame
    One row for each unit, in any order.""",
    "weights": """weights : Weights, libpysal Graph or W, or sparse matrix
    W, used as given. A scipy sparse matrix is matched to the data by position, and the others by id.""",
    "error_weights": """error_weights : Weights, libpysal Graph or W, or sparse matrix, optional
    M, the weights of the error; W by default.""",
    "error_process": """error_process : {"ar", "ma"}, default "ar"
    ``"ar"`` is u = λMu + e, in which a shock spreads over the whole map. ``"ma"`` is the moving average
    u = e + λMe, in which it reaches only the neighbours. That is fitted by QML, and in panels with fixed effects.""",
    "unit": """unit : label, optional
    The column that holds the ids; the index by default.""",
    "keys": """unit, time : label
    The columns or index levels that identify a row.""",
    "design": """geometry : GeoDataFrame, optional
    The layer to map the results on, where ``data`` has no geometry.
durbin : bool or list of str, default False
    ``True`` adds the spatial lag of every regressor, and a list of terms the lags of those. With weights
    whose rows do not sum to one, the list may hold ``"Intercept"``, which R's ``Durbin=TRUE`` lags too.
missing : str, default "raise"
    What a missing value or row means. ``"unobserved"``: the unit exists and affects its neighbours (cross-sections
    but MRSAR, and fixed-effects panels). ``"absent"``: it is not on the map in that period (panels). ``"drop"``: it
    is removed from the map in all periods, and the weights are standardised again.""",
    "absorb": """absorb : label or list of labels, optional
    Categorical columns with an effect for each level, however many. They take the place of the intercept.""",
    "instruments": """instruments : str, optional
    ``"z1 + z2 ~ q1 + q2"``: the regressors of the formula that are endogenous, and their outside instruments.
    ``fit()`` then uses 2SLS, or moments where there is a spatial error.""",
    "regimes": """regimes : label, optional
    A column of groups, each of which gets coefficients of its own, named as ``x[north]``. See ``chow_test()``.
regime_terms : list of str, optional
    The terms that differ by regime, with ``"Intercept"`` if it does. All by default.
regime_lag, regime_variance : bool, default False
    Give each regime its own ρ (SAR only), and its own error variance (not MRSAR or SDPD).""",
    "case_weights": """case_weights : label, optional
    A column of positive numbers w, such as populations, where the variance of a row's error is σ²/w.""",
    "decay": """decay : float, optional
    Where the weights are a family from :func:`spdyn.weights.decay`, hold its γ at this value. By default γ is
    estimated, and the result is a :class:`DecayResult`.""",
    "numerics": """logdet : {"auto", "eigen", "cholesky", "lu", "lanczos"}, default "auto"
    How determinants and traces are computed. ``"auto"`` is exact where that is cheap.
seed : int, default 0
    Seeds the probes of approximate traces.
progress : bool or callable, default False
    ``True`` shows a bar on standard error; a callable is told each step.""",
    "checks": """checks : bool, default True
    Test the assumptions that the intervals rest on, and warn where one fails by enough to matter.""",
    "cov_type": """cov_type : str, optional
    ``"normal"`` by default, or ``"qml"`` for the sandwich that allows skewed and heavy-tailed errors.
    ``"robust"`` allows unequal variances, and with no ``method`` selects the method of that name.""",
    "dependence": """cluster : hashable or list of two, optional
    For ``cov_type="cluster"``, the column whose rows may have correlated errors, or two for two-way clusters. In a
    panel it is the unit by default.
kernel : str, Weights, libpysal weights or sparse matrix, optional
    For ``cov_type="hac"``, how far the errors of different units may be correlated. ``"knn:40"``, ``"band:50"`` or
    ``"knn:40:quadratic"`` builds a kernel from the geometry; weights are matched by id and used as given, as spreg's
    ``gwk``. By default a quadratic kernel on the √n nearest neighbours, and at most 50.""",
    "factors": """factors : int or "auto", optional
    The number of common factors in the errors: shocks that reach all units at once, each unit in its own degree.
    ``"auto"`` chooses it by an eigenvalue ratio. It goes with fixed effects, and needs a regressor.""",
    "lags": """lags : int, optional
    For ``cov_type="driscoll-kraay"``, how many periods apart errors may be correlated; T^(1/4) by default.""",
    "refusal": """OptionError
    If the method, its options and the model do not go together. The message names the nearest valid choice.""",
}


def with_shared_entries(target: Documented) -> Documented:
    """Replace each line ``{name}`` of the docstring by that entry."""
    if target.__doc__ is not None:  # python -OO strips docstrings.
        target.__doc__ = re.sub(r"(?m)^\{(\w+)\}$", lambda line: _ENTRIES[line[1]], inspect.cleandoc(target.__doc__))
    return target
