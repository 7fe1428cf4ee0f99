"""Each kind of fit goes on from the checkpoint that a release left."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from job_cases import Interrupted, interrupting
from jump.cases import two_state_posterior
from scipy.linalg import logm

import jaxbridge as jb
from jaxbridge.core.checkpoint import Checkpoint
from jaxbridge.core.checkpoint_migration import from_format_1
from jaxbridge.inference.augmentations.driving_noise import NoiseJoint

RELEASED = Path(__file__).with_name("released")
CHAIN = "visits.csv --model chain --subject patient"
JOBS = {
    "halted_em": "series.csv --model ou --method em",
    "halted_noisy": "noisy.csv --model hyperbolic --observed noisy --method em",
    "halted_chain_em": f"{CHAIN} --method em",
    "halted_chain_bayes": f"{CHAIN} --method bayes",
}
# The iterations or calls that each checkpoint holds.
DONE = {"halted_em": 1, "halted_noisy": 1, "halted_chain_em": 2, "halted_chain_bayes": 2}


@pytest.fixture(autouse=True)
def _copy(tmp_path, monkeypatch):
    shutil.copytree(RELEASED, tmp_path, dirs_exist_ok=True)
    monkeypatch.setattr("jaxbridge.jobs.fit._save_pictures", lambda *_: [])  # they take long


@pytest.fixture
def resumed(command, capsys):
    """Runs a job for so many more saves, and gives the state that it then leaves."""

    def resumed(folder, saves, job=None):
        with interrupting(after=saves), pytest.raises(Interrupted):
            command("fit", *(job or JOBS[folder]).split(), "--out", folder)
        notes = capsys.readouterr().err
        assert "Resuming from" in notes and "starts again" not in notes
        return Checkpoint(Path(folder, "checkpoint.npz")).saved

    return resumed


def finished(command, folder):
    code, output, notes = command("fit", *JOBS[folder].split(), "--json", "--out", folder)
    assert code == 0 and "Resuming from" in notes and "starts again" not in notes
    record = json.loads(output)
    assert record["converged"] and record["states"] == ["well", "ill"]
    return record


def rates_in(table):
    return np.array(table["generator"])[[0, 1], [1, 0]]


def counted_moves():
    """Each of the 12 patients has 7 visits, a unit of time apart."""
    states = np.loadtxt(RELEASED / "visits.csv", str, delimiter=",", skiprows=1, usecols=2)
    ill = (states == "ill").reshape(12, 7)
    return np.bincount((2 * ill[:, :-1] + ill[:, 1:]).ravel()).reshape(2, 2)


@pytest.mark.parametrize("folder", JOBS)
def test_a_released_checkpoint_is_of_format_1_and_names_no_absolute_path(folder):
    with np.load(RELEASED / folder / "checkpoint.npz") as archive:
        text = str(archive["header"])
        header = json.loads(text)
        state = header["state"]
        done = state.get("iteration") or len(archive[state["history"]["array"]])
    assert (header["format"], done) == (1, DONE[folder]) and '"/' not in text


@pytest.mark.slow
@pytest.mark.parametrize("folder", ["halted_em", "halted_noisy"])
def test_em_for_a_diffusion_goes_on(resumed, folder):
    assert resumed(folder, saves=1)["iteration"] == DONE[folder] + 1


@pytest.mark.slow
def test_the_fits_of_version_0_2_keep_what_they_had_done(resumed, monkeypatch):
    monkeypatch.chdir("ce689d0")
    job = "series.csv --model hyperbolic --observed noisy --method em"
    assert resumed("halted_noisy", saves=1, job=job)["iteration"] == 2
    (drawn,) = Checkpoint(Path("halted_hidden/checkpoint.npz")).saved["history"]
    job = "counts.csv --model counts.py:Counts --method bayes"
    kept, added = resumed("halted_hidden", saves=1, job=job)["history"]
    assert (kept == drawn).all() and np.isfinite(added).all() and (added != drawn).any()


def test_em_for_a_chain_goes_on_to_the_maximum(resumed, command):
    # A run may save before its first step, and one from the start would be at 2 at the most.
    assert resumed("halted_chain_em", saves=2)["iteration"] - DONE["halted_chain_em"] in (1, 2)
    record, counts = finished(command, "halted_chain_em"), counted_moves()
    best = rates_in({"generator": logm(counts / counts.sum(1, keepdims=True))})
    distance = (rates_in(record["params"]) - best) / rates_in(record["standard_errors"])
    assert np.abs(distance).max() < 0.02


def test_the_posterior_of_a_chain_goes_on_to_the_right_law(resumed, command):
    assert len(resumed("halted_chain_bayes", saves=1)["history"]) == DONE["halted_chain_bayes"] + 1
    record = finished(command, "halted_chain_bayes")
    means, spreads = two_state_posterior(counted_moves(), lambda up, down: -up - down)
    errors = spreads / np.sqrt(rates_in(record["effective_sample_size"]))
    assert (errors < 0.1 * spreads).all()
    assert (np.abs(rates_in(record["params"]) - means) < 4 * errors).all()
    # The law has a long tail, so its spread is less sure than a normal one's.
    assert (np.abs(rates_in(record["standard_errors"]) - spreads) < 6 * errors).all()


def test_a_vector_posterior_keeps_the_grid_of_its_normals(key):
    chains = [np.zeros((4, 2)), np.zeros((4, 2, 7, 2))]
    state = from_format_1({"grid": None, "history": [], "shape": [0, 1], "chains": chains})
    model = jb.models.MultivariateHyperbolic(1.0)
    joint = NoiseJoint(None, jb.Observations([0, 0.1, 0.2], np.eye(3, 2)), None)
    assert joint.resized(state["sizes"]).adapted(model).guides.routes.push.shape == (2, 7, 1, 2)
