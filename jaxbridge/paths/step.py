"""One time step of a free path away from the bounds, and a measure of whether it is short enough.

The step has weak order 2 for any noise matrix. The drift alone is followed by the classical
Runge–Kutta rule, because beside weak noise its error would otherwise be the largest. A step's
*load* is its length over the length that keeps its error near 0.002 standard deviations of the
path. The load is found from probes that do not use the step's own noise, so a step that is refused
for its load biases nothing.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxbridge.data.intervals import Inputs
from jaxbridge.models.diffusion import Scalar
from jaxbridge.models.matrices import Matrix, State, apply, row_sizes

Noise = Matrix | State
"""A noise matrix, or its diagonal."""

REACH = 3.0  # of the probes, in standard deviations of the step
_RELAXATIONS = 0.1  # in one step
_BEND = 0.06  # the most that the drift's second difference may move a path, over the probes' reach
_NOISE_SLOPE, _NOISE_CHANGE = 0.03, 0.1  # σ′² h, and the change of log σ along the drift
_DRIFT_ERROR = 0.002  # in standard deviations, over as long as errors are remembered
_FIRST_ORDER = 0.005  # the relaxations and the drift's error that give a scheme of order 1 load 1
_TIME_CURVE = 0.003  # in standard deviations of a step: the drift's departure from a line in time
_TIME_CHANGE = 0.05  # the share by which a coefficient that is held for a step may change in it
_UNEVEN = 0.381966  # of a step; no period fits both this and the whole
_PHASE_MEMORY = 100.0  # in relaxation times: along a cycle, errors are not forgotten


class Dynamics(NamedTuple):
    """An equation as the steps see it. Both functions accept states beyond the bounds."""

    drift: Callable[..., State]
    noise: Callable[..., Noise]
    has_constant_noise: bool  # in the state
    inputs: Inputs | None = None  # to which both are bound, if the model asks for any
    window: tuple[Scalar, Scalar] | None = None  # the times between two breaks, which it keeps to

    def at(self, inputs: Inputs | None, window: tuple[Scalar, Scalar] | None = None) -> "Dynamics":
        if inputs is None:
            return self
        held, window = inputs, window or self.window
        if window is not None:
            time = jnp.where(inputs.time < window[0], window[0], inputs.time)
            held = inputs._replace(time=jnp.where(time > window[1], window[1], time))
        drift, noise = (functools.partial(function, inputs=held) for function in self[:2])
        return Dynamics(drift, noise, self.has_constant_noise, inputs, window)

    def after(self, elapsed: Scalar) -> "Dynamics":
        return self if self.inputs is None else self.at(self.inputs.after(elapsed))


class Shocks(NamedTuple):
    """The random numbers of a step."""

    normals: Float[Array, " noises"]
    signs: Float[Array, "3 noises"]  # one row for the probes, and two for the Lévy areas


def milstein_term(
    dynamics: Dynamics, x: State, step: Scalar, wiener: Array, areas: Array | float
) -> State:
    """The noise's change along itself, times the double integrals of the Wiener process."""
    noise = dynamics.noise(x)
    integrals = (
        jnp.outer(wiener, wiener) + step * (areas - jnp.eye(len(wiener), dtype=x.dtype))
    ) / 2

    def of_column(index: Array, weights: Array) -> State:
        change = jax.jvp(dynamics.noise, (x,), (apply(noise, weights),))[1]
        return jnp.sum(change * index if change.ndim == 1 else change * index[None], axis=-1)

    parts = jax.vmap(of_column)(jnp.eye(len(wiener), dtype=x.dtype), integrals.T)
    return parts if noise.ndim == 1 else parts.sum(0)


class Step(NamedTuple):
    """All that a step from `x` has evaluated before it looks at its normals."""

    x: State
    length: Scalar
    slopes: tuple[State, State, State, State]  # of the Runge–Kutta rule
    ahead: State  # where the drift alone leads
    drifts: tuple[State, State]  # at the probes on either side of that
    noises: tuple[Noise, Noise, Noise, Noise]  # at x, ahead, and at the probes
    sizes: State  # the noise of each coordinate

    @classmethod
    def probed(
        cls, dynamics: Dynamics, x: State, length: Scalar, shocks: Shocks, held: Bool[Array, " dim"]
    ) -> "Step":
        """The probes leave the coordinates that are `held` as they are."""
        middle, end = dynamics.after(length / 2), dynamics.after(length)
        first, noise = dynamics.drift(x), dynamics.noise(x)
        second = middle.drift(x + first * (length / 2))
        third = middle.drift(x + second * (length / 2))
        ahead = x + third * length
        # Noise that changes in time may be nothing at the start of a step.
        typical = noise if dynamics.inputs is None else end.noise(x)
        reach = jnp.where(held, 0, apply(typical, shocks.signs[0]) * (REACH * jnp.sqrt(length)))
        probes = ahead + reach, ahead - reach
        noises = noise, end.noise(ahead), end.noise(probes[0]), end.noise(probes[1])
        slopes, drifts = (first, second, third, end.drift(ahead)), tuple(map(end.drift, probes))
        return cls(x, length, slopes, ahead, (drifts[0], drifts[1]), noises, row_sizes(typical))

    @property
    def _response(self) -> State:
        """How far the drift carries the probes' offset within the step."""
        return (self.drifts[0] - self.drifts[1]) * (self.length / 2)

    @property
    def _size(self) -> State:
        """The reach of the probes in each coordinate, counting noise that the drift passes on."""
        info = jnp.finfo(self.x.dtype)
        size = self.sizes * (REACH * jnp.sqrt(self.length))
        size = jnp.maximum(size, 8 * float(info.eps) * jnp.abs(self.x) + float(info.tiny))
        return (
            size if len(self.x) == 1 else jnp.maximum(size, jnp.abs(self._response) / _RELAXATIONS)
        )

    def change(self, dynamics: Dynamics, shocks: Shocks) -> State:
        """The move of the scheme of order 2."""
        (first, second, third, last), (here, there, *sides) = self.slopes, self.noises
        wiener = shocks.normals * jnp.sqrt(self.length)
        kick = apply(here, wiener)
        reaction = (dynamics.after(self.length).drift(self.ahead + kick) - last) * (self.length / 2)
        # A rare long kick may land in a steep drift that no probe saw, and must not be flung back.
        most = lax.stop_gradient(self._size)
        change = (first + 2 * (second + third) + last) * (self.length / 6)
        change += jnp.where(jnp.abs(reaction) > most, jnp.sign(reaction) * most, reaction)
        if dynamics.has_constant_noise:
            return change + (kick if dynamics.inputs is None else (kick + apply(there, wiener)) / 2)
        later = there + (sides[0] + sides[1] - 2 * there) / (2 * REACH**2)
        areas = jnp.triu(jnp.outer(shocks.signs[1], shocks.signs[2]), 1)
        change += milstein_term(dynamics, self.x, self.length, wiener, areas - areas.T)
        return change + (kick + apply(later, wiener)) / 2

    def loads(self, dynamics: Dynamics, horizon: Scalar, order: int) -> tuple[State, State]:
        """For each coordinate, the load that is due to the drift, and that due to the noise."""
        (first, second, third, last), length, size = self.slopes, self.length, self._size
        dynamics = dynamics.after(length)
        if len(self.x) == 1:
            relaxations = jnp.abs(self._response) / size
        else:  # applied twice, the drift's slope shows its rates whatever the units
            echo = (dynamics.drift(self.ahead + self._response) - last) * length
            relaxations = jnp.sqrt(jnp.abs(echo) / size)
        bend = jnp.abs(self.drifts[0] + self.drifts[1] - 2 * last) * length / size
        memory = (1 if len(self.x) == 1 else _PHASE_MEMORY) / relaxations.max()
        remembered = jnp.minimum(horizon / length, memory)  # in steps
        spread = size / REACH * jnp.sqrt(remembered)
        speed = jnp.abs(first) + jnp.abs(last)
        spread += float(jnp.finfo(size.dtype).eps) * speed * length * remembered
        if order == 1:
            error = jnp.abs(last - first) * (length / 2) * remembered / spread
            of_drift = jnp.maximum(relaxations, error) / _FIRST_ORDER
        else:
            curve = jnp.abs(first - second - third + last) * length
            squared = jnp.maximum(relaxations**2, 8 * curve / (speed * length + size))
            # An error at a kink is made once, and not in every step that is remembered.
            error = curve * squared / 30 * jnp.minimum(remembered, 30) / (spread * _DRIFT_ERROR)
            of_drift = jnp.maximum(relaxations / _RELAXATIONS, jnp.sqrt(jnp.sqrt(error)))
        of_drift = jnp.maximum(of_drift, bend / _BEND)
        if dynamics.has_constant_noise:
            return of_drift, jnp.zeros_like(of_drift)
        here, there, *sides = self.noises
        here = here if dynamics.inputs is None else dynamics.noise(self.x)
        root = jnp.sqrt(length) / size
        slope = jnp.maximum(row_sizes(sides[0] - there), row_sizes(sides[1] - there)) * root
        along = REACH * row_sizes(there - here) * root
        if order == 1:
            return of_drift, jnp.maximum(slope**2, along / 2) / _FIRST_ORDER
        return of_drift, jnp.maximum(slope**2 / _NOISE_SLOPE, along / _NOISE_CHANGE)

    def time_load(self, dynamics: Dynamics, near: Bool[Array, " dim"]) -> Scalar:
        """That of the equation's own change. A step `near` a bound holds the equation still."""
        later = dynamics.after(_UNEVEN * self.length), dynamics.after(self.length)
        drifts = jnp.stack([self.slopes[0], *(own.drift(self.x) for own in later)])
        noises = jnp.stack([self.noises[0], *(own.noise(self.x) for own in later)])
        tiny, per_deviation = float(jnp.finfo(self.x.dtype).tiny), REACH * self.length / self._size

        def change(values: Array, sizes: Array) -> State:
            moves = jax.vmap(row_sizes)(values[1:] - values[:1])
            return moves.max(0) / (sizes.max(0) + tiny) / _TIME_CHANGE

        curve = jnp.abs(drifts[1] - (1 - _UNEVEN) * drifts[0] - _UNEVEN * drifts[2])
        free = jnp.sqrt(curve * per_deviation / _TIME_CURVE)
        held = jnp.minimum(
            change(drifts, jnp.abs(drifts)), jnp.ptp(drifts, axis=0) * per_deviation / _TIME_CURVE
        )
        of_noise = change(noises, jax.vmap(row_sizes)(noises))
        return jnp.maximum(jnp.where(near, held, free), of_noise).max()
