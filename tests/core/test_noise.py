import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

from jaxbridge.core.loops import Normals
from jaxbridge.core.noise import (
    Stream,
    box_muller,
    fold_in,
    open_unit_interval,
    split,
    standard_key,
    threefry,
)


def test_bits_are_those_of_the_default_generator():
    key, counters = (
        jnp.array([123, 2**32 - 5], jnp.uint32),
        jnp.arange(64, dtype=jnp.uint32) * 77777777,
    )
    ours = jnp.concatenate(threefry(key, counters[:32], counters[32:]))
    np.testing.assert_array_equal(ours, threefry_2x32(key, counters))


def test_derived_keys(key):
    assert fold_in(key, 7) == jax.random.fold_in(key, 7)
    keys = [
        *split(key, 3),
        *(fold_in(key, number) for number in range(3)),
        Stream.of(key, jnp.uint32(0)).key(),
    ]
    assert len({tuple(jax.random.key_data(one).tolist()) for one in keys}) == 7


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 3e-6), (np.float64, 1e-13)])
def test_transform_matches_numpy_out_to_the_far_tail(float64, dtype, tolerance):
    generator = np.random.default_rng(0)
    first = np.concatenate([np.arange(100), generator.integers(0, 2**31, 900)]).astype(np.uint32)
    second = generator.integers(0, 2**32, 1000).astype(np.uint32)
    exact = np.sqrt(-2 * np.log((first // 2 + 0.5) / 2**31)) * np.exp(2j * np.pi * second / 2**32)
    np.testing.assert_allclose(
        box_muller((jnp.asarray(first), jnp.asarray(second)), dtype), exact, rtol=tolerance
    )
    assert np.abs(exact).max() > 6.6


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 5e-7), (np.float64, 1e-13)])
def test_the_radius_is_right_in_every_binade_and_beside_zero(float64, dtype, tolerance):
    spread = np.geomspace(1, 2**32 - 1, 50_000).astype(np.uint32)
    words = jnp.asarray(np.concatenate([spread, ~spread]))
    exact = np.sqrt(-2 * np.log(np.asarray(open_unit_interval(words, dtype), float)))
    radius = jax.jit(box_muller, static_argnums=1)((words, jnp.zeros_like(words)), dtype).real
    np.testing.assert_allclose(radius, exact, rtol=tolerance)


def test_streams_are_normal_and_independent(key):
    @jax.jit
    @jax.vmap
    def draw(lane):
        stream = Stream.of(key, lane)
        stored, read = Normals(stream, 100, np.float32).stored()
        return jax.vmap(read)(stored), stream.uniforms(1, np.float32)[0]

    normals, uniforms = (np.asarray(array, float) for array in draw(jnp.arange(40_000)))
    assert stats.kstest(normals[:5000].ravel(), "norm").pvalue > 1e-3
    assert stats.kstest(uniforms, "uniform").pvalue > 1e-3
    expected = normals.size * 2 * stats.norm.sf(4)
    assert abs((np.abs(normals) > 4).sum() - expected) < 4 * np.sqrt(expected)
    for values in (normals, normals**2 - 1):
        for product in (
            values[1:] * values[:-1],
            values[:, 1:] * values[:, :-1],
            values[:, 0] * (uniforms - 0.5),
        ):
            assert abs(product.mean()) < 4 * product.std() / np.sqrt(product.size)


def test_batching_does_not_change_the_numbers(key):
    def draw(key, lane):
        return Stream.of(key, lane).normal_pairs(3, np.float32)

    keys, lanes = split(key), jnp.arange(2)
    both = jax.vmap(jax.vmap(draw, (None, 0)), (0, None))(keys, lanes)
    np.testing.assert_allclose(both[1, 0], draw(keys[1], lanes[0]), rtol=1e-6)


def test_any_kind_of_key_is_accepted():
    for key in (jax.random.PRNGKey(1), jax.random.key(1, impl="rbg")):
        assert jax.random.key_data(standard_key(key)).shape == (2,)


def test_a_single_normal_is_that_of_a_batch(key):
    def draw(key, count):
        return jax.vmap(
            lambda lane: Stream.of(key, lane).normal_at(jnp.zeros(1, int), jnp.float32)
        )(jnp.arange(count))

    draw = jax.jit(draw, static_argnums=1)
    for own in jax.random.split(key, 20):
        np.testing.assert_allclose(draw(own, 1)[0], draw(own, 8)[0], atol=1e-5, equal_nan=False)
