"""Rejection sampling, plain and modified (Baltazar-Larios and Esparza, 2.2.1 and 2.2.2)."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxbridge.bridges.proposal import Rejecting
from jaxbridge.core.noise import Stream
from jaxbridge.core.rejection import verdict
from jaxbridge.jump.lanes import Path, Record, full_if
from jaxbridge.jump.method import JumpMethod
from jaxbridge.jump.problem import JumpInterval, JumpProblem
from jaxbridge.jump.walk import walk, write_down


class Rejection(JumpMethod, Rejecting):
    """Exact, independent bridges: free paths, until one ends in the right state.

    A bridge takes 1 / P(end | start) tries, so a rare end is out of reach.

    Attributes:
        max_jumps: the room for jumps in a path.
        max_tries: the candidates allowed for one bridge.
    """

    max_tries: int = eqx.field(static=True, default=100_000, kw_only=True)

    def _must_jump(self, interval: JumpInterval) -> Bool[Array, ""] | bool:
        return False

    def candidate(
        self, stream: Stream, problem: JumpProblem, interval: JumpInterval
    ) -> tuple[Path, Int[Array, ""]]:
        free = walk(
            stream,
            problem.rates,
            interval.first,
            interval.duration,
            write_down,
            Record.between(interval.start, interval.end, problem.num_steps),
            must_jump=self._must_jump(interval),
        )
        # A candidate runs on past its buffer, since it needs the room only if it is accepted.
        accepted = free.state == interval.last
        full = free.running | (accepted & free.notes.overflowed)
        return free.notes.path, full_if(full, verdict(accepted, jnp.array(True)))

    def obstacles(self, problem: JumpProblem) -> tuple[Int[Array, " rows"], Bool[Array, " rows"]]:
        return problem.row_status, problem.too_coarse


class ModifiedRejection(Rejection):
    """Exact, independent bridges, by rejection with the first jump forced where the ends differ.

    That suits short gaps, unless the end is two or more jumps away. Only the first jump may be
    forced: to force later ones as well would favour paths that jump late.

    Attributes:
        max_jumps: the room for jumps in a path.
        max_tries: the candidates allowed for one bridge.
    """

    def _must_jump(self, interval: JumpInterval) -> Bool[Array, ""]:
        return interval.first != interval.last
