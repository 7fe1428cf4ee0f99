"""Where the guided filter is out of its depth, its fit has not converged."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from oracle import maximum
from scipy import stats

import jaxbridge as jb

GRID = np.linspace(-7, 7, 701)


class Censored(jb.models.OrnsteinUhlenbeck):
    def log_observation(self, y, x):
        return jnp.where(y <= 0, norm.logcdf(-x / 0.1), norm.logpdf(y, x, 0.1))


def by_a_grid_filter(numbers, values):
    (kappa, mu, sigma), x, total = numbers, GRID[::2], 0.0
    decay, spread = np.exp(-kappa), sigma / np.sqrt(2 * kappa)
    moves = stats.norm.pdf(x, mu + decay * (x[:, None] - mu), spread * np.sqrt(1 - decay**2))
    law = stats.norm.pdf(x, mu, spread)
    for y in values:
        law = 0.04 * law * (stats.norm.pdf(y, x, 0.1) if y > 0 else stats.norm.cdf(-x / 0.1))
        total, law = total + np.log(law.sum()), law / law.sum() @ moves
    return total


@pytest.mark.usefixtures("no_lattice")
def test_a_fit_to_censored_values_is_right_or_has_not_converged(key):
    generator, states = np.random.default_rng(0), [0.4]
    for _ in range(99):
        states.append(0.4 + np.exp(-0.3) * (states[-1] - 0.4) + 0.6937 * generator.normal())
    values = np.maximum(states + 0.1 * generator.normal(size=100), 0)
    best, errors = maximum(lambda numbers: by_a_grid_filter(numbers, values), [0.3, 0.4, 0.8])
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always")
        fit = jb.fit(key, Censored(0.5, 0.2, 1.2), jb.Observations(np.arange(100), values))
    if fit.converged:
        assert (np.abs(list(fit.params.values()) - best) < 0.3 * errors).all()
    else:
        assert any("did not converge" in str(doubt.message) for doubt in doubts)
