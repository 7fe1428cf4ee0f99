"""Faults of a model that the Lamperti scale would hide, and so turn into a wrong law."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbridge.core.compiling import namespace
from jaxbridge.lamperti.bijector import Points
from jaxbridge.lamperti.boundaries import Boundary
from jaxbridge.lamperti.diffusion import LampertiDiffusion
from jaxbridge.lamperti.transform import Linear, Table
from jaxbridge.models.diffusion import Scalar, noise_at

_LEAST_NOISE_JUMP = 1e-3  # as a share of the noise
_MOST_MISPLACED = 2e-3  # in √T
_NUM_CELLS = 1024

ROUGH_NOISE = (
    "jumps near these states, or varies faster than its derived Lamperti transform can follow. "
    "Make it smooth. If it is, define lamperti and inverse_lamperti, or put states that lie far "
    "apart in separate calls."
)


def noise_jumps(
    transformed: LampertiDiffusion, states: Float[Array, " nodes"]
) -> Bool[Array, " cells"]:
    """Between which of these states σ jumps. That puts a point mass into μ, which φ misses."""
    if isinstance(transformed.transform, Linear):
        return jnp.zeros(states.size - 1, bool)
    noise, slope = jax.jvp(
        lambda x: noise_at(transformed.model, x), (states,), (jnp.ones_like(states),)
    )
    return _leaps(states, noise, slope)


def _leaps(states: Points, noise: Points, slope: Points) -> Bool[Array, " cells"]:
    xp = namespace(states)
    explained = 2 * xp.maximum(xp.abs(slope[:-1]), xp.abs(slope[1:])) * xp.abs(xp.diff(states))
    return xp.abs(xp.diff(noise)) > explained + _LEAST_NOISE_JUMP * noise[1:]


def rounding_on_lamperti_scale(
    transformed: LampertiDiffusion, y: Points, states: Points, noise: Points
) -> Points:
    """How far rounding alone moves a point that goes through the transform and back."""
    size = abs(states) + abs(transformed.bijector.to_line(states)) * transformed.bijector.stretch(
        states
    )
    return 16 * float(np.finfo(y.dtype).eps) * size / noise + 2e-6 * abs(y)


def noise_jumps_near(
    transformed: LampertiDiffusion, y: Points, duration: Points
) -> Bool[Array, ""]:
    """Whether σ jumps between these points, or within a path's reach of them."""
    xp = namespace(y)
    if isinstance(transformed.transform, Linear):
        return xp.array(False)
    root = xp.sqrt(duration)
    span = xp.stack([xp.nanmin(y - 2.5 * root), xp.nanmax(y + 2.5 * root)])
    low, high = transformed.keep_off_boundaries(span, root.min() / 100)
    return _leaps(
        *transformed.local(xp.linspace(low, high, _NUM_CELLS + 1, dtype=y.dtype))[:3]
    ).any()


def noise_is_smooth(
    transformed: LampertiDiffusion, states: Points, y: Points, duration: Points
) -> Bool[Array, ""]:
    """Whether the transform holds for paths near these states, which lie at y."""
    rough = noise_jumps_near(transformed, y, duration)
    if isinstance(transformed.transform, Table):
        back = transformed.local(y)
        rounding = rounding_on_lamperti_scale(transformed, y, states, back.noise)
        miss = abs(back.state - states) / back.noise
        rough = rough | (miss > _MOST_MISPLACED * duration**0.5 + rounding).any()
    return ~rough


def push_at_boundary(transformed: LampertiDiffusion, boundary: Boundary, y: Scalar) -> Scalar:
    """The size of the drift beyond the Bessel part, carried along its slope from y to the boundary.

    It vanishes for CIR and its like. Where it does not, paths that touch the boundary gain a weight
    from their local time there, which φ misses. CKLS with γ < ½ is such a model.
    """
    xp, (*_, drift, slope, _) = namespace(y), transformed.regular_local(y)
    exists = xp.isfinite(boundary.position)
    return xp.where(exists, xp.abs(drift - slope * (y - xp.where(exists, boundary.position, y))), 0)


def has_rough_boundary(transformed: LampertiDiffusion, duration: Scalar) -> Bool[Array, ""]:
    """Whether paths can touch a boundary against which the drift pushes."""
    xp = namespace(duration)
    root, rough = xp.sqrt(duration), xp.array(False)
    for boundary in transformed.boundaries:
        near, nearer = transformed.keep_off_boundaries(
            boundary.position[None], root / xp.array([8, 1000], root.dtype)
        )
        # The Bessel index that the whole drift has there, as the boundary's own may not be found.
        touched = (
            boundary.inwards * transformed.local(nearer).drift * boundary.distance(nearer) < 0.5
        )
        rough = rough | touched & (push_at_boundary(transformed, boundary, near) * root > 0.05)
    return rough
