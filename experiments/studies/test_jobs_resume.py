"""Real commands at full size: killed, out of room, on two processes, and from the examples."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray
from job_cases import (
    CONFIGS,
    OU,
    PATIENCE,
    Interrupted,
    files_in,
    finished_chunks,
    interrupting,
    on_loopback,
    opened,
    started,
    wait_for,
)

import jaxbridge as jb
from jaxbridge.cli.main import main

JOB = f"sample {OU} --start 0 --end 1 --duration 1 --samples 1000000".split()
SMALL_FILES = (
    "import resource, sys; from jaxbridge.cli.main import main\n"
    "resource.setrlimit(resource.RLIMIT_FSIZE, (5_000_000, 5_000_000)); main(sys.argv[1:])"
)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    with started(*JOB, "--out", folder) as process:
        assert process.wait(PATIENCE) == 0
    assert max(path.stat().st_size for path in files_in(folder)) < 32e6
    yield opened(folder)
    shutil.rmtree(folder)


def test_the_law_is_that_of_the_bridge(unbroken):
    middle = unbroken.paths[:, 50].values.astype(float)
    assert middle.mean() == pytest.approx(np.sinh(0.25) / np.sinh(0.5), abs=0.002)
    assert middle.var() == pytest.approx(np.tanh(0.25), abs=0.0015)


def test_a_write_that_fails_then_a_kill_then_two_devices(command, unbroken):
    with started(*JOB, "--out", "run", launcher=("-c", SMALL_FILES)) as process:
        notes = process.communicate(timeout=PATIENCE)[1]
        assert process.returncode == 1 and "same command" in notes and "Traceback" not in notes
    with started(*JOB, "--out", "run") as process:
        wait_for(lambda: len(finished_chunks("run")) >= 3, process)
    kept = {path: path.stat().st_mtime_ns for path in finished_chunks("run")}
    partial = opened("run")
    assert not partial.attrs["complete"] and (partial.status == -1).any()
    assert command(*JOB, "--out", "run")[0] == 0
    assert {path: path.stat().st_mtime_ns for path in kept} == kept
    assert not list(Path("run").rglob("*partial*"))
    xarray.testing.assert_identical(opened("run"), unbroken)


def test_two_processes_stop_when_one_dies_and_finish_when_run_again(command, unbroken):
    first, second = ([*JOB, "--out", "run", *flags] for flags in on_loopback(2))
    with started(*first) as survivor, started(*second) as victim:
        wait_for(lambda: any(int(path.name) % 2 for path in finished_chunks("run")), victim)
        victim.kill()
        survivor.communicate(timeout=PATIENCE)
        assert survivor.returncode != 0
    assert not opened("run").attrs["complete"]
    for _ in range(2):  # the second time there is nothing to do
        first, second = ([*JOB, "--out", "run", *flags] for flags in on_loopback(2))
        with started(*first) as one, started(*second) as two:
            assert [process.wait(PATIENCE) for process in (one, two)] == [0, 0]
    xarray.testing.assert_identical(opened("run"), unbroken)


def test_the_example_configs(command):
    assert command("run", CONFIGS / "sample.toml")[0] == 0
    store = opened("runs/sample")
    assert store.paths.shape == (200_000, 101) and abs(store.paths[:, 50].mean()) < 0.02
    code, output, _ = command("run", CONFIGS / "impute.toml", "--json")
    assert code == 0 and json.loads(output) == json.loads(Path("runs/impute/fit.json").read_text())
    store = opened("runs/impute")
    assert store.state.values.tolist() == ["well", "ill", "dead"] and (store.status == 0).all()
    assert store.attrs["params"]["generator"] == json.loads(output)["params"]["generator"]
    Path("runs/impute/paths.zarr/paths/c/0/0/0").unlink()
    assert command("run", CONFIGS / "impute.toml", "--json")[:2] == (0, output)
    xarray.testing.assert_identical(opened("runs/impute"), store)


@pytest.mark.filterwarnings("default::jaxbridge.AccuracyWarning")
def test_impute_the_federal_funds_rate(command, shared_data):
    file = shared_data / "FEDFUNDS.csv"
    assert command("impute", file, "--model", "cir", "--samples", 50, "--out", "run")[0] == 0
    store, data = opened("run"), jb.read_observations(file)
    assert store.paths.shape == (851, 50, 101) and (store.paths > 0).all()
    for step, rows in ((0, data.start_rows), (-1, data.end_rows)):
        assert (store.paths[..., step].values == data.values[rows, None]).all()
        assert (store.times[:, step].values == data.times[rows]).all()


def test_vector_jobs(command, shared_data):
    model = ["--model", "multivariate-hyperbolic", "--param", "alpha=1"]
    ends = ["--start", "0,0,0", "--end", "1,-1,0.5", "--duration", 1]
    assert command("sample", *model, *ends, "--samples", 30_001, "--out", "ball")[0] == 0
    paths = opened("ball").paths
    assert paths.dims == ("sample", "step", "coordinate") and (paths[:, -1] == [1, -1, 0.5]).all()

    columns = ["--value", "Easting", "--value", "Northing", "--subject", "ID", "--dt", 1]
    job = ["impute", shared_data / "elk.csv", "--model", "ou", *columns, "--samples", 20]
    assert command(*job, "--out", "elk")[0] == 0
    store = opened("elk")
    assert store.paths.shape == (731, 20, 101, 2) and store.subject[0] == "elk-115"
    assert (store.paths.sel(coordinate="Northing")[0, :, 0] == 4992847).all()


SERIES = "[simulate]\nstart = {}\ndt = 0.5\nnum_observations = 100\nparams = {{ {} }}\n"
LINEAR = SERIES.format(0, "kappa = 1, mu = 0, sigma = 1")
FITS = {
    "EM": 'model = "ou"\nmethod = "em"\n' + LINEAR,
    "EM, noisy": 'model = "ou"\nobserved = "noisy"\nmethod = "em"\n' + LINEAR,
    "EM, vector": 'model = "multivariate-hyperbolic"\nmethod = "em"\n'
    + SERIES.format([0, 0], "alpha = 1"),
    "posterior": 'model = "ou"\nmethod = "bayes"\n' + LINEAR,
    "posterior, paths": 'model = "hyperbolic"\nmethod = "bayes"\nnum_draws = 200\n'
    + SERIES.format(0, "theta = 1, sigma = 1"),
    "posterior, vector": 'model = "multivariate-hyperbolic"\nmethod = "bayes"\nnum_draws = 100\n'
    + SERIES.format([0, 0], "alpha = 1"),
    "Gibbs": 'model = "chain"\nmethod = "bayes"\nnum_draws = 200\n'
    + SERIES.format(0, "generator = [[-1, 1], [2, -2]]"),
}


@pytest.mark.filterwarnings("ignore::jaxbridge.AccuracyWarning")
@pytest.mark.parametrize("name", FITS)
def test_a_fit_ends_as_an_unbroken_one(command, monkeypatch, name):
    monkeypatch.setattr("jaxbridge.jobs.fit._save_pictures", lambda *_: [])
    Path("job.toml").write_text(FITS[name])
    with interrupting(after=0) as saves:
        assert command("run", "job.toml", "--out", "unbroken")[0] == 0
    total = next(saves) - 1
    # A run that began again, and did not go on, would use up its saves twice.
    with interrupting(after=(total + 1) // 2), pytest.raises(Interrupted):
        main(["run", "job.toml", "--out", "run"])
    with interrupting(after=0) as saves:
        assert command("run", "job.toml", "--out", "run")[0] == 0
    assert next(saves) - 1 == total // 2
    for file in Path("unbroken").iterdir():
        assert file.read_bytes() == Path("run", file.name).read_bytes()


def test_a_posterior_outlives_a_kill(command):
    Path("job.toml").write_text(FITS["posterior"].replace("\n", "\nnum_draws = 30_000\n", 1))
    with started("run", "job.toml", "--out", "run") as process:
        wait_for(Path("run/checkpoint.npz").exists, process)
    assert not Path("run/fit.json").exists()
    assert "Resuming from" in command("run", "job.toml", "--out", "run")[2]
    command("run", "job.toml", "--out", "unbroken")
    assert Path("run/draws.csv").read_bytes() == Path("unbroken/draws.csv").read_bytes()
