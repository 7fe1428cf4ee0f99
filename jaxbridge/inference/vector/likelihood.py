"""The likelihood of a vector diffusion: exact for a linear model, and else from guided weights.

The weights are smooth in the parameters while the noise that drives the proposals is held fixed.
That is what lets the noise's own parameters be estimated without a Lamperti transform.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxbridge.bridges.guided import compiled_guides
from jaxbridge.bridges.problem import TARGET_STEP
from jaxbridge.bridges.vector.guide import VectorGuide
from jaxbridge.bridges.vector.problem import VectorProblem, pose_vector
from jaxbridge.core.checks import detached
from jaxbridge.core.compiling import compiled, inside_jit, is_traced
from jaxbridge.core.devices import Devices, over_rows
from jaxbridge.core.loops import Normals
from jaxbridge.core.noise import Stream, standard_key
from jaxbridge.core.platforms import power_of_two_above
from jaxbridge.models.affine import transition
from jaxbridge.models.diffusion import Scalar, parameters_valid
from jaxbridge.models.matrices import State, apply, cholesky, log_normal
from jaxbridge.models.vector import (
    VectorDiffusion,
    drift_at,
    has_constant_noise,
    noise_matrix,
)

Guides = tuple[VectorGuide, VectorGuide]
"""For a grid, and for one of half as many steps."""

_GOOD_ERROR = 0.1
_STEPS_UNDER_TRACING, _MOST_STEPS = 32, 1024
_POINTS_PER_CHUNK = 2**18
# Of all the paths of one evaluation: to begin with, and at the most.
_FIRST_POINTS, _MOST_POINTS = 2**20, 2**27


class Moves(NamedTuple):
    """Intervals, with each distinct duration listed once."""

    start: Float[Array, "rows dim"]
    end: Float[Array, "rows dim"]
    durations: Float[Array, " distinct"]
    which: Int[Array, " rows"]

    @classmethod
    def of(cls, start: Any, end: Any, duration: Any) -> "Moves":
        if is_traced(duration):
            return cls(start, end, duration, jnp.arange(len(duration)))
        return cls(start, end, *np.unique(duration, return_inverse=True))  # type: ignore[arg-type]


@compiled
def linear_sum(model: VectorDiffusion, moves: Moves, devices: Devices = None) -> Scalar:
    """The exact log-likelihood of a linear model; NaN for bad input."""
    somewhere = moves.start[0]
    slope = jax.jacfwd(lambda x: drift_at(model, x))(somewhere)
    laws = jax.vmap(transition, (None, None, 0))(
        slope, noise_matrix(model, somewhere), moves.durations
    )
    roots = jax.vmap(cholesky)(laws.covariance)

    def log_density(common: tuple, move: tuple[State, State, Array]) -> Scalar:
        (model, integrals, roots), (start, end, which) = common, move
        return log_normal(
            roots[which], end - start - apply(integrals[which], drift_at(model, start))
        )

    common, rows = (model, laws.integral, roots), (moves.start, moves.end, moves.which)
    total = over_rows(jax.vmap(log_density, (None, 0)), common, rows, devices).sum()
    return total * jnp.where(parameters_valid(model), 1, jnp.nan)


class Sizes(NamedTuple):
    """The time steps of an interval, and the paths that are drawn for each."""

    num_steps: int
    num_samples: int

    @classmethod
    def first(cls, problem: VectorProblem, num_steps: int | None) -> "Sizes":
        rows = detached(problem.rows)
        if num_steps is None and is_traced(rows):
            num_steps = _STEPS_UNDER_TRACING
        elif num_steps is None:
            # Two grids are extrapolated, so each can be coarser than one for sampling.
            needed = float(np.max(np.asarray(rows.relaxations))) / (2 * TARGET_STEP)
            uneven = 16 * float(np.max(np.asarray(rows.unevenness)))
            num_steps = power_of_two_above(min(max(needed, uneven, 8), _MOST_STEPS))
        count = power_of_two_above(_FIRST_POINTS / (problem.num_rows * num_steps))
        return cls(num_steps, min(max(count, 32), 1024))

    def grown(self, num_rows: int, steps: bool, most: int = _MOST_POINTS) -> "Sizes | None":
        """With more steps, or else more paths, unless that is too much work."""
        sizes = Sizes(self.num_steps * (4 if steps else 1), self.num_samples * (1 if steps else 4))
        each = sizes.num_steps * sizes.num_samples
        fits = num_rows * each <= most and each <= 16 * _POINTS_PER_CHUNK
        return sizes if fits and sizes.num_steps <= _MOST_STEPS else None


class Estimate(NamedTuple):
    """A log-likelihood, with what its errors are judged from."""

    best: Scalar
    crude: Scalar  # from half of the paths and one grid, so that it carries both errors
    variance: Scalar
    grid_change: Scalar  # what extrapolation added


def _log_mean(log_weights: Float[Array, " pairs"]) -> tuple[Scalar, Scalar]:
    """The log of the mean weight, less its bias of first order, and its variance."""
    count = len(log_weights)
    level = jax.nn.logsumexp(log_weights) - math.log(count)
    variance = jnp.sum((jnp.exp(log_weights - level) - 1) ** 2) / (count * (count - 1))
    return level + variance / 2, variance


def guides_of(problem: VectorProblem, num_steps: int) -> Guides:
    """They carry no gradient: any guide gives unbiased weights."""
    fine, coarse = (
        compiled_guides(detached(problem).on_grid(num_steps // part, 1)) for part in (1, 2)
    )
    return fine, coarse


def _one_interval(
    key: PRNGKeyArray, model: VectorDiffusion, guides: Guides, row: Array, num_samples: int
) -> Estimate:
    end, pairs = guides[0].interval.end, num_samples // 2

    def draw(lane: Array) -> Array:
        source = Normals(Stream.of(key, lane), guides[0].num_steps, end.dtype, end.shape)
        stored, read = source.stored()
        return jax.vmap(read)(stored)

    def weigh(
        guide: VectorGuide, normals: Float[Array, "pairs steps dim"]
    ) -> Float[Array, " pairs"]:
        """Each set of normals is also used with its signs changed."""
        both = jnp.concatenate([normals, -normals])[:, :-1]
        weights = jax.vmap(guide.log_density, (None, 0))(model, both)
        # A path outside the domain weighs nothing, but −∞ would poison the gradient.
        weights = jnp.where(weights == -jnp.inf, -1e30, weights)
        return jnp.logaddexp(weights[:pairs], weights[pairs:]) - math.log(2)

    normals = jax.vmap(draw)(row * pairs + jnp.arange(pairs))
    fine = weigh(guides[0], normals)
    coarse = weigh(guides[1], (normals[:, ::2] + normals[:, 1::2]) * 0.5**0.5)
    (value, variance), rough = _log_mean(fine), _log_mean(coarse)[0]
    share = 1 / 3 if has_constant_noise(model, end) else 1  # for order 2, and order 1
    # The grids share their noise, so most of it cancels in their difference.
    difference = jax.nn.softmax(fine) - jax.nn.softmax(coarse)
    variance = jnp.maximum(
        variance, jnp.sum((jax.nn.softmax(fine) + share * difference - 1 / pairs) ** 2)
    )
    change = share * (value - rough)
    best = jnp.where(value > -1e29, value + change, jnp.nan)
    return Estimate(best, _log_mean(fine[: pairs // 2])[0], variance, change)


@compiled
def guided_sum(
    key: PRNGKeyArray,
    model: VectorDiffusion,
    guides: Guides,
    num_samples: int,
    devices: Devices = None,
) -> Estimate:
    """The log-likelihood from guided proposals on two grids; NaN for bad input."""
    rows = guides[0].interval

    def of_part(common: tuple, part: tuple[Guides, Array]) -> Estimate:
        count = len(part[1])
        chunks = -(-count // max(1, _POINTS_PER_CHUNK // (guides[0].num_steps * num_samples)))
        indices = jnp.arange(chunks * -(-count // chunks)).reshape(chunks, -1)

        def one_row(index: Array) -> Estimate:
            own, row = jax.tree.map(lambda column: column.at[index].get(mode="clip"), part)
            return _one_interval(common[0], common[1], own, row, num_samples)

        # A gradient then holds the paths of one chunk at a time.
        chunk = jax.vmap(one_row) if chunks == 1 else jax.checkpoint(jax.vmap(one_row))
        return jax.tree.map(lambda terms: terms.ravel()[:count], lax.map(chunk, indices))

    numbered = guides, jnp.arange(len(rows.duration))  # a row's noise goes by its number
    totals = jax.tree.map(
        jnp.sum, over_rows(of_part, (standard_key(key), model), numbered, devices)
    )
    return totals._replace(best=totals.best * jnp.where(rows.valid.all(), 1, jnp.nan))


def exact_vector_sum(
    model: VectorDiffusion, intervals: tuple[Any, Any, Any], devices: Devices = None
) -> Scalar:
    """The log-likelihood of a linear model; NaN for bad input."""
    valid = pose_vector(model, *intervals).rows.valid.all()
    return linear_sum(model, Moves.of(*intervals), devices) * jnp.where(valid, 1, jnp.nan)


def vector_log_likelihood(
    key: PRNGKeyArray,
    model: VectorDiffusion,
    intervals: tuple[Any, Any, Any],
    num_steps: int | None,
    devices: Devices = None,
) -> tuple[Scalar, Scalar, Scalar]:
    """The value, and its Monte Carlo and grid errors. Outside jit, works until they are small."""
    problem = pose_vector(model, *intervals)
    sizes: Any = Sizes.first(problem, num_steps)
    while True:  # bounded: the sizes cannot grow for ever
        # The guides are fixed, but the data in them may be differentiated.
        guides: Any = tuple(
            VectorGuide(problem.rows, guide.gains) for guide in guides_of(problem, sizes.num_steps)
        )
        estimate = guided_sum(key, model, guides, sizes.num_samples, devices)
        noise, bias = jnp.sqrt(detached(estimate.variance)), jnp.abs(detached(estimate.grid_change))
        if is_traced(noise) or inside_jit():
            return estimate.best, noise, bias
        # The change itself is noisy, and overstates the error that is left after it.
        finer = num_steps is None and bool(bias > _GOOD_ERROR + 2 * noise)
        sizes = sizes.grown(problem.num_rows, finer) if finer or noise > _GOOD_ERROR else None
        if sizes is None:
            return estimate.best, noise, bias
