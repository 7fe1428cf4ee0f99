"""The likelihood's gradient where the noise is proportional to the state."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from inference.test_hard_likelihoods import series
from oracle import ou_likelihood, slopes
from zoo import laws

import jaxbridge as jb


class Gompertz(jb.Diffusion):
    """As in the manual."""

    rate: float = jb.positive()
    log_capacity: float
    sigma: float = jb.positive(default=0.2)
    domain = (0.0, math.inf)

    def drift(self, x):
        return self.rate * x * (self.log_capacity - jnp.log(x))

    def diffusion(self, x):
        return self.sigma * x


@jax.jit
def value_and_gradient(model, data):
    return jax.value_and_grad(jb.log_likelihood, 1)(jax.random.key(0), model, data)


@pytest.mark.parametrize("gap", [1, 80])
def test_the_gradient_under_proportional_noise(gap):
    logs = series(laws.Linear(0.3, 6, 0.2), 1.0, gap, 50)

    def exact(point):
        rate, capacity, sigma = point
        mean = capacity - sigma**2 / (2 * rate)
        return ou_likelihood(rate, mean, sigma, logs) - logs.values[1:].sum()

    point, data = np.array([0.25, 6, 0.25]), jb.Observations(logs.times, np.exp(logs.values))
    value, gradient = value_and_gradient(Gompertz(*point), data)
    assert value == pytest.approx(exact(point), abs=1e-3)
    np.testing.assert_allclose(jax.tree.leaves(gradient), slopes(exact, point), rtol=1e-3)
