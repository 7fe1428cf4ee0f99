import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import polar
from scipy.stats import ortho_group

import jaxbridge as jb
from jaxbridge.models import matrices

SIZES, SEEDS = st.sampled_from([3, 4, 20]), st.integers(0, 1000)


def with_condition(size, seed, condition):
    left, right = ortho_group.rvs(size, 2, random_state=seed)
    spread = np.random.default_rng(seed).random(size)
    return left * condition ** ((spread - spread.min()) / np.ptp(spread)) @ right


@jax.jit
def factorise(matrix):
    root = matrices.cholesky(matrix @ matrix.T)
    return matrices.inverse(matrix), matrices.log_determinant(matrix), root


@given(SIZES, SEEDS)
def test_factorisations_in_any_units(size, seed):
    units = 10.0 ** np.random.default_rng(seed).integers(-3, 4, size)
    plain = with_condition(size, seed, 10)
    inverse, log_determinant, root = factorise(units[:, None] * plain)
    np.testing.assert_allclose(np.asarray(inverse) * units, np.linalg.inv(plain), atol=1e-5)
    assert log_determinant == pytest.approx(np.linalg.slogdet(units[:, None] * plain)[1], abs=1e-4)
    np.testing.assert_allclose(
        root / units[:, None], np.linalg.cholesky(plain @ plain.T), atol=1e-4
    )


def test_a_zero_on_the_diagonal_needs_a_pivot():
    shift = np.roll(np.eye(4), 1, axis=0)
    np.testing.assert_array_equal(factorise(shift)[0], shift.T)


@given(SIZES, SEEDS)
def test_the_polar_factor_of_a_hard_matrix(size, seed):
    matrix = with_condition(size, seed, 1e4)
    with jax.enable_x64(True):
        found = jax.jit(matrices.polar_factor)(matrix)
    np.testing.assert_allclose(found, polar(matrix)[0], atol=1e-6)


def test_second_derivatives(float64):
    def curvature(inverse, log_determinant):
        return jax.jit(jax.hessian(lambda x: inverse(x)[0, 1] * log_determinant(x)))

    matrix = with_condition(4, 0, 3)
    np.testing.assert_allclose(
        curvature(matrices.inverse, matrices.log_determinant)(matrix),
        curvature(jnp.linalg.inv, lambda x: jnp.linalg.slogdet(x)[1])(matrix),
        atol=1e-10,
    )


class Dense(jb.models.MultivariateHyperbolic):
    def diffusion(self, x):
        return jnp.eye(self.dim) + jnp.outer(x, x) / 10

    def log_stationary(self, x):
        return -x @ x


@pytest.mark.parametrize("method", [jb.Guided(), jb.Coupling()], ids=["Guided", "Coupling"])
@pytest.mark.slow
def test_no_sampler_calls_lapack_which_can_deadlock(key, method):
    def draw(model):
        return jb.sample_bridges(key, model, jnp.zeros(5), jnp.ones(5), 1.0, method=method).paths

    assert "lapack" not in jax.jit(draw).lower(Dense(1.0, 5)).as_text()
