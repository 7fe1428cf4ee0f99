"""The states behind the rows, given all of a subject's data. The passes run on the host."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbridge.core.checks import cast_floats
from jaxbridge.core.compiling import can_read, compiled, is_traced, namespace
from jaxbridge.core.placement import placed
from jaxbridge.core.status import warn
from jaxbridge.data.observations import Observations
from jaxbridge.jump.multistate.filtering import (
    FIRST_STEPS,
    TOLERANCE,
    Kinds,
    course_of,
    evidence_of,
    kinds_of,
    to_the_rows,
)
from jaxbridge.jump.multistate.visits import Panel, Visit, flat, panel_of
from jaxbridge.models.courses import block_size, in_blocks, joined
from jaxbridge.models.dropped_rows import with_no_more_rows
from jaxbridge.models.exponentials import exponential, identities
from jaxbridge.models.jump_process import DOUBTFUL, UNRESOLVED, JumpProcess, check_rates
from jaxbridge.models.outline import Outline
from jaxbridge.models.signatures import title
from jaxbridge.models.width import matrix_width

Laws = Float[np.ndarray, "visits lanes states"]


@compiled
def _tables(common: tuple[Outline, Any, int, bool], visits: Visit) -> Any:
    outline, model, num_pieces, tamed = common
    evidence = evidence_of(outline, model, visits)
    kinds = kinds_of(outline, visits, evidence)
    course, logs = course_of(outline, model, visits, num_pieces, kinds), evidence.log_emissions
    if tamed:
        shares = jnp.linspace(0.01, 0.99, 1 + 32 * outline.is_smooth)
        routes = (jax.vmap(course.generators)(shares) > 0).any(0).astype(logs.dtype)
        passing = joined(exponential(routes - outline.size * identities(routes) / 2), num_pieces)
        logs, errors = jnp.where(jnp.isfinite(logs), 0, logs), 0 * visits.duration
    else:
        passing, errors, _ = course.matrices(num_pieces, FIRST_STEPS, TOLERANCE)
    moves, stays = to_the_rows(passing, evidence.ending, kinds, visits)
    stays = jnp.zeros_like(logs) if stays is None else stays
    return jnp.moveaxis(moves, -1, 0), stays.T, evidence.start.T, logs.T, kinds, errors


def sure_kinds(model: JumpProcess, panel: Panel) -> tuple[Kinds, Bool[Any, " intervals"]]:
    """Where each state is seen, also under tracing; and which rows could be read in no one way."""
    outline, count, visits = panel[0], panel[1], flat(panel.visits)
    enters = namespace(visits.value).asarray(outline.is_exact)[visits.value]
    if visits.enters is not None:
        return Kinds(visits.enters, enters | True), visits.enters & ~enters
    repeats = enters & (visits.earlier == visits.value)
    is_unclear = repeats & False
    if outline.exact and (is_traced(repeats) or repeats.any()):
        common = outline, model, count, True
        moves = in_blocks(_tables, common, visits, block_size(outline, count))[0]
        is_unclear = repeats & (moves[np.arange(len(moves)), visits.value, visits.value] > 0)
    return Kinds(enters & ~repeats, enters | True), is_unclear


class Filtered(NamedTuple):
    """A forward pass through whole subjects. Arrays run over a lane's visits, then the lanes."""

    visits: Visit
    steps: Float[np.ndarray, "visits lanes states states"]  # with the row's emissions
    starts: Laws
    laws: Laws  # given the rows so far
    totals: Float[np.ndarray, "visits lanes"]
    kinds: Kinds
    error: float
    is_unclear: Bool[np.ndarray, "visits lanes"]  # it may be an entry as well as a visit

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, model: JumpProcess, panel: Panel, tamed: bool = False) -> Self:
        """If `tamed`, all that is possible has a fair chance, so that nothing underflows."""
        outline, count, visits = panel
        found = in_blocks(
            _tables, (outline, model, count, tamed), flat(visits), block_size(outline, count)
        )
        visits = jax.tree.map(lambda own: own.swapaxes(0, 1), visits)
        moves, stays, starts, logs, kinds, errors = jax.tree.map(
            lambda own: own.reshape(visits.row.shape + own.shape[1:]), found
        )
        level = logs.max(2, keepdims=True)
        chances = np.exp(logs - np.where(level == -np.inf, 0, level))
        moves, stays = moves * chances[:, :, None], stays * chances
        laws, totals, law = np.zeros_like(starts), np.zeros(visits.row.shape), starts[0]
        moved, stayed = np.zeros((2, *totals.shape), bool)
        for place, opens in enumerate(visits.opens):
            before = np.where(opens[:, None], starts[place], law)
            parts = np.einsum("li,lij->lj", before, moves[place]), before * stays[place]
            moved[place], stayed[place] = (part.sum(1) > 0 for part in parts)
            law = np.where((moved[place] & stayed[place])[:, None], np.nan, sum(parts))
            totals[place] = law.sum(1)
            laws[place] = law = law / totals[place, :, None]
        steps, kinds = (
            moves + stays[..., None] * np.eye(outline.size),
            kinds._replace(enters=kinds.enters & ~stayed),
        )
        return cls(visits, steps, starts, laws, totals, kinds, errors.max(), moved & stayed)

    def by_row(self, values: np.ndarray) -> np.ndarray:
        is_real = self.visits.row >= 0
        return values[is_real][np.argsort(self.visits.row[is_real])]

    @property
    def faults(self) -> Bool[np.ndarray, "visits lanes"]:
        """The first visit of each subject that has no finite likelihood."""
        bad = ~(self.totals > 0)
        return bad & (self.visits.opens | ~np.roll(bad, 1, axis=0))

    def _onward(self, place: int) -> Float[np.ndarray, "lanes states states"]:
        """The weights of this row's state and the next one's, given the rows up to that."""
        if place + 1 == len(self.laws):
            return self.laws[place][..., None] * np.ones(self.laws.shape[2])
        cut = self.visits.opens[place + 1, :, None, None]
        return self.laws[place][..., None] * np.where(cut, 1, self.steps[place + 1])

    @np.errstate(all="ignore")
    def smoothed(self) -> Laws:
        laws, later = np.zeros_like(self.laws), self.laws[-1]
        for place in reversed(range(len(laws))):
            pairs = self._onward(place)
            back = np.nan_to_num(pairs / pairs.sum(1, keepdims=True))
            laws[place] = later = np.einsum("lij,lj->li", back, later)
        return laws

    def likeliest(self) -> Int[np.ndarray, "visits lanes"]:
        """By Viterbi's algorithm."""
        best, heights, origins = self.starts[0], [], []
        for opens, start, step in zip(self.visits.opens, self.starts, self.steps, strict=True):
            pairs = np.where(opens[:, None], start, best)[..., None] * step
            origins.append(pairs.argmax(1))
            heights.append(best := pairs.max(1) / pairs.max((1, 2))[:, None])
        states, lanes = [best.argmax(1)], np.arange(len(best))
        for place in range(len(heights) - 1, 0, -1):
            own = origins[place][lanes, states[-1]]
            states.append(np.where(self.visits.opens[place], heights[place - 1].argmax(1), own))
        return np.array(states[::-1])

    def draws(self, generator: np.random.Generator, count: int) -> Int[np.ndarray, "rows samples"]:
        """Sequences of states, drawn backwards."""
        length, lanes, _ = self.laws.shape
        states = np.zeros((length + 1, lanes, count), np.int32)
        for place in reversed(range(length)):
            totals = self._onward(place).cumsum(1)[np.arange(lanes)[:, None], :, states[place + 1]]
            targets = (1 - generator.uniform(size=(lanes, count, 1))) * totals[..., -1:]
            states[place] = (totals < targets).sum(2)
        return self.by_row(states[:-1])


def explain(model: JumpProcess, data: Observations) -> None:
    """Raises if the likelihood is not finite for a reason other than underflow."""
    panel, name = panel_of(model, data, whole=True), title(model)
    visits = flat(panel.visits)
    lasting = visits.duration > 0
    check_rates(
        model, jax.tree.map(lambda own: own[lasting], visits.before), visits.duration[lasting]
    )
    run = Filtered.of(model, panel, tamed=True)
    if not (faults := run.faults).any():
        return
    place, lane = np.argwhere(faults & (run.visits.row == run.visits.row[faults].min()))[0]
    row, outline = data.cite(run.visits.row[place, lane], True), panel.outline
    others = f" So are rows of {faults.sum() - 1} more subjects." * int(faults.sum() > 1)
    if run.is_unclear[place, lane]:
        raise ValueError(
            f"{row} may be a visit during a stay in an exact state, or a new entry into it."
            f"{others} Mark the rows that are dated entries with entries= (--entries COL)."
        )
    is_marked = run.visits.enters is not None and run.visits.enters[place, lane]
    if is_marked and not (run.visits.seen[place, lane] and run.steps[place, lane].any()):
        raise ValueError(
            f"{row} is marked in entries, but shows no exact state that can be entered.{others} "
            "List its state in exact, or take the mark away."
        )
    if run.visits.opens[place, lane] and np.isnan(run.starts[place, lane]).any():
        if outline.has_initial:
            raise ValueError(
                f"{row} has no first state: {name}.initial must return probabilities that sum to "
                "1, and that allow it."
            )
        raise ValueError(
            f"{row} is a subject's first, and does not show its state, so that needs a law. Define "
            "initial(self) on a jb.JumpProcess, give a chain with misclassification the "
            "probabilities first_state, or leave out the rows before a state is seen."
        )
    if np.isnan(run.steps[place, lane]).any():
        raise ValueError(f"{row} makes {name}.log_observation NaN or +∞.")
    if outline.has_first_law and run.visits.opens[place, lane]:
        raise ValueError(
            f"{row} is a subject's first, and no state that first_state allows can give it.{others}"
        )
    if (
        run.visits.enters is not None
        and not is_marked
        and not run.steps[place, lane][:, ~outline.is_exact].any()
    ):
        raise ValueError(
            f"{row} is a visit in an exact state, but no row marks the entry into it.{others} Mark "
            "each entry, deaths too, in entries."
        )
    before = run.laws[place - 1, lane] > 0
    ended = run.kinds.enters[place - 1, lane] and not run.steps[place, lane][before].any()
    if ended and not run.visits.opens[place, lane]:
        raise ValueError(
            f"{row} comes after the entry into {model._labels[before.argmax()]!r}, and no allowed "
            f"transition leads from there to it.{others} Remove the row, or correct the data."
        )
    raise ValueError(
        f"{row} is impossible: no route of allowed transitions leads from the subject's earlier "
        f"rows to a state that can give it.{others} Allow more transitions or misclassifications, "
        "or correct the data."
    )


def filtered(model: JumpProcess, data: Observations) -> Filtered:
    """Raises for data that the model cannot give. It needs float64."""
    if not can_read(model, data):
        raise ValueError(
            f"The hidden states of {title(model)} are worked out outside jit and vmap."
        )
    run = Filtered.of(model, panel_of(model, data, whole=True))
    if run.faults.any():
        explain(model, data)
        raise ValueError(
            f"{data.cite(run.visits.row[run.faults].min(), True)} is too unlikely under this "
            f"{title(model)} for a float to hold. Check that rates and times have the same unit."
        )
    if run.error > DOUBTFUL:
        warn(f"A transition probability may be off by {run.error:.2g} of itself. {UNRESOLVED}")
    return run


class Decoded(NamedTuple):
    """One entry for each row of the data."""

    probabilities: Float[np.ndarray, "rows states"]
    states: Int[np.ndarray, " rows"]


@placed(matrix_width)
def decode(model: JumpProcess, data: Observations) -> Decoded:
    """The true states behind hidden, misclassified, censored or missing values.

    `probabilities` are those of each state at each row, given all of the subject's data. `states`
    is the likeliest sequence, as numbers that count from 0.
    """
    if not isinstance(model, JumpProcess):
        raise ValueError(f"model must be a jb.MarkovChain or a jb.JumpProcess, not {title(model)}.")
    data = with_no_more_rows(model, data)
    with jax.enable_x64(True):
        run = filtered(cast_floats(model, np.float64), data)
    return Decoded(run.by_row(run.smoothed()), run.by_row(run.likeliest()))
