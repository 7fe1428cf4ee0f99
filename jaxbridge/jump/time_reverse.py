"""The time-reverse sampler (Baltazar-Larios and Esparza, section 3)."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxbridge.bridges.proposal import Hit, Proposal
from jaxbridge.core.compiling import namespace
from jaxbridge.core.noise import Stream
from jaxbridge.core.rejection import verdict
from jaxbridge.core.status import Status
from jaxbridge.jump.forecast import MOST_JUMPS
from jaxbridge.jump.lanes import Path, Record, choose, full_if, uniform_pair
from jaxbridge.jump.method import JumpMethod
from jaxbridge.jump.problem import JumpInterval, JumpProblem, JumpProcesses
from jaxbridge.jump.walk import Walk, walk, write_down
from jaxbridge.models.chain import reversed_rates


class TimeReverse(JumpMethod, Proposal):
    """Approximate, independent bridges, from a forward and a backward path spliced where they meet.

    The result is the true bridge conditioned on being hit by a stationary path: close for gaps
    beyond `time_to_stationarity`, biased for short ones. Wrap it in `Refresh` or `PseudoMarginal`
    for the exact law. The chain must have one stationary law, which visits the end state.

    Attributes:
        max_jumps: the room for jumps in a path.
        max_tries: the candidates, and the auxiliary paths, allowed for one bridge.
    """

    max_tries: int = eqx.field(static=True, default=100_000, kw_only=True)

    @property
    def family(self) -> JumpProcesses:
        return JumpProcesses(self.max_jumps, reverses=True)

    def candidate(
        self, stream: Stream, problem: JumpProblem, interval: JumpInterval
    ) -> tuple[Path, Int[Array, ""]]:
        duration, room = interval.duration, problem.num_steps

        # Unless the chain is reversible, its own rates would give jumps that it cannot make.
        rates = reversed_rates(problem.rates, problem.tables)
        record = Record.between(interval.end.at[0].set(0), interval.end, room)
        backward = walk(stream, rates, interval.last, duration, write_down, record, number=1).notes
        # Counted from the end, stay k is in states[k] and begins at begins[k].
        ends, states = duration - backward.path[:, 0], backward.path[:, 1]
        begins = jnp.append(ends[1:], 0)
        stays = jnp.arange(room + 1, dtype=jnp.int32)

        def until_they_meet(before: Walk, after: Walk) -> tuple[Record, Array]:
            record, meeting = before.notes
            shared = _overlaps(before, after, begins, ends, states) & (stays <= backward.jumps)
            meeting = jnp.where(meeting < 0, jnp.where(shared, stays, -1).max(), meeting)
            return record.add(after.time, after.state, after.running & (meeting < 0)), meeting

        notes = Record.between(interval.start, interval.end, room), jnp.int32(-1)
        forward = walk(stream, problem.rates, interval.first, duration, until_they_meet, notes)
        head, meeting = forward.notes

        # The jumps after the meeting are those into the backward stays meeting − 1, …, 0.
        stay = meeting - (stays - head.jumps)
        times = jnp.maximum(begins[stay], jnp.finfo(problem.dtype).tiny)
        tail = jnp.where(
            (stay >= 0)[:, None], jnp.stack([times, states[stay]], 1), interval.end[None]
        )
        path = jnp.where((stays <= head.jumps)[:, None], head.path, tail)
        met = meeting >= 0
        full = backward.overflowed | forward.running | (met & (head.jumps + meeting > room))
        return path, full_if(full, verdict(met, jnp.array(True)))

    def auxiliary(
        self, stream: Stream, problem: JumpProblem, interval: JumpInterval, path: Path
    ) -> Hit:
        begins, states = path.T
        ends = jnp.append(begins[1:], interval.duration)

        def note_hit(before: Walk, after: Walk) -> Array:
            return before.notes | _overlaps(before, after, begins, ends, states).any()

        first = choose(problem.tables, uniform_pair(stream, MOST_JUMPS, problem.dtype)[0])
        free = walk(stream, problem.rates, first, interval.duration, note_hit, jnp.array(False))
        shares_an_end = (first == interval.first) | (free.state == interval.last)
        return Hit(free.notes | shares_an_end, shares_an_end, ~free.running)

    def witnesses(self, problem: JumpProblem) -> Float[Array, "rows 1 points 2"]:
        """A path that never leaves its two ends, which is seldom hit if both are rare states."""
        start, end = problem.rows.start[:, None], problem.rows.end[:, None]
        halfway = end.at[..., 0].divide(2)
        points = jnp.arange(problem.num_steps + 1)[None, :, None]
        return jnp.where(points == 0, start, jnp.where(points == 1, halfway, end))[:, None]

    def statistic(self, paths: Array) -> Array:
        """The number of jumps."""
        return (jnp.diff(paths[..., 1]) != 0).sum(-1, dtype=paths.dtype)

    def obstacles(self, problem: JumpProblem) -> tuple[Int[Array, " rows"], Bool[Array, " rows"]]:
        visited = problem.tables[problem.rows.last] > 0
        status = namespace(visited).where(
            visited, problem.row_status, Status.NO_STATIONARY_LAW.value
        )
        return status, problem.too_coarse


def _overlaps(
    before: Walk, after: Walk, begins: Array, ends: Array, states: Array
) -> Bool[Array, " stays"]:
    """The stays of another path that share a state and a moment with this stay of a walk."""
    same = states == before.state.astype(states.dtype)
    return before.running & same & (begins <= after.time) & (ends >= before.time)
