"""What the jump samplers share."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from jaxbridge.bridges.stages import Draws, Method, Plan, Stage, Tally, rectangle
from jaxbridge.core.checks import check_count
from jaxbridge.core.compiling import lane_count
from jaxbridge.core.noise import Stream
from jaxbridge.core.status import Status
from jaxbridge.jump.lanes import Path
from jaxbridge.jump.problem import Interval, JumpProblem, JumpProcesses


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
    def survey(self, problem: JumpProblem, interval: Interval) -> tuple[Int[Array, ""], Any]:
        """A status for one row, and what all its paths share."""

    @abc.abstractmethod
    def path(
        self, stream: Stream, problem: JumpProblem, interval: Interval, shared: Any
    ) -> tuple[Path, Int[Array, ""]]:
        """One bridge and its status."""

    def block_shape(self, problem: JumpProblem, num_samples: int) -> tuple[int, int]:
        # It does not depend on the buffers, so a larger buffer gives the same draws.
        # With more lanes a CPU would hand each step's noise to a second thread, and wait for it.
        return rectangle(lane_count(16 * len(problem.rates)) // 2, problem.num_rows, num_samples)

    def plan(
        self, key: PRNGKeyArray, problem: JumpProblem, active: Array, num_samples: int
    ) -> Plan:
        status, shared = jax.vmap(lambda interval: self.survey(problem, interval))(problem.rows)
        zeros = jnp.zeros_like(status)
        return Plan(active, status, zeros, problem.too_coarse, Tally.of(problem), shared)

    def draw(self, key: PRNGKeyArray, problem: JumpProblem, plan: Plan, wanted: Array) -> Draws:
        # The lanes step together, so those of a row that is not wanted copy one that is.
        in_use = wanted.any(1)
        source = jnp.where(in_use, jnp.arange(len(in_use)), jnp.argmax(in_use))
        rows, details = jax.tree.map(lambda column: column[source], (problem.rows, plan.details))

        def one(interval: Interval, shared: Any, lane: Array) -> tuple[Path, Array]:
            return self.path(Stream.of(key, lane), problem, interval, shared)

        lanes = jnp.arange(wanted.size).reshape(wanted.shape)
        paths, status = jax.vmap(jax.vmap(one, (None, None, 0)))(rows, details, lanes)
        good = (wanted & (status == Status.OK.value)).sum(1)
        tally = Tally.of(problem, accepted=good, proposed=wanted.sum(1), effective=good)
        return Draws(paths, status, tally)


def lost_if(lost: Array) -> Int[Array, ""]:
    """The status of a bridge whose probability the float type cannot hold."""
    return jnp.where(lost, Status.NOT_FINITE.value, Status.OK.value).astype(jnp.int32)
