"""The likelihood of a scalar model that asks for the time or covariates, with separable noise."""

import dataclasses
import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbridge.bridges.problem.derivation import build_problem
from jaxbridge.bridges.vector.problem import build_vector_problem
from jaxbridge.core.arrays import AnyArray
from jaxbridge.core.checks import cast_floats, detached
from jaxbridge.core.compiling import can_read, compiled, to_host
from jaxbridge.core.feeding import in_blocks
from jaxbridge.core.platforms import sized_up
from jaxbridge.core.status import warn
from jaxbridge.data.intervals import Inputs, Intervals, inputs_at
from jaxbridge.lamperti.clock import ChangingLamperti
from jaxbridge.lamperti.diffusion import is_regular_at
from jaxbridge.likelihoods.base import Estimate, spoilt_unless
from jaxbridge.likelihoods.quadrature.changing import Changing
from jaxbridge.likelihoods.quadrature.densities import log_densities
from jaxbridge.likelihoods.quadrature.likelihood import MOST_STEPS, QuadratureLikelihood
from jaxbridge.models.diffusion import Diffusion, Scalar, parameters_valid
from jaxbridge.models.forcing import UNRESOLVED, steps_to_follow
from jaxbridge.models.inhomogeneous import frozen
from jaxbridge.models.separability import has_separable_noise
from jaxbridge.models.signatures import extra_parameters, title
from jaxbridge.models.timeline import (
    can_switch,
    partition_of,
    reading_of,
    room_for,
    switches_of,
)
from jaxbridge.models.vector import AsVector, can_jump, drift_at

_ROWS_CHECKED, _ROWS_IN_A_BLOCK = 4, 64
_PER_DEVIATION = 2.0  # the change of a log density when its mean moves by one
_TRIAL_STEPS, _MOST_MISFIT = 64, 0.002


def _in_row(model: Diffusion, rows: Intervals, row: int) -> Diffusion:
    return frozen(model, inputs_at(rows.inputs, row), rows.duration[row] / 2)


def _may_jump(model: Diffusion, states: Float[AnyArray, " rows"]) -> bool:
    return can_jump(lambda x: drift_at(AsVector(model), x), states[:1])


@functools.partial(compiled, brief=True)
def _misfits(model: Diffusion, rows: Intervals) -> Float[Array, " rows"]:
    states = jnp.stack([rows.start, rows.end])
    scale = ChangingLamperti.of(model, states, rows.duration, rows.inputs, ())  # type: ignore[arg-type]
    rule, clocked = Changing.of(scale, rows, _TRIAL_STEPS)
    return jax.vmap(rule.misfit)(clocked)


def _forcing(model: Diffusion, rows: Intervals) -> float:
    return np.max(build_vector_problem(model, *rows, linear=True, even=True).rows.forcing)


def _suits_even_steps(model: Diffusion, rows: Any, in_a_fit: bool) -> bool:
    """Whether nothing jumps within an interval, and no pulse is too short for them."""
    if not can_read(known := detached((model, rows))):
        return not can_switch(model, rows.inputs, rows.start[:, None])
    with jax.enable_x64(True):
        model, rows = cast_floats(known, np.float64)
        arguments = model, rows.inputs, rows.start[:, None], rows.duration
        if can_switch(*arguments[:-1]):
            switches = switches_of(*arguments)
            if switches.is_inside or (in_a_fit and switches.slopes.any()):
                return False
        return not room_for(*arguments) or _forcing(model, rows) <= MOST_STEPS


def suits_quadrature(model: Diffusion, rows: Intervals, in_a_fit: bool) -> bool:
    """The noise must be separable. Where values can be read, its clock must also keep up."""
    assert rows.inputs is not None
    if not (has_separable_noise(model, rows.inputs) and _suits_even_steps(model, rows, in_a_fit)):
        return False
    if not (extra_parameters(model, "diffusion") and can_read(known := detached((model, rows)))):
        return True
    with jax.enable_x64(True):
        model, rows = cast_floats(known, np.float64)
        size = sized_up(_ROWS_IN_A_BLOCK, len(rows.duration))
        misfits = in_blocks(lambda _, block: _misfits(model, block), to_host(rows), size)
    return bool(np.max(misfits) < _MOST_MISFIT)


class InhomogeneousQuadrature(QuadratureLikelihood):
    def check(self, model: Diffusion) -> None:
        _forcing(model, self.rows)  # which raises for an irregular model
        count = _ROWS_CHECKED if _may_jump(_in_row(model, self.rows, 0), self.rows.start) else 1
        for row in np.linspace(0, self.num_rows - 1, count).astype(int):
            super().check(_in_row(model, self.rows, int(row)))

    def adapted(self, model: Diffusion) -> Self:
        """The levels of a grid could all miss a quick change in time, and so agree."""
        own = super().adapted(_in_row(model, self.rows, 0))
        if not can_read(model, self.rows):
            return own
        needed = _forcing(model, self.rows) / UNRESOLVED
        if needed > (self.given_steps or MOST_STEPS):
            warn(
                f"The equation of {title(model)} changes too quickly in time for this grid, which "
                f"needs {needed:.0f} steps to an interval. Raise num_steps."
            )
        if self.given_steps:
            return own
        steps = own.num_steps
        while steps < min(needed, MOST_STEPS):
            steps *= 4
        return dataclasses.replace(own, num_steps=steps)

    def terms(self, model: Diffusion, rows: Intervals) -> Estimate:
        assert rows.inputs is not None
        still, states = detached(model), jnp.stack([rows.start, rows.end])

        def is_regular(ends: Float[Array, "2"], duration: Scalar, inputs: Inputs) -> Array:
            return is_regular_at(frozen(still, inputs, duration / 2), ends).all() & (duration > 0)

        valid = jax.vmap(is_regular)(*detached((states.T, *rows[2:]))) & parameters_valid(model)
        if not self.checked and _may_jump(typical := _in_row(still, rows, 0), rows.start):
            valid &= ~build_problem(typical, *detached(rows[:3])).jumps_inside
        scale = ChangingLamperti.of(model, states, jnp.asarray(rows.duration), rows.inputs)
        sizes = self.num_steps, self.boundaries
        rule, clocked = Changing.of(scale, rows, self.num_steps)
        terms = log_densities(rule, clocked, *sizes, self.in_a_fit)
        misfit = jax.vmap(detached(rule).misfit)(detached(clocked))
        terms = terms._replace(grid_change=terms.grid_change + _PER_DEVIATION * misfit)
        if not self.checked:  # nor could the grid be chosen
            is_abrupt = reading_of(model, rows.inputs, rows.start[:, None]).kinds

            def needed(row: Any) -> Scalar:
                arguments = still, row.inputs, row.start[None], row.duration
                return steps_to_follow(
                    *arguments, partition_of(*arguments, 0) if is_abrupt else None
                )

            missed = jax.vmap(needed)(detached(rows)) > UNRESOLVED * self.num_steps
            terms = terms._replace(grid_change=jnp.where(missed, jnp.inf, terms.grid_change))
        return spoilt_unless(valid, terms)
