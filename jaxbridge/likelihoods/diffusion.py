"""What the likelihoods of exactly observed diffusions share."""

from types import ModuleType

import jax.numpy as jnp
import numpy as np

from jaxbridge.bridges.problem import check_durations
from jaxbridge.core.checks import cast_floats, detached, working_dtype
from jaxbridge.core.compiling import is_traced
from jaxbridge.data.intervals import Intervals
from jaxbridge.data.observations import Observations, check_data
from jaxbridge.likelihoods.base import GOOD_ERROR, Likelihood, MaybeNone, RowSum, Terms, check_moves
from jaxbridge.likelihoods.euler import EulerLikelihood
from jaxbridge.models.diffusion import Diffusion, check_model
from jaxbridge.models.parameters import ParameterSpace


def scalar_intervals(model: Diffusion, data: Observations) -> tuple[Diffusion, Intervals]:
    """The checked model, and the intervals in its precision."""
    check_model(model)
    check_data(data, model.domain, type(model).__name__)
    dtype = working_dtype(model)
    start, end = (values.astype(dtype) for values in data.end_points())
    duration = check_durations(start.shape, end.shape, data.durations, dtype)
    return cast_floats(model, dtype), Intervals(start, end, duration)


class DiffusionLikelihood(RowSum):
    """The density of the end of each interval, given its start."""

    rows: Intervals | MaybeNone

    def check_informative(self, space: ParameterSpace) -> None:
        check_moves(self.rows, len(space.names))

    def approximation(self) -> Likelihood:
        return EulerLikelihood.of(self.rows)

    def rounding_error(self) -> Terms:
        """In float32, the states that an estimate is made of are rounded."""
        xp: ModuleType = jnp if is_traced(rows := detached(self.rows)) else np
        start, end, duration = (xp.atleast_2d(xp.transpose(part)) for part in rows)
        rates = xp.mean((end - start) ** 2 / duration, axis=1, keepdims=True)
        sizes = xp.where(rates > 0, abs(end) / xp.sqrt(xp.where(rates > 0, rates, 1) * duration), 0)
        error = 4 * float(xp.finfo(start.dtype).eps) * xp.linalg.norm(sizes)
        return xp.where(error > GOOD_ERROR / 10, error, 0)
