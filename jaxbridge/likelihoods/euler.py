"""The Euler approximation, which serves only to find starting values.

It has no plateau at fast rates, as the true likelihood has.
"""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxbridge.data.intervals import Intervals
from jaxbridge.lamperti.bijector import Bijector
from jaxbridge.likelihoods.approximation import Approximation, sizes_in
from jaxbridge.likelihoods.base import Estimate, Likelihood, MaybeNone, Model
from jaxbridge.models.diffusion import Diffusion, Scalar, coefficients, noise_at
from jaxbridge.models.inhomogeneous import frozen
from jaxbridge.models.matrices import State, cholesky, log_determinant, log_normal
from jaxbridge.models.measurement import process_of
from jaxbridge.models.reach import passed_on
from jaxbridge.models.vector import (
    VectorDiffusion,
    contains,
    covariance_rate,
    drift_at,
    square_noise,
)

_MOST_ROWS, _ROWS_TO_SCREEN = 2000, 128


def _vector_term(
    model: VectorDiffusion, start: State, end: State, duration: Scalar
) -> tuple[Scalar, Array]:
    surprise = end - start - drift_at(model, start) * duration
    term = log_normal(square_noise(model, start) * jnp.sqrt(duration), surprise)
    return term, contains(model, start) & contains(model, end)


def _singular_term(
    model: VectorDiffusion, start: State, end: State, duration: Scalar
) -> tuple[Scalar, Array]:
    """With the drift of both ends, and the noise that it passes on."""
    drift = (drift_at(model, start) + drift_at(model, end)) / 2
    covariance = covariance_rate(model, start) * duration + passed_on(model, end, duration)
    slope = jax.jacfwd(lambda x: drift_at(model, x))(end) * duration
    stretch = log_determinant(jnp.eye(len(end), dtype=end.dtype) - slope / 2)
    term = log_normal(cholesky(covariance), end - start - drift * duration) + stretch
    return term, contains(model, start) & contains(model, end)


def _scalar_term(
    model: Diffusion, start: Scalar, end: Scalar, duration: Scalar
) -> tuple[Scalar, Array]:
    drift, noise = coefficients(model, start)
    bijector, mean = Bijector.of(model, start.dtype), start + drift * duration
    # Beside a bound the noise may be nothing at the start, and grow as the drift leads away.
    later = noise_at(model, jnp.where(bijector.contains(mean), mean, start))
    spread = noise * jnp.sqrt(duration * (1 + jnp.maximum(later / noise, 1) ** 2) / 2)
    possible = bijector.contains(start) & bijector.contains(end) & (noise > 0)
    return jax.scipy.stats.norm.logpdf(end, mean, spread), possible


class EulerLikelihood(Approximation):
    rows: Intervals | MaybeNone
    singular: bool = eqx.field(static=True, default=False)  # the noise is

    @classmethod
    def of(cls, intervals: Intervals, singular: bool = False) -> "EulerLikelihood":
        """Of evenly spread rows, if there are very many."""
        stride = -(-len(intervals.duration) // _MOST_ROWS)
        return cls(
            jax.tree.map(lambda column: np.asarray(column)[::stride], intervals),
            singular,
            stride=stride,
        )

    def parts(self) -> Sequence[Likelihood]:
        count = -(-self.num_rows // _ROWS_TO_SCREEN)
        parts = (self.select(np.arange(first, self.num_rows, count)) for first in range(count))
        return [part.block(0, _ROWS_TO_SCREEN) for part in parts]

    def sizes(self) -> np.ndarray:
        return sizes_in(self.rows)

    def terms(self, model: Model, rows: Intervals) -> Estimate:
        term: Callable[..., tuple[Scalar, Array]] = (
            _singular_term if self.singular else _vector_term
        )
        term = _scalar_term if rows.start.ndim == 1 else term
        terms, possible = jax.vmap(
            lambda row: term(frozen(process_of(model), row.inputs, row.duration / 2), *row[:3])
        )(rows)
        return Estimate.exact(jnp.where(possible, terms, -jnp.inf))
