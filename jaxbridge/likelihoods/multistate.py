"""The likelihood of a jump process with covariates, time, exact entries or hidden states."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Int

from jaxbridge.core.platforms import padded_count
from jaxbridge.data.observations import Observations
from jaxbridge.data.panel import Moves
from jaxbridge.jump.multistate.decoding import explain
from jaxbridge.jump.multistate.filtering import (
    FIRST_STEPS,
    TOLERANCE,
    course_of,
    evidence_of,
    kinds_of,
    lane_totals,
    to_the_rows,
)
from jaxbridge.jump.multistate.visits import Visit, flat
from jaxbridge.likelihoods.approximation import Approximation
from jaxbridge.likelihoods.base import Estimate, Likelihood, MaybeNone, Model, RowSum, spoilt_unless
from jaxbridge.likelihoods.chain import crude_rates
from jaxbridge.likelihoods.diffusion import warn_if_constant
from jaxbridge.likelihoods.evaluation import Evaluator
from jaxbridge.models.chain import MarkovChain
from jaxbridge.models.chain_space import PROBABILITIES, ChainSpace
from jaxbridge.models.courses import block_size, rates_at
from jaxbridge.models.diffusion import parameters_valid
from jaxbridge.models.jump_process import UNRESOLVED
from jaxbridge.models.outline import Outline, covariates_asked
from jaxbridge.models.parameters import HostVector, ParameterSpace, floats_of

_VISITS_TO_SCREEN = 256
_MANY_BLOCKS, _LARGE_BLOCK = 64, 4
_PLAUSIBLE = (1e-3, 10)  # jumps out of the quickest state in a typical interval


class MultistateLikelihood(Approximation):
    """Its rows are lanes of visits. It is quick enough for a search for starting values too."""

    rows: Visit | MaybeNone
    outline: Outline
    num_pieces: int = eqx.field(static=True)
    data: Observations | MaybeNone = None  # for messages, so a block has none
    in_a_fit: bool = eqx.field(static=True, default=False)
    needs_float64 = has_effects = True
    not_finite = (
        "A row is too unlikely under these rates for a float to hold its probability. Check that "
        "rates and times have the same unit, and that no effect is far too large."
    )

    def why_coarse(self) -> str:
        return UNRESOLVED

    def _lanes_at_once(self, length: int) -> int:
        return max(1, block_size(self.outline, self.num_pieces) // length)

    def terms(self, model: Model, rows: Visit) -> Estimate:
        (count, length), outline = rows.row.shape, self.outline

        def of_lanes(lanes: Visit) -> tuple[Array, Array]:
            visits = flat(lanes)
            evidence = evidence_of(outline, model, visits)
            kinds = kinds_of(outline, visits, evidence)
            course = course_of(outline, model, visits, self.num_pieces, kinds)
            passing, errors, _ = course.matrices(self.num_pieces, FIRST_STEPS, TOLERANCE)
            steps = to_the_rows(passing, evidence.ending, kinds, visits)
            # Errors that the steps did settle are a small part of the last change.
            errors = jnp.where(errors > TOLERANCE, errors, errors / 15).reshape(length, -1).sum(0)
            return lane_totals(steps, evidence, visits.opens, length), errors

        rows, chunks = (
            jax.tree.map(jnp.asarray, rows),
            -(-count // (_LARGE_BLOCK * self._lanes_at_once(length))),
        )
        if chunks == 1:
            values, errors = of_lanes(rows)
        else:  # a gradient then holds one chunk at a time
            index = np.minimum(np.arange(chunks * -(-count // chunks)), count - 1).reshape(
                chunks, -1
            )
            found = lax.map(jax.checkpoint(of_lanes), jax.tree.map(lambda own: own[index], rows))
            values, errors = (own.ravel()[:count] for own in found)
        valid = True if isinstance(model, MarkovChain) else parameters_valid(model)
        return spoilt_unless(
            jnp.asarray(valid), Estimate.exact(values)._replace(grid_change=errors)
        )

    def block(self, first: int, size: int) -> Self:
        return dataclasses.replace(super().block(first, size), data=None, in_a_fit=False)

    def blocks(self) -> Sequence[Likelihood]:
        size = min(padded_count(self.num_rows, 1), self._lanes_at_once(self.rows.row.shape[1]))
        size *= _LARGE_BLOCK if self.num_rows > _MANY_BLOCKS * size else 1
        return [self.block(first, size) for first in range(0, self.num_rows, size)]

    def padded(self) -> Self:
        return self.block(0, self.num_rows)

    def select(self, chosen: Int[ArrayLike, " chosen"]) -> Self:
        return (RowSum if self.rows.row.shape[1] == 1 else Likelihood).select(self, chosen)

    def check(self, model: Model) -> None:
        if not np.isfinite(Evaluator(self, model, self.in_a_fit)(floats_of(model))[0].value):
            explain(model, self.data)

    def parameters(self, model: Model, fixed: str | Iterable[str]) -> ParameterSpace:
        if not isinstance(model, MarkovChain):
            return ParameterSpace.of(model, fixed)
        return ChainSpace.on(model, fixed, self._columns())

    def _columns(self) -> dict[str, np.ndarray]:
        """The covariates that hold in each interval."""
        return {name: x[self.data.start_rows] for name, x in self.data.covariates.items()}

    def check_covariates(self, model: Model) -> None:
        if isinstance(model, MarkovChain):
            warn_if_constant(self._columns(), set(model.covariates))
        else:
            columns = self.data.covariates
            warn_if_constant(columns, covariates_asked(model, columns, self.data.values.shape[1:]))

    def approximation(self, model: Model) -> Self:
        return self

    def guess(self, space: ParameterSpace) -> HostVector | None:
        """For a chain, crude rates and no effects. For any other, its own values if they may do."""
        model, visits, size = space.model, flat(self.rows), self.outline.size
        lasting = visits.duration > 0
        if not isinstance(model, MarkovChain):
            row = np.flatnonzero(lasting)[lasting.sum() // 2]
            middle = jax.tree.map(lambda own: own[[row]], visits.before.after(visits.duration / 2))
            jumps = rates_at(model, middle).sum(1).max() * np.median(visits.duration[lasting])
            suits = _PLAUSIBLE[0] < jumps < _PLAUSIBLE[1]
            own = Evaluator(self, model)(floats_of(model))[0].value
            return space.vector if suits and np.isfinite(own) else None
        if not (sure := lasting & (visits.earlier < size) & (visits.value < size)).any():
            return space.vector
        columns = visits.earlier, visits.value, visits.duration, np.ones(sure.shape)
        moves = Moves._make(column[sure] for column in columns)
        rates, names = crude_rates(moves, np.asarray(model.generator) > 0), np.array(space.names)
        values = np.where(np.isin(names, PROBABILITIES), space.to_natural(space.vector), 0)
        values[names == "generator"] = rates.ravel()[space.places[names == "generator"]]
        return space.from_natural(values)

    def parts(self) -> Sequence[Likelihood]:
        return [
            self.block(0, max(1, min(_VISITS_TO_SCREEN // self.rows.row.shape[1], self.num_rows)))
        ]

    def sizes(self) -> np.ndarray:
        times, gap, values = self.data.times, self.data.durations.mean(), self.data.values
        sizes = [
            0.1,
            1,
            *(np.array([0.02, 0.1, 0.5]) / gap),
            1 / np.ptp(times),
            0.1 / np.ptp(times),
        ]
        if self.outline.emits:
            sizes += [
                *np.nanquantile(values, [0.1, 0.3, 0.7, 0.9], 0).ravel(),
                np.nanstd(values) / 2,
            ]
        return np.abs([size for size in sizes if size])

    @property
    def rounds(self) -> int:
        return 2
