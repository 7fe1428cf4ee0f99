"""Metropolis updates of a path in random blocks (Bladt and Sørensen 2014, section 4.2).

Knots chosen at random stay where they are, and cut the path into blocks that are independent given
them. Each block proposes a new stretch from the Gaussian reference, which has already seen the
block's observations, and is accepted or not by itself. The ends of a subject move like any knot.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PRNGKeyArray

from jaxbridge.core.compiling import compiled
from jaxbridge.core.noise import Stream, fold_in
from jaxbridge.core.scattering import group_sums
from jaxbridge.smoothing.layout import KnotLayout, Model
from jaxbridge.smoothing.reference import Knots
from jaxbridge.smoothing.target import PathNormals, Target

# Mean lengths, of which each sweep draws one. The last two count the reference's correlation
# lengths and not links: under heavy noise, only such blocks move the path's slow swings.
_BLOCK_LENGTHS, _NUM_IN_LINKS = (2, 5, 16, 2, 16), 3
# The share of the old normals that a proposal keeps. Short moves suit a poor reference.
_MEMORIES = (0.0, 0.0, 0.6, 0.9)


def fresh_normals(stream: Stream, like: PathNormals) -> PathNormals:
    flat = stream.normal_array((like.knots.size + like.modes.size,), like.knots.dtype)
    return PathNormals(flat[: like.knots.size], flat[like.knots.size :].reshape(like.modes.shape))


def log_weights(target: Target, knots: Knots, modes: Array) -> Knots:
    """The target over the reference, for each knot together with the link after it."""
    reference = target.reference
    costs = jax.vmap(lambda link, *rest: link.cost(*rest))(
        reference.links, target.link_ends(knots), modes
    )
    links = target.link_terms(target.paths(knots, modes)) + jnp.where(
        target.layout.joined, costs, 0
    )
    weights = jnp.pad(links, (0, 1))
    if target.chain is None:
        return weights
    return (
        weights
        + target.knot_terms(knots)
        + knots * (reference.precision * knots / 2 - reference.pull)
    )


def sweep(
    stream: Stream, target: Target, normals: PathNormals
) -> tuple[PathNormals, Bool[Array, " links"]]:
    """One update of every block, and the links that were drawn afresh."""
    count, dtype = len(normals.knots), normals.knots.dtype
    uniforms = stream.uniforms(3 * count + 1, dtype)
    cuts, styles, levels = uniforms[1:].reshape(3, count)

    def pick(options: tuple[float, ...], uniform: Array) -> Array:
        return jnp.asarray(options, dtype)[(uniform * len(options)).astype(jnp.int32)]

    pinned = jnp.ones(count, bool)
    if target.chain is not None:
        in_links = uniforms[0] * len(_BLOCK_LENGTHS) < _NUM_IN_LINKS
        forgetting = jnp.where(in_links, 1, 1 - jnp.abs(target.chain.decay))
        pinned = cuts * pick(_BLOCK_LENGTHS, uniforms[0]) < forgetting
    block = jnp.cumsum(pinned, dtype=jnp.int32) - jnp.int32(pinned[0])
    memory, noise = pick(_MEMORIES, styles)[block], fresh_normals(stream, normals)
    novelty = jnp.sqrt(1 - memory**2)
    modes = memory[:-1, None] * normals.modes + novelty[:-1, None] * noise.modes
    knots = new_knots = target.knots(normals)
    if target.chain is not None:
        chain = target.reference.chain(pinned, knots)
        new_knots = chain.knots(memory * chain.normals(knots) + novelty * noise.knots)

    both = jax.vmap(lambda *path: log_weights(target, *path))(
        jnp.stack([knots, new_knots]), jnp.stack([normals.modes, modes])
    )
    old, new = group_sums(both.T, block, len(block), are_sorted=True).T
    # A path that begins beyond a boundary takes any way out.
    accepted = ((jnp.log(levels) < new - old) | (old == -jnp.inf))[block]
    modes = jnp.where(accepted[:-1, None], modes, normals.modes)
    knots = jnp.where(accepted, new_knots, knots)
    moved = PathNormals(knots if target.chain is None else target.chain.normals(knots), modes)
    return moved, (accepted & (memory < 0.7) & (new > -jnp.inf))[:-1]


def run_sweeps(
    key: PRNGKeyArray, target: Target, chains: PathNormals, count: Array | int
) -> tuple[PathNormals, Array]:
    """Advances chains side by side, and counts each one's renewals of each link."""
    lanes = jnp.arange(len(chains.knots))

    def advance(index: Array, carry: tuple[PathNormals, Array]) -> tuple[PathNormals, Array]:
        subkey = fold_in(key, index)
        chains, renewed = jax.vmap(lambda lane, own: sweep(Stream.of(subkey, lane), target, own))(
            lanes, carry[0]
        )
        return chains, carry[1] + jnp.int32(renewed)

    return lax.fori_loop(0, count, advance, (chains, jnp.zeros(chains.modes.shape[:2], jnp.int32)))


def first_chains(layout: KnotLayout, count: int) -> PathNormals:
    """Chains at the reference's mean."""
    return jax.tree.map(
        lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), PathNormals.zeros(layout)
    )


@compiled
def recentred(model: Model, layout: KnotLayout) -> KnotLayout:
    """With the anchors moved towards the mode of the path, by damped Gauss–Newton steps."""
    if layout.kind == "exact":
        return layout

    def improve(_: Array, layout: KnotLayout) -> KnotLayout:
        target = Target.of(model, layout)
        points = target.reference.anchors + 0.6 * target.knots(PathNormals.zeros(layout))
        margin = jnp.append(layout.spreads, layout.spreads[-1])
        anchors = target.transformed.from_lamperti(
            target.transformed.keep_off_boundaries(points, margin)
        )
        return dataclasses.replace(layout, anchors=anchors)

    return lax.fori_loop(0, 6, improve, layout)
