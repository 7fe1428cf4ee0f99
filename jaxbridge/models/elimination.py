"""Factorisations of one matrix in plain array operations, for use under `vmap`.

`jnp.linalg` will not do. In JAX 0.10 a batched call on CPU holds a thread of the pool while it
waits for others, so as many such calls at once as there are threads wait for ever.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbridge.models.diffusion import Scalar

Matrix = Float[Array, "dim dim"]


@jax.custom_jvp
def inverse_and_log_determinant(matrix: Matrix) -> tuple[Matrix, Scalar]:
    """By Gauss–Jordan elimination with row pivots. The determinant's sign is dropped."""
    size = len(matrix)
    rows = jnp.arange(size, dtype=jnp.int32)
    # Rows of equal size make the choice of pivots free of the coordinates' units.
    scales = jnp.abs(matrix).max(axis=1)

    def clear(carry: tuple[Array, Bool[Array, " dim"]], index: Int[Array, ""]) -> tuple:
        table, used = carry
        column = lax.dynamic_index_in_dim(table, index, axis=1, keepdims=False)
        place = jnp.argmax(jnp.where(used, -1, jnp.abs(column))).astype(jnp.int32)
        row, chosen = table[place] / column[place], rows == place
        table = jnp.where(chosen[:, None], row[None], table - column[:, None] * row[None])
        return (table, used | chosen), (place, column[place])

    table = jnp.hstack([matrix / scales[:, None], jnp.diag(1 / scales)])
    places: Int[Array, " dim"]
    pivots: Float[Array, " dim"]
    (table, _), (places, pivots) = lax.scan(clear, (table, jnp.zeros(size, bool)), rows)
    return table[places, size:], jnp.log(jnp.abs(pivots) * scales).sum()


@inverse_and_log_determinant.defjvp
def _tangents(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[tuple, tuple]:
    inverse, log_determinant = inverse_and_log_determinant(*primals)
    change = jnp.matmul(inverse, tangents[0], precision="highest")
    slopes = -jnp.matmul(change, inverse, precision="highest"), jnp.trace(change)
    return (inverse, log_determinant), slopes


def cholesky_column(rest: Matrix, index: Int[Array, ""] | int) -> tuple[Matrix, Array]:
    """What remains to be factorised after this column of the factor, and the column."""
    below = jnp.arange(len(rest)) >= index
    column = jnp.where(below, rest[:, index], 0) * lax.rsqrt(rest[index, index])
    return rest - jnp.outer(column, column), column
