"""The posteriors of a vector model's parameters that `run_metropolis` samples.

The latent variables are the normals that drive one guided proposal for each interval. Parameters
move with them held fixed, which frees those of the noise. Parameters in which the drift is linear
also move with the path held fixed, by the conjugate step of Bladt, Finch and Sørensen (2014, 4).
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbridge.bridges.guided import compiled_guides
from jaxbridge.bridges.vector.guide import VectorGuide
from jaxbridge.bridges.vector.problem import check_vector_data
from jaxbridge.core.compiling import compiled
from jaxbridge.core.noise import Stream, fold_in, split, standard_key
from jaxbridge.core.platforms import power_of_two_above
from jaxbridge.core.status import warn
from jaxbridge.data.observations import Observations
from jaxbridge.inference.augmentation import Conjugate, Marginal, Prior
from jaxbridge.inference.euler import euler_log_likelihood
from jaxbridge.inference.linear import linear_coordinates
from jaxbridge.inference.metropolis import Density
from jaxbridge.inference.parameters import Vector
from jaxbridge.inference.search import Peak
from jaxbridge.inference.vector.em import pose_vector_data
from jaxbridge.inference.vector.likelihood import Moves, linear_sum
from jaxbridge.inference.vector.starting import regressed
from jaxbridge.models.diffusion import Scalar
from jaxbridge.models.matrices import log_determinant
from jaxbridge.models.vector import VectorDiffusion, is_linear

Normals = Float[Array, "rows steps dim"]
FindMode = Callable[[Density, Any, Any, np.ndarray], Peak]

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


class Driven(Density):
    """Over the parameters and the normals. The guides are fixed; only mixing depends on them."""

    prior: Prior
    guides: VectorGuide
    conjugate: Conjugate | None = None
    mode: Any = None  # in natural values

    def _log_weights(self, vector: Vector, normals: Normals) -> Float[Array, " rows"]:
        model = self.prior.space.model_at(vector)
        return jax.vmap(lambda guide, row: guide.log_density(model, row))(self.guides, normals)

    def __call__(self, vector: Vector, latent: Normals) -> Scalar:
        return self.prior(vector) + self._log_weights(vector, latent).sum()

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

    def refresh(
        self, key: PRNGKeyArray, lane: Array, vector: Vector, latent: Normals
    ) -> tuple[Vector, Normals]:
        path_key, drift_key = split(key)
        latent = self.renew(Stream.of(path_key, lane), vector, latent)
        if self.conjugate is None:
            return vector, latent
        return self.conjugate_step(Stream.of(drift_key, lane), vector, latent)[:2]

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
            height = path_terms(model_at(alpha), guides, landings)[0]
            height += self.prior.natural(natural.at[chosen].set(alpha))
            return height + jnp.sum((root.T @ (alpha - mean)) ** 2) / 2

        old, new = lax.map(log_weight, jnp.stack([natural[chosen], alpha]))
        moved = jax.vmap(
            lambda guide, row: guide.normals_behind(guide.splitting(model_at(alpha)), row)
        )(guides, landings)
        accepted = jnp.log(stream.uniforms(1, mean.dtype)[0]) < new - old
        proposed = space.from_natural(natural.at[chosen].set(alpha))
        return jnp.where(accepted, proposed, vector), jnp.where(accepted, moved, latent), new - old


@compiled
def _typical_normals(key: PRNGKeyArray, density: Driven, vector: Vector) -> Normals:
    def renew(turn: Array, normals: Normals) -> Normals:
        return density.renew(Stream.of(fold_in(standard_key(key), turn), turn), vector, normals)

    return lax.fori_loop(0, 20, renew, jnp.zeros_like(density.guides.gains.pull))


def posterior_of(
    key: PRNGKeyArray,
    prior: Prior,
    data: Observations,
    closed_form: bool,
    num_steps: int | None,
    find_mode: FindMode,
) -> tuple[Marginal | Driven, Peak, Normals | None]:
    """The density to sample, a point near its mode, and latent variables that go with it."""
    space = prior.space
    intervals = check_vector_data(space.model, data)[1:]
    vector = regressed(space, *intervals)
    if vector is None or not np.isfinite(prior(jnp.asarray(vector))):
        vector = np.asarray(space.vector)
    if closed_form and is_linear(space.model, intervals[0]):
        pose_vector_data(space.model, data, 1)  # which raises for singular noise
        exact = Marginal(prior, linear_sum, Moves.of(*intervals))
        return exact, find_mode(exact, None, space, vector), None

    rough = find_mode(Marginal(prior, euler_log_likelihood, intervals), None, space, vector)
    vector, steps = rough.point.vector if rough.converged else vector, 0
    for turn in range(3):  # the guides and the grid follow the model
        problem = pose_vector_data(space.model_at(jnp.asarray(vector)), data, num_steps)
        steps = num_steps or min(
            max(steps, power_of_two_above(problem.enough_steps())), _MOST_STEPS
        )
        guides = compiled_guides(problem.on_grid(steps, 1))
        density = Driven(prior, guides)
        normals = _typical_normals(jax.random.fold_in(key, turn), density, jnp.asarray(vector))
        peak = find_mode(density, normals, space, vector)
        vector = peak.point.vector
    mode = jnp.asarray(vector)
    if linear := linear_coordinates(space, intervals[0]):
        density = Driven(prior, guides, Conjugate.near(prior, mode, linear), space.to_natural(mode))
    return density, peak, normals


def warn_if_coarse(density: Marginal | Driven, data: Observations, draws: np.ndarray) -> None:
    """Looks at the time grid under some of the draws."""
    if isinstance(density, Driven):
        steps, space = density.guides.num_steps, density.prior.space
        some = draws.reshape(-1, draws.shape[-1])[:: -(-draws[..., 0].size // 30)]
        coarse = [
            pose_vector_data(space.model_at(jnp.asarray(vector)), data, steps).too_coarse.any()
            for vector in some
        ]
        if np.mean(coarse) > 0.05:
            warn(
                f"{steps} time steps to an interval are too few for part of the posterior. Raise "
                "num_steps, or use a prior that rules fast rates out."
            )
