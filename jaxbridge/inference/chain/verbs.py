"""What `fit` and `sample_posterior` do for a chain."""

from collections.abc import Callable, Iterable

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxbridge.core.checkpoint import NO_CHECKPOINT, Checkpoint
from jaxbridge.core.checks import cast_floats, working_dtype
from jaxbridge.core.devices import Devices
from jaxbridge.core.status import warn
from jaxbridge.data.counts import TransitionCounts
from jaxbridge.data.panel import ChainData
from jaxbridge.inference.chain.em import check_nothing_fixed, run_em, sampler_of
from jaxbridge.inference.chain.gibbs import LogPrior, run_gibbs
from jaxbridge.inference.chain.maximum import maximise
from jaxbridge.inference.chain.results import ChainFit, ChainPosterior, transitions_in
from jaxbridge.inference.chain.surface import Surface
from jaxbridge.inference.draws import judge_draws
from jaxbridge.inference.em import EM
from jaxbridge.inference.maximum_likelihood import MaximumLikelihood
from jaxbridge.inference.search import Report
from jaxbridge.models.chain import MarkovChain
from jaxbridge.models.semigroup import generator_of

# In standard errors. An exact step is cheap, and a sampled one is not.
_EXACT_TOLERANCE, _SAMPLED_TOLERANCE = 0.01, 0.03


def count_observations(data: ChainData) -> tuple[int, str]:
    """The rows or the counted moves, and the same in words."""
    if isinstance(data, TransitionCounts):
        return (count := int(data.counts.sum())), f"{count} counted moves"
    words = f"{len(data)} observations"
    if data.subjects is not None:
        words += f" of {len(set(data.subjects))} subjects"
    if skipped := data.num_skipped_subjects:
        words += f" ({skipped} skipped, with a single observation)"
    return len(data), words


def fit_chain(
    key: PRNGKeyArray,
    model: MarkovChain,
    data: ChainData,
    method: MaximumLikelihood | EM,
    fixed: Iterable[str],
    report: Report,
    devices: Devices = None,
    checkpoint: Checkpoint = NO_CHECKPOINT,
) -> ChainFit:
    check_nothing_fixed(fixed)
    dtype = working_dtype(model)
    with jax.enable_x64(True):
        surface = Surface(model, data, devices)
        if isinstance(method, EM):
            sampler = sampler_of(model, method.sampler, method.num_samples)
            name = "EM" if sampler is None else "Monte Carlo EM"
            tolerance = method.tolerance or (_SAMPLED_TOLERANCE if sampler else _EXACT_TOLERANCE)
            sizes = method.num_samples, tolerance, method.max_iterations
            estimate = run_em(key, surface, model, sampler, *sizes, report, checkpoint)
        else:
            name, tolerance = "L-BFGS", method.tolerance
            estimate = maximise(surface, tolerance, method.max_iterations)
    count, words = count_observations(data)
    result = ChainFit(
        model=MarkovChain(estimate.generator.astype(dtype), model.states),
        params={"generator": estimate.generator},
        standard_errors={"generator": estimate.errors},
        log_likelihood=estimate.log_likelihood,
        converged=estimate.distance < tolerance,
        fixed=(),
        num_observations=count,
        num_parameters=int(surface.allowed.sum()),
        num_iterations=estimate.num_iterations,
        log_likelihood_error=0.0,
        numerical_error=estimate.distance,
        on_boundary=transitions_in(model, estimate.on_boundary),
        flat=transitions_in(model, estimate.vague),
        _model_name="MarkovChain",
        _method_name=name,
        _positive=(),
        _allowed=surface.allowed,
        _data_note=words,
    )
    if not result.converged:
        remedy = "Raise max_iterations" + (" or num_samples" if name == "Monte Carlo EM" else "")
        warn(
            f"{name} stopped {estimate.distance:.2g} standard errors from the maximum, after "
            f"{estimate.num_iterations} iterations. {remedy}."
        )
    for note in result._notes():
        warn(note)
    return result


def sample_chain_posterior(
    key: PRNGKeyArray,
    model: MarkovChain,
    data: ChainData,
    log_prior: LogPrior,
    sizes: tuple[int, int, int],
    fixed: Iterable[str],
    report: Callable[[int, int], None],
    checkpoint: Checkpoint = NO_CHECKPOINT,
) -> ChainPosterior:
    check_nothing_fixed(fixed)
    dtype = working_dtype(model)
    with jax.enable_x64(True):
        surface = Surface(model, data)
        draws = run_gibbs(
            key, surface, cast_floats(model, np.float64), log_prior, sizes, report, checkpoint
        )
    # A rate that is allowed must stay positive in the model's own precision.
    median = np.where(surface.allowed, np.median(draws, (0, 1)).clip(np.finfo(dtype).tiny), 0)
    centre = MarkovChain(generator_of(median, np).astype(dtype), model.states)
    posterior = judge_draws({"generator": draws}, centre, constant=~draws.any((0, 1)))
    return ChainPosterior(**vars(posterior))
