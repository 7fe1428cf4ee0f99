"""The likelihood of indirect observations by a particle filter, which serves only reports."""

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxbridge.data.intervals import Intervals
from jaxbridge.data.observations import Observations
from jaxbridge.likelihoods.base import Estimate, Likelihood, check_moves
from jaxbridge.models.measurement import Measured
from jaxbridge.models.parameters import ParameterSpace
from jaxbridge.smoothing.blocks import recentred
from jaxbridge.smoothing.filtering import filtered_log_likelihood
from jaxbridge.smoothing.layout import lay_out


class FilteredLikelihood(Likelihood):
    data: Observations
    key: PRNGKeyArray
    is_smooth, is_direct = False, True

    def __call__(self, model: Measured) -> Estimate:
        layout = recentred(model, lay_out(model, self.data, None))
        value, error = filtered_log_likelihood(self.key, model, layout)
        bias = layout.grid_error.on(layout.num_steps).log_likelihood
        return Estimate.exact(jnp.asarray(value))._replace(variance=error**2, grid_change=bias)

    def check_informative(self, space: ParameterSpace) -> None:
        check_moves(Intervals.of(self.data), len(space.names))
