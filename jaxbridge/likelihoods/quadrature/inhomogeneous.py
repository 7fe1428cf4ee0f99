"""The likelihood of a scalar model that asks for the time or covariates."""

import dataclasses
import functools
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxbridge.bridges.vector.problem import build_vector_problem
from jaxbridge.core.checks import cast_floats, detached
from jaxbridge.core.compiling import can_read, compiled, to_host
from jaxbridge.core.feeding import in_blocks
from jaxbridge.core.platforms import sized_up
from jaxbridge.core.status import warn
from jaxbridge.data.intervals import Intervals, inputs_at
from jaxbridge.lamperti.clock import ChangingLamperti
from jaxbridge.lamperti.diffusion import is_regular_at
from jaxbridge.lattice.breaks import Breaks, kinds_of_features
from jaxbridge.lattice.densities import changing_density
from jaxbridge.lattice.nodes import Span
from jaxbridge.likelihoods.base import Estimate, spoilt_unless
from jaxbridge.likelihoods.quadrature.cascade import Tally
from jaxbridge.likelihoods.quadrature.changing import Changing
from jaxbridge.likelihoods.quadrature.ladder import Ladder
from jaxbridge.likelihoods.quadrature.likelihood import (
    STEPS_UNDER_TRACING,
    Block,
    QuadratureLikelihood,
)
from jaxbridge.likelihoods.quadrature.routes import along_routes
from jaxbridge.likelihoods.quadrature.rules import Mask, Rule, with_errors
from jaxbridge.models.diffusion import Diffusion, Scalar, parameters_valid
from jaxbridge.models.forcing import UNRESOLVED, changes_in_time, steps_to_follow
from jaxbridge.models.inhomogeneous import example_of, frozen
from jaxbridge.models.separability import has_separable_noise
from jaxbridge.models.signatures import extra_parameters, title
from jaxbridge.models.timeline import (
    can_switch,
    partition_of,
    reading_of,
    room_for,
    switches_of,
)
from jaxbridge.numerics.features import JUMP

MOST_STEPS = 1024
_MANY_ROWS, _ROWS_IN_A_BLOCK, _ROWS_SEARCHED = 4096, 64, 8
_LARGEST_ERROR = 0.02  # of a row, with which it stays on its moving lattice
_PER_DEVIATION = 2.0  # the change of a log density when its mean moves by one
_TRIAL_STEPS, _MOST_MISFIT = 64, 0.002


def may_jump(model: Diffusion, rows: Intervals) -> bool:
    """Whether the code can make the equation jump as the state changes."""
    return JUMP in kinds_of_features(frozen(model, example_of(rows.inputs)))


@functools.partial(compiled, brief=True)
def _misfits(model: Diffusion, rows: Intervals) -> Float[Array, " rows"]:
    states = jnp.stack([rows.start, rows.end])
    scale = ChangingLamperti.of(model, states, rows.duration, rows.inputs, ())  # type: ignore[arg-type]
    rule, clocked = Changing.of(scale, rows, _TRIAL_STEPS)
    return jax.vmap(rule.misfit)(clocked)


def _forcing(model: Diffusion, rows: Intervals, even: bool = True) -> float:
    return np.max(build_vector_problem(model, *rows, linear=True, even=even).rows.forcing)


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


def suits_moving_lattice(model: Diffusion, rows: Intervals, in_a_fit: bool) -> bool:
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


def _is_valid(model: Diffusion, rows: Intervals) -> Mask:
    def is_regular(row: Intervals) -> Array:
        now = frozen(still, row.inputs, row.duration / 2)
        return is_regular_at(now, jnp.stack([row.start, row.end])).all() & (row.duration > 0)

    still = detached(model)
    return jax.vmap(is_regular)(detached(rows)) & parameters_valid(model)


def _by(rule: Rule, model: Diffusion, searches: bool, rows: Intervals, counts: Mask) -> Estimate:
    """On a lattice that moves, or on one for each row that stands still."""
    if rule.kind == "shared":
        sizes = searches, rule.size, rule.pieces, rule.digits, rule.room
        levels = lax.map(lambda row: changing_density(model, row, *sizes), rows)
        return with_errors(levels.T, counts)
    states = jnp.stack([rows.start, rows.end])
    scale = ChangingLamperti.of(model, states, jnp.asarray(rows.duration), rows.inputs)  # type: ignore[arg-type]
    changing, clocked = Changing.of(scale, rows, rule.size)
    terms, visited = along_routes(changing, clocked, rule.size)
    changing, clocked = detached((changing, clocked))
    errors = terms.grid_change + _PER_DEVIATION * jax.vmap(changing.misfit)(clocked)

    def is_broken(row: Any, ends: Float[Array, "2"]) -> Array:
        typical = changing.typical(row)
        breaks = Breaks.within(typical, Span.within(typical, *ends), row.duration)
        return breaks.disturb(ends[:1], ends[1:], row.duration[None])[0]

    if searches:
        errors = jnp.where(jax.vmap(is_broken)(clocked, visited.T), jnp.inf, errors)
    return terms._replace(grid_change=errors)


class _ChangingBlock(Block):
    def terms(self, model: Diffusion, rows: Intervals) -> Estimate:
        terms = _by(self.rule, model, self.searches, rows, self.counts)
        return spoilt_unless(_is_valid(model, rows), terms)


class InhomogeneousQuadrature(QuadratureLikelihood):
    """Rows near a bound or a jump take a lattice that stands still, and the rest one that moves."""

    moves: bool = eqx.field(static=True, default=True)  # if not, all rows take the first kind

    def _block(self, rows: Intervals, rule: Rule, counts: Mask) -> Block:
        return _ChangingBlock(rows, rule, self.searches, counts=counts)

    def _may_be_broken(self, model: Diffusion) -> bool:
        return super()._may_be_broken(frozen(model, example_of(self.rows.inputs)))

    def _is_broken(self, model: Diffusion) -> bool:
        """Walls are looked for near all rows, in the equation as it is during some of them."""
        if (jumps := may_jump(model, self.rows)) or not self._may_be_broken(model):
            return jumps
        rows = to_host(self.rows)
        steady = QuadratureLikelihood(rows._replace(inputs=None), self.given_steps, self.in_a_fit)
        return any(
            steady.survey(frozen(model, inputs_at(rows.inputs, row), rows.duration[row] / 2))[
                0
            ].is_broken.any()
            for row in np.linspace(0, self.num_rows - 1, _ROWS_SEARCHED).astype(int)
        )

    def check(self, model: Diffusion) -> None:
        _forcing(model, self.rows, self.moves)  # which raises for an irregular model

    def _still(self, model: Diffusion, size: int, steps: int) -> Rule:
        """It follows the equation's change as well as a moving lattice of so many steps does."""
        example = example_of(self.rows.inputs)
        changes = changes_in_time(detached(model), example, jnp.zeros(1))
        pieces = changes * max(steps // 32 * 4, 4)
        is_cut = not self.moves and bool(reading_of(model, example, np.zeros(1)).kinds)
        pieces, room = (2 * pieces, pieces) if is_cut else (pieces, 0)
        return Rule("shared", size, 16 if changes else 20, is_apart=True, pieces=pieces, room=room)

    def _first_plan(self, model: Diffusion) -> Self:
        """The levels of a grid could all miss a quick change in time, and so agree."""
        needed = _forcing(model, self.rows, self.moves) / UNRESOLVED
        if needed > (self.given_steps or MOST_STEPS):
            warn(
                f"The equation of {title(model)} changes too quickly in time for this grid, which "
                f"needs {needed:.0f} steps to an interval. Raise num_steps."
            )
        fewest = 16 if self.in_a_fit or self.num_rows > _MANY_ROWS else STEPS_UNDER_TRACING
        steps = [count for count in (16, 64, 256) if count >= max(needed, fewest)] + [MOST_STEPS]
        rules: list[Rule] = []
        for count, size in zip(
            [self.given_steps] if self.given_steps else steps, (64, 128, 256, 256), strict=False
        ):
            rules += [Rule("moving", count)] * self.moves
            rules.append(self._still(model, size, count))
        durations = np.asarray(self.rows.duration)
        planned = self._on(Ladder.of(tuple(rules), None, durations, durations > 0))
        return dataclasses.replace(planned, searches=self._is_broken(model))

    def unplanned(self, model: Diffusion, rows: Intervals, counts: Mask, num_rows: int) -> Any:
        steps, tally = self.given_steps or STEPS_UNDER_TRACING, Tally.blank(counts)
        still, known = detached((model, rows))
        is_abrupt = reading_of(model, rows.inputs, rows.start[:, None]).kinds  # type: ignore[arg-type]

        standing = dataclasses.replace(self, rows=rows)._still(model, 64, steps)

        def needed(row: Any) -> Scalar:
            arguments = still, row.inputs, row.start[None], row.duration
            partition = partition_of(*arguments, standing.room) if is_abrupt else None
            return steps_to_follow(*arguments, partition)

        def tried(tally: Tally, rule: Rule, allowed: float) -> Tally:
            apply = functools.partial(_by, rule, model, self.searches)
            return tally.in_chunks(apply, rows, tally.is_open, allowed, rule.rows_at_once)

        is_smooth = self.moves and not self.searches and not _may_meet_a_bound(still, known)
        if self.moves:
            tally = tried(tally, Rule("moving", steps), np.inf if is_smooth else _LARGEST_ERROR)
        if not is_smooth:
            tally = tried(tally, standing, np.inf)
        value, error = tally.closed(counts, _is_valid(model, rows))
        is_missed = (counts & (jax.vmap(needed)(known) > UNRESOLVED * steps)).any()
        return value, jnp.where(is_missed, jnp.inf, error)


def _may_meet_a_bound(model: Diffusion, rows: Intervals) -> bool:
    def boundaries(rows: Any) -> Any:
        states = jnp.stack([rows.start, rows.end])
        return ChangingLamperti.of(model, states, rows.duration, rows.inputs).reference.boundaries

    return bool(jax.eval_shape(boundaries, rows))
