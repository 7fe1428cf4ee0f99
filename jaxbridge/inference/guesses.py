"""Starting values from the data, by a wide search of the Euler approximation.

Nothing says what a parameter means or what its unit is, so the search tries random mixtures of the
sizes that the data suggest: levels, rates and noise scales. The Euler likelihood has no plateau at
fast rates, as the true one has, and costs little.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxbridge.core.compiling import compiled
from jaxbridge.inference.euler import euler_log_likelihood
from jaxbridge.inference.likelihood import Intervals
from jaxbridge.inference.parameters import ParameterSpace, Vector
from jaxbridge.inference.search import Point, climb

MUCH_BETTER = 10.0  # a gain in the Euler log-likelihood that marks a start as careless

_NUM_GUESSES = 512
_MAX_INTERVALS = 2000
_ROUNDS = 4
_DISTINCT = 0.1  # the least gain in log-likelihood for which another peak is preferred


class Starts(NamedTuple):
    """Points of the Euler likelihood, which need not be finite."""

    given: Point  # the model's own values
    nearest: Point  # the peak above those
    best: Point  # that one, unless a higher one was found


@compiled
def _with_gradient(vector: Any, space: ParameterSpace, intervals: Intervals) -> tuple[Any, Any]:
    def height(vector: Vector) -> Array:
        return euler_log_likelihood(space.model_at(vector), intervals)

    return jax.value_and_grad(height)(vector)


@compiled
def _heights(vectors: Any, space: ParameterSpace, intervals: Intervals) -> Array:
    return lax.map(lambda vector: euler_log_likelihood(space.model_at(vector), intervals), vectors)


def _sizes(intervals: Intervals) -> Float[np.ndarray, " sizes"]:
    """What a parameter may be like. They change with the units as such parameters do."""
    start, end, duration = intervals
    start, end = (np.reshape(states, (len(duration), -1)) for states in (start, end))
    level, spread = np.abs(end).mean(0), np.append(start, end, axis=0).std(0)
    noise = np.sqrt(np.mean((end - start) ** 2 / duration[:, None], axis=0))
    with np.errstate(all="ignore"):
        rate = noise**2 / (2 * spread**2)
        sizes = [np.abs(end.mean(0)), level, spread, np.sqrt(rate), rate, rate / spread**2]
        sizes += [rate * level**power for power in (-2, -1, 0, 1)]
        sizes += [noise / level**power for power in (0, 0.5, 1)]
    together = np.concatenate([[0.5, 1], *sizes])
    return together[np.isfinite(together) & (together > 0)]


def _guesses(
    generator: np.random.Generator, sizes: np.ndarray, around: np.ndarray, is_logarithm: np.ndarray
) -> Float[np.ndarray, "guesses parameters"]:
    """Each keeps some of the coordinates of `around`, and takes sizes for the others."""
    shape = (_NUM_GUESSES, len(around))
    picks = generator.choice(sizes, shape)
    logarithms = np.log(picks) + generator.normal(0, 0.5, shape)
    fresh = np.where(is_logarithm, logarithms, picks * generator.choice([-1, 1], shape))
    kept = generator.uniform(size=shape) < generator.uniform(size=(_NUM_GUESSES, 1))
    kept[np.arange(_NUM_GUESSES), generator.integers(len(around), size=_NUM_GUESSES)] = False
    return np.where(kept, around, fresh)


def euler_starts(
    space: ParameterSpace, intervals: Intervals, max_iterations: int = 100, num_tried: int = 1
) -> Starts:
    """Climbs from the model's values and from the `num_tried` best guesses. It needs float64."""
    stride = -(-len(intervals[2]) // _MAX_INTERVALS)
    start, end, duration = (np.asarray(column)[::stride] for column in intervals)
    intervals, is_logarithm = (start, end, duration), space.is_logarithm

    def euler(vector: np.ndarray) -> Point:
        value, gradient = _with_gradient(vector, space, intervals)
        return Point(vector, float(value), np.asarray(gradient))

    def peak_above(point: Point) -> Point:
        return climb(euler, point, is_logarithm, max_iterations).point if point.finite else point

    given = euler(np.asarray(space.vector))
    best = nearest = peak_above(given)
    generator, sizes = np.random.default_rng(0), _sizes(intervals)
    for count in range(_ROUNDS):
        guesses = _guesses(generator, sizes, (best if count else given).vector, is_logarithm)
        heights = np.asarray(_heights(guesses, space, intervals))
        # A climb settles the noise, and only then can a guess at the drift stand out.
        for index in np.argsort(-heights)[: 1 if count else num_tried]:
            if count == 0 or not best.finite or heights[index] > best.value:
                other = peak_above(euler(guesses[index]))
                if other.finite and not (best.finite and other.value < best.value + _DISTINCT):
                    best = other
    return Starts(given, nearest, best)
