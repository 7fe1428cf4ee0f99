"""Guided proposals in d dimensions, as a pure function of their driving noise.

The model is stepped by splitting: half a step of drift, the noise, and half a step of drift. That
has weak order 2 for constant noise, and 1 otherwise. The chain of the points just after the noise,
here called landings, has normal steps, so a path's density is explicit. The proposal takes the
model's own step and steers it as the drift's linearisation would be steered to the end point.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxbridge.bridges.vector.problem import OwnScale, VectorInterval
from jaxbridge.bridges.vector.steering import Gains, Links, gains_of
from jaxbridge.core.loops import Normals, fused_scan, noisy_scan
from jaxbridge.core.noise import Stream
from jaxbridge.models.diffusion import Scalar
from jaxbridge.models.matrices import (
    State,
    apply,
    dot,
    inverse,
    lean_scan,
    log_determinant,
    log_normal,
    solve,
)
from jaxbridge.models.vector import (
    VectorDiffusion,
    confine,
    contains,
    covariance_rate,
    drift_at,
    has_constant_noise,
    noise_matrix,
)

Points = Float[Array, "points dim"]

_LINEARISATIONS = 3


class Splitting(NamedTuple):
    """The time steps of one interval under one model."""

    model: VectorDiffusion
    step: Scalar
    first: State  # where the first noise is added
    last: State  # the last landing
    whitener: Array | None  # the inverse of constant noise, which is thus found only once

    @classmethod
    def of(cls, model: VectorDiffusion, interval: VectorInterval, num_steps: int) -> "Splitting":
        step, start, end = interval.duration / num_steps, interval.start, interval.end
        first = confine(model, start + drift_at(model, start) * step / 2)
        last = confine(model, end - drift_at(model, end) * step / 2)
        constant = has_constant_noise(model, end)
        return cls(
            model, step, first, last, inverse(noise_matrix(model, end)) if constant else None
        )

    def carry(self, landing: State) -> State:
        """Where the drift takes a landing before the next noise, by the midpoint rule."""
        model = self.model
        middle = confine(model, landing + drift_at(model, landing) * self.step / 2)
        return confine(model, landing + drift_at(model, middle) * self.step)

    def noise(self, mean: State) -> Array:
        return noise_matrix(self.model, mean) * jnp.sqrt(self.step)

    def whiten(self, mean: State, move: State) -> State:
        """The standard normals that would make this move from `mean`."""
        if self.whitener is None:
            return solve(self.noise(mean), move)
        return apply(self.whitener, move) * lax.rsqrt(self.step)

    def log_last_step(self, mean: State) -> Scalar:
        return log_normal(self.noise(mean), self.last - mean)

    def log_stretch(self, end: State) -> Scalar:
        """Turns a density of the last landing into one of the end point."""
        slope = jax.jacfwd(lambda x: drift_at(self.model, x))(end)
        return log_determinant(jnp.eye(len(end), dtype=end.dtype) - slope * self.step / 2)

    def landings(self, path: Points) -> Points:
        """Those behind the inner points of a path."""
        model = self.model
        return jax.vmap(lambda x: confine(model, x - drift_at(model, x) * self.step / 2))(
            path[1:-1]
        )

    def means(self, landings: Points) -> Points:
        """The point from which each step's noise starts."""
        return jnp.concatenate([self.first[None], jax.vmap(self.carry)(landings)])

    def propose(self, mean: State, gains: Gains, normals: Array) -> tuple[State, Scalar]:
        """The next landing, and the log ratio of the model's density to the proposal's."""
        offset = mean - self.last
        aimed = gains.steer(offset, apply(self.noise(mean), normals))
        white = self.whiten(mean, aimed - offset)
        ratio = dot(normals - white, normals + white) / 2 + gains.log_squeeze
        inside = contains(self.model, landing := self.last + aimed)
        return jnp.where(inside, landing, mean), jnp.where(inside, ratio, -jnp.inf)


def _linearised(splitting: Splitting, landings: Points) -> Gains:
    """The gains of the model made linear around these landings."""
    model, last = splitting.model, splitting.last
    flow, means = jax.vmap(jax.jacfwd(splitting.carry))(landings), splitting.means(landings)
    shift = means[1:] - last[None] - jax.vmap(apply)(flow, landings - last[None])
    # A step's noise follows the path, so only half of its change is for the steering to foresee.
    rates = jax.vmap(lambda x: covariance_rate(model, x))(means)
    covariance = (rates + rates[-1:]) * splitting.step / 2
    return gains_of(
        Links(jnp.pad(flow, ((1, 0), (0, 0), (0, 0))), jnp.pad(shift, ((1, 0), (0, 0))), covariance)
    )


class VectorGuide(eqx.Module):
    """The proposal for one interval. Its weights are unbiased under any model, not just its own."""

    interval: VectorInterval
    gains: Gains

    @classmethod
    def fit(cls, model: VectorDiffusion, interval: VectorInterval, num_steps: int) -> "VectorGuide":
        """Linearises around the chord, and then around the proposal's path without noise."""
        splitting = Splitting.of(model, interval, num_steps)
        chord = jnp.linspace(splitting.first, splitting.last, num_steps + 1)[1:-1]

        def improve(carry: tuple[Points, Gains], step: None) -> tuple[tuple, None]:
            guide = cls(interval, _linearised(splitting, carry[0]))
            landings, _, weight = guide.run(splitting, jnp.zeros_like(chord))
            return (jnp.where(jnp.isfinite(weight), landings, carry[0]), guide.gains), None

        blank = jax.eval_shape(lambda: _linearised(splitting, chord))
        first = chord, jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), blank)
        return cls(interval, lax.scan(improve, first, length=_LINEARISATIONS)[0][1])

    @property
    def num_steps(self) -> int:
        return self.gains.pull.shape[-2] + 1

    def splitting(self, model: VectorDiffusion) -> Splitting:
        return Splitting.of(model, self.interval, self.num_steps)

    def run(self, splitting: Splitting, normals: Points | Normals) -> tuple[Points, Points, Scalar]:
        """The landings, the inner points of the path, and its log weight."""

        def advance(carry: tuple[State, Scalar], own: State, gains: Gains) -> tuple[tuple, tuple]:
            landing, ratio = splitting.propose(carry[0], gains, own)
            mean = splitting.carry(landing)
            return (mean, carry[1] + ratio), (landing, (landing + mean) / 2)

        first = splitting.first, jnp.zeros_like(splitting.step)
        size = len(splitting.first)
        if isinstance(normals, Normals):
            (mean, weight), points = noisy_scan(advance, first, normals, self.gains, weight=size)
        else:
            (mean, weight), points = lean_scan(
                lambda carry, own: advance(carry, *own), first, (normals, self.gains), weight=size
            )
        return points[0], points[1], weight + splitting.log_last_step(mean)

    def log_density(self, model: VectorDiffusion, normals: Array) -> Scalar:
        """The log of a weight whose mean over standard normals is the transition density."""
        splitting = self.splitting(model)
        return self.run(splitting, normals)[2] + splitting.log_stretch(self.interval.end)

    def normals_behind(self, splitting: Splitting, landings: Points) -> Points:
        """The inverse of `run`."""

        def recover(gains: Gains, mean: State, landing: State) -> State:
            unmoved = gains.steer(mean - splitting.last, jnp.zeros_like(mean))
            return splitting.whiten(mean, solve(gains.squeeze, landing - splitting.last - unmoved))

        return jax.vmap(recover)(self.gains, splitting.means(landings)[:-1], landings)

    def _with_ends(self, inner: Points) -> Points:
        return jnp.concatenate([self.interval.start[None], inner, self.interval.end[None]])

    def draw(self, transformed: OwnScale, stream: Stream) -> tuple[Points, Scalar]:
        """A path and its log weight."""
        steps, size = self.gains.pull.shape
        normals = Normals(stream, steps, self.gains.pull.dtype, (size,))
        _, inner, weight = self.run(self.splitting(transformed.model), normals)
        return self._with_ends(inner), weight

    def log_weight(self, transformed: OwnScale, path: Points) -> Scalar:
        """The weight that `draw` would give this path."""
        splitting = self.splitting(transformed.model)
        return self.run(splitting, self.normals_behind(splitting, splitting.landings(path)))[2]

    def draw_by_particles(
        self, transformed: OwnScale, stream: Stream, count: int
    ) -> tuple[Points, Scalar]:
        """One path of a particle filter, weighted by its estimate of the mean weight."""
        splitting, (steps, size) = self.splitting(transformed.model), self.gains.pull.shape
        dtype = splitting.step.dtype
        normals = Normals(stream, steps, dtype, (count, size))
        uniforms, places = stream.uniforms(steps + 1, dtype), jnp.arange(count, dtype=jnp.int32)

        def advance(carry: tuple[Points, Array], normals: Array, inputs: tuple) -> tuple:
            (means, weights), (gains, uniform) = carry, inputs
            outlook = jax.vmap(lambda m: dot(m, gains.slope - apply(gains.bend, m) / 2))(
                means - splitting.last[None]
            )
            shares, level = _shares(weights + outlook)
            uneven = (count * jnp.sum(shares**2) > 2) & jnp.isfinite(level)
            drawn = _pick(shares, (places.astype(dtype) + uniform) / count)
            parents = jnp.where(uneven, drawn, places)
            weights = jnp.where(uneven, level - outlook[parents], weights)
            landings, ratios = jax.vmap(splitting.propose, (0, None, 0))(
                means[parents], gains, normals
            )
            means = jax.vmap(splitting.carry)(landings)
            return (means, weights + ratios), ((landings + means) / 2, parents)

        first = jnp.tile(splitting.first[None], (count, 1)), jnp.zeros(count, dtype)
        inputs = self.gains, uniforms[1:]
        (means, weights), history = noisy_scan(advance, first, normals, inputs, weight=8)
        shares, level = _shares(weights + jax.vmap(splitting.log_last_step)(means))

        def trace_back(place: Array, step: tuple[Points, Array]) -> tuple[Array, State]:
            return step[1][place], step[0][place]

        _, inner = fused_scan(trace_back, _pick(shares, uniforms[:1])[0], history, reverse=True)
        return self._with_ends(inner), level


def _shares(log_weights: Array) -> tuple[Array, Scalar]:
    """The normalised weights, and the log of their mean."""
    total = jax.nn.logsumexp(log_weights)
    return jnp.exp(log_weights - total), total - math.log(len(log_weights))


def _pick(shares: Array, levels: Array) -> Array:
    totals = jnp.cumsum(shares)
    return jnp.sum(totals[None, :-1] < levels[:, None] * totals[-1], axis=1, dtype=jnp.int32)
