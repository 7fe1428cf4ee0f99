"""A Markov chain of three states, in a panel of ten uneven visits each."""

import numpy as np
from multistate_cases import generator_of
from scipy.linalg import expm

import jaxbridge as jb
from surveying import judging, verbs
from surveying.case import Work
from surveying.grid import add_family, add_verb
from surveying.truths.filtered import Jumping


def expected_jumps(generator, duration):
    """As (start, end, from, to), for bridges, by Van Loan's (1978) block exponential."""
    size = len(generator)
    found = np.zeros((size,) * 4)
    for i, j in np.argwhere(generator > 0):
        block = np.kron(np.eye(2), generator)
        block[i, size + j] = generator[i, j]
        found[..., i, j] = expm(duration * block)[:size, size:]
    return found / expm(duration * generator)[..., None, None]


class Chain(Jumping):
    equation, grid, visits = jb.MarkovChain, np.arange(3), 10
    nominal = {
        ("generator", *move): rate
        for move, rate in {(0, 1): 0.9, (1, 0): 0.5, (1, 2): 0.7, (2, 0): 0.8}.items()
    }
    config = {"model": "chain", "chain.states": ["a", "b", "c"]}
    data_config = {"chain.allow": ["a:b", "b:a", "b:c", "c:a"]}

    def __init__(self, setting, rows=1000):
        super().__init__(setting, rows)

    def generator(self, params, exposed=0):
        rates = np.zeros((3, 3))
        for (_, *move), rate in zip(self.places, params, strict=True):
            rates[*move] = rate
        return generator_of(rates)

    def fields(self, params):
        return {"generator": self.generator(params)}

    def prior(self):
        return jb.jump.GammaPrior(shape=4, rate=5)

    def gaps_of(self, rows):
        return self.random.integers(20, 80, (self.visits - 1, rows // self.visits)) / 100

    def draw(self, rows):
        self.gaps = self.gaps_of(rows)
        count = self.gaps.shape[1]
        states = [np.full(count, self.ends[0])]
        for matrices in self.matrices(self.params, self.gaps, 0):
            levels = matrices[np.arange(count), states[-1]].cumsum(1)
            states.append(np.sum(levels < self.random.random((count, 1)), 1))
        self.seen = np.array(states)
        self.times, self.values = (
            np.pad(self.gaps.cumsum(0), [(1, 0), (0, 0)]).T.ravel(),
            self.seen.T.ravel(),
        )
        self.subjects = np.repeat(np.arange(count), self.visits)

    def tables(self, params):
        half, evidence = self.matrices(params, self.gaps / 2, 0), np.eye(len(self.grid))[self.seen]
        return evidence[0], half, half, evidence

    def uniforms(self):
        laws, states = self.forward(self.params)[1][1:], self.seen[1:, :, None]
        return [np.sum(laws * (self.grid < states + side), -1).T.ravel() for side in (0, 1)]


def expected_statistics(family):
    model, generator = family.model(family.params), family.generator(family.params)
    ends = family.values[:-1], family.values[1:]
    truth = expected_jumps(generator, 1.0)[ends]
    return Work(
        lambda: jb.jump.expected_statistics(model, *ends, 1.0).transitions,
        lambda found: {"the jumps": judging.close(found, truth, 1e-4)},
    )


add_family(
    "chain",
    Chain,
    {"simulate": ["jit"]},
    simulate=1_000_000,
    sample_bridges=2_000_000,
    impute=20_000,
    log_likelihood=1_000_000,
    fit=1_000_000,
    fit_by_em=300_000,
    em_step=1_000_000,
    sample_posterior=3000,
    forecast=1_000_000,
    residuals=1_000_000,
)
add_verb("chain/expected_statistics/plain", Chain, expected_statistics, 300_000)
for name, method in {
    "rejection": jb.jump.Rejection(),
    "modified-rejection": jb.jump.ModifiedRejection(),
    "direct": jb.jump.Direct(),
    "bisection": jb.jump.Bisection(),
    "refresh": jb.Refresh(jb.jump.TimeReverse()),
}.items():
    add_verb(f"chain/{name}/plain", Chain, verbs.sample_bridges, 500_000, method=method)
