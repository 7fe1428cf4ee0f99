"""Hidden states and missing values on the command line."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray
from hidden_cases import given, joint_normal, worst_error
from oracle import maximum

import jaxbridge as jb

MODEL = """
import jax
import jax.numpy as jnp
import jaxbridge as jb

class Tag(jb.VectorDiffusion):
    sigma: float = jb.positive()
    tau: float = jb.positive()

    def drift(self, x):
        return jnp.stack([x[1], -x[1]])

    def diffusion(self, x):
        return self.sigma * jnp.array([0.0, 1.0])

    def initial(self):
        return jnp.zeros(2), 1.0

    def log_observation(self, y, x):
        return jax.scipy.stats.norm.logpdf(y, x[0], self.tau)
"""
TIMES, ARGUMENTS = np.arange(40) / 2, ["tag.csv", "--model", "tag.py:Tag", "--allow-missing"]


def law(sigma):
    slope = np.array([[0, 1], [0, -1.0]])
    return joint_normal(slope, np.zeros(2), np.diag([0, sigma]), np.zeros(2), np.eye(2), TIMES)


@pytest.fixture
def values(command):
    random = np.random.default_rng(0)
    states = random.multivariate_normal(*law(2.0)).reshape(-1, 2)
    values = np.c_[states[:, 0] + 0.3 * random.normal(size=40), np.full(40, np.nan)]
    values[[0, 7, 8, 39]] = np.nan
    pd.DataFrame({"hour": TIMES, "east": values[:, 0]}).to_csv("tag.csv", index=False)
    Path("tag.py").write_text(MODEL)
    return values


@pytest.mark.slow
def test_a_fit_finds_the_maximum_and_draws_the_hidden_state(command, values):
    code, output, notes = command("fit", *ARGUMENTS, "--out", "run", "--json")
    assert code == 0 and "4 of 40 values are missing" in notes
    best, errors = maximum(lambda point: given(law(point[0]), values, point[1])[0], [2, 0.3])
    assert np.abs((list(json.loads(output)["params"].values()) - best) / errors).max() < 0.02
    assert Path("run/paths.png").stat().st_size > 10_000


@pytest.mark.slow
def test_a_stored_sample_is_one_path_through_all_the_chunks(command, values, monkeypatch):
    monkeypatch.setattr("jaxbridge.jobs.drawing._CHUNK_BYTES", 400_000)
    monkeypatch.setattr("jaxbridge.jobs.whole_paths._BYTES_IN_ONE_GO", 4_000_000)
    options = ["--param", "sigma=2", "--param", "tau=0.3", "--samples", 6000, "--steps", 2]
    assert command("impute", *ARGUMENTS, *options, "--out", "run")[0] == 0
    store = xarray.open_zarr("run/paths.zarr", consolidated=False)
    assert np.less(store.paths.encoding["chunks"][:2], (39, 6000)).all()
    paths = store.paths.values
    np.testing.assert_array_equal(paths[:-1, :, -1], paths[1:, :, 0])
    assert len(np.unique(paths[0, :, 0, 0])) == 6000
    states = np.concatenate([paths[:1, :, 0], paths[:, :, -1]]).swapaxes(0, 1)
    assert worst_error(states, *given(law(2.0), values, 0.3)[1:]) < 0.06


def test_a_file_keeps_its_gaps_only_if_asked(tmp_path, caplog):
    (path := tmp_path / "gaps.csv").write_text("t;a;b\n0;1,5;2\n1;NA;3\n2;;\n3;4;-\n4;5;6\n;;\n")
    data = jb.read_observations(path, time="t", value=["a", "b"], allow_missing=True)
    expected = [[1.5, 2], [np.nan, 3], [np.nan, np.nan], [4, np.nan], [5, 6]]
    np.testing.assert_array_equal(data.values, expected)
    assert "4 of 10 values are missing" in caplog.text
    assert len(jb.read_observations(path, time="t", value=["a", "b"])) == 2
    assert "--allow-missing" in caplog.text


@pytest.mark.parametrize(
    ("name", "count", "observed", "method"),
    [
        ("cir", 600, "integrated", "em"),
        ("cir", 60, "integrated", "ml"),
        ("ou", 600, "integrated", "ml"),
        ("cir", 600, "noisy", "ml"),
    ],
)
def test_em_is_the_default_for_many_integrals(command, monkeypatch, name, count, observed, method):
    chosen = []
    monkeypatch.setattr("jaxbridge.jobs.fit._fit", lambda job, *_: chosen.append(job.method) or [])
    Path("long.csv").write_text(
        "time,y\n" + "".join(f"{t},{2 + np.sin(t)}\n" for t in range(count))
    )
    assert command("fit", "long.csv", "--model", name, "--observed", observed)[0] == 0
    assert chosen == [method]
