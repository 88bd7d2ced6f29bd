import pickle

import libpysal
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import spdyn
from tests.samples import KINDS, points, shuffled, weights


def assert_same(first, second):
    assert list(first.ids) == list(second.ids)
    assert_allclose(first.sparse.toarray(), second.sparse.toarray())


def test_scalings():
    raw = weights("binary", 200)
    row, spectral = raw.standardize("row"), raw.standardize("spectral")
    assert_allclose(row.sparse.sum(axis=1), 1)
    assert np.linalg.eigvalsh(spectral.sparse.toarray())[-1] == pytest.approx(1)
    assert_same(row.standardize(None), raw)
    assert_same(spectral.standardize("row"), row)
    assert "largest eigenvalue" in spectral.summary()


def test_subset_standardises_again_in_the_order_given():
    raw = weights("binary", 50)
    chosen = list(raw.ids[40:5:-1])
    expected = pd.DataFrame(raw.sparse.toarray(), raw.ids, raw.ids).loc[chosen, chosen].to_numpy()
    assert_allclose(raw.subset(chosen).sparse.toarray(), expected)
    assert_same(raw.standardize("row").subset(chosen), raw.subset(chosen).standardize("row"))
    with pytest.raises(spdyn.IdError, match="'nowhere'"):
        raw.subset(["nowhere"])


def test_lag_matches_by_id():
    w = weights("knn", 40)
    values = pd.Series(np.arange(40.0), w.ids)
    mixed = shuffled(values)
    assert w.lag(mixed).index.equals(mixed.index)
    assert_allclose(w.lag(mixed)[w.ids], w.sparse @ values.to_numpy())
    assert_allclose(w.lag(mixed.to_frame()).loc[w.ids, 0], w.lag(values.to_numpy()))


def test_weights_cannot_be_changed_from_outside():
    matrix = weights("binary", 30).sparse
    w = spdyn.weights.from_sparse(matrix, standardize=None)
    matrix.data[:] = 7
    w.sparse.data[:] = 9
    assert (w.sparse.data == 1).all()


@pytest.mark.parametrize("kind", KINDS)
def test_round_trips(kind, tmp_path):
    w = weights(kind, 80)
    w.to_file(tmp_path / "w.gwt")
    assert_same(spdyn.weights.read(tmp_path / "w.gwt", standardize=None), w)
    assert_same(spdyn.weights.from_graph(w.to_graph(), standardize=None), w)
    assert_same(spdyn.weights.from_graph(w.to_W(), standardize=None), w)
    assert_same(pickle.loads(pickle.dumps(w)), w)
    assert_allclose(w.to_graph().lag(np.arange(80.0)), w.lag(np.arange(80.0)))
    assert (w.n_components, w.islands) == (w.to_graph().n_components, w.to_W().islands)


def test_gal_files_go_to_and_from_libpysal(tmp_path):
    w = weights("islands", 80)
    w.to_file(tmp_path / "ours.gal")
    theirs = libpysal.io.open(str(tmp_path / "ours.gal")).read()
    assert_same(spdyn.weights.from_graph(theirs).subset(w.ids), w)
    w.to_graph().to_gal(str(tmp_path / "theirs.gal"))
    assert_same(spdyn.weights.read(tmp_path / "theirs.gal", ids=w.ids), w)
    with pytest.raises(spdyn.FileError, match="already exists"):
        w.to_file(tmp_path / "ours.gal")


def test_gal_says_what_it_cannot_hold(tmp_path):
    with pytest.warns(spdyn.DataWarning, match="not their unequal weights"):
        weights("decay", 30).to_file(tmp_path / "w.gal")
    with pytest.raises(spdyn.FileError, match="spaces.*'New York'"):
        spdyn.weights.knn(points(3), 1, ids=["New York", "a", "b"]).to_file(tmp_path / "names.gal")


def test_ids_in_files(tmp_path):
    (path := tmp_path / "w.gal").write_text("0 3 layer FIPS\n01001 1\n01003\n01003 1\n01001\n10001 0\n\n")
    assert list(spdyn.weights.read(path).ids) == ["01001", "01003", "10001"]
    path.write_text("3\n3 1\n1\n1 1\n3\n2 0\n")
    assert list(spdyn.weights.read(path).ids) == [3, 1, 2]
    assert spdyn.weights.read(path, ids=["a", "b", "c"]).islands == ["b"]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("w.gal", "", "line 1"),
        ("w.gal", "2\na 2\nb\nb 1\na\n", "line 3.*the 2 neighbours of 'a'"),
        ("w.gal", "3\na 1\nb\nb 1\na\n", "announces 3 units but holds 2"),
        ("w.gal", "2\na 1\nz\nb 1\na\n", "no record of their own: 'z'"),
        ("w.gal", "2\na 1\nb\na 1\nb\n", "repeat 1 id: 'a'"),
        ("w.gwt", "2\na b 0,5\n", "line 2.*decimal point"),
        ("w.gwt", "2\na b 1\na b 2\n", "twice"),
        ("w.gwt", "2\na b inf\nb a 1\n", "infinite"),
        ("w.gwt", "3\na b 1\nb a 1\n", "islands, list all units"),
        ("w.txt", "", r"\.gal or \.gwt"),
    ],
)
def test_malformed_files(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(spdyn.SpdynError, match=message):
        spdyn.weights.read(tmp_path / name)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [(np.ones((2, 3)), "square"), (sp.csr_array([[0, np.nan], [1, 0]]), "NaN"), (-np.ones((2, 2)), "sum to zero"),
     ("w.gal", "Expected a scipy")],
)  # fmt: skip
def test_bad_matrices(matrix, message):
    with pytest.raises(spdyn.WeightsError, match=message):
        spdyn.weights.from_sparse(matrix)


def test_plot_marks_islands():
    w = weights("islands", 80)
    ax = w.plot(shuffled(points(80)))
    assert len(ax.collections[-1].get_offsets()) == len(w.islands)
