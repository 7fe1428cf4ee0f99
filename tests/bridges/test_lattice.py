"""The bridges that time steps and weights get wrong, against laws known without the library."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from lattice_cases import DRAWS, STICKY, miss, on_lattice
from oracle import BirthDeath, ou_bridge
from scipy import special
from zoo import laws

import jaxbridge as jb
from jaxbridge.bridges.problem.checks import check_intervals
from jaxbridge.bridges.problem.derivation import build_problem
from jaxbridge.bridges.resort import has_several_wells


class WrightFisher(jb.Diffusion):
    selection: float
    mutation: float
    domain = (0.0, 1.0)

    def drift(self, x):
        return self.selection * x * (1 - x) + self.mutation * (1 - 2 * x)

    def diffusion(self, x):
        return jnp.sqrt(x * (1 - x))


def at_a_quarter(chain, start, end, duration):
    first, last = (np.abs(chain.grid - state).argmin() for state in (start, end))
    quarter = chain.transition(duration / 4)
    return laws.moments(chain.grid, quarter[first] * np.linalg.matrix_power(quarter, 3)[:, last])


def wells(sigma):
    return BirthDeath(lambda x: x - x**3, lambda x: sigma + 0 * x, np.linspace(-1.6, 1.6, 401))


def test_a_sweep_from_one_weak_bound_to_another(key):
    parts = np.geomspace(1e-12, 0.01, 100), np.linspace(0.01, 0.95, 150)[1:-1]
    grid = np.concatenate([*parts, 1 - np.geomspace(0.05, 1e-8, 50)])
    chain = BirthDeath(
        lambda x: 10 * x * (1 - x) + 0.05 * (1 - 2 * x), lambda x: np.sqrt(x * (1 - x)), grid, 0.0
    )
    truth = at_a_quarter(chain, 0.01, 0.95, 0.5)
    bridges = jb.sample_bridges(key, WrightFisher(10, 0.05), 0.01, 0.95, 0.5, num_samples=DRAWS)
    assert bridges.stats.method == "Lattice"
    assert miss(bridges.paths[:, 25], truth) < 1
    # The bridges of a bound that absorbs are told apart.
    assert miss(on_lattice(key, WrightFisher(10, 0), 0.01, 0.95, 0.5)[:, 5], truth) > 2


@pytest.mark.parametrize("interval", [(1e-5, 1e-5, 3.0), (0.3, 0.9999, 200.0)])
def test_between_two_absorbing_bounds(key, interval):
    (start, end, duration), order = interval, np.arange(1, 40)[:, None]

    def density(u, v):  # Kimura's series
        modes = [special.eval_gegenbauer(order - 1, 1.5, 1 - 2 * x) for x in (u, v)]
        decay = np.exp(-order * (order + 1) * duration / 4)
        weight = 4 * u * (1 - u) * (2 * order + 1) / (order * (order + 1))
        return np.sum(weight * modes[0] * modes[1] * decay, axis=0)

    x = (np.arange(2000) + 0.5) / 2000
    truth = laws.moments(x, density(start, x) * density(x, end))
    assert miss(on_lattice(key, WrightFisher(0, 0), *interval)[:, 10], truth) < 1


def test_at_a_sticky_bound(key):
    model, law = jb.models.CoxIngersollRoss(*STICKY), laws.SquareRoot(*STICKY)
    intervals = np.array([[1e-6, 1e-6, 1], [1e-6, 0.3, 1], [1e-20, 3, 100], [0.01, 0.1, 1e7]])
    bridges = jb.sample_bridges(key, model, *intervals.T, num_samples=DRAWS, num_steps=20)
    assert (bridges.stats.method == "Lattice").all()
    assert (bridges.stats.effective_sample_size == DRAWS).all()
    assert (bridges.paths > 0).all()
    assert (bridges.paths[..., [0, -1]] == intervals[:, None, :2].astype(np.float32)).all()
    for paths, (start, end, duration) in zip(bridges.paths[:3], intervals, strict=False):
        for step in (1, 10):
            truth = law.bridge(start, end, duration * step / 20, duration * (1 - step / 20))
            assert miss(paths[:, step], truth) < 1
    assert miss(bridges.paths[3, :, 10], law.free(0.01, 5e6)) < 1


def test_the_draws_depend_on_the_key_and_not_on_the_devices(key):
    def draw(key, **options):
        model, data = jb.models.CoxIngersollRoss(*STICKY), jb.Observations(range(5), [0.01] * 5)
        return np.asarray(jb.impute(key, model, data, num_samples=8, num_steps=4, **options).paths)

    paths = draw(key)
    assert (paths == draw(key, devices=jax.devices())).all()
    assert (paths != draw(jax.random.key(1)))[..., 2].mean() > 0.7
    assert (paths[0] != paths[1])[..., 2].mean() > 0.7


def test_a_rare_crossing_between_wells(key):
    model, truth = jb.models.DoubleWell(1, 1, 0.2041), at_a_quarter(wells(0.2041), -1, 1, 40)
    bridges = jb.sample_bridges(key, model, -1.0, 1.0, 40.0, num_samples=DRAWS)
    assert bridges.stats.method == "Lattice"
    assert miss(bridges.paths[:, 25], truth) < 1
    # A path crosses once, at any time; draws of the right marginals alone would cross often.
    sides = np.sign(bridges.paths[:, ::10])
    assert np.abs(np.diff(sides)).sum(1).mean() / 2 < 1.01
    # Crossing at half time, as the likeliest path does, is told apart.
    assert miss(bridges.paths[:, 3], truth) > 5


@pytest.mark.parametrize(
    ("sigma", "interval"),
    [(0.1, (-1, 1, 40)), (0.2, (-1, 1, 1e6)), (0.1, (0, 0, 52))],
    ids=["a barrier of 50", "a long gap", "on the hilltop, or down a well and back"],
)
def test_every_route_is_weighed(key, sigma, interval):
    paths = on_lattice(key, jb.models.DoubleWell(1, 1, sigma), *map(float, interval))
    assert miss(paths[:, 5], at_a_quarter(wells(sigma), *interval)) < 1


def test_a_second_well_is_seen():
    def wells_of(model):
        return has_several_wells(
            build_problem(*check_intervals(model, 1.0, 1.0, 1.0)), np.ones(1, bool)
        )

    assert wells_of(jb.models.DoubleWell(1, 1, 0.2))
    assert not wells_of(jb.models.DoubleWell(1, 1, 3))  # whose barrier is no obstacle


def test_the_steps_of_a_path_have_the_right_spread(key):
    paths = on_lattice(key, jb.models.DoubleWell(1, 1, 1), 0.0, 0.0, 1e-4, num_steps=100)
    variation = np.sum(np.diff(paths.astype(float)) ** 2, axis=1) / 1e-4
    # Four Monte Carlo errors, and what the points' places within their cells add.
    assert abs(variation.mean() - 0.99) < 4 * variation.std() / DRAWS**0.5 + 0.004


@pytest.mark.slow
def test_a_strong_drift_far_from_zero_in_float32(key):
    parameters, interval = (1.0, 1000.0, 2**-5), (1064.0, 1000.5, 5.0)
    model = jb.models.OrnsteinUhlenbeck(*parameters)
    truth = (*ou_bridge(*parameters, *interval, 0.25), 3)
    options = {"num_samples": DRAWS // 4, "num_steps": 20}
    bridges = jb.sample_bridges(key, model, *interval, **options)
    assert bridges.paths.dtype == np.float32
    assert miss(bridges.paths[:, 5], truth) < 1

    # Even sixteen steps to a relaxation time shift the mean.
    coarse = jb.Guided(substeps=4)
    with pytest.warns(jb.AccuracyWarning, match=r"too coarse.*Raise substeps"):
        bridges = jb.sample_bridges(key, model, *interval, method=coarse, **options)
    assert miss(bridges.paths[:, 5], truth) > 1

    # Under jit nothing can turn to float64, so the row is marked.
    def is_marked(model):
        return build_problem(*check_intervals(model, *interval)).on_grid(20, 512).too_coarse

    assert jax.jit(is_marked)(model).all()


@pytest.mark.slow
def test_rounding_that_is_not_small_is_reported(key):
    model, method = jb.models.OrnsteinUhlenbeck(1, 1e6, 1), jb.Guided(substeps=4)
    options = {"num_samples": DRAWS // 4, "num_steps": 20, "method": method}
    with pytest.warns(jb.AccuracyWarning, match=r"rounding of float32.*jax_enable_x64"):
        assert jb.sample_bridges(key, model, 1e6, 1e6, 1.0, **options).stats.step_too_coarse
