"""EM against the closed-form maximum of the Ornstein–Uhlenbeck likelihood."""

import jax
import numpy as np
import pytest
from oracle import square_root_likelihood
from scipy import stats

import jaxbridge as jb

OU = jb.models.OrnsteinUhlenbeck
SIZES = {"num_steps": 32, "num_samples": 64}  # the same in every test, so that it compiles once


def series(unit=1.0):
    """200 observations, a whole relaxation time apart, so that much of the path is missing."""
    values, generator = [2.0], np.random.default_rng(3)
    for _ in range(199):
        values.append(
            2 + (values[-1] - 2) / np.e + np.sqrt((1 - np.e**-2) / 2) * generator.normal()
        )
    return jb.Observations(np.arange(200.0), unit * np.array(values))


def exact_likelihood(parameters, data):
    (kappa, mu, sigma), (start, end) = parameters, data.end_points()
    spread = sigma * np.sqrt((1 - np.exp(-2 * kappa)) / (2 * kappa))
    return stats.norm.logpdf(end, mu + (start - mu) * np.exp(-kappa), spread).sum()


def exact_fit(data):
    start, end = data.end_points()
    slope, intercept = np.polyfit(start, end, 1)
    kappa, variance = -np.log(slope), np.var(end - slope * start)
    best = np.array(
        [kappa, intercept / (1 - slope), np.sqrt(variance * 2 * kappa / (1 - slope**2))]
    )
    steps = np.diag(1e-4 * best)
    hessian = [
        [
            sum(
                a * b * exact_likelihood(best + a * u + b * v, data)
                for a in (1, -1)
                for b in (1, -1)
            )
            / 4
            for v in steps
        ]
        for u in steps
    ]
    return best, 1e-4 * best * np.sqrt(np.diag(np.linalg.inv(-np.array(hessian))))


@pytest.mark.parametrize("unit", [1, 1e-4, 1e6])
def test_estimates_and_standard_errors_from_a_poor_start(key, unit):
    data = series(unit)
    best, errors = exact_fit(data)
    result = jb.fit(key, OU(0.1, -3 * unit, 4 * unit), data, method=jb.EM(**SIZES))
    assert result.converged
    assert result.monte_carlo_error < 0.03
    assert np.abs((list(result.params.values()) - best) / errors).max() < 0.1
    np.testing.assert_allclose(list(result.standard_errors.values()), errors, rtol=0.05)
    assert result.log_likelihood == pytest.approx(exact_likelihood(best, data), abs=0.05)
    assert result.model.kappa.dtype == np.float32
    assert f"{result.params['kappa']:.5g}" in result.summary()


def square_root_series(degrees, count=300):
    """Exact CIR values with κ = μ = 1, half a unit of time apart."""
    generator, decay, values = np.random.default_rng(1), np.exp(-0.5), [1.0]
    scale = (1 - decay) / degrees
    for _ in range(count - 1):
        values.append(scale * generator.noncentral_chisquare(degrees, values[-1] * decay / scale))
    return jb.Observations(np.arange(count) / 2, values)


def test_the_score_is_right_where_paths_graze_zero(key, float64):
    data, truth = square_root_series(2.05), np.array([1, 1, 2 / 2.05**0.5])
    method = jb.EM(num_steps=32, num_samples=64)
    _, info = method.step(key, method.init(key, jb.models.CoxIngersollRoss(*truth), data), data)
    exact = [
        square_root_likelihood(*truth * np.exp(step), data)
        - square_root_likelihood(*truth / np.exp(step), data)
        for step in 1e-5 * np.eye(3)
    ]
    distance = (info.score - np.array(exact) / 2e-5) / np.sqrt(np.diag(info.score_covariance))
    assert np.abs(distance).max() < 3.5


def test_paths_that_reach_a_bound_are_reported(key):
    method = jb.EM(num_steps=32, num_samples=64, max_iterations=1)
    with pytest.warns(jb.AccuracyWarning) as record:
        result = jb.fit(
            key, jb.models.CoxIngersollRoss(1, 1, 1.7), square_root_series(1.4), method=method
        )
    assert any("paths reach a bound" in str(warning.message) for warning in record)
    assert not result.converged


def test_stopping_early_is_reported(key):
    with pytest.warns(jb.AccuracyWarning, match="did not converge"):
        result = jb.fit(key, OU(0.1, -3, 4), series(), method=jb.EM(max_iterations=1, **SIZES))
    assert not result.converged
    assert "DID NOT CONVERGE" in result.summary()


def test_fixed_parameters(key):
    data = series()
    result = jb.fit(key, OU(1.0, 0.0, 1.0), data, method=jb.EM(**SIZES), fixed=("kappa", "sigma"))
    start, end = data.end_points()
    assert result.params == pytest.approx(
        {"kappa": 1, "mu": np.mean(end - start / np.e) / (1 - 1 / np.e), "sigma": 1}, abs=0.01
    )
    assert result.standard_errors["kappa"] == 0
    assert "fixed" in result.summary()


def test_steps_under_jit_climb_the_likelihood(key):
    data, method = series(), jb.EM(**SIZES)
    step, state = jax.jit(method.step), method.init(key, OU(0.3, 1.0, 2.0), data)
    heights = [exact_likelihood(np.array(jax.tree.leaves(state.model), float), data)]
    for index in range(12):
        state, info = step(jax.random.fold_in(key, index), state, data)
        heights.append(exact_likelihood(np.array(jax.tree.leaves(state.model), float), data))
    assert info.ok
    assert (np.diff(heights) > -0.01).all()
    assert heights[-1] == pytest.approx(exact_likelihood(exact_fit(data)[0], data), abs=0.02)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (jb.Observations([0, 1, 2], [1, 2, 1]), {}, "needs more than 3 intervals"),
        (jb.Observations(np.arange(9), np.ones(9)), {}, "constant"),
        (series(), {"fixed": ["kapa"]}, "Cannot fix 'kapa'"),
        (series(), {"fixed": ["kappa", "mu", "sigma"]}, "no free parameter"),
        (series(), {"method": "em"}, "method must be"),
        ([1, 2, 3], {}, "data must be"),
    ],
)
def test_bad_input(key, data, options, message):
    with pytest.raises(ValueError, match=message):
        jb.fit(key, OU(1, 0, 1), data, **options)
