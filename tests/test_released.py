"""What version 0.1 stored still opens, and what it offered is still there."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray
from job_cases import OU, Interrupted, interrupting
from public_surface import surface

RELEASED = Path(__file__).with_name("released")
SAMPLE = f"sample {OU} --start 0 --end 1 --duration 2 --samples 20 --steps 10 --out sampled".split()


@pytest.fixture(autouse=True)
def _copy(tmp_path):
    shutil.copytree(RELEASED, tmp_path, dirs_exist_ok=True)


def contents(folder):
    files = (file for file in Path(folder).rglob("*") if file.is_file())
    return {file.relative_to(folder): file.read_bytes() for file in files}


def test_no_name_argument_flag_or_config_key_is_lost():
    released = set((RELEASED / "surface.txt").read_text().splitlines())
    assert "jaxbridge.simulate(times) at 3" in released and "command fit --model" in released
    assert sorted(released - surface()) == []


def test_a_finished_store_opens_and_is_left_alone(command):
    code, _, notes = command(*SAMPLE)
    assert code == 0 and "finished already" in notes
    assert contents("sampled") == contents(RELEASED / "sampled")
    store = xarray.open_zarr("sampled/paths.zarr")
    assert store.attrs["complete"] and store.paths.shape == (20, 11)
    assert (store.status == 0).all() and (store.paths[:, [0, -1]] == np.array([0, 1])).all()


def test_an_unfinished_store_goes_on(command):
    head = json.loads((file := Path("sampled/paths.zarr/zarr.json")).read_text())
    head["attributes"]["complete"] = False
    head["attributes"]["versions"]["jax"] = "0.9.0"  # whichever is installed, it is another
    file.write_text(json.dumps(head))
    shutil.rmtree("sampled/paths.zarr/status/c")
    code, _, notes = command(*SAMPLE)
    assert code == 0 and "was begun with" in notes
    store = xarray.open_zarr("sampled/paths.zarr")
    assert store.attrs["complete"] and (store.status == 0).all()
    assert store.attrs["versions"]["jaxbridge"] == "0.1.0"
    assert len(store.attrs["continued_with"]) == 1


def test_a_finished_fit_is_printed_again(command):
    code, output, _ = command("fit", "series.csv", "--model", "ou", "--out", "fitted")
    assert code == 0 and output.strip() == (RELEASED / "fitted/summary.txt").read_text().strip()
    assert contents("fitted") == contents(RELEASED / "fitted")


@pytest.mark.slow
def test_a_halted_posterior_goes_on_from_its_checkpoint(command, capsys):
    job = "fit series.csv --model hyperbolic --method bayes --out halted"
    with interrupting(after=2), pytest.raises(Interrupted):
        command(*job.split())
    notes = capsys.readouterr().err
    assert "Resuming from" in notes and "starts again" not in notes
    assert contents("halted") != contents(RELEASED / "halted")
