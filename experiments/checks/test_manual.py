"""Runs what readers are shown: the manual's code and the notebooks."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import nbclient
import nbformat
import numpy as np
import pandas as pd
import pytest
from cases import ou_series, square_root_series

ROOT = Path(__file__).resolve().parents[2]
PAGES = sorted([*ROOT.glob("*.md"), *(ROOT / "docs").glob("*.md")])


def blocks(page, language):
    text = page.read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```$", text, re.DOTALL | re.MULTILINE)


def each(paths):
    return pytest.mark.parametrize("path", list(paths), ids=lambda path: path.name)


@pytest.fixture(autouse=True)
def _shared_programs(monkeypatch, tmp_path):
    """The pages compile many of the same programs."""
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(ROOT / ".pytest_cache" / "jax"))
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.chdir(tmp_path)


def run(*command):
    done = subprocess.run(command, capture_output=True, text=True, check=False, timeout=1500)
    assert done.returncode == 0, done.stderr
    assert "AccuracyWarning" not in done.stderr
    return done.stdout


@each(page for page in PAGES if blocks(page, "python"))
def test_the_python_of_a_page_runs_in_order(path):
    Path("page.py").write_text("\n".join(blocks(path, "python")), encoding="utf-8")
    run(sys.executable, "page.py")


def commands():
    """Those of `jaxbridge` itself. The other lines install it, measure it, or need Slurm."""
    text = "".join(block for page in PAGES for block in blocks(page, "sh"))
    return re.findall(r"^jaxbridge .*", text.replace("\\\n", ""), re.MULTILINE)


@pytest.fixture
def user_files():
    rates = square_root_series(30, 100)
    pd.DataFrame({"time": rates.times, "rate": rates.values}).to_csv("rates.csv", index=False)
    east, north = (ou_series(0.5, 0.0, 1.0, 120, seed=seed) for seed in (0, 1))
    tracks = {"ID": np.repeat(["a", "b"], 60), "Easting": east, "Northing": north}
    pd.DataFrame(tracks).to_csv("tracks.csv", index=False)
    lake = {"time": 2000 + np.arange(120) / 12, "level": east, "rain": np.abs(north)}
    pd.DataFrame(lake).to_csv("lake.csv", index=False)
    # The model's file is the head of the page that defines it.
    Path("lake.py").write_text(blocks(ROOT / "docs" / "time.md", "python")[0].split("\nkey,")[0])


@pytest.mark.parametrize("line", commands(), ids=lambda line: "-".join(line.split()[1:3]))
def test_a_command_of_the_manual(line, user_files, request):
    words = shlex.split(line)
    if words[2].endswith(".csv") and not Path(words[2]).exists():
        shutil.copy(request.getfixturevalue("shared_data") / words[2], words[2])
    run(*words)


@each(page for page in PAGES if blocks(page, "toml"))
def test_the_configs_of_a_page(path, user_files):
    for block in blocks(path, "toml"):
        Path("job.toml").write_text(block, encoding="utf-8")
        run("jaxbridge", "run", "job.toml")


@each(sorted((ROOT / "experiments").glob("*.ipynb")))
def test_a_notebook_is_stored_without_output_and_runs(path):
    notebook = nbformat.read(path, 4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    nbclient.execute(notebook, timeout=900)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any("AccuracyWarning" in output.get("text", "") for output in outputs)


@each(PAGES)
def test_links_lead_somewhere(path):
    for target in re.findall(r"\]\((?!http)([^)]+)\)", path.read_text(encoding="utf-8")):
        name, _, anchor = target.partition("#")
        page = path.parent / name if name else path
        assert page.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
            anchors = [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]
            assert anchor in anchors, target
