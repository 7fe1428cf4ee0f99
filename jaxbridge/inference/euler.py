"""The Euler approximation to the likelihood, which serves only to find starting values."""

import jax
import jax.numpy as jnp

from jaxbridge.inference.likelihood import Intervals
from jaxbridge.models.chart import Chart
from jaxbridge.models.diffusion import Diffusion, Scalar, coefficients


def euler_log_likelihood(model: Diffusion, intervals: Intervals) -> Scalar:
    """−∞ where the model cannot have produced the data."""
    start, end, duration = intervals
    drift, noise = jax.vmap(lambda x: coefficients(model, x))(start)
    terms = jax.scipy.stats.norm.logpdf(end, start + drift * duration, noise * jnp.sqrt(duration))
    chart = Chart.of(model, start.dtype)
    possible = (chart.contains(start) & chart.contains(end) & (noise > 0)).all()
    return jnp.where(possible & jnp.isfinite(terms.sum()), terms.sum(), -jnp.inf)
