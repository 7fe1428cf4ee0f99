"""Two cases of the zoo in which grids can agree and yet be wrong."""

import numpy as np
from zoo.trials import judge


def test_a_wall_that_both_grids_leap_is_not_trusted():
    assert judge("walled", "log_likelihood", 8, np.float32).outcome != "wrong"


def test_a_route_that_only_a_pulse_opens_is_found():
    assert judge("sharp-two-wells", "log_likelihood", 18, np.float32).outcome == "right"
