"""The stretch of the Lamperti scale that each node stands for, and how bridges spread over it."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbridge.lamperti.diffusion import LampertiDiffusion
from jaxbridge.lattice.breaks import Breaks
from jaxbridge.lattice.nodes import Span, cells_of_levels

_PARTS = 32
_HALF = np.maximum(2 * (np.arange(_PARTS // 2 + 1) / _PARTS) ** 2, 1e-7)
# The levels of a node's quantiles. They crowd at both ends, where a pole may be.
LEVELS = np.append(_HALF, 1 - _HALF[-2::-1])
_STEEPEST_POWER = 5.0  # a bound that repels more strongly keeps paths out of the cells beside it
_LEAST_WALL = 0.25  # in work


def among_levels(level: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The place of a level in `LEVELS`, with a fraction between two of them."""
    depth = _PARTS * jnp.sqrt(jnp.minimum(level, 1 - level) / 2)
    return jnp.where(level < 0.5, depth, _PARTS - depth)


def _powers(scale: LampertiDiffusion, span: Span) -> Float[Array, "2"]:
    """Those of the distance from each end that a bridge's density follows."""
    powers = [jnp.zeros(())] * 2
    for boundary, side in zip(scale.boundaries, scale.sides, strict=True):
        powers[side] = 2 * jnp.where(boundary.absorbs, jnp.abs(boundary.index), boundary.index) + 1
    both = jnp.stack(powers)
    return jnp.where(span.is_bound & (both < _STEEPEST_POWER), jnp.maximum(both, -0.999), 0)


def _to_walls(span: Span, breaks: Breaks, size: int) -> Float[Array, "levels nodes"]:
    """How far the edge above each node must move from the middle of its cell, to lie on a wall."""
    cells = cells_of_levels(size)[:, None]
    places = span.place(breaks.y[None], jnp.asarray(cells))
    is_wall = (breaks.works > _LEAST_WALL)[None] & (breaks.widths[None] * cells < span.width)
    offsets = places[:, None] - (np.arange(size) + 0.5)[None, :, None]
    inside = is_wall[:, None] & (jnp.abs(offsets) < 0.5)
    return jnp.where(inside, offsets, 0).sum(2) / jnp.maximum(inside.sum(2), 1)


def quantiles(
    scale: LampertiDiffusion, span: Span, breaks: Breaks | None, size: int
) -> Float[Array, "levels nodes quantiles"]:
    """Counted in cells from the lower end.

    Where the density is a power of the distance from a bound, each node's stretch holds exactly
    the mass that the chain gives to that node. Far from bounds it is a cell about the node.
    """
    cells = cells_of_levels(size)[:, None, None]
    nodes = np.minimum(np.arange(size)[None, :, None], cells)
    is_upper = 2 * nodes > cells
    depth, levels = np.minimum(nodes, cells - nodes), np.where(is_upper, 1 - LEVELS, LEVELS)
    if scale.boundaries:
        power = jnp.where(is_upper, *_powers(scale, span)[::-1])
        rest = jnp.where(jnp.abs(1 - power) < 1e-6, -1e-6, 1 - power)
        # The mass up to the outer and the inner edge is the mean of that over a cell, in scale.
        below = np.stack([np.maximum(depth - 1, 0), depth])
        with np.errstate(divide="ignore"):
            logs = np.log(below + 1), np.log(below / (below + 1))
        scales = jnp.exp(rest[None] * logs[0]) * -jnp.expm1(rest[None] * logs[1]) / rest[None]
        outer, inner = np.stack([depth - 0.5, depth + 0.5]).clip(0) / scales
        depths = (outer + levels * (inner - outer)) ** (1 / (1 + power))
    else:
        depths = jnp.asarray(depth + 0.5 - (1 - levels) * np.where(depth > 0, 1, 0.5))
    places = jnp.where(is_upper, cells - depths, depths)
    if breaks is None:
        return places
    above = _to_walls(span, breaks, size)[..., None]
    below = jnp.pad(above[:, :-1], ((0, 0), (1, 0), (0, 0)))
    return jnp.clip(places + below + LEVELS[None, None] * (above - below), 0, cells)
