"""Code in float64 inside programs in float32, under each of JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxbridge.core.precision import in_float64

LEVEL = 1e9 + 0.25  # float32 would round it by far more than the arguments below


def cubed(x, shift=0.0):
    """(x + shift + ¼)³, by way of a level that float32 cannot hold."""
    return in_float64(
        lambda x, level: ((x + shift + level - 1e9) ** 3,), np.float32, x, np.array(LEVEL)
    )[0]


@pytest.mark.parametrize("staged", [lambda function: function, jax.jit])
def test_values_and_derivatives_keep_their_digits(staged):
    x = jnp.array([0.25, 1.75])
    for function, truth in [
        (cubed, [0.125, 8]),
        (jax.grad(cubed), [0.75, 12]),
        (jax.jacfwd(cubed), [0.75, 12]),
        (jax.hessian(cubed), [3, 12]),
        (jax.grad(jax.grad(cubed)), [3, 12]),
    ]:
        results = staged(jax.vmap(function))(x)
        assert results.dtype == np.float32
        np.testing.assert_allclose(results, truth, rtol=1e-5)
        assert staged(function)(x[1]) == pytest.approx(truth[1], rel=1e-5)


@pytest.mark.parametrize("staged", [lambda function: function, jax.jit])
def test_a_tracer_that_the_function_closes_over(staged):
    assert staged(jax.grad(lambda shift: cubed(jnp.ones(()), shift)))(0.75) == pytest.approx(12)
