"""The posterior of a vector model's parameters, together with the noise that drives its paths.

The latent variables are the normals that drive one guided proposal for each interval. Parameters
move with them held fixed, which frees those of the noise. Parameters in which the drift is linear
also move with the path held fixed, by the conjugate step of Bladt, Finch and Sørensen (2014, 4).
"""

import dataclasses
from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbridge.bridges.vector.guide import VectorGuide
from jaxbridge.bridges.vector.problem import VectorProblem, build_vector_problem, check_vector_data
from jaxbridge.bridges.vector.scouting import released
from jaxbridge.core.compiling import compiled
from jaxbridge.core.noise import Stream, fold_in, split, standard_key
from jaxbridge.core.platforms import power_of_two_above
from jaxbridge.core.status import warn
from jaxbridge.data.observations import Observations
from jaxbridge.inference.augmentations.joint import Draws, Joint, Latent, some_draws
from jaxbridge.inference.augmentations.linear import Conjugate
from jaxbridge.likelihoods.base import MaybeNone
from jaxbridge.likelihoods.guided import fitted_guides, missing_routes
from jaxbridge.models.diffusion import Scalar
from jaxbridge.models.matrices import log_determinant
from jaxbridge.models.parameters import AnyVector, HostVector, Vector
from jaxbridge.models.vector import VectorDiffusion

Normals = Float[Array, "rows steps dim"]

_MOST_STEPS = 256


def path_terms(
    model: VectorDiffusion, guides: VectorGuide, landings: Normals
) -> tuple[Scalar, Float[Array, " shocks"]]:
    """The log density of the paths through these landings, and the normals of the model's steps."""

    def of_row(guide: VectorGuide, landings: Array) -> tuple[Scalar, Array]:
        splitting = guide.splitting(model)
        means = splitting.means(landings)
        moves = jnp.concatenate([landings, splitting.last[None]]) - means
        shocks = jax.vmap(splitting.whiten)(means, moves)
        sizes = jax.vmap(lambda mean: log_determinant(splitting.noise(mean)))(means)
        return splitting.log_stretch(guide.interval.end) - sizes.sum(), shocks

    rest, shocks = jax.vmap(of_row)(guides, landings)
    return rest.sum() - jnp.sum(shocks**2) / 2, shocks.ravel()


def sufficient_statistics(
    model_at: Callable[[Array], VectorDiffusion],
    near: Array,
    guides: VectorGuide,
    landings: Normals,
) -> tuple[Float[Array, " linear"], Float[Array, "linear linear"]]:
    """H and B, such that the paths' log density is αᵀH − αᵀBα/2 and a constant."""
    score, basis = jax.jacfwd(lambda alpha: path_terms(model_at(alpha), guides, landings))(near)
    second = basis.T @ basis
    return score + second @ near, second


class NoiseJoint(Joint):
    """The guides are fixed while the chains run; only their mixing depends on them."""

    data: Observations
    given_steps: int | None = eqx.field(static=True)
    guides: VectorGuide | MaybeNone = None
    conjugate: Conjugate | None = None
    mode: AnyVector | MaybeNone = None  # in natural values

    def _problem(self, model: VectorDiffusion) -> VectorProblem:
        return build_vector_problem(*check_vector_data(model, self.data))

    def adapted(self, model: VectorDiffusion) -> Self:
        """The grid never becomes coarser."""
        problem, least = self._problem(model), 0 if self.guides is None else self.guides.num_steps
        steps = min(max(least, power_of_two_above(problem.enough_steps())), _MOST_STEPS)
        guides = fitted_guides(problem := problem.on_grid(self.given_steps or steps, 1))
        if (astray := missing_routes(jax.random.key(0), problem, guides)) is not None:
            guides = released(guides, astray)
        return dataclasses.replace(self, guides=guides)

    def init(self, key: PRNGKeyArray, vector: HostVector) -> Latent:
        bare = dataclasses.replace(self, conjugate=None, mode=None)
        return {"normals": _typical_normals(key, bare, vector)}

    def prepared(self, mode: HostVector) -> Self:
        conjugate = Conjugate.near(self.prior, mode, self.guides.interval.start)
        return dataclasses.replace(
            self, conjugate=conjugate, mode=self.prior.space.to_natural(mode)
        )

    def resolves(self, draws: Draws) -> bool:
        models = map(self.prior.space.model_at, some_draws(draws, 30))
        problems = (self._problem(model).on_grid(self.guides.num_steps, 1) for model in models)
        return bool(np.mean([problem.too_coarse.any() for problem in problems]) <= 0.05)

    def refined(self, draws: Draws, accurate: bool) -> None:
        if not accurate:
            warn(
                f"{self.guides.num_steps} time steps to an interval are too few for part of the "
                "posterior. Raise num_steps, or use a prior that rules fast rates out."
            )

    def _log_weights(self, vector: Vector, normals: Normals) -> Float[Array, " rows"]:
        model = self.prior.space.model_at(vector)
        return jax.vmap(lambda guide, row: guide.log_density(model, row))(self.guides, normals)

    def log_density(self, vector: Vector, latent: Latent, searching: bool = False) -> Scalar:
        return self.prior(vector) + self._log_weights(vector, latent["normals"]).sum()

    def renew(self, stream: Stream, vector: Vector, normals: Normals) -> Normals:
        """A Metropolis step for each bridge. Half are fresh proposals, and half keep some noise."""
        fresh = stream.normal_array(normals.shape, normals.dtype)
        boldness, level = stream.uniforms(2 * len(normals), normals.dtype).reshape(2, -1)
        share = jnp.minimum(2 * boldness, 1)[:, None, None] ** 2
        proposed = jnp.sqrt(1 - share**2) * normals + share * fresh
        old, new = lax.map(
            lambda each: self._log_weights(vector, each), jnp.stack([normals, proposed])
        )
        return jnp.where((jnp.log(level) < new - old)[:, None, None], proposed, normals)

    def update(
        self, key: PRNGKeyArray, lane: Array, vector: Vector, latent: Latent
    ) -> tuple[Vector, Latent]:
        path_key, drift_key = split(key)
        normals = self.renew(Stream.of(path_key, lane), vector, latent["normals"])
        if self.conjugate is not None:
            vector, normals, _ = self.conjugate_step(Stream.of(drift_key, lane), vector, normals)
        return vector, {"normals": normals}

    def conjugate_step(
        self, stream: Stream, vector: Vector, latent: Normals
    ) -> tuple[Vector, Normals, Scalar]:
        """Draws the linear parameters given the paths. Also returns the log acceptance ratio.

        That is nearly zero for a normal prior, and for any other it makes the step exact.
        """
        assert self.conjugate is not None
        space, guides, chosen = self.prior.space, self.guides, np.array(self.conjugate.linear)
        natural = space.to_natural(vector)

        def model_at(alpha: Array) -> VectorDiffusion:
            return space.model_at(space.from_natural(natural.at[chosen].set(alpha)))

        model = space.model_at(vector)
        landings = jax.vmap(lambda guide, row: guide.run(guide.splitting(model), row)[0])(
            guides, latent
        )
        pull, precision = sufficient_statistics(model_at, self.mode[chosen], guides, landings)
        alpha, mean, root = self.conjugate.draw(stream, pull, precision)

        def log_weight(alpha: Array) -> Scalar:
            level = path_terms(model_at(alpha), guides, landings)[0]
            level += self.prior.natural(natural.at[chosen].set(alpha))
            return level + jnp.sum((root.T @ (alpha - mean)) ** 2) / 2

        old, new = lax.map(log_weight, jnp.stack([natural[chosen], alpha]))
        moved = jax.vmap(
            lambda guide, row: guide.normals_behind(guide.splitting(model_at(alpha)), row)
        )(guides, landings)
        accepted = jnp.log(stream.uniforms(1, mean.dtype)[0]) < new - old
        proposed = space.from_natural(natural.at[chosen].set(alpha))
        return jnp.where(accepted, proposed, vector), jnp.where(accepted, moved, latent), new - old


@compiled
def _typical_normals(key: PRNGKeyArray, joint: NoiseJoint, vector: AnyVector) -> Normals:
    def renew(turn: Array, normals: Normals) -> Normals:
        return joint.renew(Stream.of(fold_in(standard_key(key), turn), turn), vector, normals)

    return lax.fori_loop(0, 20, renew, jnp.zeros_like(joint.guides.gains.pull))
