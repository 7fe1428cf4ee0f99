"""How fast a vector model changes where its paths go, measured without units."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxbridge.models.diffusion import Scalar
from jaxbridge.models.matrices import State, apply, dense, inverse, product
from jaxbridge.models.vector import (
    VectorDiffusion,
    confine,
    covariance_rate,
    drift_at,
    has_constant_noise,
    is_linear,
    noise_matrix,
)

_PROBES = 12


def _rates_at(model: VectorDiffusion, x: State) -> Float[Array, "2"]:
    """The rate of the drift, and that at which the noise changes its own size."""
    noise = dense(noise_matrix(model, x))
    back = inverse(noise)
    slope = product(back, jax.jacfwd(lambda x: drift_at(model, x))(x), noise)
    # The norm of a power is close to the largest eigenvalue, even for a far from normal matrix.
    size = jnp.maximum(jnp.abs(slope).max(), 1e-30)
    square = product(slope / size, slope / size)
    rate = size * jnp.sum(product(square, square) ** 2) ** 0.125
    if has_constant_noise(model, x):
        return jnp.stack([rate, jnp.zeros_like(rate)])

    def change(direction: State) -> Scalar:
        _, tangent = jax.jvp(lambda x: covariance_rate(model, x), (x,), (direction,))
        return jnp.sum(product(back, tangent, back.T) ** 2) / 4

    return jnp.stack([rate, jax.vmap(change)(noise.T).sum() / len(x)])


def typical_rates(model: VectorDiffusion, x: State, duration: Scalar) -> Float[Array, "2"]:
    """The two rates, averaged along a rough path that leaves `x` for at most `duration`."""
    if is_linear(model, x):
        return _rates_at(model, x)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES // 2, 1, len(x)))
    signs = (signs * np.array([1, -1])[:, None]).reshape(_PROBES, -1)

    def probe(x: State, sign: State) -> tuple[State, Array]:
        rates = _rates_at(model, x)
        step = jnp.minimum(duration / _PROBES, 0.5 / (rates[0] + 2 * rates[1]))
        kick = apply(noise_matrix(model, x), sign) * jnp.sqrt(step)
        return confine(model, x + drift_at(model, x) * step + kick), rates

    return jnp.nanmean(lax.scan(probe, x, jnp.asarray(signs, x.dtype))[1], axis=0)
