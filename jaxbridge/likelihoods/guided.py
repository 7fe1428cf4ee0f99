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
from jaxbridge.bridges.problem.types import TARGET_STEP
from jaxbridge.bridges.vector.guide import Stepper, VectorGuide
from jaxbridge.bridges.vector.problem import VectorInterval, VectorProblem, build_vector_problem
from jaxbridge.bridges.vector.scouting import CHECKING_PATHS, Rows, scouted, suspects
from jaxbridge.core.checks import detached
from jaxbridge.core.compiling import can_read, compiled, is_traced, namespace, to_host
from jaxbridge.core.feeding import in_blocks
from jaxbridge.core.loops import Normals
from jaxbridge.core.noise import Stream, fold_in, standard_key
from jaxbridge.core.platforms import power_of_two_above, sized_up
from jaxbridge.likelihoods.base import (
    GOOD_ERROR,
    MOST_CORRECTION,
    Estimate,
    Likelihood,
    MaybeNone,
    RowSum,
    spoilt_unless,
)
from jaxbridge.likelihoods.vector import VectorLikelihood
from jaxbridge.models.diffusion import Scalar
from jaxbridge.models.forcing import is_unresolved, why_steps_fail
from jaxbridge.models.inhomogeneous import Model, example_of, vector_at
from jaxbridge.models.signatures import title
from jaxbridge.models.vector import has_constant_noise, is_unbounded, show_state

Guides = tuple[VectorGuide, VectorGuide]
"""For a grid, and for one of half as many steps."""

_MOST_STEPS = 1024
_STEPS_UNDER_TRACING, _GRID_UNDER_TRACING = (32, 128), 2**11  # a few rows can afford the most
_POINTS_PER_CHUNK, _MOST_POINTS_IN_A_CHUNK = 2**18, 2**23
# Of all the paths of one evaluation: to begin with, at the most, and at the most in a fit.
_FIRST_POINTS, _MOST_POINTS, _MOST_POINTS_IN_A_FIT = 2**20, 2**27, 2**24
_THINNING, _FEWEST_PATHS, _MOST_FIRST_PATHS = 32, 32, 4096
_REPEATS = 16  # the hardest one in so many rows gets so many times the paths
_GUIDES_IN_A_BLOCK = 32
_SCOUTS = 1  # sets their noise apart from that of the weights
_SEARCHES = (
    3  # for further routes, while a fit finds its way; later ones only where some were found
)
_AT_A_STICKY_BOUND = 0.3  # the error allowed for, in an interval whose paths all meet one


def fitted_guides(problem: VectorProblem) -> VectorGuide:
    """One for each row. They carry no gradient: any guide gives unbiased weights."""
    still = detached(dataclasses.replace(problem, reversal=None))

    def of_block(_: int, rows: VectorInterval) -> VectorGuide:
        return compiled_guides(
            dataclasses.replace(still, rows=rows, batch_shape=rows.duration.shape)
        )

    if can_read(still):
        size = sized_up(_GUIDES_IN_A_BLOCK, problem.num_rows)
        guides = in_blocks(of_block, still.on_host().rows, size)
    else:
        guides = of_block(0, still.rows)
    return dataclasses.replace(guides, interval=problem.rows)


@compiled
def _scouted(key: PRNGKeyArray, model: Model, guides: VectorGuide, wanted: Rows) -> VectorGuide:
    return scouted(key, Stepper.of(model, guides.interval), guides, wanted)


def with_all_routes(key: PRNGKeyArray, problem: VectorProblem, guides: VectorGuide) -> VectorGuide:
    """The guides as they are, if it is known that each row has one route."""
    if (long := suspects(problem)) is None:
        return guides
    model, still = detached((problem.transformed.model, guides))
    key = fold_in(standard_key(key), _SCOUTS)
    size = sized_up(_GUIDES_IN_A_BLOCK, problem.num_rows)

    def of_block(number: int, block: tuple[VectorGuide, Rows]) -> VectorGuide:
        real = number * size + np.arange(size) < len(long)
        return _scouted(jax.random.fold_in(key, number), model, block[0], block[1] & real)

    if not can_read(key, model, still):
        found = _scouted(key, model, still, long)
    elif not (found := in_blocks(of_block, to_host((still, long)), size)).several.any():
        return guides
    return dataclasses.replace(found, interval=guides.interval)


@compiled
def _halved(model: Model, guides: VectorGuide) -> VectorGuide:
    stepper = Stepper.of(model, guides.interval)
    return jax.vmap(lambda guide: guide.halved(stepper))(guides)


def _halved_guides(model: Model, guides: VectorGuide) -> VectorGuide:
    model, still = detached((model, guides))
    if can_read(model, still):
        size = sized_up(_GUIDES_IN_A_BLOCK, len(still.interval.duration))
        found = in_blocks(lambda _, block: _halved(model, block), to_host(still), size)
    else:
        found = _halved(model, still)
    return dataclasses.replace(found, interval=guides.interval)


def _has_rough_ends(model: Model, rows: VectorInterval) -> bool:
    """Whether the noise is far less even at some ends than at most. Under jit: if it may be."""
    if not is_traced(rows):
        return bool(np.max(rows.roughness) > max(1, 4 * np.median(rows.roughness)))
    example, state = vector_at(model, example_of(rows.inputs)), rows.start[0].ravel()
    return not (is_unbounded(model) or has_constant_noise(example, state))


def _log_mean(log_weights: Float[Array, " pairs"]) -> tuple[Scalar, Scalar]:
    """The log of the mean weight, less its bias of first order, and its variance."""
    count = len(log_weights)
    level = jax.nn.logsumexp(log_weights) - math.log(count)
    variance = jnp.sum((jnp.exp(log_weights - level) - 1) ** 2) / (count * (count - 1.0))
    return level + variance / 2, variance


def _one_interval(
    key: PRNGKeyArray,
    stepper: Stepper,
    guides: Guides,
    row: Array,
    num_samples: int,
    several: Array,
) -> Estimate:
    interval, pairs, slots = guides[0].interval, num_samples // 2, guides[0].num_slots
    point, dtype = (interval.end.size,), interval.end.dtype

    def draw(lane: Array) -> Array:
        stored, read = Normals(Stream.of(key, lane), guides[0].num_steps, dtype, point).stored()
        return jax.vmap(read)(stored)

    def weigh(
        guide: VectorGuide, normals: Float[Array, "pairs steps dim"]
    ) -> Float[Array, " pairs"]:
        """Each set of normals is also used with its signs changed. The slots take turns."""
        both = jnp.concatenate([normals, -normals])[:, :-1]
        in_slot = jax.vmap(
            lambda own, slot: guide.log_density(stepper, own, slot, several), (0, None)
        )
        if slots == 1:
            weights = in_slot(both, 0)
        else:
            turns = both.reshape(-1, slots, *both.shape[1:]), jnp.arange(slots, dtype=jnp.int32)
            weights = jax.vmap(in_slot, (1, 0), 1)(*turns).ravel()
        # A path that weighs nothing must not poison the gradient with −∞.
        weights = jnp.where(weights == -jnp.inf, -1e30, weights)
        return jnp.logaddexp(weights[:pairs], weights[pairs:]) - math.log(2)

    normals = jax.vmap(draw)(row * pairs + jnp.arange(pairs, dtype=row.dtype))
    fine = weigh(guides[0], normals)
    coarse = weigh(guides[1], jax.vmap(lambda own: guides[0].paired(stepper, own))(normals))
    (value, variance), rough = _log_mean(fine), _log_mean(coarse)[0]
    # The grids share their noise, so most of it cancels in their difference.
    difference = jax.nn.softmax(fine) - jax.nn.softmax(coarse)
    variance = jnp.maximum(
        variance, jnp.sum((jax.nn.softmax(fine) + difference / 3 - 1 / pairs) ** 2)
    )
    variance = jnp.maximum(variance, guides[0].doubt * CHECKING_PATHS / num_samples)
    change = (value - rough) / 3
    best = value + jnp.minimum(change, MOST_CORRECTION)
    best = jnp.where((value > -1e29) & ~guides[0].unreachable, best, jnp.nan)
    # Errors that the two grids may share, and which no other row's must cancel.
    unseen = jnp.where(interval.dimension < 0.99, _AT_A_STICKY_BOUND * interval.touching, 0)
    unresolved = is_unresolved(interval.forcing, interval.wall, guides[0].num_steps)
    unseen = jnp.where(unresolved, jnp.inf, unseen)
    change = jnp.where(unseen > 0, unseen + jnp.abs(change), change)
    # Half of the paths carry more of one error, and their value before extrapolation the other.
    crude = _log_mean(fine[: pairs // 2])[0]
    return Estimate(best, crude, variance, change)


class _Rows(NamedTuple):
    guides: Guides
    number: Int[Array | np.ndarray, " rows"]  # which settles a row's noise
    share: Float[Array | np.ndarray, " rows"]  # one over the number of times that it is listed


class _Weights(RowSum):
    """The likelihood for one set of guides."""

    rows: _Rows | MaybeNone
    key: PRNGKeyArray
    num_samples: int = eqx.field(static=True)

    @property
    def block_size(self) -> int:
        points = self.rows.guides[0].num_steps * self.num_samples
        return int(np.clip(_POINTS_PER_CHUNK // (2 * points), 1, 64))

    def terms(self, model: Model, rows: _Rows) -> Estimate:
        count, points = len(rows.number), rows.guides[0].num_steps * self.num_samples
        chunks = -(-count // max(1, sized_up(_POINTS_PER_CHUNK, _MOST_POINTS_IN_A_CHUNK) // points))
        indices = jnp.arange(chunks * -(-count // chunks)).reshape(chunks, -1)

        def chunk(index: Array) -> Estimate:
            own = jax.tree.map(lambda column: jnp.asarray(column).at[index].get(mode="clip"), rows)
            stepper, several = (
                Stepper.of(model, own.guides[0].interval),
                own.guides[0].several.any(),
            )
            key = standard_key(self.key)
            return jax.vmap(
                lambda row: _one_interval(
                    key, stepper, row.guides, row.number, self.num_samples, several
                )
            )(own)

        # A gradient then holds the paths of one chunk at a time.
        chunk = chunk if chunks == 1 else jax.checkpoint(chunk)
        terms = jax.tree.map(lambda column: column.ravel()[:count], lax.map(chunk, indices))
        terms = jax.tree.map(lambda part: part * rows.share, terms)
        terms = terms._replace(variance=terms.variance * rows.share)
        return spoilt_unless(rows.guides[0].interval.valid, terms)


class GuidedLikelihood(VectorLikelihood):
    """One key and one set of guides serve many models, which makes it smooth in them."""

    key: PRNGKeyArray
    given_steps: int | None = eqx.field(static=True)
    in_a_fit: bool = eqx.field(static=True)
    num_steps: int = eqx.field(static=True, default=0)
    num_samples: int = eqx.field(static=True, default=0)
    guides: Guides | MaybeNone = None
    is_rough: bool = eqx.field(static=True, default=False)  # a few ends are
    searches: int = eqx.field(static=True, default=0)  # at these sizes
    is_local = True
    needs_float64 = True  # a coordinate with little noise of its own moves by less than rounding
    not_finite = (
        "The log-likelihood is not finite. Check that drift and diffusion are finite on the whole "
        "of the model's domain, and that the noise can take each observation to the next."
    )

    def why_coarse(self) -> str:
        rows = detached(self.guides[0].interval)
        return why_steps_fail(rows.forcing, self.num_steps, (rows.dimension < 0.99) * rows.touching)

    def _steps_for(self, rows: VectorInterval) -> int:
        if is_traced(rows):
            return int(
                np.clip(
                    power_of_two_above(_GRID_UNDER_TRACING / self.num_rows), *_STEPS_UNDER_TRACING
                )
            )
        # Two grids are extrapolated, so each can be coarser than one for sampling. An end beside a
        # bound is uneven for only a short while, and the steps shrink towards it.
        relaxations, unevenness, forcing = to_host(
            (rows.relaxations, rows.unevenness, rows.forcing)
        )
        needed = np.max(relaxations - unevenness) + 4 * np.median(unevenness)
        needed *= 1 if rows.partition is None else 2  # half of the steps go to the pieces equally
        needed = max(needed / (2 * TARGET_STEP), np.max(forcing) / 2, 16 if unevenness.any() else 8)
        return power_of_two_above(min(float(needed), _MOST_STEPS))

    def adapted(self, model: Model) -> Self:
        """The grid never becomes coarser."""
        problem = dataclasses.replace(build_vector_problem(model, *self.rows), for_inference=True)
        steps, count = self.given_steps or self._steps_for(detached(problem.rows)), self.num_samples
        if steps > self.num_steps:
            points = _FIRST_POINTS * (
                2 if is_traced(detached(problem.rows)) else 1
            )  # none will be added
            count = power_of_two_above(points / (self.num_rows * steps))
            count = min(max(count, _FEWEST_PATHS), _MOST_FIRST_PATHS)
        guides = fitted_guides(problem := problem.on_grid(steps := max(steps, self.num_steps), 1))
        if self.searches < _SEARCHES or self.guides is None or self.guides[0].num_slots > 1:
            guides = with_all_routes(self.key, problem, guides)
        if not (self.in_a_fit or is_traced(guides.unreachable)) and guides.unreachable.any():
            start, end = (
                show_state(x[guides.unreachable.argmax()]) for x in detached(self.rows[:2])
            )
            raise ValueError(
                f"The noise of {title(model)} cannot take it from {start} to {end}, as the data do "
                f"in interval {guides.unreachable.argmax()}. Check the equation and its parameters."
            )
        return dataclasses.replace(
            self,
            num_steps=steps,
            num_samples=max(count, 4 * guides.num_slots),
            guides=(guides, _halved_guides(model, guides)),
            is_rough=_has_rough_ends(model, detached(problem.rows)),
            searches=min(self.searches + 1, _SEARCHES),
        )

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
        count = max(self.num_samples // _THINNING, _FEWEST_PATHS, 4 * self.guides[0].num_slots)
        return dataclasses.replace(self, num_samples=count)

    def _weights(self) -> _Weights:
        assert self.guides is not None, "adapt it first"
        interval, count = self.guides[0].interval, self.num_rows
        xp, hard = (
            namespace(*jax.tree.leaves(self.guides)),
            count // _REPEATS if self.is_rough else 0,
        )
        # The weights of a few ends, where the noise nearly vanishes, have most of the variance.
        hardest = xp.argsort(-detached(interval.roughness))[:hard]
        listed = xp.concatenate(
            [xp.arange(count, dtype=hardest.dtype), xp.repeat(hardest, _REPEATS - 1)]
        )
        shares = xp.where(xp.isin(listed, hardest), 1 / _REPEATS, 1).astype(interval.duration.dtype)
        guides = (
            jax.tree.map(lambda column: xp.asarray(column)[listed], self.guides)
            if hard
            else self.guides
        )
        rows = _Rows(guides, np.arange(len(listed), dtype=np.int32), shares)
        return _Weights(rows, self.key, self.num_samples, devices=self.devices)

    def __call__(self, model: Model) -> Estimate:
        return self._weights()(model)

    def terms(self, model: Model, rows: _Rows) -> Estimate:
        return self._weights().terms(model, rows)

    def blocks(self) -> Sequence[Likelihood]:
        return self._weights().blocks()
