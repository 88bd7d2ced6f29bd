"""Whatever a release offered by name is still there."""

import json
from pathlib import Path

from tests.reference.released_surface import surface

REFERENCE = Path(__file__).parent / "reference"
RELEASES = {"0.1": "released_surface.json", "0.2": "released_surface_0_2.json"}


def test_every_released_flag_key_column_attribute_and_argument_remains(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    today = surface()
    for release, file in RELEASES.items():
        released = json.loads((REFERENCE / file).read_text(encoding="utf-8"))
        lost = {what: sorted({*names} - {*today.get(what, ())}) for what, names in released.items()}
        assert {what: names for what, names in lost.items() if names} == {}, release
        assert len(released["flags of fit"]) > 74
