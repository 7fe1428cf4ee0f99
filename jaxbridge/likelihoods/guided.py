"""The likelihood of a vector diffusion, from the weights of guided proposals.

The weights are smooth in the parameters while the noise that drives the proposals is held fixed.
That is what lets the noise's own parameters be estimated without a Lamperti transform.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxbridge.bridges.guided import compiled_guides
from jaxbridge.bridges.problem import TARGET_STEP
from jaxbridge.bridges.vector.guide import VectorGuide
from jaxbridge.bridges.vector.problem import VectorInterval, VectorProblem, build_vector_problem
from jaxbridge.bridges.vector.scouting import Rows, contradicted, released, suspects
from jaxbridge.bridges.vector.steering import Gains
from jaxbridge.core.checks import detached
from jaxbridge.core.compiling import can_read, compiled, is_traced, to_host
from jaxbridge.core.feeding import in_blocks
from jaxbridge.core.loops import Normals
from jaxbridge.core.noise import Stream, fold_in, standard_key
from jaxbridge.core.platforms import power_of_two_above
from jaxbridge.likelihoods.base import (
    GOOD_ERROR,
    Estimate,
    Likelihood,
    MaybeNone,
    RowSum,
    spoilt_unless,
)
from jaxbridge.likelihoods.vector import VectorLikelihood
from jaxbridge.models.diffusion import Scalar
from jaxbridge.models.vector import VectorDiffusion, has_constant_noise

Guides = tuple[VectorGuide, VectorGuide]
"""For a grid, and for one of half as many steps."""

_STEPS_UNDER_TRACING, _MOST_STEPS = 32, 1024
_POINTS_PER_CHUNK = 2**18
# Of all the paths of one evaluation: to begin with, at the most, and at the most in a fit.
_FIRST_POINTS, _MOST_POINTS, _MOST_POINTS_IN_A_FIT = 2**20, 2**27, 2**24
_THINNING, _FEWEST_PATHS = 32, 32
_GUIDES_IN_A_BLOCK = 32
_SCOUTS = 1  # sets their noise apart from that of the weights


def fitted_guides(problem: VectorProblem) -> VectorGuide:
    """One for each row. They carry no gradient: any guide gives unbiased weights."""
    still = detached(problem)

    def of_block(_: int, rows: VectorInterval) -> Gains:
        return compiled_guides(
            dataclasses.replace(still, rows=rows, batch_shape=rows.duration.shape)
        ).gains

    if can_read(still):
        return VectorGuide(
            problem.rows, in_blocks(of_block, still.on_host().rows, _GUIDES_IN_A_BLOCK)
        )
    return VectorGuide(problem.rows, of_block(0, still.rows))


_contradicted = compiled(contradicted)


def missing_routes(key: PRNGKeyArray, problem: VectorProblem, guides: VectorGuide) -> Rows | None:
    """The rows whose guides miss a route, or None if it is known that there are none."""
    if (long := suspects(problem)) is None:
        return None
    model, key = problem.transformed.model, fold_in(standard_key(key), _SCOUTS)
    if not can_read(key, model, guides):
        return _contradicted(key, model, guides, long)

    def of_block(number: int, block: tuple[VectorGuide, Rows]) -> Rows:
        real = number * _GUIDES_IN_A_BLOCK + np.arange(_GUIDES_IN_A_BLOCK) < len(long)
        return _contradicted(jax.random.fold_in(key, number), model, block[0], block[1] & real)

    return in_blocks(of_block, to_host((guides, long)), _GUIDES_IN_A_BLOCK)


def _log_mean(log_weights: Float[Array, " pairs"]) -> tuple[Scalar, Scalar]:
    """The log of the mean weight, less its bias of first order, and its variance."""
    count = len(log_weights)
    level = jax.nn.logsumexp(log_weights) - math.log(count)
    variance = jnp.sum((jnp.exp(log_weights - level) - 1) ** 2) / (count * (count - 1))
    return level + variance / 2, variance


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

    normals = jax.vmap(draw)(row * pairs + jnp.arange(pairs, dtype=row.dtype))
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
    # Half of the paths on one grid carry both kinds of error.
    crude = _log_mean(fine[: pairs // 2])[0]
    return Estimate(best, crude, variance, change, jnp.zeros_like(best))


class _Rows(NamedTuple):
    guides: Guides
    number: Int[Array | np.ndarray, " rows"]  # which settles a row's noise


class _Weights(RowSum):
    """The likelihood for one set of guides."""

    rows: _Rows | MaybeNone
    key: PRNGKeyArray
    num_samples: int = eqx.field(static=True)

    @property
    def block_size(self) -> int:
        points = self.rows.guides[0].num_steps * self.num_samples
        return int(np.clip(_POINTS_PER_CHUNK // (2 * points), 1, 64))

    def terms(self, model: VectorDiffusion, rows: _Rows) -> Estimate:
        count, points = len(rows.number), rows.guides[0].num_steps * self.num_samples
        chunks = -(-count // max(1, _POINTS_PER_CHUNK // points))
        indices = jnp.arange(chunks * -(-count // chunks)).reshape(chunks, -1)

        def one_row(index: Array) -> Estimate:
            own = jax.tree.map(lambda column: jnp.asarray(column).at[index].get(mode="clip"), rows)
            return _one_interval(
                standard_key(self.key), model, own.guides, own.number, self.num_samples
            )

        # A gradient then holds the paths of one chunk at a time.
        chunk = jax.vmap(one_row) if chunks == 1 else jax.checkpoint(jax.vmap(one_row))
        terms = jax.tree.map(lambda column: column.ravel()[:count], lax.map(chunk, indices))
        return spoilt_unless(rows.guides[0].interval.valid, terms)


class GuidedLikelihood(VectorLikelihood):
    """One key and one set of guides serve many models, which makes it smooth in them."""

    key: PRNGKeyArray
    given_steps: int | None = eqx.field(static=True)
    in_a_fit: bool = eqx.field(static=True)
    num_steps: int = eqx.field(static=True, default=0)
    num_samples: int = eqx.field(static=True, default=0)
    guides: Guides | None = None
    is_local = True

    def _steps_for(self, rows: VectorInterval) -> int:
        if is_traced(rows):
            return _STEPS_UNDER_TRACING
        # Two grids are extrapolated, so each can be coarser than one for sampling.
        needed = float(np.max(np.asarray(rows.relaxations))) / (2 * TARGET_STEP)
        uneven = 16 * float(np.max(np.asarray(rows.unevenness)))
        return power_of_two_above(min(max(needed, uneven, 8), _MOST_STEPS))

    def adapted(self, model: VectorDiffusion) -> Self:
        """The grid never becomes coarser."""
        problem = build_vector_problem(model, *self.rows)
        steps, count = self.given_steps or self._steps_for(detached(problem.rows)), self.num_samples
        if steps > self.num_steps:
            count = power_of_two_above(_FIRST_POINTS / (self.num_rows * steps))
            count = min(max(count, _FEWEST_PATHS), 1024)
        steps = max(steps, self.num_steps)
        fine, coarse = (fitted_guides(problem.on_grid(steps // part, 1)) for part in (1, 2))
        if (astray := missing_routes(self.key, problem.on_grid(steps, 1), fine)) is not None:
            fine, coarse = released(fine, astray), released(coarse, astray)
        return dataclasses.replace(self, num_steps=steps, num_samples=count, guides=(fine, coarse))

    def refined(self, estimate: Estimate, accurate: bool) -> Self | None:
        """Takes more steps or more paths, whichever error is the larger."""
        noisy = estimate.monte_carlo_error > GOOD_ERROR
        # The change between the grids is itself noisy, and overstates the error left after it.
        coarse = estimate.grid_error > estimate.monte_carlo_error and not noisy
        coarse = coarse or estimate.bias > GOOD_ERROR
        if accurate or (coarse and self.given_steps and not noisy):
            return None
        steps, count = self.num_steps, 4 * self.num_samples
        if coarse and not self.given_steps:
            steps, count = 4 * steps, self.num_samples
        most = _MOST_POINTS_IN_A_FIT if self.in_a_fit else _MOST_POINTS
        if steps > _MOST_STEPS or steps * count > min(most / self.num_rows, 16 * _POINTS_PER_CHUNK):
            return None
        return dataclasses.replace(self, num_steps=steps, num_samples=count, guides=None)

    def thinned(self) -> Self:
        count = max(self.num_samples // _THINNING, _FEWEST_PATHS)
        return dataclasses.replace(self, num_samples=count)

    def _weights(self) -> _Weights:
        assert self.guides is not None, "adapt it first"
        rows = _Rows(self.guides, np.arange(self.num_rows, dtype=np.int32))
        return _Weights(rows, self.key, self.num_samples, devices=self.devices)

    def __call__(self, model: VectorDiffusion) -> Estimate:
        return self._weights()(model)

    def terms(self, model: VectorDiffusion, rows: _Rows) -> Estimate:
        return self._weights().terms(model, rows)

    def blocks(self) -> Sequence[Likelihood]:
        return self._weights().blocks()
