"""Predictions keep the fit's levels and statistics, and are for the fit's units."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spdyn
from spdyn.design.formulas.sides import parse
from tests.samples import cross_section, grid, panel, points, shuffled, weights

W = weights("queen", 100)
DATA = cross_section(W, 0.5).assign(k=np.arange(100) % 3 + 1, p=np.arange(100) % 2 == 0)
DATA["y"] += 3 * (DATA["k"] == 3)
TYPES = {"integer": int, "float": float, "text": str, "category": "category"}


def fit(right, data=DATA):
    return spdyn.SAR(f"y ~ {right}", data, W).fit()


@pytest.mark.parametrize("arrives", TYPES)
@pytest.mark.parametrize(("term", "fitted"), [("k", "category"), *(("C(k)", kind) for kind in TYPES), ("k", "float")])
def test_a_column_may_arrive_in_another_type(term, fitted, arrives):
    result = fit(f"x1 * {term}", DATA.astype({"k": TYPES[fitted]}))
    assert_allclose(result.predict(DATA.astype({"k": TYPES[arrives]})), result.fitted)


def test_levels_may_be_absent_or_reordered_but_not_new():
    result = fit("k + C(p)", DATA.astype({"k": "category"}))
    rise = result.predict(DATA.assign(k=3)) - result.predict(DATA.assign(k="1"))
    assert_allclose(rise, result.params["k[T.3]"] / (1 - result.params["rho"]))
    assert_allclose(result.predict(DATA.assign(k=pd.Categorical(DATA["k"], [3, 2, 1]), p=DATA["p"] * 1)), result.fitted)
    with pytest.raises(spdyn.FormulaError, match="categories 4, which the fit did not see"):
        result.predict(DATA.assign(k=DATA["k"] + 1))
    with pytest.raises(spdyn.FormulaError, match="'x1' held numbers in the fit"):
        fit("x1").predict(DATA.assign(x1="high"))


@pytest.mark.parametrize(
    "term",
    ["I((x1 - x1.mean()) / x1.std())", "I(x1 - np.mean(x1))", "I(x1 / max(x1))", "I(x1 - x1.quantile(0.3))",
     "I(x1 - x1[p].mean())", "center(x1 / x1.abs().sum())", "I(x1 - median(x1))", "I(x1 - x1.iloc[0])"],
)  # fmt: skip
def test_statistics_are_those_of_the_fit(term):
    new = DATA.assign(x1=2 * DATA["x1"] + 1)
    assert_allclose(fit(term).predict(new), fit("x1").predict(new), rtol=1e-6)


@pytest.mark.parametrize("term", ["x1.rank()", "I(x1 - x1.groupby(k).transform('mean'))", "np.argsort(x1)"])
def test_a_term_of_all_rows_together_is_refused_on_new_values(term):
    result = fit(f"x2 + {term}")
    assert_allclose(result.predict(DATA.assign(x2=DATA["x2"] + 1)).mean(), result.fitted.mean() + rise(result, "x2"))
    with pytest.raises(spdyn.FormulaError, match="depends on all rows together"):
        result.predict(DATA.assign(x1=DATA["x1"] + 1))
    with pytest.warns(spdyn.InferenceWarning, match="no marginal effect"):
        assert result.impacts(by="variable").loc["x1"].isna().all()


def rise(result, term):
    return result.params[term] / (1 - result.params["rho"])


def test_a_spline_is_extended_with_a_warning():
    with pytest.warns(spdyn.DataWarning, match="go beyond"):
        extended = fit("bs(x1, df=3)").predict(DATA.assign(x1=DATA["x1"] + 1))
    assert_allclose(extended, fit("poly(x1, 3)").predict(DATA.assign(x1=DATA["x1"] + 1)), rtol=1e-6)


def test_what_a_formula_learned_follows_from_the_fitted_rows():
    result = fit("bs(x1, df=4) + C(k) * I(x2 - x2.mean())")
    new, design = DATA.assign(x2=DATA["x2"] * 3, k=2), result._fit.design
    expected = result.predict(new)
    result._fit = replace(result._fit, design=replace(design, sides=parse(design.request.formula)))
    assert_allclose(result.predict(new), expected)


def test_forecasts_keep_levels_and_statistics():
    data = panel(W, 14).assign(k=lambda each: np.arange(len(each)) % 3)
    past, future = data[data["year"] < 2013], data[data["year"] >= 2013].eval("x1 = x1 + 5")

    def forecast(right, past):
        return spdyn.SDPD(f"y ~ {right}", past, W, unit="id", time="year").fit().forecast(future)["forecast"]

    assert_allclose(forecast("I(x1 - x1.mean()) + k", past.astype({"k": "category"})), forecast("x1 + C(k)", past))


def test_other_units_get_the_real_cause():
    train = DATA.iloc[:80]
    result = spdyn.SAR("y ~ x1", train, spdyn.weights.knn(points(100).loc[train.index], 6)).fit()
    for new, message in ((DATA.iloc[80:], "20 units.*held-out"), (DATA, "held-out"), (train[5:], "5 units in the fit")):
        with pytest.raises(spdyn.IdError, match=message) as caught:
            result.predict(new)
        assert "depends on its neighbours" in str(caught.value)
        assert "unit=" not in str(caught.value)
    held = DATA.assign(y=DATA["y"].mask(np.arange(100) < 3))
    result = spdyn.SAR("y ~ x1", held, W, missing="drop").fit()
    with pytest.warns(spdyn.InferenceWarning, match="No prediction for 3 rows"):
        assert result.predict(held).isna().sum() == 3
    with pytest.raises(spdyn.IdError, match="left out of the fit"):
        result.predict(held.iloc[:3])


@pytest.mark.filterwarnings("ignore:Geometry is in a geographic CRS")
@pytest.mark.parametrize("separate", [False, True])
@pytest.mark.parametrize("shapes", [grid(10, 10), points(100)], ids=["polygons", "points"])
def test_another_area_with_as_many_rows(shapes, separate):
    layer = shapes.assign(x1=DATA["x1"].to_numpy(), y=DATA["y"].to_numpy())
    data, options = (pd.DataFrame(layer[["x1", "y"]]), {"geometry": shapes}) if separate else (layer, {})
    result = spdyn.SAR("y ~ x1", data, spdyn.weights.knn(shapes, 6), **options).fit()
    same = [layer.to_crs(4326), layer.set_geometry(layer.centroid), layer.set_geometry(layer.buffer(0.2))]
    for new in (*same, layer[["x1"]], shuffled(layer, 5)):
        assert_allclose(result.predict(new)[layer.index], result.fitted)
    for elsewhere in (layer.translate(5e4, 0).array, points(100, seed=9).geometry.array, layer.geometry.array[::-1]):
        with pytest.raises(spdyn.IdError, match="another area"):
            result.predict(layer.set_geometry(elsewhere))
