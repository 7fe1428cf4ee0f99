"""A likelihood, a fit, an EM step and a posterior, each with an answer from SciPy or NumPy."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, stats

import jaxbridge as jb
from jaxbridge.cli.trials import Check, KnownLaw, allowance, square_root_step
from jaxbridge.core.devices import check_devices
from jaxbridge.inference.objective import Objective
from jaxbridge.inference.posterior import sample_and_report
from jaxbridge.likelihoods.factory import likelihood_for

_TRUTH, _START = (1.0, 1.0, 0.6), (1.6, 0.8, 0.7)  # kappa, mu and sigma
_GAP, _INTERVALS, _POSTERIOR_INTERVALS = 0.5, 100, 30
_EM_SAMPLES, _DRAWS, _CHAINS, _WARMUP = 1000, 500, 4, 100
_DRAWS_FOR_ONE = 4  # the most that may be worth one independent draw


class _SquareRoot(jb.Diffusion):
    """CIR as an equation only, so that the library has no closed form to use."""

    kappa: float = jb.positive()
    mu: float = jb.positive()
    sigma: float = jb.positive()
    domain = (0.0, np.inf)

    def drift(self, x: jax.Array) -> jax.Array:
        return self.kappa * (self.mu - x)

    def diffusion(self, x: jax.Array) -> jax.Array:
        return self.sigma * jnp.sqrt(x)


@functools.cache
def _series() -> np.ndarray:
    values, generator = [_TRUTH[1]], np.random.default_rng(0)
    for _ in range(_INTERVALS):
        step = square_root_step(values[-1], _GAP, *_TRUTH)
        values.append(stats.ncx2.rvs(**step, random_state=generator))
    return np.array(values)


def _data(intervals: int = _INTERVALS) -> jb.Observations:
    return jb.Observations(_GAP * np.arange(intervals + 1), _series()[: intervals + 1])


def _log_densities(params: Any) -> np.ndarray:
    return stats.ncx2.logpdf(_series()[1:], **square_root_step(_series()[:-1], _GAP, *params))


def _scores(params: Any) -> np.ndarray:
    """The gradient of each interval's term."""
    return optimize.approx_fprime(np.array(params), _log_densities, 1e-7)


def _likelihood_miss(result: tuple[Any, Any]) -> tuple[float, float]:
    """The value's error as it is, and each slope's in the standard deviations of a score."""
    (value, gradient), scores = result, _scores(_START)
    slopes = (np.asarray(gradient, float) - scores.sum(0)) / np.linalg.norm(scores, axis=0)
    return np.abs([float(value) - _log_densities(_START).sum(), *slopes]).max(), allowance()


def _closed_form(devices: list[Any]) -> Check:
    @jax.jit
    @jax.value_and_grad
    def evaluate(model: Any) -> Any:
        return jb.log_likelihood(jax.random.key(0), model, _data(), devices=devices)

    def run() -> Any:
        value, slope = evaluate(jb.models.CoxIngersollRoss(*_START))
        return value, [slope.kappa, slope.mu, slope.sigma]

    return Check("Likelihood", "Closed form, jit(grad)", run, _likelihood_miss)


def _quadrature(devices: list[Any]) -> Check:
    """By the program that the fit needs anyway: under `jit(grad)` it is slow to compile."""

    def run() -> Any:
        with jax.enable_x64(True):
            model, chosen = _SquareRoot(*_START), check_devices(devices)
            likelihood = likelihood_for(jax.random.key(0), model, _data(), devices=chosen)
            objective = Objective(likelihood, space := likelihood.parameters(model, ()))
            objective.adapt(space.vector)
            point = objective(space.vector)
            return point.value, point.gradient / space.stretch(space.vector)

    return Check("Likelihood", "Equation, with gradient", run, _likelihood_miss)


def _fit(devices: list[Any]) -> Check:
    def run() -> Any:
        model, key = _SquareRoot(*_START), jax.random.key(0)
        params = jb.fit(key, model, _data(), devices=devices, progress=False).params
        return np.array([params[name] for name in ("kappa", "mu", "sigma")])

    def miss(estimate: np.ndarray) -> tuple[float, float]:
        best = optimize.fmin(lambda params: -_log_densities(params).sum(), _TRUTH, disp=False)
        scores = _scores(best)
        errors = np.sqrt(np.diag(np.linalg.inv(scores.T @ scores)))
        return (np.abs(estimate - best) / errors).max(), allowance()

    return Check("Fit", "Maximum likelihood", run, miss)


def _exact_em_step(kappa: float, mu: float, sigma: float) -> tuple[np.ndarray, np.ndarray]:
    """For the drift a - b x with the noise held: the next a and b, and their standard errors.

    They maximise Girsanov's density, which needs only two moments of the normal bridges.
    """
    values, total = _series(), _INTERVALS * _GAP
    times = (np.arange(200) + 0.5) / 200 * _GAP
    early, late, whole = (np.sinh(kappa * time) for time in (times, _GAP - times, _GAP))
    mean = mu + (np.outer(values[:-1] - mu, late) + np.outer(values[1:] - mu, early)) / whole
    second = (mean**2 + sigma**2 * early * late / (kappa * whole)).mean()
    inverse = np.linalg.inv(total * np.array([[1, -mean.mean()], [-mean.mean(), second]]))
    moves = values[-1] - values[0], (values[0] ** 2 - values[-1] ** 2 + sigma**2 * total) / 2
    return inverse @ moves, sigma * np.sqrt(np.diag(inverse))


def _em_step(devices: list[Any]) -> Check:
    def run() -> Any:
        em, key, data = jb.EM(num_samples=_EM_SAMPLES), jax.random.key(0), _data()
        state = em.init(key, jb.models.OrnsteinUhlenbeck(*_START), data, fixed=["sigma"])
        model = em.step(key, state, data, devices=devices)[0].model
        return np.array([model.kappa * model.mu, model.kappa])

    def miss(found: np.ndarray) -> tuple[float, float]:
        exact, errors = _exact_em_step(*_START)
        return (np.abs(found - exact) / errors).max(), allowance(_EM_SAMPLES)

    return Check("Fit", "EM step", run, miss)


def _posterior() -> Check:
    """Of a linear model's sigma under a flat prior, with imputed paths."""

    def flat(_: Any) -> float:
        return 0.0

    def unjudged(draws: Any, model: Any, _: Any) -> Any:  # R-hat would need arviz-stats
        return jb.Posterior(
            draws=draws, model=model, r_hat={}, effective_sample_size={}, converged=False
        )

    def run() -> Any:
        return sample_and_report(
            jax.random.key(0),
            jb.models.OrnsteinUhlenbeck(*_TRUTH),
            _data(_POSTERIOR_INTERVALS),
            flat,
            (_DRAWS, _CHAINS, _WARMUP),
            fixed=["kappa", "mu"],
            closed_form=False,
            num_steps=None,
            report=lambda *_: None,
            judge=unjudged,
        ).draws["sigma"]

    def miss(draws: np.ndarray) -> tuple[float, float]:
        (kappa, mu, _), sigmas = _TRUTH, np.linspace(0.2, 1.5, 200)
        values, decay = _series()[: _POSTERIOR_INTERVALS + 1, None] - mu, np.exp(-kappa * _GAP)
        spreads = sigmas * np.sqrt((1 - decay**2) / (2 * kappa))
        weights = stats.norm.pdf(values[1:], decay * values[:-1], spreads).prod(0)
        return KnownLaw.on(sigmas, weights).miss(draws, draws.size / _DRAWS_FOR_ONE)

    return Check("Posterior", "Imputed paths", run, miss)


def inference_checks(devices: list[Any]) -> list[Check]:
    return [*(make(devices) for make in (_closed_form, _quadrature, _fit, _em_step)), _posterior()]
