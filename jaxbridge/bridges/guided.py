"""Guided proposals with a Metropolis correction."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxbridge.bridges.guide import fit_guide
from jaxbridge.bridges.independence import (
    Pilot,
    Weighted,
    chain_layout,
    draws_per_chain,
    metropolis,
    pilot_size,
    read_pilot,
    run_chains,
)
from jaxbridge.bridges.kernel import Kernel, Move
from jaxbridge.bridges.problem.types import Problem
from jaxbridge.bridges.proposal import first_failure, row_failure
from jaxbridge.bridges.refresh import LONG_GAP
from jaxbridge.bridges.vector.guide import Stepper, VectorGuide
from jaxbridge.bridges.vector.problem import Diffusions, VectorProblem
from jaxbridge.bridges.vector.scouting import in_all_slots, scouted, suspects, with_a_released_slot
from jaxbridge.bridges.weighing import Weigher
from jaxbridge.core.checks import detached
from jaxbridge.core.compiling import compiled, namespace
from jaxbridge.core.noise import Stream, split
from jaxbridge.core.platforms import lane_count, on_cpu
from jaxbridge.core.status import Status
from jaxbridge.engine.batch import Family, along_paths, point_shape
from jaxbridge.engine.stage import (
    Block,
    Draws,
    Layout,
    Plan,
    Stage,
    Trials,
    is_bulk,
    rectangle,
    slot_width,
)

NUM_PARTICLES = 32
_MAX_BURN_IN, _MAX_BURN_IN_OF_MIXTURES = 48, 256
_MOST_DOUBT = 0.1**2  # the relative variance of the mass that a guide may have missed
_MANY_ROWS = 256
_MOST_CHAINS_ON_CPU = 512  # in a block outside jit, which even one draw pays for
_QUICK_BURN_IN = 24  # beyond this another stage is likely to be cheaper
_GAUSSIAN = 1e-3  # a variance of the weights that only a linear drift achieves over a long gap


class Guided(Kernel):
    """Bridges with the exact law, up to the time grid, from proposals pulled to the end point.

    It reaches what `Crossing` cannot: outliers, short gaps, and models with no stationary law. The
    proposal is a Gaussian path fitted to each interval. For a vector model, or one that asks for
    the time or covariates, it is the model's own steps with their noise steered, along each of the
    routes that a search finds. Where its weights are uneven, `sample_bridges` draws each proposal
    with a particle filter. `init` and `step` use neither particles nor that search, and reach other
    routes only as free paths do. The drift must be continuous. Over a long gap with several wells,
    prefer `Auto`.

    Attributes:
        substeps: time steps for each step of the output.
    """

    substeps: int | None = eqx.field(static=True, default=1, kw_only=True)
    _follows_time: ClassVar[bool] = True

    @property
    def family(self) -> Family:
        return Diffusions()

    def stages(self) -> tuple[Stage, ...]:
        return GuidedStage(optional=True), GuidedStage(NUM_PARTICLES)

    def _first(self, key: PRNGKeyArray, problem: Problem) -> Move:
        guides, wanted = _kernel_guides(problem), problem.rows.valid[:, None]
        pilot = Pilot.blank(problem)
        fine = problem.on_grid(problem.fine_steps, 1)
        draws = run_chains(
            key, fine, pilot, wanted, 1, lambda key, _: draw_weighted(key, fine, guides, 1)
        )
        return Move(draws.paths, wanted, draws.status)

    def _next(
        self, key: PRNGKeyArray, problem: Problem, paths: Array, alive: Array, memory: Any
    ) -> Move:
        path_key, accept_key = split(key)
        guides, scale = _kernel_guides(problem), _scale(problem)
        current = jax.vmap(lambda guide, path: guide.log_weight(scale, path))(guides, paths[:, 0])[
            :, None
        ]
        new = draw_weighted(path_key, problem, guides, 1)
        broken = jnp.where(jnp.isnan(current), Status.NOT_FINITE.value, Status.OK.value).astype(
            jnp.int32
        )
        accepted = metropolis(accept_key, current, new.log_weight) & alive
        return Move(jnp.moveaxis(new.paths, 0, 2), accepted, first_failure(broken, new.status))


def _scale(problem: Any) -> Any:
    """What the guides need of the model."""
    if isinstance(problem, VectorProblem):
        return Stepper.of(problem.transformed.model, problem.rows)
    return problem.transformed


def fit_guides(problem: Problem | VectorProblem) -> Any:
    """One guide for each row. Any guide gives unbiased weights, so it needs no gradient."""
    scale, rows = _scale(detached(problem)), detached(problem.rows)
    if isinstance(problem, VectorProblem):
        grid = problem.fine_steps, problem.for_inference, problem.num_steps
        return jax.vmap(lambda row: VectorGuide.fit(scale, row, *grid))(rows)
    guides = jax.vmap(lambda row: fit_guide(scale, row, problem.fine_steps))(rows)
    return jax.vmap(Weigher.of)(problem.rows, guides)


compiled_guides = compiled(fit_guides)


def _kernel_guides(problem: Any) -> Any:
    guides = fit_guides(problem)
    if not isinstance(problem, VectorProblem) or (long := suspects(problem)) is None:
        return guides
    return with_a_released_slot(_scale(problem), guides, long)


def _guides(block: Block) -> Any:
    return fit_guides(block.problem)


def _scouted(block: Block) -> VectorGuide:
    return scouted(block.key, _scale(block.problem), block.details, block.wanted)


def _with_all_routes(problem: Any, rows: Array, guides: Any, trials: Trials) -> Any:
    """The guides with the routes of these rows, or None if it is known that one is enough."""
    if not isinstance(problem, VectorProblem) or (long := suspects(problem)) is None:
        return None
    if namespace(rows := rows & long) is not np:
        return trials.each_row(_scouted, rows, guides)
    if not (rows.any() and (found := trials.each_row(_scouted, rows, guides)).several.any()):
        return None
    return jax.tree.map(
        lambda new, old: np.where(along_paths(rows, new), new, old), found, in_all_slots(guides)
    )


def draw_weighted(
    key: PRNGKeyArray, problem: Problem, guides: Weigher, width: int, num_particles: int = 1
) -> Weighted:
    """`width` independent proposals for each row."""
    scale = _scale(problem)

    def draw(weigher: Weigher, lane: Array) -> tuple[Array, Array]:
        if num_particles == 1:
            return weigher.draw(scale, Stream.of(key, lane))
        return weigher.draw_by_particles(scale, Stream.of(key, lane), num_particles)

    lanes = jnp.arange(problem.num_rows * width).reshape(problem.num_rows, width)
    for_row = jax.vmap(draw, (None, 0), out_axes=(1, 0))
    paths, log_weight = jax.vmap(for_row, out_axes=(1, 0))(guides, lanes)
    return Weighted(paths, log_weight, _status_of(log_weight))


def _status_of(log_weight: Array) -> Array:
    codes = np.array([Status.OK, Status.NOT_FINITE], np.int32)
    return namespace(log_weight).where(log_weight < np.inf, *codes)  # zero is a plain rejection


class GuidedStage(Stage):
    """Chains of guided proposals.

    An `optional` stage takes only rows that mix quickly. A `wary` one also leaves long gaps, unless
    the guide is exact: its pilot could look good and yet never visit a second well.
    """

    num_particles: int = eqx.field(static=True, default=1)
    optional: bool = eqx.field(static=True, default=False)
    wary: Any = np.False_  # not static, so that Auto and Guided share one program

    @property
    def name(self) -> str:
        return "Guided" if self.num_particles == 1 else "Guided, with particles"

    def _sizes(self, num_samples: int) -> tuple[int, int]:
        """The size of the pilot, and the draws that a chain gives."""
        if self.num_particles == 1:
            return pilot_size(num_samples), 1
        return pilot_size(num_samples, 256), draws_per_chain(num_samples)

    @property
    def tuning(self) -> dict[str, bool]:
        return {}

    def _chains(self, problem: Problem) -> int:
        values = problem.fine_steps * self.num_particles * math.prod(point_shape(problem))
        return 2 * lane_count(values, problem.dtype)

    def block_shape(self, problem: Problem, num_samples: int) -> tuple[int, int]:
        pilot, length = self._sizes(num_samples)
        size = self._chains(problem)
        rows, chains = rectangle(size, problem.num_rows, -(-num_samples // length), pilot)
        return rows, min(num_samples, chains * length)

    def layout(self, problem: Problem, num_samples: int) -> Layout:
        size, chains = math.prod(point_shape(problem)), self._chains(problem)
        # Wide slots run faster, but waste more on a row with few samples.
        is_tall = problem.num_rows > _MANY_ROWS and num_samples <= 2 * slot_width()
        width, length = slot_width() if is_tall else 32, self._sizes(num_samples)[1]
        if is_bulk(problem, num_samples) and num_samples >= 4 * chains:
            width = chains
        elif on_cpu():
            chains = min(chains, _MOST_CHAINS_ON_CPU)
        return chain_layout(chains, width, length, 8 * problem.fine_steps * size**2)

    def _weights(self, block: Block) -> Array:
        key, problem, guides, _, wanted = block
        return draw_weighted(key, problem, guides, wanted.shape[1], self.num_particles).log_weight

    def _fitted(self, problem: Problem, active: Array, guides: Any, trials: Trials) -> Any:
        """What the paths are drawn from."""
        return guides

    def plan(self, problem: Problem, active: Array, num_samples: int, trials: Trials) -> Plan:
        size, length = self._sizes(num_samples)
        rehearses = trials.compiles_apart and length == 1
        if rehearses:
            trials.foresee(_guides, lambda guides: (guides, Pilot.blank(problem)), length)
        guides = trials.each_row(_guides, active)
        mixtures = None if self.optional else _with_all_routes(problem, active, guides, trials)
        guides = guides if mixtures is None else mixtures
        source = self._fitted(problem, active, guides, trials)
        if rehearses:
            log_weights = trials.rehearsal(active, size, (source, Pilot.blank(problem)), length)
        else:
            log_weights = trials.each_path(self._weights, active, size, source)
        pilot = read_pilot(log_weights, _MAX_BURN_IN)
        status, taken, disputed = row_failure(_status_of(log_weights)), active, False
        if mixtures is not None:
            patient, several = read_pilot(log_weights, _MAX_BURN_IN_OF_MIXTURES), guides.several
            pilot = jax.tree.map(
                lambda *own: namespace(several).where(several, *own), patient, pilot
            )
            disputed = guides.doubt > _MOST_DOUBT
        if isinstance(guides, VectorGuide):
            codes = namespace(status).where(guides.unreachable, Status.UNREACHABLE.value, status)
            status = codes.astype(np.int32)
        if self.optional:
            taken = taken & (pilot.burn_in <= _QUICK_BURN_IN) & (status == Status.OK.value)
        safe = (problem.rows.relaxations <= LONG_GAP) | (pilot.weight_variance < _GAUSSIAN)
        taken = taken & ((safe & ~problem.drift_jumps) | ~self.wary)
        if (
            self.optional
            and (found := _with_all_routes(problem, taken, guides, trials)) is not None
        ):
            taken = taken & ~found.several
        coarse, tally = problem.too_coarse | problem.drift_jumps, pilot.tally(problem)
        return Plan(taken, status, coarse, (source, pilot), length, pilot.burn_in, tally, disputed)

    def draw(self, block: Block) -> Draws:
        key, problem, (guides, pilot), length, wanted = block

        def propose(key: PRNGKeyArray, running: Array) -> Weighted:
            return draw_weighted(key, problem, guides, running.shape[1], self.num_particles)

        return run_chains(key, problem, pilot, wanted, length, propose)
