import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import spdyn
from tests import dense
from tests.samples import BOSTON, CIGAR, KINDS, cross_section, panel, points, shuffled, strength, weights, wide

FORMULA = "y ~ x1 + x2"
W = weights("queen", 90)
DATA = cross_section(W, 0.5, theta=0.4)
pytestmark = pytest.mark.filterwarnings("ignore::spdyn.ConnectivityWarning", "ignore::spdyn.InferenceWarning")


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("model", ["OLS", "SAR", "SEM", "SARAR"])
def test_impacts_and_their_errors_equal_the_dense_ones(kind, model):
    w = weights(kind, 90)
    fit = getattr(spdyn, model)(FORMULA, cross_section(w, 0.5 * strength(kind)), w, durbin=["x1"]).fit()

    def impacts(params):
        return dense.impacts(w.sparse.toarray(), params["x1"], params["W_x1"], params.get("rho", 0))

    table = fit.impacts()
    assert list(table.index) == ["x1", "x2"]
    errors = dense.delta_method(impacts, fit.params, fit.cov)
    expected = [*impacts(fit.params), *errors, *2 * stats.norm.sf(np.abs(impacts(fit.params)) / errors)]
    assert_allclose(table.loc["x1"], expected, rtol=1e-5, atol=1e-9)


def test_prediction_is_the_reduced_form_with_the_fitted_centres_and_levels():
    data = DATA.assign(kind=np.where(DATA["x2"] > 0, "a", "b"))
    fit = spdyn.SAR("y ~ center(x1) + kind", data, W, durbin=["center(x1)"]).fit()
    assert_allclose(fit.predict(data), fit.fitted)
    raised = shuffled(data.assign(x1=data["x1"] + 1), 5).drop(columns="y")
    assert_allclose(fit.predict(raised) - fit.fitted, fit.impacts().loc["center(x1)", "total"])
    assert fit.predict(raised).index.equals(raised.index)
    with pytest.raises(spdyn.FormulaError, match="Cannot evaluate"):
        fit.predict(data.assign(kind="c"))
    with pytest.raises(spdyn.IdError, match="not in the data"):
        fit.predict(data.iloc[1:])


def test_an_error_model_predicts_at_new_units():
    fit = spdyn.SEM(FORMULA, DATA, W).fit()
    assert_allclose(fit.predict(pd.DataFrame({"x1": [1.0], "x2": [2.0]})), fit.params.iloc[:3] @ [1, 1, 2])


@pytest.mark.parametrize(("kind", "effects"), [("queen", "unit"), ("queen", "twoway"), ("islands", "twoway")])
def test_a_panel_decomposes_into_its_parts(kind, effects):
    w = weights(kind, 40)
    data = panel(w, 6, twoway=True)
    fit = spdyn.SDPD(FORMULA, data, w, unit="id", time="year", effects=effects).fit()
    data = data.assign(residual=fit.residuals, fitted=fit.fitted)
    y, x1, x2, residual, fitted = (wide(data, name, w) for name in ("y", "x1", "x2", "residual", "fitted"))
    matrix, p = w.sparse.toarray(), fit.params
    mean = p["tau"] * y[:, :-1] + p["eta"] * matrix @ y[:, :-1] + p["x1"] * x1[:, 1:] + p["x2"] * x2[:, 1:]
    mean += fit.unit_effects[w.ids].to_numpy()[:, None] + fit.period_effects.to_numpy()
    assert_allclose(y[:, 1:] - p["rho"] * matrix @ y[:, 1:] - mean, residual[:, 1:], atol=1e-10)
    assert_allclose(np.linalg.solve(np.eye(40) - p["rho"] * matrix, mean), fitted[:, 1:], atol=1e-10)
    assert np.isnan(residual[:, 0]).all()
    assert_allclose(fit.predict(data), fit.fitted, atol=1e-10)


def test_wald_tests(boston):
    fit = spdyn.SAR(BOSTON, boston, spdyn.weights.queen(boston), durbin=True).fit()
    single = fit.wald_test("rho = 0")
    assert_allclose([single.statistic, single.pvalue, single.df], [fit.zvalues["rho"] ** 2, fit.pvalues["rho"], 1])
    matrix = pd.DataFrame(0.0, range(2), fit.params.index)
    matrix.loc[0, ["log(lowstatus)", "W_log(lowstatus)"]] = 1, 2
    matrix.loc[1, ["rho", "rooms"]] = 1, -0.5
    gap = matrix @ fit.params - [-0.1, 0.5]
    expected = gap @ np.linalg.solve(matrix @ fit.cov @ matrix.T, gap)
    restrictions = ["log( lowstatus ) + 2*`W_log(lowstatus)` = -1e-1", "rho = rooms/2 + .5"]
    for spelling in (restrictions, ", ".join(restrictions)):
        assert fit.wald_test(spelling).statistic == pytest.approx(expected)
    chained, apart = fit.wald_test("rho = rooms = -1"), fit.wald_test("rho = -1, rooms = -1")
    assert (chained.df, chained.statistic) == (2, pytest.approx(apart.statistic))
    for text, message in (
        ("roms = 0", "Did you mean 'rooms'"),
        ("rho * rooms = 0", "linear"),
        ("rho = 0, rho = 1", "repeat"),
    ):
        with pytest.raises(spdyn.OptionError, match=message):
            fit.wald_test(text)


def test_likelihood_ratio_tests():
    ols, lag, error = (model(FORMULA, DATA, W).fit() for model in (spdyn.OLS, spdyn.SAR, spdyn.SEM))
    durbin = spdyn.SAR(FORMULA, shuffled(DATA, 9), W.subset(W.ids[::-1]), durbin=True).fit()
    for small, df in ((ols, 3), (lag, 2), (error, 2)):
        test = spdyn.lr_test(durbin, small)
        statistic = 2 * (durbin.loglik - small.loglik)
        assert_allclose([test.statistic, test.pvalue, test.df], [statistic, stats.chi2.sf(statistic, df), df])
    for other, message in (
        (error, "special case"),
        (spdyn.SARAR(FORMULA, DATA, weights("knn", 90)).fit(), "share their weights"),
        (spdyn.OLS("I(2 * y) ~ x1", DATA).fit(), "same outcome"),
    ):
        with pytest.raises(spdyn.EstimationError, match=message):
            spdyn.lr_test(lag, other)


def test_tidy_and_intervals():
    fit = spdyn.SAR(FORMULA, DATA, W).fit()
    assert list(fit.tidy()) == ["estimate", "std_error", "z", "p", "lower", "upper"]
    assert_allclose(fit.conf_int(0.9)["upper"], fit.params + 1.6448536 * fit.std_errors)
    with pytest.raises(spdyn.OptionError, match=r"such as 0\.95"):
        fit.conf_int(0.05)


def test_users_text_stays_text_in_summaries():
    name = r"<script>a_b%\x"
    summary = spdyn.SAR(f"y ~ `{name}`", DATA.rename(columns={"x1": name}), W).fit().summary()
    assert name in summary
    assert "<script>" not in summary._repr_html_()
    assert "&lt;script&gt;" in summary.as_html()
    assert r"\textless{}script\textgreater{}a\_b\%\textbackslash{}x" in summary.as_latex()


def test_the_layer_keeps_the_callers_rows_and_columns(boston):
    data = boston.assign(fitted="mine")
    fit = spdyn.SAR(BOSTON, data, spdyn.weights.queen(shuffled(boston, 4))).fit()
    layer = fit.to_geodataframe()
    assert layer.index.equals(boston.index)
    assert layer.geometry.equals(boston.geometry)
    assert layer.crs == boston.crs
    assert_allclose(layer[["observed", "fitted", "residual"]].T, [np.log(boston["value"]), fit.fitted, fit.residuals])
    assert (layer["fitted_input"] == "mine").all()


def test_a_separate_layer_is_joined_by_id(cigar, states):
    w = spdyn.weights.queen(states, ids="abbr")
    fit = spdyn.SDPD(CIGAR, cigar, w, unit="abbr", time="year", geometry=shuffled(states, 8)).fit()
    assert len(fit.to_geodataframe()) == len(cigar)
    layer = fit.to_geodataframe(1980).set_index("abbr")
    assert (layer["year"] == 1980).all()
    assert layer.geometry.geom_equals(states.set_index("abbr").geometry[layer.index]).all()
    assert_allclose(layer["unit_effect"], fit.unit_effects[layer.index])
    assert fit.plot("fitted").get_title().endswith("fitted, 1992")
    with pytest.raises(spdyn.PanelError, match="1850 is not a period"):
        fit.plot(period=1850)
    with pytest.raises(spdyn.IdError, match="no shape for 'TX'"):
        spdyn.SDPD(CIGAR, cigar, w, unit="abbr", time="year", geometry=states[states["abbr"] != "TX"])


def test_maps():
    fit = spdyn.SAR(FORMULA, DATA, W, geometry=points(90)).fit()
    low, high = fit.plot("residual").collections[0].get_clim()
    assert low == -high
    with pytest.raises(spdyn.OptionError, match="Did you mean 'residual'"):
        fit.plot("resid")
    with pytest.raises(spdyn.GeometryError, match="geometry=gdf"):
        spdyn.SAR(FORMULA, DATA, W).fit().plot()


def test_a_large_map_is_drawn_as_an_image():
    layer = points(60_000)
    layer = layer.assign(x=layer.geometry.x, y=layer.geometry.x + np.sin(layer.geometry.y))
    (image,) = spdyn.OLS("y ~ x", layer).fit().plot("fitted").images
    by_column = image.get_array().mean(axis=0)
    assert np.corrcoef(by_column, np.arange(len(by_column)))[0, 1] > 0.999
