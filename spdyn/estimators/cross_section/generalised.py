"""Generalised spatial 2SLS for SEM and SARAR, in the steps of spreg's ``_Hom`` and ``_Het`` classes.

λ comes from E e'Ae = 0 for A = M'M and (M + M')/2, each less a diagonal: its mean under equal variances (Drukker,
Egger and Prucha 2013), and otherwise all of it (Kelejian and Prucha 2010; Arraiz, Drukker, Kelejian and Prucha 2010).
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag

from ...linalg.engine import Engine
from ...linalg.sparse.csr import multiplied
from ...linalg.sparse.types import Array
from ..core.leverage import Groups
from ..core.problem import Estimate, Extra, Problem, Settings, on_bound, out_of_range
from ..core.rank import triangular_factor
from ..core.sandwich import (
    EQUAL_VARIANCES,
    Dependence,
    dependence_in,
    moment_variance,
    unjoined_squares,
    variance_of_mean_square,
    with_sigma2,
)
from ..instruments.moments import InstrumentSpace, combined, inner_products, residual_weights, trace_probes
from ..instruments.two_stage import Instruments, Lags, TwoStage, exogenous_columns, spatial_instruments
from ..instruments.validity import with_instrument_tests
from .error_moments import fall_of_forms, forms_at, lowest_minimum


class _Forms:
    """The two matrices A, which are applied and never formed."""

    def __init__(self, engine: Engine, robust: bool, seed: int) -> None:
        self.engine = engine
        self.weights = weights = engine.weights
        self.robust = robust
        self._seed = seed
        diagonals = np.array([np.bincount(weights.indices, weights.data**2, engine.n), weights.diagonal()])
        means = diagonals.mean(axis=1, keepdims=True)
        self._removed = diagonals if robust else np.broadcast_to(means, diagonals.shape)
        self._scales = np.array([1.0 if robust else 1 / (1 + means[0, 0] ** 2), 1.0])
        self.diagonals = (diagonals - self._removed) * self._scales[:, None]

    def times(self, values: Any) -> list[Any]:
        """Each A times a dense or sparse array."""
        if sp.issparse(values):
            lagged = self.weights @ values
            twice = self.weights.T @ lagged
            back = self.weights.T @ values
        else:
            lagged = multiplied(self.weights, values)
            twice, back = np.hsplit(self.weights.T @ np.hstack([lagged, values]), 2)
        parts = zip((twice, (lagged + back) / 2), self._removed, self._scales, strict=True)
        return [(whole - _rows_scaled(values, removed)) * scale for whole, removed, scale in parts]

    def of(self, disturbances: Array, lagged: Array) -> Array:
        """[u, Mu]'A[u, Mu] for each A, so that e'Ae is its form in (1, −λ)."""
        powers = np.array([disturbances.ravel(), lagged.ravel(), multiplied(self.weights, lagged).ravel()])
        gram = powers @ powers.T
        pair = powers[:2]
        whole = np.array([gram[1:, 1:], (gram[:2, 1:] + gram[1:, :2]) / 2])
        removed = np.array([(pair * diagonal) @ pair.T for diagonal in self._removed])
        return (whole - removed) * self._scales[:, None, None]

    @cached_property
    def _probes(self) -> Any:
        return trace_probes(self.weights, self._seed)

    @cached_property
    def _products(self) -> Array:
        return inner_products(self.times(self._probes))

    def variance(self, errors: Array, linear: Array) -> Array:
        """That of e'Ae + a'e, with a row of ``linear`` for each a."""
        errors = errors.ravel()
        squares = errors**2
        if self.robust:
            sizes = np.abs(errors)
            moved = [_rows_scaled(image, sizes) for image in self.times(_rows_scaled(self._probes, sizes))]
            return 2 * inner_products(moved) + (linear * squares) @ linear.T
        sigma2 = squares.mean()
        third = squares @ errors / len(errors)
        fourth = squares @ squares / len(errors) - 3 * sigma2**2
        skew = third * linear @ self.diagonals.T
        tails = fourth * self.diagonals @ self.diagonals.T
        return 2 * sigma2**2 * self._products + tails + sigma2 * linear @ linear.T + skew + skew.T

    def shares(self, mixture: Array, errors: Array, dependence: Dependence) -> tuple[Array, float]:
        """Ae for this ``mixture`` of the A, and the variance of e'Ae that a sandwich of eᵢ(Ae)ᵢ misses.

        Each unit of a pair holds half of their product. Where the sandwich does not join the two, as across the border
        of two clusters, it sees only half of that product's variance.
        """
        weights = self.weights
        form = sp.coo_array(mixture[0] * (weights.T @ weights) + mixture[1] * (weights + weights.T) / 2)
        first, second = form.coords
        links = form.data * (first != second)
        products = links * errors[first, 0] * errors[second, 0]
        moved = np.bincount(first, links * errors[second, 0], len(errors))[:, None]
        return moved, unjoined_squares(products, first, second, dependence, len(errors))


def _rows_scaled(values: Any, scale: Array) -> Any:
    return sp.diags_array(scale) @ values if sp.issparse(values) else values * scale[:, None]


class _Steps:
    """The two kinds of step: δ by 2SLS on data filtered at some λ, and λ from the moments of the disturbances."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        assert problem.error is not None
        self.problem = problem
        self.settings = settings
        self.width = len(problem.columns)
        self.forms = _Forms(problem.error, settings.cov_type not in EQUAL_VARIANCES, settings.seed)
        self.instrumented = problem.lag is not None or problem.find(Instruments) is not None
        lags = Lags(problem)
        lagged = lags(problem.error, problem.columns)
        if self.instrumented:
            instruments = spatial_instruments(problem, lags)
        else:
            # 2SLS on X and MX is least squares for every filter.
            instruments = [*exogenous_columns(problem), *lagged[:-1]]
        self.space = InstrumentSpace(instruments, [*problem.columns, *lagged])

    def stage(self, lam: float) -> TwoStage:
        """2SLS on (I − λM)[Z, y]."""
        return TwoStage(self.space, np.kron([[1], [-lam]], np.eye(self.width)))

    def disturbances(self, coefficients: Array) -> tuple[Array, Array]:
        """u and Mu."""
        columns = self.space.columns
        weights = residual_weights(coefficients)
        return combined(columns[: self.width], weights), combined(columns[self.width :], weights)

    def solve(self, forms: Array, weighting: Array) -> tuple[float, bool]:
        """λ, and whether it is interior."""
        size = np.abs(forms).max()
        weighting = weighting / np.abs(weighting).max()

        def mismatch(lam: float) -> float:
            values = forms_at(forms, lam) / size
            return float(values @ weighting @ values)

        return lowest_minimum(mismatch, self.forms.engine)

    def through_estimates(self, stage: TwoStage, errors: Array) -> tuple[Array, Array]:
        """The a by which the error of δ adds a'e to each moment: in the stage's basis, and by unit."""
        if not self.instrumented:
            return np.zeros((len(stage.inverse), 2)), np.zeros((2, len(errors)))
        images = np.hstack(self.forms.times(errors))
        products = np.array([column.ravel() @ images for column in self.space.columns])
        slopes = -2 * stage.mixing[:, :-1].T @ products
        in_basis = stage.inverse.T @ slopes
        by_unit = [combined(self.space.instruments, weights).ravel() for weights in (stage.basis @ in_basis).T]
        return in_basis, np.array(by_unit)

    def covariance(self, lam: float, forms: Array, errors: Array) -> tuple[Array, tuple[Extra, ...]]:
        """Of δ and λ."""
        stage = self.stage(lam)
        in_basis, by_unit = self.through_estimates(stage, errors)
        slopes = fall_of_forms(forms, lam)
        weighted = np.linalg.pinv(self.forms.variance(errors, by_unit)) @ slopes
        lam_variance = 1 / (slopes @ weighted)
        # The error of λ is this mixture of the two moments.
        mixture = weighted * lam_variance

        dependence = dependence_in(self.problem, self.settings)
        if dependence is not None:
            return self._sandwich(stage, errors, mixture, by_unit, dependence)
        linear_variance, skew = self._linear_moments(stage, errors, mixture)
        shared = linear_variance @ in_basis @ mixture + skew
        joint = np.block([[linear_variance, shared[:, None]], [shared[None], lam_variance]])
        outer = block_diag(stage.inverse, 1)
        return outer @ joint @ outer.T, ()

    def _linear_moments(self, stage: TwoStage, errors: Array, mixture: Array) -> tuple[Array, Array | float]:
        """For independent errors: the variance of the moments in the stage's basis, and their covariance with e'Ae."""
        instruments = self.space.instruments
        if self.forms.robust:
            variance, _ = moment_variance(instruments, errors, None, stage.basis, groups=Groups.of(self.problem))
            return variance, 0.0
        squares = errors.ravel() ** 2
        third = squares @ errors.ravel() / len(errors)
        diagonal = mixture @ self.forms.diagonals
        along_diagonal = stage.basis.T @ np.array([instrument.ravel() @ diagonal for instrument in instruments])
        return squares.mean() * np.eye(len(along_diagonal)), third * along_diagonal

    def _sandwich(
        self, stage: TwoStage, errors: Array, mixture: Array, by_unit: Array, dependence: Dependence
    ) -> tuple[Array, tuple[Extra, ...]]:
        """For dependent errors. The error of λ is taken as a product with e too, so that it is one more instrument."""
        of_lam, missed = self.forms.shares(mixture, errors, dependence)
        of_lam += (mixture @ by_unit)[:, None]
        instruments = [*self.space.instruments, of_lam]
        combination = block_diag(stage.basis @ stage.inverse.T, 1)
        groups = Groups.of(self.problem)
        cov, reliability = moment_variance(instruments, errors, dependence, combination, self.problem.names, groups)
        cov[-1, -1] += missed
        return cov, (reliability,)


def fit_generalised(problem: Problem, settings: Settings) -> Estimate:
    """2SLS, λ from its residuals, 2SLS on the filtered data, and λ again with efficient weights."""
    n = problem.size
    steps = _Steps(problem, settings)
    triangular_factor(problem, steps.space.coordinates)

    disturbances, lagged = steps.disturbances(steps.stage(0).coefficients)
    first_lam, _ = steps.solve(steps.forms.of(disturbances, lagged), np.eye(2))

    stage = steps.stage(first_lam)
    disturbances, lagged = steps.disturbances(stage.coefficients)
    forms = steps.forms.of(disturbances, lagged)
    errors = disturbances - first_lam * lagged
    variance = steps.forms.variance(errors, steps.through_estimates(stage, errors)[1])
    lam, interior = steps.solve(forms, np.linalg.pinv(variance))

    coefficients = np.append(stage.coefficients, lam)
    errors = disturbances - lam * lagged
    sigma2 = float(np.vdot(errors, errors)) / n
    cov, extras = steps.covariance(lam, forms, errors)
    products = np.append(steps.stage(lam).products(stage.coefficients), np.vdot(lagged, errors))
    own = variance_of_mean_square(errors, dependence_in(problem, settings), n)
    cov = with_sigma2(cov, products, n, own)
    failure = out_of_range(problem, coefficients) if interior else on_bound("lam", lam, steps.forms.engine)
    extras = with_instrument_tests(extras, problem, settings, stage, n)
    return Estimate(coefficients, sigma2, cov, np.nan, failure=failure, extras=extras)
