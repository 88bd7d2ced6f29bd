"""Which weights have a sparse factor, and what is said when a solver fails."""

import subprocess
import sys
import types

import numpy as np
import pytest
import scipy.sparse as sp

import spdyn
from spdyn.linalg.solvers import factor
from spdyn.linalg.sparse.structure import Structure
from tests.samples import cross_section, shuffled, weights

N = 60_000


def links(first, second):
    one_way = sp.csr_array((np.ones(len(first)), (first, second)), (N, N))
    return sp.csr_array(sp.triu(one_way + one_way.T, 1) + sp.tril(one_way + one_way.T, -1))


def graph(kind):
    rng = np.random.default_rng(0)
    grid = spdyn.simulate.lattice(200, 300, "rook" if "rook" in kind else "queen", standardize=None).sparse
    if kind.endswith("hubs"):
        return grid + links(rng.choice(N, 20).repeat(1_000), rng.choice(N, 20_000))
    if kind.endswith("long links"):
        return grid + links(*rng.choice(N, (2, 30_000 if "many" in kind else 1_000)))
    if kind == "tree":
        return links(np.arange(1, N), rng.integers(np.arange(1, N)))
    if kind == "cliques":
        members = np.concatenate([rng.permutation(N), rng.permutation(N)]).reshape(-1, 4)
        return links(members.repeat(4, axis=1).ravel(), np.tile(members, 4).ravel())
    return links(*rng.choice(N, (2, 3 * N)))


@pytest.mark.parametrize("kind", ["hubs", "rook with hubs", "long links", "rook with long links", "tree"])
def test_hubs_and_a_few_long_links_leave_the_factor_sparse(kind):
    assert not Structure(sp.csr_array(graph(kind))).fills_in


@pytest.mark.parametrize("kind", ["random", "cliques", "many long links"])
def test_networks_fill_in(kind):
    assert Structure(sp.csr_array(graph(kind))).has_dense_factor


@pytest.mark.heavy
def test_a_map_with_hubs_gets_an_exact_determinant():
    w = spdyn.weights.from_sparse(graph("hubs"), ids=[f"u{each}" for each in range(N)])
    model = spdyn.SAR("y ~ x1", shuffled(spdyn.simulate.cross_section(w, rho=0.5)), w)
    exact, probed = model.fit(logdet="cholesky"), model.fit(logdet="lanczos")
    assert exact.numerics.factorisations > 0
    assert abs(exact.params["rho"] - probed.params["rho"]) < 0.02 * exact.std_errors["rho"]


def test_a_singular_matrix():
    with pytest.raises(np.linalg.LinAlgError):
        factor.SuperluFactor(sp.csc_array(np.ones((2, 2))), definite=False)


@pytest.mark.heavy
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_superlu_without_memory():
    script = """
import resource, scipy.sparse as sp, spdyn
from spdyn.linalg.solvers.factor import SuperluFactor
matrix = sp.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(2_000_000,) * 2, format="csc")
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 20_000_000, resource.RLIM_INFINITY))
try:
    SuperluFactor(matrix, definite=True)
except spdyn.SizeError as error:
    print(error)
"""
    assert (
        "does not fit in memory" in subprocess.run([sys.executable, "-c", script], capture_output=True).stdout.decode()
    )


@pytest.fixture
def scikit_sparse(monkeypatch):
    def installed(module):
        monkeypatch.delenv("SPDYN_BACKEND", raising=False)
        monkeypatch.setitem(sys.modules, "sksparse", module)
        factor._working_cholmod.cache_clear()

    yield installed
    factor._working_cholmod.cache_clear()


def test_an_unusable_scikit_sparse_is_mentioned_once(scikit_sparse):
    scikit_sparse(types.SimpleNamespace(cholmod=types.SimpleNamespace()))
    with pytest.warns(spdyn.SpdynWarning, match="installed but cannot be used.*<0.5") as caught:
        backends = [factor.symmetric_backend() for _ in range(3)]
    assert (backends, len(caught)) == (["superlu"] * 3, 1)


def test_an_absent_scikit_sparse_is_not_mentioned(scikit_sparse):
    scikit_sparse(None)
    assert factor.symmetric_backend() == "superlu"


@pytest.mark.parametrize("name", ["eta", "tau", "other"])
def test_a_regressors_name_does_not_loosen_the_rank_check(name):
    w = weights("queen", 100)
    data = cross_section(w, 0.4)
    data[name] = data["x1"] + 1e-9 * np.random.default_rng(5).standard_normal(100)
    with pytest.raises(spdyn.CollinearityError, match="Remove one of these terms.$"):
        spdyn.SAR(f"y ~ x1 + {name}", data, w).fit()
