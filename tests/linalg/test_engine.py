import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from spdyn.linalg import engine as engine_module
from spdyn.linalg.engine import Engine
from spdyn.linalg.solvers.factor import DefiniteFactoriser, symmetric_backend
from spdyn.linalg.solvers.selected_inverse import selected_inverse
from spdyn.linalg.sparse.qr import tall_r
from spdyn.linalg.traces.methods import spectrum
from spdyn.linalg.traces.spectrum import feedback
from tests.samples import KINDS, strength, weights


@pytest.mark.parametrize("kind", KINDS)
def test_symmetry_is_recovered_from_the_matrix_alone(kind):
    structure = Engine(weights(kind, 500).sparse).structure
    assert (structure.symmetric is not None) == (kind != "knn")
    assert sorted(structure.order) == list(range(500))
    if kind != "knn":
        similar = structure.matrix.toarray() * structure.scale[:, None] / structure.scale
        assert_allclose(structure.symmetric.toarray(), similar, atol=1e-13)


def test_mutual_links_with_unbalanced_cycles_are_not_symmetric():
    matrix = weights("queen", 100).sparse
    matrix.data[0] *= 1 + 1e-7
    assert Engine(matrix).structure.symmetric is None


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("limit", [0, 50_000], ids=["iterative", "direct"])
@pytest.mark.parametrize("transpose", [False, True])
def test_solves(kind, limit, transpose, monkeypatch):
    monkeypatch.setattr(engine_module, "EXACT_LIMIT", limit)
    matrix = weights(kind, 500).sparse
    right = np.random.default_rng(0).standard_normal((500, 4)) * [1, 1e9, 1e-9, 0]
    for rho in np.array([-0.8, 0.6, 0.9995]) * strength(kind):
        system = np.eye(500) - rho * matrix.toarray()
        expected = np.linalg.solve(system.T if transpose else system, right)
        scale = np.abs(expected).max(axis=0) + 1e-300
        assert_allclose(Engine(matrix).solve(rho, right, transpose=transpose) / scale, expected / scale, atol=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_eigenvalues_powers_and_edges(kind):
    matrix = weights(kind, 500).sparse
    engine, omega = Engine(matrix), np.linalg.eigvals(matrix.toarray())
    expected = [(omega**power).sum().real for power in range(9)]
    assert_allclose(engine.power_traces(8), expected, rtol=1e-9, atol=1e-9)
    assert_allclose([(engine.eigenvalues**power).sum().real for power in range(9)], expected, rtol=1e-9, atol=1e-9)
    assert_allclose([engine.edge(-1), engine.edge(1)], [omega.real.min(), omega.real.max()], rtol=1e-7)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", ["lu", "lanczos"])
def test_any_smooth_function_is_traced_to_the_accuracy_asked(kind, method):
    engine = Engine(weights(kind, 500).sparse)

    def function(omega):
        return np.array([np.exp(omega * strength(kind)), feedback(0.7 * strength(kind))(omega) ** 3])

    expected = spectrum(engine, "eigen", seed=0).trace(function)
    standard_error = 0.02 * expected
    rule = spectrum(engine, method, seed=0).resolved(function, standard_error)
    assert (abs(rule.trace(function) - expected) <= rule.error(function) + 1e-8 * expected).all()
    assert (rule.error(function) <= standard_error * (0.02 if method == "lanczos" else 1e-4)).all()


@pytest.mark.parametrize("kind", ["queen", "knn"])
def test_the_reported_error_is_honest_and_not_idle(kind):
    engine, slope = Engine(weights(kind, 1_000).sparse), feedback(0.85)
    exact = spectrum(engine, "eigen", 0).trace(slope)
    rules = [spectrum(engine, "lanczos", seed) for seed in range(60)]
    shares = [abs(rule.trace(slope) - exact) / rule.error(slope) for rule in rules]
    assert 0.3 < max(shares) < 1


@pytest.mark.parametrize("rho", [0.0, 1e-12, 0.9])
@pytest.mark.parametrize("kind", ["knn", "islands"])
def test_selected_inverse(kind, rho):
    matrix = weights(kind, 700).sparse
    identity = sp.eye_array(700, format="csr")
    normal, pattern = (sp.csr_array(each.T @ each) for each in (identity - rho * matrix, identity + matrix))
    expected = np.linalg.inv(normal.toarray()) * (pattern.toarray() != 0)
    assert_allclose(selected_inverse(normal, pattern).toarray(), expected, atol=1e-10)


def test_both_back_ends_give_one_determinant(monkeypatch):
    matrix = sp.csr_array(sp.eye_array(300) - 0.1 * weights("binary", 300).sparse)
    expected = np.linalg.slogdet(matrix.toarray())[1]
    assert DefiniteFactoriser()(matrix).logdet() == pytest.approx(expected, abs=1e-11)
    monkeypatch.setenv("SPDYN_BACKEND", "superlu")
    assert symmetric_backend() == "superlu"
    assert DefiniteFactoriser()(matrix).logdet() == pytest.approx(expected, abs=1e-11)


@pytest.mark.parametrize("rows", [2, 50, 10_001])
def test_tall_r(rows):
    x = np.random.default_rng(0).standard_normal((rows, 4))
    factor = tall_r(list(x.T))
    assert_allclose(factor.T @ factor, x.T @ x, atol=1e-9)
    assert not np.tril(factor, -1).any()


def test_a_random_network_is_probed_not_factorised():
    rng, n = np.random.default_rng(0), 30_000
    links = sp.csr_array((np.ones(4 * n), (np.arange(n).repeat(4), rng.integers(n, size=4 * n))), shape=(n, n))
    assert not Engine(sp.csr_array(links + links.T) / 20).exact_is_cheap
    assert Engine(weights("queen", n).sparse).exact_is_cheap
