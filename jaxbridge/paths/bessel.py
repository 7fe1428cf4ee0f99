"""Exact steps of a Bessel process, at a fixed cost."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxbridge.core.noise import Stream

Numbers = Float[Array, " dim"]


def _log_gamma_variate(shape: Numbers, normals: list[Array], uniforms: list[Array]) -> Numbers:
    """By Marsaglia and Tsang (2000), for a shape that is 3 larger, scaled back by 3 uniforms.

    At such a shape the first candidate is refused once in 100 times, and the second is then taken
    as it is. That leaves the law off by less than 10⁻⁴ in total variation.
    """
    centre = shape + 8 / 3
    first, second = (
        3 * jnp.log(jnp.maximum(1 + normal * lax.rsqrt(9 * centre), 1e-3)) for normal in normals
    )
    logs = [jnp.log(uniform) for uniform in uniforms]
    accepted = logs[3] < normals[0] ** 2 / 2 + centre * (first + 1 - jnp.exp(first))
    scaling = logs[0] / jnp.maximum(shape, 1e-12) + logs[1] / (shape + 1) + logs[2] / (shape + 2)
    return jnp.log(centre) + jnp.where(accepted, first, second) + scaling


def squared_bessel_step(
    stream: Stream, distance: Numbers, index: Numbers, absorbs: Bool[Array, " dim"], normal: Numbers
) -> Numbers:
    """The squared distance from zero after a unit of time. `normal` is its main shock.

    Below the index −½, zero is first hit at distance² / 2G for a gamma variate G of shape |index|.
    A path that has not hit it by the end is a planar Brownian motion from √(distance² − 2G). One
    that has stays there if zero absorbs, and otherwise sets out anew.
    """
    size, dtype = len(distance), distance.dtype
    places = [jnp.arange(size) + number * size for number in range(8)]
    normals = [stream.normal_at(place, dtype) for place in places[:5]]
    uniforms = [stream.uniform_at(place, dtype) for place in places]
    may_hit = absorbs | (index < -0.5)
    shapes = jnp.where(may_hit, -index, index + 0.5), jnp.maximum(index + 1, 0)
    first, second = (
        stream.kept(2 * jnp.exp(_log_gamma_variate(shape, normals[own:4:2], uniforms[own::2])))
        for own, shape in enumerate(shapes)
    )
    hit = may_hit & (first >= distance**2)
    # Each side of a `where` is kept finite, or it would poison the gradient of the other.
    nearer = jnp.sqrt(jnp.where(may_hit & ~hit, distance**2 - first, 1))
    time_left = 1 - distance**2 / jnp.where(hit & (first > 0), first, 1)
    free = jnp.where(may_hit, nearer, distance) + normal
    apart = free**2 + jnp.where(may_hit, normals[4] ** 2, first)
    return jnp.where(hit, jnp.where(absorbs, 0, time_left * second), apart)
