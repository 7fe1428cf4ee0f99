"""The bridge of a scalar linear model, in closed form.

It is a curve plus a normal error that forgets its past. Its law depends on the drift's slope only
through that slope's size, so an explosive model is no harder than a stable one.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbridge.bridges.problem.types import Interval
from jaxbridge.core.loops import Normals, noisy_scan
from jaxbridge.core.noise import Stream
from jaxbridge.lamperti.diffusion import LampertiDiffusion
from jaxbridge.models.diffusion import Scalar

Times = Float[Array, " times"]


class LinearBridge(NamedTuple):
    """On the Lamperti scale. An error is `decay` × the one before, plus `spread` × a normal."""

    mean: Times
    decay: Times
    spread: Times

    @classmethod
    def of(
        cls, transformed: LampertiDiffusion, interval: Interval, num_steps: int
    ) -> "LinearBridge":
        drift, slope = transformed.drift_and_slope(interval.end)
        duration, step = interval.duration, interval.duration / num_steps
        rate = jnp.maximum(jnp.abs(slope), 1e-10 / duration)
        counts = np.arange(num_steps + 1, dtype=duration.dtype)
        elapsed, left = step * counts, step * counts[::-1]

        def memory(time: Array) -> Array:
            return -jnp.expm1(-rate * time) / rate

        share = jnp.exp(-rate * elapsed) * memory(2 * left) / memory(2 * duration)
        sag = (drift * memory(elapsed)) * (slope * memory(left)) / (1 + jnp.exp(-rate * duration))
        narrowing = jnp.where(counts > 0, memory(2 * left) / memory(2 * (left + step)), 0)
        return cls(
            interval.end + (interval.start - interval.end) * share - sag,
            jnp.exp(-rate * step) * narrowing,
            jnp.sqrt(memory(2 * step) / 2 * narrowing),
        )

    def draw(self, stream: Stream) -> Times:
        def advance(error: Scalar, normal: Scalar, own: LinearBridge) -> tuple[Scalar, Scalar]:
            error = own.decay * error + own.spread * normal
            return error, own.mean + error

        normals = Normals(stream, len(self.mean), self.mean.dtype)
        return noisy_scan(advance, jnp.zeros_like(self.mean[0]), normals, self)[1]
