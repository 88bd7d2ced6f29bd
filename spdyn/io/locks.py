"""Taking turns at a file, between processes and threads.

The lock is the operating system's, so it ends with its process, however that ends.
"""

from __future__ import annotations

import errno
import os
import sys
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .._errors import FileError

_PAUSE_SECONDS = 0.02
# A network drive says EBADF of another user's file, which could be opened only for reading.
_TAKEN = (errno.EAGAIN, errno.EACCES, errno.EDEADLK, errno.EBADF)


def hidden_name(path: Path) -> str:
    """How the names of the working files for ``path`` begin; short, since its own may be as long as allowed."""
    return f".spdyn-{zlib.crc32(os.fsencode(path.name.casefold())):08x}"


@contextmanager
def locked(path: Path, seconds: float, purpose: str = "write") -> Iterator[bool]:
    """Keep other spdyn writers from ``path``, after waiting up to ``seconds`` for them.

    Gives False where the folder has no locks, as on some network drives.
    """
    lock = path.with_name(f"{hidden_name(path)}.{purpose}")
    deadline = time.monotonic() + seconds
    descriptor = None
    with suppress(OSError):
        while (descriptor := _taken(lock)) is None:
            if time.monotonic() >= deadline:
                raise FileError(
                    f"{str(path)!r} is being written by another run. Let it end, or choose another name. If there is "
                    f"no such run, remove {lock.name} from that folder."
                )
            time.sleep(_PAUSE_SECONDS)
    try:
        yield descriptor is not None
    finally:
        if descriptor is not None:
            _release(lock, descriptor)


def _opened(lock: Path) -> int | None:
    """None if the file is another user's and closed to this one, or has just gone."""
    try:
        descriptor = os.open(lock, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666)
    except FileExistsError:
        if lock.is_symlink():
            raise
        # A local drive also locks a file that is open only for reading.
        for access in (os.O_RDWR, os.O_RDONLY):
            with suppress(PermissionError, FileNotFoundError):
                return os.open(lock, access)
        return None
    # Whatever this user's umask, others who write in the folder must be able to wait for the lock.
    with suppress(OSError, AttributeError):
        os.fchmod(descriptor, 0o666)
    return descriptor


def _taken(lock: Path) -> int | None:
    """An open descriptor that holds the lock, or None if another has it."""
    descriptor = _opened(lock)
    if descriptor is None:
        return None
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        # The last holder removes the file, perhaps just after it was opened here.
        if os.path.samestat(os.fstat(descriptor), os.stat(lock)):
            return descriptor
    except OSError as error:
        if error.errno not in (*_TAKEN, errno.ENOENT):
            _release(lock, descriptor)
            raise
    os.close(descriptor)
    return None


def _release(lock: Path, descriptor: int) -> None:
    # Windows removes only a file that nobody has open; elsewhere it must go while it is still locked.
    if sys.platform == "win32":
        os.close(descriptor)
    with suppress(OSError):
        lock.unlink()
    if sys.platform != "win32":
        os.close(descriptor)
