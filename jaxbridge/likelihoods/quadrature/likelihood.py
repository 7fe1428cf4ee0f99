"""The likelihood of a scalar model that gives only its equation. Each row has a rule of its own."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxbridge.bridges.problem.derivation import irregular
from jaxbridge.core.checks import detached
from jaxbridge.core.compiling import bound, can_read, compiled, is_traced, to_host
from jaxbridge.core.devices import over_rows
from jaxbridge.core.feeding import in_blocks
from jaxbridge.core.platforms import sized_up
from jaxbridge.core.precision import if_wanted
from jaxbridge.data.intervals import Intervals
from jaxbridge.lamperti.bijector import Bijector, Window
from jaxbridge.lattice.breaks import kinds_of_features
from jaxbridge.likelihoods.base import GOOD_ERROR, Estimate, Likelihood, spoilt_unless
from jaxbridge.likelihoods.diffusion import DiffusionLikelihood
from jaxbridge.likelihoods.evaluation import Evaluator
from jaxbridge.likelihoods.quadrature.cascade import cascade
from jaxbridge.likelihoods.quadrature.ladder import RUNGS, Ladder, Share, are_even, rungs_for
from jaxbridge.likelihoods.quadrature.rules import Column, Mask, Rule, Site, Survey
from jaxbridge.models.diffusion import Diffusion, Scalar
from jaxbridge.models.parameters import floats_of
from jaxbridge.numerics.features import JUMP

STEPS_UNDER_TRACING = 64
_UNDER_TRACING = Rule("shared", 128, digits=22)
_ROWS_SURVEYED, _MOST_PLANS = 2048, 4
_SHORT_ERROR = 1e-4  # the most for one row, however few there are


@functools.partial(compiled, brief=True)
def _surveyed(common: tuple[Diffusion, bool, Array], rows: Intervals) -> tuple[Array, ...]:
    """A survey and the short rule's errors, as columns whose first axis is the rows."""
    model, searches, (centre, shortest) = common
    site = Site.of(model, rows, searches, Window.centred(model, centre, shortest))
    survey = site.survey(rows)
    errors = site.by(Rule("short"), rows, survey.is_valid, survey).grid_change
    return survey.y.T, *survey[1:], errors


def _block_by_block(function: Callable[..., tuple[Scalar, Scalar]], blocks: Any) -> Any:
    """The sums of a value and its error. The gradient keeps the workings of one block at a time."""
    if len(jax.tree.leaves(blocks)[0]) == 1:
        return function(*jax.tree.map(lambda column: column[0], blocks))

    def of_one(block: Any) -> tuple[Scalar, Scalar]:
        return if_wanted(lambda: function(*block), jnp.array(True), (jnp.zeros(()),) * 2)

    return jax.tree.map(jnp.sum, lax.map(of_one, blocks))


class Block(DiffusionLikelihood):
    """Rows that share a rule."""

    rule: Rule
    searches: bool = eqx.field(static=True)  # for jumps and walls

    def terms(self, model: Diffusion, rows: Intervals) -> Estimate:
        site = Site.of(model, rows, self.searches)
        return spoilt_unless(site.is_valid(rows), site.by(self.rule, rows, self.counts))

    def __call__(self, model: Diffusion) -> Estimate:
        counts: Any = self.counts
        terms = jax.tree.map(lambda x: jnp.where(counts, x, 0), self.terms(model, self.rows))
        total = terms.total()
        return Estimate._make([*total[:2], *detached((*total[2:4], terms.grid_change))])


class QuadratureLikelihood(DiffusionLikelihood):
    given_steps: int | None = eqx.field(static=True)
    in_a_fit: bool = eqx.field(static=True)
    searches: bool = eqx.field(static=True, default=False)
    is_even: bool = eqx.field(static=True, default=False)  # the gaps are known to be
    num_plans: int = eqx.field(static=True, default=0)
    ladder: Ladder | None = None
    shares: tuple[Share, ...] = ()
    found: Estimate | None = None
    needs_float64 = skips_work = True

    def _block(self, rows: Intervals, rule: Rule, counts: Mask) -> Block:
        return Block(rows, rule, self.searches, counts=counts)

    def _may_be_broken(self, model: Diffusion) -> bool:
        """With given steps, a smooth feature is the user's to resolve."""
        kinds = kinds_of_features(model)
        return JUMP in kinds if self.given_steps else bool(kinds)

    def survey(self, model: Diffusion) -> tuple[Survey, Column]:
        rows = to_host(self.rows)
        line = to_host(Bijector.of(model, rows.start.dtype)).to_line(rows.end)
        common = model, self._may_be_broken(model), np.array([line.mean(), rows.duration.min()])
        program, size = bound(_surveyed, common), sized_up(_ROWS_SURVEYED, self.num_rows)
        y, *columns, errors = in_blocks(lambda _, block: program(block), rows, size)
        return Survey._make([y.T, *columns]), errors

    def _checked_survey(self, model: Diffusion) -> tuple[Survey, Column]:
        survey, errors = self.survey(model)
        if not survey.is_valid.all():
            raise irregular(model, [ends[survey.is_valid.argmin()] for ends in self.rows[:2]])
        return survey, errors

    def check(self, model: Diffusion) -> None:
        self._checked_survey(model)

    def _first_plan(self, model: Diffusion) -> Self:
        (survey, errors), durations = self._checked_survey(model), np.asarray(self.rows.duration)
        settled = errors < min(GOOD_ERROR / 4 / self.num_rows, _SHORT_ERROR)
        rules = rungs_for(durations[~settled])
        if self.given_steps:
            shared = (rule for rule in RUNGS if rule.kind == "shared")
            rules, settled = (Rule("moving", self.given_steps), *shared), ~survey.is_rough
        elif self.in_a_fit and errors.sum() < GOOD_ERROR / 2:  # which spares a second program
            settled[:] = True
        ladder = Ladder.of(rules, survey, durations, settled)
        if self.given_steps:
            ladder = ladder._replace(is_spent=ladder.is_spent | settled)
        searches = bool(survey.is_broken.any()) or JUMP in kinds_of_features(model)
        return dataclasses.replace(
            self._on(ladder), searches=searches, num_plans=self.num_plans + 1
        )

    def _on(self, ladder: Ladder) -> Self:
        return dataclasses.replace(self, ladder=ladder, shares=ladder.shares(), found=None)

    def _is_outdated(self, model: Diffusion) -> bool:
        """Whether the rules were chosen for a model that is very unlike this one."""
        before = self.ladder and self.ladder.survey
        if before is None or self.num_plans >= _MOST_PLANS:
            return False
        now = self.survey(model)[0]
        return bool(now.is_valid.all()) and now.is_unlike(before)

    def adapted(self, model: Diffusion) -> Self:
        if not can_read(model, self.rows):
            if self.shares:
                return self
            gaps = self.rows.duration
            is_even = not is_traced(gaps) and are_even(np.asarray(gaps))
            return dataclasses.replace(self, searches=self._may_be_broken(model), is_even=is_even)
        planned = self if self.shares and not self._is_outdated(model) else self._first_plan(model)
        for _ in RUNGS:  # a search could not even begin where a rule does not hold
            found = Evaluator(planned, model, self.in_a_fit)(floats_of(model))[0]
            if (finer := planned._climbed(found, floor=np.finfo(float).max)) is None:
                break
            planned = finer
        return dataclasses.replace(planned, found=None if finer else found)

    def found_in_adapting(self) -> Estimate | None:
        return self.found

    def _climbed(self, estimate: Estimate, floor: float = 0) -> Self | None:
        assert self.ladder is not None and estimate.notes is not None
        rows = np.concatenate([share.rows.ravel() for share in self.shares])
        counts = np.concatenate([share.counts.ravel() for share in self.shares])
        errors = np.empty(self.num_rows)
        errors[rows[counts]] = estimate.notes[counts]
        return (ladder := self.ladder.climbed(errors, floor)) and self._on(ladder)

    def refined(self, estimate: Estimate, accurate: bool) -> Self | None:
        return None if accurate else self._climbed(estimate)

    def blocks(self) -> Sequence[Likelihood]:
        rows = to_host(self.rows)
        return [
            self._block(jax.tree.map(lambda column, at=at: column[at], rows), share.rule, counts)
            for share in self.shares
            for at, counts in zip(*share[1:], strict=True)
        ]

    def unplanned(self, model: Diffusion, rows: Intervals, counts: Mask, num_rows: int) -> Any:
        """The value and error of one block, whose rows choose their rules as the program runs."""
        shared = dataclasses.replace(_UNDER_TRACING, is_even=self.is_even)
        moving = Rule("moving", self.given_steps or STEPS_UNDER_TRACING)
        site = Site.of(model, rows, self.searches)
        return cascade(site, rows, counts, shared, moving, bool(self.given_steps), num_rows)

    def __call__(self, model: Diffusion) -> Estimate:
        def planned(share: Share) -> Any:
            def of_block(rows: Intervals, counts: Mask) -> tuple[Scalar, Scalar]:
                estimate = self._block(rows, share.rule, counts)(model)
                return estimate.value, estimate.grid_change

            rows = jax.tree.map(lambda column: jnp.asarray(column)[share.rows], self.rows)
            return _block_by_block(of_block, (rows, share.counts))

        def on_a_device(common: Any, part: tuple[Intervals, Mask]) -> Any:
            size = sized_up(
                Rule("shared", is_even=self.is_even).rows_at_once, count := len(part[1])
            )
            size = -(-count // -(-count // size))
            rows = jax.tree.map(lambda x: jnp.pad(x, (0, -count % size), "edge"), part[0])
            blocks = jax.tree.map(
                lambda x: x.reshape(-1, size), (rows, jnp.pad(part[1], (0, -count % size)))
            )
            sums = _block_by_block(
                functools.partial(common[0].unplanned, common[1], num_rows=self.num_rows), blocks
            )
            return jax.tree.map(lambda total: jnp.pad(total[None], (0, count - 1)), sums)

        if self.shares:
            value, error = jnp.array([planned(share) for share in self.shares]).sum(0)
        else:
            spare = -self.num_rows % len(self.devices or [None])
            rows = jax.tree.map(lambda x: jnp.pad(x, (0, spare), "edge"), self.rows)
            part = rows, np.arange(self.num_rows + spare) < self.num_rows
            rest = dataclasses.replace(self, rows=None, devices=None)
            value, error = map(jnp.sum, over_rows(on_a_device, (rest, model), part, self.devices))
        return Estimate(value, value, jnp.zeros_like(value), lax.stop_gradient(error))
