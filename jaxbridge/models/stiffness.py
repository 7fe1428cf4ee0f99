"""How fast a model moves where its paths go, which decides the time step."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxbridge.models.diffusion import Scalar
from jaxbridge.models.stationary import StationaryLaw
from jaxbridge.models.unit import UnitDiffusion

_NUM_PROBES = 7
_STRONG_INDEX = 4.0
_NUM_JUMP_CELLS = 1024


def stationary_probes(unit: UnitDiffusion, law: StationaryLaw) -> Float[Array, " probes"]:
    """Points of Y spread over the stationary law; NaN if there is none."""
    levels = jnp.linspace(0.03, 0.97, _NUM_PROBES, dtype=law.nodes.dtype)
    return jnp.where(law.exists, unit.to_unit(law.quantile(levels)), jnp.nan)


def relaxation_rate(
    unit: UnitDiffusion, bulk: Float[Array, " probes"], start: Scalar, end: Scalar, duration: Scalar
) -> Scalar:
    """The typical size of the drift's slope, per unit of time, for paths between two points of Y.

    It is the largest root mean square over a few sets of probes: the straight line between the
    ends, a band on either side of it, and as much of the stationary law as the paths can reach.
    """
    root = jnp.sqrt(duration)

    def probe(y: Scalar) -> tuple[Scalar, Scalar]:
        y = unit.keep_off_walls(y, root / 8)
        (drift, slope), (_, bend) = jax.jvp(unit.regular_drift_and_slope, (y,), (jnp.ones_like(y),))
        return jnp.abs(drift), slope**2 + jnp.abs(drift * bend)

    def size(squares: Array) -> Array:
        return jnp.sqrt(jnp.mean(squares, axis=-1))

    line = jnp.linspace(start, end, _NUM_PROBES)
    drifts, squares = jax.vmap(probe)(line)
    spread = jnp.minimum(0.75 * root, jax.lax.rsqrt(size(squares)))
    reach = root + duration * drifts.max() / 2
    reached = jnp.clip(bulk, jnp.minimum(start, end) - reach, jnp.maximum(start, end) + reach)
    others = jnp.stack([line - spread, line + spread, jnp.where(jnp.isnan(bulk), line, reached)])
    return jnp.nan_to_num(
        jnp.fmax(size(squares), jnp.nanmax(size(jnp.vectorize(probe)(others)[1])))
    )


def plain_walls(
    unit: UnitDiffusion, start: Array, end: Array, duration: Array
) -> tuple[list[Array], Scalar]:
    """The walls whose Bessel part is better left to the time steps, and a factor on the steps.

    A large index is a strong push that the rest of the drift nearly cancels. Treating only one of
    the two exactly multiplies a step's error by the index. That is worth it only for an end so near
    the wall that steps cannot follow, and the steps must then be shorter.
    """
    ends, flags, factor = jnp.stack([start, end]), [], jnp.ones((), start.dtype)
    others = jnp.abs(jnp.vectorize(unit.regular_drift_and_slope)(ends)[1]) if unit.walls else 0
    for wall in unit.walls:
        strong = jnp.isfinite(wall.position) & (wall.index > _STRONG_INDEX)
        steep = wall.over_distance(wall.index, ends, 2) > 30 / duration[None] + 4 * others
        flags.append(strong & ~steep.any())
        factor = jnp.maximum(
            factor, jnp.where(strong & steep.any(), jnp.sqrt(wall.index / _STRONG_INDEX), 1)
        )
    return flags, factor


def find_jumps(
    unit: UnitDiffusion, low: Scalar, high: Scalar, duration: Scalar
) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
    """Whether μ jumps between two points of Y, and whether it pushes on a reflecting wall there.

    Either puts a point mass into μ′, which automatic differentiation misses. One that is too small
    to matter over this duration does not count.
    """
    root = jnp.sqrt(duration)
    ends = unit.keep_off_walls(jnp.stack([low, high]), root / 100)
    grid = jnp.linspace(ends[0], ends[1], _NUM_JUMP_CELLS + 1)
    drift, slope = jax.vmap(unit.drift_and_slope)(grid)
    explained = 4 * (grid[1] - grid[0]) * jnp.maximum(jnp.abs(slope[:-1]), jnp.abs(slope[1:]))
    unexplained = jnp.abs(jnp.diff(drift)) > explained + 0.02 / root + 1e-3 * jnp.abs(drift[1:])
    pushes = jnp.array(False)
    for wall in unit.walls:
        nearest = 0 if wall.inwards > 0 else -1
        at_wall = drift[nearest] - slope[nearest] * (grid[nearest] - wall.position)
        reflects = (jnp.abs(wall.index + 0.5) < 1e-3) & (wall.distance(grid[nearest]) < root / 50)
        pushes |= reflects & (jnp.abs(at_wall) > 0.02 / root)
    return unexplained.any(), pushes
