"""Monte Carlo EM for indirect observations (Bladt and Sørensen 2014, section 4.2).

The missing data are the normals behind the whole path. Their chains carry over from step to step,
so that each step needs few sweeps.
"""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxbridge.core.checkpoint import with_arrays
from jaxbridge.core.compiling import compiled
from jaxbridge.core.noise import standard_key
from jaxbridge.core.platforms import sized_up
from jaxbridge.data.observations import Observations
from jaxbridge.inference.augmentations.base import Completed, Imputation
from jaxbridge.inference.augmentations.joint import Joint, Latent, Prior
from jaxbridge.inference.augmentations.m_step import Diagnostics, EMInfo
from jaxbridge.inference.augmentations.paths import PathJoint
from jaxbridge.inference.augmentations.pseudo_marginal import HiddenPaths
from jaxbridge.inference.augmentations.scalar import POINTS_PER_CHUNK, TOUCHING_INDEX
from jaxbridge.likelihoods.base import Likelihood, MaybeNone
from jaxbridge.models.measurement import Measured
from jaxbridge.models.parameters import ParameterSpace
from jaxbridge.smoothing.blocks import first_chains, recentred, run_sweeps
from jaxbridge.smoothing.layout import KnotLayout, diagnose, lay_out, reaches_a_bound
from jaxbridge.smoothing.resolution import GridError
from jaxbridge.smoothing.smoother import BURN_IN, have_mixed
from jaxbridge.smoothing.target import PathNormals, Target

_PATHS_PER_STEP, _SWEEPS = 32, 12


class _Smoothed(Completed):
    layout: KnotLayout
    chains: PathNormals

    def latent(self) -> PathNormals:
        return self.chains

    def log_density(self, model: Measured, latent: PathNormals) -> Float[Array, "1 samples"]:
        target, count = Target.of(model, self.layout), len(latent.knots)
        groups = -(-count // max(1, 8 * sized_up(POINTS_PER_CHUNK) // latent.modes[0].size))
        members = jnp.minimum(jnp.arange(groups * -(-count // groups)), count - 1)
        terms = lax.map(
            jax.vmap(lambda normals: target.log_path_density(normals, confined=True)),
            jax.tree.map(lambda leaf: leaf[members.reshape(groups, -1)], latent),
        )
        return terms.ravel()[None, :count] + target.log_constant()


@compiled
def _step(
    key: PRNGKeyArray, space: ParameterSpace, layout: KnotLayout, chains: PathNormals, sweeps: Array
) -> tuple[Measured, PathNormals, EMInfo]:
    chains, renewals = run_sweeps(standard_key(key), Target.of(space.model, layout), chains, sweeps)
    effective = jnp.full(1, len(chains.knots), layout.anchors.dtype)
    diagnostics = Diagnostics(jnp.array(True), effective, jnp.ones(1, bool))
    model, info = _Smoothed(diagnostics, layout, chains).maximised(space)
    mixed = have_mixed(renewals, sweeps)[layout.data_links]
    return model, chains, info._replace(mixed=mixed, step_too_coarse=jnp.zeros_like(mixed))


class WholePaths(HiddenPaths):
    layout: KnotLayout | MaybeNone = None
    chains: PathNormals | MaybeNone = None
    sweeps: Int[Array, ""] | MaybeNone = None  # that the chains need next
    tolerance = 0.06

    def init(
        self, space: ParameterSpace, data: Observations, imputation: Imputation
    ) -> tuple[Self, Imputation]:
        layout, count = (
            lay_out(space.model, data, imputation.num_steps),
            imputation.num_samples or _PATHS_PER_STEP,
        )
        paths = type(self)(layout, first_chains(layout, count), jnp.int32(BURN_IN))
        return paths, Imputation(imputation.sampler, count, layout.num_steps)

    def step(
        self, key: PRNGKeyArray, space: ParameterSpace, data: Observations, imputation: Imputation
    ) -> tuple[Self, Measured, EMInfo]:
        layout = recentred(space.model, self.layout)
        model, chains, info = _step(key, space, layout, self.chains, self.sweeps)
        return type(self)(layout, chains, jnp.int32(_SWEEPS)), model, info

    def joint(
        self, prior: Prior, likelihood: Likelihood, data: Observations, num_steps: int | None
    ) -> Joint:
        # Particles do not treat a bound exactly.
        if likelihood.fallback() is None and reaches_a_bound(prior.space.model, data):
            return PathJoint(prior, data, num_steps)
        return super().joint(prior, likelihood, data, num_steps)

    def grid_error(self, model: Measured, data: Observations, num_steps: int) -> GridError:
        return lay_out(model, data, num_steps).grid_error.on(num_steps)

    def touching(self, model: Measured, data: Observations) -> tuple[np.ndarray, str]:
        layout = self.layout
        links = diagnose(model, layout.anchors, layout.durations, layout.joined)
        near = links.take(layout.data_links).near_boundary_below(TOUCHING_INDEX)
        return np.asarray(near), "jb.sample_posterior"

    def saved(self) -> Latent:
        return {"anchors": self.layout.anchors, "sweeps": self.sweeps, **self.chains._asdict()}

    def restored(self, saved: Latent) -> Self:
        arrays = with_arrays(self.saved(), saved)
        layout = dataclasses.replace(self.layout, anchors=arrays["anchors"])
        return type(self)(layout, PathNormals(arrays["knots"], arrays["modes"]), arrays["sweeps"])
