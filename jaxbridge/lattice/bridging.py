"""The law of bridges of one duration on a lattice, and its error. All of it needs float64.

The chain is reversible, so its matrix is similar to a symmetric one. Powers of that carry a law
forwards from the start and backwards from the end alike, and a bridge's law is their product.
"""

import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxbridge.core.compiling import compiled
from jaxbridge.lamperti.bijector import Window
from jaxbridge.lamperti.diffusion import LampertiDiffusion
from jaxbridge.lamperti.transform import Table
from jaxbridge.lattice.breaks import Breaks, on_the_line
from jaxbridge.lattice.cells import LEVELS, Quantiles, beside_breaks, quantiles
from jaxbridge.lattice.chain import Chain
from jaxbridge.lattice.densities import stencils_at
from jaxbridge.lattice.nodes import Nodes, Span, cells_of_levels
from jaxbridge.lattice.reach import reach
from jaxbridge.models.diffusion import Scalar

ByNode = Float[Array, "levels nodes"]
Matrices = Float[Array, "levels nodes nodes"]

_TOLERANCE = 0.006  # in standard deviations; the finer level errs by at most 1.3 times the change
_ROUGHEST = 0.3  # (spacing / standard deviation)², for a normal law
_FEWEST_TICKS, _MOST_TICKS = 4, 2.0**52  # of the chain, in an output step
_FAINTEST = 1e-280  # a route with less weight has rivals that have underflowed
_MOST_AT_AN_END = 0.01  # ticks that a path spends at an end of the span that is no bound
_WEIGHTS = np.convolve(np.diff(LEVELS), [0.5, 0.5])


class Layout(NamedTuple):
    """A model and the ends of some bridges on the nodes. Nothing later needs the model."""

    tick: Float[Array, " levels"]  # the chain's time step
    leaves: ByNode  # the chance of leaving in one tick
    links: ByNode  # the symmetric matrix between each node and the next
    holds: Bool[Array, "levels nodes"]
    ends: Float[Array, "levels points nodes"]  # the starts, and then the ends
    places: Quantiles  # in cells
    line: Float[Array, "nodes quantiles"]  # the same of the first level, on the bijector's line
    is_bound: Bool[Array, "2"]


@functools.partial(compiled, crude=True)
def lay_out(
    scale: LampertiDiffusion,
    states: Float[Array, "2 rows"],
    duration: Scalar,
    widening: Float[Array, "2"],
    size: int,
    searches: bool,
) -> Layout:
    """On the span that the bridges can reach, with these shares of it added below and above."""
    model, states = scale.model, states.ravel()
    if isinstance(scale.transform, Table):  # one made in float32 ends too far from a bound
        scale = LampertiDiffusion.of(model, Window.around(model, states, duration), scale.sides)
    y = scale.to_lamperti(states)
    span = reach(scale, jnp.stack([y.min(), y.max()]), duration)
    span = Span.within(scale, *(span.ends + span.width * widening * np.array([-1.0, 1.0])))
    breaks = Breaks.within(scale, span, duration) if searches else None
    nodes = Nodes.levels(scale, span, size)
    chains = jax.vmap(Chain.of, (None, 0, None))(model, nodes, on_the_line(breaks, model))

    stencils = stencils_at(scale, span, chains, nodes, states)
    halved = stencils._replace(log_ratios=stencils.log_ratios / 2)
    ends = jax.vmap(lambda level: level.arrivals(size)[0])(halved)
    links = jnp.sqrt(chains.up * jnp.roll(chains.down, -1, 1))
    places = quantiles(scale, span, chains)
    if searches:
        places = jax.vmap(beside_breaks, (None, None, 0, 0, 0))(
            scale, span, chains, nodes.cells, places
        )
    points = span.ends[0] + places[0] * (span.width / nodes.cells[0])
    line = scale.bijector.to_line(scale.from_lamperti(points))
    leaves = chains.up + chains.down
    return Layout(chains.step, leaves, links, nodes.holds, ends, places, line, span.is_bound)


class Law(NamedTuple):
    """The bridges at the inner output times, on the first level. No factor is normalised."""

    first: Float[Array, "rows nodes"]  # from the start to the first of them
    matrix: Float[Array, "nodes nodes"]  # from each to the next
    ahead: Float[Array, "times rows nodes"]  # from each to the end
    line: Float[Array, "nodes quantiles"]
    spread: Scalar  # of a Brownian output step, in cells
    error: Float[Array, " rows"]  # over what is allowed; not below 1 if the law cannot be trusted
    cramped: Bool[Array, "rows 2"]  # paths come to an end of the span that is no bound

    @classmethod
    def blank(cls, height: int, size: int, steps: int) -> Self:
        """What a loop over attempts begins with."""
        shapes = (height, size), (size, size), (steps - 1, height, size), (size, len(LEVELS))
        arrays: Any = (np.broadcast_to(0.0, shape) for shape in (*shapes, (), (height,)))
        return cls._make([*arrays, np.zeros((height, 2), bool)])


def _power(layout: Layout, ticks: Float[Array, " levels"]) -> Matrices:
    """The matrix of so many ticks, over its largest entry, by Horner's rule on their digits."""
    count = jnp.minimum(jnp.ceil(ticks), _MOST_TICKS)
    share = jnp.minimum(ticks / count, 1)[:, None]
    stays = jnp.where(layout.holds, 0, 1 - share * layout.leaves)[:, None]
    links = (share * layout.links)[:, None]

    def turn(carry: tuple[Scalar, Matrices]) -> tuple[Scalar, Matrices]:
        digit, power = carry
        padded = jnp.pad(power, ((0, 0), (0, 0), (1, 1)))
        later = power * stays + padded[..., 2:] * links + padded[..., :-2] * jnp.roll(links, 1, 2)
        power = jnp.where((jnp.floor(count / digit) % 2 == 1)[:, None, None], later, power)
        power = lax.cond(digit > 1, lambda: power @ power, lambda: power)
        return digit / 2, power / power.max((1, 2), keepdims=True)

    identity = jnp.broadcast_to(jnp.eye(links.shape[2]), (2, links.shape[2], links.shape[2]))
    digits = 2.0 ** np.arange(53)
    highest = jnp.where(digits <= count.max(), digits, 1).max()
    return lax.while_loop(lambda carry: carry[0] >= 1, turn, (highest, identity))[1]


@functools.partial(compiled, crude=True)
def solve(layout: Layout, duration: Scalar, steps: int) -> Law:
    """The law for this many output steps, of which there must be at least two."""
    ticks, size = duration / steps / layout.tick, layout.links.shape[1]
    matrices, cells = _power(layout, ticks), cells_of_levels(size)

    def advance(laws: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        laws = jnp.maximum(laws @ matrices, 0)
        largest = laws.max(2, keepdims=True)
        return (laws := laws / largest), (laws, largest[:, :, 0])

    laws, units = lax.scan(advance, layout.ends, length=steps - 1)[1]
    behind, ahead = jnp.split(laws, 2, axis=2)
    ahead = ahead[::-1]
    weights = (behind * ahead).swapaxes(0, 1)  # levels × times × rows × nodes

    # One product gives the total, two moments, and the weights of the two end nodes.
    places = layout.places / cells[:, None, None] - 0.5
    outer = np.eye(size)[np.outer([0, 1], cells).astype(int)]
    columns: Any = [np.ones((2, size)), places @ _WEIGHTS, places**2 @ _WEIGHTS, *outer]
    sums = jnp.einsum("ltrn,lnc->cltr", weights, jnp.stack(columns, 2))
    total, (mean, square), at_ends = sums[0], sums[1:3] / sums[:1], sums[3:, 1] / sums[:1, 1]
    deviation = jnp.sqrt(square - mean**2)
    change = jnp.maximum(jnp.abs(mean[0] - mean[1]), jnp.abs(deviation[0] - deviation[1]))
    # The nodes beside a bound may hold a pole.
    rough = 4 * jnp.sum(jnp.diff(jnp.sqrt(weights[0, ..., 3 : int(cells[0]) - 2])) ** 2, 2)
    error = jnp.maximum(change / deviation[0] / _TOLERANCE, rough / total[0] / _ROUGHEST)

    holds = total[0] * units[:, 0, : total.shape[2]] > _FAINTEST
    holds &= (ticks[0] > _FEWEST_TICKS) & (ticks[0] < _MOST_TICKS) & jnp.isfinite(layout.line).all()
    error = jnp.where(holds & jnp.isfinite(error), error, jnp.inf).max(0)
    cramped = (at_ends.sum(1).T * ticks[1] > _MOST_AT_AN_END) & ~layout.is_bound[None]
    error = jnp.where(cramped.any(1), jnp.inf, error)
    spread = jnp.sqrt(ticks[0] / 3)
    return Law(behind[0, 0], matrices[0], ahead[:, 0], layout.line, spread, error, cramped)
