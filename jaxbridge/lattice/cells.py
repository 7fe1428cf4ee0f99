"""The stretch of the Lamperti scale that each node stands for, and how bridges spread over it."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbridge.lamperti.diffusion import LampertiDiffusion
from jaxbridge.lattice.chain import ORDER, TINY, Chain, densities_at
from jaxbridge.lattice.nodes import Span, cells_of_levels
from jaxbridge.models.diffusion import Scalar

Quantiles = Float[Array, "levels nodes quantiles"]

_PARTS = 32
_HALF = np.maximum(2 * (np.arange(_PARTS // 2 + 1) / _PARTS) ** 2, 1e-7)
# The levels of a node's quantiles. They crowd at both ends, where a pole may be.
LEVELS = np.append(_HALF, 1 - _HALF[-2::-1])
_STEEPEST_POWER = 5.0  # a bound that repels more strongly keeps paths out of the cells beside it
_SLICES = 8  # of a panel


def among_levels(level: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The place of a level in `LEVELS`, with a fraction between two of them."""
    depth = _PARTS * jnp.sqrt(jnp.minimum(level, 1 - level) / 2)
    return jnp.where(level < 0.5, depth, _PARTS - depth)


def _powers(scale: LampertiDiffusion, span: Span, chains: Chain) -> Float[Array, "2"]:
    """Those of the distance from each end that a bridge's density follows in the outer cell."""
    indices = [jnp.zeros(())] * 2
    for boundary, side in zip(scale.boundaries, scale.sides, strict=True):
        indices[side] = boundary.index
    powers = 2 * jnp.abs(jnp.stack(indices)) + 1
    # Where paths linger the limit may be far off, so the power is the one that gives the chain's
    # shares: below 1, the inner node has (1 + power) / 2 of the cell's mass.
    shares, last = chains.log_shares[0], int(cells_of_levels(chains.up.shape[1])[0]) - 1
    inner = jax.nn.sigmoid(
        jnp.stack([shares[1, 0] - shares[0, 0], shares[0, last] - shares[1, last]])
    )
    powers = jnp.where(span.absorbs | (inner > 0.99), powers, jnp.maximum(2 * inner, 1e-3) - 1)
    return jnp.where(span.is_bound & (powers < _STEEPEST_POWER), powers, 0)


def quantiles(scale: LampertiDiffusion, span: Span, chains: Chain) -> Quantiles:
    """Counted in cells from the lower end.

    Where the density is a power of the distance from a bound, each node's stretch holds exactly
    the mass that the chain gives to that node. Far from bounds it is a cell about the node.
    """
    size = chains.up.shape[1]
    cells = cells_of_levels(size)[:, None, None]
    nodes = np.minimum(np.arange(size)[None, :, None], cells)
    is_upper = 2 * nodes > cells
    depth, levels = np.minimum(nodes, cells - nodes), np.where(is_upper, 1 - LEVELS, LEVELS)
    edges = np.stack([depth - 0.5, depth + 0.5]).clip(0)
    if not scale.boundaries:
        depths = edges[0] + levels * (edges[1] - edges[0])
        return jnp.asarray(np.where(is_upper, cells - depths, depths))
    powers = _powers(scale, span, chains)
    power = jnp.where(is_upper, powers[1], powers[0])
    rest = jnp.where(jnp.abs(1 - power) < 1e-6, -1e-6, 1 - power)[None]
    # The mass up to an edge is the mean of that up to each point of its cell, weighted by scale.
    below = np.floor(edges)
    with np.errstate(divide="ignore"):
        logs = np.log(below + 1), np.log(below / (below + 1))
    outer, inner = edges * rest / (jnp.exp(rest * logs[0]) * -jnp.expm1(rest * logs[1]))
    depths = (outer + levels * (inner - outer)) ** (1 / (1 + power))
    return jnp.where(is_upper, cells - depths, depths)


def beside_breaks(
    scale: LampertiDiffusion,
    span: Span,
    chain: Chain,
    cells: Scalar,
    places: Float[Array, "nodes quantiles"],
) -> Float[Array, "nodes quantiles"]:
    """The `quantiles` of one level, following the speed density in cells that have a break.

    So no point is put on the wrong side of a wall, and a narrow trap keeps its mass.
    """
    panels, numbers = chain.panels, np.arange(len(places), dtype=float)[:, None]
    fractions = np.arange(1, 2 * _SLICES + 1) / (2 * _SLICES)  # middles and upper edges in turn
    line = panels.left[:, None] + panels.width[:, None] * fractions[None]
    works = chain.works @ fractions[::2] ** np.arange(ORDER)[:, None]
    logs = densities_at(scale.model, line[:, ::2])[2] + 2 * works
    logs += jnp.log(panels.width + TINY)[:, None]
    together = panels.cell[:, None] == panels.cell[None]
    totals = jax.nn.logsumexp(jax.nn.logsumexp(logs, 1)[None], 1, where=together)
    # Each cell counts as 1, so that its digits do not depend on the others.
    masses = jnp.cumsum(jnp.exp(logs - totals[:, None]))
    edges = span.place(scale.to_lamperti(scale.bijector.from_line(line[:, 1::2].ravel())), cells)

    given = jax.nn.sigmoid(chain.log_shares[0] - chain.log_shares[1])[:, None]  # to the lower node
    lower = jnp.pad(jnp.exp(chain.log_shares[1] - chain.log_mass[1:]), (1, 0))[:, None]
    downwards = (LEVELS[None] / lower - 1) * jnp.pad(1 - given, ((1, 0), (0, 0)))
    upwards = (LEVELS[None] - lower) / (1 - lower) * jnp.pad(given, ((0, 1), (0, 0)))
    wanted = numbers + jnp.where(LEVELS[None] < lower, downwards, upwards)

    is_split = jnp.sum(together & (panels.width > 0)[None], 1) > 1
    is_beside = is_split[None] & (jnp.abs(panels.cell[None] + 0.5 - numbers) < 1)
    is_inner = (numbers > 1) & (numbers < cells - 1)
    return jnp.where(
        is_beside.any(1, keepdims=True) & is_inner, jnp.interp(wanted, masses, edges), places
    )
