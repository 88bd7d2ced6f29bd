"""Finding and decoding files, and replacing them atomically, one writer at a time.

One file takes one rename. A set, such as a shapefile, takes several: its main file leaves first and arrives last, so
that no program can open a mixture, and the old set is kept until the new one is whole.
"""

from __future__ import annotations

import codecs
import errno
import json
import os
import re
import secrets
import shutil
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from os import PathLike
from pathlib import Path

from .._errors import FileError, suggestion
from .._messages import Keyword, PythonOnly, Setting
from .locks import hidden_name, locked

# Another run may be writing a layer of millions of shapes.
_WAIT_SECONDS = 600
# Western text has no long runs of accented letters, and no UTF-8 read byte by byte.
_NOT_WESTERN = re.compile("[^\x00-\x7f]{4,}|Ã[\xa0-\xbf]")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def resolved(path: str | PathLike[str]) -> Path:
    """The file that a name stands for, after ``~`` and any links. It need not exist."""
    try:
        target = Path(os.path.realpath(os.path.expanduser(path)))
        with suppress(FileNotFoundError, NotADirectoryError):
            target.stat()
    except (OSError, ValueError) as error:
        looped = getattr(error, "errno", None) == errno.ELOOP
        cause = "its links lead in a circle" if looped else getattr(error, "strerror", None) or error
        raise FileError(f"Cannot use {os.fspath(path)!r}: {cause}. Choose another name.") from error
    return target


def existing(path: str | PathLike[str]) -> Path:
    target = resolved(path)
    path = Path(os.path.expanduser(path))
    if not path.exists():
        _restore(target)
    if not path.exists():
        siblings = sorted(file.name for file in path.parent.iterdir()) if path.parent.is_dir() else []
        raise FileError(
            f"There is no file {str(path)!r}. {suggestion(path.name, siblings) if siblings else ''}".strip()
        )
    return path


def _restore(path: Path) -> None:
    """Bring back a set of files whose writer was killed while replacing it, or wait for one that is at it now."""
    if any(write.half_moved for write in AtomicWrite.abandoned(path)):
        with locked(path, _WAIT_SECONDS) as alone:
            if alone:
                _discard_abandoned(path)


def _discard_abandoned(path: Path) -> None:
    for write in AtomicWrite.abandoned(path):
        write.discard()


def read_text(path: Path, encoding: str | None = None) -> str:
    """The file's text: in the encoding given or marked, else UTF-8, else the Windows code page 1252."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise FileError(f"Cannot read {path.name}: {error.strerror}.") from error
    known = encoding or _evident_encoding(raw)
    for candidate in [known] if known else ["utf-8", "cp1252"]:
        try:
            text = raw.decode(candidate)
        except LookupError:
            raise FileError(
                Keyword("encoding", candidate), " is not a known encoding. Try 'utf-8' or 'cp1252'."
            ) from None
        except UnicodeDecodeError:
            continue
        if not known and candidate == "cp1252" and (odd := _NOT_WESTERN.search(text)):
            line = text.count("\n", 0, odd.start()) + 1
            raise FileError(
                f"{path.name} is not UTF-8, and as cp1252 it reads {odd[0]!r} on line {line}. Name its code page with ",
                Setting("encoding"),
                PythonOnly(" (--encoding)"),
                ", or save it as UTF-8.",
            )
        if "\0" not in text:
            # Ctrl-Z ends files from old DOS programs.
            return text.lstrip("\ufeff").rstrip("\x1a")
        line = text.count("\n", 0, text.index("\0")) + 1
        raise FileError(f"{path.name} is not text: it has a zero byte on line {line}. Save it as UTF-8.")
    raise FileError(f"{path.name} is not text in {encoding or 'UTF-8, UTF-16 or cp1252'}. Save it as UTF-8.")


def _evident_encoding(raw: bytes) -> str | None:
    """From a byte-order mark, or from the zero bytes of UTF-16."""
    for mark, name in _MARKS:
        if raw.startswith(mark):
            return name
    start = raw[:200]
    if start.count(0) > len(start) // 4:
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return None


def check_writable(path: Path, overwrite: bool) -> None:
    folder = resolved(path).parent
    path = Path(os.path.expanduser(path))
    if path.is_dir():
        raise FileError(f"{str(path)!r} is a folder. Give the name of a file.")
    if path.exists() and not overwrite:
        raise FileError(
            f"{str(path)!r} already exists. Choose another name, or pass ",
            Setting("overwrite", True),
            PythonOnly(" (--overwrite)"),
            ".",
        )
    if path.exists() and not path.is_file():
        raise FileError(f"{str(path)!r} is a device or a pipe. Give the name of a file.")
    if path.exists() and not os.access(path, os.W_OK):
        raise FileError(f"{str(path)!r} is read-only or locked. Allow writing to it, or choose another name.")
    if not folder.is_dir():
        named = folder if path.is_symlink() else path.parent
        raise FileError(f"The folder {str(named)!r} does not exist. Create it first.")


@contextmanager
def replacing(path: Path, overwrite: bool, *, parts: Collection[str] = ()) -> Iterator[Path]:
    """A temporary file to write in place of ``path``; it is moved there, with any side files, only once complete.

    Writers of one path take turns. Earlier side files whose suffix is among ``parts`` go, even if none replaces them.
    """
    try:
        check_writable(path, overwrite)
        path = resolved(path)
        with locked(path, _WAIT_SECONDS) as alone:
            if alone:
                _discard_abandoned(path)
            check_writable(path, overwrite)
            write = AtomicWrite.begin(path)
            try:
                write.new.mkdir(parents=True)
                yield write.new / path.name
                write.flush()
                for name in write.written:
                    check_writable(path.with_name(name), overwrite)
                write.move_in(side_files(path, parts))
            finally:
                write.discard()
    except OSError as error:
        raise FileError(f"Cannot write {str(path)!r}: {error.strerror or error}.") from error


def side_files(path: Path, suffixes: Collection[str]) -> list[Path]:
    """The files beside ``path`` that have its stem and one of these suffixes, in any case."""
    beside = path.parent.iterdir() if suffixes and path.parent.is_dir() else ()
    return [file for file in beside if file.stem == path.stem and file.suffix.lower() in suffixes and file.is_file()]


# Putting finished files in place.


class AtomicWrite:
    """The hidden folder of one write: the new files, and while they move in, the old ones and a list of the new."""

    def __init__(self, target: Path, folder: Path) -> None:
        self.target = target
        self.folder = folder
        self.new = folder / "new"
        self._old = folder / "old"
        self._arrivals = folder / "arrivals.json"

    @classmethod
    def begin(cls, target: Path) -> AtomicWrite:
        # Not mkdtemp: on Windows, files keep its owner-only permissions when they move out.
        return cls(target, target.with_name(f"{hidden_name(target)}-{secrets.token_hex(4)}"))

    @classmethod
    def abandoned(cls, target: Path) -> list[AtomicWrite]:
        """Those of killed writers, provided that the caller holds the lock."""
        return [cls(target, folder) for folder in target.parent.glob(f"{hidden_name(target)}-*")]

    @property
    def written(self) -> list[str]:
        """The names of the new files, the main one last."""
        return sorted((file.name for file in self.new.iterdir()), key=lambda name: name == self.target.name)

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
            earlier = self.target.with_name(name)
            if earlier.exists():
                with suppress(OSError):  # Some drives have no permissions to set.
                    shutil.copymode(earlier, self.new / name)
        leaving = {*names, *(file.name for file in outdated)}
        if len(leaving) > 1:
            self._old.mkdir()
            listed = self._arrivals.with_suffix(".part")
            listed.write_text(json.dumps(names), encoding="utf-8")
            listed.rename(self._arrivals)
            for name in sorted(leaving, key=lambda name: name != self.target.name):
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
        for file in sorted(self._old.iterdir(), key=lambda file: file.name == self.target.name):
            shutil.move(file, self.target.with_name(file.name))
