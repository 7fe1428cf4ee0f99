"""Paths of multi-state models, against closed forms and exact expected counts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from multistate_cases import ILLNESS, SLIPS, STATES, sequences
from scipy.linalg import expm

import jaxbridge as jb
from jaxbridge.jump.multistate import bridges

COUNT = 20_000


def test_bridges_and_free_paths_across_a_break_under_jit(key):
    effects = np.random.default_rng(0).normal(0, 0.7, (2, 1, 3, 3))
    model = jb.MarkovChain(
        ILLNESS, covariates=["x"], breaks=[1e6 + 1], effects=effects[0], period_effects=effects[1]
    )
    inputs = {"covariates": {"x": 0.5}, "start_time": 1e6}

    @jax.jit
    def drawn(key, model):
        pinned = jb.sample_bridges(key, model, 0, 1, 3.0, num_samples=COUNT, **inputs).at(2.0)
        free = jb.simulate(
            key, model, 0, 1e6 + np.array([0, 2.0]), num_samples=COUNT, covariates={"x": 0.5}
        )
        return pinned, free.paths[:, 1]

    early, late = (
        np.maximum(ILLNESS, 0) * np.exp(effects[0, 0] / 2 + k * effects[1, 0]) for k in (0, 1)
    )
    early, late = (expm(own - np.diag(own.sum(1))) for own in (early, late))
    free = (early @ late)[0]
    for states, weights in zip(drawn(key, model), (free * late[:, 1], free), strict=True):
        assert (
            np.abs(np.bincount(states, minlength=3) / COUNT - weights / weights.sum()).max()
            < 2 / COUNT**0.5
        )


def test_counts_under_misclassification_and_the_forecast(key):
    labels, times = [0, 1, 0, 1, 1], np.array([0, 0.8, 1.5, 2.7, 3.0])
    model, data = (
        jb.MarkovChain(ILLNESS, STATES, misclassification=SLIPS),
        jb.Observations(times, labels),
    )
    paths, weights = sequences([expm(ILLNESS * gap) for gap in np.diff(times)], SLIPS.T[labels[1:]])
    paths, weights = paths[weights > 0], weights[weights > 0]
    each = jb.jump.expected_statistics(
        jb.MarkovChain(ILLNESS), paths[:, :-1], paths[:, 1:], np.diff(times)
    )
    drawn = jb.impute(key, model, data, num_samples=COUNT)
    for name, means in each._asdict().items():
        found, exact = np.asarray(getattr(drawn, name)()).sum(0), np.asarray(means).sum(1)
        allowed = 4 * found.std(0) / COUNT**0.5 + 1e-5
        assert (np.abs(found.mean(0) - np.average(exact, 0, weights)) < allowed).all()
        # To take the labels as true is another law.
        assert (np.abs(found.mean(0) - exact[(paths == labels).all(1)][0]) > allowed).any()
    ahead = jb.forecast(key, model, data, [1.0])
    law = np.average(np.eye(3)[paths[:, -1]], 0, weights) @ expm(ILLNESS)
    np.testing.assert_allclose(ahead.probabilities[0], law, atol=1e-6)
    assert np.abs(np.bincount(ahead.paths[:, 0]) / 4000 - law).max() < 2 / 4000**0.5


@pytest.mark.filterwarnings("ignore:.*passes the time through while")
def test_a_peak_that_the_bounds_miss_is_a_reported_failure(key):
    class Peaked(jb.JumpProcess):
        def rates(self, t):
            t = jax.lax.while_loop(lambda t: t < 0, jnp.abs, t)  # which hides the peak
            return jnp.array([[0, jnp.where(jnp.abs(t - 1.50007) < 3e-5, 50.0, 1.0)], [1, 0]])

    with (
        pytest.raises(jb.SamplingError, match="outside the bounds"),
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setattr(bridges, "_CELLS_AFTER_A_BREACH", 0)
        jb.sample_bridges(key, Peaked(), 0, 1, 1.0, start_time=1.0, num_samples=200_000)
