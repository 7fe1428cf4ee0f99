"""EM against the closed-form maximum of the Ornstein–Uhlenbeck likelihood."""

import numpy as np
import pytest
from cases import Affine, ou_series
from oracle import maximum, ou_likelihood

import jaxbridge as jb

OU = jb.models.OrnsteinUhlenbeck
SIZES = {"num_steps": 32, "num_samples": 64}  # the same in every test, so that it compiles once


def series(unit=1.0):
    """200 observations, a whole relaxation time apart, so that much of the path is missing."""
    return jb.Observations(np.arange(200.0), unit * ou_series(1.0, 2.0, 1.0, 200))


@pytest.mark.parametrize("unit", [1, 1e-4, 1e6])
def test_estimates_and_standard_errors_from_a_poor_start(key, unit):
    data = series(unit)
    scale = np.array([1, unit, unit])
    best, errors = scale * maximum(lambda point: ou_likelihood(*point * scale, data), [1, 2, 1])
    result = jb.fit(key, OU(0.1, -3 * unit, 4 * unit), data, method=jb.EM(**SIZES))
    assert result.converged
    assert result.numerical_error < 0.03
    assert np.abs((list(result.params.values()) - best) / errors).max() < 0.1
    np.testing.assert_allclose(list(result.standard_errors.values()), errors, rtol=0.05)
    assert result.log_likelihood == pytest.approx(ou_likelihood(*best, data), abs=0.05)
    assert result.model.kappa.dtype == np.float32
    assert f"{result.params['kappa']:.5g}" in result.summary()


def test_stopping_early_is_reported(key):
    with pytest.warns(jb.AccuracyWarning, match="did not converge"):
        result = jb.fit(key, OU(0.1, -3, 4), series(), method=jb.EM(max_iterations=1, **SIZES))
    assert not result.converged
    assert "DID NOT CONVERGE" in result.summary()


@pytest.mark.slow
def test_a_linear_drift_steps_in_closed_form(key, monkeypatch):
    monkeypatch.setattr("jaxbridge.inference.augmentations.m_step.traced_maximum", None)
    data = series()
    best, errors = maximum(
        lambda point: ou_likelihood(point[1], point[0] / point[1], 1, data), [2, 1]
    )
    result = jb.fit(key, Affine(0.0, 3.0, 1.0), data, method=jb.EM(**SIZES), fixed=["sigma"])
    assert np.abs((list(result.params.values())[:2] - best) / errors).max() < 0.1
    assert result.standard_errors["sigma"] == 0


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (jb.Observations([0, 1, 2], [1, 2, 1]), {}, "needs more than 3 intervals"),
        (jb.Observations(np.arange(9), np.ones(9)), {}, "constant"),
        (series(), {"fixed": ["kapa"]}, "Cannot fix 'kapa'"),
        (series(), {"fixed": ["kappa", "mu", "sigma"]}, "no free parameter"),
        (series(), {"method": "em"}, "method must be"),
        ([1, 2, 3], {}, "data must be"),
    ],
)
def test_bad_input(key, data, options, message):
    with pytest.raises(ValueError, match=message):
        jb.fit(key, OU(1, 0, 1), data, **options)
