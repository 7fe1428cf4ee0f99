"""Coordinates in which any domain is the whole line, and grids and quadrature in them.

Tables of derived functions live on a grid that is fine near the data and widens geometrically. Its
centre and scale come from the data and the model, so nothing depends on the units.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbridge.core.checks import detached
from jaxbridge.core.compiling import namespace
from jaxbridge.core.modules import Plain
from jaxbridge.models.diffusion import Diffusion, Scalar, noise_at

Points = Float[Array, "*shape"]

_TINY = 1e-30  # the nearest that a state comes to a bound at zero
_LINEAR_REACH = 1e8  # in units of the grid's scale
_LOGARITHMIC_REACH = 60.0


def _finite_bound(bound: Any, dtype: Any) -> Scalar | None:
    # A bound that is a JAX array comes from the parameters, and counts as finite.
    return (
        None
        if not isinstance(bound, jax.Array) and math.isinf(bound)
        else jnp.asarray(bound, dtype)
    )


class Bijector(Plain):
    """The map w(x) from the domain onto the line: x itself, a logarithm or a logit."""

    lower: Scalar | None
    upper: Scalar | None

    @classmethod
    def of(cls, model: Diffusion, dtype: Any) -> "Bijector":
        return cls(*(_finite_bound(bound, dtype) for bound in model.domain))

    @property
    def is_identity(self) -> bool:
        return self.lower is None and self.upper is None

    def to_line(self, x: Points) -> Points:
        xp = namespace(x, self.lower, self.upper)
        if self.is_identity:
            return x
        above = 0 if self.lower is None else xp.log(x - self.lower)
        below = 0 if self.upper is None else xp.log(self.upper - x)
        return xp.asarray(above - below)

    def from_line(self, w: Points) -> Points:
        if self.lower is None:
            return w if self.upper is None else self.upper - jnp.exp(-w)
        if self.upper is None:
            return self.lower + jnp.exp(w)
        near = (self.upper - self.lower) * jax.nn.sigmoid(jnp.where(w < 0, w, -w))
        return jnp.where(w < 0, self.lower + near, self.upper - near)

    def stretch(self, x: Points) -> Points:
        """dx/dw, from x so that it shares the rounding of x with the model's coefficients."""
        if self.lower is None:
            return namespace(x).ones_like(x) if self.upper is None else self.upper - x
        if self.upper is None:
            return x - self.lower
        return (x - self.lower) * ((self.upper - x) / (self.upper - self.lower))

    def contains(self, x: Points) -> Bool[Array, "*shape"]:
        inside = namespace(x).isfinite(x)
        if self.lower is not None:
            inside &= x > self.lower
        if self.upper is not None:
            inside &= x < self.upper
        return inside

    def clip(self, x: Points, margin: float = 1.0) -> Points:
        """The nearest state that is at least `margin` rounding errors inside the domain."""
        xp = namespace(x, self.lower, self.upper)

        def gap(bound: Scalar) -> Scalar:
            return margin * xp.maximum(float(xp.finfo(x.dtype).eps) * xp.abs(bound), _TINY)

        if self.lower is not None:
            x = xp.maximum(x, self.lower + gap(self.lower))
        if self.upper is not None:
            x = xp.minimum(x, self.upper - gap(self.upper))
        return x

    def grid(self, centre: Scalar, scale: Scalar, num_cells: int) -> Float[Array, " nodes"]:
        """Nodes in w, with `centre` in the middle, out to where rounding ends the domain."""
        reach = _LINEAR_REACH * scale if self.is_identity else _LOGARITHMIC_REACH
        ends = jnp.stack([centre - reach, centre + reach])
        if not self.is_identity:
            ends = jnp.clip(ends, math.log(_TINY), -math.log(_TINY))
            ends = self.to_line(self.clip(self.from_line(ends), margin=4.0))
        spans = jnp.arcsinh(jnp.abs(ends - centre) / scale)
        position = jnp.linspace(-1, 1, num_cells + 1, dtype=centre.dtype)
        return centre + scale * jnp.sinh(position * jnp.where(position < 0, spans[0], spans[1]))


class Window(Plain):
    """Where the data lie, in w: a centre, and the finest scale that tables must resolve."""

    centre: Scalar
    scale: Scalar

    @classmethod
    def around(
        cls, model: Diffusion, states: Points, duration: Scalar, valid: Array | None = None
    ) -> "Window":
        """The window for paths that pass through the valid states and last at least `duration`."""
        model, states, duration = detached((model, states, duration))
        line = Bijector.of(model, states.dtype).to_line(states)
        return cls.centred(model, jnp.mean(line, where=valid), duration)

    @classmethod
    def centred(cls, model: Diffusion, centre: Scalar, duration: Scalar) -> "Window":
        bijector, centre = Bijector.of(model, centre.dtype), jnp.nan_to_num(centre)
        anchor = bijector.from_line(centre)
        noise = noise_at(model, anchor) / bijector.stretch(anchor) * jnp.sqrt(duration)
        return cls(centre, 0.1 * (noise if bijector.is_identity else jnp.minimum(noise, 1)))


def integrate(
    function: Callable[[Points], Points], left: Points, right: Points, order: int
) -> Points:
    """Gauss–Legendre quadrature of an elementwise function over each interval."""
    rule = np.reshape(np.polynomial.legendre.leggauss(order), (2, order) + (1,) * left.ndim)
    nodes, weights = rule.astype(left.dtype)
    half = (right - left) / 2
    return half * jnp.sum(weights * function((left + half)[None] + half[None] * nodes), axis=0)


def sum_outwards(cells: Float[Array, " cells"]) -> Float[Array, " nodes"]:
    """The signed running sum from the middle node, so that far cells cannot spoil near ones."""
    middle = cells.shape[0] // 2
    below, above = jnp.cumsum(jnp.stack([cells[:middle][::-1], cells[middle:]]), axis=1)
    return jnp.concatenate([-below[::-1], jnp.zeros_like(cells[:1]), above])


def unbroken_from_middle(good: Bool[Array, " cells"]) -> Bool[Array, " cells"]:
    """The cells with no bad one between them and the middle."""
    index = jnp.arange(good.shape[0])
    middle = good.shape[0] // 2
    last_bad_below = jnp.max(jnp.where(~good & (index < middle), index, -1))
    first_bad_above = jnp.min(jnp.where(~good & (index >= middle), index, good.shape[0]))
    return (index > last_bad_below) & (index < first_bad_above)
