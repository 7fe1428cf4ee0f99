"""The posterior of a vector model's parameters, together with the noise that drives its paths.

The latent variables are the normals that drive one guided proposal for each interval. Parameters
move with them held fixed, which frees those of the noise. Under constant noise, parameters in which
the drift is linear also move with the path held fixed, by the conjugate step of Bladt, Finch and
Sørensen (2014, 4).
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

from jaxbridge.bridges.vector.guide import Stepper, VectorGuide, follow
from jaxbridge.bridges.vector.problem import VectorProblem, build_vector_problem, check_vector_data
from jaxbridge.bridges.vector.splitting import Splitting
from jaxbridge.core.compiling import compiled
from jaxbridge.core.noise import Stream, fold_in, split, standard_key
from jaxbridge.core.platforms import power_of_two_above
from jaxbridge.core.status import warn
from jaxbridge.data.observations import Observations
from jaxbridge.engine.batch import along_paths
from jaxbridge.inference.augmentations.joint import Draws, Joint, Latent, some_draws
from jaxbridge.inference.augmentations.linear import Conjugate
from jaxbridge.likelihoods.base import MaybeNone
from jaxbridge.likelihoods.guided import fitted_guides, with_all_routes
from jaxbridge.models.diffusion import Scalar
from jaxbridge.models.inhomogeneous import Model
from jaxbridge.models.matrices import log_determinant, solve
from jaxbridge.models.parameters import AnyVector, HostVector, Vector
from jaxbridge.models.vector import has_constant_noise

Normals = Float[Array, "rows steps dim"]

_MOST_STEPS = 256


def _through(
    stepper: Stepper, guide: VectorGuide, landings: Array
) -> tuple[Splitting, Array, Array]:
    """The steps, the states and the model's normals of a path, under constant noise."""
    steps = guide.steps(stepper)
    assert isinstance(steps, Splitting)
    later = jax.vmap(steps.carried)(landings, 0 * landings, steps.ticks).state
    states = jnp.concatenate([steps.first[None], later])
    return steps, states, jax.vmap(steps.normals_between)(states[:-1], landings, steps.ticks)


def path_terms(
    model: Model, guides: VectorGuide, landings: Normals
) -> tuple[Scalar, Float[Array, " shocks"]]:
    """The log density of the paths through these landings, and the normals of the model's steps."""
    stepper = Stepper.of(model, guides.interval)

    def of_row(guide: VectorGuide, landings: Array) -> tuple[Scalar, Array]:
        steps, states, normals = _through(stepper, guide, landings)
        sizes = jax.vmap(lambda *own: log_determinant(steps.noise(*own)))(states[:-1], steps.ticks)
        last = solve(steps.last_root(states[-1]), steps.last - states[-1])
        level = steps.log_last_step(states[-1]) - sizes.sum() - jnp.sum(normals**2) / 2
        return level, jnp.append(normals, last)

    levels, shocks = jax.vmap(of_row)(guides, landings)
    return levels.sum(), shocks.ravel()


def sufficient_statistics(
    model_at: Callable[[Array], Model],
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

    def _problem(self, model: Model) -> VectorProblem:
        problem = build_vector_problem(*check_vector_data(model, self.data))
        return dataclasses.replace(problem, for_inference=True)

    def adapted(self, model: Model) -> Self:
        """The grid never becomes coarser."""
        problem, least = self._problem(model), 0 if self.guides is None else self.guides.num_steps
        steps = min(max(least, power_of_two_above(problem.enough_steps())), _MOST_STEPS)
        guides = fitted_guides(problem := problem.on_grid(self.given_steps or steps, 1))
        return dataclasses.replace(self, guides=with_all_routes(jax.random.key(0), problem, guides))

    def init(self, key: PRNGKeyArray, vector: HostVector) -> Latent:
        return _typical_latent(key, dataclasses.replace(self, conjugate=None, mode=None), vector)

    def prepared(self, mode: HostVector) -> Self:
        rows, model = self.guides.interval, self.prior.space.model_at(mode)
        has_density = (
            rows.inputs is None
            and has_constant_noise(model, rows.start)
            and not rows.singular.any()
        )
        conjugate = (
            Conjugate.near(self.prior, mode, rows.start)
            if has_density and self.guides.num_slots == 1
            else None
        )
        return dataclasses.replace(
            self, conjugate=conjugate, mode=self.prior.space.to_natural(mode)
        )

    @property
    def sizes(self) -> dict[str, int]:
        return {"num_steps": self.guides.num_steps}

    def resized(self, sizes: dict[str, int]) -> Self:
        return dataclasses.replace(self, given_steps=sizes.get("num_steps", self.given_steps))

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

    def _log_weights(self, vector: Vector, latent: Latent) -> Float[Array, " rows"]:
        stepper = Stepper.of(self.prior.space.model_at(vector), self.guides.interval)
        slots = latent.get("slots", jnp.zeros(len(latent["normals"]), jnp.int32))
        each = jax.vmap(lambda guide, *own: guide.log_density(stepper, *own))
        return each(self.guides, latent["normals"], slots)

    def log_density(self, vector: Vector, latent: Latent, searching: bool = False) -> Scalar:
        return self.prior(vector) + self._log_weights(vector, latent).sum()

    def renew(self, stream: Stream, vector: Vector, latent: Latent) -> Latent:
        """A Metropolis step for each bridge. Half are fresh proposals, and half keep some noise."""
        normals = latent["normals"]
        fresh = stream.normal_array(normals.shape, normals.dtype)
        boldness, level, place = stream.uniforms(3 * len(normals), normals.dtype).reshape(3, -1)
        share = jnp.minimum(2 * boldness, 1)[:, None, None] ** 2
        proposed = {"normals": jnp.sqrt(1 - share**2) * normals + share * fresh}
        if "slots" in latent:
            slots = (place * self.guides.num_slots).astype(jnp.int32)
            proposed["slots"] = jnp.where(boldness > 0.5, slots, latent["slots"])
        both = jax.tree.map(lambda *pair: jnp.stack(pair), latent, proposed)
        old, new = lax.map(lambda each: self._log_weights(vector, each), both)
        accepted = jnp.log(level) < new - old
        return jax.tree.map(
            lambda *pair: jnp.where(along_paths(accepted, pair[0]), *pair), proposed, latent
        )

    def update(
        self, key: PRNGKeyArray, lane: Array, vector: Vector, latent: Latent
    ) -> tuple[Vector, Latent]:
        path_key, drift_key = split(key)
        latent = self.renew(Stream.of(path_key, lane), vector, latent)
        if self.conjugate is None:
            return vector, latent
        vector, normals, _ = self.conjugate_step(
            Stream.of(drift_key, lane), vector, latent["normals"]
        )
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

        def model_at(alpha: Array) -> Model:
            return space.model_at(
                space.from_natural(natural.at[chosen].set(alpha, unique_indices=True))
            )

        stepper = Stepper.of(space.model_at(vector), guides.interval)

        def landings_of(guide: VectorGuide, fresh: Array) -> Array:
            steps, routes = guide.under(stepper)
            return follow(steps, routes, 0, fresh)[0].landings

        landings = jax.vmap(landings_of)(guides, latent)
        pull, precision = sufficient_statistics(model_at, self.mode[chosen], guides, landings)
        alpha, mean, root = self.conjugate.draw(stream, pull, precision)

        def log_weight(alpha: Array) -> Scalar:
            level = path_terms(model_at(alpha), guides, landings)[0]
            level += self.prior.natural(natural.at[chosen].set(alpha, unique_indices=True))
            return level + jnp.sum((root.T @ (alpha - mean)) ** 2) / 2

        old, new = lax.map(log_weight, jnp.stack([natural[chosen], alpha]))
        other = Stepper.of(model_at(alpha), guides.interval)

        def fresh_behind(guide: VectorGuide, landings: Array) -> Array:
            _, states, normals = _through(other, guide, landings)
            return guide.fresh_behind(other, normals, states[:-1])

        moved = jax.vmap(fresh_behind)(guides, landings)
        accepted = jnp.log(stream.uniforms(1, mean.dtype)[0]) < new - old
        proposed = space.from_natural(natural.at[chosen].set(alpha, unique_indices=True))
        return jnp.where(accepted, proposed, vector), jnp.where(accepted, moved, latent), new - old


@compiled
def _typical_latent(key: PRNGKeyArray, joint: NoiseJoint, vector: AnyVector) -> Latent:
    def renew(turn: Array, latent: Latent) -> Latent:
        return joint.renew(Stream.of(fold_in(standard_key(key), turn), turn), vector, latent)

    first = {"normals": jnp.zeros_like(joint.guides.routes.push[:, :, 0])}
    if joint.guides.num_slots > 1:
        first["slots"] = jnp.zeros(len(first["normals"]), jnp.int32)
    return lax.fori_loop(0, 20, renew, first)
