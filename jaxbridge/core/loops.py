"""Loops over time, in the form that suits the platform.

A CPU is quickest with one small step in each turn, and its noise made beforehand. On a GPU each
turn costs several kernel launches, and each turn of a loop of unknown length makes the host wait.
So there a turn takes many steps, which fuse into one kernel that also makes their noise.
"""

import contextlib
import contextvars
import math
from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxbridge.core.noise import Stream
from jaxbridge.core.platforms import on_cpu

Carry = TypeVar("Carry")

# Steps of the lightest kind. Compile time grows faster than they do.
_fused_steps = contextvars.ContextVar("fused_steps", default=8)
_STEPS_PER_WAIT = 4
_COUNTERS_PER_SOURCE = 2**29


@contextlib.contextmanager
def deeply_fused() -> Iterator[None]:
    """For a program that has only a loop or two, and so can afford larger kernels."""
    token = _fused_steps.set(20)
    try:
        yield
    finally:
        _fused_steps.reset(token)


def _unrolling(count: int, weight: int) -> int:
    """Steps to a turn: if possible a divisor of the count, as the rest are compiled apart."""
    most = max(1, _fused_steps.get() // weight)
    return min(range(most, most // 2, -1), key=lambda steps: count % steps + count // steps)


def fused_scan(
    step: Callable[[Carry, Any], tuple[Carry, Any]],
    carry: Carry,
    inputs: Any,
    *,
    reverse: bool = False,
    weight: int = 1,
) -> tuple[Carry, Any]:
    """`lax.scan`. A step of greater `weight` is larger, and fewer such share a kernel."""
    unroll = 1 if on_cpu() else _unrolling(len(jax.tree.leaves(inputs)[0]), weight)
    return lax.scan(step, carry, inputs, reverse=reverse, unroll=unroll)


class Normals(NamedTuple):
    """Standard normals of this shape for each of so many steps.

    Sources of one stream are independent if their `number` differs. Two scalar ones that are
    `twins` have the numbers 0 and 1, and on a CPU share their hashing.
    """

    stream: Stream
    steps: int
    dtype: Any
    shape: tuple[int, ...] = ()
    number: Literal[0, 1] = 0
    twins: bool = False

    def pairs(self, count: int, first: Array | int = 0) -> Array:
        first += self.number * _COUNTERS_PER_SOURCE
        return self.stream.normal_pairs(count, self.dtype, first, in_bulk=True)

    def stored(self) -> tuple[Array, Callable[[Array], Array]]:
        """What a loop reads at each step, and how to turn that into the step's normals."""
        if self.twins:
            pairs = self._replace(number=0).pairs(self.steps)
            return pairs, jnp.imag if self.number else jnp.real
        if not self.shape:
            halves = self.pairs((self.steps + 1) // 2)

            def by_parity(index: Array) -> Array:
                pair = lax.dynamic_index_in_dim(halves, index // 2, keepdims=False)
                return jnp.where(index % 2 == 0, pair.real, pair.imag)

            return jnp.arange(self.steps, dtype=jnp.int32), by_parity
        size = math.prod(self.shape)
        pairs = self.pairs(self.steps * ((size + 1) // 2))
        # An axis of length 1 would make the compiler transpose them all.
        return (
            pairs if size <= 2 else pairs.reshape(self.steps, (size + 1) // 2),
            lambda own: jnp.hstack([own.real, own.imag])[:size].reshape(self.shape),
        )


def noisy_scan(
    step: Callable[[Carry, Array, Any], tuple[Carry, Any]],
    carry: Carry,
    normals: Normals,
    inputs: Any = None,
    *,
    reverse: bool = False,
    weight: int = 1,
) -> tuple[Carry, Any]:
    """`fused_scan` of `step(carry, its normals, its inputs)`."""
    if on_cpu():
        stored, read = normals.stored()
        return lax.scan(
            lambda carry, own: step(carry, read(own[0]), own[1]),
            carry,
            (stored, inputs),
            reverse=reverse,
        )
    # One hash gives two normals, so the steps go in twos. An odd count ends with an idle step.
    count, turns, traced_once = normals.steps, (normals.steps + 1) // 2, jax.jit(step)

    def in_twos(column: Array) -> Array:
        filled = jnp.concatenate([column, column[count - count % 2 :]])
        return filled.reshape(turns, 2, *column.shape[1:])

    def two_steps(carry: Carry, turn: tuple[Array, Any]) -> tuple[Carry, Any]:
        size = math.prod(normals.shape)
        pairs, outputs = normals.pairs(size, turn[0] * size).reshape(normals.shape), {}
        for half in (1, 0) if reverse else (0, 1):
            own = jax.tree.map(lambda column, half=half: column[half], turn[1])
            moved, outputs[half] = traced_once(carry, pairs.imag if half else pairs.real, own)
            carry = _choose(2 * turn[0] + 1 < count, moved, carry) if half & count else moved
        return carry, jax.tree.map(lambda *both: jnp.stack(both), outputs[0], outputs[1])

    both = jnp.arange(turns, dtype=jnp.int32), jax.tree.map(in_twos, inputs)
    carry, outputs = fused_scan(two_steps, carry, both, reverse=reverse, weight=2 * weight)
    return carry, jax.tree.map(lambda out: out.reshape(2 * turns, *out.shape[2:])[:count], outputs)


def _choose(condition: Bool[Array, ""], chosen: Carry, other: Carry) -> Carry:
    return jax.tree.map(lambda *pair: jnp.where(condition, *pair), chosen, other)


def open_loop(
    running: Callable[[Carry], Bool[Array, ""]],
    step: Callable[[Carry], Carry],
    carry: Carry,
    *,
    idles: bool = True,
    fuses: bool = True,
) -> Carry:
    """`lax.while_loop`, which on a GPU takes several steps before it asks whether to go on.

    A step that `idles` changes nothing that matters once the loop should have ended. One that
    `fuses` is small enough to be compiled several times over.
    """
    if on_cpu():
        return lax.while_loop(running, step, carry)

    def guarded(carry: Carry, _: None) -> tuple[Carry, None]:
        return step(carry) if idles else _choose(running(carry), step(carry), carry), None

    return lax.while_loop(
        running,
        lambda carry: lax.scan(guarded, carry, length=_STEPS_PER_WAIT, unroll=fuses)[0],
        carry,
    )
