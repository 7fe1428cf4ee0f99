"""Monte Carlo EM for exact scalar observations (Bladt and Sørensen 2014, section 4.1).

The missing data are the bridges on the Lamperti scale, less their chords. Unlike a path, those have
a density for every value of σ, so σ is estimated with the rest.
"""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbridge.auto import Auto, auto_for
from jaxbridge.bridges.problem.checks import check_intervals
from jaxbridge.bridges.problem.derivation import build_problem
from jaxbridge.bridges.problem.types import Problem
from jaxbridge.bridges.vector.gaussian import Gaussian
from jaxbridge.core.arrays import AnyArray
from jaxbridge.core.checks import detached
from jaxbridge.core.compiling import is_traced
from jaxbridge.core.devices import Devices, over_rows
from jaxbridge.core.platforms import power_of_two_above, sized_up
from jaxbridge.data.intervals import Intervals
from jaxbridge.data.observations import Observations
from jaxbridge.engine.method import run_stages
from jaxbridge.inference.augmentations.base import (
    Augmentation,
    Completed,
    Imputation,
    maximise_over_bridges,
    samples_for,
)
from jaxbridge.inference.augmentations.joint import Joint, Prior
from jaxbridge.inference.augmentations.linear import linear_coordinates, sufficient_statistics
from jaxbridge.inference.augmentations.m_step import Diagnostics, EMInfo, m_step
from jaxbridge.inference.augmentations.paths import PathJoint
from jaxbridge.lamperti.bijector import Window
from jaxbridge.lamperti.diffusion import LampertiDiffusion
from jaxbridge.likelihoods.diffusion import scalar_intervals
from jaxbridge.models.diffusion import Diffusion, Scalar
from jaxbridge.models.parameters import ParameterSpace, Vector
from jaxbridge.smoothing.resolution import GridError

POINTS_PER_CHUNK = 2**15
TOUCHING_INDEX = 0.0  # of the Bessel process that a boundary is
Residuals = Float[Array, "rows samples times"]


def _complete_log_likelihoods(
    transformed: LampertiDiffusion,
    start: Scalar,
    end: Scalar,
    duration: Scalar,
    residuals: Float[Array, "samples times"],
) -> Float[Array, " samples"]:
    """The log density of one interval's end point together with each of its bridges."""
    num_steps = residuals.shape[1] - 1
    step, line = (
        duration / num_steps,
        jnp.linspace(transformed.to_lamperti(start), transformed.to_lamperti(end), num_steps + 1),
    )
    # Other parameters can carry a path through a boundary. Holding it inside lets the M-step pass.
    paths = transformed.keep_off_boundaries(line[None] + residuals, 1e-6 * jnp.sqrt(step))
    weights = jax.vmap(transformed.log_weight, (0, None))(paths, step)
    return transformed.log_leading_density(start, end, duration) + weights


class _Bridged(Completed):
    rows: Intervals
    paths: Float[AnyArray, "rows samples times"]
    transformed: LampertiDiffusion  # under which the paths were drawn
    linear: tuple[int, ...] = eqx.field(static=True)
    devices: Devices

    def _window(self) -> Window:
        states = jnp.stack([self.rows.start, self.rows.end])
        return Window.around(self.transformed.model, states, self.rows.duration.min())

    def _chords(self, transformed: LampertiDiffusion) -> Float[Array, "rows 1 times"]:
        start, end = transformed.to_lamperti(jnp.stack([self.rows.start, self.rows.end]))
        return jnp.linspace(start, end, self.paths.shape[2], axis=1)[:, None]

    def latent(self) -> Residuals:
        residuals = self.transformed.to_lamperti(self.paths) - self._chords(self.transformed)
        return residuals.at[..., jnp.array([0, -1])].set(0)

    def log_density(self, model: Diffusion, latent: Residuals) -> Float[Array, "rows samples"]:
        _, num_samples, num_times = latent.shape

        def terms_of(
            transformed: LampertiDiffusion, part: tuple[Array, ...]
        ) -> Float[Array, "rows samples"]:
            count = len(part[0])
            size = max(1, min(count, sized_up(POINTS_PER_CHUNK) // (num_samples * num_times)))
            chunks = jnp.arange(-(-count // size) * size).reshape(-1, size)

            def one_row(row: Array) -> Array:
                return _complete_log_likelihoods(transformed, *(column[row] for column in part))

            terms = lax.map(jax.vmap(one_row), jnp.minimum(chunks, count - 1))
            return terms.reshape(-1, num_samples)[:count]

        transformed = LampertiDiffusion.of(
            model, self._window(), self.transformed.sides
        ).with_plain(self.transformed.plain)
        return over_rows(terms_of, transformed, (*self.rows[:3], latent), self.devices)

    def maximised(self, space: ParameterSpace) -> tuple[Diffusion, EMInfo]:
        """The `linear` coordinates move last, in closed form."""
        latent = self.latent()
        vector, info = m_step(
            space, lambda model: self.log_density(model, latent), self.diagnostics, self.linear
        )
        if self.linear:
            vector = self._linear_step(space, vector, latent)
        return space.model_at(vector), info

    def _linear_step(self, space: ParameterSpace, vector: Vector, latent: Residuals) -> Vector:
        transformed, rows = (
            LampertiDiffusion.of(space.model_at(vector), self._window(), ()),
            self.rows,
        )
        counts, chosen = self.diagnostics.counts, np.array(self.linear)
        ends = rows.start, jnp.where(counts, rows.end, rows.start)
        steps = jnp.where(counts, rows.duration / (latent.shape[2] - 1), 0)
        first, second = sufficient_statistics(
            space, vector, self.linear, transformed, ends, self._chords(transformed) + latent, steps
        )
        natural, scale = space.to_natural(vector), lax.rsqrt(jnp.diag(second))
        inverse = jnp.linalg.pinv(second * jnp.outer(scale, scale), hermitian=True)
        move = scale * (inverse @ (scale * (first - second @ natural[chosen])))
        # Part of the way to the top of a parabola is still uphill, and keeps signs.
        loss = jnp.max(-move / natural[chosen], where=space.is_positive[chosen], initial=0)
        return space.from_natural(natural.at[chosen].add(move / jnp.maximum(loss / 0.9, 1)))


def _problem(model: Diffusion, data: Observations, num_steps: int | None) -> Problem:
    """The intervals of the data, on a grid fit for imputed paths."""
    model, rows = scalar_intervals(model, data)
    check_intervals(model, *rows[:3])  # rounding may have put a state on a bound
    problem = build_problem(model, *rows[:3])
    if not is_traced(jumps := detached(problem.jumps_inside)) and jumps:
        raise ValueError(
            f"The drift of {type(model).__name__} jumps near the data, which imputed paths cannot "
            "follow. Fit with jb.MaximumLikelihood(), or smooth the jump."
        )
    if not is_traced(pushes := detached(problem.drift_jumps)) and pushes:
        raise ValueError(
            f"The drift of {type(model).__name__} pushes against a reflecting boundary, which EM "
            "cannot follow. Fit with jb.MaximumLikelihood()."
        )
    if num_steps is None:
        # The grid's error adds up over the intervals, so the step is half that for sampling.
        needed = problem.enough_steps(refinement=2, near_boundary=64)
        if not is_traced(problem.rows):
            needed = max(needed, GridError.of(problem).enough_steps)
        num_steps = power_of_two_above(needed)
    return problem.on_grid(num_steps, 1)


class ScalarBridges(Augmentation):
    linear: tuple[int, ...] = eqx.field(static=True, default=())  # coordinates of the drift

    def init(
        self, space: ParameterSpace, data: Observations, imputation: Imputation
    ) -> tuple[Self, Imputation]:
        problem = _problem(space.model, data, imputation.num_steps)
        # A boundary's exact weight is not quadratic in the drift.
        linear = (
            ()
            if problem.transformed.boundaries
            else linear_coordinates(space, problem.rows.start_state)
        )
        sizes = samples_for(imputation, problem.num_rows), problem.num_steps
        return dataclasses.replace(self, linear=linear), Imputation(imputation.sampler, *sizes)

    def step(
        self, key: PRNGKeyArray, space: ParameterSpace, data: Observations, imputation: Imputation
    ) -> tuple[Self, Diffusion, EMInfo]:
        problem, sampler = _problem(space.model, data, imputation.num_steps), imputation.sampler
        rows = Intervals(problem.rows.start_state, problem.rows.end_state, problem.rows.duration)
        finer: Any = problem.on_grid(imputation.num_steps, sampler.substeps or 1)
        if isinstance(sampler, Auto):
            sampler = auto_for(sampler, problem.transformed.model, rows.start)
        if isinstance(sampler, Gaussian):  # whose family checks that the model is linear
            model, intervals = scalar_intervals(space.model, data)
            finer = sampler.family.rebuild_problem((model, *intervals[:3]), imputation.num_steps, 1)
        bridges = run_stages(key, sampler, finer, imputation.num_samples, imputation.devices)

        def complete(diagnostics: Diagnostics, rows: Intervals, paths: AnyArray) -> Completed:
            return _Bridged(
                diagnostics, rows, paths, problem.transformed, self.linear, imputation.devices
            )

        flaws = problem.drift_jumps, bridges.stats.step_too_coarse
        return self, *maximise_over_bridges(space, data, bridges, flaws, rows, complete)

    def augmented(self, prior: Prior, data: Observations, num_steps: int | None) -> Joint:
        return PathJoint(prior, data, num_steps)

    def grid_error(self, model: Diffusion, data: Observations, num_steps: int) -> GridError:
        return GridError.of(_problem(model, data, num_steps)).on(num_steps)

    def touching(self, model: Diffusion, data: Observations) -> tuple[np.ndarray, str]:
        near = _problem(model, data, 2).near_boundary_below(TOUCHING_INDEX)
        return np.asarray(near), "jb.MaximumLikelihood()"
