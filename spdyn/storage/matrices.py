"""Sparse matrices, weights, and what a fit found out about their spectra.

A spectrum is stored with its nodes and weights. Found again on another processor they would differ, since Arnoldi's
later steps magnify rounding. Release 0.2 stored only how to find them, and those kinds are still read.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..linalg.derived_engines import UniformEngine, VaryingEngine
from ..linalg.engine import Engine
from ..linalg.kernels.eigen import LARGEST_BLOCK
from ..linalg.sparse.types import Array, SpectralFunction
from ..linalg.traces.composite import UPDATE_STEPS, InvertedSpectrum, SumSpectrum, UpdatedSpectrum
from ..linalg.traces.quadrature import ProbePlan, Quadrature
from ..linalg.traces.refinement import ProbedSpectrum
from ..linalg.traces.spectrum import EigenSpectrum, Spectrum
from ..weights import DecayFamily, Weights
from ..weights.parts import Origin, family_from, family_parts, weights_from, weights_parts
from .allowance import Allowance, TooCostly
from .archive import integers, offsets, require
from .codec import Codec

# Far above what refinement ever asks for.
_MOST_PROBES = 20_000
_MOST_STEPS = 2_048
_MOST_ANCHORS = 500
_MOST_DEGREE = 16

# From the stored name of each attribute, which never changes, to its name in the class.
_CACHES = {
    "logdets": "_logdets",
    "edges": "_edges",
    "powers": "_powers",
    "krylov": "_krylov",
    "eigenvalues": "eigenvalues",
}
_QUADRATURE = {
    "plan": "plan",
    "bound": "_bound",
    "count": "_count",
    "exhausted": "exhausted",
    "nodes": "nodes",
    "weights": "weights",
    "fit_nodes": "_fit_nodes",
    "embedding": "_embedding",
    "basis": "_basis",
    "coefficients": "_coefficients",
    "gap_nodes": "_gap_nodes",
    "gap_weights": "_gap_weights",
}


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
    found = engine.cached_results()
    # Copies, since another thread may be fitting on the same weights.
    return {"matrix": engine.weights} | {name: found[own].copy() for name, own in _CACHES.items() if own in found}


def _engine(matrix: sp.csr_array, **cached: Any) -> Engine:
    require(isinstance(matrix, sp.csr_array), "an engine has no matrix")
    engine = Engine(matrix)
    tables = [value for name, value in cached.items() if name != "eigenvalues"]
    require(all(isinstance(table, dict) for table in tables), "an engine's findings are not tables")
    if "eigenvalues" in cached:
        require(cached["eigenvalues"].shape == (engine.n,), "the eigenvalues do not fit the weights")
    for projected in cached.get("krylov", {}).values():
        require(projected.ndim == 2 and len(projected) <= _MOST_STEPS, "a probe has an impossible shape")
    engine.adopt({_CACHES[name]: value for name, value in cached.items()})
    return engine


def _is_simple(engine: Any) -> bool:
    return type(engine) is Engine


def _uniform_engine(matrix: sp.csr_array, core: Engine) -> UniformEngine:
    require(isinstance(matrix, sp.csr_array) and _is_simple(core) and core.n == matrix.shape[0], "bad uniform weights")
    engine = UniformEngine(matrix)
    engine.core = core
    return engine


def _varying_engine(periods: list[Engine]) -> VaryingEngine:
    require(all(type(engine) in (Engine, UniformEngine) for engine in periods), "a period has no weights")
    require(len({engine.n for engine in periods}) == 1, "the weights change in size")
    return VaryingEngine(periods)


def _check_ids(ids: Any, n: int, origin: Any) -> None:
    fits = isinstance(ids, pd.Index) and len(ids) == n and isinstance(origin, Origin)
    require(fits, "the ids do not fit the weights")


def _weights(engine: Engine, ids: pd.Index, divisor: Any, origin: Origin) -> Weights:
    require(_is_simple(engine) and np.shape(divisor) in ((), (engine.n,)), "the scaling does not fit the weights")
    _check_ids(ids, engine.n, origin)
    return weights_from(engine, ids, divisor, origin)


def _family(distances: sp.csr_array, ids: pd.Index, origin: Origin, **rule: Any) -> DecayFamily:
    require(isinstance(distances, sp.csr_array), "a decay has no distances")
    _check_ids(ids, distances.shape[0], origin)
    return family_from(distances, ids, origin, **rule)


def _check_spectrum(engine: Engine, dropped: int) -> None:
    require(_is_simple(engine) and 0 <= dropped <= engine.n, "a spectrum does not fit its weights")


def _check_rule(nodes: Array, weights: Array) -> None:
    numeric = nodes.dtype.kind in "fc" and weights.dtype.kind in "fc"
    require(numeric and nodes.ndim == 1 and nodes.shape == weights.shape, "a spectrum has not one weight a node")


def _check_plan(plan: ProbePlan) -> None:
    counts = {"block": _MOST_PROBES, "probes": _MOST_PROBES, "steps": _MOST_STEPS, "degree": _MOST_DEGREE}
    modest = all(0 < getattr(plan, name) <= most for name, most in counts.items())
    require(modest and len(plan.anchors) <= _MOST_ANCHORS, "a spectrum asks for too much work")


def _eigen_parts(spectrum: EigenSpectrum) -> dict[str, Any]:
    return _basics(spectrum) | {"nodes": spectrum.nodes, "weights": spectrum.weights, "interval": spectrum.interval}


def _eigen_rule(engine: Engine, dropped: int, nodes: Array, weights: Array, interval: tuple[float, float]) -> Spectrum:
    _check_spectrum(engine, dropped)
    _check_rule(nodes, weights)
    require(len(interval) == 2 and interval[0] < 0 < interval[1], "a spectrum has an impossible range")
    spectrum = object.__new__(EigenSpectrum)
    vars(spectrum).update(engine=engine, dropped=dropped, nodes=nodes, weights=weights, interval=interval)
    return spectrum


def _quadrature_parts(quadrature: Quadrature) -> dict[str, Any]:
    return {name: getattr(quadrature, attribute) for name, attribute in _QUADRATURE.items()}


def _quadrature(**parts: Any) -> Quadrature:
    _check_plan(parts["plan"])
    _check_rule(parts["nodes"], parts["weights"])
    _check_rule(parts["gap_nodes"], parts["gap_weights"])
    (size,) = parts["fit_nodes"].shape
    rank = parts["basis"].shape[-1]
    controls = parts["plan"].degree + 1 + len(parts["plan"].anchors)
    shapes = {"embedding": (size, size), "basis": (size, rank), "coefficients": (controls, rank)}
    require(all(parts[name].shape == shape for name, shape in shapes.items()), "a quadrature's parts do not fit")
    quadrature = object.__new__(Quadrature)
    vars(quadrature).update({attribute: parts[name] for name, attribute in _QUADRATURE.items()})
    return quadrature


def _probed_parts(spectrum: ProbedSpectrum) -> dict[str, Any]:
    return _basics(spectrum) | spectrum.stored_parts()


def _probed_rule(engine: Engine, dropped: int, policy: Any, quadrature: Quadrature, outline: Array | None) -> Spectrum:
    _check_spectrum(engine, dropped)
    require(0 <= quadrature.count <= engine.n, "a spectrum does not fit its weights")
    spectrum = ProbedSpectrum(engine, quadrature.plan, policy, dropped, quadrature)
    if outline is not None:
        _check_rule(outline, outline)
        spectrum.restore_outermost(outline)
    return spectrum


def _updated(engine: UniformEngine, core: Spectrum, dropped: int, shift: tuple[Array, Array] | None = None) -> Spectrum:
    require(core.engine is engine.core and 0 <= dropped <= engine.n, "a spectrum does not fit its weights")
    if shift is not None:
        _check_rule(*shift)
    return UpdatedSpectrum(engine, core, dropped, shift)


class _DeferredEigenvalues(EigenSpectrum):
    """For a file that lacks them. They can take minutes, which loading may not, and the estimates do not need them."""

    def __init__(self, engine: Engine, dropped: int) -> None:
        self.engine = engine
        self.dropped = dropped

    @cached_property
    def _found(self) -> EigenSpectrum:
        return EigenSpectrum(self.engine, self.dropped)

    @cached_property
    def nodes(self) -> Array:  # type: ignore[override]
        return self._found.nodes

    @cached_property
    def weights(self) -> Array:  # type: ignore[override]
        return self._found.weights

    @cached_property
    def interval(self) -> tuple[float, float]:  # type: ignore[override]
        return self._found.interval

    def error(self, function: SpectralFunction) -> Array:
        return np.zeros(function(np.zeros(1)).shape[:-1])


def _eigen(engine: Engine, dropped: int) -> Spectrum:
    _check_spectrum(engine, dropped)
    if "eigenvalues" in engine.cached_results():
        return EigenSpectrum(engine, dropped)
    # No fit could have found more.
    if np.bincount(engine.structure.strong_labels).max() > LARGEST_BLOCK:
        raise TooCostly("time for its eigenvalues")
    return _DeferredEigenvalues(engine, dropped)


def _probed(engine: Engine, dropped: int, plan: ProbePlan, policy: Any) -> Spectrum:
    _check_spectrum(engine, dropped)
    return ProbedSpectrum(engine, plan, policy, dropped)


def _charge_probes(allowance: Allowance, engine: Engine, plan: ProbePlan, **_: Any) -> None:
    """As if the engine had kept none of its cached results, as that of a pickled fit has not."""
    _check_plan(plan)
    links = engine.weights.nnz + 2 * engine.n
    kept_vectors = 3 if engine.symmetric else plan.steps
    probing = plan.probes * plan.steps * (links + kept_vectors * engine.n)
    # A directed rule may be tried at half of its orders.
    tries = 1 if engine.symmetric else plan.steps / 8
    nodes = plan.runs * plan.steps**3 * tries

    found = engine.cached_results()
    powers = 0 if plan.degree in found["_powers"] else engine.power_costs.get(plan.degree, np.inf)
    anchors = [anchor for anchor in plan.anchors if (plan.factorisation, anchor) not in found["_logdets"]]
    per_anchor = engine.n**3 / 30 if anchors and engine.structure.fills_in else 100 * links
    factorising = len(anchors) * per_anchor

    memory = 8 * engine.n * plan.block * kept_vectors + 16 * plan.runs * plan.steps**2
    allowance.take("its probes", memory, operations=probing + nodes + powers + factorising)


def _charge_update(allowance: Allowance, engine: UniformEngine, **_: Any) -> None:
    operations = UPDATE_STEPS * (engine.core.weights.nnz + UPDATE_STEPS * engine.n)
    allowance.take("its probes", memory=8 * UPDATE_STEPS * engine.n, operations=operations)


def _sum(engine: VaryingEngine, parts: list[Spectrum]) -> Spectrum:
    pairs = zip(engine.periods, parts, strict=True)
    require(all(part.engine is period for period, part in pairs), "a spectrum does not fit its weights")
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
    Codec(
        "period_engines", VaryingEngine, lambda engine: {"periods": list(engine.periods)}, _varying_engine, shared=True
    ),
    Codec("engine", Engine, _engine_parts, _engine, shared=True),
    Codec("weights", Weights, weights_parts, _weights, shared=True),
    Codec("decay_family", DecayFamily, family_parts, _family, shared=True),
    Codec("eigen_rule", EigenSpectrum, _eigen_parts, _eigen_rule),
    Codec("quadrature", Quadrature, _quadrature_parts, _quadrature),
    Codec("probed_rule", ProbedSpectrum, _probed_parts, _probed_rule),
    Codec(
        "updated_rule",
        UpdatedSpectrum,
        lambda spectrum: _basics(spectrum) | {"core": spectrum.parts[0], "shift": spectrum.shift},
        lambda engine, core, dropped, shift: _updated(engine, core, dropped, tuple(shift)),
    ),
    Codec("sum_spectrum", SumSpectrum, lambda total: {"engine": total.engine, "parts": list(total.parts)}, _sum),
    Codec("inverted_spectrum", InvertedSpectrum, lambda inverted: {"original": inverted.original}, InvertedSpectrum),
    # Of release 0.2. No value is of the empty kind, so these are never written.
    Codec("eigen_spectrum", (), _basics, _eigen),
    Codec("probed_spectrum", (), _basics, _probed, charge=_charge_probes),
    Codec("updated_spectrum", (), _basics, _updated, charge=_charge_update),
]
