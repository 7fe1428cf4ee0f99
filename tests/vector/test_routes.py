"""Bridges with two routes, against free paths that happen to end near the right point."""

import numpy as np
import pytest
from vector_cases import LORENZ_START, Lorenz

import jaxbridge as jb

END = np.array([0.6, 0.73, 15.07])


def share_by_free_paths(count=40_000, steps=250):
    """The chance that the first coordinate is positive at half time, and its error."""
    generator, step = np.random.default_rng(0), 1 / steps

    def drift(x):
        return np.stack([10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]])

    x = np.tile(LORENZ_START[:, None], count)
    for index in range(steps):
        if index == steps // 2:
            positive = x[0] > 0
        shock = 3 * step**0.5 * generator.normal(size=x.shape)
        x = x + (drift(x) + drift(x + drift(x) * step + shock)) * step / 2 + shock
    near = np.linalg.norm(x - END[:, None], axis=0) < 1
    share = positive[near].mean()
    return share, np.sqrt(share * (1 - share) / near.sum())


@pytest.mark.slow
def test_both_lobes_get_their_share(key, monkeypatch):
    def share():
        bridges = jb.sample_bridges(key, Lorenz(3.0), LORENZ_START, END, 1.0, num_samples=2048)
        return np.mean(bridges.paths[:, 50, 0] > 0), float(bridges.stats.effective_sample_size)

    (truth, error), (found, effective) = share_by_free_paths(), share()
    allowed = 4 * np.sqrt(error**2 + truth * (1 - truth) / effective)
    assert abs(found - truth) < allowed
    # The guide alone keeps to one route, and nothing in its weights shows that.
    monkeypatch.setattr("jaxbridge.bridges.guided.suspects", lambda problem: None)
    assert abs(share()[0] - truth) > 2 * allowed
