"""The time of a death under a hazard that changes smoothly."""

import numpy as np
from multistate.test_paths import COUNT
from multistate_cases import Gompertz, gompertz_hazard
from scipy import stats

import jaxbridge as jb
from jaxbridge.jump.multistate import bridges


def test_the_time_of_a_gompertz_death_and_that_rejection_is_needed(key, monkeypatch):
    def p_value():
        ends = "alive", "dead", 40.0
        paths = jb.sample_bridges(
            key, Gompertz(0.02, 0.09), *ends, start_time=10.0, num_samples=COUNT
        )
        hazards = gompertz_hazard(10, 10 + np.asarray(paths.times[:, 1], float))
        return stats.kstest(
            np.expm1(-hazards) / np.expm1(-gompertz_hazard(10, 50)), "uniform"
        ).pvalue

    assert p_value() > 0.001
    # The bounds alone, with every path kept.
    honest = bridges._one_try
    monkeypatch.setattr(bridges, "_MOST_SLACK", np.inf)
    monkeypatch.setattr(bridges, "_block", bridges.compiled(bridges._block.__wrapped__))
    monkeypatch.setattr(
        bridges, "_one_try", lambda *own: honest(*own)._replace(alive=own[-1].alive)
    )
    assert p_value() < 1e-6
