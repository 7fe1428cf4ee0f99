"""Boundaries at a finite distance on the Lamperti scale.

At a distance r from one, the drift is usually close to (ν + ½)/r, that of a Bessel process
of index ν. No fixed step resolves it, so the samplers treat that part in closed form.
"""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool

from jaxbridge.core.compiling import namespace
from jaxbridge.core.modules import Plain
from jaxbridge.core.platforms import on_cpu
from jaxbridge.lamperti.transform import Table, Transform
from jaxbridge.models.diffusion import Diffusion, Scalar, coefficients


class Boundary(Plain):
    """One boundary. Its position is infinite if, for these parameters, there is no boundary."""

    position: Scalar
    index: Scalar  # ν; ½, a plain absorbing boundary, where the drift has no Bessel form
    absorbs: Bool[Array, ""]
    inwards: int = eqx.field(static=True)
    plain: Any = np.False_  # its Bessel part is left to the time steps, with the rest of the drift

    @property
    def exact_index(self) -> Scalar:
        """The index of the part that is treated in closed form."""
        return namespace(self.plain, self.index).where(self.plain, 0.5, self.index)

    @property
    def bridge_index(self) -> Scalar:
        """A bridge avoids a boundary that absorbs, as that of index |ν| does."""
        return jnp.where(self.absorbs, jnp.abs(self.index), self.exact_index)

    def distance(self, y: Scalar) -> Scalar:
        return self.inwards * (y - self.position)

    def over_distance(self, numerator: Scalar, y: Scalar, power: int) -> Scalar:
        """numerator / r^power, with finite derivatives where there is no boundary."""
        xp = namespace(numerator, y, self.position)
        exists = xp.isfinite(self.position)
        return xp.where(exists, numerator / xp.where(exists, self.distance(y), 1) ** power, 0)

    @property
    def strength(self) -> Scalar:
        """The boundary's part of the potential (μ² + μ′)/2 is this over r²."""
        return (4 * self.exact_index**2 - 1) / 8

    def log_image_ratio(self, centre: Scalar, y: Scalar, variance: Scalar) -> Scalar:
        """The log of a normal density at the mirror image of y, over that at y."""
        exists = jnp.isfinite(self.position)
        position = jnp.where(exists, self.position, 0)
        return jnp.where(exists, -2 * (centre - position) * (y - position) / variance, -jnp.inf)

    def log_bessel(self, argument: Scalar, reach: int = 8) -> Scalar:
        """`log_factor`, from the product of the two distances over the step."""
        return log_scaled_bessel(self.bridge_index, argument, reach)

    def log_factor(self, before: Scalar, after: Scalar, step: Scalar) -> Scalar:
        """The boundary's exact share of the weight of a Brownian step between these two points."""

        # Under vmap both branches run, so the unused one must have finite derivatives too.
        exists = jnp.isfinite(self.position)
        position = jnp.where(exists, self.position, 0)

        def factor() -> Scalar:
            first, second = self.inwards * (before - position), self.inwards * (after - position)
            inside = (first > 0) & (second > 0)
            argument = jnp.where(inside, first * second / step, 1)
            return jnp.where(inside, self.log_bessel(argument), -jnp.inf)

        if not on_cpu():  # where the host would wait for the branch
            return jnp.where(exists, factor(), 0)
        return lax.cond(exists, factor, lambda: jnp.zeros_like(after))


def log_scaled_bessel(index: Scalar, z: Scalar, reach: int = 8) -> Scalar:
    """log(√(2πz) exp(−z) I_ν(z)) for ν > −1: a power series, or beyond `reach` Debye's expansion.

    The error is at most about 0.3 / reach⁴.
    """
    return _with_slopes(jnp.asarray(index, z.dtype), z, reach)


def _series_or_expansion(index: Scalar, z: Scalar, reach: int) -> Scalar:
    small = index**2 + z**2 < reach**2
    near, far = jnp.where(small, z, 1), jnp.where(small, reach, z)

    series = jnp.ones_like(near)
    for term in range(reach + 10, 0, -1):
        series = 1 + series * near**2 * (0.25 / (term * (term + index)))
    constant = 0.5 * math.log(4 * math.pi) - gammaln(index + 1)
    by_series = jnp.log(series) + (index + 0.5) * jnp.log(near / 2) - near + constant

    ratio = index / far
    root = jnp.sqrt(1 + ratio**2)
    p, inverse = (ratio / root) ** 2, 1 / (far * root)
    third = (30375 + p * (-369603 + p * (765765 - 425425 * p))) / 414720
    second = (81 + p * (-462 + 385 * p)) / 1152
    corrections = inverse * ((3 - 5 * p) / 24 + inverse * (second + inverse * third))
    excess = ratio**2 / (1 + root)  # root − 1, without the cancellation
    exponent = index * (ratio / (1 + root) - jnp.log1p(ratio + excess))
    fourth_root = jnp.sqrt(root)
    by_expansion = exponent + jnp.log1p((corrections - excess / (1 + fourth_root)) / fourth_root)
    return jnp.where(small, by_series, by_expansion)


_with_slopes = jax.custom_jvp(_series_or_expansion, nondiff_argnums=(2,))


@_with_slopes.defjvp
def _forwards(reach: int, point: tuple[Scalar, Scalar], moves: tuple[Scalar, Scalar]) -> tuple:
    # Going back through the series would keep every term, and compile a kernel for each.
    index, z = point
    value, by_index = jax.jvp(
        lambda index: _series_or_expansion(index, z, reach), (index,), (jnp.ones_like(index),)
    )
    by_z = jax.jvp(lambda z: _series_or_expansion(index, z, reach), (z,), (jnp.ones_like(z),))[1]
    return value, by_index * moves[0] + by_z * moves[1]


def bessel_index(exponent: Array, pull: Array) -> Array:
    """For noise that is this power of the distance d, and a drift of pull × noise² / d."""
    return (pull - exponent / 2) / (1 - exponent) - 0.5


def holds_paths(exponent: Array, pull: Array, drift_fades: Array) -> Bool[Array, "..."]:
    """Whether the bound absorbs: paths cannot leave it, or neither noise nor drift moves them."""
    still = (exponent > 0.01) & (jnp.abs(pull) < 1e-3) & drift_fades
    return still | (bessel_index(exponent, pull) <= -1)


def find_boundary(
    model: Diffusion,
    transform: Transform,
    side: int,
    bound: Scalar | None,
    anchor: Scalar,
    size: Scalar,
) -> Boundary | None:
    """The lower (0) or upper (1) boundary, from the powers of the distance in σ and the drift.

    `size` is a typical size of the state, which places the probes for an infinite bound.
    """
    inwards = -1 if side else 1
    origin: Any = anchor if bound is None else bound
    if bound is None:
        offset = -inwards * (1e10 if anchor.dtype == np.float64 else 1e4) * size
    else:
        rounding = 64 * float(jnp.finfo(anchor.dtype).eps) * jnp.abs(bound)
        offset = inwards * jnp.maximum(1e-10 * jnp.abs(anchor - bound), rounding)

    def powers(x: Scalar) -> tuple[Scalar, Scalar]:
        (drift, noise), (_, change) = jax.jvp(lambda x: coefficients(model, x), (x,), (x - origin,))
        return change / noise, ((x - origin) / noise) * (drift / noise)

    probes = origin + lax.stop_gradient(offset) * jnp.array([1, 16], anchor.dtype)
    exponents, pulls = lax.stop_gradient(jax.vmap(powers)(probes))
    first, second = bessel_index(exponents, pulls)
    is_bessel = (jnp.abs(first - second) < 0.02 * (1 + jnp.abs(first))) & (
        jnp.abs(1 - exponents[0]) > 0.05
    )
    # Differentiate only at a point where all is finite.
    exponent, pull = powers(jnp.where(is_bessel, probes[0], anchor))
    position = transform.edge(side, bound, jnp.where(is_bessel, exponent, exponents[0]))
    if position is None:
        return None
    index = bessel_index(jnp.where(is_bessel, exponent, 0), jnp.where(is_bessel, pull, 1))
    sizes = jnp.abs(pulls) * jnp.array([1, 16], pulls.dtype) ** (2 * exponents - 1)  # of the drift
    holds = holds_paths(exponents[0], pulls[0], sizes[0] <= sizes[1] / 2)
    if isinstance(transform, Table) and transform.bijector.is_identity:
        found = _beyond_the_table(model, transform, side, anchor)
        steep = jnp.isfinite(found[0]) & ~jnp.isfinite(position)
        position, index = (
            jnp.where(steep, *pair) for pair in zip(found, (position, index), strict=True)
        )
    return Boundary(position, index, index <= -1 if bound is None else holds, inwards)


def _beyond_the_table(
    model: Diffusion, table: Table, side: int, anchor: Scalar
) -> tuple[Scalar, Scalar]:
    """The position and the index of a boundary where σ outgrows every power, as exp does.

    For such a noise, as for a power, the distance to the boundary is |σ′| / (σ σ″).
    """
    end, inwards = (-1, -1) if side else (0, 1)
    slopes, nodes = lax.stop_gradient((table.slopes[::inwards], table.nodes[::inwards]))
    probes = jnp.stack([nodes[0], nodes[jnp.argmax(slopes > 100 * slopes[0])]])

    def at(x: Scalar) -> tuple[Scalar, Scalar]:
        def along(x: Scalar) -> tuple[tuple[Scalar, Scalar], tuple[Scalar, Scalar]]:
            return jax.jvp(lambda x: coefficients(model, x), (x,), (jnp.ones_like(x),))

        ((drift, noise), (_, slope)), (_, (_, bend)) = jax.jvp(along, (x,), (jnp.ones_like(x),))
        convex = bend > 0
        distance = jnp.where(convex, jnp.abs(slope) / jnp.where(convex, bend, 1), 0) / noise
        return distance, inwards * (drift / noise - slope / 2) * distance - 0.5

    distances, indices = lax.stop_gradient(jax.vmap(at)(probes))
    exists = (slopes[0] < 1e-6 * slopes[len(slopes) // 2]) & (distances[0] > 0)
    exists &= (distances[0] < distances[1] / 30) & (jnp.abs(indices[0] - indices[1]) < 0.02)
    distance, index = at(jnp.where(exists, probes[0], anchor))
    return jnp.where(exists, table.values[end] - inwards * distance, jnp.inf), index
