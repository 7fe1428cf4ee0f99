"""What is on the disk when, and what a loss of power can do to a store."""

import ctypes
import functools
import os
import shutil
import sys
import types
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
import xarray
from job_cases import (
    JOB,
    SCALAR,
    Interrupted,
    finished_chunks,
    opened,
    zero_second_half,
)

from jaxbridge.jobs.store import PathStore

pytestmark = pytest.mark.usefixtures("small_chunks")


class Disk:
    """Follows the calls to the system, and so knows which files and names may still be lost."""

    def __init__(self, patch):
        self.num_flushes, self.unflushed, self.renames = 0, set(), []  # inodes, folders' too
        self._flushed, self._calls = set(), {name: getattr(os, name) for name in ("fsync", "mkdir")}
        self._calls |= {"syncfs": ctypes.CDLL(None).syncfs} if sys.platform == "linux" else {}
        library = types.SimpleNamespace(syncfs=self._syncfs)
        patch.setattr("jaxbridge.jobs.store.ctypes", Mock(CDLL=lambda *_, **__: library))
        patch.setattr("jaxbridge.jobs.workers.num_disk_threads", lambda: 1)
        patch.setattr(os, "fsync", self._fsync)
        patch.setattr(os, "mkdir", self._mkdir)
        for name in ("rename", "replace"):
            patch.setattr(os, name, functools.partial(self._move, getattr(os, name)))

    def _fsync(self, descriptor):
        self.num_flushes += 1
        self.unflushed.discard(inode := os.fstat(descriptor).st_ino)
        self._flushed.add(inode)
        self._calls["fsync"](descriptor)

    def _syncfs(self, descriptor):
        self.num_flushes += 1
        self.unflushed.clear()
        return self._calls["syncfs"](descriptor)

    def _mkdir(self, path, *mode):
        self._calls["mkdir"](path, *mode)
        self.unflushed.add(Path(path).parent.stat().st_ino)

    def _move(self, move, source, target, **options):
        source, target = Path(source), Path(target)
        if source.parts[0] == "run":  # and not in JAX's cache
            self.renames.append((target, set(self.unflushed)))
            if source.is_file() and (inode := source.stat().st_ino) not in self._flushed:
                self.unflushed.add(inode)
            self._flushed.clear()  # the number of an inode may be used again
            self.unflushed.add(target.parent.stat().st_ino)
        move(source, target, **options)


@pytest.fixture
def disk(monkeypatch):
    return Disk(monkeypatch)


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere each file is flushed at the end")
@pytest.mark.parametrize(("job", "each"), [(SCALAR, 1), (JOB, 2)], ids=["diffusion", "chain"])
def test_a_chunk_costs_one_flush_or_for_a_chain_two(command, disk, job, each):
    def run(samples):
        before = disk.num_flushes
        assert command(*job, "--samples", samples, "--out", samples)[0] == 0
        return disk.num_flushes - before, len(finished_chunks(str(samples)))

    (flushes, chunks), (more_flushes, more_chunks) = run(1001), run(6006)
    assert more_chunks >= chunks + 5 and flushes <= each * chunks + 8
    assert more_flushes - flushes == each * (more_chunks - chunks)


@pytest.mark.parametrize("platform", sorted({sys.platform, "darwin"}))
def test_all_is_on_the_disk_before_the_store_is_complete(command, disk, monkeypatch, platform):
    monkeypatch.setattr("jaxbridge.jobs.store.sys", Mock(platform=platform))
    assert command(*JOB, "--out", "run")[0] == 0 and opened("run").attrs["complete"]
    assert disk.renames[-2][1] and not disk.unflushed
    assert disk.renames[-1] == (Path("run/paths.zarr/zarr.json"), set())


@pytest.mark.parametrize("seed", range(3))
def test_a_loss_of_power_leaves_no_chunk_that_passes_for_whole(command, unbroken, seed):
    with pytest.MonkeyPatch.context() as patch, pytest.raises(Interrupted):
        disk = Disk(patch)
        patch.setattr(PathStore, "finish", Mock(side_effect=Interrupted))
        command(*JOB, "--out", "run")
    generator, hurt = np.random.default_rng(seed), set()
    for file in sorted(filter(Path.is_file, Path("run/paths.zarr").glob("*/c/**/*"))):
        harms = [Path.unlink] * (file.parent.stat().st_ino in disk.unflushed)
        if file.stat().st_ino in disk.unflushed:
            harms += [zero_second_half, lambda file: file.write_bytes(b"")]
        if harms and generator.random() < 0.12:
            generator.choice(harms)(file)
            hurt.add(file.parts[4])
    assert hurt and f"{8 - len(hurt)} of 8 chunks" in command(*JOB, "--out", "run")[2]
    xarray.testing.assert_identical(opened("run"), opened(unbroken))


def test_a_redrawn_chunk_is_not_whole_until_all_of_it_is_new(command, unbroken, disk):
    shutil.copytree(unbroken, "run")
    (lost := Path("run/paths.zarr/failures/c/3")).unlink()
    disk.unflushed.clear()
    assert command(*JOB, "--out", "run")[0] == 0
    chunks = [rename for rename in disk.renames if "c" in rename[0].parts]
    assert len(chunks) == 9 and chunks[-1] == (lost, set())
