"""Exact bridges of linear models (Bladt, Finch and Sørensen 2014, section 3.1)."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxbridge.bridges.linear import LinearBridge
from jaxbridge.bridges.problem import Problem, build_problem
from jaxbridge.bridges.vector.problem import (
    Diffusions,
    VectorInterval,
    build_vector_problem,
)
from jaxbridge.bridges.vector.steering import Gains, Links, gains_of
from jaxbridge.core.compiling import compiled
from jaxbridge.core.loops import Normals, deeply_fused, noisy_scan
from jaxbridge.core.noise import Stream
from jaxbridge.core.platforms import lane_count
from jaxbridge.core.status import Status
from jaxbridge.engine.batch import Arguments, Batch, Family, point_shape
from jaxbridge.engine.method import Method
from jaxbridge.engine.stage import (
    Block,
    Draws,
    Layout,
    Plan,
    Stage,
    Tally,
    Trials,
    laid_out,
    rectangle,
)
from jaxbridge.models.affine import Affine, transition
from jaxbridge.models.matrices import Matrix, State, apply, cholesky, product
from jaxbridge.models.vector import (
    AsVector,
    VectorDiffusion,
    drift_at,
    is_linear,
    is_unbounded,
    noise_matrix,
)


class Gaussian(Method):
    """Exact, independent bridges of a linear model, with no error from the time grid.

    The model, scalar or vector, must have an affine drift and constant noise on the whole space.
    It needs no stationary law, and the gap may be of any length.

    Attributes:
        substeps: steps for each step of the output. More are needed only where an explosive vector
            model grows so much within one step that the draw fails.
    """

    substeps: int | None = eqx.field(static=True, default=1, kw_only=True)

    @property
    def family(self) -> Family:
        return _LinearModels()

    def stages(self) -> tuple[Stage, ...]:
        return (_GaussianStage(),)


def has_gaussian_bridges(model: Any, states: Any) -> bool:
    """Whether the model, scalar or vector, is linear. The states are an example of its own."""
    point = states.shape[-1:] if isinstance(model, VectorDiffusion) else (1,)
    return is_unbounded(model) and _is_linear(model, jax.ShapeDtypeStruct(point, states.dtype))


@compiled  # so that it is traced only once for an equation
def _is_linear(model: Any, state: Any) -> bool:
    return is_linear(model if isinstance(model, VectorDiffusion) else AsVector(model), state)


class _LinearModels(Diffusions):
    def build_problem(
        self, arguments: Arguments, num_steps: int, substeps: int | None, stop_at_failure: bool
    ) -> Batch:
        model = arguments[0]
        if not has_gaussian_bridges(*arguments[:2]):
            raise ValueError(
                "jb.Gaussian() needs an affine drift and constant noise on the whole space, which "
                f"{type(model).__name__} does not have. Use jb.Auto()."
            )
        build = build_vector_problem if isinstance(model, VectorDiffusion) else build_problem
        return build(*arguments, stop_at_failure, linear=True).on_grid(num_steps, substeps or 1)


def _steps(
    model: VectorDiffusion, interval: VectorInterval, num_steps: int
) -> tuple[Matrix, State, Gains]:
    """The flow and the shift of a step, and gains whose `squeeze` takes standard normals."""
    end = interval.end
    drift = Affine.of(lambda x: drift_at(model, x), end)
    law = transition(drift.slope, noise_matrix(model, end), interval.duration / num_steps)
    link = Links(law.flow, apply(law.integral, drift.value), law.covariance)
    gains = gains_of(
        jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (num_steps, *leaf.shape)), link)
    )
    root = cholesky(law.covariance)
    # A coordinate that the others fix to within rounding would be drawn wrongly.
    resolved = jnp.diag(root) ** 2 > 100 * jnp.finfo(root.dtype).eps * jnp.diag(law.covariance)
    root = jnp.where(resolved.all(), root, jnp.nan)
    squeeze = jax.vmap(product, (0, None))(gains.squeeze, root)
    return link.flow, link.shift, gains._replace(squeeze=squeeze)


def _laws(block: Block) -> Any:
    problem = block.problem
    if isinstance(problem, Problem):
        return jax.vmap(lambda row: LinearBridge.of(problem.transformed, row, problem.num_steps))(
            problem.rows
        )
    return jax.vmap(lambda row: _steps(problem.transformed.model, row, problem.fine_steps))(
        problem.rows
    )


def _vector_bridge(stream: Stream, interval: VectorInterval, steps: tuple) -> Array:
    (flow, shift, gains), size = steps, len(interval.end)

    def advance(x: State, normals: Array, own: Gains) -> tuple[State, State]:
        x = own.steer(apply(flow, x) + shift, normals)
        return x, x + interval.end

    normals = Normals(stream, len(gains.pull), flow.dtype, (size,))
    inner = noisy_scan(advance, interval.start - interval.end, normals, gains, weight=size)[1]
    return jnp.vstack([interval.start, inner, interval.end])


class _GaussianStage(Stage):
    @property
    def name(self) -> str:
        return "Gaussian"

    def _lanes(self, problem: Batch) -> int:
        return 2 * lane_count(problem.fine_steps * math.prod(point_shape(problem)), problem.dtype)

    def block_shape(self, problem: Batch, num_samples: int) -> tuple[int, int]:
        size = math.prod(point_shape(problem))
        return rectangle(self._lanes(problem), problem.num_rows, num_samples, 4 * size)

    def layout(self, problem: Batch, num_samples: int) -> Layout:
        size = math.prod(point_shape(problem))
        values = 3 * problem.fine_steps * size**2
        return laid_out(self._lanes(problem), 32, values, repeats=4)

    def plan(self, problem: Any, active: Array, num_samples: int, trials: Trials) -> Plan:
        coarse = problem.too_rounded if isinstance(problem, Problem) else active & False
        return Plan(active, problem.row_status, coarse, trials.each_row(_laws, active))

    def draw(self, block: Block) -> Draws:
        problem, wanted = block.problem, block.wanted

        def bridge(interval: Any, law: Any, lane: Array) -> Array:
            stream = Stream.of(block.key, lane)
            if isinstance(law, LinearBridge):
                return law.draw(stream)
            return _vector_bridge(stream, interval, law)[:: problem.substeps]

        lanes = jnp.arange(wanted.size).reshape(wanted.shape)
        with deeply_fused():
            paths = jax.vmap(jax.vmap(bridge, (None, None, 0)))(problem.rows, block.details, lanes)
        # Whatever is not finite spreads to the last point that is drawn.
        finite = jnp.isfinite(paths[:, :, -2]).reshape(*wanted.shape, -1).all(-1)
        status = jnp.where(finite, Status.OK.value, Status.NOT_FINITE.value).astype(jnp.int32)
        count = (wanted & finite).sum(1)
        tally = Tally.of(problem, accepted=count, proposed=wanted.sum(1), effective=count)
        return Draws(paths, status, tally)
