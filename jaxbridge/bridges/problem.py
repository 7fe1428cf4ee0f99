"""A batch of intervals to bridge, with all that the samplers derive from the model."""

import abc
import dataclasses
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbridge.bridges.survey import Survey, linear_survey, survey
from jaxbridge.core.checks import (
    cast_floats,
    detached,
    first_index,
    real_array,
    subscript,
    working_dtype,
)
from jaxbridge.core.compiling import bound, can_read, compiled, is_traced, namespace, to_host
from jaxbridge.core.modules import Plain
from jaxbridge.core.noise import Stream
from jaxbridge.core.platforms import power_of_two_above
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
from jaxbridge.models.probing import ProbedUnit
from jaxbridge.models.smoothness import ROUGH_NOISE
from jaxbridge.models.stationary import StationaryLaw
from jaxbridge.models.stiffness import stationary_probes
from jaxbridge.models.unit import UnitDiffusion, is_regular_at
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


class Grid(Plain):
    """What the problems of scalar and vector diffusions share."""

    rows: Any
    stop_at_failure: Bool[Array, ""]
    batch_shape: tuple[int, ...] = eqx.field(static=True)
    num_steps: int = eqx.field(static=True, default=1, kw_only=True)
    substeps: int = eqx.field(static=True, default=1, kw_only=True)
    owners: Int[Array, " rows"] | None = eqx.field(default=None, kw_only=True)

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
        valid, codes = self.rows.valid, np.array([Status.OK, Status.INVALID_INPUT], np.int32)
        return namespace(valid).where(valid, *codes)

    def on_host(self) -> Self:
        return to_host(self)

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
    law: StationaryLaw  # None for the samplers of linear models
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
        coarse = coarse | (self.rough_wall & self.rows.near_wall) | (self.shift > COARSE_SHIFT)
        coarse = coarse | (self.rows.duration > self.safe_step * self.fine_steps)
        return self.rows.valid & coarse & (self.num_steps > 1)

    @property
    def too_coarse(self) -> Bool[Array, " rows"]:
        """Where the grid or the float type is likely to bias the points between the ends."""
        return self.grid_too_coarse | self.too_rounded

    @property
    def too_rounded(self) -> Bool[Array, " rows"]:
        return self.rows.valid & self.rows.imprecise & (self.num_steps > 1)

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
        xp = namespace(self.rows.near_wall, *(wall.index for wall in self.unit.walls))
        weak = [xp.isfinite(wall.position) & (wall.index < index) for wall in self.unit.walls]
        return self.rows.near_wall & xp.array([False, *weak]).any()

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
    model: Diffusion,
    start: Any,
    end: Any,
    duration: Any,
    stop_at_failure: bool = False,
    *,
    linear: bool = False,
) -> Problem:
    """The problem for arguments from `check_intervals`. It still needs `on_grid`.

    A `linear` one serves only samplers that take no time steps.
    """
    derive = _derive_on_host if can_read(model, start, end, duration) else _derive
    problem = derive(model, start, end, duration, np.asarray(stop_at_failure), linear)
    if (
        not is_traced(problem.rows.valid, start, end)
        and not (valid := np.asarray(problem.rows.valid)).all()
    ):
        index = first_index(~valid.reshape(problem.batch_shape))
        ends = [np.broadcast_to(value, problem.batch_shape)[index] for value in (start, end)]
        raise _irregular(model, ends)
    return dataclasses.replace(problem, unit=problem.unit.pruned())


def _irregular(model: Diffusion, ends: Any) -> ValueError:
    values = [coefficients(model, jnp.asarray(x)) for x in ends]
    if np.isfinite(values).all() and all(noise > 0 for _, noise in values):
        return ValueError(f"The diffusion of {type(model).__name__} {ROUGH_NOISE}")
    return ValueError(
        f"{type(model).__name__} must have a finite drift and a positive diffusion, but "
        + " and ".join(
            f"at {x:g} they are {drift:g} and {noise:g}"
            for x, (drift, noise) in zip(ends, values, strict=True)
        )
        + ". Check the parameters and the domain."
    )


class _Tables(NamedTuple):
    """What follows from the model and the range of the data, however many rows there are."""

    unit: UnitDiffusion
    law: Any
    bulk: Any  # states spread over the stationary law
    safe_step: Float[Array, ""]


def _extent(chart: Chart, states: Any, duration: Any) -> Float[Array, "5"]:
    xp = namespace(states)
    centre = chart.to_line(states).mean()
    return xp.stack([centre, states.min(), states.max(), duration.min(), duration.max()])


def _tabulate(model: Diffusion, extent: Float[Array, "5"], linear: bool) -> _Tables:
    still = detached(model)
    window = Window.centred(still, extent[0], extent[3])
    unit, safe = UnitDiffusion.of(model, window), jnp.full((), jnp.inf, extent.dtype)
    if linear:
        return _Tables(unit, None, None, safe)
    if not is_affine(lambda x: coefficients(still, x[0])[0][None], extent[:1]):
        safe = longest_safe_step(still, extent[1:3], extent[4])
    law = StationaryLaw.of(still, window)
    return _Tables(unit, law, stationary_probes(law), safe)


_tables_of = compiled(_tabulate, brief=True)


def _survey(unit: UnitDiffusion, tables: _Tables, states: Any, ends: Any, duration: Any) -> Survey:
    if tables.law is None:
        return linear_survey(unit, ends, duration)
    xp, bulk = namespace(ends), tables.bulk if is_traced(ends) else to_host(tables.bulk)
    return survey(
        unit, xp.where(xp.isnan(bulk), np.nan, unit.to_unit(bulk)), states, ends, duration
    )


def _assemble(
    tables: _Tables, found: Survey, intervals: tuple[Any, ...], valid: Any, stop: Any, shape: Any
) -> Problem:
    rows = Interval(*intervals, *found[:2], valid & found.smooth, *found.demands)  # type: ignore[call-arg]
    unit, jumps = tables.unit.with_plain(found.plain), found.jumps_inside
    flaws = jumps | found.pushes, found.rough_wall, jumps
    return Problem(rows, stop, shape, unit, tables.law, *flaws, tables.safe_step)


def _derive_on_host(
    model: Diffusion, start: Any, end: Any, duration: Any, stop: Any, linear: bool
) -> Problem:
    """`_derive` in NumPy, with two small programs that serve any number of rows."""
    start, end, duration = np.broadcast_arrays(start, end, duration)
    states, duration = np.stack([start.ravel(), end.ravel()]), duration.flatten()
    with np.errstate(all="ignore"):
        extent = _extent(to_host(Chart.of(model, states.dtype)), states, duration)
        tables = bound(_tables_of, model)(extent, linear)
        unit = dataclasses.replace(tables.unit, model=model, walls=to_host(tables.unit.walls))
        tables = tables._replace(unit=unit.pruned(), safe_step=to_host(tables.safe_step))
        probed = ProbedUnit.around(tables.unit)
        ends = probed.to_unit(states)
        if not (valid := np.isfinite(ends).all(0)).all():
            # One bad state can spoil the tables for all, so the model itself must name it.
            regular = np.asarray(is_regular_at(model, jnp.asarray(states))).all(0)
            raise _irregular(model, states[:, np.argmin(valid if regular.all() else regular)])
        found = _survey(probed, tables, states, ends, duration)
    return _assemble(tables, found, (*states, *ends, duration), valid, stop, start.shape)


@compiled
def _derive(
    model: Diffusion, start: Array, end: Array, duration: Array, stop: Any, linear: bool
) -> Problem:
    start, end, duration = jnp.broadcast_arrays(start, end, duration)
    states, duration = jnp.stack([start.ravel(), end.ravel()]), duration.ravel()
    valid = is_regular_at(model, states).all(axis=0)
    valid &= (duration > 0) & jnp.isfinite(duration) & parameters_valid(model)
    # A bad row borrows the values of a good one, so that it cannot disturb the others.
    stand_in = jnp.where(valid, jnp.arange(valid.size), jnp.argmax(valid))
    states, duration = states[:, stand_in], duration[stand_in]
    extent = detached(_extent(Chart.of(model, states.dtype), states, duration))
    tables = _tabulate(model, extent, linear)
    ends = tables.unit.to_unit(states)
    found = _survey(*detached((tables.unit, tables, states, ends, duration)))
    return _assemble(tables, found, (*states, *ends, duration), valid, stop, start.shape)
