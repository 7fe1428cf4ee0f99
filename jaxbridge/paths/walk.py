"""Takes a block of free paths across the gaps between their output times.

Each path has its own step, which grows while its load is light and is refused when the load is too
heavy. States and times are compensated sums, so that short steps are not lost to rounding.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxbridge.core.loops import fused_scan, open_loop
from jaxbridge.core.noise import Stream, fold_in
from jaxbridge.data.intervals import Inputs
from jaxbridge.models.diffusion import Scalar
from jaxbridge.models.matrices import State, apply, row_sizes
from jaxbridge.models.timeline import ROOM_UNDER_TRACING
from jaxbridge.numerics.partition import Partition, grain
from jaxbridge.paths.boundary import Box, DomainEdge, Landing, Mask, boundaries, boundary_step
from jaxbridge.paths.step import Dynamics, Shocks, Step, milstein_term

_GROWTH, _TOLERATED = 1.3, 1.3  # of a step over the one before, and of a load
_MOST_TURNS = 2**20  # in one gap
# Beside a bound that is not of Bessel form no step is short enough, so a path gets only this many
# spare turns there, and otherwise this many times as many as its longest step would need.
_SPARE_TURNS, _SLOWDOWN = 512, 64
_HEAVY = 8.0  # the mean load, to the power of the order, that biases a law by about 0.02
_FORCED = 50.0  # the doubt in a path that was made to step: one in 50 such paths is too many
_CLEARANCE = 5.0  # in standard deviations of the step
_SHORTEST_FOR_TIME = 1e-4  # of a gap; at a jump in time no step would be short enough
_STEPS_IN_A_PIECE = 4
_BESIDE_OTHERS = 4.0  # beside a bound, the step of a vector has order 1, and must be shorter


class Rule(NamedTuple):
    """How to step. With `turns`, the loop over a gap has that fixed length."""

    order: int = 2
    corrected: bool = True  # at order 1, whether Milstein's term is added
    substeps: int | None = None
    turns: int | None = None
    watches_jumps: bool = False  # of the drift, across which a path has no derivative
    fewest: int = 32  # steps over the whole horizon
    room: int = ROOM_UNDER_TRACING  # for the breaks of a gap, if the code can have any


class Walker(NamedTuple):
    """One path on its way, or a block of them."""

    x: State
    rest: State  # what rounding has kept out of x
    left: Scalar  # of the gap
    left_rest: Scalar
    step: Scalar
    longest: Scalar
    num_steps: Int[Array, ""]
    burden: Scalar  # the integral of the load over time, for fixed steps
    forced: Bool[Array, ""]
    kinked: Bool[Array, ""]


class Walked(NamedTuple):
    """What became of a block of paths."""

    states: Float[Array, "lanes gaps dim"]
    substeps: Int[Array, " gaps"]
    doubt: Float[Array, " lanes"]  # a row is too coarse if its mean is above 1
    kinked: Bool[Array, " lanes"]  # the path's derivative says nothing of that of the law
    turns: Int[Array, ""]  # the most that a gap took


def add(value: Array, rest: Array, change: Array) -> tuple[Array, Array]:
    """Kahan's sum: the new value, and what it could not hold."""
    change = change + rest
    total = value + change
    return total, lax.stop_gradient(change - (total - value))


def normals_of(stream: Stream, turn: Array, count: int, dtype: Any) -> Float[Array, " count"]:
    if count == 1:
        return stream.normal_at(turn[None], dtype)
    pairs = (count + 1) // 2
    normals = lax.optimization_barrier(stream.normal_pairs(pairs, dtype, turn * pairs))
    return jnp.concatenate([normals.real, normals.imag])[:count]


def _shocks(dynamics: Dynamics, stream: Stream, turn: Array, x: State) -> Shocks:
    count = jax.eval_shape(dynamics.noise, x).shape[-1]
    signs = stream.signs(3 * count, x.dtype, turn) if count > 1 else jnp.ones(3, x.dtype)
    return Shocks(normals_of(stream, turn, count, x.dtype), signs.reshape(3, count))


class _Attempt(NamedTuple):
    """A step before it is known whether it is taken."""

    length: Scalar
    change: State
    load: Scalar
    boundary: DomainEdge | None
    near: Mask
    normals: State
    kinked: Bool[Array, ""]


def _attempt(
    dynamics: Dynamics,
    rule: Rule,
    sides: tuple[DomainEdge, DomainEdge] | None,
    stream: Stream,
    turn: Array,
    walker: Walker,
    horizon: Scalar,
    gap: Scalar,
) -> _Attempt:
    x, shocks = walker.x, _shocks(dynamics, stream, turn, walker.x)
    left = jnp.where(walker.left > 0, walker.left, walker.step)
    length = walker.step if rule.substeps else left / jnp.ceil(left / walker.step)
    noise = dynamics.noise(x)
    sizes, boundary, near = row_sizes(noise), None, jnp.zeros(x.shape, bool)
    crowding = jnp.zeros_like(length)
    if sides is not None:
        below, above = (
            jnp.where(side.zone > 0, side.distance(x, walker.rest), jnp.inf) for side in sides
        )
        boundary = jax.tree.map(lambda low, high: jnp.where(below <= above, low, high), *sides)
        distance = jnp.minimum(below, above)
        near = boundary.is_near(distance, sizes * jnp.sqrt(length))
        near |= boundary.is_reached(distance)
        # The step beside one bound knows nothing of the other.
        crowding = jnp.where(near, _CLEARANCE * sizes / jnp.maximum(below, above), 0).max() ** 2

    length = stream.kept(length)
    step = Step.probed(dynamics, x, length, shocks, near)
    wiener = shocks.normals * jnp.sqrt(length)
    if rule.order == 2:
        change = step.change(dynamics, shocks)
    else:
        change = step.slopes[0] * length + apply(noise, wiener)
        if rule.corrected and not dynamics.has_constant_noise:
            change += milstein_term(dynamics, x, length, wiener, 0.0)
    of_drift, of_noise = step.loads(dynamics, horizon, rule.order)
    load = jnp.where(
        near.any(),
        jnp.maximum(_BESIDE_OTHERS * jnp.where(near, 0, of_drift).max(), crowding * length),
        jnp.maximum(of_drift, of_noise).max(),
    )
    if dynamics.inputs is not None:
        of_time = jnp.minimum(step.time_load(dynamics, near), length / (_SHORTEST_FOR_TIME * gap))
        load = jnp.maximum(load, of_time)
    kinked = _drift_jumps(dynamics, x, change) if rule.watches_jumps else jnp.array(False)
    normals = apply(noise, shocks.normals) / jnp.where(sizes > 0, sizes, 1)
    change, load = stream.kept(change), stream.kept(lax.stop_gradient(load))
    return _Attempt(length, change, load, boundary, near, normals, kinked)


def _drift_jumps(dynamics: Dynamics, x: State, change: State) -> Bool[Array, ""]:
    """Whether the drift changed along the move by more than its slopes explain."""
    points = lax.stop_gradient(
        x[None] + jnp.linspace(0, 1, 5, dtype=x.dtype)[:, None] * change[None]
    )
    drifts, slopes = jax.vmap(lambda y: jax.jvp(dynamics.drift, (y,), (change,)))(points)
    explained = jnp.abs(slopes).max(0) + 1e-4 * jnp.abs(drifts).max(0)
    return (jnp.abs(jnp.diff(drifts, axis=0)).max(0) > explained).any()


def _decide(
    rule: Rule,
    box: Box | None,
    walker: Walker,
    attempt: _Attempt,
    landing: Landing | None,
    gap: Scalar,
    turns: Array,
    ceiling: Scalar,
) -> Walker:
    """The walker after the attempt, and with the step that it tries next."""
    length, load, kinked = attempt.length, attempt.load, attempt.kinked
    x, rest = add(walker.x, walker.rest, attempt.change)
    if landing is not None and (boundary := attempt.boundary) is not None:
        landed = add(boundary.position, jnp.zeros_like(x), boundary.inwards * landing.distance)
        x, rest = (jnp.where(attempt.near, *pair) for pair in zip(landed, (x, rest), strict=True))
        own = jnp.where(attempt.near, landing.load, 0).max() * (
            1 if len(x) == 1 else _BESIDE_OTHERS
        )
        load = jnp.maximum(load, lax.stop_gradient(own))
        kinked |= (attempt.near & landing.may_stick).any()
    if box is not None:
        outside = ((x < box.lower) | (x > box.upper)) & jnp.isfinite(x)
        x, rest = jnp.where(outside, box.clip(x), x), jnp.where(outside, 0, rest)
    load = jnp.where(load < jnp.inf, load, jnp.inf)

    spent = turns.astype(length.dtype)
    if rule.substeps:
        taken, step, least = walker.left > 0, walker.step, jnp.zeros_like(length)
        last = walker.num_steps + 1 >= rule.substeps
    else:
        least = jnp.where(turns > _MOST_TURNS // 16, walker.left / (_MOST_TURNS - spent), 0)
        allowed = _SPARE_TURNS + _SLOWDOWN * (gap - walker.left) / walker.longest
        lingers = attempt.near.any() & (spent > allowed)
        least = jnp.maximum(least, jnp.where(lingers, walker.longest / _SLOWDOWN, 1e-30 * gap))
        taken = (walker.left > 0) & ((load <= _TOLERATED) | (length <= 1.01 * least))
        last = length >= walker.left
        # A step that the end of a gap cut short says little about a longer one.
        step = jnp.minimum(length * jnp.maximum(0.9 / load, 0.1), walker.step * _GROWTH)
        step = jnp.maximum(jnp.minimum(step, ceiling), least)
        step = lax.stop_gradient(step)
    left, left_rest = add(walker.left, walker.left_rest, -length)
    moved = Walker(
        x,
        rest,
        jnp.where(last | ~jnp.isfinite(x).all(), 0, left),
        left_rest,
        step,
        jnp.maximum(walker.longest, lax.stop_gradient(length)),
        walker.num_steps + 1,
        walker.burden + lax.stop_gradient(length) * jnp.minimum(load, 100) ** rule.order,
        walker.forced | (load > 2 * _TOLERATED),
        walker.kinked | kinked,
    )
    waiting = walker._replace(step=jnp.where(walker.left > 0, step, walker.step))
    return jax.tree.map(lambda new, old: jnp.where(taken, new, old), moved, waiting)


class _Piece(NamedTuple):
    """The stretch between two breaks that a path is in."""

    left: Scalar
    length: Scalar
    window: tuple[Scalar, Scalar]

    @classmethod
    def around(cls, partition: Partition, begun: Inputs, gap: Scalar, left: Scalar) -> "_Piece":
        edges, hair = partition.edges(gap), grain(begun.time, gap)
        edges = jnp.where(partition.is_whole | (np.arange(len(edges)) == 0), edges, gap)
        passed = edges < jnp.minimum(gap - left + hair, gap)
        low = jnp.max(edges, where=passed, initial=0)
        high = jnp.where(passed[-2] | (left <= 0), gap, edges[passed.sum()])
        window = lax.stop_gradient((begun.time + low + hair, begun.time + high - hair))
        return cls(left - (gap - high), lax.stop_gradient(high - low), window)


def walk(
    key: PRNGKeyArray,
    dynamics: Dynamics,
    box: Box | None,
    rule: Rule,
    starts: Float[Array, "lanes dim"],
    gaps: Float[Array, "#lanes gaps"],
    safe_step: Scalar | float,
    inputs: Inputs | None = None,
    cut: Callable[[Inputs, Scalar], Partition] | None = None,
) -> Walked:
    """The paths. One that is not finite takes no more steps. `inputs` are shaped as the gaps.

    A step longer than `safe_step` could leap a feature of the drift that no probe sees. No step
    passes a break that `cut` finds in a gap.
    """
    lanes, dtype = jnp.arange(len(starts)), starts.dtype
    horizon = lax.stop_gradient(jnp.broadcast_to(gaps.sum(1), lanes.shape))
    ceiling = jnp.minimum(horizon / rule.fewest, safe_step)

    def edges(own: Inputs | None) -> Any:
        if box is None:
            return None
        return jax.vmap(lambda x, own: boundaries(dynamics.at(own), box, x))(starts, own)

    steady_sides = edges(None) if inputs is None else None

    def land(key: PRNGKeyArray, lane: Array, walker: Walker, attempt: Any, now: tuple) -> Landing:
        place = walker.x, attempt.boundary.distance(walker.x, walker.rest)
        arguments = attempt.boundary, attempt.near, place, attempt.length, attempt.normals
        midway = dynamics.at(*now).after(attempt.length / 2)
        return boundary_step(Stream.of(key, lane), midway, *arguments)

    def cross(carry: tuple[Walker, Array], own: tuple[Any, ...]) -> tuple[tuple, tuple]:
        (walkers, elapsed), gap_key = carry, fold_in(key, own[0])
        partitions = None if cut is None else jax.vmap(cut)(own[2], own[1])
        gap, begun, partitions = jax.tree.map(
            lambda column: jnp.broadcast_to(column, lanes.shape + column.shape[1:]),
            (*own[1:], partitions),
        )
        sides = steady_sides if begun is None else edges(begun.after(gap / 2))

        def turn(turns: Array, walkers: Walker) -> Walker:
            now: tuple[Any, Any] = begun and begun.after(gap - walkers.left), None
            trying, span = walkers, gap
            if partitions is not None and not rule.substeps:
                left, span, window = jax.vmap(_Piece.around)(partitions, begun, gap, walkers.left)
                step = jnp.where(span < gap, span / _STEPS_IN_A_PIECE, jnp.inf)
                trying = walkers._replace(left=left, step=jnp.minimum(walkers.step, step))
                now = now[0], window
            attempts = jax.vmap(
                lambda lane, now, own, *rest: _attempt(
                    dynamics.at(*now), rule, own, Stream.of(gap_key, lane), turns, *rest
                )
            )(lanes, now, sides, trying, horizon, span)
            landings = None
            if box is not None:
                zeros = jnp.zeros_like(starts)
                landings = lax.cond(
                    (attempts.near.any(1) & (walkers.left > 0)).any(),
                    lambda: jax.vmap(land, (None, 0, 0, 0, 0))(
                        fold_in(gap_key, turns + 2**30), lanes, walkers, attempts, now
                    ),
                    lambda: Landing(zeros, zeros, zeros > 0),
                )
            decide = jax.vmap(functools.partial(_decide, rule, box), (0, 0, 0, 0, None, 0))
            return decide(walkers, attempts, landings, gap, turns, ceiling)

        walkers = walkers._replace(
            left=jnp.where(jnp.isfinite(walkers.x).all(1), gap, 0),
            left_rest=jnp.zeros_like(gap),
            step=gap / rule.substeps if rule.substeps else walkers.step,
            num_steps=jnp.zeros_like(walkers.num_steps),
        )
        if (length := rule.substeps or rule.turns) is not None:
            numbers, turns = jnp.arange(length, dtype=jnp.int32), jnp.int32(length)
            again = jax.checkpoint(lambda walkers, number: (turn(number, walkers), None))
            walkers = fused_scan(again, walkers, numbers, weight=4 if box is None else 8)[0]
        else:
            turns, walkers = open_loop(
                lambda state: (state[1].left > 0).any() & (state[0] < _MOST_TURNS),
                lambda state: (state[0] + 1, turn(*state)),
                (jnp.int32(0), walkers),
                fuses=False,
            )
        x = jnp.where((walkers.left > 0)[:, None], jnp.nan, walkers.x)
        walkers, elapsed = walkers._replace(x=x), elapsed + lax.stop_gradient(gap)
        doubt = (
            walkers.burden / (_HEAVY * elapsed)
            if rule.substeps
            else jnp.where(walkers.forced, _FORCED, 0)
        )
        doubt += jnp.where(walkers.longest > 2 * safe_step, 2, 0)
        if partitions is not None:
            is_even = ~partitions.is_whole | bool(rule.substeps)
            doubt += jnp.where(
                is_even & (partitions.num_breaks > 1) & (partitions.shortest < walkers.longest),
                2,
                0,
            )
        states = x if box is None else jnp.where(jnp.isfinite(x), jax.vmap(box.clip)(x), jnp.nan)
        return (walkers, elapsed), (states, walkers.num_steps.max(), doubt.astype(dtype), turns)

    zeros, no = jnp.zeros(lanes.shape, dtype), jnp.zeros(lanes.shape, bool)
    step = lax.stop_gradient(jnp.minimum(gaps[:, 0], ceiling))
    first = Walker(
        starts,
        0 * starts,
        zeros,
        zeros,
        step,
        step / _SLOWDOWN,
        no.astype(jnp.int32),
        zeros,
        no,
        no,
    )
    by_gap = (
        jnp.arange(gaps.shape[1], dtype=jnp.int32),
        *jax.tree.map(jnp.transpose, (gaps, inputs)),
    )
    (last, _), (states, counts, doubts, turns) = lax.scan(cross, (first, zeros), by_gap)
    return Walked(states.swapaxes(0, 1), counts, doubts.max(0), last.kinked, turns.max())
