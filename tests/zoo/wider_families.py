"""Families on a changed clock, or with vector states. Each case holds its own oracle.

An oracle works on `base(x)`, and gives a law as `Truth`. Times count from the case's `origin`.
"""

import zlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from changing_cases import Spring, heston_log_densities, spring_law, square_root_law
from scipy import stats

import jaxbridge as jb
from zoo import families, laws
from zoo.families import log_uniform

PATHS = 40_000  # of a simulation that serves as an oracle


class Truth(NamedTuple):
    mean: np.ndarray
    root: np.ndarray  # the Cholesky factor of the covariance
    kurtosis: np.ndarray  # of each coordinate, once `root` has whitened them
    count: float = np.inf  # of the draws that it rests on


def summary(points, weights=None):
    mean = np.average(points, 0, weights)
    root = np.linalg.cholesky(np.cov(points.T, aweights=weights, bias=True))
    white = np.linalg.solve(root, (points - mean).T)
    count = len(points) if weights is None else np.inf
    return Truth(mean, root, np.average(white**4, 1, weights), count)


def _scalar(mean, spread, kurtosis):
    return Truth(np.array([mean]), np.array([[spread]]), np.array([kurtosis]))


class Base:
    verbs = ("simulate", "forecast", "sample_bridges", "log_likelihood")
    bridges = 2000  # draws
    origin, has_covariate = 0.0, False

    def __init__(self, name, seed, dtype):
        self.generator = np.random.default_rng([zlib.crc32(name.encode()), seed])
        self.key, self.dtype = jax.random.key(seed), dtype
        self.clock, self.unit = (self.held(self.between(1e-6, 1e6)) for _ in range(2))
        self.choose()

    def __str__(self):
        fields = ", ".join(f"{name}={value}" for name, value in vars(self.model).items())
        return f"{fields}; from {self.start} at {self.origin}, gap {self.gap}"

    def between(self, low, high):
        return log_uniform(self.generator, low, high)

    def held(self, value):
        return np.asarray(value, self.dtype).astype(float).tolist()

    def paces(self, count):
        """The covariate of each row."""
        return np.ones(count)

    def elapsed(self, times, paces):
        """The time that the oracle's process gets between each of `times` and the next."""
        return np.diff(times) * paces[: len(times) - 1]

    def base(self, x):
        return np.asarray(x, float)

    def state(self, z):
        return z

    def log_slope(self, z):
        return 0.0


# Changes of clock


class _Paced:
    """A model run at the pace u["pace"] × (1 + swing × sin(frequency × (t − origin) + phase))."""

    def pace(self, t, u):
        angle = self.frequency * (t - self.origin) + self.phase
        return u["pace"] * (1 + self.swing * jnp.sin(angle))

    def drift(self, x, t, u):
        return self.pace(t, u) * super().drift(x)

    def diffusion(self, x, t, u):
        return jnp.sqrt(self.pace(t, u)) * super().diffusion(x)


def _paced(model):
    class Paced(_Paced, model):
        origin: float
        frequency: float
        phase: float
        swing: float

    return Paced


PacedSquareRoot = _paced(families.SquareRoot)
PacedTwoWells = _paced(families.TwoWells)
PacedSpring = _paced(Spring)


class _Clocked(Base):
    has_covariate = True

    def wave(self):
        furthest = 1e4 if self.dtype == np.float32 else 1e9
        self.origin = self.held(self.gap * self.between(10, furthest))
        self.frequency = self.held(2 * np.pi / (self.gap * self.between(0.05, 5)))
        self.phase, self.swing = self.held(self.generator.uniform([0, 0.3], [2 * np.pi, 0.95]))
        return {name: getattr(self, name) for name in ("origin", "frequency", "phase", "swing")}

    def paces(self, count):
        return np.array(self.held(2 ** self.generator.uniform(-1, 1, count)))

    def elapsed(self, times, paces):
        times = np.asarray(times)
        readings = times - self.swing * np.cos(self.frequency * times + self.phase) / self.frequency
        return super().elapsed(readings, paces)


class _ClockedScalar(_Clocked):
    bridges = 5000

    def begin(self, law, mu, sigma, start):
        self.law = law(*self.held([1 / self.clock, mu, sigma / self.clock**0.5]))
        scales = {"unit": self.unit, "level": 0.0, "power": 1.0}
        self.model = self.paced(**self.law._asdict(), **scales, **self.wave())
        self.start = self.held(self.state(self.law.nearest(start)))

    def base(self, x):
        return np.asarray(x, float) / self.unit

    def state(self, z):
        return z * self.unit

    def log_slope(self, z):
        return np.log(self.unit)

    def free(self, time):
        return _scalar(*self.law.free(self.base(self.start), time))

    def bridge(self, end, before, after):
        return _scalar(*self.law.bridge(self.base(self.start), end, before, after))

    def draw(self, z, time):
        return self.law.draw(self.generator, z, time)

    def log_density(self, start, end, time):
        return self.law.log_density(start, end, time)


class ClockedSquareRoot(_ClockedScalar):
    """Paths touch zero below 2 degrees of freedom, which is in over half the cases."""

    paced = PacedSquareRoot

    def choose(self):
        self.gap = self.held(self.clock * self.between(0.03, 5))
        sigma = 2 / self.between(0.5, 6) ** 0.5
        self.begin(laws.SquareRoot, 1.0, sigma, self.between(0.1, 4))


class ClockedTwoWells(_ClockedScalar):
    paced = PacedTwoWells

    def choose(self):
        self.gap = self.held(self.clock * self.between(0.5, 10))
        self.begin(laws.TwoWells, *families.FAMILIES["two-wells"].draw(self.generator))

    def bridge(self, end, before, after):
        grid, start = self.law.grid, self.base(self.start)
        heights = self.log_density(start, grid, before) + self.log_density(grid, end, after)
        return _scalar(*laws.moments(grid, np.exp(heights - heights.max()) * np.gradient(grid)))


# Singular noise


class SinhSpring(jb.VectorDiffusion):
    """The sinh of each coordinate of a spring, in units. The noise is one column."""

    stiffness: float = jb.positive()
    damping: float = jb.positive()
    sigma: float = jb.positive()
    unit: float
    clock: float

    def drift(self, x):
        v = x / jnp.stack([self.unit, self.unit / self.clock])
        z, stretch = jnp.arcsinh(v), jnp.sqrt(1 + v**2)
        pull = -self.stiffness * z[0] - self.damping * z[1]
        push = (stretch[1] * pull + self.sigma**2 * v[1] / 2) / self.clock
        return self.unit / self.clock * jnp.stack([stretch[0] * z[1], push])

    def diffusion(self, x):
        size = jnp.sqrt(1 + (x[1] * self.clock / self.unit) ** 2) * self.unit / self.clock**1.5
        return jnp.stack([0 * size, self.sigma * size])[:, None]


class SpringCase(Base):
    """The oracle's spring has a stiffness of 1, or of 0, and its time is in units of `clock`."""

    bridges, stiffness, gaps, level = 20_000, 1.0, (0.01, 30), 0.0

    def choose(self):
        damping = self.between(0.1, 5)
        self.parameters = self.stiffness, damping, self.between(0.2, 0.8) * (2 * damping) ** 0.5
        self.gap = self.held(self.clock * self.between(*self.gaps))
        self.units = self.unit / np.array([1, self.clock])
        self.model = self.build()
        self.start = self.held(self.state(self.generator.normal(size=2)))

    def in_units(self):
        scales = [self.clock**-2, 1 / self.clock, self.unit / self.clock**1.5]
        return self.held(np.multiply(self.parameters, scales))

    def build(self):
        return Spring(*self.in_units())

    def base(self, x):
        return (np.asarray(x, float) - self.level) / self.units

    def state(self, z):
        return self.level + self.units * z

    def log_slope(self, z):
        return np.log(self.units).sum()

    def law(self, time):
        """Van Loan's matrix loses its digits over a long time, so a short one is doubled."""
        flow, covariance = spring_law(self.parameters, time / self.clock / 256)
        for _ in range(8):
            flow, covariance = flow @ flow, covariance + flow @ covariance @ flow.T
        return flow, covariance

    def free(self, time):
        flow, covariance = self.law(time)
        return Truth(flow @ self.base(self.start), np.linalg.cholesky(covariance), np.full(2, 3))

    def bridge(self, end, before, after):
        (early, first), (late, second) = self.law(before), self.law(after)
        mean = early @ self.base(self.start)
        gain = first @ late.T @ np.linalg.inv(second + late @ first @ late.T)
        root = np.linalg.cholesky(first - gain @ late @ first)
        return Truth(mean + gain @ (end - late @ mean), root, np.full(2, 3))

    def draw(self, z, time):
        flow, covariance = self.law(time)
        return flow @ z + np.linalg.cholesky(covariance) @ self.generator.normal(size=2)

    def log_density(self, start, end, time):
        flow, covariance = self.law(time)
        root = np.linalg.cholesky(covariance)
        white = np.linalg.solve(root, end - flow @ start)
        return np.sum(stats.norm.logpdf(white) - np.log(np.diag(root)))


class IntegratedCase(SpringCase):
    stiffness = 0.0

    def build(self):
        spread = self.law(self.gap)[1][0, 0] ** 0.5
        self.level = np.array([self.unit * spread * self.between(1, 1e4), 0])
        return jb.models.IntegratedOrnsteinUhlenbeck(*self.in_units()[1:])


class SinhSpringCase(SpringCase):
    bridges, gaps = 2000, (0.1, 3)

    def build(self):
        return SinhSpring(*self.held(self.parameters), self.unit, self.clock)

    def base(self, x):
        return np.arcsinh(super().base(x))

    def state(self, z):
        return super().state(np.sinh(z))

    def log_slope(self, z):
        return np.log(self.units * np.cosh(z)).sum()


class ClockedSpring(_Clocked, SpringCase):
    bridges, gaps, paced = 2000, (0.1, 3), PacedSpring

    def build(self):
        return self.paced(*self.in_units(), **self.wave())


# The built-in nonlinear models


class HestonCase(Base):
    ratios = (1.2, 8)  # of 2κθ to ξ². Feller's condition is that it is at least 1

    def choose(self):
        kappa, theta = 1 / self.clock, self.between(0.003, 0.1) / self.clock
        xi = (2 * kappa * theta / self.between(*self.ratios)) ** 0.5
        rho = self.generator.uniform(-0.9, 0.5)
        self.parameters = self.held([0.05 / self.clock, kappa, theta, xi, rho])
        self.model = jb.models.Heston(*self.parameters)
        self.gap = self.held(self.clock * self.between(0.02, 1.5))
        self.start = self.held([self.generator.uniform(0, 8), theta * self.between(0.2, 3)])

    def paths(self, z, time, count, steps=32):
        """The variance is exact. So is the price given its integral, a sum of trapezia."""
        mu, kappa, theta, xi, rho = self.parameters
        scale = xi**2 * -np.expm1(-kappa * time / steps) / (4 * kappa)
        variance, integral = np.full(count, z[1]), 0
        for _ in range(steps):
            shift = variance * np.exp(-kappa * time / steps) / scale
            after = scale * self.generator.noncentral_chisquare(4 * kappa * theta / xi**2, shift)
            variance, integral = after, integral + (variance + after) * time / (2 * steps)
        shared = rho / xi * (variance - z[1] - kappa * (theta * time - integral))
        own = np.sqrt((1 - rho**2) * integral) * self.generator.normal(size=count)
        return np.stack([z[0] + mu * time - integral / 2 + shared + own, variance], 1)

    def free(self, time):
        return summary(self.paths(self.start, time, PATHS))

    def draw(self, z, time):
        return self.paths(z, time, 1)[0]

    def log_density(self, start, end, time):
        return heston_log_densities(self.parameters, np.array([start, end]), time)[0]

    def bridge(self, end, before, after):
        """A quadrature of two Fourier densities, which must add up to a third."""
        (mu, kappa, theta, xi, rho), start = self.parameters, np.array(self.start)
        ends = [square_root_law((kappa, theta, xi), z[1], before) for z in (start, end)]
        low, high = min(law.ppf(1e-6) for law in ends), max(law.isf(1e-6) for law in ends)
        power, middles = max(2, xi**2 / (kappa * theta)), (np.arange(40)[:, None] + 0.5) / 40
        variance = low + (high - low) * middles**power
        first, second = (
            time * ((z[1] + variance + np.sqrt(z[1] * variance)) / 3 + xi**2 * time / 12)
            for z, time in ((start, before), (end, after))
        )
        rest = end[0] - start[0] - rho / xi * (end[1] - start[1])
        rest -= (mu - rho / xi * kappa * theta) * (before + after)
        centre = start[0] + (mu - rho / xi * kappa * theta) * before
        centre += rho / xi * (variance - start[1]) + rest * first / (first + second)
        spacing = 0.5 * np.sqrt((1 - rho**2) * first * second / (first + second))
        prices = centre + spacing * np.arange(-12, 13)
        points = np.stack(np.broadcast_arrays(prices, variance), -1).reshape(-1, 2)
        cells = spacing * (high - low) * power * middles ** (power - 1) / len(middles)

        def heights(pair, time):
            rows = np.stack(np.broadcast_arrays(*pair), 1).reshape(-1, 2)
            with np.errstate(all="ignore"):
                return heston_log_densities(self.parameters, rows, time)[::2]

        total = heights((start, points), before) + heights((points, end), after)
        total -= self.log_density(start, end, before + after)
        weights = np.nan_to_num(np.exp(total)) * np.repeat(cells, prices.shape[1])
        assert abs(weights.sum() - 1) < 0.01, f"The oracle's mass is {weights.sum()}."
        return summary(points, weights)


class TouchingHestonCase(HestonCase):
    ratios = (0.3, 0.95)


class _Simulated(Base):
    """Heun's method, which has weak order 2 since the noise is constant on `base(x)`."""

    verbs = ("simulate", "forecast")

    def free(self, time):
        count = max(int(time / self.step), 30)
        step, z = time / count, np.repeat(self.base(self.start)[:, None], PATHS // 2, 1)
        for _ in range(count):
            shock = np.c_[self.noise] * step**0.5 * self.generator.normal(size=z.shape)
            slope = self.drift(*z)
            z = z + shock + step / 2 * (slope + self.drift(*(z + step * slope + shock)))
        return summary(z.T)


class FitzHughNagumoCase(_Simulated):
    def choose(self):
        ranges = (0.05, 0.3), (1.2, 2), (0.3, 1.4), (0.1, 0.6)
        self.parameters = self.held([self.between(*ends) for ends in ranges])
        self.model = jb.models.FitzHughNagumo(*self.parameters)
        self.noise, self.step = [0, self.parameters[3]], self.parameters[0] / 25
        self.gap = self.held(self.between(0.05, 1))
        self.start = self.held(self.generator.uniform(-1, 1, 2))

    def drift(self, v, u):
        epsilon, gamma, beta, _ = self.parameters
        return np.array([(v - v * v * v - u) / epsilon, gamma * v - u + beta])


class LorenzCase(_Simulated):
    step = 1e-3

    def choose(self):
        self.rho, noise = self.held([self.between(15, 35), self.between(0.5, 5)])
        self.model, self.noise = jb.models.Lorenz63(rho=self.rho, noise=noise), [noise] * 3
        self.gap, x = self.held(self.between(0.02, 0.4)), self.generator.uniform(-12, 12)
        self.start = self.held(self.generator.normal([x, x, self.rho - 4], 3))

    def drift(self, x, y, z):
        return np.array([10 * (y - x), x * (self.rho - z) - y, x * y - 8 / 3 * z])


class LotkaVolterraCase(_Simulated):
    def choose(self):
        self.rates = np.array([self.between(0.5, 2), self.between(0.5, 2)]) / self.clock
        self.noise = np.array([self.between(0.05, 0.6), self.between(0.05, 0.6)]) / self.clock**0.5
        self.units = self.unit * np.array([1, self.between(1e-3, 1)])  # the equilibrium
        (alpha, gamma), (prey, predators) = self.rates, self.units
        parameters = [alpha, alpha / predators, gamma, gamma / prey, *self.noise]
        self.model = jb.models.LotkaVolterra(*self.held(parameters))
        self.gap, self.step = self.held(self.clock * self.between(0.05, 3)), self.clock / 100
        self.start = self.held(self.units * np.exp(self.generator.uniform(-1.5, 1.5, 2)))

    def base(self, x):
        return np.log(np.asarray(x, float) / self.units)

    def drift(self, x, y):
        growth = np.c_[self.rates] * np.array([-np.expm1(y), np.expm1(x)])
        return growth - np.c_[self.noise] ** 2 / 2


WIDER = {
    "clocked-square-root": ClockedSquareRoot,
    "clocked-two-wells": ClockedTwoWells,
    "clocked-spring": ClockedSpring,
    "integrated-ou": IntegratedCase,
    "spring": SpringCase,
    "sinh-spring": SinhSpringCase,
    "heston": HestonCase,
    "touching-heston": TouchingHestonCase,
    "fitzhugh-nagumo": FitzHughNagumoCase,
    "lorenz": LorenzCase,
    "lotka-volterra": LotkaVolterraCase,
}
