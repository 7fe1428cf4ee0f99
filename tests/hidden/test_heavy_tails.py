"""Under Student's errors, far values may be outliers or a jump. The truth is a filter on a grid."""

import jax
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


@pytest.mark.slow
@pytest.mark.usefixtures("no_lattice")
def test_a_jump_of_six_standard_deviations_counts_among_particles(monkeypatch):
    model, data, truth, *_ = robust_case([0, 0.3, -0.2, 0, 5, 5])

    def error():
        keys = jax.random.split(jax.random.key(0), 4)
        return np.mean([jb.log_likelihood(key, model, data) for key in keys]) - truth

    assert abs(error()) < 4 * 0.12 / 4**0.5
    monkeypatch.setattr("jaxbridge.hidden.proposal._NOISY", 0)
    monkeypatch.setattr("jaxbridge.hidden.proposal.MISSED", np.inf)
    monkeypatch.setattr("jaxbridge.hidden.proposal._CONTRADICTION", 1e6)
    assert error() < -0.5  # the guide alone
