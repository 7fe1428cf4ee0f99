"""Free paths, jump by jump."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxbridge.core.noise import Stream
from jaxbridge.jump.forecast import MOST_JUMPS
from jaxbridge.jump.lanes import (
    Record,
    Uniforms,
    choose,
    repeat,
    truncated_exponential,
    uniform_pair,
)
from jaxbridge.models.semigroup import Matrix


class Walk(NamedTuple):
    """A free path so far. One that is still running at the end has met the bound on jumps."""

    time: Float[Array, ""]
    state: Int[Array, ""]
    running: Bool[Array, ""]
    notes: Any


def walk(
    stream: Stream,
    rates: Matrix,
    state: Int[Array, ""],
    duration: Float[Array, ""],
    note: Callable[[Walk, Walk], Any],
    notes: Any,
    *,
    must_jump: Bool[ArrayLike, ""] = False,
    number: int = 0,
) -> Walk:
    """Runs the chain for the duration. `note(before, after)` updates the notes after each stay.

    With `must_jump` the path is conditioned on leaving its first state. Walks of one stream with
    different `number` are independent.
    """
    exits = rates.sum(1)

    def noise(index: Array) -> Uniforms:
        return uniform_pair(stream, index + number * MOST_JUMPS, rates.dtype)

    def stay_and_jump(uniforms: Uniforms, before: Walk) -> Walk:
        for_time, for_state = uniforms
        rate = exits[before.state]
        time = before.time - jnp.log(for_time) / rate
        jumps = before.running & (time < duration)
        if must_jump is not False:
            forced = must_jump & (before.time == 0)
            early = duration * truncated_exponential(rate * duration, for_time)
            early = jnp.maximum(early, jnp.finfo(rates.dtype).tiny)
            time, jumps = jnp.where(forced, early, time), jumps | forced
        state = jnp.where(jumps, choose(rates[before.state], for_state), before.state)
        after = Walk(jnp.where(jumps, time, duration), state, jumps, None)
        return after._replace(notes=note(before, after))

    first = Walk(jnp.zeros_like(duration), state, jnp.array(True), notes)
    return repeat(noise, lambda walk: walk.running, stay_and_jump, first, MOST_JUMPS)


def write_down(before: Walk, after: Walk) -> Record:
    """The `note` that keeps the path in a `Record`."""
    return before.notes.add(after.time, after.state, after.running)
