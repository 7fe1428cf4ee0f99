"""How fast a model moves where its paths go, which decides the time step.

The searches take a `ProbedDiffusion` too, and then run in NumPy.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbridge.core.compiling import namespace
from jaxbridge.lamperti.diffusion import LampertiDiffusion
from jaxbridge.lamperti.stationary import StationaryLaw
from jaxbridge.models.diffusion import Scalar

Rows = Float[Array, " rows"]
Ends = Float[Array, "2 rows"]

NUM_PROBES = 7
_STRONG_INDEX = 4.0
_NUM_JUMP_CELLS = 1024


def stationary_probes(law: StationaryLaw) -> Float[Array, " probes"]:
    """States spread over the stationary law; NaN if there is none."""
    levels = np.linspace(0.03, 0.97, NUM_PROBES, dtype=law.nodes.dtype)
    return jnp.where(law.exists, law.quantile(jnp.asarray(levels)), jnp.nan)


def relaxation_rate(
    transformed: LampertiDiffusion, bulk: Float[Array, " probes"], ends: Ends, duration: Rows
) -> Rows:
    """The typical size of the drift's slope, per unit of time, for paths between two points of Y.

    It is the largest root mean square over a few sets of probes: the straight line between the
    ends, a band on either side of it, and as much of the stationary law as the paths can reach.
    `bulk` is the `stationary_probes` as points of Y.
    """
    xp = namespace(ends)
    root = xp.sqrt(duration)

    def probe(y: Float[Array, "sets probes rows"]) -> tuple[Array, Float[Array, "sets rows"]]:
        local = transformed.regular_local(
            transformed.keep_off_boundaries(y, root[None, None] / 8), with_bend=True
        )
        squares = local.slope**2 + xp.abs(local.drift * local.bend)
        return xp.abs(local.drift), xp.sqrt(squares.mean(1))

    line = xp.linspace(ends[0], ends[1], NUM_PROBES, dtype=ends.dtype)
    (drifts,), (on_line,) = probe(line[None])
    spread, bulk = xp.minimum(0.75 * root, 1 / xp.sqrt(on_line))[None], bulk[:, None]
    reach = root + duration * drifts.max(0) / 2
    reached = xp.clip(bulk, (ends.min(0) - reach)[None], (ends.max(0) + reach)[None])
    sizes = probe(xp.stack([line - spread, line + spread, xp.where(xp.isnan(bulk), line, reached)]))
    return xp.nan_to_num(xp.fmax(xp.fmax(on_line, sizes[1][0]), xp.fmax(*sizes[1][1:])))


def plain_boundaries(
    transformed: LampertiDiffusion, ends: Ends, duration: Rows
) -> tuple[list[Array], Scalar]:
    """The boundaries whose Bessel part is better left to the time steps, and a factor on the steps.

    A large index is a strong push that the rest of the drift nearly cancels. Treating only one of
    the two exactly multiplies a step's error by the index. That is worth it only for an end so near
    the boundary that steps cannot follow, and the steps must then be shorter.
    """
    xp = namespace(ends)
    flags, factor = [], xp.ones((), ends.dtype)
    others = xp.abs(transformed.regular_local(ends).slope) if transformed.boundaries else 0
    for boundary in transformed.boundaries:
        strong = xp.isfinite(boundary.position) & (boundary.index > _STRONG_INDEX)
        steep = boundary.over_distance(boundary.index, ends, 2) > 30 / duration[None] + 4 * others
        flags.append(strong & ~steep.any())
        factor = xp.maximum(
            factor, xp.where(strong & steep.any(), xp.sqrt(boundary.index / _STRONG_INDEX), 1)
        )
    return flags, factor


def find_jumps(
    transformed: LampertiDiffusion, low: Scalar, high: Scalar, duration: Scalar
) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
    """Whether μ jumps between two points of Y, and whether it pushes on a reflecting boundary.

    Either puts a point mass into μ′, which automatic differentiation misses. One that is too small
    to matter over this duration does not count.
    """
    xp = namespace(low)
    root = xp.sqrt(duration)
    ends = transformed.keep_off_boundaries(xp.stack([low, high]), root / 100)
    grid = xp.linspace(ends[0], ends[1], _NUM_JUMP_CELLS + 1, dtype=ends.dtype)
    *_, drift, slope, _ = transformed.local(grid)
    explained = 4 * (grid[1] - grid[0]) * xp.maximum(xp.abs(slope[:-1]), xp.abs(slope[1:]))
    unexplained = xp.abs(xp.diff(drift)) > explained + 0.02 / root + 1e-3 * xp.abs(drift[1:])
    pushes = xp.array(False)
    for boundary in transformed.boundaries:
        nearest = 0 if boundary.inwards > 0 else -1
        at_boundary = drift[nearest] - slope[nearest] * (grid[nearest] - boundary.position)
        reflects = (xp.abs(boundary.index + 0.5) < 1e-3) & (
            boundary.distance(grid[nearest]) < root / 50
        )
        pushes = pushes | reflects & (xp.abs(at_boundary) > 0.02 / root)
    return unexplained.any(), pushes
