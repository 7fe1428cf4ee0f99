"""Monte Carlo EM for a vector model.

The missing data are the normals that would drive a guided proposal along each bridge. Unlike the
path, they have a density for every value of the noise's parameters.
"""

from typing import Self

import jax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbridge.auto import Auto, auto_for
from jaxbridge.bridges.vector.guide import VectorGuide
from jaxbridge.bridges.vector.problem import build_vector_problem, check_vector_data
from jaxbridge.core.arrays import AnyArray
from jaxbridge.core.devices import Devices, over_rows
from jaxbridge.core.platforms import power_of_two_above
from jaxbridge.data.observations import Observations
from jaxbridge.engine.method import run_stages
from jaxbridge.inference.augmentations.base import (
    Augmentation,
    Completed,
    Imputation,
    maximise_over_bridges,
    samples_for,
)
from jaxbridge.inference.augmentations.driving_noise import NoiseJoint
from jaxbridge.inference.augmentations.joint import Joint, Prior
from jaxbridge.inference.augmentations.m_step import Diagnostics, EMInfo
from jaxbridge.likelihoods.guided import fitted_guides
from jaxbridge.models.parameters import ParameterSpace
from jaxbridge.models.vector import VectorDiffusion

Normals = Float[Array, "rows samples steps dim"]


class _Guided(Completed):
    guides: VectorGuide
    paths: Float[AnyArray, "rows samples times dim"]
    model: VectorDiffusion  # under which the paths were drawn
    devices: Devices

    def latent(self) -> Normals:
        def normals_of(guide: VectorGuide, path: Array) -> Array:
            splitting = guide.splitting(self.model)
            return guide.normals_behind(splitting, splitting.landings(path))

        return jax.vmap(jax.vmap(normals_of, (None, 0)))(self.guides, self.paths)

    def log_density(self, model: VectorDiffusion, latent: Normals) -> Float[Array, "rows samples"]:
        def terms_of(model: VectorDiffusion, part: tuple[VectorGuide, Normals]) -> Array:
            of_row = jax.vmap(lambda guide, normals: guide.log_density(model, normals), (None, 0))
            return jax.vmap(of_row)(*part)

        return over_rows(terms_of, model, (self.guides, latent), self.devices)


class VectorBridges(Augmentation):
    def init(
        self, space: ParameterSpace, data: Observations, imputation: Imputation
    ) -> tuple[Self, Imputation]:
        problem = build_vector_problem(*check_vector_data(space.model, data))
        steps = imputation.num_steps or power_of_two_above(problem.enough_steps(refinement=2))
        return self, Imputation(
            imputation.sampler, samples_for(imputation, problem.num_rows), steps
        )

    def step(
        self, key: PRNGKeyArray, space: ParameterSpace, data: Observations, imputation: Imputation
    ) -> tuple[Self, VectorDiffusion, EMInfo]:
        arguments, sampler = check_vector_data(space.model, data), imputation.sampler
        if isinstance(sampler, Auto):
            sampler = auto_for(sampler, *arguments[:2])
        family = sampler.family
        drawn = family.build_problem(
            family.check(*arguments), imputation.num_steps, sampler.substeps or 1, False
        )
        bridges = run_stages(key, sampler, drawn, imputation.num_samples, imputation.devices)
        problem = build_vector_problem(*arguments).on_grid(imputation.num_steps, 1)

        def complete(diagnostics: Diagnostics, guides: VectorGuide, paths: AnyArray) -> Completed:
            return _Guided(diagnostics, guides, paths, arguments[0], imputation.devices)

        flaws, guides = (problem.drift_jumps, problem.too_coarse), fitted_guides(problem)
        return self, *maximise_over_bridges(space, data, bridges, flaws, guides, complete)

    def augmented(self, prior: Prior, data: Observations, num_steps: int | None) -> Joint:
        return NoiseJoint(prior, data, num_steps)
