"""How fine a grid the imputed paths of a fit or a posterior need."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxbridge.bridges.problem.types import Problem
from jaxbridge.core.compiling import compiled
from jaxbridge.core.status import warn
from jaxbridge.models.diffusion import Scalar

MOST_STEPS = 512
_GOOD_SHIFT, _LARGE_SHIFT = 0.03, 0.2  # in standard errors


class GridError(NamedTuple):
    """The rough size of what a grid of one step to an interval does. It falls with the square.

    The trapezoid rule is off by about (κδ)²/8 · ∫μ² dt, for a relaxation rate κ and a step δ. Far
    from equilibrium, and with little noise, that is large even where κδ is small.
    """

    log_likelihood: Any
    shift: Any  # of an estimate, in standard errors

    @classmethod
    def of(cls, problem: Problem) -> "GridError":
        total = float(_one_step_error(problem))
        # The error goes with 1/σ², and n intervals know log σ to within 1/√(2n).
        return cls(total, total * math.sqrt(2 / problem.num_rows))

    @property
    def enough_steps(self) -> float:
        return min(math.sqrt(self.shift / _GOOD_SHIFT), MOST_STEPS)

    def on(self, num_steps: int) -> "GridError":
        return GridError(*(float(error) / num_steps**2 for error in self))

    def warn_if_large(self) -> bool:
        if large := self.shift > _LARGE_SHIFT:
            warn(
                f"The time grid may have moved the estimates by {self.shift:.2g} standard errors, "
                "because the drift is strong beside the noise. Raise num_steps."
            )
        return large


@compiled
def _one_step_error(problem: Problem) -> Scalar:
    rows, transformed = problem.rows, problem.transformed
    ends = transformed.keep_off_boundaries(
        jnp.stack([rows.start, rows.end]), jnp.sqrt(rows.duration)[None] / 8
    )
    drift = jnp.vectorize(transformed.regular_drift_and_slope)(ends)[0]
    # The drift at an end lasts for about one relaxation time.
    energy = jnp.mean(drift**2, axis=0) * rows.duration / (1 + rows.relaxations)
    return jnp.nansum(rows.relaxations**2 * energy) / 8
