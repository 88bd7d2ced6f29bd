"""White's test and the variance inflation factors."""

import numpy as np
import pytest
import spreg
from numpy.testing import assert_allclose

import spdyn
from tests.samples import cross_section, panel, weights

W = weights("queen", 300)
DATA = cross_section(W).assign(x3=lambda rows: rows.x1 + rows.x2**2, flag=lambda rows: 1.0 * (rows.x2 > 0.3))


@pytest.mark.parametrize("columns", [["x1", "x2", "x3"], ["x1", "flag"]])
def test_both_equal_spregs(columns):
    data = DATA.assign(x3=DATA["x3"] + np.random.default_rng(0).standard_normal(W.n))
    table = spdyn.OLS(f"y ~ {' + '.join(columns)}", data.assign(x1=data["x1"] + 1e5)).fit(checks=False).diagnostics()
    peer = spreg.OLS(data[["y"]].to_numpy(), data[columns].to_numpy())
    white = spreg.white(peer)
    assert_allclose(table.loc["white", "statistic":"pvalue"], [white["wh"], white["df"], white["pvalue"]], rtol=1e-6)
    factors = table.loc[[f"vif[{column}]" for column in columns], "statistic"]
    assert_allclose(factors, [pair[0] for pair in spreg.vif(peer)[1:]], rtol=1e-6)


def test_many_dummies_get_the_form_on_the_fitted_values():
    fit = spdyn.OLS("y ~ x1 + C(zone)", DATA.assign(zone=np.arange(W.n) % 60)).fit(checks=False)
    table, squares = fit.diagnostics(), fit.residuals**2
    left = squares - np.polyval(np.polyfit(fit.fitted, squares, 2), fit.fitted)
    assert_allclose(table.loc["white_fitted", "statistic":"df"], [W.n * (1 - left.var() / squares.var()), 2])
    assert table.index.str.startswith("vif[").sum() == 60
    assert str(fit.summary(diagnostics=True)).count("VIF") == 1


def test_inflation_in_a_panel_is_of_what_the_effects_leave():
    data = panel(W, 3, tau=0, eta=0).assign(x2=lambda rows: rows.x1 + rows.x2)
    table = spdyn.SpatialPanel("y ~ x1 + x2", data, W, unit="id", time="year").fit(checks=False).diagnostics()
    within = data[["x1", "x2"]] - data.groupby("id")[["x1", "x2"]].transform("mean")
    assert_allclose(table.loc["vif[x1]", "statistic"], 1 / (1 - within.corr().iloc[0, 1] ** 2))
