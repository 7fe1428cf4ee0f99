"""A call uses the equation as it is now, and compiles only if that has changed."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxbridge as jb

DRAWS = 4000
TARGET = 0.0
PRIOR_MEAN = 0.0


def reverting(target):
    class Reverting(jb.Diffusion):
        rate: float

        def drift(self, x):
            return self.rate * (target() - x)

        def diffusion(self, x):
            return 1.0

    return Reverting(1.0)


def assert_settles_at(key, model, target):
    ends = jb.simulate(key, model, 0.0, [0, 30], num_samples=DRAWS).paths[:, 1]
    assert ends.mean() == pytest.approx(target, abs=4 * (0.5 / DRAWS) ** 0.5)


def test_a_changed_global(key, monkeypatch):
    model, data = reverting(lambda: TARGET), jb.Observations([0, 30], [0.0, 4.5])
    for target in (0.0, 5.0):
        monkeypatch.setitem(globals(), "TARGET", target)
        assert_settles_at(key, model, target)
        exact = stats.norm.cdf(4.5, target, 0.5**0.5)
        assert jb.residuals(key, model, data)[0] == pytest.approx(exact, abs=4 * 0.5 / 1000**0.5)


def test_an_array_in_a_closure_that_is_changed_in_place(key):
    targets = np.array([1.0, 2.0])
    model = reverting(lambda: jnp.sum(targets))
    assert_settles_at(key, model, 3)
    targets[0] = -4
    assert_settles_at(key, model, -2)


def test_a_class_that_is_defined_again_compiles_nothing(key, compilations):
    assert_settles_at(key, reverting(lambda: 7.0), 7)
    assert compilations
    compilations.clear()
    assert_settles_at(key, reverting(lambda: 7.0), 7)
    assert not compilations
    assert_settles_at(key, reverting(lambda: 8.0), 8)
    assert compilations


@pytest.mark.slow
def test_a_prior_that_reads_a_global(key, monkeypatch):
    def log_prior(model):
        return -50 * (model.mu - PRIOR_MEAN) ** 2

    # Twenty steps of unit variance and mean 1, against a prior that is worth a hundred.
    data = jb.Observations(np.arange(21), np.arange(21) + np.arange(21) % 2)
    for centre in (0.0, 3.0):
        monkeypatch.setitem(globals(), "PRIOR_MEAN", centre)
        model = jb.models.BrownianMotion(0.0, 1.0)
        posterior = jb.sample_posterior(key, model, data, log_prior, fixed=["sigma"])
        error = (120 * posterior.effective_sample_size["mu"]) ** -0.5
        exact = (20 + 100 * centre) / 120
        assert posterior.draws["mu"].mean() == pytest.approx(exact, abs=4 * error)
