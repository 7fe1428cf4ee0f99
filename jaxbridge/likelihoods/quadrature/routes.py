"""Transition densities from lattices that follow the likely route of each bridge."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxbridge.bridges.guide import chord, likely_offset
from jaxbridge.core.checks import detached
from jaxbridge.lamperti.diffusion import LampertiDiffusion
from jaxbridge.likelihoods.base import Estimate
from jaxbridge.likelihoods.quadrature.changing import Changing
from jaxbridge.likelihoods.quadrature.moving import (
    BEST,
    CRUDE,
    Levels,
    Route,
    Row,
    least,
    moving_levels,
    relaxed_in_a_step,
)
from jaxbridge.models.diffusion import Scalar, noise_at

_NEAR = 2.4  # in √T; a Brownian bridge strays this far once in 100,000
_STRONG = 1.5  # a boundary of this index keeps paths at a distance that the lattice resolves


class Steady(NamedTuple):
    """What the quadrature asks of a model, for one row at a time."""

    transformed: LampertiDiffusion

    def typical(self, row: Row) -> LampertiDiffusion:
        return self.transformed

    def offset(self, row: Row, num_steps: int) -> Route:
        return likely_offset(self.transformed, row, num_steps)

    def slopes(self, row: Row, states: Float[Array, "3"]) -> Float[Array, "3"]:
        """μ′ at the start, the middle and the end."""
        scale = self.transformed
        return jax.jvp(jax.vmap(scale.drift_at_state), (states,), (noise_at(scale.model, states),))[
            1
        ]

    def moving(self, row: Row, offset: Route, relaxed: Scalar) -> Levels:
        return moving_levels(self.transformed, row, offset, relaxed)

    def leading(self, row: Row) -> Scalar:
        return self.transformed.log_leading_density(row.start_state, row.end_state, row.duration)


def along_routes(rule: Steady | Changing, rows: Row, num_steps: int) -> tuple[Estimate, Array]:
    """The log density of each row, and the range of Y that its paths may visit.

    The rows share their steps' matrices, so they should be alike.
    """
    transformed = rule.transformed

    def route_of(row: Row) -> Route:
        # Moving the lattice hardly changes the sum, so it needs no gradient.
        still, row = detached((rule, row))
        # The search needs only a rough rate to begin from.
        slopes = jax.vmap(still.typical(row).regular_drift_and_slope)(chord(row, 2))[1]
        row = row._replace(relaxations=row.duration * jnp.abs(slopes).mean())
        return chord(row, num_steps) + still.offset(row, num_steps)

    def relaxed_on(row: Row, route: Route) -> Scalar:
        step = row.duration / num_steps
        # States, unlike points of Y, stay where the data are as the parameters move.
        still, root = detached((transformed, jnp.sqrt(step)))
        states = still.from_lamperti(still.keep_off_boundaries(route[:: num_steps // 2], root))
        return relaxed_in_a_step(rule.slopes(row, states), step)

    def moving(row: Row, route: Route, relaxed: Scalar) -> Levels:
        offset = route - lax.stop_gradient(chord(row, num_steps))
        return rule.moving(row, jnp.pad(offset[1:-1], 1), relaxed)

    def visited(row: Row, route: Route) -> tuple[Array, Bool[Array, ""]]:
        still, row = detached((rule, row))
        ends = jnp.stack([route.min(), route.max()]) + _NEAR * jnp.sqrt(row.duration) * np.array(
            [-1.0, 1]
        )
        touched = [
            (x.distance(ends).min() < 0) & (x.index < _STRONG)
            for x in still.typical(row).boundaries
        ]
        return ends, jnp.array([False, *touched]).any()

    routes = jax.vmap(route_of)(rows)
    levels = jax.vmap(moving, (0, 0, None))(rows, routes, least(jax.vmap(relaxed_on)(rows, routes)))
    base, (ranges, touches) = jax.vmap(rule.leading)(rows), jax.vmap(visited)(rows, routes)
    best, crude = levels @ BEST, levels @ CRUDE
    in_space = levels[:, 3] - levels[:, 0]
    errors = jnp.abs(crude - best - in_space) + jnp.abs(in_space) + levels[:, 4]
    if transformed.boundaries:
        # What is missed at a boundary can grow exponentially, and a search must not be drawn to it.
        errors = jnp.where(touches, jnp.inf, errors + 4 * errors**2)
    # With little noise the two parts are large and cancel.
    errors += (
        2 * num_steps**0.5 * float(jnp.finfo(base.dtype).eps) * (jnp.abs(base) + jnp.abs(best))
    )
    return Estimate(base + best, base + crude, jnp.zeros_like(base), errors), ranges.T
