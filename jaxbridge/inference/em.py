"""The method `EM`, as a stateless kernel."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxbridge.auto import Auto, auto_for
from jaxbridge.bridges.problem import Problem
from jaxbridge.bridges.vector.gaussian import Gaussian
from jaxbridge.core.checks import cast_floats, check_count, check_key, working_dtype
from jaxbridge.core.compiling import is_traced
from jaxbridge.core.platforms import power_of_two_above
from jaxbridge.core.status import raise_for_failure
from jaxbridge.data.observations import Observations
from jaxbridge.engine.method import Method, run_stages
from jaxbridge.inference.chain.em import check_nothing_fixed, em_step
from jaxbridge.inference.chain.likelihood import checked_moves
from jaxbridge.inference.em_steps import maximise_over_bridges, step_over_paths
from jaxbridge.inference.likelihood import data_intervals, pose_smooth
from jaxbridge.inference.linear import linear_coordinates
from jaxbridge.inference.parameters import ParameterSpace, check_fixed
from jaxbridge.inference.vector.em import pose_vector_data, vector_em_step
from jaxbridge.inference.vector.factors import identified
from jaxbridge.models.chain import MarkovChain
from jaxbridge.models.diffusion import Diffusion
from jaxbridge.models.measurement import Measured
from jaxbridge.models.vector import VectorDiffusion
from jaxbridge.sampling.posing import devices_for
from jaxbridge.smoothing.blocks import first_chains, recentred
from jaxbridge.smoothing.layout import Layout, Model, check_model_and_data, lay_out
from jaxbridge.smoothing.resolution import GridError
from jaxbridge.smoothing.smoother import BURN_IN
from jaxbridge.smoothing.target import Normals

_BRIDGES_PER_STEP = 2**13
_PATHS_PER_STEP, _SWEEPS = 32, 12  # for indirect observations


def pose_data(model: Diffusion, data: Observations, num_steps: int | None) -> Problem:
    """The intervals of the data, on a grid fit for imputed paths."""
    problem = pose_smooth(*data_intervals(model, data))
    if num_steps is None:
        # The grid's error adds up over the intervals, so the step is half that for sampling.
        needed = problem.enough_steps(refinement=2, near_wall=64)
        if not is_traced(problem.rows):
            needed = max(needed, GridError.of(problem).enough_steps)
        num_steps = power_of_two_above(needed)
    return problem.on_grid(num_steps, 1)


class EMState(eqx.Module):
    """The current model, and the sizes of a step."""

    model: Any
    fixed: tuple[str, ...] = eqx.field(static=True)
    num_samples: int = eqx.field(static=True)
    num_steps: int = eqx.field(static=True)
    _linear: tuple[int, ...] = eqx.field(static=True, default=())
    _paths: tuple[Layout, Normals, Array] | None = None  # and the sweeps that they need next
    _triangular: tuple[str, ...] = eqx.field(static=True, default=())


class EM(eqx.Module):
    """Maximum likelihood by Monte Carlo EM, for every parameter of drift and noise.

    For a `MarkovChain` the E-step is exact, unless `sampler` or `num_samples` is given.

    Attributes:
        sampler: draws the bridges. An approximate one gives an approximate estimate. Indirect
            observations have a sampler of their own.
        num_samples: bridges for each interval in a step; by default chosen from the data.
        num_steps: time steps in an interval; by default twenty to a relaxation time, and more
            where the drift is strong beside the noise.
        tolerance: `fit` stops when the estimate's Monte Carlo error is below this many standard
            errors, and no distance to the maximum can be told from that error. By default 0.03,
            or 0.06 for indirect observations.
        max_iterations: after these, `fit` gives up and warns.
    """

    sampler: Method = eqx.field(default_factory=Auto, kw_only=True)
    num_samples: int | None = eqx.field(static=True, default=None, kw_only=True)
    num_steps: int | None = eqx.field(static=True, default=None, kw_only=True)
    tolerance: float | None = eqx.field(static=True, default=None, kw_only=True)
    max_iterations: int = eqx.field(static=True, default=100, kw_only=True)

    def __check_init__(self) -> None:
        if not isinstance(self.sampler, Method):
            raise ValueError(
                f"sampler must be a bridge sampler such as jb.Auto(), not {self.sampler!r}."
            )
        for name, value in (("num_samples", self.num_samples), ("num_steps", self.num_steps)):
            if value is not None:
                check_count(name, value, least=2)
        check_count("max_iterations", self.max_iterations)
        if self.tolerance is not None and not self.tolerance > 0:
            raise ValueError(f"tolerance must be positive, not {self.tolerance!r}.")

    def init(
        self,
        key: PRNGKeyArray,
        model: Model | VectorDiffusion | MarkovChain,
        data: Any,
        *,
        fixed: Iterable[str] = (),
    ) -> EMState:
        """The state for `step`. The parameters named in `fixed` keep the model's values."""
        check_key(key)
        if isinstance(model, MarkovChain):
            check_nothing_fixed(fixed)
            checked_moves(model, data)
            return EMState(cast_floats(model, working_dtype(model)), (), self.num_samples or 0, 0)
        if isinstance(model, VectorDiffusion):
            grid = pose_vector_data(model, data, self.num_steps)
            space = identified(ParameterSpace(model, check_fixed(model, fixed)), data.values)
            sizes = self._samples_for(grid.num_rows), grid.num_steps
            return EMState(space.model, space.fixed, *sizes, _triangular=space.triangular)
        check_model_and_data(model, data)
        fixed = check_fixed(model, fixed)
        if isinstance(model, Measured):
            model = cast_floats(model, working_dtype(model))
            layout, count = (
                lay_out(model, data, self.num_steps),
                self.num_samples or _PATHS_PER_STEP,
            )
            paths = (layout, first_chains(layout, count), jnp.int32(BURN_IN))
            return EMState(model, fixed, count, layout.num_steps, _paths=paths)
        problem = pose_data(model, data, self.num_steps)
        # A wall's exact weight is not quadratic in the drift.
        space = ParameterSpace(problem.unit.model, fixed)
        linear = () if problem.unit.walls else linear_coordinates(space, problem.rows.start_state)
        return EMState(model, fixed, self._samples_for(problem.num_rows), problem.num_steps, linear)

    def _samples_for(self, num_rows: int) -> int:
        return self.num_samples or int(np.clip(_BRIDGES_PER_STEP // num_rows, 8, 512))

    def step(
        self,
        key: PRNGKeyArray,
        state: EMState,
        data: Any,
        *,
        devices: Sequence[jax.Device] | None = None,
    ) -> tuple[EMState, Any]:
        """One E-step over all intervals at once, and one M-step. It works under jit.

        `devices` share the intervals among them.
        """
        check_key(key)
        chosen = devices_for(state.model, devices)
        if isinstance(state.model, MarkovChain):
            chain, counts = em_step(key, state.model, data, self.sampler, self.num_samples, chosen)
            return dataclasses.replace(state, model=chain), counts
        if isinstance(state.model, VectorDiffusion):
            space = ParameterSpace(state.model, state.fixed, state._triangular)
            sizes = state.num_samples, state.num_steps
            moved, info = vector_em_step(key, space, data, self.sampler, *sizes, chosen)
            return dataclasses.replace(state, model=moved), info
        if isinstance(state.model, Measured):
            assert state._paths is not None
            layout, chains, sweeps = state._paths
            layout, space = recentred(state.model, layout), ParameterSpace(state.model, state.fixed)
            measured, chains, info = step_over_paths(key, space, layout, chains, sweeps)
            paths = (layout, chains, jnp.int32(_SWEEPS))
            return dataclasses.replace(state, model=measured, _paths=paths), info
        problem = pose_data(state.model, data, state.num_steps)
        finer: Any = problem.on_grid(state.num_steps, self.sampler.substeps or 1)
        sampler, states = self.sampler, problem.rows.start_state
        if isinstance(sampler, Auto):
            sampler = auto_for(sampler, problem.unit.model, states)
        if isinstance(sampler, Gaussian):  # whose family checks that the model is linear
            model, intervals = data_intervals(state.model, data)
            finer = sampler.family.pose_again((model, *intervals), state.num_steps, 1)
        bridges = run_stages(key, sampler, finer, state.num_samples, chosen)
        if not is_traced(bridges, data):
            raise_for_failure(bridges.status, lambda index: data.describe(index[0]))
        space = ParameterSpace(problem.unit.model, state.fixed)
        model, info = maximise_over_bridges(space, problem, bridges, state._linear, chosen)
        return dataclasses.replace(state, model=model), info
