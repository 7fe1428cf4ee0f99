"""The chain's own quantities, and the exact means of its bridges."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from jump.cases import GENERATORS, all_pairs, exact_means, generator
from scipy.linalg import expm

import jaxbridge as jb

pytestmark = pytest.mark.usefixtures("float64")
RATES = arrays(float, (4, 4), elements=st.just(0.0) | st.floats(0.01, 30))


def means(rates, *bridges):
    columns = (np.resize(column, 16) for column in bridges)
    return jb.jump.expected_statistics(jb.MarkovChain(rates), *columns)


@pytest.mark.parametrize("name", GENERATORS)
def test_expected_statistics(name):
    rates, bridges = GENERATORS[name], all_pairs(GENERATORS[name])
    jumps, times = means(rates, *bridges)
    for row, bridge in enumerate(zip(*bridges, strict=True)):
        true_jumps, true_times = exact_means(rates, *bridge)
        np.testing.assert_allclose(jumps[row], true_jumps, rtol=1e-9, atol=1e-12)
        np.testing.assert_allclose(times[row], true_times, rtol=1e-9, atol=1e-12)


def test_holding_times_add_up_to_the_duration():
    """With the factor λᵢᵢ of equation (7) they would be negative."""
    times = means(GENERATORS["(10)"], 0, 1, 2.5).occupation
    np.testing.assert_allclose(times.sum(1), 2.5, rtol=1e-10)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-9), (np.float32, 1e-3)])
def test_expected_statistics_at_the_extremes(dtype, tolerance):
    # Given two jumps of a Poisson process, the three stays are alike, however unlikely that is.
    jumps, times = means(GENERATORS["absorbing"].astype(dtype), 0, 2, [1e-9, 500.0])
    assert times.dtype == dtype
    np.testing.assert_allclose(times[:2, :3], [[1e-9 / 3] * 3, [500 / 3] * 3], rtol=tolerance)
    np.testing.assert_allclose(jumps[:2, 0, 1], 1, rtol=tolerance)
    # Two states, one of them a billion times as fast, over a billion of its stays.
    stiff = generator(np.pad([[0, 1e-3], [1e6, 0]], (0, 2))).astype(dtype)
    jumps, times = means(stiff, 0, 1, 1e3)
    np.testing.assert_allclose(jumps[0, :2, :2], [[0, 2], [1, 0]], rtol=max(tolerance, 1e-8))
    np.testing.assert_allclose(times[0, :2], [1e3, 2e-6], rtol=max(tolerance, 1e-8))


@given(RATES, st.floats(0.01, 5))
def test_any_chain_has_its_matrix_exponential_and_conserves_jumps(rates, duration):
    rates = generator(rates)
    matrix = jb.MarkovChain(rates).transition_matrix(duration)
    np.testing.assert_allclose(matrix, expm(rates * duration), atol=1e-11)
    end = int(np.argmax(matrix[0]))
    jumps = np.asarray(means(rates, 0, end, duration).transitions[0])
    np.testing.assert_allclose(
        jumps.sum(0) - jumps.sum(1), np.eye(4)[end] - np.eye(4)[0], atol=1e-7
    )


def test_tiny_and_stiff_probabilities_keep_their_digits():
    poisson = jb.MarkovChain(GENERATORS["absorbing"])
    assert poisson.transition_matrix(1e-30)[0, 2] == pytest.approx(2e-60, rel=1e-12, abs=0)
    assert poisson.transition_matrix(300.0)[0, 0] == pytest.approx(np.exp(-600), rel=1e-11, abs=0)
    stiff = jb.MarkovChain(generator(np.pad([[0, 1e-3], [1e9, 0]], (0, 2))))
    assert stiff.transition_matrix(1e4)[0, 1] == pytest.approx(1e-12, rel=1e-10, abs=0)


def test_stationary_law_reversal_and_time_to_stationarity():
    rates = GENERATORS["(10)"][:3, :3]
    model, law = jb.MarkovChain(rates), np.array([20, 3, 10]) / 33
    np.testing.assert_allclose(model.stationary_law(), law, rtol=1e-12)
    np.testing.assert_allclose(model.reversed().generator, rates.T * law / law[:, None], atol=1e-12)
    time = float(model.time_to_stationarity())
    assert np.abs(expm(rates * time) - law).sum(1).max() == pytest.approx(0.01, rel=1e-6)
    # The paper has 0.95, and 3.25 for (9), whose distance is exactly 4/3 exp(−3t/2).
    assert time == pytest.approx(0.95, abs=0.025)
    even = jb.MarkovChain(generator(np.full((3, 3), 0.5)))
    assert even.time_to_stationarity() == pytest.approx(np.log(400 / 3) / 1.5, rel=1e-6)
    dying = jb.MarkovChain(generator(np.eye(3, k=1)))
    np.testing.assert_allclose(dying.stationary_law(), [0, 0, 1])
    with pytest.raises(ValueError, match="state 1 never leads to state 0"):
        dying.reversed()
    with pytest.raises(ValueError, match="more than one stationary law"):
        jb.MarkovChain(np.zeros((3, 3))).stationary_law()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[-1, 1], [-2, 2]],), "rate -2 in row 1, column 0"),
        (([[-1, 1], [np.nan, 0]],), "rate nan in row 1"),
        (([[-1, 1], [2, 0]], ["a", "b"]), r"row 1 \(state 'b'\) sums to 2.*to -2"),
        (([[-1, 1, 0], [1, -1, 0]],), "square"),
        (([[-1, 1], [1]],), "square"),
        (([[-1, 1], [1, -1]], ["a", "a"]), "2 different names"),
    ],
)
def test_bad_generators(arguments, message):
    with pytest.raises(ValueError, match=message):
        jb.MarkovChain(*arguments)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_transition_matrix_over_any_length_of_time(dtype):
    cyclic = jb.MarkovChain(generator(3 * np.roll(np.eye(3), 1, axis=1)).astype(dtype))
    times = [1e14, 1e30, np.finfo(dtype).max]
    np.testing.assert_allclose(cyclic.transition_matrix(times), 1 / 3, rtol=1e-6)
    # The quick pair has long settled, while the slow leak from it has only begun.
    leaky = jb.MarkovChain(generator([[0, 1, 0], [1, 0, 2e-16], [0, 0, 0]]).astype(dtype))
    kept = leaky.transition_matrix([1e16, 1.0, 3e16])[:, 0, :2].sum(1)
    np.testing.assert_allclose(kept, np.exp([-1, 0, -3]), rtol=1e-4)
