"""Bridges with two routes, against free paths that end near the right point; and the ensemble."""

import jax
import jax.numpy as jnp
import numpy as np
from vector_cases import (
    PAPER,
    UNLIKELY,
    Linear,
    exact_log_density,
    free_law,
    midpoint_law,
)

from jaxbridge.bridges.ensemble import Ensemble
from jaxbridge.bridges.vector.guide import Stepper, VectorGuide
from jaxbridge.bridges.vector.problem import build_vector_problem, check_vector_intervals
from jaxbridge.core.noise import Stream


def test_an_ensemble_keeps_the_law_that_its_resampling_would_flatten(key):
    model, count, ends = Linear(*PAPER), 1000, UNLIKELY
    rows = build_vector_problem(*check_vector_intervals(model, *ends, 2.0)).rows
    stepper = Stepper.of(model, rows)

    @jax.jit
    def draw(interval):
        own = Ensemble.along(stepper, VectorGuide.fit(stepper, interval, 40))
        return jax.vmap(lambda lane: own.draw_by_particles(stepper, Stream.of(key, lane), 64))(
            jnp.arange(count)
        )

    paths, log_weights = draw(jax.tree.map(lambda column: column[0], rows))
    weights = np.exp(np.asarray(log_weights, float) - exact_log_density(PAPER, *ends, 2.0))
    error = weights.std() / count**0.5
    assert abs(weights.mean() - 1) < 4 * error < 0.2
    mean, covariance = midpoint_law(PAPER, *ends, 2.0)
    squares = (np.asarray(paths[:, 20]) - mean) ** 2 / np.diag(covariance)
    allowed = 4 * np.sqrt(2 * np.mean(weights**2) / count)
    assert np.abs(np.average(squares, 0, weights) - 1).max() < allowed
    # Free paths, which is what the particles are before they are weighed, have another law.
    flow, free = free_law(PAPER, 1.0)
    drifted = PAPER[1] + flow @ (ends[0] - PAPER[1])
    assert np.abs(((drifted - mean) ** 2 + np.diag(free)) / np.diag(covariance) - 1).max() > allowed
