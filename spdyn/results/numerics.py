"""How a fit was computed."""

from __future__ import annotations

from dataclasses import dataclass

from ..linalg.solvers.factor import symmetric_backend
from ..linalg.traces.spectrum import log_filter
from .fit import Fit


@dataclass(frozen=True)
class Numerics:
    """How the determinants and traces of a fit were computed. It is the ``numerics`` of a :class:`Result`.

    Attributes
    ----------
    method : str
        ``"eigen"``, ``"cholesky"``, ``"lu"`` or ``"lanczos"``: what ``logdet`` came down to. ``"none"`` where no
        determinant is needed.
    backend : str or None
        ``"cholmod"`` or ``"superlu"`` if a determinant was factorised.
    factorisations, probes : int
        How many of each were used.
    error : float
        A bound on how far the estimates are from the exact ones, in standard errors.
    loglik_error : float
        A bound on the error of ``loglik``.

    Examples
    --------
    >>> tracts = spdyn.read("sample:boston")
    >>> fit = spdyn.SAR("log(value) ~ rooms + crime", tracts, spdyn.weights.queen(tracts)).fit()
    >>> print(fit.numerics.error < 0.02)
    True
    """

    method: str
    backend: str | None
    factorisations: int
    probes: int
    error: float
    loglik_error: float

    def __str__(self) -> str:
        if not self.probes:
            return self.method
        work = f"{self.factorisations} factorisations" if self.factorisations else f"{self.probes} probes"
        return f"{self.method}, {work}, error < {max(self.error, 1e-6):.1g} s.e."


def numerics_of(fit: Fit) -> Numerics:
    estimate = fit.estimate
    rules = estimate.spectra.values()
    methods = list(dict.fromkeys(rule.method for rule in rules))
    backend = symmetric_backend() if "cholesky" in methods else "superlu" if "lu" in methods else None
    errors = (float(estimate.spectra[name].error(log_filter(value))) for name, value in estimate.maximiser.items())
    return Numerics(
        method=" and ".join(methods) or "none",
        backend=backend,
        factorisations=sum(rule.factorisations for rule in rules),
        probes=sum(rule.probes for rule in rules),
        error=estimate.error,
        loglik_error=fit.problem.jacobians * sum(errors),
    )
