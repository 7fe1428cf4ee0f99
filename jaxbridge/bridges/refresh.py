"""The refresh kernel (Bladt, Finch and Sørensen 2014, section 2.3)."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxbridge.bridges.correction import Correction
from jaxbridge.bridges.independence import pilot_size
from jaxbridge.bridges.kernel import Move
from jaxbridge.bridges.problem.types import Problem
from jaxbridge.bridges.proposal import (
    Proposal,
    count_until_hit,
    count_witness_hits,
    first_failure,
    pool_block_shape,
    pool_layout,
    propose,
    row_failure,
)
from jaxbridge.core.compiling import namespace
from jaxbridge.core.noise import fold_in, split
from jaxbridge.core.status import Status
from jaxbridge.engine.batch import Batch, fine_path_shape
from jaxbridge.engine.stage import Block, Draws, Layout, Plan, Stage, Tally, Trials

# The tries that an optional pilot may spend on one bridge. Over a long gap the alternative, a
# guided proposal, can miss a well, so there a crossing is worth a far higher price.
_PATIENCE, _GREAT_PATIENCE = 64, 4096
LONG_GAP = 4.0  # in relaxation times
# Below this Bessel index paths graze a boundary, where time steps have a different law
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


def _patience(problem: Problem, patient: Any) -> tuple[Bool[Array, " rows"], Int[Array, "rows 3"]]:
    """The rows that an optional stage tries, and its tries for a bridge, a hit and a witness."""
    xp, jumps = namespace(problem.rows.valid), problem.drift_jumps
    needed = ((problem.rows.relaxations > LONG_GAP) & patient) | jumps
    tries = xp.where(
        xp.stack(xp.broadcast_arrays(needed, jumps, jumps), 1), _GREAT_PATIENCE, _PATIENCE
    )
    return jumps | ~problem.near_boundary_below(_GRAZING_INDEX), tries * np.array([[1, 1, 8]])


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

    def layout(self, problem: Batch, num_samples: int) -> Layout:
        return pool_layout(problem)

    def _for_pilot(self, problem: Any) -> Any:
        stop = problem.stop_at_failure & (not self.optional)
        return dataclasses.replace(problem, stop_at_failure=stop)

    def _pilot(self, block: Block) -> tuple[Array, Array, Array]:
        """The statuses of some bridges and of their hits, and the hit counts."""
        (path_key, hit_key), problem = split(block.key), self._for_pilot(block.problem)
        wanted, tries = block.wanted, block.details
        paths, status, _ = propose(path_key, self.proposal, problem, wanted, max_tries=tries[:, :1])
        wanted &= (status == Status.OK.value).all(1, keepdims=True)
        hits = count_until_hit(hit_key, self.proposal, problem, paths, wanted, tries[:, 1:2])
        return status, hits.status, hits.tries

    def _witness(self, block: Block) -> tuple[Array, Array]:
        problem, tries = self._for_pilot(block.problem), block.details[:, 2:]
        return count_witness_hits(block.key, self.proposal, problem, block.wanted, tries)

    def plan(self, problem: Any, active: Array, num_samples: int, trials: Trials) -> Plan:
        xp, (obstacle, biased) = namespace(active), self.proposal.obstacles(problem)
        alive = active & (obstacle == Status.OK.value)
        tries = xp.full((problem.num_rows, 3), self.proposal.max_tries)
        if self.optional:
            suitable, tries = _patience(problem, self.patient)
            alive = alive & suitable
        size, tries = pilot_size(num_samples, 256), tries.astype(np.int32)
        drawn, hit, counts = trials.each_path(self._pilot, alive, size, tries)
        status = first_failure(obstacle, row_failure(drawn), row_failure(hit))
        alive = alive & (status == Status.OK.value)
        count, missed = trials.each_row(self._witness, alive, tries)
        # After n steps, a share E(T − n)⁺ / E T of the target is still out of reach. The largest T
        # of a pilot is some 3 / π or more, so this leaves about exp(−9).
        burn_in = 3 * xp.minimum(xp.maximum(counts.max(1), count), 2**28) + 2
        tally = Tally.of(problem, weight=xp.full_like(burn_in, size))
        plan = Plan(active, status, biased | problem.too_coarse, burn_in, None, burn_in, tally)
        if not self.optional:
            return plan._replace(status=first_failure(status, missed))
        # Here crossing finds one mode and the guide another, and no stage is sure to weigh both.
        disputed = alive & (missed != Status.OK.value)
        return plan._replace(taken=alive & ~disputed, disputed=disputed)

    def draw(self, block: Block) -> Draws:
        key, problem, burn_in, wanted = (
            block.key,
            block.problem,
            block.details[:, None],
            block.wanted,
        )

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
