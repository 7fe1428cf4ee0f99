import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import SquareRoot
from oracle import errors

import jaxbridge as jb

DRAWS = 40_000
TOLERANCE = 4 / DRAWS**0.5
TIMES = np.array([0, 0.1, 2.0])


def ou_moments(start, time):
    return start * np.exp(-time), np.sqrt((1 - np.exp(-2 * time)) / 2)


def test_forward_and_reversed_law_on_uneven_times(key):
    model = jb.models.OrnsteinUhlenbeck(1.0, 0.0, 1.0)
    forward = jb.simulate(key, model, 3.0, TIMES, num_samples=DRAWS).paths
    backward = jb.simulate(key, model, 3.0, TIMES, num_samples=DRAWS, reverse=True).paths
    assert (forward[:, 0] == 3).all()
    assert (backward[:, -1] == 3).all()
    for draws, time in [
        (forward[:, 1], 0.1),
        (forward[:, 2], 2),
        (backward[:, 1], 1.9),
        (backward[:, 0], 2),
    ]:
        assert np.abs(errors(draws, ou_moments(3, time))).max() < TOLERANCE


def test_a_coarse_step_is_wrong_and_says_so(key):
    model = jb.models.OrnsteinUhlenbeck(1.0, 0.0, 1.0)
    with pytest.warns(jb.AccuracyWarning, match="too coarse"):
        result = jb.simulate(key, model, 3.0, TIMES, num_samples=DRAWS, method=jb.Euler(substeps=5))
    assert result.stats.step_too_coarse
    assert np.abs(errors(result.paths[:, 2], ou_moments(3, 2))).max() > TOLERANCE


@pytest.mark.parametrize("method", [jb.Euler(), jb.Milstein()])
def test_square_root_model_stays_positive_where_feller_fails(key, method):
    for sigma in (0.5, 1.8, 3.0):
        paths = jb.simulate(
            key, SquareRoot(1.0, 1.0, sigma), 0.3, TIMES, num_samples=DRAWS, method=method
        ).paths
        assert (paths > 0).all()
        decay = math.exp(-2)
        truth = 1 - 0.7 * decay, sigma * math.sqrt(0.3 * decay * (1 - decay) + (1 - decay) ** 2 / 2)
        kurtosis = 3 + 3 * sigma**2  # of the stationary gamma law
        mean_error, spread_error = errors(paths[:, 2], truth)
        assert abs(mean_error) < TOLERANCE
        assert abs(spread_error) < TOLERANCE * math.sqrt(kurtosis - 1) / 2


def test_a_bound_with_noise_reflects(key):
    class Reflected(jb.models.BrownianMotion):
        domain = (0.0, math.inf)

    paths = jb.simulate(key, Reflected(0.0, 1.0), 1e-3, TIMES, num_samples=DRAWS).paths
    assert (
        np.abs(errors(paths[:, 2], (2 / math.pi**0.5, math.sqrt(2 - 4 / math.pi)))).max()
        < TOLERANCE
    )


class Pushed(jb.models.BrownianMotion):
    domain: tuple = (0.0, math.inf)


class Boxed(jb.models.BrownianMotion):
    domain = (0.0, 1.0)


class Cusp(jb.models.BrownianMotion):
    def drift(self, x):
        return self.mu * jnp.sign(x)


@pytest.mark.parametrize(
    ("model", "stationary"),
    [
        (Pushed(-1.0, 1.0), (0.5, 0.5)),
        (Boxed(0.0, 1.0), (0.5, 12**-0.5)),
        (Cusp(-1.0, 1.0), (0, 0.5**0.5)),
    ],
)
def test_a_drift_with_no_slope_can_still_need_short_steps(key, model, stationary):
    paths = jb.simulate(key, model, 0.5, np.array([0, 10.0]), num_samples=10_000).paths
    assert np.abs(errors(paths[:, 1], stationary)).max() < 0.06  # four errors, at kurtosis 9


@pytest.mark.slow
def test_milstein_has_the_higher_strong_order(key):
    def final(model, method):
        return jb.simulate(
            key, model, 1.0, np.array([0, 1.0]), num_samples=500, method=method
        ).paths[:, 1]

    # One key drives all three with the same Wiener path.
    wiener = final(jb.models.BrownianMotion(0.0, 1.0), jb.Euler(substeps=256)) - 1
    exact = np.exp(0.8 * wiener - 0.32)
    euler, milstein = (
        np.abs(
            final(jb.models.GeometricBrownianMotion(0.0, 0.8), scheme(substeps=256)) - exact
        ).mean()
        for scheme in (jb.Euler, jb.Milstein)
    )
    assert milstein < euler / 8


def test_under_jit_and_vmap_it_chooses_substeps_and_reports_bad_rows(key, float64):
    def run(kappa, start):
        return jb.simulate(
            key, jb.models.OrnsteinUhlenbeck(kappa, 0.0, 1.0), start, TIMES, num_samples=DRAWS
        )

    result = jax.jit(jax.vmap(run))(jnp.array([1.0, -1.0]), jnp.array([[3.0, jnp.nan]] * 2))
    assert result.paths.shape == (2, 2, DRAWS, 3)
    assert result.paths.dtype == np.float64
    assert np.abs(errors(result.paths[0, 0, :, 2], ou_moments(3, 2))).max() < TOLERANCE
    assert result.ok.all(-1).tolist() == [[True, False], [False, False]]
    assert np.isnan(result.paths[~result.ok]).all()


def test_paths_are_differentiable(key):
    def mean(model, method):
        return (
            jb.simulate(key, model, 3.0, TIMES, num_samples=100, method=method).paths[:, 2].mean()
        )

    model = jb.models.OrnsteinUhlenbeck(1.0, 0.0, 1.0)
    for gradient in (
        jax.grad(mean)(model, jb.Euler()),
        jax.jit(jax.grad(mean))(model, jb.Euler(substeps=400)),
    ):
        assert gradient.mu == pytest.approx(1 - math.exp(-2), abs=2e-3)


def test_errors(key):
    class Exploding(jb.models.BrownianMotion):
        def drift(self, x):
            return x**2

    model = jb.models.BrownianMotion(1.0, 1.0)
    with pytest.raises(ValueError, match=r"times\[2\] = 1 follows 1"):
        jb.simulate(key, model, 0.0, [0, 1, 1])
    with pytest.raises(ValueError, match="start = -1 is not inside the domain"):
        jb.simulate(key, SquareRoot(1, 1, 1), -1.0, TIMES)
    with pytest.raises(jb.SamplingError, match="no stationary law"):
        jb.simulate(key, model, 0.0, TIMES, reverse=True)
    with pytest.raises(jb.SamplingError, match="not finite"):
        jb.simulate(key, Exploding(0.0, 1.0), 5.0, TIMES)


def test_a_gradient_over_millions_of_paths_keeps_its_digits(key):
    def mean(model):
        return jb.simulate(key, model, 0.0, [0, 1, 2], num_samples=2_000_000).paths[:, -1].mean()

    # Every path has this slope. Added one by one in float32, they are off by over 1e-4.
    with jax.enable_x64(False):
        slope = jax.jit(jax.grad(mean))(jb.models.OrnsteinUhlenbeck(0.8, 0.5, 0.7)).mu
    assert slope == pytest.approx(1 - math.exp(-1.6), abs=1e-5)
