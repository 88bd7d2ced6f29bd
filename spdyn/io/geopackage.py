"""Adding a layer to a copy of a GeoPackage, without losing what anyone else has put in it."""

from __future__ import annotations

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from .._errors import FileError, listing
from .annotations import MARK

_BUSY_SECONDS = 3


@contextmanager
def keeping_layers(path: Path, draft: Path) -> Iterator[None]:
    """Start ``draft`` as a copy of ``path``, and check afterwards that it still holds all that ``path`` does."""
    before, layers = None, set()
    if path.exists():
        _check_idle(path)
        before, layers = _version(path), _copied(path, draft)
    yield
    if path.exists():
        _check_idle(path)
    if _version(path) != before:
        raise FileError(f"Another program changed {path.name} meanwhile, so it was left as it is. Write again.")
    with closing(sqlite3.connect(draft)) as database:
        # pyogrio starts afresh when it cannot open a file as a set of vector layers.
        if lost := layers - _layers(database):
            raise FileError(f"Adding to {path.name} would lose its layers {listing(lost)}. Choose another name.")


def _version(path: Path) -> tuple[int, int, int] | None:
    if not path.exists():
        return None
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns


def _layers(database: sqlite3.Connection) -> set[str]:
    names = database.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall()
    if ("gpkg_contents",) in names:
        # The tables about a layer come and go with it.
        theirs = "SELECT table_name FROM gpkg_contents WHERE instr(coalesce(description, ''), ?) != 1"
        names = database.execute(theirs, [MARK]).fetchall()
    return {name.casefold() for (name,) in names}


def _check_idle(path: Path) -> None:
    busy = FileError(f"{path.name} is open in another program. Close it there, or choose another name.")
    try:
        with closing(sqlite3.connect(path, timeout=_BUSY_SECONDS)) as database:
            database.execute("BEGIN IMMEDIATE")
    except sqlite3.Error as error:
        if error.sqlite_errorname.startswith(("SQLITE_BUSY", "SQLITE_LOCKED")):
            raise busy from error
        raise FileError(f"{path.name} cannot be opened as a GeoPackage ({error}). Choose another name.") from error
    # A GIS that has the file open keeps recent edits in this side file.
    if path.with_name(path.name + "-wal").exists():
        raise busy


def _copied(path: Path, draft: Path) -> set[str]:
    with closing(sqlite3.connect(path, timeout=_BUSY_SECONDS)) as old, closing(sqlite3.connect(draft)) as new:
        # Reading first takes a lock with a time limit; the copy by itself would wait for ever.
        old.execute("BEGIN")
        layers = _layers(old)
        old.backup(new)
    return layers
