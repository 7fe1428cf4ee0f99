"""Independent bridges from a lattice's law, each output time drawn given the one before."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from jaxbridge.bridges.lattice.law import Law, settle
from jaxbridge.bridges.lattice.scale import ScaleTable
from jaxbridge.bridges.problem.types import Problem
from jaxbridge.core.checks import cast_floats
from jaxbridge.core.compiling import to_host
from jaxbridge.core.noise import Seeds
from jaxbridge.models.diffusion import Diffusion

Indices = Int[np.ndarray, " rows"]

_POINTS_IN_A_GROUP = 4096  # rows × output times
_DEEPEST = -620.0  # a move that is less likely both ways has rivals that have underflowed
# A point's place within its cell wanders by this much of a step's spread. Drawn afresh each time,
# it would add to the quadratic variation.
_WANDER = 0.06
_OWN_SEEDS = 2**31  # a branch of the key that the stages, which count upwards, never reach


def draw_on_lattice(
    key: PRNGKeyArray, problem: Problem, wanted: Bool[np.ndarray, " rows"], num_samples: int
) -> Iterator[tuple[Indices, Float[np.ndarray, "rows samples times"]]]:
    """The wanted rows that a lattice resolves, a few at a time, with their bridges."""
    rows, steps = cast_floats(problem.rows, np.float64), problem.num_steps
    model = _host_model(problem)
    seeds = Seeds.of(key).part(_OWN_SEEDS)
    lowest, highest = _inner_range(problem)
    for group in _groups(problem, np.flatnonzero(wanted)):
        states, duration = (
            np.stack([rows.start_state, rows.end_state])[:, group],
            rows.duration[group[0]],
        )
        paths = np.empty((steps + 1, group.size, num_samples), problem.dtype)
        good = np.ones(group.size, bool)
        if steps > 1:
            with np.errstate(all="ignore"), jax.enable_x64(True):
                settled = settle(_survey(model, rows, group, steps), states, duration, steps)
                if settled is None or not settled[2].any():
                    continue
                scale, law, good = settled
                generator = np.random.default_rng(seeds.words(group[0]))
                points = _walk(generator, law, good, num_samples, (duration / steps) ** 0.5)
                for time, y in enumerate(points, 1):
                    paths[time] = scale.state(y)
        np.clip(paths, lowest, highest, out=paths)
        paths[0], paths[-1] = states[..., None]
        good = good & np.isfinite(paths).all((0, 2))
        yield group[good], np.moveaxis(paths, 0, -1)[good]


def num_lattices(problem: Problem) -> int:
    """As many as all the rows would need."""
    return sum(1 for _ in _groups(problem, np.arange(problem.num_rows)))


def has_several_wells(problem: Problem, wanted: Bool[np.ndarray, " rows"]) -> bool:
    """Whether the model has a barrier, as a table that is fine near these rows shows it."""
    rows = cast_floats(problem.rows, np.float64)
    with np.errstate(all="ignore"), jax.enable_x64(True):
        return _survey(_host_model(problem), rows, wanted, problem.num_steps).has_barrier


def _host_model(problem: Problem) -> Diffusion:
    return cast_floats(jax.device_get(problem.transformed.model), np.float64)


def _survey(model: Diffusion, rows: Any, chosen: np.ndarray, steps: int) -> ScaleTable:
    states = np.stack([rows.start_state[chosen], rows.end_state[chosen]])
    durations = rows.duration[chosen]
    shortest = np.min(durations / np.maximum(rows.relaxations[chosen], steps))
    return ScaleTable.around(model, states, (shortest, durations.max()))


def _inner_range(problem: Problem) -> list[float]:
    """The least and the greatest state inside the domain, in the precision of the output."""
    ends: Any = np.array([-np.inf, np.inf], problem.dtype)
    return to_host(problem.transformed.bijector).clip(ends).tolist()


def _groups(problem: Problem, indices: Indices) -> Iterator[Indices]:
    """Rows that can share a lattice: of one duration, and near each other."""
    rows = problem.rows
    duration, ends = rows.duration[indices], np.stack([rows.start, rows.end])[:, indices]
    labels = np.vstack([duration, np.sort(ends, axis=0) // (6 * np.sqrt(duration))])
    kinds = np.unique(labels, axis=1, return_inverse=True)[1].ravel()
    order, size = np.argsort(kinds, kind="stable"), max(1, _POINTS_IN_A_GROUP // problem.num_steps)
    for alike in np.split(indices[order], np.flatnonzero(np.diff(kinds[order])) + 1):
        for first in range(0, alike.size, size):
            yield alike[first : first + size]


def _choose(logs: np.ndarray, owners: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """For each level, that quantile of the law in its owner's row of log weights."""
    sums = np.cumsum(np.nan_to_num(np.exp(logs - logs.max(1, keepdims=True)), nan=1), axis=1)
    sums = sums / sums[:, -1:] + np.arange(len(sums))[:, None]
    places = np.searchsorted(sums.ravel(), owners + levels, side="right")
    return np.minimum(places - owners * sums.shape[1], sums.shape[1] - 1)


def _walk(
    generator: np.random.Generator,
    law: Law,
    good: Bool[np.ndarray, " rows"],
    num_samples: int,
    spread: float,
) -> Iterator[Float[np.ndarray, "rows samples"]]:
    """The points at each inner time. They are NaN where underflow may have chosen the route."""
    chain, shape = law.chain, (good.size, num_samples)
    rows, count = np.broadcast_to(np.arange(good.size)[:, None], shape), chain.nodes.size
    cells, phases = _choose(law.first, rows, generator.random(shape)), generator.random(shape)
    yield chain.within(cells, phases)
    for ahead in law.ahead[1:]:
        columns, logs = law.power.band
        # Draws that share a row and a cell share their next law too.
        visits = np.bincount((rows * count + cells).ravel()) > 0
        owners = (np.cumsum(visits) - 1)[rows * count + cells]
        row, cell = np.divmod(np.flatnonzero(visits), count)
        weights = logs[cell] + ahead[row[:, None], columns[cell]]
        places = _choose(weights, owners, generator.random(shape))
        chances, before, cells = logs[cells, places], cells, columns[cells, places]
        chances += np.maximum(chain.log_mass[before] - chain.log_mass[cells], 0)
        phases += _WANDER * spread / chain.width * generator.standard_normal(shape)
        yield np.where(
            chances > _DEEPEST, chain.within(cells, np.abs((phases + 1) % 2 - 1)), np.nan
        )
