"""Where the nodes of a lattice lie: evenly on the Lamperti scale. None of it has a gradient."""

import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbridge.lamperti.diffusion import LampertiDiffusion
from jaxbridge.models.diffusion import Scalar

SHARES = np.array([4, 3])  # of the cells of the two levels; the second errs three times as much
_GRADING = 3.0 ** -np.arange(6, 0, -1)  # distances from a bound, in cells


def cells_of_levels(size: int) -> np.ndarray:
    """Both levels have `size` nodes. Those that one does not need lie idle at its upper end."""
    return ((size - 1) // SHARES[0] * SHARES).astype(float)


class Span(NamedTuple):
    """A range of the Lamperti scale."""

    ends: Float[Array, "2"]
    is_bound: Bool[Array, "2"]
    absorbs: Bool[Array, "2"]

    @classmethod
    def within(cls, scale: LampertiDiffusion, low: Scalar, high: Scalar) -> Self:
        """It is taken out to a boundary that is near, as a pole there may hold much of the mass."""
        ends, flags = [low, high], [[jnp.array(False)] * 2 for _ in range(2)]
        for boundary, side in zip(scale.boundaries, scale.sides, strict=True):
            is_near = boundary.distance(ends[side]) < (high - low) / 16
            ends[side] = jnp.where(is_near, boundary.position, ends[side])
            flags[0][side], flags[1][side] = is_near, is_near & boundary.absorbs
        return cls(jnp.stack(ends), *map(jnp.stack, flags))

    @property
    def width(self) -> Scalar:
        return self.ends[1] - self.ends[0]

    def place(self, y: Array, cells: Array) -> Array:
        """Counted in cells from the lower end."""
        return (y - self.ends[0]) * (cells / self.width)


class Nodes(NamedTuple):
    """Those of one level, on the line onto which the model's bijector maps its domain."""

    line: Float[Array, " nodes"]  # a bound is stood in for by a point very near it
    grading: Float[Array, " edges"]  # ever further from each end in its cell, if it may be a bound
    cells: Scalar
    is_bound: Bool[Array, "2"]
    holds: Bool[Array, " nodes"]  # paths that come there stay

    @classmethod
    def levels(cls, scale: LampertiDiffusion, span: Span, size: int) -> Self:
        """Those of both levels, of which the second serves to measure the error of the first.

        At an end that is no bound the first loses its paths, and the second turns them back. So
        their difference also shows if the span is too short.
        """
        over = functools.partial(cls._over, scale, span, size)
        return jax.vmap(over)(cells_of_levels(size), np.array([True, False]))

    @classmethod
    def _over(cls, scale: LampertiDiffusion, span: Span, size: int, cells: Any, kills: Any) -> Self:
        numbers, depth = np.arange(size, dtype=float), jnp.where(span.is_bound, _GRADING[0], 0)
        grading = _GRADING[1 : None if scale.boundaries else 1]
        places: list[Any] = [
            jnp.clip(numbers, depth[0], cells - depth[1]),
            grading,
            cells - grading,
        ]
        states = scale.from_lamperti(span.ends[0] + jnp.concatenate(places) * (span.width / cells))
        line, holds = scale.bijector.to_line(states), jnp.where(span.is_bound, span.absorbs, kills)
        holds = (holds[0] & (numbers == 0)) | (holds[1] & (numbers == cells)) | (numbers > cells)
        return cls(line[:size], line[size:], cells, span.is_bound, holds)

    @property
    def is_live(self) -> Bool[Array, " cells"]:
        return self.cells > np.arange(len(self.line) - 1.0)

    @property
    def margins(self) -> Float[Array, "2"]:
        """The inner edges of the outermost panels."""
        return (
            self.grading.reshape(2, -1)[:, 0]
            if self.grading.size
            else self.line[:: len(self.line) - 1]
        )
