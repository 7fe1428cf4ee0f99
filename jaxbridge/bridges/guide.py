"""A Gaussian approximation to one bridge, from which `Guided` draws its proposals.

On a grid of step δ the bridge has density exp(−Σ (Δy)²/2δ − δ Σ φ(y)). The guide replaces φ at each
time by a parabola, fitted over the spread of the guide itself (Gaussian variational inference). Its
precision is tridiagonal, so it is a Markov chain that is pulled to the end point. It is exact for
a linear drift. A poor guide costs time, but cannot change the law.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxbridge.bridges.problem.types import Interval
from jaxbridge.core.loops import fused_scan
from jaxbridge.lamperti.diffusion import LampertiDiffusion
from jaxbridge.models.diffusion import Scalar

Inner = Float[Array, " inner_times"]
Potential = Callable[[Array, Inner], Array]
"""Stands in for `softened_potential`, given the points and the variances."""

_MAX_ITERATIONS = 40
_TOLERANCE = 0.02  # in units of the log density
_NUM_TAIL_PROBES = 6
_NEGLIGIBLE = 1e-3


class Guide(NamedTuple):
    """The path is the chord, plus `offset`, plus e with eᵢ = aᵢ eᵢ₋₁ + √(δ aᵢ) × a normal."""

    offset: Inner
    curvature: Inner  # of the parabolas
    shrinkage: Inner  # (1 − a) / a, which unlike a keeps its digits on a fine grid

    @property
    def decay(self) -> Inner:
        return 1 / (1 + self.shrinkage)


def chord(interval: Any, num_steps: int) -> Float[Array, " times"]:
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
    _, (shrinkage, push) = fused_scan(eliminate, (zero + 1, zero), (curvature, slope), reverse=True)
    _, (offset, variance) = fused_scan(substitute, (zero, zero), (shrinkage, push))
    return Guide(offset, curvature, shrinkage), variance


def kinetic_energy(offset: Inner, step: Scalar) -> Scalar:
    """Minus the log density that a Brownian bridge gives to this departure from its chord."""
    return jnp.sum(jnp.diff(jnp.pad(offset, 1)) ** 2) / (2 * step)


def softened_potential(
    transformed: LampertiDiffusion, points: Array, variance: Inner, step: Scalar
) -> Array:
    """φ at several points for each time. Boundaries are softened: no parabola follows a pole."""
    value = jnp.vectorize(lambda y: transformed.regular_potential(y, step))(points)
    for boundary in transformed.boundaries:
        gap = jnp.maximum(boundary.distance(points), 0)
        value += jnp.maximum(boundary.strength, 0) / (gap**2 + variance[None])
    return value


class _Search(NamedTuple):
    best: Float[Array, "2 inner_times"]  # curvature and slope
    target: Float[Array, "2 inner_times"]
    moments: Float[Array, "2 inner_times"]  # the offset and the variance of the best
    divergence: Scalar
    stride: Scalar
    distance: Scalar  # from the best to the target
    iteration: Array


def _search(
    transformed: LampertiDiffusion,
    interval: Interval,
    num_steps: int,
    potential: Potential | None = None,
) -> _Search:
    """Minimises the Kullback–Leibler divergence by Newton steps with backtracking."""
    step = interval.duration / num_steps
    line = chord(interval, num_steps)[1:-1]
    nodes = jnp.array([[0], [-math.sqrt(3)], [math.sqrt(3)]], line.dtype)

    def iterate(search: _Search) -> _Search:
        trial = search.best + search.stride * (search.target - search.best)
        guide, variance = _solve(trial[0], trial[1], step)
        spread = jnp.sqrt(variance)
        points = (line + guide.offset)[None] + nodes * spread[None]
        middle, low, high = (
            potential(points, variance)
            if potential
            else softened_potential(transformed, points, variance, step)
        )
        # Three-point Gauss–Hermite means of φ and, by Stein's lemma, of its two derivatives.
        mean = (low + 4 * middle + high) / 6
        slope = (high - low) / (2 * math.sqrt(3) * spread)
        curvature = jnp.maximum((high + low - 2 * middle) / (3 * variance), 0)
        terms = step * (mean - guide.curvature * variance / 2) + jnp.log1p(guide.shrinkage) / 2
        divergence = kinetic_energy(guide.offset, step) + terms.sum()
        target = jnp.stack([curvature, slope - curvature * guide.offset])
        slope_error = slope - trial[1] - trial[0] * guide.offset
        distance = step * jnp.sum(
            jnp.abs(curvature - trial[0]) * variance + jnp.abs(slope_error) * spread
        )

        better = (divergence <= search.divergence + 1e-3) & jnp.isfinite(distance)
        moments, stride = jnp.stack([guide.offset, variance]), jnp.minimum(2 * search.stride, 1)
        advanced = _Search(trial, target, moments, divergence, stride, distance, search.iteration)
        retreated = search._replace(stride=search.stride / 4)
        search = jax.tree.map(lambda new, old: jnp.where(better, new, old), advanced, retreated)
        return search._replace(iteration=search.iteration + 1)

    def unsettled(search: _Search) -> Array:
        return (search.stride * search.distance > _TOLERANCE) & (search.iteration < _MAX_ITERATIONS)

    # Starting as narrow as the drift makes paths keeps the first probes where φ is moderate.
    zeros, infinity = jnp.zeros_like(line), jnp.full_like(step, jnp.inf)
    first = jnp.stack([zeros + (interval.relaxations / interval.duration) ** 2, zeros])
    moments = jnp.stack([zeros, zeros + step])
    search = _Search(first, first, moments, infinity, jnp.ones_like(step), infinity, jnp.int32(0))
    return lax.while_loop(unsettled, iterate, search)


def likely_offset(
    transformed: LampertiDiffusion,
    interval: Any,
    num_steps: int,
    potential: Potential | None = None,
) -> Float[Array, " times"]:
    """How far the mean of the best Gaussian lies from the chord."""
    return jnp.pad(_search(transformed, interval, num_steps, potential).moments[0], 1)


def likely_paths(
    transformed: LampertiDiffusion, interval: Interval, num_steps: int
) -> Float[Array, "2 times"]:
    """Paths near which the bridge has mass: a mode, and the chord unless that is negligible."""
    search, line = _search(transformed, interval, num_steps), chord(interval, num_steps)
    step, (offset, variance) = interval.duration / num_steps, search.moments
    mode = transformed.keep_off_boundaries(line + jnp.pad(offset, 1), jnp.zeros_like(step))
    # Minus the logarithms of the mass near each path, on one scale.
    at_chord = step * softened_potential(transformed, line[None, 1:-1], variance, step).sum()
    at_mode = search.divergence - math.log(num_steps) / 2
    return jnp.stack([mode, jnp.where(at_chord < at_mode - math.log(_NEGLIGIBLE), line, mode)])


def fit_guide(transformed: LampertiDiffusion, interval: Interval, num_steps: int) -> Guide:
    """The best Gaussian, widened about its mean.

    A proposal with lighter tails than its target mixes badly and hides it. So each parabola is
    flattened until it lies below φ as far out as a Brownian bridge goes, other wells included.
    """
    search = _search(transformed, interval, num_steps)
    step = interval.duration / num_steps
    (curvature, slope), (offset, variance) = search.best, search.moments
    time = jnp.arange(1, num_steps, dtype=step.dtype) * step
    near, far = 2 * jnp.sqrt(variance), 3 * jnp.sqrt(time * (1 - time / interval.duration))
    ladder = np.linspace(0, 1, _NUM_TAIL_PROBES) ** 2
    rungs, sides = (
        jnp.asarray(column, step.dtype)[:, None]
        for column in ([0, *ladder, *ladder], [0, *np.repeat([-1, 1], _NUM_TAIL_PROBES)])
    )
    shifts = sides * (near[None] + rungs * (far - near)[None])
    mean = chord(interval, num_steps)[1:-1] + offset
    values = softened_potential(transformed, mean[None] + shifts, variance, step)
    rises = values[1:] - values[:1] - (slope + curvature * offset)[None] * shifts[1:]
    flattened = jnp.fmax(jnp.fmin(jnp.nanmin(2 * rises / shifts[1:] ** 2, axis=0), curvature), 0)
    return _solve(flattened, jnp.zeros_like(slope), step)[0]._replace(offset=offset)
