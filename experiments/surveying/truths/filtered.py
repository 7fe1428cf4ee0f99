"""Models with few states, or hidden on a grid of them, by the forward and the backward pass."""

import numpy as np
from hidden_cases import moments
from scipy.linalg import expm

from surveying.family import Family
from surveying.truths.spectral import Spectral


def times(laws, matrices):
    return (laws[..., None, :] @ matrices)[..., 0, :]


class Filtered(Family):
    """Subclasses give `grid`, and `tables(params)` with these four, whose axes may broadcast.

    The first law; the matrices of the first and the second half of each interval, as (intervals,
    subjects, n, n); and the evidence of each row, as (rows, subjects, n).
    """

    kept = slice(None)  # those intervals of all subjects that are in the data

    def forward(self, params):
        """The log-likelihood, and the laws at each row before it is seen and after."""
        law, first, second, evidence = self.tables(params)
        steps = np.broadcast_to(first @ second, (len(evidence) - 1, *first.shape[1:]))
        before = np.empty(evidence.shape)
        for row, seen in enumerate(evidence):
            before[row] = law = times(law, steps[row - 1]) if row else law
            law = law * seen
            law = law / law.sum(-1, keepdims=True)
        totals = np.sum(before * evidence, -1, keepdims=True)
        return np.log(totals).sum(), before, before * evidence / totals

    def log_likelihood(self, params):
        return self.forward(params)[0]

    def smoothed(self):
        """The laws at the middle of each interval and at each row, given all rows."""
        _, first, second, evidence = self.tables(self.params)
        at_rows, later = self.forward(self.params)[2], 1
        halfway = times(at_rows[:-1], first)
        for row in reversed(range(len(halfway))):
            later = times(later * evidence[row + 1], second[row % len(second)].mT)
            halfway[row] *= later
            later = times(later, first[row % len(first)].mT)
            later /= later.max(-1, keepdims=True)
            at_rows[row] *= later
        return [(x / x.sum(-1, keepdims=True)).swapaxes(0, 1) for x in (halfway, at_rows)]

    def imputed(self):
        return moments(self.grid, self.smoothed()[0].reshape(-1, len(self.grid))[self.kept])

    def ahead(self, duration):
        last = self.forward(self.params)[2][-1, self.subject or 0]
        return moments(self.grid, last @ self.onward(duration))


class Hidden(Filtered, Spectral):
    """One series. Subclasses give `observe(states)` and `evidence(params, values, states)`."""

    def draw(self, rows):
        super().draw(rows)
        self.grid, self.values = self.truth.grid, self.observe(self.values)
        self.states = np.sinh(self.grid) if self.is_warped else self.grid

    def tables(self, params):
        truth = self.spectrum(params)
        logs, half = 2 * truth.log_root(self.grid), truth.chances(self.grid, self.gap / 2)
        law, half = np.exp(logs - np.logaddexp.reduce(logs)), half[None, None]
        return law, half, half, self.evidence(params, self.values[:, None, None], self.states)

    def onward(self, duration):
        return self.truth.chances(self.grid, duration)


class Jumping(Filtered):
    """Subclasses give `generator(params, exposed)`. A state counts as its number."""

    is_exact = True
    least_spread = 0.5
    ends = (0, 1)
    subject = 0

    def matrices(self, params, gaps, exposed):
        """SciPy takes a while for each matrix, so the gaps are whole hundredths."""
        kinds, index = np.unique(2 * np.rint(200 * gaps) + exposed, return_inverse=True)
        found = [expm(self.generator(params, kind % 2) * (kind // 2) / 200) for kind in kinds]
        return np.array(found)[index.reshape(gaps.shape)]

    def matrix(self, params, duration):
        return expm(self.generator(params, 1) * duration)

    def onward(self, duration):
        return self.matrix(self.params, duration)

    def free(self, params, duration):
        return moments(self.grid, self.matrix(params, duration)[self.ends[0]])

    def bridge(self, params):
        half = self.matrix(params, 0.5)
        weights = half[self.ends[0]] * half[:, self.ends[1]]
        return moments(self.grid, weights / weights.sum())

    def middle(self, paths, times):
        last = np.sum(times <= times[..., -1:] / 2, -1, keepdims=True) - 1
        return np.take_along_axis(paths, last, -1)[..., 0]

    def middle_of(self, bridges):
        return self.middle(np.asarray(bridges.states), np.asarray(bridges.times))
