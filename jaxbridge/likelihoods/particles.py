"""The likelihood of a hidden state, by guided particle filters on two grids.

In a fit the centres and the resamplings are held, which makes it smooth in the parameters.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray

from jaxbridge.core.checks import detached
from jaxbridge.core.compiling import can_read, namespace
from jaxbridge.core.each import at, for_each, stacked
from jaxbridge.core.platforms import power_of_two_above
from jaxbridge.hidden.particles import Genealogy, Run, Seed
from jaxbridge.hidden.proposal import (
    MOST_STEPS,
    Common,
    Order,
    Proposal,
    centred,
    checked,
    filtered,
    raise_if_impossible,
    resolved,
    seed_of,
)
from jaxbridge.hidden.steps import Grid
from jaxbridge.likelihoods.base import (
    GOOD_ERROR,
    MOST_CORRECTION,
    Estimate,
    Likelihood,
    MaybeNone,
    Model,
    spoilt_unless,
)
from jaxbridge.likelihoods.hidden import HiddenLikelihood, LaneSum, is_valid
from jaxbridge.models.forcing import is_unresolved, why_steps_fail

_PARTICLES, _FEWEST_PARTICLES, _MOST_PARTICLES = 512, 64, 2**15  # in each run
_REPLICATES = 2
_STORED = 2**23  # links times particles, which a gradient and a genealogy must keep
_MOST_POINTS = 2**27  # the steps of all the particles of a run
_LONGEST_STEP = 0.25  # in relaxation times; the coarse grid has twice that
_AT_A_STICKY_BOUND = 0.1  # the error allowed for, in a link whose paths all meet one


class _Lanes(NamedTuple):
    proposal: Proposal
    number: Int[Any, " lanes"]  # which settles a lane's noise
    genealogy: Genealogy | None  # of each replicate on each grid
    variances: Float[Any, "lanes replicates grids"] | None  # of those runs


class _Filters(LaneSum):
    """The likelihood for one proposal."""

    rows: _Lanes | MaybeNone
    seed: Seed
    num_particles: int = eqx.field(static=True)

    def runs(self, model: Model, lanes: _Lanes, records: bool = False) -> Run:
        halves = (False, True)[: 1 + self.view.has_grid]
        grids = stacked([Grid.of(self.view, lanes.proposal.num_steps, own) for own in halves])

        # The two grids of a replicate share their noise.
        def order(lane: Any, replicate: Any, grid: Any) -> Order:
            own, past = at(lanes[:2], lane), at(lanes.genealogy, (lane, replicate, grid))
            return Order(
                own[0], at(grids, grid), self.seed, own[1], replicate.astype(np.int32), past
            )

        common: Common = self.view, model, self.num_particles, records
        shape = len(lanes.number), _REPLICATES, len(halves)
        return for_each(filtered, common, shape, order, lanes, self.seed)

    def estimate(self, lanes: _Lanes, runs: Run) -> Estimate:
        xp, values = namespace(runs.log_densities), runs.log_densities.sum(3)
        variances = runs.variances.sum(3) if lanes.variances is None else lanes.variances
        means = xp.logaddexp(values[:, 0], values[:, 1]) - math.log(_REPLICATES)
        change, variances = (means[:, 0] - means[:, -1]) / 3, variances.mean(1) / _REPLICATES
        variance = (
            (16 * variances[:, 0] + variances[:, 1]) / 9 if self.view.has_grid else variances[:, 0]
        )
        # Errors that the two grids may share, and which no other lane's must cancel.
        demands, steps = lanes.proposal.demands, lanes.proposal.num_steps
        unresolved = is_unresolved(demands.forcing, demands.wall, steps)
        unresolved |= ~(demands.relaxations <= steps)
        unseen = _AT_A_STICKY_BOUND * demands.sticking.sum(1)  # they all have one sign
        unseen = xp.where(unresolved.any(1), np.inf, unseen + lanes.proposal.lost)
        # One replicate on one grid carries more of both errors.
        return Estimate(
            means[:, 0] + xp.minimum(change, MOST_CORRECTION),
            values[:, 0, 0],
            variance,
            xp.where(unseen > GOOD_ERROR / 10, unseen + abs(change), change),
        )

    def on_host(self, model: Model) -> Estimate:
        """By the program of the pilots."""
        return self.estimate(self.rows, self.runs(model, self.rows)).total()

    def terms(self, model: Model, rows: _Lanes) -> Estimate:
        return spoilt_unless(is_valid(model), self.estimate(rows, self.runs(model, rows)))


class ParticleLikelihood(HiddenLikelihood):
    key: PRNGKeyArray
    in_a_fit: bool = eqx.field(static=True)
    num_particles: int = eqx.field(static=True, default=0)
    filters: _Filters | MaybeNone = None
    found: Estimate | None = None
    is_local = holds_data = True

    def _proposal(self, model: Model) -> Proposal:
        """The grid never becomes coarser."""
        steps = self.num_steps or self.first_steps
        if self.given_steps:
            return centred(self.view, model, self.rows, Grid.of(self.view, steps))
        return resolved(self.view, model, self.rows, steps, _LONGEST_STEP)

    def adapted(self, model: Model) -> Self:
        proposal, links = self._proposal(model), self.rows.row.size
        stored = power_of_two_above(_STORED / links + 1) // 2
        count = self.num_particles or int(np.clip(stored, _FEWEST_PARTICLES, _PARTICLES))
        seed, steps = seed_of(self.key), proposal.num_steps
        on_host = can_read(proposal, seed, model)
        common = self.view, model, count, (records := self.in_a_fit)
        proposal, pilot = checked(common, proposal, Grid.of(self.view, steps), seed)
        raise_if_impossible(proposal, pilot, self.data, model)
        lanes = _Lanes(proposal, np.arange(self.num_rows, dtype=np.int32), None, None)
        filters, found = _Filters(lanes, self.view, seed, count, devices=self.devices), None
        if on_host:
            runs = filters.runs(model, lanes, records)
            with np.errstate(all="ignore"):
                found = filters.estimate(lanes, runs).total()
            if records:
                lanes = lanes._replace(genealogy=runs.genealogy, variances=runs.variances.sum(3))
                filters = dataclasses.replace(filters, rows=lanes)
        return dataclasses.replace(
            self, num_steps=steps, num_particles=count, filters=filters, found=found
        )

    def why_coarse(self) -> str:
        if (proposal := detached(self.filters.rows.proposal)).lost.sum() > GOOD_ERROR:
            return (
                "The hidden path has modes that the particles do not reach, so no grid will help. "
                "That happens if a value fits several states, as a square or an angle does, or a "
                "whole range, as a censored one does, or if the data shift by far more than the "
                "model's noise allows."
            )
        return why_steps_fail(proposal.demands.forcing, self.num_steps, proposal.demands.sticking)

    def found_in_adapting(self) -> Estimate | None:
        return self.found

    def refined(self, estimate: Estimate, accurate: bool) -> Self | None:
        """Takes more steps or more particles, whichever error is the larger."""
        lost = self.filters.rows.proposal.lost.sum()  # which no grid would win back
        estimate = estimate._replace(grid_change=np.maximum(estimate.grid_error - lost, 0))
        coarse = estimate.bias > GOOD_ERROR or estimate.grid_error > 2 * estimate.monte_carlo_error
        steps, count, links = self.num_steps, self.num_particles, self.rows.row.size
        sticks = self.filters.rows.proposal.demands.sticking.max() > 0.5 and steps >= 64
        if coarse and self.view.has_grid and not (self.given_steps or sticks):
            steps *= 2 if estimate.grid_error < 4 * GOOD_ERROR else 4
        elif estimate.monte_carlo_error > GOOD_ERROR or not coarse:
            room = 2 * _STORED if self.in_a_fit else _MOST_POINTS // steps
            count = min(4 * count, power_of_two_above(room / links + 1) // 2, _MOST_PARTICLES)
        too_dear = steps > MOST_STEPS or links * steps * count > _MOST_POINTS
        if accurate or too_dear or (steps, count) <= (self.num_steps, self.num_particles):
            return None
        return dataclasses.replace(self, num_steps=steps, num_particles=count, filters=None)

    def __call__(self, model: Model) -> Estimate:
        return self.filters(model)

    def terms(self, model: Model, rows: _Lanes) -> Estimate:
        return self.filters.terms(model, rows)

    def blocks(self) -> Sequence[Likelihood]:
        return self.filters.blocks()
