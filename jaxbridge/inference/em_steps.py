"""The two steps of Monte Carlo EM (Bladt and Sørensen 2014, sections 4.1 and 4.2).

For exact observations the missing data are the bridges on the Lamperti scale, less their chords.
For indirect ones they are the normals behind the whole path. Unlike a path, either has a density
for every value of σ, so σ is estimated with the rest.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbridge.bridges.problem import Problem
from jaxbridge.core.compiling import compiled
from jaxbridge.core.devices import Devices, over_rows
from jaxbridge.core.noise import standard_key
from jaxbridge.engine.result import Bridges
from jaxbridge.inference.linear import sufficient_statistics
from jaxbridge.inference.maximisation import EMInfo, m_step
from jaxbridge.inference.parameters import ParameterSpace, Vector
from jaxbridge.models.chart import Window
from jaxbridge.models.diffusion import Diffusion, Scalar
from jaxbridge.models.measurement import Measured
from jaxbridge.models.unit import UnitDiffusion
from jaxbridge.smoothing.blocks import run_sweeps
from jaxbridge.smoothing.layout import Layout
from jaxbridge.smoothing.smoother import have_mixed
from jaxbridge.smoothing.target import Normals, Target

_POINTS_PER_CHUNK = 2**15


def _complete_log_likelihoods(
    unit: UnitDiffusion,
    start: Scalar,
    end: Scalar,
    duration: Scalar,
    residuals: Float[Array, "samples times"],
) -> Float[Array, " samples"]:
    """The log density of one interval's end point together with each of its bridges."""
    num_steps = residuals.shape[1] - 1
    step, line = (
        duration / num_steps,
        jnp.linspace(unit.to_unit(start), unit.to_unit(end), num_steps + 1),
    )
    # Other parameters can carry a path through a wall. Holding it inside lets the M-step pass.
    paths = unit.keep_off_walls(line[None] + residuals, 1e-6 * jnp.sqrt(step))
    weights = jax.vmap(unit.log_weight, (0, None))(paths, step)
    return unit.log_leading_density(start, end, duration) + weights


@compiled
def maximise_over_bridges(
    space: ParameterSpace,
    problem: Problem,
    bridges: Bridges,
    linear: tuple[int, ...],
    devices: Devices = None,
) -> tuple[Diffusion, EMInfo]:
    """The M-step. The `linear` coordinates move last, in closed form."""
    rows, (_, num_samples, num_times) = problem.rows, bridges.paths.shape
    lines = jnp.linspace(rows.start, rows.end, num_times, axis=1)
    residuals = problem.unit.to_unit(bridges.paths) - lines[:, None]
    residuals = residuals.at[..., jnp.array([0, -1])].set(0)
    window = Window.around(
        space.model, jnp.stack([rows.start_state, rows.end_state]), rows.duration.min()
    )

    def terms_of(unit: UnitDiffusion, part: tuple[Array, ...]) -> Float[Array, "rows samples"]:
        count = len(part[0])
        height = max(1, min(count, _POINTS_PER_CHUNK // (num_samples * num_times)))
        chunks = jnp.arange(-(-count // height) * height).reshape(-1, height)

        def one_row(row: Array) -> Array:
            return _complete_log_likelihoods(unit, *(column[row] for column in part))

        terms = lax.map(jax.vmap(one_row), jnp.minimum(chunks, count - 1))
        return terms.reshape(-1, num_samples)[:count]

    def all_terms(vector: Vector) -> Float[Array, "rows samples"]:
        unit = UnitDiffusion.of(space.model_at(vector), window, problem.unit.sides)
        columns = (rows.start_state, rows.end_state, rows.duration, residuals)
        return over_rows(terms_of, unit.with_plain(problem.unit.plain), columns, devices)

    stats = bridges.stats
    flags = (bridges.ok.all() & ~problem.drift_jumps, stats.mixed, stats.step_too_coarse)
    vector, info = m_step(space, all_terms, stats.effective_sample_size, flags, linear)
    if linear:
        unit = UnitDiffusion.of(space.model_at(vector), window, ())
        ends, chosen = (rows.start_state, rows.end_state), np.array(linear)
        start, end = unit.to_unit(jnp.stack(ends))
        chords = jnp.linspace(start, end, num_times, axis=1)
        steps = rows.duration / (num_times - 1)
        first, second = sufficient_statistics(
            space, vector, linear, unit, ends, chords[:, None] + residuals, steps
        )
        natural, scale = space.to_natural(vector), lax.rsqrt(jnp.diag(second))
        inverse = jnp.linalg.pinv(second * jnp.outer(scale, scale), hermitian=True)
        move = scale * (inverse @ (scale * (first - second @ natural[chosen])))
        # Part of the way to the top of a parabola is still uphill, and keeps signs.
        loss = jnp.max(-move / natural[chosen], where=space.is_logarithm[chosen], initial=0)
        vector = space.from_natural(natural.at[chosen].add(move / jnp.maximum(loss / 0.9, 1)))
    return space.model_at(vector), info


@compiled
def step_over_paths(
    key: PRNGKeyArray, space: ParameterSpace, layout: Layout, chains: Normals, sweeps: Array
) -> tuple[Measured, Normals, EMInfo]:
    """Both steps for indirect observations. The chains carry over, so `sweeps` can be few."""
    chains, renewals = run_sweeps(standard_key(key), Target.of(space.model, layout), chains, sweeps)
    count = len(chains.knots)
    batch = max(1, 8 * _POINTS_PER_CHUNK // chains.modes[0].size)

    def all_terms(vector: Vector) -> Float[Array, "1 samples"]:
        target = Target.of(space.model_at(vector), layout)
        groups = -(-count // batch)
        members = jnp.minimum(jnp.arange(groups * -(-count // groups)), count - 1)
        terms = lax.map(
            jax.vmap(lambda normals: target.log_path_density(normals, confined=True)),
            jax.tree.map(lambda leaf: leaf[members.reshape(groups, -1)], chains),
        )
        return terms.ravel()[None, :count] + target.log_constant()

    mixed = have_mixed(renewals, sweeps)[layout.data_links]
    effective = jnp.full(1, count, layout.anchors.dtype)
    vector, info = m_step(
        space, all_terms, effective, (jnp.array(True), mixed, jnp.zeros_like(mixed))
    )
    return space.model_at(vector), chains, info
