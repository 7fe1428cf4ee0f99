"""The stateless form of the MCMC methods."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxbridge.bridges.problem import Problem, check_intervals, pose
from jaxbridge.bridges.proposal import first_failure
from jaxbridge.bridges.stages import Method
from jaxbridge.core.checks import check_count, check_key, detached
from jaxbridge.core.compiling import compiled, is_traced
from jaxbridge.core.noise import standard_key
from jaxbridge.core.status import Status, warn
from jaxbridge.models.diffusion import Diffusion


class ChainState(eqx.Module):
    """One chain for each interval of a batch. A chain that has failed holds NaN from then on."""

    _fine_path: Float[Array, "*batch fine_times"]
    _intervals: tuple[Array, Array, Array]
    _memory: Any
    status: Int[Array, "*batch"]
    _substeps: int = eqx.field(static=True)

    @property
    def path(self) -> Float[Array, "*batch times"]:
        """The current bridge, on the output grid."""
        return self._fine_path[..., :: self._substeps]


class StepInfo(NamedTuple):
    """What happened in one step."""

    accepted: Bool[Array, "*batch"]
    status: Int[Array, "*batch"]


class Move(NamedTuple):
    """A kernel's result for one chain a row, on the Lamperti scale."""

    paths: Float[Array, "rows 1 fine_times"]  # matter only where accepted
    accepted: Bool[Array, "rows 1"]
    status: Int[Array, "rows 1"]
    memory: Any = None  # whatever else the kernel carries to its next step


class Kernel(Method):
    """A method whose steps leave the law of the bridge invariant."""

    @abc.abstractmethod
    def _first(self, key: PRNGKeyArray, problem: Problem) -> Move:
        """Starts the chains."""

    @abc.abstractmethod
    def _next(
        self, key: PRNGKeyArray, problem: Problem, paths: Array, alive: Array, memory: Any
    ) -> Move:
        """Moves the chains that are alive."""

    def init(
        self,
        key: PRNGKeyArray,
        model: Diffusion,
        start: Any,
        end: Any,
        duration: Any,
        *,
        num_steps: int = 100,
    ) -> ChainState:
        """Starts one chain for each interval, from the proposal. It is not yet burnt in."""
        check_key(key)
        check_count("num_steps", num_steps)
        model, *intervals = check_intervals(model, start, end, duration)
        problem = pose(model, *intervals).on_grid(num_steps, self.substeps)
        if not is_traced(coarse := problem.too_coarse) and coarse.any():
            warn("The time step is too coarse for this model. Raise num_steps or substeps.")
        return _init(key, self, problem, tuple(intervals))

    def step(
        self, key: PRNGKeyArray, state: ChainState, model: Diffusion
    ) -> tuple[ChainState, StepInfo]:
        """One step of every chain. The model may differ from step to step, as in Gibbs sampling."""
        check_key(key)
        model, *intervals = check_intervals(model, *state._intervals)
        problem = pose(model, *intervals).on_grid(state.path.shape[-1] - 1, state._substeps)
        return _step(key, self, problem, state)


def _in_batch(problem: Problem, move: Move, old: Array) -> tuple[Array, Array, Array]:
    status = first_failure(problem.row_status[:, None], move.status)
    ok = status == Status.OK.value
    paths = jnp.where(move.accepted[..., None], problem.states(move.paths), old)
    shape = problem.batch_shape
    paths = jnp.where(ok[..., None], paths, jnp.nan).reshape(*shape, -1)
    return paths, (move.accepted & ok).reshape(shape), status.reshape(shape)


@compiled
def _init(key: PRNGKeyArray, kernel: Kernel, problem: Problem, intervals: tuple) -> ChainState:
    problem = detached(problem)
    move = kernel._first(standard_key(key), problem)
    paths, _, status = _in_batch(problem, move, jnp.full_like(move.paths, jnp.nan))
    return ChainState(paths, intervals, move.memory, status, problem.substeps)


@compiled
def _step(
    key: PRNGKeyArray, kernel: Kernel, problem: Problem, state: ChainState
) -> tuple[ChainState, StepInfo]:
    problem = detached(problem)
    old = (
        jax.lax.stop_gradient(state._fine_path)
        .reshape(problem.num_rows, 1, -1)
        .astype(problem.dtype)
    )
    before = first_failure(state.status.ravel(), problem.row_status)[:, None]
    alive = before == Status.OK.value
    move = kernel._next(standard_key(key), problem, problem.unit.to_unit(old), alive, state._memory)
    move = move._replace(status=first_failure(before, move.status))
    paths, accepted, status = _in_batch(problem, move, old)
    state = ChainState(
        paths.astype(state._fine_path.dtype), state._intervals, move.memory, status, state._substeps
    )
    return state, StepInfo(accepted, status)
