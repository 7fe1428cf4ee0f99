"""How far a bridge can go, from a lower bound on the action of every route.

With the drift μ = (log m)′/2, a path's action ∫ (ẏ² + μ²)/2 dt is at least ∫ √(μ² + 2E) |dy| − ET
for any energy E ≥ 0. A route whose bound far exceeds the action of the whole bridge has no weight.
"""

import numpy as np
from jaxtyping import Float

from jaxbridge.bridges.lattice.scale import ScaleTable

Rows = Float[np.ndarray, " rows"]

_MOST_NODES = 1500
_NUM_ENERGIES = 24


def reach(
    scale: ScaleTable,
    ends: Float[np.ndarray, "2 rows"],
    duration: float,
    margin: float,
    actions: Rows,
) -> tuple[float, float]:
    """The range of y outside which every route costs `margin` more than these bridges' actions.

    An action that is not known yet is −∞, and its own lower bound stands in.
    """
    # Fewer nodes only loosen the bound.
    chosen = np.unique(np.linspace(0, scale.y.size - 1, _MOST_NODES).astype(int))
    y = np.union1d(scale.y[chosen], ends)
    lengths, climbs = np.diff(y), np.diff(np.interp(y, scale.y, scale.log_speed)) / 2
    farthest = np.ptp(ends) / duration**0.5 + 30 + 3 * np.sqrt(actions.max(initial=0))
    energies = np.append(0, np.geomspace(1, farthest**2, _NUM_ENERGIES)) / duration
    cells = np.hypot(climbs, np.sqrt(2 * energies[:, None]) * lengths)
    first, last = np.searchsorted(y, np.sort(ends, axis=0))
    middle = first[0]
    below = -np.cumsum(cells[:, :middle][:, ::-1], axis=1)[:, ::-1]
    totals = np.hstack([below, 0 * energies[:, None], np.cumsum(cells[:, middle:], axis=1)])

    direct = totals[:, last] - totals[:, first] - energies[:, None] * duration
    budget = margin + np.fmax(actions, direct.max(0))
    detour = (budget - direct) / 2  # there and back
    lows, highs = (totals[:, first] - detour).min(1), (totals[:, last] + detour).max(1)
    low = max(np.searchsorted(row, level) - 1 for row, level in zip(totals, lows, strict=True))
    high = min(np.searchsorted(row, level) for row, level in zip(totals, highs, strict=True))
    return y[max(low, 0)], y[min(high, y.size - 1)]


def with_near_bounds(scale: ScaleTable, low: float, high: float) -> tuple[float, float]:
    """The range, taken out to any bound that is close. A pole of m hides how close paths come."""
    (lowest, highest), near = scale.extent, (high - low) / 10
    return (
        lowest if scale.bounds[0] and low - lowest < near else low,
        highest if scale.bounds[1] and highest - high < near else high,
    )
