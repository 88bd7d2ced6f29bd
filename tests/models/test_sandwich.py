"""Clustered, spatial HAC and Driscoll–Kraay covariances, against plm, spreg and their literal formulas."""

import json
from pathlib import Path

import libpysal
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import shapely
import spreg
from numpy.testing import assert_allclose
from scipy import stats

import spdyn
from spdyn.estimators.core.sandwich import Dependence, moment_variance
from tests.samples import CIGAR, DATA, cross_section, panel, points, quietly, shuffled, weights

PLM = json.loads((Path(__file__).parents[1] / "reference" / "plm_covariances.json").read_text())
PLM_OPTIONS = {
    "unit": {"cov_type": "cluster"},
    "period": {"cluster": "year"},
    "both": {"cov_type": "cluster", "cluster": ["abbr", "year"]},
    "scc": {"cov_type": "driscoll-kraay"},
    "scc4": {"cov_type": "driscoll-kraay", "lags": 4},
}
FORMULA, KEYS, N = "y ~ x1 + x2", {"unit": "id", "time": "year"}, 900
W = weights("queen", N)
LAYER = shuffled(points(N).join(cross_section(W, 0.4)).assign(zone=[f"z{each % 45}" for each in range(N)]))
XY = shapely.get_coordinates(LAYER.geometry)


def pysal_kernel(function="triangular", **options):
    options = {"k": 20, "fixed": False, "diagonal": True, "ids": list(LAYER.index)} | options
    return libpysal.weights.Kernel(XY, function=function, **options)


@pytest.mark.filterwarnings("ignore::spdyn.InferenceWarning")
@pytest.mark.parametrize("case", PLM)
def test_panels_equal_plm(case, cigar, states):
    method, effects = case.split()
    w = spdyn.weights.queen(states, ids="abbr")
    model = spdyn.SpatialPanel(CIGAR, cigar, w, unit="abbr", time="year", effects=effects, lag=method == "2sls")
    for name, options in PLM_OPTIONS.items():
        fit = model.fit(**options)
        assert_allclose(fit.params, PLM[case]["params"], rtol=1e-8)
        assert_allclose(fit.cov.to_numpy().ravel(), PLM[case][name], rtol=1e-7, err_msg=name)


@pytest.mark.filterwarnings("ignore:The errors are still correlated", "ignore:The inplace keyword")
@pytest.mark.parametrize("function", ["triangular", "quadratic"])
@pytest.mark.parametrize("fixed", [False, True])
def test_spatial_hac_equals_spreg(function, fixed):
    y, x = LAYER[["y"]].to_numpy(), LAYER[["x1", "x2"]].to_numpy()
    order, gwk = W.ids.get_indexer(LAYER.index), pysal_kernel(function, fixed=fixed, ids=None)
    w = libpysal.weights.W.from_sparse(W.sparse[order][:, order])
    peers = spreg.OLS(y, x, robust="hac", gwk=gwk), spreg.GM_Lag(y, x, w=w, w_lags=2, robust="hac", gwk=gwk)
    for model, peer in zip((spdyn.OLS, spdyn.SAR), peers, strict=True):
        fit = model(FORMULA, shuffled(LAYER, 5), W).fit(cov_type="hac", kernel=pysal_kernel(function, fixed=fixed))
        assert_allclose(fit.cov, (peer.vm + peer.vm.T) / 2, rtol=1e-7, atol=1e-13)
        assert_allclose(fit.pvalues, [p for _, p in getattr(peer, "t_stat", None) or peer.z_stat], rtol=1e-5)


@pytest.mark.filterwarnings("ignore:The errors are still correlated")
def test_every_way_to_give_a_kernel_agrees():
    model, given = spdyn.OLS(FORMULA, LAYER), pysal_kernel()
    expected = model.fit(kernel=given).cov
    hollow = sp.csr_array(given.sparse - sp.eye_array(N))
    own = spdyn.weights.from_sparse(hollow, ids=LAYER.index, standardize=None)
    for kernel in ("knn:20", "KNN:20:triangular", given.sparse, own, libpysal.graph.Graph.from_W(given)):
        assert_allclose(model.fit(cov_type="hac", kernel=kernel).cov, expected, rtol=1e-9)
    band = pysal_kernel(bandwidth=90.0, fixed=True)
    assert_allclose(model.fit(kernel="band:90").cov, model.fit(kernel=band).cov, rtol=1e-9)
    flat = spdyn.weights.distance_band(LAYER, 90, standardize=None)
    assert_allclose(model.fit(kernel="band:90:uniform").cov, model.fit(kernel=flat).cov, rtol=1e-9)
    assert "quadratic kernel on the 30 nearest" in model.fit(cov_type="hac").summary()


@pytest.mark.parametrize("w", [None, W], ids=["no weights", "weights"])
def test_a_kernel_and_clusters_follow_dropped_units(w):
    holed = LAYER.assign(y=LAYER["y"].mask(np.arange(N) % 9 == 0))
    holed["zone"] = holed["zone"].mask(holed["y"].isna())
    kept = holed["y"].notna().to_numpy()
    model, rest = spdyn.OLS(FORMULA, holed, w, missing="drop"), spdyn.OLS(FORMULA, holed[kept])
    expected = rest.fit(kernel=pysal_kernel().sparse[kept][:, kept]).cov
    for kernel in (pysal_kernel(), pysal_kernel().sparse):
        assert_allclose(model.fit(kernel=kernel).cov, expected, rtol=1e-9)
    assert_allclose(model.fit(cluster="zone").cov, rest.fit(cluster="zone").cov, rtol=1e-9)


def test_a_subclass_with_its_own_arguments_drops_the_units_without_a_cluster():
    class Durbin(spdyn.SAR):
        def __init__(self, data):
            super().__init__(FORMULA, data, W, durbin=True, missing="drop")

    lacking = np.arange(N) == 7
    fit = Durbin(LAYER.assign(zone=LAYER["zone"].mask(lacking))).fit("2sls", cluster="zone", checks=False)
    expected = Durbin(LAYER.assign(y=LAYER["y"].mask(lacking))).fit("2sls", cluster="zone", checks=False)
    assert fit.nobs == N - 1
    assert_allclose(fit.tidy(), expected.tidy())


@pytest.mark.parametrize("method", ["2sls", "best2sls"])
def test_clustered_instrumental_variables_equal_the_literal_formula(method):
    data, w = LAYER.loc[W.ids], W.sparse.toarray()
    y, x = data["y"].to_numpy(), np.column_stack([np.ones(N), data[["x1", "x2"]]])
    z, h = np.column_stack([x, w @ y]), np.hstack([x, w @ x[:, 1:], w @ w @ x[:, 1:]])
    for _ in range(1 + (method == "best2sls")):
        influence = np.linalg.pinv(h @ np.linalg.pinv(h) @ z)
        estimates = influence @ y
        h = np.column_stack([x, w @ np.linalg.solve(np.eye(N) - estimates[-1] * w, x @ estimates[:-1])])
    scores, zones = influence * (y - z @ estimates), data["zone"].to_numpy(str)
    fit = spdyn.SAR(FORMULA, LAYER, W).fit(method, cov_type="cluster", cluster="zone")
    assert_allclose(fit.cov, scores @ (zones[:, None] == zones) @ scores.T, rtol=1e-7)
    assert_allclose(fit.pvalues, 2 * stats.t(44).sf(fit.zvalues.abs()))
    assert "clustered by zone (45 clusters)" in fit.summary()


def test_a_panels_kernel_allows_any_correlation_over_time():
    rng = np.random.default_rng(0)
    instruments, residuals = rng.standard_normal((2, 60, 4)), rng.standard_normal((60, 4))
    links = sp.csr_array(sp.diags_array([0.4, 0.4], offsets=[-1, 1], shape=(60, 60)))
    found, _ = moment_variance(
        instruments, residuals, Dependence("hac", "", None, 0, links.data, links.indices, links.indptr)
    )
    scores = (instruments * residuals).reshape(2, -1)
    assert_allclose(found, scores @ np.kron(links.toarray() + np.eye(60), np.ones((4, 4))) @ scores.T)


def test_a_panel_by_instruments_counts_what_the_effects_leave_and_has_impacts():
    data = panel(W, 3, tau=0, eta=0, twoway=True)
    model = spdyn.SpatialPanel(FORMULA, data, W, effects="twoway", **KEYS)
    exact = model.fit()
    for method in ("2sls", "best2sls"):
        fit = model.fit(method)
        assert fit.sigma2 == pytest.approx(exact.sigma2, rel=0.02)
        assert_allclose(fit.std_errors[["x1", "x2"]], exact.std_errors[["x1", "x2"]], rtol=0.05)
        assert_allclose(fit.impacts()["total"], exact.impacts()["total"], rtol=0.1)
    assert_allclose(model.fit("2sls", cov_type="robust").cov, model.fit(cov_type="cluster").cov)


@pytest.mark.parametrize("options", [{"cluster": "zone"}, {"kernel": "knn:20"}])
def test_offsets_and_units_of_measure_do_not_matter(options):
    plain = spdyn.SAR(FORMULA, LAYER, W).fit(**options)
    moved = spdyn.SAR(FORMULA, LAYER.assign(x1=LAYER["x1"] + 1e7, x2=LAYER["x2"] * 1e-9), W).fit(**options)
    assert_allclose(moved.std_errors.iloc[1:], plain.std_errors.iloc[1:] * [1, 1e9, 1], rtol=1e-6)


@pytest.mark.filterwarnings("ignore::spdyn.InferenceWarning")
@pytest.mark.parametrize(
    "options", [{"cluster": ["id", "year"]}, {"kernel": pysal_kernel()}, {"kernel": "knn:9"}, {"lags": 1}]
)
def test_a_saved_fit_keeps_its_clusters_and_kernel(options, tmp_path):
    data = panel(W, 3)
    fit, rival = (
        spdyn.SpatialPanel(FORMULA, data, w, geometry=points(N), **KEYS).fit(**options) for w in (W, weights("knn", N))
    )
    fit.save(tmp_path / "fit.spdyn")
    loaded = spdyn.load(tmp_path / "fit.spdyn")
    assert (loaded.summary(), loaded.warnings) == (fit.summary(), fit.warnings)
    assert spdyn.j_test(loaded, rival).statistic == pytest.approx(spdyn.j_test(fit, rival).statistic)


@pytest.mark.filterwarnings("ignore::spdyn.InferenceWarning")
def test_case_weights_equal_the_literal_formula():
    data, w = LAYER.loc[W.ids].assign(people=np.random.default_rng(0).lognormal(size=N)), W.sparse
    y, x, root = data["y"].to_numpy(), data[["x1", "x2"]].to_numpy(), np.sqrt(data[["people"]].to_numpy())
    h, zones = root * np.column_stack([np.ones(N), x, w @ x, w @ (w @ x)]), data["zone"].to_numpy(str)
    for model, z in ((spdyn.OLS, h[:, :3]), (spdyn.SAR, np.column_stack([h[:, :3], root[:, 0] * (w @ y)]))):
        influence = np.linalg.pinv(h @ np.linalg.pinv(h) @ z)
        scores = influence * (root[:, 0] * y - z @ influence @ (root[:, 0] * y))
        fit = model(FORMULA, shuffled(data), W, case_weights="people").fit(cluster="zone")
        assert_allclose(fit.cov, scores @ (zones[:, None] == zones) @ scores.T, rtol=1e-7)


def test_a_negative_covariance_is_mended_aloud():
    rows, columns = np.divmod(np.arange(N), 30)
    data = pd.DataFrame({"y": (-1.0) ** (rows + columns), "row": rows, "column": columns})
    with pytest.warns(spdyn.InferenceWarning, match="negative in some directions"):
        fit = spdyn.OLS("y ~ 1", data).fit(cluster=("row", "column"))
    assert fit.std_errors["Intercept"] == pytest.approx(N**-0.5)
    assert "negative" in fit.summary()


def test_too_little_information_warns():
    data = LAYER.assign(few=np.arange(N) % 3, treated=1.0 * (LAYER["zone"] == "z1"))
    with pytest.warns(spdyn.InferenceWarning, match="only 3 clusters"):
        fit = spdyn.OLS(FORMULA, data).fit(cluster="few")
    with pytest.raises(spdyn.EstimationError, match="singular"):
        fit.wald_test("Intercept = 0, x1 = 0, x2 = 0")
    with pytest.warns(spdyn.InferenceWarning, match="of 'treated' rest in effect on fewer"):
        spdyn.OLS("y ~ x1 + treated", data).fit(cluster="zone")
    with quietly(spdyn.InferenceWarning):
        assert "overlap so much" in spdyn.OLS(FORMULA, data).fit(kernel="band:600").summary()
    with pytest.warns(spdyn.InferenceWarning, match="still correlated where the kernel tapers"):
        spdyn.OLS(FORMULA, points(N).join(cross_section(W, lam=0.9))).fit(kernel="knn:8")
    short = panel(W, 7)
    with pytest.warns(spdyn.InferenceWarning, match="only 8 periods"):
        spdyn.SpatialPanel(FORMULA, short, W, **KEYS).fit(cov_type="driscoll-kraay")
    with quietly(spdyn.InferenceWarning), pytest.warns(spdyn.DataWarning, match="not evenly spaced"):
        fit = spdyn.SpatialPanel(FORMULA, short[short["year"] != 2003], W, **KEYS).fit(lags=1)
    assert "not evenly spaced" in fit.summary()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov_type": "cluster"}, "needs cluster="),
        ({"cluster": "zones"}, "Did you mean 'zone'"),
        ({"cluster": "holed"}, "is missing for"),
        ({"cluster": "same"}, "one cluster"),
        ({"cluster": ["zone", "zone"]}, "two different ones"),
        ({"cluster": LAYER["zone"]}, "the name of a column"),
        ({"cluster": "zone", "cov_type": "robust"}, "goes with cov_type='cluster'"),
        ({"cluster": "zone", "kernel": "knn:9"}, "goes with cov_type='hac'"),
        ({"method": "qml", "cluster": "zone"}, "Use method='2sls' or 'best2sls'"),
        ({"cov_type": "driscoll-kraay"}, "not available here"),
        ({"kernel": "knn:9:bell"}, "The shapes are"),
        ({"kernel": "band:0.001"}, "links no two units"),
        ({"kernel": W}, "row-standardised"),
        ({"kernel": 2 * sp.eye_array(N)}, "between 0 and 1"),
        ({"kernel": sp.eye_array(5)}, "has 5 rows"),
        ({"kernel": pysal_kernel("quadratic", diagonal=False)}, "diagonal=True"),
        ({"kernel": pysal_kernel(ids=None)}, "takes the ids of its points"),
        ({"kernel": 20}, "kernel= does not fit"),
    ],
)
def test_bad_input_is_refused_with_its_fix(options, message):
    data = LAYER.assign(holed=LAYER["zone"].mask(LAYER["zone"] == "z3"), same=1)
    with pytest.raises(spdyn.SpdynError, match=message):
        spdyn.SAR(FORMULA, data, W).fit(**options)


def test_bad_panel_input_is_refused_with_its_fix():
    model = spdyn.SpatialPanel(FORMULA, panel(W, 3), W, **KEYS)
    for lags in (-1, 4, 1.5, True):
        with pytest.raises(spdyn.OptionError, match="from 0 to 3"):
            model.fit(lags=lags)
    with pytest.raises(spdyn.GeometryError, match="geometry=gdf"):
        model.fit(cov_type="hac")
    with pytest.raises(spdyn.PanelError, match="variation between periods"):
        spdyn.SpatialPanel(FORMULA, panel(W, 1), W, **KEYS).fit(cov_type="driscoll-kraay")
    with pytest.raises(spdyn.OptionError, match="nearest that fits this model is method='robust'"):
        spdyn.SpatialPanel(FORMULA, panel(W, 3), W, error=True, **KEYS).fit(cov_type="cluster")
    random = spdyn.SpatialPanel(FORMULA, panel(W, 3), W, effects="random", **KEYS).fit()
    with pytest.raises(spdyn.EstimationError, match="efficient"):
        spdyn.hausman(model.fit(cov_type="cluster"), random)


@pytest.mark.filterwarnings("ignore::spdyn.InferenceWarning")
def test_the_command_line(run):
    def errors(*arguments):
        outcome = run("fit", *arguments, "--json")
        assert outcome.code == 0, outcome.err
        return list(json.loads(outcome.out)["std_errors"].values())

    states = [
        "panel",
        DATA / "cigar.csv",
        CIGAR,
        "--geometry",
        DATA / "states.gpkg",
        "--unit",
        "abbr",
        "--time",
        "year",
    ]
    for flags, name in ((["--cluster", "abbr", "--cluster", "year"], "both"), (["--lags", 4], "scc4")):
        assert_allclose(errors(*states, *flags), np.sqrt(PLM["2sls unit"][name][::4]), rtol=1e-7)
    LAYER.rename_axis("id").to_file("layer.gpkg")
    links = pysal_kernel().sparse.tocoo()
    Path("kernel.kwt").write_text(
        f"0 {N} layer id\n"
        + "".join(f"{LAYER.index[i]} {LAYER.index[j]} {k}\n" for i, j, k in zip(*links.coords, links.data, strict=True))
    )
    expected = spdyn.OLS(FORMULA, LAYER).fit(kernel="knn:20").std_errors
    for kernel in ("knn:20", "kernel.kwt"):
        assert_allclose(errors("ols", "layer.gpkg", FORMULA, "--unit", "id", "--kernel", kernel), expected)
