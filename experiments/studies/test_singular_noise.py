"""Singular noise under a nonlinear change of variables, and ends that are hard to reach."""

import jax.numpy as jnp
import numpy as np
import pytest
from changing_cases import (
    BentSpring,
    spring_log_likelihood,
    spring_series,
)
from vector.test_singular_noise import END, MIDPOINT, SPRING, START
from vector_cases import law_error

import jaxbridge as jb


def test_bridges_and_the_likelihood_of_a_nonlinear_image(key):
    model = BentSpring(*SPRING)
    bridges = jb.sample_bridges(
        key, model, np.sinh(START), np.sinh(END), 1.5, num_samples=40_000, num_steps=40
    )
    assert max(law_error(np.arcsinh(bridges.paths[:, 20]), MIDPOINT)) < 0.025
    assert max(law_error(np.arcsinh(bridges.paths[:, 19]), MIDPOINT)) > 0.025
    values = spring_series(SPRING, 0.5, 12)
    exact = spring_log_likelihood(SPRING, values, 0.5) - np.log(np.cosh(values[1:])).sum()
    value = jb.log_likelihood(key, model, jb.Observations(0.5 * np.arange(12), np.sinh(values)))
    assert value == pytest.approx(exact, abs=0.05)


class Odometer(jb.VectorDiffusion):
    """The first coordinate can only grow."""

    def drift(self, x):
        return jnp.stack([1 + x[1] ** 2, -x[1]])

    def diffusion(self, x):
        return jnp.array([0.0, 1.0])


def test_an_end_on_the_wrong_side(key):
    with pytest.raises(jb.SamplingError, match="cannot be reached"):
        jb.sample_bridges(key, Odometer(), [0.0, 1.0], [0.5, 1.0], 1.0)
    with pytest.raises(ValueError, match="cannot take it from"):
        jb.log_likelihood(key, Odometer(), jb.Observations([0, 1], [[0, 1], [0.5, 1]]))
