"""The likelihood of a scalar model that gives only its equation."""

import dataclasses
from collections.abc import Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxbridge.bridges.problem.derivation import build_problem
from jaxbridge.bridges.problem.types import Interval, Problem
from jaxbridge.core.checks import detached
from jaxbridge.core.compiling import can_read, is_traced, to_host
from jaxbridge.data.intervals import Intervals
from jaxbridge.lamperti.bijector import Bijector, Window
from jaxbridge.lamperti.diffusion import LampertiDiffusion, is_regular_at
from jaxbridge.likelihoods.base import Estimate, Likelihood, spoilt_unless
from jaxbridge.likelihoods.diffusion import DiffusionLikelihood
from jaxbridge.likelihoods.quadrature.boundary_lattice import Served, with_only
from jaxbridge.likelihoods.quadrature.densities import Steady, log_densities
from jaxbridge.models.diffusion import Diffusion, parameters_valid
from jaxbridge.models.signatures import title

_DEFAULT_STEPS, MOST_STEPS = 64, 1024
_REFINEMENT = 4  # a large factor, because each grid compiles anew
_FEW_ROWS, _MANY_ROWS = 120, 4096  # the first are cheap on a fine grid, and the second are not
_SMALL_MOVE = 0.2  # the mean square of the moves over twice the variance: about rate × gap


def continuous_problem(model: Diffusion, intervals: Intervals, local: bool = False) -> Problem:
    """Raises if the drift jumps. `local` looks only near the data, if the paths stay there."""
    problem = build_problem(model, *intervals[:3], local=local)
    if local and np.max(problem.rows.relaxations) > 1:
        problem = build_problem(model, *intervals[:3])
    if not is_traced(jumps := detached(problem.jumps_inside)) and jumps:
        raise ValueError(
            f"The drift of {title(model)} jumps near the data. The likelihood needs a "
            "continuous drift: smooth the jump."
        )
    return problem


def _steps_for_a_fit(model: Diffusion, intervals: Intervals) -> int:
    """Judged from the data, as the model is yet to be found. Refinement mends too few."""
    start, end, duration, _ = intervals
    if len(duration) <= _FEW_ROWS:
        return _DEFAULT_STEPS
    bijector = to_host(Bijector.of(model, start.dtype))
    with np.errstate(all="ignore"):
        moves = bijector.to_line(end) - bijector.to_line(start)
        relaxations = np.mean(moves**2) / (2 * bijector.to_line(end).var())
    return 4 if relaxations < _SMALL_MOVE or len(duration) > _MANY_ROWS else 16


class QuadratureLikelihood(DiffusionLikelihood):
    given_steps: int | None = eqx.field(static=True)
    in_a_fit: bool = eqx.field(static=True)
    num_steps: int = eqx.field(static=True, default=0)
    boundaries: Served = eqx.field(static=True, default=Served.NONE)  # those that are served
    needs_float64 = True

    def check(self, model: Diffusion) -> None:
        continuous_problem(model, self.rows, local=True)

    def adapted(self, model: Diffusion) -> Self:
        if self.num_steps:
            return self
        steps, boundaries = _DEFAULT_STEPS, Served.NONE
        if not can_read(model, self.rows):  # nor will it be refined
            boundaries = Served.ALL
        elif self.in_a_fit:
            steps = _steps_for_a_fit(model, self.rows)
        else:
            problem = build_problem(model, *self.rows[:3], local=True)
            steps //= _REFINEMENT if self.num_rows > _MANY_ROWS else 1
            if with_only(problem.transformed, Served.AT_BOUNDS).boundaries and np.any(
                problem.rows.near_boundary
            ):
                boundaries = Served.AT_BOUNDS
        return dataclasses.replace(self, num_steps=self.given_steps or steps, boundaries=boundaries)

    def refined(self, estimate: Estimate, accurate: bool) -> Self | None:
        if estimate.demand > self.boundaries:
            return dataclasses.replace(self, boundaries=Served(int(estimate.demand)))
        if accurate or self.given_steps or _REFINEMENT * self.num_steps > MOST_STEPS:
            return None
        return dataclasses.replace(self, num_steps=_REFINEMENT * self.num_steps)

    @property
    def block_size(self) -> int:
        return int(np.clip(1024 / self.num_steps**0.75 // 16 * 16, 8, 256))

    def blocks(self) -> Sequence[Likelihood]:
        """Rows share their steps' matrices, so those that are alike go together."""
        alike = self.select(np.argsort(self.rows.duration, kind="stable"))
        # What does not change the program must not be part of its name.
        return DiffusionLikelihood.blocks(dataclasses.replace(alike, given_steps=None))

    def terms(self, model: Diffusion, rows: Intervals) -> Estimate:
        if self.checked:  # which spares each evaluation the search for jumps
            states = jnp.stack([rows.start, rows.end])
            transformed = LampertiDiffusion.of(
                model, Window.around(model, states, rows.duration.min())
            )
            valid = is_regular_at(*detached((model, states))).all(0) & parameters_valid(model)
            columns = [*states, *transformed.to_lamperti(states), rows.duration]
            intervals = Interval._make(columns + [None] * (len(Interval._fields) - len(columns)))
        else:
            problem = build_problem(model, *rows[:3])
            transformed, intervals = problem.transformed, jax.tree.map(jnp.asarray, problem.rows)
            valid = intervals.valid & ~problem.jumps_inside
        # Each row has its own lattice, which needs no part of a boundary left to time steps.
        rule = Steady(transformed.with_plain([np.False_] * len(transformed.boundaries)))
        terms = log_densities(
            rule, intervals, self.num_steps, self.boundaries, thrifty=self.in_a_fit
        )
        return spoilt_unless(valid, terms)
