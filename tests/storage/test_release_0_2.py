"""What release 0.2 saved and pickled opens, and answers as it did then."""

import io
import json
import lzma
import pickle
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import spdyn
from tests.reference.make_pickles import inputs, observed
from tests.storage.editing import members, written

pytestmark = pytest.mark.filterwarnings("ignore::spdyn.SpdynWarning")
FROZEN = Path(__file__).parents[1] / "reference" / "release-0.2.zip.xz"
ARCHIVE = zipfile.ZipFile(io.BytesIO(lzma.decompress(FROZEN.read_bytes())))
VALUES = json.loads(ARCHIVE.read("values.json"))
PICKLED = [member for member in ARCHIVE.namelist() if member.startswith(("fits/", "used/"))]
OUTDATED = {
    *("sar-absorbed", "sem-absorbed", "static-twoway-robust", "static-error-absent", "static-driscoll-kraay"),
    *("ols-absorbed-cluster", "ols-absorbed-singletons", "ols-absorbed-instruments"),
}
"""The fits that release 0.2 got wrong."""
OTHER_TESTS = OUTDATED | {
    *("slx", "slx-unobserved", "sar-unobserved", "sar-robust", "sem-weighted", "ols-variances", "static-robust"),
    *("static-absent", "sdpd-absent", *(name for name in VALUES if "instruments" in name)),
}
"""Those with a diagnostic that was corrected. Diagnostics are not stored, so a loaded fit has today's."""


def unpickled(member):
    return pickle.loads(ARCHIVE.read(member))


def loaded(name, folder):
    path = folder / "fit.spdyn"
    path.write_bytes(ARCHIVE.read(f"saved/{name}"))
    return spdyn.load(path)


def assert_answers_as_then(fit, name):
    for question, answer in observed(fit, name).items():
        expected = VALUES[name][question]
        if question == "diagnostics" and name in OTHER_TESTS:
            assert np.isfinite(answer).all()
        elif expected is not None:
            assert_allclose(answer, expected, rtol=1e-4, atol=1e-6, err_msg=question)


@pytest.mark.parametrize("name", VALUES)
def test_a_saved_fit_loads(name, tmp_path):
    assert_answers_as_then(loaded(name, tmp_path), name)


@pytest.mark.parametrize("name", VALUES)
def test_eigenvalues_that_a_file_lacks_wait_until_they_are_needed(name, tmp_path, monkeypatch):
    """A fit that release 0.2 pickled and then saved has none, and on a large map they exceed what loading may cost."""
    manifest, content = members(io.BytesIO(ARCHIVE.read(f"saved/{name}")))
    removed = [node.pop("eigenvalues") for node in manifest["objects"] if "eigenvalues" in node]
    with monkeypatch.context() as patch:
        patch.delattr("spdyn.linalg.engine.all_eigenvalues")
        fit = spdyn.load(written(tmp_path / "fit.spdyn", manifest, content))
    if removed:
        assert_answers_as_then(fit, name)


@pytest.mark.stored_pickle
@pytest.mark.parametrize("member", PICKLED)
def test_a_pickled_fit_loads_and_can_be_saved(member, tmp_path):
    name = member.partition("/")[2]
    fit = unpickled(member)
    assert_answers_as_then(fit, name)
    fit.save(tmp_path / "fit.spdyn")
    assert_allclose(spdyn.load(tmp_path / "fit.spdyn").std_errors, VALUES[name]["std_errors"])


def refit_warnings(load):
    with warnings.catch_warnings(record=True) as given:
        warnings.simplefilter("always")
        fit = load()
    messages = [str(warning.message) for warning in given if warning.category is spdyn.InferenceWarning]
    assert messages == [warning for warning in fit.warnings if "Fit it again" in warning]
    return fit, len(messages)


@pytest.mark.stored_pickle
@pytest.mark.parametrize("name", VALUES)
def test_loading_says_which_fits_are_wrong(name, tmp_path):
    expected = int(name in OUTDATED)
    assert refit_warnings(lambda: unpickled(f"fits/{name}"))[1] == expected
    fit, count = refit_warnings(lambda: loaded(name, tmp_path))
    assert count == expected
    # Storing it again does not make it right.
    fit.save(tmp_path / "again.spdyn")
    assert refit_warnings(lambda: spdyn.load(tmp_path / "again.spdyn"))[1] == expected
    assert refit_warnings(lambda: pickle.loads(pickle.dumps(fit)))[1] == expected


@pytest.mark.stored_pickle
@pytest.mark.parametrize("name", VALUES)
def test_a_pickled_model_is_fitted_as_then_unless_that_was_wrong(name):
    model, options = unpickled(f"models/{name}")
    fit = model.fit(**options)
    assert refit_warnings(lambda: pickle.loads(pickle.dumps(fit)))[1] == 0
    # With absent cells, GMM's instruments are now net of the effects. The earlier ones were valid too.
    if name not in OUTDATED | {"sdpd-absent"}:
        assert_allclose(fit.params, VALUES[name]["params"], atol=1e-4)
        assert_allclose(fit.std_errors, VALUES[name]["std_errors"], rtol=0.01)


@pytest.mark.stored_pickle
def test_other_pickled_objects_work():
    w = inputs()[1]
    assert (unpickled("others/weights").sparse != w.sparse).nnz == 0
    assert "largest eigenvalue" in unpickled("others/weights-spectral").summary()
    assert_allclose(unpickled("others/weights-by-period")[2003].sparse.sum(axis=1), 1)
    assert unpickled("others/family").at(1).n == w.n
    assert unpickled("others/summary") == VALUES["sar-qml"]["summary"]
    assert "rank" in unpickled("others/search").summary()
    assert "rho" in unpickled("others/study").summary()
    assert "rho" in str(unpickled("others/comparison"))
    assert "RMSE" in unpickled("others/cross-validation").summary().upper()
    assert unpickled("others/likelihood-ratio").df == 1
    assert all(map(str, unpickled("others/small")))


def test_every_name_that_a_pickle_may_hold_is_found():
    """The list has the classes of release 0.2 that an object could refer to, and its public functions."""
    for line in (FROZEN.parent / "picklable_0_2.txt").read_text(encoding="utf-8").split():
        module, name = line.split(":")
        assert callable(pickle.loads(f"cspdyn.{module}\n{name}\n.".encode())), line
