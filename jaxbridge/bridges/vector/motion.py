"""The time steps that a coupling needs, for vector models and for scalar ones.

A step is half a step of drift, the noise, and half a step of drift. Two paths are coupled in the
middle part, where both make a plain normal move.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from jaxbridge.bridges.problem.types import Problem
from jaxbridge.bridges.vector.problem import VectorProblem
from jaxbridge.core.checks import detached
from jaxbridge.core.compiling import compiled
from jaxbridge.core.noise import Stream
from jaxbridge.models.affine import Affine
from jaxbridge.models.diffusion import Scalar
from jaxbridge.models.matrices import State, apply, inverse
from jaxbridge.models.vector import (
    confine,
    drift_at,
    has_constant_noise,
    is_affine,
    is_stationary_at,
    reversed_drift,
    square_noise,
)
from jaxbridge.paths.schemes import unit_step

_ROWS_CHECKED = 4


class MovingState(NamedTuple):
    """A state with its drift, which the next step uses again."""

    state: State
    drift: State


class NoiseMatrix(NamedTuple):
    """A noise matrix, or its diagonal, with the inverse."""

    matrix: Array
    inverse: Array


class VectorMotion(eqx.Module):
    """The model's steps in both directions, with whatever does not change worked out once."""

    model: Any
    drifts: tuple[Affine | None, Affine | None]  # forwards and backwards, where they are affine
    constant_noise: NoiseMatrix | None
    reversible: Bool[Array, ""]  # whether `log_stationary` is what it claims, with a full noise

    def _drift(self, x: State, backwards: bool) -> State:
        if (affine := self.drifts[backwards]) is not None:
            return affine(x)
        return (reversed_drift if backwards else drift_at)(self.model, x)

    def at(self, x: State, backwards: bool = False) -> MovingState:
        return MovingState(x, self._drift(x, backwards))

    def noise(self, x: State) -> NoiseMatrix:
        return self.constant_noise or NoiseMatrix(
            matrix := square_noise(self.model, x), inverse(matrix)
        )

    def before_noise(self, walker: MovingState, step: Scalar) -> State:
        return confine(self.model, walker.state + walker.drift * (step / 2))

    def move(
        self, walker: MovingState, step: Scalar, shock: State, backwards: bool = False
    ) -> MovingState:
        """The trapezoid rule, with one new value of the drift, taken at a predicted end."""
        landing = self.before_noise(walker, step) + shock
        drift = self._drift(confine(self.model, landing + walker.drift * (step / 2)), backwards)
        return MovingState(confine(self.model, landing + drift * (step / 2)), drift)

    def shock_between(self, before: MovingState, after: MovingState, step: Scalar) -> State:
        return after.state - before.state - (before.drift + after.drift) * (step / 2)

    def stationary(self, stream: Stream, like: State) -> State:
        key: PRNGKeyArray = stream.key()
        draw = jnp.asarray(self.model.sample_stationary(key), like.dtype)
        if draw.shape != like.shape:
            raise ValueError(
                f"{type(self.model).__name__}.sample_stationary must return one state, of shape "
                f"{like.shape}, not {draw.shape}."
            )
        return draw


def motion_of(problem: VectorProblem) -> VectorMotion:
    first_rows: Any = np.arange(_ROWS_CHECKED) % problem.num_rows
    return _motion_of(problem.take(first_rows).on_grid(1, 1))


@compiled
def _motion_of(problem: VectorProblem) -> VectorMotion:
    model, rows = detached((problem.transformed.model, problem.rows))
    centre = rows.end[0]

    def tabulated(drift: Any) -> Affine | None:
        affine = is_affine(lambda x: drift(model, x), centre)
        return Affine.of(lambda x: drift(model, x), centre) if affine else None

    noise = square_noise(model, centre)
    # A wrong density may well balance at a point of symmetry, so a state beside each end is tried.
    aside = apply(noise, jnp.sin(1 + jnp.arange(len(centre), dtype=centre.dtype)))
    aside *= jnp.sqrt(rows.duration[0] / jnp.maximum(rows.relaxations[0], 1)) / 2
    probes = jnp.concatenate([rows.start, rows.end]) + aside[None]
    return VectorMotion(
        model,
        (tabulated(drift_at), tabulated(reversed_drift)),
        NoiseMatrix(noise, inverse(noise)) if has_constant_noise(model, centre) else None,
        jax.vmap(lambda x: is_stationary_at(model, confine(model, x)))(probes).all()
        & ~rows.singular.any(),
    )


class ScalarMotion(NamedTuple):
    """The same on the Lamperti scale, where the noise is 1 and the process is its own reversal."""

    problem: Problem

    def _step(self, y: State, step: Scalar, shock: State) -> State:
        return unit_step(self.problem.transformed, y[0], step, shock[0])[None]

    def at(self, x: State, backwards: bool = False) -> MovingState:
        return MovingState(x, jnp.zeros_like(x))

    def noise(self, x: State) -> NoiseMatrix:
        return NoiseMatrix(jnp.ones_like(x), jnp.ones_like(x))

    def before_noise(self, walker: MovingState, step: Scalar) -> State:
        return self._step(walker.state, step / 2, jnp.zeros_like(walker.state))

    def move(
        self, walker: MovingState, step: Scalar, shock: State, backwards: bool = False
    ) -> MovingState:
        return self.at(self._step(walker.state, step, shock))

    def shock_between(self, before: MovingState, after: MovingState, step: Scalar) -> State:
        """Inverts the step by iteration, which unlike the trapezoid rule holds near a boundary."""

        def improve(_: int, shock: State) -> State:
            return shock + after.state - self._step(before.state, step, shock)

        return jax.lax.fori_loop(0, 2, improve, after.state - before.state)

    def stationary(self, stream: Stream, like: State) -> State:
        return self.problem.stationary_draw(stream, stream.uniforms(2, like.dtype)[1])[None]
