"""How draws for any number of rows and samples are laid out in blocks of one shape.

Each queued row takes as many slots of `width` draws as its samples need. The slots of all the rows
stand in one line, which is cut into blocks.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int


class Piece(NamedTuple):
    """A rectangle of queued rows × samples, and the slots of a block that hold it."""

    rows: slice
    samples: slice
    slots: slice

    def by_row(self, values: np.ndarray) -> np.ndarray:
        """From an array with an entry for each slot, to one with a row's slots side by side."""
        return values[self.slots].reshape(self.rows.stop - self.rows.start, -1, *values.shape[1:])

    def of(self, values: np.ndarray) -> np.ndarray:
        """From an array with an entry for each draw of the block."""
        by_row = self.by_row(values)
        count = self.samples.stop - self.samples.start
        return by_row.reshape(len(by_row), -1, *values.shape[2:])[:, :count]


class Line(NamedTuple):
    """The slots for `num_samples` draws of each of `num_rows` rows."""

    num_rows: int
    num_samples: int
    slots: int
    width: int

    @property
    def per_row(self) -> int:
        return -(-self.num_samples // self.width)

    @property
    def num_blocks(self) -> int:
        return -(-self.num_rows * self.per_row // self.slots)

    def place(self, block: int) -> Int[np.ndarray, "4"]:
        """All that a program needs to `locate` the block's draws."""
        row, slot = divmod(block * self.slots, self.per_row)
        return np.array([row, slot, self.num_rows, self.num_samples], np.int32)

    def pieces(self, block: int) -> list[Piece]:
        """At most three: the end of a row, some whole rows, and the beginning of a row."""
        origin = at = block * self.slots
        end, pieces = min(origin + self.slots, self.num_rows * self.per_row), []
        while at < end:
            row, slot = divmod(at, self.per_row)
            length = min(self.per_row - slot, end - at)
            rows = (end - at) // length if length == self.per_row else 1
            samples = slice(slot * self.width, min((slot + length) * self.width, self.num_samples))
            slots = slice(at - origin, at - origin + rows * length)
            pieces.append(Piece(slice(row, row + rows), samples, slots))
            at += rows * length
        return pieces

    def first_sample_after(self, block: int, row: int) -> int:
        """The first of a row's samples that lies in a later block."""
        return max(0, (block + 1) * self.slots - row * self.per_row) * self.width


def locate(
    place: Int[Array, "4"], slots: int, width: int
) -> tuple[Int[Array, " slots"], Int[Array, "slots width"], Bool[Array, "slots width"]]:
    """For each slot its row's place in the queue, its samples, and which of them exist."""
    first_row, first_slot, num_rows, num_samples = place
    own = first_slot + jnp.arange(slots, dtype=jnp.int32)
    per_row = (num_samples + (width - 1)) // width
    later = own // per_row
    samples = ((own - later * per_row) * width)[:, None] + jnp.arange(width, dtype=jnp.int32)[None]
    exists = (first_row + later < num_rows)[:, None] & (samples < num_samples)
    return jnp.minimum(first_row + later, num_rows - 1), samples, exists
