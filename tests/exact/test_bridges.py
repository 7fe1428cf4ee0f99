"""Exact bridges have the right law, and say so where they cannot be drawn."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact.examples import DRAWS, Blend, chain, score
from oracle import ou_bridge

import jaxbridge as jb
from jaxbridge.core.noise import Stream
from jaxbridge.exact.algorithms import EA1, EA3
from jaxbridge.exact.candidate import Outline, judge
from jaxbridge.exact.proposals import Whole
from jaxbridge.lamperti.bijector import Window
from jaxbridge.lamperti.diffusion import LampertiDiffusion
from jaxbridge.numerics.interval_arithmetic import Range


class Bounded(jb.Diffusion):
    """The sine or the hyperbolic model, in any units, with a jump at 1 if wanted."""

    sine: float = 0.0
    hyperbolic: float = 0.0
    jump: float = 0.0
    unit: float = 1.0
    clock: float = 1.0

    def drift(self, x):
        z = x / self.unit
        drift = self.sine * jnp.sin(z) - self.hyperbolic * z / jnp.sqrt(1 + z**2)
        return (drift + jnp.where(z > 1, self.jump, 0)) * self.unit / self.clock

    def diffusion(self, x):
        return self.unit / jnp.sqrt(self.clock)


def draw(method, model, *interval, **options):
    key = jax.random.key(0)
    return jb.sample_bridges(
        key, model, *interval, num_samples=DRAWS, num_steps=2, method=method, **options
    )


def brownian_midpoint(start, end, duration):
    return (start + end) / 2, duration**0.5 / 2


@pytest.mark.parametrize(
    ("model", "drift"),
    [(Bounded(sine=1), np.sin), (Bounded(hyperbolic=1), lambda x: -x / np.sqrt(1 + x**2))],
)
def test_ea1(model, drift):
    bridges = draw(EA1(), model, 0.0, 1.5, 2.0)
    assert bridges.stats.method == "EA1"
    assert bridges.stats.effective_sample_size == DRAWS
    assert (bridges.paths[:, ::2] == np.array([[0, 1.5]])).all()
    assert score(bridges.paths[:, 1], chain(drift, 8).midpoint(0, 1.5, 2)) < 4
    assert score(bridges.paths[:, 1], brownian_midpoint(0, 1.5, 2)) > 10


@pytest.mark.parametrize(("unit", "clock"), [(1e-6, 1e5), (1e7, 1e-6)])
def test_the_units_do_not_matter(unit, clock):
    bridges = draw(EA1(), Bounded(sine=1, unit=unit, clock=clock), 0.0, 1.5 * unit, 2 * clock)
    assert score(bridges.paths[:, 1] / unit, chain(np.sin, 8).midpoint(0, 1.5, 2)) < 4


def test_astronomical_work_is_refused_before_any_candidate():
    with pytest.raises(jb.SamplingError, match=r"astronomical.*jb\.Auto"):
        draw(EA1(), Bounded(hyperbolic=1), 0.0, 0.0, 200.0)
    bridges = draw(EA1(), Bounded(hyperbolic=1), 0.0, 0.0, 200.0, throw=False)
    assert (bridges.status == jb.Status.TOO_COSTLY).all()
    assert np.isnan(bridges.paths).all()


def test_a_jump_is_refused_only_within_reach():
    with pytest.raises(jb.SamplingError, match=r"drift jumps.*jb\.Auto"):
        draw(EA1(), Bounded(sine=1, jump=0.05), 0.0, 0.0, 1.0)
    assert draw(EA1(), Bounded(sine=1, jump=0.05), -1.0, -1.0, 0.1).ok.all()


def test_a_wrong_bound_or_a_path_out_of_range_is_a_failure(key):
    @jax.jit
    def verdicts(least, rate, reach):
        unit = LampertiDiffusion.of(
            Blend(constant=2), Window(jnp.float32(0), jnp.float32(1))
        )  # φ = 2
        outline = Outline(*jnp.float32([0, 1, 0, 1, 0, 0, np.inf, least, rate]))

        def verdict(lane):
            stream = Stream.of(key, lane)
            return judge(Whole.form, unit, stream, outline, Range(-reach, reach), 100)[1]

        return jax.vmap(verdict)(jnp.arange(DRAWS))

    accepted = np.mean(verdicts(1.0, 3.0, 9.0) == jb.Status.OK)
    assert accepted == pytest.approx(np.exp(-1), abs=4 * 0.49 / DRAWS**0.5)
    assert (verdicts(1.0, 0.99, 9.0) == jb.Status.BOUND_BREACHED).all()
    assert (verdicts(2.01, 3.0, 9.0) == jb.Status.BOUND_BREACHED).all()
    assert (verdicts(1.0, 3.0, 1.0) == jb.Status.LEFT_RANGE).any()


def test_ea3():
    well = draw(EA3(), Blend(linear=1, cubic=-1), -1.0, 0.5, 0.7)
    assert score(well.paths[:, 1], chain(lambda x: x - x**3, 4).midpoint(-1, 0.5, 0.7)) < 4
    assert score(well.paths[:, 1], brownian_midpoint(-1, 0.5, 0.7)) > 10
    linear = draw(EA3(), Blend(linear=-0.5), -2.0, -2.0, 1.0)
    assert score(linear.paths[:, 1], ou_bridge(0.5, 0, 1, -2, -2, 1)) < 4


def test_a_model_with_no_interval_form_is_told_what_to_use(key):
    class Special(Blend):
        def drift(self, x):
            return -jax.scipy.special.digamma(1 + x**2)

    with pytest.raises(ValueError, match=r"digamma.*jb\.Auto"):
        jax.eval_shape(lambda: draw(EA1(), Special(), 0.0, 0.0, 1.0))


@pytest.mark.parametrize(
    "options", [{"max_points": 0}, {"max_points": 2**25}, {"max_tries": 1.5}, {"layer_width": -1}]
)
def test_bad_options(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        EA3(**options)
