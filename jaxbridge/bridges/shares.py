"""A stage on several devices. Each fills a rectangle of the output, and they never communicate.

Until `join`, the rectangles may reach past the last row or sample, and each device keeps its own
notes on all the rows.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array

from jaxbridge.bridges.batch import along_paths, point_shape
from jaxbridge.bridges.blocks import Notes, Progress, Share, Span, Task, begin, fill
from jaxbridge.core.compiling import compiled, is_traced
from jaxbridge.core.devices import mesh_of, on_each_device
from jaxbridge.core.status import Status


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


def _span(mesh: Mesh, axis: str, total: int) -> Span:
    size = -(-total // mesh.shape[axis])
    return Span(0 if mesh.shape[axis] == 1 else lax.axis_index(axis) * size, size, total)


def run_stage(task: Task, progress: Progress | None, mesh: Mesh) -> Progress:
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


@compiled
def _pooled(notes: Notes) -> Notes:
    largest = jax.tree.map(lambda leaf: leaf.max(axis=0), notes)
    return largest._replace(tally=jax.tree.map(lambda leaf: leaf.sum(axis=0), notes.tally))


@compiled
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


def join(progress: Progress, batch_shape: tuple[int, ...], num_samples: int) -> Progress:
    """What one device would have made. Paths that divide evenly stay where they are."""
    progress = progress._replace(notes=_pooled(progress.notes))
    fits = len(batch_shape) < 2 and progress.status.shape == (math.prod(batch_shape), num_samples)
    given_up = progress.notes.given_up
    if fits and (given_up is None or not (is_traced(given_up) or np.asarray(given_up).any())):
        return progress
    return Progress(*_trimmed(progress, batch_shape, num_samples), progress.notes)
