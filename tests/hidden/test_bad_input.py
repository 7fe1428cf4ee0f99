"""Each mistake in a hidden model or its data gets an error that names the method or the row."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hidden_cases import LynxHare, Volatility, normal

import jaxbridge as jb

SERIES = jb.Observations(np.arange(6), [1, 2, 0, -3, 1, 2])
PAIRS = np.arange(12.0).reshape(6, 2) / 4


class Counts(Volatility):
    def log_observation(self, y, x):
        return jax.scipy.stats.poisson.logpmf(y, jnp.exp(x))


class Walk(jb.Diffusion):
    sigma: float = jb.positive()

    def drift(self, x):
        return 0 * x

    def diffusion(self, x):
        return self.sigma

    def log_observation(self, y, x):
        return normal(y, x, 1.0)


def changed(base, **methods):
    return type("Changed", (base,), methods)


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        (
            {"log_observation": lambda self, y, x: jnp.outer(y, x)},
            r"log_observation must.*\(2, 2\)",
        ),
        ({"log_observation": lambda self, y, x: jnp.ones(3) * y}, "log_observation fails on"),
        ({"log_observation": lambda self, x, y: x - y}, "values come first"),
        ({"log_observation": lambda self, y, x, t, u: y * u["effort"]}, "effort"),
        ({"initial": lambda self: jnp.zeros(2)}, "initial must return the pair"),
        ({"initial": lambda self: (jnp.zeros(2), jnp.ones(3))}, "initial must return a mean"),
        ({"initial": None}, r"initial\(self\)"),
    ],
)
def test_a_wrong_method_is_named(key, methods, message):
    with pytest.raises(ValueError, match=message):
        jb.log_likelihood(key, changed(LynxHare, **methods)(), jb.Observations(np.arange(6), PAIRS))


def test_a_column_that_the_data_lack_is_named(key):
    model = changed(LynxHare, log_observation=lambda self, y, x: y[2] - x[0])()
    with pytest.raises(jb.AccuracyWarning, match="log_observation, index 2 is out"):
        jb.log_likelihood(key, model, jb.Observations(np.arange(6), PAIRS))


def test_a_model_with_no_stationary_law_needs_initial(key):
    with pytest.raises(ValueError, match=r"Walk is not seen.*initial\(self\)"):
        jb.log_likelihood(key, Walk(1.0), SERIES)


@pytest.mark.slow
def test_a_row_that_no_state_can_give_is_named(key):
    with pytest.raises(ValueError, match=r"row 3.*-3.*impossible at every state"):
        jb.log_likelihood(key, Counts(1.0, 0.0, 1.0), SERIES)


def test_one_term_cannot_serve_a_row_that_is_partly_missing(key):
    data = jb.Observations(np.arange(6), np.where(PAIRS == 1, np.nan, PAIRS), allow_missing=True)
    summed = changed(LynxHare, log_observation=lambda self, y, x: normal(y, x, 1.0).sum())
    with pytest.raises(ValueError, match=r"row 2.*partly missing"):
        jb.log_likelihood(key, summed(), data)


def test_missing_values_must_be_allowed():
    with pytest.raises(ValueError, match="allow_missing=True"):
        jb.Observations([0, 1, 2], [1, np.nan, 0])
    with pytest.raises(ValueError, match="Every value is missing"):
        jb.Observations([0, 1], [np.nan] * 2, allow_missing=True)


def test_what_a_hidden_state_cannot_do_says_so(key):
    model = Volatility(1.0, 0.0, 1.0)
    with pytest.raises(ValueError, match="omit method"):
        jb.impute(key, model, SERIES, num_samples=2, method=jb.Guided())
    with pytest.raises(ValueError, match="intervals"):
        jb.log_likelihood(key, model, SERIES, intervals=[0, 1])
    with pytest.raises(ValueError, match="own log_observation"):
        jb.Noisy(model, 1.0)
