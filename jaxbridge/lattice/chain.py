"""The birth–death chain that a scalar diffusion makes on a set of nodes.

From each node it goes to either neighbour with the diffusion's own chance, after the diffusion's own
mean time. Both are integrals of the scale and the speed densities, so no derivative of the equation
is needed, and bounds, walls and jumps of the drift or the noise need no rule of their own.

With a spacing h on the Lamperti scale, time goes in steps of h²/3. A step then has the kurtosis of a
normal one, and the right variance under a constant drift. What error remains is a series in h².
"""

import functools
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxbridge.lamperti.bijector import Bijector, Points
from jaxbridge.lattice.nodes import Nodes
from jaxbridge.models.diffusion import Diffusion, Scalar, coefficients

TINY, ORDER = 1e-300, 6  # the second counts the points in a panel
_MOST_LOAD = 0.9  # the chance of leaving a node in one step
STEEPEST = 150.0  # the change of a log density that one cell can hold
_ENDLESS = 1e-30  # the rate of decay that stands in for none


@functools.cache
def lobatto(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Points of (0, 1), and the matrix that takes values there to the integrals up to each.

    The outer points lie a hair inside, so that they are on their own side of a jump.
    """
    inner = np.polynomial.legendre.Legendre.basis(order - 1).deriv().roots()
    points, powers = (1 + np.r_[-1, inner, 1]) / 2, np.arange(order)[:, None]
    matrix = np.linalg.solve(points**powers, points ** (powers + 1) / (powers + 1))
    return np.clip(points, 1e-8, 1 - 1e-8), matrix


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
    own: Scalar
    after: Scalar
    cell: Scalar
    pace: Scalar  # the cell's h²/3, in steps
    slope_below: Scalar  # of the work, over the panel's width
    slope_above: Scalar


class Chain(NamedTuple):
    step: Scalar
    down: Float[Array, " nodes"]  # the chance in one step
    up: Float[Array, " nodes"]
    log_mass: Float[Array, " nodes"]  # of the speed measure
    log_shares: Float[Array, "2 cells"]  # the masses that each cell gives to its two nodes
    panels: Panel
    works: Float[Array, "panels powers"]  # polynomials in the place within a panel

    @classmethod
    def of(cls, model: Diffusion, nodes: Nodes, breaks: Float[Array, " breaks"]) -> Self:
        """`breaks` are points of the line at which the equation jumps or changes quickly."""
        size, line = len(nodes.line), nodes.line
        ends, is_live = line[np.array([0, -1])], np.arange(size - 1) < nodes.cells
        breaks = jnp.where(
            (breaks > nodes.grading[0, 0]) & (breaks < nodes.grading[1, 0]), breaks, line[1]
        )
        edges = jnp.concatenate([line, nodes.grading.ravel(), breaks])
        order = jnp.argsort(lax.stop_gradient(edges))
        edges, cell = edges.at[order].get(unique_indices=True), jnp.cumsum(order < size)[:-1] - 1

        # Two more panels run inwards from the ends, and tell how the densities go on beyond them.
        (points, integrals), count = lobatto(ORDER), len(cell)
        lefts = jnp.append(edges[:-1], ends)
        widths = jnp.append(jnp.diff(edges), nodes.grading[:, 0] - ends)
        pull, log_scale, log_speed = densities_at(
            model, lefts[:, None] + widths[:, None] * points[None]
        )
        gains, width = widths[:, None] * (pull @ integrals), widths[:count, None]
        work = jnp.cumulative_sum(gains[:count, -1], include_initial=True)
        gains = gains + jnp.append(work[:-1], work[np.array([0, -1])])[:, None]

        # Each cell has a unit of its own, since the densities may span thousands of decades.
        inside = (cell[None] == np.arange(size - 1)[:, None]).astype(line.dtype)
        outer = (jnp.array([0, nodes.cells - 1])[None] == np.arange(size - 1)[:, None]).astype(
            line.dtype
        )
        logs = jnp.stack([log_scale - 2 * gains, log_speed + 2 * gains])
        units = lax.stop_gradient(logs[:, :count, 2] @ inside.T / inside.sum(1)[None])
        logs -= (units @ jnp.hstack([inside, outer]))[..., None]
        scale, speed = heights = jnp.exp(jnp.clip(logs, -STEEPEST, STEEPEST))
        decays = (logs[:, count:, -1] - logs[:, count:, 0]) / jnp.abs(widths[None, count:])
        tails = jnp.where(nodes.is_bound[None], heights[:, count:, 0], 0) / jnp.maximum(
            decays, _ENDLESS
        )

        rises = width * (scale[:count] @ integrals)
        own, is_before = (
            rises[:, -1],
            np.tri(count, k=-1, dtype=bool) & (cell[:, None] == cell[None]),
        )
        beyond = inside.T @ (outer * tails[0][None])
        before, after = is_before @ own + beyond[:, 0], own @ is_before + beyond[:, 1]
        whole = jnp.where(is_live[cell], before + own + after, 1)
        rises = jnp.clip(rises, 0, own[:, None])
        chances = jnp.stack([after[:, None] + (own[:, None] - rises), before[:, None] + rises])
        shares = (chances * (width * speed[:count])[None]) @ integrals[:, -1] / whole[None]
        shares = shares @ inside.T + outer.T * tails[1][:, None]
        log_shares = jnp.log(shares + TINY) + units[1][None]
        log_scales = jnp.log(inside @ own + outer @ tails[0] + TINY) + units[0]

        sides = jnp.where(is_live[None], log_shares, -1e300)
        log_mass = jnp.logaddexp(jnp.append(sides[0], -1e300), jnp.append(-1e300, sides[1]))
        lengths = inside @ (width * jnp.exp((log_scale + log_speed)[:count] / 2) @ integrals[:, -1])
        step = lax.stop_gradient(
            jnp.min(lengths, where=outer.sum(1) < is_live, initial=jnp.inf) ** 2 / 6
        )
        log_moves = jnp.log(step) - log_scales[None] - jnp.stack([log_mass[:-1], log_mass[1:]])
        is_free = is_live[None] & ~jnp.stack([nodes.holds[:-1], nodes.holds[1:]])
        moves = jnp.where(is_free, jnp.exp(jnp.minimum(log_moves, 30)), 0)
        # Too strong a drift is slowed in both directions alike, which keeps the stationary law.
        load = (jnp.pad(moves[0], (0, 1)) + jnp.pad(moves[1], (1, 0))) / _MOST_LOAD
        moves /= jnp.maximum(jnp.maximum(load[:-1], load[1:]), 1)[None]

        rise, parts = logs[0, :count, -1] - logs[0, :count, 0], (before, own, after)
        panels = Panel(
            *(edges[:-1], width[:, 0], rise, *(part / whole for part in parts)),
            *(cell.astype(line.dtype), lengths**2 @ inside / (6 * step)),
            *(width * pull[:count])[:, :: ORDER - 1].T,
        )
        works = gains[:count] @ np.linalg.inv(points ** np.arange(ORDER)[:, None])
        down, up = jnp.pad(moves[1], (1, 0)), jnp.pad(moves[0], (0, 1))
        return cls(step, down, up, log_mass, log_shares, panels, works)

    def change(self) -> Float[Array, "nodes nodes"]:
        """The matrix of one step, less the identity."""
        offset = np.subtract.outer(*[np.arange(len(self.up))] * 2)
        up, down = self.up[:, None], self.down[:, None]
        return jnp.where(
            offset == 0, -up - down, jnp.where(offset == 1, down, jnp.where(offset == -1, up, 0))
        )
