"""EM for a chain, with an exact E-step or a sampled one (Baltazar-Larios and Esparza, 2.1.1)."""

import dataclasses
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxbridge.auto import Auto
from jaxbridge.core.checks import detached
from jaxbridge.core.compiling import compiled, is_traced
from jaxbridge.core.devices import Devices
from jaxbridge.core.platforms import padded_count
from jaxbridge.data.panel import ChainData, Moves
from jaxbridge.inference.augmentations.base import Augmentation, Imputation
from jaxbridge.inference.augmentations.gibbs import GibbsJoint
from jaxbridge.inference.augmentations.joint import Joint, Prior
from jaxbridge.inference.augmentations.moves import move_rows
from jaxbridge.jump.result import totals
from jaxbridge.likelihoods.base import Likelihood
from jaxbridge.likelihoods.chain import checked_moves, expected_totals, merged
from jaxbridge.models.chain import MarkovChain
from jaxbridge.models.parameters import ParameterSpace
from jaxbridge.models.semigroup import Matrix, generator_of, off_diagonal
from jaxbridge.sampling.verbs import sample_bridges

_BRIDGES_PER_STEP = 2**18
# A rate that no bridge happened to use would otherwise be zero for ever. In jumps.
_LEAST_COUNT = 0.1


class ChainEMInfo(NamedTuple):
    """The E-step under the model that a step began with: totals over all the data."""

    transitions: Matrix
    occupation: Float[Array, " states"]
    ok: Bool[Array, ""]  # if not, the new model holds NaN


Free = Bool[Array | np.ndarray, "states states"]


@compiled
def _maximised(
    model: MarkovChain,
    free: Free,
    jumps: Matrix,
    times: Array,
    least: Float[Array | np.ndarray, ""],
) -> tuple[MarkovChain, ChainEMInfo]:
    rates = off_diagonal(model.generator)
    ok = jnp.isfinite(jumps).all() & jnp.isfinite(times).all()
    visited = (times > 0)[:, None]
    new = jnp.maximum(jumps, least) / jnp.where(visited, times[:, None], 1)
    generator = jnp.where(
        ok, generator_of(jnp.where((rates > 0) & visited & free, new, rates)), jnp.nan
    )
    return eqx.tree_at(lambda old: old.generator, model, generator), ChainEMInfo(jumps, times, ok)


@compiled
def _exact_step(
    model: MarkovChain, free: Free, moves: Moves, devices: Devices
) -> tuple[MarkovChain, ChainEMInfo]:
    rates = off_diagonal(model.generator)
    _, gradient, times = expected_totals(rates, moves, devices)
    known = (moves.first >= 0).all() & (moves.last >= 0).all() & (rates >= 0).all()
    return _maximised(model, free, rates * gradient, jnp.where(known, times, jnp.nan), times[0] * 0)


class Jumps(Augmentation):
    """The missing data are the number of jumps of each kind, and the time spent in each state."""

    def is_random(self, imputation: Imputation) -> bool:
        """The E-step is exact, unless the caller says how to sample."""
        return bool(imputation.num_samples) or not isinstance(imputation.sampler, Auto)

    def init(
        self, space: ParameterSpace, data: ChainData, imputation: Imputation
    ) -> tuple[Self, Imputation]:
        return self, Imputation(imputation.sampler, imputation.num_samples or 0, 0)

    def step(
        self, key: PRNGKeyArray, space: ParameterSpace, data: ChainData, imputation: Imputation
    ) -> tuple[Self, MarkovChain, ChainEMInfo]:
        model, moves = space.model, checked_moves(space.model, data)
        places = dataclasses.replace(space, zeros=frozenset()).places
        free = np.isin(np.arange(model.generator.size), places).reshape(model.generator.shape)
        if not self.is_random(imputation):
            if not is_traced(moves):  # moves of no weight let other data share the program
                moves = merged(moves)
                spare = padded_count(len(moves.first), 64) - len(moves.first)
                moves = Moves._make(np.pad(column, (0, spare)) for column in moves)
            return self, *_exact_step(model, free, moves, imputation.devices)
        rows = move_rows(moves, favour_rare=True)
        count = imputation.num_samples or int(
            np.clip(_BRIDGES_PER_STEP // rows.weights.size, 8, 4096)
        )
        draws = count * rows.weights.shape[1]
        paths = sample_bridges(
            key,
            detached(model),
            *rows[:3],
            num_samples=draws,
            method=imputation.sampler,
            devices=imputation.devices,
        )
        jumps, times = totals(paths, rows.weights / count)
        least = np.asarray(_LEAST_COUNT / count, times.dtype)
        return self, *_maximised(model, free, jumps, times, least)

    def augmented(self, prior: Prior, data: ChainData, num_steps: int | None) -> Joint:
        return GibbsJoint.of(prior, merged(checked_moves(prior.space.model, data)))

    def joint(
        self, prior: Prior, likelihood: Likelihood, data: ChainData, num_steps: int | None
    ) -> Joint:
        """Gibbs steps mix well however many rates there are, and Metropolis steps do not."""
        return self.augmented(prior, data, num_steps)
