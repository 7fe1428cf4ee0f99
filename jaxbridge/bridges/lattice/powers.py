"""Powers of a chain's matrix. Nothing is ever subtracted, so rare crossings keep their digits."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxbridge.bridges.lattice.chain import log_sum
from jaxbridge.bridges.lattice.scale import Nodes

Laws = Float[np.ndarray, "laws nodes"]

# Chances are held times this, so that no product of two overflows or is subnormal, which is slow.
_LIFT = 1e150
_LOG_LIFT = np.log(_LIFT)
_TILE = 128


def _lifted(logs: np.ndarray) -> np.ndarray:
    return np.exp(np.where(logs > -2 * _LOG_LIFT, logs + _LOG_LIFT, -np.inf))


class Band(NamedTuple):
    """The logarithms of a matrix, in a window of columns for each row."""

    columns: Int[np.ndarray, "nodes window"]
    logs: Float[np.ndarray, "nodes window"]


class Power:
    """The matrix of some number of steps: exp(`log_factor`) times `chances`, which are lifted."""

    def __init__(self, chances: np.ndarray, log_mass: Nodes, log_factor: float = 0.0) -> None:
        self.chances, self.log_mass, self.log_factor = chances, log_mass, log_factor
        self._band: Band | None = None
        self._tiles = []  # rows, and the columns outside which they are zero
        for first in range(0, len(chances), _TILE):
            rows = slice(first, first + _TILE)
            if (used := np.flatnonzero(chances[rows].any(0))).size:
                self._tiles.append((rows, slice(used[0], used[-1] + 1)))

    @classmethod
    def from_logs(cls, logs: np.ndarray, log_mass: Nodes) -> "Power":
        return cls(_lifted(logs), log_mass)

    def _after(self, left: np.ndarray) -> np.ndarray:
        product = np.zeros_like(left)
        for rows, columns in self._tiles:
            if left[:, rows].any():
                product[:, columns] += left[:, rows] @ self.chances[rows, columns]
        return product

    def squared(self, conserves: bool) -> "Power":
        square = np.zeros_like(self.chances)
        for rows, _ in self._tiles:
            square[rows] = self._after(self.chances[rows])
        # Otherwise the rounding of the rows' sums would double with every squaring.
        sums = square.sum(1, keepdims=True) / _LIFT
        sums = sums if conserves else sums.max()
        square[square < sums / _LIFT] = 0
        square /= sums
        lost = 0.0 if conserves else np.log(sums / _LIFT)
        return Power(square, self.log_mass, 2 * self.log_factor + lost)

    @property
    def band(self) -> Band:
        """With the moves uphill that have underflowed, which reversibility gives back."""
        if self._band is None:
            used, count = self.chances > 0, len(self.chances)
            used |= used.T
            first, last = used.argmax(1), count - used[:, ::-1].argmax(1)
            window = (last - first).max()
            columns = np.minimum(first, count - window)[:, None] + np.arange(window)
            rows = np.arange(count)[:, None]
            back = (
                np.log(self.chances[columns, rows]) + self.log_mass[columns] - self.log_mass[rows]
            )
            logs = np.maximum(np.log(self.chances[rows, columns]), back) - _LOG_LIFT
            self._band = Band(columns, logs)
        return self._band

    def advance(self, laws: Laws, in_logs: bool) -> Laws:
        """Log laws, this many steps later. `in_logs` is slower, but keeps tails of any depth."""
        if in_logs:
            (columns, logs), densities = self.band, laws - self.log_mass
            moved = np.stack([log_sum(logs + density[columns]) for density in densities])
            return moved + self.log_mass + self.log_factor
        top = laws.max(1, keepdims=True)
        return np.log(self._after(_lifted(laws - top))) + (top + self.log_factor - 2 * _LOG_LIFT)
