"""Direct sampling (Baltazar-Larios and Esparza, 2.2.3)."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbridge.core.noise import Stream
from jaxbridge.engine.stage import Stage
from jaxbridge.jump.ladder import Ladder, log_indicator, log_matmul, underflows
from jaxbridge.jump.lanes import (
    Path,
    Record,
    Uniforms,
    choose_by_log,
    full_if,
    repeat,
    uniform_pair,
)
from jaxbridge.jump.method import JumpMethod, OnePassStage, lost_if
from jaxbridge.jump.problem import JumpInterval, JumpProblem
from jaxbridge.models.semigroup import Matrix


class Direct(JumpMethod):
    """Exact, independent bridges, jump by jump, from the law of each stay given the end.

    The cost is that of the real jumps, however stiff the chain or rare the end. The root finder
    halves its bracket with a table of transition matrices, so it needs no eigenvectors.

    Attributes:
        max_jumps: the room for jumps in a path.
    """

    def stages(self) -> tuple[Stage, ...]:
        return (_DirectStage(),)


class _Position(NamedTuple):
    record: Record
    state: Int[Array, ""]
    time_left: Float[Array, ""]
    log_chance: Float[Array, ""]  # of the end, from here
    running: Bool[Array, ""]


class _Bracket(NamedTuple):
    """The two parts of the time left are kept apart, so that either may be tiny."""

    stay: Float[Array, ""]
    rest: Float[Array, ""]
    log_chances: Float[Array, "states 1"]  # of the end, from each state after the stay


def _invert_survival(
    ladder: Ladder, here: _Position, rate: Array, ends: Array, log_uniform: Array
) -> _Bracket:
    """The shortest stay t with exp(−λt) p(r − t) / p(r) below the uniform."""

    def halve(count: Array, carry: tuple[_Bracket, Array]) -> tuple[_Bracket, Array]:
        bracket, matrix = carry  # looked up a step ahead, so that the product vectorises
        rung = ladder.height - 1 - count
        shorter = _Bracket(
            bracket.stay - ladder.lengths[rung],
            bracket.rest + ladder.lengths[rung],
            log_matmul(matrix, bracket.log_chances),
        )
        log_survival = shorter.log_chances[here.state, 0] - here.log_chance - rate * shorter.stay
        take = (shorter.stay > 0) & (log_survival <= log_uniform)
        bracket = _Bracket(*(jnp.where(take, *pair) for pair in zip(shorter, bracket, strict=True)))
        return bracket, ladder.log_matrices[rung - 1]

    top = ladder.log_matrices[ladder.height - 1]
    whole = _Bracket(here.time_left, jnp.zeros_like(rate), ends)
    return lax.fori_loop(jnp.int32(0), ladder.height, halve, (whole, top))[0]


class _DirectStage(OnePassStage):
    @property
    def tuning(self) -> dict[str, bool]:
        return {"rejects": True, "merge_loops": False}  # merged, the root finder is 4 times slower

    @property
    def name(self) -> str:
        return "Direct"

    def tables(self, rates: Matrix, durations: Array, max_points: int) -> Ladder:
        return Ladder.of(rates, durations)

    def diagnose(self, problem: JumpProblem, interval: JumpInterval) -> tuple[Array, Array]:
        ladder, size = problem.tables, len(problem.rates)
        ends = log_indicator(interval.last[None], size, problem.dtype)
        chances = ladder.climb(ends, interval.duration, lambda column: column[interval.first, 0])
        return lost_if(underflows(chances[ladder.height], size)), chances[ladder.height]

    def path(
        self, stream: Stream, problem: JumpProblem, interval: JumpInterval, shared: Array
    ) -> tuple[Path, Array]:
        exits, log_rates = problem.rates.sum(1), jnp.log(problem.rates)
        ends = log_indicator(interval.last[None], len(exits), problem.dtype)

        def stay_and_jump(uniforms: Uniforms, here: _Position) -> _Position:
            for_time, for_state = uniforms
            rate, log_uniform = exits[here.state], jnp.log(for_time)
            log_no_jump = -rate * here.time_left - here.log_chance
            stays = (here.state == interval.last) & (log_uniform < log_no_jump)
            _, rest, log_chances = _invert_survival(problem.tables, here, rate, ends, log_uniform)
            log_weights = log_rates[here.state] + log_chances[:, 0]
            # Rounding can ask for a jump from the end state when none leads back to it.
            jumps = here.running & ~stays & (log_weights.max() > -jnp.inf)
            state = jnp.where(jumps, choose_by_log(log_weights, for_state), here.state)
            rest = jnp.minimum(rest, here.time_left)
            record = here.record.add(interval.duration - rest, state, jumps)
            return _Position(record, state, rest, log_chances[state, 0], jumps)

        record = Record.between(interval.start, interval.end, problem.num_steps)
        first = _Position(record, interval.first, interval.duration, shared, jnp.array(True))
        noise = functools.partial(uniform_pair, stream, dtype=problem.dtype)
        last = repeat(noise, lambda here: here.running, stay_and_jump, first, problem.num_steps + 1)
        status = full_if(last.record.overflowed, lost_if(last.state != interval.last))
        return last.record.path, status
