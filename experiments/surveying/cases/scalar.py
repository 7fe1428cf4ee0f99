"""Scalar diffusions: one with a closed form, and one that is only an equation."""

import numpy as np
from oracle import square_root_likelihood
from scipy import stats
from zoo.laws import SquareRoot

import jaxbridge as jb
from surveying import equations, judging, verbs
from surveying.case import Work, add
from surveying.family import Family
from surveying.grid import add_family, add_verb, large
from surveying.truths.gaussian import Gaussian
from surveying.truths.spectral import Spectral


class ClosedForm(Gaussian):
    equation, is_exact = jb.models.OrnsteinUhlenbeck, True
    nominal, real = dict(kappa=0.8, mu=0.5, sigma=0.7), ("mu",)
    config = {"model": "ou"}


class Equation(Spectral):
    equation, is_warped, box = equations.Warped, True, (-3.5, 4.5)
    nominal, real = dict(kappa=0.8, mu=0.5, sigma=0.7), ("mu",)

    def potential(self, params, z):
        y = z - params[1]
        return params[0] * (y**2 / 2 + y**4 / 12)


class Hyperbolic(Spectral):
    equation, box = jb.models.Hyperbolic, (-13, 13)
    nominal = dict(theta=1.0, sigma=1.0)
    config = {"model": "hyperbolic"}

    def potential(self, params, z):
        return params[0] * np.sqrt(1 + z**2)


class CoxIngersollRoss(Family):
    equation = jb.models.CoxIngersollRoss
    nominal, gap = dict(kappa=0.8, mu=4.0, sigma=0.9), 0.5

    def draw(self, rows):
        self.times, values = np.arange(rows) * self.gap, [self.params[1]]
        for _ in range(rows - 1):
            values.append(SquareRoot(*self.params).draw(self.random, values[-1], self.gap))
        self.values = np.array(values)

    def log_likelihood(self, params):
        return square_root_likelihood(*params, self.data)

    def bridge(self, params):
        return SquareRoot(*params).bridge(*self.ends, 0.5, 0.5)[:2]


def one_series(setting):
    """Its steps are checked by their places in their laws, which should be normal scores."""
    family = Equation(setting, 480)

    def check(paths):
        family.points = family.flatten(np.asarray(paths[0], float))
        return judging.law(stats.norm.ppf(family.uniforms()[0]), 0, 1)

    arguments = family.key, family.model(family.params), 0.0, family.times
    return Work(lambda: jb.simulate(*arguments).paths, check)


def after_another_size(verb):
    """Its first call shows what another size costs once the equation has been compiled."""

    def build(setting):
        verb(setting, 500).call()
        return verb(setting, 420)

    return build


add_family(
    "closed-form",
    ClosedForm,
    {"sample_bridges": ["grad", "command"]},
    simulate=2_000_000,
    sample_bridges=500_000,
    impute=5000,
    log_likelihood=1_000_000,
    fit=300_000,
    fit_by_em=3000,
    em_step=20_000,
    sample_posterior=5000,
    forecast=1_000_000,
    residuals=20_000,
)
add_family(
    "equation",
    Equation,
    simulate=200_000,
    sample_bridges=100_000,
    impute=1000,
    log_likelihood=4000,
    fit=1500,
    fit_by_em=600,
    em_step=1000,
    sample_posterior=400,
    forecast=200_000,
    residuals=2000,
)
for name, method in {
    "guided": jb.Guided(),
    "refresh": jb.Refresh(jb.Crossing()),
    "pseudo-marginal": jb.PseudoMarginal(jb.Crossing()),
}.items():
    add_verb(f"equation/{name}/plain", Equation, verbs.sample_bridges, 30_000, method=method)
add("equation/one-series/plain/small", one_series)
add(
    "equation/many-rows/plain/large",
    large(Equation, verbs.impute, 10_000, num_samples=32, num_steps=10),
)
add(
    "equation/fit-again/plain/small",
    after_another_size(lambda setting, rows: verbs.fit(Equation(setting, rows))),
)
add(
    "equation/bridges-again/plain/small",
    after_another_size(lambda setting, count: verbs.sample_bridges(Equation(setting), 10 * count)),
)
