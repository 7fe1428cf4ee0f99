"""The shares of subjects in each state over time, as seen and as a model expects."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, Int

from jaxbridge.core.checks import cast_floats, real_array
from jaxbridge.core.placement import placed
from jaxbridge.data.intervals import Inputs, inputs_at
from jaxbridge.data.observations import Observations
from jaxbridge.jump.multistate.decoding import Filtered, filtered
from jaxbridge.models.dropped_rows import with_needed_rows
from jaxbridge.models.jump_process import JumpProcess, checked_matrices
from jaxbridge.models.outline import Outline
from jaxbridge.models.width import matrix_width

Shares = Float[np.ndarray, "times states"]
_TIMES, _FOLLOWED = 21, 0.95  # by default, up to this quantile of the times of follow-up
_MOST_SUBJECTS = 2000  # for the expected shares


class Prevalence(NamedTuple):
    """At times that count from each subject's first row."""

    times: Float[np.ndarray, " times"]
    observed: Shares
    expected: Shares
    at_risk: Int[np.ndarray, " times"]  # the subjects that are still followed
    states: tuple[str, ...]


def _expected(
    outline: Outline,
    model: JumpProcess,
    data: Observations,
    subjects: list,
    laws: np.ndarray,
    times: np.ndarray,
) -> tuple[Shares, np.ndarray]:
    """From these laws at the subjects' first rows; and which states were never left."""
    starts, ends, rows, wanted = [], [], [], []
    for own in subjects:
        marks = data.times[own[0]] + times
        edges = np.union1d(marks, data.times[own][data.times[own] < marks[-1]])
        edges = np.insert(edges, 0, data.times[own[0]])
        starts.append(edges[:-1])
        ends.append(edges[1:])
        rows.append(own[np.searchsorted(data.times[own], edges[:-1], "right") - 1])
        wanted.append(np.searchsorted(edges[1:], marks))
    columns = inputs_at(Inputs(data.times, data.covariates), np.concatenate(rows)).covariates
    inputs = Inputs(np.concatenate(starts), {name: columns[name] for name in outline.covariates})
    matrices = checked_matrices(outline, model, inputs, np.concatenate(ends) - inputs.time)
    shares, steps = np.zeros((len(times), outline.size)), iter(matrices)
    for law, own, places in zip(laws, starts, wanted, strict=True):
        shares += np.array([law := law @ next(steps) for _ in own])[places]
    return shares / len(subjects), ~(matrices * (1 - np.eye(outline.size))).any((0, 2))


def _shown(outline: Outline, run: Filtered) -> Int[np.ndarray, " rows"]:
    """The label of each row, or where it names no one state, the likeliest."""
    guessed = run.by_row(run.smoothed()).argmax(1)
    if outline.emits:
        return guessed
    return np.where((labels := run.by_row(run.visits.value)) < outline.size, labels, guessed)


@placed(matrix_width)
def prevalence(
    model: JumpProcess, data: Observations, times: ArrayLike | Sequence[float] | None = None
) -> Prevalence:
    """The observed and the expected share of the subjects in each state, as a check of the model.

    The observed shares of absorbing states are Aalen–Johansen estimates. The other subjects count
    in the state of their last row, so those shares lag by about half the time between rows. Each
    subject is expected to follow the model from its first row, with its own covariates. Under
    misclassification both are shares of labels, and a hidden state counts as the likeliest one.
    """
    data = with_needed_rows(model, data)
    with jax.enable_x64(True):
        run = filtered(model := cast_floats(model, np.float64), data)
        outline, codes = model._outline(data.covariates, data.values.shape[1:]), data._subject_codes
        order = np.argsort(codes, kind="stable")
        firsts = np.flatnonzero(np.diff(codes[order], prepend=-1))
        owners = np.repeat(np.arange(len(firsts)), np.diff(firsts, append=len(order)))
        ages, shown = (
            data.times[order] - data.times[order[firsts]][owners],
            _shown(outline, run)[order],
        )
        if times is None:
            times = np.linspace(
                0, np.quantile(np.maximum.reduceat(ages, firsts), _FOLLOWED), _TIMES
            )
        grid = np.atleast_1d(real_array("times", times)).astype(float)
        if grid.ndim != 1 or not (grid[0] >= 0 and (np.diff(grid) > 0).all() and grid[-1] < np.inf):
            raise ValueError(f"times must increase from 0 or later, not be {grid}.")
        some = np.random.default_rng(0).permutation(len(firsts))[:_MOST_SUBJECTS]
        subjects = np.split(order, firsts[1:])
        laws = run.by_row(run.laws)[order[firsts[some]]]
        expected, absorbing = _expected(
            outline, model, data, [subjects[at] for at in some], laws, grid
        )
    if outline.misclassifies:
        later = expected @ np.asarray(model.misclassification)
        expected = np.where((grid[:, None] > 0) | outline.has_first_law, later, expected)

    # A subject is followed until its last row, or its first in an absorbing state.
    rows, lasts = np.arange(len(order)), np.append(firsts[1:], len(order)) - 1
    lasts = np.minimum(
        lasts, np.minimum.reduceat(np.where(absorbing[shown], rows, len(rows)), firsts)
    )
    ranked = lasts[np.lexsort((~absorbing[shown[lasts]], ages[lasts]))]
    hazards = absorbing[shown[ranked]] / np.arange(len(ranked), 0, -1)
    falls = -np.diff(np.cumprod(1 - hazards), prepend=1)
    observed, at_risk = np.zeros_like(expected), np.zeros(len(grid), int)
    for place, time in enumerate(grid):
        ended = np.bincount(shown[ranked], falls * (ages[ranked] <= time), outline.size)
        latest = shown[np.maximum.reduceat(np.where(ages <= time, rows, -1), firsts)]
        counts = np.bincount(latest[(ages[lasts] >= time) & ~absorbing[latest]], None, outline.size)
        at_risk[place] = counts.sum()
        observed[place] = ended + (1 - ended.sum()) * counts / (counts.sum() or np.nan)
    return Prevalence(grid, observed, expected, at_risk, model._labels)
