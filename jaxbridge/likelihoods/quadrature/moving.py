"""The mean of exp(−∫φ) over Brownian bridges, by quadrature at each time step.

That mean is the one factor of the transition density with no closed form. Sampling it fails over
long gaps, because a few paths carry all the weight. In one dimension the paths through a lattice
can all be summed instead, with one small matrix product for each step. The lattice follows the
bridge's likely route and is scaled to the step, so that every interval shares the matrix.
"""

import math
from types import ModuleType
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxbridge.bridges.guide import chord
from jaxbridge.core.arrays import AnyArray
from jaxbridge.lamperti.diffusion import LampertiDiffusion
from jaxbridge.models.diffusion import Scalar

if TYPE_CHECKING:  # an `Interval`, whose fields after `duration` may be None, or a `ClockedRow`
    Row = Any
else:
    Row = tuple

Route = Float[Array, " times"]
Nodes = Float[Array, "times nodes"]
Levels = Float[Array, "5"]
"""The log mean with steps of δ, 2δ and 4δ, and again with δ on a poorer lattice. The last
entry is an allowance for steps so long that those four may agree and yet all be wrong."""

STRIDES = (1, 2, 4)
SPACING = 0.85  # in √δ; the trapezoid rule then errs by 2 exp(−π²/SPACING²), or 2e-6, a step
BEST = np.array([64, -20, 1, 0, 0]) / 45  # Romberg's rule, as the error is even in δ
CRUDE = np.array([1, -1, 0, 3, 0]) / 3  # one order less, on the poorer lattice

_RESOLVED = 0.5  # the longest step, in relaxation times, at which the levels show their error
_GHOSTS = 3
_SIXTH_ORDER, _FOURTH_ORDER = (3 / 4, -3 / 20, 1 / 60), (2 / 3, -1 / 12)
_OVER_A_CELL = np.array([11, -93, 802, 802, -93, 11]) / 1440


def reach(num_steps: int) -> float:
    """How far the lattice extends to each side, in √T. A Brownian bridge's spread is at most ½."""
    return 2 + math.log2(num_steps / 4) / 4


def rescaled(weights: Float[Array, " nodes"]) -> tuple[Float[Array, " nodes"], Scalar]:
    """The weights over their largest, and its logarithm."""
    largest = lax.stop_gradient(weights.max()) + 1e-18
    return weights / largest, jnp.log(largest)


def fitted_step(relaxed: Array) -> tuple[Array, Array]:
    """Factors on a step's variance and on its weight of μ²/2, for its length in relaxation times.

    They make the step exact for a linear drift of that slope (Mehler's formula). For any other,
    the error is still even in δ, so Romberg's rule holds.
    """
    short = ~(relaxed > 1e-3)  # or NaN
    long, square = jnp.where(short, 1, relaxed), jnp.where(relaxed < 1, relaxed, 0) ** 2
    return (
        jnp.where(short, 1 + square / 6, jnp.sinh(long) / long),
        jnp.where(short, 1 - square / 12, 2 * jnp.tanh(long / 2) / long),
    )


def relaxed_in_a_step(slopes: Float[Array, " points"], step: Scalar) -> Scalar:
    """The length to fit a step to. The least slope is taken, as too large a one would do harm."""
    relaxed = least(jnp.abs(slopes)) * step
    return jnp.where(relaxed > _RESOLVED, _RESOLVED, relaxed)


def least(values: Float[Array, " values"]) -> Scalar:
    """The minimum, with a gradient that is sound when values differ only by rounding.

    That of `min` compares each value with the result. The compiler may work the values out once
    for each term of the gradient, round them differently, and so lose terms that should cancel.
    """
    return values[lax.optimization_barrier(jnp.argmin(values))]


def _half_width(num_steps: int) -> int:
    return math.ceil(reach(num_steps) * num_steps**0.5 / SPACING)


def lattice_points(row: Row, offset: Float[Array, " times"]) -> Float[Array, "times nodes"]:
    """Around the route, with ghost nodes on either side."""
    count = len(offset) - 1
    half = _half_width(count) + _GHOSTS
    nodes = (
        SPACING * jnp.sqrt(row.duration / count) * jnp.arange(-half, half + 1, dtype=offset.dtype)
    )
    return (chord(row, count) + offset)[:, None] + nodes[None]


def drift_parts(
    transformed: LampertiDiffusion, points: Nodes, states: Nodes, step: Scalar
) -> tuple[Nodes, Nodes, Nodes]:
    """μ less the boundaries' parts, those parts, and their slope, at points off the boundaries."""
    drift = jnp.vectorize(transformed.drift_at_state)(states)
    # No path survives so great a change of drift, and a cap keeps it from spoiling its neighbours.
    most = lax.stop_gradient(2 * jnp.abs(drift[:, points.shape[1] // 2]).max() + 6 / jnp.sqrt(step))
    singular = slope = jnp.zeros_like(drift)
    for boundary in transformed.boundaries:
        singular += boundary.inwards * boundary.over_distance(boundary.index + 0.5, points, 1)
        slope -= boundary.over_distance(boundary.index + 0.5, points, 2)
    on_route = lax.stop_gradient((drift - singular)[:, points.shape[1] // 2, None])
    return jnp.clip(drift - singular, on_route - most, on_route + most), singular, slope


def across_nodes(values: Nodes, step: Scalar) -> Float[Array, "times inner_nodes"]:
    """The integral from the route to each node, to sixth order."""
    count, width = values.shape[1], values.shape[1] - 2 * _GHOSTS
    cells = sum(
        factor * np.eye(count, width - 1, 2 - _GHOSTS - at)
        for at, factor in enumerate(_OVER_A_CELL)
    )
    sums = np.pad(np.cumsum(cells, axis=1), ((0, 0), (1, 0)))
    matrix = jnp.asarray(SPACING * (sums - sums[:, width // 2, None]), values.dtype)
    return jnp.matmul(values, matrix, precision="highest") * jnp.sqrt(step)


def potentials(
    transformed: LampertiDiffusion,
    points: Nodes,
    regular: Nodes,
    squares: Nodes,
    slope: Nodes,
    step: Scalar,
) -> list[Float[Array, "times inner_nodes"]]:
    """μ²/2, then μ′/2 to sixth and to fourth order, and μ′ less the boundaries' parts.

    μ′ comes from differences across the lattice. Unlike a derivative at a point they move smoothly
    as a kink in the drift, such as a ReLU's, passes by.
    """
    width = points.shape[1] - 2 * _GHOSTS
    at_boundary = transformed.boundary_distance(points[:, _GHOSTS:-_GHOSTS]) < 3 * jnp.sqrt(step)

    def difference(stencil: tuple[float, ...]) -> Array:
        # As a matrix product, whose derivative is far cheaper than that of many slices.
        bands = (
            side * factor * np.eye(points.shape[1], width, -_GHOSTS - side * by)
            for by, factor in enumerate(stencil, start=1)
            for side in (-1, 1)
        )
        matrix = jnp.asarray(sum(bands) / SPACING, points.dtype)
        return jnp.matmul(regular, matrix, precision="highest") * lax.rsqrt(step)

    squares, slope = squares[:, _GHOSTS:-_GHOSTS], slope[:, _GHOSTS:-_GHOSTS]
    fine, rough = difference(_SIXTH_ORDER), difference(_FOURTH_ORDER)
    # Few paths come to a boundary here, but a pole that the nodes cannot resolve would breed them.
    floor = jnp.where(at_boundary, -squares, -jnp.inf)
    return [squares / 2, *(jnp.maximum(slope + part, floor) / 2 for part in (fine, rough)), fine]


def _kernels(
    half: int, variances: Float[Array | np.ndarray, " levels"], xp: ModuleType
) -> Float[AnyArray, "levels nodes nodes"]:
    """Each level's matrix for a normal step, with these variances in units of δ."""
    index = np.arange(-half, half + 1)
    squares = (SPACING * (index[:, None] - index[None])) ** 2
    kept = np.abs(index)[None] <= np.array([half, half, half, half - max(1, half // 6)])[:, None]
    kernels = xp.exp(-xp.asarray(squares, variances.dtype)[None] / (2 * variances[:, None, None]))
    kernels *= (SPACING / xp.sqrt(2 * np.pi * variances))[:, None, None]
    return xp.where((kernels > 1e-18) & kept[:, None], kernels, 0)


def _log_free(half: int, num_steps: int) -> np.ndarray:
    """What each level would give for a Brownian bridge."""
    strides = np.array([*STRIDES, 1])
    pairs = zip(_kernels(half, strides.astype(float), np), num_steps // strides, strict=True)
    return np.log([np.linalg.matrix_power(*pair)[half, half] for pair in pairs])


def moving_levels(
    transformed: LampertiDiffusion, row: Row, offset: Float[Array, " times"], relaxed: Scalar
) -> Levels:
    """The log means for one interval, on a lattice centred `offset` away from its chord.

    The finest step is fitted to a length of `relaxed` relaxation times.
    """
    step, points = row.duration / (len(offset) - 1), lattice_points(row, offset)
    kept = transformed.keep_off_boundaries(points, jnp.sqrt(step) / 2)
    regular, singular, slope = drift_parts(transformed, kept, transformed.from_lamperti(kept), step)
    squares, fine, rough, slopes = potentials(
        transformed, points, regular, (regular + singular) ** 2, slope, step
    )
    halves = jnp.where((np.arange(4) < 3)[None, :, None], fine[:, None], rough[:, None])
    return summed_levels(row, offset, relaxed, squares[:, None], halves, slopes)


def summed_levels(
    row: Row,
    offset: Float[Array, " times"],
    relaxed: Scalar,
    squares: Float[Array, "times some_levels inner_nodes"],
    halves: Float[Array, "times levels inner_nodes"],
    slopes: Float[Array, "times inner_nodes"],
    turns: Float[Array, "times levels inner_nodes"] | None = None,
) -> Levels:
    """From μ²/2, μ′/2 and μ′ at the nodes. `turns` are further log weights at the inner times."""
    num_steps, dtype = len(offset) - 1, offset.dtype
    step, half = row.duration / num_steps, _half_width(num_steps)
    nodes = SPACING * jnp.sqrt(step) * jnp.arange(-half, half + 1, dtype=dtype)

    # The four levels share one loop. Axes are the inner times, the levels and the nodes.
    strides, time = np.array([*STRIDES, 1]), np.arange(1, num_steps)[:, None]
    active, steps = time % strides == 0, step * strides.astype(dtype)
    wider, lighter = fitted_step(relaxed * strides.astype(dtype))
    kernels = _kernels(half, wider * strides.astype(dtype), jnp)
    before, after = (offset[np.clip(time + side * strides, 0, num_steps)] for side in (-1, 1))
    # The Brownian density about a curved route is that about the chord, times a linear tilt.
    tilts = jnp.where(active, before + after - 2 * offset[time], 0) / (steps * wider)[None]
    potential = halves + lighter[None, :, None] * squares
    gains = tilts[..., None] * nodes[None, None] - steps[None, :, None] * potential[1:-1]
    gains = gains if turns is None else gains + turns[1:-1]
    tops = lax.stop_gradient(gains.max(2))

    excess = lax.stop_gradient(jnp.maximum(step * jnp.abs(slopes[1:-1]) - _RESOLVED, 0) ** 2)

    def advance(weights: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, tuple]:
        weighted = weights * inputs[0]
        doubt = lax.stop_gradient(jnp.sum(weighted[0] * inputs[2]) / (weighted[0].sum() + 1e-30))
        moved = jnp.einsum("li,lij->lj", weighted, kernels, precision="highest")
        moved, scales = jax.vmap(rescaled)(moved)
        return jnp.where(inputs[1][:, None], moved, weights), (scales, doubt)

    inputs = (jnp.exp(gains - tops[..., None]), active, excess)
    weights, (scales, doubts) = lax.scan(advance, kernels[:, half], inputs)
    ends = steps * (potential[0, :, half] + potential[-1, :, half]) / 2
    bending = jnp.sum(tilts * offset[time], axis=0) / 2  # minus the route's kinetic energy
    bending += (1 - 1 / wider) * (row.end - row.start) ** 2 / (2 * row.duration)
    free = jnp.asarray(_log_free(half, num_steps), dtype)
    total = jnp.log(weights[:, half] + 1e-18) + jnp.sum(scales + tops, axis=0, where=active)
    return jnp.append(total + bending - ends - free, doubts.sum() / 12)
