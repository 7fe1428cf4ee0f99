"""Pulses and switches in models that are not linear, which take long to compile."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from changing import test_pulses as quick
from changing.test_pulses import (
    KAPPA,
    SIGMA,
    TIMES,
    Sharp,
    Smooth,
    bent,
    hidden,
    made,
    series,
    value_and_slopes,
)
from jax.scipy.stats import norm

import jaxbridge as jb


def test_a_smooth_pulse_that_is_not_linear_is_right_or_not_a_number(key):
    z, covariance = series()
    truth = value_and_slopes(z, covariance)[0] - np.log(np.cosh(z)).sum()
    data, model = jb.Observations(TIMES, np.sinh(np.append(0, z))), made(bent(Smooth))
    assert jb.log_likelihood(key, model, data) == pytest.approx(truth, abs=0.3)
    traced = jax.jit(lambda model: jb.log_likelihood(key, model, data, with_error=True))(model)
    assert abs(traced.value - truth) < 0.3 + traced.grid_error


@pytest.mark.parametrize("is_smooth", [True, False])
def test_the_time_of_one_short_dose_is_found_from_far_off(key, is_smooth):
    class Dosed(jb.Diffusion):
        when: float

        def drift(self, x, t):
            if is_smooth:
                return 4 * norm.pdf(t, self.when, 0.005) - KAPPA * x
            return jnp.where(jnp.abs(t - self.when) < 0.005, 400.0, 0.0) - KAPPA * x

        def diffusion(self, x):
            return SIGMA

    values, generator = np.zeros(301), np.random.default_rng(0)
    spread = SIGMA * np.sqrt(-np.expm1(-2 * KAPPA) / (2 * KAPPA))
    for row in range(300):
        dose = 4 * np.exp(-KAPPA * 0.6) * (row == 137)
        values[row + 1] = generator.normal(values[row] * np.exp(-KAPPA) + dose, spread)
    best = 138 + np.log((values[138] - values[137] * np.exp(-KAPPA)) / 4) / KAPPA
    fit = jb.fit(key, Dosed(20.5), jb.Observations(np.arange(301), values))
    assert fit.converged and fit.params["when"] == pytest.approx(best, abs=0.01)


def test_the_likelihood_under_a_sharp_dose(key):
    quick.test_the_likelihood_and_its_gradient(key, bent(Sharp))


def test_bridges_under_a_smooth_dose(key):
    quick.test_bridges(key, bent(Smooth))


@pytest.mark.parametrize(
    ("kind", "is_bent"),
    [(hidden(Smooth), False), (hidden(bent(Sharp), jnp.arcsinh), True)],
    ids=["smooth", "not linear"],
)
def test_a_hidden_state(key, kind, is_bent):
    quick.test_a_hidden_state(key, kind, is_bent)
