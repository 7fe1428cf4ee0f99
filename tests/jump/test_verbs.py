"""`Auto`, `impute` and `simulate` for a chain, and what they say to bad input."""

import jax
import numpy as np
import pytest
from jump.cases import GENERATORS, assert_possible, generator, worst_error, z_scores
from scipy.linalg import expm

import jaxbridge as jb
from jaxbridge.jump import forecast
from jaxbridge.jump.uniformization import Uniformization

NAMES = ["well", "ill", "worse", "dead"]
ABSORBING = jb.MarkovChain(GENERATORS["absorbing"], NAMES)


def test_auto_serves_rare_ends_and_keeps_the_batch_shape(key):
    bridges = np.array([[0], [1]]), np.array([2, 3, 3]), np.array([1e-3, 1e-3, 0.5])
    paths = jb.sample_bridges(key, ABSORBING, *bridges, num_samples=1500)
    assert paths.transitions().shape == (2, 3, 1500, 4, 4)
    assert paths.occupation().shape == (2, 3, 1500, 4)
    assert paths.stats.acceptance_rate.shape == (2, 3)
    assert (paths.stats.method == "Uniformization").all()
    assert_possible(paths, GENERATORS["absorbing"], *bridges)
    assert worst_error(paths, GENERATORS["absorbing"], *bridges) < 4.5
    assert (paths.at(0.1) >= 0).all(-1).tolist() == [[False, False, True]] * 2

    other = jb.MarkovChain(1.1 * GENERATORS["absorbing"], NAMES)
    with jax.no_tracing():
        names = [["well"], ["ill"]], ["worse", "dead", "dead"]
        again = jb.sample_bridges(key, other, *names, 1.1 * bridges[2], num_samples=1500)
    np.testing.assert_array_equal(again.at(0.0), paths.at(0.0))


def test_auto_chooses_by_cost():
    stiff = np.array([[0, 1, 0], [1e6, 0, 1e6], [1, 0, 0]])
    bridges = np.array([0, 0, 0]), np.array([2, 2, 1]), np.array([1e-6, 5.0, 5.0])
    needs = forecast.forecast(stiff, *bridges)
    expected = [forecast.UNIFORMIZATION, forecast.MODIFIED_REJECTION, forecast.DIRECT]
    assert needs.cheapest.tolist() == expected
    assert needs.jumps.max() < 128  # for the real jumps, and not for ten million points


def test_the_uniformized_matrix_is_the_identity_plus_the_scaled_generator():
    rates, family = GENERATORS["(10)"], Uniformization().family
    problem = family.build_problem(family.check(jb.MarkovChain(rates), 0, 1, 1.0), 1, 1, False)
    step = jax.jit(lambda: Uniformization().stages()[0].prepare(problem).tables.log_step)()
    np.testing.assert_allclose(np.exp(step), np.eye(4) + rates / 10, atol=1e-6)


@pytest.mark.parametrize("reverse", [False, True])
def test_simulate(key, reverse):
    rates, times = GENERATORS["four-state"], np.array([0, 0.1, 0.4])
    model = jb.MarkovChain(rates)
    paths = jb.simulate(key, model, 1, times, num_samples=20_000, reverse=reverse).paths
    law = expm(50 * rates)[0]
    for index, time in enumerate(times):
        backward = law * expm(rates * (0.4 - time))[:, 1] / law[1]
        truth = backward if reverse else expm(rates * time)[1]
        assert np.abs(z_scores(np.eye(4)[paths[:, index]], truth)).max() < 4


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (
            (["well", "dead"], "ill", 1.0),
            {},
            r"\[1\] \(state 'dead' → state 'ill'.*cannot be reached",
        ),
        ((0, [1, 4], 1.0), {}, r"end\[1\] = 4 is an unknown state"),
        ((0.5, 1, 1.0), {}, "start = 0.5 is an unknown state"),
        (("fine", 1, 1.0), {}, "'fine' is an unknown state.*well, ill"),
        ((0, 1, [1.0, 0.0]), {}, r"duration\[1\] must be positive"),
        (([0, 0], [1, 1, 1], 1.0), {}, "must broadcast"),
        ((0, 1, 1.0), {"method": jb.Crossing()}, "Crossing cannot sample a MarkovChain"),
    ],
)
def test_bad_arguments(key, arguments, options, message):
    with pytest.raises(ValueError, match=message):
        jb.sample_bridges(key, ABSORBING, *arguments, **options)


def test_methods_and_verbs_that_do_not_fit(key):
    with pytest.raises(ValueError, match="Direct cannot sample a Hyperbolic"):
        jb.sample_bridges(key, jb.models.Hyperbolic(1, 1), 0, 1, 1, method=jb.jump.Direct())
    with pytest.raises(ValueError, match="needs a proposal"):
        jb.Refresh(jb.jump.Rejection())
    with pytest.raises(ValueError, match="max_jumps must be"):
        jb.jump.Bisection(max_jumps=0)
    with pytest.raises(ValueError, match="simulated exactly"):
        jb.simulate(key, ABSORBING, 0, [0, 1], method=jb.Euler())
    with pytest.raises(ValueError, match=r"must be jb\.Observations"):
        jb.residuals(key, ABSORBING, [0, 1])
    with pytest.raises(ValueError, match="no derivative"):
        jax.grad(lambda rate: jb.sample_bridges(key, chain(rate), 0, 1, 1.0).times.sum())(1.0)


def chain(rate):
    return jb.MarkovChain(rate * generator(np.ones((2, 2))))


def test_a_long_stay_needs_no_large_buffer():
    """These bridges have two jumps, though their chance underflows."""
    first, last, durations = np.array([0, 0]), np.array([2, 2]), np.array([1e3, 1e5])
    assert (forecast.forecast(np.eye(4, k=1), first, last, durations).jumps < 16).all()


def test_a_tiny_gap_leaves_the_buffers_of_the_others_alone():
    rates, ends = 3 * np.roll(np.eye(3), 1, axis=1), np.array([0, 0])
    needs = forecast.forecast(rates, ends, ends, np.array([30, 0.1 + 0.2 - 0.3]))
    assert 140 < needs.jumps[0] <= needs.points[0] <= 256  # the mean is 90
