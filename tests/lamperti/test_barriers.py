"""A barrier that is narrower than a step's noise must not be leapt."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracle import BirthDeath

import jaxbridge as jb
from jaxbridge.lamperti.barriers import longest_safe_step

DRAWS, AXES = 4000, np.array([[0.6, 0.8], [-0.8, 0.6]])


class Fenced(jb.Diffusion):
    """OU, with a bell-shaped barrier at ½."""

    height: float
    width: float

    def drift(self, x):
        offset = (x - 0.5) / self.width
        return self.height * offset / self.width * jnp.exp(-(offset**2) / 2) - x

    def diffusion(self, x):
        return 1.0


@pytest.fixture(scope="module")
def half_way():
    """The nodes of a fine chain, and its transitions over half a unit of time."""
    grid = 0.5 + 0.1 * np.sinh(np.linspace(-4.3, 3.9, 500))
    chain = BirthDeath(lambda x: np.asarray(Fenced(2, 0.02).drift(x)), np.ones_like, grid)
    return grid, chain.transition(0.5)


def assert_crossings(draws, weights, grid):
    share = weights[grid > 0.5].sum() / weights.sum()
    assert (draws > 0.5).mean() == pytest.approx(share, abs=4 * np.sqrt(share / DRAWS))


def test_free_paths(key, half_way):
    (grid, half), model = half_way, Fenced(2, 0.02)
    first = np.searchsorted(grid, -0.3)
    paths = jb.simulate(key, model, grid[first], [0, 1], num_samples=DRAWS).paths
    assert_crossings(paths[:, 1], half[first] @ half, grid)


@pytest.mark.slow
@pytest.mark.parametrize("ends", [(0, 0.3), (-0.3, 0)])
def test_bridges(key, half_way, ends):
    (grid, half), model = half_way, Fenced(2, 0.02)
    first, last = np.searchsorted(grid, ends)
    bridges = jb.sample_bridges(
        key, model, grid[first], grid[last], 1.0, num_samples=DRAWS, num_steps=20
    )
    assert_crossings(bridges.paths[:, 10], half[first] * half[:, last], grid)


def test_only_a_feature_within_reach_shortens_the_step():
    step = jax.jit(lambda model, start: longest_safe_step(model, jnp.array([start]), jnp.ones(())))
    assert 0.01**2 < step(Fenced(2, 0.02), 0.0) < 0.04**2
    assert 0.01**2 < step(Fenced(-2, 0.02), 0.0) < 0.04**2
    assert step(Fenced(0, 0.02), 0.0) == step(Fenced(0.1, 0.02), 0.0) == np.inf
    assert step(jb.models.OrnsteinUhlenbeck(1, 5e6, 1), 5e6 + 3000) == np.inf
    assert step(jb.models.CoxIngersollRoss(0.5, 0.04, 1), 1e-6) == np.inf
    assert step(jb.models.DoubleWell(1, 1, 0.2), 1.0) > 0.1


class Turned(jb.VectorDiffusion):
    """The same barrier, aslant in the plane."""

    height: float

    def drift(self, x):
        along, across = jnp.asarray(AXES, x.dtype) @ x
        return jnp.stack([Fenced(self.height, 0.02).drift(along), -across]) @ AXES.astype(x.dtype)

    def diffusion(self, x):
        return jnp.ones(2)


@pytest.mark.slow
def test_free_paths_in_the_plane(key, half_way):
    grid, half = half_way
    first = np.searchsorted(grid, -0.3)
    paths = jb.simulate(key, Turned(2.0), grid[first] * AXES[0], [0, 1], num_samples=DRAWS).paths
    assert_crossings(np.asarray(paths[:, 1]) @ AXES[0], half[first] @ half, grid)
