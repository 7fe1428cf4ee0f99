"""A batch of intervals to bridge, with all that the samplers derive from the model."""

import abc
import dataclasses
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbridge.bridges.demands import demands
from jaxbridge.core.checks import (
    cast_floats,
    detached,
    first_index,
    real_array,
    subscript,
    working_dtype,
)
from jaxbridge.core.compiling import compiled, is_traced, power_of_two_above
from jaxbridge.core.noise import Stream
from jaxbridge.core.status import Status
from jaxbridge.models.barriers import longest_safe_step
from jaxbridge.models.chart import Chart, Window
from jaxbridge.models.diffusion import (
    Diffusion,
    check_in_domain,
    check_model,
    coefficients,
    has_closed_form,
    parameters_valid,
)
from jaxbridge.models.smoothness import ROUGH_NOISE, has_rough_wall, noise_is_smooth
from jaxbridge.models.stationary import StationaryLaw
from jaxbridge.models.stiffness import find_jumps, plain_walls, relaxation_rate, stationary_probes
from jaxbridge.models.unit import UnitDiffusion
from jaxbridge.models.vector import is_affine

# Rate × step. The samplers are of second order: a standard deviation is off by its square over 8.
TARGET_STEP = 0.1
COARSE_STEP = 0.35
FEWEST_STEPS = 16
_STEPS_NEAR_A_WALL = 128
STEPS_UNDER_TRACING = 200
MAX_STEPS = 2**16
# The shift of a bridge's mean that a strong drift may cause, in standard deviations.
_TARGET_SHIFT, COARSE_SHIFT = 0.003, 0.015
# Below this Bessel index, paths spend so much time at a wall that time steps bias their law.
STICKY_INDEX = -0.55


class Interval(NamedTuple):
    """One interval, or arrays of them."""

    start_state: Float[Array, "*rows"]
    end_state: Float[Array, "*rows"]
    start: Float[Array, "*rows"]  # on the Lamperti scale
    end: Float[Array, "*rows"]
    duration: Float[Array, "*rows"]
    relaxations: Float[Array, "*rows"]  # the duration in relaxation times
    near_wall: Bool[Array, "*rows"]
    valid: Bool[Array, "*rows"]
    sweep: Float[Array, "*rows"]  # steps shift the mean by this × (rate × step)² deviations
    rounded: Bool[Array, "*rows"]  # a state's rounding is not small beside the bridge's spread
    imprecise: Bool[Array, "*rows"]  # the samplers need more digits than the float type has


class Grid(eqx.Module):
    """What the problems of scalar and vector diffusions share."""

    rows: Any
    stop_at_failure: Bool[Array, ""]
    batch_shape: tuple[int, ...] = eqx.field(static=True)
    num_steps: int = eqx.field(static=True, default=1, kw_only=True)
    substeps: int = eqx.field(static=True, default=1, kw_only=True)

    @property
    def fine_steps(self) -> int:
        return self.num_steps * self.substeps

    @property
    def num_rows(self) -> int:
        return self.rows.start.shape[0]

    @property
    def dtype(self) -> np.dtype:
        return self.rows.start.dtype

    @property
    def row_status(self) -> Int[Array, " rows"]:
        return jnp.where(self.rows.valid, Status.OK.value, Status.INVALID_INPUT.value).astype(
            jnp.int32
        )

    def row(self, index: Int[Array, "*shape"]) -> Any:
        return jax.tree.map(lambda column: column[index], self.rows)

    def take(self, indices: Int[Array, " rows"]) -> Self:
        return dataclasses.replace(self, rows=self.row(indices), batch_shape=indices.shape)

    def on_grid(self, num_steps: int, substeps: int | None) -> Self:
        """Sets the grid. With `substeps=None` it is as fine as the intervals need."""
        if substeps is None:
            substeps = power_of_two_above(self.enough_steps() / num_steps)
        return dataclasses.replace(self, num_steps=num_steps, substeps=substeps)

    @abc.abstractmethod
    def enough_steps(self) -> float:
        """The steps that the hardest interval needs, or a fixed number under tracing."""


class Problem(Grid):
    """Intervals, flattened to rows, on a grid of `num_steps` × `substeps` steps."""

    unit: UnitDiffusion
    law: StationaryLaw
    rows: Interval
    drift_jumps: Bool[Array, ""]  # or pushes on a reflecting wall
    rough_wall: Bool[Array, ""]
    jumps_inside: Bool[Array, ""]
    safe_step: Float[Array, ""]  # a longer one could leap a narrow barrier

    @property
    def shift(self) -> Float[Array, " rows"]:
        """How far the grid moves the mean of a guided bridge, in standard deviations."""
        return self.rows.sweep * (self.rows.relaxations / self.fine_steps) ** 2

    @property
    def grid_too_coarse(self) -> Bool[Array, " rows"]:
        coarse = self.rows.relaxations > COARSE_STEP * self.fine_steps
        coarse |= (self.rough_wall & self.rows.near_wall) | (self.shift > COARSE_SHIFT)
        coarse |= self.rows.duration > self.safe_step * self.fine_steps
        return self.rows.valid & coarse & (self.num_steps > 1)

    @property
    def too_coarse(self) -> Bool[Array, " rows"]:
        """Where the grid or the float type is likely to bias the points between the ends."""
        return self.grid_too_coarse | (self.rows.valid & self.rows.imprecise & (self.num_steps > 1))

    def on_host(self) -> Self:
        """With concrete rows in NumPy, so that reading their properties compiles nothing."""
        rows, rough, safe = jax.tree.map(np.asarray, (self.rows, self.rough_wall, self.safe_step))
        return dataclasses.replace(self, rows=rows, rough_wall=rough, safe_step=safe)

    def on_grid(self, num_steps: int, substeps: int | None) -> Self:
        """As for any grid, with more steps where a strong drift would shift the mean."""
        if substeps is None and not is_traced(self.rows.sweep):
            relaxations, sweep = np.asarray(self.rows.relaxations), np.asarray(self.rows.sweep)
            swept = np.max(relaxations * np.sqrt(sweep / _TARGET_SHIFT))
            needed = max(self.enough_steps(), min(float(swept), MAX_STEPS))
            substeps = power_of_two_above(needed / num_steps)
        return super().on_grid(num_steps, substeps)

    def near_wall_below(self, index: float) -> Bool[Array, " rows"]:
        """The rows whose paths may come to a wall, if one has a Bessel index below this."""
        weak = [jnp.isfinite(wall.position) & (wall.index < index) for wall in self.unit.walls]
        return self.rows.near_wall & jnp.array([False, *weak]).any()

    def enough_steps(self, refinement: float = 1, near_wall: int = _STEPS_NEAR_A_WALL) -> float:
        """The steps that the hardest interval needs, or a fixed number under tracing."""
        if is_traced(self.rows.relaxations, self.rows.near_wall):
            return STEPS_UNDER_TRACING
        fewest = near_wall if np.any(np.asarray(self.rows.near_wall)) else FEWEST_STEPS
        needed = refinement * float(np.max(np.asarray(self.rows.relaxations))) / TARGET_STEP
        return min(max(needed, fewest), MAX_STEPS)

    def stationary_draw(self, stream: Stream, level: Float[Array, ""]) -> Float[Array, ""]:
        """On the Lamperti scale: by the model's own sampler, or else the quantile at `level`."""
        model: Any = self.unit.model
        if has_closed_form(model, "sample_stationary", ("drift", "diffusion")):
            state = jnp.asarray(model.sample_stationary(stream.key()), self.dtype)
        else:
            state = self.law.quantile(level)
        return self.unit.to_unit(self.unit.chart.clip(state))

    def states(
        self, paths: Float[Array, "rows samples times"]
    ) -> Float[Array, "rows samples times"]:
        """Paths of Y as paths of X, holding the end points exactly."""
        time = jnp.arange(paths.shape[-1])[None, None]
        start, end = self.rows.start_state[:, None, None], self.rows.end_state[:, None, None]
        inner = jnp.where(time == paths.shape[-1] - 1, end, self.unit.from_unit(paths))
        return jnp.where(time == 0, start, inner)


def check_durations(starts: tuple, ends: tuple, duration: Any, dtype: np.dtype) -> Any:
    """The durations as an array, for batches of starts and ends with these shapes."""
    duration = real_array("duration", duration).astype(dtype)
    try:
        shape = np.broadcast_shapes(starts, ends, duration.shape)
    except ValueError:
        raise ValueError(
            "start, end and duration must broadcast together, but their shapes are "
            f"{starts}, {ends} and {duration.shape}."
        ) from None
    if 0 in shape:
        raise ValueError(f"There is no interval to bridge: the batch has shape {shape}.")
    if not is_traced(duration) and (bad := ~((duration > 0) & np.isfinite(duration))).any():
        index = first_index(bad)
        raise ValueError(
            f"duration{subscript(index)} must be positive and finite, not {duration[index]:g}."
        )
    return duration


def check_intervals(
    model: Any, start: Any, end: Any, duration: Any
) -> tuple[Diffusion, Any, Any, Any]:
    """Raises for bad concrete arguments, and returns all four in one float type."""
    check_model(model)
    dtype = working_dtype(model, start, end)
    start, end = (
        real_array(name, value).astype(dtype) for name, value in (("start", start), ("end", end))
    )
    duration = check_durations(start.shape, end.shape, duration, dtype)
    check_in_domain("start", model, start)
    check_in_domain("end", model, end)
    return cast_floats(model, dtype), start, end, duration


def pose(
    model: Diffusion, start: Any, end: Any, duration: Any, stop_at_failure: bool = False
) -> Problem:
    """The problem for arguments from `check_intervals`. It still needs `on_grid`."""
    problem = _derive(model, start, end, duration, np.asarray(stop_at_failure))
    if (
        not is_traced(problem.rows.valid, start, end)
        and not (valid := np.asarray(problem.rows.valid)).all()
    ):
        index = first_index(~valid.reshape(problem.batch_shape))
        ends = [np.broadcast_to(value, problem.batch_shape)[index] for value in (start, end)]
        values = [coefficients(model, jnp.asarray(x)) for x in ends]
        if np.isfinite(values).all() and all(noise > 0 for _, noise in values):
            raise ValueError(f"The diffusion of {type(model).__name__} {ROUGH_NOISE}")
        raise ValueError(
            f"{type(model).__name__} must have a finite drift and a positive diffusion, but "
            + " and ".join(
                f"at {x:g} they are {drift:g} and {noise:g}"
                for x, (drift, noise) in zip(ends, values, strict=True)
            )
            + ". Check the parameters and the domain."
        )
    return dataclasses.replace(problem, unit=problem.unit.pruned())


@compiled
def _derive(model: Diffusion, start: Array, end: Array, duration: Array, stop: Any) -> Problem:
    start, end, duration = jnp.broadcast_arrays(start, end, duration)
    batch_shape = start.shape
    ends, duration = jnp.stack([start.ravel(), end.ravel()]), duration.ravel()
    chart = Chart.of(model, ends.dtype)
    drift, noise = jnp.vectorize(lambda x: coefficients(model, x))(ends)
    valid = (chart.contains(ends) & (noise > 0) & jnp.isfinite(drift + noise)).all(axis=0)
    valid &= (duration > 0) & jnp.isfinite(duration) & parameters_valid(model)
    # A bad row borrows the values of a good one, so that it cannot disturb the others.
    stand_in = jnp.where(valid, jnp.arange(valid.size), jnp.argmax(valid))
    ends, duration = ends[:, stand_in], duration[stand_in]

    window = Window.around(model, ends, duration.min())
    unit = UnitDiffusion.of(model, window)
    first, last = points = unit.to_unit(ends)
    valid &= noise_is_smooth(*detached((unit, ends, points, duration[None])))
    flags, refinement = plain_walls(*detached((unit, first, last, duration)))
    unit = unit.with_plain(flags)
    law, relaxations, near_wall, jumps = _survey(*detached((unit, window, first, last, duration)))
    relaxations *= refinement
    needs = demands(*detached((unit, points, duration, relaxations)))
    rows = Interval(ends[0], ends[1], first, last, duration, relaxations, near_wall, valid, *needs)
    rough = has_rough_wall(*detached((unit, jnp.max(duration / jnp.maximum(relaxations, 1)))))
    safe = jnp.full((), jnp.inf, ends.dtype)
    if not is_affine(lambda x: coefficients(model, x[0])[0][None], ends[0, :1]):
        safe = longest_safe_step(*detached((model, ends, duration.max())))
    return Problem(rows, stop, batch_shape, unit, law, jumps[0] | jumps[1], rough, jumps[0], safe)


def _survey(
    unit: UnitDiffusion, window: Window, start: Array, end: Array, duration: Array
) -> tuple[StationaryLaw, Array, Array, tuple[Array, Array]]:
    law = StationaryLaw.of(unit.model, window)
    bulk = stationary_probes(unit, law)
    relaxations = duration * jax.vmap(lambda *row: relaxation_rate(unit, bulk, *row))(
        start, end, duration
    )
    # A Brownian bridge reaches a wall with probability exp(−2 r₀ r₁ / T).
    near_wall = unit.wall_distance(start) * unit.wall_distance(end) < 3 * duration
    reach = 2.5 * jnp.sqrt(duration / jnp.maximum(relaxations, 1))
    long_bulk = jnp.where(relaxations.max() > 1, bulk, jnp.nan)
    low = jnp.fmin(jnp.min(jnp.minimum(start, end) - reach), long_bulk[0])
    high = jnp.fmax(jnp.max(jnp.maximum(start, end) + reach), long_bulk[-1])
    return law, relaxations, near_wall, find_jumps(unit, low, high, duration.max())
