"""A particle filter under a guide. Its estimate of the likelihood is unbiased under any guide.

Particles are resampled only when their weights, with the outlook on later rows, have grown uneven.
A short series never needs that, and its estimate is then smooth in the model. The gradient passes
through a resampling by Fisher's identity, and with a recorded `Genealogy` it is the exact slope.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from jaxbridge.bridges.vector.particles import Weights, normalised, systematic
from jaxbridge.bridges.vector.splitting import Points
from jaxbridge.core.checks import detached
from jaxbridge.core.loops import fused_scan
from jaxbridge.core.noise import box_muller, open_unit_interval, threefry
from jaxbridge.core.scattering import group_sums
from jaxbridge.core.unrolling import together
from jaxbridge.hidden.guide import Guide, steered
from jaxbridge.hidden.steps import Grid, Stage, Stepper
from jaxbridge.hidden.tails import softened, widened
from jaxbridge.models.diffusion import Scalar
from jaxbridge.models.matrices import State, entrywise, lean_scan, small_scan
from jaxbridge.models.measurement import process_of

Seed = UInt32[Array, "2"]
Seeds = UInt32[Array, "links 2"]

_FEWEST_FAMILIES = 32  # the particles' share, one over this, from which they must still descend
_HOPELESS = 1e10
_REACH = 6.0  # of a guide, in its standard deviations
_UNIFORMS = 2**31  # the counter where those of normals end


def seeds_from(seed: Seed, count: int, purpose: Array | int = 0) -> Seeds:
    numbers = jnp.arange(count, dtype=jnp.uint32)
    return jnp.stack(threefry(seed, numbers, jnp.full_like(numbers, purpose)), axis=1)


def uniform_from(seed: Seed, number: int, dtype: Any) -> Scalar:
    return open_unit_interval(threefry(seed, jnp.uint32(number), jnp.uint32(_UNIFORMS))[0], dtype)


def fresh_normals(
    seed: Seed, grid: Grid, size: int, pairs: Int[Array, " pairs"], is_wary: Array | None
) -> tuple[Float[Array, "steps dim pairs"], Float[Array, " pairs"]]:
    """Those of one link, and log weights. The particles of a pair have opposite signs."""
    count = len(grid.share) * size
    counters = jnp.arange((count + 1) // 2, dtype=jnp.uint32)[:, None]
    both = box_muller(threefry(seed, pairs.astype(jnp.uint32)[None], counters), jnp.float32)
    normals = jnp.concatenate([both.real, both.imag])[:count].reshape(-1, size, len(pairs))
    normals = lax.optimization_barrier(normals).astype(grid.share.dtype)
    weights = jnp.zeros_like(normals[0, 0])
    if is_wary is not None:  # a coin for each pair: a pattern would show in the weights for long
        coins = threefry(seed, pairs.astype(jnp.uint32), jnp.uint32(_UNIFORMS + 1))[0]
        normals, weights = widened(normals, coins < np.uint32(2**31), is_wary)
    own, earlier = (jnp.asarray(grid.mixture)[:, side, None, None] for side in (0, 1))
    return own * normals + earlier * jnp.roll(normals, 1, axis=0), weights


def travel(
    stepper: Stepper, stage: Stage, guide: Guide, x: State, fresh: tuple[Array, ...]
) -> tuple[State, Scalar, Points]:
    """One particle through one link: its end, its log weight before the row, and its landings."""

    def step(carry: tuple[State, Scalar], own: tuple) -> tuple[tuple[State, Scalar], State]:
        ahead, noise, normals, ratio = steered(stepper, stage, own[:3], carry[0], jnp.stack(own[3]))
        landing = stepper.land(stage, own[0], ahead, noise, normals)
        return (landing, carry[1] + ratio), landing

    inputs, first = (stage.ticks, *guide[:2], fresh), (x, jnp.zeros((), x.dtype))
    (landing, weight), landings = small_scan(lean_scan, step, first, inputs)
    if (law := stepper.stationary) is not None:
        process, size = process_of(stepper.model), stepper.view.size
        weight += lax.cond(
            stage.link.is_first,
            lambda: law.log_weight(process, landing[:size]) - stepper.log_constant,
            lambda: jnp.zeros_like(weight),
        )
    return together(entrywise(stepper.close, len(x))(stage, landing)), weight, landings


def _travel_all(link: tuple[Stepper, Stage, Guide], states: Points, fresh: Array) -> Any:
    return jax.vmap(lambda x, own: travel(*link, x, own)[:2], (0, 1))(states, tuple(fresh))


_travel_guarded = eqx.filter_custom_jvp(_travel_all)


@_travel_guarded.def_jvp
def _slopes_of_survivors(primals: tuple, tangents: tuple) -> tuple:
    """A particle that explodes has no weight, but 0 × ∞ would be NaN. It borrows a sound slope."""
    link, states, fresh = primals
    ends, ratios = found = _travel_all(*primals)
    sound = (jnp.abs(ends) < _HOPELESS**3).all(1) & (ratios > jnp.nanmax(ratios) - _HOPELESS)
    donor = sound.argmax()
    fresh = jnp.where(sound[None, None], fresh, fresh[..., donor, None])

    def safely(link: tuple, states: Points) -> Any:
        return _travel_all(link, jnp.where(sound[:, None], states, states[donor][None]), fresh)

    return found, eqx.filter_jvp(safely, (link, states), tangents[:2])[1]


def spread_out(
    stepper: Stepper, stage: Stage, guide: Guide, grid: Grid, seed: Seed, states: Points
) -> tuple[Points, Weights]:
    """`travel` for all the particles."""
    pairs = jnp.arange(len(states) // 2)
    half, weights = fresh_normals(seed, grid, states.shape[1], pairs, guide.is_wary)
    fresh = jnp.concatenate([half, -half], axis=2).swapaxes(0, 1)
    run = _travel_all if stepper.view.is_linear else _travel_guarded
    ends, ratios = run((stepper, stage, guide), states, fresh)
    return ends, ratios + jnp.tile(weights, 2)


class Genealogy(NamedTuple):
    """The resamplings of one run."""

    happens: Bool[Array, " links"]
    parents: Int[Array, "links particles"]
    debts: Float[Array, "links particles"]  # what each child's log weight loses


class Run(NamedTuple):
    """For each link. A subject's terms are at its last link."""

    log_densities: Float[Array, " links"]
    variances: Float[Array, " links"]
    impossible: Bool[Array, " links"]  # the states were finite, but none could give the row
    strays: Float[Array, " links"]  # the share of the weight on paths that left the guide's reach
    genealogy: Genealogy
    watched: Any
    states: Points  # at the end of the lane, of equal weight


class _Swarm(NamedTuple):
    states: Points
    weights: Weights
    families: Int[Array, " particles"]  # the pair that each descends from
    strayed: Bool[Array, " particles"]


def _resampled(
    swarm: _Swarm, heights: Weights, seed: Seed, is_last: Array
) -> tuple[Array, Array, Array, Scalar]:
    """Parents, debts, families and a part of the variance, by the rule of Chan and Lai (2013)."""
    count, dtype = len(heights), heights.dtype
    shares, level = normalised(heights)
    parents = systematic(shares, uniform_from(seed, 0, dtype))
    masses = group_sums(shares, swarm.families, count // 2)
    variance = jnp.sum((masses - 2 / count) ** 2)
    # When few families are left they cannot show the variance. It is booked, and they start anew.
    anew = is_last | (variance > min(_FEWEST_FAMILIES / count, 0.2))
    families = jnp.where(anew, _pairs(count), swarm.families[parents])
    debts = jnp.nan_to_num(heights[parents] - level).astype(jnp.float32)
    return parents, debts, families, jnp.where(anew, variance, 0)


def _pairs(count: int) -> Int[Array, " particles"]:
    return jnp.arange(count, dtype=jnp.int32) % (count // 2)


def run_filter(
    stepper: Stepper,
    stages: Stage,
    guides: Guide,
    grid: Grid,
    seeds: Seeds,
    count: int,
    genealogy: Genealogy | None = None,
    watch: Callable[[Stage, Guide, Seed, Points, Weights], Any] = lambda *_: None,
    spreads: Float[Array, "links dim"] | None = None,
) -> Run:
    """With `count` particles, an even number. `watch` sees them before each link."""
    size, dtype = stepper.view.width, guides.beyond.centre.dtype
    places = jnp.arange(count, dtype=jnp.int32)

    def through(swarm: _Swarm, own: tuple[Stage, Guide, Seed, Any, Any]) -> tuple[_Swarm, tuple]:
        (stage, guide, seed, past, spread), link = own, own[0].link
        watched = watch(stage, guide, seed, swarm.states, swarm.weights)
        states, ratios = spread_out(stepper, stage, guide, grid, seed, swarm.states)

        def log_observations(stepper: Stepper, states: Points) -> Weights:
            return jax.vmap(entrywise(stepper.log_observation, size), (None, 0, None))(
                link, states, guide.blur
            )

        # A particle that cannot have given the row must not bring its NaN into the gradient.
        finite = (jnp.abs(detached(states)) < _HOPELESS**3).all(1)
        alive = finite = finite & ~jnp.isnan(detached(ratios))
        if not stepper.view.has_normal_errors:
            alive &= log_observations(*detached((stepper, states))) > -jnp.inf
        states = jnp.where(alive[:, None], states, detached(states)[alive.argmax()][None])
        weights = swarm.weights + ratios + log_observations(stepper, states)
        weights = jnp.where(alive, weights, -jnp.inf)

        strayed, strays = swarm.strayed, 0 * link.duration
        if past is None and spread is not None:
            centre = guide.beyond.centre
            reach = _REACH * spread + 1e-9 * jnp.abs(centre)
            strayed |= (jnp.abs(states - centre[None]) > reach[None]).any(1)
            strays = jnp.sum(normalised(detached(weights))[0], where=strayed)

        if past is None:
            outlook = jax.vmap(entrywise(lambda own, x: own(x), size), (None, 0))
            heights = detached(weights + outlook(guide.beyond, states))
            happens = link.is_last | (count * jnp.sum(normalised(heights)[0] ** 2) > 2)
            if guide.is_wary is not None:
                heights = jnp.where(guide.is_wary & ~link.is_last, softened(heights), heights)
            parents, debts, families, variance = lax.cond(
                happens,
                lambda: _resampled(swarm, heights, seed, link.is_last),
                lambda: (places, jnp.zeros(count, jnp.float32), swarm.families, 0 * link.duration),
            )
            past, strayed = Genealogy(happens, parents, debts), strayed[parents] & ~link.is_last
        else:
            families, variance = swarm.families, 0 * link.duration

        def renewed() -> tuple[Points, Weights, Scalar]:
            kept = weights[past.parents] - past.debts.astype(dtype)
            total = jax.nn.logsumexp(weights) - math.log(count)
            ends = link.is_last
            return states[past.parents], jnp.where(ends, 0, kept), jnp.where(ends, total, 0)

        states, weights, term = lax.cond(
            past.happens, renewed, lambda: (states, weights, 0 * link.duration)
        )
        impossible = finite.any() & ~alive.any()
        return _Swarm(states, weights, families, strayed), (
            term,
            variance,
            impossible,
            strays,
            past,
            watched,
        )

    first = jnp.tile(detached(guides.beyond.centre[0]), (count, 1)), jnp.zeros(count, dtype)
    inputs = stages, guides, seeds, genealogy, spreads
    last, outputs = lean_scan(
        through, _Swarm(*first, _pairs(count), jnp.zeros(count, bool)), inputs
    )
    return Run(*outputs, last.states)  # type: ignore[call-arg]


def lineage(run: Run, stages: Stage, seeds: Seeds) -> Int[Array, " links"]:
    """The place of one particle's ancestor in each link. Each subject has its own choice."""
    count = run.genealogy.parents.shape[1]

    def back(place: Array, own: tuple[Array, Array, Seed]) -> tuple[Array, Array]:
        drawn = (uniform_from(own[2], 1, np.float64) * count).astype(jnp.int32)
        return (parent := own[0][jnp.where(own[1], drawn, place)]), parent

    inputs = run.genealogy.parents, stages.link.is_last, seeds
    return fused_scan(back, jnp.int32(0), inputs, reverse=True)[1]


def replayed(
    stepper: Stepper,
    stages: Stage,
    guides: Guide,
    grid: Grid,
    seeds: Seeds,
    places: Int[Array, " links"],
    count: int,
) -> tuple[Points, Float[Array, "links steps dim"]]:
    """The ends and the landings of a lineage, which its noise gives again."""

    def through(x: State, own: tuple[Stage, Guide, Seed, Array]) -> tuple[State, tuple]:
        pair = own[3][None] % (count // 2)
        fresh = fresh_normals(own[2], grid, len(x), pair, own[1].is_wary)[0][..., 0]
        fresh = jnp.where(own[3] < count // 2, fresh, -fresh)
        x, _, landings = travel(stepper, own[0], own[1], x, tuple(fresh.T))
        return x, (x, landings)

    return lax.scan(through, guides.beyond.centre[0], (stages, guides, seeds, places))[1]
