"""The forward and the backward pass over a lattice, for lanes of rows side by side."""

from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxbridge.lattice.chain import Chain
from jaxbridge.lattice.powers import Laws, Matrices, Powers, matrices_over
from jaxbridge.models.diffusion import Scalar

History = Float[Array, "length levels lanes nodes"]
Flags = Bool[Array, "length lanes"]

_FLOOR = 1e-250  # under every prediction, so that a filter follows even impossible data
_SAME = 1e-9  # of two gaps


class Moves(Protocol):
    """Takes laws across the gap before a row of each lane, and functions of the state back."""

    def forward(self, laws: Laws, gaps: Any, /) -> Laws: ...
    def backward(self, ahead: Laws, gaps: Any, /) -> Laws: ...
    def pulled(self, ahead: Float[Array, "draws nodes"], gaps: Any, /) -> Array:
        """`backward` for many functions of one lane, on the finer level."""


class SteadyMoves(NamedTuple):
    """The usual gap has a matrix of its own. What is left of any other goes by its digits."""

    usual: Scalar
    matrix: Matrices
    powers: Powers | None  # None if every gap is the usual one, or 0

    @classmethod
    def of(cls, chains: Chain, gaps: Array, digits: int, is_even: bool) -> Self:
        known = lax.stop_gradient(gaps).ravel()
        usual = (
            known.max() if is_even else jnp.sort(known)[((known <= 0).sum() + len(known) - 1) // 2]
        )
        powers = None if is_even else Powers.of(chains, gaps.max(), digits)
        return cls(usual, matrices_over(chains, usual, digits), powers)

    def forward(self, laws: Laws, gaps: Array, often: bool = True) -> Laws:
        is_long = gaps > (1 - _SAME) * self.usual
        laws = jnp.where(is_long[None, :, None], laws @ self.matrix, laws)
        if self.powers is None:
            return laws
        rest = gaps - jnp.where(is_long, self.usual, 0)
        rest -= lax.stop_gradient(jnp.minimum(rest, 0))
        return self.powers.advanced(laws, rest[None], often)

    def backward(self, ahead: Laws, gaps: Array) -> Laws:
        """All the matrices commute. A caller in a loop leaves their transposing to the compiler."""
        return self.transposed().forward(ahead, gaps)

    def pulled(self, ahead: Float[Array, "draws nodes"], gaps: Array) -> Array:
        finer = jax.tree.map(lambda x: x[:, :1] if x.ndim == 4 else x[:1] if x.ndim else x, self)
        return finer.backward(ahead[None], gaps)[0]

    def transposed(self) -> Self:
        return jax.tree.map(lambda x: x.swapaxes(-1, -2) if x.ndim > 2 else x, self)


class Passes(NamedTuple):
    predicted: History  # 1 before a subject's first row, whose evidence holds its law
    filtered: History
    totals: Float[Array, "length levels lanes"]  # each row's density, in its evidence's unit
    is_lost: Bool[Array, "length levels lanes"]  # the row is out of the lattice's depth


def filtered(moves: Moves, gaps: Any, evidence: History, is_first: Flags) -> Passes:
    def through(laws: Laws, row: tuple[Any, Laws, Array]) -> tuple[Laws, Passes]:
        predicted = jnp.where(
            row[2][None, :, None], 1, jnp.maximum(moves.forward(laws, row[0]), _FLOOR)
        )
        laws = predicted * row[1]
        # A few terms are negative, and they cancel the rest where the law is too steep.
        total, size = laws.sum(2), jnp.abs(laws).sum(2) + _FLOOR * 1e-50
        is_lost = (total < size / 20) | (total < 1e20 * _FLOOR)
        total = jnp.where(is_lost, size, total)
        laws = jnp.where(is_lost[..., None], jnp.abs(laws), laws) / total[..., None]
        return laws, Passes(predicted, laws, total, is_lost)

    return lax.scan(through, jnp.zeros_like(evidence[0]), (gaps, evidence, is_first))[1]


def looking_ahead(
    back: Any, gaps: Any, evidence: History, is_first: Flags, passes: Passes
) -> History:
    """The density of the later rows given each node, over that given the rows so far.

    `back` takes such a function across a gap.
    """

    def through(ahead: Laws, row: tuple[Any, ...]) -> tuple[Laws, Laws]:
        earlier = back(jnp.where(row[3] > _FLOOR, ahead * row[1], 0), row[0])
        return jnp.where(row[2][None, :, None] | row[4][..., None], 1, earlier), ahead

    rows = gaps, evidence / passes.totals[..., None], is_first, passes.predicted, passes.is_lost
    return lax.scan(through, jnp.ones_like(evidence[0]), rows, reverse=True)[1]


class Smoothed(NamedTuple):
    log_likelihoods: Float[
        Array, " levels"
    ]  # in the units of the evidence; all else has no gradient
    laws: History
    is_lost: Bool[Array, "length levels lanes"]


def smoothed(moves: Moves, gaps: Any, evidence: History, is_first: Flags) -> Smoothed:
    if isinstance(moves, SteadyMoves):
        return _steadily_smoothed(moves, gaps, evidence, is_first)
    passes = filtered(moves, gaps, evidence, is_first)
    still, known = lax.stop_gradient((evidence, passes))
    ahead = looking_ahead(moves.backward, gaps, still, is_first, known)
    return Smoothed(
        jnp.log(passes.totals).sum((0, 2)),
        lax.stop_gradient(passes.filtered * ahead),
        passes.is_lost,
    )


def _both_passes(
    moves: SteadyMoves, gaps: Array, evidence: History, is_first: Flags
) -> tuple[Smoothed, Passes, History]:
    passes = filtered(moves, *(rows := (gaps, evidence, is_first)))
    ahead = looking_ahead(moves.transposed().forward, *rows, passes)
    return (
        Smoothed(jnp.log(passes.totals).sum((0, 2)), passes.filtered * ahead, passes.is_lost),
        passes,
        ahead,
    )


@jax.custom_jvp
def _steadily_smoothed(
    moves: SteadyMoves, gaps: Array, evidence: History, is_first: Flags
) -> Smoothed:
    return _both_passes(moves, gaps, evidence, is_first)[0]


@_steadily_smoothed.defjvp
def _with_change(given: tuple[Any, ...], changes: tuple[Any, ...]) -> tuple[Smoothed, Smoothed]:
    """Given both passes, the rows' derivatives are independent, and are taken all together."""
    evidence, is_first = given[2:]
    result, passes, ahead = _both_passes(*given)
    ahead /= passes.totals[..., None]

    def as_rows(history: History) -> Laws:
        return history.swapaxes(0, 1).reshape(history.shape[1], -1, history.shape[3])

    def moved(moves: SteadyMoves, gaps: Array) -> Laws:
        return moves.forward(as_rows(jnp.roll(passes.filtered, 1, 0)), gaps.ravel(), often=False)

    counts = (passes.predicted > _FLOOR) & ~is_first[:, None, :, None]
    by_moves = jax.jvp(moved, given[:2], changes[:2])[1] * as_rows(
        jnp.where(counts, ahead * evidence, 0)
    )
    change = by_moves.sum((1, 2)) + jnp.sum(changes[2] * (passes.predicted * ahead), axis=(0, 2, 3))
    no_flags: Any = np.zeros(result.is_lost.shape, jax.dtypes.float0)
    return result, Smoothed(change, jnp.zeros_like(result.laws), no_flags)
