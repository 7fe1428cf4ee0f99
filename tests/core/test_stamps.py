"""A call uses the equation as it is now, and compiles only if that has changed."""

import jax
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


def in_float64(values):
    with jax.enable_x64(True):
        return jnp.asarray(values, np.float64)


SOURCES = {
    "float64": np.array,
    "float32": lambda values: np.array(values, np.float32),
    "integers": lambda values: np.array(values, int),
    "JAX": jnp.array,
    "JAX in float64": in_float64,
}


@pytest.mark.parametrize(
    "source",
    ["float64", *(pytest.param(name, marks=pytest.mark.slow) for name in list(SOURCES)[1:])],
)
def test_an_array_is_read_in_both_precisions(key, source):
    table = {"starts": SOURCES[source]([1.0, 5.0])}

    class Dosed(jb.Diffusion):
        rate: float

        def drift(self, x, t):
            with jax.numpy_dtype_promotion("standard"):
                doses = jnp.sum((t >= table["starts"]) & (t < table["starts"] + 1))
                return self.rate * doses + jnp.interp(t, table["starts"], table["starts"])

        def diffusion(self, x):
            return 0.2

    # The user's own program holds JAX's copy in float32.
    own = jax.jit(lambda t: Dosed(3.0).drift(0.0, t))
    if source != "JAX in float64":
        assert own(1.5) == 4.5
    level, data = 2 * 3 + 1 + 12 + 15, jb.Observations([0, 8], [0.0, 34.5])
    value = jax.jit(lambda model: jb.log_likelihood(key, model, data))(Dosed(3.0))
    assert value == pytest.approx(stats.norm.logpdf(34.5, level, 0.2 * 8**0.5), abs=1e-3)
    ends = jb.simulate(key, Dosed(3.0), 0.0, [0, 8], num_samples=DRAWS).paths[:, 1]
    assert ends.mean() == pytest.approx(level, abs=4 * 0.2 * (8 / DRAWS) ** 0.5)
