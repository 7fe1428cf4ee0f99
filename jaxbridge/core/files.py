"""Files that are whole or absent, whenever the process or the machine stops."""

import contextlib
import errno
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path


def scratch_beside(path: Path) -> Path:
    """A hidden name that no other process uses."""
    return path.with_name(f".{uuid.uuid4().hex}.partial{path.suffix}")


def remove_scratch(path: Path) -> None:
    """Removes what killed runs were writing in place of `path`."""
    for scratch in path.parent.glob(f".{'[0-9a-f]' * 32}.partial{path.suffix}"):
        if scratch.is_dir():
            shutil.rmtree(scratch, ignore_errors=True)
        else:
            scratch.unlink(missing_ok=True)


def flush(path: Path) -> None:
    """Returns once the file is on the disk."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def flush_folder(folder: Path) -> None:
    """Returns once the folder's names are on the disk: until then a rename can be undone."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
    except PermissionError:  # as always on Windows
        return
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.EBADF):  # not every system can
            raise
    finally:
        os.close(descriptor)


def make_folder(folder: Path) -> None:
    """With any parents, and on the disk."""
    new = [place for place in (folder, *folder.parents) if not place.is_dir()]
    folder.mkdir(parents=True, exist_ok=True)
    for place in new:
        flush_folder(place.parent)


@contextlib.contextmanager
def replacing(path: Path, *, flush_name: bool = True) -> Iterator[Path]:
    """A path to write to, which takes the place of `path` if all goes well.

    Without `flush_name` the caller flushes the folder, which is quicker after several renames.
    """
    scratch = scratch_beside(path)
    try:
        yield scratch
        flush(scratch)
        scratch.replace(path)
        if flush_name:
            flush_folder(path.parent)
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text + "\n", encoding="utf-8")
