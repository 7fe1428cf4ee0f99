"""A hidden state at a bound that absorbs."""

import numpy as np
import pytest
from hidden.test_lattice import case_of

import jaxbridge as jb


def test_a_lost_allele_stays_lost(key):
    case = case_of("sampled-allele")
    case.parameters[2], case.gaps, case.values = 0.3, np.ones(4), np.array([16.0, 5, 0, 0, 0])
    model = case.model_at(case.parameters)
    data = jb.Observations(case.clock * np.arange(5), case.values)
    assert jb.log_likelihood(key, model, data) == pytest.approx(case.truth, abs=0.01)
    paths = np.asarray(jb.impute(key, model, data, num_samples=4000, num_steps=2).paths)
    assert (np.diff((paths < 1e-20).astype(int)) >= 0).all()
    # The truth's first node stands for half a cell.
    np.testing.assert_allclose((paths[:, :, -1] < 1 / 800).mean(1), case.smoothed[1:, 0], atol=0.03)
    lost = (case.smoothed[-1] @ case.step(1, *case.parameters[:3]))[0]
    ahead = jb.forecast(key, model, data, case.clock).paths
    assert np.mean(ahead < 1e-20) == pytest.approx(lost, abs=0.01)
