"""Every scalar sampler on every model, against the oracle. With -s it prints the errors."""

import jax
import numpy as np
import pytest
from cases import CASES, true_midpoint
from oracle import errors
from transformed import check_jit_and_vmap

import jaxbridge as jb

DRAWS, STEPS, TOLERANCE = 200_000, 200, 0.015
METHODS = {
    "Auto": jb.Auto(),
    "Guided": jb.Guided(),
    "Refresh": jb.Refresh(jb.Crossing()),
    "PseudoMarginal": jb.PseudoMarginal(jb.Crossing()),
    "Crossing": jb.Crossing(),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", CASES)
def test_only_the_approximate_sampler_is_wrong(name, method):
    case = CASES[name]
    key = jax.random.key(10 * list(CASES).index(name) + list(METHODS).index(method))
    bridges = jb.sample_bridges(
        key,
        case.build(),
        *case.interval,
        num_samples=DRAWS,
        num_steps=STEPS,
        method=METHODS[method],
    )
    found = errors(bridges.paths[:, STEPS // 2], true_midpoint(name))
    print(name, method, found.round(3))
    assert (np.abs(found).max() < TOLERANCE) == (method != "Crossing")


@pytest.mark.parametrize(("method", "dtype"), [("Auto", np.float64), ("Refresh", np.float32)])
def test_jit_and_vmap_over_keys_models_and_end_points(key, method, dtype):
    check_jit_and_vmap(key, METHODS[method], dtype)
