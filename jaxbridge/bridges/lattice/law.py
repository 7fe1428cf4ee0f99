"""The law of bridges of one duration on a lattice, refined until it no longer changes."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxbridge.bridges.lattice.chain import CellChain, log_sum
from jaxbridge.bridges.lattice.powers import Power
from jaxbridge.bridges.lattice.reach import Rows, reach, with_near_bounds
from jaxbridge.bridges.lattice.scale import ScaleTable

Ends = Float[np.ndarray, "2 rows"]

_FEWEST_NODES, _MOST_NODES = 96, 3000
_MOST_VALUES = 25_000_000  # times × rows × nodes
_FEWEST_HALVINGS = 2  # of an output step; one more makes a cell a third of a step's spread
_MARGIN = 28.0  # in action; a range is laid out with half as much again
_WIDENINGS = 12
_SHALLOW = -500.0  # the log of a chance that plain products still hold
# In standard deviations. Halving the step changes a law by at least the error that then remains.
_TOLERANCE = 0.008


class Law(NamedTuple):
    """The bridges at the inner output times."""

    chain: CellChain
    power: Power  # of one output step
    first: Float[np.ndarray, "rows nodes"]  # the log law at the first of them
    ahead: Float[np.ndarray, "times rows nodes"]  # the log density of the end, from each node
    moments: Float[np.ndarray, "2 times rows"]
    actions: Rows
    smooth: Bool[np.ndarray, " rows"]  # the cells are narrow beside its features
    cramped: Bool[np.ndarray, " rows"]  # paths come to an end of the lattice that is no bound


def _solve(
    scale: ScaleTable,
    span: tuple[float, float],
    ends: Ends,
    duration: float,
    steps: int,
    halvings: int,
) -> Law:
    speed = np.abs(ends[1] - ends[0]).max() / duration
    chain = CellChain.of(scale, span, duration / steps / 2.0**halvings, speed)
    at_ends = chain.log_mass_at(ends)
    for in_logs in (np.abs(at_ends[1] - at_ends[0]).max() > -_SHALLOW, True):
        # The ends lie off the lattice. After their own step come 1 + 2 + 4 + … more.
        power = Power.from_logs(chain.log_step(chain.nodes), chain.log_mass)
        laws = np.empty((steps - 1, ends.size, chain.nodes.size))
        laws[0] = chain.log_step(ends.ravel())
        for _ in range(halvings):
            laws[0] = power.advance(laws[0], in_logs)
            power = power.squared(conserves=not chain.log_survival.any())
        for time in range(1, steps - 1):
            laws[time] = power.advance(laws[time - 1], in_logs)
        # The process is reversible, so the law of a path from the end gives the way to it.
        marginals, ahead = laws[:, : ends.shape[1]], laws[::-1, ends.shape[1] :]
        ahead -= chain.log_mass
        marginals += ahead
        totals = log_sum(marginals)
        if in_logs or (totals + at_ends.min(0) > _SHALLOW).all():
            break

    marginals -= totals[..., None]
    first, weights = marginals[0].copy(), np.exp(marginals, out=marginals)
    moments = chain.moments(weights)
    # For a normal law this is (width / sd)². The cells beside a bound may hold a pole.
    roughness = 4 * (np.diff(np.sqrt(weights[..., 3:-3])) ** 2).sum(-1)
    smooth = ((roughness < 0.3) & (moments[1] > chain.width / 4)).all(0)
    actions = -totals[0] - at_ends.mean(0)
    open_ends = list({0, -1} - {boundary.end for boundary in chain.boundaries})
    cramped = weights[..., open_ends].sum(-1).max(0) > 1e-8
    return Law(chain, power, first, ahead, moments, actions, smooth, cramped)


def _hides_a_feature(scale: ScaleTable, chain: CellChain) -> bool:
    """Whether a well or a barrier lies between two nodes, or a barrier spans too few of them."""
    inside = (scale.y > chain.nodes[1]) & (scale.y < chain.nodes[-2])
    right = np.searchsorted(chain.nodes, scale.y[inside])
    seen = np.interp(chain.nodes, scale.y, scale.log_speed)
    before, own, after = seen[right - 1], scale.log_speed[inside], seen[right]
    unseen = np.abs(own - (before + after) / 2) > np.abs(after - before) / 2 + 0.25
    return bool(unseen.any() or (np.diff(seen[3:-3], 2) > 1).any())


def _refine(
    scale: ScaleTable, span: tuple[float, float], ends: Ends, duration: float, steps: int
) -> tuple[Law, Bool[np.ndarray, " rows"]] | None:
    """The finest law that is needed or can be had, and the rows for which it has settled."""
    most = min(_MOST_NODES, _MOST_VALUES // (steps * ends.shape[1]))
    cells = (span[1] - span[0]) / np.sqrt(duration / steps)
    if not (0 < cells < np.inf and most > 0):
        return None
    fewest = max(int(np.ceil(2 * np.log2(_FEWEST_NODES / cells))), _FEWEST_HALVINGS)
    finest = int(np.floor(2 * np.log2(most / cells)))
    if finest <= fewest:
        return None
    law = _solve(scale, span, ends, duration, steps, fewest)
    for halvings in range(fewest + 1, finest + 1):
        coarser, law = law.moments, _solve(scale, span, ends, duration, steps, halvings)
        change = np.abs((law.moments - coarser) / law.moments[1]).max((0, 1))
        good = (change < _TOLERANCE) & law.smooth & (not _hides_a_feature(scale, law.chain))
        hopeless = law.smooth & (change > _TOLERANCE * 8.0 ** (finest - halvings))
        if (good | hopeless | law.cramped).all():
            break
    return law, good


def settle(
    diagnose: ScaleTable, states: Ends, duration: float, steps: int
) -> tuple[ScaleTable, Law, Bool[np.ndarray, " rows"]] | None:
    """A law over a range that holds every route, and the rows for which it is accurate."""
    scale, actions = diagnose, np.full(states.shape[1], -np.inf)
    for attempt in range(_WIDENINGS):
        span = reach(scale, scale.position(states), duration, 1.5 * _MARGIN, actions)
        if not span[0] < span[1]:
            return None
        scale = diagnose.refined(*span)
        ends = scale.position(states)
        span = with_near_bounds(scale, *reach(scale, ends, duration, 1.5 * _MARGIN, actions))
        refined = _refine(scale, span, ends, duration, steps)
        if refined is None:
            return None
        law, good = refined
        found = np.where((good | law.cramped) & np.isfinite(law.actions), law.actions, -np.inf)
        low, high = reach(scale, ends, duration, _MARGIN, found)
        if span[0] <= low and high <= span[1]:
            # Paths that are still cramped have come to where the model stops being finite.
            return scale, law, good & ~law.cramped
        # Paths can rest at an end of the lattice, so the true action may be far higher.
        actions = np.maximum(actions, found) + law.cramped * _MARGIN * 2**attempt
    return None
