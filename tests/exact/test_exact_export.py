"""Every exact sampler lowers for CUDA, with no host callback."""

import jax
import numpy as np
import pytest
from test_export import foreign_calls

import jaxbridge as jb
from jaxbridge.exact.algorithms import EA1, EA2, EA3, AdaptiveLayers
from jaxbridge.exact.densities import PoissonEstimator, RaoBlackwell

ROWS = np.float32([[1], [1.1], [0.1]])


def bridges(method):
    return lambda key, model: jb.sample_bridges(
        key, model, *ROWS, num_samples=64, method=method, devices=jax.devices()
    )


PROGRAMS = {
    "EA2": bridges(EA2()),
    "AdaptiveLayers": bridges(AdaptiveLayers()),
    "EA1.skeletons": lambda key, model: EA1().skeletons(key, model, *ROWS).fill(key, [0.05]),
    "EA3.simulate": lambda key, model: jb.simulate(key, model, 1.0, [0, 1], method=EA3()),
    "RaoBlackwell": lambda key, model: RaoBlackwell()._log_densities(key, model, *ROWS),
    "PoissonEstimator": lambda key, model: PoissonEstimator()._log_densities(key, model, *ROWS),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_lowers_for_cuda(name, monkeypatch):
    monkeypatch.setattr("jax.default_backend", lambda: "gpu")
    assert foreign_calls(PROGRAMS[name]) == set()
