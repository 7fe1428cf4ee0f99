"""Exact free paths at given times, block by block."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbridge.core.compiling import can_read, compiled
from jaxbridge.core.noise import fold_in, key_from, standard_key
from jaxbridge.core.platforms import lane_count
from jaxbridge.core.status import Status
from jaxbridge.exact.bridging import Sampler
from jaxbridge.exact.candidate import first_that_holds
from jaxbridge.exact.pieces import Travellers, cross_gap
from jaxbridge.lamperti.bijector import Window
from jaxbridge.lamperti.diffusion import LampertiDiffusion
from jaxbridge.lamperti.stationary import StationaryLaw
from jaxbridge.models.diffusion import Diffusion
from jaxbridge.paths.feeding import fed_paths
from jaxbridge.paths.free import Drawn, PathStats, valid_starts


def in_blocks(
    key: PRNGKeyArray, draw: Callable[[PRNGKeyArray, Array], Any], num_rows: int, num_samples: int
) -> Any:
    """Calls `draw(key, rows)` on blocks of paths, and lays the results out as rows × samples."""
    total = num_rows * num_samples
    num_blocks = -(-total // (16 * lane_count(16)))
    size = -(-total // num_blocks)

    def one_block(index: Array) -> Any:
        paths = jnp.minimum(index * size + jnp.arange(size), total - 1)
        return draw(fold_in(key, index), paths // num_samples)

    def lay_out(x: Array) -> Array:
        return x.reshape(-1, *x.shape[2:])[:total].reshape(num_rows, num_samples, *x.shape[2:])

    return jax.tree.map(lay_out, lax.map(one_block, jnp.arange(num_blocks)))


@functools.partial(compiled, rejects=True)
def _draw_paths(
    key: PRNGKeyArray,
    sampler: Sampler,
    model: Diffusion,
    start: Float[Array, "*batch"],
    gaps: Float[Array, " gaps"],
    num_samples: int,
    reverse: bool,
) -> Drawn:
    valid = valid_starts(model, start, gaps)
    window = Window.around(model, start, gaps.min(), valid)
    transformed = LampertiDiffusion.of(model, window)
    reversible = StationaryLaw.of(model, window).exists if reverse else jnp.array(True)
    row_status = first_that_holds(
        (~valid.ravel(), Status.INVALID_INPUT), (~reversible, Status.NO_STATIONARY_LAW)
    )
    states, origins = start.ravel(), transformed.to_lamperti(start.ravel())
    # A scalar diffusion is its own time reversal, so only the order of the times changes.
    order = slice(None, None, -1 if reverse else 1)

    def draw(key: PRNGKeyArray, rows: Array) -> tuple[Array, Array, Array]:
        def advance(travellers: Travellers, step: tuple[Array, Array]) -> tuple[Travellers, Any]:
            gap = jnp.full(rows.shape, step[1])
            crossed = cross_gap(fold_in(key, step[0]), sampler, transformed, travellers, gap)
            return crossed.travellers, (crossed.travellers.position, crossed.num_pieces)

        first = Travellers(origins[rows], jnp.full(rows.shape, gaps.max()), row_status[rows])
        last, (later, pieces) = lax.scan(advance, first, (jnp.arange(gaps.size), gaps[order]))
        paths = jnp.concatenate([states[rows][None], transformed.from_lamperti(later)])[order].T
        paths = jnp.where(last.status[:, None] == Status.OK.value, paths, jnp.nan)
        return paths, last.status, pieces[order].T

    paths, status, pieces = in_blocks(standard_key(key), draw, start.size, num_samples)
    stats = PathStats(pieces.max(axis=(0, 1)), jnp.zeros(start.shape, bool))
    shape = (*start.shape, num_samples)
    return paths.reshape(*shape, -1), status.reshape(shape), stats


@functools.partial(compiled, rejects=True)
def _fed_block(common: tuple[Any, ...], words: Array, starts: Array) -> tuple[Array, Array, Array]:
    sampler, model, gaps, reverse = common
    paths, status, stats = _draw_paths(key_from(words), sampler, model, starts, gaps, 1, reverse)
    return paths, status[:, 0], stats.substeps


def draw_paths(
    key: PRNGKeyArray,
    sampler: Sampler,
    model: Diffusion,
    start: Float[Array, "*batch"],
    gaps: Float[Array, " gaps"],
    num_samples: int,
    reverse: bool,
) -> Drawn:
    if not can_read(key, sampler, model, start, gaps):
        return _draw_paths(key, sampler, model, start, gaps, num_samples, reverse)
    common, shape = (sampler, model, gaps, reverse), (start.shape, num_samples, (gaps.size + 1,))
    paths, status, pieces = fed_paths(
        key, _fed_block, common, np.ravel(start), shape, lambda: 4 * lane_count(max(gaps.size, 16))
    )
    notes: Any = pieces, np.zeros(start.shape, bool)
    status, stats = jax.device_put((status.reshape(*start.shape, -1), PathStats(*notes)))
    return paths, status, stats
