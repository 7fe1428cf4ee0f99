"""What each program may cost on an H100. `.ci/gpu` installs the compiler and runs these."""

import re
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from census import plain, under_jit
from scipy.signal import lfilter

import jaxbridge as jb
from jaxbridge.core.platforms import SCRATCH_BYTES, WIDE

KEY = jax.random.key(0)
HYPERBOLIC = jb.models.Hyperbolic(1.0, 1.0)
PLANE = jb.models.MultivariateOrnsteinUhlenbeck(np.eye(2), np.zeros(2), np.eye(2))
CHAIN = jb.MarkovChain([[-1, 1], [2, -2]])
DATA = jb.Observations(np.arange(200.0), np.sin(np.arange(200.0)))
LONG_GAPS = jb.Observations(5 * np.arange(20_000.0), np.sin(np.arange(20_000.0)))
COUNTS = jb.Observations(np.arange(200.0), np.arange(200) // 3 % 2)
MISREAD = jb.MarkovChain(CHAIN.generator, breaks=[50], misclassification=[[0.9, 0.1], [0.2, 0.8]])


def bridges(model, method, end=1.0, num_samples=WIDE, **options):
    def call(key, model):
        drawn = jb.sample_bridges(
            key, model, 0 * end, end, 1.0, method=method, num_samples=num_samples, **options
        )
        return jax.tree.leaves(drawn)[0]  # the paths

    return call, model


def sticky(duration, num_samples):
    def call(key, model):
        drawn = jb.sample_bridges(key, model, 0.02, 0.03, duration, num_samples=num_samples)
        assert np.all(drawn.stats.method == "Lattice")
        return drawn.paths

    return call, jb.models.CoxIngersollRoss(0.5, 0.04, 0.4)


def free_paths(key, model):
    return jb.simulate(key, model, 0.0, np.linspace(0, 1, 101), num_samples=WIDE).paths


class Counted(jb.Diffusion):
    rate: float

    def drift(self, x):
        return -self.rate * jnp.tanh(x)

    def diffusion(self, x):
        return 1.0

    def initial(self):
        return 0.0, 1.0

    def log_observation(self, y, x):
        return jax.scipy.stats.poisson.logpmf(y, jnp.exp(x))


class Elastic(jb.Diffusion):
    """Its Lamperti transform is a table."""

    kappa: float = jb.positive()
    sigma: float = jb.positive()
    domain = (0.0, np.inf)

    def drift(self, x):
        return self.kappa * (2 - x)

    def diffusion(self, x):
        return self.sigma * x**0.75


def series(count):
    moves = np.random.default_rng(0).normal(0, 0.1, count)
    return jb.Observations(np.arange(count) / 10, 2 * np.exp(lfilter([1], [1, -0.9], moves)))


def gradient(model, data=DATA, **options):
    return jax.grad(lambda key, model: jb.log_likelihood(key, model, data, **options), 1), model


def likelihood(model, data):
    return lambda key, model: jb.log_likelihood(key, model, data), model


def em_step(data):
    def call(key, model):
        method = jb.EM(sampler=jb.Crossing())
        return method.step(key, method.init(key, model, data), data)[0].model

    return call, HYPERBOLIC


def fit(model, data):
    return lambda key, model: jb.fit(key, model, data).model, model


def imputation(data):
    return (
        lambda key, model: jb.impute(key, model, data, num_samples=8, num_steps=16).paths,
        HYPERBOLIC,
    )


def on_the_card(call, model):
    """Work that would otherwise stay on the host."""

    def chosen(key, model):
        with mock.patch("jaxbridge.core.placement.host_device", lambda: None):
            return call(key, model)

    return chosen, model


def with_no_lattice(call, model):
    def guided(key, model):
        with mock.patch("jaxbridge.hidden.lattice.plan._MOST_STORED", 0):
            return call(key, model)

    return guided, model


# Each call with its model, and the most launches and waits.
PLAIN = {
    "Crossing": (bridges(HYPERBOLIC, jb.Crossing()), 370, 8),
    "Auto": (bridges(HYPERBOLIC, jb.Auto()), 1_400, 20),
    "Lattice": (sticky(1.0, WIDE), 2_400, 16),
    "Lattice, uneven rows": (sticky(np.linspace(1, 2, 64), WIDE // 64), 5_400, 30),
    "Refresh": (bridges(HYPERBOLIC, jb.Refresh(jb.Crossing())), 7_800, 73),
    "EA1": (bridges(HYPERBOLIC, jb.EA1()), 2_300, 88),
    "Coupling": (bridges(PLANE, jb.Coupling(), np.ones(2)), 3_200, 13),
    "jump Auto": (bridges(CHAIN, jb.Auto(), 1), 570, 16),
    "free paths": ((free_paths, HYPERBOLIC), 3_600, 130),
    "impute": (imputation(series(20_000)), 2_800, 140),
    "EM step": (em_step(series(5000)), 1_700, 200),
    "fit": (fit(Elastic(1.0, 0.4), series(5000)), 2_400, 160),
    "shared lattice": (likelihood(HYPERBOLIC, LONG_GAPS), 800, 32),
    "hidden lattice": (
        on_the_card(lambda key, model: jb.log_likelihood(key, model, COUNTS), Counted(1.0)),
        7_400,
        6,
    ),
    "few bridges": (on_the_card(*bridges(HYPERBOLIC, jb.Auto(), num_samples=1000)), 1_200, 25),
}
UNDER_JIT = {
    "Crossing": (bridges(HYPERBOLIC, jb.Crossing()), 460, 10),
    "Auto": (bridges(HYPERBOLIC, jb.Auto()), 3_200, 17),
    "EA1": (bridges(HYPERBOLIC, jb.EA1()), 1_600, 88),
    "PseudoMarginal": (bridges(HYPERBOLIC, jb.PseudoMarginal(jb.Crossing())), 110_000, 800),
    "Gaussian": (bridges(PLANE, jb.Gaussian(), np.ones(2)), 1_300, 6),
    "Coupling": (bridges(PLANE, jb.Coupling(), np.ones(2)), 3_200, 12),
    "Uniformization": (bridges(CHAIN, jb.jump.Uniformization(), 1), 1_500, 14),
    "Direct": (bridges(CHAIN, jb.jump.Direct(), 1), 4_800, 830),
    "Bisection": (bridges(CHAIN, jb.jump.Bisection(), 1), 1_700, 84),
    # `Rejection` is the same program, less the forced first jump.
    "ModifiedRejection": (bridges(CHAIN, jb.jump.ModifiedRejection(), 1), 590, 25),
    "TimeReverse": (bridges(CHAIN, jb.jump.TimeReverse(), 1), 1_300, 23),
    # With few steps, which compile sooner.
    "EA2": (bridges(HYPERBOLIC, jb.EA2(), num_steps=1), 440, 29),
    "EA3": (bridges(HYPERBOLIC, jb.EA3(), num_steps=1), 910, 150),
    "vector Guided": (bridges(PLANE, jb.Guided(), np.ones(2), num_steps=2), 120, 8),
    "free paths": ((free_paths, HYPERBOLIC), 2_700, 130),
    "EM step": (em_step(DATA), 1_900, 23),
    "moving lattice's gradient": (gradient(HYPERBOLIC, num_steps=64), 1_700, 6),
    # As if every branch ran: twelve shared lattices and two moving ones. These rows need one.
    "gradient": (gradient(HYPERBOLIC), 12_500, 6),
    "Kalman gradient": (
        gradient(jb.Noisy(jb.models.OrnsteinUhlenbeck(1.0, 0.0, 1.0), 0.3)),
        6_800,
        4,
    ),
    "particle gradient": (with_no_lattice(*gradient(Counted(1.0), COUNTS)), 960_000, 16),
    "multi-state gradient": (gradient(MISREAD, COUNTS), 5_700, 4),
}


def check(name, found, launches, waits):
    print(
        f"{name}: {found.launches:,} launches, {found.waits:,} waits, {found.scratch / 1e9:.2f} GB"
    )
    assert 0 < found.launches <= launches and found.waits <= waits
    assert found.scratch <= SCRATCH_BYTES
    # Without it, the factors of a product are rounded to 10 bits.
    products = re.findall(r"= f32\S* dot\(.*", found.text)
    assert all("highest" in product for product in products)


@pytest.mark.parametrize("name", PLAIN)
def test_a_plain_call(name):
    (call, model), *budget = PLAIN[name]
    check(name, found := plain(lambda: call(KEY, model)), *budget)
    assert not found.racing_sums


@pytest.mark.parametrize("name", UNDER_JIT)
def test_a_call_under_jit(name):
    (call, model), *budget = UNDER_JIT[name]
    check(f"{name}, under jit", under_jit(call, KEY, model), *budget)


def test_scratch_does_not_grow_with_the_size_or_the_substeps():
    with jax.enable_x64(True):
        model = jb.models.Hyperbolic(1.0, 1.0)
        call, _ = bridges(model, jb.Crossing(substeps=50), num_samples=2_000_000, num_steps=10)
        found = under_jit(call, KEY, model, runs=False)
    print(f"50 substeps: {found.scratch / 1e9:.2f} GB")
    assert found.scratch <= SCRATCH_BYTES


def test_an_open_loop_counts_at_the_turns_that_it_makes():
    def halve(x):
        return jax.lax.while_loop(lambda x: x > 1, lambda x: x / 2, x)

    for function, shape in [(halve, ()), (jax.vmap(halve), (3,))]:
        few, many = (under_jit(function, jnp.full(shape, 2.0**turns)) for turns in (10, 30))
        assert (few.waits, many.waits) == (11, 31) and many.launches >= few.launches + 20
