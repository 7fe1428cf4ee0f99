"""How far the data let a parameter stray from a boundary, where its curvature says nothing."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import brentq, minimize

from jaxbridge.inference.objective import Objective
from jaxbridge.inference.profile import Profiler
from jaxbridge.models.parameters import VAGUE, HostVector

_STRIDE, _MOST_STRIDES = 1.5, 40  # in a logarithm
_ONWARD = 4  # strides towards the boundary, twice, show whether a function has a limit there
_SMALLEST_ROOT = 1e-13  # as a share of the largest
_SLIGHT_FALL, _NO_FALL = 0.01, 1e-7
_MOST_ITERATIONS, _REACH = 30, 10.0  # of a search, whose steps are about standard errors


class Side(NamedTuple):
    """The end of a profile interval. If the profile never falls, a point far along it."""

    end: HostVector
    halfway: HostVector | None = None  # to such a point


class Edges:
    """The *pivots* are coordinates on a boundary. With them held, the others have a covariance.

    Where a rate runs to 0 and an effect on it to ∞, only one is a pivot, as their product is known.
    """

    def __init__(self, profiler: Profiler, fall: float) -> None:
        self._profiler, self._fall = profiler, fall
        space, estimate = profiler.space, profiler.estimate
        errors = estimate.errors[space.places]
        self._covariance, self.ridges = estimate.covariance.copy(), dict[int, HostVector]()
        self.unknown = ~np.isfinite(errors)  # those of which nothing at all can be said
        has_profile = np.isinf(errors) & (space.is_logarithm | space.is_root & estimate.on_boundary)
        is_curved = (self.unknown & ~space.is_logarithm & ~space.is_root).any()
        if is_curved or not has_profile.any() or self._objective.likelihood.is_local:
            return
        self.unknown &= ~has_profile
        for index in np.flatnonzero(has_profile).tolist():
            row = self._covariance[index].copy()
            if space.is_root[index]:
                self.ridges[index] = np.eye(1, len(row), index)[0]
            elif row[index] > VAGUE**2 or row[index] == estimate.covariance[index, index] > 0:
                self.ridges[index] = row / row[index]
                self._covariance -= np.outer(row, self.ridges[index])
                self._covariance[index] = self._covariance[:, index] = 0

    @functools.cached_property
    def _objective(self) -> Objective:
        space = self._profiler.space
        return Objective(self._profiler.likelihood(space.model), space)

    @functools.cached_property
    def moves(self) -> Float[np.ndarray, "moves parameters"]:
        """Independent ones of one standard error, whatever the units."""
        sound = ~self.unknown & (np.diag(self._covariance) > 0)
        spreads = np.sqrt(np.diag(covariance := self._covariance[np.ix_(sound, sound)]))
        values, vectors = np.linalg.eigh(covariance / np.outer(spreads, spreads))
        moves = np.zeros((len(values), len(sound)))
        moves[:, sound] = (spreads[:, None] * vectors * np.sqrt(np.abs(values))).T
        return moves

    def sides(self, index: int) -> list[Side]:
        """Of a pivot. It needs float64."""
        strides = _STRIDE * np.arange(1, _MOST_STRIDES)
        if not self._profiler.space.is_root[index]:
            return [self._walk(index, sign * strides) for sign in (-1, 1)]
        largest = np.abs(self._profiler.estimate.vector).max() or 1
        return [self._walk(index, _SMALLEST_ROOT * largest * np.exp(strides))]

    def _fall_at(self, vector: HostVector) -> float:
        return self._top - self._objective.probe(vector, False)

    @functools.cached_property
    def _top(self) -> float:
        return self._objective.probe(self._profiler.estimate.vector, False)

    def _walk(self, index: int, steps: np.ndarray) -> Side:
        """Along the ridge until it has fallen, and then as much further as the others allow."""
        best, ridge = self._profiler.estimate.vector, self.ridges[index]
        is_root, count = self._profiler.space.is_root[index], 0
        for count, step in enumerate(steps):
            if (fall := self._fall_at(best + step * ridge)) > self._fall:
                inner = steps[count - 1] if count else 0
                edge = brentq(
                    lambda own: np.fmin(self._fall_at(best + own * ridge) - self._fall, 1e6),
                    inner,
                    step,
                    xtol=1e-4 * abs(step - inner),
                )
                axis = np.eye(len(best))[index] / (edge if is_root else np.sign(edge))
                return Side(self.highest(axis.dot, index, best + edge * ridge))
            if count >= 2 * _ONWARD and (np.isnan(fall) or (fall < _NO_FALL and not is_root)):
                break
        return Side(best + steps[count] * ridge, best + steps[count // 2] * ridge)

    def highest(
        self, height: Callable[[HostVector], float], index: int, start: HostVector
    ) -> HostVector:
        """The highest point that has fallen no more than allowed, from one at a pivot's edge."""
        scale = start[index] if self._profiler.space.is_root[index] else 1
        moves = np.vstack([self.moves, self.ridges[index] * scale / 2])
        at = functools.lru_cache(1)(lambda *steps: self._objective(start + steps @ moves))
        constraint: Any = {
            "type": "ineq",
            "fun": lambda steps: at(*steps).value - self._top + self._fall,
            "jac": lambda steps: moves @ at(*steps).gradient,
        }
        found = minimize(
            lambda steps: -height(start + steps @ moves),
            np.zeros(len(moves)),
            method="SLSQP",
            bounds=[(-_REACH, _REACH)] * len(moves),
            constraints=constraint,
            options={"maxiter": _MOST_ITERATIONS, "ftol": 1e-4, "eps": 1e-5},
        )
        return start + found.x @ moves if constraint["fun"](found.x) > -_SLIGHT_FALL else start
