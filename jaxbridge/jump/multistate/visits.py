"""Panel data as visits: rows, each with the stretch of time that leads to it."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbridge.core.compiling import is_traced, namespace
from jaxbridge.data.intervals import Inputs
from jaxbridge.data.labels import as_number, positions
from jaxbridge.data.lanes import filled, lanes_of
from jaxbridge.data.observations import Observations, check_columns
from jaxbridge.data.panel import observed_states
from jaxbridge.models.courses import for_intervals
from jaxbridge.models.indices import check_indices
from jaxbridge.models.jump_process import JumpProcess
from jaxbridge.models.outline import Outline
from jaxbridge.models.signatures import title

_USUAL_LANE = 32


class Visit(NamedTuple):
    """One, or arrays of them."""

    before: Inputs  # of the row before, whose covariates hold until this one
    duration: Float[Any, "*visits"]
    own: Inputs
    earlier: Int[Any, "*visits"]  # the label that the state starts from, if the visit `opens`
    value: Any  # a label's number, or what the model emits
    seen: Bool[Any, "*visits"]
    opens: Bool[Any, "*visits"]  # nothing before it matters
    is_first: Bool[Any, "*visits"]  # of its subject, so that it takes no time
    is_trailing: Bool[Any, "*visits"]  # nothing more of its subject is seen
    row: Int[Any, "*visits"]  # −1 for padding
    enters: Bool[Any, "*visits"] | None = None  # if the data say which rows are dated entries


class Panel(NamedTuple):
    """Checked data. If each state is seen, each lane is one interval."""

    outline: Outline
    num_pieces: int
    visits: Visit  # of shape (lanes, length)


def labels_of(outline: Outline, model: JumpProcess, data: Observations) -> Int[Any, " rows"]:
    """Each row's place among the outline's `meanings`. One that is missing gets the last place."""
    check_columns(data, title(model))
    xp, labels = namespace(data.values), [label for label, _ in outline.censored]
    if data.states is None:
        values = np.array([as_number(label) for label in labels])
    else:
        values = np.where((found := positions(labels, data.states)) < 0, np.nan, found)
    matches = xp.concatenate(
        [data.values[:, None] == values[None], xp.isnan(data.values)[:, None]], 1
    )
    vague = matches.any(1)
    definite = xp.where(vague, data.values[xp.argmin(vague)], data.values)
    names = None if model.states is None else model._labels
    states = observed_states(
        eqx.tree_at(lambda own: own.values, data, definite), names, outline.size
    )
    return xp.where(vague, outline.size + matches.argmax(1).astype(np.int32), states).astype(
        np.int32
    )


def first_labels(labels: Int[Any, " rows"], data: Observations) -> Int[Any, " subjects"]:
    if not is_traced(labels, data):
        return np.delete(labels, data.end_rows)
    return jnp.delete(labels, jnp.asarray(data.end_rows), assume_unique_indices=True)


def shows_one_state(outline: Outline, first: Int[Any, " subjects"]) -> Any:
    return (first == first[0]).all() & (first[0] < outline.size)


def _checked_starts(outline: Outline, labels: Int[Any, " rows"], data: Observations) -> Any:
    """First rows that differ are not taken as true unasked. Under tracing they become unknown."""
    if is_traced(is_sure := shows_one_state(outline, first_labels(labels, data))):
        return jnp.where(is_sure, labels, -1)
    if not is_sure:
        raise ValueError(
            "The subjects' first rows do not all show one state, and may be misread too. Give the "
            "chain first_state= (--first-state): the probabilities of the true state, or "
            '"observed" to take those rows as true. A fit estimates them, and keeps them.'
        )
    return labels


def _emitted(model: JumpProcess, data: Observations) -> tuple[Any, Bool[Any, " rows"]]:
    if data.states is not None:
        raise ValueError(
            f"The values are labels such as {data.states[0]!r}, but {title(model)}.log_observation "
            "needs numbers. Give each label one."
        )
    missing = namespace(data.values).isnan(data.values).reshape(len(data), -1)
    if not is_traced(missing) and (partly := missing.any(1) & ~missing.all(1)).any():
        raise ValueError(
            f"{data.cite(partly.argmax(), True)} is partly missing, but {title(model)}."
            "log_observation takes a whole row. Say which values are missing in a covariate."
        )
    return namespace(missing).where(
        missing.all(1).reshape(-1, *[1] * (data.values.ndim - 1)), filled(data.values), data.values
    ), ~missing.all(1)


def panel_of(model: JumpProcess, data: Any, whole: bool = False) -> Panel:
    """With `whole`, a lane holds whole subjects even if each state is seen."""
    if not isinstance(data, Observations):
        raise ValueError(
            f"This {title(model)} needs jb.Observations, with their times and subjects, and not "
            f"{type(data).__name__}."
        )
    outline = model._outline(data.covariates, data.values.shape[1:])
    xp: Any = jnp if is_traced(data) else np
    if outline.emits:
        (values, seen), labels = _emitted(model, data), xp.zeros(len(data), np.int32)
        every = Inputs(data.times, data.covariates)
        check_indices(model, "log_observation", "ytu", every, values=data.values)
    else:
        values = labels = labels_of(outline, model, data)
        seen = labels < len(outline.meanings)
        labels = _checked_starts(outline, labels, data) if outline.guesses_first else labels
    is_sure = not (outline.emits or outline.misclassifies or outline.censored or data._has_missing)
    if is_sure and not whole:
        earlier, rows, places = (
            data.start_rows,
            data.end_rows,
            np.arange(len(data.end_rows))[:, None],
        )
        opens = xp.ones(len(rows), bool)
        is_first = is_trailing = ~opens
    else:
        rows = xp.argsort(data._subject_codes, stable=True)
        subjects = data._subject_codes[rows]
        opens = is_first = xp.diff(subjects, prepend=subjects[:1] - 1) != 0
        earlier = xp.where(is_first, rows, xp.roll(rows, 1))
        counted = xp.cumsum(seen[rows].astype(np.int32))
        is_trailing = ~seen[rows] & (
            counted == counted[xp.searchsorted(subjects, subjects, "right") - 1]
        )
        places = lanes_of(is_first, _USUAL_LANE) if xp is np else np.arange(len(rows))[None]

    def of_rows(tree: Any, index: Any) -> Any:
        return jax.tree.map(lambda column: xp.asarray(column)[index], tree)

    inputs = Inputs(data.times, {name: data.covariates[name] for name in outline.covariates})
    (before, start), own = of_rows((inputs, labels), earlier), of_rows(inputs, rows)
    flags = of_rows(seen, rows), opens, is_first, is_trailing
    visits = Visit(before, own.time - before.time, own, start, of_rows(values, rows), *flags, rows)
    if data.entries is not None:
        visits = visits._replace(enters=of_rows(data.entries, rows) & ~is_first)
    visits, is_real = of_rows(visits, np.maximum.accumulate(places, axis=1)), places >= 0
    visits = visits._replace(
        duration=xp.where(is_real, visits.duration, 0),
        seen=visits.seen & is_real,
        enters=None if visits.enters is None else visits.enters & is_real,
        opens=visits.opens & is_real,
        is_first=visits.is_first & is_real,
        row=xp.where(is_real, visits.row, -1).astype(np.int32),
    )
    return Panel(*for_intervals(outline, model, visits.before, visits.duration), visits)


def flat(visits: Visit) -> Visit:
    """With all the lanes' first visits, then their second ones, and so on."""
    return jax.tree.map(lambda own: own.swapaxes(0, 1).reshape(-1, *own.shape[2:]), visits)
