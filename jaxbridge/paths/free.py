"""Free paths at given times."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxbridge.core.checks import detached
from jaxbridge.core.compiling import compiled, is_traced, lane_count, power_of_two_above
from jaxbridge.core.labelled import as_dataset
from jaxbridge.core.noise import Stream, fold_in, standard_key
from jaxbridge.core.status import Status
from jaxbridge.models.chart import Chart, Window
from jaxbridge.models.diffusion import (
    Diffusion,
    Equation,
    Scalar,
    coefficients,
    noise_at,
    parameters_valid,
)
from jaxbridge.models.smoothness import noise_jumps_near
from jaxbridge.models.stationary import StationaryLaw
from jaxbridge.models.stiffness import largest_jump, relaxation_rate, stationary_probes
from jaxbridge.models.unit import UnitDiffusion
from jaxbridge.paths.schemes import Scheme

# Rate × step. The variance of a first-order scheme is off by about half of this.
_TARGET_STEP = 0.005
_COARSE_STEP = 0.1
_MAX_STEPS = 2**22


class PathStats(eqx.Module):
    """How the paths were stepped."""

    substeps: Int[Array, " gaps"]
    """For an exact algorithm, the most pieces into which any path cut the gap."""
    step_too_coarse: Bool[Array, "*batch"]


class Paths(eqx.Module):
    """Free paths. A path that failed holds NaN and has a `status` other than `Status.OK`."""

    paths: Float[Array, "*batch samples times"]
    times: Float[Array, " times"]
    status: Int[Array, "*batch samples"]
    stats: PathStats

    @property
    def ok(self) -> Bool[Array, "*batch samples"]:
        return self.status == Status.OK.value

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` with `paths`, `times`, `status` and `step_too_coarse`."""
        return as_dataset(self.paths, self.times, self.status, self.stats, "step", row="start")


Drawn = tuple[Float[Array, "*batch samples times"], Int[Array, "*batch samples"], PathStats]


class PathSampler(eqx.Module):
    """A method for `simulate` that does not step in time."""

    @abc.abstractmethod
    def _free_paths(
        self,
        key: PRNGKeyArray,
        model: Diffusion,
        start: Float[Array, "*batch"],
        gaps: Float[Array, " gaps"],
        num_samples: int,
        reverse: bool,
    ) -> Drawn:
        """The paths, their statuses and their diagnostics, for checked arguments."""


def valid_starts(
    model: Diffusion, start: Float[Array, "*batch"], gaps: Float[Array, " gaps"]
) -> Bool[Array, "*batch"]:
    """The checks of the arguments that tracing would let through."""
    valid = Chart.of(model, start.dtype).contains(start) & (noise_at(model, start) > 0)
    return valid & parameters_valid(model) & (gaps > 0).all() & jnp.isfinite(gaps).all()


def check_starts(model: Diffusion, status: Int[Array, "..."]) -> None:
    """Raises if concrete arguments, which passed the other checks, failed `valid_starts`."""
    if (np.asarray(status) == Status.INVALID_INPUT).any():
        raise ValueError(
            f"The diffusion of {type(model).__name__} must be positive at start, and continuous "
            "where the paths go."
        )


def step_paths(
    scheme: Scheme,
    key: PRNGKeyArray,
    model: Diffusion,
    start: Float[Array, "*batch"],
    gaps: Float[Array, " gaps"],
    num_samples: int,
    reverse: bool,
) -> Drawn:
    """Free paths by time steps."""
    plan = plan_steps(detached(model), detached(start), detached(gaps), scheme.substeps, reverse)
    stats, row_status = plan
    most = scheme.substeps
    if not is_traced(plan):
        check_starts(model, row_status)
        if most is None and is_traced(model, start, gaps):  # it is being differentiated
            most = power_of_two_above(np.max(stats.substeps))
    return *draw_paths(key, model, scheme, start, gaps, plan, num_samples, reverse, most), stats


@compiled
def plan_steps(
    model: Diffusion,
    start: Float[Array, "*batch"],
    gaps: Float[Array, " gaps"],
    substeps: int | None,
    reverse: bool,
) -> tuple[PathStats, Int[Array, "*batch"]]:
    """The substeps for each gap, and the status that each start has before any path is drawn."""
    valid, horizon = valid_starts(model, start, gaps), gaps.sum()
    window = Window.around(model, start, horizon, valid)
    unit, law = UnitDiffusion.of(model, window), StationaryLaw.of(model, window)
    bulk = stationary_probes(unit, law)

    def rate_from(y: Scalar) -> Scalar:
        rate = relaxation_rate(unit, bulk, y, y, horizon)
        # The schemes step in x, so they also feel slopes that the Lamperti transform removes.
        spread = jnp.minimum(jnp.sqrt(horizon), lax.rsqrt(rate))
        near = y + spread * jnp.array([-1, 0, 1], y.dtype)
        probes = jnp.concatenate([near, jnp.where(rate * horizon > 1, bulk, jnp.nan)])
        x = unit.from_unit(unit.keep_off_walls(probes, spread / 2))
        slopes = jax.vmap(jax.jacfwd(lambda state: coefficients(model, state)))(x)
        sizes = jnp.where(jnp.isnan(probes), jnp.nan, jnp.abs(slopes[0]) + slopes[1] ** 2)
        return jnp.fmax(rate, jnp.nanmean(sizes))

    origins = unit.to_unit(start)
    # The schemes step in x, so only a jump of σ matters to them, and no table.
    valid &= ~noise_jumps_near(unit, jnp.where(valid, origins, jnp.nan), horizon)
    rates = jnp.fmax(jnp.vectorize(rate_from)(origins), _kink_rate(unit, origins, valid, horizon))
    rates = jnp.where(valid, rates, 0)
    stats = count_steps(rates, gaps, substeps)
    status = jnp.where(law.exists | (not reverse), Status.OK.value, Status.NO_STATIONARY_LAW.value)
    return stats, jnp.where(valid, status, Status.INVALID_INPUT.value)


def count_steps(
    rates: Float[Array, "*batch"], gaps: Float[Array, " gaps"], substeps: int | None
) -> PathStats:
    """The substeps for paths that change at these rates, unless the user has chosen them."""
    if substeps is None:
        rate = jnp.minimum(rates.max() / _TARGET_STEP, _MAX_STEPS / gaps.sum())
        counts = jnp.maximum(jnp.nan_to_num(jnp.ceil(gaps * rate)), 1).astype(jnp.int32)
    else:
        counts = jnp.full(gaps.shape, substeps, jnp.int32)
    coarse = rates * jnp.max(gaps / counts.astype(gaps.dtype)) > _COARSE_STEP
    return PathStats(counts, coarse)


def _kink_rate(unit: UnitDiffusion, origins: Array, valid: Array, horizon: Scalar) -> Scalar:
    """The rate that no slope shows: that of a jump in the drift, and of bouncing between walls."""
    travel = horizon * jnp.vectorize(lambda y: unit.regular_drift_and_slope(y)[0])(origins)
    reach = 4 * jnp.sqrt(horizon)
    low = jnp.min(origins + jnp.minimum(travel, 0), where=valid, initial=jnp.inf) - reach
    high = jnp.max(origins + jnp.maximum(travel, 0), where=valid, initial=-jnp.inf) + reach
    rate = largest_jump(unit, low, high, horizon) ** 2
    if len(unit.walls) == 2:
        rate = jnp.fmax(rate, (unit.walls[1].position - unit.walls[0].position) ** -2)
    return rate


def _confine(model: Diffusion, chart: Chart, state: Scalar) -> Scalar:
    """Reflects an overshoot at a bound where there is still noise.

    Where the noise vanishes, as in the CIR model, reflection is badly biased. There the overshoot
    is kept out of sight until the drift has paid it back: the full truncation of Lord, Koekkoek and
    van Dijk (2010).
    """
    for bound, inwards in ((chart.lower, 1), (chart.upper, -1)):
        if bound is not None:
            noisy = noise_at(model, chart.clip(bound)) > 0.9 * noise_at(
                model, chart.clip(bound, 16)
            )
            state = jnp.where(noisy & (inwards * (state - bound) < 0), 2 * bound - state, state)
    return state


def _one_path(
    stream: Stream,
    model: Diffusion,
    scheme: Scheme,
    start: Scalar,
    gaps: Float[Array, " gaps"],
    counts: Int[Array, " gaps"],
    most: int | None,
) -> Float[Array, " times"]:
    chart = Chart.of(model, start.dtype)
    pairs = (counts + 1) // 2

    def cross_gap(state: Scalar, gap: tuple[Array, Array, Array]) -> tuple[Scalar, Scalar]:
        length, count, first_pair = gap
        step = length / count.astype(length.dtype)

        def two_steps(pair: Array, state: Scalar) -> Scalar:
            normals = stream.normal_pairs(1, start.dtype, first_pair + pair)[0]
            normals = lax.optimization_barrier(normals)
            for index, normal in ((2 * pair, normals.real), (2 * pair + 1, normals.imag)):
                change = scheme.increment(model, chart.clip(state), step, jnp.sqrt(step) * normal)
                state = jnp.where(index < count, _confine(model, chart, state + change), state)
            return state

        trips = (count + 1) // 2 if most is None else (most + 1) // 2
        state = lax.fori_loop(jnp.int32(0) if most is None else 0, trips, two_steps, state)
        return state, jnp.where(jnp.isfinite(state), chart.clip(state), jnp.nan)

    _, later = lax.scan(cross_gap, start, (gaps, counts, jnp.cumsum(pairs) - pairs))
    return jnp.concatenate([start[None], later])


@compiled
def draw_paths(
    key: PRNGKeyArray,
    model: Equation,
    scheme: Scheme,
    start: Float[Array, "*batch_and_point"],
    gaps: Float[Array, " gaps"],
    plan: tuple[PathStats, Int[Array, "*batch"]],
    num_samples: int,
    reverse: bool,
    most_substeps: int | None,
    one_path: Callable[..., Array] = _one_path,
) -> tuple[Float[Array, "*batch samples times"], Int[Array, "*batch samples"]]:
    """The paths and their statuses.

    With `most_substeps` the loops have a fixed length, which reverse-mode differentiation needs.
    """
    key, (stats, row_status) = standard_key(key), plan
    total, point = row_status.size * num_samples, start.shape[row_status.ndim :]
    block = min(total, 4 * lane_count(len(gaps)))
    # A scalar diffusion is its own time reversal, so for it only the order of the times changes.
    order = slice(None, None, -1 if reverse else 1)

    def draw_block(index: Array, paths: Array) -> Array:
        first = jnp.minimum(index * block, total - block)  # the last block overlaps the one before

        def draw(lane: Array) -> Array:
            stream = Stream.of(fold_in(key, index), lane)
            origin = start.reshape(-1, *point)[(first + lane) // num_samples]
            return one_path(
                stream, model, scheme, origin, gaps[order], stats.substeps[order], most_substeps
            )[order]

        return lax.dynamic_update_slice_in_dim(paths, jax.vmap(draw)(jnp.arange(block)), first, 0)

    paths = jnp.zeros((total, len(gaps) + 1, *point), start.dtype)
    paths = lax.fori_loop(0, -(-total // block), draw_block, paths)
    paths = paths.reshape(*row_status.shape, num_samples, -1)
    status = jnp.where(jnp.isfinite(paths).all(-1), Status.OK.value, Status.NOT_FINITE.value)
    status = jnp.where(row_status[..., None] == Status.OK.value, status, row_status[..., None])
    paths = jnp.where(status[..., None] == Status.OK.value, paths, jnp.nan)
    return paths.reshape(*status.shape, -1, *point), status.astype(jnp.int32)
