"""The sampling verbs."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from jaxbridge.auto import Auto
from jaxbridge.bridges.problem import check_intervals, pose
from jaxbridge.bridges.result import Bridges
from jaxbridge.bridges.stages import Method, run_stages
from jaxbridge.core.checks import (
    cast_floats,
    check_count,
    check_key,
    first_index,
    real_array,
    subscript,
    working_dtype,
)
from jaxbridge.core.compiling import inside_jit, is_traced
from jaxbridge.core.status import SamplingError, Status, warn
from jaxbridge.data.observations import Observations, check_data
from jaxbridge.models.diffusion import Diffusion, check_in_domain, check_model
from jaxbridge.paths.free import Paths, PathSampler, step_paths
from jaxbridge.paths.schemes import Milstein, Scheme

Describe = Callable[[tuple[int, ...]], str]


def simulate(
    key: PRNGKeyArray,
    model: Diffusion,
    start: ArrayLike,
    times: ArrayLike,
    *,
    num_samples: int = 1,
    method: Scheme | PathSampler = Milstein(),
    reverse: bool = False,
    throw: bool = True,
) -> Paths:
    """Free paths at `times`, from `start` at `times[0]`. No state leaves the domain.

    With `reverse`, the time-reversed process runs from `start` at `times[-1]`, which needs a
    stationary law. `paths` has the shape of `start`, then `(num_samples, len(times))`.

    The paths are differentiable in the model. For reverse-mode gradients under jit, give the
    method a fixed number of `substeps`.
    """
    check_key(key)
    check_model(model)
    check_count("num_samples", num_samples)
    if not isinstance(method, Scheme | PathSampler):
        raise ValueError(f"method must be a path sampler such as jb.Milstein(), not {method!r}.")
    dtype = working_dtype(model, start)
    model, origin = cast_floats(model, dtype), real_array("start", start).astype(dtype)
    grid = real_array("times", times)
    if grid.ndim != 1 or grid.size < 2 or origin.size == 0:
        raise ValueError(
            f"times must be a vector of at least two times and start must not be empty, but their "
            f"shapes are {grid.shape} and {origin.shape}."
        )
    check_in_domain("start", model, origin)
    exact = grid if is_traced(grid) else grid.astype(np.float64)
    gaps = (exact[1:] - exact[:-1]).astype(dtype)
    if not is_traced(gaps) and (bad := ~((gaps > 0) & np.isfinite(gaps))).any():
        at = np.argmax(bad)
        raise ValueError(
            f"times must increase, but times[{at + 1}] = {grid[at + 1]:g} follows {grid[at]:g}."
        )

    arguments = (key, model, origin, gaps, num_samples, bool(reverse))
    paths, status, stats = (
        step_paths(method, *arguments)
        if isinstance(method, Scheme)
        else method._free_paths(*arguments)
    )

    if not is_traced(status):

        def describe(index: tuple[int, ...]) -> str:
            return f"the path from start{subscript(index)}"

        if throw:
            raise_for_failure(status, describe)
        _warn(stats.step_too_coarse, describe, "The time step is too coarse", "Raise substeps.")
    return Paths(paths, _as_times(grid, dtype), status, stats)


def sample_bridges(
    key: PRNGKeyArray,
    model: Diffusion,
    start: ArrayLike,
    end: ArrayLike,
    duration: ArrayLike,
    *,
    num_samples: int = 1,
    num_steps: int = 100,
    method: Method = Auto(),
    throw: bool = True,
) -> Bridges:
    """Paths of the model from `start` at time 0 to `end` at time `duration`.

    The three broadcast to a batch shape B; `paths` has shape `B + (num_samples, num_steps + 1)`.
    Outside jit a failed draw raises `SamplingError`, unless `throw=False`, and doubts about mixing
    or the time step give an `AccuracyWarning`. Under jit, read `status` and `stats`.
    """

    def describe(index: tuple[int, ...]) -> str:
        arrays = np.broadcast_arrays(start, end, duration)
        first, last, length = (array[index] for array in arrays)
        name = f"interval {subscript(index)}" if index else "the interval"
        return f"{name} ({first:g} → {last:g} in time {length:g})"

    return _sample(
        key, model, (start, end, duration), num_samples, num_steps, method, throw, describe
    )


def impute(
    key: PRNGKeyArray,
    model: Diffusion,
    data: Observations,
    *,
    num_samples: int,
    num_steps: int = 100,
    method: Method = Auto(),
    throw: bool = True,
) -> Bridges:
    """Bridges between consecutive observations, one batch row for each interval of `data`.

    `times` are on the data's own clock. The rest is as in `sample_bridges`.
    """
    check_model(model)
    check_data(data, model.domain, type(model).__name__)
    dtype = working_dtype(model)
    intervals = (*(values.astype(dtype) for values in data.end_points()), data.durations)
    bridges = _sample(
        key,
        model,
        intervals,
        num_samples,
        num_steps,
        method,
        throw,
        lambda index: data.describe(index[0]),
    )
    xp: Any = jnp if is_traced(data) else np
    times = xp.linspace(
        data.times[data.start_rows], data.times[data.end_rows], num_steps + 1, axis=1
    )
    return dataclasses.replace(bridges, times=_as_times(times, dtype))


def _as_times(times: Any, dtype: np.dtype) -> Any:
    """Concrete times stay in float64 on the host: in float32, years near 2025 are an hour apart."""
    return times.astype(dtype if is_traced(times) else np.float64)


def _sample(
    key: PRNGKeyArray,
    model: Diffusion,
    intervals: tuple[Any, ...],
    num_samples: int,
    num_steps: int,
    method: Method,
    throw: bool,
    describe: Describe,
) -> Bridges:
    check_key(key)
    check_count("num_samples", num_samples)
    check_count("num_steps", num_steps)
    if not isinstance(method, Method):
        raise ValueError(f"method must be a bridge sampler such as jb.Auto(), not {method!r}.")
    model, start, end, duration = arguments = _forbid_differentiation(
        check_intervals(model, *intervals)
    )
    # Only a call that is going to raise may stop at the first failure.
    will_raise = throw and not (is_traced(key, arguments) or inside_jit())
    problem = pose(model, start, end, duration, will_raise).on_grid(int(num_steps), method.substeps)
    bridges = run_stages(key, method, problem, int(num_samples))
    if not is_traced(bridges):
        if throw:
            raise_for_failure(bridges.status, describe)
        warn_about_bridges(bridges.stats.step_too_coarse, bridges.stats.mixed, describe)
    return bridges


def warn_about_bridges(too_coarse: Any, mixed: Any, describe: Describe) -> None:
    """Turns concrete diagnostics into warnings."""
    _warn(
        too_coarse,
        describe,
        "The time step is too coarse",
        "Raise substeps or num_steps. If the drift jumps, or paths linger at a boundary, a finer "
        "step helps little: use jb.Auto().",
    )
    _warn(
        ~np.asarray(mixed),
        describe,
        "The chains have not mixed",
        "These draws may be biased; stats.mixed marks them. Try another method.",
    )


@jax.custom_jvp
def _not_differentiable(arrays: Any) -> Any:
    return arrays


@_not_differentiable.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise ValueError(
        "Bridges are accepted or rejected, so they have no derivative in the model or the end "
        "points. Wrap those in jax.lax.stop_gradient, or differentiate jb.log_likelihood."
    )


def _forbid_differentiation(tree: Any) -> Any:
    tracers, rest = eqx.partition(tree, is_traced)
    return eqx.combine(_not_differentiable(tracers), rest) if is_traced(tracers) else tree


def raise_for_failure(status: Any, describe: Describe) -> None:
    codes = np.asarray(status)
    if not codes.any():
        return
    causes = (codes != Status.OK) & (codes != Status.ABANDONED)
    index = first_index(causes if causes.any() else codes != Status.OK)
    raise SamplingError(
        f"Sampling failed for {describe(index[:-1])}: {Status(codes[index]).message} "
        "Pass throw=False to get NaN and a status instead."
    )


def _warn(flags: Any, describe: Describe, what: str, remedy: str) -> None:
    flags = np.asarray(flags)
    if flags.any():
        others = f" and {flags.sum() - 1} more" if flags.sum() > 1 else ""
        warn(f"{what} for {describe(first_index(flags))}{others}. {remedy}")
