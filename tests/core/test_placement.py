"""With a GPU as the default, narrow work runs on the host's CPU and wide work on the card."""

import jax
import numpy as np
import pytest

import jaxbridge as jb
from jaxbridge.core import limits, placement
from jaxbridge.core.compiling import Bound
from jaxbridge.core.platforms import WIDE, on_cpu
from jaxbridge.data.intervals import Intervals
from jaxbridge.lamperti import probing
from jaxbridge.likelihoods.closed_form import ClosedFormLikelihood

OU = jb.models.OrnsteinUhlenbeck(0.5, 0.0, 1.0)
CHAIN = jb.MarkovChain([[-1, 1], [2, -2]])
DATA = jb.Observations(np.arange(40.0), np.sin(np.arange(40.0)))
STATES = jb.Observations(np.arange(40.0), np.arange(40) // 3 % 2)


@pytest.fixture
def on_card(monkeypatch):
    """For each program that is run, whether it is a GPU's."""
    monkeypatch.setattr("jax.default_backend", lambda: "gpu")
    found, run = [], Bound.__call__

    def noted(self, *arguments, **gift):
        found.append(not on_cpu())
        return run(self, *arguments, **gift)

    monkeypatch.setattr(Bound, "__call__", noted)
    return found


def checked_fit(key):
    fit = jb.fit(key, type(OU), DATA)
    return fit.profile("kappa", [1.0]), fit.derived(lambda model: 1 / model.kappa)


NARROW = {
    "one series": lambda key: jb.simulate(key, OU, 0.0, np.arange(480.0)),
    "bridges": lambda key: jb.sample_bridges(key, OU, 0.0, 1.0, 1.0, num_samples=1000),
    "impute": lambda key: jb.impute(key, CHAIN, STATES, num_samples=10).occupation(),
    "likelihood": lambda key: jb.log_likelihood(key, jb.Noisy(OU, 0.1), DATA),
    "fit": checked_fit,
    "forecast": lambda key: jb.forecast(key, OU, DATA, [1.0]),
    "residuals": lambda key: jb.residuals(key, CHAIN, STATES),
    "matrix": lambda key: CHAIN.transition_matrix(1.0),
    "posterior": lambda key: jb.sample_posterior(key, CHAIN, STATES, jb.jump.GammaPrior(1, 1)),
}


@pytest.mark.parametrize("name", NARROW)
def test_narrow_work_stays_on_the_host(key, on_card, name):
    NARROW[name](key)
    assert on_card and not any(on_card)


def test_the_host_gives_the_draws_of_a_machine_with_no_card(key, monkeypatch):
    truth = NARROW["bridges"](key).paths
    monkeypatch.setattr("jax.default_backend", lambda: "gpu")
    np.testing.assert_array_equal(NARROW["bridges"](key).paths, truth)


def test_wide_work_is_planned_on_the_host_and_drawn_on_the_card(key, on_card):
    jb.sample_bridges(key, OU, 0.0, [0.0, 1.0], 1.0, num_samples=WIDE // 2, num_steps=2)
    assert not all(on_card) and on_card[-1]


def test_a_choice_of_the_user_stands(key, on_card):
    is_moved = placement.placed()(lambda array, devices=None: on_cpu())
    assert is_moved(key)
    assert not is_moved(key, devices=jax.devices()[:1])
    assert not is_moved(jax.device_put(key, jax.devices()[1]))
    assert not jax.jit(is_moved)(key)
    with jax.default_device(jax.devices()[1]):
        assert placement.placed()(jax.numpy.zeros)(1).devices() == {jax.devices()[1]}


def test_arguments_come_to_the_host_unchanged(on_card):
    with jax.default_device(jax.devices()[1]):
        given = jax.random.key(3), jax.numpy.asarray(0.5), jax.numpy.arange(3.0)
    for old, new in zip(given, placement.placed()(lambda *same: same)(*given), strict=True):
        assert new.devices() == {jax.devices()[0]} and not new.committed
        assert jax.typeof(new) == jax.typeof(old) and (new == old).all()


def test_bad_arguments_get_the_verbs_own_errors(key, on_card):
    with pytest.raises(ValueError, match="num_samples"):
        jb.sample_bridges(key, OU, 0.0, 1.0, 1.0, num_samples="many")
    with pytest.raises(ValueError, match="Observations"):
        jb.forecast(key, OU, [1.0, 2.0], [1.0])


def test_few_draws_on_the_card_take_small_blocks_and_one_program(
    key, on_card, monkeypatch, compilations
):
    monkeypatch.setattr(placement, "host_device", lambda: None)
    sizes = []
    monkeypatch.setattr(
        "jaxbridge.engine.fed.Line",
        lambda *line, make=jb.engine.slots.Line: sizes.append(line[2] * line[3]) or make(*line),
    )
    jb.sample_bridges(key, OU, 0.0, 1.0, 1.0, num_samples=1000, num_steps=4)
    compilations.clear()
    jb.sample_bridges(key, OU, 0.0, 1.0, 1.0, num_samples=1500, num_steps=4)
    assert all(on_card) and not compilations and max(sizes) <= WIDE // 8


def test_a_likelihoods_block_fits_its_rows(on_card):
    def sizes(count):
        likelihood = ClosedFormLikelihood(Intervals(*np.ones((3, count))))
        return [block.num_rows for block in likelihood.blocks()]

    assert sizes(479) == [1024] and sizes(30_000) == [32_768] and sizes(100_000) == [65_536] * 2


def test_many_rows_are_diagnosed_in_few_round_trips(key, on_card, monkeypatch):
    monkeypatch.setattr("jaxbridge.sampling.verbs.run_stages", lambda *_: 1 / 0)
    data = jb.Observations(np.arange(100_000.0), np.sin(np.arange(100_000.0)))
    with pytest.raises(ZeroDivisionError):
        jb.impute(key, jb.models.Hyperbolic(1.0, 1.0), data, num_samples=2)
    assert len(on_card) < 50 < 100_000 / probing._BLOCK


def test_paths_that_the_host_puts_together_must_fit_the_host(on_card, monkeypatch):
    monkeypatch.setattr(limits, "device_memory", lambda: 2**32 if on_cpu() else 2**40)
    limits.check_memory((2**30,), np.float32)
    with pytest.raises(ValueError, match=r"need 4\.3 GB"):
        limits.check_memory((2**30,), np.float32, on_host=True)
