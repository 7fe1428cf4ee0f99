"""The likelihood of a hidden scalar state, by a filter on a lattice. It needs no random numbers."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbridge.core.compiling import can_read
from jaxbridge.core.each import at
from jaxbridge.core.precision import if_wanted
from jaxbridge.data.intervals import Intervals
from jaxbridge.hidden.lattice.passes import HOPELESS, Findings, first_hull, one_pass
from jaxbridge.hidden.lattice.plan import FINE_ERROR, MOST_PASSES, Plan
from jaxbridge.hidden.lattice.rows import Hull, Sizes
from jaxbridge.hidden.links import Link
from jaxbridge.hidden.view import View
from jaxbridge.likelihoods.approximation import Approximation
from jaxbridge.likelihoods.base import (
    GOOD_ERROR,
    Estimate,
    Likelihood,
    MaybeNone,
    Model,
    spoilt_unless,
)
from jaxbridge.likelihoods.euler import EulerLikelihood
from jaxbridge.likelihoods.evaluation import Evaluator
from jaxbridge.likelihoods.hidden import HiddenLikelihood, is_valid
from jaxbridge.likelihoods.particles import ParticleLikelihood
from jaxbridge.models.diffusion import Scalar
from jaxbridge.models.measurement import process_of
from jaxbridge.models.parameters import floats_of
from jaxbridge.models.signatures import is_inhomogeneous


class _Block(Likelihood):
    view: View
    sizes: Sizes
    links: Link
    hull: Hull

    def __call__(self, model: Model) -> Estimate:
        levels, findings = one_pass(self.view, model, self.sizes, self.links, self.hull)
        errors = jnp.zeros_like(findings.error), findings.error
        holds = is_valid(model) & (findings.rounding < HOPELESS)
        return spoilt_unless(holds, Estimate(levels[0], levels[1], *errors, findings.packed()))

    def searched(self, model: Model) -> tuple[Scalar, Scalar]:
        """The value and its error, from the best of some passes that each move the range."""

        def attempt(hull: Hull) -> tuple[Scalar, Scalar, Hull, Scalar]:
            levels, findings = one_pass(self.view, model, self.sizes, self.links, hull)
            goes_on = (
                findings.moves & (findings.error > FINE_ERROR) & jnp.isfinite(findings.hull).all()
            )
            return levels[0], findings.error, findings.hull, goes_on.astype(float)

        def one(best: tuple[Any, ...], _: None) -> tuple[tuple[Any, ...], None]:
            skipped = jnp.zeros(()), jnp.full((), np.inf), best[2], jnp.zeros(())
            new = if_wanted(lambda: attempt(best[2]), best[3] > 0, skipped)
            value = jnp.where(new[1] < best[1], new[0], best[0])
            return (value, jnp.minimum(new[1], best[1]), *new[2:]), None

        first = jnp.zeros(()), jnp.full((), np.inf), jnp.asarray(self.hull), jnp.ones(())
        return lax.scan(one, first, length=MOST_PASSES)[0][:2]


class LatticeLikelihood(HiddenLikelihood):
    """Where a lattice would be too large, the `guided` filter takes over."""

    guided: ParticleLikelihood
    plan: Plan | MaybeNone = None
    found: Estimate | None = None
    skips_work = holds_data = True

    def blocks(self) -> Sequence[Likelihood]:
        plan = self.plan
        return [
            _Block(self.view, plan.sizes, *at((plan.blocks, plan.hulls), block))
            for block in range(len(plan.blocks.row))
        ]

    def padded(self) -> Self:
        return self

    def fallback(self) -> ParticleLikelihood:
        return self.guided

    def following(self, plan: Plan) -> Self:
        return dataclasses.replace(self, plan=plan, found=None)

    def findings(self, estimate: Estimate) -> Findings:
        assert estimate.notes is not None
        return Findings.unpacked(estimate.notes.reshape(len(self.plan.blocks.row), -1))

    def estimate_at(self, model: Model) -> Estimate:
        return Evaluator(self, model, self.guided.in_a_fit)(floats_of(model))[0]

    def adapted(self, model: Model) -> Self:
        lattice = self.following(self.plan or Plan.first(self.view, model, self.rows))
        if not can_read(model, self.rows):
            return lattice
        found: list[Estimate] = []

        def find(plan: Plan) -> Findings:
            found.append(self.following(plan).estimate_at(model))
            return lattice.findings(found[-1])

        plan = lattice.plan.centred(find, None if self.plan is None else model)[0]
        return dataclasses.replace(self, plan=plan, found=found[-1])

    def found_in_adapting(self) -> Estimate | None:
        return self.found

    def has_strayed(self, estimate: Estimate) -> bool:
        findings = self.findings(estimate)
        return bool(
            (findings.moves & (findings.error > GOOD_ERROR / 2 / len(findings.error))).any()
        )

    def refined(self, estimate: Estimate, accurate: bool) -> Self | None:
        plan = None if accurate else self.plan.refined(self.findings(estimate))
        return None if plan is None else self.following(plan)

    def quick_approximation(self, model: Model) -> Approximation | None:
        """Euler's, of the state's likeliest values."""
        if self.found is None:
            return None
        modes, links = self.findings(self.found).modes, self.plan.blocks
        modes, is_gap = modes.reshape(links.row.shape), links.duration > 0
        inputs = at(links.before, is_gap) if is_inhomogeneous(process_of(model)) else None
        rows = Intervals(
            np.roll(modes, 1, 2)[is_gap], modes[is_gap], links.duration[is_gap], inputs
        )
        if not (np.isfinite(modes).all() and np.ptp(rows.end) > 0):
            return None
        return dataclasses.replace(EulerLikelihood.of(rows), is_partial=True)

    def why_coarse(self) -> str:
        return (
            "The data range over thousands of times what the state moves between rows, or jump by "
            "far more than its noise allows."
        )

    def __call__(self, model: Model) -> Estimate:
        view, plan = self.view, self.plan

        def of_block(block: tuple[Link, Hull | None]) -> tuple[Scalar, Scalar]:
            links, hull = block
            if hull is None:
                return _Block(view, plan.sizes, links, first_hull((view, model), links)).searched(
                    model
                )
            estimate = _Block(view, plan.sizes, links, hull)(model)
            return estimate.value, estimate.grid_change

        value, error = jax.tree.map(jnp.sum, lax.map(of_block, (plan.blocks, plan.hulls)))
        found = Estimate(value, value, jnp.zeros_like(value), error)
        if plan.hulls is None:
            blank = found._replace(grid_change=jnp.full_like(error, np.inf))
            is_needed = ~(error < 2 * GOOD_ERROR) & is_valid(model)
            other = if_wanted(lambda: self.guided.adapted(model)(model), is_needed, blank)
            wins = ~(error < other.whole_error)
            found = jax.tree.map(lambda *both: jnp.where(wins, *both), other, found)
        return spoilt_unless(is_valid(model), found._replace(crude=found.value))
