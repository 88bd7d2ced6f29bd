"""A small file cannot make loading take much memory or time."""

import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import spdyn
from tests.storage.editing import members, with_array, with_object, written

GOOD = Path(__file__).parents[1] / "reference" / "format-1" / "sar-lanczos.spdyn"
LONG = {"type": "range", "start": 0, "stop": 2**28, "step": 1, "name": None}


def column(layout, **parts):
    return {"type": "column", "layout": layout, **parts}


def tuples_of_a_range(manifest, content):
    return column("tuples", members=[LONG])


def range_as_an_option(manifest, content):
    manifest["result"]["fit_options"]["items"].append(["approach", LONG])


def tuples_of_one_array(manifest, content):
    return column("tuples", members=[with_array(manifest, content, np.zeros(2_000_000, np.int8))] * 20)


def one_array_many_times(manifest, content):
    return [with_array(manifest, content, np.zeros(250_000))] * 2_000


def many_references(manifest, content):
    return [with_array(manifest, content, np.zeros(1))] * 100_000


def a_long_category(manifest, content):
    text = column("objects", items=["a" * 100_000])
    levels = with_object(manifest, {"type": "index", "values": text, "name": None, "frequency": None})
    codes = with_array(manifest, content, np.zeros(1_000_000, np.int8))
    return column("categorical", codes=codes, levels=levels, ordered=False)


def eigenvalues_of_a_large_ring(manifest, content, n=15_000):
    parts = {"values": np.ones(n), "columns": np.roll(np.arange(n), -1), "starts": np.arange(n + 1)}
    matrix = {"type": "matrix"} | {name: with_array(manifest, content, values) for name, values in parts.items()}
    engine = with_object(manifest, {"type": "engine", "matrix": with_object(manifest, matrix)})
    return {"type": "eigen_spectrum", "engine": engine, "dropped": 0}


def endless_probes(manifest, content):
    ((_, spectrum),) = manifest["result"]["estimate"]["spectra"]["items"]
    spectrum["plan"] |= {"block": 1, "runs": 20_000, "steps": 2_048}


def terms_that_cancel(manifest, content):
    manifest["result"]["design"]["request"]["formula"] += " - (x1 + x2)**15" * 4


def a_long_formula(manifest, content):
    manifest["result"]["design"]["request"]["formula"] += " + x1" * 19_000


def peak_of(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "change",
    [tuples_of_a_range, range_as_an_option, tuples_of_one_array, one_array_many_times, many_references,
     a_long_category, eigenvalues_of_a_large_ring, endless_probes, terms_that_cancel, a_long_formula],
)  # fmt: skip
def test_it_is_refused_before_the_work(change, tmp_path):
    spdyn.load(GOOD)
    manifest, content = members(GOOD)
    manifest["result"]["names"] = change(manifest, content) or manifest["result"]["names"]
    path = written(tmp_path / "bad.spdyn", manifest, content)

    def load():
        with pytest.raises(spdyn.FileError, match="asks for far more"):
            spdyn.load(path)

    assert path.stat().st_size < 200_000
    assert peak_of(load) < 50_000_000


def test_trust_lifts_the_limit(monkeypatch):
    monkeypatch.setattr("spdyn.storage.allowance._FREE_OPERATIONS", 0)
    monkeypatch.setattr("spdyn.storage.allowance._OPERATIONS_PER_BYTE", 1)
    with pytest.raises(spdyn.FileError, match="trust_formula=True"):
        spdyn.load(GOOD)
    assert "rho" in spdyn.load(GOOD, trust_formula=True).params


def test_period_dummies_that_the_fit_never_had_are_not_made(tmp_path):
    w = spdyn.simulate.lattice(2, 2)
    index = pd.MultiIndex.from_product([range(5_000), w.ids], names=["t", "id"])
    data = pd.DataFrame({"y": np.arange(20_000) % 7.0, "x": np.arange(20_000) % 3.0}, index)
    spdyn.SpatialPanel("y ~ x", data, w, unit="id", time="t", lag=False).fit(checks=False).save(tmp_path / "fit.spdyn")
    manifest, content = members(tmp_path / "fit.spdyn")
    manifest["result"]["model_options"]["items"] += [["effects", "random"], ["period_effects", True]]
    with pytest.raises(spdyn.FileError, match="its period effects"):
        spdyn.load(written(tmp_path / "bad.spdyn", manifest, content))


def test_a_formula_cannot_make_far_more_columns_than_are_stored(tmp_path):
    rows = np.arange(50_000)
    data = pd.DataFrame({"y": rows % 7.0, "x": rows % 3.0, "a": rows % 50, "b": rows % 49})
    spdyn.OLS("y ~ x", data).fit(checks=False).save(tmp_path / "fit.spdyn")
    manifest, content = members(tmp_path / "fit.spdyn")
    manifest["result"]["design"]["request"]["formula"] = "y ~ x + C(a):C(b)"
    path = written(tmp_path / "bad.spdyn", manifest, content)
    assert peak_of(lambda: spdyn.load(path)) < 50_000_000
    with pytest.raises(spdyn.FormulaError, match="2,451 columns"):
        spdyn.load(path).predict(data)


def test_a_fit_whose_data_deflate_well_loads(tmp_path):
    rows = np.arange(100_000)
    empty = {f"empty{at}": pd.array([None] * len(rows), "string") for at in range(10)}
    data = pd.DataFrame({"y": rows % 7.0, "x": rows % 3.0, "kind": "a", "group": rows % 11, **empty})
    fit = spdyn.OLS("y ~ x + C(group)", data).fit(checks=False)
    fit.save(tmp_path / "fit.spdyn")
    assert spdyn.load(tmp_path / "fit.spdyn").predict(data[:5]).to_numpy() == pytest.approx(fit.fitted[:5].to_numpy())
