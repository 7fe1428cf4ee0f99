"""The posterior of a scalar model's parameters, together with the normals behind its path."""

import dataclasses
import math
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxbridge.bridges.problem.types import COARSE_STEP
from jaxbridge.core.compiling import compiled
from jaxbridge.core.noise import Stream, split
from jaxbridge.core.status import warn
from jaxbridge.data.observations import Observations
from jaxbridge.inference.augmentations.joint import Draws, Joint, Latent, some_draws
from jaxbridge.inference.augmentations.linear import Conjugate, sufficient_statistics
from jaxbridge.likelihoods.base import MaybeNone
from jaxbridge.models.diffusion import Scalar
from jaxbridge.models.parameters import AnyVector, HostVector, Vector
from jaxbridge.smoothing.blocks import recentred, sweep
from jaxbridge.smoothing.layout import KnotLayout, Model, lay_out
from jaxbridge.smoothing.target import PathNormals, Target

_MOST_STEPS, _REFINEMENT = 256, 4


class PathJoint(Joint):
    data: Observations
    given_steps: int | None = eqx.field(static=True)
    num_steps: int | None = eqx.field(static=True, default=None)  # once refined
    layout: KnotLayout | MaybeNone = None
    conjugate: Conjugate | None = None
    # On the links' stiffness; beyond it the grid means nothing.
    limit: Float[ArrayLike, ""] = math.inf

    def _target(self, vector: AnyVector) -> Target:
        return Target.of(self.prior.space.model_at(vector), self.layout)

    def _log_resolved(self, target: Target) -> Scalar:
        return jnp.where(target.reference.links.stiffness.max() < self.limit, 0, -jnp.inf)

    def log_density(self, vector: AnyVector, latent: Latent, searching: bool = False) -> Scalar:
        target = self._target(vector)
        density = target.log_path_density(PathNormals(**latent), searching) + target.log_constant()
        return self.prior(vector) + density + self._log_resolved(target)

    def init(self, key: PRNGKeyArray, vector: HostVector) -> Latent:
        """The reference's mean, at which the mode is close to the marginal one."""
        return PathNormals.zeros(self.layout)._asdict()

    def adapted(self, model: Model) -> Self:
        layout = lay_out(model, self.data, self.num_steps or self.given_steps)
        return dataclasses.replace(self, layout=recentred(model, layout))

    def prepared(self, mode: HostVector) -> Self:
        """Keeps the chains' wildest proposals from where the grid no longer resolves the drift."""
        limit = np.maximum(4 * np.asarray(_stiffness(self._bare(), mode)), 2 * COARSE_STEP)
        exact = self.layout.kind == "exact"
        conjugate = Conjugate.near(self.prior, mode, self.layout.anchors) if exact else None
        return dataclasses.replace(self, limit=limit, conjugate=conjugate)

    def _bare(self) -> Self:
        return dataclasses.replace(self, limit=math.inf, conjugate=None)

    def resolves(self, draws: Draws) -> bool:
        steps = [_stiffness(self._bare(), vector) for vector in some_draws(draws, 100)]
        return bool(np.quantile(steps, 0.97) < COARSE_STEP)

    def refined(self, draws: Draws, accurate: bool) -> Self | None:
        steps = self.layout.num_steps
        if accurate:
            self.layout.grid_error.on(steps).warn_if_large()
        elif self.given_steps is None and _REFINEMENT * steps <= _MOST_STEPS:
            return dataclasses.replace(self, num_steps=_REFINEMENT * steps)
        else:
            warn(
                f"{steps} time steps to an interval are too few for part of the posterior, whose "
                "tail of fast rates is cut off. Raise num_steps, or use a prior that rules such "
                "rates out."
            )
        return None

    @property
    def sizes(self) -> dict[str, int]:
        return {"num_steps": self.layout.num_steps}

    def resized(self, sizes: dict[str, int]) -> Self:
        return dataclasses.replace(self, num_steps=sizes.get("num_steps"))

    def update(
        self, key: PRNGKeyArray, lane: Array, vector: Vector, latent: Latent
    ) -> tuple[Vector, Latent]:
        path_key, drift_key = split(key)
        target = self._target(vector)
        normals, _ = sweep(Stream.of(path_key, lane), target, PathNormals(**latent))
        if self.conjugate is not None:
            stream = Stream.of(drift_key, lane)
            vector, normals, _ = self.conjugate_step(stream, target, vector, normals)
        return vector, normals._asdict()

    def conjugate_step(
        self, stream: Stream, target: Target, vector: Vector, latent: PathNormals
    ) -> tuple[Vector, PathNormals, Scalar]:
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
            space,
            vector,
            self.conjugate.linear,
            target.transformed,
            (first, last),
            paths[:, None],
            steps,
        )
        alpha, mean, root = self.conjugate.draw(stream, pull, precision)
        natural = space.to_natural(vector)
        proposed = natural.at[chosen].set(alpha)

        def log_weight(values: Vector) -> tuple[Scalar, Scalar, Array]:
            other = self._target(space.from_natural(values))
            level = other.link_terms(paths).sum() + other.knot_terms(latent.knots).sum()
            level += (
                self.prior.natural(values) + jnp.sum((root.T @ (values[chosen] - mean)) ** 2) / 2
            )
            modes = jax.vmap(lambda link, *rest: link.normals(*rest))(
                other.reference.links, other.link_ends(latent.knots), paths
            )
            return level, self._log_resolved(other) - other.log_excess(), modes

        (old, new), grid, modes = jax.lax.map(log_weight, jnp.stack([natural, proposed]))
        accepted = jnp.log(stream.uniforms(1, vector.dtype)[0]) < new - old + grid[1] - grid[0]
        latent = latent._replace(modes=jnp.where(accepted, modes[1], latent.modes))
        return jnp.where(accepted, space.from_natural(proposed), vector), latent, new - old


@compiled
def _stiffness(joint: PathJoint, vector: AnyVector) -> Scalar:
    """The longest time step, in relaxation times."""
    return joint._target(vector).reference.links.stiffness.max()
