"""The stateless kernels, run as a user would run them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import CASES, true_midpoint
from oracle import errors, ou_bridge

import jaxbridge as jb

CHAINS = 10_000
TOLERANCE = 4 / CHAINS**0.5
TRUTH = ou_bridge(0.5, 0, 1, -1.5, -1.5, 1)


def run(key, kernel, model_at, interval, steps):
    """The midpoints before and after, and each step's acceptance rate."""
    start, end, duration = interval
    first = kernel.init(key, model_at(0), np.full(CHAINS, start), end, duration, num_steps=20)

    def step(state, index):
        state, info = kernel.step(jax.random.fold_in(key, index), state, model_at(index))
        return state, info.accepted.mean()

    last, rates = jax.lax.scan(step, first, jnp.arange(1, steps + 1))
    assert (last.status == jb.Status.OK).all()
    return first.path[:, 10], last.path[:, 10], rates


def steady(index):
    return jb.models.OrnsteinUhlenbeck(0.5, 0.0, 1.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kernel", [jb.Refresh(jb.Crossing()), jb.PseudoMarginal(jb.Crossing(), num_counts=3)]
)
def test_chains_move_from_the_approximate_law_to_the_exact_one(key, kernel):
    before, after, _ = run(key, kernel, steady, (-1.5, -1.5, 1.0), 60)
    assert np.abs(errors(before, TRUTH)).max() > 4 * TOLERANCE
    assert np.abs(errors(after, TRUTH)).max() < TOLERANCE


@pytest.mark.slow
def test_guided_chains(key):
    case = CASES["cir"]
    _, after, rates = run(key, jb.Guided(), lambda index: case.build(), case.interval, 4)
    assert np.abs(errors(after, true_midpoint("cir"))).max() < TOLERANCE
    assert 0.8 < rates[-1] < 1


@pytest.mark.slow
def test_a_count_is_not_carried_over_to_other_parameters(key):
    # Far from the mean the counts are large. Carried over, they would freeze the chains.
    def moving(index):
        return jb.models.OrnsteinUhlenbeck(0.5, jnp.where(index == 0, 1.5, -1.5), 1.0)

    *_, rates = run(key, jb.PseudoMarginal(jb.Crossing()), moving, (-1.5, -1.5, 1.0), 1)
    assert rates[0] > 0.5


def test_a_count_that_reaches_its_cap_is_a_failure(key):
    kernel = jb.PseudoMarginal(jb.Crossing(max_tries=30))
    state = kernel.init(key, steady(0), np.full(CHAINS, -2.5), -2.5, 1.0, num_steps=20)
    assert set(state.status.tolist()) == {jb.Status.OK, jb.Status.HITS_USED_UP}
    np.testing.assert_array_equal(np.isnan(state.path).all(1), state.status != jb.Status.OK)


def test_a_kernel_needs_a_proposal():
    with pytest.raises(ValueError, match="needs a proposal"):
        jb.Refresh(jb.Guided())
