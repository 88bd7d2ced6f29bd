"""Local impacts, clusters, interactive maps, reports, tables, spreg objects and pickles."""

import pickle
import re
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import spreg
from numpy.testing import assert_allclose

import spdyn
from spdyn import simulate
from tests.models.test_peers import arrays
from tests.samples import KINDS, cross_section, panel, points, shuffled, strength, weights

FORMULA = "y ~ x1 + x2"
pytestmark = pytest.mark.filterwarnings("ignore::spdyn.ConnectivityWarning", "ignore::spdyn.InferenceWarning")


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("n", "horizon"), [(60, "short"), (500, "short"), (500, "long")])
def test_local_impacts_are_exact(kind, n, horizon):
    w = weights(kind, n)
    data = panel(w, 8, rho=0.3 * strength(kind), eta=0.1 * strength(kind))
    fit = spdyn.SDPD(FORMULA, data, w, unit="id", time="year", durbin=True, geometry=points(n)).fit()
    p, matrix, eye = fit.params, w.sparse.toarray(), np.eye(n)
    system = eye - p["rho"] * matrix - (horizon == "long") * (p["tau"] * eye + p["eta"] * matrix)
    effect = np.linalg.solve(system, p["x1"] * eye + p["W_x1"] * matrix)
    direct = effect.diagonal()
    assert_allclose(
        fit.local_impacts("x1", horizon).loc[w.ids].T,
        [direct, effect.sum(1) - direct, effect.sum(0) - direct],
        atol=1e-10,
    )
    layer = fit.to_geodataframe(2003).set_index("id")
    assert_allclose(layer.loc[w.ids, "spill_out_x2"], fit.local_impacts("x2")["spill_out"])


def test_local_impacts_on_a_large_map_equal_single_shocks():
    w = simulate.lattice(320, 320)
    fit = spdyn.SAR("y ~ x1", simulate.cross_section(w, rho=0.6), w).fit()
    local = fit.local_impacts("x1")
    for unit in (0, 321, 50_000):
        response = fit.shock("x1", unit)
        assert_allclose(local.loc[unit, ["direct", "spill_out"]], [response[unit], response.drop(unit).sum()])


@pytest.fixture(scope="module")
def hostile():
    """A fit whose names would all run, if they were not kept as text."""
    layer = points(40).rename(index=lambda each: f"<script>`${{{each}}}`").assign(y=np.arange(40.0) % 7)
    layer["=cmd(<script>)"] = np.arange(40.0) ** 2 % 11
    w = spdyn.weights.distance_band(layer, 150)
    with pytest.warns(spdyn.ConnectivityWarning):
        return spdyn.SAR("y ~ `=cmd(<script>)`", layer, w).fit()


def test_the_report_is_complete_offline_and_inert(hostile, tmp_path):
    hostile.report(path := tmp_path / "fit.html")
    page = path.read_text(encoding="utf-8")
    assert re.findall("<h2>(.*?)</h2>", page) == [
        "Findings",
        "Verdicts",
        "Effects",
        "Residuals",
        "Maps",
        "Specification",
        "Estimates",
        "Impacts",
        "Checks",
        "Diagnostics",
        "Weights",
    ]
    assert "<script" not in page
    assert set(re.findall(r'(?:src|href)="(\w+):', page)) == {"data"}
    with pytest.raises(spdyn.FileError, match="already exists"):
        hostile.report(path)


def test_a_report_says_what_it_cannot_show(tmp_path):
    w = weights("queen", 40)
    spdyn.SDPD(FORMULA, panel(w, 12, 0.3, 1.1, -0.3), w, unit="id", time="year").fit().report(tmp_path / "fit.html")
    assert re.search(
        "no geometry.*only for a stable process", (tmp_path / "fit.html").read_text(encoding="utf-8"), re.DOTALL
    )


@pytest.mark.parametrize("column", ["residual", "cluster", "direct_=cmd(<script>)"])
def test_tooltips_stay_text(hostile, column):
    page = hostile.explore(column).get_root().render()
    assert "#60;script" in page
    assert not re.search(r"(<|\\u003c)script(>|\\u003e)(`|\))", page)


def test_tables_stay_text(hostile, tmp_path):
    for suffix in ("tex", "csv", "xlsx"):
        spdyn.export(hostile.summary(), tmp_path / f"fit.{suffix}")
    spdyn.export(hostile.impacts(), tmp_path / "impacts.tex")
    spdyn.export(spdyn.compare([hostile]), tmp_path / "both.xlsx")
    assert r"=cmd(\textless{}script" in (tmp_path / "impacts.tex").read_text()
    assert spdyn.read(tmp_path / "fit.csv")["term"][1] == "'=cmd(<script>)"
    name, estimate = openpyxl.load_workbook(tmp_path / "fit.xlsx").active[3][:2]
    assert (name.value, name.data_type, estimate.value) == (
        "=cmd(<script>)",
        "s",
        pytest.approx(hostile.params.iloc[1]),
    )


@pytest.mark.parametrize(("model", "peer"), [("OLS", "OLS"), ("SAR", "ML_Lag"), ("SEM", "ML_Error")])
def test_to_spreg_has_its_attributes_and_passes_its_diagnostics(model, peer):
    w, data, y, x = arrays("knn", rho=0.4)
    ours, theirs = getattr(spdyn, model)(FORMULA, data, w).fit().to_spreg(), getattr(spreg, peer)(y, x, w.to_W())
    names = ["betas", "vm", "std_err", "u", "predy", "logll", "aic", "schwarz", "n", "k", "x", "y", "sig2"]
    names += {
        "OLS": ["t_stat", "utu", "xtxi"],
        "SAR": ["z_stat", "predy_e", "e_pred", "rho", "pr2"],
        "SEM": ["lam", "e_filtered"],
    }[model]
    for name in names:
        assert_allclose(np.squeeze(getattr(ours, name)), np.squeeze(getattr(theirs, name)), atol=2e-4, err_msg=name)
    assert [np.shape(getattr(ours, name)) for name in ("betas", "vm", "u", "predy")] == [
        np.shape(getattr(theirs, name)) for name in ("betas", "vm", "u", "predy")
    ]
    assert set(theirs.output) <= set(ours.output)
    for check in (
        spreg.jarque_bera,
        spreg.breusch_pagan,
        spreg.koenker_bassett,
        spreg.se_betas,
        *([spreg.condition_index] if model == "OLS" else []),
    ):
        found = [check(fitted) for fitted in (ours, theirs)]
        assert_allclose(*(outcome["pvalue"] if isinstance(outcome, dict) else outcome for outcome in found), atol=1e-4)


@pytest.mark.parametrize("model", ["SpatialPanel", "SDPD"])
def test_panels_from_spreg_arrays(model):
    w = weights("queen", 30)
    data = simulate.sdpd(w, 5, beta=(1, -1))
    y, x = data[["y"]].to_numpy(), data[["x1", "x2"]].to_numpy()
    expected = getattr(spdyn, model)(FORMULA, shuffled(data), w, unit="unit", time="time", effects="twoway").fit()
    for pair in ((y, x), (y.reshape(6, 30).T, np.hstack([column.reshape(6, 30).T for column in x.T]))):
        assert_allclose(
            getattr(spdyn, model).from_arrays(*pair, w.to_W(), effects="twoway").fit().params, expected.params
        )
    assert_allclose(expected.to_spreg().y, y[-expected.nobs :])


def every_kind_of_fit():
    w, keys = weights("knn", 24), {"unit": "unit", "time": "time"}
    data, (changing, by_period) = simulate.cross_section(w, rho=0.5), simulate.endogenous_sdpd(w, 8)
    return [
        spdyn.SAR("y ~ center(x1)", data, w).fit(logdet="lu"),
        spdyn.MRSAR("y ~ x1", data, spdyn.weights.decay(points(24))).fit(decay=0.01),
        spdyn.SpatialPanel("y ~ x1", changing, w, effects="random", error=True, **keys).fit(),
        spdyn.SDPD("y ~ x1", changing, spdyn.weights.knn(points(24), 2), **keys).fit(approach="unified"),
        spdyn.SDPD("y ~ x1", changing, by_period, endogenous="z1 ~ x2", **keys).fit(),
    ]


@pytest.mark.parametrize("stored", [False, pytest.param(True, marks=pytest.mark.stored_pickle)], ids=["now", "by 0.1"])
def test_results_survive_pickling(stored):
    fits = every_kind_of_fit()
    content = (
        (Path(__file__).parents[1] / "reference" / "results-0.1.pickle").read_bytes() if stored else pickle.dumps(fits)
    )
    for fit, loaded in zip(fits, pickle.loads(content), strict=True):
        assert_allclose(loaded.tidy(), fit.tidy(), atol=1e-4)
        assert_allclose(loaded.impacts(), fit.impacts(), atol=1e-4)
        assert_allclose(loaded.predict(fit._fit.design.data), fit.fitted, atol=1e-4)


def test_a_pickle_holds_no_factorisation():
    w = weights("queen", 20_000)
    data = cross_section(w, 0.5)
    fit = spdyn.SAR(FORMULA, data, w).fit()
    fit.local_impacts("x1")
    assert len(pickle.dumps(fit)) < 1.6 * len(pickle.dumps((data, w)))
