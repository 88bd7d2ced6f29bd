"""Saving a result and loading it."""

from __future__ import annotations

import zipfile
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Any

from .. import __version__
from .._errors import FileError, OptionError, SpdynError, SpdynWarning, check_flags, ignoring_warnings
from .._messages import Message, PythonOnly, Setting
from .._progress import announce
from .._threads import serial_blas
from ..io.files import existing, replacing
from ..results.classes.result import Result
from ..results.interface import release_of, restore_release, warn_if_outdated
from ..weights.parts import with_code
from .allowance import Allowance, TooCostly
from .archive import MANIFEST, ArchiveReader, ArchiveWriter, Damaged, Unknown, require
from .codec import Codec, Decoder, Encoder, Unstorable
from .frames import FRAMES, SCALARS
from .matrices import MATRICES
from .rebuilding import contents, rebuilt
from .records import record_codecs

FORMAT = "spdyn"
VERSION = 1

_LONGEST_RELEASE = 100


def codecs() -> list[Codec]:
    return [*SCALARS, *FRAMES, *MATRICES, *record_codecs()]


def _path(path: Any) -> Path:
    if not isinstance(path, str | PathLike):
        raise OptionError(f"path must be the name of a file, such as 'fit.spdyn', not a {type(path).__name__}.")
    return Path(path)


def save(result: Result, path: str | PathLike[str], overwrite: bool) -> None:
    check_flags(overwrite=overwrite)
    path = _path(path)
    announce(f"saving {path.name}")
    with replacing(path, overwrite) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        writer = ArchiveWriter(archive)
        try:
            write_contents(result, writer, Encoder(writer, codecs()))
        except Unstorable as error:
            raise FileError(
                f"Cannot save {path.name}: the fit holds a {error}, which the format has no place for. Use plain "
                "text, numbers or dates as names and options."
            ) from None


def write_contents(result: Result, writer: ArchiveWriter, encode: Encoder) -> None:
    stored = {name: encode(value) for name, value in contents(result).items()}
    manifest = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "estimated_by": release_of(result),
        "result": stored,
        "objects": encode.objects,
        "messages": encode.messages,
    }
    writer.add_manifest(manifest)


def load(path: str | PathLike[str], *, trust_formula: bool = False, kernel: Callable[..., Any] | None = None) -> Result:
    """The result that :meth:`Result.save` wrote, without fitting again.

    The file may come from a stranger: nothing in it is run. The fit's warnings are in ``warnings``, and are not
    given again. A result that an earlier release got wrong gives an :class:`InferenceWarning`.

    Parameters
    ----------
    path : str or path-like
        A ``.spdyn`` file.
    trust_formula : bool, default False
        Run a formula that holds Python beyond arithmetic and the listed functions. Without it, such a fit has its
        estimates, impacts by term, maps and report, but does not predict for new data. It also lifts the limits on
        the memory and time that a file of its size may ask for.
    kernel : callable, optional
        The function that the fit's decay was given, if it was more than arithmetic. Without it, such a fit has all but
        what needs other decays: ``decay_interval``, ``sup_lr_test`` and the two charts of the decay.

    Returns
    -------
    Result
        Of the class that was saved.

    Raises
    ------
    FileError
        If the file is missing, damaged, or needs a later release.

    Examples
    --------
    >>> states = spdyn.read("sample:decades")
    >>> fit = spdyn.SAR("log(SALES90) ~ log(PRICE90)", states, spdyn.weights.queen(states)).fit()
    >>> fit.save("sales.spdyn")
    >>> spdyn.load("sales.spdyn").summary() == fit.summary()
    True
    """
    check_flags(trust_formula=trust_formula)
    path = existing(_path(path))
    if not path.is_file():
        raise FileError(f"{str(path)!r} is not a file. Give the name of a .spdyn file.")
    announce(f"loading {path.name}")
    try:
        with _opened(path) as archive, ignoring_warnings(SpdynWarning), serial_blas():
            size = path.stat().st_size
            result = _read(ArchiveReader(archive, size), Allowance(size, trust_formula), trust_formula, kernel)
    except TooCostly as error:
        raise FileError(
            f"{path.name} is damaged, or was made to do harm: it asks for far more {error} than a saved fit of its "
            "size needs. If you trust the file, load it with ",
            Setting("trust_formula", True),
            PythonOnly(" (--trust-formula)"),
            ".",
        ) from None
    except Unknown as error:
        raise FileError(
            f"{path.name} was saved by a newer spdyn than this one, {__version__}: it has {error}. Upgrade spdyn."
        ) from None
    except _OtherKernel as error:
        raise OptionError(Message(error)) from None
    except (_NotOurs, MemoryError, Warning):
        raise
    except Exception as error:
        # Whatever a library makes of a bad value, the cause is the file.
        cause = str(error) if isinstance(error, Damaged) else f"{type(error).__name__}: {error!s:.200}"
        raise FileError(f"{path.name} is damaged ({cause}). Copy it again, or save the fit again.") from error
    warn_if_outdated(result)
    return result


class _NotOurs(FileError):
    """The file cannot be read, or is of another kind."""


class _OtherKernel(Exception):
    """The fault is in the function that was passed, and not in the file."""


def _opened(path: Path) -> zipfile.ZipFile:
    try:
        with path.open("rb") as file:
            start = file.read(2)
    except OSError as error:
        raise _NotOurs(f"Cannot read {path.name}: {error.strerror}.") from error
    if start == b"PK":
        archive = zipfile.ZipFile(path)
        if MANIFEST in archive.namelist():
            return archive
        archive.close()
    hint = " It looks like a pickle: if you trust it, open it with pickle.load." if start[:1] == b"\x80" else ""
    raise _NotOurs(f"{path.name} is damaged, or is not a fit that ", PythonOnly("save() or "), f"--save wrote.{hint}")


def _read(reader: ArchiveReader, allowance: Allowance, trust_formula: bool, kernel: Any = None) -> Result:
    stored, release = read_contents(reader, codecs(), allowance)
    if kernel is not None and stored["decay_family"] is not None:
        try:
            stored["decay_family"] = with_code(stored["decay_family"], kernel)
        except SpdynError as error:
            raise _OtherKernel(Message(error)) from error
    result = rebuilt(stored, allowance, trust_formula)
    restore_release(result, release)
    return result


def read_contents(reader: ArchiveReader, known: list[Codec], allowance: Allowance) -> tuple[dict[str, Any], str]:
    """What ``contents`` gave, and the release that estimated it."""
    manifest = reader.manifest()
    require(isinstance(manifest, dict) and manifest.get("format") == FORMAT, "its manifest is not that of a saved fit")
    version = manifest.get("version")
    require(type(version) is int and version >= 1, "it has no format version")
    if version > VERSION:
        raise Unknown(f"format version {version}, and this release reads up to {VERSION}")
    release = manifest.get("estimated_by", manifest["written_by"])
    require(isinstance(release, str) and len(release) < _LONGEST_RELEASE, "it names no release")
    decode = Decoder(reader, known, manifest["objects"], allowance, manifest.get("messages", []))
    return {name: decode(node) for name, node in manifest["result"].items()}, release
