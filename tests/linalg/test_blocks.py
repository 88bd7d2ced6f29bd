"""The blocked and threaded kernels equal the plain ones, on any number of threads."""

import threading

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import spsolve

import spdyn
from spdyn import _threads
from spdyn.linalg.engine import Engine
from spdyn.linalg.forms.diagonals import colours
from spdyn.linalg.kernels import powers
from spdyn.linalg.solvers.iterative import iterate
from spdyn.linalg.sparse import csr as blocks
from spdyn.linalg.sparse import qr
from spdyn.linalg.sparse.csr import permuted
from tests.samples import KINDS, cross_section, strength, weights


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "CACHE_BLOCK_ENTRIES", 700)
    monkeypatch.setattr(blocks, "THREADED_PRODUCT_ENTRIES", 0)
    monkeypatch.setattr(powers, "CHUNK_PRODUCTS", 3_000)


@pytest.mark.parametrize("kind", KINDS)
def test_kernels_in_many_blocks(kind, small_blocks):
    matrix, rng = weights(kind, 2_000).sparse, np.random.default_rng(0)
    order, values, engine = rng.permutation(2_000), rng.standard_normal((2_000, 3)), Engine(matrix)
    assert (permuted(matrix, order) != matrix[order][:, order]).nnz == 0
    assert_allclose(blocks.multiplied(matrix, values), matrix @ values)
    assert engine.symmetric == (kind != "knn")
    expected = [sp.linalg.matrix_power(matrix, power).trace() for power in range(7)]
    assert_allclose(engine.power_traces(6), expected, rtol=1e-10, atol=1e-10)
    system = sp.csc_array(sp.eye_array(2_000) - 0.7 * strength(kind) * matrix)
    for transpose, tolerance in ((False, 1e-11), (True, 1e-11), (False, 1e-4), (True, 1e-4)):
        exact = spsolve(system.T if transpose else system, values)
        solved = iterate(engine.structure, 0.7 * strength(kind), values, transpose, tolerance)
        assert np.linalg.norm(solved - exact) < 3 * tolerance * np.linalg.norm(exact)


@pytest.mark.parametrize("rho", [1e-12, 1e-3, -0.6, 0.7, 0.72, 0.95])
def test_solves_with_eigenvalues_all_round_the_unit_circle(rho):
    ring = sp.csr_array(sp.eye_array(1_000, k=1) + sp.eye_array(1_000, k=-999))
    right = np.random.default_rng(0).standard_normal((1_000, 2))
    solved = iterate(Engine(ring).structure, rho, right, False, 1e-11)
    assert_allclose(solved - rho * ring @ solved, right, atol=1e-9)


@pytest.mark.parametrize(("offset", "rare", "quick"), [(0, 0, True), (1e4, 0, True), (1e9, 0, False), (0, 1e6, False)])
def test_the_quick_triangular_factor_is_taken_only_where_it_is_accurate(offset, rare, quick):
    x = np.random.default_rng(0).standard_normal((4, 100_000)) * [[0], [1], [1e-9], [1]] + [[1], [offset], [0], [0]]
    x[3, 77] = rare
    assert (qr._preconditioned(list(x)) is not None) == quick
    assert_allclose(np.abs(qr.tall_r(list(x))), np.abs(np.linalg.qr(x.T, mode="r")), rtol=1e-4 if offset else 1e-9)


def test_units_within_three_links_differ_in_colour():
    links = weights("queen", 5_000).sparse
    colour, near = colours(links, np.random.default_rng(0)), sp.triu((links @ links @ links) + links, 1).tocoo()
    assert (colour[near.row] == colour[near.col]).mean() < 1e-4
    assert colour.max() < 48


def test_a_fit_is_the_same_on_any_number_of_threads(monkeypatch):
    w = weights("queen", 51_000)
    data, tables = cross_section(w, 0.6), []
    for count in (1, 5):
        monkeypatch.setattr(_threads, "WORKERS", count)
        fit = spdyn.SAR("y ~ x1", data, w.subset(w.ids)).fit()
        tables.append([*fit.tidy().to_numpy().ravel(), *fit.impacts().to_numpy().ravel(), *fit.fitted])
    assert tables[0] == tables[1]


def test_the_pool_has_as_many_threads_as_are_asked_for(monkeypatch):
    for count in (2, 5):
        monkeypatch.setattr(_threads, "WORKERS", count)
        together = threading.Barrier(count, timeout=60)
        assert sorted(_threads.mapped(lambda _, barrier=together: barrier.wait(), range(count))) == [*range(count)]


def test_an_error_on_a_thread_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        _threads.mapped(lambda each: _threads.mapped(lambda other: 1 / (each * other - 42), range(9)), range(9))
