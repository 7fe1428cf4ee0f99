import numpy as np
import pytest
from cases import ou_series
from scipy import stats

import jaxbridge as jb

OU = jb.models.OrnsteinUhlenbeck
DATA = jb.Observations(np.arange(500), ou_series(1.0, 2.0, 1.0, 500))


def test_residuals_are_the_transition_law_and_expose_a_wrong_model(key):
    start, end = DATA.end_points()
    exact = stats.norm.cdf(end, 2 + (start - 2) / np.e, np.sqrt((1 - np.e**-2) / 2))
    found = jb.residuals(key, OU(1, 2, 1), DATA)
    assert np.abs(found - exact).max() < 4.5 * 0.5 / 1000**0.5
    assert stats.kstest(found, "uniform").pvalue > 0.01
    assert stats.kstest(jb.residuals(key, OU(1, 2, 1.5), DATA), "uniform").pvalue < 1e-3


def test_forecast_bands(key):
    horizons = np.array([0.2, 3])
    result = jb.forecast(key, OU(1, 2, 1), DATA, horizons, level=0.8, num_samples=20_000)
    spread = np.sqrt((1 - np.exp(-2 * horizons)) / 2)
    law = stats.norm(2 + (DATA.values[-1] - 2) * np.exp(-horizons), spread)
    np.testing.assert_allclose(result.times, 499 + horizons)
    for found, level in [(result.lower, 0.1), (result.mean, 0.5), (result.upper, 0.9)]:
        assert np.abs((found - law.ppf(level)) / spread).max() < 0.05
    with pytest.raises(ValueError, match="positive and increasing"):
        jb.forecast(key, OU(1, 2, 1), DATA, [0, 1])
    with pytest.raises(ValueError, match="one of the data's labels"):
        jb.forecast(key, OU(1, 2, 1), jb.Observations([0, 0, 1, 1], [1] * 4, [*"abab"]), 1)
