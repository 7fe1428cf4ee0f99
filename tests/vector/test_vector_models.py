"""What follows from a vector model's code, the errors for bad ones, and export for CUDA."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats
from vector_cases import PAPER, SPIRAL, Curved, CurvedWithLaw, Linear, curve, free_law

import jaxbridge as jb
from jaxbridge.models.vector import is_affine, is_stationary_at, reversed_drift

ORIGIN = np.zeros(2)


def test_the_reversed_drift_with_noise_that_depends_on_the_state():
    limit, x = free_law(SPIRAL, 100)[1], jnp.asarray(curve(np.array([0.5, -1, 0.3])))
    backwards = Curved(limit @ SPIRAL[0].T @ np.linalg.inv(limit), *SPIRAL[1:])
    found, wanted = jax.jit(
        lambda x: (reversed_drift(CurvedWithLaw(*SPIRAL), x), backwards.drift(x))
    )(x)
    np.testing.assert_allclose(found, wanted, rtol=1e-4)


def test_a_density_of_another_model_is_noticed():
    check, x = jax.jit(is_stationary_at), jnp.array([0.5, -1, 1.3])
    assert check(CurvedWithLaw(*SPIRAL), x)
    assert not check(CurvedWithLaw(2 * SPIRAL[0], *SPIRAL[1:]), x)


def test_stationary_draws_of_the_hyperbolic_model(key):
    model = jb.models.MultivariateHyperbolic(0.8, 3)
    draws = jax.jit(jax.vmap(model.sample_stationary))(jax.random.split(key, 20_000))
    radii = np.linspace(0, 30, 3001)
    levels = integrate.cumulative_trapezoid(radii**2 * np.exp(-1.6 * np.hypot(1, radii)), initial=0)
    uniforms = np.interp(np.linalg.norm(draws, axis=1), radii, levels / levels[-1])
    assert stats.kstest(uniforms, "uniform").pvalue > 0.01


class Misshapen(jb.VectorDiffusion):
    def drift(self, x):
        return -x

    def diffusion(self, x):
        return jnp.ones((3, 2))


class OfThree(Misshapen):
    def diffusion(self, x):
        return jnp.ones_like(x) + x[2] ** 2


LANGEVIN = jb.models.MultivariateLangevin(lambda x: -jnp.sum(x**4))
BAD_CALLS = {
    "for diagonal noise": (Misshapen(), ORIGIN, jb.Auto()),
    "one dimension.*index 2 is out of bounds": (OfThree(), ORIGIN, jb.Auto()),
    "noise of its own": (Linear(np.eye(2), ORIGIN, [[1e3, 2e3], [1, 2]]), ORIGIN, jb.Auto()),
    "the 2 coordinates": (Linear(*PAPER), np.zeros(3), jb.Auto()),
    "not inside the domain": (Curved(*SPIRAL), -np.ones(3), jb.Auto()),
    "define log_stationary.*jb.Guided": (Curved(*SPIRAL), np.ones(3), jb.Coupling()),
    "define sample_stationary.*jb.Guided": (LANGEVIN, ORIGIN, jb.Refresh(jb.Coupling())),
    "has none for these parameters": (Linear(-PAPER[0], *PAPER[1:]), ORIGIN, jb.Coupling()),
    "affine drift.*jb.Auto": (LANGEVIN, ORIGIN, jb.Gaussian()),
    "constant noise": (jb.models.CoxIngersollRoss(1, 1, 1), 1.0, jb.Gaussian()),
    "samplers for vectors": (Linear(*PAPER), ORIGIN, jb.Crossing()),
}


@pytest.mark.filterwarnings("ignore:In OfThree.diffusion, index 2")  # which precedes its error
@pytest.mark.parametrize("remedy", BAD_CALLS)
def test_errors_name_the_remedy(key, remedy):
    model, point, method = BAD_CALLS[remedy]
    with pytest.raises(ValueError, match=remedy):
        jb.sample_bridges(key, model, point, point, 1.0, method=method)


@pytest.mark.parametrize("gamma", [1.0, -1.01, np.nan, "reflection"])
def test_gamma_outside_its_range(gamma):
    with pytest.raises(ValueError, match="-1 for reflection"):
        jb.Coupling(gamma)


def test_parameters_of_the_wrong_shape():
    with pytest.raises(ValueError, match=r"sigma \(d, m\)"):
        Linear(*PAPER[:2], np.ones((3, 2)))


@pytest.mark.parametrize(
    ("drift", "affine"),
    [
        (lambda x: -jnp.sign(x), False),
        (lambda x: jnp.where(x > 0, 1.0, -1.0) - x, False),
        (jax.jit(lambda x: jnp.round(x) - x), False),
        (lambda x: jnp.where(jnp.arange(2) > 0, x, -x[::-1]), True),
        (lambda x: jnp.linalg.solve(jnp.eye(2) + 1, x), True),
    ],
)
def test_a_drift_with_steps_is_not_taken_for_affine(drift, affine):
    assert is_affine(drift, np.zeros(2, np.float32)) == affine
