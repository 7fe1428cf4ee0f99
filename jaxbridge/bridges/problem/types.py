"""Intervals as rows, and the time grid that they need."""

import abc
import dataclasses
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbridge.core.compiling import is_traced, namespace, to_host
from jaxbridge.core.modules import Plain
from jaxbridge.core.noise import Stream
from jaxbridge.core.platforms import power_of_two_above
from jaxbridge.core.status import Status
from jaxbridge.lamperti.diffusion import LampertiDiffusion
from jaxbridge.lamperti.stationary import StationaryLaw
from jaxbridge.models.diffusion import (
    has_closed_form,
)

# Rate × step. The samplers are of second order: a standard deviation is off by its square over 8.
TARGET_STEP = 0.1
COARSE_STEP = 0.35
FEWEST_STEPS = 16
_STEPS_NEAR_A_BOUNDARY = 128
STEPS_UNDER_TRACING = 200
MAX_STEPS = 2**16
# The shift of a bridge's mean that a strong drift may cause, in standard deviations.
_TARGET_SHIFT, COARSE_SHIFT = 0.003, 0.015
# Below this Bessel index, paths spend so much time at a boundary that time steps bias their law.
STICKY_INDEX = -0.55


class Interval(NamedTuple):
    """One interval, or arrays of them."""

    start_state: Float[Array, "*rows"]
    end_state: Float[Array, "*rows"]
    start: Float[Array, "*rows"]  # on the Lamperti scale
    end: Float[Array, "*rows"]
    duration: Float[Array, "*rows"]
    relaxations: Float[Array, "*rows"]  # the duration in relaxation times
    near_boundary: Bool[Array, "*rows"]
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

    transformed: LampertiDiffusion
    law: StationaryLaw  # None for the samplers of linear models
    rows: Interval
    drift_jumps: Bool[Array, ""]  # or pushes on a reflecting boundary
    rough_boundary: Bool[Array, ""]
    jumps_inside: Bool[Array, ""]
    safe_step: Float[Array, ""]  # a longer one could leap a narrow barrier

    @property
    def shift(self) -> Float[Array, " rows"]:
        """How far the grid moves the mean of a guided bridge, in standard deviations."""
        return self.rows.sweep * (self.rows.relaxations / self.fine_steps) ** 2

    @property
    def grid_too_coarse(self) -> Bool[Array, " rows"]:
        coarse = self.rows.relaxations > COARSE_STEP * self.fine_steps
        coarse = (
            coarse | (self.rough_boundary & self.rows.near_boundary) | (self.shift > COARSE_SHIFT)
        )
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
            with np.errstate(all="ignore"):
                swept = np.max(np.nan_to_num(relaxations * np.sqrt(sweep / _TARGET_SHIFT)))
            needed = max(self.enough_steps(), min(float(swept), MAX_STEPS))
            substeps = power_of_two_above(needed / num_steps)
        return super().on_grid(num_steps, substeps)

    def near_boundary_below(self, index: float) -> Bool[Array, " rows"]:
        """The rows whose paths may come to a boundary, if one has a Bessel index below this."""
        xp = namespace(
            self.rows.near_boundary, *(boundary.index for boundary in self.transformed.boundaries)
        )
        weak = [
            xp.isfinite(boundary.position) & (boundary.index < index)
            for boundary in self.transformed.boundaries
        ]
        return self.rows.near_boundary & xp.array([False, *weak]).any()

    def enough_steps(
        self, refinement: float = 1, near_boundary: int = _STEPS_NEAR_A_BOUNDARY
    ) -> float:
        """The steps that the hardest interval needs, or a fixed number under tracing."""
        if is_traced(self.rows.relaxations, self.rows.near_boundary):
            return STEPS_UNDER_TRACING
        fewest = near_boundary if np.any(np.asarray(self.rows.near_boundary)) else FEWEST_STEPS
        needed = refinement * float(np.max(np.asarray(self.rows.relaxations))) / TARGET_STEP
        return min(max(needed, fewest), MAX_STEPS)

    def stationary_draw(self, stream: Stream, level: Float[Array, ""]) -> Float[Array, ""]:
        """On the Lamperti scale: by the model's own sampler, or else the quantile at `level`."""
        model: Any = self.transformed.model
        if has_closed_form(model, "sample_stationary", ("drift", "diffusion")):
            state = jnp.asarray(model.sample_stationary(stream.key()), self.dtype)
        else:
            state = self.law.quantile(level)
        return self.transformed.to_lamperti(self.transformed.bijector.clip(state))

    def states(
        self, paths: Float[Array, "rows samples times"]
    ) -> Float[Array, "rows samples times"]:
        """Paths of Y as paths of X, holding the end points exactly."""
        time = jnp.arange(paths.shape[-1])[None, None]
        start, end = self.rows.start_state[:, None, None], self.rows.end_state[:, None, None]
        inner = jnp.where(time == paths.shape[-1] - 1, end, self.transformed.from_lamperti(paths))
        return jnp.where(time == 0, start, inner)
