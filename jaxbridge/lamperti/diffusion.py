"""A model on its Lamperti scale, dY = μ(Y) dt + dW, where the samplers and the likelihood work.

A bridge of Y is a Brownian bridge reweighted by exp(−∫ φ dt), with the potential φ = (μ² + μ′)/2.
"""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxbridge.core.checks import detached
from jaxbridge.core.compiling import is_traced, namespace
from jaxbridge.core.modules import Plain
from jaxbridge.lamperti.bijector import Bijector, Points, Window, integrate
from jaxbridge.lamperti.boundaries import Boundary, find_boundary
from jaxbridge.lamperti.transform import Linear, Transform, lamperti_transform
from jaxbridge.models.diffusion import Diffusion, Scalar, coefficients, noise_at


class Local(NamedTuple):
    """The model at some points of Y."""

    state: Points
    noise: Points
    noise_slope: Points  # dσ/dx
    drift: Points  # μ
    slope: Points  # μ′
    bend: Points  # μ″, if it was asked for


def is_regular_at(model: Diffusion, x: Points) -> Bool[Array, "*shape"]:
    """Whether the states lie in the domain, with a finite drift and a positive noise."""
    drift, noise = jnp.vectorize(lambda x: coefficients(model, x))(x)
    return Bijector.of(model, x.dtype).contains(x) & (noise > 0) & jnp.isfinite(drift + noise)


def probing_scale(bijector: Bijector, window: Window) -> tuple[Scalar, Scalar]:
    """A state among the data, and a typical size of a state."""
    anchor = lax.stop_gradient(bijector.from_line(window.centre))
    return anchor, jnp.abs(anchor) + 100 * window.scale * bijector.stretch(anchor)


class LampertiDiffusion(Plain):
    """The model with unit noise. Methods take one point unless their types say otherwise."""

    model: Diffusion
    bijector: Bijector
    transform: Transform
    boundaries: tuple[Boundary, ...]

    @classmethod
    def of(
        cls, model: Diffusion, window: Window, sides: tuple[int, ...] = (0, 1)
    ) -> "LampertiDiffusion":
        """The model over this window, with boundaries looked for below (0) and above (1)."""
        bijector = Bijector.of(model, window.centre.dtype)
        transform = lamperti_transform(model, bijector, window)
        anchor, size = probing_scale(bijector, window)
        boundaries = (
            find_boundary(model, transform, side, bound, anchor, size)
            for side, bound in enumerate((bijector.lower, bijector.upper))
            if side in sides
        )
        return cls(
            model,
            bijector,
            transform,
            tuple(boundary for boundary in boundaries if boundary is not None),
        )

    @property
    def sides(self) -> tuple[int, ...]:
        return tuple(int(boundary.inwards < 0) for boundary in self.boundaries)

    @property
    def plain(self) -> tuple[Any, ...]:
        return tuple(boundary.plain for boundary in self.boundaries)

    def with_plain(self, flags: Iterable[Any]) -> "LampertiDiffusion":
        boundaries = zip(self.boundaries, flags, strict=True)
        return dataclasses.replace(
            self,
            boundaries=tuple(
                dataclasses.replace(boundary, plain=flag) for boundary, flag in boundaries
            ),
        )

    def pruned(self) -> "LampertiDiffusion":
        """Without the boundaries that are known to be infinitely far, which only cost time."""
        boundaries = (
            boundary
            for boundary in self.boundaries
            if is_traced(boundary.position) or math.isfinite(boundary.position)
        )
        return dataclasses.replace(self, boundaries=tuple(boundaries))

    def to_lamperti(self, x: Points) -> Points:
        return jnp.vectorize(self.transform.forward)(x)

    def from_lamperti(self, y: Points) -> Points:
        return self.bijector.clip(jnp.vectorize(self.transform.inverse)(y))

    def boundary_distance(self, y: Points) -> Points:
        """The distance to the nearest boundary."""
        xp = namespace(y, *(boundary.position for boundary in self.boundaries))
        distance = xp.full_like(y, xp.inf)
        for boundary in self.boundaries:
            distance = xp.minimum(distance, boundary.distance(y))
        return distance

    def state_distance(self, boundary: Boundary, x: Scalar, y: Scalar) -> Scalar:
        """From a boundary to the state x at y, with all its digits however near it is."""
        bound = self.bijector.lower if boundary.inwards > 0 else self.bijector.upper
        if bound is None:
            return boundary.distance(y)
        gap = boundary.inwards * (x - bound)
        noise, change = jax.jvp(lambda x: noise_at(self.model, x), (x,), (x - bound,))
        # The difference of two points has lost its digits there, and σ is a power of the gap.
        lost = boundary.distance(y) < float(jnp.finfo(y.dtype).eps) ** 0.4 * jnp.abs(
            boundary.position
        )
        lost &= jnp.isfinite(boundary.position) & (change < noise)
        return jnp.where(lost, gap / jnp.where(lost, noise - change, 1), boundary.distance(y))

    def overshoot(self, y: Points) -> Points:
        """How far a point lies beyond a boundary, signed; twice this less is its mirror image."""
        beyond = (
            boundary.inwards * jnp.minimum(boundary.distance(y), 0) for boundary in self.boundaries
        )
        return sum(beyond, jnp.zeros_like(y))

    def keep_off_boundaries(self, y: Points, margin: Points) -> Points:
        """The nearest point that is at least `margin` from the boundaries, if there is room."""
        xp = namespace(y, margin, *(boundary.position for boundary in self.boundaries))
        if len(self.boundaries) == 2:
            margin = xp.minimum(
                margin, (self.boundaries[1].position - self.boundaries[0].position) / 4
            )
        for boundary in self.boundaries:
            y = xp.where(
                boundary.distance(y) < margin, boundary.position + boundary.inwards * margin, y
            )
        return y

    def drift_at_state(self, x: Scalar) -> Scalar:
        (drift, noise), (_, slope) = jax.jvp(
            lambda x: coefficients(self.model, x), (x,), (jnp.ones_like(x),)
        )
        return drift * (1 / noise) - slope / 2  # a constant noise is then divided by only once

    def drift(self, y: Scalar) -> Scalar:
        return self.drift_at_state(self.from_lamperti(y))

    def drift_and_slope(self, y: Scalar) -> tuple[Scalar, Scalar]:
        """μ and μ′, by dx/dy = σ rather than by differentiating a table."""
        x = self.from_lamperti(y)
        return jax.jvp(self.drift_at_state, (x,), (noise_at(self.model, x),))

    def regular_drift_and_slope(self, y: Scalar) -> tuple[Scalar, Scalar]:
        """μ and μ′ less the Bessel parts of the boundaries."""
        return self.less_bessel(y, *self.drift_and_slope(y))

    def less_bessel(self, y: Scalar, drift: Scalar, slope: Scalar) -> tuple[Scalar, Scalar]:
        for boundary in self.boundaries:
            drift -= boundary.inwards * boundary.over_distance(boundary.exact_index + 0.5, y, 1)
            slope += boundary.over_distance(boundary.exact_index + 0.5, y, 2)
        return drift, slope

    def local(self, y: Points, with_bend: bool = False) -> Local:
        def along(x: Scalar) -> tuple[Scalar, Scalar]:
            return jax.jvp(self.drift_at_state, (x,), (noise_at(self.model, x),))

        def at(x: Scalar) -> tuple[Scalar, ...]:
            noise, change = jax.jvp(lambda x: noise_at(self.model, x), (x,), (jnp.ones_like(x),))
            if not with_bend:
                return noise, change, *along(x), jnp.zeros_like(x)
            values, slopes = jax.jvp(along, (x,), (noise,))
            return noise, change, *values, slopes[1]

        states = self.from_lamperti(y)
        return Local(states, *jnp.vectorize(at)(states))

    def regular_local(self, y: Points, with_bend: bool = False) -> Local:
        """`local`, less the Bessel parts of the boundaries."""
        *same, drift, slope, bend = self.local(y, with_bend)
        for boundary in self.boundaries:
            push = boundary.exact_index + 0.5
            drift = drift - boundary.inwards * boundary.over_distance(push, y, 1)
            slope = slope + boundary.over_distance(push, y, 2)
            bend = bend - 2 * boundary.inwards * boundary.over_distance(push, y, 3)
        return Local(*same, drift, slope, bend)  # type: ignore[call-arg]

    def regular_potential(self, y: Scalar, step: Scalar) -> Scalar:
        """φ less the parts of the boundaries, which `log_boundary_factor` integrates exactly."""
        # Closer to a boundary the subtraction would leave only rounding error.
        y = self.keep_off_boundaries(y, 0.2 * jnp.sqrt(step))
        drift, slope = self.drift_and_slope(y)
        potential = (drift**2 + slope) / 2
        for boundary in self.boundaries:
            potential -= boundary.over_distance(boundary.strength, y, 2)
        return potential

    def log_boundary_factor(self, before: Scalar, after: Scalar, step: Scalar) -> Scalar:
        """The boundaries' share of the log weight of one step; −∞ beyond a boundary."""
        return sum(
            (boundary.log_factor(before, after, step) for boundary in self.boundaries),
            jnp.zeros_like(after),
        )

    def log_weight(self, path: Points, step: Scalar) -> Scalar:
        """−∫ φ dt along one path on an even grid, by the trapezoid rule."""
        potential = jax.vmap(self.regular_potential, (0, None))(path, step)
        boundaries = jax.vmap(self.log_boundary_factor, (0, 0, None))(path[:-1], path[1:], step)
        return boundaries.sum() - jnp.trapezoid(potential) * step

    def pull(self, w: Scalar) -> Scalar:
        """drift / σ², per unit of the bijector's coordinate."""
        x = self.bijector.from_line(w)
        drift, noise = coefficients(self.model, x)
        return (drift / noise) * (self.bijector.stretch(x) / noise)

    def work(self, start: Scalar, end: Scalar) -> Scalar:
        """∫ drift / σ² dx between two states of X."""
        ends = self.bijector.to_line(jnp.stack([start, end]))
        if self.bijector.is_identity and not isinstance(self.transform, Linear):
            # The noise may change many times over, so the panels are even on the Lamperti scale.
            still, (first, last) = detached((self, ends))
            cuts = still.from_lamperti(
                jnp.linspace(still.to_lamperti(first), still.to_lamperti(last), 5)[1:-1]
            )
            cuts = jnp.concatenate([ends[:1], cuts, ends[1:]])
            return integrate(jnp.vectorize(self.pull), cuts[:-1], cuts[1:], order=10).sum()
        return integrate(jnp.vectorize(self.pull), ends[0], ends[1], order=32)

    def log_leading_density(self, start: Scalar, end: Scalar, duration: Scalar) -> Scalar:
        """log p(end | start) for two states of X, less the log mean weight of a Brownian bridge."""
        log_noise = jnp.log(noise_at(self.model, jnp.stack([start, end])))
        move = self.to_lamperti(end) - self.to_lamperti(start)
        gaussian = -(move**2) / (2 * duration) - jnp.log(2 * jnp.pi * duration) / 2
        return gaussian + self.work(start, end) + 0.5 * log_noise[0] - 1.5 * log_noise[1]
