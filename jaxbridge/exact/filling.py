"""The path at further times, given its skeleton. The model has no more say in it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxbridge.core.loops import fused_scan
from jaxbridge.core.noise import Stream
from jaxbridge.core.rejection import REJECTED, rejection_sample
from jaxbridge.core.status import Status
from jaxbridge.exact.brownian import stays_below
from jaxbridge.exact.candidate import (
    Form,
    PoissonStep,
    Ticket,
    draw_between,
    first_that_holds,
    in_lanes,
    pool_lanes,
    replay,
    walking_lanes,
)
from jaxbridge.models.diffusion import Scalar

# A path needs two or three tries on average, but more than n with a chance that falls only as 1/n.
_MAX_TRIES = 2**28
_VALUES_PER_TIME = 8


class Brackets(NamedTuple):
    """For each new time, the known points on either side of it."""

    left_time: Float[Array, "*jobs times"]
    left: Float[Array, "*jobs times"]
    right_time: Float[Array, "*jobs times"]
    right: Float[Array, "*jobs times"]


def filling_lanes(num_times: int, dtype: Any = np.float64) -> int:
    """How many paths to fill in side by side."""
    return walking_lanes(_VALUES_PER_TIME * max(num_times, 1), dtype)


def bracket(form: Form, ticket: Ticket, times: Float[Array, " times"]) -> Brackets:
    """The brackets of times short of the end, found on the way so that no point need be stored."""

    def note(known: Brackets, step: PoissonStep) -> Brackets:
        here, there = step.times(ticket.outline)
        back = step.start.leg == 0
        ends = (here, step.start.height), (there, step.height)
        new = Brackets(
            *(jnp.where(back, b, a) for a, b in zip(*ends, strict=True)),
            *(jnp.where(back, a, b) for a, b in zip(*ends, strict=True)),
        )
        inside = (times >= new.left_time) & (times < new.right_time) & (step.start.leg < 2)
        return jax.tree.map(lambda old, value: jnp.where(inside, value, old), known, new)

    return replay(form, ticket, note, Brackets(*[jnp.zeros_like(times)] * 4))


def _propose(
    form: Form, stream: Stream, ceiling: Scalar, times: Array, known: Brackets
) -> tuple[Float[Array, " times"], Int[Array, ""]]:
    """Heights at increasing times, and whether the path through them stays below the ceiling."""
    earlier = jnp.concatenate([jnp.zeros_like(times[:1]), times[:-1]])
    follows = earlier > known.left_time  # its neighbour on the left is new too
    before = times - jnp.maximum(earlier, known.left_time)
    after = known.right_time - times
    indices = 4 * jnp.arange(times.size)

    def advance(height: Scalar, point: tuple[Array, ...]) -> tuple[Scalar, Scalar]:
        index, follows, left, *rest = point
        height = draw_between(form, stream, index, jnp.where(follows, height, left), *rest)
        return height, height

    points = (indices, follows, known.left, known.right, before, after)
    heights = fused_scan(advance, jnp.zeros_like(ceiling), points, weight=1 + form.split)[1]
    if not form.layered:
        return heights, jnp.int32(Status.OK.value)

    # Each new point answers for the stretch on its left, and the last in a bracket for the rest.
    closes = (times > known.left_time) & ~jnp.append(follows[1:], False)
    below, decided = stays_below(
        ceiling,
        jnp.stack([heights, heights]),
        jnp.stack([jnp.where(follows, jnp.roll(heights, 1), known.left), known.right]),
        jnp.stack([before, jnp.where(closes, after, 0)]),
        stream.uniform_at(jnp.stack([indices + 2, indices + 3]), times.dtype),
    )
    return heights, first_that_holds(
        ((decided & ~below).any(), REJECTED), (~decided.all(), Status.SERIES_UNDECIDED)
    )


def fill_heights(
    key: PRNGKeyArray,
    form: Form,
    ceilings: Float[Array, " jobs"],
    times: Float[Array, "jobs times"],
    known: Brackets,
    wanted: Bool[Array, " jobs"],
) -> tuple[Float[Array, "jobs times"], Int[Array, " jobs"]]:
    """The heights of many paths at increasing times, and a status for each."""

    def attempt(stream: Stream, job: Array) -> tuple[Array, Array]:
        return _propose(form, stream, *jax.tree.map(lambda x: x[job], (ceilings, times, known)))

    lanes = filling_lanes(times.shape[1], times.dtype)
    if not form.layered:
        return in_lanes(
            lambda job: attempt(Stream.of(key, job), job), lanes, jnp.arange(wanted.size)
        )
    heights, status, _ = rejection_sample(
        key,
        attempt,
        jnp.zeros_like(times),
        wanted,
        max_tries=_MAX_TRIES,
        num_lanes=pool_lanes(wanted.size, lanes),
    )
    return heights, status


def fill_tickets(
    key: PRNGKeyArray,
    form: Form,
    tickets: Ticket,
    times: Float[Array, "jobs times"],
    wanted: Bool[Array, " jobs"],
) -> tuple[Float[Array, "jobs times"], Int[Array, " jobs"]]:
    """`fill_heights` for accepted candidates."""
    lanes = filling_lanes(times.shape[1], times.dtype)
    if form.layered:
        known = in_lanes(lambda *job: bracket(form, *job), lanes, tickets, times)
        return fill_heights(key, form, tickets.outline.ceiling, times, known, wanted)

    # With nothing to reject, the brackets of a few lanes are used at once, and none is stored.
    def fill(job: Array, ticket: Ticket, own: Array) -> tuple[Array, Array]:
        known = bracket(form, ticket, own)
        return _propose(form, Stream.of(key, job), ticket.outline.ceiling, own, known)

    return in_lanes(fill, lanes, jnp.arange(wanted.size), tickets, times)
