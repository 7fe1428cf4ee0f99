"""Exact free paths, one short piece after another (Beskos, Papaspiliopoulos and Roberts 2006).

Each path has its own clock. The length of its next piece depends only on what is already drawn,
so by the Markov property the choice cannot bias it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxbridge.core.noise import Stream, fold_in
from jaxbridge.core.rejection import REJECTED, rejection_sample
from jaxbridge.core.status import Status
from jaxbridge.exact.bounds import BoundTable, breaks
from jaxbridge.exact.bridging import Sampler
from jaxbridge.exact.candidate import WALKING, Ticket, first_that_holds, judge, pool_lanes
from jaxbridge.exact.proposals import Frame, Leg, Noise
from jaxbridge.lamperti.diffusion import LampertiDiffusion
from jaxbridge.models.diffusion import Scalar
from jaxbridge.numerics.interval_arithmetic import Range

# With μ′ × length at most a quarter, a candidate has at most 4/3 of the Brownian variance. It then
# strays from its mean by 9.8 roots of the length with probability under 1e-16.
_STEEPEST, _INFLATION, _REACH = 0.25, 4 / 3, 9.8
# The lengths to choose from, as multiples of the last.
_LADDER = np.array([1.6, 0.8, 0.3])
_SHORTEST = 2.0**-20  # as a share of the gap
_MAX_ROUNDS = 2**22
_END_INDEX = 2**28  # of the stream, beyond any that a walk takes


class Travellers(NamedTuple):
    """Paths on their way."""

    position: Float[Array, " paths"]
    length: Float[Array, " paths"]  # of a good piece here
    status: Int[Array, " paths"]


class Crossed(NamedTuple):
    """Paths after a gap, and the last piece of each."""

    travellers: Travellers
    tickets: Ticket
    left: Float[Array, " paths"]  # the time that was left when that piece began
    num_pieces: Int[Array, " paths"]


def reach(start: Array, drift: Array, length: Array) -> Range:
    """The span that a candidate piece all but surely keeps to."""
    return Leg(start, start + _INFLATION * drift * length, length).widened(
        _REACH * jnp.sqrt(length)
    )


def draw_end(
    stream: Stream,
    transformed: LampertiDiffusion,
    frame: Frame,
    start: Scalar,
    length: Scalar,
    limit: int,
) -> tuple[Scalar, Int[Array, ""]]:
    """A candidate from the law h ∝ exp(A(u) − (u − x)²/2T), where A′ = μ, and its verdict.

    With μ′ at its upper bound, h would be Gaussian. What that leaves out is an integral along the
    move, so a Poisson process can judge it, as it does a path, and A itself is never needed.
    """
    assert frame.slope is not None
    (least, most), dtype = frame.slope, start.dtype
    variance = length / (1 - most * length)
    move = variance * transformed.drift(start) + jnp.sqrt(variance) * stream.normal_at(
        _END_INDEX, dtype
    )

    def advance(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, share, _ = carry
        wait, mark = (stream.uniform_at(_END_INDEX + 2 * count + k, dtype) for k in (0, 1))
        share -= jnp.log(wait) / (move**2 * (most - least))
        slope = transformed.drift_and_slope(start + jnp.minimum(share, 1) * move)[1]
        verdict = first_that_holds(
            ((start + move < frame.span.low) | (start + move > frame.span.high), Status.LEFT_RANGE),
            (breaks(slope, Range(least, most), length), Status.BOUND_BREACHED),
            (share >= 1, Status.OK),
            (mark * (most - least) < (1 - share) * (most - slope), REJECTED),
            (count >= limit, Status.BUFFER_FULL),
            otherwise=WALKING,
        )
        return count + 1, share, verdict

    begin = (jnp.int32(0), jnp.zeros_like(start), jnp.int32(WALKING))
    return start + move, lax.while_loop(lambda carry: carry[2] == WALKING, advance, begin)[2]


def _choose(
    sampler: Sampler, table: BoundTable, start: Scalar, drift: Scalar, lengths: Array
) -> tuple[Array, Array, Frame]:
    """Whether any of these falling lengths is cheap; the first that is, or the last; its frame."""

    def consider(length: Scalar) -> tuple[Array, Frame]:
        leg = Leg(start, start + drift * length, length)
        frame = sampler.proposal.frame(table, reach(start, drift, length), leg)
        assert frame.slope is not None
        cheap = (frame.usual_excess * length <= 2) & (frame.usual_rate * length <= 8)
        cheap &= (frame.slope.high - frame.slope.low) * (length + leg.gap**2) <= 3
        valid = (frame.status == Status.OK.value) & (frame.slope.high * length <= _STEEPEST)
        return cheap & valid, frame

    good, frames = jax.vmap(consider)(lengths)
    rung = jnp.argmax(good.at[-1].set(True))
    return good.any(), rung, jax.tree.map(lambda x: x[rung], frames)


def cross_gap(
    key: PRNGKeyArray,
    sampler: Sampler,
    transformed: LampertiDiffusion,
    travellers: Travellers,
    gap: Float[Array, " paths"],
    overshoot: float = 0.0,
) -> Crossed:
    """Moves each path on by `gap`. The last piece runs past it by this share of its length."""
    proposal, count, dtype = sampler.proposal, gap.size, gap.dtype

    def one_piece(carry: tuple[Array, Array, Crossed]) -> tuple[Array, Array, Crossed]:
        number, moving, ((start, usual, status), tickets, left, num_pieces) = carry
        ladder = jnp.minimum(usual, gap)[:, None] * _LADDER.astype(dtype)[None]
        # Equal pieces leave no sliver at the end.
        to_go = jnp.maximum(jnp.ceil(left[:, None] / ladder + overshoot), 1)
        lengths = left[:, None] / (to_go - overshoot)
        lengths = jnp.where(to_go > 1, left[:, None] - (left[:, None] - lengths), lengths)

        drift = jax.vmap(transformed.drift)(start)
        spans = reach(start, drift, lengths.max(1))
        broken = moving & ~jnp.isfinite(spans.high - spans.low)
        moving &= ~broken
        spans = jax.tree.map(lambda x: jnp.where(moving, x, x[jnp.argmax(moving)]), spans)
        table = BoundTable.covering(transformed, spans.low, spans.high, gap.max(), with_slope=True)
        found, rung, frames = jax.vmap(lambda *path: _choose(sampler, table, *path))(
            start, drift, lengths
        )
        chosen, length, to_go = (x[jnp.arange(count), rung] for x in (ladder, lengths, to_go))

        def attempt(stream: Stream, job: Array) -> tuple[tuple[Ticket, Scalar], Array]:
            frame, origin, duration = jax.tree.map(lambda x: x[job], (frames, start, length))
            # The end is drawn anew for every candidate: acceptance is what takes h to its true law.
            end, on_end = draw_end(stream, transformed, frame, origin, duration, sampler.max_points)
            outline = proposal.outline(
                Noise.of(stream, dtype), table, frame, Leg(origin, end, duration)
            )
            ticket, on_path = judge(
                proposal.form, transformed, stream, outline, frame.span, sampler.max_points
            )
            return (ticket, end), jnp.where(on_end == Status.OK.value, on_path, on_end)

        drawn = moving & found & (length > 0)
        (tickets, end), outcome, _ = rejection_sample(
            fold_in(key, number),
            attempt,
            (tickets, start),
            drawn,
            max_tries=sampler.max_tries,
            num_lanes=pool_lanes(count),
        )
        arrived = drawn & (to_go == 1)
        # A short gap is no reason for short pieces after it.
        chosen = jnp.where(rung == 0, jnp.maximum(chosen, usual), chosen)
        usual = jnp.where(moving, jnp.where(found, chosen, chosen / 4), usual)
        stalled = moving & ~arrived & ((usual < _SHORTEST * gap) | (number == _MAX_ROUNDS))
        cause = jnp.where(
            (frames.status == Status.OK.value) | (length == 0),
            Status.TOO_COSTLY.value,
            frames.status,
        )
        status = jnp.where(drawn, outcome, jnp.where(broken, Status.NOT_FINITE.value, status))
        status = jnp.where(stalled & (status == Status.OK.value), cause, status)
        left = jnp.where(drawn & ~arrived, left - length, left)
        crossed = Crossed(
            Travellers(end, usual, status), tickets, left, num_pieces + jnp.int32(drawn)
        )
        return number + 1, moving & ~arrived & (status == Status.OK.value), crossed

    begin = Crossed(travellers, Ticket.blank(count, dtype), gap, jnp.zeros(count, jnp.int32))
    moving = travellers.status == Status.OK.value
    return lax.while_loop(lambda carry: carry[1].any(), one_piece, (jnp.int32(0), moving, begin))[2]
