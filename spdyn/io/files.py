"""Finding, decoding and safely replacing files."""

from __future__ import annotations

import codecs
import errno
import os
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from os import PathLike
from pathlib import Path

from .._errors import FileError, suggestion
from .drafts import Draft
from .locks import locked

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
        siblings = sorted(each.name for each in path.parent.iterdir()) if path.parent.is_dir() else []
        raise FileError(
            f"There is no file {str(path)!r}. {suggestion(path.name, siblings) if siblings else ''}".strip()
        )
    return path


def _restore(path: Path) -> None:
    """Bring back a set of files whose writer was killed while replacing it, or wait for one that is at it now."""
    if any(each.half_moved for each in Draft.abandoned(path)):
        with locked(path, _WAIT_SECONDS) as alone:
            for each in Draft.abandoned(path) if alone else ():
                each.discard()


def read_text(path: Path, encoding: str | None = None) -> str:
    """The file's text: in the encoding given or marked, else UTF-8, else the Windows code page 1252."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise FileError(f"Cannot read {path.name}: {error.strerror}.") from error
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if marked is None and raw[:200].count(0) > len(raw[:200]) // 4:
        marked = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    for candidate in [known] if (known := encoding or marked) else ["utf-8", "cp1252"]:
        try:
            text = raw.decode(candidate)
        except LookupError:
            raise FileError(f"encoding={candidate!r} is not a known encoding. Try 'utf-8' or 'cp1252'.") from None
        except UnicodeDecodeError:
            continue
        if not known and candidate == "cp1252" and (odd := _NOT_WESTERN.search(text)):
            line = text.count("\n", 0, odd.start()) + 1
            raise FileError(
                f"{path.name} is not UTF-8, and as cp1252 it reads {odd[0]!r} on line {line}. "
                "Name its code page with encoding= (--encoding), or save it as UTF-8."
            )
        if "\0" not in text:
            # Ctrl-Z ends files from old DOS programs.
            return text.lstrip("\ufeff").rstrip("\x1a")
        line = text.count("\n", 0, text.index("\0")) + 1
        raise FileError(f"{path.name} is not text: it has a zero byte on line {line}. Save it as UTF-8.")
    raise FileError(f"{path.name} is not text in {encoding or 'UTF-8, UTF-16 or cp1252'}. Save it as UTF-8.")


def check_writable(path: Path, overwrite: bool) -> None:
    folder = resolved(path).parent
    path = Path(os.path.expanduser(path))
    if path.is_dir():
        raise FileError(f"{str(path)!r} is a folder. Give the name of a file.")
    if path.exists() and not overwrite:
        raise FileError(f"{str(path)!r} already exists. Choose another name, or pass overwrite=True (--overwrite).")
    if path.exists() and not path.is_file():
        raise FileError(f"{str(path)!r} is a device or a pipe. Give the name of a file.")
    if path.exists() and not os.access(path, os.W_OK):
        raise FileError(f"{str(path)!r} is read-only or locked. Allow writing to it, or choose another name.")
    if not folder.is_dir():
        named = folder if path.is_symlink() else path.parent
        raise FileError(f"The folder {str(named)!r} does not exist. Create it first.")


@contextmanager
def replacing(path: Path, overwrite: bool, *, parts: Collection[str] = ()) -> Iterator[Path]:
    """A draft to write in place of ``path``; it is moved there, with any side files, only once complete.

    Writers of one path take turns. Earlier side files whose suffix is among ``parts`` go, even if none replaces them.
    """
    try:
        check_writable(path, overwrite)
        path = resolved(path)
        with locked(path, _WAIT_SECONDS) as alone:
            for each in Draft.abandoned(path) if alone else ():
                each.discard()
            check_writable(path, overwrite)
            draft = Draft.begin(path)
            try:
                draft.new.mkdir(parents=True)
                yield draft.new / path.name
                draft.flush()
                for name in draft.written:
                    check_writable(path.with_name(name), overwrite)
                draft.move_in(side_files(path, parts))
            finally:
                draft.discard()
    except OSError as error:
        raise FileError(f"Cannot write {str(path)!r}: {error.strerror or error}.") from error


def side_files(path: Path, suffixes: Collection[str]) -> list[Path]:
    """The files beside ``path`` that have its stem and one of these suffixes, in any case."""
    beside = path.parent.iterdir() if suffixes and path.parent.is_dir() else ()
    return [file for file in beside if file.stem == path.stem and file.suffix.lower() in suffixes and file.is_file()]
