"""Whatever release 0.1 offered by name is still there."""

import json
from pathlib import Path

from tests.reference.released_surface import surface

RELEASED = json.loads((Path(__file__).parent / "reference" / "released_surface.json").read_text(encoding="utf-8"))


def test_every_released_flag_key_column_attribute_and_argument_remains(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    today = surface()
    lost = {what: sorted({*names} - {*today.get(what, ())}) for what, names in RELEASED.items()}
    assert {what: names for what, names in lost.items() if names} == {}
    assert len(RELEASED["flags of fit"]) > 74
