"""What a wide search for starting values needs of a likelihood."""

import abc
from collections.abc import Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxbridge.data.intervals import Intervals
from jaxbridge.likelihoods.base import Likelihood, RowSum


class Approximation(RowSum):
    """It is cheap, needs no adapting, and is not finite where the data are impossible."""

    stride: float = eqx.field(static=True, default=1, kw_only=True)  # all rows, over those it has
    is_partial: bool = eqx.field(static=True, default=False, kw_only=True)  # it skips parameters
    is_exact = True

    @abc.abstractmethod
    def parts(self) -> Sequence[Likelihood]:
        """Blocks of one shape. Guesses are screened on the first, and the best ranked on all."""

    @abc.abstractmethod
    def sizes(self) -> Float[np.ndarray, " sizes"]:
        """What a parameter may be like."""

    @property
    def rounds(self) -> int:
        """Of guesses that are worth their time."""
        return 4


def sizes_in(intervals: Intervals) -> Float[np.ndarray, " sizes"]:
    """What a parameter may be like. They change with the units as such parameters do."""
    duration = np.asarray(intervals.duration)
    start, end = (np.reshape(states, (len(duration), -1)) for states in intervals[:2])
    level, spread = np.abs(end).mean(0), np.append(start, end, axis=0).std(0)
    noise = np.sqrt(np.mean((end - start) ** 2 / duration[:, None], axis=0))
    with np.errstate(all="ignore"):
        rate = noise**2 / (2 * spread**2)
        sizes = [np.abs(end.mean(0)), level, spread, np.sqrt(rate), rate, rate / spread**2]
        sizes += [rate * level**power for power in (-2, -1, 0, 1)]
        sizes += [noise / level**power for power in (0, 0.5, 1)]
    together = np.concatenate([[0.5, 1], *sizes])
    return together[np.isfinite(together) & (together > 0)]
