"""The stretches between consecutive observations."""

from typing import NamedTuple

from jaxtyping import Float

from jaxbridge.core.arrays import AnyArray


class Intervals(NamedTuple):
    """One row for each pair of consecutive observations of a subject."""

    start: Float[AnyArray, " rows *point"]
    end: Float[AnyArray, " rows *point"]
    duration: Float[AnyArray, " rows"]
