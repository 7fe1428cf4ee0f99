"""The jump samplers at sizes and extremes that take too long for the main tests."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jump.cases import (
    GENERATORS,
    all_pairs,
    assert_possible,
    exact_means,
    generator,
    worst_error,
    z_scores,
)

import jaxbridge as jb

LIMIT = 4.5
REVERSE = jb.jump.TimeReverse(max_jumps=32)
ONE_PASS = [jb.jump.Uniformization(), jb.jump.Direct(), jb.jump.Bisection()]


def sample(key, method, rates, *bridges, count):
    model = jb.MarkovChain(rates)
    paths = jb.sample_bridges(key, model, *bridges, num_samples=count, method=method)
    assert_possible(paths, rates, *bridges)
    return paths


@pytest.mark.parametrize("kernel", [jb.PseudoMarginal, jb.Refresh])
def test_kernels_give_the_exact_mean_jumps(key, kernel):
    """Algorithm 3 as printed gives 0.0901, 1.208 and 2.099."""
    rates, bridges = GENERATORS["four-state"], ([0, 1, 0], [0, 0, 1], [0.1, 0.1, 0.5])
    paths = sample(key, kernel(REVERSE), rates, *bridges, count=50_000)
    jumps = np.asarray(paths.transitions()).sum((2, 3))
    truth = [exact_means(rates, *bridge)[0].sum() for bridge in zip(*bridges, strict=True)]
    errors = jumps.std(1) / np.sqrt(paths.stats.effective_sample_size)
    assert (np.abs(jumps.mean(1) - truth) < 4 * errors).all()


def test_pseudo_marginal_steps_make_time_reverse_exact(key):
    rates, kernel = GENERATORS["four-state"], jb.PseudoMarginal(REVERSE)
    model, truth = jb.MarkovChain(rates), exact_means(rates, 0, 1, 0.5)[0].sum()
    first = state = kernel.init(key, model, np.zeros(4000, int), 1, 0.5)
    for step_key in jax.random.split(key, 20):
        state, _ = kernel.step(step_key, state, model)
    before, after = (z_scores(one.path.transitions().sum((1, 2)), truth) for one in (first, state))
    assert abs(after) < LIMIT < abs(before)
    assert (state.path.at(0.5) == 1).all()


def test_auto_mixes_three_samplers_in_one_batch(key):
    rates = generator([[0, 1, 0], [1e6, 0, 1e6], [1, 0, 0]])
    bridges = [0, 0, 0], [2, 2, 1], np.array([1e-6, 5.0, 5.0])
    paths = sample(key, jb.Auto(), rates, *bridges, count=5000)
    assert paths.stats.method.tolist() == ["Uniformization", "ModifiedRejection", "Direct"]
    assert worst_error(paths, rates, *bridges) < LIMIT


def test_auto_under_jit_takes_direct_for_what_the_table_cannot_hold(key, float64):
    rates, durations = generator([[0, 1, 0], [1e4, 0, 1e4], [1, 0, 0]]), np.array([1e-3, 5.0])
    paths = jax.jit(
        lambda rates: jb.sample_bridges(
            key, jb.MarkovChain(rates), 0, 2, durations, num_samples=5000
        )
    )(rates)
    assert paths.stats.method.tolist() == ["Uniformization", "Direct"]
    assert worst_error(paths, rates, 0, 2, durations) < LIMIT


@pytest.mark.parametrize("method", [*ONE_PASS, jb.jump.ModifiedRejection()], ids=repr)
def test_forty_states(key, method):
    """Beyond 24 states, matrices of logarithms are multiplied in another way."""
    random = np.random.default_rng(0)
    rates = generator(random.exponential(0.3, (40, 40)) * (random.random((40, 40)) < 0.2))
    bridges = [0, 5, 7], [0, 30, 2], np.array([0.7, 2.0, 3.1])
    paths = sample(key, method, rates, *bridges, count=3000)
    for row, bridge in enumerate(zip(*bridges, strict=True)):
        jumps, times = exact_means(rates, *bridge)
        counts = np.asarray(paths.transitions()[row]).sum((1, 2))
        assert abs(z_scores(counts, jumps.sum())) < LIMIT
        common = times > 0.01
        assert np.abs(z_scores(paths.occupation()[row], times))[common].max() < LIMIT


def test_a_route_too_unlikely_for_float32(key):
    """Thirty jumps of a Poisson process in a time of 0.01, which have the probability 1e−92."""
    rates = generator(np.eye(32, k=1))
    paths = sample(key, jb.Auto(), rates, 0, 30, np.array(0.01), count=4000)
    assert np.abs(z_scores(paths.occupation()[:, :31], 0.01 / 31)).max() < LIMIT
    with pytest.raises(jb.SamplingError, match="too rare"):
        sample(key, jb.jump.Direct(), rates, 0, 30, np.array(0.01), count=4)


@pytest.mark.parametrize("method", ONE_PASS, ids=repr)
def test_long_gaps_in_float64(key, method, float64):
    rates = GENERATORS["(10)"]
    start, end, duration = (column[::5] for column in all_pairs(rates))
    paths = sample(key, method, rates, start, end, 40 * duration, count=1000)
    assert worst_error(paths, rates, start, end, 40 * duration) < LIMIT


def test_a_larger_buffer_gives_the_same_paths(key):
    """The Gibbs sampler relies on it when it runs a stretch again with more room."""
    model, methods = jb.MarkovChain(GENERATORS["(10)"]), map(uniformization, (4, 64))
    small, large = (
        jb.sample_bridges(key, model, 0, 1, 1.0, num_samples=400, method=method, throw=False)
        for method in methods
    )
    fits = np.asarray(large.transitions().sum((1, 2)) <= 4)
    np.testing.assert_array_equal(small.ok, fits)
    np.testing.assert_array_equal(small.times[fits], large.times[fits, :5])


def uniformization(room):
    return jb.jump.Uniformization(max_jumps=room)


def test_under_jit_and_vmap_in_float64_the_status_is_the_report(key, float64):
    good = GENERATORS["absorbing"]
    negative, unbalanced = good * np.array([[1], [-1], [1], [1]]), good + np.eye(4)
    method = jb.jump.Uniformization(max_jumps=2)

    def sample(rates, start, end, duration):
        model = jb.MarkovChain(rates)
        paths = jb.sample_bridges(key, model, start, end, duration, num_samples=50, method=method)
        return paths.status, paths.occupation()

    ends = jnp.array([0, 2, 7, 0, 0, 0]), jnp.array([2, 0, 2, 2, 3, 2])
    generators, durations = (
        np.stack([good, negative, unbalanced]),
        np.array([1, 1, 1, -1, 1, 500.0]),
    )
    status, times = jax.jit(jax.vmap(sample, (0, None, None, None)))(generators, *ends, durations)
    names = ["OK", "UNREACHABLE", "INVALID_INPUT", "INVALID_INPUT", "BUFFER_FULL", "BUFFER_FULL"]
    assert status[0].min(1).tolist() == [jb.Status[name] for name in names]
    assert (status[1:] == jb.Status.INVALID_INPUT).all()
    assert times.dtype == np.float64
    np.testing.assert_array_equal(np.isnan(times).all(-1), status != jb.Status.OK)
    np.testing.assert_allclose(times[0, 0].sum(1), 1, rtol=1e-12)


@pytest.mark.parametrize("method", [jb.Auto(), jb.jump.Direct(), jb.jump.Bisection()])
def test_long_stays_in_float32(key, method):
    """With equal rates along a line, the two jumps are uniform however unlikely the end is."""
    model, durations = jb.MarkovChain(generator(np.eye(4, k=1))), np.array([1e-4, 1e3, 1e5, 1e8])
    paths = jb.sample_bridges(
        key, model, 0, 2, durations, num_samples=20_000, method=method, throw=False
    )
    for row, duration in enumerate(durations[:3]):
        assert np.abs(z_scores(paths.occupation()[row, :, :3] / duration, 1 / 3)).max() < LIMIT
    assert not paths.ok[3].any()  # float32 holds the logarithm of its chance only to within 8
    means = jb.jump.expected_statistics(model, 0, 2, durations).occupation
    np.testing.assert_allclose(means[:, :3] / durations[:, None], 1 / 3, rtol=1e-6)
