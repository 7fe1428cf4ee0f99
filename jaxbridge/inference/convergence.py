"""Runs EM until it is as close to the maximum as its Monte Carlo error lets it tell.

Each step gives the score, its error and the observed information, and so the distance to the
maximum in standard errors. While that distance is clear, EM steps are taken, lengthened by the
acceleration of Louis (1982). Once it is lost in the noise, each step gives an independent estimate
of the maximum, and these are averaged until their error is small.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxbridge.core.status import SamplingError, warn
from jaxbridge.data.observations import Observations
from jaxbridge.inference.em import EM, EMInfo, EMState
from jaxbridge.inference.optimise import PROXIMITY
from jaxbridge.inference.parameters import ParameterSpace
from jaxbridge.sampling import warn_about_bridges

Report = Callable[[int, float], None]
"""Is told the iteration, and the distance to the maximum in standard errors."""

_NEAR = 0.1  # standard errors; within this the log-likelihood is taken to be quadratic
_LONGEST_LEAP = 0.5  # of a logarithm
_STEPS_WORTH_AVERAGING = 16
_MAX_POINTS = 2**24  # of all the bridges of one step


class Maximum(NamedTuple):
    """Where EM ended, in the coordinates of a `ParameterSpace`."""

    vector: np.ndarray
    covariance: np.ndarray
    error: float  # the Monte Carlo error of `vector`, in standard errors
    converged: bool
    num_iterations: int


def _inverse(information: np.ndarray) -> np.ndarray:
    """The inverse of a positive definite matrix whose entries may differ widely, or else NaN."""
    diagonal = np.diag(information)
    if (diagonal > 0).all():
        scale = np.outer(diagonal, diagonal) ** -0.5
        if np.linalg.eigvalsh(information * scale).min() > 1e-10:
            return np.linalg.inv(information * scale) * scale
    return np.full_like(information, np.nan)


def _acceleration(info: EMInfo, covariance: np.ndarray, is_logarithm: np.ndarray) -> np.ndarray:
    """What a Newton step would add to the EM step, cut to where it can be trusted."""
    damped = _inverse(np.asarray(info.complete_information) + np.diag(PROXIMITY * is_logarithm))
    extra = (covariance - damped) @ info.score
    if not np.isfinite(extra).all():
        return np.zeros_like(extra)
    length = np.sqrt(extra @ info.information @ extra)
    return extra / max(1, length / 2, np.abs(extra * is_logarithm).max() / _LONGEST_LEAP)


def _resized(
    method: EM, key: PRNGKeyArray, state: EMState, data: Observations, too_noisy: bool
) -> EMState:
    """Follows the model with the sizes, reluctantly, because each change compiles again."""
    needed = method.init(key, state.model, data, fixed=state.fixed).num_steps
    num_steps = state.num_steps if needed <= state.num_steps <= 4 * needed else needed
    room = 4 * state.num_samples * num_steps * len(data.durations) <= _MAX_POINTS
    grow = too_noisy and room and method.num_samples is None
    return dataclasses.replace(
        state, num_steps=num_steps, num_samples=state.num_samples * (4 if grow else 1)
    )


def run_em(
    key: PRNGKeyArray, method: EM, space: ParameterSpace, data: Observations, report: Report
) -> Maximum:
    """Iterates from `space.model`."""
    state = method.init(key, space.model, data, fixed=space.fixed)
    is_logarithm = space.is_logarithm
    vector, converged = np.asarray(space.vector), False
    pool: list[tuple[np.ndarray, np.ndarray, float]] = []  # estimate, information, error

    for iteration in range(1, method.max_iterations + 1):
        state, info = method.step(jax.random.fold_in(key, iteration), state, data)
        info = jax.tree.map(np.asarray, info)
        if not info.ok:
            raise SamplingError(
                "The likelihood's derivatives are not finite at "
                f"{space.by_name(space.to_natural(jnp.asarray(vector)))}. Start from other values."
            )
        covariance = _inverse(np.mean([info.information, *(entry[1] for entry in pool)], axis=0))
        newton = covariance @ info.score
        distance = float(np.sqrt(newton @ info.score))
        error = noise = float(np.sqrt(np.trace(covariance @ info.score_covariance)))
        report(iteration, distance)

        leap = np.abs(newton * is_logarithm).max()
        if leap > _LONGEST_LEAP and max(distance, noise) < method.tolerance:
            converged = True  # a parameter is sliding to 0 or ∞, with nothing left to gain
            break
        if distance <= max(_NEAR, 3 * noise) and leap <= _LONGEST_LEAP:
            pool.append((vector + newton, np.asarray(info.information), noise))
            weights = 1 / np.maximum([entry[2] for entry in pool], 1e-12) ** 2
            vector = np.average([entry[0] for entry in pool], axis=0, weights=weights)
            error = float(weights.sum() ** -0.5)
            if converged := len(pool) > 1 and error < method.tolerance:
                break
        else:
            pool.clear()
            stepped = np.asarray(ParameterSpace(state.model, space.fixed).vector)
            vector = stepped + _acceleration(info, covariance, is_logarithm)

        state = dataclasses.replace(state, model=space.model_at(jnp.asarray(vector)))
        too_noisy = (
            distance <= 3 * noise and noise**2 > _STEPS_WORTH_AVERAGING * method.tolerance**2
        )
        state = _resized(method, key, state, data, too_noisy)

    warn_about_bridges(info.step_too_coarse, info.mixed, lambda index: data.describe(index[0]))
    if not converged:
        cause = (
            f"it is {distance:.2g} standard errors from the maximum, "
            f"with a Monte Carlo error of {error:.2g}"
            if np.isfinite(distance)
            else "the likelihood is flat or not concave there, so there are no standard errors"
        )
        warn(
            f"EM did not converge in {iteration} iterations: {cause}. Raise max_iterations, start "
            "from other values, or fix a parameter that the data cannot identify."
        )
    return Maximum(vector, covariance, error, converged, iteration)
