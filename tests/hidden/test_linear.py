"""Hidden linear models with normal errors, against the joint normal law of all their states."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hidden_cases import (
    given,
    joint_normal,
    normal,
    patchy_series,
    states_at_rows,
    worst_error,
)
from oracle import kalman
from scipy import stats
from vector_cases import PAPER

import jaxbridge as jb

OU, PLANE = jb.models.OrnsteinUhlenbeck, jb.models.MultivariateOrnsteinUhlenbeck(*PAPER)
TIMES, VALUES, LAW = patchy_series(PAPER, 14)
PATCHY = jb.Observations(TIMES, VALUES, allow_missing=True)
FIRST = np.where(np.arange(14)[:, None] == 0, VALUES, np.nan)


def test_the_value_and_the_gradient_are_exact_under_jit(key):
    def value(model, data):
        return jb.log_likelihood(key, model, data)

    found, slope = jax.jit(jax.value_and_grad(value))(jb.Noisy(PLANE, 0.3), PATCHY)
    low, truth, high = (given(LAW, VALUES, tau)[0] for tau in (0.2999, 0.3, 0.3001))
    assert found == pytest.approx(truth, abs=1e-4)
    assert slope.tau == pytest.approx((high - low) / 2e-4, rel=1e-4)
    assert jb.log_likelihood(key, jb.Noisy(PLANE, 0.3), PATCHY, with_error=True)[1:] == (0, 0)


def test_exact_cells_are_given_the_first_row(key):
    truth = given(LAW, VALUES)[0] - given(LAW, FIRST)[0]
    assert jb.log_likelihood(key, PLANE, PATCHY) == pytest.approx(truth, abs=1e-4)


def test_subjects_are_independent_however_their_rows_are_mixed(key):
    values, model = np.random.default_rng(0).normal(2, 1, (12, 3)), OU(0.3, 2.0, 1.0)
    data = jb.Observations(np.arange(12).repeat(3), values.ravel(), np.tile(list("abc"), 12))
    for kind, integrated in ((jb.Noisy, False), (jb.Integrated, True)):
        truth = sum(kalman(0.3, 2, 1, 0.6, column, integrated)[0] for column in values.T)
        assert jb.log_likelihood(key, kind(model, 0.6), data) == pytest.approx(truth, abs=1e-4)


def test_smoothed_paths_have_the_kalman_smoothers_law(key):
    draws = states_at_rows(jb.impute(key, PLANE, PATCHY, num_samples=40_000, num_steps=2))
    assert worst_error(draws, *given(LAW, VALUES)[1:]) < 0.025
    np.testing.assert_allclose(draws[7][~np.isnan(VALUES)], VALUES[~np.isnan(VALUES)], atol=1e-6)
    # A filter has not seen the later rows.
    early = np.where(np.arange(14)[:, None] < 7, VALUES, np.nan)
    assert worst_error(draws[:, :7], *(own[:14] for own in given(LAW, early)[1:])) > 0.05


def test_the_forecast_is_of_the_state_and_the_residuals_are_its_ranks(key):
    values, model = np.random.default_rng(0).normal(2, 1.5, 12), jb.Noisy(OU(0.3, 2.0, 1.0), 0.6)
    data, decay = jb.Observations(np.arange(12), values), np.exp(-0.3)

    def next_law(count):
        _, mean, variance = kalman(0.3, 2, 1, 0.6, values[:count], False)
        return 2 + decay * (mean - 2), decay**2 * variance + (1 - decay**2) / 0.6

    (mean, variance), ahead = next_law(12), jb.forecast(key, model, data, [1], num_samples=20_000)
    assert worst_error(ahead.paths, np.array([mean]), np.array([variance**0.5])) < 0.03
    means, variances = np.array([next_law(count) for count in range(12)]).T
    ranks = stats.norm.cdf(values, means, np.sqrt(variances + 0.36))
    found = jb.residuals(key, model, data, num_samples=4000)
    assert np.abs(found - ranks).max() < 0.02
    assert np.abs(found - stats.norm.cdf(values, means, variances**0.5)).max() > 0.02


class Gauge(jb.Diffusion):
    """A level that the season and the rain drive, read by a gauge with a known offset."""

    rate: float = jb.positive()

    def drift(self, x, t, u):
        return -self.rate * x + jnp.cos(t) + u["rain"]

    def diffusion(self, x):
        return 0.5

    def initial(self, u):
        return u["rain"], 0.2

    def log_observation(self, y, x, t, u):
        return normal(y, x + u["offset"] + jnp.sin(t), 0.3)


def test_time_and_covariates_reach_the_drift_the_start_and_the_observation(key):
    random = np.random.default_rng(0)
    times, (rain, offset, values) = (
        2e5 + random.uniform(0.2, 1, 10).cumsum(),
        random.normal(size=(3, 10)),
    )
    values[4], means = np.nan, [rain[0]]
    steady = (0.7 * np.cos(times) + np.sin(times)) / 1.49
    for row, decay in enumerate(np.exp(-0.7 * np.diff(times))):
        means.append(
            steady[row + 1] + decay * (means[-1] - steady[row]) + rain[row] * (1 - decay) / 0.7
        )
    covariance = joint_normal(-0.7 * np.eye(1), [0], 0.5 * np.eye(1), np.zeros(1), 0.04, times)[1]
    truth = given((means + offset + np.sin(times), covariance), values, 0.3)[0]
    columns = {"rain": rain, "offset": offset}
    data = jb.Observations(times, values, covariates=columns, allow_missing=True)
    assert jb.log_likelihood(key, Gauge(0.7), data) == pytest.approx(truth, abs=2e-3)


class Trend(jb.VectorDiffusion):
    """A level and its slope, of which nothing is known at first."""

    sigma: float = jb.positive()
    tau: float = jb.positive()
    vague: float = jb.positive()

    def drift(self, x):
        return jnp.array([x[1], 0.0])

    def diffusion(self, x):
        return jnp.array([0.0, 1.0]) * self.sigma

    def initial(self):
        return jnp.zeros(2), self.vague

    def log_observation(self, y, x):
        return jax.scipy.stats.norm.logpdf(y, x[0], self.tau)


def in_fractions(values, sigma, tau, vague):
    """The textbook filter, with no rounding at all: the log-likelihood and the residuals."""
    flow, total, ranks = np.array([[1, 1], [0, 1]], object), 0.0, []
    mean, covariance = np.zeros(2, object), np.eye(2, dtype=object) * Fraction(vague) ** 2
    for value in map(Fraction, values):
        miss, variance = value - mean[0], covariance[0, 0] + Fraction(tau) ** 2
        total -= (miss**2 / variance + np.log(2 * np.pi * float(variance))) / 2
        ranks.append(stats.norm.cdf(miss / float(variance) ** 0.5))
        mean = flow @ (mean + covariance[0] * miss / variance)
        covariance = (
            flow @ (covariance - np.outer(covariance[0], covariance[0]) / variance) @ flow.T
        )
        covariance += np.array([[2, 3], [3, 6]], object) * Fraction(sigma) ** 2 / 6
    return total, ranks


@pytest.mark.parametrize(
    ("level", "tau", "vague"), [(45, 2.0**-17, 1e4), (45, 3e-6, 1e30), (12345, 1e-15, 1e8)]
)
def test_a_vague_first_state_beside_precise_data(key, level, tau, vague):
    size = 2.0**-17
    values = level + size * np.random.default_rng(0).normal(size=12).cumsum().cumsum()
    data = jb.Observations(np.arange(12), values)
    value, slope = jax.jit(jax.value_and_grad(lambda own: jb.log_likelihood(key, own, data)))(
        model := Trend(size, tau, vague)
    )
    low, truth, high = (in_fractions(values, size * x, tau, vague)[0] for x in (0.9999, 1, 1.0001))
    assert value == pytest.approx(truth, abs=1e-4)
    assert slope.sigma * size == pytest.approx((high - low) / 2e-4, rel=1e-3)
    ranks = in_fractions(values, size, tau, vague)[1]
    np.testing.assert_allclose(jb.residuals(key, model, data), ranks, atol=1e-5)


def test_an_error_that_rounding_hides_gives_the_limit_or_nan(key):
    values = 6.4e6 + 1e-3 * np.random.default_rng(0).normal(size=12).cumsum().cumsum()
    data, limit = jb.Observations(np.arange(12), values), in_fractions(values, 1e-3, 0, 1e8)[0]
    value = jax.jit(lambda tau: jb.log_likelihood(key, Trend(1e-3, tau, 1e8), data))
    found = np.array([value(tau) for tau in 10.0 ** np.arange(-30, -9)])
    assert np.isfinite(found[-4:]).all()
    np.testing.assert_allclose(found[np.isfinite(found)], limit, atol=1e-3)


class Assayed(OU):
    def log_observation(self, y, x):
        return jax.scipy.stats.norm.logpdf(-jnp.log(y), x, 0.3) - jnp.log(y)


def test_the_residuals_of_values_that_fall_as_the_state_rises(key):
    times, logs = np.arange(12), np.random.default_rng(0).normal(size=12)
    covariance = np.exp(-0.5 * abs(times[:, None] - times)) + 0.09 * np.eye(12)
    found = jb.residuals(key, Assayed(0.5, 0.0, 1.0), jb.Observations(times, np.exp(-logs)))
    scores = np.linalg.solve(np.linalg.cholesky(covariance), logs)
    np.testing.assert_allclose(found, stats.norm.sf(scores), atol=1e-5)


class Surveyed(OU):
    def log_observation(self, y, x, t, u):
        return jax.scipy.stats.norm.logpdf(y, x, u["error"])


@pytest.mark.parametrize("errors", [[0.3, 0.3, 0, 0.3], [0.3, 0.3, 0.3, 0], [0, 0, 0, 0]])
def test_rows_with_an_error_of_zero(key, errors):
    times, values = np.arange(4.0), 1e3 * np.array([0.2, 0.9, 0.4, -0.3])
    data = jb.Observations(times, values, covariates={"error": 1e3 * np.array(errors)})

    def truth(kappa):
        covariance = np.exp(-kappa * abs(times[:, None] - times)) / (2 * kappa)
        return stats.multivariate_normal.logpdf(
            values, cov=1e6 * (covariance + np.diag(errors) ** 2)
        )

    level = jax.jit(jax.value_and_grad(lambda own, data: jb.log_likelihood(key, own, data)))
    value, slope = level(Surveyed(0.5, 0.0, 1e3), data)
    assert value == pytest.approx(truth(0.5), abs=1e-4)
    assert slope.kappa == pytest.approx((truth(0.5001) - truth(0.4999)) / 2e-4, rel=1e-3)
    # A last row with nothing seen, and no error either, adds nothing.
    columns = {"error": 1e3 * np.append(errors, 0)}
    data = jb.Observations(range(5), [*values, np.nan], covariates=columns, allow_missing=True)
    found = jb.log_likelihood(key, Surveyed(0.5, 0.0, 1e3), data)
    assert found == pytest.approx(truth(0.5), abs=1e-4)
