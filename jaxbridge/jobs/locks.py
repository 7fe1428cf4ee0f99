"""How the processes that work in one folder know of each other.

They lock single bytes of one empty file. The system frees such a lock when its process ends,
however it ends, and NFS and Lustre carry it between machines. Locks only save work and give early
refusals: a store stays whole without them.
"""

import contextlib
import errno
import logging
import os
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from jaxbridge.core.files import make_folder

if sys.platform != "win32":
    import fcntl

LOCK_FILE = ".lock"
_PRESENCE, _FIRST_CHUNK = 0, 1  # the bytes
_TRIES, _PAUSE = 20, 0.05  # a process that leaves has the folder to itself for a moment


def _lock(descriptor: int, byte: int, mode: str) -> bool:
    """False if another process is in the way. Raises where there are no locks."""
    if sys.platform == "win32":
        raise OSError(errno.ENOSYS, "Windows has no such locks")
    flags = {"shared": fcntl.LOCK_SH, "exclusive": fcntl.LOCK_EX, "free": fcntl.LOCK_UN}[mode]
    try:
        fcntl.lockf(descriptor, flags if mode == "free" else flags | fcntl.LOCK_NB, 1, byte)
    except (BlockingIOError, PermissionError):
        return False
    return True


def _is_at(descriptor: int, path: Path) -> bool:
    """The last process to leave removes the file, and a lock on it then binds nobody."""
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except OSError:
        return False


class Locks:
    """Those of one process. With no file, each request is granted."""

    def __init__(self, descriptor: int | None = None) -> None:
        self._descriptor = descriptor

    def _set(self, byte: int, mode: str) -> bool:
        return self._descriptor is None or _lock(self._descriptor, byte, mode)

    def claim(self, chunk: int) -> bool:
        """Whether the chunk of this number was free. It is then this process's until released."""
        return self._set(_FIRST_CHUNK + chunk, "exclusive")

    def release(self, chunk: int) -> None:
        self._set(_FIRST_CHUNK + chunk, "free")

    def shut_out_others(self) -> bool:
        """Whether this is the only process in the folder. If so, it stays the only one."""
        return self._set(_PRESENCE, "exclusive")


def _enter(path: Path, mode: str) -> int:
    for _ in range(_TRIES):
        with contextlib.suppress(FileNotFoundError), contextlib.ExitStack() as undo:
            make_folder(path.parent)
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
            undo.callback(os.close, descriptor)
            if _lock(descriptor, _PRESENCE, mode) and _is_at(descriptor, path):
                undo.pop_all()
                return descriptor
        time.sleep(_PAUSE)
    raise ValueError(
        f"Another process is at work in {path.parent}, and a fit needs its folder to itself. "
        "Nothing was changed. Start a fit as a single task, wait for that process, or choose "
        "another --out."
    )


def _leave(descriptor: int, path: Path) -> None:
    with contextlib.suppress(OSError):
        _lock(descriptor, _PRESENCE, "free")  # first, or two that leave together would each wait
        if _lock(descriptor, _PRESENCE, "exclusive") and _is_at(descriptor, path):
            path.unlink()
    os.close(descriptor)


@contextlib.contextmanager
def occupied(folder: Path, *, shared: bool) -> Iterator[Locks]:
    """Works in the folder, alone or beside others that share it. If left empty, a new one goes."""
    path, descriptor = folder / LOCK_FILE, None
    new = [place for place in (folder, *folder.parents) if not os.path.exists(place)]
    try:
        descriptor = _enter(path, "shared" if shared else "exclusive")
    except OSError as error:
        # In a folder that cannot be written to, a job is finished, or will be refused.
        if folder.is_dir() and os.access(folder, os.W_OK):
            logging.getLogger("jaxbridge").warning(
                "Cannot lock %s (%s), so a second process there may repeat the work of this one.",
                *(folder, error.strerror),
            )
            with contextlib.suppress(OSError):
                if error.errno in (errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP):
                    path.unlink()
    try:
        yield Locks(descriptor)
    finally:
        if descriptor is not None:
            _leave(descriptor, path)
        with contextlib.suppress(OSError):
            for place in new:
                place.rmdir()
