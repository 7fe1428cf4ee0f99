"""A hidden scalar state on a lattice: its chain, and what each row says at each node."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.stats import norm
from jaxtyping import Array, Float

from jaxbridge.core.checks import detached
from jaxbridge.core.each import at
from jaxbridge.hidden.links import Link
from jaxbridge.hidden.start import given_start
from jaxbridge.hidden.view import Hidden, View
from jaxbridge.lamperti.bijector import Bijector, Window
from jaxbridge.lamperti.diffusion import LampertiDiffusion
from jaxbridge.lattice.breaks import Breaks, on_the_line
from jaxbridge.lattice.chain import ORDER, STEEPEST, Chain, densities_at, lobatto
from jaxbridge.lattice.changing import carried
from jaxbridge.lattice.densities import stencils_at
from jaxbridge.lattice.evidence import Pieces, pieces_of
from jaxbridge.lattice.filtering import History, Moves, SteadyMoves
from jaxbridge.lattice.nodes import Nodes, Span
from jaxbridge.lattice.powers import Laws
from jaxbridge.lattice.reach import reach, reach_at
from jaxbridge.lattice.stationary import log_whole_mass
from jaxbridge.models.diffusion import Diffusion, Scalar, noise_at
from jaxbridge.models.inhomogeneous import frozen
from jaxbridge.models.measurement import process_of
from jaxbridge.models.signatures import is_inhomogeneous, required_by
from jaxbridge.models.timeline import partition_of

Hull = Float[Any, "2 2"]
"""On the line: where the state is likely to be at some row, and where it can be at all."""

_NARROW = 1.0, 1 / 64  # a first state's spread in cells, without splits and with them
_SAMPLED_LINKS = 8
_POINTS_AT_ONCE = 2**19


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Sizes:
    nodes: int
    splits: int = 0  # of the panels, for each row
    digits: int = 24  # of the count of a gap's steps
    pieces: int = 0  # of a gap, under an equation that changes in time
    levels: int = 2  # with one, no error is known
    changes: bool = False  # the equation does, in time or from row to row
    is_even: bool = False  # the gaps are
    searches: bool = False  # for jumps and walls
    may_be_broken: bool = False  # the equation's code can make those


def by_time(links: Link) -> Link:
    """With the lanes second."""
    return jax.tree.map(lambda column: jnp.swapaxes(column, 0, 1), links)


def flat(links: Link) -> Link:
    return jax.tree.map(lambda column: column.reshape(-1, *column.shape[2:]), links)


def typical(model: Hidden, links: Link) -> Diffusion:
    """The equation as it is in the middle of these links."""
    link = at(detached(flat(links)), links.row.size // 2)
    process = process_of(model)
    return frozen(process, link.before if is_inhomogeneous(process) else None, link.duration / 2)


def log_row(view: View, model: Hidden, link: Link, x: Scalar) -> Scalar:
    terms = view.log_terms(model, link.values, x[None], link.own)
    seen = link.seen if terms.shape == link.seen.shape else link.seen.all()
    return jnp.where(seen, terms, 0).sum()


def _in_chunks(function: Callable[[Link], Any], rows: Link, most: int) -> Any:
    """A gradient keeps the workings of only one chunk."""
    if (count := len(rows.row)) <= most:
        return function(rows)
    chunks = -(-count // most)
    index = np.minimum(np.arange(chunks * -(-count // chunks)), count - 1).reshape(chunks, -1)
    results = lax.map(jax.checkpoint(function, prevent_cse=False), at(rows, index))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], results)


class Evidence(NamedTuple):
    """Each row's density at the nodes. That of a subject's first row includes the first law."""

    at_nodes: Float[Array, "rows levels nodes"]
    log_units: Float[Array, " rows"]
    errors: Float[Array, " rows"]  # as shares


class _ChangingMoves(NamedTuple):
    view: View
    process: Diffusion
    nodes: Nodes
    breaks: Breaks | None
    sizes: Sizes
    state: Scalar  # near which the equation is searched for switches

    def forward(self, laws: Laws, links: Link) -> Laws:
        def of_lane(laws: Laws, link: Link) -> Laws:
            times, room = (self.process, link.before, link.duration), self.view.room
            found = partition_of(*times[:2], self.state[None], times[2], room) if room else None
            sizes = self.sizes.pieces, self.sizes.digits
            return carried(*times, self.nodes, self.breaks, laws, *sizes, found)

        if len(links.row) == 1:  # so that its branches stay branches
            return of_lane(laws, at(links, 0))
        return jax.vmap(of_lane, (1, 0), 1)(laws[:, :, None], links)[:, :, 0]

    def pulled(self, ahead: Float[Array, "draws nodes"], links: Link) -> Array:
        return self.backward(jnp.stack([ahead, ahead]), links)[0]

    def backward(self, ahead: Laws, links: Link) -> Laws:
        still, links = detached((self, links))
        return jax.vjp(lambda laws: still.forward(laws, links), ahead)[1](ahead)[0]


class Lattice(NamedTuple):
    """That of a block of lanes. Under an equation that changes, the chains are a typical one's."""

    view: View
    model: Hidden
    sizes: Sizes
    equation: Diffusion  # the typical one
    scale: LampertiDiffusion
    span: Span
    margin: Scalar  # that the span adds to where the state is likely to be
    breaks: Breaks | None
    nodes: Nodes
    chains: Chain

    @classmethod
    def of(cls, view: View, model: Hidden, sizes: Sizes, links: Link, hull: Hull) -> Self:
        process, (still, known) = typical(model, links), detached((model, flat(links)))
        states, longest = (
            Bijector.of(detached(process), np.float64).from_line(hull),
            known.duration.max(),
        )
        scale = LampertiDiffusion.of(detached(process), Window.around(process, states[0], longest))
        core, outer = scale.to_lamperti(states)
        if is_inhomogeneous(process_of(model)):
            some = at(known, np.linspace(0, links.row.size - 1, _SAMPLED_LINKS).astype(int))
            instants = some.before.after(some.duration * np.linspace(0.05, 0.95, _SAMPLED_LINKS))
            reached = reach_at(scale, process_of(still), instants, core, longest).ends
        else:
            reached = reach(scale, core, longest).ends
        span = Span.within(scale, jnp.fmin(reached[0], outer[0]), jnp.fmax(reached[1], outer[1]))
        breaks = Breaks.within(scale, span, longest) if sizes.searches else None
        nodes = at(Nodes.levels(scale, span, sizes.nodes), np.s_[: sizes.levels])
        chains = jax.vmap(Chain.of, (None, 0, None))(process, nodes, on_the_line(breaks, process))
        margin = jnp.diff(reached - core)[0]
        return cls(view, model, sizes, process, scale, span, margin, breaks, nodes, chains)

    @property
    def process(self) -> Diffusion:
        return process_of(self.model)

    def moves(self, links: Link) -> tuple[Moves, Any]:
        """For links `by_time`, with what those moves need of each."""
        if not is_inhomogeneous(self.process):
            return SteadyMoves.of(
                self.chains, links.duration, self.sizes.digits, self.sizes.is_even
            ), links.duration
        state = self.scale.from_lamperti(self.span.ends.mean())
        return _ChangingMoves(
            self.view, self.process, self.nodes, self.breaks, self.sizes, state
        ), links

    @property
    def edges(self) -> Float[Array, " edges"]:
        """Of the first level's panels, which serve both."""
        return jnp.append(self.chains.panels.left[0], self.nodes.line[0, -1])

    @property
    def ends(self) -> Float[Array, "2"]:
        """On the line, as near to any bound as a state can be."""
        bijector, line = self.scale.bijector, self.nodes.line[0, :: self.sizes.nodes - 1]
        is_finite = np.array([bijector.lower is not None, bijector.upper is not None])
        return jnp.where(self.span.is_bound & is_finite, np.array([-700.0, 700]), line)

    def state(self, w: Array) -> Array:
        return self.scale.bijector.clip(self.scale.bijector.from_line(w))

    def start(self, link: Link) -> tuple[Scalar, Scalar, Array]:
        """The mean and the spread of a first state, and whether it is too narrow for the panels."""
        mean, root = given_start(self.process, 1, link.own)
        mean, spread = mean[0], jnp.abs(root[0, 0])
        cell = (
            noise_at(self.scale.model, self.scale.bijector.clip(mean))
            * self.span.width
            / self.sizes.nodes
        )
        return mean, spread, ~(spread > _NARROW[bool(self.sizes.splits)] * cell)

    def _log_integrand(self, link: Link, w: Scalar) -> Scalar:
        """A wide first state's density is part of it, as a density on the line."""
        height = log_row(self.view, self.model, link, x := self.state(w))
        if self.view.start != "initial":
            return height
        mean, spread, is_narrow = self.start(link)
        start = norm.logpdf(x, mean, jnp.where(is_narrow, 1, spread)) + jnp.log(
            self.scale.bijector.stretch(x)
        )
        return height + jnp.where(link.is_first & ~is_narrow, start, 0)

    def pieces(self, link: Link) -> Pieces:
        still, known = detached((self, link))
        hint = self.scale.bijector.to_line(known.values.ravel()[0])
        integrand = functools.partial(self._log_integrand, link)
        still_integrand = functools.partial(still._log_integrand, known)
        return pieces_of(integrand, still_integrand, self.edges, self.ends, self.sizes.splits, hint)

    def is_end(self) -> Float[Array, "levels 2 nodes"]:
        numbers = np.arange(float(self.sizes.nodes))[None]
        return jnp.stack(
            [0 * self.nodes.cells[:, None] == numbers, self.nodes.cells[:, None] == numbers], 1
        ).astype(float)

    def means_at_nodes(self) -> tuple[Array, Array, Array]:
        """What takes the masses at the points, and the densities at the ends, to each node's mean.

        The third takes the same masses to a law on the nodes.
        """
        (points, integrals), widths = lobatto(ORDER), jnp.diff(self.edges)[:, None]
        line = (self.edges[:-1, None] + widths * points[None]).ravel()
        stencils = stencils_at(self.scale, self.span, self.chains, self.nodes, self.state(line))
        arrivals, units = jax.vmap(lambda own: own.arrivals(self.sizes.nodes))(stencils)
        log_speed = densities_at(self.equation, line)[2]
        arrivals *= jnp.exp(jnp.clip(units + log_speed[None], -STEEPEST, STEEPEST))[..., None]
        wholes, is_end = (widths * integrals[None, :, -1]).ravel() @ arrivals, self.is_end()
        # What the points miss of an end's mass lies at the end itself. Where the drift is steep,
        # they may find far too much instead.
        is_inner = wholes > jnp.where(is_end.sum(1) == 0, 0.01, 1)
        keeps = self.span.is_bound[None] | np.array([[False], [True]])[: self.sizes.levels]
        at_ends = jnp.where(
            keeps[..., None], is_end * jnp.where(is_inner, 0, 1 - wholes)[:, None], 0
        )
        departures = jax.vmap(lambda own: own.departures(self.sizes.nodes))(stencils)
        return arrivals / jnp.where(is_inner, wholes, 1)[:, None], at_ends, departures

    def first_points(self, link: Link) -> tuple[Array, Array]:
        """The states and the log chances of a first law that the panels do not hold.

        They are all of a narrow law, and of a wide one what lies beyond the bounds.
        """
        (mean, spread, is_narrow), bounds = self.start(link), self.state(self.ends)
        places, weights = np.polynomial.hermite_e.hermegauss(12)
        beyond = norm.logcdf(
            (bounds - mean) * np.array([1.0, -1]) / jnp.where(is_narrow, 1, spread)
        )
        beyond = jnp.pad(
            jnp.where(self.span.is_bound, beyond, -jnp.inf),
            (0, len(places) - 2),
            constant_values=-np.inf,
        )
        states = jnp.where(
            is_narrow, mean + spread * places, jnp.pad(bounds, (0, len(places) - 2), "edge")
        )
        return jnp.clip(states, *bounds), jnp.where(
            is_narrow, np.log(weights / weights.sum()), beyond
        )

    def log_first_points(self, link: Link) -> tuple[Array, Array]:
        """Those, with the link's row taken into their chances."""
        states, logs = self.first_points(link)
        still, known, points = detached((self, link, states))
        is_seen = jnp.isfinite(
            logs + jax.vmap(lambda x: log_row(self.view, still.model, known, x))(points)
        )
        safe = jnp.where(is_seen, states, points[is_seen.argmax()])
        heights = jax.vmap(lambda x: log_row(self.view, self.model, link, x))(safe)
        return states, jnp.where(is_seen & link.is_first, logs + heights, -jnp.inf)

    def _first_laws(self, rows: Link, spread: Evidence) -> Evidence:
        """For a given first law, of which `spread` is the part that the panels hold."""
        states, logs = jax.vmap(self.log_first_points)(rows)
        is_narrow = jax.vmap(self.start)(rows)[2]
        wide = jnp.where(is_narrow, -jnp.inf, spread.log_units)
        units = jnp.maximum(wide, lax.stop_gradient(logs).max(1))
        known = jnp.nan_to_num(units, neginf=0)
        chances = jnp.exp(logs - known[:, None])

        def on_nodes(states: Array) -> Array:
            stencils = stencils_at(self.scale, self.span, self.chains, self.nodes, states)
            return jax.vmap(lambda level: level.departures(self.sizes.nodes))(stencils)

        if required_by(self.process, "initial"):
            narrow = jnp.einsum("rp,rlpn->rln", chances, jax.vmap(on_nodes)(states))
        else:
            narrow = jnp.einsum("rp,lpn->rln", chances, on_nodes(states[0]))
        # Every other point is a rule too, though a poorer one.
        halves = lax.stop_gradient(
            chances @ (-1.0) ** np.arange(chances.shape[1]) / (chances.sum(1) + 1e-300)
        )
        laws = jnp.exp(wide - known)[:, None, None] * spread.at_nodes + narrow
        return Evidence(laws, units, jnp.where(is_narrow, halves**2, spread.errors))

    def evidence(self, links: Link) -> tuple[History, Array, Array]:
        """The fields of `Evidence`, for links `by_time`."""
        means, at_ends, departures = self.means_at_nodes()
        if self.view.start != "initial":
            # Each level has a unit of its own.
            chain, nodes = at((self.chains, self.nodes), 0)
            inside = jax.nn.logsumexp(chain.log_mass) - log_whole_mass(self.process, chain, nodes)
            shares = jax.nn.log_softmax(self.chains.log_mass, axis=1) + inside
            top = lax.stop_gradient(shares).max()

        def of_rows(rows: Link) -> Evidence:
            pieces = jax.vmap(self.pieces)(rows)
            masses = jax.vmap(Pieces.in_panels, (0, None))(pieces, self.edges)
            at_nodes = (masses @ means + pieces.at_ends @ at_ends).swapaxes(0, 1)
            later = Evidence(at_nodes, pieces.log_unit, pieces.error)
            if self.view.start == "initial":
                first = self._first_laws(
                    rows, later._replace(at_nodes=(masses @ departures).swapaxes(0, 1))
                )
            else:
                first = Evidence(
                    at_nodes * jnp.exp(shares - top)[None], later.log_units + top, later.errors
                )
            return jax.tree.map(
                lambda *both: jax.vmap(jnp.where)(rows.is_first, *both), first, later
            )

        found = _in_chunks(of_rows, flat(links), _POINTS_AT_ONCE // means.shape[1])
        # A row that has no density is passed over, so that the others can still guide a search.
        blank = (~self.nodes.holds[None]).astype(float)
        at_nodes = jnp.where((found.log_units > -np.inf)[:, None, None], found.at_nodes, blank)
        at_nodes = at_nodes.reshape(*links.row.shape, *at_nodes.shape[1:])
        return at_nodes.swapaxes(1, 2), found.log_units, found.errors
