"""The accepted skeletons of exact bridges, which can be filled in at any further times."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxbridge.bridges.problem.types import Problem
from jaxbridge.core.checks import check_key, first_index, real_array, subscript
from jaxbridge.core.compiling import bound, compiled, is_traced, namespace
from jaxbridge.core.feeding import in_blocks
from jaxbridge.core.noise import fold_in, standard_key
from jaxbridge.core.pickling import Whole
from jaxbridge.core.placement import placed
from jaxbridge.core.platforms import on_cpu
from jaxbridge.core.status import Status, describe_failures, raise_for_failure
from jaxbridge.exact.candidate import Form, PoissonStep, Ticket, in_lanes, replay
from jaxbridge.exact.filling import Brackets, fill_heights, filling_lanes
from jaxbridge.exact.tickets import Found
from jaxbridge.lamperti.diffusion import LampertiDiffusion


class _Scale(eqx.Module):
    """What turns heights into states."""

    transformed: LampertiDiffusion
    form: Form
    origin: Float[Array, "*batch samples"]
    sign: Float[Array, "*batch samples"]
    ceiling: Float[Array, "*batch samples"]
    start: Float[Array, "*batch"]
    end: Float[Array, "*batch"]
    duration: Float[Array, "*batch"]

    def states(self, times: Array, heights: Array, status: Array) -> Array:
        start, end, duration = (x[..., None, None] for x in (self.start, self.end, self.duration))
        states = self.transformed.from_lamperti(
            self.origin[..., None] + self.sign[..., None] * heights
        )
        states = jnp.where(times == 0, start, jnp.where(times == duration, end, states))
        return jnp.where(status[..., None] == Status.OK.value, states, jnp.nan)


class Skeletons(Whole, eqx.Module):
    """Exact bridges, each known at a few times of its own. A failed one holds NaN in `values`."""

    times: Float[Array, "*batch samples points"]
    """In order, from 0 to the duration. The end is repeated to fill the last axis."""
    values: Float[Array, "*batch samples points"]
    num_points: Int[Array, "*batch samples"]
    """The points before that padding, the ends among them."""
    status: Int[Array, "*batch samples"]
    acceptance_rate: Float[Array, "*batch"]
    _heights: Float[Array, "*batch samples points"]
    _scale: _Scale

    @property
    def ok(self) -> Bool[Array, "*batch samples"]:
        return self.status == Status.OK.value

    @property
    def bounds(self) -> tuple[Float[Array, "*batch samples"], Float[Array, "*batch samples"]]:
        """A lower and an upper bound on each whole path; infinite where none is known."""
        scale = self._scale
        near = scale.origin if scale.form.split else -scale.sign * jnp.inf
        far = scale.origin + scale.sign * scale.ceiling
        ends = jnp.stack([jnp.minimum(near, far), jnp.maximum(near, far)])
        states = jnp.where(jnp.isfinite(ends), scale.transformed.from_lamperti(ends), ends)
        lower, upper = jnp.where(self.ok[None], states, jnp.nan)
        return lower, upper

    @placed(lambda self: self.status.size)
    def fill(
        self, key: PRNGKeyArray, times: ArrayLike, *, throw: bool = True
    ) -> tuple[Float[Array, "*batch samples times"], "Skeletons"]:
        """The paths at `times`, with the exact law given all that is known, and the new skeletons.

        `times` is a vector, or has one for each batch row, in any order. To ask more of the same
        paths, call `fill` on the skeletons that it returns.
        """
        check_key(key)
        duration = self._scale.duration
        times = real_array("times", times).astype(self.times.dtype)
        if times.ndim == 0 or times.size == 0 or times.shape[:-1] not in ((), duration.shape):
            raise ValueError(
                f"times must be a vector, or one for each row of the batch {duration.shape}, but "
                f"its shape is {times.shape}."
            )
        if not is_traced(times, duration):
            each = np.broadcast_to(times, duration.shape + times.shape[-1:])
            if (bad := ~((each >= 0) & (each <= np.asarray(duration)[..., None]))).any():
                index = first_index(bad)
                raise ValueError(
                    f"times{subscript(index)} = {each[index]:g} is not between 0 and the duration "
                    f"{np.asarray(duration)[index[:-1]]:g}."
                )
        values, skeletons = _fill(key, self, times)
        if throw and not is_traced(skeletons.status):
            raise_for_failure(skeletons.status, describe_row)
        return values, skeletons

    def __repr__(self) -> str:
        return f"Skeletons(values of shape {np.shape(self.values)}{describe_failures(self.status)})"


def describe_row(index: tuple[int, ...]) -> str:
    """How an error names an interval."""
    return f"interval {subscript(index)}" if index else "the interval"


def _points(form: Form, size: int, ticket: Ticket, duration: Array) -> tuple[Array, Array]:
    """The times and heights of one skeleton, in the order of time."""
    outline, slots = ticket.outline, jnp.arange(size, dtype=jnp.int32)
    # A point whose time rounded to the duration would pass for the end, even if it is the extremum.
    latest = duration * (1 - float(jnp.finfo(duration.dtype).epsneg))

    def note(record: tuple[Array, Array, Array], step: PoissonStep) -> tuple[Array, Array, Array]:
        times, heights, num_back = record
        slot, done = step.onward.steps, step.onward.leg >= 2
        time = jnp.where(done, duration, jnp.minimum(step.times(outline)[1], latest))
        return (
            lax.dynamic_update_index_in_dim(times, time, slot, 0),
            lax.dynamic_update_index_in_dim(
                heights, jnp.where(done, outline.last, step.height), slot, 0
            ),
            num_back + jnp.int32(step.start.leg == 0),
        )

    # Slot 0 holds the origin, and the others hold the end until the walk writes to them.
    origin = jnp.minimum(outline.before, latest)
    blank = jnp.where(slots == 0, origin, duration), jnp.where(slots == 0, 0, outline.last)
    times, heights, num_back = replay(form, ticket, note, (*blank, jnp.int32(0)))
    if not form.split:
        return times, heights
    order = jnp.where(slots <= num_back, num_back - slots, slots)
    return times[order], heights[order]


def _reveal(
    common: tuple[Form, LampertiDiffusion, int], jobs: tuple[Ticket, Array, tuple[Array, ...]]
) -> tuple[Array, Array, Array]:
    """The times, heights and values, from each path's ticket, status and interval."""
    (form, transformed, size), (tickets, status, (start, end, duration)) = common, jobs
    times, heights = in_lanes(
        lambda *job: _points(form, size, *job), filling_lanes(size), tickets, duration
    )
    outline = tickets.outline
    alone = (x[:, None] for x in (outline.origin, outline.sign, outline.ceiling))
    scale = _Scale(transformed, form, *alone, start, end, duration)  # type: ignore[call-arg]
    return times, heights, scale.states(times[:, None], heights[:, None], status[:, None])[:, 0]


_revealed = compiled(_reveal, rejects=True)


def unveil(form: Form, problem: Problem, found: Found, size: int, device: Any = None) -> Skeletons:
    """The skeletons, with room for `size` points. Tickets on the host are fed to `device`."""
    (tickets, status, acceptance_rate), batch = found, problem.batch_shape
    xp, rows = namespace(status), problem.rows
    intervals = rows.start_state, rows.end_state, rows.duration
    count = status.size // problem.num_rows
    jobs = tickets, status, tuple(xp.repeat(column, count) for column in intervals)
    if xp is np:
        program = bound(_revealed, (form, problem.transformed, size), device)
        lanes = (32 if on_cpu() else 1) * filling_lanes(size)
        points = in_blocks(lambda _, block: program(block), jobs, lanes)
    else:
        points = _revealed((form, problem.transformed, size), jobs)
    outline = tickets.outline
    each_path = status, tickets.num_steps + 1, outline.origin, outline.sign, outline.ceiling
    arrays: Any = (
        [x.reshape(*batch, -1, size) for x in points],
        [x.reshape(*batch, -1) for x in each_path],
        [x.reshape(batch) for x in (acceptance_rate, *intervals)],
    )
    (times, heights, values), (status, num_points, *frame), (rate, *ends) = (
        jax.device_put(arrays, device, may_alias=True) if xp is np else arrays
    )
    scale = _Scale(problem.transformed, form, *frame, *ends)
    return Skeletons(times, values, num_points, status, rate, heights, scale)


@compiled
def _fill(key: PRNGKeyArray, old: Skeletons, times: Array) -> tuple[Array, Skeletons]:
    scale, size, count = old._scale, old.times.shape[-1], times.shape[-1]
    times = jnp.broadcast_to(times, (*scale.duration.shape, count))
    valid = ((times >= 0) & (times <= scale.duration[..., None])).all(-1)
    status = jnp.where(valid[..., None], old.status, Status.INVALID_INPUT.value)
    order = jnp.argsort(times)
    shape = (*status.shape, count)
    times = jnp.broadcast_to(jnp.take_along_axis(times, order, -1)[..., None, :], shape)

    def neighbours(known: Array, heights: Array, new: Array) -> Brackets:
        left = jnp.searchsorted(known[1:-1], new, side="right")
        return Brackets(known[left], heights[left], known[left + 1], heights[left + 1])

    flat: Any = [x.reshape(status.size, -1) for x in (old.times, old._heights, times)]
    good = status == Status.OK.value
    heights, filled = fill_heights(
        fold_in(standard_key(key), size),  # so that a key used twice still gives fresh noise
        scale.form,
        scale.ceiling.ravel(),
        flat[2],
        jax.vmap(neighbours)(*flat),
        good.ravel(),
    )
    heights, status = heights.reshape(shape), jnp.where(good, filled.reshape(good.shape), status)

    merged = (jnp.concatenate(pair, -1) for pair in ((old.times, times), (old._heights, heights)))
    all_times, all_heights = lax.sort(tuple(merged), num_keys=1)
    new = dataclasses.replace(
        old,
        times=all_times,
        values=scale.states(all_times, all_heights, status),
        num_points=old.num_points + count,
        status=status,
        _heights=all_heights,
    )
    values = scale.states(times, heights, status)
    return jnp.take_along_axis(values, jnp.argsort(order)[..., None, :], -1), new
