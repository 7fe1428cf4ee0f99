"""A model on its Lamperti scale for use in NumPy, where any number of points compiles nothing."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbridge.core.compiling import bound, compiled, to_host
from jaxbridge.core.feeding import in_blocks
from jaxbridge.core.platforms import WIDE, on_cpu
from jaxbridge.lamperti.bijector import Points
from jaxbridge.lamperti.diffusion import LampertiDiffusion, Local, is_regular_at

_BLOCK = 1056  # the searches for jumps then fit into one
_MANY_BLOCKS = 64


def _both_ways(transformed: LampertiDiffusion, points: Points) -> tuple[Points, Local]:
    """For the points as states, and as points of Y. One program compiles sooner than two."""
    placed = jnp.where(
        is_regular_at(transformed.model, points), transformed.to_lamperti(points), jnp.nan
    )
    return placed, transformed.local(points, with_bend=True)


_probe = compiled(_both_ways, brief=True)


class ProbedDiffusion(LampertiDiffusion):
    """Only `to_lamperti` and `local` evaluate the model. The first is NaN where it is irregular."""

    program: Callable[[np.ndarray], Any]

    @classmethod
    def around(cls, transformed: LampertiDiffusion) -> "ProbedDiffusion":
        program = bound(_probe, dataclasses.replace(transformed, boundaries=()), often=True)
        return cls(
            transformed.model,
            to_host(transformed.bijector),
            transformed.transform,
            to_host(transformed.boundaries),
            program,
        )

    def _at(self, points: Any) -> Any:
        size = _BLOCK
        if np.size(points) > _MANY_BLOCKS * _BLOCK:
            size = 16 * _BLOCK if on_cpu() else 2 * WIDE
        values = in_blocks(lambda _, block: self.program(block), np.ravel(points), size)
        return jax.tree.map(lambda column: column.reshape(np.shape(points)), values)

    def to_lamperti(self, x: Any) -> Any:
        return self._at(x)[0]

    def local(self, y: Points, with_bend: bool = False) -> Local:
        return self._at(y)[1]
