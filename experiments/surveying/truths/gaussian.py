"""Linear models, and their images under the hyperbolic sine."""

import itertools

import numpy as np
from scipy import stats

from surveying.family import Family


class Gaussian(Family):
    """dZ = −rate (Z − level) dt + σ dW, at uneven times. A point of the plane is a complex number.

    The first parameter is the real part of the rate, and the last is σ.
    """

    gap = 0.5
    ends = (0.0, 1.0)
    is_planar = is_warped = False

    def rate(self, params):
        return params[0]

    def track(self, params, time, rain):
        """Any solution of the equation without its noise."""
        return params[1]

    def flatten(self, states, xp=np):
        return xp.arcsinh(states) if self.is_warped else states

    def _point(self, state):
        flat = self.flatten(np.asarray(state, float))
        return flat @ np.array([1, 1j]) if self.is_planar else flat

    def _pair(self, mean, variance):
        if self.is_planar:
            return np.stack([mean.real, mean.imag], -1), np.sqrt(variance)[..., None]
        return mean, np.sqrt(variance)

    def _step(self, params, start, time, gap, rain):
        flow = np.exp(-self.rate(params) * gap)
        mean = self.track(params, time + gap, rain) + flow * (
            start - self.track(params, time, rain)
        )
        return mean, params[-1] ** 2 * -np.expm1(-2 * params[0] * gap) / (2 * params[0])

    def _middle(self, params, start, time, gap, rain, end):
        middle, half = self._step(params, start, time, gap / 2, rain)
        last, whole = self._step(params, start, time, gap, rain)
        gain = half / whole * np.conj(np.exp(-self.rate(params) * gap / 2))
        return self._pair(middle + gain * (end - last), half - np.abs(gain) ** 2 * whole)

    def draw(self, rows):
        gaps = self.gap * self.random.uniform(0.5, 1.5, rows - 1)
        self.times, self.rain = np.append(0, gaps.cumsum()), self.random.uniform(0, 1, rows)
        if self.inputs:
            self.covariates = {"rain": self.rain}
        intervals = self.times[:-1], gaps, self.rain[:-1]
        shifts, variances = self._step(self.params, 0, *intervals)
        shocks = self.random.normal(size=(rows - 1, 2)) @ [1, 1j if self.is_planar else 0]
        flows = np.exp(-self.rate(self.params) * gaps)
        steps = zip(flows.tolist(), (shifts + variances**0.5 * shocks).tolist(), strict=True)
        states = itertools.accumulate(steps, lambda z, step: step[0] * z + step[1], initial=0.0)
        self.points = np.array(list(states))
        self.intervals = self.points[:-1], *intervals
        flat = self._pair(self.points, 1.0)[0]
        self.values = np.sinh(flat) if self.is_warped else flat
        self.log_stretch = np.log(np.cosh(flat[1:])).sum() if self.is_warped else 0

    def log_likelihood(self, params):
        mean, variance = self._step(params, *self.intervals)
        constants = (1 + self.is_planar) * np.log(2 * np.pi * variance)
        squares = np.abs(self.points[1:] - mean) ** 2 / variance
        return -np.sum(squares + constants) / 2 - self.log_stretch

    def free(self, params, duration):
        rain = self.inputs and self.inputs["rain"]
        return self._pair(*self._step(params, self._point(self.ends[0]), 0, duration, rain))

    def bridge(self, params):
        start, end = map(self._point, self.ends)
        return self._middle(params, start, 0, 1, self.inputs and self.inputs["rain"], end)

    def imputed(self):
        return self._middle(self.params, *self.intervals, self.points[1:])

    def ahead(self, duration):
        last = self.points[-1], self.times[-1], duration, self.rain[-1]
        return self._pair(*self._step(self.params, *last))

    def uniforms(self):
        mean, variance = self._step(self.params, *self.intervals)
        return (stats.norm.cdf((self.points[1:] - mean).real / variance**0.5),) * 2
