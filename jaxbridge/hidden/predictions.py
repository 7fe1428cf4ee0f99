"""What the rows so far say of a hidden state: its last value, and the law of the next row."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbridge.bridges.problem.types import COARSE_STEP, TARGET_STEP
from jaxbridge.bridges.vector.particles import Weights
from jaxbridge.bridges.vector.splitting import Points
from jaxbridge.core.compiling import compiled
from jaxbridge.core.each import at, for_each
from jaxbridge.core.platforms import power_of_two_above
from jaxbridge.core.status import warn
from jaxbridge.data.observations import Observations
from jaxbridge.hidden.checks import checked_view
from jaxbridge.hidden.guide import BLIND, NEAR, Guide
from jaxbridge.hidden.kalman import kalman_filter
from jaxbridge.hidden.lattice import smoother as lattice
from jaxbridge.hidden.links import Link, links_of, places_of_rows
from jaxbridge.hidden.particles import Seed, run_filter, spread_out
from jaxbridge.hidden.places import Places, Scales, places_of
from jaxbridge.hidden.proposal import MISSED, Order, Proposal, filtered, piloted
from jaxbridge.hidden.steps import Grid, Stage, Stepper
from jaxbridge.hidden.view import Hidden, View
from jaxbridge.models.diffusion import Diffusion, Scalar
from jaxbridge.models.matrices import State
from jaxbridge.models.measurement import process_of
from jaxbridge.models.signatures import title

_MOST_POINTS = 2**28
_FEWEST_EFFECTIVE = 10  # particles
_LEAST_TAIL = 1e-7  # which float32 can tell from 0 and from 1
_ASIDE = 2**30  # sets the noise of a prediction apart from the filter's


def _first_steps(view: View) -> int:
    return 16 * (1 + view.is_pinned) if view.has_grid else 1


def _warn_if_biased(proposal: Proposal, data: Observations) -> None:
    if (proposal.lost > MISSED).any():
        warn(
            "The hidden path has modes that the particles do not reach, so the results may be "
            "biased. Look for a shift in the data that is too sudden for the model's noise."
        )
    (relaxations, forcing, sticking, _), steps = proposal.demands, proposal.num_steps
    coarse = ~(relaxations <= COARSE_STEP * steps) | (forcing > 2 * steps) | (sticking > 0.1)
    if (coarse := coarse & (proposal.links.row >= 0)).any():
        warn(
            f"The time steps cannot resolve the hidden path before {coarse.sum()} rows, first at "
            f"{data.locate(proposal.links.row[coarse][0])}. The results may be biased."
        )


def last_states(
    key: PRNGKeyArray, view: View, model: Hidden, data: Observations, links: Link, num_samples: int
) -> Float[np.ndarray, " samples *point"]:
    """Draws of the state at the last row of one subject's links. It needs float64."""
    proposal, grid, seed, _ = piloted(
        key, view, model, data, links, _first_steps(view), TARGET_STEP
    )
    _warn_if_biased(proposal, data)
    affordable = min(8 * num_samples, _MOST_POINTS / (links.row.size * proposal.num_steps))
    common = view, model, (count := power_of_two_above(max(affordable, 1024))), False
    order = Order(at(proposal, 0), grid, seed, np.int32(0), np.int32(0))
    run = at(for_each(filtered, common, (1,), lambda _: order), 0)
    if not run.variances[links.is_last[0]].sum() < 0.25:
        warn(f"The particles are too uneven to show the last state of {title(process_of(model))}.")
    chosen = np.resize(np.random.default_rng(np.asarray(seed)).permutation(count), num_samples)
    inside = jax.vmap(functools.partial(Stepper(view, model).inside, at(links, (0, -1))))
    states = np.asarray(inside(run.states[chosen]))[:, : view.size]
    return states[:, 0] if isinstance(process_of(model), Diffusion) else states


@compiled
def _by_particles(
    common: tuple[View, Hidden, int], job: tuple[Order, Scales]
) -> tuple[Places, Array]:
    """For each link, with the effective particles behind them."""
    (view, model, count), (order, scales) = common, job
    stepper, stages, guides = order.proposal.under(view, model, order.grid)

    def watch(stage: Stage, guide: Guide, seed: Seed, states: Points, weights: Weights) -> Any:
        seed, link = seed + jnp.uint32(_ASIDE), stage.link
        states, ratios = spread_out(
            stepper, stage, guide.without_steering(), order.grid, seed, states
        )
        shares, key = (
            jax.nn.softmax(weights + ratios),
            jax.random.wrap_key_data(~seed, impl="threefry2x32"),
        )
        states = states if view.is_pinned else jax.vmap(stepper.inside, (None, 0))(link, states)
        return places_of(key, view, model, link, scales, states, shares), 1 / jnp.sum(shares**2)

    return run_filter(stepper, stages, guides, order.grid, order.seeds, count, None, watch).watched


@compiled
def _by_quantiles(
    common: tuple[View, Hidden, Scales], job: tuple[PRNGKeyArray, Link, Array]
) -> Places:
    def of_link(row: tuple[PRNGKeyArray, Link, Array]) -> Places:
        shares = jnp.full(len(row[2]), 1 / len(row[2]))
        return places_of(row[0], *common[:2], row[1], common[2], row[2][:, None], shares)

    return lax.map(of_link, (jax.random.split(job[0], len(job[2])), *job[1:]))


@compiled
def _normal_ranks(common: tuple[View, Hidden], job: tuple[Proposal, Grid]) -> Array:
    """The exact residuals of a linear model with normal errors. NaN where they cannot be read."""
    (view, model), (stepper, stages, _) = common, job[0].under(*common, job[1])
    laws = kalman_filter(stepper, stages)

    def of_link(link: Link, mean: State, root: Array) -> Array:
        values = link.values.ravel()
        if view.is_pinned:
            return (values - mean) / jnp.linalg.norm(root, axis=1)

        def terms(values: Array, x: State) -> Array:
            return view.log_terms(model, values.reshape(link.values.shape), x, link.own).ravel()

        if len(terms(values, mean)) < len(values):
            return jnp.full_like(values, jnp.nan)

        def of_column(column: Array) -> Scalar:
            # The term is −(g(y) − a·x)² / 2 and a constant, for some g that rises with y.
            def slope(y: Scalar, x: State) -> State:
                return jax.grad(lambda x: terms(values.at[column].set(y), x)[column])(x)

            y = values[column]
            along, curvature = jax.jacfwd(slope, (0, 1))(y, mean)
            miss = along @ slope(y, mean) / jnp.sqrt(-along @ curvature @ along)
            return miss / jnp.sqrt(1 - jnp.sum(root * (curvature @ root)))

        return jax.vmap(of_column)(jnp.arange(len(values)))

    return jax.scipy.special.ndtr(jax.vmap(of_link)(stages.link, laws.priors, laws.roots))


def _on_a_lattice(
    key: PRNGKeyArray, view: View, model: Hidden, links: Link, scales: Scales, count: int
) -> Places | None:
    if (states := lattice.predicted_states(view, model, links, count)) is None:
        return None
    jobs = jax.random.split(key, len(states)), links, states
    return for_each(
        _by_quantiles, (view, model, scales), (len(states),), lambda lane: at(jobs, lane)
    )


def _filtered(
    key: PRNGKeyArray,
    view: View,
    model: Hidden,
    data: Observations,
    links: Link,
    scales: Scales,
    count: int,
) -> Places:
    """By the Kalman filter where it can tell, and else by particles."""
    proposal, grid, seed, _ = piloted(
        key, view, model, data, links, _first_steps(view), TARGET_STEP, NEAR
    )
    _warn_if_biased(proposal, data)
    lanes, seen = links.row.shape[:1], links.seen.reshape(*links.row.shape, -1)
    seen = seen & ~(view.is_pinned & links.is_first[..., None])
    if view.is_gaussian:
        exact = for_each(_normal_ranks, (view, model), lanes, lambda own: (at(proposal, own), grid))
        if np.isfinite(exact[seen]).all():
            zeros = np.zeros(links.row.shape)
            return Places(exact.clip(_LEAST_TAIL, 1 - _LEAST_TAIL), zeros, zeros > 0)
    if (tails := proposal.centres.tails) is not None:
        # Until the later rows have come, any mode may be the true one. A guide has only one.
        proposal = proposal._replace(
            sight=np.where(tails.are_heavy[:, None], BLIND, proposal.sight)
        )

    def job(lane: Any) -> tuple[Order, Scales]:
        return Order(at(proposal, lane), grid, seed, np.int32(lane), np.int32(0)), scales

    places, effective = for_each(_by_particles, (view, model, count + count % 2), lanes, job)
    if (
        poor := links.seen.reshape(seen.shape).any(2)
        & ~(effective >= min(_FEWEST_EFFECTIVE, count / 4))
    ).any():
        warn(
            f"{poor.sum()} residuals rest on only a few particles, first at "
            f"{data.locate(int(links.row[poor].min()))}. Raise num_samples, or leave them out."
        )
    return places


def hidden_residuals(
    key: PRNGKeyArray, model: Hidden, data: Observations, num_samples: int
) -> Float[np.ndarray, " rows *columns"]:
    """Each value's place in its law given the rows before it. It needs float64."""
    view = checked_view(model, data)
    links = links_of(data, view.integrates, splits=False)
    scales = Scales.of(links.values[links.row >= 0].reshape(len(data), -1), view.kind == "density")
    places = _on_a_lattice(key, view, model, links, scales, num_samples)
    places = places or _filtered(key, view, model, data, links, scales, num_samples)
    (ranks, masses, has_atom), seen = at((places, links.seen), places_of_rows(links))
    seen = seen.reshape(ranks.shape)
    # A sum may be poor at a stray row, but one with a point mass must add up.
    masses = np.append(np.median(masses[seen.any(1)]), masses[has_atom] / 4)
    if not abs(masses[worst := np.abs(masses).argmax()]) < 0.05:
        raise ValueError(
            f"Residuals need the law of each value, but the densities of {title(model)}."
            f"log_observation add up to {np.exp(masses[worst] * (4 if worst else 1)):.3g} over the "
            "values, and not to 1. Give the model a sample_observation(self, key, x), which serves "
            "any law. Or keep all the density's constants, make it −∞ for values that cannot "
            "occur, and return one term for each column."
            + " A column of whole numbers is summed as counts."
            * bool(scales.is_whole.any())
        )
    ranks = np.where(seen, ranks, np.nan).reshape(data.values.shape)
    return ranks[data.end_rows] if view.is_pinned else ranks
