"""The models of the papers, and checks that the tests and studies of the exact algorithms share."""

import jax.numpy as jnp
import numpy as np
from oracle import BirthDeath, errors
from scipy import integrate, stats

import jaxbridge as jb

DRAWS = 100_000


class Blend(jb.Diffusion):
    """Many models in one equation, with no closed form, so that they share a compiled program."""

    constant: float = 0.0
    linear: float = 0.0
    cubic: float = 0.0
    growth: float = 0.0

    def drift(self, x):
        return self.constant + self.linear * x + self.cubic * x**3 + self.growth * jnp.exp(x / 10)

    def diffusion(self, x):
        return 1.0


# Dai's Table 1: logistic growth with r = 0.5, σ = 0.1, capacity 1,500, from 700 to 700 in time 2.
DAI_MODEL, DAI_INTERVAL = (0.5, 1500.0, 0.1), (700.0, 700.0, 2.0)
TRUE_RATES = {None: 0.00093, 0.1: 0.205, 0.3: 0.181, 0.6: 0.148, 1.0: 0.108}
PRINTED_RATES = {None: 0.0007, 0.1: 0.168, 0.3: 0.154, 0.6: 0.131, 1.0: 0.096}


def chain(drift, reach=6.0):
    return BirthDeath(drift, np.ones_like, np.linspace(-reach, reach, 801))


def score(draws, truth):
    """The larger error of the mean and of the standard deviation, in units of 1/√draws."""
    return np.abs(errors(draws, truth)).max() * np.size(draws) ** 0.5


def rate_score(measured, rate, draws):
    """The error of an acceptance rate in standard errors, beyond the rounding of the last digit."""
    rounding = 5e-4 if rate > 0.01 else 5e-6
    return max(abs(measured - rate) - rounding, 0) / (rate / draws**0.5)


def joint_score(values, times, kappa, start, end, duration):
    """The worst error, in standard errors, of the means and covariances of an OU bridge."""
    values, times = np.asarray(values, float), np.asarray(times, float)

    def wave(t):
        return np.sinh(kappa * t) / kappa if kappa else t

    mean = (start * wave(duration - times) + end * wave(times)) / wave(duration)
    early, late = np.minimum.outer(times, times), np.maximum.outer(times, times)
    covariance = wave(early) * wave(duration - late) / wave(duration)
    white = np.linalg.solve(np.linalg.cholesky(covariance), (values - mean).T)
    excess = (np.cov(white) - np.eye(len(times))) / np.sqrt(1 + np.eye(len(times)))
    return max(np.abs(white.mean(1)).max(), np.abs(excess).max()) * len(values) ** 0.5


def ou_law(kappa, start, duration):
    """The mean and the standard deviation of a free OU process about 0, with unit noise."""
    decay = np.exp(-kappa * duration)
    return start * decay, np.sqrt((1 - decay**2) / (2 * kappa))


OU_ROWS = np.float32([[0, 1, -1], [0.5, -0.5, -1.2], [0.5, 1.5, 0.01]])  # starts, ends, durations


def ou_log_densities(kappa):
    start, end, duration = OU_ROWS.astype(float)
    return stats.norm.logpdf(end, *ou_law(kappa, start, duration))


def density_scores(estimate, truth, rounding=1e-5):
    """The errors of estimated densities, in their own standard errors."""
    values, variances = np.asarray(estimate, float)
    return np.abs(np.expm1(values - truth)) / np.sqrt(variances + rounding**2)


class Mixture:
    """Dai's section 5.2: the posterior of x in 0.7 N(x, 1) + 0.3 N(0, 1), given 20 observations."""

    def __init__(self):
        generator = np.random.default_rng(2014)
        data = generator.normal(size=20) + 1.5 * (generator.random(20) < 0.7)

        def log_density(x, xp=jnp):
            values = data.astype(x.dtype)
            densities = 0.7 * xp.exp(-((values - x) ** 2) / 2) + 0.3 * xp.exp(-(values**2) / 2)
            return xp.log(densities).sum() - x**2 / 2

        self.model = jb.models.Langevin(log_density)
        self.grid = np.linspace(-3, 5, 8001)
        density = np.exp([log_density(x, np) for x in self.grid])
        mass = integrate.cumulative_trapezoid(density, self.grid, initial=0)
        self.mass = mass / mass[-1]

    def sample(self, count):
        return np.interp(np.random.default_rng(1).random(count), self.mass, self.grid)

    def p_value(self, draws):
        return stats.kstest(np.ravel(draws), lambda x: np.interp(x, self.grid, self.mass)).pvalue
