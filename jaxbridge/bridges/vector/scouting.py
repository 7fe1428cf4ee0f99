"""Checks a guide against paths that it did not steer, and falls back on those if it misses a route.

A guide is fitted around one route, and no weight of its own proposals can show another. A released
guide leaves a path free until shortly before the end, so it proposes every route that free paths
take. Its weights are as unbiased as any guide's, but less even.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, PRNGKeyArray

from jaxbridge.bridges.vector.guide import VectorGuide
from jaxbridge.bridges.vector.problem import VectorProblem
from jaxbridge.bridges.vector.steering import Gains
from jaxbridge.core.arrays import AnyArray
from jaxbridge.core.checks import detached
from jaxbridge.core.compiling import namespace
from jaxbridge.core.noise import Stream
from jaxbridge.core.platforms import lane_count
from jaxbridge.models.diffusion import Scalar
from jaxbridge.models.vector import VectorDiffusion, is_linear

Rows = Bool[AnyArray, " rows"]

_LONG_ENOUGH = 2.0  # relaxation times; in less, the drift has no time to part paths
_LAST_STRETCH, _LAST_SHARE = (
    2.5,
    0.25,
)  # what stays guided: in relaxation times, and of the interval
_PARTIES, _PARTY = 16, 128  # of scouts; the first party follows the guide
_TOO_RARE = 1000.0  # times less often than its due, the guide proposes a path that it "misses"
_MOST_MISSED = 0.01


def released(guides: VectorGuide, chosen: Bool[AnyArray, "*rows"]) -> VectorGuide:
    """The chosen guides with no steering before their last stretch."""
    gains, steps = guides.gains, guides.num_steps
    xp, dtype = namespace(gains.pull, chosen, guides.interval.relaxations), gains.pull.dtype
    share = _LAST_STRETCH / xp.maximum(guides.interval.relaxations, _LAST_STRETCH / _LAST_SHARE)
    left = np.arange(steps - 1, 0, -1, dtype=dtype).reshape(*[1] * chosen.ndim, -1)
    free = chosen[..., None] & (left > xp.maximum(share * steps, 2)[..., None])
    identity = np.eye(gains.pull.shape[-1], dtype=dtype).reshape(
        *[1] * free.ndim, *gains.keep.shape[-2:]
    )

    def unless_free(own: Array, plain: np.ndarray | int) -> Array:
        return xp.where(free.reshape(*free.shape, *[1] * (own.ndim - free.ndim)), plain, own)

    plain: list[np.ndarray | int] = [identity, 0, identity, 0, 0, 0]
    return VectorGuide(guides.interval, Gains._make(map(unless_free, gains, plain)))


def _missed(key: PRNGKeyArray, model: VectorDiffusion, guide: VectorGuide, row: Array) -> Scalar:
    """The mass of the paths that the guide misses, over the mass that it finds.

    The first is estimated without bias, so a guide that misses nothing is seldom blamed.
    """
    splitting, pull = guide.splitting(model), guide.gains.pull

    def party(number: Array) -> tuple[Array, Array]:
        own = released(guide, number > 0)
        squeezes = jnp.sum(guide.gains.log_squeeze - own.gains.log_squeeze)

        def scout(lane: Array) -> tuple[Scalar, Scalar]:
            normals = Stream.of(key, lane).normal_array(pull.shape, pull.dtype)
            landings, _, weight = own.run(splitting, normals)
            steered = guide.normals_behind(splitting, landings)
            return weight, weight + squeezes + jnp.sum(steered**2 - normals**2) / 2

        first = (row * _PARTIES + number) * _PARTY
        return jax.vmap(scout)(first + jnp.arange(_PARTY, dtype=jnp.int32))

    weights, as_guided = jax.vmap(party)(jnp.arange(_PARTIES, dtype=jnp.int32))
    weights = jnp.where(jnp.isnan(weights), -jnp.inf, weights)
    found = jax.nn.logsumexp(weights[0]) - math.log(_PARTY)
    missed = jnp.where(as_guided[1:] > found + math.log(_TOO_RARE), weights[1:], -jnp.inf)
    return jnp.exp(jax.nn.logsumexp(missed) - math.log(missed.size) - found)


def suspects(problem: VectorProblem) -> Rows | None:
    """The rows that could have a second route, or None if it is known that none can."""
    rows = detached(problem.rows)
    long = rows.valid & (rows.relaxations > _LONG_ENOUGH)
    if problem.fine_steps < 8 or (namespace(long) is np and not long.any()):
        return None
    return None if is_linear(problem.transformed.model, rows.start) else long


def contradicted(
    key: PRNGKeyArray, model: VectorDiffusion, guides: VectorGuide, wanted: Rows
) -> Rows:
    """Which of the wanted rows have routes that their guides miss. The others cost nothing."""
    (model, guides), count = detached((model, guides)), len(wanted)
    pull = guides.gains.pull
    height = min(count, max(1, lane_count(pull[0].size, pull.dtype) // (_PARTIES * _PARTY)))
    queue = jnp.argsort(~wanted).astype(jnp.int32)

    def of_row(row: Array) -> Scalar:
        return _missed(key, model, jax.tree.map(lambda column: column[row], guides), row)

    def visit(turn: Array, flags: Array) -> Array:
        rows = lax.dynamic_slice_in_dim(queue, turn * height, height)
        return flags.at[rows].set(jax.vmap(of_row)(rows) > _MOST_MISSED)

    turns = -(-wanted.sum(dtype=jnp.int32) // height)
    return wanted & lax.fori_loop(jnp.int32(0), turns, visit, jnp.zeros(count, bool))
