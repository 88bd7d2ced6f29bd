"""The variance of linear moments whose errors are correlated: within clusters, across space, or over time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag

from ..._errors import OptionError, counted, listing
from ..._messages import Message, Setting, joined
from ..._threads import mapped
from ...linalg.sparse.csr import spans
from ...linalg.sparse.types import Array
from ...methods.record import DEPENDENT_ERRORS
from .leverage import Groups, informative
from .problem import Extra, Problem, Settings

EQUAL_VARIANCES = ("normal", "qml")
"""The ``cov_type`` values under which the errors are independent and alike."""

FEWEST_GROUPS = 20
"""With fewer clusters or periods, 95% intervals cover about 92% or less even where all are alike."""

FEWEST_NEIGHBOURHOODS = 30
"""The same for a kernel. With 23 independent ones, the standard error of an indirect impact was a quarter too small."""

FEWEST_EFFECTIVE_GROUPS = 8
"""They cover as little where one coefficient's uneven groups amount to fewer equal, independent ones than this."""

NARROW_KERNEL = 1.3
"""A variance that is too small by this factor takes the coverage of a 95% interval to 91%."""

_NEGLIGIBLE = 1e-9
"""A variance that is negative by less than this share of its largest direction is zero, to rounding."""

_NOTICEABLE_LOSS = 1.05
"""A variance that is short by less costs half a point of coverage. It stays, and then equals plm's and spreg's."""

_UNEVEN_LOSS = 1.15
"""A coefficient whose own loss to the effects differs from the average one by this factor is scaled by its own."""


@dataclass(frozen=True, eq=False)
class Dependence(Extra, tag="dependence"):
    """Which errors may be correlated. A model puts it among the inputs of the problem, and keeps it with the estimate.

    Attributes
    ----------
    kind
        The ``cov_type``.
    label
        The same in words, for summaries.
    clusters
        For each way of clustering, the cluster of each cell, from 0: ways × n × T, or ways × n × 1 where units keep
        theirs. None makes each unit a cluster.
    lags
        How many periods apart Driscoll and Kraay's errors may be correlated.
    values, columns, starts
        The kernel in CSR form, without its diagonal of ones.
    doubts
        The warnings that were given about these, one to a line.
    """

    kind: str = "cluster"
    label: str = ""
    clusters: Array | None = None
    lags: int = 0
    values: Array | None = None
    columns: Array | None = None
    starts: Array | None = None
    doubts: str = ""


@dataclass(frozen=True)
class Reliability(Extra, tag="reliability"):
    """How far a variance can be trusted: the degrees of freedom of its t statistics, and warnings, one to a line."""

    df: float = 0.0
    """Zero leaves the method's own distribution."""
    warnings: str = ""


def reliability_in(extras: tuple[Extra, ...]) -> Reliability:
    return next((extra for extra in extras if isinstance(extra, Reliability)), Reliability())


def with_warning(extras: tuple[Extra, ...], warning: str) -> tuple[Extra, ...]:
    """``extras`` with one more line among the warnings of their :class:`Reliability`."""
    if not warning:
        return extras
    known = reliability_in(extras)
    others = (extra for extra in extras if extra is not known)
    return *others, replace(known, warnings=joined("\n", [known.warnings, warning]))


@dataclass(frozen=True)
class _Grouping:
    """Cells are summed within groups, and ``links`` weighs the products of different groups' sums."""

    codes: Array
    """n × T, or n × 1 or 1 × T where the other axis is summed over."""
    noun: str
    links: sp.csr_array | None = None
    sign: int = 1

    @property
    def count(self) -> int:
        return int(self.codes.max()) + 1

    def count_among(self, used: Array) -> int:
        """A group in which the model fits every cell exactly says nothing of the variance."""
        return int(np.count_nonzero(self.sums(used.astype(float))))

    def sums(self, values: Array) -> Array:
        for axis in np.flatnonzero(np.array(self.codes.shape) < values.shape):
            values = values.sum(axis=axis, keepdims=True)
        return np.bincount(self.codes.ravel(), values.ravel())

    def products(self, sums: Array) -> Array:
        products = sums.T @ (sums if self.links is None else sums + self.links @ sums)
        # A kernel on nearest neighbours is not symmetric, and only its symmetric part bears on a variance.
        return self.sign * (products + products.T) / 2


def _groupings(dependence: Dependence, shape: tuple[int, ...]) -> list[_Grouping]:
    n, periods = shape
    units = np.arange(n)[:, None]
    if dependence.kind == "hac":
        links = sp.csr_array((dependence.values, dependence.columns, dependence.starts), shape=(n, n))
        links.check_format()  # The arrays may have come from a file.
        return [_Grouping(units, "neighbourhood", links)]
    if dependence.kind == "driscoll-kraay":
        apart = np.arange(1, min(dependence.lags, periods - 1) + 1)
        by_period = np.arange(periods)[None]
        if not len(apart):
            return [_Grouping(by_period, "period")]
        bartlett = sp.diags_array(list(1 - apart / (dependence.lags + 1)), offsets=apart, shape=(periods, periods))
        return [_Grouping(by_period, "period", sp.csr_array(bartlett + bartlett.T))]
    if dependence.clusters is None:
        return [_Grouping(units, "cluster")]
    if dependence.clusters.shape[2] not in (1, periods):
        raise OptionError(
            "This method mixes the periods of a unit, so a unit must stay in one cluster. Name a column that does not "
            "change over time, or use ",
            Setting("cov_type", "driscoll-kraay"),
            " for shocks that a period's units share.",
        )
    ways = [_Grouping(codes, "cluster") for codes in dependence.clusters]
    if len(ways) == 2:
        # Pairs of cells that share both clusters were counted twice (Cameron, Gelbach and Miller 2011).
        pairs = ways[0].codes.astype(np.int64) * ways[1].count + ways[1].codes
        both = np.unique(pairs, return_inverse=True)[1].reshape(pairs.shape)
        ways.append(_Grouping(both, "cluster", sign=-1))
    return ways


def dependence_in(problem: Problem, settings: Settings) -> Dependence | None:
    """What the ``cov_type`` allows for. None is the ``"robust"`` case, in which units are independent."""
    return problem.require(Dependence) if settings.cov_type in DEPENDENT_ERRORS else None


def freedom_left(problem: Problem, size: int) -> int:
    """``size`` less the dummies among the regressors, where they are enough to matter. Absorbed ones never count."""
    left = size - Groups.of(problem).dummies
    return left if size > _NOTICEABLE_LOSS * left > 0 else size


def groups_in(problem: Problem, residuals: Array) -> Groups:
    """Those that made the ``residuals`` smaller. Forward deviations, which are a period short, lose nothing."""
    return Groups.of(problem) if residuals.shape == problem.outcome.shape else Groups()


def moment_variance(
    instruments: Sequence[Array],
    residuals: Array,
    dependence: Dependence | None,
    combination: Array | None = None,
    names: Sequence[str] = (),
    groups: Groups | None = None,
) -> tuple[Array, Reliability]:
    """The variance of the moments C'H'e, never with a negative direction.

    Parameters
    ----------
    instruments, residuals
        The columns of H, and e: n × T arrays, net of any fixed effects.
    dependence
        None allows any variance, and any correlation within a unit: White's in a cross-section, Arellano's in a panel.
    combination
        C, with a row for each instrument; the identity by default. Where C'H'e is the error of the estimates, the
        result is their covariance. It is applied to each cell, so that large offsets in H cost no accuracy.
    names
        Those of the coefficients that the columns of C give, so that warnings can name them.
    groups
        Those of the fixed effects. What they took from the residuals is put back: the only small-sample factor.

    Returns
    -------
    The variance, and what the estimator must return among its extras.
    """
    flat = [np.broadcast_to(instrument, residuals.shape).ravel() for instrument in instruments]
    groups = groups or Groups()
    independent_cells = dependence is None and residuals.shape[1] == 1
    if independent_cells and not groups.sets:
        return _white_variance(flat, residuals, combination), Reliability()

    rows = _combined_rows(flat, combination, slice(None))
    influences = rows.reshape(-1, *residuals.shape)
    used = informative(residuals)
    groupings = _groupings(dependence or Dependence(), residuals.shape)
    factors = _restoring_factors(groupings, groups, used, influences if names else None)

    variance = np.zeros((len(rows), len(rows)))
    warnings = []
    dfs = []
    for grouping, factor in zip(groupings, factors, strict=True):
        sums = np.column_stack([grouping.sums(influence * residuals) for influence in influences])
        if groups.sets:
            sums *= np.sqrt(factor)
        variance += grouping.products(sums)
        if independent_cells:
            return variance, Reliability()
        if grouping.sign > 0:
            count = grouping.count_among(used)
            dfs.append(_degrees_of_freedom(grouping, count))
            warnings += _too_few(grouping, count, influences, names)
        if grouping.noun == "neighbourhood":
            warnings += _too_narrow(grouping, sums, variance.diagonal(), names)

    if_independent = rows @ rows.T * np.mean(residuals**2)
    variance, negative = _never_negative(variance, if_independent)
    return variance, Reliability(min(dfs), joined("\n", dict.fromkeys([*warnings, *negative])))


def _combined_rows(flat: list[Array], combination: Array | None, span: slice) -> Array:
    """C'H' on a span of the cells."""
    block = np.array([instrument[span] for instrument in flat])
    return block if combination is None else combination.T @ block


def _white_variance(flat: list[Array], residuals: Array, combination: Array | None) -> Array:
    """Σ eᵢ² C'hᵢhᵢ'C in a cross-section, a block of rows at a time."""

    def share(span: slice) -> Array:
        scores = _combined_rows(flat, combination, span) * residuals[span, 0]
        return scores @ scores.T

    return np.sum(mapped(share, spans(len(residuals), 4 * len(flat))), axis=0)


def _restoring_factors(
    groupings: list[_Grouping], groups: Groups, used: Array, influences: Array | None
) -> list[Array | float]:
    """For each grouping, what puts back the variance that the effects took: by coefficient, given ``influences``."""
    factors: list[Array | float] = []
    for grouping in groupings:
        # What two ways count twice is scaled only if one of them was.
        needed = grouping.sign > 0 or any(np.any(factor != 1) for factor in factors)
        if not (groups.sets and needed):
            factors.append(1.0)
            continue
        left = groups.variance_left(used, grouping.codes, grouping.links)
        if influences is None:
            factors.append(restoring_factor(left, used))
        else:
            factors.append(_factors_by_coefficient(left, used, influences))
    return factors


def _never_negative(variance: Array, if_independent: Array) -> tuple[Array, list[str]]:
    """``variance`` with any negative directions lifted, and the warning of that."""
    warnings = []
    shortfall = _negative_part(variance, if_independent)
    if shortfall is not None:
        variance += shortfall
        warnings.append(
            "The estimated covariance was negative in some directions, as two-way clusters and kernels allow. There "
            "it was replaced by that of independent errors, so treat the standard errors as rough. Use fewer dummies, "
            "one way of clustering, or a narrower kernel that tapers."
        )
    return variance, warnings


def unjoined_squares(values: Array, first: Array, second: Array, dependence: Dependence, n: int) -> float:
    """The squared sums of ``values`` on ordered pairs of units, by pair of clusters that the sandwich parts."""
    ways = [grouping for grouping in _groupings(dependence, (n, 1)) if grouping.sign > 0]
    kernel = ways[0].links
    if kernel is not None:
        linked = (kernel[first, second] + kernel[second, first]) / 2
        return float((1 - linked) @ values**2)
    apart = np.all([way.codes[first, 0] != way.codes[second, 0] for way in ways], axis=0)
    codes = ways[0].codes[:, 0]
    sums = sp.csr_array((values[apart], (codes[first[apart]], codes[second[apart]])), shape=(ways[0].count,) * 2)
    return float(sums.data @ sums.data)


def is_corrected(groups: Groups, used: Array, dependence: Dependence | None) -> bool:
    """Whether the sandwich puts back what the effects took, or leaves out clusters that they fit exactly."""
    for grouping in _groupings(dependence or Dependence(), used.shape):
        if grouping.sign < 0:
            continue
        if restoring_factor(groups.variance_left(used, grouping.codes, grouping.links), used) > 1:
            return True
        if dependence is not None and grouping.count_among(used) * _NOTICEABLE_LOSS < grouping.count:
            return True
    return False


def restoring_factor(left: Array, used: Array) -> float:
    """N/(N − r) for r effects that cut across the clusters, as in pyfixest; ``left`` is ``Groups.variance_left``."""
    factor = used.sum() / left[used].sum() if used.any() else 1.0
    return float(factor) if factor > _NOTICEABLE_LOSS else 1.0


def _factors_by_coefficient(left: Array, used: Array, influences: Array) -> Array:
    """One for each coefficient. A regressor that varies only within pairs loses half, whatever the other groups."""
    usual = restoring_factor(left, used)
    squares = influences[:, used] ** 2
    own = squares.sum(axis=1) / np.maximum(squares @ left[used], np.finfo(float).tiny)
    differs = (own > usual * _UNEVEN_LOSS) | (own * _UNEVEN_LOSS < usual)
    return np.where(differs & (own >= 1), own, usual)


def variance_of_mean_square(residuals: Array, dependence: Dependence | None, size: int) -> float:
    """That of e'e/size. A cell that the effects fit exactly is no observation."""
    used = informative(residuals)
    squares = residuals**2 - used * (np.vdot(residuals, residuals) / used.sum())
    return float(moment_variance([used / size], squares, dependence)[0][0, 0])


def with_sigma2(cov: Array, products: Array, size: int, own: float) -> Array:
    """``cov`` with a last row and column for σ² = e'e/size, by the delta method.

    ``products`` is −(∂e/∂θ)'e, which in a linear model is Z'e. ``own`` is the variance that σ² would have if θ were
    known, and is taken to be uncorrelated with θ.
    """
    slopes = np.vstack([np.eye(len(cov)), -2 * products / size])
    return slopes @ cov @ slopes.T + block_diag(np.zeros_like(cov), own)


def linear_covariance(
    problem: Problem,
    settings: Settings,
    instruments: Sequence[Array],
    residuals: Array,
    basis: Array,
    inverse: Array,
    df: int,
) -> tuple[Array, float, tuple[Extra, ...]]:
    """For least squares and IV under any ``cov_type``: the covariance, the variance of σ² = e'e/df, and the extras.

    The instruments times ``basis`` are orthonormal columns Q, and the error of the estimates is ``inverse`` times Q'e.
    """
    sigma2 = float(np.vdot(residuals, residuals)) / df
    dependence = dependence_in(problem, settings)
    if settings.cov_type == "normal":
        return sigma2 * inverse @ inverse.T, 2 * sigma2**2 / df, ()
    own = variance_of_mean_square(residuals, dependence, problem.size)
    if settings.cov_type == "qml":
        return sigma2 * inverse @ inverse.T, own, ()
    groups = groups_in(problem, residuals)
    cov, reliability = moment_variance(instruments, residuals, dependence, basis @ inverse.T, problem.names, groups)
    return cov, own, (reliability,)


def independent_neighbourhoods(dependence: Dependence | None, n: int) -> float:
    """How many independent groups the n overlapping neighbourhoods of a kernel amount to; n without a kernel."""
    if dependence is None or dependence.values is None:
        return n
    return n / (1 + float(dependence.values @ dependence.values) / n)


def _degrees_of_freedom(grouping: _Grouping, count: int) -> float:
    """One less than the number of groups, or than Satterthwaite's number of independent periods."""
    if grouping.noun == "neighbourhood":
        return 0.0
    overlap = 0.0 if grouping.links is None else float(np.sum(grouping.links.data**2)) / grouping.count
    return max(count / (1 + overlap) - 1, 1.0)


_REMEDIES = {
    "cluster": Message("Use smaller clusters if the errors allow, or ", Setting("cov_type", "hac"), "."),
    "period": Message(
        "Use ", Setting("cov_type", "cluster"), " or 'hac', with period effects for the shocks that all units share."
    ),
    "neighbourhood": "Use a narrower kernel, or a model of the spatial error.",
}


def _too_few(grouping: _Grouping, count: int, influences: Array, names: Sequence[str]) -> list[str]:
    noun = grouping.noun
    remedy = _REMEDIES[noun]
    squared = None if grouping.links is None else grouping.links.power(2)
    independent = count if squared is None else count * grouping.count / (grouping.count + squared.sum())
    if count < FEWEST_GROUPS and noun != "neighbourhood":
        return [
            Message(
                f"With only {counted(count, noun)}, the standard errors are noisy and tend to be too small; they need "
                f"at least {FEWEST_GROUPS}. ",
                remedy,
            )
        ]
    if independent < (FEWEST_NEIGHBOURHOODS if noun == "neighbourhood" else FEWEST_EFFECTIVE_GROUPS):
        fix = "Use fewer lags." if noun == "period" else remedy
        return [
            Message(
                f"The {noun}s overlap so much that they count as {independent:.0f} independent ones, so the standard "
                "errors are noisy and tend to be too small. ",
                fix,
            )
        ]
    thin = []
    for name, influence in zip(names, influences, strict=False):
        # The effective number of groups, after Carter, Schnepel and Steigerwald (2017).
        shares = grouping.sums(influence**2)
        shared = shares @ (squared @ shares) if squared is not None and noun == "neighbourhood" else 0.0
        if shares.sum() ** 2 < FEWEST_EFFECTIVE_GROUPS * (shares @ shares + shared):
            thin.append(name)
    if not thin:
        return []
    return [
        f"The estimates of {listing(thin)} rest in effect on fewer than {FEWEST_EFFECTIVE_GROUPS} {noun}s, so their "
        "standard errors may be far too small. Do not rely on their intervals or tests."
    ]


def _too_narrow(grouping: _Grouping, sums: Array, variances: Array, names: Sequence[str]) -> list[str]:
    """Whether the pairs that the kernel tapers away hold much of a variance, and clearly more than chance gives."""
    links = grouping.links
    assert links is not None
    tapered = sp.csr_array((1 - links.data, links.indices, links.indptr), shape=links.shape)
    lost = np.einsum("ij,ij->j", sums, tapered @ sums)
    tapered.data **= 2
    noise = np.sqrt(2 * np.einsum("ij,ij->j", sums**2, tapered @ sums**2))
    narrow = (lost > (NARROW_KERNEL - 1) * variances) & (lost > 4 * noise)
    if not narrow.any():
        return []
    which = f" of {listing([name for name, short in zip(names, narrow, strict=True) if short])}" if names else ""
    return [
        Message(
            f"The errors are still correlated where the kernel tapers off, so the standard errors{which} are too "
            "small. Use a wider or flatter kernel, such as ",
            Setting("kernel", "knn:100:quadratic"),
            ", or a model of the spatial error.",
        )
    ]


def _negative_part(variance: Array, independent: Array) -> Array | None:
    """What lifts ``variance`` to the ``independent`` one in the directions where it is negative, if there are any.

    Directions are measured against ``independent``, so that the units of the variables do not matter.
    """
    scale = np.sqrt(np.maximum(independent.diagonal(), np.finfo(float).tiny))
    sizes, axes = np.linalg.eigh(independent / scale / scale[:, None])
    kept = sizes > 1e-12
    axes = axes[:, kept]
    roots = np.sqrt(sizes[kept])
    whiten = axes / roots / scale[:, None]
    values, vectors = np.linalg.eigh(whiten.T @ variance @ whiten)
    rounding = max(_NEGLIGIBLE, 1e-14 / roots.min(initial=1) ** 2) * max(values.max(initial=0), 1)
    negative = values < -rounding
    if not negative.any():
        return None
    lift = (scale[:, None] * axes * roots) @ vectors[:, negative] * np.sqrt(1 - values[negative])
    return lift @ lift.T
