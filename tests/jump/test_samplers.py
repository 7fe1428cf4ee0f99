"""The laws of the samplers, against the matrix exponential. All calls have one shape."""

import jax
import numpy as np
import pytest
from jump.cases import (
    GENERATORS,
    all_pairs,
    assert_possible,
    generator,
    worst_error,
    z_scores,
)
from scipy.linalg import expm
from scipy.stats import binom, kstest

import jaxbridge as jb

DRAWS, ROOM = 2000, 32
LIMIT = 4.5  # the largest of some 300 z-scores passes this once in 500 runs
QUICK = [jb.jump.Uniformization, jb.jump.Direct, jb.jump.Bisection]
EXACT = [*QUICK, jb.jump.Rejection, jb.jump.ModifiedRejection]
REVERSE = jb.jump.TimeReverse(max_jumps=ROOM)
STIFF = generator([[0, 1, 0, 0], [1e6, 0, 1e6, 0], [0, 0, 0, 0.5], [0.3, 0, 0, 0]])


def draw(method, rates, *bridges, **options):
    method = method(max_jumps=ROOM) if isinstance(method, type) else method
    bridges = [np.resize(column, 16) for column in bridges]
    model, key = jb.MarkovChain(rates), jax.random.key(1)
    paths = jb.sample_bridges(key, model, *bridges, num_samples=DRAWS, method=method, **options)
    return paths, rates, *bridges


@pytest.mark.parametrize("name", GENERATORS)
@pytest.mark.parametrize("method", EXACT)
def test_exact_law(method, name):
    result = draw(method, GENERATORS[name], *all_pairs(GENERATORS[name]))
    assert_possible(*result)
    assert worst_error(*result) < LIMIT
    assert set(result[0].stats.method) == {method.__name__}


def test_the_check_sees_rates_that_are_a_tenth_too_high():
    rates = GENERATORS["four-state"]
    paths, _, *bridges = draw(jb.jump.Uniformization, 1.1 * rates, *all_pairs(rates))
    assert worst_error(paths, rates, *bridges) > LIMIT


@pytest.mark.parametrize("method", EXACT)
def test_jump_times_of_a_poisson_process_are_uniform(method):
    paths, *_ = draw(method, GENERATORS["absorbing"], 0, 2, 1.3)
    assert kstest(np.ravel(paths.times[..., 1:3]) / 1.3, "uniform").pvalue > 1e-3
    halfway = np.eye(3)[np.ravel(paths.at(0.65))]
    assert np.abs(z_scores(halfway, binom.pmf(range(3), 2, 0.5))).max() < LIMIT


@pytest.mark.parametrize("method", QUICK)
def test_ends_too_rare_for_rejection(method):
    result = draw(method, GENERATORS["cyclic"], 0, [2, 3], [1e-3, 1e-3, 1e-5, 1e-5])
    assert_possible(*result)
    assert worst_error(*result) < LIMIT


@pytest.mark.parametrize("method", [jb.jump.Direct, jb.jump.Bisection])
def test_stiff_rates(method):
    result = draw(method, STIFF, 0, [0, 2, 3], 2.0)
    assert_possible(*result)
    assert worst_error(*result) < LIMIT


@pytest.mark.parametrize("method", [jb.jump.Direct, jb.jump.Bisection])
def test_an_end_whose_probability_underflows(method):
    paths, *_ = draw(method, GENERATORS["absorbing"], 0, 2, 100.0)  # about exp(−190)
    times = np.reshape(paths.occupation(), (-1, 4))
    assert np.abs(z_scores(times, [100 / 3, 100 / 3, 100 / 3, 0])).max() < LIMIT


def test_acceptance_rates_of_rejection():
    rates = GENERATORS["four-state"]
    chance = expm(0.1 * rates)[0, 1]
    for method, rate in [(EXACT[3], chance), (EXACT[4], chance / -np.expm1(-0.4))]:
        paths, *_ = draw(method, rates, 0, 1, 0.1)
        assert paths.stats.acceptance_rate.mean() == pytest.approx(
            rate, rel=4 / (16 * DRAWS) ** 0.5
        )


@pytest.mark.parametrize("method", [jb.jump.Direct, jb.jump.Bisection, *EXACT[3:], REVERSE])
def test_a_full_buffer_is_reported(method):
    """Most paths fit, so a sampler that redrew the others would report nothing."""
    rates = generator(np.full((4, 4), 8.0))
    paths, *_ = draw(method, rates, 0, 1, 1.0, throw=False)
    full = paths.status == jb.Status.BUFFER_FULL
    assert full.any(1).all()
    assert np.isnan(paths.transitions()[full]).all() and np.isnan(paths.occupation()[full]).all()
    assert (paths.at(0.5)[full] == -1).all()
    with pytest.raises(jb.SamplingError, match=r"state 0 → state 1.*max_jumps"):
        draw(method, rates, 0, 1, 1.0)


# From state 0 to 0, 1 to 0 and 0 to 1 of the four-state model, with the mean numbers of jumps that
# an independent program gave: for Algorithm 3 as printed, and with the reversed generator.
BRIDGES = [0, 1, 0, 0], [0, 0, 1, 0], [0.1, 0.1, 0.5, 0.1]
PRINTED, REVERSED = [0.0901, 1.208, 2.099, 0.0901], [0.0761, 2.100, 1.871, 0.0761]


def jump_counts(paths):
    return (
        np.asarray(paths.transitions()).sum((2, 3)).reshape(4, 4, -1).swapaxes(1, 2).reshape(-1, 4)
    )


def test_time_reverse_runs_the_reversed_generator_and_is_approximate():
    result = draw(REVERSE, GENERATORS["four-state"], *BRIDGES)
    assert_possible(*result)
    assert np.abs(z_scores(jump_counts(result[0]), REVERSED)).max() < LIMIT
    assert np.abs(z_scores(jump_counts(result[0]), PRINTED))[1:3].min() > 2 * LIMIT
    assert worst_error(*result) > LIMIT


@pytest.mark.slow
def test_refresh_makes_time_reverse_exact():
    for rates, bridges in [(GENERATORS["four-state"], BRIDGES), (GENERATORS["cyclic"], None)]:
        result = draw(jb.Refresh(REVERSE), rates, *(bridges or all_pairs(rates)))
        assert_possible(*result)
        assert worst_error(*result) < LIMIT


def test_time_reverse_needs_a_stationary_law_that_visits_the_end():
    with pytest.raises(jb.SamplingError, match="single stationary law"):
        draw(REVERSE, GENERATORS["absorbing"], 0, 1, 1.0)


def test_impute_has_one_row_for_each_interval(key):
    rates, method = GENERATORS["four-state"], jb.jump.Uniformization(max_jumps=ROOM)
    start, end, duration = all_pairs(rates)
    names, subjects = np.array(list("dcba")), np.tile(np.arange(16), 2)
    times = 2000 + np.append(0 * duration, duration)
    data = jb.Observations(times, names[np.append(start, end)], subjects)
    paths = jb.impute(key, jb.MarkovChain(rates, names), data, num_samples=DRAWS, method=method)
    assert_possible(paths, rates, start, end, duration)
