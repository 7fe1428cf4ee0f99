"""Expected jumps and holding times of bridges (Baltazar-Larios and Esparza, equations 6 to 8)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxbridge.core.checks import cast_floats, detached
from jaxbridge.core.compiling import compiled, inside_jit, is_traced
from jaxbridge.core.placement import placed, size_of
from jaxbridge.jump.ladder import (
    MAX_RUNGS,
    log_indicator,
    log_matmul,
    log_square,
    log_step,
    lowest_step,
    underflows,
)
from jaxbridge.jump.problem import JumpInterval, check_ends, check_reachable, flatten, naming
from jaxbridge.models.chain import MarkovChain
from jaxbridge.models.semigroup import Matrix


class Statistics(NamedTuple):
    """The means of the `JumpPaths` methods of the same names."""

    transitions: Float[Array, "*batch states states"]
    occupation: Float[Array, "*batch states"]


@placed(lambda model, start, end, duration: size_of(start, end, duration) * model.num_states**2)
def expected_statistics(
    model: MarkovChain, start: ArrayLike, end: ArrayLike, duration: ArrayLike
) -> Statistics:
    """The exact mean number of jumps of each kind, and time in each state, of bridges.

    Only sums of positive terms are formed, as logarithms, so stiff rates, long gaps and rare ends
    lose no accuracy. The result carries no gradient. Under jit, bad input gives NaN.
    """
    arguments = detached(check_ends(model, start, end, duration))
    check_reachable(arguments, naming(arguments))
    if is_traced(arguments) or inside_jit():
        return _expected(*flatten(arguments))
    rates, rows, shape = flatten(arguments)
    with jax.enable_x64(True):  # the logarithm of a very small chance has few digits to spare
        means = _expected(rates.astype(np.float64), cast_floats(rows, np.float64), shape)
        return cast_floats(means, rates.dtype)


def _one_bridge(rates: Matrix, interval: JumpInterval) -> Statistics:
    size, dtype = len(rates), rates.dtype
    exponents = jnp.frexp(jnp.stack([interval.duration, lowest_step(rates, interval.duration)]))[1]
    doublings = exponents[0] - exponents[1]
    step = jnp.ldexp(interval.duration, -doublings)

    def double(_: Array, carry: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        # integral[j, i] is ∫ p(first → i in s) p(j → last in t − s) ds, with s in either half.
        matrix, integral = carry
        halves = log_matmul(matrix, integral), log_matmul(integral, matrix)
        return log_square(matrix), jnp.logaddexp(*halves)

    first, last = (log_indicator(state[None], size, dtype) for state in interval[:2])
    carry = log_step(rates, step), last + first.T + jnp.log(step)
    matrix, integral = lax.fori_loop(jnp.int32(0), jnp.minimum(doublings, MAX_RUNGS), double, carry)
    log_chance = matrix[interval.first, interval.last]
    good = interval.valid & (doublings <= MAX_RUNGS) & ~underflows(log_chance, size)
    log_means = jnp.where(good, integral.T - log_chance, jnp.nan)
    return Statistics(jnp.exp(log_means + jnp.log(rates)), jnp.exp(jnp.diag(log_means)))


@compiled
def _expected(rates: Matrix, rows: JumpInterval, shape: tuple[int, ...]) -> Statistics:
    at_once = max(1, 2**20 // len(rates) ** 3)
    # A last, shorter batch would be compiled as a second program.
    count = len(rows.first)
    padded = -(-count // min(at_once, count)) * min(at_once, count)
    rows = JumpInterval(*(jnp.resize(column, (padded,)) for column in rows))
    means = lax.map(lambda row: _one_bridge(rates, row), rows, batch_size=min(at_once, count))
    return Statistics(*(mean[:count].reshape(shape + mean.shape[1:]) for mean in means))
