"""The verb `log_likelihood`."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, TypeVar, overload

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Int, PRNGKeyArray

from jaxbridge.core.arrays import AnyArray
from jaxbridge.core.checks import (
    cast_floats,
    check_key,
    detached,
    without_derivative,
    working_dtype,
)
from jaxbridge.core.compiling import can_read, compiled, inside_jit, is_traced
from jaxbridge.core.devices import check_devices, replicated
from jaxbridge.core.placement import placed
from jaxbridge.core.precision import in_float64
from jaxbridge.core.progress import watched
from jaxbridge.core.status import warn
from jaxbridge.data.counts import TransitionCounts
from jaxbridge.data.observations import Observations
from jaxbridge.exact.densities import PoissonEstimator, RaoBlackwell
from jaxbridge.likelihoods.base import LARGE_ERROR, Estimate, Likelihood, Model, Terms
from jaxbridge.likelihoods.evaluation import accurate_estimate
from jaxbridge.likelihoods.factory import likelihood_for, likelihood_width, rows_that_count
from jaxbridge.models.diffusion import Diffusion, Scalar
from jaxbridge.models.dropped_rows import with_no_more_rows
from jaxbridge.models.jump_process import JumpProcess
from jaxbridge.models.measurement import Measured
from jaxbridge.models.signatures import is_inhomogeneous
from jaxbridge.models.vector import VectorDiffusion

Data = Observations | TransitionCounts
Observed = Diffusion | VectorDiffusion | JumpProcess
"""The models whose states are seen exactly."""
Fitted = TypeVar("Fitted", bound=Observed | Measured)
Fitted_co = TypeVar("Fitted_co", bound=Observed | Measured, covariant=True)
Chosen = Int[AnyArray, " chosen"]
_IN_THE_MODEL_ONLY = (
    "This hidden state's likelihood has no derivative in the times, the values or the covariates. "
    "Differentiate it in the model alone, or pass the data through jax.lax.stop_gradient."
)

_MOST_BIAS = 1.0


class LogLikelihood(NamedTuple):
    """A log-likelihood and estimates of its two errors."""

    value: Scalar
    monte_carlo_error: Scalar
    grid_error: Scalar


@compiled
def _estimate(likelihood: Likelihood, model: Model) -> Estimate:
    return likelihood(model)


def _checked_choice(chosen: Any, data: Data) -> Chosen:
    chosen = chosen if is_traced(chosen) else np.asarray(chosen)
    if chosen.ndim != 1 or chosen.size == 0 or chosen.dtype.kind not in "iu":
        raise ValueError(f"intervals must be a vector of whole numbers, not {chosen!r}.")
    if not isinstance(data, Observations):
        raise ValueError("intervals chooses among those of jb.Observations, and counts have none.")
    count = len(data.durations)
    if not is_traced(chosen) and not -count <= chosen.min() <= chosen.max() < count:
        raise ValueError(f"intervals must be below {count}, the number that the data have.")
    return chosen


def _evaluated(
    build: Callable[[Model, Data], Any],
    seal: Callable[..., tuple[Scalar, ...]] | None,
    model: Model,
    data: Data,
    chosen: Chosen | None,
) -> tuple[LogLikelihood, Likelihood | None]:
    """Where the values can be read, the likelihood is refined until its errors are small.

    That version comes with the result.
    """
    refined: list[Any] = []

    def evaluate(model: Model, data: Data, chosen: Chosen | None) -> tuple[Scalar, ...]:
        likelihood, dtype = build(model, data), working_dtype(model)
        likelihood = likelihood if chosen is None else likelihood.select(chosen)
        model = cast_floats(model, dtype)
        if likelihood.is_direct:
            estimate = likelihood(model)
        elif can_read(model, likelihood):
            estimate, likelihood = accurate_estimate(likelihood, model)
            refined.append(likelihood)
        else:
            if refined and not (likelihood.is_exact and is_traced(data)):  # its tables hold times
                likelihood = dataclasses.replace(refined[0], rows=likelihood.rows)
            estimate = _estimate(likelihood.adapted(model), model)
        numbers = estimate.value, estimate.monte_carlo_error, estimate.grid_error
        return tuple(jnp.asarray(number.astype(dtype)) for number in numbers)

    def precisely(model: Model, data: Data, chosen: Chosen | None) -> tuple[Scalar, ...]:
        if seal is None:
            return evaluate(model, data, chosen)
        traced = data if is_traced(data) else None  # data on the host stay there

        def widened(
            model: Model, traced: Observations | None, chosen: Chosen | None
        ) -> tuple[Scalar, ...]:
            return evaluate(model, data if traced is None else traced._with_all_digits(), chosen)

        return seal(widened, working_dtype(model), model, traced, chosen)

    # Under `grad` alone the values can be read, but not from within the code that it follows.
    if is_traced(model, data) and can_read(known := detached((model, data, chosen))):
        precisely(known[0], with_no_more_rows(*known[:2]), known[2])
    return LogLikelihood(*precisely(model, data, chosen)), next(iter(refined), None)


@overload
def log_likelihood(
    key: PRNGKeyArray,
    model: Observed | Measured,
    data: Data,
    *,
    with_error: Literal[True],
    **options: object,
) -> LogLikelihood: ...
@overload
def log_likelihood(
    key: PRNGKeyArray,
    model: Observed | Measured,
    data: Data,
    *,
    with_error: Literal[False] = ...,
    **options: object,
) -> Scalar: ...
@watched("Evaluating the likelihood")  # type: ignore[misc]
@placed(likelihood_width)
def log_likelihood(
    key: PRNGKeyArray,
    model: Observed | Measured,
    data: Data,
    *,
    method: PoissonEstimator | RaoBlackwell | None = None,
    closed_form: bool = True,
    num_steps: int | None = None,
    intervals: Int[ArrayLike, " chosen"] | None = None,
    with_error: bool = False,
    devices: Sequence[jax.Device] | None = None,
    progress: bool = True,
) -> Scalar | LogLikelihood:
    """The log density of the data given each subject's first observation, with all constants.

    It is differentiable in `model`. In a plain call a large error gives a warning. Under `jit`,
    `vmap` and `grad`, bad input gives NaN. So does a bias that may exceed 1, unless you pass
    `with_error` or `num_steps`.

    For a jump process it is exact, and a plain chain takes `TransitionCounts`. For a vector model
    it is exact if the model is linear. Otherwise the value and its gradient are two Monte Carlo
    estimates, and the second is the slope of the first only to within their errors.

    For a hidden state every row counts, the first too. The value is exact for a linear model with
    normal errors. Otherwise it comes from a lattice for a scalar state, and from a guided particle
    filter for a vector.

    Args:
        method: an unbiased Monte Carlo estimator of the densities. By default they come from the
            model's closed form or from quadrature, neither of which uses the key.
        closed_form: False computes the densities from the equation even if the model has them.
        num_steps: time steps in an interval, a multiple of 4. By default each interval gets
            the rule that suits it, refined outside jit until the grid error is below 0.1.
        intervals: the numbers of the intervals to sum over, such as a minibatch.
        with_error: return a tuple with fields `value`, `monte_carlo_error` and `grid_error`.
        devices: share the intervals among them. A `method` runs on one device.
    """
    check_key(key)
    data = (rows_that_count if intervals is None else with_no_more_rows)(model, data)
    build = functools.partial(
        likelihood_for,
        key,
        closed_form=closed_form,
        num_steps=num_steps,
        estimator=method,
        devices=check_devices(devices),
    )
    if (likelihood := build(model, data)).holds_data:
        data = without_derivative(data, _IN_THE_MODEL_ONLY)
    chosen = None if intervals is None else _checked_choice(intervals, data)
    needs_float64 = likelihood.needs_float64 or is_inhomogeneous(model)
    widen = needs_float64 and (working_dtype(model) != np.float64 or likelihood.skips_work)
    seal = functools.partial(in_float64, in_turn=likelihood.skips_work) if widen else None
    if widen and likelihood.devices and inside_jit():
        # JAX looks through a program for its devices, and cannot see into the part in float64.
        model = replicated(model, likelihood.devices)
    result, refined = _evaluated(build, seal, model, data, chosen)
    _warn_if_poor(detached(result), refined or likelihood)
    if not (needs_float64 or likelihood.is_exact):
        rounding = (likelihood if chosen is None else likelihood.select(chosen)).rounding_error()
        if not is_traced(rounding) and rounding > LARGE_ERROR:
            warn(
                "The data are so large beside their steps that rounding may move the "
                f"log-likelihood by {rounding:.2g}. Subtract their level, or set JAX_ENABLE_X64=1."
            )
        result = result._replace(grid_error=result.grid_error + rounding)
    if with_error:
        return result
    if is_traced(result) and num_steps is None and method is None:
        # An optimiser seeks out a value that errs upwards. The logarithm of an unbiased estimate
        # is too low by half its variance.
        bias = detached(result.grid_error + result.monte_carlo_error**2 / 2)
        return result.value * jnp.where(bias < _MOST_BIAS, 1, jnp.nan)
    return result.value


def reported_log_likelihood(
    key: PRNGKeyArray, model: Model, data: Data, closed_form: bool = True
) -> tuple[float, float]:
    """The value and its whole error, however the data were observed. It needs float64."""
    likelihood = likelihood_for(key, model, data, closed_form=closed_form)
    estimate, likelihood = accurate_estimate(likelihood, model)
    errors = estimate.monte_carlo_error, estimate.grid_error
    _warn_if_poor(LogLikelihood._make((estimate.value, *errors)), likelihood)
    return float(estimate.value), float(np.hypot(*errors))


def _warn_if_poor(result: tuple[Terms, ...], likelihood: Likelihood) -> None:
    if is_traced(result):
        return
    value, noise, bias = map(float, result)
    if not np.isfinite(value):
        warn(likelihood.not_finite)
    elif not bias < LARGE_ERROR:
        warn(f"The log-likelihood has a grid error of {bias:.2g}. {likelihood.why_coarse()}")
    elif not noise < LARGE_ERROR:
        warn(
            f"The log-likelihood has a Monte Carlo error of {noise:.2g} or more. "
            + likelihood.too_noisy
        )
