"""Data as users bring them: each gives the clean result, or a message that names the cause."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import spdyn
from tests.samples import cross_section, panel, quietly, shuffled, weights

FORMULA = "y ~ x1 + x2"
W = weights("queen", 60)
DATA = cross_section(W, 0.5, 0.2)
PANEL = panel(W, 12)
CLEAN = spdyn.SAR(FORMULA, DATA, W).fit()
pytestmark = pytest.mark.filterwarnings("ignore::spdyn.InferenceWarning")


def sdpd(data, w=W, formula=FORMULA, **options):
    return spdyn.SDPD(formula, data, w, unit="id", time="year", **options).fit()


@given(st.integers(0, 1000), st.sampled_from([str, int, float]), st.sampled_from(["SAR", "SEM", "SARAR", "OLS"]))
def test_row_order_and_id_type_change_nothing(seed, id_type, model):
    def recode(ids):
        return [id_type(each[1:]) for each in ids]

    order = shuffled(W.ids.to_series(), seed + 1).index
    w = spdyn.weights.from_sparse(W.subset(order).sparse, ids=recode(order))
    data = shuffled(DATA, seed)
    fit = getattr(spdyn, model)(FORMULA, data.assign(code=recode(data.index)), w, unit="code").fit()
    expected = getattr(spdyn, model)(FORMULA, DATA, W).fit()
    assert_allclose(fit.zvalues, expected.zvalues, rtol=1e-8)
    assert fit.residuals.index.equals(data.index)
    assert_allclose(fit.residuals, expected.residuals[data.index], atol=1e-9)


@given(
    st.integers(-9, 9), st.integers(-9, 9), st.sampled_from([0, 1e7]), st.sampled_from(["SAR", "SEM", "SARAR", "SDPD"])
)
def test_units_of_measure_change_no_z_value(x_power, y_power, offset, model):
    def fit(data):
        if model == "SDPD":
            return sdpd(data, effects="twoway")
        return getattr(spdyn, model)(FORMULA, data, W, durbin=["x1"]).fit(cov_type="qml")

    data = PANEL if model == "SDPD" else DATA
    changed = fit(data.assign(x1=(data["x1"] + offset) * 10.0**x_power, y=(data["y"] - offset) * 10.0**y_power))
    expected = fit(data)
    assert_allclose(*(each.zvalues.drop("Intercept", errors="ignore") for each in (changed, expected)), atol=1e-5)
    assert_allclose(*(each.impacts().iloc[:, 6:] for each in (changed, expected)), atol=1e-5)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (DATA.iloc[2:], f"2 ids in the weights but not in the data.*{DATA.index[0]}.*subset"),
        (DATA.rename({DATA.index[0]: "stranger"}), "1 id in the data but not in the weights: 'stranger'"),
        (pd.concat([DATA, DATA.iloc[:1]]), f"repeat 1 id: '{DATA.index[0]}'"),
        (DATA.reset_index(), "unit="),
    ],
)
def test_missing_extra_or_repeated_ids(data, message):
    with pytest.raises(spdyn.IdError, match=message):
        spdyn.SAR(FORMULA, data, W)


def test_units_without_a_row_can_be_dropped():
    fit = spdyn.SAR(FORMULA, DATA.iloc[2:], W, missing="drop").fit()
    assert_allclose(fit.params, spdyn.SAR(FORMULA, DATA.iloc[2:], W.subset(DATA.index[2:])).fit().params)
    assert_allclose(fit.predict(DATA.iloc[2:]), fit.fitted)


def test_hint_for_zero_against_one_based_ids():
    w = spdyn.weights.from_sparse(W.sparse, ids=range(1, 61))
    with pytest.raises(spdyn.IdError, match="0-based in the data and 1-based in the weights"):
        spdyn.SAR(FORMULA, DATA.reset_index(drop=True), w)


def test_an_id_column_that_contradicts_the_index_is_not_guessed():
    w = spdyn.weights.from_sparse(W.sparse, ids=pd.Index(range(60), name="code"))
    with pytest.raises(spdyn.IdError, match="unit='code'"):
        spdyn.SAR(FORMULA, DATA.reset_index(drop=True).assign(code=np.arange(60)[::-1]), w)


@pytest.mark.parametrize("spell", [int, float, lambda code: f" {code} ", lambda code: f"{int(code)}.0"])
def test_ids_that_lost_their_zeros_join_with_a_note(spell):
    w = spdyn.weights.from_sparse(W.sparse, ids=[each[1:] for each in W.ids])
    fit = spdyn.SAR(FORMULA, DATA.set_axis([spell(each[1:]) for each in DATA.index]), w).fit()
    assert_allclose(fit.params, CLEAN.params)
    assert "Note: Ids were matched" in fit.summary()


def test_a_loose_join_must_be_one_to_one():
    w = spdyn.weights.from_sparse(W.sparse, ids=["1", "01", *map(str, range(2, 60))])
    with pytest.raises(spdyn.IdError, match="not in the weights"):
        spdyn.SAR(FORMULA, DATA.set_axis(range(60)), w)


def test_a_bare_matrix_needs_the_right_size_and_one_order():
    with pytest.raises(spdyn.IdError, match="60 rows.*59 units"):
        spdyn.SAR(FORMULA, DATA.iloc[1:], W.sparse)
    with pytest.raises(spdyn.IdError, match="different orders"):
        sdpd(PANEL, W.sparse)
    stacked = PANEL.set_index("id").loc[W.ids].reset_index(names="id")
    assert_allclose(sdpd(stacked, W.sparse).params, sdpd(PANEL).params)


def test_islands_and_components_give_one_warning():
    w = weights("islands", 100)
    with pytest.warns(spdyn.ConnectivityWarning, match=f"{w.islands[0]}.*components.*nearest.*band") as caught:
        fit = spdyn.SARAR(FORMULA, cross_section(w, 0.4), w).fit()
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert fit.converged


@pytest.mark.parametrize(
    ("formula", "value", "name"),
    [(FORMULA, np.nan, "x1"), (FORMULA, np.inf, "x1"), ("y ~ log(abs(x1))", 0, r"log\(abs\(x1\)\)"),
     ("y ~ center(x1)", np.nan, "x1"), ("y ~ I(x1 > 0)", np.nan, "x1"), ("x1 ~ y", np.nan, "x1")],
)  # fmt: skip
def test_missing_values(formula, value, name):
    data, hole = DATA.copy(), DATA.index[7]
    data.loc[hole, "x1"] = value
    with pytest.raises(spdyn.MissingValueError, match=f"'{name}'.*{hole}.*missing='drop'"):
        spdyn.SAR(formula, data, W)
    fit = spdyn.SAR(formula, data, W, missing="drop").fit()
    expected = spdyn.SAR(formula, data.drop(hole), W.subset(W.ids.drop(hole))).fit()
    assert_allclose(fit.params, expected.params)
    assert fit.nobs == 59
    assert list(data.index[fit.residuals.isna()]) == [hole]
    assert_allclose(fit.predict(data), fit.fitted)
    assert hole in fit.summary()


def test_a_missing_category_or_nullable_integer_is_not_taken_for_a_value():
    for column in (pd.array(["a", "b", None] * 20), pd.array([1, 2, None] * 20, dtype="Int64")):
        with pytest.raises(spdyn.MissingValueError, match="'z'.*20 rows"):
            spdyn.SAR("y ~ z", DATA.assign(z=column), W)


def test_dropping_reports_new_islands():
    neighbours = W.ids[W.sparse[[0]].indices]
    data = DATA.assign(x1=DATA["x1"].mask(DATA.index.isin(neighbours)))
    with pytest.warns(spdyn.ConnectivityWarning, match=f"1 new since.*{W.ids[0]}"):
        spdyn.SAR(FORMULA, data, W, missing="drop")
    with pytest.raises(spdyn.MissingValueError, match="No unit is left.*'x1'"):
        spdyn.SAR(FORMULA, DATA.assign(x1=np.nan), W, missing="drop")


def test_unbalanced_and_repeated_panels():
    unit, year = PANEL.iloc[0][["id", "year"]]
    with pytest.raises(spdyn.PanelError, match=rf"unbalanced.*\('{unit}', {year}\).*missing='drop'"):
        sdpd(PANEL.iloc[1:])
    with pytest.raises(spdyn.PanelError, match=rf"More than one row.*\('{unit}', {year}\)"):
        sdpd(pd.concat([PANEL, PANEL.iloc[:1]]), missing="drop")
    expected = sdpd(PANEL[PANEL["id"] != unit], W.subset(W.ids.drop(unit)))
    assert_allclose(sdpd(PANEL.iloc[1:], missing="drop").params, expected.params)


@pytest.mark.parametrize("missing", ["raise", "drop"])
def test_no_lag_crosses_a_gap(missing):
    with pytest.raises(spdyn.PanelError, match=r"gap between \(2003, 2005\)"):
        sdpd(PANEL[PANEL["year"] != 2004], missing=missing)


def test_too_few_periods():
    with pytest.raises(spdyn.PanelError, match="at least 3 periods.*2000, 2001"):
        sdpd(PANEL[PANEL["year"] < 2002])


def test_regressors_are_not_needed_in_the_initial_period():
    data = PANEL.assign(x1=PANEL["x1"].mask(PANEL["year"] == 2000))
    assert_allclose(sdpd(data).params, sdpd(PANEL).params)
    dummies = sdpd(PANEL, formula=FORMULA + " + C(year)").params
    assert "C(year)[T.2002]" in dummies


def test_a_panel_may_be_keyed_by_its_index():
    assert_allclose(sdpd(PANEL.set_index(["id", "year"])).params, sdpd(PANEL).params)
    assert_allclose(spdyn.SDPD(FORMULA, PANEL.set_index("id"), W, time="year").fit().params, sdpd(PANEL).params)


MONTHS = pd.date_range("2019-06-30", periods=13, freq="ME")
SPELLINGS = {
    "counter": [f"t{each}" for each in range(1, 14)],
    "words and counter": [f"wave {each}" for each in range(1, 14)],
    "text numbers": [str(each) for each in range(1, 14)],
    "decades": list(range(1900, 2030, 10)),
    "quarters": [f"{2019 + each // 4}Q{each % 4 + 1}" for each in range(13)],
    "quarter first": [f"Q{each % 4 + 1} {2019 + each // 4}" for each in range(13)],
    "fractional years": [2019 + each / 4 for each in range(13)],
    "seasons": [f"{1995 + each}/{(96 + each) % 100:02d}" for each in range(13)],
    "weeks": [f"{day:%G-W%V}" for day in pd.date_range("2020-11-02", periods=13, freq="7D")],
    "packed months": [int(f"{each:%Y%m}") for each in MONTHS],
    "packed dates": [int(f"{each:%Y%m%d}") for each in MONTHS],
    "timestamps": list(MONTHS),
    "dates": list(MONTHS.date),
    "periods": list(MONTHS.to_period("M")),
    "business days": list(pd.bdate_range("2021-03-01", periods=13)),
    "hours": list(pd.date_range("2021-03-28", periods=13, freq="h", tz="Europe/Berlin")),
    **{
        form: [format(each, form) for each in MONTHS]
        for form in (
            "%Y-%m",
            "%YM%m",
            "%Y-%m-%d",
            "%d/%m/%Y",
            "%m/%d/%Y",
            "%d.%m.%y",
            "%b %Y",
            "%b-%y",
            "%d %B %Y",
            "%m/%Y",
        )
    },
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_periods_go_in_time_order_and_gaps_are_seen(spelling):
    data = PANEL.assign(year=PANEL["year"].map(dict(enumerate(SPELLINGS[spelling], 2000))))
    assert_allclose(sdpd(data).params, sdpd(PANEL).params)
    with pytest.raises(spdyn.PanelError, match="gap"):
        sdpd(data[PANEL["year"] != 2005])


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["01/02/2020", "01/03/2020", "01/04/2020"], "day/month or month/day"),
        (["spring", "summer", "autumn"], "ordered categorical"),
        (["2001", "2002", "2002.0"], "two ways"),
    ],
)
def test_ambiguous_periods(labels, message):
    data = PANEL[PANEL["year"] < 2003]
    with pytest.raises(spdyn.PanelError, match=message):
        sdpd(data.assign(year=data["year"].map(dict(enumerate(labels, 2000)))))


def test_an_ordered_categorical_gives_the_order():
    labels = list("qwertyuiopasd")
    ordered = pd.Categorical.from_codes(PANEL["year"] - 2000, labels, ordered=True)
    assert_allclose(sdpd(PANEL.assign(year=ordered)).params, sdpd(PANEL).params)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x1 + x2 + I(3e9 * x1 - 2)", r"'I\(3000000000.0 \* x1 - 2\)' is collinear with 'x1'"),
        ("y ~ x1 + x2 + I(x1 + x2)", "collinear with 'x1', 'x2'"),
        ("y ~ x1 + I(0 * x2 + 7)", "No variation.*intercept"),
        ("y ~ x1 + I(2 * y)", "exact linear combination"),
        ("I(0 * y) ~ x1", "outcome does not vary"),
    ],
)
@pytest.mark.parametrize("model", ["OLS", "SAR", "SEM"])
def test_collinearity(formula, message, model):
    with pytest.raises(spdyn.CollinearityError, match=message):
        getattr(spdyn, model)(formula, DATA, W).fit()


def test_terms_absorbed_by_fixed_effects():
    data = PANEL.assign(area=PANEL["id"].str[1:].astype(float) / 7, trend=np.log(PANEL["year"]))
    with pytest.raises(spdyn.CollinearityError, match="absorb 'area', 'trend'"):
        sdpd(data, formula="y ~ x1 + area + trend", effects="twoway")
    assert "trend" in sdpd(data, formula="y ~ x1 + trend").params


def test_more_coefficients_than_observations():
    with quietly(), pytest.raises(spdyn.CollinearityError, match="3 effective observations"):
        spdyn.OLS(FORMULA, DATA.iloc[:3]).fit()


def test_awkward_column_names():
    data = DATA.rename(columns={"y": "Größe 1", "x1": "2nd-x", "x2": "log"})
    assert_allclose(spdyn.SAR("`Größe 1` ~ I(`2nd-x`) + log", data, W).fit().params, CLEAN.params)
    assert "W_2nd-x" in spdyn.SAR("`Größe 1` ~ `2nd-x`", data, W, durbin=["`2nd-x`"]).fit().params


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ X1", {}, "Did you mean 'x1'"),
        ("y ~ log(x3)", {}, "'x3', which is not a column"),
        ("y ~ rho", {}, "'rho' is also the name of a coefficient"),
        ("y ~ x1 + W_x1", {"durbin": True}, "'W_x1' is also"),
        ("y ~ x1", {"durbin": ["x2"]}, "'x2' is not a term"),
        ("y ~ text", {}, "numbers as text.*'n/a'"),
        ("y ~ lag(x1)", {}, "stored order"),
        ("y ~ x1 x2", {}, "backticks"),
        ("x1 + x2", {}, "one outcome"),
        ("y ~ nothing(x1)", {}, "Cannot evaluate"),
        ("kind ~ x1", {}, "one numeric column"),
    ],
)
def test_bad_formulas(formula, options, message):
    data = DATA.assign(rho=DATA["x2"], W_x1=DATA["x2"], text=[*map(str, range(59)), "n/a"], kind=["a", "b"] * 30)
    with pytest.raises(spdyn.FormulaError, match=message):
        spdyn.SAR(formula, data, W, **options)


def test_integer_columns_do_not_overflow():
    data = DATA.assign(pop=(DATA["x1"] * 1e6 + 5e6).astype("int32"))
    fits = [spdyn.SAR("y ~ I(pop**3)", each, W).fit() for each in (data, data.astype(float))]
    assert_allclose(fits[0].params, fits[1].params)


def test_no_data_codes_warn():
    with pytest.warns(spdyn.DataWarning, match="'x1' is -9999 in 1 row.*na_values"):
        spdyn.SAR(FORMULA, DATA.assign(x1=[-9999, *DATA["x1"][1:]]), W)


def test_suspect_weights():
    ordered, matrix = DATA.loc[W.ids], W.sparse
    with pytest.raises(spdyn.WeightsError, match="all zero"):
        spdyn.SAR(FORMULA, ordered, 0 * matrix)
    with pytest.warns(spdyn.DataWarning, match="diagonal"):
        spdyn.SAR(FORMULA, ordered, matrix + sp.eye_array(60))
    with pytest.warns(spdyn.DataWarning, match="negative"):
        fit = spdyn.SAR(FORMULA, ordered, -matrix).fit()
    assert fit.params["rho"] == pytest.approx(-CLEAN.params["rho"])
    with pytest.raises(spdyn.WeightsError, match="Cannot use a str"):
        spdyn.SAR(FORMULA, DATA, "queen")
    with pytest.raises(spdyn.WeightsError, match="needs weights"):
        spdyn.SAR(FORMULA, DATA)
