"""Finds barriers and traps so narrow that a time step could leap them unseen.

Steps are chosen from the drift at a few probes. Between two probes a monotone drift can do only so
much work, so work beyond that marks a feature that they would miss.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxbridge.core.platforms import on_cpu
from jaxbridge.lamperti.bijector import Bijector, Points, sum_outwards
from jaxbridge.models.diffusion import Diffusion, Scalar, coefficients

_DOUBLINGS = 11
_NUM_CELLS = 2 ** (_DOUBLINGS + 1)
_LEAST_HEIGHT = 0.25  # of ∫ drift / σ² dx
_HIGHEST_CLIMB = 5.0  # of the same, which one path in 20,000 makes
_STEPS_ACROSS = 6  # a feature's full width, in standard deviations of a step


def _scan(
    model: Diffusion, bijector: Bijector, low: Scalar, high: Scalar, duration: Scalar
) -> Points:
    """States as far as paths may go from this range of w, and closest together within it."""
    centre = (low + high) / 2
    anchor = bijector.from_line(centre)
    drift, noise = (part / bijector.stretch(anchor) for part in coefficients(model, anchor))
    spread = noise * jnp.sqrt(duration)
    reach = 4 * spread + jnp.abs(drift) * duration
    if not bijector.is_identity:
        spread, reach = jnp.minimum(spread, 3), jnp.minimum(reach, 30)
    scale = jnp.maximum(high - centre, spread / 10)
    places = jnp.linspace(-1, 1, _NUM_CELLS + 1, dtype=low.dtype)
    offsets = scale * jnp.sinh(places * jnp.arcsinh((high - centre + reach) / scale))
    return bijector.clip(bijector.from_line(centre + offsets))


def _within_reach(works: Array, between: Bool[Array, " nodes"]) -> Bool[Array, " nodes"]:
    """The nodes that no great climb parts from the given states."""
    heights = sum_outwards(jnp.where(between[1:] & between[:-1], 0, jnp.nan_to_num(works)))
    middle = _NUM_CELLS // 2
    sides = jnp.stack([heights[middle::-1], heights[middle:]])
    climbs = lax.cummax(lax.cummax(sides, 1) - sides, 1)
    return jnp.concatenate([climbs[0, :0:-1], climbs[1]]) < _HIGHEST_CLIMB


def longest_safe_step(model: Diffusion, states: Points, duration: Scalar) -> Scalar:
    """For paths through these states, of which NaN ones do not count. ∞ if there is no feature."""
    bijector = Bijector.of(model, states.dtype)
    low, high = jnp.nanmin(bijector.to_line(states)), jnp.nanmax(bijector.to_line(states))
    x = _scan(model, bijector, low, high, duration)
    drift, noise = jax.vmap(lambda state: coefficients(model, state))(x)
    pulls, line = drift / noise, bijector.to_line(x)
    lengths = jnp.diff(x) * (1 / noise[1:] + 1 / noise[:-1]) / 2
    works = lengths * (pulls[1:] + pulls[:-1]) / 2
    reached = _within_reach(works, (line >= low) & (line <= high))

    # Sums over windows that double, as differences of one running sum would lose their digits.
    def widen(left: Array, cells: Array) -> tuple[Array, Scalar]:
        right, far = jnp.roll(left, -cells, axis=1), jnp.roll(pulls, -2 * cells)
        width = left[0] + right[0]
        bulge = jnp.abs(left[1] * (right[0] / width) - right[1] * (left[0] / width))
        explained = 2 * jnp.abs(far - pulls) * left[0] * (right[0] / width)
        hidden = bulge > _LEAST_HEIGHT + explained + 1e-3 * (jnp.abs(left[1]) + jnp.abs(right[1]))
        hidden &= reached | jnp.roll(reached, -2 * cells)
        hidden &= jnp.arange(_NUM_CELLS + 1) + 2 * cells <= _NUM_CELLS
        return left + right, jnp.min(width, where=hidden, initial=jnp.inf)

    sums = jnp.pad(jnp.stack([lengths, works]), ((0, 0), (0, 1)))
    widths = lax.scan(widen, sums, 2 ** jnp.arange(_DOUBLINGS), unroll=not on_cpu())[1]
    return (widths.min() / _STEPS_ACROSS) ** 2
