"""Sums by group, and lookups whose gradients are such sums, that can be repeated exactly.

A GPU adds to one sum in whatever order its threads arrive, and they queue for it. So there the
terms are sorted by group, and added up in a fixed tree.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float, Int

from jaxbridge.core.platforms import on_cpu


def permuted(tree: Any, order: Int[Array, " rows"]) -> Any:
    """The rows in another order. None comes twice, so the gradient has nothing to add up."""
    return jax.tree.map(lambda column: jnp.asarray(column).at[order].get(unique_indices=True), tree)


def group_sums(
    terms: Float[Array, " terms *each"],
    groups: Int[Array, " terms"],
    count: int,
    are_sorted: bool = False,
) -> Float[Array, " count *each"]:
    """The sum of the terms of each group below `count`."""
    if on_cpu():
        return jax.ops.segment_sum(terms, groups, count, indices_are_sorted=are_sorted)
    return _sums_in_a_tree(terms, groups, count, are_sorted)


def _sums_in_a_tree(terms: Array, groups: Array, count: int, are_sorted: bool = False) -> Array:
    if not are_sorted:
        terms, groups = permuted((terms, groups), jnp.argsort(groups))

    def join(earlier: tuple[Array, Array], later: tuple[Array, Array]) -> tuple[Array, Array]:
        same = jnp.expand_dims(earlier[1] == later[1], tuple(range(1, terms.ndim)))
        return jnp.where(same, earlier[0], 0) + later[0], later[1]

    running = lax.associative_scan(join, (terms, groups))[0]
    is_last = groups != jnp.append(groups[1:], -1)
    blank = jnp.zeros_like(terms, shape=(count, *terms.shape[1:]))
    places = jnp.where(is_last, groups, count + jnp.arange(len(groups), dtype=groups.dtype))
    return blank.at[places].set(running, mode="drop", unique_indices=True)


def looked_up(table: Float[Array, " rows *each"], index: Int[Array, ""]) -> Float[Array, "*each"]:
    """`table[index]`, for an index within the table."""
    return table[index] if on_cpu() else _lookup.bind(table, index)


def _read(table: Array, index: Array) -> Array:
    return jnp.asarray(table).at[index].get(mode="clip")


def _transpose(cotangent: Array, table: Any, index: Array) -> list[Any]:
    if isinstance(cotangent, ad.Zero):
        return [None, None]
    count, *each = table.aval.shape
    return [_sums_in_a_tree(cotangent.reshape(-1, *each), jnp.ravel(index), count), None]


def _batch(operands: tuple[Array, Array], axes: tuple[Any, Any]) -> tuple[Array, int]:
    table, index = operands
    if axes[0] is None:
        return _lookup.bind(table, index), axes[1]
    tables = jnp.moveaxis(table, axes[0], 0)
    index = jnp.asarray(index)[None] if axes[1] is None else jnp.moveaxis(index, axes[1], 0)
    firsts = jnp.arange(len(tables), dtype=index.dtype) * tables.shape[1]
    index += jnp.expand_dims(firsts, tuple(range(1, index.ndim)))
    return _lookup.bind(tables.reshape(-1, *tables.shape[2:]), index), 0


# Only an operation of its own sees all the lookups that `vmap` has made of one.
_lookup = Primitive("lookup")
_lookup.def_impl(_read)
_lookup.def_abstract_eval(
    lambda table, index: jax.core.ShapedArray(index.shape + table.shape[1:], table.dtype)
)
ad.defjvp(_lookup, lambda change, _, index: _lookup.bind(change, index), None)
ad.primitive_transposes[_lookup] = _transpose
batching.primitive_batchers[_lookup] = _batch
mlir.register_lowering(_lookup, mlir.lower_fun(_read, multiple_results=False))
