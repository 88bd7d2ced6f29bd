"""Inference where fixed effects meet robust fits, spatial errors and sandwiches."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.csgraph import reverse_cuthill_mckee

import spdyn
from spdyn.estimators.core.effects import Effects
from spdyn.estimators.instruments.moments import InstrumentSpace
from spdyn.linalg.sparse.projection import Demeaning
from tests.models.test_gaps import zoned
from tests.models.test_robust import clustered, uneven
from tests.samples import CIGAR, assert_covers, names, panel, quietly, shuffled, solver, weights

KEYS = {"unit": "abbr", "time": "year"}


@pytest.mark.filterwarnings("ignore:The regressors are too weak")
@pytest.mark.parametrize("error", [False, True])
def test_real_and_nominal_prices_give_one_robust_fit(error, cigar, states):
    w = spdyn.weights.queen(states, ids="abbr")
    real, nominal = (
        spdyn.SpatialPanel(formula, cigar, w, effects="twoway", error=error, **KEYS).fit("robust", checks=False)
        for formula in (CIGAR, "log(sales) ~ log(price) + log(ndi)")
    )
    assert_allclose(real.tidy(), nominal.tidy(), rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("method", ["adjusted", "robust"])
def test_a_spatial_error_on_an_unbalanced_panel_ignores_the_units_means(method, cigar, states):
    data = cigar.assign(
        y=np.log(cigar["sales"] * cigar["pop"]),
        price=np.log(cigar["price"] / cigar["cpi"]),
        income=np.log(cigar["ndi"] / cigar["cpi"]),
        people=np.log(cigar["pop"]),
    )
    late = pd.Series(np.random.default_rng(0).choice([0, 0, 1, 2, 3], 46), sorted(set(data["abbr"])))
    data = data[data["year"] >= data["year"].max() - 7 + data["abbr"].map(late)]
    variables = ["y", "price", "income", "people"]
    within = data.assign(**(data[variables] - data.groupby("abbr")[variables].transform("mean")))
    w, options = spdyn.weights.queen(states, ids="abbr"), {"lag": False, "error": True, "missing": "absent", **KEYS}
    raw, demeaned = (
        spdyn.SpatialPanel("y ~ price + income + people", frame, w, **options).fit(method, checks=False)
        for frame in (data, within)
    )
    assert_allclose(raw.tidy(), demeaned.tidy(), rtol=1e-4, atol=1e-8)
    if method == "adjusted":
        assert raw.std_errors["lam"] == pytest.approx(0.076, abs=1e-3)


def dense_robust_lm(y, x, w):
    """The robust lag and error statistics, with the contrast from the expected slopes."""
    annihilator = np.eye(len(y)) - x @ np.linalg.pinv(x)
    e = annihilator @ y
    z = annihilator @ w @ (y - e)
    linear, quadratic = z @ e, e @ w @ e
    linear_variance, quadratic_variance = z**2 @ e**2, e**2 @ (w + w.T) ** 2 @ e**2 / 2
    trace = e**2 @ np.diag(w.T @ w + w @ w)
    share = trace / (trace + z @ z)
    contrast = (1 - share) * quadratic - share * linear
    return linear**2 / linear_variance, contrast**2 / (
        (1 - share) ** 2 * quadratic_variance + share**2 * linear_variance
    )


@pytest.mark.parametrize(("kind", "n"), [("knn", 300), ("queen", 1_800)])
def test_robust_lm_tests_equal_their_formulas(kind, n):
    w = weights(kind, n)
    data = uneven(w, 0, lam=0.3).set_index("id")
    table = spdyn.OLS("y ~ x", data, w).fit(cov_type="robust").diagnostics()
    rows = data.loc[w.ids]
    expected = dense_robust_lm(rows["y"].to_numpy(), np.column_stack([np.ones(n), rows["x"]]), w.sparse.toarray())
    assert_allclose(table.loc[["robust_lm_lag", "robust_lm_error"], "statistic"], expected, rtol=5e-3)


def test_robust_lm_tests_on_the_counties(reference):
    counties = spdyn.read(reference / "nat" / "NAT.shp")
    fit = spdyn.OLS("HR90 ~ RD90 + PS90 + UE90 + DV90 + MA90", counties, spdyn.weights.queen(counties))
    table = fit.fit(cov_type="robust").diagnostics()
    assert_allclose(table.loc[["robust_lm_lag", "robust_lm_error"], "statistic"], [13.81, 4.95], atol=0.01)


def pairs(seed, n=600):
    rng = np.random.default_rng(seed)
    q, v, e = rng.standard_normal((3, n))
    columns = {"q": q, "z": q + v, "y": q + v + e, "row": np.arange(n), "pair": np.arange(n) // 2}
    return shuffled(pd.DataFrame(columns | {"town": rng.integers(60, size=n)}, names(n)), seed)


@pytest.mark.parametrize("options", [{"cov_type": "robust"}, {"cluster": "town"}, {"cluster": "row"}])
@pytest.mark.parametrize("instruments", [None, "z ~ q"])
def test_sandwiches_put_back_what_pairs_take(options, instruments):
    model = spdyn.OLS("y ~ z", pairs(0, 6_000).eval("town = row % 701"), absorb="pair", instruments=instruments)
    sandwich, classical = model.fit(**options), model.fit()
    assert sandwich.std_errors["z"] == pytest.approx(classical.std_errors["z"], rel=0.08)
    if instruments:
        strengths = [fit.diagnostics().loc["first_stage[z]", "statistic"] for fit in (sandwich, classical)]
        assert strengths[0] == pytest.approx(strengths[1], rel=0.15)


def test_clusters_that_hold_whole_groups_are_not_scaled():
    data = pairs(1).eval("town = pair % 50")
    within = data[["y", "z"]] - data.groupby("pair")[["y", "z"]].transform("mean")
    absorbed = spdyn.OLS("y ~ z", data, absorb="pair").fit(cluster="town")
    demeaned = spdyn.OLS("y ~ 0 + z", within.assign(town=data["town"])).fit(cluster="town")
    assert_allclose(absorbed.tidy(), demeaned.tidy())


def test_a_regressor_that_varies_only_within_pairs_gets_its_own_factor():
    rng, n = np.random.default_rng(0), 8_000
    group = np.where(np.arange(n) < 2_000, np.arange(n) // 2, 1_000 + np.arange(n) // 100)
    data = pd.DataFrame({"x": rng.standard_normal(n) * (group < 1_000), "y": rng.standard_normal(n), "group": group})
    model = spdyn.OLS("y ~ x", shuffled(data), absorb="group")
    assert model.fit(cov_type="robust").std_errors["x"] == pytest.approx(model.fit().std_errors["x"], rel=0.08)


@pytest.mark.simulation
def test_absorbed_pairs_cover_with_instruments_and_crossing_clusters():
    for instruments, options in (("z ~ q", {"cov_type": "robust"}), (None, {"cluster": "town"})):
        models = (spdyn.OLS("y ~ z", pairs(seed), absorb="pair", instruments=instruments) for seed in range(400))
        fits = (model.fit(checks=False, **options) for model in models)
        assert_covers([(fit.params, fit.std_errors) for fit in fits], {"z": 1})


@pytest.mark.parametrize("absorbed", [True, False])
def test_singletons_count_neither_as_clusters_nor_as_rows(absorbed):
    rng = np.random.default_rng(0)
    zone = np.r_[np.arange(200) // 20, 100 + np.arange(150)]
    data = pd.DataFrame({"zone": zone, "x": rng.standard_normal(350), "y": rng.standard_normal(350)}, names(350))

    def fit(rows, **options):
        model = spdyn.OLS("y ~ x", rows, absorb="zone") if absorbed else spdyn.OLS("y ~ x + C(zone)", rows)
        with quietly(spdyn.InferenceWarning):
            return model.fit(checks=False, **options)

    every, without = fit(shuffled(data), cluster="zone"), fit(data[:200], cluster="zone")
    assert_allclose(every.tidy().loc["x"], without.tidy().loc["x"])
    assert "(10 clusters)" in every.summary()
    assert every.warnings[0].startswith("With only 10 clusters")
    assert fit(data, cov_type="robust").std_errors["x"] == pytest.approx(
        fit(data[:200], cov_type="robust").std_errors["x"]
    )


def test_the_robust_fit_doubts_pairs_but_not_fives():
    w = weights("queen", 120)
    with pytest.warns(spdyn.InferenceWarning, match="'zone' have only two or three rows"):
        spdyn.SAR("y ~ x1", zoned(w, 2), w, absorb="zone").fit("robust")
    assert spdyn.SAR("y ~ x1", zoned(w, 5), w, absorb="zone").fit("robust").warnings == []


@pytest.mark.simulation
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::spdyn.ConnectivityWarning")
@pytest.mark.parametrize(("model", "name"), [("SAR", "rho"), ("SEM", "lam")])
def test_robust_covers_with_small_zones_on_an_uneven_map(model, name):
    w = clustered(600)
    # That order keeps neighbours together, so the zones are compact.
    zone = np.argsort(reverse_cuthill_mckee(sp.csr_matrix(w.sparse))) // 6

    def fit(seed):
        data = uneven(w, seed, errors="normal", **{name: 0.5}).sort_index().assign(zone=zone)
        found = getattr(spdyn, model)("y ~ x", shuffled(data), w, unit="id", absorb="zone").fit("robust", checks=False)
        return found.params, found.std_errors

    assert_covers(list(map(fit, range(200))), {"x": 1, name: 0.5})


def test_a_dummy_for_each_area_is_said_to_bias_rho():
    w = weights("queen", 600)
    data = zoned(w, 12)
    absorbed = spdyn.SAR("y ~ x1", data, w, absorb="zone").fit(checks=False)
    with pytest.warns(spdyn.InferenceWarning, match=r"49 dummies .* pull rho down by about (\S+) .*absorb=") as given:
        written = spdyn.SAR("y ~ x1 + zone", data, w).fit(checks=False)
    said = float(str(given[0].message).split("about ")[1].split()[0])
    assert said == pytest.approx((absorbed.params["rho"] - written.params["rho"]) / written.std_errors["rho"], rel=0.5)
    scattered = data.assign(zone=np.random.default_rng(0).permutation(data["zone"].to_numpy()))
    assert spdyn.SAR("y ~ x1 + zone", scattered, w).fit(checks=False).warnings == []


def test_period_effects_that_islands_keep_from_being_transformed_are_said_to_bias_rho():
    links = weights("queen", 40).sparse.tolil()
    links[0, :], links[:, 0] = 0, 0
    w = spdyn.weights.from_sparse(links.tocsr(), ids=names(40))
    with quietly():
        model = spdyn.SpatialPanel(
            "y ~ x1", panel(w, 30, 0.5, 0, 0, twoway=True), w, unit="id", time="year", effects="twoway"
        )
    with pytest.warns(spdyn.InferenceWarning, match=r'period effects pull rho down .*fit\("adjusted"\)') as given:
        direct = model.fit(checks=False)
    said = float(str(given[0].message).split("about ")[1].split()[0])
    gap = model.fit("adjusted", checks=False).params["rho"] - direct.params["rho"]
    assert said == pytest.approx(gap / direct.std_errors["rho"], rel=0.3)


def factor_panel(w, seed, shared, periods=20):
    rng = np.random.default_rng(seed)
    factor, loading, own = rng.standard_normal((1, periods)), *rng.standard_normal((2, w.n, 1))
    x = (shared * loading + own) @ factor + rng.standard_normal((w.n, periods))
    y = solver(w, 0.4)(x + loading @ factor + rng.standard_normal(x.shape))
    keys = {"id": w.ids.repeat(periods), "year": np.tile(range(periods), w.n)}
    return shuffled(pd.DataFrame(keys | {"x": x.ravel(), "y": y.ravel()}))


def test_a_factor_is_judged_by_the_estimate_without_it():
    w, options = weights("queen", 100), {"unit": "id", "time": "year", "effects": "twoway"}
    verdicts = {shared: [] for shared in (0, 1)}
    for shared, found in verdicts.items():
        for seed in range(12):
            fit = spdyn.SpatialPanel("y ~ x", factor_panel(w, seed, shared), w, **options).fit("robust", checks=False)
            check = fit.checks().loc["common_factors"]
            found.append(check["verdict"])
            if shared and check["verdict"] == "fails":
                assert check["effect"] == pytest.approx((fit.params["x"] - 1) / fit.std_errors["x"], rel=0.4)
    assert verdicts[1].count("fails") >= 11
    assert verdicts[0].count("fails") <= 1


@pytest.mark.parametrize("case_weights", [None, "people"])
def test_clusters_of_rare_events_come_with_a_warning(case_weights):
    w = spdyn.weights.from_sparse(spdyn.simulate.lattice(30, 30).sparse, ids=names(900))
    rng = np.random.default_rng(0)
    people = 16_000 * np.exp(np.linspace(-1.5, 1.5, 30).repeat(30) + 0.7 * rng.standard_normal(900))
    data = pd.DataFrame({"y": rng.poisson(people * 2e-5) / people, "people": people}, w.ids)
    fit = spdyn.OLS("y ~ 1", shuffled(data), w, case_weights=case_weights).fit(cov_type="robust")
    with pytest.warns(spdyn.InferenceWarning, match="one extreme value, as rates of rare events"):
        fit.residual_clusters()


def test_an_instrument_with_a_large_offset_is_kept_everywhere():
    rng = np.random.default_rng(0)
    instruments = [np.ones((500, 1)), 1e9 + rng.standard_normal((500, 1)), rng.standard_normal((500, 1))]
    columns = [instruments[1] - 1e9 + rng.standard_normal((500, 1))]
    projected = InstrumentSpace(instruments, columns).inside
    assert len(projected) == 3
    basis = np.linalg.qr(np.hstack([instruments[0], instruments[1] - 1e9, instruments[2]]))[0]
    assert np.sum(projected**2) == pytest.approx(np.sum((basis.T @ columns[0]) ** 2), rel=1e-5)


def test_white_and_breusch_pagan_take_an_endogenous_regressor_by_its_instruments():
    rng, n = np.random.default_rng(0), 5_000
    q, e = rng.standard_normal(n), rng.exponential(size=n) - 1
    data = pd.DataFrame({"q": q, "x": q + e, "y": q + 2 * e}, names(n))
    table = spdyn.OLS("y ~ x", data, instruments="x ~ q").fit(checks=False).diagnostics()
    assert (table.loc[["white", "koenker_bassett"], "pvalue"] > 0.01).all()


def test_inflation_factors_with_gaps_are_net_of_the_effects():
    w = weights("queen", 60)
    data = panel(w, 5, 0.4, 0, 0).assign(x1=lambda frame: frame["x1"] + 100, x2=lambda frame: frame["x2"] + 100)
    late = data[(data["id"] != w.ids[0]) | (data["year"] > 2000)]
    table = spdyn.SpatialPanel("y ~ x1 + x2", late, w, unit="id", time="year", missing="absent").fit().diagnostics()
    assert table.loc["vif[x1]", "statistic"] < 1.1


@pytest.mark.parametrize("unit", [False, True])
def test_period_effects_absorb_a_variable_of_the_period_on_a_large_map(unit):
    n = 300_001
    effects = Effects(unit, Demeaning(np.zeros(n, dtype=int)))
    by_period = np.tile([1990, 1991.3, 1.7, 1993, 5], (n, 1))
    assert effects.unless_absorbed(by_period) is None
    varying = by_period + 1e-4 * np.random.default_rng(0).standard_normal(by_period.shape)
    assert effects.unless_absorbed(varying) is not None


def test_clusters_of_whole_units_allow_serial_correlation_with_absent_cells_too():
    w = weights("queen", 120)
    data = uneven(w, 0, periods=6, persistence=0.8).assign(club=lambda frame: frame["id"].str[-2:])
    late = data[(data["year"] > 0) | (data["club"] > "20")]
    model = spdyn.SpatialPanel("y ~ x", late, w, unit="id", time="year", lag=False, missing="absent")
    assert model.fit(cluster="club").checks().loc["serial_correlation", "verdict"] == "not assumed"
