"""What the library derives from an equation, against closed forms."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import NoisyWell, SquareRoot
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import jaxbridge as jb
from jaxbridge.bridges.problem.checks import check_intervals
from jaxbridge.bridges.problem.derivation import build_problem
from jaxbridge.lamperti.bijector import Window
from jaxbridge.lamperti.boundaries import log_scaled_bessel
from jaxbridge.lamperti.diffusion import LampertiDiffusion
from jaxbridge.lamperti.stationary import StationaryLaw

LEVELS = np.array([0.001, 0.1, 0.5, 0.9, 0.999], np.float32)


class Fraction(jb.models.Jacobi):
    """Redefining the noise drops the closed form."""

    def diffusion(self, x):
        return self.sigma * jnp.sqrt(x * (1 - x))


@jax.jit
def derive(model, states):
    unit = LampertiDiffusion.of(model, Window.around(model, states, jnp.ones((), states.dtype)))
    y = unit.to_lamperti(states)
    return (
        y - y[0],
        unit.from_lamperti(y),
        [(boundary.distance(y[0]), boundary.index) for boundary in unit.boundaries],
    )


@jax.jit
def stationary(model, states):
    law = StationaryLaw.of(model, Window.around(model, states, jnp.ones((), states.dtype)))
    return law.exists, law.quantile(LEVELS)


@given(st.floats(-6, 8), st.floats(0.3, 2.0))
def test_square_root_model_in_any_units(power, sigma):
    unit, points = 10.0**power, np.array([0.01, 0.5, 1, 30])
    model, states = SquareRoot(1.0, unit, sigma * unit**0.5), (points * unit).astype(np.float32)
    y, back, [(distance, index), (far, _)] = derive(model, states)
    np.testing.assert_allclose(y, 2 * (points**0.5 - 0.1) / sigma, atol=1e-4)
    np.testing.assert_allclose(back, states, rtol=1e-4)
    assert (distance, index, far) == pytest.approx(
        (0.2 / sigma, 2 / sigma**2 - 1, math.inf), abs=1e-4
    )
    exists, quantiles = stationary(model, states)
    assert exists
    reached = stats.gamma.cdf(np.asarray(quantiles, float) / unit, 2 / sigma**2, scale=sigma**2 / 2)
    np.testing.assert_allclose(reached, LEVELS, atol=2e-4)


def test_transform_on_the_whole_line_and_on_an_interval():
    states = np.array([-40, -1, 0.3, 2], np.float32)
    y, back, _ = derive(NoisyWell(1.0, 0.5), states)
    exact = np.arcsinh(states / 2**0.5) * 2**0.5 / 0.5
    np.testing.assert_allclose(y, exact - exact[0], atol=1e-4)
    np.testing.assert_allclose(back, states, rtol=1e-4)

    states = np.array([0.2, 0.001, 0.6, 0.999], np.float32)
    (y, back, walls), (exact, _, exact_boundaries) = (
        derive(cls(2.0, 0.25, 0.8), states) for cls in (Fraction, jb.models.Jacobi)
    )
    np.testing.assert_allclose(y, exact, atol=1e-4)
    np.testing.assert_allclose(back, states, rtol=1e-4)
    np.testing.assert_allclose(walls, exact_boundaries, atol=1e-3)
    np.testing.assert_allclose(
        [index for _, index in walls], [1 / 0.64 - 1, 3 / 0.64 - 1], atol=1e-3
    )


def test_transform_and_inverse_are_differentiable_in_the_parameters(float64):
    def moved(gamma, derived):
        """The state one unit of y above x = 2."""
        if not derived:
            return (2 ** (1 - gamma) + 0.3 * (1 - gamma)) ** (1 / (1 - gamma))
        model, x = jb.models.CKLS(1.0, 1.0, 0.3, gamma), jnp.array(2.0)
        unit = LampertiDiffusion.of(model, Window.around(model, x / 2, jnp.array(1.0)))
        return unit.from_lamperti(unit.to_lamperti(x) + 1)

    slope = jax.jit(jax.value_and_grad(moved), static_argnums=1)
    for gamma in (0.3, 1.4):
        np.testing.assert_allclose(slope(gamma, True), slope(gamma, False), rtol=1e-6)


@pytest.mark.parametrize(
    ("mu", "spread", "start"), [(0, 1, 0), (1e6, 1e4, 1e6), (1e-4, 1e-5, 0), (0, 0.01, 20)]
)
def test_stationary_law_is_found_wherever_it_is(mu, spread, start):
    model = jb.models.OrnsteinUhlenbeck(0.5, mu, spread)
    exists, quantiles = stationary(model, np.array([start], np.float32))
    assert exists
    np.testing.assert_allclose((quantiles - mu) / spread, stats.norm.ppf(LEVELS), atol=3e-3)


@pytest.mark.parametrize(
    "model",
    [
        jb.models.BrownianMotion(0.0, 1.0),
        jb.models.BrownianMotion(-0.3, 1.0),
        jb.models.Sine(),
        jb.models.Sine(1.0, 0.3),
        jb.models.Logistic(0.1, 1.0, 1.0),
        jb.models.Logistic(0.5, 1.0, 1.0),
    ],
)
def test_no_stationary_law_is_invented(model):
    assert not stationary(model, np.array([1.0], np.float32))[0]


def test_bessel_function(float64):
    index, z = np.meshgrid(
        [-0.99, -0.5, -0.2, 0, 0.5, 3, 7.9, 8.1, 40], np.geomspace(1e-4, 1e4, 200)
    )
    exact = np.log(special.ive(index, z)) + np.log(2 * np.pi * z) / 2
    np.testing.assert_allclose(
        log_scaled_bessel(jnp.asarray(index), jnp.asarray(z)), exact, atol=1e-4
    )


def test_derivatives_that_overflow_do_not_blame_rounding():
    class Stretched(jb.Diffusion):
        rate: float
        unit: float

        def drift(self, x):
            y = x / self.unit
            return self.rate * self.unit * (-jnp.arcsinh(y) * jnp.sqrt(1 + y * y) + y / 2)

        def diffusion(self, x):
            y = x / self.unit
            return self.unit * jnp.sqrt(self.rate) * jnp.sqrt(1 + y * y)

    rows = build_problem(*check_intervals(Stretched(1e-8, 1e-9), 1e-9, -2e-9, 1e8)).rows
    # Whether they overflow depends on the order in which the compiler multiplies.
    assert ((rows.relaxations < 10) | rows.imprecise).all() and not rows.rounded.any()
