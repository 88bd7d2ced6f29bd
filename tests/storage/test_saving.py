"""A loaded fit is the one that was saved."""

import datetime as dt
import json
import warnings
import zipfile
from decimal import Decimal
from functools import cache
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_index_equal, assert_series_equal

import spdyn
from spdyn.cli import main
from spdyn.methods.catalogue import METHODS
from spdyn.methods.choice import choose
from spdyn.storage.records import record_codecs
from tests.reference.make_pickles import FORMULA, KEYS, inputs, models, observed
from tests.reference.make_release_0_2 import later_models
from tests.samples import BOSTON, DATA, cross_section, panel, points, quietly, weights
from tests.storage.editing import members
from tests.storage.test_old_pickles import assert_answers_as_then

pytestmark = pytest.mark.filterwarnings("ignore::spdyn.SpdynWarning")
REFERENCE = Path(__file__).parents[1] / "reference"


@cache
def MODELS():
    """Those of the oldest stored fits, and at least one for each method and kind of design that they lack."""
    return models() | later_models()


@pytest.fixture
def reloaded(tmp_path):
    def round_trip(fit, **options):
        fit.save(tmp_path / "fit.spdyn", overwrite=True)
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            return spdyn.load(tmp_path / "fit.spdyn", **options)

    return round_trip


def assert_same(loaded, fit, name):
    assert (type(loaded), loaded.summary(), loaded.numerics) == (type(fit), fit.summary(), fit.numerics)
    assert loaded.warnings == fit.warnings
    answers = observed(loaded, name)
    for question, expected in observed(fit, name).items():
        assert (answers[question] is None) == (expected is None), question
        assert_allclose(answers[question] or [], expected or [], rtol=1e-7, atol=1e-9, err_msg=question)


@pytest.mark.parametrize("name", MODELS())
def test_every_kind_of_result_comes_back(name, reloaded):
    model, options = MODELS()[name]
    fit = model.fit(**options)
    assert_same(reloaded(reloaded(fit)), fit, name)


@pytest.mark.parametrize("record", METHODS, ids=lambda each: f"{each.models[0]}-{each.name}")
def test_a_fit_by_every_method_is_saved(record, reloaded):
    def is_chosen(model):
        suits = model._name in record.models and record.suits(model._all_features())
        return suits and choose(model._name, model._all_features(), record.name) is record

    model = next((model for model, _ in MODELS().values() if is_chosen(model)), None)
    if model is None:
        pytest.fail("Add a model that this record fits to MODELS.")
    fit = model.fit(record.name)
    loaded = reloaded(fit)
    assert loaded.summary() == fit.summary()
    assert_series_equal(loaded.residuals, fit.residuals)


@pytest.mark.parametrize("kind", ["queen", "knn"])
@pytest.mark.parametrize("logdet", ["auto", "lanczos"])
def test_loading_neither_probes_nor_factorises(kind, logdet, tmp_path, monkeypatch):
    w = weights(kind, 600)
    fit = spdyn.SDPD(FORMULA, panel(w, 4), w, **KEYS).fit(logdet=logdet)
    fit.save(tmp_path / "fit.spdyn")
    with monkeypatch.context() as patch:
        patch.delattr("spdyn.linalg.engine.hessenberg")
        patch.delattr("spdyn.linalg.engine.Engine._factorised")
        loaded = spdyn.load(tmp_path / "fit.spdyn")
    assert (loaded.summary(), loaded.numerics.probes > 0) == (fit.summary(), True)
    assert_frame_equal(loaded.impacts(3), fit.impacts(3))


def test_rows_that_link_to_everyone_stay_implicit(reloaded):
    w = weights("queen", 450)
    data = panel(w, 3).assign(z=lambda frame: np.exp(frame["x2"]))
    by_period = spdyn.weights.time_varying(data, w, "price_ratio", on="z", empty_rows="uniform", **KEYS)
    fit = spdyn.SDPD(FORMULA, data, by_period, **KEYS).fit()
    assert_frame_equal(reloaded(fit).impacts(), fit.impacts())


N = 12
DAYS = pd.date_range("2020-03-25", periods=N)
INDEXES = {
    "text": pd.Index([f"ü{each}" for each in range(N)], name="id"),
    "objects": pd.Index([*"abcdef", *range(6)], dtype=object),
    "range": pd.RangeIndex(5, 5 + 2 * N, 2),
    "multi": pd.MultiIndex.from_product([list("abc"), DAYS[:4]], names=["state", None]),
    "tuples": pd.Index([("a", each) for each in range(N)], tupleize_cols=False),
    "categorical": pd.CategoricalIndex(list("lkjihgfedcba"), list("zabcdefghijkl"), ordered=True),
    "dates": DAYS,
    "zoned": DAYS.tz_localize("Europe/Paris"),
    "periods": pd.period_range("2020Q1", periods=N, freq="Q"),
    "large": pd.Index(np.arange(N, dtype=np.uint64) + 2**63),
}


@pytest.mark.parametrize("name", INDEXES)
def test_indexes_and_types_of_columns_survive(name, reloaded):
    rng, some = np.random.default_rng(0), [None, *range(1, N)]
    columns = {
        "y": rng.standard_normal(N),
        "x": rng.standard_normal(N).astype("float32"),
        7: pd.array(some, "Int16"),
        ("a", 1): pd.array([None, True, False] * 4, "boolean"),
        "string": pd.array([None, "", "é"] * 4, "string"),
        "arrow": pd.array(some, "int32[pyarrow]"),
        "cut": pd.cut(np.arange(N), 3),
        "spans": DAYS - DAYS[0],
        "sparse": pd.arrays.SparseArray([0, 0, 1] * 4),
        "mixed": np.array([None, np.nan, pd.NA, dt.date(2020, 1, 1), Decimal("1.10"), b"\xff"] * 2, dtype=object),
        **{key: each.array for key, each in INDEXES.items() if key != "multi"},
    }
    shapes = [shapely.Point(each, each % 3, 1) for each in range(N - 2)]
    shapes += [shapely.GeometryCollection([shapely.Point(10, 1).buffer(0.2, 64)]), shapely.box(11, 1, 12, 2)]
    data = gpd.GeoDataFrame(columns, INDEXES[name], geometry=shapes, crs="+proj=utm +zone=31").rename_geometry("shape")
    fit = spdyn.SAR("y ~ x", data, spdyn.weights.knn(data, 3)).fit()
    loaded = reloaded(fit)
    assert_frame_equal(loaded._fit.design.data, data)
    assert_index_equal(loaded.weights.ids, fit.weights.ids, exact=True)
    assert_series_equal(loaded.predict(data), fit.predict(data))
    assert (loaded.to_geodataframe().crs, loaded.weights.summary()) == (data.crs, fit.weights.summary())


def test_objects_with_no_place_in_the_format_become_text_with_a_warning(reloaded):
    data = cross_section(weights("queen", 30)).assign(odd=Path("a"))
    with pytest.warns(spdyn.DataWarning, match="'odd' holds"):
        assert set(reloaded(spdyn.OLS(FORMULA, data).fit())._fit.design.data["odd"]) == {"a"}


def test_python_in_a_formula_runs_only_when_trusted(reloaded, tmp_path, capsys):
    w = weights("queen", 30)
    data = points(30).join(cross_section(w, 0.4))
    fit = spdyn.SAR("y ~ x1 + x2 + I(x2**2 + len(str(print('ran'))))", data, w).fit()
    capsys.readouterr()
    loaded = reloaded(fit)
    with quietly(spdyn.DataWarning):
        terms = loaded.impacts()
    loaded.report(tmp_path / "fit.html")
    assert "trust_formula" in loaded.summary()
    assert_series_equal(loaded.to_geodataframe()["residual"], fit.residuals, check_names=False)
    with pytest.raises(spdyn.FormulaError, match="trust_formula=True"):
        loaded.predict(data)
    again = reloaded(loaded)
    assert "ran" not in capsys.readouterr().out
    assert_frame_equal(terms, fit.impacts())
    assert_series_equal(reloaded(again, trust_formula=True).predict(data), fit.predict(data))


def test_the_file_names_no_module_and_replaces_nothing_unasked(tmp_path):
    fit = MODELS()["changing-endogenous"][0].fit()
    fit.save(path := tmp_path / "fit.spdyn")
    with zipfile.ZipFile(path) as archive:
        assert {Path(each).suffix for each in archive.namelist()} == {".json", ".npy"}
        assert not any(each in archive.read("manifest.json") for each in (b"spdyn.", b"pandas", b"formulaic"))
    with pytest.raises(spdyn.FileError, match="already exists"):
        fit.save(path)


def test_stored_names_do_not_follow_the_names_of_classes(reloaded, tmp_path):
    model, options = MODELS()["sar-regimes"]
    fit = model.fit(**options)
    fit.save(tmp_path / "before.spdyn")
    names = {codec.kind: codec.kind.__name__ for codec in record_codecs()}
    try:
        for kind in names:
            kind.__name__ = "Renamed"
        assert spdyn.load(tmp_path / "before.spdyn").summary() == reloaded(fit).summary() == fit.summary()
    finally:
        for kind, name in names.items():
            kind.__name__ = name
    assert members(tmp_path / "fit.spdyn")[0]["result"]["design"]["regimes"]["type"] == "design:regimes"


@pytest.mark.parametrize("name", ["sar-terms", "sar-lanczos", "mrsar", "static-serial", "changing-endogenous"])
def test_files_of_format_1_keep_loading(name):
    """They were written by ``models()[name]``'s fit and ``save``."""
    assert_answers_as_then(spdyn.load(REFERENCE / "format-1" / f"{name}.spdyn"), name, rtol=1e-3, atol=1e-4)


def run(capsys, *arguments):
    with pytest.raises(SystemExit) as stop:
        main([str(each) for each in arguments])
    printed = capsys.readouterr()
    return stop.value.code, printed.out, printed.err


def test_show_prints_and_writes_what_fit_does(tmp_path, capsys):
    saved, asked = tmp_path / "fit.spdyn", ["--impacts", "--diagnostics", "--json"]
    code, printed, _ = run(capsys, "fit", "sar", DATA / "boston.shp", BOSTON, "--save", saved, *asked)
    files = {"--out": "a.gpkg", "--map": "a.png", "--table": "a.csv", "--report": "a.html"}
    outputs = [each for flag, name in files.items() for each in (flag, tmp_path / name)]
    assert (code, *run(capsys, "show", saved, *asked, *outputs)[:2]) == (0, 0, printed)
    assert all((tmp_path / name).stat().st_size for name in files.values())
    assert run(capsys, "show", DATA / "boston.shp")[0] == 2


def test_show_forecasts_with_changing_weights(tmp_path, capsys):
    _, w, _, _, whole = inputs()
    MODELS()["changing"][0].fit().save(tmp_path / "fit.spdyn")
    whole[whole["year"] == 2007].to_csv(tmp_path / "future.csv", index=False)
    w.to_file(tmp_path / "w.gal")
    future = ["--forecast", tmp_path / "future.csv", "--vary-on", "z", "--weights", tmp_path / "w.gal"]
    code, printed, error = run(capsys, "show", tmp_path / "fit.spdyn", *future, "--json")
    assert code == 0, error
    assert len(json.loads(printed)["forecast"]) == w.n
