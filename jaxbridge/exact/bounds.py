"""True bounds on the potential φ = (μ² + μ′)/2, and on μ′, over any span of the Lamperti scale.

The line is cut into cells, and each is bounded by interval arithmetic or by the model's closed
form. The bounds over a span are then the extremes over the cells that it touches.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbridge.lamperti.bijector import Points
from jaxbridge.lamperti.diffusion import LampertiDiffusion
from jaxbridge.lamperti.smoothness import noise_jumps, rounding_on_lamperti_scale
from jaxbridge.lamperti.transform import Table
from jaxbridge.models.diffusion import Diffusion, Scalar, has_closed_form, noise_at
from jaxbridge.numerics.enclosure import Enclosure, NoIntervalRuleError
from jaxbridge.numerics.interval_arithmetic import Range

_NUM_LEVELS = 12
_NUM_NODES = 2**_NUM_LEVELS
# A jump of μ counts from this size, in units of one over the root of the duration.
_LEAST_JUMP = 1e-3
# A tabulated Lamperti transform may be off by this share of the widest span, some 10 √T.
_MOST_MISPLACED = 1e-4
_JUMP, _BREACH = 1, 2  # the faults of a cell


class Bounds(NamedTuple):
    """What holds over a span. A bound that is not known is infinite."""

    potential: Range
    slope: Range | None  # of μ
    jumps: Bool[Array, "*shape"]
    breached: Bool[Array, "*shape"]  # a closed form is wrong at some node

    @property
    def finite(self) -> Bool[Array, "*shape"]:
        ranges = [self.potential] if self.slope is None else [self.potential, self.slope]
        return jnp.isfinite(sum(high - low for low, high in ranges))


def potential(transformed: LampertiDiffusion, y: Scalar) -> Scalar:
    """φ at one point."""
    drift, slope = transformed.drift_and_slope(y)
    return (drift**2 + slope) / 2


def breaks(value: Points, bounds: Range, duration: Scalar) -> Bool[Array, "*shape"]:
    """Whether a value of φ or μ′ is NaN, or outside its bounds by more than rounding explains."""
    size = 1 / duration + jnp.abs(bounds.low) + jnp.abs(bounds.high)
    rounding = float(jnp.finfo(value.dtype).eps) ** 0.5 / 4 * size
    return ~((value >= bounds.low - rounding) & (value <= bounds.high + rounding))


def gives_bounds(model: Diffusion) -> bool:
    """Whether the model bounds its own potential."""
    return has_closed_form(model, "potential_bounds", ("drift", "diffusion"))


class BoundTable(eqx.Module):
    """A sparse table: level k holds the maxima over each run of 2^k cells."""

    nodes: Float[Array, " nodes"]
    maxima: Float[Array, "levels cells columns"]
    # Even buckets shorten the search for a cell: the nodes before each, and the most in any.
    nodes_before: Int[Array, " buckets"]
    most_in_bucket: Int[Array, ""]

    @classmethod
    def covering(
        cls,
        transformed: LampertiDiffusion,
        low: Float[Array, " spans"],
        high: Float[Array, " spans"],
        duration: Scalar,
        with_slope: bool = False,
    ) -> "BoundTable":
        """The table for paths that stay in these spans and last no longer than `duration`."""
        nodes = _place_nodes(low, high)

        def double(maxima: Array, level: Array) -> tuple[Array, Array]:
            return jnp.maximum(maxima, jnp.roll(maxima, -(1 << level), axis=0)), maxima

        cells = _bound_cells(transformed, nodes, duration, jnp.max(high - low), with_slope)
        maxima = lax.scan(double, cells, jnp.arange(_NUM_LEVELS))[1]
        counts = jnp.zeros(_NUM_NODES, jnp.int32).at[_bucket(nodes, nodes)].add(1)
        return cls(nodes, maxima, jnp.cumsum(counts) - counts, counts.max())

    def _cell(self, points: Points) -> Int[Array, "*shape"]:
        def bisect(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            stride, passed = carry
            beyond = self.nodes.at[passed + stride - 1].get(mode="clip") <= points
            return stride // 2, jnp.where(beyond, passed + stride, passed)

        stride = 1 << (31 - lax.clz(self.most_in_bucket))
        begin = (stride, self.nodes_before.at[_bucket(self.nodes, points)].get(mode="clip"))
        passed = lax.while_loop(lambda carry: carry[0] > 0, bisect, begin)[1]
        return jnp.clip(passed - 1, 0, _NUM_NODES - 2)

    def over(self, low: Points, high: Points) -> Bounds:
        """The bounds over each span, which must lie inside those that the table covers."""
        first, last = self._cell(jnp.stack([low, high]))
        level = 31 - lax.clz(jnp.maximum(last - first + 1, 1))
        starts = jnp.stack([first, last + 1 - (1 << level)])
        fault, *columns = jnp.moveaxis(self.maxima[level[None], starts].max(axis=0), -1, 0)
        slope = Range(-columns[2], columns[3]) if columns[2:] else None
        return Bounds(Range(-columns[0], columns[1]), slope, fault == _JUMP, fault == _BREACH)


def _bucket(nodes: Array, points: Points) -> Int[Array, "*shape"]:
    position = (points - nodes[0]) * (_NUM_NODES / (nodes[-1] - nodes[0]))
    return jnp.clip(position, 0, _NUM_NODES - 1).astype(jnp.int32)


def _place_nodes(low: Array, high: Array) -> Float[Array, " nodes"]:
    """Half of the nodes are even over all spans; the spans, however far apart, share the rest."""
    half = _NUM_NODES // 2
    owner = np.arange(half) * low.size // half
    fractions = (np.arange(half) * (math.sqrt(5) - 1) / 2 % 1).astype(low.dtype)
    own = low[owner] + fractions * (high - low)[owner]
    return jnp.sort(jnp.concatenate([jnp.linspace(low.min(), high.max(), half), own]))


def _bound_cells(
    transformed: LampertiDiffusion, nodes: Array, duration: Scalar, widest: Scalar, with_slope: bool
) -> Float[Array, "cells columns"]:
    """For each cell: its fault, then upper bounds on −φ, φ, and perhaps −μ′ and μ′."""
    states = jax.vmap(transformed.transform.inverse)(nodes)
    inside = transformed.bijector.contains(states) & (transformed.boundary_distance(nodes) > 0)
    if isinstance(transformed.transform, Table):
        # The transform does not undo its inverse where its table is coarse, or has ended.
        noise = noise_at(transformed.model, states)
        allowed = _MOST_MISPLACED * widest + rounding_on_lamperti_scale(
            transformed, nodes, states, noise
        )
        inside &= jnp.abs(transformed.to_lamperti(states) - nodes) <= allowed
    rounding = 4 * float(jnp.finfo(nodes.dtype).eps) * jnp.abs(states)
    low, high = (states - rounding)[:-1], (states + rounding)[1:]

    faults = jnp.where(noise_jumps(transformed, states), _JUMP, jnp.zeros_like(low))
    ranges: list[Range] = []
    if with_slope or not gives_bounds(transformed.model):
        *ranges, may_jump = _derive(transformed, low, high)
        if may_jump:
            faults = jnp.where(
                _find_jumps(transformed, nodes, states, ranges[1], duration), _JUMP, faults
            )
    if gives_bounds(transformed.model):
        given = jax.vmap(transformed.model.potential_bounds)(low, high)  # type: ignore[attr-defined]
        ranges[:1] = [Range(*(jnp.asarray(end, low.dtype) for end in given))]
        values = jax.vmap(lambda y: potential(transformed, y))(nodes[:-1])
        wrong = inside[:-1] & jnp.isfinite(values) & breaks(values, ranges[0], duration)
        faults = jnp.where(wrong, _BREACH, faults)
    columns = jnp.stack([end for x in ranges[: 1 + with_slope] for end in (-x.low, x.high)], -1)
    known = (inside[:-1] & inside[1:])[:, None] & jnp.isfinite(columns)
    return jnp.concatenate([faults[:, None], jnp.where(known, columns, jnp.inf)], axis=-1)


def _derive(transformed: LampertiDiffusion, low: Array, high: Array) -> tuple[Range, Range, bool]:
    """φ and μ′ between pairs of states, and whether the model's code allows μ to jump."""

    def potential_and_slope(x: Scalar) -> tuple[Scalar, Scalar]:
        drift, slope = jax.jvp(transformed.drift_at_state, (x,), (noise_at(transformed.model, x),))
        return (drift**2 + slope) / 2, slope

    enclosure = Enclosure(potential_and_slope, low[0])
    try:
        ranges = jax.vmap(enclosure)(low, high)
    except NoIntervalRuleError as error:
        raise NoIntervalRuleError(
            f"The exact algorithms cannot bound the drift of "
            f"{type(transformed.model).__name__}, which "
            f"applies the primitive `{error}` to the state. Use jb.Auto(). For bridges, the "
            "model may instead define potential_bounds(lower, upper)."
        ) from None
    return ranges[0], ranges[1], enclosure.may_jump


def _find_jumps(
    transformed: LampertiDiffusion, nodes: Array, states: Array, slope: Range, duration: Scalar
) -> Bool[Array, " cells"]:
    """The cells over which μ changes by more than its slope allows: the mean value theorem."""
    drift = jax.vmap(transformed.drift)(nodes)
    width, rise = jnp.diff(nodes), jnp.diff(drift)
    steepest = jnp.maximum(-slope.low, slope.high)
    position = (jnp.abs(nodes) + jnp.abs(states / noise_at(transformed.model, states)))[1:]
    rounding = 16 * float(jnp.finfo(nodes.dtype).eps) * (jnp.abs(drift[1:]) + steepest * position)
    slack = rounding + 1e-3 * steepest * width + _LEAST_JUMP * lax.rsqrt(duration)
    return (rise < slope.low * width - slack) | (rise > slope.high * width + slack)
