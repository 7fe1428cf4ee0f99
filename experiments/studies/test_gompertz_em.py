"""EM under a hazard that changes smoothly."""

import numpy as np
from multistate_cases import (
    Gompertz,
    gompertz_hazard,
)
from oracle import maximum

import jaxbridge as jb


def test_em_under_a_gompertz_hazard_finds_the_closed_forms_maximum(key):
    ages = np.log1p(np.random.default_rng(0).exponential(size=200) * 0.09 / 0.02) / 0.09

    def exact(point):
        return np.sum(np.log(point[0]) + point[1] * ages - gompertz_hazard(0, ages, *point))

    best, errors = maximum(exact, [0.02, 0.09])
    rows = np.column_stack([0 * ages, ages]).ravel(), ["alive", "dead"] * 200, np.arange(400) // 2
    fit = jb.fit(key, Gompertz(0.05, 0.02), jb.Observations(*rows), method=jb.EM())
    assert np.abs((list(fit.params.values()) - best) / errors).max() < 0.05
    np.testing.assert_allclose(list(fit.standard_errors.values()), errors, rtol=0.02)
