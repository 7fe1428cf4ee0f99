"""Routes that a curved drift parts."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxbridge as jb


class Effort(jb.VectorDiffusion):
    """A velocity, and the sum of its squares. The drift's slope has no rate worth the name."""

    def drift(self, x):
        return jnp.stack([x[1] ** 2, 0 * x[1]])

    def diffusion(self, x):
        return jnp.array([0.05, 1.0])


def test_a_curved_drift_parts_routes_however_short_the_gap(key, monkeypatch):
    walks = np.random.default_rng(0).normal(size=(200_000, 100)).cumsum(1) / 10
    velocities = 0.05 + walks - walks[:, -1:] * np.arange(1, 101) / 100
    weights = stats.norm.pdf(1, np.mean(velocities**2, axis=1), 0.05)
    truth = np.log(weights.mean() * stats.norm.pdf(0))
    error = weights.std() / weights.mean() / len(weights) ** 0.5
    data = jb.Observations([0, 1], [[0, 0.05], [1, 0.05]])
    found = np.array([jb.log_likelihood(own, Effort(), data) for own in jax.random.split(key, 6)])
    allowed = 4 * np.hypot(error, found.std(ddof=1) / 6**0.5) + 0.03  # the last for the grids
    assert abs(found.mean() - truth) < allowed < 0.25
    monkeypatch.setattr("jaxbridge.likelihoods.guided.suspects", lambda problem: None)
    assert abs(jb.log_likelihood(key, Effort(), data) - truth) > allowed
