"""Multi-state likelihoods and matrices, against sums over sequences, closed forms and SciPy."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from multistate_cases import (
    ILLNESS,
    SLIPS,
    STATES,
    Gompertz,
    generator_of,
    gompertz_hazard,
    sequences,
    step_to,
)
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import jaxbridge as jb

EFFECTS = np.random.default_rng(0).normal(0, 0.3, (2, 3, 3))
TIMES, DOSES = np.array([0, 0.7, 1.5, 2.2, 3.4, 4.0]), np.array([0, 1, -1, 2, 0.5, 9])
LABELS = ["well", "ill", "alive", None, "well", "dead"]
DATA = jb.Observations(TIMES, LABELS, covariates={"dose": DOSES}, allow_missing=True)


def everything(effects=EFFECTS):
    return jb.MarkovChain(
        ILLNESS,
        STATES,
        covariates=["dose"],
        breaks=[2.0],
        exact=["dead"],
        censored={"alive": ["well", "ill"]},
        misclassification=SLIPS,
        effects=effects[:1],
        period_effects=effects[1:],
    )


def weighted_sequences(effects=EFFECTS):
    matrices = []
    for start, end, dose, label in zip(TIMES, TIMES[1:], DOSES, LABELS[1:], strict=False):
        early, late = (
            generator_of(ILLNESS * np.exp(effects[0] * dose + k * effects[1])) for k in (0, 1)
        )
        middle = np.clip(2.0, start, end)
        matrices.append(expm(early * (middle - start)) @ step_to(label, late, end - middle))
    shows = dict(zip(STATES, SLIPS.T, strict=True)) | {
        "alive": np.array([1, 1, 0]),
        None: np.ones(3),
    }
    return sequences(matrices, [shows[label] for label in LABELS[1:]])


def test_every_keyword_at_once_under_jit(key):
    def value(model, data):
        return jb.log_likelihood(key, model, data)

    found, slope = jax.jit(jax.value_and_grad(value))(everything(), DATA)
    assert found == pytest.approx(np.log(weighted_sequences()[1].sum()), abs=1e-5)
    move = 1e-5 * np.random.default_rng(1).normal(size=EFFECTS.shape)
    high, low = (np.log(weighted_sequences(EFFECTS + sign * move)[1].sum()) for sign in (1, -1))
    slopes = np.concatenate([slope.effects, slope.period_effects])
    assert np.sum(slopes * move) == pytest.approx((high - low) / 2, rel=1e-4)


def test_decoding_and_imputed_paths_agree_with_the_sum_over_sequences(key):
    (paths, weights), count = weighted_sequences(), 20_000
    chances = np.average(np.eye(3)[paths], 0, weights)
    decoded = jb.jump.decode(everything(), DATA)
    np.testing.assert_allclose(decoded.probabilities, chances, atol=1e-6)
    assert decoded.states.tolist() == paths[weights.argmax()].tolist()

    drawn = jb.impute(key, everything(), DATA, num_samples=count)
    states = np.asarray(drawn.states)
    np.testing.assert_array_equal(states[:-1, :, -1], states[1:, :, 0])
    codes = states[:, :, -1].T @ 3 ** np.arange(5)[::-1]
    shares, exact = np.bincount(codes, minlength=len(paths)) / count, weights / weights.sum()
    allowed = 4 * np.sqrt(exact / count) + 1e-9
    assert (np.abs(shares - exact) < allowed).all()
    # Rows that were each drawn by themselves would have another law.
    assert (np.abs(chances[np.arange(6), paths].prod(1) - exact) > allowed).any()
    last_gap = np.diff(TIMES)
    assert (drawn.at(0.9999 * last_gap) != 2).all() and (drawn.at(last_gap)[-1] == 2).all()


def test_every_jump_seen(key):
    data = jb.Observations([0, 1, 1.5, 2, 4], ["well", "ill", "ill", "well", "dead"])
    truth = np.log(0.5 * 0.3 * 0.1) - 0.6 * 3 - 0.9 * 1
    model = jb.MarkovChain(ILLNESS, STATES, exact="all")
    assert jb.log_likelihood(key, model, data) == pytest.approx(truth, abs=1e-5)


def test_a_gompertz_hazard(key):
    data = jb.Observations(
        [20, 45, 61.5, 0, 30], ["alive", "alive", "dead", "alive", "alive"], list("aaabb")
    )
    truth = np.log(0.02) + 0.09 * 61.5 - gompertz_hazard(20, 61.5) - gompertz_hazard(0, 30)
    assert jb.log_likelihood(key, Gompertz(0.02, 0.09), data) == pytest.approx(truth, abs=1e-4)


class Seasons(jb.JumpProcess):
    """Its generators do not commute, and one rate has Weibull's pole at time zero."""

    shape: float = jb.positive()

    def rates(self, t):
        onset, cure = self.shape * t ** (self.shape - 1), 2 + 2 * jnp.sin(7 * t)
        return jnp.array([[0, onset, 0.1], [cure, 0, t], [0, 0, 0]])


def by_an_ode(shape, start, end):
    def slope(root, both):  # in the fourth root of time, which takes the pole away
        t, chances = root**4, both[:9].reshape(3, 3)
        rates = generator_of([[0, 0, 0.1], [2 + 2 * np.sin(7 * t), 0, t], [0, 0, 0]]) * 4 * root**3
        rates[0, :2] += 4 * shape * root ** (4 * shape - 1) * np.array([-1, 1])
        return np.append(chances @ rates, chances * 4 * root**3)

    first = np.append(np.eye(3), np.zeros(9))
    return (
        solve_ivp(slope, np.array([start, end]) ** 0.25, first, rtol=1e-11, atol=1e-13)
        .y[:, -1]
        .reshape(2, 3, 3)
    )


@pytest.mark.slow
def test_smooth_rates_have_the_stated_accuracy_and_a_derivative(float64):
    model, starts = Seasons(0.5), np.array([0.0, 1.0])
    truth = np.array([by_an_ode(0.5, start, start + 2) for start in starts])
    np.testing.assert_allclose(
        model.transition_matrix(2.0, start_time=starts), truth[:, 0], rtol=1e-6
    )
    np.testing.assert_allclose(
        model.expected_occupation(2.0, start_time=starts), truth[:, 1], rtol=1e-6
    )
    slope = jax.grad(lambda own: own.transition_matrix(2.0)[0, 1])(model).shape
    change = by_an_ode(0.5001, 0, 2)[0, 0, 1] - by_an_ode(0.4999, 0, 2)[0, 0, 1]
    assert slope == pytest.approx(change / 2e-4, rel=1e-4)


class Switch(jb.JumpProcess):
    moment: float

    def rates(self, t):
        return jnp.array([[0, jnp.where(t > self.moment, 0.5, 0.05)], [0, 0]])


def test_a_jump_in_a_rate_that_is_no_break_is_never_silently_missed():
    for moment in np.linspace(0.1, 9.9, 50):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", jb.AccuracyWarning)
            found = Switch(moment).transition_matrix(10.0)[0, 0]
        assert caught or found == pytest.approx(np.exp(0.45 * moment - 5), rel=2e-3)


def test_stays_and_occupation_for_given_covariates():
    model, dose = everything(), {"dose": 1.5}
    early, late = (
        generator_of(ILLNESS * np.exp(EFFECTS[0] * 1.5 + k * EFFECTS[1])) for k in (0, 1)
    )
    before, after = -np.diag(early)[:2], -np.diag(late)[:2]
    stays = -np.expm1(-2 * before) / before + np.exp(-2 * before) / after
    np.testing.assert_allclose(model.mean_holding_times(covariates=dose), [*stays, np.inf], 1e-5)
    with pytest.raises(ValueError, match="no simple mean"):
        Seasons(0.5).mean_holding_times()
    alive, first, later = (
        expm(2 * early)[:2, :2],
        *(np.linalg.inv(-own[:2, :2]) for own in (early, late)),
    )
    found = np.asarray(model.expected_occupation(np.inf, covariates=dose))
    np.testing.assert_allclose(found[:2, :2], first - alive @ first + alive @ later, rtol=1e-5)
    assert np.isposinf(found[:, 2]).all()


@pytest.mark.parametrize(
    ("labels", "options", "message"),
    [
        (
            ["well", "dead", "dead"],
            {"exact": ["dead"]},
            "row 4.*subject 'b'.*after the entry into 'dead'",
        ),
        (
            ["well", "dead", "ill"],
            {"exact": ["dead"]},
            "row 4.*subject 'b'.*after the entry into 'dead'",
        ),
        (["well", "99", "ill"], {"exact": ["dead"]}, "row 3.*subject 'b'.*unknown state.*censored"),
        (["well", "dead", "ill"], {"misclassification": SLIPS}, "row 4.*subject 'b'.*impossible"),
        (["99", "ill", "ill"], {"censored": {99: [0, 1]}}, r"row 2.*subject 'b'.*initial\(self\)"),
        (["well", "ill", "ill"], {"covariates": ["age"]}, "covariate 'age'"),
        (["well", "ill", "ill"], {"exact": ["gone"]}, "unknown state 'gone'"),
        (["well", "ill", "ill"], {"breaks": [2, 1]}, "increasing"),
        (["well", "ill", "ill"], {"misclassification": SLIPS.T}, "sum to 1"),
    ],
)
def test_a_mistake_is_named(key, labels, options, message):
    data = jb.Observations([0, 1, 0, 1, 2], ["well", "ill", *labels], list("aabbb"))
    with pytest.raises(ValueError, match=message):
        jb.log_likelihood(key, jb.MarkovChain(ILLNESS, STATES, **options), data)


def test_a_rate_that_turns_negative_is_named():
    class Falling(jb.JumpProcess):
        def rates(self, t):
            return jnp.array([[0, 1 - t], [1, 0]])

    with pytest.raises(ValueError, match=r"rate -.* for 0 -> 1 at time 1"):
        Falling().transition_matrix(2.0)
