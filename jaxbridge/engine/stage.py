"""What the driver asks of a sampler.

A method is a list of stages. Each stage looks at the rows that are still open, takes those that it
can serve, and leaves the rest to the next; the last takes all. The choice rests on a pilot with
noise of its own, so it cannot bias the draws.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxbridge.core.compiling import namespace
from jaxbridge.core.platforms import SMALL_BLOCK, WIDE, on_cpu, power_of_two_above
from jaxbridge.core.status import Status
from jaxbridge.engine.batch import Batch, along_paths

_USUAL_STEPS = 128
_SMALL_CHUNK = 32  # as SMALL_BLOCK, for the rows that are planned together


class Tally(NamedTuple):
    """Sums for each row, added up over blocks."""

    accepted: Float[Array, " rows"]
    proposed: Float[Array, " rows"]
    effective: Float[Array, " rows"]
    stuck: Float[Array, " rows"]  # the weight of states that a burn-in would not leave
    weight: Float[Array, " rows"]  # the weight of all states seen

    @classmethod
    def of(cls, problem: Batch, **sums: Array) -> "Tally":
        xp = namespace(problem.rows.duration, *sums.values())
        zeros = xp.zeros(problem.num_rows, problem.dtype)
        return cls(*(xp.array(sums.get(name, zeros), problem.dtype) for name in cls._fields))


class Plan(NamedTuple):
    """What a stage has decided for each row of a chunk. `draw` gets `details` and `shared`."""

    taken: Bool[Array, " rows"]
    status: Int[Array, " rows"]  # a taken row whose status is not OK fails without a draw
    coarse: Bool[Array, " rows"]  # the grid or the float type is likely to bias the row
    details: Any = None  # arrays with an entry for each row
    shared: Any = None  # whatever else the draws need
    burn_in: Int[Array, " rows"] | int = 0
    tally: Tally | None = None  # of the pilot
    disputed: Bool[Array, " rows"] | bool = False  # counts as not mixed, whichever stage takes it


class Block(NamedTuple):
    """Some rows, which may repeat, with their part of a plan and the draws that are wanted."""

    key: PRNGKeyArray
    problem: Any
    details: Any
    shared: Any
    wanted: Bool[Array, "*rows_and_samples"]


class Draws(NamedTuple):
    """One block of bridges, in the sampler's coordinates and on the output grid."""

    paths: Float[Array, "rows samples times *point"]
    status: Int[Array, "rows samples"]
    tally: Tally
    trial: Any = None  # what a pilot would want to know of each draw


class Layout(NamedTuple):
    """The fixed shapes in which the host feeds a stage.

    A block has `slots` × `width` draws, and a row takes as many slots as its samples need.
    """

    chunk: int  # the rows that are planned together
    group: int  # the rows in one call of `Trials.each_row`
    slots: int
    width: int
    repeats: int = 1  # where a block is over too soon to repay a call, this many may share one


Trial = Callable[[Block], Any]
"""A module's function, or a method of a stage: programs are looked up by it."""


class Trials(Protocol):
    """Runs the costly parts of a plan, each with fresh noise, in blocks of the driver's choice."""

    def each_row(self, trial: Trial, rows: Bool[Array, " rows"], details: Any = None) -> Any:
        """Arrays with an entry for each row. Only those of the given rows mean anything."""

    def each_path(
        self, trial: Trial, rows: Bool[Array, " rows"], count: int, details: Any = None
    ) -> Any:
        """The same with `count` entries for each row."""

    def all_rows(self, trial: Trial, details: Any = None) -> tuple[Any, Any]:
        """For a trial that sees the rows together, and gives what they share and what each has."""

    @property
    def compiles_apart(self) -> bool:
        """Whether each trial is a program of its own, so that one saved is time saved."""

    def rehearsal(self, rows: Bool[Array, " rows"], count: int, details: Any, shared: Any) -> Any:
        """`each_path` for the `trial` of the stage's own draws."""

    def foresee(self, trial: Trial, details: Callable[[Any], Any], shared: Any) -> None:
        """Says that `each_row(trial)` and a `rehearsal` will follow, so both can compile at once.

        `details` makes those of the rehearsal from the trial's result.
        """


class Stage(eqx.Module):
    """One way of drawing bridges. Its `problem` is the `Batch` of its method's family."""

    @property
    @abc.abstractmethod
    def name(self) -> str:
        """How `stats.method` reports it."""

    @property
    def tuning(self) -> dict[str, bool]:
        """Its options for `compiled`."""
        return {"rejects": True}

    def is_needed(self, problem: Any) -> bool:
        """False if it is known before anything is compiled that it will be offered no row."""
        return True

    def offered(self, problem: Any) -> Bool[Array, " rows"] | bool:
        """The rows that it is to see, if they are still open."""
        return True

    def prepare(self, problem: Any) -> Any:
        """The problem with whatever all its blocks share, worked out once."""
        return problem

    @abc.abstractmethod
    def block_shape(self, problem: Any, num_samples: int) -> tuple[int, int]:
        """The rows and the samples of one block under jit, where it can fit the call."""

    @abc.abstractmethod
    def layout(self, problem: Any, num_samples: int) -> Layout:
        """The shapes outside jit. Each new one is compiled, so they must be few."""

    @abc.abstractmethod
    def plan(
        self, problem: Any, active: Bool[Array, " rows"], num_samples: int, trials: Trials
    ) -> Plan:
        """Decides which rows to take, and how long to burn in. Outside jit it runs in NumPy."""

    @abc.abstractmethod
    def draw(self, block: Block) -> Draws:
        """Draws the wanted bridges of one block."""

    def draw_states(self, block: Block) -> Draws:
        """The same in the user's coordinates, with NaN where a draw failed."""
        draws = self.draw(block)
        ok = along_paths(draws.status == Status.OK.value, draws.paths)
        return draws._replace(paths=jnp.where(ok, block.problem.states(draws.paths), jnp.nan))


def laid_out(size: int, width: int, row_values: int = 1, repeats: int = 1) -> Layout:
    """Blocks of `size` draws, for a plan that holds so many numbers for each row."""
    width, fitting = min(width, size), power_of_two_above(2**18 / row_values)
    if on_cpu():
        chunk = max(1, min(2**12, fitting // 2))
        return Layout(chunk, min(chunk, 16), size // width, width, repeats)
    chunk = min(2**13, 16 * fitting)
    return Layout(chunk, max(1, min(chunk, 2**10, size // 8)), size // width, width)


def is_bulk(problem: Batch, num_samples: int) -> bool:
    """Whether a call on a CPU is large enough for blocks that a small one should not pay for."""
    length = max(1, problem.fine_steps / _USUAL_STEPS)
    return on_cpu() and problem.num_rows * num_samples * length >= WIDE


def cut_to_size(layout: Layout, problem: Batch, num_samples: int) -> Layout:
    """An accelerator's layout has a small version, for a call that would leave most of it idle."""
    if on_cpu():
        return layout
    if problem.num_rows * max(num_samples, layout.width) < WIDE:
        layout = layout._replace(slots=max(layout.slots // SMALL_BLOCK, 1))
    if problem.num_rows <= (chunk := layout.chunk // _SMALL_CHUNK):
        layout = layout._replace(chunk=chunk, group=min(layout.group, chunk))
    return layout


def slot_width() -> int:
    """The fewest draws of one row that go side by side: a vector register of them, or a warp."""
    return 8 if on_cpu() else 32


def rectangle(size: int, num_rows: int, num_samples: int, least_width: int = 1) -> tuple[int, int]:
    """Rows × samples of about `size`, with the samples cut into nearly equal parts."""
    parts = -(-num_samples // size)
    samples = -(-num_samples // (parts + parts % 2 * (parts > 1)))  # an even number shares well
    return max(1, min(num_rows, size // max(samples, least_width))), samples
