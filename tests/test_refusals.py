"""What cannot be done right is refused at once with its cause, or is NaN under tracing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbridge as jb

OU, slow = jb.models.OrnsteinUhlenbeck, pytest.mark.slow
HOURS = np.arange(5) * 3 / 8766  # in years


class Seasonal(OU):
    def drift(self, x, t):
        return self.kappa * (jnp.sin(2 * np.pi * t) - x)


@pytest.mark.parametrize(
    "model",
    [
        OU(1.0, 0.0, 1.0),
        pytest.param(Seasonal(1.0, 0.0, 1.0), marks=slow),
        pytest.param(jb.models.Hyperbolic(1.0, 1.0), marks=slow),
        pytest.param(jb.MarkovChain([[-1, 1], [1, -1]]), marks=slow),
    ],
)
def test_times_that_float32_cannot_hold(key, model):
    statuses = jax.jit(lambda times: jb.simulate(key, model, 0, times).status)
    assert statuses(2025 + HOURS) == jb.Status.INVALID_INPUT
    for times in (HOURS, 2025 + np.arange(5) / 4, 1e6 + np.arange(5.0)):
        assert statuses(times) == jb.Status.OK
    with pytest.raises(ValueError, match=r"times is in float32, which near 2025 is too coarse"):
        jb.simulate(key, model, 0, jnp.asarray(2025 + HOURS))


@slow
def test_a_start_time_that_float32_cannot_hold(key):
    @jax.jit
    def status(time):
        return jb.sample_bridges(key, Seasonal(1.0, 0.0, 1.0), 0, 0, 3e-4, start_time=time).status

    assert status(2025.3) == jb.Status.INVALID_INPUT and status(0.3) == jb.Status.OK


def test_sizes_that_would_never_end(key):
    values, model = np.random.default_rng(0).normal(size=(3, 500)), jb.models.Hyperbolic(1.0, 1.0)
    with pytest.raises(ValueError, match="at most 4,096, not 1,000,000"):
        jb.log_likelihood(key, model, jb.Observations(range(3), values[:, 0]), num_steps=10**6)
    model, data = jb.models.MultivariateHyperbolic(1.0, 500), jb.Observations(range(3), values)
    for call in (
        lambda: jb.log_likelihood(key, model, data),
        lambda: jb.fit(key, jb.Noisy(model, 0.1), data),
        lambda: jb.impute(key, model, data, num_samples=1),
    ):
        with pytest.raises(ValueError, match="500 coordinates, and the limit"):
            call()


class Friction(jb.VectorDiffusion):
    force: float = jb.positive()

    def drift(self, x):
        return -self.force * jnp.sign(x)

    def diffusion(self, x):
        return jnp.ones(2)


class Raster(Friction):
    def drift(self, x):
        heights = jnp.asarray(np.random.default_rng(0).normal(size=(13, 13)), x.dtype)
        return jax.grad(lambda x: jax.scipy.ndimage.map_coordinates(heights, x + 6, 1) - x @ x / 4)(
            x
        )


@pytest.mark.parametrize("model", [Friction(3.0), pytest.param(Raster(1.0), marks=slow)])
def test_a_vector_drift_that_jumps(key, model):
    values = np.array([[0.1, -0.1], [-0.3, 0.2], [0.2, 0.4]])
    data = jb.Observations([0, 0.5, 1], values)
    with pytest.raises(ValueError, match="jumps"):
        jb.log_likelihood(key, model, data)
    with pytest.raises(ValueError, match="jumps"):
        jb.sample_bridges(key, model, values[0], values[1], 0.5)


@slow
def test_a_vector_drift_that_jumps_under_jit(key):
    data = jb.Observations([0, 0.5], [[0.1, -0.1], [-0.3, 0.2]])
    assert np.isnan(jax.jit(lambda model: jb.log_likelihood(key, model, data))(Friction(3.0)))
