"""The guided filter where its guide misses a mode."""

import jax
import numpy as np
import pytest
from hidden_cases import (
    Volatility,
    grid_filter,
    normal,
)
from scipy import stats

import jaxbridge as jb

pytestmark = pytest.mark.usefixtures("no_lattice")


class Squared(Volatility):
    def log_observation(self, y, x):
        return normal(y, x**2, 0.2)


def test_a_mode_that_the_guide_never_reaches_still_counts(monkeypatch):
    """The sign of the state is not seen, and a third of the likelihood is on the other side."""
    values, grid = (2 + 0.2 * np.sin(np.arange(20))) ** 2, np.linspace(-5, 5, 1001)
    decay, spread = np.exp(-0.1), 0.5 / 0.2**0.5
    step = stats.norm.pdf(grid, 0.1 + decay * (grid[:, None] - 0.1), spread * (1 - decay**2) ** 0.5)
    law, evidence = stats.norm.pdf(grid, 0.1, spread), stats.norm.pdf(values[:, None], grid**2, 0.2)
    truth = grid_filter(law / 100, step / 100, evidence)[0]
    model, data = Squared(0.1, 0.1, 0.5), jb.Observations(np.arange(20), values)

    def worst():
        keys = jax.random.split(jax.random.key(0), 4)
        found = [jb.log_likelihood(key, model, data, with_error=True) for key in keys]
        return max(abs(own.value - truth) / own.monte_carlo_error for own in found)

    assert worst() < 4
    monkeypatch.setattr("jaxbridge.hidden.proposal.MISSED", np.inf)
    assert worst() > 20
