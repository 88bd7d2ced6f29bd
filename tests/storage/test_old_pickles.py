"""Pickles of release 0.1 answer as they did then, and can be saved in today's format."""

import io
import json
import lzma
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import spdyn
from tests.reference.make_pickles import inputs, models, observed

pytestmark = [pytest.mark.stored_pickle, pytest.mark.filterwarnings("ignore::spdyn.SpdynWarning")]
FROZEN = Path(__file__).parents[1] / "reference" / "pickles-0.1.zip.xz"
ARCHIVE = zipfile.ZipFile(io.BytesIO(lzma.decompress(FROZEN.read_bytes())))
VALUES = json.loads(ARCHIVE.read("values.json"))


def old(name):
    return pickle.loads(ARCHIVE.read(name))


def assert_answers_as_then(fit, name, rtol=1e-5, atol=1e-7):
    for question, answer in observed(fit, name).items():
        if (expected := VALUES[name][question]) is not None:
            if question == "diagnostics":
                # Release 0.1 gave this robust fit the LM tests that assume equal variances.
                table = (models()[name][0].fit() if name == "slx" else fit).diagnostics()
                answer = table.loc[~table.index.str.startswith(("white", "vif[")), "statistic"]
            if question == "diagnostics" and isinstance(fit, spdyn.PanelResult):
                # Release 0.1 tested a panel's variances against demeaned regressors, which was wrong.
                kept = ~answer.index.isin(["breusch_pagan", "koenker_bassett"])
                answer, expected = np.asarray(answer)[kept], np.asarray(expected)[kept]
            assert_allclose(answer, expected, rtol=rtol, atol=atol, err_msg=question)


@pytest.mark.parametrize("member", [each for each in ARCHIVE.namelist() if each.startswith(("fits/", "used/"))])
def test_an_old_fit_works_and_moves_to_the_new_format(member, tmp_path):
    fit, name = old(member), member.partition("/")[2]
    assert_answers_as_then(fit, name)
    assert fit.summary().splitlines()[0].endswith(VALUES[name]["summary"].splitlines()[0].partition(" ")[2])
    fit.save(tmp_path / "fit.spdyn")
    loaded = spdyn.load(tmp_path / "fit.spdyn")
    assert_answers_as_then(loaded, name)
    assert loaded.summary() == fit.summary() == pickle.loads(pickle.dumps(fit)).summary()


@pytest.mark.parametrize("name", ["sar-qml", "sar-cholesky", "sdpd-lanczos", "changing-lanczos", "changing-uniform"])
def test_a_spectrum_from_another_processor_is_saved_bit_for_bit(name, tmp_path):
    fit = old(f"fits/{name}")
    fit.save(tmp_path / "fit.spdyn")
    before, after = (result._fit.spectrum() for result in (fit, spdyn.load(tmp_path / "fit.spdyn")))
    assert_array_equal(after.nodes, before.nodes)
    assert_array_equal(after.weights, before.weights)


@pytest.mark.parametrize("name", VALUES)
def test_an_old_model_can_be_fitted(name):
    model, options = old(f"models/{name}")
    assert_allclose(model.fit(**options).params, VALUES[name]["params"], atol=1e-4)


def test_other_old_objects_work():
    layer, w, *_ = inputs()
    assert (old("others/weights").sparse != w.sparse).nnz == 0
    assert "largest eigenvalue" in old("others/weights-spectral").summary()
    assert_allclose(old("others/weights-by-period")[2003].sparse.sum(axis=1), 1)
    assert_allclose(old("others/family").at(1).sparse.data, spdyn.weights.decay(layer, "power", k=6).at(1).sparse.data)
    assert old("others/summary") == VALUES["sar-qml"]["summary"]
    assert "rho" in old("others/summary").as_latex()
    search = old("others/search")
    assert (search.best.aic, "rank" in search.summary()) == (pytest.approx(search.table["aic"].iloc[0]), True)
    assert "rho" in old("others/study").summary()
    assert all(map(str, old("others/small")))


def test_an_old_fit_makes_its_report(tmp_path):
    old("fits/sar-terms").report(tmp_path / "fit.html")
    assert "<img" in (tmp_path / "fit.html").read_text(encoding="utf-8")


@pytest.mark.heavy
@pytest.mark.parametrize("member", ["fits/mrsar", "fits/changing-endogenous", "others/summary"])
def test_a_program_need_not_import_spdyn_first(member):
    program = "import pickle, sys; old = pickle.load(sys.stdin.buffer); print(getattr(old, 'summary', old.__str__)())"
    run = subprocess.run([sys.executable, "-X", "utf8", "-c", program], input=ARCHIVE.read(member), capture_output=True)
    assert b"rho" in run.stdout, run.stderr.decode()
