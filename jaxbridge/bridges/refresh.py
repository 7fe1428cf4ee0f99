"""The refresh kernel (Bladt, Finch and Sørensen 2014, section 2.3)."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxbridge.bridges.batch import Batch, fine_path_shape
from jaxbridge.bridges.correction import Correction
from jaxbridge.bridges.independence import pilot_size
from jaxbridge.bridges.kernel import Move
from jaxbridge.bridges.problem import Problem
from jaxbridge.bridges.proposal import (
    Proposal,
    count_until_hit,
    count_witness_hits,
    first_failure,
    pool_block_shape,
    propose,
    row_failure,
)
from jaxbridge.bridges.stages import Draws, Plan, Stage, Tally
from jaxbridge.core.noise import fold_in, split
from jaxbridge.core.status import Status

# The tries that an optional pilot may spend on one bridge. Over a long gap the alternative, a
# guided proposal, can miss a well, so there a crossing is worth a far higher price.
_PATIENCE, _GREAT_PATIENCE = 64, 4096
LONG_GAP = 4.0  # in relaxation times
# Below this Bessel index paths graze a wall, where time steps have another law than the exact one
# of the guided weights. A midpoint hardly shows the difference, but the score in EM does.
_GRAZING_INDEX = 1.0


class Refresh(Correction):
    """Independent bridges with the exact law, up to the time grid.

    A step runs one auxiliary path and, if it hits the current bridge, replaces that with a fresh
    proposal. The chain stores no count, so nothing goes stale when the parameters move.

    Attributes:
        proposal: an approximate sampler such as `Crossing()`.
    """

    def stages(self) -> tuple[Stage, ...]:
        return (RefreshStage(self.proposal),)

    def _first(self, key: PRNGKeyArray, problem: Batch) -> Move:
        obstacle, alive = self._servable(problem)
        paths, status, _ = propose(key, self.proposal, problem, alive)
        return Move(paths, alive, first_failure(obstacle, status))

    def _next(
        self, key: PRNGKeyArray, problem: Batch, paths: Array, alive: Array, memory: Any
    ) -> Move:
        hit_key, path_key = split(key)
        obstacle, servable = self._servable(problem)
        alive &= servable
        hits = count_until_hit(hit_key, self.proposal, problem, paths, alive, 1, must_hit=False)
        hit = alive & (hits.status == Status.OK.value)
        paths, status, _ = propose(path_key, self.proposal, problem, hit)
        return Move(paths, hit, first_failure(obstacle, _unless_missed(hits.status), status))


def _unless_missed(status: Array) -> Array:
    return jnp.where(status == Status.HITS_USED_UP.value, Status.OK.value, status)


def _patience(
    problem: Problem, patient: Any
) -> tuple[Bool[Array, " rows"], Int[Array, "rows 1"], Array]:
    """The rows that an optional stage tries, and its tries for a bridge and for a hit."""
    needed = ((problem.rows.relaxations > LONG_GAP) & patient) | problem.drift_jumps
    return (
        problem.drift_jumps | ~problem.near_wall_below(_GRAZING_INDEX),
        jnp.where(needed, _GREAT_PATIENCE, _PATIENCE)[:, None],
        jnp.where(problem.drift_jumps, _GREAT_PATIENCE, _PATIENCE),
    )


class _Chains(NamedTuple):
    paths: Float[Array, "rows samples fine_times *point"]
    status: Int[Array, "rows samples"]
    running: Bool[Array, "rows samples"]
    steps: Int[Array, "rows samples"]
    hits: Int[Array, "rows samples"]
    round: Int[Array, ""]


class RefreshStage(Stage):
    """One chain for each draw, run for a burn-in that a pilot has fixed.

    An auxiliary path that would hit every bridge restarts the chain whatever its state. Counting
    back from the end of the burn-in, the steps since the last restart are geometric, cut off at
    the burn-in. Counting forwards to the first restart gives the same law, so a chain can stop
    there and keep the bridge that was about to be replaced. A chain that stops so is a perfect
    sample, and most do.

    An `optional` stage, which is for diffusions, leaves rows to the next one where its pilot
    runs out of patience. It need not be `patient` if what follows cannot miss a well.
    """

    proposal: Proposal
    optional: bool = eqx.field(static=True, default=False)
    patient: Bool[ArrayLike, ""] = np.True_

    @property
    def name(self) -> str:
        return f"Refresh({type(self.proposal).__name__})"

    def block_shape(self, problem: Batch, num_samples: int) -> tuple[int, int]:
        return pool_block_shape(problem, num_samples, pilot_size(num_samples, 256))

    def plan(self, key: PRNGKeyArray, problem: Any, active: Array, num_samples: int) -> Plan:
        path_key, hit_key, witness_key = split(key, 3)
        obstacle, biased = self.proposal.obstacles(problem)
        alive = active & (obstacle == Status.OK.value)
        for_paths = for_hits = for_witness = jnp.asarray(self.proposal.max_tries)
        if self.optional:
            suitable, for_paths, for_hits = _patience(problem, self.patient)
            alive, for_witness = alive & suitable, 8 * for_hits
            problem = dataclasses.replace(problem, stop_at_failure=jnp.array(False))
        size = pilot_size(num_samples, 256)
        wanted = jnp.broadcast_to(alive[:, None], (problem.num_rows, size))
        paths, status, _ = propose(path_key, self.proposal, problem, wanted, max_tries=for_paths)
        wanted &= (status == Status.OK.value).all(1, keepdims=True)
        hits = count_until_hit(hit_key, self.proposal, problem, paths, wanted, for_hits)
        status = first_failure(obstacle, row_failure(status), row_failure(hits.status))
        alive &= status == Status.OK.value
        count, missed = count_witness_hits(witness_key, self.proposal, problem, alive, for_witness)
        # After n steps, a share E(T − n)⁺ / E T of the target is still out of reach. The largest T
        # of a pilot is some 3 / π or more, so this leaves about exp(−9).
        burn_in = 3 * jnp.minimum(jnp.maximum(hits.tries.max(1), count), 2**28) + 2
        tally = Tally.of(problem, weight=jnp.full_like(burn_in, size))
        if not self.optional:
            return Plan(active, first_failure(status, missed), burn_in, biased, tally)
        # Here crossing finds one mode and the guide another, and no stage is sure to weigh both.
        disputed = alive & (missed != Status.OK.value)
        return Plan(alive & ~disputed, status, burn_in, biased, tally, disputed=disputed)

    def draw(self, key: PRNGKeyArray, problem: Batch, plan: Plan, wanted: Array) -> Draws:
        burn_in = plan.burn_in[:, None]

        def until_next_hit(chains: _Chains) -> _Chains:
            path_key, hit_key = split(fold_in(key, chains.round))
            paths, status, _ = propose(
                path_key, self.proposal, problem, chains.running, paths=chains.paths
            )
            status = first_failure(chains.status, status)
            left = burn_in - chains.steps
            waiting = chains.running & (status == Status.OK.value) & (left > 0)
            hits = count_until_hit(
                hit_key, self.proposal, problem, paths, waiting, left, must_hit=False
            )
            hit = waiting & (hits.status == Status.OK.value)
            return _Chains(
                paths,
                first_failure(status, _unless_missed(hits.status)),
                hit & ~hits.values,
                chains.steps + hits.tries,
                chains.hits + hit.astype(jnp.int32),
                chains.round + 1,
            )

        zeros = jnp.zeros(wanted.shape, jnp.int32)
        paths = jnp.zeros(wanted.shape + fine_path_shape(problem), problem.dtype)
        # Each round uses up at least one step of every running chain, so the burn-in bounds it.
        chains = lax.while_loop(
            lambda chains: chains.running.any(),
            until_next_hit,
            _Chains(paths, zeros, wanted, zeros, zeros, jnp.int32(0)),
        )
        good = wanted & (chains.status == Status.OK.value)
        tally = Tally.of(
            problem,
            accepted=chains.hits.astype(problem.dtype).sum(1),
            proposed=chains.steps.astype(problem.dtype).sum(1),
            effective=good.sum(1),
            stuck=(good & (chains.hits == 0)).sum(1),
            weight=good.sum(1),
        )
        return Draws(chains.paths[:, :, :: problem.substeps], chains.status, tally)
