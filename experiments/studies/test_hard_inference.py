"""Cases in which a plain grid, or plain blocks, would give a wrong answer that looks right."""

import jax.numpy as jnp
import numpy as np
import pytest
from cases import NoisyWell, noisy_well_chain, square_root_series
from oracle import BirthDeath, errors, maximum, ou_likelihood, posterior_moments

import jaxbridge as jb
from jaxbridge.bridges.problem.checks import check_intervals
from jaxbridge.bridges.problem.derivation import build_problem

OU = jb.models.OrnsteinUhlenbeck


def decay(kappa, sigma, start, count):
    normals, values = np.random.default_rng(0).normal(size=count - 1), [start]
    for normal in normals * sigma * np.sqrt(-np.expm1(-2 * kappa) / (2 * kappa)):
        values.append(values[-1] * np.exp(-kappa) + normal)
    return np.array(values)


QUIET = jb.Observations(np.arange(31.0), decay(0.4, 0.02, 10.0, 31))


def test_em_far_from_equilibrium_with_little_noise(key):
    best, spreads = maximum(lambda point: ou_likelihood(point[0], 0, point[1], QUIET), [0.4, 0.02])
    result = jb.fit(key, OU(0.4, 0.0, 0.02), QUIET, fixed=["mu"], method=jb.EM())
    found = np.array([result.params["kappa"], result.params["sigma"]])
    assert np.abs((found - best) / spreads).max() < 0.1
    with pytest.warns(jb.AccuracyWarning, match="drift is strong beside the noise"):
        coarse = jb.fit(key, OU(0.4, 0.0, 0.02), QUIET, fixed=["mu"], method=jb.EM(num_steps=16))
    assert abs(coarse.params["sigma"] - best[1]) > 0.5 * spreads[1]
    assert not coarse.converged


def test_the_posterior_far_from_equilibrium_with_little_noise(key):
    truths = posterior_moments(
        lambda kappa, sigma: ou_likelihood(kappa, 0, sigma, QUIET) - np.log(sigma[..., 0]),
        np.linspace(0.38, 0.42, 200),
        np.linspace(0.006, 0.04, 150),
    )
    result = jb.sample_posterior(
        key, OU(0.4, 0, 0.02), QUIET, lambda m: -jnp.log(m.sigma), fixed=["mu"], closed_form=False
    )
    for draws, truth in zip(result.draws.values(), truths, strict=True):
        assert np.abs(errors(draws, truth)).max() < 0.15


def test_a_slow_state_under_heavy_noise(key):
    sigma, times = 0.003, np.arange(1000)
    kappa = sigma**2 / 2
    values = decay(kappa, sigma, 0.5, 1000) + np.random.default_rng(1).normal(size=1000)
    prior = np.exp(-kappa * np.abs(times[:, None] - times))
    gain = np.linalg.solve(prior + np.eye(1000), prior)
    mean, spread = gain.T @ values, np.sqrt(np.diag(prior - prior @ gain))
    model, data = jb.Noisy(OU(kappa, 0.0, sigma), 1.0), jb.Observations(times, values)
    paths = jb.impute(key, model, data, num_samples=1024, num_steps=1).paths
    for row in (0, 500, 998):
        assert np.abs(errors(paths[row, :, 0], (mean[row], spread[row]))).max() < 0.12
    ahead = jb.forecast(key, model, data, [1.0], num_samples=1024)
    assert np.abs(errors(ahead.paths, (mean[-1], spread[-1]))).max() < 0.12


def test_two_wells_under_heavy_noise(key):
    model, grid, tau = jb.models.DoubleWell(1.0, 1.0, 0.7), np.linspace(-2.6, 2.6, 261), 2.0
    step = BirthDeath(lambda x: x * (1 - x**2), lambda x: 0.7 + 0 * x, grid).transition(0.5)
    step /= step.sum(1, keepdims=True)
    law, random = np.linalg.matrix_power(step, 4096)[130], np.random.default_rng(0)
    cells = [random.choice(261, p=law)]
    for _ in range(99):
        cells.append(random.choice(261, p=step[cells[-1]]))
    values = grid[cells] + tau * random.normal(size=100)
    evidence = np.exp(-((values[:, None] - grid) ** 2) / (2 * tau**2))
    forward, backward = [law * evidence[0]], [np.ones(261)]
    for early, late in zip(evidence[1:], evidence[:0:-1], strict=True):
        forward.append(forward[-1] @ step * early)
        backward.append(step @ (late * backward[-1]))
    smoothed = np.array(forward) * backward[::-1]
    smoothed /= smoothed.sum(1, keepdims=True)
    mean = smoothed @ grid
    spread = np.sqrt(smoothed @ grid**2 - mean**2)

    data = jb.Observations(np.arange(100) / 2, values)
    # Draws of one chain share their stays in the rarer well, so the spread needs many of them.
    result = jb.impute(key, jb.Noisy(model, tau), data, num_samples=1536, num_steps=1)
    states = np.asarray(result.paths)[..., 0]
    chains = np.arange(states.shape[1]) % 32
    without = [(states[:, chains != own].std(1) / spread[:-1]).mean() for own in range(32)]
    print(f"The spread's ratio is {np.mean(without):.3f} ± {np.std(without) * 31**0.5:.3f}")
    assert (states.std(1) / spread[:-1]).mean() == pytest.approx(1, abs=0.05)
    assert np.abs((states.mean(1) - mean[:-1]) / spread[:-1]).mean() < 0.1


@pytest.mark.filterwarnings("ignore::jaxbridge.AccuracyWarning")
def test_the_error_of_the_likelihood_shows_a_push_against_a_bound(key, float64):
    data, grid = square_root_series(4, 101), np.linspace(0, 2.5, 701)[1:] ** 3
    starts, ends = data.end_points()
    for gamma in (0.1, 0.3, 0.45, 0.49, 0.5, 0.51):
        chain = BirthDeath(lambda x: 1 - x, lambda x, gamma=gamma: x**gamma, grid, lower=0)
        table = chain.transition(0.5) / chain.widths
        truth = sum(
            np.log(chain._near(start) @ table @ chain._near(end))
            for start, end in zip(starts, ends, strict=True)
        )
        model = jb.models.CKLS(1.0, 1.0, 1.0, gamma)
        value, _, error = jb.log_likelihood(key, model, data, num_steps=64, with_error=True)
        assert abs(value - truth) < 0.05 + error
        assert build_problem(*check_intervals(model, starts, ends, 0.5)).rough_boundary == (
            gamma < 0.48
        )
        assert error < 0.1 or gamma < 0.48


def test_long_gaps_in_a_double_well_with_subjects_and_a_minibatch(key):
    data = jb.Observations([0, 0, 0.5, 1, 9.5], [-1, 1, -0.4, 0.8, 1.2], ["a", "b", "a", "b", "a"])
    chain, model = noisy_well_chain(1.0, 0.8), NoisyWell(1.0, 0.8)
    truth = [chain.log_density(*row) for row in [(-1, -0.4, 0.5), (-0.4, 1.2, 9), (1, 0.8, 1)]]
    assert jb.log_likelihood(key, model, data) == pytest.approx(sum(truth), abs=0.02)
    chosen = jb.log_likelihood(key, model, data, intervals=[2, 0, 2])
    assert chosen == pytest.approx(truth[0] + 2 * truth[2], abs=0.005)
    with pytest.warns(jb.AccuracyWarning, match=r"grid error.*jb\.EM"):
        coarse = jb.log_likelihood(key, model, data, num_steps=4, with_error=True)
    assert 0.05 < abs(coarse.value - sum(truth)) < 3 * coarse.grid_error
