"""The stretches between consecutive observations."""

from typing import NamedTuple, Self

from jaxtyping import Float

from jaxbridge.core.arrays import AnyArray
from jaxbridge.data.observations import Observations


class Intervals(NamedTuple):
    """One row for each pair of consecutive observations of a subject."""

    start: Float[AnyArray, " rows *point"]
    end: Float[AnyArray, " rows *point"]
    duration: Float[AnyArray, " rows"]

    @classmethod
    def of(cls, data: Observations) -> Self:
        return cls._make((*data.end_points(), data.durations))
