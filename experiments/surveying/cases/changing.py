"""A scalar equation that asks for the time and a covariate."""

import numpy as np

from surveying import equations
from surveying.grid import add_family
from surveying.truths.gaussian import Gaussian


class Seasonal(Gaussian):
    equation, is_warped, gap = equations.Seasonal, True, 0.2
    nominal, real = dict(kappa=1.5, swing=1.0, effect=0.8, sigma=0.7), ("swing", "effect")
    inputs = dict(rain=0.5)

    def track(self, params, time, rain):
        kappa, swing, effect, _ = params
        wave = np.exp(2j * np.pi * time) * kappa / (kappa + 2j * np.pi)
        return swing * wave.imag + effect * rain


add_family(
    "changing",
    Seasonal,
    simulate=100_000,
    sample_bridges=50_000,
    impute=1000,
    log_likelihood=2000,
    fit=500,
    fit_by_em=400,
    em_step=2000,
    sample_posterior=400,
    forecast=100_000,
    residuals=1500,
)
