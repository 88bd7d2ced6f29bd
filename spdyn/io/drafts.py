"""A hidden folder in which files are written, and the moves that put them in place.

One file takes one rename. A set, such as a shapefile, takes several: its main file leaves first and arrives last, so
that no program can open a mixture, and the old set is kept until the new one is whole.
"""

from __future__ import annotations

import json
import os
import secrets
import shutil
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from .._errors import FileError
from .locks import hidden_name


class Draft:
    def __init__(self, target: Path, folder: Path) -> None:
        self.target, self.folder = target, folder
        self.new, self._old, self._arrivals = folder / "new", folder / "old", folder / "arrivals.json"

    @classmethod
    def begin(cls, target: Path) -> Draft:
        # Not mkdtemp: on Windows, files keep its owner-only permissions when they move out.
        return cls(target, target.with_name(f"{hidden_name(target)}-{secrets.token_hex(4)}"))

    @classmethod
    def abandoned(cls, target: Path) -> list[Draft]:
        """Those of killed writers, provided that the caller holds the lock."""
        return [cls(target, each) for each in target.parent.glob(f"{hidden_name(target)}-*")]

    @property
    def written(self) -> list[str]:
        """The names of the new files, the main one last."""
        return sorted((each.name for each in self.new.iterdir()), key=lambda name: name == self.target.name)

    @property
    def half_moved(self) -> bool:
        return self._arrivals.exists() and (self.new / self.target.name).exists() and not self.target.exists()

    def flush(self) -> None:
        """Network drives and quotas may report a full disk only now."""
        for name in self.written:
            with (self.new / name).open("r+b") as file:
                os.fsync(file.fileno())

    def move_in(self, outdated: Sequence[Path]) -> None:
        """Put the new files in place, and take the ``outdated`` ones away."""
        names = self.written
        for name in names:
            if (earlier := self.target.with_name(name)).exists():
                with suppress(OSError):  # Some drives have no permissions to set.
                    shutil.copymode(earlier, self.new / name)
        leaving = {each.name for each in outdated}
        if len(leaving | {*names}) > 1:
            self._old.mkdir()
            listed = self._arrivals.with_suffix(".part")
            listed.write_text(json.dumps(names), encoding="utf-8")
            listed.rename(self._arrivals)
            for name in sorted(leaving | {*names}, key=lambda name: name != self.target.name):
                with suppress(FileNotFoundError):
                    os.replace(self.target.with_name(name), self._old / name)
        for name in names:
            os.replace(self.new / name, self.target.with_name(name))

    def discard(self) -> None:
        """Remove the folder, having first put the old set back if the moves were cut short."""
        if self.half_moved:
            try:
                self._move_back()
            except OSError as error:
                raise FileError(
                    f"Writing {self.target.name} was cut short, and its earlier files cannot be put back: "
                    f"{error.strerror or error}. They are safe in {str(self._old)!r}."
                ) from error
        with suppress(OSError):
            self._arrivals.unlink()
        shutil.rmtree(self.folder, ignore_errors=True)

    def _move_back(self) -> None:
        """Safe to cut short and repeat."""
        for name in json.loads(self._arrivals.read_text(encoding="utf-8")):
            if not (self.new / name).exists():
                with suppress(FileNotFoundError):
                    shutil.move(self.target.with_name(name), self.new / name)
        for each in sorted(self._old.iterdir(), key=lambda each: each.name == self.target.name):
            shutil.move(each, self.target.with_name(each.name))
