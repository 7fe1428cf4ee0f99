"""Hidden scalar states, against filters in NumPy on fine grids."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hidden_cases import Volatility, grid_filter, normal, returns, volatility_filter
from scipy import special, stats
from zoo import seen_families
from zoo.seen_families import LAWS, SEEN

import jaxbridge as jb
from jaxbridge.hidden.view import View

slow = pytest.mark.slow


def case_of(name, seed=0):
    return SEEN[name](name, seed, np.float32)


@pytest.mark.parametrize(
    "name", ["censored", *(pytest.param(name, marks=slow) for name in ("rounded", "heavy-wells"))]
)
def test_a_fit_from_a_rough_start(name):
    assert seen_families.fit(case_of(name)) < 1


def test_smoothed_states_and_a_sampler_that_ignores_later_rows(monkeypatch):
    case = case_of("censored")
    assert seen_families.impute(case) < 1
    filtered = np.array(case.passes(case.parameters)[1])
    monkeypatch.setattr(type(case), "smoothed", filtered)
    assert seen_families.impute(case) > 2


@slow
def test_the_value_and_the_gradient_under_jit():
    assert max(seen_families.log_likelihood(case_of("heavy", seed)) for seed in range(4)) < 0.3


VALUES, TRUTH = returns(30, 0.1, -0.3, 0.4), np.array([0.1, -0.3, 0.4])
RETURNS = jb.Observations(np.arange(30), VALUES)


@slow
def test_paths_between_the_rows(key):
    """Rows with nothing seen give the truth there."""
    paths = jb.impute(key, Volatility(*TRUTH), RETURNS, num_samples=2000, num_steps=2).paths
    np.testing.assert_array_equal(paths[1:, :, 0], paths[:-1, :, -1])
    grid, decay = np.linspace(-6, 6, 241), np.exp(-0.05)
    step = stats.norm.pdf(grid, decay * grid[:, None], (0.8 * (1 - decay**2)) ** 0.5)
    evidence = np.ones((59, len(grid)))
    evidence[::2] = stats.norm.pdf(VALUES[:, None], 0, np.exp((grid - 0.3) / 2))
    chances = grid_filter(stats.norm.pdf(grid, 0, 0.8**0.5), step, evidence)[2][1::2]
    means, spreads = seen_families.moments(grid - 0.3, chances)
    assert np.abs((paths[:, :, 1].mean(1) - means) / spreads).max() < 4 / 2000**0.5
    assert np.abs(paths[:, :, 1].std(1) / spreads - 1).max() < 4 / 4000**0.5


@slow
def test_a_posterior_against_quadrature(key):
    means = np.linspace(-4, 3, 57)
    weights = special.softmax(
        [volatility_filter(VALUES, 0.1, mu, 0.4)[1] - mu**2 / 2 for mu in means]
    )
    mean, spread = seen_families.moments(means, weights)
    draws = jb.sample_posterior(
        key,
        Volatility(*TRUTH),
        RETURNS,
        lambda model: -(model.mu**2) / 2,
        fixed=["kappa", "sigma"],
        num_draws=400,
        num_warmup=50,
    ).draws["mu"]
    assert abs(draws.mean() - mean) < 0.1 * spread and abs(draws.std() / spread - 1) < 0.07


class Tracked(jb.models.BrownianMotion):
    def initial(self):
        return 0.0, 1e-3

    def log_observation(self, y, x):
        return jax.scipy.stats.laplace.logpdf(y, x, 3e-3)


@slow
def test_the_guided_filter_serves_where_the_range_is_too_wide(key):
    """The drift carries the state over 20,000 of its steps' spreads, and changes nothing else."""
    noise = 3e-3 * np.random.default_rng(0).normal(size=20)
    still = jb.log_likelihood(
        key, Tracked(0.0, 1e-3), jb.Observations(np.arange(20), noise), with_error=True
    )
    data = jb.Observations(np.arange(20), np.arange(20) + noise)
    swept = jb.log_likelihood(key, Tracked(1.0, 1e-3), data, with_error=True)
    assert still.monte_carlo_error == 0 < swept.monte_carlo_error
    assert abs(swept.value - still.value) < 4 * swept.monte_carlo_error + 0.02


class Censored(Volatility):
    def log_observation(self, y, x):
        return LAWS["censored"].log_observation(y, x, 0.1)


class Sampled(Censored):
    def sample_observation(self, key, x):
        return jnp.maximum(x + 0.1 * jax.random.normal(key), 0)


class Angle(Volatility):
    def log_observation(self, y, x):
        return LAWS["wrapped"].log_observation(y, x, 0.2)


GRID, SEEN_VALUES = np.linspace(-7, 7, 701), np.array([0.3, 0, 0, 1.2, 2.5, 0.7, 0, 0.05])


def predicted(evidence):
    step = stats.norm.pdf(GRID, np.exp(-0.5) * GRID[:, None], (1 - np.exp(-1)) ** 0.5) / 50
    return grid_filter(stats.norm.pdf(GRID) / 50, step, evidence)[1]


@pytest.mark.parametrize("kind", [Censored, Sampled])
@slow
def test_residuals_of_censored_values(key, kind):
    """One at the limit falls anywhere within its point mass."""
    values, data = SEEN_VALUES[:, None], jb.Observations(np.arange(8), SEEN_VALUES)
    laws = predicted(LAWS["censored"].density(values, GRID, 0.1))
    upper, is_seen = np.sum(laws * stats.norm.cdf(values, GRID, 0.1), axis=1), SEEN_VALUES > 0
    keys = jax.random.split(key, 40)
    found = np.array(
        [jb.residuals(key, kind(0.5, 0.0, 1.0), data, num_samples=200) for key in keys]
    )
    np.testing.assert_allclose(found.mean(0)[is_seen], upper[is_seen], atol=0.01)
    assert stats.kstest((found / upper)[:, ~is_seen].ravel(), "uniform").pvalue > 0.01


@slow
def test_residuals_of_angles(key):
    values = np.array([[0.3], [-1], [-3], [2.9], [2]])
    laws = predicted(LAWS["wrapped"].density(values, GRID, 0.2))
    chances = stats.vonmises.cdf(values - GRID, 25) - stats.vonmises.cdf(-np.pi - GRID, 25)
    found = jb.residuals(key, Angle(0.5, 0.0, 1.0), jb.Observations(np.arange(5), values[:, 0]))
    np.testing.assert_allclose(found, np.sum(laws * chances, axis=1), atol=0.003)


@slow
def test_a_law_that_does_not_add_up_has_no_residuals(key):
    class Doubled(Volatility):
        def log_observation(self, y, x):
            return jnp.where(y == 0, jax.scipy.stats.norm.logcdf(-x / 0.1), normal(y, x, 0.1))

    with pytest.raises(ValueError, match="sample_observation"):
        jb.residuals(key, Doubled(0.5, 0.0, 1.0), jb.Observations(np.arange(8), SEEN_VALUES))


class Surveyed(jb.models.OrnsteinUhlenbeck):
    def sample_observation(self, key, x, t, u):
        return jnp.stack(
            [jax.random.poisson(key, u["effort"] * jnp.exp(x)).astype(x.dtype), t - 2e9]
        )


def test_simulated_observations_follow_their_states_times_and_covariates(key):
    times, effort = 2e9 + np.arange(3.0), np.array([1.0, 10, 100])
    model, options = (
        Surveyed(1.0, 0.0, 0.5),
        {"num_samples": 4000, "covariates": {"effort": effort}},
    )
    drawn = jb.simulate(key, model, 0.0, times, **options)
    assert (
        drawn.observations.shape == (4000, 3, 2)
        and (drawn.observations[0, :, 1] == np.arange(3.0)).all()
    )
    rates = effort * np.exp(drawn.paths)
    scores = (np.asarray(drawn.observations[..., 0]) - rates) / rates**0.5
    assert np.abs(scores.mean(0)).max() < 4 / 4000**0.5 and np.abs(scores.std(0) - 1).max() < 0.06
    with pytest.raises(ValueError, match="effort"):
        jb.simulate(key, model, 0.0, times)


def test_the_wrapper_simulates_and_forecasts_its_values(key):
    model = jb.Noisy(jb.models.OrnsteinUhlenbeck(0.3, 2.0, 1.0), 1.5)
    drawn = jb.simulate(key, model, 2.0, np.arange(3.0), num_samples=4000)
    assert np.std(drawn.observations - drawn.paths) == pytest.approx(1.5, rel=0.03)
    assert jb.simulate(key, model.process, 2.0, np.arange(3.0)).observations is None
    ahead = jb.forecast(key, model, jb.Observations([0, 1, 2], [3.5, 2.0, 4.0]), [1.0, 2.0])
    excess = ahead.observations.paths.var(0) - ahead.paths.var(0)
    np.testing.assert_allclose(excess, 1.5**2, atol=0.3)
    with pytest.raises(ValueError, match="tau"):
        jb.simulate(key, dataclasses.replace(model, tau=-1.0), 2.0, np.arange(3.0))


class Bounded(Volatility):
    highest: float

    def log_observation(self, y, x):
        return jnp.select([y <= 0.3, y >= self.highest], [-1.0 + 0 * x, -2.0], normal(y, x, 0.1))


@pytest.mark.parametrize("of_data", [np.float32, np.float64])
@pytest.mark.parametrize("of_model", [np.float32, np.float64])
def test_a_value_at_a_limit_stays_there_in_any_precision(of_data, of_model):
    """float32 rounds 0.3 and 1.1 upwards, and 0.7 downwards."""
    view = View("density", 1)
    with jax.enable_x64(True):
        for highest in 0.7, 1.1:
            model = Bounded(0.5, 0.0, 1.0, np.float64(of_model(highest)))
            values = jnp.asarray(of_data([0.3, highest, 0.300001]), float)
            terms = jax.vmap(view.log_terms, (None, 0, None, None))(model, values, values[:1], ())
            np.testing.assert_allclose(terms, [-1, -2, stats.norm.logpdf(0, 0, 0.1)], atol=1e-6)


@slow
def test_a_state_within_one_cell_is_not_taken_for_independent_draws(key):
    """The first range of so skewed a law is thousands of times too wide."""
    edges, scale = np.linspace(0, 1, 601) ** 2, -np.expm1(-0.1) / 4
    seen = stats.norm.pdf(0.3, states := (edges[1:] + edges[:-1]) / 2, 0.05)
    step = np.diff(stats.ncx2.cdf(edges / scale, 0.4, states[:, None] * np.exp(-0.1) / scale))
    truth = np.log((np.diff(stats.gamma.cdf(edges, 0.2, scale=0.5)) * seen) @ step @ seen)
    model = jb.Noisy(jb.models.CoxIngersollRoss(1.0, 0.1, 1.0), 0.05)
    found = jb.log_likelihood(key, model, jb.Observations([0, 0.1], [0.3, 0.3]))
    assert found == pytest.approx(truth, abs=0.01)
