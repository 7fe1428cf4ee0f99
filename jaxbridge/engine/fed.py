"""The driver outside jit. The host feeds blocks of fixed shapes, so that each is compiled once.

A block's contents and its key follow from the call alone, so no draw depends on the number of
threads or devices, nor on which of them was quicker.
"""

import dataclasses
import functools
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PRNGKeyArray

from jaxbridge.core.compiling import bound, compiled, to_host
from jaxbridge.core.feeding import (
    aligned_empty,
    in_blocks,
    in_host_memory,
    num_threads,
    side_by_side,
    spread,
)
from jaxbridge.core.noise import Seeds, fold_in, key_from
from jaxbridge.core.platforms import on_cpu
from jaxbridge.core.progress import counter
from jaxbridge.core.status import Status
from jaxbridge.engine.batch import Batch, point_shape
from jaxbridge.engine.notes import Notes, first_status, summarise
from jaxbridge.engine.output import Output, output_for
from jaxbridge.engine.result import Bridges
from jaxbridge.engine.slots import Line, locate
from jaxbridge.engine.stage import Block, Draws, Layout, Plan, Stage, Trial, cut_to_size

Mask = Any  # an array in NumPy with a flag for each row


class _Work(NamedTuple):
    """What the blocks of a chunk share."""

    trial: Trial
    problem: Any
    details: Any
    shared: Any


def _part(work: _Work, key: PRNGKeyArray, rows: Array, wanted: Array, owners: Any = None) -> Any:
    problem = dataclasses.replace(work.problem.take(rows), owners=owners)
    details = jax.tree.map(lambda column: column[rows], work.details)
    return work.trial(Block(key, problem, details, work.shared, wanted))


def _on_rows(work: _Work, words: Array, rows: Array, wanted: Array) -> Any:
    return _part(work, key_from(words), rows, wanted)


def _on_slots(
    common: tuple[_Work, Array, Layout], words: Array, place: Array, into: Array | None = None
) -> Any:
    """Draws may be written `into` the paths of an earlier block: fresh pages are slow to touch."""
    results = _slots(common, words, place)
    if into is None:
        return results
    return results._replace(paths=lax.dynamic_update_slice_in_dim(into, results.paths, 0, 0))


def _slots(common: tuple[_Work, Array, Layout], words: Array, place: Array) -> Any:
    work, queue, (_, _, slots, width, repeats) = common
    positions, _, wanted = locate(place, slots * repeats, width)
    if repeats == 1:
        return _part(work, key_from(words), queue[positions], wanted, positions - place[0])

    @jax.jit  # it is traced for its shapes first
    def block(number: Array) -> Any:
        own, mask = (
            lax.dynamic_slice_in_dim(x, number * slots, slots) for x in (positions, wanted)
        )
        return _part(work, fold_in(key_from(words), number), queue[own], mask, own - own[0])

    def add_block(number: Array, results: Any) -> Any:
        return jax.tree.map(
            lambda whole, new: lax.dynamic_update_slice_in_dim(whole, new, number * slots, 0),
            results,
            block(number),
        )

    shapes = block.eval_shape(jnp.int32(0))
    blank = jax.tree.map(lambda x: jnp.zeros((slots * repeats, *x.shape[1:]), x.dtype), shapes)
    return lax.fori_loop(jnp.int32(0), wanted[::slots, 0].sum(dtype=jnp.int32), add_block, blank)


@functools.cache
def _program(function: Callable[..., Any], **tuning: Any) -> Callable[..., Any]:
    return compiled(function, **tuning)


class _Chunk:
    """Runs programs on the rows of one chunk. It is the `Trials` of their plan."""

    compiles_apart = True

    def __init__(
        self, seeds: Seeds, stage: Stage, problem: Batch, layout: Layout, devices: tuple[Any, ...]
    ) -> None:
        self.seeds, self.stage, self.problem = seeds, stage, problem
        self.layout, self.devices = layout, devices
        filling: Any = np.arange(layout.chunk, dtype=np.int32) % problem.num_rows
        self._filling, self._filled = filling, problem.take(filling)
        self.spares = threading.local()

    def padded(self, column: np.ndarray) -> np.ndarray:
        """With as many entries as the largest chunk has, since programs know only that shape."""
        whole = np.zeros((self.layout.chunk, *column.shape[1:]), column.dtype)
        whole[: len(column)] = column
        return whole

    def work(self, trial: Trial, details: Any, shared: Any = None) -> _Work:
        return _Work(trial, self._filled, jax.tree.map(self.padded, details), shared)

    def each_row(self, trial: Trial, rows: Mask, details: Any = None) -> Any:
        seeds, size = self.seeds.fresh(), self.layout.group
        queue = np.flatnonzero(rows).astype(np.int32) if rows.any() else np.zeros(1, np.int32)
        program = bound(_program(_on_rows), self.work(trial, details), often=len(queue) > 4 * size)

        def run(number: int, own: np.ndarray) -> Any:
            wanted = rows[own] & (number * size + np.arange(size) < len(queue))
            return program(seeds.words(number), own, wanted)

        def scattered(column: np.ndarray) -> np.ndarray:
            whole = np.zeros((len(rows), *column.shape[1:]), column.dtype)
            whole[queue] = column
            return whole

        return jax.tree.map(scattered, in_blocks(run, queue, size))

    def all_rows(self, trial: Trial, details: Any = None) -> tuple[Any, Any]:
        program = bound(_program(_on_rows, brief=True), self.work(trial, details))
        count = self.problem.num_rows
        wanted = np.arange(self.layout.chunk) < count
        shared, own = program(self.seeds.fresh().words(0), self._filling, wanted)
        return shared, jax.tree.map(lambda column: column[:count], to_host(own))

    def blocks(
        self, work: _Work, rows: Mask, count: int, layout: Layout
    ) -> tuple[Line, Int[np.ndarray, " chunk"], Callable[[int, Any], Any]]:
        """The line of slots, the rows in their order there, and a function that runs a block.

        The paths that a thread gets from it last only until that thread runs another block.
        """
        line = Line(int(rows.sum()), count, layout.slots * layout.repeats, layout.width)
        queue, seeds = self.padded(np.flatnonzero(rows).astype(np.int32)), self.seeds.fresh()
        program, common = _program(_on_slots, **self.stage.tuning), (work, queue, layout)
        on = functools.cache(lambda device: bound(program, common, device, line.num_blocks > 4))
        reuses = on_cpu() and work.trial == self.stage.draw_states

        def run(block: int, device: Any) -> Any:
            arguments = seeds.words(block), line.place(block)
            if not reuses:
                return on(device)(*arguments)
            if (spare := vars(self.spares).pop("paths", None)) is None:
                problem = self.problem
                shape = line.slots, line.width, problem.num_steps + 1, *point_shape(problem)
                spare = jnp.zeros(shape, problem.dtype, device=device)
            draws = on(device)(*arguments, into=spare)
            self.spares.paths = draws.paths
            return draws

        return line, queue, run

    def _gather(
        self, work: _Work, rows: Mask, count: int, layout: Layout, pick: Callable[[Any], Any]
    ) -> Any:
        line, queue, run = self.blocks(work, rows, count, layout)
        parts: list[Any] = [None] * max(line.num_blocks, 1)  # with no rows, one for the shapes

        def keep(block: int, device: Any) -> None:
            parts[block] = to_host(pick(run(block, device)))

        def joined(*columns: np.ndarray) -> np.ndarray:
            whole = np.zeros((len(rows), count), columns[0].dtype)
            for block, column in enumerate(columns):
                for piece in line.pieces(block):
                    whole[queue[piece.rows], piece.samples] = piece.of(column)
            return whole

        spread(keep, len(parts), self.devices)
        return jax.tree.map(joined, *parts)

    def each_path(self, trial: Trial, rows: Mask, count: int, details: Any = None) -> Any:
        work = self.work(trial, details)
        layout = cut_to_size(self.stage.layout(self._filled, 1), self.problem, count)
        return self._gather(work, rows, count, layout, lambda results: results)

    def rehearsal(self, rows: Mask, count: int, details: Any, shared: Any) -> Any:
        work = self.work(self.stage.draw_states, details, shared)
        return self._gather(work, rows, count, self.layout, lambda draws: draws.trial)

    def foresee(self, trial: Trial, details: Callable[[Any], Any], shared: Any) -> None:
        program, size = bound(_program(_on_rows), self.work(trial, None)), self.layout.group
        idle = np.zeros(2, np.uint32), np.zeros(size, np.int32), np.zeros(size, bool)
        if not program.is_new(*idle):
            return
        nobody = np.zeros(self.problem.num_rows, bool)
        blank = jax.tree.map(
            lambda x: np.zeros((len(nobody), *x.shape[1:]), x.dtype), program.shapes(*idle)
        )
        # With seeds of its own, or the draws would depend on what had been compiled before.
        spare = _Chunk(Seeds([0]), self.stage, self.problem, self.layout, self.devices[:1])
        side_by_side(
            lambda: program(*idle),
            lambda: spare.rehearsal(nobody, 1, details(blank), shared),
            devices=self.devices,
        )


class _Run:
    """One call, with its output and what is known of each row."""

    def __init__(self, problem: Batch, num_samples: int, devices: tuple[Any, ...]) -> None:
        self.problem, self.num_samples, self.devices = problem, num_samples, devices
        tail = (problem.num_steps + 1, *point_shape(problem))
        self.output: Output = output_for(
            problem.batch_shape, num_samples, tail, problem.dtype, devices
        )
        self.notes: Any = Notes.blank(problem)
        # Only failures are written here, so a call with none never touches it.
        self.status = aligned_empty((problem.num_rows, num_samples), np.int32, zeroed=True)
        self.has_failures, self.unserved = False, np.ones(problem.num_rows, bool)
        self.count = counter("bridges", problem.num_rows * num_samples)
        self.stopped_at = np.inf  # the first chunk with a failure, if that ends the call

    def fail(self, rows: Any, samples: slice, codes: Any) -> None:
        if np.size(rows) and np.any(codes):
            self.status[rows, samples], self.has_failures = codes, True

    def _note_failure(self, chunk: int) -> None:
        if self.problem.stop_at_failure:
            self.stopped_at = min(self.stopped_at, chunk)

    def _homes(self, first_path: Callable[[int], tuple[int, int]]) -> Callable[[int], Any] | None:
        if len(self.output.holders) == 1:
            return None
        return lambda number: self.output.home(*first_path(number))

    def offer(self, seeds: Seeds, stage: Stage, number: int) -> None:
        """Offers the stage the open rows, and draws those that it takes."""
        rows = np.flatnonzero((self.notes.stage < 0) & stage.offered(self.problem))
        problem = stage.prepare(self.problem)
        layout = cut_to_size(stage.layout(problem, self.num_samples), problem, self.num_samples)
        chunks: Any = np.split(rows.astype(np.int32), range(layout.chunk, len(rows), layout.chunk))

        def serve(index: int, _: Any = None) -> None:
            if index > self.stopped_at or not len(own := chunks[index]):
                return
            chunk = _Chunk(seeds.part(index), stage, problem.take(own), layout, self.devices)
            everyone: Mask = np.ones(len(own), bool)
            plan = stage.plan(chunk.problem, everyone, self.num_samples, chunk)
            if (failed := self._record(plan, own, number)).any():
                self._note_failure(index)
            if index < self.stopped_at and (alive := plan.taken & ~failed).any():
                self._draw(chunk, index, plan, alive, own)

        # With few chunks, it is their blocks that the threads share.
        if len(chunks) < 4 * len(self.devices) * num_threads(len(self.devices)):
            for index in range(len(chunks)):
                serve(index)
        else:
            homes = (
                self._homes(lambda index: (chunks[index][0], 0)) if self.output.by_rows else None
            )
            spread(serve, len(chunks), self.devices, homes)

    def _record(self, plan: Any, rows: np.ndarray, number: int) -> Mask:
        """Notes a chunk's plan, and returns the rows that it failed."""
        notes, taken = self.notes, plan.taken
        failed, own = taken & (plan.status != Status.OK.value), rows[taken]
        notes.stage[own], notes.coarse[own] = number, plan.coarse[taken]
        notes.burn_in[own] = np.broadcast_to(plan.burn_in, taken.shape)[taken]
        notes.disputed[rows] |= plan.disputed
        for total, part in zip(notes.tally, plan.tally or (), strict=False):
            total[own] += part[taken]
        self.fail(rows[failed], slice(None), plan.status[failed, None])
        self.unserved[rows[failed]] = False
        return failed

    def _draw(self, chunk: _Chunk, index: int, plan: Plan, alive: Mask, rows: np.ndarray) -> None:
        work = chunk.work(chunk.stage.draw_states, plan.details, plan.shared)
        line, queue, run = chunk.blocks(work, alive, self.num_samples, chunk.layout)
        rows, books = rows[queue], threading.Lock()
        self.unserved[rows[: line.num_rows]] = False
        failed_at = np.full(line.num_rows, line.num_blocks)  # each row's first block that failed
        tallies: dict[int, list[tuple[slice, np.ndarray]]] = {}

        def draw_block(block: int, device: Any) -> None:
            pieces = line.pieces(block)
            own = failed_at[pieces[0].rows.start : pieces[-1].rows.stop]
            ended = index == self.stopped_at and failed_at.min() < block
            if ended or index > self.stopped_at or own.max() < block:
                for piece in pieces:
                    self.fail(rows[piece.rows], piece.samples, Status.ABANDONED.value)
                return
            draws: Draws = run(block, device)
            self.output.write(draws.paths, line, block, rows)
            status, tally = np.asarray(draws.status), np.stack(draws.tally, axis=1)
            tallies[block] = [(piece.rows, piece.by_row(tally).sum(1)) for piece in pieces]
            for piece in pieces:
                self.count((codes := piece.of(status)).size)
                if codes.any():
                    self.fail(rows[piece.rows], piece.samples, codes)
                    with books:
                        first = failed_at[piece.rows]
                        first[codes.any(1) & (first > block)] = block
                    self._note_failure(index)

        def first_path(block: int) -> tuple[int, int]:
            piece = line.pieces(block)[0]
            return rows[piece.rows.start], piece.samples.start

        spread(draw_block, line.num_blocks, self.devices, self._homes(first_path))
        # A failure ends its row. What another thread drew for it in the meantime must not count.
        for row in np.flatnonzero(failed_at < line.num_blocks):
            late = line.first_sample_after(int(failed_at[row]), int(row))
            self.status[rows[row], late:] = Status.ABANDONED.value
        sums = np.zeros((line.num_rows, len(self.notes.tally)))
        for block in sorted(tallies):
            for own, part in tallies[block]:
                sums[own] += np.where(failed_at[own, None] >= block, part, 0)
        for total, part in zip(self.notes.tally, sums.T, strict=True):
            total[rows[: line.num_rows]] += part


def run_fed(
    key: PRNGKeyArray,
    stages: dict[int, Stage],
    names: tuple[str, ...],
    problem: Batch,
    num_samples: int,
    devices: tuple[Any, ...],
) -> Bridges:
    """Runs the stages in turn. One that is offered no row is not compiled."""
    run, seeds = _Run(problem, num_samples, devices), Seeds.of(key)
    with np.errstate(all="ignore"):
        for number, stage in stages.items():
            is_open = (run.notes.stage < 0) & stage.offered(problem)
            if run.stopped_at == np.inf and is_open.any() and stage.is_needed(problem):
                run.offer(seeds.part(number), stage, number)
        left = np.flatnonzero(run.unserved)
        run.fail(left, slice(None), first_status(problem)[left, None])
        rest = summarise(problem, run.status, run.notes, names)
    paths = run.output.finish(run.status != Status.OK.value if run.has_failures else None)
    return Bridges(paths, *in_host_memory(rest))
