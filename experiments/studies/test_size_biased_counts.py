"""The evidence for a correction to the pseudo-marginal kernel."""

import jax.numpy as jnp
import numpy as np
from bridges.test_kernels import CHAINS, TOLERANCE, TRUTH, run, steady
from oracle import errors

import jaxbridge as jb


def test_counts_are_redrawn_size_biased_when_the_parameters_move(key):
    """Redrawing them as plain geometrics, as the approximate variant does, is biased."""

    def trembling(index):
        return jb.models.OrnsteinUhlenbeck(jnp.where(index % 2 == 1, 0.5001, 0.5), 0.0, 1.0)

    _, after, _ = run(key, jb.PseudoMarginal(jb.Crossing()), trembling, (-1.5, -1.5, 1.0), 30)
    assert np.abs(errors(after, TRUTH)).max() < TOLERANCE
    method = jb.PseudoMarginal(jb.Crossing(), approximate=True)
    plain = jb.sample_bridges(
        key, steady(0), -1.5, -1.5, 1.0, num_samples=4 * CHAINS, num_steps=20, method=method
    )
    assert "approximate" in plain.stats.method
    assert TOLERANCE < errors(plain.paths[:, 10], TRUTH)[0] < 0.2
