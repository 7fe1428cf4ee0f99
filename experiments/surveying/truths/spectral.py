"""Nonlinear scalar models, by the eigenfunctions of their generators."""

import numpy as np
from hidden_cases import moments

from surveying.family import Family


class Spectrum:
    """Of dZ = −U′(Z) dt + σ dW, in a basis of sines. Its error falls faster than any power.

    With h = exp(−U/σ²), the transition density is h(y)/h(x) times the kernel of the symmetric
    operator −σ²∂²/2 + (U′²/σ² − U″)/2.
    """

    def __init__(self, potential, sigma, box, size=160):
        self.grid, self.width = np.linspace(*box, size + 2, retstep=True)
        self.grid, self.box = self.grid[1:-1], box
        self.waves = np.pi * np.arange(1, size + 1) / (box[1] - box[0])
        self.log_root = lambda z: -potential(z) / sigma**2
        step = 0.01  # differences of order 4, since smaller steps would leave rounding noise
        near = np.array([potential(self.grid + step * place) for place in range(-2, 3)])
        slope, bend = np.array([[1, -8, 0, 8, -1], [-1, 16, -30, 16, -1]]) @ near / 12
        field = ((slope / step / sigma) ** 2 - bend / step**2) / 2
        sines = self._sines(self.grid)
        matrix = np.diag((sigma * self.waves) ** 2 / 2) + self.width * (sines.T * field) @ sines
        self.rates, self.vectors = np.linalg.eigh(matrix)
        self.on_grid = sines @ self.vectors

    def _sines(self, z):
        low, high = self.box
        return np.sqrt(2 / (high - low)) * np.sin(np.multiply.outer(z - low, self.waves))

    def modes(self, z):
        return self._sines(z) @ self.vectors

    def kernel(self, z, time):
        """From each point to the grid. What is lost in rounding is set to zero."""
        found = self.modes(z) * np.exp(-np.multiply.outer(time, self.rates)) @ self.on_grid.T
        return np.where(found > 1e-11, found, 0)

    def chances(self, z, time):
        lift = self.log_root(self.grid) - self.log_root(np.asarray(z))[..., None]
        return self.kernel(z, time) * np.exp(np.minimum(lift, 50)) * self.width

    def middle(self, start, end, time):
        weights = self.kernel(start, time / 2) * self.kernel(end, time / 2)
        return moments(self.grid, weights / weights.sum(-1, keepdims=True))

    def log_density(self, series, gaps):
        """Of each value given the one before, summed."""
        modes = self.modes(series)
        kernels = np.sum(modes[:-1] * modes[1:] * np.exp(-np.outer(gaps, self.rates)), 1)
        return np.log(kernels).sum() + self.log_root(series[-1]) - self.log_root(series[0])


def run_chain(random, first, step, rows):
    """The cells of a Markov chain."""
    levels, cells = step.cumsum(1), [first]
    for uniform in random.random(rows - 1):
        cells.append(levels[cells[-1]].searchsorted(uniform * levels[cells[-1], -1]))
    return np.array(cells)


class Spectral(Family):
    """Subclasses give `potential(params, z)`, and a `box` that paths do not leave."""

    gap = 0.5
    ends = (0.0, 1.0)
    is_warped = False

    def spectrum(self, params):
        sigma = self.fields(params)["sigma"]
        return Spectrum(lambda z: self.potential(params, z), sigma, self.box)

    def flatten(self, states, xp=np):
        return xp.arcsinh(states) if self.is_warped else states

    def draw(self, rows):
        self.truth = truth = self.spectrum(self.params)
        first = truth.log_root(truth.grid).argmax()
        cells = run_chain(self.random, first, truth.chances(truth.grid, self.gap), rows)
        self.points = truth.grid[cells] + truth.width * self.random.uniform(-0.5, 0.5, rows)
        self.times = self.gap * np.arange(rows)
        self.values = np.sinh(self.points) if self.is_warped else self.points

    def log_likelihood(self, params):
        stretch = np.log(np.cosh(self.points[1:])).sum() if self.is_warped else 0
        return self.spectrum(params).log_density(self.points, np.diff(self.times)) - stretch

    def free(self, params, duration):
        truth = self.spectrum(params)
        return moments(truth.grid, truth.chances(self.flatten(self.ends[0]), duration))

    def bridge(self, params):
        return self.spectrum(params).middle(*map(self.flatten, self.ends), 1.0)

    def imputed(self):
        return self.truth.middle(self.points[:-1], self.points[1:], np.diff(self.times))

    def ahead(self, duration):
        return moments(self.truth.grid, self.truth.chances(self.points[-1], duration))

    def uniforms(self):
        below = np.subtract.outer(self.points[1:], self.truth.grid) / self.truth.width + 0.5
        return ((self.truth.chances(self.points[:-1], self.gap) * below.clip(0, 1)).sum(1),) * 2
