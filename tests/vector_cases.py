"""Linear models with their bridges in closed form, and a curved image of one."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import expm, solve_continuous_lyapunov
from scipy.stats import multivariate_normal

import jaxbridge as jb

Linear = jb.models.MultivariateOrnsteinUhlenbeck

PAPER = np.array([[1.5, 1], [1, 1.5]]), np.zeros(2), np.eye(2)
UNLIKELY = np.full(2, 0.785), np.full(2, 1.091)
# Not reversible, with correlated noise.
SPIRAL = (
    np.array([[1.0, 1.2, 0], [-0.8, 1.5, 0.5], [0.3, -0.4, 0.8]]),
    np.array([0.2, -0.1, 0.3]),
    np.array([[0.8, 0, 0.2], [0.4, 0.7, 0], [-0.3, 0.2, 0.6]]),
)
SPIRAL_ENDS = np.array([0.8, -0.4, 0.1]), np.array([-0.2, 0.4, 0.7])


def free_law(parameters, time):
    """The flow and the covariance, by SciPy's eigenvalue methods."""
    reversion, _, sigma = parameters
    flow, limit = expm(-reversion * time), solve_continuous_lyapunov(reversion, sigma @ sigma.T)
    return flow, limit - flow @ limit @ flow.T


def midpoint_law(parameters, start, end, duration):
    mean = parameters[1]
    (flow, half), (_, whole) = free_law(parameters, duration / 2), free_law(parameters, duration)
    gain = half @ flow.T @ np.linalg.inv(whole)
    centre = flow @ (start - mean)
    return mean + centre + gain @ (end - mean - flow @ centre), half - gain @ flow @ half


def law_error(points, law):
    """The largest error of the mean and of the covariance, in standard deviations."""
    points, (mean, covariance) = np.asarray(points, float), law
    spread = np.sqrt(np.diag(covariance))
    return (
        np.abs((points.mean(0) - mean) / spread).max(),
        np.abs((np.cov(points.T) - covariance) / np.outer(spread, spread)).max(),
    )


def assert_law(points, law, effective=None, bias=0.01):
    """Within four Monte Carlo errors, and the bias allowed for the time grid."""
    error = 4 / np.sqrt(float(len(points) if effective is None else effective))
    of_mean, of_covariance = law_error(points, law)
    assert of_mean < error + bias
    assert of_covariance < np.sqrt(2) * error + bias


def curve(y, xp=np):
    """Stretches two coordinates and shears the others, so that the noise grows and turns."""
    first, second, third = xp.moveaxis(y, -1, 0)
    return xp.stack([xp.sinh(first), second + 0.4 * xp.sin(first), 2 * xp.exp(third / 2)], -1)


def flatten(x, xp=np):
    first, second, third = xp.moveaxis(x, -1, 0)
    first = xp.arcsinh(first)
    return xp.stack([first, second - 0.4 * xp.sin(first), 2 * xp.log(third / 2)], -1)


class Curved(jb.VectorDiffusion):
    """`curve` of a linear model, by Itô's formula. It does not give its stationary law."""

    reversion: np.ndarray
    mean: np.ndarray
    sigma: np.ndarray
    domain = ((-np.inf, -np.inf, 0.0), np.inf)

    def _slope(self, x):
        shear, zero = 0.4 * jnp.cos(jnp.arcsinh(x[0])), jnp.zeros_like(x[0])
        rows = [[jnp.sqrt(1 + x[0] ** 2), zero, zero], [shear, 1, zero], [zero, zero, x[2] / 2]]
        return jnp.array(rows)

    def drift(self, x):
        y, rates = flatten(x, jnp), jnp.sum(self.sigma**2, axis=1)
        bend = jnp.stack([x[0] * rates[0], -0.4 * jnp.sin(y[0]) * rates[0], x[2] / 4 * rates[2]])
        return self._slope(x) @ (self.reversion @ (self.mean - y)) + bend / 2

    def diffusion(self, x):
        return self._slope(x) @ self.sigma


class CurvedWithLaw(Curved):
    """For the parameters `SPIRAL` only."""

    def log_stationary(self, x):
        y = flatten(x, jnp) - self.mean
        precision = jnp.asarray(np.linalg.inv(free_law(SPIRAL, 100)[1]), x.dtype)
        return -y @ precision @ y / 2 - jnp.log1p(x[0] ** 2) / 2 - jnp.log(x[2])

    def sample_stationary(self, key):
        root = jnp.asarray(np.linalg.cholesky(free_law(SPIRAL, 100)[1]), self.mean.dtype)
        return curve(self.mean + root @ jax.random.normal(key, (3,), root.dtype), jnp)


def exact_series(parameters, gap, count):
    generator, (flow, covariance) = np.random.default_rng(0), free_law(parameters, gap)
    values = [mean := parameters[1]]
    for shock in generator.multivariate_normal(0 * mean, covariance, count - 1, method="cholesky"):
        values.append(mean + flow @ (values[-1] - mean) + shock)
    return np.array(values)


def exact_bridges(parameters, start, end, count, num_steps):
    """In time 1, by correcting free paths with the gain Γₜ exp(−Bᵀ(T − t)) Γ_T⁻¹."""
    generator, (flow, covariance) = np.random.default_rng(0), free_law(parameters, 1 / num_steps)
    mean, root = parameters[1], np.linalg.cholesky(covariance)
    paths = [np.tile(start, (count, 1))]
    for _ in range(num_steps):
        shocks = generator.normal(size=(count, len(mean))) @ root.T
        paths.append(mean + (paths[-1] - mean) @ flow.T + shocks)
    miss = np.linalg.solve(free_law(parameters, 1)[1], (end - paths[-1]).T).T
    for index, time in enumerate(np.linspace(0, 1, num_steps + 1)):
        paths[index] += miss @ free_law(parameters, 1 - time)[0] @ free_law(parameters, time)[1]
    return np.stack(paths, axis=1)


def exact_log_density(parameters, start, end, gap):
    (flow, covariance), mean = free_law(parameters, gap), parameters[1]
    return multivariate_normal.logpdf(end - mean - (start - mean) @ flow.T, cov=covariance)


def log_stretch(y):
    """The log determinant of the slope of `curve`."""
    return np.log(np.cosh(y[..., 0])) + y[..., 2] / 2


def rescaled(parameters, units):
    reversion, mean, sigma = parameters
    return units[:, None] * reversion / units, units * mean, units[:, None] * sigma


class Lorenz(jb.VectorDiffusion):
    """Paths pass round either of two lobes, and the line between two ends shows neither."""

    sigma: float = jb.positive()

    def drift(self, x):
        return jnp.stack(
            [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]
        )

    def diffusion(self, x):
        return jnp.full(3, self.sigma)


LORENZ_START = np.array([1.5, -1.5, 25])
