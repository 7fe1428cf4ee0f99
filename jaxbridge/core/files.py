"""Files that are whole or absent, whenever the process or the machine stops."""

import contextlib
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


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A path to write to, which takes the place of `path` if all goes well."""
    scratch = scratch_beside(path)
    try:
        yield scratch
        flush(scratch)
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text + "\n", encoding="utf-8")
