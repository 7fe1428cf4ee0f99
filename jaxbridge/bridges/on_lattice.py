"""Draws some rows of a problem from lattices, each shared by rows that are alike.

The same loops run on the host, which chooses their sizes by the rows, and inside `jit`.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxbridge.bridges.problem.types import Interval, Problem
from jaxbridge.core.checks import detached
from jaxbridge.core.compiling import can_read, compiled, is_traced, namespace, to_host
from jaxbridge.core.noise import Seeds, Stream, fold_in, standard_key
from jaxbridge.core.platforms import WIDE, on_cpu
from jaxbridge.core.precision import in_float64
from jaxbridge.lamperti.bijector import Bijector
from jaxbridge.lamperti.diffusion import LampertiDiffusion
from jaxbridge.lattice.breaks import kinds_of_features
from jaxbridge.lattice.bridging import Law, lay_out, solve
from jaxbridge.lattice.walking import RUN, walk
from jaxbridge.numerics.features import JUMP

Mask = Bool[Any, " rows"]
Paths = Float[Array, "*batch samples times"]
State = TypeVar("State")

_MOST_NODES, _MOST_STEPS = 1024, 8192
_MOST_VALUES = 2**20  # times × rows × nodes, in a block
_MOST_ROWS, _MOST_APART_ON_CPU, _MOST_PATHS_ON_CPU = 32, 4, 2**15  # in a block
_FEW_ROWS = 8  # these do not repay the programs of a block of lattices
_HULL = 4.0  # in √T, of the ends of rows that share a lattice
_SAME_DURATION = 1e-4
_WIDENINGS = 5
_OWN_SEEDS = 2**31  # a branch of the key that the stages, which count upwards, never reach


class _Shape(NamedTuple):
    """Each is compiled, so they must be few."""

    size: int  # nodes
    height: int  # rows in a block
    is_apart: bool = False  # each has a lattice of its own

    def each(self, program: Any, *axes: int | None) -> Any:
        """The program for all the lattices of a block. Only its first arguments have axes."""
        return _side_by_side(program, axes) if self.is_apart else program

    def split(self, rows: Any) -> Any:
        """A block's numbers as those of each lattice."""
        return rows[:, None] if self.is_apart else rows


@functools.cache
def _side_by_side(program: Any, axes: tuple[int | None, ...]) -> Any:
    def mapped(*arguments: Any) -> Any:
        rest = arguments[len(axes) :]
        return jax.vmap(lambda *some: program(*some, *rest), axes)(*arguments[: len(axes)])

    return compiled(mapped)


def _while(more: Callable[[State], Any], turn: Callable[[State], State], state: State) -> State:
    if not can_read(state):
        return lax.while_loop(more, turn, state)
    while more(state):
        state = turn(state)
    return state


def _companions(rows: Interval, wanted: Mask) -> Mask:
    """The lowest of the wanted rows, and those of its duration that lie near it."""
    xp = namespace(rows.start, wanted)
    lows, highs = xp.minimum(rows.start, rows.end), xp.maximum(rows.start, rows.end)
    seed = xp.where(wanted, lows, np.inf).argmin()
    duration = rows.duration[seed]
    is_near = highs <= xp.maximum(highs[seed], lows[seed] + _HULL * xp.sqrt(duration))
    is_alike = is_near & (xp.abs(rows.duration - duration) <= _SAME_DURATION * duration)
    return wanted & (is_alike | (xp.arange(len(wanted)) == seed))


def num_lattices(problem: Problem, wanted: Mask, most: int) -> int:
    """As many as these rows would need, counted up to `most`."""
    for count in range(most):
        if not wanted.any():
            return count
        wanted = wanted & ~_companions(problem.rows, wanted)
    return most


def _first_size(steps: int, is_shared: bool) -> int:
    """Enough for the spread of an output step, over the span of a Brownian bridge."""
    nodes = (25 if is_shared else 19) * math.sqrt(steps)
    return min(max(math.ceil(nodes / (4 * RUN)), 3) * 4 * RUN, _MOST_NODES)


def _width(num_samples: int, height: int) -> int:
    """The samples in a block, rounded up to three binary digits."""
    most = _MOST_PATHS_ON_CPU if on_cpu() else WIDE
    width = math.ceil(num_samples / math.ceil(num_samples * height / most))
    unit = 1 << max(width.bit_length() - 3, 0)
    return math.ceil(width / unit) * unit


@functools.partial(compiled, brief=True)
def _written(
    inner: Float[Array, "..."],
    bijector: Bijector,
    ends: Float[Array, "2 rows"],
    rows: Int[Array, " rows"],
    samples: Int[Array, " samples"],
    into: Paths,
) -> Paths:
    """With the inner states from `walk`. Rows and samples beyond the last are dropped."""
    inner = jnp.moveaxis(inner, -3, 0).reshape(-1, len(rows), len(samples))
    outer = jnp.broadcast_to(ends.astype(into.dtype)[..., None], (2, *inner.shape[1:]))
    # Rounding can put a state on a bound.
    block = jnp.moveaxis(jnp.concatenate([outer[:1], bijector.clip(inner), outer[1:]]), 0, -1)
    flat = into.reshape(-1, *into.shape[-2:])
    return flat.at[rows[:, None], samples[None]].set(block, mode="drop").reshape(into.shape)


class _Drawing:
    """What all the lattices of a call have in common. It is made and used in float64."""

    def __init__(
        self, scale: LampertiDiffusion, rows: Interval, problem: Problem, words: Any
    ) -> None:
        self.scale, self.rows, self.problem, self.words = scale, rows, problem, words
        kinds = kinds_of_features(scale.model)
        may_have_walls = is_traced(problem.safe_step) or np.isfinite(problem.safe_step)
        self.searches = bool(JUMP in kinds or (kinds and may_have_walls))

    def _law(self, shape: _Shape, chosen: Int[Any, "*lattices rows"]) -> Law:
        """On a span that is widened until no path comes to an end of it."""
        rows, xp, steps = self.rows, namespace(chosen), self.problem.num_steps
        states = xp.stack([rows.start_state[chosen], rows.end_state[chosen]], -2)
        duration = rows.duration[chosen[..., 0]]

        def attempt(state: tuple[Any, Any, Law]) -> tuple[Any, Any, Law]:
            tries, widening, law = state
            widening = xp.where(law.cramped.any(-2), 2 * widening + 0.25, widening)
            layout = shape.each(lay_out, None, 0, 0, 0)(
                self.scale, states, duration, widening, shape.size, self.searches
            )
            law = shape.each(solve, 0, 0)(layout, duration, steps)
            error, cramped = to_host((law.error, law.cramped))
            return tries + 1, widening, law._replace(error=error, cramped=cramped)

        def more(state: tuple[Any, Any, Law]) -> Any:
            return (state[0] == 0) | ((state[0] <= _WIDENINGS) & state[2].cramped.any())

        blank = Law.blank(shape.height, shape.size, steps)
        return _while(more, attempt, (np.int32(0), np.zeros(states.shape[:-1]), blank))[2]

    def on(self, shape: _Shape, wanted: Mask, paths: Paths) -> tuple[Paths, Float[Any, " rows"]]:
        """The paths with those of the wanted rows that such lattices resolve, and their errors."""
        rows, count, num_samples = self.rows, len(wanted), paths.shape[-2]
        xp, width = namespace(rows.start, wanted), _width(num_samples, shape.height)
        narrow, draw = self.problem.transformed.bijector, shape.each(walk, 0, 0)

        def some_rows(state: tuple[Mask, Any, Paths]) -> tuple[Mask, Any, Paths]:
            wanted, errors, paths = state
            alike = wanted if shape.is_apart else _companions(rows, wanted)
            ranks = xp.cumsum(alike)
            chosen = xp.searchsorted(ranks, np.arange(1, shape.height + 1)).astype(np.int32)
            filled = xp.where(chosen < count, chosen, chosen[0])
            ends = xp.stack([rows.start_state[filled], rows.end_state[filled]])
            law = self._law(shape, shape.split(filled))
            good = xp.where(law.error.ravel() < 1, chosen, count)

            def some_samples(state: tuple[Any, Paths]) -> tuple[Any, Paths]:
                samples = state[0] + np.arange(width, dtype=np.int32)
                common = samples, self.scale.bijector, self.words, paths.dtype
                block = draw(law, shape.split(filled), *common), narrow, ends, good, samples
                return state[0] + np.int32(width), _written(*block, into=state[1])

            last = xp.where((good < count).any(), np.int32(num_samples), np.int32(0))
            paths = _while(lambda state: state[0] < last, some_samples, (np.int32(0), paths))[1]
            taken = alike & (ranks <= shape.height)
            errors = xp.where(taken, law.error.ravel()[xp.clip(ranks, 1, shape.height) - 1], errors)
            return wanted & ~taken, errors, paths

        state = wanted, xp.full(count, np.inf, float), paths
        _, errors, paths = _while(lambda state: state[0].any(), some_rows, state)
        return paths, errors

    def _fewest_nodes(self) -> Float[Any, " rows"]:
        """With fewer, a cell would be wider than the spread of a step, or of a well."""
        rows, xp = self.rows, namespace(self.rows.start)
        parts = xp.maximum(rows.relaxations / 16, self.problem.num_steps)
        return xp.abs(rows.end - rows.start) * xp.sqrt(parts / rows.duration)

    def _can_share(self, wanted: Mask) -> bool:
        """Whether a lattice would serve several rows, to judge by the first few hundred."""
        sample = wanted & (np.cumsum(wanted) <= 256)
        most = int(sample.sum()) // 4
        return num_lattices(self.problem, sample, most + 1) <= most

    def _shape(self, size: int, wanted: Mask) -> _Shape:
        room = int(np.clip(_MOST_VALUES // (self.problem.num_steps * size), 1, _MOST_ROWS))
        if self._can_share(wanted):
            return _Shape(size, room)
        height = min(room, _MOST_APART_ON_CPU) if on_cpu() else room
        return _Shape(size, height, True) if wanted.sum() > _FEW_ROWS else _Shape(size, 1)

    def refined(self, wanted: Mask, paths: Paths) -> tuple[Paths, Mask]:
        """On the host: ever finer lattices, each for the rows that it may resolve."""
        needed, served = self._fewest_nodes(), np.zeros_like(wanted)
        first = _first_size(self.problem.num_steps, self._can_share(wanted))
        for size in sorted({first, max(first, _MOST_NODES // 2), _MOST_NODES}):
            if (rows := wanted & ~served & (needed <= size)).any():
                paths, errors = self.on(self._shape(size, rows), rows, paths)
                served |= errors < 1
                # The error falls as the square or the fourth power of the spacing.
                needed[rows] = np.minimum(size * np.cbrt(errors[rows]), _MOST_NODES)
        return paths, served

    def at_once(self, wanted: Mask, paths: Paths) -> tuple[Paths, Mask]:
        """Inside `jit`: lattices of one size, since each would be compiled whether used or not."""
        size = min(2 * _first_size(self.problem.num_steps, False), _MOST_NODES)
        shape = _Shape(size, max(min(_FEW_ROWS, len(wanted), size // paths.shape[-2]), 1))
        wanted = wanted & (self._fewest_nodes() <= size)
        # Without the branch, the compiler would lift a single row's lattice out of an idle loop.
        paths, errors = lax.cond(
            wanted.any(),
            lambda: self.on(shape, wanted, paths),
            lambda: (paths, jnp.full(len(wanted), np.inf, float)),
        )
        return paths, errors < 1


def suits_a_lattice(problem: Problem) -> bool:
    """Whether the bridges have points between their ends, and not too many."""
    return 1 < problem.num_steps <= _MOST_STEPS


def draw_on_lattice(
    key: PRNGKeyArray, problem: Problem, wanted: Mask, paths: Paths
) -> tuple[Paths, Mask]:
    """Overwrites the paths of the wanted rows that a lattice resolves, and says which those are."""
    problem = detached(to_host(problem))
    if on_host := can_read(key, problem):
        words: Any = Seeds.of(key).part(_OWN_SEEDS).words(0)
    else:
        words = Stream.of(fold_in(standard_key(key), np.uint32(_OWN_SEEDS)), jnp.zeros(())).words

    def draw(scale: LampertiDiffusion, rows: Interval) -> tuple[Any, ...]:
        drawing = _Drawing(scale, rows, problem, words)
        return (drawing.refined if on_host else drawing.at_once)(wanted, paths)

    drawn, served = in_float64(draw, paths.dtype, problem.transformed, problem.rows, in_turn=True)
    return drawn, served
