"""The driver under jit and vmap: loops over chunks of rows, and for each over blocks of samples.

A block's key is folded from the stage, the chunk and the block's number. A device fills its own
share of the output by drawing every block that overlaps it, so no draw depends on the shares.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxbridge.core.compiling import compiled
from jaxbridge.core.noise import fold_in, split, standard_key
from jaxbridge.core.platforms import on_cpu
from jaxbridge.core.status import Status
from jaxbridge.engine.batch import Batch, along_paths, point_shape
from jaxbridge.engine.notes import Notes, first_status, summarise
from jaxbridge.engine.result import Bridges
from jaxbridge.engine.stage import Block, Plan, Stage, Tally, Trial


class Task(NamedTuple):
    """A stage with its number in the method, and what it is to draw."""

    key: PRNGKeyArray
    stage: Stage
    number: int
    problem: Batch
    num_samples: int


class Span(NamedTuple):
    """The rows, or the samples, that one device fills. The last span may reach past the end."""

    first: Any
    size: int
    total: int

    @property
    def is_whole(self) -> bool:
        return isinstance(self.first, int)

    @property
    def end(self) -> Any:
        return self.total if self.is_whole else jnp.minimum(self.first + self.size, self.total)

    def holds(self, indices: Array) -> Array | bool:
        return self.is_whole or (indices >= self.first) & (indices < self.end)

    def place(self, indices: Array, mask: Array | bool = True) -> Array:
        """Indices into the device's own arrays. Writes to any others are dropped."""
        return jnp.where(mask & self.holds(indices), indices - self.first, self.size)


class Share(NamedTuple):
    """One device's rectangle of the output."""

    rows: Span
    samples: Span

    @classmethod
    def whole(cls, num_rows: int, num_samples: int) -> "Share":
        return cls(Span(0, num_rows, num_rows), Span(0, num_samples, num_samples))


class Progress(NamedTuple):
    paths: Float[Array, "..."]
    status: Int[Array, "rows samples"]
    notes: Notes


def begin(problem: Batch, share: Share) -> Progress:
    shape = (share.rows.size, share.samples.size)
    status, notes = first_status(problem), Notes.blank(problem)
    if not share.samples.is_whole:
        notes = notes._replace(given_up=jnp.zeros_like(status))
    if not share.rows.is_whole:
        status = status.at[share.rows.first + jnp.arange(shape[0])].get(mode="clip")
    paths = jnp.full((*shape, problem.num_steps + 1, *point_shape(problem)), jnp.nan, problem.dtype)
    return Progress(paths, jnp.broadcast_to(status[:, None], shape), notes)


class _Trials:
    """Runs the trials of a chunk's plan within the same program."""

    compiles_apart = False

    def __init__(self, task: Task) -> None:
        self.task, self.uses = task, 0

    def _block(self, details: Any, shared: Any, wanted: Array) -> Block:
        self.uses += 1
        return Block(fold_in(self.task.key, self.uses), self.task.problem, details, shared, wanted)

    def each_row(self, trial: Trial, rows: Bool[Array, " rows"], details: Any = None) -> Any:
        return trial(self._block(details, None, rows))

    def all_rows(self, trial: Trial, details: Any = None) -> tuple[Any, Any]:
        return self.each_row(trial, self.task.problem.rows.valid, details)

    def each_path(
        self, trial: Trial, rows: Array, count: int, details: Any = None, shared: Any = None
    ) -> Any:
        stage, problem = self.task.stage, self.task.problem
        # Where paths are long, a whole pilot would take more room than a block.
        layout = stage.layout(problem, 1)
        room = layout.slots * layout.width * (4 if on_cpu() else 1)
        parts = -(-count // max(room // len(rows), 1))
        wanted = jnp.broadcast_to(rows[:, None], (len(rows), -(-count // parts)))
        block = self._block(details, shared, wanted)
        if parts == 1:
            return trial(block)
        results = lax.map(lambda key: trial(block._replace(key=key)), split(block.key, parts))
        return jax.tree.map(lambda x: x.swapaxes(0, 1).reshape(len(rows), -1)[:, :count], results)

    def foresee(self, trial: Trial, details: Callable[[Any], Any], shared: Any) -> None:
        """Here all is one program."""

    def rehearsal(self, rows: Array, count: int, details: Any, shared: Any) -> Any:
        return self.each_path(
            lambda block: self.task.stage.draw(block).trial, rows, count, details, shared
        )


def _add(total: Tally, rows: Array, part: Tally | None) -> Tally:
    if part is None:
        return total
    return jax.tree.map(lambda old, new: old.at[rows].add(new, mode="drop"), total, part)


def _draw_rows(
    task: Task, plan: Plan, rows: Array, width: int, share: Share, progress: Progress
) -> Progress:
    """Fills the given rows of the output, which are those of `task`, `width` samples at a time."""
    part, num_rows, num_samples = task.problem, share.rows.total, task.num_samples
    # Blocks that are whole slices of the output are written by a plain copy, not by a scatter.
    aligned = share.samples.size % width == num_samples % width == 0
    contiguous = part.num_rows == 1 and (share.samples.is_whole or aligned)

    def more(carry: tuple[Array, Array, Progress]) -> Array:
        block, alive, progress = carry
        return (block * width < share.samples.end) & alive.any() & ~progress.notes.stopped

    def one_block(carry: tuple[Array, Array, Progress]) -> tuple[Array, Array, Progress]:
        block, alive, (output, status, notes) = carry
        first = jnp.minimum(block * width, num_samples - width)
        samples = first + jnp.arange(width, dtype=jnp.int32)
        wanted = alive[:, None] & (samples >= block * width)[None]
        own = Block(fold_in(task.key, block), part, plan.details, plan.shared, wanted)
        draws = task.stage.draw_states(own)
        paths, ok = draws.paths, draws.status == Status.OK.value
        where = (share.rows.place(rows[:, None], wanted), share.samples.place(samples)[None])
        if contiguous:
            corner = (rows[0] - share.rows.first, first - share.samples.first)
            origin = (*corner, *[jnp.int32(0)] * (paths.ndim - 2))
            old = lax.dynamic_slice(output, origin, paths.shape)
            paths = jnp.where(along_paths(wanted, paths), paths, old)
            output = lax.dynamic_update_slice(output, paths, origin)
        else:
            output = output.at[where].set(paths, mode="drop")
        failed = (wanted & ~ok).any(axis=1)
        # Two devices may draw one block, and only one may count it.
        counted = alive & share.rows.holds(rows) & share.samples.holds(block * width)
        notes = notes._replace(
            tally=_add(notes.tally, jnp.where(counted, rows, num_rows), draws.tally),
            stopped=failed.any() & part.stop_at_failure,
        )
        if notes.given_up is not None:
            later = jnp.where(failed, num_samples - first - width, 0)
            notes = notes._replace(given_up=notes.given_up.at[rows].max(later, mode="drop"))
        status = status.at[where].set(draws.status, mode="drop")
        return block + 1, alive & ~failed, Progress(output, status, notes)

    alive = plan.taken & (plan.status == Status.OK.value)
    first_block = jnp.int32(share.samples.first // width)
    return lax.while_loop(more, one_block, (first_block, alive, progress))[2]


def fill(task: Task, share: Share, progress: Progress) -> Progress:
    """Offers the stage the open rows, and draws the share of those that it takes."""
    stage, number, num_samples = task.stage, task.number, task.num_samples
    key, problem = fold_in(standard_key(task.key), number), stage.prepare(task.problem)
    num_rows = problem.num_rows
    height, width = stage.block_shape(problem, num_samples)
    is_open = (progress.notes.stage < 0) & stage.offered(problem)
    queue = jnp.nonzero(is_open, size=num_rows + height, fill_value=num_rows)[0].astype(jnp.int32)
    first, end = jnp.int32(0), is_open.sum()
    if not share.rows.is_whole:
        first, end = (
            (queue < row).sum(dtype=jnp.int32) for row in (share.rows.first, share.rows.end)
        )
        end = jnp.where(first < end, end, 0)

    def more(carry: tuple[Array, Progress]) -> Array:
        return (carry[0] * height < jnp.asarray(end, carry[0].dtype)) & ~carry[1].notes.stopped

    def one_chunk(carry: tuple[Array, Progress]) -> tuple[Array, Progress]:
        chunk, (paths, status, notes) = carry
        rows = lax.dynamic_slice_in_dim(queue, chunk * height, height)
        active = rows < num_rows
        part = problem.take(jnp.where(active, rows, rows[0]))
        plan_key, draw_key = split(fold_in(key, chunk))
        trials = _Trials(task._replace(key=plan_key, problem=part))
        plan = stage.plan(part, active, num_samples, trials)
        plan = plan._replace(taken=plan.taken & active)
        taken = jnp.where(plan.taken, rows, num_rows)
        failed = plan.taken & (plan.status != Status.OK.value)
        counted = share.rows.holds(rows) & (share.samples.first == 0)
        notes = notes._replace(
            stage=notes.stage.at[taken].set(number, mode="drop"),
            burn_in=notes.burn_in.at[taken].set(plan.burn_in, mode="drop"),
            coarse=notes.coarse.at[taken].set(plan.coarse, mode="drop"),
            disputed=notes.disputed.at[rows].max(plan.disputed, mode="drop"),
            tally=_add(notes.tally, jnp.where(counted, taken, num_rows), plan.tally),
            stopped=failed.any() & problem.stop_at_failure,
        )
        status = status.at[share.rows.place(rows, failed)].set(plan.status[:, None], mode="drop")
        own = task._replace(key=draw_key, problem=part)
        return chunk + 1, _draw_rows(own, plan, rows, width, share, Progress(paths, status, notes))

    return lax.while_loop(more, one_chunk, (first // height, progress))[1]


@functools.partial(compiled, rejects=True)
def run_traced(tasks: list[Task], names: tuple[str, ...]) -> Bridges:
    """Runs the stages in turn on one device."""
    problem, num_samples = tasks[0].problem, tasks[0].num_samples
    share = Share.whole(problem.num_rows, num_samples)
    progress = begin(problem, share)
    for task in tasks:
        progress = fill(task, share, progress)
    paths = progress.paths.reshape(*problem.batch_shape, *progress.paths.shape[1:])
    return Bridges(paths, *summarise(problem, progress.status, progress.notes, names))
