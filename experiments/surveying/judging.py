"""How far an answer is from the truth, in units of its tolerance. Above 1 it is wrong."""

import itertools

import numpy as np
from scipy import stats
from zoo.tolerances import LAW

ERRORS = 4.5  # a normal error goes beyond this many standard errors once in 150,000 times
ESTIMATE = 0.25  # standard errors: several times what the fits aim at


def close(value, truth, tolerance):
    return np.max(np.abs(np.asarray(value, float) - truth) / tolerance)


def law(draws, mean, spread, *, effective=None, bias=LAW, least_spread=0.0):
    """Of draws with the samples first, whose other axes are cells with a known mean and spread.

    `bias` allows for a time grid, in standard deviations. `effective` is what the sampler says that
    its draws are worth, which is believed down to a sixteenth. A discrete law needs `least_spread`,
    since a cell with a rare outcome is far from normal.
    """
    scale, count = np.maximum(spread, least_spread), len(draws)
    scores = ((np.asarray(draws, float) - mean) / scale).reshape(count, -1)
    cells = scores.shape[1]
    worth = count if effective is None else np.clip(np.min(effective), count / 16, count)
    squares = (scores**2).mean(1) - np.mean((spread / scale) ** 2)
    worst = stats.norm.isf(stats.norm.sf(ERRORS) / cells) / worth**0.5
    misses = {
        "a mean": close(scores.mean(0), 0, worst + bias),
        "the variance": close(squares.mean(), 0, ERRORS * squares.std() / worth**0.5 + 2 * bias),
    }
    if cells >= 100:  # a bias that is too small to show in one cell shows in both halves of all
        products = scores[: count // 2].mean(0) * scores[count // 2 :].mean(0)
        error = 2 / worth / (cells / 10) ** 0.5  # neighbouring cells may be correlated
        misses["the means"] = close(products.mean(), 0, ERRORS * error + bias**2)
    return misses


def slopes(function, point, step=1e-4):
    moves = step * np.eye(len(point))
    return np.array([function(point + move) - function(point - move) for move in moves]) / step / 2


def expansion(function, point, step=1e-3):
    """The value, the gradient and the Hessian, from few values, since some truths are dear."""
    moves, value = step * np.eye(len(point)), function(point)
    up, down = (np.array([function(point + sign * move) for move in moves]) for sign in (1, -1))
    bends = up + down - 2 * value
    hessian = np.diag(bends)
    for i, j in itertools.combinations(range(len(point)), 2):
        both = function(point + moves[i] + moves[j]) + function(point - moves[i] - moves[j])
        hessian[i, j] = hessian[j, i] = (both - 2 * value - bends[i] - bends[j]) / 2
    return value, (up - down) / step / 2, hessian / step**2


def maximum(family, estimate, errors, value):
    """Whether the true likelihood peaks at the estimate, at this height and with these errors."""
    truth, slope, hessian = expansion(family.log_likelihood_at, family.coordinates(estimate))
    covariance = np.linalg.inv(-hessian)
    true_errors = np.sqrt(np.diag(covariance))
    shortfall = family.log_likelihood(family.params) - truth  # of a peak that is not the highest
    return {
        "the estimate": close(covariance @ slope, 0, ESTIMATE * true_errors),
        "the height": max(shortfall, 0) / 0.1,
        "a standard error": close(
            errors / family.stretch(estimate), true_errors, 0.2 * true_errors
        ),
        "the log-likelihood": close(value, truth, family.slack(truth)),
    }


def posterior(log_density, draws, effective, seed):
    """Against importance sampling from a wider law, with heavy tails, around the draws."""
    uniforms = stats.qmc.Sobol(draws.shape[1], seed=seed).random(1024)
    shocks = stats.t.ppf(uniforms, 6)
    points = draws.mean(0) + 1.1 * shocks @ np.linalg.cholesky(np.cov(draws.T)).T
    logs = np.array([log_density(x) for x in points]) - stats.t.logpdf(shocks, 6).sum(1)
    weights = np.nan_to_num(np.exp(logs - np.nanmax(logs)))
    mean = np.average(points, 0, weights)
    spread = np.average((points - mean) ** 2, 0, weights) ** 0.5
    return law(draws, mean, spread, effective=effective, bias=0.05)  # the truth's own error
