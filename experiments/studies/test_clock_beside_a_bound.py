"""The likelihood on a changed clock, beside a bound."""

import pytest
from changing.test_changed_clock import FELLER_FAILS, TIMES
from changing_cases import (
    ClockedSquareRoot,
    square_root_log_likelihood,
    square_root_series,
)

import jaxbridge as jb


def test_the_likelihood_beside_a_bound(key):
    data = square_root_series(FELLER_FAILS, TIMES)
    value = jb.log_likelihood(key, ClockedSquareRoot(*FELLER_FAILS), data)
    assert value == pytest.approx(square_root_log_likelihood(FELLER_FAILS, data), abs=0.005)
    assert abs(value - square_root_log_likelihood(FELLER_FAILS, data, lambda t: t)) > 0.03
