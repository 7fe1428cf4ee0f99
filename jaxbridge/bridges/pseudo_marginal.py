"""The pseudo-marginal kernel (Bladt and Sørensen 2014, section 2.3)."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxbridge.bridges.correction import Correction
from jaxbridge.bridges.independence import (
    Weighted,
    chain_layout,
    draws_per_chain,
    metropolis,
    pilot_size,
    read_pilot,
    run_chains,
)
from jaxbridge.bridges.kernel import Move
from jaxbridge.bridges.proposal import (
    count_until_hit,
    count_witness_hits,
    first_failure,
    pool_block_shape,
    pool_layout,
    propose,
    row_failure,
)
from jaxbridge.core.checks import check_count
from jaxbridge.core.compiling import namespace
from jaxbridge.core.noise import fold_in, split
from jaxbridge.core.status import Status
from jaxbridge.engine.batch import Batch
from jaxbridge.engine.stage import Block, Draws, Layout, Plan, Stage, Trials

_MAX_BURN_IN = 1000


class _Memory(NamedTuple):
    total: Float[Array, "rows 1"]  # the sum of the hit counts
    parameters: list[Array]  # of the model under which they were drawn


class PseudoMarginal(Correction):
    """Bridges with the exact law, up to the time grid, by Metropolis steps over a proposal.

    The number T of auxiliary paths until one hits a bridge has mean 1/π(x), so it serves as the
    bridge's weight. From 2,048 samples on, each chain gives 16 consecutive draws; see
    `stats.effective_sample_size`.

    Attributes:
        proposal: an approximate sampler such as `Crossing()`.
        num_counts: the hit counts averaged in each step. More mix better and cost more.
        approximate: Monte Carlo within Metropolis, which redraws the counts of the current bridge
            in every step. It never sticks, but **its law is approximate** for any `num_counts`.
    """

    num_counts: int = eqx.field(static=True, default=1, kw_only=True)
    approximate: bool = eqx.field(static=True, default=False, kw_only=True)

    def __check_init__(self) -> None:
        check_count("num_counts", self.num_counts)

    def stages(self) -> tuple[Stage, ...]:
        return (_PseudoMarginalStage(self),)

    def _count(
        self,
        key: PRNGKeyArray,
        problem: Batch,
        paths: Array,
        wanted: Bool[Array, "rows chains"],
        repeats: int,
    ) -> tuple[Float[Array, "rows chains"], Int[Array, "rows chains"]]:
        """The sum of `repeats` independent hit counts, and a status."""

        def add(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            total, status = carry
            going = wanted & (status == Status.OK.value)
            subkey = fold_in(key, index)
            hits = count_until_hit(
                subkey, self.proposal, problem, paths, going, self.proposal.max_tries
            )
            return total + hits.tries.astype(total.dtype), first_failure(status, hits.status)

        zeros = jnp.zeros(wanted.shape, problem.dtype)
        return lax.fori_loop(0, repeats, add, (zeros, zeros.astype(jnp.int32)))

    def _propose(
        self, key: PRNGKeyArray, problem: Batch, wanted: Array
    ) -> tuple[Array, Array, Array]:
        """Fresh bridges, their summed hit counts and their statuses."""
        path_key, count_key = split(key)
        paths, status, _ = propose(path_key, self.proposal, problem, wanted)
        drawn = wanted & (status == Status.OK.value)
        total, count_status = self._count(count_key, problem, paths, drawn, self.num_counts)
        return paths, total, first_failure(status, count_status)

    def _first(self, key: PRNGKeyArray, problem: Batch) -> Move:
        obstacle, alive = self._servable(problem)
        paths, total, status = self._propose(key, problem, alive)
        return Move(
            paths, alive, first_failure(obstacle, status), _Memory(total, _parameters(problem))
        )

    def _next(
        self, key: PRNGKeyArray, problem: Batch, paths: Array, alive: Array, memory: Any
    ) -> Move:
        keys = split(key, 3)
        obstacle, servable = self._servable(problem)
        alive &= servable
        parameters = _parameters(problem)
        if self.approximate:
            total, old_status = self._count(keys[0], problem, paths, alive, self.num_counts)
        else:
            # Counts drawn under other parameters are stale. Given the path, the chain's counts are
            # size-biased by their sum, which makes it the sum of one more plain count, less 1.
            changes = [
                (old != new).any() for old, new in zip(memory.parameters, parameters, strict=True)
            ]
            stale = alive & jnp.array([False, *changes]).any()
            redrawn, old_status = self._count(keys[0], problem, paths, stale, self.num_counts + 1)
            total = jnp.where(stale, redrawn - 1, memory.total)
        new_paths, new_total, status = self._propose(keys[1], problem, alive)
        accepted = metropolis(keys[2], jnp.log(total), jnp.log(new_total)) & alive
        memory = _Memory(jnp.where(accepted, new_total, total), parameters)
        return Move(new_paths, accepted, first_failure(obstacle, old_status, status), memory)


def _parameters(problem: Batch) -> list[Array]:
    return jax.tree.leaves(eqx.filter(problem.transformed.model, eqx.is_array))


class _PseudoMarginalStage(Stage):
    kernel: PseudoMarginal

    @property
    def name(self) -> str:
        label = "PseudoMarginal, approximate" if self.kernel.approximate else "PseudoMarginal"
        return f"{label}({type(self.kernel.proposal).__name__})"

    def block_shape(self, problem: Batch, num_samples: int) -> tuple[int, int]:
        length = draws_per_chain(num_samples)
        rows, chains = pool_block_shape(
            problem, -(-num_samples // length), pilot_size(4 * num_samples)
        )
        if length > 1:  # the draws of a block are held on top of its chains
            rows, chains = 1, min(chains, 4096)
        return rows, min(num_samples, chains * length)

    def _weighted(self, key: PRNGKeyArray, problem: Batch, wanted: Array) -> Weighted:
        paths, total, status = self.kernel._propose(key, problem, wanted)
        return Weighted(jnp.moveaxis(paths, 2, 0), jnp.log(total), status)

    def layout(self, problem: Batch, num_samples: int) -> Layout:
        layout, length = pool_layout(problem), draws_per_chain(num_samples)
        size = layout.slots * layout.width // (4 if length > 1 else 1)
        return chain_layout(size, layout.width, length)

    def _pilot(self, block: Block) -> tuple[Array, Array]:
        return self._weighted(block.key, block.problem, block.wanted)[1:]

    def _witness(self, block: Block) -> tuple[Array, Array]:
        (key, problem, *_, alive), proposal = block, self.kernel.proposal
        return count_witness_hits(key, proposal, problem, alive, proposal.max_tries)

    def plan(self, problem: Batch, active: Array, num_samples: int, trials: Trials) -> Plan:
        xp, (obstacle, biased) = namespace(active), self.kernel.proposal.obstacles(problem)
        alive = active & (obstacle == Status.OK.value)
        log_weights, status = trials.each_path(self._pilot, alive, pilot_size(4 * num_samples))
        status = first_failure(obstacle, row_failure(status))
        count, missed = trials.each_row(self._witness, alive & (status == Status.OK.value))
        pilot = read_pilot(log_weights, _MAX_BURN_IN)
        # A path is proposed once in about as many steps as its weight exceeds the mean.
        weight = self.kernel.num_counts * count.astype(problem.dtype)
        needed = 2 * weight / xp.exp(pilot.log_mean_weight)
        burn_in = xp.maximum(pilot.burn_in, xp.minimum(needed, _MAX_BURN_IN).astype(np.int32))
        return Plan(
            active,
            first_failure(status, missed),
            biased | problem.too_coarse,
            pilot._replace(burn_in=burn_in),
            draws_per_chain(num_samples),
            burn_in,
            pilot.tally(problem),
            needed > _MAX_BURN_IN,
        )

    def draw(self, block: Block) -> Draws:
        key, problem, pilot, length, wanted = block

        def recount(key: PRNGKeyArray, current: Weighted, running: Array) -> Weighted:
            paths = jnp.moveaxis(current.paths, 0, 2)
            total, status = self.kernel._count(key, problem, paths, running, self.kernel.num_counts)
            log_weight = jnp.where(running, jnp.log(total), current.log_weight)
            return Weighted(current.paths, log_weight, first_failure(current.status, status))

        return run_chains(
            key,
            problem,
            pilot,
            wanted,
            length,
            lambda key, running: self._weighted(key, problem, running),
            recount if self.kernel.approximate else None,
            self.kernel.proposal.statistic,
        )
