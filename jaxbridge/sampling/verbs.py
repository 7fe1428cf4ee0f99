"""The verbs `simulate`, `sample_bridges` and `impute`."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from jaxbridge.auto import Auto
from jaxbridge.bridges.vector.derivatives import linear_arguments, with_derivatives
from jaxbridge.bridges.vector.gaussian import Gaussian
from jaxbridge.core.captions import Captions
from jaxbridge.core.checks import (
    cast_floats,
    check_count,
    check_key,
    detached,
    held_times,
    real_array,
    working_dtype,
)
from jaxbridge.core.compiling import can_read, is_traced
from jaxbridge.core.devices import check_devices
from jaxbridge.core.limits import FEWER, check_memory
from jaxbridge.core.placement import placed, size_of
from jaxbridge.core.precision import widened
from jaxbridge.core.progress import watched
from jaxbridge.core.status import describe_interval
from jaxbridge.data.covariates import as_columns, for_each_time
from jaxbridge.data.intervals import Inputs, inputs_at
from jaxbridge.data.observations import Observations
from jaxbridge.engine.method import Method, run_stages
from jaxbridge.jump import verbs as jump_verbs
from jaxbridge.jump.multistate import verbs as multistate
from jaxbridge.jump.problem import JumpProblem, check_ends, naming
from jaxbridge.jump.result import JumpPaths
from jaxbridge.jump.uniformization import Uniformization
from jaxbridge.models.chain import MarkovChain, check_chain, state_array
from jaxbridge.models.diffusion import Diffusion, check_in_domain, check_model, check_parameters
from jaxbridge.models.dropped_rows import with_no_more_rows
from jaxbridge.models.inhomogeneous import (
    checked_inputs,
    example_of,
    finite_array,
    frozen,
    precisely,
)
from jaxbridge.models.jump_process import JumpProcess, is_multistate
from jaxbridge.models.measurement import (
    Measured,
    Noisy,
    defines_observation,
    is_hidden,
    model_name,
    process_of,
)
from jaxbridge.models.observing import observations_of, samples_observations
from jaxbridge.models.signatures import is_inhomogeneous, require_homogeneous, required_by
from jaxbridge.models.vector import VectorDiffusion, checked_states, show_state
from jaxbridge.models.width import path_width
from jaxbridge.paths.free import Doubt, Drawn, Paths, PathSampler
from jaxbridge.paths.schemes import Milstein, Scheme
from jaxbridge.paths.stepping import step_paths
from jaxbridge.paths.walk import Rule
from jaxbridge.sampling.building import (
    build_bridge_problem,
    intervals_between,
    intervals_of,
    state_shape,
)
from jaxbridge.sampling.reporting import Describe, report_bridges, report_paths, report_smoothed
from jaxbridge.sampling.smoothed import smoothed_paths

_OBSERVING = 2**31 - 1  # sets the noise of the observations apart from that of the paths


@watched("Simulating", "paths")
@placed(lambda start, num_samples: size_of(start) * num_samples)
def simulate(
    key: PRNGKeyArray,
    model: Diffusion | VectorDiffusion | Noisy | JumpProcess,
    start: ArrayLike | str,
    times: ArrayLike,
    *,
    num_samples: int = 1,
    method: Auto | Scheme | PathSampler = Auto(),
    reverse: bool = False,
    covariates: Mapping[str, ArrayLike] | None = None,
    throw: bool = True,
    progress: bool = True,
) -> Paths:
    """Free paths at `times`, from `start` at `times[0]`. No state leaves the domain.

    With `reverse`, the time-reversed process runs from `start` at `times[-1]`, which needs a
    stationary law. `paths` has the shape of `start`, then `(num_samples, len(times))`; a vector's
    coordinates come last.

    A model that asks for the time gets it on the clock of `times`. Each of the `covariates` is a
    number, or one for each time, which holds until the next.

    By default each path takes steps of weak order 2, as short as its own surroundings need, and a
    linear model is drawn exactly. `jb.Auto(substeps=n)`, `jb.Milstein(substeps=n)` and
    `jb.Euler(substeps=n)` take n even steps between output times.

    The paths are differentiable in the model, unless they cross a jump of the drift or come to a
    bound that can hold them. Such a derivative is refused, and under jit it is NaN.

    A jump process is drawn from its transition matrices, and needs no `method`. Its paths hold the
    true states as integers, and −1 where a draw failed.

    For `jb.Noisy`, or a model with a `sample_observation`, the result also has `observations`.
    """
    check_key(key)
    check_count("num_samples", num_samples)
    seen, model = model, process_of(model) if isinstance(model, Noisy) else model
    _refuse_measured(model)
    if not isinstance(method, Auto | Scheme | PathSampler):
        raise ValueError(f"method must be a path sampler such as jb.Auto(), not {method!r}.")
    if isinstance(model, JumpProcess):
        if reverse or not is_multistate(model):
            check_chain(model)
        if method != Auto():
            raise ValueError(f"A jump process is simulated exactly, and not by {method!r}.")
    elif isinstance(model, VectorDiffusion) and not isinstance(method, Auto | Scheme):
        raise ValueError(f"{method!r} is for scalar models. Use jb.Auto().")
    if reverse or isinstance(method, PathSampler):
        require_homogeneous(model, "Time reversal" if reverse else f"jb.{type(method).__name__}")
    grid = real_array("times", times)

    def draw(model: Any, start: Any, grid: Any, covariates: Any, key: PRNGKeyArray) -> Drawn:
        model, origin, gaps, inputs = _checked_course(model, start, grid, covariates)
        shape = (*origin.shape, num_samples, len(grid))
        check_memory(shape, gaps.dtype, remedy=FEWER)
        arguments: Any = (key, model, origin, gaps, num_samples, bool(reverse))
        doubts: list[Doubt] = []
        if is_multistate(model) and not reverse:
            drawn = multistate.simulate(key, model, origin, grid, covariates, num_samples)
        elif isinstance(model, MarkovChain):
            drawn = jump_verbs.simulate(*arguments)
        elif isinstance(method, PathSampler):
            drawn = method._free_paths(*arguments)
        else:
            drawn, doubts = step_paths(_rule_of(method), *arguments, inputs)  # type: ignore[call-arg]
        report_paths(drawn[1], doubts, model, throw)
        return drawn

    paths, status, stats = precisely(
        draw, model, start, _held_times(grid), as_columns(covariates), key
    )
    dtype = working_dtype(model) if isinstance(model, JumpProcess) else paths.dtype
    values = _observed(key, seen, paths, grid, covariates) if samples_observations(seen) else None
    return Paths(paths, _as_times(grid, dtype), status, stats, values, _captions_of(model))


def _observed(key: PRNGKeyArray, model: Any, paths: Any, grid: Any, covariates: Any) -> Any:
    """In float64 if the model asks for the time."""

    def draw(key: PRNGKeyArray, model: Any, paths: Any, inputs: Inputs) -> Any:
        model, inputs = cast_floats((model, inputs), paths.dtype)
        return observations_of(jax.random.fold_in(key, _OBSERVING), model, paths, inputs)

    columns = {
        name: finite_array(f"The covariate {name!r}", x)
        for name, x in as_columns(covariates).items()
    }
    inputs = jax.tree.map(lambda x: 1.0 * x, Inputs(grid, for_each_time(columns, len(grid))))
    if isinstance(model, Noisy):
        check_parameters(model)  # type: ignore[arg-type]
    elif len(required_by(model, "sample_observation")) > 2:
        return widened(draw, paths.dtype, key, model, paths, inputs)
    return draw(key, model, paths, inputs)


def _held_times(grid: Any) -> Any:
    if grid.ndim != 1 or grid.size < 2:
        return grid
    return held_times("times", grid, (grid[1:] - grid[:-1]).min())


def _checked_course(model: Any, start: Any, grid: Any, covariates: Any) -> tuple[Any, ...]:
    """The model, the starts, the gaps between the times, and the inputs of each gap."""
    inputs = checked_inputs(model, 0.0, covariates, state_shape(model, start))
    example, dtype = frozen(model, example_of(inputs)), working_dtype(model, start)
    if isinstance(model, JumpProcess):
        dtype, origin = working_dtype(model), state_array("start", model, start)
    elif isinstance(model, VectorDiffusion):
        origin = checked_states("start", cast_floats(example, dtype), start, dtype)
    else:
        check_model(example)
        check_in_domain("start", model, origin := real_array("start", start).astype(dtype))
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
    if inputs is not None:
        columns = for_each_time(inputs.covariates, len(grid))
        inputs = inputs_at(Inputs(exact.astype(dtype), columns), np.s_[:-1])
    return cast_floats(model, dtype), origin, gaps, inputs


def _rule_of(method: Auto | Scheme) -> Rule:
    if isinstance(method, Auto) or method.substeps is None:
        return Rule(substeps=method.substeps)
    return Rule(1, isinstance(method, Milstein), method.substeps)


def _width_of_bridges(
    model: Any,
    start: Any,
    end: Any,
    duration: Any,
    start_time: Any,
    covariates: Any,
    num_samples: int,
) -> int:
    by_row = duration, start_time, *as_columns(covariates).values()
    if isinstance(model, VectorDiffusion):
        by_row = tuple(np.expand_dims(column, -1) for column in by_row)
    return size_of(start, end, *by_row) * num_samples


@watched("Sampling", "bridges")
@placed(_width_of_bridges)
def sample_bridges(
    key: PRNGKeyArray,
    model: Diffusion | VectorDiffusion | JumpProcess,
    start: ArrayLike | str,
    end: ArrayLike | str,
    duration: ArrayLike,
    *,
    num_samples: int = 1,
    num_steps: int = 100,
    method: Method = Auto(),
    start_time: ArrayLike = 0.0,
    covariates: Mapping[str, ArrayLike] | None = None,
    devices: Sequence[jax.Device] | None = None,
    throw: bool = True,
    progress: bool = True,
) -> Any:
    """Paths of the model from `start` at `start_time` to `end`, `duration` later.

    Those and the `covariates` broadcast to a batch shape B; `paths` has shape
    `B + (num_samples, num_steps + 1)`. A covariate keeps its value throughout an interval.
    For a vector model, `start`, `end` and `paths` have one more axis, of the coordinates.
    Outside jit a failed draw raises `SamplingError`, unless `throw=False`, and doubts about mixing
    or the time step give an `AccuracyWarning`. Under jit, read `status` and `stats`.

    The bridges of a linear model, which `jb.Gaussian()` draws, are differentiable in the model, the
    ends and the duration. Those of other samplers refuse.

    `devices` share the blocks of work among them, and the draws are the same however many they are.

    The result is `Bridges`, or for a jump process it is `JumpPaths`, which has no grid and so no
    use for `num_steps`. Such a bridge may enter its last state at any time, even an `exact` one.
    """
    _refuse_measured(model)
    if isinstance(model, JumpProcess) and is_multistate(model):
        origin = held_times("start_time", real_array("start_time", start_time), duration)
        inputs = origin, as_columns(covariates)
        if (chain := multistate.as_one_generator(model, *inputs)) is None:
            room = _room_for_jumps(key, model, num_samples, method, devices)
            given = start, end, duration, *inputs
            paths = multistate.sample_bridges(key, model, given, int(num_samples), room, throw)
            return _captioned(paths, model)
        model = chain

    def describe(index: tuple[int, ...]) -> str:
        if isinstance(model, MarkovChain):
            return naming(check_ends(model, start, end, duration))(index)
        *ends, lengths = detached((start, end, duration))
        lengths = np.expand_dims(lengths, -1) if isinstance(model, VectorDiffusion) else lengths
        arrays = np.broadcast_arrays(*ends, lengths)
        # The inputs may have given the batch more rows than these have.
        sizes = arrays[0].shape[: arrays[0].ndim - isinstance(model, VectorDiffusion)]
        own = tuple(np.mod(index[len(index) - len(sizes) :], sizes).astype(int))
        first, last, length = (array[own] for array in arrays)
        return describe_interval(index, show_state(first), show_state(last), length.flat[0])

    def draw(model: Any, key: PRNGKeyArray, *given: Any) -> Any:
        intervals = intervals_between(model, *given)
        return _sample(
            key, model, intervals, num_samples, num_steps, method, devices, throw, describe
        )

    origin = real_array("start_time", start_time)
    held = held_times("start_time", origin, duration) if is_inhomogeneous(model) else origin
    bridges = precisely(draw, model, key, start, end, duration, held, as_columns(covariates))
    if isinstance(bridges, JumpPaths) or not (is_traced(origin) or origin.any()):
        return _captioned(bridges, model)
    xp: Any = jnp if is_traced(origin, duration) else np
    dtype = bridges.paths.dtype if xp is jnp else np.float64
    first, lengths = (xp.asarray(x, dtype) for x in (origin, duration))
    try:
        first, lengths = (xp.broadcast_to(x, bridges.times.shape[:-1]) for x in (first, lengths))
    except ValueError:
        raise ValueError(
            f"start_time must broadcast to the batch of shape {bridges.times.shape[:-1]}, but its "
            f"shape is {origin.shape}."
        ) from None
    return dataclasses.replace(
        bridges, times=xp.linspace(first, first + lengths, num_steps + 1, axis=-1)
    )


@watched("Imputing", "bridges")
@placed(lambda model, data, num_samples: path_width(model, data) * num_samples)
def impute(
    key: PRNGKeyArray,
    model: Diffusion | VectorDiffusion | Measured | JumpProcess,
    data: Observations,
    *,
    num_samples: int,
    num_steps: int = 100,
    method: Method = Auto(),
    devices: Sequence[jax.Device] | None = None,
    throw: bool = True,
    progress: bool = True,
) -> Any:
    """Bridges between consecutive observations, one batch row for each interval of `data`.

    `times` are on the data's own clock, except in `JumpPaths`, which count from the start of each
    interval. The rest is as in `sample_bridges`.

    If the state is hidden, the paths are smoothed: drawn given all the data. One sample is then one
    path of all the coordinates, continuous from row to row. The same holds for a jump process with
    hidden, censored or missing states. It enters an `exact` state at the time of that row.
    """
    data = with_no_more_rows(model, data)
    if isinstance(model, JumpProcess) and is_multistate(model, data):
        room = _room_for_jumps(key, model, num_samples, method, devices)
        paths = multistate.impute(key, model, data, int(num_samples), room, throw)
        return _captioned(paths, model, data)
    if is_hidden(model, data):
        check_key(key)
        check_count("num_samples", num_samples)
        check_count("num_steps", num_steps)
        if not (isinstance(method, Auto) and method.substeps is None) or check_devices(devices):
            raise ValueError(
                f"A hidden path of {model_name(model)} is drawn whole, by a sampler of its own: "
                "omit method and devices."
            )
        if not can_read(key, model, data):
            raise ValueError(f"Hidden paths of {model_name(model)} are drawn outside jit and vmap.")
        shape = (np.size(getattr(data, "values", 0)), num_samples, num_steps + 1)
        check_memory(shape, working_dtype(model), remedy=FEWER, on_host=True)
        counts = int(num_samples), int(num_steps)
        smoothed = smoothed_paths(key, sample_bridges, model, data, *counts)  # type: ignore[arg-type]
        report_smoothed(smoothed, throw, lambda index: data.describe(index[0]))
        return _captioned(smoothed, model, data)

    def describe(index: tuple[int, ...]) -> str:
        return data.describe(index[0])

    def draw(model: Any, key: PRNGKeyArray, data: Observations) -> Any:
        intervals = intervals_of(model, data)
        return _sample(
            key, model, intervals, num_samples, num_steps, method, devices, throw, describe
        )

    bridges = _captioned(precisely(draw, model, key, data), model, data)
    if isinstance(bridges, JumpPaths):
        return bridges
    xp: Any = jnp if is_traced(data) else np
    times = xp.linspace(
        data.times[data.start_rows], data.times[data.end_rows], num_steps + 1, axis=1
    )
    return dataclasses.replace(bridges, times=_as_times(times, working_dtype(model)))


def _refuse_measured(model: Any) -> None:
    if isinstance(model, Measured):
        raise ValueError(
            f"jb.{type(model).__name__} only says how a process is seen. Draw the paths of "
            "model.process, or use jb.impute for paths given the data."
        )


def _captions_of(model: Any, data: Observations | None = None) -> Captions:
    own = Captions() if data is None else data._captions
    states = model._labels if isinstance(model, JumpProcess) else ()
    return Captions(own.time, () if defines_observation(model) else own.columns, states, own.dated)


def _captioned(paths: Any, model: Any, data: Observations | None = None) -> Any:
    return dataclasses.replace(paths, _captions=_captions_of(model, data))


def _room_for_jumps(
    key: PRNGKeyArray, model: JumpProcess, num_samples: int, method: Method, devices: Any
) -> int | None:
    """Raises for what the one sampler of multi-state models cannot take."""
    check_key(key)
    check_count("num_samples", num_samples)
    if not isinstance(method, Auto | Uniformization) or len(check_devices(devices) or ()) > 1:
        raise ValueError(
            f"This {model_name(model)} is drawn by jb.Auto() or jb.jump.Uniformization(), on one "
            "device: omit method and devices."
        )
    return getattr(method, "max_jumps", None)


def _as_times(times: Any, dtype: np.dtype) -> Any:
    """Concrete times stay in float64 on the host: in float32, years near 2025 are an hour apart."""
    return times.astype(dtype if is_traced(times) else np.float64)


def _sample(
    key: PRNGKeyArray,
    model: Diffusion | VectorDiffusion | JumpProcess,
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
    moving = linear_arguments(model, intervals) if isinstance(method, Auto | Gaussian) else None
    if moving is not None:
        model, intervals = detached((model, intervals))
    method, problem = build_bridge_problem(
        model, intervals, num_steps, method, throw, describe, key
    )
    bridges = run_stages(key, method, problem, int(num_samples), chosen)
    report_bridges(bridges, model, throw, describe, method, problem)
    if isinstance(problem, JumpProblem):
        return jump_verbs.as_jump_paths(problem, bridges)
    return bridges if moving is None else with_derivatives(bridges, moving)
