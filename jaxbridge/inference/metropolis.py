"""Self-tuning Metropolis chains for a few parameters, with latent variables updated in between."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbridge.core.checkpoint import NO_CHECKPOINT, Checkpoint, with_leaves
from jaxbridge.core.compiling import compiled
from jaxbridge.core.noise import Stream, fold_in, standard_key
from jaxbridge.inference.parameters import Vector
from jaxbridge.models.diffusion import Scalar

_MOVES = 4  # of the parameters in a sweep: independent proposals and random walks by turns
_DEGREES = 4  # of the independent proposals' Student law
_DRAWS_A_CALL = 50


class Density(eqx.Module):
    """A posterior over a vector of parameters and any latent variables."""

    @abc.abstractmethod
    def __call__(self, vector: Vector, latent: Any) -> Scalar:
        """The log density, up to a constant."""

    def refresh(
        self, key: PRNGKeyArray, lane: Array, vector: Vector, latent: Any
    ) -> tuple[Vector, Any]:
        """Any further update that leaves the posterior invariant."""
        return vector, latent


class Shape(NamedTuple):
    """A rough mean of the parameters, and a square root of their covariance."""

    mean: Any
    root: Any


def _move(
    key: PRNGKeyArray, lane: Array, density: Density, shape: Shape, vector: Vector, latent: Any
) -> Vector:
    size, dtype = len(vector), vector.dtype
    stream = Stream.of(key, lane)
    normals = stream.normal_pairs((_MOVES + 1) * size, dtype).real.reshape(-1, size)
    uniforms = stream.uniforms((_MOVES + 1) * 4, dtype).reshape(-1, 4)

    def log_student(white: Vector) -> Scalar:
        return -(_DEGREES + size) / 2 * jnp.log1p(white @ white / _DEGREES)

    def propose(state: tuple[Vector, Scalar], inputs: tuple[Array, ...]) -> tuple[tuple, None]:
        (white, height), (index, normal, uniform) = state, inputs
        independent = index % 2 == 1
        student = normal * lax.rsqrt(-jnp.log(uniform[0] * uniform[1]) / 2)
        # Strides of many sizes serve a posterior that is narrow in places.
        walk = white + normal * 4 / size**0.5 * 0.1 ** uniform[2]
        new = jnp.where(index == 0, white, jnp.where(independent, student, walk))
        new_height = density(shape.mean + shape.root @ new, latent)
        bias = jnp.where(independent, log_student(new) - log_student(white), 0)
        accepted = jnp.log(uniform[3]) < new_height - height - bias
        return (jnp.where(accepted, new, white), jnp.where(accepted, new_height, height)), None

    # The first turn only finds the current height, so that the density compiles once.
    white = jax.scipy.linalg.solve_triangular(shape.root, vector - shape.mean, lower=True)
    inputs = (jnp.arange(_MOVES + 1), normals, uniforms)
    (white, _), _ = lax.scan(propose, (white, jnp.asarray(-jnp.inf, dtype)), inputs)
    return shape.mean + shape.root @ white


@compiled
def _advance(
    key: PRNGKeyArray, density: Density, shape: Shape, state: tuple[Array, Any], thinning: Any
) -> tuple[tuple[Array, Any], Float[Array, "draws chains parameters"]]:
    key, lanes = standard_key(key), jnp.arange(len(state[0]))

    def one_sweep(index: Array, state: tuple[Array, Any]) -> tuple[Array, Any]:
        def one_chain(lane: Array, vector: Vector, latent: Any) -> tuple[Vector, Any]:
            vector, latent = density.refresh(fold_in(key, 2 * index), lane, vector, latent)
            return _move(fold_in(key, 2 * index + 1), lane, density, shape, vector, latent), latent

        return jax.vmap(one_chain)(lanes, *state)

    def next_draw(state: tuple[Array, Any], draw: Array) -> tuple[tuple, Array]:
        state = lax.fori_loop(draw * thinning, (draw + 1) * thinning, one_sweep, state)
        return state, state[0]

    return lax.scan(next_draw, state, jnp.arange(_DRAWS_A_CALL))


def run_metropolis(
    key: PRNGKeyArray,
    density: Density,
    shape: Shape,
    state: tuple[Array, Any],
    num_warmup: int,
    num_draws: int,
    report: Callable[[int, int], None],
    checkpoint: Checkpoint = NO_CHECKPOINT,
    grid: int = 0,
) -> Float[np.ndarray, "chains draws parameters"]:
    """Tunes the shape on the later half of the warm-up so far, and then holds it fixed.

    `grid` tells this run's checkpoint from that of another, on other time steps.
    """
    size = state[0].shape[1]
    warm, total = -(-num_warmup // _DRAWS_A_CALL), -(-num_draws // _DRAWS_A_CALL)
    history: list[np.ndarray] = []
    if (saved := checkpoint.saved) and saved["grid"] == grid:
        history, shape = list(saved["history"]), Shape(*saved["shape"])
        state = with_leaves(state, saved["chains"])

    def progress() -> dict[str, Any]:
        chains = jax.tree.leaves(state)
        return {"grid": grid, "history": np.stack(history), "shape": shape, "chains": chains}

    for call in range(len(history), warm + total):
        subkey = jax.random.fold_in(key, call)
        state, draws = _advance(subkey, density, shape, state, np.asarray(max(3, size)))
        history.append(np.asarray(draws))
        report((call + 1) * _DRAWS_A_CALL, (warm + total) * _DRAWS_A_CALL)
        if call < warm:
            seen = np.concatenate(history[len(history) // 2 :]).reshape(-1, size)
            # Blended in the old shape's coordinates, where units do not matter.
            white = np.linalg.solve(shape.root, (seen - seen.mean(0)).T)
            blend = (white @ white.T + 5 * size * np.eye(size)) / (len(seen) + 5 * size)
            shape = Shape(seen.mean(0), shape.root @ np.linalg.cholesky(blend))
        checkpoint.save(progress)
    return np.concatenate(history[warm:])[:num_draws].swapaxes(0, 1)
