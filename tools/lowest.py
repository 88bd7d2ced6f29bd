"""Print the lowest version of each dependency that pyproject.toml allows, as constraints for pip."""

from __future__ import annotations

import re
import tomllib
from pathlib import Path

_FLOOR = re.compile(r"([\w.-]+)[^;]*?>=\s*([\w.]+)")


def lowest_pins(pyproject: Path) -> list[str]:
    project = tomllib.loads(pyproject.read_text(encoding="utf-8"))["project"]
    if unbounded := [each for each in project["dependencies"] if not _FLOOR.match(each)]:
        raise SystemExit(f"Give these dependencies a lowest version: {', '.join(unbounded)}")
    extras = [each for group in project["optional-dependencies"].values() for each in group]
    floors = filter(None, map(_FLOOR.match, [*project["dependencies"], *extras]))
    return sorted({f"{floor[1]}=={floor[2]}" for floor in floors})


if __name__ == "__main__":
    print("\n".join(lowest_pins(Path(__file__).parents[1] / "pyproject.toml")))
