"""What concrete bridges will need: the sizes of their buffers, and the cheapest sampler.

This runs on the host, and only roughly. It decides speed and the chance of a reported failure,
never the law.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxbridge.jump.ladder import EXACT_SIZE
from jaxbridge.models.semigroup import generator_of, off_diagonal, reachable

UNIFORMIZATION, MODIFIED_REJECTION, DIRECT = range(3)
MOST_JUMPS = 2**20

_LOG_RISK = math.log(1e-10)  # that one draw outgrows a buffer of the default size
_LOG_UNDERFLOW = -700.0
_TILTS = np.append(1, 1 + 2.0 ** np.array([-7, -5, -3, -1, 1, 3, 6]))
_MOST_TRIES = 1000  # on average, for Auto to choose rejection
_OCTAVES = 24  # of durations that share a series of squarings, whose rounding doubles with each
_MANY_POINTS = 64  # with fewer, the Poisson bound on the jumps is good enough


class ExpectedWork(NamedTuple):
    """For each row."""

    jumps: np.ndarray  # a bound on the jumps of the bridge
    points: np.ndarray  # and on its Poisson points, under uniformization
    cheapest: np.ndarray


def most_points(num_states: int) -> int:
    """The longest table of matrix powers that uniformization builds."""
    return int(np.clip(2 ** (25 - 2 * math.ceil(math.log2(num_states))), 64, 2**16))


def log_poisson_tail(mean: Any, count: Any, xp: Any) -> Any:
    """Chernoff's bound on the chance of `count` points or more."""
    return xp.where(count > mean, count - mean + count * (xp.log(mean) - xp.log(count)), 0)


def _log_moments(
    generator: np.ndarray, first: np.ndarray, last: np.ndarray, durations: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """log E[z^N; end] for each tilt z of the jump count N, and log E[z^N] for the least tilt.

    Both are at a time up to twice the duration. The third result is log P(end) at half that time.
    """
    size, exits, longest = len(generator), -np.diag(generator), durations.max()
    finest = min(durations.min(), 1 / max(_TILTS[-1] * exits.max(), 1 / longest))
    depth = min(math.ceil(math.log2(longest / finest * size)) + 8, 200)
    octaves = np.minimum(np.floor(np.log2(longest / durations)), depth - 2)
    tilted = _TILTS[:, None, None] * off_diagonal(generator, np) - np.diag(exits)
    matrices, log_scale = (
        np.eye(size) + tilted * (longest * 2.0**-depth),
        np.zeros((len(tilted), 1)),
    )
    bridge, (free, earlier) = np.zeros((len(tilted), len(first))), np.zeros((2, len(first)))
    for octave in reversed(range(depth)):
        before, matrices = (matrices[0], log_scale[0]), matrices @ matrices
        largest = matrices.max((1, 2))[:, None]
        matrices, log_scale = matrices / largest[..., None], 2 * log_scale + np.log(largest)
        if (rows := np.flatnonzero(octaves == octave)).size:
            bridge[:, rows] = np.log(matrices[:, first[rows], last[rows]]) + log_scale
            free[rows] = np.log(matrices[1].sum(1)[first[rows]]) + log_scale[1]
            earlier[rows] = np.log(before[0][first[rows], last[rows]]) + before[1]
    return bridge, free, earlier


def _groups(keys: np.ndarray) -> list[np.ndarray]:
    """The positions of each distinct key."""
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(keys) else []


def _all_log_moments(
    generator: np.ndarray, first: np.ndarray, last: np.ndarray, durations: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`_log_moments`, for rows of any length and rarity."""
    bridge, (free, earlier) = np.zeros((len(_TILTS), len(first))), np.zeros((2, len(first)))
    bands = np.floor((np.log2(durations.max()) - np.log2(durations)) / _OCTAVES)
    for band in _groups(bands):
        bridge[:, band], free[band], earlier[band] = _log_moments(
            generator, first[band], last[band], durations[band]
        )
        # A long stay underflows beside the states that the bridge cannot visit, so those go.
        crowded = -generator.min() * durations[band] > _MANY_POINTS
        if not (lost := band[crowded & ~np.isfinite(bridge[:, band]).all(0)]).size:
            continue
        routes = np.asarray(reachable(generator, np))
        classes = (routes & routes.T).argmax(1)
        for rows in (
            lost[at] for at in _groups(classes[first[lost]] * len(routes) + classes[last[lost]])
        ):
            kept = routes[first[rows[0]]] & routes[:, last[rows[0]]]
            if kept.all():
                continue
            number, part = np.cumsum(kept) - 1, generator[np.ix_(kept, kept)]
            bridge[:, rows], _, earlier[rows] = _log_moments(
                part, number[first[rows]], number[last[rows]], durations[rows]
            )
    return bridge, free, earlier


@np.errstate(all="ignore")
def forecast(
    rates: np.ndarray, first: np.ndarray, last: np.ndarray, durations: np.ndarray
) -> ExpectedWork:
    """For bridges whose ends can be reached."""
    size, exits, durations = len(rates), rates.sum(1, dtype=float), durations.astype(float)
    generator = generator_of(rates.astype(float), np)
    bridge, free, earlier = _all_log_moments(generator, first, last, durations)
    log_chance = np.minimum(bridge[0], earlier)

    mean_points = exits.max() * durations
    sizes = 2.0 ** np.arange(3, 62)[:, None]
    # What underflows is a long stay, which is no rarer than no point at all, or a long route.
    lost = ~(log_chance > _LOG_UNDERFLOW)
    allowed = _LOG_RISK + np.where(lost, _LOG_UNDERFLOW - mean_points, log_chance)
    short = (log_poisson_tail(mean_points, sizes, np) > allowed) | (lost & (sizes < 2 * size))
    points = 8 * 2.0 ** short.sum(0)

    log_tilts, excess = np.log(_TILTS[1:, None]), bridge[1:] - bridge[0]
    bounds = np.where(np.isfinite(excess), (excess - _LOG_RISK) / log_tilts, np.inf)
    jumps = np.minimum(bounds.min(0), points)
    mean_jumps = np.where(np.isfinite(excess[0]), excess[0] / log_tilts[0], size)

    # Nanoseconds for one bridge on a CPU. Lanes wait for the longest path among them.
    def steps(mean: np.ndarray) -> np.ndarray:
        return mean + 3 * np.sqrt(np.maximum(mean, 0)) + 2

    must_jump = np.where(first == last, 1, -np.expm1(-exits[first] * durations))
    tries, rungs = must_jump * np.exp(-log_chance), 25 + np.log2(1 + mean_points)
    product = 3 * size**2 if size <= EXACT_SIZE else 10 * size + size**2 / 20
    costs = np.empty((3, len(first)))
    costs[UNIFORMIZATION] = steps(np.maximum(mean_points, mean_jumps)) * (10 + 4 * size)
    costs[MODIFIED_REJECTION] = tries * (300 + steps(free / log_tilts[0]) * (20 + 4 * size))
    costs[DIRECT] = steps(mean_jumps) * rungs * (10 + product)
    costs[UNIFORMIZATION, points > most_points(size)] = np.inf
    costs[MODIFIED_REJECTION, ~(tries < _MOST_TRIES) | ~np.isfinite(free)] = np.inf
    costs[UNIFORMIZATION] /= 2  # a second sampler takes seconds to compile, so it must clearly win
    return ExpectedWork(jumps, points, costs.argmin(0))
