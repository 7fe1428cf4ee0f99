"""A linear model with a season and a covariate, through every verb, against its closed form."""

import jax
import numpy as np
import pytest
from changing_cases import (
    Seasonal,
    exact_fit,
    seasonal_law,
    seasonal_log_likelihood,
    seasonal_series,
)
from scipy import stats

import jaxbridge as jb

TRUE = (2.0, 1.5, 0.8, 0.7)
FAR = 3e7  # in float32, times near this are two seasons apart
MODEL, DATA = Seasonal(*TRUE), seasonal_series(TRUE, FAR + 0.3 * np.arange(120))


def is_drawn_from(points, law):
    return stats.kstest(np.asarray(points), law.cdf).pvalue > 1e-3


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_free_paths_follow_the_clock_and_each_row_s_covariate(key, transform):
    times, rain = FAR + np.array([0.25, 0.65, 1.4]), np.array([2.0, 0.0, 99.0])
    draw = transform(
        lambda model: (
            jb.simulate(key, model, 0.3, times, num_samples=4000, covariates={"rain": rain}).paths
        )
    )
    paths = np.asarray(draw(MODEL))
    assert paths.dtype == np.float32
    assert is_drawn_from(paths[:, 1], seasonal_law(TRUE, 0.3, times[0], 0.4, 2))
    assert not is_drawn_from(paths[:, 1], seasonal_law(TRUE, 0.3, FAR, 0.4, 2))
    levels = seasonal_law(TRUE, paths[:, 1], times[1], 0.75, 0).cdf(paths[:, 2])
    assert is_drawn_from(levels, stats.uniform())


def test_the_derivative_of_free_paths(key):
    def mean(model):
        return jb.simulate(key, model, 0.3, [FAR, FAR + 0.6], covariates={"rain": 1}).paths[0, 1]

    exact = np.diff(
        [seasonal_law((2, swing, 0.8, 0.7), 0.3, FAR, 0.6, 1).mean() for swing in (0, 1)]
    )
    assert jax.jit(jax.grad(mean))(MODEL).swing == pytest.approx(exact[0], rel=1e-4)


def test_bridges_broadcast_their_inputs(key):
    origins, rain = FAR + np.array([0.0, 0.3]), np.array([[0.0], [2.0]])
    options = {"start_time": origins, "covariates": {"rain": rain}, "num_steps": 2}
    bridges = jb.sample_bridges(key, MODEL, 0.2, 1.0, 1.0, num_samples=4000, **options)
    assert (bridges.stats.method == "Gaussian").all()
    np.testing.assert_array_equal(bridges.times[0, :, 1], origins + 0.5)
    grid = np.linspace(-4, 6, 2001)
    for row, column in np.ndindex(2, 2):
        early = seasonal_law(TRUE, 0.2, origins[column], 0.5, rain[row, 0]).pdf(grid)
        both = early * seasonal_law(TRUE, grid, origins[column] + 0.5, 0.5, rain[row, 0]).pdf(1)
        levels = np.interp(bridges.paths[row, column, :, 1], grid, np.cumsum(both) / both.sum())
        assert is_drawn_from(levels, stats.uniform())


def test_the_likelihood_and_its_gradient_with_the_data_passed_through_jit(key):
    value, slope = jax.jit(jax.value_and_grad(lambda *own: jb.log_likelihood(key, *own)))(
        MODEL, DATA
    )
    assert value == pytest.approx(seasonal_log_likelihood(TRUE, DATA), abs=1e-3)
    moved = [seasonal_log_likelihood((2 + by, *TRUE[1:]), DATA) for by in (-1e-4, 1e-4)]
    assert slope.kappa == pytest.approx(np.diff(moved)[0] / 2e-4, abs=1e-3)


def test_the_quadrature_agrees(key):
    value = jb.log_likelihood(key, MODEL, DATA, closed_form=False)
    assert value == pytest.approx(seasonal_log_likelihood(TRUE, DATA), abs=0.01)


def test_a_season_that_every_grid_sees_at_one_phase_is_not_silent(key):
    data = seasonal_series(TRUE, 0.25 + 128 * np.arange(3))
    slow = Seasonal(0.01, 1.5, 0.8, 0.01)
    options = {"closed_form": False, "with_error": True}
    assert (
        jax.jit(lambda model: jb.log_likelihood(key, model, data, **options))(slow).grid_error > 1
    )
    with pytest.raises(jb.AccuracyWarning, match="too quickly in time"):
        jb.log_likelihood(key, slow, data, closed_form=False, num_steps=64)


def test_the_fit_from_a_rough_start_and_what_follows_it(key):
    best, errors = exact_fit(lambda own: seasonal_log_likelihood(own, DATA), TRUE)
    result = jb.fit(key, Seasonal(0.1, 0.0, 0.0, 5.0), DATA)
    assert np.abs((list(result.params.values()) - best) / errors).max() < 0.02
    np.testing.assert_allclose(list(result.standard_errors.values()), errors, rtol=0.02)

    last = DATA.values[-1], DATA.times[-1], 0.6
    for given, rain in ((None, DATA.covariates["rain"][-1]), ({"rain": 3.0}, 3.0)):
        ahead = jb.forecast(key, MODEL, DATA, [0.2, 0.6], covariates=given)
        assert is_drawn_from(ahead.paths[:, 1], seasonal_law(TRUE, *last, rain))


def test_residuals_are_the_exact_ranks(key):
    before = DATA.values[:-1], DATA.times[:-1], DATA.durations, DATA.covariates["rain"][:-1]
    exact = seasonal_law(TRUE, *before).cdf(DATA.values[1:])
    assert np.abs(jb.residuals(key, MODEL, DATA) - exact).max() < 4.5 * 0.5 / 1000**0.5
