"""Nonlinear models on a changed clock, which are the usual ones at other times."""

import jax.numpy as jnp
import numpy as np
import pytest
from changing_cases import (
    ClockedSquareRoot,
    clock,
    pace,
    square_root_law,
)
from scipy import stats

import jaxbridge as jb

FELLER_FAILS = (1.5, 0.25, 1.0)
TIMES = 2025.1 + 0.3 * np.arange(12)


def test_free_paths_keep_their_bound_exactly(key):
    paths = jb.simulate(
        key, ClockedSquareRoot(*FELLER_FAILS), 0.1, TIMES[:2], num_samples=8000
    ).paths
    right, wrong = (
        square_root_law(FELLER_FAILS, 0.1, own[0]) for own in np.diff([clock(TIMES), TIMES])
    )
    assert stats.kstest(paths[:, 1], right.cdf).pvalue > 1e-3
    assert stats.kstest(paths[:, 1], wrong.cdf).pvalue < 1e-6


class Blended(jb.Diffusion):
    """sinh(Y) + t, for an OU process Y. Its noise is no product of a state's part and a time's."""

    sigma: float = jb.positive()

    def drift(self, x, t):
        y = x - t
        return 1 + pace(t, jnp) * (self.sigma**2 * y / 2 - jnp.sqrt(1 + y**2) * jnp.arcsinh(y))

    def diffusion(self, x, t):
        return self.sigma * jnp.sqrt(pace(t, jnp) * (1 + (x - t) ** 2))


@pytest.mark.slow
def test_noise_that_is_not_separable(key):
    times, levels = np.array([0, 0.4, 0.9, 1.2]), np.array([0.1, 0.6, 0.2, -0.3])
    gaps = np.diff(clock(times))
    law = stats.norm(levels[:-1] * np.exp(-gaps), 0.8 * np.sqrt(-np.expm1(-2 * gaps) / 2))
    exact = np.sum(law.logpdf(levels[1:]) - np.log(np.cosh(levels[1:])))
    value = jb.log_likelihood(key, Blended(0.8), jb.Observations(times, np.sinh(levels) + times))
    assert value == pytest.approx(exact, abs=0.03)
