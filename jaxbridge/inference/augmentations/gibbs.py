"""Gibbs sampling of a generator (Baltazar-Larios and Esparza, 2.1.2)."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbridge.core.arrays import AnyArray
from jaxbridge.core.noise import split
from jaxbridge.core.status import SamplingError, Status
from jaxbridge.data.panel import Moves
from jaxbridge.engine.method import run_stages
from jaxbridge.inference.augmentations.joint import Joint, Latent, Prior
from jaxbridge.inference.augmentations.moves import move_rows
from jaxbridge.jump.forecast import most_points
from jaxbridge.jump.prior import GammaPrior
from jaxbridge.jump.problem import JumpProblem, Rates
from jaxbridge.jump.result import totals
from jaxbridge.jump.uniformization import Uniformization
from jaxbridge.jump.verbs import as_jump_paths
from jaxbridge.models.diffusion import Scalar
from jaxbridge.models.parameters import AnyVector, HostVector, Vector, floats_of, with_floats
from jaxbridge.models.semigroup import Matrix, off_diagonal

_COMMON_MOVES = 4
_LEAST_RATE = 1e-100  # a gamma draw of a tiny shape can underflow, and zero means "not allowed"


class GibbsJoint(Joint):
    """Draws bridges given the rates, and then the rates given the bridges."""

    problem: JumpProblem
    weights: Float[AnyArray, "rows width"]
    shape: AnyVector  # of a gamma prior, or of one that stands in for the real prior
    rate: AnyVector
    is_gibbs, is_local = True, False

    @classmethod
    def of(cls, prior: Prior, moves: Moves) -> Self:
        model, places, rows = prior.space.model, prior.space.places, move_rows(moves)
        family, roomy = Uniformization().family, with_floats(model, 2 * floats_of(model))
        problem = family.build_problem(family.check(roomy, *rows[:3]), 1, 1, False)
        if isinstance(prior.function, GammaPrior):
            matrices = prior.function._matrices(np.asarray(model.generator) > 0)
            return cls(prior, problem, rows.weights, *(own.ravel()[places] for own in matrices))
        # The stand-in is nearly flat. Its rate only keeps the draw finite for a state not visited.
        ones = np.ones(len(places))
        return cls(prior, problem, rows.weights, ones, ones * moves.duration.mean() / 10)

    def log_density(self, vector: Vector, latent: Latent, searching: bool = False) -> Scalar:
        """The prior's, as no step needs more."""
        return self.prior(vector)

    def init(self, key: PRNGKeyArray, vector: HostVector) -> Latent:
        return {"ok": jnp.array(True)}  # whether every bridge so far has succeeded

    def update(
        self, key: PRNGKeyArray, lane: Array, vector: Vector, latent: Latent
    ) -> tuple[Vector, Latent]:
        path_key, rate_key = split(key)
        rates = off_diagonal(self.prior.space.model_at(vector).generator)
        current = dataclasses.replace(self.problem, transformed=Rates(rates))
        bridges = run_stages(path_key, Uniformization(), current, self.weights.shape[1])
        ok = (bridges.status == Status.OK.value).all()
        counted = totals(as_jump_paths(current, bridges), self.weights)
        drawn = self._draw(rate_key, jnp.exp(vector), *jax.tree.map(jnp.nan_to_num, counted))
        return jnp.where(ok, jnp.log(drawn), vector), {"ok": latent["ok"] & ok}

    def _draw(self, key: PRNGKeyArray, rates: Array, jumps: Matrix, times: Array) -> Array:
        gamma_key, *keys = split(key, 5)
        places = self.prior.space.places
        counts, exposure = jumps.ravel()[places], times[places // len(times)]
        fresh = jax.random.gamma(gamma_key, counts + self.shape) / (exposure + self.rate)
        fresh = jnp.maximum(fresh, _LEAST_RATE)
        if isinstance(self.prior.function, GammaPrior):
            return fresh

        # Each rate gets two Metropolis steps. The gamma draw does well where the paths say more
        # than the prior, and a random walk of a random size where they say less.
        sizes = 10 ** jax.random.uniform(keys[0], rates.shape, minval=-2, maxval=0.5)
        factors = jnp.exp(sizes * jax.random.normal(keys[1], rates.shape))
        levels = jnp.log(jax.random.uniform(keys[2], (2 * len(rates),)))

        def metropolis(step: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            (rates, prior), index, walks = carry, step // 2, step % 2 == 1
            old = rates[index]
            new = jnp.where(walks, jnp.maximum(old * factors[index], _LEAST_RATE), fresh[index])
            ratio = jnp.where(
                walks,
                (counts[index] + 1) * jnp.log(new / old) - exposure[index] * (new - old),
                self.rate[index] * (new - old),
            )
            new_prior = self.prior.natural(rates.at[index].set(new))
            accepted = levels[step] < ratio + new_prior - prior
            rates = rates.at[index].set(jnp.where(accepted, new, old))
            return rates, jnp.where(accepted, new_prior, prior)

        def together(carry: tuple[Array, Array], noise: Array) -> tuple[tuple[Array, Array], None]:
            rates, prior = carry
            change = 2 * ndtri(noise[0]) * lax.rsqrt(counts.sum() + len(rates))
            new = jnp.maximum(rates * jnp.exp(change), _LEAST_RATE)
            ratio = jnp.sum((counts + 1) * change - exposure * (new - rates))
            new_prior = self.prior.natural(new)
            accepted = jnp.log(noise[1]) < ratio + new_prior - prior
            return (jnp.where(accepted, new, rates), jnp.where(accepted, new_prior, prior)), None

        moved = lax.fori_loop(0, 2 * len(rates), metropolis, (rates, self.prior.natural(rates)))
        # A prior that ties the rates to each other lets them go far only by a common factor.
        return lax.scan(together, moved, jax.random.uniform(keys[3], (_COMMON_MOVES, 2)))[0][0]

    def enlarged(self, vectors: Array, latent: Latent) -> Self | None:
        """The same noise in a larger buffer gives the same paths, so to go again is no redraw."""
        if latent["ok"].all():
            return None
        if self.problem.max_points >= most_points(len(self.problem.rates)):
            raise SamplingError(
                f"The Gibbs sampler has reached the rate {np.exp(vectors.max()):.3g}, at which a "
                "bridge has too many jumps to hold. The data do not bound it: "
                "use a prior that does."
            )
        return self.resized({name: 2 * size for name, size in self.sizes.items()})

    @property
    def sizes(self) -> dict[str, int]:
        return {"num_steps": self.problem.num_steps, "max_points": self.problem.max_points}

    def resized(self, sizes: dict[str, Any]) -> Self:
        return dataclasses.replace(self, problem=dataclasses.replace(self.problem, **sizes))
