"""The zoo's models, as users would write them, and how their parameters are drawn.

Each is X = level + unit × f(Z) for a process Z of `laws`. The unit, the level and any power are
fields too, so one compilation serves every case of a family.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import special

import jaxbridge as jb
from zoo import laws

POSITIVE = (0.0, math.inf)


class _Scaled(jb.Diffusion):
    unit: float
    level: float
    power: float


class _OfLinear(_Scaled):
    kappa: float = jb.positive()
    mu: float
    sigma: float = jb.positive()


class _OfSquareRoot(_Scaled):
    kappa: float = jb.positive()
    mu: float = jb.positive()
    sigma: float = jb.positive()


class Linear(_OfLinear):
    def drift(self, x):
        return self.kappa * (self.unit * self.mu - (x - self.level))

    def diffusion(self, x):
        return self.sigma * self.unit


class Gompertz(_OfLinear):
    domain = POSITIVE

    def drift(self, x):
        return x * (self.kappa * (self.mu - jnp.log(x / self.unit)) + self.sigma**2 / 2)

    def diffusion(self, x):
        return self.sigma * x


class Sinh(_OfLinear):
    def drift(self, x):
        v = (x - self.level) / self.unit
        pull = self.kappa * (self.mu - jnp.arcsinh(v)) * jnp.sqrt(1 + v**2)
        return self.unit * (pull + self.sigma**2 * v / 2)

    def diffusion(self, x):
        return self.sigma * jnp.sqrt(self.unit**2 + (x - self.level) ** 2)


class Logit(_OfLinear):
    @property
    def domain(self):
        return 0.0, self.unit

    def drift(self, x):
        pull = self.kappa * (self.mu - jnp.log(x / (self.unit - x)))
        return x * (self.unit - x) / self.unit * (pull + self.sigma**2 * (0.5 - x / self.unit))

    def diffusion(self, x):
        return self.sigma * x * (self.unit - x) / self.unit


class SquareRoot(_OfSquareRoot):
    domain = POSITIVE

    def drift(self, x):
        return self.kappa * (self.mu * self.unit - x)

    def diffusion(self, x):
        return self.sigma * jnp.sqrt(self.unit * x)


class Reciprocal(_OfSquareRoot):
    domain = POSITIVE

    def drift(self, x):
        return x * (self.kappa - (self.kappa * self.mu - self.sigma**2) * x / self.unit)

    def diffusion(self, x):
        return self.sigma * self.unit * (x / self.unit) ** 1.5


class Power(_OfSquareRoot):
    domain = POSITIVE

    def drift(self, x):
        push = self.kappa * self.mu + (self.power - 1) * self.sigma**2 / 2
        growth = push * self.unit * (x / self.unit) ** (1 - 1 / self.power)
        return self.power * (growth - self.kappa * x)

    def diffusion(self, x):
        return self.power * self.sigma * self.unit * (x / self.unit) ** (1 - 0.5 / self.power)


class Logarithm(_OfSquareRoot):
    def drift(self, x):
        push = self.kappa * self.mu - self.sigma**2 / 2
        return self.unit * (push * jnp.exp((self.level - x) / self.unit) - self.kappa)

    def diffusion(self, x):
        return self.sigma * self.unit * jnp.exp((self.level - x) / (2 * self.unit))


class Branching(_Scaled):
    kappa: float
    mu: float
    sigma: float = jb.positive()
    domain = POSITIVE

    def drift(self, x):
        return -self.kappa * x

    def diffusion(self, x):
        return self.sigma * jnp.sqrt(self.unit * x)


class Folded(_OfLinear):
    domain = POSITIVE

    def drift(self, x):
        return -self.kappa * x

    def diffusion(self, x):
        return self.sigma * self.unit


class Queue(Folded):
    def drift(self, x):
        return -self.kappa * self.unit


class TwoWells(Linear):
    def drift(self, x):
        z = (x - self.level) / self.unit
        return self.kappa * self.unit * (z - z**3 + self.mu)


class ManyWells(_OfLinear):
    def drift(self, x):
        z = (x - self.level) / self.unit
        return self.kappa * self.unit * (jnp.sin(3 * z) - z / 2 + self.mu)

    def diffusion(self, x):
        return self.sigma * jnp.sqrt(self.unit**2 + (x - self.level) ** 2 / 4)


def log_uniform(generator, low, high):
    return float(np.exp(generator.uniform(np.log(low), np.log(high))))


# Each of these draws μ, σ and a start for a process that relaxes at rate 1.


def _linear(generator):
    """From the mean to thousands of standard deviations away from it."""
    distance, mu = log_uniform(generator, 0.3, 3000), generator.normal()
    spread = min(generator.uniform(0.5, 3) / distance, 1.2)
    return mu, spread * 2**0.5, mu + generator.choice([-1, 1]) * distance * spread


def _square_root(fewest):
    def draw(generator):
        degrees = log_uniform(generator, fewest, 30 if generator.uniform() < 0.6 else 1e7)
        start = log_uniform(generator, 0.1, 4) if generator.uniform() < 0.7 else 1.0
        return 1.0, 2 / degrees**0.5, start

    return draw


def _branching(generator):
    return 0.0, log_uniform(generator, 0.05, 3), 1.0


def _reflected(generator):
    return 0.0, 1.0, log_uniform(generator, 0.01, 10)


def _wells(generator):
    return generator.uniform(-0.1, 0.1), generator.uniform(0.25, 0.7), generator.uniform(-1.3, 1.3)


class Family(NamedTuple):
    model: type
    law: type
    draw: Callable
    image: Callable = lambda z, power: z
    preimage: Callable = lambda v, power: v
    log_slope: Callable = lambda z, power: 0 * z
    free: tuple = ("kappa", "mu", "sigma")
    gaps: tuple = (1e-3, 30)  # in relaxation times

    @property
    def has_level(self):
        return (
            self.law is laws.Linear if self.is_built_in else self.model.domain == (-np.inf, np.inf)
        )

    @property
    def is_built_in(self):
        return not issubclass(self.model, _Scaled)


_NO_MEAN = ("kappa", "sigma")
FAMILIES = {
    "ou": Family(jb.models.OrnsteinUhlenbeck, laws.Linear, _linear),
    "cir": Family(jb.models.CoxIngersollRoss, laws.SquareRoot, _square_root(0.15)),
    "linear": Family(Linear, laws.Linear, _linear),
    "gompertz": Family(
        Gompertz,
        laws.Linear,
        _linear,
        lambda z, _: np.exp(z),
        lambda v, _: np.log(v),
        lambda z, _: z,
    ),
    "sinh": Family(
        Sinh,
        laws.Linear,
        _linear,
        lambda z, _: np.sinh(z),
        lambda v, _: np.arcsinh(v),
        lambda z, _: np.log(np.cosh(z)),
    ),
    "logit": Family(
        Logit,
        laws.Linear,
        _linear,
        lambda z, _: special.expit(z),
        lambda v, _: special.logit(v),
        lambda z, _: special.log_expit(z) + special.log_expit(-z),
    ),
    "square-root": Family(SquareRoot, laws.SquareRoot, _square_root(0.15)),
    "reciprocal": Family(
        Reciprocal,
        laws.SquareRoot,
        _square_root(2.5),
        lambda z, _: 1 / z,
        lambda v, _: 1 / v,
        lambda z, _: -2 * np.log(z),
    ),
    "power": Family(
        Power,
        laws.SquareRoot,
        _square_root(0.8),
        lambda z, power: z**power,
        lambda v, power: v ** (1 / power),
        lambda z, power: np.log(power) + (power - 1) * np.log(z),
    ),
    "logarithm": Family(
        Logarithm,
        laws.SquareRoot,
        _square_root(2.5),
        lambda z, _: np.log(z),
        lambda v, _: np.exp(v),
        lambda z, _: -np.log(z),
    ),
    "branching": Family(Branching, laws.Branching, _branching, free=_NO_MEAN, gaps=(1e-3, 3)),
    "folded": Family(Folded, laws.Folded, _reflected, free=_NO_MEAN),
    "queue": Family(Queue, laws.Queue, _reflected, free=_NO_MEAN),
    "two-wells": Family(TwoWells, laws.TwoWells, _wells, gaps=(0.15, 30)),
    "many-wells": Family(ManyWells, laws.ManyWells, _wells, gaps=(0.15, 10)),
}
