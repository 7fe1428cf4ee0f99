"""Cuts a span of time at a function's jumps, and around its pulses, and lays steps over the pieces.

Within a piece the function is smooth, and has no feature that is much narrower than the piece. So
probes there can be trusted, and so can the difference between two grids.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import jvp, lax, vmap
from jaxtyping import Array, Bool, Float, Int

from jaxbridge.core.scattering import looked_up
from jaxbridge.numerics.features import SMOOTH, Inspection

Scalar = Float[Array, ""]

MOST_BREAKS = 1024
_GRAIN = 4  # rounding errors of the time
_SAME = 64  # grains, within which two breaks are one
_FULL = 0.7  # the sweep at which a piece ends, if it cannot grow at once
_TURNS_TO_A_BREAK = 256


def grain(start: Scalar, duration: Scalar) -> Scalar:
    """A time so short that rounding blurs it."""
    size = lax.stop_gradient(jnp.abs(start) + duration)
    return _GRAIN * float(jnp.finfo(size.dtype).eps) * size


class Partition(NamedTuple):
    """The breaks of one span, counted from its start."""

    breaks: Float[Array, "*rows room"]
    entries: Int[Array, "*rows room"]  # of `Features`: that which made each
    phases: Float[Array, "*rows room"]  # of that entry there; 0 at a switch
    num_breaks: Int[Array, "*rows"]  # more than there is room for, if some are missing
    shortest: Float[Array, "*rows"]  # time between two breaks; 0 if the search gave up
    origin: Float[Array, "*rows"]  # a hair below 0, if a switch at the start has a piece before it

    @property
    def is_whole(self) -> Bool[Array, "*rows"]:
        return self.num_breaks <= self.breaks.shape[-1]

    def edges(self, duration: Scalar) -> Float[Array, " edges"]:
        """Where the pieces begin and end. Spare pieces take no time."""
        used = jnp.arange(len(self.breaks), dtype=self.num_breaks.dtype) < self.num_breaks
        return jnp.hstack([self.origin, jnp.where(used, self.breaks, duration), duration])

    def following(self, function: Inspection, start: Scalar, duration: Scalar) -> Self:
        """With each break moved by a step of Newton's, which carries its time's derivative.

        The pieces of a smooth pulse move too. Else its derivative in its own time would be the
        small difference of two large sums.
        """

        def move(time: Scalar, entry: Int[Array, ""], phase: Scalar) -> Scalar:
            both = jvp(lambda t: function.at(t).phases - phase, (time,), (jnp.ones_like(time),))
            is_own = jnp.arange(len(both[0]), dtype=entry.dtype) == entry
            miss, slope = (jnp.where(is_own, part, 0).sum() for part in both)
            moves = jnp.isfinite(miss / (slope := lax.stop_gradient(slope)))
            return -jnp.where(moves, miss, 0) / jnp.where(moves, slope, 1)

        breaks = self.breaks + vmap(move)(start + self.breaks, self.entries, self.phases)
        # A switch that has left the span waits at its end, until it is searched for again.
        margin = _SAME * grain(start, duration)
        low = jnp.where(self.breaks > margin, margin, -2 * margin)
        breaks = jnp.where(breaks < low, low, jnp.minimum(breaks, duration - margin))
        breaks = jnp.sort(breaks)  # if one has overtaken another
        origin = jnp.where(
            self.num_breaks > 0, jnp.minimum(lax.stop_gradient(breaks[0]) - margin / 4, 0), 0
        )
        return self._replace(breaks=breaks, origin=origin)


class _March(NamedTuple):
    found: Partition
    begun: Scalar  # the present piece
    reached: Scalar
    stride: Scalar
    sweep: Scalar  # of the piece so far
    outcomes: Float[Array, " entries"]
    maker: Int[Array, ""]  # the entry that has that sweep
    phase: Scalar  # its own, where the piece has reached
    has_failed: Bool[Array, ""]  # the last stride
    turns: Int[Array, ""]


def find_breaks(
    function: Inspection, start: Scalar, duration: Scalar, room: int, at_start: bool = False
) -> Partition:
    """Keeps `room` of the breaks, and counts them all. No input may have a gradient.

    A switch at either end of the span lies outside it, unless it is wanted `at_start`.
    """
    least = grain(start, duration)
    is_smooth = np.array(function.reading.kinds) == SMOOTH
    first, last = (-_SAME if at_start else _SAME) * least, duration - _SAME * least

    def advance(march: _March) -> _March:
        found, end = march.found, jnp.minimum(march.reached + march.stride, last)
        lows = start + jnp.stack([march.reached, march.begun])
        cell = vmap(lambda low: function.over(low, start + end, start + end))(lows)
        outcomes = cell.outcomes[0]
        sweeps = jnp.where(is_smooth, cell.sweeps[1], 0)
        sweep = sweeps.max()
        is_decided = jnp.max(cell.sweeps[0], where=~is_smooth, initial=0) == 0
        moves = (is_decided & (sweep <= 1)) | (march.stride <= least)
        turned = (outcomes != march.outcomes) & ~jnp.isnan(outcomes) & (march.turns > 0)
        switches = moves & turned.any()
        is_full = (sweep > 1) & (moves | (is_decided & (march.sweep > _FULL)))
        reached, cuts = jnp.where(moves, end, march.reached), switches | is_full
        is_apart = (reached - march.begun > _SAME * least / 2) | (found.num_breaks == 0)
        is_new = cuts & is_apart & (reached < last)
        is_new &= switches | (reached > _SAME * least)
        here = is_new & (jnp.arange(room, dtype=jnp.int32) == found.num_breaks)
        maker = jnp.where(moves, sweeps.argmax().astype(jnp.int32), march.maker)
        phase = jnp.where(moves, lax.stop_gradient(cell.phases[0, maker]), march.phase)
        shortest = jnp.minimum(found.shortest, reached - march.begun)
        found = Partition(
            jnp.where(here, reached, found.breaks),
            jnp.where(
                here, jnp.where(switches, turned.argmax().astype(jnp.int32), maker), found.entries
            ),
            jnp.where(here & ~switches, phase, found.phases),
            found.num_breaks + is_new.astype(jnp.int32),
            jnp.where(is_new & (found.num_breaks > 0), shortest, found.shortest),
            found.origin,
        )
        stride = jnp.where(march.has_failed, 1, 2) * march.stride
        stride = jnp.where(moves | cuts, stride, (end - reached) / 2)
        return _March(
            found,
            jnp.where(cuts, reached, march.begun),
            reached,
            jnp.where(switches | (march.turns == 0), duration, jnp.maximum(stride, least)),
            jnp.where(cuts, 0, jnp.where(moves, sweep, march.sweep)),
            jnp.where(moves, outcomes, march.outcomes),
            maker,
            phase,
            ~moves,
            march.turns + 1,
        )

    def goes_on(march: _March) -> Bool[Array, ""]:
        in_time = march.turns < _TURNS_TO_A_BREAK * (march.found.num_breaks + 4)
        return (march.reached < last) & (march.found.num_breaks <= MOST_BREAKS) & in_time

    none, zero = jnp.int32(0), jnp.zeros_like(duration)
    spare = jnp.full(room, duration), jnp.full(room, -1, jnp.int32), jnp.full(room, zero)
    blank = Partition(*spare, none, duration, zero)
    # The first turn takes no stride, and only learns the outcomes.
    outcomes = jnp.zeros(len(is_smooth), duration.dtype)
    march = _March(blank, first, first, zero, zero, outcomes, none, zero, jnp.array(False), none)
    march = lax.while_loop(goes_on, advance, march)
    found, gave_up = march.found, march.reached < last
    return found._replace(
        num_breaks=jnp.where(gave_up, MOST_BREAKS + 1, found.num_breaks),
        shortest=jnp.where(gave_up, 0, found.shortest),
    )


class Mesh(NamedTuple):
    """Takes shares of a span to times in it, so that every piece gets whole steps of a grid.

    Half of the steps go to the pieces equally, and half by their lengths.
    """

    edges: Float[Array, " edges"]
    knots: Float[Array, " edges"]  # their shares

    @classmethod
    def over(
        cls,
        partition: Partition,
        duration: Scalar,
        num_steps: Array | int,
        nodes: Float[Any, " nodes"] | None = None,
    ) -> Self:
        """For even steps, or those with their `nodes` at other shares. Too few stay as they are."""
        edges, count = partition.edges(duration), partition.num_breaks
        places = _numbered(_weights(edges, count), count + 1, num_steps)
        knots = places.astype(edges.dtype) / jnp.asarray(num_steps, edges.dtype)
        if nodes is not None:
            knots = jnp.where(places < num_steps, jnp.asarray(nodes, edges.dtype)[places], 1)
        fits, is_first = partition.is_whole & (count < num_steps), np.arange(len(edges)) == 0
        plain = jnp.where(is_first, 0, duration), jnp.where(is_first, 0, jnp.ones_like(knots))
        return cls._make(jnp.where(fits, *pair) for pair in zip((edges, knots), plain, strict=True))

    @classmethod
    def with_outputs(
        cls, partition: Partition, duration: Scalar, num_outputs: int, num_steps: int
    ) -> tuple[Self, Int[Array, " outputs"]]:
        """With nodes at evenly spaced times too, and the numbers of those nodes."""
        plain = cls.over(partition, duration, num_steps - num_outputs + 1)
        shares, inner = np.linspace(0, 1, num_outputs + 1), plain.edges[1:-1]
        # A break that all but falls on such a time would leave a step that is lost to rounding.
        beside = jnp.abs(inner / duration * num_outputs % 1 - 0.5) > 0.5 - 1e-11 * num_outputs
        times = jnp.hstack([shares * duration, jnp.where(beside, jnp.inf, inner)])
        order, count = jnp.argsort(times), jnp.isfinite(times).sum(dtype=jnp.int32) - 1
        times = jnp.minimum(times[order], duration)
        places = _numbered(cls(plain.knots, plain.edges).times(times), count, num_steps)
        mesh = cls(times, places.astype(times.dtype) / num_steps)
        return mesh, places[jnp.argsort(order)[: num_outputs + 1]]

    def moved(self, edges: Float[Array, " edges"]) -> Self:
        """With the same steps in each piece, and other edges. One that has no pieces stays."""
        return self._replace(edges=jnp.where(self.knots < 1, edges, self.edges))

    def piece(self, share: Scalar) -> tuple[Scalar, Scalar, Scalar, Scalar]:
        """The start and the length of the piece at a share, and the same in shares."""
        index = jnp.searchsorted(self.knots[1:-1], share, method=_search(len(self.knots)))
        low, high = (looked_up(self.edges, index + side) for side in (0, 1))
        width = self.knots[index + 1] - self.knots[index]
        return low, high - low, self.knots[index], jnp.where(width > 0, width, 1)

    def step(self, first: Scalar, last: Scalar) -> tuple[Scalar, Scalar]:
        """The start and the length of the step between two shares of one piece."""
        low, length, knot, width = self.piece((first + last) / 2)
        return low + length * ((first - knot) / width), length * ((last - first) / width)

    def times(self, shares: Float[Array, " times"]) -> Float[Array, " times"]:
        return vmap(lambda share: self.step(share, share)[0])(jnp.asarray(shares, self.edges.dtype))


def _search(count: int) -> str:
    return "compare_all" if count <= 64 else "scan_unrolled"


def _weights(edges: Float[Array, " edges"], count: Int[Array, ""]) -> Float[Array, " edges"]:
    """The share of the steps that lie before each edge."""
    edges, numbers = lax.stop_gradient(edges), jnp.arange(len(edges), dtype=edges.dtype)
    equally = jnp.minimum(numbers / (count + 1).astype(edges.dtype), 1)
    return (equally + (edges - edges[0]) / jnp.where(edges[-1] > 0, edges[-1] - edges[0], 1)) / 2


def _numbered(weights: Array, num_pieces: Array, num_steps: Array | int) -> Int[Array, " edges"]:
    numbers = jnp.arange(len(weights), dtype=jnp.int32)
    spare = jnp.round(weights * (num_steps - num_pieces).astype(weights.dtype)).astype(jnp.int32)
    return jnp.where(numbers < num_pieces, numbers + spare, num_steps)


def shares_of_steps(
    edges: Float[Array, " edges"], count: Int[Array, ""]
) -> Float[Array, " pieces"]:
    """Those that a `Mesh` gives each piece."""
    return jnp.diff(_weights(edges, count))


def fewest_steps(partition: Partition, duration: Scalar) -> Scalar:
    """Those of a `Mesh` that steps over no piece."""
    evenly = lax.stop_gradient(duration) / partition.shortest
    return jnp.where(partition.is_whole, (partition.num_breaks + 1).astype(evenly.dtype), evenly)
