"""Derived bounds hold everywhere in their interval, and tighten as it shrinks."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax

import jaxbridge as jb
from jaxbridge.exact.bounds import BoundTable
from jaxbridge.lamperti.bijector import Window
from jaxbridge.lamperti.diffusion import LampertiDiffusion
from jaxbridge.numerics.enclosure import Enclosure, NoIntervalRuleError

DATA = np.array([-1.0, 0.3, 2.0], np.float32)


def formulas(x):
    return [
        x * (1 - x) ** 3 - x * x,
        1 / x + x**-2,
        (x - 1) ** 2.0 + jnp.abs(x) ** 1.5 + 2.0**x,
        jnp.sin(3 * x),
        jnp.cos(x),
        jnp.tan(x),
        jnp.log(x) + jnp.sqrt(x),
        lax.rsqrt(1 + x**2) * jnp.tanh(x) - jnp.cosh(x),
        jnp.where((x > 1) | (x <= -2), -x, jnp.maximum(x, 0)),
        lax.cond(x < 0, jnp.exp, jnp.arctan, x),
        jnp.floor(x) * jnp.sign(x),
        jax.nn.softplus(x),
        jax.grad(jnp.tanh)(x) + jax.grad(jax.nn.sigmoid)(x),
        jnp.dot(DATA, jnp.stack([x, -x, x**2])) + (DATA * x)[1],
        jax.grad(lambda x: jax.nn.logsumexp(-((DATA - x) ** 2)))(x),
    ]


@functools.cache
def programs():
    def enclose(low, high):
        return jnp.array(Enclosure(formulas, low)(low, high)).T

    return jax.jit(enclose), jax.jit(jax.vmap(lambda x: jnp.stack(formulas(x))))


@given(st.floats(-8, 8, width=32, allow_subnormal=False), st.floats(-6, 1))
def test_every_value_lies_in_its_enclosure(low, log_width):
    enclose, evaluate = programs()
    points = np.linspace(low, low + 10**log_width, 257).astype(np.float32)
    (least, most), values = np.asarray(enclose(points[0], points[-1])), np.asarray(evaluate(points))
    assert not (values < least[None]).any()
    assert not (values > most[None]).any()
    assert not np.isfinite(most - least)[~np.isfinite(values).all(0)].any()


def test_enclosures_are_tight_and_poles_are_unknown():
    enclose, _ = programs()
    least, most = np.asarray(enclose(np.float32(0.5), np.float32(0.5001)))
    assert (most - least < 0.005).all()
    least, most = np.asarray(enclose(np.float32(-0.1), np.float32(1.6)))
    assert np.flatnonzero(~np.isfinite(most - least)).tolist() == [1, 5, 6]


@given(st.floats(0.01, 3), st.floats(0, 2))
def test_the_closed_form_of_the_logistic_model(low, width):
    x = 500 * np.linspace(low, low + width, 2001)
    drift, slope = 1.2 * (1 - x / 500) / 0.4 - 0.4 / 2, -1.2 * x / 500
    values = (drift**2 + slope) / 2
    given = jax.jit(jb.models.Logistic.potential_bounds)(
        jb.models.Logistic(1.2, 500, 0.4), *x[[0, -1]]
    )
    np.testing.assert_allclose(given, [values.min(), values.max()], rtol=1e-5, atol=1e-5)


ELEMENTARY = "sin tan arcsin arccos arctan sinh cosh tanh arcsinh arccosh arctanh exp2 expm1 log1p"


@pytest.mark.parametrize(
    "function",
    [getattr(jnp, name) for name in ELEMENTARY.split()]
    + [jnp.log2, jnp.cbrt, jax.nn.softplus, jax.nn.relu, lambda x: jnp.clip(x, 0, 1) ** x],
)
def test_two_derivatives_have_an_interval_form(function):
    ranges = jax.eval_shape(Enclosure(lambda x: [jax.grad(jax.grad(function))(x)], 1.0), 1.0, 2.0)
    assert ranges[0].low.shape == ranges[0].high.shape == ()


def test_a_primitive_with_no_rule_is_named():
    with pytest.raises(NoIntervalRuleError, match="digamma"):
        jax.eval_shape(Enclosure(lambda x: [lax.digamma(x)], 1.0), 1.0, 2.0)


class Spike(jb.Diffusion):
    """A smooth step in the drift at 0.3, far narrower than a cell, and a jump at 2."""

    def drift(self, x):
        return 1e-3 * jnp.tanh(1e5 * (x - 0.3)) + jnp.where(x > 2, 0.1, 0) + jnp.abs(x + 1) / 10

    def diffusion(self, x):
        return 1.0


def test_a_table_sees_a_spike_between_its_nodes_and_tells_a_jump_from_a_kink():
    @jax.jit
    def bounds(low, high):
        unit = LampertiDiffusion.of(Spike(), Window(jnp.float32(0), jnp.float32(1)))
        return BoundTable.covering(unit, low, high, jnp.float32(1)).over(low, high)

    found = bounds(np.float32([0, -3, 1, 1000]), np.float32([1, 0, 3, 1001]))
    assert found.potential.high[0] >= 50
    assert found.jumps.tolist() == [False, False, True, False]
    # φ = (μ² + μ′)/2 by hand, on spans that are far apart.
    np.testing.assert_allclose(found.potential.high[1], (0.099**2 + 0.1) / 2, rtol=0.01)
    np.testing.assert_allclose(found.potential.low[3], (100.201**2 + 0.1) / 2, rtol=0.002)
