"""Held-out errors, and the search by them."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import spdyn
from tests import samples

pytestmark = pytest.mark.filterwarnings("ignore::spdyn.InferenceWarning")
FORMULA = "y ~ x1 + x2"
KEYS = {"unit": "id", "time": "year"}
COLUMNS = ["prediction", "std_error", "lower", "upper"]


@pytest.fixture(scope="module")
def layer():
    data = samples.cross_section(samples.weights("queen", 300), 0.7)
    return samples.points(300).loc[data.index].join(data).assign(zone=np.arange(300) % 12)


@pytest.fixture
def w():
    return samples.weights("queen", 300)


@pytest.mark.parametrize(("model", "options"), [(spdyn.OLS, {}), (spdyn.SAR, {"absorb": "zone"}), (spdyn.SEM, {})])
def test_a_fold_is_a_fit_with_its_outcomes_unobserved(model, options, layer, w):
    found = spdyn.cross_validate(model(FORMULA, layer, w, **options), folds=3, level=0.8)
    rows = found.predictions
    held = rows["fold"] == 2
    fit = model(FORMULA, layer.assign(y=layer["y"].mask(held)), w, missing="unobserved", **options).fit()
    pd.testing.assert_frame_equal(rows.loc[held, COLUMNS], fit.predict_missing(level=0.8), atol=1e-5)
    error = layer["y"] - rows["prediction"]
    assert found.table["rows"].tolist() == [100, 100, 100, 300]
    assert (found.rmse, found.mae) == pytest.approx((np.sqrt((error**2).mean()), error.abs().mean()))
    assert found.table.loc[2, "mae"] == pytest.approx(error[held].abs().mean())
    assert found.coverage == layer["y"].between(rows["lower"], rows["upper"]).mean()


@pytest.mark.parametrize("method", ["qml", "2sls", None])
def test_held_out_outcomes_are_not_seen(method, layer, w):
    def run(data):
        return spdyn.cross_validate(spdyn.SAR(FORMULA, data, w), folds=4, fit_options={"method": method}).predictions

    rows = run(layer)
    held = rows["fold"] == 1
    again = run(layer.assign(y=layer["y"] + held * 0.5))
    np.testing.assert_allclose(again.loc[held, COLUMNS], rows.loc[held, COLUMNS], atol=1e-9)


def test_drawn_outcomes_give_the_error_of_unobserved_ones(layer, w):
    model = spdyn.SAR(FORMULA, layer, w)
    drawn, exact = spdyn.cross_validate(model.fit("2sls")), spdyn.cross_validate(model.fit())
    assert ("drawn" in drawn.summary(), "drawn" in exact.summary()) == (True, False)
    assert drawn.rmse == pytest.approx(exact.rmse, rel=0.02)
    family = spdyn.weights.decay(layer, "power", k=8)
    drawn = spdyn.cross_validate(spdyn.MRSAR(FORMULA, layer, family).fit(decay=1))
    assert drawn.rmse == pytest.approx(spdyn.cross_validate(spdyn.SAR(FORMULA, layer, family.at(1))).rmse, rel=0.02)


@pytest.mark.parametrize("shapes", [True, False])
def test_spatial_folds_keep_neighbours_together(shapes, layer, w):
    model = spdyn.OLS(FORMULA, layer if shapes else pd.DataFrame(layer[["y", "x1", "x2"]]), w)
    links, shares = w.sparse.tocoo(), {}
    for blocks in ("random", "spatial"):
        folds = spdyn.cross_validate(model, blocks=blocks).predictions["fold"][w.ids].to_numpy()
        shares[blocks] = (folds[links.row] == folds[links.col]).mean()
        assert np.bincount(folds)[1:].min() > 35
    assert shares["random"] < 0.25 < 0.6 < shares["spatial"]


@pytest.mark.heavy
def test_the_seed_matters_and_workers_do_not(layer, w):
    fit = spdyn.SAR(FORMULA, layer, w).fit("2sls")
    one, two = (spdyn.cross_validate(fit, folds=3, seed=4, n_jobs=each) for each in (1, 2))
    pd.testing.assert_frame_equal(one.predictions, two.predictions, check_exact=True)
    assert not spdyn.cross_validate(fit, folds=3).predictions["fold"].equals(one.predictions["fold"])


@pytest.mark.filterwarnings("ignore::spdyn.DataWarning")
@pytest.mark.parametrize(
    "options", [{"effects": "twoway"}, {"effects": "random"}, {"missing": "unobserved"}, {"missing": "absent"}], ids=str
)
def test_panels(options):
    w = samples.weights("queen", 80)
    data = samples.panel(w, 5, tau=0, eta=0).reset_index(drop=True)
    if "missing" in options:
        data = data.assign(y=data["y"].mask(data.index < 10))[:-10]
    found = spdyn.cross_validate(spdyn.SpatialPanel(FORMULA, data, w, **KEYS, **options), blocks="spatial")
    assert found.predictions["prediction"].notna().equals(data["y"].notna())
    # Beside a missing row, a cell may be barely determined. Its interval says so, but it can dominate the RMSE.
    assert 0.95 < found.mae * np.sqrt(np.pi / 2) < 1.25
    assert 0.91 < found.coverage < 0.98


def test_search_ranks_fits_without_a_likelihood(layer, w):
    with samples.quietly(spdyn.InferenceWarning):
        found = spdyn.search(
            ["y ~ x2", FORMULA, "x1 ~ x2"], layer, w, fit_options={"method": "2sls"}, criterion="cv", folds=3, seed=2
        )
    alone = spdyn.cross_validate(spdyn.SAR(FORMULA, layer, w).fit("2sls"), folds=3, seed=2)
    assert found.table["formula"][1] == FORMULA
    assert found.table["cv"][1] == pytest.approx(alone.rmse)
    assert "x1 ~ x2" in found.failures["formula"].tolist()
    assert "Search by CV" in found.summary()
    models = {"OLS": spdyn.OLS, "zones": partial(spdyn.OLS, absorb="zone"), "SAR": spdyn.SAR}
    ranked = spdyn.search(FORMULA, layer, w, models=models, criterion="cv", blocks="spatial")
    assert ranked.failures.empty
    assert "rho" in ranked.best.params


def test_bad_options(layer, w):
    model = spdyn.OLS(FORMULA, layer, absorb="zone")
    for options in ({"folds": 1}, {"folds": 2.5}, {"folds": 301}, {"blocks": "grid"}, {"seed": -1}, {"level": 2}):
        with pytest.raises(spdyn.OptionError):
            spdyn.cross_validate(model, **options)
    with pytest.raises(spdyn.EstimationError, match="split each level"):
        spdyn.cross_validate(model, folds="zone")
    with pytest.raises(spdyn.GeometryError, match="geometry or weights"):
        spdyn.cross_validate(spdyn.OLS(FORMULA, pd.DataFrame(layer[["y", "x1", "x2"]])), blocks="spatial")
    with pytest.raises(spdyn.OptionError, match="criterion='cv'"):
        spdyn.search(FORMULA, layer, w, folds=3)


def test_a_column_of_folds_has_the_limit_of_a_number(layer, w, monkeypatch):
    monkeypatch.setattr("spdyn.studies.folds._MOST_FOLDS", 50)
    data = layer.assign(parcel=[f"p{row}" for row in range(len(layer))])
    with pytest.raises(spdyn.SizeError, match=f"'parcel' has {len(layer)} values"):
        spdyn.cross_validate(spdyn.SAR(FORMULA, data, w), folds="parcel")
    with pytest.raises(spdyn.SizeError, match="limit is 50 folds"):
        spdyn.search(FORMULA, data, w, criterion="cv", folds="parcel")


def test_units_without_a_cluster_are_dropped_before_the_folds():
    w = samples.weights("queen", 120)
    data = samples.cross_section(w).assign(zone=np.arange(w.n) % 30 * 1.0)
    data.iloc[:3, -1] = np.nan
    model = spdyn.OLS(FORMULA, data, missing="drop")
    found = spdyn.cross_validate(model, folds=3, fit_options={"cluster": "zone"})
    assert found.predictions["prediction"].isna().equals(data["zone"].isna())
