"""Cases of the zoo with walls, pulses and several wells."""

import numpy as np
from zoo import test_zoo as quick
from zoo.trials import judge


def test_a_wall_that_both_grids_leap_is_not_trusted():
    assert judge("walled", "log_likelihood", 8, np.float32).outcome != "wrong"


def test_a_route_that_only_a_pulse_opens_is_found():
    assert judge("sharp-two-wells", "log_likelihood", 18, np.float32).outcome == "right"


def test_bridges_between_two_wells():
    quick.test_no_case_is_silently_wrong_and_most_are_right("two-wells", "sample_bridges")
