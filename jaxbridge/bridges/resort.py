"""Scalar stages with a lattice behind them, for the rows that they cannot serve well.

The host turns to the lattice as soon as a row is known to need it. Under `jit` each use would be
compiled, so there it comes once, after all the stages.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from jaxbridge.bridges.on_lattice import Mask, Paths, draw_on_lattice, suits_a_lattice
from jaxbridge.bridges.problem.types import STICKY_INDEX, Problem
from jaxbridge.bridges.refresh import LONG_GAP
from jaxbridge.core.checks import detached
from jaxbridge.core.compiling import compiled, namespace, to_host
from jaxbridge.core.devices import Devices
from jaxbridge.core.feeding import in_host_memory
from jaxbridge.core.status import Status
from jaxbridge.engine.method import run_in_turn
from jaxbridge.engine.notes import Notes, first_status, summarise
from jaxbridge.engine.result import Bridges
from jaxbridge.engine.stage import Stage
from jaxbridge.lattice.wells import has_barrier

LATTICE = "Lattice"
# Beyond this `sweep` the drift carries paths so far that particles are cheaper than a lattice.
_LONG_SWEEP = 0.5


def _is_doubtful(problem: Problem) -> Mask:
    """The rows on which time steps are known to err, or weights to hide a route."""
    xp = namespace(problem.rows.near_boundary)
    sticky = [
        xp.isfinite(boundary.position) & ~boundary.absorbs & (boundary.index < STICKY_INDEX)
        for boundary in problem.transformed.boundaries
    ]
    lingers = problem.rows.near_boundary & xp.array([False, *sticky]).any()
    return lingers | problem.grid_too_coarse | problem.drift_jumps


def has_several_wells(problem: Problem, wanted: Mask) -> Bool[Any, ""]:
    """Whether the model has a barrier, as a table that is fine near these rows shows it."""
    model, rows = detached((problem.transformed.model, problem.rows))
    xp = namespace(rows.start, wanted)
    scales = rows.duration / xp.maximum(rows.relaxations, problem.num_steps)
    seed = xp.where(wanted, scales, np.inf).argmin()
    states = xp.stack([rows.start_state[seed], rows.end_state[seed]])
    return to_host(has_barrier(model, states, scales[seed]))


def _may_miss_a_well(problem: Problem, rows: Mask) -> tuple[Mask, Mask]:
    """The rows in which particles could do so and yet seem to mix, and those where it is likely."""
    rows = rows & has_several_wells(problem, rows)
    return rows, rows & (problem.rows.relaxations > LONG_GAP)


def _by_row(bridges: Bridges, column: Any) -> Any:
    return column.reshape(bridges.stats.mixed.shape)


def _with_doubts(bridges: Bridges, disputed: Mask) -> tuple[Bridges, Mask]:
    """The bridges with these rows marked as not mixed, and all the rows that are flawed."""
    stats, status, disputed = bridges.stats, bridges.status, _by_row(bridges, disputed)
    xp, worth = namespace(status), stats.effective_sample_size
    breached = (status == Status.BOUND_BREACHED.value).any()  # which casts doubt on every row
    mixed = stats.mixed & ~disputed & ~breached
    flawed = (status != Status.OK.value).any(-1) | ~mixed | stats.step_too_coarse
    worth = xp.where(disputed, xp.minimum(worth, 1), worth)
    stats = dataclasses.replace(stats, mixed=mixed, effective_sample_size=worth)
    return dataclasses.replace(bridges, stats=stats), flawed.ravel()


def _with_lattice(
    key: PRNGKeyArray, problem: Problem, wanted: Mask, bridges: Bridges
) -> tuple[Bridges, Mask]:
    """The bridges with those of the wanted rows that a lattice resolves, and which those are."""
    paths, served = draw_on_lattice(key, problem, wanted, bridges.paths)
    xp, stats, mask = namespace(served), bridges.stats, _by_row(bridges, served)
    values = {
        "acceptance_rate": 1,
        "effective_sample_size": paths.shape[-2],
        "mixed": True,
        "burn_in": 0,
        "step_too_coarse": _by_row(bridges, problem.rows.imprecise),
        "_stage": stats._stage_names.index(LATTICE),
    }
    columns = {name: xp.where(mask, value, getattr(stats, name)) for name, value in values.items()}
    status = xp.where(mask[..., None], Status.OK.value, bridges.status)
    return Bridges(paths, bridges.times, status, dataclasses.replace(stats, **columns)), served


def _unstoppable(problem: Problem) -> Problem:
    """A failure must not stop the other rows, since the lattice may yet mend it."""
    never: Any = np.array(False)
    return dataclasses.replace(problem, stop_at_failure=never)


def _names(stages: tuple[Stage, ...]) -> tuple[str, ...]:
    return (*(stage.name for stage in stages), LATTICE)


def run_then_mend(
    key: PRNGKeyArray,
    stages: tuple[Stage, ...],
    problem: Problem,
    num_samples: int,
    devices: Devices,
) -> Bridges:
    """Under `jit`: all the stages, of which the last has particles, and then the lattice."""
    numbered, names = dict(enumerate(stages)), _names(stages)
    if not suits_a_lattice(problem):
        return run_in_turn(key, numbered, names, problem, num_samples, devices)
    bridges = run_in_turn(key, numbered, names, _unstoppable(problem), num_samples, devices)
    return _mended(problem, key, bridges, len(stages) - 1)


@compiled  # so that it is traced only once for a model
def _mended(problem: Problem, key: PRNGKeyArray, bridges: Bridges, particles: int) -> Bridges:
    risky, disputed = _may_miss_a_well(problem, bridges.stats._stage.ravel() == particles)
    bridges, flawed = _with_doubts(detached(bridges), disputed)
    wanted = problem.rows.valid & (flawed | risky | _is_doubtful(problem))
    return _with_lattice(key, problem, wanted, bridges)[0]


@functools.partial(compiled, brief=True)
def _chosen(mask: Bool[Array, "*batch"], paths: Paths, into: Paths) -> Paths:
    return jnp.where(mask[..., None, None], paths, into)


@functools.partial(compiled, brief=True)
def _blank(shape: tuple[int, ...], dtype: np.dtype) -> Paths:
    return jnp.full(shape, np.nan, dtype)


def _notes_on_host(bridges: Bridges) -> Bridges:
    return Bridges(bridges.paths, bridges.times, *to_host((bridges.status, bridges.stats)))


class _Rows:
    """The best draws of each row so far. The paths stay on their devices."""

    def __init__(
        self, key: PRNGKeyArray, names: tuple[str, ...], problem: Problem, num_samples: int
    ) -> None:
        self.key, self.names, self.problem, self.num_samples = key, names, problem, num_samples
        self.untried = np.array(problem.rows.valid) & suits_a_lattice(problem)
        self.best: Bridges | None = None
        self.open = np.array(problem.rows.valid)
        self.flawed, self.disputed = np.zeros((2, problem.num_rows), bool)

    def undrawn(self) -> Bridges:
        problem, count = self.problem, self.num_samples
        status = np.broadcast_to(first_status(problem)[:, None], (problem.num_rows, count))
        with np.errstate(all="ignore"):
            rest = summarise(problem, status, Notes.blank(problem), self.names)
        return Bridges(_blank((*rest[1].shape, problem.num_steps + 1), problem.dtype), *rest)

    def try_lattice(self, wanted: Mask) -> None:
        wanted, self.untried = wanted & self.untried, self.untried & ~wanted
        if wanted.any():
            best = _notes_on_host(self.best or self.undrawn())
            self.best, served = _with_lattice(self.key, self.problem, wanted, best)
            self.open[served] = self.flawed[served] = False

    def try_stages(self, stages: dict[int, Stage], devices: Devices) -> None:
        offered: Any = self.open.copy()
        if not offered.any():
            return
        rows = self.problem.rows if offered.all() else self.problem.rows._replace(valid=offered)
        problem = _unstoppable(dataclasses.replace(self.problem, rows=rows))
        bridges = run_in_turn(self.key, stages, self.names, problem, self.num_samples, devices)
        bridges, flawed = _with_doubts(_notes_on_host(bridges), self.disputed)
        abandoned = np.asarray(bridges.status) == Status.ABANDONED.value
        self.open &= abandoned.all(-1).ravel()
        self.flawed[offered] = flawed[offered]
        self.disputed = self.open & ~np.ravel(bridges.stats.mixed)
        self.best = bridges if self.best is None else self._merged(bridges, offered)

    def _merged(self, new: Bridges, offered: Mask) -> Bridges:
        old, keep = self.best, _by_row(new, ~offered)
        assert old is not None
        if not keep.any():
            return new
        stats = jax.tree.map(functools.partial(np.where, keep), old.stats, new.stats)
        status: Any = np.where(keep[..., None], old.status, new.status)
        return Bridges(_chosen(keep, old.paths, into=new.paths), new.times, status, stats)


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
    rows = _Rows(key, _names(stages), problem, num_samples)
    numbered = list(enumerate(stages))
    rows.try_lattice(_is_doubtful(problem) | lattice_first)
    rows.try_stages(dict(numbered[:-num_late]), devices)
    if rows.open.any():
        risky, disputed = _may_miss_a_well(problem, rows.open)
        rows.try_lattice(risky | (rows.open & (problem.rows.sweep < _LONG_SWEEP)))
        rows.disputed |= rows.open & disputed
    rows.try_stages(dict(numbered[-num_late:]), devices)
    rows.try_lattice(rows.flawed)
    best = rows.best or rows.undrawn()
    return Bridges(best.paths, *in_host_memory((best.times, best.status, best.stats)))
