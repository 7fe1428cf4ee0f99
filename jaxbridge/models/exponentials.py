"""Exponentials of many small matrices with no negative entry off the diagonal, and their products.

The matrices lie along the last axis, where a CPU works on several at once. As in `semigroup.py`,
only terms that are not negative are added, so small entries keep their digits.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any, unvmap_max
from jax import lax
from jaxtyping import Array, Float, Int

Matrices = Float[Array, "states states rows"]
Nodes = Float[Array, "nodes states states rows"]
"""A step's generators times its length: one if they are constant, and else two, at `GAUSS`."""

GAUSS = 0.5 + np.array([-1, 1]) / 12**0.5
_BOTH_RULES = np.append(GAUSS, [1e-7, 0.5, 1 - 1e-7])  # a rate may jump at the very end
_NEARER = 0.25 + 1 / 12**0.5
_WRITTEN_OUT = 6  # states
_EXTRA_TERMS = 13  # past the longest route
_TIERS = (0, 2, 6, 36)  # of squarings; after more, rounding would have grown past 1e-5
_CHUNK, MOST_STEPS = 4, 512
_LEAST_CHANCE = 1e-6  # below which an entry's error counts as it is, and not as a share


def identities(like: Matrices) -> Float[Array, "states states 1"]:
    return jnp.eye(len(like), dtype=like.dtype)[..., None]


def over_states(operation: Any, values: Array, axis: int = 0) -> Array:
    """A reduction by a ufunc. Written out, a short one fuses with the work around it."""
    if values.shape[axis] > _WRITTEN_OUT:
        return operation.reduce(values, axis)
    return functools.reduce(operation, jnp.unstack(values, axis=axis))


def times(left: Matrices, right: Matrices) -> Matrices:
    if len(right) > _WRITTEN_OUT:
        return jnp.einsum("ikr,kjr->ijr", left, right, precision="highest")
    return functools.reduce(jnp.add, (left[:, k, None] * right[None, k] for k in range(len(right))))


def _series(small: Matrices) -> Matrices:
    """Taylor's, three terms to a product (Paterson and Stockmeyer 1973)."""
    count = 3 * -(-(len(small) + _EXTRA_TERMS) // 3)
    factors = np.exp([-math.lgamma(order + 1) for order in range(count)]).reshape(-1, 3)
    square = times(small, small)
    cube = times(square, small)

    def horner(total: Matrices, own: Any) -> tuple[Matrices, None]:
        low = own[0] * identities(small) + own[1] * small + own[2] * square
        return low + times(total, cube), None

    return lax.scan(horner, 0 * small, factors.astype(small.dtype), reverse=True)[0]


def exponential(matrices: Matrices) -> Matrices:
    """Each has as many squarings as it needs, and is NaN if that is too many."""
    known, identity = lax.stop_gradient(matrices), identities(matrices)
    shift = over_states(jnp.maximum, over_states(jnp.add, -known * identity))
    size = over_states(jnp.maximum, over_states(jnp.add, known, 1)) + shift
    halvings = jnp.ceil(jnp.log2(jnp.maximum(size, 1)))
    scale = jnp.where(halvings <= _TIERS[-1], jnp.exp2(-halvings), jnp.nan)[None, None]
    shift = shift[None, None] * scale
    result = _series(matrices * scale + shift * identity) * jnp.exp(-shift)

    def square(own: Matrices, level: Any) -> tuple[Matrices, None]:
        return jnp.where((level < halvings)[None, None], times(own, own), own), None

    def squared(tier: int, own: Matrices) -> Matrices:
        own = lax.scan(square, own, np.arange(*_TIERS[tier : tier + 2], dtype=own.dtype))[0]
        if tier + 2 == len(_TIERS):
            return own
        # The checkpoint keeps a gradient from making room for squarings that are not needed.
        further = jax.checkpoint(functools.partial(squared, tier + 1))
        return lax.cond(unvmap_any(halvings > _TIERS[tier + 1]), further, lambda same: same, own)

    return squared(0, result)


def _pulled_back(matrices: Matrices, slopes: Matrices) -> tuple[Matrices]:
    # The adjoint of the exponential's derivative is that derivative, between two transposes.
    return (jax.jvp(exponential, (matrices,), (slopes.swapaxes(0, 1),))[1].swapaxes(0, 1),)


exponential_for_gradients = jax.custom_vjp(exponential)
"""Its gradient stores nothing and is much quicker, but it has no forward derivative."""
exponential_for_gradients.defvjp(lambda own: (exponential(own), own), _pulled_back)
Exponential = Callable[[Matrices], Matrices]


def across(nodes: Nodes, exponential: Exponential = exponential_for_gradients) -> Matrices:
    """One step. For two nodes it is the rule of order 4 of Blanes and Moan (2006)."""
    if len(nodes) == 1:
        return exponential(nodes[0])
    halves = [_NEARER * near + (0.5 - _NEARER) * far for near, far in (nodes, nodes[::-1])]
    both = jnp.concatenate(halves, axis=-1)
    # A rate is negative here only if it changes far too much for this step.
    both = jnp.where((identities(both) == 0) & (both < 0), 0, both)
    return times(*jnp.split(exponential(both), 2, axis=-1))


def in_order(matrices: Float[Array, "factors states states rows"]) -> Matrices:
    if len(matrices) == 1:
        return matrices[0]
    return lax.scan(lambda left, own: (times(left, own), None), matrices[0], matrices[1:])[0]


def ordered_exponential(
    nodes: Callable[[Int[Array, ""], Int[Array, ""], np.ndarray], Nodes],
    first: int,
    tolerance: float,
    exponential: Exponential,
    fewest: Float[Array, ""] | int = 1,
) -> tuple[Matrices, Float[Array, " rows"], Int[Array, ""]]:
    """The product of `across(nodes(step, count, GAUSS))`, its relative errors, and that count.

    The count doubles from `first`, until the result changes by less than the tolerance. Two counts
    can agree by chance, or both miss a jump in a rate. So Simpson's rule, which sees the ends of
    each step, must also agree with Gauss's on the rates, with no errors cancelling. A count
    below `fewest` is not believed.
    """
    like = jax.eval_shape(lambda: nodes(jnp.int32(0), jnp.int32(first), GAUSS))
    start = jnp.zeros(like.shape[1:], like.dtype)
    start += identities(start)

    def doubled(search: tuple[Array, Matrices, Array]) -> tuple[Array, Matrices, Array]:
        def onward(step: Array, sums: tuple[Matrices, ...]) -> tuple[Matrices, ...]:
            own = lax.stop_gradient(nodes(step, 2 * search[0], _BOTH_RULES))
            gauss, simpson = (own[0] + own[1]) / 2, (own[2] + 4 * own[3] + own[4]) / 6
            product = times(sums[0], across(own[:2], exponential))
            return product, sums[1] + jnp.abs(gauss), sums[2] + jnp.abs(gauss - simpson)

        blank = start, 0 * start, 0 * start
        finer, hazards, gaps = lax.fori_loop(jnp.int32(0), 2 * search[0], onward, blank)
        # A small hazard is a probability, and a large one is minus the logarithm of one.
        gaps *= jnp.clip(hazards, 1, -math.log(_LEAST_CHANCE)) / (hazards + _LEAST_CHANCE)
        change = jnp.abs(finer - search[1]) / (finer + _LEAST_CHANCE)
        return 2 * search[0], finer, jnp.maximum(change, jnp.nan_to_num(gaps)).max((0, 1))

    def goes_on(search: tuple[Array, Matrices, Array]) -> Array:
        doubtful = (search[2] > tolerance).any() | (search[0].astype(like.dtype) < 2 * fewest)
        return (search[0] < first) | (doubtful & (search[0] < MOST_STEPS))

    count, _, change = lax.while_loop(goes_on, doubled, (jnp.int32(first // 4), start, start[0, 0]))
    count = unvmap_max(count)

    @jax.checkpoint
    def chunk(left: Matrices, begin: Array) -> Matrices:
        steps = begin + np.arange(_CHUNK, dtype=np.int32)
        return lax.scan(
            lambda own, k: (times(own, across(nodes(k, count, GAUSS), exponential)), None),
            left,
            steps,
        )[0]

    def if_needed(left: Matrices, begin: Any) -> tuple[Matrices, None]:
        return lax.cond(begin < count, chunk, lambda same, _: same, left, begin), None

    result = lax.scan(if_needed, start, np.arange(0, MOST_STEPS, _CHUNK, dtype=np.int32))[0]
    return result, lax.stop_gradient(change), count
