"""The verb `sample_posterior`."""

import dataclasses
from collections.abc import Callable, Iterable

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxbridge.core.checkpoint import NO_CHECKPOINT, Checkpoint
from jaxbridge.core.checks import cast_floats, check_count, check_key, working_dtype
from jaxbridge.core.compiling import can_read, compiled
from jaxbridge.core.placement import placed
from jaxbridge.core.progress import reporter, watched
from jaxbridge.core.stamps import UserFunction
from jaxbridge.inference.augmentations.factory import augmentation_for
from jaxbridge.inference.augmentations.joint import Draws, Joint, Latent, Prior
from jaxbridge.inference.chain_results import result_types
from jaxbridge.inference.draws import Posterior, judge_draws, require_diagnostics
from jaxbridge.inference.guesses import careless_start, starts_for
from jaxbridge.inference.likelihood import Data, Fitted
from jaxbridge.inference.maximiser import Optimum, Point, maximise
from jaxbridge.inference.metropolis import Shape, run_chains
from jaxbridge.inference.rounding import rounded_model
from jaxbridge.inference.starting import as_instance
from jaxbridge.jump.multistate.first_state import with_first_state
from jaxbridge.jump.prior import GammaPrior
from jaxbridge.likelihoods.base import Likelihood
from jaxbridge.likelihoods.evaluation import refine
from jaxbridge.likelihoods.factory import likelihood_for, likelihood_width, rows_that_count
from jaxbridge.models.parameters import AnyVector, ByName, HostVector, ParameterSpace

_ADAPTATIONS = 3
_GIBBS_SPREAD = 0.2  # of the logarithms at the start, so that chains that have not mixed disagree
_NO_START = (
    "The log prior, the likelihood and their gradients must be finite at the model's own values, "
    "where the search for a start begins. Give values that the prior allows."
)


@compiled
def _with_gradient(joint: Joint, latent: Latent, vector: AnyVector) -> tuple[Array, Array]:
    return jax.value_and_grad(joint.log_density)(vector, latent, searching=True)


def _find_mode(key: PRNGKeyArray, joint: Joint, vector: HostVector) -> tuple[Joint, Optimum]:
    """The mode with typical latent variables held fixed, and the joint as adapted near there."""
    space = joint.prior.space
    for turn in range(_ADAPTATIONS if joint.is_local else 1):
        joint = joint.adapted(space.model_at(vector))
        latent = joint.init(jax.random.fold_in(key, turn), vector)

        def function(vector: HostVector, joint: Joint = joint, latent: Latent = latent) -> Point:
            value, gradient = _with_gradient(joint, latent, vector)
            return Point(vector, float(value), np.asarray(gradient))

        if not (start := function(vector)).finite:
            raise ValueError(_NO_START)
        optimum = maximise(function, start, space.is_logarithm, 100)
        vector = optimum.point.vector
        if optimum.num_iterations == 0:
            break
    return joint, optimum


def _around_a_good_start(likelihood: Likelihood, prior: Prior) -> ParameterSpace:
    """Around the values that the data suggest, if those are far likelier. Chains can stay on a
    plateau."""
    starts = starts_for(likelihood, prior.space)
    if starts.margin and not np.isfinite(prior(starts.given.vector)):
        return prior.space  # where the search for the mode will explain
    better = careless_start(starts, lambda vector: float(prior(vector)))
    return prior.space.around(starts.best.vector) if better else prior.space


def _first_shape(key: PRNGKeyArray, joint: Joint) -> tuple[Joint, Shape]:
    space = joint.prior.space
    if joint.is_gibbs:  # which needs no mode
        if not np.isfinite(joint.prior(space.vector)):
            raise ValueError(_NO_START)
        return joint, Shape(space.vector, _GIBBS_SPREAD * np.eye(len(space.names)))
    adapted, optimum = _find_mode(key, rough := joint.for_searching(), space.vector)
    joint = adapted if rough is joint else joint
    # A logarithm that the curvature leaves free starts within a few factors of e.
    spreads = np.sqrt(np.diag(optimum.covariance))
    shrink = np.where(space.is_logarithm, np.minimum(1, 1.5 / spreads), 1)
    return joint, Shape(
        optimum.point.vector, shrink[:, None] * np.linalg.cholesky(optimum.covariance)
    )


def _draw(
    key: PRNGKeyArray,
    joint: Joint,
    sizes: tuple[int, int, int],
    report: Callable[[int, int], None],
    checkpoint: Checkpoint,
) -> Draws:
    """Starts again on a finer grid if the draws go where this one is too coarse."""
    mode_key, latent_key, start_key, run_key = jax.random.split(key, 4)
    (num_draws, num_chains, num_warmup), saved = sizes, checkpoint.saved
    joint, shape = _first_shape(mode_key, joint)
    normals = np.asarray(jax.random.normal(start_key, (num_chains, len(shape.mean))))
    starts = shape.mean + 1.5 * normals @ shape.root.T
    starts[[not np.isfinite(joint.prior(start)) for start in starts]] = shape.mean
    runs: list[Draws] = []

    def attempt(joint: Joint) -> tuple[Joint, Draws, bool]:
        first, lengths = (starts, joint.init(latent_key, shape.mean)), (num_warmup, num_draws)
        ready, resumed = joint.prepared(shape.mean), None if runs else saved
        runs.append(run_chains(run_key, ready, shape, first, lengths, report, checkpoint, resumed))
        return joint, runs[-1], joint.resolves(runs[-1])

    centre = joint.prior.space.model_at(shape.mean)
    joint = joint.resized(saved["sizes"]) if saved else joint
    refine(joint.adapted(centre), lambda: centre, attempt)
    return runs[-1]


@watched("Sampling the posterior", "draws")
def sample_posterior(
    key: PRNGKeyArray,
    model: Fitted | type[Fitted],
    data: Data,
    log_prior: Callable[[Fitted], ArrayLike],
    *,
    num_draws: int = 1000,
    num_chains: int = 4,
    num_warmup: int = 300,
    fixed: Iterable[str] = (),
    closed_form: bool = True,
    num_steps: int | None = None,
    progress: bool = True,
) -> Posterior[Fitted]:
    """Draws the parameters from their posterior by MCMC, in float64, and warns of a bad R-hat.

    Args:
        model: its values are where the search for the mode begins. It may be a class, as in `fit`.
        log_prior: the log density of the prior at a model, in the model's own parameters. For a
            `MarkovChain` those are the positive rates, and `jump.GammaPrior` is conjugate.
        num_warmup: draws of each chain that tune the sampler and are discarded.
        fixed: the parameters, or entries of them, that keep their values, as in `fit`.
        closed_form: False imputes paths even if the model has a transition density.
        num_steps: time steps in an interval; by default ten to a relaxation time, and more
            where the drift is strong beside the noise.
    """
    require_diagnostics()
    sizes, start = (num_draws, num_chains, num_warmup), as_instance(model, data, fixed)
    return sample_and_report(
        key, start, data, log_prior, sizes, fixed, closed_form, num_steps, reporter("draws")
    )


@placed(likelihood_width)
def sample_and_report(
    key: PRNGKeyArray,
    model: Fitted,
    data: Data,
    log_prior: Callable[[Fitted], ArrayLike],
    sizes: tuple[int, int, int],
    fixed: Iterable[str],
    closed_form: bool,
    num_steps: int | None,
    report: Callable[[int, int], None],
    checkpoint: Checkpoint = NO_CHECKPOINT,
    judge: Callable[[ByName, Fitted, ByName], Posterior[Fitted]] = judge_draws,
) -> Posterior[Fitted]:
    """`sample_posterior`, telling `report` of the draws done and their total."""
    if not can_read(key, model, data):
        raise ValueError("sample_posterior tunes itself on the host, so it cannot be traced.")
    check_key(key)
    num_draws, num_chains, num_warmup = sizes
    check_count("num_draws", num_draws)
    check_count("num_chains", num_chains)
    check_count("num_warmup", num_warmup, least=0)
    if num_steps is not None:
        check_count("num_steps", num_steps, least=2)
    if not callable(log_prior):
        raise ValueError(f"log_prior must be a function of the model, not {log_prior!r}.")
    model = with_first_state(model, data)
    if not isinstance(log_prior, GammaPrior):
        log_prior = UserFunction.stamped(log_prior, model)
    dtype = working_dtype(model)
    with jax.enable_x64(True):
        model = cast_floats(model, np.float64)
        likelihood = likelihood_for(
            key, model, data := rows_that_count(model, data), closed_form=closed_form
        )
        likelihood.check_covariates(model)
        space = dataclasses.replace(likelihood.parameters(model, fixed), roots=False)
        prior = Prior(_around_a_good_start(likelihood, Prior(space, log_prior)), log_prior)
        if likelihood.is_exact:
            likelihood.check(prior.space.model)
        joint = augmentation_for(model, data).joint(prior, likelihood, data, num_steps)
        draws = _draw(key, joint, sizes, report, checkpoint)
        # What is positive must stay so in the model's own precision.
        least = np.where(space.is_positive, np.log(np.finfo(dtype).tiny) + 1, -np.inf)
        middle = np.median(draws, axis=(0, 1))
        median = rounded_model(space, np.maximum(middle, least), dtype, middle < least + 10)
        origin = np.zeros(len(space.names))  # where no logit is lost to rounding
        held = space.floats_at(origin) == space.floats_at(origin + 1)
        judged = judge(space.draws_by_name(draws), median, space.by_name(held))
    return result_types(model)[1](**vars(judged) | {"_data": data})
