"""A pass over the data gives the likelihood, and tells where the next lattice should lie."""

import dataclasses
import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxbridge.core.checks import detached
from jaxbridge.core.compiling import compiled
from jaxbridge.core.each import at
from jaxbridge.hidden.lattice.rows import Hull, Lattice, Sizes, by_time, flat, log_row, typical
from jaxbridge.hidden.links import Link
from jaxbridge.hidden.start import Stationary, given_start
from jaxbridge.hidden.view import Hidden, View
from jaxbridge.lamperti.bijector import Bijector, Window
from jaxbridge.lamperti.diffusion import LampertiDiffusion
from jaxbridge.lattice.evidence import pieces_of
from jaxbridge.lattice.filtering import History, smoothed
from jaxbridge.lattice.reach import reach
from jaxbridge.models.diffusion import Scalar
from jaxbridge.models.measurement import process_of

Number = Float[Any, "*blocks"]

_PROBES, _LEAST_GAIN = 16, 2.0  # in a range; the log density that a row gains beyond it
_TAILS = np.array([1e-2, 1e-8])  # that a hull leaves out
_CRAMPED = 1e-6  # the chance of an end that is no bound
HOPELESS = 10.0  # an error of the sums at which neither the value nor the laws say anything
_ROUGH = 1e-3  # the error of a row's sum
_LUMPED = 0.4  # the usual chance of a row's likeliest node
_LOOSE = 1.3  # the width of a span, over what it need have


def first_hull(common: tuple[View, Hidden], links: Link) -> Hull:
    """From the model alone; NaN if it needs a stationary law and has none."""
    (view, model), links = detached(common), detached(links)
    process, longest = typical(model, links), links.duration.max()
    if view.start != "initial":
        mean, root = Stationary.near(process, jnp.zeros(1), longest).stand_in
        return mean[0] + root[0, 0] * np.array([[-2.0, 2], [-4.5, 4.5]])
    rows, bijector = flat(links), Bijector.of(process, np.float64)
    mean, root = jax.vmap(lambda inputs: given_start(process_of(model), 1, inputs))(rows.own)
    sides = mean + jnp.abs(root[:, 0]) * np.array([[-3.0, 3]])
    ends = jnp.stack(
        [
            sides.min(where=rows.is_first[:, None], initial=np.inf),
            sides.max(where=rows.is_first[:, None], initial=-np.inf),
        ]
    )
    scale = LampertiDiffusion.of(
        process, Window.around(process, bijector.clip(ends.mean()), longest)
    )
    # The rows will narrow it, so it need not hold the wildest paths.
    whole = links.duration.sum() / links.is_first.sum(dtype=float) / 4
    outer = reach(scale, scale.to_lamperti(ends := bijector.clip(ends)), whole, returns=False).ends
    return bijector.to_line(jnp.stack([ends, scale.from_lamperti(outer)]))


@functools.partial(compiled, brief=True)
def first_look(common: tuple[View, Hidden], links: Link) -> tuple[Hull, Array]:
    """The first hull, and whether the rows' densities look too rough for whole panels there."""
    (view, model), hull = common, first_hull(common, links)
    bijector, edges = (
        Bijector.of(typical(model, links), np.float64),
        jnp.linspace(hull[1, 0], hull[1, 1], 49),
    )

    def is_rough(link: Link) -> Array:
        def height(w: Scalar) -> Scalar:
            return log_row(view, model, link, bijector.clip(bijector.from_line(w)))

        pieces = pieces_of(height, height, edges, hull[1], 0, edges[0])
        return ~(pieces.error < _ROUGH) | (pieces.log_unit == -np.inf)

    some = at(flat(links), np.s_[:: -(-links.row.size // 64)])
    return hull, jax.vmap(is_rough)(some).mean() > 1 / 8


class Findings(NamedTuple):
    """Of one pass over a block; or arrays of them. All are floats."""

    hull: Float[Any, "*blocks 2 2"]  # for the next pass
    error: Number  # of the log-likelihood
    rounding: Number  # the part of it that the sums over the panels make
    is_cramped: Number
    looseness: Number
    spacing: Number  # of the nodes, on the Lamperti scale
    coarseness: Number  # the same, in spreads of the usual gap
    is_blind: Number  # some row has no density anywhere on the lattice
    modes: Float[Any, "..."]  # of the state, at each link

    def packed(self) -> Float[Array, " numbers"]:
        return jnp.concatenate([jnp.ravel(part) for part in self], dtype=float)

    @classmethod
    def unpacked(cls, numbers: Float[Any, "*blocks numbers"]) -> Self:
        hull, last = numbers[..., :4].reshape(*numbers.shape[:-1], 2, 2), len(cls._fields) + 2
        return cls._make([hull, *(numbers[..., i] for i in range(4, last)), numbers[..., last:]])

    @property
    def moves(self) -> Any:
        """Whether another range would do better."""
        is_cramped = (self.is_cramped > 0) & (self.rounding < HOPELESS)
        return is_cramped | (self.looseness > _LOOSE)


def _likely_places(lattice: Lattice, laws: History) -> tuple[Hull, Float[Array, "2"]]:
    """On the Lamperti scale, with the greatest chance of each end.

    The second level tells, as it keeps the paths that come to its ends.
    """
    span, cells, size = lattice.span, lattice.nodes.cells[1], laws.shape[3]
    chances = jnp.abs(laws[:, 1]).reshape(-1, size)
    chances /= chances.sum(1, keepdims=True)
    tails = jnp.stack([(chances @ sums).max(0) for sums in (np.tri(size).T, np.tri(size))])
    counts = (tails[None] < _TAILS[:, None, None]).sum(2).astype(float)
    places = jnp.stack([counts[:, 0] - 1, size - counts[:, 1]], 1)
    hull = span.ends[0] + jnp.clip(places, 0, cells) * span.width / cells
    return hull, jnp.stack([tails[0, 0], tails[1, cells.astype(np.int32)]])


def _sought_places(
    lattice: Lattice,
    links: Link,
    heights: History,
    outer: Float[Array, "2"],
    growth: Float[Array, "2"],
) -> tuple[Float[Array, "2"], Float[Array, "2"]]:
    """The range widened to where rows pull the state, and widened by the `growth`.

    Under errors with heavy tails, far values may be outliers or a jump of the state. Only a lattice
    that holds both can tell. It grows only as far as the equation stays finite.
    """
    scale, span, width = lattice.scale, lattice.span, outer[1] - outer[0]
    probes = outer[0] + width * np.linspace(-1, 2, 3 * _PROBES)
    further = span.ends[:, None] + growth[:, None] * 2.0 ** np.arange(-7, 1)[None]
    places = scale.keep_off_boundaries(jnp.append(probes, further), 1e-6 * span.width)
    states = scale.from_lamperti(places)
    is_tame = jnp.abs(jnp.vectorize(scale.drift_at_state)(states)) * span.width < 1e12
    places = jnp.where(is_tame, places, outer.mean())

    def at_probes(link: Link) -> Array:
        return jax.vmap(lambda x: log_row(lattice.view, lattice.model, link, x))(
            states[: len(probes)]
        )

    logs = jax.vmap(at_probes)(flat(links))
    logs = jnp.where(jnp.isfinite(logs), logs, -1e300)
    # The probes may miss a narrow peak inside, but the means at the nodes do not.
    nodes = span.ends[0] + np.arange(float(heights.shape[3])) * span.width / lattice.nodes.cells[0]
    is_inside = ((nodes >= outer[0]) & (nodes <= outer[1]))[None, None]
    inside = jnp.where(is_inside, heights[:, 0], -jnp.inf).max(2) + _LEAST_GAIN
    inside = jnp.where(links.is_first, np.inf, inside).ravel()
    gains = logs.max(1) - jnp.fmax(logs[:, _PROBES : 2 * _PROBES].max(1), inside)
    pulls = (gains > _LEAST_GAIN)[:, None] & (logs == logs.max(1, keepdims=True))
    pulled = jnp.where(pulls.any(0), places[: len(probes)], outer.mean())
    grown = places[len(probes) :]
    return tuple(
        jnp.stack([jnp.fmin(x.min(), outer[0]), jnp.fmax(x.max(), outer[1])])
        for x in (pulled, grown)
    )  # type: ignore[return-value]


def _next_hull(
    lattice: Lattice, links: Link, laws: History, heights: History, is_blind: Array
) -> tuple[Hull, Array, Array, Scalar]:
    """With whether this span is too short, whether it may hide a mode, and its looseness."""
    scale, span, ways = lattice.scale, lattice.span, np.array([-1.0, 1])
    (core, outer), at_ends = _likely_places(lattice, laws)
    is_cramped = ~span.is_bound & (is_blind | ~(at_ends < _CRAMPED))
    growth = jnp.where(is_blind, 3.0, jnp.where(at_ends > 0.01, 1, 0.5)) * ways * span.width
    pulled, grown = _sought_places(lattice, links, heights, outer, growth)
    may_hide = (~span.is_bound & (ways * (pulled - span.ends) > span.width / 16)).any()
    outer = jnp.where(is_cramped, grown, pulled)
    needed = jnp.maximum(outer[1] - outer[0], core[1] - core[0] + lattice.margin)
    hull = scale.keep_off_boundaries(jnp.stack([core, outer]), 1e-6 * span.width)
    hull = scale.bijector.to_line(scale.from_lamperti(hull))
    return hull, is_cramped.any() | may_hide, may_hide, span.width / needed


def _near_modes(weights: Float[Array, "length lanes nodes"]) -> Float[Array, "length lanes"]:
    """The mean node around each law's highest, since a mean between two modes says nothing."""
    numbers = np.arange(float(weights.shape[2]))[None, None]
    offsets = numbers - weights.argmax(2, keepdims=True).astype(float)
    width = weights.sum(2, keepdims=True) / weights.max(2, keepdims=True)
    weights *= jnp.exp(-2 * (offsets / width) ** 2)
    return jnp.sum(weights * numbers, axis=2) / weights.sum(2)


def value_alone(view: View, model: Hidden, sizes: Sizes, links: Link, hull: Hull) -> Scalar:
    """The log-likelihood of a block, on a lattice that is known to serve."""
    sizes = dataclasses.replace(sizes, levels=2 if sizes.pieces else 1)
    lattice, rows = Lattice.of(view, model, sizes, links, hull), by_time(links)
    evidence, units, _ = lattice.evidence(rows)
    return smoothed(*lattice.moves(rows), evidence, rows.is_first).log_likelihoods[0] + units.sum()


def one_pass(
    view: View, model: Hidden, sizes: Sizes, links: Link, hull: Hull
) -> tuple[Float[Array, " levels"], Findings]:
    """The log-likelihood of a block of lanes on each level."""
    lattice, rows = Lattice.of(view, model, sizes, links, hull), by_time(links)
    evidence, units, errors = lattice.evidence(rows)
    result = smoothed(*lattice.moves(rows), evidence, rows.is_first)
    levels, is_blind = result.log_likelihoods + units.sum(), (units == -np.inf).any()

    lattice, rows, laws = detached((lattice, rows, result.laws))
    heights = jnp.log(jnp.abs(evidence)) + units.reshape(rows.row.shape)[:, None, :, None]
    heights = lax.stop_gradient(heights)
    hull, is_cramped, may_hide, looseness = _next_hull(lattice, rows, laws, heights, is_blind)
    span, weights = lattice.span, jnp.abs(laws[:, 0])
    spacing = span.width / sizes.nodes
    coarseness = spacing * jnp.sqrt(
        (rows.duration > 0).sum(dtype=float) / (rows.duration.sum() + 1e-300)
    )
    # Both levels would take a state within one wide cell to be drawn afresh at each row.
    peaks = jnp.where(lattice.nodes.holds[0][None, None], 0, weights).max(2) / weights.sum(2)
    is_lumped = (coarseness > 1) & (peaks.mean() > _LUMPED)
    error = jnp.abs(levels[0] - levels[1]) + errors.sum() + (may_hide | is_lumped).astype(float)
    error = lax.stop_gradient(error)
    error = jnp.where(~result.is_lost.any() & jnp.isfinite(error), error, jnp.inf)
    places = _near_modes(weights) / lattice.nodes.cells[0]
    modes = lattice.scale.from_lamperti(span.ends[0] + places.clip(1e-4, 1 - 1e-4) * span.width)
    numbers = error, errors.sum(), is_cramped, looseness, spacing, coarseness, is_blind
    return levels, Findings._make([hull, *(jnp.asarray(x, float) for x in numbers), modes.T])
