"""QML for a dynamic panel whose weights change, and may be endogenous (Qu, Lee and Yu 2017).

The weights variables follow Zₜ = Zₜ₋₁Υ + X₂ₜΓ + effects + εₜ, and εₜδ joins the regressors as a control. The joint
likelihood (their eq. 5) is a function of one triangular factor of the data and of Σₜ ln|I − ρWₜ|.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_triangular

from ..._errors import CollinearityError, listing
from ..._messages import Message
from ..._progress import announce
from ...linalg.derived_engines import VaryingEngine
from ...linalg.engine import Engine
from ...linalg.forms.diagonals import colours
from ...linalg.sparse.qr import tall_r
from ...linalg.sparse.types import Array
from ...linalg.traces.spectrum import CONTRACT, Spectrum, feedback, log_filter
from ...linalg.tuning import SIGMAS
from ..core.likelihood import ConcentratedLikelihood, Maximum
from ..core.problem import Estimate, Extra, Problem, Settings, gaussian_loglik, out_of_range
from ..core.process import DYNAMICS, Process, Units
from ..core.qml import innovation_cumulants
from ..core.rank import triangular_factor
from .extras import Uncorrected, WeightsEstimate

EXACT_BIAS_UNITS = 1_000
"""Up to this n, the bias under changing weights is traced unit by unit; above it, by coloured probes."""

NOISE_SAMPLE = 8
"""One colour in so many is probed again, which measures the noise for a fraction of a pass."""

MOST_PASSES = 16
"""The noise falls only as the root of the passes, so beyond this a warning is the better answer."""

_MOST_ROUNDS = 20
"""Of climbing the joint likelihood and sharpening the spectrum at its peak, which the two-step fit has begun."""


@dataclass(frozen=True)
class WeightsEquation:
    """The p weights variables by name, and their regressors with the p own lags first."""

    variables: dict[str, Array]
    regressors: dict[str, Array]

    def controlled(self, problem: Problem, coefficients: Array) -> Problem:
        """``problem`` with the controls among its regressors."""
        return replace(problem, regressors=problem.regressors | self.controls(problem, coefficients))

    def controls(self, problem: Problem, coefficients: Array) -> dict[str, Array]:
        """The projected ε, for a (regressors × p) matrix Φ."""
        controls = {}
        for (name, z), phi in zip(self.variables.items(), coefficients.T, strict=True):
            fitted = sum(b * x for b, x in zip(phi, self.regressors.values(), strict=True))
            controls[f"control_{name}"] = problem.effects(z - fitted)
        return controls


@dataclass(frozen=True)
class AllLinks:
    """Every link of any period."""

    matrix: sp.csr_array


# The joint likelihood


class Joint:
    """θ = (regressors, ρ, δ, Φ by rows), followed where derivatives are taken by σ² and the distinct entries of Σ_ε.

    Attributes
    ----------
    k, p, m
        The numbers of regressors with Wy, of weights variables, and of their regressors.
    directions
        ∂Σ_ε for each of its distinct entries.
    """

    def __init__(self, problem: Problem, equation: WeightsEquation) -> None:
        self.size = problem.size
        self.k = len(problem.columns) - 1
        self.p = len(equation.variables)
        self.m = len(equation.regressors)
        others = [problem.effects(column) for column in (*equation.variables.values(), *equation.regressors.values())]
        self.columns = problem.projected + others
        factor = tall_r(self.columns)
        self.explanatory, outcome, self.z, self.lagged = np.split(factor, np.cumsum([self.k, 1, self.p]), axis=1)
        self.outcome = outcome[:, 0]

        rows, columns = np.triu_indices(self.p)
        entries = np.arange(len(rows))
        self.directions = np.zeros((len(rows), self.p, self.p))
        self.directions[entries, rows, columns] = 1
        self.directions[entries, columns, rows] = 1

    def rho(self, theta: Array) -> float:
        return theta[self.k - 1]

    def delta(self, theta: Array) -> Array:
        return theta[self.k : self.k + self.p]

    def phi(self, theta: Array) -> Array:
        return theta[self.k + self.p :].reshape(self.m, self.p)

    @property
    def outcome_order(self) -> list[int]:
        """Where θ has the coefficients of the problem with controls: the regressors, δ and ρ."""
        return [*range(self.k - 1), *range(self.k, self.k + self.p), self.k - 1]

    def parts(self, theta: Array) -> tuple[Array, Array, Array]:
        """ξ, ε and −∂ξ/∂θ, in the coordinates of the factor."""
        delta = self.delta(theta)
        eps = self.z - self.lagged @ self.phi(theta)
        xi = self.outcome - self.explanatory @ theta[: self.k] - eps @ delta
        return xi, eps, np.hstack([self.explanatory, eps, -np.kron(self.lagged, delta)])

    def best_variances(self, theta: Array) -> tuple[float, Array]:
        """σ² and Σ_ε."""
        xi, eps, _ = self.parts(theta)
        return float(xi @ xi / self.size), eps.T @ eps / self.size

    def loglik(self, theta: Array, spectrum: Spectrum) -> float:
        rho = self.rho(theta)
        if not spectrum.interval[0] < rho < spectrum.interval[1]:
            return -np.inf
        xi, eps, _ = self.parts(theta)
        _, logdet_sigma = np.linalg.slogdet(eps.T @ eps / self.size)
        of_weights_variables = -self.size / 2 * (self.p * (np.log(2 * np.pi) + 1) + logdet_sigma)
        return float(gaussian_loglik(xi @ xi, self.size) + of_weights_variables + spectrum.trace(log_filter(rho)))

    def derivatives(
        self, theta: Array, spectrum: Spectrum, variances: tuple[float, Array] | None = None
    ) -> tuple[Array, Array, Array]:
        """The score, the information, and what the observed Hessian adds to it; by default at the best σ² and Σ."""
        xi, eps, slopes = self.parts(theta)
        sigma2, sigma_eps = variances or self.best_variances(theta)
        precision = np.linalg.inv(sigma_eps)
        scaled_directions = self.directions @ precision
        phi_score = self.lagged.T @ eps @ precision
        g = feedback(self.rho(theta))
        trace_g = spectrum.trace(g)

        # Where each parameter is.
        in_theta = slice(len(theta))
        in_rho = self.k - 1
        in_delta = slice(self.k, self.k + self.p)
        in_phi = slice(self.k + self.p, len(theta))
        in_sigma2 = len(theta)
        in_sigma_eps = slice(len(theta) + 1, None)

        score = np.append(slopes.T @ xi / sigma2, np.zeros(1 + len(self.directions)))
        score[in_rho] -= trace_g
        score[in_phi] += phi_score.ravel()

        information = np.zeros((len(score), len(score)))
        information[in_theta, in_theta] = slopes.T @ slopes / sigma2
        information[in_phi, in_phi] += np.kron(self.lagged.T @ self.lagged, precision)
        information[in_rho, in_rho] += spectrum.trace(lambda omega: g(omega) ** 2)
        information[in_rho, in_sigma2] = information[in_sigma2, in_rho] = trace_g / sigma2
        information[in_sigma2, in_sigma2] = self.size / (2 * sigma2**2)
        direction_products = np.einsum("aij,bji->ab", scaled_directions, scaled_directions)
        information[in_sigma_eps, in_sigma_eps] = self.size / 2 * direction_products

        observed = np.zeros_like(information)
        observed[in_delta, in_phi] = np.kron(self.lagged.T @ xi, np.eye(self.p)) / sigma2
        observed[in_theta, in_sigma2] = slopes.T @ xi / sigma2**2 - information[in_theta, in_sigma2]
        observed[in_sigma_eps, in_phi] = (phi_score @ scaled_directions).reshape(len(self.directions), phi_score.size)
        return score, information, observed + observed.T

    def climb(self, theta: Array, spectrum: Spectrum) -> tuple[Array, bool]:
        """Newton's steps where the likelihood is concave, and scoring elsewhere. Also whether they converged."""
        for _ in range(200):
            score, information, observed = self.derivatives(theta, spectrum)
            hessian = information + observed
            scale = np.sqrt(np.outer(information.diagonal(), information.diagonal()))
            concave = np.linalg.eigvalsh(hessian / scale)[0] > 0
            step = (scaled_inverse(hessian if concave else information) @ score)[: len(theta)]
            if step @ score[: len(theta)] < 1e-13:
                return theta, True
            theta = self._backtracked(theta, step, spectrum)
        return theta, False

    def _backtracked(self, theta: Array, step: Array, spectrum: Spectrum) -> Array:
        """The step is halved until the likelihood falls by no more than rounding."""
        floor = self.loglik(theta, spectrum) - 1e-12 * self.size
        for halvings in range(30):
            trial = theta + step / 2**halvings
            if self.loglik(trial, spectrum) > floor:
                return trial
        return theta


def scaled_inverse(matrix: Array) -> Array:
    scale = np.sqrt(np.abs(np.outer(matrix.diagonal(), matrix.diagonal())))
    return np.linalg.inv(matrix / scale) / scale


# The mean and the higher moments of the score


class Diagonals:
    """Diagonals of products of the period's matrices: exact on a small map, and else from coloured probes."""

    def __init__(self, links: sp.csr_array, seed: int) -> None:
        self.n = links.shape[0]
        self._rng = np.random.default_rng(seed)
        self.exact = self.n <= EXACT_BIAS_UNITS
        self._colours = np.arange(self.n) if self.exact else colours(links, self._rng)

    def draw(self, every: int = 1) -> tuple[Array, Callable[[Array], Array], Array]:
        """Probes for every so many colours, what reads a diagonal off their product, and the units it is for."""
        units = np.flatnonzero(self._colours % every == 0)
        columns = self._colours[units] // every
        signs = np.ones(len(units)) if self.exact else self._rng.choice([-1.0, 1.0], len(units))
        probes = np.zeros((self.n, columns.max() + 1), float if self.exact else np.float32)
        probes[units, columns] = signs
        return probes, lambda values: values[units, columns] * signs, units


def _summed_responses(
    process: Process, engines: list[Engine], start: Array, read: Callable[[Array], Any], tolerance: float
) -> Array:
    """Σₜ of Rₜ₋₁, Wₜ₋₁Rₜ₋₁ and WₜRₜ over T, for Rₜ = Sₜ⁻¹(I + (τI + ηWₜ₋₁)Rₜ₋₁) applied to ``start``."""
    readings = []
    carried = start
    for engine in engines:
        r = engine.solve(process.rho, carried, tolerance=tolerance)
        weights = engine.weights.astype(start.dtype, copy=False) if sp.issparse(engine.weights) else engine.weights
        wr = weights @ r
        readings.append([read(r), read(wr)])
        carried = start + process.tau * r + process.eta * wr
        engine.release()
    by_period = np.array(readings)
    of_tau, of_eta = by_period[:-1].sum(axis=0)
    of_rho = by_period[:, 1].sum(axis=0)
    return np.array([of_tau, of_eta, of_rho]) / len(engines)


def score_shortfall(
    problem: Problem, process: Process, diagonals: Diagonals, std_errors: Array, allowed: float
) -> tuple[Array, float]:
    """−E[score] of (τ, η, ρ) by eq. 9, and its error in standard errors, given theirs."""
    assert isinstance(problem.lag, VaryingEngine)
    engines = list(problem.lag.periods)

    def probed(every: int = 1) -> tuple[Array, Array]:
        announce("tracing the bias")
        probes, read, units = diagonals.draw(every)
        return _summed_responses(process, engines, probes, read, 1e-4), units

    passes = [probed()[0]]
    error = 0.0
    if not diagonals.exact:
        # A second look at some units measures the noise. Each pair shares its noise, which doubles that of the sum.
        again, units = probed(NOISE_SAMPLE)
        noise = np.sqrt(diagonals.n * np.mean((again - passes[0][:, units]) ** 2, axis=1))
        error = float(SIGMAS * np.linalg.norm(noise * std_errors))
        more_passes = min(int((error / max(allowed, 1e-3)) ** 2), MOST_PASSES)
        passes += [probed()[0] for _ in range(more_passes)]
    shortfall = np.mean(passes, axis=0).sum(axis=1)

    if problem.effects.space is not None:
        ones = np.ones(diagonals.n)
        shortfall -= _summed_responses(process, engines, ones, np.mean, 1e-11)
        if not problem.dropped:
            shortfall[2] += sum(Units(engine).lag(engine.solve(process.rho, ones)).mean() for engine in engines)
    return shortfall, error / np.sqrt(len(passes))


def excess_variance(problem: Problem, joint: Joint, theta: Array, sigma2: float, diagonals: Diagonals) -> Array:
    """The third- and fourth-moment terms of the score's variance."""
    assert isinstance(problem.lag, VaryingEngine)
    k = joint.k
    p = joint.p
    probes, read, _ = diagonals.draw()
    rho = joint.rho(theta)
    diagonal_g = [read(engine.weights @ engine.solve(rho, probes, tolerance=1e-4)) for engine in problem.lag.periods]
    # By cell, the diagonals of the quadratic forms in the scores of ρ and σ².
    forms = np.array([np.column_stack(diagonal_g).ravel(), np.full(problem.outcome.size, 1 / (2 * sigma2))])
    residuals = problem.disturbances(theta[joint.outcome_order])
    third, fourth = innovation_cumulants(residuals, problem)

    # Their products with −∂ξ/∂θ, by way of those with the data.
    products = np.array([forms @ column.ravel() for column in joint.columns])
    # The part of Wy that is its own error belongs to the quadratic form, not to the linear one.
    products[k - 1] -= forms @ (forms[0] * residuals.ravel())
    with_explanatory, _, with_z, with_lagged = np.split(products, np.cumsum([k, 1, p]))
    with_eps = with_z - joint.phi(theta).T @ with_lagged
    with_slopes = np.vstack([with_explanatory, with_eps, -np.kron(with_lagged, joint.delta(theta)[:, None])])

    quadratic = [k - 1, len(theta)]
    excess = np.zeros((len(theta) + 1,) * 2)
    excess[: len(theta), quadratic] = third * with_slopes
    excess[np.ix_(quadratic, quadratic)] += fourth / 2 * forms @ forms.T
    return (excess + excess.T) / sigma2**2


# The estimator


def _two_step(problem: Problem, equation: WeightsEquation) -> tuple[Array, Problem]:
    """Φ by least squares, and the problem with its residuals as controls."""
    m = len(equation.regressors)
    columns = []
    for z in equation.variables.values():
        factor = triangular_factor(replace(problem, outcome=z, regressors=equation.regressors, lag=None))
        columns.append(solve_triangular(factor[:m, :m], factor[:m, m]))
    phi = np.array(columns).reshape(len(columns), m).T
    controlled = equation.controlled(problem, phi)
    try:
        triangular_factor(controlled)
    except CollinearityError as error:
        triangular_factor(problem)
        raise CollinearityError(
            f"The endogeneity of {listing(equation.variables)} is not identified: the outcome's regressors already "
            "include it, its lag and everything that explains it. Leave one of those out of the outcome's formula."
        ) from error
    return phi, controlled


@dataclass(frozen=True)
class _JointEstimate:
    """``error`` is that of approximation, in standard errors."""

    theta: Array
    sigma2: float
    sigma_eps: Array
    spectrum: Spectrum
    error: float
    failure: str | None


def _maximised(joint: Joint, top: Maximum, phi: Array) -> _JointEstimate:
    """From the two-step estimates, which are the maximum already where no variable is endogenous."""
    in_rho = joint.k - 1
    beta, delta, rho = np.split(top.coefficients, [in_rho, -1])
    theta = np.concatenate([beta, rho, delta, phi.ravel()])
    spectrum = top.spectra["rho"]
    error = top.error
    failure = top.failure
    if joint.p and failure is None:
        for _ in range(_MOST_ROUNDS):
            theta, converged = joint.climb(theta, spectrum)
            _, information, _ = joint.derivatives(theta, spectrum)
            unit_error = 1 / np.sqrt(abs(scaled_inverse(information)[in_rho, in_rho]))
            error = float(spectrum.error(feedback(joint.rho(theta)))) / unit_error
            sharper = spectrum.improved_at(joint.rho(theta), unit_error / 2)
            if sharper is None:
                break
            spectrum = sharper
        if not converged:
            failure = "The joint likelihood was not maximised: the controls are too weakly identified."
    return _JointEstimate(theta, *joint.best_variances(theta), spectrum, error, failure)


def _correction(problem: Problem, joint: Joint, qml: _JointEstimate, diagonals: Diagonals) -> tuple[Array, float]:
    """−H⁻¹E[score] for θ, σ² and Σ_ε, and its error in standard errors."""
    _, information, observed = joint.derivatives(qml.theta, qml.spectrum)
    inverse = scaled_inverse(information + observed)

    # τ, η and ρ.
    selection = np.array([[name == dynamic for dynamic in DYNAMICS] for name in problem.names], dtype=float)
    process = Process.of(dict(zip(problem.names, qml.theta, strict=False)))
    std_errors = np.sqrt(np.abs(inverse.diagonal()[: joint.k])) @ selection
    traces, error = score_shortfall(problem, process, diagonals, std_errors, CONTRACT - qml.error)

    # Υ, the first p rows of Φ, has the bias of a panel VAR.
    periods = problem.outcome.shape[1]
    rank, _ = problem.effects.ranks(problem.outcome.shape)
    upsilon = joint.phi(qml.theta)[: joint.p].T
    series = sum((1 - (lag + 1) / periods) * np.linalg.matrix_power(upsilon, lag) for lag in range(periods - 1))
    of_phi = np.zeros((joint.m, joint.p))
    of_phi[: joint.p] = rank * series

    # σ² and Σ_ε lose degrees of freedom to the effects.
    lost = problem.size - rank * (periods - 1)
    logdet_slopes = np.einsum("aij,ij->a", joint.directions, np.linalg.inv(qml.sigma_eps))
    of_variances = lost / 2 * np.append(1 / qml.sigma2, logdet_slopes)

    of_delta = np.zeros(joint.p)
    return inverse @ np.concatenate([selection @ traces, of_delta, of_phi.ravel(), of_variances]), error


def _corrected(
    problem: Problem, controlled: Problem, joint: Joint, qml: _JointEstimate, diagonals: Diagonals
) -> _JointEstimate:
    shift, error = _correction(problem, joint, qml, diagonals)
    count = len(qml.theta)
    theta = qml.theta + shift[:count]
    failure = out_of_range(controlled, theta[joint.outcome_order])
    if failure is not None:
        failure = Message("After bias correction, ", failure, " The estimates are shown uncorrected.")
        return replace(qml, failure=failure)
    sigma2 = qml.sigma2 + float(shift[count])
    sigma_eps = qml.sigma_eps + np.tensordot(shift[count + 1 :], joint.directions, 1)
    rho = joint.rho(theta)
    spectrum = qml.spectrum.admitting(rho).resolved_for_information(rho)
    return _JointEstimate(theta, sigma2, sigma_eps, spectrum, qml.error + error, None)


def fit_varying(problem: Problem, settings: Settings) -> Estimate:
    """θ¹ = θ̂ − H⁻¹E[score], with the observed Hessian (Qu, Lee and Yu 2017, eqs. 5 and 9).

    The coefficients are those of the problem with the controls among its regressors.
    """
    equation = problem.require(WeightsEquation)
    links = problem.require(AllLinks).matrix
    bias_correction = settings.options["bias_correction"]
    phi, controlled = _two_step(problem, equation)
    top = ConcentratedLikelihood(controlled).maximise(settings, share=0.5)
    joint = Joint(problem, equation)
    final = qml = _maximised(joint, top, phi)

    diagonals = Diagonals(links, settings.seed) if bias_correction or settings.cov_type == "qml" else None
    if bias_correction and qml.failure is None and diagonals is not None:
        final = _corrected(problem, controlled, joint, qml, diagonals)

    theta = final.theta
    count = len(theta)
    _, information, _ = joint.derivatives(theta, final.spectrum, (final.sigma2, final.sigma_eps))
    cov = scaled_inverse(information[: count + 1, : count + 1])
    if settings.cov_type == "qml" and diagonals is not None:
        controlled = equation.controlled(problem, joint.phi(theta))
        cov = cov + cov @ excess_variance(controlled, joint, theta, final.sigma2, diagonals) @ cov

    phi_errors = np.sqrt(np.abs(joint.phi(cov.diagonal()[:count])))
    extras: tuple[Extra, ...] = (WeightsEstimate(joint.phi(theta), phi_errors, final.sigma_eps),)
    if bias_correction:
        extras += (Uncorrected(qml.theta[joint.outcome_order]),)
    shown = [*joint.outcome_order, count]
    return Estimate(
        theta[joint.outcome_order],
        final.sigma2,
        cov[np.ix_(shown, shown)],
        joint.loglik(qml.theta, qml.spectrum),
        {"rho": final.spectrum},
        {"rho": float(joint.rho(qml.theta))},
        final.error,
        final.failure,
        extras,
    )
