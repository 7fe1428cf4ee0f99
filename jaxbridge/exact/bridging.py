"""Exact bridges: bounds for each interval, accepted candidates, and their values on a grid."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxbridge.bridges.problem.types import Problem
from jaxbridge.core.compiling import namespace
from jaxbridge.core.noise import Stream, split
from jaxbridge.core.platforms import on_cpu
from jaxbridge.core.rejection import GiveUp, Outcome, rejection_sample
from jaxbridge.core.status import Status
from jaxbridge.engine.stage import (
    Block,
    Draws,
    Layout,
    Plan,
    Stage,
    Tally,
    Trials,
    laid_out,
    rectangle,
    slot_width,
)
from jaxbridge.exact.bounds import BoundTable, gives_bounds
from jaxbridge.exact.brownian import depth_at
from jaxbridge.exact.candidate import Ticket, first_that_holds, judge, pool_lanes
from jaxbridge.exact.filling import fill_tickets, filling_lanes
from jaxbridge.exact.proposals import BrownianProposal, Frame, Leg, Noise
from jaxbridge.exact.work import expected_work
from jaxbridge.numerics.interval_arithmetic import Range

MAX_TRIES = 2**28
MAX_POINTS = 2**16
"""The default bound on the Poisson points of one candidate. They take no memory."""

# A row is refused beyond these: candidates for one bridge, and points for all its bridges.
_MOST_TRIES = 1e7
_MOST_WORK = 1e11
_JOBS_PER_LANE, _JOBS_PER_LANE_UNDER_JIT = 16, 64
ROWS_TO_A_TABLE = 256


class Sampler(eqx.Module):
    """A proposal, and the bounds on the loops that try it."""

    proposal: BrownianProposal
    max_points: int = eqx.field(static=True, default=MAX_POINTS)
    max_tries: int = eqx.field(static=True, default=MAX_TRIES)


def legs_of(problem: Problem) -> Leg:
    """The intervals on the Lamperti scale."""
    return Leg(problem.rows.start, problem.rows.end, problem.rows.duration)


def diagnose(
    proposal: BrownianProposal, problem: Problem, num_samples: Any
) -> tuple[BoundTable, Frame, Float[Array, " rows"]]:
    """Bounds, a frame whose status says if the row can be served, and the tries a bridge needs."""
    legs, levels = legs_of(problem), jnp.array(proposal.levels, problem.dtype)
    spans = jax.vmap(lambda leg: leg.widened(depth_at(levels, leg.gap, leg.duration)))(legs)
    table = BoundTable.covering(
        problem.transformed, spans.low[:, -1], spans.high[:, -1], legs.duration.max()
    )

    def for_row(leg: Leg, spans: Range) -> tuple[Frame, Array]:
        widest: Array | int = 0
        if len(levels) > 1:
            bounds = table.over(*spans)
            widest = jnp.sum((bounds.finite & ~bounds.jumps)[1:])
        frame = proposal.frame(table, Range(spans.low[widest], spans.high[widest]), leg)
        tries, work = expected_work(problem.transformed, frame, leg)
        feasible = (tries < _MOST_TRIES) & (work < _MOST_WORK / num_samples)
        feasible &= frame.usual_rate * leg.duration < MAX_POINTS / 2
        # A closed form says nothing of jumps, so there the problem's own search must do.
        jumps = problem.drift_jumps & gives_bounds(problem.transformed.model)
        refusal = first_that_holds((jumps, Status.DRIFT_JUMPS), (~feasible, Status.TOO_COSTLY))
        status = jnp.where(frame.status == Status.OK.value, refusal, frame.status)
        return dataclasses.replace(frame, status=status), tries

    return table, *jax.vmap(for_row)(legs, spans)


def accept(
    key: PRNGKeyArray,
    sampler: Sampler,
    problem: Problem,
    table: BoundTable,
    frames: Frame,
    rows: Int[Array, " jobs"],
    wanted: Bool[Array, " jobs"],
) -> Outcome:
    """A ticket for each wanted job. The jobs belong to consecutive rows."""
    proposal = sampler.proposal
    groups = rows - rows[0] if problem.owners is None else problem.owners[rows]

    def attempt(stream: Stream, job: Array) -> tuple[Ticket, Array]:
        frame, leg = jax.tree.map(lambda x: x[rows[job]], (frames, legs_of(problem)))
        outline = proposal.outline(Noise.of(stream, problem.dtype), table, frame, leg)
        return judge(
            proposal.form, problem.transformed, stream, outline, frame.span, sampler.max_points
        )

    return rejection_sample(
        key,
        attempt,
        Ticket.blank(wanted.size, problem.dtype),
        wanted,
        max_tries=sampler.max_tries,
        num_lanes=pool_lanes(wanted.size),
        give_up=GiveUp(groups.astype(jnp.int32), problem.stop_at_failure),
    )


def count_candidates(problem: Problem, in_layer: Array, status: Array, tries: Array) -> Tally:
    """As in the papers, only a candidate that lies in its layer counts as proposed."""
    status, tries = (x.reshape(problem.num_rows, -1) for x in (status, tries))
    accepted = ((tries > 0) & (status == Status.OK.value)).sum(1)
    in_layers = tries.astype(problem.dtype).sum(1) * in_layer
    proposed = namespace(tries).maximum(in_layers, accepted.astype(in_layers.dtype))
    return Tally.of(problem, accepted=accepted, proposed=proposed, effective=accepted)


class ExactStage(Stage):
    """Accepts skeletons, and fills them in on the output grid."""

    sampler: Sampler

    @property
    def name(self) -> str:
        return self.sampler.proposal.name

    def _jobs(self, problem: Problem, per_lane: int) -> int:
        return per_lane * filling_lanes(problem.num_steps, problem.dtype)

    def block_shape(self, problem: Problem, num_samples: int) -> tuple[int, int]:
        size = self._jobs(problem, _JOBS_PER_LANE_UNDER_JIT if on_cpu() else _JOBS_PER_LANE)
        # A row's bounds take as much room as a few bridges.
        return rectangle(size, problem.num_rows, num_samples, least_width=4)

    def layout(self, problem: Problem, num_samples: int) -> Layout:
        return laid_out(self._jobs(problem, _JOBS_PER_LANE), slot_width(), 2**17 // ROWS_TO_A_TABLE)

    def _survey(self, block: Block) -> tuple[BoundTable, tuple[Frame, Array]]:
        table, frames, tries = diagnose(self.sampler.proposal, block.problem, block.details[0])
        return table, (frames, tries)

    def surveyed(self, problem: Problem, num_samples: int, trials: Trials) -> tuple[Any, Any]:
        return trials.all_rows(self._survey, np.full(problem.num_rows, num_samples, problem.dtype))

    def plan(self, problem: Problem, active: Array, num_samples: int, trials: Trials) -> Plan:
        table, (frames, _) = self.surveyed(problem, num_samples, trials)
        return Plan(active, frames.status, problem.too_rounded, frames, table)

    def draw(self, block: Block) -> Draws:
        (accept_key, fill_key), (_, problem, frames, table, wanted) = split(block.key), block
        form, count = self.sampler.proposal.form, problem.num_steps
        rows = jnp.arange(wanted.size) // wanted.shape[1]
        tickets, status, tries = accept(
            accept_key, self.sampler, problem, table, frames, rows, wanted.ravel()
        )
        tally = count_candidates(problem, frames.in_layer, status, tries)
        outline, heights = tickets.outline, jnp.zeros((wanted.size, 0), problem.dtype)
        if count > 1:
            fractions = jnp.asarray(np.arange(1, count) / count, problem.dtype)
            times = jnp.outer(jnp.repeat(problem.rows.duration, wanted.shape[1]), fractions)
            good = wanted.ravel() & (status == Status.OK.value)
            heights, filled = fill_tickets(fill_key, form, tickets, times, good)
            status = jnp.where(good, filled, status)
        # The driver puts the end points in.
        paths = outline.origin[:, None] + outline.sign[:, None] * jnp.pad(heights, ((0, 0), (1, 1)))
        return Draws(paths.reshape(*wanted.shape, -1), status.reshape(wanted.shape), tally)
