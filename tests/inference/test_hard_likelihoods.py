"""Likelihoods at the defaults, where float32, a bound or a long gap could spoil them."""

import math

import equinox as eqx
import jax
import numpy as np
import pytest
from cases import SquareRoot, ou_series
from oracle import BirthDeath, ou_likelihood, slopes
from scipy import special, stats
from zoo import families, laws

import jaxbridge as jb

OU = jb.models.OrnsteinUhlenbeck


def series(law, start, gap, count):
    generator, values = np.random.default_rng(0), [start]
    for _ in range(count - 1):
        values.append(law.draw(generator, values[-1], gap))
    return jb.Observations(gap * np.arange(count), values)


@pytest.mark.parametrize("closed_form", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_noise_that_is_tiny_beside_the_level(key, closed_form):
    parameters = 2, 100, float(np.float32(0.01))
    data = series(laws.SquareRoot(*parameters), 100.0, 0.1, 300)
    model = jb.models.CoxIngersollRoss(*parameters)
    value = jb.log_likelihood(key, model, data, closed_form=closed_form)
    assert value.dtype == np.float32
    (start, end), scale = data.end_points(), parameters[2] ** 2 * -np.expm1(-0.2) / 8
    densities = stats.ncx2.pdf(
        end, 800 / parameters[2] ** 2, start * np.exp(-0.2) / scale, 0, scale
    )
    assert value == pytest.approx(np.log(densities).sum(), abs=0.01)


def test_data_keep_their_digits_through_jit_and_its_derivatives(key):
    level, point = 2.0**27, np.array([1.0, 0.75])  # float32 steps by 16 there
    low = jb.Observations(np.arange(100), ou_series(1.0, 0.0, 0.75, 100))
    data = jb.Observations(low.times, level + low.values)

    def ours(point, data):
        return jb.log_likelihood(key, OU(point[0], level, point[1]), data)

    def exact(point):
        return ou_likelihood(point[0], 0, point[1], low)

    curvature = slopes(lambda point: slopes(exact, point), point)
    assert jax.jit(ours)(point, data) == pytest.approx(exact(point), abs=1e-4)
    np.testing.assert_allclose(jax.grad(ours)(point, data), slopes(exact, point), rtol=1e-4)
    np.testing.assert_allclose(jax.jit(jax.hessian(ours))(point, data), curvature, rtol=1e-3)
    # Values that were replaced must not be given the old ones' digits.
    moved = eqx.tree_at(lambda data: data.values, data, np.full(100, level + 16))
    expected = ou_likelihood(1, 0, 0.75, jb.Observations(low.times, np.full(100, 16)))
    assert jax.jit(ours)(point, moved) == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_a_vector_at_a_high_level_keeps_its_digits(key):
    level, columns = 2.0**22, [ou_series(1.0, 0.0, 0.75, 40, seed=seed) for seed in (1, 2)]
    data = jb.Observations(np.arange(40), level + np.transpose(columns))
    model = jb.models.MultivariateOrnsteinUhlenbeck(np.eye(2), [level] * 2, 0.75 * np.eye(2))
    exact = sum(ou_likelihood(1, 0, 0.75, jb.Observations(data.times, x)) for x in columns)
    assert jax.jit(jb.log_likelihood)(key, model, data) == pytest.approx(exact, abs=1e-3)
    guided = jb.log_likelihood(key, model, data, closed_form=False, with_error=True)
    assert abs(guided.value - exact) < 0.05 and guided.grid_error < 0.1


@pytest.mark.slow
@pytest.mark.parametrize(("sigma", "gamma"), [(1.5, 0.55), (2.5, 0.55), (1.5, 0.45), (1.5, 0.3)])
def test_the_error_covers_the_truth_at_a_bound_that_is_not_of_bessel_form(key, sigma, gamma):
    def chain_on(count):
        grid = np.linspace(0, 1, count + 1)[1:] ** 3 * 25 * sigma**2
        chain = BirthDeath(lambda x: 1 - x, lambda x: sigma * x**gamma, grid, lower=0)
        return grid, chain.transition(0.5), chain.widths

    (grid, chances, widths), (_, finer, narrower) = chain_on(350), chain_on(700)
    generator, nodes = np.random.default_rng(1), [30]
    for _ in range(100):
        allowed = chances[nodes[-1]] * (grid > 1e-3)  # nearer, the chain's own cells are coarse
        nodes.append(generator.choice(len(grid), p=allowed / allowed.sum()))
    same = 2 * np.array(nodes) + 1
    rough = np.log(chances[nodes[:-1], nodes[1:]] / widths[nodes[1:]]).sum()
    truth = (4 * np.log(finer[same[:-1], same[1:]] / narrower[same[1:]]).sum() - rough) / 3
    data = jb.Observations(np.arange(101) / 2, grid[nodes])
    result = jb.log_likelihood(key, jb.models.CKLS(1, 1, sigma, gamma), data, with_error=True)
    assert result.grid_error < 0.1
    assert abs(result.value - truth) < result.grid_error + 0.02  # the chain's own error


@pytest.mark.slow
@pytest.mark.parametrize("gap", [0.05, 2])
def test_a_drift_that_pushes_against_a_reflecting_bound(key, gap):
    law = laws.Queue(1.0, 0.0, 1.0)
    data = series(law, 0.3, gap, 60)
    truth = law.log_density(*data.end_points(), gap).sum()
    result = jb.log_likelihood(key, families.Queue(1, 0, 1, *law), data, with_error=True)
    assert abs(result.value - truth) < result.grid_error + 1e-4 < 0.1


@pytest.mark.slow
def test_the_slope_towards_a_push_where_there_is_none_yet(key):
    class Pushed(families.Queue):
        def drift(self, x):
            return -self.mu

    data = series(laws.Queue(1.0, 0.0, 1.0), 0.3, 0.2, 60)
    heights = [laws.Queue(push, 0, 1).log_density(*data.end_points(), 0.2) for push in (1e-9, 1e-5)]
    slope = jax.grad(
        lambda mu: jb.log_likelihood(key, Pushed(1, 0, 1, 1, mu, 1), data, num_steps=16)
    )
    assert jax.jit(slope)(0.0) == pytest.approx(np.sum(heights[1] - heights[0]) / 1e-5, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("gap", [0.5, 20])
def test_a_bound_so_sticky_that_the_data_underflow(key, gap):
    values = series(laws.SquareRoot(1, 1, 5), 1.0, gap, 40).values
    values[[5, 6, 20]] = 1e-60, 1e-25, 1e-12
    data = jb.Observations(gap * np.arange(40), values)
    truth = laws.SquareRoot(1, 1, 5).log_density(*data.end_points(), gap).sum()
    assert jb.log_likelihood(key, SquareRoot(1, 1, 5), data) == pytest.approx(truth, abs=0.01)


@pytest.mark.slow
def test_beside_a_bound_that_draws_paths_in_and_absorbs_them(key):
    class Elastic(jb.Diffusion):
        domain = (0.0, math.inf)

        def drift(self, x):
            return 0.0

        def diffusion(self, x):
            return 2 * x**0.9

    values = np.exp(np.random.default_rng(0).uniform(-30, -20, 40))
    # On the Lamperti scale it is a Bessel process of index −5.
    before, after = 5 * values[:-1] ** 0.1, 5 * values[1:] ** 0.1
    killed = after * (before / after) ** 5 * special.iv(5, before * after)
    truth = np.sum(np.log(killed / (2 * values[1:] ** 0.9)) - (before**2 + after**2) / 2)
    value = jb.log_likelihood(key, Elastic(), jb.Observations(np.arange(40), values))
    assert value == pytest.approx(truth, abs=0.005)
