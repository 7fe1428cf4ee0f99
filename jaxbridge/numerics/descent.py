"""Finds where in a box a function's narrow features lie, by halving the box towards each."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxbridge.numerics.features import Inspection

Point = Float[Array, " dim"]

_MOST_PLACES = 16
_FINEST = 1e-6  # in units of the scales
_OVERLAP = 0.51  # of the halves, so that nothing hides on the cut between them
_MOST_HALVINGS = 80  # of each side


class Places(NamedTuple):
    """One for each operation that has a feature in the box, the narrowest first."""

    centres: Float[Array, "places dim"]
    normals: Float[Array, "places dim"]  # across the feature, of length 1 in units of the scales
    widths: Float[Array, " places"]  # in the same units; ∞ for spare entries
    kinds: Int[Array, " places"]


def narrow_places(
    function: Inspection, low: Point, high: Point, anchor: Point, scales: Point
) -> Places:
    """Of a feature that has many places, such as a wall, it finds one near the `anchor`."""
    sweeps = function.over(low, high, anchor).sweeps
    sweeps, entries = lax.top_k(sweeps, min(len(sweeps), _MOST_PLACES))
    axes, sides = jnp.arange(len(low), dtype=entries.dtype), jnp.array([[True], [False]])

    def place(sweep: Array, entry: Array) -> tuple[Point, Point, Array]:
        def halve(box: tuple[Point, Point, Array, Array]) -> tuple[Point, Point, Array, Array]:
            low, high, _, count = box
            is_cut = (axes == ((high - low) / scales).argmax().astype(axes.dtype))[None]
            lows = jnp.where(is_cut & ~sides, (high - _OVERLAP * (high - low))[None], low[None])
            highs = jnp.where(is_cut & sides, (low + _OVERLAP * (high - low))[None], high[None])
            middles = (lows + highs) / 2
            sweeps = jax.vmap(function.over)(lows, highs, middles).sweeps[:, entry]
            distances = jnp.sum(jnp.abs(middles - anchor[None]), axis=1, where=is_cut)
            is_tied = jnp.abs(sweeps[0] - sweeps[1]) <= 0.01
            side = jnp.where(is_tied, distances.argmin(), sweeps.argmax())
            return lows[side], highs[side], sweeps[side], count + 1

        def is_narrower(box: tuple[Point, Point, Array, Array]) -> Array:
            is_wide = ((box[1] - box[0]) / scales).max() > _FINEST
            return (box[2] > 1) & is_wide & (box[3] < _MOST_HALVINGS * len(low))

        first, last, *_ = lax.while_loop(is_narrower, halve, (low, high, sweep, jnp.int32(0)))
        # Off the very middle, where the argument of a symmetric feature has no slope.
        centre = first + 0.45 * (last - first)
        slope = jax.grad(lambda x: function.at(x).arguments[entry])(centre) * scales
        slope = jnp.where(jnp.linalg.norm(slope) > 0, slope, 1)
        width = jnp.where(sweep > 1, ((last - first) / scales).max(), jnp.inf)
        return centre, slope / jnp.linalg.norm(slope), width

    kinds = jnp.asarray(function.reading.kinds, jnp.int32)[entries]
    found = Places(*jax.vmap(place)(sweeps, entries), kinds)
    return jax.tree.map(lambda column: column[jnp.argsort(found.widths)], found)
