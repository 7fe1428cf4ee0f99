"""Diffusions in the plane: a linear one, and a curved image of it."""

import numpy as np

import jaxbridge as jb
from surveying import equations, verbs
from surveying.grid import add_family, add_verb
from surveying.truths.gaussian import Gaussian


class Linear(Gaussian):
    equation, is_planar, is_exact = equations.Spiral, True, True
    nominal, real = dict(kappa=0.8, turn=1.0, sigma=0.7), ("turn",)
    ends = (np.array([0.5, 0.0]), np.array([0.0, -0.5]))

    def rate(self, params):
        return params[0] + 1j * params[1]

    def track(self, params, time, rain):
        return 0


class Curved(Linear):
    equation, is_warped, is_exact, gap = equations.WarpedSpiral, True, False, 0.3


class WithLaw(Linear):
    """The built-in model has the stationary law that a coupling needs."""

    def model(self, params):
        kappa, turn, sigma = params
        reversion = np.array([[kappa, -turn], [turn, kappa]])
        return jb.models.MultivariateOrnsteinUhlenbeck(reversion, np.zeros(2), sigma * np.eye(2))


add_family(
    "vector-linear",
    Linear,
    {"sample_bridges": ["grad", "command"]},
    simulate=1_000_000,
    sample_bridges=300_000,
    impute=3000,
    log_likelihood=300_000,
    fit=50_000,
    fit_by_em=400,
    em_step=2000,
    sample_posterior=1000,
    forecast=500_000,
    residuals=10_000,
)
add_family(
    "vector",
    Curved,
    simulate=50_000,
    sample_bridges=50_000,
    impute=1000,
    log_likelihood=1000,
    fit=1000,
    fit_by_em=400,
    em_step=600,
    sample_posterior=400,
    forecast=50_000,
    residuals=1500,
)
for name, kernel in {"refresh": jb.Refresh, "pseudo-marginal": jb.PseudoMarginal}.items():
    method = kernel(jb.Coupling())
    add_verb(f"vector-linear/{name}/plain", WithLaw, verbs.sample_bridges, 20_000, method=method)
