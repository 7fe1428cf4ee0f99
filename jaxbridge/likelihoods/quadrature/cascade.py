"""Gives each row its rule inside one program, for a model whose values cannot be read.

The rules are tried from the cheapest on. Each is skipped if no row is left for it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxbridge.core.precision import if_wanted
from jaxbridge.core.scattering import permuted
from jaxbridge.data.intervals import Intervals
from jaxbridge.likelihoods.base import GOOD_ERROR, Estimate
from jaxbridge.likelihoods.quadrature.rules import Column, Mask, Rule, Site
from jaxbridge.models.diffusion import Scalar

_MOST_LATTICES = 6  # for a block of rows
_SHORT_ERRORS, _SHARED_ERRORS = (1e-6, 1e-4), (3e-5, 2e-3)  # the range of what one row may have
_RELAXATIONS_IN_A_STEP = 1.0  # beyond which a moving lattice is not worth trying

Apply = Callable[[Intervals, Mask], Estimate]


class Tally(NamedTuple):
    total: Scalar  # of the rows that have their rule
    errors: Column  # the least so far
    is_open: Mask

    @classmethod
    def blank(cls, counts: Mask) -> Self:
        return cls(jnp.zeros(()), jnp.full(len(counts), jnp.inf), jnp.asarray(counts))

    def tried(self, apply: Apply, rows: Intervals, wanted: Mask, allowed: Any) -> Self:
        """With those of the wanted rows taken whose errors are allowed."""

        def attempt() -> tuple[Scalar, Column]:
            # What is worked out for the other rows must be finite, or it would spoil the gradient.
            first = wanted & (jnp.cumsum(wanted) == 1)
            filled = jax.tree.map(
                lambda x: jnp.where(wanted, x, jnp.where(first, x, 0).sum()), rows
            )
            estimate = apply(filled, wanted)
            errors = jnp.where(
                wanted & ~jnp.isnan(estimate.grid_change), estimate.grid_change, jnp.inf
            )
            return jnp.where(wanted & (errors <= allowed), estimate.value, 0).sum(), errors

        gain, errors = if_wanted(attempt, wanted.any(), self.blank(wanted)[:2])
        taken = wanted & (errors <= allowed)
        errors = jnp.where(
            taken, errors, jnp.where(self.is_open, jnp.minimum(self.errors, errors), self.errors)
        )
        return type(self)(self.total + gain, errors, self.is_open & ~taken)

    def in_chunks(
        self, apply: Apply, rows: Intervals, wanted: Mask, allowed: Column, height: int
    ) -> Self:
        """`tried`, for a dear rule. The wanted rows are put together, and other chunks skipped."""
        if (count := len(wanted)) <= height:
            return self.tried(apply, rows, wanted, allowed)

        def chunk(total: Scalar, columns: tuple[Any, ...]) -> tuple[Scalar, Any]:
            total, *rest = Tally(total, *columns[:2]).tried(apply, *columns[2:])
            return total, rest

        def all_chunks() -> tuple[Scalar, Column, Column]:
            order, spare = jnp.argsort(~wanted), -count % height
            columns = permuted((*self[1:], rows, wanted, allowed + jnp.zeros(count)), order)
            columns = jax.tree.map(lambda x: jnp.pad(x, (0, spare)).reshape(-1, height), columns)
            gain, rest = lax.scan(chunk, jnp.zeros(()), columns)
            errors, is_open = permuted([x.ravel()[:count] for x in rest], jnp.argsort(order))
            return gain, errors, is_open.astype(float)

        same = jnp.zeros(()), self.errors, self.is_open.astype(float)
        gain, errors, is_open = if_wanted(all_chunks, wanted.any(), same)
        return type(self)(self.total + gain, errors, is_open > 0)

    def closed(self, counts: Mask, is_valid: Mask) -> tuple[Scalar, Scalar]:
        """The value and its error."""
        is_whole = ~(self.is_open | (counts & ~is_valid)).any()
        return self.total * jnp.where(is_whole, 1, jnp.nan), jnp.where(counts, self.errors, 0).sum()


def allowed_error(num_rows: int) -> float:
    return float(np.clip(GOOD_ERROR / num_rows, *_SHARED_ERRORS))


def cascade(
    site: Site,
    rows: Intervals,
    counts: Mask,
    shared: Rule,
    moving: Rule,
    is_given: bool,
    num_rows: int,
) -> tuple[Scalar, Scalar]:
    """If the steps of the `moving` rule are given, it yields only rows that are rough."""
    survey, tally = site.survey(rows), Tally.blank(counts)
    durations = lax.stop_gradient(rows.duration)

    def by(rule: Rule) -> Apply:
        return lambda rows, counts: site.by(rule, rows, counts, survey)

    def by_moving(tally: Tally) -> Tally:
        apply = by(moving)
        return tally.in_chunks(apply, rows, tally.is_open, tally.errors, moving.rows_at_once)

    if is_given and not site.scale.boundaries and site.breaks is None:
        return by_moving(tally).closed(counts, survey.is_valid)
    if not is_given:
        allowed = float(np.clip(GOOD_ERROR / 4 / num_rows, *_SHORT_ERRORS))
        tally = tally.tried(by(Rule("short")), rows, counts & survey.may_be_short, allowed)
    is_stiff = survey.relaxations > _RELAXATIONS_IN_A_STEP * moving.size

    def on_lattices(tally: Tally, is_last: Array) -> Tally:
        # A row that has failed here may yet do worse on its own lattice, and then comes back.
        allowed = jnp.where(
            is_last, np.inf, jnp.where(is_stiff, GOOD_ERROR, allowed_error(num_rows))
        )

        def on_one(both: tuple[Tally, Mask], _: None) -> tuple[tuple[Tally, Mask], None]:
            tally, untried = both
            wanted = untried & survey.companions(durations, untried, shared.size)
            return (tally.tried(by(shared), rows, wanted, allowed), untried & ~wanted), None

        untried = tally.is_open & (survey.is_rough | (not is_given))
        return lax.scan(on_one, (tally, untried), length=_MOST_LATTICES)[0][0]

    def round_of(tally: Tally, is_last: Array) -> tuple[Tally, None]:
        return by_moving(on_lattices(tally, is_last)), None

    return lax.scan(round_of, tally, jnp.array([False, True]))[0].closed(counts, survey.is_valid)
