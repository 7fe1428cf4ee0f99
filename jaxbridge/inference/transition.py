"""Transition densities of any scalar equation, for a batch of intervals."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxbridge.bridges.guide import chord, likely_offset
from jaxbridge.bridges.problem import Interval, Problem
from jaxbridge.core.checks import detached
from jaxbridge.core.devices import Devices, over_rows
from jaxbridge.core.platforms import on_cpu
from jaxbridge.inference.lattice import BEST, CRUDE, least, moving_levels, relaxed_in_a_step
from jaxbridge.inference.wall_lattice import Walls, is_pushed, meets_wall, wall_levels, with_only
from jaxbridge.models.diffusion import Scalar, noise_at


class Densities(NamedTuple):
    """Sums over the intervals of the log transition density."""

    best: Scalar
    crude: Scalar  # by a rule of lower order
    error: Scalar  # the sum of the differences' sizes
    walls: Int[Array, ""]  # the `Walls` that the intervals come near


def _in_chunks(function: Callable[[Array], Array], order: Array, height: int) -> Array:
    """Applies the function to chunks of row numbers. A gradient keeps one chunk at a time."""
    count = -(-len(order) // height)
    height = -(-len(order) // count)
    if count == 1:
        return function(order)
    chunks = jnp.pad(order, (0, count * height - len(order)), mode="edge").reshape(count, height)
    results = lax.map(jax.checkpoint(function), chunks)
    return results.reshape(count * height, -1)[: len(order)]


def _terms(
    problem: Problem, served: Walls, longest: Scalar, thrifty: bool
) -> tuple[Float[Array, " rows"], ...]:
    """For each row: the leading term, the rest by two rules, an error, and its `Walls`."""
    unit, num_steps, everyone = problem.unit, problem.num_steps, jnp.arange(problem.num_rows)
    unit = unit.with_plain([np.False_] * len(unit.walls))  # each row has its own lattice here
    budget = 2**17 if on_cpu() else 2**23  # points of the lattice in one chunk

    def route_of(index: Array) -> Float[Array, " times"]:
        # Moving the lattice hardly changes the sum, so it needs no gradient.
        still, row = detached((unit, problem.row(index)))
        # The search needs only a rough rate to begin from, and the survey's is dear.
        slopes = jax.vmap(still.regular_drift_and_slope)(chord(row, 2))[1]
        row = row._replace(relaxations=row.duration * jnp.abs(slopes).mean())
        return chord(row, num_steps) + likely_offset(still, row, num_steps)

    routes = _in_chunks(jax.vmap(route_of), everyone, max(1, budget // (4 * num_steps)))

    def relaxed_on(index: Array) -> Array:
        step = problem.rows.duration[index] / num_steps
        # States, unlike points of Y, stay where the data are as the parameters move.
        still, root = detached((unit, jnp.sqrt(step)))
        states = still.from_unit(still.keep_off_walls(routes[index, :: num_steps // 2], root))
        slopes = jax.jvp(jax.vmap(unit.drift_at_state), (states,), (noise_at(unit.model, states),))
        return relaxed_in_a_step(slopes[1], step)[None]

    def moving(index: Array, relaxed: Scalar) -> Array:
        row = problem.row(index)
        offset = routes[index] - lax.stop_gradient(chord(row, num_steps))
        return moving_levels(unit, row, jnp.pad(offset[1:-1], 1), relaxed)

    # The rows of a chunk share their steps' matrices, so those that are alike go together.
    relaxed = _in_chunks(jax.vmap(relaxed_on), everyone, budget // 32)[:, 0]
    alike, height = jnp.argsort(relaxed), max(1, int(budget / (8 * num_steps**1.5 + 32)))
    levels = _in_chunks(
        lambda rows: jax.vmap(moving, (0, None))(rows, least(relaxed[rows])), alike, height
    )
    levels = jnp.zeros_like(levels).at[alike].set(levels)
    near = unserved = jnp.zeros(problem.num_rows, bool)
    needed = jnp.zeros(problem.num_rows, jnp.int32)
    if unit.walls:
        meetings = jax.vmap(lambda row, route: meets_wall(unit, row, route, served))
        near, unserved, needed = meetings(problem.rows, routes)
    if with_only(unit, served).walls and served:
        pushed = is_pushed(*detached((with_only(unit, served), longest)))

        def beside_walls(rows: Array) -> Array:
            return lax.cond(
                near[rows].any(),
                jax.vmap(
                    lambda index: wall_levels(
                        unit, problem.row(index), routes[index], pushed, thrifty, served
                    )
                ),
                lambda rows: jnp.zeros((len(rows), 5), problem.dtype),
                rows,
            )

        order = jnp.argsort(~near)  # so that most chunks are skipped
        exact = _in_chunks(beside_walls, order, max(1, budget // (200 * num_steps)))
        levels = jnp.where(near[:, None], jnp.zeros_like(levels).at[order].set(exact), levels)

    def leading(index: Array) -> Array:
        row = problem.row(index)
        return unit.log_leading_density(row.start_state, row.end_state, row.duration)[None]

    base = _in_chunks(jax.vmap(leading), everyone, budget // 32)[:, 0]
    best, crude = (
        jnp.sum(levels * rule.astype(base.dtype)[None], axis=1) for rule in (BEST, CRUDE)
    )
    in_space = levels[:, 3] - levels[:, 0]
    errors = jnp.abs(crude - best - in_space) + jnp.abs(in_space) + unserved.astype(base.dtype)
    errors += levels[:, 4]
    if unit.walls:
        # What is missed at a wall can grow exponentially, and a search must not be drawn to it.
        errors += 4 * errors**2
    return base, best, crude, errors, needed


def log_densities(
    problem: Problem, served: Walls, devices: Devices = None, thrifty: bool = False
) -> Densities:
    """The densities on the problem's grid. They need at least `Walls.AT_BOUNDS` if that is their
    `walls`; a wall at ±∞ that is not served shows in the error.

    `thrifty` is as in `wall_levels`.
    """

    def of_part(whole: Problem, rows: Interval) -> tuple[Array, ...]:
        part = dataclasses.replace(whole, rows=rows, batch_shape=rows.start.shape)
        return _terms(part, served, whole.rows.duration.max(), thrifty)

    base, best, crude, errors, needed = over_rows(of_part, problem, problem.rows, devices)
    # A factor, unlike a `where`, makes the gradient NaN too.
    usable = jnp.where(problem.rows.valid.all() & ~problem.jumps_inside, 1, jnp.nan)
    # With little noise the two parts are large and cancel, which float32 feels.
    rounding = 2 * float(jnp.finfo(base.dtype).eps) * jnp.linalg.norm(jnp.abs(base) + jnp.abs(best))
    error = lax.stop_gradient(errors.sum() + problem.num_steps**0.5 * rounding)
    return Densities(
        usable * jnp.sum(base + best), usable * jnp.sum(base + crude), error, needed.max()
    )
