"""The saved part of a study: JSON Lines, with a header and then one line for each replication."""

from __future__ import annotations

import codecs
import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

from .._errors import FileError
from ..io.files import check_writable, replacing
from ..io.locks import locked

Record = dict[str, Any]
"""One replication: for each estimator, its ``terms``, ``converged``, ``warnings`` and ``error``."""

_FORMAT = "spdyn study"
_VERSION = 1
_FIELDS: dict[str, Any] = {"terms": dict, "converged": bool, "warnings": list, "error": str | None}


class Checkpoint:
    """Lines are only ever added, so an interruption costs at most the last one."""

    def __init__(self, path: str | PathLike[str], seed: int, estimators: list[str]) -> None:
        self.path = Path(path).expanduser()
        self._estimators = estimators
        self._header = {"format": _FORMAT, "version": _VERSION, "seed": seed, "estimators": estimators}
        self.saved: dict[int, Record] = {}
        self._unended = False
        with self._explained():
            content = self.path.read_bytes() if self.path.exists() else b""
        if content:
            self._read(content)
        else:
            with replacing(self.path, overwrite=True) as temporary:
                temporary.write_text(json.dumps(self._header) + "\n", encoding="utf-8")

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise FileError(f"Cannot use the checkpoint {str(self.path)!r}: {error.strerror or error}.") from error

    def refusal(self, cause: str) -> FileError:
        return FileError(f"{str(self.path)!r} {cause}. It was left as it is: give this study another checkpoint.")

    def _read(self, content: bytes) -> None:
        texts = content.removeprefix(codecs.BOM_UTF8).strip().splitlines()
        header, *lines = map(_parsed, texts or [b""])
        if header.get("format") != _FORMAT:
            raise self.refusal("is not the checkpoint of a study")
        for name, value in self._header.items():
            if header.get(name) != value:
                raise self.refusal(f"was saved with {name} {header.get(name)!r}, not {value!r}")
        # A line cut short by an interruption does not parse, and its replication is simply run again.
        self.saved = {line["replication"]: line["fits"] for line in lines if self._is_whole(line)}
        self._unended = not content.endswith(b"\n")

    def _is_whole(self, line: dict[str, Any]) -> bool:
        fits = line.get("fits")
        if not (isinstance(line.get("replication"), int) and isinstance(fits, dict) and [*fits] == self._estimators):
            return False
        return all(map(_is_fit, fits.values()))

    def add(self, replication: int, record: Record) -> None:
        line = json.dumps({"replication": replication, "fits": record}, allow_nan=False)
        with self._explained(), self.path.open("a", encoding="utf-8") as file:
            file.write(f"\n{line}\n" if self._unended else f"{line}\n")
        self._unended = False


@contextmanager
def opened(path: str | PathLike[str] | None, seed: int, estimators: list[str]) -> Iterator[Checkpoint | None]:
    """The checkpoint, if there is one, closed to other studies: their lines could not be told from this one's."""
    if path is None:
        yield None
        return
    path = Path(path).expanduser()
    check_writable(path, overwrite=True)
    with locked(path.resolve(), 0, "study"):
        yield Checkpoint(path, seed, estimators)


def storable(value: Any) -> float | None:
    """JSON has no NaN and no infinity."""
    return float(value) if math.isfinite(value) else None


def _is_fit(fit: Any) -> bool:
    if not isinstance(fit, dict):
        return False
    has_fields = all(name in fit and isinstance(fit[name], kind) for name, kind in _FIELDS.items())
    return has_fields and all(map(_is_term, fit["terms"].values()))


def _is_term(term: Any) -> bool:
    """An estimate, its standard error and a p-value."""
    return isinstance(term, list) and len(term) == 3 and all(isinstance(number, int | float | None) for number in term)


def _parsed(line: bytes) -> dict[str, Any]:
    try:
        value = json.loads(line)
    except ValueError:
        return {}
    return value if isinstance(value, dict) else {}
