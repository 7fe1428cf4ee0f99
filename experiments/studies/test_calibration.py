"""Simulation-based calibration (Talts et al. 2018) of the posterior by data augmentation.

Parameters drawn from the prior, with exact data drawn from them, must rank uniformly among the
posterior's draws.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxbridge as jb

CENTRE, SPREAD = np.log([0.7, 2.0, 0.6]), np.array([0.4, 0.3, 0.25])
REPEATS, RANKS = 200, 20


def log_prior(model):
    logs = jnp.log(jnp.stack([model.kappa, model.mu, model.sigma]))
    return jnp.sum(-(((logs - CENTRE) / SPREAD) ** 2) / 2 - logs)


@pytest.mark.filterwarnings("ignore:The chains disagree")  # these short chains are thinned
def test_ranks_are_uniform():
    generator, ranks = np.random.default_rng(0), []
    for repeat in range(REPEATS):
        truth = kappa, mu, sigma = np.exp(generator.normal(CENTRE, SPREAD))
        values, scale = [2.0], sigma**2 * (1 - np.exp(-kappa)) / (4 * kappa)
        for _ in range(15):
            centrality = values[-1] * np.exp(-kappa) / scale
            values.append(
                scale * generator.noncentral_chisquare(4 * kappa * mu / sigma**2, centrality)
            )
        posterior = jb.sample_posterior(
            jax.random.key(repeat),
            jb.models.CoxIngersollRoss(*np.exp(CENTRE)),
            jb.Observations(np.arange(16), values),
            log_prior,
            num_draws=5 * (RANKS - 1),
            num_chains=1,
            num_warmup=50,
            closed_form=False,
            num_steps=32,
        )
        ranks.append(
            (truth > np.array([draws[0, ::5] for draws in posterior.draws.values()]).T).sum(0)
        )
    chances = [
        stats.chisquare(np.bincount(own // 2, minlength=RANKS // 2)).pvalue
        for own in np.transpose(ranks)
    ]
    print("p-values of uniform ranks:", np.round(chances, 3))
    assert min(chances) > 0.005
