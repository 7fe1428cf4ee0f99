"""The likelihood of an equation alone under jit, vmap and hessian, with and without a wall."""

import jax
import jax.numpy as jnp
import numpy as np
from cases import SquareRoot, square_root_series
from oracle import slopes, square_root_likelihood

import jaxbridge as jb


def test_hessians_of_a_batch_of_models(key, float64):
    data, points = square_root_series(3, 12), np.array([[1, 1, 1.2], [2, 1, 0.4], [0.5, 1, 1.3]])

    def function(point):
        return jb.log_likelihood(key, SquareRoot(*point), data, num_steps=32)

    def exact(point):
        return square_root_likelihood(*point, data)

    found = jax.jit(jax.vmap(jax.hessian(function)))(jnp.array(points))
    for hessian, point in zip(found, points, strict=True):
        truth = slopes(lambda near: slopes(exact, near), point)
        np.testing.assert_allclose(hessian, truth, rtol=0.01, atol=0.02)
