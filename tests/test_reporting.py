"""Each warning and failure names a remedy, and never the sampler that is already in use."""

import numpy as np
import pytest

import jaxbridge as jb
from jaxbridge.auto import VectorAuto
from jaxbridge.sampling.reporting import messages_for, warn_about_bridges

MODEL = jb.models.Hyperbolic(1.0, 1.0)


def advice(method):
    with pytest.warns(jb.AccuracyWarning) as caught:
        warn_about_bridges(np.True_, np.False_, lambda _: "it", MODEL, method)
    spent = jb.Status.TRIES_USED_UP
    failure = messages_for(MODEL, method).get(spent, spent.message)
    return [*(str(warning.message) for warning in caught), failure]


@pytest.mark.parametrize("method", [jb.Auto(), VectorAuto(None, False)])
def test_auto_is_not_sent_to_itself(method):
    for message in advice(method):
        assert "jb.Auto" not in message
        assert "another method" not in message


@pytest.mark.parametrize("method", [jb.Guided(), jb.Refresh(jb.Crossing())])
def test_other_samplers_are_sent_to_auto(method):
    for message in advice(method):
        assert "jb.Auto()" in message
        assert type(method).__name__ not in message
