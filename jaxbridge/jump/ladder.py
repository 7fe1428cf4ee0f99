"""Transition probabilities at times that double, as logarithms so that none underflows.

The lowest rung is I + hQ, for a step h below the rounding error of both the durations and the
holding times. No eigenvectors are needed, so any generator will do.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbridge.models.semigroup import Matrix, matmul, power_of_two_below

MAX_RUNGS = 96
EXACT_SIZE = 24
_COARSEST = 2**-5  # the rounding of a logarithm, beyond which ratios of chances are visibly off


def log_matmul(left: Array, right: Array, exact_size: int = EXACT_SIZE) -> Array:
    """log(exp(left) @ exp(right)). Beyond `exact_size` it is far quicker, but see `underflows`."""
    lowest = jnp.finfo(left.dtype).min / 4
    if len(right) <= EXACT_SIZE:  # written out, since a short reduction does not vectorise
        terms = [left[:, inner, None] + row[None] for inner, row in enumerate(right)]
        largest = functools.reduce(jnp.maximum, terms, lowest)
        return largest + jnp.log(sum(jnp.exp(term - largest) for term in terms))
    if len(right) <= exact_size:
        return jax.nn.logsumexp(left[:, :, None] + right[None], axis=1)
    rows = left.max(1, keepdims=True, initial=lowest)
    columns = right.max(0, keepdims=True, initial=lowest)
    return jnp.log(matmul(jnp.exp(left - rows), jnp.exp(right - columns))) + rows + columns


def underflows(log_chance: Array, size: int, exact_size: int = EXACT_SIZE) -> Bool[Array, "..."]:
    """Whether `log_matmul` may have lost a part of this probability, or rounding its digits."""
    info = jnp.finfo(log_chance.dtype)
    floor = -_COARSEST / float(info.eps) if size <= exact_size else float(np.log(info.tiny)) + 12
    return ~(log_chance > floor)


def log_step(generator: Matrix, step: Array) -> Matrix:
    """log(I + step Q), from the rates alone."""
    diagonal = jnp.eye(len(generator), dtype=bool)
    rates = jnp.where(diagonal, 0, generator)
    stays = jnp.log1p(-jnp.minimum(step * rates.sum(1, keepdims=True), 1))
    return jnp.where(diagonal, stays, jnp.log(rates) + jnp.log(step))


def log_square(matrix: Matrix) -> Matrix:
    """Rounding in a row's sum would double with each squaring, so it is taken out.

    It is taken off the diagonal. On it, it would change the rate at which the state is left, and
    a long stay would multiply that error.
    """
    diagonal = jnp.eye(len(matrix), dtype=bool)
    returns = jax.nn.logsumexp(jnp.where(diagonal, -jnp.inf, matrix + matrix.T), axis=1)
    stays = jnp.logaddexp(2 * jnp.diag(matrix), returns)[:, None]
    moves = jnp.where(diagonal, -jnp.inf, log_matmul(matrix, matrix))
    total = jax.nn.logsumexp(moves, axis=1, keepdims=True)
    excess = total - jnp.log(-jnp.expm1(stays))
    # Where nothing moves, or too little for the diagonal to show it, there is nothing to correct.
    return jnp.where(diagonal, stays, moves - jnp.where(jnp.isfinite(excess), excess, 0))


def lowest_step(rates: Matrix, shortest: Array) -> Array:
    scale = power_of_two_below(jnp.minimum(shortest, 1 / rates.sum(1).max()))
    return scale * 2.0 ** -(24 if rates.dtype == jnp.float32 else 44)


class Ladder(NamedTuple):
    """The first `height` rungs are filled, and every duration is below twice the last."""

    log_matrices: Float[Array, "rungs states states"]
    lengths: Float[Array, " rungs"]
    height: Int[Array, ""]

    @classmethod
    def of(cls, rates: Matrix, durations: Float[Array, " rows"]) -> "Ladder":
        step = lowest_step(rates, durations.min())
        lengths = step * (2.0 ** np.arange(MAX_RUNGS)).astype(rates.dtype)
        height = (lengths <= durations.max()).sum(dtype=jnp.int32)

        def fill(rung: Array, matrices: Array) -> Array:
            return matrices.at[rung].set(log_square(matrices[rung - 1]))

        matrices = jnp.broadcast_to(log_step(rates, step)[None], (MAX_RUNGS, *rates.shape))
        return cls(lax.fori_loop(jnp.int32(1), height, fill, matrices), lengths, height)

    def climb(
        self,
        ends: Float[Array, "states columns"],
        duration: Array,
        keep: Callable[[Array], Array],
    ) -> Float[Array, "rungs_and_one ..."]:
        """Entry k is `keep` of log P(t) `ends`, for the part t of the duration below rung k.

        So entry `height` is for the whole duration. It is NaN if the ladder is too short.
        """

        def up(rung: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            columns, kept = carry
            count = jnp.floor(duration / self.lengths[rung])
            odd = count > 2 * jnp.floor(count / 2)
            columns = jnp.where(odd, log_matmul(self.log_matrices[rung], columns), columns)
            return columns, kept.at[rung + 1].set(keep(columns))

        first = keep(ends)
        kept = jnp.broadcast_to(first[None], (MAX_RUNGS + 1, *first.shape))
        kept = lax.fori_loop(jnp.int32(0), self.height, up, (ends, kept))[1]
        return jnp.where(duration < 2 * self.lengths[-1], kept, jnp.nan)


def log_indicator(states: Int[Array, " columns"], size: int, dtype: np.dtype) -> Array:
    """One column for each state: 0 there, and −∞ elsewhere."""
    return jnp.where(
        jnp.arange(size, dtype=states.dtype)[:, None] == states[None], 0, -jnp.inf
    ).astype(dtype)
