"""The guided filter when the state jumps under errors with heavy tails."""

import jax
import numpy as np
import pytest
from hidden_cases import robust_case

import jaxbridge as jb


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
