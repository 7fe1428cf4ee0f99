"""Scalar stages with a lattice behind them, for the rows that they cannot serve well.

The choice rests on values, so it is made on the host, and only outside jit.
"""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, PRNGKeyArray

from jaxbridge.bridges.lattice.drawing import draw_on_lattice, has_several_wells
from jaxbridge.bridges.problem.types import STICKY_INDEX, Problem
from jaxbridge.bridges.refresh import LONG_GAP
from jaxbridge.core.devices import Devices
from jaxbridge.core.limits import check_memory
from jaxbridge.core.status import Status
from jaxbridge.engine.method import run_in_turn
from jaxbridge.engine.result import Bridges, BridgeStats
from jaxbridge.engine.stage import Stage

Mask = Bool[np.ndarray, " rows"]

LATTICE = "Lattice"
# Beyond this `sweep` the drift carries paths so far that particles are cheaper than a lattice.
_LONG_SWEEP = 0.5
_STATISTICS = {
    "acceptance_rate": float,
    "effective_sample_size": float,
    "mixed": bool,
    "burn_in": np.int32,
    "step_too_coarse": bool,
    "_stage": np.int32,
}


def _is_doubtful(problem: Problem) -> Mask:
    """The rows on which time steps are known to err, or weights to hide a route."""
    boundaries = [
        boundary for boundary in problem.transformed.boundaries if math.isfinite(boundary.position)
    ]
    sticky = any(
        not boundary.absorbs and float(boundary.index) < STICKY_INDEX for boundary in boundaries
    )
    doubtful = (problem.rows.near_boundary & sticky) | problem.grid_too_coarse
    return np.asarray(doubtful | bool(problem.drift_jumps))


class _Rows:
    """The best draws of each row so far. They come to the host only if two sources must merge."""

    def __init__(
        self, key: PRNGKeyArray, names: tuple[str, ...], problem: Problem, num_samples: int
    ) -> None:
        self.key, self.names, self.problem, self.num_samples = key, names, problem, num_samples
        self.untried = np.array(problem.rows.valid)
        self.whole: Bridges | None = None  # from the first run of stages
        self.parts: list[tuple[np.ndarray, dict[str, Any]]] = []
        self.open, self.flawed = self.untried.copy(), np.zeros_like(self.untried)
        self.disputed = self.flawed.copy()

    def try_lattice(self, wanted: Mask) -> None:
        wanted, self.untried = wanted & self.untried, self.untried & ~wanted
        if not wanted.any():
            return
        shape = self.problem.num_rows, self.num_samples, self.problem.num_steps + 1
        check_memory(shape, self.problem.dtype, on_host=True)
        imprecise = np.asarray(self.problem.rows.imprecise)
        for rows, paths in draw_on_lattice(self.key, self.problem, wanted, self.num_samples):
            statistics = (1, self.num_samples, True, 0, imprecise[rows], self.names.index(LATTICE))
            values = dict(zip(_STATISTICS, statistics, strict=True))
            self.parts.append((rows, values | {"paths": paths, "status": Status.OK.value}))
            self.open[rows] = self.flawed[rows] = False

    def try_stages(self, stages: dict[int, Stage], devices: Devices) -> None:
        offered: Any = self.open.copy()
        if not offered.any():
            return
        # A failure must not stop the other rows, since the lattice may yet mend it.
        rows = self.problem.rows if offered.all() else self.problem.rows._replace(valid=offered)
        never: Any = np.array(False)
        problem = dataclasses.replace(self.problem, rows=rows, stop_at_failure=never)
        bridges = run_in_turn(self.key, stages, self.names, problem, self.num_samples, devices)
        values: dict[str, Any] = {
            name: np.asarray(getattr(bridges.stats, name)).ravel() for name in _STATISTICS
        }
        status = np.asarray(bridges.status).reshape(problem.num_rows, -1)
        values["mixed"] = values["mixed"] & ~self.disputed
        worth = values["effective_sample_size"]
        values["effective_sample_size"] = np.where(self.disputed, np.minimum(worth, 1), worth)
        failed = status.any(1)
        breached = (status == Status.BOUND_BREACHED).any()  # which casts doubt on every row
        values["mixed"] &= ~breached
        self.open[failed] &= (status[failed] == Status.ABANDONED).all(1)
        self.open &= failed
        self.flawed[offered] = (failed | ~values["mixed"] | values["step_too_coarse"])[offered]
        self.disputed = self.open & ~values["mixed"]
        if self.whole is None:
            self.whole = bridges
        else:
            paths = np.asarray(bridges.paths).reshape(*status.shape, -1)
            values |= {"paths": paths, "status": status}
            self.parts.append((offered, {name: part[offered] for name, part in values.items()}))

    def _blank(self) -> Bridges:
        problem = self.problem
        shape, times = (*problem.batch_shape, self.num_samples), problem.num_steps + 1
        columns: dict[str, Any] = {
            name: np.full(shape[:-1], name == "mixed", problem.dtype if kind is float else kind)
            for name, kind in _STATISTICS.items()
        }
        durations = np.reshape(jax.device_get(problem.rows.duration), (*shape[:-1], 1))
        arrays: Any = (
            np.broadcast_to(np.array(np.nan, problem.dtype), (*shape, times)),
            jax.device_put(durations * np.linspace(0, 1, times, dtype=problem.dtype)),
            np.full(shape, Status.INVALID_INPUT.value, np.int32),
        )
        stats = BridgeStats(**columns, _stage_names=self.names, substeps=problem.substeps)
        return Bridges(arrays[0], arrays[1], arrays[2], stats)

    def merged(self) -> Bridges:
        whole = self.whole or self._blank()
        if not self.parts:
            return whole

        def column(name: str, owner: Any) -> Any:
            old = getattr(owner, name)
            new = np.array(old, order="C")
            by_row = new.reshape(-1, *new.shape[len(self.problem.batch_shape) :])
            for rows, values in self.parts:
                by_row[rows] = values[name]
            return jax.device_put(new, old.sharding if getattr(old, "committed", False) else None)

        columns = {name: column(name, whole.stats) for name in _STATISTICS}
        stats = dataclasses.replace(whole.stats, **columns)
        return Bridges(column("paths", whole), whole.times, column("status", whole), stats)


def run_with_lattice(
    key: PRNGKeyArray,
    stages: tuple[Stage, ...],
    num_late: int,
    problem: Problem,
    num_samples: int,
    devices: Devices,
    lattice_first: bool = False,
) -> Bridges:
    """The lattice comes before the last `num_late` stages, and then mends what is flawed."""
    rows = _Rows(key, (*(stage.name for stage in stages), LATTICE), problem, num_samples)
    numbered = list(enumerate(stages))
    rows.try_lattice(_is_doubtful(problem) | lattice_first)
    rows.try_stages(dict(numbered[:-num_late]), devices)
    if rows.open.any():
        # Particles can miss a well and yet seem to mix.
        wells = has_several_wells(problem, rows.open)
        rows.try_lattice(rows.open & ((np.asarray(problem.rows.sweep) < _LONG_SWEEP) | wells))
        rows.disputed |= rows.open & wells & (np.asarray(problem.rows.relaxations) > LONG_GAP)
    rows.try_stages(dict(numbered[-num_late:]), devices)
    rows.try_lattice(rows.flawed)
    return rows.merged()
