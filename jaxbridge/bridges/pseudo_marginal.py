"""The pseudo-marginal kernel (Bladt and Sørensen 2014, section 2.3)."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxbridge.bridges.batch import Batch
from jaxbridge.bridges.correction import Correction
from jaxbridge.bridges.independence import (
    Weighted,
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
    propose,
    row_failure,
)
from jaxbridge.bridges.stages import Draws, Plan, Stage
from jaxbridge.core.checks import check_count
from jaxbridge.core.noise import fold_in, split
from jaxbridge.core.status import Status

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
    return jax.tree.leaves(eqx.filter(problem.unit.model, eqx.is_array))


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

    def plan(self, key: PRNGKeyArray, problem: Batch, active: Array, num_samples: int) -> Plan:
        proposal = self.kernel.proposal
        obstacle, biased = proposal.obstacles(problem)
        alive = active & (obstacle == Status.OK.value)
        wanted = jnp.broadcast_to(alive[:, None], (problem.num_rows, pilot_size(4 * num_samples)))
        trial_key, witness_key = split(key)
        trial = self._weighted(trial_key, problem, wanted)
        status = first_failure(obstacle, row_failure(trial.status))
        alive &= status == Status.OK.value
        count, missed = count_witness_hits(
            witness_key, proposal, problem, alive, proposal.max_tries
        )
        pilot = read_pilot(trial.log_weight, _MAX_BURN_IN)
        # A path is proposed once in about as many steps as its weight exceeds the mean.
        needed = (
            2
            * self.kernel.num_counts
            * count.astype(problem.dtype)
            / jnp.exp(pilot.log_mean_weight)
        )
        burn_in = jnp.maximum(pilot.burn_in, jnp.minimum(needed, _MAX_BURN_IN).astype(jnp.int32))
        details = (pilot._replace(burn_in=burn_in), draws_per_chain(num_samples))
        status = first_failure(status, missed)
        return Plan(
            active, status, burn_in, biased, pilot.tally(problem), details, needed > _MAX_BURN_IN
        )

    def draw(self, key: PRNGKeyArray, problem: Batch, plan: Plan, wanted: Array) -> Draws:
        def recount(key: PRNGKeyArray, current: Weighted, running: Array) -> Weighted:
            paths = jnp.moveaxis(current.paths, 0, 2)
            total, status = self.kernel._count(key, problem, paths, running, self.kernel.num_counts)
            log_weight = jnp.where(running, jnp.log(total), current.log_weight)
            return Weighted(current.paths, log_weight, first_failure(current.status, status))

        pilot, length = plan.details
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
