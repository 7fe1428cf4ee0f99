"""An illness–death model with a covariate, dated deaths, and illness that is sometimes missed."""

import numpy as np
from multistate_cases import STATES, generator_of

import jaxbridge as jb
from surveying import judging
from surveying.case import Work
from surveying.cases.chain import Chain
from surveying.family import Family
from surveying.grid import add_family, add_verb

MOVES = (0, 0, 1), (1, 2, 2)
WELL, ILL, DEAD = range(3)


class Illness(Chain):
    nominal = {
        **{("generator", i, j): x for i, j, x in zip(*MOVES, (0.3, 0.1, 0.3), strict=True)},
        **{("effects", 0, i, j): 0.4 for i, j in zip(*MOVES, strict=True)},
        ("misclassification", ILL, WELL): 0.15,
    }
    real, inputs, prior = ("effects",), {"exposed": 1.0}, Family.prior
    config = {"model": "chain", "chain.states": list(STATES)}
    data_config = {
        "chain.allow": ["well:ill", "well:dead", "ill:dead"],
        "chain.exact": ["dead"],
        "chain.misclassify": ["ill:well"],
    }

    def __init__(self, setting, rows=2000):
        super().__init__(setting, rows)

    def generator(self, params, exposed=0):
        rates = np.zeros((3, 3))
        rates[MOVES] = params[:3] * np.exp(exposed * params[3:6])
        return generator_of(rates)

    def fields(self, params):
        effects, slips = np.zeros((1, 3, 3)), np.eye(3)
        effects[0][MOVES], slips[ILL, :2] = params[3:6], (params[6], 1 - params[6])
        return {"generator": self.generator(params), "effects": effects, "misclassification": slips}

    def model(self, params):
        options = {"states": STATES, "covariates": ["exposed"], "exact": ["dead"]}
        return jb.MarkovChain(**self.fields(params), **options)

    def draw(self, rows):
        """Every subject has ten rows here, but those after a death take no time and are dropped."""
        visits = np.pad(self.gaps_of(rows).cumsum(0), [(1, 0), (0, 0)])
        count = visits.shape[1]
        self.exposed = np.arange(count) % 2
        rates = np.array([self.generator(self.params, u)[MOVES] for u in (0, 1)])[self.exposed]
        illness, sudden, stay = self.random.exponential(1 / rates).T
        death = np.ceil(100 * np.where(sudden < illness, sudden, illness + stay)) / 100
        is_ill = (visits > illness) & (self.random.random(visits.shape) > self.params[6])
        self.seen = np.where(visits > death - 0.005, DEAD, is_ill)
        visits = np.minimum(visits, death)
        self.gaps, alive = np.diff(visits, axis=0), self.seen[:-1] != DEAD
        self.dies = alive & (self.seen[1:] == DEAD)
        self.kept, self.rows = alive.T.ravel(), np.vstack([np.ones(count, bool), alive]).T
        self.times, self.values = visits.T[self.rows], self.seen.T[self.rows]
        self.subjects = np.nonzero(self.rows)[0]
        self.covariates = {"exposed": self.exposed[self.subjects]}
        self.subject = int(np.argmax((self.seen[-1] != DEAD) & (self.exposed == 1)))

    def tables(self, params):
        half = self.matrices(params, self.gaps / 2 * (self.seen[:-1] != DEAD), self.exposed)
        rates = np.array([self.generator(params, u) for u in (0, 1)])[self.exposed]
        second = np.where(self.dies[..., None, None], half @ rates.clip(0), half)
        return np.eye(3)[WELL], half, second, self.fields(params)["misclassification"].T[self.seen]


def decode(family):
    def check(found):
        truth = family.smoothed()[1][family.rows]
        return {"a probability": judging.close(found.probabilities, truth, 1e-5)}

    model = family.model(family.params)
    return Work(lambda: jb.jump.decode(model, family.data), check)


def prevalence(family):
    def check(found):
        matrices = family.matrices(family.params, np.c_[times, times], np.arange(2))
        truth = matrices[:, :, WELL].mean(1) @ family.fields(family.params)["misclassification"]
        return {"a share": judging.close(found, truth, 1e-5)}

    model, times = family.model(family.params), np.array([0.5, 1.0, 1.5])  # all are still followed
    return Work(lambda: jb.jump.prevalence(model, family.data, times).expected, check)


add_family(
    "multistate",
    Illness,
    {"simulate": ["jit"], "sample_bridges": ["jit"], "impute": ["command"]},
    simulate=1_000_000,
    sample_bridges=1_000_000,
    impute=10_000,
    log_likelihood=500_000,
    fit=50_000,
    fit_by_em=10_000,
    em_step=50_000,
    sample_posterior=4000,
    forecast=1_000_000,
)
add_verb("multistate/decode/plain", Illness, decode, 300_000)
add_verb("multistate/prevalence/plain", Illness, prevalence, 100_000)
