"""Takes any state onto a chain's nodes, and off them again.

A function of the state that the generator keeps smooth is known from its values at four nodes: it
is their mean where a path leaves the cell, less the generator's work until then. That has order 4,
and holds beside a bound or a jump too. The density over the speed density is such a function of
both of its ends.
"""

import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxbridge.core.scattering import looked_up
from jaxbridge.lattice.chain import STEEPEST, Chain, Panel
from jaxbridge.lattice.nodes import Nodes
from jaxbridge.models.diffusion import Scalar

_WIDTH = 4


def _count_below(rising: Float[Array, " edges"], point: Scalar) -> Int[Array, ""]:
    """A search in two rounds, which needs no loop and hardly slows as the edges grow."""
    width = math.isqrt(len(rising))
    rising = jnp.pad(lax.stop_gradient(rising), (0, -len(rising) % width), constant_values=np.inf)
    runs = rising.reshape(-1, width)
    run = (runs[1:, 0] < point).sum(dtype=np.int32)
    return run * width + (runs[run] < point).sum(dtype=np.int32)


def _exits(panel: Panel, inner: Scalar, beyond: Scalar) -> Float[Array, "2"]:
    """The chances that a path leaves its cell downwards, and upwards."""
    rise = jnp.clip(panel.rise, -STEEPEST, STEEPEST)
    rise = jnp.where(jnp.abs(rise) < 1e-6, rise + 2e-6, rise)
    passed = jnp.expm1(rise * inner) / jnp.expm1(rise)
    # Between an outer panel and its bound, the scale goes on as a power of the distance.
    fading = jnp.exp(jnp.minimum(rise * beyond, 0))
    below = panel.before * jnp.where(beyond < 0, fading, 1)
    above = panel.after * jnp.where(beyond > 0, fading, 1)
    down = above + panel.within * (1 - passed) + (panel.before - below)
    return jnp.stack([down, below + panel.within * passed + (panel.after - above)])


class Stencils(NamedTuple):
    """Those of some points."""

    first: Float[Array, " points"]  # node
    weights: Float[Array, "points 4"]
    log_ratios: Float[Array, "points 4"]  # of exp(2W) at the point to each node's mass
    holds: Float[Array, "points 4"]

    @classmethod
    def at(
        cls,
        chain: Chain,
        nodes: Nodes,
        line: Float[Array, " points"],
        places: Float[Array, " points"],
    ) -> Self:
        """The points are given twice: on the line, and in cells from the lower end."""
        size, (lefts, widths) = len(chain.up), chain.panels[:2]
        columns = jnp.stack(
            [chain.down, chain.up, chain.log_mass, nodes.holds.astype(line.dtype)], 1
        )
        columns = jnp.pad(columns, ((1, 1), (0, 0)), mode="edge")
        by_cell = jnp.stack([columns[shift : shift + size - 1] for shift in range(_WIDTH)], 2)
        last = jnp.max(jnp.where(widths > 0, np.arange(len(lefts), dtype=np.int32), 0))
        by_panel = jnp.hstack([jnp.stack(chain.panels, 1), chain.works])

        def at_point(w: Scalar, place: Scalar) -> Any:
            index = jnp.clip(_count_below(lefts, w) - 1, 0, last)
            row = looked_up(by_panel, index)
            panel, works = Panel._make(row[: len(Panel._fields)]), row[len(Panel._fields) :]
            cell, depth = lax.stop_gradient(panel.cell), (w - panel.left) / panel.width
            down, up, log_mass, holds = looked_up(by_cell, cell.astype(np.int32))
            inner = jnp.where(depth < 0, 0, jnp.where(depth > 1, 1, depth))
            slope = jnp.where(depth < 0, panel.slope_below, panel.slope_above)
            work = jnp.polyval(works[::-1], inner, unroll=len(works)) + slope * (depth - inner)
            chances, share = _exits(panel, inner, depth - inner), place - cell
            low, high = chances * panel.pace * jnp.stack([share * (2 - share), 1 - share**2])
            weights = [-low * down[1], chances[0] + low * (down[1] + up[1]) - high * down[2]]
            weights += [chances[1] + high * (down[2] + up[2]) - low * up[1], -high * up[2]]
            return cls(cell - 1, jnp.stack(weights), 2 * work - log_mass, holds)

        return jax.vmap(at_point)(line, places)

    def _spread(self, weights: Float[Array, "points 4"], size: int) -> Float[Array, "points nodes"]:
        offsets = np.arange(size, dtype=float)[None] - self.first[:, None]
        parts = (jnp.where(offsets == shift, weights[:, shift, None], 0) for shift in range(_WIDTH))
        return sum(parts, jnp.zeros_like(offsets))

    def departures(self, size: int) -> Float[Array, "points nodes"]:
        """The laws on the nodes that stand for starts at the points. A few entries are negative."""
        return self._spread(self.weights, size)

    def arrivals(self, size: int) -> tuple[Float[Array, "points nodes"], Float[Array, " points"]]:
        """What takes a law on the nodes to its density at the points, with the log of its unit.

        It is still to be multiplied by the speed density less its factor exp(2W).
        """
        weights, unit = self._arriving()
        return self._spread(weights, size), unit

    def _arriving(self) -> tuple[Float[Array, "points 4"], Float[Array, " points"]]:
        unit = lax.stop_gradient(self.log_ratios[:, 1:3].min(1))
        ratios = jnp.exp(jnp.minimum(self.log_ratios - unit[:, None], 2 * STEEPEST))
        return self.weights * (1 - self.holds) * ratios, unit

    def to(
        self, ends: Self, matrix: Float[Array, "nodes nodes"]
    ) -> tuple[Float[Array, " points"], Float[Array, " points"]]:
        """The `departures` times the matrix, summed with the `arrivals` of the ends; and the units.

        Each pair of points reads only 16 entries.
        """
        size, (weights, unit) = len(matrix), ends._arriving()
        rows, columns = (
            (x.first[:, None] + np.arange(float(_WIDTH))[None]).clip(0, size - 1)
            for x in (self, ends)
        )
        places = (rows[:, :, None] * size + columns[:, None]).astype(np.int32)
        entries = jax.vmap(looked_up, (None, 0))(matrix.ravel(), places.ravel())
        terms = self.weights[:, :, None] * entries.reshape(places.shape) * weights[:, None]
        return terms.sum((1, 2)), unit
