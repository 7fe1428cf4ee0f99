"""Finds the range and the sizes of the lattice for a hidden scalar state.

Each pass over the data tells where the state lies, and so where the next lattice should.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxbridge.core.checks import detached
from jaxbridge.core.compiling import compiled
from jaxbridge.hidden.lattice import Hull, Lattice, Sizes, by_time, flat, typical
from jaxbridge.hidden.links import Link
from jaxbridge.hidden.start import Stationary, given_start
from jaxbridge.hidden.view import Hidden, View
from jaxbridge.lamperti.bijector import Bijector, Window
from jaxbridge.lamperti.diffusion import LampertiDiffusion
from jaxbridge.lattice.filtering import History, smoothed
from jaxbridge.lattice.reach import reach
from jaxbridge.models.diffusion import Scalar
from jaxbridge.models.measurement import process_of

MOST_PASSES = 12
_TAILS = np.array([1e-2, 1e-8])  # that a hull leaves out
_CRAMPED = 1e-6  # the chance of an end that is no bound
_LOOSE = 1.3  # the width of a span, over what it need have


@compiled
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


class Findings(NamedTuple):
    """Of one pass over a block. All are floats."""

    hull: Hull  # for the next pass
    is_cramped: Scalar
    looseness: Scalar
    rounding: Scalar  # the error of the sums over the panels
    coarseness: Scalar  # the spacing of the nodes, in spreads of the usual gap
    lost: Scalar  # the first row that is out of the lattice's depth, or −1
    impossible: Scalar  # the first that has no density anywhere on it, or −1
    means: Float[Any, "lanes length"]  # of the state

    def packed(self) -> Float[Array, " numbers"]:
        return jnp.concatenate([jnp.ravel(part) for part in self], dtype=float)

    @classmethod
    def unpacked(cls, numbers: Float[Any, "*blocks numbers"]) -> Self:
        hull = numbers[..., :4].reshape(*numbers.shape[:-1], 2, 2)
        return cls(hull, *(numbers[..., index] for index in range(4, 10)), numbers[..., 10:])

    @property
    def moves(self) -> Any:
        """Whether another range would do better."""
        return (self.is_cramped > 0) | (self.looseness > _LOOSE)


def _next_hull(lattice: Lattice, laws: History, is_blind: Array) -> tuple[Hull, Array, Scalar]:
    """By the second level, which keeps the paths that come to its ends."""
    scale, span, cells = lattice.scale, lattice.span, lattice.nodes.cells[1]
    chances, size = jnp.abs(laws[:, 1]).reshape(-1, laws.shape[3]), laws.shape[3]
    chances /= chances.sum(1, keepdims=True)
    tails = jnp.stack([(chances @ own).max(0) for own in (np.tri(size).T, np.tri(size))])
    counts = (tails[None] < _TAILS[:, None, None]).sum(2).astype(float)
    places = jnp.stack([counts[:, 0] - 1, size - counts[:, 1]], 1)
    hull = span.ends[0] + jnp.clip(places, 0, cells) * span.width / cells
    at_ends = jnp.stack([tails[0, 0], tails[1, cells.astype(np.int32)]])
    is_cramped = ~span.is_bound & (is_blind | ~(at_ends < _CRAMPED))
    # It grows only as far as the equation stays finite.
    growth = jnp.where(is_blind | (at_ends > 0.01), 3.0, 0.5) * np.array([-1.0, 1]) * span.width
    further = scale.keep_off_boundaries(
        span.ends[:, None] + growth[:, None] * 2.0 ** np.arange(-7, 1)[None], 1e-6 * span.width
    )
    is_tame = jnp.abs(jnp.vectorize(scale.drift)(further)) * span.width < 1e12
    further = jnp.where(is_tame, further, span.ends[:, None])
    outer = jnp.where(is_cramped, jnp.stack([further[0].min(), further[1].max()]), hull[1])
    needed = jnp.maximum(outer[1] - outer[0], hull[0, 1] - hull[0, 0] + lattice.margin)
    hull = scale.keep_off_boundaries(jnp.stack([hull[0], outer]), 1e-6 * span.width)
    return scale.bijector.to_line(scale.from_lamperti(hull)), is_cramped.any(), span.width / needed


def one_pass(
    view: View, model: Hidden, links: Link, hull: Hull, sizes: Sizes
) -> tuple[Float[Array, " levels"], Findings]:
    """The log-likelihood of a block of lanes on each level."""
    lattice, rows = Lattice.of(view, model, links, hull, sizes), by_time(links)
    evidence, units, errors = lattice.evidence(rows)
    result = smoothed(*lattice.moves(rows), evidence, rows.is_first)
    lattice, laws, is_impossible = *detached((lattice, result.laws)), units == -np.inf
    is_lost = result.is_lost.any(1)

    def first(flags: Array) -> Scalar:
        return jnp.where(flags.any(), jnp.where(flags, rows.row, 2**30).min(), -1).astype(float)

    hull, is_cramped, looseness = _next_hull(lattice, laws, is_impossible.any())
    gaps, spacing = lax.stop_gradient(rows.duration), lattice.span.width / sizes.nodes
    coarseness = spacing * jnp.sqrt((gaps > 0).sum(dtype=float) / gaps.sum())
    weights = jnp.abs(laws[:, 0])
    places = weights @ np.arange(float(sizes.nodes)) / weights.sum(2) / lattice.nodes.cells[0]
    means = lattice.scale.from_lamperti(
        lattice.span.ends[0] + places.clip(1e-4, 1 - 1e-4) * lattice.span.width
    )
    numbers = (
        is_cramped.astype(float),
        looseness,
        errors.sum(),
        coarseness,
        first(is_lost),
        first(is_impossible),
    )
    return result.log_likelihoods + units.sum(), Findings(hull, *numbers, means.T)


def error_of(levels: Float[Array, " levels"], findings: Findings) -> Scalar:
    error = jnp.abs(levels[0] - levels[1]) + findings.rounding
    return lax.stop_gradient(jnp.where((findings.lost < 0) & jnp.isfinite(error), error, jnp.inf))
