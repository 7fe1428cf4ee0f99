"""The law of the coupling method's proposals."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from vector.test_coupling import COUNT, STEPS, assert_same_law, reflected
from vector_cases import (
    PAPER,
    Linear,
    exact_bridges,
    free_law,
    law_error,
    midpoint_law,
)

import jaxbridge as jb
from jaxbridge.core.noise import Stream

SLOW = np.array([1.0, -1]), np.array([1.5, -1.5])  # along this line a start is long remembered


def posed(method, model, start, end):
    return method.family.build_problem(method.family.check(model, start, end, 1.0), STEPS, 1, False)


@eqx.filter_jit
def hits(method, problem, paths):
    def hit(lane, path):
        return method.auxiliary(Stream.of(jax.random.key(1), lane), problem, problem.row(0), path)

    return jax.vmap(hit)(jnp.arange(COUNT), paths).hit


class PrintedStart(Linear):
    """Starts the auxiliary path where the reversed process is after time 1, as the paper does."""

    def sample_stationary(self, key):
        flow, covariance = free_law(PAPER, 1)
        root = jnp.asarray(np.linalg.cholesky(covariance))
        return jnp.asarray(flow @ SLOW[1]) + root @ jax.random.normal(key, (2,))


def test_proposals_are_the_bridges_that_a_stationary_path_hits():
    bridges = exact_bridges(PAPER, *SLOW, COUNT, STEPS)
    proposed = np.asarray(reflected(Linear(*PAPER), *SLOW).paths[:, STEPS // 2])
    assert law_error(proposed, midpoint_law(PAPER, *SLOW, 1))[0] > 0.25

    def hit_by(kind):
        problem = posed(jb.Coupling(), kind(*PAPER), *SLOW)
        return bridges[np.asarray(hits(jb.Coupling(), problem, bridges)), STEPS // 2]

    assert_same_law(proposed, hit_by(Linear))
    with pytest.raises(AssertionError):
        assert_same_law(proposed, hit_by(PrintedStart))
