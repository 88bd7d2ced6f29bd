"""The joint likelihood of a dynamic panel and its weights variables (Qu, Lee and Yu 2017, eq. 5)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...linalg.sparse.qr import tall_r
from ...linalg.sparse.types import Array
from ...linalg.traces.spectrum import Spectrum, feedback, log_filter
from ..core.problem import Problem, gaussian_loglik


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
