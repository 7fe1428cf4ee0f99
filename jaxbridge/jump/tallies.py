"""Sums over the stays of paths, in NumPy, where any number of paths compiles nothing."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int

from jaxbridge.core.feeding import aligned_empty, spread

Points = Float[np.ndarray, "paths points 2"]
Entries = tuple[Int[np.ndarray, " stays"], Int[np.ndarray, " stays"], np.ndarray | None]
"""For each stay that counts: its path, its bin, and its amount unless that is 1."""

_VALUES_IN_A_BLOCK = 2**18  # which fit the cache


def stays(points: Points, duration: np.ndarray, num_states: int) -> Entries:
    """The length of each stay, in the bin of its state."""
    times = points[..., 0]
    lengths = np.empty(times.shape, times.dtype)
    np.subtract(times[:, 1:], times[:, :-1], out=lengths[:, :-1])
    lengths[:, -1] = duration - times[:, -1]
    found = np.flatnonzero(np.abs(lengths) > 0)  # and so not NaN
    states = points.reshape(-1)[2 * found + 1].astype(np.intp)
    return found // times.shape[1], states, lengths.reshape(-1)[found]


def jumps(points: Points, duration: np.ndarray, num_states: int) -> Entries:
    """Each jump, in the bin of its two states."""
    slots, states = points.shape[1], points.reshape(-1)[1::2]
    moves = np.empty(points.shape[:2], bool)
    np.not_equal(states[1:], states[:-1], out=moves.reshape(-1)[:-1])
    moves[:, -1] = moves[np.isnan(points[:, 0, 0])] = False
    found = np.flatnonzero(moves)
    before, after = (own[found].astype(np.intp) for own in (states, states[1:]))
    return found // slots, before * num_states + after, None


def add_up(
    entries: Callable[[Points, np.ndarray, int], Entries],
    points: Float[np.ndarray, "*batch points 2"],
    duration: np.ndarray,
    bins: tuple[int, ...],
) -> Float[np.ndarray, "*batch_and_bins"]:
    """The sums for each path, or NaN if it failed. `bins` has an axis of states, or two."""
    shape, size = points.shape[:-2], int(np.prod(bins))
    duration, points = (
        np.broadcast_to(duration, shape).ravel(),
        points.reshape(-1, *points.shape[-2:]),
    )
    sums = aligned_empty((len(points), size), points.dtype)
    width = max(1, _VALUES_IN_A_BLOCK // max(points.shape[1], size))

    def add_block(number: int, _: object) -> None:
        own = slice(number * width, (number + 1) * width)
        block, part = points[own], sums[own]
        owners, places, amounts = entries(block, duration[own], bins[0])
        part[:] = np.bincount(owners * size + places, amounts, part.size).reshape(part.shape)
        part[np.isnan(block[:, 0, 0])] = np.nan

    spread(add_block, -(-len(points) // width))
    return sums.reshape(*shape, *bins)
