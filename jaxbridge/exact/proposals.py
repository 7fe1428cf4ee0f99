"""What each exact algorithm draws before its Poisson points, which is all that tells them apart."""

import abc
import dataclasses
import math
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbridge.core.noise import Stream
from jaxbridge.core.status import Status
from jaxbridge.exact.bounds import BoundTable
from jaxbridge.exact.brownian import depth_at, leaving_chance, level_at, time_of_extremum
from jaxbridge.exact.candidate import Form, Outline, first_that_holds
from jaxbridge.models.diffusion import Scalar
from jaxbridge.numerics.interval_arithmetic import Range

NEGLIGIBLE = 1e-16
"""Bounds must hold on a span that the proposal leaves with less than this probability."""

# In units of the root of the duration.
_USUAL_DEPTH = 1.2
_PLAIN_WIDTH = 0.5
_ADAPTIVE_WIDTH = 0.125


class Leg(NamedTuple):
    """The ends of a bridge on the Lamperti scale."""

    start: Scalar
    end: Scalar
    duration: Scalar

    @property
    def gap(self) -> Scalar:
        return jnp.abs(self.end - self.start)

    def widened(self, depth: Array) -> Range:
        """The span that passes both ends by `depth`."""
        low, high = jnp.minimum(self.start, self.end), jnp.maximum(self.start, self.end)
        return Range(low - depth, high + depth)


class Noise(NamedTuple):
    """What an outline is drawn from: a normal, and then uniforms."""

    normal: Scalar
    depth: Scalar
    time: Scalar
    side: Scalar
    ceiling: Scalar
    layer: Scalar

    @classmethod
    def of(cls, stream: Stream, dtype: jnp.dtype) -> "Noise":
        uniforms = stream.uniform_at(jnp.arange(len(cls._fields) - 1), dtype)
        return cls(stream.normal_at(0, dtype), *uniforms)


class Layers(NamedTuple):
    """Dai's reweighted layers for one bridge."""

    depths: Float[Array, " layers+1"]
    least: Float[Array, " layers"]  # of φ
    tail: Float[Array, " layers"]  # the chance of this layer or a later one


class Frame(eqx.Module):
    """What is known of φ before any candidate is drawn."""

    span: Range
    potential: Range
    slope: Range | None
    status: Int[Array, ""]
    sign: Scalar  # 1 where φ climbs higher below the ends than above, and else −1
    usual_excess: Scalar  # the most that φ exceeds its lower bound by, where most paths go
    usual_rate: Scalar  # of the Poisson points
    baseline: Scalar  # a path on which φ were this would always be accepted
    in_layer: Scalar  # the share of the candidates that lie in their layer
    layers: Layers | None = None


class BrownianProposal(eqx.Module):
    """A law of Brownian bridges, with bounds on φ along each."""

    name: ClassVar[str]
    form: ClassVar[Form]
    # A bridge passes its ends by the depth at level E with probability at most 2 exp(−E). The span
    # is that of the last of these levels on which φ has bounds.
    levels: ClassVar[tuple[float, ...]] = (math.log(4 / NEGLIGIBLE),)

    def frame(self, table: BoundTable, span: Range, leg: Leg) -> Frame:
        """For paths inside `span`. It uses the leg only to judge what is usual."""
        usual = leg.widened(_USUAL_DEPTH * jnp.sqrt(leg.duration))
        low, high = jnp.maximum(usual.low, span.low), jnp.minimum(usual.high, span.high)
        # The lower part of the span, its upper part, and where they overlap.
        parts = table.over(jnp.stack([span.low, low, low]), jnp.stack([high, span.high, high]))
        least, most = parts.potential.low.min(), parts.potential.high
        rate = most[2] if self.form.layered else most[:2].min() if self.form.split else most.max()
        return Frame(
            span,
            Range(least, most.max()),
            parts.slope and Range(parts.slope.low.min(), parts.slope.high.max()),
            first_that_holds(
                (~parts.finite.all(), Status.NO_BOUNDS),
                (parts.jumps.any(), Status.DRIFT_JUMPS),
                (parts.breached.any(), Status.BOUND_BREACHED),
            ),
            jnp.where(most[0] >= most[1], 1, -1).astype(least.dtype),
            most[2] - least,
            rate - least,
            least,
            jnp.full_like(least, 0.5 if self.form.layered else 1),
        )

    @abc.abstractmethod
    def outline(self, noise: Noise, table: BoundTable, frame: Frame, leg: Leg) -> Outline:
        """Draws what comes before the Poisson points."""


class Whole(BrownianProposal):
    """EA1: one bound for every path."""

    name = "EA1"
    form = Form(split=False, layered=False)

    def outline(self, noise: Noise, table: BoundTable, frame: Frame, leg: Leg) -> Outline:
        zero, (least, most) = jnp.zeros_like(leg.start), frame.potential
        last = leg.end - leg.start
        return Outline(
            leg.start, zero + 1, zero, leg.duration, zero, last, zero + jnp.inf, least, most - least
        )


class Split(BrownianProposal):
    """EA2: the extremum on the side where φ is larger, and a bound given that."""

    name = "EA2"
    form = Form(split=True, layered=False)

    def outline(self, noise: Noise, table: BoundTable, frame: Frame, leg: Leg) -> Outline:
        depth = _free_depth(noise, leg)
        return _around_extremum(
            noise, table, frame, leg, frame.sign, depth, jnp.inf, frame.potential.low
        )


class Layered(BrownianProposal):
    """EA3: a Brownian bridge with its layer (Beskos, Papaspiliopoulos and Roberts 2008).

    A bridge lies in layer i if it passes an end by more than depth i − 1, and neither by more than
    depth i. One of its two extrema is drawn in the band between those depths. The other must then
    stay within depth i, and a path with both in the band counts half, having two ways to be drawn.
    Tossing a coin between the two depths for a ceiling does both. A path above its ceiling is
    rejected along with its layer, which leaves each layer with its right probability.
    """

    name = "EA3"
    form = Form(split=True, layered=True)
    # Reweighting moves paths outwards, so layers go on as far as they can.
    levels = (*BrownianProposal.levels, 48.0, 64.0, 128.0)
    width: Scalar | None

    def outline(self, noise: Noise, table: BoundTable, frame: Frame, leg: Leg) -> Outline:
        width = self._width(leg, _PLAIN_WIDTH)
        depth = _free_depth(noise, leg)
        inner = jnp.floor(depth / width) * width
        band = Range(inner, inner + width)
        return _in_layer(noise, table, frame, leg, depth, band, frame.potential.low)

    def _width(self, leg: Leg, default: float) -> Scalar:
        if self.width is None:
            return default * jnp.sqrt(leg.duration)
        return jnp.asarray(self.width, leg.duration.dtype)


class Reweighted(Layered):
    """Dai's Algorithm 5: each layer has a lower bound lᵢ, and its chance is tilted by exp(−T lᵢ).

    Tilting the bands of one extremum, whose chances have a closed form, does the work of
    Algorithms 1 to 3: the ceiling then thins the bands to the layers.
    """

    name = "AdaptiveLayers"

    def frame(self, table: BoundTable, span: Range, leg: Leg) -> Frame:
        frame = super().frame(table, span, leg)
        count = 32 if self.width is None else 128
        index = np.arange(count + 1, dtype=leg.start.dtype)
        reach = span.high - jnp.maximum(leg.start, leg.end)
        # The outer layers widen if they would otherwise fall short of the span.
        even = index * self._width(leg, _ADAPTIVE_WIDTH)
        depths = jnp.minimum(jnp.maximum(even, reach * (index / count) ** 4), reach)
        outer = leg.widened(depths[1:])
        least = table.over(jnp.maximum(outer.low, span.low), outer.high).potential.low

        levels = level_at(depths, leg.gap, leg.duration)
        log_bands = jnp.log(-jnp.expm1(-jnp.maximum(jnp.diff(levels), 0))) - levels[:-1]
        log_weights = log_bands - leg.duration * (least - least[0])
        log_total = jax.nn.logsumexp(log_weights)
        chances = jnp.exp(log_weights - log_total)
        tail = jnp.cumsum(chances[::-1])[::-1]
        log_beyond = -levels[-1] - leg.duration * (least[-1] - least[0]) - log_total
        cause = jnp.where(levels[-1] > 100, Status.TOO_COSTLY.value, Status.NO_BOUNDS.value)
        leaves = (frame.status == Status.OK.value) & ~(log_beyond < math.log(NEGLIGIBLE))

        layer_chances = -jnp.diff(leaving_chance(depths, leg.gap, leg.duration))
        shares = jnp.where(log_bands > -60, layer_chances / (2 * jnp.exp(log_bands)), 1)
        return dataclasses.replace(
            frame,
            status=jnp.where(leaves, cause, frame.status).astype(jnp.int32),
            usual_rate=frame.usual_rate + frame.baseline - chances @ least,
            baseline=least[0] - log_total / leg.duration,
            in_layer=chances @ jnp.clip(shares, 0, 1),
            # What rounding leaves of the sum would go to the first layer, whose chance may be tiny.
            layers=Layers(depths, least, tail / tail[0]),
        )

    def outline(self, noise: Noise, table: BoundTable, frame: Frame, leg: Leg) -> Outline:
        assert frame.layers is not None
        depths, least, tail = frame.layers
        layer = jnp.sum(tail[1:] > noise.layer)
        band = Range(depths[layer], depths[layer + 1])
        inner, outer = (level_at(depth, leg.gap, leg.duration) for depth in band)
        level = inner - jnp.log1p(noise.depth * jnp.expm1(inner - outer))
        depth = jnp.clip(depth_at(level, leg.gap, leg.duration), *band)
        return _in_layer(noise, table, frame, leg, depth, band, least[layer])


def _free_depth(noise: Noise, leg: Leg) -> Scalar:
    return depth_at(-jnp.log(noise.depth), leg.gap, leg.duration)


def _in_layer(
    noise: Noise,
    table: BoundTable,
    frame: Frame,
    leg: Leg,
    depth: Scalar,
    band: Range,
    least: Scalar,
) -> Outline:
    sign = jnp.where(noise.side < 0.5, 1, -1).astype(depth.dtype)
    room = jnp.where(noise.ceiling < 0.5, *band)
    return _around_extremum(noise, table, frame, leg, sign, depth, room, least)


def _around_extremum(
    noise: Noise,
    table: BoundTable,
    frame: Frame,
    leg: Leg,
    sign: Scalar,
    depth: Scalar,
    room: Scalar | float,
    least: Scalar,
) -> Outline:
    """A minimum (sign 1) or maximum `depth` beyond the ends, with `room` on the far side."""
    rise = sign * (leg.end - leg.start)
    first, last = depth + jnp.maximum(-rise, 0), depth + jnp.maximum(rise, 0)
    before, after = time_of_extremum(first, last, leg.duration, noise.normal, noise.time)
    origin, ceiling = leg.start - sign * first, jnp.maximum(first, last) + room
    ends = jnp.clip(jnp.stack([origin, origin + sign * ceiling]), *frame.span)
    most = table.over(ends.min(), ends.max()).potential.high
    return Outline(origin, sign, before, after, first, last, ceiling, least, most - least)
