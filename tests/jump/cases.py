"""Generators, and exact answers for them from SciPy's matrix exponential."""

import numpy as np
from scipy.linalg import expm


def generator(rates):
    rates = np.array(rates, float)
    np.fill_diagonal(rates, 0)
    return rates - np.diag(rates.sum(1))


# Generators with three states get a fourth that nothing reaches, so that all share one program.
GENERATORS = {
    "four-state": generator([[0, 2, 1, 1], [0, 0, 2, 1], [1, 0, 0, 2], [2, 1, 1, 0]]),
    "(9)": generator(np.full((4, 4), 1 / 3)),
    "(10)": generator([[0, 1, 1, 0], [0, 0, 10, 0], [4, 1, 0, 0], [1, 0, 0, 0]]),
    "cyclic": generator(3 * np.roll(np.eye(4), 1, axis=1)),
    # Its eigenvalue −2 has a single eigenvector.
    "absorbing": generator(2 * np.eye(4, k=1)),
}


def exact_means(rates, first, last, duration):
    """The mean jumps and holding times of a bridge, by the block matrix of Van Loan (1978)."""
    size = len(rates)
    block = np.kron(np.eye(2), rates)
    block[last, size + first] = 1
    whole = expm(block * duration)
    integrals = whole[:size, size:].T / whole[first, last]
    return (rates - np.diag(np.diag(rates))) * integrals, np.diag(integrals)


def exact_state_law(rates, first, last, duration, time):
    weights = expm(rates * time)[first] * expm(rates * (duration - time))[:, last]
    return weights / weights.sum()


def z_scores(samples, truth, unit=1.0):
    """Errors of the means in standard errors. One draw's worth of slack covers rare events."""
    samples = np.asarray(samples, float)
    count = len(samples)
    return (samples.mean(0) - truth) / (samples.std(0) / count**0.5 + unit / count)


def worst_error(paths, rates, start, end, duration):
    """The largest z-score of any mean jump count, holding time or state at a third of the time."""
    start, end, duration = np.broadcast_arrays(start, end, duration)
    jumps, times = np.asarray(paths.transitions()), np.asarray(paths.occupation())
    states, scores = np.asarray(paths.at(duration / 3)), []
    for row in np.ndindex(start.shape):
        bridge = rates, start[row], end[row], duration[row]
        mean_jumps, mean_times = exact_means(*bridge)
        law = exact_state_law(*bridge, duration[row] / 3)
        scores += [
            z_scores(jumps[row], mean_jumps),
            z_scores(times[row], mean_times, duration[row]),
            z_scores(np.eye(len(rates))[states[row]], law),
        ]
    return np.abs(np.concatenate([np.ravel(score) for score in scores])).max()


def assert_possible(paths, rates, start, end, duration):
    """Every path joins its ends, in order of time, by jumps that the generator allows."""
    start, end, duration = np.broadcast_arrays(start, end, duration)
    assert np.asarray(paths.ok).all()
    assert (np.asarray(paths.at(0 * duration)) == start[..., None]).all()
    assert (np.asarray(paths.at(duration)) == end[..., None]).all()
    assert (np.diff(paths.times) >= 0).all()
    assert not np.asarray(paths.transitions())[..., rates <= 0].any()


def all_pairs(rates):
    """Sixteen bridges of uneven lengths: each pair of states, or a stay where there is no route."""
    start, end = np.divmod(np.arange(16), 4)
    end = np.where(expm(rates)[start, end] > 1e-12, end, start)
    return start, end, np.linspace(1.0, 0.4, 16)


def exact_log_likelihood(rates, start, end, duration):
    matrices = expm(rates * np.asarray(duration)[:, None, None])
    return np.log(matrices[np.arange(len(start)), start, end]).sum()


def panel(rates, subjects=150, visits=5, seed=0):
    """The times, states and subjects of uneven visits, drawn with NumPy."""
    random = np.random.default_rng(seed)
    gaps = random.uniform(0.1, 0.5, (subjects, visits))
    states = random.integers(0, len(rates) - 1, (subjects, visits))
    for visit in range(1, visits):
        laws = expm(rates * gaps[:, visit, None, None])[np.arange(subjects), states[:, visit - 1]]
        states[:, visit] = (laws.cumsum(1) < random.random((subjects, 1))).sum(1)
    return gaps.cumsum(1).ravel(), states.ravel(), np.repeat(np.arange(subjects), visits)


ILLNESS = generator([[0, 1, 0, 0.3], [0.8, 0, 1, 0.3], [0, 0.6, 0, 1], [0, 0, 0, 0]])


def two_state_posterior(counts, log_prior, top=12):
    """The means and standard deviations of both rates, by quadrature."""
    up, down = np.meshgrid(*[(np.arange(1200) + 0.5) * top / 1200] * 2, indexing="ij")
    moved = -np.expm1(-(up + down)) / (up + down)
    chances = np.array([[1 - up * moved, up * moved], [down * moved, 1 - down * moved]])
    log_density = np.einsum("ij,ijkl->kl", counts, np.log(chances)) + log_prior(up, down)
    weights = np.exp(log_density - log_density.max())
    means = np.array([np.average(rate, weights=weights) for rate in (up, down)])
    squares = np.array([np.average(rate**2, weights=weights) for rate in (up, down)])
    return means, np.sqrt(squares - means**2)
