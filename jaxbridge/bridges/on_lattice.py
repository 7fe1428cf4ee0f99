"""Draws some rows of a problem from lattices, each shared by rows that are alike.

The same loops run on the host, which chooses their sizes by the rows, and inside `jit`.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxbridge.bridges.problem.types import Interval, Problem
from jaxbridge.core.checks import detached
from jaxbridge.core.compiling import can_read, compiled, is_traced, namespace, to_host
from jaxbridge.core.noise import Seeds, Stream, fold_in, standard_key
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
_MOST_VALUES = 2**20  # times × rows × nodes, of rows that share a lattice
_MOST_PATHS = 2**15  # in a block
_HULL = 4.0  # in √T, of the ends of rows that share a lattice
_SAME_DURATION = 1e-4
_WIDENINGS = 5
_OWN_SEEDS = 2**31  # a branch of the key that the stages, which count upwards, never reach


class _Shape(NamedTuple):
    """Each is compiled, so they must be few."""

    size: int  # nodes
    height: int  # rows on a lattice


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
    width = math.ceil(num_samples / math.ceil(num_samples * height / _MOST_PATHS))
    unit = 1 << max(width.bit_length() - 3, 0)
    return math.ceil(width / unit) * unit


@functools.partial(compiled, brief=True)
def _written(
    inner: Float[Array, "times rows samples"],
    bijector: Bijector,
    ends: Float[Array, "2 rows"],
    rows: Int[Array, " rows"],
    samples: Int[Array, " samples"],
    into: Paths,
) -> Paths:
    """Rows and samples beyond the last are dropped."""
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

    def _law(self, states: Any, duration: Any, size: int) -> Law:
        """On a span that is widened until no path comes to an end of it."""

        def attempt(widening: Any) -> Law:
            layout = lay_out(self.scale, states, duration, widening, size, self.searches)
            law = solve(layout, duration, self.problem.num_steps)
            return law._replace(error=to_host(law.error), cramped=to_host(law.cramped))

        def wider(state: tuple[Any, Any, Law]) -> tuple[Any, Any, Law]:
            tries, widening, law = state
            widening = widening + (widening + 0.25) * law.cramped.any(0)
            return tries + 1, widening, attempt(widening)

        def more(state: tuple[Any, Any, Law]) -> Any:
            return (state[0] == 0) | ((state[0] <= _WIDENINGS) & state[2].cramped.any())

        blank = Law.blank(states.shape[1], size, self.problem.num_steps)
        return _while(more, wider, (np.int32(0), np.zeros(2), blank))[2]

    def on(self, shape: _Shape, wanted: Mask, paths: Paths) -> tuple[Paths, Float[Any, " rows"]]:
        """The paths with those of the wanted rows that such lattices resolve, and their errors."""
        rows, count, num_samples = self.rows, len(wanted), paths.shape[-2]
        xp, width = namespace(rows.start, wanted), _width(num_samples, shape.height)
        bijectors = self.scale.bijector, self.problem.transformed.bijector

        def one_lattice(state: tuple[Mask, Any, Paths]) -> tuple[Mask, Any, Paths]:
            wanted, errors, paths = state
            alike = _companions(rows, wanted)
            ranks = xp.cumsum(alike)
            chosen = xp.searchsorted(ranks, np.arange(1, shape.height + 1)).astype(np.int32)
            filled = xp.where(chosen < count, chosen, chosen[0])
            states = xp.stack([rows.start_state[filled], rows.end_state[filled]])
            law = self._law(states, rows.duration[filled[0]], shape.size)
            good = xp.where(law.error < 1, chosen, count)

            def one_block(state: tuple[Any, Paths]) -> tuple[Any, Paths]:
                samples = state[0] + np.arange(width, dtype=np.int32)
                inner = walk(law, bijectors[0], self.words, filled, samples, paths.dtype)
                block = inner, bijectors[1], states, good, samples
                return state[0] + np.int32(width), _written(*block, into=state[1])

            last = num_samples * (good < count).any()
            paths = _while(lambda state: state[0] < last, one_block, (np.int32(0), paths))[1]
            taken = alike & (ranks <= shape.height)
            errors = xp.where(taken, law.error[xp.clip(ranks - 1, 0, shape.height - 1)], errors)
            return wanted & ~taken, errors, paths

        state = wanted, xp.full(count, np.inf), paths
        _, errors, paths = _while(lambda state: state[0].any(), one_lattice, state)
        return paths, errors

    def _fewest_nodes(self) -> Float[Any, " rows"]:
        """With fewer, a cell would be wider than the spread of a step, or of a well."""
        rows, xp = self.rows, namespace(self.rows.start)
        parts = xp.maximum(rows.relaxations / 16, self.problem.num_steps)
        return xp.abs(rows.end - rows.start) * xp.sqrt(parts / rows.duration)

    def refined(self, wanted: Mask, paths: Paths) -> tuple[Paths, Mask]:
        """On the host: ever finer lattices, each for the rows that it may resolve."""
        steps, needed, served = self.problem.num_steps, self._fewest_nodes(), np.zeros_like(wanted)

        def is_shared(rows: Mask) -> bool:
            sample = rows & (np.cumsum(rows) <= 256)
            most = sample.sum() // 4
            return bool(num_lattices(self.problem, sample, most + 1) <= most)

        size = _first_size(steps, is_shared(wanted))
        for _ in range(_MOST_NODES.bit_length()):
            if (rows := wanted & ~served & (needed <= size)).any():
                height = min(32, _MOST_VALUES // (steps * size)) if is_shared(rows) else 1
                paths, errors = self.on(_Shape(size, max(height, 1)), rows, paths)
                served |= errors < 1
                needed[rows] = np.minimum(size * np.cbrt(errors[rows]), _MOST_NODES)
            if size == _MOST_NODES:
                break
            size = _MOST_NODES // 2 if size < _MOST_NODES // 2 else _MOST_NODES
        return paths, served

    def at_once(self, wanted: Mask, paths: Paths) -> tuple[Paths, Mask]:
        """Inside `jit`: lattices of one size, since each would be compiled whether used or not."""
        size = min(2 * _first_size(self.problem.num_steps, False), _MOST_NODES)
        height = max(min(8, len(wanted), size // paths.shape[-2]), 1)
        paths, errors = self.on(_Shape(size, height), wanted & (self._fewest_nodes() <= size), paths)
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
