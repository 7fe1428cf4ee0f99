"""Draws do not depend on the devices that make them."""

import jax
import numpy as np
import pytest

import jaxbridge as jb

OU = jb.models.OrnsteinUhlenbeck(0.5, 0.0, 1.0)
CHAIN = jb.MarkovChain([[-1, 1], [2, -2]])


def assert_same(one, many):
    arrays = [result.to_xarray() for result in (one, many)]
    for name in ("paths", "times", "status", "method", "mixed"):
        np.testing.assert_array_equal(*(dataset[name] for dataset in arrays))
    drawn = np.asarray(one.ok).all(-1)
    for name in ("acceptance_rate", "effective_sample_size"):
        np.testing.assert_allclose(*(dataset[name].values[drawn] for dataset in arrays), rtol=1e-5)


def both(key, *arguments, **options):
    return [
        jb.sample_bridges(key, *arguments, devices=devices, **options)
        for devices in (None, jax.devices())
    ]


def test_devices_share_the_samples_of_one_row(key):
    options = {"num_samples": 70_000, "num_steps": 4, "method": jb.Crossing(max_tries=40)}
    one, many = both(key, OU, 0.0, 0.5, 1.0, **options)
    assert [shard.data.shape for shard in many.paths.addressable_shards] == [(35_000, 5)] * 2
    assert_same(one, many)

    one, many = both(key, OU, 0.0, 9.0, 1.0, throw=False, **options)
    assert one.status[-1] == jb.Status.ABANDONED
    assert_same(one, many)


@pytest.mark.slow
def test_devices_share_rows_that_do_not_divide_evenly(key):
    ends, durations = np.arange(21).reshape(3, 7) % 2, np.geomspace(0.1, 2, 7)
    one, many = both(
        key, CHAIN, 0, ends, durations, num_samples=100, method=jb.jump.Uniformization()
    )
    assert_same(one, many)
    assert one.to_xarray()["times"].dims == ("interval_0", "interval_1", "sample", "jump")


def test_free_paths_have_named_dimensions(key):
    paths = jb.simulate(key, CHAIN, np.array([0, 1]), [0, 0.5, 2], num_samples=4).to_xarray().paths
    assert paths.dims == ("start", "sample", "step") and paths.times.values.tolist() == [0, 0.5, 2]


@pytest.mark.parametrize("devices", [[], "cpu", [0, 1], jax.devices()[:1] * 2, jax.devices()[0]])
def test_bad_devices(key, devices):
    with pytest.raises(ValueError, match="devices must be"):
        jb.sample_bridges(key, OU, 0.0, 1.0, 1.0, devices=devices)


def test_a_call_that_is_too_large_is_refused(key):
    with pytest.raises(ValueError, match=r"404,000.0 GB of memory.*jaxbridge sample"):
        jb.sample_bridges(key, OU, np.zeros(1000), 1.0, 1.0, num_samples=10**9)
    with pytest.raises(ValueError, match=r"GB of memory.*jaxbridge sample"):
        jb.sample_bridges(key, CHAIN, np.zeros(1000, int), 1, 1.0, num_samples=10**9)
    with pytest.raises(ValueError, match="GB of memory"):
        jb.simulate(key, OU, 0.0, np.arange(10**5), num_samples=10**9)
    with pytest.raises(ValueError, match="GB of memory"):
        jb.impute(key, jb.Noisy(OU, 0.1), jb.Observations(*[np.arange(999)] * 2), num_samples=10**9)
    with pytest.raises(ValueError, match="2,001 states"):
        jb.MarkovChain(np.zeros((2001, 2001)))
    with pytest.raises(ValueError, match="20,000,001 rows"):
        jb.Observations(*np.zeros((2, 20_000_001), np.int8))
