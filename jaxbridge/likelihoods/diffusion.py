"""What the likelihoods of exactly observed diffusions share."""

from types import ModuleType

import jax.numpy as jnp
import numpy as np

from jaxbridge.bridges.problem.checks import check_durations
from jaxbridge.core.checks import cast_floats, detached, working_dtype
from jaxbridge.core.compiling import is_traced
from jaxbridge.core.status import warn
from jaxbridge.data.intervals import Intervals
from jaxbridge.data.observations import Observations, check_data
from jaxbridge.likelihoods.base import (
    GOOD_ERROR,
    MaybeNone,
    Model,
    RowSum,
    Terms,
    check_moves,
)
from jaxbridge.likelihoods.euler import EulerLikelihood
from jaxbridge.models.diffusion import Diffusion, check_model
from jaxbridge.models.inhomogeneous import covariates_read
from jaxbridge.models.parameters import ParameterSpace


def scalar_intervals(model: Diffusion, data: Observations) -> tuple[Diffusion, Intervals]:
    """The checked model, and the intervals in its precision."""
    check_model(model)
    check_data(data, model.domain, type(model).__name__)
    dtype = working_dtype(model)
    start, end = (values.astype(dtype) for values in data.end_points())
    duration = check_durations(start.shape, end.shape, data.durations, dtype)
    return cast_floats(model, dtype), Intervals(start, end, duration)


def warn_if_constant(columns: dict[str, np.ndarray], read: set[str]) -> None:
    for name in sorted(read):
        if np.ptp(columns[name]) == 0:
            warn(
                f"The covariate {name!r} is {columns[name][0]:g} in every interval, so the data "
                "cannot tell its effect from a constant. Drop it, or fix its effect."
            )


class DiffusionLikelihood(RowSum):
    """The density of the end of each interval, given its start."""

    rows: Intervals | MaybeNone

    def check_informative(self, space: ParameterSpace) -> None:
        check_moves(self.rows, len(space.names))

    def check_covariates(self, model: Model) -> None:
        if self.rows.inputs is None:
            return
        columns = self.rows.inputs.covariates
        warn_if_constant(columns, covariates_read(model, list(columns), self.rows.start.shape[1:]))

    def example_state(self) -> np.ndarray:
        return np.ravel(self.rows.start[0])

    def approximation(self, model: Model) -> EulerLikelihood:
        return EulerLikelihood.of(self.rows)

    def rounding_error(self) -> Terms:
        """In float32, the states that an estimate is made of are rounded."""
        xp: ModuleType = jnp if is_traced(rows := detached(self.rows)) else np
        start, end, duration = (xp.atleast_2d(xp.transpose(part)) for part in rows[:3])
        rates = xp.mean((end - start) ** 2 / duration, axis=1, keepdims=True)
        sizes = xp.where(rates > 0, abs(end) / xp.sqrt(xp.where(rates > 0, rates, 1) * duration), 0)
        error = 4 * float(xp.finfo(start.dtype).eps) * xp.linalg.norm(sizes)
        return xp.where(error > GOOD_ERROR / 10, error, 0)
