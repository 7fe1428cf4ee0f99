"""Functions of a fitted model, with standard errors by the delta method."""

import contextlib
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import ndtri

from jaxbridge.core.compiling import to_host
from jaxbridge.inference.edges import Edges
from jaxbridge.inference.profile import Profiler
from jaxbridge.models.parameters import HostVector, Mask

_WIDTH = 0.01  # of a difference, in standard errors; for a logarithm, at most this
_FAR = (-30, -15, 15, 30)  # moves of a logarithm, one of which leaves its boundary
_CARRIED = 0.1  # a coordinate that moves so much with a pivot is on the boundary too
_LEADS = 1.5  # an interval so much wider than the other parameters make it has no standard error
_ROUNDING = 1e-9


class Derived(NamedTuple):
    """A function of the fitted model, with an interval. Each field has the function's shape."""

    value: float | np.ndarray
    standard_error: float | np.ndarray
    lower: float | np.ndarray
    upper: float | np.ndarray


def _differ(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return ~np.isclose(first, second, rtol=_ROUNDING, atol=0, equal_nan=True)


class _Surface:
    """A function of the model, in the coordinates of a fit. It needs float64."""

    def __init__(self, function: Callable[[Any], Any], profiler: Profiler, width: float) -> None:
        self._function, self._space, self._width = function, profiler.space, width
        self.best, self.edges = profiler.estimate.vector, Edges(profiler, width**2 / 2)
        self.room = np.where(self._space.is_root & (self.best != 0), np.abs(self.best), np.inf)
        self.room[self._space.is_logarithm] = 1
        self.value = self.at(self.best)
        self.error = np.sqrt(sum((self._slope(x) ** 2 for x in self.edges.moves), 0 * self.value))

    def at(self, vector: HostVector) -> np.ndarray:
        result = self._function(self._space.model_at(vector))
        if (array := np.asarray(result)).dtype.kind not in "iuf":
            raise ValueError(f"The function must give a number or an array, not {result!r}.")
        return array.astype(float)

    def _slope(self, move: HostVector) -> np.ndarray:
        """The moves are independent. One parameter at a time, those that the data tie together
        would leave the range in which the function is linear."""
        step = move * (share := _WIDTH / max(1, np.abs(move / self.room).max()))
        return (self.at(self.best + step) - self.at(self.best - step)) / (2 * share)

    def _extremes(self, edges: list[tuple[int, HostVector, np.ndarray]], sign: int) -> np.ndarray:
        """Where a pivot's edge gives an entry most, the other parameters add what they can."""
        gains = np.nan_to_num([sign * (end - self.value) for *_, end in edges], nan=-np.inf)
        found = self.value.copy()
        for entry in map(tuple, np.argwhere(gains.max(0) > self._width * self.error / 2)):
            index, point, ends = edges[gains[:, *entry].argmax()]
            scale = sign * min(gains[:, *entry].max(), abs(ends[entry]) or np.inf)

            def height(vector: HostVector, entry: tuple = entry, scale: float = scale) -> float:
                return self.at(vector)[entry] / scale

            found[entry] = self.at(self.edges.highest(height, index, point))[entry]
        return found

    def _limit(self, near: np.ndarray, far: np.ndarray) -> np.ndarray:
        """At the boundary. A function that does not settle on the way there runs to ±∞."""
        value = self.value
        noise = np.fmin(self._width * self.error, np.abs(value))
        grows = np.abs(far - near) > np.fmax(np.abs(near - value), noise) / 2
        fades = (np.abs(far) < _WIDTH * np.abs(near)) & (np.abs(near) < _WIDTH * np.abs(value))
        return np.where(grows, (far - near) * np.inf, np.where(fades, 0, far))

    def at_edges(self) -> tuple[list[np.ndarray], Mask]:
        """Its values within the profile intervals of the pivots that it depends on, and those."""
        best, value, is_root = self.best, self.value, self._space.is_root
        found, closed, matters = [value], [], np.zeros(len(best), bool)
        # With all zero rates lifted, as a route may need several of them.
        base = np.where(is_root & (best == 0), _WIDTH * (np.abs(best).max() or 1), best)
        for index, ridge in self.edges.ridges.items():
            move = np.where(np.abs(ridge) > _CARRIED, ridge, 0)
            sizes = [base[index]] if is_root[index] else _FAR
            if not (depends := self.changes(base, move, sizes)).any():
                continue
            matters[index] = True
            for side in self.edges.sides(index):
                end = np.where(depends, self.at(side.end), value)
                if side.halfway is None:
                    closed.append((index, side.end, end))
                else:
                    end = np.where(depends, self._limit(self.at(side.halfway), end), value)
                found.append(end)
        found += [self._extremes(closed, sign) for sign in (-1, 1) if closed]
        if len(lifted := [point for index, point, _ in closed if is_root[index]]) > 1:
            together = self.at(np.sqrt(np.mean(np.square(lifted), axis=0)))
            found.append(np.where(_differ(self.at(base), value), together, value))
        return found, matters

    def changes(self, start: HostVector, move: HostVector, sizes: Iterable[float]) -> np.ndarray:
        level, found = self.at(start), np.zeros(self.value.shape, bool)
        for size in sizes:
            with contextlib.suppress(ValueError):  # so far out that it is no model
                found |= _differ(self.at(start + size * move), level)
        return found


@np.errstate(all="ignore")  # the function may be infinite, as the stay in a last state is
def delta_method(
    function: Callable[[Any], Any], profiler: Profiler, level: float
) -> tuple[Derived, Mask]:
    """With the coordinates that it depends on, and that are flat or on a boundary.

    It goes by differences in float64, so the function may use NumPy, or any verb, as well as JAX.
    """
    space, estimate, width = profiler.space, profiler.estimate, float(ndtri((1 + level) / 2))
    with jax.enable_x64(True):
        # JAX reads the last entry for an index beyond the end, and NumPy objects to it.
        with contextlib.suppress(AttributeError, TypeError):
            function(to_host(space.model_at(best := estimate.vector)))
        surface = _Surface(function, profiler, width)
        value, error, unknown = surface.value, surface.error, surface.edges.unknown
        found, doubtful = surface.at_edges()
        for index in np.flatnonzero(unknown | estimate.flat):
            spread = np.sqrt(np.abs(estimate.covariance[index, index])) or np.abs(best).max()
            sizes = [_WIDTH * min(spread, surface.room[index])]
            sizes += _FAR * bool(unknown[index] and space.is_logarithm[index])
            matters = surface.changes(best, np.eye(len(best))[index], sizes)
            doubtful[index] |= matters.any()
            if unknown[index]:  # then the function has no standard error either
                error = np.where(matters, estimate.errors[space.places[index]], error)

    lowest, highest, reach = np.fmin.reduce(found), np.fmax.reduce(found), width * error
    is_moved, runs_off = lowest < highest, np.isinf(lowest) | np.isinf(highest)
    # Where the value itself runs off, so does its distance from any end that its slopes give.
    reach = np.where(is_moved & runs_off & ~np.isinf(error), 0, reach)
    lower, upper = (
        np.where(is_moved, pick(end, value + sign * reach), value + sign * reach)
        for pick, end, sign in ((np.fmin, lowest, -1), (np.fmax, highest, 1))
    )
    error = np.where(
        is_moved & ~(np.fmax(value - lowest, highest - value) < _LEADS * reach), np.inf, error
    )
    numbers = value, error, lower, upper
    return Derived(*(own if value.ndim else float(own) for own in numbers)), doubtful
