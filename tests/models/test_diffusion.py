import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import SquareRoot

import jaxbridge as jb
from jaxbridge.models.diffusion import has_closed_form


def test_numbers_become_arrays_and_sizes_and_functions_are_static():
    class Mixed(jb.Diffusion):
        shift: float
        shape: object
        weights: list
        power: int = 3
        scale: float = jb.positive(default=2)

        def drift(self, x):
            return self.scale * self.shape(self.shift - x) ** self.power + self.weights.sum()

    model = Mixed(1, jnp.tanh, [1, 2])
    assert [(leaf.dtype, leaf.weak_type) for leaf in jax.tree.leaves(model)] == [
        (np.float32, False)
    ] * 3
    gradient = jax.jit(jax.grad(lambda model: model.drift(0.0)))(model)
    assert gradient.scale == pytest.approx(math.tanh(1) ** 3)


@pytest.mark.parametrize("sigma", [-1.0, 0, math.nan, math.inf, "1", None])
def test_a_bad_parameter_is_named(sigma):
    with pytest.raises(ValueError, match="sigma must be"):
        SquareRoot(1.0, 1.0, sigma)


def test_a_parameter_changed_behind_the_constructor_is_caught(key):
    model = eqx.tree_at(lambda model: model.sigma, SquareRoot(1.0, 1.0, 1.0), jnp.array(-1.0))
    with pytest.raises(ValueError, match="sigma must be positive"):
        jb.sample_bridges(key, model, 1.0, 1.0, 1.0)


def test_checks_skip_tracers():
    assert jax.vmap(lambda sigma: SquareRoot(1.0, 1.0, sigma).diffusion(4.0))(
        jnp.ones(2)
    ).tolist() == [2, 2]


def test_a_closed_form_is_dropped_when_a_subclass_changes_its_source():
    class OtherNoise(jb.models.CoxIngersollRoss):
        def diffusion(self, x):
            return self.sigma * x

    class OtherDrift(jb.models.CoxIngersollRoss):
        def drift(self, x):
            return self.mu

    assert not has_closed_form(OtherNoise(1, 1, 1), "lamperti", ("diffusion",))
    assert has_closed_form(OtherDrift(1, 1, 1), "lamperti", ("diffusion",))


@pytest.mark.parametrize(
    ("model", "drift", "noise"),
    [
        (jb.models.BrownianMotion(-2, 3), -2, 3),
        (jb.models.GeometricBrownianMotion(2, 3), 0.5, 0.75),
        (jb.models.CKLS(2, 1, 3, 1.5), 1.5, 3 / 8),
        (jb.models.Jacobi(2, 0.5, 4), 0.5, 3**0.5),
        (jb.models.DoubleWell(2, 0.5, 3), 3 / 32, 3),
        (jb.models.Sine(1, 2), math.sin(-0.75), 2),
        (jb.models.Langevin(lambda x: -(x**4), 2), -1 / 8, 2),
    ],
)
def test_built_in_equations(model, drift, noise):
    x = jnp.array(0.25)
    assert (model.drift(x), model.diffusion(x)) == pytest.approx((drift, noise))
    if hasattr(model, "lamperti"):
        assert jax.grad(model.lamperti)(x) == pytest.approx(1 / noise)
        assert model.inverse_lamperti(model.lamperti(x)) == pytest.approx(0.25)
