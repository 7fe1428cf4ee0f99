"""Crossing against the paper's tables, and the corrections to the paper."""

import numpy as np
import pytest

import jaxbridge as jb

OU = jb.models.OrnsteinUhlenbeck(0.5, 0.0, 1.0)
DRAWS = 50_000
TOLERANCE = 4 / DRAWS**0.5


@pytest.mark.parametrize(
    ("model", "printed"),
    [
        (OU, [0.17, 0.41, 0.77, 0.80, 0.97]),
        (jb.models.Hyperbolic(1.0, 1.0), [0.14, 0.36, 0.77, 0.76, 0.96]),
    ],
    ids=["table 1", "table 3"],
)
def test_rejection_rates_of_the_paper(key, model, printed):
    start, end = np.array([[0, 0, 0, -1, -1], [0, 1, 2, 1, 2]])
    method = jb.Crossing(rule="sign-change")
    bridges = jb.sample_bridges(key, model, start, end, 1.0, num_samples=20_000, method=method)
    # The paper rounds to 0.005, and its error and ours are each at most 0.004.
    np.testing.assert_allclose(1 - bridges.stats.acceptance_rate, printed, atol=0.015)


def test_meetings_between_grid_points_do_not_depend_on_the_grid(key):
    rates = [
        jb.sample_bridges(
            key, OU, 0.0, 1.0, 1.0, num_samples=DRAWS, num_steps=steps, method=jb.Crossing()
        ).stats.acceptance_rate
        for steps in (10, 100)
    ]
    np.testing.assert_allclose(rates, 1 - 0.358, atol=0.008)  # the rate of the C baseline


def test_splicing_at_the_last_meeting_mirrors_the_first(key):
    def profile(start, end, **options):
        method = jb.Crossing(**options)
        paths = jb.sample_bridges(key, OU, start, end, 1.0, num_samples=DRAWS, method=method).paths
        return np.asarray(paths, float).mean(0)

    last = profile(0.0, 1.0, splice="last")
    np.testing.assert_allclose(last, profile(1.0, 0.0)[::-1], atol=TOLERANCE / 2)
    assert np.abs(last - profile(0.0, 1.0)).max() < 0.1
