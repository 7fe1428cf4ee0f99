"""The jobs sample and impute: what they store, and how they go on after an interruption."""

import errno
import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray
import zarr
from job_cases import (
    LAUNCHER,
    OU,
    PATIENCE,
    files_in,
    finished_chunks,
    on_loopback,
    opened,
    started,
    wait_for,
)

from jaxbridge.cli.main import main
from jaxbridge.jobs.config import read_config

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

    with monkeypatch.context() as patch:
        patch.setattr("importlib.metadata.version", lambda name: "9.9")
        assert "was begun with jaxbridge" in command(*JOB, "--out", "run")[2]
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
