"""How much work an exact bridge will take, known before any is drawn."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxbridge.exact.bounds import potential
from jaxbridge.exact.proposals import Frame, Leg
from jaxbridge.lamperti.diffusion import LampertiDiffusion
from jaxbridge.models.diffusion import Scalar

# Gaussian bridges to try: bent by so many roots of the duration, and pulled in so many times.
_BENDS = np.array([0, -0.6, 0.6, -1.5, 1.5])[:, None]
_PULLS = np.array([1.5, 8.0])[None]


def expected_work(transformed: LampertiDiffusion, frame: Frame, leg: Leg) -> tuple[Scalar, Scalar]:
    """Roughly the candidates, and the points on them all, that one accepted bridge needs.

    By Jensen's inequality, −log E exp(−∫φ) is at most E∫φ under any other law of bridges plus that
    law's divergence from the Brownian one. This is the least such bound over a few Gaussian laws.
    """
    nodes, time_weights = np.polynomial.legendre.leggauss(4)
    normals, normal_weights = np.polynomial.hermite_e.hermegauss(3)
    fraction, pull = (nodes[:, None] + 1) / 2, _PULLS[..., None, None]
    variance = np.sinh(pull * fraction) * np.sinh(pull * (1 - fraction)) / (pull * np.sinh(pull))
    offsets = _BENDS[..., None, None] * np.sin(np.pi * fraction) + np.sqrt(variance) * normals
    weights = np.outer(time_weights, normal_weights)[None, None]
    divergence = np.log(np.sinh(_PULLS) / _PULLS) / 2 - (_PULLS / np.tanh(_PULLS) - 1) / 4
    divergence = divergence + (np.pi * _BENDS) ** 2 / 4

    def cast(array: np.ndarray) -> Array:
        return jnp.asarray(array, leg.start.dtype)

    chord = leg.start + cast(fraction[None, None]) * (leg.end - leg.start)
    points = jnp.clip(chord + jnp.sqrt(leg.duration) * cast(offsets), *frame.span)
    excess = jax.vmap(lambda y: potential(transformed, y))(points.ravel()) - frame.baseline
    means = jnp.sum(cast(weights / weights.sum()) * excess.reshape(points.shape), axis=(2, 3))
    exponent = jnp.maximum(jnp.min(cast(divergence) + leg.duration * means), 0)
    tries = jnp.exp(exponent) / frame.in_layer
    # A bad candidate is dropped at the first point that tells against it.
    return tries, tries * (2 + frame.usual_rate * leg.duration / (1 + exponent))
