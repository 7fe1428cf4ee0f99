"""Tools for writing a sampler for one path, to run side by side under `vmap`."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxbridge.core.loops import open_loop
from jaxbridge.core.noise import Stream, open_unit_interval, threefry
from jaxbridge.core.status import Status

Carry = TypeVar("Carry")
Uniforms = tuple[Float[Array, ""], Float[Array, ""]]
Path = Float[Array, "points 2"]
"""The time and the new state of each jump, after the start and padded with the end point."""

_FEW_CHOICES = 8


@jax.custom_batching.custom_vmap
def _in_any_lane(flags: Array) -> Bool[Array, ""]:
    return flags.any()


@_in_any_lane.def_vmap
def _(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return _in_any_lane(flags), False


def uniform_pair(stream: Stream, index: ArrayLike, dtype: DTypeLike) -> Uniforms:
    """Two uniforms strictly between 0 and 1 for each index."""
    first, second = threefry(stream.words, stream.lane, jnp.asarray(index).astype(jnp.uint32))
    return open_unit_interval(first, dtype), open_unit_interval(second, dtype)


def repeat(
    noise: Callable[[Int[Array, ""]], Uniforms],
    running: Callable[[Carry], Bool[Array, ""]],
    step: Callable[[Uniforms, Carry], Carry],
    carry: Carry,
    most: int,
    fuses: bool = False,
) -> Carry:
    """Steps until no lane is running. `step` must leave a finished lane as it is.

    A plain loop under `vmap` would ensure that by copying every lane's buffer in every step. The
    noise is drawn a step ahead: fused with a step's look-ups, its hashing would not vectorise.
    `fuses` is as in `open_loop`.
    """

    def more(loop: tuple[Array, Array, Carry]) -> Array:
        return _in_any_lane(running(loop[2])) & (loop[0] < most)

    def advance(loop: tuple[Array, Array, Carry]) -> tuple[Array, Array, Carry]:
        index, pair, carry = loop
        # As two arrays, each uniform would repeat the hashing.
        return index + 1, lax.complex(*noise(index + 1)), step((pair.real, pair.imag), carry)

    zero = jnp.int32(0)
    return open_loop(more, advance, (zero, lax.complex(*noise(zero)), carry), fuses=fuses)[2]


def choose(weights: Float[Array, " choices"], uniform: Array) -> Int[Array, ""]:
    """An index with probability proportional to its weight. Rounding never picks a zero."""
    if len(weights) > _FEW_CHOICES:
        totals = lax.associative_scan(jnp.add, weights)
        below = jnp.concatenate([jnp.zeros_like(totals[:1]), totals[:-1]])
        passed = (weights > 0) & (below < uniform * totals[-1])
        return jnp.max(jnp.where(passed, jnp.arange(len(weights), dtype=jnp.int32), 0))
    # Written out, a short sum fuses with the work around it.
    target, below, choice = uniform * sum(weights), jnp.zeros_like(uniform), jnp.int32(0)
    for index, weight in enumerate(weights):
        choice = jnp.where((weight > 0) & (below <= target), index, choice)
        below += weight
    return choice


def choose_by_log(log_weights: Float[Array, " choices"], uniform: Array) -> Int[Array, ""]:
    return choose(jnp.exp(log_weights - log_weights.max()), uniform)


def truncated_exponential(decay: Array, uniform: Array) -> Array:
    """A draw on (0, 1) with density proportional to exp(−decay x), for a decay of either sign."""
    size = jnp.maximum(jnp.abs(decay), 1e-20)
    fraction = jnp.minimum(-jnp.log1p(uniform * jnp.expm1(-size)) / size, 1)
    return jnp.where(decay < 0, 1 - fraction, fraction)


class Record(NamedTuple):
    """A path as it is written. Jumps beyond its buffer are counted but not kept."""

    path: Path
    jumps: Int[Array, ""]

    @classmethod
    def between(cls, start: Array, end: Array, max_jumps: int) -> "Record":
        is_first = (jnp.arange(max_jumps + 1) == 0)[:, None]
        return cls(jnp.where(is_first, start[None], end[None]), jnp.int32(0))

    def add(self, time: Array, state: Array, jumped: Bool[Array, ""]) -> "Record":
        dtype = self.path.dtype
        point = jnp.stack([jnp.maximum(time, jnp.finfo(dtype).tiny), state.astype(dtype)])
        slot = jnp.where(jumped, self.jumps + 1, len(self.path))
        return Record(
            self.path.at[slot].set(point, mode="drop", wrap_negative_indices=False),
            self.jumps + jumped.astype(jnp.int32),
        )

    @property
    def overflowed(self) -> Bool[Array, ""]:
        return self.jumps >= len(self.path)


def full_if(full: Bool[Array, "*shape"], otherwise: ArrayLike = Status.OK.value) -> Array:
    """A status or a verdict. To redraw a path that is too long would favour short ones."""
    return jnp.where(full, Status.BUFFER_FULL.value, otherwise).astype(jnp.int32)
