"""The time steps of a vector bridge, as a function of standard normals. They have weak order 2.

A step is half a step of drift, the noise, and half a step of drift. The noise matrix is never
inverted, so it may be singular. Only the last step needs a density, and one step of order 1 does no
harm: it is normal, with the little variance added that the drift would pass on within it.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbridge.data.intervals import Inputs
from jaxbridge.models.diffusion import Scalar
from jaxbridge.models.inhomogeneous import Model, vector_at
from jaxbridge.models.matrices import (
    SMALL,
    Matrix,
    State,
    apply,
    cholesky,
    dense,
    log_determinant,
    log_normal,
    solve,
)
from jaxbridge.models.vector import (
    VectorDiffusion,
    bounds_of,
    confine,
    covariance_rate,
    drift_at,
    has_constant_noise,
    is_unbounded,
    square_noise,
)
from jaxbridge.numerics.partition import Mesh

Points = Float[Array, "points dim"]

_NEWTON_STEPS = 4


class Tick(NamedTuple):
    """One step of the grid, or all of them."""

    middle: Scalar  # since the start of the interval
    length: Scalar
    root: Scalar  # of the length
    onward: Scalar  # to the next middle
    signs: Float[Array, " signs"]  # see `kick`

    @classmethod
    def grid(
        cls, duration: Scalar, shares: np.ndarray, size: int, mesh: Mesh | None = None
    ) -> "Tick":
        """For steps that take these shares of the interval, or of a mesh over it."""
        numbers = np.arange(len(shares))[:, None] & np.append(np.arange(size), 1)[None]
        walsh = 1 - 2 * (np.unpackbits(numbers.astype(np.uint8)[..., None], -1).sum(-1) % 2.0)
        columns = np.cumsum(shares) - shares / 2, shares, np.convolve(shares, [0.5, 0.5])[1:]
        middle, length, onward = (duration * column.astype(duration.dtype) for column in columns)
        if mesh is not None:
            nodes = jnp.asarray(np.append(0, np.cumsum(shares)), duration.dtype)
            begun, length = jax.vmap(mesh.step)(nodes[:-1], nodes[1:])
            middle, onward = begun + length / 2, (length + jnp.append(length[1:], 0)) / 2
        return cls(middle, length, jnp.sqrt(length), onward, jnp.asarray(walsh, duration.dtype))

    def at(self, index: Any) -> "Tick":
        return Tick._make(column[index] for column in self)


def step_shares(num_steps: int, graded: bool) -> np.ndarray:
    """Even steps, or steps that shrink towards the end, where a density needs them most."""
    left = np.linspace(1, 0, num_steps + 1)
    # The linear part keeps the last few steps of a like length.
    return -np.diff(0.96 * left**2.5 + 0.04 * left if graded else left)


def mean_drift(
    at: Callable[[Scalar], VectorDiffusion], x: State, middle: Scalar, length: Scalar
) -> State:
    """Over a span of time, by Gauss's rule: a pulse may push a path by many standard deviations."""
    early, late = (at(middle + side * length / 12**0.5) for side in (-1, 1))
    return (drift_at(early, x) + drift_at(late, x)) / 2


def flowed(
    at: Callable[[Scalar], VectorDiffusion], x: State, begun: Scalar, length: Scalar
) -> State:
    """Where the drift alone leads in a span that has no break, by the midpoint rule."""
    model = at(middle := begun + length / 2)
    halfway = confine(model, x + drift_at(model, confine(model, x)) * length / 2)
    return x + mean_drift(at, halfway, middle, length) * length


class Moved(NamedTuple):
    """What a step gives."""

    state: State  # from which the next noise starts
    point: State  # of the path, on an even grid
    landing: State  # just after the noise
    log_factor: Scalar | float = 0.0  # of the model's density over the step's own


def kick(
    model: VectorDiffusion, x: State, normals: State, root: Scalar, signs: Array
) -> tuple[State, State]:
    """The move by the noise alone, as a part that keeps to a square root's bound, less a rest.

    Two terms of order 2 are usually drawn at random: the Lévy areas, and the noise's curvature
    along a random direction. Here their signs follow Walsh's functions from step to step, so
    their errors cancel within a few steps and no further normals are needed.
    """

    def noise_at(x: State) -> Matrix | State:
        return square_noise(model, x) * root

    noise, along = jax.linearize(noise_at, x)
    reach = apply(noise, signs[:-1])
    if not is_unbounded(model):
        lower, upper = bounds_of(model, x)
        room = jnp.minimum(jnp.minimum(x - lower, upper - x), 2 * jnp.abs(reach) + 1e-30)
        reach /= jnp.maximum(jnp.max(1.1 * jnp.abs(reach) / room), 1)
    mean = (noise_at(x + reach) + noise_at(x - reach) + 2 * noise) / 4
    order = np.arange(len(x), dtype=x.dtype)
    shares = (1 + signs[-1] * np.sign(order[:, None] - order[None])) / 2

    def along_column(column: State, weights: State, own: State) -> tuple[State, State]:
        change = along(column)
        return apply(change, weights), apply(change, own) / 2

    columns: Any = (
        dense(noise).T,
        shares * jnp.outer(normals, normals),
        np.eye(len(x), dtype=x.dtype),
    )
    if len(x) > SMALL:
        square, rest = (parts.sum(0) for parts in jax.vmap(along_column)(*columns))
    else:
        parts = zip(*map(along_column, *columns), strict=True)
        square, rest = (sum(part[1:], part[0]) for part in parts)
    return apply(mean, normals) + square, rest


class Splitting(NamedTuple):
    """The steps of one interval under one model. Its states are those just before each noise."""

    model: Model
    inputs: Inputs | None
    ticks: Tick  # all but the last
    final: Tick
    first: State
    last: State  # the last landing
    end: State
    slack: Matrix  # added to the covariance of the last step
    has_constant_noise: bool
    usual: Scalar | None  # the mean length of the steps, if there may be breaks between them

    @classmethod
    def of(
        cls,
        model: Model,
        interval: Any,
        shares: np.ndarray,
        slack: Matrix,
        mesh: Mesh | None = None,
    ) -> "Splitting":
        start, end, inputs = interval.start.ravel(), interval.end.ravel(), interval.inputs
        grid = Tick.grid(interval.duration, shares, len(end), mesh)
        early, late = vector_at(model, inputs), vector_at(model, inputs, interval.duration)
        if inputs is not None:  # the equation may jump at either end
            early = vector_at(model, inputs, grid.length[0] / 4)
            late = vector_at(model, inputs, interval.duration - grid.length[-1] / 4)
        first = start + drift_at(early, start) * grid.length[0] / 2
        push, usual = drift_at(late, end), None
        if mesh is not None:
            at, half = functools.partial(vector_at, model, inputs), grid.length[-1] / 2
            first = flowed(at, start, 0 * half, grid.length[0] / 2)
            push = mean_drift(at, end, interval.duration - half / 2, half)
            usual = interval.duration / len(shares)
        ends = confine(early, first), confine(late, end - push * grid.length[-1] / 2), end
        steps = grid.at(np.s_[:-1]), grid.at(-1)
        return cls(model, inputs, *steps, *ends, slack, has_constant_noise(late, end), usual)

    def _at(self, time: Scalar) -> VectorDiffusion:
        return vector_at(self.model, self.inputs, time)

    def noise(self, x: State, tick: Tick) -> Matrix | State:
        return square_noise(self._at(tick.middle), x) * tick.root

    def drifting(self, x: State, tick: Tick) -> State:
        """What a guide makes up for if the model changes. A short step has too little noise."""
        share = 1 if self.usual is None else jnp.minimum(tick.length / self.usual, 1)
        return drift_at(self._at(tick.middle), x) * (tick.length * share)

    def _kick(self, x: State, normals: State, tick: Tick) -> tuple[State, State]:
        if self.has_constant_noise:
            return apply(self.noise(x, tick), normals), jnp.zeros_like(x)
        return kick(self._at(tick.middle), x, normals, tick.root, tick.signs)

    def carried(self, raised: State, rest: State, tick: Tick) -> Moved:
        """Takes the landing `raised − rest` on to the next noise, by the midpoint rule."""
        model, inside = self._at(tick.middle), confine(self._at(tick.middle), raised)
        landing = inside - rest
        if self.usual is not None:  # the equation may jump where this step meets the next
            half = tick.length / 2
            point = flowed(self._at, landing, tick.middle, half)
            state = flowed(self._at, point, tick.middle + half, tick.onward - half)
            return Moved(confine(model, state), confine(model, point), raised - rest)
        middle = confine(model, landing + drift_at(model, inside) * tick.onward / 2)
        later = self._at(tick.middle + tick.onward / 2)
        state = confine(model, landing + drift_at(later, middle) * tick.onward)
        return Moved(state, confine(model, (landing + state) / 2), raised - rest)

    def advance(self, x: State, normals: State, tick: Tick) -> Moved:
        move, rest = self._kick(x, normals, tick)
        return self.carried(x + move, rest, tick)

    def last_root(self, x: State) -> Matrix:
        covariance = covariance_rate(self._at(self.final.middle), x) * self.final.length
        covariance += self.slack
        return cholesky(
            covariance + jnp.diag(8 * float(jnp.finfo(x.dtype).eps) * jnp.diag(covariance))
        )

    def aim(self) -> tuple[State, Matrix]:
        """The mean and the root of a normal density that stands in for `log_last_step`."""
        model = self._at(self.final.middle)
        # Beside a bound the noise may be nothing at the end itself.
        ahead = confine(model, self.end + drift_at(model, self.end) * self.final.length / 2)
        roots = jax.vmap(self.last_root)(jnp.stack([self.last, ahead]))
        sizes = jax.vmap(lambda root: log_determinant(jnp.diag(root)))(roots)
        return self.last, jnp.where(sizes[1] > sizes[0] + math.log(2), roots[1], roots[0])

    def log_stretch(self) -> Scalar:
        """Turns a density of the last landing into one of the end point."""
        model = self._at(self.final.middle + self.final.length / 4)
        slope = jax.jacfwd(lambda x: drift_at(model, x))(self.end) * self.final.length
        return log_determinant(jnp.eye(len(slope), dtype=slope.dtype) - slope / 2)

    def log_last_step(self, x: State) -> Scalar:
        """The log density of the end point. What would pass the nearest bound is reflected."""
        root, model = self.last_root(x), self._at(self.final.middle)
        density = log_normal(root, self.last - x)
        if not is_unbounded(model):
            lower, upper = bounds_of(model, x)
            far = 100 * jax.lax.stop_gradient(jnp.abs(root).sum(1) + jnp.abs(self.last - x))
            gaps = jnp.stack(
                [jnp.maximum(lower - self.last, -far), jnp.minimum(upper - self.last, far)]
            )
            sizes = jnp.abs(gaps) / jnp.abs(root).sum(1)[None]
            nearest = jnp.arange(sizes.size).reshape(sizes.shape) == jnp.argmin(sizes)
            image = self.last + 2 * jnp.where(nearest, gaps, 0).sum(0)
            density = jnp.logaddexp(density, log_normal(root, image - x))
        return density + self.log_stretch()

    def around(self, path: Points) -> tuple[Points, Points]:
        """The states and the landings of a path on an even grid."""

        def of_point(x: State, tick: Tick) -> tuple[State, State]:
            model = self._at(tick.middle + tick.length / 2)
            half = drift_at(model, x) * tick.length / 2
            return confine(model, x + half), x - half

        states, landings = jax.vmap(of_point)(path[1:-1], self.ticks)
        return jnp.concatenate([self.first[None], states]), landings

    def normals_between(self, x: State, landing: State, tick: Tick) -> State:
        """The inverse of the noise's move, for an invertible noise."""
        normals = solve(self.noise(x, tick), landing - x)

        def miss(normals: State) -> State:
            move, rest = self._kick(x, normals, tick)
            return x + move - rest - landing

        def improve(_: Array, normals: State) -> State:
            return normals - jnp.clip(solve(jax.jacfwd(miss)(normals), miss(normals)), -1, 1)

        if self.has_constant_noise:
            return normals
        return jax.lax.fori_loop(0, _NEWTON_STEPS, improve, normals)
