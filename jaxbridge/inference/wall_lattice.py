"""The lattice for intervals whose paths come to a wall.

It stands still, its nodes crowd towards its ends, and its steps carry the exact Bessel factor of
each wall. So it also holds where Feller's condition fails.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float
from scipy.special import expit

from jaxbridge.bridges.problem import Interval
from jaxbridge.inference.lattice import SPACING, STRIDES, Levels, reach, rescaled
from jaxbridge.models.diffusion import Scalar
from jaxbridge.models.smoothness import push_at_wall
from jaxbridge.models.unit import UnitDiffusion

Route = Float[Array, " times"]

_NEAR = 2.2  # in √T; a Brownian bridge strays this far once in 16,000
_CROWDED = 6  # nodes beyond each end of the even stretch
_BESSEL_REACH = 16  # its error adds up over the steps and the intervals
_SOFTNESS = 2.0  # in cells


def _num_cells(num_steps: int) -> int:
    return math.ceil((2 * reach(num_steps) + 2) * num_steps**0.5 / SPACING)


def _rule(cells: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on (0, 1): even within, and double exponential towards the ends."""
    even, top = (np.arange(-_CROWDED, cells + _CROWDED) + 0.5) / _SOFTNESS, cells / _SOFTNESS
    warped = even - np.exp(-even) + np.exp(even - top)
    nodes = np.logaddexp(0, warped) - np.logaddexp(0, warped - top)
    slope = expit(warped) * expit(top - warped) * -np.expm1(-top)
    return nodes / top, slope * (1 + np.exp(-even) + np.exp(even - top)) / cells


def at_bounds(unit: UnitDiffusion) -> UnitDiffusion:
    """With only the walls at finite bounds. Data are seldom near one that lies at x = ±∞."""
    bounds = (unit.chart.lower, unit.chart.upper)
    walls = (
        wall for wall, side in zip(unit.walls, unit.sides, strict=True) if bounds[side] is not None
    )
    return dataclasses.replace(unit, walls=tuple(walls))


def _extent(unit: UnitDiffusion, row: Interval, route: Route) -> tuple[Scalar, Scalar, Array]:
    """The ends of the lattice, and the most steps that its spacing can resolve."""
    num_steps = len(route) - 1
    margin = reach(num_steps) * jnp.sqrt(row.duration)
    low, high = route.min() - margin, route.max() + margin
    for wall in unit.walls:
        gap = 0 if int(wall.inwards < 0) in at_bounds(unit).sides else margin / num_steps
        if wall.inwards > 0:
            low = jnp.maximum(low, wall.position + gap)
        else:
            high = jnp.minimum(high, wall.position - gap)
    most = lax.stop_gradient(row.duration * (SPACING * _num_cells(num_steps) / (high - low)) ** 2)
    return low, high, 4 * jnp.floor(jnp.minimum(most, num_steps) / 4)


def meets_wall(
    unit: UnitDiffusion, row: Interval, route: Route
) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
    """Whether this lattice should serve the interval, and whether neither lattice can."""
    near = at_bounds(unit).wall_distance(route).min() < _NEAR * jnp.sqrt(row.duration)
    serves = near & (_extent(unit, row, route)[2] > 0)
    # A wall with a large index keeps paths at a distance that the other lattice resolves.
    weak = [
        (wall.distance(route).min() ** 2 < 2 * row.duration) & (wall.index < 1.5)
        for wall in unit.walls
    ]
    return serves, jnp.array(weak).any() & ~serves


def _local_time_rate(unit: UnitDiffusion, nodes: Array, step: Scalar) -> Array:
    """A potential about as large as the one that the lattice misses at a wall, if it misses one."""
    layer, rate = 0.4 * jnp.sqrt(step), jnp.zeros_like(nodes)
    for wall in unit.walls:
        points = unit.keep_off_walls(nodes, layer / 2)
        push = jax.vmap(push_at_wall, (None, None, 0))(unit, wall, points)
        rate += jnp.where(wall.distance(nodes) < layer, push / layer, 0)
    return lax.stop_gradient(rate)


def wall_levels(unit: UnitDiffusion, row: Interval, route: Route) -> Levels:
    """The log means for one interval. The fourth has `_local_time_rate` added, to show its size."""
    num_steps, dtype = len(route) - 1, route.dtype
    low, high, count = _extent(unit, row, route)
    count, unit = jnp.maximum(count, 4), at_bounds(unit)
    fractions, weights = (jnp.asarray(part, dtype) for part in _rule(_num_cells(num_steps)))
    width = high - low
    # The last place holds the start as a source, and the end as a destination.
    sources, destinations = (jnp.append(low + width * fractions, y) for y in (row.start, row.end))
    weights = jnp.append(width * weights, 0)
    potential = jax.vmap(unit.regular_potential, (0, None))(
        jnp.append(sources, row.end), row.duration / count
    )
    floor = lax.stop_gradient(potential.min())
    doubt = _local_time_rate(unit, sources[:-1], row.duration / count)

    def log_mean(count: Scalar, doubting: Scalar) -> Scalar:
        step, raised = row.duration / count, potential - floor + doubting * jnp.pad(doubt, (0, 2))
        before, after = raised[:-1], jnp.delete(raised, -2)
        log_kernel = -((sources[:, None] - destinations[None]) ** 2) / (2 * step)
        log_kernel -= step * (before[:, None] + after[None]) / 2
        for wall in unit.walls:
            # Distances are built from the fractions, which keep their digits beside the wall.
            edge, inner = (low, fractions) if wall.inwards > 0 else (high, fractions[::-1])
            exists = jnp.isfinite(wall.position)
            first, second = (
                jnp.append(wall.distance(edge) + width * inner, wall.distance(y))
                for y in (row.start, row.end)
            )
            first, second = jnp.where(exists, first, 1), jnp.where(exists, second, 1)
            log_kernel += jnp.where(
                exists, wall.log_bessel(first[:, None] * second[None] / step, _BESSEL_REACH), 0
            )
        kernel = jnp.exp(log_kernel) * lax.rsqrt(2 * jnp.pi * step)

        def advance(mass: Array, time: Array) -> tuple[Array, Scalar]:
            moved, scale = rescaled(jnp.matmul(mass, kernel, precision="highest") * weights)
            return jnp.where(time < count, moved, mass), jnp.where(time < count, scale, 0)

        first_mass = jnp.zeros_like(weights).at[-1].set(1)
        mass, scales = lax.scan(advance, first_mass, jnp.arange(1, num_steps, dtype=dtype))
        arrived = jnp.sum(mass * kernel[:, -1]) * jnp.sqrt(2 * jnp.pi * row.duration)
        return jnp.log(arrived + float(jnp.finfo(dtype).tiny)) + scales.sum()

    strides, doubting = jnp.asarray([[*STRIDES, 1], [0, 0, 0, 1]], dtype)
    levels = jax.vmap(log_mean)(count / strides, doubting)
    levels += (row.end - row.start) ** 2 / (2 * row.duration) - floor * row.duration
    return jnp.pad(levels, (0, 1))
