"""The guided filter under Student's errors, which serves vectors and the widest scalar series."""

import jax
import numpy as np
import pytest
from hidden_cases import DEGREES, GRID, SCALE, robust_case
from scipy import stats

import jaxbridge as jb

pytestmark = pytest.mark.usefixtures("no_lattice")


def test_a_shift_that_no_filter_reaches_is_loud(key):
    model, data, *_ = robust_case([0, 0.3, 0, 7, 7, 7])
    with pytest.warns(jb.AccuracyWarning, match="shift by far more"):
        jb.log_likelihood(key, model, data)
    with pytest.warns(jb.AccuracyWarning, match="particles do not reach"):
        jb.forecast(key, model, data, 0.5)


def test_the_last_state_and_the_smoothed_path_have_both_modes(key):
    model, data, _, _, smoothed = robust_case([0, 0.3, -0.2, 0, 5, 5])
    ahead = jb.forecast(key, model, data, 1e-4, num_samples=30_000).paths[:, 0]
    assert np.mean(ahead > 4) == pytest.approx(smoothed[-1, GRID > 4].sum(), abs=0.1)
    model, data, _, _, smoothed = robust_case([0, 0.3, -0.2, 0, 3.5, 0])
    share = np.mean(jb.impute(key, model, data, num_samples=2000, num_steps=1).paths[3, :, 1] > 2)
    assert share == pytest.approx(smoothed[4, GRID > 2].sum(), abs=0.04)


def test_residuals_after_an_outlier_in_the_first_row():
    model, data, _, predicted, _ = robust_case([1.0, -0.5, -0.45, -0.5, -0.4, -0.5], 0.05, 0.2)
    exact = np.sum(predicted * stats.t.cdf(data.values[:, None], DEGREES, GRID, SCALE), axis=1)
    for key in jax.random.split(jax.random.key(0), 4):
        np.testing.assert_allclose(
            jb.residuals(key, model, data, num_samples=4000), exact, atol=0.04
        )
