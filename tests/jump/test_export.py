"""Every jump sampler, and the likelihood's gradient, lowers for CUDA with no foreign call."""

import jax
import pytest
from jump.cases import GENERATORS
from test_export import foreign_in

import jaxbridge as jb

DATA = jb.Observations([0, 1, 2.5], [0, 2, 1])
METHODS = [
    jb.Auto(),
    jb.jump.Rejection(),
    jb.jump.ModifiedRejection(),
    jb.jump.Bisection(),
    jb.jump.TimeReverse(),
    jb.Refresh(jb.jump.TimeReverse()),
    jb.PseudoMarginal(jb.jump.TimeReverse()),
]


def bridges(method):
    return lambda key, model: jb.sample_bridges(
        key, model, 0, 1, 1.0, method=method, devices=jax.devices()
    ).transitions()


PROGRAMS = {
    # Under tracing, Auto holds both Uniformization and Direct.
    **{type(method).__name__: bridges(method) for method in METHODS},
    "simulate": lambda key, model: jb.simulate(key, model, 0, DATA.times, reverse=True).paths,
    "means": lambda key, model: tuple(jb.jump.expected_statistics(model, 0, 1, 1.0)),
    "gradient": lambda key, model: (
        jax.grad(jb.log_likelihood, 1)(key, model, DATA, devices=jax.devices()).generator
    ),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_lowers_for_cuda(name, key, monkeypatch):
    monkeypatch.setattr("jax.default_backend", lambda: "gpu")  # for a GPU's form of the program
    function = jax.jit(lambda key, rates: PROGRAMS[name](key, jb.MarkovChain(rates)))
    exported = jax.export.export(function, platforms=["cuda"])(key, GENERATORS["four-state"])
    assert not foreign_in(text := exported.mlir_module()) and "custom_call @cu" not in text
