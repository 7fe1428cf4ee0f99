"""The posterior of a model with a hidden state, on a particle filter's unbiased estimate.

The latent variables are the seeds of the filters. Parameters move with them held, and they are
then renewed by a Metropolis step of their own (Murray and Graham 2016).
"""

import dataclasses
from typing import Any, NoReturn, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbridge.core.each import at, for_each
from jaxbridge.core.noise import Stream
from jaxbridge.core.platforms import power_of_two_above
from jaxbridge.core.status import warn
from jaxbridge.data.observations import Observations
from jaxbridge.hidden.proposal import MOST_STEPS, Order, Proposal, filtered
from jaxbridge.hidden.steps import Grid
from jaxbridge.inference.augmentations.base import Augmentation, Imputation
from jaxbridge.inference.augmentations.joint import (
    Draws,
    Joint,
    Latent,
    Marginal,
    Prior,
    some_draws,
)
from jaxbridge.inference.augmentations.lattice import LatticeJoint
from jaxbridge.likelihoods.base import LARGE_ERROR, Likelihood, MaybeNone, Model
from jaxbridge.likelihoods.hidden_lattice import LatticeLikelihood
from jaxbridge.likelihoods.particles import ParticleLikelihood
from jaxbridge.models.diffusion import Scalar
from jaxbridge.models.measurement import model_name
from jaxbridge.models.parameters import HostVector, ParameterSpace, Vector

_TARGET_VARIANCE, _MOST_VARIANCE = 0.3, 2.0  # of the log estimate
_FEWEST_PARTICLES, _MOST_PARTICLES = 8, 1024
_GRID_SHIFT = 0.05  # in standard deviations of the posterior
_PROBES = 12


class FilterJoint(Joint):
    likelihood: ParticleLikelihood
    rough: Likelihood  # on which the mode is found
    proposal: Proposal | MaybeNone = None
    num_particles: int = eqx.field(static=True, default=0)
    is_local, is_serial = False, True

    def _log_estimates(self, vector: Vector, latent: Latent) -> Float[Array, " lanes"]:
        view, proposal = self.likelihood.view, self.proposal
        grid, zero = Grid.of(view, proposal.num_steps), np.int32(0)

        def order(lane: Array) -> Order:
            return Order(at(proposal, lane), grid, latent["seeds"][lane], lane, zero)

        common = view, self.prior.space.model_at(vector), self.num_particles, False
        totals = for_each(filtered, common, (len(proposal.sight),), order, latent).log_densities
        return jnp.nan_to_num(totals.sum(1), nan=-jnp.inf, neginf=-jnp.inf)

    def log_density(self, vector: Vector, latent: Latent, searching: bool = False) -> Scalar:
        return self.prior(vector) + self._log_estimates(vector, latent).sum()

    def for_searching(self) -> Joint:
        return Marginal(self.prior, self.rough)

    def init(self, key: PRNGKeyArray, vector: HostVector) -> Latent:
        return {"seeds": jax.random.bits(key, (self.likelihood.num_rows, 2), jnp.uint32)}

    def update(
        self, key: PRNGKeyArray, lane: Array, vector: Vector, latent: Latent
    ) -> tuple[Vector, Latent]:
        stream, seeds = Stream.of(key, lane), latent["seeds"]
        both = jnp.stack([seeds, jax.random.bits(stream.key(), seeds.shape, seeds.dtype)])
        old, new = jax.lax.map(lambda own: self._log_estimates(vector, {"seeds": own}), both)
        accepted = jnp.log(stream.uniforms(len(seeds), old.dtype)) < new - old
        return vector, {"seeds": jnp.where(accepted[:, None], both[1], seeds)}

    def _particles_for(self, variance: float) -> int:
        """For a variance of the likelihood's own estimate, which has many more."""
        needed = 2 * self.likelihood.num_particles * np.nan_to_num(variance, nan=1)
        return power_of_two_above(
            np.clip(needed / _TARGET_VARIANCE, _FEWEST_PARTICLES, _MOST_PARTICLES)
        )

    def adapted(self, model: Model) -> Self:
        own = dataclasses.replace(self, likelihood=(likelihood := self.likelihood.adapted(model)))
        assert likelihood.found is not None  # a posterior is never traced
        count = max(self.num_particles, own._particles_for(float(likelihood.found.variance)))
        return dataclasses.replace(
            own, proposal=likelihood.filters.rows.proposal, num_particles=count
        )

    def _flaws(self, draws: Draws) -> tuple[float, float]:
        """How far the grid may move the posterior, and a high variance among the draws."""
        models = map(self.prior.space.model_at, some_draws(draws, _PROBES))
        found = [self.likelihood.filters.on_host(model) for model in models]
        changes, variances = (np.array([own[field] for own in found]) for field in (3, 2))
        # A change that is the same at all the draws moves nothing.
        shift = np.sqrt(max(np.var(changes) - np.mean(variances) / 4, 0))
        return float(shift), float(np.quantile(variances, 0.75))

    def resolves(self, draws: Draws) -> bool:
        shift, variance = self._flaws(draws)
        own = 2 * self.likelihood.num_particles * variance / self.num_particles
        sticks = self.proposal.demands.sticking.sum() > 1 / LARGE_ERROR
        is_whole = self.proposal.lost.sum() < LARGE_ERROR
        return shift < _GRID_SHIFT and own < _MOST_VARIANCE and is_whole and not sticks

    def refined(self, draws: Draws, accurate: bool) -> Self | None:
        if accurate:
            return None
        (shift, variance), steps = self._flaws(draws), self.likelihood.num_steps
        if shift >= _GRID_SHIFT and not self.likelihood.given_steps and 16 * steps <= MOST_STEPS:
            steps *= 2 if shift < 3 * _GRID_SHIFT else 4
        count = max(self.num_particles, self._particles_for(variance))
        if (steps, count) != (self.likelihood.num_steps, self.num_particles):
            return self.resized({"num_steps": steps, "num_particles": count})
        warn(
            "For part of the posterior the particle filter is too noisy, misses a mode, or has "
            "too few steps, so the draws may be biased. Raise num_steps, or use a narrower prior."
        )
        return None

    @property
    def sizes(self) -> dict[str, int]:
        return {"num_steps": self.likelihood.num_steps, "num_particles": self.num_particles}

    def resized(self, sizes: dict[str, int]) -> Self:
        if "num_particles" not in sizes:  # those of a sampler of paths, which mean nothing here
            return self
        likelihood = dataclasses.replace(self.likelihood, num_steps=sizes["num_steps"])
        return dataclasses.replace(
            self, likelihood=likelihood, num_particles=sizes["num_particles"]
        )


class HiddenPaths(Augmentation):
    """The likelihood's own filter integrates the paths out, so there is no use for EM."""

    def init(self, space: ParameterSpace, data: Observations, imputation: Imputation) -> Any:
        self._refuse(space)

    def _refuse(self, space: ParameterSpace) -> NoReturn:
        raise ValueError(
            f"jb.EM() does not serve {model_name(space.model)}, whose state is hidden. Leave the "
            "method at its default."
        )

    def step(
        self, key: PRNGKeyArray, space: ParameterSpace, data: Observations, imputation: Imputation
    ) -> Any:
        self._refuse(space)

    def augmented(self, prior: Prior, *_: object) -> NoReturn:
        self._refuse(prior.space)

    def joint(
        self, prior: Prior, likelihood: Likelihood, data: Observations, num_steps: int | None
    ) -> Joint:
        if isinstance(likelihood, LatticeLikelihood):
            return LatticeJoint(
                prior, likelihood, self.joint(prior, likelihood.guided, data, num_steps)
            )
        if not isinstance(likelihood, ParticleLikelihood):
            return super().joint(prior, likelihood, data, num_steps)
        steps = num_steps and num_steps + num_steps % 2  # it is checked against half as many
        own = dataclasses.replace(likelihood, given_steps=steps)
        rough = likelihood.approximation(prior.space.model, likelihood.rows.row.size)
        return FilterJoint(prior, own, rough.padded())
