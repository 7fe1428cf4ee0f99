"""Free paths of vector diffusions."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxbridge.core.checks import detached
from jaxbridge.core.compiling import compiled, is_traced, power_of_two_above
from jaxbridge.core.noise import Stream
from jaxbridge.core.status import Status
from jaxbridge.models.affine import Affine
from jaxbridge.models.diffusion import Scalar, parameters_valid
from jaxbridge.models.matrices import State, apply, dense
from jaxbridge.models.vector import (
    VectorDiffusion,
    confine,
    drift_at,
    has_constant_noise,
    irregular,
    is_affine,
    is_regular,
    is_stationary_at,
    noise_matrix,
    require,
    reversed_drift,
)
from jaxbridge.models.vector_stiffness import typical_rates
from jaxbridge.paths.free import Drawn, PathStats, count_steps, draw_paths
from jaxbridge.paths.schemes import Milstein, Scheme


def vector_paths(
    scheme: Scheme,
    key: PRNGKeyArray,
    model: VectorDiffusion,
    start: Float[Array, "*batch dim"],
    gaps: Float[Array, " gaps"],
    num_samples: int,
    reverse: bool,
) -> Drawn:
    """Free paths by time steps."""
    if reverse:
        require(model, "log_stationary", "Time reversal")
    plan = _plan(detached(model), detached(start), detached(gaps), scheme.substeps, reverse)
    most = scheme.substeps
    if not is_traced(plan):
        if (invalid := np.asarray(plan[1]) == Status.INVALID_INPUT).any():
            raise irregular(detached(model), np.asarray(detached(start))[invalid][0])
        if most is None and is_traced(model, start, gaps):  # it is being differentiated
            most = power_of_two_above(np.max(plan[0].substeps))
    walk = _backward_path if reverse else _forward_path
    drawn = draw_paths(key, model, scheme, start, gaps, plan, num_samples, reverse, most, walk)
    return *drawn, plan[0]


@compiled
def _plan(
    model: VectorDiffusion, start: Array, gaps: Array, substeps: int | None, reverse: bool
) -> tuple[PathStats, Int[Array, "*batch"]]:
    def survey(x: State) -> tuple[Scalar, Array]:
        valid = is_regular(model, x) & parameters_valid(model)
        valid &= ((gaps > 0) & jnp.isfinite(gaps)).all()
        stationary = is_stationary_at(model, x) if reverse else True
        status = jnp.where(stationary, Status.OK.value, Status.NO_STATIONARY_LAW.value)
        rate = jnp.nan_to_num(typical_rates(model, x, gaps.sum()).sum())
        return jnp.where(valid, rate, 0), jnp.where(valid, status, Status.INVALID_INPUT.value)

    rates, status = jnp.vectorize(survey, signature="(d)->(),()")(start)
    return count_steps(rates, gaps, substeps), status


def _milstein_term(model: VectorDiffusion, x: State, step: Scalar, shock: State) -> State:
    """Without Lévy areas, which vanish if the columns of the noise commute."""

    def along(weights: State) -> State:
        direction = apply(noise_matrix(model, x), weights)
        return jax.jvp(lambda x: apply(noise_matrix(model, x), weights), (x,), (direction,))[1]

    return (along(shock) - step * jax.vmap(along)(dense(jnp.ones_like(x))).sum(0)) / 2


def _path(
    backwards: bool,
    stream: Stream,
    model: VectorDiffusion,
    scheme: Scheme,
    start: State,
    gaps: Float[Array, " gaps"],
    counts: Int[Array, " gaps"],
    most: int | None,
) -> Float[Array, "times dim"]:
    pairs = (len(start) + 1) // 2
    corrected = isinstance(scheme, Milstein) and not has_constant_noise(model, start)
    drift: Any = functools.partial(reversed_drift if backwards else drift_at, model)
    if backwards and is_affine(drift, start):  # then the stationary law is found only once
        drift = Affine.of(drift, start)

    def cross_gap(x: State, gap: tuple[Array, Array, Array]) -> tuple[State, State]:
        length, count, first = gap
        step = length / count.astype(length.dtype)

        def one_step(index: Array, x: State) -> State:
            normals = stream.normal_pairs(pairs, x.dtype, (first + index) * pairs)
            normals = lax.optimization_barrier(normals)
            shock = jnp.sqrt(step) * jnp.concatenate([normals.real, normals.imag])[: len(x)]
            change = drift(x) * step + apply(noise_matrix(model, x), shock)
            if corrected:
                change += _milstein_term(model, x, step, shock)
            return jnp.where(index < count, confine(model, x + change), x)

        low, high = (jnp.int32(0), count) if most is None else (0, most)
        x = lax.fori_loop(low, high, one_step, x)
        return x, x

    _, later = lax.scan(cross_gap, start, (gaps, counts, jnp.cumsum(counts) - counts))
    return jnp.concatenate([start[None], later])


_forward_path = functools.partial(_path, False)
_backward_path = functools.partial(_path, True)
