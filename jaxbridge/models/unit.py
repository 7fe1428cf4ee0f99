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
from jaxbridge.models.chart import Chart, Points, Window, integrate
from jaxbridge.models.diffusion import Diffusion, Scalar, coefficients, noise_at
from jaxbridge.models.lamperti import Linear, Transform, lamperti_transform
from jaxbridge.models.walls import Wall, find_wall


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
    return Chart.of(model, x.dtype).contains(x) & (noise > 0) & jnp.isfinite(drift + noise)


class UnitDiffusion(Plain):
    """The model with unit noise. Methods take one point unless their types say otherwise."""

    model: Diffusion
    chart: Chart
    transform: Transform
    walls: tuple[Wall, ...]

    @classmethod
    def of(
        cls, model: Diffusion, window: Window, sides: tuple[int, ...] = (0, 1)
    ) -> "UnitDiffusion":
        """The model over this window, with walls looked for below (0) and above (1)."""
        chart = Chart.of(model, window.centre.dtype)
        transform = lamperti_transform(model, chart, window)
        anchor = lax.stop_gradient(chart.from_line(window.centre))
        size = jnp.abs(anchor) + 100 * window.scale * chart.stretch(anchor)
        walls = (
            find_wall(model, transform, side, bound, anchor, size)
            for side, bound in enumerate((chart.lower, chart.upper))
            if side in sides
        )
        return cls(model, chart, transform, tuple(wall for wall in walls if wall is not None))

    @property
    def sides(self) -> tuple[int, ...]:
        return tuple(int(wall.inwards < 0) for wall in self.walls)

    @property
    def plain(self) -> tuple[Any, ...]:
        return tuple(wall.plain for wall in self.walls)

    def with_plain(self, flags: Iterable[Any]) -> "UnitDiffusion":
        walls = zip(self.walls, flags, strict=True)
        return dataclasses.replace(
            self, walls=tuple(dataclasses.replace(wall, plain=flag) for wall, flag in walls)
        )

    def pruned(self) -> "UnitDiffusion":
        """Without the walls that are known to be infinitely far, which would only cost time."""
        walls = (
            wall for wall in self.walls if is_traced(wall.position) or math.isfinite(wall.position)
        )
        return dataclasses.replace(self, walls=tuple(walls))

    def to_unit(self, x: Points) -> Points:
        return jnp.vectorize(self.transform.forward)(x)

    def from_unit(self, y: Points) -> Points:
        return self.chart.clip(jnp.vectorize(self.transform.inverse)(y))

    def wall_distance(self, y: Points) -> Points:
        """The distance to the nearest wall."""
        xp = namespace(y, *(wall.position for wall in self.walls))
        distance = xp.full_like(y, xp.inf)
        for wall in self.walls:
            distance = xp.minimum(distance, wall.distance(y))
        return distance

    def state_distance(self, wall: Wall, x: Scalar, y: Scalar) -> Scalar:
        """From a wall to the state x, which lies at y, with all its digits however near it is."""
        bound = self.chart.lower if wall.inwards > 0 else self.chart.upper
        if bound is None:
            return wall.distance(y)
        gap = wall.inwards * (x - bound)
        noise, change = jax.jvp(lambda x: noise_at(self.model, x), (x,), (x - bound,))
        # The difference of two points has lost its digits there, and σ is a power of the gap.
        lost = wall.distance(y) < float(jnp.finfo(y.dtype).eps) ** 0.4 * jnp.abs(wall.position)
        lost &= jnp.isfinite(wall.position) & (change < noise)
        return jnp.where(lost, gap / jnp.where(lost, noise - change, 1), wall.distance(y))

    def overshoot(self, y: Points) -> Points:
        """How far a point lies beyond a wall, signed; twice this less is its mirror image."""
        beyond = (wall.inwards * jnp.minimum(wall.distance(y), 0) for wall in self.walls)
        return sum(beyond, jnp.zeros_like(y))

    def keep_off_walls(self, y: Points, margin: Points) -> Points:
        """The nearest point that is at least `margin` from the walls, as far as there is room."""
        xp = namespace(y, margin, *(wall.position for wall in self.walls))
        if len(self.walls) == 2:
            margin = xp.minimum(margin, (self.walls[1].position - self.walls[0].position) / 4)
        for wall in self.walls:
            y = xp.where(wall.distance(y) < margin, wall.position + wall.inwards * margin, y)
        return y

    def drift_at_state(self, x: Scalar) -> Scalar:
        (drift, noise), (_, slope) = jax.jvp(
            lambda x: coefficients(self.model, x), (x,), (jnp.ones_like(x),)
        )
        return drift / noise - slope / 2

    def drift(self, y: Scalar) -> Scalar:
        return self.drift_at_state(self.from_unit(y))

    def drift_and_slope(self, y: Scalar) -> tuple[Scalar, Scalar]:
        """μ and μ′, by dx/dy = σ rather than by differentiating a table."""
        x = self.from_unit(y)
        return jax.jvp(self.drift_at_state, (x,), (noise_at(self.model, x),))

    def regular_drift_and_slope(self, y: Scalar) -> tuple[Scalar, Scalar]:
        """μ and μ′ less the Bessel parts of the walls."""
        drift, slope = self.drift_and_slope(y)
        for wall in self.walls:
            drift -= wall.inwards * wall.over_distance(wall.exact_index + 0.5, y, 1)
            slope += wall.over_distance(wall.exact_index + 0.5, y, 2)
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

        states = self.from_unit(y)
        return Local(states, *jnp.vectorize(at)(states))

    def regular_local(self, y: Points, with_bend: bool = False) -> Local:
        """`local`, less the Bessel parts of the walls."""
        *same, drift, slope, bend = self.local(y, with_bend)
        for wall in self.walls:
            push = wall.exact_index + 0.5
            drift = drift - wall.inwards * wall.over_distance(push, y, 1)
            slope = slope + wall.over_distance(push, y, 2)
            bend = bend - 2 * wall.inwards * wall.over_distance(push, y, 3)
        return Local(*same, drift, slope, bend)  # type: ignore[call-arg]

    def regular_potential(self, y: Scalar, step: Scalar) -> Scalar:
        """φ less the parts of the walls, which `log_wall_factor` integrates exactly."""
        # Closer to a wall the subtraction would leave only rounding error.
        y = self.keep_off_walls(y, 0.2 * jnp.sqrt(step))
        drift, slope = self.drift_and_slope(y)
        potential = (drift**2 + slope) / 2
        for wall in self.walls:
            potential -= wall.over_distance(wall.strength, y, 2)
        return potential

    def log_wall_factor(self, before: Scalar, after: Scalar, step: Scalar) -> Scalar:
        """The walls' share of the log weight of one step; −∞ beyond a wall."""
        return sum(
            (wall.log_factor(before, after, step) for wall in self.walls), jnp.zeros_like(after)
        )

    def log_weight(self, path: Points, step: Scalar) -> Scalar:
        """−∫ φ dt along one path on an even grid, by the trapezoid rule."""
        potential = jax.vmap(self.regular_potential, (0, None))(path, step)
        walls = jax.vmap(self.log_wall_factor, (0, 0, None))(path[:-1], path[1:], step)
        return walls.sum() - jnp.trapezoid(potential) * step

    def pull(self, w: Scalar) -> Scalar:
        """drift / σ², per unit of the chart's coordinate."""
        x = self.chart.from_line(w)
        drift, noise = coefficients(self.model, x)
        return (drift / noise) * (self.chart.stretch(x) / noise)

    def work(self, start: Scalar, end: Scalar) -> Scalar:
        """∫ drift / σ² dx between two states of X."""
        ends = self.chart.to_line(jnp.stack([start, end]))
        if self.chart.is_identity and not isinstance(self.transform, Linear):
            # The noise may change many times over, so the panels are even on the Lamperti scale.
            still, (first, last) = detached((self, ends))
            cuts = still.from_unit(jnp.linspace(still.to_unit(first), still.to_unit(last), 5)[1:-1])
            cuts = jnp.concatenate([ends[:1], cuts, ends[1:]])
            return integrate(jnp.vectorize(self.pull), cuts[:-1], cuts[1:], order=10).sum()
        return integrate(jnp.vectorize(self.pull), ends[0], ends[1], order=32)

    def log_leading_density(self, start: Scalar, end: Scalar, duration: Scalar) -> Scalar:
        """log p(end | start) for two states of X, less the log mean weight of a Brownian bridge."""
        log_noise = jnp.log(noise_at(self.model, jnp.stack([start, end])))
        move = self.to_unit(end) - self.to_unit(start)
        gaussian = -(move**2) / (2 * duration) - jnp.log(2 * jnp.pi * duration) / 2
        return gaussian + self.work(start, end) + 0.5 * log_noise[0] - 1.5 * log_noise[1]
