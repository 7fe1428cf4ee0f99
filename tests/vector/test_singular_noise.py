"""Noise that is singular or not square, against the closed forms of a damped spring."""

import numpy as np
import pytest
from changing_cases import (
    BentSpring,
    Spring,
    exact_fit,
    spring_law,
    spring_log_likelihood,
    spring_midpoint_law,
    spring_series,
)
from vector_cases import Linear, assert_law, midpoint_law

import jaxbridge as jb

SPRING, START, END = (2.0, 0.8, 0.7), np.array([0.5, -0.3]), np.array([-0.2, 0.4])
MIDPOINT = spring_midpoint_law(SPRING, START, END, 1.5)


def test_free_paths(key):
    flow, covariance = spring_law(SPRING, 1.5)
    ends = jb.simulate(key, Spring(*SPRING), START, [0, 1.5], num_samples=20_000).paths[:, 1]
    assert_law(ends, (flow @ START, covariance), bias=0)
    ends = jb.simulate(key, BentSpring(*SPRING), np.sinh(START), [0, 1.5], num_samples=20_000).paths
    assert_law(np.arcsinh(ends[:, 1]), (flow @ START, covariance))


def test_linear_bridges_in_coordinates_that_mix_the_two(key):
    """There no coordinate is without noise, and a step's covariance is singular in float32."""
    turn = np.array([[1.0, 1], [-1, 2]])
    reversion = -turn @ [[0, 1], [-SPRING[0], -SPRING[1]]] @ np.linalg.inv(turn)
    model = Linear(reversion, np.zeros(2), turn[:, 1:] * SPRING[2])
    bridges = jb.sample_bridges(
        key, model, turn @ START, turn @ END, 1.5, num_samples=10_000, num_steps=200
    )
    assert bridges.paths.dtype == np.float32
    assert_law(np.linalg.solve(turn, bridges.paths[:, 100].T).T, MIDPOINT, bias=0)


def test_more_noises_than_coordinates(key):
    sigma = np.array([[1.0, 0.5, 0], [0, 0.5, -0.7]])
    bridges = jb.sample_bridges(
        key, Linear(np.eye(2), np.zeros(2), sigma), START, END, 1.5, num_samples=10_000
    )
    assert_law(bridges.paths[:, 50], midpoint_law((np.eye(2), np.zeros(2), sigma), START, END, 1.5))


def test_the_linear_fit(key):
    values = spring_series(SPRING, 0.5, 200)
    best, errors = exact_fit(lambda own: spring_log_likelihood(own, values, 0.5), SPRING)
    result = jb.fit(key, Spring(20.0, 0.1, 3.0), jb.Observations(0.5 * np.arange(200), values))
    assert np.abs((list(result.params.values()) - best) / errors).max() < 0.02


def test_a_coordinate_that_no_noise_reaches(key):
    model = Linear(np.eye(2), np.zeros(2), np.array([0.0, 1.0]))
    ends = jb.simulate(key, model, START, [0, 1], num_samples=4).paths[:, 1]
    np.testing.assert_allclose(ends[:, 0], START[0] / np.e, rtol=1e-5)
    with pytest.raises(ValueError, match="cannot reach the end"):
        jb.sample_bridges(key, model, START, END, 1.0)
    with pytest.raises(ValueError, match="cannot reach the end"):
        jb.log_likelihood(key, model, jb.Observations([0, 1], [START, END]))
    with pytest.raises(ValueError, match=r"invertible noise.*jb\.Auto"):
        jb.Guided().init(key, Spring(*SPRING), START, END, 1.0)
