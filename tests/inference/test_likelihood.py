import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import NoisyWell, SquareRoot, noisy_well_chain
from oracle import square_root_likelihood
from scipy import stats

import jaxbridge as jb


def test_value_and_gradient_for_an_equation_alone(key, float64):
    times, values = np.array([0, 0.01, 0.5, 1, 1.3, 3]), np.array([1, 1.8, 1.1, 0.4, 0.6, 1.5])
    data, truth = jb.Observations(times, values), np.array([1.0, 1.2, 0.7])
    function = jax.value_and_grad(
        lambda model, data: jb.log_likelihood(key, model, data, num_samples=4096, num_steps=64)
    )
    value, gradient = jax.jit(function)(SquareRoot(*truth), data)
    assert value == pytest.approx(square_root_likelihood(*truth, data), abs=0.01)
    differences = [
        (
            square_root_likelihood(*(truth + step), data)
            - square_root_likelihood(*(truth - step), data)
        )
        / 2e-5
        for step in 1e-5 * np.eye(3)
    ]
    np.testing.assert_allclose(jax.tree.leaves(gradient), differences, atol=0.05)


def test_near_zero_where_feller_fails_and_in_other_units(key):
    for unit, sigma in [(1, 1.7), (1e-4, 0.7), (1e6, 0.7)]:
        data = jb.Observations(np.arange(5) / 4, unit * np.array([0.5, 0.1, 0.05, 0.3, 0.2]))
        parameters = (1.0, unit, sigma * unit**0.5)
        value = jb.log_likelihood(
            key, SquareRoot(*parameters), data, num_samples=20_000, num_steps=32
        )
        assert value == pytest.approx(square_root_likelihood(*parameters, data), abs=0.05)


def test_subjects_against_the_oracle(key):
    data = jb.Observations([0, 0, 0.5, 1, 1.5], [-1, 1, -0.4, 0.8, 0.6], ["a", "b", "a", "b", "a"])
    chain = noisy_well_chain(1.0, 0.8)
    truth = sum(
        chain.log_density(*interval) for interval in [(-1, -0.4, 0.5), (-0.4, 0.6, 1), (1, 0.8, 1)]
    )
    assert jb.log_likelihood(key, NoisyWell(1.0, 0.8), data, num_samples=8192) == pytest.approx(
        truth, abs=0.02
    )


def test_long_gaps_and_bad_input_are_reported(key):
    data, model = jb.Observations(40 * np.arange(8), np.zeros(8)), jb.models.Hyperbolic(1.0, 1.0)
    with pytest.warns(jb.AccuracyWarning, match="Monte Carlo error"):
        jb.log_likelihood(key, model, data)
    with pytest.raises(ValueError, match="value 0 at time 0 is not inside the domain"):
        jb.log_likelihood(key, SquareRoot(1, 1, 1), data)
    traced = jax.jit(
        lambda sigma: jb.log_likelihood(key, jb.models.BrownianMotion(0.0, sigma), data)
    )
    assert traced(1.0) == pytest.approx(7 * stats.norm.logpdf(0, scale=40**0.5), abs=1e-3)
    assert jnp.isnan(traced(-1.0))
