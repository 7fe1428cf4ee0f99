"""A check that the tests run on a quick sampler, and the studies on those slow to compile."""

import jax
import jax.numpy as jnp
import numpy as np
from oracle import errors, ou_bridge

import jaxbridge as jb


def check_jit_and_vmap(key, method, dtype):
    with jax.enable_x64(dtype == np.float64):

        def sample(key, kappa, end):
            model = jb.models.OrnsteinUhlenbeck(kappa, 0.0, 1.0)
            return jb.sample_bridges(
                key, model, 0.0, end, 1.0, num_samples=1000, num_steps=20, method=method
            )

        kappas, ends = jnp.array([0.5, 3.0, -1.0]), jnp.array([[1.0, jnp.nan]] * 3)
        bridges = jax.jit(jax.vmap(sample))(jax.random.split(key, 3), kappas, ends)
    paths, status = np.asarray(bridges.paths), np.asarray(bridges.status)
    assert paths.dtype == dtype
    for index, kappa in enumerate([0.5, 3.0]):
        assert (
            np.abs(errors(paths[index, 0, :, 10], ou_bridge(kappa, 0, 1, 0, 1, 1))).max()
            < 4 / 1000**0.5
        )
    assert (status[:, 1] == jb.Status.INVALID_INPUT).all()
    assert (status[2] == jb.Status.INVALID_INPUT).all()
    np.testing.assert_array_equal(np.isnan(paths).all(-1), status != jb.Status.OK)
