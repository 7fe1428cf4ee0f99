"""Linear models under forcing: EM, posteriors, and coefficients that do not commute."""

import jax.numpy as jnp
import numpy as np
import pytest
from changing.test_forced_linear import DATA, MODEL, TRUE
from changing_cases import (
    exact_fit,
    seasonal_log_likelihood,
)
from scipy import integrate, stats
from vector_cases import assert_law

import jaxbridge as jb


def test_em_and_the_posterior(key):
    best, errors = exact_fit(lambda own: seasonal_log_likelihood(own, DATA), TRUE)
    result = jb.fit(key, MODEL, DATA, method=jb.EM(num_samples=16))
    assert np.abs((list(result.params.values()) - best) / errors).max() < 0.15
    # With the others held, the likelihood of the swing is normal.
    held = ["kappa", "effect", "sigma"]
    draws = jb.sample_posterior(key, MODEL, DATA, lambda own: 0 * own.swing, fixed=held).draws
    centre, spread = exact_fit(
        lambda own: seasonal_log_likelihood((2, *own, 0.8, 0.7), DATA), [1.5]
    )
    assert abs(draws["swing"].mean() - centre[0]) < 0.15 * spread[0]
    assert draws["swing"].std() == pytest.approx(spread[0], rel=0.1)


class Pumped(jb.VectorDiffusion):
    """An oscillator whose stiffness, forcing and noise all change, with noise on its velocity."""

    sigma: float = jb.positive()

    def drift(self, x, t):
        return jnp.stack(
            [x[1], -(2 + jnp.sin(3 * t)) * x[0] - x[1] / 2 + jnp.where(t > 0.77, 2, 0)]
        )

    def diffusion(self, x, t):
        return jnp.stack([0 * t, self.sigma * t])


def test_coefficients_that_do_not_commute_and_a_switch(key):
    def moments(t, own):
        slope, spread = np.array([[0, 1], [-2 - np.sin(3 * t), -0.5]]), own[2:].reshape(2, 2)
        change = slope @ spread + spread @ slope.T + np.diag([0, (0.6 * t) ** 2])
        return np.append(slope @ own[:2] + [0, 2 * (t > 0.77)], change)

    start = np.array([1.0, 0.0])
    solved = integrate.solve_ivp(moments, (0, 2), [*start, 0, 0, 0, 0], rtol=1e-10, atol=1e-12)
    law = solved.y[:2, -1], solved.y[2:, -1].reshape(2, 2)
    assert_law(jb.simulate(key, Pumped(0.6), start, [0, 2], num_samples=20_000).paths[:, 1], law)
    value = jb.log_likelihood(key, Pumped(0.6), jb.Observations([0, 2], [start, [0.5, 1]]))
    assert value == pytest.approx(stats.multivariate_normal(*law).logpdf([0.5, 1]), abs=0.01)
