"""Intervals of the fits with instruments cover, and their tests have the right size."""

import numpy as np
import pytest

import spdyn
from tests.instrument_samples import FORMULA, INSTRUMENTS, KEYS, SLOPES, long_panel, section
from tests.samples import assert_covers, weights

pytestmark = [pytest.mark.simulation, pytest.mark.filterwarnings("ignore::spdyn.InferenceWarning")]

DRAWS = 500


def assert_all_cover(fits, truth):
    assert_covers([(each.params, each.std_errors) for each in fits], SLOPES | truth, 0.92, 0.972)


@pytest.mark.parametrize(
    ("errors", "options"), [("unequal", {"cov_type": "robust"}), ("clustered", {"cluster": "zone"})]
)
def test_generalised_2sls_covers(errors, options):
    w, truth = weights("knn", 800), {"rho": 0.4, "lam": 0.4}
    data = (section(w, **truth, seed=seed, errors=errors) for seed in range(DRAWS))
    models = (spdyn.SARAR(FORMULA, each, w, instruments=INSTRUMENTS) for each in data)
    assert_all_cover((each.fit(checks=False, **options) for each in models), truth)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"effects": "twoway"}, {"effects": "random"}])
def test_panel_moments_with_a_lag_cover(options):
    w, truth = weights("knn", 300), {"rho": 0.4, "lam": 0.4}
    data = (long_panel(w, 4, **truth, seed=seed) for seed in range(DRAWS))
    models = (
        spdyn.SpatialPanel(FORMULA, each, w, error=True, instruments=INSTRUMENTS, **options, **KEYS) for each in data
    )
    assert_all_cover((each.fit(checks=False) for each in models), truth)


@pytest.mark.slow
@pytest.mark.parametrize(("errors", "cov_type"), [("normal", "normal"), ("unequal", "robust")])
def test_the_tests_have_their_size(errors, cov_type):
    w, rows, pvalues = weights("knn", 300), ["overidentification", "durbin_wu_hausman", "anselin_kelejian"], []
    for seed in range(DRAWS):
        data = long_panel(w, 4, rho=0.4, seed=seed, endogeneity=0, errors=errors)
        model = spdyn.SpatialPanel(FORMULA, data, w, effects="twoway", instruments=INSTRUMENTS, **KEYS)
        pvalues.append(model.fit(cov_type=cov_type, checks=False).diagnostics().loc[rows, "pvalue"])
    rejected = np.mean(np.array(pvalues) < 0.05, axis=0)
    assert ((rejected > 0.025) & (rejected < 0.08)).all(), rejected


@pytest.mark.slow
def test_dynamic_panel_covers_and_its_serial_test_has_its_size():
    w, truth = weights("knn", 300), {"rho": 0.3, "tau": 0.4, "eta": -0.1}
    data = (long_panel(w, 7, **truth, seed=seed, errors="unequal") for seed in range(400))
    models = (spdyn.SDPD(FORMULA, each, w, instruments=INSTRUMENTS, **KEYS) for each in data)
    fits = [each.fit("gmm", checks=False) for each in models]
    assert_all_cover(fits, truth)
    assert np.mean([each.serial_correlation_test().pvalue < 0.05 for each in fits[:150]]) < 0.1
