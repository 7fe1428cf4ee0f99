"""The parts of inference for vector models. Whole Monte Carlo fits are in experiments/studies."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import logm
from vector_cases import PAPER, SPIRAL, Curved, Linear, curve, exact_series, rescaled

import jaxbridge as jb
from jaxbridge.bridges.vector.guide import VectorGuide
from jaxbridge.bridges.vector.problem import VectorInterval
from jaxbridge.bridges.vector.routes import Route
from jaxbridge.inference.augmentations.driving_noise import sufficient_statistics
from jaxbridge.models.factors import identified
from jaxbridge.models.parameters import ParameterSpace


def test_the_linear_fit_is_the_autoregression(key):
    values = 5e6 + exact_series(rescaled(PAPER, np.array([1000, 1.0])), 0.25, 400)
    data = jb.Observations(0.25 * np.arange(400), values)
    with pytest.warns(jb.AccuracyWarning, match="cannot hold mean"):
        result = jb.fit(key, Linear(np.eye(2), values[0], np.eye(2)[::-1]), data)

    before, after = values[:-1] - values[:-1].mean(0), values[1:] - values[1:].mean(0)
    flow = np.linalg.lstsq(before, after)[0].T
    covariance = np.cov((after - before @ flow.T).T, ddof=0)
    height = -399 / 2 * (np.linalg.slogdet(2 * np.pi * covariance)[1] + 2)
    assert result.converged
    assert result.num_parameters == 9
    assert result.log_likelihood == pytest.approx(height, abs=1e-3)
    distance = (result.params["reversion"] + 4 * logm(flow)) / result.standard_errors["reversion"]
    assert np.abs(distance).max() < 0.02
    assert result.params["sigma"][0, 1] == result.standard_errors["sigma"][0, 1] == 0
    assert "reversion[1][0]" in result.summary()
    assert "repels" not in result.summary()

    growing = values + np.exp(data.times / 8)[:, None]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Fit.model is in float32")
        repelling = jb.fit(key, result.model, jb.Observations(data.times, growing))
    assert "repels" in repelling.summary()


class ScaledColumns(Linear):
    """Here each column of sigma has a meaning of its own."""

    def diffusion(self, x):
        return self.sigma * jnp.cosh(x)[None]


def test_only_a_matrix_that_may_be_rotated_becomes_a_cholesky_factor():
    states = exact_series(SPIRAL, 1, 8)
    space = identified(ParameterSpace.of(Curved(*SPIRAL)), curve(states))
    assert space.triangular == ("sigma",)
    factor = np.linalg.cholesky(SPIRAL[2] @ SPIRAL[2].T)
    draws = space.draws_by_name(np.asarray(space.vector)[None])
    np.testing.assert_allclose(draws["sigma"][0], factor, atol=1e-6)
    assert identified(ParameterSpace.of(ScaledColumns(*SPIRAL)), states).triangular == ()


def test_the_conjugate_statistics_in_three_dimensions():
    """The printed integrand of H, (2 + r²) / 2(1 + r²)^1.5, is that of two dimensions."""
    step, count = 0.005, 20_000
    path = [np.zeros(3)]
    for shock in np.random.default_rng(0).normal(scale=step**0.5, size=(count, 3)):
        path.append(path[-1] * (1 - 0.8 * step / np.sqrt(1 + path[-1] @ path[-1])) + shock)
    path = np.float32(path)
    rows = VectorInterval(path[:1], path[-1:], np.float32([step * count]), *[None] * 10)
    routes = Route(*[np.zeros((1, count - 1, 1, 3))] * 10)  # only their grid is read
    guides = VectorGuide(rows, routes, np.zeros((1, 3, 3), np.float32), *[None] * 5)

    @jax.jit
    def statistics(landings):
        return sufficient_statistics(
            lambda alpha: jb.models.MultivariateHyperbolic(alpha[0], 3),
            jnp.array([0.8]),
            guides,
            landings,
        )

    first, second = statistics(path[None, 1:-1])
    squares = np.sum(path**2, axis=1)

    def by_ito(dim):
        inner = np.trapezoid((dim + (dim - 1) * squares) / (2 * (1 + squares) ** 1.5), dx=step)
        return 1 - np.sqrt(1 + squares[-1]) + inner

    # The sums differ from the integrals by about √(duration × step) / 2 = 0.35.
    assert first[0] == pytest.approx(by_ito(3), abs=1.4)
    assert abs(first[0] - by_ito(2)) > 15
    assert second[0, 0] == pytest.approx(np.trapezoid(squares / (1 + squares), dx=step), rel=0.01)
