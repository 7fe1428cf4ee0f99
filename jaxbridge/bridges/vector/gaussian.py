"""Exact bridges of linear models (Bladt, Finch and Sørensen 2014, section 3.1)."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from jaxbridge.bridges.batch import Arguments, Batch, Family, point_shape
from jaxbridge.bridges.stages import Draws, Method, Plan, Stage, Tally, rectangle
from jaxbridge.bridges.vector.problem import (
    Diffusions,
    VectorInterval,
    VectorProblem,
    pose_vector,
    with_rows,
)
from jaxbridge.bridges.vector.steering import Gains, Links, gains_of, paired_normals, unpair
from jaxbridge.core.compiling import lane_count
from jaxbridge.core.noise import Stream
from jaxbridge.core.status import Status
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
        substeps: steps for each step of the output. More are needed only where an explosive model
            grows so much within one step that the draw fails.
    """

    substeps: int | None = eqx.field(static=True, default=1, kw_only=True)

    @property
    def family(self) -> Family:
        return _LinearModels()

    def stages(self) -> tuple[Stage, ...]:
        return (_GaussianStage(),)


class _LinearModels(Diffusions):
    def pose(
        self, arguments: Arguments, num_steps: int, substeps: int | None, stop_at_failure: bool
    ) -> Batch:
        model, start, end, duration = arguments
        scalar = not isinstance(model, VectorDiffusion)
        vector = AsVector(model) if scalar else model
        if scalar:
            start, end = start[..., None], end[..., None]
        if not (is_linear(vector, start) and is_unbounded(model)):
            raise ValueError(
                "jb.Gaussian() needs an affine drift and constant noise on the whole space, which "
                f"{type(model).__name__} does not have. Use jb.Auto()."
            )
        problem = pose_vector(vector, start, end, duration, stop_at_failure)
        problem = problem.on_grid(num_steps, substeps or 1)
        if scalar:
            problem = with_rows(problem, start=problem.rows.start[:, 0], end=problem.rows.end[:, 0])
        return with_rows(problem, relaxations=problem.rows.unevenness)  # zero: no grid is coarse


def _steps(
    model: VectorDiffusion, interval: VectorInterval, num_steps: int
) -> tuple[Matrix, State, Gains]:
    """The flow and the shift of a step, and gains whose `squeeze` takes standard normals."""
    end = interval.end.reshape(-1)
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


class _GaussianStage(Stage):
    @property
    def name(self) -> str:
        return "Gaussian"

    def block_shape(self, problem: VectorProblem, num_samples: int) -> tuple[int, int]:
        size = problem.rows.start.size // problem.num_rows
        lanes = 2 * lane_count(problem.fine_steps * size)
        return rectangle(lanes, problem.num_rows, num_samples, size)

    def plan(self, key: PRNGKeyArray, problem: Any, active: Array, num_samples: int) -> Plan:
        steps = jax.vmap(lambda row: _steps(problem.unit.model, row, problem.fine_steps))
        status, tally = problem.row_status, Tally.of(problem)
        coarse = jnp.zeros_like(active)
        return Plan(active, status, jnp.zeros_like(status), coarse, tally, steps(problem.rows))

    def draw(self, key: PRNGKeyArray, problem: VectorProblem, plan: Plan, wanted: Array) -> Draws:
        def bridge(interval: VectorInterval, steps: tuple, lane: Array) -> Array:
            flow, shift, gains = steps
            first = (interval.start - interval.end).reshape(-1)

            def advance(x: State, inputs: tuple[Gains, Array]) -> tuple[State, State]:
                x = inputs[0].steer(apply(flow, x) + shift, unpair(inputs[1], len(x)))
                return x, x + interval.end.reshape(-1)

            stream = Stream.of(key, lane)
            normals = paired_normals(stream, problem.fine_steps - 1, len(first), problem.dtype)
            inner = lax.scan(advance, first, (gains, normals))[1]
            return jnp.vstack([interval.start, inner, interval.end])

        lanes = jnp.arange(wanted.size).reshape(wanted.shape)
        paths = jax.vmap(jax.vmap(bridge, (None, None, 0)))(problem.rows, plan.details, lanes)
        # Whatever is not finite spreads to the last point that is drawn.
        finite = jnp.isfinite(paths[:, :, -2]).all(-1)
        status = jnp.where(finite, Status.OK.value, Status.NOT_FINITE.value).astype(jnp.int32)
        count = (wanted & finite).sum(1)
        tally = Tally.of(problem, accepted=count, proposed=wanted.sum(1), effective=count)
        return Draws(
            paths[:, :, :: problem.substeps].reshape(*wanted.shape, -1, *point_shape(problem)),
            status,
            tally,
        )
