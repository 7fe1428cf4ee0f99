"""Transition densities over gaps so short that the drift is a polynomial wherever paths go.

The density is a closed form times the mean of exp(−∫φ) over Brownian bridges. For a polynomial φ
the first two cumulants of that integral are sums of normal moments. The rest are of higher order.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev

from jaxbridge.lamperti.diffusion import LampertiDiffusion
from jaxbridge.models.diffusion import noise_at

Column = Float[Array, " rows"]

_RADIUS = 1.7  # beyond the ends, in √T
_DEGREE, _CRUDE_DEGREE = 8, 6
_POINTS, _POWERS = chebyshev.chebpts1(_DEGREE + 1), np.arange(_DEGREE + 1)
_TO_POWERS = np.linalg.inv(_POINTS[:, None] ** _POWERS)
_SLOPES = _POWERS * _POINTS[:, None] ** (_POWERS - 1.0).clip(0) @ _TO_POWERS
_CRUDE_BASIS = chebyshev.chebvander(_POINTS, _CRUDE_DEGREE)
_LOWER = _CRUDE_BASIS @ np.linalg.pinv(_CRUDE_BASIS)


def _moments() -> tuple[np.ndarray, np.ndarray]:
    """Five functionals of a polynomial, themselves polynomials in the half move a and the time b.

    They are the means along the bridge of φ, of φ′ under the two lowest modes, of φ″, and of φ on
    the chord alone. The exponents of a and b in each term come with them.
    """
    times, weights = np.polynomial.legendre.leggauss(6)
    spread, weights = (1 - times**2) / 4, weights / 2
    terms = [(i, j) for j in range(_DEGREE // 2 + 1) for i in range(_DEGREE + 1 - 2 * j)]
    moments = np.zeros((_DEGREE + 3, len(terms), len(times)))  # of the powers from −2 on
    for index, (i, j) in enumerate(terms):
        ways = np.prod(np.arange(i + 1, i + 2 * j + 1)) / np.prod(np.arange(2, 2 * j + 1, 2))
        moments[i + 2 * j + 2, index] = ways * times**i * spread**j
    slope, bend = _POWERS[:, None], (_POWERS * (_POWERS - 1))[:, None]
    on_chord = np.array([j == 0 for _, j in terms])
    functionals = [
        moments[2:] @ weights,
        slope * (moments[1:-1] @ (6 * spread * weights)),
        slope * (moments[1:-1] @ (60 * spread * times * weights)),
        bend * (moments[:-2] @ (30 * spread**2 * weights)),
        moments[2:] @ weights * on_chord,
    ]
    return np.einsum("fkt,kp->fpt", functionals, _TO_POWERS), np.array(terms)


_FUNCTIONALS, _EXPONENTS = _moments()


def short_densities(
    scale: LampertiDiffusion,
    states: Float[Array, "2 rows"],
    y: Float[Array, "2 rows"],
    duration: Column,
) -> tuple[Column, Column, Column]:
    """The log densities, those by a rule of lower degree and with fewer terms, and the errors."""
    move, root = y[1] - y[0], jnp.sqrt(duration)
    radius = lax.stop_gradient(jnp.abs(move) / 2 + _RADIUS * root)
    points = y.mean(0)[None] + _POINTS[:, None] * radius[None]
    drifts = jnp.vectorize(scale.drift)(scale.keep_off_boundaries(points, root[None] / 10))
    drifts = jnp.stack([drifts, _LOWER @ drifts]) * radius[None, None]
    half, time = move / (2 * radius), duration / radius**2
    terms = jnp.stack([half ** int(i) * time ** int(j) for i, j in _EXPONENTS])
    weights = jnp.einsum("fpt,tr->fpr", _FUNCTIONALS, terms)
    # All is in units of the radius.
    potential = (drifts**2 + jnp.einsum("pq,lqr->lpr", _SLOPES, drifts)) / 2
    mean, first, second, bend = jnp.sum(weights[:4, None] * potential[None], axis=2)
    work = 2 * half[None] * jnp.sum(weights[4][None] * drifts, axis=1)
    bend *= time[None] ** 2 * np.array([[1.0], [0.0]])
    variance = first**2 / 24 * (1 - bend / 10) + second**2 / 1440 * (1 - bend / 42)
    log_noise = jnp.log(noise_at(scale.model, states))
    free = -(move**2 / duration + jnp.log(2 * np.pi * duration)) / 2 - log_noise[1]
    best, crude = free[None] + work - time[None] * mean + time[None] ** 3 * variance + bend**2 / 360
    # The mean of φ″ may vanish by chance, so the last terms are also sized by that of its square.
    bends = _SLOPES @ _SLOPES @ potential[0] * time[None] ** 2
    bend = jnp.sqrt(jnp.abs(jnp.sum(weights[0] * bends**2, axis=0)))
    last = time**3 * variance[1] * bend / 10 + bend**2 / 360
    return best, crude, lax.stop_gradient(jnp.maximum(jnp.abs(best - crude), last))
