"""The trials of `wider_families`. Each gives the worst error as a share of what is allowed."""

import warnings

import jax
import numpy as np

import jaxbridge as jb
from zoo.tolerances import DOUBTFUL_ERROR, DRAWS, LAW, VALUE

STEPS, VALUES = 16, 20


def _law_miss(case, draws, truth):
    """Whitening by the true covariance lets a wrong correlation show in the second coordinate."""
    z = case.base(draws).reshape(len(draws), -1)
    white = np.linalg.solve(truth.root, (z - truth.mean).T)
    errors = np.abs([white.mean(1), white.std(1) - 1])
    variances = np.array([np.ones(len(white)), (truth.kurtosis - 1) / 4])
    return np.max(errors / (LAW + 4 * np.sqrt(variances * (1 / len(z) + 1 / truth.count))))


def _free_miss(case, paths, elapsed):
    return np.max([_law_miss(case, paths[:, i], case.free(t)) for i, t in enumerate(elapsed)])


def _times(case, gaps):
    return np.array(case.held(case.origin + case.gap * np.asarray(gaps)))


def _covariates(case, paces):
    return {"pace": paces} if case.has_covariate else None


def simulate(case):
    times, paces = _times(case, [0, 0.5, 1]), case.paces(3)
    options = {"num_samples": DRAWS, "covariates": _covariates(case, paces)}
    paths = jb.simulate(case.key, case.model, case.start, times, **options).paths
    return _free_miss(case, paths[:, 1:], case.elapsed(times - case.origin, paces).cumsum())


def forecast(case):
    """The last row's covariate holds until the first horizon, and a new one from there."""
    times, paces = _times(case, [-1, 0, 0.5, 1]), case.paces(4)
    data = jb.Observations(times[:2], [case.start] * 2, covariates=_covariates(case, paces[:2]))
    options = {"num_samples": DRAWS, "covariates": _covariates(case, paces[2:])}
    paths = jb.forecast(case.key, case.model, data, times[2:] - case.origin, **options).paths
    return _free_miss(case, paths, case.elapsed(times[1:] - case.origin, paces[1:]).cumsum())


def sample_bridges(case):
    """To an end that is drawn from the model, judged half way."""
    pace = case.paces(1)[0]
    before, after = case.elapsed(case.gap * np.array([0, 0.5, 1]), np.full(2, pace))
    end = case.held(case.state(case.draw(case.base(case.start), before + after)))
    truth = case.bridge(case.base(end), before, after)
    options = {"num_samples": case.bridges, "num_steps": STEPS, "start_time": case.origin}
    paths = jb.sample_bridges(
        case.key,
        case.model,
        case.start,
        end,
        case.gap,
        covariates=_covariates(case, pace),
        **options,
    ).paths
    return _law_miss(case, paths[:, STEPS // 2], truth)


@jax.jit
def _with_errors(key, model, data):
    return jb.log_likelihood(key, model, data, with_error=True)


def log_likelihood(case):
    times, paces = _times(case, np.arange(VALUES)), case.paces(VALUES)
    gaps, values = case.elapsed(times - case.origin, paces), [case.start]
    for gap in gaps:
        values.append(case.held(case.state(case.draw(case.base(values[-1]), gap))))
    z = case.base(values)
    exact = sum(
        case.log_density(start, end, gap) - case.log_slope(end)
        for start, end, gap in zip(z[:-1], z[1:], gaps, strict=True)
    )
    assert np.isfinite(exact), "The oracle has no value."
    data = jb.Observations(times, values, covariates=_covariates(case, paces))
    return value_miss(case, data, exact)


def value_miss(case, data, exact):
    """Under jit. Four of the Monte Carlo errors that it reports are allowed too."""
    result = _with_errors(case.key, case.model, data)
    if not result.grid_error <= DOUBTFUL_ERROR:  # as it is for NaN, which misleads nobody
        message = f"The grid error is {result.grid_error:.2g}."
        warnings.warn(message, jb.AccuracyWarning, stacklevel=1)
    return abs(float(result.value) - exact) / (VALUE + 4 * float(result.monte_carlo_error))


VERBS = {verb.__name__: verb for verb in (simulate, forecast, sample_bridges, log_likelihood)}
