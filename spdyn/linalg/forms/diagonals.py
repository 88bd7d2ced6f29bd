"""The diagonal of a function of W: its nearest polynomial has a known one, so only what that leaves is probed."""

from __future__ import annotations

import numpy as np

from ..engine import Engine
from ..sparse.blocks import multiplied
from ..sparse.csr import with_data
from ..sparse.types import Array, SpectralFunction
from ..traces.spectrum import Spectrum


def nearest_polynomial(rule: Spectrum, function: SpectralFunction, degree: int) -> Array:
    """Coefficients, from the constant up, that fit ``function`` best on the eigenvalues."""
    norm, roots = rule.engine.norm, np.sqrt(np.abs(rule.weights))
    powers = (rule.nodes[:, None] / norm) ** np.arange(degree + 1) * roots[:, None]
    values = function(rule.nodes) * roots
    fitted = np.linalg.lstsq(np.vstack([powers.real, powers.imag]), np.concatenate([values.real, values.imag]))[0]
    return fitted / norm ** np.arange(degree + 1)


def polynomial_times(engine: Engine, coefficients: Array, values: Array) -> Array:
    structure = engine.structure
    matrix = with_data(structure.matrix, structure.matrix.data.astype(values.dtype, copy=False))
    ordered = values.take(structure.order, axis=0)
    total = float(coefficients[-1]) * ordered
    for each in coefficients[-2::-1]:
        total = multiplied(matrix, total)
        total += float(each) * ordered
    return structure.restore(total)
