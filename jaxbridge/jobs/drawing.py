"""What a job's store holds, and how one chunk of it is drawn."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbridge.core.labelled import STATUS_ATTRIBUTES
from jaxbridge.core.platforms import on_cpu
from jaxbridge.core.status import raise_for_failure
from jaxbridge.data.observations import Observations
from jaxbridge.engine.batch import point_shape
from jaxbridge.engine.method import Method, run_stages
from jaxbridge.engine.result import Bridges
from jaxbridge.jobs.store import PathStore, Place, Variable
from jaxbridge.models.jump_process import JumpProcess
from jaxbridge.sampling.reporting import messages_for

_CHUNK_BYTES, _MOST_BYTES = 16_000_000, 32_000_000
_MOST_INTERVALS = 2**16  # of a chunk, whose diagnostics then stay small too
_CHUNKS_IN_ONE_GO = 32  # on an accelerator, which one chunk would not fill
_ADVICE = "Or run it again with --keep-going, to save NaN and a status for such draws."


def _even_part(total: int, most: int) -> int:
    return -(-total // -(-total // most))


class Drawing(NamedTuple):
    """All the intervals of a job, posed once, so that every chunk has the same grid and buffers."""

    model: Any
    method: Method
    problem: Any  # on the host
    dtype: np.dtype  # of the store, which may have fewer digits than the problem
    data: Observations | None  # for one interval with no data, the store has no such dimension
    ends: tuple[np.ndarray, np.ndarray]  # the times of each interval, in float64
    describe: Callable[[int], str]
    num_samples: int
    seed: int

    @property
    def has_jumps(self) -> bool:
        return isinstance(self.model, JumpProcess)

    @property
    def point(self) -> tuple[int, ...]:
        return point_shape(self.problem)

    def most_samples(self, size: int) -> int:
        """In a chunk, for paths of so many bytes in each interval."""
        return _CHUNK_BYTES // size

    def chunk_shape(self) -> tuple[int, int]:
        """Intervals × samples of a new store. It depends on the job alone, as do the draws."""
        problem = self.problem
        size = math.prod(self.point) * self.dtype.itemsize * (problem.num_steps + 1)
        clock = 8 * (problem.num_steps + 1)  # the times of one interval
        if max(size, clock) > _MOST_BYTES:
            raise ValueError(f"One path must fit in {_MOST_BYTES // 10**6} MB. Use fewer steps.")
        samples = _even_part(self.num_samples, max(1, self.most_samples(size)))
        rows = min(_CHUNK_BYTES // max(size * samples, clock), _MOST_INTERVALS)
        return _even_part(problem.num_rows, max(1, rows)), samples

    def layout(self) -> tuple[dict[str, int], dict[str, Variable]]:
        """The sizes of the dimensions that chunks split, and the variables."""
        (height, width), problem = self.chunk_shape(), self.problem
        chunk = {"interval": height, "sample": width, "part": 1}
        chunk |= dict.fromkeys(("step", "jump"), problem.num_steps + 1)
        chunk |= {"coordinate": math.prod(self.point)}
        rows = () if self.data is None else ("interval",)

        def variable(dimensions: str, dtype: Any, **options: Any) -> Variable:
            names = (*rows, *dimensions.split())
            return Variable(names, tuple(chunk[name] for name in names), dtype, **options)

        if self.has_jumps:
            paths, times = variable("sample jump", np.int32), variable("sample jump", self.dtype)
        else:
            axes = "sample step coordinate" if self.point else "sample step"
            # Noise does not compress.
            paths, times = variable(axes, self.dtype, compressed=False), variable("step", float)
        variables = {
            "paths": paths,
            "times": times,
            "status": variable("sample", np.int32, attributes=STATUS_ATTRIBUTES),
            "failures": variable("part", np.int32),
            "acceptance_rate": variable("part", np.float32),
            "effective_sample_size": variable("part", np.float32),
            "mixed": variable("part", bool),
            "step_too_coarse": variable("part", bool),
            "method": variable("part", str),
        }
        parts = -(-self.num_samples // width)
        return {"interval": problem.num_rows, "sample": self.num_samples, "part": parts}, variables

    def suited_to(self, store: PathStore) -> "Drawing":
        """With the room for jumps that the store has, which another release may have chosen."""
        if not self.has_jumps:
            return self
        room = store.arrays["paths"].shape[-1] - 1
        return self._replace(problem=dataclasses.replace(self.problem, num_steps=room))

    def chunks_together(self, store: PathStore) -> Place:
        """The rectangle of chunks that is drawn in one go, even if some of them are written."""
        if on_cpu():
            return 1, 1
        across = min(_CHUNKS_IN_ONE_GO, -(-self.num_samples // store.chunk[1]))
        return _CHUNKS_IN_ONE_GO // across, across

    def batch_of(self, store: PathStore, number: int) -> Place:
        """Which of those rectangles holds the chunk."""
        place, sizes = store.place(number), self.chunks_together(store)
        return place[0] // sizes[0], place[1] // sizes[1]

    def draw(self, store: PathStore, batch: Place) -> Bridges:
        """One rectangle of chunks, which may still be on the device."""
        height, width = np.multiply(self.chunks_together(store), store.chunk)
        rows = np.arange(batch[0] * height, min((batch[0] + 1) * height, self.problem.num_rows))
        count = int(min(width, self.num_samples - batch[1] * width))
        key = jax.random.fold_in(jax.random.fold_in(key_of(self.seed), batch[0]), batch[1])
        bridges = run_stages(key, self.method, self.problem.take(rows), count)
        if self.problem.stop_at_failure:
            raise_for_failure(
                np.asarray(bridges.status),
                lambda index: self.describe(rows[index[0]]),
                messages_for(self.model, self.method),
                _ADVICE,
            )
        return bridges

    def values(self, store: PathStore, place: Place, bridges: Bridges) -> dict[str, Any]:
        """What the store holds of one chunk of the rectangle."""
        spans, sizes = store.spans(place), np.multiply(self.chunks_together(store), store.chunk)
        rows, samples = (
            slice(span.start % size, span.start % size + len(span))
            for span, size in zip(spans, sizes, strict=True)
        )
        paths, status, stats = (
            bridges.paths[rows, samples],
            bridges.status[rows, samples],
            bridges.stats,
        )
        share = status.shape[1] / bridges.status.shape[1]
        values: dict[str, Any] = {
            "acceptance_rate": stats.acceptance_rate,
            "effective_sample_size": stats.effective_sample_size * share,
            "mixed": stats.mixed,
            "step_too_coarse": stats.step_too_coarse,
            "method": stats.method,
        }
        values = {name: value[rows, None] for name, value in values.items()}
        values |= {"paths": paths, "status": status}
        values["failures"] = np.count_nonzero(status, axis=1, keepdims=True)
        if self.has_jumps:
            states = np.nan_to_num(paths[..., 1], nan=-1).astype(np.int32)
            return values | {"paths": states, "times": paths[..., 0]}
        values["paths"] = paths.astype(self.dtype, copy=False)
        if place[1] == 0:
            first, last = (times[spans[0]] for times in self.ends)
            values["times"] = np.linspace(first, last, self.problem.num_steps + 1, axis=1)
        return values


def key_of(seed: int) -> Any:
    """With all 64 bits of the seed, of which `jax.random.key` drops half in float32."""
    words: Any = np.array(divmod(seed, 2**32), np.uint32)
    return jax.random.wrap_key_data(words, impl="threefry2x32")
