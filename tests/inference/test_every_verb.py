"""Fixed entries, profiles, forecasts and residuals of vector models and chains."""

import jax
import jaxtyping
import numpy as np
import pytest
from jump.cases import ILLNESS, generator, panel
from oracle import maximum
from scipy import stats
from scipy.linalg import expm
from vector_cases import Linear, exact_series, free_law

import jaxbridge as jb

NAMES = "well", "mild", "severe", "dead"
PANEL, CHAIN = jb.Observations(*panel(ILLNESS)), jb.MarkovChain(ILLNESS, NAMES)
MOVES = *(values.astype(int) for values in PANEL.end_points()), PANEL.durations
PLANE = np.array([[1.0, 0.8], [-0.5, 1.5]]), np.array([1.0, -2]), np.array([[1, 0], [0.9, 0.5]])
TRACK = jb.Observations(np.arange(300) / 2, exact_series(PLANE, 0.5, 300))


def best_chain(held):
    """By SciPy, with the rate from well to mild held."""
    free = ILLNESS > 0
    free[0, 1] = False

    def rates(logarithms):
        matrix = np.zeros((4, 4))
        matrix[free], matrix[0, 1] = np.exp(logarithms), held
        return generator(matrix)

    def log_likelihood(logarithms):
        values, vectors = np.linalg.eig(rates(logarithms))
        first, last, gaps = MOVES
        terms = vectors[first] * np.exp(gaps[:, None] * values) * np.linalg.inv(vectors).T[last]
        return np.log(terms.sum(1).real).sum()

    best, errors = maximum(log_likelihood, np.log(ILLNESS[free]))
    return free, np.exp(best), errors * np.exp(best), log_likelihood(best)


def test_a_rate_is_held_by_every_method_and_profiled(key):
    held = 1.5 * ILLNESS[0, 1]
    free, best, errors, value = best_chain(held)
    start = jb.MarkovChain(generator(np.where(free, ILLNESS, 1.5 * ILLNESS)), NAMES)
    for method, name in [(jb.MaximumLikelihood(), "well -> mild"), (jb.EM(), "generator[0, 1]")]:
        result = jb.fit(key, start, PANEL, method=method, fixed=[name])
        found, spread = result.params["generator"], result.standard_errors["generator"]
        assert (found[0, 1], spread[0, 1]) == (pytest.approx(held), 0)
        assert np.abs((found[free] - best) / errors).max() < 0.03
        np.testing.assert_allclose(spread[free], errors, rtol=0.02)
        assert result.num_parameters == free.sum() and "fixed" in result.summary()
    whole = jb.fit(key, CHAIN, PANEL)
    assert whole.log_likelihood > value + 1
    assert whole.profile("well -> mild", [held]).log_likelihood[0] == pytest.approx(value, abs=1e-3)
    for name, message in [
        ("generator[1,1]", "diagonal"),
        ("generator[0,4]", "shape"),
        ("a", "has"),
    ]:
        with pytest.raises(ValueError, match=f"Cannot fix .*{message}"):
            jb.fit(key, CHAIN, PANEL, fixed=[name])


def fit_counts(key, counts):
    everywhere = generator(np.full(np.shape(counts), 0.3))
    return jb.fit(key, jb.MarkovChain(everywhere), jb.TransitionCounts(np.array(counts)))


def test_a_rate_that_the_data_cannot_bound_is_flat(key):
    """These counts are nearly as likely if the chain has forgotten its start."""
    with pytest.warns(jb.AccuracyWarning, match="hardly identify"):
        assert fit_counts(key, [[51, 49], [49, 51]]).flat == ("0 -> 1", "1 -> 0")
    assert fit_counts(key, [[8, 1], [2, 9]]).flat == ()


def test_a_profile_does_not_depend_on_the_other_values_asked_for(key):
    result = fit_counts(key, [[80, 15, 1, 4], [10, 70, 20, 3], [0, 10, 90, 9], [3, 1, 20, 50]])
    alone, second = (result.profile("0->1", values) for values in ([0], [0, 0.01]))
    assert second.log_likelihood[0] == pytest.approx(alone.log_likelihood[0], abs=1e-3)


def test_an_entry_of_a_matrix_is_held_and_profiled(key):
    def log_likelihood(point, held=0.0):
        reversion = np.insert(point, 1, held).reshape(2, 2)
        (flow, covariance), (start, end) = (
            free_law((reversion, *PLANE[1:]), 0.5),
            TRACK.end_points(),
        )
        surprises = end - PLANE[1] - (start - PLANE[1]) @ flow.T
        return stats.multivariate_normal.logpdf(surprises, cov=covariance).sum()

    best, errors = maximum(log_likelihood, [1, -0.5, 1.5])
    start = Linear(np.eye(2), *PLANE[1:])
    result = jb.fit(key, start, TRACK, fixed=["reversion[0,1]", "mean", "sigma"])
    assert result.params["reversion"][0, 1] == result.standard_errors["reversion"][0, 1] == 0
    assert np.abs((np.delete(result.params["reversion"], 1) - best) / errors).max() < 0.02
    whole = jb.fit(key, start, TRACK, fixed=["mean", "sigma"])
    assert whole.log_likelihood > log_likelihood(best) + 1
    profile = whole.profile("reversion[0][1]", [0.0])
    assert profile.log_likelihood[0] == pytest.approx(log_likelihood(best), abs=1e-3)


def test_a_vector_forecast(key):
    result = jb.forecast(key, Linear(*PLANE), TRACK, [0.2, 2], level=0.8, num_samples=20_000)
    assert result.paths.shape == (20_000, 2, 2)
    for index, horizon in enumerate([0.2, 2]):
        flow, covariance = free_law(PLANE, horizon)
        spread = np.sqrt(np.diag(covariance))
        law = stats.norm(PLANE[1] + flow @ (TRACK.values[-1] - PLANE[1]), spread)
        for found, level in [(result.lower, 0.1), (result.mean, 0.5), (result.upper, 0.9)]:
            assert np.abs((found[index] - law.ppf(level)) / spread).max() < 0.05


def test_vector_residuals_expose_a_wrong_correlation(key):
    (flow, covariance), (start, end) = free_law(PLANE, 0.5), TRACK.end_points()
    surprises = end - PLANE[1] - (start - PLANE[1]) @ flow.T
    exact = stats.norm.cdf(np.linalg.solve(np.linalg.cholesky(covariance), surprises.T).T)
    found = jb.residuals(key, Linear(*PLANE), TRACK, num_samples=4000)
    # A rank errs by up to 0.5 / √4000, and the sample's regression adds about as much.
    assert np.abs(found - exact).max() < 0.05
    independent = Linear(*PLANE[:2], np.diag(np.linalg.norm(PLANE[2], axis=1)))
    wrong = jb.residuals(key, independent, TRACK, num_samples=4000)
    assert stats.kstest(found[:, 1], "uniform").pvalue > 0.01
    assert abs(np.corrcoef(found.T)[0, 1]) < 4 / 300**0.5 < abs(np.corrcoef(wrong.T)[0, 1])


def test_a_chains_forecast_and_residuals(key, monkeypatch):
    data = jb.Observations([0, 1, 0, 2], ["well", "dead", "well", "mild"], [*"aabb"])
    result = jb.forecast(key, CHAIN, data, [1, 4], subject="b")
    exact = np.stack([expm(time * ILLNESS)[1] for time in (1, 4)])
    assert result.states == NAMES and list(result.times) == [3, 6]
    np.testing.assert_allclose(result.probabilities, exact, atol=1e-6)
    shares = (result.paths[..., None] == np.arange(4)).mean(0)
    assert np.abs(shares - exact).max() < 4 * 0.5 / 4000**0.5

    found = jb.residuals(key, CHAIN, PANEL)
    rows = [expm(gap * ILLNESS)[first] for first, _, gap in zip(*MOVES, strict=True)]
    sums, index = np.pad(np.cumsum(rows, axis=1), ((0, 0), (1, 0))), np.arange(len(rows))
    for ranks in (found, jax.jit(jb.residuals)(key, CHAIN, PANEL)):
        assert (ranks > sums[index, MOVES[1]] - 1e-5).all()
        assert (ranks < sums[index, MOVES[1] + 1] + 1e-5).all()
    assert stats.kstest(found, "uniform").pvalue > 0.01
    assert (
        stats.kstest(jb.residuals(key, jb.MarkovChain(3 * ILLNESS), PANEL), "uniform").pvalue < 1e-3
    )
    monkeypatch.setattr(jaxtyping.config, "jaxtyping_disable", True)  # the type is wrong on purpose
    with pytest.raises(ValueError, match="Counts have no"):
        jb.forecast(key, CHAIN, jb.TransitionCounts(np.eye(4)), [1])
