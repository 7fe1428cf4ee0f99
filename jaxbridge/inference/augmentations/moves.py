"""Bridges for all the moves in the data, laid out so that equal moves share a row."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxbridge.core.arrays import AnyArray
from jaxbridge.core.compiling import is_traced
from jaxbridge.data.panel import Moves
from jaxbridge.likelihoods.chain import merged

_ROW_COST = 4  # in bridges
_MOST_BRIDGES = 2**22


class MoveRows(NamedTuple):
    """Intervals, and for each the weights of a few bridges: the moves that each stands for."""

    first: Int[AnyArray, " rows"]
    last: Int[AnyArray, " rows"]
    duration: Float[AnyArray, " rows"]
    weights: Float[AnyArray, "rows width"]


def move_rows(moves: Moves, favour_rare: bool = False) -> MoveRows:
    """One bridge for each move. Under tracing, one for each entry, which carries its weight.

    Rare moves say the most about small rates. With `favour_rare`, up to as many bridges again
    are shared equally among the different moves, and the weights shrink to match.
    """
    if is_traced(moves):
        last = jnp.where(moves.weight > 0, moves.last, moves.first)  # the end may be out of reach
        return MoveRows(moves.first, last, moves.duration, moves.weight[:, None])
    if moves.weight.sum() > _MOST_BRIDGES:
        raise ValueError(
            f"The data hold {moves.weight.sum():g} moves, and each would need a bridge in every "
            "step. Use jb.MaximumLikelihood() or jb.EM(), whose cost does not grow with the counts."
        )
    distinct = merged(moves)
    seen = np.asarray(distinct.weight)
    counts = seen.astype(int) + favour_rare * (int(seen.mean()) - 1)
    width = min(
        2 ** np.arange(10), key=lambda width: (-(-counts // width)).sum() * (_ROW_COST + width)
    )
    repeats = -(-counts // width)
    source = np.repeat(np.arange(len(counts)), repeats)
    earlier = np.arange(len(source)) - (np.cumsum(repeats) - repeats)[source]
    weights = np.arange(width) < (counts[source] - earlier * width)[:, None]
    weights = weights * (seen / counts)[source, None]
    return MoveRows(
        distinct.first[source], distinct.last[source], distinct.duration[source], weights
    )
