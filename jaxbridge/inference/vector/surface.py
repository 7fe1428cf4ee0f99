"""The log-likelihood of a vector model, as `MaximumLikelihood` climbs it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxbridge.bridges.vector.problem import check_vector_data, pose_vector
from jaxbridge.core.compiling import compiled
from jaxbridge.core.devices import Devices
from jaxbridge.data.observations import Observations
from jaxbridge.inference.euler import euler_log_likelihood
from jaxbridge.inference.maximum_likelihood import MaximumLikelihood, Surface
from jaxbridge.inference.parameters import ParameterSpace, Vector
from jaxbridge.inference.search import Point, climb
from jaxbridge.inference.vector.likelihood import Moves, Sizes, guided_sum, linear_sum
from jaxbridge.inference.vector.starting import regressed
from jaxbridge.models.vector import is_linear

_MOST_POINTS = 2**24  # of all the paths of one evaluation, of which a climb needs about a hundred


@compiled
def _evaluate(
    key: PRNGKeyArray,
    vector: Any,
    space: ParameterSpace,
    data: Any,
    grid: Any,
    crudeness: Any,
    devices: Devices,
) -> Any:
    """The value, its Monte Carlo and grid errors, and the gradient."""

    def height(vector: Vector) -> tuple[Array, Array]:
        model = space.model_at(vector)
        if isinstance(grid, str):
            if grid == "closed":
                return linear_sum(model, data, devices), jnp.zeros(2)
            return euler_log_likelihood(model, data), jnp.zeros(2)
        result = guided_sum(key, model, data, grid, devices)
        errors = jnp.stack([jnp.sqrt(result.variance), jnp.abs(result.grid_change)])
        return result.best + crudeness * (result.crude - result.best), errors

    return jax.value_and_grad(height, has_aux=True)(vector)


class VectorSurface(Surface):
    """One key drives every evaluation, which makes the surface smooth."""

    def __init__(
        self,
        key: PRNGKeyArray,
        method: MaximumLikelihood,
        space: ParameterSpace,
        data: Observations,
        devices: Devices = None,
    ) -> None:
        self.key, self.method, self.space, self.devices = key, method, space, devices
        self.intervals = check_vector_data(space.model, data)[1:]
        self.closed = method.closed_form and is_linear(space.model, self.intervals[0])
        self.moves = Moves.of(*self.intervals)
        self.with_walls = self.needs_walls = False
        self.errors = np.zeros(2)  # at the last point
        self._size_for(np.asarray(space.vector))

    def _size_for(self, vector: np.ndarray) -> None:
        problem = pose_vector(self.space.model_at(jnp.asarray(vector)), *self.intervals)
        self.rows, self.sizes = problem.rows, Sizes.first(problem, self.method.num_steps)

    def _at(self, vector: np.ndarray, data: Any, grid: Any, crudeness: float = 0) -> Point:
        (value, errors), gradient = _evaluate(
            self.key, vector, self.space, data, grid, np.asarray(crudeness, float), self.devices
        )
        self.errors = noise, change = np.asarray(errors)
        # Noise that is the same at every point does not hinder a climb.
        return Point(vector, float(value), np.asarray(gradient), float(max(change - 2 * noise, 0)))

    def __call__(self, vector: np.ndarray, crudeness: float = 0) -> Point:
        if self.closed:
            return self._at(vector, self.moves, "closed")
        return self._at(vector, self.rows, self.sizes, crudeness)

    def _point(self, vector: np.ndarray, grid: Any, crudeness: float = 0) -> tuple[Point, bool]:
        return self._at(vector, self.intervals, "euler"), False

    def checked(self, vector: np.ndarray) -> np.ndarray:
        return vector

    def refine(self) -> bool:
        """Takes more steps or more paths, whichever error is the larger."""
        finer = self.method.num_steps is None and bool(self.errors[1] > self.errors[0])
        sizes = self.sizes.grown(len(self.rows.duration), finer, _MOST_POINTS)
        self.sizes = sizes or self.sizes
        return not self.closed and sizes is not None

    def first_point(self) -> Point:
        """The better of the model's own values and a fit that needs no paths."""
        own = np.asarray(self.space.vector)
        other = regressed(self.space, *self.intervals)
        if other is None and (rough := self._point(own, "euler")[0]).finite:
            peak = climb(
                lambda vector: self._point(vector, "euler")[0], rough, self.space.is_logarithm, 100
            )
            other = peak.point.vector if peak.converged else None
        if other is not None:
            self._size_for(other)
            point, given = self(other), self(own)
            if point.finite and not (given.finite and given.value - given.error > point.value):
                return point
            self._size_for(own)
        return super().first_point()
