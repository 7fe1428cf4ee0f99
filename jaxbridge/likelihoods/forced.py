"""The likelihood of a linear model, scalar or vector, that asks for the time or covariates."""

import dataclasses
import functools
from typing import Any, Self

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
    TOO_ABRUPT,
    changes_in_time,
    converged_step,
    gaussian_step,
)
from jaxbridge.models.inhomogeneous import Model, example_of
from jaxbridge.models.matrices import cholesky, log_normal
from jaxbridge.models.timeline import partition_of, room_for
from jaxbridge.numerics.partition import Partition, fewest_steps

PIECES_UNDER_TRACING, PIECES_WITH_BREAKS, _ROWS_IN_A_BLOCK = 32, 128, 256


@functools.partial(compiled, brief=True)
def _pieces_needed(common: tuple[Model, int], rows: Intervals) -> Int[Array, " rows"]:
    def of_row(row: Any) -> Array:
        arguments = common[0], row.inputs, row.start.ravel(), row.duration
        return converged_step(*arguments, room=common[1], at_start=True).pieces

    return jax.vmap(of_row)(rows)


class ForcedLinearLikelihood(VectorLikelihood):
    """The transitions are normal, and their moments are integrals that converge quickly."""

    pieces: int = eqx.field(static=True, default=0)  # of each interval; 0 under tracing
    room: int = eqx.field(static=True, default=0)  # for its breaks
    is_exact = needs_float64 = True

    def why_coarse(self) -> str:
        return TOO_ABRUPT

    def adapted(self, model: Model) -> Self:
        """The pieces never become fewer."""
        rows = self.rows
        states = rows.start.reshape(len(rows.start), -1)
        room = max(self.room, room_for(model, rows.inputs, states, rows.duration, True))
        if not can_read(model, rows):
            varies = changes_in_time(model, example_of(rows.inputs), jnp.zeros_like(states[0]))
            return dataclasses.replace(self, pieces=self.pieces or int(not varies), room=room)
        program = bound(_pieces_needed, (model, room))
        size = sized_up(_ROWS_IN_A_BLOCK, self.num_rows)
        needed = in_blocks(lambda _, block: program(block), to_host(rows), size)
        return dataclasses.replace(self, pieces=max(self.pieces, int(np.max(needed))), room=room)

    def refined(self, estimate: Estimate, accurate: bool) -> Self | None:
        if accurate or not 1 < self.pieces < MOST_PIECES:
            return None
        return dataclasses.replace(self, pieces=4 * self.pieces)

    def terms(self, model: Model, rows: Intervals) -> Estimate:
        def cut(row: Any) -> Partition:
            return partition_of(model, row.inputs, row.start.ravel(), row.duration, self.room, True)

        partitions = jax.vmap(cut)(rows) if self.room else None
        pieces: Any = self.pieces or PIECES_UNDER_TRACING
        most = None
        if partitions is not None and not self.pieces:
            most = PIECES_WITH_BREAKS
            pieces = jnp.where(partitions.num_breaks.any(), most, pieces).astype(jnp.int32)

        def log_densities(divisor: int) -> Array:
            def of_row(row: Any, partition: Partition | None) -> Scalar:
                start, end, bound = row.start.ravel(), row.end.ravel(), most and most // divisor
                arguments = start, row.duration, pieces // divisor, partition, bound
                law = gaussian_step(model, row.inputs, *arguments)
                return log_normal(cholesky(law.covariance), end - start - law.shift)

            return jax.vmap(of_row)(rows, partitions)

        value = log_densities(1)
        crude = value if self.pieces == 1 else log_densities(2)
        change = value - crude
        if partitions is not None:  # both rules may step over a piece
            fewest = jax.vmap(fewest_steps)(partitions, rows.duration)
            change = jnp.where(2 * fewest > jnp.asarray(pieces, fewest.dtype), jnp.inf, change)
        estimate = Estimate.exact(value)._replace(crude=crude, grid_change=change)
        return spoilt_unless(parameters_valid(model) & (rows.duration > 0), estimate)
