"""Derivatives of a loop whose length is not known beforehand."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

MOST_DIRECTIONS = 64


@jax.custom_jvp
def with_nan_derivative(values: Array, where: Array) -> Array:
    """The values. At the marked places their derivative is NaN, and not silently wrong."""
    return values


with_nan_derivative.defjvps(
    lambda change, _, __, where: change * jnp.where(where, jnp.nan, 1), None
)


def through_jacobian(
    function: Callable[..., tuple[Array, Any]], *arguments: Any
) -> tuple[Array, Any]:
    """`function(*arguments)`: an array, and further results that have no derivative.

    JAX can run such a loop only forwards. So the array's derivative in each number that is being
    varied is found by forward mode, and what is left for reverse mode is a product with a matrix.
    That is done for up to `MOST_DIRECTIONS` numbers.
    """
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    leaves, definition = jax.tree.flatten(arrays)

    def plain(*leaves: Any) -> tuple[Array, Any]:
        return function(*eqx.combine(jax.tree.unflatten(definition, leaves), rest))

    def no_change(leaf: Array) -> Any:
        is_float = eqx.is_inexact_array(leaf)
        return jnp.zeros_like(leaf) if is_float else np.zeros(leaf.shape, jax.dtypes.float0)

    def with_change(leaves: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[tuple, tuple]:
        moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]
        point, unravel = ravel_pytree([leaves[index] for index in moving])
        direction = ravel_pytree([tangents[index] for index in moving])[0]

        def at(point: Array) -> tuple[Array, tuple[Array, Any]]:
            varied = dict(zip(moving, unravel(point), strict=True))
            results = plain(*(varied.get(index, leaf) for index, leaf in enumerate(leaves)))
            return results[0], results

        if len(point) > MOST_DIRECTIONS:
            _, change, results = jax.jvp(at, (point,), (direction,), has_aux=True)
        else:
            jacobian, results = jax.jacfwd(at, has_aux=True)(point)
            # Reversed, a matmul would add millions of paths one by one, and float32 lose percents.
            weights = jnp.broadcast_to(direction.astype(jacobian.dtype), jacobian.shape)
            change = jnp.sum(jacobian * weights, axis=-1)
        return results, (change, jax.tree.map(no_change, results[1]))

    differentiable = jax.custom_jvp(plain)
    differentiable.defjvp(with_change, symbolic_zeros=True)
    return differentiable(*leaves)
