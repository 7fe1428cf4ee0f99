"""What the sampling verbs do for a jump process that is more than one generator."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxbridge.bridges.problem.checks import check_durations
from jaxbridge.core.checks import cast_floats, detached, without_derivative, working_dtype
from jaxbridge.core.compiling import can_read, is_traced, namespace
from jaxbridge.core.limits import FEWER, check_memory
from jaxbridge.core.precision import widened
from jaxbridge.core.status import Status, describe_interval, raise_for_failure
from jaxbridge.data.covariates import for_each_time
from jaxbridge.data.intervals import Inputs, inputs_at
from jaxbridge.data.observations import Observations
from jaxbridge.jump.free import paths_through
from jaxbridge.jump.multistate.bridges import Stretches, draw_bridges
from jaxbridge.jump.multistate.decoding import filtered, sure_kinds
from jaxbridge.jump.multistate.filtering import Kinds
from jaxbridge.jump.multistate.visits import flat, panel_of
from jaxbridge.jump.result import JumpPaths
from jaxbridge.models.chain import MarkovChain, describe_state, state_array
from jaxbridge.models.courses import rates_at
from jaxbridge.models.jump_process import JumpProcess, check_rates, checked_matrices, flattened
from jaxbridge.models.semigroup import generator_of
from jaxbridge.paths.free import Drawn

MESSAGES = {
    Status.BOUND_BREACHED: (
        "a rate was found outside the bounds that its neighbourhood suggested, so no draw of this "
        "interval can be trusted. If the rates jump or peak sharply, list such times in breaks."
    ),
    Status.TRIES_USED_UP: (
        "no candidate path was accepted, as the rates change too abruptly. List the times at which "
        "they do in breaks."
    ),
    Status.NOT_FINITE: "a rate is negative or not finite.",
    Status.BUFFER_FULL: (
        "the path needs more jumps than there is room for. Bridge over shorter times, raise the "
        "max_jumps of jb.jump.Uniformization(), or make the call outside jit."
    ),
}


def matrices_between(
    model: JumpProcess, times: Any, covariates: dict[str, Any]
) -> Float[Any, "gaps states states"]:
    """From each of the times to the next. It needs float64."""
    outline = model._outline(covariates)
    inputs = flattened(outline, times, for_each_time(covariates, len(times)))[0]
    gaps = inputs.time[1:] - inputs.time[:-1]
    return checked_matrices(outline, model, inputs_at(inputs, np.s_[:-1]), gaps)


def simulate(
    key: PRNGKeyArray, model: JumpProcess, start: Any, times: Any, covariates: Any, count: int
) -> Drawn:
    def draw(model: JumpProcess, times: Any, covariates: Any) -> Drawn:
        return paths_through(key, matrices_between(model, times, covariates), start, count)

    return widened(draw, working_dtype(model), *detached((model, times, covariates)))


def as_one_generator(model: JumpProcess, start_time: Any, covariates: Any) -> MarkovChain | None:
    """The plain chain that has the same bridges, if there is one."""
    outline = model._outline(covariates)
    if not outline.is_constant or flattened(outline, start_time, covariates)[2]:
        return None

    def generator(model: JumpProcess, *inputs: Any) -> Any:
        own = flattened(outline, *inputs)[0]
        if can_read(model, own):
            check_rates(model, own, np.zeros(1))
        return generator_of(rates_at(model, own)[..., 0])

    return MarkovChain(
        widened(generator, working_dtype(model), model, start_time, covariates), model.states
    )


def _reported(
    model: JumpProcess, own: Stretches, paths: JumpPaths, describe: Callable[..., str], throw: bool
) -> JumpPaths:
    if throw and can_read(paths):
        status = np.asarray(paths.status)
        if (bad := (status == Status.NOT_FINITE).any(-1).ravel()).any():
            check_rates(model, inputs_at(own.inputs, bad), own.duration[bad])
        for index in np.argwhere(status == Status.UNREACHABLE)[:1]:
            raise ValueError(
                f"The end of {describe(tuple(index[:-1].tolist()))} cannot be reached from its "
                "start: no route of allowed transitions leads there."
            )
        raise_for_failure(status, describe, MESSAGES)
    return paths


def sample_bridges(
    key: PRNGKeyArray,
    model: JumpProcess,
    given: tuple,
    count: int,
    max_jumps: int | None,
    throw: bool,
) -> JumpPaths:
    """`given` are the starts, the ends, the durations, the start times and the covariates."""
    dtype = working_dtype(model)
    ends = [
        state_array(name, model, own) for name, own in zip(("start", "end"), given, strict=False)
    ]

    def draw(model: JumpProcess, duration: Any, start_time: Any, covariates: Any) -> JumpPaths:
        outline = model._outline(covariates)
        duration = check_durations(ends[0].shape, ends[1].shape, duration, np.dtype(float))
        inputs, (first, last, duration), shape = flattened(
            outline, start_time, covariates, *ends, duration
        )
        check_memory((*shape, count, 34), dtype, remedy=FEWER, on_host=True)
        plain = np.zeros(len(first), bool)
        own = Stretches(inputs, duration, Kinds(plain, plain), first[:, None], last[:, None])  # type: ignore[arg-type]

        def describe(index: tuple[int, ...]) -> str:
            origin, goal = (describe_state(model, x.reshape(shape)[index]) for x in (first, last))
            return describe_interval(index, origin, goal, duration.reshape(shape)[index])

        paths = draw_bridges(key, outline, model, own, (*shape, count), dtype, max_jumps)
        return _reported(model, own, paths, describe, throw)

    duration = given[2] if is_traced(given[2]) else np.asarray(given[2])
    return widened(draw, dtype, *without_derivative((model, duration, *given[3:])))


def impute(
    key: PRNGKeyArray,
    model: JumpProcess,
    data: Observations,
    count: int,
    max_jumps: int | None,
    throw: bool,
    dtype: Any = None,
) -> JumpPaths:
    """Draws the states at the rows together, and then the bridges, which are independent."""
    dtype = dtype or working_dtype(model)

    def draw(model: JumpProcess, own_data: Observations) -> JumpPaths:
        own_data = own_data._with_all_digits() if is_traced(data) else data
        outline, _, visits = panel = panel_of(model, own_data)
        check_memory((len(data.durations), count, 34), dtype, remedy=FEWER, on_host=True)
        state_key, path_key = jax.random.split(key)
        if visits.row.shape[1] == 1 and not can_read(key, model, data):
            visits, (kinds, is_unclear) = flat(visits), sure_kinds(model, panel)
            first = namespace(is_unclear).where(is_unclear, -1, visits.earlier)
            ends = first[:, None], visits.value[:, None]
        else:
            run = filtered(model, own_data)
            seed = np.asarray(jax.random.bits(state_key, (2,), jnp.uint32))
            states = run.draws(np.random.default_rng(seed), count if visits.row.shape[1] > 1 else 1)
            ends = states[data.start_rows], states[data.end_rows]
            kinds = Kinds._make(run.by_row(np.asarray(flags))[data.end_rows] for flags in run.kinds)
        inputs = Inputs.of(own_data)
        inputs = inputs._replace(covariates={x: inputs.covariates[x] for x in outline.covariates})
        own, shape = (
            Stretches(inputs, own_data.durations, kinds, *ends),
            (len(data.durations), count),
        )
        paths = draw_bridges(path_key, outline, model, own, shape, dtype, max_jumps)
        return _reported(model, own, paths, lambda index: data.describe(index[0]), throw)

    return widened(draw, dtype, without_derivative(model), data)


def forecast(
    key: PRNGKeyArray,
    model: JumpProcess,
    data: Observations,
    row: int,
    times: Any,
    covariates: Any,
    count: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The chances of the states at the later times, and draws of them. It needs float64."""
    run = filtered(model := cast_floats(model, np.float64), data)
    laws, matrices = [run.by_row(run.laws)[row]], matrices_between(model, times, covariates)
    for matrix in matrices:
        laws.append(laws[-1] @ matrix)
    start_key, path_key = jax.random.split(key)
    start = jax.random.choice(start_key, len(laws[0]), (count,), p=laws[0]).astype(np.int32)
    return np.array(laws[1:]), np.asarray(paths_through(path_key, matrices, start, 1)[0])[:, 0, 1:]
