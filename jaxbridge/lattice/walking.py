"""Independent bridges from a lattice's law, each output time drawn given the one before."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, UInt32

from jaxbridge.core.compiling import compiled
from jaxbridge.core.noise import open_unit_interval, threefry
from jaxbridge.core.platforms import on_cpu
from jaxbridge.lamperti.bijector import Bijector
from jaxbridge.lattice.bridging import Law
from jaxbridge.lattice.cells import among_levels

RUN = 16  # the count of nodes is a multiple of this
# A point's place within its cell wanders by up to this much of a step's spread. Drawn afresh each
# time, it would add to the quadratic variation.
_WANDER = 0.1


def _running_sums(weights: Float[Array, "*laws nodes"]) -> Float[Array, " sums"]:
    """Those of each law in turn. Two small products are several times quicker than `cumsum`."""
    runs = weights.shape[-1] // RUN
    within = weights.reshape(-1, RUN) @ np.tri(RUN).T
    before = within[:, -1].reshape(-1, runs) @ np.tri(runs, k=-1).T
    return (within + before.reshape(-1, 1)).ravel()


def _read(table: Float[Array, " entries"], index: Int[Array, "*shape"]) -> Float[Array, "*shape"]:
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _choose(weights: Float[Array, "*laws nodes"], laws: Array, levels: Array) -> Array:
    """For each level, that quantile of the law whose number it is given."""
    sums, size = _running_sums(weights), weights.shape[-1]
    first, digits = laws * size, (size - 1).bit_length()
    wanted = levels * _read(sums, first + (size - 1))

    def halve(turn: Array, nodes: Array) -> Array:
        further = jnp.minimum(nodes + (np.int32(1 << digits - 1) >> turn), size - 1)
        return jnp.where(_read(sums, first + further - 1) < wanted, further, nodes)

    turns = np.int32(0), np.int32(digits)
    return lax.fori_loop(*turns, halve, jnp.zeros_like(first), unroll=not on_cpu())


@compiled
def walk(
    law: Law,
    rows: Int[Array, " rows"],
    samples: Int[Array, " samples"],
    bijector: Bijector,
    words: UInt32[Array, "2"],
    dtype: np.dtype,
) -> Float[Array, "times rows samples"]:
    """The states at the inner times. A path's noise depends only on its row and its sample."""
    (times, height, size), shape = law.ahead.shape, (len(rows), len(samples))
    row_words = jnp.stack(threefry(words, rows.astype(np.uint32)[:, None], jnp.uint32(0)))
    lanes, quantiles = samples.astype(np.uint32)[None], law.line.shape[1]
    # With more paths than nodes, those that are at one node share their next law.
    shares = len(samples) > size
    row, sample = (lax.broadcasted_iota(np.int32, shape, axis) for axis in (0, 1))

    def step(carry: tuple[Array, Array], now: tuple[Array, Array]) -> tuple[tuple, Array]:
        (nodes, phases), (time, ahead) = carry, now
        bits = lax.optimization_barrier(jnp.stack(threefry(row_words, lanes, time)))
        level, nudge = open_unit_interval(bits, np.float64)
        moves = law.matrix[None] if shares else law.matrix[nodes]
        weights = jnp.where(time == 0, law.first[:, None], moves) * ahead[:, None]
        nodes = _choose(weights, row * weights.shape[1] + (nodes if shares else sample), level)
        # Reflected at 0 and 1, a phase stays uniform.
        stride = jnp.where(time == 0, 1, jnp.minimum(_WANDER * law.spread, 1))
        phases = 1 - jnp.abs(1 - jnp.abs(phases + stride * (2 * nudge - 1)))
        place = among_levels(phases)
        part = jnp.minimum(jnp.floor(place), quantiles - 2)
        entries = nodes * quantiles + part.astype(np.int32)
        low, high = (_read(law.line.ravel(), entries + end) for end in (0, 1))
        states = bijector.from_line(low + (place - part) * (high - low))
        return (nodes, phases), states.astype(dtype)

    start = jnp.zeros((height, len(samples)), np.int32), jnp.zeros(shape)
    return lax.scan(step, start, (jnp.arange(times, dtype=np.uint32), law.ahead))[1]
