"""Draws of the whole path behind the data.

A candidate is one path of a small particle filter, weighted by the filter's estimate of the
likelihood. A Metropolis chain over such candidates has the right law (Andrieu, Doucet and
Holenstein 2010). Each subject has its own. A path is kept only as its seed, until it is chosen.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxbridge.bridges.independence import read_pilot
from jaxbridge.bridges.problem.types import COARSE_STEP, TARGET_STEP
from jaxbridge.bridges.vector.splitting import Points
from jaxbridge.core.checks import cast_floats, working_dtype
from jaxbridge.core.compiling import compiled
from jaxbridge.core.each import at, for_each
from jaxbridge.core.platforms import on_cpu, power_of_two_above, sized_up
from jaxbridge.core.status import Status
from jaxbridge.data.observations import Observations
from jaxbridge.engine.result import Bridges, BridgeStats
from jaxbridge.hidden.checks import checked_view
from jaxbridge.hidden.links import links_of, places_of_rows
from jaxbridge.hidden.particles import Seed, Seeds, fresh_normals, lineage, replayed, run_filter
from jaxbridge.hidden.proposal import MISSED, Order, Proposal, piloted
from jaxbridge.hidden.steps import Grid, Leap, Stage, Stepper
from jaxbridge.hidden.view import Hidden, View
from jaxbridge.models.diffusion import Diffusion
from jaxbridge.models.matrices import State, apply, product, solve
from jaxbridge.models.measurement import process_of

_FEWEST_STEPS = 16
_TARGET_VARIANCE, _MOST_PARTICLES = 0.25, 1024  # of a candidate's log weight
_PARTICLES_IN_VAIN = 8  # on a grid that is reported as too coarse, which more would not mend
_PILOT, _MOST_BURN_IN, _MOST_STUCK = 64, 100, 0.01
_NUMBERS_IN_A_BLOCK = 2**20
_MISPLACED = 0.03  # the chance of meeting a bound at which paths linger
_FILLING = np.array([2**30], np.int32)  # a pair of particles that no filter has


def _filled(leaps: Leap, seed: Seed, grid: Grid, start: State, end: State) -> Points:
    """The steps of a linear model between two states: a free path, moved to meet the end."""

    def forward(law: tuple[State, Array], own: tuple[Leap, State]) -> tuple[tuple, tuple]:
        (flow, shift, root), fresh = own
        covariance = product(flow, law[1], flow.T) + product(root, root.T)
        return (law := (apply(flow, law[0]) + shift + apply(root, fresh), covariance)), law

    def backward(force: State, own: tuple) -> tuple[State, State]:
        return apply(own[0].T, force), own[1] + apply(own[2], force)

    fresh = fresh_normals(seed, grid, len(start), jnp.asarray(_FILLING), None)[0][..., 0]
    first = start, jnp.zeros_like(leaps.flow[0])
    (last, whole), free = lax.scan(forward, first, (leaps, fresh))
    ridge = jnp.diag(jnp.where(jnp.diag(whole) > 0, 1e-10 * jnp.diag(whole), 1))
    return lax.scan(backward, solve(whole + ridge, end - last), (leaps.flow, *free), reverse=True)[
        1
    ]


def _points(stepper: Stepper, stage: Stage, landings: Points) -> Points:
    """The states at the ends of the steps."""

    def drifted(tick: Any, x: State) -> State:
        half = tick.root**2 / 2
        return stepper.drifted(stage.link, x, tick.middle + half / 2, half)

    return jax.vmap(drifted)(stage.ticks, landings)


@compiled
def _candidates(
    common: tuple[View, Hidden, int, int], job: tuple[Order, Bool[Array, ""]]
) -> tuple[Float[Array, "block links"], Float[Array, "block links times dim"]]:
    """Log weights at each subject's last link, and if wanted the paths. `purpose` says which."""
    (view, model, count, num_steps), (order, wanted) = common, job
    stepper, stages, guides = order.proposal.under(view, model, order.grid)
    links, output = stages.link, Grid.of(view, num_steps, even=True)
    leaps = stepper.even_leaps(links, output) if view.is_linear and num_steps > 1 else None

    def path(seeds: Seeds, places: Int[Array, " links"]) -> Array:
        ends, landings = replayed(stepper, stages, guides, order.grid, seeds, places, count)
        if view.is_pinned:
            ends = jnp.where(links.seen.reshape(ends.shape), links.values.reshape(ends.shape), ends)
        starts, stride = jnp.roll(ends, 1, axis=0), landings.shape[1] // num_steps
        if leaps is not None:
            inner = jax.vmap(_filled, (0, 0, None, 0, 0))(leaps, seeds, output, starts, ends)[
                :, :-1
            ]
        elif view.is_linear:
            inner = landings[:, :0]
        else:
            inner = jax.vmap(lambda *own: _points(stepper, *own))(stages, landings)
            if stages.outputs is None:
                inner = inner[:, stride - 1 : -1 : stride]
            else:
                inner = jax.vmap(lambda points, nodes: points[nodes[1:-1] - 1])(
                    inner, stages.outputs
                )
        points = jnp.concatenate([starts[:, None], inner, ends[:, None]], axis=1)
        return jax.vmap(jax.vmap(stepper.inside, (None, 0)))(links, points)[..., : view.size]

    def candidate(purpose: Int[Array, " links"]) -> tuple[Array, Array]:
        seeds = order._replace(purpose=purpose).seeds
        run = run_filter(stepper, stages, guides, order.grid, seeds, count)
        blank = jnp.zeros((len(seeds), num_steps + 1, view.size), links.duration.dtype)
        return run.log_densities, lax.cond(
            wanted, lambda: path(seeds, lineage(run, stages, seeds)), lambda: blank
        )

    return jax.vmap(candidate)(order.purpose)


class _Source(NamedTuple):
    """Numbered candidates for all the subjects."""

    common: tuple[View, Hidden, int, int]
    proposal: Proposal
    grid: Grid
    seed: Seed

    def _run(self, numbers: Int[np.ndarray, "draws subjects"], wanted: bool, keep: Any) -> Any:
        """`keep` chooses among the lanes, links and draws of a block's results."""
        (view, _, count, num_steps), links = self.common, self.proposal.links
        lanes, length = links.row.shape
        each = length * max(count, num_steps * view.width, self.proposal.num_steps * view.width)
        room = sized_up(_NUMBERS_IN_A_BLOCK) / each
        size = min(power_of_two_above(room), max(512 // count, 1) if on_cpu() else 2**12)
        parts = []
        for first in range(0, len(numbers), turn := size * max(2, 16 // lanes)):
            some = numbers[first : first + turn]
            blocks = np.resize(some, (-(-len(some) // size), size, some.shape[1])).astype(np.int32)

            def job(lane: Any, block: Any, blocks: Any = blocks) -> tuple[Order, Any]:
                purposes = blocks[block][:, links.subject[lane]]
                own = at(self.proposal, lane)
                return Order(own, self.grid, self.seed, np.int32(lane), purposes), np.bool_(wanted)

            found = for_each(_candidates, self.common, (lanes, len(blocks)), job)[wanted]
            found = found.reshape(lanes, -1, *found.shape[3:])[:, : len(some)]
            parts.append(keep(found.swapaxes(1, 2)))
        return np.concatenate(parts, axis=1)

    def log_weights(self, first: int, count: int) -> Float[np.ndarray, "subjects candidates"]:
        last = self.proposal.links.is_last
        numbers = np.tile(first + np.arange(count)[:, None], last.sum())
        weights = self._run(numbers, False, lambda own: own[last])
        return np.nan_to_num(weights, nan=-np.inf, neginf=-np.inf)

    def paths(self, numbers: np.ndarray, places: tuple, dtype: Any) -> np.ndarray:
        return self._run(numbers, True, lambda own: own[places].astype(dtype))


class _Chains(NamedTuple):
    chosen: Int[np.ndarray, "samples subjects"]
    acceptance: Float[np.ndarray, " subjects"]
    mixed: Bool[np.ndarray, " subjects"]
    burn_in: int

    @property
    def effective(self) -> Float[np.ndarray, " subjects"]:
        """Draws are independent, unless they are the same."""
        repeats = (np.unique(own, return_counts=True)[1] for own in self.chosen.T)
        return np.array([own.sum() ** 2 / np.sum(own**2) for own in repeats])


def _run_chains(source: _Source, num_samples: int) -> _Chains:
    with np.errstate(all="ignore"):
        weights: Any = source.log_weights(0, _PILOT)
        burn_in = int(read_pilot(weights, _MOST_BURN_IN).burn_in.max())
        spacing = -(-burn_in // 4)
        weights = source.log_weights(_PILOT, count := max(burn_in + spacing * num_samples, _PILOT))
        logs = np.log(np.random.default_rng(np.asarray(source.seed)).uniform(size=weights.shape))
        states, subjects = np.zeros((count, len(weights)), int), np.arange(len(weights))
        for step in range(1, count):
            stays = logs[:, step] >= weights[:, step] - weights[subjects, states[step - 1]]
            states[step] = np.where(stays, states[step - 1], step)
        check = read_pilot(weights, 4 * _MOST_BURN_IN)
    chosen = states[count - 1 - spacing * np.arange(num_samples)]
    mixed = (check.stuck < _MOST_STUCK * count) & (check.burn_in <= max(8 * burn_in, _MOST_BURN_IN))
    return _Chains(
        _PILOT + chosen, (np.diff(states, axis=0) > 0).mean(0), np.asarray(mixed), burn_in
    )


def _num_particles(variances: np.ndarray, proposal: Proposal) -> int:
    """From each link's share of the variance of one particle."""
    worst = np.bincount(proposal.links.subject.ravel(), variances.ravel()).max()
    return max(
        2, power_of_two_above(min(4 * math.sqrt(worst) + worst / _TARGET_VARIANCE, _MOST_PARTICLES))
    )


def smooth(
    key: PRNGKeyArray, model: Hidden, data: Observations, num_samples: int, num_steps: int
) -> Bridges:
    """Paths given all the data, one row for each interval. A sample is one path across the rows."""
    dtype = working_dtype(model)
    with jax.enable_x64(True):
        view = checked_view(model := cast_floats(model, np.float64), data)
        view = dataclasses.replace(view, num_outputs=num_steps if view.room else 1)
        links = links_of(data, view.integrates, splits=False)
        steps = num_steps * -(-_FEWEST_STEPS * (1 + view.is_pinned) // num_steps)
        steps = (4 if view.changes_in_time else 1) if view.is_linear else steps
        proposal, grid, seed, variances = piloted(key, view, model, data, links, steps, TARGET_STEP)
        count, steps = _num_particles(variances, proposal), proposal.num_steps
        is_fine = proposal.demands.relaxations.max() <= COARSE_STEP * steps
        is_fine &= proposal.demands.sticking.max() <= _MISPLACED
        count = min(
            count, most := min(16 * count, _MOST_PARTICLES) if is_fine else _PARTICLES_IN_VAIN
        )
        source = _Source((view, model, count, num_steps), proposal, grid, seed)
        ones = np.ones(links.is_last.sum())
        chains = _Chains(np.outer(np.arange(num_samples), ones).astype(int), ones, ones > 0, 0)
        while not view.is_gaussian:  # bounded by the particles
            chains = _run_chains(source, num_samples)
            if chains.mixed.all() or 4 * count > most:
                break
            # The pilot missed the weights' long tail.
            source = source._replace(common=(view, model, count := 4 * count, num_steps))
        places = at(places_of_rows(links), data.end_rows)
        paths = source.paths(chains.chosen, places, dtype)
    ok, subjects = np.isfinite(paths).all((2, 3)), links.subject[places]
    paths[~ok] = np.nan
    relaxations, forcing, sticking, _ = at(proposal.demands, places)
    coarse = ~(relaxations <= COARSE_STEP * steps) | (forcing > 2 * steps) | (sticking > _MISPLACED)
    torn = links.subject[proposal.lost > MISSED]  # between modes, of which the chain has one
    name = "Kalman smoother" if view.is_gaussian else "Particle smoother"
    stats = BridgeStats(
        acceptance_rate=jax.device_put(chains.acceptance[subjects].astype(dtype)),
        effective_sample_size=jax.device_put(chains.effective[subjects].astype(dtype)),
        mixed=jax.device_put(chains.mixed[subjects] & ~np.isin(subjects, torn)),
        burn_in=jax.device_put(np.full(len(paths), chains.burn_in, np.int32)),
        step_too_coarse=jax.device_put(coarse),
        _stage=jax.device_put(np.zeros(len(paths), np.int32)),
        _stage_names=(name,),
        substeps=max(1, steps // num_steps),
    )
    status = np.where(ok, Status.OK.value, Status.NOT_FINITE.value).astype(np.int32)
    paths = paths[..., 0] if isinstance(process_of(model), Diffusion) else paths
    ends = data.times[data.start_rows], data.times[data.end_rows]
    times: Any = np.linspace(*ends, num_steps + 1, axis=1)
    return Bridges(jax.device_put(paths), times, jax.device_put(status), stats)
