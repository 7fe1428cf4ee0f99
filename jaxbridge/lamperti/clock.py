"""The Lamperti scale of a model whose equation changes, if its noise is c(t, u) s(x).

The transform is that of s. On a clock that runs at the rate c², the noise is then 1 again. The
boundaries stay where they are, and only the drift and their Bessel indices change.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxbridge.core.modules import Plain
from jaxbridge.data.intervals import Inputs, inputs_at
from jaxbridge.lamperti.bijector import Points, Window, integrate
from jaxbridge.lamperti.boundaries import Boundary, find_boundary
from jaxbridge.lamperti.diffusion import LampertiDiffusion, probing_scale
from jaxbridge.models.diffusion import Diffusion, Scalar, noise_at
from jaxbridge.models.inhomogeneous import frozen, varies_in_time

_NEWTON_STEPS = 2


class OnItsClock(Diffusion):
    _wraps: ClassVar[bool] = True

    model: Diffusion
    speed: Scalar

    @property
    def domain(self) -> tuple[Any, Any]:  # type: ignore[override]
        return self.model.domain

    def drift(self, x: Scalar) -> Scalar:
        return self.model.drift(x) / self.speed**2

    def diffusion(self, x: Scalar) -> Scalar:
        return self.model.diffusion(x) / self.speed


class Instant(NamedTuple):
    """What changes on the Lamperti scale, at one time or at many."""

    inputs: Inputs
    speed: Scalar  # c
    boundaries: tuple[Boundary, ...]


class ChangingLamperti(Plain):
    """`reference` is the model at some one time, whose transform serves all."""

    model: Diffusion
    reference: LampertiDiffusion
    anchor: Scalar
    size: Scalar

    @classmethod
    def of(
        cls,
        model: Diffusion,
        states: Points,
        duration: Float[Array, " rows"],
        inputs: Inputs,
        sides: tuple[int, ...] = (0, 1),
    ) -> Self:
        typical = frozen(model, inputs_at(inputs, 0), duration[0] / 2)
        reference = LampertiDiffusion.of(
            typical, window := Window.around(typical, states, duration.min()), sides
        )
        return cls(model, reference, *probing_scale(reference.bijector, window))

    def speed(self, inputs: Inputs) -> Scalar:
        now = noise_at(frozen(self.model, inputs), self.anchor)
        return now / noise_at(self.reference.model, self.anchor)

    def instant(self, inputs: Inputs) -> Instant:
        model, reference = frozen(self.model, inputs), self.reference
        bounds = reference.bijector.lower, reference.bijector.upper

        def changed(boundary: Boundary, side: int) -> Boundary:
            now: Any = find_boundary(
                model, reference.transform, side, bounds[side], self.anchor, self.size
            )
            return dataclasses.replace(boundary, index=now.index, absorbs=now.absorbs)

        boundaries = map(changed, reference.boundaries, reference.sides)
        return Instant(inputs, self.speed(inputs), tuple(boundaries))

    def at(self, instant: Instant) -> LampertiDiffusion:
        model = OnItsClock(frozen(self.model, instant.inputs), instant.speed)
        return dataclasses.replace(self.reference, model=model, boundaries=instant.boundaries)


class Clock(NamedTuple):
    """The readings of the model's own clock at even times within one interval."""

    inputs: Inputs
    duration: Scalar
    readings: Float[Array, " times"]  # only the first and the last, if it runs evenly

    @classmethod
    def of(cls, scale: ChangingLamperti, inputs: Inputs, duration: Scalar, cells: int) -> Self:
        if not varies_in_time(lambda time: scale.speed(inputs.after(time)), duration.dtype):
            whole = scale.speed(inputs) ** 2 * duration
            return cls(inputs, duration, jnp.stack([jnp.zeros_like(whole), whole]))
        times = duration * jnp.linspace(0, 1, cells + 1, dtype=duration.dtype)
        gains = integrate(_rate(scale, inputs), times[:-1], times[1:], order=3)
        return cls(inputs, duration, jnp.cumulative_sum(gains, include_initial=True))

    def instant(self, scale: ChangingLamperti, reading: Scalar) -> Instant:
        cells, rate = len(self.readings) - 1, _rate(scale, self.inputs)
        cell, width = jnp.sum(self.readings[1:-1] <= reading), self.duration / cells
        left, low, high = width * cell.astype(width.dtype), *self.readings[cell + jnp.arange(2)]
        time = left + width * (reading - low) / (high - low)

        def improve(time: Scalar, _: None) -> tuple[Scalar, None]:
            excess = low + integrate(rate, left, time, order=3) - reading
            return jnp.clip(time - excess / rate(time), left, left + width), None

        if cells > 1:
            time = lax.scan(improve, time, length=_NEWTON_STEPS)[0]
        return scale.instant(self.inputs.after(time))


def _rate(scale: ChangingLamperti, inputs: Inputs) -> Any:
    def rates(times: Points) -> Points:
        speeds = jax.vmap(lambda time: scale.speed(inputs.after(time)))(times.ravel())
        return speeds.reshape(times.shape) ** 2

    return rates
