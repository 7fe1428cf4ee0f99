"""Where a method is out of its depth, its answer is NaN or has not converged, and never wrong."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from oracle import BirthDeath, maximum
from scipy import stats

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
    values = jax.vmap(lambda point: jb.log_likelihood(key, jb.models.DoubleWell(*point), data))(
        points
    )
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


class Censored(jb.models.OrnsteinUhlenbeck):
    def log_observation(self, y, x):
        return jnp.where(y <= 0, norm.logcdf(-x / 0.1), norm.logpdf(y, x, 0.1))


def by_a_grid_filter(numbers, values):
    (kappa, mu, sigma), x, total = numbers, GRID[::2], 0.0
    decay, spread = np.exp(-kappa), sigma / np.sqrt(2 * kappa)
    moves = stats.norm.pdf(x, mu + decay * (x[:, None] - mu), spread * np.sqrt(1 - decay**2))
    law = stats.norm.pdf(x, mu, spread)
    for y in values:
        law = 0.04 * law * (stats.norm.pdf(y, x, 0.1) if y > 0 else stats.norm.cdf(-x / 0.1))
        total, law = total + np.log(law.sum()), law / law.sum() @ moves
    return total


@pytest.mark.slow
def test_a_fit_to_censored_values_is_right_or_has_not_converged(key):
    generator, states = np.random.default_rng(0), [0.4]
    for _ in range(99):
        states.append(0.4 + np.exp(-0.3) * (states[-1] - 0.4) + 0.6937 * generator.normal())
    values = np.maximum(states + 0.1 * generator.normal(size=100), 0)
    best, errors = maximum(lambda numbers: by_a_grid_filter(numbers, values), [0.3, 0.4, 0.8])
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always")
        fit = jb.fit(key, Censored(0.5, 0.2, 1.2), jb.Observations(np.arange(100), values))
    if fit.converged:
        assert (np.abs(list(fit.params.values()) - best) < 0.3 * errors).all()
    else:
        assert any("did not converge" in str(doubt.message) for doubt in doubts)


@pytest.mark.parametrize("error", [0.01, 0.25, 0.5])
def test_noise_does_not_let_a_flat_likelihood_confirm_a_maximum(error):
    expected = np.full(2, 1.125)
    assert _agree(np.array([1.0, 1.3]), expected, error)
    assert not _agree(np.array([-0.1, 0.1]), expected, error)
