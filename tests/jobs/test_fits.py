"""A fit's folder, and runs that go on from a checkpoint."""

import json
import logging
from pathlib import Path

import jax
import numpy as np
import pytest
from job_cases import Interrupted, files_in, interrupting

import jaxbridge as jb
import jaxbridge.jobs.fit
from jaxbridge.cli.console import Screen
from jaxbridge.core.checkpoint import Checkpoint, with_arrays
from jaxbridge.core.status import warn

IMPUTE = Path(__file__).parents[2] / "configs" / "impute.toml"
VISITS = IMPUTE.with_name("visits.csv")
FIT = [
    "fit",
    VISITS,
    "--model",
    "chain",
    "--subject",
    "patient",
    "--allow",
    "well:ill,ill:well,ill:dead",
]


def test_em_resumes_and_its_folder_is_its_own(command, monkeypatch):
    monkeypatch.setattr("jaxbridge.jobs.fit._save_pictures", lambda *_: [])  # they take long
    job = [*FIT, "--method", "em", "--json", "--out"]
    code, expected, _ = command(*job, "unbroken")
    assert code == 0 and json.loads(expected)["converged"]
    with interrupting(after=7), pytest.raises(Interrupted):
        command(*job, "run")
    before = files_in("run")
    assert [path.name for path in before] == ["checkpoint.npz"]
    assert "different job: seed was 0" in command(*job, "run", "--seed", 1)[2]
    assert files_in("run") == before
    with np.load("run/checkpoint.npz") as archive:
        assert json.loads(str(archive["header"]))["state"]["iteration"] == 7

    code, output, notes = command(*job, "run")
    assert (code, output) == (0, expected) and "Resuming from" in notes
    after = files_in("run")
    assert {path.name for path in after} == {"fit.json", "summary.txt"}
    code, output, notes = command(*job, "run")
    assert (code, output) == (0, expected) and "finished already" in notes
    assert "different job: method was 'em'" in command(*FIT, "--out", "run")[2]
    assert files_in("run") == after


def test_a_checkpoint_keeps_every_bit(tmp_path):
    path, state = (
        tmp_path / "checkpoint.npz",
        {"step": 3, "arrays": [np.float32([0.1, np.nan]), np.eye(2)]},
    )
    Checkpoint(path, {}).save(lambda: state)
    np.testing.assert_equal(Checkpoint(path).saved, state)
    assert Checkpoint(path).saved["arrays"][0].dtype == np.float32
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(ValueError, match="is damaged"):
        _ = Checkpoint(path).saved


def test_the_likelihood_is_shared_among_devices(key):
    data = jb.Observations(np.arange(6), [1, 1.2, 0.7, 0.9, 1.4, 1.1])  # five intervals for two
    one, two = (
        jax.value_and_grad(jb.log_likelihood, 1)(
            key, jb.models.OrnsteinUhlenbeck(1, 1, 0.5), data, devices=devices
        )
        for devices in (None, jax.devices())
    )
    assert two[0].devices() == set(jax.devices())
    np.testing.assert_allclose(jax.tree.leaves(two), jax.tree.leaves(one), rtol=1e-5)


@pytest.mark.filterwarnings("default::jaxbridge.AccuracyWarning")
def test_labels_stay_text_and_a_note_is_printed_once(capsys):
    screen = Screen(as_json=False)
    with screen.listening():
        logging.getLogger("jaxbridge").warning("%s", "[bold]a\x1b[2J :smile:")
        warn("It is flat.")
        warn("It is slow.")
        screen.show("[red]b\x1b[0m\nIt is flat.", '{"converged": true}')
    output, notes = capsys.readouterr()
    assert output == "[red]b\\x1b[0m\nIt is flat.\n"
    assert notes == "[bold]a\\x1b[2J :smile:\nWarning: It is slow.\n"


def test_a_fit_goes_on_under_another_release(command, monkeypatch):
    monkeypatch.setattr("jaxbridge.jobs.fit._save_pictures", lambda *_: [])
    job = [*FIT, "--method", "em", "--json", "--out"]
    expected = json.loads(command(*job, "unbroken")[1])
    with interrupting(after=7), pytest.raises(Interrupted):
        command(*job, "run")
    for version in ("9.8", "9.9"):
        monkeypatch.setattr("importlib.metadata.version", lambda _, version=version: version)
        with interrupting(after=2), pytest.raises(Interrupted):
            command(*job, "run")
    code, output, notes = command(*job, "run")
    assert code == 0 and "goes on with jaxbridge 9.9" in notes and "Resuming from" in notes
    later = (record := json.loads(output))["job"].pop("continued_with")
    assert [versions["jaxbridge"] for versions in later] == ["9.8", "9.9"] and record == expected


def test_a_checkpoint_of_another_shape_costs_only_its_progress(command, monkeypatch):
    monkeypatch.setattr("jaxbridge.jobs.fit._save_pictures", lambda *_: [])
    job = [*FIT, "--method", "em", "--json", "--out"]
    expected, fit = command(*job, "unbroken")[1], jaxbridge.jobs.fit._maximum
    with interrupting(after=7), pytest.raises(Interrupted):
        command(*job, "run")

    def with_more_rates(*arguments):
        if saved := arguments[-1].saved:
            with_arrays({"vector": np.zeros(9)}, {"vector": saved["vector"]})
        return fit(*arguments)

    monkeypatch.setattr("jaxbridge.jobs.fit._maximum", with_more_rates)
    code, output, notes = command(*job, "run")
    assert (code, output) == (0, expected) and "the fit starts again" in notes


def test_a_checkpoint_with_a_damaged_array(tmp_path):
    path, array = tmp_path / "checkpoint.npz", np.arange(9.0)
    Checkpoint(path, {}).save(lambda: {"array of nine": array})
    path.write_bytes(path.read_bytes().replace(array.tobytes(), bytes(72)))
    with pytest.raises(ValueError, match="is damaged"):
        _ = Checkpoint(path).saved


def test_a_fit_that_runs_out_of_memory(command, monkeypatch):
    monkeypatch.setattr("jaxbridge.jobs.fit._maximum", lambda *_: jax.numpy.zeros(2**50))
    code, _, notes = command(*FIT)
    assert code == 1 and "Error: Out of memory (RESOURCE_EXHAUSTED" in notes and "kept" not in notes


@pytest.mark.filterwarnings("default::jaxbridge.AccuracyWarning")
def test_a_fit_that_has_not_converged_is_saved_and_exits_with_1(command, monkeypatch):
    monkeypatch.setattr("jaxbridge.jobs.fit._save_pictures", lambda *_: [])
    monkeypatch.setattr("jaxbridge.jobs.fit.EM", lambda: jb.EM(max_iterations=2))
    for _ in range(2):  # the second time, it is only shown
        code, output, notes = command(*FIT, "--method", "em", "--out", "run")
        assert code == 1 and "DID NOT CONVERGE" in output and "has not converged" in notes
    assert json.loads(Path("run/fit.json").read_text())["converged"] is False
