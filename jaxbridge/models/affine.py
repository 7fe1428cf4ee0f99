"""The transition law of a linear model, for any matrix and any length of time.

A series gives the law over a short time, and the time is then doubled. No eigenvalue is needed,
and unlike the exponential of a block matrix, nothing grows that the law itself does not.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxbridge.models.diffusion import Scalar
from jaxbridge.models.matrices import Matrix, State, apply, dense, inverse, lean_scan, product

_MOST_DOUBLINGS = 40
_SHORT = 0.25  # the norm of the matrix times the time that the series covers


class Affine(NamedTuple):
    """The function x ↦ value + slope (x − centre)."""

    slope: Matrix
    value: State
    centre: State

    @classmethod
    def of(cls, function: Callable[[State], State], centre: State) -> "Affine":
        return cls(jax.jacfwd(function)(centre), function(centre), centre)

    def __call__(self, x: State) -> State:
        return self.value + apply(self.slope, x - self.centre)


class Transition(NamedTuple):
    """Under dX = (AX + v) dt + σ dW, x moves to a normal with mean flow x + integral v."""

    flow: Matrix
    integral: Matrix
    covariance: Matrix


def _white_transition(slope: Matrix, step: Scalar, doublings: Scalar) -> Transition:
    """For unit noise and the time `step` × 2^doublings."""
    identity = jnp.eye(len(slope), dtype=slope.dtype)

    def add_term(sums: tuple[Matrix, Matrix], order: Scalar) -> tuple[tuple, None]:
        mean, spread = (product(slope, total) * step / order for total in sums)
        return (identity + mean, identity + spread + spread.T), None

    orders = jnp.arange(8 if slope.dtype == jnp.float32 else 14, 1, -1).astype(slope.dtype)
    (mean, spread), _ = lean_scan(add_term, (identity, identity), orders)

    # Carrying flow − I keeps the slow modes of a stiff matrix from being rounded away.
    def double(law: Transition, count: Array) -> tuple[Transition, None]:
        going = count < doublings
        # Zeroed, so that a doubling that is not wanted cannot overflow and poison a gradient.
        change = jnp.where(going, law.flow, -identity)
        flow = identity + change
        added = (
            product(flow, law.flow),
            product(flow, law.integral),
            product(flow, law.covariance, flow.T),
        )
        return Transition(*(old + new for old, new in zip(law, added, strict=True))), None

    first = Transition(product(slope, mean) * step, mean * step, spread * step)
    law, _ = lean_scan(double, first, jnp.arange(_MOST_DOUBLINGS, dtype=slope.dtype))
    return law._replace(flow=identity + law.flow)


def _whitened(slope: Matrix, noise: Matrix) -> tuple[Matrix, Scalar]:
    white = product(inverse(noise), slope, noise)
    return white, lax.stop_gradient(jnp.abs(white).sum(1).max() + jnp.abs(white).sum(0).max()) / 2


def transition(slope: Matrix, noise: Matrix | State, duration: Scalar) -> Transition:
    """The law after `duration`; NaN if it is still changing after 10¹¹ of its quickest times."""
    noise = dense(noise)
    white, rate = _whitened(slope, noise)
    doublings = jnp.maximum(jnp.ceil(jnp.log2(rate * lax.stop_gradient(duration) / _SHORT)), 0)
    far = doublings > _MOST_DOUBLINGS
    step = jnp.where(far, _SHORT / rate, duration * 0.5**doublings)
    law, back = _white_transition(white, step, doublings), inverse(noise)
    # A law that has forgotten its start is the same at any later time.
    unsettled = far & ~(jnp.abs(law.flow).max() < jnp.finfo(white.dtype).eps)
    noise = jnp.where(unsettled, jnp.nan, noise)
    return Transition(
        product(noise, law.flow, back),
        product(noise, law.integral, back),
        product(noise, law.covariance, noise.T),
    )


def stationary_covariance(slope: Matrix, noise: Matrix | State) -> Float[Array, "dim dim"]:
    """NaN unless every eigenvalue of the slope has a negative real part."""
    noise = dense(noise)
    white, rate = _whitened(slope, noise)
    doublings = 20 if slope.dtype == jnp.float32 else _MOST_DOUBLINGS
    law = _white_transition(white, _SHORT / rate, jnp.asarray(doublings, slope.dtype))
    settled = jnp.abs(law.flow).max() < 1e-3
    return jnp.where(settled, product(noise, law.covariance, noise.T), jnp.nan)
