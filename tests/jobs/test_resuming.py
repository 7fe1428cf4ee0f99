"""How a job goes on after it was stopped, or after its files were damaged."""

import errno
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray
from job_cases import (
    CHUNK_BYTES,
    JOB,
    OU,
    finished_chunks,
    opened,
    zero_second_half,
)

from jaxbridge.jobs.chunk_files import Encoding
from jaxbridge.jobs.drawing import Drawing

pytestmark = pytest.mark.usefixtures("small_chunks")


def test_a_full_disk(command, unbroken, monkeypatch):
    write = Encoding.write

    def until_full(self, file, values, flush):
        if "status" not in file.parts and len(finished_chunks("run")) >= 3:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(self, file, values, flush=flush)

    with monkeypatch.context() as patch:
        patch.setattr(Encoding, "write", until_full)
        code, _, notes = command(*JOB, "--out", "run")
    assert code == 1 and "No space left" in notes and "run the same command again" in notes
    partial, kept = (
        opened("run"),
        {path: path.stat().st_mtime_ns for path in finished_chunks("run")},
    )
    assert not partial.attrs["complete"] and set(np.unique(partial.status)) == {-1, 0}

    code, _, notes = command(*JOB, "--out", "run")
    assert code == 0 and f"{len(kept)} of 8 chunks are done" in notes
    assert {path: path.stat().st_mtime_ns for path in kept} == kept
    xarray.testing.assert_identical(opened("run"), opened(unbroken))


def test_a_chunk_that_was_lost_is_drawn_again(command, unbroken):
    shutil.copytree(unbroken, "run")
    Path("run/paths.zarr/paths/c/7/0").write_bytes(b"")
    Path("run/paths.zarr/status/c/7").write_bytes(b"")
    Path("run/paths.zarr/paths/c/2/0").unlink()
    assert "6 of 8 chunks" in command(*JOB, "--out", "run")[2]
    xarray.testing.assert_identical(opened("run"), opened(unbroken))


def cut_short(file):
    file.write_bytes(file.read_bytes()[:-3])


def test_a_lost_or_damaged_file_of_any_variable_is_drawn_again(command, unbroken):
    shutil.copytree(unbroken, "run")
    names = sorted(opened("run").drop_vars("state").variables)
    assert len(names) == 9
    for damage in (Path.unlink, cut_short, zero_second_half):
        for some in (names[:5], names[5:]):  # each in a chunk of its own, from the last one down
            for number, name in enumerate(some):
                chunk = Path("run/paths.zarr", name, "c", str(7 - number))
                damage(chunk / "0" if chunk.is_dir() else chunk)
            code, _, notes = command(*JOB, "--out", "run")
            assert code == 0 and f"{8 - len(some)} of 8 chunks" in notes
            xarray.testing.assert_identical(opened("run"), opened(unbroken))


def test_lost_times_labels_and_metadata_come_back(command):
    Path("rates.csv").write_text("id,t,x\na,0,0\na,1,0.5\nb,3,0.2\nb,5,0.1\n")
    job = ["impute", "rates.csv", *OU.split(), "--subject", "id", "--samples", 3002, "--steps", 4]
    job += ["--sampler", "crossing", "--precision", "float32", "--out", "run"]
    assert command(*job)[0] == 0
    whole, store = opened("run"), Path("run/paths.zarr")
    for name in ("times/c/1/0", "subject/c/0", "end_time/c/0", "paths/c/1/2/0", "mixed/zarr.json"):
        for damage in (cut_short, zero_second_half, Path.unlink):
            damage(store / name)
            code, _, notes = command(*job)
            assert code == 0 and "Resuming" in notes and (store / name).exists()
            xarray.testing.assert_identical(opened("run"), whole)
    shutil.rmtree(store / "failures")
    assert "0 of 6 chunks" in command(*job)[2]
    assert pytest.importorskip("zarr").open_array(store / "failures")[:].tolist() == [[0, 0, 0]] * 2
    assert "finished already" in command(*job)[2]


def test_another_release_goes_on_in_the_layout_of_the_store(command, unbroken, monkeypatch):
    shutil.copytree(unbroken, "run")
    first = opened("run").attrs["versions"]
    monkeypatch.setattr("jaxbridge.jobs.drawing._CHUNK_BYTES", 3 * CHUNK_BYTES)
    monkeypatch.setattr("jaxbridge.jump.problem._FEWEST_JUMPS", 64)
    for version in ("9.8", "9.9", "9.9"):
        monkeypatch.setattr("importlib.metadata.version", lambda _, version=version: version)
        Path("run/paths.zarr/status/c/7").unlink()
        code, _, notes = command(*JOB, "--out", "run")
        assert code == 0 and f"was begun with jaxbridge {first.get('jaxbridge')}, jax " in notes
        assert f"goes on with jaxbridge {version}, jax {version}" in notes
    store = opened("run")
    xarray.testing.assert_equal(store, opened(unbroken))
    assert store.attrs["complete"] and store.attrs["versions"] == first
    assert [later["jaxbridge"] for later in store.attrs["continued_with"]] == ["9.8", "9.9"]


@pytest.mark.parametrize("allocate", [jax.numpy.zeros, np.ones])
def test_running_out_of_memory(command, unbroken, monkeypatch, allocate):
    draw = Drawing.draw

    def greedy(self, store, place):
        return allocate(2**50) if place[1] == 3 else draw(self, store, place)

    with monkeypatch.context() as patch:
        patch.setattr(Drawing, "draw", greedy)
        code, _, notes = command(*JOB, "--out", "run")
    assert code == 1 and "Error: Out of memory" in notes and "is kept in run" in notes
    assert "3 of 8 chunks" in command(*JOB, "--out", "run")[2]
    xarray.testing.assert_identical(opened("run"), opened(unbroken))


def test_paths_whose_second_half_is_zeros_are_drawn_again(command):
    job = "sample --model ou --param kappa=0.5 --param mu=5 --param sigma=1 --start 5 --end 5"
    job = [*job.split(), "--duration", 1, "--samples", 3003, "--steps", 4, "--out", "run"]
    assert command(*job)[0] == 0
    whole = opened("run")
    zero_second_half(Path("run/paths.zarr/paths/c/1/0"))
    with pytest.raises(ValueError, match="checksum"):
        opened("run")
    code, _, notes = command(*job)
    assert code == 0 and "2 of 3 chunks" in notes
    xarray.testing.assert_identical(opened("run"), whole)
    assert whole.paths.mean() == pytest.approx(5, abs=0.02)
