"""Posteriors against sums over a grid."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import Affine, Cubic, SquareRoot, ou_series, square_root_series
from oracle import errors, ou_likelihood, posterior_moments, square_root_likelihood

import jaxbridge as jb
from jaxbridge.core.noise import Stream, standard_key
from jaxbridge.inference.augmentations.joint import Prior
from jaxbridge.inference.augmentations.linear import Conjugate, linear_coordinates
from jaxbridge.inference.augmentations.paths import PathJoint
from jaxbridge.inference.draws import judge_draws
from jaxbridge.models.parameters import ParameterSpace
from jaxbridge.smoothing.layout import lay_out
from jaxbridge.smoothing.target import PathNormals, Target

DATA = jb.Observations(np.arange(25) / 2, ou_series(1.0, 1.0, 1.0, 25, 0.5))
AXES = np.linspace(-3, 6, 60), np.linspace(0.02, 6, 60), np.linspace(0.4, 2.6, 50)


def prior(level, kappa, sigma):
    return -((level - 1) ** 2) / 2 - (kappa - 1) ** 2 - sigma


def posterior(level, kappa, sigma):
    return ou_likelihood(kappa, level / kappa, sigma, DATA) + prior(level, kappa, sigma)[..., 0]


def worst_error(draws, truths):
    return max(np.abs(errors(own, truth)).max() for own, truth in zip(draws, truths, strict=True))


@pytest.mark.slow
def test_data_augmentation_on_a_fine_grid(key):
    result = jb.sample_posterior(
        key, Affine(0, 3, 3), DATA, lambda model: prior(*jax.tree.leaves(model)), num_steps=32
    )
    assert result.draws["sigma"].shape == (4, 1000)
    assert result.effective_sample_size["sigma"] > 1500
    assert worst_error(result.draws.values(), posterior_moments(posterior, *AXES)) < 0.1

    # Leaving out the Jacobian of the logarithms would give this law instead.
    def careless(level, kappa, sigma):
        return posterior(level, kappa, sigma) - np.log(kappa * sigma)[..., 0]

    assert worst_error(result.draws.values(), posterior_moments(careless, *AXES)) > 0.15
    np.testing.assert_array_equal(result.to_arviz().posterior["kappa"], result.draws["kappa"])
    assert "R-hat" in result.summary()


def test_a_closed_form_with_a_bounded_prior_and_fixed_parameters(key):
    model = jb.models.OrnsteinUhlenbeck(0.5, 1.0, 1.0)

    def bounded(model):
        return jnp.where(model.kappa < 1, 0, -jnp.inf)

    result = jb.sample_posterior(key, model, DATA, bounded, fixed=["mu", "sigma"])
    truth = posterior_moments(
        lambda kappa: ou_likelihood(kappa, 1, 1, DATA), np.arange(0.5, 200) / 200
    )
    assert worst_error(result.draws.values(), truth) < 0.1
    with pytest.raises(ValueError, match="values that the prior allows"):
        jb.sample_posterior(
            key, jb.models.OrnsteinUhlenbeck(2, 1, 1), DATA, bounded, fixed=["mu", "sigma"]
        )


def test_the_conjugate_step_is_a_gibbs_step_for_a_normal_prior(key, float64):
    space = ParameterSpace.of(Cubic(0.1, 0.5, 0.2, -0.5, 1.0))
    linear = linear_coordinates(space, DATA.values)
    assert linear == (0, 1, 2, 3)
    assert linear_coordinates(ParameterSpace.of(SquareRoot(1, 1, 1)), DATA.values**2) == ()
    normal = Prior(space, lambda model: -((model.cube + 1) ** 2) - model.linear**2)
    layout = lay_out(space.model, DATA, 8)
    density = PathJoint(
        normal, DATA, 8, None, layout, Conjugate.near(normal, space.vector, DATA.values)
    )

    @jax.jit
    def step():
        stream, target = Stream.of(standard_key(key), jnp.uint32(0)), Target.of(space.model, layout)
        return density.conjugate_step(
            stream, target, jnp.asarray(space.vector), PathNormals.zeros(layout)
        )

    vector, _, log_ratio = step()
    assert (vector[:4] != space.vector[:4]).all()
    assert abs(log_ratio) < 1e-8


def test_the_grid_makes_no_false_mode_at_fast_rates(float64):
    space = ParameterSpace.of(Affine(1.0, 1.0, 1.0))
    joint = PathJoint(Prior(space, lambda model: 0.0), DATA, 4).adapted(space.model)
    joint = dataclasses.replace(joint.prepared(space.vector), prior=Prior(space, None))
    height = jax.jit(lambda vector: joint.log_density(vector, joint.init(None, vector)))
    # For a linear drift the density at any normals is the likelihood, and their own density.
    assert height(jnp.array([4, np.log(4), np.log(2)])) == pytest.approx(
        ou_likelihood(4, 1, 2, DATA), abs=0.3
    )
    assert height(jnp.array([1e9, np.log(1e9), 10])) == -np.inf


def test_a_bound_that_repels_strongly_adds_no_grid_error(float64):
    data, space = (
        square_root_series(4000, 25),
        ParameterSpace.of(jb.models.CoxIngersollRoss(1, 1, 0.03)),
    )
    joint = PathJoint(Prior(space, None), data, None).adapted(space.model)
    height = jax.jit(lambda: joint.log_density(space.vector, joint.init(None, space.vector)))
    assert height() == pytest.approx(square_root_likelihood(1, 1, 0.03, data), abs=0.05)


def test_chains_that_disagree_give_a_warning():
    draws = np.random.default_rng(0).normal(size=(4, 500))
    assert judge_draws({"a": draws}, None).converged
    with pytest.warns(jb.AccuracyWarning, match=r"R-hat is 1\.\d+ for a"):
        assert not judge_draws({"a": draws + np.arange(4)[:, None] / 3}, None).converged
