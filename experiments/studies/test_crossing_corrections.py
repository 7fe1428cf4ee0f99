"""The evidence for two corrections to the crossing method."""

import jax
import jax.numpy as jnp
import numpy as np
from bridges.test_crossing import DRAWS, OU, TOLERANCE
from oracle import errors, ou_bridge

import jaxbridge as jb


def corrected_error(key, model, proposal, ends):
    bridges = jb.sample_bridges(
        key, model, *ends, 1.0, num_samples=DRAWS, num_steps=50, method=jb.Refresh(proposal)
    )
    return np.abs(errors(bridges.paths[:, 25], ou_bridge(0.5, 0, 1, *ends, 1))).max()


def test_auxiliary_paths_must_start_from_the_stationary_law(key):
    class Started(jb.models.OrnsteinUhlenbeck):
        origin: float
        spread: float

        def sample_stationary(self, key):
            return self.origin + self.spread * jax.random.normal(key)

    stationary = Started(0.5, 0.0, 1.0, 0.0, 1.0)
    printed = Started(0.5, 0.0, 1.0, -2 * jnp.exp(-0.5), jnp.sqrt(1 - jnp.exp(-1.0)))
    proposal = jb.Crossing(splice="last")
    assert corrected_error(key, stationary, proposal, (-2.0, -2.0)) < TOLERANCE
    assert corrected_error(key, printed, proposal, (-2.0, -2.0)) > 3 * TOLERANCE


def test_the_sign_change_rule_leaves_a_bias_that_mcmc_does_not_remove(key):
    assert corrected_error(key, OU, jb.Crossing(rule="sign-change"), (0.0, 2.0)) > 2 * TOLERANCE
