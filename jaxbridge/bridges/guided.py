"""Guided proposals with a Metropolis correction."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, PRNGKeyArray

from jaxbridge.bridges.batch import Family, point_shape
from jaxbridge.bridges.guide import fit_guide
from jaxbridge.bridges.independence import (
    Pilot,
    Weighted,
    draws_per_chain,
    metropolis,
    pilot_size,
    read_pilot,
    run_chains,
)
from jaxbridge.bridges.kernel import Kernel, Move
from jaxbridge.bridges.problem import Problem
from jaxbridge.bridges.proposal import first_failure, row_failure
from jaxbridge.bridges.refresh import LONG_GAP
from jaxbridge.bridges.stages import Draws, Plan, Stage, rectangle
from jaxbridge.bridges.vector.guide import VectorGuide
from jaxbridge.bridges.vector.problem import Diffusions, VectorProblem
from jaxbridge.bridges.weighing import Weigher
from jaxbridge.core.checks import detached
from jaxbridge.core.compiling import compiled, lane_count
from jaxbridge.core.noise import Stream, split
from jaxbridge.core.status import Status

NUM_PARTICLES = 32
_MAX_BURN_IN = 48
_QUICK_BURN_IN = 24  # beyond this another stage is likely to be cheaper
_GAUSSIAN = 1e-3  # a variance of the weights that only a linear drift achieves over a long gap


class Guided(Kernel):
    """Bridges with the exact law, up to the time grid, from proposals pulled to the end point.

    It reaches what `Crossing` cannot: outliers, short gaps, and models with no stationary law. The
    proposal is a Gaussian path fitted to each interval; for a vector model, the model's own steps,
    steered as its linearisation would be. Where its weights are uneven,
    `sample_bridges` draws each proposal with a particle filter; `init` and `step` never do. The
    drift must be continuous. Over a long gap with several wells, prefer `Auto`.

    Attributes:
        substeps: time steps for each step of the output.
    """

    substeps: int | None = eqx.field(static=True, default=1, kw_only=True)

    @property
    def family(self) -> Family:
        return Diffusions()

    def stages(self) -> tuple[Stage, ...]:
        return GuidedStage(optional=True), GuidedStage(NUM_PARTICLES)

    def _first(self, key: PRNGKeyArray, problem: Problem) -> Move:
        guides, wanted = fit_guides(problem), problem.rows.valid[:, None]
        zeros = jnp.zeros(problem.num_rows, problem.dtype)
        # With no burn-in the chains run only until they hold a path inside the domain.
        pilot = Pilot(zeros.astype(jnp.int32), zeros, zeros, zeros, zeros)
        fine = problem.on_grid(problem.fine_steps, 1)
        draws = run_chains(
            key, fine, pilot, wanted, 1, lambda key, _: draw_weighted(key, fine, guides, 1)
        )
        return Move(draws.paths, wanted, draws.status)

    def _next(
        self, key: PRNGKeyArray, problem: Problem, paths: Array, alive: Array, memory: Any
    ) -> Move:
        path_key, accept_key = split(key)
        guides = fit_guides(problem)
        current = jax.vmap(lambda guide, path: guide.log_weight(problem.unit, path))(
            guides, paths[:, 0]
        )[:, None]
        new = draw_weighted(path_key, problem, guides, 1)
        broken = jnp.where(jnp.isnan(current), Status.NOT_FINITE.value, Status.OK.value).astype(
            jnp.int32
        )
        accepted = metropolis(accept_key, current, new.log_weight) & alive
        return Move(jnp.moveaxis(new.paths, 0, 2), accepted, first_failure(broken, new.status))


def fit_guides(problem: Problem | VectorProblem) -> Any:
    """One guide for each row. Any guide gives unbiased weights, so it needs no gradient."""
    unit, rows = detached((problem.unit, problem.rows))
    if isinstance(problem, VectorProblem):
        return jax.vmap(lambda row: VectorGuide.fit(unit.model, row, problem.fine_steps))(rows)
    guides = jax.vmap(lambda row: fit_guide(unit, row, problem.fine_steps))(rows)
    return jax.vmap(Weigher.of)(problem.rows, guides)


compiled_guides = compiled(fit_guides)


def draw_weighted(
    key: PRNGKeyArray, problem: Problem, guides: Weigher, width: int, num_particles: int = 1
) -> Weighted:
    """`width` independent proposals for each row."""

    def draw(weigher: Weigher, lane: Array) -> tuple[Array, Array]:
        if num_particles == 1:
            return weigher.draw(problem.unit, Stream.of(key, lane))
        return weigher.draw_by_particles(problem.unit, Stream.of(key, lane), num_particles)

    lanes = jnp.arange(problem.num_rows * width).reshape(problem.num_rows, width)
    for_row = jax.vmap(draw, (None, 0), out_axes=(1, 0))
    paths, log_weight = jax.vmap(for_row, out_axes=(1, 0))(guides, lanes)
    usable = log_weight < jnp.inf  # a weight of zero is a plain rejection
    status = jnp.where(usable, Status.OK.value, Status.NOT_FINITE.value).astype(jnp.int32)
    return Weighted(paths, log_weight, status)


class GuidedStage(Stage):
    """Chains of guided proposals.

    An `optional` stage takes only rows that mix quickly. A `wary` one also leaves long gaps, unless
    the guide is exact: its pilot could look good and yet never visit a second well.
    """

    rejects: ClassVar[bool] = False
    num_particles: int = eqx.field(static=True, default=1)
    optional: bool = eqx.field(static=True, default=False)
    wary: Bool[ArrayLike, ""] = np.False_  # not static, so that Auto and Guided share one program

    @property
    def name(self) -> str:
        return "Guided" if self.num_particles == 1 else "Guided, with particles"

    def _sizes(self, num_samples: int) -> tuple[int, int]:
        """The size of the pilot, and the draws that a chain gives."""
        if self.num_particles == 1:
            return pilot_size(num_samples), 1
        return pilot_size(num_samples, 256), draws_per_chain(num_samples)

    def block_shape(self, problem: Problem, num_samples: int) -> tuple[int, int]:
        pilot, length = self._sizes(num_samples)
        size = (
            lane_count(problem.fine_steps * self.num_particles * math.prod(point_shape(problem)))
            * 2
        )
        rows, chains = rectangle(size, problem.num_rows, -(-num_samples // length), pilot)
        return rows, min(num_samples, chains * length)

    def plan(self, key: PRNGKeyArray, problem: Problem, active: Array, num_samples: int) -> Plan:
        size, length = self._sizes(num_samples)
        guides = fit_guides(problem)
        trial = draw_weighted(key, problem, guides, size, self.num_particles)
        pilot = read_pilot(trial.log_weight, _MAX_BURN_IN)
        status, taken = row_failure(trial.status), active
        if self.optional:
            taken &= (pilot.burn_in <= _QUICK_BURN_IN) & (status == Status.OK.value)
        safe = (problem.rows.relaxations <= LONG_GAP) | (pilot.weight_variance < _GAUSSIAN)
        taken &= (safe & ~problem.drift_jumps) | jnp.logical_not(self.wary)
        biased = jnp.broadcast_to(problem.drift_jumps, active.shape)
        return Plan(
            taken, status, pilot.burn_in, biased, pilot.tally(problem), (guides, pilot, length)
        )

    def draw(self, key: PRNGKeyArray, problem: Problem, plan: Plan, wanted: Array) -> Draws:
        guides, pilot, length = plan.details

        def propose(key: PRNGKeyArray, running: Array) -> Weighted:
            return draw_weighted(key, problem, guides, running.shape[1], self.num_particles)

        return run_chains(key, problem, pilot, wanted, length, propose)
