"""Models as a user would write them. The commands load this file too, so it stands alone."""

import jax.numpy as jnp
import numpy as np

import jaxbridge as jb


class Warped(jb.Diffusion):
    """The hyperbolic sine of a process with a cubic pull, by Itô's formula."""

    kappa: float = jb.positive()
    mu: float
    sigma: float = jb.positive()

    def drift(self, x):
        y = jnp.arcsinh(x) - self.mu
        return -self.kappa * (y + y**3 / 3) * jnp.sqrt(1 + x**2) + self.sigma**2 * x / 2

    def diffusion(self, x):
        return self.sigma * jnp.sqrt(1 + x**2)


class WarpedLinear(Warped):
    """That of an Ornstein–Uhlenbeck process."""

    def drift(self, x):
        pull = self.kappa * (self.mu - jnp.arcsinh(x))
        return pull * jnp.sqrt(1 + x**2) + self.sigma**2 * x / 2


class Seasonal(jb.Diffusion):
    """That of one whose level follows the season and a covariate."""

    kappa: float = jb.positive()
    swing: float
    effect: float
    sigma: float = jb.positive()

    def drift(self, x, t, u):
        level = self.swing * jnp.sin(2 * np.pi * t) + self.effect * u["rain"]
        return self.kappa * (level - jnp.arcsinh(x)) * jnp.sqrt(1 + x**2) + self.sigma**2 * x / 2

    def diffusion(self, x):
        return self.sigma * jnp.sqrt(1 + x**2)


class Spiral(jb.VectorDiffusion):
    """Linear, and not reversible."""

    kappa: float = jb.positive()
    turn: float
    sigma: float = jb.positive()

    def drift(self, x):
        return -self.kappa * x + self.turn * jnp.array([x[1], -x[0]])

    def diffusion(self, x):
        return self.sigma * jnp.ones(2)


class WarpedSpiral(Spiral):
    """The hyperbolic sine of each of its coordinates."""

    def drift(self, x):
        return super().drift(jnp.arcsinh(x)) * jnp.sqrt(1 + x**2) + self.sigma**2 * x / 2

    def diffusion(self, x):
        return self.sigma * jnp.sqrt(1 + x**2)
