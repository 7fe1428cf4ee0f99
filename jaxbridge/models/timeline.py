"""Where an equation, or a jump process's rates, switch or pulse within an interval."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbridge.core.checks import detached
from jaxbridge.core.compiling import bound, can_read, compiled, to_host
from jaxbridge.core.feeding import in_blocks
from jaxbridge.core.platforms import power_of_two_above, sized_up
from jaxbridge.core.status import warn
from jaxbridge.data.intervals import Inputs
from jaxbridge.models.diffusion import Diffusion, Scalar, listed_breaks
from jaxbridge.models.measurement import process_of
from jaxbridge.models.parameters import floats_of, with_floats
from jaxbridge.models.signatures import COEFFICIENTS, call, required_by, title
from jaxbridge.numerics.features import JUMP, Inspection, Reading
from jaxbridge.numerics.partition import MOST_BREAKS, Partition, find_breaks, grain

State = Float[Array, " dim"] | None  # near which a diffusion is read; a jump process needs none

ROOM_UNDER_TRACING, LEAST_ROOM = 32, 4
_ROWS_IN_A_BLOCK = 128


def _equation(model: Any, inputs: Inputs, x: State) -> Callable[[Scalar], Any]:
    def equation(time: Scalar) -> Any:
        now = inputs._replace(time=time)
        if x is None:  # its declared breaks have pieces of their own
            return model.rates(*now[: len(required_by(model, "rates"))])
        state = jnp.asarray(x[0] if isinstance(model, Diffusion) else x)
        listed = [time > np.array(breaks, time.dtype)] if (breaks := listed_breaks(model)) else []
        return [call(model, name, state, now) for name in COEFFICIENTS] + listed

    return equation


def _inspection(model: Any, inputs: Inputs, x: State) -> Inspection:
    like = jax.ShapeDtypeStruct((), jnp.result_type(inputs.time))
    return Inspection(_equation(model, inputs, x), like)


@compiled  # so that it is traced only once for an equation
def _reading(model: Any, inputs: Inputs, x: State) -> Reading:
    return _inspection(model, inputs, x).reading


def reading_of(model: Any, inputs: Inputs, x: Any) -> Reading:
    """What the code says of the model's change in time. The others may be rows of examples."""
    dtype = jax.dtypes.canonicalize_dtype(float)
    example = jax.tree.map(lambda _: np.zeros((), dtype), inputs)
    state = None if x is None else np.zeros(x.shape[-1:], dtype)
    return _reading.given(detached(model)).shapes(example, state)  # type: ignore[attr-defined]


def can_switch(model: Any, inputs: Inputs, x: Any) -> bool:
    """Whether the code can make the equation jump in time."""
    return JUMP in reading_of(model, inputs, x).kinds


def partition_of(
    model: Any, inputs: Inputs, x: State, duration: Scalar, room: int, at_start: bool = False
) -> Partition:
    """That of one interval. The times of its breaks are differentiable in the model.

    Those at a row's own time have a derivative only if they are wanted `at_start`.
    """
    still, now, state, length = detached((model, inputs, x, duration))
    found = find_breaks(_inspection(still, now, state), now.time, length, room, at_start)
    return moved_to(found, model, inputs, x, duration)


def moved_to(found: Partition, model: Any, inputs: Inputs, x: State, duration: Scalar) -> Partition:
    """The partition of a model near this one, with the breaks where this one has them."""
    if not len(found.breaks):
        return found
    return found.following(_inspection(model, inputs, detached(x)), inputs.time, duration)


@functools.partial(compiled, brief=True)
def _counts(model: Any, rows: tuple[Inputs, Any, Array], at_start: bool) -> Int[Array, " rows"]:
    def count(inputs: Inputs, x: State, duration: Scalar) -> Array:
        return find_breaks(
            _inspection(model, inputs, x), inputs.time, duration, 0, at_start
        ).num_breaks

    return jax.vmap(count)(*rows)


def room_for(
    model: Any,
    inputs: Inputs | None,
    states: Float[Any, "rows dim"] | None,
    durations: Float[Any, " rows"],
    in_a_fit: bool = False,
) -> int:
    """The breaks that a partition of any of these intervals must hold; 0 if none is needed.

    A fit gets room to spare, as other parameters may bring other breaks.
    """
    if inputs is None or (reading := reading_of(model, inputs, states)) == Reading():
        return 0
    if not can_read(known := detached((model, (inputs, states, durations)))):
        return ROOM_UNDER_TRACING * bool(reading.kinds)
    if reading.unknown and not np.size(getattr(model, "breaks", ())):
        warn(
            f"{title(model)} passes the time through {', '.join(reading.unknown)}, for which no "
            "bounds are known. So its change is only probed, and a short pulse can be missed. List "
            "the times at which any pulse begins and ends in the class's `breaks`."
        )
    if not reading.kinds:
        return 0
    program, size = bound(_counts, known[0]), sized_up(_ROWS_IN_A_BLOCK, len(durations))
    most = int(in_blocks(lambda _, rows: program(rows, in_a_fit), to_host(known[1]), size).max())
    if not (most or in_a_fit):
        return 0
    return min(power_of_two_above(max(most * (1 + in_a_fit), LEAST_ROOM)), MOST_BREAKS)


class Switches(NamedTuple):
    """Those in the intervals of some data."""

    is_inside: bool  # the equation jumps inside some interval, and not only between two
    times: Float[np.ndarray, " floats"]  # of one that each of the model's numbers moves
    slopes: Float[np.ndarray, " floats"]  # of that time in the number; 0 if it moves none


@functools.partial(compiled, brief=True)
def _switches(common: tuple[Any, int], rows: tuple[Inputs, Any, Array]) -> tuple[Array, ...]:
    model, room = common

    def of_row(inputs: Inputs, x: State, duration: Scalar) -> tuple[Array, ...]:
        def breaks_under(floats: Array) -> tuple[Array, Array]:
            process = process_of(with_floats(model, floats))
            breaks = partition_of(process, inputs, x, duration, room, True).edges(duration)[1:-1]
            return breaks, breaks

        def coefficients(elapsed: Scalar) -> Array:
            parts = jax.tree.leaves(_equation(process_of(model), inputs, x)(inputs.time + elapsed))
            return jnp.concatenate([jnp.ravel(part) for part in parts], dtype=duration.dtype)

        slopes, breaks = jax.jacfwd(breaks_under, has_aux=True)(jnp.asarray(floats_of(model)))
        hair, steepest = 8 * grain(inputs.time, duration), jnp.abs(slopes).argmax(0)
        before, after = (jax.vmap(coefficients)(breaks + side * hair) for side in (-1, 1))
        jumps = ~jnp.isclose(before, after, 1e-6, 1e-6 * jnp.abs(before).max(0)[None]).all(1)
        times = inputs.time + breaks
        least = [  # of the breaks that each number moves
            jnp.where(slopes != 0, part, np.inf).min(0)
            for part in (jnp.abs(slopes), times[:, None], -times[:, None])
        ]
        slopes = jnp.take_along_axis(slopes, steepest[None], 0)[0]
        is_inside = (breaks > 16 * hair) & (breaks < duration)
        return (jumps & is_inside).any(), times[steepest], slopes, *least

    return jax.vmap(of_row)(*rows)


def switches_of(model: Any, inputs: Inputs, states: Any, durations: Any) -> Switches:
    """For a concrete model in float64, which may be a process that is seen through noise."""
    process, places = process_of(model), np.arange(len(floats_of(model)))
    if not reading_of(process, inputs, states).kinds:
        return Switches(False, 0.0 * places, 0.0 * places)
    program = bound(_switches, (model, room_for(process, inputs, states, durations, True)))
    size, rows = sized_up(_ROWS_IN_A_BLOCK, len(durations)), to_host((inputs, states, durations))
    jumps, times, slopes, *least = in_blocks(lambda _, block: program(block), rows, size)
    steepest = np.abs(slopes).argmax(0)
    times, slopes = times[steepest, places], slopes[steepest, places]
    if not can_switch(process, inputs, states):
        # The time of a smooth pulse moves all its breaks alike. A width or a growth rate does not.
        gentlest, first, minus_last = (part.min(0) for part in least)
        is_shift = np.isclose(gentlest / np.abs(np.where(slopes, slopes, 1)), 1)
        slopes = np.where(is_shift & (first < -minus_last), slopes, 0)
    return Switches(bool(jumps.any()), times, slopes)
