"""The rules for the density of a scalar model that gives only its equation.

Each gives a row's log density with its error, which is ∞ where the rule does not hold.
"""

import dataclasses
from typing import Any, Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxbridge.bridges.problem.types import Interval
from jaxbridge.core.checks import detached
from jaxbridge.core.compiling import namespace
from jaxbridge.data.intervals import Intervals
from jaxbridge.lamperti.bijector import Window
from jaxbridge.lamperti.diffusion import LampertiDiffusion, is_regular_at
from jaxbridge.lamperti.smoothness import rounding_on_lamperti_scale
from jaxbridge.lamperti.transform import Table
from jaxbridge.lattice.breaks import Breaks
from jaxbridge.lattice.densities import shared_densities
from jaxbridge.lattice.reach import reach
from jaxbridge.lattice.short import short_densities
from jaxbridge.likelihoods.base import Estimate
from jaxbridge.likelihoods.quadrature.routes import Steady, along_routes
from jaxbridge.models.diffusion import Diffusion, noise_at, parameters_valid

Mask = Bool[Any, " rows"]
Column = Float[Any, " rows"]

_STRAYING = 3.0  # in √T; a Brownian bridge goes further once in 10⁸
_UNLIKE = 3.0
_MISPLACED = 1e-4  # in √T
_LONGEST_SHORT_GAP = 2.0  # in relaxation times
_NODES_IN_A_SPREAD = 5  # √T, of the shortest gap on a lattice


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Rule:
    kind: Literal["short", "shared", "moving"]
    size: int = 0  # the nodes of a shared lattice, or the time steps of a moving one
    digits: int = 0  # of the count of a shared lattice's steps
    is_even: bool = False  # all rows have one duration
    is_apart: bool = False  # each row has a lattice of its own
    pieces: int = 0  # of an interval, under an equation that changes in time
    room: int = 0  # for the breaks in time at which those pieces end

    @property
    def rows_at_once(self) -> int:
        if self.kind == "moving":
            return int(np.clip(1024 / self.size**0.75 // 16 * 16, 8, 256))
        if self.is_apart:
            return 4
        return 2048 if self.is_even or self.kind == "short" else 256


class Survey(NamedTuple):
    """What is known of rows before any rule is tried."""

    y: Float[Any, "2 rows"]
    relaxations: Column
    speeds: Column  # |μ|
    is_rough: Mask  # near a boundary, a jump or a wall
    is_broken: Mask  # near one of the last two
    is_valid: Mask

    @property
    def may_be_short(self) -> Mask:
        return ~self.is_rough & (self.relaxations < _LONGEST_SHORT_GAP)

    def is_unlike(self, other: Self) -> bool:
        """Whether the range on the Lamperti scale, or the stiffness, differs severalfold."""
        sizes = [[np.ptp(x.y) + 1e-300, 1 + np.median(x.relaxations)] for x in (self, other)]
        return bool((np.max(sizes, 0) > _UNLIKE * np.min(sizes, 0)).any())

    def companions(self, durations: Column, wanted: Mask, size: int) -> Mask:
        """One of the wanted rows, with all others that a lattice of this size can serve too."""
        xp = namespace(self.y, durations, wanted)
        urgent = wanted & (self.is_rough | ~(wanted & self.is_rough).any())
        seed, margins = xp.where(urgent, durations, np.inf).argmin(), _STRAYING * xp.sqrt(durations)
        lows, highs = self.y.min(0) - margins, self.y.max(0) + margins
        half = (
            xp.maximum(
                size * xp.sqrt(durations[seed]) / _NODES_IN_A_SPREAD, highs[seed] - lows[seed]
            )
            / 2
        )
        wanted = wanted & (durations > 0.9 * durations[seed]) & (highs - lows <= 2 * half)
        centre = (xp.where(wanted, lows, np.inf).min() + xp.where(wanted, highs, -np.inf).max()) / 2
        centre = xp.clip(centre, highs[seed] - half, lows[seed] + half)
        is_inside = (lows >= centre - half) & (highs <= centre + half)
        return (wanted & is_inside) | (np.arange(len(durations)) == seed)


def with_errors(levels: Float[Array, "2 rows"], counts: Mask) -> Estimate:
    """The errors add up to the size of the changes' sum, plus the root of that of their squares."""
    best, crude = levels
    change = lax.stop_gradient(best - crude)
    known = jnp.where(counts & jnp.isfinite(change), change, 0)
    sizes, tiny = jnp.abs(known), float(jnp.finfo(best.dtype).tiny)
    errors = sizes * (
        jnp.abs(known.sum()) / (sizes.sum() + tiny) + sizes / (jnp.linalg.norm(known) + tiny)
    )
    return Estimate(
        best, crude, jnp.zeros_like(best), jnp.where(jnp.isfinite(change), errors, jnp.inf)
    )


def _states(rows: Intervals) -> Float[Array, "2 rows"]:
    return jnp.stack([rows.start, rows.end])


class Site(NamedTuple):
    """A model that does not change, on its Lamperti scale near some rows."""

    scale: LampertiDiffusion
    breaks: Breaks | None

    @classmethod
    def of(
        cls, model: Diffusion, rows: Intervals, searches: bool, window: Window | None = None
    ) -> Self:
        window = window or Window.around(model, _states(rows), rows.duration.min())
        scale = LampertiDiffusion.of(model, window)
        # They only part the drift in two, and no density depends on where.
        site = cls(dataclasses.replace(scale, boundaries=detached(scale.boundaries)), None)
        if not searches:
            return site
        longest = lax.stop_gradient(rows.duration.max())
        return cls(site.scale, Breaks.within(detached(site.scale), site._span(rows), longest))

    def _span(self, rows: Intervals) -> Any:
        still, rows = detached((self.scale, rows))
        states = _states(rows)
        ends = still.to_lamperti(jnp.stack([states.min(), states.max()]))
        return reach(still, ends, rows.duration.max())

    def _is_broken(self, rows: Intervals, low: Array, high: Array) -> Mask:
        """A noise that the table of its transform cannot follow counts too."""
        still, rows = detached((self.scale, rows))
        is_broken = jnp.zeros(len(low), bool)
        if isinstance(still.transform, Table):
            y, noise = still.to_lamperti(states := _states(rows)), noise_at(still.model, states)
            allowed = rounding_on_lamperti_scale(still, y, states, noise)
            allowed += _MISPLACED * jnp.sqrt(rows.duration)[None]
            is_broken = (jnp.abs(still.from_lamperti(y) - states) / noise > allowed).any(0)
        return (
            is_broken
            if self.breaks is None
            else is_broken | self.breaks.disturb(low, high, rows.duration)
        )

    def is_valid(self, rows: Intervals) -> Mask:
        model, rows = detached((self.scale.model, rows))
        is_regular = is_regular_at(model, _states(rows)).all(0)
        return is_regular & parameters_valid(model) & (rows.duration > 0) & (rows.duration < np.inf)

    def survey(self, rows: Intervals) -> Survey:
        still, rows = detached((self.scale, rows))
        y, margins = still.to_lamperti(states := _states(rows)), _STRAYING * jnp.sqrt(rows.duration)
        drifts, slopes = jax.jvp(
            jnp.vectorize(still.drift_at_state), (states,), (noise_at(still.model, states),)
        )
        is_broken = self._is_broken(rows, y.min(0) - margins, y.max(0) + margins)
        is_rough = is_broken | (still.boundary_distance(y).min(0) < margins)
        relaxations = rows.duration * jnp.abs(slopes).max(0)
        return Survey(
            y, relaxations, jnp.abs(drifts).max(0), is_rough, is_broken, self.is_valid(rows)
        )

    def by(
        self, rule: Rule, rows: Intervals, counts: Mask, survey: Survey | None = None
    ) -> Estimate:
        """Rows that do not count must be copies of one that does."""
        scale, states = self.scale, _states(rows)
        if rule.kind == "shared":
            durations = rows.duration[: 1 if rule.is_even else None]
            lattice = detached(scale), self._span(rows), self.breaks
            levels = shared_densities(
                scale.model, *lattice, states, durations, rule.size, rule.digits
            )
            return with_errors(levels, counts)
        y = scale.to_lamperti(states)
        if rule.kind == "short":
            best, crude, errors = short_densities(scale, states, y, rows.duration)
            errors += 1e-14 * (y[1] - y[0]) ** 2 / rows.duration
            holds = (survey or self.survey(rows)).may_be_short
            return Estimate(best, crude, jnp.zeros_like(best), jnp.where(holds, errors, jnp.inf))
        columns = [*states, *y, rows.duration]
        intervals = Interval._make(columns + [None] * (len(Interval._fields) - len(columns)))
        estimate, visited = along_routes(Steady(scale), intervals, rule.size)
        errors = jnp.where(self._is_broken(rows, *visited), jnp.inf, estimate.grid_change)
        return estimate._replace(grid_change=errors)
