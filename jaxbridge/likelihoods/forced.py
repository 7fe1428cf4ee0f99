"""The likelihood of a linear model, scalar or vector, that asks for the time or covariates."""

import dataclasses
import functools
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxbridge.core.compiling import bound, can_read, compiled, to_host
from jaxbridge.core.feeding import in_blocks
from jaxbridge.core.platforms import sized_up
from jaxbridge.data.intervals import Intervals
from jaxbridge.likelihoods.base import Estimate, spoilt_unless
from jaxbridge.likelihoods.vector import VectorLikelihood
from jaxbridge.models.diffusion import Scalar, parameters_valid
from jaxbridge.models.forcing import (
    MOST_PIECES,
    changes_in_time,
    converged_step,
    gaussian_step,
    steps_to_follow,
)
from jaxbridge.models.inhomogeneous import Model, example_of
from jaxbridge.models.matrices import cholesky, log_normal

_PIECES_UNDER_TRACING, _ROWS_IN_A_BLOCK = 32, 256


@functools.partial(compiled, brief=True)
def _pieces_needed(model: Model, rows: Intervals) -> Int[Array, " rows"]:
    def of_row(row: Intervals) -> Array:
        arguments = model, row.inputs, row.start.ravel(), row.duration
        return converged_step(*arguments, steps_to_follow(*arguments)).pieces  # type: ignore[arg-type]

    return jax.vmap(of_row)(rows)


class ForcedLinearLikelihood(VectorLikelihood):
    """The transitions are normal, and their moments are integrals that converge quickly."""

    pieces: int = eqx.field(static=True, default=0)  # of each interval
    is_exact = needs_float64 = True

    def adapted(self, model: Model) -> Self:
        """The pieces never become fewer."""
        if not can_read(model, self.rows):
            state = jnp.zeros(self.rows.start.shape[1:], self.rows.start.dtype).ravel()
            varies = changes_in_time(model, example_of(self.rows.inputs), state)
            pieces = self.pieces or (_PIECES_UNDER_TRACING if varies else 1)
            return dataclasses.replace(self, pieces=pieces)
        program = bound(_pieces_needed, model)
        size = sized_up(_ROWS_IN_A_BLOCK, self.num_rows)
        needed = in_blocks(lambda _, block: program(block), to_host(self.rows), size)
        return dataclasses.replace(self, pieces=max(self.pieces, int(np.max(needed))))

    def refined(self, estimate: Estimate, accurate: bool) -> Self | None:
        if accurate or not 1 < self.pieces < MOST_PIECES:
            return None
        return dataclasses.replace(self, pieces=4 * self.pieces)

    def terms(self, model: Model, rows: Intervals) -> Estimate:
        def log_density(row: Intervals, pieces: int) -> Scalar:
            start, end = row.start.ravel(), row.end.ravel()
            law = gaussian_step(model, row.inputs, start, row.duration, pieces)  # type: ignore[arg-type]
            return log_normal(cholesky(law.covariance), end - start - law.shift)

        value = crude = jax.vmap(functools.partial(log_density, pieces=self.pieces))(rows)
        if self.pieces > 1:
            crude = jax.vmap(functools.partial(log_density, pieces=self.pieces // 2))(rows)
        estimate = Estimate.exact(value)._replace(crude=crude, grid_change=value - crude)
        return spoilt_unless(parameters_valid(model) & (rows.duration > 0), estimate)
