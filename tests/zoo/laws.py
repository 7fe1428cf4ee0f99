"""The processes that the zoo is built from, with their transition laws in NumPy and SciPy."""

import functools
from typing import NamedTuple

import numpy as np
from oracle import BirthDeath
from scipy import linalg, special, stats


def moments(points, weights):
    """The mean, the standard deviation and the kurtosis."""
    mean = np.average(points, weights=weights)
    second, fourth = (np.average((points - mean) ** power, weights=weights) for power in (2, 4))
    return mean, np.sqrt(second), fourth / second**2


class ClosedForm:
    """A law with `log_density`, `draw` and `free` in closed form. A bridge is a quadrature."""

    lower = -np.inf

    def bridge(self, start, end, before, after):
        def log_weight(z):
            return self.log_density(start, z, before) + self.log_density(z, end, after)

        spread = self.free(max(start, end), before + after)[1]
        centre = self.free(start, before)[0]
        low, high = min(start, end, centre) - 15 * spread, max(start, end, centre) + 15 * spread
        for _ in range(4):  # each pass narrows the range to where the mass is
            low = max(low, self.lower)
            # Beside a bound the density may have a pole, which cells that crowd there tame.
            power = 1 if low > self.lower else self.crowding
            edges = np.linspace(0, 1, 20_001)
            middles = (edges[1:] + edges[:-1]) / 2
            points = low + (high - low) * np.maximum(middles**power, 1e-200)
            heights = np.nan_to_num(log_weight(points), nan=-np.inf)
            heights += np.log(np.maximum(middles**power, 1e-200) / middles)
            kept = np.flatnonzero(heights > heights.max() - 40)
            cuts = low + (high - low) * edges**power
            low, high = cuts[max(kept[0] - 1, 0)], cuts[min(kept[-1] + 2, len(cuts) - 1)]
        return moments(points, np.exp(heights - heights.max()))

    def nearest(self, z):
        return z


def _log_bessel(index, z):
    """log(exp(−z) I(z)). SciPy underflows for a large index, where Debye's expansion holds."""
    if index < 200:
        large = -np.log(2 * np.pi * z) / 2 - (4 * index**2 - 1) / (8 * z)
        small = index * np.log(z / 2) - special.gammaln(index + 1) - z + z**2 / (4 * index + 4)
        with np.errstate(all="ignore"):
            own = np.log(special.ive(index, z))
        return np.where(z > 1e8, large, np.where(np.isfinite(own), own, small))
    root = np.hypot(index, z)
    share = (index / root) ** 2
    terms = (3 - 5 * share) / (24 * root) + (81 - 462 * share + 385 * share**2) / (1152 * root**2)
    exponent = index**2 / (root + z) - index * np.arcsinh(index / z)
    return exponent - np.log(2 * np.pi * root) / 2 + np.log1p(terms)


class _Three(NamedTuple):
    kappa: float
    mu: float
    sigma: float


class Linear(_Three, ClosedForm):
    """dZ = κ(μ − Z) dt + σ dW."""

    def free(self, start, time):
        mean = start + (start - self.mu) * np.expm1(-self.kappa * time)
        return mean, self.sigma * np.sqrt(-np.expm1(-2 * self.kappa * time) / (2 * self.kappa)), 3

    def log_density(self, start, end, time):
        return stats.norm.logpdf(end, *self.free(start, time)[:2])

    def draw(self, generator, start, time):
        return generator.normal(*self.free(start, time)[:2])


class SquareRoot(_Three, ClosedForm):
    """dZ = κ(μ − Z) dt + σ√Z dW, which zero reflects."""

    lower = 0.0

    @property
    def degrees(self):
        return 4 * self.kappa * self.mu / self.sigma**2

    @property
    def crowding(self):
        return max(2, 4 / self.degrees)

    def _chi_square(self, start, time):
        scale = self.sigma**2 * -np.expm1(-self.kappa * time) / (4 * self.kappa)
        return start * np.exp(-self.kappa * time) / scale, scale

    def free(self, start, time):
        shift, scale = self._chi_square(start, time)
        variance = 2 * self.degrees + 4 * shift
        kurtosis = 3 + 48 * (self.degrees + 4 * shift) / variance**2
        return scale * (self.degrees + shift), scale * np.sqrt(variance), kurtosis

    def log_density(self, start, end, time):
        (shift, scale), index = self._chi_square(start, time), self.degrees / 2 - 1
        before, after = np.sqrt(shift), np.sqrt(end / scale)
        bessel = _log_bessel(self._order(index), before * after)
        tilt = index * np.log(after / before) - (before - after) ** 2 / 2
        return tilt + bessel - np.log(2 * scale)

    def _order(self, index):
        return index

    def draw(self, generator, start, time):
        shift, scale = self._chi_square(start, time)
        return scale * generator.noncentral_chisquare(self.degrees, shift)


class Branching(SquareRoot):
    """dZ = −κZ dt + σ√Z dW, which zero absorbs. It makes no use of μ, and κ may be negative."""

    degrees, crowding = 0.0, 2

    def _order(self, index):
        return 1.0

    def draw(self, generator, start, time):
        """Given that it survives."""
        shift, scale = self._chi_square(start, time)
        first = -np.log1p(generator.uniform() * np.expm1(-shift / 2))
        return 2 * scale * generator.gamma(1 + generator.poisson(max(shift / 2 - first, 0)))


class _Reflected(ClosedForm):
    lower, crowding = 0.0, 1

    def _table(self, start, time):
        centre, spread = self._unreflected(start, time)
        edges = np.linspace(max(centre - 12 * spread, 0), max(centre, 0) + 12 * spread, 20_001)
        points = (edges[1:] + edges[:-1]) / 2
        return edges, points, np.exp(self.log_density(start, points, time))

    def free(self, start, time):
        return moments(*self._table(start, time)[1:])

    def draw(self, generator, start, time):
        edges, _, weights = self._table(start, time)
        levels = np.append(0, np.cumsum(weights))
        return np.interp(generator.uniform() * levels[-1], levels, edges)


class Folded(_Three, _Reflected):
    """The size of dZ = −κZ dt + σ dW. It makes no use of μ."""

    def _unreflected(self, start, time):
        return Linear(self.kappa, 0, self.sigma).free(start, time)[:2]

    def log_density(self, start, end, time):
        law = Linear(self.kappa, 0, self.sigma)
        return np.logaddexp(law.log_density(start, end, time), law.log_density(start, -end, time))


class Queue(_Three, _Reflected):
    """dZ = −κ dt + σ dW, reflected at zero. It makes no use of μ."""

    def _unreflected(self, start, time):
        return start - self.kappa * time, self.sigma * np.sqrt(time)

    def log_density(self, start, end, time):
        (centre, spread), rate = self._unreflected(start, time), 2 * self.kappa / self.sigma**2
        mirrored = np.logaddexp(
            stats.norm.logpdf(-end, centre, spread),
            np.log(rate) + stats.norm.logcdf(-end, centre, spread),
        )
        return np.logaddexp(stats.norm.logpdf(end, centre, spread), mirrored - rate * end)


class _OnAGrid:
    """A law from the birth–death chain. States are nodes, so that nothing is interpolated."""

    def _index(self, z):
        return np.abs(np.subtract.outer(z, self.grid)).argmin(-1)

    def nearest(self, z):
        return self.grid[self._index(z)]

    def free(self, start, time):
        return moments(self.grid, _transition(self, type(self), time)[self._index(start)])

    def draw(self, generator, start, time):
        chances = _transition(self, type(self), time)[self._index(start)]
        return generator.choice(self.grid, p=chances / chances.sum())

    def bridge(self, start, end, before, after):
        chain = _chain(self, type(self))  # squaring keeps the digits of a rare crossing
        first = chain.transition(before)
        second = np.linalg.matrix_power(first, round(after / before))
        return moments(self.grid, first[self._index(start)] * second[:, self._index(end)])

    def log_density(self, start, end, time):
        first, last = self._index(start), self._index(end)
        roots, modes = _modes(self, type(self), float(np.mean(time)))
        chances = (
            _above_rounding(np.sum(modes[first] * modes[last], -1)) * roots[last] / roots[first]
        )
        return np.log(chances / _chain(self, type(self)).widths[last])


@functools.lru_cache(4)
def _chain(law, _kind):
    return BirthDeath(law.drift, law.noise, law.grid)


@functools.lru_cache(64)
def _modes(law, kind, time):
    """The roots of the stationary masses, and a factor of the symmetrised transition matrix."""
    generator = _chain(law, kind).generator
    up, down = np.diag(generator, 1), np.diag(generator, -1)
    roots = np.exp(np.append(0, np.cumsum(np.log(up / down))) / 2)
    rates, modes = linalg.eigh_tridiagonal(
        np.diag(generator),
        np.sqrt(up * down),
        False,
        "v",
        (-40 / time, 1 / time),
        lapack_driver="stemr",
    )
    return roots, modes * np.exp(rates * time / 2)


def _above_rounding(chances):
    return np.where(chances > 1e-13, chances, 1e-300)


@functools.lru_cache(4)
def _transition(law, kind, time):
    roots, modes = _modes(law, kind, time)
    return _above_rounding(modes @ modes.T) * roots / roots[:, None]


class TwoWells(_Three, _OnAGrid):
    """dZ = κ(Z − Z³ + μ) dt + σ dW."""

    grid = np.linspace(-2.5, 2.5, 901)

    def drift(self, z):
        return self.kappa * (z - z**3 + self.mu)

    def noise(self, z):
        return np.full_like(z, self.sigma)


class ManyWells(_Three, _OnAGrid):
    """dZ = κ(sin(3Z) − Z/2 + μ) dt + σ√(1 + Z²/4) dW, which has two or three wells."""

    grid = 2 * np.sinh(np.linspace(-2.3, 2.3, 901))

    def drift(self, z):
        return self.kappa * (np.sin(3 * z) - z / 2 + self.mu)

    def noise(self, z):
        return self.sigma * np.sqrt(1 + z**2 / 4)
