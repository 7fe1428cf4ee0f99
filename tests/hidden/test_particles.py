"""Hidden models that need the particle filter, against filters on a grid."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hidden_cases import (
    SinhImage,
    Volatility,
    chain_series,
    normal,
    patchy_series,
    returns,
    sinh_log_likelihood,
    volatility_filter,
)
from oracle import BirthDeath
from scipy import stats
from vector_cases import PAPER

import jaxbridge as jb

pytestmark = pytest.mark.usefixtures("no_lattice")
TRUTH, VALUES = np.array([0.1, -0.3, 0.4]), returns(60, 0.1, -0.3, 0.4)
RETURNS = jb.Observations(np.arange(60), VALUES)


def test_the_value_and_the_gradient_of_stochastic_volatility_under_jit(key):
    @jax.jit
    @functools.partial(jax.value_and_grad, has_aux=True)
    def both(model, key):
        result = jb.log_likelihood(key, model, RETURNS, with_error=True)
        return result.value, result.monte_carlo_error

    runs = np.array(
        [jax.tree.leaves(both(Volatility(*TRUTH), own)) for own in jax.random.split(key, 64)]
    )
    values, errors, slopes = runs[:, 0], runs[:, 1], runs[:, 2:]
    assert abs(values.mean() - volatility_filter(VALUES, *TRUTH)[1]) < 4 * values.std() / 8 < 0.02
    assert 0.7 < errors.mean() / values.std() < 1.5
    sides = [
        [volatility_filter(VALUES, *(TRUTH + sign * step))[1] for sign in (1, -1)]
        for step in 1e-4 * np.eye(3)
    ]
    exact = -np.diff(sides)[:, 0] / 2e-4
    assert (np.abs(slopes.mean(0) - exact) < 4 * slopes.std(0) / 8).all() and slopes.std(
        0
    ).max() < 0.5


@pytest.mark.slow
def test_both_wells_count_under_heavy_noise(key):
    chain = BirthDeath(lambda x: x * (1 - x**2), lambda x: 0.7 + 0 * x, np.linspace(-2.6, 2.6, 261))
    data, truth, _ = chain_series(chain, 0.5, 30, 2.0)
    model = jb.Noisy(jb.models.DoubleWell(1.0, 1.0, 0.7), 2.0)
    result = jb.log_likelihood(key, model, data, with_error=True)
    assert abs(result.value - truth) < 4 * result.monte_carlo_error + result.grid_error < 0.4


@pytest.mark.slow
def test_a_nonlinear_image_with_missing_cells(key):
    times, values, law = patchy_series(PAPER, 20)
    data = jb.Observations(times, np.sinh(values), allow_missing=True)
    found = jb.log_likelihood(key, SinhImage(*PAPER), data)
    assert found == pytest.approx(sinh_log_likelihood(law, values), abs=0.2)


class Waits(Volatility):
    def log_observation(self, y, x):
        return jax.scipy.stats.gamma.logpdf(y, 0.5, scale=jnp.exp(x))


@pytest.mark.slow
def test_residuals_under_a_density_with_a_pole(key):
    values = np.array([0.001, 0.3, 2.5, 0.04])
    found = jb.residuals(key, Waits(1.0, 0.0, 1e-3), jb.Observations(np.arange(4), values))
    np.testing.assert_allclose(found, stats.gamma.cdf(values, 0.5), atol=2e-3)


class Relayed(Volatility):
    def log_observation(self, y, x):
        return normal(y, jnp.stack([x, y[0]]), 0.3)


def test_a_term_may_not_read_a_missing_value(key):
    data = jb.Observations([0, 1, 2], [[2, 2.1], [np.nan, 0.1], [0, 0]], allow_missing=True)
    for transform in (lambda same: same, jax.jit):
        with pytest.raises(ValueError, match="reads one that is not"):
            transform(lambda model: jb.log_likelihood(key, model, data))(Relayed(0.5, 0.0, 0.7))
