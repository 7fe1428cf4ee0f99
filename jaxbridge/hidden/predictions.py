"""What the rows so far say of a hidden state: its last value, and the law of the next row."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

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
from jaxbridge.hidden.links import Link, links_of, of_subject
from jaxbridge.hidden.particles import Seed, run_filter, spread_out, uniform_from
from jaxbridge.hidden.proposal import MISSED, Order, Proposal, filtered, piloted
from jaxbridge.hidden.steps import Grid, Stage, Stepper
from jaxbridge.hidden.view import Hidden, View
from jaxbridge.models.diffusion import Diffusion, Scalar
from jaxbridge.models.matrices import State
from jaxbridge.models.measurement import process_of
from jaxbridge.models.signatures import title

_MOST_POINTS = 2**28
_FEWEST_EFFECTIVE = 10  # particles
_NODES, _WHOLE_NODES, _REACH = 96, 24, (1e-7, 1e3)  # the last in units of a column's spread
_LOGITS = np.linspace(-28, 28, 200)  # of the nodes between zero and a value, as shares of it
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
    key: PRNGKeyArray, model: Hidden, data: Observations, row: int, num_samples: int
) -> Float[np.ndarray, " samples *point"]:
    """Draws of the state at a subject's last row. It needs float64."""
    view = checked_view(model, data)
    links = of_subject(links_of(data, view.integrates, splits=False), data._subject_codes[row])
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


def _nodes(spread: float, is_whole: bool) -> tuple[np.ndarray, np.ndarray]:
    """Distances from a value that grow geometrically, and the lengths that they stand for."""
    if not is_whole:
        distances = spread * np.geomspace(*_REACH, _NODES)
        return distances, distances * math.log(distances[1] / distances[0])
    far = np.geomspace(_WHOLE_NODES, max(30 * spread, 2000), _NODES - _WHOLE_NODES + 2)
    distances = np.append(np.arange(_WHOLE_NODES), far.round())
    return distances[1:-1], (distances[2:] - distances[:-2]) / 2


Nodes = tuple[Float[Any, "columns nodes"], Float[Any, "columns nodes"], Bool[Any, " columns"]]


def _places(
    stepper: Stepper, link: Link, nodes: Nodes, uniforms: Array, x: State
) -> tuple[Float[Array, " columns"], Scalar, Scalar]:
    """Each value's place in its law given the state, the row's log density, and its log mass.

    That law is known only by its density, which is summed on either side of the value.
    """
    values, x = link.values.ravel(), stepper.inside(link, x)

    def terms_at(values: Array) -> Array:
        terms = stepper.view.log_terms(
            stepper.model, values.reshape(link.values.shape), x, link.own
        )
        return jnp.nan_to_num(terms, nan=-jnp.inf, neginf=-jnp.inf, posinf=-jnp.inf).ravel()

    def of_column(column: int) -> tuple[Scalar, Scalar]:
        (distances, lengths, is_whole), own = at(nodes, column), min(column, len(here) - 1)
        y, shares = values[column], 1 / (1 + np.exp(-_LOGITS))
        sign = jnp.where(y < 0, -1, 1).astype(y.dtype)

        def mass(points: Array, lengths: Array) -> Scalar:
            heights = jax.vmap(lambda value: terms_at(values.at[column].set(value))[own])(points)
            return jax.nn.logsumexp(heights + jnp.log(lengths))

        # Many densities end at zero, or have a pole there, so nodes crowd towards it too.
        turn, widths = jnp.where(is_whole, y, 0), shares * (1 - shares) * np.diff(_LOGITS)[0]
        inwards = mass(
            jnp.append(turn - sign * distances, y * shares),
            jnp.append(lengths, jnp.abs(y - turn) * widths),
        )
        sides = jnp.stack([inwards, mass(y + sign * distances, lengths)])
        below, above = jnp.where(y < 0, sides[::-1], sides)
        atom = jnp.where(is_whole, here[own], -jnp.inf)
        total = jax.nn.logsumexp(jnp.stack([below, atom, above]))
        return jnp.exp(below - total) + uniforms[column] * jnp.exp(atom - total), total

    here = terms_at(values)
    places, masses = map(jnp.stack, zip(*map(of_column, range(len(values))), strict=True))
    if len(here) < len(values):  # then each mass still holds the terms of the other columns
        return places, here[0], masses.sum() - (len(values) - 1) * here[0]
    counts = link.seen.ravel()
    return places, here.sum(where=counts), masses.sum(where=counts)


@compiled
def _ranks(common: tuple[View, Hidden, int], job: tuple[Order, Nodes]) -> tuple[Array, ...]:
    """For each link: the residuals, the effective particles behind them, and a row's log mass."""
    (view, model, count), (order, nodes) = common, job
    stepper, stages, guides = order.proposal.under(view, model, order.grid)

    def watch(stage: Stage, guide: Guide, seed: Seed, states: Points, weights: Weights) -> Any:
        seed, link = seed + jnp.uint32(_ASIDE), stage.link
        states, ratios = spread_out(
            stepper, stage, guide.without_steering(), order.grid, seed, states
        )
        shares = jax.nn.softmax(weights + ratios)
        uniforms = jnp.stack(
            [uniform_from(seed, own, ratios.dtype) for own in range(link.seen.size)]
        )
        if view.is_pinned:
            below = (states < link.values.ravel()[None]).astype(shares.dtype)
            return (count * shares @ below + uniforms) / (count + 1), 1 / jnp.sum(shares**2), 0.0
        places, heights, masses = jax.vmap(
            functools.partial(_places, stepper, link, nodes, uniforms)
        )(states)
        known = jnp.isfinite(places) & (shares > 0)[:, None]
        weighted = jnp.where(known, shares[:, None], 0)
        ranks = jnp.sum(weighted * jnp.where(known, places, 0), axis=0) / weighted.sum(0)
        ranks = jnp.clip(ranks, 0.5 / (count + 1), 1 - 0.5 / (count + 1))
        # The sums are best resolved for the state that suits the row best.
        return ranks, 1 / jnp.sum(shares**2), masses[heights.argmax()]

    return run_filter(stepper, stages, guides, order.grid, order.seeds, count, None, watch).watched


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


def hidden_residuals(
    key: PRNGKeyArray, model: Hidden, data: Observations, num_samples: int
) -> Float[np.ndarray, " rows *columns"]:
    """Each value's place in its law given the rows before it. It needs float64."""
    view = checked_view(model, data)
    links = links_of(data, view.integrates, splits=False)
    proposal, grid, seed, _ = piloted(
        key, view, model, data, links, _first_steps(view), TARGET_STEP, NEAR
    )
    _warn_if_biased(proposal, data)
    of_rows = np.argsort(np.where(links.row < 0, len(data), links.row), axis=None)[: len(data)]
    places, lanes = np.unravel_index(of_rows, links.row.shape), links.row.shape[:1]
    seen = links.seen[places].reshape(len(data), -1)
    rows = data.end_rows if view.is_pinned else slice(None)

    def laid_out(ranks: np.ndarray) -> np.ndarray:
        return np.where(seen, ranks, np.nan).reshape(data.values.shape)[rows]

    if view.is_gaussian:
        exact = for_each(_normal_ranks, (view, model), lanes, lambda own: (at(proposal, own), grid))
        if np.isfinite(exact := at(exact, places))[rows][seen[rows]].all():
            return laid_out(exact.clip(_LEAST_TAIL, 1 - _LEAST_TAIL))
    if (tails := proposal.centres.tails) is not None:
        # Until the later rows have come, any mode may be the true one. A guide has only one.
        proposal = proposal._replace(
            sight=np.where(tails.are_heavy[:, None], BLIND, proposal.sight)
        )
    columns = links.values[links.row >= 0].reshape(len(data), -1).T
    whole = (columns == columns.round()).all(1) & (view.kind == "density")
    spreads = np.where(columns.std(1) > 0, columns.std(1), np.abs(columns).max(1) + 1)
    nodes = *map(np.stack, zip(*map(_nodes, spreads, whole), strict=True)), whole

    def job(lane: Any) -> tuple[Order, Nodes]:
        return Order(at(proposal, lane), grid, seed, np.int32(lane), np.int32(0)), nodes  # type: ignore[return-value]

    common = view, model, num_samples + num_samples % 2
    ranks, effective, masses = at(for_each(_ranks, common, lanes, job), places)
    if not abs(mass := np.median(masses[seen.any(1)])) < 0.05:
        raise ValueError(
            f"Residuals need the law of each value, but the densities of {title(model)}."
            f"log_observation add up to {np.exp(mass):.3g} over the values, and not to 1. Keep "
            "all its constants, make it −∞ for values that cannot occur, and return one term for "
            "each column. A law with both a density and point masses has no residuals here."
            + " A column of whole numbers is summed as counts."
            * bool(whole.any())
        )
    if (poor := seen.any(1) & ~(effective >= min(_FEWEST_EFFECTIVE, num_samples / 4))).any():
        warn(
            f"{poor.sum()} residuals rest on only a few particles, first at "
            f"{data.locate(int(poor.argmax()))}. Raise num_samples, or leave them out."
        )
    return laid_out(ranks)
