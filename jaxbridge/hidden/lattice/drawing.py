"""Draws a hidden state from its lattice's filter, between the nodes as well as at them.

Paths are drawn backwards from each subject's last row, so the draws are independent.
"""

import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxbridge.core.compiling import compiled
from jaxbridge.core.each import at
from jaxbridge.hidden.lattice.rows import Hull, Lattice, Sizes, by_time, log_row
from jaxbridge.hidden.links import Link
from jaxbridge.hidden.view import Hidden, View
from jaxbridge.lattice.chain import ORDER, STEEPEST, densities_at, lobatto
from jaxbridge.lattice.evidence import Pieces
from jaxbridge.lattice.filtering import Moves, filtered
from jaxbridge.lattice.stencils import Stencils

Common = tuple[View, Hidden, Sizes, int]
"""The last counts the draws."""
Job = tuple[Link, Hull, PRNGKeyArray]
Ahead = Float[Array, "draws nodes"]

_POINTS, _WEIGHTS = lobatto(ORDER)[0], lobatto(ORDER)[1][:, -1]
_NORMALS = np.linspace(-6, 6, 17)  # the edges of a narrow first law's pieces


def _around(stencils: Stencils, size: int) -> Int[Array, "points 4"]:
    return jnp.clip(stencils.first[:, None] + np.arange(4.0)[None], 0, size - 1).astype(np.int32)


class _Law(NamedTuple):
    """A histogram on the line. Its first and last pieces are the masses at the lattice's ends."""

    low: Float[Array, " pieces"]
    high: Float[Array, " pieces"]
    masses: Float[Array, "pieces points"]

    @classmethod
    def between(
        cls, lattice: Lattice, at_ends: Array, low: Array, high: Array, masses: Array
    ) -> Self:
        ends, atoms = lattice.ends, at_ends[:, None] * _WEIGHTS[None]
        parts = zip((ends, ends, atoms), (low, high, masses), strict=True)
        return cls(*(jnp.concatenate([outer[:1], inner, outer[1:]]) for outer, inner in parts))

    @property
    def points(self) -> Float[Array, "pieces points"]:
        return self.low[:, None] + (self.high - self.low)[:, None] * _POINTS[None]

    def within(self, piece: Array, masses: Float[Array, "draws points"], uniforms: Array) -> Array:
        """Each point's mass is spread over as much of its piece as its weight stands for."""
        masses = jnp.maximum(masses, 0) + 1e-300
        below = masses @ np.tri(ORDER, k=-1).T
        shares = jnp.clip(((uniforms * masses.sum(1))[:, None] - below) / masses, 0, 1)
        return self.low[piece] + (self.high - self.low)[piece] * (shares @ _WEIGHTS)


class _Filter(NamedTuple):
    """That of one lane, on the finer level."""

    lattice: Lattice
    links: Link
    moves: Moves
    gaps: Any
    predicted: Float[Array, "links nodes"]
    missed: Float[Array, "2 nodes"]  # the share of a node's mass that lies at either end

    @classmethod
    def of(cls, common: Common, job: Job) -> Self:
        lattice, rows = Lattice.of(*common[:3], *job[:2]), by_time(job[0])
        moves, gaps = lattice.moves(rows)
        predicted = filtered(moves, gaps, lattice.evidence(rows)[0], rows.is_first).predicted
        log_mass, links = lattice.chains.log_mass[0], at(job[0], 0)
        stationary = jnp.exp(log_mass - log_mass.max())[None]
        predicted = jnp.where(links.is_first[:, None], stationary, predicted[:, 0, 0])
        return cls(lattice, links, moves, gaps, predicted, lattice.means_at_nodes()[1][0])

    def stencils(self, line: Float[Array, " points"]) -> Stencils:
        lattice = self.lattice
        chain, nodes = at((lattice.chains, lattice.nodes), 0)
        places = lattice.span.place(lattice.scale.to_lamperti(lattice.state(line)), nodes.cells)
        return Stencils.at(chain, nodes, line, places)

    def density(self, law: Float[Array, " nodes"], line: Float[Array, "pieces points"]) -> Array:
        stencils, log_speed = (
            self.stencils(line.ravel()),
            densities_at(self.lattice.equation, line.ravel())[2],
        )
        ratios = jnp.exp(jnp.minimum(stencils.log_ratios + log_speed[:, None], STEEPEST))
        terms = law[_around(stencils, len(law))] * stencils.weights * (1 - stencils.holds) * ratios
        return jnp.maximum(terms.sum(1), 0).reshape(line.shape)

    def predicted_states(self, link: Link, predicted: Array, uniforms: Array) -> Array:
        """Quantiles of the state given the earlier rows."""
        lattice = self.lattice
        low, high = lattice.edges[:-1], lattice.edges[1:]
        heights = self.density(predicted, low[:, None] + (high - low)[:, None] * _POINTS[None])
        masses = heights * (high - low)[:, None] * _WEIGHTS[None]
        law = _Law.between(lattice, jnp.maximum(self.missed @ predicted, 0), low, high, masses)
        sums = jnp.cumulative_sum(law.masses.sum(1), include_initial=True)
        piece = jnp.clip(
            jnp.searchsorted(sums, targets := uniforms * sums[-1]) - 1, 0, len(sums) - 2
        )
        rest = (targets - sums[piece]) / (sums[piece + 1] - sums[piece])
        states = lattice.state(law.within(piece, law.masses[piece], rest))
        if lattice.view.start != "initial":
            return states
        mean, spread, _ = lattice.start(link)
        return jnp.where(
            link.is_first, lattice.scale.bijector.clip(mean + spread * ndtri(uniforms)), states
        )

    def filtered_law(self, link: Link, predicted: Array) -> _Law:
        lattice, bijector = self.lattice, self.lattice.scale.bijector
        pieces: Pieces = lattice.pieces(link)
        heights, at_ends = (
            self.density(predicted, pieces.points),
            jnp.maximum(self.missed @ predicted, 0),
        )
        if lattice.view.start != "initial":
            return _Law.between(
                lattice, at_ends * pieces.at_ends, *pieces[:2], pieces.masses * heights
            )
        # The pieces already hold a wide first law. A narrow one has pieces of its own.
        mean, spread, is_narrow = lattice.start(link)
        is_narrow &= link.is_first
        beyond = jnp.exp(lattice.log_first_points(link)[1][:2] - pieces.log_unit)
        at_ends = jnp.where(link.is_first, beyond, at_ends * pieces.at_ends)
        masses = pieces.masses * jnp.where(link.is_first, 1, heights)
        normals = _NORMALS[:-1, None] + np.diff(_NORMALS)[:, None] * _POINTS
        states = bijector.clip(mean + spread * normals)
        logs = jnp.vectorize(lambda x: log_row(lattice.view, lattice.model, link, x))(states)
        logs = jnp.where(jnp.isfinite(logs), logs, -1e300) - normals**2 / 2
        narrow = jnp.where(is_narrow, jnp.exp(logs - logs.max()) * _WEIGHTS[None], 0)
        edges = jnp.clip(bijector.to_line(bijector.clip(mean + spread * _NORMALS)), *lattice.ends)
        return _Law.between(
            lattice,
            jnp.where(is_narrow, 0, at_ends),
            jnp.append(pieces.low, edges[:-1]),
            jnp.append(pieces.high, edges[1:]),
            jnp.concatenate([jnp.where(is_narrow, 0, masses), narrow]),
        )

    def drawn(
        self, law: _Law, ahead: Ahead, key: PRNGKeyArray
    ) -> tuple[Array, Bool[Array, "draws 2"]]:
        """From the law times each function `ahead`: the places, and which lie at either end."""
        (count, size), stencils = ahead.shape, self.stencils(law.points.ravel())
        weights = (stencils.weights * law.masses.reshape(-1, 1)).reshape(-1, ORDER, 4)
        around = _around(stencils, size).reshape(weights.shape)
        # A piece lies within one cell, so its points have the same nodes around them.
        by_node = (
            around[:, ORDER // 2, :, None] == np.arange(size, dtype=np.int32)[None, None]
        ).astype(float)
        masses = ahead @ jnp.sum(weights.sum(1)[..., None] * by_node, axis=1).T
        sums = jnp.maximum(masses, 0) @ np.tri(len(law.low)).T
        uniforms = jax.random.uniform(key, (2, count))
        piece = (sums[:, :-1] < (uniforms[0] * sums[:, -1])[:, None]).sum(1)
        heights = jnp.take_along_axis(ahead, around[piece, ORDER // 2], axis=1)
        masses = jnp.sum(weights[piece] * heights[:, None], axis=2)
        return law.within(piece, masses, uniforms[1]), piece[:, None] == np.array(
            [[0, len(law.low) - 1]]
        )


@functools.partial(compiled, brief=True)
def smoothed_states(
    common: Common, job: Job
) -> tuple[Float[Array, "links draws"], Bool[Array, " links"]]:
    """Paths at the end of each link of a lane, and where any of them has been absorbed."""
    run, (size, count) = _Filter.of(common, job), (common[2].nodes, common[3])
    lattice = run.lattice

    def back(ahead: Ahead, row: tuple[Link, Array, Any, PRNGKeyArray]) -> tuple[Ahead, Any]:
        link, predicted, gap, key = row
        ahead = jnp.where(link.is_last, 1, ahead)
        line, is_at_end = run.drawn(run.filtered_law(link, predicted), ahead, key)
        arrivals = run.stencils(line).arrivals(size)[0]
        arrivals = jnp.where(
            is_at_end.any(1)[:, None], is_at_end.astype(float) @ lattice.is_end()[0], arrivals
        )
        ahead = run.moves.pulled(arrivals, gap)
        is_absorbed = (is_at_end.any(0) & lattice.span.absorbs).any()
        return ahead / (jnp.abs(ahead).max(1, keepdims=True) + 1e-300), (
            lattice.state(line),
            is_absorbed,
        )

    rows = run.links, run.predicted, run.gaps, jax.random.split(job[2], len(run.predicted))
    return lax.scan(back, jnp.ones((count, size)), rows, reverse=True)[1]


@functools.partial(compiled, brief=True)
def filtered_states(common: Common, job: Job, index: Int[Array, ""]) -> Float[Array, " draws"]:
    """At the end of one link, given the rows until then."""
    run = _Filter.of(common, job)
    law = run.filtered_law(*at((run.links, run.predicted), index))
    return run.lattice.state(run.drawn(law, jnp.ones((common[3], common[2].nodes)), job[2])[0])


@functools.partial(compiled, brief=True)
def predicted_states(common: Common, job: Job) -> Float[Array, "links draws"]:
    """Evenly spaced quantiles at the end of each link, given the earlier rows."""
    run, uniforms = _Filter.of(common, job), (jnp.arange(float(common[3])) + 0.5) / common[3]
    return lax.map(
        lambda row: run.predicted_states(row[0], row[1], uniforms), (run.links, run.predicted)
    )
