"""Fits the time of a switch. The likelihood bends at each row, and has many maxima in it."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from jaxbridge.data.intervals import Inputs
from jaxbridge.data.observations import Observations
from jaxbridge.inference.maximiser import Optimum, Point, widened
from jaxbridge.inference.objective import ROUGH_SEARCH, Objective
from jaxbridge.models.chain import MarkovChain
from jaxbridge.models.measurement import process_of
from jaxbridge.models.parameters import HostVector
from jaxbridge.models.signatures import is_inhomogeneous, required_by
from jaxbridge.models.timeline import switches_of

# The second of each pair is for a Monte Carlo likelihood.
_PLACES, _DEAR_PLACES = 64, 12  # spread through the data, at which a switch is tried
_LEAPS, _DEAR_LEAPS = 16, 4  # the largest moves of the data, at which it is tried too
_HOPS, _DEAR_HOPS = (1, 2, 4, 8), (1,)  # in rows
_BETTER = 0.1  # the least gain for which another maximum is preferred


class Switch(NamedTuple):
    """A coordinate that moves the time of a switch."""

    coordinate: int
    value: float  # the natural one, at which the switch has this time
    time: float
    slope: float  # of that time in the coordinate's natural value


def switches_at(objective: Objective, vector: HostVector, data: Any) -> list[Switch]:
    space, state = objective.space, objective.likelihood.example_state()
    process = process_of(space.model)
    is_steady = not (required_by(process, "rates") if state is None else is_inhomogeneous(process))
    if is_steady or isinstance(process, MarkovChain) or not isinstance(data, Observations):
        return []
    states = None if state is None else np.tile(state, (len(data.durations), 1))
    found = switches_of(space.model_at(vector), Inputs.of(data), states, data.durations)
    times, slopes = found.times[space.places], found.slopes[space.places]
    values = space.to_natural(vector)
    return [Switch(int(i), values[i], times[i], slopes[i]) for i in np.flatnonzero(slopes)]


def _largest_moves(data: Observations, count: int) -> Int[np.ndarray, " count"]:
    """Their intervals. A short dose shows in one interval alone, which even places would miss."""
    values = data.values.reshape(len(data.times), -1)
    moves = values[data.end_rows] - values[data.start_rows]
    squares = np.nan_to_num(moves**2 / data.durations[:, None])
    shares = squares / np.where(squares.any(0), squares.sum(0), 1)
    return np.argsort(-shares.max(1))[:count]


def higher_elsewhere(
    objective: Objective, optimum: Optimum, data: Any, switches: list[Switch]
) -> HostVector | None:
    """The start of a higher maximum, with a switch a few rows off or anywhere else in the data."""
    space, is_dear, best = objective.space, objective.likelihood.is_local, optimum.point
    middles = data.times[data.start_rows] + data.durations / 2
    leaps = middles[_largest_moves(data, _DEAR_LEAPS if is_dear else _LEAPS)]
    middles = np.sort(middles)
    stride = -(-len(middles) // (_DEAR_PLACES if is_dear else _PLACES))
    anywhere = np.union1d(middles[::stride], leaps)
    hops = np.outer(_DEAR_HOPS if is_dear else _HOPS, [-1, 1]).ravel()

    def moved(vector: HostVector, switch: Switch, time: float) -> HostVector:
        values = space.to_natural(vector).copy()
        values[switch.coordinate] = switch.value + (time - switch.time) / switch.slope
        with np.errstate(all="ignore"):
            return space.from_natural(values)

    def height(vector: HostVector) -> float:
        value = objective.probe(vector, False) if np.isfinite(vector).all() else np.nan
        return np.nan_to_num(value, nan=-np.inf, neginf=-np.inf)

    for switch in switches:
        nearby = np.clip(np.abs(middles - switch.time).argmin() + hops, 0, len(middles) - 1)
        starts = [moved(optimum.point.vector, switch, time) for time in np.unique(middles[nearby])]
        # The other parameters have bent to suit the switch, so the first ones are tried too.
        for others in (optimum.point.vector, space.vector):
            starts.append(max((moved(others, switch, time) for time in anywhere), key=height))
        for start in starts:
            if height(start) > -np.inf and (point := objective(start)).finite:
                found: Point = objective.maximise(point, ROUGH_SEARCH).point
                best = max(best, found, key=lambda point: point.value - point.error)
    return best.vector if best.value > optimum.point.value + _BETTER else None


def across_bends(objective: Objective, optimum: Optimum, switches: list[Switch]) -> Optimum:
    """With a switch's curvature taken over a standard error, if it sits on a bend at a row."""
    objective.adapt(optimum.point.vector)
    for switch in switches:
        optimum = widened(objective, optimum, switch.coordinate)
    return optimum
