"""A filter that keeps the state's law normal.

For a linear model with normal errors it is the Kalman filter. For any other it is an approximation,
with linearised steps and Laplace's method at each row, and serves to find starting points.

The covariance is kept as a square root. Formed in full, that of a vague first state would round
away all that precise data say.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxbridge.hidden.links import Link
from jaxbridge.hidden.steps import Stage, Stepper
from jaxbridge.models.diffusion import Scalar
from jaxbridge.models.matrices import (
    SMALL,
    Matrix,
    State,
    apply,
    dot,
    inverse,
    lean_scan,
    log_determinant,
    product,
    semidefinite_root,
)
from jaxbridge.models.measurement import process_of

_NEWTON_STEPS, _STRIDES = 4, np.array([0, 1, 3, 0.3, 0.06, 0.01])
_ROUNDING = 256  # units in the last place


def with_slope(function: Callable[[State], tuple[State, Any]], x: State) -> tuple[Matrix, Any]:
    """The slope of the function's first result, and both its results."""
    return jax.jacfwd(lambda x: ((own := function(x))[0], own), has_aux=True)(x)


def _root_of_concave_part(curvature: Matrix) -> Matrix:
    """Rows whose squares add up to a semidefinite matrix, or for any other to one of its size."""
    floors, rest, rows = 1e-10 * jnp.abs(jnp.diag(curvature)), curvature, []
    for index in range(len(curvature)):
        counts = jnp.diag(rest) > floors
        limits = jnp.where(counts, jnp.sqrt(jnp.where(counts, jnp.diag(rest), 1)), 0)
        row = rest[index] / jnp.where(counts[index], limits[index], jnp.inf)
        rows.append(jnp.clip(row, -1.000001 * limits, 1.000001 * limits))
        rest -= jnp.outer(rows[-1], rows[-1])
    return jnp.stack(rows)


def quadratic(
    stepper: Stepper, stage: Stage, x: State, blur: Any = None, in_a_search: bool = False
) -> tuple[State, Matrix]:
    """The slope and the negative curvature of a row's log density, or zeros if it has none here.

    A search takes a convex part by its size, and so steps from a heavy tail just to the peak.
    """

    def slope_twice(x: State) -> tuple[State, State]:
        slope = jax.grad(lambda x: stepper.log_observation(stage.link, x, blur))(x)
        return slope, slope

    hessian, slope = jax.jacfwd(slope_twice, has_aux=True)(x)
    if stepper.view.has_normal_errors:
        return slope, -hessian
    usable = jnp.isfinite(hessian).all() & jnp.isfinite(slope).all()
    root = _root_of_concave_part(jnp.where(usable, -hessian, 0))
    if in_a_search:
        root = jnp.concatenate([root, _root_of_concave_part(jnp.where(usable, hessian, 0))])
    return jnp.where(usable, slope, 0), product(root.T, root)


def _less(columns: Array, known: Array) -> Array:
    """A difference without its rounding, which a vague weight would blow up to a variance."""
    rest, least = columns - known, _ROUNDING * float(jnp.finfo(columns.dtype).eps)
    return rest - lax.stop_gradient(jnp.where(jnp.abs(rest) < least * jnp.abs(columns), rest, 0))


class _Factor(NamedTuple):
    """The covariance columns × diag(weights) × columnsᵀ.

    The weights spare it square roots, which have no derivative where it is singular.
    """

    columns: Float[Array, "dim columns"]
    weights: Float[Array, " columns"]

    def beside(self, columns: Array, weights: Array | float = 1.0) -> "_Factor":
        """That of the sum of two covariances."""
        more = jnp.broadcast_to(weights, columns.shape[1:])
        if len(columns) == 1:  # a variance is a sum of squares, and needs no wider factor
            parts = [dot(row[0], row[0] * each) for row, each in (self, (columns, more))]
            return _Factor(jnp.ones((1, 1), columns.dtype), (parts[0] + parts[1])[None])
        return _Factor(jnp.hstack([self.columns, columns]), jnp.hstack([self.weights, more]))

    def squared_up(self) -> "_Factor":
        """With as many columns as rows, by weighted Gram–Schmidt (Thornton and Bierman 1975)."""

        def eliminate(rest: Array, index: Array | int) -> tuple[Array, tuple[State, Scalar]]:
            shared = apply(rest, self.weights * rest[index])
            counts = shared[index] > 0
            column = jnp.where(counts, shared / jnp.where(counts, shared[index], 1), 0)
            column = jnp.where(np.arange(size) == index, 1, column)
            return _less(rest, jnp.outer(column, rest[index])), (column, shared[index])

        rest, size, found = self.columns, len(self.columns), []
        if size > SMALL:
            rows, weights = lax.scan(eliminate, rest, jnp.arange(size))[1]
            return _Factor(rows.T, weights)
        for index in range(size - 1):
            rest, both = eliminate(rest, index)
            found.append(both)
        # The last row has nothing below it, which spares a scalar state all divisions.
        found.append((jnp.eye(size, dtype=rest.dtype)[-1], dot(rest[-1], self.weights * rest[-1])))
        return _Factor(*(jnp.stack(part, -1) for part in zip(*found, strict=True)))


def _misses(directions: Matrix, slope: State) -> State:
    """Of each reading, in units of its error, at a state where a row's density has this slope."""
    found = []
    for index, row in enumerate(directions):
        found.append(slope[index] / jnp.where(row[index] > 0, row[index], jnp.inf))
        slope -= found[-1] * row
    return jnp.stack(found)


class _Readings(NamedTuple):
    """A row with normal errors, as linear functions of the state that have independent ones."""

    directions: Matrix
    values: State
    variances: State

    @classmethod
    def of(cls, stepper: Stepper, stage: Stage) -> "_Readings":
        link, zero = stage.link, jnp.zeros_like(stage.start.mean)
        if stepper.view.is_pinned:
            seen = (link.seen.ravel() & ~link.is_first).astype(zero.dtype)
            return cls(jnp.diag(seen), seen * link.values.ravel(), 1 - seen)
        gradient = jax.grad(functools.partial(stepper.log_row, link))
        slope, curvature = with_slope(lambda x: (-gradient(x), None), zero)[::-1]
        rows = _root_of_concave_part(curvature)
        return cls(rows, _misses(rows, -slope[0]), zero + 1)

    def update(self, mean: State, factor: _Factor) -> tuple[State, _Factor, Array]:
        """The law given them, in Joseph's form, with the surprise and the variance of each."""
        notes = []
        for direction, value, error in zip(*self, strict=True):
            seen = apply(factor.columns.T, direction)
            surprise = value - dot(direction, mean)
            variance = error + dot(seen, factor.weights * seen)
            gain = apply(factor.columns, factor.weights * seen) / variance
            mean += gain * surprise
            factor = factor._replace(columns=_less(factor.columns, jnp.outer(gain, seen)))
            factor = factor.beside(gain[:, None], error)
            notes += [surprise, variance]
        return mean, factor.squared_up(), jnp.stack(notes)

    def log_density(self, stepper: Stepper, link: Link, mean: State, notes: Array) -> Scalar:
        """The constant is read off at the new mean, where no large terms cancel."""
        value = -jnp.sum(notes[::2] ** 2 / notes[1::2] + jnp.log(notes[1::2])) / 2
        if stepper.view.is_pinned:
            return value - jnp.sum(1 - self.variances) * np.log(2 * np.pi).item() / 2
        # From the density's own slope, so that both round the distance to the data alike.
        height, slope = jax.value_and_grad(stepper.log_row, 1)(link, mean)
        drop = jnp.sum(_misses(self.directions, slope) ** 2) / 2
        # An error far below the last digit of the data leaves only rounding in this sum.
        return jnp.where(drop * jnp.finfo(drop.dtype).eps < 1e-4, value + (height + drop), jnp.nan)


def _by_laplace(
    stepper: Stepper, stage: Stage, mean: State, factor: _Factor
) -> tuple[State, _Factor, Scalar]:
    """The law given the link's row, and the row's log density."""
    link, identity = stage.link, jnp.eye(len(mean), dtype=mean.dtype)
    covariance = product(factor.columns * factor.weights[None], factor.columns.T)

    # The state is mean + covariance × force, so the covariance may be singular.
    def height(force: State) -> Scalar:
        move = apply(covariance, force)
        return stepper.log_observation(link, mean + move) - dot(force, move) / 2

    def improve(search: tuple[State, Matrix], _: None) -> tuple[tuple[State, Matrix], None]:
        force, strides = search[0], _STRIDES.astype(mean.dtype)
        slope, curvature = quadratic(stepper, stage, mean + (move := apply(covariance, force)))
        shrinking = inverse(identity + product(curvature, covariance))
        aim = apply(shrinking, slope + apply(curvature, move))
        trials = lax.stop_gradient(force[None] + strides[:, None] * (aim - force)[None])
        heights = lax.stop_gradient(jax.vmap(height)(trials))
        # Beside the maximum only rounding tells them apart, and a full step has the best slope.
        heights = jnp.nan_to_num(heights, nan=-jnp.inf) + 1e-9 * (strides == 1).astype(mean.dtype)
        return (force + jnp.asarray(strides)[heights.argmax()] * (aim - force), shrinking), None

    first = jnp.zeros_like(mean), identity
    force, shrinking = lean_scan(improve, first, np.zeros(_NEWTON_STEPS))[0]
    value = height(force) + log_determinant(shrinking) / 2
    root = semidefinite_root(product(covariance, shrinking))
    return mean + apply(covariance, force), _Factor(root, jnp.ones_like(mean)), value


class Filtered(NamedTuple):
    log_densities: Float[Array, " links"]
    landings: Float[Array, "links steps dim"]  # the means; the last of each link has seen its row
    priors: Float[Array, "links dim"]  # the mean before each link's row is seen
    roots: Float[Array, "links dim dim"]  # of the covariance then


def kalman_filter(stepper: Stepper, stages: Stage) -> Filtered:
    view, size = stepper.view, stepper.view.size

    def carried(function: Any, mean: State, factor: _Factor) -> tuple[State, _Factor, Any]:
        flow, (mean, rest) = with_slope(function, mean)
        return mean, factor._replace(columns=product(flow, factor.columns)), rest

    def through(law: Array, own: tuple[Stage, Any]) -> tuple[Array, tuple]:
        stage, readings = own

        def step(law: tuple[State, _Factor], tick: Any) -> tuple[tuple[State, _Factor], State]:
            mean, factor, noise = carried(lambda x: stepper.set_out(stage, tick, x), *law)
            return (mean, factor.beside(noise)), mean

        def squared_step(law: tuple[State, _Factor], tick: Any) -> tuple[tuple, State]:
            (mean, factor), landing = step(law, tick)
            return (mean, factor.squared_up()), landing

        if len(stage.ticks.root) == 1:  # the row's update squares it up
            (prior, factor), landing = step(
                unpacked(law), jax.tree.map(lambda x: x[0], stage.ticks)
            )
            landings = landing[None]
        else:
            (prior, factor), landings = lax.scan(squared_step, unpacked(law), stage.ticks)
        if not view.is_linear:
            closing = lambda x: (stepper.close(stage, x), None)  # noqa: E731
            prior, factor, _ = carried(closing, prior, factor)
        update = (
            functools.partial(_by_laplace, stepper, stage) if readings is None else readings.update
        )
        root = factor.columns * jnp.sqrt(lax.stop_gradient(factor.weights))[None]
        mean, factor, notes = update(prior, factor)
        mean = stepper.inside(stage.link, mean)
        last = landings[-1] + mean - prior
        if stepper.stationary is not None:
            first = stepper.stationary.place(process_of(stepper.model), mean[:size])
            last = jnp.where(stage.link.is_first, jnp.concatenate([first, last[size:]]), last)
        return ravel_pytree((mean, factor))[0], (
            mean,
            notes,
            landings.at[-1].set(last),
            prior,
            root,
        )

    mean, readings = stages.start.mean[0], None
    if view.has_normal_errors:
        readings = jax.vmap(functools.partial(_Readings.of, stepper))(stages)
    blank = _Factor(jnp.zeros((view.width, view.width), mean.dtype), jnp.zeros_like(mean))
    first, unpacked = ravel_pytree((mean, blank))  # each array of a carry costs a kernel
    means, notes, *laws = lean_scan(through, first, (stages, readings))[1]
    if readings is not None:
        log_density = jax.vmap(lambda own, *rest: own.log_density(stepper, *rest))
        notes = log_density(readings, stages.link, means, notes)
    return Filtered(notes, *laws)
