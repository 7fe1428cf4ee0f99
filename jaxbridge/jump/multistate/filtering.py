"""The matrices that take a subject's state from row to row, and the likelihood that they give."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxbridge.data.intervals import Inputs
from jaxbridge.jump.multistate.visits import Visit
from jaxbridge.models.chain import stationary_law
from jaxbridge.models.courses import Column, Course, rates_at
from jaxbridge.models.exponentials import Matrices, identities, over_states, times
from jaxbridge.models.outline import Outline, asked
from jaxbridge.models.semigroup import reachable

Laws = Float[Array, "states visits"]
FIRST_STEPS, TOLERANCE = 8, 1e-4  # the error is then about a fifteenth of that
_JUST_BEFORE = 1 - 1e-9  # an entry at a break still has the earlier rates


class Evidence(NamedTuple):
    """What each visit says, apart from the time that passes."""

    start: Laws
    log_emissions: Laws
    ending: Matrices | None  # the rates at the row, if any state is exact


class Kinds(NamedTuple):
    enters: Bool[Array, " visits"]  # by the data's word, or as only exact states can give the row
    closed: Bool[Array, " visits"]  # see `Course`


class Steps(NamedTuple):
    """From one row's state to the next one's. The one may be a density, and the other is not."""

    moves: Matrices
    stays: Laws | None  # in an exact state, where a row that shows it may be a mere visit


def safe_log(x: Array) -> Array:
    """−∞ at zero, with no NaN in the gradient."""
    return jnp.where(x == 0, -jnp.inf, jnp.log(jnp.where(x == 0, 1, x)))


def ending_rates(model: Any, before: Inputs, duration: Column) -> Matrices:
    return rates_at(model, before.after(jnp.where(duration > 0, _JUST_BEFORE * duration, 1)))


def _first_laws(outline: Outline, model: Any, visits: Visit) -> Laws:
    """NaN where nothing says what it is."""
    dtype = visits.duration.dtype
    law = jnp.full((outline.size, 1), jnp.nan, dtype)
    if outline.has_first_law:
        law = model.first_state[:, None]
        law *= jnp.where((law >= 0).all(), 1 / law.sum(), jnp.nan)
    elif outline.has_initial:
        law = jax.vmap(lambda own: asked(model, "initial", own.covariates), out_axes=1)(
            visits.before
        )
        valid = (law >= 0).all(0) & (jnp.abs(law.sum(0) - 1) < 1e-4)
        law *= jnp.where(valid, 1, jnp.nan)[None]
    elif outline.emits and outline.is_constant:
        rates = jnp.moveaxis(rates_at(model, visits.before), -1, 0)
        law = jax.vmap(lambda own: jnp.where(reachable(own).all(), stationary_law(own), jnp.nan))(
            rates
        ).T
    if outline.emits or outline.has_first_law:
        return jnp.broadcast_to(law, (outline.size, len(visits.row)))
    meanings = jnp.asarray(np.vstack([outline.meanings, np.ones(outline.size)]), dtype)
    members = meanings[visits.earlier].T * jnp.where(visits.earlier >= 0, 1, jnp.nan)[None]
    chances = members * jnp.where(
        (visits.opens & (over_states(jnp.add, members) > 1))[None], law, 1
    )
    return chances / over_states(jnp.add, chances)[None]


def evidence_of(outline: Outline, model: Any, visits: Visit) -> Evidence:
    if outline.emits:
        logs = jax.vmap(lambda y, own: asked(model, "log_observation", y, *own), out_axes=1)(
            visits.value, visits.own
        )
    else:
        table = jnp.asarray(outline.meanings, visits.duration.dtype)
        if outline.misclassifies:
            table = jnp.matmul(table, model.misclassification.T, precision="highest")
        logs = safe_log(table).at[visits.value].get(mode="clip").T
        logs += jnp.where(visits.value >= 0, 0, jnp.nan)[None]
    counts = visits.seen & (outline.emits or outline.has_first_law or ~visits.is_first)
    logs = jnp.where(counts[None], logs, 0)
    if visits.enters is not None:
        may_enter = outline.is_exact[:, None] & visits.seen[None]
        logs = jnp.where(visits.enters[None] & ~may_enter, -jnp.inf, logs)
    ending = ending_rates(model, visits.before, visits.duration) if outline.exact else None
    return Evidence(_first_laws(outline, model, visits), logs, ending)


def kinds_of(outline: Outline, visits: Visit, evidence: Evidence) -> Kinds:
    """Each entry into an exact state has its row, unless a row leaves open whether it was made."""
    possible, is_exact = evidence.log_emissions > -jnp.inf, outline.is_exact[:, None]
    exact, other = (over_states(jnp.logical_or, possible & own) for own in (is_exact, ~is_exact))
    enters = visits.seen & ~visits.is_first & ~other
    if visits.enters is not None and evidence.ending is not None:
        # All entries are marked. But a row that leaves a death open is not one that rules it out.
        is_final = is_exact & (over_states(jnp.add, evidence.ending, 1) == 0)
        enters, exact = visits.enters, over_states(jnp.logical_or, possible & is_final)
    return Kinds(enters, jnp.where(visits.seen, ~(exact & other), ~visits.is_trailing))


def to_the_rows(passing: Matrices, ending: Matrices | None, kinds: Kinds, visits: Visit) -> Steps:
    """From the transition matrices."""
    if ending is None:
        return Steps(passing, None)
    moves = jnp.where(kinds.enters[None, None], times(passing, ending), passing)
    if visits.enters is not None:
        return Steps(moves, None)
    may_stay = kinds.enters[None] & (over_states(jnp.add, ending, 1) > 0)
    return Steps(moves, jnp.where(may_stay, over_states(jnp.add, identities(passing) * passing), 0))


def course_of(outline: Outline, model: Any, visits: Visit, num_pieces: int, kinds: Kinds) -> Course:
    return Course.of(outline, model, visits.before, visits.duration, num_pieces, kinds.closed)


def lane_totals(
    steps: Steps, evidence: Evidence, opens: Bool[Array, " visits"], length: int
) -> Float[Array, " lanes"]:
    """The log-likelihood of each lane, for visits in the order of `flat`.

    It is NaN if a row may be an entry as well as a visit, since their sum would depend on the unit.
    """
    level = lax.stop_gradient(over_states(jnp.maximum, evidence.log_emissions))
    level = jnp.where(level == -jnp.inf, 0, level)
    chances = jnp.exp(evidence.log_emissions - level[None])
    weighted = Steps(
        steps.moves * chances[None], None if steps.stays is None else steps.stays * chances
    )

    def through(law: Laws, own: tuple[Steps, Laws, Array]) -> tuple[Laws, Array]:
        (moves, stays), before = own[0], jnp.where(own[2][None], own[1], law)
        law = times(before[None], moves)[0]
        if stays is not None:
            moved, stayed = (over_states(jnp.add, part) > 0 for part in (law, before * stays))
            law = (law + before * stays) * jnp.where(moved & stayed, jnp.nan, 1)[None]
        total = over_states(jnp.add, law)
        return law / jnp.where(total == 0, 1, total)[None], total

    by_visit = jax.tree.map(
        lambda own: jnp.moveaxis(own.reshape(*own.shape[:-1], length, -1), -2, 0),
        (weighted, evidence.start, opens),
    )
    totals = lax.scan(through, by_visit[1][0], by_visit)[1]
    return jnp.sum(jnp.log(totals) + level.reshape(length, -1), axis=0)
