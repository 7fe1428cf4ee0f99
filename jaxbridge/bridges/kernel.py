"""The stateless form of the MCMC methods."""

import abc
import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxbridge.bridges.proposal import first_failure
from jaxbridge.bridges.vector.problem import require_full_noise
from jaxbridge.core.checks import check_count, check_key, detached
from jaxbridge.core.compiling import compiled, is_traced
from jaxbridge.core.noise import standard_key
from jaxbridge.core.pickling import Whole
from jaxbridge.core.placement import placed, size_of
from jaxbridge.core.status import Status, warn
from jaxbridge.engine.batch import Batch, Family, along_paths, fine_path_shape
from jaxbridge.engine.method import Method


class ChainState(Whole, eqx.Module):
    """One chain for each interval of a batch. A chain that has failed holds NaN from then on."""

    _fine_path: Float[Array, "*batch_and_path"]
    _intervals: tuple[Any, ...]
    _memory: Any
    status: Int[Array, "*batch"]
    _family: Family
    _num_steps: int = eqx.field(static=True)
    _substeps: int = eqx.field(static=True)

    @property
    def path(self) -> Any:
        """The current bridge, on the output grid; for a jump process, as `JumpPaths`."""
        thinned = self._fine_path[(slice(None),) * self.status.ndim + (np.s_[:: self._substeps],)]
        return self._family.present(thinned, self._intervals[2], self.status)


class StepInfo(NamedTuple):
    """What happened in one step."""

    accepted: Bool[Array, "*batch"]
    status: Int[Array, "*batch"]


class Move(NamedTuple):
    """A kernel's result for one chain a row, in the sampler's coordinates."""

    paths: Float[Array, "rows 1 fine_times *point"]  # matter only where accepted
    accepted: Bool[Array, "rows 1"]
    status: Int[Array, "rows 1"]
    memory: Any = None  # whatever else the kernel carries to its next step


class Kernel(Method):
    """A method whose steps leave the law of the bridge invariant."""

    @abc.abstractmethod
    def _first(self, key: PRNGKeyArray, problem: Any) -> Move:
        """Starts the chains."""

    @abc.abstractmethod
    def _next(
        self, key: PRNGKeyArray, problem: Any, paths: Array, alive: Array, memory: Any
    ) -> Move:
        """Moves the chains that are alive."""

    @placed(lambda start, end, duration: max(map(size_of, (start, end, duration))))
    def init(
        self,
        key: PRNGKeyArray,
        model: Any,
        start: Any,
        end: Any,
        duration: Any,
        *,
        num_steps: int = 100,
    ) -> ChainState:
        """Starts one chain for each interval, from the proposal. It is not yet burnt in."""
        check_key(key)
        check_count("num_steps", num_steps)
        arguments = self.family.check(model, start, end, duration)
        problem = self.family.build_problem(arguments, num_steps, self.substeps, False)
        require_full_noise(problem, "A kernel's step")
        if not is_traced(coarse := problem.too_coarse) and coarse.any():
            warn(
                "The time step is too coarse for this model, or float32 is. Raise num_steps or "
                "substeps; under a strong drift or far from zero, also set jax_enable_x64. If "
                "paths linger at a boundary, use jb.sample_bridges."
            )
        return _init(key, self, problem, arguments[1:], self.family.settled(model))

    @placed(lambda state: max(map(size_of, state._intervals)))
    def step(self, key: PRNGKeyArray, state: ChainState, model: Any) -> tuple[ChainState, StepInfo]:
        """One step of every chain. The model may differ from step to step, as in Gibbs sampling."""
        check_key(key)
        arguments = state._family.check(model, *state._intervals)
        problem = state._family.rebuild_problem(arguments, state._num_steps, state._substeps)
        return _step(key, self, problem, state)


def _in_batch(problem: Batch, move: Move, old: Array) -> tuple[Array, Array, Array]:
    status = first_failure(problem.row_status[:, None], move.status)
    ok = status == Status.OK.value
    paths = jnp.where(along_paths(move.accepted, old), problem.states(move.paths), old)
    shape = problem.batch_shape
    paths = jnp.where(along_paths(ok, old), paths, jnp.nan).reshape(shape + old.shape[2:])
    return paths, (move.accepted & ok).reshape(shape), status.reshape(shape)


@compiled
def _init(
    key: PRNGKeyArray, kernel: Kernel, problem: Batch, intervals: tuple, family: Family
) -> ChainState:
    problem = detached(problem)
    move = kernel._first(standard_key(key), problem)
    paths, _, status = _in_batch(problem, move, jnp.full_like(move.paths, jnp.nan))
    return ChainState(
        paths, intervals, move.memory, status, family, problem.num_steps, problem.substeps
    )


@compiled
def _step(
    key: PRNGKeyArray, kernel: Kernel, problem: Batch, state: ChainState
) -> tuple[ChainState, StepInfo]:
    problem = detached(problem)
    old = (
        jax.lax.stop_gradient(state._fine_path)
        .reshape(problem.num_rows, 1, *fine_path_shape(problem))
        .astype(problem.dtype)
    )
    before = first_failure(state.status.ravel(), problem.row_status)[:, None]
    alive = before == Status.OK.value
    move = kernel._next(
        standard_key(key), problem, problem.transformed.to_lamperti(old), alive, state._memory
    )
    move = move._replace(status=first_failure(before, move.status))
    paths, accepted, status = _in_batch(problem, move, old)
    state = dataclasses.replace(
        state, _fine_path=paths.astype(state._fine_path.dtype), _memory=move.memory, status=status
    )
    return state, StepInfo(accepted, status)
