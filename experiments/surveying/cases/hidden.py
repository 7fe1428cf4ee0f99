"""Scalar diffusions that are seen with normal errors: a linear one, and a nonlinear one."""

import numpy as np
from scipy import stats

import jaxbridge as jb
from surveying.cases.scalar import Equation
from surveying.grid import add_family
from surveying.truths.filtered import Hidden


class Nonlinear(Hidden, Equation):
    nominal, gap = Equation.nominal | {"tau": 0.4}, 0.25
    config = {"observed": "noisy"}

    def model(self, params):
        return jb.Noisy(self.equation(*params[:3]), params[3])

    def field(self, model, name):
        return getattr(model if name == "tau" else model.process, name)

    def observe(self, states):
        return self.random.normal(states, self.params[3])

    def evidence(self, params, values, states):
        return np.exp(-(((values - states) / params[3]) ** 2) / 2) / params[3] / (2 * np.pi) ** 0.5

    def uniforms(self):
        below = stats.norm.cdf(self.values[:, None], self.states, self.params[3])
        return (np.sum(self.forward(self.params)[1][:, 0] * below, 1),) * 2


class Linear(Nonlinear):
    equation, is_warped, is_exact, box = jb.models.OrnsteinUhlenbeck, False, True, (-6, 7)
    config = Nonlinear.config | {"model": "ou"}

    def potential(self, params, z):
        return params[0] * (z - params[1]) ** 2 / 2


# `simulate` and `sample_bridges` take the process itself, so they are the scalar cases.
FORMS = {"impute": ["command"], "residuals": []}
add_family(
    "hidden-linear",
    Linear,
    FORMS,
    impute=2000,
    log_likelihood=100_000,
    fit=10_000,
    fit_by_em=400,
    em_step=2000,
    sample_posterior=1000,
    forecast=1_000_000,
    residuals=20_000,
)
add_family(
    "hidden",
    Nonlinear,
    FORMS,
    impute=400,
    log_likelihood=1000,
    fit=400,
    fit_by_em=400,
    em_step=1000,
    sample_posterior=400,
    forecast=100_000,
    residuals=1000,
)
