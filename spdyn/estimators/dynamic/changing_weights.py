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
from ..core.likelihood import ConcentratedLikelihood
from ..core.problem import Estimate, Problem, Settings, gaussian_loglik, out_of_range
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

# The joint likelihood of a dynamic panel and its weights variables (Qu, Lee and Yu 2017, eq. 5).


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
        return {
            f"control_{name}": problem.effects(
                z - sum(b * x for b, x in zip(column, self.regressors.values(), strict=True))
            )
            for (name, z), column in zip(self.variables.items(), coefficients.T, strict=True)
        }


class Joint:
    """θ = (regressors, ρ, δ, Φ by rows), followed where derivatives are taken by σ² and the distinct entries of Σ_ε."""

    def __init__(self, problem: Problem, equation: WeightsEquation) -> None:
        self.size, self.k = problem.size, len(problem.columns) - 1
        self.p, self.m = len(equation.variables), len(equation.regressors)
        others = [problem.effects(each) for each in (*equation.variables.values(), *equation.regressors.values())]
        self.columns = problem.projected + others
        self.factor = tall_r(self.columns)
        self.explanatory, outcome, self.z, self.lagged = np.split(self.factor, np.cumsum([self.k, 1, self.p]), axis=1)
        self.outcome = outcome[:, 0]
        rows, columns = np.triu_indices(self.p)
        self.directions = np.zeros((len(rows), self.p, self.p))
        self.directions[range(len(rows)), rows, columns] = self.directions[range(len(rows)), columns, rows] = 1

    def parts(self, theta: Array) -> tuple[Array, Array, Array]:
        """ξ, ε and −∂ξ/∂θ, in the coordinates of the factor."""
        k, p = self.k, self.p
        delta, eps = theta[k : k + p], self.z - self.lagged @ self.phi(theta)
        xi = self.outcome - self.explanatory @ theta[:k] - eps @ delta
        return xi, eps, np.hstack([self.explanatory, eps, -np.kron(self.lagged, delta)])

    def phi(self, theta: Array) -> Array:
        return theta[self.k + self.p :].reshape(self.m, self.p)

    def loglik(self, theta: Array, rule: Spectrum) -> float:
        xi, eps, _ = self.parts(theta)
        if not rule.interval[0] < theta[self.k - 1] < rule.interval[1]:
            return -np.inf
        own = -self.size / 2 * (self.p * (np.log(2 * np.pi) + 1) + np.linalg.slogdet(eps.T @ eps / self.size)[1])
        return float(gaussian_loglik(xi @ xi, self.size) + own + rule.trace(log_filter(theta[self.k - 1])))

    def derivatives(
        self, theta: Array, rule: Spectrum, variances: tuple[float, Array] | None = None
    ) -> tuple[Array, Array, Array]:
        """The score, the information, and what the observed Hessian adds to it; by default at the best σ² and Σ."""
        k, p, size, count, (xi, eps, slopes) = self.k, self.p, self.size, len(theta), self.parts(theta)
        sigma2, covariance = variances or (float(xi @ xi / size), eps.T @ eps / size)
        precision, phi, lag_form = np.linalg.inv(covariance), slice(k + p, count), feedback(theta[k - 1])
        turned, moment = self.directions @ precision, self.lagged.T @ eps @ precision
        score = np.append(slopes.T @ xi / sigma2, np.zeros(1 + len(turned)))
        score[k - 1] -= rule.trace(lag_form)
        score[phi] += moment.ravel()
        information, observed = np.zeros((2, len(score), len(score)))
        information[:count, :count] = slopes.T @ slopes / sigma2
        information[phi, phi] += np.kron(self.lagged.T @ self.lagged, precision)
        information[k - 1, k - 1] += rule.trace(lambda omega: lag_form(omega) ** 2)
        information[k - 1, count] = information[count, k - 1] = rule.trace(lag_form) / sigma2
        information[count, count] = size / (2 * sigma2**2)
        information[count + 1 :, count + 1 :] = size / 2 * np.einsum("aij,bji->ab", turned, turned)
        observed[k : k + p, phi] = np.kron(self.lagged.T @ xi, np.eye(p)) / sigma2
        observed[:count, count] = slopes.T @ xi / sigma2**2 - information[:count, count]
        observed[count + 1 :, phi] = (moment @ turned).reshape(len(turned), moment.size)
        return score, information, observed + observed.T

    def climb(self, theta: Array, rule: Spectrum) -> tuple[Array, bool]:
        for _ in range(200):
            score, information, observed = self.derivatives(theta, rule)
            scale = np.sqrt(np.outer(information.diagonal(), information.diagonal()))
            concave = np.linalg.eigvalsh((information + observed) / scale)[0] > 0
            step = (scaled_inverse(information + concave * observed) @ score)[: len(theta)]
            if step @ score[: len(theta)] < 1e-13:
                return theta, True
            floor = self.loglik(theta, rule) - 1e-12 * self.size
            theta = next(
                (trial for halvings in range(30) if self.loglik(trial := theta + step / 2**halvings, rule) > floor),
                theta,
            )
        return theta, False


def scaled_inverse(matrix: Array) -> Array:
    scale = np.sqrt(np.abs(np.outer(matrix.diagonal(), matrix.diagonal())))
    return np.linalg.inv(matrix / scale) / scale


# The mean and the higher moments of the score where the weights change by period.


class Diagonals:
    """Diagonals of products of the period's matrices: exact on a small map, and else from coloured probes."""

    def __init__(self, links: sp.csr_array, seed: int) -> None:
        self.n, self._rng = links.shape[0], np.random.default_rng(seed)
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


def _memory(
    process: Process, periods: list[Engine], start: Array, read: Callable[[Array], Any], tolerance: float
) -> Array:
    """Σₜ of Rₜ₋₁, Wₜ₋₁Rₜ₋₁ and WₜRₜ over T, for Rₜ = Sₜ⁻¹(I + (τI + ηWₜ₋₁)Rₜ₋₁) applied to ``start``."""
    rows, carried = [], start
    for engine in periods:
        response = engine.solve(process.rho, carried, tolerance=tolerance)
        weights = engine.weights.astype(start.dtype, copy=False) if sp.issparse(engine.weights) else engine.weights
        lagged = weights @ response
        rows.append([read(response), read(lagged)])
        carried = start + process.tau * response + process.eta * lagged
        engine.release()
    by_period = np.array(rows)
    return np.array([*by_period[:-1].sum(axis=0), by_period[:, 1].sum(axis=0)]) / len(periods)


def score_shortfall(
    problem: Problem, process: Process, diagonals: Diagonals, errors: Array, allowed: float
) -> tuple[Array, float]:
    """−E[score] of (τ, η, ρ) by eq. 9, and its error in standard errors, given theirs."""
    assert isinstance(problem.lag, VaryingEngine)
    periods, ones = list(problem.lag.periods), np.ones(diagonals.n)

    def probed(every: int = 1) -> tuple[Array, Array]:
        announce("tracing the bias")
        probes, read, units = diagonals.draw(every)
        return _memory(process, periods, probes, read, 1e-4), units

    passes, error = [probed()[0]], 0.0
    if not diagonals.exact:
        # A second look at some units measures the noise. Each pair shares its noise, which doubles that of the sum.
        again, units = probed(NOISE_SAMPLE)
        noise = np.sqrt(diagonals.n * np.mean((again - passes[0][:, units]) ** 2, axis=1))
        error = float(SIGMAS * np.linalg.norm(noise * errors))
        passes += [probed()[0] for _ in range(min(int((error / max(allowed, 1e-3)) ** 2), MOST_PASSES))]
    shortfall, error = np.mean(passes, axis=0).sum(axis=1), error / np.sqrt(len(passes))
    if problem.effects.space is not None:
        shortfall -= _memory(process, periods, ones, np.mean, 1e-11)
        if not problem.dropped:
            shortfall[2] += sum(Units(each).lag(each.solve(process.rho, ones)).mean() for each in periods)
    return shortfall, error


def excess_variance(problem: Problem, joint: Joint, theta: Array, sigma2: float, diagonals: Diagonals) -> Array:
    """The third- and fourth-moment terms of the score's variance."""
    assert isinstance(problem.lag, VaryingEngine)
    probes, read, _ = diagonals.draw()
    rho, k, p = theta[joint.k - 1], joint.k, joint.p
    own = [read(each.weights @ each.solve(rho, probes, tolerance=1e-4)) for each in problem.lag.periods]
    forms = np.array([np.column_stack(own).ravel(), np.full(problem.outcome.size, 1 / (2 * sigma2))])
    coefficients = np.concatenate([theta[: k - 1], theta[k : k + p], [rho]])
    residuals = problem.disturbances(coefficients)
    third, fourth = innovation_cumulants(residuals, problem)
    along = np.array([forms @ each.ravel() for each in joint.columns])
    # The part of Wy that is its own error belongs to the quadratic form, not to the linear one.
    along[k - 1] -= forms @ (forms[0] * residuals.ravel())
    eps = along[k + 1 : k + 1 + p] - joint.phi(theta).T @ along[k + 1 + p :]
    excess, quadratic = np.zeros((len(theta) + 1,) * 2), [k - 1, len(theta)]
    excess[: len(theta), quadratic] = third * np.vstack(
        [along[:k], eps, -np.kron(along[k + 1 + p :], theta[k : k + p, None])]
    )
    excess[np.ix_(quadratic, quadratic)] += fourth / 2 * forms @ forms.T
    return (excess + excess.T) / sigma2**2


# QML for a dynamic panel whose weights change, and may be endogenous (Qu, Lee and Yu 2017).


@dataclass(frozen=True)
class AllLinks:
    """Every link of any period."""

    matrix: sp.csr_array


def _two_step(problem: Problem, equation: WeightsEquation) -> tuple[Array, Problem]:
    """Φ by least squares, and the problem with its residuals as controls."""
    m, columns = len(equation.regressors), []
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


def fit_varying(problem: Problem, settings: Settings) -> Estimate:
    """θ¹ = θ̂ − H⁻¹E[score], with the observed Hessian (Qu, Lee and Yu 2017, eqs. 5 and 9).

    The coefficients are those of the problem with the controls among its regressors.
    """
    equation, links = problem.require(WeightsEquation), problem.require(AllLinks).matrix
    bias_correction = settings.options["bias_correction"]
    phi, controlled = _two_step(problem, equation)
    top = ConcentratedLikelihood(controlled).maximise(settings, share=0.5)
    joint, rule, failure = Joint(problem, equation), top.spectra["rho"], top.failure
    k, p, (n, periods) = joint.k, joint.p, problem.outcome.shape
    theta = np.concatenate(
        [top.coefficients[: k - 1], top.coefficients[-1:], top.coefficients[k - 1 : -1], phi.ravel()]
    )
    error = top.error
    for _ in range(20 if p and failure is None else 0):
        theta, converged = joint.climb(theta, rule)
        failure = (
            None if converged else "The joint likelihood was not maximised: the controls are too weakly identified."
        )
        unit_error = 1 / np.sqrt(abs(scaled_inverse(joint.derivatives(theta, rule)[1])[k - 1, k - 1]))
        error = float(rule.error(feedback(theta[k - 1]))) / unit_error
        if (sharper := rule.improved_at(theta[k - 1], unit_error / 2)) is None:
            break
        rule = sharper
    order = [*range(k - 1), *range(k, k + p), k - 1]
    loglik, uncorrected, (xi, eps, _), count = joint.loglik(theta, rule), theta[order], joint.parts(theta), len(theta)
    sigma2, covariance = float(xi @ xi / problem.size), eps.T @ eps / problem.size
    diagonals = Diagonals(links, settings.seed) if bias_correction or settings.cov_type == "qml" else None

    if bias_correction and failure is None and diagonals is not None:
        _, information, observed = joint.derivatives(theta, rule)
        inverse, names = scaled_inverse(information + observed), problem.names
        selection = np.array([[name == each for each in DYNAMICS] for name in names], dtype=float)
        process = Process.of(dict(zip(names, theta, strict=False)))
        traces, noise = score_shortfall(
            problem, process, diagonals, np.sqrt(np.abs(inverse.diagonal()[:k])) @ selection, CONTRACT - error
        )
        rank, _ = problem.effects.ranks((n, periods))
        lost, persistence = problem.size - rank * (periods - 1), joint.phi(theta)[:p].T
        own = np.zeros(phi.shape)
        own[:p] = rank * sum(
            (1 - (lag + 1) / periods) * np.linalg.matrix_power(persistence, lag) for lag in range(periods - 1)
        )
        variances = (
            lost / 2 * np.append(1 / sigma2, np.einsum("aij,ij->a", joint.directions, np.linalg.inv(covariance)))
        )
        shift = inverse @ np.concatenate([selection @ traces, np.zeros(p), own.ravel(), variances])
        failure = out_of_range(controlled, (theta + shift[:count])[order])
        if failure is None:
            theta, sigma2, error = theta + shift[:count], sigma2 + float(shift[count]), error + noise
            covariance = covariance + np.tensordot(shift[count + 1 :], joint.directions, 1)
            rule = rule.admitting(theta[k - 1]).resolved_for_information(theta[k - 1])
        else:
            failure = Message("After bias correction, ", failure, " The estimates are shown uncorrected.")

    controlled = equation.controlled(problem, joint.phi(theta))
    cov = scaled_inverse(joint.derivatives(theta, rule, (sigma2, covariance))[1][: count + 1, : count + 1])
    if settings.cov_type == "qml" and diagonals is not None:
        cov = cov + cov @ excess_variance(controlled, joint, theta, sigma2, diagonals) @ cov
    shown = [*order, count]
    errors = np.sqrt(np.abs(joint.phi(cov.diagonal()[:count])))
    second = WeightsEstimate(joint.phi(theta), errors, covariance)
    return Estimate(
        theta[order], sigma2, cov[np.ix_(shown, shown)], loglik, {"rho": rule}, {"rho": float(uncorrected[-1])}, error,
        failure, (second, Uncorrected(uncorrected)) if bias_correction else (second,),
    )  # fmt: skip
