"""A Durbin term that only repeats its own term is left out, with a note."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import spdyn
from tests.samples import cross_section, panel, points, shuffled, weights

pytestmark = pytest.mark.filterwarnings("ignore::spdyn.ConnectivityWarning", "ignore::spdyn.InferenceWarning")
IDS = pd.Index([f"u{at}" for at in range(120)], name="id")
KEYS = {"unit": "id", "time": "year"}
# A mainland of two states, and an island state.
LINKS = sp.block_diag([spdyn.simulate.lattice(10, 8).sparse, spdyn.simulate.lattice(8, 5).sparse], format="csr")
W = spdyn.weights.from_sparse(LINKS, ids=IDS)
STATE = pd.Series(np.repeat(list("abc"), 40), IDS)
DATA = shuffled(cross_section(W, 0.4).assign(state=STATE))
KEPT = ["x1", "C(state)[T.b]"]


def assert_same(fit, expected):
    assert_frame_equal(fit.tidy(), expected.tidy())
    assert_frame_equal(fit.impacts(), expected.impacts())


@pytest.mark.parametrize("durbin", [True, ["x1", "C(state)"]], ids=["all", "named"])
@pytest.mark.parametrize("model", [spdyn.OLS, spdyn.SAR, spdyn.SEM])
def test_an_island_state_has_no_lag(model, durbin, tmp_path):
    fit, expected = (model("y ~ x1 + C(state)", DATA, W, durbin=terms).fit() for terms in (durbin, KEPT))
    assert_same(fit, expected)
    assert "Left out 'W_C(state)[T.c]'" in fit.summary()
    fit.save(tmp_path / "fit.spdyn")
    loaded = spdyn.load(tmp_path / "fit.spdyn")
    assert loaded.summary() == fit.summary()
    assert_frame_equal(loaded.impacts(by="variable"), expected.impacts(by="variable"))
    assert_allclose(loaded.predict(DATA.assign(x1=0.0)), expected.predict(DATA.assign(x1=0.0)))


@pytest.mark.parametrize("term", ["C(state, Treatment('c'))", "C(state, Sum)", "0 + C(state)"])
def test_the_coding_does_not_matter(term):
    fit, expected = (spdyn.SAR(f"y ~ x1 + {right}", DATA, W, durbin=True).fit() for right in (term, "C(state)"))
    assert len(fit.params) == len(expected.params)
    assert_allclose(fit.fitted, expected.fitted, atol=1e-6)


def test_a_category_without_neighbours_has_no_lag():
    w = spdyn.weights.from_sparse(sp.block_diag([LINKS[:80, :80], sp.csr_array((40, 40))]), ids=IDS)
    assert_same(*(spdyn.SAR("y ~ x1 + C(state)", DATA, w, durbin=terms).fit() for terms in (True, KEPT)))


def test_unobserved_regressors_hide_no_repeat():
    data = DATA.assign(x1=DATA["x1"].mask(np.arange(120) % 20 == 0))
    models = (spdyn.SAR("y ~ x1 + C(state)", data, W, durbin=terms, missing="unobserved") for terms in (True, KEPT))
    assert_same(*(model.fit() for model in models))


def test_regimes_lose_only_their_own_repeats():
    data = DATA.assign(half=np.where(np.arange(120) % 2, "odd", "even"))
    fit = spdyn.SAR("y ~ x1 + C(state)", data, W, durbin=True, regimes="half", regime_terms=["x1"]).fit()
    assert [name for name in fit.params.index if name[:2] == "W_"] == ["W_x1[even]", "W_x1[odd]", "W_C(state)[T.b]"]


@pytest.mark.parametrize("kind", ["balanced", "absent", "by period"])
@pytest.mark.parametrize("model", [spdyn.SpatialPanel, spdyn.SDPD])
def test_period_dummies_have_no_lag(model, kind):
    w = weights("queen", 60)
    data, options = panel(w, 6), {}
    if kind == "absent":
        data = data[~(data["id"].isin(w.ids[:4]) & (data["year"] > 2004))]
        options["missing"] = "absent"
    elif kind == "by period":
        w = {year: w if year % 2 else weights("knn", 60) for year in range(2000, 2007)}
    fit, expected = (model("y ~ x1 + C(year)", data, w, durbin=terms, **KEYS, **options) for terms in (True, ["x1"]))
    assert_frame_equal(fit.fit(checks=False).tidy(), expected.fit(checks=False).tidy())


def test_a_decay_over_all_pairs_keeps_its_lags():
    """Its design is built on equal weights, under which every lag is a constant less the regressor."""
    layer = points(40).join(cross_section(weights("queen", 40), 0.4))
    model = spdyn.MRSAR("y ~ x1", layer, spdyn.weights.decay(layer, "power"), durbin=True)
    assert "W_x1" in model.fit(decay=2.0, checks=False).params


def test_other_repeats_are_still_refused():
    lag = pd.Series(W.sparse @ DATA["x1"].loc[IDS].to_numpy(), IDS)
    with pytest.raises(spdyn.CollinearityError, match="'W_x1' is collinear with 'near'"):
        spdyn.SAR("y ~ x1 + near", DATA.assign(near=lag), W, durbin=True).fit()
    with pytest.raises(spdyn.CollinearityError, match="collinear"):
        spdyn.SAR("y ~ x1 + C(state)", DATA, W, durbin=["C(state)[T.c]"]).fit()


def test_lags_and_period_dummies_count_towards_the_limit_on_columns(monkeypatch):
    monkeypatch.setattr("spdyn.design.formulas.factors._MOST_COLUMNS", 5)
    with pytest.raises(spdyn.SizeError, match="Durbin terms.*7 columns"):
        spdyn.SAR("y ~ x1 + C(state)", DATA, W, durbin=True)
    with pytest.raises(spdyn.SizeError, match="a dummy for each period"):
        spdyn.SpatialPanel("y ~ x1", panel(W, 6), W, effects="random", period_effects=True, **KEYS).fit()
