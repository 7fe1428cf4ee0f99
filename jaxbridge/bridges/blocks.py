"""One stage's pass over a batch: chunks of rows, and for each chunk blocks of samples.

A block's key is folded from the stage, the chunk and the block's number. A device fills its own
share of the output by drawing every block that overlaps it, so no draw depends on the shares.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxbridge.bridges.batch import Batch, along_paths, point_shape
from jaxbridge.core.noise import fold_in, split, standard_key
from jaxbridge.core.status import Status

if TYPE_CHECKING:
    from jaxbridge.bridges.stages import Stage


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


class Task(NamedTuple):
    """A stage with its number in the method, and what it is to draw."""

    key: PRNGKeyArray
    stage: "Stage"
    number: Any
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


class Notes(NamedTuple):
    """What has been learnt of each row of the whole batch."""

    stage: Int[Array, " rows"]  # −1 while the row is open
    burn_in: Int[Array, " rows"]
    coarse: Bool[Array, " rows"]
    disputed: Bool[Array, " rows"]
    tally: Tally
    stopped: Bool[Array, ""]
    given_up: Int[Array, " rows"] | None  # samples after a failure, if devices share the row


class Progress(NamedTuple):
    paths: Float[Array, "..."]
    status: Int[Array, "rows samples"]
    notes: Notes


def begin(problem: Batch, share: Share) -> Progress:
    shape = (share.rows.size, share.samples.size)
    status = jnp.where(problem.rows.valid, Status.ABANDONED.value, problem.row_status)
    notes = Notes(
        jnp.where(problem.rows.valid, -1, 0).astype(jnp.int32),
        jnp.zeros_like(status),
        jnp.zeros_like(problem.rows.valid),
        jnp.zeros_like(problem.rows.valid),
        Tally.of(problem),
        jnp.array(False),
        None if share.samples.is_whole else jnp.zeros_like(status),
    )
    if not share.rows.is_whole:
        status = status.at[share.rows.first + jnp.arange(shape[0])].get(mode="clip")
    paths = jnp.full((*shape, problem.num_steps + 1, *point_shape(problem)), jnp.nan, problem.dtype)
    return Progress(paths, jnp.broadcast_to(status[:, None], shape), notes)


def _add(total: Tally, rows: Array, part: Tally) -> Tally:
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
        draws = task.stage.draw(fold_in(task.key, block), part, plan, wanted)
        ok = draws.status == Status.OK.value
        paths = jnp.where(along_paths(ok, draws.paths), part.states(draws.paths), jnp.nan)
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
        return (carry[0] * height < end) & ~carry[1].notes.stopped

    def one_chunk(carry: tuple[Array, Progress]) -> tuple[Array, Progress]:
        chunk, (paths, status, notes) = carry
        rows = lax.dynamic_slice_in_dim(queue, chunk * height, height)
        active = rows < num_rows
        part = problem.take(jnp.where(active, rows, rows[0]))
        plan_key, draw_key = split(fold_in(key, chunk))
        plan = stage.plan(plan_key, part, active, num_samples)
        plan = plan._replace(taken=plan.taken & active)
        taken = jnp.where(plan.taken, rows, num_rows)
        failed = plan.taken & (plan.status != Status.OK.value)
        counted = share.rows.holds(rows) & (share.samples.first == 0)
        notes = notes._replace(
            stage=notes.stage.at[taken].set(number, mode="drop"),
            burn_in=notes.burn_in.at[taken].set(plan.burn_in, mode="drop"),
            coarse=notes.coarse.at[taken].set(plan.coarse | part.too_coarse, mode="drop"),
            disputed=notes.disputed.at[rows].max(plan.disputed, mode="drop"),
            tally=_add(notes.tally, jnp.where(counted, taken, num_rows), plan.tally),
            stopped=failed.any() & problem.stop_at_failure,
        )
        status = status.at[share.rows.place(rows, failed)].set(plan.status[:, None], mode="drop")
        own = task._replace(key=draw_key, problem=part)
        return chunk + 1, _draw_rows(own, plan, rows, width, share, Progress(paths, status, notes))

    return lax.while_loop(more, one_chunk, (first // height, progress))[1]
