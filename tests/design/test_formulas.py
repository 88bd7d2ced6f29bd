"""A formula means what its writer meant, or says what it does mean."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spdyn
from spdyn.design.formulas.sides import check_plain, parse
from tests.samples import cross_section, panel, weights

W = weights("queen", 120)
RNG = np.random.default_rng(3)
DATA = cross_section(W, 0.5).assign(
    a=RNG.normal(size=120), b=RNG.normal(size=120), x=RNG.uniform(1, 6, 120), k=RNG.integers(1, 4, 120)
)
DATA = DATA.assign(p=DATA["a"] > 0, q=DATA["b"] > 0, g=DATA["k"].map({1: "low", 2: "mid", 3: "top"}))
DATA = DATA.assign(**dict.fromkeys(["yield", "lambda", "scale", "µg", "my x"], DATA["x"]))
P, Q, X = DATA["p"].astype(float), DATA["q"].astype(float), DATA["x"]


def fit(right, data=DATA, **options):
    return spdyn.SAR(f"y ~ {right}", data, W, **options).fit()


@pytest.mark.parametrize(
    ("term", "meant"),
    [
        ("I((a > 0) + (b > 0))", P + Q), ("I(p + q)", P + Q), ("I(p - q)", P - Q), ("I((a > 0) - (b > 0))", P - Q),
        ("I(-p)", -P), ("np.add(p, q)", P + Q), ("exp(p + q)", np.exp(P + Q)), ("log1p(p)", np.log1p(P)),
        ("{p + q}", P + Q), ("I(p * q)", P * Q), ("I(a > 0 & b > 0)", P * Q), ("I(p | q)", np.maximum(P, Q)),
        ("I(!p)", 1 - P), ("I(p & x > 3)", P * (X > 3)), ("I(2 < x < 4)", X.between(2, 4)),
        ("I((a > 0) ^ (b > 0))", P != Q), ("I(x^2)", X**2), ("I(1 + 2*x^2)", 1 + 2 * X**2), ("I(x^-1)", 1 / X),
        ("log(yield)", np.log(X)), ("log(`yield`)", np.log(X)), ("log(lambda)", np.log(X)), ("log(µg)", np.log(X)),
        ("log(`my x`)", np.log(X)), ("log(Q('my x'))", np.log(X)), ("log(x, 10)", np.log10(X)),
        ("scale(scale)", (X - X.mean()) / X.std()), ("C(x > 3)", X > 3), ("factor(x > 3)", X > 3),
        ("I(poly(x, 1, raw=True) * center(a))", X * (DATA["a"] - DATA["a"].mean())),
        ("exp10(a)", 10 ** DATA["a"]), ("I(g in ['low', 'top'])", DATA["k"] != 2), ("I(x / sd(x))", X / X.std()),
    ],
)  # fmt: skip
def test_a_term_is_the_column_meant(term, meant):
    assert_allclose(fit(term).params, fit("meant", DATA.assign(meant=meant * 1.0)).params, rtol=1e-7)


@pytest.mark.parametrize("dtype", ["boolean", object, "bool[pyarrow]"])
def test_every_kind_of_boolean_counts(dtype):
    assert_allclose(fit("I(p + q)", DATA.astype({"p": dtype, "q": dtype})).params, fit("I(p + q)").params)


@pytest.mark.parametrize("term", ["factor(k)", "as.factor(k)", "g", "C(g)"])
@pytest.mark.parametrize("dtype", ["string", object, "category"])
def test_spellings_of_dummies(term, dtype):
    assert_allclose(fit(term, DATA.astype({"g": dtype})).params, fit("C(k)").params)


def test_terms_are_found_under_the_spelling_of_the_formula():
    result = fit("x + I(x^2) + as.factor(k)", durbin=["I(x^2)", "as.factor(k)"])
    assert {"W_I(x ** 2)", "W_factor(k)[T.2]"} < set(result.params.index)
    assert result.wald_test("I(x^2) = 0").statistic == pytest.approx(result.zvalues["I(x ** 2)"] ** 2)


@pytest.mark.parametrize(
    ("formula", "spelling"),
    [
        ("y ~ x + x**2", r"I\(x\*\*2\)"), ("y ~ x^2", r"I\(x\*\*2\)"), ("y ~ log(x)^3", r"I\(log\(x\)\*\*3\)"),
        ("y ~ x + x*x", r"I\(x\*\*2\)"), ("y ~ x + x:x", r"I\(x\*\*2\)"), ("y ~ a/b", r"I\(a / b\)"),
        ("y ~ (a + b)/x", r"I\(\(a \+ b\) / x\)"), ("y ~ a - b", r"I\(a - b\)"), ("y - b ~ a", r"I\(y - b\)"),
        ("y**2 ~ a", r"I\(y\*\*2\)"),
    ],
)  # fmt: skip
def test_arithmetic_outside_i_warns_with_the_spelling_meant(formula, spelling):
    with pytest.warns(spdyn.DataWarning, match=spelling):
        result = spdyn.SAR(formula, DATA, W).fit()
    assert len(result.warnings) == 1


@pytest.mark.parametrize("right", ["(a + b)**2", "g/x", "x %in% g", "a*b - a:b", "a - 1", "0 + a", "-1 + a", "2:a"])
def test_the_language_of_terms_gives_no_warning(right):
    assert fit(right).warnings == []


@pytest.mark.parametrize(
    ("right", "message"),
    [("x/100", r"I\(x / 100\)"), ("1/x", r"I\(1 / x\)"), ("2*x", r"I\(2 \* x\)"), ("x**0.5", r"I\(x\*\*0.5\)"),
     ("I(p^q)", "!="), ("sqrt(x, a)", "1 argument"), ("I(g * 10**10)", "arithmetic on text"), ("I(3)", "each row"),
     ("C(g, levels=['low', 'mid'])", "'top'"), ("poly(bs(x, df=4), 2)", "one column"), (".", "Name each"),
     ("I(I([1]) * 10**10)", "arithmetic on text")],
)  # fmt: skip
def test_refusals_name_the_fix(right, message):
    with pytest.raises(spdyn.FormulaError, match=message):
        fit(right)


@pytest.mark.parametrize(
    "right",
    ["(" + "+".join("abcdefghijkl") + ")**7", "*".join("abcdefghijklmnop"), "x**1000000000", "I(x*9**9**9)",
     "poly(x, 10**6)", "poly(x, degree=10**6, raw=True)", "bs(x, df=10**6)", "bs(x, degree=10**5)", "cr(x, 10**5)",
     "cc(x, df=10**5)", "hashed(g, levels=10**9)", "C(x)", "bs(x, df=100):bs(a, df=100)",
     "+".join(f"bs(x + {shift}, df=200)" for shift in range(9)), ":".join(f"C(k + {shift})" for shift in range(7)),
     ":".join(f"C({name}, levels={list(range(50))})" for name in ("k", "k + 1")),
     ":".join(f"bs(x + {shift}, degree=0, include_intercept=TRUE)" for shift in range(30)),
     "({0})/({0})".format("+".join(f"x{at}" for at in range(2000))),
     "x + " * 30_000 + "x"],
    ids=lambda each: each[:30],
)  # fmt: skip
def test_sizes_have_a_stated_limit(right):
    with pytest.raises(spdyn.SizeError, match=r"limit|at most|1 to 30|largest"):
        fit(right)


def test_crossed_categories_are_refused_before_they_are_made():
    data = pd.DataFrame({"y": RNG.normal(size=3000), "a": np.arange(3000) % 300, "b": np.arange(3000) // 10})
    with pytest.raises(spdyn.SizeError, match=r"C\(a\):C\(b\).*90,000 columns"):
        spdyn.OLS("y ~ C(a)*C(b)", data)


@pytest.mark.parametrize("right", ["g*p*C(k > 1)", "0 + g:x + g:p", "x + g:p:cr(x, df=3)", "poly(x, 2):g + g"])
def test_the_columns_are_counted_exactly_before_they_are_made(right):
    side, rows = parse(f"y ~ {right}")[1], np.arange(len(DATA))
    count = len(side.evaluate(DATA, rows)[0])
    assert len(side.evaluate(DATA, rows, most=count)[0]) == count
    with pytest.raises(spdyn.SizeError, match=f"at least {count} columns"):
        side.evaluate(DATA, rows, most=count - 1)


def test_regimes_count_towards_the_limit_on_columns():
    data = pd.DataFrame({"y": RNG.normal(size=3000), "a": np.arange(3000) % 70, "area": np.arange(3000) // 60})
    with pytest.raises(spdyn.SizeError, match=r"50 regimes.*3,500 columns.*regime_terms"):
        spdyn.OLS("y ~ C(a)", data, regimes="area")


@pytest.mark.parametrize(
    "term",
    ["bs(x, df=5)", "bs(x, knots=[2, 4], degree=2)", "cr(x, df=4)", "cs(x, df=4, constraints='center')", "cc(x, df=4)",
     "as.factor(k)", "C(g, Treatment('mid'))", "I(x - mean(x))", "I(a > 0 & b > 0)", "np.log(yield)", "I(x^2)"],
)  # fmt: skip
def test_plain_terms_fit_and_predict(term):
    check_plain(f"y ~ {term}")
    result = fit(term)
    assert_allclose(pickle.loads(pickle.dumps(result)).predict(DATA.iloc[::-1]), result.fitted[::-1])


@pytest.mark.parametrize(
    "term",
    ["center(x * (g == 'a\"b'))", "I(g == '\\x22')", "x.mean()", "np.load('f')", "np.poly(x)", "I(x[0])", "I(1 << 9)",
     "open('f')", "center(x, _state=x)", "log(**x)", "log(*x)", "I([0] * 9)", "C(g, [[1]])", "I(f'{x}')", "I(np.pi)",
     "{lambda: 1}", "log(x)(x)", "I(b'a')", "I(x - median(x, overwrite_input=1))", "I(x - median(x, 0, None, 1))",
     "exp(x, where=p)", "I(x - mean(x, dtype='f2'))"],
)  # fmt: skip
def test_what_is_not_plain(term):
    with pytest.raises(spdyn.FormulaError, match="not allowed here"):
        check_plain(f"y ~ {term}")


@pytest.mark.parametrize("right", ["x + (%a%)", "x %a% b", "x + 'a'", "x:--a", "x $ a"])
def test_only_known_symbols_join_terms(right):
    with pytest.raises(spdyn.FormulaError, match=r"not an operator|not a term"):
        fit(right)


@pytest.mark.parametrize(
    ("name", "right"),
    [("1", "log(x) + `1`"), (".", "log(x) + `.`"), ("log(x)", "log(x) + `log(x)`"), ("_factor1_", "log(x) + _factor1_"),
     ("_column0_", "log(x) + I(_column0_ + 0 * `my x`)")],
)  # fmt: skip
def test_a_column_is_itself_whatever_its_name(name, right):
    renamed = DATA.rename(columns={"a": name})
    result = fit(right, renamed)
    assert_allclose(result.params, fit("log(x) + a").params)
    assert_allclose(result.predict(renamed), result.fitted)


@pytest.mark.parametrize(("name", "right"), [("Intercept", "x"), ("x:b", "x:b"), ("g[T.mid]", "g")])
def test_two_terms_cannot_share_a_name(name, right):
    with pytest.raises(spdyn.FormulaError, match="both be named"):
        fit(f"{right} + `{name}`", DATA.rename(columns={"a": name}))


@pytest.mark.parametrize(
    "term", ["scale(x, a)", "scale(0, a)", "scale(x, scale=log(k + 1))", "standardize(x, center=a)"]
)
def test_a_scaling_takes_no_column_as_its_centre(term):
    with pytest.raises(spdyn.FormulaError, match="single numbers"):
        fit(term)


def test_a_column_of_ones_may_be_named_intercept():
    assert_allclose(fit("Intercept + x", DATA.assign(Intercept=1.0)).params, fit("x").params)


def test_a_double_quote_is_only_text_in_python():
    data = DATA.assign(g=DATA["g"].replace("top", '6" pipe'))
    assert_allclose(fit("center(x * (g == '6\" pipe'))", data).params, fit("center(x * (g == 'top'))").params)


def test_a_formula_that_runs_along_the_rows_warns():
    with pytest.warns(spdyn.DataWarning, match="order of the weights"):
        fit("x.cumsum()")


def test_formulas_in_threads_leave_the_warning_filters_alone():
    fit("x + log(x)")
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: spdyn.OLS("y ~ x + log(x) + g", DATA), range(60)))
    # pandas sets filters of its own for a moment, but none that turns a warning into an error.
    assert [each for each in warnings.filters if each not in before and each[0] == "error"] == []


def test_editing_the_frame_leaves_a_result_alone():
    data = DATA.copy()
    result = fit("x + I(x**2)", data)
    before = result.impacts(by="variable")
    data.loc[:, "x"] = 0.0
    data.iloc[0, 0] = 1e9
    pd.testing.assert_frame_equal(result.impacts(by="variable"), before)
    pd.testing.assert_frame_equal(result._fit.design.data, DATA)


def test_the_lag_of_the_intercept():
    binary = weights("binary", 120)
    result = spdyn.SAR("y ~ x", DATA, binary, durbin=["Intercept", "x"]).fit()
    sums = pd.Series(binary.sparse.sum(axis=1), binary.ids)
    by_hand = spdyn.SAR("y ~ x + sums", DATA.assign(sums=sums), binary, durbin=["x"]).fit()
    assert result.params["W_Intercept"] == pytest.approx(by_hand.params["sums"])
    assert list(result.impacts().index) == list(result.impacts(by="variable").index) == ["x"]
    assert_allclose(result.predict(DATA), by_hand.fitted)
    with pytest.raises(spdyn.OptionError, match="sums to one"):
        fit("x", durbin="Intercept")
    with pytest.raises(spdyn.OptionError, match="absorb the intercept"):
        spdyn.SpatialPanel("y ~ x1", panel(W, 3), binary, unit="id", time="year", durbin=["Intercept"])
