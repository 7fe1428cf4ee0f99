"""Drifts that are linear in their parameters (Bladt and Sørensen 2014, section 4.1).

Given the path and the noise's parameters, the log-likelihood is then exactly quadratic in those of
the drift. That gives EM a step in closed form, and a normal prior a conjugate Gibbs step.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float

from jaxbridge.core.arrays import AnyArray
from jaxbridge.core.compiling import can_read, compiled
from jaxbridge.core.noise import Stream
from jaxbridge.inference.augmentations.joint import Prior
from jaxbridge.lamperti.diffusion import LampertiDiffusion
from jaxbridge.models.diffusion import Scalar, coefficients
from jaxbridge.models.parameters import HostVector, ParameterSpace, Vector
from jaxbridge.models.vector import drift_at, noise_matrix

_MOST_PARAMETERS = 32


@compiled
def _tabulate(space: ParameterSpace, settings: Array, states: AnyArray) -> tuple[Array, Array]:
    def at(values: Vector) -> tuple[Array, Array]:
        model = space.model_at(space.from_natural(values))
        if states.ndim == 2:
            noise = jax.vmap(lambda x: noise_matrix(model, x))(states)
            return jax.vmap(lambda x: drift_at(model, x))(states).ravel(), noise.ravel()
        return jax.vmap(lambda x: coefficients(model, x))(states)

    return jax.vmap(at)(settings)


def linear_coordinates(space: ParameterSpace, states: AnyArray) -> tuple[int, ...]:
    """The parameters that only the drift uses, if it is affine in them together; else none.

    A bounded one is left to the steps on its logit, as a parabola knows nothing of its range.
    """
    size = len(space.names)
    if size > _MOST_PARAMETERS or not can_read(space, states):
        return ()
    values, generator = np.asarray(space.to_natural(space.vector)), np.random.default_rng(0)
    if states.ndim == 2:
        states = states[np.linspace(0, len(states) - 1, 17).astype(int)]
    else:
        states = np.quantile(np.asarray(states), np.linspace(0, 1, 17)).astype(values.dtype)
    moves = np.where(values == 0, 1, values) * generator.uniform(0.3, 0.9, (3, size))
    shifts = np.vstack([np.zeros(size), np.diag(moves[0])])
    noise = np.asarray(_tabulate(space, jnp.asarray(values + shifts, values.dtype), states)[1])
    own = (noise[1:] == noise[0]).all(1) & ~space.is_logit
    # An affine function has no second difference, along any two directions.
    shifts = np.zeros_like(shifts, shape=(4, size))
    shifts[1:] = own * np.stack([moves[1], moves[2], moves[1] + moves[2]])
    drift = np.asarray(_tabulate(space, jnp.asarray(values + shifts, values.dtype), states)[0])
    second = drift[3] - drift[2] - drift[1] + drift[0]
    affine = np.abs(second).max() <= 100 * np.finfo(values.dtype).eps * np.abs(drift).max()
    return tuple(np.flatnonzero(own).tolist()) if affine else ()


def sufficient_statistics(
    space: ParameterSpace,
    vector: Vector,
    linear: tuple[int, ...],
    transformed: LampertiDiffusion,
    ends: tuple[Array, Array],
    paths: Float[Array, "rows samples times"],
    steps: Float[Array, " rows"],
) -> tuple[Float[Array, " linear"], Float[Array, "linear linear"]]:
    """H and B, such that the mean complete log-likelihood is αᵀH − αᵀBα/2 and a constant.

    `transformed` is the model at `vector`, the paths are on its Lamperti scale, and `ends` are
    the states between which they run. A row whose step is zero is left out.
    """
    natural, chosen = space.to_natural(vector), np.array(linear)

    def varied(alpha: Array) -> LampertiDiffusion:
        model = space.model_at(
            space.from_natural(natural.at[chosen].set(alpha, unique_indices=True))
        )
        return dataclasses.replace(transformed, model=model)

    def along(alpha: Array) -> tuple[tuple[Array, Array, Array], Array]:
        drift, slope = jnp.vectorize(varied(alpha).drift_and_slope)(paths)
        return (drift, slope, jax.vmap(varied(alpha).work)(*ends).sum()), drift

    (basis, slopes, work), drift = jax.jacfwd(along, has_aux=True)(natural[chosen])
    shares = jnp.ones(paths.shape[2], paths.dtype).at[np.array([0, -1])].set(0.5)
    weights = (steps[:, None, None] * shares[None, None] / paths.shape[1])[..., None]
    second = jnp.einsum("rsti,rstj->ij", weights * basis, basis, precision="highest")
    score = work - jnp.sum(weights * (drift[..., None] * basis + slopes / 2), axis=(0, 1, 2))
    return score + jnp.matmul(second, natural[chosen], precision="highest"), second


class Conjugate(eqx.Module):
    """The drift's linear parameters, and a normal prior for them: the user's own, if it is one."""

    linear: tuple[int, ...] = eqx.field(static=True)
    precision: Array
    pull: Array  # the precision times the mean

    @classmethod
    def near(cls, prior: Prior, vector: HostVector, states: AnyArray) -> "Conjugate | None":
        if not (linear := linear_coordinates(prior.space, states)):
            return None
        natural, chosen = jnp.asarray(prior.space.to_natural(vector)), np.array(linear)

        def log_prior(alpha: Array) -> Scalar:
            return prior.natural(natural.at[chosen].set(alpha, unique_indices=True))

        slope, hessian = jax.jit(lambda at: (jax.grad(log_prior)(at), jax.hessian(log_prior)(at)))(
            natural[chosen]
        )
        usable = np.isfinite(hessian).all() and (np.linalg.eigvalsh(-hessian) >= 0).all()
        precision = -hessian if usable else jnp.zeros_like(hessian)
        return cls(linear, precision, jnp.nan_to_num(slope) + precision @ natural[chosen])

    def draw(self, stream: Stream, pull: Array, precision: Array) -> tuple[Array, Array, Array]:
        """A draw given a path's statistics, with its law's mean and the root of its precision."""
        root = jnp.linalg.cholesky(precision + self.precision)
        mean = cho_solve((root, True), pull + self.pull)
        normals = stream.normal_pairs(len(mean), mean.dtype).real
        return mean + solve_triangular(root.T, normals), mean, root
