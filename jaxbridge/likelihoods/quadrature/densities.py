"""Transition densities of any scalar equation, for a batch of intervals."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxbridge.bridges.guide import chord, likely_offset
from jaxbridge.core.checks import detached
from jaxbridge.core.platforms import sized_up
from jaxbridge.core.scattering import permuted
from jaxbridge.lamperti.diffusion import LampertiDiffusion
from jaxbridge.likelihoods.base import Estimate
from jaxbridge.likelihoods.quadrature.boundary_lattice import (
    Route,
    Served,
    boundary_levels,
    is_pushed,
    meets_boundary,
    with_only,
)
from jaxbridge.likelihoods.quadrature.changing import Changing
from jaxbridge.likelihoods.quadrature.lattice import (
    BEST,
    CRUDE,
    Levels,
    Row,
    least,
    moving_levels,
    relaxed_in_a_step,
)
from jaxbridge.models.diffusion import Scalar, noise_at


class Steady(NamedTuple):
    """What the quadrature asks of a model, for one row at a time."""

    transformed: LampertiDiffusion

    def typical(self, row: Row) -> LampertiDiffusion:
        return self.transformed

    def offset(self, row: Row, num_steps: int) -> Route:
        return likely_offset(self.transformed, row, num_steps)

    def slopes(self, row: Row, states: Float[Array, "3"]) -> Float[Array, "3"]:
        """μ′ at the start, the middle and the end."""
        own = self.transformed
        return jax.jvp(jax.vmap(own.drift_at_state), (states,), (noise_at(own.model, states),))[1]

    def moving(self, row: Row, offset: Route, relaxed: Scalar) -> Levels:
        return moving_levels(self.transformed, row, offset, relaxed)

    def beside(
        self, row: Row, route: Route, pushed: Bool[Array, ""], thrifty: bool, served: Served
    ) -> Levels:
        return boundary_levels(self.transformed, row, route, pushed, thrifty, served)

    def leading(self, row: Row) -> Scalar:
        return self.transformed.log_leading_density(row.start_state, row.end_state, row.duration)


def _in_chunks(
    function: Callable[..., Array],
    columns: tuple[Any, ...],
    height: int,
    order: Array | None = None,
) -> Array:
    """Applies the function to chunks of rows, taken in this `order`. A gradient keeps one chunk."""
    total = len(jax.tree.leaves(columns)[0])
    count = -(-total // max(height, 1))
    if count == 1:
        return function(*columns)
    height = -(-total // count)

    def cut(column: Array) -> Array:
        filling = jnp.broadcast_to(column[-1:], (count * height - total, *column.shape[1:]))
        return jnp.concatenate([column, filling]).reshape(count, height, *column.shape[1:])

    chunks = jax.tree.map(cut, columns if order is None else permuted(columns, order))
    results = lax.map(jax.checkpoint(lambda chunk: function(*chunk)), chunks)
    results = results.reshape(count * height, -1)[:total]
    return results if order is None else permuted(results, jnp.argsort(order))


def log_densities(
    rule: Steady | Changing,
    intervals: Row,
    num_steps: int,
    served: Served,
    thrifty: bool,
) -> Estimate:
    """The log transition density of each row. An unserved boundary at ±∞ shows in the error.

    `thrifty` is as in `boundary_levels`.
    """
    count, dtype, transformed = len(intervals.duration), intervals.duration.dtype, rule.transformed
    budget = sized_up(2**17)  # points of the lattice in one chunk

    def route_of(row: Row) -> Float[Array, " times"]:
        # Moving the lattice hardly changes the sum, so it needs no gradient.
        still, row = detached((rule, row))
        # The search needs only a rough rate to begin from, and the survey's is dear.
        slopes = jax.vmap(still.typical(row).regular_drift_and_slope)(chord(row, 2))[1]
        row = row._replace(relaxations=row.duration * jnp.abs(slopes).mean())
        return chord(row, num_steps) + still.offset(row, num_steps)

    routes = _in_chunks(jax.vmap(route_of), (intervals,), budget // (4 * num_steps))

    def relaxed_on(row: Row, route: Route) -> Array:
        step = row.duration / num_steps
        # States, unlike points of Y, stay where the data are as the parameters move.
        still, root = detached((transformed, jnp.sqrt(step)))
        states = still.from_lamperti(still.keep_off_boundaries(route[:: num_steps // 2], root))
        return relaxed_in_a_step(rule.slopes(row, states), step)[None]

    def moving(row: Row, route: Route, relaxed: Scalar) -> Array:
        offset = route - lax.stop_gradient(chord(row, num_steps))
        return rule.moving(row, jnp.pad(offset[1:-1], 1), relaxed)

    # The rows of a chunk share their steps' matrices, so those that are alike go together.
    relaxed = _in_chunks(jax.vmap(relaxed_on), (intervals, routes), budget // 32)[:, 0]
    levels = _in_chunks(
        lambda rows, routes, relaxed: jax.vmap(moving, (0, 0, None))(rows, routes, least(relaxed)),
        (intervals, routes, relaxed),
        int(budget / (8 * num_steps**1.5 + 32)),
        jnp.argsort(relaxed),
    )
    near = unserved = jnp.zeros(count, bool)
    needed = jnp.zeros(count, jnp.int32)
    if transformed.boundaries:
        meetings = jax.vmap(
            lambda row, route: meets_boundary(rule.typical(row), row, route, served)
        )
        near, unserved, needed = meetings(intervals, routes)
    if with_only(transformed, served).boundaries and served:
        pushed = is_pushed(*detached((with_only(transformed, served), intervals.duration.max())))

        def beside_boundaries(rows: Row, routes: Array, near: Array) -> Array:
            return lax.cond(
                near.any(),
                jax.vmap(lambda row, route: rule.beside(row, route, pushed, thrifty, served)),
                lambda _, routes: jnp.zeros((len(routes), 5), dtype),
                rows,
                routes,
            )

        order, height = jnp.argsort(~near), budget // (200 * num_steps)  # most chunks are skipped
        exact = _in_chunks(beside_boundaries, (intervals, routes, near), height, order)
        levels = jnp.where(near[:, None], exact, levels)

    leading = jax.vmap(lambda row: rule.leading(row)[None])
    base = _in_chunks(leading, (intervals,), budget // 32)[:, 0]
    best, crude = (jnp.sum(levels * own.astype(base.dtype)[None], axis=1) for own in (BEST, CRUDE))
    in_space = levels[:, 3] - levels[:, 0]
    errors = jnp.abs(crude - best - in_space) + jnp.abs(in_space) + unserved.astype(base.dtype)
    errors += levels[:, 4]
    if transformed.boundaries:
        # What is missed at a boundary can grow exponentially, and a search must not be drawn to it.
        errors += 4 * errors**2
    # With little noise the two parts are large and cancel.
    errors += 2 * num_steps**0.5 * float(jnp.finfo(dtype).eps) * (jnp.abs(base) + jnp.abs(best))
    return Estimate(base + best, base + crude, jnp.zeros_like(base), errors, needed.astype(dtype))
