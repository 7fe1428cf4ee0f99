"""Finds barriers and traps so narrow that a time step could leap them unseen.

Steps are chosen from the drift at a few probes. Between two probes a monotone drift can do only so
much work, so work beyond that marks a feature that they would miss. The probes are laid
closest together where the model's code says that it changes quickly.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbridge.core.checks import detached
from jaxbridge.core.platforms import on_cpu
from jaxbridge.core.status import warn
from jaxbridge.lamperti.bijector import Bijector, Points
from jaxbridge.models.diffusion import Diffusion, Scalar, coefficients
from jaxbridge.models.matrices import State, row_sizes
from jaxbridge.models.reach import passed_on
from jaxbridge.models.signatures import title
from jaxbridge.models.vector import (
    AsVector,
    VectorDiffusion,
    bounds_of,
    covariance_rate,
    drift_at,
    noise_matrix,
    show_state,
)
from jaxbridge.numerics.descent import Places, narrow_places
from jaxbridge.numerics.features import JUMP, KINK, Inspection, Reading

_NUM_CELLS, _CELLS_ACROSS, _MOST_AXES = 2**12, 2**9, 8
_LEAST_HEIGHT = 0.25  # of ∫ drift / σ² dx
_HIGHEST_CLIMB = 5.0  # of the same, which one path in 20,000 makes
_STEPS_ACROSS = 6  # a feature's full width, in standard deviations of a step
_LEAST_JUMP = 0.2  # of a drift, in the standard deviations that it would move a path by
_FAINTEST = 0.01  # noise that counts, beside that at the given states


class Walls(NamedTuple):
    safe_step: Scalar  # a longer one could leap a narrow feature; ∞ if there is none
    jump: State  # a state within reach at which the drift jumps; NaN if there is none

    @classmethod
    def none(cls, like: State) -> "Walls":
        return cls(jnp.full((), jnp.inf, like.dtype), jnp.full_like(like, jnp.nan))


def _scan(
    model: Diffusion, bijector: Bijector, low: Scalar, high: Scalar, duration: Scalar
) -> Points:
    """States as far as paths may go from this range of w, and closest together within it."""
    centre = (low + high) / 2
    anchor = bijector.from_line(centre)
    drift, noise = (part / bijector.stretch(anchor) for part in coefficients(model, anchor))
    spread = noise * jnp.sqrt(duration)
    reach = 4 * spread + jnp.abs(drift) * duration
    if not bijector.is_identity:
        spread, reach = jnp.minimum(spread, 3), jnp.minimum(reach, 30)
    scale = jnp.maximum(high - centre, spread / 10)
    places = jnp.linspace(-1, 1, _NUM_CELLS + 1, dtype=low.dtype)
    offsets = scale * jnp.sinh(places * jnp.arcsinh((high - centre + reach) / scale))
    return bijector.clip(bijector.from_line(centre + offsets))


def _within_reach(
    works: Float[Array, " cells"], before: Bool[Array, " nodes"], after: Bool[Array, " nodes"]
) -> Bool[Array, " nodes"]:
    """The nodes that no great climb parts from the given states, which lie between the others."""
    works = jnp.nan_to_num(works)
    sides = jnp.where(before[:-1], -works, 0)[::-1], jnp.where(after[1:], works, 0)
    heights = jnp.cumulative_sum(jnp.stack(sides), axis=1, include_initial=True)
    climbs = lax.cummax(lax.cummax(heights, 1) - heights, 1)
    return jnp.maximum(climbs[0, ::-1], climbs[1]) < _HIGHEST_CLIMB


class _Line(NamedTuple):
    """States in a row."""

    states: Float[Array, "nodes dim"]
    before: Bool[Array, " nodes"]  # all the given states
    after: Bool[Array, " nodes"]
    kind: Int[Array, ""]  # of the feature that it crosses, or −1


def _along(model: VectorDiffusion, line: _Line, floor: State, duration: Scalar) -> Walls:
    """Lengths are in units of the noise, of which each coordinate has at least the `floor`."""
    x, count, is_located = line.states, len(line.states) - 1, line.kind >= 0
    drift, sizes = jax.vmap(lambda x: (drift_at(model, x), row_sizes(noise_matrix(model, x))))(x)
    sizes = jnp.maximum(sizes, jnp.where(is_located, floor, 0)[None])
    pulls, moves = (drift / sizes).T, (jnp.diff(x, axis=0) * (1 / sizes[1:] + 1 / sizes[:-1]) / 2).T
    lengths, means, logs = row_sizes(moves.T), (pulls[:, 1:] + pulls[:, :-1]) / 2, jnp.log(sizes).T
    reached = _within_reach(jnp.sum(moves * means, axis=0), line.before, line.after)

    # Sums over windows that double, as differences of one running sum would lose their digits.
    def widen(left: Array, cells: Array) -> tuple[Array, Scalar]:
        right, far = jnp.roll(left, -cells, axis=1), jnp.roll(pulls, -2 * cells, axis=1)
        width = left[:1] + right[:1]
        bulge = jnp.abs(left[1:] * (right[:1] / width) - right[1:] * (left[:1] / width))
        explained = 2 * jnp.abs(far - pulls) * left[:1] * (right[:1] / width)
        rounding = 1e-3 * (jnp.abs(left[1:]) + jnp.abs(right[1:]))
        hidden = (bulge > _LEAST_HEIGHT + explained + rounding).any(0)
        # Noise that fades is a bound's doing, which the steps see. A narrow dip in it is a wall.
        first, second = (jnp.roll(logs, -own * cells, axis=1) - logs for own in (1, 2))
        is_even = ~is_located | (jnp.maximum(abs(first), abs(second)) < np.log(2)).all(0)
        dips = (abs(2 * first - second) - abs(second) > 2 * _LEAST_HEIGHT).any(0)
        hidden = (hidden & is_even) | (dips & is_located & (line.kind != KINK))
        hidden &= ~is_located | (width[0] ** 2 < 2 * duration)  # any grid has steps that short
        hidden &= reached | jnp.roll(reached, -2 * cells)
        hidden &= jnp.arange(count + 1) + 2 * cells <= count
        return left + right, jnp.min(width[0], where=hidden, initial=jnp.inf)

    sums = jnp.pad(jnp.vstack([lengths, lengths[None] * means]), ((0, 0), (0, 1)))
    doublings = 2 ** jnp.arange(count.bit_length() - 2)
    widths = lax.scan(widen, sums, doublings, unroll=not on_cpu())[1]
    root, middle = jnp.sqrt(duration), count // 2 + np.array([-1, 1]) * count // 64
    jump = row_sizes(jnp.diff(drift[middle] / sizes[middle].max(0)[None], axis=0))[0] * root
    is_abrupt = (line.kind == JUMP) & reached[middle].any() & (jump > _LEAST_JUMP)
    return Walls((widths.min() / _STEPS_ACROSS) ** 2, jnp.where(is_abrupt, x[count // 2], jnp.nan))


def _inspection(model: VectorDiffusion, like: State) -> Inspection:
    if isinstance(model, AsVector):
        scalar = model.scalar
        return Inspection(lambda x: (scalar.drift(x[0]), scalar.diffusion(x[0])), like)
    return Inspection(lambda x: (model.drift(x), model.diffusion(x)), like)


def _searched(
    model: VectorDiffusion,
    function: Inspection,
    states: Float[Array, "states dim"],
    duration: Scalar,
    given: list[_Line],
    box: tuple[State, State] | None = None,
) -> Walls:
    """On the given lines, and on one across each narrow feature that the code has in the box."""
    low, high, anchor = (own(states, axis=0) for own in (jnp.nanmin, jnp.nanmax, jnp.nanmean))
    spread = jnp.diag(covariance_rate(model, anchor)) * duration
    spread = jnp.sqrt(spread + jnp.diag(passed_on(model, anchor, duration)))
    reach = 4 * spread + jnp.abs(drift_at(model, anchor)) * duration
    spread = jnp.maximum(spread, 1e-6 * (reach + high - low) + float(jnp.finfo(low.dtype).tiny))
    count = len(given[0].states) if given else _CELLS_ACROSS + 1
    lower, upper = bounds_of(model, anchor)
    if box is None:
        inside = [(1 - 1e-6) * end + 1e-6 * own for end, own in ((lower, low), (upper, high))]
        box = jnp.maximum(low - reach, inside[0]), jnp.minimum(high + reach, inside[1])

    def across(centre: State, normal: State, width: Scalar, kind: Array) -> _Line:
        extent = jnp.linalg.norm((box[1] - box[0]) / spread)
        places = jnp.linspace(-1, 1, count, dtype=low.dtype) * jnp.arcsinh(extent / width)
        offsets = width * jnp.sinh(places)
        x = centre[None] + offsets[:, None] * (normal * spread)[None]
        x = jnp.where(((x > lower[None]) & (x < upper[None])).all(1, keepdims=True), x, jnp.nan)
        ends = (jnp.stack([low, high]) - centre[None]) * (normal / spread)[None]
        return _Line(x, offsets < ends.min(0).sum(), offsets > ends.max(0).sum(), kind)

    places = Places(
        low[:0, None] * low[None], low[:0, None] * low[None], low[:0], jnp.zeros(0, jnp.int32)
    )
    if function.reading.kinds:
        places = narrow_places(function, *box, anchor, spread)
    if function.reading.unknown and not given:
        warn(
            f"{title(model)} passes the state through {', '.join(function.reading.unknown)}, for "
            "which no bounds are known. So it is only probed, and a narrow wall can be missed."
        )
        axes = jnp.eye(len(low), dtype=low.dtype)[:_MOST_AXES]
        probes = anchor[None] + 0 * axes, axes, axes.sum(1) / 2, jnp.full(len(axes), -1, jnp.int32)
        places = jax.tree.map(lambda *both: jnp.concatenate(both), Places(*probes), places)
    lines = jax.vmap(across)(*places)
    lines = jax.tree.map(
        lambda rest, *all: jnp.concatenate([*(x[None] for x in all), rest]), lines, *given
    )
    floor = _FAINTEST * spread / jnp.sqrt(duration)
    floor = jnp.where(row_sizes(noise_matrix(model, anchor)) > floor, floor, floor / _FAINTEST)

    def visit(number: Array, found: Walls) -> Walls:
        more = _along(model, jax.tree.map(lambda column: column[number], lines), floor, duration)
        jump = jnp.where(jnp.isnan(found.jump), more.jump, found.jump)
        return Walls(jnp.fmin(found.safe_step, more.safe_step), jump)

    total = len(given) + jnp.sum(places.widths < 1, dtype=jnp.int32)
    return lax.fori_loop(jnp.int32(0), total, visit, Walls.none(anchor))


def walls_of(model: VectorDiffusion, states: Float[Array, "states dim"], duration: Scalar) -> Walls:
    """For paths through these states, of which NaN ones do not count. It has no gradient."""
    model, states, duration = detached((model, states, duration))
    if (function := _inspection(model, states[0])).reading == Reading():
        return Walls.none(states[0])
    return _searched(model, function, states, duration, [])


def longest_safe_step(model: Diffusion, states: Points, duration: Scalar) -> Scalar:
    """That of `walls_of` for a scalar model, whose whole range is cheap enough to probe."""
    bijector, vector = Bijector.of(model, states.dtype), AsVector(model)
    low, high = jnp.nanmin(bijector.to_line(states)), jnp.nanmax(bijector.to_line(states))
    x, states = _scan(model, bijector, low, high, duration), states.reshape(-1, 1)
    line = _Line(x[:, None], bijector.to_line(x) < low, bijector.to_line(x) > high, jnp.int32(-1))
    if not (function := _inspection(vector, states[0])).reading.kinds:
        return _along(vector, line, 0 * states[0], duration).safe_step
    return _searched(vector, function, states, duration, [line], (x[:1], x[-1:])).safe_step


def refuse_a_jump(model: Any, jumps: Float[Any, "*rows dim"] | None) -> None:
    """Raises if any of these concrete `Walls.jump` is a state."""
    if jumps is not None and (found := np.isfinite(jumps).all(-1)).any():
        raise ValueError(
            f"The drift of {title(model)} jumps within reach of the paths, as it does near "
            f"{show_state(np.round(np.asarray(jumps)[found][0], 4) + 0.0)}. Guided paths need a "
            "continuous drift. Smooth the jump, for instance with tanh in place of sign, or by "
            "interpolating a map's gradient and not the map. jb.simulate serves the model as it is."
        )
