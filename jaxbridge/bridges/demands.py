"""What a strong drift asks of the time step, and what an interval asks of the float type."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxbridge.models.diffusion import noise_at
from jaxbridge.models.unit import UnitDiffusion

Rows = Float[Array, " rows"]

# In standard deviations of the bridge.
_MOST_ROUNDING = 0.02
_MOST_GRAIN = 0.01
_MOST_WEIGHT_ERROR = 0.003  # in the logarithm of a path's weight


def demands(
    unit: UnitDiffusion, ends: Float[Array, "2 rows"], duration: Rows, relaxations: Rows
) -> tuple[Rows, Bool[Array, " rows"], Bool[Array, " rows"]]:
    """For ends on the Lamperti scale: `sweep`, `rounded` and `imprecise` of an `Interval`."""
    memory = duration / jnp.maximum(relaxations, 1)
    spread = jnp.sqrt(duration / jnp.maximum(2 * relaxations, 4))
    shares = jnp.linspace(0, 1, 5, dtype=ends.dtype)[:, None]
    y = unit.keep_off_walls(ends[:1] + shares * (ends[1:] - ends[:1]), spread[None])
    drift = jnp.abs(jnp.vectorize(unit.regular_drift_and_slope)(y)[0]).max(0)
    speed = jnp.fmax(drift, jnp.abs(ends[1] - ends[0]) / duration)
    # A step δ errs by a force δ² κ³ speed / 12, which acts for as long as a path remembers.
    lever = duration * jnp.minimum(relaxations / 8, 0.2 / relaxations)
    sweep = jnp.nan_to_num(speed * lever / (12 * spread), posinf=0)

    eps, x = float(jnp.finfo(ends.dtype).eps), unit.from_unit(y[1:-1])
    width = noise_at(unit.model, x) * spread[None]
    ulp = jnp.ldexp(jnp.full_like(x, eps / 2), jnp.frexp(x)[1])
    rounded = ((ulp > _MOST_ROUNDING * width) & (x != 0)).any(0)
    size = jnp.maximum(jnp.abs(x), jnp.abs(unit.chart.to_line(x)) * unit.chart.stretch(x))
    grain = eps * (size / width + jnp.abs(y[1:-1]) / spread[None]).max(0)
    strength = drift * jnp.sqrt(memory)
    weight_error = strength * (eps * strength + grain * jnp.minimum(relaxations, 1) / 10)
    return sweep, rounded, rounded | (grain > _MOST_GRAIN) | (weight_error > _MOST_WEIGHT_ERROR)
