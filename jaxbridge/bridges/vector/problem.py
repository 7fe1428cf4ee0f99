"""A batch of intervals of a vector diffusion."""

import functools
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbridge.bridges.family import ScalarDiffusions
from jaxbridge.bridges.problem import (
    COARSE_STEP,
    FEWEST_STEPS,
    MAX_STEPS,
    STEPS_UNDER_TRACING,
    TARGET_STEP,
    Grid,
    check_durations,
)
from jaxbridge.core.arrays import AnyArray
from jaxbridge.core.checks import cast_floats, detached, working_dtype
from jaxbridge.core.compiling import bound, can_read, compiled, is_traced, namespace
from jaxbridge.core.feeding import in_blocks
from jaxbridge.data.observations import Observations, check_data
from jaxbridge.engine.batch import Arguments, Batch
from jaxbridge.models.diffusion import parameters_valid
from jaxbridge.models.matrices import solve
from jaxbridge.models.vector import (
    VectorDiffusion,
    checked_states,
    drift_at,
    irregular,
    is_regular,
    noise_matrix,
)
from jaxbridge.models.vector_stiffness import typical_rates

# Noise that depends on the state leaves an error of first order: in standard deviations, up to
# about the unevenness over the number of steps.
_TARGET_UNEVENNESS = 0.01
_COARSE_UNEVENNESS = 0.05
_STRONG_DRIFT = 5.0  # standard deviations of the noise, in one relaxation time
_ROWS_IN_A_BLOCK = 32


class VectorInterval(NamedTuple):
    """One interval, or arrays of them."""

    start: Float[AnyArray, "*rows dim"]
    end: Float[AnyArray, "*rows dim"]
    duration: Float[AnyArray, "*rows"]
    relaxations: Float[AnyArray, "*rows"]  # the duration in relaxation times
    unevenness: Float[AnyArray, "*rows"]  # by what share the noise changes over the interval
    valid: Bool[AnyArray, "*rows"]


class OwnScale(eqx.Module):
    """There is no Lamperti transform, so the samplers work in the model's own coordinates."""

    model: VectorDiffusion

    def to_lamperti(self, paths: Array) -> Array:
        return paths


class VectorProblem(Grid):
    """Intervals, flattened to rows, on a grid of `num_steps` × `substeps` steps."""

    transformed: OwnScale
    rows: VectorInterval
    reversal: Any = None  # what a coupling derives from the stationary law
    drift_jumps: ClassVar[np.bool_] = np.False_  # jumps are not looked for

    @property
    def too_coarse(self) -> Bool[Array, " rows"]:
        """Where the grid is likely to bias the points between the ends."""
        rows = self.rows
        fewest = namespace(rows.relaxations).maximum(
            rows.relaxations / COARSE_STEP, rows.unevenness / _COARSE_UNEVENNESS
        )
        return rows.valid & (fewest > self.fine_steps) & (self.num_steps > 1)

    def near_boundary_below(self, index: float) -> Bool[Array, " rows"]:
        """A vector model never reaches the bounds of its domain."""
        return self.rows.valid & False

    def enough_steps(self, refinement: float = 1) -> float:
        """The steps that the hardest interval needs, or a fixed number under tracing."""
        rows = detached(self.rows)
        if is_traced(rows.relaxations):
            return STEPS_UNDER_TRACING
        needed = refinement * float(np.max(np.asarray(rows.relaxations))) / TARGET_STEP
        uneven = float(np.max(np.asarray(rows.unevenness))) / _TARGET_UNEVENNESS
        return min(max(needed, uneven, FEWEST_STEPS), MAX_STEPS)

    def states(self, paths: Float[Array, "rows samples times *point"]) -> Array:
        """The samplers work in the user's coordinates, and write the end points themselves."""
        return paths


def check_vector_intervals(
    model: VectorDiffusion, start: Any, end: Any, duration: Any
) -> Arguments:
    """Raises for bad concrete arguments, and returns all four in one float type."""
    dtype = working_dtype(model, start, end)
    start, end = (
        checked_states(name, model, x, dtype) for name, x in (("start", start), ("end", end))
    )
    if start.shape[-1] != end.shape[-1]:
        raise ValueError(
            f"start and end must have equally many coordinates, not shapes {start.shape} and "
            f"{end.shape}."
        )
    duration = check_durations(start.shape[:-1], end.shape[:-1], duration, dtype)
    return cast_floats(model, dtype), start, end, duration


def check_vector_data(model: VectorDiffusion, data: Observations) -> Arguments:
    """`check_vector_intervals` for the intervals of the data, in the model's precision."""
    columns = np.shape(getattr(data, "values", ()))[1:] or (2,)
    size: Any = getattr(model, "dim", columns[0])
    check_data(data, VectorDiffusion.domain, type(model).__name__, (size,))
    dtype = working_dtype(model)
    checked_states("values", model, data.values, dtype)
    start, end = (values.astype(dtype) for values in data.end_points())
    return check_vector_intervals(model, start, end, data.durations)


def build_vector_problem(
    model: VectorDiffusion,
    start: Any,
    end: Any,
    duration: Any,
    stop_at_failure: bool = False,
    *,
    linear: bool = False,
) -> VectorProblem:
    """The problem for checked arguments. It still needs `on_grid`, like a scalar one."""
    shape = np.broadcast_shapes(start.shape[:-1], end.shape[:-1], duration.shape)
    xp: Any = np if can_read(model, start, end, duration) else jnp
    size = start.shape[-1]
    columns = [xp.broadcast_to(x, (*shape, size)).reshape(-1, size) for x in (start, end)]
    columns.append(xp.broadcast_to(duration, shape).ravel())
    if xp is np:
        program = bound(_derive, model)
        rows = in_blocks(lambda _, block: program(*block, linear), columns, _ROWS_IN_A_BLOCK)
    else:
        rows = _derive(model, columns[0], columns[1], columns[2], linear)
    valid, concrete = detached(rows.valid), detached((model, columns[:2]))
    if not is_traced(valid, concrete) and not np.all(valid):
        raise irregular(concrete[0], *(x[np.argmin(valid)] for x in concrete[1]))
    stop: Any = np.asarray(stop_at_failure)
    return VectorProblem(rows, stop, shape, OwnScale(model))


@functools.partial(compiled, brief=True)
def _derive(
    model: VectorDiffusion, start: Array, end: Array, duration: Array, linear: bool
) -> VectorInterval:
    ends = jnp.stack([start, end])
    fixed = detached(model)
    valid = jax.vmap(jax.vmap(lambda x: is_regular(fixed, x)))(detached(ends)).all(0)
    valid &= (duration > 0) & jnp.isfinite(duration) & parameters_valid(model)
    # A bad row borrows the values of a good one, so that it cannot disturb the others.
    stand_in = jnp.where(valid, jnp.arange(valid.size), jnp.argmax(valid))
    ends, duration = ends[:, stand_in], duration[stand_in]

    if linear:
        return VectorInterval(*ends, duration, *jnp.zeros((2, len(valid)), ends.dtype), valid)  # type: ignore[call-arg]
    points, time = detached((ends, duration))
    from_each = jax.vmap(lambda x, length: typical_rates(fixed, x, length / 2))
    rates = jnp.nan_to_num(jax.vmap(from_each, (0, None))(points, time)).max(0)
    relaxations = time * rates.sum(1)
    # A step's error is a share of the drift, so it counts for more where the noise is weak.
    pushes = jax.vmap(jax.vmap(lambda x: solve(noise_matrix(fixed, x), drift_at(fixed, x))))(points)
    strength = jnp.sqrt(jnp.sum(pushes**2, axis=2).max(0) * time / jnp.maximum(relaxations, 1))
    relaxations *= jnp.sqrt(jnp.maximum(strength / _STRONG_DRIFT, 1))
    # Beyond a relaxation time the errors of earlier steps are forgotten.
    unevenness = time * jnp.sqrt(rates[:, 1] * jnp.maximum(1 / time, rates[:, 0]))
    return VectorInterval(ends[0], ends[1], duration, relaxations, unevenness, valid)


class Diffusions(ScalarDiffusions):
    """The family of a sampler that serves scalar and vector models alike."""

    def check(self, model: Any, start: Any, end: Any, duration: Any) -> Arguments:
        if isinstance(model, VectorDiffusion):
            return check_vector_intervals(model, start, end, duration)
        return super().check(model, start, end, duration)

    def build_problem(
        self, arguments: Arguments, num_steps: int, substeps: int | None, stop_at_failure: bool
    ) -> Batch:
        if isinstance(arguments[0], VectorDiffusion):
            return build_vector_problem(*arguments, stop_at_failure).on_grid(num_steps, substeps)
        return super().build_problem(arguments, num_steps, substeps, stop_at_failure)
