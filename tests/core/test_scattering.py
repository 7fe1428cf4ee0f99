"""A GPU's sums by group, against NumPy's, and its lookups, against plain indexing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxbridge.core.scattering import group_sums, looked_up


@pytest.fixture(autouse=True)
def as_a_gpu(monkeypatch):
    monkeypatch.setattr("jax.default_backend", lambda: "gpu")


@pytest.mark.parametrize("are_sorted", [False, True])
def test_group_sums(are_sorted):
    generator = np.random.default_rng(0)
    groups = generator.choice([0, 1, 3, 6], 101).astype(np.int32)
    groups = np.sort(groups) if are_sorted else groups
    terms, truth = generator.normal(size=(101, 2)).astype(np.float32), np.zeros((8, 2))
    terms[5, 1] = -np.inf  # which must not spread to another group
    np.add.at(truth, groups, terms)
    found = jax.jit(group_sums, static_argnums=(2, 3))(terms, groups, 8, are_sorted)
    np.testing.assert_allclose(found, truth, atol=1e-5)


@pytest.mark.parametrize("axes", [(None, 0), (0, 0), (0, None)])
def test_a_lookup_has_the_derivatives_of_indexing_and_no_scatter_that_adds(axes):
    generator = np.random.default_rng(1)
    table = generator.normal(size=(4, 5, 2) if axes[0] == 0 else (5, 2)).astype(np.float32)
    index = generator.integers(0, 5, (4, 30) if axes[1] == 0 else 30, np.int32)

    def total(read):
        batched = jax.vmap(jax.vmap(read, (None, 0)), axes)
        return lambda table: jnp.sum(jnp.sin(batched(table, index)) ** 3)

    ours, plain = total(looked_up), total(lambda table, row: table[row])
    for derivative in (jax.grad, jax.hessian):
        found, truth = (jax.jit(derivative(function))(table) for function in (ours, plain))
        np.testing.assert_allclose(found, truth, atol=1e-4)
    assert "scatter-add" in str(jax.make_jaxpr(jax.grad(plain))(table))
    assert "scatter-add" not in str(jax.make_jaxpr(jax.grad(ours))(table))
