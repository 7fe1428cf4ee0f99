from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxbridge as jb


@given(st.lists(st.sampled_from("abc"), min_size=4, max_size=30))
def test_intervals_join_consecutive_rows_of_one_subject(subjects):
    rows = np.arange(len(subjects))
    data = jb.Observations(rows, 10 * rows, subjects)
    expected = []
    for subject in dict.fromkeys(subjects):
        own = [row for row in rows if subjects[row] == subject]
        expected += [(10 * a, 10 * b, b - a) for a, b in pairwise(own)]
    assert list(zip(*data.end_points(), data.durations, strict=True)) == expected
    assert data.subjects.tolist() == subjects


def test_gaps_are_taken_in_float64():
    minutes = np.array(["2025-03-01T10:00", "2025-03-01T10:01"], "datetime64[m]")
    assert jb.Observations(minutes, [1, 2]).durations[0] == pytest.approx(
        1 / (365.25 * 1440), rel=1e-6
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 1, 1], [1, 2, 3]), r"times\[2\] = 1 follows times\[1\] = 1"),
        (([0, 1], [1, np.nan]), r"values\[1\] is nan"),
        (([0, 1], [1, 2, 3]), "equally long"),
        (([0], [1]), "At least two"),
        (([0, 1], [1, 2], ["a", "b"]), "At least two"),
        (([0, 1], [1, 2], ["a", None]), r"subjects\[1\] is missing"),
        (([0, 1], ["1", 1.0]), "real numbers"),
    ],
)
def test_bad_observations(arguments, message):
    with pytest.raises(ValueError, match=message):
        jb.Observations(*arguments)
