"""The likelihood of discrete observations, by importance sampling over guided bridges."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbridge.bridges.guided import NUM_PARTICLES, draw_weighted, fit_guides
from jaxbridge.bridges.problem import COARSE_STEP, Problem, check_intervals, pose
from jaxbridge.bridges.stages import rectangle
from jaxbridge.core.checks import check_count, check_key, working_dtype
from jaxbridge.core.compiling import compiled, is_traced, lane_count, power_of_two_above
from jaxbridge.core.noise import fold_in, standard_key
from jaxbridge.core.status import warn
from jaxbridge.data.observations import Observations, check_data
from jaxbridge.models.diffusion import Diffusion, Scalar, check_model

_LARGE_ERROR = 0.5
_GOOD_ERROR = 0.05


class Estimate(NamedTuple):
    """A log-likelihood and its Monte Carlo standard error."""

    value: Scalar
    error: Scalar


def pose_data(model: Diffusion, data: Observations, num_steps: int | None) -> Problem:
    """The intervals of the data, on a grid fit for inference."""
    check_model(model)
    check_data(data, model.domain, type(model).__name__)
    start, end = (values.astype(working_dtype(model)) for values in data.end_points())
    problem = pose(*check_intervals(model, start, end, data.durations))
    if not is_traced(problem.drift_jumps) and problem.drift_jumps:
        raise ValueError(
            f"The drift of {type(model).__name__} jumps near the data, or pushes against a "
            "reflecting boundary. The likelihood needs a continuous drift: smooth the jump."
        )
    if num_steps is None:
        # The grid's error adds up over the intervals, so the step is half that for sampling.
        num_steps = power_of_two_above(problem.enough_steps(refinement=2, near_wall=64))
    check_count("num_steps", num_steps, least=2)
    return problem.on_grid(num_steps, 1)


@compiled
def _estimate(
    key: PRNGKeyArray, problem: Problem, num_samples: int, num_particles: int
) -> Estimate:
    key, num_rows = standard_key(key), problem.num_rows
    size = max(4 * lane_count(problem.fine_steps * num_particles), num_samples)
    height, _ = rectangle(size, num_rows, num_samples)

    def chunk(index: Array) -> Float[Array, "2"]:
        rows = index * height + jnp.arange(height)
        part = problem.take(jnp.minimum(rows, num_rows - 1))
        guides = fit_guides(part)
        log_weights = draw_weighted(
            fold_in(key, index), part, guides, num_samples, num_particles
        ).log_weight
        log_mean = jax.nn.logsumexp(log_weights, axis=1) - float(np.log(num_samples))
        variance = jnp.exp(lax.stop_gradient(log_weights - log_mean[:, None])).var(1) / num_samples
        leading = jax.vmap(part.unit.log_leading_density)(
            part.rows.start_state, part.rows.end_state, part.rows.duration
        )
        return jnp.sum(
            jnp.stack([leading + log_mean, variance]), axis=1, where=(rows < num_rows)[None]
        )

    value, variance = lax.map(jax.checkpoint(chunk), jnp.arange(-(-num_rows // height))).sum(0)
    usable = problem.rows.valid.all() & ~problem.drift_jumps
    # A factor, unlike a `where`, makes the gradient NaN too.
    return Estimate(value * jnp.where(usable, 1, jnp.nan), jnp.sqrt(lax.stop_gradient(variance)))


def _warn_if_poor(problem: Problem, estimate: Estimate, data: Observations) -> None:
    if is_traced(estimate.error, problem.rows.relaxations, data):
        return
    if not estimate.error < _LARGE_ERROR:
        warn(
            f"The log-likelihood has a Monte Carlo error of {float(estimate.error):.2g} or more: "
            "the importance weights are uneven, as they are over long gaps and beside a bound that "
            "paths reach. Raise num_samples."
        )
    relaxations: Any = np.asarray(problem.rows.relaxations)
    if relaxations.max() > COARSE_STEP * problem.fine_steps:
        worst = data.describe(int(relaxations.argmax()))
        warn(f"The time step of the log-likelihood is too coarse for {worst}. Raise num_steps.")


def log_likelihood(
    key: PRNGKeyArray,
    model: Diffusion,
    data: Observations,
    *,
    num_samples: int = 128,
    num_steps: int | None = None,
) -> Scalar:
    """The log density of the data given each subject's first observation, with all constants.

    It is a Monte Carlo estimate from `num_samples` guided bridges for each interval, and is
    differentiable in `model`. By default `num_steps` gives twenty steps to a relaxation time, or
    200 under jit. Under jit, bad input gives NaN.
    """
    check_key(key)
    check_count("num_samples", num_samples, least=2)
    problem = pose_data(model, data, num_steps)
    estimate = _estimate(key, problem, int(num_samples), 1)
    _warn_if_poor(problem, estimate, data)
    return estimate.value


def careful_log_likelihood(key: PRNGKeyArray, model: Diffusion, data: Observations) -> Estimate:
    """The log-likelihood for a report. Where plain weights are uneven it uses particle filters."""
    problem = pose_data(model, data, None)
    num_samples = int(np.clip(2**17 // problem.num_rows, 32, 1024))
    estimate = _estimate(key, problem, num_samples, 1)
    if not estimate.error < _GOOD_ERROR:
        estimate = _estimate(key, problem, max(num_samples // 4, 16), NUM_PARTICLES)
    _warn_if_poor(problem, estimate, data)
    return estimate
