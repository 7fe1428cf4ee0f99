"""Every exact method for vectors against closed forms. With -s it prints the errors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from vector_cases import (
    PAPER,
    SPIRAL,
    SPIRAL_ENDS,
    UNLIKELY,
    Curved,
    CurvedWithLaw,
    Linear,
    assert_law,
    curve,
    flatten,
    free_law,
    law_error,
    midpoint_law,
    rescaled,
)

import jaxbridge as jb

STEPS = 50
METHODS = {
    "Gaussian": (jb.Gaussian(), 60_000),
    "Guided": (jb.Guided(), 60_000),
    "PseudoMarginal": (jb.PseudoMarginal(jb.Coupling(0.5)), 120_000),
    "Refresh": (jb.Refresh(jb.Coupling()), 40_000),
}
PAPER_BRIDGES = {
    "origin": (np.zeros(2), np.zeros(2)),
    "unlikely": UNLIKELY,
    "extreme": (np.array([2.0, -2]), np.array([3.0, -3])),
}


def draw(name, model, start, end, duration=1.0, method=None):
    chosen, count = METHODS[name]
    options = {"num_samples": count, "num_steps": STEPS, "method": method or chosen}
    bridges = jb.sample_bridges(jax.random.key(0), model, start, end, duration, **options)
    return np.asarray(bridges.paths[:, STEPS // 2], float), bridges.stats


def assert_exact(points, stats, law):
    errors = law_error(points, law)
    print(
        f"{stats.method}: mean off by {errors[0]:.4f}, covariance by {errors[1]:.4f}; effective "
        f"{stats.effective_sample_size:.0f}, acceptance {stats.acceptance_rate:.4f}, burn-in "
        f"{stats.burn_in}"
    )
    assert max(errors) < 0.025


@pytest.mark.parametrize("bridge", PAPER_BRIDGES)
@pytest.mark.parametrize("name", METHODS)
def test_the_bridges_of_the_paper(name, bridge):
    ends = PAPER_BRIDGES[bridge]
    assert_exact(*draw(name, Linear(*PAPER), *ends), midpoint_law(PAPER, *ends, 1))


@pytest.mark.parametrize("name", METHODS)
def test_a_model_that_is_not_reversible_in_two_sets_of_units(name):
    law, units = midpoint_law(SPIRAL, *SPIRAL_ENDS, 1), np.array([1, 1000, 1.0])
    points, stats = draw(name, Linear(*SPIRAL), *SPIRAL_ENDS)
    assert_exact(points, stats, law)
    scaled, other = draw(name, Linear(*rescaled(SPIRAL, units)), *(units * x for x in SPIRAL_ENDS))
    assert_exact(scaled / units, other, law)
    assert other.acceptance_rate == pytest.approx(float(stats.acceptance_rate), abs=0.005)


@pytest.mark.parametrize("name", list(METHODS)[1:])
def test_noise_that_depends_on_the_state(name):
    method = jb.PseudoMarginal(jb.Coupling()) if name == "PseudoMarginal" else None
    points, stats = draw(name, CurvedWithLaw(*SPIRAL), *map(curve, SPIRAL_ENDS), method=method)
    assert_exact(flatten(points), stats, midpoint_law(SPIRAL, *SPIRAL_ENDS, 1))


@pytest.mark.parametrize(
    ("kind", "chosen"),
    [(Curved, "Guided, with particles"), (CurvedWithLaw, "Refresh(Coupling)")],
)
def test_auto_over_a_long_gap(key, kind, chosen):
    ends = map(curve, SPIRAL_ENDS)
    bridges = jb.sample_bridges(key, kind(*SPIRAL), *ends, 4.0, num_samples=4000, num_steps=2)
    points, law = flatten(np.asarray(bridges.paths[:, 1])), midpoint_law(SPIRAL, *SPIRAL_ENDS, 4)
    print(law_error(points, law), bridges.stats.substeps, bridges.stats.effective_sample_size)
    assert bridges.stats.method == chosen
    assert_law(points, law, bridges.stats.effective_sample_size)


@pytest.mark.parametrize(
    "method", [jb.Gaussian(), jb.PseudoMarginal(jb.Coupling()), jb.Refresh(jb.Coupling(0.5))]
)
def test_scalar_models(key, method):
    model = jb.models.OrnsteinUhlenbeck(0.5, 0, 2.0)
    bridges = jb.sample_bridges(
        key, model, 0, 4, 1, num_samples=20_000, num_steps=32, method=method
    )
    mean, spread = 2 / np.cosh(0.25), 2 * np.sqrt(np.tanh(0.25))
    points = (np.asarray(bridges.paths[:, 16]) - mean) / spread
    error = 4 / np.sqrt(bridges.stats.effective_sample_size)
    print(points.mean(), points.std())
    assert abs(points.mean()) < error
    assert abs(points.std() - 1) < error


@pytest.mark.parametrize("kernel", [jb.Guided(), jb.PseudoMarginal(jb.Coupling())])
def test_stateless_kernels_in_five_dimensions(key, kernel):
    generator = np.random.default_rng(0)
    reversion, sigma = np.eye(5) + 0.3 * generator.normal(size=(2, 5, 5))
    parameters, (start, end) = (reversion, np.zeros(5), sigma), generator.normal(size=(2, 5)) / 4
    model = Linear(*parameters)
    state = kernel.init(key, model, start, end, jnp.full(4000, 2.0), num_steps=32)
    keys = jax.random.split(key, 60)
    state, _ = jax.lax.scan(lambda state, key: kernel.step(key, state, model), state, keys)
    assert_law(state.path[:, 16], midpoint_law(parameters, start, end, 2))


@pytest.mark.parametrize("reverse", [False, True])
def test_free_paths(key, reverse):
    (reversion, mean, sigma), start = SPIRAL, SPIRAL_ENDS[0]
    if reverse:
        limit = free_law(SPIRAL, 100)[1]
        reversion = limit @ reversion.T @ np.linalg.inv(limit)
    flow, covariance = free_law((reversion, mean, sigma), 1)
    paths = jb.simulate(
        key, CurvedWithLaw(*SPIRAL), curve(start), [0, 0.3, 1], num_samples=20_000, reverse=reverse
    ).paths
    points = flatten(np.asarray(paths[:, 0 if reverse else -1]))
    assert_law(points, (mean + flow @ (start - mean), covariance))
