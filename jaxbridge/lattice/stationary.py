"""The mass of the speed measure beyond the ends of a lattice, which makes a law of it."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxbridge.core.checks import detached
from jaxbridge.lamperti.bijector import Bijector
from jaxbridge.lattice.chain import ORDER, Chain, densities_at, lobatto
from jaxbridge.lattice.nodes import Nodes
from jaxbridge.models.diffusion import Diffusion, Scalar

_WIDTHS = 1.25 ** np.arange(96)  # of the panels beyond an end, in cells
_NEGLIGIBLE = 30.0


def _log_heights(
    model: Diffusion, edges: Float[Array, "2 edges"]
) -> Float[Array, "2 panels points"]:
    """Of the speed density, with the work counted from the first edges."""
    (points, integrals), widths = lobatto(ORDER), jnp.diff(edges)[..., None]
    pull, _, log_speed = densities_at(model, edges[:, :-1, None] + widths * points[None, None])
    gains = (widths * pull) @ integrals
    return log_speed + 2 * (gains + (jnp.cumsum(gains[..., -1], 1) - gains[..., -1])[..., None])


def log_whole_mass(model: Diffusion, chain: Chain, nodes: Nodes) -> Scalar:
    """In the chain's own unit; NaN if the mass is infinite. It is for a level with no idle cell."""
    bijector, last = Bijector.of(model, np.float64), int(len(nodes.line) - 1) // 4 * 4
    ends, cells = nodes.line[::last], nodes.line[::last] - nodes.line[np.array([1, last - 1])]
    edges = (
        ends[:, None]
        + jnp.where(nodes.is_bound, 0, cells)[:, None] * np.append(0, _WIDTHS.cumsum())[None]
    )
    if not bijector.is_identity:
        limits = bijector.to_line(bijector.clip(bijector.from_line(jnp.array([-69.0, 69])), 1e4))
        edges = jnp.clip(edges, jnp.minimum(limits[0], ends[0]), jnp.maximum(limits[1], ends[1]))
    works = jnp.stack([chain.works[0, 0], chain.works[-1, 0]])
    # The panels end where the density is negligible, or the code no longer finite.
    known = _log_heights(detached(model), edges) + 2 * lax.stop_gradient(works)[:, None, None]
    tops = lax.cummax(jnp.nan_to_num(known.max(2), nan=np.inf), 1)
    masses = known.max(2) + jnp.log(jnp.abs(jnp.diff(edges)))
    most = lax.cummax(
        jnp.maximum(jnp.nan_to_num(masses, nan=np.inf), lax.stop_gradient(chain.log_mass).max()), 1
    )
    is_spent = lax.cummax((~(tops < 1e300) | ~(masses > most - _NEGLIGIBLE)).astype(float), 1) > 0
    widths = jnp.where(is_spent, 0, jnp.diff(edges))
    edges = ends[:, None] + jnp.cumulative_sum(widths, axis=1, include_initial=True)
    heights = _log_heights(model, edges) + 2 * works[:, None, None]
    sizes = jnp.abs(widths)[..., None] * lobatto(ORDER)[1][None, None, :, -1]
    # What is left at a limit of the line falls as it does in the last panel.
    is_outer = (widths != 0) & (jnp.pad(widths[:, 1:], ((0, 0), (0, 1))) == 0)
    falls = heights[..., 0] - heights[..., -1]
    tails = jnp.where(is_outer & (falls > 0), jnp.abs(widths) / jnp.where(falls > 0, falls, 1), 0)
    sizes += tails[..., None] * (np.arange(ORDER) == ORDER - 1).astype(float)[None, None]
    weights = jnp.append(sizes.ravel(), jnp.ones_like(chain.log_mass))
    whole = jax.nn.logsumexp(jnp.append(heights.ravel(), chain.log_mass), b=weights)
    is_endless = (is_outer & (masses > whole - 5) & ~(falls > 0.1)).any() | ~is_spent[
        :, -1
    ].all() & (masses[:, -1] > whole - 5).any()
    return whole * jnp.where(
        is_endless | (nodes.is_bound & nodes.holds[::last]).any(), jnp.nan, 1.0
    )
