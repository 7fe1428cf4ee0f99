"""Faults of a model that the Lamperti scale would hide, and so turn into a wrong law."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxbridge.models.chart import Points
from jaxbridge.models.diffusion import Scalar, noise_at
from jaxbridge.models.lamperti import Linear, Table
from jaxbridge.models.unit import UnitDiffusion
from jaxbridge.models.walls import Wall

_LEAST_NOISE_JUMP = 1e-3  # as a share of the noise
_MOST_MISPLACED = 2e-3  # in √T
_NUM_CELLS = 1024

ROUGH_NOISE = (
    "jumps near these states, or varies faster than its derived Lamperti transform can follow. "
    "Make it smooth. If it is, define lamperti and inverse_lamperti, or put states that lie far "
    "apart in separate calls."
)


def noise_jumps(unit: UnitDiffusion, states: Float[Array, " nodes"]) -> Bool[Array, " cells"]:
    """Between which of these states σ jumps. That puts a point mass into μ, which φ misses."""
    if isinstance(unit.transform, Linear):
        return jnp.zeros(states.size - 1, bool)
    noise, slope = jax.jvp(lambda x: noise_at(unit.model, x), (states,), (jnp.ones_like(states),))
    steepest = jnp.maximum(jnp.abs(slope[:-1]), jnp.abs(slope[1:]))
    explained = 2 * steepest * jnp.abs(jnp.diff(states))
    return jnp.abs(jnp.diff(noise)) > explained + _LEAST_NOISE_JUMP * noise[1:]


def rounding_on_unit_scale(unit: UnitDiffusion, y: Points, states: Points) -> Points:
    """How far rounding alone moves a point that goes through the transform and back."""
    chart = unit.chart
    size = jnp.abs(states) + jnp.abs(chart.to_line(states)) * chart.stretch(states)
    own = 16 * float(jnp.finfo(y.dtype).eps) * size / noise_at(unit.model, states)
    return own + 2e-6 * jnp.abs(y)


def noise_jumps_near(unit: UnitDiffusion, y: Points, duration: Points) -> Bool[Array, ""]:
    """Whether σ jumps between these points, or within a path's reach of them."""
    root = jnp.sqrt(duration)
    span = jnp.stack([jnp.nanmin(y - 2.5 * root), jnp.nanmax(y + 2.5 * root)])
    low, high = unit.keep_off_walls(span, root.min() / 100)
    return noise_jumps(unit, unit.from_unit(jnp.linspace(low, high, _NUM_CELLS + 1))).any()


def noise_is_smooth(
    unit: UnitDiffusion, states: Points, y: Points, duration: Points
) -> Bool[Array, ""]:
    """Whether the transform holds for paths near these states, which lie at y."""
    rough = noise_jumps_near(unit, y, duration)
    if isinstance(unit.transform, Table):
        back = unit.from_unit(y)
        miss = jnp.abs(back - states) / noise_at(unit.model, jnp.stack([back, states])).max(0)
        allowed = _MOST_MISPLACED * jnp.sqrt(duration) + rounding_on_unit_scale(unit, y, states)
        rough |= (miss > allowed).any()
    return ~rough


def push_at_wall(unit: UnitDiffusion, wall: Wall, y: Scalar) -> Scalar:
    """The size of the drift beyond the Bessel part, carried along its slope from y to the wall.

    It vanishes for CIR and its like. Where it does not, paths that touch the wall gain a weight
    from their local time there, which φ misses. CKLS with γ < ½ is such a model.
    """
    drift, slope = unit.regular_drift_and_slope(y)
    exists = jnp.isfinite(wall.position)
    return jnp.where(exists, jnp.abs(drift - slope * (y - jnp.where(exists, wall.position, y))), 0)


def has_rough_wall(unit: UnitDiffusion, duration: Scalar) -> Bool[Array, ""]:
    """Whether paths can touch a wall against which the drift pushes."""
    root, rough = jnp.sqrt(duration), jnp.array(False)
    for wall in unit.walls:
        near, nearer = unit.keep_off_walls(
            wall.position[None], root / jnp.array([8, 1000], root.dtype)
        )
        # The Bessel index that the whole drift has there, since the wall's own may not be found.
        touched = wall.inwards * unit.drift(nearer) * wall.distance(nearer) < 0.5
        rough |= touched & (push_at_wall(unit, wall, near) * root > 0.05)
    return rough
