"""Lorenz bridges and their densities, against five million free paths."""

import json

import numpy as np
import pytest
from vector_cases import LORENZ_START, Lorenz

import jaxbridge as jb


@pytest.mark.parametrize("index", range(3))
def test_lorenz(key, shared_data, index):
    references = json.loads((shared_data / "references-general.json").read_text())
    truth, model = references["lorenz"]["bridges"][index], Lorenz(3.0)
    end = np.array(truth["end"])
    # A route with a share of 0.014 makes half of a variance, which is then known to about 1%.
    bridges = jb.sample_bridges(key, model, LORENZ_START, end, 1.0, num_samples=120_000)
    middle = np.asarray(bridges.paths[:, 50])
    assert np.mean(middle[:, 0] > 0) == pytest.approx(truth["share_positive"], abs=0.03)
    assert np.abs((middle.mean(0) - truth["mean"]) / truth["sd"]).max() < 0.05
    assert np.abs(middle.std(0) / truth["sd"] - 1).max() < 0.05
    value = jb.log_likelihood(key, model, jb.Observations([0, 1], np.stack([LORENZ_START, end])))
    assert value == pytest.approx(truth["log_density"], abs=0.15)
