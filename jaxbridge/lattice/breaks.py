"""The states at which an equation jumps or has a narrow wall, found from its code.

A lattice puts the edges of its panels there. Rules that take the equation to be smooth keep away.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxbridge.core.checks import detached
from jaxbridge.core.compiling import compiled
from jaxbridge.lamperti.bijector import Bijector
from jaxbridge.lamperti.diffusion import LampertiDiffusion
from jaxbridge.lattice.nodes import Span
from jaxbridge.models.diffusion import Diffusion, Scalar, coefficients
from jaxbridge.numerics.features import Inspection, Reading
from jaxbridge.numerics.partition import MOST_BREAKS, Partition, find_breaks, grain

_KEPT = 32
_LEAST_JUMP, _LEAST_WORK = 1e-4, 3e-3  # the change of a log density that they would make
_NARROW = 1 / 3  # in √T


@compiled  # so that it is traced only once for an equation
def _reading(model: Diffusion, x: Scalar) -> Reading:
    return Inspection(lambda x: coefficients(model, x), x).reading


def kinds_of_features(model: Diffusion) -> tuple[int, ...]:
    """Those that the code can make as the state changes. It needs float64."""
    return _reading.given(detached(model)).shapes(np.zeros(())).kinds  # type: ignore[attr-defined]


def _on_the_line(model: Diffusion) -> Inspection:
    bijector = Bijector.of(model, np.float64)
    return Inspection(lambda w: coefficients(model, bijector.from_line(w)), np.zeros(()))


class Breaks(NamedTuple):
    """Those that matter most. None of it has a gradient."""

    found: Partition
    start: Scalar  # of the stretch of the line that was searched
    length: Scalar
    y: Float[Array, " breaks"]
    jumps: Float[Array, "2 breaks"]  # of the drift on the Lamperti scale, and of the log noise
    widths: Float[Array, " breaks"]  # of the narrower piece beside each
    works: Float[Array, " breaks"]  # that the drift's change does across that piece

    @classmethod
    def within(cls, scale: LampertiDiffusion, span: Span, duration: Scalar) -> Self:
        model, bijector = scale.model, scale.bijector
        inner = span.ends + 1e-5 * span.width * np.array([1.0, -1])
        start, end = bijector.to_line(scale.from_lamperti(inner))
        found = find_breaks(_on_the_line(model), start, end - start, MOST_BREAKS // 4)
        edges, hair = start + found.edges(end - start), 8 * grain(start, end - start)
        states = bijector.from_line(jnp.stack([edges[:-1] + hair, edges[1:] - hair]))
        drift, noise = jnp.vectorize(lambda x: coefficients(model, x))(states)
        both, y = jnp.stack([drift / noise, jnp.log(noise)]), scale.to_lamperti(states[0])
        jumps, widths = jnp.abs(both[:, 0, 1:] - both[:, 1, :-1]), jnp.diff(y, append=inner[1])
        works = jnp.abs(both[0, 1] - both[0, 0]) * widths + jnp.abs(both[1, 1] - both[1, 0])
        # The outer pieces are cut short by the span, and by no feature.
        numbers = np.arange(len(widths), dtype=np.int32)
        widths = jnp.where((numbers > 0) & (numbers < found.num_breaks), widths, jnp.inf)
        is_left = widths[:-1] < widths[1:]
        widths, works = (jnp.where(is_left, column[:-1], column[1:]) for column in (widths, works))
        root, is_real = jnp.sqrt(duration), numbers[:-1] < found.num_breaks
        weights = jumps[0] * root + jumps[1] + jnp.where(widths < root, works, 0)
        weights = jnp.where(is_real, jnp.nan_to_num(weights), -1)
        kept = jnp.sort(lax.top_k(weights, _KEPT)[1])
        picked = jax.tree.map(
            lambda column: column[..., kept], (*found[:3], y[1:], jumps, widths, works)
        )
        y = jnp.where(is_real[kept], picked[3], jnp.inf)
        return cls(Partition(*picked[:3], *found[3:]), start, end - start, y, *picked[4:])  # type: ignore[call-arg]

    def disturb(self, low: Array, high: Array, durations: Array) -> Bool[Array, " rows"]:
        """Whether a rough place lies between these points of Y, for gaps of these lengths."""
        root = jnp.sqrt(durations)[:, None]
        is_rough = self.jumps[0][None] * root + self.jumps[1][None] > _LEAST_JUMP
        is_rough |= (self.widths[None] < _NARROW * root) & (self.works > _LEAST_WORK)[None]
        return (is_rough & (low[:, None] < self.y[None]) & (self.y[None] < high[:, None])).any(1)


def on_the_line(breaks: Breaks | None, model: Any) -> Float[Array, " breaks"]:
    """Where this model has them, which may be near the one searched. It is differentiable."""
    if breaks is None:
        return jnp.zeros(0)
    return breaks.start + breaks.found.following(_on_the_line(model), *breaks[1:3]).breaks
