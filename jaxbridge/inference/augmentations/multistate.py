"""EM for a multi-state model, with an exact E-step.

The complete log-likelihood is linear in the logarithms of the rates, of the first law and of the
emissions, and in the rates of leaving. The slopes of the likelihood in those are the expected
numbers of jumps, of starts and of rows, and the expected stays.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxbridge.auto import Auto
from jaxbridge.core.checks import detached, working_dtype
from jaxbridge.core.compiling import can_read, compiled, is_traced
from jaxbridge.core.precision import widened
from jaxbridge.data.observations import Observations
from jaxbridge.inference.augmentations.base import Augmentation, Imputation
from jaxbridge.inference.augmentations.joint import Joint, Prior
from jaxbridge.inference.augmentations.lbfgs import traced_maximum
from jaxbridge.jump.multistate.filtering import (
    FIRST_STEPS,
    TOLERANCE,
    Evidence,
    course_of,
    evidence_of,
    kinds_of,
    lane_totals,
    to_the_rows,
)
from jaxbridge.jump.multistate.visits import Panel, flat, panel_of
from jaxbridge.likelihoods.base import Model
from jaxbridge.models.courses import joined
from jaxbridge.models.exponentials import across, identities, in_order
from jaxbridge.models.parameters import ParameterSpace, Vector

_STEPS_UNDER_TRACING, _M_STEP_ITERATIONS = 32, 25


class MultistateEMInfo(NamedTuple):
    """Of the model that a step began with."""

    log_likelihood: Float[Array, ""]
    ok: Bool[Array, ""]  # if not, the new model holds NaN


@compiled
def _steps_needed(model: Model, panel: Panel) -> Array:
    outline, count, visits = panel[0], panel[1], flat(panel.visits)
    kinds = kinds_of(outline, visits, evidence_of(outline, model, visits))
    return course_of(outline, model, visits, count, kinds).matrices(count, FIRST_STEPS, TOLERANCE)[
        2
    ]


@compiled
def _step(space: ParameterSpace, panel: Panel, num_steps: int) -> tuple[Model, MultistateEMInfo]:
    outline, num_pieces, visits = panel[0], panel[1], flat(panel.visits)
    kinds = kinds_of(outline, visits, evidence_of(outline, space.model, visits))

    def ingredients(vector: Vector) -> tuple[Evidence, Array]:
        model = space.model_at(vector)
        course = course_of(outline, model, visits, num_pieces, kinds)
        nodes = jax.vmap(course.nodes, (0, None))(jnp.arange(num_steps), num_steps)
        return evidence_of(outline, model, visits), nodes

    def log_likelihood(own: tuple[Evidence, Array]) -> Array:
        passing = joined(in_order(lax.map(jax.checkpoint(across), own[1])), num_pieces)
        steps = to_the_rows(passing, own[0].ending, kinds, visits)
        return lane_totals(steps, own[0], visits.opens, panel.visits.row.shape[1]).sum()

    old = ingredients(space.vector)
    value, slopes = jax.value_and_grad(log_likelihood)(old)

    def by_logs(slope: Array, was: Array, new: Array) -> Array:
        counts = jnp.where(was > 0, slope * was, 0)
        return jnp.sum(
            counts * jnp.log(jnp.where(counts != 0, new, 1) / jnp.where(counts != 0, was, 1))
        )

    def gain(vector: Vector) -> Array:
        evidence, nodes = ingredients(vector)
        parts = [(own[0].start, own[0].ending, own[1]) for own in (slopes, old, (evidence, nodes))]
        stays = slopes[1] * identities(nodes[0, 0])[None, None]
        shares = slopes[0].log_emissions
        changes = jnp.where(shares > 0, evidence.log_emissions - old[0].log_emissions, 0)
        logs = sum(jax.tree.leaves(jax.tree.map(by_logs, *parts)))
        return logs + jnp.sum(stays * (nodes - old[1])) + jnp.sum(shares * changes)

    both = jax.value_and_grad(gain)
    (level, score), along = jax.linearize(both, space.vector)
    information = -lax.map(lambda own: along(own)[1], jnp.eye(len(score)))
    best = traced_maximum(
        both, space.vector, (level, score, information), space.is_logarithm, _M_STEP_ITERATIONS
    )[0]
    ok = jnp.isfinite(value) & jnp.isfinite(information).all()
    return space.model_at(jnp.where(ok, best, jnp.nan)), MultistateEMInfo(value, ok)


class ExpectedJumps(Augmentation):
    def is_random(self, imputation: Imputation) -> bool:
        return False

    def init(
        self, space: ParameterSpace, data: Observations, imputation: Imputation
    ) -> tuple[Self, Imputation]:
        if imputation.num_samples or not isinstance(imputation.sampler, Auto):
            raise ValueError("The E-step of this model is exact: omit sampler and num_samples.")
        panel, steps = panel_of(space.model, data), imputation.num_steps or _STEPS_UNDER_TRACING
        if not panel.outline.is_smooth:
            steps = 0
        elif imputation.num_steps is None and can_read(space, data):
            steps = int(widened(_steps_needed, np.float64, space.model, panel))
        return self, Imputation(imputation.sampler, 0, steps)

    def step(
        self, key: PRNGKeyArray, space: ParameterSpace, data: Observations, imputation: Imputation
    ) -> tuple[Self, Model, MultistateEMInfo]:
        def step(space: ParameterSpace, own: Observations) -> Any:
            panel = panel_of(space.model, own._with_all_digits() if is_traced(data) else data)
            return _step(space, panel, imputation.num_steps or 1)

        model, info = widened(step, working_dtype(space.model), detached(space), data)
        return self, model, info

    def augmented(self, prior: Prior, data: Observations, num_steps: int | None) -> Joint:
        raise NotImplementedError("The likelihood is exact, so the posterior needs no paths.")
