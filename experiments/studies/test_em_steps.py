"""EM under jit, and beside a bound."""

import jax
import numpy as np
import pytest
from cases import ou_series, square_root_series
from oracle import maximum, ou_likelihood, square_root_likelihood

import jaxbridge as jb

OU = jb.models.OrnsteinUhlenbeck


@pytest.mark.parametrize("degrees", [2.05, 4000])
def test_the_score_where_paths_graze_zero_and_where_it_repels_them(key, float64, degrees):
    data, truth = square_root_series(degrees), np.array([1, 1, 2 / degrees**0.5])
    method = jb.EM(num_steps=32, num_samples=64)
    _, info = method.step(key, method.init(key, jb.models.CoxIngersollRoss(*truth), data), data)
    exact = [
        square_root_likelihood(*truth * np.exp(step), data)
        - square_root_likelihood(*truth / np.exp(step), data)
        for step in 1e-5 * np.eye(3)
    ]
    distance = (info.score - np.array(exact) / 2e-5) / np.sqrt(np.diag(info.score_covariance))
    assert np.abs(distance).max() < 3.5


def test_paths_that_reach_a_bound_are_reported(key):
    method = jb.EM(num_steps=32, num_samples=64, max_iterations=1)
    with pytest.warns(jb.AccuracyWarning) as record:
        result = jb.fit(
            key, jb.models.CoxIngersollRoss(1, 1, 1.7), square_root_series(1.4), method=method
        )
    assert any("paths reach a bound" in str(warning.message) for warning in record)
    assert not result.converged


def test_steps_under_jit_climb_the_likelihood(key):
    data, method = (
        jb.Observations(np.arange(200), ou_series(1, 2, 1, 200)),
        jb.EM(num_steps=32, num_samples=64),
    )
    step, state = jax.jit(method.step), method.init(key, OU(0.3, 1.0, 2.0), data)
    heights = [ou_likelihood(*np.array(jax.tree.leaves(state.model), float), data)]
    for index in range(12):
        state, info = step(jax.random.fold_in(key, index), state, data)
        heights.append(ou_likelihood(*np.array(jax.tree.leaves(state.model), float), data))
    assert info.ok
    assert (np.diff(heights) > -0.01).all()
    assert heights[-1] == pytest.approx(
        ou_likelihood(*maximum(lambda point: ou_likelihood(*point, data), [1, 2, 1])[0], data),
        abs=0.02,
    )
