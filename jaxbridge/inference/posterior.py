"""The verb `sample_posterior`."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxbridge.bridges.problem import COARSE_STEP
from jaxbridge.bridges.vector.problem import check_vector_data
from jaxbridge.core.checkpoint import NO_CHECKPOINT, Checkpoint
from jaxbridge.core.checks import cast_floats, check_count, check_key, working_dtype
from jaxbridge.core.compiling import compiled, inside_jit, is_traced
from jaxbridge.core.stamps import UserFunction
from jaxbridge.core.status import warn
from jaxbridge.data.observations import Observations
from jaxbridge.inference.augmentation import Augmented, Conjugate, Marginal, Prior, stiffness_at
from jaxbridge.inference.chain.verbs import sample_chain_posterior
from jaxbridge.inference.draws import Posterior, judge_draws
from jaxbridge.inference.guesses import MUCH_BETTER, euler_starts
from jaxbridge.inference.likelihood import closed_form_sum, data_intervals
from jaxbridge.inference.linear import linear_coordinates
from jaxbridge.inference.metropolis import Density, Shape, run_metropolis
from jaxbridge.inference.parameters import ParameterSpace, check_fixed
from jaxbridge.inference.search import Peak, Point, climb
from jaxbridge.inference.vector.augmentation import Driven, posterior_of, warn_if_coarse
from jaxbridge.inference.vector.factors import identified
from jaxbridge.jump.prior import GammaPrior
from jaxbridge.models.chain import MarkovChain
from jaxbridge.models.densities import closed_form_density
from jaxbridge.models.measurement import Measured
from jaxbridge.models.vector import VectorDiffusion
from jaxbridge.smoothing.blocks import first_chains, recentred
from jaxbridge.smoothing.layout import Layout, Model, check_model_and_data, lay_out
from jaxbridge.smoothing.target import Normals

_MOST_STEPS = 256


@compiled
def _height(vector: Any, density: Density, latent: Any) -> Any:
    return jax.value_and_grad(density)(vector, latent)


def _mode(density: Density, latent: Any, space: ParameterSpace, vector: np.ndarray) -> Peak:
    def objective(vector: np.ndarray) -> Point:
        value, gradient = _height(vector, density, latent)
        return Point(vector, float(value), np.asarray(gradient))

    if not (start := objective(vector)).finite:
        raise ValueError(
            "The log prior, the likelihood and their gradients must be finite at the model's own "
            "values, where the search for a start begins. Give values that the prior allows."
        )
    return climb(objective, start, space.is_logarithm, 100)


def _moved_to_a_better_start(prior: Prior, data: Observations) -> ParameterSpace:
    """The space around the Euler fit, if that is far likelier. Chains can stay on a plateau."""
    space = prior.space
    starts = euler_starts(space, (*data.end_points(), data.durations))
    own, new = (float(prior(jnp.asarray(point.vector))) for point in (starts.given, starts.best))
    if np.isfinite(own) and starts.best.value + new > starts.given.value + own + MUCH_BETTER:
        return dataclasses.replace(space, model=space.model_at(jnp.asarray(starts.best.vector)))
    return space


def laplace_start(prior: Prior, data: Observations, num_steps: int | None) -> tuple[Peak, Layout]:
    """The mode with the path at its reference's mean, which is close to the marginal mode."""
    space, vector = prior.space, np.asarray(prior.space.vector)
    for _ in range(3):  # the layout follows the model
        model = space.model_at(jnp.asarray(vector))
        layout = recentred(model, lay_out(model, data, num_steps))
        peak = _mode(Augmented(prior, layout, confined=True), Normals.zeros(layout), space, vector)
        vector = peak.point.vector
        if peak.num_iterations == 0:
            break
    return peak, layout


def _run(
    key: PRNGKeyArray,
    density: Augmented | Marginal | Driven,
    peak: Peak,
    sizes: tuple[int, int, int],
    report: Callable[[int, int], None],
    checkpoint: Checkpoint,
    latent: Any = None,
) -> np.ndarray:
    """Draws from chains that start around the mode, each with a copy of `latent`."""
    num_draws, num_chains, num_warmup = sizes
    # A logarithm that the curvature leaves free starts within a few factors of e.
    spreads = np.sqrt(np.diag(peak.covariance))
    shrink = np.where(density.prior.space.is_logarithm, np.minimum(1, 1.5 / spreads), 1)
    shape = Shape(peak.point.vector, shrink[:, None] * np.linalg.cholesky(peak.covariance))
    start_key, run_key = jax.random.split(key)
    normals = np.asarray(jax.random.normal(start_key, (num_chains, len(spreads))))
    starts = shape.mean + 1.5 * normals @ shape.root.T
    allowed = np.array([np.isfinite(density.prior(jnp.asarray(start))) for start in starts])
    latent = jax.tree.map(lambda leaf: jnp.stack([leaf] * num_chains), latent)
    grid = 0
    if isinstance(density, Augmented):
        latent, grid = first_chains(density.layout, num_chains), density.layout.num_steps
    state = (jnp.where(allowed[:, None], starts, shape.mean[None]), latent)
    return run_metropolis(
        run_key, density, shape, state, num_warmup, num_draws, report, checkpoint, grid
    )


def _by_augmentation(
    key: PRNGKeyArray,
    prior: Prior,
    data: Observations,
    num_steps: int | None,
    sizes: tuple[int, int, int],
    report: Callable[[int, int], None],
    checkpoint: Checkpoint,
) -> np.ndarray:
    """Starts again on a finer grid if the draws go where this one is too coarse."""
    peak, layout = laplace_start(prior, data, num_steps)
    mode, conjugate = jnp.asarray(peak.point.vector), None
    if layout.kind == "exact" and (linear := linear_coordinates(prior.space, layout.anchors)):
        conjugate = Conjugate.near(prior, mode, linear)
    if checkpoint.saved:
        layout = dataclasses.replace(layout, num_steps=checkpoint.saved["grid"])
    while True:  # bounded: the steps grow
        density = Augmented(prior, layout, conjugate).limited_around(mode)
        draws = _run(key, density, peak, sizes, report, checkpoint)
        some = draws.reshape(-1, len(mode))[:: -(-draws[..., 0].size // 100)]
        steps = [stiffness_at(density, jnp.asarray(vector)) for vector in some]
        if np.quantile(steps, 0.97) < COARSE_STEP:
            layout.grid_error.on(layout.num_steps).warn_if_large()
            return draws
        if num_steps is not None or layout.num_steps > _MOST_STEPS // 4:
            warn(
                f"{layout.num_steps} time steps to an interval are too few for part of the "
                "posterior, whose tail of fast rates is cut off. Raise num_steps, or use a prior "
                "that rules such rates out."
            )
            return draws
        layout = dataclasses.replace(layout, num_steps=4 * layout.num_steps)


def sample_posterior(
    key: PRNGKeyArray,
    model: Model | VectorDiffusion | MarkovChain,
    data: Any,
    log_prior: Callable[[Any], Any],
    *,
    num_draws: int = 1000,
    num_chains: int = 4,
    num_warmup: int = 300,
    fixed: Iterable[str] = (),
    closed_form: bool = True,
    num_steps: int | None = None,
) -> Posterior:
    """Draws the parameters from their posterior by MCMC, in float64, and warns of a bad R-hat.

    Args:
        model: its values are where the search for the mode begins.
        log_prior: the log density of the prior at a model, in the model's own parameters. For a
            `MarkovChain` those are the positive rates, and `jump.GammaPrior` is conjugate.
        num_warmup: draws of each chain that tune the sampler and are discarded.
        fixed: the names of parameters that keep their values.
        closed_form: False imputes paths even if the model has a transition density.
        num_steps: time steps in an interval; by default ten to a relaxation time, and more
            where the drift is strong beside the noise.
    """
    sizes = (num_draws, num_chains, num_warmup)
    return sample_and_report(
        key, model, data, log_prior, sizes, fixed, closed_form, num_steps, lambda *_: None
    )


def sample_and_report(
    key: PRNGKeyArray,
    model: Model | VectorDiffusion | MarkovChain,
    data: Any,
    log_prior: Callable[[Any], Any],
    sizes: tuple[int, int, int],
    fixed: Iterable[str],
    closed_form: bool,
    num_steps: int | None,
    report: Callable[[int, int], None],
    checkpoint: Checkpoint = NO_CHECKPOINT,
) -> Posterior:
    """`sample_posterior`, telling `report` of the draws done and their total."""
    if is_traced(key, model, data) or inside_jit():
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
    if not isinstance(log_prior, GammaPrior):
        log_prior = UserFunction.stamped(log_prior, model)
    if isinstance(model, MarkovChain):
        return sample_chain_posterior(key, model, data, log_prior, sizes, fixed, report, checkpoint)
    if isinstance(model, VectorDiffusion):
        check_vector_data(model, data)
    else:
        check_model_and_data(model, data)
    fixed, dtype = check_fixed(model, fixed), working_dtype(model)

    with jax.enable_x64(True):
        space = identified(ParameterSpace(cast_floats(model, np.float64), fixed), data.values)
        prior = Prior(space, log_prior)
        if not isinstance(model, Measured):
            prior = Prior(space := _moved_to_a_better_start(prior, data), log_prior)
        if isinstance(model, VectorDiffusion):
            start_key, key = jax.random.split(key)
            joint, peak, latent = posterior_of(
                start_key, prior, data, closed_form, num_steps, _mode
            )
            draws = _run(key, joint, peak, sizes, report, checkpoint, latent)
            warn_if_coarse(joint, data, draws)
        elif closed_form and not isinstance(model, Measured) and closed_form_density(model):
            density = Marginal(prior, closed_form_sum, data_intervals(space.model, data)[1])
            peak = _mode(density, None, space, np.asarray(space.vector))
            draws = _run(key, density, peak, sizes, report, checkpoint)
        else:
            draws = _by_augmentation(key, prior, data, num_steps, sizes, report, checkpoint)
        median = space.model_at(jnp.asarray(np.median(draws, axis=(0, 1))))
        return judge_draws(space.draws_by_name(draws), cast_floats(median, dtype))
