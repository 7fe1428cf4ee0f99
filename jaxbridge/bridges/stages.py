"""Runs a sampler over a batch, block by block.

A method is a list of stages. Each stage looks at the rows that are still open, takes those that it
can serve, and leaves the rest to the next; the last takes all. The choice rests on a pilot with
noise of its own, so it cannot bias the draws.
"""

import abc
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxbridge.bridges.batch import Batch, Family, ScalarDiffusions, along_paths, point_shape
from jaxbridge.bridges.result import Bridges, BridgeStats
from jaxbridge.core.checks import check_count
from jaxbridge.core.compiling import compiled, is_traced
from jaxbridge.core.noise import fold_in, split, standard_key
from jaxbridge.core.status import Status

# A row has not mixed if more than this share of its law may be left over from the chains' start.
_UNMIXED = 0.04


class Plan(NamedTuple):
    """What a stage has decided for each row of a block."""

    taken: Bool[Array, " rows"]
    status: Int[Array, " rows"]  # a taken row whose status is not OK fails without a draw
    burn_in: Int[Array, " rows"]
    coarse: Bool[Array, " rows"]  # beyond the usual rule: the stage's own reasons to doubt its grid
    tally: "Tally"
    details: Any = None
    disputed: Bool[Array, " rows"] | bool = False  # counts as not mixed, whichever stage takes it


class Tally(NamedTuple):
    """Sums for each row, added up over blocks."""

    accepted: Float[Array, " rows"]
    proposed: Float[Array, " rows"]
    effective: Float[Array, " rows"]
    stuck: Float[Array, " rows"]  # the weight of states that a burn-in would not leave
    weight: Float[Array, " rows"]  # the weight of all states seen

    @classmethod
    def of(cls, problem: Batch, **sums: Array) -> "Tally":
        zeros = jnp.zeros(problem.num_rows, problem.dtype)
        return cls(*(jnp.asarray(sums.get(name, zeros), problem.dtype) for name in cls._fields))


class Draws(NamedTuple):
    """One block of bridges, in the sampler's coordinates and on the output grid."""

    paths: Float[Array, "rows samples times *point"]
    status: Int[Array, "rows samples"]
    tally: Tally


class Stage(eqx.Module):
    """One way of drawing bridges. Its `problem` is the `Batch` of its method's family."""

    rejects: ClassVar[bool] = True  # whether it runs on the rejection loop

    @property
    @abc.abstractmethod
    def name(self) -> str:
        """How `stats.method` reports it."""

    def is_needed(self, problem: Any) -> bool:
        """False if it is known before anything is compiled that it will be offered no row."""
        return True

    def offered(self, problem: Any) -> Bool[Array, " rows"] | bool:
        """The rows that it is to see, if they are still open."""
        return True

    def prepare(self, problem: Any) -> Any:
        """The problem with whatever all its blocks share, worked out once."""
        return problem

    @abc.abstractmethod
    def block_shape(self, problem: Any, num_samples: int) -> tuple[int, int]:
        """The rows and the samples of one block."""

    @abc.abstractmethod
    def plan(
        self, key: PRNGKeyArray, problem: Any, active: Bool[Array, " rows"], num_samples: int
    ) -> Plan:
        """Decides which rows to take, and how long to burn in."""

    @abc.abstractmethod
    def draw(
        self, key: PRNGKeyArray, problem: Any, plan: Plan, wanted: Bool[Array, "rows samples"]
    ) -> Draws:
        """Draws the wanted bridges of one block."""


class Method(eqx.Module):
    """A bridge sampler, as `sample_bridges` takes it."""

    substeps: eqx.AbstractVar[int | None]

    def __check_init__(self) -> None:
        if self.substeps is not None:
            check_count("substeps", self.substeps)

    @property
    def family(self) -> Family:
        """The kind of process that it serves."""
        return ScalarDiffusions()

    @abc.abstractmethod
    def stages(self) -> tuple[Stage, ...]:
        """The stages, in the order in which they are offered the rows."""


def rectangle(size: int, num_rows: int, num_samples: int, least_width: int = 1) -> tuple[int, int]:
    """Rows × samples of about `size`, with the samples cut into nearly equal parts."""
    samples = -(-num_samples // -(-num_samples // size))
    return max(1, min(num_rows, size // max(samples, least_width))), samples


class _Progress(NamedTuple):
    paths: Float[Array, "..."]
    status: Int[Array, "rows samples"]
    stage: Int[Array, " rows"]  # −1 while the row is open
    burn_in: Int[Array, " rows"]
    coarse: Bool[Array, " rows"]
    disputed: Bool[Array, " rows"]
    tally: Tally
    stopped: Bool[Array, ""]


def _begin(problem: Batch, num_samples: int) -> _Progress:
    shape = (problem.num_rows, num_samples)
    status = jnp.where(problem.rows.valid, Status.ABANDONED.value, problem.row_status)
    return _Progress(
        jnp.full((*shape, problem.num_steps + 1, *point_shape(problem)), jnp.nan, problem.dtype),
        jnp.broadcast_to(status[:, None], shape),
        jnp.where(problem.rows.valid, -1, 0).astype(jnp.int32),
        jnp.zeros_like(status),
        problem.too_coarse,
        jnp.zeros_like(problem.rows.valid),
        Tally.of(problem),
        jnp.array(False),
    )


def _add(total: Tally, rows: Array, part: Tally) -> Tally:
    return jax.tree.map(lambda old, new: old.at[rows].add(new, mode="drop"), total, part)


def _draw_rows(
    key: PRNGKeyArray,
    stage: Stage,
    part: Batch,
    plan: Plan,
    rows: Array,
    width: int,
    progress: _Progress,
) -> _Progress:
    """Fills the given rows of the output, `width` samples at a time."""
    num_rows, num_samples = progress.status.shape
    # Blocks that are whole slices of the output are written by a plain copy, not by a scatter.
    contiguous = part.num_rows == 1

    def more(carry: tuple[Array, Array, _Progress]) -> Array:
        block, alive, progress = carry
        return (block * width < num_samples) & alive.any() & ~progress.stopped

    def one_block(carry: tuple[Array, Array, _Progress]) -> tuple[Array, Array, _Progress]:
        block, alive, progress = carry
        first = jnp.minimum(block * width, num_samples - width)
        samples = first + jnp.arange(width, dtype=jnp.int32)
        wanted = alive[:, None] & (samples >= block * width)[None]
        draws = stage.draw(fold_in(key, block), part, plan, wanted)
        ok = draws.status == Status.OK.value
        paths = jnp.where(along_paths(ok, draws.paths), part.states(draws.paths), jnp.nan)
        where = (jnp.where(wanted, rows[:, None], num_rows), samples[None])
        if contiguous:
            corner = (rows[0], first, *[jnp.int32(0)] * (paths.ndim - 2))
            old = lax.dynamic_slice(progress.paths, corner, paths.shape)
            paths = lax.dynamic_update_slice(
                progress.paths, jnp.where(along_paths(wanted, paths), paths, old), corner
            )
        else:
            paths = progress.paths.at[where].set(paths, mode="drop")
        failed = (wanted & ~ok).any(axis=1)
        progress = progress._replace(
            paths=paths,
            status=progress.status.at[where].set(draws.status, mode="drop"),
            tally=_add(progress.tally, jnp.where(alive, rows, num_rows), draws.tally),
            stopped=failed.any() & part.stop_at_failure,
        )
        return block + 1, alive & ~failed, progress

    alive = plan.taken & (plan.status == Status.OK.value)
    return lax.while_loop(more, one_block, (jnp.int32(0), alive, progress))[2]


def _run_stage(
    job: tuple[PRNGKeyArray, Stage, Any, Batch, int], progress: _Progress | None
) -> _Progress:
    key, stage, number, problem, num_samples = job
    key = fold_in(standard_key(key), number)
    problem = stage.prepare(problem)
    num_rows, each_row = problem.num_rows, (num_samples, -1, *point_shape(problem))
    progress = progress or _begin(problem, num_samples)
    progress = progress._replace(paths=progress.paths.reshape(num_rows, *each_row))
    height, width = stage.block_shape(problem, num_samples)
    is_open = (progress.stage < 0) & stage.offered(problem)
    queue = jnp.nonzero(is_open, size=num_rows + height, fill_value=num_rows)[0].astype(jnp.int32)

    def more(carry: tuple[Array, _Progress]) -> Array:
        return (carry[0] * height < is_open.sum()) & ~carry[1].stopped

    def one_chunk(carry: tuple[Array, _Progress]) -> tuple[Array, _Progress]:
        chunk, progress = carry
        rows = lax.dynamic_slice_in_dim(queue, chunk * height, height)
        active = rows < num_rows
        part = problem.take(jnp.where(active, rows, rows[0]))
        plan_key, draw_key = split(fold_in(key, chunk))
        plan = stage.plan(plan_key, part, active, num_samples)
        plan = plan._replace(taken=plan.taken & active)
        taken = jnp.where(plan.taken, rows, num_rows)
        failed = plan.taken & (plan.status != Status.OK.value)
        progress = progress._replace(
            status=progress.status.at[jnp.where(failed, rows, num_rows)].set(
                plan.status[:, None], mode="drop"
            ),
            stage=progress.stage.at[taken].set(number, mode="drop"),
            burn_in=progress.burn_in.at[taken].set(plan.burn_in, mode="drop"),
            coarse=progress.coarse.at[taken].max(plan.coarse, mode="drop"),
            disputed=progress.disputed.at[rows].max(plan.disputed, mode="drop"),
            tally=_add(progress.tally, taken, plan.tally),
            stopped=failed.any() & problem.stop_at_failure,
        )
        return chunk + 1, _draw_rows(draw_key, stage, part, plan, rows, width, progress)

    progress = lax.while_loop(more, one_chunk, (jnp.int32(0), progress))[1]
    # Outside this compiled function a reshape would copy the output.
    return progress._replace(paths=progress.paths.reshape(*problem.batch_shape, *each_row))


@functools.cache
def _runner(rejects: bool) -> Callable[..., _Progress]:
    return compiled(_run_stage, donate="all-except-first", rejects=rejects)


@compiled
def _summarise(
    problem: Batch, progress: _Progress, names: tuple[str, ...]
) -> tuple[Array, Array, BridgeStats]:
    tally, shape = progress.tally, problem.batch_shape
    left_over = jnp.where(tally.weight > 0, tally.stuck / tally.weight, 0)
    left_over = jnp.where(progress.disputed, 1, left_over)
    mixed = left_over <= _UNMIXED
    # Unmixed draws are worth as many exact ones as have the same mean square error.
    effective = jnp.where(mixed, tally.effective, 1 / (1 / tally.effective + left_over**2))
    stats = BridgeStats(
        acceptance_rate=(tally.accepted / jnp.maximum(tally.proposed, 1)).reshape(shape),
        effective_sample_size=effective.reshape(shape),
        mixed=mixed.reshape(shape),
        burn_in=progress.burn_in.reshape(shape),
        step_too_coarse=progress.coarse.reshape(shape),
        _stage=jnp.maximum(progress.stage, 0).reshape(shape),
        _stage_names=names,
        substeps=problem.substeps,
    )
    fractions = jnp.linspace(0, 1, problem.num_steps + 1, dtype=problem.dtype)
    times = (problem.rows.duration[:, None] * fractions[None]).reshape(*shape, -1)
    return times, progress.status.reshape(*shape, -1), stats


def run_stages(key: PRNGKeyArray, method: Method, problem: Batch, num_samples: int) -> Bridges:
    """Draws all the bridges. Outside jit, a stage that has nothing to do is not even compiled."""
    stages = method.stages()
    (number, stage), *later = (pair for pair in enumerate(stages) if pair[1].is_needed(problem))
    progress = _runner(stage.rejects)((key, stage, np.int32(number), problem, num_samples), None)
    for number, stage in later:
        if not is_traced(progress) and min(progress.stage.tolist()) >= 0:
            break
        progress = _runner(stage.rejects)(
            (key, stage, np.int32(number), problem, num_samples), progress
        )
    names = tuple(stage.name for stage in stages)
    return Bridges(progress.paths, *_summarise(problem, progress._replace(paths=None), names))  # type: ignore[arg-type]
