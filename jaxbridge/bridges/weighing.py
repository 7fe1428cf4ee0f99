"""Paths drawn from a guide, with importance weights.

The mean weight is the mean of exp(−∫ φ dt) over Brownian bridges, which is the one factor of the
transition density that has no closed form. A step that would pass a boundary is reflected.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbridge.bridges.guide import Guide, chord, kinetic_energy
from jaxbridge.bridges.problem.types import Interval
from jaxbridge.core.loops import Normals, fused_scan, noisy_scan
from jaxbridge.core.noise import Stream
from jaxbridge.lamperti.diffusion import LampertiDiffusion
from jaxbridge.models.diffusion import Scalar
from jaxbridge.paths.schemes import step_weight

Path = Float[Array, " times"]
Walker = tuple[Scalar, Scalar, Scalar]
"""A point, its departure from the mean, and the log weight so far."""

_STEPS_BETWEEN_RESAMPLINGS = 4


class _Node(NamedTuple):
    """The guide at one time, or at all of them. At the two ends it has no spread."""

    mean: Array
    intercept: Array  # a step is centred on this plus decay × the point before
    decay: Array
    spread: Array
    slope: Array
    curvature: Array
    share: Array  # of a step, in the trapezoid rule
    ends_a_step: Array

    def advance(self, transformed: LampertiDiffusion, error: Array, normal: Array) -> Array:
        """The departure from the mean at this time, from that at the time before."""
        error = self.decay * error + self.spread * normal
        return error - 2 * transformed.overshoot(self.mean + error)


class Weigher(NamedTuple):
    """A guide laid over its interval."""

    step: Scalar
    nodes: _Node
    constant: Scalar  # the part of the log weight that is the same for every path

    @classmethod
    def of(cls, interval: Interval, guide: Guide) -> "Weigher":
        num_steps = guide.offset.shape[0] + 1
        step, time = interval.duration / num_steps, np.arange(num_steps + 1)
        offset, decay = jnp.pad(guide.offset, 1), jnp.pad(guide.decay, 1)
        mean = chord(interval, num_steps) + offset
        nodes = _Node(
            mean,
            mean - decay * jnp.roll(mean, 1),
            decay,
            jnp.sqrt(step) * jnp.sqrt(decay),
            jnp.pad(jnp.diff(offset, n=2), 1) / step**2,
            jnp.pad(guide.curvature, 1),
            jnp.asarray(np.where(time % num_steps, 1, 0.5), step.dtype),
            jnp.asarray(time > 0),
        )
        volume = (math.log(num_steps) - jnp.log1p(guide.shrinkage).sum()) / 2
        return cls(step, nodes, volume - kinetic_energy(guide.offset, step))

    def _gain(
        self, transformed: LampertiDiffusion, node: _Node, previous: Scalar, error: Scalar
    ) -> Scalar:
        """The log weight of one step: how far φ lies below the guide's parabola."""
        y = node.mean + error
        parabola = error * (node.slope + node.curvature * error / 2)
        gain = self.step * node.share * (parabola - transformed.regular_potential(y, self.step))
        if transformed.boundaries:
            centre, inner = node.intercept + node.decay * previous, node.spread > 0
            variance = jnp.where(inner, node.spread**2, 1)
            images = [
                boundary.log_image_ratio(centre, y, variance) for boundary in transformed.boundaries
            ]
            gain -= jnp.where(inner, functools.reduce(jnp.logaddexp, images, jnp.zeros_like(y)), 0)
        return gain + jnp.where(
            node.ends_a_step, transformed.log_boundary_factor(previous, y, self.step), 0
        )

    def log_weight(self, transformed: LampertiDiffusion, path: Path) -> Scalar:
        """The log weight of a given path."""
        errors = path - self.nodes.mean
        gains = jax.vmap(functools.partial(self._gain, transformed))(
            self.nodes, jnp.roll(path, 1), errors
        )
        return self.constant + gains.sum()

    def _advance(
        self, transformed: LampertiDiffusion, node: _Node, walker: Walker, normal: Scalar
    ) -> Walker:
        previous, error, log_weight = walker
        error = node.advance(transformed, error, normal)
        return node.mean + error, error, log_weight + self._gain(transformed, node, previous, error)

    def draw(self, transformed: LampertiDiffusion, stream: Stream) -> tuple[Path, Scalar]:
        """One path and its log weight."""

        def advance(walker: Walker, normal: Scalar, node: _Node) -> tuple[Walker, Scalar]:
            walker = self._advance(transformed, node, walker, normal)
            return walker, walker[0]

        normals, zero = Normals(stream, len(self.nodes.mean), self.step.dtype), 0 * self.step
        first, weight = (self.nodes.mean[0], zero, zero), step_weight(transformed)
        (*_, log_weight), path = noisy_scan(advance, first, normals, self.nodes, weight=weight)
        return path, self.constant + log_weight

    def draw_by_particles(
        self, transformed: LampertiDiffusion, stream: Stream, num_particles: int
    ) -> tuple[Path, Scalar]:
        """One path from a particle filter, and the log of the filter's estimate of the mean weight.

        The pair can stand in for that of `draw` in a Metropolis step (Andrieu, Doucet and
        Holenstein 2010), and its variance grows only linearly with the duration.
        """
        dtype, stride = self.step.dtype, _STEPS_BETWEEN_RESAMPLINGS
        # Copies of the first node, which weigh nothing, fill up the first stretch.
        idle = -len(self.nodes.mean) % stride
        nodes = jax.tree.map(lambda column: jnp.pad(column, (idle, 0), mode="edge"), self.nodes)
        nodes = nodes._replace(share=jnp.pad(self.nodes.share, (idle, 0)))
        stretches = jax.tree.map(lambda column: column.reshape(-1, stride), nodes)
        normals = Normals(stream, len(stretches.mean), dtype, (stride, num_particles))
        uniforms = stream.uniforms(normals.steps + 1, dtype)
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

        def advance(particles: tuple, inputs: tuple[_Node, Array]) -> tuple[tuple, Array]:
            each = jax.vmap(functools.partial(self._advance, transformed, inputs[0]))
            particles = each(particles, inputs[1])
            return particles, particles[0]

        def cross(particles: tuple, own: Array, inputs: tuple[_Node, Scalar]) -> tuple:
            particles, parents = resample(particles, inputs[1])
            particles, points = fused_scan(advance, particles, (inputs[0], own), weight=2)
            return particles, (points, parents)

        zeros = jnp.zeros(num_particles, dtype)
        first, inputs = (zeros + self.nodes.mean[0], zeros, zeros), (stretches, uniforms[1:])
        (*_, log_weights), (points, parents) = noisy_scan(cross, first, normals, inputs, weight=8)
        chosen, log_mean, _ = choose(log_weights, uniforms[:1])
        _, line = fused_scan(lambda own, past: (past[own], own), chosen[0], parents, reverse=True)
        path = jax.vmap(lambda stretch, own: stretch[:, own])(points, line)
        return path.ravel()[idle:], self.constant + log_mean
