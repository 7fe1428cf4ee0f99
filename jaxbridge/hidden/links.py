"""The data as links: stretches of time, each of which may end with a row.

A subject's first link takes no time, and draws its state. Subjects lie end to end in lanes of one
length, which are independent.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbridge.core.compiling import is_traced, namespace
from jaxbridge.core.platforms import padded_count
from jaxbridge.data.intervals import Inputs
from jaxbridge.data.lanes import SHORTEST_LANE, filled, lanes_of
from jaxbridge.data.observations import Observations
from jaxbridge.numerics.partition import Partition

_LONG_GAP = 1.5  # times the mean one
_USUAL_LANE = 512


class Link(NamedTuple):
    """One link, or arrays of them."""

    before: Inputs  # at its start, with the covariates that hold throughout it
    duration: Float[Any, "*links"]
    own: Inputs  # of its row
    values: Float[Any, "*links_and_columns"]  # with something harmless for what was not seen
    seen: Bool[Any, "*links_and_columns"]
    row: Int[Any, "*links"]  # −1 if it ends with none
    subject: Int[Any, "*links"]
    is_first: Bool[Any, "*links"]  # of its subject
    is_last: Bool[Any, "*links"]
    follows_row: Bool[Any, "*links"]
    partition: Partition | None = None  # once it has been found, if the equation can have breaks


def links_of(data: Observations, integrates: bool, splits: bool, num_parts: int = 1) -> Link:
    """With lanes as the first axis. Integrals reach back before a subject's first row.

    If it `splits`, a long gap is several links, so that all can have equally many time steps.
    Otherwise each gap has `num_parts`.
    """
    xp: Any = jnp if is_traced(data.times) else np
    order = xp.argsort(data._subject_codes, stable=True)
    times, subjects = data.times[order], data._subject_codes[order]
    opens = xp.diff(subjects, prepend=subjects[:1] - 1) != 0
    gaps = xp.where(opens, 0, xp.diff(times, prepend=times[:1]))
    if integrates:
        gaps = xp.where(opens, xp.roll(gaps, -1), gaps)
    parts, entries = (
        xp.where(opens, 1, num_parts).astype(np.int32),
        (opens & integrates).astype(np.int32),
    )
    if xp is np:
        if integrates and (alone := gaps == 0).any():
            raise ValueError(
                f"The integral at {data.locate(order[alone.argmax()])} is its subject's only one, "
                "so the time that it covers is unknown."
            )
        if splits:
            parts = np.ceil(gaps / (_LONG_GAP * data.durations.mean())).clip(1).astype(np.int32)
        source: Any = np.repeat(np.arange(len(data)), parts + entries)
    else:
        count = len(data) + integrates * (len(data) - len(data.durations))
        source = jnp.repeat(jnp.arange(len(data)), parts + entries, total_repeat_length=count)
    ends = xp.cumsum(parts + entries)[source]
    left = ends - xp.arange(len(source), dtype=ends.dtype)  # links until the row, this one included
    is_first = xp.diff(subjects[source], prepend=subjects[:1] - 1) != 0
    length = gaps[source] / parts[source].astype(gaps.dtype)
    duration, is_row = xp.where(is_first, 0, length), left == 1
    start = times[source] - (left - 1).astype(gaps.dtype) * length - duration
    rows, earlier = order[source], order[xp.where(opens[source], source, source - 1)]

    places = lanes_of(is_first, _USUAL_LANE) if xp is np else np.arange(len(source))[None]
    is_real = places >= 0
    places = np.maximum.accumulate(places, axis=1)  # what is left of a lane repeats its last link

    def of_rows(column: Any, index: Any) -> Any:
        return namespace(column, index).asarray(column)[index[places]]

    def inputs(time: Any, index: Any) -> Inputs:
        return Inputs(time[places], jax.tree.map(lambda x: of_rows(x, index), data.covariates))

    is_row = is_row[places] & is_real
    missing = of_rows(namespace(data.values).isnan(data.values), rows)
    return Link(
        inputs(start, earlier),
        xp.where(is_real, duration[places], 0),
        inputs(times[source], rows),
        of_rows(filled(data.values), rows),
        ~missing & is_row.reshape(is_row.shape + (1,) * (missing.ndim - 2)),
        xp.where(is_row, rows[places], -1).astype(np.int32),
        subjects[source][places].astype(np.int32),
        is_first[places] & is_real,
        xp.roll(is_first, -1)[places] & is_real,
        xp.roll(is_row, 1, axis=1),
    )


def places_of_rows(links: Link) -> tuple[np.ndarray, ...]:
    """The lane and the link that end with each row, on the host."""
    rows = np.argsort(np.where(links.row < 0, links.row.size, links.row), axis=None)
    return np.unravel_index(rows[: (links.row >= 0).sum()], links.row.shape)


def of_subject(links: Link, subject: int) -> Link:
    """One lane with this subject alone, on the host."""
    lane, first = np.argwhere(links.is_first & (links.subject == subject))[0]
    count = np.flatnonzero(links.is_last[lane, first:])[0] + 1
    is_real = np.arange(padded_count(count, SHORTEST_LANE))[None] < count
    own = jax.tree.map(lambda column: column[lane, first + np.cumsum(is_real)[None] - 1], links)
    seen = own.seen & is_real.reshape(is_real.shape + (1,) * (own.seen.ndim - 2))
    return own._replace(
        duration=own.duration * is_real,
        seen=seen,
        row=np.where(is_real, own.row, -1),
        is_first=own.is_first & is_real,
        is_last=own.is_last & is_real,
    )
