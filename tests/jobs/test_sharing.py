"""Several processes at work on one job."""

import contextlib
import errno
import os
import shutil
from pathlib import Path
from unittest.mock import Mock

import jax
import pytest
import xarray
from job_cases import (
    CHUNK_BYTES,
    CONFIGS,
    JOB,
    LAUNCHER,
    PATIENCE,
    Interrupted,
    files_in,
    finished_chunks,
    on_loopback,
    opened,
    started,
    wait_for,
)

from jaxbridge.jobs.drawing import Drawing
from jaxbridge.jobs.sharing import Backlog
from jaxbridge.jobs.store import PathStore

pytestmark = pytest.mark.usefixtures("small_chunks")


def launcher(stall=-1):
    return "-c", LAUNCHER, CHUNK_BYTES, stall


@contextlib.contextmanager
def holding(folder, *chunks, shared=True):
    """Another process, which is at work in the folder on these chunks until it is killed."""
    code = (
        "import pathlib, sys, time\n"
        "from jaxbridge.jobs.locks import occupied\n"
        f"with occupied(pathlib.Path({folder!r}), shared={shared}) as locks:\n"
        f"    print(all([locks.claim(chunk) for chunk in {chunks}]), flush=True)\n"
        "    time.sleep(600)"
    )
    with started(launcher=("-c", code)) as process:
        assert process.stdout.readline() == "True\n"
        yield process


@pytest.fixture
def drawn(monkeypatch):
    """The numbers of the chunks that this process draws."""
    numbers, draw = [], Drawing.draw

    def counted(self, store, place):
        numbers.append(place[1])
        return draw(self, store, place)

    monkeypatch.setattr(Drawing, "draw", counted)
    return numbers


@pytest.mark.slow
def test_two_processes_of_which_one_is_killed(command, unbroken, monkeypatch):
    first, second = ([*JOB, "--out", "run", *flags] for flags in on_loopback(2))
    with (
        started(*first, launcher=launcher()) as survivor,
        started(*second, launcher=launcher(stall=1)) as victim,
    ):
        wait_for(lambda: Path("stalled").exists() and len(finished_chunks("run")) == 5, victim)
        victim.kill()
        assert victim.wait(PATIENCE) == -9 and survivor.poll() is None
    assert {int(path.name) for path in finished_chunks("run")} > {0, 2, 4, 6}
    assert not opened("run").attrs["complete"]

    monkeypatch.setattr("jax.local_devices", jax.devices)  # one process now, with two devices
    assert "5 of 8 chunks" in command(*JOB, "--out", "run")[2]
    xarray.testing.assert_identical(opened("run"), opened(unbroken))


def test_a_second_copy_helps_and_outlasts_the_first(command, unbroken, drawn, monkeypatch):
    with holding("run", 1, 2) as other:
        # A suspended process keeps its locks, so in the end its chunks are drawn all the same.
        with monkeypatch.context() as patch:
            patch.setattr("jaxbridge.jobs.sharing._PATIENCE", 0)
            code, _, notes = command(*JOB, "--out", "run")
        assert code == 0 and "shares the job" in notes and drawn == [0, 3, 4, 5, 6, 7, 1, 2]
        xarray.testing.assert_identical(opened("run"), opened(unbroken))

        shutil.rmtree("run/paths.zarr")
        code, _, notes = command("run", CONFIGS / "quickstart.toml", "--out", "run")
        assert code == 2 and "Another process is at work in run" in notes

        # While this process waits, the other finishes one chunk, and is killed over the next.
        wait = Backlog._wait_for

        def finish_one_and_die(self, number, stop):
            if other.poll() is None:
                for file in unbroken.glob("paths.zarr/*/c/1"):
                    copy = shutil.copytree if file.is_dir() else shutil.copy
                    copy(file, "run" / file.relative_to(unbroken))
                other.kill()
            wait(self, number, stop)

        drawn.clear()
        monkeypatch.setattr(Backlog, "_wait_for", finish_one_and_die)
        monkeypatch.setattr("jaxbridge.jobs.sharing._PATIENCE", PATIENCE)
        assert command(*JOB, "--out", "run")[0] == 0 and drawn == [0, 3, 4, 5, 6, 7, 2]
    xarray.testing.assert_identical(opened("run"), opened(unbroken))
    assert os.listdir("run") == ["paths.zarr"]


def test_a_fit_keeps_other_jobs_out_until_it_is_killed(command):
    with holding("run", shared=False):
        for job in (JOB, ["run", CONFIGS / "quickstart.toml"]):
            code, _, notes = command(*job, "--out", "run")
            assert code == 2 and "Another process is at work in run" in notes
    assert os.listdir("run") == [".lock"]
    assert command(*JOB, "--out", "run")[0] == 0 and os.listdir("run") == ["paths.zarr"]


def test_a_slow_copy_that_is_killed_takes_nothing_from_a_finished_store(unbroken, tmp_path):
    store = PathStore(Path(shutil.copytree(unbroken, tmp_path / "run"), "paths.zarr"))
    values = {name: store.read(name)[:, -store.chunk[1] :] for name in ("paths", "status")}
    with pytest.MonkeyPatch.context() as patch, pytest.raises(Interrupted):
        patch.setattr(os, "fsync", Mock(side_effect=Interrupted))
        store.write((0, 7), values)
    xarray.testing.assert_identical(opened(tmp_path / "run"), opened(unbroken))


def test_a_job_does_not_write_into_a_store_that_took_the_place_of_its_own(command, unbroken):
    store = PathStore(Path(shutil.copytree(unbroken, "run"), "paths.zarr"))
    values = {"paths": store.read("paths")}
    shutil.rmtree("run")
    assert command(*JOB, "--seed", 1, "--out", "run")[0] == 0
    before = files_in("run")
    with pytest.raises(ValueError, match="removed or replaced"):
        store.write((0, 0), values)
    assert files_in("run") == before


@pytest.mark.parametrize(
    ("size", "rank"),
    [
        ("SLURM_NTASKS", "SLURM_PROCID"),
        ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
        ("PMI_SIZE", "PMI_RANK"),
    ],
)
def test_a_task_begins_at_its_own_share_and_needs_no_locks(
    command, unbroken, drawn, monkeypatch, size, rank
):
    for name, value in (
        {"SLURM_NTASKS": "2", "SLURM_PROCID": "0"} | {size: "4", rank: "3"}
    ).items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr("fcntl.lockf", Mock(side_effect=OSError(errno.ENOLCK, "No locks")))
    code, _, notes = command(*JOB, "--out", "run")
    assert code == 0 and "Cannot lock run (No locks)" in notes
    assert drawn == [6, 7, 0, 1, 2, 3, 4, 5] and os.listdir("run") == ["paths.zarr"]
    xarray.testing.assert_identical(opened("run"), opened(unbroken))


@pytest.mark.slow
def test_tasks_with_no_coordinator_draw_each_chunk_once(unbroken, tmp_path):
    # Each task waits within its first chunk until the other has begun one.
    code = LAUNCHER.replace(
        "main(sys.argv[3:])",
        "import os\n"
        "draw = drawing.Drawing.draw\n"
        "def meeting(self, paths, place):\n"
        "    print(place[1], flush=True)\n"
        "    (paths.path.parents[1] / ('task ' + os.environ['SLURM_PROCID'])).touch()\n"
        "    while len(list(paths.path.parents[1].glob('task *'))) < 2: time.sleep(0.01)\n"
        "    return draw(self, paths, place)\n"
        "drawing.Drawing.draw = meeting\n"
        "main(sys.argv[3:])",
    )
    job, how = [*JOB, "--out", tmp_path / "run"], ("-c", code, CHUNK_BYTES, -1)
    with (
        started(*job, launcher=how, SLURM_NTASKS="2", SLURM_PROCID="0") as first,
        started(*job, launcher=how, SLURM_NTASKS="2", SLURM_PROCID="1") as second,
    ):
        shares = [task.communicate(timeout=PATIENCE)[0].split() for task in (first, second)]
        assert (first.returncode, second.returncode) == (0, 0)
    assert all(shares) and sorted(map(int, shares[0] + shares[1])) == list(range(8))
    xarray.testing.assert_identical(opened(tmp_path / "run"), opened(unbroken))


@pytest.mark.parametrize("appears", [True, False])
def test_the_chunks_of_other_machines_may_appear_late(command, unbroken, monkeypatch, appears):
    looks = []

    def sleep(_):
        looks.append(opened("run").attrs["complete"])
        if appears and len(looks) == 3:
            head = shutil.ignore_patterns("zarr.json")
            shutil.copytree(unbroken, "run", ignore=head, dirs_exist_ok=True)

    monkeypatch.setattr("jaxbridge.jobs.paths.joined", lambda _: contextlib.nullcontext())
    monkeypatch.setattr("jax.process_count", lambda: 2)
    monkeypatch.setattr("jaxbridge.jobs.paths.time", Mock(sleep=sleep))
    monkeypatch.setattr("jaxbridge.jobs.paths._LOOKS", 5)
    code, _, notes = command(*JOB, "--out", "run", *on_loopback(2)[0])
    assert "Waiting for 4 chunks" in notes and looks == [False] * (3 if appears else 5)
    assert (code, opened("run").attrs["complete"]) == (0 if appears else 1, appears)
    assert appears or "not a folder that all share" in notes
