"""A batch of intervals for a jump process, in the form that the stage driver takes."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbridge.bridges.problem.checks import check_durations
from jaxbridge.core.checks import cast_floats, first_index, working_dtype
from jaxbridge.core.compiling import is_traced, namespace, to_host
from jaxbridge.core.modules import Plain
from jaxbridge.core.platforms import power_of_two_above
from jaxbridge.core.status import Status, describe_interval
from jaxbridge.engine.batch import Arguments, Family
from jaxbridge.jump import forecast
from jaxbridge.jump.result import JumpPaths
from jaxbridge.models.chain import (
    MarkovChain,
    check_chain,
    describe_state,
    generator_faults,
    state_array,
    stationary_law,
)
from jaxbridge.models.semigroup import Matrix, off_diagonal, reachable

_JUMPS_UNDER_TRACING = 64
_FEWEST_JUMPS, _FEWEST_POINTS = 16, 64  # small problems then share one program


class JumpInterval(NamedTuple):
    """One interval, or arrays of them."""

    first: Int[Array, "*rows"]
    last: Int[Array, "*rows"]
    duration: Float[Array, "*rows"]
    status: Int[Array, "*rows"]
    cheapest: Int[Array, "*rows"]  # the sampler that Auto takes

    @property
    def start(self) -> Float[Array, "*rows 2"]:
        xp = namespace(self.duration, self.first)
        time = xp.zeros_like(self.duration)
        return xp.stack([time, self.first.astype(time.dtype)], axis=-1)

    @property
    def end(self) -> Float[Array, "*rows 2"]:
        return jnp.stack([self.duration, self.last.astype(self.duration.dtype)], axis=-1)

    @property
    def valid(self) -> Bool[Array, "*rows"]:
        return self.status == Status.OK.value


class Rates(NamedTuple):
    """The generator without its diagonal. Jump samplers need no change of scale."""

    model: Matrix

    def to_lamperti(self, paths: Array) -> Array:
        return paths


class JumpProblem(Plain):
    """Intervals flattened to rows. A path has a start and room for `num_steps` jumps."""

    transformed: Rates
    rows: JumpInterval
    stop_at_failure: Bool[Array, ""]
    tables: Any  # what one sampler works out for all rows
    batch_shape: tuple[int, ...] = eqx.field(static=True)
    num_steps: int = eqx.field(static=True)
    max_points: int = eqx.field(static=True)
    choices: tuple[int, ...] = eqx.field(static=True)  # the values that `rows.cheapest` may hold
    substeps: int = eqx.field(static=True, default=1)
    owners: Int[Array, " rows"] | None = None

    @property
    def rates(self) -> Matrix:
        return self.transformed.model

    @property
    def fine_steps(self) -> int:
        return self.num_steps

    @property
    def num_rows(self) -> int:
        return len(self.rows.first)

    @property
    def dtype(self) -> np.dtype:
        return self.rates.dtype

    @property
    def row_status(self) -> Int[Array, " rows"]:
        return self.rows.status

    @property
    def too_coarse(self) -> Bool[Array, " rows"]:
        return self.rows.valid & False

    def row(self, index: Int[Array, "*shape"]) -> JumpInterval:
        return jax.tree.map(lambda column: column[index], self.rows)

    def take(self, indices: Int[Array, " rows"]) -> "JumpProblem":
        return dataclasses.replace(self, rows=self.row(indices), batch_shape=indices.shape)

    def on_host(self) -> "JumpProblem":
        return to_host(self)

    def states(self, paths: Array) -> Array:
        return paths


def check_ends(model: Any, start: Any, end: Any, duration: Any) -> Arguments:
    """Raises for bad concrete arguments, and returns the states as numbers."""
    check_chain(model)
    dtype = working_dtype(model)
    start, end = state_array("start", model, start), state_array("end", model, end)
    duration = check_durations(start.shape, end.shape, duration, dtype)
    return cast_floats(model, dtype), start, end, duration


def naming(arguments: Arguments) -> Callable[[tuple[int, ...]], str]:
    """Puts an interval of checked, concrete arguments into words."""

    def describe(index: tuple[int, ...]) -> str:
        first, last, duration = (array[index] for array in np.broadcast_arrays(*arguments[1:]))
        start, end = (describe_state(arguments[0], state) for state in (first, last))
        return describe_interval(index, start, end, duration)

    return describe


def check_reachable(arguments: Arguments, describe: Callable[[tuple[int, ...]], str]) -> None:
    """Raises for the first concrete interval that no route of positive rates can cross."""
    if is_traced(arguments):
        return
    first, last, _ = np.broadcast_arrays(*arguments[1:])
    possible = reachable(np.asarray(arguments[0].generator), np)[first, last]
    if not possible.all():
        raise ValueError(
            f"The end of {describe(first_index(~possible))} cannot be reached from its start: no "
            "route of allowed transitions leads there."
        )


def flatten(arguments: Arguments) -> tuple[Matrix, JumpInterval, tuple[int, ...]]:
    """The rates, the rows and the shape of the batch; in NumPy if all is concrete."""
    model, *ends = arguments
    xp: Any = jnp if is_traced(arguments) else np
    generator, ends = xp.asarray(model.generator), xp.broadcast_arrays(*ends)
    first, last, duration = (column.ravel() for column in ends)
    bad_entries, bad_rows = generator_faults(generator, xp)
    sound = ~bad_entries.any() & ~bad_rows.any()
    valid = sound & (first >= 0) & (last >= 0) & (duration > 0) & xp.isfinite(duration)
    status = xp.where(reachable(generator, xp)[first, last], 0, Status.UNREACHABLE.value)
    status = xp.where(valid, status, Status.INVALID_INPUT.value).astype(np.int32)
    # Bad values are replaced, so that they cannot disturb the tables that all rows share.
    duration = xp.where(valid, duration, xp.where(valid.any(), duration[valid.argmax()], 1))
    rows = JumpInterval(first, last, duration, status, xp.zeros_like(status))
    return xp.where(sound, off_diagonal(generator, xp), 0), rows, ends[0].shape


class JumpProcesses(Family):
    """Sizes the buffers, and works out what the method has asked for."""

    max_jumps: int | None = eqx.field(static=True)
    reverses: bool = eqx.field(static=True, default=False)
    chooses: bool = eqx.field(static=True, default=False)
    num_states: int = eqx.field(static=True, default=0)

    def check(self, model: Any, start: Any, end: Any, duration: Any) -> Arguments:
        return check_ends(model, start, end, duration)

    def build_problem(
        self, arguments: Arguments, num_steps: int, substeps: int | None, stop_at_failure: bool
    ) -> JumpProblem:
        rates, rows, shape = flatten(arguments)
        size = len(rates)
        if is_traced(arguments):
            jumps = self.max_jumps or max(_JUMPS_UNDER_TRACING, power_of_two_above(size))
            points = min(4 * max(jumps, _JUMPS_UNDER_TRACING), forecast.most_points(size))
            # The table must hold the longest route and the Poisson tail of a rare end.
            fits = rates.sum(1).max() * rows.duration <= (points - size) / 3
            cheapest: Any = jnp.where(fits, forecast.UNIFORMIZATION, forecast.DIRECT)
            choices: tuple[int, ...] = (forecast.UNIFORMIZATION, forecast.DIRECT)
        else:
            jumps, points, cheapest = self._forecast(np.asarray(rates), rows)
            choices = tuple(np.unique(cheapest).tolist())
        return JumpProblem(
            Rates(rates),
            rows._replace(cheapest=cheapest.astype(np.int32)),
            np.asarray(stop_at_failure),  # type: ignore[arg-type]
            stationary_law(rates) if self.reverses else None,
            shape,
            int(jumps),
            points,
            choices if self.chooses else (),
        )

    def _forecast(self, rates: np.ndarray, rows: Any) -> tuple[int, int, np.ndarray]:
        """The jumps and the points to make room for, and each row's cheapest sampler."""
        valid, cheapest = rows.valid, np.zeros_like(rows.status)
        if not valid.any():
            return self.max_jumps or _FEWEST_JUMPS, _FEWEST_POINTS, cheapest
        ends = rows.first[valid], rows.last[valid], rows.duration[valid]
        if self.reverses:  # its free paths are bridges between any two states
            first, last = np.nonzero(reachable(rates, np))
            ends = first, last, np.full(len(first), rows.duration.max())
        needs = forecast.forecast(rates, *ends)
        points = needs.points
        if self.chooses:
            cheapest[:], cheapest[valid] = needs.cheapest[0], needs.cheapest
            points = points[needs.cheapest == forecast.UNIFORMIZATION]
        jumps = power_of_two_above(np.clip(needs.jumps.max(), _FEWEST_JUMPS, forecast.MOST_JUMPS))
        most = forecast.most_points(len(rates))
        return self.max_jumps or jumps, int(min(points.max(initial=_FEWEST_POINTS), most)), cheapest

    def rebuild_problem(self, arguments: Arguments, num_steps: int, substeps: int) -> JumpProblem:
        return dataclasses.replace(self, max_jumps=num_steps).build_problem(arguments, 1, 1, False)

    def settled(self, model: MarkovChain) -> "JumpProcesses":
        return dataclasses.replace(self, num_states=model.num_states)

    def present(self, paths: Array, duration: Array, status: Array) -> JumpPaths:
        return JumpPaths(paths, duration, status, None, self.num_states)
