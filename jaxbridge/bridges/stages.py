"""Runs a sampler over a batch, block by block.

A method is a list of stages. Each stage looks at the rows that are still open, takes those that it
can serve, and leaves the rest to the next; the last takes all. The choice rests on a pilot with
noise of its own, so it cannot bias the draws.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from jaxbridge.bridges import shares
from jaxbridge.bridges.batch import Batch, Family, ScalarDiffusions, point_shape
from jaxbridge.bridges.blocks import Draws, Notes, Plan, Progress, Share, Tally, Task, begin, fill
from jaxbridge.bridges.problem import Problem
from jaxbridge.bridges.result import Bridges, BridgeStats
from jaxbridge.core.checks import cast_floats, check_count
from jaxbridge.core.compiling import compiled, inside_jit, is_traced
from jaxbridge.core.devices import Devices, replicated, settled
from jaxbridge.core.limits import check_memory

__all__ = ["Draws", "Method", "Plan", "Stage", "Tally", "rectangle", "run_in_turn", "run_stages"]

# A row has not mixed if more than this share of its law may be left over from the chains' start.
_UNMIXED = 0.04


class Stage(eqx.Module):
    """One way of drawing bridges. Its `problem` is the `Batch` of its method's family."""

    rejects: ClassVar[bool] = True  # whether it runs on the rejection loop
    merge_loops: ClassVar[bool] = True  # see `compiled`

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

    def _run(self, key: PRNGKeyArray, problem: Any, num_samples: int, devices: Devices) -> Bridges:
        stages = self.stages()
        names = tuple(stage.name for stage in stages)
        return run_in_turn(key, dict(enumerate(stages)), names, problem, num_samples, devices)


def rectangle(size: int, num_rows: int, num_samples: int, least_width: int = 1) -> tuple[int, int]:
    """Rows × samples of about `size`, with the samples cut into nearly equal parts."""
    parts = -(-num_samples // size)
    samples = -(-num_samples // (parts + parts % 2 * (parts > 1)))  # an even number shares well
    return max(1, min(num_rows, size // max(samples, least_width))), samples


def _run_stage(task: Task, progress: Progress | None) -> Progress:
    problem = task.problem
    share = Share.whole(problem.num_rows, task.num_samples)
    each_row = (task.num_samples, -1, *point_shape(problem))
    progress = progress or begin(problem, share)
    progress = progress._replace(paths=progress.paths.reshape(problem.num_rows, *each_row))
    progress = fill(task, share, progress)
    # Outside this compiled function a reshape would copy the output.
    return progress._replace(paths=progress.paths.reshape(*problem.batch_shape, *each_row))


@functools.cache
def _runner(function: Callable[..., Progress], stage: type[Stage]) -> Callable[..., Progress]:
    return compiled(
        function, donate="all-except-first", rejects=stage.rejects, merge_loops=stage.merge_loops
    )


@compiled
def _summarise(
    problem: Batch, status: Array, notes: Notes, names: tuple[str, ...]
) -> tuple[Array, Array, BridgeStats]:
    tally, shape = notes.tally, problem.batch_shape
    left_over = jnp.where(tally.weight > 0, tally.stuck / tally.weight, 0)
    left_over = jnp.where(notes.disputed, 1, left_over)
    mixed = left_over <= _UNMIXED
    # Unmixed draws are worth as many exact ones as have the same mean square error.
    effective = jnp.where(mixed, tally.effective, 1 / (1 / tally.effective + left_over**2))
    stats = BridgeStats(
        acceptance_rate=(tally.accepted / jnp.maximum(tally.proposed, 1)).reshape(shape),
        effective_sample_size=effective.reshape(shape),
        mixed=mixed.reshape(shape),
        burn_in=notes.burn_in.reshape(shape),
        step_too_coarse=notes.coarse.reshape(shape),
        _stage=jnp.maximum(notes.stage, 0).reshape(shape),
        _stage_names=names,
        substeps=problem.substeps,
    )
    fractions = jnp.linspace(0, 1, problem.num_steps + 1, dtype=problem.dtype)
    times = (problem.rows.duration[:, None] * fractions[None]).reshape(*shape, -1)
    return times, status.reshape(*shape, -1), stats


def run_stages(
    key: PRNGKeyArray, method: Method, problem: Batch, num_samples: int, devices: Devices = None
) -> Bridges:
    """Draws all the bridges. Outside jit, it works in float64 where float32 would not do."""
    points = (problem.num_steps + 1, *point_shape(problem))
    check_memory((problem.num_rows, num_samples, *points), problem.dtype, len(devices or [None]))
    if (
        isinstance(problem, Problem)
        and problem.dtype == np.float32
        and can_read(key, problem)
        and np.asarray(problem.rows.imprecise).any()
    ):
        return _run_in_float64(key, method, problem, num_samples, devices)
    return method._run(key, problem, num_samples, devices)


def can_read(*trees: Any) -> bool:
    """Whether results computed from these will be concrete."""
    return not (is_traced(trees) or inside_jit())


def _run_in_float64(
    key: PRNGKeyArray, method: Method, problem: Problem, num_samples: int, devices: Devices
) -> Bridges:
    rows, shape = problem.on_host().rows, problem.batch_shape
    ends = (column.reshape(shape) for column in (rows.start_state, rows.end_state, rows.duration))
    arguments = cast_floats((jax.device_get(problem.unit.model), *ends), np.float64)
    with jax.enable_x64(True):
        grid = problem.num_steps, problem.substeps, bool(problem.stop_at_failure)
        wide = method.family.pose(jax.device_put(arguments), *grid)
        bridges = cast_floats(run_stages(key, method, wide, num_samples, devices), np.float32)
    rounded = rows.rounded.reshape(shape) & (problem.num_steps > 1)
    stats = dataclasses.replace(
        bridges.stats, step_too_coarse=bridges.stats.step_too_coarse | rounded
    )
    # Rounding can put a state on a bound.
    paths = jax.device_get(problem.unit.chart).clip(bridges.paths)
    paths = paths.at[..., 0].set(bridges.paths[..., 0]).at[..., -1].set(bridges.paths[..., -1])
    return dataclasses.replace(bridges, paths=paths, stats=stats)


def run_in_turn(
    key: PRNGKeyArray,
    stages: dict[int, Stage],
    names: tuple[str, ...],
    problem: Batch,
    num_samples: int,
    devices: Devices,
) -> Bridges:
    """Runs stages, keyed by their places in `names`. Outside jit, an idle one is not compiled."""
    tasks = [
        Task(key, stage, np.int32(number), problem, num_samples)
        for number, stage in stages.items()
        if stage.is_needed(problem)
    ]
    mesh = None if devices is None else shares.arrange(devices, tasks[0])
    progress: Any = None
    for task in tasks:
        if progress is not None and not is_traced(progress):
            taken = np.asarray(progress.notes.stage).reshape(-1, problem.num_rows) >= 0
            if taken.any(axis=0).all():
                break
        if mesh is None:
            progress = _runner(_run_stage, type(task.stage))(task, progress)
        else:
            run = _runner(shares.run_stage, type(task.stage))
            progress = settled(run(replicated(task, mesh), progress, mesh))
    if mesh is not None:
        problem = replicated(problem, mesh)
        progress = shares.join(progress, problem.batch_shape, num_samples)
    return Bridges(progress.paths, *_summarise(problem, progress.status, progress.notes, names))
