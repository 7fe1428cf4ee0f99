"""Intervals for what follows from a parameter on its boundary, against profiles in closed form."""

import pickle
import re

import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar

import jaxbridge as jb

pytestmark = pytest.mark.filterwarnings("ignore::jaxbridge.AccuracyWarning")
NEVER_WELL = ["wwww"] * 6 + ["wiii"] * 2 + ["wwii"] * 2 + ["wwwi"] * 2
RECOVERING = ["wwww"] * 4 + ["wiiw"] * 2 + ["wwii"] * 3 + ["wiwi"] * 2
RATES, NAMES = np.array([[-0.3, 0.3], [0.3, -0.3]]), ["w", "i"]


def fitted(key, arms, unit=1.0):
    paths = [(path, arm) for arm, own in arms.items() for path in own]
    rows = [(k, unit * t, path[t], arm) for k, (path, arm) in enumerate(paths) for t in range(4)]
    subjects, times, states, arm = map(np.array, zip(*rows, strict=True))
    model = jb.MarkovChain(RATES / unit, NAMES, covariates=["arm"] * (len(arms) > 1))
    return jb.fit(key, model, jb.Observations(times, states, subjects, covariates={"arm": arm}))


def quickest_recovery():
    def height(up, down):
        share = -np.expm1(-up - down) / (up + down)
        moves = {"ww": 1 - up * share, "wi": up * share, "ii": 1 - down * share}
        return sum(np.log(moves[path[k : k + 2]]) for path in NEVER_WELL for k in range(3))

    def profile(down):
        return -minimize_scalar(lambda up: -height(up, down), bounds=(1e-3, 5)).fun

    return brentq(lambda down: profile(0) - profile(down) - 1.9207, 1e-6, 5)


def printed_stay(fit):
    return [float(cell) for cell in re.search(r"^i {3,}(\S.*)", fit.summary(), re.M)[1].split()]


@pytest.mark.parametrize(
    ("arms", "unit"),
    [
        ({0: NEVER_WELL}, 1.0),
        ({0: NEVER_WELL}, 1e6),
        ({0: NEVER_WELL, 1: RECOVERING}, 1.0),
        ({0: NEVER_WELL, 1: RECOVERING}, 1e6),
        ({0: RECOVERING, 1: NEVER_WELL}, 1.0),
        ({1: NEVER_WELL, 2: RECOVERING}, 1.0),
    ],
)
def test_a_stay_that_nobody_was_seen_to_end(key, arms, unit):
    fit, most = pickle.loads(pickle.dumps(fitted(key, arms, unit))), quickest_recovery() / unit
    given = {"covariates": {"arm": next(arm for arm in arms if arms[arm] is NEVER_WELL)}}
    stay = fit.derived(lambda model: model.mean_holding_times(**given)[1])
    assert stay[1:] == pytest.approx((np.inf, 1 / most, np.inf), rel=0.01)
    rate = fit.derived(lambda model: model.rates(0.0, given["covariates"])[1, 0])
    assert rate[1:] == pytest.approx((np.inf, 0, most), rel=0.01, abs=1e-6 * most)
    if next(iter(arms.values())) is NEVER_WELL:
        assert printed_stay(fit)[1:] == pytest.approx([np.inf, 1 / most, np.inf], rel=0.01)
        assert fit.standard_errors["generator"][1].tolist() == [np.inf, np.inf]
        assert [end[1, 0] for end in fit.confidence_intervals()["generator"]] == [0, np.inf]


def test_the_other_arm_keeps_its_error_and_the_ratio_has_one_end(key):
    both, alone = fitted(key, {0: NEVER_WELL, 1: RECOVERING}), fitted(key, {0: RECOVERING})
    stay = both.derived(lambda model: model.mean_holding_times(covariates={"arm": 1}))
    right = alone.derived(lambda model: model.mean_holding_times())
    np.testing.assert_allclose(stay[:2], right[:2], rtol=0.02)
    ratio = both.derived(lambda model: np.exp(model.effects[0, 1, 0]))
    fall = both.log_likelihood - both.profile("effects[0,1,0]", [np.log(ratio.lower)])[1][0]
    assert fall == pytest.approx(1.92, abs=0.2) and ratio.upper == ratio.standard_error == np.inf


def test_a_rate_at_another_level_of_a_covariate_that_runs_off(key):
    fit = fitted(key, {1: RECOVERING, 2: NEVER_WELL})
    assert fit.standard_errors["generator"][1, 0] == np.inf
    assert [end[1, 0] for end in fit.confidence_intervals()["generator"]] == [0, np.inf]


def test_a_route_over_two_rates_of_zero(key):
    counts = jb.TransitionCounts([[20, 0, 0], [0, 20, 0], [5, 0, 15]])
    fit = jb.fit(key, jb.MarkovChain([[-1, 1, 0], [0, -1, 1], [1, 0, -1]]), counts)
    chance = fit.derived(lambda model: model.transition_matrix(1.0)[0, 2])
    assert chance.lower == pytest.approx(0, abs=1e-12) and 5e-4 < chance.upper < 2e-3


def test_the_spread_of_values_whose_error_may_be_zero(key):
    model, times = jb.models.OrnsteinUhlenbeck(0.5, 0.0, 1.0), np.arange(60.0)
    path = np.convolve(np.random.default_rng(0).normal(size=62), [1, 1.5, 1], "valid")
    fit = jb.fit(key, jb.Noisy(model, 0.3), jb.Observations(times, path))
    tau = fit.derived(lambda own: own.tau)
    assert fit.on_boundary == ("tau",) and tau.standard_error == np.inf and tau.lower == 0
    fall = fit.log_likelihood - fit.profile("tau", [tau.upper]).log_likelihood[0]
    assert fall == pytest.approx(1.92, abs=0.02)
    sigma = fit.derived(lambda own: own.process.sigma)
    assert sigma.standard_error == pytest.approx(fit.standard_errors["sigma"], rel=0.01)
