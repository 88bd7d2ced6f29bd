"""Clusters of residuals, against esda, against complete enumeration, and under true nulls."""

import itertools
import json

import esda
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import shapely
from numpy.testing import assert_allclose
from scipy import stats

import spdyn
from spdyn.estimators.diagnostics.local_moran import permutation_pvalues
from tests.samples import cross_section, panel, points, quietly, shuffled, weights

pytestmark = pytest.mark.filterwarnings("ignore:The checks found")
FORMULA = "y ~ x1 + x2"


def uneven(n, seed):
    """Independent errors whose variance is one over a population that varies by region and by unit."""
    layer, rng = points(n), np.random.default_rng(seed)
    east, north = shapely.get_coordinates(layer.geometry).T / 1000
    people = np.exp(2 * np.sin(7 * east) * np.cos(5 * north) + 0.7 * np.random.default_rng(0).standard_normal(n))
    return layer.assign(people=people, y=rng.standard_normal(n) / np.sqrt(people))


@pytest.mark.filterwarnings("ignore:The alternative hypothesis")
@pytest.mark.parametrize("kind", ["knn", "decay"])
def test_statistics_and_pvalues_equal_esda(kind):
    w = weights(kind, 200)
    fit = spdyn.OLS(FORMULA, cross_section(w, lam=0.7), w, geometry=points(200)).fit()
    peer = esda.Moran_Local(fit.residuals.to_numpy(), fit.weights.to_W(), permutations=9999, seed=1)
    table = fit.residual_clusters(permutations=9999, fdr=False)
    assert (table["scale"] == 1).all()
    assert_allclose(table["local_i"] * 199 / 200, peer.Is)
    assert_allclose(table["z"], (table["local_i"] - peer.EIc) / np.sqrt(peer.VIc))
    # esda gives the smaller tail alone. Each side's draws have a standard error of at most 0.005.
    assert_allclose(table["pvalue"] / 2, peer.p_sim, atol=0.025)
    quadrants = np.array(["", "high-high", "low-high", "low-low", "high-low"])[peer.q]
    assert list(table["cluster"]) == list(np.where(table["pvalue"] <= 0.05, quadrants, "not significant"))
    adjusted = fit.residual_clusters(permutations=9999)
    assert_allclose(adjusted["pvalue_fdr"], stats.false_discovery_control(table["pvalue"]))
    assert list(adjusted["cluster"]) == list(np.where(adjusted["pvalue_fdr"] <= 0.05, quadrants, "not significant"))
    for column, chosen in (("cluster", fit.residual_clusters()["cluster"]), (table["cluster"], table["cluster"])):
        assert f"high-high ({(chosen == 'high-high').sum()})" in [
            text.get_text() for text in fit.plot(column).get_legend().get_texts()
        ]


def test_pvalues_equal_those_of_every_permutation():
    rng = np.random.default_rng(0)
    values = stats.zscore([0, 0, 1, 1, 2, 5, -3.0])
    links = rng.random((7, 7)) * (rng.random((7, 7)) < 0.6) * (1 - np.eye(7))
    found = permutation_pvalues(sp.csr_array(links), values, 100_000, 0.05, rng)
    for unit, row in enumerate(links):
        lags = np.array(list(itertools.permutations(np.delete(values, unit)))) @ np.delete(row, unit)
        side = np.sign(row @ values - lags.mean())
        assert found[unit] == pytest.approx(min(2 * np.mean(side * (lags - row @ values) > -1e-9), 1), abs=0.01)


def test_a_small_patch_is_found_on_a_large_map():
    w = spdyn.simulate.lattice(200, 200)
    rows, columns = np.divmod(np.arange(w.n), 200)
    distance = np.maximum(np.abs(rows - 60), np.abs(columns - 90))
    data = pd.DataFrame({"y": np.random.default_rng(0).standard_normal(w.n) + 3.5 * (distance <= 3)}, w.ids)
    table = spdyn.OLS("y ~ 1", data, w).fit().residual_clusters()
    assert (table["cluster"][distance <= 2] == "high-high").all()
    assert (table["cluster"][distance > 4] != "not significant").sum() <= 6
    assert table["pvalue"].min() < 1e-5


def test_the_seed_fixes_the_draws_in_any_order_of_rows():
    w = weights("decay", 200)
    data = cross_section(w, lam=0.5)
    fit = spdyn.OLS(FORMULA, data, w).fit()
    other = spdyn.OLS(FORMULA, shuffled(data, 3), w.subset(w.ids[::-1])).fit()
    assert_allclose(other.residual_clusters().loc[data.index, "pvalue"], fit.residual_clusters()["pvalue"])
    assert not fit.residual_clusters(seed=1)["pvalue"].equals(fit.residual_clusters()["pvalue"])


def test_case_weights_scale_the_residuals():
    w, data = weights("queen", 900), uneven(900, 0)
    fit = spdyn.OLS("y ~ 1", data, w, case_weights="people").fit()
    table, z = fit.residual_clusters(), stats.zscore(fit.residuals * np.sqrt(data["people"]))
    assert_allclose(table["scale"], data["people"] ** -0.5)
    assert_allclose(table["local_i"], z * (fit.weights.sparse @ np.asarray(z)))


def test_islands_and_unused_periods_get_no_test():
    w = weights("islands", 200)
    with quietly(spdyn.ConnectivityWarning, spdyn.InferenceWarning):
        data = panel(w, 4)
        fit = spdyn.SDPD(FORMULA, data, w, unit="id", time="year", geometry=points(200)).fit()
    table, lonely = fit.residual_clusters(), data["id"].isin(w.ids[np.diff(w.sparse.indptr) == 0])
    assert table["pvalue"].isna().equals(lonely | (data["year"] == 2000))
    assert (table.loc[lonely & (data["year"] > 2000), "cluster"] == "not significant").all()
    assert fit.plot(table["cluster"], period=2002).get_title().endswith("residual clusters, 2002")


@pytest.mark.parametrize(
    "options", [{"level": 5}, {"permutations": 0}, {"permutations": 10**9}, {"seed": -1}, {"fdr": "no"}]
)
def test_bad_options_are_named(options):
    w = weights("queen", 40)
    with pytest.raises(spdyn.SpdynError, match=next(iter(options))):
        spdyn.OLS(FORMULA, cross_section(w), w).fit().residual_clusters(**options)


def test_the_command_line(run, tmp_path):
    layer = points(200).join(cross_section(weights("knn", 200), lam=0.7))
    layer.rename_axis("id").to_file("layer.gpkg")
    flags = ["--permutations", 199, "--seed", 4, "--no-fdr", "--clusters-level", 0.1, "--json", "--out", "o.gpkg"]
    flags += ["--map", "o.png", "--map-column", "cluster"]
    outcome = run("fit", "ols", "layer.gpkg", FORMULA, "--unit", "id", "--weights", "knn:5", *flags)
    assert outcome.code == 0, outcome.err
    fit = spdyn.OLS(FORMULA, layer, weights("knn", 200)).fit()
    expected = fit.residual_clusters(0.1, permutations=199, seed=4, fdr=False)
    assert [row["cluster"] for row in json.loads(outcome.out)["residual_clusters"]] == list(expected["cluster"])
    assert_allclose(spdyn.read("o.gpkg", layer="o_residual_clusters")["pvalue"], expected["pvalue"])
    assert (tmp_path / "o.png").stat().st_size > 10_000


@pytest.mark.simulation
@pytest.mark.filterwarnings("ignore:Most residuals lie on one side")
def test_unequal_variances_that_the_fit_does_not_know_make_no_clusters():
    w, raw, anything = weights("queen", 1500), [], []
    for seed in range(100):
        data = uneven(1500, seed)
        table = spdyn.OLS("y ~ 1", data, w).fit(cov_type="robust").residual_clusters(permutations=199)
        raw.append((table["pvalue"] <= 0.05)[data["people"] < data["people"].quantile(0.1)].mean())
        anything.append((table["cluster"] != "not significant").any())
    assert 0.03 <= np.mean(raw) <= 0.075
    assert np.mean(anything) <= 0.1
