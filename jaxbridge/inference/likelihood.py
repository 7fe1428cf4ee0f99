"""The likelihood of discrete observations."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Int, PRNGKeyArray

from jaxbridge.bridges.problem import Problem, check_intervals, pose
from jaxbridge.bridges.vector.problem import check_vector_data
from jaxbridge.core.checks import check_count, check_key, detached, working_dtype
from jaxbridge.core.compiling import compiled, inside_jit, is_traced
from jaxbridge.core.devices import Devices, check_devices, over_rows
from jaxbridge.core.precision import in_float64
from jaxbridge.core.status import warn
from jaxbridge.data.observations import Observations, check_data
from jaxbridge.inference.chain.likelihood import chain_log_likelihood
from jaxbridge.inference.transition import Densities, log_densities
from jaxbridge.inference.vector.likelihood import exact_vector_sum, vector_log_likelihood
from jaxbridge.inference.wall_lattice import Walls, with_only
from jaxbridge.models.chain import MarkovChain
from jaxbridge.models.chart import Chart
from jaxbridge.models.densities import closed_form_density
from jaxbridge.models.diffusion import Diffusion, Scalar, check_model, parameters_valid
from jaxbridge.models.measurement import Measured
from jaxbridge.models.vector import VectorDiffusion, is_linear

_DEFAULT_STEPS = 64
_MANY_ROWS = 4096  # with more, a coarser grid is tried first
MAX_STEPS = 1024
GOOD_ERROR, LARGE_ERROR = 0.1, 0.5
GRID_REMEDY = (
    "The gaps are long, or the drift is steep, for these parameters. Raise num_steps, or fit with "
    "jb.EM(), whose crossing bridges are at their best over long gaps."
)

Intervals = tuple[Any, Any, Any]


class Likelihood(NamedTuple):
    """A log-likelihood and estimates of its two errors."""

    value: Scalar
    monte_carlo_error: Scalar
    grid_error: Scalar


def data_intervals(model: Diffusion, data: Observations) -> tuple[Diffusion, Intervals]:
    """The checked model, and the starts, ends and durations in its precision."""
    check_model(model)
    check_data(data, model.domain, type(model).__name__)
    start, end = (values.astype(working_dtype(model)) for values in data.end_points())
    model, start, end, duration = check_intervals(model, start, end, data.durations)
    return model, (start, end, duration)


def pose_smooth(model: Diffusion, intervals: Intervals, *, may_push: bool = False) -> Problem:
    """The problem for a continuous drift. The lattice lets it push on a reflecting bound."""
    problem, name = pose(model, *intervals), type(model).__name__
    inside, anywhere = detached((problem.jumps_inside, problem.drift_jumps))
    if not is_traced(inside) and inside:
        raise ValueError(
            f"The drift of {name} jumps near the data. The likelihood needs a continuous drift: "
            "smooth the jump."
        )
    if not (may_push or is_traced(anywhere)) and anywhere:
        raise ValueError(
            f"The drift of {name} pushes against a reflecting boundary, which EM cannot follow. "
            "Fit with jb.MaximumLikelihood()."
        )
    return problem


def check_lattice_steps(num_steps: int | None) -> None:
    if num_steps is not None:
        check_count("num_steps", num_steps, least=4)
        if num_steps % 4:
            raise ValueError(f"num_steps must be a multiple of 4, not {num_steps}.")


@compiled
def closed_form_sum(model: Diffusion, intervals: Intervals, devices: Devices = None) -> Scalar:
    """The log-likelihood of a model that has a closed form; NaN for bad input."""

    def terms(model: Diffusion, part: Intervals) -> Any:
        density = closed_form_density(model)
        assert density is not None
        return jax.vmap(density)(*part)

    start, end, _ = intervals
    chart = Chart.of(model, start.dtype)
    valid = (chart.contains(start) & chart.contains(end)).all() & parameters_valid(model)
    return over_rows(terms, model, intervals, devices).sum() * jnp.where(valid, 1, jnp.nan)


_lattice_sum = compiled(log_densities)


class _Grid(NamedTuple):
    num_steps: int
    walls: Walls


def _by_lattice(
    model: Diffusion, intervals: Intervals, num_steps: int | None, devices: Devices
) -> tuple[Densities, _Grid]:
    """Where the values can be read, refines the grid until its error is small."""
    problem = pose_smooth(model, intervals, may_push=True)
    blind = is_traced(detached(problem.rows)) or inside_jit()
    many = problem.num_rows > _MANY_ROWS and not blind
    steps = num_steps or (_DEFAULT_STEPS // 4 if many else _DEFAULT_STEPS)
    beside_a_bound = with_only(problem.unit, Walls.AT_BOUNDS).walls and not blind
    walls = Walls(bool(beside_a_bound and np.any(detached(problem.rows.near_wall))))
    walls = Walls.ALL if blind else walls
    while True:  # bounded: each pass serves more walls or doubles the steps
        result = _lattice_sum(problem.on_grid(steps, 1), walls, devices)
        if blind:
            break
        if (needed := Walls(int(detached(result.walls)))) > walls:
            walls = needed
        elif num_steps is None and detached(result.error) > GOOD_ERROR and 2 * steps <= MAX_STEPS:
            steps *= 2
        else:
            break
    return result, _Grid(steps, walls)


def _check_choice(chosen: Any, count: int) -> Any:
    chosen = chosen if is_traced(chosen) else np.asarray(chosen)
    if chosen.ndim != 1 or chosen.size == 0 or chosen.dtype.kind not in "iu":
        raise ValueError(f"intervals must be a vector of whole numbers, not {chosen!r}.")
    if not is_traced(chosen) and not -count <= chosen.min() <= chosen.max() < count:
        raise ValueError(f"intervals must be below {count}, the number that the data have.")
    return chosen


def _select(intervals: Intervals, chosen: Any) -> Intervals:
    if chosen is None:
        return intervals
    if is_traced(chosen, intervals):
        start, end, duration = (
            jnp.asarray(column).at[chosen].get(mode="fill", fill_value=jnp.nan)
            for column in intervals
        )
        return start, end, duration
    return intervals[0][chosen], intervals[1][chosen], intervals[2][chosen]


def _columns(model: Any, data: Observations, chosen: Any) -> tuple[Any, Intervals]:
    if isinstance(model, VectorDiffusion):
        checked = check_vector_data(model, data)
        return checked[0], _select(checked[1:], chosen)
    model, intervals = data_intervals(model, data)
    return model, _select(intervals, chosen)


def _precisely(
    function: Callable[[Any, Intervals], tuple[Scalar, ...]],
    model: Any,
    data: Observations,
    chosen: Any,
) -> tuple[Scalar, ...]:
    """`function(model, intervals)` in float64, with results in the model's precision.

    Wherever the noise is small beside the drift or the level, a density is a small difference of
    large terms, of which float32 would leave nothing.
    """
    if working_dtype(model) == np.float64:
        return function(*_columns(model, data, chosen))
    traced = data if is_traced(data) else None  # data on the host stay there

    def widened(model: Any, traced: Observations | None, chosen: Any) -> tuple[Scalar, ...]:
        own = data if traced is None else traced._with_all_digits()
        return function(*_columns(model, own, chosen))

    return in_float64(widened, model, traced, chosen)


def _from_equation(
    model: Diffusion, data: Observations, chosen: Any, num_steps: int | None, devices: Devices
) -> tuple[Scalar, ...]:
    """The value by the lattice, and its error."""
    found: list[_Grid] = []

    def refined(model: Diffusion, intervals: Intervals) -> tuple[Scalar, Scalar]:
        densities, grid = _by_lattice(model, intervals, num_steps, devices)
        found.append(grid)
        return densities.best, densities.error

    def on_that_grid(model: Diffusion, intervals: Intervals) -> tuple[Scalar, Scalar]:
        problem = pose(model, *intervals).on_grid(found[0].num_steps, 1)
        densities = _lattice_sum(problem, found[0].walls, devices)
        return densities.best, densities.error

    # Under `grad` alone the values can be read, but not from within the code in float64.
    known = detached((model, data, chosen))
    hidden = working_dtype(model) != np.float64 and is_traced(model, data)
    if hidden and not (is_traced(known) or inside_jit()):
        _precisely(refined, *known)
        return _precisely(on_that_grid, model, data, chosen)
    return _precisely(refined, model, data, chosen)


def _allowing_for_rounding(result: Likelihood, intervals: Intervals) -> Likelihood:
    """For an estimate in the model's own precision, which rounds the states that it is made of."""
    start, end, duration = (jnp.atleast_2d(jnp.transpose(part)) for part in detached(intervals))
    rates = jnp.mean((end - start) ** 2 / duration, axis=1, keepdims=True)
    sizes = jnp.where(rates > 0, jnp.abs(end) / jnp.sqrt(rates * duration), 0)
    rounding = 4 * float(jnp.finfo(start.dtype).eps) * jnp.linalg.norm(sizes)
    if not is_traced(rounding) and rounding > LARGE_ERROR:
        warn(
            "The data are so large beside their steps that rounding may move the log-likelihood by "
            f"{rounding:.2g}. Subtract their level, or set JAX_ENABLE_X64=1."
        )
    felt = jnp.where(rounding > GOOD_ERROR / 10, rounding, 0)
    return result._replace(grid_error=result.grid_error + felt)


def log_likelihood(
    key: PRNGKeyArray,
    model: Diffusion | VectorDiffusion | MarkovChain,
    data: Any,
    *,
    method: Any = None,
    closed_form: bool = True,
    num_steps: int | None = None,
    intervals: Int[ArrayLike, " chosen"] | None = None,
    with_error: bool = False,
    devices: Sequence[jax.Device] | None = None,
) -> Any:
    """The log density of the data given each subject's first observation, with all constants.

    It is differentiable in `model`. Outside jit a large error gives a warning; under jit, bad input
    gives NaN. For a `MarkovChain` it is exact, and `data` may be `TransitionCounts`. For a vector
    model it is exact if the model is linear, and else a Monte Carlo estimate, smooth for one key.

    Args:
        method: an unbiased Monte Carlo estimator of the densities. By default they come from the
            model's closed form or from quadrature, neither of which uses the key.
        closed_form: False computes the densities from the equation even if the model has them.
        num_steps: time steps in an interval, a multiple of 4. By default 64, and outside jit as
            many more as bring the grid error below 0.1.
        intervals: the numbers of the intervals to sum over, such as a minibatch.
        with_error: return a tuple with fields `value`, `monte_carlo_error` and `grid_error`.
        devices: share the intervals among them. A `method` runs on one device.
    """
    check_key(key)
    chosen = check_devices(devices)
    if isinstance(model, Measured):
        raise ValueError(
            f"The likelihood of jb.{type(model).__name__} data is not a smooth function that can "
            "be called. Use jb.fit, which reports it at the estimate, or jb.sample_posterior."
        )
    if isinstance(model, MarkovChain):
        if method is not None or num_steps is not None:
            raise ValueError(
                "The likelihood of a chain is exact, and takes no method or num_steps."
            )
        value = chain_log_likelihood(model, data, intervals, chosen)
        return Likelihood(value, *jnp.zeros(2, value.dtype)) if with_error else value
    check_lattice_steps(num_steps)
    is_vector = isinstance(model, VectorDiffusion)
    if isinstance(model, VectorDiffusion):
        states = check_vector_data(model, data)[1]
        closed = closed_form and is_linear(model, states)
    else:
        check_model(model)
        check_data(data, model.domain, type(model).__name__)
        closed = closed_form and closed_form_density(model) is not None
    if intervals is not None:
        intervals = _check_choice(intervals, len(data.durations))
    zero = jnp.zeros((), working_dtype(model))

    if method is not None:
        if is_vector:
            raise ValueError(f"{method!r} is for scalar models: omit method.")
        if not hasattr(method, "_log_densities"):
            raise ValueError(f"method must be an estimator of densities or None, not {method!r}.")
        if chosen is not None:
            raise ValueError(f"{type(method).__name__} runs on one device: omit devices.")
        model, columns = _columns(model, data, intervals)
        values, variances = method._log_densities(key, model, *columns)
        result = Likelihood(values.sum(), jnp.sqrt(detached(variances).sum()), zero)
    elif closed:
        exact: Any = exact_vector_sum if is_vector else closed_form_sum
        (value,) = _precisely(lambda *posed: (exact(*posed, chosen),), model, data, intervals)
        result = Likelihood(value, zero, zero)
    elif isinstance(model, VectorDiffusion):
        model, columns = _columns(model, data, intervals)
        result = Likelihood(*vector_log_likelihood(key, model, columns, num_steps, chosen))
    else:
        value, error = _from_equation(model, data, intervals, num_steps, chosen)
        result = Likelihood(value, zero, error)
    _warn_if_poor(detached(result), method)
    if method is not None or (is_vector and not closed):
        result = _allowing_for_rounding(result, columns)
    return result if with_error else result.value


def _warn_if_poor(result: Likelihood, method: Any) -> None:
    if is_traced(result):
        return
    if method is not None and not np.isfinite(result.value):
        warn(
            f"{type(method).__name__} found no positive density for an interval, as happens at an "
            "outlier or a long gap. Raise its num_samples, or omit method."
        )
    elif not np.isfinite(result.value):
        warn(
            "The log-likelihood is not finite. Check that drift and diffusion are finite on the "
            "whole of the model's domain."
        )
    elif not result.grid_error < LARGE_ERROR:
        warn(f"The log-likelihood has a grid error of {result.grid_error:.2g}. {GRID_REMEDY}")
    elif not result.monte_carlo_error < LARGE_ERROR:
        warn(
            f"The log-likelihood has a Monte Carlo error of {result.monte_carlo_error:.2g} or "
            "more: over long gaps the weights collapse. Fit with jb.EM(), or if you gave a method, "
            "raise its num_samples or leave it out."
        )
