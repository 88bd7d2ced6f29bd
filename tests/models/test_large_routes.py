"""Routes that only large maps take, against the routes of small ones on the same data."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import spdyn
from spdyn.linalg.engine import Engine
from spdyn.linalg.filter import Filter
from spdyn.linalg.forms.probed import probed_moments
from spdyn.linalg.sparse.structure import Structure
from spdyn.weights.interface import matrices_of
from tests.samples import cross_section, points, shuffled, weights

pytestmark = pytest.mark.filterwarnings("ignore::spdyn.InferenceWarning")


def assert_within(found, exact, share, rtol):
    assert_allclose((found.params - exact.params) / exact.std_errors, 0, atol=share)
    assert_allclose(found.std_errors, exact.std_errors, rtol=rtol)


@pytest.mark.parametrize("kind", ["queen", "islands", "knn", "one link one way"])
def test_symmetry_is_told_without_transposing(kind, monkeypatch):
    links = (weights("queen" if " " in kind else kind, 600).sparse > 0).tolil()
    if " " in kind:
        links[7, links.rows[7][0]] = False
    matrix = spdyn.weights.from_sparse(sp.csr_array(links, dtype=float)).sparse
    usual = Structure(matrix)
    monkeypatch.setattr("spdyn.linalg.sparse.structure.CACHE_BLOCK_ENTRIES", 0)
    quick = Structure(matrix)
    assert quick.mutual == usual.mutual == (kind in ("queen", "islands"))
    assert_allclose(quick.working.toarray(), usual.working.toarray(), rtol=1e-14)
    assert_allclose(quick.row_sums, usual.row_sums, rtol=1e-14)


@pytest.mark.parametrize("kind", ["hubs", "flows"])
def test_probes_on_networks_give_the_dense_trace(kind, monkeypatch):
    n, rng = 1_500, np.random.default_rng(1)
    ends = (np.arange(4).repeat(200), rng.integers(4, n, 800)) if kind == "hubs" else rng.integers(n, size=(2, 5 * n))
    far = sp.csr_array((np.ones(len(ends[0])), tuple(ends)), shape=(n, n))
    links = sp.csr_array((weights("queen", n).sparse + far + far.T * (kind == "hubs")) > 0, dtype=float)
    links.data = links.data if kind == "hubs" else rng.lognormal(0, 2, links.nnz)
    matrix = spdyn.weights.from_sparse(links).sparse
    g = np.linalg.solve(np.eye(n) - 0.6 * matrix.toarray(), matrix.toarray())
    monkeypatch.setattr("spdyn.linalg.engine.EXACT_LIMIT", 0)
    found = [
        probed_moments([Filter(Engine(matrix), 0.6)], np.array([[np.sum(g * g.T)]]), seed, False) for seed in range(3)
    ]
    assert_allclose([each.gram[0, 0] for each in found], np.sum(g**2), atol=2e-3 * np.sum(g * (g + g.T)))
    assert np.corrcoef(found[0].diagonals[0], g.diagonal())[0, 1] > 0.3


@pytest.mark.parametrize(("rho", "symmetric"), [(0.6, True), (0.9, True), (-0.4, False)])
def test_probes_give_the_dense_traces_of_a_decay(rho, symmetric, monkeypatch):
    family = matrices_of(spdyn.weights.decay(points(1_500), k=8, symmetric=symmetric))
    monkeypatch.setattr("spdyn.linalg.engine.EXACT_LIMIT", 0)
    engine, slope = family.engine(0.08), rho * family.slope(0.08)
    inverse = np.linalg.inv(np.eye(engine.n) - rho * engine.weights.toarray())
    forms = [engine.weights @ inverse, slope @ inverse]
    exact = np.array([[np.sum(one * (other + other.T)) for other in forms] for one in forms])
    known = np.array([[np.sum(forms[0] * forms[0].T), np.nan], [np.nan, np.nan]])
    for seed in range(3):
        found = probed_moments([Filter(engine, rho), Filter(engine, rho, slope)], known, seed, False)
        errors = [np.sqrt(np.linalg.inv(each).diagonal()) for each in (found.gram + found.product, exact)]
        assert_allclose(*errors, rtol=6e-3)  # Three times the 0.2% at which probing stops.


@pytest.mark.parametrize(
    "kernel", ["exp", "1 / (1 + (gamma * d) ** 2)", lambda gamma, d: np.interp(gamma * d, [0, 2], [1, 0])]
)
def test_a_family_in_working_order_and_in_blocks_has_the_same_members(kernel, monkeypatch):
    family = matrices_of(spdyn.weights.decay(points(600), kernel, k=6))
    whole = family.engine(0.06).weights.toarray()
    monkeypatch.setattr("spdyn.linalg.sparse.csr.CACHE_BLOCK_ENTRIES", 500)
    ordered, order = family.in_working_order()
    engine = ordered.engine(0.06)
    assert (order != np.arange(600)).any()
    assert_allclose(engine.weights.toarray(), whole[order][:, order], rtol=1e-14)
    assert_allclose(engine.power_traces(4)[4], np.linalg.matrix_power(whole, 4).trace())


@pytest.mark.parametrize("kind", ["queen", "knn"])
def test_two_forms_by_determinants_equal_the_selected_inverse(kind, monkeypatch):
    w = weights(kind, 600)
    model = spdyn.SARAR("y ~ x1", shuffled(spdyn.simulate.cross_section(w, rho=0.5, lam=0.3)), w)
    exact = model.fit()
    monkeypatch.setattr("spdyn.linalg.forms.moments.FEWEST_NUDGED_UNITS", 0)
    monkeypatch.setattr("spdyn.linalg.forms.moments.selected_inverse", None)
    assert_within(model.fit(), exact, 0, 1e-5)


@pytest.mark.parametrize(("form", "ratio"), [("anselin", 1.0), ("general", 1.0), ("anselin", 0.15)])
def test_the_short_search_for_random_effects_ends_at_the_peak(form, ratio, monkeypatch):
    w, rng = weights("queen", 500), np.random.default_rng(2)
    effects = ratio * rng.standard_normal(w.n)
    frames = [cross_section(w, 0.3, 0.5, seed=year).assign(year=year) for year in range(4)]
    data = shuffled(pd.concat(frames).reset_index(names="id"))
    data["y"] += effects[w.ids.get_indexer(data["id"])]
    options = {"unit": "id", "time": "year", "error": True, "effects": "random", "random_effects": form}
    exact = spdyn.SpatialPanel("y ~ x1", data, w, **options).fit()
    monkeypatch.setattr("spdyn.estimators.static.likelihood.DEAR_PROFILE_UNITS", 0)
    assert_within(spdyn.SpatialPanel("y ~ x1", data, w, **options).fit(), exact, 0.01, 2e-3)


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("n", "model", "process", "kernel"),
    [
        (52_000, "MRSAR", {"rho": 0.6}, "1 / (1 + (gamma * d) ** 3)"),
        (8_100, "SEM", {"lam": 0.8}, "exp"),
        (8_100, "SEM", {"lam": 0.995}, "exp"),
        (8_100, "MRSAR", {"rho": 0.08}, "exp"),
    ],
)
def test_the_quick_profile_of_a_decay_has_the_same_peak(n, model, process, kernel, monkeypatch):
    sites = points(n)
    family = spdyn.weights.decay(sites, kernel, k=6)
    rate = (len(sites) / np.prod(np.ptp(sites.total_bounds.reshape(2, 2), axis=0))) ** 0.5
    unfitted = getattr(spdyn, model)(
        "y ~ x1", shuffled(spdyn.simulate.cross_section(family.at(rate), **process)), family, durbin=kernel != "exp"
    )
    quick = unfitted.fit()
    monkeypatch.setattr("spdyn.estimators.decay.profile.Profile._is_large", False)
    monkeypatch.setattr("spdyn.linalg.forms.moments.MOST_EXACT_NUMERATOR_UNITS", n)
    assert_within(quick, unfitted.fit(), 0.02, 5e-3)


@pytest.mark.heavy
@pytest.mark.parametrize("process", [{"lam": 0.6}, {"rho": 0.5}])
def test_the_common_factor_test_from_probes_is_the_exact_one(process):
    w = spdyn.simulate.delaunay(52_000)
    model = spdyn.SEM("y ~ x1", spdyn.simulate.cross_section(w, **process), w)
    probed, exact = (
        model.fit(logdet=each).diagnostics().loc["common_factor", "statistic"] for each in ("auto", "cholesky")
    )
    assert np.sqrt(probed) == pytest.approx(np.sqrt(exact), abs=0.03)
