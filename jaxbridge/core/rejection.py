"""The one batched rejection loop.

A fixed pool of lanes works through a queue of jobs, each of which needs one accepted candidate. A
lane whose job is done takes the next, so nobody waits for the unluckiest job. Once the queue is
dry, the idle lanes try for the jobs that remain. Among a job's lanes the lowest that reaches a
verdict wins, so the result is that of trying the candidates one after another.
"""

from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int, PRNGKeyArray, PyTree

from jaxbridge.core.noise import Stream, fold_in
from jaxbridge.core.status import Status

REJECTED = -1
"""The verdict on a candidate that is simply not accepted. Any other verdict is a `Status`."""

Attempt = Callable[[Stream, Int[Array, ""]], tuple[PyTree, Int[Array, ""]]]
"""Makes and judges one candidate for the job with the given index."""


class Outcome(NamedTuple):
    """For each job: the accepted candidate, a status, and the tries that it took."""

    values: PyTree
    status: Int[Array, " jobs"]
    tries: Int[Array, " jobs"]


class GiveUp(NamedTuple):
    """When a job fails, abandon the others of its group, or with `everything` all of them."""

    groups: Int[Array, " jobs"]
    everything: Bool[ArrayLike, ""]


class _Pool(NamedTuple):
    outcome: Outcome
    active: Int[Array, " lanes"]  # the jobs in hand, oldest first
    num_active: Int[Array, ""]
    num_taken: Int[Array, ""]  # from the queue
    failed_groups: Bool[Array, " jobs"]
    round: Int[Array, ""]


def verdict(accepted: Bool[Array, ""], finite: Bool[Array, ""]) -> Int[Array, ""]:
    """Rejecting a candidate that is not finite would bias the rest, so it fails its job."""
    code = jnp.where(accepted, Status.OK.value, REJECTED)
    return jnp.where(finite, code, Status.NOT_FINITE.value).astype(jnp.int32)


def rejection_sample(
    key: PRNGKeyArray,
    attempt: Attempt,
    values: PyTree,
    wanted: Bool[Array, " jobs"],
    *,
    max_tries: Int[ArrayLike, "#jobs"],
    num_lanes: int,
    give_up: GiveUp | None = None,
) -> Outcome:
    """Overwrites `values` with one accepted candidate for each wanted job.

    Every round adds a try to the oldest job, so `max_tries` bounds the loop. Jobs that are not
    wanted keep their value, with status `OK` and no tries.
    """
    (num_jobs,) = wanted.shape
    chex.assert_tree_shape_prefix(values, (num_jobs,))
    limits = jnp.broadcast_to(jnp.asarray(max_tries, jnp.int32), wanted.shape)
    queue = jnp.nonzero(wanted, size=num_jobs)[0].astype(jnp.int32)
    num_wanted = wanted.sum(dtype=jnp.int32)
    lanes = jnp.arange(num_lanes, dtype=jnp.int32)

    def unfinished(pool: _Pool) -> Bool[Array, ""]:
        work_left = (pool.num_active > 0) | (pool.num_taken < num_wanted)
        if give_up is None:
            return work_left
        return work_left & ~(pool.failed_groups.any() & give_up.everything)

    def one_round(pool: _Pool) -> _Pool:
        values, status, tries = pool.outcome
        num_new = jnp.minimum(num_lanes - pool.num_active, num_wanted - pool.num_taken)
        queued = queue.at[pool.num_taken + lanes - pool.num_active].get(mode="clip")
        jobs = jnp.where(lanes < pool.num_active, pool.active, queued)
        num_active = pool.num_active + num_new
        in_hand = lanes < num_active

        # A stubborn job gets more and more lanes, so that a hopeless one fails soon.
        extra = jnp.minimum(tries[jobs[0]] // 8, num_lanes // 2)
        slot = jnp.where(lanes < num_lanes - extra, lanes % jnp.maximum(num_active, 1), 0)
        round_key = fold_in(key, pool.round)
        candidates, verdicts = jax.vmap(lambda lane, job: attempt(Stream.of(round_key, lane), job))(
            lanes, jobs[slot]
        )

        deciding = jnp.where(verdicts == REJECTED, num_lanes, lanes)
        winner = jnp.full_like(lanes, num_lanes).at[slot].min(deciding)
        used = tries[jobs].at[slot].add((lanes <= winner[slot]).astype(jnp.int32))
        decided = (winner < num_lanes) & (used <= limits[jobs])
        finished = in_hand & (decided | (used >= limits[jobs]))
        result = jnp.where(
            decided, verdicts.at[winner].get(mode="clip"), Status.TRIES_USED_UP.value
        )

        def target(mask: Array, index: Array = jobs) -> Array:
            return jnp.where(mask, index, num_jobs)  # writes past the end are dropped

        won = target((lanes == winner[slot]) & decided[slot], jobs[slot])
        outcome = Outcome(
            jax.tree.map(lambda old, new: old.at[won].set(new, mode="drop"), values, candidates),
            status.at[target(finished)].set(result, mode="drop"),
            tries.at[target(in_hand)].set(jnp.minimum(used, limits[jobs]), mode="drop"),
        )

        stays, failed_groups = in_hand & ~finished, pool.failed_groups
        if give_up is not None:
            groups = give_up.groups[jobs]
            failed = target(finished & (result != Status.OK.value), groups)
            failed_groups = failed_groups.at[failed].set(True, mode="drop")
            stays &= ~failed_groups[groups]
        place = jnp.where(stays, jnp.cumsum(stays, dtype=jnp.int32) - 1, num_lanes)
        return _Pool(
            outcome,
            jobs.at[place].set(jobs, mode="drop"),
            stays.sum(dtype=jnp.int32),
            pool.num_taken + num_new,
            failed_groups,
            pool.round + 1,
        )

    status = jnp.where(wanted, Status.ABANDONED.value, Status.OK.value).astype(jnp.int32)
    zero = jnp.int32(0)
    outcome = Outcome(values, status, jnp.zeros_like(status))
    pool = _Pool(outcome, jnp.zeros_like(lanes), zero, zero, jnp.zeros_like(wanted), zero)
    return lax.while_loop(unfinished, one_round, pool).outcome
