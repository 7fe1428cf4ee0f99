"""The likelihood as a function of the times in `Observations`."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbridge as jb

RANDOM, COUNT = np.random.default_rng(0), 40
TIMES, LEVELS = np.arange(COUNT) / 2, 1 + 0.3 * RANDOM.normal(size=COUNT)
POINTS, STATES = 0.3 * RANDOM.normal(size=(COUNT, 2)), RANDOM.integers(0, 2, COUNT)
OU, RATES = jb.models.OrnsteinUhlenbeck(0.8, 1.0, 0.5), [[-1.0, 1.0], [0.5, -0.5]]


class Seasonal(jb.Diffusion):
    rate: float

    def drift(self, x, t):
        return self.rate * (1 + jnp.sin(t) - x)

    def diffusion(self, x):
        return 0.5


class Plane(jb.VectorDiffusion):
    rate: float

    def drift(self, x):
        return -self.rate * x

    def diffusion(self, x):
        return 0.5 * jnp.eye(2)


class Counted(jb.models.OrnsteinUhlenbeck):
    def log_observation(self, y, x):
        return y * x - jnp.exp(x)


def at(data, times):
    return eqx.tree_at(lambda own: own.times, data, times)


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("model", "values"),
    [
        (OU, LEVELS),
        (Plane(0.8), POINTS),
        (jb.MarkovChain(RATES), STATES),
        slow(jb.models.Hyperbolic(1.0, 0.7), LEVELS),
        slow(Seasonal(0.8), LEVELS),
        slow(jb.Integrated(OU, 0.2), LEVELS / 2),
        slow(jb.MarkovChain(RATES, breaks=[0.7], period_effects=np.ones((1, 2, 2))), STATES),
    ],
)
def test_the_likelihood_follows_the_times(key, model, values):
    def height(data):
        return jb.log_likelihood(key, model, data)

    def fresh(times):
        return float(height(jb.Observations(times, values)))

    data, move = jb.Observations(TIMES, values), 0.02 * np.eye(COUNT)[1]
    slope = (fresh(TIMES + move) - fresh(TIMES - move)) / 0.04
    for gradient in (eqx.filter_grad(height), eqx.filter_jit(eqx.filter_grad(height))):
        assert gradient(data).times[1] == pytest.approx(slope, rel=0.02)
    later = 1.5 * TIMES
    found = [height(at(data, later)), height(at(data, jnp.asarray(later)))]
    found.append(jax.jit(height)(at(data, later)))
    assert (
        found == pytest.approx([fresh(later)] * 3, abs=1e-3) and abs(found[0] - height(data)) > 0.1
    )


@pytest.mark.slow
def test_a_particle_filter_refuses_the_gradient(key):
    with pytest.raises(ValueError, match="no derivative in the times"):
        eqx.filter_grad(lambda data: jb.log_likelihood(key, Counted(0.8, 1.0, 0.5), data))(
            jb.Observations(TIMES, STATES)
        )


@pytest.mark.parametrize(("model", "values"), [(OU, LEVELS), (Plane(0.8), POINTS)])
def test_times_that_float32_cannot_hold_are_right_or_nan(key, model, values):
    def height(data):
        return jb.log_likelihood(key, model, data)

    data, right = (
        jb.Observations(1.7e9 + TIMES, values),
        float(height(jb.Observations(TIMES, values))),
    )
    passed = jax.jit(lambda own: own)(data)
    assert [jax.jit(height)(data), height(passed)] == pytest.approx([right] * 2, abs=1e-4)
    moved = at(data, 1.8e9 + TIMES)
    assert height(moved) == pytest.approx(right, abs=1e-4) and np.isnan(jax.jit(height)(moved))


def test_times_that_run_backwards_are_refused(key):
    data = at(jb.Observations(TIMES, LEVELS), -TIMES)
    with pytest.raises(ValueError, match="times must increase"):
        jb.log_likelihood(key, OU, data)
    assert np.isnan(jax.jit(jb.log_likelihood)(key, OU, data))
