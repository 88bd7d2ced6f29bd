import libpysal
import numpy as np
import pytest
from numpy.testing import assert_allclose

import spdyn
from spdyn import simulate
from tests.samples import weights


@pytest.mark.parametrize("kind", ["queen", "rook"])
def test_lattice_equals_libpysal(kind):
    expected = libpysal.weights.lat2W(3, 5, rook=kind == "rook").sparse.toarray()
    assert_allclose(simulate.lattice(3, 5, kind, standardize=None).sparse.toarray(), expected)
    assert simulate.lattice(3, 3, kind, blocks=4).n_components == 4


def test_a_panel_obeys_its_equation():
    w = weights("knn", 30)
    data = simulate.sdpd(w, 6, rho=0.3, tau=0.5, eta=-0.2, beta=(2,), theta=(1,), sigma=0, effects="twoway")
    y, x = (data.pivot(index="unit", columns="time", values=name).loc[w.ids].to_numpy() for name in ("y", "x1"))
    effects = (y - 0.3 * w.lag(y) - 2 * x - w.lag(x))[:, 1:] - (0.5 * y - 0.2 * w.lag(y))[:, :-1]
    assert_allclose(np.diff(np.diff(effects, axis=0)), 0, atol=1e-10)


@pytest.mark.parametrize("errors", ["normal", "skewed", "heavy"])
def test_a_cross_section_gives_back_its_parameters(errors):
    w = weights("queen", 2_000)
    fit = spdyn.SARAR("y ~ x1", simulate.cross_section(w, rho=0.4, lam=0.3, sigma=0.5, errors=errors), w).fit(
        cov_type="qml"
    )
    assert (abs(fit.params - [1, 1, 0.4, 0.3]) < 4 * fit.std_errors).all()
    assert abs(fit.sigma2 - 0.25) < 4 * fit.sigma2_se


def test_a_coefficient_outside_its_range():
    with pytest.raises(spdyn.OptionError, match=r"rho=0\.5 is outside"):
        simulate.cross_section(weights("binary", 30), rho=0.5)
