"""Direct maximisation of the likelihood."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxbridge.bridges.problem import pose
from jaxbridge.core.checks import check_count
from jaxbridge.core.compiling import compiled
from jaxbridge.core.devices import Devices
from jaxbridge.core.status import SamplingError, warn
from jaxbridge.data.observations import Observations
from jaxbridge.inference.guesses import euler_starts
from jaxbridge.inference.identification import beyond_a_plateau, diagnose
from jaxbridge.inference.likelihood import (
    GOOD_ERROR,
    GRID_REMEDY,
    LARGE_ERROR,
    MAX_STEPS,
    Intervals,
    check_lattice_steps,
    closed_form_sum,
    data_intervals,
    pose_smooth,
)
from jaxbridge.inference.parameters import ParameterSpace, Vector
from jaxbridge.inference.result import Maximum
from jaxbridge.inference.search import Peak, Point, Report, climb
from jaxbridge.inference.transition import log_densities
from jaxbridge.inference.wall_lattice import Walls
from jaxbridge.models.densities import closed_form_density

_REFINEMENT = 4  # a large factor, because each grid compiles anew
_ROUGH_CLIMB = 20  # iterations


class MaximumLikelihood(eqx.Module):
    """Maximises `log_likelihood` by L-BFGS, and takes standard errors from its curvature.

    Attributes:
        closed_form: False computes the densities from the equation even if the model has them.
        num_steps: time steps in an interval. By default they grow until `tolerance` is met.
        tolerance: the most that the grid may move the estimate, in standard errors.
        max_iterations: after these, `fit` gives up and warns.
    """

    closed_form: bool = eqx.field(static=True, default=True, kw_only=True)
    num_steps: int | None = eqx.field(static=True, default=None, kw_only=True)
    tolerance: float = eqx.field(static=True, default=0.05, kw_only=True)
    max_iterations: int = eqx.field(static=True, default=500, kw_only=True)

    def __check_init__(self) -> None:
        check_lattice_steps(self.num_steps)
        check_count("max_iterations", self.max_iterations)
        if not self.tolerance > 0:
            raise ValueError(f"tolerance must be positive, not {self.tolerance!r}.")


@compiled
def _evaluate(
    vector: Any,
    space: ParameterSpace,
    intervals: Intervals,
    grid: Any,
    crudeness: Any,
    devices: Devices,
) -> Any:
    """The value, its error, the `Walls` that matter, and the gradient.

    `grid` is "closed", or the steps with the `Walls` to serve.
    """

    def height(vector: Vector) -> tuple[Array, tuple[Any, Any]]:
        model = space.model_at(vector)
        if grid == "closed":
            return closed_form_sum(model, intervals, devices), (0.0, 0)
        # Jumps are looked for before and after the climb, which spares each step the survey.
        problem = dataclasses.replace(pose(model, *intervals), jumps_inside=jnp.array(False))
        result = log_densities(problem.on_grid(grid[0], 1), grid[1], devices, thrifty=True)
        value = result.best + crudeness * (result.crude - result.best)
        return value, (result.error, result.walls)

    return jax.value_and_grad(height, has_aux=True)(vector)


def _surely(point: Point) -> float:
    """How high the point is at the least."""
    return point.value - point.error if point.finite and point.error < np.inf else -np.inf


def finite_start(point: Point) -> Point:
    if not point.finite:
        raise SamplingError(
            "The likelihood or its gradient is not finite at the model's own values, nor at those "
            "that the data suggest. Check that drift and diffusion are finite on the whole domain."
        )
    return point


class Surface:
    """The log-likelihood over a `ParameterSpace`, on a grid that is refined as needed."""

    def __init__(
        self,
        method: MaximumLikelihood,
        space: ParameterSpace,
        data: Observations,
        devices: Devices = None,
    ) -> None:
        self.method, self.space, self.devices = method, space, devices
        model, self.intervals = data_intervals(space.model, data)
        self.closed = method.closed_form and closed_form_density(model) is not None
        # Few rows are cheap on a fine grid, which then need not compile twice.
        rows = len(data.durations)
        self.num_steps = method.num_steps or (4 if rows > 500 else 16 if rows > 120 else 64)
        self.walls = self.needed_walls = Walls.NONE  # those served, and those at the last point

    def _point(self, vector: np.ndarray, grid: Any, crudeness: float = 0) -> tuple[Point, Walls]:
        (value, (error, walls)), gradient = _evaluate(
            vector, self.space, self.intervals, grid, np.asarray(crudeness, float), self.devices
        )
        return Point(vector, float(value), np.asarray(gradient), float(error)), Walls(int(walls))

    def __call__(self, vector: np.ndarray, crudeness: float = 0) -> Point:
        grid = "closed" if self.closed else (self.num_steps, self.walls)
        point, self.needed_walls = self._point(vector, grid, crudeness)
        if not point.error < GOOD_ERROR / 10 and self.serve_walls():
            return self(vector, crudeness)
        return point

    def serve_walls(self) -> bool:
        """Takes in the walls that the last point needed, if any are new."""
        before, self.walls = self.walls, max(self.walls, self.needed_walls)
        return self.walls > before

    def grid_shift(self, peak: Peak) -> float:
        """How far the grid may have moved the peak, in standard errors."""
        change = self(peak.point.vector, crudeness=1).gradient - peak.point.gradient
        return float(np.sqrt(change @ peak.covariance @ change))

    def checked(self, vector: np.ndarray) -> np.ndarray:
        """Raises if the model there is not one that the lattice can serve."""
        if not self.closed:
            pose_smooth(self.space.model_at(jnp.asarray(vector)), self.intervals, may_push=True)
        return vector

    def recentre(self, vector: np.ndarray) -> None:
        """Is told where the next climb will begin."""

    def refine(self) -> bool:
        """Makes the grid finer, if it can."""
        if self.closed or self.method.num_steps or _REFINEMENT * self.num_steps > MAX_STEPS:
            return False
        self.num_steps *= _REFINEMENT
        return True

    def height(self, vector: np.ndarray, careful: bool) -> float:
        point = self(vector)
        if careful and point.error > LARGE_ERROR and self.refine():
            point = self(vector)
        return point.value if point.error < LARGE_ERROR else np.nan

    def held(self, vector: np.ndarray, index: int, max_iterations: int) -> tuple[Point, bool]:
        """The peak above the vector with one coordinate held, and whether the climb converged."""
        others = np.arange(len(vector)) != index

        def of_others(free: np.ndarray) -> Point:
            point = self(np.insert(free, index, vector[index]))
            return point._replace(vector=free, gradient=point.gradient[others])

        point = self(vector)
        if not (point.finite and others.any()):
            return point, point.finite
        point = point._replace(vector=vector[others], gradient=point.gradient[others])
        peak = climb(of_others, point, self.space.is_logarithm[others], max_iterations)
        return self(np.insert(peak.point.vector, index, vector[index])), peak.converged

    def ridge(self, vector: np.ndarray, index: int) -> Point:
        point = self.held(vector, index, _ROUGH_CLIMB)[0]
        return point if point.error < LARGE_ERROR else point._replace(value=np.nan)

    def first_point(self) -> Point:
        """The best of the model's own values and of those that the data suggest."""
        most = self.method.max_iterations
        starts = euler_starts(self.space, self.intervals, min(most, 100))
        own = starts.given.vector
        best = self(starts.best.vector if starts.best.finite else own)
        # A careless start must not be the reason to compile the walls' lattice.
        grid = "closed" if self.closed else (self.num_steps, self.walls)
        rivals = [self._point(own, grid)[0]]
        if starts.nearest is not starts.best and starts.nearest.finite:
            rivals.append(self._point(starts.nearest.vector, grid)[0])
        rival = max(rivals, key=_surely)
        points = [best, rival]
        if len(rivals) > 1 and rival.finite and rival.error < LARGE_ERROR:
            # They lie under different peaks, and only climbing tells which is the higher.
            most, is_logarithm = min(most, _ROUGH_CLIMB), self.space.is_logarithm
            points = [
                climb(self, point, is_logarithm, most).point for point in points if point.finite
            ]
        point = max(points, key=_surely)
        self.checked(point.vector if point.finite else own)
        return finite_start(point if point is best else self(point.vector))

    def maximise(self, point: Point, report: Report) -> tuple[Peak, float]:
        """The maximum, and how far the grid may have moved it, in standard errors."""
        used = 0
        while True:  # bounded: the grid cannot be refined for ever
            left = max(self.method.max_iterations - used, 1)
            # On a grid that is plainly too coarse, get only far enough to see if it stays so.
            hasty = point.error > LARGE_ERROR and not (self.closed or self.method.num_steps)
            peak = climb(
                self,
                point,
                self.space.is_logarithm,
                min(left, _ROUGH_CLIMB) if hasty else left,
                report,
            )
            used += peak.num_iterations
            shift = self.grid_shift(peak)
            if self.serve_walls():
                pass
            elif shift < self.method.tolerance and peak.point.error < GOOD_ERROR:
                if not hasty or peak.converged or used >= self.method.max_iterations:
                    return peak._replace(num_iterations=used), shift
            elif not self.refine():
                return peak._replace(num_iterations=used), shift
            point = self(peak.point.vector)


def run_maximum_likelihood(surface: Surface, report: Report) -> Maximum:
    """Climbs from the model of the surface's space."""
    method, space = surface.method, surface.space
    peak, shift = surface.maximise(surface.first_point(), report)
    for _ in space.names:  # each may have a plateau of its own
        if (higher := beyond_a_plateau(peak, space.is_logarithm, surface.height)) is None:
            break
        used = peak.num_iterations
        surface.recentre(higher)
        peak, shift = surface.maximise(surface(higher), report)
        peak = peak._replace(num_iterations=used + peak.num_iterations)
    errors, boundary, flat = diagnose(peak, space.is_logarithm, surface.height, surface.ridge)
    accurate = shift < max(2 * method.tolerance, 0.1) and peak.point.error < LARGE_ERROR
    if not accurate:
        warn(
            f"The time grid may have moved the estimate by {shift:.2g} standard errors, and the "
            f"log-likelihood by {peak.point.error:.2g}. {GRID_REMEDY}"
        )
    elif not peak.converged:
        cause = (
            f"it is {peak.distance:.2g} standard errors from the maximum"
            if peak.concave
            else "the likelihood is not concave there, so there are no standard errors"
        )
        warn(
            f"The fit did not converge in {peak.num_iterations} iterations: {cause}. Raise "
            "max_iterations, start from other values, or fix a parameter."
        )
    return Maximum(
        surface.checked(peak.point.vector),
        errors,
        peak.point.value,
        peak.point.error,
        shift,
        peak.converged and accurate,
        peak.num_iterations,
        boundary,
        flat,
    )


def profile_likelihood(surface: Surface, name: str, values: np.ndarray) -> np.ndarray:
    """The log-likelihood at each value of one parameter, maximised over the other free ones."""
    method, space = surface.method, surface.space
    index, is_logarithm = space.names.index(name), space.is_logarithm
    best = np.asarray(space.vector)
    targets = np.log(values) if is_logarithm[index] else values
    found, heights = [best], np.full(len(values), np.nan)

    for place in np.argsort(np.abs(targets - best[index])):
        vector = min(found, key=lambda vector: abs(vector[index] - targets[place])).copy()
        vector[index] = targets[place]
        surface.recentre(vector)
        while True:  # bounded as in `maximise`
            point, settled = surface.held(vector, index, method.max_iterations)
            vector = point.vector
            if point.finite and surface.serve_walls():
                continue
            if not point.finite or point.error < GOOD_ERROR or not surface.refine():
                break
        if settled and point.error < LARGE_ERROR:
            heights[place] = point.value
            found.append(vector)
    if np.isnan(heights).any():
        warn(f"The profile has no reliable maximum at {name} = {values[np.isnan(heights)]}.")
    return heights
