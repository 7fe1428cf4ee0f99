"""Brownian and Bessel bridges, as pure functions of their noise.

A height is a distance from the path's extremum. Given the extremum, heights form bridges of the
three-dimensional Bessel process (Beskos, Papaspiliopoulos and Roberts 2006, Theorem 2).
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxbridge.lamperti.bijector import Points

# From this ratio of duration to squared ceiling, a bridge stays below with probability under
# 6e-11, by its eigenfunction expansion. No uniform of a `Stream` is that small.
_NARROW = 6.0
_MAX_TERMS = 32  # pairs; at that ratio the twelfth is below 1e-16


def depth_at(level: Points, gap: Points, duration: Points) -> Points:
    """How far below its lower end a bridge goes with probability exp(−level)."""
    return level * duration / (gap + jnp.sqrt(gap**2 + 2 * level * duration))


def level_at(depth: Points, gap: Points, duration: Points) -> Points:
    """The inverse of `depth_at`."""
    return 2 * depth * (depth + gap) / duration


def time_of_extremum(
    first: Points, last: Points, duration: Points, normal: Points, uniform: Points
) -> tuple[Points, Points]:
    """The times before and after the extremum, for ends at these heights.

    Their ratio is a mixture of an inverse Gaussian and the reciprocal of another (Proposition 2).
    Drawn as by Michael, Schucany and Haas (1976), both have the same two roots to choose from.
    """
    square = normal**2 * duration / (first * last)
    root = 1 + square / 2 + jnp.sqrt(square) * jnp.sqrt(1 + square / 4)
    larger = uniform * (first + last) * (1 + root) < first + last * root
    ratio = last / first * jnp.where(larger, root, 1 / root)
    return duration / (1 + ratio), duration / (1 + 1 / ratio)


def _share(before: Points, after: Points) -> Points:
    return jnp.where(before > 0, before / (before + after), 0)


def brownian_point(
    left: Points, right: Points, before: Points, after: Points, normal: Points
) -> Points:
    """A Brownian bridge at a time `before` past its left end and `after` short of its right."""
    share = _share(before, after)
    return left + share * (right - left) + jnp.sqrt(share * after) * normal


def bessel_point(
    left: Points,
    right: Points,
    before: Points,
    after: Points,
    normal: Points,
    uniforms: tuple[Points, Points],
) -> Points:
    """The same for a Bessel bridge, as the length of a Brownian bridge in three dimensions.

    The angle between the ends of that bridge has the von Mises–Fisher law.
    """
    share, duration = _share(before, after), before + after
    variance = share * after
    turn = jnp.log1p(uniforms[0] * jnp.expm1(-2 * left * right / duration))
    chord = (left + share * (right - left)) ** 2 + jnp.where(variance > 0, 2 * variance * turn, 0)
    along = jnp.sqrt(jnp.maximum(chord, 0)) + jnp.sqrt(variance) * normal
    return jnp.sqrt(along**2 - 2 * variance * jnp.log(uniforms[1]))


def log_point_density(
    left: Points, right: Points, before: Points, after: Points, point: Points, bessel: bool
) -> Points:
    """The log density of `brownian_point` or `bessel_point`: equations 14 and 16."""
    share = _share(before, after)
    variance, error = share * after, point - (left + share * (right - left))
    log_density = -(error**2 / variance + jnp.log(2 * jnp.pi * variance)) / 2
    log_density = jnp.where(variance > 0, log_density, -jnp.inf)
    if not bessel:
        return log_density
    # A Bessel bridge is a Brownian bridge that is conditioned to stay positive.
    ratio = _survival(left, point, before) * _survival(right, point, after)
    ratio /= _survival(left, right, before + after) / (2 * point**2)
    ratio *= (before + after) / (before * after)
    return jnp.where((point > 0) & (variance > 0), log_density + jnp.log(ratio), -jnp.inf)


def _survival(x: Points, y: Points, duration: Points) -> Points:
    """The chance that a Brownian bridge stays positive, over its limit 2xy/t for small heights."""
    rate = jnp.maximum(2 * x * y / duration, 1e-20)
    return -jnp.expm1(-rate) / rate


def stays_below(
    ceiling: Points, left: Points, right: Points, duration: Points, uniform: Points
) -> tuple[Bool[Array, "*shape"], Bool[Array, "*shape"]]:
    """Whether a Bessel bridge stays below the ceiling, and whether that was decided.

    With x ≤ y the ends and K the ceiling, the chance is a sum over the images z = y, 2K − y,
    2K + y, 4K − y, … with alternating signs. From z = x + √t on the terms shrink, so that
    successive sums enclose the chance, and a few of them tell on which side the uniform lies.
    """
    x, y = jnp.minimum(left, right), jnp.maximum(left, right)

    def term(image: Array) -> Array:
        gaussian = jnp.exp(-(image - y) * (image + y - 2 * x) / (2 * duration))
        return gaussian * image / y * _survival(x, image, duration) / _survival(x, y, duration)

    def add_two_terms(
        carry: tuple[Array, Array, Array, Array],
    ) -> tuple[Array, Array, Array, Array]:
        count, total, below, decided = carry
        centre = 2 * ceiling * count.astype(total.dtype)
        least = total - term(centre - y)
        most = least + term(centre + y)
        under = (uniform < least) & (centre - y >= x + jnp.sqrt(duration))
        over = (uniform >= most) & (centre + y >= x + jnp.sqrt(duration))
        return count + 1, most, jnp.where(decided, below, under), decided | under | over

    instant = (duration <= 0) | (y <= 0)
    below = instant & (y <= ceiling)
    decided = instant | (y >= ceiling) | (duration > _NARROW * ceiling**2)
    *_, below, decided = lax.while_loop(
        lambda carry: (carry[0] <= _MAX_TERMS) & ~carry[3].all(),
        add_two_terms,
        (jnp.int32(1), jnp.ones_like(y), below, decided),
    )
    return below, decided


def leaving_chance(depth: Points, gap: Points, duration: Points) -> Points:
    """The chance that a Brownian bridge passes either of its ends by more than `depth`."""
    width, total = 2 * depth + gap, jnp.zeros_like(depth)
    for count in range(8):
        far = (count + 1) * width
        total += 2 * jnp.exp(-level_at(count * width + depth, gap, duration))
        total -= jnp.exp(-level_at(far, gap, duration)) + jnp.exp(-level_at(far, -gap, duration))
    return jnp.where(duration > _NARROW * width**2, 1, total)
