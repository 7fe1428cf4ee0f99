"""The survey runs, tells a wrong answer from a right one, and keeps what it has when cut off."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from oracle import kalman, ou_bridge

ROOT = Path(__file__).resolve().parents[2]
sys.path.insert(0, str(ROOT / "experiments"))

from surveying import judging, report  # noqa: E402
from surveying.case import Setting  # noqa: E402
from surveying.cases import hidden, vector  # noqa: E402
from surveying.truths.planar import Planar  # noqa: E402

LIKELIHOOD, RESIDUALS = (
    f"closed-form/{verb}/plain/small" for verb in ("log_likelihood", "residuals")
)


@pytest.fixture(autouse=True)
def _scratch(monkeypatch, tmp_path):
    """A run that is killed leaves its folders behind."""
    monkeypatch.setenv("TMPDIR", str(tmp_path))


def checkout(folder, change=""):
    """A copy, with this code at the end of the package's `__init__.py`."""
    for name in ("jaxbridge", "experiments"):
        shutil.copytree(ROOT / name, folder / name)
    (folder / "tests").symlink_to(ROOT / "tests")
    with (folder / "jaxbridge" / "__init__.py").open("a", encoding="utf-8") as file:
        file.write(change)
    return [sys.executable, folder / "experiments" / "survey.py", "--out", folder / "found.jsonl"]


def run(*command):
    return subprocess.run(command, capture_output=True, text=True, check=False, timeout=600)


def results(folder):
    lines = (folder / "found.jsonl").read_text(encoding="utf-8").splitlines()[1:]
    return {line["case"]: line["contenders"] for line in map(json.loads, lines)}


def test_right_answers_are_timed_beside_the_host_and_a_peer(tmp_path):
    only = f"{LIKELIHOOD}|headline/job|federal-funds"
    options = "--only", only, "--host", "--workers", "2", "--scale", "0.01", "--seed", "3"
    done = run(*checkout(tmp_path), *options)
    assert done.returncode == 0, done.stdout
    found = results(tmp_path)
    assert next(iter(found)).startswith("headline/")
    for record in (*found[LIKELIHOOD].values(), found["headline/job"]["ours"]):
        assert record["first"] > 0 < record["best"] <= record["second"]
        assert record["repeats"] and record["host_gb"] > 0.05
    assert "skipped: no FEDFUNDS.csv" in done.stdout
    assert "| `headline/job` | Rate to plain writes |" in done.stdout
    assert f"| `{LIKELIHOOD}` | Time to host, the worst of 1 |" in done.stdout


def test_a_wrong_answer_and_an_unrepeatable_one_fail_the_run(tmp_path):
    change = """
import numpy as _np
_likelihood, _residuals = log_likelihood, residuals
def log_likelihood(*arguments, **options):
    found = _likelihood(*arguments, **options)
    return found._replace(value=found.value + 0.05)
def residuals(*arguments):
    return _residuals(*arguments) + _np.random.normal(0, 1e-4)
"""
    done = run(
        *checkout(tmp_path, change), "--only", f"{LIKELIHOOD}|{RESIDUALS}", "--against", ROOT
    )
    assert done.returncode == 1
    assert f"- `{LIKELIHOOD}`, ours: WRONG: the value is off" in done.stdout
    assert f"- `{RESIDUALS}`, ours: WRONG: one key gave two answers" in done.stdout
    for records in results(tmp_path).values():
        assert report.verdict("other", records["other"]) == "right"
        assert report.ratio({"contenders": records}, "other") is None


HANGS = "\nimport time\ndef residuals(*_): time.sleep(30)\n"


def test_a_run_that_is_killed_keeps_its_results(tmp_path):
    command = checkout(tmp_path, HANGS)
    only = "--only", f"{LIKELIHOOD}|{RESIDUALS}"
    with subprocess.Popen([*command, *only], stderr=subprocess.PIPE, text=True) as process:
        assert any(LIKELIHOOD in line for line in process.stderr)
        process.kill()
    with (tmp_path / "found.jsonl").open("a", encoding="utf-8") as file:
        file.write('{"case": "half a li')
    done = run(*command, "--report", tmp_path / "found.jsonl")
    assert done.returncode == 0, done.stderr
    assert "Cases: 2. Right: 1. Not reached: 1." in done.stdout


@pytest.mark.parametrize("bound", ["limit", "deadline"])
def test_a_case_that_hangs_is_stopped(tmp_path, bound):
    done = run(*checkout(tmp_path, HANGS), "--only", RESIDUALS, f"--{bound}", "10")
    assert done.returncode == 0, done.stderr
    assert f"stopped: at the {bound}" in done.stdout or "Not reached: 1" in done.stdout
    assert "Right: 0" in done.stdout


@pytest.mark.parametrize(
    ("shape", "shift", "factor", "is_right"),
    [
        ((100_000,), 0, 1, True),
        ((100_000,), 0.05, 1, False),
        ((100_000,), 0, 1.05, False),
        ((100_000,), np.nan, 1, False),
        ((100, 2000), 0, 1, True),
        ((100, 2000), 0.12 * (-1) ** np.arange(2000), 1, False),
    ],
)
def test_a_law_is_judged_within_its_monte_carlo_error(shape, shift, factor, is_right):
    draws = 3 + 2 * (shift + factor * np.random.default_rng(0).normal(size=shape))
    assert (not report.faults("ours", {"misses": judging.law(draws, 3, 2)})) is is_right


def test_an_estimate_is_judged_in_standard_errors():
    family = vector.Linear(Setting())
    point = family.coordinates(family.params)
    for _ in range(5):
        value, slope, hessian = judging.expansion(family.log_likelihood_at, point)
        point = point - np.linalg.solve(hessian, slope)
    best = family.natural(point)
    errors = family.stretch(best) * np.diag(np.linalg.inv(-hessian)) ** 0.5
    assert max(judging.maximum(family, best, errors, value).values()) < 0.01
    assert judging.maximum(family, best + [0, 0.4, 0] * errors, errors, value)["the estimate"] > 1
    assert judging.maximum(family, best, 1.3 * errors, value)["a standard error"] > 1


def test_the_grids_agree_with_closed_forms():
    family = hidden.Linear(Setting())
    exact = kalman(*family.params, family.values, False, family.gap)[0]
    assert family.log_likelihood(family.params) == pytest.approx(exact, abs=1e-4)
    assert family.bridge(family.params) == pytest.approx(ou_bridge(*family.params[:3], 0, 1, 1))

    class OnAGrid(Planar):
        nominal, reach = vector.Linear.nominal, 3.5

        def drift(self, params, x):
            return -params[0] * x + params[1] * np.array([x[1], -x[0]])

        def noise(self, params):
            return np.full(2, params[2])

    linear, grid = vector.Linear(Setting(), 10), OnAGrid(Setting(), 10)
    grid.params, grid.ends = linear.params, linear.ends
    np.testing.assert_allclose(grid.middle_law(1.0)[0], linear.bridge(linear.params)[0], atol=1e-4)
