"""The Euler approximation to the likelihood, which serves only to find starting values."""

import jax
import jax.numpy as jnp

from jaxbridge.inference.likelihood import Intervals
from jaxbridge.models.chart import Chart
from jaxbridge.models.diffusion import Diffusion, Scalar, coefficients, noise_at
from jaxbridge.models.matrices import State, log_normal
from jaxbridge.models.vector import VectorDiffusion, contains, drift_at, noise_matrix


def _vector_term(model: VectorDiffusion, start: State, end: State, duration: Scalar) -> Scalar:
    surprise = end - start - drift_at(model, start) * duration
    term = log_normal(noise_matrix(model, start) * jnp.sqrt(duration), surprise)
    return jnp.where(contains(model, start) & contains(model, end), term, -jnp.inf)


def euler_log_likelihood(model: Diffusion | VectorDiffusion, intervals: Intervals) -> Scalar:
    """−∞ where the model cannot have produced the data."""
    if isinstance(model, VectorDiffusion):
        total = jax.vmap(_vector_term, (None, 0, 0, 0))(model, *intervals).sum()
        return jnp.where(jnp.isfinite(total), total, -jnp.inf)
    start, end, duration = intervals
    drift, noise = jax.vmap(lambda x: coefficients(model, x))(start)
    chart, mean = Chart.of(model, start.dtype), start + drift * duration
    # Beside a bound the noise may be nothing at the start, and grow as the drift leads away.
    later = noise_at(model, jnp.where(chart.contains(mean), mean, start))
    spread = noise * jnp.sqrt(duration * (1 + jnp.maximum(later / noise, 1) ** 2) / 2)
    terms = jax.scipy.stats.norm.logpdf(end, mean, spread)
    possible = (chart.contains(start) & chart.contains(end) & (noise > 0)).all()
    return jnp.where(possible & jnp.isfinite(terms.sum()), terms.sum(), -jnp.inf)
