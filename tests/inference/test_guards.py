"""Where a method is out of its depth, its answer is NaN or has not converged, and never wrong."""

import jax
import numpy as np
import pytest
from oracle import BirthDeath

import jaxbridge as jb
from jaxbridge.inference.confirmation import _agree

GRID = np.linspace(-7, 7, 701)


def on_the_grid(drift, noise, nodes, gaps):
    chain = BirthDeath(drift, lambda x: noise + 0 * x, GRID[np.abs(GRID) < 4.01])
    laws = {gap: chain.transition(gap) / 0.02 for gap in set(gaps)}
    return sum(np.log(laws[gap][a, b]) for gap, a, b in zip(gaps, nodes, nodes[1:], strict=False))


def rows(gaps):
    nodes = 200 + np.random.default_rng(0).normal(0, 35, len(gaps) + 1).astype(int)
    return nodes, jb.Observations(np.cumsum([0, *gaps]), 0.02 * (nodes - 200))


def test_a_double_well_has_no_false_maximum_under_vmap(key):
    points, gaps = np.array([[1, 1, 0.8], [3, 1, 1.2], [7, 1, 1.5], [7, 2, 6]]), [2.0] * 99
    nodes, data = rows(gaps)
    heights = jax.vmap(lambda point: jb.log_likelihood(key, jb.models.DoubleWell(*point), data))
    *values, of_bad_input = np.asarray(heights(np.vstack([points, [-1, 1, 1]])))
    assert np.isnan(of_bad_input)
    truths = [
        on_the_grid(lambda x, a=theta, b=well: a * x * (b**2 - x**2), noise, nodes, gaps)
        for theta, well, noise in points
    ]
    assert values[0] == pytest.approx(truths[0], abs=0.05)
    np.testing.assert_allclose(values, truths, atol=0.1)


@pytest.mark.parametrize(
    "wrap",
    [lambda function: function, pytest.param(jax.jit, marks=pytest.mark.slow)],
    ids=["plain", "jit"],
)
def test_one_long_gap(key, wrap):
    level = wrap(lambda data: jb.log_likelihood(key, jb.models.Hyperbolic(1.0, 1.0), data))
    series = [[1.0] * 19 + [gap] for gap in (1.0, 100.0, 300.0, 1e4)]
    truths = [on_the_grid(lambda x: -x / np.hypot(1, x), 1, rows(gaps)[0], gaps) for gaps in series]
    np.testing.assert_allclose([level(rows(gaps)[1]) for gaps in series], truths, atol=0.05)


@pytest.mark.parametrize("error", [0.01, 0.25, 0.5])
def test_noise_does_not_let_a_flat_likelihood_confirm_a_maximum(error):
    expected = np.full(2, 1.125)
    assert _agree(np.array([1.0, 1.3]), expected, error)
    assert not _agree(np.array([-0.1, 0.1]), expected, error)
