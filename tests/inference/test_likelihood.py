"""The likelihood against closed forms and the birth–death chain."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import SquareRoot, Warped, ou_series, square_root_series
from oracle import ou_likelihood, slopes, square_root_likelihood
from scipy import stats

import jaxbridge as jb


@jax.jit
def value_and_gradient(model, data):
    return jax.value_and_grad(jb.log_likelihood, 1)(jax.random.key(0), model, data)


@pytest.mark.parametrize("gap", [0.1, 1, 12])
@pytest.mark.slow
def test_a_transform_of_a_linear_model_from_short_gaps_to_long_ones(gap):
    times, values = gap * np.arange(100), ou_series(1.0, 0.3, 0.8, 100, gap)

    def exact(parameters):
        jacobian = np.log(np.cosh(values[1:])).sum()
        return ou_likelihood(*parameters, jb.Observations(times, values)) - jacobian

    point = np.array([1.1, 0.2, 0.9])
    value, gradient = value_and_gradient(Warped(*point), jb.Observations(times, np.sinh(values)))
    assert value == pytest.approx(exact(point), abs=0.02)
    np.testing.assert_allclose(
        jax.tree.leaves(gradient), slopes(exact, point), rtol=0.01, atol=0.02
    )


@pytest.mark.parametrize("degrees", [30, 3, 1.5, 0.5])
@pytest.mark.parametrize("unit", [1, 1e-4, 1e6])
def test_beside_a_bound_in_any_units(key, float64, degrees, unit):
    series, parameters = square_root_series(degrees, 40), (1, unit, 2 * (unit / degrees) ** 0.5)
    data = jb.Observations(series.times, unit * series.values)
    exact = square_root_likelihood(*parameters, data)
    assert jb.log_likelihood(key, SquareRoot(*parameters), data) == pytest.approx(exact, abs=2e-3)
    built_in = jb.log_likelihood(key, jb.models.CoxIngersollRoss(*parameters), data)
    assert built_in == pytest.approx(exact, abs=1e-5)


@pytest.mark.slow
def test_the_gradient_is_the_slope_of_the_value_even_across_a_kink(key, float64):
    class Kinked(jb.Diffusion):
        place: float

        def drift(self, x):
            return -x - 2 * jax.nn.relu(x - self.place)

        def diffusion(self, x):
            return 1.0

    data = jb.Observations(np.arange(50) / 2, ou_series(1.0, 0.0, 1.0, 50, 0.5))
    function = jax.value_and_grad(
        lambda place: jb.log_likelihood(key, Kinked(place), data, num_steps=16)
    )
    places = np.linspace(0, 0.5, 51)
    values, gradients = jax.jit(jax.vmap(function))(places)
    assert np.trapezoid(gradients, places) == pytest.approx(
        float(values[-1] - values[0]), rel=0.005
    )


def test_closed_forms_and_when_they_do_not_apply(key):
    class Steeper(jb.models.OrnsteinUhlenbeck):
        def drift(self, x):
            return 2 * super().drift(x)

    class Declared(Steeper):
        def log_transition(self, start, end, duration):
            return -self.mu * duration

    data = jb.Observations([0, 1, 1.5], [1, 2, 0.5])
    for model, exact in [
        (jb.models.OrnsteinUhlenbeck(1, 1, 2), ou_likelihood(1, 1, 2, data)),
        (Steeper(1, 1, 2), ou_likelihood(2, 1, 2, data)),
        (Declared(1, 3, 2), -4.5),
        (jb.models.BrownianMotion(1, 2), stats.norm.logpdf([0, -2], 0, [2, 2**0.5]).sum()),
        (
            jb.models.GeometricBrownianMotion(0.5, 1),
            stats.lognorm.logpdf([2, 0.5], [1, 0.5**0.5], scale=[1, 2]).sum(),
        ),
    ]:
        assert jb.log_likelihood(key, model, data) == pytest.approx(exact, abs=1e-4)


def test_bad_input(key):
    data = jb.Observations(np.arange(100), np.zeros(100))
    with pytest.raises(ValueError, match="value 0 at time 0 is not inside the domain"):
        jb.log_likelihood(key, SquareRoot(1, 1, 1), data)
    for options, message in [
        ({"num_steps": 10}, "multiple of 4"),
        ({"intervals": [99]}, "below 99"),
        ({"intervals": [0.5]}, "whole numbers"),
        ({"method": jb.EM()}, "method must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            jb.log_likelihood(key, Warped(1, 0, 1), data, **options)


@pytest.mark.slow
def test_bad_parameters_spoil_the_gradient_under_jit():
    data = jb.Observations(np.arange(100), np.zeros(100))
    negative = jax.tree.map(jnp.negative, Warped(1.0, 1.0, 1.0))
    assert np.isnan(jax.tree.leaves(value_and_gradient(negative, data))).all()


@pytest.mark.slow
def test_nuts_runs_on_it_unchanged(key):
    import blackjax

    data = jb.Observations(np.arange(30) / 2, ou_series(1.0, 0.3, 0.8, 30, 0.5))

    def log_density(mu):
        model = jb.models.OrnsteinUhlenbeck(1.0, mu, 0.8)
        return jb.log_likelihood(key, model, data, closed_form=False, num_steps=8)

    sampler = blackjax.nuts(log_density, 0.9, jnp.array([0.04]), max_num_doublings=4)

    def step(state, key):
        state, _ = sampler.step(key, state)
        return state, state.position

    keys = jax.random.split(key, 1500)
    draws = jax.jit(lambda: jax.lax.scan(step, sampler.init(jnp.array(0.3)), keys)[1])()
    start, end = data.end_points()
    decay = np.exp(-0.5)
    spread = 0.8 * np.sqrt((1 - decay**2) / 2 / 29) / (1 - decay)
    assert draws.mean() == pytest.approx(
        np.mean(end - decay * start) / (1 - decay), abs=0.16 * spread
    )
    assert draws.std() == pytest.approx(spread, rel=0.12)
