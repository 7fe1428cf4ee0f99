"""Where `Auto` takes an exact algorithm."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxbridge.bridges.problem.types import Problem
from jaxbridge.core.compiling import bound, compiled, inside_jit, is_traced
from jaxbridge.core.feeding import in_blocks
from jaxbridge.core.platforms import sized_up
from jaxbridge.core.status import Status
from jaxbridge.engine.stage import Plan, Trials
from jaxbridge.exact.bounds import BoundTable, potential
from jaxbridge.exact.bridging import ExactStage, legs_of
from jaxbridge.exact.brownian import depth_at
from jaxbridge.exact.proposals import Leg
from jaxbridge.lamperti.diffusion import LampertiDiffusion
from jaxbridge.numerics.enclosure import NoIntervalRuleError

# It must be this much cheaper than stepping, to repay its longer compilation.
_MARGIN = 1.5
_ROWS_IN_A_GLANCE = 64


def _is_cheaper(problem: Problem, tries: Array, points: Array, margin: float) -> Array:
    """Compares the costs of one bridge, in steps of `Guided`, as the benchmark measures them."""
    exact = tries * (7 + 3 * points) + 0.75 * problem.num_steps
    return margin * exact < 12 + problem.fine_steps


class OptionalExactStage(ExactStage):
    """EA1, for the rows where it beats time steps. Nothing of it is compiled unless all seem to."""

    def is_needed(self, problem: Problem) -> bool:
        # Under jit both ways would be compiled. And where every step is wanted as output anyway,
        # stepping costs hardly more than filling in.
        if is_traced(problem) or inside_jit() or problem.substeps == 1:
            return False
        if problem.drift_jumps or np.any(problem.rows.near_boundary):
            return False
        glance = bound(_glance, problem.take(np.zeros(1, np.int32)))  # type: ignore[arg-type]
        level = self.sampler.proposal.levels[0]
        size = sized_up(_ROWS_IN_A_GLANCE, problem.num_rows)
        seems = in_blocks(lambda _, legs: glance(legs, level), legs_of(problem), size)
        return bool(seems.all()) and _has_bounds(problem.transformed, np.ones(1, problem.dtype))

    def plan(self, problem: Problem, active: Array, num_samples: int, trials: Trials) -> Plan:
        table, (frames, tries) = self.surveyed(problem, num_samples, trials)
        cheaper = _is_cheaper(problem, tries, frames.usual_rate * problem.rows.duration, 1)
        taken = active & cheaper & (frames.status == Status.OK.value)
        return Plan(taken, frames.status, problem.too_rounded, frames, table)


@compiled
def _glance(problem: Problem, legs: Leg, level: float) -> Bool[Array, " rows"]:
    """A guess from a few values of φ, which compiles in a moment. No draw relies on it."""
    across = np.linspace(0, 1, 17, dtype=problem.dtype)

    def for_row(leg: Leg) -> Array:
        span = leg.widened(depth_at(jnp.asarray(level, problem.dtype), leg.gap, leg.duration))
        ends = jnp.stack([jnp.stack(span), jnp.stack(leg.widened(jnp.sqrt(leg.duration) / 2))])
        points = ends[:, :1] + (ends[:, 1:] - ends[:, :1]) * across[None]
        values = jnp.vectorize(lambda y: potential(problem.transformed, y))(points) * leg.duration
        tries = jnp.exp(values[1].mean() - values.min())
        return _is_cheaper(problem, tries, values.max() - values.min(), _MARGIN)

    return jax.vmap(for_row)(legs)


@compiled
def _has_bounds(transformed: LampertiDiffusion, y: Any) -> bool:
    """Whether the model's code has an interval form. It is only traced, and only once."""
    try:
        jax.eval_shape(lambda: BoundTable.covering(transformed, y, y + 1, y[0]))
    except NoIntervalRuleError:
        return False
    return True
