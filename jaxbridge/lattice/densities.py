"""Transition densities between any states, from one lattice that many rows share."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbridge.core.checks import detached
from jaxbridge.data.intervals import Intervals
from jaxbridge.lamperti.bijector import Window
from jaxbridge.lamperti.diffusion import LampertiDiffusion
from jaxbridge.lattice.breaks import Breaks, on_the_line
from jaxbridge.lattice.chain import TINY, Chain, log_above_tiny
from jaxbridge.lattice.changing import carried
from jaxbridge.lattice.nodes import Nodes, Span
from jaxbridge.lattice.powers import Powers, matrices_over
from jaxbridge.lattice.reach import reach_in_time
from jaxbridge.lattice.stencils import Stencils
from jaxbridge.models.diffusion import Diffusion, Scalar, noise_at
from jaxbridge.models.inhomogeneous import frozen
from jaxbridge.models.timeline import partition_of


def stencils_at(
    scale: LampertiDiffusion,
    span: Span,
    chains: Chain,
    nodes: Nodes,
    states: Float[Array, " points"],
) -> Stencils:
    """Those of each level."""
    places = span.place(scale.to_lamperti(states)[None], nodes.cells[:, None])
    return jax.vmap(Stencils.at, (0, 0, None, 0))(
        chains, nodes, scale.bijector.to_line(states), places
    )


def log_arrivals(laws: Array, stencils: Stencils, noise: Array) -> Float[Array, "levels rows"]:
    """The log density of each law at its own point, where the model has this noise."""
    weights, units = jax.vmap(lambda level: level.arrivals(laws.shape[2]))(stencils)
    return _log_densities(jnp.sum(laws * weights, axis=2), units, noise)


def _log_densities(totals: Array, units: Array, noise: Array) -> Float[Array, "levels rows"]:
    logs = log_above_tiny(totals) + units - jnp.log(noise**2 / 2)[None]
    return jnp.where(totals > TINY, logs, -jnp.inf)


def shared_densities(
    model: Diffusion,
    scale: LampertiDiffusion,
    span: Span,
    breaks: Breaks | None,
    states: Float[Array, "2 rows"],
    durations: Float[Array, " #rows"],
    size: int,
    digits: int,
) -> Float[Array, "levels rows"]:
    """The log densities, on `size` nodes that `scale` lays out. Rows may share one duration."""
    nodes, count = Nodes.levels(scale, span, size), states.shape[1]
    chains = jax.vmap(Chain.of, (None, 0, None))(model, nodes, on_the_line(breaks, model))
    stencils = stencils_at(scale, span, chains, nodes, states.ravel())
    first, last = (
        jax.tree.map(lambda x, at=at: x[:, at], stencils) for at in np.s_[:count, count:]
    )
    noise = noise_at(model, states[1])
    if len(durations) == 1:
        totals, units = jax.vmap(Stencils.to)(
            first, last, matrices_over(chains, durations[0], digits)
        )
        return _log_densities(totals, units, noise)
    laws = jax.vmap(lambda level: level.departures(size))(first)
    powers = Powers.of(chains, durations.max(), digits)
    return log_arrivals(powers.advanced(laws, durations[None]), last, noise)


def changing_density(
    model: Diffusion, row: Intervals, searches: bool, size: int, pieces: int, digits: int, room: int
) -> Float[Array, " levels"]:
    """That of one row under an equation that changes, on a lattice of its own."""
    assert row.inputs is not None
    states, (still, known) = jnp.stack([row.start, row.end]), detached((model, row))
    typical = frozen(still, known.inputs, known.duration / 2)
    scale = LampertiDiffusion.of(typical, Window.around(typical, states, known.duration))
    ends = jnp.sort(scale.to_lamperti(detached(states)))
    span = reach_in_time(scale, still, known.inputs, ends, known.duration, bool(pieces))
    breaks = Breaks.within(scale, span, known.duration) if searches else None
    nodes = Nodes.levels(scale, span, size)

    def at_end(share: Scalar, state: Scalar) -> tuple[Stencils, Scalar]:
        now = frozen(model, row.inputs, share * row.duration)
        chains = jax.vmap(Chain.of, (None, 0, None))(now, nodes, on_the_line(breaks, now))
        return stencils_at(scale, span, chains, nodes, state[None]), noise_at(now, state[None])

    # A jump at a row's own time lies in neither interval.
    both = jax.vmap(at_end)(jnp.array([1e-9, 1 - 1e-9]), states)
    laws = jax.vmap(lambda level: level.departures(size))(jax.tree.map(lambda x: x[0], both[0]))
    partition = partition_of(model, row.inputs, states[:1], row.duration, room) if room else None
    laws = carried(model, row.inputs, row.duration, nodes, breaks, laws, pieces, digits, partition)
    levels = log_arrivals(laws, *jax.tree.map(lambda x: x[1], both))[:, 0]
    return levels if partition is None else jnp.where(partition.is_whole, levels, jnp.nan)
