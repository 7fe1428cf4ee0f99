"""Families with pulses and switches in time, and with narrow walls in the plane.

A model whose pace pulses is an ordinary one on another clock, so it keeps that one's oracle.
"""

import jax.numpy as jnp
import numpy as np
from changing_cases import Spring
from oracle import BirthDeath
from scipy import special

import jaxbridge as jb
from zoo import families
from zoo.hidden_families import Counts, LogRate
from zoo.wider_families import (
    Base,
    ClockedSpring,
    ClockedSquareRoot,
    ClockedTwoWells,
    Truth,
    summary,
)

# Each shape as a model writes it, and its integral.
SHAPES = {
    "sharp": (lambda z: jnp.where(jnp.abs(z) < 0.5, 1.0, 0.0), lambda z: np.clip(z + 0.5, 0, 1)),
    "smooth": (lambda z: jnp.exp(-(z**2) / 2) / (2 * np.pi) ** 0.5, special.ndtr),
    "switch": (lambda z: jnp.heaviside(z, 0.5), lambda z: np.maximum(z, 0)),
    "ramp": (lambda z: (1 + jnp.tanh(z)) / 2, lambda z: np.logaddexp(0, 2 * z) / 2),
}
STEPS = ("switch", "ramp")


def pulsed(model, shape):
    """In each period the pace has a pulse that is worth `mass` periods, or it steps up by that."""

    class Pulsed(model):
        origin: float
        period: float
        phase: float
        width: float
        mass: float

        def pace(self, t):
            z = ((t - self.origin) / self.period % 1 - self.phase) / self.width
            return 1 + self.mass * SHAPES[shape][0](z) / (1 if shape in STEPS else self.width)

        def drift(self, x, t):
            return self.pace(t) * super().drift(x)

        def diffusion(self, x, t):
            return jnp.sqrt(self.pace(t)) * super().diffusion(x)

    return Pulsed


class _Pulsing:
    has_covariate = False

    def wave(self):
        self.origin = self.held(self.gap * self.between(1, 1e3))
        self.period, self.width = self.gap, self.held(self.between(1e-6, 0.01))
        self.phase, self.mass = self.held(self.generator.uniform([0.1, 0.3], [0.9, 1.5]))
        names = "origin", "period", "phase", "width", "mass"
        return {name: getattr(self, name) for name in names}

    def paces(self, count):
        return np.ones(count)

    def elapsed(self, times, paces):
        def gained(share):
            integral = SHAPES[self.shape][1]((share - self.phase) / self.width)
            return self.mass * integral * (self.width if self.shape in STEPS else 1)

        periods, shares = np.divmod(np.asarray(times) / self.period, 1)
        return self.period * np.diff(periods * (1 + gained(1)) + shares + gained(shares))


class _PulsedCounts(_Pulsing, Counts):
    """The clock is slowed so that a gap is worth as much as without its pulse."""

    def choose(self):
        super().choose()
        self.gap = self.clock
        pulse, plain = self.wave() | {"origin": 0.0}, self.model
        worth = self.elapsed([0, self.period], None)[0] / self.period
        self.model = self.paced(plain.kappa / worth, plain.mu, plain.sigma / worth**0.5, **pulse)


class _Started(LogRate):
    def initial(self):
        return self.mu, self.sigma / jnp.sqrt(2 * self.kappa)


def _family(case, model, shape):
    bases = (case,) if issubclass(case, _Pulsing) else (_Pulsing, case)
    return type(case.__name__, bases, {"shape": shape, "paced": pulsed(model, shape)})


class Walled(jb.VectorDiffusion):
    """An OU process in the plane, with a bell-shaped wall along a slanting line."""

    height: float
    width: float
    angle: float
    unit: float
    clock: float

    def drift(self, x):
        normal = jnp.stack([jnp.cos(self.angle), jnp.sin(self.angle)])
        offset = (normal @ x / self.unit - 0.5) / self.width
        push = self.height * offset / self.width * jnp.exp(-(offset**2) / 2)
        return (self.unit * push * normal - x) / self.clock

    def diffusion(self, x):
        return jnp.full(2, self.unit / jnp.sqrt(self.clock))


class WalledCase(Base):
    """Across the wall the oracle is a fine chain, and along it a normal law."""

    bridges = 1000

    def choose(self):
        height, width = self.held([self.between(1, 4), self.between(0.01, 0.05)])
        angle = self.held(self.generator.uniform(0, 2 * np.pi))
        self.model = Walled(height, width, angle, self.unit, self.clock)
        self.turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        self.gap = self.held(self.clock * self.between(0.1, 0.5))
        self.grid = 0.5 + 5 * width * np.sinh(np.linspace(-1, 1, 601) * np.arcsinh(0.9 / width))

        def drift(x):
            return height * (x - 0.5) / width**2 * np.exp(-(((x - 0.5) / width) ** 2) / 2) - x

        self.chain, self.known = BirthDeath(drift, np.ones_like, self.grid), {}
        self.start = self.held(self.state([self.grid[self.node(0.2)], self.generator.normal()]))

    def base(self, x):
        return np.asarray(x, float) @ self.turn.T / self.unit

    def state(self, z):
        return self.unit * np.asarray(z) @ self.turn

    def log_slope(self, z):
        return 2 * np.log(self.unit)

    def node(self, z):
        return np.abs(self.grid - z).argmin()

    def laws(self, time):
        """The chain's transitions, and the other coordinate's decay and variance."""
        if (time := round(time / self.clock, 5)) not in self.known:
            self.known[time] = self.chain.transition(time)
        return self.known[time], np.exp(-time), -np.expm1(-2 * time) / 2

    def _truth(self, weights, mean, variance):
        across = summary(np.c_[self.grid, self.grid**2], weights)
        root = np.diag([across.root[0, 0], variance**0.5])
        return Truth(np.array([across.mean[0], mean]), root, np.array([across.kurtosis[0], 3]))

    def free(self, time):
        (chances, decay, variance), start = self.laws(time), self.base(self.start)
        return self._truth(chances[self.node(start[0])], decay * start[1], variance)

    def bridge(self, end, before, after):
        (early, a, first), (late, b, second) = self.laws(before), self.laws(after)
        start, variance = self.base(self.start), 1 / (1 / first + b**2 / second)
        weights = early[self.node(start[0])] * late[:, self.node(end[0])]
        return self._truth(
            weights, variance * (a * start[1] / first + b * end[1] / second), variance
        )

    def draw(self, z, time):
        chances, decay, variance = self.laws(time)
        row = chances[self.node(z[0])]
        across = self.generator.choice(self.grid, p=row / row.sum())
        return np.array([across, decay * z[1] + variance**0.5 * self.generator.normal()])

    def log_density(self, start, end, time):
        (chances, decay, variance), last = self.laws(time), self.node(end[0])
        along = -((end[1] - decay * start[1]) ** 2 / variance + np.log(2 * np.pi * variance)) / 2
        return along + np.log(chances[self.node(start[0]), last] / self.chain.widths[last])


_CASES = {
    "square-root": (ClockedSquareRoot, families.SquareRoot),
    "two-wells": (ClockedTwoWells, families.TwoWells),
    "spring": (ClockedSpring, Spring),
}
ABRUPT = {
    f"{shape}-{name}": _family(*pair, shape) for shape in SHAPES for name, pair in _CASES.items()
} | {"walled": WalledCase}
HIDDEN_ABRUPT = {f"{shape}-counts": _family(_PulsedCounts, _Started, shape) for shape in SHAPES}
