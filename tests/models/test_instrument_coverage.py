"""Intervals of the fits with instruments cover, and their tests have the right size."""

import re

import numpy as np
import pandas as pd
import pytest

import spdyn
from tests.instrument_samples import FORMULA, INSTRUMENTS, KEYS, SLOPES, long_panel, section
from tests.samples import assert_covers, points, weights

pytestmark = [pytest.mark.simulation, pytest.mark.filterwarnings("ignore::spdyn.InferenceWarning")]

DRAWS = 500


def assert_all_cover(fits, truth):
    assert_covers([(each.params, each.std_errors) for each in fits], SLOPES | truth, highest=0.97)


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


@pytest.mark.slow
def test_regimes_with_instruments_cover_and_their_chow_test_has_its_size():
    w, fits = weights("knn", 3_000), []
    west = points(w.n).geometry.x < 400
    for seed in range(DRAWS):
        data = section(w, 0.4, 0.4, seed=seed, errors="unequal").assign(west=west)
        fits.append(
            spdyn.SARAR(FORMULA, data, w, instruments=INSTRUMENTS, regimes="west").fit(cov_type="robust", checks=False)
        )
    truth = {f"{name}[{side}]": value for name, value in SLOPES.items() for side in (False, True)}
    assert_covers([(each.params, each.std_errors) for each in fits], truth | {"rho": 0.4, "lam": 0.4}, highest=0.97)
    assert 0.025 < np.mean([each.chow_test().pvalue < 0.05 for each in fits]) < 0.08


@pytest.mark.parametrize(("regimes", "warned"), [(1, 0), (4, 1)])
def test_the_bias_from_many_instruments_is_foretold(regimes, warned):
    w, found = weights("queen", 500), []
    zones = pd.qcut(points(w.n).geometry.x, regimes, labels=False)
    for seed in range(200):
        data = spdyn.simulate.cross_section(w, rho=0.5, beta=(1, 0, -1), seed=seed).assign(zone=zones)
        fit = spdyn.SAR("y ~ x1 + x2 + x3", data, w, regimes="zone" if regimes > 1 else None).fit("2sls", checks=False)
        told = re.search(r"'rho'.* may be biased towards least squares by (\S+) standard", " ".join(fit.warnings))
        found.append([(fit.params["rho"] - 0.5) / fit.std_errors["rho"], bool(told), float(told[1]) if told else 0])
    actual, share, foretold = np.mean(found, axis=0)
    assert share == warned
    assert foretold == pytest.approx(actual, abs=0.2)


@pytest.mark.parametrize(("model", "process"), [("SAR", {"rho": 0.5}), ("SARAR", {"rho": 0.3, "lam": 0.5})])
def test_predictions_of_missing_outcomes_cover(model, process):
    w, covered = weights("knn", 2_000), []
    for seed in range(10):
        data = section(w, **process, seed=seed)
        fit = getattr(spdyn, model)(FORMULA, data, w, instruments=INSTRUMENTS).fit(checks=False)
        held = data.index[::7]
        found = fit.predict_missing(data.assign(y=data["y"].drop(held)), w)
        covered += data["y"][found.index].between(found["lower"], found["upper"]).tolist()
    assert 0.935 < np.mean(covered) < 0.965
