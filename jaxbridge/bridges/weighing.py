"""Paths drawn from a guide, with importance weights.

The mean weight is the mean of exp(−∫ φ dt) over Brownian bridges, which is the one factor of the
transition density that has no closed form.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxbridge.bridges.guide import Guide, chord, kinetic_energy
from jaxbridge.bridges.problem import Interval
from jaxbridge.core.noise import Stream
from jaxbridge.models.diffusion import Scalar
from jaxbridge.models.unit import UnitDiffusion

Path = Float[Array, " times"]


class _Node(NamedTuple):
    """The guide at one inner time, or at all of them."""

    mean: Array
    decay: Array
    spread: Array
    slope: Array
    curvature: Array


class Weigher(NamedTuple):
    """A guide laid over its interval."""

    unit: UnitDiffusion
    interval: Interval
    step: Scalar
    nodes: _Node
    constant: Scalar  # the part of the log weight that is the same for every path

    @classmethod
    def of(cls, unit: UnitDiffusion, interval: Interval, guide: Guide) -> "Weigher":
        num_steps = guide.offset.shape[0] + 1
        step = interval.duration / num_steps
        nodes = _Node(
            chord(interval, num_steps)[1:-1] + guide.offset,
            guide.decay,
            jnp.sqrt(step * guide.decay),
            jnp.diff(jnp.pad(guide.offset, 1), n=2) / step**2,
            guide.curvature,
        )
        ends = jax.vmap(unit.regular_potential, (0, None))(
            jnp.stack([interval.start, interval.end]), step
        )
        volume = (math.log(num_steps) - jnp.log1p(guide.shrinkage).sum()) / 2
        return cls(
            unit,
            interval,
            step,
            nodes,
            volume - kinetic_energy(guide.offset, step) - step * ends.mean(),
        )

    def _gain(self, node: _Node, previous: Scalar, error: Scalar) -> Scalar:
        """The log weight of one step: how far φ lies below the guide's parabola."""
        y = node.mean + error
        parabola = error * (node.slope + node.curvature * error / 2)
        gain = self.step * (parabola - self.unit.regular_potential(y, self.step))
        return gain + self.unit.log_wall_factor(previous, y, self.step)

    def _last_gain(self, previous: Scalar) -> Scalar:
        return self.constant + self.unit.log_wall_factor(previous, self.interval.end, self.step)

    def _with_ends(self, inner: Array) -> Path:
        return jnp.concatenate([self.interval.start[None], inner, self.interval.end[None]])

    def log_weight(self, path: Path) -> Scalar:
        """The log weight of a given path."""
        gains = jax.vmap(self._gain)(self.nodes, path[:-2], path[1:-1] - self.nodes.mean)
        return gains.sum() + self._last_gain(path[-2])

    def draw(self, stream: Stream) -> tuple[Path, Scalar]:
        """One path and its log weight."""

        def advance(
            carry: tuple[Scalar, Scalar, Scalar], inputs: tuple[_Node, Scalar]
        ) -> tuple[tuple, Scalar]:
            (previous, error, log_weight), (node, normal) = carry, inputs
            error = node.decay * error + node.spread * normal
            y = node.mean + error
            return (y, error, log_weight + self._gain(node, previous, error)), y

        zero = jnp.zeros_like(self.step)
        normals = stream.normals(self.nodes.mean.shape[0], zero.dtype)
        (last, _, log_weight), inner = lax.scan(
            advance, (self.interval.start, zero, zero), (self.nodes, normals)
        )
        return self._with_ends(inner), log_weight + self._last_gain(last)

    def draw_by_particles(self, stream: Stream, num_particles: int) -> tuple[Path, Scalar]:
        """One path from a particle filter, and the log of the filter's estimate of the mean weight.

        The pair can stand in for that of `draw` in a Metropolis step (Andrieu, Doucet and
        Holenstein 2010), and its variance grows only linearly with the duration.
        """
        num_inner, dtype = self.nodes.mean.shape[0], self.step.dtype
        normals = stream.normals(num_inner * num_particles, dtype).reshape(num_inner, num_particles)
        uniforms = stream.uniforms(num_inner + 1, dtype)
        everyone = jnp.arange(num_particles, dtype=jnp.int32)

        def choose(log_weights: Array, levels: Array) -> tuple[Array, Scalar, Scalar]:
            """The particles at these quantiles, the log mean weight and the effective number."""
            top = jnp.maximum(log_weights.max(), jnp.finfo(dtype).min)
            weights = jnp.exp(log_weights - top)
            running = jnp.sum(
                jnp.where(everyone[:, None] >= everyone[None], weights[None], 0), axis=1
            )
            chosen = (running[None, :-1] < levels[:, None] * running[-1]).sum(1, dtype=jnp.int32)
            return (
                chosen,
                top + jnp.log(running[-1] / num_particles),
                running[-1] ** 2 / jnp.sum(weights**2),
            )

        def resample(particles: tuple[Array, Array, Array], uniform: Scalar) -> tuple[tuple, Array]:
            previous, errors, log_weights = particles
            chosen, log_mean, effective = choose(
                log_weights, (everyone.astype(dtype) + uniform) / num_particles
            )
            uneven = effective < 0.7 * num_particles
            parents = jnp.where(uneven, chosen, everyone)
            return (
                previous[parents],
                errors[parents],
                jnp.where(uneven, log_mean, log_weights),
            ), parents

        def advance(particles: tuple, inputs: tuple) -> tuple[tuple, tuple[Array, Array]]:
            node, normal, uniform, due = inputs
            (previous, errors, log_weights), parents = lax.cond(
                due, resample, lambda particles, _: (particles, everyone), particles, uniform
            )
            errors = node.decay * errors + node.spread * normal
            log_weights += jax.vmap(self._gain, (None, 0, 0))(node, previous, errors)
            return (node.mean + errors, errors, log_weights), (node.mean + errors, parents)

        zeros = jnp.zeros(num_particles, dtype)
        inputs = (self.nodes, normals, uniforms[1:], jnp.arange(num_inner) % 4 == 3)
        (last, _, log_weights), history = lax.scan(
            advance, (zeros + self.interval.start, zeros, zeros), inputs
        )
        chosen, log_mean, _ = choose(log_weights + jax.vmap(self._last_gain)(last), uniforms[:1])
        _, inner = lax.scan(
            lambda index, past: (past[1][index], past[0][index]), chosen[0], history, reverse=True
        )
        return self._with_ends(inner), log_mean
