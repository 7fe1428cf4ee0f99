"""The Lamperti transform y = ∫ dx / σ(x) and its inverse, differentiable in the parameters."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Literal
from jaxtyping import Array, Float

from jaxbridge.core.modules import Plain
from jaxbridge.core.platforms import on_cpu
from jaxbridge.core.scattering import looked_up
from jaxbridge.lamperti.bijector import (
    Bijector,
    Points,
    Window,
    integrate,
    sum_outwards,
    unbroken_from_middle,
)
from jaxbridge.models.diffusion import Diffusion, Scalar, has_closed_form, noise_at

_NUM_CELLS = 2048
# The table ends where dy/dw has changed by this factor, which keeps its derivatives finite.
_SLOPE_RANGE = 1e10


class Linear(Plain):
    """The transform for constant noise, centred on the data to spare float32."""

    origin: Scalar
    noise: Scalar

    def forward(self, x: Scalar) -> Scalar:
        return (x - self.origin) / self.noise

    def inverse(self, y: Scalar) -> Scalar:
        return self.origin + self.noise * y

    def edge(self, side: int, bound: Scalar | None, exponent: Scalar) -> Scalar | None:
        """Where the lower (0) or upper (1) bound lies in y; None if it is surely infinite."""
        return None if bound is None else self.forward(bound)


class ClosedForm(Plain):
    """The transform that the model gives."""

    model: Diffusion
    anchor: Scalar

    def forward(self, x: Scalar) -> Scalar:
        return jnp.asarray(self.model.lamperti(x), x.dtype)  # type: ignore[attr-defined]

    def inverse(self, y: Scalar) -> Scalar:
        return jnp.asarray(self.model.inverse_lamperti(y), y.dtype)  # type: ignore[attr-defined]

    def edge(self, side: int, bound: Scalar | None, exponent: Scalar) -> Scalar:
        infinity = jnp.asarray(jnp.inf if side else -jnp.inf, self.anchor.dtype)
        bound = infinity if bound is None else bound
        finite = jnp.isfinite(self.forward(bound))
        return jnp.where(finite, self.forward(jnp.where(finite, bound, self.anchor)), infinity)


class Table(Plain):
    """The transform by quadrature, and its inverse by cubic Hermite interpolation."""

    model: Diffusion
    bijector: Bijector
    nodes: Float[Array, " nodes"]  # in w
    values: Float[Array, " nodes"]  # y at the nodes
    slopes: Float[Array, " nodes"]  # dy/dw at the nodes
    cubics: Float[Array, "cells 6"]  # y at the left, 1 / its rise, and the coefficients of w

    @classmethod
    def build(cls, model: Diffusion, bijector: Bijector, window: Window) -> "Table":
        nodes = lax.stop_gradient(bijector.grid(window.centre, window.scale, _NUM_CELLS))
        slopes = lax.stop_gradient(_slope(model, bijector, nodes))
        ratio = slopes / slopes[_NUM_CELLS // 2]
        usable = (ratio > 1 / _SLOPE_RANGE) & (ratio < _SLOPE_RANGE)
        usable = unbroken_from_middle(usable[:-1] & usable[1:])
        nodes = jnp.clip(
            nodes,
            jnp.min(nodes[:-1], where=usable, initial=window.centre),
            jnp.max(nodes[1:], where=usable, initial=window.centre),
        )
        rises = integrate(lambda w: _slope(model, bijector, w), nodes[:-1], nodes[1:], order=3)
        values, slopes, widths = (
            sum_outwards(rises),
            _slope(model, bijector, nodes),
            jnp.diff(nodes),
        )
        left, right = rises / slopes[:-1] - widths, rises / slopes[1:] - widths
        columns = [values[:-1], 1 / jnp.where(rises > 0, rises, 1), nodes[:-1]]
        columns += [widths + left, -2 * left - right, left + right]
        return cls(model, bijector, nodes, values, slopes, jnp.stack(columns, axis=1))

    def forward(self, x: Scalar) -> Scalar:
        w = self.bijector.to_line(x)
        cell = _locate(self.nodes, w)
        rest = integrate(
            lambda v: _slope(self.model, self.bijector, v), looked_up(self.nodes, cell), w, order=3
        )
        return looked_up(self.values, cell) + rest

    def inverse(self, y: Scalar) -> Scalar:
        base, scale, constant, linear, square, cube = looked_up(
            self.cubics, _locate(self.values, y)
        )
        t = (y - base) * scale
        t = jnp.where(t < 0, 0, jnp.where(t > 1, 1, t))  # jnp.clip halves the derivative at a node
        return self.bijector.from_line(constant + t * (linear + t * (square + t * cube)))

    def edge(self, side: int, bound: Scalar | None, exponent: Scalar) -> Scalar:
        # Where σ is a power of the distance to the bound, the rest of the integral is known.
        decay = exponent - 1 if bound is None else 1 - exponent
        finite = decay > 0.05
        end, sign = (-1, 1) if side else (0, -1)
        per_log = jnp.abs(self.nodes[end]) if self.bijector.is_identity else 1
        rest = self.slopes[end] * per_log / jnp.where(finite, decay, 1)
        return jnp.where(finite, self.values[end] + sign * rest, sign * jnp.inf)


Transform = Linear | ClosedForm | Table


def _slope(model: Diffusion, bijector: Bijector, w: Points) -> Points:
    x = bijector.from_line(w)
    return bijector.stretch(x) / noise_at(model, x)


def _locate(nodes: Float[Array, " nodes"], point: Scalar) -> Array:
    """The cell that holds the point."""
    method = "scan" if on_cpu() else "scan_unrolled"
    return jnp.searchsorted(nodes[1:-1], point, side="right", method=method)


def _noise_is_constant(model: Diffusion, x: Scalar) -> bool:
    """Whether no chain of operations leads from the state to the noise coefficient."""
    program = jax.make_jaxpr(lambda state: jnp.asarray(model.diffusion(state)))(x).jaxpr
    tainted = {program.invars[-1]}
    for equation in program.eqns:
        if any(not isinstance(var, Literal) and var in tainted for var in equation.invars):
            tainted.update(equation.outvars)
    return all(isinstance(var, Literal) or var not in tainted for var in program.outvars)


def lamperti_transform(model: Diffusion, bijector: Bijector, window: Window) -> Transform:
    """The cheapest form of the transform that is right for this model."""
    anchor = lax.stop_gradient(bijector.from_line(window.centre))
    if all(
        has_closed_form(model, name, ("diffusion",)) for name in ("lamperti", "inverse_lamperti")
    ):
        return ClosedForm(model, anchor)
    if _noise_is_constant(model, anchor):
        return Linear(anchor, noise_at(model, anchor))
    return Table.build(model, bijector, window)
