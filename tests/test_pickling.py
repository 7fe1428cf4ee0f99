"""Every result comes back whole from `pickle`, from `deepcopy` and from another process."""

import copy
import io
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
import pytest

import jaxbridge as jb

OU, LEVEL = jb.models.OrnsteinUhlenbeck, 5000.3
COPIES = [lambda result: pickle.loads(pickle.dumps(result)), copy.deepcopy]


def series():
    values = np.random.default_rng(0).normal(0, 0.1, 500)
    for row in range(1, 500):
        values[row] += 0.6 * values[row - 1]
    return jb.Observations(np.arange(500), LEVEL + values)


def visits():
    years = np.random.default_rng(0).uniform(1990, 2010, 200).repeat(4)
    deaths = np.random.default_rng(1).exponential(5, 200).repeat(4) * np.exp(0.08 * (2000 - years))
    times, subjects = np.tile(np.arange(4), 200), np.arange(200).repeat(4)
    return jb.Observations(times, 1 * (times > deaths), subjects, covariates={"year": years})


def arrays_in(result):
    """Wherever they are, with their types."""
    found = []

    class Collector(pickle.Pickler):
        def persistent_id(self, item):
            if isinstance(item, jax.Array) and jax.dtypes.issubdtype(
                item.dtype, jax.dtypes.prng_key
            ):
                item = jax.random.key_data(item)
            if isinstance(item, jax.Array | np.ndarray) and item.dtype != object:
                found.append((str(item.dtype), item.shape, np.asarray(item).tobytes()))
                return 0

    Collector(io.BytesIO()).dump(result)
    return sorted(found)


def assert_whole(*results):
    for result in results:
        for again in COPIES:
            assert arrays_in(again(result)) == arrays_in(result) != []
            assert jax.tree.structure(again(result)) == jax.tree.structure(result)


@pytest.mark.parametrize("again", COPIES)
def test_a_fit_keeps_its_digits(key, again):
    fit = again(jb.fit(key, OU, series()))
    derived = fit.derived(lambda model: model.mu - LEVEL)
    assert derived.standard_error == pytest.approx(fit.standard_errors["mu"], rel=1e-3)
    assert derived.standard_error == pytest.approx(0.1 / 0.4 / 500**0.5, rel=0.15)
    top = fit.profile("kappa", [fit.params["kappa"]]).log_likelihood
    assert top == pytest.approx(fit.log_likelihood, abs=1e-4)
    assert_whole(fit)


def test_draws_in_float64(key):
    with jax.enable_x64(True):
        model, chain = OU(1.0, 0.0, 1.0), jb.MarkovChain([[-1, 1], [2, -2]])
        paths = jb.simulate(key, model, 0.0, [0, 1])
        results = [jb.sample_bridges(key, own, 0, 1, 1.0) for own in (model, chain)]
    assert_whole(paths, *results)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxbridge.AccuracyWarning")
def test_all_other_results(key):
    model, data = OU(0.5, LEVEL, 0.13), series()
    states = jb.fit(key, jb.MarkovChain([[-0.2, 0.2], [0, 0]], covariates=["year"]), visits())
    assert_whole(
        states,
        jb.jump.decode(states.model, visits()),
        jb.jump.prevalence(states.model, visits()),
        jb.fit(key, jb.Noisy(model, 0.05), data),
        jb.sample_posterior(key, model, data, lambda model: -model.kappa, num_draws=20),
        jb.forecast(key, model, data, [1.0]),
        jb.EM().init(key, model, data),
        jb.EA1().skeletons(key, jb.models.Hyperbolic(1.0, 1.0), 0.0, 1.0, 1.0),
    )


@pytest.mark.slow
def test_a_fit_from_a_worker_process(key):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        fit = pool.submit(jb.fit, key, OU, series()).result()
    assert arrays_in(fit) == arrays_in(jb.fit(key, OU, series()))
    error = fit.derived(lambda model: model.mu - LEVEL).standard_error
    assert error == pytest.approx(fit.standard_errors["mu"], rel=1e-3)
