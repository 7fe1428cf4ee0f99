"""exp(tQ) for a generator Q, with every entry accurate, however small.

Padé approximation is accurate only relative to the largest entry. Here a series of non-negative
terms covers a short step and squaring covers the rest, so nothing cancels.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxbridge.core.forward import with_nan_derivative

Matrix = Float[Array, "states states"]

_DOUBLINGS = 48  # beyond 2**48 jumps at the fastest rate, rounding leaves no derivative
_EXTRA_TERMS = 17  # past the longest route; 1/18! is the rounding error of float64


def matmul(left: Array, right: Array) -> Array:
    """In full precision, which a GPU does not give by default."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def power_of_two_below(value: Array) -> Array:
    """Times can be divided by this, and doubled from it, with no rounding."""
    return value / (2 * jnp.frexp(value)[0])


def off_diagonal(matrix: Any, xp: Any = jnp) -> Any:
    return xp.where(xp.eye(len(matrix), dtype=bool), 0, matrix)


def generator_of(rates: Any, xp: Any = jnp) -> Any:
    """The generator with these rates off its diagonal."""
    rates = off_diagonal(rates, xp)
    return rates - xp.diag(rates.sum(1))


def reachable(generator: Any, xp: Any = jnp) -> Bool[Array, "states states"]:
    """Whether some route leads from each state to each other one."""
    routes = (generator > 0) | xp.eye(len(generator), dtype=bool)
    for _ in range((len(generator) - 1).bit_length()):
        counts = routes.astype(xp.float32)
        routes = (matmul if xp is jnp else xp.matmul)(counts, counts) > 0
    return routes


def square(matrix: Matrix) -> Matrix:
    """Rounding in a row's sum would double with each squaring, so it is taken out."""
    product = matmul(matrix, matrix)
    return product / lax.stop_gradient(product.sum(1, keepdims=True))


def propagate(
    generator: Matrix, vectors: Float[Array, "rows states"], durations: Float[Array, " rows"]
) -> Float[Array, "rows states"]:
    """exp(tQ) v for each row's t and v, at a cost of n² a row.

    Derivatives treat all entries of Q as free, the diagonal too, and hold at rates of zero.
    """
    size = len(generator)
    identity = jnp.eye(size, dtype=generator.dtype)
    fastest = lax.stop_gradient(jnp.max(-jnp.diag(generator)))
    longest = lax.stop_gradient(jnp.nanmax(durations))
    step = power_of_two_below(jnp.minimum(1 / jnp.abs(fastest), jnp.where(longest > 0, longest, 1)))
    counts = jnp.floor(lax.stop_gradient(durations) / step)
    overflows = jnp.isinf(counts) & jnp.isfinite(durations)
    counts = jnp.minimum(counts, jnp.finfo(counts.dtype).max)
    remainders = jnp.where(overflows, 0, durations - counts * step)

    # One series serves the remainder of each duration and the matrix of a whole step.
    starts = jnp.concatenate([identity, vectors])
    times = jnp.concatenate([jnp.full(size, step), remainders])[:, None]
    shifted = (generator + fastest * identity).T

    def horner(total: Array, order: Array) -> tuple[Array, None]:
        return starts + matmul(total, shifted) * (times / order), None

    orders = jnp.arange(size + _EXTRA_TERMS, 0, -1, dtype=generator.dtype)
    series = lax.scan(horner, starts, orders)[0] * jnp.exp(-fastest * times)

    def double(matrix: Matrix, vectors: Array, counts: Array) -> tuple[Array, Array, Array]:
        halves = jnp.floor(counts / 2)
        odd = (counts > 2 * halves)[:, None]
        return square(matrix), jnp.where(odd, matmul(vectors, matrix.T), vectors), halves

    def level(carry: tuple, _: None) -> tuple[tuple, None]:
        return lax.cond((carry[2] > 0).any(), double, lambda *same: same, *carry), None

    carry = (series[:size].T, series[size:], counts)
    _, vectors, left = carry = lax.scan(level, carry, length=_DOUBLINGS)[0]
    farther = lax.while_loop(
        lambda carry: (carry[2] > 0).any(), lambda carry: double(*carry), lax.stop_gradient(carry)
    )[1]
    far = (left != 0)[:, None]
    farther = jnp.where((left > 0)[:, None], farther, jnp.nan)  # or the duration is not valid
    return jnp.where(far, farther + with_nan_derivative(0 * vectors, far), vectors)


def transition_matrices(generator: Matrix, times: Array) -> Float[Array, "*times states states"]:
    size = len(generator)
    columns = jnp.tile(jnp.eye(size, dtype=generator.dtype), (times.size, 1))
    columns = propagate(generator, columns, jnp.repeat(times.ravel(), size))
    matrices = columns.reshape(*times.shape, size, size).swapaxes(-1, -2)
    return matrices / lax.stop_gradient(matrices.sum(-1, keepdims=True))  # as in `square`
