"""A batch of intervals of a vector diffusion, or of a scalar one whose equation changes."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbridge.bridges.family import ScalarDiffusions
from jaxbridge.bridges.problem.checks import check_durations, check_intervals
from jaxbridge.bridges.problem.types import (
    COARSE_STEP,
    FEWEST_STEPS,
    MAX_STEPS,
    STEPS_UNDER_TRACING,
    TARGET_STEP,
    Grid,
)
from jaxbridge.bridges.vector.demands import Demands, demands_of, forcing_of
from jaxbridge.bridges.vector.lamperti_steps import is_pushed
from jaxbridge.core.arrays import AnyArray
from jaxbridge.core.checks import cast_floats, detached, working_dtype
from jaxbridge.core.compiling import bound, can_read, compiled, is_traced, namespace
from jaxbridge.core.feeding import in_blocks
from jaxbridge.core.limits import check_coordinates
from jaxbridge.core.platforms import sized_up
from jaxbridge.core.precision import widened
from jaxbridge.data.intervals import Inputs, inputs_at
from jaxbridge.data.observations import Observations, check_data
from jaxbridge.engine.batch import Arguments, Batch
from jaxbridge.lamperti.barriers import refuse_a_jump, walls_of
from jaxbridge.lamperti.bijector import Bijector
from jaxbridge.lamperti.clock import ChangingLamperti
from jaxbridge.models.diffusion import Diffusion, parameters_valid
from jaxbridge.models.inhomogeneous import Model, checked_inputs, example_of, frozen, vector_at
from jaxbridge.models.reach import is_invertible, is_reached
from jaxbridge.models.separability import has_separable_noise
from jaxbridge.models.signatures import title
from jaxbridge.models.timeline import can_switch, partition_of, room_for
from jaxbridge.models.vector import (
    VectorDiffusion,
    can_jump,
    checked_states,
    drift_at,
    irregular,
    is_regular,
    is_unbounded,
    show_state,
)
from jaxbridge.numerics.partition import Partition

# Under noise that depends on the state, a coupling has an error of first order: in standard
# deviations, up to about the root of the unevenness over the number of steps.
_TARGET_FIRST_ORDER, _COARSE_FIRST_ORDER = 0.01, 0.05
_MISPLACED = 0.03  # the share of the paths that may lie wrongly, within a step of a bound
_MOST_STEPS_FOR_A_BOUND = 1024
_ROWS_IN_A_BLOCK = 32

Column = Float[AnyArray, "*rows"]


class VectorInterval(NamedTuple):
    """One interval, or arrays of them."""

    start: Float[AnyArray, "*rows_and_point"]
    end: Float[AnyArray, "*rows_and_point"]
    duration: Column
    inputs: Inputs | None
    valid: Bool[AnyArray, "*rows"]
    singular: Bool[AnyArray, "*rows"]  # the noise is, at an end
    relaxations: Column  # the duration in relaxation times
    unevenness: Column  # the part of those that is due to the change of the noise
    winding: Column  # the same, where the chord is stiffest or the drift most curved
    forcing: Column  # the steps that the equation's change in time, or a narrow wall, calls for
    touching: Column  # the chance of meeting a bound that time steps do not treat exactly
    dimension: Column  # of the Bessel process that the distance to that bound is
    roughness: Column  # the unevenness at the end alone, with no cap
    partition: Partition | None = None  # if the equation may switch or pulse within an interval
    jump: Float[AnyArray, "*rows dim"] | None = None  # as in `Walls`
    wall: Column | None = None  # the part of `forcing` that keeps steps from leaping a wall


class OwnScale(eqx.Module):
    """The samplers work in the model's own coordinates."""

    model: Model

    def to_lamperti(self, paths: Array) -> Array:
        return paths


def lamperti_scale(model: Model, rows: Any) -> ChangingLamperti | None:
    """For a scalar model whose bounds can be treated exactly. Its drift must not jump."""
    if not isinstance(model, Diffusion) or is_unbounded(model) or rows.partition is not None:
        return None
    example = vector_at(model, example_of(rows.inputs))
    jumps = can_jump(lambda x: drift_at(example, x), rows.start[:1])
    if jumps or not has_separable_noise(model, rows.inputs):
        return None
    bijector, states = Bijector.of(model, rows.start.dtype), jnp.stack([rows.start, rows.end])
    sides = tuple(
        side for side, own in enumerate((bijector.lower, bijector.upper)) if own is not None
    )
    return ChangingLamperti.of(model, states, rows.duration, rows.inputs, sides)


class VectorProblem(Grid):
    """Intervals, flattened to rows, on a grid of `num_steps` × `substeps` steps."""

    transformed: OwnScale
    rows: VectorInterval
    reversal: Any = None  # what a coupling derives from the stationary law
    for_inference: bool = eqx.field(static=True, default=False)  # see `VectorGuide`
    drift_jumps: ClassVar[np.bool_] = np.False_  # a row with a jump is not valid

    def _steps(self, relaxed: float, first_order: float) -> Column:
        """For each row, at so many relaxation times to a step."""
        rows = detached(self.rows)
        xp = namespace(rows.relaxations)
        steps = (rows.relaxations + 2 * rows.unevenness) / relaxed
        steps = xp.maximum(steps, rows.forcing * min(1, TARGET_STEP / relaxed))
        if rows.partition is not None:  # the steps are uneven, and must stop for the output too
            shared = 2 * steps + (0 if self.for_inference else self.num_steps)
            steps = xp.where(rows.partition.num_breaks > 0, shared, steps)
        if self.reversal is None:
            return steps
        # Beyond a relaxation time the errors of earlier steps are forgotten.
        drifting = xp.maximum(rows.relaxations - rows.unevenness, 1)
        return xp.maximum(steps, xp.sqrt(rows.unevenness * drifting) / first_order)

    @property
    def _steps_for_bounds(self) -> Column:
        """Below a dimension of 1 no number is enough."""
        rows = detached(self.rows)
        xp, excess = namespace(rows.touching), rows.touching / _MISPLACED
        steps = xp.maximum(excess, 1) ** (2 / xp.clip(rows.dimension, 0.9, 2))
        return xp.where((rows.dimension < 0.99) & (excess > 1), np.inf, steps)

    @property
    def too_coarse(self) -> Bool[Array, " rows"]:
        """Where the grid is likely to bias the points between the ends."""
        fewest = self._steps(COARSE_STEP, _COARSE_FIRST_ORDER)
        coarse = (fewest > self.fine_steps) | (self._steps_for_bounds > 2 * self.fine_steps)
        return self.rows.valid & coarse & (self.num_steps > 1)

    def on_grid(self, num_steps: int, substeps: int | None) -> Self:
        """Steps that are to stop at breaks cannot be only those of the output."""
        has_breaks = self.rows.partition is not None and not self.for_inference
        sized = dataclasses.replace(self, num_steps=num_steps)
        return Grid.on_grid(sized, num_steps, None if has_breaks and substeps == 1 else substeps)

    def near_boundary_below(self, index: float) -> Bool[Array, " rows"]:
        """The rows whose paths may come to a bound with a Bessel index below this."""
        return (self.rows.touching > _MISPLACED) & (self.rows.dimension < 2 * index + 2)

    def enough_steps(self, refinement: float = 1) -> float:
        """The steps that the hardest interval needs, or a fixed number under tracing."""
        if is_traced(detached(self.rows)):
            is_cut = self.rows.partition is not None and not self.for_inference
            return STEPS_UNDER_TRACING + is_cut * 2 * self.num_steps
        own = self.on_host()
        needed = np.max(own._steps(TARGET_STEP / refinement, _TARGET_FIRST_ORDER))
        if not self.for_inference:
            helpful = np.nan_to_num(own._steps_for_bounds, posinf=STEPS_UNDER_TRACING)
            needed = max(needed, min(np.max(helpful), _MOST_STEPS_FOR_A_BOUND))
        return min(max(float(needed), FEWEST_STEPS), MAX_STEPS)

    def states(self, paths: Float[Array, "rows samples times *point"]) -> Array:
        """The samplers work in the user's coordinates, and write the end points themselves."""
        return paths


def check_vector_intervals(
    model: Model, start: Any, end: Any, duration: Any, inputs: Inputs | None = None
) -> Arguments:
    """Raises for bad concrete arguments, and returns all in one float type."""
    dtype, example = working_dtype(model, start, end), frozen(model, example_of(inputs))
    if isinstance(model, Diffusion):
        start, end, duration = check_intervals(example, start, end, duration)[1:]
        shapes = start.shape, end.shape
    else:
        named = ("start", start), ("end", end)
        start, end = (checked_states(name, example, x, dtype) for name, x in named)
        if start.shape[-1] != end.shape[-1]:
            raise ValueError(
                f"start and end must have equally many coordinates, not shapes {start.shape} and "
                f"{end.shape}."
            )
        duration = check_durations(*(shapes := (start.shape[:-1], end.shape[:-1])), duration, dtype)
    if inputs is not None:
        batch = np.broadcast_shapes(*shapes, duration.shape)
        for name, column in {"start_time": inputs.time, **inputs.covariates}.items():
            try:
                batch = np.broadcast_shapes(batch, column.shape)
            except ValueError:
                raise ValueError(
                    f"{name} must broadcast with the batch of shape {batch}, but its shape is "
                    f"{column.shape}."
                ) from None
    return cast_floats(model, dtype), start, end, duration, inputs


def check_vector_data(model: Model, data: Observations) -> Arguments:
    """`check_vector_intervals` for the intervals of the data, in the model's precision."""
    point, domain, dtype = (), model.domain, working_dtype(model)
    if isinstance(model, VectorDiffusion):
        columns = np.shape(getattr(data, "values", ()))[1:] or (2,)
        point, domain = (getattr(model, "dim", columns[0]),), VectorDiffusion.domain  # type: ignore[assignment]
    check_data(data, domain, type(model).__name__, point)
    inputs = checked_inputs(model, *Inputs.of(data), point)
    if point:
        checked_states("values", frozen(model, example_of(inputs)), data.values, dtype)
    start, end = (values.astype(dtype) for values in data.end_points())
    return check_vector_intervals(model, start, end, data.durations, inputs)


def build_vector_problem(
    model: Model,
    start: Any,
    end: Any,
    duration: Any,
    inputs: Inputs | None = None,
    *,
    stop_at_failure: bool = False,
    linear: bool = False,
    even: bool = False,
) -> VectorProblem:
    """The problem for checked arguments. It still needs `on_grid`, like a scalar one.

    An `even` one is for steps that do not stop at breaks, and so need to be many if there are any.
    """
    point = start.shape[-1:] if isinstance(model, VectorDiffusion) else ()
    if not linear:
        check_coordinates(math.prod(point))
    batches = [x.shape[: x.ndim - len(point)] for x in (start, end)]
    shape = np.broadcast_shapes(*batches, *(x.shape for x in jax.tree.leaves((duration, inputs))))
    xp: Any = np if can_read(model, start, end, duration, inputs) else jnp
    ends = [xp.broadcast_to(x, (*shape, *point)).reshape(-1, *point) for x in (start, end)]
    rest = jax.tree.map(lambda x: xp.broadcast_to(x, shape).ravel(), (duration, inputs))
    columns = *ends, *rest
    states = ends[0].reshape(len(rest[0]), -1)
    room = room_for(model, rest[1], states, rest[0]) or None
    if room and xp is jnp and isinstance(model, Diffusion) and not is_unbounded(model):
        # Only even steps treat a bound exactly, and a smooth equation seldom has a break.
        even |= not (linear or can_switch(model, rest[1], states))
    room = 0 if room and even else room
    if xp is np:
        program = bound(_derive, model)
        size = sized_up(_ROWS_IN_A_BLOCK, len(jax.tree.leaves(columns)[0]))
        rows = in_blocks(lambda _, block: program(*block, linear, room), columns, size)
    else:
        rows = _derive(model, ends[0], ends[1], rest[0], rest[1], linear, room)
    valid, concrete = detached(rows.valid), detached((model, columns))
    if not is_traced(valid, concrete) and not np.all(valid):
        refuse_a_jump(model, detached(rows.jump))
        raise _unfit(concrete[0], *inputs_at(concrete[1], np.argmin(valid)))
    stop: Any = np.asarray(stop_at_failure)
    return VectorProblem(rows, stop, shape, OwnScale(model))


def _unfit(model: Model, start: Any, end: Any, duration: Any, inputs: Inputs | None) -> ValueError:
    own, ends = vector_at(model, inputs, duration / 2), [jnp.ravel(x) for x in (start, end)]
    if not all(is_regular(own, x) for x in ends):
        return irregular(own, *ends)
    return ValueError(
        f"The noise of {title(model)} cannot reach the end {show_state(end)}: there it moves some "
        "direction neither by itself nor through the drift, so no bridge or density exists. Give "
        "that coordinate some noise of its own, or drop a coordinate that the others determine. "
        "jb.simulate serves the model as it is."
    )


@functools.partial(compiled, brief=True)
def _derive(
    model: Model,
    start: Array,
    end: Array,
    duration: Array,
    inputs: Inputs | None,
    linear: bool,
    room: int | None,
) -> VectorInterval:
    """With a `room` of 0 the breaks are only counted, and with None they are not looked for."""
    fixed, given = detached(model), (jnp.stack([start, end], axis=1), duration, inputs)

    def judged(ends: Array, duration: Array, inputs: Inputs | None) -> tuple[Array, Array]:
        own, ends = vector_at(fixed, inputs, duration / 2), ends.reshape(2, -1)
        regular, invertible = jax.vmap(lambda x: (is_regular(own, x), is_invertible(own, x)))(ends)
        reached = invertible[1] | is_reached(own, ends[1], duration)
        return regular.all() & reached & (duration > 0) & jnp.isfinite(duration), ~invertible.all()

    valid, singular = jax.vmap(judged)(*detached(given))
    valid &= parameters_valid(model)
    # A bad row borrows the values of a good one, so that it cannot disturb the others.
    stand_in = jnp.where(valid, jnp.arange(valid.size), jnp.argmax(valid))
    ends, duration, inputs = given = inputs_at(given, stand_in)  # type: ignore[arg-type]

    def demands(ends: Array, duration: Array, inputs: Any) -> tuple[Any, ...]:
        ends, zero = ends.reshape(2, -1), 0 * duration
        partition = None if room is None else partition_of(fixed, inputs, ends[0], duration, room)
        forcing = forcing_of(fixed, ends, duration, inputs, partition)
        found = Demands(zero, zero, zero, forcing, zero, zero + 2, zero)
        found = found if linear else demands_of(fixed, ends, duration, inputs, forcing, partition)
        return *found, partition if room else None

    rows = VectorInterval(
        ends[:, 0],
        ends[:, 1],
        duration,
        inputs,
        valid,
        singular,
        *jax.vmap(demands)(*detached(given)),
    )
    if not linear:
        rows = _with_walls(fixed, rows)
    if (scale := lamperti_scale(fixed, detached(rows))) is None:
        return rows

    def is_inexact(duration: Array, inputs: Inputs) -> Array:
        instant = scale.instant(inputs.after(duration / 2))
        return is_pushed(scale.at(instant), instant.speed**2 * duration / FEWEST_STEPS)

    inexact = jax.vmap(is_inexact)(*detached((duration, inputs)))
    return rows._replace(touching=jnp.where(inexact, rows.touching, 0))


def _with_walls(model: Model, rows: VectorInterval) -> VectorInterval:
    still = detached(rows)
    typical = vector_at(model, inputs_at(still.inputs, 0), still.duration[0] / 2)
    states = jnp.concatenate([still.start, still.end]).reshape(2 * len(still.duration), -1)
    walls = walls_of(typical, states, still.duration.max())
    jump = jnp.broadcast_to(walls.jump, (len(still.duration), len(walls.jump)))
    valid, wall = rows.valid & jnp.isnan(walls.jump[0]), still.duration / walls.safe_step
    return rows._replace(valid=valid, forcing=jnp.maximum(rows.forcing, wall), jump=jump, wall=wall)


def require_full_noise(problem: Any, what: str) -> None:
    """Raises for a concrete problem whose paths do not show the noise behind them."""
    singular = isinstance(problem, VectorProblem) and problem.rows.singular
    if not is_traced(singular) and np.any(singular):
        raise ValueError(
            f"{what} needs an invertible noise, and that of {title(problem.transformed.model)} is "
            "singular. Use jb.sample_bridges with jb.Auto() or jb.Guided()."
        )


class Diffusions(ScalarDiffusions):
    """The family of a sampler that serves scalar and vector models alike."""

    def check(
        self, model: Any, start: Any, end: Any, duration: Any, inputs: Inputs | None = None
    ) -> Arguments:
        if isinstance(model, VectorDiffusion) or inputs is not None:
            return check_vector_intervals(model, start, end, duration, inputs)
        return super().check(model, start, end, duration)

    def build_problem(
        self, arguments: Arguments, num_steps: int, substeps: int | None, stop_at_failure: bool
    ) -> Batch:
        if has_own_scale(arguments):
            problem = build_vector_problem(*arguments, stop_at_failure=stop_at_failure)
            return problem.on_grid(num_steps, substeps)
        return super().build_problem(arguments, num_steps, substeps, stop_at_failure)

    def in_enough_precision(self, draw: Callable[[Any], Any], problem: Any) -> Any:
        """A direction that only the drift reaches spreads too little in a step for float32."""
        if not isinstance(problem, VectorProblem):
            return super().in_enough_precision(draw, problem)
        if problem.dtype != np.float32 or not problem.rows.singular.any():
            return draw(problem)
        return widened(draw, np.float32, problem)


def has_own_scale(arguments: Arguments) -> bool:
    """Whether checked arguments make a `VectorProblem`, and not one on the Lamperti scale."""
    return len(arguments) > 4
