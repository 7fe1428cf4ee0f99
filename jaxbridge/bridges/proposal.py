"""Approximate samplers that the two MCMC kernels can make exact, and their batched forms.

Such a proposal draws the true bridge conditioned on being hit by an auxiliary path. Its density is
therefore the bridge's times the hitting probability π(x), which the kernels divide out.
"""

import abc
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxbridge.core.checks import check_count
from jaxbridge.core.compiling import namespace
from jaxbridge.core.loops import deeply_fused
from jaxbridge.core.noise import Stream
from jaxbridge.core.platforms import lane_count, on_cpu, power_of_two_above
from jaxbridge.core.rejection import Attempt, GiveUp, Outcome, rejection_sample, verdict
from jaxbridge.core.status import Status
from jaxbridge.engine.batch import Batch, Family, fine_path_shape, point_shape
from jaxbridge.engine.method import Method
from jaxbridge.engine.stage import (
    Block,
    Draws,
    Layout,
    Plan,
    Stage,
    Tally,
    Trials,
    is_bulk,
    laid_out,
    rectangle,
    slot_width,
)

Path = Float[Array, "fine_times *point"]

# The last rounds of a block have idle lanes, so a block holds many jobs for each lane.
_JOBS_PER_LANE = 8
_JOBS_PER_LANE_IN_BULK = 32  # on a CPU, where a small call must not pay for so large a block


class Hit(NamedTuple):
    """What one auxiliary path did."""

    hit: Bool[Array, ""]
    hits_every_bridge: Bool[Array, ""]
    """It would have hit any bridge of this interval. Always False is valid, and only slower."""
    finite: Bool[Array, ""]


class Rejecting(Method):
    """A sampler that makes candidates until it accepts one."""

    max_tries: eqx.AbstractVar[int]

    def __check_init__(self) -> None:
        check_count("max_tries", self.max_tries)

    @abc.abstractmethod
    def candidate(self, stream: Stream, problem: Any, interval: Any) -> tuple[Path, Int[Array, ""]]:
        """Makes one candidate and gives its `verdict`."""

    @abc.abstractmethod
    def obstacles(self, problem: Any) -> tuple[Int[Array, " rows"], Bool[Array, " rows"]]:
        """For each row, a status if it cannot be served, and whether the steps would bias it."""

    def stages(self) -> tuple[Stage, ...]:
        return (_Uncorrected(self),)


class Proposal(Rejecting):
    """An approximate rejection sampler that can say whether an auxiliary path hits a bridge."""

    @property
    def corrected_family(self) -> Family:
        """The family of a kernel over it, which may ask more of a model."""
        return self.family

    @abc.abstractmethod
    def auxiliary(self, stream: Stream, problem: Any, interval: Any, path: Path) -> Hit:
        """Runs one auxiliary path against a bridge."""

    def witnesses(self, problem: Any) -> Float[Array, "rows paths fine_times *point"] | None:
        """Likely bridges for each row, found without this proposal, if there is a way.

        The proposal hardly ever draws paths that are hardly ever hit, so a pilot of its own draws
        cannot show that they matter. Counting the hits on such paths does.
        """
        return None

    def statistic(
        self, paths: Float[Array, "rows chains draws times *point"]
    ) -> Float[Array, "rows chains draws"]:
        """The number whose mean the effective sample size is about."""
        return midpoint(paths)


def midpoint(paths: Array) -> Float[Array, "rows chains draws"]:
    """The middle of each path; for a vector, its first coordinate."""
    return paths[:, :, :, (paths.shape[3] - 1) // 2].reshape(*paths.shape[:3], -1)[..., 0]


def _lanes(problem: Batch) -> int:
    return lane_count(problem.fine_steps * math.prod(point_shape(problem)), problem.dtype)


def _pooled(
    key: PRNGKeyArray,
    problem: Batch,
    attempt: Attempt,
    values: Array,
    wanted: Array,
    max_tries: ArrayLike,
    give_up: bool,
) -> Outcome:
    """`rejection_sample` over jobs laid out as rows × samples."""
    num_jobs, width = wanted.size, wanted.shape[1]
    groups = jnp.arange(num_jobs, dtype=jnp.int32) // width
    groups = groups if problem.owners is None else problem.owners[groups]
    enough = num_jobs // 16 if on_cpu() and problem.owners is not None else num_jobs
    values, status, tries = rejection_sample(
        key,
        attempt,
        values.reshape(num_jobs, *values.shape[2:]),
        wanted.ravel(),
        max_tries=jnp.broadcast_to(max_tries, wanted.shape).ravel(),
        # With a power of two, the rows of a transposed array would share their cache sets.
        num_lanes=min(_lanes(problem), power_of_two_above(max(enough, 64))) + 16 * on_cpu(),
        give_up=GiveUp(groups, problem.stop_at_failure) if give_up else None,
    )
    return Outcome(
        values.reshape(wanted.shape + values.shape[1:]),
        status.reshape(wanted.shape),
        tries.reshape(wanted.shape),
    )


def propose(
    key: PRNGKeyArray,
    proposal: Rejecting,
    problem: Batch,
    wanted: Bool[Array, "rows samples"],
    *,
    paths: Float[Array, "rows samples fine_times *point"] | None = None,
    max_tries: Int[ArrayLike, "#rows #samples"] | None = None,
) -> Outcome:
    """A fresh approximate bridge where one is wanted, and else `paths`."""

    def attempt(stream: Stream, job: Array) -> tuple[Path, Array]:
        return proposal.candidate(stream, problem, problem.row(job // wanted.shape[1]))

    if paths is None:
        paths = jnp.zeros((*wanted.shape, *fine_path_shape(problem)), problem.dtype)
    max_tries = proposal.max_tries if max_tries is None else max_tries
    return _pooled(key, problem, attempt, paths, wanted, max_tries, give_up=True)


def count_until_hit(
    key: PRNGKeyArray,
    proposal: Proposal,
    problem: Batch,
    paths: Float[Array, "rows samples fine_times *point"],
    wanted: Bool[Array, "rows samples"],
    max_tries: Int[ArrayLike, "#rows #samples"],
    *,
    must_hit: bool = True,
) -> Outcome:
    """The hit count T as `tries`, and as `values` whether that hit would have hit every bridge."""
    flat = paths.reshape(wanted.size, *paths.shape[2:])

    def attempt(stream: Stream, job: Array) -> tuple[Array, Array]:
        result = proposal.auxiliary(stream, problem, problem.row(job // wanted.shape[1]), flat[job])
        return result.hits_every_bridge, verdict(result.hit, result.finite)

    outcome = _pooled(key, problem, attempt, jnp.zeros_like(wanted), wanted, max_tries, must_hit)
    missed = outcome.status == Status.TRIES_USED_UP.value
    return outcome._replace(status=jnp.where(missed, Status.HITS_USED_UP.value, outcome.status))


def count_witness_hits(
    key: PRNGKeyArray,
    proposal: Proposal,
    problem: Batch,
    alive: Bool[Array, " rows"],
    max_tries: Int[ArrayLike, "#rows 1"],
) -> tuple[Int[Array, " rows"], Int[Array, " rows"]]:
    """The largest of a few hit counts of the proposal's `witnesses`, and a status."""
    paths = proposal.witnesses(problem)
    if paths is None:
        return jnp.zeros(alive.shape, jnp.int32), jnp.zeros(alive.shape, jnp.int32)
    paths = jnp.repeat(paths, 4, axis=1)
    wanted = jnp.broadcast_to(alive[:, None], paths.shape[:2])
    hits = count_until_hit(key, proposal, problem, paths, wanted, max_tries)
    return hits.tries.max(1), row_failure(hits.status)


def first_failure(*statuses: Array) -> Array:
    """Elementwise, the first status that is not OK."""
    result = statuses[-1]
    for status in reversed(statuses[:-1]):
        result = namespace(*statuses).where(status != Status.OK.value, status, result)
    return result


def row_failure(status: Int[Array, "rows samples"]) -> Int[Array, " rows"]:
    """For each row a status that is not OK, if it has one; a cause comes before `ABANDONED`."""
    failed = status != Status.OK.value
    return namespace(status).where(
        failed.any(1), status.min(1, where=failed, initial=max(Status).value), status[:, 0]
    )


def pool_block_shape(problem: Batch, num_samples: int, least_width: int = 1) -> tuple[int, int]:
    """The block of a stage that runs on the rejection loop."""
    size = (_JOBS_PER_LANE_IN_BULK if on_cpu() else _JOBS_PER_LANE) * _lanes(problem)
    return rectangle(size, problem.num_rows, num_samples, least_width)


def pool_layout(problem: Batch, num_samples: int = 0) -> Layout:
    """The same outside jit."""
    per_lane = _JOBS_PER_LANE_IN_BULK if is_bulk(problem, num_samples) else _JOBS_PER_LANE
    return laid_out(per_lane * _lanes(problem), slot_width())


class _Uncorrected(Stage):
    """The accepted candidates as they are."""

    proposal: Rejecting

    @property
    def name(self) -> str:
        return type(self.proposal).__name__

    def block_shape(self, problem: Batch, num_samples: int) -> tuple[int, int]:
        return pool_block_shape(problem, num_samples)

    def layout(self, problem: Batch, num_samples: int) -> Layout:
        return pool_layout(problem, num_samples)

    def plan(self, problem: Batch, active: Array, num_samples: int, trials: Trials) -> Plan:
        status, biased = self.proposal.obstacles(problem)
        return Plan(active, status, biased | problem.too_coarse)

    def draw(self, block: Block) -> Draws:
        key, problem, _, _, wanted = block

        def attempt(stream: Stream, job: Array) -> tuple[Path, Array]:
            row = job // wanted.shape[1]
            path, code = self.proposal.candidate(stream, problem, problem.row(row))
            states = problem.take(row[None]).states(path[None, None, :: problem.substeps])[0, 0]
            return jnp.where(code == Status.OK.value, states, jnp.nan), code

        shape = (*wanted.shape, problem.num_steps + 1, *point_shape(problem))
        blank, most = jnp.full(shape, jnp.nan, problem.dtype), self.proposal.max_tries
        with deeply_fused():
            paths, status, tries = _pooled(key, problem, attempt, blank, wanted, most, True)
        accepted = (wanted & (status == Status.OK.value)).sum(1)
        proposed = tries.astype(problem.dtype).sum(1)
        tally = Tally.of(problem, accepted=accepted, proposed=proposed, effective=accepted)
        return Draws(paths, status, tally)

    def draw_states(self, block: Block) -> Draws:
        """Each candidate is finished while it is in the cache, which spares the block a pass."""
        return self.draw(block)
