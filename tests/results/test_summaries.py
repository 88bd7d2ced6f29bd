"""What a summary says, and how it writes its numbers."""

import numpy as np
import pandas as pd
import pytest

import spdyn
from spdyn.presentation.tables.table import decimals_for, number, p_equals
from spdyn.presentation.text.diagnosis import spatial_verdict
from spdyn.results.interface import fit_of
from spdyn.results.reporting.description import describe
from tests.samples import cross_section, grid, panel, points, weights

FORMULA = "y ~ x1 + x2"
W = weights("knn", 300)
DATA = cross_section(W, 0.5)


def flat(text):
    return " ".join(text.split())


@pytest.mark.parametrize(
    ("value", "text"),
    [(0.0123456, "0.01235"), (-12345.6, "-12,346"), (9.99996, "10.00"), (3.2e-9, "3.200e-09"), (0, "0"), (np.nan, "")],
)
def test_numbers_have_four_significant_digits(value, text):
    assert number(value) == text


def test_a_precise_estimate_keeps_the_digits_that_its_error_needs():
    assert number(0.999951, decimals_for(0.999951, 0.000012)) == "0.999951"
    assert number(-1e-7, decimals_for(-1e-7, 0.3)) == "0.0000"
    assert [p_equals(p) for p in (0.0, 0.00099, 0.0321)] == ["p < 0.001", "p < 0.001", "p = 0.032"]


@pytest.mark.parametrize(
    ("model", "durbin", "name"),
    [
        ("OLS", True, "Spatial lag of X model (SLX)"),
        ("SAR", False, "Spatial lag model (SAR)"),
        ("SAR", ["x1"], "Spatial Durbin model (SDM)"),
        ("SEM", True, "Spatial Durbin error model (SDEM)"),
    ],
)
def test_a_model_has_its_usual_name_and_says_which_weights(model, durbin, name):
    text = getattr(spdyn, model)(FORMULA, DATA, W, durbin=durbin).fit(checks=False).summary()
    assert text.startswith(f"{name} of y, by ")
    assert "5 nearest neighbours, row-standardised" in text
    assert "< 0.001" in text


def test_every_kind_of_weights_knows_its_source():
    cells, sites, build = grid(4, 4), points(30), spdyn.weights
    moving = pd.DataFrame({"id": sites.index, "t": 1, "z": np.arange(30.0)})
    links = pd.DataFrame({"period": 1, "from": ["a", "b"], "to": ["b", "a"], "weight": 1.0})
    sources = {
        "rook contiguity, order 2": build.rook(cells, order=2),
        "neighbours within 400 m": build.distance_band(sites, 400),
        "neighbours within 90 m, islands attached": build.distance_band(sites, 90).attach_islands(sites),
        "exp decay at 0.01, 7 nearest neighbours": build.decay(sites, k=7).at(0.01),
        "a matrix": build.from_sparse(W.sparse),
        "libpysal weights": build.from_graph(W.to_graph()),
        "a table of links": build.from_long(links)[1],
        "4 nearest neighbours, weighted by z": build.time_varying(
            moving, build.knn(sites, 4), "inverse_distance", on="z", unit="id", time="t"
        )[1],
    }
    assert [weights.summary().splitlines()[0] for weights in sources.values()] == [
        f"Source:       {it}" for it in sources
    ]


def test_a_dynamic_summary_explains_its_coefficients_and_names_the_horizon():
    w = weights("queen", 60)
    fit = spdyn.SDPD(FORMULA, panel(w, 20), w, unit="id", time="year").fit(checks=False)
    assert all(
        line in fit.summary() for line in ("tau: the time lag", "eta: the space-time lag", "rho: the spatial lag")
    )
    for impacts, horizon, title in ((True, 0, "Short-run impacts"), (5, 5, "Impacts after 5 periods")):
        frame = fit.summary(impacts=impacts).to_frame().set_index("term")
        assert frame.loc[f"{title}: x1, total", "estimate"] == fit.impacts(horizon).loc["x1", "total"]
    frame = fit.summary(impacts="long").to_frame().set_index("term")
    assert frame.loc["Long-run impacts: x1, total", "upper"] == fit.impacts("long").loc["x1", "total_upper"]
    with pytest.raises(spdyn.OptionError, match="number of periods"):
        fit.summary(impacts="yes")


def test_a_regressor_named_tau_is_not_explained_as_a_time_lag():
    assert "time lag" not in spdyn.OLS("y ~ tau", DATA.rename(columns={"x1": "tau"})).fit(checks=False).summary()


@pytest.mark.parametrize(
    ("truth", "verdict"),
    [
        ({"rho": 0.5}, "point to the spatial lag model"),
        ({"lam": 0.6}, "point to the spatial error"),
        ({}, "Neither LM"),
    ],
)
def test_the_lm_tests_point_to_the_model_that_made_the_data(truth, verdict):
    fits = [spdyn.OLS(FORMULA, cross_section(W, **truth, seed=seed), W).fit(checks=False) for seed in range(40)]
    assert sum(verdict in flat(fit.summary()) for fit in fits) >= 32
    fit = fits[0]
    assert "Moran" not in fit.summary(diagnostics=False)
    assert type(fit.diagnostics()) is pd.DataFrame


@pytest.mark.parametrize(
    ("statistics", "verdict"),
    [
        ((1, 9, 20, 1), "(SEM): only LM error rejects"),
        ((9, 20, 5, 1), "(SAR): both reject, but of their robust forms only that for the lag"),
        ((20, 20, 5, 9), "(SEM), whose robust statistic is the larger"),
        ((9, 9, 2, 1), "They lean to the spatial lag model"),
    ],
)
def test_each_branch_of_anselins_rule(statistics, verdict):
    tests = pd.DataFrame(
        {"statistic": statistics}, ["lm_lag", "lm_error", "robust_lm_lag", "robust_lm_error"], dtype=float
    )
    tests["pvalue"] = np.where(tests["statistic"] > 3.84, 0.01, 0.3)
    assert verdict in spatial_verdict(describe(fit_of(spdyn.OLS(FORMULA, DATA, W).fit(checks=False))), tests)


def test_missing_tests_are_not_passed_over_in_silence():
    assert "need neighbours" in flat(spdyn.OLS(FORMULA, DATA).fit(checks=False).summary(diagnostics=True))


def test_a_test_reads_as_a_sentence():
    fit = spdyn.SAR(FORMULA, DATA, W).fit(checks=False)
    assert repr(fit.wald_test("rho = 0")).endswith("p < 0.001; the null is rejected at 5%")
    assert repr(fit.wald_test(f"rho = {fit.params['rho']}")).endswith("not rejected at 5%")


@pytest.mark.parametrize(
    ("build", "advice", "unfit"),
    [
        (lambda sites: spdyn.weights.knn(sites, 2), "more neighbours than 2", "knn|tolerance|islands"),
        (lambda sites: spdyn.weights.distance_band(sites, 70), "attach_islands.*widen the distance band", "tolerance"),
    ],
)
def test_advice_on_components_suits_the_weights(build, advice, unfit):
    with pytest.warns(spdyn.ConnectivityWarning, match=advice) as caught:
        spdyn.SAR(FORMULA, DATA, build(points(300)))
    assert not any(word in str(caught[0].message) for word in unfit.split("|"))
