"""Stages on several devices, under jit. Each fills a rectangle of the output by itself.

Until they are joined, the rectangles may reach past the last row or sample, and each device keeps
its own notes on all the rows.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array

from jaxbridge.core.compiling import compiled
from jaxbridge.core.devices import mesh_of, on_each_device
from jaxbridge.core.status import Status
from jaxbridge.engine.batch import along_paths, point_shape
from jaxbridge.engine.notes import Notes, summarise
from jaxbridge.engine.result import Bridges
from jaxbridge.engine.traced import Progress, Share, Span, Task, begin, fill


def arrange(devices: tuple[object, ...], task: Task) -> Mesh:
    """The grid of devices, rows × samples, that leaves the busiest one the fewest blocks."""
    height, width = task.stage.block_shape(task.problem, task.num_samples)
    chunks, blocks = -(-task.problem.num_rows // height), -(-task.num_samples // width)
    count = len(devices)

    def load(rows: int) -> tuple[int, int]:
        # Devices that share a row repeat its pilot, so at a tie the rows are split.
        return math.ceil(chunks / rows) * math.ceil(blocks / (count // rows)), -rows

    options = [rows for rows in range(1, count + 1) if count % rows == 0]
    rows = min(options, key=load) if task.problem.batch_shape else 1
    return mesh_of(devices, rows=rows, samples=count // rows)


def divides(mesh: Mesh, task: Task) -> bool:
    """Whether the rectangles are equal. If not, each device ends up with all the paths."""
    rows, samples = mesh.shape["rows"], mesh.shape["samples"]
    return (*task.problem.batch_shape, 1)[0] % rows == task.num_samples % samples == 0


def _span(mesh: Mesh, axis: str, total: int) -> Span:
    size = -(-total // mesh.shape[axis])
    return Span(0 if mesh.shape[axis] == 1 else lax.axis_index(axis) * size, size, total)


def _run_stage(task: Task, progress: Progress | None, mesh: Mesh) -> Progress:
    """`fill` on every device."""

    def on_device(common: tuple[Task, Any], own: Progress | None) -> Progress:
        task, stage = common
        problem = task.problem
        share = Share(
            _span(mesh, "rows", problem.num_rows), _span(mesh, "samples", task.num_samples)
        )
        if own is None:
            own = begin(problem, share)
        else:
            notes = jax.tree.map(lambda leaf: leaf[0], own.notes)._replace(stage=stage)
            paths = own.paths.reshape(*own.status.shape, -1, *point_shape(problem))
            own = Progress(paths, own.status, notes)
        paths, status, notes = fill(task, share, own)
        notes = jax.tree.map(lambda leaf: leaf[None], notes)
        return Progress(paths if problem.batch_shape else paths[0], status, notes)

    grid: Any = PartitionSpec("rows", "samples")
    each: Any = PartitionSpec(("rows", "samples"))
    specs = Progress(grid if task.problem.batch_shape else PartitionSpec("samples"), grid, each)  # type: ignore[arg-type]
    if progress is None:
        return on_each_device(on_device, mesh, (task, None), None, (PartitionSpec(), specs))
    common = (task, progress.notes.stage.max(axis=0))
    return on_each_device(on_device, mesh, common, progress, (specs, specs))


def _pooled(notes: Notes) -> Notes:
    largest = jax.tree.map(lambda leaf: leaf.max(axis=0), notes)
    return largest._replace(tally=jax.tree.map(lambda leaf: leaf.sum(axis=0), notes.tally))


def _trimmed(progress: Progress, batch_shape: tuple[int, ...], count: int) -> tuple[Array, Array]:
    paths, status, notes = progress
    num_rows = math.prod(batch_shape)
    paths, status = (
        (paths if batch_shape else paths[None])[:num_rows, :count],
        status[:num_rows, :count],
    )
    if notes.given_up is not None:  # as one device would have, after a failure in the row
        late = jnp.arange(count)[None] >= count - notes.given_up[:, None]
        paths = jnp.where(along_paths(late, paths), jnp.nan, paths)
        status = jnp.where(late, Status.ABANDONED.value, status)
    return paths.reshape(*batch_shape, *paths.shape[1:]), status


@compiled
def run_shared(tasks: list[Task], names: tuple[str, ...], mesh: Mesh) -> Bridges:
    """Runs the stages in turn, and gives what one device would have made."""
    problem, progress = tasks[0].problem, None
    for task in tasks:
        progress = _run_stage(task, progress, mesh)
    assert progress is not None
    progress = progress._replace(notes=_pooled(progress.notes))
    paths, status = _trimmed(progress, problem.batch_shape, tasks[0].num_samples)
    return Bridges(paths, *summarise(problem, status, progress.notes, names))
