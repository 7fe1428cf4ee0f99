"""The exact likelihood of a jump process that is seen at discrete times."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxbridge.core.checks import cast_floats, real_array, working_dtype
from jaxbridge.core.compiling import compiled, is_traced
from jaxbridge.core.devices import Devices, over_rows
from jaxbridge.core.status import warn
from jaxbridge.data.observations import Observations
from jaxbridge.data.panel import ChainData, Moves, moves_in
from jaxbridge.models.chain import MarkovChain, check_chain, generator_faults
from jaxbridge.models.semigroup import Matrix, generator_of, propagate, reachable

_VALUES_PER_CHUNK = 2**24  # that the gradient keeps in memory


def checked_moves(model: MarkovChain, data: ChainData) -> Moves:
    """The moves in the data. Raises for a concrete one that the model rules out."""
    check_chain(model, row_sums=False)  # a gradient step leaves the diagonal behind
    moves, describe = moves_in(data, model.states, model.num_states)
    if not is_traced(model, data):
        possible = reachable(np.asarray(model.generator), np)[moves.first, moves.last]
        if not possible.all():
            others = f" So are {(~possible).sum() - 1} more." if (~possible).sum() > 1 else ""
            raise ValueError(
                f"No route of allowed transitions gives {describe(int(possible.argmin()))}, so it "
                f"is ruled out.{others} Allow more transitions, or correct the data."
            )
    return moves


def _weighted_terms(generator: Matrix, moves: Moves) -> Float[Array, " moves"]:
    size, total = len(generator), len(moves.first)

    def terms(moves: Moves) -> Float[Array, " moves"]:
        ends = jax.nn.one_hot(moves.last, size, dtype=generator.dtype)
        chances = propagate(generator, ends, moves.duration)
        chances = jnp.take_along_axis(chances, moves.first[:, None], axis=1)[:, 0]
        return moves.weight * jnp.log(jnp.where(moves.weight > 0, chances, 1))

    chunks = -(-total * size * (size + 64) // _VALUES_PER_CHUNK)
    if chunks == 1:
        return terms(moves)
    padded = Moves(*(jnp.pad(column, (0, -total % chunks)).reshape(chunks, -1) for column in moves))
    return lax.map(jax.checkpoint(terms), padded).ravel()[:total]


def log_chance(generator: Matrix, moves: Moves, devices: Devices = None) -> Float[Array, ""]:
    """Its gradient holds expected holding times on the diagonal, and jumps over rates off it."""
    return over_rows(_weighted_terms, generator, cast_floats(moves, generator.dtype), devices).sum()


def expected_totals(
    rates: Matrix, moves: Moves, devices: Devices = None
) -> tuple[Array, Matrix, Float[Array, " states"]]:
    """The log-likelihood, the expected jumps of each kind over their rates, and the holding times.

    The second less the third is the score, also where a rate is zero.
    """
    value, gradient = jax.value_and_grad(log_chance)(generator_of(rates), moves, devices)
    return value, gradient, jnp.diag(gradient)


@compiled
def _log_likelihood(generator: Matrix, moves: Moves, devices: Devices) -> Float[Array, ""]:
    valid = ~generator_faults(generator, jnp)[0].any()
    valid &= (moves.first >= 0).all() & (moves.last >= 0).all()
    value = log_chance(generator_of(jnp.where(generator > 0, generator, 0)), moves, devices)
    return value * jnp.where(valid, 1, jnp.nan)  # a factor makes the gradient NaN too


def _chosen(moves: Any, data: ChainData, intervals: Any) -> Moves:
    chosen, count = real_array("intervals", intervals), len(moves.first)
    if not isinstance(data, Observations) or chosen.ndim != 1 or chosen.dtype.kind not in "iu":
        raise ValueError("intervals must be a vector of whole numbers, and data jb.Observations.")
    inside = (chosen >= -count) & (chosen < count)
    if not is_traced(inside) and not (inside.all() and inside.size):
        raise ValueError(f"intervals must be some of the {count} that the data have.")
    moves = Moves(*(jnp.asarray(column)[chosen] for column in moves))
    return moves._replace(first=jnp.where(inside, moves.first, -1))


def chain_log_likelihood(
    model: MarkovChain, data: ChainData, intervals: Any = None, devices: Devices = None
) -> Float[Array, ""]:
    """The gradient is in the positive rates, with the diagonal following them; elsewhere zero."""
    generator: Any = model.generator.astype(working_dtype(model))
    moves = checked_moves(model, data)
    value = _log_likelihood(
        generator, moves if intervals is None else _chosen(moves, data, intervals), devices
    )
    if not is_traced(value) and not np.isfinite(value):
        warn(
            f"An observed move is too unlikely under these rates for {value.dtype} to hold its "
            "probability. Check that rates and times have the same unit, or use float64."
        )
    return value
