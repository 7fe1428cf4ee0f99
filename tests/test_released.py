"""What each release stored still opens, and what it offered is still there."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from job_cases import OU, Interrupted, interrupting, opened
from public_surface import surface

RELEASED = Path(__file__).with_name("released")
SAMPLE = f"sample {OU} --start 0 --end 1 --duration 2 --samples 20 --steps 10 --out sampled".split()
IMPUTE = (
    "impute counts.csv --model counts.py:Counts --param kappa=0.4 --param mu=2.5 --param sigma=0.4 "
    "--samples 4 --steps 2 --out imputed"
)
FIT_STATES = (
    "fit visits.csv --model chain --time time --value state --subject id --exact dead "
    "--allow well:ill,well:dead,ill:well,ill:dead --covariate smoker --out fitted_states"
)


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
    store = opened("sampled")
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
    store = opened("sampled")
    assert store.attrs["complete"] and (store.status == 0).all()
    assert store.attrs["versions"]["jaxbridge"] == "0.1.0"
    assert len(store.attrs["continued_with"]) == 1
    assert store.attrs["format"] == 1 and (store.paths[:, [0, -1]] == np.array([0, 1])).all()
    assert Path("sampled/paths.zarr/paths/c/0/0").stat().st_size == store.paths.nbytes


def test_the_finished_jobs_of_version_0_2_are_left_alone(command, monkeypatch):
    monkeypatch.chdir("ce689d0")
    code, _, notes = command(*IMPUTE.split())
    assert code == 0 and "finished already" in notes
    store = opened("imputed")
    assert store.attrs["complete"] and store.paths.shape == (39, 4, 3) and (store.status == 0).all()
    assert (store.paths.values[1:, :, 0] == store.paths.values[:-1, :, -1]).all()
    code, output, _ = command(*FIT_STATES.split())
    assert code == 0 and output == Path("fitted_states/summary.txt").read_text()
    for folder in ("imputed", "fitted_states"):
        assert contents(folder) == contents(RELEASED / "ce689d0" / folder)


@pytest.mark.slow
def test_a_damaged_store_of_version_0_2_is_mended_in_its_format(command, monkeypatch):
    monkeypatch.chdir("ce689d0")
    before = opened("imputed")
    for name in ("paths/c/0/0/0", "method/c/0/0", "end_time/c/0"):
        Path("imputed/paths.zarr", name).write_bytes(bytes(9))
    code, _, notes = command(*IMPUTE.split())
    assert code == 0 and "0 of 1 chunks" in notes
    store = opened("imputed")
    assert store.attrs["complete"] and store.attrs["format"] == 1 and (store.status == 0).all()
    assert store.coords.equals(before.coords)
    # The log of a rate, which a count of about 12 gives to within 0.3.
    assert abs(store.paths.mean("sample") - before.paths.mean("sample")).mean() < 0.2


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
