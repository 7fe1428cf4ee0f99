"""One time step of a free path."""

import equinox as eqx
import jax.numpy as jnp

from jaxbridge.core.checks import check_count
from jaxbridge.lamperti.diffusion import LampertiDiffusion
from jaxbridge.lamperti.transform import Table
from jaxbridge.models.diffusion import Scalar


class Scheme(eqx.Module):
    """A rule for stepping the model in its own coordinates."""

    substeps: int | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        if self.substeps is not None:
            check_count("substeps", self.substeps)


class Euler(Scheme):
    """The Euler–Maruyama scheme: weak order 1, strong order ½.

    `substeps` is the number of even steps between output times. Without it, `simulate` steps as
    for `Auto`, which reaches the same law in far fewer steps.
    """


class Milstein(Scheme):
    """The Milstein scheme: weak and strong order 1. The slope of σ comes from the model's code.

    `substeps` is the number of even steps between output times. Without it, `simulate` steps as
    for `Auto`, which reaches the same law in far fewer steps.
    """


def step_weight(transformed: LampertiDiffusion) -> int:
    """How large the code of `unit_step` is, as `fused_scan` counts."""
    return (1 + len(transformed.boundaries)) * (
        2 if isinstance(transformed.transform, Table) else 1
    )


def unit_step(transformed: LampertiDiffusion, y: Scalar, step: Scalar, shock: Scalar) -> Scalar:
    """Heun's step on the Lamperti scale, which has weak order 2 because the noise is additive.

    Near a boundary the drift moves the square of the distance, which stays smooth as the drift
    blows up, and the noise is reflected. Far from the boundary this is Heun's step again.
    """
    if not transformed.boundaries:
        half = transformed.drift(y) * (step / 2)
        moved = y + half + shock
        return moved + transformed.drift(moved + half) * (step / 2)

    positions = [boundary.position for boundary in transformed.boundaries]
    nearest = positions[0]
    if len(positions) == 2:
        nearest = jnp.where(y - positions[0] <= positions[1] - y, positions[0], positions[1])
    margin = 1e-3 * jnp.sqrt(step)

    def push(point: Scalar, source: Scalar, drift: Scalar) -> Scalar:
        # Adds 2 r μ h to r², with r μ taken at `source`; written to hold for an infinite r too.
        shift = drift * (step / 2) * (1 + (source - point) / (point - nearest))
        growth = jnp.sqrt(jnp.maximum(1 + 2 * shift / (point - nearest), 0))
        return transformed.keep_off_boundaries(point + 2 * shift / (1 + growth), margin)

    y = transformed.keep_off_boundaries(y, margin)
    drift = transformed.drift(y)
    moved = push(y, y, drift) + shock
    for boundary in transformed.boundaries:
        moved = jnp.where(boundary.distance(moved) < 0, 2 * boundary.position - moved, moved)
    moved = transformed.keep_off_boundaries(moved, margin)
    predicted = push(moved, y, drift)
    return push(moved, predicted, transformed.drift(predicted))
