"""Exact bridges under rates that change: uniformization under an `Envelope`, and rejection.

Each Poisson point checks the bounds. If one fails, so do all the draws of that interval.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxbridge.core.compiling import can_read, compiled, namespace
from jaxbridge.core.each import at, for_each
from jaxbridge.core.noise import Stream, fold_in, standard_key
from jaxbridge.core.platforms import on_cpu, power_of_two_above
from jaxbridge.core.status import Status
from jaxbridge.data.intervals import Inputs
from jaxbridge.engine.result import BridgeStats
from jaxbridge.jump.lanes import choose, uniform_pair
from jaxbridge.jump.multistate.envelope import MOST_POINTS, Envelope, table_length
from jaxbridge.jump.multistate.filtering import Kinds, ending_rates
from jaxbridge.jump.result import JumpPaths
from jaxbridge.models.courses import Column, Course, for_intervals
from jaxbridge.models.outline import Outline

_MOST_TRIES, _MOST_SLACK = 256, 1.0
_FIRST_CELLS, _SMOOTH_CELLS, _CELLS_UNDER_TRACING, _MOST_CELLS = 4, 16, 64, 2**14
_CELLS_AFTER_A_BREACH = 1024  # at the most
_FIRST_JUMPS, _JUMPS_UNDER_TRACING = 16, 64
_LANES, _TABLE = 2**12, 2**21


class Stretches(NamedTuple):
    """Intervals, and the ends of each sample."""

    inputs: Inputs
    duration: Column
    kinds: Kinds
    first: Int[Any, "rows samples"]
    last: Int[Any, "rows samples"]


class _Sizes(NamedTuple):
    pieces: int
    cells: int  # of each piece
    jumps: int


class _Walk(NamedTuple):
    """Arrays over the lanes."""

    state: Int[Array, " lanes"]
    points: Float[Array, "lanes points 2"]
    jumps: Int[Array, " lanes"]
    used: Int[Array, " lanes"]  # of the lane's noise
    alive: Bool[Array, " lanes"]
    breached: Bool[Array, " lanes"]


def _one_try(
    key: PRNGKeyArray, course: Course, envelope: Envelope, sizes: _Sizes, ends: Array, walk: _Walk
) -> _Walk:
    """Of the lanes that are alive. Those that still are at the end have been accepted."""
    lanes, num_rows = jnp.arange(len(ends), dtype=jnp.int32), len(envelope.whole)
    rows, dtype = lanes // (len(ends) // num_rows), walk.points.dtype

    def uniforms(index: Array) -> tuple[Array, Array]:
        return jax.vmap(lambda lane, own: uniform_pair(Stream.of(key, lane), own, dtype))(
            lanes, index
        )

    def cross(cell: Array, walk: _Walk) -> _Walk:
        pace, moves, counts, ahead = at(envelope[:4], cell)
        own = course.take(cell // sizes.cells * num_rows + rows)

        def point(carry: tuple[_Walk, Array, Array]) -> tuple[_Walk, Array, Array]:
            walk, left, place = carry
            (gap, pick), active, bound = uniforms(walk.used), left > 0, moves[rows, walk.state]
            place = 1 - (1 - place) * gap ** (1 / jnp.maximum(left, 1).astype(dtype))
            share = ((cell % sizes.cells).astype(dtype) + place) / sizes.cells
            state = jax.vmap(choose)(bound * ahead[rows, :, ends, left - 1], pick)
            if course.outline.is_smooth:
                true = own.generators(share)[walk.state, :, lanes] / (
                    sizes.cells * pace[rows, None]
                )
                true += jax.nn.one_hot(walk.state, true.shape[1], dtype=dtype)
                holds = ((true >= 0) & (true <= bound * (1 + 1e-12))).all(1)
                kept = uniforms(walk.used + 1)[0] * bound[lanes, state] < true[lanes, state]
                walk = walk._replace(
                    alive=walk.alive & (kept | ~active), breached=walk.breached | (active & ~holds)
                )
            jumps = walk.jumps + (jumped := active & (state != walk.state)).astype(jnp.int32)
            entry = jnp.stack([own.clock(share)[0], state.astype(dtype)], axis=1)
            walk = walk._replace(
                state=jnp.where(active, state, walk.state),
                points=walk.points.at[lanes, jnp.where(jumped, jumps, sizes.jumps + 1)].set(
                    entry, mode="drop"
                ),
                jumps=jumps,
                used=walk.used + 2 * active.astype(jnp.int32),
            )
            return walk, jnp.where(walk.alive, left - 1, 0), place

        weights = counts[rows] * ahead[rows, walk.state, ends]
        left = jnp.where(walk.alive, jax.vmap(choose)(weights, uniforms(walk.used)[0]), 0)
        begun = walk._replace(used=walk.used + 1), left, jnp.zeros(len(lanes), dtype)
        return lax.while_loop(lambda carry: (carry[1] > 0).any(), point, begun)[0]

    return lax.fori_loop(jnp.int32(0), jnp.int32(len(envelope.pace)), cross, walk)


@compiled
def _block(
    common: tuple[Outline, Any, _Sizes, np.dtype], job: tuple[PRNGKeyArray, Any, Stretches]
) -> tuple[Array, ...]:
    """For each draw: its points, status, jumps and tries, and the factor that the cells lack."""
    (outline, model, sizes, dtype), (key, number, own) = common, job
    key, shape = fold_in(standard_key(key), number), own.first.shape
    course = Course.of(outline, model, own.inputs, own.duration, sizes.pieces, own.kinds.closed)
    ending = jnp.moveaxis(ending_rates(model, own.inputs, own.duration), -1, 0)
    ending = jnp.where(own.kinds.enters[:, None, None], ending, jnp.eye(outline.size)[None])
    envelope = Envelope.of(course, ending, sizes.pieces, sizes.cells)

    def for_lanes(column: Array) -> Array:
        return jnp.repeat(column, shape[1])

    first, last, duration = own.first.ravel(), own.last.ravel(), for_lanes(own.duration)
    enters, crowding = for_lanes(own.kinds.enters), envelope.pace.max(0) / MOST_POINTS
    if course.fewest is not None:  # or a cell would hold a switch
        crowding = jnp.maximum(
            crowding, course.fewest.reshape(sizes.pieces, -1).max(0) / sizes.cells
        )
    weight = envelope.whole[for_lanes(jnp.arange(shape[0])), first, last]
    status = jnp.select(
        [
            (first < 0) | (last < 0) | ~(duration > 0),
            ~jnp.isfinite(for_lanes(crowding)),
            for_lanes(crowding) > 1,
            ~(weight > 0),
        ],
        [
            Status.INVALID_INPUT,
            Status.NOT_FINITE,
            Status.BUFFER_FULL,
            Status.UNREACHABLE,
        ],
        Status.TRIES_USED_UP,
    )

    def again(carry: tuple[_Walk, Array, Array, Array]) -> tuple[_Walk, Array, Array, Array]:
        walk, wanted, tries, count = carry
        state, jumps = jnp.where(wanted, first, walk.state), jnp.where(wanted, 0, walk.jumps)
        walk = walk._replace(state=state, jumps=jumps, alive=wanted)
        walk = _one_try(key, course, envelope, sizes, last, walk)
        return (
            walk,
            wanted & ~walk.alive & ~walk.breached,
            tries + wanted.astype(jnp.int32),
            count + 1,
        )

    zeros, wanted = jnp.zeros_like(first), status == Status.TRIES_USED_UP
    points = jnp.zeros((len(first), sizes.jumps + 1, 2)).at[:, 0, 1].set(first.astype(float))
    walk, left, tries, _ = lax.while_loop(
        lambda carry: carry[1].any() & (carry[3] < _MOST_TRIES),
        again,
        (_Walk(first, points, zeros, zeros, wanted, zeros > 0), wanted, zeros, jnp.int32(0)),
    )
    jumps = walk.jumps + enters.astype(jnp.int32)  # the padding shows the last one
    status = jnp.where(
        wanted & ~left, jnp.where(jumps > sizes.jumps, Status.BUFFER_FULL, 0), status
    )
    status = jnp.where(walk.breached, Status.BOUND_BREACHED, status).astype(jnp.int32)
    padding = jnp.stack([duration, last.astype(float)], axis=1)[:, None]
    is_padding = np.arange(sizes.jumps + 1, dtype=np.int32)[None] > walk.jumps[:, None]
    points = jnp.where(is_padding[..., None], padding, walk.points).astype(dtype)
    need = for_lanes(jnp.maximum(crowding, envelope.slack / _MOST_SLACK))
    found = points, status, jumps, tries, need
    return tuple(column.reshape(shape + column.shape[1:]) for column in found)


def _draw(key: PRNGKeyArray, common: tuple, own: Stretches, num_samples: int) -> list[Any]:
    (outline, _, sizes, _), num_rows = common, len(own.duration)
    lanes, table = (size * (1 if on_cpu() else 16) for size in (_LANES, _TABLE))
    width = min(power_of_two_above(num_samples), lanes)
    each = sizes.pieces * sizes.cells * outline.size**2 * table_length(outline.size)
    height = min(lanes // width, power_of_two_above(table / each), power_of_two_above(num_rows))
    blocks = -(-num_rows // height), -(-num_samples // width)

    def job(down: Any, across: Any) -> tuple[PRNGKeyArray, Any, Stretches]:
        xp = namespace(down)
        rows = xp.minimum(down * height + np.arange(height, dtype=down.dtype), num_rows - 1)
        samples = xp.minimum(
            across * width + np.arange(width, dtype=down.dtype), own.first.shape[1] - 1
        )
        ends = at(own[3:], (rows[:, None], samples[None]))
        return (
            key,
            (down * blocks[1] + across).astype(np.int32),
            Stretches(*at(own[:3], rows), *ends),
        )

    found = for_each(_block, common, blocks, job, key, own, together=False)
    shape = blocks[0] * height, blocks[1] * width
    return [x.swapaxes(1, 2).reshape(shape + x.shape[4:])[:num_rows, :num_samples] for x in found]


def draw_bridges(
    key: PRNGKeyArray,
    outline: Outline,
    model: Any,
    own: Stretches,
    shape: tuple[int, ...],
    dtype: Any,
    max_jumps: int | None = None,
) -> JumpPaths:
    """Draws of this shape, with the samples last. Outside jit the cells and the buffer grow."""
    readable = can_read(key, model, own)
    outline, pieces = for_intervals(outline, model, own.inputs, own.duration)
    cells = _SMOOTH_CELLS if outline.is_smooth else _FIRST_CELLS
    sizes = _Sizes(pieces, cells, max_jumps or _FIRST_JUMPS)
    if not readable:
        sizes = _Sizes(pieces, _CELLS_UNDER_TRACING, max_jumps or _JUMPS_UNDER_TRACING)
    while True:  # bounded: the cells grow up to a limit, and the same cells give the same jumps
        points, status, jumps, tries, need = _draw(
            key, (outline, model, sizes, np.dtype(dtype)), own, shape[-1]
        )
        breached = (status == Status.BOUND_BREACHED).any(1, keepdims=True)
        if not readable:
            break
        factor = np.nanmax(need, initial=1)
        factor = max(factor, 8 if breached.any() and sizes.cells < _CELLS_AFTER_A_BREACH else 1)
        cells = power_of_two_above(min(sizes.cells * factor, _MOST_CELLS))
        larger = _Sizes(
            pieces, cells, max_jumps or max(sizes.jumps, power_of_two_above(jumps.max()))
        )
        if larger == sizes:
            break
        sizes = larger
    xp = namespace(status)
    status = xp.where(breached, Status.BOUND_BREACHED.value, status).astype(np.int32)
    points = xp.where((status == 0)[..., None, None], points, np.nan).astype(dtype)
    tries, good = xp.maximum(tries, 1).astype(dtype), (status == 0).astype(dtype).sum(1)
    columns = good / tries.sum(1), good, good >= 0, 0 * status[:, 0], good < 0, 0 * status[:, 0]
    fields: list[Any] = [*(x.reshape(shape[:-1]) for x in columns), ("Uniformization",), 1]
    stats = BridgeStats(*fields)
    duration = own.duration.astype(dtype).reshape(*shape[:-1], 1)
    points, status = points.reshape(*shape, -1, 2), status.reshape(shape)
    return jax.device_put(JumpPaths(points, duration, status, stats, outline.size))
