"""The chunks of a job in which one sample is one path through all the rows."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxbridge.core.platforms import power_of_two_above
from jaxbridge.core.status import raise_for_failure
from jaxbridge.data.observations import Observations
from jaxbridge.engine.result import Bridges
from jaxbridge.hidden.checks import checked_view
from jaxbridge.jobs.config import PathJob
from jaxbridge.jobs.drawing import Drawing, key_of
from jaxbridge.jobs.store import PathStore, Place
from jaxbridge.jump.result import JumpPaths
from jaxbridge.models.measurement import process_of
from jaxbridge.models.vector import VectorDiffusion
from jaxbridge.sampling.smoothed import smoothed_paths
from jaxbridge.sampling.verbs import sample_bridges

_BYTES_IN_ONE_GO = 256_000_000
_PILOT_PATHS, _FEWEST_JUMPS = 4096, 32


@dataclasses.dataclass(frozen=True)
class WholeProblem:
    """What a `Drawing` reads of its problem. The work is in float64, whatever the store holds."""

    draw: Callable[[PRNGKeyArray, int, int], Bridges]  # of the samples, and the steps or jumps
    num_rows: int
    num_steps: int
    point: tuple[int, ...]
    dtype = np.dtype(np.float64)


def hidden_problem(job: PathJob, model: Any, data: Observations) -> WholeProblem:
    def draw(key: PRNGKeyArray, count: int, num_steps: int) -> Bridges:
        paths = smoothed_paths(key, sample_bridges, model, data, count, num_steps)
        if not job.keep_going:
            raise_for_failure(paths.status, lambda index: data.describe(index[0]))
        return paths

    point = (checked_view(model, data).size,) * isinstance(process_of(model), VectorDiffusion)
    return WholeProblem(draw, len(data.durations), job.num_steps, point)


def multistate_problem(
    sample: Callable[[PRNGKeyArray, int, int | None], JumpPaths], num_rows: int, room: int | None
) -> WholeProblem:
    """By default with room for four times the most jumps that a pilot makes."""

    def draw(key: PRNGKeyArray, count: int, room: int) -> Bridges:
        paths = sample(key, count, room)
        assert paths.stats is not None
        return Bridges(paths._points, paths._duration, paths.status, paths.stats)

    if room is None:
        states = np.asarray(sample(jax.random.key(0), -(-_PILOT_PATHS // num_rows), None).states)
        room = power_of_two_above(max(4 * (np.diff(states) != 0).sum(-1).max(), _FEWEST_JUMPS))
    return WholeProblem(draw, num_rows, room, (2,))


class WholeDrawing(Drawing):
    @property
    def point(self) -> tuple[int, ...]:
        return self.problem.point

    def most_samples(self, size: int) -> int:
        return min(super().most_samples(size), _BYTES_IN_ONE_GO // (size * self.problem.num_rows))

    def chunks_together(self, store: PathStore) -> Place:
        return -(-self.problem.num_rows // store.chunk[0]), 1

    def draw(self, store: PathStore, batch: Place) -> Bridges:
        count = min(store.chunk[1], self.num_samples - batch[1] * store.chunk[1])
        key = jax.random.fold_in(key_of(self.seed), batch[1])
        return self.problem.draw(key, count, self.problem.num_steps)
