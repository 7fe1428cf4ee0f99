"""A library that is not installed stops only the call that needs it, and before any work."""

import json
import shutil
import sys
from pathlib import Path
from unittest.mock import Mock

import pytest
from job_cases import JOB, PATIENCE, started

import jaxbridge as jb
from jaxbridge.core.optional import MissingLibraryError

SERIES = Path(__file__).parent / "released" / "series.csv"
GPU_IMAGE = "zarr numcodecs google_crc32c python_calamine arviz_stats arviz"
BARE = f"{GPU_IMAGE} pandas pyarrow xarray matplotlib"
# It runs several commands, since each process takes seconds to start.
WITHOUT = """
import contextlib, io, json, sys
from importlib import metadata

missing, version = sys.argv[1].split(), metadata.version
sys.modules.update(dict.fromkeys(missing))
metadata.version = lambda name: version("absent" if name in [*missing, "jaxbridge"] else name)
from jaxbridge.cli import check
from jaxbridge.cli.main import main

check.trials = lambda trials=check.trials: trials()[:1]
if "--inference" not in sys.argv:
    check.inference_checks = lambda _: []
for arguments in json.loads(sys.argv[2]):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.redirect_stderr(text):
        try:
            main(arguments)
        except SystemExit as stop:
            outcome = stop.code, text.getvalue()
    print(json.dumps(outcome))
"""


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(SERIES, tmp_path)


def without(missing, *commands, flags=()):
    lists = json.dumps([command.split() for command in commands])
    with started(missing, lists, *flags, launcher=("-c", WITHOUT)) as process:
        output, notes = process.communicate(timeout=3 * PATIENCE)
    assert process.returncode == 0, notes
    return [json.loads(line) for line in output.splitlines()]


def assert_refused(outcomes, packages):
    for (code, text), package in zip(outcomes, packages, strict=True):
        (line,) = text.splitlines()  # so no phase of the work began
        assert code == 1 and line.endswith(f"pip install {package}")
    assert not Path("run").exists()


def test_the_commands_on_an_image_for_gpus():
    Path("book.xlsx").write_bytes(b"PK\x03\x04")
    helped, fitted, *refused = without(
        GPU_IMAGE,
        "--help",
        "fit series.csv --model ou --json",
        "fit book.xlsx --model ou --out run",
        "fit series.csv --model ou --method bayes --out run",
        "impute series.csv --model ou --samples 10 --out run",
    )
    assert helped[0] == 0 and "impute" in helped[1]
    assert fitted[0] == 0 and '"converged": true' in fitted[1]
    assert_refused(refused, ["python-calamine", "arviz-stats", "zarr numcodecs google-crc32c"])


def test_the_commands_with_no_library_of_tables_or_pictures_either():
    shutil.copy(Path(__file__).parents[1] / "configs" / "quickstart.toml", ".")
    checked, *refused = without(
        BARE,
        "check",
        "fit series.csv --model ou",
        "fit series.csv --model chain",
        "run quickstart.toml --out run",
        " ".join([*JOB, "--out", "run"]),
    )
    assert checked[0] == 0 and "skipped: Writing paths to disk needs zarr" in checked[1]
    readers = ["pandas pyarrow"] * 2
    assert_refused(refused, [*readers, "matplotlib", "zarr numcodecs google-crc32c"])


@pytest.mark.slow
def test_the_check_of_inference_needs_none_of_them():
    ((code, report),) = without(BARE, "check", flags=["--inference"])
    assert code == 0 and report.count("skipped:") == 1 and "Posterior" in report


def test_calls_in_python(key, monkeypatch):
    model, data = jb.models.OrnsteinUhlenbeck(1.0, 0.0, 1.0), jb.Observations([0, 1], [0, 1])
    paths, prior = jb.simulate(key, model, 0.0, data.times), Mock()
    for name in [name for name in sys.modules if name.startswith("jaxbridge.plot")]:
        monkeypatch.delitem(sys.modules, name)
    for module, package, call in [
        ("arviz_stats.base", "arviz-stats", lambda: jb.sample_posterior(key, model, data, prior)),
        ("xarray", "xarray", paths.to_xarray),
        ("matplotlib", "matplotlib", paths.plot),
        ("pandas", "pandas", jb.compare),
    ]:
        monkeypatch.setitem(sys.modules, module, None)
        with pytest.raises(MissingLibraryError, match=f"pip install {package}$"):
            call()
    assert not prior.called
