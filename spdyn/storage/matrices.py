"""Sparse matrices, weights, and what a fit found out about their spectra.

A spectrum is stored as the plan of its probes. With the findings of its engine it is rebuilt without
probing or factorising.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..linalg.engine import Engine
from ..linalg.period_engines import UniformEngine, VaryingEngine
from ..linalg.sparse.types import Array
from ..linalg.traces.composite import SumSpectrum, UpdatedSpectrum
from ..linalg.traces.inverted import InvertedSpectrum
from ..linalg.traces.refinement import ProbedSpectrum
from ..linalg.traces.spectrum import EigenSpectrum, Spectrum
from ..weights import DecayFamily, Weights
from ..weights.parts import Origin, family_from, family_parts, weights_from, weights_parts
from .archive import integers, offsets, require
from .codec import Codec

_FINDINGS = {"logdets": "_logdets", "edges": "_edges", "powers": "_powers", "krylov": "_krylov"}
_FINDINGS["eigenvalues"] = "eigenvalues"
# Far above what refinement ever asks for.
_MOST_PROBES, _MOST_STEPS, _MOST_ANCHORS, _MOST_DEGREE = 20_000, 2_048, 500, 16


def _matrix(values: Array, columns: Array, starts: Array) -> sp.csr_array:
    """SciPy's and CHOLMOD's compiled code trusts the indices that it is given."""
    require(values.dtype == np.float64 and values.ndim == 1, "the weights are not floating-point numbers")
    require(np.isfinite(values).all() and columns.shape == values.shape, "the weights are not one number a link")
    n = len(offsets(starts, len(values), "the rows of the weights")) - 1
    integers(columns, 0, n, "the columns of the weights")
    matrix = sp.csr_array((values, columns, starts), shape=(n, n))
    require(n and matrix.has_canonical_format, "the links of the weights are repeated or out of order")
    return matrix


def _matrix_parts(matrix: sp.csr_array) -> dict[str, Array]:
    matrix = matrix if matrix.has_sorted_indices else matrix.sorted_indices()
    return {"values": matrix.data, "columns": matrix.indices, "starts": matrix.indptr}


def _engine_parts(engine: Engine) -> dict[str, Any]:
    found = engine.findings()
    # Copies, since another thread may be fitting on the same weights.
    return {"matrix": engine.weights} | {name: found[own].copy() for name, own in _FINDINGS.items() if own in found}


def _engine(matrix: sp.csr_array, **findings: Any) -> Engine:
    require(isinstance(matrix, sp.csr_array), "an engine has no matrix")
    engine = Engine(matrix)
    if "eigenvalues" in findings:
        require(findings["eigenvalues"].shape == (engine.n,), "the eigenvalues do not fit the weights")
    for projected in findings.get("krylov", {}).values():
        require(projected.ndim == 2 and len(projected) <= _MOST_STEPS, "a probe has an impossible shape")
    engine.adopt({_FINDINGS[name]: value for name, value in findings.items()})
    return engine


def _is_simple(engine: Any) -> bool:
    return type(engine) is Engine


def _uniform_engine(matrix: sp.csr_array, core: Engine) -> UniformEngine:
    require(isinstance(matrix, sp.csr_array) and _is_simple(core) and core.n == matrix.shape[0], "bad uniform weights")
    engine = UniformEngine(matrix)
    engine.core = core
    return engine


def _varying_engine(periods: list[Engine]) -> VaryingEngine:
    require(all(type(each) in (Engine, UniformEngine) for each in periods), "a period has no weights")
    require(len({each.n for each in periods}) == 1, "the weights change in size")
    return VaryingEngine(periods)


def _check_ids(ids: Any, n: int, origin: Any) -> None:
    require(
        isinstance(ids, pd.Index) and len(ids) == n and isinstance(origin, Origin), "the ids do not fit the weights"
    )


def _weights(engine: Engine, ids: pd.Index, divisor: Any, origin: Origin) -> Weights:
    require(_is_simple(engine) and np.shape(divisor) in ((), (engine.n,)), "the scaling does not fit the weights")
    _check_ids(ids, engine.n, origin)
    return weights_from(engine, ids, divisor, origin)


def _family(distances: sp.csr_array, ids: pd.Index, origin: Origin, **rule: Any) -> DecayFamily:
    require(isinstance(distances, sp.csr_array), "a decay has no distances")
    _check_ids(ids, distances.shape[0], origin)
    return family_from(distances, ids, origin, **rule)


def _eigen(engine: Engine, dropped: int) -> Spectrum:
    require(_is_simple(engine) and 0 <= dropped <= engine.n, "a spectrum does not fit its weights")
    return EigenSpectrum(engine, dropped)


def _probed(engine: Engine, dropped: int, plan: Any, policy: Any) -> Spectrum:
    require(_is_simple(engine) and 0 <= dropped <= engine.n, "a spectrum does not fit its weights")
    counts = {"block": _MOST_PROBES, "probes": _MOST_PROBES, "steps": _MOST_STEPS, "degree": _MOST_DEGREE}
    modest = all(0 < getattr(plan, name) <= most for name, most in counts.items())
    require(modest and len(plan.anchors) <= _MOST_ANCHORS, "a spectrum asks for too much work")
    return ProbedSpectrum(engine, plan, policy, dropped)


def _updated(engine: UniformEngine, core: Spectrum, dropped: int) -> Spectrum:
    require(core.engine is engine.core and 0 <= dropped <= engine.n, "a spectrum does not fit its weights")
    return UpdatedSpectrum(engine, core, dropped)


def _sum(engine: VaryingEngine, parts: list[Spectrum]) -> Spectrum:
    pairs = zip(engine.periods, parts, strict=True)
    require(all(part.engine is each for each, part in pairs), "a spectrum does not fit its weights")
    return SumSpectrum(engine, parts)


def _basics(spectrum: Spectrum) -> dict[str, Any]:
    return {"engine": spectrum.engine, "dropped": spectrum.dropped}


MATRICES = [
    Codec("matrix", sp.csr_array, _matrix_parts, _matrix, shared=True),
    Codec(
        "uniform_engine",
        UniformEngine,
        lambda engine: {"matrix": engine.__reduce__()[1][0], "core": engine.core},
        _uniform_engine,
        shared=True,
    ),
    Codec("period_engines", VaryingEngine, lambda each: {"periods": list(each.periods)}, _varying_engine, shared=True),
    Codec("engine", Engine, _engine_parts, _engine, shared=True),
    Codec("weights", Weights, weights_parts, _weights, shared=True),
    Codec("decay_family", DecayFamily, family_parts, _family, shared=True),
    Codec("eigen_spectrum", EigenSpectrum, _basics, _eigen),
    Codec(
        "probed_spectrum",
        ProbedSpectrum,
        lambda each: _basics(each) | {"plan": each._plan, "policy": each._policy},
        _probed,
    ),
    Codec("updated_spectrum", UpdatedSpectrum, lambda each: _basics(each) | {"core": each.parts[0]}, _updated),
    Codec("sum_spectrum", SumSpectrum, lambda each: {"engine": each.engine, "parts": list(each.parts)}, _sum),
    Codec("inverted_spectrum", InvertedSpectrum, lambda each: {"original": each.original}, InvertedSpectrum),
]
