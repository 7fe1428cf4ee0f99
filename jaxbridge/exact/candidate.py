"""One candidate of an exact algorithm: a Brownian path, unveiled only at Poisson times.

The walk starts at the path's extremum, where a bad candidate is most likely to show, and runs
back to time 0 and then on to the end. It keeps no point. An accepted candidate is known by its
outline and its stream, from which the same walk can be made again.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from jaxbridge.core.compiling import namespace
from jaxbridge.core.loops import open_loop
from jaxbridge.core.noise import Stream
from jaxbridge.core.platforms import lane_count, on_cpu, power_of_two_above
from jaxbridge.core.rejection import REJECTED
from jaxbridge.core.status import Status
from jaxbridge.exact.bounds import breaks, potential
from jaxbridge.exact.brownian import bessel_point, brownian_point, stays_below
from jaxbridge.lamperti.diffusion import LampertiDiffusion
from jaxbridge.models.diffusion import Scalar
from jaxbridge.numerics.interval_arithmetic import Range

Record = TypeVar("Record")

# Indices of the stream: those below are for the outline, and each step of a walk takes four more.
_MARK_INDEX = 8
_LANES = "lanes"
_CPU_LANES = 256
WALKING = -2  # no verdict yet


class Form(eqx.Module):
    """What is known of a path besides its points: its extremum, and a bound on its other side."""

    split: bool = eqx.field(static=True)
    layered: bool = eqx.field(static=True)


class Outline(NamedTuple):
    """A candidate before any Poisson point. The path is `origin + sign × height`."""

    origin: Scalar  # the extremum, or the start of a path that is not split
    sign: Scalar
    before: Scalar  # the time from the start to the origin
    after: Scalar  # and from there to the end
    first: Scalar  # the heights of the two ends
    last: Scalar
    ceiling: Scalar  # on the height
    least: Scalar  # φ is no less than this on the path
    rate: Scalar  # and no more than this above it


class Ticket(NamedTuple):
    """A judged candidate, packed so that the rejection loop has little to move."""

    numbers: Float[Array, "*jobs 9"]
    words: UInt32[Array, "*jobs 4"]

    @classmethod
    def of(cls, outline: Outline, stream: Stream, num_steps: Int[Array, ""]) -> "Ticket":
        words = [stream.words[0], stream.words[1], stream.lane, num_steps.astype(jnp.uint32)]
        return cls(jnp.stack(outline), jnp.stack(words))

    @classmethod
    def blank(cls, count: int, dtype: jnp.dtype) -> "Ticket":
        return cls(jnp.zeros((count, 9), dtype), jnp.zeros((count, 4), jnp.uint32))

    @property
    def outline(self) -> Outline:
        return Outline(*namespace(self.numbers).moveaxis(self.numbers, -1, 0))

    @property
    def stream(self) -> Stream:
        return Stream(self.words[:2], self.words[2])

    @property
    def num_steps(self) -> Int[Array, "*jobs"]:
        return self.words[..., 3].astype(jnp.int32)


class Place(NamedTuple):
    """Where a walk stands."""

    steps: Int[Array, ""]  # taken so far
    leg: Int[Array, ""]  # 0 on the way back, 1 on the way on, 2 when done
    elapsed: Scalar  # since the origin
    height: Scalar


class PoissonStep(NamedTuple):
    """From one point of a walk to the next, which is a Poisson point or else an end."""

    start: Place
    elapsed: Scalar
    height: Scalar
    at_end: Bool[Array, ""]
    uniform: Scalar  # unused so far

    @property
    def onward(self) -> Place:
        elapsed, height = (jnp.where(self.at_end, 0, x) for x in (self.elapsed, self.height))
        return Place(self.start.steps + 1, self.start.leg + jnp.int32(self.at_end), elapsed, height)

    def times(self, outline: Outline) -> tuple[Scalar, Scalar]:
        """When the step starts and ends, on the path's own clock."""
        direction = (2 * self.start.leg - 1).astype(self.elapsed.dtype)
        return (
            outline.before + direction * self.start.elapsed,
            outline.before + direction * self.elapsed,
        )


def draw_between(
    form: Form, stream: Stream, index: Array, left: Array, right: Array, before: Array, after: Array
) -> Array:
    """A height between two known ones. It uses the stream at `index` and the next."""
    normal = stream.normal_at(index, left.dtype)
    if not form.split:
        return brownian_point(left, right, before, after, normal)
    uniforms = stream.uniform_at(index, left.dtype), stream.uniform_at(index + 1, left.dtype)
    return bessel_point(left, right, before, after, normal, uniforms)


def _origin(form: Form, outline: Outline) -> Place:
    zero = jnp.zeros_like(outline.origin)
    return Place(jnp.int32(0), jnp.int32(0 if form.split else 1), zero, zero)


def _step(form: Form, stream: Stream, outline: Outline, place: Place) -> PoissonStep:
    index = _MARK_INDEX + 1 + 4 * place.steps
    length = jnp.where(place.leg == 0, outline.before, outline.after)
    goal = jnp.where(place.leg == 0, outline.first, outline.last)
    wait, spare = (stream.uniform_at(index + k, length.dtype) for k in (2, 3))
    elapsed = jnp.minimum(place.elapsed - jnp.log(wait) / outline.rate, length)
    at_end = ~(elapsed < length)
    height = draw_between(
        form, stream, index, place.height, goal, elapsed - place.elapsed, length - elapsed
    )
    return PoissonStep(place, elapsed, jnp.where(at_end, goal, height), at_end, spare)


def judge(
    form: Form,
    transformed: LampertiDiffusion,
    stream: Stream,
    outline: Outline,
    span: Range,
    max_points: int,
) -> tuple[Ticket, Int[Array, ""]]:
    """Accepts with probability exp(−∫ (φ − least) dt), if the path is below its ceiling.

    That is the chance that no point of a Poisson process falls under the graph of φ − least
    (Beskos, Papaspiliopoulos and Roberts 2006, Theorem 1). In place of a mark for each point, one
    uniform meets the product of their chances of missing. The bounds on φ hold over `span`.
    """
    dtype = outline.origin.dtype
    bounds = Range(outline.least, outline.least + outline.rate)
    mark = stream.uniform_at(_MARK_INDEX, dtype)

    def advance(carry: tuple[Place, Scalar, Array]) -> tuple[Place, Scalar, Array]:
        step = _step(form, stream, outline, carry[0])
        place = step.onward
        y = outline.origin + outline.sign * step.height
        value = potential(transformed, y)
        below = decided = jnp.array(True)
        if form.layered:
            below, decided = stays_below(
                outline.ceiling,
                step.start.height,
                step.height,
                step.elapsed - step.start.elapsed,
                step.uniform,
            )
        chance = carry[1] * jnp.where(step.at_end, 1, 1 - (value - outline.least) / outline.rate)
        verdict = first_that_holds(
            (~jnp.isfinite(y), Status.NOT_FINITE),
            (~decided, Status.SERIES_UNDECIDED),
            (~below, REJECTED),
            ((y < span.low) | (y > span.high), Status.LEFT_RANGE),
            (breaks(value, bounds, outline.before + outline.after), Status.BOUND_BREACHED),
            (chance < mark, REJECTED),
            (place.leg == 2, Status.OK),
            (place.steps - place.leg + int(not form.split) > max_points, Status.BUFFER_FULL),
            otherwise=WALKING,
        )
        return place, chance, verdict

    start = first_that_holds(
        (~((outline.origin >= span.low) & (outline.origin <= span.high)), Status.LEFT_RANGE),
        (outline.rate < 0, Status.BOUND_BREACHED),
        otherwise=WALKING,
    )
    place, _, verdict = open_loop(
        lambda carry: carry[2] == WALKING,
        advance,
        (_origin(form, outline), jnp.ones_like(mark), start),
        idles=False,
        fuses=False,
    )
    return Ticket.of(outline, stream, place.steps), verdict


def first_that_holds(*cases: tuple[Array, int], otherwise: int = Status.OK) -> Int[Array, "..."]:
    """The code of the first condition that is true."""
    result = jnp.int32(int(otherwise))
    for condition, code in reversed(cases):
        result = jnp.where(condition, int(code), result)
    return result


def replay(
    form: Form,
    ticket: Ticket,
    note: Callable[[Record, PoissonStep], Record],
    record: Record,
) -> Record:
    """Walks an accepted candidate again, and folds its steps into a record. Call it `in_lanes`.

    A short walk is followed by idle steps, whose leg is 2 or more.
    """
    outline = ticket.outline

    def advance(carry: tuple[Place, Record]) -> tuple[Place, Record]:
        step = _step(form, ticket.stream, outline, carry[0])
        return step.onward, note(carry[1], step)

    # One count for all lanes lets a record be written in place, a step at a time.
    longest = lax.pmax(ticket.num_steps, _LANES)
    begin = (_origin(form, outline), record)
    return lax.while_loop(lambda carry: carry[0].steps < longest, advance, begin)[1]


def in_lanes(function: Callable[..., Record], num_lanes: int, *arguments: object) -> Record:
    """`vmap`, a few lanes at a time, so that memory stays small and few wait for a long walk."""
    count = len(jax.tree.leaves(arguments)[0])
    for_group = jax.vmap(function, axis_name=_LANES)
    if count <= num_lanes:
        return for_group(*arguments)

    @jax.jit  # it is traced for its shapes first
    def starting_at(first: Array) -> Record:
        return for_group(
            *jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, first, num_lanes), arguments)
        )

    def one_group(group: Array, results: Record) -> Record:
        first = jnp.minimum(group * num_lanes, count - num_lanes)  # the last group overlaps
        return jax.tree.map(
            lambda whole, new: lax.dynamic_update_slice_in_dim(whole, new, first, 0),
            results,
            starting_at(first),
        )

    shapes = starting_at.eval_shape(jnp.int32(0))
    blank = jax.tree.map(lambda shape: jnp.zeros((count, *shape.shape[1:]), shape.dtype), shapes)
    return lax.fori_loop(jnp.int32(0), jnp.int32(-(-count // num_lanes)), one_group, blank)


def walking_lanes(values_per_lane: int = 1, dtype: Any = np.float64) -> int:
    """Fewer than for time steps: on a CPU, wider steps are handed to threads, at a loss."""
    lanes = lane_count(values_per_lane, dtype)
    return min(lanes, _CPU_LANES) if on_cpu() else lanes


def pool_lanes(num_jobs: int, most: int | None = None) -> int:
    """The lanes of a rejection loop over this many jobs."""
    return min(most or walking_lanes(), max(64, power_of_two_above(num_jobs)))
