"""The pieces of a Brownian path, against eigenfunction expansions and quadrature."""

import jax
import numpy as np
import pytest
from scipy import integrate, stats

from jaxbridge.exact.brownian import (
    bessel_point,
    leaving_chance,
    log_point_density,
    stays_below,
    time_of_extremum,
)

DRAWS = 100_000


def normals_and_uniforms():
    generator = np.random.default_rng(0)
    return generator.normal(size=DRAWS), *generator.uniform(1e-9, 1, size=(2, DRAWS))


def agrees(draws, density, top):
    grid = np.linspace(1e-9, top, 20_001)
    mass = integrate.cumulative_trapezoid(density(grid), grid, initial=0)
    return stats.kstest(draws, lambda x: np.interp(x, grid, mass / mass[-1])).pvalue > 1e-3


def killed(x, y, duration, ceiling):
    """The density of Brownian motion that has touched neither 0 nor the ceiling."""
    waves = np.pi * np.arange(1, 400) / ceiling
    modes = np.sin(waves * x) * np.sin(waves * y) * np.exp(-(waves**2) * duration / 2)
    return 2 / ceiling * modes.sum()


def positive(x, y, duration):
    return stats.norm.pdf(y, x, duration**0.5) - stats.norm.pdf(y, -x, duration**0.5)


def test_the_time_of_the_extremum():
    normal, uniform, _ = normals_and_uniforms()
    before, _ = jax.jit(time_of_extremum)(0.4, 1.3, 2.0, normal, uniform)

    def density(t):
        return (t * (2 - t)) ** -1.5 * np.exp(-(0.4**2) / (2 * t) - 1.3**2 / (2 * (2 - t)))

    assert agrees(before, density, 2 - 1e-9)


@pytest.mark.parametrize("left", [0.0, 0.6])
def test_a_point_of_a_bessel_bridge(left):
    normal, *uniforms = normals_and_uniforms()
    draws = jax.jit(bessel_point)(left, 0.9, 0.3, 0.5, normal, uniforms)

    def density(z):
        start = max(left, 1e-5)
        return positive(start, z, 0.3) * positive(z, 0.9, 0.5) / positive(start, 0.9, 0.8)

    assert agrees(draws, density, 4)
    points = np.array([0.1, 0.8, 2.0])
    given = jax.jit(log_point_density, static_argnums=5)(left, 0.9, 0.3, 0.5, points, True)
    np.testing.assert_allclose(np.exp(given), density(points), rtol=1e-4)


@pytest.mark.parametrize(
    ("x", "y", "duration"), [(0, 0.5, 0.3), (0.9, 0.2, 0.1), (0.01, 0.02, 0.8), (0.5, 0.5, 1.5)]
)
def test_the_series_decides_on_the_right_side_in_float32(x, y, duration):
    chance = killed(max(x, 1e-6), y, duration, 1.0) / positive(max(x, 1e-6), y, duration)
    uniforms = np.float32([chance - 2e-5, chance + 2e-5])
    below, decided = jax.jit(stays_below)(*np.float32([[1, x, y, duration]] * 2).T, uniforms)
    assert decided.all()
    assert below.tolist() == [True, False]


def test_a_series_that_cannot_settle_says_so():
    assert not jax.jit(stays_below)(*np.float32([[1, 0.5, np.nan, 1, 0.5]] * 2).T)[1].any()


def test_the_chance_of_leaving_a_layer():
    depths = np.array([0.05, 0.3, 1.0, 2.0])
    staying = [
        killed(a, a + 0.4, 2.0, 2 * a + 0.4) / stats.norm.pdf(0.4, 0, 2**0.5) for a in depths
    ]
    np.testing.assert_allclose(
        jax.jit(leaving_chance)(depths, 0.4, 2.0), 1 - np.array(staying), atol=1e-5
    )
