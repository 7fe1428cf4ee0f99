"""The verbs `simulate`, `sample_bridges` and `impute`."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from jaxbridge.auto import Auto
from jaxbridge.core.checks import cast_floats, check_count, check_key, real_array, working_dtype
from jaxbridge.core.compiling import is_traced
from jaxbridge.core.devices import check_devices
from jaxbridge.core.limits import check_memory
from jaxbridge.core.status import describe_interval
from jaxbridge.data.observations import Observations
from jaxbridge.engine.method import Method, run_stages
from jaxbridge.jump import verbs as jump_verbs
from jaxbridge.jump.problem import JumpProblem, check_ends, naming
from jaxbridge.jump.result import JumpPaths
from jaxbridge.models.chain import MarkovChain, check_chain, state_array
from jaxbridge.models.diffusion import Diffusion, check_in_domain, check_model
from jaxbridge.models.measurement import Measured
from jaxbridge.models.vector import VectorDiffusion, checked_states, show_state
from jaxbridge.paths.free import Doubt, Paths, PathSampler
from jaxbridge.paths.schemes import Milstein, Scheme
from jaxbridge.paths.stepping import step_paths
from jaxbridge.paths.walk import Rule
from jaxbridge.sampling.building import build_bridge_problem, devices_for, intervals_of
from jaxbridge.sampling.reporting import Describe, report_bridges, report_paths
from jaxbridge.smoothing.smoother import smooth


def simulate(
    key: PRNGKeyArray,
    model: Diffusion | VectorDiffusion | MarkovChain,
    start: ArrayLike | str,
    times: ArrayLike,
    *,
    num_samples: int = 1,
    method: Auto | Scheme | PathSampler = Auto(),
    reverse: bool = False,
    throw: bool = True,
) -> Paths:
    """Free paths at `times`, from `start` at `times[0]`. No state leaves the domain.

    With `reverse`, the time-reversed process runs from `start` at `times[-1]`, which needs a
    stationary law. `paths` has the shape of `start`, then `(num_samples, len(times))`; a vector's
    coordinates come last.

    By default each path takes steps of weak order 2, as short as its own surroundings need, and a
    linear model is drawn exactly. `jb.Auto(substeps=n)`, `jb.Milstein(substeps=n)` and
    `jb.Euler(substeps=n)` take n even steps between output times.

    The paths are differentiable in the model, unless they cross a jump of the drift or come to a
    bound that can hold them. Such a derivative is refused, and under jit it is NaN.

    The paths of a `MarkovChain` are exact and need no `method`. They hold integers, and −1 where a
    draw failed.
    """
    check_key(key)
    check_count("num_samples", num_samples)
    if not isinstance(method, Auto | Scheme | PathSampler):
        raise ValueError(f"method must be a path sampler such as jb.Auto(), not {method!r}.")
    if isinstance(model, MarkovChain):
        check_chain(model)
        if method not in (Auto(), Milstein()):
            raise ValueError(f"A jb.MarkovChain is simulated exactly, and not by {method!r}.")
        dtype, origin = working_dtype(model), state_array("start", model, start)
    elif isinstance(model, VectorDiffusion):
        if not isinstance(method, Auto | Scheme):
            raise ValueError(f"{method!r} is for scalar models. Use jb.Auto().")
        dtype = working_dtype(model, start)
        origin = checked_states("start", model, start, dtype)
    else:
        check_model(model)
        dtype = working_dtype(model, start)
        origin = real_array("start", start).astype(dtype)
        check_in_domain("start", model, origin)
    model = cast_floats(model, dtype)
    grid = real_array("times", times)
    if grid.ndim != 1 or grid.size < 2 or origin.size == 0:
        raise ValueError(
            f"times must be a vector of at least two times and start must not be empty, but their "
            f"shapes are {grid.shape} and {origin.shape}."
        )
    exact = grid if is_traced(grid) else grid.astype(np.float64)
    gaps = (exact[1:] - exact[:-1]).astype(dtype)
    if not is_traced(gaps) and (bad := ~((gaps > 0) & np.isfinite(gaps))).any():
        at = np.argmax(bad)
        raise ValueError(
            f"times must increase, but times[{at + 1}] = {grid[at + 1]:g} follows {grid[at]:g}."
        )

    check_memory(
        (*origin.shape, num_samples, len(grid)), dtype, remedy="Make several smaller calls."
    )
    arguments: Any = (key, model, origin, gaps, num_samples, bool(reverse))
    doubts: list[Doubt] = []
    if isinstance(model, MarkovChain):
        paths, status, stats = jump_verbs.simulate(*arguments)
    elif isinstance(method, Auto | Scheme):
        (paths, status, stats), doubts = step_paths(_rule_of(method), *arguments)
    else:
        paths, status, stats = method._free_paths(*arguments)
    report_paths(status, doubts, model, throw)
    return Paths(paths, _as_times(grid, dtype), status, stats)


def _rule_of(method: Auto | Scheme) -> Rule:
    if isinstance(method, Auto) or method.substeps is None:
        return Rule(substeps=method.substeps)
    return Rule(1, isinstance(method, Milstein), method.substeps)


def sample_bridges(
    key: PRNGKeyArray,
    model: Diffusion | VectorDiffusion | MarkovChain,
    start: ArrayLike | str,
    end: ArrayLike | str,
    duration: ArrayLike,
    *,
    num_samples: int = 1,
    num_steps: int = 100,
    method: Method = Auto(),
    devices: Sequence[jax.Device] | None = None,
    throw: bool = True,
) -> Any:
    """Paths of the model from `start` at time 0 to `end` at time `duration`.

    The three broadcast to a batch shape B; `paths` has shape `B + (num_samples, num_steps + 1)`.
    For a vector model, `start`, `end` and `paths` have one more axis, of the coordinates.
    Outside jit a failed draw raises `SamplingError`, unless `throw=False`, and doubts about mixing
    or the time step give an `AccuracyWarning`. Under jit, read `status` and `stats`.

    `devices` share the blocks of work among them, and the draws are the same however many they are.

    The result is `Bridges`, or for a `MarkovChain` it is `JumpPaths`, which has no grid and so no
    use for `num_steps`.
    """

    def describe(index: tuple[int, ...]) -> str:
        if isinstance(model, MarkovChain):
            return naming(check_ends(model, start, end, duration))(index)
        lengths = np.expand_dims(duration, -1) if isinstance(model, VectorDiffusion) else duration
        first, last, length = (array[index] for array in np.broadcast_arrays(start, end, lengths))
        return describe_interval(index, show_state(first), show_state(last), length.flat[0])

    return _sample(
        key, model, (start, end, duration), num_samples, num_steps, method, devices, throw, describe
    )


def impute(
    key: PRNGKeyArray,
    model: Diffusion | VectorDiffusion | Measured | MarkovChain,
    data: Observations,
    *,
    num_samples: int,
    num_steps: int = 100,
    method: Method = Auto(),
    devices: Sequence[jax.Device] | None = None,
    throw: bool = True,
) -> Any:
    """Bridges between consecutive observations, one batch row for each interval of `data`.

    `times` are on the data's own clock, except in `JumpPaths`, which count from the start of each
    interval. The rest is as in `sample_bridges`.
    """
    if isinstance(model, Measured):
        if not isinstance(method, Auto):
            raise ValueError(f"jb.{type(model).__name__} data have their own sampler: omit method.")
        devices_for(model, devices)
        check_count("num_samples", num_samples)
        check_count("num_steps", num_steps)
        shape = (np.size(getattr(data, "durations", 0)), num_samples, num_steps + 1)
        check_memory(shape, working_dtype(model), remedy="Make several smaller calls.")
        smoothed = smooth(key, model, data, num_samples, num_steps)
        report_bridges(smoothed, model, throw, lambda index: data.describe(index[0]))
        return smoothed
    bridges = _sample(
        key,
        model,
        intervals_of(model, data),
        num_samples,
        num_steps,
        method,
        devices,
        throw,
        lambda index: data.describe(index[0]),
    )
    if isinstance(bridges, JumpPaths):
        return bridges
    xp: Any = jnp if is_traced(data) else np
    times = xp.linspace(
        data.times[data.start_rows], data.times[data.end_rows], num_steps + 1, axis=1
    )
    return dataclasses.replace(bridges, times=_as_times(times, working_dtype(model)))


def _as_times(times: Any, dtype: np.dtype) -> Any:
    """Concrete times stay in float64 on the host: in float32, years near 2025 are an hour apart."""
    return times.astype(dtype if is_traced(times) else np.float64)


def _sample(
    key: PRNGKeyArray,
    model: Diffusion | VectorDiffusion | MarkovChain,
    intervals: tuple[Any, ...],
    num_samples: int,
    num_steps: int,
    method: Method,
    devices: Sequence[jax.Device] | None,
    throw: bool,
    describe: Describe,
) -> Any:
    check_key(key)
    check_count("num_samples", num_samples)
    check_count("num_steps", num_steps)
    chosen = check_devices(devices)
    if isinstance(model, Diffusion | VectorDiffusion):  # the driver checks too, but after compiling
        ends = max(getattr(end, "size", 1) for end in intervals[:2])
        check_memory(
            (ends, num_samples, num_steps + 1), working_dtype(model), len(chosen or [None])
        )
    method, problem = build_bridge_problem(
        model, intervals, num_steps, method, throw, describe, key
    )
    bridges = run_stages(key, method, problem, int(num_samples), chosen)
    report_bridges(bridges, model, throw, describe, method, problem)
    if isinstance(problem, JumpProblem):
        return jump_verbs.as_jump_paths(problem, bridges)
    return bridges
