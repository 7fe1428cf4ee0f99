"""Breaks found from the code, against the places at which the formulas were built to have them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax
from jax.scipy import stats
from scipy import special

from jaxbridge.numerics.features import Inspection, Reading
from jaxbridge.numerics.partition import Mesh, Partition, find_breaks

pytestmark = pytest.mark.usefixtures("float64")

# Each as a function of the distance from its centre, in widths, with its integral.
PULSES = {
    "where": (lambda z: jnp.where((z >= 0) & (z < 1), 1.0, 0.0), 1),
    "signs": (lambda z: (jnp.sign(z) - jnp.sign(z - 1)) / 2, 1),
    "floor": (lambda z: jnp.where(jnp.floor(jnp.clip(z, -0.5, 1.5)) == 0, 1.0, 0), 1),
    "cond": (lambda z: lax.cond(jnp.abs(z) < 1, lambda: 1 - z**2, lambda: 0 * z), 4 / 3),
    "table": (lambda z: jnp.array([0.0, 2, 3, 0])[jnp.searchsorted(jnp.arange(3.0), z)], 5),
    "interp": (lambda z: jnp.interp(z, jnp.arange(3.0), jnp.array([0.0, 1, 0])), 1),
    "triangle": (lambda z: jnp.maximum(1 - jnp.abs(z), 0), 1),
    "bell": (stats.norm.pdf, 1),
    "two cdfs": (lambda z: stats.norm.cdf(z + 1) - stats.norm.cdf(z - 1), 2),
    "two tanhs": (lambda z: jnp.tanh(z + 1) - jnp.tanh(z - 1), 4),
    "logistics": (lambda z: 1 / (1 + jnp.exp(-z - 1)) - 1 / (1 + jnp.exp(1 - z)), 2),
    "sech": (lambda z: 1 / jnp.cosh(z), np.pi),
    "Lorentz": (lambda z: 1 / (1 + z**2) ** 2, np.pi / 2),
    "absorption": (lambda z: jnp.where(z > 0, z * jnp.exp(-z), 0), 1),
    "power": (lambda z: (1 + z**2 / 50) ** -30.0, 50**0.5 * special.beta(0.5, 29.5)),
}


def partition(function, start, duration, room=32):
    inspection = Inspection(function, start := jnp.asarray(start, float))
    return find_breaks(inspection, start, duration, room).following(inspection, start, duration)


@pytest.mark.parametrize("name", PULSES)
def test_a_mesh_integrates_a_pulse_that_even_steps_miss(name):
    shape, mass = PULSES[name]

    @jax.jit
    def integrals(start, duration, share, width):
        def pulse(t):
            return shape((t - start - share * duration) / (width * duration)) / width / duration

        mesh = Mesh.over(partition(pulse, start, duration), duration, 512)
        nodes = np.linspace(0, 1, 513)
        uneven, even = (
            jax.vmap(mesh.step)(nodes[:-1], nodes[1:]),
            (duration * nodes[:-1], duration / 512),
        )
        points, weights = np.polynomial.legendre.leggauss(3)
        return [
            sum(
                w / 2 * jnp.sum(h * jax.vmap(pulse)(start + t + h * (1 + p) / 2))
                for p, w in zip(points, weights, strict=True)
            )
            for t, h in (uneven, even)
        ]

    generator = np.random.default_rng(0)
    for width in (1e-3, 1e-5, 1e-7):
        duration = 10 ** generator.uniform(-6, 6)
        found, blind = integrals(100 * duration, duration, generator.uniform(0.1, 0.9), width)
        assert found == pytest.approx(mass, rel=2e-4)
    assert blind != pytest.approx(mass, rel=0.1)


def test_a_smooth_or_steady_function_has_no_break():
    assert Inspection(lambda t: t**2 * jnp.sin(3 * t + 1), jnp.zeros(())).reading == Reading()
    for function in (
        lambda t: jnp.exp(-t + jnp.cos(t)),
        lambda t: t**-0.5 + jnp.log(t) + jnp.exp(t),
        lambda t: jnp.where(t >= 1, 2.0, jnp.floor(t)),  # which switches only at the ends
        lambda t: jnp.maximum(jnp.where(t > 5, t, 0.3) * 2, 0.6),
    ):
        assert partition(function, 0.0, jnp.ones(())).num_breaks == 0


def test_a_switch_has_the_derivative_of_its_time():
    def times(when):
        return partition(lambda t: t % 2 > when**2, 10.0, jnp.full((), 3.5)).breaks[:3]

    np.testing.assert_allclose(times(0.5), [0.25, 2, 2.25], rtol=1e-13)
    np.testing.assert_allclose(jax.jacrev(times)(0.5), [1, 0, 1])


def test_a_nearest_entry_switches_half_way():
    found = partition(
        lambda t: ((t - jnp.array([0.0, 1, 4])) ** 2).argmin(), 0.0, jnp.full((), 5.0)
    )
    np.testing.assert_allclose(found.breaks[: found.num_breaks], [0.5, 2.5])


def test_breaks_beyond_the_room_are_counted():
    found = partition(lambda t: jnp.floor(t / 0.01), 0.0, jnp.ones(()), room=4)
    assert found.num_breaks == 99 and not found.is_whole and found.shortest == pytest.approx(0.01)


def test_an_operation_with_no_rule_is_named():
    def halved(t):
        return lax.while_loop(lambda x: x > 1, lambda x: x / 2, t)

    assert Inspection(halved, jnp.zeros(())).reading.unknown == ("while",)


@jax.jit
def _laid_out(breaks, count):
    found = Partition(breaks, jnp.full(6, -1), jnp.zeros(6), count, jnp.ones(()), jnp.zeros(()))
    mesh, outputs = Mesh.with_outputs(found, jnp.full((), 2.0), 5, 20)
    return mesh.times(np.linspace(0, 1, 21)), outputs


@given(st.sets(st.integers(1, 39), max_size=6))
def test_steps_end_at_every_break_and_at_every_output(places):
    breaks = np.sort([*places]) / 20
    nodes, outputs = map(
        np.asarray, _laid_out(np.pad(breaks, (0, 6 - len(breaks))), np.int32(len(breaks)))
    )
    assert (np.diff(nodes) > 1e-3).all()
    np.testing.assert_allclose(nodes[outputs], np.linspace(0, 2, 6), atol=1e-14)
    assert all(np.abs(nodes - time).min() < 1e-14 for time in breaks)
