"""Impacts by variable, against dense formulas with derivatives by hand, and against differences of predictions."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spdyn
from spdyn.estimators.core import impacts as unit_impacts
from spdyn.estimators.core.process import Process
from tests.samples import assert_covers, cross_section, panel, points, quietly, solver, strength, weights

pytestmark = pytest.mark.filterwarnings("ignore::spdyn.ConnectivityWarning", "ignore::spdyn.InferenceWarning")
KINDS = ["direct", "indirect", "total"]
ERRORS = [f"{kind}_se" for kind in KINDS]
FORMULA = "y ~ x1 + I(x1**2) + x1:x2 + g*x2"
W = weights("queen", 80)


def enriched(data):
    rng = np.random.default_rng(4)
    data = data.assign(g=rng.choice(["a", "b", "c"], len(data)), size=np.exp(4 * rng.normal(size=len(data))))
    return data.assign(y=data["y"] + 0.5 * data["x1"] ** 2 + data["x2"] * (data["g"] == "b"), p=data["x2"] > 0.3)


DATA = enriched(cross_section(W, 0.5))


def by_hand(rows):
    x1, x2, one = rows["x1"].to_numpy(), rows["x2"].to_numpy(), np.ones(len(rows))
    slopes = {f"g[T.{level}]:x2": (rows["g"] == level).to_numpy(float) for level in "bc"}
    contrasts = {f"g[T.{level}]": {f"g[T.{level}]": one, f"g[T.{level}]:x2": x2} for level in "bc"}
    return {"x1": {"x1": one, "I(x1 ** 2)": 2 * x1, "x1:x2": x2}, "x2": {"x2": one, "x1:x2": x1} | slopes} | contrasts


def effect_matrix(params, w, change, horizon=0):
    rho, tau, eta = (params.get(name, 0) for name in ("rho", "tau", "eta"))
    identity = np.eye(len(w))
    inverse = np.linalg.inv(identity - rho * w)
    if horizon == "long":
        response = np.linalg.inv((1 - tau) * identity - (rho + eta) * w)
    else:
        step = inverse @ (tau * identity + eta * w)
        response = sum(np.linalg.matrix_power(step, power) for power in range(horizon + 1)) @ inverse
    return response @ sum((params[name] * identity + params.get(f"W_{name}", 0) * w) * d for name, d in change.items())


def assert_matches_dense(fit, table, periods, horizon=0):
    """``periods`` gives, for some parameters, the dense weights and the rows of each period."""

    def impacts(params, label):
        effects = [effect_matrix(params, w, by_hand(rows)[label], horizon) for w, rows in periods(params)]
        direct, total = np.mean(
            [[np.trace(matrix) / len(matrix), matrix.sum() / len(matrix)] for matrix in effects], axis=0
        )
        return np.array([direct, total - direct, total])

    assert set(table.index) == {"x1", "x2", "g[T.b]", "g[T.c]"}
    params, steps = fit.params, np.diag(1e-4 * fit.std_errors)
    for label in table.index:
        gradient = np.array([(impacts(params + h, label) - impacts(params - h, label)) / (2 * h.sum()) for h in steps])
        assert_allclose(table.loc[label, KINDS], impacts(params, label), rtol=1e-7, atol=1e-9)
        variances = np.diag(gradient.T @ fit.cov.to_numpy() @ gradient)
        assert_allclose(table.loc[label, ERRORS], np.sqrt(np.abs(variances)), rtol=2e-5, atol=1e-7)


@pytest.mark.parametrize(
    ("model", "kind"),
    [("SAR", "queen"), ("SAR", "knn"), ("SAR", "islands"), ("SARAR", "binary"), ("SEM", "knn"), ("OLS", "binary")],
)
def test_cross_sections(model, kind):
    w = weights(kind, 80)
    data = enriched(cross_section(w, 0.5 * strength(kind)))
    fit = getattr(spdyn, model)(FORMULA, data, w, durbin=True).fit()
    assert_matches_dense(fit, fit.impacts(by="variable"), lambda _: [(w.sparse.toarray(), data.loc[w.ids])])


def test_an_estimated_decay():
    family = spdyn.weights.decay(points(80), "exp", k=7)
    data = enriched(cross_section(family.at(0.02), 0.6, signal=4))
    fit = spdyn.MRSAR(FORMULA, data, family, durbin=["x1", "I(x1**2)"]).fit()
    rows = data.loc[family.at(0).ids]
    assert_matches_dense(fit, fit.impacts(by="variable"), lambda at: [(family.at(at["decay"]).sparse.toarray(), rows)])


def years(data, w, first):
    return [rows.set_index("id").loc[w.ids] for year, rows in data.groupby("year") if year >= first]


@pytest.mark.parametrize("options", [{"effects": "twoway"}, {"effects": "random", "error": True}, {"lag": False}])
def test_static_panels(options):
    w = weights("knn", 40)
    data = enriched(panel(w, 2, tau=0, eta=0))
    fit = spdyn.SpatialPanel(FORMULA, data, w, unit="id", time="year", durbin=["I(x1**2)"], **options).fit()
    periods = [(w.sparse.toarray(), rows) for rows in years(data, w, 2000)]
    assert_matches_dense(fit, fit.impacts(by="variable"), lambda _: periods)


@pytest.mark.parametrize("changing", [False, True])
@pytest.mark.parametrize("horizon", [0, 3, "long"])
def test_dynamic_panels(horizon, changing):
    w = weights("knn", 40)
    data = enriched(panel(w, 5))
    by_year = {year: spdyn.weights.knn(points(40), 3 + year % 3) if changing else w for year in range(2000, 2006)}
    model = spdyn.SDPD(FORMULA, data, by_year if changing else w, unit="id", time="year", durbin=["I(x1**2)", "g"])
    fit = model.fit()
    periods = [(by_year[2001 + at].sparse.toarray(), rows) for at, rows in enumerate(years(data, w, 2001))]
    assert_matches_dense(fit, fit.impacts(horizon, by="variable"), lambda _: periods, horizon)
    if changing:
        table = fit.impacts(horizon, by="variable", by_period=True)
        assert_matches_dense(fit, table.loc[2002], lambda _: periods[1:2], horizon)
    if horizon != 3:
        local = fit.local_impacts("x1", horizon or "short").mean()
        table = fit.impacts(horizon, by="variable", by_period=True).loc[2005] if changing else None
        table = fit.impacts(horizon, by="variable") if table is None else table
        assert_allclose(local, table.loc["x1", ["direct", "indirect", "indirect"]])


@pytest.mark.parametrize(
    ("right", "name"),
    [("bs(x1, df=5) * x2", "x1"), ("cr(x1, df=4)", "x1"), ("cc(x1, df=4)", "x1"), ("poly(x1, 3):g", "x1"),
     ("scale(x1) * p", "x1"), ("x1 + I(x1 > 0):x1", "x1"), ("log(size) + x1", "size"), ("I(x1 / exp(x2))", "x2"),
     ("center(log(size)):x1 + sqrt(size)", "size"), ("I((x1 - x1.mean())**2)", "x1"), ("abs(x1)", "x1")],
)  # fmt: skip
def test_differences_of_predictions(right, name):
    fit, columns = spdyn.SAR(f"y ~ {right}", DATA, W, durbin=True).fit(), []
    for unit in W.ids:
        step = 1e-5 * abs(DATA.loc[unit, name]) * (DATA.index == unit)
        up, down = (fit.predict(DATA.assign(**{name: DATA[name] + shift})) for shift in (step, -step))
        columns.append((up - down)[W.ids] / (2 * step.sum()))
    effects = np.column_stack(columns)
    direct, total = np.trace(effects) / W.n, effects.sum() / W.n
    assert_allclose(fit.impacts(by="variable").loc[name, KINDS], [direct, total - direct, total], rtol=1e-5, atol=1e-7)
    own = effects.diagonal()
    expected = np.column_stack([own, effects.sum(axis=1) - own, effects.sum(axis=0) - own])
    assert_allclose(fit.local_impacts(name), expected, rtol=1e-4, atol=1e-6 * np.abs(own).max())


@pytest.mark.parametrize(
    ("right", "label", "name", "level", "base"),
    [("C(g, Treatment('b')) * x1", "g[T.a]", "g", "a", "b"), ("C(g, Sum)", "g[T.c]", "g", "c", "a"),
     ("0 + g + x1", "g[T.b]", "g", "b", "a"), ("x1 + I(x1 * (g == 'c'))", "g[T.c]", "g", "c", "a"),
     ("p * x1", "p", "p", True, False), ("g * p", "g[T.b]", "g", "b", "a"),
     ("C(x2 > 0) * x1", "C(x2 > 0)[T.True]", "x2", 1, -1), ("I(x2 > 0) * x1", "I(x2 > 0)", "x2", 1, -1),
     ("I((x2 > 0) + (x2 > 1))", "I((x2 > 0) + (x2 > 1))", "x2", 0.5, -1)],
)  # fmt: skip
def test_contrasts(right, label, name, level, base):
    w = weights("knn", 80)
    fit = spdyn.SAR(f"y ~ {right}", DATA, w).fit()
    gap = fit.predict(DATA.assign(**{name: level})) - fit.predict(DATA.assign(**{name: base}))
    assert fit.impacts(by="variable").loc[label, "total"] == pytest.approx(gap.mean())
    assert_allclose(fit.shock(label, w.ids), gap[w.ids])


def test_slopes_at_a_jump_and_at_the_end_of_a_range():
    data = DATA.assign(k=np.arange(80) % 6, far=DATA["x1"] + 1e7)
    fit = spdyn.OLS("y ~ I(k * (k > 2)) + I(k**1.5) + poly(far, 2)", data).fit()
    slope = (fit.params.iloc[1] * (data["k"] > 2) + fit.params.iloc[2] * 1.5 * data["k"] ** 0.5).mean()
    near = spdyn.OLS("y ~ I(k * (k > 2)) + I(k**1.5) + poly(x1, 2)", data).fit().impacts(by="variable")
    assert_allclose(fit.impacts(by="variable")["total"], [slope, near.loc["x1", "total"]], rtol=1e-5)
    with pytest.warns(spdyn.InferenceWarning, match="no finite slope"):
        assert spdyn.OLS("y ~ sqrt(k)", data).fit().impacts(by="variable").isna().all(axis=None)


def test_plain_regressors_have_the_same_impacts_either_way():
    fit = spdyn.SAR("y ~ x1 + p + g", DATA, W, durbin=["x1", "g"]).fit()
    pd.testing.assert_frame_equal(fit.impacts(by="variable"), fit.impacts(), check_names=False)
    assert "by variable" not in fit.summary()
    with pytest.raises(spdyn.OptionError, match="by='column'"):
        fit.impacts(by="column")


def test_shocks_go_through_the_formula():
    fit, units = spdyn.SAR(FORMULA, DATA, W, durbin=True).fit(), W.ids[:3]
    raised = DATA.assign(x1=DATA["x1"] + 2 * DATA.index.isin(units))
    assert_allclose(fit.shock("x1", units, size=2), (fit.predict(raised) - fit.fitted)[W.ids], atol=1e-10)
    effects = effect_matrix(fit.params, W.sparse.toarray(), {"I(x1 ** 2)": 1})
    assert_allclose(fit.shock("I(x1^2)", units), effects[:, :3].sum(axis=1), atol=1e-10)
    assert_allclose(fit.local_impacts("I(x1**2)")["direct"], effects.diagonal())
    with pytest.raises(spdyn.OptionError, match="has no value"):
        spdyn.SAR("y ~ log(size)", DATA, W).fit().shock("size", units, size=-1e9)


def test_a_lasting_shock_is_the_difference_of_two_forecasts():
    data = enriched(panel(W, 12))
    fit, last = spdyn.SDPD(FORMULA, data, W, unit="id", time="year", durbin=True).fit(), data[data["year"] == 2012]
    future = pd.concat([last.assign(year=year) for year in (2013, 2014, 2015)], ignore_index=True)
    raised = future.assign(x1=future["x1"] + (future["id"] == W.ids[4]))
    gap = future.assign(gap=fit.forecast(raised)["forecast"] - fit.forecast(future)["forecast"])
    expected = gap.pivot(index="id", columns="year", values="gap").loc[W.ids]
    assert_allclose(fit.shock("x1", W.ids[4], horizon=2, lasting=True), expected, atol=1e-10)


@pytest.mark.heavy
@pytest.mark.parametrize("right", ["x1 + I(x1**2)", "x1 * x2", "poly(x1, 2)"])
def test_impacts_by_term_warn_and_outputs_show_both(right, tmp_path, run):
    layer = points(80).join(DATA)
    fit = spdyn.SAR(f"y ~ {right}", layer, spdyn.weights.knn(layer, 5)).fit()
    with pytest.warns(spdyn.DataWarning, match="'x1'.*by='variable'"):
        fit.impacts()
    expected, summary = fit.impacts(by="variable").loc["x1"], fit.summary()
    fit.report(tmp_path / "report.html")
    layer.to_file("layer.gpkg")
    command = ["fit", "sar", "layer.gpkg", f"y ~ {right}", "--weights", "knn:5", "--impacts"]
    report, printed = (tmp_path / "report.html").read_text(encoding="utf-8"), run(*command).out
    for text in (summary, summary.as_html(), summary.as_latex(), report, printed):
        # The report has a chart of them too.
        assert text.count("by variable") == (2 if text is report else 1)
        assert f"{expected['total']:.4g}" in text
    assert json.loads(run(*command, "--json").out)["impacts_by_variable"]["x1"] == pytest.approx(expected.to_dict())
    assert json.loads(run(*command, "--by", "variable", "--json").out)["impacts"]["x1"] == pytest.approx(dict(expected))
    assert fit.to_geodataframe()["direct_x1"].mean() == pytest.approx(expected["direct"])


def test_a_shared_deflator_gives_no_warning():
    fit = spdyn.SAR("y ~ I(x1 / size) + I(x2 / size)", DATA, W).fit()
    assert (len(fit.impacts()), len(fit.impacts(by="variable"))) == (2, 3)


def test_many_dummies(tmp_path):
    layer = points(900).join(cross_section(weights("queen", 900), 0.4)).assign(c=np.arange(900) % 300)
    fit = spdyn.SAR("y ~ x1 + C(c)", layer, weights("queen", 900)).fit()
    assert_allclose(fit.impacts(by="variable"), fit.impacts())
    fit.to_file(tmp_path / "fit.gpkg")
    assert [column for column in spdyn.read(tmp_path / "fit.gpkg") if column.startswith("direct")] == ["direct_x1"]


@pytest.mark.parametrize("kind", ["queen", "knn", "binary"])
@pytest.mark.parametrize("horizon", [0, 4, "long"])
def test_the_sparse_ways_to_the_diagonal(kind, horizon):
    engine, process = weights(kind, 900)._engine, Process(0.45 * strength(kind), 0.3, 0.1 * strength(kind))
    responses = unit_impacts.UnitResponses(horizon, 0)
    exact = responses._unit_by_unit(process, engine)
    if horizon != 4:
        assert_allclose(responses._by_selected_inverse(process, engine), exact, rtol=1e-8)
    probed, noise = responses._probed(process, engine, 64)
    errors = np.sqrt(((probed - exact) ** 2).mean(axis=1))
    assert ((errors < noise) & (noise < 3 * errors)).all()


@pytest.mark.heavy
def test_probing_moves_an_impact_by_a_sliver_of_its_standard_error(monkeypatch):
    w = weights("knn", 1200)
    fit = spdyn.SDPD(FORMULA, enriched(panel(w, 4, rho=0.6, tau=0.3)), w, unit="id", time="year").fit("adjusted")
    monkeypatch.setattr(unit_impacts, "EXACT_RESPONSE_ENTRIES", 10**9)
    exact = fit.impacts(2, by="variable")
    monkeypatch.setattr(unit_impacts, "EXACT_RESPONSE_ENTRIES", 0)
    probed = fit.impacts(2, by="variable")
    assert 0 < np.abs((probed - exact)[KINDS] / exact[ERRORS].to_numpy()).max(axis=None) < 0.02
    assert_allclose(probed[ERRORS], exact[ERRORS], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.simulation
@pytest.mark.parametrize("kind", ["knn", "islands"])
def test_coverage(kind):
    w, rng = weights(kind, 300), np.random.default_rng(8)
    rows = enriched(cross_section(w)).loc[w.ids]
    rows["x1"] = solver(w, 0.7)(rows["x1"].to_numpy())
    x1, x2, is_b = rows["x1"].to_numpy(), rows["x2"].to_numpy(), (rows["g"] == "b").to_numpy()
    params = dict.fromkeys(["x2", "g[T.c]", "g[T.c]:x2"], 0) | {"rho": 0.5, "W_I(x1 ** 2)": -0.2}
    params |= {"x1": 1, "I(x1 ** 2)": 0.4, "x1:x2": 0.5, "g[T.b]": 1, "g[T.b]:x2": -1}
    mean = x1 + 0.4 * x1**2 + 0.5 * x1 * x2 + is_b * (1 - x2) - 0.2 * w.lag(x1**2)
    truth, draws = {}, []
    for label in ("x1", "x2", "g[T.b]"):
        effects = effect_matrix(params, w.sparse.toarray(), by_hand(rows)[label])
        direct, total = np.trace(effects) / w.n, effects.sum() / w.n
        truth |= {f"{label} direct": direct, f"{label} indirect": total - direct, f"{label} total": total}
    for _ in range(500):
        with quietly():
            model = spdyn.SAR(FORMULA, rows.assign(y=solver(w, 0.5)(mean + rng.normal(size=w.n))), w, durbin="I(x1**2)")
        table = model.fit().impacts(by="variable")
        parts = [
            [(f"{row} {kind}", table.loc[row, kind + end]) for row in table.index for kind in KINDS]
            for end in ("", "_se")
        ]
        draws.append(parts)
    assert_covers(draws, truth)
