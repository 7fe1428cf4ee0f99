"""A fit depends neither on the units nor on a careless start, and knows a boundary."""

import jax.numpy as jnp
import numpy as np
import pytest
from cases import ou_series
from oracle import maximum, ou_likelihood, posterior_moments

import jaxbridge as jb

OU = jb.models.OrnsteinUhlenbeck
VALUES = ou_series(-np.log(0.8), 0.0, 1.0, 300)
RATE = -np.log(np.polyfit(VALUES[:-1], VALUES[1:], 1)[0])  # the exact estimate, for gaps of 1


@pytest.mark.parametrize("gap", [30, 1e-6, 1e6])
@pytest.mark.parametrize(("level", "unit"), [(0, 1), (1e5, 1), (-1e-5, 1e-6)])
def test_any_units_from_the_same_start(key, gap, level, unit):
    result = jb.fit(key, OU(1, 0, 1), jb.Observations(gap * np.arange(300), level + unit * VALUES))
    assert result.converged
    assert abs(result.params["kappa"] - RATE / gap) < 0.02 * result.standard_errors["kappa"]


@pytest.mark.slow
def test_em_and_the_posterior_leave_a_plateau_too(key):
    data = jb.Observations(30 * np.arange(300), VALUES)
    result = jb.fit(key, OU(1, 0, 1), data, method=jb.EM())
    assert abs(result.params["kappa"] - RATE / 30) < 0.15 * result.standard_errors["kappa"]

    def log_posterior(kappa, sigma):
        return ou_likelihood(kappa, 0, sigma, data) - (kappa + sigma)[..., 0]

    axes = np.linspace(1e-4, 0.02, 80), np.linspace(0.13, 0.25, 60)
    mean, spread = posterior_moments(log_posterior, *axes)[0]
    posterior = jb.sample_posterior(
        key, OU(1, 0, 1), data, lambda m: -m.kappa - m.sigma, fixed="mu"
    )
    assert posterior.draws["kappa"].mean() == pytest.approx(mean, abs=0.15 * spread)


def test_of_equally_high_peaks_the_one_at_the_start_is_kept(key):
    class Even(jb.Diffusion):
        root: float

        def drift(self, x):
            return -(self.root**2) * x

        def diffusion(self, x):
            return 1.0

        def log_transition(self, start, end, duration):
            return -((end - start * (1 - self.root**2 * duration)) ** 2) / 2

    data = jb.Observations(np.arange(300), VALUES)
    roots = [jb.fit(key, Even(start), data).params["root"] for start in (-2, 2)]
    assert roots[1] > 0.3
    assert roots[0] == pytest.approx(-roots[1], rel=1e-3)


def test_a_plateau_is_not_taken_for_a_boundary(key):
    class Misleading(OU):
        """Its equation, which gives the start, sends κ to zero; its density does not."""

        def drift(self, x):
            return self.kappa * x

        def log_transition(self, start, end, duration):
            return -((end - start * jnp.exp(-self.kappa * duration)) ** 2) / 2

    data = jb.Observations(np.arange(300), VALUES)
    result = jb.fit(key, Misleading(1e-12, 0, 1), data, fixed=["mu", "sigma"])
    slope = VALUES[1:] @ VALUES[:-1] / (VALUES[:-1] @ VALUES[:-1])
    assert result.params["kappa"] == pytest.approx(-np.log(slope), rel=0.01)


def falling(pull):
    """A steady fall that slows by `pull` in each unit of time, or quickens if that is negative."""
    generator, values = np.random.default_rng(2), [1.0]
    for _ in range(299):
        values.append(values[-1] - (0.2 + pull * values[-1]) / 12 + 0.015 * generator.normal())
    return jb.Observations(np.arange(300) / 12, values)


def assert_on_the_boundary(key, start, data):
    with pytest.warns(jb.AccuracyWarning) as record:
        result = jb.fit(key, start, data)
    assert "on the boundary, at 0 or ∞, for kappa" in str(record[0].message)
    assert (result.on_boundary, result.flat) == (("kappa",), ("mu",))
    assert result.standard_errors["kappa"] == result.standard_errors["mu"] == np.inf
    # In the limit the model is a Brownian motion with drift.
    steps = np.diff(data.values)
    height = -len(steps) / 2 * (1 + np.log(2 * np.pi * steps.var()))
    assert result.log_likelihood == pytest.approx(height, abs=0.01)


@pytest.mark.parametrize("start", [(1, 0, 1), (0.01, -3, 0.1), (1e-6, -2e5, 0.05)])
def test_a_boundary_along_a_curved_ridge(key, start):
    assert_on_the_boundary(key, OU(*start), falling(-0.02))


def test_the_boundary_of_a_falling_rate(key, shared_data):
    assert_on_the_boundary(key, OU(1, 0, 1), jb.read_observations(shared_data / "falling_rate.csv"))


def test_a_peak_on_a_curved_ridge_is_no_boundary(key):
    data = falling(0.05)
    best, errors = maximum(lambda point: ou_likelihood(*point, data), [0.05, -4, 0.05])
    result = jb.fit(key, OU(1, 0, 1), data)
    assert np.abs((list(result.params.values()) - best) / errors).max() < 0.05


def test_an_estimate_that_float32_cannot_hold_is_named(key):
    data = jb.Observations(np.arange(300), 1e9 + 20 + VALUES)
    with pytest.warns(jb.AccuracyWarning, match="cannot hold mu"):
        result = jb.fit(key, OU(1, 0, 1), data)
    assert result.params["kappa"] == pytest.approx(RATE, rel=0.01)
