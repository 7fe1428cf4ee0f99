"""A masked entry is treated as NaN is, and its fill value is never used."""

import jax
import numpy as np
import pytest

import jaxbridge as jb

KEY, TIMES = jax.random.key(0), [0.0, 1.0, 2.0]
OU, CHAIN = jb.models.OrnsteinUhlenbeck(1, 0, 1), jb.MarkovChain([[-1, 1], [1, -1]], ["a", "b"])
PLANE = jb.models.MultivariateHyperbolic(1.0, 3)
CALLS = {
    "values": (lambda x: jb.Observations(TIMES, x), [1.0, 2.0, 3.0]),
    "whole values": (lambda x: jb.Observations(TIMES, x), [1, 2, 3]),
    "a list of values": (lambda x: jb.Observations(TIMES, list(x)), [1.0, 2.0, 3.0]),
    "rows": (lambda x: jb.Observations([0, 1], [x, x]), [1.0, 2.0, 3.0]),
    "labels": (lambda x: jb.Observations(TIMES, x), ["a", "b", "a"]),
    "times": (lambda x: jb.Observations(x, TIMES), [1, 2, 3]),
    "subjects": (lambda x: jb.Observations(TIMES, TIMES, x), [7, 7, 7]),
    "named subjects": (lambda x: jb.Observations(TIMES, TIMES, x), ["a", "a", "a"]),
    "counts": (lambda x: jb.TransitionCounts([x, x, x]), [1, 2, 3]),
    "generator": (lambda x: jb.MarkovChain([x, [0, 0, 0], [0, 0, 0]]), [-2, 1, 1]),
    "start": (lambda x: jb.sample_bridges(KEY, OU, x, 0.0, 1.0), [1.0, 2.0, 3.0]),
    "end": (lambda x: jb.sample_bridges(KEY, OU, 0.0, x, 1.0), [1, 2, 3]),
    "duration": (lambda x: jb.sample_bridges(KEY, OU, 0.0, 0.0, x), [1.0, 2.0, 3.0]),
    "vector": (lambda x: jb.sample_bridges(KEY, PLANE, x, np.zeros(3), 1.0), [1.0, 2.0, 3.0]),
    "state": (lambda x: jb.sample_bridges(KEY, CHAIN, x, 0, 1.0), [0, 1, 0]),
    "named state": (lambda x: jb.sample_bridges(KEY, CHAIN, 0, x, 1.0), ["a", "b", "a"]),
    "free start": (lambda x: jb.simulate(KEY, OU, x, TIMES), [1.0, 2.0, 3.0]),
    "free times": (lambda x: jb.simulate(KEY, OU, 0.0, x), [1.0, 2.0, 3.0]),
    "horizons": (lambda x: jb.forecast(KEY, OU, jb.Observations(TIMES, TIMES), x), [1.0, 2.0, 3.0]),
    "transition": (CHAIN.transition_matrix, [1.0, 2.0, 3.0]),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_masked_entry_is_refused_as_nan_is(name):
    call, (first, middle, last) = CALLS[name]
    with_nan = np.array([first, np.nan, last], object if isinstance(first, str) else float)
    errors = []
    for array in (with_nan, np.ma.array([first, middle, last], mask=[0, 1, 0])):
        with pytest.raises(ValueError, match=r"nan|missing") as error:
            call(array)
        errors.append(str(error.value))
    assert errors[0] == errors[1]


def test_masked_dates_and_masks_that_hide_nothing():
    dates = np.ma.array(np.arange("2024-01", "2024-04", dtype="datetime64[M]"), mask=[0, 1, 0])
    with pytest.raises(ValueError, match=r"times\[1\] is nan"):
        jb.Observations(dates, TIMES)
    data = jb.Observations(dates.data, np.ma.array([4, 5, 6]), np.ma.array([1, 1, 1], mask=False))
    assert type(data.values) is np.ndarray and data.values.tolist() == [4, 5, 6]
    assert data.subjects.tolist() == [1, 1, 1]
