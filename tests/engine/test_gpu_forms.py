"""The programs that a GPU would get, run on the CPU, and the samplers of `jaxbridge check`."""

import jax
import numpy as np
import pytest
from job_cases import opened
from oracle import errors, ou_bridge

import jaxbridge as jb
from jaxbridge.bridges.guided import NUM_PARTICLES, GuidedStage
from jaxbridge.cli.trials import trials
from jaxbridge.jobs import drawing
from jaxbridge.jump.result import totals

OU = jb.models.OrnsteinUhlenbeck(0.5, 0.0, 1.0)
TRIALS = {f"{trial.family} {trial.sampler}": trial for trial in trials(num_steps=20)}
QUICK = ("Scalar Gaussian", "Jump Uniformization")


@pytest.fixture
def as_a_gpu(monkeypatch):
    monkeypatch.setattr("jax.default_backend", lambda: "gpu")
    monkeypatch.setattr("jaxbridge.core.platforms.default_device", lambda: None)  # which is a CPU
    monkeypatch.setattr("jaxbridge.core.platforms._LANE_BYTES", 2**17)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in TRIALS]
)
def test_the_law_holds(key, as_a_gpu, name):
    miss, allowed = TRIALS[name].miss(TRIALS[name].draw(key, 20_000))
    assert miss < allowed


@pytest.mark.slow
@pytest.mark.parametrize("method", [jb.Guided(), jb.EA1()], ids=["particles", "EA1"])
def test_the_law_holds_under_jit(key, as_a_gpu, monkeypatch, method):
    monkeypatch.setattr(jb.Guided, "stages", lambda _: (GuidedStage(NUM_PARTICLES),))
    options = {"num_samples": 2000, "num_steps": 10, "method": method}
    paths = jax.jit(lambda: jb.sample_bridges(key, OU, 0, 1, 0.5, **options).paths)()
    assert np.abs(errors(paths[:, 5], ou_bridge(0.5, 0, 1, 0, 1, 0.5))).max() < 4 / 2000**0.5


@pytest.mark.parametrize(("rows", "samples"), [(4, 1001), (3, 1002), (3, 1001)])
@pytest.mark.parametrize("small", [0, 2**25], ids=["on the devices", "on the host"])
def test_devices_hold_the_paths_that_one_would(key, as_a_gpu, monkeypatch, rows, samples, small):
    monkeypatch.setattr("jaxbridge.engine.output._SMALL_BYTES", small)
    arguments = key, OU, 0.0, np.arange(rows), 1.0
    one = jb.sample_bridges(*arguments, num_samples=samples, num_steps=20).paths
    many = jb.sample_bridges(*arguments, num_samples=samples, num_steps=20, devices=jax.devices())
    np.testing.assert_array_equal(one, many.paths)
    assert (np.asarray(one)[:, :, -1] == np.arange(rows)[:, None]).all()
    assert sum(shard.data.size for shard in many.paths.addressable_shards) == one.size


def test_sums_in_a_fixed_order(key, monkeypatch):
    paths = jb.sample_bridges(key, jb.MarkovChain([[-1, 1], [2, -2]]), 0, [0, 1], 1, num_samples=9)
    monkeypatch.setattr("jax.default_backend", lambda: "gpu")
    jumps, times = totals(paths, np.ones((2, 1), np.float32))
    np.testing.assert_allclose(jumps, paths.transitions().sum((0, 1)))
    np.testing.assert_allclose(times, paths.occupation().sum((0, 1)), rtol=1e-6)


def test_a_job_draws_several_chunks_in_one_go_and_resumes(as_a_gpu, command, monkeypatch, tmp_path):
    counts, run = [], drawing.run_stages
    monkeypatch.setattr(drawing, "run_stages", lambda *own: counts.append(own[-1]) or run(*own))
    monkeypatch.setattr(drawing, "_CHUNK_BYTES", 100 * 21 * 4)
    job = "sample --model ou --param kappa=0.5 --param mu=0 --param sigma=1 --start 0 --end 1"
    job = [*job.split(), "--duration", 1, "--samples", 4000, "--steps", 20, "--out", "run"]

    def paths():
        assert command(*job)[0] == 0
        return opened("run").paths.values

    whole = paths()
    assert sorted(counts) == [800, 3200] and len(np.unique(whole, axis=0)) == 4000
    (tmp_path / "run" / "paths.zarr" / "paths" / "c" / "7" / "0").unlink()
    np.testing.assert_array_equal(paths(), whole)
