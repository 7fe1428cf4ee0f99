"""Scalar diffusions as a family of the driver."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxbridge.bridges.problem.checks import check_intervals
from jaxbridge.bridges.problem.derivation import build_problem
from jaxbridge.bridges.problem.types import Problem
from jaxbridge.core.checks import cast_floats
from jaxbridge.core.limits import check_memory
from jaxbridge.engine.batch import Arguments, Batch, Family
from jaxbridge.engine.result import Bridges


class ScalarDiffusions(Family):
    def check(self, model: Any, start: Any, end: Any, duration: Any) -> Arguments:
        return check_intervals(model, start, end, duration)

    def build_problem(
        self, arguments: Arguments, num_steps: int, substeps: int | None, stop_at_failure: bool
    ) -> Batch:
        model, start, end, duration = arguments
        return build_problem(model, start, end, duration, stop_at_failure).on_grid(
            num_steps, substeps
        )

    def in_enough_precision(self, draw: Callable[[Any], Bridges], problem: Any) -> Bridges:
        """Works in float64 where float32 would not do, and rounds the result."""
        is_single = isinstance(problem, Problem) and problem.dtype == np.float32
        if not (is_single and problem.rows.imprecise.any()):
            return draw(problem)
        rows, shape = problem.rows, problem.batch_shape
        ends = (
            column.reshape(shape) for column in (rows.start_state, rows.end_state, rows.duration)
        )
        model, *intervals = cast_floats((problem.transformed.model, *ends), np.float64)
        with jax.enable_x64(True):
            grid = problem.num_steps, problem.substeps, bool(problem.stop_at_failure)
            arguments: Any = jax.device_put(model), *intervals
            wide = draw(self.build_problem(arguments, *grid).on_host())
        check_memory(wide.paths.shape, np.float64, on_host=True)
        narrow = cast_floats(jax.device_get(wide), np.float32)
        # Rounding can put a state on a bound.
        narrow.paths[..., 1:-1] = problem.transformed.bijector.clip(narrow.paths[..., 1:-1])
        rounded = rows.rounded.reshape(shape) & (problem.num_steps > 1)
        stats = dataclasses.replace(
            narrow.stats, step_too_coarse=narrow.stats.step_too_coarse | rounded
        )
        placed = jax.device_put(narrow.paths, wide.paths.sharding if wide.paths.committed else None)
        return Bridges(placed, *jax.device_put((narrow.times, narrow.status, stats)))
