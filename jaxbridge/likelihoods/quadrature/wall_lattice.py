"""The lattice for intervals whose paths come to a wall.

It stands still, its nodes crowd towards its ends, and its steps carry the exact Bessel factor of
each wall. So it also holds where Feller's condition fails.
"""

import dataclasses
import enum
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int
from scipy.special import expit

from jaxbridge.bridges.problem import Interval
from jaxbridge.core.checks import detached
from jaxbridge.likelihoods.quadrature.lattice import (
    SPACING,
    STRIDES,
    Levels,
    fitted_step,
    reach,
    relaxed_in_a_step,
    rescaled,
)
from jaxbridge.models.chart import integrate, sum_outwards
from jaxbridge.models.diffusion import Scalar, noise_at
from jaxbridge.models.smoothness import push_at_wall
from jaxbridge.models.unit import UnitDiffusion

Route = Float[Array, " times"]

_NEAR = 2.2  # in √T; a Brownian bridge strays this far once in 16,000
_CROWDED = 6  # nodes beyond each end of the even stretch
_BESSEL_REACH = 16  # its error adds up over the steps and the intervals
_SOFTNESS = 2.0  # in cells
_LEAST_PUSH = 1e-5  # in 1/√T
_DEEPEST = 1e-6  # in √T; the nearest to a wall that the model is asked for its drift
_SCALINGS = 12  # each at least halves what is left
_DOUBT = 0.3


def _num_cells(num_steps: int) -> int:
    return math.ceil((2 * reach(num_steps) + 2) * num_steps**0.5 / SPACING)


def _rule(cells: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on (0, 1): even within, and double exponential towards the ends."""
    even, top = (np.arange(-_CROWDED, cells + _CROWDED) + 0.5) / _SOFTNESS, cells / _SOFTNESS
    warped = even - np.exp(-even) + np.exp(even - top)
    nodes = np.logaddexp(0, warped) - np.logaddexp(0, warped - top)
    slope = expit(warped) * expit(top - warped) * -np.expm1(-top)
    return nodes / top, slope * (1 + np.exp(-even) + np.exp(even - top)) / cells


def _with_pole(index: Scalar) -> Scalar:
    """The factor on the outermost weight that adds the mass between that node and a wall.

    The mass goes as r^(2ν + 1). As ν nears −1, most of it is closer than any node can be.
    """
    even = -(np.arange(_CROWDED - 1, _CROWDED + 20) + 0.5) / _SOFTNESS
    logs, slopes = even - np.exp(-even), 1 + np.exp(-even)
    shares = jnp.exp((2 * index + 2) * jnp.asarray(logs - logs[0], index.dtype))
    return jnp.sum(shares * jnp.asarray(slopes / slopes[0], index.dtype))


class Walls(enum.IntEnum):
    """The walls that this lattice is compiled for. Data are seldom near one that lies at x = ±∞."""

    NONE = 0
    AT_BOUNDS = 1
    ALL = 2


def with_only(unit: UnitDiffusion, served: Walls) -> UnitDiffusion:
    bounds = (unit.chart.lower, unit.chart.upper)
    walls = (
        wall
        for wall, side in zip(unit.walls, unit.sides, strict=True)
        if served == Walls.ALL or bounds[side] is not None
    )
    return dataclasses.replace(unit, walls=tuple(walls))


def _extent(
    unit: UnitDiffusion, row: Interval, route: Route, served: Walls
) -> tuple[Scalar, Scalar, Array]:
    """The ends of the lattice, and the most steps that its spacing can resolve."""
    num_steps = len(route) - 1
    margin = reach(num_steps) * jnp.sqrt(row.duration)
    low, high = route.min() - margin, route.max() + margin
    for wall in unit.walls:
        gap = 0 if int(wall.inwards < 0) in with_only(unit, served).sides else margin / num_steps
        if wall.inwards > 0:
            low = jnp.maximum(low, wall.position + gap)
        else:
            high = jnp.minimum(high, wall.position - gap)
    most = lax.stop_gradient(row.duration * (SPACING * _num_cells(num_steps) / (high - low)) ** 2)
    return low, high, 4 * jnp.floor(jnp.minimum(most, num_steps) / 4)


def meets_wall(
    unit: UnitDiffusion, row: Interval, route: Route, served: Walls
) -> tuple[Bool[Array, ""], Bool[Array, ""], Int[Array, ""]]:
    """Whether this lattice should serve the interval, whether neither can, and its `Walls`."""

    def is_near(walls: Walls) -> Array:
        return with_only(unit, walls).wall_distance(route).min() < _NEAR * jnp.sqrt(row.duration)

    fits = _extent(unit, row, route, served)[2] > 0
    serves = is_near(served) & fits
    needed = jnp.where(is_near(Walls.AT_BOUNDS), 1, 2 * is_near(Walls.ALL))
    # A wall with a large index keeps paths at a distance that the other lattice resolves.
    weak = [
        (wall.distance(route).min() ** 2 < 2 * row.duration) & (wall.index < 1.5)
        for wall in unit.walls
    ]
    return serves, jnp.array(weak).any() & ~serves, needed * fits


def is_pushed(unit: UnitDiffusion, duration: Scalar) -> Bool[Array, ""]:
    """Whether, at a wall that returns paths, the drift is more than the Bessel part can match."""
    root, pushed = jnp.sqrt(duration), jnp.array(False)
    for wall in unit.walls:
        probe = unit.keep_off_walls(
            jnp.where(jnp.isfinite(wall.position), wall.position, 0), root / 64
        )
        pushed |= ~wall.absorbs & (
            push_at_wall(dataclasses.replace(unit, walls=(wall,)), wall, probe) * root > _LEAST_PUSH
        )
    return pushed


def _out_of_reach(unit: UnitDiffusion) -> Scalar:
    """The distance from a wall within which no state can be told from its bound."""
    positions = jnp.stack([wall.position for wall in unit.walls])
    exists = jnp.isfinite(positions)
    nearest = unit.to_unit(unit.from_unit(jnp.where(exists, positions, 0)))
    return jnp.nan_to_num(jnp.where(exists, jnp.abs(nearest - positions), 0)).max()


def _heights(unit: UnitDiffusion, row: Interval, nodes: Array, distances: list[Array]) -> Array:
    """∫ μ dy up to each node, and then up to the start and to the end."""
    states = unit.from_unit(unit.keep_off_walls(nodes, _DEEPEST * jnp.sqrt(row.duration)))
    line, ends = unit.chart.to_line(states), jnp.stack([row.start_state, row.end_state])
    cells = integrate(jnp.vectorize(unit.pull), line[:-1], line[1:], order=6)
    inner = sum_outwards(jnp.pad(cells, (0, len(cells) % 2)))[: len(nodes)]
    outer = jax.vmap(unit.work, (None, 0))(states[len(nodes) // 2], ends)
    heights = jnp.append(inner, outer) - jnp.log(noise_at(unit.model, jnp.append(states, ends))) / 2
    for wall, distance in zip(unit.walls, distances, strict=True):
        # Beyond the deepest state, the Bessel part alone goes on.
        reached = jnp.where(jnp.isfinite(wall.position), wall.distance(unit.to_unit(states)), 1)
        heights += jnp.pad((wall.index + 0.5) * jnp.log(distance[:-2] / reached), (0, 2))
    return heights


def _conserving(log_kernel: Array, heights: Array, weights: Array, share: Array) -> Array:
    """The log factor at each point that makes a step from it keep all its mass.

    A push against a wall makes φ too rough for the trapezoid rule, or gives it a point mass. But
    the true step is symmetric and loses no mass, and those two facts settle the factors (Sinkhorn's
    scaling). `share` confines them to where the second holds.
    """
    logs = log_kernel[:, :-2] + heights[None, :-2] - heights[:, None]
    tops = lax.stop_gradient(logs.max(1))
    chances = jnp.exp(logs - tops[:, None]) * weights[None]

    def excess(factors: Array) -> Array:
        masses = jnp.matmul(chances, jnp.exp(factors), precision="highest")
        return tops + jnp.log(masses + float(jnp.finfo(masses.dtype).tiny) ** 0.25)

    def improve(factors: Array, _: None) -> tuple[Array, None]:
        return jnp.clip(share[:-2] * (factors - excess(factors)[:-2]) / 2, -100, 30), None

    factors = lax.scan(improve, jnp.zeros_like(weights), length=_SCALINGS)[0]
    return jnp.append(factors, -share[-2:] * excess(factors)[-2:])


def wall_levels(
    unit: UnitDiffusion,
    row: Interval,
    route: Route,
    pushed: Bool[Array, ""],
    thrifty: bool,
    served: Walls,
) -> Levels:
    """The log means for one interval.

    `thrifty` scales the steps only under a push. That leaves the value as it is, but not its slope
    towards parameters that would bring a push.
    """
    num_steps, dtype = len(route) - 1, route.dtype
    low, high, count = _extent(unit, row, route, served)
    count, unit, width = jnp.maximum(count, 4), with_only(unit, served), high - low
    fractions, weights = (jnp.asarray(part, dtype) for part in _rule(_num_cells(num_steps)))
    # The last two points are the start and the end.
    points = jnp.append(low + width * fractions, jnp.stack([row.start, row.end]))
    weights, distances, room = width * weights, [], [points - low, high - points]
    returns = jnp.array(False)
    for wall in unit.walls:
        # Distances are built from the fractions, which keep their digits beside the wall.
        side = int(wall.inwards < 0)
        edge, inner = wall.distance(high if side else low), fractions[:: wall.inwards]
        ends = jax.vmap(unit.state_distance, (None, 0, 0))(
            wall, jnp.stack([row.start_state, row.end_state]), points[-2:]
        )
        exists = jnp.isfinite(wall.position)
        distances.append(jnp.where(exists, jnp.append(edge + width * inner, ends), 1))
        weights = weights.at[-side].multiply(jnp.where(edge > 0, 1, _with_pole(wall.bridge_index)))
        # A wall that absorbs draws paths in from further off than the noise alone would take them.
        drawing = lax.stop_gradient(1.5 + jnp.sqrt(jnp.abs(wall.index)) / 2)
        open_side = jnp.where(edge > 0, room[side], jnp.inf)
        room[side] = jnp.where(wall.absorbs, lax.stop_gradient(room[side]) / drawing, open_side)
        returns |= exists & ~wall.absorbs
    finest, scaled = row.duration / count, pushed if thrifty else True
    # Under a push φ has a pole, and the scaling does better without its tip.
    margin = jnp.where(scaled & returns, 0.2, 0.01) * jnp.sqrt(finest)
    probes = unit.keep_off_walls(points, jnp.maximum(margin, 2 * _out_of_reach(detached(unit))))
    drifts, slopes = jax.vmap(unit.regular_drift_and_slope)(probes)
    potential = (drifts**2 + slopes) / 2
    singular = [
        wall.inwards * wall.over_distance(wall.index + 0.5, probes, 1) for wall in unit.walls
    ]
    potential += drifts * sum(singular) + (math.prod(singular) if len(singular) == 2 else 0)
    visited = jnp.abs(points - route[num_steps // 2]) ** 2 < 4 * finest
    relaxed = relaxed_in_a_step(jnp.where(visited.at[-2:].set(True), slopes, jnp.inf), finest)
    floor = lax.stop_gradient(potential.min())

    def log_kernel_of(step: Scalar) -> Array:
        wider, lighter = fitted_step(relaxed * step / finest)
        variance, losses = wider * step, step * (potential - (1 - lighter) * drifts**2 / 2)
        log_kernel = -((points[:, None] - points[None]) ** 2) / (2 * variance)
        log_kernel -= (losses[:, None] + losses[None]) / 2
        for wall, distance in zip(unit.walls, distances, strict=True):
            # Under jit there is a wall for each side, and most lie infinitely far away.
            log_kernel += lax.cond(
                jnp.isfinite(wall.position),
                functools.partial(wall.log_bessel, reach=_BESSEL_REACH),
                jnp.zeros_like,
                distance[:, None] * distance[None] / variance,
            )
        return log_kernel - jnp.log(2 * jnp.pi * variance) / 2

    def share_of(step: Scalar) -> Array:
        """0 where a step may rightly lose mass, off the lattice or into a wall, and else 1."""
        return lax.stop_gradient(jnp.clip(jnp.minimum(*room) * lax.rsqrt(step) - 4, 0, 1)) * returns

    counts = count / jnp.asarray(STRIDES, dtype)
    steps = row.duration / counts
    log_kernels = jax.vmap(log_kernel_of)(steps)

    def scaling() -> Array:
        heights, shares = _heights(unit, row, points[:-2], distances), jax.vmap(share_of)(steps)
        return jax.vmap(_conserving, (0, None, None, 0))(log_kernels, heights, weights, shares)

    none = jnp.zeros_like(log_kernels[:, 0])
    factors = lax.cond(pushed, scaling, lambda: none) if thrifty else scaling()

    def log_mean(count: Scalar, log_kernel: Array, factors: Array) -> Scalar:
        raised = factors + floor * row.duration / count / 2
        kernel = jnp.exp(log_kernel + raised[:, None] + raised[None])

        def advance(mass: Array, time: Array) -> tuple[Array, Scalar]:
            moved = jnp.matmul(mass, kernel, precision="highest") * jnp.pad(weights, (0, 2))
            moved, scale = rescaled(moved)
            return jnp.where(time < count, moved, mass), jnp.where(time < count, scale, 0)

        first_mass = jnp.zeros_like(points).at[-2].set(1)
        mass, scales = lax.scan(advance, first_mass, jnp.arange(1, num_steps, dtype=dtype))
        arrived = jnp.sum(mass * kernel[:, -1]) * jnp.sqrt(2 * jnp.pi * row.duration)
        return jnp.log(arrived + float(jnp.finfo(dtype).tiny)) + scales.sum()

    levels = jax.vmap(log_mean)(counts, log_kernels, factors)
    levels += (row.end - row.start) ** 2 / (2 * row.duration) - floor * row.duration
    # Under a push the error need not fall as δ², and then the two rules can agree on a wrong value.
    irregular = jnp.abs(levels[2] - 5 * levels[1] + 4 * levels[0])
    return jnp.append(levels, jnp.stack([levels[0], jnp.where(pushed, _DOUBT * irregular, 0)]))
