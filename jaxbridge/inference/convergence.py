"""Runs EM until it is as close to the maximum as its Monte Carlo error lets it tell.

Each step gives the score, its error and the observed information, and so the distance to the
maximum in standard errors. While that distance is clear, EM steps are taken, lengthened by the
acceleration of Louis (1982). Once it is lost in the noise, the steps' scores and informations are
averaged, and Newton's rule gives the maximum from them, until its error is small.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxbridge.core.checkpoint import NO_CHECKPOINT, Checkpoint, with_leaves
from jaxbridge.core.devices import Devices
from jaxbridge.core.status import SamplingError, warn
from jaxbridge.data.observations import Observations
from jaxbridge.inference.augmentation import Prior
from jaxbridge.inference.em import EM, EMState, pose_data
from jaxbridge.inference.likelihood import log_likelihood
from jaxbridge.inference.maximisation import EMInfo
from jaxbridge.inference.optimise import PROXIMITY
from jaxbridge.inference.parameters import ParameterSpace
from jaxbridge.inference.posterior import laplace_start
from jaxbridge.inference.result import Maximum
from jaxbridge.inference.search import Report
from jaxbridge.models.measurement import Measured
from jaxbridge.models.vector import VectorDiffusion
from jaxbridge.sampling.reporting import warn_about_bridges
from jaxbridge.smoothing.blocks import recentred
from jaxbridge.smoothing.filtering import filtered_log_likelihood
from jaxbridge.smoothing.layout import Model, lay_out, survey
from jaxbridge.smoothing.resolution import GridError

_UNIDENTIFIED = 3.0  # the standard error of a logarithm
_NEAR = 0.1  # standard errors; within this the log-likelihood is taken to be quadratic
_LONGEST_LEAP = 0.5  # of a logarithm
_STEPS_WORTH_AVERAGING = 36  # each costs far less than compiling for more bridges
_TOUCHING_INDEX = 0.0  # of the Bessel process that a wall is
_MAX_POINTS = 2**24  # of all the bridges of one step


def _inverse(information: np.ndarray) -> np.ndarray:
    """The inverse of a positive definite matrix whose entries may differ widely, or else NaN."""
    diagonal = np.diag(information)
    if (diagonal > 0).all():
        scale = np.outer(diagonal, diagonal) ** -0.5
        if np.linalg.eigvalsh(information * scale).min() > 1e-10:
            return np.linalg.inv(information * scale) * scale
    return np.full_like(information, np.nan)


class _Reading(NamedTuple):
    """The slope and the curvature of the log-likelihood at a point, from one or more steps."""

    vector: np.ndarray
    score: np.ndarray
    information: np.ndarray
    score_covariance: np.ndarray
    num_samples: int


def _average(readings: list[_Reading]) -> _Reading:
    vectors, scores, informations, covariances, counts = map(np.array, zip(*readings, strict=True))
    weights = counts / counts.sum()
    means = (np.tensordot(weights, values, 1) for values in (vectors, scores, informations))
    return _Reading._make([*means, np.tensordot(weights**2, covariances, 1), counts.sum()])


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
    num_samples = state.num_samples * (4 if grow else 1)
    if (num_steps, num_samples) == (state.num_steps, state.num_samples):
        return state
    method = dataclasses.replace(method, num_steps=num_steps, num_samples=num_samples)
    return method.init(key, state.model, data, fixed=state.fixed)


def log_likelihood_with_error(
    key: PRNGKeyArray, model: Model | VectorDiffusion, data: Observations, closed_form: bool = True
) -> tuple[float, float]:
    """For a report, however the data were observed."""
    if isinstance(model, Measured):
        layout = recentred(model, lay_out(model, data, None))
        value, error = filtered_log_likelihood(key, model, layout)
        error = np.hypot(error, layout.grid_error.on(layout.num_steps).log_likelihood)
    else:
        value, *errors = log_likelihood(key, model, data, closed_form=closed_form, with_error=True)
        error = np.hypot(*errors)
    return float(value), float(error)


def _grid_error(state: EMState, data: Observations) -> GridError:
    if isinstance(state.model, VectorDiffusion):  # there `step_too_coarse` is the only guard
        return GridError(0, 0)
    if isinstance(state.model, Measured):
        return lay_out(state.model, data, state.num_steps).grid_error.on(state.num_steps)
    return GridError.of(pose_data(state.model, data, state.num_steps)).on(state.num_steps)


def _reaches_a_bound(state: EMState, data: Observations) -> bool:
    """Warns if bridges touch a wall. Their scores then have no variance, so EM cannot settle."""
    if isinstance(state.model, VectorDiffusion):
        return False
    if isinstance(state.model, Measured):
        assert state._paths is not None
        layout, remedy = state._paths[0], "jb.sample_posterior"
        problem = survey(state.model, layout.anchors, layout.durations, layout.joined)
        problem = problem.take(layout.data_links)
    else:
        problem, remedy = pose_data(state.model, data, None), "jb.MaximumLikelihood()"
    touching = np.asarray(problem.near_wall_below(_TOUCHING_INDEX))
    if touching.any():
        warn(
            f"Under this model, paths reach a bound of the domain in {touching.sum()} intervals, "
            f"first in {data.describe(int(touching.argmax()))}. There EM is biased, and its "
            f"standard errors cannot be trusted. Use {remedy}."
        )
    return bool(touching.any())


def _beginning(method: EM, space: ParameterSpace, data: Observations) -> dict[str, Any]:
    """What a checkpoint would hold before the first step."""
    vector = np.asarray(space.vector)
    if isinstance(space.model, Measured):
        vector = laplace_start(Prior(space, None), data, method.num_steps)[0].point.vector
    return {"iteration": 0, "vector": vector, "origin": vector, "sizes": {}, "pool": []}


def run_em(
    key: PRNGKeyArray,
    method: EM,
    space: ParameterSpace,
    data: Observations,
    report: Report,
    devices: Devices = None,
    checkpoint: Checkpoint = NO_CHECKPOINT,
) -> Maximum:
    """Iterates from `space.model`."""
    saved = checkpoint.saved or _beginning(method, space, data)
    # The origin is where the state was last sized, which settles all that is static in it.
    vector, origin = saved["vector"], saved["origin"]
    sized = dataclasses.replace(method, **saved["sizes"])
    state = sized.init(key, space.model_at(jnp.asarray(origin)), data, fixed=space.fixed)
    if saved["iteration"]:
        paths = with_leaves(state._paths, saved["paths"])
        state = dataclasses.replace(state, model=space.model_at(jnp.asarray(vector)), _paths=paths)
    is_logarithm = space.is_logarithm
    tolerance = method.tolerance or (0.03 if state._paths is None else 0.06)
    converged = False
    pool = [_Reading(*reading) for reading in saved["pool"]]

    def progress() -> dict[str, Any]:
        sizes = {"num_samples": state.num_samples, "num_steps": state.num_steps}
        place = {"iteration": iteration, "vector": vector, "origin": origin, "sizes": sizes}
        return place | {"pool": pool, "paths": jax.tree.leaves(state._paths)}

    for iteration in range(saved["iteration"] + 1, method.max_iterations + 1):
        previous = state
        state, info = method.step(jax.random.fold_in(key, iteration), state, data, devices=devices)
        info = jax.tree.map(np.asarray, info)
        if not info.ok:
            _reaches_a_bound(previous, data)
            raise SamplingError(
                "The likelihood's derivatives are not finite at "
                f"{space.by_name(space.to_natural(jnp.asarray(vector)))}. Start from other values."
            )
        seen = (vector, info.score, info.information, info.score_covariance, state.num_samples)
        pool.append(_Reading._make(seen))
        pooled = _average(pool)
        covariance = _inverse(pooled.information)
        newton = covariance @ info.score
        distance = float(np.sqrt(newton @ info.score))
        error = noise = float(np.sqrt(np.trace(covariance @ info.score_covariance)))
        report(iteration, distance)

        leaps = np.abs(newton * is_logarithm).max() > _LONGEST_LEAP
        if leaps and max(distance, noise) < tolerance:
            converged = True  # a parameter is sliding to 0 or ∞, with nothing left to gain
            break
        stepped = np.asarray(dataclasses.replace(space, model=state.model).vector)
        if np.isfinite(distance):
            far = distance > 3 * noise and (distance > _NEAR or leaps)
            too_noisy = not far and noise**2 > _STEPS_WORTH_AVERAGING * tolerance**2
        else:  # not concave here, unless that is only noise
            far, too_noisy = (
                not (np.square(info.score) < 9 * np.diag(info.score_covariance)).all(),
                False,
            )
        if far:
            pool.clear()
            vector = stepped + _acceleration(info, covariance, is_logarithm)
        elif np.isfinite(distance):
            move = pooled.vector + covariance @ pooled.score - vector
            excess = np.abs(move * is_logarithm).max() / (_LONGEST_LEAP / 2)
            error = float(np.sqrt(np.trace(covariance @ pooled.score_covariance)))
            if converged := bool(len(pool) > 1 and error < tolerance and excess < 1):
                vector = vector + move
                break
            # Following a move that is mere noise would let a flat likelihood carry us away.
            if move @ pooled.information @ move > (2 * error) ** 2:
                vector = vector + move / max(1, excess)
        elif len(pool) >= _STEPS_WORTH_AVERAGING:
            break
        else:
            vector = stepped

        state = dataclasses.replace(state, model=space.model_at(jnp.asarray(vector)))
        if (resized := _resized(method, key, state, data, too_noisy)) is not state:
            state, origin = resized, vector
        if iteration < method.max_iterations:  # the last step's diagnostics are not saved
            checkpoint.save(progress)

    flags = info.step_too_coarse, info.mixed
    warn_about_bridges(*flags, lambda index: data.describe(index[0]), state.model, method.sampler)
    grid = _grid_error(previous, data)
    error = float(np.hypot(error, grid.shift))
    if _reaches_a_bound(previous, data) or (converged and grid.warn_if_large()):
        converged = False
    elif not converged:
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
    errors = np.sqrt(np.diag(covariance))
    flat = is_logarithm & (errors > _UNIDENTIFIED)
    return Maximum(
        vector,
        errors,
        *log_likelihood_with_error(key, space.model_at(jnp.asarray(vector)), data),
        error,
        converged,
        iteration,
        np.zeros_like(flat),
        flat,
    )
