"""The lattices for a model that asks for the time or covariates.

Steps are even on the model's own clock, so they still share one matrix. Each holds the equation as
it is at the step's middle. That rule is symmetric in time, so Romberg's extrapolation still holds.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxbridge.bridges.guide import chord, likely_offset, softened_potential
from jaxbridge.core.arrays import AnyArray
from jaxbridge.data.intervals import Intervals
from jaxbridge.lamperti.bijector import integrate
from jaxbridge.lamperti.clock import ChangingLamperti, Clock, Instant
from jaxbridge.lamperti.diffusion import LampertiDiffusion
from jaxbridge.likelihoods.quadrature.moving import (
    BEST,
    STRIDES,
    Levels,
    Route,
    across_nodes,
    drift_parts,
    lattice_points,
    potentials,
    summed_levels,
)
from jaxbridge.models.diffusion import Scalar, noise_at
from jaxbridge.models.inhomogeneous import frozen


class ClockedRow(NamedTuple):
    """The first fields of an `Interval`, on the model's own clock; or arrays of them."""

    start_state: Float[AnyArray, "*rows"]
    end_state: Float[AnyArray, "*rows"]
    start: Float[Array, "*rows"]
    end: Float[Array, "*rows"]
    duration: Float[Array, "*rows"]
    relaxations: Float[Array, "*rows"] | None
    clock: Clock


def _steps_of_levels(points: Array) -> Array:
    """For each step of each stride in turn, what lies at its two ends."""
    pairs = (jnp.stack([points[:-1:stride], points[stride::stride]], 1) for stride in STRIDES)
    return jnp.concatenate(list(pairs))


def _middles(num_steps: int) -> np.ndarray:
    """Of the same steps, as shares of the interval."""
    shares = [(np.arange(num_steps // stride) + 0.5) * stride / num_steps for stride in STRIDES]
    return np.concatenate(shares)


def _by_level(values: Array, num_steps: int) -> list[Array]:
    return jnp.split(values, np.cumsum([num_steps // stride for stride in STRIDES[:-1]]))


def _beside_times(sides: Array) -> tuple[Array, Array]:
    """At each time, the values of the step before and of the step after. An end has only one."""
    return jnp.concatenate([sides[:1, 0], sides[:, 1]]), jnp.concatenate(
        [sides[:, 0], sides[-1:, 1]]
    )


class Changing(NamedTuple):
    """As `Steady`."""

    scale: ChangingLamperti

    @classmethod
    def of(
        cls, scale: ChangingLamperti, rows: Intervals, num_steps: int
    ) -> tuple["Changing", ClockedRow]:
        clocks = jax.vmap(lambda row: Clock.of(scale, row.inputs, row.duration, num_steps))(rows)
        ends = scale.reference.to_lamperti(states := jnp.stack([rows.start, rows.end]))
        return cls(scale), ClockedRow._make((*states, *ends, clocks.readings[:, -1], None, clocks))

    @property
    def transformed(self) -> LampertiDiffusion:
        return self.scale.reference

    def _instants(self, row: ClockedRow, shares: np.ndarray) -> Instant:
        readings = row.duration * shares.astype(row.duration.dtype)
        return jax.vmap(lambda reading: row.clock.instant(self.scale, reading))(readings)

    def typical(self, row: ClockedRow) -> LampertiDiffusion:
        return self.scale.at(row.clock.instant(self.scale, row.duration / 2))

    def offset(self, row: ClockedRow, num_steps: int) -> Route:
        instants = self._instants(row, (np.arange(num_steps) + 0.5) / num_steps)
        sides = [jax.tree.map(lambda x, at=at: x[at], instants) for at in np.s_[:-1, 1:]]
        line, step = chord(row, num_steps)[1:-1], row.duration / num_steps

        def at_time(points: Array, variance: Scalar, origin: Scalar, *both: Instant) -> Array:
            before, after = map(self.scale.at, both)
            # The drift's change in time acts on a bridge as a force.
            states = after.from_lamperti(
                after.keep_off_boundaries((points + origin) / 2, step**0.5)
            )
            force = jax.vmap(lambda x: after.drift_at_state(x) - before.drift_at_state(x))(states)
            potential = softened_potential(after, points[:, None], variance[None], step)[:, 0]
            return potential + force * (points - origin) / step

        def potential(points: Array, variance: Array) -> Array:
            return jax.vmap(at_time, (1, 0, 0, 0, 0), 1)(points, variance, line, *sides)

        return likely_offset(self.transformed, row, num_steps, potential)

    def slopes(self, row: ClockedRow, states: Float[Array, "3"]) -> Float[Array, "3"]:
        def at(instant: Instant, x: Scalar) -> Scalar:
            scale = self.scale.at(instant)
            return jax.jvp(scale.drift_at_state, (x,), (noise_at(scale.model, x),))[1]

        return jax.vmap(at)(self._instants(row, np.array([0.1, 0.5, 0.9])), states)

    def moving(self, row: ClockedRow, offset: Route, relaxed: Scalar) -> Levels:
        count, reference = len(offset) - 1, self.transformed
        step, points = row.duration / count, lattice_points(row, offset)
        kept = reference.keep_off_boundaries(points, jnp.sqrt(step) / 2)

        def of_step(instant: Instant, points: Array, states: Array) -> tuple:
            scale, ends = self.scale.at(instant), points[:, points.shape[1] // 2]
            regular, singular, slope = drift_parts(scale, points, states, step)
            work = integrate(jax.vmap(scale.drift), ends[0], ends[1], order=5)
            return (regular, (regular + singular) ** 2, slope, regular + singular), work

        parts, works = jax.vmap(of_step)(
            self._instants(row, _middles(count)),
            *map(_steps_of_levels, (kept, reference.from_lamperti(kept))),
        )
        levels = []
        for stride, *level in zip(
            STRIDES, *(_by_level(part, count) for part in parts), strict=True
        ):
            *sides, drifts = map(_beside_times, level)
            regular, square, slope = ((before + after) / 2 for before, after in sides)
            terms = potentials(reference, points[::stride], regular, square, slope, step)
            # Paths off the route gain what one step's drift does on the way there, less the next's.
            terms.append(across_nodes(drifts[0] - drifts[1], step))
            levels.append([jnp.repeat(term, stride, axis=0)[: count + 1] for term in terms])
        squares, halves, _, _, turns = (
            jnp.stack([*level, level[0]], 1) for level in zip(*levels, strict=True)
        )
        halves = halves.at[:, 3].set(levels[0][2])
        total = summed_levels(row, offset, relaxed, squares, halves, levels[0][3], turns)
        work = [level.sum() for level in _by_level(works, count)]
        return total + jnp.stack([*work, work[0], jnp.zeros_like(step)])

    def misfit(self, row: ClockedRow) -> Scalar:
        """How far the steps misjudge the drift's push, in standard deviations of the interval.

        While the noise is faint its clock nearly stops, and one step of every level covers much
        time. The levels then agree however wrong they are, so they are checked in real time.
        """
        clock, ends = row.clock, jnp.stack([row.start_state, row.end_state])
        if (count := len(clock.readings) - 1) == 1:
            return jnp.zeros_like(row.duration)

        def drifts(instant: Instant) -> Array:
            return jax.vmap(self.scale.at(instant).model.drift)(ends)

        def in_real_time(time: Scalar) -> Array:
            return jax.vmap(frozen(self.scale.model, clock.inputs, time).drift)(ends)

        nodes, weights = np.polynomial.legendre.leggauss(3)
        times = (np.arange(count)[:, None] + (1 + nodes) / 2).ravel() / count
        pushes = jax.vmap(in_real_time)(clock.duration * times)
        whole = clock.duration * jnp.average(pushes, 0, np.tile(weights, count))
        levels = _by_level(jax.vmap(drifts)(self._instants(row, _middles(count))), count)
        best = sum(float(share) * level.mean(0) for share, level in zip(BEST, levels, strict=False))
        noise = noise_at(self.transformed.model, ends) * jnp.sqrt(row.duration)
        # An end beside a bound has next to no noise, and the other is the better judge.
        return jnp.abs(best * row.duration - whole).max() / noise.max()

    def leading(self, row: ClockedRow) -> Scalar:
        """Here the work of the drift is part of the levels."""
        free = (row.end - row.start) ** 2 / row.duration + jnp.log(2 * jnp.pi * row.duration)
        return -free / 2 - lax.log(noise_at(self.transformed.model, row.end_state))
