"""Nonlinear models in the plane with constant noise, by their forward equation on a grid."""

import itertools

import numpy as np
from hidden_cases import moments
from scipy import linalg, special

from surveying.family import Family

ORDER = 16  # of the central differences


def euler_series(random, drift, noise, start, gap, rows, substeps=100):
    states, step = [state := np.array(start, float)], gap / substeps
    for _ in range(rows - 1):
        for _ in range(substeps):
            state = (
                state + drift(state) * step + noise * step**0.5 * random.normal(size=state.shape)
            )
        states.append(state)
    return np.array(states)


class Planar(Family):
    """Subclasses give `drift(params, x)` with the coordinates first, `noise(params)` and `reach`.

    A law is its cells' chances, which are interpolated by sinc functions.
    """

    gap, size = 0.3, 64

    def draw(self, rows):
        self.axis, self.width = np.linspace(-self.reach, self.reach, self.size, retstep=True)
        self.times = self.gap * np.arange(rows)
        terms = (lambda x: self.drift(self.params, x)), self.noise(self.params)
        self.values = euler_series(self.random, *terms, [0, 0], self.gap, rows)

    def at(self, points):
        """A window shortens the tails, since what the edge cuts off them would drift inwards."""
        cells = (points[..., None] - self.axis) / self.width
        first, second = np.moveaxis(np.sinc(cells) * np.exp(-(cells**2) / 16), -2, 0)
        return first[..., :, None] * second[..., None, :]

    def moved(self, params, laws, duration, backward=False):
        """By the classical rule of Runge and Kutta, in steps that keep it stable."""
        lags = np.arange(1, self.size)
        slopes = (-1.0) ** lags / lags * special.comb(ORDER, ORDER // 2 + lags)
        slopes /= special.comb(ORDER, ORDER // 2)
        bends = -2 * slopes / lags
        first = linalg.toeplitz(np.append(0, slopes), np.append(0, -slopes)) / self.width
        second = linalg.toeplitz(np.append(-2 * bends.sum(), bends)) / self.width**2
        drift = self.drift(params, np.array(np.meshgrid(self.axis, self.axis, indexing="ij")))
        halves, wave = self.noise(params) ** 2 / 2, np.pi / self.width

        def rate(f):
            spreading = halves[0] * second @ f + f @ (halves[1] * second)
            if backward:
                return spreading + drift[0] * (first @ f) + drift[1] * (f @ first.T)
            return spreading - first @ (drift[0] * f) - (drift[1] * f) @ first.T

        count = int(
            duration * np.hypot(halves.sum() * wave**2, abs(drift).sum(0).max() * wave) / 2.4
        )
        for _ in range(count + 1):
            inner = laws
            for order in (4, 3, 2, 1):  # Horner's form of that rule, for a linear equation
                inner = laws + duration / (count + 1) / order * rate(inner)
            laws = inner
        return laws

    def log_likelihood(self, params):
        pairs = itertools.pairwise(self.at(self.values))
        chances = [np.vdot(self.moved(params, start, self.gap), end) for start, end in pairs]
        return np.log(np.divide(chances, self.width**2)).sum()

    def middle_law(self, duration):
        start, end = self.at(np.array(self.ends))
        weights = self.moved(self.params, start, duration / 2)
        weights *= self.moved(self.params, end, duration / 2, backward=True)
        return moments(self.axis, np.array([weights.sum(1), weights.sum(0)]) / weights.sum())
