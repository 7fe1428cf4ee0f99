"""Free paths of a linear model, each gap in one exact step."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbridge.core.loops import fused_scan
from jaxbridge.core.noise import Stream, fold_in
from jaxbridge.models.affine import transition
from jaxbridge.models.matrices import Matrix, State, apply, cholesky
from jaxbridge.paths.step import Dynamics
from jaxbridge.paths.walk import Walked, add, normals_of


def _step_law(slope: Matrix, noise: Array, gap: Array) -> tuple[Matrix, Matrix]:
    """The time for which the drift at the start acts, and a root of the covariance."""
    if len(slope) > 1:
        law = transition(slope, noise, gap)
        return law.integral, cholesky(law.covariance)

    def mean_growth(rate: Array) -> Array:
        small = jnp.abs(rate * gap) < 1e-2
        safe = jnp.where(small, 1, rate)
        series = gap * (1 + rate * gap / 2 * (1 + rate * gap / 3 * (1 + rate * gap / 4)))
        return jnp.where(small, series, jnp.expm1(safe * gap) / safe)

    return mean_growth(slope), noise.reshape(1, 1) * jnp.sqrt(mean_growth(2 * slope))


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
