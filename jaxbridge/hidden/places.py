"""Where a row's values fall in their law, given draws of the state before it is seen.

Unless the model can sample its observations, that law is known only by its density. It is then
summed on either side of each value.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxbridge.bridges.vector.splitting import Points
from jaxbridge.core.each import at
from jaxbridge.hidden.links import Link
from jaxbridge.hidden.view import Hidden, View
from jaxbridge.models.diffusion import Scalar
from jaxbridge.models.matrices import State
from jaxbridge.models.observing import observation_at, samples_observations

_NODES, _WHOLE_NODES, _REACH = 96, 24, (1e-7, 1e3)  # the last in units of a column's spread
_LOGITS = np.linspace(-28, 28, 200)  # of the nodes between two points, as shares of the way
_SHARES = 1 / (1 + np.exp(-_LOGITS))
_WIDTHS = _SHARES * (1 - _SHARES) * np.diff(_LOGITS)[0]
_PERIODS = np.array([1, np.pi, 2 * np.pi, 7, 12, 24, 180, 360, 365])
_HALVINGS = 56
_LEAST_ATOM = math.log(0.01)

Term = Callable[[Scalar], Scalar]


class Scales(NamedTuple):
    """What the data say of each column's law; or that of one column."""

    distances: Float[Any, "*columns nodes"]  # from a value, growing geometrically
    lengths: Float[Any, "*columns nodes"]  # that those stand for
    is_whole: Bool[Any, "*columns"]
    ends: Float[Any, "*columns 2"]

    @classmethod
    def of(cls, values: Float[np.ndarray, "rows columns"], may_be_counts: bool) -> Self:
        def of_column(column: np.ndarray) -> tuple[Any, ...]:
            spread, ends = column.std() or np.abs(column).max() + 1, [column.min(), column.max()]
            if not (may_be_counts and (column == column.round()).all()):
                distances = spread * np.geomspace(*_REACH, _NODES)
                return distances, distances * math.log(distances[1] / distances[0]), False, ends
            far = np.geomspace(_WHOLE_NODES, max(30 * spread, 2000), _NODES - _WHOLE_NODES + 2)
            distances = np.append(np.arange(_WHOLE_NODES), far.round())
            return distances[1:-1], (distances[2:] - distances[:-2]) / 2, True, ends

        return cls._make(map(np.stack, zip(*map(of_column, values.T), strict=True)))


def _limits(term: Term, y: Scalar, scales: Scales) -> tuple[Float[Array, "2"], Float[Array, "2"]]:
    """Where the law ends on either side, or ±∞; and the log of the point mass there.

    A density that is level from some value on is that of a value censored there. One that repeats
    is an angle's, or a time of day's.
    """
    terms, ways = jnp.vectorize(term), np.array([-1.0, 1])
    far = y + ways * scales.distances[-1]
    level = terms(far)
    is_censored = (level > -np.inf) & (level == terms(y + 1.7 * (far - y)))

    def halve(_: Array, both: tuple[Array, Array]) -> tuple[Array, Array]:
        is_level = terms(middle := (both[0] + both[1]) / 2) == level
        return jnp.where(is_level, middle, both[0]), jnp.where(is_level, both[1], middle)

    limits = lax.fori_loop(0, _HALVINGS, halve, (far, y + 0 * far))[0]
    is_censored &= ways * (limits - y) < ways * (far - y) / 2
    tried = y + _PERIODS[:, None] * np.array([[0, 0.37]])
    repeats = (jnp.abs(terms(tried + _PERIODS[:, None]) - terms(tried)) < 1e-6).all(1)
    repeats &= (jnp.diff(scales.ends)[0] <= _PERIODS) & ~is_censored.any()
    period = jnp.asarray(_PERIODS)[repeats.argmax()]
    start = jnp.where(scales.ends[0] < 0, -period / 2, 0)
    start = jnp.clip(start, scales.ends[1] - period, scales.ends[0])
    circle = jnp.where(repeats.any(), start + period * np.array([0.0, 1]), ways * np.inf)
    return jnp.where(is_censored, limits, circle), jnp.where(is_censored, level, -jnp.inf)


def _place(term: Term, y: Scalar, scales: Scales, uniform: Scalar) -> tuple[Scalar, Scalar, Scalar]:
    """The value's place, the log of the law's whole mass, and that of its point masses."""
    terms, ways, here = jnp.vectorize(term), np.array([-1.0, 1]), term(y)
    limits, atoms = _limits(term, y, scales)
    # Many densities end at zero, or have a pole or a point mass there, so nodes crowd towards it.
    passes_zero = (ways * y < 0) & (ways * limits > 0) & ~scales.is_whole
    is_limited, is_held = jnp.isfinite(limits), atoms == here
    turns = jnp.where(is_limited, limits, jnp.where(passes_zero, 0, y))
    turns = jnp.where(scales.is_whole & ~is_limited, y, turns)
    is_limited &= ~scales.is_whole
    near = terms(y + (turns - y)[:, None] * _SHARES[None]) + jnp.log(
        jnp.abs(turns - y)[:, None] * _WIDTHS[None]
    )
    outer = jnp.where(scales.is_whole, y, turns)[:, None] + ways[:, None] * scales.distances[None]
    beyond = jnp.where(
        ways[:, None] * (limits[:, None] - outer) > 0,
        terms(outer) + jnp.log(scales.lengths)[None],
        -jnp.inf,
    )
    # A density that stands apart at one value is a point mass.
    hair, points = scales.distances[0] * ways, jnp.stack([y, 0 * y])
    heights = terms(points)
    stands_apart = ~(jnp.abs(terms(points[:, None] + hair[None]) - heights[:, None]) < 1e-3).any(1)
    stands_apart &= ~(
        jnp.abs(terms(points[:, None] + 1e-6 * hair[None]) - heights[:, None]) < 1e-3
    ).any(1)
    at_zero = jnp.where(stands_apart[1] & passes_zero, heights[1], -jnp.inf)
    atoms = jnp.logaddexp(jnp.where(is_held, -jnp.inf, atoms), at_zero)
    near = jnp.where(scales.is_whole, -jnp.inf, near)
    below, above = jax.nn.logsumexp(jnp.hstack([near, beyond, atoms[:, None]]), axis=1)
    atom = jnp.where(scales.is_whole | is_held.any() | stands_apart[0], here, -jnp.inf)
    total = jax.nn.logsumexp(jnp.stack([below, atom, above]))
    masses = jax.nn.logsumexp(jnp.append(atoms, jnp.where(scales.is_whole, -jnp.inf, atom)))
    return jnp.exp(below - total) + uniform * jnp.exp(atom - total), total, masses


class Places(NamedTuple):
    ranks: Float[Any, "*rows columns"]
    log_mass: Float[Any, "*rows"]  # of the row's law, which should be 0
    has_atom: Bool[Any, "*rows"]  # a point mass among densities


def _by_density(
    view: View, model: Hidden, link: Link, scales: Scales, uniforms: Array, x: State
) -> tuple[Places, Scalar]:
    """Given one state, with the row's log density there."""
    values = link.values.ravel()

    def terms_at(values: Array) -> Array:
        terms = view.log_terms(model, values.reshape(link.values.shape), x, link.own)
        return jnp.nan_to_num(terms, nan=-jnp.inf, neginf=-jnp.inf, posinf=-jnp.inf).ravel()

    def of_column(column: int) -> tuple[Scalar, Scalar, Scalar]:
        def term(value: Scalar) -> Scalar:
            return terms_at(values.at[column].set(value))[min(column, len(here) - 1)]

        return _place(term, values[column], at(scales, column), uniforms[column])

    here, counts = terms_at(values), link.seen.ravel()
    ranks, masses, atoms = map(jnp.stack, zip(*map(of_column, range(len(values))), strict=True))
    has_atom = (counts & (atoms - masses > _LEAST_ATOM)).any()
    if len(here) < len(values):  # then each mass still holds the terms of the other columns
        return Places(ranks, masses.sum() - (len(values) - 1) * here[0], has_atom), here[0]
    return Places(ranks, masses.sum(where=counts), has_atom), here.sum(where=counts)


def places_of(
    key: PRNGKeyArray,
    view: View,
    model: Hidden,
    link: Link,
    scales: Scales,
    states: Points,
    shares: Float[Array, " points"],
) -> Places:
    count, (place_key, draw_key) = len(states), jax.random.split(key)
    uniforms, values = (
        jax.random.uniform(place_key, (link.seen.size,), shares.dtype),
        link.values.ravel()[None],
    )
    if view.is_pinned or (view.kind == "density" and samples_observations(model)):
        drawn = (
            states
            if view.is_pinned
            else jax.vmap(
                lambda key, x: observation_at(key, model, view.point(model, x), link.own)
            )(jax.random.split(draw_key, count), states).reshape(count, -1)
        )
        # A uniform place between its neighbours, and among ties, makes the rank exactly uniform.
        is_tie = jnp.abs(drawn - values) <= 1e-7 * jnp.abs(
            values
        )  # data may have passed through float32
        below, ties = (
            count * shares @ flags.astype(shares.dtype)
            for flags in ((drawn < values) & ~is_tie, is_tie)
        )
        return Places(
            (below + uniforms * (ties + 1)) / (count + 1), jnp.zeros(()), jnp.array(False)
        )
    given, heights = jax.vmap(lambda x: _by_density(view, model, link, scales, uniforms, x))(states)
    known = jnp.isfinite(given.ranks) & (shares > 0)[:, None]
    weights = jnp.where(known, shares[:, None], 0)
    ranks = jnp.sum(weights * jnp.where(known, given.ranks, 0), axis=0) / weights.sum(0)
    # The sums are best resolved for the state that suits the row best.
    best: Places = at(given, heights.argmax())
    return best._replace(ranks=jnp.clip(ranks, 0.5 / (count + 1), 1 - 0.5 / (count + 1)))
