"""A damaged, foreign or newer file gets a clear error."""

import io
import pickle
import struct
from pathlib import Path

import numpy as np
import pytest

import spdyn
from spdyn.storage.archive import Damaged
from spdyn.storage.frames import shapes_of
from tests.storage.editing import members, written

GOOD = Path(__file__).parents[1] / "reference" / "format-1" / "sar-lanczos.spdyn"


def assert_refused(tmp_path, manifest, content, message):
    written(tmp_path / "bad.spdyn", manifest, content)
    with pytest.raises(spdyn.FileError, match=message):
        spdyn.load(tmp_path / "bad.spdyn")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda manifest: manifest.update(version=2), "newer spdyn.*version 2"),
        (lambda manifest: manifest.update(version="1"), "no format version"),
        (lambda manifest: manifest["result"].update(model="Model"), "newer spdyn.*'Model'"),
        (lambda manifest: manifest["result"]["settings"].update(type="os.system"), "newer spdyn"),
        (lambda manifest: manifest["result"]["settings"].update(later=1), "newer spdyn.*'later'"),
        (lambda manifest: manifest["result"]["estimate"].update(sigma2="one"), "wrong type"),
        (lambda manifest: manifest["result"]["estimate"].update(cov={"ref": -1}), "leads nowhere"),
        (lambda manifest: manifest["result"]["names"].reverse(), "not of this model"),
        (lambda manifest: manifest["result"]["estimate"].update(extras=[1]), "an extra"),
        (lambda manifest: manifest["result"]["settings"]["options"]["items"].append([1, 2]), "not text"),
        (lambda manifest: manifest["result"].pop("design"), "damaged"),
    ],
)
def test_a_changed_manifest_is_refused(change, message, tmp_path):
    manifest, content = members(GOOD)
    change(manifest)
    assert_refused(tmp_path, manifest, content, message)


@pytest.mark.parametrize(
    ("part", "change", "message"),
    [
        ("columns", lambda values: values + 1, "out of range"),
        ("columns", lambda values: values[::-1], "out of order"),
        ("starts", lambda values: values[:-1], "do not add up"),
        ("values", lambda values: values[:-1], "one number a link"),
        ("values", lambda values: values.astype(object), "does not hold numbers"),
    ],
)
def test_a_bad_matrix_is_refused(part, change, message, tmp_path):
    manifest, content = members(GOOD)
    matrix = next(each for each in manifest["objects"] if each["type"] == "matrix")
    name = manifest["objects"][matrix[part]["ref"]]["file"]
    np.save(buffer := io.BytesIO(), change(np.load(io.BytesIO(content[name]))))
    assert_refused(tmp_path, manifest, content | {name: buffer.getvalue()}, message)


def test_unpacking_is_bounded(tmp_path, monkeypatch):
    monkeypatch.setattr("spdyn.storage.archive._FREE_BYTES", 2**20)
    manifest, content = members(GOOD)
    assert_refused(tmp_path, manifest, content | {"arrays/0.npy": bytes(2**23)}, "would unpack to")


def test_a_manifest_cannot_unpack_to_millions_of_values(tmp_path):
    manifest, content = members(GOOD)
    assert_refused(tmp_path, manifest | {"padding": [[]] * 2_000_000}, content, "one member")


def test_a_shape_nested_without_end_is_refused():
    blob = np.frombuffer(struct.pack("<BII", 1, 7, 1) * 1000, np.uint8)
    with pytest.raises(Damaged, match="too deeply"):
        shapes_of(None, blob, np.array([0, len(blob)]), np.array([False]))


@pytest.mark.parametrize("content", [b"", b"a,b\n1,2\n", pickle.dumps([1]), b"PK\x05\x06" + bytes(18)])
def test_a_file_of_another_kind_is_refused(content, tmp_path):
    (tmp_path / "bad.spdyn").write_bytes(content)
    with pytest.raises(spdyn.FileError, match="not a fit that save"):
        spdyn.load(tmp_path / "bad.spdyn")


def test_a_cut_or_a_changed_byte_never_gives_other_numbers(tmp_path):
    good, path, refused = GOOD.read_bytes(), tmp_path / "bad.spdyn", 0
    expected = spdyn.load(GOOD).summary()
    for at in np.random.default_rng(0).choice(len(good), 40):
        for content in (good[:at], good[:at] + bytes([good[at] ^ 16]) + good[at + 1 :]):
            path.write_bytes(content)
            try:
                assert spdyn.load(path).summary() == expected
            except spdyn.FileError:
                refused += 1
    assert refused > 50
