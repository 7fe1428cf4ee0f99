"""What each interval asks of the time step and of the float type. Outside jit it runs in NumPy."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbridge.core.compiling import namespace
from jaxbridge.lamperti.diffusion import LampertiDiffusion
from jaxbridge.lamperti.smoothness import has_rough_boundary, noise_is_smooth
from jaxbridge.lamperti.stiffness import find_jumps, plain_boundaries, relaxation_rate

Rows = Float[Array, " rows"]
Ends = Float[Array, "2 rows"]
Flag = Bool[Array, ""]

# In standard deviations of the bridge.
_MOST_ROUNDING = 0.02
_MOST_GRAIN = 0.01
_MOST_WEIGHT_ERROR = 0.003  # in the logarithm of a path's weight


class Diagnosis(NamedTuple):
    """Fields of an `Interval`, and then of a `Problem`."""

    relaxations: Rows
    near_boundary: Bool[Array, " rows"]
    demands: tuple[Rows, Bool[Array, " rows"], Bool[Array, " rows"]]
    smooth: Flag  # the noise is
    plain: list[Flag]  # for each boundary
    jumps_inside: Flag
    pushes: Flag
    rough_boundary: Flag


def diagnose(
    transformed: LampertiDiffusion, bulk: Any, states: Ends, ends: Ends, duration: Rows
) -> Diagnosis:
    """`ends` are the `states` on the Lamperti scale. `bulk` is as in `relaxation_rate`."""
    xp = namespace(ends)
    smooth = noise_is_smooth(transformed, states, ends, duration[None])
    flags, refinement = plain_boundaries(transformed, ends, duration)
    transformed = transformed.with_plain(flags)
    relaxations = duration * relaxation_rate(transformed, bulk, ends, duration)
    # A Brownian bridge reaches a boundary with probability exp(−2 r₀ r₁ / T).
    near_boundary = transformed.boundary_distance(ends).prod(0) < 3 * duration
    reach = 2.5 * xp.sqrt(duration / xp.maximum(relaxations, 1))
    long_bulk = xp.where(relaxations.max() > 1, bulk, np.nan)
    low = xp.fmin(xp.min(ends.min(0) - reach), long_bulk[0])
    high = xp.fmax(xp.max(ends.max(0) + reach), long_bulk[-1])
    jumps = find_jumps(transformed, low, high, duration.max())
    relaxations = relaxations * refinement
    rough = has_rough_boundary(transformed, xp.max(duration / xp.maximum(relaxations, 1)))
    needs = _demands(transformed, ends, duration, relaxations)
    return Diagnosis(relaxations, near_boundary, needs, smooth, flags, *jumps, rough)


def linear_diagnosis(transformed: LampertiDiffusion, ends: Ends, duration: Rows) -> Diagnosis:
    """The same for a linear model, which has nothing to search for."""
    xp = namespace(ends)
    relaxations, no = duration * xp.abs(transformed.local(ends[1]).slope), xp.array(False)
    needs = _demands(transformed, ends, duration, relaxations)
    return Diagnosis(relaxations, xp.zeros(duration.shape, bool), needs, ~no, [], no, no, no)


def _demands(
    transformed: LampertiDiffusion, ends: Ends, duration: Rows, relaxations: Rows
) -> tuple[Rows, Bool[Array, " rows"], Bool[Array, " rows"]]:
    """`sweep`, `rounded` and `imprecise` of an `Interval`."""
    xp = namespace(ends)
    # In extreme units the drift's derivatives overflow, which says nothing of the bridge's spread.
    overflowed = ~(relaxations < 1e-8 * float(np.finfo(ends.dtype).max))
    relaxations = xp.where(overflowed, 0, relaxations)
    memory = duration / xp.maximum(relaxations, 1)
    spread = xp.sqrt(duration / xp.maximum(2 * relaxations, 4))
    y = transformed.keep_off_boundaries(
        xp.linspace(ends[0], ends[1], 5, dtype=ends.dtype), spread[None]
    )
    local = transformed.regular_local(y)
    drift = xp.abs(local.drift).max(0)
    speed = xp.fmax(drift, xp.abs(ends[1] - ends[0]) / duration)
    # A step δ errs by a force δ² κ³ speed / 12, which acts for as long as a path remembers.
    lever = duration * xp.minimum(relaxations / 8, 0.2 / relaxations)
    sweep = xp.nan_to_num(speed * lever / (12 * spread), posinf=0)

    eps, x = float(np.finfo(ends.dtype).eps), local.state[1:-1]
    width = local.noise[1:-1] * spread[None]
    ulp = xp.ldexp(xp.full_like(x, eps / 2), xp.frexp(x)[1])
    rounded = ((ulp > _MOST_ROUNDING * width) & (x != 0)).any(0)
    size = xp.maximum(
        xp.abs(x), xp.abs(transformed.bijector.to_line(x)) * transformed.bijector.stretch(x)
    )
    grain = eps * (size / width + xp.abs(y[1:-1]) / spread[None]).max(0)
    strength = drift * xp.sqrt(memory)
    weight_error = strength * (eps * strength + grain * xp.minimum(relaxations, 1) / 10)
    imprecise = overflowed | (grain > _MOST_GRAIN) | (weight_error > _MOST_WEIGHT_ERROR)
    return sweep, rounded, rounded | imprecise
