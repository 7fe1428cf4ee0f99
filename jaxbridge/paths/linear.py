"""Free paths of a linear model, each gap in one exact step."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbridge.core.loops import fused_scan
from jaxbridge.core.noise import Stream, fold_in
from jaxbridge.data.intervals import Inputs
from jaxbridge.models.affine import mean_growth, transition
from jaxbridge.models.forcing import Converged, converged_step, gaussian_step
from jaxbridge.models.inhomogeneous import Model
from jaxbridge.models.matrices import (
    Matrix,
    State,
    apply,
    dense,
    product,
    row_sizes,
    semidefinite_root,
)
from jaxbridge.models.timeline import partition_of
from jaxbridge.paths.step import Dynamics
from jaxbridge.paths.walk import Walked, add, normals_of


def _step_law(slope: Matrix, noise: Array, gap: Array) -> tuple[Matrix, Matrix]:
    """The time for which the drift at the start acts, and a root of the covariance."""
    if len(slope) > 1:
        law = transition(slope, product(dense(noise), dense(noise).T), gap)
        return law.integral, semidefinite_root(law.covariance)
    size = noise if noise.size == 1 else row_sizes(noise)
    return mean_growth(slope, gap), size.reshape(1, 1) * jnp.sqrt(mean_growth(2 * slope, gap))


def leap(
    key: PRNGKeyArray,
    dynamics: Dynamics,
    starts: Float[Array, "lanes dim"],
    gaps: Float[Array, "#lanes gaps"],
) -> Walked:
    """As `walk`, for an affine drift and constant noise on the whole space."""
    lanes, anywhere = jnp.arange(len(starts)), jnp.zeros_like(starts[0])
    slope, noise = jax.jacfwd(dynamics.drift)(anywhere), dynamics.noise(anywhere)
    laws = jax.vmap(jax.vmap(lambda gap: _step_law(slope, noise, gap)))(gaps.T)

    def cross(places: tuple[Array, Array], inputs: tuple) -> tuple[tuple[Array, Array], Array]:
        def advance(lane: Array, x: State, rest: State, law: tuple[Matrix, Matrix]) -> tuple:
            normals = normals_of(Stream.of(fold_in(key, 0), lane), inputs[0], len(x), x.dtype)
            drift = dynamics.drift(x) + apply(slope, rest)
            return add(x, rest, apply(law[0], drift) + apply(law[1], normals))

        own = jax.tree.map(
            lambda part: jnp.broadcast_to(part, (len(lanes), *slope.shape)), inputs[1]
        )
        places = jax.vmap(advance)(lanes, *places, own)
        return places, places[0]

    numbers = jnp.arange(gaps.shape[1], dtype=jnp.int32)
    first = starts, jnp.zeros_like(starts)
    states = fused_scan(cross, first, (numbers, laws), weight=len(slope))[1]
    zeros = jnp.zeros(lanes.shape, starts.dtype)
    return Walked(states.swapaxes(0, 1), jnp.ones_like(numbers), zeros, zeros > 0, jnp.int32(1))


def leap_in_time(
    key: PRNGKeyArray,
    model: Model,
    starts: Float[Array, "lanes dim"],
    gaps: Float[Array, " gaps"],
    inputs: Inputs,
    pieces: int | None,
    room: int,
) -> Walked:
    """`leap` for coefficients that change. By default a gap takes the pieces that it needs."""
    lanes = jnp.arange(len(starts))
    centre = jnp.nan_to_num(jnp.nanmean(jax.lax.stop_gradient(starts), axis=0))

    def law_of(gap: Array, own: Inputs) -> Converged:
        if pieces:
            partition = partition_of(model, own, centre, gap, room) if room else None
            law = gaussian_step(model, own, centre, gap, pieces, partition)
            return Converged(law, jnp.int32(pieces), jnp.array(True))
        return converged_step(model, own, centre, gap, room=room)

    laws, counts, settled = jax.vmap(law_of)(gaps, inputs)

    def cross(offsets: Array, own: tuple) -> tuple[Array, Array]:
        def advance(lane: Array, x: State) -> State:
            normals = normals_of(Stream.of(fold_in(key, 0), lane), own[0], len(x), x.dtype)
            return apply(own[1], x) + own[2] + apply(own[3], normals)

        offsets = jax.vmap(advance)(lanes, offsets)
        return offsets, offsets + centre[None]

    numbers, roots = jnp.arange(len(gaps), dtype=jnp.int32), jax.vmap(semidefinite_root)(laws[2])
    by_gap = numbers, laws.flow, laws.shift, roots
    states = fused_scan(cross, starts - centre[None], by_gap, weight=len(centre))[1]
    doubt = jnp.full(lanes.shape, jnp.where(settled.all(), 0, 2), starts.dtype)
    return Walked(states.swapaxes(0, 1), jnp.ones_like(numbers), doubt, doubt < 0, counts.max())
