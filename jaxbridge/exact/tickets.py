"""An accepted candidate for each skeleton: under jit in one program, and else in fixed blocks."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxbridge.bridges.problem.types import Problem
from jaxbridge.core.compiling import bound, compiled, namespace, to_host
from jaxbridge.core.feeding import spread
from jaxbridge.core.noise import Seeds, fold_in, key_from, standard_key
from jaxbridge.core.platforms import lane_count
from jaxbridge.core.progress import counter
from jaxbridge.core.rejection import Outcome
from jaxbridge.core.status import Status
from jaxbridge.exact.bounds import BoundTable
from jaxbridge.exact.bridging import ROWS_TO_A_TABLE, Sampler, accept, count_candidates, diagnose
from jaxbridge.exact.candidate import Ticket
from jaxbridge.exact.free import in_blocks
from jaxbridge.exact.proposals import Frame


class Found(NamedTuple):
    """The jobs are the samples of the first row, then those of the second, and so on."""

    tickets: Ticket
    status: Int[Array, " jobs"]
    acceptance_rate: Float[Array, " rows"]


class _Surveyed(NamedTuple):
    table: BoundTable
    frames: Frame
    refusal: Int[Array, " rows"]


def _survey(common: tuple[Sampler, Problem], num_samples: Any) -> _Surveyed:
    sampler, problem = common
    table, frames, _ = diagnose(sampler.proposal, problem, num_samples)
    refusal = jnp.where(problem.rows.valid, frames.status, Status.INVALID_INPUT.value)
    return _Surveyed(table, frames, refusal)


def _draw(
    key: PRNGKeyArray,
    sampler: Sampler,
    problem: Problem,
    surveyed: _Surveyed,
    rows: Array,
    wanted: Array,
) -> Outcome:
    table, frames, refusal = surveyed
    served = refusal[rows] == Status.OK.value
    outcome = accept(key, sampler, problem, table, frames, rows, wanted & served)
    return outcome._replace(status=jnp.where(served, outcome.status, refusal[rows]))


def _found(problem: Problem, in_layer: Array, outcome: Outcome) -> Found:
    tickets, status, tries = outcome
    tally = count_candidates(problem, in_layer, status, tries)
    return Found(tickets, status, tally.accepted / namespace(status).maximum(tally.proposed, 1))


@functools.partial(compiled, rejects=True)
def find_tickets(key: PRNGKeyArray, sampler: Sampler, problem: Problem, num_samples: int) -> Found:
    surveyed = _survey((sampler, problem), num_samples)
    goes_on = ~(problem.stop_at_failure & (surveyed.refusal != Status.OK.value).any())

    def draw(key: PRNGKeyArray, rows: Array) -> Outcome:
        return _draw(key, sampler, problem, surveyed, rows, goes_on)

    outcome = in_blocks(fold_in(standard_key(key), 0), draw, problem.num_rows, num_samples)
    outcome = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), outcome)
    return _found(problem, surveyed.frames.in_layer, outcome)


_survey_chunk = compiled(_survey, brief=True)


@functools.partial(compiled, rejects=True)
def _fed_block(common: tuple[Any, ...], words: Array, rows: Array, wanted: Array) -> Outcome:
    return _draw(key_from(words), *common, rows, wanted)  # type: ignore[call-arg]


def feed_tickets(
    key: PRNGKeyArray, sampler: Sampler, problem: Problem, num_samples: int, device: Any
) -> Found:
    """`find_tickets` in NumPy, from two programs that serve any number of rows and samples."""
    problem, seeds = problem.on_host(), Seeds.of(key)
    firsts, size = range(0, problem.num_rows, ROWS_TO_A_TABLE), 16 * lane_count(16)
    counts = [min(ROWS_TO_A_TABLE, problem.num_rows - first) for first in firsts]
    chunks: list[Any] = [None] * len(counts)

    def survey_chunk(index: int, _: Any) -> None:
        rows: Any = firsts[index] + np.arange(ROWS_TO_A_TABLE) % counts[index]
        own = sampler, problem.take(rows)
        surveyed = bound(_survey_chunk, own, device)(np.asarray(num_samples, problem.dtype))
        chunks[index] = *own, to_host(surveyed)

    spread(survey_chunk, len(chunks))
    goes_on = not (problem.stop_at_failure and any(own[2].refusal.any() for own in chunks))
    programs = [bound(_fed_block, own, device) for own in chunks]
    blocks = [
        (i, job) for i, count in enumerate(counts) for job in range(0, count * num_samples, size)
    ]
    parts: list[Any] = [None] * len(blocks)
    add = counter("bridges", problem.num_rows * num_samples)

    def draw_block(number: int, _: Any) -> None:
        index, first = blocks[number]
        count, places = min(size, counts[index] * num_samples - first), np.arange(size)
        rows = ((first + np.minimum(places, count - 1)) // num_samples).astype(np.int32)
        outcome = programs[index](seeds.words(number), rows, (places < count) & goes_on)
        parts[number] = jax.tree.map(lambda column: column[:count], to_host(outcome))
        add(count)

    spread(draw_block, len(blocks))
    in_layer: Any = np.concatenate([own[2].frames.in_layer for own in chunks])[: problem.num_rows]
    return _found(problem, in_layer, jax.tree.map(lambda *own: np.concatenate(own), *parts))
