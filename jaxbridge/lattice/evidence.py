"""Integrates an observation's density over the panels of a lattice, however narrow or abrupt it is.

Where it is rough, the worst panel is split again and again. What the pieces hold goes back to the
points of their panel, as the masses there that have the same moments. So all rows share one set of
points.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int
from numpy.polynomial import legendre

from jaxbridge.core.scattering import looked_up
from jaxbridge.lattice.chain import ORDER, lobatto
from jaxbridge.models.diffusion import Scalar
from jaxbridge.numerics.features import JUMP, SMOOTH, Inspection

LogDensity = Callable[[Scalar], Scalar]
Logs = Float[Array, "*panels points"]

_POINTS, _WEIGHTS = lobatto(ORDER)[0], lobatto(ORDER)[1][:, -1]
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(2 * _POINTS - 1, ORDER - 1)).T
_FROM_MOMENTS = np.linalg.inv(_POINTS[:, None] ** np.arange(ORDER))
_NOTHING = -1e300


def _logs(log_density: LogDensity, low: Array, high: Array) -> Logs:
    points = low[..., None] + (high - low)[..., None] * _POINTS.reshape((1,) * low.ndim + (-1,))
    return jnp.nan_to_num(
        jnp.vectorize(log_density)(points), nan=_NOTHING, neginf=_NOTHING, posinf=_NOTHING
    )


def _log_doubts(logs: Logs, widths: Array) -> Array:
    """The log of the likely error of each panel's sum. A peak may hide between its points."""
    top, is_seen = logs.max(-1, keepdims=True), logs > _NOTHING
    shape = jnp.abs(jnp.where(is_seen, logs - top, 0) @ _TO_LEGENDRE)
    share = (shape[..., 1] / 6) ** 10 + (shape[..., 2] / 4) ** 5 + shape[..., -1] / 30
    share = jnp.where(is_seen.all(-1), jnp.minimum(share, 1), 1)
    return top[..., 0] + shape[..., 2] / 8 + jnp.log(share * widths + 1e-300)


class _Splits(NamedTuple):
    """The panels, and after them the pieces that are split off."""

    edges: Float[Array, " edges"]
    entries: Int[Array, " edges"]  # the decision of the code that turns at each, or −1
    lows: Int[Array, " pieces"]
    highs: Int[Array, " pieces"]
    parents: Int[Array, " pieces"]
    doubts: Float[Array, " pieces"]


def _split(log_density: LogDensity, edges: Array, count: int, hint: Scalar) -> _Splits:
    """It has no gradient. The first split is at the `hint`, if that lies among the edges."""
    code, panels = Inspection(log_density, hint), len(edges) - 1
    decides = np.array(code.reading.kinds) != SMOOTH

    def turn_within(low: Scalar, high: Scalar) -> tuple[Scalar, Int[Array, ""]]:
        """Where a decision turns, by the secant, and which; or else the middle."""
        if not decides.any():
            return (low + high) / 2, jnp.int32(-1)
        inner = low + (high - low) * _POINTS[:: ORDER - 1]
        _, arguments, outcomes, _ = jax.vmap(code.at)(inner)
        turns = (outcomes[0] != outcomes[1]) & decides
        share = (arguments[0] / (arguments[0] - arguments[1]))[entry := turns.argmax()]
        place = inner[0] + (inner[1] - inner[0]) * jnp.where(
            turns.any() & (share > 0) & (share < 1), share, 0.5
        )
        return place, jnp.where(turns.any(), entry, -1).astype(np.int32)

    def doubts_of(low: Array, high: Array) -> Array:
        doubts = _log_doubts(_logs(log_density, low, high), high - low)
        # Where no point has any density, some may yet lie between two turns of the code.
        turns = jax.vmap(turn_within)(low, high)[1] >= 0
        return jnp.where(doubts > _NOTHING / 2, doubts, jnp.where(turns, _NOTHING / 2, _NOTHING))

    def split(number: Array, pieces: _Splits) -> _Splits:
        lows, highs = pieces.edges[pieces.lows], pieces.edges[pieces.highs]
        is_hinted = (number == 0) & (lows < hint) & (hint < highs)
        worst, new = jnp.where(is_hinted, np.inf, pieces.doubts).argmax(), panels + number
        place, entry = turn_within(lows[worst], highs[worst])
        place, entry = (
            jnp.where(is_hinted.any(), hint, place),
            jnp.where(is_hinted.any(), -1, entry),
        )
        doubts = doubts_of(jnp.stack([lows[worst], place]), jnp.stack([place, highs[worst]]))
        is_worst, is_new = numbers == worst.astype(np.int32), numbers == new
        is_edge = np.arange(len(pieces.edges), dtype=np.int32) == new + 1
        return _Splits(
            jnp.where(is_edge, place, pieces.edges),
            jnp.where(is_edge, entry, pieces.entries),
            jnp.where(is_new, new + 1, pieces.lows),
            jnp.where(is_worst, new + 1, jnp.where(is_new, pieces.highs[worst], pieces.highs)),
            jnp.where(is_new, pieces.parents[worst], pieces.parents),
            jnp.where(is_worst, doubts[0], jnp.where(is_new, doubts[1], pieces.doubts)),
        )

    numbers = np.arange(panels + count, dtype=np.int32)
    own = np.where(numbers < panels, numbers, 0)
    doubts = jnp.pad(doubts_of(edges[:-1], edges[1:]), (0, count), constant_values=-np.inf)
    entries = np.full(len(edges) + count, -1, np.int32)
    first = _Splits(jnp.pad(edges, (0, count)), entries, own, own + (numbers < panels), own, doubts)  # type: ignore[arg-type]
    return lax.fori_loop(np.int32(0), np.int32(count), split, first)


def _following(log_density: LogDensity, places: Array, entries: Array) -> Array:
    """The places, with the derivative of each jump that lies at one."""
    code = Inspection(log_density, places[0])
    if JUMP not in code.reading.kinds:
        return places

    def moved(place: Scalar, entry: Array) -> Scalar:
        both = jax.jvp(lambda w: code.at(w).arguments, (place,), (jnp.ones_like(place),))
        is_own = np.arange(len(both[0]), dtype=np.int32) == entry
        miss, slope = (jnp.where(is_own, part, 0).sum() for part in both)
        moves = jnp.isfinite(miss / (slope := lax.stop_gradient(slope)))
        return place - jnp.where(moves, miss - lax.stop_gradient(miss), 0) / jnp.where(
            moves, slope, 1
        )

    return jax.vmap(moved)(places, entries)


class Pieces(NamedTuple):
    """The density over each panel's first piece, and then over the pieces that were split off."""

    low: Float[Array, " pieces"]
    high: Float[Array, " pieces"]
    masses: Float[Array, "pieces points"]
    at_ends: Float[Array, "2"]  # the density itself
    log_unit: Scalar  # of both; −∞ if there is no density anywhere
    error: Scalar  # as a share of the whole
    parents: Int[Array, " splits"]

    @property
    def points(self) -> Float[Array, "pieces points"]:
        return self.low[:, None] + (self.high - self.low)[:, None] * _POINTS[None]

    def in_panels(self, edges: Float[Array, " edges"]) -> Float[Array, " points"]:
        """The masses at the panels' own points. Where one was split, some are negative."""
        if not len(self.parents):
            return self.masses.ravel()
        panels = len(edges) - 1
        owners = (self.parents[None] == np.arange(panels, dtype=np.int32)[:, None]).astype(float)
        starts, widths = (jnp.append(x, x @ owners) for x in (edges[:-1], jnp.diff(edges)))
        depths = (self.points - starts[:, None]) / jnp.where(widths > 0, widths, 1)[:, None]
        moments = jnp.stack([jnp.sum(self.masses * depths**k, axis=1) for k in range(ORDER)], 1)
        return ((moments[:panels] + owners @ moments[panels:]) @ _FROM_MOMENTS).ravel()


def pieces_of(
    log_density: LogDensity,
    still: LogDensity,
    edges: Float[Array, " edges"],
    ends: Float[Array, "2"],
    splits: int,
    hint: Scalar,
) -> Pieces:
    """`still` is the same function with no gradient. What is not a number counts as no density."""
    low, high, panels = edges[:-1], edges[1:], len(edges) - 1
    if splits:
        pieces = _split(still, lax.stop_gradient(edges), splits, hint)
        extra = _following(log_density, pieces.edges[len(edges) :], pieces.entries[len(edges) :])
        places = jnp.concatenate([edges, extra])
        # No piece but the first of a panel begins at an edge of the panels.
        low = jnp.concatenate([low, extra])
        high = jax.vmap(looked_up, (None, 0))(places, pieces.highs)
    points = low[:, None] + (high - low)[:, None] * _POINTS[None]
    everywhere = jnp.append(points.ravel(), ends)
    known = jax.vmap(still)(lax.stop_gradient(everywhere))
    known = jnp.where(jnp.isfinite(known), known, _NOTHING)
    unit, best = known.max(), lax.stop_gradient(everywhere)[known.argmax()]
    # The code is kept away from where its derivative may not be finite.
    counts = known > jnp.maximum(unit - 700, _NOTHING)
    heights = jax.vmap(log_density)(jnp.where(counts, everywhere, best))
    heights = jnp.exp(jnp.where(counts, heights - unit, -jnp.inf))
    masses = heights[:-2].reshape(points.shape) * (high - low)[:, None] * _WEIGHTS[None]
    doubts = _log_doubts(known[:-2].reshape(points.shape), lax.stop_gradient(high - low))
    error = jnp.exp(jnp.minimum(doubts - unit, 700)).sum() / (
        masses.sum() + heights[-2:].sum() * (high - low).max()
    )
    is_seen = unit > _NOTHING
    log_unit, error = jnp.where(is_seen, unit, -jnp.inf), jnp.where(is_seen, error, 0)
    parents = pieces.parents[panels:] if splits else jnp.zeros(0, np.int32)
    return Pieces(low, high, masses, heights[-2:], log_unit, lax.stop_gradient(error), parents)
