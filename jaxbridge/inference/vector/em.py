"""A step of Monte Carlo EM for a vector model.

The missing data are the normals that would drive a guided proposal along each bridge. Unlike the
path, they have a density for every value of the noise's parameters.
"""

from typing import Any

import jax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbridge.auto import Auto, auto_for
from jaxbridge.bridges.guided import compiled_guides
from jaxbridge.bridges.vector.guide import VectorGuide
from jaxbridge.bridges.vector.problem import VectorProblem, check_vector_data, pose_vector
from jaxbridge.core.compiling import compiled, is_traced
from jaxbridge.core.devices import Devices, over_rows
from jaxbridge.core.platforms import power_of_two_above
from jaxbridge.core.status import raise_for_failure
from jaxbridge.data.observations import Observations
from jaxbridge.engine.method import Method, run_stages
from jaxbridge.engine.result import Bridges
from jaxbridge.inference.maximisation import EMInfo, m_step
from jaxbridge.inference.parameters import ParameterSpace, Vector
from jaxbridge.models.vector import VectorDiffusion


def pose_vector_data(
    model: VectorDiffusion, data: Observations, num_steps: int | None
) -> VectorProblem:
    """The intervals of the data, on a grid fit for imputed paths."""
    problem = pose_vector(*check_vector_data(model, data))
    return problem.on_grid(num_steps or power_of_two_above(problem.enough_steps(refinement=2)), 1)


@compiled
def _maximise(
    space: ParameterSpace,
    problem: VectorProblem,
    guides: VectorGuide,
    bridges: Bridges,
    devices: Devices,
) -> tuple[Any, EMInfo]:
    def normals_of(guide: VectorGuide, path: Array) -> Array:
        splitting = guide.splitting(problem.unit.model)
        return guide.normals_behind(splitting, splitting.landings(path))

    normals = jax.vmap(jax.vmap(normals_of, (None, 0)))(guides, bridges.paths)

    def terms_of(model: Any, part: tuple[VectorGuide, Array]) -> Float[Array, "rows samples"]:
        of_row = jax.vmap(lambda guide, normals: guide.log_density(model, normals), (None, 0))
        return jax.vmap(of_row)(*part)

    def all_terms(vector: Vector) -> Float[Array, "rows samples"]:
        return over_rows(terms_of, space.model_at(vector), (guides, normals), devices)

    stats = bridges.stats
    flags = (bridges.ok.all(), stats.mixed, problem.too_coarse)
    vector, info = m_step(space, all_terms, stats.effective_sample_size, flags)
    return space.model_at(vector), info


def vector_em_step(
    key: PRNGKeyArray,
    space: ParameterSpace,
    data: Observations,
    sampler: Method,
    num_samples: int,
    num_steps: int,
    devices: Devices = None,
) -> tuple[VectorDiffusion, EMInfo]:
    """One E-step over all intervals at once, and one M-step."""
    arguments = check_vector_data(space.model, data)
    if isinstance(sampler, Auto):
        sampler = auto_for(sampler, *arguments[:2])
    family = sampler.family
    drawn = family.pose(family.check(*arguments), num_steps, sampler.substeps or 1, False)
    bridges = run_stages(key, sampler, drawn, num_samples, devices)
    if not is_traced(bridges, data):
        raise_for_failure(bridges.status, lambda index: data.describe(index[0]))
    problem = pose_vector(*arguments).on_grid(num_steps, 1)
    return _maximise(space, problem, compiled_guides(problem), bridges, devices)
