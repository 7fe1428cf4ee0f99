"""The likelihood of indirect observations, by a particle filter that the reference guides."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from jaxbridge.core.compiling import compiled
from jaxbridge.core.noise import Stream, fold_in, standard_key
from jaxbridge.models.diffusion import Scalar
from jaxbridge.smoothing.layout import KnotLayout, Model
from jaxbridge.smoothing.target import PathNormals, Target

_NUM_FILTERS, _NUM_PARTICLES = 8, 128


def _log_mean_weight(key: PRNGKeyArray, target: Target) -> Scalar:
    layout, reference, chain = target.layout, target.reference, target.chain
    assert chain is not None
    dtype, lanes = layout.anchors.dtype, jnp.arange(_NUM_PARTICLES)
    end_counts = jnp.zeros_like(layout.anchors).at[layout.ends.ravel()].add(1)

    def extend(index: Array, before: Scalar, stream: Stream) -> tuple[Scalar, Scalar]:
        normals = stream.normal_array((layout.num_steps,), dtype)
        knot = chain.mean[index] + chain.decay[index] * before + chain.spread[index] * normals[0]
        link = jax.tree.map(lambda column: column[index - 1], reference.links)
        ends = jnp.stack([before, knot, jnp.ones_like(knot)])
        weight = target.link_term(index - 1, link.path(ends, normals[1:])) + link.cost(
            ends, normals[1:]
        )
        weight = jnp.where((index > 0) & layout.joined[index - 1], weight, 0)
        weight += knot * (reference.precision[index] * knot / 2 - reference.pull[index])
        weight += lax.cond(
            end_counts[index] > 0,
            lambda: (
                end_counts[index]
                * target.end_term(target.transformed.from_lamperti(reference.anchors[index] + knot))
            ),
            lambda: jnp.zeros_like(knot),
        )
        return knot, weight + target.point_terms(index, knot)

    def advance(knots: Array, index: Array) -> tuple[Array, Scalar]:
        subkey = fold_in(key, index)
        knots, weights = jax.vmap(lambda knot, lane: extend(index, knot, Stream.of(subkey, lane)))(
            knots, lanes
        )
        total = jax.nn.logsumexp(weights)
        levels = (lanes.astype(dtype) + Stream.of(subkey, lanes[0]).uniforms(1, dtype)) / len(lanes)
        parents = jnp.searchsorted(jnp.cumsum(jnp.exp(weights - total))[:-1], levels)
        return knots[parents], total - math.log(_NUM_PARTICLES)

    return lax.scan(advance, jnp.zeros(_NUM_PARTICLES, dtype), jnp.arange(len(end_counts)))[1].sum()


@compiled
def filtered_log_likelihood(
    key: PRNGKeyArray, model: Model, layout: KnotLayout
) -> tuple[Scalar, Scalar]:
    """The log density of all the data, and its Monte Carlo error."""
    key, target, zeros = standard_key(key), Target.of(model, layout), PathNormals.zeros(layout)
    # The reference's own normaliser is the ratio of its two forms at any one path.
    knots, reference = target.knots(zeros), target.reference
    costs = jax.vmap(lambda link, *rest: link.cost(*rest))(
        reference.links, target.link_ends(knots), zeros.modes
    )
    cost = costs.sum() + jnp.sum(knots * (reference.precision * knots / 2 - reference.pull))
    runs = jax.vmap(lambda run: _log_mean_weight(fold_in(key, run), target))(
        jnp.arange(_NUM_FILTERS)
    )
    mean = jax.nn.logsumexp(runs) - math.log(_NUM_FILTERS)
    return target.log_constant() - cost + mean, runs.std(ddof=1) / math.sqrt(_NUM_FILTERS)
