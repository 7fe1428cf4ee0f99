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
from jaxbridge.inference.guesses import euler_starts
from jaxbridge.inference.likelihood import GOOD_ERROR
from jaxbridge.inference.maximum_likelihood import MaximumLikelihood, Surface, finite_start
from jaxbridge.inference.parameters import ParameterSpace, Vector
from jaxbridge.inference.search import Peak, Point, Report, climb
from jaxbridge.inference.vector.likelihood import Moves, Sizes, guided_sum, guides_of, linear_sum
from jaxbridge.inference.vector.starting import regressed
from jaxbridge.inference.wall_lattice import Walls
from jaxbridge.models.vector import is_linear

_MOST_POINTS = 2**24  # of all the paths of one evaluation
_MOST_MOVES = 6
_SMALL_GAIN = 8.0  # for each parameter: a move of four standard errors
_NEAR, _ARRIVED = 1.0, 0.01  # standard errors
_SHRINKING = 0.1
_THINNING, _FEWEST_PATHS = 32, 32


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
        if grid == "closed":
            return linear_sum(model, data, devices), jnp.zeros(2)
        result = guided_sum(key, model, data, grid, devices)
        errors = jnp.stack([jnp.sqrt(result.variance), jnp.abs(result.grid_change)])
        return result.best + crudeness * (result.crude - result.best), errors

    return jax.value_and_grad(height, has_aux=True)(vector)


class VectorSurface(Surface):
    """One key and one set of guides serve a whole climb, which makes the surface smooth."""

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
        self.walls = self.needed_walls = Walls.NONE
        self.errors = np.zeros(2)  # at the last point
        self.sizes, self.centre = Sizes(0, 0), np.asarray(space.vector)
        self.guides: Any = None
        self.thinned = False  # a rough climb needs about a hundred evaluations, but few paths
        pose_vector(space.model, *self.intervals)  # which raises for singular noise

    def recentre(self, vector: np.ndarray) -> None:
        """Fits the guides to the model there, on a grid that never becomes coarser."""
        if not self.closed:
            problem = pose_vector(self.space.model_at(jnp.asarray(vector)), *self.intervals)
            sizes = Sizes.first(problem, self.method.num_steps)
            self.sizes = sizes if sizes.num_steps > self.sizes.num_steps else self.sizes
            self.centre, self.guides = vector, guides_of(problem, self.sizes.num_steps)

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
        if self.guides is None:
            self.recentre(vector)
        count = self.sizes.num_samples
        count = max(count // _THINNING, _FEWEST_PATHS) if self.thinned else count
        return self._at(vector, self.guides, count, crudeness)

    def checked(self, vector: np.ndarray) -> np.ndarray:
        return vector

    def refine(self) -> bool:
        """Takes more steps or more paths, whichever error is the larger."""
        finer = self.method.num_steps is None and bool(self.errors[1] > self.errors[0])
        sizes = (
            None if self.closed else self.sizes.grown(len(self.moves.start), finer, _MOST_POINTS)
        )
        if sizes is not None:
            self.sizes = sizes
            self.recentre(self.centre)
        return sizes is not None

    def height(self, vector: np.ndarray, careful: bool) -> float:
        try:
            self.recentre(vector)
        except ValueError:  # a probe so far out that the noise is singular
            return np.nan
        return super().height(vector, False)

    def ridge(self, vector: np.ndarray, index: int) -> Point:
        if np.isnan(self.height(vector, False)):
            return Point(vector, np.nan, vector)
        return super().ridge(vector, index)

    def first_point(self) -> Point:
        """A fit that needs no paths, unless it fails or the model's own values are better."""
        own, self.thinned = np.asarray(self.space.vector), True
        other = regressed(self.space, *self.intervals)
        if other is None and (best := euler_starts(self.space, self.intervals).best).finite:
            other = best.vector
        if other is not None:
            point, given = self(other), self(own)
            if point.finite and not (given.finite and given.value - given.error > point.value):
                return point
            self.recentre(own)
        return finite_start(self(own))

    def _follow(self, peak: Peak, point: Point) -> Peak | None:
        """Newton's steps from `point` with the curvature of `peak`, if the maximum is near it.

        A new curvature costs two evaluations for each parameter, and a climb takes two of them.
        """
        limit = _NEAR if peak.converged else 0
        for count in range(_MOST_MOVES):
            move = peak.covariance @ point.gradient
            distance = float(np.sqrt(abs(move @ point.gradient)))
            if not (point.finite and distance < limit):
                break
            if distance < _ARRIVED:
                return peak._replace(point=point, distance=distance, num_iterations=count)
            # Steps that shrink this fast show that the curvature still holds.
            point, limit = self(point.vector + move), max(distance * _SHRINKING, _ARRIVED)
        return None

    def maximise(self, point: Point, report: Report) -> tuple[Peak, float]:
        """Guides serve only nearby models well, so they follow a first, rough climb."""
        if self.closed:
            return super().maximise(point, report)
        used = 0
        for _ in range(_MOST_MOVES):
            left = min(self.method.max_iterations, 20)
            peak = climb(self, point, self.space.is_logarithm, left, report)
            gain, used = peak.point.value - point.value, used + peak.num_iterations
            self.recentre(peak.point.vector)
            if gain < len(point.vector) * _SMALL_GAIN:
                break
            point = self(peak.point.vector)
        self.thinned = False
        while True:  # bounded: the sizes cannot grow for ever
            point, left = self(peak.point.vector), max(self.method.max_iterations - used, 1)
            peak = self._follow(peak, point) or climb(
                self, point, self.space.is_logarithm, left, report
            )
            used += peak.num_iterations
            shift = self.grid_shift(peak)
            accurate = shift < self.method.tolerance and peak.point.error < GOOD_ERROR
            if accurate or not self.refine():
                return peak._replace(num_iterations=used), shift
