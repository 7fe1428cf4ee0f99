"""Finds the centres and the grid that suit a model, and checks the guide against a blind filter.

A guide follows one mode of the path, and no weight of its own shows another. A filter that looks
at no row in advance has no such bias. It is used instead where it does better than the guided one,
finds clearly more of the likelihood, or finds a part of it on paths that the guide does not reach.
What neither of them reaches is counted as an error.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbridge.bridges.vector.demands import bounds_met
from jaxbridge.core.checks import detached
from jaxbridge.core.compiling import can_read, compiled, namespace
from jaxbridge.core.each import at, for_each
from jaxbridge.core.noise import threefry
from jaxbridge.core.platforms import power_of_two_above
from jaxbridge.data.observations import Observations
from jaxbridge.hidden.checks import no_start
from jaxbridge.hidden.guide import BLIND, FAR, Centres, Guide, Sight, find_centres, guide_for
from jaxbridge.hidden.links import Link
from jaxbridge.hidden.particles import Run, Seed, Seeds, run_filter, seeds_from
from jaxbridge.hidden.start import Stationary
from jaxbridge.hidden.steps import Grid, Stage, Stepper
from jaxbridge.hidden.view import Hidden, View
from jaxbridge.lamperti.barriers import Walls, refuse_a_jump, walls_of
from jaxbridge.models.forcing import steps_to_follow
from jaxbridge.models.inhomogeneous import vector_at
from jaxbridge.models.matrices import State
from jaxbridge.models.measurement import process_of
from jaxbridge.models.signatures import title
from jaxbridge.models.vector import VectorDiffusion
from jaxbridge.models.vector_stiffness import rates_at

MOST_STEPS = 1024
_MOST_UNEVENNESS = 2.0  # relaxation times: beside a bound there is no limit, but paths soon leave
_CONTRADICTION = 3.5  # standard errors
MISSED = 0.02  # of a subject's likelihood; several times that is then at the edge of reach
_NOISY = 1.0  # the variance of one run
_PILOTS = 2**20  # sets their noise apart
_PILOT_POINTS, _MOST_PILOTS, _PILOT_PARTICLES = 2**21, 16, 512
_ROWS_AT_ONCE = 512

Common = tuple[View, Hidden, int, bool]
"""What the runs of a filter share: also its particles, and whether it keeps its genealogy."""
Column = Float[Any, "*lanes links"]


class Demands(NamedTuple):
    """What each link asks of the time steps, at its centres."""

    relaxations: Column
    forcing: Column  # the steps that the equation's change in time, or a narrow wall, calls for
    sticking: Column  # the chance of meeting a bound at which paths linger
    wall: Column  # the part of `forcing` that keeps steps from leaping a wall


def demands_at(stepper: Stepper, links: Link, states: Float[Array, "links 2 dim"]) -> Demands:
    view, process = stepper.view, process_of(stepper.model)
    plain = Stepper(View("noisy", view.size), process)

    def of_link(own: tuple[Link, Array]) -> Demands:
        link, ends = own[0], own[1][:, : view.size]
        relaxations = forcing = sticking = zero = jnp.zeros_like(link.duration)
        if not view.is_linear:
            model = plain.at(link, link.duration / 2)
            ends = jax.vmap(functools.partial(plain.inside, link))(ends)
            rates = link.duration * jax.vmap(functools.partial(rates_at, model))(ends).max(0)
            relaxations = rates[0] + 2 * jnp.fmin(rates[1], _MOST_UNEVENNESS)
            chance, dimension, _ = bounds_met(model, ends, link.duration)
            sticking = jnp.where(dimension < 0.99, chance, 0)
        if view.changes_in_time:
            forcing = steps_to_follow(process, link.before, ends[0], link.duration, link.partition)
        if link.partition is not None and not view.is_linear:  # as in `VectorProblem._steps`
            is_cut = link.partition.num_breaks > 0
            relaxations *= jnp.where(is_cut, 2, 1)
            forcing += jnp.where(is_cut & (view.num_outputs > 1), 2 * view.num_outputs, 0)
        parts = relaxations, forcing, sticking, zero
        return Demands._make(jnp.where(link.duration > 0, part, zero) for part in parts)

    return lax.map(of_link, (links, states), batch_size=min(_ROWS_AT_ONCE, len(states)))


def _walls(stepper: Stepper, links: Link, states: Float[Array, "links 2 dim"]) -> Walls:
    size, first = stepper.view.size, at(links, 0)
    typical = vector_at(process_of(stepper.model), first.before)
    return walls_of(typical, states[..., :size].reshape(-1, size), links.duration.max())


class Proposal(NamedTuple):
    """All that a filter needs besides the model, for one lane or for several."""

    links: Link
    stationary: Stationary | None
    centres: Centres
    demands: Demands
    sight: Sight
    lost: Float[Any, "*lanes"]  # the log-likelihood of modes that its filter is known not to reach

    @property
    def num_steps(self) -> int:
        return self.centres.landings.shape[-2]

    def under(self, view: View, model: Hidden, grid: Grid) -> tuple[Stepper, Stage, Guide]:
        """For one lane, and any model near the one that it was found for."""
        stepper = Stepper.of(view, model, self.links, self.stationary)
        stages = stepper.stages(self.links, grid)
        centres = self.centres.on(grid, self.links)
        return stepper, stages, guide_for(stepper, stages, centres, self.sight)


@compiled
def _centred(common: tuple[View, Hidden], job: tuple[Link, Grid]) -> tuple[Proposal, State, State]:
    stepper = Stepper.of(*common, job[0])
    stages = stepper.stages(links := stepper.cut(job[0]), job[1])
    centres = find_centres(stepper, stages)
    ends = jax.vmap(stepper.close)(stages, centres.landings[:, -1])
    states = jnp.stack([centres.landings[:, centres.landings.shape[1] // 2], ends], axis=1)
    demands = demands_at(stepper, links, states)
    walls = _walls(stepper, links, states)
    wall = links.duration / walls.safe_step
    demands = demands._replace(forcing=jnp.maximum(demands.forcing, wall), wall=wall)
    jump = (
        walls.jump
        if isinstance(process_of(stepper.model), VectorDiffusion)
        else np.nan * walls.jump
    )
    lost = jnp.where(jnp.isnan(jump[0]), jnp.zeros_like(jump[0]), jnp.inf)
    proposal = Proposal(links, stepper.stationary, centres, demands, jnp.asarray(FAR), lost)
    return proposal, stages.start.mean[0] + stages.start.root[0].sum(1), jump


def centred(view: View, model: Hidden, links: Link, grid: Grid) -> Proposal:
    """With the guide that looks at all the rows."""
    common, lanes = detached((view, model)), links.row.shape[:1]
    links = detached(links)
    proposal, start, jumps = for_each(
        _centred, common, lanes, lambda lane: (at(links, lane), grid), links
    )
    if can_read(start):
        check_start(view, model, start)
        refuse_a_jump(process_of(model), jumps)
    return proposal


def check_start(view: View, model: Hidden, start: Any) -> None:
    if np.isfinite(start).all():
        return
    if view.start == "initial":
        raise ValueError(f"{title(process_of(model))}.initial must return finite numbers.")
    raise no_start(process_of(model), "At these parameters it has none that is stationary")


def resolved(
    view: View, model: Hidden, links: Link, num_steps: int, step: float, even: bool = False
) -> Proposal:
    """`centred`, on as many times `num_steps` as keep each step below so many relaxation times."""
    while True:  # bounded: the steps at least double
        proposal = centred(view, model, links, Grid.of(view, num_steps, even=even))
        if not (can_read(proposal) and view.has_grid) or 2 * num_steps > MOST_STEPS:
            return proposal
        relaxations, forcing = (np.max(own) for own in proposal.demands[:2])
        if (factor := np.maximum(relaxations / step, forcing / 2) / num_steps) <= 1:
            return proposal
        # Steps that are far too long give centres that mean nothing.
        num_steps *= power_of_two_above(np.fmin(factor, min(4, MOST_STEPS // num_steps)))


def seed_of(key: PRNGKeyArray) -> Seed:
    return jax.random.bits(key, (2,), jnp.uint32)


def lane_seeds(seed: Seed, lane: Any, purpose: Any, count: int) -> Seeds:
    """One for each link."""
    numbers = (jnp.asarray(own).astype(jnp.uint32) for own in (lane, purpose))
    return seeds_from(jnp.stack(jnp.broadcast_arrays(*threefry(seed, *numbers))), count)


class Order(NamedTuple):
    """A filter to run. Its noise follows from the seed, the lane's number and the purpose."""

    proposal: Proposal
    grid: Grid
    seed: Seed
    lane: Any
    purpose: Any
    genealogy: Any = None

    @property
    def seeds(self) -> Seeds:
        return lane_seeds(self.seed, self.lane, self.purpose, len(self.proposal.links.row))


@compiled
def filtered(common: Common, order: Order) -> Run:
    view, model, count, records = common
    own = order.proposal.under(view, model, order.grid)
    spreads = order.proposal.centres.spreads
    run = run_filter(*own, order.grid, order.seeds, count, order.genealogy, spreads=spreads)
    return run if records else run._replace(genealogy=None)  # type: ignore[arg-type]


class Pilot(NamedTuple):
    """What the chosen filter did in each lane."""

    variances: Column  # of one run
    impossible: Any  # the links at which both filters ended


def _out_of_reach(runs: Run, is_last: Any) -> Any:
    """The log-likelihood that the guide of each lane clearly misses.

    The mass out of reach is estimated without bias, however noisy the filter. So by Markov's
    inequality a filter that has lost its way seldom raises a false alarm.
    """
    xp = namespace(runs.log_densities)
    values = xp.nan_to_num(runs.log_densities, nan=-1e300, neginf=-1e300)
    masses = xp.exp(values - values.max((1, 2), keepdims=True))
    strays = xp.nan_to_num(masses * runs.strays).mean(2)
    allowed = MISSED * masses[:, 0].mean(1) + 10 * strays[:, 0]
    missed = xp.log1p(strays[:, 1] / (masses[:, 0].mean(1) + 1e-30))
    return xp.where(is_last & (strays[:, 1] > allowed), missed, 0).sum(1)


def checked(
    common: Common,
    proposal: Proposal,
    grid: Grid,
    seed: Seed,
    sight: Sight = FAR,
) -> tuple[Proposal, Pilot]:
    """With this sight in each lane, or none if that is better."""
    common, sights = detached(common), np.stack([sight, BLIND])

    def order(lane: Any, kind: Any, turn: Any) -> Order:
        own = at(proposal, lane)._replace(sight=at(sights, kind))
        return Order(own, grid, seed, lane.astype(np.int32), (_PILOTS + turn).astype(np.int32))

    points, repeats = proposal.links.row.size * proposal.num_steps * common[2], 1
    if can_read(common, proposal, seed):
        repeats = int(np.clip(_PILOT_POINTS // points, 1, _MOST_PILOTS))
    shape = len(proposal.sight), len(sights), repeats
    runs = for_each(filtered, common, shape, order, proposal, seed)
    xp = namespace(runs.log_densities)
    with np.errstate(all="ignore"):
        values = xp.nan_to_num(runs.log_densities.sum(3), nan=-1e300, neginf=-1e300)
        top = values.max(2)
        guided, blind = (top + xp.log(xp.exp(values - top[..., None]).mean(2))).T
        variances = xp.nan_to_num(runs.variances, nan=1).mean(2)
        of_guided, of_blind = variances.sum(2).T / repeats
        margin = _CONTRADICTION * xp.sqrt(of_guided + of_blind) + 1e-3
        is_blind = blind - guided > xp.where(of_blind < of_guided, -margin, margin)
        missed = _out_of_reach(runs, proposal.links.is_last)
        if (tails := proposal.centres.tails) is not None:
            # The guide is then seldom whole, so a wary filter serves wherever it is good enough.
            keeps_up = guided - blind < margin / _CONTRADICTION
            is_blind |= tails.are_heavy & (of_blind * repeats < _NOISY) & keeps_up
        # Each may find what the other cannot. Then the one that loses less serves, and says so.
        shortfall = xp.where(missed > 0, xp.maximum(guided - blind - margin, 0), 0)
        is_blind |= missed > shortfall
        lost = xp.where(is_blind, shortfall, missed)
    if tails is not None:  # an error of unknown size
        lost = xp.where(tails.hide_a_leap, lost + 1, lost)
    ended = runs.impossible.any(2).any(1) & (top.max(1) < -1e299)[:, None]
    pilot = Pilot(xp.where(is_blind[:, None], variances[:, 1], variances[:, 0]), ended)
    chosen = at(sights, is_blind.astype(np.int32))
    return proposal._replace(sight=chosen, lost=proposal.lost + lost), pilot


def raise_if_impossible(
    proposal: Proposal, pilot: Pilot, data: Observations, model: Hidden
) -> None:
    if not can_read(proposal, pilot, data):
        return
    owner = title(process_of(model))
    if (blur := proposal.centres.blur) is not None and (blur == 0).any():
        lane, link, column = np.argwhere(blur == 0)[0]
        raise ValueError(
            f"{data.cite(proposal.links.row[lane, link], True)} shows coordinate {column} "
            f"exactly, but {owner} gives that no noise of its own. Give it some, or a "
            "log_observation."
        )
    if pilot.impossible.any():
        row = proposal.links.row[tuple(np.argwhere(pilot.impossible)[0])]
        raise ValueError(
            f"{data.cite(row, True)} is impossible at every state that {owner} reaches there: its "
            "log_observation is −∞ or NaN. Check that value, and the parameters."
        )


def piloted(
    key: PRNGKeyArray,
    view: View,
    model: Hidden,
    data: Observations,
    links: Link,
    num_steps: int,
    step: float,
    sight: Sight = FAR,
) -> tuple[Proposal, Grid, Seed, Column]:
    """On the host: a checked proposal on even steps, and each link's variance for one particle."""
    proposal = resolved(view, model, links, num_steps, step, even=True)
    grid, seed = Grid.of(view, proposal.num_steps, even=True), seed_of(key)
    pilot = Pilot(np.zeros(links.row.shape), np.zeros(links.row.shape, bool))
    if view.is_gaussian:
        proposal = proposal._replace(sight=np.broadcast_to(sight, proposal.sight.shape))
    else:
        common = view, model, _PILOT_PARTICLES, False
        proposal, pilot = checked(common, proposal, grid, seed, sight)
    raise_if_impossible(proposal, pilot, data, model)
    return proposal, grid, seed, _PILOT_PARTICLES * pilot.variances
