"""A posterior for the law of the first state."""

import numpy as np
from multistate.test_first_state import MIXED, chain, maximum, observed

import jaxbridge as jb


def test_a_posterior_has_the_first_state(key):
    share = maximum(MIXED, lambda share: [1 - share, share, 0])[2][1]
    posterior = jb.sample_posterior(key, chain(), observed(MIXED), jb.jump.GammaPrior(1.0, 1.0))
    draws = np.asarray(posterior.draws["first_state"])[..., 1]
    assert abs(draws.mean() - share) < draws.std() / 2 and "starts in 1" in posterior.summary()
    assert posterior.model.first_state[2] == 0
