"""Profile likelihoods."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxbridge.core.pickling import Whole
from jaxbridge.core.progress import counter
from jaxbridge.core.status import warn
from jaxbridge.inference.maximiser import Point
from jaxbridge.inference.objective import Objective
from jaxbridge.likelihoods.base import GOOD_ERROR, LARGE_ERROR, Assessment, Likelihood
from jaxbridge.models.parameters import HostVector, ParameterSpace, standard_name


class Profile(NamedTuple):
    """A profile likelihood."""

    values: Float[np.ndarray, " values"]
    log_likelihood: Float[np.ndarray, " values"]


@dataclasses.dataclass(frozen=True)
class Profiler(Whole):
    """What a fit keeps for its profiles. The space is around the estimate."""

    likelihood: Callable[[Any], Likelihood]  # of a model
    space: ParameterSpace
    estimate: Assessment
    max_iterations: int

    def _index(self, name: str) -> int:
        entries = self.space.entries
        try:
            return entries.index(standard_name(self.space.model, name))
        except ValueError:
            names = self.space.names_of(self.space.is_root) or entries
            shown = ", ".join(names[:12]) + (", …" if len(names) > 12 else "")
            raise ValueError(f"Cannot profile {name!r}: the free numbers are {shown}.") from None

    def _values(
        self, name: str, index: int, given: ArrayLike | Sequence[float] | None
    ) -> np.ndarray:
        space, steps = self.space, np.linspace(-3, 3, 13)
        value = space.to_natural(self.estimate.vector)[index]
        error = self.estimate.errors[space.places[index]]
        if given is None and space.is_root[index] and not error < value:
            if not np.isfinite(error):
                raise ValueError(f"{name} has no standard error to go by: give its values.")
            given = np.linspace(0, value + 3 * error, 13)
        elif given is None and space.is_logit[index]:
            best = self.estimate.vector
            moves = steps * np.fmin(error / space.stretch(best)[index], 1)
            given = space.to_natural(best + moves[:, None])[:, index]
        elif given is None and (space.is_positive | space.is_root)[index]:
            given = value * np.exp(steps * np.fmin(error / value, 1))
            given = given[given < space.bounds.get(space.names[index], (0, np.inf))[1]]
        values = np.asarray(value + steps * error if given is None else given, float)
        unbounded = (0 if space.is_positive[index] else -np.inf), np.inf
        lower, upper = space.bounds.get(space.names[index], unbounded)
        allowed = (values > lower) & (values < upper) & ~(space.is_root[index] & (values < 0))
        if values.ndim != 1 or not (np.isfinite(values) & allowed).all():
            raise ValueError(f"Give a vector of values that {name} can take, not {values}.")
        return values

    def _starts(self, near: HostVector, index: int, target: float) -> list[HostVector]:
        """Rates get several, as each set of them that is zero can have a maximum of its own."""
        best, is_root, starts = self.estimate.vector, self.space.is_root, [near]
        if is_root.any():
            top = np.abs(best[is_root]).max()
            pairs = (near, 0.01), (best, 0.01), (best, 0.3)
            starts = [
                np.where(is_root, np.maximum(np.abs(own), share * top), own) for own, share in pairs
            ]
        return [np.where(np.arange(len(best)) == index, target, start) for start in starts]

    def _maximum(self, objective: Objective, start: HostVector, index: int) -> tuple[Point, bool]:
        point, settled = Point(start, np.nan, start), False

        def search() -> bool:
            nonlocal point, settled
            point, settled = objective.held(point.vector, index, self.max_iterations)
            return not point.finite or point.error < GOOD_ERROR

        objective.adapt(start)
        objective.refine_until(search)
        return point, settled and point.error < LARGE_ERROR

    def _apart(self, index: int, value: float) -> float:
        """In a space of its own, where no coordinate can hold the value."""
        space = self.space.holding(index, value)  # type: ignore[attr-defined]
        objective = Objective(self.likelihood(self.space.model), space)
        objective.adapt(space.vector)
        if not (point := objective(space.vector)).finite or not space.names:
            return point.value
        optimum = objective.maximise(point, self.max_iterations)
        return optimum.point.value if optimum.converged else np.nan

    def _along(self, index: int, values: np.ndarray) -> np.ndarray:
        space, best = self.space, self.estimate.vector
        targets = space.from_natural(np.outer(values, np.ones(len(best))))[:, index]
        found, results = [best], np.full(len(values), np.nan)
        objective, count = (
            Objective(self.likelihood(self.space.model), space),
            counter("values", len(values)),
        )
        for place in np.argsort(np.abs(targets - best[index])):
            near = min(found, key=lambda vector: abs(vector[index] - targets[place]))
            starts = self._starts(near, index, targets[place])
            point, reliable = max(
                (self._maximum(objective, start, index) for start in starts),
                key=lambda result: np.nan_to_num(result[0].value + 1e-3 * result[1], nan=-np.inf),
            )
            if reliable:
                results[place] = point.value
                found.append(point.vector)
            elif targets[place] == 0 and space.is_root[index] and point.value == -np.inf:
                results[place] = -np.inf  # the data need this transition
            count(1)
        return results

    def __call__(self, name: str, given: ArrayLike | Sequence[float] | None) -> Profile:
        values = self._values(name, index := self._index(name), given)
        with jax.enable_x64(True):
            if self.space.is_separable:
                results = self._along(index, values)
            else:
                results, count = np.empty(len(values)), counter("values", len(values))
                for place, value in enumerate(values):
                    results[place] = self._apart(index, value)
                    count(1)
        if np.isnan(results).any():
            warn(f"The profile has no reliable maximum at {name} = {values[np.isnan(results)]}.")
        return Profile(values, results)
