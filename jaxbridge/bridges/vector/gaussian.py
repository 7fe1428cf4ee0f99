"""Exact bridges of linear models (Bladt, Finch and Sørensen 2014, section 3.1)."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxbridge.bridges.linear import LinearBridge
from jaxbridge.bridges.problem.derivation import build_problem
from jaxbridge.bridges.problem.types import Grid, Problem
from jaxbridge.bridges.vector.problem import (
    Diffusions,
    VectorInterval,
    build_vector_problem,
    has_own_scale,
)
from jaxbridge.bridges.vector.steering import Gains, Links, gains_of
from jaxbridge.core.compiling import compiled
from jaxbridge.core.forward import through_jacobian
from jaxbridge.core.loops import Normals, deeply_fused, noisy_scan
from jaxbridge.core.noise import Stream
from jaxbridge.core.platforms import lane_count
from jaxbridge.core.status import Status
from jaxbridge.data.intervals import Inputs, Intervals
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
from jaxbridge.models.diffusion import Scalar
from jaxbridge.models.forcing import GaussianStep, converged_step
from jaxbridge.models.inhomogeneous import example_of, vector_at
from jaxbridge.models.matrices import Matrix, State, apply, cholesky, product
from jaxbridge.models.vector import (
    VectorDiffusion,
    covariance_rate,
    drift_at,
    is_linear,
    is_unbounded,
)


class Gaussian(Method):
    """Exact, independent bridges of a linear model, with no error from the time grid.

    The model, scalar or vector, must have an affine drift and constant noise on the whole space.
    Both may change in time. It needs no stationary law, and the gap may be of any length. With the
    key held fixed, the paths are differentiable in the model, the ends and the duration.

    Attributes:
        substeps: steps for each step of the output. More are needed only where an explosive vector
            model grows so much within one step that the draw fails.
    """

    substeps: int | None = eqx.field(static=True, default=1, kw_only=True)
    _follows_time: ClassVar[bool] = True

    @property
    def family(self) -> Family:
        return _LinearModels()

    def stages(self) -> tuple[Stage, ...]:
        return (_GaussianStage(),)


def has_gaussian_bridges(model: Any, states: Any, inputs: Inputs | None = None) -> bool:
    """Whether the model, scalar or vector, is linear. The others are examples of its own."""
    point = states.shape[-1:] if isinstance(model, VectorDiffusion) else (1,)
    state = jax.ShapeDtypeStruct(point, states.dtype)
    return is_unbounded(model) and _is_linear(model, state, example_of(inputs))


@compiled  # so that it is traced only once for an equation
def _is_linear(model: Any, state: Any, inputs: Inputs | None) -> bool:
    return is_linear(vector_at(model, inputs), state)


class _LinearModels(Diffusions):
    def build_problem(
        self, arguments: Arguments, num_steps: int, substeps: int | None, stop_at_failure: bool
    ) -> Batch:
        model = arguments[0]
        if not has_gaussian_bridges(*arguments[:2], *arguments[4:]):
            raise ValueError(
                "jb.Gaussian() needs an affine drift and constant noise on the whole space, which "
                f"{type(model).__name__} does not have. Use jb.Auto()."
            )
        build: Any = build_vector_problem if has_own_scale(arguments) else build_problem
        problem = build(*arguments, stop_at_failure=stop_at_failure, linear=True)
        return Grid.on_grid(problem, num_steps, substeps or 1)  # each step finds its own breaks


def _resolved_root(covariance: Matrix) -> Matrix:
    """NaN if the others fix a coordinate to within rounding, as it would be drawn wrongly."""
    root = cholesky(covariance)
    resolved = jnp.diag(root) ** 2 > 100 * jnp.finfo(root.dtype).eps * jnp.diag(covariance)
    return jnp.where(resolved.all(), root, jnp.nan)


def _changing_step(*arguments: Any) -> tuple[GaussianStep, Array]:
    """`converged_step` and whether it settled, with derivatives in reverse mode too."""

    def packed(*arguments: Any) -> tuple[Array, Array]:
        law, _, settled = converged_step(*arguments)
        return jnp.vstack(law), settled

    rows, settled = through_jacobian(packed, *arguments)
    size = rows.shape[1]
    return GaussianStep(rows[:size], rows[size], rows[size + 1 :]), settled


def steered_steps(
    model: Any, interval: VectorInterval | Intervals, num_steps: int, forcing: Scalar, room: int
) -> tuple[Links, Gains]:
    """The law of each step, and gains whose `squeeze` takes standard normals."""
    end, step, inputs = interval.end.ravel(), interval.duration / num_steps, interval.inputs
    if inputs is None:
        drift = Affine.of(lambda x: drift_at(model, x), end)
        law = transition(drift.slope, covariance_rate(model, end), step)
        link = Links(law.flow, apply(law.integral, drift.value), law.covariance)
        links, roots = jax.tree.map(
            lambda leaf: jnp.broadcast_to(leaf, (num_steps, *leaf.shape)),
            (link, _resolved_root(law.covariance)),
        )
    else:
        laws, settled = jax.vmap(
            lambda at: _changing_step(model, inputs.after(at), end, step, forcing / num_steps, room)
        )(step * jnp.arange(num_steps, dtype=step.dtype))
        links, roots = Links(*laws), jax.vmap(_resolved_root)(laws.covariance)
        roots = jnp.where(settled.all(), roots, jnp.nan)
    gains = gains_of(links)
    return links, gains._replace(squeeze=jax.vmap(product)(gains.squeeze, roots[:-1]))


def _laws(block: Block) -> Any:
    problem = block.problem
    if isinstance(problem, Problem):
        return jax.vmap(lambda row: LinearBridge.of(problem.transformed, row, problem.num_steps))(
            problem.rows
        )
    model, partition = problem.transformed.model, problem.rows.partition
    room = 0 if partition is None else partition.breaks.shape[1]
    return jax.vmap(lambda row: steered_steps(model, row, problem.fine_steps, row.forcing, room))(
        problem.rows
    )


def _vector_bridge(stream: Stream, interval: VectorInterval, steps: tuple) -> Array:
    (links, gains), start, end = steps, interval.start.ravel(), interval.end.ravel()

    def advance(x: State, normals: Array, own: tuple[Matrix, State, Gains]) -> tuple[State, State]:
        x = own[2].steer(apply(own[0], x) + own[1], normals)
        return x, x + end

    normals, own = (
        Normals(stream, len(gains.pull), end.dtype, end.shape),
        (links.flow[:-1], links.shift[:-1], gains),
    )
    inner = noisy_scan(advance, start - end, normals, own, weight=len(end))[1]
    return jnp.vstack([start, inner, end]).reshape(-1, *interval.end.shape)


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
