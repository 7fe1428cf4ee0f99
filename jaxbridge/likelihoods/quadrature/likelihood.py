"""The likelihood of a scalar model that gives only its equation."""

import dataclasses
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxbridge.bridges.problem import Interval, Problem, pose
from jaxbridge.core.checks import detached
from jaxbridge.core.compiling import can_read, is_traced, to_host
from jaxbridge.data.intervals import Intervals
from jaxbridge.likelihoods.base import Estimate, spoilt_unless
from jaxbridge.likelihoods.diffusion import DiffusionLikelihood
from jaxbridge.likelihoods.quadrature.densities import log_densities
from jaxbridge.likelihoods.quadrature.wall_lattice import Walls, with_only
from jaxbridge.models.chart import Chart, Window
from jaxbridge.models.diffusion import Diffusion, parameters_valid
from jaxbridge.models.unit import UnitDiffusion, is_regular_at

_DEFAULT_STEPS, _MOST_STEPS = 64, 1024
_REFINEMENT = 4  # a large factor, because each grid compiles anew
_FEW_ROWS, _MANY_ROWS = 120, 4096  # the first are cheap on a fine grid, and the second are not
_SMALL_MOVE = 0.2  # the mean square of the moves over twice the variance: about rate × gap


def continuous_problem(model: Diffusion, intervals: Intervals) -> Problem:
    """Raises if the drift jumps."""
    problem = pose(model, *intervals)
    if not is_traced(jumps := detached(problem.jumps_inside)) and jumps:
        raise ValueError(
            f"The drift of {type(model).__name__} jumps near the data. The likelihood needs a "
            "continuous drift: smooth the jump."
        )
    return problem


def _steps_for_a_fit(model: Diffusion, intervals: Intervals) -> int:
    """Judged from the data, as the model is yet to be found. Refinement mends too few."""
    start, end, duration = intervals
    if len(duration) <= _FEW_ROWS:
        return _DEFAULT_STEPS
    chart = to_host(Chart.of(model, start.dtype))
    with np.errstate(all="ignore"):
        moves = chart.to_line(end) - chart.to_line(start)
        relaxations = np.mean(moves**2) / (2 * chart.to_line(end).var())
    return 4 if relaxations < _SMALL_MOVE or len(duration) > _MANY_ROWS else 16


class QuadratureLikelihood(DiffusionLikelihood):
    given_steps: int | None = eqx.field(static=True)
    in_a_fit: bool = eqx.field(static=True)
    num_steps: int = eqx.field(static=True, default=0)
    walls: Walls = eqx.field(static=True, default=Walls.NONE)  # those that are served
    needs_float64 = True

    def check(self, model: Diffusion) -> None:
        continuous_problem(model, self.rows)

    def adapted(self, model: Diffusion) -> Self:
        if self.num_steps:
            return self
        steps, walls = _DEFAULT_STEPS, Walls.NONE
        if not can_read(model, self.rows):  # nor will it be refined
            walls = Walls.ALL
        elif self.in_a_fit:
            steps = _steps_for_a_fit(model, self.rows)
        else:
            problem = pose(model, *self.rows)
            steps //= _REFINEMENT if self.num_rows > _MANY_ROWS else 1
            if with_only(problem.unit, Walls.AT_BOUNDS).walls and np.any(problem.rows.near_wall):
                walls = Walls.AT_BOUNDS
        return dataclasses.replace(self, num_steps=self.given_steps or steps, walls=walls)

    def refined(self, estimate: Estimate, accurate: bool) -> Self | None:
        if estimate.demand > self.walls:
            return dataclasses.replace(self, walls=Walls(int(estimate.demand)))
        if accurate or self.given_steps or _REFINEMENT * self.num_steps > _MOST_STEPS:
            return None
        return dataclasses.replace(self, num_steps=_REFINEMENT * self.num_steps)

    @property
    def block_size(self) -> int:
        return int(np.clip(1024 / self.num_steps**0.75 // 16 * 16, 8, 256))

    def blocks(self) -> list[Self]:
        """Rows share their steps' matrices, so those that are alike go together."""
        alike = self.select(np.argsort(self.rows.duration, kind="stable"))
        # What does not change the program must not be part of its name.
        return DiffusionLikelihood.blocks(dataclasses.replace(alike, given_steps=None))

    def terms(self, model: Diffusion, rows: Intervals) -> Estimate:
        if self.checked:  # which spares each evaluation the search for jumps
            states = jnp.stack([rows.start, rows.end])
            unit = UnitDiffusion.of(model, Window.around(model, states, rows.duration.min()))
            valid = is_regular_at(*detached((model, states))).all(0) & parameters_valid(model)
            columns = [*states, *unit.to_unit(states), rows.duration]
            intervals = Interval._make(columns + [None] * (len(Interval._fields) - len(columns)))
        else:
            problem = pose(model, *rows)
            unit, intervals = problem.unit, jax.tree.map(jnp.asarray, problem.rows)
            valid = intervals.valid & ~problem.jumps_inside
        terms = log_densities(unit, intervals, self.num_steps, self.walls, thrifty=self.in_a_fit)
        return spoilt_unless(valid, terms)
