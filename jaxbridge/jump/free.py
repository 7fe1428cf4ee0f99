"""Free paths of a jump process at given times."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxbridge.core.compiling import compiled
from jaxbridge.core.loops import fused_scan
from jaxbridge.core.noise import Stream, standard_key
from jaxbridge.core.status import Status
from jaxbridge.jump.lanes import choose, uniform_pair
from jaxbridge.models.chain import generator_faults
from jaxbridge.models.semigroup import Matrix, generator_of, transition_matrices
from jaxbridge.paths.free import Drawn, PathStats


@compiled
def free_paths(
    key: PRNGKeyArray,
    generator: Matrix,
    start: Int[Array, "*batch"],
    gaps: Float[Array, " gaps"],
    num_samples: int,
    reverse: bool,
) -> Drawn:
    """Each step is drawn from its transition matrix, so a stiff chain costs no more."""
    key, order = standard_key(key), slice(None, None, -1 if reverse else 1)
    first = jnp.repeat(start.ravel(), num_samples)
    lanes = jnp.arange(len(first))
    # The matrices of a long series would not fit in memory together.
    length = min(len(gaps), max(1, 2**16 // generator.size))
    chunks = -(-len(gaps) // length)
    indices = jnp.arange(chunks * length).reshape(chunks, length)

    def cross_gap(states: Array, gap: tuple[Array, Matrix]) -> tuple[Array, Array]:
        index, matrix = gap

        def move(lane: Array, state: Array) -> Array:
            uniform = uniform_pair(Stream.of(key, lane), index, matrix.dtype)[0]
            sound = (state >= 0) & jnp.isfinite(matrix[0, 0])
            return jnp.where(sound, choose(matrix[state], uniform), -1)

        states = jax.vmap(move)(lanes, states)
        return states, states

    def cross_chunk(states: Array, indices: Array) -> tuple[Array, Array]:
        matrices = transition_matrices(generator_of(generator), gaps[order][indices])
        return fused_scan(cross_gap, states, (indices, matrices))

    later = lax.scan(cross_chunk, first, indices)[1].reshape(-1, len(first))[: len(gaps)]
    paths = jnp.concatenate([first[None], later])[order].T.reshape(*start.shape, num_samples, -1)
    faults = jnp.array([fault.any() for fault in generator_faults(generator, jnp)])
    valid = (start >= 0) & ~faults.any() & ((gaps > 0) & jnp.isfinite(gaps)).all()
    status = jnp.where((paths >= 0).all(-1), Status.OK.value, Status.NOT_FINITE.value)
    status = jnp.where(valid[..., None], status, Status.INVALID_INPUT.value).astype(jnp.int32)
    stats = PathStats(jnp.ones(gaps.shape, jnp.int32), jnp.zeros(start.shape, bool))
    return jnp.where((status == Status.OK.value)[..., None], paths, -1), status, stats
