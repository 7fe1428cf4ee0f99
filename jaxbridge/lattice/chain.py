"""The birth–death chain that a scalar diffusion makes on a set of nodes.

From each node it goes to either neighbour with the diffusion's chance, after the diffusion's mean
time. Both are integrals of the scale and the speed densities, so no derivative of the equation is
needed, and bounds, walls and jumps of the drift or the noise need no special rule.

With a spacing h on the Lamperti scale, time goes in steps of h²/3. A step then has the kurtosis of
a normal one, and the right variance under a constant drift. What error remains is a series in h².
"""

import functools
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxbridge.core.scattering import permuted
from jaxbridge.lamperti.bijector import Bijector, Points
from jaxbridge.lattice.nodes import Nodes
from jaxbridge.models.diffusion import Diffusion, Scalar, coefficients

Table = Float[Array, "panels points"]

TINY, ORDER = 1e-300, 6  # the second counts the points in a panel
_MOST_LOAD = 0.9  # the chance of leaving a node in one step
_STALLED, _BRIEF = 3.0, 16  # a push, and a number of steps
_STEEP = 4.0  # the change of a log density over a panel
STEEPEST = 150.0  # the change of a log density that one cell can hold
_ENDLESS = 1e-30  # the rate of decay that stands in for none


@functools.cache
def lobatto(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Points of (0, 1), and the matrix that takes values there to the integrals up to each.

    The outer points lie a hair inside, so that they are on their own side of a jump.
    """
    inner = np.polynomial.legendre.Legendre.basis(order - 1).deriv().roots().real
    points, powers = (1 + np.r_[-1, inner, 1]) / 2, np.arange(order)[:, None]
    matrix = np.linalg.solve(points**powers, points ** (powers + 1) / (powers + 1))
    return np.clip(points, 1e-8, 1 - 1e-8), matrix


def log_above_tiny(values: Array) -> Array:
    """With second derivatives that stay finite, however small the values are."""
    values = jnp.where(values < TINY, TINY, values)
    unit = lax.stop_gradient(values)
    return jnp.log(unit) + jnp.log(values / unit)


def densities_at(model: Diffusion, line: Points) -> tuple[Points, Points, Points]:
    """Per unit of the line: the pull drift/σ², and the logs of the scale and the speed densities.

    The first of those lacks −2W and the second 2W, where the *work* W is the pull's integral.
    """
    bijector = Bijector.of(model, line.dtype)
    states = bijector.clip(bijector.from_line(line))
    drift, noise = jnp.vectorize(lambda x: coefficients(model, x))(states)
    stretch = bijector.stretch(states)
    log_stretch = jnp.log(stretch)
    return drift / noise * (stretch / noise), log_stretch, log_stretch - jnp.log(noise**2 / 2)


class Panel(NamedTuple):
    """A part of a cell within which the equation is smooth; or arrays of them."""

    left: Scalar
    width: Scalar
    rise: Scalar  # of the log scale density
    before: Scalar  # this and the next two are shares of the cell's scale
    within: Scalar
    after: Scalar
    cell: Scalar
    pace: Scalar  # the cell's h²/3, in steps
    slope_below: Scalar  # of the work, over the panel's width
    slope_above: Scalar


def _panels(nodes: Nodes, breaks: Float[Array, " breaks"]) -> tuple[Array, Any]:
    """Their edges, and the cell of each."""
    line, size = nodes.line, len(nodes.line)
    is_inside = (breaks > nodes.margins[0]) & (breaks < nodes.margins[1])
    edges = jnp.concatenate([line, nodes.grading, jnp.where(is_inside, breaks, line[1])])
    if len(edges) == size:
        return edges, np.arange(size - 1.0)
    order = jnp.argsort(lax.stop_gradient(edges))
    return permuted(edges, order), jnp.cumsum(order < size, dtype=float)[:-1] - 1


def _moves(nodes: Nodes, log_moves: Float[Array, "2 cells"]) -> Float[Array, "2 cells"]:
    """The chances of crossing each cell upwards, and downwards."""
    is_free = nodes.is_live[None] & ~jnp.stack([nodes.holds[:-1], nodes.holds[1:]])
    moves = jnp.exp(jnp.where(is_free, jnp.minimum(log_moves, 30), -jnp.inf))
    # Too strong a drift is slowed in both directions alike, which keeps the stationary law.
    load = (jnp.pad(moves[0], (0, 1)) + jnp.pad(moves[1], (1, 0))) / _MOST_LOAD
    return moves / jnp.maximum(jnp.maximum(load[:-1], load[1:]), 1)[None]


def _either_way(values: Table, logs: Table) -> Float[Array, "2 panels points"]:
    """The integrals of a density from each point of a panel to its end, and from its start.

    No polynomial follows a steep one, which is taken to be exponential between the points.
    """
    (points, integrals), changes = lobatto(ORDER), jnp.diff(logs)
    changes = jnp.where(jnp.abs(changes) < 1e-6, 1e-6, changes)
    steep = values[:, :-1] * np.diff(points)[None] * jnp.expm1(changes) / changes
    is_steep = jnp.abs(logs[:, -1:] - logs[:, :1]) > _STEEP
    parts = jnp.where(is_steep, steep, jnp.maximum(values @ np.diff(integrals), 0))
    is_later = np.tri(ORDER - 1, ORDER)
    return parts @ np.stack([is_later, 1 - is_later])


def _tridiagonal(down: Array, up: Array) -> Float[Array, "nodes nodes"]:
    """The matrix with these beside its diagonal, whose rows add up to zero."""
    offset, down, up = np.subtract.outer(*[np.arange(len(up))] * 2), down[:, None], up[:, None]
    return jnp.where(
        offset == 0, -up - down, jnp.where(offset == 1, down, jnp.where(offset == -1, up, 0))
    )


class Chain(NamedTuple):
    step: Scalar
    down: Float[Array, " nodes"]  # the chance in one step
    up: Float[Array, " nodes"]
    pushes: Float[Array, " nodes"]  # the cells that the drift would cross in a step, unslowed
    log_mass: Float[Array, " nodes"]  # of the speed measure
    log_shares: Float[Array, "2 cells"]  # the masses that each cell gives to its two nodes
    paces: Float[Array, " cells"]  # the h²/3 of each, in steps
    panels: Panel
    works: Float[Array, "panels powers"]  # polynomials in the place within a panel

    @classmethod
    def of(cls, model: Diffusion, nodes: Nodes, breaks: Float[Array, " breaks"]) -> Self:
        """`breaks` are points of the line at which the equation jumps or changes quickly."""
        (edges, cell), (points, integrals) = _panels(nodes, breaks), lobatto(ORDER)
        cells, count, width = np.arange(len(nodes.line) - 1.0), len(cell), jnp.diff(edges)[:, None]
        pull, log_scale, log_speed = densities_at(model, edges[:-1, None] + width * points[None])
        gains = (width * pull) @ integrals
        works = gains + (np.tri(count, k=-1) @ gains[:, -1])[:, None]

        # Each cell has a unit of its own, since the densities may span thousands of decades.
        inside = (cell[None] == cells[:, None]).astype(float)
        logs = jnp.stack([log_scale - 2 * works, log_speed + 2 * works])
        units = lax.stop_gradient(logs[..., ORDER // 2]) @ (inside / inside.sum(1)[:, None]).T
        slopes = logs[..., -1] - logs[..., 0]
        logs = jnp.clip(logs - (units @ inside)[..., None], -STEEPEST, STEEPEST)
        scale, speed = width[None] * jnp.exp(logs)
        rests, rises = _either_way(scale, logs[0])
        within = rises[:, -1]
        earlier = np.tri(count, k=-1) * (cell[:, None] == cell[None]).astype(float)
        before, after, beyond = earlier @ within, within @ earlier, jnp.zeros((2, 2, len(cells)))
        if nodes.grading.size:
            # Between an outer panel and its bound, the densities go on as they change across it.
            last = jnp.max(jnp.where(width[:, 0] > 0, np.arange(count), 0))
            outer = (
                jnp.stack([np.arange(count) == 0, np.arange(count) == last])
                & nodes.is_bound[:, None]
            )
            ends = jnp.stack([scale, speed])[..., :: ORDER - 1].transpose(0, 2, 1)
            decays = slopes[:, None] * np.array([1.0, -1])[None, :, None]
            beyond = jnp.where(outer[None], ends / jnp.maximum(decays, _ENDLESS), 0) @ inside.T
            before, after = before + beyond[0, 0] @ inside, after + beyond[0, 1] @ inside
        whole = inside @ within + beyond[0, 0] + beyond[0, 1]
        whole = jnp.where(nodes.is_live, whole, 1)
        chances = jnp.stack([after[:, None] + rests, before[:, None] + rises])
        shares = (chances * speed[None]) @ integrals[:, -1] @ inside.T / whole[None] + beyond[1]
        log_shares = jnp.where(nodes.is_live[None], log_above_tiny(shares) + units[1][None], -1e300)
        log_mass = jnp.logaddexp(
            jnp.append(log_shares[0], -1e300), jnp.append(-1e300, log_shares[1])
        )

        squares = (
            inside @ ((width * jnp.exp((log_scale + log_speed) / 2)) @ integrals[:, -1])
        ) ** 2
        is_inner = (cells > 0) & (cells < nodes.cells - 1)
        step = lax.stop_gradient(jnp.where(is_inner, squares, jnp.inf).min() / 6)
        log_flows = jnp.log(step / whole) - units[0]
        up, down = _moves(nodes, log_flows[None] - jnp.stack([log_mass[:-1], log_mass[1:]]))
        parts = jnp.stack([before, within, after]) / (whole @ inside)[None]
        paces = squares / (6 * step)
        panels = Panel(
            *(edges[:-1], width[:, 0], slopes[0], *parts, jnp.asarray(cell)),
            *(paces @ inside, *(width * pull)[:, :: ORDER - 1].T),
        )
        pushes = jnp.pad(lax.stop_gradient(jnp.abs(inside @ slopes[0])) / 6, 1)
        pushes = jnp.minimum(pushes[:-1], pushes[1:])  # a wall or a pole lies in one cell only
        works @= np.linalg.inv(points ** np.arange(ORDER)[:, None])
        down, up = jnp.pad(down, (1, 0)), jnp.pad(up, (0, 1))
        return cls(step, down, up, pushes, log_mass, log_shares, paces, panels, works)

    def change(self) -> Float[Array, "nodes nodes"]:
        """The matrix of one step, less the identity."""
        change = _tridiagonal(self.down, self.up)
        # Another noise would get other nodes. On these it upsets the kurtosis, and the derivatives
        # would lose two orders. This term restores them, and its value is zero.
        lag = jnp.pad(lax.stop_gradient(self.paces) - self.paces, 1) / 2
        return change + _tridiagonal(self.down * lag[:-1], self.up * lag[1:]) @ change


def unstalled(chains: Chain, durations: Float[Array, " #levels"]) -> Float[Array, "levels nodes"]:
    """The share of the paths at each node that set out.

    Over many steps, a drift that is slowed parts the levels, and so shows as an error. Over a few,
    as in a sudden dose, both would just stand still. So there the second level loses most paths.
    """
    steps = lax.stop_gradient(durations / chains.step)[:, None]
    is_second = (np.arange(len(steps)) == 1)[:, None]
    is_stalled = is_second & (chains.pushes > _STALLED) & (steps < _BRIEF)
    return 1 - 0.9 * jnp.where(is_stalled, jnp.minimum(chains.pushes * steps, 1), 0)
