"""The weights of the guided filter against its guide alone."""

import numpy as np
import pytest
from hidden.test_particles import RETURNS, TRUTH, VALUES
from hidden_cases import (
    Volatility,
    moments,
    states_at_rows,
    volatility_filter,
    worst_error,
)

import jaxbridge as jb

pytestmark = pytest.mark.usefixtures("no_lattice")


def test_the_weights_mend_the_guides_normal_law(key, monkeypatch):
    def error():
        smoothed = jb.impute(key, Volatility(*TRUTH), RETURNS, num_samples=20_000, num_steps=1)
        return worst_error(states_at_rows(smoothed), *moments(grid, chances))

    grid, _, _, chances = volatility_filter(VALUES, *TRUTH)
    assert error() < 0.035
    monkeypatch.setattr("jaxbridge.hidden.smoother._num_particles", lambda *_: 2)
    monkeypatch.setattr(
        "jaxbridge.hidden.smoother._Source.log_weights",
        lambda _, first, count: np.zeros((1, count)),
    )
    assert error() > 0.07
