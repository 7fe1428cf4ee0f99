"""A model on its Lamperti scale for use in NumPy, where any number of points compiles nothing."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbridge.core.compiling import bound, compiled, to_host
from jaxbridge.core.feeding import in_blocks
from jaxbridge.models.chart import Points
from jaxbridge.models.unit import Local, UnitDiffusion, is_regular_at

_BLOCK = 1056  # the searches for jumps then fit into one


def _both_ways(unit: UnitDiffusion, points: Points) -> tuple[Points, Local]:
    """For the points as states, and as points of Y. One program compiles sooner than two."""
    placed = jnp.where(is_regular_at(unit.model, points), unit.to_unit(points), jnp.nan)
    return placed, unit.local(points, with_bend=True)


_probe = compiled(_both_ways, brief=True)


class ProbedUnit(UnitDiffusion):
    """Only `to_unit` and `local` evaluate the model. The first is NaN where that is not regular."""

    program: Callable[[np.ndarray], Any]

    @classmethod
    def around(cls, unit: UnitDiffusion) -> "ProbedUnit":
        program = bound(_probe, dataclasses.replace(unit, walls=()))
        return cls(unit.model, to_host(unit.chart), unit.transform, to_host(unit.walls), program)

    def _at(self, points: Any) -> Any:
        values = in_blocks(lambda _, block: self.program(block), np.ravel(points), _BLOCK)
        return jax.tree.map(lambda column: column.reshape(np.shape(points)), values)

    def to_unit(self, x: Any) -> Any:
        return self._at(x)[0]

    def local(self, y: Points, with_bend: bool = False) -> Local:
        return self._at(y)[1]
