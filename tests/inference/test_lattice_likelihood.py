"""The scalar likelihood where the drift jumps or has a narrow wall, and its derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import ou_series
from changing_cases import clock, pace
from oracle import BirthDeath, ou_likelihood, slopes
from scipy import stats

import jaxbridge as jb
from jaxbridge.lattice.chain import Chain
from jaxbridge.lattice.nodes import Nodes
from jaxbridge.lattice.powers import matrices_over

slow = pytest.mark.slow
TIMES, VALUES = np.arange(12) / 2, np.random.default_rng(0).laplace(0.1, 0.25, 12)


class Friction(jb.Diffusion):
    pull: float = jb.positive()
    place: float

    def drift(self, x):
        return -self.pull * jnp.sign(x - self.place)

    def diffusion(self, x):
        return 1.0


def under_friction(pull, place, gaps, values=VALUES):
    """The closed form, by Girsanov's theorem and Tanaka's formula."""
    x, y = values[:-1] - place, values[1:] - place
    free = np.exp(pull * (abs(x) - abs(y)) - pull**2 * gaps / 2) * stats.norm.pdf(y, x, gaps**0.5)
    held = (
        pull * np.exp(-2 * pull * abs(y)) * stats.norm.sf(abs(x) + abs(y), pull * gaps, gaps**0.5)
    )
    return np.log(free + held).sum()


def test_a_drift_that_jumps(key):
    value = jb.log_likelihood(key, Friction(3.0, 0.1), jb.Observations(TIMES, VALUES))
    assert value == pytest.approx(under_friction(3, 0.1, 0.5), abs=1e-3)


@slow
def test_the_slope_in_the_place_of_a_jump_under_jit(key):
    data, point = jb.Observations(TIMES, VALUES), np.array([3, 0.1])
    found = jax.jit(jax.grad(lambda point: jb.log_likelihood(key, Friction(*point), data)))(point)
    truth = slopes(lambda point: under_friction(*point, 0.5), point)
    np.testing.assert_allclose(found, truth, rtol=0.01)


def switched(t, xp=np):
    return xp.where(t < 1.2, 1.0, 3.0)


class Paced(Friction):
    def drift(self, x, t):
        return pace(t, jnp) * super().drift(x)

    def diffusion(self, x, t):
        return jnp.sqrt(pace(t, jnp))


class Switched(Friction):
    def drift(self, x, t):
        return switched(t, jnp) * super().drift(x)

    def diffusion(self, x, t):
        return jnp.sqrt(switched(t, jnp))


class Covaried(Friction):
    def drift(self, x, t, u):
        return u["pull"] * super().drift(x - u["place"])


@slow
@pytest.mark.parametrize(
    ("family", "readings", "wrap"),
    [
        (Paced, clock(TIMES + 0.1), lambda function: function),
        (Switched, TIMES + 2 * np.maximum(TIMES - 1.1, 0), lambda function: function),
        (Switched, TIMES + 2 * np.maximum(TIMES - 1.1, 0), jax.jit),
    ],
    ids=["smooth", "switch", "switch under jit"],
)
def test_a_drift_that_jumps_on_a_changed_clock(key, family, readings, wrap):
    data = jb.Observations(TIMES + 0.1, VALUES)
    value = wrap(lambda model: jb.log_likelihood(key, model, data))(family(3.0, 0.1))
    assert value == pytest.approx(under_friction(3, 0.1, np.diff(readings)), abs=0.01)


@slow
def test_a_jump_that_covariates_move(key):
    pulls, places = np.resize([1.0, 2, 0.5], 12), np.resize([0, 0.2], 12)
    data = jb.Observations(TIMES, VALUES, covariates={"pull": pulls, "place": places})
    truth = under_friction(2 * pulls[:-1], 0.1 + places[:-1], 0.5)
    assert jb.log_likelihood(key, Covaried(2.0, 0.1), data) == pytest.approx(truth, abs=0.01)


class Fenced(jb.Diffusion):
    """OU, with a bell-shaped barrier at ½."""

    def drift(self, x):
        offset = (x - 0.5) / 0.02
        return 100 * offset * jnp.exp(-(offset**2) / 2) - x

    def diffusion(self, x):
        return 1.0


class PacedFence(Fenced):
    def drift(self, x, t):
        return pace(t, jnp) * super().drift(x)

    def diffusion(self, x, t):
        return jnp.sqrt(pace(t, jnp))


@pytest.mark.parametrize("model", [Fenced(), pytest.param(PacedFence(), marks=slow)], ids=type)
def test_a_narrow_wall(key, model):
    grid = 0.5 + 0.1 * np.sinh(np.linspace(-4.3, 3.9, 500))
    chain = BirthDeath(lambda x: np.asarray(Fenced().drift(x)), np.ones_like, grid)
    nodes = np.searchsorted(grid, [0, 0.8, 0.3, 0.6, -0.4, 0.9, 0.1])
    truth = np.log(chain.transition(1.0)[nodes[:-1], nodes[1:]] / chain.widths[nodes[1:]]).sum()
    data = jb.Observations(np.arange(7), grid[nodes])
    result = jb.log_likelihood(key, model, data, with_error=True)
    assert abs(result.value - truth) < result.grid_error + 0.005 < 0.1
    assert abs(ou_likelihood(1, 0, 1, data) - truth) > 0.3


@slow
def test_second_derivatives_over_uneven_gaps(key):
    times = np.cumsum(np.resize([1.5, 2, 40], 40))
    data, point = jb.Observations(times, ou_series(1.0, 0.3, 0.8, 40)), np.array([1.1, 0.2, 0.9])

    def ours(point):
        return jb.log_likelihood(key, jb.models.OrnsteinUhlenbeck(*point), data, closed_form=False)

    truth = slopes(lambda point: slopes(lambda point: ou_likelihood(*point, data), point), point)
    np.testing.assert_allclose(jax.hessian(ours)(point), truth, rtol=2e-3, atol=0.02)


@slow
def test_very_many_rows_are_right(key):
    data = jb.Observations(np.arange(40_000), ou_series(1.0, 0.3, 0.8, 40_000))
    model = jb.models.OrnsteinUhlenbeck(1.0, 0.25, 0.75)
    value = jb.log_likelihood(key, model, data, closed_form=False)
    assert value == pytest.approx(ou_likelihood(1, 0.25, 0.75, data), abs=0.02)


def test_a_steep_drift_moves_the_chain_at_its_own_pace_or_at_the_greatest():
    @jax.jit
    @jax.vmap
    def pace(drift):
        flags = jnp.zeros(2, bool), jnp.zeros(9, bool)
        nodes = Nodes(jnp.arange(9.0), jnp.zeros(0), jnp.array(8.0), *flags)
        chain = Chain.of(jb.models.BrownianMotion(drift, 1.0), nodes, jnp.zeros(0))
        return (chain.up[4] - chain.down[4]) / chain.step

    with jax.enable_x64(True):
        drifts = np.array([0.1, 1, 2.5, 6, 20, 200, 1e6])
        np.testing.assert_allclose(pace(drifts), np.minimum(drifts, 2.7), rtol=0.02)


@slow
def test_a_very_long_gap_under_a_drift_with_no_slope(key):
    """The law is then the stationary one, which is Laplace's."""
    found = jb.log_likelihood(key, Friction(10.0, 0.0), jb.Observations([0, 1e4], [0.2, 0.1]))
    assert found == pytest.approx(
        stats.laplace.logpdf(0.1, 0, Friction(1, 0).diffusion(0) ** 2 / 20), abs=0.01
    )


def test_a_sudden_dose_that_neither_level_can_follow_parts_them():
    @jax.jit
    def surviving(drift):
        flags = jnp.zeros((2, 2), bool), jnp.zeros((2, 9), bool)
        line = jnp.outer(jnp.array([1, 4 / 3]), jnp.arange(9.0))
        nodes, model = (
            Nodes(line, jnp.zeros((2, 0)), jnp.full(2, 8.0), *flags),
            jb.models.BrownianMotion(drift, 1.0),
        )
        chains = jax.vmap(Chain.of, (None, 0, None))(model, nodes, jnp.zeros(0))
        return matrices_over(chains, jnp.array(1e-5), 4)[:, 4].sum(1)

    with jax.enable_x64(True):
        np.testing.assert_allclose([surviving(1.0), surviving(1e6)], [[1, 1], [1, 0.1]])
