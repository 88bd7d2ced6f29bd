"""Predictions of missing outcomes, against spatialreg and literal dense formulas."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.linalg import block_diag

import spdyn
from spdyn.weights import decay, distance_band, knn, queen
from tests import samples
from tests.samples import BOSTON, DATA

pytestmark = pytest.mark.filterwarnings("ignore::spdyn.ConnectivityWarning")
FORMULA = "y ~ x1 + x2"
KEYS = {"unit": "id", "time": "year"}


def kriged(fit, moments, y, hidden, fixed=None):
    """Universal kriging from a dense mean and covariance, with the coefficients' error by differences."""
    seen = ~hidden

    def solved(at):
        mean, cov, design = (*moments(at), None if fixed is None else fixed(at))
        inverse = np.linalg.inv(cov[np.ix_(seen, seen)])
        gain = cov[np.ix_(hidden, seen)] @ inverse
        variance = np.diag(cov[np.ix_(hidden, hidden)] - gain @ cov[np.ix_(seen, hidden)])
        if design is not None:
            spread = np.linalg.pinv(design[seen].T @ inverse @ design[seen], rcond=1e-10, hermitian=True)
            mean = mean + design @ spread @ design[seen].T @ inverse @ (y - mean)[seen]
            rest = design[hidden] - gain @ design[seen]
            variance = variance + np.diag(rest @ spread @ rest.T)
        return mean[hidden] + gain @ (y - mean)[seen], variance

    at, cov = fit.params.to_dict(), fit.cov.fillna(0).to_numpy()
    if getattr(fit, "sigma2_unit", 0) > 0:
        at, cov = at | {"sigma2_unit": fit.sigma2_unit}, block_diag(cov, fit.sigma2_unit_se**2)
    mean, variance = solved(at)
    slopes = [(solved(at | {k: v + 1e-5})[0] - solved(at | {k: v - 1e-5})[0]) / 2e-5 for k, v in at.items()]
    slopes = np.column_stack(slopes)
    return mean, np.sqrt(variance + np.diag(slopes @ cov @ slopes.T))


def index_of(at, data, w):
    terms = {"Intercept": 1.0, "x1": data["x1"].to_numpy(), "x2": data["x2"].to_numpy()}
    terms |= {f"W_{name}": w @ terms[name] for name in ("x1", "x2")}
    return sum(at.get(name, 0.0) * values for name, values in terms.items())


def layer_with_data(n=120, seed=0, rho=0.5, lam=0.3):
    layer = samples.points(n)
    data = samples.cross_section(knn(layer, 5), rho, lam, seed, theta=0.4)
    layer = layer.loc[data.index].join(data)
    layer["size"] = np.random.default_rng(1).uniform(0.3, 3, n)
    return layer, np.arange(n) % 5 == 0


@pytest.mark.parametrize(("column", "durbin"), [("sar", False), ("durbin", True)])
def test_equals_spatialreg(column, durbin):
    frozen = pd.read_csv(Path(__file__).parents[1] / "reference" / "predictions.csv", dtype={"tract": str})
    tracts = samples.shuffled(spdyn.read(DATA / "boston.shp").set_index("tract")).set_crs(3857, allow_override=True)
    old = tracts.drop(frozen["tract"])
    fit = spdyn.SAR(BOSTON, old, knn(old, 5), durbin=durbin).fit(checks=False)
    data = tracts.assign(value=old["value"])
    for found in (fit.predict_missing(data, knn(tracts, 5)), fit.predict_missing(data)):
        np.testing.assert_allclose(found["prediction"][frozen["tract"]], frozen[column], atol=1e-6)


@pytest.mark.parametrize(
    ("model", "options", "method"),
    [
        (spdyn.OLS, {}, None),
        (spdyn.OLS, {"durbin": True, "case_weights": "size"}, None),
        (spdyn.SAR, {"durbin": ["x1"]}, None),
        (spdyn.SAR, {}, "2sls"),
        (spdyn.SAR, {"case_weights": "size"}, "robust"),
        (spdyn.SEM, {"durbin": True}, None),
        (spdyn.SEM, {}, "ll"),
        (spdyn.SARAR, {"case_weights": "size"}, None),
        (spdyn.SARAR, {"error_weights": True}, None),
        (spdyn.MRSAR, {"durbin": True}, None),
    ],
)
@pytest.mark.filterwarnings("ignore::spdyn.InferenceWarning")
def test_cross_sections_equal_the_dense_formula(model, options, method):
    layer, hidden = layer_with_data(lam=0.3 * (model is not spdyn.MRSAR))
    build = (lambda each: decay(each, "power", k=12)) if model is spdyn.MRSAR else (lambda each: knn(each, 5))
    second = {"error_weights": distance_band(layer, 170)} if "error_weights" in options else {}
    own = {name: distance_band(layer[~hidden], 170) for name in second}
    fit = model(FORMULA, layer[~hidden], build(layer[~hidden]), **options | own).fit(method)
    whole, eye = build(layer), np.eye(len(layer))

    def moments(at):
        w = (whole.at(at["decay"]) if "decay" in at else whole).sparse.toarray()
        m = second["error_weights"].sparse.toarray() if second else w
        spread = np.linalg.inv(eye - at.get("rho", 0) * w)
        root = spread @ np.linalg.inv(eye - at.get("lam", 0) * m)
        root = root / np.sqrt(layer["size"].to_numpy()) if "case_weights" in options else root
        return spread @ index_of(at, layer, w), fit.sigma2 * root @ root.T

    mean, errors = kriged(fit, moments, layer["y"].to_numpy(), hidden)
    data = layer.assign(y=layer["y"].mask(hidden))
    given = fit.predict_missing(pd.DataFrame(data), build(samples.shuffled(layer, 3)), **second, level=0.9)
    new = layer[hidden].drop(columns="y").to_crs(4326)
    for found in (given, fit.predict_missing(new, level=0.9), fit.predict_missing(new, whole, **second)):
        assert found.index.equals(layer.index[hidden])
        np.testing.assert_allclose(found["prediction"], mean, atol=1e-7)
        np.testing.assert_allclose(found["std_error"], errors, rtol=1e-5)
    critical = stats.t.ppf(0.95, fit.nobs - len(fit.params)) if model is spdyn.OLS else stats.norm.ppf(0.95)
    np.testing.assert_allclose(given["upper"] - given["lower"], 2 * critical * errors, rtol=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"effects": "unit", "durbin": True},
        {"effects": "twoway", "error": True},
        {"effects": "time"},
        {"effects": "unit", "serial": True, "error": True},
        {"effects": "random", "error": True, "serial": True},
        {"effects": "random", "error": True, "random_effects": "kkp", "period_effects": True},
        {"effects": "random", "error": True, "random_effects": "general", "lag": False},
    ],
    ids=str,
)
def test_panels_equal_the_dense_formula(options):
    n, periods = 40, 4
    w = samples.weights("queen", n)
    data = samples.panel(w, periods - 1, tau=0, eta=0, twoway=options["effects"] in ("time", "twoway"))
    fit = spdyn.SpatialPanel(FORMULA, data.reset_index(drop=True), w, **KEYS, **options).fit(checks=False)
    ordered = data.set_index(["year", "id"]).loc[pd.MultiIndex.from_product([range(2000, 2004), w.ids])]
    ordered = ordered.rename_axis(["year", "id"]).reset_index()
    hidden = np.arange(n * periods) % 7 == 0
    one, every, eye = w.sparse.toarray(), block_diag(*[w.sparse.toarray()] * periods), np.eye(n * periods)

    def spatial(coefficient):
        root = np.linalg.inv(np.eye(n) - coefficient * one)
        return root @ root.T

    def moments(at):
        phi, lam, spread = at.get("phi", 0), at.get("lam", 0), np.linalg.inv(eye - at.get("rho", 0) * every)
        serial = phi ** np.abs(np.subtract.outer(range(periods), range(periods))) / (1 - phi**2)
        cov = fit.sigma2 * np.kron(serial, spatial(lam))
        if options["effects"] == "random":
            own = lam if options.get("random_effects") == "kkp" else at.get("lam_unit", 0)
            cov += at["sigma2_unit"] * np.kron(np.ones((periods, periods)), spatial(own))
        return spread @ index_of(at, ordered, every), spread @ cov @ spread.T

    names = ["id"] if options["effects"] in ("unit", "twoway") else []
    if options["effects"] in ("time", "twoway") or "period_effects" in options:
        names.append("year")

    def fixed(at):
        dummies = pd.get_dummies(ordered[names].astype(str)).to_numpy(float)
        return np.linalg.solve(eye - at.get("rho", 0) * every, dummies)

    mean, errors = kriged(fit, moments, ordered["y"].to_numpy(), hidden, fixed if names else None)
    gaps = samples.shuffled(ordered.assign(y=ordered["y"].mask(hidden)))
    for found in (fit.predict_missing(gaps, w), fit.predict_missing(gaps), fit.predict_missing(gaps[gaps["y"].isna()])):
        np.testing.assert_allclose(found["prediction"].sort_index(), mean, atol=1e-6)
        np.testing.assert_allclose(found["std_error"].sort_index(), errors, rtol=1e-5)


@pytest.mark.parametrize("durbin", [False, True])
def test_unknown_regressors_are_free_parameters(durbin):
    layer, hidden = layer_with_data()
    w = knn(layer, 5)
    fit = spdyn.SARAR(FORMULA, layer, w, durbin=durbin).fit()
    lacking, matrix, eye = np.arange(len(layer)) % 20 <= 1, w.sparse.toarray(), np.eye(len(layer))

    def moments(at):
        spread = np.linalg.inv(eye - at["rho"] * matrix)
        root = spread @ np.linalg.inv(eye - at["lam"] * matrix)
        return spread @ index_of(at, layer, matrix), fit.sigma2 * root @ root.T

    def fixed(at):
        return np.linalg.solve(eye - at["rho"] * matrix, np.hstack([eye[:, lacking], durbin * matrix[:, lacking]]))

    mean, errors = kriged(fit, moments, layer["y"].to_numpy(), hidden, fixed)
    with pytest.warns(spdyn.InferenceWarning, match="No prediction for 6 rows of 24. 'x1' is missing"):
        found = fit.predict_missing(layer.assign(y=layer["y"].mask(hidden), x1=layer["x1"].mask(lacking)))
    assert found[lacking[hidden]].isna().all(axis=None)
    np.testing.assert_allclose(found["prediction"].dropna(), mean[~lacking[hidden]], atol=1e-6)
    np.testing.assert_allclose(found["std_error"].dropna(), errors[~lacking[hidden]], rtol=1e-4)


@pytest.mark.parametrize(
    "build",
    [
        lambda each: queen(each, order=2, include_lower=True),
        lambda each: spdyn.weights.rook(each, standardize=None),
        lambda each: knn(each, 4, symmetric=True),
        lambda each: distance_band(each, 0.9).attach_islands(each),
        lambda each: decay(each, "exp", cutoff=2.5).at(1.5),
    ],
)
@pytest.mark.filterwarnings("ignore::spdyn.SpdynWarning")
def test_the_rule_survives_saving_and_dropping(build, tmp_path):
    cells = samples.grid(9, 9)
    cells["geometry"] = cells.geometry.affine_transform([1, 0.13, 0.07, 1.1, 0, 0])
    layer = cells.join(samples.cross_section(queen(cells), 0.4))
    layer["y"] = layer["y"].mask(np.arange(81) % 9 == 0)
    spdyn.SAR(FORMULA, layer, build(layer), missing="drop").fit().save(tmp_path / "fit.spdyn")
    fit = spdyn.load(tmp_path / "fit.spdyn")
    pd.testing.assert_frame_equal(fit.predict_missing(), fit.predict_missing(layer, build(layer)))


def test_a_bare_matrix_follows_the_rows():
    layer, hidden = layer_with_data()
    w, data = knn(layer, 5), pd.DataFrame(layer.assign(y=layer["y"].mask(hidden))).drop(columns="geometry")
    expected = spdyn.SAR(FORMULA, layer, w).fit().predict_missing(data)
    fit = spdyn.SAR(FORMULA, data.assign(y=layer["y"]), w.sparse).fit()
    for found in (fit.predict_missing(data), fit.predict_missing(data, w.sparse)):
        pd.testing.assert_frame_equal(found, expected, atol=1e-6)


def test_bad_input_is_named():
    layer, hidden = layer_with_data()
    old, new, w = layer[~hidden], layer[hidden].drop(columns="y"), knn(layer, 5)
    fit, data = spdyn.SAR(FORMULA, old, knn(old, 5)).fit(), layer.assign(y=old["y"])
    no_rule = spdyn.SAR(FORMULA, old, spdyn.weights.from_sparse(knn(old, 5).sparse, ids=old.index)).fit()
    cases = [
        (lambda: fit.predict(layer), spdyn.IdError, "predict_missing"),
        (lambda: fit.predict_missing(data, knn(old, 5)), spdyn.IdError, "in the data but not in the weights"),
        (lambda: fit.predict_missing(data, w.standardize(None)), spdyn.WeightsError, "same standardize="),
        (lambda: fit.predict_missing(data.set_axis(data.index[::-1]), w), spdyn.IdError, "do not belong"),
        (lambda: fit.predict_missing(new.set_axis(old.index[:24])), spdyn.IdError, "in other places"),
        (lambda: fit.predict_missing(pd.DataFrame(new[["x1", "x2"]])), spdyn.GeometryError, "needs a shape"),
        (lambda: fit.predict_missing(new.set_crs(None, allow_override=True)), spdyn.GeometryError, "no coordinate"),
        (lambda: fit.predict_missing(new.drop(columns="x2")), spdyn.MissingValueError, "'x2' is missing"),
        (lambda: fit.predict_missing(data.drop(columns="x2"), w), spdyn.MissingValueError, "no column 'x2'"),
        (lambda: fit.predict_missing(new, level=95), spdyn.OptionError, "coverage"),
        (lambda: no_rule.predict_missing(new), spdyn.WeightsError, "no rule to extend"),
    ]
    for call, error, message in cases:
        with pytest.raises(error, match=message):
            call()
    with pytest.warns(spdyn.DataWarning, match="far outside"):
        fit.predict_missing(new.set_geometry(new.translate(1e5)))
    banded = spdyn.SAR(FORMULA, old, distance_band(old, 250)).fit()
    with pytest.warns(spdyn.InferenceWarning, match="no neighbour"):
        banded.predict_missing(new[:1].set_geometry(new[:1].translate(1_400 - new.geometry.x.iloc[0])))
    with pytest.warns(spdyn.InferenceWarning, match="nothing to predict"):
        assert fit.predict_missing().empty


def test_new_units_need_random_effects():
    w = samples.weights("queen", 40)
    data = samples.panel(w, 3, tau=0, eta=0).reset_index(drop=True)
    data["y"] = data["y"].mask(new := data["id"] == w.ids[0])
    fits = {
        effects: spdyn.SpatialPanel(FORMULA, data[~new], w.subset(w.ids[1:]), **KEYS, effects=effects).fit()
        for effects in ("unit", "random")
    }
    assert (fits["random"].predict_missing(data, w)["std_error"] > np.sqrt(fits["random"].sigma2)).all()
    with pytest.raises(spdyn.IdError, match="effects='random'"):
        fits["unit"].predict_missing(data, w)
    with pytest.raises(spdyn.EstimationError, match="forecast"):
        spdyn.SDPD(FORMULA, data[~new], w.subset(w.ids[1:]), **KEYS).fit("adjusted", checks=False).predict_missing()


def test_absorbed_effects_predict_as_dummies_do():
    layer, hidden = layer_with_data(lam=0)
    layer["zone"] = [f"z{row % 7}" for row in range(len(layer))]
    old, new = layer[~hidden], layer[hidden].drop(columns="y")
    absorbed = spdyn.OLS(FORMULA, old, absorb="zone").fit(checks=False)
    expected = spdyn.OLS(f"{FORMULA} + zone", old).fit(checks=False).predict_missing(new)
    pd.testing.assert_frame_equal(absorbed.predict_missing(new), expected, atol=1e-7)
    pd.testing.assert_frame_equal(
        spdyn.OLS(FORMULA, old.reset_index(), absorb="zone").fit(checks=False).predict_missing(new.reset_index()),
        expected.reset_index(drop=True),
        atol=1e-7,
    )
    for fit in (absorbed, spdyn.SAR(FORMULA, old, knn(old, 5), absorb="zone").fit(checks=False)):
        with pytest.raises(spdyn.IdError, match="'z9' in 'zone': the fit never saw"):
            fit.predict_missing(new.assign(zone=["z9", *new["zone"][1:]]))


@pytest.mark.parametrize("kind", ["changing", "absent"])
@pytest.mark.filterwarnings("ignore::spdyn.DataWarning")
def test_weights_by_period_equal_the_dense_formula(kind):
    layer, years = samples.points(40), range(2000, 2005)
    w = knn(layer, 6)
    data = samples.panel(w, 4, tau=0, eta=0).reset_index(drop=True)
    if kind == "changing":
        given = by_year = {year: knn(layer, 3 + year % 4) for year in years}
    else:
        by_year, given = {year: w.subset(w.ids[year - 2000 :]) for year in years}, w
    cells = pd.MultiIndex.from_tuples([(year, unit) for year in years for unit in by_year[year].ids])
    ordered = data.set_index(["year", "id"]).loc[cells].rename_axis(["year", "id"]).reset_index()
    hidden, eye = np.arange(len(ordered)) % 11 == 10, np.eye(len(ordered))
    gaps, every = ordered.assign(y=ordered["y"].mask(hidden)), block_diag(*(by_year[y].sparse.toarray() for y in years))
    missing = "unobserved" if kind == "changing" else "absent"
    fit = spdyn.SpatialPanel(FORMULA, gaps, given, **KEYS, durbin=True, missing=missing).fit(checks=False)

    def moments(at):
        spread = np.linalg.inv(eye - at["rho"] * every)
        return spread @ index_of(at, ordered, every), fit.sigma2 * spread @ spread.T

    def fixed(at):
        return np.linalg.solve(eye - at["rho"] * every, pd.get_dummies(ordered["id"]).to_numpy(float))

    expected = np.column_stack(kriged(fit, moments, ordered["y"].to_numpy(), hidden, fixed))
    for found in (fit.predict_missing(), fit.predict_missing(samples.shuffled(gaps), given)):
        np.testing.assert_allclose(found[["prediction", "std_error"]].sort_index(), expected, atol=1e-5)


def covered(fit, data, whole, weights):
    found = fit.predict_missing(data, weights).dropna()
    return whole["y"][found.index].between(found["lower"], found["upper"]).tolist()


@pytest.mark.simulation
@pytest.mark.filterwarnings("ignore::spdyn.SpdynWarning")
@pytest.mark.parametrize(
    ("model", "share", "options"),
    [
        (spdyn.SAR, 0.1, {}),
        (spdyn.SEM, 0.3, {}),
        (spdyn.SARAR, 0.3, {}),
        (spdyn.SAR, "hole", {}),
        (spdyn.SAR, 0.1, {"absorb": "zone"}),
        (spdyn.MRSAR, 0.1, {"missing": "drop"}),
    ],
)
def test_intervals_cover_in_cross_sections(model, share, options):
    layer, hits = samples.points(400), []
    layer["zone"] = np.argsort(np.argsort(layer.geometry.x.to_numpy())) // 10
    given = decay(layer, "exp", k=10) if model is spdyn.MRSAR else knn(layer, 5)
    w = given.at(0.02) if model is spdyn.MRSAR else given
    for seed in range(30):
        whole = layer.join(samples.cross_section(w, 0.6 * (model is not spdyn.SEM), 0.5 * (share == 0.3), seed))
        hidden = layer.geometry.x > 700 if share == "hole" else np.random.default_rng([seed, 1]).random(400) < share
        data = whole.assign(y=whole["y"].mask(hidden))
        fit = model(FORMULA, data, given, **{"missing": "unobserved"} | options).fit(checks=False)
        hits += covered(fit, data, whole, given)
    assert 0.92 <= np.mean(hits) <= 0.97


@pytest.mark.simulation
@pytest.mark.filterwarnings("ignore::spdyn.SpdynWarning")
@pytest.mark.parametrize(("effects", "missing"), [("twoway", "unobserved"), ("random", "drop"), ("unit", "absent")])
def test_intervals_cover_in_panels(effects, missing):
    w, hits = samples.weights("queen", 100), []
    # With absent units, a quarter of the cells are not on the map.
    maps = [w.subset(w.ids[gone:]) if missing == "absent" else w for gone in (50, 50, 25, 0, 0)]
    for seed in range(30):
        rng, frames = np.random.default_rng([seed, 1]), []
        levels = pd.Series(rng.standard_normal(w.n), w.ids)
        for year, own in enumerate(maps):
            frame = samples.cross_section(own, 0.5, seed=10 * seed + year).loc[own.ids]
            frames.append(frame.assign(y=frame["y"] + samples.solver(own, 0.5)(levels[own.ids].to_numpy()), year=year))
        whole = pd.concat(frames).rename_axis("id").reset_index()
        data = whole.assign(y=whole["y"].mask(rng.random(len(whole)) < 0.1))
        fit = spdyn.SpatialPanel(FORMULA, data, w, **KEYS, effects=effects, missing=missing).fit(checks=False)
        hits += covered(fit, data, whole, w)
    assert 0.92 <= np.mean(hits) <= 0.97
