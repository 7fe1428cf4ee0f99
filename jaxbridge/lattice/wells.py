"""Whether a model has more than one well, so that paths may have more than one route."""

import functools

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxbridge.core.compiling import compiled
from jaxbridge.lamperti.bijector import (
    Bijector,
    Window,
    integrate,
    sum_outwards,
    unbroken_from_middle,
)
from jaxbridge.lattice.chain import densities_at
from jaxbridge.models.diffusion import Diffusion, Scalar

_NUM_CELLS = 4096


@functools.partial(compiled, brief=True)
def has_barrier(model: Diffusion, states: Float[Array, "2"], time: Scalar) -> Bool[Array, ""]:
    """Whether the speed density on the Lamperti scale dips between two higher places.

    The table resolves moves of this time near these states.
    """
    window = Window.around(model, states, time)
    line = Bijector.of(model, states.dtype).grid(window.centre, window.scale, _NUM_CELLS)
    rises = 2 * integrate(lambda w: densities_at(model, w)[0], line[:-1], line[1:], order=3)
    _, log_scale, log_speed = densities_at(model, line)
    rises += jnp.diff(log_speed - log_scale) / 2
    heights = sum_outwards(jnp.where(unbroken_from_middle(jnp.isfinite(rises)), rises, 0))
    rims = jnp.minimum(lax.cummax(heights), lax.cummax(heights, reverse=True))
    return (rims - heights > 1 + 1e-4 * jnp.abs(heights)).any()
