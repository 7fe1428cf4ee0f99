"""How far paths can go beyond a range of states, from lower bounds on their action.

With the drift μ, going from a to b within a time T costs at least ∫(√(μ² + 2E) − μ) dy − ET, for
any energy E ≥ 0. Going there and back costs twice the first term alone, against lingering.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbridge.data.intervals import Inputs
from jaxbridge.lamperti.clock import OnItsClock
from jaxbridge.lamperti.diffusion import LampertiDiffusion
from jaxbridge.lattice.nodes import Span
from jaxbridge.models.diffusion import Diffusion, Scalar, noise_at
from jaxbridge.models.inhomogeneous import frozen

MARGIN = 13.0  # a route that costs this much more than the best has no weight

_LADDER = np.append(0, np.geomspace(1e-4, 1e4, 127))  # distances, in √T
_ENERGIES = np.append(0, 2.0 ** np.arange(1, 24))  # in 1/T


def reach(
    scale: LampertiDiffusion, ends: Float[Array, "2"], duration: Scalar, returns: bool = True
) -> Span:
    """That of paths which start between these points of Y, and are back there if it `returns`."""
    # Outwards from each end, and then inwards.
    root, ways = jnp.sqrt(duration), np.array([-1.0, 1, 1, -1])
    wanted = jnp.tile(ends, 2)[:, None] + root * np.outer(ways, _LADDER)
    points = scale.keep_off_boundaries(wanted, 1e-6 * root)
    states = scale.from_lamperti(points)
    pushes = root * ways[:, None] * jnp.vectorize(scale.drift_at_state)(states)
    lengths, means = jnp.abs(jnp.diff(points)) / root, (pushes[:, 1:] + pushes[:, :-1]) / 2
    # Beside a bound the drift has a pole, which must not pass for a wall.
    least = jnp.minimum(jnp.abs(pushes[:, 1:]), jnp.abs(pushes[:, :-1]))
    means = jnp.clip(means, -2 * least - 1, 2 * least + 1)
    paces = jnp.sqrt(means[None] ** 2 + 2 * _ENERGIES[:, None, None])
    ladder = np.tri(len(_LADDER), len(_LADDER) - 1, -1).T
    usable = jnp.isfinite(means) & (jnp.diff(states) != 0)
    lengths = jnp.where(usable, lengths, 0)
    travel, gain = (jnp.nan_to_num(rate * lengths[None]) @ ladder for rate in (paces, means[None]))
    costs = (travel - _ENERGIES[:, None, None]).max(0) - gain[0]
    is_cut_off = (~usable).astype(float) @ ladder > 0
    if returns:
        loops, slopes = (2 * travel - _ENERGIES[:, None, None]).max(0), jnp.diff(pushes) / lengths
        is_well = (pushes[:, :-1] > 0) & (pushes[:, 1:] <= 0)
        lingering = jnp.where(is_well, 0, pushes[:, 1:] ** 2 / 2 + jnp.abs(slopes))
        best = jnp.where(is_cut_off[:, 1:], jnp.inf, loops[:, 1:] + lingering)
        best = best.reshape(2, 2, -1).min((0, 2))
        # Going out is a bound by itself, unless it is a path's best way not to be absorbed.
        absorbs = [x.absorbs & jnp.isfinite(x.position) for x in scale.boundaries]
        costs = jnp.where(jnp.array([False, *absorbs]).any(), 0, costs)
        costs = jnp.fmax(costs, loops - jnp.tile(best, 2)[:, None])
    # Over a long gap, paths get many tries.
    excess = jnp.where(is_cut_off, 1e9, costs - MARGIN - jnp.log1p(pushes**2).clip(0, MARGIN))[:2]
    past = jnp.argmax(excess.at[:, -1].set(1e9) > 0, axis=1)

    def crossing(points: Array, excess: Array, past: Array) -> Scalar:
        share = jnp.clip(excess[past - 1] / (excess[past - 1] - excess[past]), 0, 1)
        return points[past - 1] + share * (points[past] - points[past - 1])

    return Span.within(scale, *jax.vmap(crossing)(points[:2], excess, past))


def reach_at(
    scale: LampertiDiffusion,
    model: Diffusion,
    instants: Inputs,
    ends: Float[Array, "2"],
    duration: Scalar,
) -> Span:
    """The widest `reach` of an equation at several instants, on the scale of one of them."""

    def at(instant: Inputs) -> Array:
        now, state = frozen(model, instant), scale.from_lamperti(ends.mean())
        speed = noise_at(now, state) / noise_at(scale.model, state)
        clocked = dataclasses.replace(scale, model=OnItsClock(now, speed))
        return reach(clocked, ends, duration * speed**2).ends

    reached = jax.vmap(at)(instants)
    return Span.within(scale, jnp.nanmin(reached[:, 0]), jnp.nanmax(reached[:, 1]))


def reach_in_time(
    scale: LampertiDiffusion,
    model: Diffusion,
    inputs: Inputs,
    ends: Float[Array, "2"],
    duration: Scalar,
    changes: bool,
) -> Span:
    """That within one interval."""
    if not changes:
        return reach(scale, ends, duration)
    instants = jax.vmap(inputs.after)(duration * np.array([0.06, 0.31, 0.57, 0.83, 0.97]))
    return reach_at(scale, model, instants, ends, duration)
