"""Values from R spatialreg 1.2-6 and from dense implementations, on the NCOVR counties and the cigarette panel."""

import pytest
from numpy.testing import assert_allclose

import spdyn
from tests.samples import CIGAR, shuffled

HOMICIDE = "HR90 ~ RD90 + PS90 + UE90 + DV90 + MA90"


@pytest.fixture(scope="module")
def counties(reference):
    return shuffled(spdyn.read(reference / "nat" / "NAT.shp"))


@pytest.mark.parametrize("logdet", ["auto", "cholesky", "lu"])
@pytest.mark.parametrize(
    ("model", "name", "estimates", "errors", "sigma2", "loglik"),
    [
        ("SAR", "rho", (0.2594769, 4.7208948, 3.7862024), (0.0218156, 1.0158127, 0.1363616), 24.177907, -9310.066561),
        ("SEM", "lam", (0.3261367, 5.1160639, 4.3133038), (0.0256067, 1.1391710, 0.1435931), 24.048177, -9313.561036),
    ],
)
def test_counties(counties, logdet, model, name, estimates, errors, sigma2, loglik):
    w = spdyn.weights.queen(shuffled(counties, 1), ids="FIPS")
    fit = getattr(spdyn, model)(HOMICIDE, counties, w, unit="FIPS").fit(logdet=logdet)
    assert_allclose(fit.params[[name, "Intercept", "RD90"]], estimates, rtol=0, atol=5e-6)
    assert_allclose(fit.std_errors[[name, "Intercept", "RD90"]], errors, rtol=1e-5)
    assert_allclose([fit.sigma2, fit.loglik], [sigma2, loglik], rtol=0, atol=5e-6)


def test_county_impacts_with_weights_from_a_file(counties, reference):
    w = spdyn.weights.read(reference / "nat" / "nat_queen.gal")
    impacts = spdyn.SAR(HOMICIDE, counties, w, unit="FIPS").fit().impacts()
    assert_allclose(impacts.loc["RD90", ["direct", "indirect", "total"]], [3.835119, 1.277757, 5.112876], atol=5e-6)


@pytest.mark.parametrize(
    ("effects", "durbin", "estimates", "errors"),
    [
        ("unit", False, (-0.114822, -0.020792, 0.869812, -0.276683, 0.302486), None),
        ("unit", False, (-0.086529, -0.021872, 0.928944, -0.300133, 0.307773),
         (0.013846, 0.008129, 0.013222, 0.035095, 0.031531)),
        ("twoway", False, (-0.288695, 0.100449, 0.825589, -0.019626, 0.037213), None),
        ("twoway", False, (-0.255157, 0.084604, 0.866773, -0.032829, 0.038249),
         (0.023057, 0.023729, 0.012853, 0.039216, 0.036820)),
        ("twoway", True, (-0.265977, 0.099796, 0.170391, -0.022365, 0.864570, -0.015297, 0.076340),
         (0.023136, 0.029773, 0.043908, 0.039512, 0.012878, 0.039382, 0.037508)),
    ],
)  # fmt: skip
@pytest.mark.filterwarnings("ignore:The outcome is too persistent")
def test_cigarettes(cigar, states, effects, durbin, estimates, errors):
    w = spdyn.weights.queen(states, ids="abbr")
    model = spdyn.SDPD(CIGAR, cigar, w, unit="abbr", time="year", effects=effects, durbin=durbin)
    fit = model.fit(bias_correction=errors is not None)
    assert_allclose(fit.params, estimates, rtol=0, atol=1e-6)
    if errors is not None:
        assert_allclose(fit.std_errors, errors, rtol=0, atol=1e-6)
