"""Models with hidden states, and their likelihoods and smoothed laws by other means."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import linalg, stats

import jaxbridge as jb

normal = jax.scipy.stats.norm.logpdf


class Influenza(jb.VectorDiffusion):
    """The susceptible, the infected, and the log of a factor on the rate of contact."""

    b: float = jb.positive()
    g: float = jb.positive()
    k: float = jb.positive()
    s: float = jb.positive()

    def drift(self, x):
        infections = self.b * jnp.exp(x[2]) * x[0] * x[1] / 763
        return jnp.array([-infections, infections - self.g * x[1], -self.k * x[2]])

    def diffusion(self, x):
        return jnp.array([[0.0], [0.0], [self.s]])

    def initial(self):
        return jnp.array([762.0, 1.0, 0.0]), jnp.array([0, 0, self.s / jnp.sqrt(2 * self.k)])

    def log_observation(self, y, x):
        return jax.scipy.stats.poisson.logpmf(y, x[1])


def influenza_data(folder):
    counts = pd.read_csv(folder / "flu_1978.csv")["in_bed"]
    return jb.Observations(np.arange(15), np.append(np.nan, counts), allow_missing=True)


class LynxHare(jb.VectorDiffusion):
    alpha: float = jb.positive(default=0.55)
    beta: float = jb.positive(default=0.028)
    gamma: float = jb.positive(default=0.8)
    delta: float = jb.positive(default=0.024)
    sigma: float = jb.positive(default=0.15)
    tau: float = jb.positive(default=0.15)

    def drift(self, x):
        hare, lynx = jnp.exp(x)
        return jnp.array([self.alpha - self.beta * lynx, self.delta * hare - self.gamma])

    def diffusion(self, x):
        return self.sigma * jnp.ones(2)

    def initial(self):
        return jnp.log(jnp.array([30.0, 5.0])), 0.5

    def log_observation(self, y, x):
        return normal(y, x, self.tau)


def lynx_hare_data(folder):
    table = pd.read_csv(folder / "lynx_hare.csv").rename(columns=str.lower)
    return jb.Observations(table["year"], np.log(table[["hare", "lynx"]]))


class Seal(jb.VectorDiffusion):
    """Two positions, and their velocities."""

    beta: float = jb.positive()
    sigma: float = jb.positive()
    tau: float = jb.positive()

    def drift(self, x):
        return jnp.concatenate([x[2:], -self.beta * x[2:]])

    def diffusion(self, x):
        return self.sigma * jnp.array([0.0, 0, 1, 1])

    def initial(self):
        speed = self.sigma / jnp.sqrt(2 * self.beta)
        return jnp.zeros(4), jnp.array([10, 10, speed, speed])

    def log_observation(self, y, x):
        return normal(y, x[:2], self.tau)


class Volatility(jb.Diffusion):
    """The log variance of a return."""

    kappa: float = jb.positive()
    mu: float
    sigma: float = jb.positive()

    def drift(self, x):
        return self.kappa * (self.mu - x)

    def diffusion(self, x):
        return self.sigma

    def log_observation(self, y, x):
        return normal(y, 0, jnp.exp(x / 2))


def returns(count, kappa=0.03, mu=-0.3, sigma=0.2):
    random, decay, spread = np.random.default_rng(0), np.exp(-kappa), sigma / (2 * kappa) ** 0.5
    x = [spread * random.normal()]
    for shock in random.normal(size=count - 1):
        x.append(decay * x[-1] + spread * (1 - decay**2) ** 0.5 * shock)
    return np.exp((mu + np.array(x)) / 2) * random.normal(size=count)


def grid_filter(law, step, evidence):
    """The log-likelihood, and the predicted and the smoothed chances of each cell at each row."""
    total, predicted, backward = 0.0, [], [np.ones(len(law))]
    for row in evidence:
        predicted.append(law)
        total += np.log(law @ row)
        law = law * row / (law @ row) @ step
    for row in evidence[:0:-1]:
        backward.append((own := step @ (row * backward[-1])) / own.max())
    smoothed = np.array(predicted) * evidence * backward[::-1]
    return total, np.array(predicted), smoothed / smoothed.sum(1, keepdims=True)


def volatility_filter(values, kappa, mu, sigma):
    decay, spread = np.exp(-kappa), sigma / (2 * kappa) ** 0.5
    grid = spread * np.linspace(-7, 7, 161)
    step = stats.norm.pdf(grid, decay * grid[:, None], spread * (1 - decay**2) ** 0.5)
    law, evidence = (
        stats.norm.pdf(grid / spread),
        stats.norm.pdf(values[:, None], 0, np.exp((mu + grid) / 2)),
    )
    return mu + grid, *grid_filter(law / law.sum(), step / step.sum(1, keepdims=True), evidence)


def joint_normal(slope, push, noise, mean, covariance, times):
    """The mean and the covariance of a linear model's states at all the times together."""
    size = len(mean)
    means, blocks = [mean], np.zeros((len(times), size, len(times), size))
    blocks[0, :, 0] = covariance
    for row, gap in enumerate(np.diff(times), 1):
        both = linalg.expm(gap * np.block([[-slope, noise @ noise.T], [0 * slope, slope.T]]))
        flow = both[size:, size:].T
        shift = linalg.expm(gap * np.pad(np.column_stack([slope, push]), ((0, 1), (0, 0))))[:-1, -1]
        means.append(flow @ means[-1] + shift)
        blocks[row, :, :row] = np.tensordot(flow, blocks[row - 1, :, :row], 1)
        blocks[:row, :, row] = blocks[row, :, :row].transpose(1, 2, 0)
        blocks[row, :, row] = (
            flow @ blocks[row - 1, :, row - 1] @ flow.T + flow @ both[:size, size:]
        )
    return np.ravel(means), blocks.reshape(len(times) * size, -1)


def given(law, values, tau=0.0):
    """The log density of the values that are not NaN, and the states' means and sds given them."""
    (mean, covariance), seen = law, ~np.isnan(values := np.ravel(values))
    own = covariance[np.ix_(seen, seen)] + tau**2 * np.eye(seen.sum())
    gain = np.linalg.solve(own, covariance[seen]).T
    variances = np.diag(covariance - gain @ covariance[seen])
    density = stats.multivariate_normal.logpdf(values[seen], mean[seen], own)
    return density, mean + gain @ (values[seen] - mean[seen]), np.sqrt(np.abs(variances))


def moments(grid, chances):
    mean = chances @ grid
    return mean, np.sqrt(chances @ grid**2 - mean**2)


def states_at_rows(smoothed):
    """The draws of one subject's state at each of its rows, with the samples first."""
    paths = np.asarray(smoothed.paths, float)
    return np.concatenate([paths[:1, :, 0], paths[:, :, -1]]).swapaxes(0, 1)


def worst_error(draws, mean, spread):
    """Of the means and the standard deviations, in the true ones. Exact cells are left out."""
    draws, free = draws.reshape(len(draws), -1), spread > 1e-5 * spread.max()
    errors = [(draws.mean(0) - mean)[free] / spread[free], draws.std(0)[free] / spread[free] - 1]
    return np.abs(errors).max()


def chain_series(chain, gap, count, tau, seed=0):
    """Noisy values of a stationary birth–death chain, their log-likelihood and smoothed moments."""
    step, random = chain.transition(gap), np.random.default_rng(seed)
    step /= step.sum(1, keepdims=True)
    law = np.linalg.matrix_power(step, 2**16)[len(step) // 2]
    cells = [random.choice(len(law), p=(law := law / law.sum()))]
    for _ in range(count - 1):
        cells.append(random.choice(len(law), p=step[cells[-1]]))
    values = chain.grid[cells] + tau * random.normal(size=count)
    total, _, smoothed = grid_filter(law, step, stats.norm.pdf(values[:, None], chain.grid, tau))
    return jb.Observations(gap * np.arange(count), values), total, moments(chain.grid, smoothed)


def patchy_series(parameters, count, gap=0.3, share=0.4):
    """A stationary linear model at uneven times, with a share of its cells missing; and its law."""
    (reversion, mean, sigma), random = parameters, np.random.default_rng(0)
    times = np.cumsum(gap * random.uniform(0.5, 1.5, count))
    limit = linalg.solve_continuous_lyapunov(reversion, sigma @ sigma.T)
    law = joint_normal(-reversion, reversion @ mean, sigma, mean, limit, times)
    values = random.multivariate_normal(*law, method="cholesky").reshape(count, -1)
    values[1:][random.uniform(size=values[1:].shape) < share] = np.nan
    return times, values, law


class SinhImage(jb.VectorDiffusion):
    """The hyperbolic sine of each coordinate of a linear model, so each can be missing alone."""

    reversion: np.ndarray
    mean: np.ndarray
    sigma: np.ndarray

    def drift(self, x):
        bend = x * jnp.sum(self.sigma**2, axis=1) / 2
        return jnp.sqrt(1 + x**2) * (self.reversion @ (self.mean - jnp.arcsinh(x))) + bend

    def diffusion(self, x):
        return jnp.sqrt(1 + x**2)[:, None] * self.sigma


def sinh_log_likelihood(law, values):
    """Of the hyperbolic sines of these values, given the first row."""
    first = np.where(np.arange(len(values))[:, None] == 0, values, np.nan)
    return given(law, values)[0] - given(law, first)[0] - np.nansum(np.log(np.cosh(values[1:])))


GRID, SCALE, DEGREES = np.linspace(-11, 11, 1101), 0.1, 3


class Robust(jb.models.OrnsteinUhlenbeck):
    def log_observation(self, y, x):
        return jax.scipy.stats.t.logpdf(y, float(DEGREES), x, SCALE)


def robust_case(values, kappa=0.5, sigma=1.0):
    """The model, the data, the log-likelihood, and the predicted and smoothed laws."""
    decay, spread, width = np.exp(-kappa), sigma / (2 * kappa) ** 0.5, GRID[1] - GRID[0]
    step = stats.norm.pdf(GRID, decay * GRID[:, None], spread * (1 - decay**2) ** 0.5) * width
    evidence = stats.t.pdf(np.c_[values], DEGREES, GRID, SCALE)
    truth = grid_filter(stats.norm.pdf(GRID, 0, spread) * width, step, evidence)
    return Robust(kappa, 0.0, sigma), jb.Observations(np.arange(len(values)), values), *truth
