"""What the jump samplers share."""

import abc
import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxbridge.core.checks import check_count
from jaxbridge.core.compiling import compiled, namespace
from jaxbridge.core.noise import Stream
from jaxbridge.core.platforms import lane_count, on_cpu
from jaxbridge.core.status import Status
from jaxbridge.engine.method import Method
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
from jaxbridge.jump.lanes import Path
from jaxbridge.jump.problem import JumpInterval, JumpProblem, JumpProcesses
from jaxbridge.models.semigroup import Matrix


class JumpMethod(Method):
    """A sampler for a `MarkovChain`. It has no time grid."""

    substeps: None = eqx.field(static=True, default=None, init=False, repr=False)
    max_jumps: int | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        if self.max_jumps is not None:
            check_count("max_jumps", self.max_jumps)

    @property
    def family(self) -> JumpProcesses:
        return JumpProcesses(self.max_jumps)


class OnePassStage(Stage):
    """A sampler that rejects nothing, written for one row and one path."""

    @abc.abstractmethod
    def tables(self, rates: Matrix, durations: Float[Array, "2"], max_points: int) -> Any:
        """What all rows share, from the shortest and the longest of their durations."""

    @abc.abstractmethod
    def diagnose(self, problem: JumpProblem, interval: JumpInterval) -> tuple[Int[Array, ""], Any]:
        """A status for one row, and what all its paths share."""

    @abc.abstractmethod
    def path(
        self, stream: Stream, problem: JumpProblem, interval: JumpInterval, shared: Any
    ) -> tuple[Path, Int[Array, ""]]:
        """One bridge and its status."""

    def prepare(self, problem: JumpProblem) -> JumpProblem:
        lengths = problem.rows.duration
        span = namespace(lengths).stack([lengths.min(), lengths.max()])
        return dataclasses.replace(
            problem, tables=_tables(self, problem.rates, span, problem.max_points)
        )

    def _lanes(self, problem: JumpProblem) -> int:
        # On a CPU it does not depend on the buffers, so a larger buffer gives the same draws.
        # With more lanes it would hand each step's noise to a second thread, and wait for it.
        lanes = lane_count(16 * len(problem.rates), problem.dtype) // 2
        return lanes if on_cpu() else min(lanes, lane_count(2 * problem.num_steps, problem.dtype))

    def block_shape(self, problem: JumpProblem, num_samples: int) -> tuple[int, int]:
        return rectangle(self._lanes(problem), problem.num_rows, num_samples)

    def layout(self, problem: JumpProblem, num_samples: int) -> Layout:
        layout = laid_out(self._lanes(problem), slot_width(), 16 * len(problem.rates), repeats=16)
        return layout._replace(group=min(layout.chunk, 4 * layout.group))

    def _surveys(self, block: Block) -> tuple[Int[Array, " rows"], Any]:
        return jax.vmap(lambda interval: self.diagnose(block.problem, interval))(block.problem.rows)

    def plan(self, problem: JumpProblem, active: Array, num_samples: int, trials: Trials) -> Plan:
        status, details = trials.each_row(self._surveys, active)
        return Plan(active, status, problem.too_coarse, details)

    def draw(self, block: Block) -> Draws:
        key, problem, details, _, wanted = block
        # The lanes step together, so those of a row that is not wanted copy one that is.
        in_use = wanted.any(1)
        source = jnp.where(in_use, jnp.arange(len(in_use)), jnp.argmax(in_use))
        rows, details = jax.tree.map(lambda column: column[source], (problem.rows, details))

        def one(interval: JumpInterval, shared: Any, lane: Array) -> tuple[Path, Array]:
            return self.path(Stream.of(key, lane), problem, interval, shared)

        lanes = jnp.arange(wanted.size).reshape(wanted.shape)
        paths, status = jax.vmap(jax.vmap(one, (None, None, 0)))(rows, details, lanes)
        good = (wanted & (status == Status.OK.value)).sum(1)
        tally = Tally.of(problem, accepted=good, proposed=wanted.sum(1), effective=good)
        return Draws(paths, status, tally)


@compiled
def _tables(stage: OnePassStage, rates: Matrix, durations: Array, max_points: int) -> Any:
    return stage.tables(rates, durations, max_points)


def lost_if(lost: Array) -> Int[Array, ""]:
    """The status of a bridge whose probability the float type cannot hold."""
    return jnp.where(lost, Status.NOT_FINITE.value, Status.OK.value).astype(jnp.int32)
