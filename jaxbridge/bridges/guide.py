"""A Gaussian approximation to one bridge, from which `Guided` draws its proposals.

On a grid of step δ the bridge has density exp(−Σ (Δy)²/2δ − δ Σ φ(y)). The guide replaces φ at each
time by a parabola, fitted over the spread of the guide itself (Gaussian variational inference). Its
precision is tridiagonal, so it is a Markov chain that is pulled to the end point. It is exact for
a linear drift. A poor guide costs time, but cannot change the law.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxbridge.bridges.problem import Interval
from jaxbridge.models.diffusion import Scalar
from jaxbridge.models.unit import UnitDiffusion

Inner = Float[Array, " inner_times"]

_MAX_ITERATIONS = 40
_TOLERANCE = 0.02  # in units of the log density
_COVERED = 3.0  # standard deviations


class Guide(NamedTuple):
    """The path is the chord, plus `offset`, plus e with eᵢ = aᵢ eᵢ₋₁ + √(δ aᵢ) × a normal."""

    offset: Inner
    curvature: Inner  # of the parabolas
    shrinkage: Inner  # (1 − a) / a, which unlike a keeps its digits on a fine grid

    @property
    def decay(self) -> Inner:
        return 1 / (1 + self.shrinkage)


def chord(interval: Interval, num_steps: int) -> Float[Array, " times"]:
    """The straight line between the ends."""
    fractions = jnp.linspace(0, 1, num_steps + 1, dtype=interval.start.dtype)
    return interval.start + (interval.end - interval.start) * fractions


def _solve(curvature: Inner, slope: Inner, step: Scalar) -> tuple[Guide, Inner]:
    """The guide and its variances, for parabolas with this slope on the chord."""

    def eliminate(
        carry: tuple[Scalar, Scalar], inputs: tuple[Scalar, Scalar]
    ) -> tuple[tuple, tuple]:
        shrinkage = step**2 * inputs[0] + carry[0]
        push = (carry[1] - step**2 * inputs[1]) / (1 + shrinkage)
        return (shrinkage / (1 + shrinkage), push), (shrinkage, push)

    def substitute(
        carry: tuple[Scalar, Scalar], inputs: tuple[Scalar, Scalar]
    ) -> tuple[tuple, tuple]:
        decay = 1 / (1 + inputs[0])
        moments = (decay * carry[0] + inputs[1], decay * (decay * carry[1] + step))
        return moments, moments

    zero = jnp.zeros_like(step)
    _, (shrinkage, push) = lax.scan(eliminate, (zero + 1, zero), (curvature, slope), reverse=True)
    _, (offset, variance) = lax.scan(substitute, (zero, zero), (shrinkage, push))
    return Guide(offset, curvature, shrinkage), variance


def kinetic_energy(offset: Inner, step: Scalar) -> Scalar:
    """Minus the log density that a Brownian bridge gives to this departure from its chord."""
    return jnp.sum(jnp.diff(jnp.pad(offset, 1)) ** 2) / (2 * step)


class _Search(NamedTuple):
    best: Float[Array, "2 inner_times"]  # curvature and slope
    target: Float[Array, "2 inner_times"]
    covering: Float[Array, "2 inner_times"]  # the best, widened to cover the tails
    divergence: Scalar
    stride: Scalar
    distance: Scalar  # from the best to the target
    iteration: Array


def fit_guide(unit: UnitDiffusion, interval: Interval, num_steps: int) -> Guide:
    """Minimises the Kullback–Leibler divergence by Newton steps with backtracking."""
    step = interval.duration / num_steps
    line = chord(interval, num_steps)[1:-1]
    nodes = jnp.array([0, -math.sqrt(3), math.sqrt(3), -_COVERED, _COVERED], line.dtype)

    def potential(y: Scalar, variance: Scalar) -> Scalar:
        value = unit.regular_potential(y, step)
        for wall in unit.walls:  # softened, for a parabola cannot follow a pole
            value += jnp.maximum(wall.strength, 0) / (
                jnp.maximum(wall.distance(y), 0) ** 2 + variance
            )
        return value

    def iterate(search: _Search) -> _Search:
        trial = search.best + search.stride * (search.target - search.best)
        guide, variance = _solve(trial[0], trial[1], step)
        spread = jnp.sqrt(variance)
        points = (line + guide.offset)[None] + nodes[:, None] * spread[None]
        middle, low, high, far_low, far_high = jax.vmap(jax.vmap(potential), (0, None))(
            points, variance
        )
        # Three-point Gauss–Hermite means of φ and, by Stein's lemma, of its two derivatives.
        mean = (low + 4 * middle + high) / 6
        slope = (high - low) / (2 * math.sqrt(3) * spread)
        curvature = jnp.maximum((high + low - 2 * middle) / (3 * variance), 0)
        divergence = (
            kinetic_energy(guide.offset, step)
            + step * jnp.sum(mean - guide.curvature * variance / 2)
            + jnp.log1p(guide.shrinkage).sum() / 2
        )
        target = jnp.stack([curvature, slope - curvature * guide.offset])
        own_slope = trial[1] + trial[0] * guide.offset
        distance = step * jnp.sum(
            jnp.abs(curvature - trial[0]) * variance + jnp.abs(slope - own_slope) * spread
        )

        # A proposal with lighter tails than its target mixes badly, so in the end each parabola
        # is flattened until it lies below φ far out on both sides. The mean stays where it is.
        tilt = slope * _COVERED * spread
        rise = jnp.fmin(far_high - tilt, far_low + tilt) - middle
        flattened = jnp.fmax(jnp.fmin(2 * rise / (_COVERED**2 * variance), trial[0]), 0)
        covering = jnp.stack([flattened, own_slope - flattened * guide.offset])

        better = (divergence <= search.divergence + 1e-3) & jnp.isfinite(distance)
        advanced = _Search(
            trial,
            target,
            covering,
            divergence,
            jnp.minimum(2 * search.stride, 1),
            distance,
            search.iteration,
        )
        retreated = search._replace(stride=search.stride / 4)
        search = jax.tree.map(lambda new, old: jnp.where(better, new, old), advanced, retreated)
        return search._replace(iteration=search.iteration + 1)

    def unsettled(search: _Search) -> Array:
        return (search.stride * search.distance > _TOLERANCE) & (search.iteration < _MAX_ITERATIONS)

    # Starting as narrow as the drift makes paths keeps the first probes where φ is moderate.
    first = jnp.stack(
        [jnp.full_like(line, (interval.relaxations / interval.duration) ** 2), jnp.zeros_like(line)]
    )
    infinity = jnp.full_like(step, jnp.inf)
    search = _Search(first, first, first, infinity, jnp.ones_like(step), infinity, jnp.int32(0))
    curvature, slope = lax.while_loop(unsettled, iterate, search).covering
    return _solve(curvature, slope, step)[0]
