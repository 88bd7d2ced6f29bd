"""A result pickles as its .spdyn bytes, and loses nothing by it."""

import collections
import copy
import dataclasses
import enum
import io
import math
import pickle
import pickletools
import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

import spdyn
from spdyn.results.interface import fit_of
from tests.samples import DATA, cross_section, points, weights
from tests.storage.test_saving import INDEXES, MODELS, assert_same

pytestmark = pytest.mark.filterwarnings("ignore::spdyn.SpdynWarning")
FROZEN = Path(__file__).parents[1] / "reference" / "result-0.3.pickle"
N = 12


def unpickled(content):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return pickle.loads(content)


def round_trip(value):
    return unpickled(pickle.dumps(value))


def names_in(content):
    """The classes and functions that loading a pickle looks up."""
    names = set()

    class Listing(pickle.Unpickler):
        def find_class(self, module, name):
            names.add(f"{module}:{name}")
            return super().find_class(module, name)

    Listing(io.BytesIO(content)).load()
    return names


def small_fit(formula="y ~ x1 + x2", **columns):
    w = weights("queen", 30)
    return spdyn.SAR(formula, cross_section(w, 0.4).assign(**columns), w).fit()


@pytest.mark.parametrize("name", MODELS())
def test_every_kind_of_result_comes_back_and_names_only_the_loader(name):
    model, options = MODELS()[name]
    fit = model.fit(**options)
    fit.summary()
    content = pickle.dumps(fit)
    assert {name for name in names_in(content) if name.startswith("spdyn")} == {"spdyn:_unpickle"}
    assert_same(unpickled(content), fit, name)


def test_the_frozen_pickle_loads_and_names_only_the_loader():
    """It is ``pickle.dumps`` of ``small_fit()`` with ``label = "first"``, and needs no particular pandas."""
    content = FROZEN.read_bytes()
    assert names_in(content) == {"spdyn:_unpickle"}
    loaded = unpickled(content)
    assert loaded.label == "first"
    again = spdyn.SAR("y ~ x1 + x2", fit_of(loaded).design.data, loaded.weights).fit()
    assert_allclose(loaded.tidy(), again.tidy(), atol=1e-5)
    assert_allclose(loaded.impacts(), again.impacts(), atol=1e-5)


def test_the_bytes_are_a_saved_fit(tmp_path):
    fit = small_fit()
    (content,) = (value for _, value, _ in pickletools.genops(pickle.dumps(fit)) if isinstance(value, bytes))
    (tmp_path / "fit.spdyn").write_bytes(content)
    assert spdyn.load(tmp_path / "fit.spdyn").summary() == fit.summary()


def test_python_in_a_formula_is_kept():
    fit = small_fit("y ~ x1 + x2.clip(0)")
    data = fit_of(fit).design.data * 2
    assert names_in(pickle.dumps(fit)) == {"spdyn:_unpickle"}
    assert_series_equal(round_trip(fit).predict(data), fit.predict(data))


def test_a_formula_that_never_gives_the_same_values_is_kept():
    fit = small_fit("y ~ x1 + I(x2 + np.random.default_rng().normal())")
    assert len(round_trip(fit).predict(fit_of(fit).design.data)) == 30


def test_pickling_does_not_run_a_formula_that_was_not_trusted(tmp_path, capsys):
    fit = small_fit("y ~ x1 + I(x2 + len(str(print('ran'))))")
    fit.save(tmp_path / "fit.spdyn")
    capsys.readouterr()
    content = pickle.dumps(spdyn.load(tmp_path / "fit.spdyn"))
    assert names_in(content) == {"spdyn:_unpickle"}
    loaded = unpickled(content)
    with pytest.raises(spdyn.FormulaError, match="trust_formula=True"):
        loaded.predict(fit_of(fit).design.data)
    assert_frame_equal(loaded.impacts(), fit.impacts())
    assert "ran" not in capsys.readouterr().out


def test_a_pickle_has_no_limit_on_its_loading(monkeypatch):
    monkeypatch.setattr("spdyn.storage.allowance._FREE_OPERATIONS", 0)
    monkeypatch.setattr("spdyn.storage.allowance._OPERATIONS_PER_BYTE", 0)
    assert "rho" in round_trip(small_fit()).params


class Analysis:
    """Holds a fit whose kernel is its own method, so that neither can be unpickled before the other."""

    def __init__(self, **options):
        self.scale = 1.0
        layer = points(60)
        data = layer.join(cross_section(spdyn.weights.decay(layer, "exp", k=8).at(10), 0.7))
        family = spdyn.weights.decay(layer, self.kernel, k=8, bounds=(0.5, 50))
        self.fit = spdyn.MRSAR("y ~ x1 + x2", data, family).fit(**options)

    def kernel(self, gamma, distance):
        return math.exp(-gamma * distance * self.scale)


@pytest.mark.parametrize("options", [{}, {"decay": 5.0}])
def test_a_kernel_function_is_kept(options):
    analysis = Analysis(**options)
    fit = analysis.fit
    for loaded in (round_trip(analysis).fit, round_trip(fit), round_trip(round_trip(fit))):
        assert loaded.summary() == fit.summary()
        assert_allclose(loaded._family.at(20).sparse.data, fit._family.at(20).sparse.data)
        assert_allclose(loaded._profile.heights, fit._profile.heights)
        if not options:
            assert_allclose(loaded.decay_interval(), fit.decay_interval())


Pair = collections.namedtuple("Pair", "row column")


class Colour(enum.StrEnum):
    RED = "red"


@dataclasses.dataclass(frozen=True)
class Label:
    text: str


class Survey(pd.DataFrame):
    @property
    def _constructor(self):
        return Survey


def plain_frame(index=None):
    return pd.DataFrame(np.random.default_rng(0).standard_normal((N, 2)), index, ["y", "x"])


@pytest.mark.parametrize("value", [Path("a"), Pair(1, 2), Colour.RED, np.arange(2), {1}, None], ids=repr)
def test_a_column_of_objects_is_kept(value):
    data = plain_frame().assign(odd=pd.Series([value for _ in range(N)], dtype=object))
    loaded = fit_of(round_trip(spdyn.OLS("y ~ x", data).fit())).design.data
    assert_frame_equal(loaded, data)
    assert type(loaded["odd"].iloc[0]) is type(value)


ODD_INDEXES = {
    "labels": pd.Index([Label(str(row)) for row in range(N)], name=Label("id")),
    "holidays": pd.bdate_range("2020-01-01", periods=N, freq="C", holidays=["2020-01-03"]),
}


@pytest.mark.parametrize("name", INDEXES | ODD_INDEXES)
def test_an_index_and_the_labels_of_columns_are_kept(name):
    data = plain_frame((INDEXES | ODD_INDEXES)[name])
    data[Label("z")] = 1.0
    fit = spdyn.OLS("y ~ x", data).fit()
    loaded = round_trip(fit)
    assert_frame_equal(fit_of(loaded).design.data, data, check_index_type=True)
    assert_series_equal(loaded.residuals, fit.residuals)


def test_the_class_and_the_attrs_of_the_data_are_kept():
    for data in (plain_frame(), Survey(plain_frame())):
        data.attrs["source"] = Label("census")
        fit = spdyn.OLS("y ~ x", data).fit()
        loaded = fit_of(round_trip(fit)).design.data
        assert type(loaded) is type(fit_of(fit).design.data)
        assert loaded.attrs == data.attrs


class Annotated(spdyn.Result):
    def headline(self):
        return f"{self.label}: {self.nobs}"


def test_a_subclass_and_attributes_are_kept():
    fit = small_fit()
    fit.__class__ = Annotated
    fit.label = "first"
    fit._related = [fit]
    fit.converged = False
    loaded = round_trip(fit)
    assert loaded.headline() == "first: 30"
    assert loaded._related[0] is loaded
    assert not loaded.converged


@pytest.mark.parametrize("separate", [False, True])
def test_the_input_file_is_still_protected(separate, tmp_path):
    path = Path(shutil.copy(DATA / "states.gpkg", tmp_path))
    layer = spdyn.read(path)
    columns = dict(zip("yx", np.random.default_rng(0).standard_normal((2, len(layer))), strict=True))
    if separate:
        table = pd.DataFrame(columns | {"abbr": layer["abbr"].to_numpy()})
        model = spdyn.SAR("y ~ x", table, spdyn.weights.queen(layer, ids="abbr"), unit="abbr", geometry=layer)
    else:
        model = spdyn.OLS("y ~ x", layer.assign(**columns))
    with pytest.raises(spdyn.FileError, match="which is an input"):
        round_trip(model.fit()).save(path, overwrite=True)


def test_copies_do_not_go_through_the_bytes(monkeypatch):
    fit = small_fit()
    fit.related = [fit]
    monkeypatch.delattr("spdyn.storage.pickles.reduced")
    shallow = copy.copy(fit)
    deep = copy.deepcopy(fit)
    assert fit_of(shallow) is fit_of(fit)
    assert shallow.related is fit.related
    assert fit_of(deep) is not fit_of(fit)
    assert deep.related[0] is deep
    assert shallow.summary() == deep.summary() == fit.summary()


def test_a_search_keeps_its_best_fit():
    w = weights("queen", 30)
    found = spdyn.search(["y ~ x1", "y ~ x1 + x2"], cross_section(w, 0.4), w)
    before_fitting = round_trip(found)
    assert found.best.summary() == round_trip(found).best.summary() == before_fitting.best.summary()
