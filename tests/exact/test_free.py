"""Exact free paths, and the densities that are estimated without bias."""

import jax
import numpy as np
import pytest
from exact.examples import OU_ROWS, Blend, chain, density_scores, ou_law, ou_log_densities, score

import jaxbridge as jb
from jaxbridge.exact.algorithms import EA2, EA3, AdaptiveLayers
from jaxbridge.exact.densities import PoissonEstimator, RaoBlackwell

DRAWS = 20_000


def simulate(model, start, times, method=None):
    key = jax.random.key(0)
    return jb.simulate(key, model, start, times, num_samples=DRAWS, method=method or EA2())


def test_a_long_horizon_is_cut_into_pieces():
    paths = simulate(Blend(linear=-1), 2.0, [0, 0.5, 4])
    assert paths.stats.substeps[1] > 3
    assert score(paths.paths[:, 1], ou_law(1, 2, 0.5)) < 4
    assert score(paths.paths[:, 2], ou_law(1, 2, 4)) < 4
    # Dai's recipe keeps the first end that it draws from h, and this is the law h.
    assert score(paths.paths[:, 1], (2 / 1.5, (0.5 / 1.5) ** 0.5)) > 10


def test_a_double_well():
    paths = simulate(Blend(linear=1, cubic=-1), 0.3, [0, 0.1, 0.5]).paths
    assert score(paths[:, 2], chain(lambda x: x - x**3, 4).free(0.3, 0.5)) < 4


def test_an_astronomical_horizon_is_refused():
    with pytest.raises(jb.SamplingError, match=r"astronomical.*jb\.Auto"):
        simulate(Blend(linear=-1), 0.0, [0, 1, 1e9])


def test_a_long_gap_after_a_very_short_one():
    assert score(simulate(Blend(linear=-1), 1.0, [0, 1e-8, 1]).paths[:, 2], ou_law(1, 1, 1)) < 4


def test_what_cannot_be_done_is_refused():
    with pytest.raises(ValueError, match=r"cannot draw free paths.*jb\.EA3"):
        simulate(Blend(), 0.0, [0, 1], AdaptiveLayers())
    with pytest.raises(ValueError, match="no derivative"):
        jax.grad(lambda model: simulate(model, 0.0, [0, 1]).paths.sum())(Blend())
    with pytest.raises(ValueError, match="algorithm must be"):
        RaoBlackwell(EA3())


def test_the_poisson_estimate_is_unbiased_and_smooth(key):
    @jax.jit
    def estimate(kappa):
        def at(kappa):
            return PoissonEstimator(num_samples=DRAWS)._log_densities(
                key, Blend(linear=-kappa), *OU_ROWS
            )

        return jax.jvp(at, (kappa,), (1.0,))

    values, (slopes, _) = estimate(1.0)
    assert density_scores(values, ou_log_densities(1)).max() < 4
    assert density_scores(values, ou_log_densities(1.05)).max() > 10
    steps = (estimate(1.01)[0][0] - estimate(0.99)[0][0]) / 0.02
    np.testing.assert_allclose(slopes, steps, atol=1e-3)
