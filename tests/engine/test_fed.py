"""Outside jit: one program for any shape, and draws that no thread or device can change."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracle import errors, ou_bridge

import jaxbridge as jb
from jaxbridge.core import feeding, limits, platforms
from jaxbridge.engine.slots import Line

OU = jb.models.OrnsteinUhlenbeck(0.5, 0.0, 1.0)
CHAIN = jb.MarkovChain([[-1, 1], [2, -2]])
PLANE = jb.models.MultivariateOrnsteinUhlenbeck(np.eye(2), np.zeros(2), np.eye(2))


@contextlib.contextmanager
def compilations():
    names = []

    def note(event, _, fun_name=None, **__):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


def read(paths):
    sums = paths.transitions(), paths.occupation()
    return paths.ok, paths.times, paths.states, paths.at(0.2), paths.at(0.7), *sums


def saturating():
    class Saturating(jb.Diffusion):
        rate: float

        def drift(self, x):
            return -self.rate * jnp.tanh(x)

        def diffusion(self, x):
            return 0.7

    return Saturating(1.0)


@pytest.mark.parametrize(
    ("model", "ends"),
    [
        (saturating, lambda count: np.linspace(0.8, 1.2, count)),
        (lambda: PLANE, lambda count: np.linspace([0, 0], [1, 1], count)),
        (lambda: CHAIN, lambda count: np.arange(count) % 2),
    ],
    ids=["scalar", "vector", "chain"],
)
def test_other_rows_samples_and_definitions_compile_nothing(key, model, ends):
    def call(rows, samples):
        bridges = jb.sample_bridges(key, model(), ends(1)[0], ends(rows), 0.5, num_samples=samples)
        assert bridges.status.shape == (rows, samples)
        free = jb.simulate(key, model(), ends(rows), [0, 0.5], num_samples=40 + samples)
        assert free.status.shape == (rows, 40 + samples)
        if model() is CHAIN:
            read(bridges)

    with compilations() as first:
        call(1, 3000)
    with compilations() as later:
        for rows, samples in [(1, 1), (7, 500), (45, 20)]:
            call(rows, samples)
    assert first and not later


def test_skeletons_of_other_rows_and_samples_compile_nothing(key):
    model = jb.models.Hyperbolic(1.0, 1.0)

    def call(rows, samples):
        ends, durations = np.linspace(-1, 1, rows), np.linspace(0.1, 0.2, rows)
        found = jb.EA1().skeletons(key, model, 0.0, ends, durations, num_samples=samples)
        times, values = np.asarray(found.times), np.asarray(found.values)
        assert times.shape == (rows, samples, 16) and not np.asarray(found.status).any()
        assert (values[..., -1] == np.float32(ends)[:, None]).all()
        assert (times[..., -1] == np.float32(durations)[:, None]).all()
        inner = values[np.asarray(found.num_points) > 2][:, 1]
        assert len(np.unique(inner)) >= 0.99 * len(inner)  # so no two blocks shared a key
        assert found.acceptance_rate.shape == (rows,)

    with compilations() as first:
        call(1, 40_000)
    with compilations() as later:
        for rows, samples in [(1, 1), (7, 500), (600, 70)]:
            call(rows, samples)
    assert first and not later


def test_the_host_reads_jump_paths_as_a_program_does(key):
    method = jb.jump.Uniformization(max_jumps=2)  # so that some fill their buffers, and some fail
    options = {"num_samples": 30_000, "method": method, "throw": False}
    paths = jb.sample_bridges(key, CHAIN, 0, np.array([0, 1, 0]), [0.5, 0.3, 0.01], **options)
    assert 0 < np.mean(~np.asarray(paths.ok)) < 0.9
    for own, compiled in zip(read(paths), jax.jit(read)(paths), strict=True):
        assert isinstance(own, jax.Array) and own.dtype == compiled.dtype
        np.testing.assert_allclose(own, compiled, rtol=1e-6)


def test_the_draws_do_not_depend_on_what_was_compiled_before(key):
    options = {"num_samples": 50, "num_steps": 7, "method": jb.Guided()}
    first, again = (jb.sample_bridges(key, OU, 0.0, 1.0, 1.0, **options) for _ in range(2))
    np.testing.assert_array_equal(first.paths, again.paths)


@pytest.mark.parametrize("end", [0.5, np.array([0.5, 9.0, 0.0])], ids=["one row", "a hopeless row"])
def test_threads_do_not_change_the_draws(key, monkeypatch, end):
    options = {"num_samples": 20_000, "num_steps": 4, "method": jb.Crossing(max_tries=40)}
    results = []
    for cores in (1, 5):
        monkeypatch.setattr(feeding, "num_cores", lambda cores=cores: cores)
        results.append(jb.sample_bridges(key, OU, 0.0, end, 1.0, throw=False, **options))
    jax.tree.map(np.testing.assert_array_equal, *results)
    assert np.asarray(results[0].ok).all(-1).tolist() in (True, [True, False, True])
    drawn = np.asarray(results[0].paths)[np.asarray(results[0].ok)]
    assert len(np.unique(drawn, axis=0)) == len(drawn)  # so no two blocks shared a key


def test_each_of_many_rows_gets_its_own_law(key):
    ends = np.tile([0.0, 3.0, -5.0], 12_000)
    paths = jb.sample_bridges(key, OU, 1.0, ends, 2.0, num_samples=3, num_steps=4).paths
    for row in range(3):
        truth, own = ou_bridge(0.5, 0, 1, 1.0, ends[row], 2.0), np.asarray(paths)[row::3]
        assert np.abs(errors(own[..., 2].ravel(), truth)).max() < 4 / 36_000**0.5
        assert (own[..., -1] == ends[row]).all()
        assert len(np.unique(own[:, 0], axis=0)) == len(own)


@given(*(st.integers(1, most) for most in (9, 40, 12, 5)))
def test_the_blocks_hold_each_draw_once(rows, samples, slots, width):
    line, seen = Line(rows, samples, slots, width), np.zeros((rows, samples), int)
    for block in range(line.num_blocks):
        for piece in line.pieces(block):
            seen[piece.rows, piece.samples] += piece.of(np.ones((slots, width), int))
            assert piece.samples.stop <= line.first_sample_after(block, piece.rows.start)
    assert (seen == 1).all()


def test_the_chosen_device_decides_the_platform(monkeypatch):
    monkeypatch.setattr("jax.default_backend", lambda: "gpu")
    assert not platforms.on_cpu()
    with jax.default_device(jax.devices("cpu")[0]):
        assert platforms.on_cpu()
    with platforms.on_platform_of(jax.devices("cpu")):
        assert platforms.on_cpu()


def test_the_memory_check_counts_scratch_and_only_devices_that_share(key, monkeypatch):
    monkeypatch.setattr(limits, "on_cpu", lambda: False)
    monkeypatch.setattr(limits, "device_memory", lambda: 2 * platforms.SCRATCH_BYTES + 10**9)
    monkeypatch.setattr(limits, "num_threads", lambda: 2)
    limits.check_memory((2_000_000, 101), np.float32, num_devices=2)
    with pytest.raises(ValueError, match=r"limit for one call is 0\.5 GB"):
        jb.sample_bridges(key, OU, 0.0, 0.0, 1.0, num_samples=2_000_001, devices=jax.devices())


def test_running_out_of_device_memory_is_a_clear_error(key, monkeypatch):
    def exhausted(*_):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 8 bytes.")

    monkeypatch.setattr("jaxbridge.engine.output._OnHost.write", exhausted)
    with pytest.raises(MemoryError, match=r"Out of memory \(RESOURCE.*smaller calls"):
        jb.sample_bridges(key, OU, 0.0, 0.0, 1.0, num_samples=50_000)


class Explosive(jb.Diffusion):
    def drift(self, x):
        return 40 * (x - 2)

    def diffusion(self, x):
        return 0.5


def test_auto_draws_a_linear_model_exactly_even_if_it_explodes(key):
    bridges = jb.sample_bridges(key, Explosive(), 0.0, 1.0, 5.0, num_samples=20_000)
    assert bridges.stats.method == "Gaussian"
    for step in (1, 50, 99):  # the law is that of the stable model with a slope of the same size
        truth = ou_bridge(40, 2, 0.5, 0.0, 1.0, 5.0, step / 100)
        assert np.abs(errors(bridges.paths[:, step], truth)).max() < 4 / 20_000**0.5
