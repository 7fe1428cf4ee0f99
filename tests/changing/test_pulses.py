"""Doses and switches within the gaps, for every family. The truth is a forced OU process.

Its sinh is a model that is not linear and has noise that depends on the state.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.stats import norm
from scipy import optimize, special, stats

import jaxbridge as jb

KAPPA, DOSE, SIGMA, TAU, WHEN, ORIGIN = 0.7, 1.5, 0.25, 0.1, 0.37, 2020.0
TIMES, DRAWS = ORIGIN + np.arange(13.0), 4000
slow = pytest.mark.slow


class Sharp(jb.Diffusion):
    """A dose in each unit of time."""

    kappa: float = jb.positive()
    dose: float
    sigma: float = jb.positive()
    when: float
    width = 1e-6

    def rate(self, z):
        return jnp.where((z >= 0) & (z < 1), 1.0, 0.0)

    def drift(self, x, t):
        return self.dose * self.rate((t % 1 - self.when) / self.width) / self.width - self.kappa * x

    def diffusion(self, x):
        return self.sigma


class Smooth(Sharp):
    def rate(self, z):
        return norm.pdf(z)


def bent(linear):
    class Bent(linear):
        def drift(self, x, t):
            return jnp.sqrt(1 + x**2) * super().drift(jnp.arcsinh(x), t) + self.sigma**2 * x / 2

        def diffusion(self, x):
            return self.sigma * jnp.sqrt(1 + x**2)

    return Bent


def hidden(seen, back=lambda x: x):
    class Hidden(seen):
        def initial(self):
            return 0.0, 1e-3

        def log_observation(self, y, x):
            return norm.logpdf(y, back(x), TAU)

    return Hidden


def made(kind, dose=DOSE):
    return kind(KAPPA, dose, SIGMA, WHEN)


def law(times, dose=DOSE, when=WHEN):
    """The means and the covariance, from 0 at the origin. A dose takes no time worth counting."""
    elapsed = np.asarray(times) - ORIGIN
    since = elapsed[:, None] - when - np.arange(len(TIMES))
    means = dose * np.where(since > 0, np.exp(-KAPPA * since), 0).sum(1)
    apart, both = np.abs(elapsed[:, None] - elapsed), elapsed[:, None] + elapsed
    return means, SIGMA**2 / (2 * KAPPA) * (np.exp(-KAPPA * apart) - np.exp(-KAPPA * both))


def series(tau=0.0):
    means, covariance = law(TIMES[1:])
    noisy = covariance + tau**2 * np.eye(len(means))
    return np.random.default_rng(0).multivariate_normal(means, noisy), noisy


def given(times, at, values, tau=0.0):
    """The means and the spreads at some times, given values at others."""
    means, covariance = law(np.append(times, at))
    new, old = np.s_[: len(times)], np.s_[len(times) :]
    gain = covariance[new, old] @ np.linalg.inv(covariance[old, old] + tau**2 * np.eye(len(at)))
    variances = np.diag(covariance[new, new] - gain @ covariance[old, new])
    return means[new] + gain @ (values - means[old]), np.sqrt(variances)


def assert_law(draws, means, spreads, count=DRAWS):
    z = (np.asarray(draws, float) - means) / spreads
    assert max(np.abs(z.mean(0)).max(), np.abs(z.std(0) - 1).max()) < 0.02 + 4.5 / count**0.5


KINDS = [
    pytest.param(Sharp, id="sharp"),
    pytest.param(Smooth, id="smooth", marks=slow),
    pytest.param(bent(Sharp), id="sharp, not linear", marks=slow),
    pytest.param(bent(Smooth), id="smooth, not linear", marks=slow),
]


def straight(kind, x):
    return np.arcsinh(x) if kind.__name__ == "Bent" else np.asarray(x)


def as_seen(kind, z):
    return np.sinh(z) if kind.__name__ == "Bent" else z


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "wrap", [lambda f: f, pytest.param(jax.jit, marks=slow)], ids=["plain", "jit"]
)
def test_free_paths(key, kind, wrap):
    times = TIMES[[0, 1, 4]]
    paths = wrap(lambda model: jb.simulate(key, model, 0.0, times, num_samples=DRAWS).paths)
    means, covariance = law(times[1:])
    assert_law(straight(kind, paths(made(kind)))[:, 1:], means, np.diag(covariance) ** 0.5)
    with pytest.raises(AssertionError):
        assert_law(
            straight(kind, paths(made(kind, 0.97 * DOSE)))[:, 1:], means, np.diag(covariance) ** 0.5
        )


@pytest.mark.parametrize("kind", KINDS[:3])
def test_bridges(key, kind):
    options = {"num_samples": DRAWS, "num_steps": 5, "start_time": ORIGIN}
    bridges = jb.sample_bridges(key, made(kind), 0.0, as_seen(kind, 1.1), 1.0, **options)
    truth = given(ORIGIN + np.arange(1, 5) / 5, TIMES[1:2], 1.1)
    assert_law(straight(kind, bridges.paths)[:, 1:-1], *truth, bridges.stats.effective_sample_size)


def value_and_slopes(values, noisy):
    def level(dose, when):
        return stats.multivariate_normal.logpdf(values, law(TIMES[1:], dose, when)[0], noisy)

    return level(DOSE, WHEN), optimize.approx_fprime([DOSE, WHEN], lambda both: level(*both))


def assert_likelihood(key, model, data, truth, slopes):
    plain = jb.log_likelihood(key, model, data, with_error=True)
    assert plain.value == pytest.approx(
        truth, abs=float(0.01 + 4 * plain.monte_carlo_error + plain.grid_error)
    )
    value, gradient = jax.jit(
        jax.value_and_grad(lambda model: jb.log_likelihood(key, model, data))
    )(model)
    assert value == pytest.approx(truth, abs=0.3 if plain.monte_carlo_error else 0.02)
    np.testing.assert_allclose([gradient.dose, gradient.when], slopes, rtol=0.05, atol=0.5)


@pytest.mark.parametrize("kind", KINDS[:2])
def test_the_likelihood_and_its_gradient(key, kind):
    z, covariance = series()
    truth, slopes = value_and_slopes(z, covariance)
    truth -= np.log(np.cosh(z)).sum() * (kind.__name__ == "Bent")
    data = jb.Observations(TIMES, as_seen(kind, np.append(0, z)))
    assert_likelihood(key, made(kind), data, truth, slopes)


@slow
@pytest.mark.parametrize(("kind", "is_bent"), [(hidden(Sharp), False)])
def test_a_hidden_state(key, kind, is_bent):
    values, noisy = series(TAU)
    data = jb.Observations(TIMES, np.append(np.nan, values), allow_missing=True)
    assert_likelihood(key, made(kind), data, *value_and_slopes(values, noisy))
    paths = jb.impute(key, made(kind), data, num_samples=1000, num_steps=5)
    truth = given(TIMES[3] + np.arange(6) / 5, TIMES[1:], values, TAU)
    draws = np.arcsinh(paths.paths[3]) if is_bent else paths.paths[3]
    assert_law(draws, *truth, paths.stats.effective_sample_size[3])


@slow
def test_a_hidden_smooth_dose_of_many_standard_deviations_under_jit(key):
    model = made(hidden(Smooth))
    model = dataclasses.replace(model, dose=20 * model.dose, sigma=model.sigma / 20)
    data = jb.Observations(TIMES[:3], [np.nan, 19.3, 28.9], allow_missing=True)
    decays = np.exp(-KAPPA * np.arange(1.0, 3))
    means = 20 * DOSE * np.exp(KAPPA * WHEN) * decays.cumsum()
    variances = 1e-6 * decays**2 + (SIGMA / 20) ** 2 * (1 - decays**2) / (2 * KAPPA)
    covariance = np.diag(variances + TAU**2) + (1 - np.eye(2)) * variances[0] * decays[0]
    found = jax.jit(lambda model: jb.log_likelihood(key, model, data))(model)
    truth = stats.multivariate_normal.logpdf(data.values[1:], means, covariance)
    assert found == pytest.approx(truth, abs=0.02)


class Switched(jb.Diffusion):
    kappa: float = jb.positive()
    shift: float
    when: float
    sigma: float = jb.positive()

    def drift(self, x, t):
        return self.kappa * (jnp.where(t >= self.when, self.shift, 0.0) - x)

    def diffusion(self, x):
        return self.sigma


def switched_terms(numbers, values):
    kappa, shift, when, sigma = numbers
    since = np.clip(np.arange(1, len(values)) - when, 0, 1)
    means = values[:-1] * np.exp(-kappa) - shift * np.expm1(-kappa * since)
    return means, sigma * np.sqrt(-np.expm1(-2 * kappa) / (2 * kappa))


def switched_level(numbers, values):
    return stats.norm.logpdf(values[1:], *switched_terms(numbers, values)).sum()


@pytest.fixture(scope="module")
def switching():
    values, generator = np.zeros(101), np.random.default_rng(0)
    for row in range(100):
        means, spread = switched_terms((1.0, 3.0, 60.4, 0.5), values)
        values[row + 1] = means[row] + spread * generator.normal()
    return values


@slow
def test_the_time_of_a_switch_is_fitted_from_a_rows_own_time(key, switching):
    def cost(numbers):
        return -switched_level(numbers, switching)

    best = optimize.minimize(cost, [1, 3, 60.4, 0.5], method="Nelder-Mead").x
    curvature = optimize.approx_fprime(best, lambda x: optimize.approx_fprime(x, cost, 1e-5), 1e-4)
    fit = jb.fit(key, Switched(1.0, 3.0, 50.0, 0.5), jb.Observations(np.arange(101), switching))
    errors = np.array(list(fit.standard_errors.values()))
    assert fit.converged and (np.abs(list(fit.params.values()) - best) < 0.05 * errors).all()
    np.testing.assert_allclose(errors, np.diag(np.linalg.inv(curvature)) ** 0.5, rtol=0.05)


def test_a_switch_at_a_rows_time_has_the_slope_from_the_right(key, switching):
    data, numbers = jb.Observations(np.arange(101), switching), np.array([1, 3, 50, 0.5])
    slope = jax.jit(jax.grad(lambda model: jb.log_likelihood(key, model, data)))(Switched(*numbers))
    assert slope.when == pytest.approx(
        optimize.approx_fprime(numbers, switched_level, 1e-7, switching)[2], rel=0.03
    )


class Outbreak(jb.JumpProcess):
    base: float = jb.positive()
    when: float
    states = ("well", "ill")
    width = 1e-5

    def rates(self, t):
        z = (t - self.when) / self.width
        peaks = 0.5 * norm.pdf(z) + jnp.where((z > 2e5) & (z < 2e5 + 1), 0.3, 0.0)
        return jnp.array([[0.0, 1.0], [0.0, 0.0]]) * (self.base + peaks / self.width)


def hazard(time, when=1.3):
    return 0.02 * time + 0.5 * special.ndtr((time - when) / 1e-5) + 0.3 * (time > when + 2)


@slow
def test_a_jump_process(key):
    model, ill = Outbreak(0.02, 1.3), -np.expm1(-hazard(np.array([1.0, 2, 4, 5])))
    assert model.transition_matrix(5.0)[0, 1] == pytest.approx(ill[-1], rel=1e-5)
    data = jb.Observations([0, 5, 0, 5], [0, 1, 0, 0], ["a", "a", "b", "b"])
    value = jax.jit(lambda model: jb.log_likelihood(key, model, data))(model)
    assert value == pytest.approx(np.log(ill[-1] * (1 - ill[-1])), abs=1e-4)
    bridges = jb.sample_bridges(key, model, 0, 1, 5.0, num_samples=DRAWS)
    shares = [np.mean(bridges.at(time)) for time in (1.0, 2.0, 4.0)]
    np.testing.assert_allclose(shares, ill[:3] / ill[-1], atol=2 / DRAWS**0.5)


class Unreadable(Sharp):
    def rate(self, z):
        return lax.while_loop(
            lambda state: state[1], lambda state: (Sharp.rate(self, state[0]), False), (z, True)
        )[0]


class Listed(Unreadable):
    breaks = (ORIGIN + np.float32(WHEN).item(), ORIGIN + np.float32(WHEN).item() + 1e-6)


def test_code_with_no_bounds_is_named_and_listed_breaks_serve_for_it(key):
    with pytest.warns(jb.AccuracyWarning, match="passes the time through while"):
        jb.simulate(key, made(Unreadable), 0.0, TIMES[:2])
    paths = jb.simulate(key, made(Listed), 0.0, TIMES[:2], num_samples=DRAWS).paths
    means, covariance = law(TIMES[1:2])
    assert_law(paths[:, 1:], means, covariance[0] ** 0.5)
