"""The truth that the samplers are tested against: a fine birth–death chain, and closed forms.

It shares nothing with the library: no Lamperti transform, no time steps, no random numbers.
"""

import numpy as np
from scipy import optimize, stats


class BirthDeath:
    """A chain on the nodes `grid` whose generator is the diffusion's in finite-volume form."""

    def __init__(self, drift, diffusion, grid, lower=None):
        self.grid = grid = np.asarray(grid, float)
        faces = np.concatenate([grid[:1], (grid[:-1] + grid[1:]) / 2, grid[-1:]])
        if lower is not None:
            faces[0] = lower
        # Each cell is cut finer to integrate the speed density, which may have a pole at a bound.
        cuts = (np.arange(16) + 0.5) / 16
        fine = faces[:-1, None] + np.diff(faces)[:, None] * cuts
        points = np.sort(np.concatenate([fine.ravel(), faces[1:-1]]))
        pull = 2 * drift(points) / diffusion(points) ** 2
        work = np.concatenate([[0], np.cumsum(np.diff(points) * (pull[:-1] + pull[1:]) / 2)])
        at_faces = np.interp(faces[1:-1], points, work)
        log_speed = np.interp(fine, points, work) - 2 * np.log(diffusion(fine))
        self.widths = np.diff(faces)
        log_mass = np.logaddexp.reduce(log_speed, axis=1) + np.log(self.widths / 16)
        conductance = at_faces - np.log(2 * np.diff(grid))
        up, down = np.exp(conductance - log_mass[:-1]), np.exp(conductance - log_mass[1:])
        self.generator = np.diag(up, 1) + np.diag(down, -1)
        self.generator -= np.diag(self.generator.sum(1))

    def transition(self, duration):
        """By squaring a matrix with no negative entry, so that tiny probabilities stay accurate."""
        squarings = int(np.ceil(np.log2(-self.generator.min() * duration))) + 8
        matrix = np.eye(len(self.grid)) + self.generator * duration / 2**squarings
        for _ in range(squarings):
            matrix = matrix @ matrix
            matrix[matrix < 1e-140] = 0
        return matrix

    def _near(self, point):
        """Weights that interpolate linearly between the two nodes around a point."""
        return np.array([np.interp(point, self.grid, row) for row in np.eye(len(self.grid))])

    def midpoint(self, start, end, duration):
        """The mean and the standard deviation of the bridge at half time."""
        half = self.transition(duration / 2)
        return self._moments((self._near(start) @ half) * (half @ (self._near(end) / self.widths)))

    def free(self, start, duration):
        """The mean and the standard deviation of the free process."""
        return self._moments(self._near(start) @ self.transition(duration))

    def log_density(self, start, end, duration):
        return np.log(
            self._near(start) @ self.transition(duration) @ (self._near(end) / self.widths)
        )

    def _moments(self, weights):
        mean = np.average(self.grid, weights=weights)
        return mean, np.sqrt(np.average((self.grid - mean) ** 2, weights=weights))


def ou_bridge(kappa, mu, sigma, start, end, duration, fraction=0.5):
    """The mean and the standard deviation of an Ornstein–Uhlenbeck bridge, in closed form."""
    before, after = np.sinh(kappa * duration * fraction), np.sinh(kappa * duration * (1 - fraction))
    whole = np.sinh(kappa * duration)
    mean = mu + ((start - mu) * after + (end - mu) * before) / whole
    return mean, sigma * np.sqrt(before * after / (kappa * whole))


def square_root_likelihood(kappa, mu, sigma, data):
    start, end = data.end_points()
    decay = np.exp(-kappa * data.durations)
    scale = sigma**2 * (1 - decay) / (4 * kappa)
    return stats.ncx2.logpdf(
        end, 4 * kappa * mu / sigma**2, start * decay / scale, scale=scale
    ).sum()


def errors(draws, truth):
    """The errors of the mean and of the standard deviation, in true standard deviations."""
    draws, (mean, spread) = np.asarray(draws, float), truth
    return np.array([(draws.mean() - mean) / spread, draws.std() / spread - 1])


def kalman(kappa, mu, sigma, tau, values, integrated, gap=1.0):
    """The log-likelihood of evenly spaced OU data with errors, from the stationary law.

    Also the mean and the variance of the last state given them all.
    """
    decay, stationary = np.exp(-kappa * gap), sigma**2 / (2 * kappa)
    carry, noise = (1 - decay) / kappa, stationary * (1 - decay**2)
    cross, own = sigma**2 * carry**2 / 2, (sigma**2 * (gap - 2 * carry) + noise) / kappa**2
    if not integrated:
        carry, cross, own, gap = decay, noise, noise, 1
    mean, variance, total = 0, stationary, 0
    for value in values:
        surprise, spread = value - mu * gap - carry * mean, carry**2 * variance + own + tau**2
        shared = decay * carry * variance + cross
        total -= (surprise**2 / spread + np.log(2 * np.pi * spread)) / 2
        mean = decay * mean + shared / spread * surprise
        variance = decay**2 * variance + noise - shared**2 / spread
    return total, mu + mean, variance


def maximum(log_likelihood, start):
    """The maximum of a function of a few parameters, and its standard errors."""
    best = optimize.minimize(
        lambda point: -log_likelihood(point), start, method="Nelder-Mead", options={"xatol": 1e-7}
    ).x
    steps = np.diag(1e-3 * np.abs(best))
    signs = [(a, b) for a in (1, -1) for b in (1, -1)]
    hessian = [
        [sum(a * b * log_likelihood(best + a * u + b * v) for a, b in signs) / 4 for v in steps]
        for u in steps
    ]
    return best, np.diag(steps) * np.sqrt(np.diag(np.linalg.inv(-np.array(hessian))))


def ou_likelihood(kappa, mu, sigma, data):
    (start, end), decay = data.end_points(), np.exp(-kappa * data.durations)
    spread = sigma * np.sqrt((1 - decay**2) / (2 * kappa))
    return stats.norm.logpdf(end, mu + (start - mu) * decay, spread).sum(-1)


def slopes(function, point):
    steps = 1e-5 * np.eye(len(point))
    return np.array([function(point + step) - function(point - step) for step in steps]) / 2e-5


def posterior_moments(log_density, *axes):
    """The mean and the standard deviation of each parameter, by a sum over a grid."""
    grids = np.meshgrid(*axes, indexing="ij")
    heights = log_density(*(grid[..., None] for grid in grids))
    weights = np.exp(heights - heights.max())
    means = [np.average(grid, weights=weights) for grid in grids]
    return [
        (mean, np.sqrt(np.average((grid - mean) ** 2, weights=weights)))
        for mean, grid in zip(means, grids, strict=True)
    ]
