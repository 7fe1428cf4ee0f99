"""What an interval of a vector model asks of the time steps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxbridge.data.intervals import Inputs
from jaxbridge.lamperti.boundaries import bessel_index
from jaxbridge.models.diffusion import Scalar
from jaxbridge.models.forcing import steps_to_follow
from jaxbridge.models.inhomogeneous import Model, vector_at
from jaxbridge.models.matrices import State, apply, row_sizes, solve
from jaxbridge.models.reach import is_invertible, passed_on
from jaxbridge.models.vector import (
    VectorDiffusion,
    bounds_of,
    contains,
    covariance_rate,
    drift_at,
    is_unbounded,
    noise_matrix,
    square_noise,
)
from jaxbridge.models.vector_stiffness import rates_at, typical_rates
from jaxbridge.numerics.partition import Partition

_MOST_UNEVENNESS = 2.0
_STRONG_DRIFT = 5.0  # standard deviations of the noise, in one relaxation time
_MOST_BENDING, _BENDING_PROBES = 3.0, 4  # the first is enough to have routes searched for


class Demands(NamedTuple):
    """Fields of a `VectorInterval`."""

    relaxations: Scalar
    unevenness: Scalar
    winding: Scalar
    forcing: Scalar
    touching: Scalar
    dimension: Scalar
    roughness: Scalar


def bounds_met(
    model: VectorDiffusion, ends: Array, duration: Scalar
) -> tuple[Scalar, Scalar, Array]:
    """The chance of meeting the likeliest bound at which the noise fades, and its Bessel dimension.

    With them comes whether any bound is at a finite distance on the Lamperti scale.
    """
    start, size = ends[0], ends.shape[1]
    if is_unbounded(model):
        return jnp.zeros_like(duration), jnp.full_like(duration, jnp.inf), jnp.array(False)

    def sizes(x: State) -> State:
        return row_sizes(noise_matrix(model, x))

    def beside(bound: Scalar, own: Bool[Array, " dim"]) -> tuple[Scalar, Scalar, Array]:
        gaps = jnp.sum(ends - bound, axis=1, where=own[None])
        depth = jnp.maximum(
            1e-8 * jnp.abs(gaps).max(), 64 * float(jnp.finfo(ends.dtype).eps) * jnp.abs(bound)
        )
        offset = jnp.sign(gaps[0]) * depth
        probe = jnp.where(own, bound + offset, start)
        parts = *jax.jvp(sizes, (probe,), (jnp.where(own, offset, 0),)), drift_at(model, probe)
        noise, change, push = (jnp.sum(part, where=own) for part in parts)
        exponent, pull = change / noise, (offset / noise) * (push / noise)
        dimension = 2 * bessel_index(exponent, pull) + 2
        radii = jnp.abs(gaps) / (
            (1 - exponent) * jnp.sum(jax.vmap(sizes)(ends), axis=1, where=own[None])
        )
        # Noise that does not fade, with no pole in the drift, is reflected as it should be.
        hard = (exponent < 0.95) & (dimension < 2) & ((exponent > 0.01) | (jnp.abs(pull) > 0.01))
        return jnp.where(hard, jnp.exp(-2 * radii.prod() / duration), 0), dimension, exponent < 0.95

    coordinates = jnp.tile(jnp.eye(size, dtype=bool), (2, 1))
    chances, dimensions, finite = jax.vmap(beside)(
        jnp.concatenate(bounds_of(model, start)), coordinates
    )
    dimension = jnp.where(chances.max() > 0, dimensions[chances.argmax()], jnp.inf)
    return chances.max(), dimension, finite.any()


def _pushes(model: VectorDiffusion, x: State) -> State:
    """The drift in units of the noise."""
    noise, drift = square_noise(model, x), drift_at(model, x)
    sizes = row_sizes(noise)
    return jnp.where(
        is_invertible(model, x), solve(noise, drift), drift / jnp.where(sizes > 0, sizes, jnp.inf)
    )


def _bending(model: VectorDiffusion, x: State, move: State, duration: Scalar) -> Scalar:
    """The relaxation times that the drift's curvature amounts to, on the way to this move.

    A drift with no rate of its own can still part routes, as when a heading steers a position. The
    direct route stops being the best at about π.
    """
    noise, drift, root = square_noise(model, x), drift_at(model, x), jnp.sqrt(duration)
    spreads = jnp.diag(covariance_rate(model, x) * duration + passed_on(model, x, duration)) ** 0.5

    def size(change: State) -> Scalar:
        rough = jnp.where(change == 0, 0, change / spreads)
        return jnp.linalg.norm(
            jnp.where(is_invertible(model, x), solve(noise, change) / root, rough)
        )

    def curvature(normals: State) -> Scalar:
        step = root * apply(noise, normals)
        bend = drift_at(model, x + step) + drift_at(model, x - step) - 2 * drift
        inside = contains(model, x + step) & contains(model, x - step)
        return jnp.where(inside, size(bend * duration), 0)

    probes = np.random.default_rng(0).normal(size=(_BENDING_PROBES, len(x)))
    probes = np.vstack([np.eye(len(x)), probes / np.linalg.norm(probes, axis=1, keepdims=True)])
    largest = jax.vmap(curvature)(jnp.asarray(probes, x.dtype)).max()
    return jnp.nan_to_num(jnp.sqrt(largest * (1 + size(move - drift * duration))))


def demands_of(
    model: Model,
    ends: Array,
    duration: Scalar,
    inputs: Inputs | None,
    forcing: Scalar,
    partition: Partition | None,
) -> Demands:
    shares = jnp.array([0.1, 0.9], duration.dtype)

    def near_an_end(x: State, share: Scalar) -> tuple[Array, Scalar, Scalar]:
        own = vector_at(model, inputs, share * duration)
        bending = _bending(own, x, ends[1] - ends[0], duration)
        return typical_rates(own, x, duration / 2), jnp.sum(_pushes(own, x) ** 2), bending

    rates, pushes, bending = jax.vmap(near_an_end)(ends, shares)
    rates = duration * jnp.nan_to_num(rates)
    roughness, rates = rates[1, 1], rates.max(0)
    touching, dimension, passes = bounds_met(vector_at(model, inputs, duration / 2), ends, duration)
    # Beside such a bound both grow without limit, but paths soon leave it.
    rates = rates.at[1].min(jnp.where(passes, _MOST_UNEVENNESS, jnp.inf))
    # A step's error is a share of the drift, so it counts for more where the noise is weak.
    strength = jnp.sqrt(pushes.max() * duration / jnp.maximum(rates.sum(), 1))
    strength = jnp.minimum(strength, jnp.where(passes & (rates[1] > 1), 4 * _STRONG_DRIFT, jnp.inf))
    relaxations = rates.sum() * jnp.sqrt(jnp.maximum(strength / _STRONG_DRIFT, 1))

    def on_the_chord(share: Scalar) -> Scalar:
        x = ends[0] + share * (ends[1] - ends[0])
        return rates_at(vector_at(model, inputs, share * duration), x)[0]

    # An obstacle between the ends parts routes, though neither end may feel it.
    between = duration * jnp.nan_to_num(
        jax.vmap(on_the_chord)(jnp.linspace(0.1, 0.9, 9, dtype=shares.dtype))
    )
    relaxations = jnp.maximum(relaxations, jnp.median(between))
    winding = jnp.maximum(relaxations - jnp.where(passes, rates[1], 0), between.max() / 2)
    winding = jnp.maximum(winding, jnp.minimum(bending.max(), _MOST_BENDING))
    if partition is not None:  # a pulse, which these probes miss, can carry paths anywhere
        winding = jnp.maximum(winding, jnp.where(partition.num_breaks > 0, _MOST_BENDING, 0))
    return Demands(
        relaxations,
        rates[1],
        winding,
        forcing,
        touching,
        dimension,
        roughness,
    )


def forcing_of(
    model: Model,
    ends: Array,
    duration: Scalar,
    inputs: Inputs | None,
    partition: Partition | None = None,
) -> Scalar:
    if inputs is None:
        return jnp.zeros_like(duration)
    return jax.vmap(lambda x: steps_to_follow(model, inputs, x, duration, partition))(ends).max()
