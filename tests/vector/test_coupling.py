"""The coupling proposal, against the theorem that the two MCMC kernels rest on."""

import jax
import numpy as np
import pytest
from scipy.linalg import polar
from vector_cases import (
    PAPER,
    UNLIKELY,
    Linear,
    assert_law,
    rescaled,
)

import jaxbridge as jb
from jaxbridge.bridges.vector.coupling import rotation
from jaxbridge.bridges.vector.motion import NoiseMatrix

COUNT, STEPS = 20_000, 50


def reflected(model, start, end):
    options = {"num_samples": COUNT, "num_steps": STEPS, "method": jb.Coupling()}
    return jb.sample_bridges(jax.random.key(0), model, start, end, 1.0, **options)


def assert_same_law(proposed, hit):
    effective = 1 / (1 / len(proposed) + 1 / len(hit))
    assert_law(proposed, (hit.mean(0), np.cov(hit.T)), effective, bias=0)


def test_meetings_are_found_in_any_units():
    """The printed rule finds 44% of them, and next to none once a coordinate is rescaled."""
    units = np.array([1000, 1.0])
    plain = reflected(Linear(*PAPER), *UNLIKELY)
    scaled = reflected(Linear(*rescaled(PAPER, units)), *(units * end for end in UNLIKELY))
    assert plain.stats.acceptance_rate > 0.98
    assert scaled.stats.acceptance_rate == pytest.approx(
        float(plain.stats.acceptance_rate), abs=2e-3
    )
    first, second = np.asarray(plain.paths), np.asarray(scaled.paths) / units
    assert_same_law(first[:, STEPS // 2], second[:, STEPS // 2])
    np.testing.assert_array_equal(first[:, -1], np.tile(np.float32(UNLIKELY[1]), (COUNT, 1)))


@pytest.mark.parametrize("size", [2, 3, 4])
def test_the_rotation_cancels_a_turn_of_the_noise(size):
    """The printed rotation, which is its transpose, doubles the turn."""
    generator = np.random.default_rng(size)
    bridge = np.float32(generator.normal(size=(size, size)) + 2 * np.eye(size))
    turn = np.float32(np.linalg.qr(generator.normal(size=(size, size)))[0])
    free = bridge @ turn @ np.diag(np.geomspace(1, 30, size, dtype=np.float32))
    found = jax.jit(rotation)(
        *(NoiseMatrix(sigma, np.linalg.inv(sigma)) for sigma in (bridge, free))
    )
    np.testing.assert_allclose(found, polar(np.linalg.solve(bridge, free))[0], atol=1e-4)
    np.testing.assert_allclose(found, turn, atol=1e-4)
