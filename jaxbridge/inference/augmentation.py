"""The posteriors of a diffusion's parameters that `run_metropolis` samples."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, PRNGKeyArray

from jaxbridge.bridges.problem import COARSE_STEP
from jaxbridge.core.compiling import compiled
from jaxbridge.core.noise import Stream, split
from jaxbridge.inference.linear import sufficient_statistics
from jaxbridge.inference.metropolis import Density
from jaxbridge.inference.parameters import ParameterSpace, Vector
from jaxbridge.models.diffusion import Scalar
from jaxbridge.smoothing.blocks import sweep
from jaxbridge.smoothing.layout import Layout
from jaxbridge.smoothing.target import Normals, Target


class Prior(eqx.Module):
    """The user's prior, over the coordinates of a `ParameterSpace`."""

    space: ParameterSpace
    function: Any  # None is flat in those coordinates, which leaves the likelihood

    def natural(self, values: Vector) -> Scalar:
        model = self.space.model_at(self.space.from_natural(values))
        return jnp.asarray(self.function(model), values.dtype)

    def __call__(self, vector: Vector) -> Scalar:
        if self.function is None:
            return jnp.zeros((), vector.dtype)
        density = jnp.asarray(self.function(self.space.model_at(vector)), vector.dtype)
        if density.shape != ():
            raise ValueError(f"log_prior must return a scalar, not shape {density.shape}.")
        return density + jnp.sum(vector, where=self.space.is_logarithm)


class Marginal(Density):
    """For a likelihood that needs no latent paths."""

    prior: Prior
    log_likelihood: Callable[[Any, Any], Scalar]
    data: Any

    def __call__(self, vector: Vector, latent: None) -> Scalar:
        return self.prior(vector) + self.log_likelihood(
            self.prior.space.model_at(vector), self.data
        )


class Conjugate(eqx.Module):
    """The drift's linear parameters, and a normal prior for them: the user's own, if it is one."""

    linear: tuple[int, ...] = eqx.field(static=True)
    precision: Array
    pull: Array  # the precision times the mean

    @classmethod
    def near(cls, prior: Prior, vector: Vector, linear: tuple[int, ...]) -> "Conjugate":
        natural, chosen = prior.space.to_natural(vector), np.array(linear)

        def height(alpha: Array) -> Scalar:
            return prior.natural(natural.at[chosen].set(alpha))

        slope, bend = jax.jit(lambda at: (jax.grad(height)(at), jax.hessian(height)(at)))(
            natural[chosen]
        )
        usable = np.isfinite(bend).all() and (np.linalg.eigvalsh(-bend) >= 0).all()
        precision = -bend if usable else jnp.zeros_like(bend)
        return cls(linear, precision, jnp.nan_to_num(slope) + precision @ natural[chosen])

    def draw(self, stream: Stream, pull: Array, precision: Array) -> tuple[Array, Array, Array]:
        """A draw given a path's statistics, with its law's mean and the root of its precision."""
        root = jnp.linalg.cholesky(precision + self.precision)
        mean = cho_solve((root, True), pull + self.pull)
        normals = stream.normal_pairs(len(mean), mean.dtype).real
        return mean + solve_triangular(root.T, normals), mean, root


class Augmented(Density):
    """Over the parameters and the normals behind the path."""

    prior: Prior
    layout: Layout
    conjugate: Conjugate | None = None
    limit: Any = math.inf  # on the links' stiffness; beyond it the grid means nothing
    confined: bool = eqx.field(static=True, default=False)

    def _target(self, vector: Vector) -> Target:
        return Target.of(self.prior.space.model_at(vector), self.layout)

    def __call__(self, vector: Vector, latent: Normals) -> Scalar:
        target = self._target(vector)
        density = target.log_path_density(latent, self.confined) + target.log_constant()
        return self.prior(vector) + density + self._log_resolved(target)

    def _log_resolved(self, target: Target) -> Scalar:
        return jnp.where(target.reference.links.stiffness.max() < self.limit, 0, -jnp.inf)

    def limited_around(self, vector: Vector) -> "Augmented":
        """Keeps the chains' wildest proposals from where the grid no longer resolves the drift."""
        stiffness = stiffness_at(self, vector)
        return dataclasses.replace(self, limit=jnp.maximum(4 * stiffness, 2 * COARSE_STEP))

    def refresh(
        self, key: PRNGKeyArray, lane: Array, vector: Vector, latent: Normals
    ) -> tuple[Vector, Normals]:
        path_key, drift_key = split(key)
        target = self._target(vector)
        latent, _ = sweep(Stream.of(path_key, lane), target, latent)
        if self.conjugate is None:
            return vector, latent
        return self.conjugate_step(Stream.of(drift_key, lane), target, vector, latent)[:2]

    def conjugate_step(
        self, stream: Stream, target: Target, vector: Vector, latent: Normals
    ) -> tuple[Vector, Normals, Scalar]:
        """Draws the linear parameters given the path itself. Also returns the log acceptance ratio.

        Apart from the grid's small correction, that is zero for a normal prior.
        For any other it makes the step exact.
        """
        assert self.conjugate is not None
        space, layout, chosen = self.prior.space, self.layout, np.array(self.conjugate.linear)
        paths = target.paths(latent.knots, latent.modes)
        steps = jnp.where(layout.joined, layout.durations / layout.num_steps, 0)
        first, last = layout.anchors[layout.ends]
        pull, precision = sufficient_statistics(
            space, vector, self.conjugate.linear, target.unit, (first, last), paths[:, None], steps
        )
        alpha, mean, root = self.conjugate.draw(stream, pull, precision)
        natural = space.to_natural(vector)
        proposed = natural.at[chosen].set(alpha)

        def log_weight(values: Vector) -> tuple[Scalar, Scalar, Array]:
            other = self._target(space.from_natural(values))
            height = other.link_terms(paths).sum() + other.knot_terms(latent.knots).sum()
            height += (
                self.prior.natural(values) + jnp.sum((root.T @ (values[chosen] - mean)) ** 2) / 2
            )
            modes = jax.vmap(lambda link, *rest: link.normals(*rest))(
                other.reference.links, other.link_ends(latent.knots), paths
            )
            return height, self._log_resolved(other) - other.log_excess(), modes

        (old, new), grid, modes = jax.lax.map(log_weight, jnp.stack([natural, proposed]))
        accepted = jnp.log(stream.uniforms(1, vector.dtype)[0]) < new - old + grid[1] - grid[0]
        latent = latent._replace(modes=jnp.where(accepted, modes[1], latent.modes))
        return jnp.where(accepted, space.from_natural(proposed), vector), latent, new - old


@compiled
def stiffness_at(density: Augmented, vector: Vector) -> Scalar:
    """The longest time step, in relaxation times."""
    return density._target(vector).reference.links.stiffness.max()
