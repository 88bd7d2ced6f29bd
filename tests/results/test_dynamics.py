import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spdyn
from spdyn import simulate
from spdyn.estimators.core.process import Process
from spdyn.estimators.dynamic import forecast as forecasting
from tests import dense
from tests.models.test_dynamic import model
from tests.samples import CIGAR, panel, points, shuffled, strength, weights, wide

pytestmark = pytest.mark.filterwarnings("ignore::spdyn.ConnectivityWarning", "ignore::spdyn.InferenceWarning")


def fitted(kind, n=60, **options):
    w = weights(kind, n)
    data = panel(w, 12, rho=0.3 * strength(kind), eta=0.1 * strength(kind), twoway=True)
    return w, data, model(data[data["year"] <= 2009], w, geometry=points(n), **options).fit()


@pytest.mark.parametrize(("kind", "n"), [("queen", 60), ("knn", 450), ("islands", 60), ("binary", 60), ("queen", 450)])
@pytest.mark.parametrize("horizon", ["short", 4, "long"])
def test_impacts_at_any_horizon(kind, n, horizon):
    w, _, fit = fitted(kind, n, durbin=["x1"], effects="twoway")

    def impacts(p):
        return dense.impacts(
            w.sparse.toarray(), *p[["x1", "W_x1", "rho", "tau", "eta"]], 0 if horizon == "short" else horizon
        )

    row = fit.impacts(horizon).loc["x1"]
    assert_allclose(row[:3], impacts(fit.params), rtol=1e-6)
    assert_allclose(row[3:6], dense.delta_method(impacts, fit.params, fit.cov), rtol=1e-4)


def test_a_shock_spreads_as_the_model_says():
    w, _, fit = fitted("knn", durbin=True)
    p, matrix, chosen = fit.params, w.sparse.toarray(), w.ids[[3, 9]]
    inverse = np.linalg.inv(np.eye(60) - p["rho"] * matrix)
    transition, first = (
        inverse @ (p["tau"] * np.eye(60) + p["eta"] * matrix),
        inverse @ (p["x1"] * np.eye(60) + p["W_x1"] * matrix),
    )
    expected = np.column_stack(
        [np.linalg.matrix_power(transition, h) @ first @ (2.0 * w.ids.isin(chosen)) for h in range(4)]
    )
    assert_allclose(fit.shock("x1", chosen, size=2, horizon=3).loc[w.ids], expected, atol=1e-12)
    everywhere = fit.shock("x1", w.ids, horizon=3, lasting=True)
    assert everywhere[3].mean() == pytest.approx(fit.impacts(3).loc["x1", "total"])
    layer = fit.on_geometry(shuffled(everywhere))
    assert layer.geometry.geom_equals(points(60).geometry[layer.index]).all()
    assert len(fit.plot(fit.shock(None, chosen[0], horizon=3)).axes) == 5
    with pytest.raises(spdyn.IdError, match="'nowhere'"):
        fit.shock("x1", ["nowhere"])
    with pytest.raises(spdyn.OptionError, match="horizon"):
        fit.impacts(-1)


@pytest.mark.parametrize("kind", ["queen", "knn", "islands", "decay"])
def test_components(kind):
    w, data, fit = fitted(kind, effects="twoway")
    parts = data.loc[fit.residuals.index].join(fit.components())
    y, stable, unstable, time = (wide(parts, name, w) for name in ("y", "stable", "unstable", "time"))
    limit = np.linalg.matrix_power((np.eye(60) + w.sparse.toarray()) / 2, 2**20)
    assert_allclose(stable + unstable + time, y)
    assert_allclose(unstable, limit @ (y - time), atol=1e-7)
    tau, eta, rho = fit.params[["tau", "eta", "rho"]]
    assert_allclose((1 - rho) * time[0, 1:] - (tau + eta) * time[0, :-1], fit.period_effects, atol=1e-10)


def test_a_forecast_iterates_the_model():
    w, data, fit = fitted("queen", effects="twoway")
    future = data[data["year"] > 2009].drop(columns="y")
    table = fit.forecast(future, period_effects=[0.5, 0, -1])
    p, matrix, y = fit.params, w.sparse.toarray(), wide(data, "y", w)[:, 9]
    for step, effect in enumerate([0.5, 0, -1]):
        mean = sum(p[name] * wide(future, name, w)[:, step] for name in ("x1", "x2")) + fit.unit_effects + effect
        y = np.linalg.solve(np.eye(60) - p["rho"] * matrix, p["tau"] * y + p["eta"] * matrix @ y + mean)
        assert_allclose(wide(table, "forecast", w)[:, step], y)
    assert table.index.equals(future.index)
    assert (fit.forecast(future)["std_error"] > table["std_error"]).all()
    assert fit.on_geometry(table).geometry.geom_equals(points(60).geometry[table["id"]], align=False).all()
    assert [ax.get_title() for ax in fit.plot(table).axes[:3]] == ["2010", "2011", "2012"]
    for years, message in (([2011], "gap"), ([2009, 2010], "already has 2009")):
        with pytest.raises(spdyn.PanelError, match=message):
            fit.forecast(data[data["year"].isin(years)])


@pytest.mark.heavy
def test_probed_forecast_variances_are_close_to_the_exact_ones(monkeypatch):
    arguments = Process(0.4, 0.4, 0.1), [weights("knn", 1_500)._engine] * 4, 10, 0
    exact = forecasting.error_variances(*arguments)
    monkeypatch.setattr(forecasting, "EXACT_FORECAST_UNITS", 0)
    ratio = np.sqrt(forecasting.error_variances(*arguments) / exact)
    assert abs(ratio.mean() - 1) < 2e-3
    assert ratio.std() < 0.02


def test_the_cigarette_panel_has_long_run_impacts(cigar, states):
    for effects in ("unit", "twoway"):
        fit = spdyn.SDPD(
            CIGAR, cigar, spdyn.weights.queen(states, ids="abbr"), unit="abbr", time="year", effects=effects
        ).fit()
        expected = fit.params.iloc[0] / (1 - fit.params[["tau", "eta", "rho"]].sum())
        assert fit.impacts("long")["total"].iloc[0] == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.simulation
@pytest.mark.parametrize("effects", ["unit", "twoway"])
def test_coverage_of_forecasts_and_impacts(effects):
    w, hits, impact_hits = simulate.lattice(7, 7), [], []
    truth = dense.impacts(w.sparse.toarray(), 1, rho=0.2, tau=0.2, eta=0.2, horizon="long")
    for seed in range(400):
        data = simulate.sdpd(w, 23, effects=effects, seed=seed)
        fit = spdyn.SDPD("y ~ x1", data[data["time"] <= 20], w, unit="unit", time="time", effects=effects).fit()
        table, row = fit.forecast(future := data[data["time"] > 20]), fit.impacts("long").loc["x1"].to_numpy()
        hits.append(future["y"].between(table["lower"], table["upper"]).groupby(future["time"]).mean())
        impact_hits.append(np.abs(row[:3] - truth) < 1.96 * row[3:6])
    assert_allclose([pd.DataFrame(hits).mean(), np.mean(impact_hits, axis=0)], 0.95, atol=0.03)
