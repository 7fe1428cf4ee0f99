"""Under Student's errors, far values may be outliers or a jump. The truth is a filter on a grid."""

import numpy as np
import pytest
from hidden_cases import GRID, robust_case

import jaxbridge as jb


@pytest.mark.parametrize("level", [5, 7, 9])
def test_a_lattice_holds_both_the_outliers_and_the_jump(key, level):
    model, data, truth, *_ = robust_case([0, 0.3, 0, level, level, level, level, level, level])
    assert jb.log_likelihood(key, model, data) == pytest.approx(truth, abs=0.1)


@pytest.mark.slow
def test_the_last_state_has_both_modes(key):
    model, data, _, _, smoothed = robust_case([0, 0.3, -0.2, 0, 5, 5])
    ahead = jb.forecast(key, model, data, 1e-4, num_samples=30_000).paths[:, 0]
    assert np.mean(ahead > 4) == pytest.approx(smoothed[-1, GRID > 4].sum(), abs=0.015)
