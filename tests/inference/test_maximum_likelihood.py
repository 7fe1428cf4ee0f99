"""The default fit, against closed forms and the reference fits of real data."""

import pickle

import numpy as np
import pytest
from cases import SquareRoot, assert_matches, ou_series, reference_fit
from oracle import maximum, ou_likelihood

import jaxbridge as jb

OU = jb.models.OrnsteinUhlenbeck


def panel(unit=1.0):
    """Four interleaved subjects, at uneven times."""
    times = np.sort(np.random.default_rng(0).choice(2000, 200, replace=False))
    values = ou_series(1.0, 2.0, 1.0, 2000, 0.05)[times]
    return jb.Observations(times / 20, unit * values, np.arange(200) % 4)


@pytest.mark.parametrize("closed_form", [True, False])
@pytest.mark.parametrize("unit", [1, 1e-4, 1e6])
def test_estimates_and_standard_errors_from_a_poor_start(key, unit, closed_form):
    data, scale = panel(unit), np.array([1, unit, unit])
    best, errors = maximum(lambda point: ou_likelihood(*point * scale, data), [1, 2, 1])
    method = jb.MaximumLikelihood(closed_form=closed_form)
    result = jb.fit(key, OU(0.1, 0, 4 * unit), data, method=method)
    assert result.converged
    assert np.abs((list(result.params.values()) / scale - best) / errors).max() < 0.05
    np.testing.assert_allclose(list(result.standard_errors.values()) / scale, errors, rtol=0.02)
    assert result.aic == pytest.approx(6 - 2 * ou_likelihood(*best * scale, data), abs=0.1)
    assert result.model.kappa.dtype == np.float32


@pytest.mark.parametrize("closed_form", [True, False])
def test_other_lengths_profiles_and_fixed_parameters_compile_nothing(
    key, compilations, closed_form
):
    data, method = panel(), jb.MaximumLikelihood(closed_form=closed_form)
    jb.fit(key, OU(1, 0, 1), data, method=method)
    compilations.clear()
    for count in (199, 150):
        part = jb.Observations(data.times[:count], data.values[:count], data.subjects[:count])
        result = jb.fit(key, OU(1, 0, 1), part, method=method, fixed=["sigma"])
        best, _ = maximum(lambda point, part=part: ou_likelihood(*point, 1, part), [1, 2])
        assert result.log_likelihood == pytest.approx(ou_likelihood(*best, 1, part), abs=0.01)
        result.profile("kappa", [1.0])
    assert compilations == []


def test_intervals_profiles_and_fixed_parameters(key):
    data = panel()
    result = pickle.loads(pickle.dumps(jb.fit(key, OU(1, 0, 1), data)))
    mu, error = result.params["mu"], result.standard_errors["mu"]
    assert result.confidence_intervals(0.9)["mu"] == pytest.approx(
        mu + 1.64485 * error * np.array([-1, 1])
    )
    assert np.prod(result.confidence_intervals()["kappa"]) == pytest.approx(
        result.params["kappa"] ** 2
    )
    profile = result.profile("kappa")
    assert profile.log_likelihood.argmax() == 6
    kappa = profile.values[1]
    rest, _ = maximum(lambda point: ou_likelihood(kappa, *point, data), [2, 1])
    assert profile.log_likelihood[1] == pytest.approx(ou_likelihood(kappa, *rest, data), abs=1e-3)
    held = jb.fit(key, OU(kappa, 0, 1), data, fixed=["kappa"])
    assert held.log_likelihood == pytest.approx(profile.log_likelihood[1], abs=1e-3)
    assert (held.standard_errors["kappa"], held.num_parameters) == (0, 2)
    assert "fixed" in held.summary()
    with pytest.raises(ValueError, match="Cannot profile 'kappa'"):
        held.profile("kappa")


def test_a_boundary_a_ridge_and_stopping_early_are_reported(key):
    class Redundant(OU):
        extra: float = 0.0

        def log_transition(self, start, end, duration):
            return -((end - self.mu - self.extra) ** 2)

    times = np.arange(200.0)
    growing = jb.Observations(times, 1.02**times + np.random.default_rng(0).normal(0, 0.1, 200))
    with pytest.warns(jb.AccuracyWarning, match="on the boundary.*kappa"):
        result = jb.fit(key, OU(1, 0, 1), growing, fixed=["mu"])
    assert (result.on_boundary, result.standard_errors["kappa"]) == (("kappa",), np.inf)
    with pytest.warns(jb.AccuracyWarning, match="flat in mu, extra"):
        jb.fit(key, Redundant(1, 0, 1), growing, fixed=["kappa", "sigma"])
    with pytest.warns(jb.AccuracyWarning) as record:
        early = jb.fit(key, OU(0.1, -3, 4), panel(), method=jb.MaximumLikelihood(max_iterations=1))
    assert "did not converge" in str(record[0].message)
    assert "DID NOT CONVERGE" in early.summary()


@pytest.mark.slow
def test_an_equation_alone_on_the_federal_funds_rate(key, shared_data):
    data = jb.read_observations(shared_data / "FEDFUNDS.csv")
    result = jb.fit(key, SquareRoot(0.2, 5, 0.5), data)
    assert_matches(vars(result), reference_fit(shared_data, "fedfunds_calendar", "cir_exact"), 0.1)


def test_the_built_in_model_where_feller_fails(key, shared_data):
    data = jb.read_observations(shared_data / "macrodata.csv", value="tbilrate", dt=0.25)
    with pytest.warns(jb.AccuracyWarning, match="nearly flat"):  # κ is within one error of 0
        result = jb.fit(key, jb.models.CoxIngersollRoss(0.2, 5, 0.5), data)
    assert_matches(vars(result), reference_fit(shared_data, "tbill_quarterly", "cir_exact"), 0.1)


def test_zeros_under_a_positive_model_are_named(key, shared_data):
    data = jb.read_observations(shared_data / "DGS1MO.csv")
    with pytest.raises(ValueError, match="value 0 at 2008-12-10 is not inside the domain"):
        jb.fit(key, SquareRoot(0.2, 5, 0.5), data)
