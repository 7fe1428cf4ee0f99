"""The jobs sample and impute: what they store, how they go on, and how they are shared."""

import contextlib
import errno
import json
import os
import shutil
from pathlib import Path
from unittest.mock import Mock

import jax
import numpy as np
import pytest
import xarray
import zarr
from job_cases import (
    LAUNCHER,
    OU,
    PATIENCE,
    Interrupted,
    files_in,
    finished_chunks,
    on_loopback,
    opened,
    started,
    wait_for,
)

from jaxbridge.cli.main import main
from jaxbridge.jobs.chunk_files import write_chunk
from jaxbridge.jobs.config import read_config
from jaxbridge.jobs.drawing import Drawing
from jaxbridge.jobs.sharing import Backlog
from jaxbridge.jobs.store import PathStore

CONFIGS = Path(__file__).parents[2] / "configs"
CHUNK_BYTES = 1001 * 5 * 4
# A chain's sampler compiles fastest. There are eight chunks, and the last is not full.
CHAIN = "--model chain --param generator=[[-1,1],[2,-2]] --states up,down --sampler uniformization"
JOB = f"sample {CHAIN} --start up --end down --duration 1 --samples 1171".split()
SCALAR = f"sample {OU} --start 0 --end 1 --duration 2 --steps 4 --sampler crossing".split()


@pytest.fixture(autouse=True, scope="module")
def _small_chunks():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxbridge.jobs.drawing._CHUNK_BYTES", CHUNK_BYTES)
        patch.setattr("jax.local_devices", lambda: jax.devices()[:1])  # each device compiles anew
        yield


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    with pytest.raises(SystemExit, match="0"):
        main([*JOB, "--out", str(folder)])
    return folder


def launcher(stall=-1):
    return "-c", LAUNCHER, CHUNK_BYTES, stall


def test_the_store_holds_labelled_bridges(command):
    code, output, notes = command(*SCALAR, "--samples", 3002, "--seed", 2**40, "--out", "run")
    assert (code, output) == (0, "")
    assert (
        len(notes.splitlines()) <= 3 and "a second, 0:00:00 left" in notes and "\x1b" not in notes
    )
    store = opened("run")
    assert store.paths.dims == ("sample", "step") and store.paths.dtype == np.float32
    assert store.times.values.tolist() == [0, 0.5, 1, 1.5, 2]
    assert (store.paths[:, 0] == 0).all() and (store.paths[:, -1] == 1).all()
    assert (store.status == 0).all() and store.method.values.tolist() == ["Crossing"] * 3
    assert len(np.unique(store.paths, axis=0)) == 3002  # so no chunk repeats another
    assert store.paths[:, 2].mean() == pytest.approx(0.443, abs=0.1)
    assert store.attrs["complete"] and store.attrs["format"] == 1
    assert (store.attrs["seed"], store.attrs["precision"]) == (2**40, "float32")
    assert store.attrs["config"]["params"] == {"kappa": 0.5, "mu": 0, "sigma": 1}
    assert store.attrs["versions"]["jax"] == jax.__version__

    command(*SCALAR, "--samples", 3002, "--out", "other seed")
    assert not (opened("other seed").paths[:, 2] == store.paths[:, 2]).any()


@pytest.mark.filterwarnings("default::jaxbridge.AccuracyWarning")
def test_a_failed_draw_stops_the_job_unless_it_is_to_keep_going(command):
    hopeless = [*SCALAR, "--samples", 3002, "--end", 30, "--out", "run"]
    code, _, notes = command(*hopeless)
    assert code == 1 and "0 → 30" in notes and "--keep-going" in notes
    assert not Path("run/paths.zarr").exists()
    code, _, notes = command(*hopeless, "--keep-going")
    assert code == 0 and "3,002 draws failed" in notes
    assert (opened("run").status > 0).all() and opened("run").paths.isnull().all()


def test_a_finished_job_is_left_alone_and_another_is_refused(command, unbroken):
    before = files_in(unbroken)
    Path("job.toml").write_text(
        'job = "sample"\nmodel = "chain"\nsampler = "uniformization"\nnum_samples = 1171\n'
        'start = "up"\nend = "down"\nduration = 1\nchain.states = ["up", "down"]\n'
        "params.generator = [[-1.0, 1], [2, -2]]"
    )
    for same in (JOB, ["run", "job.toml"]):
        code, _, notes = command(*same, "--out", unbroken)
        assert code == 0 and "finished already" in notes
    for other, message in [
        ([*JOB, "--seed", 1], "seed was 0 and is now 1"),
        ([*JOB, "--samples", 1172], "num_samples was 1171"),
        ([*JOB, "--precision", "float64"], "precision was"),
        (["run", CONFIGS / "quickstart.toml"], "job was 'sample'"),
    ]:
        code, _, notes = command(*other, "--out", unbroken)
        assert code == 2 and "different job" in notes and message in notes
    assert files_in(unbroken) == before


def test_a_full_disk(command, unbroken, monkeypatch):
    write = zarr.Array.__setitem__

    def until_full(array, where, values):
        if array.basename != "status" and len(finished_chunks("run")) >= 3:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(array, where, values)

    with monkeypatch.context() as patch:
        patch.setattr(zarr.Array, "__setitem__", until_full)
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


def test_impute_with_a_given_chain(command):
    Path("visits.csv").write_text("id,t,state\n=a,0,up\n=a,1,down\n=a,1.5,down\nb,3,down\nb,4,up\n")
    job = ["impute", "visits.csv", *CHAIN.split(), "--subject", "id", "--samples", 147]
    assert command(*job, "--precision", "float32", "--out", "run")[0] == 0
    store = opened("run")
    assert store.paths.dims == store.times.dims == ("interval", "sample", "jump")
    assert store.subject.values.tolist() == ["=a", "=a", "b"]
    assert store.start_time.values.tolist() == [0, 1, 3]
    names = store.state.values[store.paths.values]
    assert (names[..., 0].T == ["up", "down", "down"]).all()
    assert (names[..., -1].T == ["down", "down", "up"]).all()
    assert (store.times[..., -1].T.values == [1, 0.5, 1]).all()

    text = Path("visits.csv").read_text()
    Path("visits.csv").write_text(text.replace(",", ";"), encoding="utf-16")
    assert "finished already" in command(*job, "--precision", "float32", "--out", "run")[2]
    Path("visits.csv").write_text(text.replace("1.5", "1.6"))
    assert "the data changed" in command(*job, "--precision", "float32", "--out", "run")[2]


def test_a_store_of_a_later_format_is_refused(command, unbroken):
    shutil.copytree(unbroken, "run")
    head = json.loads((path := Path("run/paths.zarr/zarr.json")).read_text())
    head["attributes"]["format"] = 2
    path.write_text(json.dumps(head))
    assert "format 2. Upgrade" in command(*JOB, "--out", "run")[2]
    path.unlink()
    assert "is in the way" in command(*JOB, "--out", "run")[2]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--samples 0", "number of samples must be"),
        ("--param kapa=1", "Did you mean 'kappa'"),
        ("--param kappa", "as NAME=VALUE"),
        ("--param mu=1", "gives mu twice"),
        ("--start one", "start must hold real numbers"),
        ("--duration -1", "duration must be positive"),
        ("--sampler crosing", "Did you mean 'crossing'"),
        ("--sampler direct", "cannot sample"),
        ("--sampler-option max_try=5", "Did you mean 'max_tries'"),
        ("--precision half", "float32 or float64"),
        ("--steps 9000000", "Use fewer steps"),
        ("--num-processes 2", "needs --coordinator"),
        ("--coordinator 127.0.0.1", "HOST:PORT"),
        ("--coordinator 127.0.0.1:1 --num-processes 2 --process-id 2", "from 0 to N - 1"),
    ],
)
def test_bad_input_exits_with_2_and_leaves_nothing(command, flags, message):
    code, _, notes = command(*SCALAR, "--samples", 3002, "--out", "run", *flags.split())
    assert code == 2 and message in notes
    assert not Path("run").exists()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("num_samples", "samples", "Did you mean 'num_samples'"),
        ('"sample"', '"samples"', "Did you mean 'sample'"),
        ("job =", "jobs =", "Did you mean 'job'"),
        ('job = "sample"', "", 'but for job = "sample"'),
        ("duration = 2.0", "", "'duration' is missing"),
    ],
)
def test_a_bad_config(tmp_path, old, new, message):
    (tmp_path / "job.toml").write_text((CONFIGS / "sample.toml").read_text().replace(old, new))
    with pytest.raises(ValueError, match=message):
        read_config(tmp_path / "job.toml")


def test_there_is_an_example_of_each_job():
    assert {read_config(path).kind for path in CONFIGS.glob("*.toml")} == {
        "fit",
        "sample",
        "impute",
    }


def cut_short(file):
    file.write_bytes(file.read_bytes()[:-3])


def test_a_lost_or_short_file_of_any_variable_is_drawn_again(command, unbroken):
    shutil.copytree(unbroken, "run")
    names = sorted(opened("run").drop_vars("state").variables)
    assert len(names) == 9
    for damage in (Path.unlink, cut_short):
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
        for damage in (cut_short, Path.unlink):
            damage(store / name)
            code, _, notes = command(*job)
            assert code == 0 and "Resuming" in notes and (store / name).exists()
            xarray.testing.assert_identical(opened("run"), whole)
    shutil.rmtree(store / "failures")
    assert "0 of 6 chunks" in command(*job)[2]
    assert zarr.open_array(store / "failures")[:].tolist() == [[0, 0, 0]] * 2
    assert "finished already" in command(*job)[2]


def test_a_redrawn_chunk_is_not_whole_until_all_of_it_is_new(command, unbroken, monkeypatch):
    shutil.copytree(unbroken, "run")
    Path("run/paths.zarr/failures/c/3").unlink()
    order = []
    monkeypatch.setattr(
        "jaxbridge.jobs.store.write_chunk",
        lambda file, array, values: (
            order.append(array.basename),
            write_chunk(file, array, values),
        ),
    )
    assert command(*JOB, "--out", "run")[0] == 0
    assert len(order) == 9 and order[-2:] == ["status", "failures"]


def test_another_release_goes_on_in_the_layout_of_the_store(command, unbroken, monkeypatch):
    shutil.copytree(unbroken, "run")
    first = opened("run").attrs["versions"]
    monkeypatch.setattr("jaxbridge.jobs.drawing._CHUNK_BYTES", 3 * CHUNK_BYTES)
    monkeypatch.setattr("jaxbridge.jump.problem._FEWEST_JUMPS", 64)
    for version in ("9.8", "9.9", "9.9"):
        monkeypatch.setattr("importlib.metadata.version", lambda _, version=version: version)
        Path("run/paths.zarr/status/c/7").unlink()
        code, _, notes = command(*JOB, "--out", "run")
        assert code == 0 and f"was begun with jaxbridge {first['jaxbridge']}, jax " in notes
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


def test_every_name_is_on_the_disk_before_the_store_is_complete(command, monkeypatch):
    unsynced, sync = set(), os.fsync

    def watched(change, place):
        def call(*arguments, **options):
            target = Path(arguments[place])
            if target == Path("run/paths.zarr/zarr.json"):
                assert not unsynced
            change(*arguments, **options)
            unsynced.add(target.parent.stat().st_ino)

        return call

    for name, place in (("replace", 1), ("rename", 1), ("mkdir", 0)):
        monkeypatch.setattr(os, name, watched(getattr(os, name), place))
    monkeypatch.setattr(
        os, "fsync", lambda file: (unsynced.discard(os.fstat(file).st_ino), sync(file))
    )
    monkeypatch.setattr("jaxbridge.jobs.workers._THREADS_PER_DEVICE", 1)
    assert command(*JOB, "--out", "run")[0] == 0
    assert opened("run").attrs["complete"] and not unsynced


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
        patch.setattr(zarr.Array, "__setitem__", Mock(side_effect=Interrupted))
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
