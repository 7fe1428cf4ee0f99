"""One step of Monte Carlo EM (Bladt and Sørensen 2014, section 4.1).

The missing data are the bridges on the Lamperti scale, less their chords. Unlike the paths
themselves these have a density for every value of σ, so σ is estimated with the rest.
"""

import dataclasses
from collections.abc import Callable, Iterable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxbridge.auto import Auto
from jaxbridge.bridges.problem import Problem
from jaxbridge.bridges.result import Bridges
from jaxbridge.bridges.stages import Method, run_stages
from jaxbridge.core.checks import check_count, check_key
from jaxbridge.core.compiling import compiled, is_traced
from jaxbridge.data.observations import Observations
from jaxbridge.inference.likelihood import pose_data
from jaxbridge.inference.optimise import Matrix, maximise
from jaxbridge.inference.parameters import ParameterSpace, Vector, check_fixed
from jaxbridge.models.chart import Window
from jaxbridge.models.diffusion import Diffusion, Scalar
from jaxbridge.models.unit import UnitDiffusion
from jaxbridge.sampling import raise_for_failure

_POINTS_PER_CHUNK = 2**15
_BRIDGES_PER_STEP = 2**13
_M_STEP_ITERATIONS = 25


class EMState(eqx.Module):
    """The current model, and the sizes of a step."""

    model: Diffusion
    fixed: tuple[str, ...] = eqx.field(static=True)
    num_samples: int = eqx.field(static=True)
    num_steps: int = eqx.field(static=True)


class EMInfo(NamedTuple):
    """What a step learnt about the model that it began with.

    Vectors and matrices run over the free parameters in field order, with logarithms for the
    positive ones.
    """

    score: Vector
    score_covariance: Matrix  # of its Monte Carlo error
    information: Matrix  # observed, by the formula of Louis (1982)
    complete_information: Matrix
    ok: Bool[Array, ""]  # if not, the new model holds NaN
    mixed: Bool[Array, " intervals"]
    step_too_coarse: Bool[Array, " intervals"]


class EM(eqx.Module):
    """Maximum likelihood by Monte Carlo EM, for every parameter of drift and noise.

    Attributes:
        sampler: draws the bridges. An approximate one gives an approximate estimate.
        num_samples: bridges for each interval in a step; by default chosen from the data.
        num_steps: time steps in an interval; by default twenty to a relaxation time.
        tolerance: `fit` stops when the estimate's Monte Carlo error is below this many standard
            errors, and no distance to the maximum can be told from that error.
        max_iterations: after these, `fit` gives up and warns.
    """

    sampler: Method = eqx.field(default_factory=Auto, kw_only=True)
    num_samples: int | None = eqx.field(static=True, default=None, kw_only=True)
    num_steps: int | None = eqx.field(static=True, default=None, kw_only=True)
    tolerance: float = eqx.field(static=True, default=0.03, kw_only=True)
    max_iterations: int = eqx.field(static=True, default=100, kw_only=True)

    def __check_init__(self) -> None:
        if not isinstance(self.sampler, Method):
            raise ValueError(
                f"sampler must be a bridge sampler such as jb.Auto(), not {self.sampler!r}."
            )
        for name, value in (("num_samples", self.num_samples), ("num_steps", self.num_steps)):
            if value is not None:
                check_count(name, value, least=2)
        check_count("max_iterations", self.max_iterations)
        if not self.tolerance > 0:
            raise ValueError(f"tolerance must be positive, not {self.tolerance!r}.")

    def init(
        self, key: PRNGKeyArray, model: Diffusion, data: Observations, *, fixed: Iterable[str] = ()
    ) -> EMState:
        """The state for `step`. The parameters named in `fixed` keep the model's values."""
        check_key(key)
        problem = pose_data(model, data, self.num_steps)
        num_samples = self.num_samples or int(
            np.clip(_BRIDGES_PER_STEP // problem.num_rows, 8, 512)
        )
        return EMState(model, check_fixed(model, fixed), num_samples, problem.num_steps)

    def step(self, key: PRNGKeyArray, state: EMState, data: Observations) -> tuple[EMState, EMInfo]:
        """One E-step over all intervals at once, and one M-step. It works under jit."""
        check_key(key)
        problem = pose_data(state.model, data, state.num_steps)
        finer = problem.on_grid(state.num_steps, self.sampler.substeps or 1)
        bridges = run_stages(key, self.sampler, finer, state.num_samples)
        if not is_traced(bridges, data):
            raise_for_failure(bridges.status, lambda index: data.describe(index[0]))
        model, info = _m_step(ParameterSpace(problem.unit.model, state.fixed), problem, bridges)
        return dataclasses.replace(state, model=model), info


def _complete_log_likelihoods(
    unit: UnitDiffusion,
    start: Scalar,
    end: Scalar,
    duration: Scalar,
    residuals: Float[Array, "samples times"],
) -> Float[Array, " samples"]:
    """The log density of one interval's end point together with each of its bridges."""
    num_steps = residuals.shape[1] - 1
    step, line = (
        duration / num_steps,
        jnp.linspace(unit.to_unit(start), unit.to_unit(end), num_steps + 1),
    )
    # Other parameters can carry a path through a wall. Holding it inside lets the M-step pass.
    paths = unit.keep_off_walls(line[None] + residuals, 1e-6 * jnp.sqrt(step))
    weights = jax.vmap(unit.log_weight, (0, None))(paths, step)
    return unit.log_leading_density(start, end, duration) + weights


def _with_hessian(
    evaluate: Callable[[Vector], tuple[Scalar, Array]], space: ParameterSpace
) -> tuple[Scalar, Float[Array, "rows samples parameters"], Matrix]:
    """The value and the scores, and the Hessian by central differences of the exact gradient.

    One loop serves all three. Second derivatives by autodiff take several times as long to compile.
    """
    centre, size = space.vector, len(space.names)
    directions = jnp.asarray(np.vstack([np.zeros(size), np.eye(size), -np.eye(size)]), centre.dtype)
    fraction = 0.1 if centre.dtype == jnp.float32 else 1e-3  # of a standard error

    def visit(first: tuple, direction: Vector) -> tuple[tuple, Vector]:
        value, scores = evaluate(centre + direction * first[2])
        widths = fraction / jnp.sqrt(
            jnp.sum(jnp.mean(scores**2, axis=1), axis=0) + space.is_logarithm.astype(centre.dtype)
        )
        # Rounded so that the differences of the coordinates are exactly these.
        widths = (centre + jnp.where(jnp.isfinite(widths), widths, fraction)) - centre
        return optax.tree.where(direction.any(), first, (value, scores, widths)), scores.mean(
            1
        ).sum(0)

    blank = (*optax.tree.zeros_like(jax.eval_shape(evaluate, centre)), jnp.zeros_like(centre))
    (value, scores, widths), gradients = lax.scan(visit, blank, directions)
    hessian = (gradients[1 : size + 1] - gradients[size + 1 :]) / (2 * widths[:, None])
    return value, scores, (hessian + hessian.T) / 2


@compiled
def _m_step(space: ParameterSpace, problem: Problem, bridges: Bridges) -> tuple[Diffusion, EMInfo]:
    rows, (num_rows, num_samples, num_times) = problem.rows, bridges.paths.shape
    lines = jnp.linspace(rows.start, rows.end, num_times, axis=1)
    residuals = problem.unit.to_unit(bridges.paths) - lines[:, None]
    residuals = residuals.at[..., jnp.array([0, -1])].set(0)
    window = Window.around(
        space.model, jnp.stack([rows.start_state, rows.end_state]), rows.duration.min()
    )
    height = max(1, min(num_rows, _POINTS_PER_CHUNK // (num_samples * num_times)))
    chunks = jnp.arange(-(-num_rows // height) * height).reshape(-1, height)

    def all_terms(vector: Vector) -> Float[Array, "rows samples"]:
        unit = UnitDiffusion.of(space.model_at(vector), window, problem.unit.sides)

        def one_row(row: Array) -> Array:
            interval = problem.row(row)
            return _complete_log_likelihoods(
                unit, interval.start_state, interval.end_state, interval.duration, residuals[row]
            )

        terms = lax.map(jax.vmap(one_row), jnp.minimum(chunks, num_rows - 1))
        return terms.reshape(-1, num_samples)[:num_rows]

    @jax.jit  # traced once for its three uses
    def evaluate(vector: Vector) -> tuple[Scalar, Float[Array, "rows samples parameters"]]:
        # Forward mode suits a few parameters: it stores nothing, and gives every bridge's score.
        scores, terms = jax.jacfwd(lambda vector: (all_terms(vector),) * 2, has_aux=True)(vector)
        return terms.mean(1).sum(), scores

    def objective(vector: Vector) -> tuple[Scalar, Vector]:
        value, scores = evaluate(vector)
        return value, scores.mean(1).sum(0)

    value, scores, hessian = _with_hessian(evaluate, space)
    score = scores.mean(1).sum(0)
    # The intervals are independent given the data, so their missing information adds up.
    centred = scores - scores.mean(1, keepdims=True)
    missing = jnp.einsum("rsi,rsj->rij", centred, centred, precision="highest") / (num_samples - 1)
    covariance = jnp.sum(missing / bridges.stats.effective_sample_size[:, None, None], axis=0)

    vector, _ = maximise(
        objective, space.vector, (value, score, -hessian), space.is_logarithm, _M_STEP_ITERATIONS
    )
    ok = bridges.ok.all() & jnp.isfinite(hessian).all() & ~problem.drift_jumps
    info = EMInfo(
        score,
        covariance,
        -hessian - missing.sum(0),
        -hessian,
        ok,
        bridges.stats.mixed,
        bridges.stats.step_too_coarse,
    )
    return space.model_at(jnp.where(ok, vector, jnp.nan)), info
