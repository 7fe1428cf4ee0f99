"""Runs EM until it is as close to the maximum as its errors let it tell."""

import dataclasses

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxbridge.core.checkpoint import NO_CHECKPOINT, Checkpoint, with_arrays
from jaxbridge.core.status import SamplingError, warn
from jaxbridge.inference.augmentations.base import Imputation
from jaxbridge.inference.augmentations.joint import Saved
from jaxbridge.inference.em import EM, EMState
from jaxbridge.inference.em_rules import Accelerated, Judged, Quickened, StoppingRule
from jaxbridge.inference.guesses import careless_start, starts_for
from jaxbridge.inference.maximiser import Report
from jaxbridge.inference.result import Maximum
from jaxbridge.likelihoods.base import LARGE_ERROR, FamilyData, Likelihood
from jaxbridge.likelihoods.evaluation import Evaluator
from jaxbridge.models.parameters import HostVector, ParameterSpace
from jaxbridge.sampling.reporting import warn_about_bridges

_EXACT_TOLERANCE = 0.01  # in standard errors; an exact step is cheap
_MAX_POINTS = 2**24  # of all the bridges of one step


def _first_vector(likelihood: Likelihood, space: ParameterSpace) -> HostVector:
    """The model's own values, unless the data are far likelier elsewhere. EM would crawl there."""
    if not careless_start(starts := starts_for(likelihood, space)):
        return space.vector

    def bounds(vector: HostVector) -> tuple[float, float]:
        model = space.model_at(vector)
        estimate = Evaluator(likelihood.adapted(model), model, False)(space.floats_at(vector))[0]
        error = np.nan_to_num(np.hypot(estimate.monte_carlo_error, estimate.grid_error))
        return float(np.nan_to_num(estimate.value, nan=-np.inf)), float(error)

    # The Euler fit is biased over long gaps, where the given values may well be the better ones.
    (own, own_error), (new, new_error) = bounds(space.vector), bounds(starts.best.vector)
    better = new - new_error > own + min(own_error, LARGE_ERROR)
    return starts.best.vector if better else space.vector


def _resized(
    method: EM, state: EMState, space: ParameterSpace, data: FamilyData, too_noisy: bool
) -> EMState:
    """Follows the model with the sizes, reluctantly, because each change compiles again."""
    needed = method._state(space, data).num_steps
    num_steps = state.num_steps if needed <= state.num_steps <= 4 * needed else needed
    grow = too_noisy and method.num_samples is None
    grow = grow and 4 * state.num_samples * num_steps * len(data.durations) <= _MAX_POINTS
    num_samples = state.num_samples * (4 if grow else 1)
    if (num_steps, num_samples) == (state.num_steps, state.num_samples):
        return state
    return dataclasses.replace(method, num_steps=num_steps, num_samples=num_samples or None)._state(
        space, data
    )


def _reaches_a_bound(state: EMState, data: FamilyData) -> bool:
    """Warns if bridges touch a bound. Their scores then have no variance, so EM cannot settle."""
    touching, remedy = state._augmentation.touching(state.model, data)
    if touching.any():
        warn(
            f"Under this model, paths reach a bound of the domain in {touching.sum()} intervals, "
            f"first in {data.describe(int(touching.argmax()))}. There EM is biased, and its "
            f"standard errors cannot be trusted. Use {remedy}."
        )
    return bool(touching.any())


def run_em(
    key: PRNGKeyArray,
    method: EM,
    likelihood: Likelihood,
    space: ParameterSpace,
    data: FamilyData,
    report: Report,
    checkpoint: Checkpoint = NO_CHECKPOINT,
) -> Maximum:
    """Iterates from `space.model`, or from the checkpoint."""
    saved = checkpoint.saved or {"iteration": 0}
    # The origin is where the state was last sized, which settles all that is static in it.
    if saved["iteration"]:
        vector, origin = saved["vector"], saved["origin"]
        with_arrays({"vector": space.vector}, {"vector": vector})
    else:
        vector = origin = _first_vector(likelihood, space)
    state = dataclasses.replace(method, **saved.get("sizes", {}))._state(space.around(origin), data)
    augmentation = state._augmentation
    is_random = augmentation.is_random(
        Imputation(method.sampler, method.num_samples, method.num_steps)
    )
    tolerance = method.tolerance or (augmentation.tolerance if is_random else _EXACT_TOLERANCE)
    rule: StoppingRule = Accelerated(space, tolerance)
    if likelihood.judges_itself:
        rule = Judged(space, tolerance, likelihood.adapted(space.model), is_random)
    elif not is_random:
        rule = Quickened(space, tolerance, likelihood)
    if saved["iteration"]:
        rule.restore(saved)
        restored = augmentation.restored(saved["latent"])
        state = dataclasses.replace(state, model=space.model_at(vector), _augmentation=restored)

    def progress() -> Saved:
        sizes = {"num_samples": state.num_samples, "num_steps": state.num_steps}
        place = {"iteration": iteration, "vector": vector, "origin": origin}
        place["sizes"] = {name: size for name, size in sizes.items() if size}
        return place | rule.saved() | {"latent": state._augmentation.saved()}

    for iteration in range(saved["iteration"] + 1, method.max_iterations + 1):
        previous, step_key = state, jax.random.fold_in(key, iteration)
        state, learnt = method.step(step_key, state, data, devices=likelihood.devices)
        if not (info := jax.tree.map(np.asarray, learnt)).ok:
            likelihood.check(previous.model)
            _reaches_a_bound(previous, data)
            raise SamplingError(
                "The likelihood's derivatives are not finite at "
                f"{space.by_name(space.floats_at(vector))}. Start from other values."
            )
        stepped = space.vector_of(state.model)
        vector = rule.advance(iteration, vector, stepped, info, state.num_samples)
        report(iteration, rule.distance)
        if rule.done:
            break
        state = dataclasses.replace(state, model=(around := space.around(vector)).model)
        if (resized := _resized(method, state, around, data, rule.too_noisy)) is not state:
            state, origin = resized, vector
        if iteration < method.max_iterations:  # the last step's diagnostics are not saved
            checkpoint.save(progress)

    found = rule.assessment(vector)
    if likelihood.judges_itself or not is_random:
        name, remedy = ("Monte Carlo EM", " or num_samples") if is_random else ("EM", "")
        return Maximum.judged(found, tolerance, iteration, name, f"max_iterations{remedy}")
    flags = info.step_too_coarse, info.mixed
    warn_about_bridges(*flags, lambda index: data.describe(index[0]), state.model, method.sampler)
    grid = augmentation.grid_error(previous.model, data, previous.num_steps)
    error, converged = float(np.hypot(found.distance, grid.shift)), rule.converged
    if _reaches_a_bound(previous, data) or (converged and grid.warn_if_large()):
        converged = False
    elif not converged:
        cause = (
            f"it is {rule.distance:.2g} standard errors from the maximum, "
            f"with a Monte Carlo error of {error:.2g}"
            if np.isfinite(rule.distance)
            else "the likelihood is flat or not concave there, so there are no standard errors"
        )
        warn(
            f"EM did not converge in {iteration} iterations: {cause}. Raise max_iterations, start "
            "from other values, or fix a parameter that the data cannot identify."
        )
    return Maximum(found._replace(distance=error), np.nan, converged, iteration, "EM")
