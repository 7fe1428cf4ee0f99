"""Real processes of the command, and what they leave behind."""

import contextlib
import hashlib
import itertools
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

from jaxbridge.core.checkpoint import Checkpoint
from jaxbridge.core.optional import require

OU = "--model ou --param kappa=0.5 --param mu=0 --param sigma=1"
PATIENCE = 300  # seconds; only a hang takes this long
CONFIGS = Path(__file__).parents[1] / "configs"
CHUNK_BYTES = 1001 * 5 * 4
# A chain's sampler compiles fastest. There are eight chunks, and the last is not full.
CHAIN = "--model chain --param generator=[[-1,1],[2,-2]] --states up,down --sampler uniformization"
JOB = f"sample {CHAIN} --start up --end down --duration 1 --samples 1171".split()
SCALAR = f"sample {OU} --start 0 --end 1 --duration 2 --steps 4 --sampler crossing".split()

# Chunks of the real size would make the jobs slow. With `stall`, the process writes that many and
# then hangs in the middle of the next, so that a kill lands there however busy the machine is.
LAUNCHER = """
import itertools, sys, time
from jaxbridge.cli.main import main
from jaxbridge.jobs import drawing, store

drawing._CHUNK_BYTES, stall = map(int, sys.argv[1:3])
write, counter = store.PathStore.write, itertools.count()

def stalling(self, place, values):
    if 0 <= stall <= next(counter):
        write(self, place, {"paths": values["paths"] * 0})
        (self.path.parent.parent / "stalled").touch()
        time.sleep(600)
    write(self, place, values)

store.PathStore.write = stalling
main(sys.argv[3:])
"""


@contextlib.contextmanager
def started(*arguments, launcher=("-m", "jaxbridge"), **environment):
    """A process that is killed at the end, if it still runs."""
    process = subprocess.Popen(
        [sys.executable, *map(str, (*launcher, *arguments))],
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )
    try:
        yield process
    finally:
        process.kill()
        process.communicate()


class Interrupted(BaseException):
    """Stands for a kill."""


@contextlib.contextmanager
def interrupting(after):
    """Saves a checkpoint at each chance, and ends the run after so many. It gives their counter."""
    save, counter = Checkpoint.save, itertools.count(1)

    def eager(self, state):
        self._next_save = 0
        save(self, state)
        if next(counter) == after:
            raise Interrupted

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Checkpoint, "save", eager)
        yield counter


def wait_for(condition, process):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.01)


def on_loopback(count):
    """The flags of each of `count` processes, with a port that is free."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    flags = ["--coordinator", address, "--num-processes", count]
    return [[*flags, "--process-id", number] for number in range(count)]


def opened(folder):
    xarray = require("This test", "xarray", "zarr")
    return xarray.open_zarr(Path(folder) / "paths.zarr", chunks=None).load()


def files_in(folder):
    """Each file's content and time of writing."""
    return {
        path: (hashlib.sha256(path.read_bytes()).digest(), path.stat().st_mtime_ns)
        for path in Path(folder).rglob("*")
        if path.is_file()
    }


def zero_second_half(file):
    content = file.read_bytes()
    file.write_bytes(content[: len(content) // 2].ljust(len(content), b"\0"))


def finished_chunks(folder):
    files = (Path(folder) / "paths.zarr" / "status" / "c").rglob("*")
    return [path for path in files if path.is_file() and path.name.isdigit()]
