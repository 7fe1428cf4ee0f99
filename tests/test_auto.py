"""Auto at default settings, from outliers to long gaps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import SquareRoot, hyperbolic_chain, square_root_chain
from oracle import BirthDeath, errors, ou_bridge

import jaxbridge as jb
from jaxbridge.bridges.problem.checks import check_intervals
from jaxbridge.bridges.problem.derivation import build_problem

DRAWS = 10_000
TOLERANCE = 4 / DRAWS**0.5


def worst_error(midpoints, truth):
    return np.abs(errors(midpoints, truth)).max()


@pytest.mark.slow
def test_it_chooses_for_each_interval_under_jit(key):
    # A move of ten standard deviations, a gap of 30 relaxation times, and a gap far from the mean.
    intervals = np.array([[0, 1, 0.01], [0, 1, 30], [5, 5, 8]])
    sample = jax.jit(lambda key, own, rows: jb.sample_bridges(key, own, *rows.T, num_samples=DRAWS))
    model = jb.models.Hyperbolic(1.0, 1.0)
    bridges = sample(key, model, intervals)
    assert bridges.stats.method.tolist() == [
        "Guided",
        "Refresh(Crossing)",
        "Guided, with particles",
    ]
    assert bridges.stats.mixed.all()
    assert not bridges.stats.step_too_coarse.any()
    short = BirthDeath(lambda x: -x / np.sqrt(1 + x**2), np.ones_like, np.linspace(-0.5, 1.5, 801))
    for paths, chain, interval in zip(
        bridges.paths, [short, *[hyperbolic_chain(15)] * 2], intervals, strict=True
    ):
        assert worst_error(paths[:, 50], chain.midpoint(*interval)) < TOLERANCE

    # Here the bridge either stays far out or dives to the mean, and no one sampler sees both.
    # Whether a pilot comes upon that is a matter of chance, but the law must be right either way.
    # The first row is too long for the time steps that there are under jit.
    intervals, chain = np.array([[0, 1, 1e4], [0, 1, 1], [8, 8, 28.0]]), hyperbolic_chain(15)
    for seed in range(6):
        doubtful = sample(jax.random.key(seed), model, intervals)
        assert doubtful.stats.mixed.all() and not doubtful.stats.step_too_coarse.any()
        for row in (0, 2):
            error = worst_error(doubtful.paths[row, :, 50], chain.midpoint(*intervals[row]))
            assert error < 4 / doubtful.stats.effective_sample_size[row] ** 0.5
        if doubtful.stats.method[2] == "Lattice":
            break
    assert doubtful.stats.method.tolist() == ["Lattice", "Guided", "Lattice"]
    assert doubtful.stats.effective_sample_size[2] == DRAWS


@pytest.mark.slow
def test_one_draw_a_row(key):
    model, chain = jb.models.CoxIngersollRoss(1.0, 1.0, 0.8), square_root_chain(1.0, 1.0, 0.8, 9)
    intervals = np.array([[0.4, 1.2, 1], [2, 0.5, 10]])
    rows = np.tile(intervals, (DRAWS // 2, 1, 1))
    bridges = jb.sample_bridges(key, model, *rows.transpose(2, 0, 1), num_steps=2)
    assert bridges.paths.shape == (DRAWS // 2, 2, 1, 3)
    for index, interval in enumerate(intervals):
        midpoints = np.asarray(bridges.paths[:, index, 0, 1])
        assert worst_error(midpoints, chain.midpoint(*interval)) < TOLERANCE * 2**0.5
        assert abs(np.corrcoef(midpoints[1:], midpoints[:-1])[0, 1]) < TOLERANCE * 2**0.5


def test_linear_drift_from_an_outlier_to_thirty_relaxation_times(key):
    intervals = np.array([[0, 1, 0.01], [10, 10, 4], [0, 10, 60]])
    bridges = jb.sample_bridges(
        key, jb.models.OrnsteinUhlenbeck(0.5, 0.0, 1.0), *intervals.T, num_samples=DRAWS
    )
    for paths, interval in zip(bridges.paths, intervals, strict=True):
        for index in (10, 50, 99):
            assert (
                worst_error(paths[:, index], ou_bridge(0.5, 0, 1, *interval, index / 100))
                < TOLERANCE
            )


@pytest.mark.slow
def test_the_units_do_not_matter(key):
    truth = square_root_chain(1.0, 1.0, 0.8, 9).midpoint(0.4, 1.2, 0.1)
    for unit, clock in [(1e-4, 1e3), (1e6, 1e-3)]:
        model = SquareRoot(1 / clock, unit, 0.8 * (unit / clock) ** 0.5)
        bridges = jb.sample_bridges(
            key, model, 0.4 * unit, 1.2 * unit, 0.1 * clock, num_samples=DRAWS
        )
        assert worst_error(bridges.paths[:, 50] / unit, truth) < TOLERANCE


@pytest.mark.slow
def test_a_drift_with_a_jump_is_not_guided(key):
    class BangBang(jb.Diffusion):
        def drift(self, x):
            return -jnp.sign(x)

        def diffusion(self, x):
            return 1

    truth = BirthDeath(lambda x: -np.sign(x), np.ones_like, np.linspace(-6, 6, 601)).midpoint(
        0.2, 0.5, 1
    )
    bridges = jb.sample_bridges(key, BangBang(), 0.2, 0.5, 1.0, num_samples=DRAWS)
    assert worst_error(bridges.paths[:, 50], truth) < TOLERANCE
    with pytest.warns(jb.AccuracyWarning, match="drift jumps"):
        guided = jb.sample_bridges(
            key, BangBang(), 0.2, 0.5, 1.0, num_samples=DRAWS, method=jb.Guided()
        )
    assert worst_error(guided.paths[:, 50], truth) > TOLERANCE


def test_it_takes_an_exact_algorithm_for_a_coarse_output(key):
    model = jb.models.Hyperbolic(1.0, 1.0)
    bridges = jb.sample_bridges(key, model, 0.0, 1.0, 1.0, num_samples=DRAWS, num_steps=2)
    assert bridges.stats.method == "EA1"
    assert worst_error(bridges.paths[:, 1], hyperbolic_chain().midpoint(0, 1, 1)) < TOLERANCE


def test_elsewhere_it_does_not_even_compile_one():
    class Special(jb.models.Hyperbolic):
        def drift(self, x):
            return -jax.scipy.special.digamma(2 + jnp.tanh(x))  # which has no interval form

    def tries_exact(model, duration, num_steps):
        problem = build_problem(*check_intervals(model, 0.0, 1.0, duration)).on_grid(
            num_steps, None
        )
        return jb.Auto().stages()[0].is_needed(problem)

    model = jb.models.Hyperbolic(1.0, 1.0)
    assert tries_exact(model, 1.0, 2)
    assert not tries_exact(model, 1.0, 100)
    assert not tries_exact(model, 30.0, 2)
    assert not tries_exact(Special(1.0, 1.0), 0.1, 2)
