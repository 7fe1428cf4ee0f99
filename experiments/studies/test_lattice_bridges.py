"""Bridges from the lattice: under every transformation, for uneven rows, and at its limits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from lattice_cases import DRAWS, STICKY, miss, on_lattice
from scipy import integrate, special, stats
from zoo import laws

import jaxbridge as jb


def test_a_sticky_bound_under_jit_and_vmap_and_on_several_devices(key):
    ends, kappas = np.array([1e-6, 0.3, np.nan, 1e-3]), np.array([0.5, 2.0])

    def draw(kappa, ends, devices=None):
        model = jb.models.CoxIngersollRoss(kappa, *STICKY[1:])
        options = {"num_samples": DRAWS, "num_steps": 20, "devices": devices}
        return jb.sample_bridges(key, model, 1e-6, ends, 1.0, **options)

    bridges = jax.jit(jax.vmap(draw, (0, None)))(kappas, ends)
    assert (bridges.status[:, 2] == jb.Status.INVALID_INPUT).all()
    for number, kappa in enumerate(kappas):
        for row in (0, 1, 3):
            assert bridges.stats.method[number, row] == "Lattice"
            assert bridges.ok[number, row].all() and bridges.stats.mixed[number, row]
            truth = laws.SquareRoot(kappa, *STICKY[1:]).bridge(1e-6, ends[row], 0.5, 0.5)
            assert miss(bridges.paths[number, row, :, 10], truth) < 1
            assert miss(bridges.paths[1 - number, row, :, 10], truth) > 1

    shared = jax.jit(lambda *given: draw(*given, jax.devices()))(kappas[0], ends)
    assert not shared.paths.is_fully_replicated
    np.testing.assert_allclose(shared.paths, bridges.paths[0], rtol=1e-4)


@pytest.mark.parametrize("uneven", [0, 1])
def test_many_rows_each_get_their_law(key, uneven):
    generator, law = np.random.default_rng(0), laws.SquareRoot(*STICKY)
    starts, ends = generator.uniform(0, 0.5, (2, 43)) ** 2
    durations = 1 + uneven * generator.uniform(0, 3, 43)
    model, options = jb.models.CoxIngersollRoss(*STICKY), {"num_samples": DRAWS, "num_steps": 4}
    bridges = jb.sample_bridges(key, model, starts, ends, durations, **options)
    assert (bridges.stats.method == "Lattice").all()
    truths = [
        law.bridge(start, end, duration / 4, 3 * duration / 4)
        for start, end, duration in zip(starts, ends, durations, strict=True)
    ]
    draws = np.asarray(bridges.paths[..., 1])
    assert max(map(miss, draws, truths)) < 1 < np.median(list(map(miss, draws[::-1], truths)))


class Walled(jb.Diffusion):
    height: float

    def drift(self, x):
        return -x + self.height * (x - 0.13) / 0.005**2 * jnp.exp(-(((x - 0.13) / 0.005) ** 2) / 2)

    def diffusion(self, x):
        return 1.0


@pytest.mark.parametrize("height", [-1.2, 2.0], ids=["trap", "wall"])
def test_a_feature_narrower_than_a_cell_has_its_mass(key, height):
    # In the middle of a long gap the law is the stationary one.
    draws, x = on_lattice(key, Walled(height), 0.5, -0.5, 100.0)[:, 10], np.linspace(-5, 5, 10**5)
    density = np.exp(-(x**2) - 2 * height * np.exp(-(((x - 0.13) / 0.005) ** 2) / 2))
    inside = np.abs(x - 0.13) < 0.005
    share = density[inside].sum() / density.sum()
    assert abs(np.mean(np.abs(draws - 0.13) < 0.005) - share) < 4 * (share / DRAWS) ** 0.5


def test_a_bound_that_holds_paths_only_at_a_distance(key):
    class Elastic(jb.Diffusion):
        domain = (0.0, np.inf)

        def drift(self, x):
            return 0.1 * (0.3 - x)

        def diffusion(self, x):
            return x**0.55

    draws, w = on_lattice(key, Elastic(), 0.5, 0.1, 400.0)[:, 10], np.linspace(-69, 5, 10**5)
    density = np.exp(-0.1 * w - 0.6 * np.exp(-0.1 * w) - 0.2 * np.exp(0.9 * w) / 0.9)
    levels = integrate.cumulative_trapezoid(density, w, initial=0)
    levels = np.interp(np.log(draws), w, levels / levels[-1])
    for share in (0.6, 0.8, 0.95):
        assert abs(np.mean(levels < share) - share) < 4 * (share * (1 - share) / DRAWS) ** 0.5
    # The cell beside the bound holds half of the mass, and one power stands for its density.
    assert stats.kstest(levels, "uniform").statistic < 0.1


def test_rounding_puts_no_state_on_a_bound(key):
    class Shifted(jb.models.CoxIngersollRoss):
        domain = (1e6, np.inf)

        def drift(self, x):
            return super().drift(x - 1e6)

        def diffusion(self, x):
            return super().diffusion(x - 1e6)

    with pytest.warns(jb.AccuracyWarning, match="rounding"):
        bridges = jb.sample_bridges(key, Shifted(*STICKY), 1e6 + 0.25, 1e6 + 0.5, 1.0)
    assert (bridges.paths > 1e6).all()


def test_a_bound_at_which_drift_and_noise_both_vanish_absorbs(key):
    class Elastic(jb.Diffusion):
        domain = (0.0, np.inf)

        def drift(self, x):
            return 0.0

        def diffusion(self, x):
            return x**0.25

    # On the Lamperti scale it is a Bessel process of index −⅔, whose survivors have index ⅔.
    radius, start = np.linspace(0, 4, 4001)[1:], 0.05**0.75 / 0.75

    def law(index):
        half = special.iv(index, 2 * start * radius) * np.exp(-(radius**2))
        return laws.moments((0.75 * radius) ** (4 / 3), radius * half**2)

    draws = on_lattice(key, Elastic(), 0.05, 0.05, 1.0)[:, 10]
    assert miss(draws, law(2 / 3)) < 1 < miss(draws, law(-2 / 3))


def test_a_crossing_that_underflows_is_left_alone(key):
    assert on_lattice(key, jb.models.DoubleWell(1, 1, 0.02), -1.0, 1.0, 1e4, num_steps=4) is None
