"""Jobs that are refused, with nothing changed."""

import json
import shutil
from pathlib import Path

import pytest
from job_cases import (
    CONFIGS,
    JOB,
    SCALAR,
    files_in,
)

from jaxbridge.jobs.config import read_config

pytestmark = pytest.mark.usefixtures("small_chunks")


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


def test_a_store_of_a_later_format_is_refused(command, unbroken):
    shutil.copytree(unbroken, "run")
    head = json.loads((path := Path("run/paths.zarr/zarr.json")).read_text())
    head["attributes"]["format"] = 3
    path.write_text(json.dumps(head))
    assert "format 3. Upgrade" in command(*JOB, "--out", "run")[2]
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


def test_a_store_that_was_saved_again_with_other_codecs_is_not_written_to(command, unbroken):
    shutil.copytree(unbroken, "run")
    head = Path("run/paths.zarr/zarr.json")
    metadata = json.loads(head.read_text())
    codecs = metadata["consolidated_metadata"]["metadata"]["status"]["codecs"]
    codecs[1] = {"name": "gzip", "configuration": {"level": 1}}
    head.write_text(json.dumps(metadata))
    before = files_in("run")
    code, _, notes = command(*JOB, "--out", "run")
    assert code == 2 and "status was saved again" in notes and files_in("run") == before
