"""Draws from each family of samplers, with their laws in closed form."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, stats

import jaxbridge as jb

# A mean or a standard deviation may be off by this many deviations, beyond its Monte Carlo error.
_BIAS, _ERRORS = 0.02, 4.5
_KAPPA, _MU, _SIGMA = 1.0, 1.0, 0.6
OU_PARAMS = {"kappa": _KAPPA, "mu": _MU, "sigma": _SIGMA}
_PULL, _LEVEL = np.array([[1.0, 0.8], [-0.4, 1.5]]), 100.0
_RATES = np.array([[-2.0, 1.5, 0.5], [1.0, -1.5, 0.5], [0.5, 2.5, -3.0]])


class Check(NamedTuple):
    """A line of the report. `miss` gives the error of what `run` returns, and what is allowed."""

    family: str
    name: str
    run: Callable[[], Any]
    miss: Callable[[Any], tuple[float, float]]
    num_paths: int | None = None  # if their rate is to be shown


def allowance(worth: Any = math.inf) -> Any:
    """In standard deviations, for the mean of so many independent draws."""
    return _BIAS + _ERRORS / np.sqrt(worth)


class KnownLaw(NamedTuple):
    mean: float
    deviation: float
    kurtosis: float = 3.0

    @classmethod
    def on(cls, points: np.ndarray, weights: np.ndarray) -> "KnownLaw":
        mean = np.average(points, weights=weights)
        second, fourth = (np.average((points - mean) ** k, weights=weights) for k in (2, 4))
        return cls(mean, math.sqrt(second), fourth / second**2)

    def miss(self, values: np.ndarray, worth: float) -> tuple[float, float]:
        """The worse error of the mean and the deviation, and what is allowed of it."""
        errors = np.abs([values.mean() - self.mean, values.std() - self.deviation]) / self.deviation
        allowed = allowance(worth / np.array([1, (self.kurtosis - 1) / 4]))
        worse = np.argmax(errors / allowed)
        return float(errors[worse]), float(allowed[worse])


class Trial(NamedTuple):
    """`draw(key, count, **options)` gives a result, and `read` a number for each of its draws."""

    family: str
    sampler: str
    draw: Callable[..., Any]
    read: Callable[[Any], Any]
    law: KnownLaw

    def miss(self, result: Any) -> tuple[float, float]:
        values = np.asarray(self.read(result), float)
        worth = getattr(result.stats, "effective_sample_size", len(values))
        return self.law.miss(values, float(worth))

    def as_check(self, count: int, devices: list[Any]) -> Check:
        run = functools.partial(self.draw, jax.random.key(0), count, devices=devices)
        return Check(self.family, self.sampler, run, self.miss, count)


class _Linear(jb.VectorDiffusion):
    """Its own matrix product is at a high level, where a product of ten bits would show."""

    pull: jax.Array
    push: jax.Array

    def drift(self, x: jax.Array) -> jax.Array:
        return self.push - self.pull @ x

    def diffusion(self, x: jax.Array) -> jax.Array:
        return jnp.full_like(x, _SIGMA)

    def log_stationary(self, x: jax.Array) -> jax.Array:
        precision = np.linalg.inv(_stationary_covariance(_PULL)).astype(x.dtype)
        return -(x - _LEVEL) @ precision @ (x - _LEVEL) / 2

    def sample_stationary(self, key: jax.Array) -> jax.Array:
        root = np.linalg.cholesky(_stationary_covariance(_PULL)).astype(self.pull.dtype)
        return _LEVEL + root @ jax.random.normal(key, (2,), self.pull.dtype)


def _stationary_covariance(pull: np.ndarray) -> np.ndarray:
    return linalg.solve_continuous_lyapunov(pull, _SIGMA**2 * np.eye(len(pull)))


def _normal_midpoint(
    pull: np.ndarray, start: Any, end: Any, duration: float, level: float
) -> KnownLaw:
    """Of the first coordinate of a linear model's bridge."""
    flow, settled = linalg.expm(-pull * duration / 2), _stationary_covariance(pull)
    spread, free = settled - flow @ settled @ flow.T, flow @ np.subtract(start, level)
    gain = spread @ flow.T @ np.linalg.inv(flow @ spread @ flow.T + spread)
    mean = level + free + gain @ (np.subtract(end, level) - flow @ free)
    return KnownLaw(mean[0], math.sqrt((spread - gain @ flow @ spread)[0, 0]))


def ou_midpoint(start: float, end: float, duration: float) -> KnownLaw:
    return _normal_midpoint(np.array([[_KAPPA]]), [start], [end], duration, _MU)


def square_root_step(start: Any, time: float, kappa: float, mu: float, sigma: float) -> dict:
    """The transition law of CIR, as the arguments of `scipy.stats.ncx2`."""
    decay = math.exp(-kappa * time)
    scale = sigma**2 * (1 - decay) / (4 * kappa)
    return {"df": 4 * kappa * mu / sigma**2, "nc": start * decay / scale, "scale": scale}


def _square_root_law(start: float, time: float, end: float | None = None) -> KnownLaw:
    """Of CIR after this time; with an `end`, of the midpoint of a bridge twice as long."""
    points = np.linspace(1e-3, 6, 3000)
    weights = stats.ncx2.pdf(points, **square_root_step(start, time, _KAPPA, _MU, _SIGMA))
    if end is not None:
        weights *= stats.ncx2.pdf(end, **square_root_step(points, time, _KAPPA, _MU, _SIGMA))
    return KnownLaw.on(points, weights)


def trials(num_steps: int = 100) -> list[Trial]:
    """For bridges of an even number of steps."""
    middle = num_steps // 2
    ou = jb.models.OrnsteinUhlenbeck(_KAPPA, _MU, _SIGMA)
    cir = jb.models.CoxIngersollRoss(_KAPPA, _MU, _SIGMA)
    linear, chain = (
        _Linear(jnp.asarray(_PULL), jnp.asarray(_PULL.sum(1) * _LEVEL)),
        jb.MarkovChain(_RATES),
    )
    ends = _LEVEL + np.array([0.3, -0.2]), _LEVEL + np.array([0.5, 0.2])

    refresh: Any = jb.Refresh
    pseudo_marginal: Any = jb.PseudoMarginal

    def bridges(model: Any, interval: tuple[Any, ...], method: Any) -> Callable[..., Any]:
        return lambda key, count, **options: jb.sample_bridges(
            key, model, *interval, num_samples=count, num_steps=num_steps, method=method, **options
        )

    def of_ou(name: str, method: Any, *interval: float) -> Trial:
        return Trial(
            "Scalar",
            name,
            bridges(ou, interval, method),
            lambda result: result.paths[:, middle],
            ou_midpoint(*interval),
        )

    def of_cir(name: str, method: Any) -> Trial:
        draw = bridges(cir, (0.6, 1.4, 1.0), method)
        law = _square_root_law(0.6, 0.5, 1.4)
        return Trial("Scalar", name, draw, lambda result: result.paths[:, middle], law)

    def of_vector(name: str, method: Any) -> Trial:
        draw, law = bridges(linear, (*ends, 1.0), method), _normal_midpoint(_PULL, *ends, 1, _LEVEL)
        return Trial("Vector", name, draw, lambda result: result.paths[:, middle, 0], law)

    def of_chain(method: Any) -> Trial:
        half = linalg.expm(_RATES * 0.3)
        draw, law = (
            bridges(chain, (0, 2, 0.6), method),
            KnownLaw.on(np.arange(3), half[0] * half[:, 2]),
        )
        return Trial("Jump", type(method).__name__, draw, lambda result: result.at(0.3), law)

    def free_paths(key: jax.Array, count: int, **_: Any) -> Any:
        return jb.simulate(key, cir, 0.3, np.array([0, 0.5, 1]), num_samples=count)

    return [
        of_ou("Gaussian", jb.Gaussian(), 0.2, 1.5, 1.0),
        # Over so long a gap its law is all but exact.
        of_ou("Crossing", jb.Crossing(substeps=-(-100 // num_steps)), 0.5, 1.5, 10.0),
        of_ou("EA3", jb.EA3(), 0.5, 1.5, 1.0),
        of_cir("Guided", jb.Guided()),
        of_cir("Refresh(Crossing)", refresh(jb.Crossing())),
        of_cir("PseudoMarginal(Crossing)", pseudo_marginal(jb.Crossing())),
        of_vector("Gaussian", jb.Gaussian()),
        of_vector("Guided", jb.Guided()),
        of_vector("Refresh(Coupling)", refresh(jb.Coupling())),
        *map(of_chain, (jb.jump.Uniformization(), jb.jump.ModifiedRejection(), jb.jump.Direct())),
        Trial(
            "Free paths",
            "Auto",
            free_paths,
            lambda result: result.paths[:, -1],
            _square_root_law(0.3, 1),
        ),
    ]
