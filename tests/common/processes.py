"""Data from the model of a case, on an uneven map, with persistent and spatially smooth regressors."""

from dataclasses import dataclass, replace
from functools import cache

import geopandas as gpd
import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.sparse.linalg import splu
from scipy.spatial.distance import pdist, squareform

import spdyn
from spdyn.methods.record import FEATURES
from tests.common.cases import ANY_MODEL, TRUE_DECAY, Case
from tests.samples import names, shuffled

TRUTH = {"x1": 1.0, "x2": -1.0, "W_x1": 0.5, "rho": 0.4, "lam": 0.3, "tau": 0.4, "eta": -0.1, "phi": 0.4}
TRUTH |= {"decay": TRUE_DECAY}
SIMULATED = {
    *("lag", "error", "moving average", "serial", "unit effects", "period effects", "random effects", "absorb"),
    *("non-KKP effects", "changing weights", "endogenous weights", "instruments", "common factors", "decay"),
    *("unobserved", "absent", "regimes", "regime variances", "regime lags", "case weights", "changing case weights"),
}
"""The features that ``draw`` can give its data."""
_BURN_IN = 10
_FIRST_YEAR = 2000


@cache
def towns(n):
    """Half of the units lie in towns."""
    rng = np.random.default_rng(n)
    side = 50 * np.sqrt(n)
    centres = rng.random((max(n // 40, 2), 2)) * side
    urban = centres[rng.integers(len(centres), size=n // 2)] + rng.normal(0, 60, (n // 2, 2))
    xy = np.vstack([urban, rng.random((n - n // 2, 2)) * side])
    return gpd.GeoDataFrame(geometry=gpd.points_from_xy(*xy.T), index=names(n), crs=3857)


@cache
def weights_on(n, directed):
    """Units have from two to about fifteen neighbours."""
    nearest = spdyn.weights.knn(towns(n), 3, symmetric=not directed).sparse
    band = spdyn.weights.distance_band(towns(n), 45).sparse
    # The shortest roads that join all units keep the map in one piece.
    roads = minimum_spanning_tree(squareform(pdist(towns(n).get_coordinates())))
    links = sp.csr_array(nearest + band + roads + roads.T > 0, dtype=float)
    return spdyn.weights.from_sparse(links, ids=towns(n).index)


@cache
def family_on(n, directed):
    return spdyn.weights.decay(towns(n), k=8, symmetric=not directed)


@cache
def _decayed(n, directed):
    return family_on(n, directed).at(TRUE_DECAY).sparse


def size_of(case, large=True):
    """Units and periods. ``large`` is enough for the covariance of the case to hold."""
    # Scores need fewer observations than sandwiches do, and take longer.
    by_score = case.record.name in ("qml", "adjusted", "robust") and case.cov_type in ("normal", "qml", "robust")
    if not case.panel:
        return (400 if large and (case.decays or not by_score) else 200), 1
    if case.cov_type == "driscoll-kraay":
        return 30, (80 if large else 25)
    if case.option("moments") == "many":
        return (400 if large else 120), 5
    if not large:
        return 40, 8
    if case.has("common factors") and case.cov_type == "hac":
        return 300, 15
    if case.has("common factors") or case.option("approach") == "direct":
        return 100, 25
    if case.model == "SDPD" and case.record.name == "qml":
        return 50, 30
    if by_score and case.model == "SpatialPanel":
        return 60, 5
    return (300, 6) if case.cov_type == "hac" else (120, 6)


@dataclass(frozen=True)
class Sample:
    """Data, with all else that the model of the ``case`` takes."""

    case: Case
    data: pd.DataFrame
    weights: object
    formula: str
    keywords: dict

    def changed(self, **keywords):
        return replace(self, keywords=self.keywords | keywords)

    def model(self):
        return getattr(spdyn, self.case.model)(self.formula, self.data, self.weights, **self.keywords)

    def fit(self, **options):
        case = self.case
        own = {"cov_type": case.cov_type, "checks": False, **dict(case.options)}
        # GMM's best and many moments take no other clusters than the units.
        if case.cov_type == "cluster" and case.option("moments") not in ("best", "many"):
            own["cluster"] = "club"
        return self.model().fit(case.record.name, **own | options)


def _persistent(values, persistence):
    values = values.copy()
    for period in range(1, values.shape[1]):
        values[:, period] = persistence * values[:, period - 1] + np.sqrt(1 - persistence**2) * values[:, period]
    return values


def _standardised(matrix):
    sums = matrix.sum(axis=1)
    return sp.csr_array(sp.diags_array(1 / np.where(sums > 0, sums, 1)) @ matrix)


class _Solver:
    """(I − diag(c)W)⁻¹ for each distinct W, factorised once."""

    def __init__(self, coefficients):
        self._coefficients = coefficients
        self._factors = {}

    def __call__(self, matrix, values):
        if id(matrix) not in self._factors:
            system = sp.eye_array(matrix.shape[0]) - sp.diags_array(self._coefficients) @ matrix
            self._factors[id(matrix)] = splu(sp.csc_array(system))
        return self._factors[id(matrix)].solve(values)


class _Process:
    """One draw. Arrays are units × periods, and begin with the periods that a dynamic panel forgets."""

    def __init__(self, case, seed, large):
        self.case = case
        self.rng = np.random.default_rng([seed, 21])
        self.n, self.periods = size_of(case, large)
        self.skipped = _BURN_IN if case.model == "SDPD" else 0
        self.shape = (self.n, self.skipped + self.periods)
        directed = case.has("directed")
        self.links = _decayed(self.n, directed) if case.decays else weights_on(self.n, directed).sparse
        east, north = towns(self.n).get_coordinates().to_numpy().T
        self.side = (east > np.median(east)).astype(int)
        # Clubs are scattered over the map, so that what their members share is no spatial dependence.
        self.club = np.random.default_rng(1).permutation(self.n) // (2 if case.panel else 5)
        if case.panel:
            self.zone = self.rng.permutation(np.prod(self.shape)).reshape(self.shape) // 6
            self.zone %= self.n * self.periods // 6
        else:
            self.zone = (np.argsort(np.lexsort([north, east // 150])) // 5)[:, None]
        self.size = self.rng.lognormal(0, 0.6, self.shape if case.has("changing case weights") else (self.n, 1))
        self.factor = self.normal(1, self.shape[1])
        self.present = np.ones(self.shape, dtype=bool)
        if case.has("absent") and case.panel:
            entry = self.rng.choice([0, 0, 0, 0, 1, 2], (self.n, 1))
            self.present = (np.arange(self.shape[1]) >= self.skipped + entry) | (entry == 0)

    def normal(self, *shape):
        return self.rng.standard_normal(shape or self.shape)

    def regressor(self):
        own = _persistent(self.normal(), 0.5)
        values = own + 0.7 * self.links @ own + 0.5 * self.normal(self.n, 1)[self.club]
        if self.case.has("common factors") or self.case.cov_type == "driscoll-kraay":
            values += 0.7 * self.normal(self.n, 1) * self.factor
        return 1.5 * values

    def shocks(self):
        """With unit variance, and with all the dependence that the covariance of the case allows."""
        case, cov_type = self.case, self.case.cov_type
        values = self.rng.gamma(4, 0.5, self.shape) - 2 if cov_type == "qml" else self.normal()
        if cov_type == "cluster":
            values = 0.8 * values + 0.6 * self.normal()[self.club] * (case.option("moments") not in ("best", "many"))
        elif cov_type == "hac" and not case.has("error"):
            values += 0.3 * self.links @ values
        elif cov_type == "driscoll-kraay":
            values = 0.85 * values + 0.5 * self.normal(self.n, 1) * self.normal(1, self.shape[1])
        allows_serial = cov_type in ("robust", "cluster", "hac") and (case.model != "SDPD" or case.option("serial"))
        return _persistent(values, TRUTH["phi"]) if allows_serial or case.has("serial") else values

    def scale(self):
        case, scale = self.case, np.ones(self.shape)
        if case.cov_type not in ("normal", "qml"):
            neighbours = np.diff(weights_on(self.n, False).sparse.indptr)[:, None]
            scale *= np.sqrt(neighbours / neighbours.mean())
        if case.has("case weights"):
            scale /= np.sqrt(self.size)
        if case.has("regime variances"):
            scale *= 0.7 + 0.6 * self.side[:, None]
        return scale

    def effects(self):
        case, total = self.case, np.ones(self.shape)
        if case.has("unit effects") or (case.has("non-KKP effects")):
            total += self.normal(self.n, 1)
        if case.has("period effects"):
            total += self.normal(1, self.shape[1])
        if case.has("absorb"):
            total += self.normal(self.zone.max() + 1)[self.zone]
        if case.has("common factors"):
            total += self.normal(self.n, 1) * self.factor
        return total

    def matrices(self, z):
        """W in each period."""
        if self.case.has("changing weights"):
            rows, columns = self.links.nonzero()
            likeness = np.exp(-np.abs(z[rows] - z[columns]))
            return [_standardised(sp.csr_array((values, (rows, columns)), self.links.shape)) for values in likeness.T]
        cut = {}
        for here in self.present.T:
            if here.tobytes() not in cut:
                keep = sp.diags_array(here * 1.0)
                cut[here.tobytes()] = _standardised(keep @ self.links @ keep)
        return [cut[here.tobytes()] for here in self.present.T]

    def outcome(self, mean, innovations, x1, matrices):
        case, outcome, last = self.case, np.zeros(self.shape), np.zeros(self.n)
        lag = _Solver(np.full(self.n, TRUTH["rho"] * case.has("lag")))
        error = _Solver(np.full(self.n, TRUTH["lam"]))
        for period, matrix in enumerate(matrices):
            disturbance = innovations[:, period]
            if case.has("moving average"):
                disturbance = disturbance + TRUTH["lam"] * matrix @ disturbance
            elif case.has("error"):
                disturbance = error(matrix, disturbance)
            push = mean[:, period] + disturbance + case.has("durbin") * TRUTH["W_x1"] * matrix @ x1[:, period]
            if case.model == "SDPD":
                push += TRUTH["tau"] * last + TRUTH["eta"] * matrices[period - 1] @ last
            last = outcome[:, period] = lag(matrix, push)
        return outcome


def draw(case, seed=0, large=True):
    unknown = case.features - SIMULATED - set(ANY_MODEL)
    assert not unknown, f"Teach tests/common/processes.py to simulate {[FEATURES[name] for name in unknown]}."
    process = _Process(case, seed, large)
    shocks = process.shocks()
    x1, q1, q2 = process.regressor(), process.regressor(), process.regressor()
    x2 = 0.7 * (q1 + q2) + 0.5 * process.normal() + 0.5 * case.has("instruments") * shocks
    surprise = process.normal()
    z = 0.7 * surprise + 0.3 * x1
    if case.has("endogenous weights"):
        shocks = 0.85 * shocks + 0.5 * surprise
    for period in range(1, z.shape[1]):
        z[:, period] += 0.3 * z[:, period - 1]
    innovations = shocks * process.scale()
    if case.has("random effects") and not case.has("non-KKP effects"):
        innovations += process.normal(process.n, 1)
    matrices = process.matrices(z)
    y = process.outcome(TRUTH["x1"] * x1 + TRUTH["x2"] * x2 + process.effects(), innovations, x1, matrices)
    if case.has("unobserved") or (case.has("absent") and not case.panel):
        gaps = process.rng.random(y.shape)
        y, x2 = np.where(gaps < 0.08, np.nan, y), np.where(gaps > 0.98, np.nan, x2)

    ids, years = towns(process.n).index, _FIRST_YEAR - process.skipped + np.arange(process.shape[1])
    columns = {"y": y, "x1": x1, "x2": x2, "q1": q1, "q2": q2, "z": z, "size": process.size, "year": years}
    columns |= {"id": ids.to_numpy()[:, None], "side": np.array(["west", "east"])[process.side, None]}
    columns |= {"club": np.char.add("c", process.club.astype(str))[:, None]}
    columns |= {"zone": np.char.add("z", process.zone.astype(str))}
    rows = process.present & (years >= _FIRST_YEAR)
    data = pd.DataFrame({name: np.broadcast_to(values, process.shape)[rows] for name, values in columns.items()})
    if case.decays:
        weights = family_on(process.n, case.has("directed"))
    elif case.has("changing weights"):
        by_year = list(zip(years, matrices, strict=True))[process.skipped :]
        weights = {int(year): spdyn.weights.from_sparse(matrix, ids=ids) for year, matrix in by_year}
    else:
        weights = weights_on(process.n, case.has("directed"))
    return Sample(case, shuffled(data, seed), weights, "y ~ x1 + x2", _keywords(case, process.n))


def _keywords(case, n):
    keywords = {"unit": "id"}
    if case.cov_type == "hac":
        keywords["geometry"] = towns(n)
    if case.panel:
        keywords |= {"time": "year", "lag": case.has("lag"), "error": case.has("error")}
        if case.has("random effects"):
            form = "anselin" if case.has("non-KKP effects") else "kkp"
            keywords |= {"effects": "random", "random_effects": form}
        elif case.has("period effects"):
            keywords["effects"] = "twoway" if case.has("unit effects") else "time"
    by_feature = {
        "durbin": {"durbin": ["x1"]},
        "moving average": {"error_process": "ma"},
        "serial": {"serial": True},
        "endogenous weights": {"endogenous": "z ~ x1"},
        "instruments": {"instruments": "x2 ~ q1 + q2"},
        "common factors": {"factors": 1},
        "absorb": {"absorb": "zone"},
        "unobserved": {"missing": "unobserved"},
        "absent": {"missing": "absent" if case.panel else "unobserved"},
        "regimes": {"regimes": "side"},
        "regime variances": {"regime_variance": True},
        "regime lags": {"regime_lag": True},
        "case weights": {"case_weights": "size"},
    }
    for feature, own in by_feature.items():
        keywords |= own if case.has(feature) else {}
    return keywords
