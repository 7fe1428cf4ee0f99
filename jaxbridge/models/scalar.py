"""The built-in scalar models."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxbridge.models.diffusion import Diffusion, Scalar, positive


class BrownianMotion(Diffusion):
    """dX = μ dt + σ dW."""

    mu: float
    sigma: float = positive()

    def drift(self, x: Scalar) -> Scalar:
        return jnp.asarray(self.mu)

    def diffusion(self, x: Scalar) -> Scalar:
        return jnp.asarray(self.sigma)


class OrnsteinUhlenbeck(Diffusion):
    """dX = κ(μ − X) dt + σ dW."""

    kappa: float = positive()
    mu: float  # type: ignore[misc]
    sigma: float = positive()

    def drift(self, x: Scalar) -> Scalar:
        return self.kappa * (self.mu - x)

    def diffusion(self, x: Scalar) -> Scalar:
        return jnp.asarray(self.sigma)


class Hyperbolic(Diffusion):
    """dX = −θX / √(1 + X²) dt + σ dW."""

    theta: float = positive()
    sigma: float = positive()

    def drift(self, x: Scalar) -> Scalar:
        return -self.theta * x * jax.lax.rsqrt(1 + jnp.square(x))

    def diffusion(self, x: Scalar) -> Scalar:
        return jnp.asarray(self.sigma)


class DoubleWell(Diffusion):
    """dX = θX(well² − X²) dt + σ dW, with wells at ±well."""

    theta: float = positive()
    well: float = positive()
    sigma: float = positive()

    def drift(self, x: Scalar) -> Scalar:
        return self.theta * x * (self.well**2 - x**2)

    def diffusion(self, x: Scalar) -> Scalar:
        return jnp.asarray(self.sigma)


class Sine(Diffusion):
    """dX = sin(X − θ) dt + σ dW."""

    theta: float = 0.0
    sigma: float = positive(default=1.0)

    def drift(self, x: Scalar) -> Scalar:
        return jnp.sin(x - self.theta)

    def diffusion(self, x: Scalar) -> Scalar:
        return jnp.asarray(self.sigma)


class Langevin(Diffusion):
    """dX = ½σ² (log p)′(X) dt + σ dW, whose stationary density is p; it need not be normalised."""

    log_density: Callable[[Scalar], Scalar]
    sigma: float = positive(default=1.0)

    def drift(self, x: Scalar) -> Scalar:
        return self.sigma**2 / 2 * jax.grad(self.log_density)(x)

    def diffusion(self, x: Scalar) -> Scalar:
        return jnp.asarray(self.sigma)


class CoxIngersollRoss(Diffusion):
    """dX = κ(μ − X) dt + σ√X dW. Where 2κμ < σ², the process reaches zero and is reflected."""

    kappa: float = positive()
    mu: float = positive()
    sigma: float = positive()
    domain = (0.0, math.inf)

    def drift(self, x: Scalar) -> Scalar:
        return self.kappa * (self.mu - x)

    def diffusion(self, x: Scalar) -> Scalar:
        return self.sigma * jnp.sqrt(x)

    def lamperti(self, x: Scalar) -> Scalar:
        return 2 * jnp.sqrt(x) / self.sigma

    def inverse_lamperti(self, y: Scalar) -> Scalar:
        return (self.sigma * y / 2) ** 2


class CKLS(Diffusion):
    """dX = κ(μ − X) dt + σX^γ dW."""

    kappa: float = positive()
    mu: float = positive()
    sigma: float = positive()
    gamma: float = positive()
    domain = (0.0, math.inf)

    def drift(self, x: Scalar) -> Scalar:
        return self.kappa * (self.mu - x)

    def diffusion(self, x: Scalar) -> Scalar:
        return self.sigma * x**self.gamma


class Jacobi(Diffusion):
    """dX = κ(μ − X) dt + σ√(X(1 − X)) dW on (0, 1)."""

    kappa: float = positive()
    mu: float = positive()
    sigma: float = positive()
    domain = (0.0, 1.0)

    def drift(self, x: Scalar) -> Scalar:
        return self.kappa * (self.mu - x)

    def diffusion(self, x: Scalar) -> Scalar:
        return self.sigma * jnp.sqrt(x * (1 - x))

    def lamperti(self, x: Scalar) -> Scalar:
        return 2 * jnp.arcsin(jnp.sqrt(x)) / self.sigma

    def inverse_lamperti(self, y: Scalar) -> Scalar:
        return jnp.sin(self.sigma * y / 2) ** 2


class _ProportionalNoise(Diffusion):
    """Noise σX, for subclasses with a field `sigma`."""

    domain = (0.0, math.inf)

    def diffusion(self, x: Scalar) -> Scalar:
        return self.sigma * x  # type: ignore[attr-defined]

    def lamperti(self, x: Scalar) -> Scalar:
        return jnp.log(x) / self.sigma  # type: ignore[attr-defined]

    def inverse_lamperti(self, y: Scalar) -> Scalar:
        return jnp.exp(self.sigma * y)  # type: ignore[attr-defined]


class GeometricBrownianMotion(_ProportionalNoise):
    """dX = μX dt + σX dW."""

    mu: float
    sigma: float = positive()

    def drift(self, x: Scalar) -> Scalar:
        return self.mu * x


class Logistic(_ProportionalNoise):
    """dX = rX(1 − X/capacity) dt + σX dW."""

    r: float = positive()
    capacity: float = positive()
    sigma: float = positive()

    def drift(self, x: Scalar) -> Scalar:
        return self.r * x * (1 - x / self.capacity)

    def potential_bounds(self, lower: Scalar, upper: Scalar) -> tuple[Scalar, Scalar]:
        below, above = 1 - lower / self.capacity, upper / self.capacity - 1
        nearest, farthest = jnp.maximum(-jnp.minimum(below, above), 0), jnp.maximum(below, above)
        least, steepness = self.sigma**2 / 8 - self.r / 2, (self.r / self.sigma) ** 2 / 2
        return least + steepness * nearest**2, least + steepness * farthest**2
